"""Filming a large field in strips: the groups' meeting points lie in a line, which the drone follows with one aim.

The way in to a group and the way on to the next cross its mirrors too, so they are its zigzag's first and last legs,
and their frames tie it in. In sunlight, groups this wide would focus tens of suns beside the mirrors. So strips run
east and west, and are flown while the sun is low and the mirrors can turn their backs to it.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import cached_property
from itertools import chain, islice, pairwise, product

import numpy as np

from skymetrology.drone.plan import START_TOLERANCE, Run, Shot
from skymetrology.numeric import Array, by_label, length, unit
from skymetrology.planner import patterns
from skymetrology.planner.heliostat.groups import FRAMES_PER_STEP, Group, Grouping, group_name
from skymetrology.planner.heliostat.meeting import Sight
from skymetrology.planner.heliostat.ties import TIED_FOR_NIGHT, tie_legs
from skymetrology.planner.safety.airspace import SUN_STEP, Airspace
from skymetrology.planner.safety.light import beams_of
from skymetrology.planner.safety.problems import Problem, UnsafeError
from skymetrology.planner.sorties.legs import Step
from skymetrology.planner.sorties.runs import Pace, pace_for, run_between
from skymetrology.planner.sorties.schedule import LONGEST_WAIT, MANY, Schedule, Task
from skymetrology.plant.frames import azimuth_elevation, direction, heliostat_to_site
from skymetrology.plant.mirror import Field
from skymetrology.progress import track

AZIMUTHS = np.radians([90.0, 270.0])  # of a group's axis, best first
ELEVATIONS = np.radians([55.0, 50.0, 45.0, 40.0])  # of a group's axis, best first
GRAZING = 0.1  # cosine of the sun's incidence, below which a course is worth checking
MANY_GROUPS = 40  # about a sortie's
WAIT = timedelta(minutes=10)  # between the take-offs that are tried
SHORTEST_FIELD = 1.5  # lengths of a group; a shorter field gains nothing from strips
LONGEST_GROUP = 1.2  # the same; a narrow strip allows longer groups
LONGEST_LINK = 3.0  # the same; across a wider gap the camera is switched off, and the way may bend
LEAST_LEGS = 5
CLOSEST_FRAMES = 0.4  # metres; the LEDs lie about so far apart, and fill smaller gaps
TIE_SHARES = np.array(
    [0.3, 0.38, 0.46]
)  # of a group's length: from where frames on the way tie it in
SPARE = timedelta(seconds=45)  # of a sortie, for the take-off and for detours
MOST_ATTEMPTS = (
    20  # at a low sun, before smaller groups look for gaps in the idle heliostats' light
)
_SIDES = np.geomspace(0.05, 2.0, 150)  # that are tried for a group, in its distances
_CORNERS = np.array(list(product((-0.5, 0.5), (-0.5, 0.5), (0.0,))))


class _FullError(Exception):
    """The open sortie has no room for another group."""


@dataclass(frozen=True)
class Course:
    """How the drone lies to each group of a strip."""

    axis: Array  # from a group's middle to its meeting point
    aim: Array  # the camera's direction
    size: Array  # of the largest group on level ground: east and north
    normals: Array  # at its corners

    def shot(self, position: Array, group: str) -> Shot:
        return Shot(position, *self._angles, group, math.hypot(*self.axis))

    @cached_property
    def _angles(self) -> tuple[float, float]:
        yaw, pitch = azimuth_elevation(self.aim)
        return float(yaw), float(pitch)


@dataclass(frozen=True)
class Part:
    """A group, before it is joined to its neighbours."""

    members: Array
    field: Field  # as commanded
    point: Array
    corners: Array  # of its zigzag; the first and the last leg run along the strip
    step: float

    @property
    def radius(self) -> float:
        return float(length(self.corners - self.point).max())


@dataclass(frozen=True)
class Strips:
    grouping: Grouping
    courses: Sequence[Course]
    size: Array  # of a usual group
    height: float  # of its pivots
    needs_daylight: bool
    longest_wait: timedelta

    def schedule(
        self, schedule: Schedule, heliostats: Array, before: int = 0
    ) -> tuple[list[Group], Schedule]:
        """Strip by strip. Where no course is safe, a group's heliostats get meeting points of their own."""
        pivots, interval, size = (
            self.grouping.field.pivots,
            self.grouping.tie_interval,
            len(heliostats),
        )
        strips, groups, tie_due, placed = self._strips(heliostats), list[Group](), schedule.start, 0
        left, line = heliostats[:0], 0.0
        for heliostat in track(range(size), "Forming groups", size, MANY):
            while placed <= heliostat:
                if not len(left):
                    left = next(strips)
                    line = (pivots[left, 1].min() + pivots[left, 1].max()) / 2
                    left = left[
                        :: (
                            1
                            if np.abs(pivots[left[[0, -1]], 0] - schedule.here[0]).argmin() == 0
                            else -1
                        )
                    ]
                tied = interval is not None and schedule.now >= tie_due
                added, schedule = self._continued(schedule, left, line, before + len(groups), tied)
                if interval and any(all(group.ties) for group in added):
                    tie_due = schedule.now + interval
                taken = sum(len(group.members) for group in added)
                groups, left, placed = groups + added, left[taken:], placed + taken
        return groups, schedule

    def _strips(self, heliostats: Array) -> Iterator[Array]:
        """From the south, each from its western end."""
        heliostats = heliostats[
            np.argsort(self.grouping.field.pivots[heliostats, 0], kind="stable")
        ]
        north = self.grouping.field.pivots[heliostats, 1]
        count = int(np.ptp(north) / self.size[1]) + 1
        numbers = np.digitize(north, np.linspace(north.min(), north.max(), count + 1)[1:-1])
        return (heliostats[np.sort(own)] for own in by_label(numbers))

    def _continued(
        self, schedule: Schedule, left: Array, line: float, number: int, tied: bool
    ) -> tuple[list[Group], Schedule]:
        """With the next of the heliostats that are ``left`` in the strip along this ``line``."""
        east, unplaced = self.grouping.field.pivots[left, 0], left
        for attempt in islice(self.openings(schedule), MOST_ATTEMPTS):
            try:
                return self._stretch(attempt, left, line, number, tied)
            except _FullError:
                return self._continued(attempt.postponed(timedelta()), left, line, number, tied)
            except UnsafeError as error:
                if not (error.problem.by_idle_mirrors or error.problem.passes_with_time):
                    schedule, unplaced = attempt, left[np.abs(east - east[0]) < self.size[0] / 2]
                    break
        grouping = self.grouping if tied else replace(self.grouping, tie_interval=None)
        return grouping.schedule(schedule, unplaced, number)

    def openings(self, schedule: Schedule) -> Iterator[Schedule]:
        """The open sortie and later ones, as far as the sun stands right for a course."""
        later = (schedule.postponed(n * WAIT) for n in range(self.longest_wait // WAIT))
        for one in chain([schedule], later):
            if (_is_day(one) or not self.needs_daylight) and self._shaded(one):
                yield one

    def _shaded(self, schedule: Schedule) -> list[Course]:
        """The courses whose mirrors get no sun, and that lie in no layer of the idle heliostats' light."""
        light = schedule.airspace.light
        shaded = (
            course for course in self.courses if (course.normals @ light.sun.T < GRAZING).all()
        )
        return [course for course in shaded if not light.has_layer_at(self.height + course.axis[2])]

    def _stretch(
        self, schedule: Schedule, left: Array, line: float, number: int, tied: bool
    ) -> tuple[list[Group], Schedule]:
        """The most groups that any course makes safe, and that fit the sortie. With tie legs, only one."""
        problem = Problem("no course has its back to the sun")
        for course in self._shaded(schedule):
            try:
                parts = self._parts(course, left, line, schedule, 1 if tied else len(left))
                return self._added(*self._joined(course, parts, number), schedule, tied)
            except UnsafeError as error:
                problem = error.problem
        raise UnsafeError(problem)

    def _parts(
        self, course: Course, left: Array, line: float, schedule: Schedule, most: int
    ) -> list[Part]:
        """The strip's next groups: up to a gap, an obstacle or too much light, or until the sortie is full."""
        parts, sketch, airspace = list[Part](), list[Run](), schedule.airspace
        while len(left) and len(parts) < most:
            try:
                part = self._part(course, left, line, airspace, (-1) ** len(parts))
                if parts and length(part.point - parts[-1].point) > LONGEST_LINK * self.size[0]:
                    break
                corners = (
                    np.vstack([parts[-1].corners[-2], part.corners[1:]]) if parts else part.corners
                )
                if problem := airspace.violation(corners):
                    raise UnsafeError(problem)
            except UnsafeError:
                if parts:
                    break
                raise
            paces = [
                self._pace(course, part, bool(parts) and not n) for n in range(len(corners) - 1)
            ]
            sketch = sketch[:-1] + [
                Run(course.shot(start, ""), end, pace.speed, pace.spacing, pace.speed, 0.0)
                for (start, end), pace in zip(pairwise(corners), paces, strict=True)
            ]
            if (parts or schedule.outbound) and not schedule.has_room_for(sketch, SPARE):
                if parts:
                    break
                raise _FullError
            parts.append(part)
            left = left[len(part.members) :]
        return parts

    def _part(
        self, course: Course, left: Array, line: float, airspace: Airspace, side: int
    ) -> Part:
        """Of the next heliostats that one frame holds. The zigzag begins on the ``side`` where the last ended."""
        grouping, pivots = self.grouping, self.grouping.field.pivots[left]
        for count in range(
            int((np.abs(pivots[:, 0] - pivots[0, 0]) <= LONGEST_GROUP * course.size[0]).sum()),
            0,
            -1,
        ):
            middle = np.array(
                [(pivots[0, 0] + pivots[count - 1, 0]) / 2, line, pivots[:count, 2].mean()]
            )
            point = middle + course.axis * min(
                1.0, _headroom(grouping.sight, airspace, middle[2]) / course.axis[2]
            )
            with suppress(UnsafeError):
                _seen(grouping.sight, (point - pivots[:count])[None], course.aim[None])
                field = grouping.aimed_at(point, left[:count], airspace)
                break
        else:
            raise UnsafeError(Problem("it cannot be seen from the strip"))
        frame = heliostat_to_site(*azimuth_elevation(course.axis))
        central = replace(
            field.select(np.array([0])), pivots=middle[None], object_to_site=frame[None]
        )
        size, step = grouping.extent(central, point, frame)
        onward = 1 if (pivots[-1, 0] - pivots[0, 0]) * frame[0, 1] >= 0 else -1
        corners = (
            point + patterns.through_zigzag(size, step, LEAST_LEGS) * (side, onward, 0) @ frame.T
        )
        return Part(left[:count], field, point, corners, step)

    def _pace(self, course: Course, part: Part, is_link: bool) -> Pace:
        """A link crosses the mirrors while it starts or stops, so its speed need not suit them."""
        campaign, distance = self.grouping.campaign, float(length(course.axis))
        pace = pace_for(
            campaign, max(part.step / FRAMES_PER_STEP, min(part.step, CLOSEST_FRAMES)), distance
        )
        return (
            pace._replace(speed=pace_for(campaign, distance, distance).speed) if is_link else pace
        )

    def _joined(
        self, course: Course, parts: Sequence[Part], number: int
    ) -> tuple[list[Group], list[Run]]:
        """The groups, and the runs of one recording through them all."""
        campaign, names = (
            self.grouping.campaign,
            [group_name(number + n) for n in range(len(parts))],
        )
        start, steps, zigzags = parts[0].corners[0], list[Run](), []
        for n, part in enumerate(parts):
            corners = [start, *part.corners[1 : None if n + 1 == len(parts) else -1]]
            legs = [(course.shot(a, names[n]), b) for a, b in pairwise(corners)]
            if n:
                ends = {names[n - 1]: parts[n - 1], names[n]: part}
                steps.append(self._link(*legs.pop(0), self._pace(course, part, True), ends))
            zigzags.append(
                [run_between(campaign, *leg, self._pace(course, part, False)) for leg in legs]
            )
            steps, start = steps + zigzags[-1], corners[-1]
        shots: dict[str, list[Shot]] = {name: [] for name in names}
        for shot in (shot for run in steps for _, shot in run.pictures if not shot.is_tie):
            shots[shot.group].append(shot)
        return [
            Group(name, part.members, part.field, part.point, shots[name], part.radius, runs=zigzag)
            for name, part, zigzag in zip(names, parts, zigzags, strict=True)
        ], steps

    def _link(self, aim: Shot, end: Array, pace: Pace, parts: dict[str, Part]) -> Run:
        """From one zigzag to the next at full speed, with the frames that cross their mirrors and a few as ties."""
        campaign, points = self.grouping.campaign, np.array([part.point for part in parts.values()])
        crossing = max(part.radius for part in parts.values()) / math.sin(ELEVATIONS.min())

        def groups(places: Array, _seconds: Array) -> Array:
            away = length(places[:, None] - points)
            needed = away.min(1) < crossing
            needed[np.abs(away[..., None] - TIE_SHARES * self.size[0]).argmin(0)] = True
            return np.where(needed, np.array(list(parts))[away.argmin(1)], "")

        run = run_between(campaign, aim, end, pace, groups)
        pictures = (
            (
                second,
                shot._replace(is_tie=math.dist(shot.position, parts[shot.group].point) >= crossing),
            )
            for second, shot in run.pictures
        )
        return replace(run, pictures=tuple(pictures))

    def _added(
        self, groups: list[Group], steps: Sequence[Step], schedule: Schedule, tied: bool
    ) -> tuple[list[Group], Schedule]:
        commanded = Field.joined([group.field for group in groups])
        lit = schedule.airspace.with_group(beams_of(commanded, meet=True))
        if tied and _is_day(schedule):
            ties = tie_legs(self.grouping.campaign, commanded, groups[0].shots, lit, schedule.here)
            groups = [replace(groups[0], ties=ties)]
            steps = groups[0].steps
        for group in groups:
            self.grouping.check_glints(group, schedule.sun_during_sortie)
        extended = schedule.extended(Task(steps, commanded))
        for group in groups if extended.start != schedule.start else ():
            self.grouping.check_glints(group, extended.sun_during_sortie)
        return groups, extended


def strips_for(grouping: Grouping, schedule: Schedule, heliostats: Array) -> Strips | None:
    """None where groups are better placed one by one. Only a large field is worth waiting for a low sun."""
    airspace, pivots, sight = schedule.airspace, grouping.field.pivots[heliostats], grouping.sight
    if (
        not (airspace.flight.is_video and sight.design.pattern.strips)
        or grouping.tie_interval == timedelta()
    ):
        return None
    headroom = _headroom(sight, airspace, height := float(np.median(pivots[:, 2])))
    try:
        courses = [
            _course(sight, direction(azimuth, up), headroom)
            for up, azimuth in product(ELEVATIONS, AZIMUTHS)
        ]
    except UnsafeError:
        return None
    size = np.median([course.size for course in courses], 0)
    is_large = len(np.unique(pivots[:, :2] // size, axis=0)) >= MANY_GROUPS
    needs_daylight = grouping.campaign.site.origin_uncertainty_m > TIED_FOR_NIGHT
    strips = Strips(grouping, courses, size, height, needs_daylight, LONGEST_WAIT * is_large)
    return (
        strips
        if np.ptp(pivots[:, 0]) > SHORTEST_FIELD * size[0] and any(strips.openings(schedule))
        else None
    )


def _course(sight: Sight, way: Array, headroom: float) -> Course:
    """With the group of the largest area. The camera aims half way between its near and its far end."""
    axis = way * min(sight.furthest, headroom / way[2])
    corners = length(axis) * np.array(list(product(_SIDES, _SIDES, (0.0,))))[:, None] * _CORNERS
    aims = -unit(unit(axis - corners * (1, 0, 0)).sum(1))
    best = (corners[:, -1, :2].prod(1) * _seen(sight, axis - corners, aims)).argmax()
    return Course(axis, aims[best], 2 * corners[best, -1, :2], unit(axis - corners[best]))


def _seen(sight: Sight, offsets: Array, aims: Array) -> Array:
    """From which points all mirrors can be measured, given the ways (point, mirror, 3) there from them."""
    return np.asarray(
        sight.steerable(unit(offsets), length(offsets)) & sight.in_view(-offsets, aims)
    )


def _headroom(sight: Sight, airspace: Airspace, height: float) -> float:
    return airspace.ceiling - sight.mirror.radius - 1 - height


def _is_day(schedule: Schedule) -> bool:
    """From the take-off until the battery is used up."""
    first, count = START_TOLERANCE // SUN_STEP, schedule.airspace.flight.longest_sortie // SUN_STEP
    return bool(schedule.sun_during_sortie[first : first + count + 1, 2].min() > 0)
