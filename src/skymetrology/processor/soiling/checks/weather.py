"""The weather log, against the sun's course, the limits of a clear sky and the light on the ground."""

from collections.abc import Iterator, Sequence
from datetime import UTC, datetime, timedelta

import numpy as np

from skymetrology.checks import Check
from skymetrology.files.readings.weather import Log
from skymetrology.numeric import Array
from skymetrology.optics.sky import SOLAR_CONSTANT, PerezSky
from skymetrology.plant.site import Site

CLOUD_SWING = 0.05  # of DNI
STEADY_SPELL = timedelta(
    minutes=30
)  # in which a clear sky's DNI follows a straight line, even at a low sun
PLAIN_DIMMING = 0.2  # of the daylight, as a logarithm; the ground cannot fail to show that much
SUNSHINE_W_M2 = 120.0  # of DNI: the meteorologists' threshold
NIGHT_ELEVATION_DEG = -1.0  # lower, the sun is hidden in spite of refraction
NIGHT_READINGS = 2  # one may be a spike, or an hour's mean that is stamped with its end
MOST_CLEARNESS = (
    0.95  # light on the ground over that above the air; clear skies on high ground reach 0.85
)
LEAST_DIFFUSE = (
    0.015  # of the light above the air; the air's molecules alone scatter twice that to the ground
)
MOST_DIFFUSE_RATIO = 0.5  # DHI over DNI; more is no clear sky


def night_check(weather: Log, site: Site, times: Sequence[datetime]) -> Iterator[Check]:
    """Look for sunshine at night, within half a day of the photos. A log of the flight's hours alone shows none."""
    half_day = timedelta(hours=12)
    start, end = (min(times) - half_day).timestamp(), (max(times) + half_day).timestamp()
    is_near = (weather.seconds > start) & (weather.seconds < end)
    sunny = weather.seconds[is_near & (weather.columns["dni_w_m2"] > SUNSHINE_W_M2)]
    if not len(sunny):
        return
    moments = [datetime.fromtimestamp(second, UTC) for second in sunny]
    elevations = np.degrees(np.arcsin(site.sun(moments)[:, 2]))
    at_night = int((elevations < NIGHT_ELEVATION_DEG).sum())
    name = weather.path.name
    if at_night < NIGHT_READINGS:
        message = f"{name} has sunshine only while the sun is up."
        yield Check(
            "weather-clock",
            "passed",
            message,
            (name,),
            float(elevations.min()),
            NIGHT_ELEVATION_DEG,
            "°",
        )
        return
    message = (
        f"{name} has sunshine at {moments[elevations.argmin()]:%Y-%m-%d %H:%M} UTC, with the sun "
        f"{-elevations.min():.0f}° under the horizon. Correct that log's clock or time zone."
    )
    yield Check(
        "weather-clock",
        "doubt",
        message,
        (name,),
        float(elevations.min()),
        NIGHT_ELEVATION_DEG,
        "°",
    )


def irradiance_check(skies: Sequence[PerezSky], name: str, flight: str) -> Check:
    """Hold DNI and DHI against what a clear sky can give. ``name`` is that of the weather log."""
    dni = float(np.median([sky.dni for sky in skies]))
    dhi = float(np.median([sky.dhi for sky in skies]))
    sun_height = float(np.median([sky.sun[2] for sky in skies]))
    above_the_air = SOLAR_CONSTANT * sun_height
    clearness = (dni * sun_height + dhi) / above_the_air
    given = f"{name} gives a DNI of {dni:.0f} W/m² and a DHI of {dhi:.3g} W/m² for {flight}"

    def doubt(cause: str, value: float, limit: float) -> Check:
        return Check("weather-irradiance", "doubt", f"{given}. {cause}", (name,), value, limit)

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
    return Check(
        "weather-irradiance",
        "passed",
        f"{given}, as a clear sky does.",
        (name,),
        clearness,
        MOST_CLEARNESS,
    )


def cloud_checks(
    weather: Log, times: Sequence[datetime], daylight: Array, ground_levels: Array
) -> Iterator[Check]:
    """Look for clouds in the log, and ask the ground in the photos whether they were there.

    ``daylight`` is the log's at each photo's time, and ``ground_levels`` the ground's brightness over it.
    """
    name, largest = weather.path.name, 0.0
    for photos in _spells(times):
        start, end = times[photos[0]], times[photos[-1]]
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
        yield Check("clear-sky", "doubt", message, (name,), swing, CLOUD_SWING)
    if largest <= CLOUD_SWING:
        message = f"DNI was steady during the photos from {min(times):%Y-%m-%d %H:%M} on."
        yield Check("clear-sky", "passed", message, (name,), largest, CLOUD_SWING)


def _ground_stays_lit(daylight: Array, ground_levels: Array) -> bool:
    """Return whether the ground follows less than half of the changes in the logged daylight."""
    known = np.isfinite(ground_levels)
    logged = np.log(daylight[known])
    if len(logged) < 3 or np.ptp(logged) < PLAIN_DIMMING:
        return False
    seen = np.log(ground_levels[known]) + logged
    return bool(np.polyfit(logged, seen, 1)[0] < 0.5)


def _spells(times: Sequence[datetime]) -> list[list[int]]:
    """Divide the photos, in the order of their times, into runs of at most `STEADY_SPELL`."""
    spells: list[list[int]] = []
    for photo in sorted(range(len(times)), key=times.__getitem__):
        if spells and times[photo] - times[spells[-1][0]] < STEADY_SPELL:
            spells[-1].append(photo)
        else:
            spells.append([photo])
    return spells
