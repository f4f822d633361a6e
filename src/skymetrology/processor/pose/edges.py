"""Edges and gaps to a fraction of a pixel, from short profiles across them in linear light."""

import math

import numpy as np

from skymetrology.numeric import Array, compiled, compiled_inner
from skymetrology.processor.pixels import colour_at, mixed

WINDOW = 4  # pixels each way: a blurred edge, and a little of the level on either side
BEST_SIGMA = 0.06  # pixels, of a clean and strong edge
LEVEL_NOISE = (
    0.004  # in the square root of linear light, where noise is about the same at every level
)
CHROMA_PENALTY = 3.0  # JPEG keeps colour at half the resolution


@compiled
def edge_candidates(
    image: Array, pixels: Array, normals: Array, gap_px: Array, reach: int
) -> tuple[Array, Array]:
    """As `measure_edges`, but (sample, place) for each whole pixel within ``reach``, and counted from that pixel."""
    offsets, sigmas = np.zeros((len(pixels), 2 * reach + 1)), np.zeros((len(pixels), 2 * reach + 1))
    profile = np.zeros((2 * (reach + WINDOW) + 1, 4))
    for n in range(len(pixels)):
        _sample(image, pixels[n, 0], pixels[n, 1], normals[n, 0], normals[n, 1], profile)
        for place in range(2 * reach + 1):
            k = place + WINDOW
            offsets[n, place], sigmas[n, place] = (
                _line(profile, k, gap_px[n]) if gap_px[n] > 0 else _step(profile, k)
            )
    return offsets, sigmas


@compiled
def measure_edges(
    image: Array, pixels: Array, normals: Array, gap_px: Array, reach: int
) -> tuple[Array, Array]:
    """How far along its normal each edge or gap really lies, within ``reach`` pixels, and the standard deviation.

    ``image`` is 8-bit sRGB. Where nothing is found the standard deviation is large.
    """
    offsets, sigmas = np.zeros(len(pixels)), np.zeros(len(pixels))
    half = reach + WINDOW
    profile = np.zeros((2 * half + 1, 4))  # blue, green, red, luminance
    for n in range(len(pixels)):
        _sample(image, pixels[n, 0], pixels[n, 1], normals[n, 0], normals[n, 1], profile)
        centre, strongest = half, -1.0
        for k in range(WINDOW, len(profile) - WINDOW):
            strength = 0.0
            for c in range(3):
                before, after = math.sqrt(profile[k - 1, c]), math.sqrt(profile[k + 1, c])
                if gap_px[n] > 0:
                    before, after = (
                        math.sqrt(profile[k, c]),
                        math.sqrt((profile[k - 3, c] + profile[k + 3, c]) / 2),
                    )
                strength += (after - before) ** 2
            strength /= 1 + ((k - half) / (reach + 1)) ** 2
            if strength > strongest:
                centre, strongest = k, strength
        offset, sigma = (
            _line(profile, centre, gap_px[n]) if gap_px[n] > 0 else _step(profile, centre)
        )
        offsets[n], sigmas[n] = centre - half + offset, sigma
    return offsets, sigmas


@compiled_inner
def _sample(image: Array, x: float, y: float, nx: float, ny: float, profile: Array) -> None:
    """A profile along the normal, averaged over 5 pixels along the edge."""
    for k in range(len(profile)):
        t = k - len(profile) // 2
        blue = green = red = 0.0
        for s in range(-2, 3):
            colour = colour_at(image, x + t * nx - s * ny, y + t * ny + s * nx)
            blue, green, red = blue + colour[0] / 5, green + colour[1] / 5, red + colour[2] / 5
        profile[k, 0], profile[k, 1], profile[k, 2], profile[k, 3] = (
            blue,
            green,
            red,
            mixed(blue, green, red),
        )


@compiled_inner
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
        sigma = math.hypot(BEST_SIGMA, (2 * noise + unevenness) / contrast) * (
            1.0 if c == 3 else CHROMA_PENALTY
        )
        if sigma < best_sigma and 0 < area < 5:
            best_offset, best_sigma = 2.5 - area, sigma
    return best_offset, best_sigma


@compiled_inner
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
