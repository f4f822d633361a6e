"""An upper estimate of the sunlight that heliostats throw into the air, in multiples of DNI, for perfect mirrors.

Each estimate holds within `POSITION_MARGIN` plus a given ``spread`` of a point, and grows with that spread. Once it
is more than ``enough``, it may be given as infinite.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from skymetrology.numeric import Array, compiled, compiled_inner, dot, length
from skymetrology.optics.reflection import reflect
from skymetrology.optics.sun import SUN_HALF_ANGLE
from skymetrology.triples import Triple, at, cross, inner, plus

POSITION_MARGIN = 2.0  # metres: the aircraft's size, and how far it strays
SUN_MARGIN = 0.011  # radians: half the sun's path in five minutes
DIRECTION_MARGIN = SUN_MARGIN + 0.014  # and twice a large tracking error
CONVERGENCE = (
    0.004  # radians by which parallel beams may close in; their soft edges allow for as much again
)
SMALLEST_SPOT = (
    0.44  # metres, half its side; an aircraft 1 m across averages over anything narrower
)
CLUSTER = 32  # neighbouring mirrors, which are passed over together where their beams miss a point
REGION = 12  # neighbouring clusters, for the same

_Widths = tuple[float, float]  # half of them: in the plane of incidence, and across it
# What the kernel notes of a beam that may reach a point. Its axis's offset, direction and sagittal axis follow.
STRENGTH, ALONG, TANGENTIAL, SAGITTAL, OFFSET, DIRECTION, SIDE, NOTED = 0, 1, 2, 3, 4, 7, 10, 13


class Optics(NamedTuple):
    """A heliostat's design, or arrays of each one's. Half sizes are those of a square of the same area, and a power
    is 1/f."""

    half_size: float
    radius: float  # of the circle that holds it
    power: float
    facet_half_size: float
    facet_power: float

    def table(self, count: int) -> Array:
        """(mirror, figure)."""
        return np.column_stack([np.broadcast_to(figure, count) for figure in self]).astype(float)

    @property
    def widest(self) -> "Optics":
        """One whose beam and blur reach as far as any of theirs."""
        half_size, radius, power, facet_half_size, _ = (float(np.max(figure)) for figure in self)
        mismatch = float(np.abs(np.subtract(self.facet_power, self.power)).max())
        return Optics(half_size, radius, power, facet_half_size, power + mismatch)


@dataclass(frozen=True, eq=False)
class Beams:
    """Heliostats that stand still.

    Off its axis a mirror focuses at f·cos i in the plane of incidence and at f/cos i across it. So a beam is a
    rectangle that narrows to each of these lines, though never below the sun's image or one facet's. It counts at
    full strength wherever the margins may take it. Beams that ``meet`` add up there. Of the others, only those add up
    that overlap each other, or a parked field would forbid the whole sky.
    """

    origins: Array  # (mirror, 3)
    normals: Array
    optics: Optics
    meet: bool = False

    def suns(
        self, points: Array, sun: Array, spread: float = 0.0, enough: float = math.inf
    ) -> Array:
        """(moment, point), for the directions ``sun`` (moment, 3)."""
        points, sun = np.ascontiguousarray(points, float), np.ascontiguousarray(sun, float)
        return _summed_beams(
            points, sun, POSITION_MARGIN + spread, self.clustered, self.widest, self.meet, enough
        )

    def roughly(self, points: Array, sun: Array, spread: float) -> Array:
        """As `suns`, but quick and by height alone, for mirrors that face up. For others it is zero or infinite."""
        if not self.may_be_lit(sun):
            return np.zeros((1, len(points)))
        if not (spacing := self.level_spacing):
            return np.full((1, len(points)), np.inf)
        heights, which = np.unique(points[:, 2].round(), return_inverse=True)
        lowest, highest = self.origins[:, 2].min(), self.origins[:, 2].max()
        margin = 0.5 + POSITION_MARGIN + spread
        rises = np.column_stack([heights - highest - margin, heights - lowest + margin])
        return _over_level_field(rises, np.ascontiguousarray(sun[:, 2]), *spacing, self.optics)[
            :, which
        ]

    def may_be_lit(self, sun: Array) -> bool:
        """Whether any of these suns (moment, 3) may shine on the front of a mirror."""
        normals = self.clustered[1][:, 1]
        return bool((normals[:, :3] @ sun.T + normals[:, 3:]).max() > 0)

    @cached_property
    def faces_up(self) -> bool:
        return bool(self.normals[:, 2].min() >= 1 - 1e-9)

    @cached_property
    def widest(self) -> Optics:
        return self.optics.widest

    @cached_property
    def level_spacing(self) -> tuple[float, float] | None:
        """The least distance between two mirrors on the map, and the steepest slope between neighbours."""
        if len(self.origins) <= CLUSTER or not self.faces_up or np.ndim(self.optics.power):
            return None
        distances, others = KDTree(self.origins[:, :2]).query(
            self.origins[:, :2], list(range(2, 10))
        )
        rises = np.abs(self.origins[others, 2] - self.origins[:, 2:])
        return float(distances.min()), float((rises / np.maximum(distances, 1e-3)).max())

    def rays(self, sun: Array) -> tuple[Array, Array]:
        """The origin and direction (ray, 3) of each sunlit mirror's beam at each moment."""
        lit = dot(sun[:, None], self.normals) > 0
        return self.origins[np.nonzero(lit)[1]], reflect(sun[:, None], self.normals)[lit]

    @cached_property
    def clustered(self) -> tuple[Array, ...]:
        """Origins and normals (mirror, 2, 3), neighbours together; bounds of clusters and regions; and optics."""
        order = KDTree(self.origins).indices
        mirrors, optics = (
            np.stack([self.origins, self.normals], 1).astype(float)[order],
            self.optics.table(len(order)),
        )
        return mirrors, _bounds(mirrors, CLUSTER), _bounds(mirrors, CLUSTER * REGION), optics[order]


def _bounds(mirrors: Array, count: int) -> Array:
    """For each ``count`` mirrors in a row: the origin and the normal of the most central, each with its radius."""
    parts = np.array_split(mirrors, range(count, len(mirrors), count))
    middles = [part[length(part[:, 0] - part[:, 0].mean(0)).argmin()] for part in parts]
    return np.dstack(
        [
            middles,
            [length(part - middle).max(0) for part, middle in zip(parts, middles, strict=True)],
        ]
    )


@compiled
def _summed_beams(
    points: Array,
    sun: Array,
    margin: float,
    field: tuple[Array, ...],
    widest: Optics,
    meet: bool,
    enough: float,
) -> Array:
    mirrors, clusters, regions, optics = field
    total, near = np.zeros((len(sun), len(points))), np.empty((len(mirrors), NOTED))
    for index in range(len(points)):
        for moment in range(len(sun)):
            point, to_sun, count, strongest = at(points[index], 0), at(sun[moment], 0), 0, 0.0
            for region in range(len(regions)):
                if not may_reach(point, to_sun, margin, regions[region], widest):
                    continue
                for number in range(region * REGION, min((region + 1) * REGION, len(clusters))):
                    if strongest > enough or not may_reach(
                        point, to_sun, margin, clusters[number], widest
                    ):
                        continue
                    for mirror in range(
                        number * CLUSTER, min((number + 1) * CLUSTER, len(mirrors))
                    ):
                        if reaches(
                            point,
                            to_sun,
                            margin,
                            mirrors[mirror],
                            optics_row(optics, mirror),
                            near[count],
                        ):
                            strongest, count = (
                                max(strongest, float(near[count, STRENGTH])),
                                count + 1,
                            )
            total[moment, index] = (
                near[:count, STRENGTH].sum()
                if meet
                else _overlapping(near[:count], margin, min(enough, 1e9))
            )
            if total[moment, index] > enough:
                total[moment:, index] = np.inf
                break
    return total


@compiled_inner
def optics_row(table: Array, n: int) -> Optics:
    return Optics(table[n, 0], table[n, 1], table[n, 2], table[n, 3], table[n, 4])


@compiled
def _over_level_field(
    rises: Array, sines: Array, spacing: float, slope: float, optics: Optics
) -> Array:
    """(moment, range of heights above the mirrors), for suns of these sines of elevation."""
    most = np.zeros((len(sines), len(rises)))
    for moment, index in np.ndindex(most.shape):
        between = float(rises[index, 0]), float(rises[index, 1])
        most[moment, index] = over_level_field(
            between, float(sines[moment]), spacing, slope, optics
        )
    return most


@compiled_inner
def over_level_field(
    rises: tuple[float, float], sine: float, spacing: float, slope: float, optics: Optics
) -> float:
    """Return the most light anywhere between two heights above mirrors that face up, under a sun of this sine.

    Beams that share a spot come from mirrors within a rectangle of the map, and only so many fit into that.
    """
    most, sine = 0.0, max(sine, 0.01)
    along, foreshortening = max(rises[0], 0.0) / sine, sine - slope * math.sqrt(1 - sine**2)
    while along < rises[1] / sine:
        step = 0.5 + 0.02 * along
        half_widths, slack = cross_section(along, sine, -step, optics, 1.0)[1], along * CONVERGENCE
        sides = (2 * half_widths[0] + slack) / max(foreshortening, 1e-3), 2 * half_widths[1] + slack
        overlapping = _most_within(max(sides) / spacing, min(sides) / spacing)
        most = max(most, overlapping * beam_strength(along, sine, step / 2, optics))
        along += step
    return most


@compiled_inner
def _most_within(long: float, short: float) -> int:
    """Points at least 1 apart in a rectangle: a zigzag in a narrow one, or else by Oler's inequality (1961)."""
    if short < math.sqrt(3) / 2:
        return int(1 + long / math.sqrt(1 - short**2))
    return int(1 + long + short + 2 / math.sqrt(3) * long * short)


@compiled_inner
def may_reach(point: Triple, sun: Triple, margin: float, cluster: Array, optics: Optics) -> bool:
    """Beams differ in direction by at most twice as much as their normals."""
    normal, way = at(cluster[1], 0), plus(point, -1.0, at(cluster[0], 0))
    if inner(sun, normal) + cluster[1, 3] <= 0:
        return False
    along, squared = (
        max(2 * inner(sun, normal) * inner(way, normal) - inner(way, sun), 0.0),
        inner(way, way),
    )
    furthest = math.sqrt(squared) + cluster[0, 3] + margin
    reach = optics.radius * (1 + furthest * optics.power) + blur(furthest, optics) + margin
    return bool(
        squared - along**2
        < (cluster[0, 3] + 2 * cluster[1, 3] * furthest + math.sqrt(3) * reach) ** 2
    )


@compiled_inner
def reaches(
    point: Triple, sun: Triple, margin: float, mirror: Array, optics: Optics, noted: Array
) -> bool:
    """Whether the mirror's beam may reach the point; then it is described in ``noted``."""
    normal, way = at(mirror[1], 0), plus(point, -1.0, at(mirror[0], 0))
    cosine = inner(sun, normal)
    direction = plus((-sun[0], -sun[1], -sun[2]), 2 * cosine, normal)
    along = inner(way, direction)
    if cosine <= 0 or along < -margin:
        return False
    offset, along, slack = plus(way, -along, direction), max(along, 0.0), margin * optics.power
    tangential, sagittal = (
        abs(cosine - along * optics.power) + slack,
        abs(1 - along * cosine * optics.power) + slack,
    )
    astray = blur(along + margin, optics) + margin
    if (
        inner(offset, offset)
        > (optics.radius * tangential + astray) ** 2 + (optics.radius * sagittal + astray) ** 2
    ):
        return False
    side = cross(sun, normal) if cosine < 1 - 1e-9 else cross(sun, (sun[1] + 1, -sun[2], sun[0]))
    side = plus((0.0, 0.0, 0.0), 1 / math.sqrt(inner(side, side)), side)
    if abs(inner(offset, side)) > optics.radius * sagittal + astray:
        return False
    if abs(inner(offset, cross(side, direction))) > optics.radius * tangential + astray:
        return False
    noted[STRENGTH], noted[ALONG] = beam_strength(along, cosine, margin, optics), along
    noted[TANGENTIAL], noted[SAGITTAL] = cross_section(
        along, cosine, -POSITION_MARGIN, optics, 1.0
    )[1]
    for axis in range(3):
        noted[OFFSET + axis], noted[DIRECTION + axis], noted[SIDE + axis] = (
            offset[axis],
            direction[axis],
            side[axis],
        )
    return True


@compiled_inner
def blur(along: float, optics: Optics) -> float:
    """How far light may lie outside the beam of a smooth mirror that stands as commanded."""
    of_facets = math.sqrt(2) * optics.facet_half_size * abs(optics.facet_power - optics.power)
    return along * (of_facets + SUN_HALF_ANGLE + DIRECTION_MARGIN)


@compiled_inner
def beam_strength(along: float, cosine: float, margin: float, optics: Optics) -> float:
    """In the middle of one beam, or of one facet's if that is more, within ``margin`` of ``along``.

    A focal line is brightest where the mirror's diagonal falls into it. So the mirror counts as a rectangle of its own
    area that is as long as that diagonal, lying either way.
    """
    most = 0.0
    for stretch in (optics.radius / optics.half_size, optics.half_size / optics.radius):
        facet, whole = cross_section(along, cosine, margin, optics, stretch)
        most = max(
            most,
            optics.half_size**2 / (whole[0] * whole[1]),
            optics.facet_half_size**2 / (facet[0] * facet[1]),
        )
    return cosine * most


@compiled_inner
def cross_section(
    along: float, cosine: float, margin: float, optics: Optics, stretch: float
) -> tuple[_Widths, _Widths]:
    """Of a facet's beam and of the whole: the narrowest within ``margin``, or for a negative one the widest."""
    least = max((along - margin) * SUN_HALF_ANGLE, SMALLEST_SPOT)
    small, large = optics.facet_half_size, optics.half_size
    facet = _half_widths(
        along,
        cosine,
        margin,
        (small * stretch, small / stretch),
        optics.facet_power,
        (least, least),
    )
    return facet, _half_widths(
        along, cosine, margin, (large * stretch, large / stretch), optics.power, facet
    )


@compiled_inner
def _half_widths(
    along: float, cosine: float, margin: float, sides: _Widths, power: float, least: _Widths
) -> _Widths:
    tangential = sides[0] * (abs(cosine - along * power) - margin * power)
    sagittal = sides[1] * (abs(1 - along * cosine * power) - margin * cosine * power)
    return max(tangential, least[0]), max(sagittal, least[1])


@compiled_inner
def _overlapping(beams: Array, margin: float, enough: float) -> float:
    """Beams that share a spot all overlap the first of them, in any order. Taking them from one side to the other
    keeps a beam's two neighbours from counting together."""
    most = 0.0
    for first in range(len(beams)):
        one, order = beams[first], cross(at(beams[0], SIDE), at(beams[0], DIRECTION))
        side, direction, total = at(one, SIDE), at(one, DIRECTION), 0.0
        for other in beams:
            apart = plus(at(other, OFFSET), -1.0, at(one, OFFSET))
            if inner(apart, order) < 0:
                continue
            turn, along = plus(at(other, DIRECTION), -1.0, direction), max(one[ALONG], other[ALONG])
            slack = along * CONVERGENCE + SUN_MARGIN * abs(one[ALONG] - other[ALONG])
            slack += (margin + along * SUN_MARGIN) * math.sqrt(inner(turn, turn))
            cosine = abs(inner(side, at(other, SIDE)))
            sine = math.sqrt(max(1 - cosine**2, 0.0))
            tangential = (
                one[TANGENTIAL] + cosine * other[TANGENTIAL] + sine * other[SAGITTAL] + slack
            )
            sagittal = one[SAGITTAL] + cosine * other[SAGITTAL] + sine * other[TANGENTIAL] + slack
            if (
                abs(inner(apart, side)) < sagittal
                and abs(inner(apart, cross(side, direction))) < tangential
            ):
                total += other[STRENGTH]
        most = max(most, total)
        if most > enough:
            break
    return most


@dataclass(frozen=True)
class OperatingField:
    """Heliostats that all focus on one point, wherever the sun is."""

    origins: Array
    aim: Array
    optics: Optics

    def suns(
        self, points: Array, sun: Array, spread: float = 0.0, enough: float = math.inf
    ) -> Array:
        """(moment, point); the same at each moment."""
        slants = length(self.aim - self.origins)
        offsets, directions = (
            np.ascontiguousarray(points - self.aim),
            (self.aim - self.origins) / slants[:, None],
        )
        return np.tile(
            _bundle(offsets, directions, slants, spread, self.optics.table(len(slants))),
            (len(sun), 1),
        )

    roughly = suns


@compiled
def _bundle(offsets: Array, directions: Array, slants: Array, spread: float, table: Array) -> Array:
    """Thousands of beams overlap, so the full strength of each within its margins would forbid the sky. Inside the
    bundle, twice their mean over the widened beams counts. At its rim, one beam or a few are stronger than that.

    A mirror may focus at the aim point or at its design's focal length, so each beam is taken as strong as the
    narrower of those and as wide as the wider.
    """
    total = np.zeros(len(offsets))
    for index in range(len(offsets)):
        offset, mean, strongest, cores = at(offsets[index], 0), 0.0, 0.0, 0.0
        for mirror, slant in enumerate(slants):
            beyond, optics = inner(offset, at(directions[mirror], 0)), optics_row(table, mirror)
            half_size = optics.half_size
            along, beside = (
                slant + beyond,
                math.sqrt(max(inner(offset, offset) - beyond**2, 0.0)) - spread,
            )
            nearest, furthest = max(along - spread, 0.0), along + spread
            at_aim, by_design = abs(beyond) / slant, abs(1 - along * optics.power)
            widest = half_size * max(at_aim + spread / slant, by_design + spread * optics.power)
            outside = beside - math.sqrt(2) * max(widest, furthest * SUN_HALF_ANGLE)
            if furthest < 0 or outside > POSITION_MARGIN + furthest * DIRECTION_MARGIN:
                continue
            at_aim, by_design = max(at_aim - spread / slant, 0.0), by_design - spread * optics.power
            reach = math.sqrt(2) * half_size * at_aim + POSITION_MARGIN + nearest * DIRECTION_MARGIN
            strength = (
                half_size / max(half_size * min(at_aim, by_design), nearest * SUN_HALF_ANGLE, 1e-3)
            ) ** 2
            mean += 8 * half_size**2 / (math.pi * reach**2)
            strongest, cores = max(strongest, strength), cores + strength * (outside < 0)
        total[index] = max(mean, strongest, cores)
    return total
