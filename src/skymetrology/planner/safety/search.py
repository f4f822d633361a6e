"""The search for too much sunlight, compiled for the usual case: commanded groups, among heliostats that lie flat.

It decides as `Light`'s plain search does. A patch is hot if the estimate is over the limit at the centre of one of its
finest pieces. But it goes depth first and stops at the first such piece, and within each piece it follows up only the
moments that its coarser piece left in doubt. Those are the bits of an integer.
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

MOST_MOMENTS = 62  # that fit the bits of an integer; that is a sortie of nearly five hours
KEPT_HEIGHTS, KEPT_BELOW = (
    512,
    128,
)  # whole metres for which the estimate by height is kept, and those under the field
UNBOUNDED = 1e300  # stands for infinity, which these loops are compiled not to expect

# The size of the pieces that it is for, and then in steps of their grid: its axis's column and row, its radius, and
# the heights of its ends.
_Cylinder = tuple[float, int, int, int, int, int]


class Groups(NamedTuple):
    """Commanded heliostats, whose beams all add up, in clusters of neighbours."""

    mirrors: Array  # (mirror, 2, 3): origins and normals
    optics: Array  # (mirror, figure)
    bounds: Array  # (cluster, 2, 4): the most central origin and normal, each with its radius
    widest: Array  # (cluster, figure)
    ends: Array  # (cluster,): the index after its last mirror

    @classmethod
    def of(cls, groups: Sequence[Beams]) -> Self:
        mirrors, optics = [np.empty((0, 2, 3))], [np.empty((0, 5))]
        bounds, widest, sizes = [np.empty((0, 2, 4))], [], []
        for beams in groups:
            own_mirrors, clusters, _, own_optics = beams.clustered
            mirrors.append(own_mirrors)
            optics.append(own_optics)
            bounds.append(clusters)
            widest += [beams.widest] * len(clusters)
            sizes += [
                min(CLUSTER, len(own_mirrors) - first)
                for first in range(0, len(own_mirrors), CLUSTER)
            ]
        return cls(
            mirrors=np.concatenate(mirrors),
            optics=np.concatenate(optics),
            bounds=np.concatenate(bounds),
            widest=np.array(widest, float).reshape(-1, 5),
            ends=np.cumsum(np.array(sizes, np.int64)),
        )


class Idle(NamedTuple):
    """The light of the heliostats that lie flat, during one sortie."""

    is_lit: bool  # false if there are none, or they face down
    field: LevelField
    spacing: tuple[
        float, float
    ]  # as `Beams.level_spacing`; zeros if there is no estimate by height
    by_height: (
        Array  # (moment, height): that estimate, filled in as it is needed, and negative until then
    )
    scratch: tuple[Array, Array]

    @classmethod
    def of(cls, beams: Beams, field: LevelField, moments: int) -> Self:
        by_height = np.full((moments, KEPT_HEIGHTS), -1.0)
        return cls(True, field, beams.level_spacing or (0.0, 0.0), by_height, field.scratch())


# The suns, the limit, the commanded groups, the idle mirrors, and the only beams that can matter, if any.
_Scene = tuple[Array, float, Groups, Idle, Groups]
# For a cylinder and the moments that were asked for, those of them that may be hot.
_Known = dict[tuple[_Cylinder, int], int]


@cache
def no_idle_light() -> Idle:
    """Return a field that throws no light. The compiled loops take only one type, so it has one mirror."""
    beams = Beams(np.zeros((1, 3)), np.eye(3)[2:], Optics(1.0, 1.0, 0.0, 1.0, 0.0))
    return Idle.of(beams, LevelField.of(beams), 1)._replace(is_lit=False)


def _without_counting(function: Function) -> Function:
    """Compile a function that is called often and allocates nothing, but is too long to be inlined."""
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

    If ``only_near`` holds mirrors, only places that their beams may reach are searched.
    """
    places = np.full((owners.max() + 1, 3), np.nan)
    # Many pieces lie on top of each other, so each is put into a cylinder that is tried only once.
    known = {((0.0, 0, 0, 0, 0, 0), 0): 0}
    scene = sun, limit, groups, idle, only_near
    every_moment, (large, small) = 2 ** len(sun) - 1, COARSE_SIZES
    for index in range(len(patches)):
        place = places[owners[index]]
        if not np.isnan(place[0]):
            continue
        coarse = split(patches[index : index + 1], large)[0]
        number = -1
        while True:
            number, moments = _next_doubtful(coarse, number + 1, large, every_moment, known, scene)
            if not moments:
                break
            middling = split(coarse[number : number + 1], small)[0]
            if _search_finer(middling, moments, known, scene, place):
                break
    return places


@compiled
def _search_finer(
    middling: Array, moments: int, known: _Known, scene: _Scene, place: Array
) -> bool:
    """Return whether one of the middling pieces is hot at one of the moments, and if so put where into ``place``."""
    sun, limit, groups, idle, _ = scene
    number = -1
    while True:
        number, still = _next_doubtful(middling, number + 1, COARSE_SIZES[1], moments, known, scene)
        if not still:
            return False
        finest = split(middling[number : number + 1], FINEST)[0]
        if _find_hot(finest, still, sun, limit, groups, idle, place):
            return True


@compiled
def _next_doubtful(
    pieces: Array, first: int, size: float, moments: int, known: _Known, scene: _Scene
) -> tuple[int, int]:
    """Return the next piece from ``first`` on that may be hot, and at which of the moments, or 0."""
    sun, limit, groups, idle, only_near = scene
    for number in range(first, len(pieces)):
        cylinder = _cylinder_round(pieces[number], size)
        if (cylinder, moments) not in known:
            known[cylinder, moments] = _doubtful(
                cylinder, moments, sun, limit, groups, idle, only_near
            )
        doubtful = known[cylinder, moments]
        if doubtful:
            return number, doubtful
    return len(pieces), 0


@compiled
def are_hot(points: Array, sun: Array, limit: float, groups: Groups, idle: Idle) -> Array:
    """Return whether the estimate is over the limit at each point (point, 3), at any moment."""
    hot = np.zeros(len(points), np.bool_)
    for index in range(len(points)):
        point = at(points[index], 0)
        hot[index] = (
            _hot_moments(
                point, 0.0, (point[2], point[2]), 2 ** len(sun) - 1, sun, limit, groups, idle
            )
            != 0
        )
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
    """Return the steps in metres of the axes, the radii and the ends of the cylinders round pieces of this size."""
    return size / 2, size / 4, max(size / 8, 1.0)


@compiled_inner
def _cylinder_round(piece: Array, size: float) -> _Cylinder:
    """Return an upright cylinder on the grid that holds the piece."""
    axis_step, radius_step, end_step = _grid_steps(size)
    centre = _centre(piece)
    column, row = round(centre[0] / axis_step), round(centre[1] / axis_step)
    squared_radius, lowest, highest = 0.0, centre[2], centre[2]
    for first in range(2):
        for second in range(2):
            east, north, up = at(piece[first, second], 0)
            squared_radius = max(
                squared_radius, (east - column * axis_step) ** 2 + (north - row * axis_step) ** 2
            )
            lowest, highest = min(lowest, up), max(highest, up)
    radius = math.ceil(math.sqrt(squared_radius) / radius_step)
    return size, column, row, radius, math.floor(lowest / end_step), math.ceil(highest / end_step)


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
    return (
        (piece[0, 0, 0] + piece[0, 1, 0] + piece[1, 0, 0] + piece[1, 1, 0]) / 4,
        (piece[0, 0, 1] + piece[0, 1, 1] + piece[1, 0, 1] + piece[1, 1, 1]) / 4,
        (piece[0, 0, 2] + piece[0, 1, 2] + piece[1, 0, 2] + piece[1, 1, 2]) / 4,
    )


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
    """Return those of the moments at which a place may be hot that lies within the reach and between the heights."""
    hot = 0
    for moment in range(len(sun)):
        if not moments >> moment & 1:
            continue
        to_sun = at(sun[moment], 0)
        room = limit - _of_groups(point, to_sun, reach, groups, idle.scratch[0])
        is_hot = room < 0
        if not is_hot and idle.is_lit and _by_height(heights, moment, to_sun[2], idle) > room:
            is_hot = level_suns(point, to_sun, FINEST, reach, room, idle.field, idle.scratch) > room
        if is_hot:
            hot |= 1 << moment
    return hot


@_without_counting
def _reached_moments(
    point: Triple, reach: float, moments: int, sun: Array, groups: Groups, noted: Array
) -> int:
    """Return those of the moments at which a beam of these groups may come within the reach of the point."""
    reached = 0
    for moment in range(len(sun)):
        if (
            moments >> moment & 1
            and _of_groups(point, at(sun[moment], 0), reach, groups, noted) > 0
        ):
            reached |= 1 << moment
    return reached


@_without_counting
def _of_groups(point: Triple, sun: Triple, reach: float, groups: Groups, noted: Array) -> float:
    margin, total, first = POSITION_MARGIN + FINEST + reach, 0.0, 0
    for cluster in range(len(groups.ends)):
        if may_reach(
            point, sun, margin, groups.bounds[cluster], optics_row(groups.widest, cluster)
        ):
            for mirror in range(first, groups.ends[cluster]):
                if reaches(
                    point,
                    sun,
                    margin,
                    groups.mirrors[mirror],
                    optics_row(groups.optics, mirror),
                    noted,
                ):
                    total += noted[STRENGTH]
        first = groups.ends[cluster]
    return total


@_without_counting
def _by_height(heights: tuple[float, float], moment: int, sine: float, idle: Idle) -> float:
    """Return the most that `Beams.roughly` gives between the heights."""
    spacing, slope = idle.spacing
    lowest, highest = idle.field.low[2], idle.field.high[2]
    margin, most = 0.5 + POSITION_MARGIN + FINEST, 0.0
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
