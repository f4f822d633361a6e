"""The compiled search for too much sunlight, among commanded groups and heliostats that lie flat.

That is the usual case, and it decides as `Light.plainly_hot_places` does: a patch is hot if the
estimate is over the limit at the centre of one of its finest pieces. But this search goes depth
first, from coarse pieces through medium to the finest, and stops at the first hot one. A piece is
"doubtful" at a moment if an upper bound on all its light is over the limit then. Within each piece,
only those moments are followed up.

A set of moments is held in the bits of an integer: bit n stands for row n of ``sun`` (moment, 3).
Places and lengths are in metres in the site frame, and strengths in suns.

A patch is a four-cornered surface on which the aircraft may be (see `planner.safety.patches`), and
its pieces are the smaller patches that it is cut into. A moment is a time during the flight at
which the sun is tried. One sun is the strength of direct sunlight.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple, Self

import numpy as np

from skymetrology.numeric import Array, Function, compiled, compiled_inner
from skymetrology.optics.beams import (
    CLUSTER,
    POSITION_MARGIN,
    STRENGTH,
    Beams,
    Optics,
    may_reach,
    optics_row,
    over_level_field,
    reaches,
)
from skymetrology.optics.level_beams import LevelField, level_suns
from skymetrology.planner.safety.patches import COARSE_SIZES, FINEST, split
from skymetrology.triples import Triple, at

# So many moments fit the bits of an integer. That is a sortie of nearly five hours.
MOST_MOMENTS = 62
# The estimate by height is kept for so many whole metres, of which so many lie below the lowest
# mirror. At other heights the slower estimate decides.
KEPT_HEIGHTS = 512
KEPT_BELOW = 128
# This stands for infinity, which these loops are compiled not to expect.
UNBOUNDED = 1e300
# No set of moments is negative, so this can stand for one that is not in the cache.
_NOT_TRIED = -1

# An upright cylinder round a piece. First comes the size of the pieces that it is for. Then follow,
# in the `_grid_steps` of that size, its axis's column and row, its radius, its bottom and its top.
_Cylinder = tuple[float, int, int, int, int, int]


class Groups(NamedTuple):
    """Commanded heliostats, whose beams all add up, in clusters of neighbours."""

    mirrors: Array  # (mirror, 2, 3): origins and normals
    optics: Array  # (mirror, figure): the fields of `Optics`
    bounds: Array  # (cluster, 2, 4): the most central origin and normal, each with its radius
    widest: Array  # (cluster, figure): `Optics` whose beam reaches as far as any of the cluster's
    ends: Array  # (cluster,): the index after its last mirror

    @classmethod
    def of(cls, groups: Sequence[Beams]) -> Self:
        """Join the beams of any number of groups, even none, into one set of arrays."""
        figures = len(Optics._fields)
        mirrors = [np.empty((0, 2, 3))]
        optics = [np.empty((0, figures))]
        bounds = [np.empty((0, 2, 4))]
        widest, sizes = [], []
        for beams in groups:
            group_mirrors, clusters, _, group_optics = beams.clustered
            mirrors.append(group_mirrors)
            optics.append(group_optics)
            bounds.append(clusters)
            widest += [beams.widest] * len(clusters)
            count = len(group_mirrors)
            sizes += [min(CLUSTER, count - first) for first in range(0, count, CLUSTER)]
        return cls(
            mirrors=np.concatenate(mirrors),
            optics=np.concatenate(optics),
            bounds=np.concatenate(bounds),
            widest=np.array(widest, float).reshape(-1, figures),
            ends=np.cumsum(np.array(sizes, np.int64)),
        )


class Idle(NamedTuple):
    """The light of the idle heliostats that lie flat, during one sortie."""

    is_lit: bool  # false if there are none, or they face down
    field: LevelField
    # The least distance and the steepest slope between two mirrors. Zeros mean that there is no
    # estimate by height.
    spacing: tuple[float, float]
    # That estimate (moment, height), filled in as it is needed, and negative until then.
    by_height: Array
    scratch: tuple[Array, Array]  # room for the compiled loops, which allocate nothing

    @classmethod
    def of(cls, beams: Beams, field: LevelField, moments: int) -> Self:
        """Return the light of a sunlit field at so many moments, with nothing estimated yet."""
        by_height = np.full((moments, KEPT_HEIGHTS), -1.0)
        return cls(True, field, beams.level_spacing or (0.0, 0.0), by_height, field.scratch())


# The suns, the limit, the commanded groups, the idle mirrors, and the only beams that can matter,
# if any.
_Scene = tuple[Array, float, Groups, Idle, Groups]
# For a cylinder and the moments that were asked for, those of them that may be hot.
_Cache = dict[tuple[_Cylinder, int], int]


@cache
def no_idle_light() -> Idle:
    """Return idle mirrors that throw no light.

    The compiled loops take only one type, so this is a field of one mirror that is marked unlit.
    """
    beams = Beams(np.zeros((1, 3)), np.eye(3)[2:], Optics(1.0, 1.0, 0.0, 1.0, 0.0))
    return Idle.of(beams, LevelField.of(beams), 1)._replace(is_lit=False)


def _without_counting(function: Function) -> Function:
    """Compile a function without numba's reference counting, which makes each call cheaper.

    It is for those that are called often and allocate nothing, but are too long to be inlined.
    """
    return compiled(function, _nrt=False)


@compiled
def hot_pieces(
    patches: Array,
    owners: Array,
    sun: Array,
    limit: float,
    groups: Groups,
    idle: Idle,
    only_near: Groups,
) -> Array:
    """Return a hot place (owner, 3) for each owner of the patches, or NaN where it has none.

    ``owners`` (patch,) numbers what each patch belongs to, such as a route. If ``only_near`` holds
    mirrors, only places that their beams may reach are searched.
    """
    places = np.full((owners.max() + 1, 3), np.nan)
    # The entry only tells numba the types: no cylinder has the size 0.
    tried = {((0.0, 0, 0, 0, 0, 0), 0): 0}
    scene = sun, limit, groups, idle, only_near
    every_moment = 2 ** len(sun) - 1
    coarse_size, medium_size = COARSE_SIZES
    for index in range(len(patches)):
        place = places[owners[index]]
        if not np.isnan(place[0]):
            continue
        coarse, _ = split(patches[index : index + 1], coarse_size)
        number = -1
        while True:
            number, moments = _next_doubtful(
                coarse, coarse_size, every_moment, tried, scene, first=number + 1
            )
            if not moments:
                break
            medium, _ = split(coarse[number : number + 1], medium_size)
            if _search_finer(medium, moments, tried, scene, place):
                break
    return places


@compiled
def _search_finer(medium: Array, moments: int, tried: _Cache, scene: _Scene, place: Array) -> bool:
    """Return whether a medium piece is hot at one of the moments, and put where into ``place``."""
    sun, limit, groups, idle, _ = scene
    medium_size = COARSE_SIZES[1]
    number = -1
    while True:
        number, doubtful = _next_doubtful(
            medium, medium_size, moments, tried, scene, first=number + 1
        )
        if not doubtful:
            return False
        finest, _ = split(medium[number : number + 1], FINEST)
        if _find_hot(finest, doubtful, sun, limit, groups, idle, place):
            return True


@compiled
def _next_doubtful(
    pieces: Array, size: float, moments: int, tried: _Cache, scene: _Scene, first: int
) -> tuple[int, int]:
    """Return the index of the next doubtful piece from ``first`` on, and its doubtful moments.

    The moments are 0 if no such piece is left. Many pieces lie on top of each other, so each is put
    into a cylinder on a grid, and ``tried`` keeps the answer for each cylinder.
    """
    sun, limit, groups, idle, only_near = scene
    for number in range(first, len(pieces)):
        cylinder = _cylinder_round(pieces[number], size)
        key = cylinder, moments
        # The cast is for numba, which takes the result of `get` as optional even with a default.
        doubtful = int(tried.get(key, _NOT_TRIED))
        if doubtful == _NOT_TRIED:
            doubtful = _doubtful(cylinder, moments, sun, limit, groups, idle, only_near)
            tried[key] = doubtful
        if doubtful:
            return number, doubtful
    return len(pieces), 0


@compiled
def are_hot(points: Array, sun: Array, limit: float, groups: Groups, idle: Idle) -> Array:
    """Return whether the estimate is over the limit at each point (point, 3), at any moment."""
    hot = np.zeros(len(points), np.bool_)
    every_moment = 2 ** len(sun) - 1
    for index in range(len(points)):
        point = at(points[index], 0)
        heights = point[2], point[2]
        hot[index] = _hot_moments(point, 0.0, heights, every_moment, sun, limit, groups, idle) != 0
    return hot


@_without_counting
def _find_hot(
    finest: Array, moments: int, sun: Array, limit: float, groups: Groups, idle: Idle, place: Array
) -> bool:
    """Return whether the centre of one of these pieces is hot, and if so put it into ``place``."""
    for index in range(len(finest)):
        centre = _centre(finest[index])
        if _hot_moments(centre, 0.0, (centre[2], centre[2]), moments, sun, limit, groups, idle):
            place[0], place[1], place[2] = centre
            return True
    return False


@compiled_inner
def _grid_steps(size: float) -> tuple[float, float, float]:
    """Return the grid's steps for the axes, radii and ends of cylinders round such pieces.

    A coarser grid lets more pieces share a cylinder, but makes it larger and so more often
    doubtful.
    """
    return size / 2, size / 4, max(size / 8, 1.0)


@compiled_inner
def _cylinder_round(piece: Array, size: float) -> _Cylinder:
    """Return an upright cylinder on the grid that holds the piece."""
    axis_step, radius_step, end_step = _grid_steps(size)
    centre = _centre(piece)
    column = round(centre[0] / axis_step)
    row = round(centre[1] / axis_step)
    squared_radius = 0.0
    lowest, highest = centre[2], centre[2]
    for first in range(2):
        for second in range(2):
            east, north, up = at(piece[first, second], 0)
            from_axis_squared = (east - column * axis_step) ** 2 + (north - row * axis_step) ** 2
            squared_radius = max(squared_radius, from_axis_squared)
            lowest = min(lowest, up)
            highest = max(highest, up)
    radius = math.ceil(math.sqrt(squared_radius) / radius_step)
    bottom = math.floor(lowest / end_step)
    top = math.ceil(highest / end_step)
    return size, column, row, radius, bottom, top


@_without_counting
def _doubtful(
    cylinder: _Cylinder,
    moments: int,
    sun: Array,
    limit: float,
    groups: Groups,
    idle: Idle,
    only_near: Groups,
) -> int:
    """Return those of the moments at which a place within the cylinder may be hot."""
    size, column, row, radius, bottom, top = cylinder
    axis_step, radius_step, end_step = _grid_steps(size)
    heights = bottom * end_step, top * end_step
    middle = column * axis_step, row * axis_step, (heights[0] + heights[1]) / 2
    reach = math.hypot(radius * radius_step, (heights[1] - heights[0]) / 2)
    if len(only_near.mirrors):
        moments = _reached_moments(middle, reach, moments, sun, only_near, idle.scratch[0])
    return _hot_moments(middle, reach, heights, moments, sun, limit, groups, idle)


@compiled_inner
def _centre(piece: Array) -> Triple:
    """Return the mean of a piece's four corners."""
    return _mean_along(piece, 0), _mean_along(piece, 1), _mean_along(piece, 2)


@compiled_inner
def _mean_along(piece: Array, axis: int) -> float:
    total: float = piece[0, 0, axis] + piece[0, 1, axis] + piece[1, 0, axis] + piece[1, 1, axis]
    return total / 4


@_without_counting
def _hot_moments(
    point: Triple,
    reach: float,
    heights: tuple[float, float],
    moments: int,
    sun: Array,
    limit: float,
    groups: Groups,
    idle: Idle,
) -> int:
    """Return those of the moments at which a place within reach of the point may be hot.

    Only places between the two ``heights`` count. With a ``reach`` of 0, the answer is no mere
    bound: it decides whether the point itself is hot.
    """
    hot = 0
    for moment in range(len(sun)):
        if not _holds(moments, moment):
            continue
        to_sun = at(sun[moment], 0)
        # The groups' light leaves this much room for that of the idle mirrors. Their quick estimate
        # by height comes first, and the slow one only where that is too high.
        room = limit - _of_groups(point, to_sun, reach, groups, idle.scratch[0])
        is_hot = room < 0
        if not is_hot and idle.is_lit and _by_height(heights, moment, to_sun[2], idle) > room:
            is_hot = level_suns(point, to_sun, FINEST, reach, room, idle.field, idle.scratch) > room
        if is_hot:
            hot |= 1 << moment
    return hot


@compiled_inner
def _holds(moments: int, moment: int) -> bool:
    """Return whether a set of moments holds the moment of this number."""
    return (moments >> moment) & 1 == 1


@_without_counting
def _reached_moments(
    point: Triple, reach: float, moments: int, sun: Array, groups: Groups, noted: Array
) -> int:
    """Return those of the moments at which a beam of the groups may come within reach."""
    reached = 0
    for moment in range(len(sun)):
        if not _holds(moments, moment):
            continue
        if _of_groups(point, at(sun[moment], 0), reach, groups, noted) > 0:
            reached |= 1 << moment
    return reached


@_without_counting
def _of_groups(point: Triple, sun: Triple, reach: float, groups: Groups, noted: Array) -> float:
    """Return the summed strength of the groups' beams that may come within reach of the point.

    ``noted`` is scratch space, in which `reaches` describes each beam that it finds.
    """
    margin = POSITION_MARGIN + FINEST + reach
    total = 0.0
    first = 0
    for cluster in range(len(groups.ends)):
        widest = optics_row(groups.widest, cluster)
        if may_reach(point, sun, margin, groups.bounds[cluster], widest):
            for mirror in range(first, groups.ends[cluster]):
                optics = optics_row(groups.optics, mirror)
                if reaches(point, sun, margin, groups.mirrors[mirror], optics, noted):
                    total += noted[STRENGTH]
        first = groups.ends[cluster]
    return total


@_without_counting
def _by_height(heights: tuple[float, float], moment: int, sine: float, idle: Idle) -> float:
    """Return the most that `Beams.roughly` gives for the idle mirrors between two heights.

    ``sine`` is that of the sun's elevation at the moment. The estimate for each whole metre is
    worked out once, and kept in ``idle``.
    """
    spacing, slope = idle.spacing
    lowest, highest = idle.field.low[2], idle.field.high[2]
    margin = 0.5 + POSITION_MARGIN + FINEST  # the half metre covers the rounding of heights
    most = 0.0
    for height in range(round(heights[0]), round(heights[1]) + 1):
        slot = height - int(lowest) + KEPT_BELOW
        if spacing == 0 or not 0 <= slot < KEPT_HEIGHTS:
            return UNBOUNDED
        if idle.by_height[moment, slot] < 0:
            rises = height - highest - margin, height - lowest + margin
            idle.by_height[moment, slot] = over_level_field(
                rises, sine, spacing, slope, optics_row(idle.field.optics, 0)
            )
        most = max(most, idle.by_height[moment, slot])
    return most
