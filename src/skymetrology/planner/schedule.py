"""Packing the work into sorties. Every leg is checked as it is added, so a schedule is safe by construction."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta, timezone
from functools import cached_property
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import shapely
from scipy.spatial import KDTree

from skymetrology.drone.plan import LEAST_SPACING, START_TOLERANCE, Shot, Sortie, Waypoint, sortie_name
from skymetrology.files.airspace import FENCE_MARGIN, read_fence, read_terrain
from skymetrology.files.campaign import FlightCampaign, needed
from skymetrology.files.times import with_zone
from skymetrology.numeric import Array
from skymetrology.optics.beams import Beams, OperatingField
from skymetrology.planner.airspace import (
    Airspace,
    UnsafeError,
    obstacle_distance,
    place_name,
    points_along,
)
from skymetrology.plant.mirror import Field
from skymetrology.plant.site import Site

ACCELERATION = 1.5  # m/s², gentle enough for any multicopter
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
    focal_px: float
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
        return self._extended(replace(task, shots=interleaved(task.shots)))

    def _extended(self, task: Task) -> "Schedule":
        if self.outbound:
            try:
                return self._with_photos(task, whole=True)[0]
            except UnsafeError:
                return self._next_sortie()._extended(task)
        schedule, taken = self._with_photos(task, whole=False)
        rest = replace(task, shots=task.shots[taken:])
        return schedule._next_sortie()._extended(rest) if rest.shots else schedule

    def _next_sortie(self) -> "Schedule":
        start = self.homebound[-1].time + timedelta(minutes=self.airspace.flight.turnaround_minutes)
        start = start.replace(second=0, microsecond=0) + timedelta(minutes=1)
        return Schedule(self.site, self.focal_px, replace(self.airspace, beams=()), start, self.sorties)

    def _with_photos(self, task: Task, whole: bool) -> tuple["Schedule", int]:
        flight, airspace = self.airspace.flight, self.airspace
        if task.beams:
            airspace = replace(airspace, beams=(*airspace.beams, task.beams(self.sun_during_sortie)))
        above_home = np.array([*airspace.home[:2], airspace.floor])
        path = list(self.outbound) or self._flown([Waypoint(airspace.home, self.start, 0.0)], [above_home])
        if problem := airspace.violation(Sortie(tuple(path)).route):
            raise UnsafeError(f"the take-off is not safe: {problem}")
        lowest, highest = np.radians(flight.gimbal_pitch_deg)
        if beyond := [shot.pitch for shot in task.shots if not lowest - 1e-6 <= shot.pitch <= highest]:
            raise UnsafeError(
                f"the gimbal cannot pitch to {math.degrees(beyond[0]):.0f}°; check [flight] gimbal_pitch_deg"
            )
        positions = np.array([shot.position for shot in task.shots])
        if problem := airspace.hot_spot():
            raise UnsafeError(problem)
        is_clear, ends = not airspace.violation(positions), []
        for number, shot in enumerate(task.shots):
            corners = [shot.position] if number and is_clear else airspace.route(path[-1].position, shot.position)
            path = self._flown(path, corners, shot, airspace)
            ends.append(len(path))

        deadline = self.start + timedelta(minutes=flight.battery_minutes * (1 - flight.battery_reserve))
        taken = len(task.shots)
        while taken == len(task.shots) or (taken and not whole):
            outbound = path[: ends[taken - 1]]
            way_home = [*airspace.route(outbound[-1].position, above_home), airspace.home]
            homebound = self._flown(outbound[-1:], way_home, None, airspace)[1:]
            if homebound[-1].time <= deadline:
                return replace(self, airspace=airspace, outbound=tuple(outbound), homebound=tuple(homebound)), taken
            turn_back = deadline - (homebound[-1].time - outbound[-1].time)
            taken = sum(path[end - 1].time <= turn_back for end in ends[: taken - 1])
        raise UnsafeError("one battery does not last there and back; move [flight] home_m closer or raise the speed")

    def _flown(
        self, path: list[Waypoint], corners: Sequence[Array], shot: Shot | None = None, airspace: Airspace | None = None
    ) -> list[Waypoint]:
        """``path``, extended in place through the corners; the photo is taken at the last."""
        flight = self.airspace.flight
        for number, corner in enumerate(corners, 1):
            if math.dist(path[-1].position, corner) < LEAST_SPACING:
                self._flown(path, [_step_aside(airspace or self.airspace, path[-1].position, corner)])
            last, here, speed = path[-1], shot if number == len(corners) else None, flight.speed_m_s
            if here and last.shot:
                sharp = flight.motion_blur_px * here.distance / self.focal_px / flight.exposure_s
                speed = min(speed, max(math.floor(2 * sharp) / 2, 0.2))
            east, north, up = corner - last.position
            cruise = max(math.hypot(east, north) / speed, abs(up) / flight.climb_m_s)
            starting_and_stopping = min(speed / ACCELERATION, 2 * math.sqrt(math.hypot(east, north, up) / ACCELERATION))
            seconds = flight.hold_after_photo + cruise + starting_and_stopping + flight.settle_s * bool(here)
            path.append(Waypoint(corner, last.time + timedelta(seconds=seconds), speed, here))
        return path


def _step_aside(airspace: Airspace, start: Array, end: Array) -> Array:
    """A corner that is far enough from both ends of a leg that is too short for Litchi."""
    for way in ((0, 0, 1), (1, 0, 0), (-1, 0, 0), (0, 1, 0), (0, -1, 0), (0, 0, -1)):
        corner = (start + end) / 2 + 1.5 * LEAST_SPACING * np.array(way)
        if not airspace.violation(np.array([start, corner, end])):
            return np.asarray(corner)
    raise UnsafeError(f"there is no room to move about {place_name(end)}; change the pattern")


def interleaved(shots: Sequence[Shot]) -> list[Shot]:
    """Nearly the same order, but hopping past photos that lie too close for Litchi, and coming back for them."""
    order, waiting = [shots[0]], list(shots[1:])
    while waiting:
        far = (n for n, shot in enumerate(waiting) if math.dist(shot.position, order[-1].position) >= LEAST_SPACING)
        order.append(waiting.pop(next(far, 0)))
    return order


def empty_schedule(campaign: FlightCampaign, field: Field) -> Schedule:
    flight, site = needed(campaign, campaign.flight, "[flight]"), campaign.site.build()
    fence = read_fence(flight.fence, site).buffer(-FENCE_MARGIN, join_style="mitre") if flight.fence else None
    shapely.prepare(fence)
    operating = None
    if campaign.operation:
        focal_length = campaign.heliostat.focal_length_m if campaign.heliostat else math.inf
        area = float(field.mirror.areas.sum())
        operating = OperatingField(field.pivots, np.array(campaign.operation.aim_m), area, focal_length)
    terrain = read_terrain(flight.terrain) if flight.terrain else None
    airspace = Airspace(
        flight,
        campaign.obstacles,
        field.ids,
        KDTree(field.pivots),
        field.mirror.radius,
        fence,
        terrain,
        operating,
    )
    start = with_zone(flight.start, campaign.site.timezone)
    if campaign.site.timezone:
        start = start.astimezone(ZoneInfo(campaign.site.timezone))
    fixed_offset = timezone(start.utcoffset() or timedelta())  # so that adding durations ignores daylight saving
    return Schedule(site, campaign.camera.fx_px, airspace, start.astimezone(fixed_offset))


def flight_summary(schedule: Schedule) -> dict[str, Any]:
    """Times, lengths and the closest approaches, for the summary and the report."""
    airspace, sorties, flight, fence = schedule.airspace, schedule.sorties, schedule.airspace.flight, None
    points = np.vstack([points_along(sortie.route) for sortie in sorties])
    distances = {"mirrors": airspace.mirrors.query(points)[0].min() - airspace.mirror_radius}
    distances |= {obstacle.name: obstacle_distance(obstacle, points).min() for obstacle in airspace.obstacles}
    if flight.fence:
        edge = read_fence(flight.fence, schedule.site).boundary
        fence = round(min(edge.distance(shapely.LineString(sortie.route[:, :2])) for sortie in sorties), 1)
    return {
        "photos": sum(len(sortie.photos) for sortie in sorties),
        "flight_minutes": round(sum(sortie.seconds for sortie in sorties) / 60, 1),
        "highest_above_home_m": round(float(points[:, 2].max() - airspace.home[2]), 1),
        "closest_approach_m": {name: round(float(distance), 1) for name, distance in distances.items()},
        "closest_to_fence_m": fence,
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
