"""A table's times, which may stand in one column or be spread over several.

Their zone comes from the time itself, the campaign, the heading, or the lines above the header.
"""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta

from skymetrology.errors import listing
from skymetrology.files.tables.columns import Column
from skymetrology.files.tables.headings import day_first_in, zone_in
from skymetrology.files.tables.table import Table
from skymetrology.files.tables.values import converted
from skymetrology.files.times import day_comes_first, in_named_zone, parse_time, with_zone

# These columns may hold a part of each time. Each is a name and its aliases.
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
# These headings mean a column of times in any table.
ALIASES: tuple[str, ...] = ("timestamp", "datetime", "date and time", "time of day", "clock")
ALIASES += ("zeit", "uhrzeit", "hora", "unix time", "epoch")
# A time of day without a date: 9:05, 09:05:30.5 PM, 905 or 090530.
_CLOCK_ONLY = re.compile(r"\d\d?:\d\d(:\d\d([.,]\d+)?)?(?![\d:]).{0,10}|\d{1,4}|\d{6}")
# A time, a space, and then something that may be its zone.
_ZONE_AFTER = re.compile(r"(?P<time>.*:\d\d\S*(?: [AP]M)?) (?![AP]M)(?P<zone>[-+A-Z].*)")
# Above a header, these words announce the table's zone.
_ZONE_KEY = re.compile(
    r"time[ _]?zone|\btz\b|utc[ _]offset|\btimes?(tamps?)? (are|is|in)\b"
    r"|time (reference|system|base)",
    re.IGNORECASE,
)
_MENTIONS_ZONE = re.compile(r"\b(UTC|GMT|(?i:time.?zone))\b")
_CELL_BORDER = re.compile(r"[,;\t|]")


def with_time_parts(columns: Sequence[Column], time_column: Column | None) -> list[Column]:
    """Return the columns, extended by all the ways in which a table may give its times."""
    if not time_column:
        return list(columns)
    with_aliases = replace(time_column, aliases=time_column.aliases + ALIASES)
    extended = [with_aliases if column is time_column else column for column in columns]
    return [*extended, *PARTS]


def add_times(
    table: Table,
    column: Column,
    lines: list[int],
    descriptions: dict[str, str],
    timezone: str | None,
    problems: list[str],
) -> None:
    """Join a table's parts of dates and times, and add them to it as zone-aware times.

    ``descriptions`` holds, for each part that was found, the text of its heading and of the remarks
    below it. ``timezone`` serves where nothing states a zone. ``lines`` holds each row's line
    number, for the message that is added to ``problems`` if its time cannot be read.
    """
    texts, used = _joined({name: table.cells[name] for name in descriptions})
    if used and "zone" in descriptions:
        texts = list(map(_with_zone_appended, texts, table.cells["zone"]))
        used = [*used, "zone"]
    table.leave_out(*(name for name in descriptions if name not in used))
    if not used:
        return

    description = " ".join(descriptions[name] for name in reversed(used) if name != "zone")
    zone_in_campaign = table.section.timezone
    zone_in_table = ""
    if not zone_in_campaign:
        zone_in_table = zone_in(description) or preamble_zone(table.sheet.preamble)
    day_first = day_first_in(description)
    if day_first is None:
        day_first = day_comes_first(texts)
    clock = Clock(day_first, zone_in_table, zone_in_campaign or timezone)
    table[column.name] = converted(column, lines, texts, clock, problems)

    zones_read = dict.fromkeys(str(time.tzinfo) for time in table[column.name] if time)
    for name in used:
        table.use(name).zone = listing(zones_read) or None
    is_zone_assumed = not (zone_in_table or zone_in_campaign) and timezone in zones_read
    mentions = [line for line in table.sheet.preamble if _MENTIONS_ZONE.search(line)]
    if is_zone_assumed and timezone != "UTC" and mentions:
        table.account.warn(
            f"its times were read in {timezone}, though it starts with '{mentions[0][:60]}'. "
            "Give [[tables]] timezone to be sure.",
            code="table-time-zone",
            outcome="doubt",
        )


def _with_zone_appended(time: str, zone: str) -> str:
    """Return a time's text followed by its zone's. A bare number is an offset ahead of UTC."""
    if not time:
        return ""
    sign = "+" if zone[:1].isdecimal() else ""
    return f"{time} {sign}{zone}".strip()


def _joined(parts: Mapping[str, list[str]]) -> tuple[list[str], list[str]]:
    """Return each row's date and time as one text, and the names of the parts that went into it.

    ``parts`` holds the cells of the column "time" and of those `PARTS` that the table has. A date
    from other columns is added only if the times have none of their own.
    """
    times = parts.get("time")
    used = ["time"]
    if not times and "hour" in parts:
        used = [name for name in ("hour", "minute", "second") if name in parts]
        rows = zip(*(parts[name] for name in used), strict=True)
        times = [_time_of_day(cells) for cells in rows]
    if not times:
        return (parts["date"], ["date"]) if "date" in parts else ([], [])

    first_time = next(filter(None, times), "")
    if not _CLOCK_ONLY.fullmatch(first_time):
        return times, used
    for date_parts in (["date"], ["year", "month", "day"], ["year", "day_of_year"]):
        if set(date_parts) <= parts.keys():
            rows = zip(*(parts[name] for name in date_parts), strict=True)
            texts = [
                f"{_date(cells)} {_with_colons(time)}".strip()
                for cells, time in zip(rows, times, strict=True)
            ]
            return texts, date_parts + used
    return times, used


def _time_of_day(cells: Sequence[str]) -> str:
    """Join an hour, and perhaps a minute and a second, into a text such as 09:05."""
    text = ":".join(cell.zfill(2) for cell in cells)
    return text if ":" in text else f"{text}:00"


def _date(cells: Sequence[str]) -> str:
    """Return the text of a date that comes whole, as year and day of year, or in three parts."""
    if len(cells) == 2:
        year, day_of_year = cells
        with suppress(ValueError, OverflowError):
            return str(date(int(year), 1, 1) + timedelta(days=int(day_of_year) - 1))
    return "-".join(cells).removesuffix(" 00:00:00")  # a workbook holds a date as its midnight


def _with_colons(cell: str) -> str:
    """Return a time of day with colons. Loggers write 09:05 as 905."""
    return ":".join(re.findall("..", cell.zfill(4))) if cell.isdecimal() else cell


def preamble_zone(lines: Sequence[str]) -> str:
    """Return the zone that the lines above a header give under a key such as "Time zone", or "".

    The value follows its key, or stands below it in a row of values. A key such as "Local Time
    Zone" counts last, since a file whose times are in UTC may state the site's zone as well.
    """
    zones, local_zones = [], []
    for line, next_line in zip(lines, [*lines[1:], ""], strict=False):
        cells = _CELL_BORDER.split(line)
        cells_below = _CELL_BORDER.split(next_line)
        has_values_below = len(cells) == len(cells_below) > 2
        for index, cell in enumerate(cells):
            key = _ZONE_KEY.search(cell)
            if not key:
                continue
            values = [cell[key.end() :], *cells[index + 1 : index + 2]]
            if has_values_below:
                values.append(cells_below[index])
            zone = next(filter(None, map(_zone_value, values)), "")
            if zone and "local" in cell[: key.start()].lower():
                local_zones.append(zone)
            elif zone:
                zones.append(zone)
    return next(iter(zones + local_zones), "")


def _zone_value(text: str) -> str:
    """Return the zone that a key's value names. A bare number is hours ahead of UTC."""
    # The key may end in a unit, as in "Time zone (h): -7".
    value = re.sub(r"^\s*[\[(](h|hours?)[\])]", "", text).strip(' :="')
    offset = re.fullmatch(r"([-+]?)(0?\d|1[0-4])(\.\d+)? ?h?", value)
    if offset:
        sign, hours, decimals = offset.groups(default="")
        return f"UTC{sign or '+'}{hours}{decimals}"
    zone = zone_in(value)
    # "Solar time" is a zone, but a neighbouring key such as "Solar zenith angle" is none.
    is_other_key = zone == "SOLAR" and "time" not in value.lower()
    return "" if is_other_key else zone


@dataclass(frozen=True)
class Clock:
    """The rules by which one table's times are read. Call it with a time's text.

    Attributes:
        day_first: Whether 01/02 is the first of February. None means that it is not known.
        zone: The zone as the table states it, or "".
        timezone: The IANA zone of times for which the table states none.
    """

    day_first: bool | None
    zone: str
    timezone: str | None

    def __call__(self, text: str) -> datetime:
        """Return a zone-aware time, or raise a ValueError that says what is wrong with the text."""
        zone = self.zone
        parts = _ZONE_AFTER.fullmatch(text)
        zone_in_text = zone_in(parts["zone"]) if parts else ""
        if parts and zone_in_text:
            text, zone = parts["time"], zone_in_text
        time = parse_time(text, self.day_first)
        if time.tzinfo or not zone:
            return with_zone(time, self.timezone)
        return in_named_zone(time, zone, self.timezone)
