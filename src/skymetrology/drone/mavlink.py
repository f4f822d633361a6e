"""A sortie as MAVLink mission items, and those items in each autopilot's dialect."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import lru_cache
from itertools import chain
from typing import NamedTuple

import numpy as np
import shapely

from skymetrology.drone.stops import Stop
from skymetrology.files.sections.common import FlightSection
from skymetrology.plant.site import Site

ABOVE_SEA, NO_POSITION, ABOVE_HOME = 0, 2, 3  # MAV_FRAME
ACCEPTANCE_RADIUS = 0.2  # metres; autopilots default to 2, which is wider than most patterns' steps
GIMBAL_STEP = 0.3  # degrees; a smaller change is not worth an item of the vehicle's memory
PITCH_LOCK = 8  # gimbal flags: pitch against the horizon, while yaw follows the nose
AUTOPILOT_IN_CONTROL = (-2, -2, -1, -1)  # of the gimbal; PX4 denies a mission's gimbal commands without it
NAN = math.nan


class Command(IntEnum):
    WAYPOINT = 16
    LAND = 21
    TAKEOFF = 22
    DELAY = 93
    CONDITION_YAW = 115
    CHANGE_SPEED = 178
    GIMBAL_PITCH_YAW = 1000
    GIMBAL_CONTROL = 1001
    IMAGE_CAPTURE = 2000
    FENCE_INSIDE = 5001
    FENCE_OUTSIDE = 5002


class Item(NamedTuple):
    """One mission command. In a global frame, ``place`` is latitude, longitude and height; else parameters 5 to 7."""

    command: int
    frame: int
    parameters: tuple[float, ...]
    place: tuple[float, ...] = (0.0, 0.0, 0.0)


@dataclass(frozen=True)
class Mission:
    home: tuple[float, ...]
    items: tuple[Item, ...]
    speed: float
    fence: tuple[tuple[bool, list[list[float]]], ...] = ()  # whether to stay inside, and latitudes and longitudes


def mission_of(stops: Sequence[Stop], site: Site, flight: FlightSection, fence: shapely.Polygon | None) -> Mission:
    """Expand a sortie. It ends with a landing at home, since a return-to-launch would fly a path nobody checked."""
    top = stops[0]
    items = [
        Item(Command.TAKEOFF, ABOVE_HOME, (0, 0, 0, NAN), (top.latitude, top.longitude, top.height)),
        Item(Command.GIMBAL_CONTROL, NO_POSITION, AUTOPILOT_IN_CONTROL),
    ]
    photo = (
        Item(Command.IMAGE_CAPTURE, NO_POSITION, (0, 0, 1, 0)),
        Item(Command.DELAY, NO_POSITION, (flight.hold_after_photo, -1, -1, -1)),
    )
    aimed = speed = NAN
    for stop in stops[1:]:
        place = (stop.latitude, stop.longitude, stop.height)
        if stop.speed != speed:
            items.append(Item(Command.CHANGE_SPEED, NO_POSITION, (1, speed := stop.speed, -1, 0)))
        if stop.yaw is None or stop.pitch is None:  # a hold makes the vehicle stop here instead of cutting the corner
            items.append(Item(Command.WAYPOINT, ABOVE_HOME, (1, ACCEPTANCE_RADIUS, 0, NAN), place))
            continue
        if not abs(stop.pitch - aimed) <= GIMBAL_STEP:
            items.append(
                Item(Command.GIMBAL_PITCH_YAW, NO_POSITION, (aimed := stop.pitch, 0, NAN, NAN), (PITCH_LOCK, 0, 0))
            )
        items += [Item(Command.WAYPOINT, ABOVE_HOME, (flight.settle_s, ACCEPTANCE_RADIUS, 0, stop.yaw), place), *photo]
    items.append(Item(Command.LAND, ABOVE_HOME, (0, 0, 0, NAN), (top.latitude, top.longitude, 0.0)))
    rings = [np.array(ring.coords[:-1]) for ring in (fence.exterior, *fence.interiors)] if fence else []
    corners = [site.to_geodetic(np.pad(ring, ((0, 0), (0, 1))))[:, :2].round(7).tolist() for ring in rings]
    home = (top.latitude, top.longitude, round(site.height + flight.home_m[2], 2))
    return Mission(home, tuple(items), flight.speed_m_s, tuple((n == 0, ring) for n, ring in enumerate(corners)))


def fence_items(mission: Mission) -> tuple[Item, ...]:
    return tuple(
        Item(Command.FENCE_INSIDE if inside else Command.FENCE_OUTSIDE, ABOVE_SEA, (len(ring), 0, 0, 0), (*corner, 0.0))
        for inside, ring in mission.fence
        for corner in ring
    )


def for_ardupilot(mission: Mission) -> tuple[Item, ...]:
    """The same flight as ArduPilot stores it: home first, no NaN, whole seconds and degrees, and yaw as a command."""
    home = Item(Command.WAYPOINT, ABOVE_SEA, (0, 0, 0, 0), mission.home)
    return (home, *chain.from_iterable(map(_in_ardupilot, mission.items)))


@lru_cache  # two of a photo's three items are always the same
def _in_ardupilot(item: Item) -> tuple[Item, ...]:
    command, frame, parameters, place = item
    first, second, third, fourth = [0.0 if math.isnan(value) else value for value in parameters]
    if command == Command.WAYPOINT and math.isnan(parameters[3]):
        return (Item(command, frame, (math.ceil(first), 0, 0, 0), place),)
    if command == Command.WAYPOINT:
        return (  # a condition runs beside the next navigation command, so a delay gives the turn its time
            Item(command, frame, (0, 0, 0, 0), place),
            Item(Command.CONDITION_YAW, NO_POSITION, (round(fourth), 0, 0, 0)),
            Item(Command.DELAY, NO_POSITION, (max(1, math.ceil(first)), -1, -1, -1)),
        )
    if command == Command.GIMBAL_PITCH_YAW:
        first, second = round(first), round(second)
    return () if command == Command.GIMBAL_CONTROL else (Item(command, frame, (first, second, third, fourth), place),)
