"""Checks of clocks and time zones, against the site's longitude and a GNSS receiver's time."""

from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from statistics import median
from zoneinfo import ZoneInfo

from skymetrology.checks import Check

# No time zone is more hours than this from solar time. Western China and Alaska are the farthest.
FARTHEST_ZONE = 3.5
# A camera's clock drifts by fewer seconds than this, and time zones differ by more.
SAME_CLOCK = 600.0
_WINTER_AND_SUMMER = datetime(2026, 1, 15), datetime(2026, 7, 15)
_DEGREES_PER_HOUR = 15


def zone_checks(timezone: str | None, longitude_deg: float) -> Iterator[Check]:
    """Yield a check of whether the site's time zone fits its longitude.

    UTC is not checked, since loggers anywhere are often set to it.
    """
    zone = ZoneInfo(timezone or "UTC")
    offsets = [zone.utcoffset(day) or timedelta() for day in _WINTER_AND_SUMMER]
    if not any(offsets):
        return
    standard_hours_ahead = min(offsets) / timedelta(hours=1)
    solar_hours_ahead = longitude_deg / _DEGREES_PER_HOUR
    # The difference is wrapped into ±12 h, since zones near the date line may be a whole day off.
    hours_from_sun = abs((standard_hours_ahead - solar_hours_ahead + 12) % 24 - 12)
    message = (
        f"[site] timezone {timezone} is {hours_from_sun:.1f} h from the sun's time at "
        f"longitude_deg {longitude_deg:g}."
    )
    is_far = hours_from_sun > FARTHEST_ZONE
    if is_far:
        message += (
            " No place keeps such a time. "
            "Check the zone, and that a longitude in the west is negative."
        )
    yield Check(
        code="site-time-zone",
        outcome="doubt" if is_far else "passed",
        message=message,
        subjects=("site.timezone", "site.longitude_deg"),
        value=hours_from_sun,
        limit=FARTHEST_ZONE,
        unit="h",
    )


def gnss_clock_checks(leads: Sequence[float], needs_sun: bool) -> Iterator[Check]:
    """Yield a check of the photos' times against the GNSS receiver's.

    ``leads`` holds the seconds by which each photo's time, as it is used, is ahead. A wrong clock
    casts doubt on the result only if the method ``needs_sun``, since the sun's position is computed
    from the time. For the other methods it is merely noted.
    """
    if not leads:
        return
    wrong_leads = [lead for lead in leads if abs(lead) > SAME_CLOCK]
    if not wrong_leads:
        message = "The photos' times agree with the GNSS receiver's."
        yield Check(
            "photo-clock-gnss", "passed", message, value=median(leads), limit=SAME_CLOCK, unit="s"
        )
        return
    lead = median(wrong_leads)
    message = (
        f"The times of {len(wrong_leads)} of {len(leads)} photos, which were used, are "
        f"{lead / 3600:+.2f} h from the GNSS receiver's. Set [site] timezone to the zone of the "
        "camera's clock, or give the right times in a photo log."
    )
    yield Check(
        code="photo-clock-gnss",
        outcome="doubt" if needs_sun else "note",
        message=message,
        subjects=("site.timezone",),
        value=lead,
        limit=SAME_CLOCK,
        unit="s",
    )
