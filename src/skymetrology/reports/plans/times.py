"""The parts of a plan's times that a briefing shows.

A summary holds its times as ISO 8601 text, such as "2027-06-21T14:05:30+02:00".
"""

from datetime import datetime


def minute_text(iso_time: str) -> str:
    """Return the date and the time to the minute, such as "2027-06-21 14:05"."""
    return f"{datetime.fromisoformat(iso_time):%Y-%m-%d %H:%M}"


def clock_text(iso_time: str) -> str:
    """Return the time of day to the minute, such as "14:05"."""
    return f"{datetime.fromisoformat(iso_time):%H:%M}"


def offset_text(moment: datetime) -> str:
    """Return a zone-aware time's offset from UTC, such as "+02:00"."""
    return moment.isoformat(timespec="minutes").removeprefix(f"{moment:%Y-%m-%dT%H:%M}")
