"""The clear sky of a soiling rehearsal, and the haze that DNI and DHI do not tell of."""

from collections.abc import Sequence
from datetime import datetime, timedelta

import numpy as np

from skymetrology.numeric import Array
from skymetrology.optics.sky import PerezSky, relative_airmass
from skymetrology.plant.site import Site
from skymetrology.simulator.world.light import Light, RealDust

DAILY_HAZE = 0.1  # how much the sky differs from the first day's
HOURLY_HAZE = 0.05  # how much it changes in an hour. Next to the sun, it changes by twice as much
AUREOLE = np.radians(25.0)  # from the sun, over which that second part falls to a third
SKY_TEXELS = 384
SKY_FAR_FROM_SUN = np.array([0.65, 1.0, 1.6])  # red, green and blue against the luminance


def clear_sky(sun: Array) -> PerezSky:
    """Meinel's clear-day DNI, and a tenth of it or less as DHI."""
    dni = 1353 * 0.75 ** (relative_airmass(float(np.arccos(max(sun[2], 0.01)))) ** 0.678)
    return PerezSky(sun, dni, 0.1 * dni * np.sqrt(max(sun[2], 0.01)))


def hazes(
    site: Site, times: Sequence[datetime], fault_factor: float, random: np.random.Generator
) -> Array:
    """Return (time, 2) the logarithms of the haze's factors on the whole sky, and on that next to the sun."""
    days = [site.solar_day(time) for time in times]
    found = np.zeros((len(times), 2))
    for number, day in enumerate(dict.fromkeys(days)):
        own = [photo for photo, its_day in enumerate(days) if its_day == day]
        hours = np.array([(times[photo] - times[own[0]]) / timedelta(hours=1) for photo in own])
        level = random.normal(0, DAILY_HAZE) if number else 0.0
        grown = random.normal(0, HOURLY_HAZE) * hours
        found[own] = fault_factor * np.column_stack([level + grown, grown])
    return found


def daylight(sun: Array, haze: Array, ground: Array, phase: Array, dust: RealDust) -> Light:
    """In W/(m² sr). The sky is whiter near the sun, so its red is not simply its luminance."""
    sky = clear_sky(sun)
    east, north = np.meshgrid(*[np.linspace(-1, 1, SKY_TEXELS)] * 2)
    directions = np.dstack([east, north, np.sqrt(np.maximum(1 - east**2 - north**2, 0))])
    cosines = np.clip(directions @ sun, -1, 1)
    whiteness = np.exp(6 * (cosines - 1))[..., None]
    luminance = sky.radiance(directions) * np.exp(
        haze[0] + haze[1] * np.exp(-np.arccos(cosines) / AUREOLE)
    )
    table = luminance[..., None] * (whiteness + (1 - whiteness) * SKY_FAR_FROM_SUN)
    return Light(
        sun=sun,
        sunlight=np.array([1.05, 1.0, 0.9]) * sky.dni / np.pi,
        skylight=SKY_FAR_FROM_SUN * sky.dhi / np.pi,
        sky=table.astype(np.float32),
        sky_scale=1.0,
        ground=ground,
        phase=phase,
        dust=dust,
    )
