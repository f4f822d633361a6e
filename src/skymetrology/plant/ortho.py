"""Ortho-images: a photo resampled on a mirror's design surface, or on a plane."""

import cv2
import numpy as np

from skymetrology.numeric import Array, compiled
from skymetrology.plant.camera import View
from skymetrology.plant.mirror import Field, Grid
from skymetrology.plant.projection import Projection, pixel_of, projection, within


def ortho_pixels(view: View, field: Field, index: int, grid: Grid) -> Array:
    """Where each cell lies in the photo: (y, x, 2), NaN outside it."""
    return _project(
        grid.points, projection(view, field, index), (view.camera.height, view.camera.width)
    )


@compiled
def _project(points: Array, into_photo: Projection, shape: tuple[int, int]) -> Array:
    pixels = np.full((points.shape[0], points.shape[1], 2), np.nan, np.float32)
    for row in range(points.shape[0]):
        for column in range(points.shape[1]):
            u, v = pixel_of(
                into_photo, points[row, column, 0], points[row, column, 1], points[row, column, 2]
            )
            if within(shape, u, v, 0.0):
                pixels[row, column, 0], pixels[row, column, 1] = u, v
    return pixels


def ortho_image(image: Array, pixels: Array) -> Array:
    """The image at ``pixels`` (y, x, 2), interpolated. Row 0 is the lowest y.

    Cells outside the photo are NaN in a float image and black in any other.
    """
    outside = np.nan if image.dtype.kind == "f" else 0.0
    x, y = (
        cv2.patchNaNs(np.array(pixels[..., axis], np.float32, order="C"), -9.0) for axis in (0, 1)
    )
    return cv2.remap(image, x, y, cv2.INTER_LINEAR, borderValue=(outside,) * 4)


def homography(points: Array, images: Array) -> Array:
    """The projective map (3, 3) that takes four points of a plane to these four."""
    return np.asarray(
        cv2.getPerspectiveTransform(points.astype(np.float32), images.astype(np.float32))
    )


def mapped(projective: Array, x: Array, y: Array) -> Array:
    """Points (..., 2), by a `homography`."""
    x, y = np.broadcast_arrays(x, y)
    scaled = np.stack([x, y, np.ones_like(x)], -1) @ projective.T
    return np.asarray(scaled[..., :2] / scaled[..., 2:])
