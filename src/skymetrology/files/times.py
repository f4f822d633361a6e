"""Times as people write them, made zone-aware. Whatever is ambiguous raises a ValueError that says why."""

import re
from collections.abc import Iterable
from datetime import datetime
from zoneinfo import ZoneInfo

_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(\.\d+)?(Z|[+-]\d\d:\d\d)?")
_YEAR_FIRST = re.compile(r"(\d{4})[-/:.](\d\d?)[-/:.](\d\d?)")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4})")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_NAMED_MONTH = re.compile(
    rf"(?:(\d\d?)[-. ]+)?({'|'.join(_MONTHS)})[a-z]*[-., ]+(?(1)|(\d\d?),? )(\d{{4}})", re.I | re.A
)
_CLOCK = re.compile(
    r"[T, ]+(\d\d?):(\d\d)(:\d\d(?:[.,]\d+)?)? ?([AP]M)? ?(?:(Z|UTC|GMT)?([+-]\d\d(?::?\d\d)?)?)", re.IGNORECASE
)


def day_comes_first(texts: Iterable[str]) -> bool | None:
    """Whether a column's dates such as 03/04/2026 start with the day; None if nothing in the column tells."""
    for text in texts:
        if match := _YEAR_LAST.match(text):
            if match[2] == "." or int(match[1]) > 12:
                return True
            if int(match[3]) > 12:
                return False
    return None


def parse_time(text: str, day_first: bool | None = None) -> datetime:
    """A date and a time of day, with its zone if the text has one."""
    iso = text if _ISO.fullmatch(text) else _as_iso(text, day_first)
    try:
        return datetime.fromisoformat(iso)
    except ValueError:
        raise ValueError("is not a date with a time. Write it as 2026-04-21T09:30:00Z") from None


def _as_iso(text: str, day_first: bool | None) -> str:
    """Empty if the text is in no known form."""
    if date := _YEAR_FIRST.match(text):
        year, month, day = date.groups()
    elif date := _NAMED_MONTH.match(text):
        year, month, day = date[4], _MONTHS.index(date[2].lower()) + 1, date[1] or date[3]
    elif date := _YEAR_LAST.match(text):
        if day_first is None and int(date[1]) != int(date[3]):
            raise ValueError("could have the day or the month first. Write it as 2026-04-21T09:30:00Z")
        day, month, year = date.group(1, 3, 4) if day_first else date.group(3, 1, 4)
    if not (clock := date and _CLOCK.fullmatch(text, date.end())):
        return ""
    hour, minute, second, half, utc, offset = clock.groups()
    hour = int(hour) % 12 + 12 * (half.upper() == "PM") if half else int(hour)
    return f"{year}-{month:0>2}-{day:0>2}T{hour:02}:{minute}{second or ''}{offset or ('Z' if utc else '')}"


def with_zone(time: datetime, timezone: str | None) -> datetime:
    """The time itself if it has a zone, else the same clock reading in the site's zone."""
    if time.tzinfo:
        return time
    if not timezone:
        raise ValueError("has no time zone. Add one such as +02:00, or set [site] timezone")
    zone = ZoneInfo(timezone)
    if zone.utcoffset(time) != zone.utcoffset(time.replace(fold=1 - time.fold)):
        raise ValueError(f"falls in the hour that daylight saving repeats or skips in {timezone}. Add its UTC offset")
    return time.replace(tzinfo=zone)
