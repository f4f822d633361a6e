"""Photo positions from DJI's `.MRK` files, PX4's ULog and ArduPilot's logs, matched to the photos by time."""

import contextlib
import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from skymetrology.errors import InputError
from skymetrology.files.metadata import GPS_AHEAD_OF_UTC, Photo, rtk_state
from skymetrology.files.text import read_bytes, read_text
from skymetrology.numeric import Array

GPS_EPOCH = datetime(1980, 1, 6, tzinfo=UTC)
SAME_MOMENT = 0.8  # seconds; EXIF times are whole seconds
Entry = tuple[float, dict[str, Any]]  # seconds, and the fields of `Photo` that it gives
_ANGLES = ("yaw_deg", "pitch_deg", "roll_deg")  # a photo's own are the gimbal's; a log's may be the vehicle's
_MRK_LINE = re.compile(r"\s*\d+\s+([\d.]+)\s+\[(\d+)\]")


def read_flight_log(path: Path) -> list[Entry]:
    readers = {".mrk": _mrk, ".ulg": _ulog, ".bin": _dataflash, ".log": _dataflash}
    if path.suffix.lower() not in readers:
        raise InputError(f"{path}: not a known flight log. Give a {', '.join(readers)} file.")
    read_bytes(path, most=0)
    try:
        with (
            contextlib.redirect_stdout(io.StringIO()),
            contextlib.redirect_stderr(io.StringIO()),
        ):  # the parsers chatter
            entries = sorted(readers[path.suffix.lower()](path), key=lambda entry: entry[0])
    except InputError:
        raise
    except Exception as error:  # the autopilots' parsers raise whatever damaged data leads them to
        raise InputError(f"{path}: the log is damaged ({error!r}). Download it from the aircraft again.") from None
    if not entries:
        raise InputError(f"{path}: it records no photo. Name the log of this flight, and enable camera logging.")
    return entries


def _gps_seconds(week: float, seconds: float) -> float:
    return (GPS_EPOCH + timedelta(weeks=week, seconds=seconds) - GPS_AHEAD_OF_UTC).timestamp()


def _mrk(path: Path) -> Iterator[Entry]:
    """Fields are found by their labels, since their order varies. The position is already that of the lens."""
    for line in read_text(path).splitlines():
        labelled = {label: float(value) for value, label in re.findall(r"(-?\d+\.?\d*)\s*,(Lat|Lon|Ellh|Q)\b", line)}
        if (head := _MRK_LINE.match(line)) and {"Lat", "Lon", "Ellh"} <= labelled.keys():
            sigmas = re.search(r"Ellh\s+([\d.]+),\s*([\d.]+),\s*([\d.]+)", line)
            north, east, up = map(float, sigmas.groups()) if sigmas else (0.0, 0.0, 0.0)
            place = {"latitude_deg": labelled["Lat"], "longitude_deg": labelled["Lon"], "height_m": labelled["Ellh"]}
            quality = {"position_uncertainty_m": max(north, east) or None, "height_uncertainty_m": up or None}
            yield _gps_seconds(int(head[2]), float(head[1])), {**place, **quality, "rtk": rtk_state(labelled.get("Q"))}


def _from_autopilot(latitude: float, longitude: float, above_sea: float, above_home: float) -> dict[str, Any]:
    """Autopilots log heights above sea level, so it is the height above home that is used."""
    place = {
        "latitude_deg": latitude,
        "longitude_deg": longitude,
        "height_m": above_sea,
        "relative_height_m": above_home,
    }
    return {
        **place,
        "rtk": None,
        "position_from_log": True,
        "position_uncertainty_m": None,
        "height_uncertainty_m": None,
    }


def _ulog(path: Path) -> Iterator[Entry]:
    from pyulog import ULog
    from scipy.spatial.transform import Rotation

    topics = {topic.name: topic.data for topic in ULog(str(path), ["camera_capture", "home_position"]).data_list}
    if (shots := topics.get("camera_capture")) is None:
        return
    if "home_position" not in topics:
        raise InputError(f"{path}: it has no home_position, so its heights cannot be used. Give a photo log instead.")
    homes = topics["home_position"]
    for n in np.flatnonzero(shots["result"] != 0):
        home = max(
            int(np.searchsorted(homes["timestamp"], shots["timestamp"][n], "right")) - 1, 0
        )  # set at each arming
        attitude = Rotation.from_quat([shots[f"q[{axis}]"][n] for axis in (1, 2, 3, 0)])
        yaw, pitch, roll = _yaw_pitch_roll(attitude.as_matrix())
        height = float(shots["alt"][n])
        entry = _from_autopilot(
            float(shots["lat"][n]), float(shots["lon"][n]), height, height - float(homes["alt"][home])
        )
        yield (
            float(shots["timestamp_utc"][n] or shots["timestamp"][n]) / 1e6,
            entry | {"yaw_deg": yaw, "pitch_deg": pitch, "roll_deg": roll},
        )


def _yaw_pitch_roll(matrix: Array) -> tuple[float, float, float]:
    pitch = -np.arcsin(np.clip(matrix[2, 0], -1, 1))
    if abs(matrix[2, 0]) > 0.99999:  # straight down, yaw and roll are the same turn
        angles = np.arctan2(-matrix[0, 1], matrix[1, 1]), pitch, 0.0
    else:
        angles = np.arctan2(matrix[1, 0], matrix[0, 0]), pitch, np.arctan2(matrix[2, 1], matrix[2, 2])
    yaw, pitch, roll = np.degrees(angles).tolist()
    return yaw, pitch, roll


def _dataflash(path: Path) -> Iterator[Entry]:
    """CAM holds the vehicle's attitude, not the camera's, so only its heading is of use."""
    from pymavlink import DFReader

    reader = DFReader.DFReader_binary if path.suffix.lower() == ".bin" else DFReader.DFReader_text
    with reader(str(path)) as log:
        while shot := log.recv_match(type="CAM"):
            entry = _from_autopilot(shot.Lat, shot.Lng, shot.Alt, shot.RelAlt) | {"yaw_deg": shot.Y}
            yield _gps_seconds(shot.GPSWeek, shot.GPSTime / 1e3), entry


def with_flight_logs(photos: list[Photo], paths: Sequence[Path]) -> tuple[list[Photo], dict[str, str]]:
    """The photos with their log entries applied, and the photos and entries that found no partner."""
    entries = sorted(dict(entry for path in paths for entry in read_flight_log(path)).items())  # each moment once
    timed = [photo for photo in photos if photo.time]
    seconds = np.array([(p.time if p.time.tzinfo else p.time.replace(tzinfo=UTC)).timestamp() for p in timed if p.time])
    partners = match_times(seconds, np.array([moment for moment, _ in entries]))
    if partners is None:
        raise InputError(
            f"{paths[0]}: its entries and the photos' times do not match in one clear way. "
            "Check that it is this flight's log, or set the camera's clock and give a photo log."
        )
    matched = []
    for photo, partner in zip(timed, partners, strict=True):
        if partner >= 0:
            own = {key: angle for key in _ANGLES if (angle := getattr(photo, key)) is not None}
            matched.append(replace(photo, **entries[partner][1] | own))
    unmatched = dict.fromkeys(
        sorted({p.name for p in photos} - {p.name for p in matched}), "the flight log has no entry at its time"
    )
    for number in sorted(set(range(len(entries))) - set(partners.tolist())):
        unmatched[f"log entry {number + 1}"] = "missing: the flight log records it, but no photo has its time"
    return matched, unmatched


def match_times(photos: Array, log: Array) -> Array | None:
    """Each photo's log entry, or −1. The clocks may differ by any constant. None if no offset, or more than one,
    fits."""
    if not len(photos):
        return None
    tolerance = min(SAME_MOMENT, 0.45 * float(np.median(np.diff(log))) if np.ptp(log) else np.inf)

    def paired(offset: float) -> tuple[Array, Array]:
        nearest = np.searchsorted((log[1:] + log[:-1]) / 2, photos + offset)
        return nearest, log[nearest] - photos - offset

    fits = []
    for offset in np.unique(np.round(log - np.sort(photos)[:: len(photos) // 3 + 1, None], 1)):
        misses = paired(offset)[1]
        offset += misses[np.abs(misses) < 2 * tolerance].mean() if (np.abs(misses) < 2 * tolerance).any() else 0
        fits.append((float(np.maximum(1 - (paired(offset)[1] / (2 * tolerance)) ** 2, 0).sum()), offset))
    quality, offset = max(fits)
    # Evenly spaced photos fit almost as well one step on. A clock that is right, but for its zone, settles that.
    rivals = [other for score, other in fits if score > quality - 0.3 and abs(other - offset) > 2 * tolerance]
    if rivals:
        on_time = [one for one in (offset, *rivals) if abs((one + 450) % 900 - 450) < tolerance]
        if not on_time:
            return None
        offset = on_time[0]
    nearest, misses = paired(offset)
    partners = np.where(np.abs(misses) < tolerance, nearest, -1)
    partners[np.bincount(partners + 1)[partners + 1] > 1] = -1
    return partners if (partners >= 0).sum() >= min(len(photos), len(log)) / 2 else None
