"""The photos' times and the mirrors' angles, against where the photos show the sun.

Mirrors are brightest where they reflect the sky next to the sun. If the sun is put in the wrong place, one cell's views
no longer lie on one curve over the angle from it, and they scatter several times as much.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import date, datetime, timedelta

import numpy as np

from skymetrology.checks import Check, Outcome
from skymetrology.numeric import Array, dot, length
from skymetrology.plant.site import Site
from skymetrology.processor.soiling.brightness import Brightness
from skymetrology.processor.soiling.flown import Flown

SUN_TOLERANCE_DEG = (
    2.5  # ten minutes of the clock; drives, gimbal and a lopsided aureole are each good to about 1°
)
CLEAR_GAIN = 1.25  # by which another sun must lessen the scatter; with one free number, chance gives a few per cent
TILT_TOLERANCE_DEG = (
    2.5  # between the mirrors' listed attitude and the gimbal's view of it, for the same reasons
)
COARSE_MINUTES, FINE_MINUTES, STEP_DAYS = (
    20,
    2,
    7,
)  # steps of the search; the best fit is about 40 minutes wide
ZONE_MINUTES = 30  # time zones differ by multiples of this
ZONE_TOLERANCE_MINUTES = 6  # an offset this near to such a multiple is a zone's


@dataclass(frozen=True)
class SunFound:
    """The change of the photos' times that explains their brightness best."""

    offset: timedelta  # to be added to them
    angle_deg: float  # by which that moves the sun
    gain: float  # the scatter at the given times over that at the changed ones
    is_sensitive: bool  # whether an error of an hour would have shown

    @property
    def is_elsewhere(self) -> bool:
        return self.angle_deg > SUN_TOLERANCE_DEG and self.gain > CLEAR_GAIN

    @property
    def zone_offset(self) -> timedelta | None:
        """The offset rounded to a difference of time zones, if it is one."""
        minutes = self.offset / timedelta(minutes=1)
        rounded = ZONE_MINUTES * round(minutes / ZONE_MINUTES)
        is_zone = 0 < abs(rounded) < 24 * 60 and abs(minutes - rounded) <= ZONE_TOLERANCE_MINUTES
        return timedelta(minutes=rounded) if is_zone else None


def find_sun(brightness: Brightness, times: Sequence[datetime], site: Site) -> SunFound:
    """Try other times of the day, and other days of the year. ``times`` are those of all the flight's photos."""
    photos = brightness.photos

    def suns_at(offset: timedelta) -> Array:
        suns = np.zeros((len(times), 3))
        suns[photos] = site.sun([times[photo] + offset for photo in photos])
        return suns

    def scatters_at(offsets: Iterable[timedelta]) -> dict[timedelta, float]:
        tried = {offset: suns_at(offset) for offset in offsets}
        return {
            offset: brightness.fit(suns).scatter
            for offset, suns in tried.items()
            if suns[photos, 2].min() > 0
        }

    as_given, hour = timedelta(0), timedelta(hours=1)
    scatters = scatters_at(
        timedelta(minutes=minutes) for minutes in range(-12 * 60, 12 * 60, COARSE_MINUTES)
    )
    roughly = min(scatters, key=scatters.__getitem__)
    nearby = range(-COARSE_MINUTES + FINE_MINUTES, COARSE_MINUTES, FINE_MINUTES)
    scatters |= scatters_at(roughly + timedelta(minutes=minutes) for minutes in nearby)
    best = min(scatters, key=scatters.__getitem__)

    on_other_days = scatters_at(timedelta(days=days) for days in range(-182, 183, STEP_DAYS))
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


def sun_checks(flown: Flown, source: str) -> tuple[list[Check], dict[date, timedelta]]:
    """Return the checks, and the offset of each day whose clock is plainly that of another time zone.

    ``source`` names where the photos' times come from.
    """
    checks, zone_offsets = [], {}
    for day, photos in flown.days.items():
        brightness, flight = flown.witnesses[day], flown.name_on(day)
        found = find_sun(brightness, flown.times, flown.site) if brightness else None
        turn = np.median(flown.turns[photos], axis=0)
        tilt_deg = float(
            np.degrees(length(turn[:2]))
        )  # a turn about the vertical is the compass's error
        angles = angles_check(tilt_deg, found, flown.mirrors.tracking, flight, source)
        checks.append(angles)
        if not angles.passed:
            continue
        checks.append(clock_check(found, flight, source))
        if found and found.is_elsewhere and found.zone_offset and not flown.mirrors.tracking:
            zone_offsets[day] = found.zone_offset
    return checks, zone_offsets


def angles_check(
    tilt_deg: float, found: SunFound | None, is_tracking: bool, flight: str, source: str
) -> Check:
    """Hold the mirrors' listed angles against the gimbal. The sun tells which of the two is wrong."""

    def check(outcome: Outcome, message: str) -> Check:
        return Check("mirror-angles", outcome, message, (), tilt_deg, TILT_TOLERANCE_DEG, "°")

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
    if found and found.is_sensitive and not found.is_elsewhere:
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
    if found is None or not (found.is_elsewhere or found.is_sensitive):
        message = (
            f"The views of {flight} are too alike to show where the sun stood, so its clock is"
            " taken on trust."
        )
        return Check("photo-clock", "note", message, (source,))

    def check(outcome: Outcome, message: str) -> Check:
        return Check(
            "photo-clock", outcome, message, (source,), found.angle_deg, SUN_TOLERANCE_DEG, "°"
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
    minutes = offset / timedelta(minutes=1)
    return f"{abs(minutes):.0f} minutes {'later' if minutes > 0 else 'earlier'}"
