"""Finding the LEDs' reflexes in a part of a photo.

A reflex is a small coloured spot that is brighter than the mirror about it. The steps are:

1. Estimate what the mirror would show without the drone.
2. Mark the pixels that are brighter than that. Those that are clearly so, and tinted, are cores.
3. Split each bright patch that holds a core by hue, since reflexes may touch.
4. Keep the parts that have an LED's hue and a reflex's size, and take their centroids.

The grey levels and pixels below are for a good picture. Noise raises the least rise of a core. Blur
widens a reflex and lowers its peak, so it lowers the rise and the tint that are asked for.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import cv2
import numpy as np

from skymetrology.files.photos.images import SRGB_TO_LINEAR
from skymetrology.numeric import Array, unit
from skymetrology.processor.picture_quality import GOOD_PICTURE, SHARP_PX, PictureQuality

# A core lies so many grey levels above the mirror. JPEG's ringing reaches about half of that.
CLEARLY_BRIGHTER = 36
# Where the mirror is nearly white, so many grey levels suffice.
STILL_BRIGHTER = 8
# A core's colour lies so many grey levels above the mirror's, once the mirror is dimmed to match.
CLEARLY_TINTED = 24
# A reflex's colour makes up this share of the light that it adds. The sun on an edge has less.
LEAST_COLOUR = 0.22
# The least cosine between that colour and the LED's.
HUE_COSINE = 0.7
# A reflex of so many pixels is worth sampling cell by cell, with cells of this side.
LARGE_REFLEX_PX = 40
CELL_PX = 3
# The mirror's level is the median over so many points of a lattice, each way.
MEDIAN = 5
# Hues are smoothed over at least so many pixels, since JPEG stores colour at half resolution.
LEAST_SMOOTHING_PX = 0.8
# Light below this share of a reflex's peak is left out of its centroid, since it is mostly noise.
CENTROID_FLOOR = 0.15

# For each grey level, how many levels remain up to white.
_HEADROOM = 255 - np.arange(256)
_FILLED = 2  # marks the patch at hand in the mask of bright pixels
_NEARLY_BLACK = 1e-3  # of white; keeps ratios finite

# `led` is the LED's number, `pixel` is (column, row), and `is_cell` is false for a centroid.
REFLEX = np.dtype([("led", "i8"), ("pixel", "f8", 2), ("is_cell", "?")])

Window = tuple[slice, slice]


@dataclass(frozen=True)
class _Limits:
    """What is asked of a reflex in one picture."""

    width_px: float  # that it is expected to have, with what the blur adds
    # (256,): for each grey level of the mirror, the levels by which a core must exceed it.
    rises: Array
    tint: float  # the grey levels by which a core's colour must stand out; see `CLEARLY_TINTED`


def _limits(width_px: float, quality: PictureQuality, contrast: float) -> _Limits:
    """Adapt the limits to a picture, for a reflex that would be this wide in a sharp one.

    A disc of the width w has the variance w²/16 along each axis, and a blur adds its variance to
    that. The light stays the same, so the peak falls as the variance grows.
    """
    extra_variance = (quality.blur_factor**2 - 1) * SHARP_PX**2
    sharp_variance = width_px**2 / 16 + SHARP_PX**2
    peak_share = sharp_variance / (sharp_variance + extra_variance)
    least_rise = STILL_BRIGHTER * quality.noise_factor
    clear_rise = max(peak_share * contrast, least_rise)
    # Before a white cloud a reflex cannot get much brighter, but the LED's black baffle darkens the
    # other colours. So a quarter of the headroom suffices there.
    rises = np.clip(_HEADROOM // 4, least_rise, clear_rise).clip(max=255).astype(np.uint8)
    return _Limits(
        width_px=float(np.hypot(width_px, 4 * np.sqrt(extra_variance))),
        rises=rises,
        tint=max(clear_rise * CLEARLY_TINTED / CLEARLY_BRIGHTER, least_rise),
    )


def find_reflexes(
    crop: Array,
    colours: Array,
    width_px: float,
    with_cells: bool,
    glass: Array | None,
    quality: PictureQuality = GOOD_PICTURE,
    contrast: float = CLEARLY_BRIGHTER,
) -> Array:
    """Return the `REFLEX` records of an 8-bit sRGB picture (row, column, bgr), ordered by LED.

    ``colours`` (led, bgr) are the LEDs', and ``width_px`` is a reflex's expected width. With
    ``with_cells``, a large reflex is given as a lattice of its cells instead of by its centre.
    ``glass`` (row, column) is 1 on the mirror, or None if its outline is not known. ``quality`` is
    that of the whole photo. ``contrast`` is the rise in grey levels of a core in a good picture.
    """
    crop = np.ascontiguousarray(crop)
    if glass is None:
        glass = np.ones(crop.shape[:2], np.uint8)
    limits = _limits(width_px, quality, contrast)
    background, ceiling = _mirror_levels(crop, limits.width_px, glass)
    is_bright, is_core = _bright_and_core_pixels(crop, background, ceiling, glass, limits)
    # A hue is a colour less its grey part, as a unit vector.
    hues = unit(colours - colours.mean(1, keepdims=True))
    smoothing = max(LEAST_SMOOTHING_PX, width_px / 3)
    found = []
    for window, in_patch in _patches(is_bright, is_core, margin=int(3 * smoothing) + 2):
        mirror = background[window]
        added = _added_light(crop[window], mirror)
        cores = is_core[window]
        corner = (window[1].start, window[0].start)
        # Smoothing lends a white core the hue of its rim.
        nearest_led = (cv2.GaussianBlur(added, (0, 0), smoothing) @ hues.T).argmax(2)
        for led in set(nearest_led[in_patch & cores].tolist()):
            is_of_led = nearest_led == led
            for blob in _blobs(in_patch & is_of_led, cores, limits.width_px):
                blob_light = added[blob].sum(0)
                if _has_hue(blob_light, hues[led]) and not _is_white(blob_light, mirror[blob]):
                    light = np.where(is_of_led, added.sum(2), 0)
                    pixels, is_cell = _centre_or_cells(light, blob, with_cells)
                    found += [(led, pixel + corner, is_cell) for pixel in pixels]
    return np.array(sorted(found, key=lambda reflex: reflex[0]), REFLEX)


def _mirror_levels(crop: Array, width_px: float, glass: Array) -> tuple[Array, Array]:
    """Return the background, which the mirror would show without the drone, and a ceiling on it.

    The ceiling is the background with all thin dark things painted over. A reflex must exceed that
    too: against the background alone, sky between the drone's dark bar and a gap would pass for a
    blue LED.
    """
    # The median's window is over three reflexes wide, so that a reflex does not move it.
    window_px = min(2 * int(1.5 * width_px) + 9, 255)
    closed = cv2.morphologyEx(crop, cv2.MORPH_CLOSE, _square(window_px - 4))

    # A median of all pixels would take ten times as long as decoding them, so a lattice stands in.
    full_size = crop.shape[1::-1]
    lattice_size = [max(1, round(side * MEDIAN / window_px)) for side in full_size]

    def on_lattice(picture: Array) -> Array:
        return cv2.resize(picture, lattice_size, interpolation=cv2.INTER_NEAREST_EXACT)

    is_inside = on_lattice(cv2.erode(glass, _square(5)))[..., None]
    levels = on_lattice(crop)
    closed_levels = on_lattice(closed)
    if not is_inside.all():
        # Carry the mirror's level past its edges, so that its corners do not stand out.
        on_glass = np.where(is_inside, cv2.medianBlur(levels, 3), 0)
        beyond = cv2.dilate(on_glass, _square(MEDIAN + 2))
        levels = np.where(is_inside, levels, beyond)
        closed_levels = np.where(is_inside, closed_levels, beyond)
    background = cv2.resize(cv2.medianBlur(levels, MEDIAN), full_size)
    ceiling = cv2.resize(cv2.medianBlur(closed_levels, MEDIAN), full_size)
    return background, ceiling


def _square(side: int) -> Array:
    """Return a square kernel for OpenCV's morphology, with this side in pixels."""
    return np.ones((side, side), np.uint8)


def _bright_and_core_pixels(
    crop: Array, background: Array, ceiling: Array, glass: Array, limits: _Limits
) -> tuple[Array, Array]:
    """Return masks (row, column) of the pixels that are brighter than the mirror, and of the cores.

    A core rises clearly above the ceiling in one colour, and is tinted in that colour. A bright
    pixel needs half that rise. Few pixels are either, so the work is done on lists of them.
    """
    rises = cv2.subtract(crop, ceiling, mask=glass)
    # These index the flattened (row, column, bgr), so dividing one by 3 gives its pixel.
    bright_values = np.flatnonzero(rises >= cv2.LUT(ceiling, limits.rises // 2))
    is_bright = np.zeros(glass.shape, np.uint8)
    is_bright.put(bright_values // 3, 1)

    is_clear = rises.take(bright_values) >= limits.rises[ceiling.take(bright_values)]
    pixels, channels = np.divmod(bright_values[is_clear], 3)
    seen = crop.reshape(-1, 3)[pixels]
    mirror = background.reshape(-1, 3)[pixels]
    # The tint is what remains once the mirror's colour is taken out, dimmed as the dimmest channel.
    dimming = np.minimum((seen / (mirror + 1.0)).min(1, keepdims=True), 1)
    tints = (seen - mirror * dimming)[np.arange(len(pixels)), channels]
    is_core = np.zeros(glass.shape, bool)
    is_core.put(pixels[tints >= limits.tint], True)
    return is_bright, is_core


def _patches(is_bright: Array, is_core: Array, margin: int) -> Iterator[tuple[Window, Array]]:
    """Yield, for each connected bright patch with a core, a window about it and its mask there.

    Each patch is erased from ``is_bright``, so that its other cores do not find it again.
    """
    for core in np.flatnonzero(is_core).tolist():
        row, column = divmod(core, is_core.shape[1])
        if not is_bright[row, column]:
            continue
        # The flag 8 joins pixels that touch only at a corner, too.
        *_, box = cv2.floodFill(is_bright, None, (column, row), (_FILLED,), flags=8)
        left, top, width, height = box
        rows = slice(max(top - margin, 0), top + height + margin)
        columns = slice(max(left - margin, 0), left + width + margin)
        in_patch = is_bright[rows, columns] == _FILLED
        is_bright[rows, columns][in_patch] = 0
        yield (rows, columns), in_patch


def _added_light(crop: Array, background: Array) -> Array:
    """Return the linear light (row, column, bgr) that an LED adds to the mirror's.

    The black baffle about an LED darkens all colours. So the background is first dimmed by the
    share that the darkest channel has lost.
    """
    level = cv2.LUT(background, SRGB_TO_LINEAR)
    excess = cv2.LUT(crop, SRGB_TO_LINEAR) - level
    blue, green, red = cv2.split(excess / (level + _NEARLY_BLACK))
    relative_change = np.minimum(np.minimum(blue, green), np.minimum(red, 0))
    return np.asarray(np.maximum(excess - relative_change[..., None] * level, 0))


def _blobs(mask: Array, is_core: Array, width_px: float) -> Iterator[Array]:
    """Yield the connected parts of a mask that hold a core, and are small enough for a reflex.

    Longer ones are the edges of clouds or of facets.
    """
    longest_px = 3 * width_px + 8
    _, labels, statistics, _ = cv2.connectedComponentsWithStats(mask.view(np.uint8))
    sides = statistics[:, [cv2.CC_STAT_WIDTH, cv2.CC_STAT_HEIGHT]]
    for label in np.unique(labels[is_core & mask]):
        if sides[label].max() <= longest_px:
            yield labels == label


def _has_hue(light: Array, hue: Array) -> bool:
    """Return whether some light (bgr) is coloured enough, and in the direction of this unit hue."""
    colour = light - light.mean()
    along_hue = colour @ hue
    is_aligned = along_hue >= HUE_COSINE * np.sqrt(colour @ colour)
    return bool(is_aligned and along_hue >= LEAST_COLOUR * light.max())


def _is_white(light: Array, mirror: Array) -> bool:
    """Return whether a spot that adds this light (bgr) to the mirror's pixels (n, bgr) is white.

    A white spot that is overexposed, such as a bird's dropping, fills each channel's headroom. A
    bright blue sky leaves the most in red, so the light that the spot adds looks red. As shares of
    the headroom, that light has no colour.
    """
    headroom = 1 - SRGB_TO_LINEAR[mirror].mean(0)
    shares = light / (headroom + _NEARLY_BLACK)
    colour = shares - shares.mean()
    return bool(np.sqrt(colour @ colour) < LEAST_COLOUR * shares.max())


def _centre_or_cells(light: Array, blob: Array, with_cells: bool) -> tuple[Array, bool]:
    """Return a reflex's centroid or its cells as pixels (n, 2), and whether they are cells."""
    weights = light * cv2.dilate(blob.view(np.uint8), _square(3))
    weights = np.maximum(weights - CENTROID_FLOOR * weights.max(), 0)
    if with_cells and blob.sum() >= LARGE_REFLEX_PX:
        # The cells are the well-lit pixels that lie on a lattice with the spacing `CELL_PX`.
        is_lit = blob & (weights > np.median(weights[blob]) / 2)
        pixels = np.argwhere(is_lit)[:, ::-1]
        return pixels[(pixels % CELL_PX == 0).all(1)], True
    moments = cv2.moments(weights)
    return np.array([[moments["m10"], moments["m01"]]]) / moments["m00"], False
