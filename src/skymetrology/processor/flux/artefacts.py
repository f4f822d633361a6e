"""Find the parts of the panel that must stay out of a cell's mean, and average the rest.

The arrays here are *samples* (row, sample up, tube, sample across), as `Panel.resample` gives
them, with NaN for saturation. The brightness varies across a round tube, so a cell's means in two
frames compare only if both use the same samples. One mask therefore serves all frames.

A *cell* is one tube wide and one row high. The *shield* is the white wall behind the tubes, and
*blooming* is the light that spills from saturated pixels into their neighbours.
"""

from collections.abc import Sequence

import cv2
import numpy as np

from skymetrology.numeric import Array, finite_mean

KINDS = ("tube", "rim", "gap reflection", "saturated", "blooming", "bright spot")
TUBE, RIM, GAP, SATURATED, BLOOMING, SPOT = range(len(KINDS))

# Only this middle share of a tube's width is used. Its rims are dim, and lie beside the gaps.
CROWN = 0.6
# A sample shows the white shield through a gap if, in ambient light, it exceeds GLOW times its
# tube's level by GLOW_MARGIN of the panel's median. The margin keeps a dim cell's noise out.
GLOW = 1.5
GLOW_MARGIN = 0.2
# A tube's level is this quantile of its cell, which is low enough to lie below a wide gap's light.
TUBE_QUANTILE = 0.3
# A sample is a bright spot if it exceeds SPOT_RATIO times the same place on the tube further up
# and down by SPOT_MARGIN of the frame's median. The margin keeps a dim cell's noise out.
SPOT_RATIO = 1.6
SPOT_MARGIN = 0.05
# Blooming is masked to a distance of a tube's width over this number about saturated samples.
BLOOMING_DIVISOR = 12
# A cell with a smaller share of usable samples is not measured, since its mean would be noisy.
LEAST_SAMPLES = 0.08


def find_artefacts(background: Array, lit: Sequence[Array]) -> Array:
    """Return what each sample shows, as an index into `KINDS`. Only `TUBE` is fit to measure.

    ``background`` holds the samples in ambient light, and ``lit`` those of every frame with lamp
    or sun that the mask must serve. Where two kinds apply, the one that is assigned later holds.
    """
    _, samples_up, _, samples_across = background.shape
    from_middle = np.abs((np.arange(samples_across) + 0.5) / samples_across - 0.5)

    kinds = np.full(background.shape, TUBE, np.int8)
    kinds[..., from_middle > CROWN / 2] = RIM
    # The tubes' ends mix with the shield, so the outer third of each end row is left out.
    end_samples = max(samples_up // 3, 1)
    kinds[0, :end_samples] = RIM
    kinds[-1, -end_samples:] = RIM

    for samples in lit:
        is_spot = _bright_spots(samples) & (from_middle < CROWN / 2)
        kinds[_dilated(is_spot, 1) & (kinds == TUBE)] = SPOT

    is_saturated = np.any([np.isnan(samples) for samples in lit], axis=0)
    kinds[_dilated(is_saturated, samples_across // BLOOMING_DIVISOR)] = BLOOMING
    kinds[is_saturated] = SATURATED
    kinds[_gap_reflections(background)] = GAP
    return kinds


def _bright_spots(samples: Array) -> Array:
    """Return which samples are far brighter than their tube is just above and below them."""
    light = np.nan_to_num(samples)
    samples_up = samples.shape[1]
    cell_medians = np.median(light, axis=1)
    # Each sample is compared with the median, at the same place across the tube, of its own cell
    # and the cells above and below.
    in_cell = np.repeat(cell_medians, samples_up, axis=0).reshape(samples.shape)
    in_three_rows = [np.roll(in_cell, shift, axis=0) for shift in (-1, 0, 1)]
    expected = np.median(in_three_rows, axis=0)
    threshold = SPOT_RATIO * expected + SPOT_MARGIN * np.median(light)
    return np.asarray((light > threshold) & (expected > 0))


def _gap_reflections(background: Array) -> Array:
    """Return which samples show the shield between the tubes, or are saturated in ambient light."""
    light = np.nan_to_num(background, nan=np.inf)
    tube_level = np.quantile(light, TUBE_QUANTILE, axis=(1, 3), keepdims=True, method="lower")
    threshold = GLOW * tube_level + GLOW_MARGIN * np.nanmedian(background)
    # The negation makes a saturated sample, which is NaN, count too.
    return np.asarray(~(background < threshold))


def _dilated(mask: Array, radius: int) -> Array:
    """Return a mask of samples grown by ``radius`` samples each way, also across cell borders."""
    rows, samples_up, tubes, samples_across = mask.shape
    picture = mask.reshape(rows * samples_up, tubes * samples_across).astype(np.uint8)
    size = 2 * radius + 1
    grown = cv2.dilate(picture, np.ones((size, size), np.uint8))
    return grown.reshape(mask.shape) > 0


def cell_means(samples: Array, mask: Array) -> Array:
    """Return the mean (row, tube) of each cell's samples within the mask.

    It is NaN where the mask leaves too few samples, or where one of those is saturated.
    """
    has_enough = mask.mean((1, 3)) >= LEAST_SAMPLES
    is_saturated = (mask & np.isnan(samples)).any((1, 3))
    means = finite_mean(np.where(mask, samples, np.nan), (1, 3))
    return np.where(has_enough & ~is_saturated, means, np.nan)
