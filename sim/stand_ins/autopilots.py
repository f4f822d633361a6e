"""Model how PX4 and ArduPilot store a mission and fly it, with their default limits.

The behaviour is as read in their sources, and shares no code with the product. The air is still,
the position is exact, and the aircraft follows its setpoints. `sim.stand_ins.vehicle` imports it.
"""

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
import pymap3d
from pymavlink.dialects.v20 import common as mavlink

# MAVLink's numbers of the mission commands.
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
CAMERA = (IMAGE_CAPTURE, TRIGGER_DISTANCE, VIDEO_START, VIDEO_STOP)
# The commands that both autopilots know, with a position and without one.
PLACED = (WAYPOINT, LAND, TAKEOFF)
UNPLACED = (DELAY, CHANGE_SPEED, GIMBAL_PITCH_YAW, *CAMERA)
# The frames whose heights count from home, and the integer frames as which PX4 reads items back.
RELATIVE_FRAMES = (3, 6)
INTEGER_FRAMES = {0: 5, 3: 6}
ROLL_LOCK = 4  # a flag of the gimbal's command

STEP = 0.1  # seconds
SPOOL_UP = 2.0  # seconds on the ground before it lifts
LONGEST_FLIGHT = 7200  # seconds; a mission that takes longer is stuck
GIMBAL_RATE = 30.0  # degrees a second, of a slow gimbal
FRAMES_PER_STEP = 3  # the camera films at 30 Hz
VIDEO_DELAY = 0.8  # seconds from the command to the first frame
TURN_RATE = 60.0  # degrees a second
TURN_ACCELERATION = 120.0  # degrees a second²


class Photo(NamedTuple):
    """The aircraft's state when a photo or a frame of video is taken."""

    time: float  # seconds from the start
    position: np.ndarray  # east, north and up from home
    speed: float
    yaw: float  # degrees
    pitch: float
    is_level: bool  # whether the gimbal holds the roll against the horizon


@dataclass
class Flight:
    """What an aircraft did with a mission."""

    path: np.ndarray  # a place for each step
    photos: list[Photo]  # or the frames of its videos

    @property
    def seconds(self):
        """The duration of the flight."""
        return STEP * (len(self.path) - 1)


class Copter:
    """The airframe, the gimbal and the camera. It starts on the ground at home, heading south."""

    capacity = 0  # mission items
    cruise, climb, descent = 0.0, 0.0, 0.0  # metres a second
    landing = ()  # pairs of a height, and the speed at which it descends below that

    def __init__(self, **parameters):
        self.parameters = self.defaults | parameters

    def fly(self, items, home):
        """Fly these mission items from ``home``, which is latitude, longitude and height."""
        self.home = home
        self.path = [np.zeros(3)] * round(SPOOL_UP / STEP)
        self.photos = []
        self.yaw, self.wanted_yaw, self.turn_rate = 180.0, 180.0, 0.0
        self.pitch, self.wanted_pitch, self.is_level = 0.0, 0.0, True
        self.speed = self.cruise
        self.filming_from = math.inf
        self.trigger_distance = 0.0
        self._execute(items)
        if self.trigger_distance or self.filming_from < math.inf:
            raise RuntimeError("It lands with the camera running.")
        return Flight(np.array(self.path), self.photos)

    def _place(self, item):
        """Return an item's position as east, north and up from home."""
        height = item.z + (self.home[2] if item.frame in RELATIVE_FRAMES else 0)
        return np.array(pymap3d.geodetic2enu(item.x / 1e7, item.y / 1e7, height, *self.home))

    def _step(self, position):
        """Advance by one step to this position, turning the aircraft and running the camera."""
        self.path.append(position)
        if len(self.path) * STEP > LONGEST_FLIGHT:
            raise RuntimeError("The mission never ends.")
        self._turn()
        self.pitch += _limited(self.wanted_pitch - self.pitch, GIMBAL_RATE * STEP)
        if STEP * len(self.path) > self.filming_from:
            for frame in range(FRAMES_PER_STEP):
                self._shoot((frame + 1) / FRAMES_PER_STEP)
        if self.trigger_distance:
            self._shoot_by_distance()

    def _turn(self):
        """Yaw toward the wanted heading, slowly enough to stop there."""
        remaining = self._yaw_left()
        stoppable_rate = math.sqrt(TURN_ACCELERATION * abs(remaining))
        rate = min(TURN_RATE, stoppable_rate, abs(remaining) / STEP)
        wanted_rate = math.copysign(rate, remaining)
        self.turn_rate += _limited(wanted_rate - self.turn_rate, TURN_ACCELERATION * STEP)
        self.yaw = (self.yaw + self.turn_rate * STEP) % 360

    def _shoot_by_distance(self):
        """Take a photo wherever the last step passed the trigger's level distance from the last."""
        before = self.path[-2][:2]
        now = self.path[-1][:2]
        while True:
            overshoot = math.dist(now, self.photos[-1].position[:2]) - self.trigger_distance
            if overshoot < 0:
                return
            self._shoot(1 - overshoot / math.dist(before, now))

    def _camera(self, item):
        """Carry out a camera command. PX4 ignores those for photos while its trigger is off."""
        if item.command == VIDEO_START:
            self.filming_from = STEP * len(self.path) + VIDEO_DELAY
        elif item.command == VIDEO_STOP:
            self.filming_from = math.inf
        elif self.parameters.get("TRIG_MODE", 1) > 0:
            if item.command == TRIGGER_DISTANCE:
                self.trigger_distance = item.param1
            if item.param3 == 1:
                self._shoot()

    def _yaw_left(self):
        """Return the degrees still to turn, the shorter way round."""
        return math.remainder(self.wanted_yaw - self.yaw, 360)

    def _face(self, target):
        """Head for a target, unless it is nearly straight above or below."""
        east, north, _ = target - self.path[-1]
        if math.hypot(east, north) > 2:
            self.wanted_yaw = math.degrees(math.atan2(east, north))

    def _speed_along(self, way):
        """Return the highest speed along a way that keeps the level and the vertical limit."""
        vertical_limit = self.climb if way[2] > 0 else self.descent
        level_seconds = math.hypot(way[0], way[1]) / self.speed
        vertical_seconds = abs(way[2]) / vertical_limit
        return math.hypot(*way) / max(level_seconds, vertical_seconds, 1e-9)

    def _shoot(self, share=1.0):
        """Take a photo after this share of the last step."""
        way = self.path[-1] - self.path[-2]
        photo = Photo(
            time=STEP * (len(self.path) - 2 + share),
            position=self.path[-2] + share * way,
            speed=math.hypot(*way) / STEP,
            yaw=self.yaw,
            pitch=self.pitch,
            is_level=self.is_level,
        )
        self.photos.append(photo)

    def _descend(self):
        """Sink straight to the ground, changing speed by at most 1 m/s²."""
        sink_rate = 0.0
        while self.path[-1][2] > 0:
            height = self.path[-1][2]
            landing_limits = [speed for below, speed in self.landing if height <= below]
            wanted_rate = min([self.descent, *landing_limits])
            sink_rate += _limited(wanted_rate - sink_rate, STEP)
            self._step(self.path[-1] - (0, 0, min(sink_rate * STEP, height)))


class PX4(Copter):
    """An aircraft with PX4.

    Its items run one after the other (navigator), and it brakes by the distance that is left
    (PositionSmoothing).
    """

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
        """Change an uploaded item to how it would read back, and return the autopilot's answer."""
        known = (*UNPLACED, GIMBAL_CONTROL) if item.frame == mavlink.MAV_FRAME_MISSION else PLACED
        if item.command not in known:
            return mavlink.MAV_MISSION_UNSUPPORTED
        if item.command in PLACED:
            item.frame = INTEGER_FRAMES.get(item.frame, item.frame)
            item.param3 = 0
            item.param4 %= 360
        return mavlink.MAV_MISSION_ACCEPTED

    def _execute(self, items):
        """Fly the items. The gimbal obeys only once the mission has taken control of it."""
        self.velocity = np.zeros(3)
        self.acceleration = np.zeros(3)
        self.target = np.zeros(3)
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
                self.wanted_pitch = item.param1
                self.is_level = bool(item.x & ROLL_LOCK)
            elif item.command in CAMERA:
                self._camera(item)

    def _fly_to(self, item):
        """Fly until within an item's acceptance radius, and then hold or land."""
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
        if item.command == WAYPOINT:
            # The hold counts from the arrival, and not from the end of the turn.
            self._hold(item.param1)
            while abs(self._yaw_left()) > self.parameters["MIS_YAW_ERR"]:
                self._steer()
        elif item.command == LAND:
            self._descend()

    def _hold(self, seconds):
        for _ in range(round(seconds / STEP)):
            self._steer()

    def _steer(self):
        """Take one step toward the target, within the limits of acceleration and jerk."""
        most = self.parameters["MPC_ACC_HOR"]
        jerk = self.parameters["MPC_JERK_AUTO"]
        way = self.target - self.path[-1]
        distance = math.hypot(*way)
        # It can stop from the speed v within v² / 2a, plus v · 2a / jerk while the braking sets in.
        lag = 2 * most**2 / jerk
        stoppable_speed = math.sqrt(lag**2 + 2 * most * distance) - lag
        speed = min(self._speed_along(way), stoppable_speed)

        velocity_error = way * (speed / (distance or 1)) - self.velocity
        error_size = math.hypot(*velocity_error)
        wanted_size = min(most, math.sqrt(jerk * error_size), error_size / STEP)
        change = velocity_error * (wanted_size / (error_size or 1)) - self.acceleration
        possible_share = min(1, jerk * STEP / (math.hypot(*change) or 1))
        self.acceleration = self.acceleration + change * possible_share
        self.velocity = self.velocity + self.acceleration * STEP
        self._step(self.path[-1] + self.velocity * STEP)


class ArduPilot(Copter):
    """An aircraft with ArduPilot.

    Its other commands run beside the next navigation command (AP_Mission), and it flies each leg as
    an S-curve (AC_WPNav).
    """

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
        """Change an uploaded item to how it would read back, and return the autopilot's answer."""
        values = [item.param1, item.param2, item.param3]
        if item.command not in PLACED:
            values.append(item.param4)
        invalid = [number for number, value in enumerate(values) if not math.isfinite(value)]
        if invalid:
            return mavlink.MAV_MISSION_INVALID_PARAM1 + invalid[0]
        if item.command not in (*PLACED, *UNPLACED, CONDITION_YAW):
            return mavlink.MAV_MISSION_UNSUPPORTED
        if item.seq == 0:  # home
            item.command, item.frame, item.x, item.y, item.z = WAYPOINT, 0, 0, 0, 0.0
        if item.command in PLACED:
            item.param1 = int(item.param1)
            item.param2, item.param3 = 0, 0
            yaw_sign = -1 if item.param4 < 0 else 1
            item.param4 = yaw_sign if item.command == LAND else 0
            item.z = int(item.z * 100) / 100
        else:
            item.frame = mavlink.MAV_FRAME_GLOBAL
        if item.command == GIMBAL_PITCH_YAW:
            item.param1 = int(item.param1)
            item.param2 = int(item.param2)
        return mavlink.MAV_MISSION_ACCEPTED

    def _execute(self, items):
        """Fly the navigation items, each with the other commands before it in its queue."""
        navigation = [item for item in items[1:] if item.command in (*PLACED, DELAY)]
        if navigation[0].command != TAKEOFF:
            raise RuntimeError("Auto: Missing Takeoff Cmd")
        self.moves = []  # for each leg under way, the steps that remain, with the next one last
        self.target = np.zeros(3)
        preceding = [items[0], *navigation[:-1]]
        following = [*navigation[1:], None]
        for before, item, after in zip(preceding, navigation, following, strict=True):
            if item.command == WAYPOINT and self.parameters["WP_YAW_BEHAVIOR"]:
                self._face(self._place(item))
            # What is left of the last leg's queue is dropped.
            self.queue = list(items[before.seq + 1 : item.seq])
            self._run_queue()
            if item.command != DELAY:
                self._fly_to(item, stops=item.param1 > 0 or not after or after.command != WAYPOINT)
            if item.command in (WAYPOINT, DELAY):
                for _ in range(round(item.param1 / STEP)):
                    self._advance()

    def _run_queue(self):
        """Carry out the queued commands, up to a turn that is not finished yet."""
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
        """Fly one leg. Without a stop, the next begins as this one brakes, and cuts the corner."""
        target = self._place(item)
        if item.command == LAND:
            target[2] = self.target[2]
        way = target - self.target
        self.target = target
        distance = math.hypot(*way)
        if distance > 1e-3:
            level_limit = self.parameters["WPNAV_ACCEL"] / 100
            vertical_limit = self.parameters["WPNAV_ACCEL_Z"] / 100
            slowness = max(math.hypot(*way[:2]) / level_limit, abs(way[2]) / vertical_limit)
            shares, braking_steps = _s_curve(
                distance,
                speed=self._speed_along(way),
                acceleration=distance / slowness,
                jerk=self.parameters["WPNAV_JERK"],
            )
            self.moves.append(list(np.outer(shares[::-1], way)))
            overlap = 0 if stops or item.command != WAYPOINT else braking_steps
            while self.moves and len(self.moves[-1]) > overlap:
                self._advance()
        if item.command == LAND:
            self._descend()

    def _advance(self):
        """Take the next step of every leg that is under way."""
        self._step(sum((move.pop() for move in self.moves), self.path[-1]))
        self.moves = [move for move in self.moves if move]
        self._run_queue()


def _s_curve(distance, speed, acceleration, jerk):
    """Return the share of a leg that each step covers, and the number of steps of braking.

    A speed that is held for a while and then averaged twice over time keeps its distance, and gains
    the limits of acceleration and jerk. The speed is lowered until the leg is long enough for that.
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
