"""Flying from one corner of a route to the next: how fast, and how long it takes.

The aircraft comes to rest at every corner. No leg may be shorter than `LEAST_SPACING`, or the
Litchi app refuses the mission. Places are in metres in the site frame.

Litchi is one of the apps that fly DJI aircraft. A `Shot` is a photo at a corner, and a `Run` is a
leg along which the camera takes pictures without stopping. An aim is the camera's yaw and pitch.
"""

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

# Metres per second: the least that [flight] speed_m_s may be.
LEAST_SPEED = 0.2
# The last so many metres of a landing are flown at this speed in m/s. By default ArduPilot lands at
# 0.5, and PX4 at 0.7.
LANDING_HEIGHT = 10.0
LANDING_SPEED = 0.6
# Radians per second of yaw. PX4's default is 45° or 60°, and ArduPilot's 60°.
TURN_RATE = math.radians(45)
# Radians per second of pitch, for a slow gimbal.
GIMBAL_RATE = math.radians(30)
# Seconds that a long turn loses in starting and stopping.
TURN_EASING = 1.0
# A gimbal's whole range of pitch.
ANY_PITCH = math.radians(120)
# Metres that a step aside goes from a short leg's middle. The leg's ends lie within half the least
# spacing of there, so both new legs are long enough.
STEP_ASIDE = 1.5 * LEAST_SPACING

Step = Shot | Run
# A place (3,), with the photo to take there or the run that leads there, if any.
Corner = tuple[Array, Step | None]


def flown(
    airspace: Airspace, focal_px: float, start: Waypoint, corners: Sequence[Corner]
) -> list[Waypoint]:
    """Return the corners as timed waypoints after ``start``, with no leg too short to fly.

    A short leg gets a step aside. Raises `UnsafeError` if there is no room for that.
    """
    route = np.array([start.position, *(place for place, _ in corners)])
    short_legs = np.flatnonzero(length(np.diff(route, axis=0)) < LEAST_SPACING)
    corners = list(corners)
    for leg in short_legs[::-1]:  # from the last, so that inserting shifts none of the others
        corners.insert(leg, (_step_aside(airspace, route[leg], route[leg + 1]), None))
    return timed(airspace.flight, focal_px, start, corners)


def timed(
    flight: FlightSection, focal_px: float, start: Waypoint, corners: Sequence[Corner]
) -> list[Waypoint]:
    """Return the corners as waypoints after ``start``, with their speeds, hovers and times.

    ``focal_px`` is the camera's focal length in pixels, which sets the motion blur.
    """
    route = np.array([start.position, *(place for place, _ in corners)])
    legs = np.diff(route, axis=0)
    shots = [step if isinstance(step, Shot) else None for _, step in corners]
    runs = [step if isinstance(step, Run) else None for _, step in corners]
    follows_photo = np.array([shot is not None for shot in (start.shot, *shots)][:-1], bool)
    speeds = _speeds(flight, focal_px, shots, runs, follows_photo)

    # Nose and gimbal turn toward the next aim on the way, but not during a run. A DJI mission
    # raises any lower speed to `SLOWEST_DJI`, so no more time than at that speed is counted on.
    level_seconds = length(legs[:, :2]) / speeds.clip(SLOWEST_DJI)
    turning_seconds = np.where([run is None for run in runs], level_seconds, 0.0)
    starting_runs = [run for _, run in camera_switches(runs, flight.is_video)]
    steps: list[Step | None] = [shot or run for shot, run in zip(shots, starting_runs, strict=True)]
    hovers = _hovers(flight, start.aim, steps, turning_seconds)

    peaks, ramps = speed_profile(flight, legs, speeds)
    seconds = length(legs) / peaks + ramps
    seconds += np.where(follows_photo, flight.hold_after_photo, CORNER_HOLD) + hovers
    if np.array_equal(route[-1], flight.home_m):  # the last leg is the landing
        slow_metres = min(abs(legs[-1, 2]), LANDING_HEIGHT)
        extra_seconds_per_metre = max(1 / LANDING_SPEED - 1 / flight.climb_m_s, 0)
        seconds[-1] += slow_metres * extra_seconds_per_metre

    elapsed = seconds.cumsum().tolist()
    return [
        Waypoint(
            position=place,
            time=start.time + timedelta(seconds=elapsed[leg]),
            speed=float(speeds[leg]),
            shot=shots[leg],
            hover=hovers[leg],
            run=runs[leg],
        )
        for leg, (place, _) in enumerate(corners)
    ]


def _speeds(
    flight: FlightSection,
    focal_px: float,
    shots: Sequence[Shot | None],
    runs: Sequence[Run | None],
    follows_photo: Array,
) -> Array:
    """Return each leg's level speed in m/s, given the photo at its end or the run along it.

    Between two photos the aircraft flies no faster than keeps a picture sharp. At a speed v and a
    distance d, the blur is v · exposure · f / d pixels.
    """
    distances = np.array([shot.distance if shot else math.inf for shot in shots])
    sharp = flight.motion_blur_px * distances / focal_px / flight.exposure_s
    sharp = np.floor(2 * sharp) / 2  # in steps of 0.5 m/s
    speeds = np.where(follows_photo, sharp, math.inf).clip(LEAST_SPEED, flight.speed_m_s)
    if flight.is_dji:
        speeds = speeds.clip(SLOWEST_DJI)
    return np.array(
        [run.speed if run else speed for run, speed in zip(runs, speeds.tolist(), strict=True)]
    )


def speed_profile(flight: FlightSection, legs: Array, speeds: Array) -> tuple[Array, Array]:
    """Return the peak speed of each leg (leg, 3) from rest to rest, and the seconds to reach it.

    ``speeds`` are the level limits in m/s. With a limit a on the acceleration and j on the jerk,
    reaching a speed v takes

        T = 2·√(v/j)     while v is below the knee a²/j,
        T = v/a + a/j    beyond it.

    Starting and stopping together cover v·T, so a leg of length d takes d/v + T. A short leg peaks
    where v·T = d, which gives v = ∛(d²·j/4) below the knee k, and v = (√(k² + 4·a·d) − k)/2 beyond.
    """
    acceleration, jerk = flight.acceleration_m_s2, flight.jerk_m_s3
    distance = length(legs).clip(1e-9)
    knee = acceleration**2 / jerk
    below_knee = np.cbrt(distance**2 * jerk / 4)
    beyond_knee = (np.sqrt(knee**2 + 4 * acceleration * distance) - knee) / 2
    reachable = np.where(below_knee < knee, below_knee, beyond_knee)

    level_seconds = length(legs[:, :2]) / speeds
    climb_seconds = np.abs(legs[:, 2]) / flight.climb_m_s
    permitted = distance / np.maximum(level_seconds, climb_seconds).clip(1e-9)
    peak = np.minimum(reachable, permitted)
    ramp = np.where(
        peak < knee, 2 * np.sqrt(peak / jerk), peak / acceleration + acceleration / jerk
    )
    return peak, ramp


def _hovers(
    flight: FlightSection, aim: Shot | None, steps: Sequence[Step | None], turning_seconds: Array
) -> list[float]:
    """Return the seconds to hover at each corner, before its photo or the run that starts there.

    The aircraft must settle, and finish turning from the last ``aim``, since no autopilot holds the
    shutter until nose and gimbal are there. ``turning_seconds`` is the least time that each leg
    leaves for turning on the way.
    """
    # Before a run, the aircraft holds for `CORNER_HOLD` again once the camera has started, which
    # counts toward the settling. The camera needs its pause, since it may have fired at the very
    # end of the run before.
    camera_pause = 0 if flight.is_video else flight.photo_interval_s
    before_run = max(CORNER_HOLD, flight.settle_s - CORNER_HOLD, camera_pause)
    hovers = []
    on_the_way = 0.0
    for step, seconds in zip(steps, turning_seconds.tolist(), strict=True):
        on_the_way += seconds
        if step is None:
            hovers.append(0.0)
            continue
        next_aim = step.aim if isinstance(step, Run) else step
        settle = before_run if isinstance(step, Run) else flight.settle_s
        if flight.aircraft == "ardupilot":
            settle = math.ceil(settle)  # ArduPilot drops fractions of a second
        turn_left = math.ceil(_turning(aim, next_aim) - on_the_way)
        hovers.append(float(max(settle, turn_left)))
        aim, on_the_way = next_aim, 0.0
    return hovers


def _turning(aim: Shot | None, shot: Shot) -> float:
    """Return the seconds that nose and gimbal need to turn from an aim to that of the shot."""
    if aim:
        yaw = math.remainder(shot.yaw - aim.yaw, math.tau)
        pitch = shot.pitch - aim.pitch
    else:  # after the take-off they may point anywhere
        yaw, pitch = math.pi, ANY_PITCH
    seconds = max(abs(yaw) / TURN_RATE, abs(pitch) / GIMBAL_RATE)
    return seconds + min(seconds, TURN_EASING)


def _step_aside(airspace: Airspace, start: Array, end: Array) -> Array:
    """Return a safe corner far enough from both ends of a short leg, above it if possible."""
    for direction in ((0, 0, 1), (1, 0, 0), (-1, 0, 0), (0, 1, 0), (0, -1, 0), (0, 0, -1)):
        corner = (start + end) / 2 + STEP_ASIDE * np.array(direction)
        if airspace.allows(np.array([start, corner, end])):
            return np.asarray(corner)
    text = f"there is no room to move about {place_name(end)}; change the pattern"
    raise UnsafeError(Problem(text, at_points(end)))


def interleaved(shots: Sequence[Shot]) -> list[Shot]:
    """Return the shots in nearly the same order, but with no leg too short where that can be."""
    positions = np.array([shot.position for shot in shots])
    return [shots[index] for index in hopping_order(positions)]


def hopping_order(positions: Array, least: float = LEAST_SPACING) -> list[int]:
    """Return an order of places (place, 3) whose steps are at least so long, where they can be.

    Each step goes to the first waiting place that is far enough, or else to the first of all. So
    the order hops past close places, and comes back for them.
    """
    places = positions.tolist()
    order = [0]
    waiting = list(range(1, len(places)))
    while waiting:
        here = places[order[-1]]
        far_enough = (index for index in waiting if math.dist(places[index], here) >= least)
        chosen = next(far_enough, waiting[0])
        waiting.remove(chosen)
        order.append(chosen)
    return order
