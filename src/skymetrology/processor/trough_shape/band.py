"""Steps between dark and bright across a module: candidates for the edges of the absorber's image.

Whether a step is the band's edge or a cloud's is decided later, when the whole series shows how dark the band is.
"""

import math

import numpy as np

from skymetrology.numeric import Array, compiled, compiled_inner
from skymetrology.plant.projection import Projection, pixel_of, within
from skymetrology.processor.pixels import luminance_at, nearest_luminance

LEAST_RATIO = (
    1.5  # bright over dark; the darkest blue sky is about three times as bright as the tube
)
FLOOR = 0.002  # of white; keeps noise in the black from making ratios
GLANCE, GLANCE_RATIO = (
    3,
    1.3,
)  # a first look takes every third cell, and passes over what changes less than this
CLOSEST_LINES = 0.025  # metres; an edge has much the same error over several times this length
WINDOW = 4  # cells each way
STEP = np.dtype(
    [("pixel", "f4", 2), ("rising", "?"), ("dark", "f4"), ("bright", "f4"), ("sigma_px", "f4")]
)


def line_spacing(pixel: float) -> float:
    """Between the lines that are searched, in metres, where a pixel is this wide."""
    return max(2 * pixel, CLOSEST_LINES)


def find_steps(
    image: Array, into_photo: Projection, x: Array, y: Array, focal_length: float
) -> Array:
    """`STEP` records along lines across the parabola. The cells ``x`` are about one pixel wide, and so is each of the
    two rows that make the line at a ``y``."""
    found = _steps(image, into_photo, x, x**2 / (4 * focal_length), y)
    steps = np.zeros(len(found), STEP)
    steps["pixel"] = found[:, :2]
    steps["rising"], steps["dark"], steps["bright"], steps["sigma_px"] = found[:, 2:].T
    return steps


@compiled
def _steps(image: Array, into_photo: Projection, x: Array, z: Array, y: Array) -> Array:
    found, count = np.empty((len(x) * len(y) // 4 + 1, 6)), 0
    line, pixels, wanted = np.empty(len(x)), np.empty((len(x), 2)), np.empty(len(x), np.bool_)
    half = (x[1] - x[0]) / 2
    for along in y:
        _glance(image, into_photo, x, z, along, wanted)
        line[:] = np.nan
        for k in range(len(x)):
            if wanted[k]:
                u, v = pixel_of(into_photo, x[k], along - half, z[k])
                s, t = pixel_of(into_photo, x[k], along + half, z[k])
                if within(image.shape, u, v, 0.0) and within(image.shape, s, t, 0.0):
                    line[k] = (luminance_at(image, u, v) + luminance_at(image, s, t)) / 2
                    pixels[k, 0], pixels[k, 1] = (u + s) / 2, (v + t) / 2
        for k in range(WINDOW + 1, len(x) - WINDOW - 1):
            if wanted[k] and count < len(found):
                place, sigma = _step_at(line, k)
                if sigma < 1.5:
                    cell, before, after = int(place), line[k - 3], line[k + 3]
                    for axis in range(2):
                        start = pixels[cell, axis]
                        found[count, axis] = start + (place - cell) * (
                            pixels[cell + 1, axis] - start
                        )
                    found[count, 2:] = (
                        1.0 * (after > before),
                        min(before, after),
                        max(before, after),
                        sigma,
                    )
                    count += 1
    return found[:count]


@compiled_inner
def _glance(
    image: Array, into_photo: Projection, x: Array, z: Array, y: float, wanted: Array
) -> None:
    """Mark the cells of one line that are worth a closer look."""
    wanted[:] = False
    earlier = last = 0.0
    for k in range(0, len(x), GLANCE):
        u, v = pixel_of(into_photo, x[k], y, z[k])
        level = nearest_luminance(image, u, v) + FLOOR if within(image.shape, u, v, 0.0) else 0.0
        if max(level, last, earlier) > GLANCE_RATIO * min(level, last, earlier):
            wanted[max(k - 2 * GLANCE - WINDOW + 1, 0) : k + WINDOW] = True
        earlier, last = last, level


@compiled
def _step_at(line: Array, k: int) -> tuple[float, float]:
    """Place a step by the area under it, between the levels just before and after it. The second figure is the
    standard deviation, and infinite or NaN if there is no step."""
    rise, before, after = abs(line[k + 1] - line[k - 1]), line[k - 3], line[k + 3]
    dark, contrast = min(before, after), abs(after - before)
    steepest = rise > abs(line[k] - line[k - 2]) and rise >= abs(line[k + 2] - line[k])
    if not (
        steepest
        and dark + contrast + FLOOR > LEAST_RATIO * (dark + FLOOR)
        and rise > 0.45 * contrast
    ):
        return 0.0, math.inf
    area = (line[k - 2] + line[k - 1] + line[k] + line[k + 1] + line[k + 2] - 5 * before) / (
        after - before
    )
    unevenness = abs(line[k - 4] - before) + abs(line[k + 4] - after)
    sigma = 0.1 + (2 * unevenness + 0.02 * math.sqrt(dark + contrast)) / contrast
    return k + 2.5 - area, sigma if 1.3 < area < 3.7 else math.inf
