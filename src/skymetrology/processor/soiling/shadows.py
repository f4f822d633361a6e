"""Find shadows that nobody listed. They take the sunlight away, and so read as washed glass.

An upright thing casts a band that is straight, has sharp edges and runs toward the sun. Shaded dust
still dims the sky's image, so such glass is also darker than a washed mirror.

"Depth" is the dust's optical depth as the brightness suggests it. It is positive for sunlit dust,
zero for washed glass, and negative for glass that is darker still.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from skymetrology.numeric import Array, unit
from skymetrology.plant.frames import UP

# A band is averaged over this many metres toward the sun.
RUN = 1.5
# A shadow's edge is complete within this many metres, which is the sun's half shadow at 30 m.
EDGE = 0.3
# A difference of depth counts from this many standard deviations on.
SIGNIFICANT = 4.0
# It must also exceed this depth. A shadow on less dust costs under 0.015 of cleanliness.
LEAST_CONTRAST = 0.008
# Glass that shows under this share of the dust beside an edge gets no sun.
UNLIT = 0.25
# A pole that is thinner than a cell dims its band to under this share of the dust on both sides.
DIMMED = 0.7
# A cell beside a shadow is partly in it if it shows under this share of the dust beyond.
FRINGE = 0.9
# Nobody washes a band that is under this many metres wide, and happens to point at the sun.
NARROW = 1.2
# A wider one must read cleaner than clean, by this share of the dust beside it.
DARKER = 0.1


@dataclass(frozen=True)
class ApparentDust:
    """How much dust some cells seem to bear, by the sunlight that they scatter at one moment."""

    places: Array  # (cell, enu) in metres
    depth: Array  # the optical depth
    weight: Array  # its inverse variance, from the noise
    sky_error: Array  # the depth by which an error of the sky may make it read off


def shaded(dust: ApparentDust, sun: Array, cell: float) -> Array:
    """Return which of the cells lie in a shadow, wholly or partly.

    ``cell`` is their size in metres. They are laid out on a raster as seen from above, whose
    columns point at the ``sun``. An upright thing's shadow then covers whole columns.
    """
    sideways = unit(np.cross(sun, UP) + 1e-9)  # defined for a sun in the zenith too
    sunward = np.cross(UP, sideways)
    positions = dust.places @ np.column_stack([sunward, sideways]) / cell
    rows, columns = np.round(positions - positions.min(0)).astype(int).T

    def summed(values: Array, window: tuple[int, int]) -> Array:
        """Return the weighted sum of the cells' values in a window about each place."""
        raster = np.zeros((rows.max() + 1, columns.max() + 1))
        np.add.at(raster, (rows, columns), dust.weight * values)
        return np.asarray(ndimage.correlate(raster, np.ones(window), mode="constant"))

    def averaged(window: tuple[int, int]) -> _Raster:
        weight = summed(np.ones(len(rows)), window)
        weight[weight <= 0] = np.nan
        return _Raster(
            depth=summed(dust.depth, window) / weight,
            sigma=weight**-0.5,
            sky_error=summed(dust.sky_error, window) / weight,
        )

    odd_run_length = 2 * round(RUN / cell / 2) + 1
    runs = averaged((odd_run_length, 1))  # means along the direction in which shadows run
    reach = max(round(EDGE / cell), 1)
    is_shadow = _full_shadows(runs, reach, NARROW / cell) | _thin_shadows(runs, reach)

    around = averaged((3, 3))
    is_darker_than_clean = around.depth < -SIGNIFICANT * np.hypot(around.sigma, around.sky_error)
    is_shadow |= is_darker_than_clean
    is_beside_shadow = ndimage.maximum_filter(is_shadow, (1, 3))
    is_fringe = is_beside_shadow & ~_is_as_bright_as_beyond(runs, is_shadow)
    return np.asarray((is_shadow | is_fringe)[rows, columns])


class _Raster(NamedTuple):
    """Local means of `ApparentDust`, with the columns toward the sun. NaN far from any cell."""

    depth: Array
    sigma: Array
    sky_error: Array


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
    """Return where the depth is clearly under this share of that so many columns further on."""
    beside = _beside(runs.depth, columns)
    # Both places show nearly the same sky, so only half of its error is taken to differ.
    error = np.sqrt(runs.sigma**2 + _beside(runs.sigma, columns) ** 2 + (runs.sky_error / 2) ** 2)
    is_clear = beside - runs.depth > np.maximum(SIGNIFICANT * error, LEAST_CONTRAST)
    return np.asarray(is_clear & (runs.depth < share * beside))


def _thin_shadows(runs: _Raster, reach: int) -> Array:
    """Return the bands that are dimmer than both sides, within an edge's ``reach`` in cells."""
    near = max(reach - 1, 1)  # how many cells to each side the comparison is made
    return np.asarray(_is_dimmer(runs, near, DIMMED) & _is_dimmer(runs, -near, DIMMED))


def _full_shadows(runs: _Raster, reach: int, narrow: float) -> Array:
    """Return the unlit areas that have a sharp edge running toward the sun, and were not washed.

    An edge is sharp if it is complete within ``reach`` cells. An area is taken for a shadow if it
    is under ``narrow`` cells wide, or darker than washed glass would be.
    """
    depth = runs.depth
    is_at_edge = _is_dimmer(runs, reach, UNLIT) | _is_dimmer(runs, -reach, UNLIT)
    dust_beside = np.fmax(_beside(depth, reach), _beside(depth, -reach))
    # Away from an edge, glass is unlit if it would be so beside the thinnest dust that counts.
    is_unlit = depth < UNLIT * LEAST_CONTRAST
    areas, _ = ndimage.label(is_at_edge | is_unlit)
    shadows = np.zeros(depth.shape, bool)
    for number in np.unique(areas[is_at_edge]):
        area = areas == number
        widths = area.sum(1)
        is_narrow = np.median(widths[widths > 0]) < narrow
        is_darker = np.median(depth[area]) < -DARKER * np.median(dust_beside[area & is_at_edge])
        if is_narrow or is_darker:
            shadows |= area
    return shadows
