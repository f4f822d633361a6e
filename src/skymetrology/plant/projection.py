"""`View.project` for compiled loops, which take one point at a time."""

import numpy as np

from skymetrology.numeric import compiled_inner
from skymetrology.plant import camera
from skymetrology.plant.camera import ROW_ROUNDS, View
from skymetrology.plant.mirror import Field

NOWHERE = -1e6  # the pixel of what the lens cannot show; finite, since inner loops must meet no NaN
Projection = tuple[float, ...]
distorted, row_phase = compiled_inner(camera.distorted), compiled_inner(camera.row_phase)


def projection(view: View, field: Field, index: int) -> Projection:
    """From one object's frame into the photo: a 3 × 4 matrix to the camera's frame; the lens; and the camera's move
    and turn from the top row to the bottom one, in its own frame."""
    lens, turn = view.camera, view.camera_to_site.T @ field.object_to_site[index]
    origin = (
        view.camera_to_site.T @ (field.pivots[index] - view.position)
        + turn[:, 2] * field.mirror.pivot_offset
    )
    motion = lens.readout * np.array([view.velocity, view.spin]) @ view.camera_to_site
    inner = [
        lens.fx,
        lens.fy,
        lens.cx,
        lens.cy,
        *lens.distortion,
        lens.fold_radius**2,
        lens.height,
        view.is_skewed,
    ]
    return tuple(
        np.concatenate([np.column_stack([turn, origin]).ravel(), inner, motion.ravel()]).tolist()
    )


@compiled_inner
def pixel_of(p: Projection, a: float, b: float, c: float) -> tuple[float, float]:
    """Where the object's point (a, b, c) appears."""
    x, y = p[0] * a + p[1] * b + p[2] * c + p[3], p[4] * a + p[5] * b + p[6] * c + p[7]
    z = p[8] * a + p[9] * b + p[10] * c + p[11]
    u, v = _through_lens(p, x, y, z)
    height, is_skewed, mx, my, mz, tx, ty, tz = p[22:]
    if is_skewed:
        dx, dy, dz = mx + ty * z - tz * y, my + tz * x - tx * z, mz + tx * y - ty * x
        for _ in range(ROW_ROUNDS):
            phase = row_phase(v, height)
            u, v = _through_lens(p, x - phase * dx, y - phase * dy, z - phase * dz)
    return u, v


@compiled_inner
def _through_lens(p: Projection, right: float, down: float, depth: float) -> tuple[float, float]:
    fx, fy, cx, cy, k1, k2, p1, p2, k3, fold = p[12:22]
    x, y = right / depth, down / depth
    if depth <= 0 or x * x + y * y >= fold:
        return NOWHERE, NOWHERE
    u, v = distorted(x, y, (k1, k2, p1, p2, k3))
    return cx + fx * u, cy + fy * v


@compiled_inner
def within(shape: tuple[int, ...], x: float, y: float, margin: float) -> bool:
    """`Camera.contains`, for a picture of this shape (rows, columns, ...)."""
    return margin <= x <= shape[1] - 1 - margin and margin <= y <= shape[0] - 1 - margin
