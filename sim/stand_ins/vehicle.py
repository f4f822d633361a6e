"""Stand in for an aircraft on loopback: take an upload by MAVLink, and fly it in simulated time.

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
# The parameters that the briefing tells the crew to set.
BRIEFED = {"TRIG_MODE": 4, "NAV_MC_ALT_RAD": 0.2, "WP_YAW_BEHAVIOR": 0}
# In an upload it is the vehicle that repeats itself, after this many seconds without an answer.
ASK_AGAIN = 0.25


class Vehicle:
    """An aircraft that talks to a ground station on this loopback port, within a `with` block.

    - ``tamper`` may change each item as it is stored.
    - ``home`` is latitude, longitude and height.
    - ``loss`` is the share of packets that are lost each way.
    - ``capacity`` is the most items that it holds.
    - After ``silent_after`` items of an upload, its link dies.
    - ``beat_s`` is the time between heartbeats.
    - ``parameters`` change the autopilot's defaults. A parameter has the type of its value, and one
      that is None does not exist.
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
        self.ardupilot = ardupilot
        self.autopilot = (ArduPilot if ardupilot else PX4)(**parameters or {})
        self.tamper = tamper
        self.home = home
        self.armed = armed
        self.loss = loss
        self.capacity = capacity or self.autopilot.capacity
        self.silent_after = silent_after
        self.beat_s = beat_s
        self.lost = 0  # packets
        self.stored = {}  # items by mission type
        self.commands = []  # every command that was sent to it
        self._random = random.Random(seed)
        self._silent = False
        self._incoming = []  # the items of the upload under way
        self._expected = 0  # how many that upload has
        self._request = None  # the mission type and the sender that an item was asked of
        self._asked_at = 0.0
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
        """Send a packet. pymavlink calls this, as it would on a file."""
        if self._arrives():
            self._socket.sendto(packet, self.ground_station)

    def _arrives(self):
        """Decide whether the next packet gets through, and count it if not."""
        arrives = not self._silent and self._random.random() >= self.loss
        self.lost += not arrives
        return arrives

    def _run(self):
        """Send heartbeats, and hand each message to the method `_on_` and its type, if any."""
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
            if not self._arrives():
                continue
            for message in self._link.parse_buffer(packet) or []:
                handler = getattr(self, f"_on_{message.get_type().lower()}", None)
                if handler:
                    handler(message, (message.get_srcSystem(), message.get_srcComponent()))

    def _beat(self):
        self._link.heartbeat_send(
            type=mavlink.MAV_TYPE_QUADROTOR,
            autopilot=self.autopilot.kind,
            base_mode=mavlink.MAV_MODE_FLAG_SAFETY_ARMED if self.armed else 0,
            custom_mode=0,
            system_status=mavlink.MAV_STATE_STANDBY,
        )
        if self.home:
            unused = ("altitude", "x", "y", "z", "approach_x", "approach_y", "approach_z")
            self._link.home_position_send(
                latitude=round(self.home[0] * 1e7),
                longitude=round(self.home[1] * 1e7),
                q=[1, 0, 0, 0],
                **dict.fromkeys(unused, 0),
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
                capabilities=capabilities,
                flight_sw_version=0,
                middleware_sw_version=0,
                os_sw_version=0,
                board_version=0,
                flight_custom_version=[0] * 8,
                middleware_custom_version=[0] * 8,
                os_custom_version=[0] * 8,
                vendor_id=0,
                product_id=0,
                uid=1,
            )

    def _on_param_request_read(self, message, sender):
        """Send a parameter. Neither autopilot answers for a name that it lacks.

        The message holds a float. For an integer, PX4 sends its bytes and ArduPilot its value.
        """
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
            refusal = self.autopilot.keep(item) if item.mission_type == MISSION else None
            if refusal:
                self._request = None
                self._link.mission_ack_send(*sender, refusal, item.mission_type)
                return
            if self.tamper:
                self.tamper(item)
            self._incoming.append(item)
            self._silent = len(self._incoming) == self.silent_after
        self._ask_or_accept(item.mission_type, sender)

    def _ask_or_accept(self, kind, sender):
        """Ask for the next item of an upload, or accept the upload if it is complete."""
        if len(self._incoming) < self._expected:
            self._request = (kind, sender)
            self._asked_at = time.monotonic()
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
    """Return both autopilots' parameters for a return at this height in metres, as briefed."""
    return {
        "RTL_RETURN_ALT": float(height),
        "RTL_CONE_ANG": 0,
        "RTL_ALT": round(100 * height),
        "RTL_CONE_SLOPE": 0.0,
    }


def free_port():
    """Return a free loopback port below those that the system hands out, so that it stays free."""
    while True:
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe, suppress(OSError):
            probe.bind(("127.0.0.1", 20_000 + secrets.randbelow(12_000)))
            return probe.getsockname()[1]


def main():
    """Wait for an upload, fly it, and print what the flight did."""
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
    mission = vehicle.stored.get(MISSION, ())
    take_off = next((item for item in mission if item.command == TAKEOFF), None)
    if take_off is None:
        print("It holds no mission with a take-off.")
        return
    vehicle.home = (take_off.x / 1e7, take_off.y / 1e7, 0.0)
    flight = vehicle.fly()
    highest = flight.path[:, 2].max()
    print(f"{len(flight.photos)} photos in {flight.seconds / 60:.1f} min, up to {highest:.0f} m")


if __name__ == "__main__":
    main()
