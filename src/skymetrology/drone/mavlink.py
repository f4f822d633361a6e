"""A sortie as MAVLink mission items, and those items in each autopilot's dialect.

PX4 and ArduPilot both speak MAVLink, but they honour and store different parameters. A mission is
built for PX4, and `for_ardupilot` translates it. A parameter that is NaN leaves the choice to the
vehicle.

A sortie is one battery's flight. A run is a straight leg along which the camera films, or takes
photos at an even spacing, without the aircraft stopping.
"""

import math
from collections.abc import Iterable, Sequence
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

# MAVLink's frames (MAV_FRAME), which say what an item's last three parameters mean.
ABOVE_SEA = 0
NO_POSITION = 2
ABOVE_HOME = 3
# A waypoint counts as reached within this many metres. Autopilots default to 2 m, which is wider
# than most patterns' steps.
ACCEPTANCE_RADIUS = 0.2
# The gimbal's flags that hold roll (4) and pitch (8) against the horizon. Yaw follows the nose.
HORIZON_LOCK = 12
# The parameters that give the autopilot control of the gimbal. Without them, PX4 denies a mission's
# gimbal commands.
AUTOPILOT_IN_CONTROL = (-2, -2, -1, -1)
NAN = math.nan


class Command(IntEnum):
    """The MAVLink commands (MAV_CMD) that missions and fences use."""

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
    """One command of a mission, with its seven parameters."""

    command: int
    frame: int
    parameters: tuple[float, ...]  # 1 to 4, whose meaning depends on the command
    # Parameters 5 to 7. Unless the frame is NO_POSITION: latitude, longitude and height in metres.
    place: tuple[float, ...] = (0.0, 0.0, 0.0)


class FenceArea(NamedTuple):
    """A polygon or a circle of a mission's fence."""

    is_kept_in: bool  # whether the vehicle must stay inside; otherwise it must stay out
    places: list[list[float]]  # latitude and longitude of each corner, or of the circle's middle
    radius: float | None = None  # of a circle, in metres


@dataclass(frozen=True)
class Mission:
    """One sortie as a vehicle takes it: the items to fly, and the fence around them."""

    home: tuple[float, ...]  # latitude and longitude in degrees, and height in metres
    items: tuple[Item, ...]
    speed: float  # m/s
    fence: tuple[FenceArea, ...] = ()
    is_ardupilot: bool = False  # whether the items are in ArduPilot's dialect; otherwise in PX4's
    # The metres above home at which a failsafe's way home was checked.
    return_height: float | None = None


def mission_of(sortie: Sortie, site: Site, flight: FlightSection, fence: Fence | None) -> Mission:
    """Return a sortie as a mission in PX4's dialect.

    It ends with a landing, since a return-to-launch would leave the planned route.
    """
    top, *stops = stops_of(sortie, site, flight.is_video)
    over_home = (top.latitude, top.longitude)
    any_yaw = (0, 0, 0, NAN)
    items = [
        Item(Command.TAKEOFF, ABOVE_HOME, any_yaw, (*over_home, top.height)),
        Item(Command.GIMBAL_CONTROL, NO_POSITION, AUTOPILOT_IN_CONTROL),
    ]
    # NaN equals nothing, so the first stop sets both.
    speed = NAN
    pitch = NAN
    for stop in stops:
        if stop.speed != speed:
            speed = stop.speed
            items.append(_speed_item(speed))
        # A fraction of a degree is not worth an item of the vehicle's memory.
        if round(stop.pitch) != pitch:
            pitch = round(stop.pitch)
            items.append(_gimbal_item(pitch))
        items.append(_waypoint_item(stop))
        items += _camera_items(stop, flight)
    items.append(Item(Command.LAND, ABOVE_HOME, any_yaw, (*over_home, 0.0)))

    home_height = round(float(site.to_geodetic(sortie.route[0])[2]), 2)
    return Mission(
        home=(*over_home, home_height),
        items=tuple(items),
        speed=flight.speed_m_s,
        fence=_fence_areas(fence, site),
        return_height=sortie.return_height,
    )


def _speed_item(speed: float) -> Item:
    """Return the item that sets the ground speed (type 1) and leaves the throttle alone (−1)."""
    return Item(Command.CHANGE_SPEED, NO_POSITION, (1, speed, -1, 0))


def _gimbal_item(pitch: float) -> Item:
    """Return the item that tilts the gimbal to this pitch in degrees, looking along the nose."""
    return Item(Command.GIMBAL_PITCH_YAW, NO_POSITION, (pitch, 0, NAN, NAN), (HORIZON_LOCK, 0, 0))


def _waypoint_item(stop: Stop) -> Item:
    """Return the item that flies to a stop, turns to its yaw and waits there."""
    hold_seconds = CORNER_HOLD if stop.hover is None else stop.hover
    parameters = (hold_seconds, ACCEPTANCE_RADIUS, 0, stop.yaw)
    place = (stop.latitude, stop.longitude, stop.height)
    return Item(Command.WAYPOINT, ABOVE_HOME, parameters, place)


def _fence_areas(fence: Fence | None, site: Site) -> tuple[FenceArea, ...]:
    """Return the fence's circles and polygons in latitude and longitude."""
    if not fence:
        return ()
    areas = []
    for area in fence.areas:
        places = area.middle_deg(site)[None] if area.radius else area.corners_deg(site)
        areas.append(FenceArea(area.is_kept_in, places.tolist(), area.radius))
    return tuple(areas)


def _camera_items(stop: Stop, flight: FlightSection) -> list[Item]:
    """Return the items that take a stop's photo, or that end one run and start the next."""
    if stop.is_photo:
        # The third parameter is the number of photos.
        one_photo = Item(Command.IMAGE_CAPTURE, NO_POSITION, (0, 0, 1, 0))
        return [one_photo, _delay_item(flight.hold_after_photo)]

    items = []
    if stop.ends_run:
        # A trigger distance of 0 switches the trigger off.
        command = Command.VIDEO_STOP if flight.is_video else Command.TRIGGER_DISTANCE
        items.append(Item(command, NO_POSITION, (0, 0, 0, 0)))
    if stop.spacing is not None:  # a run starts here
        if flight.is_video:
            items.append(Item(Command.VIDEO_START, NO_POSITION, (0, 0, 0, 0)))
        else:
            # The third parameter asks for one photo at once.
            items.append(Item(Command.TRIGGER_DISTANCE, NO_POSITION, (stop.spacing or 0, 0, 1, 0)))
        items.append(_delay_item(CORNER_HOLD))
    return items


def _delay_item(seconds: float) -> Item:
    """Return the item that waits. Each −1 leaves out a part of the time of day to wait for."""
    return Item(Command.DELAY, NO_POSITION, (seconds, -1, -1, -1))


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
    """Return how many items of the aircraft's memory each waypoint of a whole sortie takes.

    The planner sizes sorties with this, without writing their missions. So it must count what
    `mission_of` and `for_ardupilot` write.
    """
    if flight.is_dji:
        # DJI counts only waypoints, and the two on the ground are not among them.
        return [0, *[1] * (len(waypoints) - 2), 0]

    # First come ArduPilot's home or PX4's claim to the gimbal, and the take-off.
    counts = [1, 1]
    # ArduPilot needs a second item for a waypoint's yaw.
    items_per_waypoint = 2 if flight.aircraft == "ardupilot" else 1
    speed = NAN
    pitch = NAN
    switches = camera_switches([waypoint.run for waypoint in waypoints], flight.is_video)
    for waypoint, (ends_run, next_run) in zip(waypoints[2:-1], switches[2:-1], strict=True):
        count = items_per_waypoint
        if waypoint.speed != speed:
            speed = waypoint.speed
            count += 1
        aim = waypoint.aim
        if aim and round(math.degrees(aim.pitch)) != pitch:
            pitch = round(math.degrees(aim.pitch))
            count += 1
        if waypoint.shot:
            count += 2  # the photo, and the hold after it
        else:
            if ends_run:
                count += 1
            if next_run is not None:
                count += 2  # the camera's start, and the hold after it
        counts.append(count)
    counts.append(1)  # the landing
    return counts


def for_ardupilot(mission: Mission) -> Mission:
    """Return the same flight in ArduPilot's dialect, with every value as it will read back."""
    items: Iterable[Item] = mission.items
    if not mission.is_ardupilot:
        items = chain.from_iterable(map(_translated, items))
    return replace(mission, items=tuple(map(_as_ardupilot_keeps, items)), is_ardupilot=True)


def stored_items(mission: Mission) -> tuple[Item, ...]:
    """Return the items as the vehicle stores them.

    ArduPilot keeps its home as the first item, whatever is sent there, so its list begins with one.
    """
    home = Item(Command.WAYPOINT, ABOVE_SEA, (0, 0, 0, 0), mission.home)
    return (home, *mission.items) if mission.is_ardupilot else mission.items


def _translated(item: Item) -> tuple[Item, ...]:
    """Return the items that do on ArduPilot what this one does on PX4."""
    if item.command == Command.GIMBAL_CONTROL:
        return ()
    if item.command == Command.WAYPOINT:
        # ArduPilot drops a waypoint's yaw. A command before the waypoint runs while it flies there.
        yaw = item.parameters[3]
        if not math.isnan(yaw):
            return Item(Command.CONDITION_YAW, NO_POSITION, (yaw, 0, 0, 0)), item
    return (item,)


@lru_cache  # many items recur with every photo
def _as_ardupilot_keeps(item: Item) -> Item:
    """Return an item with its parameters rounded or dropped, as ArduPilot stores them."""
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
