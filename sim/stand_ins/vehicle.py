"""A stand-in vehicle on loopback that speaks MAVLink's mission protocol. It flies what it holds in simulated time.

python -m sim.stand_ins.vehicle [--ardupilot] [--port 14540]
"""

import argparse
import random
import secrets
import socket
import struct
import threading
import time
from contextlib import suppress

from pymavlink.dialects.v20 import common as mavlink

from sim.stand_ins.autopilots import PX4, TAKEOFF, ArduPilot

MISSION, FENCE = mavlink.MAV_MISSION_TYPE_MISSION, mavlink.MAV_MISSION_TYPE_FENCE
BRIEFED = {
    "TRIG_MODE": 4,
    "NAV_MC_ALT_RAD": 0.2,
    "WP_YAW_BEHAVIOR": 0,
}  # as the briefing tells the crew
ASK_AGAIN = 0.25  # seconds; in an upload it is the vehicle that repeats itself


class Vehicle:
    """Use as a context manager.

    ``tamper`` may change each item as it is stored. ``loss`` is the share of packets lost each way, ``capacity`` the
    most items that it holds, and after ``silent_after`` items of an upload its link dies. ``home`` is latitude,
    longitude and height, ``beat_s`` the time between heartbeats, and ``parameters`` change the autopilot's defaults. A
    parameter has the type of its value, and one that is None does not exist.
    """

    def __init__(
        self,
        port,
        ardupilot=False,
        tamper=None,
        home=None,
        armed=False,
        loss=0.0,
        capacity=None,
        silent_after=None,
        beat_s=0.2,
        seed=0,
        parameters=None,
    ):
        self.ground_station = ("127.0.0.1", port)
        self.ardupilot, self.tamper = ardupilot, tamper
        self.autopilot = (ArduPilot if ardupilot else PX4)(**parameters or {})
        self.home, self.armed, self.loss, self.silent_after = home, armed, loss, silent_after
        self.capacity = capacity or self.autopilot.capacity
        self._random, self._silent = random.Random(seed), False
        self.beat_s, self.lost = beat_s, 0
        self.stored = {}  # items by mission type
        self.commands = []  # every command that was sent to it
        self._incoming, self._expected = [], 0
        self._request, self._asked_at = None, 0.0
        self._socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self._socket.bind(("127.0.0.1", 0))
        self._socket.settimeout(0.05)
        self._link = mavlink.MAVLink(self, srcSystem=1, srcComponent=1)
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._stop.set()
        self._thread.join()
        self._socket.close()

    def fly(self):
        """Fly the mission that it holds, as if a pilot had started it."""
        return self.autopilot.fly(self.stored[MISSION], self.home)

    def write(self, packet):
        if self._arrives():
            self._socket.sendto(packet, self.ground_station)

    def _arrives(self):
        arrives = not self._silent and self._random.random() >= self.loss
        self.lost += not arrives
        return arrives

    def _run(self):
        next_beat = 0.0
        while not self._stop.is_set():
            if time.monotonic() > next_beat:
                self._beat()
                next_beat = time.monotonic() + self.beat_s
            if self._request and time.monotonic() > self._asked_at + ASK_AGAIN:
                self._ask_or_accept(*self._request)
            try:
                packet = self._socket.recv(4096)
            except (TimeoutError, ConnectionError):
                continue
            for message in (self._arrives() and self._link.parse_buffer(packet)) or []:
                if handler := getattr(self, f"_on_{message.get_type().lower()}", None):
                    handler(message, (message.get_srcSystem(), message.get_srcComponent()))

    def _beat(self):
        self._link.heartbeat_send(
            mavlink.MAV_TYPE_QUADROTOR,
            self.autopilot.kind,
            mavlink.MAV_MODE_FLAG_SAFETY_ARMED * self.armed,
            0,
            mavlink.MAV_STATE_STANDBY,
        )
        if self.home:
            self._link.home_position_send(
                *(round(angle * 1e7) for angle in self.home[:2]), 0, 0, 0, 0, [1, 0, 0, 0], 0, 0, 0
            )

    def _on_command_long(self, message, sender):
        self.commands.append(message.command)
        self._link.command_ack_send(message.command, mavlink.MAV_RESULT_ACCEPTED, 0, 0, *sender)
        if message.param1 == mavlink.MAVLINK_MSG_ID_AUTOPILOT_VERSION:
            capabilities = (
                mavlink.MAV_PROTOCOL_CAPABILITY_MISSION_INT
                | mavlink.MAV_PROTOCOL_CAPABILITY_MAVLINK2
            )
            self._link.autopilot_version_send(
                capabilities, 0, 0, 0, 0, [0] * 8, [0] * 8, [0] * 8, 0, 0, 1
            )

    def _on_param_request_read(self, message, sender):
        """Neither autopilot answers for a name that it lacks. PX4 sends an integer's bytes, and ArduPilot its value."""
        value = self.autopilot.parameters.get(message.param_id)
        if value is None:
            return
        kind = (
            mavlink.MAV_PARAM_TYPE_INT32
            if isinstance(value, int)
            else mavlink.MAV_PARAM_TYPE_REAL32
        )
        if isinstance(value, int) and not self.ardupilot:
            (value,) = struct.unpack("<f", struct.pack("<i", value))
        self._link.param_value_send(
            message.param_id.encode(), value, kind, len(self.autopilot.parameters), 65535
        )

    def _on_mission_count(self, message, sender):
        if message.count > self.capacity:
            self._link.mission_ack_send(*sender, mavlink.MAV_MISSION_NO_SPACE, message.mission_type)
            return
        self._incoming, self._expected = [], message.count
        if self.ardupilot:  # it writes items as they come, so a broken upload leaves half a mission
            self.stored[message.mission_type] = self._incoming
        self._ask_or_accept(message.mission_type, sender)

    def _on_mission_item_int(self, item, sender):
        if item.seq == len(self._incoming) < self._expected:
            if item.mission_type == MISSION and (refusal := self.autopilot.keep(item)):
                self._request = None
                self._link.mission_ack_send(*sender, refusal, item.mission_type)
                return
            if self.tamper:
                self.tamper(item)
            self._incoming.append(item)
            self._silent = len(self._incoming) == self.silent_after
        self._ask_or_accept(item.mission_type, sender)

    def _ask_or_accept(self, kind, sender):
        if len(self._incoming) < self._expected:
            self._request, self._asked_at = (kind, sender), time.monotonic()
            ask = (
                self._link.mission_request_send
                if self.ardupilot
                else self._link.mission_request_int_send
            )
            ask(*sender, len(self._incoming), kind)
        else:
            self.stored[kind], self._request = self._incoming, None
            self._link.mission_ack_send(*sender, mavlink.MAV_MISSION_ACCEPTED, kind)

    def _on_mission_request_list(self, message, sender):
        self._link.mission_count_send(
            *sender, len(self.stored.get(message.mission_type, [])), message.mission_type
        )

    def _on_mission_request_int(self, message, sender):
        item = self.stored[message.mission_type][message.seq]
        item.target_system, item.target_component = sender
        self._link.send(item)


def returning_at(height):
    """The parameters of both autopilots for a return at this height in metres, as the briefing gives them."""
    return {
        "RTL_RETURN_ALT": float(height),
        "RTL_CONE_ANG": 0,
        "RTL_ALT": round(100 * height),
        "RTL_CONE_SLOPE": 0.0,
    }


def free_port():
    """Below those that the system hands out, so that no other socket gets it before it is used."""
    while True:
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe, suppress(OSError):
            probe.bind(("127.0.0.1", 20_000 + secrets.randbelow(12_000)))
            return probe.getsockname()[1]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--port", type=int, default=14540)
    parser.add_argument("--ardupilot", action="store_true")
    options = parser.parse_args()
    with Vehicle(options.port, options.ardupilot, parameters=BRIEFED) as vehicle:
        input(
            f"Calling udpin://127.0.0.1:{options.port}. Upload a mission, then press Enter to fly"
            " it.\n"
        )
    if take_off := next(
        (item for item in vehicle.stored.get(MISSION, ()) if item.command == TAKEOFF), None
    ):
        vehicle.home = (take_off.x / 1e7, take_off.y / 1e7, 0.0)
        flight = vehicle.fly()
        print(
            f"{len(flight.photos)} photos in {flight.seconds / 60:.1f} min, up to"
            f" {flight.path[:, 2].max():.0f} m"
        )
    else:
        print("It holds no mission with a take-off.")
