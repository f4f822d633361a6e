"""Locating edges and gaps to a fraction of a pixel, from short profiles across them.

An edge is a step from one level to another, and a gap is a thin line. The profiles are in linear
light, since only there does blur leave a step's place unchanged. Their length follows from
the picture's blur (`EdgeScale`).

A *profile* holds the light at each whole pixel along a line across the border, as (place, 4): blue,
green, red and luminance.
"""

import math
from typing import NamedTuple

import numpy as np

from skymetrology.numeric import Array, compiled, compiled_inner
from skymetrology.processor.picture_quality import PictureQuality
from skymetrology.processor.pixels import colour_at, mixed

# In a sharp picture, the levels on the two sides of an edge, its plateaus, are read this many
# pixels from it. Nearer, they would lie in its blur. Further out, they would take in other edges.
PLATEAU_PX = 3
# A profile is averaged over this many pixels each way along the edge.
ALONG_PX = 2
# The sigma in pixels of a clean and strong edge. That of a gap is half as large.
BEST_SIGMA = 0.06
# A profile's noise in the square root of linear light, where it is about the same at every level.
# It is only a start. Each sample's sigma also grows with the unevenness of its plateaus, and
# `line_errors` scales all sigmas to the residuals. So they follow the noise at the edges
# themselves, while an estimate over the whole picture would count the ground's texture too.
LEVEL_NOISE = 0.004
# This much linear light is added to a level for its noise, since black is not free of noise.
DARK_LEVEL = 1e-3
# An edge that is found by a colour has this many times the sigma, because JPEG keeps colour at
# half the resolution.
CHROMA_PENALTY = 3.0
# A gap from this many pixels wide has its levels read one pixel further out.
WIDE_GAP_PX = 2
# A line whose centroid lies this many pixels or more from the window's middle is not that window's.
FURTHEST_CENTROID_PX = 1.5
# The sigma in pixels that stands for "nothing was found".
NOT_FOUND_SIGMA = 1e3

_BLUE, _GREEN, _RED, _LUMINANCE = range(4)  # the columns of a profile


class EdgeScale(NamedTuple):
    """The lengths over which edges are measured in one picture. The default suits a sharp one."""

    plateau_px: int = PLATEAU_PX  # how far from an edge its two levels are read

    @classmethod
    def of(cls, quality: PictureQuality) -> "EdgeScale":
        """Return the scale for a picture with this blur."""
        # An edge may lie half a pixel off its profile's middle. The rest is room for blur.
        for_blur = (PLATEAU_PX - 0.5) * quality.blur_factor
        return cls(math.ceil(for_blur + 0.5))

    @property
    def window_px(self) -> int:
        """The pixels that a measurement uses each way. The last shows if the plateau is even."""
        return self.plateau_px + 1

    @property
    def widening_px(self) -> int:
        """How many pixels further out the plateaus lie than in a sharp picture."""
        return self.plateau_px - PLATEAU_PX

    @property
    def bias_factor(self) -> float:
        """How many times as large an edge's systematic errors are as in a sharp picture.

        They come from a background that is not level within the window. Its slope adds an area to
        the profile that grows with the square of the window's length.
        """
        return ((self.plateau_px - 0.5) / (PLATEAU_PX - 0.5)) ** 2


@compiled
def measure_edges(
    image: Array, scale: EdgeScale, pixels: Array, normals: Array, gap_px: Array, reach: int
) -> tuple[Array, Array]:
    """Find the strongest edge or gap within ``reach`` pixels of each expected place.

    ``image`` (row, column, 3) is 8-bit sRGB, as blue, green and red. ``pixels`` (sample, 2) are the
    expected places, and ``normals`` (sample, 2) the unit vectors along which to look. ``gap_px``
    (sample,) is a gap's width, and zero for an edge.

    Return the offsets along the normals and their sigmas, both (sample,) in pixels. Where nothing
    is found, the sigma is large.
    """
    offsets = np.zeros(len(pixels))
    sigmas = np.zeros(len(pixels))
    window = scale.plateau_px + 1
    middle = reach + window
    profile = np.zeros((2 * middle + 1, 4))
    for sample in range(len(pixels)):
        _read_profile(image, pixels[sample], normals[sample], profile)
        best_place, best_strength = middle, -1.0
        for place in range(window, len(profile) - window):
            strength = _strength(profile, place, gap_px[sample] > 0, scale)
            # Of two edges that are about as strong, take the nearer.
            strength /= 1 + ((place - middle) / (reach + 1)) ** 2
            if strength > best_strength:
                best_place, best_strength = place, strength
        offset, sigmas[sample] = _locate(profile, best_place, gap_px[sample], scale)
        offsets[sample] = best_place - middle + offset
    return offsets, sigmas


@compiled
def edge_candidates(
    image: Array, scale: EdgeScale, pixels: Array, normals: Array, gap_px: Array, reach: int
) -> tuple[Array, Array]:
    """Measure an edge or gap at every whole pixel within ``reach`` of each expected place.

    The arguments are those of `measure_edges`. Return offsets and sigmas (sample, 2·reach + 1) in
    pixels. The candidates run from −reach to +reach, and each offset counts from its candidate.
    """
    candidate_count = 2 * reach + 1
    offsets = np.zeros((len(pixels), candidate_count))
    sigmas = np.zeros((len(pixels), candidate_count))
    window = scale.plateau_px + 1
    profile = np.zeros((candidate_count + 2 * window, 4))
    for sample in range(len(pixels)):
        _read_profile(image, pixels[sample], normals[sample], profile)
        for candidate in range(candidate_count):
            offset, sigma = _locate(profile, candidate + window, gap_px[sample], scale)
            offsets[sample, candidate], sigmas[sample, candidate] = offset, sigma
    return offsets, sigmas


@compiled_inner
def _read_profile(image: Array, pixel: Array, normal: Array, profile: Array) -> None:
    """Fill ``profile`` with linear light along the normal, in whole pixels about ``pixel``."""
    x, y = pixel[0], pixel[1]
    normal_x, normal_y = normal[0], normal[1]
    count = 2 * ALONG_PX + 1
    for place in range(len(profile)):
        across = place - len(profile) // 2
        blue, green, red = 0.0, 0.0, 0.0
        for along in range(-ALONG_PX, ALONG_PX + 1):
            column = x + across * normal_x - along * normal_y
            row = y + across * normal_y + along * normal_x
            colour = colour_at(image, column, row)
            blue += colour[_BLUE] / count
            green += colour[_GREEN] / count
            red += colour[_RED] / count
        profile[place, _BLUE] = blue
        profile[place, _GREEN] = green
        profile[place, _RED] = red
        profile[place, _LUMINANCE] = mixed(blue, green, red)


@compiled_inner
def _strength(profile: Array, place: int, is_gap: bool, scale: EdgeScale) -> float:
    """Return the squared contrast of an edge or a gap at this place, summed over the colours.

    The contrast is taken between square roots of the light, where all levels are equally noisy.
    """
    plateau = scale.plateau_px
    strength = 0.0
    for colour in (_BLUE, _GREEN, _RED):
        if is_gap:
            first = profile[place, colour]
            second = (profile[place - plateau, colour] + profile[place + plateau, colour]) / 2
        else:
            first = profile[place - 1, colour]
            second = profile[place + 1, colour]
        strength += (math.sqrt(second) - math.sqrt(first)) ** 2
    return strength


@compiled_inner
def _locate(profile: Array, place: int, gap_px: float, scale: EdgeScale) -> tuple[float, float]:
    """Return the offset from this place of the gap or the edge there, and its sigma, in pixels."""
    if gap_px > 0:
        return _locate_line(profile, place, gap_px, scale)
    return _locate_step(profile, place, scale)


@compiled_inner
def _locate_step(profile: Array, place: int, scale: EdgeScale) -> tuple[float, float]:
    """Locate a step by the area under it, which no symmetric blur changes.

    Scale the profile to rise from 0 to 1. Over the n pixels between its two levels, a step at the
    offset d then sums to n/2 − d. Blue or red is used only where luminance does much worse.
    """
    plateau = scale.plateau_px
    between_count = 2 * plateau - 1
    best_offset, best_sigma = 0.0, NOT_FOUND_SIGMA
    for channel in (_LUMINANCE, _BLUE, _RED):
        inner = profile[place - plateau, channel]
        outer = profile[place + plateau, channel]
        area = 0.0
        for step in range(1 - plateau, plateau):
            area += (profile[place + step, channel] - inner) / (outer - inner + 1e-12)

        inner_unevenness = abs(profile[place - plateau - 1, channel] - inner)
        outer_unevenness = abs(profile[place + plateau + 1, channel] - outer)
        level_error = 2 * _noise(max(inner, outer)) + (inner_unevenness + outer_unevenness)
        contrast = abs(outer - inner) + 1e-9
        sigma = math.hypot(BEST_SIGMA, level_error / contrast)
        if channel != _LUMINANCE:
            sigma *= CHROMA_PENALTY
        if sigma < best_sigma and 0 < area < between_count:
            best_offset, best_sigma = between_count / 2 - area, sigma
    return best_offset, best_sigma


@compiled_inner
def _locate_line(
    profile: Array, place: int, width_px: float, scale: EdgeScale
) -> tuple[float, float]:
    """Locate a thin line, dark or bright, by its centroid above the level on its two sides.

    That background is interpolated linearly between the two sides. Return the offset from
    ``place`` and its sigma, in pixels.
    """
    side = scale.plateau_px if width_px < WIDE_GAP_PX else scale.plateau_px + 1
    before = profile[place - side, _LUMINANCE]
    after = profile[place + side, _LUMINANCE]
    area, moment = 0.0, 0.0
    for step in range(1 - side, side):
        background = (before + after) / 2 + (after - before) * step / (2 * side)
        excess = profile[place + step, _LUMINANCE] - background
        area += excess
        moment += excess * step
    if abs(moment) >= FURTHEST_CENTROID_PX * abs(area):
        return 0.0, NOT_FOUND_SIGMA
    level_error = 2 * _noise(max(before, after)) + abs(after - before)
    return moment / area, math.hypot(BEST_SIGMA / 2, level_error / abs(area))


@compiled_inner
def _noise(level: float) -> float:
    """Return a profile's noise in linear light at this level L, from dL = 2·√L·d(√L)."""
    return 2 * LEVEL_NOISE * math.sqrt(level + DARK_LEVEL)
