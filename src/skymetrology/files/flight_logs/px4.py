"""PX4's ULog."""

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
_GIMBAL_STATUS, _GIMBAL_DEMAND = "gimbal_device_attitude_status", "gimbal_manager_set_attitude"
_ALWAYS_READ = ("home_position", "vehicle_attitude", "vehicle_command", _GIMBAL_DEMAND, *_GNSS)
_YAW_LOCK, _YAW_FROM_NOSE, _YAW_FROM_NORTH = (
    16,
    32,
    64,
)  # a gimbal's flags; the first counts only without the others
_MOUNT_CONTROL, _GIMBAL_PITCH_YAW = 205, 1000  # the commands with which missions aim a gimbal
_AIMED_BY_ANGLES = 2  # MAV_MOUNT_MODE_MAVLINK_TARGETING
_QUATERNION = ("q[1]", "q[2]", "q[3]", "q[0]")  # in SciPy's order
_PLACE = ("lat", "lon", "alt")
_NED_TO_ENU = np.array([[0, 1, 0], [1, 0, 0], [0, 0, -1]])
AT_NADIR = (
    0.0045  # radians, within which a gimbal's jitter would swing the view's bearing all round
)
SAME_ATTITUDE = 3.0  # degrees; an aircraft turns by less between two records of its attitude
Topic = Mapping[str, Array]


class _Log(NamedTuple):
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
    """Yield each photo's time and pose."""
    log = _read(path, "camera_capture", "vehicle_local_position")
    shots, homes = log.topics.get("camera_capture"), log.topics.get("home_position")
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
    is_flipped = (quaternions[1:] * quaternions[:-1]).sum(1) < 0
    quaternions[1:] *= np.cumprod(np.where(is_flipped, -1, 1))[:, None]  # −q is q
    demands = _demands(log)

    for n in np.flatnonzero(shots["result"] != 0):
        moment = float(shots["timestamp"][n])
        latitude, longitude, height = (float(shots[key][n]) for key in _PLACE)
        above_home = home = None
        if homes is not None:
            latest = max(
                int(np.searchsorted(homes["timestamp"], moment, "right")) - 1, 0
            )  # set at each arming
            above_home = height - float(homes["alt"][latest])
            home = (
                (float(homes["lat"][latest]), float(homes["lon"][latest]))
                if "lat" in homes
                else None
            )
        entry = autopilot_fix(
            (latitude, longitude, height), geoid, above_home, home, sampled(*motion, moment)
        )
        entry["antenna_offset_m"] = log.antenna_offset
        captured = _angles(np.array([[shots[key][n] for key in _QUATERNION]]))[0]
        entry |= zip(GIMBAL_ANGLES, captured.tolist(), strict=True)
        if (quaternion := sampled(flown_at, quaternions, moment)) is not None:
            aircraft = _angles(quaternion[None])[0]
            entry |= zip(AIRCRAFT_ANGLES, aircraft.tolist(), strict=True)
            # Without a gimbal that reports its attitude, a capture holds the aircraft's.
            if np.abs((captured - aircraft + 180) % 360 - 180).max() < SAME_ATTITUDE:
                demanded = demands.held_until(np.array([moment])).from_north(aircraft[:1])
                angles = demanded[0].tolist() if len(demanded) else (float(aircraft[0]), None, None)
                entry |= zip(GIMBAL_ANGLES, angles, strict=True)
        yield float(shots["timestamp_utc"][n] or moment) / 1e6, entry


def ulog_track(path: Path) -> Track | None:
    """Return the whole flight, or None if the log has no position with a GNSS time."""
    log = _read(path, "vehicle_global_position", _GIMBAL_STATUS)
    is_timed = log.gnss.get("time_utc_usec", np.zeros(0)) > 0
    if "vehicle_global_position" not in log.topics or not is_timed.any():
        return None
    boot = np.median(
        log.gnss["time_utc_usec"][is_timed].astype(float) - log.gnss["timestamp"][is_timed]
    )

    def in_utc(microseconds: Array) -> Array:
        return np.asarray((microseconds + boot) / 1e6)

    placed_at, places = _series(log.topics["vehicle_global_position"], _PLACE)
    aircraft = _attitudes(log.topics.get("vehicle_attitude"))
    gimbal = _attitudes(log.topics.get(_GIMBAL_STATUS), flags="device_flags")
    is_demanded = not len(gimbal.times)
    if is_demanded:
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
    for topic in reversed(log.data_list):
        # vehicle_gnss holds the chosen receiver's sensor_gnss as a part of that name.
        columns = {key.removeprefix("receiver."): values for key, values in topic.data.items()}
        topics[topic.name] = Fields(path, topic.name, columns)
    gnss: Topic = next((topics[name] for name in _GNSS if name in topics), {})
    return _Log(topics, gnss, antenna_offset(log.initial_parameters, _ANTENNA))


def _series(topic: Topic | None, keys: tuple[str, ...]) -> tuple[Array, Array]:
    if topic is None:
        return np.empty(0), np.empty((0, len(keys)))
    return topic["timestamp"].astype(float), np.column_stack([topic[key] for key in keys]).astype(
        float
    )


def _geoid(gnss: Topic) -> float | None:
    for above_ellipsoid, above_sea, metres in _GNSS_HEIGHTS:
        if above_ellipsoid in gnss:
            return geoid_height(metres * (gnss[above_ellipsoid] - gnss[above_sea]))
    return None


def _attitudes(topic: Topic | None, flags: str = "") -> _Attitudes:
    """Return the rows that hold a rotation. ``flags`` names the column of a gimbal's flags."""
    times, quaternions = _series(topic, _QUATERNION)
    is_valid = length(quaternions) > 0.5
    is_from_nose = _is_from_nose((topic or {}).get(flags, np.zeros(len(times))))
    return _Attitudes(times[is_valid], _angles(quaternions[is_valid]), is_from_nose[is_valid])


def _is_from_nose(flags: Array) -> Array:
    bits = np.nan_to_num(flags).astype(int)
    return np.asarray((bits & _YAW_FROM_NOSE > 0) | (bits & (_YAW_LOCK | _YAW_FROM_NORTH) == 0))


def _demands(log: _Log) -> _Attitudes:
    """Return each attitude that was demanded of the gimbal, by a message or by a mission's command.

    A default log has only these, and not the attitude that the gimbal reports.
    """
    parts = [_attitudes(log.topics.get(_GIMBAL_DEMAND), flags="flags")]
    commands = log.topics.get("vehicle_command")
    if commands and np.isin(commands["command"], (_GIMBAL_PITCH_YAW, _MOUNT_CONTROL)).any():
        keys = ("command", "param1", "param2", "param3", "param5", "param7")
        times, columns = _series(commands, keys)
        kind, pitch, second, third, flags, mode = columns.T
        is_pitch_yaw = kind == _GIMBAL_PITCH_YAW
        is_mount = (kind == _MOUNT_CONTROL) & (mode == _AIMED_BY_ANGLES)
        rows = (is_pitch_yaw | is_mount) & np.isfinite(pitch)  # without a pitch, it sets a rate
        yaw = np.where(is_pitch_yaw, second, third)
        roll = np.where(is_pitch_yaw, 0.0, second)
        angles = np.nan_to_num(np.column_stack([yaw, pitch, roll]))
        parts.append(
            _Attitudes(times[rows], angles[rows], _is_from_nose(is_pitch_yaw[rows] * flags[rows]))
        )
    times, angles, is_from_nose = (np.concatenate(columns) for columns in zip(*parts, strict=True))
    order = np.argsort(times, kind="stable")
    return _Attitudes(times[order], angles[order], is_from_nose[order])


def _angles(quaternions: Array) -> Array:
    """Return the yaw, pitch and roll (row, 3) in degrees of quaternions (row, 4)."""
    from scipy.spatial.transform import Rotation

    if not quaternions.size:
        return np.empty((0, 3))
    axes = _NED_TO_ENU @ Rotation.from_quat(quaternions).as_matrix()
    return gimbal_degrees(axes[..., 1], axes[..., 0], AT_NADIR)
