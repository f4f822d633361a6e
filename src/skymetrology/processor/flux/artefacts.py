"""What must stay out of a cell's mean. The same samples of a cell are used in every frame."""

from collections.abc import Sequence

import cv2
import numpy as np

from skymetrology.numeric import Array, finite_mean

KINDS = ("tube", "rim", "gap reflection", "saturated", "blooming", "bright spot")
TUBE, RIM, GAP, SATURATED, BLOOMING, SPOT = range(len(KINDS))
CROWN = 0.6  # of a tube's width; its rims are dim, and lie beside the gaps
GLOW = 1.5  # times a tube's ambient level
SPOT_RATIO = 1.6  # times the same place on the tube further up and down
LEAST_SAMPLES = 0.08  # of a cell


def find_artefacts(background: Array, lit: Sequence[Array]) -> Array:
    """The kind of each sample (row, sample, tube, sample), from resampled ambient and lit frames."""
    rows, up, tubes, across = background.shape

    def flat(values: Array) -> Array:
        return values.reshape(rows * up, tubes * across)

    def widened(mask: Array, by: int) -> Array:
        return (
            cv2.dilate(flat(mask).astype(np.uint8), np.ones((2 * by + 1,) * 2, np.uint8)).reshape(
                mask.shape
            )
            > 0
        )

    kinds = np.zeros(background.shape, np.int8)
    from_middle = np.abs((np.arange(across) + 0.5) / across - 0.5)
    kinds[..., from_middle > CROWN / 2] = RIM
    kinds[[0, -1], [0, -1]] = RIM  # the tubes' ends mix with the shield
    kinds[0, : up // 3], kinds[-1, up - up // 3 :] = RIM, RIM
    saturated = np.any([np.isnan(frame) for frame in lit], axis=0)
    for frame in lit:
        known = np.nan_to_num(frame)
        usual = np.repeat(np.median(known, axis=1), up, axis=0).reshape(frame.shape)
        usual = np.median([np.roll(usual, shift, axis=0) for shift in (-1, 0, 1)], axis=0)
        spots = (
            (known > SPOT_RATIO * usual + 0.05 * np.median(known))
            & (usual > 0)
            & (from_middle < CROWN / 2)
        )
        kinds[widened(spots, 1) & (kinds == TUBE)] = SPOT
    kinds[widened(saturated, across // 12)] = BLOOMING
    kinds[saturated] = SATURATED
    level = np.quantile(
        np.nan_to_num(background, nan=np.inf), 0.3, axis=(1, 3), keepdims=True, method="lower"
    )
    kinds[~(background < GLOW * level + 0.2 * np.nanmedian(background))] = GAP
    return kinds


def cell_means(values: Array, mask: Array) -> Array:
    """(row, tube); NaN where too little is left, or where this frame is saturated in a sample that counts."""
    whole = (mask.mean((1, 3)) >= LEAST_SAMPLES) & ~(mask & np.isnan(values)).any((1, 3))
    return np.where(whole, finite_mean(np.where(mask, values, np.nan), (1, 3)), np.nan)
