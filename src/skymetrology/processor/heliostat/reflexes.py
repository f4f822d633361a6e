"""Finding the LEDs' reflexes in a part of a photo."""

import cv2
import numpy as np

from skymetrology.files.images import SRGB_TO_LINEAR
from skymetrology.numeric import Array, unit

CLEARLY_BRIGHTER = 24  # grey levels above the mirror at a reflex's peak; JPEG ringing beside the dark bar stays below
STILL_BRIGHTER = 8  # grey levels at its rim
LEAST_COLOUR = 0.22  # of the excess light; the sun on a facet's edge has less
HUE_COSINE = 0.7
LARGE_REFLEX_PX = 40  # pixels in a reflex whose cells are worth sampling one by one
CELL_PX = 3
_GREY = np.full(3, 1 / 3)

REFLEX = np.dtype([("led", "i8"), ("pixel", "f8", 2), ("is_cell", "?")])


def find_reflexes(crop: Array, colours: Array, width_px: float, with_cells: bool, glass: Array | None) -> Array:
    """`REFLEX` records for an 8-bit crop, given the LEDs' colours (led, bgr) and a reflex's expected width.

    ``glass`` masks the mirror, where its outline is known.
    With ``with_cells``, a large reflex is given as a lattice of its cells instead of by its centre.
    """
    background = _mirror_level(crop, width_px, glass)
    above = cv2.subtract(crop, background).max(2) * (True if glass is None else glass)
    if above.max() < CLEARLY_BRIGHTER:
        return np.zeros(0, REFLEX)
    level = SRGB_TO_LINEAR[background]
    excess = SRGB_TO_LINEAR[crop] - level
    # The black around an LED darkens all colours, so hue is judged after taking out the mirror's own colour.
    dimming = ((excess / (level + 1e-3)).min(2, keepdims=True)).clip(-1, 0)
    added = np.maximum(excess - dimming * level, 0)
    # Smoothing lends a white core the hue of its rim.
    tint = cv2.GaussianBlur(added, (0, 0), max(0.8, width_px / 3))
    hues = unit(colours - colours.mean(1, keepdims=True))
    nearest = (tint @ hues.T.astype(np.float32)).argmax(2)

    found = []
    for led, hue in enumerate(hues):
        mask = ((above >= STILL_BRIGHTER) & (nearest == led)).astype(np.uint8)
        _, labels, boxes, _ = cv2.connectedComponentsWithStats(mask)
        for label in np.unique(labels[(above >= CLEARLY_BRIGHTER) & (labels > 0)]):
            left, top, width, height, area = boxes[label]
            if max(width, height) > 3 * width_px + 8:
                continue  # the edge of a cloud or a facet
            window = np.s_[max(top - 1, 0) : top + height + 1, max(left - 1, 0) : left + width + 1]
            own = labels[window] == label
            light = added[window][own].sum(0)
            colour = light - light @ _GREY
            if colour @ hue < max(HUE_COSINE * np.linalg.norm(colour), LEAST_COLOUR * light.max()):
                continue
            corner = np.array([window[1].start, window[0].start])
            weight = added[window].sum(2) * (
                cv2.dilate(own.astype(np.uint8), np.ones((3, 3))) & (nearest[window] == led)
            )
            weight = np.maximum(weight - 0.15 * weight.max(), 0)
            rows, columns = np.indices(weight.shape)
            if with_cells and area >= LARGE_REFLEX_PX:
                inside = (weight > 0.5 * weight.max()) & (rows % CELL_PX == 0) & (columns % CELL_PX == 0)
                found += [(led, corner + cell[::-1], True) for cell in np.argwhere(inside)]
            else:
                centre = np.array([(weight * columns).sum(), (weight * rows).sum()]) / weight.sum()
                found.append((led, corner + centre, False))
    return np.array(found, REFLEX)


def _mirror_level(crop: Array, width_px: float, glass: Array | None) -> Array:
    """What the mirror would show without the drone: not its LEDs, but also not its dark bar or the ground nearby."""
    filled = crop if glass is None else crop * glass[..., None]
    # A closing paints over thin dark things. The dilation after it carries the mirror's level past its own corners.
    closed = cv2.morphologyEx(filled, cv2.MORPH_CLOSE, np.ones((2 * int(1.5 * width_px) + 5,) * 2, np.uint8))
    size = min(2 * int(1.5 * width_px) + 9, 255)
    if glass is not None:
        closed = np.where(glass[..., None], closed, cv2.dilate(closed, np.ones((size, size), np.uint8)))
    return cv2.medianBlur(closed, size)
