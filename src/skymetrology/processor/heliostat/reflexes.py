"""Finding the LEDs' reflexes in a part of a photo."""

from collections.abc import Iterator

import cv2
import numpy as np

from skymetrology.files.photos.images import SRGB_TO_LINEAR
from skymetrology.numeric import Array, unit

CLEARLY_BRIGHTER = (
    36  # grey levels above the mirror at a reflex's peak; JPEG's ringing reaches about half of it
)
STILL_BRIGHTER = 8  # where the mirror is nearly white
CLEARLY_TINTED = 24
LEAST_COLOUR = 0.22  # of the excess light; the sun on a facet's edge has less
HUE_COSINE = 0.7
LARGE_REFLEX_PX = 40  # pixels in a reflex whose cells are worth sampling one by one
CELL_PX = 3
MEDIAN = 5  # lattice points each way from which the mirror's level is taken
# By the mirror's level. Before a white cloud a reflex cannot get much brighter, but its baffle darkens the other
# colours.
_NEEDED = np.clip((255 - np.arange(256)) // 4, STILL_BRIGHTER, CLEARLY_BRIGHTER).astype(np.uint8)

REFLEX = np.dtype([("led", "i8"), ("pixel", "f8", 2), ("is_cell", "?")])


def find_reflexes(
    crop: Array, colours: Array, width_px: float, with_cells: bool, glass: Array | None
) -> Array:
    """`REFLEX` records for an 8-bit crop, given the LEDs' colours (led, bgr) and a reflex's expected width.

    ``glass`` masks the mirror, where its outline is known.
    With ``with_cells``, a large reflex is given as a lattice of its cells instead of by its centre.
    """
    crop = np.ascontiguousarray(crop)
    glass = np.ones(crop.shape[:2], np.uint8) if glass is None else glass
    background, ceiling = _mirror_levels(crop, width_px, glass)
    bright, cores = _stands_out(crop, background, ceiling, glass)
    hues, smoothing = unit(colours - colours.mean(1, keepdims=True)), max(0.8, width_px / 3)
    found = []
    for window, own in _patches(bright, cores, margin=int(3 * smoothing) + 2):
        added, corner = (
            _added_light(crop[window], background[window]),
            (
                window[1].start,
                window[0].start,
            ),
        )
        # Smoothing lends a white core the hue of its rim.
        nearest = (cv2.GaussianBlur(added, (0, 0), smoothing) @ hues.T).argmax(2)
        for led in set(nearest[own & cores[window]].tolist()):
            for blob in _blobs(own & (nearest == led), cores[window], width_px):
                if _has_hue(added[blob].sum(0), hues[led]):
                    pixels, is_cell = _places(added.sum(2) * (nearest == led), blob, with_cells)
                    found += [(led, pixel + corner, is_cell) for pixel in pixels]
    return np.array(sorted(found, key=lambda reflex: reflex[0]), REFLEX)


def _patches(
    bright: Array, cores: Array, margin: int
) -> Iterator[tuple[tuple[slice, slice], Array]]:
    """For each connected bright patch that holds a core, a window about it and its mask there. Uses up ``bright``."""
    for place in np.flatnonzero(cores).tolist():
        row, column = divmod(place, cores.shape[1])
        if bright[row, column]:
            left, top, width, height = cv2.floodFill(bright, None, (column, row), (2,), flags=8)[3]
            window = np.s_[
                max(top - margin, 0) : top + height + margin,
                max(left - margin, 0) : left + width + margin,
            ]
            own = bright[window] == 2
            bright[window][own] = 0
            yield window, own


def _blobs(mask: Array, cores: Array, width_px: float) -> Iterator[Array]:
    """The mask's connected parts that hold a core, and are too small for the edge of a cloud or a facet."""
    _, labels, boxes, _ = cv2.connectedComponentsWithStats(mask.view(np.uint8))
    for label in np.unique(labels[cores & mask]):
        if boxes[label, 2:4].max() <= 3 * width_px + 8:
            yield labels == label


def _has_hue(light: Array, hue: Array) -> bool:
    colour = light - light.mean()
    return bool(
        colour @ hue >= max(HUE_COSINE * np.sqrt(colour @ colour), LEAST_COLOUR * light.max())
    )


def _places(light: Array, blob: Array, with_cells: bool) -> tuple[Array, bool]:
    """A reflex's centre or its cells as pixels (n, 2), and whether they are cells."""
    weight = light * cv2.dilate(blob.view(np.uint8), np.ones((3, 3)))
    weight = np.maximum(weight - 0.15 * weight.max(), 0)
    if with_cells and blob.sum() >= LARGE_REFLEX_PX:
        cells = np.argwhere(blob & (weight > 0.5 * np.median(weight[blob])))[:, ::-1]
        return cells[(cells % CELL_PX == 0).all(1)], True
    moments = cv2.moments(weight)
    return np.array([[moments["m10"], moments["m01"]]]) / moments["m00"], False


def _stands_out(
    crop: Array, background: Array, ceiling: Array, glass: Array
) -> tuple[Array, Array]:
    """Masks of the pixels that are brighter than the mirror, and of the cores: those that are clearly so, and
    tinted."""
    raised = cv2.subtract(crop, ceiling, mask=glass)
    places = np.flatnonzero(raised >= cv2.LUT(ceiling, _NEEDED // 2))
    bright, cores = np.zeros(glass.shape, np.uint8), np.zeros(glass.shape, bool)
    bright.put(places // 3, 1)
    pixels, colour = np.divmod(places[raised.take(places) >= _NEEDED[ceiling.take(places)]], 3)
    seen, mirror = (picture.reshape(-1, 3)[pixels] for picture in (crop, background))
    tint = seen - mirror * np.minimum((seen / (mirror + 1.0)).min(1, keepdims=True), 1)
    cores.put(pixels[tint[np.arange(len(pixels)), colour] >= CLEARLY_TINTED], True)
    return bright, cores


def _added_light(crop: Array, background: Array) -> Array:
    """The black around an LED darkens all colours, so hue is judged after taking out the mirror's own colour."""
    level = cv2.LUT(background, SRGB_TO_LINEAR)
    excess = cv2.LUT(crop, SRGB_TO_LINEAR) - level
    blue, green, red = cv2.split(excess / (level + 1e-3))
    dimming = np.minimum(np.minimum(blue, green), np.minimum(red, 0))
    return np.asarray(np.maximum(excess - dimming[..., None] * level, 0))


def _mirror_levels(crop: Array, width_px: float, glass: Array) -> tuple[Array, Array]:
    """What the mirror would show without the drone, and the same with all thin dark things painted over.

    A reflex must exceed the second too: sky between the dark bar and a gap would pass for a blue LED against the first.
    """
    size = min(2 * int(1.5 * width_px) + 9, 255)
    closed = cv2.morphologyEx(crop, cv2.MORPH_CLOSE, np.ones((size - 4,) * 2, np.uint8))
    # A median of all pixels would take ten times as long as decoding them. Those on a lattice tell the same.
    lattice = tuple(max(1, round(side * MEDIAN / size)) for side in crop.shape[1::-1])
    inner, points, closed = (
        cv2.resize(picture, lattice, interpolation=cv2.INTER_NEAREST_EXACT)
        for picture in (cv2.erode(glass, np.ones((5, 5), np.uint8)), crop, closed)
    )
    if (
        not inner.all()
    ):  # carry the mirror's level past its edges, so that its corners do not stand out
        beyond = cv2.dilate(
            cv2.medianBlur(points, 3) * inner[..., None], np.ones((MEDIAN + 2,) * 2, np.uint8)
        )
        points, closed = (
            np.where(inner[..., None], picture, beyond) for picture in (points, closed)
        )
    background, ceiling = (
        cv2.resize(cv2.medianBlur(one, MEDIAN), crop.shape[1::-1]) for one in (points, closed)
    )
    return background, ceiling
