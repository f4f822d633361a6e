"""Filming a large heliostat field in strips, without stopping the video between groups.

A strip is a band of the field from west to east, cut into groups. Their meeting points lie in a
line, which the drone follows with one aim. At each it flies a zigzag, and a "link" leads on to the
next. The links cross the mirrors too, so they are the zigzag's first and last legs, and their
frames tie the group in from afar.

In sunlight, groups this wide would focus tens of suns beside the mirrors. So strips are flown while
the sun is low and the mirrors can turn their backs to it. Places are in metres in the site frame.

A group is a set of heliostats that all face one meeting point in the air. From there the camera
sees reflexes, the images of its LEDs, in their mirrors. Ties are pictures of a group from far
apart, which show how the layout lies against GNSS. From time to time, a group also gets two "tie
legs", before and after its zigzag, that are flown only for such pictures.

A run is one straight leg that is filmed, and a sortie is one flight on one battery. The "open"
sortie is a schedule's last one, to which work can still be added.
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
from skymetrology.planner.sorties.schedule import LEAST_FOR_PROGRESS, LONGEST_WAIT, Schedule, Task
from skymetrology.plant.frames import azimuth_elevation, direction, heliostat_to_site
from skymetrology.plant.mirror import Field
from skymetrology.progress import track

# The directions from a group to its meeting point that are tried, the best first.
AZIMUTHS = np.radians([90.0, 270.0])
ELEVATIONS = np.radians([55.0, 50.0, 45.0, 40.0])
# The cosine of the sun's incidence on the mirrors, below which a course is worth checking.
GRAZING = 0.1
# A field of so many groups, about a sortie's, is worth waiting for a low sun.
MANY_GROUPS = 40
# The time between the take-offs that are tried.
WAIT = timedelta(minutes=10)
# These three are in lengths of a usual group. A shorter field gains nothing from strips.
SHORTEST_FIELD = 1.5
# A narrow strip allows longer groups.
LONGEST_GROUP = 1.2
# Across a wider gap the camera is switched off, and the way may bend.
LONGEST_LINK = 3.0
# The fewest legs of a zigzag. It must be odd, so that the last leg goes on as the first came in.
LEAST_LEGS = 5
# Metres between frames. The LEDs lie about so far apart, and fill smaller gaps.
CLOSEST_FRAMES = 0.4
# The distances from a meeting point, in lengths of a group, of the link's frames that tie it in.
TIE_SHARES = np.array([0.3, 0.38, 0.46])
# The part of a sortie that is kept for the take-off and for detours.
SPARE = timedelta(seconds=45)
# The take-offs at a low sun that are tried, before smaller groups look for gaps in the idle
# heliostats' light.
MOST_ATTEMPTS = 20
# The lengths that are tried for a group's sides, in its distances from the meeting point.
_SIDES = np.geomspace(0.05, 2.0, 150)
# The corners of a level unit square.
_CORNERS = np.array(list(product((-0.5, 0.5), (-0.5, 0.5), (0.0,))))


class _FullError(Exception):
    """The open sortie has no room for another group."""


@dataclass(frozen=True)
class Course:
    """Where the drone lies from each group of a strip, and how large a group it sees from there."""

    axis: Array  # (3,): metres from a group's middle to its meeting point
    aim: Array  # (3,): the camera's direction
    size: Array  # (2,): metres east and north of the largest group on level ground
    normals: Array  # (4, 3): of the mirrors at that group's corners

    def shot(self, position: Array, group: str) -> Shot:
        """Return a picture of the named group from this position, with the course's aim."""
        return Shot(position, *self._angles, group, math.hypot(*self.axis))

    @cached_property
    def _angles(self) -> tuple[float, float]:
        """The camera's yaw and pitch in radians."""
        yaw, pitch = azimuth_elevation(self.aim)
        return float(yaw), float(pitch)


@dataclass(frozen=True)
class Part:
    """A group with its zigzag, before it is linked to its neighbours."""

    members: Array  # indices into the whole field
    field: Field  # the members, as commanded
    point: Array  # (3,): the meeting point
    corners: Array  # (corner, 3) of the zigzag; its first and last leg run along the strip
    step: float  # metres between the zigzag's legs that its mirrors need

    @property
    def radius(self) -> float:
        """The metres from the meeting point that the zigzag reaches."""
        return float(length(self.corners - self.point).max())


@dataclass(frozen=True)
class Strips:
    """The rules by which a field is divided into strips, and these into groups."""

    grouping: Grouping
    courses: Sequence[Course]  # the best first
    size: Array  # (2,): metres east and north of a usual group
    height: float  # of the usual pivot, in the site frame
    # Whether the layout's shift against GNSS is too uncertain to find the reflexes in dark photos.
    needs_daylight: bool
    longest_wait: timedelta  # for a sun that suits a course

    def schedule(
        self, schedule: Schedule, heliostats: Array, earlier_groups: int = 0
    ) -> tuple[list[Group], Schedule]:
        """Divide the heliostats of these indices strip by strip, and return groups and schedule.

        Where no course is safe, the heliostats are grouped as they would be without strips. The
        groups are numbered on from the ``earlier_groups``.
        """
        pivots, tie_interval = self.grouping.field.pivots, self.grouping.tie_interval
        strips = self._strips(heliostats)
        groups: list[Group] = []
        tie_due = schedule.start
        remaining = heliostats[:0]  # of the strip at hand, in the order of flight
        north = 0.0  # of that strip's middle line
        placed = 0
        # The outer loop only drives the progress bar, which counts heliostats.
        for heliostat in track(
            range(len(heliostats)), "Forming groups", len(heliostats), LEAST_FOR_PROGRESS
        ):
            while placed <= heliostat:
                if not len(remaining):
                    strip = next(strips)
                    north = (pivots[strip, 1].min() + pivots[strip, 1].max()) / 2
                    to_west_end, to_east_end = np.abs(pivots[strip[[0, -1]], 0] - schedule.here[0])
                    remaining = strip if to_west_end <= to_east_end else strip[::-1]
                with_ties = tie_interval is not None and schedule.now >= tie_due
                number = earlier_groups + len(groups)
                added, schedule = self._continued(schedule, remaining, north, number, with_ties)
                if tie_interval and any(all(group.ties) for group in added):
                    tie_due = schedule.now + tie_interval
                count = sum(len(group.members) for group in added)
                groups += added
                remaining = remaining[count:]
                placed += count
        return groups, schedule

    def _strips(self, heliostats: Array) -> Iterator[Array]:
        """Return the heliostats' indices strip by strip from the south, each from west to east."""
        pivots = self.grouping.field.pivots
        from_west = heliostats[np.argsort(pivots[heliostats, 0], kind="stable")]
        north = pivots[from_west, 1]
        count = int(np.ptp(north) / self.size[1]) + 1
        borders = np.linspace(north.min(), north.max(), count + 1)[1:-1]
        return (from_west[np.sort(strip)] for strip in by_label(np.digitize(north, borders)))

    def _continued(
        self, schedule: Schedule, remaining: Array, north: float, number: int, with_ties: bool
    ) -> tuple[list[Group], Schedule]:
        """Return the next groups of a strip's remaining heliostats, and the schedule with them.

        ``north`` is the strip's middle line, and ``number`` the index of the first new group.
        """
        to_group_singly = remaining
        for attempt in islice(self.openings(schedule), MOST_ATTEMPTS):
            try:
                return self._in_one_recording(attempt, remaining, north, number, with_ties)
            except _FullError:
                next_sortie = attempt.postponed(timedelta())
                return self._continued(next_sortie, remaining, north, number, with_ties)
            except UnsafeError as error:
                if error.problem.by_idle_mirrors or error.problem.passes_with_time:
                    continue
                # No other sun will help. The heliostats within half a group's length are grouped
                # without a strip, and the strip is tried again beyond them.
                east = self.grouping.field.pivots[remaining, 0]
                to_group_singly = remaining[np.abs(east - east[0]) < self.size[0] / 2]
                schedule = attempt
                break
        grouping = self.grouping if with_ties else replace(self.grouping, tie_interval=None)
        return grouping.schedule(schedule, to_group_singly, number)

    def openings(self, schedule: Schedule) -> Iterator[Schedule]:
        """Yield the versions of the schedule in whose open sortie the sun suits a course.

        The schedule itself is tried first, and then with a new sortie that takes off ever later.
        """
        later = (schedule.postponed(waits * WAIT) for waits in range(self.longest_wait // WAIT))
        for attempt in chain([schedule], later):
            if (_is_day(attempt) or not self.needs_daylight) and self._shaded(attempt):
                yield attempt

    def _shaded(self, schedule: Schedule) -> list[Course]:
        """Return the courses whose mirrors get no sun, and that avoid the idle mirrors' light."""
        light = schedule.airspace.light
        courses = []
        for course in self.courses:
            is_shaded = (course.normals @ light.sun.T < GRAZING).all()
            if is_shaded and not light.has_layer_at(self.height + course.axis[2]):
                courses.append(course)
        return courses

    def _in_one_recording(
        self, schedule: Schedule, remaining: Array, north: float, number: int, with_ties: bool
    ) -> tuple[list[Group], Schedule]:
        """Add as many linked groups as fit, on the first safe course, or raise `UnsafeError`.

        A group with tie legs is flown alone.
        """
        most = 1 if with_ties else len(remaining)
        problem = Problem("no course has its back to the sun")
        for course in self._shaded(schedule):
            try:
                parts = self._parts(course, remaining, north, schedule, most)
                groups, runs = self._joined(course, parts, number)
                return self._added(groups, runs, schedule, with_ties)
            except UnsafeError as error:
                problem = error.problem
        raise UnsafeError(problem)

    def _parts(
        self, course: Course, remaining: Array, north: float, schedule: Schedule, most: int
    ) -> list[Part]:
        """Return a strip's next groups, up to a gap, a hazard or the end of the battery.

        If there is not even one, this raises `UnsafeError` or `_FullError`.
        """
        airspace = schedule.airspace
        parts: list[Part] = []
        sketch: list[Run] = []  # the runs so far without their pictures, only for their time
        while len(remaining) and len(parts) < most:
            try:
                part = self._part(course, remaining, north, airspace, side=(-1) ** len(parts))
                corners = part.corners
                if parts:
                    if length(part.point - parts[-1].point) > LONGEST_LINK * self.size[0]:
                        break
                    # One link replaces the last leg of that zigzag and the first of this one.
                    corners = np.vstack([parts[-1].corners[-2], part.corners[1:]])
                problem = airspace.violation(corners)
                if problem:
                    raise UnsafeError(problem)
            except UnsafeError:
                if parts:
                    break
                raise
            sketch = sketch[:-1]
            for leg, (start, end) in enumerate(pairwise(corners)):
                speed, spacing, _ = self._pace(course, part, is_link=bool(parts) and leg == 0)
                sketch.append(
                    Run(course.shot(start, ""), end, speed, spacing, peak=speed, ramp=0.0)
                )
            if (parts or schedule.outbound) and not schedule.has_room_for(sketch, SPARE):
                if parts:
                    break
                raise _FullError
            parts.append(part)
            remaining = remaining[len(part.members) :]
        return parts

    def _part(
        self, course: Course, remaining: Array, north: float, airspace: Airspace, side: int
    ) -> Part:
        """Return a group of as many of the next heliostats as one frame holds.

        Its zigzag begins on the ``side``, 1 or −1, on which the last one ended.
        """
        grouping = self.grouping
        pivots = grouping.field.pivots[remaining]
        east = pivots[:, 0]
        most = int((np.abs(east - east[0]) <= LONGEST_GROUP * course.size[0]).sum())
        for count in range(most, 0, -1):  # drop the furthest heliostat until all can be seen
            height = pivots[:count, 2].mean()
            middle = np.array([(east[0] + east[count - 1]) / 2, north, height])
            below_ceiling = min(1.0, grouping.sight.headroom(airspace, height) / course.axis[2])
            point = middle + course.axis * below_ceiling
            with suppress(UnsafeError):
                _seen(grouping.sight, (point - pivots[:count])[None], course.aim[None])
                field = grouping.aimed_at(point, remaining[:count], airspace)
                break
        else:
            raise UnsafeError(Problem("it cannot be seen from the strip"))

        # The zigzag is sized for a mirror in the group's middle. Its y runs along the strip.
        pattern_to_site = heliostat_to_site(*azimuth_elevation(course.axis))
        first = field.select(np.array([0]))
        central = replace(first, pivots=middle[None], object_to_site=pattern_to_site[None])
        size, step = grouping.extent(central, point, pattern_to_site)
        onward = 1 if (east[-1] - east[0]) * pattern_to_site[0, 1] >= 0 else -1
        offsets = patterns.through_zigzag(size, step, LEAST_LEGS) * (side, onward, 0)
        return Part(remaining[:count], field, point, point + offsets @ pattern_to_site.T, step)

    def _pace(self, course: Course, part: Part, is_link: bool) -> Pace:
        """Return the pace of a group's zigzag, or of the link that leads to it."""
        campaign = self.grouping.campaign
        distance = float(length(course.axis))
        spacing = max(part.step / FRAMES_PER_STEP, min(part.step, CLOSEST_FRAMES))
        pace = pace_for(campaign, spacing, distance)
        if not is_link:
            return pace
        # A link crosses the mirrors while it starts or stops, so no spacing limits its speed. To
        # ask for a spacing as wide as the distance lifts that limit.
        return pace._replace(speed=pace_for(campaign, spacing=distance, distance=distance).speed)

    def _joined(
        self, course: Course, parts: Sequence[Part], number: int
    ) -> tuple[list[Group], list[Run]]:
        """Return the parts as groups from this index on, and the runs of one recording of them."""
        campaign = self.grouping.campaign
        names = [group_name(number + index) for index in range(len(parts))]
        runs: list[Run] = []
        zigzags = []
        start = parts[0].corners[0]
        for index, (name, part) in enumerate(zip(names, parts, strict=True)):
            # One link replaces the last leg of a zigzag and the first of the next.
            is_last = index == len(parts) - 1
            onward = part.corners[1:] if is_last else part.corners[1:-1]
            legs = [(course.shot(first, name), end) for first, end in pairwise([start, *onward])]
            if index > 0:
                aim, end = legs.pop(0)
                linked = {names[index - 1]: parts[index - 1], name: part}
                runs.append(self._link(aim, end, self._pace(course, part, is_link=True), linked))
            pace = self._pace(course, part, is_link=False)
            zigzag = [run_between(campaign, aim, end, pace) for aim, end in legs]
            zigzags.append(zigzag)
            runs += zigzag
            start = onward[-1]

        shots: dict[str, list[Shot]] = {name: [] for name in names}
        for run in runs:
            for _, shot in run.pictures:
                if not shot.is_tie:
                    shots[shot.group].append(shot)
        groups = [
            Group(
                name,
                part.members,
                part.field,
                part.point,
                shots[name],
                radius=part.radius,
                runs=zigzag,
            )
            for name, part, zigzag in zip(names, parts, zigzags, strict=True)
        ]
        return groups, runs

    def _link(self, aim: Shot, end: Array, pace: Pace, parts: dict[str, Part]) -> Run:
        """Return the run from one zigzag to the next, between the two ``parts`` by their names.

        It keeps the frames near enough to a meeting point to show reflexes, and a few as ties.
        """
        names = np.array(list(parts))
        points = np.array([part.point for part in parts.values()])
        # A level link crosses the tilted bundle of a group's normals within this distance.
        crossing = max(part.radius for part in parts.values()) / math.sin(ELEVATIONS.min())

        def groups(places: Array, _seconds: Array) -> Array:
            """Return the name of the group that needs each frame, or "" if none does."""
            distances = length(places[:, None] - points)  # (frame, part)
            is_needed = distances.min(1) < crossing
            tie_frames = np.abs(distances[..., None] - TIE_SHARES * self.size[0]).argmin(0)
            is_needed[tie_frames] = True
            return np.where(is_needed, names[distances.argmin(1)], "")

        run = run_between(self.grouping.campaign, aim, end, pace, groups)
        pictures = []
        for second, shot in run.pictures:
            is_tie = math.dist(shot.position, parts[shot.group].point) >= crossing
            pictures.append((second, shot._replace(is_tie=is_tie)))
        return replace(run, pictures=tuple(pictures))

    def _added(
        self, groups: list[Group], steps: Sequence[Step], schedule: Schedule, with_ties: bool
    ) -> tuple[list[Group], Schedule]:
        """Add the groups and their steps to the schedule, or raise `UnsafeError`.

        If ``with_ties`` is true, there is only one group, and by day it gets tie legs.
        """
        commanded = Field.joined([group.field for group in groups])
        lit = schedule.airspace.with_group(beams_of(commanded, meet=True))
        if with_ties and _is_day(schedule):
            ties = tie_legs(self.grouping.campaign, commanded, groups[0].shots, lit, schedule.here)
            groups = [replace(groups[0], ties=ties)]
            steps = groups[0].steps
        for group in groups:
            self.grouping.check_glints(group, schedule.sun_during_sortie)
        extended = schedule.extended(Task(steps, commanded))
        if extended.start != schedule.start:
            for group in groups:
                self.grouping.check_glints(group, extended.sun_during_sortie)
        return groups, extended


def strips_for(grouping: Grouping, schedule: Schedule, heliostats: Array) -> Strips | None:
    """Return the strips for these heliostats, or None if groups are better placed one by one."""
    airspace, sight = schedule.airspace, grouping.sight
    if not (airspace.flight.is_video and sight.design.pattern.strips):
        return None
    if grouping.tie_interval == timedelta():
        return None  # every group has tie legs, so none could be linked
    pivots = grouping.field.pivots[heliostats]
    height = float(np.median(pivots[:, 2]))
    headroom = sight.headroom(airspace, height)
    try:
        courses = [
            _course(sight, direction(azimuth, elevation), headroom)
            for elevation, azimuth in product(ELEVATIONS, AZIMUTHS)
        ]
    except UnsafeError:
        return None
    size = np.median([course.size for course in courses], 0)
    if np.ptp(pivots[:, 0]) <= SHORTEST_FIELD * size[0]:
        return None
    group_count = len(np.unique(pivots[:, :2] // size, axis=0))
    strips = Strips(
        grouping=grouping,
        courses=courses,
        size=size,
        height=height,
        needs_daylight=grouping.campaign.site.origin_uncertainty_m > TIED_FOR_NIGHT,
        longest_wait=LONGEST_WAIT if group_count >= MANY_GROUPS else timedelta(),
    )
    return strips if any(strips.openings(schedule)) else None


def _course(sight: Sight, heading: Array, headroom: float) -> Course:
    """Return the course along a unit vector from the group, for the largest group that it sees.

    Rectangles of many sizes are tried. The camera aims half way between their near and far end.
    """
    axis = heading * min(sight.furthest, headroom / heading[2])
    sizes = length(axis) * np.array(list(product(_SIDES, _SIDES, (0.0,))))
    corners = sizes[:, None] * _CORNERS  # (rectangle, corner, 3)
    ends = corners * (1, 0, 0)
    aims = -unit(unit(axis - ends).sum(1))
    areas = np.where(_seen(sight, axis - corners, aims), sizes[:, :2].prod(1), 0.0)
    best = areas.argmax()
    return Course(axis, aims[best], size=sizes[best, :2], normals=unit(axis - corners[best]))


def _seen(sight: Sight, offsets: Array, aims: Array) -> Array:
    """Return from which points all mirrors can be measured. Raises `UnsafeError` if from none.

    ``offsets`` (point, mirror, 3) lead from the mirrors to the points.
    """
    return np.asarray(
        sight.steerable(unit(offsets), length(offsets)) & sight.in_view(-offsets, aims)
    )


def _is_day(schedule: Schedule) -> bool:
    """Return whether the sun is up from the open sortie's take-off until its battery ends."""
    # These are indices into the sortie's suns, which begin a tolerance before the take-off.
    take_off = START_TOLERANCE // SUN_STEP
    landing = take_off + schedule.airspace.flight.longest_sortie // SUN_STEP
    return bool(schedule.sun_during_sortie[take_off : landing + 1, 2].min() > 0)
