"""Cross-examining clocks and time zones: against the site's longitude, and against a GNSS receiver's time."""

from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from statistics import median
from zoneinfo import ZoneInfo

from skymetrology.checks import Check

FARTHEST_ZONE = (
    3.5  # hours from solar time; western China and Alaska, the farthest in the world, are within it
)
SAME_CLOCK = 600.0  # seconds; a camera's clock drifts by less, and time zones differ by more
_WINTER_AND_SUMMER = datetime(2026, 1, 15), datetime(2026, 7, 15)


def zone_checks(timezone: str | None, longitude_deg: float) -> Iterator[Check]:
    """Hold the site's zone against its longitude. UTC is right anywhere, since loggers are often set to it."""
    zone = ZoneInfo(timezone or "UTC")
    hours_ahead = [
        (zone.utcoffset(day) or timedelta()) / timedelta(hours=1) for day in _WINTER_AND_SUMMER
    ]
    if not any(hours_ahead):
        return
    from_sun = abs((min(hours_ahead) - longitude_deg / 15 + 12) % 24 - 12)
    message = (
        f"[site] timezone {timezone} is {from_sun:.1f} h from the sun's time at longitude_deg"
        f" {longitude_deg:g}."
    )
    is_far = from_sun > FARTHEST_ZONE
    if is_far:
        message += (
            " No place keeps such a time. Check the zone, and that a longitude in the west is"
            " negative."
        )
    subjects = ("site.timezone", "site.longitude_deg")
    yield Check(
        "site-time-zone",
        "doubt" if is_far else "passed",
        message,
        subjects,
        from_sun,
        FARTHEST_ZONE,
        "h",
    )


def gnss_clock_checks(leads: Sequence[float], needs_sun: bool) -> Iterator[Check]:
    """Judge the seconds by which the photos' times, as they are used, are ahead of the receiver's.

    A wrong clock is a doubt only if the method ``needs_sun``. To the others it is no more than a wrong label.
    """
    if not leads:
        return
    wrong = [lead for lead in leads if abs(lead) > SAME_CLOCK]
    if not wrong:
        message = "The photos' times agree with the GNSS receiver's."
        yield Check("photo-clock-gnss", "passed", message, (), median(leads), SAME_CLOCK, "s")
        return
    lead = median(wrong)
    message = (
        f"The times of {len(wrong)} of {len(leads)} photos, which were used, are {lead / 3600:+.2f}"
        " h from the GNSS receiver's. Set [site] timezone to the zone of the camera's clock, or"
        " give the right times in a photo log."
    )
    yield Check(
        "photo-clock-gnss",
        "doubt" if needs_sun else "note",
        message,
        ("site.timezone",),
        lead,
        SAME_CLOCK,
        "s",
    )
