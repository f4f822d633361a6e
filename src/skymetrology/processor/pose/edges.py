"""Edges and gaps to a fraction of a pixel, from short profiles across them in linear light."""

import math

import numpy as np

from skymetrology.files.images import SRGB_TO_LINEAR
from skymetrology.numeric import Array, compiled

WINDOW = 4  # pixels each way: a blurred edge, and a little of the level on either side
BEST_SIGMA = 0.06  # pixels, of a clean and strong edge
LEVEL_NOISE = 0.004  # in the square root of linear light, where noise is about the same at every level
CHROMA_PENALTY = 3.0  # JPEG keeps colour at half the resolution


def measure_edges(image: Array, pixels: Array, normals: Array, gap_px: Array, reach: int) -> tuple[Array, Array]:
    """How far along its normal each edge or gap really lies, within ``reach`` pixels, and the standard deviation.

    ``image`` is 8-bit sRGB. Where nothing is found the standard deviation is large.
    """
    return _measure(image, SRGB_TO_LINEAR, np.ascontiguousarray(pixels), np.ascontiguousarray(normals), gap_px, reach)


@compiled
def _measure(
    image: Array, linear: Array, pixels: Array, normals: Array, gap_px: Array, reach: int
) -> tuple[Array, Array]:
    offsets, sigmas = np.zeros(len(pixels)), np.zeros(len(pixels))
    half = reach + WINDOW
    profile = np.zeros((2 * half + 1, 4))  # blue, green, red, luminance
    for n in range(len(pixels)):
        _sample(image, linear, pixels[n, 0], pixels[n, 1], normals[n, 0], normals[n, 1], profile)
        centre, strongest = half, -1.0
        for k in range(WINDOW, len(profile) - WINDOW):
            strength = 0.0
            for c in range(3):
                before, after = math.sqrt(profile[k - 1, c]), math.sqrt(profile[k + 1, c])
                if gap_px[n] > 0:
                    before, after = math.sqrt(profile[k, c]), math.sqrt((profile[k - 3, c] + profile[k + 3, c]) / 2)
                strength += (after - before) ** 2
            strength /= 1 + ((k - half) / (reach + 1)) ** 2
            if strength > strongest:
                centre, strongest = k, strength
        offset, sigma = _line(profile, centre, gap_px[n]) if gap_px[n] > 0 else _step(profile, centre)
        offsets[n], sigmas[n] = centre - half + offset, sigma
    return offsets, sigmas


@compiled
def _sample(image: Array, linear: Array, x0: float, y0: float, nx: float, ny: float, profile: Array) -> None:
    """A profile along the normal, averaged over 5 pixels along the edge."""
    for k in range(len(profile)):
        t = k - len(profile) // 2
        blue = green = red = 0.0
        for s in range(-2, 3):
            x = min(max(x0 + t * nx - s * ny, 0.0), image.shape[1] - 1.001)
            y = min(max(y0 + t * ny + s * nx, 0.0), image.shape[0] - 1.001)
            i, j = int(x), int(y)
            for corner in range(4):
                right, below = corner & 1, corner >> 1
                weight = (x - i if right else i + 1 - x) * (y - j if below else j + 1 - y) / 5
                blue += weight * linear[image[j + below, i + right, 0]]
                green += weight * linear[image[j + below, i + right, 1]]
                red += weight * linear[image[j + below, i + right, 2]]
        profile[k, 0], profile[k, 1], profile[k, 2] = blue, green, red
        profile[k, 3] = 0.114 * blue + 0.587 * green + 0.299 * red  # JPEG's weights: this mix has full resolution


@compiled
def _step(profile: Array, k: int) -> tuple[float, float]:
    """Place a step by the area under it, which no symmetric blur changes. Use colour only where luminance fails."""
    best_offset, best_sigma = 0.0, 1e3
    for c in (3, 0, 2):
        inner, outer = profile[k - 3, c], profile[k + 3, c]
        contrast = abs(outer - inner) + 1e-9
        area = 0.0
        for t in range(-2, 3):
            area += (profile[k + t, c] - inner) / (outer - inner + 1e-12)
        unevenness = abs(profile[k - 4, c] - inner) + abs(profile[k + 4, c] - outer)
        noise = 2 * LEVEL_NOISE * math.sqrt(max(inner, outer) + 1e-3)
        sigma = math.hypot(BEST_SIGMA, (2 * noise + unevenness) / contrast) * (1.0 if c == 3 else CHROMA_PENALTY)
        if sigma < best_sigma and 0 < area < 5:
            best_offset, best_sigma = 2.5 - area, sigma
    return best_offset, best_sigma


@compiled
def _line(profile: Array, k: int, width: float) -> tuple[float, float]:
    """Place a thin line, dark or bright, by its centroid against the level on both sides."""
    side = 3 if width < 2 else 4
    before, after = profile[k - side, 3], profile[k + side, 3]
    area = moment = 0.0
    for t in range(1 - side, side):
        excess = profile[k + t, 3] - (before + after) / 2 - (after - before) * t / (2 * side)
        area += excess
        moment += excess * t
    noise = 2 * LEVEL_NOISE * math.sqrt(max(before, after) + 1e-3)
    if abs(moment) >= 1.5 * abs(area):
        return 0.0, 1e3
    return moment / area, math.hypot(BEST_SIGMA / 2, (2 * noise + abs(after - before)) / abs(area))
