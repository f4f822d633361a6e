"""Ortho-images: a photo resampled on a mirror's design surface."""

import cv2
import numpy as np

from skymetrology.numeric import Array, compiled
from skymetrology.plant.camera import View
from skymetrology.plant.mirror import Field, Grid


def ortho_pixels(view: View, field: Field, index: int, grid: Grid) -> Array:
    """Where each cell lies in the photo: (y, x, 2), NaN outside it."""
    camera, to_camera = view.camera, view.camera_to_site.T @ field.object_to_site[index]
    origin = view.camera_to_site.T @ (field.to_site(index, np.zeros(3)) - view.position)
    lens = np.array([camera.fx, camera.fy, camera.cx, camera.cy, *camera.distortion])
    limits = np.array([camera.width - 1, camera.height - 1, camera.fold_radius**2])
    return _project(np.ascontiguousarray(grid.points), to_camera, origin, lens, limits)


@compiled
def _project(points: Array, turn: Array, origin: Array, lens: Array, limits: Array) -> Array:
    """`Camera.project`, compiled for the hundreds of thousands of cells of one ortho-image."""
    fx, fy, cx, cy, k1, k2, p1, p2, k3 = lens
    pixels = np.full((points.shape[0], points.shape[1], 2), np.nan, np.float32)
    for row in range(points.shape[0]):
        for column in range(points.shape[1]):
            a, b, c = points[row, column, 0], points[row, column, 1], points[row, column, 2]
            depth = origin[2] + turn[2, 0] * a + turn[2, 1] * b + turn[2, 2] * c
            x = (origin[0] + turn[0, 0] * a + turn[0, 1] * b + turn[0, 2] * c) / depth
            y = (origin[1] + turn[1, 0] * a + turn[1, 1] * b + turn[1, 2] * c) / depth
            r2 = x * x + y * y
            radial = 1 + r2 * (k1 + r2 * (k2 + r2 * k3))
            u = cx + fx * (x * radial + 2 * p1 * x * y + p2 * (r2 + 2 * x * x))
            v = cy + fy * (y * radial + p1 * (r2 + 2 * y * y) + 2 * p2 * x * y)
            if depth > 0 and r2 < limits[2] and 0 <= u <= limits[0] and 0 <= v <= limits[1]:
                pixels[row, column, 0], pixels[row, column, 1] = u, v
    return pixels


def ortho_image(image: Array, pixels: Array) -> Array:
    """The image at ``pixels`` (y, x, 2), interpolated. Row 0 is the lowest y.

    Cells outside the photo are NaN in a float image and black in any other.
    """
    outside = np.nan if image.dtype.kind == "f" else 0.0
    x, y = (cv2.patchNaNs(np.array(pixels[..., axis], np.float32, order="C"), -9.0) for axis in (0, 1))
    return cv2.remap(image, x, y, cv2.INTER_LINEAR, borderValue=(outside,) * 4)
