"""PX4's ULog.

A log holds topics. Each is a table with a column `timestamp`, in microseconds since the autopilot's
start. Attitudes are quaternions that turn forward, right and down into north, east and down.
"""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from skymetrology.errors import InputError
from skymetrology.files.flight_logs.entries import (
    Entry,
    Fields,
    Offset,
    antenna_offset,
    autopilot_fix,
    geoid_height,
    sampled,
)
from skymetrology.files.flight_logs.tracks import VIDEO_START, Track
from skymetrology.files.photos.metadata import AIRCRAFT_ANGLES, GIMBAL_ANGLES
from skymetrology.numeric import Array, length
from skymetrology.plant.frames import gimbal_degrees

# Releases rename things. Each of these lists has all the names that one thing has had.
_GNSS = ("vehicle_gnss", "sensor_gnss", "vehicle_gps_position", "sensor_gps")
_ANTENNA = ("SENS_GNSS0_OFF{}", "SENS_GPS0_OFF{}", "EKF2_GPS_POS_{}")
_GNSS_HEIGHTS = (  # above the ellipsoid and above sea level, and their unit in metres
    ("altitude_ellipsoid", "altitude_msl", 1.0),
    ("altitude_ellipsoid_m", "altitude_msl_m", 1.0),
    ("alt_ellipsoid", "alt", 1e-3),
)
_GIMBAL_STATUS = "gimbal_device_attitude_status"
_GIMBAL_DEMAND = "gimbal_manager_set_attitude"
_ALWAYS_READ = ("home_position", "vehicle_attitude", "vehicle_command", _GIMBAL_DEMAND, *_GNSS)
# A gimbal's flags. The first means a yaw from north, but counts only if neither other one is set.
_YAW_LOCK = 16
_YAW_FROM_NOSE = 32
_YAW_FROM_NORTH = 64
# The MAVLink commands with which missions aim a gimbal.
_MOUNT_CONTROL = 205
_GIMBAL_PITCH_YAW = 1000
_AIMED_BY_ANGLES = 2  # MAV_MOUNT_MODE_MAVLINK_TARGETING
_QUATERNION = ("q[1]", "q[2]", "q[3]", "q[0]")  # in SciPy's order
_PLACE = ("lat", "lon", "alt")
_NED_TO_ENU = np.array([[0, 1, 0], [1, 0, 0], [0, 0, -1]])
# A view within this many radians of straight down counts as straight down. A gimbal's jitter would
# otherwise swing its bearing all round.
AT_NADIR = 0.0045
# Two attitudes within this many degrees are the same. An aircraft turns by less between two
# records.
SAME_ATTITUDE = 3.0
# A rotation's quaternion has the length 1, and one that was never set has 0 or NaN.
LEAST_QUATERNION_LENGTH = 0.5
Topic = Mapping[str, Array]


class _Log(NamedTuple):
    """The topics that were read from a log, and what it says of the GNSS receiver."""

    topics: Mapping[str, Topic]
    gnss: Topic  # empty if there is none
    antenna_offset: Offset


class _Attitudes(NamedTuple):
    """Attitudes over time, of the aircraft or of its gimbal."""

    times: Array  # rising, in microseconds since the autopilot's start
    angles: Array  # (time, 3): yaw, pitch and roll in degrees
    is_from_nose: Array  # whether each yaw counts from the aircraft's nose, and not from north

    def from_north(self, headings: Array) -> Array:
        """Return the angles with all yaws from north, given the aircraft's at these times."""
        yaws = self.angles[:, 0] + np.where(self.is_from_nose, headings, 0.0)
        return np.column_stack([yaws % 360, self.angles[:, 1:]])

    def held_until(self, times: Array) -> "_Attitudes":
        """Return the latest attitude before each of those ``times`` that have one."""
        latest = np.searchsorted(self.times, times, "right") - 1
        rows = latest[latest >= 0]
        return _Attitudes(times[latest >= 0], self.angles[rows], self.is_from_nose[rows])


def read_ulog(path: Path) -> Iterator[Entry]:
    """Yield each photo's time and pose, from the topic camera_capture."""
    log = _read(path, "camera_capture", "vehicle_local_position")
    shots = log.topics.get("camera_capture")
    homes = log.topics.get("home_position")
    if shots is None:
        raise InputError(
            f"{path}: it records no photo. Name the log of this flight. PX4 needs TRIG_MODE"
            " above 0."
        )
    geoid = _geoid(log.gnss)
    if homes is None and geoid is None:
        raise InputError(
            f"{path}: it has no home_position, so its heights cannot be used. Give a photo log"
            " instead."
        )
    motion = _series(log.topics.get("vehicle_local_position"), ("vx", "vy", "vz"))
    flown_at, quaternions = _series(log.topics.get("vehicle_attitude"), _QUATERNION)
    # q and −q are the same rotation. Neighbours must agree in sign before they are interpolated.
    is_flipped = (quaternions[1:] * quaternions[:-1]).sum(1) < 0
    quaternions[1:] *= np.cumprod(np.where(is_flipped, -1, 1))[:, None]
    demands = _demands(log)

    for row in np.flatnonzero(shots["result"] != 0):  # 0 is a capture that failed
        moment = float(shots["timestamp"][row])
        latitude, longitude, height = (float(shots[key][row]) for key in _PLACE)
        above_home = None
        home = None
        if homes is not None:
            home, home_height = _home_at(homes, moment)
            above_home = height - home_height
        velocity = sampled(*motion, moment)
        entry = autopilot_fix((latitude, longitude, height), geoid, above_home, home, velocity)
        entry["antenna_offset_m"] = log.antenna_offset

        captured = _angles(np.array([[shots[key][row] for key in _QUATERNION]]))[0]
        entry |= zip(GIMBAL_ANGLES, captured.tolist(), strict=True)
        quaternion = sampled(flown_at, quaternions, moment)
        if quaternion is not None:
            aircraft = _angles(quaternion[None])[0]
            entry |= zip(AIRCRAFT_ANGLES, aircraft.tolist(), strict=True)
            # Without a gimbal that reports its attitude, a capture holds the aircraft's. The
            # camera's is then what was last demanded of the gimbal.
            if np.abs((captured - aircraft + 180) % 360 - 180).max() < SAME_ATTITUDE:
                demanded = demands.held_until(np.array([moment])).from_north(aircraft[:1])
                angles = demanded[0].tolist() if len(demanded) else (float(aircraft[0]), None, None)
                entry |= zip(GIMBAL_ANGLES, angles, strict=True)
        yield float(shots["timestamp_utc"][row] or moment) / 1e6, entry


def _home_at(homes: Topic, moment: float) -> tuple[tuple[float, float] | None, float]:
    """Return the latitude and longitude, if logged, and the height of the home at a moment.

    The home is set anew at each arming.
    """
    set_before = int(np.searchsorted(homes["timestamp"], moment, "right"))
    latest = max(set_before - 1, 0)
    height = float(homes["alt"][latest])
    if "lat" not in homes:
        return None, height
    return (float(homes["lat"][latest]), float(homes["lon"][latest])), height


def ulog_track(path: Path) -> Track | None:
    """Return the whole flight, or None if the log has no position with a GNSS time."""
    log = _read(path, "vehicle_global_position", _GIMBAL_STATUS)
    is_timed = log.gnss.get("time_utc_usec", np.zeros(0)) > 0
    if "vehicle_global_position" not in log.topics or not is_timed.any():
        return None
    gnss_utc = log.gnss["time_utc_usec"][is_timed].astype(float)
    boot_utc = np.median(gnss_utc - log.gnss["timestamp"][is_timed])

    def in_utc(microseconds: Array) -> Array:
        return np.asarray((microseconds + boot_utc) / 1e6)

    placed_at, places = _series(log.topics["vehicle_global_position"], _PLACE)
    aircraft = _attitudes(log.topics.get("vehicle_attitude"))
    gimbal = _attitudes(log.topics.get(_GIMBAL_STATUS), flags="device_flags")
    if not len(gimbal.times):  # it reports nothing, so take what was demanded of it
        gimbal = _demands(log).held_until(aircraft.times if len(aircraft.times) else placed_at)
    headings = np.full(len(gimbal.times), np.nan)
    if len(aircraft.times):
        headings = np.interp(
            gimbal.times, aircraft.times, np.unwrap(aircraft.angles[:, 0], period=360)
        )

    angles = {}
    for axis, (gimbal_key, aircraft_key) in enumerate(
        zip(GIMBAL_ANGLES, AIRCRAFT_ANGLES, strict=True)
    ):
        angles[aircraft_key] = in_utc(aircraft.times), aircraft.angles[:, axis]
        angles[gimbal_key] = in_utc(gimbal.times), gimbal.from_north(headings)[:, axis]
    if not len(gimbal.times):
        angles["yaw_deg"] = angles["aircraft_yaw_deg"]  # the camera looks along the nose
    commanded_at, commands = _series(log.topics.get("vehicle_command"), ("command",))
    home_set_at, homes = _series(log.topics.get("home_position"), _PLACE)
    return Track(
        times=in_utc(placed_at),
        places=places,
        geoid=_geoid(log.gnss),
        homes=np.column_stack([in_utc(home_set_at), homes]),
        angles=angles,
        video_starts=in_utc(commanded_at[commands[:, 0] == VIDEO_START]),
        antenna_offset=log.antenna_offset,
    )


def _read(path: Path, *names: str) -> _Log:
    """Read the first instance of these topics, and of those that photos and videos both need."""
    from pyulog import ULog

    log = ULog(str(path), [*names, *_ALWAYS_READ])
    topics = {}
    for topic in reversed(log.data_list):  # so that the first instance is written last
        # In vehicle_gnss, the chosen receiver's columns have names that begin with "receiver.".
        columns = {key.removeprefix("receiver."): values for key, values in topic.data.items()}
        topics[topic.name] = Fields(path, topic.name, columns)
    gnss: Topic = next((topics[name] for name in _GNSS if name in topics), {})
    return _Log(topics, gnss, antenna_offset(log.initial_parameters, _ANTENNA))


def _series(topic: Topic | None, keys: tuple[str, ...]) -> tuple[Array, Array]:
    """Return a topic's times and these columns (time, key). Both are empty if it is absent."""
    if topic is None:
        return np.empty(0), np.empty((0, len(keys)))
    times = topic["timestamp"].astype(float)
    return times, np.column_stack([topic[key] for key in keys]).astype(float)


def _geoid(gnss: Topic) -> float | None:
    """Return the metres by which sea level lies above the ellipsoid, if the receiver knows it."""
    for above_ellipsoid, above_sea, metres in _GNSS_HEIGHTS:
        if above_ellipsoid in gnss:
            return geoid_height(metres * (gnss[above_ellipsoid] - gnss[above_sea]))
    return None


def _attitudes(topic: Topic | None, flags: str = "") -> _Attitudes:
    """Return the rows that hold a rotation. ``flags`` names the column of a gimbal's flags."""
    times, quaternions = _series(topic, _QUATERNION)
    is_valid = length(quaternions) > LEAST_QUATERNION_LENGTH
    is_from_nose = _is_from_nose((topic or {}).get(flags, np.zeros(len(times))))
    return _Attitudes(times[is_valid], _angles(quaternions[is_valid]), is_from_nose[is_valid])


def _is_from_nose(flags: Array) -> Array:
    """Return for each of a gimbal's flags whether its yaw counts from the aircraft's nose."""
    bits = np.nan_to_num(flags).astype(int)
    says_from_nose = (bits & _YAW_FROM_NOSE) > 0
    says_from_north = (bits & (_YAW_LOCK | _YAW_FROM_NORTH)) > 0
    return np.asarray(says_from_nose | ~says_from_north)


def _demands(log: _Log) -> _Attitudes:
    """Return each attitude that was demanded of the gimbal, by a message or by a mission's command.

    A default log has only these, and not the attitude that the gimbal reports.
    """
    parts = [_attitudes(log.topics.get(_GIMBAL_DEMAND), flags="flags")]
    commands = log.topics.get("vehicle_command")
    if commands and np.isin(commands["command"], (_GIMBAL_PITCH_YAW, _MOUNT_CONTROL)).any():
        keys = ("command", "param1", "param2", "param3", "param5", "param7")
        times, columns = _series(commands, keys)
        # GIMBAL_PITCH_YAW takes pitch, yaw and flags. MOUNT_CONTROL takes pitch, roll, yaw, mode.
        kind, pitch, second, third, flags, mode = columns.T
        is_pitch_yaw = kind == _GIMBAL_PITCH_YAW
        is_mount = (kind == _MOUNT_CONTROL) & (mode == _AIMED_BY_ANGLES)
        rows = (is_pitch_yaw | is_mount) & np.isfinite(pitch)  # without a pitch, it sets a rate
        yaw = np.where(is_pitch_yaw, second, third)
        roll = np.where(is_pitch_yaw, 0.0, second)
        angles = np.nan_to_num(np.column_stack([yaw, pitch, roll]))
        is_from_nose = _is_from_nose(np.where(is_pitch_yaw, flags, 0)[rows])
        parts.append(_Attitudes(times[rows], angles[rows], is_from_nose))
    times, angles, is_from_nose = (np.concatenate(columns) for columns in zip(*parts, strict=True))
    order = np.argsort(times, kind="stable")
    return _Attitudes(times[order], angles[order], is_from_nose[order])


def _angles(quaternions: Array) -> Array:
    """Return the yaw, pitch and roll (row, 3) in degrees of quaternions (row, 4)."""
    from scipy.spatial.transform import Rotation

    if not quaternions.size:
        return np.empty((0, 3))
    axes = _NED_TO_ENU @ Rotation.from_quat(quaternions).as_matrix()
    forward, right = axes[..., 0], axes[..., 1]
    return gimbal_degrees(right, forward, AT_NADIR)
