"""Sending a mission to a vehicle through MAVSDK. Nothing here arms or starts it."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import mavsdk
from mavsdk.plugins.mission_raw.mission_raw import MissionItem, MissionRaw, MissionRawError

from skymetrology.drone.mavlink import NO_POSITION, Item, Mission, for_ardupilot
from skymetrology.errors import InputError, JobError

HEIGHT_TOLERANCE = 0.011  # ArduPilot keeps centimetres
_SAME_FRAME = {5: 0, 6: 3}  # the _INT frames mean the same as their plain twins


def upload_mission(mission: Mission, url: str, timeout: float) -> int:
    """Send the mission, read it back and compare. Returns the number of items on the vehicle."""
    with _vehicle(url, timeout) as system:
        is_ardupilot = system.autopilot_type() == mavsdk.Autopilot.ARDUPILOT
        sent = _raw(for_ardupilot(mission) if is_ardupilot else mission.items)
        plugin = MissionRaw(system)
        try:
            plugin.upload_mission(sent)
            stored = plugin.download_mission()
        except MissionRawError as error:
            raise JobError(
                f"{url}: the transfer failed ({error.result.name}). The vehicle may hold an old or partial mission: "
                "do not fly it. Check the link and upload again."
            ) from None
    home = int(is_ardupilot)  # which ArduPilot replaces by its own
    if difference := _first_difference(sent[home:], stored[home:]):
        raise JobError(f"{url}: the vehicle's mission differs from the file: {difference}. Do not fly it.")
    return len(stored)


@contextmanager
def _vehicle(url: str, timeout: float) -> Iterator[Any]:
    mavsdk.log_subscribe(lambda *_: True)
    link = mavsdk.Mavsdk(mavsdk.Configuration.create_with_component_type(mavsdk.ComponentType.GROUND_STATION))
    try:
        outcome = link.add_any_connection(url)
        if outcome == mavsdk.ConnectionResult.CONNECTION_URL_INVALID:
            raise InputError(f"{url}: not a link. Use udpin://127.0.0.1:14540 or serial:///dev/ttyUSB0:57600.")
        if outcome != mavsdk.ConnectionResult.SUCCESS:
            raise JobError(
                f"{url}: cannot be opened ({outcome.name}). Check the cable, and close other programs on it."
            )
        system = link.first_autopilot(timeout)
        if system is None:
            raise JobError(f"{url}: no vehicle answered within {timeout:g} s. Switch it on, and check the link.")
        yield system
    finally:
        link.destroy()
        mavsdk.log_unsubscribe()


def _raw(items: Sequence[Item]) -> list[Any]:
    raw = []
    for number, item in enumerate(items):
        scale = 1 if item.frame == NO_POSITION else 1e7
        x, y, z = item.place
        head = (number, item.frame, int(item.command), int(number == 0), 1)
        raw.append(MissionItem(*head, *item.parameters, round(x * scale), round(y * scale), z, 0))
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
            if not math.isnan(wanted) and not abs(wanted - got) <= HEIGHT_TOLERANCE:  # NaN leaves it to the vehicle
                return f"item {ours.seq} has {name} {got} instead of {wanted}"
    return None
