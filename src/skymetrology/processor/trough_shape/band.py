"""Finding steps between dark and bright across a module: candidates for the band's edges.

The band is the absorber's image in the mirror. Whether a step is its edge or a cloud's is decided
later, in `slopes`, when the whole series of photos shows how dark the band is.

A line is searched in cells, which are one pixel wide in a sharp picture and wider in a blurred one.
So a step always spans about as many cells, and its two levels are read clear of it.
"""

import math

import numpy as np

from skymetrology.numeric import Array, compiled, compiled_inner
from skymetrology.plant.projection import Projection, pixel_of, within
from skymetrology.processor.picture_quality import PictureQuality
from skymetrology.processor.pixels import luminance_at, nearest_luminance

# The least ratio of a step's bright level to its dark one. The darkest blue sky is about three
# times as bright as the tube.
LEAST_RATIO = 1.5
# This share of white is added to both levels, so that noise in the black makes no ratios. It is
# for a good picture, and grows with the noise.
FLOOR = 0.002
# A first look takes one cell in `GLANCE`, and passes over the places where the brightness changes
# by less than the ratio `GLANCE_RATIO`.
GLANCE = 3
GLANCE_RATIO = 1.3
# The least distance between two searched lines, in metres. An edge has much the same error over
# several times this length.
CLOSEST_LINES = 0.025
# A step is judged by so many cells each way. Its two levels are read one cell inside that window.
WINDOW = 4
# The two cells about a step's middle must hold this share of its contrast. Clouds rise slower.
LEAST_STEEPNESS = 0.45
# A step whose area puts it more cells than this from its steepest point is lopsided, and dropped.
LARGEST_SKEW = 1.2
# A step's standard deviation is this at best, in cells. Uneven levels add to it, and so does shot
# noise, which is this share of white at white in a good picture. A step that is less sure than the
# last figure is dropped.
BEST_SIGMA_PX = 0.1
SHOT_NOISE = 0.02
WORST_SIGMA_PX = 1.5

# `pixel` is (column, row), `rising` says that it gets brighter toward +x, and the two levels are
# linear light from 0 to 1.
STEP = np.dtype(
    [("pixel", "f4", 2), ("rising", "?"), ("dark", "f4"), ("bright", "f4"), ("sigma_px", "f4")]
)


def line_spacing(pixel_size: float) -> float:
    """Return the distance between the searched lines, where a pixel is this wide, in metres."""
    return max(2 * pixel_size, CLOSEST_LINES)


def find_steps(
    image: Array,
    into_photo: Projection,
    x: Array,
    y: Array,
    focal_length: float,
    quality: PictureQuality,
) -> Array:
    """Return the `STEP` records on lines that run across one module's parabola.

    ``image`` is 8-bit sRGB, and ``into_photo`` projects the module's frame into it. There is one
    line at each ``y``, with cells at ``x``. All are in metres. The cells must lie about
    ``quality.blur_factor`` pixels apart.
    """
    section = (x, x**2 / (4 * focal_length))
    found = _scan_lines(image, into_photo, section, y, quality.noise_factor)
    steps = np.zeros(len(found), STEP)
    steps["pixel"] = found[:, :2]
    steps["rising"], steps["dark"], steps["bright"], steps["sigma_px"] = found[:, 2:].T
    steps["sigma_px"] *= quality.blur_factor
    return steps


@compiled
def _scan_lines(
    image: Array,
    into_photo: Projection,
    section: tuple[Array, Array],
    y: Array,
    noise_factor: float,
) -> Array:
    """Return a row for each step, with the six numbers of a `STEP` record, the last in cells.

    ``section`` holds the x and z of a line's cells.
    """
    x, z = section
    # Compiled code fills an array of fixed size. Any steps beyond one in four cells are dropped.
    found = np.empty((len(x) * len(y) // 4 + 1, 6))
    count = 0
    levels = np.empty(len(x))
    pixels = np.empty((len(x), 2))
    is_wanted = np.empty(len(x), np.bool_)
    plateau = WINDOW - 1
    # A line is the mean of two rows of cells, which lie one cell's width apart.
    half_cell = (x[1] - x[0]) / 2
    for line_y in y:
        _mark_changes(image, into_photo, section, line_y, is_wanted)
        levels[:] = np.nan
        for cell in range(len(x)):
            if not is_wanted[cell]:
                continue
            u1, v1 = pixel_of(into_photo, x[cell], line_y - half_cell, z[cell])
            u2, v2 = pixel_of(into_photo, x[cell], line_y + half_cell, z[cell])
            if within(image.shape, u1, v1, 0.0) and within(image.shape, u2, v2, 0.0):
                levels[cell] = (luminance_at(image, u1, v1) + luminance_at(image, u2, v2)) / 2
                pixels[cell, 0] = (u1 + u2) / 2
                pixels[cell, 1] = (v1 + v2) / 2

        for cell in range(WINDOW + 1, len(x) - WINDOW - 1):
            if not is_wanted[cell] or count == len(found):
                continue
            place, sigma = _step_at(levels, cell, noise_factor)
            if sigma < WORST_SIGMA_PX:
                below = int(place)
                for axis in range(2):
                    to_next = pixels[below + 1, axis] - pixels[below, axis]
                    found[count, axis] = pixels[below, axis] + (place - below) * to_next
                before, after = levels[cell - plateau], levels[cell + plateau]
                found[count, 2] = 1.0 if after > before else 0.0
                found[count, 3] = min(before, after)
                found[count, 4] = max(before, after)
                found[count, 5] = sigma
                count += 1
    return found[:count]


@compiled_inner
def _mark_changes(
    image: Array, into_photo: Projection, section: tuple[Array, Array], y: float, is_wanted: Array
) -> None:
    """Take a first look at one line, and mark the cells about each change of brightness.

    ``section`` holds the x and z of the line's cells.
    """
    x, z = section
    is_wanted[:] = False
    second_last = 0.0
    last = 0.0
    for cell in range(0, len(x), GLANCE):
        u, v = pixel_of(into_photo, x[cell], y, z[cell])
        level = nearest_luminance(image, u, v) + FLOOR if within(image.shape, u, v, 0.0) else 0.0
        if max(level, last, second_last) > GLANCE_RATIO * min(level, last, second_last):
            # The change lies among the last three looks. A step's window is added each way.
            is_wanted[max(cell - 2 * GLANCE - WINDOW + 1, 0) : cell + WINDOW] = True
        second_last, last = last, level


@compiled
def _step_at(levels: Array, cell: int, noise_factor: float) -> tuple[float, float]:
    """Return the place of a step that is steepest at this cell, and its standard deviation.

    Both are in cells. The second is infinite or NaN if there is no such step.

    Scale the levels to 0 before the step and 1 after it. Their sum over the n cells about this one
    is then the length that lies beyond the step, whatever the blur. So the step lies at
    cell + n/2 − sum.
    """
    plateau = WINDOW - 1
    before, after = levels[cell - plateau], levels[cell + plateau]
    dark = min(before, after)
    contrast = abs(after - before)
    rise = abs(levels[cell + 1] - levels[cell - 1])
    rise_before = abs(levels[cell] - levels[cell - 2])
    rise_after = abs(levels[cell + 2] - levels[cell])
    is_steepest = rise > rise_before and rise >= rise_after
    floor = noise_factor * FLOOR
    is_clear = dark + contrast + floor > LEAST_RATIO * (dark + floor)
    if not (is_steepest and is_clear and rise > LEAST_STEEPNESS * contrast):
        return 0.0, math.inf

    count = 2 * plateau - 1
    total = 0.0
    for between in range(cell - plateau + 1, cell + plateau):
        total += levels[between]
    length_beyond = (total - count * before) / (after - before)
    if not abs(length_beyond - count / 2) < LARGEST_SKEW:
        return 0.0, math.inf
    # Beyond the two levels the line should be flat. Shot noise grows with the root of the light.
    unevenness = abs(levels[cell - WINDOW] - before) + abs(levels[cell + WINDOW] - after)
    noise = noise_factor * SHOT_NOISE * math.sqrt(dark + contrast)
    return cell + count / 2 - length_beyond, BEST_SIGMA_PX + (2 * unevenness + noise) / contrast
