"""ArduPilot's DataFlash logs, binary (`.bin`) or as text (`.log`).

A log is a series of records, each timed by TimeUS in microseconds since the autopilot's start.
These kinds are read:

- CAM, an exposure, and TRIG, the command for one.
- GPS, a receiver's fix, and GPA, its further data.
- ATT, the aircraft's attitude, and MNT, the gimbal's.
- ORGN, the home, and PARM, a parameter.
- MISE and CMD, a mission's items, and MAVC, a command from a ground station.

"The filter" is the autopilot's Kalman filter, which estimates the position from all its sensors.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from skymetrology.files.flight_logs.entries import (
    Entry,
    Fields,
    Offset,
    antenna_offset,
    autopilot_fix,
    geoid_height,
    gps_seconds,
    sampled,
)
from skymetrology.files.flight_logs.tracks import VIDEO_START, Track
from skymetrology.files.photos.geotags import Doubt
from skymetrology.files.photos.metadata import AIRCRAFT_ANGLES, GIMBAL_ANGLES
from skymetrology.files.photos.positions import turned_with_aircraft
from skymetrology.numeric import Array
from skymetrology.plant.site import METRES_PER_DEGREE

_HOME = 1  # ORGN's Type; 0 is the filter's origin
# Values of GPS's Status, which rises with the quality of the fix. An RTK fix is 6.
_FIX_3D = 3
_RTK_FLOAT = 5
# The shutter follows its trigger within this many seconds, even if it has to focus. A later
# exposure belongs to another trigger.
LONGEST_LAG = 2.0
Record = Mapping[str, Any]
_SHUTTER_LAG = Doubt(
    field="name",
    text=(
        "the flight log has only the command to take it (TRIG), and not the camera's answer (CAM)."
        " The shutter lags that command by 0.1 s or more, in which a moving drone flies on. Check"
        " the camera's feedback wire"
    ),
    code="shutter-lag",
)


class _Shot(NamedTuple):
    """A CAM or TRIG record, with the receiver's fix and the home that held at its time."""

    record: Record
    is_exposure: bool  # or only the command for one
    fix: Record  # the latest; empty if there is none
    home: tuple[float, float] | None  # latitude and longitude

    @property
    def seconds(self) -> float:
        """Its time in UTC, in seconds since 1970."""
        return gps_seconds(self.record["GPSWeek"], self.record["GPSTime"] / 1e3)


def read_dataflash(path: Path) -> Iterator[Entry]:
    """Yield each photo's time and pose.

    CAM holds the aircraft's attitude, and the MNT record of the same time the gimbal's. With a
    feedback wire, TRIG is logged at the command, and CAM only if the camera answers.
    """
    shots: list[_Shot] = []
    mounts: dict[float, Record] = {}
    parameters: dict[str, float] = {}
    fixes: list[Record] = []
    geoids: list[float] = []
    home = None
    for kind, record in _records(path, "CAM", "TRIG", "MNT", "PARM"):
        if kind in ("CAM", "TRIG"):
            shots.append(_Shot(record, kind == "CAM", fixes[-1] if fixes else {}, home))
        elif kind == "MNT":
            mounts.setdefault(record["TimeUS"], record)
        elif kind == "PARM":
            parameters[record["Name"]] = record["Value"]
        elif kind == "ORGN":
            home = record["Lat"], record["Lng"]
        elif kind == "GPS":
            fixes.append(record)
        elif kind == "GPA":
            geoids.append(record["Geoid"])
    geoid = geoid_height(np.array(geoids))
    fixed_at = np.array([fix.get("TimeUS", 0) for fix in fixes], float)
    velocities = np.array([_velocity(fix) for fix in fixes])
    shots, usual_lag = _without_answered_triggers(shots)

    for shot in shots:
        record = shot.record
        moment = record.get("TimeUS", math.nan)
        attitude = _attitude(record)
        receiver = int(shot.fix.get("I", 0)) + 1  # records count from 0, and parameters from 1
        # Releases name the antenna's place GPS1_POS_X or GPS_POS1_X. The braces stand for the axis.
        offset = antenna_offset(parameters, (f"GPS{receiver}_POS_{{}}", f"GPS_POS{receiver}_{{}}"))
        velocity = sampled(fixed_at, velocities, moment)
        # A mere trigger is moved on by the way flown until the shutter usually opens.
        lag = 0.0 if shot.is_exposure else usual_lag
        north, east, down = (0.0, 0.0, 0.0) if velocity is None else (lag * velocity).tolist()
        latitude = record["Lat"] + north / METRES_PER_DEGREE
        longitude = record["Lng"] + east / METRES_PER_DEGREE / math.cos(math.radians(record["Lat"]))
        place = (latitude, longitude, _height(shot, offset, attitude) - down)
        entry = autopilot_fix(place, geoid, record["RelAlt"] - down, shot.home, velocity)
        entry |= zip(AIRCRAFT_ANGLES, attitude, strict=True)
        entry |= zip(GIMBAL_ANGLES, _gimbal(mounts.get(moment, {}), attitude[0]), strict=True)
        entry["antenna_offset_m"] = offset
        entry["doubts"] = () if shot.is_exposure else (_SHUTTER_LAG,)
        yield shot.seconds + lag, entry


def _attitude(record: Record) -> list[float]:
    """Return a CAM or TRIG record's yaw, pitch and roll, which some releases name Y, P and R."""
    return [record[name if name in record else name[0]] for name in ("Yaw", "Pitch", "Roll")]


def _without_answered_triggers(shots: Sequence[_Shot]) -> tuple[list[_Shot], float]:
    """Drop each trigger that its exposure follows. Return the rest, and the median lag."""
    kept, lags = [], []
    following: dict[int, _Shot] = {}  # by camera
    for shot in reversed(shots):
        camera = shot.record.get("I", 0)
        answer = following.get(camera)
        following[camera] = shot
        if answer and answer.is_exposure and not shot.is_exposure:
            lag = (answer.record["TimeUS"] - shot.record["TimeUS"]) / 1e6
            if lag < LONGEST_LAG:
                lags.append(lag)
                continue
        kept.append(shot)
    return kept[::-1], float(np.median(lags)) if lags else 0.0


def _height(shot: _Shot, offset: Offset, attitude: Sequence[float]) -> float:
    """Return the height above sea level of the point whose latitude and longitude are logged.

    With RTK the receiver's height beats the filter's, which follows the barometer. But it stays
    the antenna's, whatever the antenna's ``offset`` is set to.
    """
    if shot.fix.get("Status", 0) < _RTK_FLOAT or "GPSAlt" not in shot.record:
        return float(shot.record["Alt"])
    _, _, antenna_up = turned_with_aircraft(np.array(offset), *attitude)
    return float(shot.record["GPSAlt"] - antenna_up)


def dataflash_track(path: Path) -> Track | None:
    """Return the whole flight by the receiver's fixes, or None if none has a GNSS time.

    These positions are the antenna's.
    """
    log: dict[str, list[Record]] = defaultdict(list)
    for kind, record in _records(path, "ATT", "MNT", "CMD", "MISE", "MAVC"):
        log[kind].append(record)
    fixes = [fix for fix in log["GPS"] if fix["Status"] >= _FIX_3D and fix["GWk"]]
    if not fixes:
        return None
    times = np.array([gps_seconds(fix["GWk"], fix["GMS"] / 1e3) for fix in fixes])
    boot_utc = float(np.median(times - _columns(fixes, "TimeUS")[:, 0] / 1e6))

    def in_utc(records: Sequence[Record]) -> Array:
        return boot_utc + _columns(records, "TimeUS")[:, 0] / 1e6

    attitude_times = in_utc(log["ATT"])
    aircraft = _columns(log["ATT"], "Yaw", "Pitch", "Roll").T
    angles = {
        key: (attitude_times, values) for key, values in zip(AIRCRAFT_ANGLES, aircraft, strict=True)
    }
    mounts = [mount for mount in log["MNT"] if not mount.get("I")]  # of the first gimbal
    if mounts:
        mount_times = in_utc(mounts)
        headings = np.full(len(mounts), np.nan)
        if len(attitude_times):
            headings = np.interp(mount_times, attitude_times, np.unwrap(aircraft[0], period=360))
        rows = [
            _gimbal(mount, heading)
            for mount, heading in zip(mounts, headings.tolist(), strict=True)
        ]
        for key, values in zip(GIMBAL_ANGLES, np.array(rows, float).T, strict=True):
            angles[key] = mount_times, values
    else:
        angles["yaw_deg"] = attitude_times, aircraft[0]  # the camera looks along the nose

    commands = [*(log["MISE"] or _executed(log["CMD"])), *log["MAVC"]]
    starts = in_utc(
        [command for command in commands if command.get("CId", command.get("Cmd")) == VIDEO_START]
    )
    homes = np.column_stack([in_utc(log["ORGN"]), _columns(log["ORGN"], "Lat", "Lng", "Alt")])
    geoid = geoid_height(_columns(log["GPA"], "Geoid")[:, 0])
    places = _columns(fixes, "Lat", "Lng", "Alt")
    return Track(times, places, geoid=geoid, homes=homes, angles=angles, video_starts=starts)


def _records(path: Path, *kinds: str) -> Iterator[tuple[str, Record]]:
    """Yield the kind and the fields of each record of these ``kinds``, and of three more.

    Those are ORGN for each home, GPS for each fix of the receiver in use, and GPA with just one
    field: Geoid, the height of sea level above the ellipsoid by that receiver.
    """
    from pymavlink import DFReader

    reader = DFReader.DFReader_binary if path.suffix.lower() == ".bin" else DFReader.DFReader_text
    wanted = [*kinds, "GPS", "GPA", "ORGN"]
    fix = None
    with reader(str(path)) as log:
        for message in iter(lambda: log.recv_match(type=wanted), None):
            kind = message.get_type()
            record = Fields(path, kind, message.to_dict())
            # U marks the receiver in use, and I is a receiver's number.
            if kind == "GPS" and record.get("U", 1):
                fix = record
                yield kind, record
            elif kind == "GPA" and fix and record.get("I") == fix.get("I"):
                # Releases log either the ellipsoidal height, or the geoid's with the opposite sign.
                geoid = record["AEl"] - fix["Alt"] if "AEl" in record else -record.get("Und", 0.0)
                yield kind, {"Geoid": geoid}
            elif kind in kinds or (kind == "ORGN" and record["Type"] == _HOME):
                yield kind, record


def _columns(records: Sequence[Record], *keys: str) -> Array:
    """Return these fields of the records as an array (record, key), also if there are none."""
    rows = [[record[key] for key in keys] for record in records]
    return np.array(rows, float).reshape(-1, len(keys))


def _executed(commands: Sequence[Record]) -> Iterator[Record]:
    """Yield the CMD records of items that were carried out.

    Older logs also use CMD to list the whole mission. Such a list counts up from item 0, the home,
    which is never carried out.
    """
    last_listed = -1.0
    for command in commands:
        if command["CNum"] in (0, last_listed + 1):
            last_listed = command["CNum"]
        else:
            last_listed = -1.0
            yield command


def _velocity(fix: Record) -> tuple[float, float, float]:
    """Return a fix's velocity north, east and down in m/s, with NaN where it is not logged."""
    speed, course, down = (fix.get(key, math.nan) for key in ("Spd", "GCrs", "VZ"))
    return speed * math.cos(math.radians(course)), speed * math.sin(math.radians(course)), down


def _gimbal(mount: Record, heading: float) -> list[float | None]:
    """Return the camera's yaw, pitch and roll in degrees from an MNT record, or None for each.

    The angles that the gimbal reports are preferred to those demanded of it, whose names begin with
    D. YawE counts from north, and YawB from the aircraft's nose, whose bearing is ``heading``.
    Without any yaw, the camera looks along the nose.
    """

    def angle(key: str) -> float:
        return float(mount.get(key, math.nan))

    yaws = [angle("YawE"), angle("YawB") + heading, angle("DYawE"), angle("DYawB") + heading]
    return [
        _first_finite(*(yaw % 360 for yaw in yaws), heading),
        _first_finite(angle("Pitch"), angle("DPitch")),
        _first_finite(angle("Roll"), angle("DRoll")),
    ]


def _first_finite(*values: float) -> float | None:
    return next(filter(math.isfinite, values), None)
