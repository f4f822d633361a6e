"""Shadows that nobody listed. They take the scattered sunlight away, and so read as washed glass.

An upright thing casts a band that is straight, has sharp edges and runs toward the sun. Shaded dust
still dims the sky's image, so such glass is also darker than a washed mirror.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from skymetrology.numeric import Array, unit
from skymetrology.plant.frames import UP

RUN = 1.5  # metres toward the sun, over which a band is averaged
EDGE = 0.3  # metres, within which a shadow's edge is complete; the sun's half shadow at 30 m
SIGNIFICANT = 4.0  # standard deviations
LEAST_CONTRAST = 0.008  # of depth; a shadow on less dust costs under 0.015 of cleanliness
UNLIT = 0.25  # of the dust beside an edge; glass that shows less gets no sun
DIMMED = 0.7  # of the dust on both sides, in the band of a pole that is thinner than a cell
FRINGE = 0.9  # of the dust beyond, under which a cell beside a shadow counts as partly in it
NARROW = 1.2  # metres; nobody washes a band so narrow that happens to point at the sun
DARKER = 0.1  # of the dust beside it, by which a wide shadow must read cleaner than clean


@dataclass(frozen=True)
class Shine:
    """How much dust some cells seem to bear, by the sunlight that they scatter at one moment."""

    places: Array  # (cell, enu)
    depth: Array
    weight: Array  # its inverse variance, from the noise
    of_sky: Array  # the depth by which an error of the sky may make it read off


def shaded(shine: Shine, sun: Array, cell: float) -> Array:
    """Return which of the cells lie in a shadow, wholly or partly. ``cell`` is their size in metres."""
    sideways = unit(np.cross(sun, UP) + 1e-9)  # defined for a sun in the zenith too
    sunward = np.cross(UP, sideways)
    positions = shine.places @ np.column_stack([sunward, sideways]) / cell
    rows, columns = np.round(positions - positions.min(0)).astype(int).T

    def summed(values: Array, window: tuple[int, int]) -> Array:
        """Return the weighted sum of the cells' values in a window about each place of the raster."""
        raster = np.zeros((rows.max() + 1, columns.max() + 1))
        np.add.at(raster, (rows, columns), shine.weight * values)
        return np.asarray(ndimage.correlate(raster, np.ones(window), mode="constant"))

    def averaged(window: tuple[int, int]) -> _Raster:
        weight = summed(np.ones(len(rows)), window)
        weight[weight <= 0] = np.nan
        return _Raster(
            summed(shine.depth, window) / weight,
            weight**-0.5,
            summed(shine.of_sky, window) / weight,
        )

    runs = averaged((2 * round(RUN / cell / 2) + 1, 1))
    reach = max(round(EDGE / cell), 1)
    found = _full_shadows(runs, reach, NARROW / cell) | _thin_shadows(runs, reach)
    around = averaged((3, 3))
    found |= around.depth < -SIGNIFICANT * np.hypot(around.sigma, around.of_sky)
    is_fringe = ndimage.maximum_filter(found, (1, 3)) & ~_is_as_bright_as_beyond(runs, found)
    return np.asarray((found | is_fringe)[rows, columns])


class _Raster(NamedTuple):
    """Means of `Shine`, in rows toward the sun and in columns across. NaN far from any cell."""

    depth: Array
    sigma: Array
    of_sky: Array


def _is_as_bright_as_beyond(runs: _Raster, shadows: Array) -> Array:
    """Return which places beside a shadow are not dimmer than the next ones outward."""
    is_bright = np.zeros(shadows.shape, bool)
    for outward in (-1, 1):
        is_beside = _beside(shadows.astype(float), -outward) == 1
        is_bright |= is_beside & (runs.depth > FRINGE * _beside(runs.depth, outward))
    return is_bright


def _beside(values: Array, columns: int) -> Array:
    """Return the values so many columns further on; NaN beyond the last."""
    return np.asarray(ndimage.shift(values, (0, -columns), order=0, cval=np.nan))


def _is_dimmer(runs: _Raster, columns: int, share: float) -> Array:
    """Return where the depth is clearly less than this share of that so many columns further on."""
    beside = _beside(runs.depth, columns)
    error = np.sqrt(runs.sigma**2 + _beside(runs.sigma, columns) ** 2 + runs.of_sky**2 / 4)
    is_clear = beside - runs.depth > np.maximum(SIGNIFICANT * error, LEAST_CONTRAST)
    return np.asarray(is_clear & (runs.depth < share * beside))


def _thin_shadows(runs: _Raster, reach: int) -> Array:
    near = max(reach - 1, 1)
    return np.asarray(_is_dimmer(runs, near, DIMMED) & _is_dimmer(runs, -near, DIMMED))


def _full_shadows(runs: _Raster, reach: int, narrow: float) -> Array:
    """Return the unlit areas that have a sharp edge along the sun's way, and were not merely washed."""
    depth = runs.depth
    is_at_edge = _is_dimmer(runs, reach, UNLIT) | _is_dimmer(runs, -reach, UNLIT)
    dust_beside = np.fmax(_beside(depth, reach), _beside(depth, -reach))
    areas, _ = ndimage.label(is_at_edge | (depth < UNLIT * LEAST_CONTRAST))
    shadows = np.zeros(depth.shape, bool)
    for number in np.unique(areas[is_at_edge]):
        area = areas == number
        widths = area.sum(1)
        is_narrow = np.median(widths[widths > 0]) < narrow
        is_darker = np.median(depth[area]) < -DARKER * np.median(dust_beside[area & is_at_edge])
        if is_narrow or is_darker:
            shadows |= area
    return shadows
