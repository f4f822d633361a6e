"""Finding the LEDs' reflexes in a part of a photo."""

import cv2
import numpy as np

from skymetrology.files.images import SRGB_TO_LINEAR
from skymetrology.numeric import Array, unit

CLEARLY_BRIGHTER = 36  # grey levels above the mirror at a reflex's peak; JPEG's ringing reaches about half of it
STILL_BRIGHTER = 8  # where the mirror is nearly white
CLEARLY_TINTED = 24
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
    background, ceiling = _mirror_levels(crop, width_px, glass)
    raised = cv2.subtract(crop, ceiling) * (np.True_ if glass is None else glass[..., None])
    # Before a white cloud a reflex cannot get much brighter, but its baffle darkens the other colours.
    needed = np.clip((255 - ceiling) // 4, STILL_BRIGHTER, CLEARLY_BRIGHTER)
    dimmed = background * np.minimum((crop / (background + np.float32(1))).min(2, keepdims=True), 1)
    cores = ((raised >= needed) & (crop - dimmed >= CLEARLY_TINTED)).any(2)
    if not cores.any():
        return np.zeros(0, REFLEX)
    bright = (raised >= needed // 2).any(2)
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
        mask = (bright & (nearest == led)).astype(np.uint8)
        _, labels, boxes, _ = cv2.connectedComponentsWithStats(mask)
        for label in np.unique(labels[cores & (labels > 0)]):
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
                inside = (
                    own & (weight > 0.5 * np.median(weight[own])) & (rows % CELL_PX == 0) & (columns % CELL_PX == 0)
                )
                found += [(led, corner + cell[::-1], True) for cell in np.argwhere(inside)]
            else:
                centre = np.array([(weight * columns).sum(), (weight * rows).sum()]) / weight.sum()
                found.append((led, corner + centre, False))
    return np.array(found, REFLEX)


def _mirror_levels(crop: Array, width_px: float, glass: Array | None) -> tuple[Array, Array]:
    """What the mirror would show without the drone, and the same with all thin dark things painted over.

    A reflex must exceed the second too: sky between the dark bar and a gap would pass for a blue LED against the first.
    """
    size = min(2 * int(1.5 * width_px) + 9, 255)
    if glass is not None:  # carry the mirror's level past its edges, so that its corners do not stand out
        inner = cv2.erode(glass.astype(np.uint8), np.ones((5, 5), np.uint8))[..., None]
        crop = np.where(inner, crop, cv2.dilate(cv2.medianBlur(crop, 5) * inner, np.ones((size + 4,) * 2, np.uint8)))
    closed = cv2.morphologyEx(crop, cv2.MORPH_CLOSE, np.ones((size - 4,) * 2, np.uint8))
    return cv2.medianBlur(crop, size), cv2.medianBlur(closed, size)
