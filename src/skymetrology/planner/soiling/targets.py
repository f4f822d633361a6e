"""The places that a soiling measurement looks at: a whole meander, or a sample of every loop.

Both are lists of lines, and a line is an array (photo, 3) of places among the mirrors.
"""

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

MOST_POINTS = 1_000_000  # of the meander over the field's bounds
SLANT = (
    1 / 3
)  # of a transect along the rows: about one module further in each loop, for 5 % more way
LINK = 60.0  # metres; sampled modules that lie further apart are not worth photos on the way between them
OVERRUN = (
    0.6  # of the camera's distance, beyond a transect's last row, whose far rim needs that view
)
PHOTOS_PER_LINE = 10  # of a transect, after which a sortie or a day may end


class Targets(NamedTuple):
    objects: Array  # that are to be measured, in rising order
    lines: list[Array]


def meander(field: Field, objects: Array, route: RouteSection) -> Targets:
    """Cover all these objects, in lines from west to east and back."""
    part = field.select(objects)
    reach = np.abs(part.object_to_site[:, :2, :2]) @ part.mirror.size / 2
    low, high = (part.pivots[:, :2] - reach).min(0), (part.pivots[:, :2] + reach).max(0)
    if np.prod((high - low) / route.step_m) > MOST_POINTS:
        raise InputError(
            f"The meander over this field has more than the limit of {MOST_POINTS:,} points. "
            "Raise [soiling.route] step_m, or name a part in [flight] measure."
        )
    places = patterns.meander(high - low + 1.5 * route.step_m, route.step_m, 3)
    places += np.append((low + high) / 2, part.pivots[:, 2].mean())
    distance, nearest = KDTree(part.pivots).query(places)
    places[:, 2] = part.pivots[nearest, 2]
    places = places[distance < part.mirror.radius + 1.5 * route.step_m]
    return Targets(objects, np.split(places, np.flatnonzero(np.diff(places[:, 1])) + 1))


def sample(
    field: Field, objects: Array, loops: Array, route: RouteSection, start: Array
) -> Targets:
    """Cross every loop a few times, on transects that run across the rows.

    ``loops`` names the loop of each of the ``objects``. The tour begins near ``start``. A trough
    shows each of its strips to a camera at another angle across its axis, so one crossing measures
    a module whole.
    """
    chosen: list[list[int]] = [[] for _ in range(route.crossings)]
    for members in by_label(loops):
        for stretch, modules in enumerate(
            _crossed_modules(field, objects[members], route.crossings)
        ):
            chosen[stretch] += modules
    transects = [
        _transect(field, linked, route) for modules in chosen for linked in _linked(field, modules)
    ]
    lines = []
    for transect in _toured(transects, start):
        lines += np.array_split(transect, -(-len(transect) // PHOTOS_PER_LINE))
    return Targets(np.unique(np.concatenate(chosen)), lines)


def _level_axes(field: Field, module: int) -> tuple[Array, Array]:
    """Return the level directions along and across a module's row, whichever way its +y points."""
    along = unit(field.object_to_site[module, :, 1] * (1, 1, 0))
    along = along * np.sign(along[np.abs(along).argmax()])
    return along, np.cross(along, UP)


def _crossed_modules(field: Field, loop: Array, crossings: int) -> list[list[int]]:
    """Divide a loop into equal stretches, and return for each of them one module of every row.

    The place within the stretch moves on from loop to loop, and back again. So the survey sees
    the ends of the rows, where roads raise dust, as often as any other part.
    """
    along_axis, across_axis = _level_axes(field, int(loop[0]))
    along, across = field.pivots[loop] @ along_axis, field.pivots[loop] @ across_axis
    width, module_length = field.mirror.size
    first = along.min() - module_length / 2
    stretch = (np.ptp(along) + module_length) / crossings
    shift = SLANT * across.mean() / stretch + 0.5
    share = 1 - abs(shift % 2 - 1)

    order = np.argsort(across)
    rows = np.split(order, np.flatnonzero(np.diff(across[order]) > width / 2) + 1)
    crossed = []
    for number in range(crossings):
        place = first + (number + share) * stretch
        crossed.append([int(loop[row[np.abs(along[row] - place).argmin()]]) for row in rows])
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
    steps = np.linspace(across[0], across[-1], int(np.ceil(np.ptp(across) / route.step_m)) + 1)
    return np.column_stack([np.interp(steps, across, coordinate) for coordinate in corners.T])


def _toured(transects: list[Array], start: Array) -> list[Array]:
    """Order and turn the transects so that each begins at the end that is nearest to the last one's."""
    left, tour, here = list(transects), [], start
    while left:
        ends = np.array([transect[[0, -1]] for transect in left])
        number, end = divmod(int(length(ends - here).argmin()), 2)
        transect = left.pop(number)
        tour.append(transect[::-1] if end else transect)
        here = tour[-1][-1]
    return tour
