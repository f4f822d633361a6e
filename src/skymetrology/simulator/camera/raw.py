"""A rendered photo as a 12-bit Bayer DNG."""

import io

import numpy as np
import tifffile

from skymetrology.numeric import Array

# The counts of a pixel without light, and of a saturated one.
BLACK = 256
WHITE = 4095
# The response to red, green and blue. A sensor is most sensitive to green.
CHANNEL_GAINS = np.array([0.6, 1.0, 0.65], np.float32)
# TIFF's code for a picture behind a colour filter array, which has one colour in each pixel.
_CFA = 32803


def dng(linear: Array) -> bytes:
    """Return the DNG file of a ``linear`` image (row, column, rgb), in which 1 is white.

    Each square of four pixels keeps red at its top left, blue at its bottom right, and green in the
    other two.
    """
    mosaic = linear[..., 1] * CHANNEL_GAINS[1]
    mosaic[::2, ::2] = linear[::2, ::2, 0] * CHANNEL_GAINS[0]
    mosaic[1::2, 1::2] = linear[1::2, 1::2, 2] * CHANNEL_GAINS[2]
    counts = (BLACK + (WHITE - BLACK) * mosaic).round().clip(0, WHITE).astype(np.uint16)
    # Each tag is its code, its type, its number of values, and those values.
    tags = [
        (33421, "H", 2, (2, 2)),  # CFARepeatPatternDim
        (33422, "B", 4, (0, 1, 1, 2)),  # CFAPattern: RGGB
        (50706, "B", 4, (1, 4, 0, 0)),  # DNGVersion
        (50708, "s", 0, "skymetrology simulated camera"),  # UniqueCameraModel
        (50714, "H", 1, BLACK),  # BlackLevel
        (50717, "H", 1, WHITE),  # WhiteLevel
    ]
    file = io.BytesIO()
    tifffile.imwrite(
        file, counts, photometric=_CFA, extratags=[(*tag, True) for tag in tags], metadata=None
    )
    return file.getvalue()
