"""How PX4 and ArduPilot keep a mission and fly it, as read in their sources, with their default limits.

It shares no code with the product. The air is still, the position is exact, and the aircraft follows its setpoints.
"""

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
import pymap3d
from pymavlink.dialects.v20 import common as mavlink

WAYPOINT, LAND, TAKEOFF, DELAY, CONDITION_YAW, CHANGE_SPEED = 16, 21, 22, 93, 115, 178
GIMBAL_PITCH_YAW, GIMBAL_CONTROL, IMAGE_CAPTURE = 1000, 1001, 2000
TRIGGER_DISTANCE, VIDEO_START, VIDEO_STOP = 206, 2500, 2501
CAMERA = (IMAGE_CAPTURE, TRIGGER_DISTANCE, VIDEO_START, VIDEO_STOP)
PLACED = (WAYPOINT, LAND, TAKEOFF)
UNPLACED = (DELAY, CHANGE_SPEED, GIMBAL_PITCH_YAW, *CAMERA)  # those that both know
ROLL_LOCK = 4
STEP = 0.1  # seconds
SPOOL_UP = 2.0  # seconds on the ground before it lifts
LONGEST_FLIGHT = 7200  # seconds; a mission that takes longer is stuck
GIMBAL_RATE = 30.0  # degrees a second; it is the gimbal's own, and this is a slow one
FRAMES_PER_STEP, VIDEO_DELAY = (
    3,
    0.8,
)  # the camera films at 30 Hz, from these seconds after the command
TURN_RATE, TURN_ACCELERATION = 60.0, 120.0  # degrees and seconds


class Photo(NamedTuple):
    time: float
    position: np.ndarray  # east, north and up from home
    speed: float
    yaw: float  # degrees
    pitch: float
    is_level: bool  # whether the gimbal holds the roll against the horizon


@dataclass
class Flight:
    path: np.ndarray  # a place for each step
    photos: list[Photo]  # or the frames of its videos

    @property
    def seconds(self):
        return STEP * (len(self.path) - 1)


class Copter:
    """The airframe, the gimbal and the camera. It starts on the ground at home, heading south."""

    capacity = 0
    cruise, climb, descent = 0.0, 0.0, 0.0
    landing = ()  # heights from which it descends no faster than each speed

    def __init__(self, **parameters):
        self.parameters = self.defaults | parameters

    def fly(self, items, home):
        """``home`` is latitude, longitude and height."""
        self.home, self.path, self.photos = home, [np.zeros(3)] * round(SPOOL_UP / STEP), []
        self.yaw, self.turn_rate, self.pitch, self.is_level = 180.0, 0.0, 0.0, True
        self.wanted_yaw, self.wanted_pitch, self.speed = self.yaw, self.pitch, self.cruise
        self.filming_from, self.trigger_distance = math.inf, 0.0
        self._execute(items)
        if self.trigger_distance or self.filming_from < math.inf:
            raise RuntimeError("It lands with the camera running.")
        return Flight(np.array(self.path), self.photos)

    def _place(self, item):
        height = item.z + (self.home[2] if item.frame in (3, 6) else 0)
        return np.array(pymap3d.geodetic2enu(item.x / 1e7, item.y / 1e7, height, *self.home))

    def _step(self, position):
        self.path.append(position)
        if len(self.path) * STEP > LONGEST_FLIGHT:
            raise RuntimeError("The mission never ends.")
        left = self._yaw_left()
        wanted = math.copysign(
            min(TURN_RATE, math.sqrt(TURN_ACCELERATION * abs(left)), abs(left) / STEP), left
        )
        self.turn_rate += _limited(wanted - self.turn_rate, TURN_ACCELERATION * STEP)
        self.yaw = (self.yaw + self.turn_rate * STEP) % 360
        self.pitch += _limited(self.wanted_pitch - self.pitch, GIMBAL_RATE * STEP)
        if STEP * len(self.path) > self.filming_from:
            for frame in range(FRAMES_PER_STEP):
                self._shoot((frame + 1) / FRAMES_PER_STEP)
        while (
            self.trigger_distance
        ):  # by the level distance from the last photo, checked far more often than each step
            now = math.dist(position[:2], self.photos[-1].position[:2])
            if now < self.trigger_distance:
                break
            self._shoot(
                1 - (now - self.trigger_distance) / math.dist(self.path[-2][:2], position[:2])
            )

    def _camera(self, item):
        if item.command in (VIDEO_START, VIDEO_STOP):
            self.filming_from = (
                STEP * len(self.path) + VIDEO_DELAY if item.command == VIDEO_START else math.inf
            )
        elif self.parameters.get("TRIG_MODE", 1) > 0:
            if item.command == TRIGGER_DISTANCE:
                self.trigger_distance = item.param1
            if item.param3 == 1:
                self._shoot()

    def _yaw_left(self):
        return math.remainder(self.wanted_yaw - self.yaw, 360)

    def _face(self, target):
        east, north, _ = target - self.path[-1]
        if math.hypot(east, north) > 2:
            self.wanted_yaw = math.degrees(math.atan2(east, north))

    def _speed_along(self, way):
        """The most that keeps both the level and the vertical limit."""
        level, vertical = math.hypot(way[0], way[1]), self.climb if way[2] > 0 else self.descent
        return math.hypot(*way) / max(level / self.speed, abs(way[2]) / vertical, 1e-9)

    def _shoot(self, share=1.0):
        """After this share of the last step."""
        time, way = STEP * (len(self.path) - 2 + share), self.path[-1] - self.path[-2]
        place, speed = self.path[-2] + share * way, math.hypot(*way) / STEP
        self.photos.append(Photo(time, place, speed, self.yaw, self.pitch, self.is_level))

    def _descend(self):
        sinking = 0.0
        while (height := self.path[-1][2]) > 0:
            wanted = min(
                [self.descent, *(speed for below, speed in self.landing if height <= below)]
            )
            sinking += _limited(wanted - sinking, STEP)
            self._step(self.path[-1] - (0, 0, min(sinking * STEP, height)))


class PX4(Copter):
    """Items run one after the other (navigator), and it brakes by the distance that is left (PositionSmoothing)."""

    kind, capacity = mavlink.MAV_AUTOPILOT_PX4, 500
    cruise, climb, descent, landing = 5.0, 3.0, 1.5, ((7.5, 1.1), (5, 0.7))
    defaults: ClassVar = {
        "TRIG_MODE": 0,
        "NAV_MC_ALT_RAD": 0.8,
        "MIS_YAW_ERR": 12,
        "MPC_ACC_HOR": 3,
        "MPC_JERK_AUTO": 4,
        "RTL_RETURN_ALT": 60.0,
        "RTL_CONE_ANG": 45,
    }

    def keep(self, item):
        """Change the item as it would read back; the answer is the autopilot's."""
        known = (*UNPLACED, GIMBAL_CONTROL) if item.frame == mavlink.MAV_FRAME_MISSION else PLACED
        if item.command not in known:
            return mavlink.MAV_MISSION_UNSUPPORTED
        if item.command in PLACED:
            item.frame, item.param3, item.param4 = (
                {0: 5, 3: 6}.get(item.frame, item.frame),
                0,
                item.param4 % 360,
            )
        return mavlink.MAV_MISSION_ACCEPTED

    def _execute(self, items):
        self.velocity, self.acceleration, self.target = np.zeros(3), np.zeros(3), np.zeros(3)
        has_gimbal = False
        for item in items:
            if item.command in PLACED:
                self._fly_to(item)
            elif item.command == DELAY:
                self._hold(item.param1)
            elif item.command == CHANGE_SPEED:
                self.speed = item.param2
            elif item.command == GIMBAL_CONTROL:
                has_gimbal = True
            elif item.command == GIMBAL_PITCH_YAW and has_gimbal:
                self.wanted_pitch, self.is_level = item.param1, bool(item.x & ROLL_LOCK)
            elif item.command in CAMERA:
                self._camera(item)

    def _fly_to(self, item):
        self.target = self._place(item)
        if item.command == LAND:
            self.target[2] = self.path[-1][2]
        if math.isnan(item.param4):
            self._face(self.target)
        else:
            self.wanted_yaw = item.param4
        radius = item.param2 if item.command == WAYPOINT and item.param2 > 0 else 2.0
        while True:
            east, north, up = self.target - self.path[-1]
            if math.hypot(east, north) <= radius and abs(up) <= self.parameters["NAV_MC_ALT_RAD"]:
                break
            self._steer()
        if (
            item.command == WAYPOINT
        ):  # the hold counts from the arrival, not from the end of the turn
            self._hold(item.param1)
            while abs(self._yaw_left()) > self.parameters["MIS_YAW_ERR"]:
                self._steer()
        elif item.command == LAND:
            self._descend()

    def _hold(self, seconds):
        for _ in range(round(seconds / STEP)):
            self._steer()

    def _steer(self):
        most, jerk = self.parameters["MPC_ACC_HOR"], self.parameters["MPC_JERK_AUTO"]
        way = self.target - self.path[-1]
        distance, lag = math.hypot(*way), 2 * most**2 / jerk
        speed = min(self._speed_along(way), math.sqrt(lag**2 + 2 * most * distance) - lag)
        lacking = way * (speed / (distance or 1)) - self.velocity
        size = math.hypot(*lacking)
        change = (
            lacking * (min(most, math.sqrt(jerk * size), size / STEP) / (size or 1))
            - self.acceleration
        )
        self.acceleration = self.acceleration + change * min(
            1, jerk * STEP / (math.hypot(*change) or 1)
        )
        self.velocity = self.velocity + self.acceleration * STEP
        self._step(self.path[-1] + self.velocity * STEP)


class ArduPilot(Copter):
    """Other commands run beside the next navigation command (AP_Mission), and a leg is an S-curve (AC_WPNav)."""

    kind, capacity = mavlink.MAV_AUTOPILOT_ARDUPILOTMEGA, 650
    cruise, climb, descent, landing = 10.0, 2.5, 1.5, ((10, 0.5),)
    defaults: ClassVar = {
        "WP_YAW_BEHAVIOR": 2,
        "WPNAV_ACCEL": 250,
        "WPNAV_ACCEL_Z": 100,
        "WPNAV_JERK": 1,
        "RTL_ALT": 1500,
        "RTL_CONE_SLOPE": 3.0,
    }

    def keep(self, item):
        """Change the item as it would read back; the answer is the autopilot's."""
        values = [
            item.param1,
            item.param2,
            item.param3,
            0 if item.command in PLACED else item.param4,
        ]
        if invalid := [number for number, value in enumerate(values) if not math.isfinite(value)]:
            return mavlink.MAV_MISSION_INVALID_PARAM1 + invalid[0]
        if item.command not in (*PLACED, *UNPLACED, CONDITION_YAW):
            return mavlink.MAV_MISSION_UNSUPPORTED
        if item.seq == 0:  # home
            item.command, item.frame, item.x, item.y, item.z = WAYPOINT, 0, 0, 0, 0.0
        if item.command in PLACED:
            sign = (-1 if item.param4 < 0 else 1) * (item.command == LAND)
            item.param1, item.param2, item.param3, item.param4 = int(item.param1), 0, 0, sign
            item.z = int(item.z * 100) / 100
        else:
            item.frame = mavlink.MAV_FRAME_GLOBAL
        if item.command == GIMBAL_PITCH_YAW:
            item.param1, item.param2 = int(item.param1), int(item.param2)
        return mavlink.MAV_MISSION_ACCEPTED

    def _execute(self, items):
        navigation = [item for item in items[1:] if item.command in (*PLACED, DELAY)]
        if navigation[0].command != TAKEOFF:
            raise RuntimeError("Auto: Missing Takeoff Cmd")
        self.moves, self.target = [], np.zeros(3)
        for before, item, after in zip(
            [items[0], *navigation], navigation, [*navigation[1:], None], strict=False
        ):
            if item.command == WAYPOINT and self.parameters["WP_YAW_BEHAVIOR"]:
                self._face(self._place(item))
            self.queue = list(
                items[before.seq + 1 : item.seq]
            )  # what is left of the last leg's is dropped
            self._run_queue()
            if item.command != DELAY:
                self._fly_to(item, stops=item.param1 > 0 or not after or after.command != WAYPOINT)
            for _ in range(round(item.param1 / STEP) * (item.command in (WAYPOINT, DELAY))):
                self._advance()

    def _run_queue(self):
        while self.queue:
            item = self.queue[0]
            if item.command == CONDITION_YAW:
                self.wanted_yaw = item.param1
                if abs(self._yaw_left()) > 2:
                    return
            elif item.command == CHANGE_SPEED:
                self.speed = item.param2
            elif item.command == GIMBAL_PITCH_YAW:
                self.wanted_pitch = item.param1
            elif item.command in CAMERA:
                self._camera(item)
            self.queue.pop(0)

    def _fly_to(self, item, stops):
        """Without a stop, the next leg begins as this one brakes, and so the corner is cut."""
        target = self._place(item)
        if item.command == LAND:
            target[2] = self.target[2]
        way, self.target = target - self.target, target
        if (distance := math.hypot(*way)) > 1e-3:
            level, vertical = (
                self.parameters["WPNAV_ACCEL"] / 100,
                self.parameters["WPNAV_ACCEL_Z"] / 100,
            )
            most = distance / max(math.hypot(*way[:2]) / level, abs(way[2]) / vertical)
            shares, braking = _s_curve(
                distance, self._speed_along(way), most, self.parameters["WPNAV_JERK"]
            )
            self.moves.append(list(np.outer(shares[::-1], way)))
            while self.moves and len(self.moves[-1]) > (
                0 if stops or item.command != WAYPOINT else braking
            ):
                self._advance()
        if item.command == LAND:
            self._descend()

    def _advance(self):
        self._step(sum((move.pop() for move in self.moves), self.path[-1]))
        self.moves = [move for move in self.moves if move]
        self._run_queue()


def _s_curve(distance, speed, acceleration, jerk):
    """The share of a leg that each step covers, and the number of steps in which it brakes.

    A speed that is held for a while and then averaged twice over time keeps its area, and gains the two limits.
    """
    while True:
        ramp = max(speed / acceleration, math.sqrt(speed / jerk))
        easing = speed / ramp / jerk
        if distance / speed >= ramp + easing:
            break
        speed *= 0.98
    fine = 0.01  # seconds
    profile = np.ones(round(distance / speed / fine))
    for seconds in (ramp, easing):
        profile = np.convolve(profile, np.ones(max(1, round(seconds / fine))))
    shares = np.add.reduceat(profile, range(0, len(profile), round(STEP / fine)))
    return shares / shares.sum(), round((ramp + easing) / STEP)


def _limited(value, most):
    return max(-most, min(most, value))
