"""Packing the work into sorties. Every leg is checked as it is added, so a schedule is safe by construction."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta, timezone
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from skymetrology.drone.plan import HOLD_AFTER_PHOTO, Shot, Sortie, Waypoint, sortie_name
from skymetrology.files.campaign import FlightCampaign, needed
from skymetrology.files.sections.common import FlightSection
from skymetrology.files.times import with_zone
from skymetrology.numeric import Array, length
from skymetrology.optics.beams import Beams
from skymetrology.planner.airspace import Airspace, UnsafeError, obstacle_distance, points_along
from skymetrology.plant.mirror import Field
from skymetrology.plant.site import Site

ACCELERATION = 1.5  # m/s², gentle enough for any multicopter
START_TOLERANCE = timedelta(minutes=10)  # how early or late a sortie may start for the sunlight checks to hold
SUN_STEP = timedelta(minutes=5)


@dataclass(frozen=True)
class Task:
    """Photos to take in order, and the beams that their mirrors throw for given sun directions."""

    shots: Sequence[Shot]
    beams: Callable[[Array], Beams] | None = None


@dataclass(frozen=True)
class Schedule:
    """Finished sorties and an open one. A sortie's mirrors stand as commanded from take-off to landing."""

    site: Site
    airspace: Airspace  # with the open sortie's beams
    start: datetime  # of the open sortie
    finished: tuple[Sortie, ...] = ()
    outbound: tuple[Waypoint, ...] = ()
    homebound: tuple[Waypoint, ...] = ()

    @property
    def sorties(self) -> tuple[Sortie, ...]:
        return (*self.finished, Sortie(self.outbound + self.homebound)) if self.outbound else self.finished

    @property
    def now(self) -> datetime:
        return self.outbound[-1].time if self.outbound else self.start

    @cached_property
    def sun_during_sortie(self) -> Array:
        span = timedelta(minutes=self.airspace.flight.battery_minutes) + 2 * START_TOLERANCE
        return self.site.sun(
            [self.start - START_TOLERANCE + n * SUN_STEP for n in range(math.ceil(span / SUN_STEP) + 1)]
        )

    def extended(self, task: Task) -> "Schedule":
        """With the task added: to the open sortie if it fits whole, or else to new ones. Raises `UnsafeError`."""
        if self.outbound:
            try:
                return self._with_photos(task, whole=True)[0]
            except UnsafeError:
                return self._next_sortie().extended(task)
        schedule, taken = self._with_photos(task, whole=False)
        rest = replace(task, shots=task.shots[taken:])
        return schedule._next_sortie().extended(rest) if rest.shots else schedule

    def _next_sortie(self) -> "Schedule":
        start = self.homebound[-1].time + timedelta(minutes=self.airspace.flight.turnaround_minutes)
        start = start.replace(second=0, microsecond=0) + timedelta(minutes=1)
        return Schedule(self.site, replace(self.airspace, beams=()), start, self.sorties)

    def _with_photos(self, task: Task, whole: bool) -> tuple["Schedule", int]:
        flight, airspace = self.airspace.flight, self.airspace
        if task.beams:
            airspace = replace(airspace, beams=(*airspace.beams, task.beams(self.sun_during_sortie)))
        above_home = np.array([*airspace.home[:2], airspace.floor])
        path = list(self.outbound) or _flown([Waypoint(airspace.home, self.start)], [above_home], flight)
        positions = np.array([shot.position for shot in task.shots])
        if problem := airspace.violation(Sortie(tuple(path)).route):
            raise UnsafeError(f"the take-off is not safe: {problem}")
        if problem := airspace.violation(positions) or airspace.hot_spot():
            raise UnsafeError(f"the pattern is not safe: {problem}")
        path = _flown(path, airspace.route(path[-1].position, positions[0])[:-1], flight)
        first = len(path)
        for shot in task.shots:
            seconds = _leg_seconds(path[-1], shot.position, flight) + flight.settle_s
            path.append(Waypoint(shot.position, path[-1].time + timedelta(seconds=seconds), shot))

        deadline = self.start + timedelta(minutes=flight.battery_minutes * (1 - flight.battery_reserve))
        taken = len(task.shots)
        while taken == len(task.shots) or (taken and not whole):
            outbound = path[: first + taken]
            way_home = [*airspace.route(outbound[-1].position, above_home), airspace.home]
            homebound = _flown(outbound[-1:], way_home, flight)[1:]
            if homebound[-1].time <= deadline:
                return replace(self, airspace=airspace, outbound=tuple(outbound), homebound=tuple(homebound)), taken
            turn_back = deadline - (homebound[-1].time - outbound[-1].time)
            taken = sum(waypoint.time <= turn_back for waypoint in outbound[first:-1])
        raise UnsafeError("one battery does not last there and back; move [flight] home_m closer or raise the speed")


def empty_schedule(campaign: FlightCampaign, field: Field) -> Schedule:
    flight = needed(campaign, campaign.flight, "[flight]")
    airspace = Airspace(flight, campaign.obstacles, field.ids, KDTree(field.pivots), field.mirror.radius)
    start = with_zone(flight.start, campaign.site.timezone)
    fixed_offset = timezone(start.utcoffset() or timedelta())  # so that adding durations ignores daylight saving
    return Schedule(campaign.site.build(), airspace, start.astimezone(fixed_offset))


def _leg_seconds(start: Waypoint, end: Array, flight: FlightSection) -> float:
    leg = end - start.position
    cruise = max(float(length(leg[:2])) / flight.speed_m_s, abs(float(leg[2])) / flight.climb_m_s)
    starting_and_stopping = min(flight.speed_m_s / ACCELERATION, 2 * math.sqrt(float(length(leg)) / ACCELERATION))
    return HOLD_AFTER_PHOTO + cruise + starting_and_stopping


def _flown(path: Sequence[Waypoint], corners: Sequence[Array], flight: FlightSection) -> list[Waypoint]:
    longer = list(path)
    for corner in corners:
        longer.append(Waypoint(corner, longer[-1].time + timedelta(seconds=_leg_seconds(longer[-1], corner, flight))))
    return longer


def flight_summary(schedule: Schedule) -> dict[str, Any]:
    """Times, lengths and the closest approaches, for the summary and the report."""
    airspace, sorties = schedule.airspace, schedule.sorties
    points = np.vstack([points_along(sortie.route) for sortie in sorties])
    distances = {"mirrors": airspace.mirrors.query(points)[0].min() - airspace.mirror_radius}
    distances |= {obstacle.name: obstacle_distance(obstacle, points).min() for obstacle in airspace.obstacles}
    return {
        "photos": sum(len(sortie.photos) for sortie in sorties),
        "flight_minutes": round(sum(sortie.seconds for sortie in sorties) / 60, 1),
        "highest_above_home_m": round(float(points[:, 2].max() - airspace.home[2]), 1),
        "closest_approach_m": {name: round(float(distance), 1) for name, distance in distances.items()},
        "start_tolerance_minutes": START_TOLERANCE.total_seconds() / 60,
        "sorties": [
            {
                "file": f"{sortie_name(index)}.plan",
                "start": sortie.waypoints[0].time.isoformat(timespec="seconds"),
                "minutes": round(sortie.seconds / 60, 1),
                "length_m": round(sortie.length),
                "photos": len(sortie.photos),
                "groups": list(dict.fromkeys(shot.group for _, shot in sortie.photos)),
            }
            for index, sortie in enumerate(sorties)
        ],
    }
