"""Linear light from an 8-bit sRGB picture, for compiled loops that visit only a few pixels.

Converting a whole picture would take far longer. ``image`` is (row, column, 3) as blue, green and
red, the centre of its top-left pixel is x = y = 0, and white is 1.
"""

import numpy as np

from skymetrology.files.photos.images import LUMINANCE_MIX, SRGB_TO_LINEAR
from skymetrology.numeric import Array, compiled_inner


@compiled_inner
def colour_at(image: Array, x: float, y: float) -> tuple[float, float, float]:
    """Return blue, green and red, interpolated bilinearly. A place outside gets the border's."""
    # Stay just short of the last pixel, so that there is always a next one to interpolate with.
    x = min(max(x, 0.0), image.shape[1] - 1.001)
    y = min(max(y, 0.0), image.shape[0] - 1.001)
    right = x - int(x)
    below = y - int(y)
    weights = (1 - right) * (1 - below), right * (1 - below), (1 - right) * below, right * below
    blue, green, red = 0.0, 0.0, 0.0
    for corner in range(4):
        # Unsigned indices spare the check for negative ones.
        row = np.uint64(int(y) + corner // 2)
        column = np.uint64(int(x) + corner % 2)
        blue += weights[corner] * SRGB_TO_LINEAR[image[row, column, 0]]
        green += weights[corner] * SRGB_TO_LINEAR[image[row, column, 1]]
        red += weights[corner] * SRGB_TO_LINEAR[image[row, column, 2]]
    return blue, green, red


@compiled_inner
def mixed(blue: float, green: float, red: float) -> float:
    """Return the luminance of a colour in linear light."""
    return LUMINANCE_MIX[0] * blue + LUMINANCE_MIX[1] * green + LUMINANCE_MIX[2] * red


@compiled_inner
def luminance_at(image: Array, x: float, y: float) -> float:
    """Return the luminance, interpolated bilinearly. A place outside gets the border's."""
    return mixed(*colour_at(image, x, y))


@compiled_inner
def nearest_luminance(image: Array, x: float, y: float) -> float:
    """Return the luminance of the nearest pixel, which must lie in the picture."""
    row = np.uint64(y + 0.5)
    column = np.uint64(x + 0.5)
    blue, green, red = image[row, column, 0], image[row, column, 1], image[row, column, 2]
    return mixed(SRGB_TO_LINEAR[blue], SRGB_TO_LINEAR[green], SRGB_TO_LINEAR[red])
