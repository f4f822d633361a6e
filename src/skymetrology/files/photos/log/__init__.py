"""The photo log: a table whose values replace those that the photos carry.

It may be our own, or a table of positions as mapping and PPK programs or exiftool write them.
"""

import re
from collections.abc import Mapping, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from skymetrology.errors import counted, listing
from skymetrology.files.campaign import FlightCampaign
from skymetrology.files.flight_logs.matching import match_times
from skymetrology.files.layouts.coordinates import GRID
from skymetrology.files.photos.log import angles, places
from skymetrology.files.photos.log.examination import log_checks
from skymetrology.files.photos.log.names import SUFFIXES, rows_by_name
from skymetrology.files.photos.metadata import AIRCRAFT_ANGLES, GIMBAL_ANGLES, Photo, own_values
from skymetrology.files.tables import Column, Table, read_table
from skymetrology.files.tables.headings import simplified
from skymetrology.files.tables.readings import Row
from skymetrology.files.times import seconds_of

__all__ = ["LOG_KEYS", "SUFFIXES", "read_photo_log"]

_POSITION = ("latitude_deg", "longitude_deg", "height_m", "position_uncertainty_m")
LOG_KEYS = ("time", *_POSITION, *GIMBAL_ANGLES, "exposure_s", *AIRCRAFT_ANGLES)
_MAPPING_NAMES = ("label", "imagename", "photoid")  # how Metashape and Pix4D head the photos' names
_NAMES = (
    "source file",
    "file path",
    "image path",
    "path",
    "filename",
    "photo",
    "image",
    *_MAPPING_NAMES,
)
_MORE_NAMES = (
    "photo name",
    "image file",
    "image filename",
    "image id",
    "picture",
    "img",
    "name",
    "camera",
)
_EXPOSURE = "^exposure$|^exp(time)?m?s?$|shutter$"
_COLUMNS = (
    Column("file", "text", (*_NAMES, *_MORE_NAMES), required=False, unique=True),
    Column(
        "time",
        "time",
        ("sub sec date time original", "date time original", "gps date time"),
        required=False,
    ),
    *places.COLUMNS,
    *angles.COLUMNS,
    Column(
        "exposure_s",
        aliases=("exposure time", "shutter speed"),
        required=False,
        limits=(1e-7, 600),
        hint=_EXPOSURE,
    ),
    Column("aircraft_yaw_deg", aliases=("flight yaw",), required=False, limits=(-360, 360)),
    Column("aircraft_pitch_deg", aliases=("flight pitch",), required=False, limits=(-90, 90)),
    Column("aircraft_roll_deg", aliases=("flight roll",), required=False, limits=(-90, 90)),
    Column("enabled", "text", ("enable",), required=False),
)
_UNHEADED = (
    "file",
    *GRID,
    "height_m",
    *GIMBAL_ANGLES,
    "position_uncertainty_m",
    "height_uncertainty_m",
)


def read_photo_log(
    log: Path,
    folder: Path,
    paths: Mapping[str, Path],
    copies: Mapping[str, str],
    photos: Sequence[Photo],
    timezone: str | None,
    campaign: FlightCampaign | None,
) -> dict[str, dict[str, Any]]:
    """By the name of each photo or video that the log lists, the fields of `Photo` that it replaces.

    The log is compared with what the ``photos`` carry. Without a column of names, its rows find them by time.
    """
    table = read_table(log, _COLUMNS, timezone, numbering=_numbering)
    rows = _by_name(table, folder, paths, copies) if "file" in table else _by_time(table, photos)
    by_row = {rows[photo.name]: photo for photo in photos if photo.name in rows}
    own = [by_row.get(row) for row in range(table.account.rows)]
    found = places.read_places(table, campaign)
    entries = places.position_entries(table, found, own, campaign)
    north = found.north if found else np.zeros(len(own))
    gimbal = angles.gimbal_angles(
        table, north, own_values(own, *GIMBAL_ANGLES), _is_from_mapping(table)
    )
    values = dict(zip(GIMBAL_ANGLES, gimbal.T, strict=True))
    values |= {key: table[key] for key in ("exposure_s", *AIRCRAFT_ANGLES) if key in table}
    for row, (entry, time) in enumerate(zip(entries, _times(table, own), strict=True)):
        entry |= {
            key: float(column[row]) for key, column in values.items() if np.isfinite(column[row])
        }
        entry |= {"time": time} if time else {}
    if not any(entries):
        raise table.lacks(*_POSITION[:2], alternative=", nor any other that tells of a photo,")
    for name, hint in (("yaw_deg", "yaw|heading|azim|gier"), ("pitch_deg", "pitch|tilt|nick")):
        if np.isnan(values[name]).all():
            table.warn_of_unused(name, hint)
    if "enabled" in table:
        rows = {
            name: row
            for name, row in rows.items()
            if table.cells["enabled"][row].lower() not in ("0", "false")
        }
    _account_for_rows(table, rows, paths, photos, bool(found))
    by_name = {name: entries[row] for name, row in rows.items()}
    for check in log_checks(
        [photo for photo in photos if photo.name in by_name], by_name, timezone
    ):
        table.account.record(check)
    return by_name


def _numbering(row: Row) -> dict[str, int]:
    """OpenDroneMap and Pix4D write no header: a name, coordinates, and perhaps three angles and two accuracies."""
    count = max(
        (count for count in (3, 4, 7, 9) if count <= len(row) and row[count - 1]), default=0
    )
    return {name: number for number, name in enumerate(_UNHEADED[:count], 1)}


def _is_from_mapping(table: Table) -> bool:
    if not table.sheet.has_header:
        return not table.section.columns
    is_named_so = "file" in table and simplified(table.use("file").heading) in _MAPPING_NAMES
    return is_named_so or any(
        re.match(r"# ?CoordinateSystem", line) for line in table.sheet.preamble
    )


def _by_name(
    table: Table, folder: Path, paths: Mapping[str, Path], copies: Mapping[str, str]
) -> dict[str, int]:
    if None in (names := table["file"].tolist()):
        raise table.error(
            f"data row {names.index(None) + 1} names no photo. Fill it in or remove the row."
        )
    rows = rows_by_name(table.account.file, names, folder, paths, copies)
    if len(rows) == len(names) and not rows.keys() & paths.keys():
        raise table.error(
            f"none of its names, such as '{names[0]}', is that of a photo, such as"
            f" '{next(iter(paths))}'. Check that it is this flight's log, or name the right column"
            f" with {table.remedy('file')}."
        )
    return rows


def _by_time(table: Table, photos: Sequence[Photo]) -> dict[str, int]:
    if "time" not in table or None in table["time"].tolist():
        raise table.lacks("file")
    timed = {photo.name: seconds_of(photo.time) for photo in photos if photo.time}
    seconds = np.array([seconds_of(time) for time in table["time"]])
    order = np.argsort(seconds)
    if (partners := match_times(np.array(list(timed.values())), seconds[order])) is None:
        raise table.error(
            "it names no photos, and its times do not match theirs in one clear way. Check that it"
            f" lists this flight's exposures, or add their names, or give {table.remedy('file')}."
        )
    table.account.note("It names no photos, so its rows were matched to them by time.")
    rows = {
        name: int(order[partner])
        for name, partner in zip(timed, partners, strict=True)
        if partner >= 0
    }
    return rows | {
        f"row {row + 1}": row for row in sorted(set(range(len(seconds))) - set(rows.values()))
    }


def _times(table: Table, photos: Sequence[Photo | None]) -> list[datetime | None]:
    """The log's, but for those that only repeat the photo's own without its fraction of a second."""
    times: list[datetime | None] = list(table.get("time", [None] * len(photos)))
    for row, (time, photo) in enumerate(zip(times, photos, strict=True)):
        if time and not time.microsecond and photo and photo.time and photo.time.tzinfo:
            is_repeated = 0 < (photo.time - time).total_seconds() < 1
            times[row] = None if is_repeated else time
    return times


def _account_for_rows(
    table: Table,
    rows: Mapping[str, int],
    paths: Mapping[str, Path],
    photos: Sequence[Photo],
    has_positions: bool,
) -> None:
    unlisted = [photo.name for photo in photos if photo.name not in rows]
    if lost := [name for name in rows if name not in paths]:
        table.account.warn(
            f"no photo was found for {counted(len(lost), 'row')}: {listing(lost, 4)}. Check the"
            " folder and the names.",
            code="photo-log-missing-photos",
            outcome="note",
        )
    if unlisted and (has_positions or lost):
        table.account.warn(
            f"it has no row for {counted(len(unlisted), 'photo')}: {listing(unlisted, 4)}. What"
            " those carry themselves is used, and may be in another frame. Add their rows, or move"
            " them away.",
            code="photo-log-missing-rows",
            outcome="note",
        )
    elif unlisted:
        table.account.note(f"It has no row for {listing(unlisted, 4)}.")
