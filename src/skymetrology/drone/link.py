"""Sending a mission to a vehicle through MAVSDK. Nothing here arms or starts it."""

import math
import queue
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from itertools import pairwise
from typing import Any

import mavsdk
import numpy as np
from mavsdk.plugins.mavlink_direct.mavlink_direct import MavlinkDirect
from mavsdk.plugins.mission_raw.mission_raw import MissionItem, MissionRaw, MissionRawError
from mavsdk.plugins.telemetry.telemetry import Telemetry, TelemetryError

from skymetrology.checks import Check, record
from skymetrology.drone.failsafe import return_check
from skymetrology.drone.mavlink import (
    NO_POSITION,
    Item,
    Mission,
    fence_items,
    for_ardupilot,
    stored_items,
)
from skymetrology.errors import InputError, JobError
from skymetrology.plant.site import Site

FARTHEST_HOME = 10.0  # metres; well beyond plain GNSS's error
STATE_WAIT = (
    3.0  # seconds for a heartbeat, which comes once a second, and as long again for the home
)
TRIES = 5
_MISSION, _FENCE = 0, 1
HEIGHT_TOLERANCE = 0.011  # ArduPilot keeps centimetres
_SAME_FRAME = {5: 0, 6: 3}  # the _INT frames mean the same as their plain twins


def upload_mission(mission: Mission, url: str, timeout: float) -> int:
    """Send the fence and the mission, read both back and compare. Returns the number of mission items on the
    vehicle."""
    with _vehicle(url, timeout) as system:
        if system.autopilot_type() == mavsdk.Autopilot.ARDUPILOT:
            mission = for_ardupilot(mission)
        elif mission.is_ardupilot:
            raise JobError(
                f"{url}: the plan is for ArduPilot, and this vehicle runs another autopilot, so"
                ' nothing was sent. Set [flight] aircraft = "px4" and plan again.'
            )
        telemetry = Telemetry(system)
        _check_disarmed(telemetry, url)
        _check_home(telemetry, mission, url)
        listener, requests = MavlinkDirect(system), []
        for name in ("MISSION_REQUEST_INT", "MISSION_REQUEST"):  # PX4's and ArduPilot's
            listener.subscribe_message(
                name, lambda message, _: requests.append(message.fields_json)
            )
        plugin, transfer = MissionRaw(system), partial(_transfer, url, system.is_connected)
        if mission.fence:
            fence = _raw(fence_items(mission), _FENCE)
            transfer(
                "fence",
                fence,
                plugin.upload_geofence,
                plugin.download_geofence,
                " Its mission is unchanged.",
            )
        items = _raw(stored_items(mission), _MISSION)
        note = " The new fence is on it." if mission.fence else ""
        transfer(
            "mission",
            items,
            plugin.upload_mission,
            plugin.download_mission,
            note,
            int(mission.is_ardupilot),
        )
        record(return_check(system, mission, url))
    if repeated := sum(a == b for a, b in pairwise(requests)):
        message = (
            f"{url}: the link loses packets: the vehicle had to repeat {repeated} of"
            f" {len(requests)} requests. The mission arrived whole, but check the antennas before"
            " you fly."
        )
        record(Check("link-loses-packets", "note", message, (url,), repeated, 0, "requests"))
    return len(items)


def _check_disarmed(telemetry: Any, url: str) -> None:
    """Waits for a heartbeat: until one arrives, MAVSDK calls any vehicle disarmed."""
    states: queue.SimpleQueue[bool] = queue.SimpleQueue()
    telemetry.subscribe_armed(lambda armed, _: states.put(armed))
    try:
        is_armed = states.get(timeout=STATE_WAIT)
    except queue.Empty:
        raise JobError(
            f"{url}: the vehicle did not say whether it is armed, so nothing was sent. Check the"
            " link."
        ) from None
    if is_armed:
        raise JobError(
            f"{url}: the vehicle is armed, so nothing was sent. Land and disarm it first."
        )


def _check_home(telemetry: Any, mission: Mission, url: str) -> None:
    with suppress(TelemetryError):  # many vehicles send their home unasked
        telemetry.set_rate_home(5.0)
    deadline = time.monotonic() + STATE_WAIT
    while math.isnan(telemetry.home().latitude_deg) and time.monotonic() < deadline:
        time.sleep(0.05)
    home = telemetry.home()
    if math.isnan(home.latitude_deg):
        message = f"{url}: the vehicle has no home yet. Take off only from the plan's home."
        record(Check("vehicle-without-home", "note", message, (url,)))
        return
    offset = Site(*mission.home).from_geodetic(
        np.array([home.latitude_deg, home.longitude_deg, mission.home[2]])
    )
    if (distance := float(np.linalg.norm(offset))) > FARTHEST_HOME:
        raise JobError(
            f"{url}: the vehicle's home is {distance:.0f} m from the plan's, so nothing was sent."
            " Heights and the take-off were checked for the plan's home: carry the vehicle there,"
            " or change [flight] home_m and plan again."
        )


def _transfer(
    url: str,
    is_connected: Callable[[], bool],
    what: str,
    items: list[Any],
    upload: Callable[[list[Any]], Any],
    download: Callable[[], list[Any]],
    note: str,
    skip: int = 0,
) -> None:
    """Each direction gets a few tries. ``skip`` leading items are the vehicle's to replace."""
    failure = _tried(lambda: upload(items), is_connected)[1]
    stored, unread = _tried(download, is_connected)
    if stored is None:
        state = (
            "It may hold the old one, the new one or half of it"
            if failure
            else "It accepted it, but that could not be verified"
        )
        raise JobError(
            f"{url}: the link was lost while sending the {what} ({failure or unread}). {state}: do"
            f" not fly.{note} Upload again."
        )
    difference = _first_difference(items[skip:], stored[skip:])
    if difference and failure:
        cause, remedy = _cause_and_remedy(failure, what, len(items))
        raise JobError(
            f"{url}: {cause}. The vehicle now holds a {what} of {len(stored)} items, which is not"
            f" this one.{note} {remedy}."
        )
    if difference:
        raise JobError(
            f"{url}: the vehicle's {what} differs from the file: {difference}. Do not fly it."
        )


def _cause_and_remedy(failure: str, what: str, count: int) -> tuple[str, str]:
    if failure == "TOO_MANY_MISSION_ITEMS":
        remedy = (
            "Lower [flight] max_mission_items"
            if what == "mission"
            else "Draw a fence with fewer corners"
        )
        return f"it has no room for {count} items", f"{remedy}, and plan again"
    if failure in ("UNSUPPORTED", "INVALID_ARGUMENT"):
        return (
            f"it refuses an item ({failure})",
            "Check [flight] aircraft, and update the autopilot's firmware",
        )
    return f"the transfer failed ({failure})", "Check the link and upload again"


def _tried(step: Callable[[], Any], is_connected: Callable[[], bool]) -> tuple[Any, str | None]:
    """The step's outcome, or why it failed."""
    failure = "no heartbeat"
    for _ in range(TRIES):
        if not is_connected():
            break
        try:
            return step(), None
        except MissionRawError as error:
            failure = error.result.name
            if failure not in ("TIMEOUT", "BUSY", "PROTOCOL_ERROR"):
                break
    return None, failure


@contextmanager
def _vehicle(url: str, timeout: float) -> Iterator[Any]:
    mavsdk.log_subscribe(lambda *_: True)
    link = mavsdk.Mavsdk(
        mavsdk.Configuration.create_with_component_type(mavsdk.ComponentType.GROUND_STATION)
    )
    try:
        outcome = link.add_any_connection(url)
        if outcome == mavsdk.ConnectionResult.CONNECTION_URL_INVALID:
            raise InputError(
                f"{url}: not a link. Use udpin://127.0.0.1:14540 or serial:///dev/ttyUSB0:57600."
            )
        if outcome != mavsdk.ConnectionResult.SUCCESS:
            raise JobError(
                f"{url}: cannot be opened ({outcome.name}). Check the cable, and close other"
                " programs on it."
            )
        system = link.first_autopilot(timeout)
        if system is None:
            raise JobError(
                f"{url}: no vehicle answered within {timeout:g} s. Switch it on, and check the"
                " link."
            )
        yield system
    finally:
        link.destroy()
        mavsdk.log_unsubscribe()


def _raw(items: Sequence[Item], kind: int) -> list[Any]:
    raw = []
    for number, item in enumerate(items):
        scale = 1 if item.frame == NO_POSITION else 1e7
        x, y, z = item.place
        head = (number, item.frame, int(item.command), int(number == 0 and kind == _MISSION), 1)
        raw.append(
            MissionItem(*head, *item.parameters, round(x * scale), round(y * scale), z, kind)
        )
    return raw


def _first_difference(sent: Sequence[Any], stored: Sequence[Any]) -> str | None:
    if len(sent) != len(stored):
        return f"{len(stored)} items instead of {len(sent)}"
    for ours, theirs in zip(sent, stored, strict=True):
        # Autopilots report whichever frame they like for commands that have no position.
        if ours.frame != NO_POSITION and _SAME_FRAME.get(theirs.frame, theirs.frame) != ours.frame:
            return f"item {ours.seq} has frame {theirs.frame} instead of {ours.frame}"
        for name in ("command", "param1", "param2", "param3", "param4", "x", "y", "z"):
            wanted, got = getattr(ours, name), getattr(theirs, name)
            if (
                not math.isnan(wanted) and not abs(wanted - got) <= HEIGHT_TOLERANCE
            ):  # NaN leaves it to the vehicle
                return f"item {ours.seq} has {name} {got} instead of {wanted}"
    return None
