"""An upper estimate of the sunlight that heliostats throw into the air.

The planner uses it to keep the aircraft out of concentrated light. Estimates are in "suns", which
are multiples of the direct normal irradiance (DNI), and assume perfect mirrors. Places are in
metres in the site frame.

An estimate holds everywhere within `POSITION_MARGIN` plus a given ``spread`` of a point, and it
grows with that spread. Once it exceeds ``enough`` suns, the work stops and it may be returned as
infinite.

A beam's *tangential* axis lies in the plane of incidence, and its *sagittal* axis across that
plane. ``along`` is the distance from the mirror along the beam, ``cosine`` is that of the angle of
incidence, and a *power* is 1 / focal length.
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

# Metres that cover the aircraft's size and how far it strays from its route.
POSITION_MARGIN = 2.0
# Radians: half of the sun's path in five minutes.
SUN_MARGIN = 0.011
# Radians by which a beam may point elsewhere: the sun's margin and twice a large tracking error.
DIRECTION_MARGIN = SUN_MARGIN + 0.014
# Radians by which parallel beams may close in on each other. Their soft edges allow as much again.
CONVERGENCE = 0.004
# Half the side of the smallest spot, in metres. An aircraft 1 m across averages over narrower ones.
SMALLEST_SPOT = 0.44
# So many neighbouring mirrors form a cluster, which one test skips if all its beams miss a point.
CLUSTER = 32
# So many neighbouring clusters form a region, which is skipped in the same way.
REGION = 12
# Two unit vectors whose scalar product reaches this are parallel, but for rounding.
_PARALLEL_COSINE = 1 - 1e-9
# The least value of a divisor that may otherwise be zero.
_LEAST_DIVISOR = 1e-3
# Stands in for an infinite number of suns, which code compiled with fast maths must not meet.
_MOST_SUNS = 1e9
# The sine of the lowest sun over a level field. A beam from a lower one would hardly rise.
_LOWEST_SINE = 0.01
# A beam is sampled in steps of so many metres, plus this share of the way that it has come.
_FIRST_STEP = 0.5
_STEP_GROWTH = 0.02

# Half of a beam's tangential width and half of its sagittal width, in metres.
_Widths = tuple[float, float]

# The columns of a beam record, in which `reaches` describes a beam near a point.
STRENGTH = 0  # suns in the middle of the beam
ALONG = 1  # metres from the mirror
TANGENTIAL = 2  # half width in metres
SAGITTAL = 3  # half width in metres
OFFSET = 4  # three columns: from the beam's axis to the point
DIRECTION = 7  # three columns: the unit vector along the beam
SAGITTAL_AXIS = 10  # three columns: the unit vector across the plane of incidence
RECORD_LENGTH = 13


class Optics(NamedTuple):
    """The size and focusing power of a heliostat. Each field is a number or an array (mirror,)."""

    half_size: float  # metres: half the side of a square with the mirror's area
    radius: float  # metres, of the circle that holds the mirror
    power: float  # 1/m, of the paraboloid to which the facets are canted
    facet_half_size: float  # metres: half the side of a square with one facet's area
    facet_power: float  # 1/m, of one facet's curvature

    def table(self, count: int) -> Array:
        """Return the fields as a table (mirror, field) for ``count`` mirrors."""
        columns = [np.broadcast_to(figure, count) for figure in self]
        return np.column_stack(columns).astype(float)

    @property
    def widest(self) -> "Optics":
        """A single design whose beam and blur reach as far as those of any of these mirrors."""
        half_size, radius, power, facet_half_size, _ = (float(np.max(figure)) for figure in self)
        mismatch = float(np.abs(np.subtract(self.facet_power, self.power)).max())
        return Optics(half_size, radius, power, facet_half_size, power + mismatch)


@dataclass(frozen=True, eq=False)
class Beams:
    """The beams of heliostats that stand still.

    Under oblique light, at the angle of incidence i, a mirror has two focal lines: at f·cos i for
    the tangential width and at f / cos i for the sagittal one. So a beam is a rectangle that
    narrows toward each of these lines, though never below the sun's image or one facet's beam. It
    counts at full strength wherever the margins may take it.

    Beams that are aimed to ``meet`` all add up. Otherwise only those add up that overlap each
    other, or else a parked field would forbid the whole sky.
    """

    origins: Array  # (mirror, 3): the mirrors' centres
    normals: Array  # (mirror, 3): unit vectors
    optics: Optics
    meet: bool = False

    def suns(
        self, points: Array, sun: Array, spread: float = 0.0, enough: float = math.inf
    ) -> Array:
        """Return the most light (moment, point) near the ``points`` (point, 3), in suns.

        ``sun`` (moment, 3) holds unit vectors toward the sun. Once a point gets more than
        ``enough``, it is given as infinite for that moment and all later ones.
        """
        return _summed_beams(
            points=np.ascontiguousarray(points, float),
            sun=np.ascontiguousarray(sun, float),
            margin=POSITION_MARGIN + spread,
            field=self.clustered,
            widest=self.widest,
            meet=self.meet,
            enough=enough,
        )

    def roughly(self, points: Array, sun: Array, spread: float) -> Array:
        """Return a quick upper bound on `suns` that depends on the points' heights alone.

        That works for a field of like mirrors that face up. For any other the bound is a single row
        (1, point): zero if no mirror is lit, and infinite otherwise.
        """
        if not self.may_be_lit(sun):
            return np.zeros((1, len(points)))
        if not self.level_spacing:
            return np.full((1, len(points)), np.inf)
        spacing, slope = self.level_spacing

        # Heights are rounded to whole metres, so the margin grows by half a metre.
        heights, height_of_point = np.unique(points[:, 2].round(), return_inverse=True)
        margin = 0.5 + POSITION_MARGIN + spread
        lowest = self.origins[:, 2].min()
        highest = self.origins[:, 2].max()
        rises = np.column_stack([heights - highest - margin, heights - lowest + margin])
        sines = np.ascontiguousarray(sun[:, 2])
        by_height = _over_level_field(rises, sines, spacing, slope, self.optics)
        return by_height[:, height_of_point]

    def may_be_lit(self, sun: Array) -> bool:
        """Return whether any of these suns (moment, 3) may shine on the front of a mirror."""
        _, clusters, _, _ = self.clustered
        normals = clusters[:, 1, :3]
        normal_radii = clusters[:, 1, 3:]
        return bool((normals @ sun.T + normal_radii).max() > 0)

    @cached_property
    def faces_up(self) -> bool:
        """Whether every mirror faces the zenith, as in a stowed field."""
        return bool(self.normals[:, 2].min() >= _PARALLEL_COSINE)

    @cached_property
    def widest(self) -> Optics:
        """A single design whose beam reaches as far as that of any mirror in the field."""
        return self.optics.widest

    @cached_property
    def level_spacing(self) -> tuple[float, float] | None:
        """The least distance between two mirrors on the map, and the steepest slope between any.

        The slope is taken between each mirror and its eight nearest neighbours. The value is None
        unless there are many mirrors, of one focal length, and all face up.
        """
        if len(self.origins) <= CLUSTER or not self.faces_up or np.ndim(self.optics.power):
            return None
        on_map = self.origins[:, :2]
        ranks = list(range(2, 10))  # the nearest of all is the mirror itself
        distances, neighbours = KDTree(on_map).query(on_map, ranks)
        rises = np.abs(self.origins[neighbours, 2] - self.origins[:, 2:])
        slopes = rises / np.maximum(distances, _LEAST_DIVISOR)
        return float(distances.min()), float(slopes.max())

    def rays(self, sun: Array) -> tuple[Array, Array]:
        """Return the origins and directions (ray, 3) of the lit mirrors' beams, for all suns.

        ``sun`` (moment, 3) holds unit vectors toward the sun. There is one ray for each moment and
        each mirror whose front is lit then.
        """
        is_lit = dot(sun[:, None], self.normals) > 0
        _, lit_mirrors = np.nonzero(is_lit)
        return self.origins[lit_mirrors], reflect(sun[:, None], self.normals)[is_lit]

    @cached_property
    def clustered(self) -> tuple[Array, ...]:
        """The field as four arrays for compiled loops, sorted so that neighbours follow each other.

        They are the mirrors' origins and normals (mirror, 2, 3), the `_bounds` of the clusters,
        those of the regions, and the `Optics.table`.
        """
        order = KDTree(self.origins).indices
        mirrors = np.stack([self.origins, self.normals], 1).astype(float)[order]
        optics = self.optics.table(len(order))[order]
        return mirrors, _bounds(mirrors, CLUSTER), _bounds(mirrors, CLUSTER * REGION), optics


def _bounds(mirrors: Array, count: int) -> Array:
    """Return spheres (group, 2, 4) that hold the origins and the normals of each ``count`` mirrors.

    A sphere is a centre and a radius. The centres are the origin and the normal of the group's most
    central mirror.
    """
    centres = []
    radii = []
    for group in np.array_split(mirrors, range(count, len(mirrors), count)):
        origins = group[:, 0]
        central = group[length(origins - origins.mean(0)).argmin()]
        centres.append(central)
        radii.append(length(group - central).max(0))
    return np.dstack([centres, radii])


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
    """Return the suns (moment, point) of `Beams.suns`, given its `Beams.clustered` as ``field``."""
    mirrors, clusters, regions, optics = field
    total = np.zeros((len(sun), len(points)))
    records = np.empty((len(mirrors), RECORD_LENGTH))
    for index in range(len(points)):
        point = at(points[index], 0)
        for moment in range(len(sun)):
            to_sun = at(sun[moment], 0)

            # Record the beams that may reach the point, until a single one is too strong.
            count = 0
            strongest = 0.0
            for region in range(len(regions)):
                if not may_reach(point, to_sun, margin, regions[region], widest):
                    continue
                for cluster in range(region * REGION, min((region + 1) * REGION, len(clusters))):
                    if strongest > enough:
                        break
                    if not may_reach(point, to_sun, margin, clusters[cluster], widest):
                        continue
                    first = cluster * CLUSTER
                    for mirror in range(first, min(first + CLUSTER, len(mirrors))):
                        design = optics_row(optics, mirror)
                        if reaches(point, to_sun, margin, mirrors[mirror], design, records[count]):
                            strongest = max(strongest, float(records[count, STRENGTH]))
                            count += 1

            if meet:
                total[moment, index] = records[:count, STRENGTH].sum()
            else:
                limit = min(enough, _MOST_SUNS)
                total[moment, index] = _strongest_overlap(records[:count], margin, limit)
            if total[moment, index] > enough:
                total[moment:, index] = np.inf
                break
    return total


@compiled_inner
def optics_row(table: Array, n: int) -> Optics:
    """Return the `Optics` of mirror number ``n`` from an `Optics.table`."""
    return Optics(table[n, 0], table[n, 1], table[n, 2], table[n, 3], table[n, 4])


@compiled
def _over_level_field(
    rises: Array, sines: Array, spacing: float, slope: float, optics: Optics
) -> Array:
    """Return `over_level_field` (moment, range) for each sine and each range of ``rises``."""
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
    """Return the most suns anywhere between two heights above like mirrors that face up.

    ``rises`` are those heights in metres, and ``sine`` is that of the sun's elevation. ``spacing``
    and ``slope`` are from `Beams.level_spacing`.

    Beams that share a spot come from mirrors within a rectangle of the map: the beam's
    cross-section, stretched by the slant at which it leaves the ground. Only so many mirrors fit
    into that rectangle. Their number times one beam's strength is the bound.
    """
    sine = max(sine, _LOWEST_SINE)
    # Under a sun at the elevation e, mirrors that stand 1 m apart on the map have beams sin e apart
    # on level ground. Ground that rises along the beams takes slope · cos e off that.
    foreshortening = max(sine - slope * math.sqrt(1 - sine**2), _LEAST_DIVISOR)
    most = 0.0
    along = max(rises[0], 0.0) / sine
    while along < rises[1] / sine:
        step = _FIRST_STEP + _STEP_GROWTH * along
        _, (tangential, sagittal) = cross_section(along, sine, -step, optics, 1.0)
        slack = along * CONVERGENCE
        sides = (2 * tangential + slack) / foreshortening, 2 * sagittal + slack
        mirror_count = _most_within(max(sides) / spacing, min(sides) / spacing)
        most = max(most, mirror_count * beam_strength(along, sine, step / 2, optics))
        along += step
    return most


@compiled_inner
def _most_within(long: float, short: float) -> int:
    """Return how many points that are at least 1 apart fit into a rectangle with these sides.

    In a narrow rectangle they zigzag between the long sides, and each advances by √(1 − short²). In
    a wider one Oler's inequality (1961) bounds them: 1 + perimeter/2 + area · 2/√3.
    """
    if short < math.sqrt(3) / 2:
        return int(1 + long / math.sqrt(1 - short**2))
    return int(1 + long + short + 2 / math.sqrt(3) * long * short)


@compiled_inner
def may_reach(point: Triple, sun: Triple, margin: float, cluster: Array, optics: Optics) -> bool:
    """Return whether the beam of any mirror in a cluster may come within ``margin`` of the point.

    ``cluster`` (2, 4) holds the spheres about the mirrors' origins and normals, and ``optics`` is
    their widest design. Two beams differ in direction by at most twice as much as their normals, so
    all lie in a cone about the central mirror's beam.
    """
    normal = at(cluster[1], 0)
    origin_radius = cluster[0, 3]
    normal_radius = cluster[1, 3]
    cosine = inner(sun, normal)
    if cosine + normal_radius <= 0:
        return False

    # The central beam leaves in the direction 2 (sun · normal) normal − sun.
    to_point = plus(point, -1.0, at(cluster[0], 0))
    along = max(2 * cosine * inner(to_point, normal) - inner(to_point, sun), 0.0)
    distance_squared = inner(to_point, to_point)
    furthest = math.sqrt(distance_squared) + origin_radius + margin
    half_width = optics.radius * (1 + furthest * optics.power) + blur(furthest, optics) + margin
    # The half width counts on both axes of the beam, and its margin also behind the mirror. So √3
    # gives the corner of that cube.
    cone_radius = origin_radius + 2 * normal_radius * furthest + math.sqrt(3) * half_width
    return bool(distance_squared - along**2 < cone_radius**2)


@compiled_inner
def reaches(
    point: Triple, sun: Triple, margin: float, mirror: Array, optics: Optics, noted: Array
) -> bool:
    """Return whether one mirror's beam may come within ``margin`` of the point.

    ``mirror`` (2, 3) holds its origin and normal. If the beam does, its record (see `STRENGTH` and
    the columns after it) is written into ``noted``.
    """
    normal = at(mirror[1], 0)
    to_point = plus(point, -1.0, at(mirror[0], 0))
    cosine = inner(sun, normal)
    direction = plus((-sun[0], -sun[1], -sun[2]), 2 * cosine, normal)
    along = inner(to_point, direction)
    if cosine <= 0 or along < -margin:
        return False
    offset = plus(to_point, -along, direction)
    along = max(along, 0.0)

    # The beam's widths as shares of the mirror's, as in `_half_widths`, and then with all margins.
    slack = margin * optics.power
    tangential_share = abs(cosine - along * optics.power) + slack
    sagittal_share = abs(1 - along * cosine * optics.power) + slack
    widening = blur(along + margin, optics) + margin
    tangential_reach = optics.radius * tangential_share + widening
    sagittal_reach = optics.radius * sagittal_share + widening

    # The circle about the beam's rectangle rules most points out before its axes are needed.
    if inner(offset, offset) > tangential_reach**2 + sagittal_reach**2:
        return False
    sagittal_axis = _sagittal_axis(sun, normal, cosine)
    if abs(inner(offset, sagittal_axis)) > sagittal_reach:
        return False
    if abs(inner(offset, cross(sagittal_axis, direction))) > tangential_reach:
        return False

    _, half_widths = cross_section(along, cosine, -POSITION_MARGIN, optics, 1.0)
    noted[STRENGTH] = beam_strength(along, cosine, margin, optics)
    noted[ALONG] = along
    noted[TANGENTIAL], noted[SAGITTAL] = half_widths
    for axis in range(3):
        noted[OFFSET + axis] = offset[axis]
        noted[DIRECTION + axis] = direction[axis]
        noted[SAGITTAL_AXIS + axis] = sagittal_axis[axis]
    return True


@compiled_inner
def _sagittal_axis(sun: Triple, normal: Triple, cosine: float) -> Triple:
    """Return the unit vector across the plane of incidence."""
    # At normal incidence there is no such plane, and any vector across the sun will do. The
    # stand-in for the normal is arbitrary, and only must not be parallel to the sun.
    in_plane = normal if cosine < _PARALLEL_COSINE else (sun[1] + 1, -sun[2], sun[0])
    axis = cross(sun, in_plane)
    return plus((0.0, 0.0, 0.0), 1 / math.sqrt(inner(axis, axis)), axis)


@compiled_inner
def blur(along: float, optics: Optics) -> float:
    """Return the metres by which light may lie outside an ideal beam, ``along`` from the mirror.

    The ideal beam is that of a smooth mirror which stands as commanded, under a point sun. Facets
    whose curvature differs from their canting widen it, as do the sun's disc and
    `DIRECTION_MARGIN`.
    """
    of_facets = math.sqrt(2) * optics.facet_half_size * abs(optics.facet_power - optics.power)
    return along * (of_facets + SUN_HALF_ANGLE + DIRECTION_MARGIN)


@compiled_inner
def beam_strength(along: float, cosine: float, margin: float, optics: Optics) -> float:
    """Return the most suns in the middle of one mirror's beam, within ``margin`` of ``along``.

    The strength is the mirror's area as the sun sees it, over the beam's cross-section. It is that
    of a single facet's beam where that is stronger.

    A focal line is brightest where the mirror's diagonal falls into it. So the mirror counts as a
    rectangle of the same area that is as long as that diagonal, lying either way.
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
    """Return the half widths (tangential, sagittal) of one facet's beam, and of the whole beam.

    They are the narrowest within ``margin`` of ``along``, or the widest for a negative margin. The
    mirror counts as a square that is stretched tangentially by the factor ``stretch``, and narrowed
    sagittally by the same. No beam is narrower than the sun's image.
    """
    sun_image = max((along - margin) * SUN_HALF_ANGLE, SMALLEST_SPOT)
    facet_sides = optics.facet_half_size * stretch, optics.facet_half_size / stretch
    whole_sides = optics.half_size * stretch, optics.half_size / stretch
    facet = _half_widths(
        along, cosine, margin, facet_sides, power=optics.facet_power, least=(sun_image, sun_image)
    )
    whole = _half_widths(along, cosine, margin, whole_sides, power=optics.power, least=facet)
    return facet, whole


@compiled_inner
def _half_widths(
    along: float, cosine: float, margin: float, sides: _Widths, power: float, least: _Widths
) -> _Widths:
    """Return the half widths of a rectangle's beam, given its half ``sides``; at least ``least``.

    Each width falls linearly to zero at its focal line, and grows again beyond it. At the distance
    s, the tangential one is the side times cos i · |1 − s / (f·cos i)| = |cos i − s/f|. The
    sagittal one is the side times |1 − s·cos i / f|.
    """
    tangential = sides[0] * (abs(cosine - along * power) - margin * power)
    sagittal = sides[1] * (abs(1 - along * cosine * power) - margin * cosine * power)
    return max(tangential, least[0]), max(sagittal, least[1])


@compiled_inner
def _strongest_overlap(beams: Array, margin: float, enough: float) -> float:
    """Return the most suns that beams may give at one spot, or the first sum above ``enough``.

    ``beams`` (beam, `RECORD_LENGTH`) are records from `reaches`. Beams that share a spot all
    overlap the first of them, however they are ordered. So each beam in turn is taken as the first,
    and the later ones that overlap it are added. Ordering them from one side to the other keeps a
    beam's two opposite neighbours from counting together.
    """
    most = 0.0
    for first in range(len(beams)):
        beam = beams[first]
        ordering_axis = cross(at(beams[0], SAGITTAL_AXIS), at(beams[0], DIRECTION))
        total = 0.0
        for other in beams:
            apart = plus(at(other, OFFSET), -1.0, at(beam, OFFSET))
            if inner(apart, ordering_axis) >= 0 and _overlap(beam, other, apart, margin):
                total += other[STRENGTH]
        most = max(most, total)
        if most > enough:
            break
    return most


@compiled_inner
def _overlap(beam: Array, other: Array, apart: Triple, margin: float) -> bool:
    """Return whether two recorded beams, whose axes lie ``apart``, may overlap near the point."""
    direction = at(beam, DIRECTION)
    sagittal_axis = at(beam, SAGITTAL_AXIS)

    # The axes may come closer through tracking errors, as the sun moves, and within the margin.
    turn = plus(at(other, DIRECTION), -1.0, direction)
    along = max(beam[ALONG], other[ALONG])
    slack = along * CONVERGENCE + SUN_MARGIN * abs(beam[ALONG] - other[ALONG])
    slack += (margin + along * SUN_MARGIN) * math.sqrt(inner(turn, turn))

    # The other rectangle is turned about the beam, so its widths are projected onto these axes.
    cosine = abs(inner(sagittal_axis, at(other, SAGITTAL_AXIS)))
    sine = math.sqrt(max(1 - cosine**2, 0.0))
    tangential = beam[TANGENTIAL] + cosine * other[TANGENTIAL] + sine * other[SAGITTAL] + slack
    sagittal = beam[SAGITTAL] + cosine * other[SAGITTAL] + sine * other[TANGENTIAL] + slack
    return bool(
        abs(inner(apart, sagittal_axis)) < sagittal
        and abs(inner(apart, cross(sagittal_axis, direction))) < tangential
    )


@dataclass(frozen=True)
class OperatingField:
    """The beams of heliostats that all focus on one point, wherever the sun is."""

    origins: Array  # (mirror, 3): the mirrors' centres
    aim: Array  # (3,): the point on the receiver
    optics: Optics

    def suns(
        self, points: Array, sun: Array, spread: float = 0.0, enough: float = math.inf
    ) -> Array:
        """Return the most light (moment, point) near the ``points`` (point, 3), in suns.

        It is the same at each moment, because the beams stay on the aim point.
        """
        slant_ranges = length(self.aim - self.origins)
        at_points = _converging_beams(
            offsets=np.ascontiguousarray(points - self.aim),
            directions=(self.aim - self.origins) / slant_ranges[:, None],
            slant_ranges=slant_ranges,
            spread=spread,
            table=self.optics.table(len(slant_ranges)),
        )
        return np.tile(at_points, (len(sun), 1))

    # The full estimate serves as the quick one that `Beams.roughly` gives.
    roughly = suns


@compiled
def _converging_beams(
    offsets: Array, directions: Array, slant_ranges: Array, spread: float, table: Array
) -> Array:
    """Return the most suns (point,) at these ``offsets`` (point, 3) from the aim point.

    Thousands of beams overlap there, so counting each at full strength within its margins would
    forbid the sky. The estimate is the greatest of three figures:

    - twice the mean light, with each mirror's power spread over its beam and margins, which holds
      inside the bundle of beams;
    - the strongest single beam that the margins may bring to the point;
    - the sum of the beams that cover the point without margins.

    The second and the third figure hold at the rim of the bundle.

    A mirror may focus at the aim point or at its design's focal length. So each beam is taken as
    strong as the narrower of those two, and as wide as the wider.
    """
    total = np.zeros(len(offsets))
    for index in range(len(offsets)):
        offset = at(offsets[index], 0)
        twice_mean = 0.0
        strongest = 0.0
        covering = 0.0
        for mirror, slant_range in enumerate(slant_ranges):
            optics = optics_row(table, mirror)
            half_size = optics.half_size
            beyond_aim = inner(offset, at(directions[mirror], 0))
            from_axis = math.sqrt(max(inner(offset, offset) - beyond_aim**2, 0.0)) - spread
            along = slant_range + beyond_aim
            nearest = max(along - spread, 0.0)
            furthest = along + spread

            # The beam's width as a share of the mirror's, for each of the two focal lengths.
            aimed_share = abs(beyond_aim) / slant_range
            design_share = abs(1 - along * optics.power)
            aimed_slack = spread / slant_range
            design_slack = spread * optics.power

            widest = half_size * max(aimed_share + aimed_slack, design_share + design_slack)
            outside = from_axis - math.sqrt(2) * max(widest, furthest * SUN_HALF_ANGLE)
            if furthest < 0 or outside > POSITION_MARGIN + furthest * DIRECTION_MARGIN:
                continue

            least_aimed_share = max(aimed_share - aimed_slack, 0.0)
            narrowest = half_size * min(least_aimed_share, design_share - design_slack)
            strength = (half_size / max(narrowest, nearest * SUN_HALF_ANGLE, _LEAST_DIVISOR)) ** 2
            strongest = max(strongest, strength)
            if outside < 0:
                covering += strength

            half_diagonal = math.sqrt(2) * half_size * least_aimed_share
            disc_radius = half_diagonal + POSITION_MARGIN + nearest * DIRECTION_MARGIN
            mirror_area = 4 * half_size**2
            twice_mean += 2 * mirror_area / (math.pi * disc_radius**2)
        total[index] = max(twice_mean, strongest, covering)
    return total
