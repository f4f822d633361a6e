"""Packing a method's photos and runs into sorties, each flown on one battery.

A planner starts from `empty_schedule` and adds one `Task` after another. A `Schedule` never
changes: each step returns a new one, so a failed attempt is simply dropped. Every leg is checked as
it is added, so that the safety gate finds nothing later. Places are in metres in the site frame.

A step is a photo (a `Shot`) or a `Run`, a straight leg along which the camera takes pictures
without stopping. A group is a set of mirrors that are measured together, and tie photos show one
from afar. A home is a take-off point, and the return height is that at which the aircraft flies
back there by itself if its link or its battery fails.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime, timedelta, timezone
from functools import cached_property, partial
from itertools import compress, groupby, islice, takewhile
from zoneinfo import ZoneInfo

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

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
from skymetrology.planner.safety.problems import (
    START_KEY,
    Problem,
    UnsafeError,
    at_points,
    problem_with_keys,
)
from skymetrology.planner.safety.traffic import CrowdedError, check_company
from skymetrology.planner.sorties.legs import Corner, Step, flown, interleaved, timed
from skymetrology.planner.sorties.routing import safe_way
from skymetrology.planner.sorties.shifts import MINUTE, Shifts
from skymetrology.plant.mirror import Field
from skymetrology.plant.site import Site

# Fewer tasks or mirrors than this are planned before a progress bar could be read.
LEAST_FOR_PROGRESS = 100
# The most return heights for which a task is routed anew. Each search is slow.
MOST_REROUTES = 2
# The longest wait for a better sun. After that, its path only repeats itself.
LONGEST_WAIT = timedelta(days=1)


@dataclass(frozen=True)
class Task:
    """Photos to take and runs to fly, in order."""

    steps: Sequence[Step]
    commanded: Field | None = None  # the heliostats that are turned for them
    # Rates directions to the sun (moment, 3). Every sortie but the first waits for the best rating.
    rating: Callable[[Array], Array] | None = None
    optional: bool = False  # whether photos that are not safe when their turn comes are left out

    @property
    def aims(self) -> list[Shot]:
        """The camera's place and angles at the start of each step."""
        return [step.aim if isinstance(step, Run) else step for step in self.steps]

    def in_flying_order(self) -> "Task":
        """Return the task with its photos reordered, so that no leg between them is too short.

        Runs keep their order, and tie photos are not mixed with the others.
        """

        def kind(step: Step) -> str:
            if isinstance(step, Run):
                return "run"
            return "tie" if step.is_tie else "photo"

        steps: list[Step] = []
        for _, of_one_kind in groupby(self.steps, kind):
            stretch = list(of_one_kind)
            shots = [step for step in stretch if isinstance(step, Shot)]
            steps += interleaved(shots) if shots else stretch
        return replace(self, steps=steps)


@dataclass(frozen=True)
class Schedule:
    """The finished sorties, and an open one to which work can still be added.

    A sortie's mirrors stand as commanded from take-off to landing. The work is added home by home.
    A drone whose turn comes later in that order gives way to the finished sorties.
    """

    site: Site
    focal_px: float  # of the camera
    shifts: Shifts
    first: datetime  # [flight] start
    homes: dict[int, Airspace]  # by number
    airspace: Airspace  # with the open sortie's home and light
    start: datetime  # of the open sortie
    home: int = 1  # the numbers of the open sortie's home and drone
    drone: int = 1
    finished: tuple[Sortie, ...] = ()
    airspaces: tuple[Airspace, ...] = ()  # one for each finished sortie
    # The open sortie from take-off to its last picture, and from there to the landing. Both are
    # empty until it has work.
    outbound: tuple[Waypoint, ...] = ()
    homebound: tuple[Waypoint, ...] = ()
    return_height: int = 0  # of the open sortie, in metres above home

    @cached_property
    def sorties(self) -> tuple[Sortie, ...]:
        """The finished sorties, and the open one if it has any work."""
        if not self.outbound:
            return self.finished
        last = Sortie(self.outbound + self.homebound, self.return_height, self.home, self.drone)
        return (*self.finished, last)

    @cached_property
    def photos_by_group(self) -> dict[str, list[tuple[datetime, Shot]]]:
        """All pictures with their times, by the name of the group that they measure."""
        photos = defaultdict(list)
        for sortie in self.sorties:
            for time, shot in sortie.photos:
                photos[shot.group].append((time, shot))
        return dict(photos)

    def photo_times(self, group: str) -> list[datetime]:
        """Return the times of the pictures of the group that was added last, without tie photos."""
        recent = takewhile(lambda sortie: group in sortie.groups, reversed(self.sorties))
        photos = (photo for sortie in recent for photo in sortie.photos)
        return sorted(time for time, shot in photos if shot.group == group and not shot.is_tie)

    @property
    def now(self) -> datetime:
        """The time of the open sortie's last picture, or its start if it has none."""
        return self.outbound[-1].time if self.outbound else self.start

    @property
    def here(self) -> Array:
        """The place of the open sortie's last picture, or home if it has none."""
        return self.outbound[-1].position if self.outbound else self.airspace.home

    @cached_property
    def sun_during_sortie(self) -> Array:
        """The directions to the sun (moment, 3) under which the open sortie must be safe."""
        return sun_during_sortie(self.site, self.airspace.flight, self.start)

    @property
    def ceiling(self) -> float:
        """The lowest ceiling of any home, as a height in the site frame."""
        return min(airspace.ceiling for airspace in self.homes.values())

    def indices_by_home(self, places: Array) -> dict[int, Array]:
        """Return the indices of the places (place, 3) that each home serves, by its number."""
        best = best_homes(self.homes, places)
        return {home: np.flatnonzero(best == home) for home in np.unique(best).tolist()}

    def moved_to(self, home: int) -> "Schedule":
        """Return the schedule with its next sorties at this home, for the first free drone."""
        if home == self.home:
            return self
        flight = self.airspace.flight
        # While the crew moves, the heliostats of its last sortie may have to slew back.
        recent = (self.airspace, *self.airspaces[-1:])
        has_groups = any(airspace.light.groups for airspace in recent)
        pause = max(flight.move_minutes * MINUTE, flight.pause(slews=has_groups))
        free_from = dict.fromkeys(range(1, flight.drones + 1), self.first)
        for sortie in self.sorties:
            free_from[sortie.drone] = next_minute(sortie.landing + pause)
        free_from[self.drone] = max(free_from[self.drone], self.start)
        drone = min(free_from, key=lambda number: free_from[number])
        return replace(self.opened(free_from[drone], home), drone=drone)

    def opened(self, start: datetime, home: int | None = None) -> "Schedule":
        """Finish the open sortie, and open a new one at ``start`` or when the crew next works."""
        start = self.shifts.earliest(start)
        home = home or self.home
        sun = sun_during_sortie(self.site, self.airspace.flight, start)
        return replace(
            self,
            finished=self.sorties,
            airspaces=(*self.airspaces, self.airspace) if self.outbound else self.airspaces,
            airspace=self.homes[home].during(sun),
            start=start,
            home=home,
            outbound=(),
            homebound=(),
            return_height=0,
        )

    def extended(self, task: Task) -> "Schedule":
        """Return the schedule with a task added: to the open sortie if it fits, or to new ones.

        It waits for other drones that are in the way. Raises `UnsafeError` if it cannot be flown.
        """
        task = task.in_flying_order()
        schedule = self
        while True:
            try:
                return schedule._extended(task)
            except CrowdedError as error:
                schedule = self.opened(next_minute(error.until))

    def with_whole(self, task: Task) -> "Schedule":
        """Return the schedule with all of a task added to the open sortie, or raise `UnsafeError`.

        This is for work that cannot wait for another sortie.
        """
        schedule, _ = self._with_steps(task.in_flying_order(), whole=True)
        return schedule

    def _extended(self, task: Task) -> "Schedule":
        """Add a task as `extended` does, but raise `CrowdedError` instead of waiting."""
        schedule = self.ready_for(task)
        if schedule.outbound:
            with suppress(UnsafeError):
                possible = schedule._possible(task)
                if not possible.steps:
                    return self
                extended, _ = self._with_steps(possible, whole=True)
                return extended
            schedule = self.next_sortie(task)

        # Fill one new sortie after another.
        extended = self
        remaining = schedule._possible(task)
        while remaining.steps:
            extended, count = schedule._with_steps(remaining, whole=False)
            if count == len(remaining.steps):
                break
            remaining = replace(remaining, steps=remaining.steps[count:])
            schedule = extended.next_sortie(remaining)
            remaining = schedule._possible(remaining)
        return extended

    def _possible(self, task: Task) -> Task:
        """Return the task without the optional photos that are unsafe in the open sortie."""
        if not task.optional:
            return task
        safe = failsafe.safe_places(self.airspace, np.array([shot.position for shot in task.aims]))
        return replace(task, steps=list(compress(task.steps, safe)))

    def ready_for(self, task: Task) -> "Schedule":
        """Return the schedule with the sortie open in which a task would begin.

        That is a new one if the open one lacks the time or the room for it even along straight
        legs. One that has no work yet may wait for a better sun.
        """
        if self.outbound:
            return self if self.has_room_for(task.steps) else self.next_sortie(task)
        if task.rating and self.start > self.first:
            return self._opened_for(task, self.start)
        return self

    def has_room_for(self, steps: Sequence[Step], spare: timedelta = timedelta()) -> bool:
        """Return whether the steps fit the open sortie in straight legs, with time to spare."""
        home = self.airspace.home
        so_far = self.outbound or (Waypoint(home, self.start, speed=0.0),)
        delayed = so_far[-1]._replace(time=so_far[-1].time + spare)
        corners = [*_straight(steps), (home, None)]
        waypoints = (*so_far, *timed(self.airspace.flight, self.focal_px, delayed, corners))
        return self._fitting(waypoints) == len(waypoints)

    def _fitting(self, waypoints: Sequence[Waypoint]) -> int:
        """Return how many of a sortie's waypoints fit the battery and the autopilot's memory.

        That is all of them if the sortie fits. Otherwise its work is cut short by the excess of
        time and of mission items (the commands that the autopilot stores), and the way home is
        taken to stay the same.
        """
        flight = self.airspace.flight
        items = np.cumsum(item_counts(waypoints, flight))
        excess_time = waypoints[-1].time - self.start - flight.longest_sortie
        excess_items = items[-1] - flight.max_mission_items
        if excess_time <= timedelta() and excess_items <= 0:
            return len(waypoints)
        last_picture = max(number for number, waypoint in enumerate(waypoints) if waypoint.aim)
        turn_back = waypoints[last_picture].time - excess_time
        most_items = items[last_picture] - excess_items
        return sum(
            waypoints[number].time <= turn_back and bool(items[number] <= most_items)
            for number in range(last_picture)
        )

    def postponed(self, wait: timedelta) -> "Schedule":
        """Return the schedule with a new sortie open, that much later than it could start."""
        soonest = self.next_sortie(Task(())).start if self.outbound else self.start
        return self.opened(soonest + wait)

    def next_sortie(self, task: Task) -> "Schedule":
        """Finish the open sortie, and open a new one at a time that suits the task."""
        pause = self.airspace.flight.pause(slews=bool(self.airspace.light.groups or task.commanded))
        return self._opened_for(task, next_minute(self.homebound[-1].time + pause))

    def _opened_for(self, task: Task, soonest: datetime) -> "Schedule":
        """Open a new sortie from ``soonest`` on, at the time whose sun the task rates best.

        A start is rated by the worst sun of its sortie. Of equal ones, the earliest is taken.
        """
        soonest = self.shifts.earliest(soonest)
        if not task.rating:
            return self.opened(soonest)
        span = self.airspace.flight.longest_sortie + 2 * START_TOLERANCE
        moments_per_sortie = math.ceil(span / SUN_STEP) + 1
        moments = LONGEST_WAIT // SUN_STEP + moments_per_sortie
        times = [soonest - START_TOLERANCE + step * SUN_STEP for step in range(moments)]
        ratings = task.rating(self.site.sun(times))
        worst_ratings = sliding_window_view(ratings, moments_per_sortie).min(1)
        best_first = np.argsort(-worst_ratings, kind="stable")
        starts = (soonest + int(step) * SUN_STEP for step in best_first)
        return self.opened(next(start for start in starts if self.shifts.earliest(start) == start))

    def _with_steps(self, task: Task, whole: bool) -> tuple["Schedule", int]:
        """Add a task's steps to the open sortie, and return the schedule and their number.

        If ``whole``, all must fit. Otherwise as many are added as do.
        """
        schedule, count = self._flown_alone(task, whole)
        if self.airspace.flight.drones > 1:
            check_company(schedule.sorties, (*schedule.airspaces, schedule.airspace))
        return schedule, count

    def _flown_alone(self, task: Task, whole: bool) -> tuple["Schedule", int]:
        """Add a task's steps and find a return height, without regard to other drones."""
        airspace = self.airspace
        if task.commanded:
            airspace = airspace.with_group(beams_of(task.commanded, meet=True))
        problem = gimbal_problem(task.aims, airspace.flight) or airspace.hot_spot()
        if problem:
            raise UnsafeError(problem)
        schedule, count = self._routed(task, whole, airspace)
        # The earlier legs' ways home need no new check, unless the task's beams may light them.
        legs_so_far = max(len(self.outbound) - 1, 0)
        checked_legs = self._legs_still_clear(airspace) if task.commanded else legs_so_far
        try:
            return schedule._with_return_height(self.return_height, checked_legs), count
        except UnsafeError as error:
            problem = error.problem

        # The shortest legs have no clear way home, but others may, at a height that suits the
        # photos.
        places = np.array([waypoint.position for waypoint in schedule.outbound if waypoint.aim])
        for height in islice(failsafe.clear_heights(airspace, places), MOST_REROUTES):
            with suppress(UnsafeError):
                schedule, count = self._routed(task, whole, replace(airspace, return_height=height))
                schedule = replace(schedule, airspace=airspace)
                return schedule._with_return_height(height, checked_legs=0), count
        raise UnsafeError(problem)

    def _legs_still_clear(self, airspace: Airspace) -> int:
        """Return the number of legs so far, or 0 if the newest group lights their ways home."""
        if not self.outbound:
            return 0
        route = np.array([waypoint.position for waypoint in self.outbound])
        near_newest = airspace.only_near(airspace.light.groups[-1])
        return len(route) - 1 if near_newest.is_clear_on_return(route, self.return_height) else 0

    def _with_return_height(self, preferred: int, checked_legs: int) -> "Schedule":
        """Give the open sortie a safe return height, as `failsafe.return_height` chooses it."""
        route = self.sorties[-1].route
        height = failsafe.return_height(self.airspace, route, preferred, checked_legs)
        return replace(self, return_height=height)

    def _routed(self, task: Task, whole: bool, airspace: Airspace) -> tuple["Schedule", int]:
        """Route the open sortie through a task's steps and back home, within this airspace.

        Return the schedule, and the number of steps that fit. Raises `UnsafeError` if none does, or
        if not all do and the ``whole`` task is asked for.
        """
        fly = partial(flown, airspace, self.focal_px)
        above_home = np.array([*airspace.home[:2], airspace.floor])
        on_ground = Waypoint(airspace.home, self.start, speed=0.0)
        so_far = self.outbound or (on_ground, *fly(on_ground, [(above_home, None)]))
        # The way so far must be checked if it is new, or if the airspace has changed.
        is_checked = self.outbound and airspace is self.airspace
        if not is_checked:
            problem = airspace.violation(np.array([waypoint.position for waypoint in so_far]))
            if problem:
                text = f"the take-off is not safe: {problem}"
                raise UnsafeError(problem.reworded(text, at_points(airspace.home)))
        earlier = self.sorties[-1].waypoints if self.sorties else ()  # they suggest detours
        added = fly(so_far[-1], _corners(airspace, so_far[-1].position, task.steps, earlier))
        step_ends = [number for number, waypoint in enumerate(added) if waypoint.aim]

        # Turn back ever sooner, until the sortie fits with the way home from there.
        count = len(step_ends)
        while True:
            outbound = (*so_far, *added[: step_ends[count - 1] + 1])
            detour = safe_way(airspace, outbound[-1].position, above_home, (*earlier, *added))
            way_home = [(place, None) for place in (*detour, above_home, airspace.home)]
            homebound = tuple(fly(outbound[-1], way_home))
            fitting = self._fitting(outbound + homebound)
            if fitting > len(outbound):
                return replace(
                    self, airspace=airspace, outbound=outbound, homebound=homebound
                ), count
            count = sum(len(so_far) + number < fitting for number in step_ends)
            if whole or not count:
                raise UnsafeError(self._why_too_long(landing=homebound[-1].time))
            earlier = homebound

    def _why_too_long(self, landing: datetime) -> Problem:
        """Say whether a sortie that does not fit is too long for the battery or for the memory."""
        if landing <= self.start + self.airspace.flight.longest_sortie:
            text = (
                "the way there and back does not fit the aircraft; raise [flight] max_mission_items"
            )
            return problem_with_keys(text, "flight.max_mission_items")
        text = (
            "one battery does not last there and back; move [flight] home_m closer, add to"
            " more_homes_m, or check speed_m_s, climb_m_s, battery_minutes and battery_reserve"
        )
        return problem_with_keys(text, "flight.home_m", "flight.more_homes_m", "flight.speed_m_s")


def next_minute(moment: datetime) -> datetime:
    """Return the first whole minute after a moment."""
    return moment.replace(second=0, microsecond=0) + MINUTE


def _straight(steps: Sequence[Step]) -> list[Corner]:
    """Return the corners of a route that joins the steps by straight legs."""
    corners: list[Corner] = []
    previous: Step | None = None
    for step in steps:
        if isinstance(step, Shot):
            corners.append((step.position, step))
        else:
            if not _continues(previous, step):
                corners.append((step.aim.position, None))
            corners.append((step.end, step))
        previous = step
    return corners


def _continues(previous: Step | None, run: Run) -> bool:
    """Return whether a run goes on where the previous one ended, with the same angles."""
    if not isinstance(previous, Run):
        return False
    is_aimed_alike = previous.aim.yaw == run.aim.yaw and previous.aim.pitch == run.aim.pitch
    return is_aimed_alike and np.array_equal(previous.end, run.aim.position)


def _corners(
    airspace: Airspace, start: Array, steps: Sequence[Step], earlier: Sequence[Waypoint]
) -> list[Corner]:
    """Return the corners of a safe way from ``start`` through the steps, or raise `UnsafeError`.

    Detours are added between steps where they are needed. A run itself can take none.
    """
    straight = _straight(steps)
    # One check usually clears all the legs between the steps. The leg from ``start`` to the first
    # step is not among them.
    are_steps_clear = airspace.allows(np.array([place for place, _ in straight]))
    corners: list[Corner] = []
    here = start
    for number, (place, step) in enumerate(straight):
        if isinstance(step, Run):
            problem = None if are_steps_clear else airspace.violation(np.array([here, place]))
            if problem:
                raise UnsafeError(problem)
        elif number == 0 or not are_steps_clear:
            corners += [(corner, None) for corner in safe_way(airspace, here, place, earlier)]
        corners.append((place, step))
        here = place
    return corners


def empty_schedule(campaign: FlightCampaign) -> Schedule:
    """Return a schedule with no work yet, open at the campaign's start and its first home.

    Raises `InputError` if the crew does not work then.
    """
    airspace = read_hazards(campaign).airspace
    start = with_zone(airspace.flight.start, campaign.site.timezone)
    if campaign.site.timezone:
        start = start.astimezone(ZoneInfo(campaign.site.timezone))
    shifts = Shifts(airspace.flight, start.tzinfo)
    # A fixed offset keeps durations true across a change to or from daylight saving.
    start = start.astimezone(timezone(start.utcoffset() or timedelta()))
    earliest = shifts.earliest(start)
    if earliest != start:
        raise InputError(
            f"{campaign.path}: a sortie at [flight] start does not lie within working_hours on one"
            " of working_days. The next that does starts on"
            f" {earliest.astimezone(shifts.zone):%Y-%m-%d at %H:%M}.",
            Places(keys=(START_KEY, "flight.working_hours", "flight.working_days")),
        )
    if airspace.flight.drones > 1 and campaign.method == "heliostat":
        shifts = replace(shifts, first_round=start)
    homes = airspaces_of_homes(airspace)
    schedule = Schedule(
        site=campaign.site.build(),
        focal_px=campaign.camera.fx_px,
        shifts=shifts,
        first=start,
        homes=homes,
        airspace=homes[1],
        start=start,
    )
    return schedule.opened(start)
