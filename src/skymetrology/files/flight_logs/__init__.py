"""Positions from the aircraft's logs: DJI's `.MRK` files, PX4's ULog and ArduPilot's logs.

For photos, a log gives an entry for each exposure, and the entries are matched to the photos by
time. For videos, it gives the track of the whole flight, in which `filming` finds each video.
"""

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

# Two records of one photo's position may differ by this many metres if both have an RTK fix, and
# by the larger figure otherwise. More suggests another flight's log.
SAME_FIX = 0.5
SAME_PLACE = 10.0
# A log's time is a date if it lies between these seconds since 1970, from 2001 to 2096. A log
# without GNSS time counts from the autopilot's start.
EARLIEST_DATE = 1e9
LATEST_DATE = 4e9
# The digits in a file's name that count photos or tell the time.
_COUNTERS = re.compile(r"\d{2,}|^\d")


def read_flight_log(path: Path) -> list[Entry]:
    """Return a log's entry for each photo in the order of time, or raise `InputError`."""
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
    """Return an autopilot's record of the whole flight, or raise `InputError`."""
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
    """Silence a log's parser within this block, and turn its errors into `InputError`."""
    read_bytes(path, most=0)  # gives the usual message for a file that is missing or unreadable
    try:
        with (
            contextlib.redirect_stdout(io.StringIO()),
            contextlib.redirect_stderr(io.StringIO()),
        ):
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
    """Return the photos that have an entry in the logs, with that entry applied.

    The second value gives by name the reason for each photo and each entry that found no partner.
    """
    # Logs may overlap, so each moment is taken once.
    entries_by_moment = dict(entry for path in paths for entry in read_flight_log(path))
    entries = sorted(entries_by_moment.items())
    timed = [photo for photo in photos if photo.time]
    seconds = np.array([seconds_of(photo.time) for photo in timed if photo.time])
    moments = np.array([moment for moment, _ in entries])
    partners = match_times(seconds, moments, _lens_numbers(timed))
    if partners is None:
        raise InputError(
            f"{paths[0]}: its entries and the photos' times do not match in one clear way. "
            "Check that it is this flight's log, or set the camera's clock and give a photo log."
        )
    matched = [
        _with_entry(photo, *entries[partner])
        for photo, partner in zip(timed, partners, strict=True)
        if partner >= 0
    ]
    without_entry = sorted({photo.name for photo in photos} - {photo.name for photo in matched})
    unmatched = dict.fromkeys(without_entry, "the flight log has no single entry at its time")
    for number in sorted(set(range(len(entries))) - set(partners.tolist())):
        unmatched[f"log entry {number + 1}"] = (
            "missing: the flight log records it, but no photo has its time"
        )
    return matched, unmatched


def _lens_numbers(photos: Sequence[Photo]) -> Array:
    """Return a number for each photo that says which of the aircraft's lenses took it.

    One trigger may make a file for each lens. Those files differ in their size, focal length or
    folder, or in more of their names than a number.
    """
    kinds = [(photo.size, photo.lens, _COUNTERS.sub("", photo.name)) for photo in photos]
    numbers = {kind: number for number, kind in enumerate(kinds)}
    return np.array([numbers[kind] for kind in kinds], int)


def _with_entry(photo: Photo, moment: float, entry: dict[str, Any]) -> Photo:
    """Return a photo with its log entry's fields, and with a doubt if their positions disagree."""
    # Angles that the photo carries are those of the exposure itself, so they beat the log's.
    angles = {key: getattr(photo, key) for key in GIMBAL_ANGLES + AIRCRAFT_ANGLES}
    fields = entry | {key: angle for key, angle in angles.items() if angle is not None}
    fields["doubts"] = (*photo.doubts, *entry.get("doubts", ()))
    logged = replace(photo, **fields)
    if not photo.gnss_time and EARLIEST_DATE < moment < LATEST_DATE:
        logged = replace(logged, gnss_time=datetime.fromtimestamp(moment, UTC))
    if photo.latitude_deg is None or photo.longitude_deg is None:
        return logged

    north_deg = entry["latitude_deg"] - photo.latitude_deg
    longitude_change = entry["longitude_deg"] - photo.longitude_deg
    east_deg = longitude_change * math.cos(math.radians(photo.latitude_deg))
    distance = METRES_PER_DEGREE * math.hypot(north_deg, east_deg)
    if distance > (SAME_FIX if photo.rtk == logged.rtk == "fixed" else SAME_PLACE):
        text = (
            f"the flight log puts it {distance:.1f} m from its own position, and is used. Check"
            " that it is this flight's"
        )
        # No log replaces a photo's name, so a doubt of that field is never settled.
        doubt = Doubt("name", text, "flight-log-positions", "doubt")
        return replace(logged, doubts=(*logged.doubts, doubt))
    return logged
