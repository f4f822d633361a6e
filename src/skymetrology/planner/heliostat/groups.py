"""Groups of heliostats whose axes meet in the air, each with the pattern that measures it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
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
from skymetrology.planner.safety.problems import Problem, UnsafeError, of_keys
from skymetrology.planner.sorties.legs import Step
from skymetrology.planner.sorties.runs import pace_for, run_between
from skymetrology.planner.sorties.schedule import LONGEST_WAIT, MANY, Schedule, Task
from skymetrology.plant.frames import (
    azimuth_elevation,
    camera_to_site,
    heliostat_to_site,
    normal_from_slopes,
)
from skymetrology.plant.heliostat import COVERAGE_CELLS
from skymetrology.plant.mirror import Field
from skymetrology.progress import track

LARGEST_BLOCKED_SHARE = 0.02
LEAST_PHOTOS_EACH_WAY = 5  # 25 photos average the GNSS error down fivefold
MOST_PHOTOS = 5000
FRAMES_PER_STEP = (
    2  # frames cost no flying, and fill the gaps that a zigzag leaves near its corners
)
SCHEDULING_TRIES = 12  # meeting points to try in earnest before a group is split
SHUT_OUT_TRIES, LAYER = (
    2,
    10.0,
)  # idle heliostats' light lies in layers, so few points within these metres of height
WAIT = timedelta(
    minutes=30
)  # in which the sun moves the idle heliostats' focal lines by tens of metres


@dataclass(frozen=True)
class Group:
    name: str
    members: Array  # indices into the whole field
    field: Field  # the members, as commanded
    meeting_point: Array
    shots: list[Shot]  # of the pattern
    radius: float  # of the pattern, about the meeting point
    ties: tuple[Sequence[Step], Sequence[Step]] = ((), ())  # the legs before and after the pattern
    runs: Sequence[Run] = ()  # that take the pattern's pictures, unless the drone stops for them

    @property
    def pattern(self) -> Sequence[Step]:
        return self.runs or self.shots

    @property
    def steps(self) -> list[Step]:
        return [*self.ties[0], *self.pattern, *self.ties[1]]

    @property
    def distances(self) -> Array:
        return length(self.meeting_point - self.field.origins)


@dataclass(frozen=True)
class Grouping:
    """The rules by which a field is divided."""

    campaign: FlightCampaign
    field: Field
    sight: Sight
    tie_interval: timedelta | None = None  # from one group's tie legs to the next's

    def schedule(
        self, schedule: Schedule, heliostats: Array, before: int = 0
    ) -> tuple[list[Group], Schedule]:
        """Halve these until each part has a meeting point that is safe at the time when its turn comes.

        Their numbers follow those of the groups ``before``, which other homes have.
        """
        groups, size = list[Group](), len(heliostats)
        waiting, likely, placed = [heliostats], schedule, 0
        tie_due, waited = schedule.start, timedelta()
        for heliostat in track(range(size), "Forming groups", size, MANY):
            while placed <= heliostat:
                members = waiting.pop()
                name, is_first = group_name(before + len(groups)), not (before or groups or waited)
                tied = self.tie_interval is not None and likely.now >= tie_due
                try:
                    group, schedule = self._place(members, name, schedule, likely, tied)
                except UnsafeError as error:
                    if waited < LONGEST_WAIT and _should_wait(
                        error.problem, len(members), is_first
                    ):
                        schedule = likely = likely.postponed(WAIT)
                        waiting, waited = (
                            ([*waiting, members] if groups else [heliostats]),
                            waited + WAIT,
                        )
                    elif len(members) == 1:
                        refused = self.field.ids[members[0]]
                        raise error.refusal(
                            f"Heliostat {refused} cannot be measured: {error}.", [refused]
                        ) from None
                    else:
                        waiting += self._halves(
                            members, groups[-1].meeting_point if groups else schedule.airspace.home
                        )
                else:
                    groups.append(group)
                    placed, waited = placed + len(members), timedelta()
                    if self.tie_interval and all(group.ties):
                        tie_due = schedule.now + self.tie_interval
                    likely = schedule.ready_for(
                        Task(group.pattern, group.field)
                    )  # the next will take about as long
        return groups, schedule

    def _halves(self, members: Array, here: Array) -> list[Array]:
        """Split across the longer side; the half nearer to ``here`` comes last."""
        places = self.field.pivots[members, :2]
        halves = np.array_split(
            members[np.argsort(places[:, np.ptp(places, axis=0).argmax()], kind="stable")], 2
        )
        return sorted(
            halves, key=lambda half: -float(length(self.field.pivots[half].mean(0) - here))
        )

    def _place(
        self, members: Array, name: str, schedule: Schedule, likely: Schedule, tied: bool
    ) -> tuple[Group, Schedule]:
        """Meeting points are chosen for the ``likely`` sortie, and then checked for those that they really get."""
        pivots, suns, tries = self.field.pivots[members], likely.sun_during_sortie, 0
        optics, idle = optics_of(self.field.select(members)), likely.airspace.during(suns)
        candidates = self.sight.meeting_points(pivots, idle, suns)
        problem = idle.light.problem(of_points(candidates[:1, 0])) or Problem(
            "no meeting point is safe"
        )
        shut_out: list[
            float
        ] = []  # the heights of the points that the idle heliostats' light ruled out
        for point, target in candidates[idle.light.are_clear(candidates[:, 0])]:
            if sum(abs(point[2] - height) < LAYER for height in shut_out) >= SHUT_OUT_TRIES:
                continue
            try:
                normals = unit(point - pivots)
                beams = Beams(
                    pivots + self.sight.mirror.pivot_offset * normals, normals, optics, meet=True
                )
                alone = idle.with_group(beams)
                if glare := alone.hot_spot() or alone.light.problem(of_points(point[None])):
                    raise UnsafeError(glare)
                group = self._group(members, name, point, target, schedule.airspace)
                self.check_glints(group, suns)
                tries += 1
                if next(clear_heights(alone, point[None]), None) is None:
                    raise UnsafeError(why_unsafe(alone, point[None]))
                if tied and suns[len(suns) // 2, 2] > 0:  # in the dark there are no outlines
                    lit = likely.airspace.with_group(beams)
                    group = replace(
                        group,
                        ties=tie_legs(self.campaign, group.field, group.shots, lit, likely.here),
                    )
                extended = schedule.extended(Task(group.steps, group.field))
                times = extended.photo_times(name)
                self.check_glints(group, schedule.site.sun(times[::10] + times[-1:]))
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
        field = self.aimed_at(point, members, airspace)
        frame = heliostat_to_site(*azimuth_elevation(point - target))
        size, step = self.extent(field, point, frame)
        if airspace.flight.capture != "stops":
            runs = self._zigzag(
                patterns.aimed_shots(point[None], target, name)[0], frame, size, step
            )
            shots = [shot for run in runs for _, shot in run.pictures]
            return Group(name, members, field, point, shots, float(length(size)) / 2, runs=runs)
        positions = point + self._pattern(size, step) @ frame.T
        for end in positions[[0, -1], None]:
            self.sight.in_view(field.origins - end[:, None], target - end)
        shots = patterns.aimed_shots(positions, target, name)
        return Group(name, members, field, point, shots, float(length(positions - point).max()))

    def aimed_at(self, point: Array, members: Array, airspace: Airspace) -> Field:
        """The members as commanded. Raises `UnsafeError` if any is hidden from there."""
        field = self.field.select(members).facing(point - self.field.pivots[members])
        self._check_blocking(field, point, airspace)
        return field

    def extent(self, field: Field, point: Array, frame: Array) -> tuple[Array, float]:
        """A pattern's size and step. It meets every mirror point's normal, even with the expected tracking error."""
        options, mirror = self.sight.design.pattern, field.mirror
        corners, facet = mirror.facet_points(np.array([-1.0, 1.0]))
        distances = length(point - field.origins)
        everyone = np.arange(len(field))[:, None, None]
        normals = normal_from_slopes(field.slopes(everyone, corners[..., :2], facet))
        ends = corners + distances[:, None, None, None] * normals
        offsets = (field.to_site(everyone, ends) - point) @ frame
        size = 2 * (
            np.abs(offsets[..., :2]).max((1, 2)).mean(0)
            + distances.max() * options.tracking_error_mrad / 1e3
        )
        on_mirror = min(mirror.size.min() / COVERAGE_CELLS, 2 * mirror.half_sizes.min() / 1.5)
        step = options.step_m or on_mirror / float(self.sight.magnification(distances))
        if size.prod() / step**2 > MOST_PHOTOS:
            text = f"it would take over {MOST_PHOTOS} photos; raise [heliostat.pattern] step_m"
            raise UnsafeError(of_keys(text, "heliostat.pattern.step_m"))
        return size, step

    def _zigzag(self, aim: Shot, frame: Array, size: Array, step: float) -> list[Run]:
        """Where one run takes too few pictures, there are more legs.

        The camera is held as for the meeting point. A reflex lies along its mirror's normal, so it stays in view.
        """
        is_video = self.campaign.required_flight.is_video
        pace = pace_for(self.campaign, step / FRAMES_PER_STEP if is_video else step, aim.distance)
        least = 2 if self.sight.design.pattern.step_m else LEAST_PHOTOS_EACH_WAY
        corners = (
            aim.position
            + patterns.zigzag(size, step * min(1, step / pace.spacing), least) @ frame.T
        )
        return [
            run_between(self.campaign, aim._replace(position=a), b, pace)
            for a, b in pairwise(corners)
        ]

    def _pattern(self, size: Array, step: float) -> Array:
        options = self.sight.design.pattern
        meander = patterns.meander(size, step, 2 if options.step_m else LEAST_PHOTOS_EACH_WAY)
        count = options.count or len(meander)
        if options.kind == "spiral":
            start, end = np.radians(options.angle_deg or (0, 360 * np.sqrt(count / 3)))
            return patterns.spiral(options.radius_m or (0, 0.55 * size.max()), (start, end), count)
        return patterns.line(options.length_m, count) if options.kind == "line" else meander

    def _check_blocking(self, field: Field, point: Array, airspace: Airspace) -> None:
        """Neighbours are taken as parallel to the mirror, which is when they hide most of it."""
        _, nearest = airspace.mirrors.query(
            field.pivots, list(range(1, min(9, len(self.field)) + 1))
        )
        neighbours = field.to_object(
            np.arange(len(field))[:, None], self.field.pivots[nearest[:, 1:]]
        )
        neighbours[..., 2] += field.mirror.pivot_offset
        nearer = 1 - neighbours[..., 2:] / length(point - field.origins)[:, None, None]
        size = field.mirror.size
        overlap = np.clip(
            size / 2 + (size / 2 - np.abs(neighbours[..., :2])) / nearer, 0, size
        ).prod(-1)
        blocked = (overlap * (neighbours[..., 2] > 0)).sum(1) / size.prod() > LARGEST_BLOCKED_SHARE
        if blocked.any():
            hidden = tuple(np.array(field.ids)[blocked].tolist())
            text = f"neighbours hide {listing(hidden)}; check the layout and sizes"
            raise UnsafeError(Problem(text, Places(mirrors=hidden)))
        sight_lines = field.origins + np.linspace(0, 1, 80)[:, None, None] * (point - field.origins)
        for obstacle in airspace.obstacles:
            if obstacle_distance(obstacle, sight_lines).min() < field.mirror.radius:
                text = f"{obstacle.name} hides it; check [[obstacles]], or name it in [flight] skip"
                raise UnsafeError(
                    Problem(text, Places(obstacles=(obstacle.name,), keys=("flight.skip",)))
                )

    def glint_angle(self, group: Group, suns: Array) -> float:
        """The least of any of its mirrors."""
        return float(
            self.sight.glint_angles(group.field.normals, group.distances, group.radius, suns).min()
        )

    def check_glints(self, group: Group, suns: Array) -> None:
        shot, camera = group.shots[0], self.sight.camera
        in_photo = camera.contains(
            camera.project(suns[suns[:, 2] > 0] @ camera_to_site(shot.yaw, shot.pitch))
        )
        if self.glint_angle(group, suns) < GLINT_ANGLE or in_photo.any():
            raise UnsafeError(GLINT)


def group_name(index: int) -> str:
    return f"G{index + 1:02}"


def _should_wait(problem: Problem, heliostats: int, is_first: bool) -> bool:
    """Rather than split the group. The first take-off is the user's choice, and moves only as a last resort."""
    if problem.by_idle_mirrors:
        return heliostats == 1 or not is_first
    return heliostats == 1 and not is_first and problem.passes_with_time
