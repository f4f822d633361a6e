"""The photo log: a table whose values replace those that the photos carry.

It may have our columns, or be a table of positions as exiftool, a mapping program or a PPK program
writes it. (PPK corrects GNSS positions after the flight.) `names` finds each row's photo, `places`
and `angles` convert the values, `entries` decides what a position replaces, and `examination`
checks the log against the photos.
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
from skymetrology.files.photos.log.entries import position_entries
from skymetrology.files.photos.log.examination import log_checks
from skymetrology.files.photos.log.names import SUFFIXES, rows_by_name
from skymetrology.files.photos.metadata import AIRCRAFT_ANGLES, GIMBAL_ANGLES, Photo, field_values
from skymetrology.files.tables import Column, Table, read_table
from skymetrology.files.tables.headings import simplified
from skymetrology.files.tables.readings import Row
from skymetrology.files.times import seconds_of

__all__ = ["LOG_KEYS", "SUFFIXES", "read_photo_log"]

_POSITION = ("latitude_deg", "longitude_deg", "height_m", "position_uncertainty_m")
# The columns of our format besides `file`. Each is named as the field of `Photo` that it replaces.
LOG_KEYS = ("time", *_POSITION, *GIMBAL_ANGLES, "exposure_s", *AIRCRAFT_ANGLES)
_MAPPING_NAMES = ("label", "imagename", "photoid")  # how Metashape and Pix4D head the photos' names
# Other headings for the column `file`.
_FILE_HEADINGS = (
    "source file",
    "file path",
    "image path",
    "path",
    "filename",
    "photo",
    "image",
    *_MAPPING_NAMES,
    "photo name",
    "image file",
    "image filename",
    "image id",
    "picture",
    "img",
    "name",
    "camera",
)
# An unused heading that matches this may hold the exposure time, and is warned of.
_EXPOSURE_HINT = "^exposure$|^exp(time)?m?s?$|shutter$"
_COLUMNS = [
    Column("file", "text", _FILE_HEADINGS, required=False, unique=True),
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
        hint=_EXPOSURE_HINT,
    ),
    Column("aircraft_yaw_deg", aliases=("flight yaw",), required=False, limits=(-360, 360)),
    Column("aircraft_pitch_deg", aliases=("flight pitch",), required=False, limits=(-90, 90)),
    Column("aircraft_roll_deg", aliases=("flight roll",), required=False, limits=(-90, 90)),
    Column("enabled", "text", ("enable",), required=False),
]
# The order of the columns in a table without a header.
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
    duplicates: Mapping[str, str],
    photos: Sequence[Photo],
    timezone: str | None,
    campaign: FlightCampaign | None,
) -> dict[str, dict[str, Any]]:
    """Read a photo log. Return by each listed file's name the fields of `Photo` that it replaces.

    ``paths`` are the files in the photos' ``folder`` by name, and ``duplicates`` gives the original
    of each that is a copy. The log is compared with what the ``photos`` carry, and what disagrees
    is recorded as checks. If it has no column of names, its rows are matched to the photos by time.
    """
    table = read_table(log, _COLUMNS, timezone, numbering=_numbering)
    has_names = "file" in table
    rows = (
        _rows_from_names(table, folder, paths, duplicates)
        if has_names
        else _rows_from_times(table, photos)
    )
    photos_by_row = {rows[photo.name]: photo for photo in photos if photo.name in rows}
    row_photos = [photos_by_row.get(row) for row in range(table.account.rows)]
    entries, has_positions = _entries(table, row_photos, campaign)

    if "enabled" in table:
        is_enabled = [cell.lower() not in ("0", "false") for cell in table.cells["enabled"]]
        rows = {name: row for name, row in rows.items() if is_enabled[row]}
    _report_unmatched(table, rows, paths, photos, has_positions)
    entries_by_name = {name: entries[row] for name, row in rows.items()}
    listed_photos = [photo for photo in photos if photo.name in entries_by_name]
    for check in log_checks(listed_photos, entries_by_name, timezone):
        table.account.record(check)
    return entries_by_name


def _entries(
    table: Table, row_photos: Sequence[Photo | None], campaign: FlightCampaign | None
) -> tuple[list[dict[str, Any]], bool]:
    """Return the fields of `Photo` that each row replaces, and whether the log has positions."""
    log_places = places.read_places(table, campaign)
    entries = position_entries(table, log_places, row_photos, campaign)
    gimbal = angles.gimbal_angles(
        table,
        north=log_places.north if log_places else np.zeros(len(row_photos)),
        recorded=field_values(row_photos, *GIMBAL_ANGLES),
        is_mapping=_is_from_mapping(table),
    )
    columns = dict(zip(GIMBAL_ANGLES, gimbal.T, strict=True))
    columns |= {key: table[key] for key in ("exposure_s", *AIRCRAFT_ANGLES) if key in table}
    for row, (entry, time) in enumerate(zip(entries, _times(table, row_photos), strict=True)):
        for key, column in columns.items():
            if np.isfinite(column[row]):
                entry[key] = float(column[row])
        if time:
            entry["time"] = time

    if not any(entries):
        raise table.lacks(*_POSITION[:2], alternative=", nor any other that tells of a photo,")
    for name, hint in (("yaw_deg", "yaw|heading|azim|gier"), ("pitch_deg", "pitch|tilt|nick")):
        if np.isnan(columns[name]).all():
            table.warn_of_unused(name, hint)
    return entries, bool(log_places)


def _numbering(row: Row) -> dict[str, int]:
    """Return the columns' numbers, from 1, of a table without a header, given one of its rows.

    OpenDroneMap and Pix4D write such tables. They hold a name and two coordinates, and then perhaps
    a height, three angles and two accuracies.
    """
    # A row may end after the coordinates (3), height (4), angles (7) or accuracies (9).
    filled_widths = [width for width in (3, 4, 7, 9) if width <= len(row) and row[width - 1]]
    count = max(filled_widths, default=0)
    return {name: number for number, name in enumerate(_UNHEADED[:count], 1)}


def _is_from_mapping(table: Table) -> bool:
    """Return whether the table looks as if a mapping program such as Metashape wrote it."""
    if not table.sheet.has_header:
        return not table.section.columns  # unless the campaign's [[tables]] names its columns
    if "file" in table and simplified(table.use("file").heading) in _MAPPING_NAMES:
        return True
    return any(re.match(r"# ?CoordinateSystem", line) for line in table.sheet.preamble)


def _rows_from_names(
    table: Table, folder: Path, paths: Mapping[str, Path], duplicates: Mapping[str, str]
) -> dict[str, int]:
    """Return each photo's row by its name, from the log's column of names."""
    names = table["file"].tolist()
    if None in names:
        raise table.error(
            f"data row {names.index(None) + 1} names no photo. Fill it in or remove the row."
        )
    rows = rows_by_name(table.account.file, names, folder, paths, duplicates)
    if len(rows) == len(names) and not rows.keys() & paths.keys():
        raise table.error(
            f"none of its names, such as '{names[0]}', is that of a photo, such as"
            f" '{next(iter(paths))}'. Check that it is this flight's log, or name the right column"
            f" with {table.remedy('file')}."
        )
    return rows


def _rows_from_times(table: Table, photos: Sequence[Photo]) -> dict[str, int]:
    """Return each photo's row by its name, by matching the log's times with the photos'.

    A row without a photo gets a name such as "row 7", under which it is reported as missing.
    """
    if "time" not in table or None in table["time"].tolist():
        raise table.lacks("file")
    photo_seconds = {photo.name: seconds_of(photo.time) for photo in photos if photo.time}
    row_seconds = np.array([seconds_of(time) for time in table["time"]])
    order = np.argsort(row_seconds)
    partners = match_times(np.array(list(photo_seconds.values())), row_seconds[order])
    if partners is None:
        raise table.error(
            "it names no photos, and its times do not match theirs in one clear way. Check that it"
            f" lists this flight's exposures, or add their names, or give {table.remedy('file')}."
        )
    table.account.note("It names no photos, so its rows were matched to them by time.")
    rows = {
        name: int(order[partner])
        for name, partner in zip(photo_seconds, partners, strict=True)
        if partner >= 0
    }
    unmatched_rows = sorted(set(range(len(row_seconds))) - set(rows.values()))
    return rows | {f"row {row + 1}": row for row in unmatched_rows}


def _times(table: Table, photos: Sequence[Photo | None]) -> list[datetime | None]:
    """Return each row's time, or None where it only repeats its photo's in whole seconds.

    The photo's time has the fraction too, and so is the better one.
    """
    times: list[datetime | None] = list(table.get("time", [None] * len(photos)))
    for row, (time, photo) in enumerate(zip(times, photos, strict=True)):
        if time and not time.microsecond and photo and photo.time and photo.time.tzinfo:
            is_repeated = 0 < (photo.time - time).total_seconds() < 1
            times[row] = None if is_repeated else time
    return times


def _report_unmatched(
    table: Table,
    rows: Mapping[str, int],
    paths: Mapping[str, Path],
    photos: Sequence[Photo],
    has_positions: bool,
) -> None:
    """Tell the user of rows that have no photo, and of photos that have no row."""
    unlisted = [photo.name for photo in photos if photo.name not in rows]
    lost = [name for name in rows if name not in paths]
    if lost:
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
