"""Times as people write them, made zone-aware. Whatever is ambiguous raises a ValueError that says why."""

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from datetime import timezone as fixed_zone
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(\.\d+)?(Z|[+-]\d\d:\d\d)?")
_YEAR_FIRST = re.compile(r"(\d{4})[-/:.](\d\d?)[-/:.](\d\d?)")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4})")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_NAMED_MONTH = re.compile(
    rf"(?:(\d\d?)[-. ]+)?({'|'.join(_MONTHS)})[a-z]*[-., ]+(?(1)|(\d\d?),? )(\d{{4}})", re.I | re.A
)
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)(?:[T_ ]?(\d\d)(\d\d)(\d\d)?(Z?)$)?")
_SINCE_1970 = re.compile(r"1\d{9}(\.\d+)?|(1\d{12})")  # seconds or milliseconds
_HOURS_AHEAD = {  # of UTC. Of the zones that share a name, the site's own comes first.
    **{"UTC": 0, "GMT": 0, "UT": 0, "Z": 0, "ZULU": 0, "GPST": 18 / 3600, "WET": 0, "WEST": 1},
    **{
        "CET": 1,
        "MEZ": 1,
        "CEST": 2,
        "MESZ": 2,
        "EET": 2,
        "EEST": 3,
        "SAST": 2,
        "AWST": 8,
        "ACST": 9.5,
        "AEST": 10,
    },
    **{
        "EST": -5,
        "EDT": -4,
        "CST": -6,
        "CDT": -5,
        "MST": -7,
        "MDT": -6,
        "PST": -8,
        "PDT": -7,
        "HST": -10,
    },
}
_UNIVERSAL = ("UTC", "GMT", "UT", "Z", "ZULU", "GPST")
_CLOCK = re.compile(
    r"[T, _]+(\d\d?):(\d\d)(:\d\d(?:[.,]\d+)?)? ?([AP]M)? ?(?:(Z|UTC|GMT)?"
    r" ?([+-]\d\d(?::?\d\d)?)?)",
    re.IGNORECASE,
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
    if count := _SINCE_1970.fullmatch(text):
        return datetime.fromtimestamp(float(text) / (1000 if count[2] else 1), UTC)
    iso = text if _ISO.fullmatch(text) else _as_iso(text, day_first)
    try:
        if re.search(r"[T ]24:00(?!:(?!00))", iso):  # a logger's end of the day
            return datetime.fromisoformat(iso.replace("24:00", "00:00", 1)) + timedelta(days=1)
        return datetime.fromisoformat(iso)
    except (ValueError, OverflowError):
        raise ValueError("is not a date with a time. Write it as 2026-04-21T09:30:00Z") from None


def _as_iso(text: str, day_first: bool | None) -> str:
    """Empty if the text is in no known form."""
    if (date := _COMPACT.match(text)) and date[4]:
        return "{}-{}-{}T{}:{}:{}{}".format(*date.groups("00"))
    if date := date or _YEAR_FIRST.match(text):
        year, month, day = date.group(1, 2, 3)
    elif date := _NAMED_MONTH.match(text):
        year, month, day = date[4], _MONTHS.index(date[2].lower()) + 1, date[1] or date[3]
    elif date := _YEAR_LAST.match(text):
        if day_first is None and int(date[1]) != int(date[3]):
            raise ValueError(
                "could have the day or the month first. Write it as 2026-04-21T09:30:00Z"
            )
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
        raise ValueError(
            f"falls in the hour that daylight saving repeats or skips in {timezone}. Add its UTC"
            " offset"
        )
    return time.replace(tzinfo=zone)


def in_named_zone(time: datetime, name: str, timezone: str | None) -> datetime:
    """A clock reading under a heading such as 'UTC+2', 'Europe/Madrid' or 'MST', on a site with that ``timezone``."""
    remedy = (
        'Add each time\'s offset, or give [[tables]] timezone, such as "Europe/Madrid", or'
        ' "Etc/GMT-1" for UTC+1'
    )
    if "/" in name:
        with suppress(ZoneInfoNotFoundError, OSError):
            return with_zone(time, name)
    local = time.replace(tzinfo=ZoneInfo(timezone or "UTC"))
    if offset := re.fullmatch(r"[A-Z]*([-+])(0?\d|1[0-4])(?::?([0-5]\d)|(\.\d+))?", name):
        sign, hours, minutes = (
            int(offset[1] + "1"),
            float(offset[2] + (offset[4] or "")),
            int(offset[3] or 0),
        )
        ahead = sign * timedelta(hours=hours, minutes=minutes)
    elif local.tzname() == name:
        return local
    elif name in _HOURS_AHEAD:
        ahead, saving = timedelta(hours=_HOURS_AHEAD[name]), local.dst()
        if saving and name not in _UNIVERSAL and local.utcoffset() == ahead + saving:
            raise ValueError(
                f"is headed {name}, but {timezone} is on summer time then, which may be meant."
                f" {remedy}"
            )
    else:
        raise ValueError(f"is headed {name}, which is no known time zone. {remedy}")
    return time.replace(tzinfo=fixed_zone(ahead))


def seconds_of(time: datetime) -> float:
    """For intervals between times of one clock. One without a zone counts as UTC."""
    return time.replace(tzinfo=time.tzinfo or UTC).timestamp()
