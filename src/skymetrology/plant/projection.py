"""The projection of `View.project` for compiled loops, which take one point at a time.

An *object* is a heliostat or a trough module. The lens and its rolling shutter are those of
`plant.camera`.
"""

import numpy as np

from skymetrology.numeric import compiled_inner
from skymetrology.plant import camera
from skymetrology.plant.camera import ROW_ROUNDS, View
from skymetrology.plant.mirror import Field

# The pixel coordinate of what the lens cannot show. It is finite, as compiled loops take no NaN.
NOWHERE = -1e6
# All that takes one object's points into one photo, as a flat tuple that stays in registers:
#   0 to 11   the 3 × 4 matrix from the object's frame to the camera's, row by row
#   12 to 21  the lens: fx, fy, cx, cy, k1, k2, p1, p2, k3, and the fold radius squared
#   22, 23    the picture's height, and whether its rows have different poses
#   24 to 29  the camera's move and its turn from the top row to the bottom one, in its frame
Projection = tuple[float, ...]

distorted = compiled_inner(camera.distorted)
row_phase = compiled_inner(camera.row_phase)


def projection(view: View, field: Field, index: int) -> Projection:
    """Return the `Projection` from the frame of the object ``index`` into the view's photo."""
    lens = view.camera
    site_to_camera = view.camera_to_site.T
    object_to_camera = site_to_camera @ field.object_to_site[index]
    pivot = site_to_camera @ (field.pivots[index] - view.position)
    origin = pivot + object_to_camera[:, 2] * field.mirror.pivot_offset
    matrix = np.column_stack([object_to_camera, origin])

    intrinsics = [lens.fx, lens.fy, lens.cx, lens.cy, *lens.distortion, lens.fold_radius**2]
    shutter = [lens.height, view.is_skewed]
    motion = lens.readout * np.array([view.velocity, view.spin]) @ view.camera_to_site
    return tuple(np.concatenate([matrix.ravel(), intrinsics, shutter, motion.ravel()]).tolist())


@compiled_inner
def pixel_of(p: Projection, a: float, b: float, c: float) -> tuple[float, float]:
    """Return the pixel (column, row) of the object's point (a, b, c), or `NOWHERE` twice."""
    x = p[0] * a + p[1] * b + p[2] * c + p[3]
    y = p[4] * a + p[5] * b + p[6] * c + p[7]
    z = p[8] * a + p[9] * b + p[10] * c + p[11]
    u, v = _through_lens(p, x, y, z)
    height, is_skewed, move_x, move_y, move_z, turn_x, turn_y, turn_z = p[22:]
    if is_skewed:
        # Over a whole readout, the point drifts backward by move + turn × point.
        drift_x = move_x + turn_y * z - turn_z * y
        drift_y = move_y + turn_z * x - turn_x * z
        drift_z = move_z + turn_x * y - turn_y * x
        for _ in range(ROW_ROUNDS):
            phase = row_phase(v, height)
            u, v = _through_lens(p, x - phase * drift_x, y - phase * drift_y, z - phase * drift_z)
    return u, v


@compiled_inner
def _through_lens(p: Projection, right: float, down: float, depth: float) -> tuple[float, float]:
    """Return the pixel of a point in the camera frame, as `Camera.project` does."""
    fx, fy, cx, cy, k1, k2, p1, p2, k3, fold_radius_squared = p[12:22]
    x, y = right / depth, down / depth
    if depth <= 0 or x * x + y * y >= fold_radius_squared:
        return NOWHERE, NOWHERE
    u, v = distorted(x, y, (k1, k2, p1, p2, k3))
    return cx + fx * u, cy + fy * v


@compiled_inner
def within(shape: tuple[int, ...], x: float, y: float, margin: float) -> bool:
    """Return whether a pixel lies ``margin`` inside a picture of this shape (rows, columns)."""
    return margin <= x <= shape[1] - 1 - margin and margin <= y <= shape[0] - 1 - margin
