"""A sortie as MAVLink mission items, and those items in each autopilot's dialect."""

import math
from dataclasses import dataclass, replace
from enum import IntEnum

from skymetrology.drone.plan import HOLD_AFTER_PHOTO, Sortie
from skymetrology.files.sections.common import FlightSection
from skymetrology.plant.site import Site

ABOVE_SEA, NO_POSITION, ABOVE_HOME = 0, 2, 3  # MAV_FRAME
ACCEPTANCE_RADIUS = 0.2  # metres; autopilots default to 2, which is wider than most patterns' steps
PITCH_LOCK = 8  # gimbal flags: pitch against the horizon, while yaw follows the nose
NAN = math.nan


class Command(IntEnum):
    WAYPOINT = 16
    LAND = 21
    TAKEOFF = 22
    DELAY = 93
    CONDITION_YAW = 115
    CHANGE_SPEED = 178
    GIMBAL_PITCH_YAW = 1000
    IMAGE_CAPTURE = 2000


@dataclass(frozen=True)
class Item:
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


def mission_of(sortie: Sortie, site: Site, flight: FlightSection) -> Mission:
    """Expand a sortie. It ends with a landing at home, since a return-to-launch would fly a path nobody checked."""
    geodetic = site.to_geodetic(sortie.route)
    home_height = float(geodetic[0, 2])
    places = [(round(lat, 7), round(lon, 7), round(height - home_height, 3)) for lat, lon, height in geodetic.tolist()]
    items = [
        Item(Command.TAKEOFF, ABOVE_HOME, (0, 0, 0, NAN), places[1]),
        Item(Command.CHANGE_SPEED, NO_POSITION, (1, flight.speed_m_s, -1, 0)),
    ]
    aimed = NAN
    for waypoint, place in zip(sortie.waypoints[2:-1], places[2:-1], strict=True):
        if not (shot := waypoint.shot):  # a hold makes the vehicle stop here instead of cutting the corner
            items.append(Item(Command.WAYPOINT, ABOVE_HOME, (1, ACCEPTANCE_RADIUS, 0, NAN), place))
            continue
        yaw, pitch = round(math.degrees(shot.yaw), 1) % 360, round(math.degrees(shot.pitch), 1)
        if pitch != aimed:
            items.append(Item(Command.GIMBAL_PITCH_YAW, NO_POSITION, (pitch, 0, NAN, NAN), (PITCH_LOCK, 0, 0)))
            aimed = pitch
        items += [
            Item(Command.WAYPOINT, ABOVE_HOME, (flight.settle_s, ACCEPTANCE_RADIUS, 0, yaw), place),
            Item(Command.IMAGE_CAPTURE, NO_POSITION, (0, 0, 1, 0)),
            Item(Command.DELAY, NO_POSITION, (HOLD_AFTER_PHOTO, -1, -1, -1)),
        ]
    items.append(Item(Command.LAND, ABOVE_HOME, (0, 0, 0, NAN), places[-1]))
    return Mission((*places[0][:2], round(home_height, 3)), tuple(items), flight.speed_m_s)


def for_ardupilot(mission: Mission) -> tuple[Item, ...]:
    """The same flight as ArduPilot stores it: home first, no NaN, whole seconds and degrees, and yaw as a command."""
    items = [Item(Command.WAYPOINT, ABOVE_SEA, (0, 0, 0, 0), mission.home)]
    for item in mission.items:
        first, second, third, fourth = (0.0 if math.isnan(value) else value for value in item.parameters)
        if item.command == Command.WAYPOINT:
            items.append(replace(item, parameters=(math.ceil(first), 0, 0, 0)))
            if not math.isnan(item.parameters[3]):
                # A condition runs beside the next navigation command, so a delay gives the turn its time.
                items.append(Item(Command.CONDITION_YAW, NO_POSITION, (round(fourth), 0, 0, 0)))
                items.append(Item(Command.DELAY, NO_POSITION, (max(1, math.ceil(first)), -1, -1, -1)))
                items[-3] = replace(item, parameters=(0, 0, 0, 0))
        elif item.command == Command.GIMBAL_PITCH_YAW:
            items.append(replace(item, parameters=(round(first), round(second), third, fourth)))
        else:
            items.append(replace(item, parameters=(first, second, third, fourth)))
    return tuple(items)
