"""Reading dates and times as people write them, and giving them their time zone.

Whatever is ambiguous raises a ValueError. Its message continues a sentence about the text, such as
"has no time zone".
"""

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from datetime import timezone as fixed_zone
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

# The forms of a date, each with an example.
# 2026-04-21T09:30:00Z
_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(\.\d+)?(Z|[+-]\d\d:\d\d)?")
# 2026/4/21
_YEAR_FIRST = re.compile(r"(\d{4})[-/:.](\d\d?)[-/:.](\d\d?)")
# 21.04.2026 or 04/21/2026
_YEAR_LAST = re.compile(r"(?P<first>\d\d?)(?P<mark>[-/.])(?P<second>\d\d?)\2(?P<year>\d{4})")
# 21 Apr 2026 or April 21, 2026
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_NAMED_MONTH = re.compile(
    rf"(?:(?P<day_before>\d\d?)[-. ]+)?(?P<month>{'|'.join(_MONTHS)})[a-z]*[-., ]+"
    r"(?(day_before)|(?P<day_after>\d\d?),? )(?P<year>\d{4})",
    re.IGNORECASE | re.ASCII,
)
# 20260421 or 20260421_093000
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)(?:[T_ ]?(?P<hour>\d\d)(\d\d)(\d\d)?(Z?)$)?")
# 1776763800, in seconds or milliseconds since 1970
_SINCE_1970 = re.compile(r"1\d{9}(\.\d+)?|(?P<milliseconds>1\d{12})")

# The time of day after a date: hour, minute, second, AM or PM, a name for UTC, and an offset.
_CLOCK = re.compile(
    r"[T, _]+(\d\d?):(\d\d)(:\d\d(?:[.,]\d+)?)? ?([AP]M)?"
    r" ?(?:(Z|UTC|GMT)? ?([+-]\d\d(?::?\d\d)?)?)",
    re.IGNORECASE,
)
# Loggers write the end of a day as 24:00 or 24:00:00. A later time such as 24:00:30 does not match.
_END_OF_DAY = re.compile(r"[T ]24:00(?!:(?!00))")
# A zone that is given by its offset, such as UTC+2, +05:30 or GMT-3.5.
_OFFSET = re.compile(
    r"[A-Z]*(?P<sign>[-+])(?P<hours>0?\d|1[0-4])(?::?(?P<minutes>[0-5]\d)|(?P<decimals>\.\d+))?"
)

# The hours by which each zone is ahead of UTC. GPS time is ahead by its 18 leap seconds.
_UNIVERSAL = {"UTC": 0, "GMT": 0, "UT": 0, "Z": 0, "ZULU": 0, "GPST": 18 / 3600}
_HOURS_AHEAD = {
    **_UNIVERSAL,
    **{"WET": 0, "WEST": 1, "CET": 1, "MEZ": 1, "CEST": 2, "MESZ": 2, "EET": 2, "EEST": 3},
    **{"SAST": 2, "AWST": 8, "ACST": 9.5, "AEST": 10},
    **{"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
    "HST": -10,
}


def day_comes_first(texts: Iterable[str]) -> bool | None:
    """Return whether a column's dates, such as 03/04/2026, start with the day.

    A number over 12 decides it, and dates with points start with the day. If no date in the column
    decides it, return None.
    """
    for text in texts:
        date = _YEAR_LAST.match(text)
        if not date:
            continue
        if date["mark"] == "." or int(date["first"]) > 12:
            return True
        if int(date["second"]) > 12:
            return False
    return None


def parse_time(text: str, day_first: bool | None = None) -> datetime:
    """Read a date with a time of day. The result has a zone only if the text has one.

    ``day_first`` says how to read a date such as 03/04/2026. With None, such a date is refused.
    """
    count = _SINCE_1970.fullmatch(text)
    if count:
        seconds = float(text) / 1000 if count["milliseconds"] else float(text)
        return datetime.fromtimestamp(seconds, UTC)
    iso = text if _ISO.fullmatch(text) else _as_iso(text, day_first)
    try:
        if _END_OF_DAY.search(iso):
            return datetime.fromisoformat(iso.replace("24:00", "00:00", 1)) + timedelta(days=1)
        return datetime.fromisoformat(iso)
    except (ValueError, OverflowError):
        raise ValueError("is not a date with a time. Write it as 2026-04-21T09:30:00Z") from None


def _as_iso(text: str, day_first: bool | None) -> str:
    """Rewrite a date with a time of day in ISO 8601, or return "" if it is in no known form."""
    compact = _COMPACT.match(text)
    if compact and compact["hour"]:
        return "{}-{}-{}T{}:{}:{}{}".format(*compact.groups(default="00"))
    date, date_length = _leading_date(text, day_first)
    clock = _CLOCK.fullmatch(text, date_length) if date else None
    if not clock:
        return ""

    hour_text, minute, second, half_of_day, utc_name, offset = clock.groups(default="")
    hour = int(hour_text)
    if half_of_day:
        hour %= 12
        if half_of_day.upper() == "PM":
            hour += 12
    zone = offset or ("Z" if utc_name else "")
    return f"{date}T{hour:02}:{minute}{second}{zone}"


def _leading_date(text: str, day_first: bool | None) -> tuple[str, int]:
    """Return the date at a text's start as 2026-04-21, and its length there; or "" and 0."""
    date = _COMPACT.match(text) or _YEAR_FIRST.match(text)
    if date:
        year, month, day = date.group(1, 2, 3)
        return f"{year}-{month:0>2}-{day:0>2}", date.end()

    date = _NAMED_MONTH.match(text)
    if date:
        month = _MONTHS.index(date["month"].lower()) + 1
        day = date["day_before"] or date["day_after"]
        return f"{date['year']}-{month:0>2}-{day:0>2}", date.end()

    date = _YEAR_LAST.match(text)
    if not date:
        return "", 0
    first, second = date.group("first", "second")
    if day_first is None and int(first) != int(second):
        raise ValueError("could have the day or the month first. Write it as 2026-04-21T09:30:00Z")
    day, month = (first, second) if day_first else (second, first)
    return f"{date['year']}-{month:0>2}-{day:0>2}", date.end()


def with_zone(time: datetime, timezone: str | None) -> datetime:
    """Return a time as it is if it has a zone, or else the same clock reading in ``timezone``."""
    if time.tzinfo:
        return time
    if not timezone:
        raise ValueError("has no time zone. Add one such as +02:00, or set [site] timezone")
    zone = ZoneInfo(timezone)
    # `fold` chooses between the two meanings of a reading. They differ only when the clocks change.
    other_meaning = time.replace(fold=1 - time.fold)
    if zone.utcoffset(time) != zone.utcoffset(other_meaning):
        raise ValueError(
            f"falls in the hour that daylight saving repeats or skips in {timezone}. "
            "Add its UTC offset"
        )
    return time.replace(tzinfo=zone)


def in_named_zone(time: datetime, name: str, timezone: str | None) -> datetime:
    """Give a clock reading the zone ``name``, such as "UTC+2", "Europe/Madrid" or "MST".

    Several zones share an abbreviation such as CST, so that of the site's ``timezone`` is tried
    first. The name of a winter time, such as CET, is refused on a day when the site keeps that
    zone's summer time, since the writer may have meant either of the two.
    """
    remedy = (
        'Add each time\'s offset, or give [[tables]] timezone, such as "Europe/Madrid", or'
        ' "Etc/GMT-1" for UTC+1'
    )
    if "/" in name:
        with suppress(ZoneInfoNotFoundError, OSError):
            return with_zone(time, name)
    local = time.replace(tzinfo=ZoneInfo(timezone or "UTC"))
    offset = _OFFSET.fullmatch(name)
    if offset:
        hours = float(offset["hours"] + (offset["decimals"] or ""))
        size = timedelta(hours=hours, minutes=int(offset["minutes"] or 0))
        return time.replace(tzinfo=fixed_zone(-size if offset["sign"] == "-" else size))
    if local.tzname() == name:
        return local
    if name not in _HOURS_AHEAD:
        raise ValueError(f"is headed {name}, which is no known time zone. {remedy}")

    ahead = timedelta(hours=_HOURS_AHEAD[name])
    summer_shift = local.dst()
    if summer_shift and name not in _UNIVERSAL and local.utcoffset() == ahead + summer_shift:
        raise ValueError(
            f"is headed {name}, but {timezone} is on summer time then, which may be meant. {remedy}"
        )
    return time.replace(tzinfo=fixed_zone(ahead))


def seconds_of(time: datetime) -> float:
    """Return a time in seconds since 1970, for intervals between times of one clock.

    A time without a zone counts as UTC.
    """
    return time.replace(tzinfo=time.tzinfo or UTC).timestamp()
