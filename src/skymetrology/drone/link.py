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

# The vehicle may stand this many metres from the plan's home. That is well beyond the error of
# plain GNSS, so a vehicle that is farther away stands somewhere else.
FARTHEST_HOME = 10.0
# The seconds to wait for a heartbeat, which comes once a second, and as long again for the home.
STATE_WAIT = 3.0
# The vehicle is asked to send its home at this rate in Hz. We look for it after each pause, in s.
HOME_RATE = 5.0
HOME_POLL_PAUSE = 0.05
# A transfer that fails in a way that a poor link explains is tried this many times.
TRIES = 5
# A value that is read back may differ by this much, since ArduPilot keeps heights in centimetres.
# An item's other values get the same allowance. Those that are integers must thus be equal.
HEIGHT_TOLERANCE = 0.011

# MAVLink's kinds of item list (MAV_MISSION_TYPE).
_MISSION = 0
_FENCE = 1
# MAVLink's frames that end in _INT, and their plain twins, which mean the same.
_SAME_FRAME = {5: 0, 6: 3}
# MAVLink sends latitude and longitude as integers, with this many to a degree.
_UNITS_PER_DEGREE = 1e7


def upload_mission(mission: Mission, url: str, timeout: float) -> int:
    """Send the fence and the mission to a vehicle, read both back and compare.

    Nothing is sent to a vehicle that is armed or away from the plan's home. ``timeout`` is the
    seconds to wait for one to answer at ``url``. Return the number of mission items that it then
    holds.
    """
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
        # The vehicle asks for each item in turn. If it asks twice, a packet was lost.
        requests = []
        listener = MavlinkDirect(system)
        for name in ("MISSION_REQUEST_INT", "MISSION_REQUEST"):  # PX4's and ArduPilot's
            listener.subscribe_message(
                name, lambda message, _: requests.append(message.fields_json)
            )
        plugin = MissionRaw(system)
        transfer = partial(_transfer, url, system.is_connected)
        if mission.fence:
            transfer(
                what="fence",
                items=_mavsdk_items(fence_items(mission), _FENCE),
                upload=plugin.upload_geofence,
                download=plugin.download_geofence,
                note=" Its mission is unchanged.",
            )
        items = _mavsdk_items(stored_items(mission), _MISSION)
        transfer(
            what="mission",
            items=items,
            upload=plugin.upload_mission,
            download=plugin.download_mission,
            note=" The new fence is on it." if mission.fence else "",
            skip=1 if mission.is_ardupilot else 0,  # ArduPilot puts its home first
        )
        record(return_check(system, mission, url))
    repeated = sum(earlier == later for earlier, later in pairwise(requests))
    if repeated:
        message = (
            f"{url}: the link loses packets: the vehicle had to repeat {repeated} of"
            f" {len(requests)} requests. The mission arrived whole, but check the antennas before"
            " you fly."
        )
        record(
            Check(
                "link-loses-packets",
                "note",
                message,
                (url,),
                value=repeated,
                limit=0,
                unit="requests",
            )
        )
    return len(items)


def _check_disarmed(telemetry: Any, url: str) -> None:
    """Raise `JobError` unless the vehicle says that it is disarmed.

    This waits for a heartbeat, since MAVSDK calls any vehicle disarmed until one arrives.
    """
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
    """Raise `JobError` if the vehicle's home is far from the plan's, and note if it has none."""
    with suppress(TelemetryError):  # many vehicles send their home unasked
        telemetry.set_rate_home(HOME_RATE)
    deadline = time.monotonic() + STATE_WAIT
    while math.isnan(telemetry.home().latitude_deg) and time.monotonic() < deadline:
        time.sleep(HOME_POLL_PAUSE)
    home = telemetry.home()
    if math.isnan(home.latitude_deg):
        message = f"{url}: the vehicle has no home yet. Take off only from the plan's home."
        record(Check("vehicle-without-home", "note", message, (url,)))
        return
    # Both homes get the plan's height, so that the distance is horizontal.
    vehicle_home = np.array([home.latitude_deg, home.longitude_deg, mission.home[2]])
    offset = Site(*mission.home).from_geodetic(vehicle_home)
    distance = float(np.linalg.norm(offset))
    if distance > FARTHEST_HOME:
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
    """Upload items and read them back. Raise `JobError` unless the vehicle holds the same.

    What is read back decides, since an upload may arrive although its acknowledgement is lost.
    ``what`` is "mission" or "fence", and ``note`` tells the user of the other's state if this
    fails. The first ``skip`` items are not compared, because the vehicle replaces them.
    """
    _, upload_failure = _with_retries(lambda: upload(items), is_connected)
    stored, download_failure = _with_retries(download, is_connected)
    if stored is None:
        state = (
            "It may hold the old one, the new one or half of it"
            if upload_failure
            else "It accepted it, but that could not be verified"
        )
        failure = upload_failure or download_failure
        raise JobError(
            f"{url}: the link was lost while sending the {what} ({failure}). {state}: do not"
            f" fly.{note} Upload again."
        )
    difference = _first_difference(items[skip:], stored[skip:])
    if difference and upload_failure:
        cause, remedy = _cause_and_remedy(upload_failure, what, len(items))
        raise JobError(
            f"{url}: {cause}. The vehicle now holds a {what} of {len(stored)} items, which is not"
            f" this one.{note} {remedy}."
        )
    if difference:
        raise JobError(
            f"{url}: the vehicle's {what} differs from the file: {difference}. Do not fly it."
        )


def _cause_and_remedy(failure: str, what: str, count: int) -> tuple[str, str]:
    """Put MAVSDK's name for a failed upload into words, and say what to do about it."""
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


def _with_retries(
    step: Callable[[], Any], is_connected: Callable[[], bool]
) -> tuple[Any, str | None]:
    """Try a transfer a few times. Return its outcome and None, or None and why it failed."""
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
    """Open the link, give the first autopilot that answers, and close the link afterwards."""
    mavsdk.log_subscribe(lambda *_: True)  # keeps MAVSDK's log off the console
    role = mavsdk.ComponentType.GROUND_STATION
    link = mavsdk.Mavsdk(mavsdk.Configuration.create_with_component_type(role))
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


def _mavsdk_items(items: Sequence[Item], kind: int) -> list[Any]:
    """Return items as MAVSDK sends them. ``kind`` is `_MISSION` or `_FENCE`."""
    converted = []
    for number, item in enumerate(items):
        scale = 1 if item.frame == NO_POSITION else _UNITS_PER_DEGREE
        x, y, z = item.place
        param1, param2, param3, param4 = item.parameters
        mavsdk_item = MissionItem(
            seq=number,
            frame=item.frame,
            command=int(item.command),
            current=int(number == 0 and kind == _MISSION),
            autocontinue=1,
            param1=param1,
            param2=param2,
            param3=param3,
            param4=param4,
            x=round(x * scale),
            y=round(y * scale),
            z=z,
            mission_type=kind,
        )
        converted.append(mavsdk_item)
    return converted


def _first_difference(sent: Sequence[Any], stored: Sequence[Any]) -> str | None:
    """Describe the first way in which the stored items differ from those sent, if any."""
    if len(sent) != len(stored):
        return f"{len(stored)} items instead of {len(sent)}"
    for sent_item, stored_item in zip(sent, stored, strict=True):
        # Autopilots report whichever frame they like for commands that have no position.
        if (
            sent_item.frame != NO_POSITION
            and _SAME_FRAME.get(stored_item.frame, stored_item.frame) != sent_item.frame
        ):
            return (
                f"item {sent_item.seq} has frame {stored_item.frame} instead of {sent_item.frame}"
            )
        for name in ("command", "param1", "param2", "param3", "param4", "x", "y", "z"):
            wanted = getattr(sent_item, name)
            got = getattr(stored_item, name)
            if math.isnan(wanted):
                continue  # the value was left to the vehicle
            is_same = abs(wanted - got) <= HEIGHT_TOLERANCE  # false if the vehicle stored NaN
            if not is_same:
                return f"item {sent_item.seq} has {name} {got} instead of {wanted}"
    return None
