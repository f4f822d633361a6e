"""Photo positions from DJI's `.MRK` files, PX4's ULog and ArduPilot's logs, matched to the photos by time."""

import contextlib
import io
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from skymetrology.errors import InputError
from skymetrology.files.flight_logs.ardupilot import dataflash_track, read_dataflash
from skymetrology.files.flight_logs.dji import read_mrk
from skymetrology.files.flight_logs.entries import Entry
from skymetrology.files.flight_logs.matching import match_times
from skymetrology.files.flight_logs.px4 import read_ulog, ulog_track
from skymetrology.files.flight_logs.tracks import Track
from skymetrology.files.photos.geotags import Doubt
from skymetrology.files.photos.metadata import AIRCRAFT_ANGLES, GIMBAL_ANGLES, Photo
from skymetrology.files.text import read_bytes
from skymetrology.files.times import seconds_of
from skymetrology.numeric import Array
from skymetrology.plant.site import METRES_PER_DEGREE

SAME_FIX, SAME_PLACE = 0.5, 10.0  # metres between two records of one photo: both RTK-fixed, or not
DATED = (
    1e9,
    4e9,
)  # seconds since 1970, from 2001 to 2096; a log without GNSS time counts from the autopilot's start
_COUNTERS = re.compile(r"\d{2,}|^\d")
_ANGLES = (
    GIMBAL_ANGLES + AIRCRAFT_ANGLES
)  # a photo's own are those of the exposure, so they come first


def read_flight_log(path: Path) -> list[Entry]:
    readers = {".mrk": read_mrk, ".ulg": read_ulog, ".bin": read_dataflash, ".log": read_dataflash}
    if path.suffix.lower() not in readers:
        raise InputError(f"{path}: not a known flight log. Give a {', '.join(readers)} file.")
    with _parsing(path):
        entries = sorted(readers[path.suffix.lower()](path), key=lambda entry: entry[0])
    if not entries:
        raise InputError(
            f"{path}: it records no photo. Name the log of this flight, and enable camera logging."
        )
    return entries


def read_track(path: Path) -> Track:
    readers = {".ulg": ulog_track, ".bin": dataflash_track, ".log": dataflash_track}
    if path.suffix.lower() not in readers:
        raise InputError(
            f"{path}: not a known flight log. For a video, give a {', '.join(readers)} file."
        )
    with _parsing(path):
        track = readers[path.suffix.lower()](path)
    if track is None:
        raise InputError(
            f"{path}: it records no position with a GNSS time. Name the log of this flight."
        )
    if track.geoid is None and not len(track.homes):
        raise InputError(
            f"{path}: it has no home, so its heights cannot be used. Name the log of the whole"
            " flight."
        )
    return track


@contextlib.contextmanager
def _parsing(path: Path) -> Iterator[None]:
    read_bytes(path, most=0)
    try:
        with (
            contextlib.redirect_stdout(io.StringIO()),
            contextlib.redirect_stderr(io.StringIO()),
        ):  # they chatter
            yield
    except InputError:
        raise
    except Exception as error:  # the autopilots' parsers raise whatever damaged data leads them to
        raise InputError(
            f"{path}: the log is damaged ({error!r}). Download it from the aircraft again."
        ) from None


def with_flight_logs(
    photos: list[Photo], paths: Sequence[Path]
) -> tuple[list[Photo], dict[str, str]]:
    """The photos with their log entries applied, and the photos and entries that found no partner."""
    entries = sorted(
        dict(entry for path in paths for entry in read_flight_log(path)).items()
    )  # each moment once
    timed = [photo for photo in photos if photo.time]
    seconds = np.array([seconds_of(photo.time) for photo in timed if photo.time])
    partners = match_times(
        seconds, np.array([moment for moment, _ in entries]), _lens_numbers(timed)
    )
    if partners is None:
        raise InputError(
            f"{paths[0]}: its entries and the photos' times do not match in one clear way. "
            "Check that it is this flight's log, or set the camera's clock and give a photo log."
        )
    matched = [
        _logged(photo, *entries[n]) for photo, n in zip(timed, partners, strict=True) if n >= 0
    ]
    alone = sorted({photo.name for photo in photos} - {photo.name for photo in matched})
    unmatched = dict.fromkeys(alone, "the flight log has no single entry at its time")
    for number in sorted(set(range(len(entries))) - set(partners.tolist())):
        unmatched[f"log entry {number + 1}"] = (
            "missing: the flight log records it, but no photo has its time"
        )
    return matched, unmatched


def _lens_numbers(photos: Sequence[Photo]) -> Array:
    """The files of one trigger differ in their size, focal length, folder, or more of their names than a number."""
    kinds = [(one.size, one.lens, _COUNTERS.sub("", one.name)) for one in photos]
    numbers = {kind: number for number, kind in enumerate(kinds)}
    return np.array([numbers[kind] for kind in kinds], int)


def _logged(photo: Photo, moment: float, entry: dict[str, Any]) -> Photo:
    own = {key: angle for key in _ANGLES if (angle := getattr(photo, key)) is not None}
    doubts = (*photo.doubts, *entry.get("doubts", ()))
    logged = replace(replace(photo, **entry | own), doubts=doubts)
    if not photo.gnss_time and DATED[0] < moment < DATED[1]:
        logged = replace(logged, gnss_time=datetime.fromtimestamp(moment, UTC))
    if photo.latitude_deg is None or photo.longitude_deg is None:
        return logged
    north, east = (
        entry["latitude_deg"] - photo.latitude_deg,
        entry["longitude_deg"] - photo.longitude_deg,
    )
    apart = METRES_PER_DEGREE * math.hypot(north, east * math.cos(math.radians(photo.latitude_deg)))
    if apart > (SAME_FIX if photo.rtk == logged.rtk == "fixed" else SAME_PLACE):
        text = (
            f"the flight log puts it {apart:.1f} m from its own position, and is used. Check that"
            " it is this flight's"
        )
        return replace(
            logged, doubts=(*doubts, Doubt("name", text, "flight-log-positions", "doubt"))
        )
    return logged
