"""A table's times: in one column or spread over several, in the zone that the table or the campaign states."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from itertools import islice
from operator import itemgetter

from skymetrology.files.tables.columns import Column
from skymetrology.files.tables.headings import zone_in
from skymetrology.files.times import in_named_zone, parse_time, with_zone

PARTS = tuple(
    Column(name, "time part", tuple(aliases), required=False)
    for name, *aliases in (
        ("date", "datum", "fecha", "gps date stamp"),
        ("year", "yr"),
        ("month",),
        ("day",),
        ("day_of_year", "doy", "julian day"),
        ("hour", "hr"),
        ("minute", "min"),
        ("second", "sec"),
        ("zone", "time zone", "tz", "utc offset", "offset time original"),
    )
)
ALIASES: tuple[str, ...] = ("timestamp", "datetime", "date and time", "time of day", "clock")
ALIASES += ("zeit", "uhrzeit", "hora", "unix time", "epoch")
_CLOCK_ONLY = re.compile(r"\d\d?:\d\d(:\d\d([.,]\d+)?)?(?![\d:]).{0,10}|\d{1,4}|\d{6}")
_ZONE_AFTER = re.compile(r"(.*:\d\d\S*(?: [AP]M)?) (?![AP]M)([-+A-Z].*)")
_ZONE_KEY = re.compile(
    r"time[ _]?zone|\btz\b|utc[ _]offset|\btimes?(tamps?)? (are|is|in)\b|time"
    r" (reference|system|base)",
    re.IGNORECASE,
)
_CELL_BORDER = re.compile(r"[,;\t|]")


def joined(parts: Mapping[str, list[str]]) -> tuple[list[str], list[str]]:
    """Each row's date and time as one text, and the names of the parts that went into it."""
    clock, used = parts.get("time"), ["time"]
    if not clock and "hour" in parts:
        used = [name for name in ("hour", "minute", "second") if name in parts]
        rows = zip(*(parts[name] for name in used), strict=True)
        clock = [":".join(cell.zfill(2) for cell in row) for row in rows]
        clock = [text if ":" in text else f"{text}:00" for text in clock]
    if not clock:
        return parts.get("date", []), ["date"] * ("date" in parts)
    if not _CLOCK_ONLY.fullmatch(next(filter(None, clock), "")):
        return clock, used
    for names in (["date"], ["year", "month", "day"], ["year", "day_of_year"]):
        if set(names) <= parts.keys():
            days = map(_day, zip(*(parts[name] for name in names), strict=True))
            return [
                f"{day} {_clock(time)}".strip() for day, time in zip(days, clock, strict=True)
            ], names + used
    return clock, used


def _day(cells: Sequence[str]) -> str:
    if len(cells) == 2:
        with suppress(ValueError, OverflowError):
            return str(date(int(cells[0]), 1, 1) + timedelta(int(cells[1]) - 1))
    return "-".join(cells).removesuffix(" 00:00:00")  # as a workbook holds a date


def _clock(cell: str) -> str:
    """Loggers write 09:05 as 905."""
    return ":".join(re.findall("..", cell.zfill(4))) if cell.isdecimal() else cell


def preamble_zone(lines: Sequence[str]) -> str:
    """Return the zone that the lines above a header give as the value of a key such as 'Time zone'.

    The value follows its key, or stands below it in a row of values. A local zone counts last, since
    files in UTC state one too.
    """
    found = []
    for line, next_line in zip(lines, [*lines[1:], ""], strict=False):
        cells, cells_below = _CELL_BORDER.split(line), _CELL_BORDER.split(next_line)
        has_values_below = len(cells) == len(cells_below) > 2
        for place, cell in enumerate(cells):
            if not (key := _ZONE_KEY.search(cell)):
                continue
            beside = cells[place + 1 : place + 2]
            below = cells_below[place : place + 1] if has_values_below else []
            zones = filter(None, map(_zone_value, [cell[key.end() :], *beside, *below]))
            is_local = "local" in cell[: key.start()].lower()
            found += [(is_local, zone) for zone in islice(zones, 1)]
    return min(found, key=itemgetter(0), default=(False, ""))[1]


def _zone_value(text: str) -> str:
    """Return the zone that a key's value names. A bare number is hours ahead of UTC."""
    value = re.sub(r"^\s*[\[(](h|hours?)[\])]", "", text).strip(' :="')
    if hours := re.fullmatch(r"([-+]?)(0?\d|1[0-4])(\.\d+)? ?h?", value):
        return f"UTC{hours[1] or '+'}{hours[2]}{hours[3] or ''}"
    zone = zone_in(value)
    is_other_key = zone == "SOLAR" and "time" not in value.lower()  # such as a solar zenith angle
    return "" if is_other_key else zone


@dataclass(frozen=True)
class Clock:
    """Reads one table's times."""

    day_first: bool | None
    zone: str  # as the table states it
    timezone: str | None  # for times of which it states none

    def __call__(self, text: str) -> datetime:
        zone = self.zone
        if (ending := _ZONE_AFTER.fullmatch(text)) and (own := zone_in(ending[2])):
            text, zone = ending[1], own
        time = parse_time(text, self.day_first)
        if time.tzinfo or not zone:
            return with_zone(time, self.timezone)
        return in_named_zone(time, zone, self.timezone)
