"""`View.project` for compiled loops, which take one point at a time."""

import numpy as np

from skymetrology.numeric import compiled_inner
from skymetrology.plant.camera import View
from skymetrology.plant.mirror import Field

NOWHERE = -1e6  # the pixel of what the lens cannot show; finite, since inner loops must meet no NaN
Projection = tuple[float, ...]


def projection(view: View, field: Field, index: int) -> Projection:
    """From one object's frame into the photo: a 3 × 4 matrix to the camera's frame, then the lens."""
    camera, turn = view.camera, view.camera_to_site.T @ field.object_to_site[index]
    origin = view.camera_to_site.T @ (field.pivots[index] - view.position) + turn[:, 2] * field.mirror.pivot_offset
    lens = [camera.fx, camera.fy, camera.cx, camera.cy, *camera.distortion, camera.fold_radius**2]
    return tuple(np.concatenate([np.column_stack([turn, origin]).ravel(), lens]).tolist())


@compiled_inner
def pixel_of(p: Projection, a: float, b: float, c: float) -> tuple[float, float]:
    """Where the object's point (a, b, c) appears."""
    fx, fy, cx, cy, k1, k2, p1, p2, k3, fold = p[12:]
    depth = p[8] * a + p[9] * b + p[10] * c + p[11]
    x, y = (p[0] * a + p[1] * b + p[2] * c + p[3]) / depth, (p[4] * a + p[5] * b + p[6] * c + p[7]) / depth
    r2 = x * x + y * y
    if depth <= 0 or r2 >= fold:
        return NOWHERE, NOWHERE
    radial = 1 + r2 * (k1 + r2 * (k2 + r2 * k3))
    u, v = x * radial + 2 * p1 * x * y + p2 * (r2 + 2 * x * x), y * radial + p1 * (r2 + 2 * y * y) + 2 * p2 * x * y
    return cx + fx * u, cy + fy * v


@compiled_inner
def within(shape: tuple[int, ...], x: float, y: float, margin: float) -> bool:
    """`Camera.contains`, for a picture of this shape (rows, columns, ...)."""
    return margin <= x <= shape[1] - 1 - margin and margin <= y <= shape[0] - 1 - margin
