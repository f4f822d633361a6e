"""Flying from one corner of a route to the next: how fast, how long it takes, and never too short a way."""

import math
from collections.abc import Sequence
from datetime import timedelta

import numpy as np

from skymetrology.drone.plan import LEAST_SPACING, Shot, Waypoint
from skymetrology.files.sections.common import FlightSection
from skymetrology.numeric import Array, length
from skymetrology.planner.airspace import Airspace, UnsafeError, place_name

ACCELERATION = 1.5  # m/s², gentle enough for any multicopter
LEAST_SPEED = 0.2  # m/s, the least that [flight] speed_m_s may be

Corner = tuple[Array, Shot | None]  # a place, and the photo to take there


def flown(airspace: Airspace, focal_px: float, start: Waypoint, corners: Sequence[Corner]) -> list[Waypoint]:
    """The waypoints after ``start``. A leg that is too short for Litchi gets a step aside."""
    route, corners = np.array([start.position, *(place for place, _ in corners)]), list(corners)
    for leg in np.flatnonzero(length(np.diff(route, axis=0)) < LEAST_SPACING)[::-1]:
        corners.insert(leg, (_step_aside(airspace, route[leg], route[leg + 1]), None))
    speeds, seconds = timing(airspace.flight, focal_px, start, corners)
    return [
        Waypoint(place, start.time + timedelta(0, elapsed), speed, shot)
        for (place, shot), elapsed, speed in zip(corners, seconds.tolist(), speeds.tolist(), strict=True)
    ]


def timing(flight: FlightSection, focal_px: float, start: Waypoint, corners: Sequence[Corner]) -> tuple[Array, Array]:
    """For each corner the speed on the way to it, and the seconds from ``start`` to its photo or the arrival."""
    legs = np.diff([start.position, *(place for place, _ in corners)], axis=0)
    distances = np.array([shot.distance if shot else math.inf for _, shot in [(None, start.shot), *corners]])
    is_photo = np.isfinite(distances)
    sharp = np.floor(2 * flight.motion_blur_px * distances[1:] / focal_px / flight.exposure_s) / 2
    speeds = np.where(is_photo[:-1], sharp, math.inf).clip(LEAST_SPEED, flight.speed_m_s)
    cruise = np.maximum(length(legs[:, :2]) / speeds, np.abs(legs[:, 2]) / flight.climb_m_s)
    starting_and_stopping = np.minimum(speeds / ACCELERATION, 2 * np.sqrt(length(legs) / ACCELERATION))
    return speeds, np.cumsum(flight.hold_after_photo + cruise + starting_and_stopping + flight.settle_s * is_photo[1:])


def _step_aside(airspace: Airspace, start: Array, end: Array) -> Array:
    """A corner that is far enough from both ends of a leg."""
    for way in ((0, 0, 1), (1, 0, 0), (-1, 0, 0), (0, 1, 0), (0, -1, 0), (0, 0, -1)):
        corner = (start + end) / 2 + 1.5 * LEAST_SPACING * np.array(way)
        if not airspace.violation(np.array([start, corner, end])):
            return np.asarray(corner)
    raise UnsafeError(f"there is no room to move about {place_name(end)}; change the pattern")


def interleaved(shots: Sequence[Shot]) -> list[Shot]:
    """Nearly the same order, but hopping past photos that lie too close for Litchi, and coming back for them."""
    places = [shot.position.tolist() for shot in shots]
    order, waiting = [0], list(range(1, len(shots)))
    while waiting:
        far = (n for n, other in enumerate(waiting) if math.dist(places[other], places[order[-1]]) >= LEAST_SPACING)
        order.append(waiting.pop(next(far, 0)))
    return [shots[index] for index in order]
