"""Ortho-images: a photo resampled on a mirror's design surface, or on a plane.

In an ortho-image each pixel is one cell of the mirror, wherever the photo was taken from.
"""

import cv2
import numpy as np

from skymetrology.numeric import Array, compiled
from skymetrology.plant.camera import View
from skymetrology.plant.mirror import Field, Grid
from skymetrology.plant.projection import Projection, pixel_of, projection, within

# OpenCV's remapping takes no NaN, so this pixel coordinate, well outside any photo, replaces it.
_OUTSIDE = -9.0


def ortho_pixels(view: View, field: Field, index: int, grid: Grid) -> Array:
    """Return the pixel (y, x, 2) of each cell of the object ``index``; NaN outside the photo."""
    shape = (view.camera.height, view.camera.width)
    return _project(grid.points, projection(view, field, index), shape)


@compiled
def _project(points: Array, into_photo: Projection, shape: tuple[int, int]) -> Array:
    """Return the pixels of points (y, x, 3) in a photo of this shape; NaN outside it."""
    pixels = np.full((points.shape[0], points.shape[1], 2), np.nan, np.float32)
    for row in range(points.shape[0]):
        for column in range(points.shape[1]):
            x, y, z = points[row, column, 0], points[row, column, 1], points[row, column, 2]
            u, v = pixel_of(into_photo, x, y, z)
            if within(shape, u, v, 0.0):
                pixels[row, column, 0], pixels[row, column, 1] = u, v
    return pixels


def ortho_image(image: Array, pixels: Array) -> Array:
    """Return the image interpolated at the ``pixels`` (y, x, 2). Row 0 is the lowest y.

    Cells outside the photo are NaN in a float image, and black in any other.
    """
    border = np.nan if image.dtype.kind == "f" else 0.0
    columns = cv2.patchNaNs(np.array(pixels[..., 0], np.float32, order="C"), _OUTSIDE)
    rows = cv2.patchNaNs(np.array(pixels[..., 1], np.float32, order="C"), _OUTSIDE)
    return cv2.remap(image, columns, rows, cv2.INTER_LINEAR, borderValue=(border,) * 4)


def homography(points: Array, images: Array) -> Array:
    """Return the projective map (3, 3) that takes four ``points`` (4, 2) to their ``images``."""
    return np.asarray(
        cv2.getPerspectiveTransform(points.astype(np.float32), images.astype(np.float32))
    )


def mapped(projective: Array, x: Array, y: Array) -> Array:
    """Return the points (..., 2) to which a `homography` takes the places ``x`` and ``y``."""
    x, y = np.broadcast_arrays(x, y)
    homogeneous = np.stack([x, y, np.ones_like(x)], -1) @ projective.T
    return np.asarray(homogeneous[..., :2] / homogeneous[..., 2:])
