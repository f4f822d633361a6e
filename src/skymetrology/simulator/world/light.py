"""Sky, sun and ground as a JPEG camera exposes them: linear red, green and blue, 1 as white.

The sky and the ground are textures, whose pixels are called texels. They are made to look plausible
and to give the processor a busy background; no measurement rests on their values.
"""

from typing import NamedTuple

import cv2
import numpy as np
from scipy.ndimage import gaussian_filter

from skymetrology.files.sections.common import SimulationSection
from skymetrology.numeric import Array
from skymetrology.optics.mie import ANGLES

GROUND_ALBEDO = {
    "grass": (0.09, 0.14, 0.05),
    "sand": (0.46, 0.36, 0.23),
    "red-soil": (0.32, 0.14, 0.08),
    "concrete": (0.33, 0.33, 0.32),
}
# The radiance of the clear sky overhead and at the horizon, and that of a cloud.
ZENITH = np.array([0.08, 0.14, 0.32])
HORIZON = np.array([0.32, 0.42, 0.58])
CLOUD = np.array([0.72, 0.72, 0.75])
# The radiance that the sun gives a white surface which faces it, and that the sky gives any.
SUNLIGHT = np.array([0.80, 0.76, 0.68])
SKYLIGHT = np.array([0.16, 0.19, 0.25])
# The night's light as a share of the day's, which is far below the sensor's noise.
NIGHT = 2e-4
# The light rises from the night's to the day's between these elevations of the sun.
_TWILIGHT_DEG = (-6, 5)
# The texels along each side of a texture.
TEXTURE_PX = 1024

# The glow about the sun: its radiance at the sun, and the rate of its fall with 1 − cos(angle).
_AUREOLE_RADIANCE = 0.35
_AUREOLE_DECAY = 8
# Clouds lie in a flat layer, so many texels overhead. Adding this to the sine of the elevation
# keeps them from shrinking to nothing at the horizon.
_CLOUD_HEIGHT_TEXELS = 300
_CLOUD_CURVATURE = 0.2
# The cloud cover counts in the sky above this sine of the elevation.
_OPEN_SKY = 0.3
# The `fractal` smoothness of the clouds, of the ground's mottling, and of its hollows.
_CLOUD_SMOOTHNESS = 1.7
_GROUND_SMOOTHNESS = 1.2
_HOLLOW_SMOOTHNESS = 1.0
# Added to every frequency, in cycles per texel, so that the longest waves stay finite.
_LEAST_FREQUENCY = 0.004
# The standard deviation of the logarithm of the ground's albedo.
_GROUND_CONTRAST = 0.18

# The share of the ground that puddles cover, and the texels over which their shores are smoothed.
PUDDLE_COVER = 0.04
PUDDLE_TEXELS = 4.0
# The ground goes from dry to wet over this change of the hollows' depth. That takes about one
# texel, so that a shore shows no steps.
SHORE = 0.06
# In the sun, a puddle of this albedo is as bright and blue as the sky in a mirror.
PUDDLE_ALBEDO = np.array([0.16, 0.24, 0.42])

# Desert dust's albedo and asymmetry, which are close enough where dust is only a nuisance.
_DUST_ALBEDO = 0.74
_DUST_ASYMMETRY = 0.86


class RealDust(NamedTuple):
    """How the dust departs from a layer of one kind of grain that scatters light once."""

    sand_phase: Array  # of a second, coarser kind; as `Light.phase`
    # (north, east): that kind's share of the dust, in a map that repeats, of `SAND_TEXEL` a step.
    sand_share: Array
    # The share of what dust scatters out of the sky's image that the rest of the sky scatters back
    # in.
    skylight_kept: float
    rescattered: float  # of the light that dust scatters twice, the share that still arrives


# The side of a texel of the sand's map, in metres.
SAND_TEXEL = 0.25
# Dust as the processor assumes it.
ONE_KIND = RealDust(
    np.zeros(2, np.float32), np.zeros((1, 1), np.float32), skylight_kept=0.5, rescattered=0.0
)


class Light(NamedTuple):
    """All that the tracer needs to light one picture. Colours are the last axis, as rgb."""

    sun: Array  # (enu,): the unit vector toward it
    sunlight: Array  # the radiance that it gives a white surface which faces it
    skylight: Array  # the radiance of a white surface in the shade
    sky: Array  # (north, east, rgb): the radiance by a direction's components, each from −1 to 1
    sky_scale: float  # multiplies that radiance
    ground: Array  # (north, east, rgb): the albedo, in a texture that repeats
    phase: Array  # (angle,): the dust's albedo times its phase function in 1/sr, from 0 to π
    dust: RealDust = ONE_KIND


def landscape(
    options: SimulationSection, sun: Array, random: np.random.Generator
) -> tuple[Array, Array]:
    """Draw the textures `Light.sky` and `Light.ground` for a flight under this sun."""
    sky = _sky(options.cloud_cover, sun, random)
    ground = _ground(options, random)
    return sky.astype(np.float32), ground.astype(np.float32)


def _sky(cloud_cover: float, sun: Array, random: np.random.Generator) -> Array:
    """Draw a sky that pales toward the horizon and the sun, with clouds on this share of it."""
    steps = np.linspace(-1, 1, TEXTURE_PX, dtype=np.float32)
    east, north = np.meshgrid(steps, steps)
    up = np.sqrt(np.maximum(1 - east**2 - north**2, 0))
    haze = ((1 - up) ** 2)[..., None]
    cos_from_sun = east * sun[0] + north * sun[1] + up * sun[2]
    aureole = np.exp(_AUREOLE_DECAY * (cos_from_sun - 1))[..., None]
    clear = ZENITH * (1 - haze) + HORIZON * haze + _AUREOLE_RADIANCE * aureole

    # The layer is drawn for a clear sky too, so that the ground gets the same random numbers
    # whatever the cloud cover.
    layer = fractal(random, _CLOUD_SMOOTHNESS)
    if cloud_cover <= 0:
        return np.asarray(clear)
    columns = (east / (up + _CLOUD_CURVATURE) * _CLOUD_HEIGHT_TEXELS).astype(np.float32)
    rows = (north / (up + _CLOUD_CURVATURE) * _CLOUD_HEIGHT_TEXELS).astype(np.float32)
    density = cv2.remap(layer, columns, rows, cv2.INTER_LINEAR, borderMode=cv2.BORDER_WRAP)
    cloud_edge = np.quantile(density[up > _OPEN_SKY], 1 - cloud_cover)
    opacity = np.clip((density - cloud_edge) * 2 + 0.5, 0, 1)[..., None]
    return np.asarray(clear * (1 - opacity) + CLOUD * opacity)


def _ground(options: SimulationSection, random: np.random.Generator) -> Array:
    """Draw the albedo of mottled ground. With clutter, its deepest hollows hold puddles."""
    mottling = np.exp(_GROUND_CONTRAST * fractal(random, _GROUND_SMOOTHNESS))
    ground = mottling[..., None] * GROUND_ALBEDO[options.ground]
    if options.clutter:
        depth = gaussian_filter(fractal(random, _HOLLOW_SMOOTHNESS), PUDDLE_TEXELS, mode="wrap")
        water_level = np.quantile(depth, 1 - PUDDLE_COVER)
        wetness = np.clip((depth - water_level) / SHORE + 0.5, 0, 1)
        ground += wetness[..., None] * (PUDDLE_ALBEDO - ground)
    return np.asarray(ground)


def light_at(sun: Array, sky: Array, ground: Array, sunshine: float = 1.0) -> Light:
    """Return the light for one picture. It fades through civil twilight to night.

    ``sky`` and ``ground`` are from `landscape`. ``sunshine`` is the share of the direct light that
    passes the clouds.
    """
    elevation_deg = np.degrees(np.arcsin(sun[2]))
    daylight = float(np.interp(elevation_deg, _TWILIGHT_DEG, [NIGHT, 1]))
    return Light(
        sun=sun,
        sunlight=SUNLIGHT * sunshine * daylight if sun[2] > 0 else np.zeros(3),
        skylight=SKYLIGHT * daylight,
        sky=sky,
        sky_scale=daylight,
        ground=ground,
        phase=(_DUST_ALBEDO * henyey_greenstein(_DUST_ASYMMETRY)).astype(np.float32),
    )


def henyey_greenstein(asymmetry: float) -> Array:
    """Return Henyey and Greenstein's phase function in 1/sr, at `optics.mie.ANGLES`.

    For the asymmetry g, it is (1 − g²) / (4π (1 + g² − 2 g cos θ)^1.5).
    """
    spread = 1 + asymmetry**2 - 2 * asymmetry * np.cos(ANGLES)
    return np.asarray((1 - asymmetry**2) / (4 * np.pi * spread**1.5))


def fractal(random: np.random.Generator, smoothness: float) -> Array:
    """Draw a square of noise that tiles, with unit variance and features of all sizes.

    The amplitudes of its waves fall as their frequency to the power −``smoothness``.
    """
    frequency = np.hypot(np.fft.fftfreq(TEXTURE_PX)[:, None], np.fft.rfftfreq(TEXTURE_PX))
    white = np.fft.rfft2(random.normal(size=(TEXTURE_PX, TEXTURE_PX)))
    noise = np.fft.irfft2(white / (frequency + _LEAST_FREQUENCY) ** smoothness)
    return np.asarray((noise - noise.mean()) / noise.std(), np.float32)
