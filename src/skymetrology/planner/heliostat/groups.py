"""Groups of heliostats whose axes meet in the air, each with the pattern that measures it.

From the meeting point the camera sees its LEDs reflected in every mirror of the group. The pattern
is the set of places round that point from which these reflexes cover the mirrors. Places are in
metres in the site frame, and suns are directions (moment, 3).

A reflex is an LED's image in a mirror. Tie legs are two short flights that picture a group from far
apart, to find how the layout lies against GNSS. A sortie is one flight on one battery, and a run is
a straight leg along which the camera takes pictures without stopping. The idle heliostats are those
that are not commanded.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from itertools import pairwise

import numpy as np

from skymetrology.drone.plan import Run, Shot
from skymetrology.errors import Places, listing
from skymetrology.files.campaign import FlightCampaign
from skymetrology.numeric import Array, length, unit
from skymetrology.optics.beams import Beams
from skymetrology.planner import patterns
from skymetrology.planner.heliostat.meeting import GLINT, GLINT_ANGLE, Sight
from skymetrology.planner.heliostat.ties import tie_legs
from skymetrology.planner.safety.airspace import Airspace, obstacle_distance
from skymetrology.planner.safety.failsafe import clear_heights, why_unsafe
from skymetrology.planner.safety.light import optics_of
from skymetrology.planner.safety.patches import of_points
from skymetrology.planner.safety.problems import Problem, UnsafeError, problem_with_keys
from skymetrology.planner.sorties.legs import Step
from skymetrology.planner.sorties.runs import pace_for, run_between
from skymetrology.planner.sorties.schedule import LEAST_FOR_PROGRESS, LONGEST_WAIT, Schedule, Task
from skymetrology.plant.frames import (
    azimuth_elevation,
    camera_to_site,
    heliostat_to_site,
    normal_from_slopes,
)
from skymetrology.plant.heliostat import COVERAGE_CELLS
from skymetrology.plant.mirror import Field
from skymetrology.progress import track

# A heliostat is refused if its neighbours hide more than this share of it from the meeting point.
LARGEST_BLOCKED_SHARE = 0.02
# So many of the nearest heliostats are tried as the neighbours that may hide one.
NEIGHBOURS = 8
# Points along the line from a mirror to the meeting point, at which obstacles are looked for.
SIGHT_LINE_POINTS = 80
# The least size of a pattern. Its 25 photos average the GNSS error down fivefold.
LEAST_PHOTOS_EACH_WAY = 5
# A pattern of more photos is refused: its step is too fine to be flown.
MOST_PHOTOS = 5000
# The reflex takes so many steps across a facet at least, so that it misses none.
STEPS_PER_FACET = 1.5
# Frames cost no flying, and fill the gaps that a zigzag leaves near its corners.
FRAMES_PER_STEP = 2
# A spiral's default radius, as a share of the meander's longer side. It reaches a little beyond.
SPIRAL_RADIUS = 0.55
# The meeting points that are tried in earnest before a group is split.
SCHEDULING_TRIES = 12
# The idle heliostats' light lies in layers. So once it has ruled out so many points within these
# metres of height, no more are tried there.
SHUT_OUT_TRIES = 2
LAYER = 10.0
# In this time the sun moves the idle heliostats' focal lines by tens of metres.
WAIT = timedelta(minutes=30)
# The sun hardly moves within so many pictures, so it is worked out only for one of them.
PICTURES_PER_SUN = 10


@dataclass(frozen=True)
class Group:
    """Heliostats that are commanded to one meeting point, and the pictures that measure them."""

    name: str
    members: Array  # indices into the whole field
    field: Field  # the members, as commanded
    meeting_point: Array  # (3,)
    shots: list[Shot]  # the pattern's pictures
    radius: float  # metres from the meeting point that the pattern reaches
    # The tie legs before and after the pattern, which picture the group from far apart.
    ties: tuple[Sequence[Step], Sequence[Step]] = ((), ())
    runs: Sequence[Run] = ()  # that take the pattern's pictures, unless the drone stops for them

    @property
    def pattern(self) -> Sequence[Step]:
        """The runs of the pattern, or its photos if the drone stops for them."""
        return self.runs or self.shots

    @property
    def steps(self) -> list[Step]:
        """The pattern with its tie legs, in the order of flight."""
        return [*self.ties[0], *self.pattern, *self.ties[1]]

    @property
    def distances(self) -> Array:
        """The metres from each mirror to the meeting point."""
        return length(self.meeting_point - self.field.origins)


@dataclass(frozen=True)
class Grouping:
    """The rules by which a field is divided into groups."""

    campaign: FlightCampaign
    field: Field
    sight: Sight
    # The time from one group's tie legs until another group gets some. With None, none does.
    tie_interval: timedelta | None = None

    def schedule(
        self, schedule: Schedule, heliostats: Array, earlier_groups: int = 0
    ) -> tuple[list[Group], Schedule]:
        """Divide the heliostats of these indices into groups, and return them with their schedule.

        They are halved until each part has a meeting point that is safe when its turn comes. The
        groups are numbered on from the ``earlier_groups``. Raises `JobError` if a single heliostat
        has no such point.
        """
        groups: list[Group] = []
        waiting = [heliostats]  # a stack of the parts that are still to be placed
        likely = schedule  # with the sortie open that the next group will probably get
        tie_due = schedule.start
        waited = timedelta()
        placed = 0
        # The outer loop only drives the progress bar, which counts heliostats.
        for heliostat in track(
            range(len(heliostats)), "Forming groups", len(heliostats), LEAST_FOR_PROGRESS
        ):
            while placed <= heliostat:
                members = waiting.pop()
                name = group_name(earlier_groups + len(groups))
                with_ties = self.tie_interval is not None and likely.now >= tie_due
                try:
                    group, schedule = self._place(members, name, schedule, likely, with_ties)
                except UnsafeError as error:
                    is_first = not (earlier_groups or groups or waited)
                    if waited < LONGEST_WAIT and _should_wait(
                        error.problem, len(members), is_first
                    ):
                        schedule = likely.postponed(WAIT)
                        likely = schedule
                        waited += WAIT
                        # Until one group is placed, the new sun may suit larger ones again.
                        waiting = [*waiting, members] if groups else [heliostats]
                    elif len(members) > 1:
                        here = groups[-1].meeting_point if groups else schedule.airspace.home
                        waiting += self._halves(members, here)
                    else:
                        refused = self.field.ids[members[0]]
                        message = f"Heliostat {refused} cannot be measured: {error}."
                        raise error.refusal(message, [refused]) from None
                    continue
                groups.append(group)
                placed += len(members)
                waited = timedelta()
                if self.tie_interval and all(group.ties):
                    tie_due = schedule.now + self.tie_interval
                # The next group will take about as long as this one.
                likely = schedule.ready_for(Task(group.pattern, group.field))
        return groups, schedule

    def _halves(self, members: Array, here: Array) -> list[Array]:
        """Halve heliostats across their longer side. The half nearer to ``here`` comes last."""

        def distance(half: Array) -> float:
            return float(length(self.field.pivots[half].mean(0) - here))

        places = self.field.pivots[members, :2]
        longer_axis = np.ptp(places, axis=0).argmax()
        in_order = members[np.argsort(places[:, longer_axis], kind="stable")]
        return sorted(np.array_split(in_order, 2), key=distance, reverse=True)

    def _place(
        self, members: Array, name: str, schedule: Schedule, likely: Schedule, with_ties: bool
    ) -> tuple[Group, Schedule]:
        """Return these heliostats as a group at their best safe meeting point, and the schedule.

        ``likely`` is the schedule with the sortie open that the group will probably get. Meeting
        points are chosen for that sortie's sun, and then checked for the sorties that the group
        really gets. Raises `UnsafeError` with the last problem if none is safe.
        """
        pivots = self.field.pivots[members]
        optics = optics_of(self.field.select(members))
        suns = likely.sun_during_sortie
        is_day = suns[len(suns) // 2, 2] > 0
        idle = likely.airspace.during(suns)  # with no group commanded
        candidates = self.sight.meeting_points(pivots, idle, suns)
        points = candidates[:, 0]
        problem = idle.light.problem(of_points(points[:1])) or Problem("no meeting point is safe")
        shut_out: list[float] = []  # the heights at which idle heliostats' light was in the way
        tries = 0
        for point, target in candidates[idle.light.are_clear(points)]:
            if sum(abs(point[2] - height) < LAYER for height in shut_out) >= SHUT_OUT_TRIES:
                continue
            normals = unit(point - pivots)
            origins = pivots + self.sight.mirror.pivot_offset * normals
            beams = Beams(origins, normals, optics, meet=True)
            alone = idle.with_group(beams)
            try:
                # The quick checks come first, and do not count as tries.
                glare = alone.hot_spot() or alone.light.problem(of_points(point[None]))
                if glare:
                    raise UnsafeError(glare)
                group = self._group(members, name, point, target, schedule.airspace)
                self.check_glints(group, suns)
                tries += 1
                if next(clear_heights(alone, point[None]), None) is None:
                    raise UnsafeError(why_unsafe(alone, point[None]))
                if with_ties and is_day:  # in the dark there are no outlines to tie
                    lit = likely.airspace.with_group(beams)
                    ties = tie_legs(self.campaign, group.field, group.shots, lit, likely.here)
                    group = replace(group, ties=ties)
                extended = schedule.extended(Task(group.steps, group.field))
                self.check_glints(group, suns_spanning(schedule, extended.photo_times(name)))
            except UnsafeError as error:
                problem = error.problem
                if problem.by_idle_mirrors:
                    shut_out.append(point[2])
                if tries == SCHEDULING_TRIES:
                    break
            else:
                return group, extended
        raise UnsafeError(problem)

    def _group(
        self, members: Array, name: str, point: Array, target: Array, airspace: Airspace
    ) -> Group:
        """Return the group for a meeting point, with the camera aimed at ``target``.

        Raises `UnsafeError` if a mirror is hidden, or out of view from an end of the pattern.
        """
        field = self.aimed_at(point, members, airspace)
        pattern_to_site = heliostat_to_site(*azimuth_elevation(point - target))
        size, step = self.extent(field, point, pattern_to_site)
        if airspace.flight.capture != "stops":
            (aim,) = patterns.aimed_shots(point[None], target, name)
            runs = self._zigzag(aim, pattern_to_site, size, step)
            shots = [shot for run in runs for _, shot in run.pictures]
            radius = float(length(size)) / 2
            return Group(name, members, field, point, shots, radius=radius, runs=runs)
        positions = point + self._pattern(size, step) @ pattern_to_site.T
        for end in (positions[:1], positions[-1:]):
            self.sight.in_view(field.origins - end[:, None], target - end)  # raises if they are not
        shots = patterns.aimed_shots(positions, target, name)
        radius = float(length(positions - point).max())
        return Group(name, members, field, point, shots, radius=radius)

    def aimed_at(self, point: Array, members: Array, airspace: Airspace) -> Field:
        """Return these heliostats turned to a point, or raise `UnsafeError` if one is hidden."""
        field = self.field.select(members).facing(point - self.field.pivots[members])
        self._check_neighbours(field, point, airspace)
        _check_obstacles(field, point, airspace)
        return field

    def extent(self, field: Field, point: Array, pattern_to_site: Array) -> tuple[Array, float]:
        """Return the size (2,) and the step, in metres, of a pattern round a meeting point.

        A mirror point shows a reflex when the camera lies on its normal. So the pattern spans the
        places where the normals of all facet corners pass it, plus the expected tracking error. Its
        step moves the reflex by at most one of the cells by which coverage is graded.
        """
        options, mirror = self.sight.design.pattern, field.mirror
        # Each corner's normal is followed for the distance to the meeting point.
        corners, facet = mirror.facet_points(np.array([-1.0, 1.0]))
        distances = length(point - field.origins)
        everyone = np.arange(len(field))[:, None, None]
        normals = normal_from_slopes(field.slopes(everyone, corners[..., :2], facet))
        normals_ends = corners + distances[:, None, None, None] * normals
        in_pattern = (field.to_site(everyone, normals_ends) - point) @ pattern_to_site
        half_size = np.abs(in_pattern[..., :2]).max((1, 2)).mean(0)
        tracking_margin = distances.max() * options.tracking_error_mrad / 1e3
        size = 2 * (half_size + tracking_margin)

        cell = mirror.size.min() / COVERAGE_CELLS
        step_on_mirror = min(cell, 2 * mirror.half_sizes.min() / STEPS_PER_FACET)
        step = options.step_m or step_on_mirror / float(self.sight.magnification(distances))
        if size.prod() / step**2 > MOST_PHOTOS:
            text = f"it would take over {MOST_PHOTOS} photos; raise [heliostat.pattern] step_m"
            raise UnsafeError(problem_with_keys(text, "heliostat.pattern.step_m"))
        return size, step

    @property
    def _least_rows(self) -> int:
        """The fewest rows of a pattern. A step that the campaign sets is not made finer."""
        return 2 if self.sight.design.pattern.step_m else LEAST_PHOTOS_EACH_WAY

    def _zigzag(self, aim: Shot, pattern_to_site: Array, size: Array, step: float) -> list[Run]:
        """Return the runs of a zigzag round the place of ``aim``, for pictures on the move.

        The camera keeps the angles of ``aim``. A reflex lies along its mirror's normal, so it stays
        in view.
        """
        is_video = self.campaign.required_flight.is_video
        pace = pace_for(self.campaign, step / FRAMES_PER_STEP if is_video else step, aim.distance)
        # Where the pictures along a run lie further apart than a step, the runs lie closer.
        between_runs = step * min(1, step / pace.spacing)
        offsets = patterns.zigzag(size, between_runs, self._least_rows)
        corners = aim.position + offsets @ pattern_to_site.T
        return [
            run_between(self.campaign, aim._replace(position=start), end, pace)
            for start, end in pairwise(corners)
        ]

    def _pattern(self, size: Array, step: float) -> Array:
        """Return the offsets (photo, 3) of the campaign's kind of pattern, for photos at stops."""
        options = self.sight.design.pattern
        meander = patterns.meander(size, step, self._least_rows)
        count = options.count or len(meander)
        if options.kind == "spiral":
            # With n photos on √(n/3) turns, each turn has about three times as many as there are
            # turns.
            start, end = np.radians(options.angle_deg or (0, 360 * np.sqrt(count / 3)))
            radii = options.radius_m or (0, SPIRAL_RADIUS * size.max())
            return patterns.spiral(radii, (start, end), count)
        return patterns.line(options.length_m, count) if options.kind == "line" else meander

    def _check_neighbours(self, field: Field, point: Array, airspace: Airspace) -> None:
        """Raise `UnsafeError` if neighbours hide too much of a mirror from the meeting point.

        They are taken as parallel to the mirror, which is when they hide most of it.
        """
        ranks = list(range(1, min(NEIGHBOURS + 1, len(self.field)) + 1))
        _, nearest = airspace.mirrors.query(field.pivots, ranks)
        pivots = self.field.pivots[nearest[:, 1:]]  # the nearest of all is the heliostat itself
        centres = field.to_object(np.arange(len(field))[:, None], pivots)
        centres[..., 2] += field.mirror.pivot_offset
        # A neighbour's near edge lies |offset| − size/2 from the mirror's axis. If it stands z
        # before the mirror, a camera at the distance d sees that edge on the mirror at
        # (|offset| − size/2) / (1 − z/d).
        shrinkage = 1 - centres[..., 2:] / length(point - field.origins)[:, None, None]
        size = field.mirror.size
        near_edges = (np.abs(centres[..., :2]) - size / 2) / shrinkage
        overlaps = np.clip(size / 2 - near_edges, 0, size).prod(-1)
        hidden_area = np.where(centres[..., 2] > 0, overlaps, 0.0).sum(1)
        is_blocked = hidden_area / size.prod() > LARGEST_BLOCKED_SHARE
        if is_blocked.any():
            hidden = tuple(np.array(field.ids)[is_blocked].tolist())
            text = f"neighbours hide {listing(hidden)}; check the layout and sizes"
            raise UnsafeError(Problem(text, Places(mirrors=hidden)))

    def glint_angle(self, group: Group, suns: Array) -> float:
        """Return the least angle in radians by which any mirror's sunbeam misses the camera."""
        angles = self.sight.glint_angles(group.field.normals, group.distances, group.radius, suns)
        return float(angles.min())

    def check_glints(self, group: Group, suns: Array) -> None:
        """Raise `UnsafeError` if one of these suns, or its image, would spoil the photos."""
        shot, camera = group.shots[0], self.sight.camera
        suns_in_camera = suns[suns[:, 2] > 0] @ camera_to_site(shot.yaw, shot.pitch)
        is_in_photo = camera.contains(camera.project(suns_in_camera))
        if self.glint_angle(group, suns) < GLINT_ANGLE or is_in_photo.any():
            raise UnsafeError(GLINT)


def _check_obstacles(field: Field, point: Array, airspace: Airspace) -> None:
    """Raise `UnsafeError` if an obstacle stands between a mirror and the meeting point."""
    shares = np.linspace(0, 1, SIGHT_LINE_POINTS)[:, None, None]
    sight_lines = field.origins + shares * (point - field.origins)
    for obstacle in airspace.obstacles:
        if obstacle_distance(obstacle, sight_lines).min() < field.mirror.radius:
            text = f"{obstacle.name} hides it; check [[obstacles]], or name it in [flight] skip"
            places = Places(obstacles=(obstacle.name,), keys=("flight.skip",))
            raise UnsafeError(Problem(text, places))


def suns_spanning(schedule: Schedule, times: list[datetime]) -> Array:
    """Return directions to the sun (moment, 3) from the first of a pattern's times to the last."""
    return schedule.site.sun(times[::PICTURES_PER_SUN] + times[-1:])


def group_name(index: int) -> str:
    """Return the name of the group with this index from 0, such as "G01"."""
    return f"G{index + 1:02}"


def _should_wait(problem: Problem, heliostats: int, is_first: bool) -> bool:
    """Return whether to wait for another sun, rather than split or refuse so many heliostats.

    The first take-off (``is_first``) is the user's choice. It moves only as a last resort, when the
    idle mirrors' light shuts out even a single heliostat. Later ones wait at once for that light to
    move, since a smaller group is no help. For other problems that pass with time, they wait only
    when there is nothing left to split.
    """
    if problem.by_idle_mirrors:
        return heliostats == 1 or not is_first
    return heliostats == 1 and not is_first and problem.passes_with_time
