"""The clear sky of a soiling rehearsal, and the haze that DNI and DHI do not tell of.

Those are the direct normal and the diffuse horizontal irradiance, which a weather station logs.
"""

from collections.abc import Sequence
from datetime import datetime, timedelta

import numpy as np

from skymetrology.numeric import Array
from skymetrology.optics.sky import PerezSky, relative_airmass
from skymetrology.plant.site import Site
from skymetrology.simulator.world.light import Light, RealDust

# The sky's brightness differs from the first day's by this share, as a standard deviation.
DAILY_HAZE = 0.1
# It changes by this share in an hour, and next to the sun by twice as much.
HOURLY_HAZE = 0.05
# That extra change falls to a third at this angle from the sun.
AUREOLE = np.radians(25.0)
# The table of the sky has this many points each way.
SKY_TEXELS = 384
# Red, green and blue against the luminance, of the blue sky and of the sun.
SKY_FAR_FROM_SUN = np.array([0.65, 1.0, 1.6])
SUN_COLOUR = np.array([1.05, 1.0, 0.9])
# The sky turns from white to blue as exp(this × (cos Θ − 1)), which is half way at 28°.
WHITENESS_DECAY = 6


def clear_sky(sun: Array) -> PerezSky:
    """Return a clear day's sky, with a tenth of the DNI or less as DHI.

    The DNI has the form of Meinel's empirical law: the solar constant in W/m², times the air's
    transmittance toward the zenith to the power of airmass^0.678.
    """
    sun_height = max(sun[2], 0.01)
    airmass = relative_airmass(float(np.arccos(sun_height)))
    dni = 1353 * 0.75 ** (airmass**0.678)
    return PerezSky(sun, dni, 0.1 * dni * np.sqrt(sun_height))


def hazes(
    site: Site, times: Sequence[datetime], fault_factor: float, random: np.random.Generator
) -> Array:
    """Return how haze brightens the sky at each time, as logarithms (time, 2).

    The first column is for the whole sky, and the second is added next to the sun. Each day starts
    at a level of its own, and its haze grows or clears at a steady rate.
    """
    days = [site.solar_day(time) for time in times]
    haze = np.zeros((len(times), 2))
    for number, day in enumerate(dict.fromkeys(days)):
        photos = [photo for photo, its_day in enumerate(days) if its_day == day]
        start = times[photos[0]]
        hours = np.array([(times[photo] - start) / timedelta(hours=1) for photo in photos])
        level = random.normal(0, DAILY_HAZE) if number else 0.0
        grown = random.normal(0, HOURLY_HAZE) * hours
        haze[photos] = fault_factor * np.column_stack([level + grown, grown])
    return haze


def daylight(sun: Array, haze: Array, ground: Array, phase: Array, dust: RealDust) -> Light:
    """Return the light of one photo, in W/(m² sr). ``haze`` is that photo's row of `hazes`.

    The ``ground``'s albedo, the dust's ``phase`` function and the ``dust`` are only passed on. The
    sky is a table over the north and east components of a direction. It is whiter near the sun, so
    its red is not simply its luminance.
    """
    sky = clear_sky(sun)
    east, north = np.meshgrid(*[np.linspace(-1, 1, SKY_TEXELS)] * 2)
    directions = np.dstack([east, north, np.sqrt(np.maximum(1 - east**2 - north**2, 0))])
    cosines = np.clip(directions @ sun, -1, 1)
    whiteness = np.exp(WHITENESS_DECAY * (cosines - 1))[..., None]
    everywhere, next_to_sun = haze
    aureole = np.exp(-np.arccos(cosines) / AUREOLE)
    luminance = sky.radiance(directions) * np.exp(everywhere + next_to_sun * aureole)
    table = luminance[..., None] * (whiteness + (1 - whiteness) * SKY_FAR_FROM_SUN)
    return Light(
        sun=sun,
        sunlight=SUN_COLOUR * sky.dni / np.pi,
        skylight=SKY_FAR_FROM_SUN * sky.dhi / np.pi,
        sky=table.astype(np.float32),
        sky_scale=1.0,
        ground=ground,
        phase=phase,
        dust=dust,
    )
