"""Hold the weather log against the sun's course, a clear sky's limits and the light on the ground.

DNI is the direct irradiance on a plane that faces the sun. DHI is the sky's on level ground.
"""

from collections.abc import Iterator, Sequence
from datetime import UTC, datetime, timedelta
from functools import partial

import numpy as np

from skymetrology.checks import Check
from skymetrology.files.readings.weather import Log
from skymetrology.numeric import Array
from skymetrology.optics.sky import SOLAR_CONSTANT, PerezSky
from skymetrology.plant.site import Site

# A clear sky's DNI follows a straight line for this time, even at a low sun.
STEADY_SPELL = timedelta(minutes=30)
# A larger swing about that line, as a share of the DNI, is a cloud.
CLOUD_SWING = 0.05
# The ground cannot fail to show a change of the daylight by this much, as a logarithm.
PLAIN_DIMMING = 0.2
# Ground that follows under this share of such a change was not under that cloud.
LEAST_FOLLOWING = 0.5
# Meteorologists count a DNI above this as sunshine.
SUNSHINE_W_M2 = 120.0
# Below this elevation the sun is hidden, in spite of refraction.
NIGHT_ELEVATION_DEG = -1.0
# It takes this many sunny readings at night. One may be a spike, or an hour's mean that is stamped
# with its end.
NIGHT_READINGS = 2
# The ground gets at most this share of the light above the air. High, clear sites reach 0.85.
MOST_CLEARNESS = 0.95
# The sky gives at least this share of it. The air's molecules alone scatter twice as much down.
LEAST_DIFFUSE = 0.015
# A sky whose DHI is more than this share of the DNI is not clear.
MOST_DIFFUSE_RATIO = 0.5


def night_check(weather: Log, site: Site, times: Sequence[datetime]) -> Iterator[Check]:
    """Look for sunshine at night in the log, within half a day of the photos' times.

    That shows a wrong clock, but only in a log that runs past sunrise or sunset.
    """
    half_day = timedelta(hours=12)
    start = (min(times) - half_day).timestamp()
    end = (max(times) + half_day).timestamp()
    is_near = (weather.seconds > start) & (weather.seconds < end)
    sunny = weather.seconds[is_near & (weather.columns["dni_w_m2"] > SUNSHINE_W_M2)]
    if not len(sunny):
        return
    moments = [datetime.fromtimestamp(second, UTC) for second in sunny]
    elevations = np.degrees(np.arcsin(site.sun(moments)[:, 2]))
    at_night = int((elevations < NIGHT_ELEVATION_DEG).sum())
    name = weather.path.name
    check = partial(
        Check,
        "weather-clock",
        subjects=(name,),
        value=float(elevations.min()),
        limit=NIGHT_ELEVATION_DEG,
        unit="°",
    )
    if at_night < NIGHT_READINGS:
        yield check("passed", f"{name} has sunshine only while the sun is up.")
        return
    message = (
        f"{name} has sunshine at {moments[elevations.argmin()]:%Y-%m-%d %H:%M} UTC, with the sun "
        f"{-elevations.min():.0f}° under the horizon. Correct that log's clock or time zone."
    )
    yield check("doubt", message)


def irradiance_check(skies: Sequence[PerezSky], name: str, flight: str) -> Check:
    """Hold DNI and DHI against what a clear sky can give. ``name`` is the weather log's."""
    dni = float(np.median([sky.dni for sky in skies]))
    dhi = float(np.median([sky.dhi for sky in skies]))
    # This is the sine of the sun's elevation.
    sun_height = float(np.median([sky.sun[2] for sky in skies]))
    above_the_air = SOLAR_CONSTANT * sun_height
    clearness = (dni * sun_height + dhi) / above_the_air
    given = f"{name} gives a DNI of {dni:.0f} W/m² and a DHI of {dhi:.3g} W/m² for {flight}"

    check = partial(Check, "weather-irradiance", subjects=(name,))

    def doubt(cause: str, value: float, limit: float) -> Check:
        return check("doubt", f"{given}. {cause}", value=value, limit=limit)

    if clearness > MOST_CLEARNESS:
        cause = (
            "That is more than a clear sky lets through. Check that dhi_w_m2 is not the global"
            " irradiance."
        )
        return doubt(cause, clearness, MOST_CLEARNESS)
    if dhi > MOST_DIFFUSE_RATIO * dni:
        cause = (
            "That is no clear sky. Check that dni_w_m2 and dhi_w_m2 are not swapped, or fly on a"
            " clearer day."
        )
        return doubt(cause, dhi / max(dni, 1.0), MOST_DIFFUSE_RATIO)
    if dhi < LEAST_DIFFUSE * above_the_air:
        cause = "No sky is that dark. Check the unit of dhi_w_m2."
        return doubt(cause, dhi / above_the_air, LEAST_DIFFUSE)
    return check("passed", f"{given}, as a clear sky does.", value=clearness, limit=MOST_CLEARNESS)


def cloud_checks(
    weather: Log, times: Sequence[datetime], daylight: Array, ground_levels: Array
) -> Iterator[Check]:
    """Look for clouds in the log, and ask the ground in the photos whether they were there.

    ``daylight`` is the log's irradiance on level ground at each photo's time, and
    ``ground_levels`` is the ground's brightness over that.
    """
    name = weather.path.name
    largest = 0.0
    for photos in _spells(times):
        start = times[photos[0]]
        end = times[photos[-1]]
        swing = weather.swing("dni_w_m2", start, end)
        largest = max(largest, swing)
        if swing <= CLOUD_SWING:
            continue
        when = f"between {start:%H:%M} and {end:%H:%M} on {start:%Y-%m-%d}"
        if _ground_stays_lit(daylight[photos], ground_levels[photos]):
            message = (
                f"{name} has clouds {when}, but the ground in the photos stays as bright. Check"
                " that log's clock and time zone, and that its station stands at the field."
            )
        else:
            message = (
                f"Clouds passed {when}: DNI swung by {100 * swing:.0f} %. Fly again under a clear"
                " sky."
            )
        yield Check("clear-sky", "doubt", message, (name,), value=swing, limit=CLOUD_SWING)
    if largest <= CLOUD_SWING:
        message = f"DNI was steady during the photos from {min(times):%Y-%m-%d %H:%M} on."
        yield Check("clear-sky", "passed", message, (name,), value=largest, limit=CLOUD_SWING)


def _ground_stays_lit(daylight: Array, ground_levels: Array) -> bool:
    """Return whether the ground follows less than half of the changes in the logged daylight."""
    known = np.isfinite(ground_levels)
    logged = np.log(daylight[known])
    if len(logged) < 3 or np.ptp(logged) < PLAIN_DIMMING:
        return False
    # The levels were divided by the logged daylight, so adding it back gives the ground as seen.
    seen = np.log(ground_levels[known]) + logged
    slope, _ = np.polyfit(logged, seen, 1)
    return bool(slope < LEAST_FOLLOWING)


def _spells(times: Sequence[datetime]) -> list[list[int]]:
    """Divide the photos, in the order of their times, into runs of at most `STEADY_SPELL`."""
    spells: list[list[int]] = []
    for photo in sorted(range(len(times)), key=times.__getitem__):
        if spells and times[photo] - times[spells[-1][0]] < STEADY_SPELL:
            spells[-1].append(photo)
        else:
            spells.append([photo])
    return spells
