"""Flying from one corner of a route to the next: how fast, how long it takes, and never too short a way."""

import math
from collections.abc import Sequence
from datetime import timedelta

import numpy as np

from skymetrology.drone.plan import (
    CORNER_HOLD,
    LEAST_SPACING,
    SLOWEST_DJI,
    Run,
    Shot,
    Waypoint,
    camera_switches,
)
from skymetrology.files.sections.common import FlightSection
from skymetrology.numeric import Array, length
from skymetrology.planner.safety.airspace import Airspace
from skymetrology.planner.safety.problems import Problem, UnsafeError, at_points, place_name

LEAST_SPEED = 0.2  # m/s, the least that [flight] speed_m_s may be
LANDING_HEIGHT, LANDING_SPEED = (
    10.0,
    0.6,
)  # m and m/s; by default ArduPilot lands at 0.5, and PX4 at 0.7
TURN_RATE = math.radians(45)  # per second; PX4's default is 45° or 60°, and ArduPilot's 60°
GIMBAL_RATE = math.radians(30)  # per second; a slow gimbal
TURN_EASING = 1.0  # seconds that a long turn loses in starting and stopping
ANY_PITCH = math.radians(120)  # a gimbal's whole range

Step = Shot | Run
Corner = tuple[
    Array, Step | None
]  # a place, and the photo to take there or the run that leads there


def flown(
    airspace: Airspace, focal_px: float, start: Waypoint, corners: Sequence[Corner]
) -> list[Waypoint]:
    """The waypoints after ``start``. A leg that is too short for Litchi gets a step aside."""
    route, corners = np.array([start.position, *(place for place, _ in corners)]), list(corners)
    for leg in np.flatnonzero(length(np.diff(route, axis=0)) < LEAST_SPACING)[::-1]:
        corners.insert(leg, (_step_aside(airspace, route[leg], route[leg + 1]), None))
    return timed(airspace.flight, focal_px, start, corners)


def timed(
    flight: FlightSection, focal_px: float, start: Waypoint, corners: Sequence[Corner]
) -> list[Waypoint]:
    """The corners as waypoints after ``start``. The aircraft comes to rest at each."""
    route = np.array([start.position, *(place for place, _ in corners)])
    shots = [start.shot, *(step if isinstance(step, Shot) else None for _, step in corners)]
    runs = [step if isinstance(step, Run) else None for _, step in corners]
    distances = np.array([shot.distance if shot else math.inf for shot in shots])
    after_photo = np.isfinite(distances[:-1])
    sharp = np.floor(2 * flight.motion_blur_px * distances[1:] / focal_px / flight.exposure_s) / 2
    speeds = np.where(after_photo, sharp, math.inf).clip(LEAST_SPEED, flight.speed_m_s)
    speeds = speeds.clip(SLOWEST_DJI) if flight.is_dji else speeds
    speeds = np.array(
        [run.speed if run else speed for run, speed in zip(runs, speeds.tolist(), strict=True)]
    )
    legs = np.diff(route, axis=0)
    starts = [run for _, run in camera_switches(runs, flight.is_video)]
    steps: list[Step | None] = [shot or run for shot, run in zip(shots[1:], starts, strict=True)]
    free = np.array([run is None for run in runs])  # to turn on the way
    hovers = _hovers(
        flight, start.aim, steps, free * length(legs[:, :2]) / speeds.clip(SLOWEST_DJI)
    )
    peaks, ramps = speed_profile(flight, legs, speeds)
    seconds = length(legs) / peaks + ramps
    seconds += np.where(after_photo, flight.hold_after_photo, CORNER_HOLD) + hovers
    if np.array_equal(route[-1], flight.home_m):
        seconds[-1] += min(abs(legs[-1, 2]), LANDING_HEIGHT) * max(
            1 / LANDING_SPEED - 1 / flight.climb_m_s, 0
        )
    return [
        Waypoint(place, start.time + timedelta(0, elapsed), speed, shot, hover, run)
        for (place, _), elapsed, speed, shot, hover, run in zip(
            corners,
            seconds.cumsum().tolist(),
            speeds.tolist(),
            shots[1:],
            hovers,
            runs,
            strict=True,
        )
    ]


def speed_profile(flight: FlightSection, legs: Array, speeds: Array) -> tuple[Array, Array]:
    """For legs (leg, 3) from rest to rest with these level speed limits: the peak speeds, and the times to reach them.

    Reaching a speed v takes T = 2·√(v/j) while v < a²/j, and v/a + a/j beyond. Starting and stopping cover v·T
    together, so the leg takes distance/v + T. A short one peaks where v·T is its length.
    """
    a, j, distance = flight.acceleration_m_s2, flight.jerk_m_s3, length(legs).clip(1e-9)
    cruise = np.maximum(length(legs[:, :2]) / speeds, np.abs(legs[:, 2]) / flight.climb_m_s)
    knee, gentle = a**2 / j, np.cbrt(distance**2 * j / 4)
    peak = np.where(gentle < knee, gentle, (np.sqrt(knee**2 + 4 * a * distance) - knee) / 2)
    peak = np.minimum(peak, distance / cruise.clip(1e-9))
    return peak, np.where(peak < knee, 2 * np.sqrt(peak / j), peak / a + a / j)


def _hovers(
    flight: FlightSection, aim: Shot | None, steps: Sequence[Step | None], soonest: Array
) -> list[float]:
    """Seconds before each photo or run: to settle, or for the part of a turn that is not done on the way.

    No autopilot holds the shutter until nose and gimbal are there. ``soonest`` is the least that each leg can take.
    """
    # A run holds again once its camera has started, and a trigger may have fired at the very end of the run before.
    before_run = max(
        CORNER_HOLD,
        flight.settle_s - CORNER_HOLD,
        0 if flight.is_video else flight.photo_interval_s,
    )
    hovers, on_the_way = [], 0.0
    for step, seconds in zip(steps, soonest.tolist(), strict=True):
        shot, settle = (step.aim, before_run) if isinstance(step, Run) else (step, flight.settle_s)
        settle = (
            math.ceil(settle) if flight.aircraft == "ardupilot" else settle
        )  # it has no fractions
        on_the_way += seconds
        hovers.append(
            float(max(settle, math.ceil(_turning(aim, shot) - on_the_way))) if shot else 0.0
        )
        if shot:
            aim, on_the_way = shot, 0.0
    return hovers


def _turning(aim: Shot | None, shot: Shot) -> float:
    """Seconds from one aim to the next. After the take-off, nose and gimbal may point anywhere."""
    yaw, pitch = (
        (math.remainder(shot.yaw - aim.yaw, math.tau), shot.pitch - aim.pitch)
        if aim
        else (math.pi, ANY_PITCH)
    )
    seconds = max(abs(yaw) / TURN_RATE, abs(pitch) / GIMBAL_RATE)
    return seconds + min(seconds, TURN_EASING)


def _step_aside(airspace: Airspace, start: Array, end: Array) -> Array:
    """A corner that is far enough from both ends of a leg."""
    for way in ((0, 0, 1), (1, 0, 0), (-1, 0, 0), (0, 1, 0), (0, -1, 0), (0, 0, -1)):
        corner = (start + end) / 2 + 1.5 * LEAST_SPACING * np.array(way)
        if airspace.allows(np.array([start, corner, end])):
            return np.asarray(corner)
    raise UnsafeError(
        Problem(
            f"there is no room to move about {place_name(end)}; change the pattern", at_points(end)
        )
    )


def interleaved(shots: Sequence[Shot]) -> list[Shot]:
    """Nearly the same order, but hopping past photos that lie too close for Litchi, and coming back for them."""
    return [shots[index] for index in hopping_order(np.array([shot.position for shot in shots]))]


def hopping_order(positions: Array, least: float = LEAST_SPACING) -> list[int]:
    """Return the indices of places (place, 3) in an order whose steps are at least so long, where they can be."""
    places = positions.tolist()
    order, waiting = [0], list(range(1, len(places)))
    while waiting:
        far = (
            n
            for n, other in enumerate(waiting)
            if math.dist(places[other], places[order[-1]]) >= least
        )
        order.append(waiting.pop(next(far, 0)))
    return order
