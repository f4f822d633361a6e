"""Photos as linear light."""

from pathlib import Path

import cv2
import numpy as np

from skymetrology.files.images import SRGB_TO_LINEAR, read_image
from skymetrology.numeric import Array


def read_linear(path: Path) -> Array:
    """The red channel as a share of white; NaN where saturated."""
    red = read_image(path)[..., 2]
    return np.where(red < 255, SRGB_TO_LINEAR[red], np.nan)


def smooth_flat(image: Array) -> Array:
    """A flat field without its noise, with 1 as its brightest."""
    smooth = cv2.GaussianBlur(image.astype(np.float32), (0, 0), image.shape[1] / 300, borderType=cv2.BORDER_REFLECT)
    return np.asarray(smooth / smooth.max())
