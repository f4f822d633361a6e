"""Choose the places that a soiling measurement looks at: a meander, or a sample of every loop.

Both are lists of lines, and a line is an array (photo, 3) of places among the mirrors. A loop is
the few rows of troughs that one stream of fluid passes through. A transect is a way across rows.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from skymetrology.errors import InputError
from skymetrology.files.sections.soiling import RouteSection
from skymetrology.numeric import Array, by_label, length, unit
from skymetrology.planner import patterns
from skymetrology.plant.frames import UP
from skymetrology.plant.mirror import Field

# A meander over the field's bounds may have this many points. More could never be flown.
MOST_POINTS = 1_000_000
# A meander runs on by this many steps about the mirrors, so that those at the edge get their views.
BORDER_STEPS = 1.5
# A transect moves this far along the rows for each metre across them. That is about one module
# further in each loop, for 5 % more way.
SLANT = 1 / 3
# Sampled modules that lie more metres apart than this are not worth photos on the way between them.
LINK = 60.0
# A transect goes beyond its last row by this share of the camera's distance, to see the far rim.
OVERRUN = 0.6
# A sortie or a day may end after every so many photos of a transect.
PHOTOS_PER_LINE = 10


class Targets(NamedTuple):
    """The mirrors that are to be measured, and the lines that look at them."""

    objects: Array  # their indices in the field, rising
    lines: list[Array]  # each (photo, enu)


def meander(field: Field, objects: Array, route: RouteSection) -> Targets:
    """Cover all these mirrors, in lines from west to east and back."""
    part = field.select(objects)
    half_extents = np.abs(part.object_to_site[:, :2, :2]) @ part.mirror.size / 2
    south_west = (part.pivots[:, :2] - half_extents).min(0)
    north_east = (part.pivots[:, :2] + half_extents).max(0)
    extent = north_east - south_west
    if np.prod(extent / route.step_m) > MOST_POINTS:
        raise InputError(
            f"The meander over this field has more than the limit of {MOST_POINTS:,} points. "
            "Raise [soiling.route] step_m, or name a part in [flight] measure."
        )
    border = BORDER_STEPS * route.step_m
    places = patterns.meander(extent + border, route.step_m, least=3)
    places += np.append((south_west + north_east) / 2, part.pivots[:, 2].mean())

    distance, nearest = KDTree(part.pivots).query(places)
    places[:, 2] = part.pivots[nearest, 2]
    places = places[distance < part.mirror.radius + border]
    line_starts = np.flatnonzero(np.diff(places[:, 1])) + 1
    return Targets(objects, np.split(places, line_starts))


def sample(
    field: Field, objects: Array, loops: Array, route: RouteSection, start: Array
) -> Targets:
    """Cross every loop a few times, on transects that run across the rows.

    ``loops`` names the loop of each of the ``objects``. The tour begins near ``start``. As the
    camera crosses a trough, one part of its width after another reflects the sky near the sun. So
    one crossing measures a module whole.
    """
    modules_of_stretch: list[list[int]] = [[] for _ in range(route.crossings)]
    for members in by_label(loops):
        crossed = _crossed_modules(field, objects[members], route.crossings)
        for stretch, modules in enumerate(crossed):
            modules_of_stretch[stretch] += modules

    transects = []
    for modules in modules_of_stretch:
        transects += [_transect(field, chain, route) for chain in _linked(field, modules)]

    lines = []
    for transect in _toured(transects, start):
        lines += np.array_split(transect, math.ceil(len(transect) / PHOTOS_PER_LINE))
    return Targets(np.unique(np.concatenate(modules_of_stretch)), lines)


def _level_axes(field: Field, module: int) -> tuple[Array, Array]:
    """Return the level directions along and across a module's row.

    A module's y axis may point either way along its row. The result is the same for both.
    """
    along = unit(field.object_to_site[module, :, 1] * (1, 1, 0))
    along = along * np.sign(along[np.abs(along).argmax()])
    return along, np.cross(along, UP)


def _crossed_modules(field: Field, loop: Array, crossings: int) -> list[list[int]]:
    """Divide a loop into equal stretches, and return for each of them one module of every row.

    The place within the stretch moves on from loop to loop, and back again. So the survey sees
    the ends of the rows, where roads raise dust, as often as any other part.
    """
    along_axis, across_axis = _level_axes(field, int(loop[0]))
    along = field.pivots[loop] @ along_axis
    across = field.pivots[loop] @ across_axis
    width, module_length = field.mirror.size
    first = along.min() - module_length / 2
    stretch = (np.ptp(along) + module_length) / crossings
    # In stretches: how far along a transect has come that slants steadily across the whole field.
    shift = SLANT * across.mean() / stretch + 0.5
    share = 1 - abs(shift % 2 - 1)  # a triangle wave: from 0 to 1, and back

    order = np.argsort(across)
    row_starts = np.flatnonzero(np.diff(across[order]) > width / 2) + 1
    rows = np.split(order, row_starts)
    crossed = []
    for number in range(crossings):
        place = first + (number + share) * stretch
        nearest = [row[np.abs(along[row] - place).argmin()] for row in rows]
        crossed.append(loop[nearest].tolist())
    return crossed


def _linked(field: Field, modules: list[int]) -> list[Array]:
    """Divide sampled modules into chains of neighbours."""
    tree = KDTree(field.pivots[modules])
    _, chain = connected_components(tree.sparse_distance_matrix(tree, LINK), directed=False)
    return [np.array(modules)[members] for members in by_label(chain)]


def _transect(field: Field, modules: Array, route: RouteSection) -> Array:
    """Return evenly spaced places on a way across the rows through these modules."""
    _, across_axis = _level_axes(field, int(modules[0]))
    pivots = field.pivots[modules]
    pivots = pivots[np.argsort(pivots @ across_axis)]
    overrun = OVERRUN * route.distance_m * across_axis
    corners = np.vstack([pivots[0] - overrun, pivots, pivots[-1] + overrun])
    across = corners @ across_axis
    photos = math.ceil(np.ptp(across) / route.step_m) + 1
    steps = np.linspace(across[0], across[-1], photos)
    return np.column_stack([np.interp(steps, across, coordinate) for coordinate in corners.T])


def _toured(transects: list[Array], start: Array) -> list[Array]:
    """Order and turn the transects, so that each begins as near as can be to the last one's end."""
    left = list(transects)
    tour = []
    here = start
    while left:
        ends = np.array([transect[[0, -1]] for transect in left])
        number, end = divmod(int(length(ends - here).argmin()), 2)
        transect = left.pop(number)
        tour.append(transect[::-1] if end else transect)
        here = tour[-1][-1]
    return tour
