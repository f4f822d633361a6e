"""Ortho-images: a photo resampled on a mirror's design surface."""

import cv2
import numpy as np

from skymetrology.numeric import Array
from skymetrology.plant.camera import View
from skymetrology.plant.mirror import Field, Grid


def ortho_pixels(view: View, field: Field, index: int, grid: Grid) -> Array:
    """Where each cell lies in the photo: (y, x, 2), NaN outside it."""
    pixels = view.project(field.to_site(index, grid.points))
    return np.where(view.camera.contains(pixels)[..., None], pixels, np.nan)


def ortho_image(image: Array, pixels: Array) -> Array:
    """The image at ``pixels`` (y, x, 2), interpolated. Row 0 is the lowest y.

    Cells outside the photo are NaN in a float image and black in any other.
    """
    outside = np.nan if image.dtype.kind == "f" else 0.0
    places = np.nan_to_num(pixels, nan=-9.0).astype(np.float32)
    return cv2.remap(image, places[..., 0], places[..., 1], cv2.INTER_LINEAR, borderValue=(outside,) * 4)
