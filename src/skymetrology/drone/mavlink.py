"""A sortie as MAVLink mission items, and those items in each autopilot's dialect."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import lru_cache
from itertools import chain
from typing import NamedTuple

from skymetrology.drone.plan import CORNER_HOLD, Sortie, Waypoint, camera_switches
from skymetrology.drone.stops import Stop, stops_of
from skymetrology.files.layouts.fence import Fence
from skymetrology.files.sections.common import FlightSection
from skymetrology.plant.site import Site

ABOVE_SEA, NO_POSITION, ABOVE_HOME = 0, 2, 3  # MAV_FRAME
ACCEPTANCE_RADIUS = 0.2  # metres; autopilots default to 2, which is wider than most patterns' steps
HORIZON_LOCK = (
    12  # gimbal flags: roll (4) and pitch (8) against the horizon, while yaw follows the nose
)
AUTOPILOT_IN_CONTROL = (
    -2,
    -2,
    -1,
    -1,
)  # of the gimbal; PX4 denies a mission's gimbal commands without it
NAN = math.nan


class Command(IntEnum):
    WAYPOINT = 16
    LAND = 21
    TAKEOFF = 22
    DELAY = 93
    CONDITION_YAW = 115
    CHANGE_SPEED = 178
    TRIGGER_DISTANCE = 206
    GIMBAL_PITCH_YAW = 1000
    GIMBAL_CONTROL = 1001
    IMAGE_CAPTURE = 2000
    VIDEO_START = 2500
    VIDEO_STOP = 2501
    FENCE_INSIDE = 5001
    FENCE_OUTSIDE = 5002
    FENCE_CIRCLE_INSIDE = 5003
    FENCE_CIRCLE_OUTSIDE = 5004


class Item(NamedTuple):
    """One mission command. In a global frame, ``place`` is latitude, longitude and height; else parameters 5 to 7."""

    command: int
    frame: int
    parameters: tuple[float, ...]
    place: tuple[float, ...] = (0.0, 0.0, 0.0)


class FenceArea(NamedTuple):
    """A polygon or a circle of a mission's fence."""

    is_kept_in: bool
    places: list[list[float]]  # latitude and longitude of each corner, or of the circle's middle
    radius: float | None = None  # of a circle, in metres


@dataclass(frozen=True)
class Mission:
    home: tuple[float, ...]
    items: tuple[Item, ...]
    speed: float
    fence: tuple[FenceArea, ...] = ()
    is_ardupilot: bool = False  # the items' dialect; otherwise PX4's
    return_height: float | None = (
        None  # metres above home, at which a failsafe's way home was checked
    )


def mission_of(sortie: Sortie, site: Site, flight: FlightSection, fence: Fence | None) -> Mission:
    """A sortie in PX4's dialect. It ends with a landing, since a return-to-launch would leave the planned route."""
    top, *stops = stops_of(sortie, site, flight.is_video)
    items = [
        Item(
            Command.TAKEOFF, ABOVE_HOME, (0, 0, 0, NAN), (top.latitude, top.longitude, top.height)
        ),
        Item(Command.GIMBAL_CONTROL, NO_POSITION, AUTOPILOT_IN_CONTROL),
    ]
    pitch = speed = NAN
    for stop in stops:
        if stop.speed != speed:
            items.append(Item(Command.CHANGE_SPEED, NO_POSITION, (1, speed := stop.speed, -1, 0)))
        if (
            round(stop.pitch) != pitch
        ):  # a fraction of a degree is not worth an item of the vehicle's memory
            pitch = round(stop.pitch)
            items.append(
                Item(
                    Command.GIMBAL_PITCH_YAW,
                    NO_POSITION,
                    (pitch, 0, NAN, NAN),
                    (HORIZON_LOCK, 0, 0),
                )
            )
        arrival = (
            CORNER_HOLD if stop.hover is None else stop.hover,
            ACCEPTANCE_RADIUS,
            0,
            stop.yaw,
        )
        items.append(
            Item(
                Command.WAYPOINT, ABOVE_HOME, arrival, (stop.latitude, stop.longitude, stop.height)
            )
        )
        items += _camera_items(stop, flight)
    items.append(Item(Command.LAND, ABOVE_HOME, (0, 0, 0, NAN), (top.latitude, top.longitude, 0.0)))
    home = (top.latitude, top.longitude, round(float(site.to_geodetic(sortie.route[0])[2]), 2))
    polygons = _fence_areas(fence, site)
    return Mission(
        home, tuple(items), flight.speed_m_s, polygons, return_height=sortie.return_height
    )


def _fence_areas(fence: Fence | None, site: Site) -> tuple[FenceArea, ...]:
    areas = []
    for area in fence.areas if fence else ():
        places = (
            [area.middle_deg(site).tolist()] if area.radius else area.corners_deg(site).tolist()
        )
        areas.append(FenceArea(area.is_kept_in, places, area.radius))
    return tuple(areas)


def _camera_items(stop: Stop, flight: FlightSection) -> list[Item]:
    if flight.is_video:
        start, end = (
            Item(command, NO_POSITION, (0, 0, 0, 0))
            for command in (Command.VIDEO_START, Command.VIDEO_STOP)
        )
    else:
        start = Item(
            Command.TRIGGER_DISTANCE, NO_POSITION, (stop.spacing or 0, 0, 1, 0)
        )  # with one photo at once
        end = Item(Command.TRIGGER_DISTANCE, NO_POSITION, (0, 0, 0, 0))
    hold = Item(
        Command.DELAY,
        NO_POSITION,
        (flight.hold_after_photo if stop.is_photo else CORNER_HOLD, -1, -1, -1),
    )
    if stop.is_photo:
        return [Item(Command.IMAGE_CAPTURE, NO_POSITION, (0, 0, 1, 0)), hold]
    return [end] * stop.ends_run + [start, hold] * (stop.spacing is not None)


def fence_items(mission: Mission) -> tuple[Item, ...]:
    """Return an item for each corner of the fence's polygons, and then one for each circle."""
    corners, circles = [], []
    for area in mission.fence:
        if area.radius:
            command = (
                Command.FENCE_CIRCLE_INSIDE if area.is_kept_in else Command.FENCE_CIRCLE_OUTSIDE
            )
            circles.append(Item(command, ABOVE_SEA, (area.radius, 0, 0, 0), (*area.places[0], 0.0)))
        else:
            command = Command.FENCE_INSIDE if area.is_kept_in else Command.FENCE_OUTSIDE
            corners += [
                Item(command, ABOVE_SEA, (len(area.places), 0, 0, 0), (*place, 0.0))
                for place in area.places
            ]
    return (*corners, *circles)


def item_counts(waypoints: Sequence[Waypoint], flight: FlightSection) -> list[int]:
    """How much of the aircraft's memory each waypoint of a whole sortie takes, without writing the mission."""
    if flight.is_dji:
        return [0, *[1] * (len(waypoints) - 2), 0]
    counts, pitch, speed = [], NAN, NAN
    switches = camera_switches([waypoint.run for waypoint in waypoints], flight.is_video)
    for waypoint, (ends_run, run) in zip(waypoints[2:-1], switches[2:-1], strict=True):
        aim = round(math.degrees(shot.pitch)) if (shot := waypoint.aim) else None
        camera = 2 if waypoint.shot else ends_run + 2 * (run is not None)
        changes = (waypoint.speed != speed) + (aim not in (None, pitch))
        counts.append(1 + (flight.aircraft == "ardupilot") + changes + camera)
        pitch, speed = pitch if aim is None else aim, waypoint.speed
    return [
        1,
        1,
        *counts,
        1,
    ]  # ArduPilot's home or PX4's claim to the gimbal, the take-off, and the landing


def for_ardupilot(mission: Mission) -> Mission:
    """The same flight in ArduPilot's dialect, with every value as it will read back."""
    items = (
        mission.items
        if mission.is_ardupilot
        else chain.from_iterable(map(_translated, mission.items))
    )
    return replace(mission, items=tuple(map(_as_ardupilot_keeps, items)), is_ardupilot=True)


def stored_items(mission: Mission) -> tuple[Item, ...]:
    """ArduPilot keeps its home as the first item, whatever is sent there."""
    home = Item(Command.WAYPOINT, ABOVE_SEA, (0, 0, 0, 0), mission.home)
    return (home, *mission.items) if mission.is_ardupilot else mission.items


def _translated(item: Item) -> tuple[Item, ...]:
    """ArduPilot drops a waypoint's yaw. A command before the waypoint runs while it flies there."""
    if item.command == Command.WAYPOINT and not math.isnan(yaw := item.parameters[3]):
        return Item(Command.CONDITION_YAW, NO_POSITION, (yaw, 0, 0, 0)), item
    return () if item.command == Command.GIMBAL_CONTROL else (item,)


@lru_cache  # many items recur with every photo
def _as_ardupilot_keeps(item: Item) -> Item:
    first, second, third, fourth = [
        0.0 if math.isnan(value) else value for value in item.parameters
    ]
    kept: dict[int, tuple[float, ...]] = {
        Command.WAYPOINT: (math.ceil(first), 0, 0, 0),
        Command.TAKEOFF: (0, 0, 0, 0),
        Command.LAND: (0, 0, 0, 1),  # only the sign of the last is stored
        Command.GIMBAL_PITCH_YAW: (round(first), round(second), third, fourth),
    }
    return item._replace(parameters=kept.get(item.command, (first, second, third, fourth)))
