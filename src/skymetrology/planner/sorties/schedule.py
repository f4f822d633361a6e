"""Packing the work into sorties. Every leg is checked as it is added, so that the gate finds nothing."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime, timedelta, timezone
from functools import cached_property, partial
from itertools import compress, groupby, islice, pairwise, takewhile
from zoneinfo import ZoneInfo

import numpy as np

from skymetrology.drone.mavlink import item_counts
from skymetrology.drone.plan import START_TOLERANCE, Run, Shot, Sortie, Waypoint
from skymetrology.errors import InputError, Places
from skymetrology.files.campaign import FlightCampaign
from skymetrology.files.times import with_zone
from skymetrology.numeric import Array
from skymetrology.planner.safety import failsafe
from skymetrology.planner.safety.airspace import (
    SUN_STEP,
    Airspace,
    gimbal_problem,
    sun_during_sortie,
)
from skymetrology.planner.safety.hazards import read_hazards
from skymetrology.planner.safety.homes import airspaces_of_homes, best_homes
from skymetrology.planner.safety.light import beams_of
from skymetrology.planner.safety.problems import START_KEY, UnsafeError, at_points, of_keys
from skymetrology.planner.safety.traffic import CrowdedError, check_company
from skymetrology.planner.sorties.legs import Corner, Step, flown, interleaved, timed
from skymetrology.planner.sorties.routing import safe_way
from skymetrology.planner.sorties.shifts import MINUTE, Shifts
from skymetrology.plant.mirror import Field
from skymetrology.plant.site import Site

MANY = 100  # tasks or mirrors; fewer are planned before a progress bar could be read
MOST_REROUTES = 2  # return heights for which a task is routed anew; each search is slow
LONGEST_WAIT = timedelta(days=1)  # for a better sun; after that it only repeats itself


@dataclass(frozen=True)
class Task:
    """Photos to take and runs to fly, in order."""

    steps: Sequence[Step]
    commanded: Field | None = None  # the heliostats that are turned for them
    rating: Callable[[Array], Array] | None = (
        None  # of suns; every sortie but the first waits for the highest
    )
    optional: bool = False  # photos that are not safe when their turn comes are left out

    @property
    def aims(self) -> list[Shot]:
        return [step.aim if isinstance(step, Run) else step for step in self.steps]

    def in_flying_order(self) -> "Task":
        """Return the task with its photos interleaved, where they lie too close together."""
        steps: list[Step] = []
        for _, part in groupby(
            self.steps, lambda step: step.is_tie if isinstance(step, Shot) else None
        ):
            own = list(part)
            shots = [step for step in own if isinstance(step, Shot)]
            steps += interleaved(shots) if shots else own
        return replace(self, steps=steps)


@dataclass(frozen=True)
class Schedule:
    """Finished sorties and an open one. A sortie's mirrors stand as commanded from take-off to landing.

    The work is added home by home. A drone whose turn comes later in that order gives way to the finished sorties.
    """

    site: Site
    focal_px: float
    shifts: Shifts
    first: datetime  # [flight] start
    homes: dict[int, Airspace]  # by number
    airspace: Airspace  # with the open sortie's home and light
    start: datetime  # of the open sortie
    home: int = 1
    drone: int = 1
    finished: tuple[Sortie, ...] = ()
    airspaces: tuple[Airspace, ...] = ()  # of those
    outbound: tuple[Waypoint, ...] = ()
    homebound: tuple[Waypoint, ...] = ()
    return_height: int = 0  # of the open sortie

    @cached_property
    def sorties(self) -> tuple[Sortie, ...]:
        if not self.outbound:
            return self.finished
        return (
            *self.finished,
            Sortie(self.outbound + self.homebound, self.return_height, self.home, self.drone),
        )

    @cached_property
    def photos_by_group(self) -> dict[str, list[tuple[datetime, Shot]]]:
        photos = defaultdict(list)
        for time, shot in (photo for sortie in self.sorties for photo in sortie.photos):
            photos[shot.group].append((time, shot))
        return dict(photos)

    def photo_times(self, group: str) -> list[datetime]:
        """Of the pattern of the group that was added last."""
        recent = takewhile(lambda sortie: group in sortie.groups, reversed(self.sorties))
        photos = (photo for sortie in recent for photo in sortie.photos)
        return sorted(time for time, shot in photos if shot.group == group and not shot.is_tie)

    @property
    def now(self) -> datetime:
        return self.outbound[-1].time if self.outbound else self.start

    @property
    def here(self) -> Array:
        return self.outbound[-1].position if self.outbound else self.airspace.home

    @cached_property
    def sun_during_sortie(self) -> Array:
        return sun_during_sortie(self.site, self.airspace.flight, self.start)

    @property
    def ceiling(self) -> float:
        """The lowest of any home."""
        return min(airspace.ceiling for airspace in self.homes.values())

    def shares(self, places: Array) -> dict[int, Array]:
        """For each home that is the best for any of the places (place, 3), their indices."""
        best = best_homes(self.homes, places)
        return {home: np.flatnonzero(best == home) for home in np.unique(best).tolist()}

    def moved_to(self, home: int) -> "Schedule":
        """With the next sorties starting from there, flown by the drone that is free first."""
        if home == self.home:
            return self
        flight = self.airspace.flight
        has_groups = any(
            airspace.light.groups for airspace in (self.airspace, *self.airspaces[-1:])
        )
        pause = max(flight.move_minutes * MINUTE, flight.pause(has_groups))
        free = dict.fromkeys(range(1, flight.drones + 1), self.first)
        free |= {sortie.drone: next_minute(sortie.landing + pause) for sortie in self.sorties}
        free[self.drone] = max(free[self.drone], self.start)
        drone = min(free, key=free.__getitem__)
        return replace(self.opened(free[drone], home), drone=drone)

    def opened(self, start: datetime, home: int | None = None) -> "Schedule":
        """With a new sortie open: then, or when the crew next works."""
        start, home = self.shifts.earliest(start), home or self.home
        airspace = self.homes[home].during(
            sun_during_sortie(self.site, self.airspace.flight, start)
        )
        airspaces = (*self.airspaces, self.airspace) if self.outbound else self.airspaces
        closed = replace(
            self,
            finished=self.sorties,
            airspaces=airspaces,
            outbound=(),
            homebound=(),
            return_height=0,
        )
        return replace(closed, airspace=airspace, start=start, home=home)

    def extended(self, task: Task) -> "Schedule":
        """With the task added: to the open sortie if it fits whole, or else to new ones. Raises `UnsafeError`."""
        schedule, task = self, task.in_flying_order()
        while True:
            try:
                return schedule._extended(task)
            except CrowdedError as error:
                schedule = self.opened(next_minute(error.until))

    def with_whole(self, task: Task) -> "Schedule":
        """With all of the task added to the open sortie, for work that cannot wait. Raises `UnsafeError`."""
        return self._with_photos(task.in_flying_order(), whole=True)[0]

    def _extended(self, task: Task) -> "Schedule":
        schedule = self.ready_for(task)
        if schedule.outbound:
            with suppress(UnsafeError):
                own = schedule._possible(task)
                return self._with_photos(own, whole=True)[0] if own.steps else self
            schedule = self.next_sortie(task)
        done = self
        while (task := schedule._possible(task)).steps:
            done, taken = schedule._with_photos(task, whole=False)
            if taken == len(task.steps):
                break
            task = replace(task, steps=task.steps[taken:])
            schedule = done.next_sortie(task)
        return done

    def _possible(self, task: Task) -> Task:
        if not task.optional:
            return task
        safe = failsafe.safe_places(self.airspace, np.array([shot.position for shot in task.aims]))
        return replace(task, steps=list(compress(task.steps, safe)))

    def ready_for(self, task: Task) -> "Schedule":
        """With a new sortie open if this one lacks the time or the room for the task, even along straight legs."""
        if not self.outbound:
            return (
                self._opened_for(task, self.start)
                if task.rating and self.start > self.first
                else self
            )
        return self if self.has_room_for(task.steps) else self.next_sortie(task)

    def has_room_for(self, steps: Sequence[Step], spare: timedelta = timedelta()) -> bool:
        """Whether the open sortie could fly them along straight legs, and still have time to ``spare``."""
        *before, last = self.outbound or (Waypoint(self.airspace.home, self.start, 0.0),)
        corners, later = (
            [*_straight(steps), (self.airspace.home, None)],
            last._replace(time=last.time + spare),
        )
        waypoints = (*before, last, *timed(self.airspace.flight, self.focal_px, later, corners))
        return self._fitting(waypoints) == len(waypoints)

    def _fitting(self, waypoints: Sequence[Waypoint]) -> int:
        """How many of a sortie's waypoints to keep, so that what it has beyond the battery and the memory is cut.

        The way home is taken to stay the same. If the sortie fits, that is all of them.
        """
        flight = self.airspace.flight
        items = np.cumsum(item_counts(waypoints, flight))
        late, surplus = (
            waypoints[-1].time - self.start - flight.longest_sortie,
            items[-1] - flight.max_mission_items,
        )
        if late <= timedelta() and surplus <= 0:
            return len(waypoints)
        last = max(number for number, waypoint in enumerate(waypoints) if waypoint.aim)
        turn_back, room = waypoints[last].time - late, items[last] - surplus
        return sum(
            waypoints[number].time <= turn_back and bool(items[number] <= room)
            for number in range(last)
        )

    def postponed(self, wait: timedelta) -> "Schedule":
        """With a new sortie open, that much later than the next one could start."""
        return self.opened((self.next_sortie(Task(())) if self.outbound else self).start + wait)

    def next_sortie(self, task: Task) -> "Schedule":
        """With the open sortie finished, and a new one open at a time that suits the task."""
        pause = self.airspace.flight.pause(slews=bool(self.airspace.light.groups or task.commanded))
        return self._opened_for(task, next_minute(self.homebound[-1].time + pause))

    def _opened_for(self, task: Task, soonest: datetime) -> "Schedule":
        flight, start = self.airspace.flight, self.shifts.earliest(soonest)
        if task.rating:
            steps = math.ceil((flight.longest_sortie + 2 * START_TOLERANCE) / SUN_STEP) + 1
            times = [
                start - START_TOLERANCE + n * SUN_STEP
                for n in range(LONGEST_WAIT // SUN_STEP + steps)
            ]
            worst = np.lib.stride_tricks.sliding_window_view(
                task.rating(self.site.sun(times)), steps
            ).min(1)
            starts = (start + int(n) * SUN_STEP for n in np.argsort(-worst, kind="stable"))
            start = next(one for one in starts if self.shifts.earliest(one) == one)
        return self.opened(start)

    def _with_photos(self, task: Task, whole: bool) -> tuple["Schedule", int]:
        """With all of the task's photos if ``whole``, or else as many as fit; and their number."""
        schedule, taken = self._flown_alone(task, whole)
        if self.airspace.flight.drones > 1:
            check_company(schedule.sorties, (*schedule.airspaces, schedule.airspace))
        return schedule, taken

    def _flown_alone(self, task: Task, whole: bool) -> tuple["Schedule", int]:
        airspace = (
            self.airspace.with_group(beams_of(task.commanded, meet=True))
            if task.commanded
            else self.airspace
        )
        if problem := gimbal_problem(task.aims, airspace.flight) or airspace.hot_spot():
            raise UnsafeError(problem)
        schedule, taken = self._routed(task, whole, airspace)
        try:
            known = (
                self._legs_still_clear(airspace)
                if task.commanded
                else max(len(self.outbound) - 1, 0)
            )
            return schedule._with_return_height(self.return_height, known), taken
        except UnsafeError as error:
            problem = error.problem
        # The shortest legs have no clear way home, but others may, at a height that suits the photos.
        places = np.array([waypoint.position for waypoint in schedule.outbound if waypoint.aim])
        for height in islice(failsafe.clear_heights(airspace, places), MOST_REROUTES):
            with suppress(UnsafeError):
                schedule, taken = self._routed(task, whole, replace(airspace, return_height=height))
                return replace(schedule, airspace=airspace)._with_return_height(height, 0), taken
        raise UnsafeError(problem)

    def _legs_still_clear(self, airspace: Airspace) -> int:
        """The legs so far, if their ways home also keep out of the light of the group that was added last; else 0."""
        route = np.array([waypoint.position for waypoint in self.outbound])
        lit = replace(airspace, light=replace(airspace.light, only_near=airspace.light.groups[-1]))
        return (
            len(route) - 1
            if len(route) and lit.is_clear_on_return(route, self.return_height)
            else 0
        )

    def _with_return_height(self, likely: int, known: int) -> "Schedule":
        return replace(
            self,
            return_height=failsafe.return_height(
                self.airspace, self.sorties[-1].route, likely, known
            ),
        )

    def _routed(self, task: Task, whole: bool, airspace: Airspace) -> tuple["Schedule", int]:
        fly = partial(flown, airspace, self.focal_px)
        above_home, on_ground = (
            np.array([*airspace.home[:2], airspace.floor]),
            Waypoint(airspace.home, self.start, 0.0),
        )
        path = self.outbound or (on_ground, *fly(on_ground, [(above_home, None)]))
        route = np.array([waypoint.position for waypoint in path])
        if (airspace is not self.airspace or not self.outbound) and (
            problem := airspace.violation(route)
        ):
            raise UnsafeError(
                problem.reworded(f"the take-off is not safe: {problem}", at_points(airspace.home))
            )
        earlier = self.sorties[-1].waypoints if self.sorties else ()
        added = fly(path[-1], _corners(airspace, path[-1].position, task.steps, earlier))
        photos = [number for number, waypoint in enumerate(added) if waypoint.aim]

        taken = len(photos)
        while taken == len(photos) or (taken and not whole):
            last = added[photos[taken - 1]]
            way_home = safe_way(airspace, last.position, above_home, (*earlier, *added))
            earlier = homebound = tuple(
                fly(last, [(place, None) for place in (*way_home, above_home, airspace.home)])
            )
            outbound = (*path, *added[: photos[taken - 1] + 1])
            if (kept := self._fitting(outbound + homebound)) > len(outbound):
                return (
                    replace(self, airspace=airspace, outbound=outbound, homebound=homebound),
                    taken,
                )
            taken = sum(len(path) + number < kept for number in photos)
        if homebound[-1].time <= self.start + airspace.flight.longest_sortie:
            text = (
                "the way there and back does not fit the aircraft; raise [flight] max_mission_items"
            )
            raise UnsafeError(of_keys(text, "flight.max_mission_items"))
        text = (
            "one battery does not last there and back; move [flight] home_m closer, add to"
            " more_homes_m, or check speed_m_s, climb_m_s, battery_minutes and battery_reserve"
        )
        raise UnsafeError(of_keys(text, "flight.home_m", "flight.more_homes_m", "flight.speed_m_s"))


def next_minute(moment: datetime) -> datetime:
    return moment.replace(second=0, microsecond=0) + MINUTE


def _straight(steps: Sequence[Step]) -> list[Corner]:
    """A run needs a corner to start from, unless it goes on where the last one ended, with the same aim."""
    corners: list[Corner] = []
    for before, step in pairwise([None, *steps]):
        if isinstance(step, Shot):
            corners.append((step.position, step))
        elif step:
            is_alike = isinstance(before, Run) and (before.aim.yaw, before.aim.pitch) == (
                step.aim.yaw,
                step.aim.pitch,
            )
            if not (is_alike and np.array_equal(corners[-1][0], step.aim.position)):
                corners.append((step.aim.position, None))
            corners.append((step.end, step))
    return corners


def _corners(
    airspace: Airspace, start: Array, steps: Sequence[Step], earlier: Sequence[Waypoint]
) -> list[Corner]:
    """A safe way from ``start`` through the steps. A run takes no detour."""
    straight, corners = _straight(steps), list[Corner]()
    is_clear = airspace.allows(np.array([place for place, _ in straight]))
    for number, (place, step) in enumerate(straight):
        if isinstance(step, Run):
            if not is_clear and (problem := airspace.violation(np.array([start, place]))):
                raise UnsafeError(problem)
        elif not (number and is_clear):
            corners += [(corner, None) for corner in safe_way(airspace, start, place, earlier)]
        corners.append((start := place, step))
    return corners


def empty_schedule(campaign: FlightCampaign) -> Schedule:
    airspace = read_hazards(campaign).airspace
    start = with_zone(airspace.flight.start, campaign.site.timezone)
    if campaign.site.timezone:
        start = start.astimezone(ZoneInfo(campaign.site.timezone))
    shifts = Shifts(airspace.flight, start.tzinfo)
    start = start.astimezone(
        timezone(start.utcoffset() or timedelta())
    )  # so that durations ignore daylight saving
    if (earliest := shifts.earliest(start)) != start:
        raise InputError(
            f"{campaign.path}: a sortie at [flight] start does not lie within working_hours on one"
            " of working_days. The next that does starts on"
            f" {earliest.astimezone(shifts.zone):%Y-%m-%d at %H:%M}.",
            Places(keys=(START_KEY, "flight.working_hours", "flight.working_days")),
        )
    if airspace.flight.drones > 1 and campaign.method == "heliostat":
        shifts = replace(shifts, first_round=start)
    homes = airspaces_of_homes(airspace)
    return Schedule(
        campaign.site.build(), campaign.camera.fx_px, shifts, start, homes, homes[1], start
    ).opened(start)
