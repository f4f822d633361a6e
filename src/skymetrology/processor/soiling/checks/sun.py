"""Hold the photos' times and the mirrors' angles against where the photos show the sun.

Mirrors are brightest where they reflect the sky next to the sun. If the sun is put in the wrong
place, the brightness of one cell of a mirror in several photos no longer lies on one curve over the
angle from the sun, and it scatters several times as much.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from functools import partial

import numpy as np

from skymetrology.checks import Check
from skymetrology.numeric import Array, dot, length
from skymetrology.plant.frames import rotated_back, rotation
from skymetrology.plant.site import Site
from skymetrology.processor.soiling.brightness import Brightness
from skymetrology.processor.soiling.placed import PlacedFlight

# The sun may show this far from its place, which is ten minutes of the clock. The drives, the
# gimbal and a lopsided aureole are each good to about 1°.
SUN_TOLERANCE_DEG = 2.5
# For the same reasons, the gimbal may see the mirrors this far from their listed angles.
TILT_TOLERANCE_DEG = 2.5
# Another sun must lessen the scatter by this factor. With one free number, chance gives a few
# per cent.
CLEAR_GAIN = 1.25
# The search tries times of day in coarse steps and then in fine ones, and dates in steps of days.
# The dip of the scatter about the best time is about 40 minutes wide.
COARSE_MINUTES = 20
FINE_MINUTES = 2
STEP_DAYS = 7
# Time zones differ by multiples of this, and an offset so near to such a multiple is a zone's.
ZONE_MINUTES = 30
ZONE_TOLERANCE_MINUTES = 6


@dataclass(frozen=True)
class SunFound:
    """The change of the photos' times that explains their brightness best."""

    offset: timedelta  # to be added to them
    angle_deg: float  # by which that moves the sun
    gain: float  # the scatter at the given times over that at the changed ones
    is_sensitive: bool  # whether an error of an hour would have shown

    @property
    def is_elsewhere(self) -> bool:
        """Whether the photos plainly show the sun in another place than their times give."""
        return self.angle_deg > SUN_TOLERANCE_DEG and self.gain > CLEAR_GAIN

    @property
    def zone_offset(self) -> timedelta | None:
        """The offset rounded to a difference of time zones, if it is one."""
        minutes = self.offset / timedelta(minutes=1)
        rounded = ZONE_MINUTES * round(minutes / ZONE_MINUTES)
        is_zone = 0 < abs(rounded) < 24 * 60 and abs(minutes - rounded) <= ZONE_TOLERANCE_MINUTES
        return timedelta(minutes=rounded) if is_zone else None


def find_sun(brightness: Brightness, times: Sequence[datetime], site: Site) -> SunFound:
    """Find the offset of the clock under which the mirrors' brightness fits its model best.

    Other times of the day are tried, and other days of the year. ``times`` are those of all the
    flight's photos.
    """
    photos = brightness.photos

    def suns_at(offset: timedelta) -> Array:
        suns = np.zeros((len(times), 3))
        suns[photos] = site.sun([times[photo] + offset for photo in photos])
        return suns

    def scatters_at(offsets: Iterable[timedelta]) -> dict[timedelta, float]:
        scatters = {}
        for offset in offsets:
            suns = suns_at(offset)
            is_daytime = suns[photos, 2].min() > 0
            if is_daytime:
                scatters[offset] = brightness.fit(suns).scatter
        return scatters

    as_given = timedelta(0)
    hour = timedelta(hours=1)
    all_day = range(-12 * 60, 12 * 60, COARSE_MINUTES)
    scatters = scatters_at(timedelta(minutes=minutes) for minutes in all_day)
    roughly = min(scatters, key=scatters.__getitem__)
    nearby = range(-COARSE_MINUTES + FINE_MINUTES, COARSE_MINUTES, FINE_MINUTES)
    scatters |= scatters_at(roughly + timedelta(minutes=minutes) for minutes in nearby)
    best = min(scatters, key=scatters.__getitem__)

    all_year = range(-182, 183, STEP_DAYS)  # half a year each way
    on_other_days = scatters_at(timedelta(days=days) for days in all_year)
    best_day = min(on_other_days, key=on_other_days.__getitem__)
    if CLEAR_GAIN * on_other_days[best_day] < scatters[best]:
        best = best_day
    scatters |= on_other_days

    cosines = dot(suns_at(as_given)[photos], suns_at(best)[photos])
    an_hour_off = min(scatters.get(offset, np.inf) for offset in (-hour, hour))
    return SunFound(
        offset=best,
        angle_deg=float(np.degrees(np.arccos(min(np.median(cosines), 1.0)))),
        gain=scatters[as_given] / max(scatters[best], 1e-9),
        is_sensitive=an_hour_off > CLEAR_GAIN * scatters[as_given],
    )


def sun_checks(flight: PlacedFlight, source: str) -> tuple[list[Check], dict[date, timedelta]]:
    """Check each day's clock and mirror angles. ``source`` names where the times come from.

    Also returns the offset of each day whose clock is plainly that of another time zone. Tracking
    mirrors get none, since they were sought at the wrong angles too.
    """
    checks = []
    zone_offsets = {}
    is_tracking = flight.mirrors.tracking
    for day, photos in flight.days.items():
        brightness = flight.brightness[day]
        found = find_sun(brightness, flight.times, flight.site) if brightness else None
        # This rotation vector (enu) is how far the mirrors seem turned from their listed angles, if
        # the gimbal's angles are right.
        turn = np.median(flight.turns[photos], axis=0)
        # A turn about the vertical is the compass's error, and does not count.
        tilt_deg = float(np.degrees(length(turn[:2])))
        is_gimbal_wrong = bool(brightness and bears_layout_out(brightness, flight.suns, turn))
        angles = angles_check(tilt_deg, is_gimbal_wrong, is_tracking, flight.name_on(day), source)
        checks.append(angles)
        if not angles.passed:
            continue
        checks.append(clock_check(found, flight.name_on(day), source))
        if found and found.is_elsewhere and found.zone_offset and not is_tracking:
            zone_offsets[day] = found.zone_offset
    return checks, zone_offsets


def bears_layout_out(brightness: Brightness, suns: Array, turn: Array) -> bool:
    """Return whether the mirrors' brightness fits their listed angles clearly better than turned.

    ``turn`` is a rotation vector in the site frame. To turn mirrors and cameras by it changes each
    angle from the sun just as turning the ``suns`` (photo, enu) back does.
    """
    turned_suns = rotated_back(rotation(turn), suns)
    return brightness.fit(turned_suns).scatter > CLEAR_GAIN * brightness.fit(suns).scatter


def angles_check(
    tilt_deg: float, is_gimbal_wrong: bool, is_tracking: bool, flight: str, source: str
) -> Check:
    """Hold the mirrors' listed angles against the gimbal. The sun tells which of them is wrong.

    ``tilt_deg`` is how far the mirrors seem tilted from those angles, if the gimbal is right.
    ``is_gimbal_wrong`` says that the sun's place in the mirrors speaks against such a tilt.
    ``flight`` and ``source`` name the photos and where their times come from.
    """
    check = partial(Check, "mirror-angles", value=tilt_deg, limit=TILT_TOLERANCE_DEG, unit="°")
    if tilt_deg <= TILT_TOLERANCE_DEG:
        return check(
            "passed", f"In {flight}, the mirrors stand at the angles that are expected of them."
        )
    seen = f"By the gimbal's angles in {flight}, the mirrors stand {tilt_deg:.1f}° from"
    if is_tracking:
        return check(
            "doubt",
            f"{seen} where they would follow the sun. Check the clock and time zone of {source},"
            " then [soiling] tracking and any [operation] aim_m, then the gimbal's angles.",
        )
    if is_gimbal_wrong:
        return check(
            "note",
            f"{seen} the layout's angles. The sun bears the layout out, so the gimbal is off, which"
            " does no harm.",
        )
    return check(
        "doubt",
        f"{seen} the layout's angles. List the angles at which they stood, or set [soiling]"
        " tracking.",
    )


def clock_check(found: SunFound | None, flight: str, source: str) -> Check:
    """Check that the named flight's photos show the sun where their times put it."""
    if found is None or not (found.is_elsewhere or found.is_sensitive):
        message = (
            f"The views of {flight} are too alike to show where the sun stood, so its clock is"
            " taken on trust."
        )
        return Check("photo-clock", "note", message, (source,))

    check = partial(
        Check,
        "photo-clock",
        subjects=(source,),
        value=found.angle_deg,
        limit=SUN_TOLERANCE_DEG,
        unit="°",
    )
    if not found.is_elsewhere:
        return check("passed", f"The photos of {flight} show the sun where their times put it.")
    seen = (
        f"The photos of {flight} show the sun {found.angle_deg:.0f}° from where their times put it"
    )
    if abs(found.offset) >= timedelta(days=1):
        return check(
            "doubt",
            f"{seen}, as in another season. Check the date of the clock in {source}: day and month"
            " may be swapped.",
        )
    return check(
        "doubt",
        f"{seen}, as it stood {_in_words(found.offset)}. Correct the clock or the time zone of"
        f" {source}. A time without a zone takes [site] timezone.",
    )


def clock_replaced(flight: str, offset: timedelta, source: str) -> Check:
    """Say that a flight's times were moved to another zone's."""
    message = (
        f"The photos of {flight} show the sun as it stood {_in_words(offset)} than their times say,"
        f" and were evaluated for that time. Correct the clock or the time zone of {source}, and"
        " see that the weather log's is right."
    )
    return Check(
        "photo-clock-replaced", "doubt", message, (source,), offset / timedelta(hours=1), unit="h"
    )


def _in_words(offset: timedelta) -> str:
    """Return an offset as a message gives it, such as "60 minutes later"."""
    minutes = offset / timedelta(minutes=1)
    return f"{abs(minutes):.0f} minutes {'later' if minutes > 0 else 'earlier'}"
