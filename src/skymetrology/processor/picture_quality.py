"""Measuring a picture's noise and blur, so that the searches in it can adapt their thresholds.

Those thresholds are stated for a good picture: one that is sharp, and has no more noise than a
camera gives by day. In a worse picture, lengths grow with `PictureQuality.blur_factor`, and the
levels that keep noise out grow with `PictureQuality.noise_factor`. In a better one they stay, since
JPEG's artefacts and the pixels' size then set the limit.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from skymetrology.files.photos.images import blur_width
from skymetrology.numeric import Array

# A good picture's blur is at most this. An edge that is so wide has settled to within 1 % of its
# contrast 2.5 pixels from its middle, which is where the searches read its two levels.
SHARP_PX = 1.0
# A good picture's noise is at most this many grey levels. The smallest rise of brightness that any
# search accepts as a signal is four times as large.
QUIET_LEVELS = 2.0
# The thresholds follow the blur up to this factor. Beyond it, their windows would outgrow the gaps
# and reflexes that they are to find.
LARGEST_BLUR_FACTOR = 3.0
# The noise is taken from about so many pixels, in whole rows.
NOISE_SAMPLES = 20_000
# It is taken between pixels that lie so far apart, since demosaicing and compression make
# neighbours share their noise.
NOISE_LAG_PX = 3
# A difference of more than so many times the median is an edge. That is 2.7 standard deviations.
EDGE_FACTOR = 4


@dataclass(frozen=True)
class PictureQuality:
    """The noise and the blur of one picture. The defaults are those of a good picture."""

    noise: float = QUIET_LEVELS  # the standard deviation of a pixel, in 8-bit grey levels
    blur_px: float = SHARP_PX  # the standard deviation of the blur on edges; NaN without edges

    @classmethod
    def of(cls, image: Array, blur_px: float = math.nan) -> Self:
        """Measure an 8-bit picture (row, column, bgr). A ``blur_px`` that is known is kept."""
        return cls(noise_level(image), blur_width(image) if math.isnan(blur_px) else blur_px)

    @property
    def noise_factor(self) -> float:
        """How many times noisier than a good picture this one is, and at least 1."""
        return max(self.noise / QUIET_LEVELS, 1.0)

    @property
    def blur_factor(self) -> float:
        """How many times more blurred than a good picture this one is, and at least 1."""
        if math.isnan(self.blur_px):
            return 1.0
        return min(max(self.blur_px / SHARP_PX, 1.0), LARGEST_BLUR_FACTOR)


GOOD_PICTURE = PictureQuality()


def noise_level(image: Array) -> float:
    """Return the standard deviation of the noise in an 8-bit picture, in grey levels.

    The picture is grey (row, column), or in colour (row, column, bgr). Most pairs of nearby pixels
    show the same thing, so their difference is noise with twice a pixel's variance. Texture as fine
    as the pixels counts as noise too.
    """
    stride = max(image.shape[0] * image.shape[1] // NOISE_SAMPLES, 1)
    rows = image[stride // 2 :: stride]
    # The green channel stands in for the grey level of a colour picture.
    grey = (rows[..., 1] if rows.ndim == 3 else rows).astype(np.float32)
    differences = np.abs(grey[:, NOISE_LAG_PX:] - grey[:, :-NOISE_LAG_PX])
    # One level is added, since the median of whole numbers may be 0.
    is_noise = differences <= EDGE_FACTOR * np.median(differences) + 1
    return float(np.sqrt(np.mean(differences[is_noise] ** 2) / 2))
