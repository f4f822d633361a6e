"""Sky, sun and ground as a JPEG camera exposes them: linear red, green and blue, with 1 as white."""

from typing import NamedTuple

import cv2
import numpy as np
from scipy.ndimage import gaussian_filter

from skymetrology.files.sections.common import SimulationSection
from skymetrology.numeric import Array

GROUND_ALBEDO = {
    "grass": (0.09, 0.14, 0.05),
    "sand": (0.46, 0.36, 0.23),
    "red-soil": (0.32, 0.14, 0.08),
    "concrete": (0.33, 0.33, 0.32),
}
ZENITH, HORIZON, CLOUD = (
    np.array([0.08, 0.14, 0.32]),
    np.array([0.32, 0.42, 0.58]),
    np.array([0.72, 0.72, 0.75]),
)
SUNLIGHT, SKYLIGHT = np.array([0.80, 0.76, 0.68]), np.array([0.16, 0.19, 0.25])
NIGHT = 2e-4  # of daylight; far below the sensor's noise
TEXTURE_PX = 1024
PUDDLE_COVER, PUDDLE_TEXELS = (
    0.04,
    4.0,
)  # their share of the ground, and how smooth their shores are
SHORE = (
    0.06  # of the hollows' depth from dry to wet: about one texel, so that a shore shows no steps
)
PUDDLE_ALBEDO = np.array(
    [0.16, 0.24, 0.42]
)  # sunlit, it is as bright and blue as the sky in a mirror
# Henyey and Greenstein's function, with desert dust's asymmetry and albedo; close enough where dust is only a nuisance.
PHASE = (
    0.74
    * (1 - 0.86**2)
    / (4 * np.pi * (1 + 0.86**2 - 2 * 0.86 * np.cos(np.linspace(0, np.pi, 721))) ** 1.5)
)


class RealDust(NamedTuple):
    """How the dust departs from one kind in a layer that scatters once."""

    sand_phase: Array  # of a second kind, as `Light.phase`
    sand_share: (
        Array  # (north, east): its share of the dust, repeating, with `SAND_TEXEL` metres a step
    )
    skylight_kept: float  # of what dust scatters out of the sky's image; the rest of the sky scatters this much in
    rescattered: float  # of the light that dust scatters twice, the share that still arrives


SAND_TEXEL = 0.25
ONE_KIND = RealDust(
    np.zeros(2, np.float32), np.zeros((1, 1), np.float32), skylight_kept=0.5, rescattered=0.0
)


class Light(NamedTuple):
    sun: Array  # unit vector
    sunlight: Array  # radiance of a white surface that faces the sun
    skylight: Array  # radiance of a white surface in the shade
    sky: Array  # (north, east, colour): radiance by a direction's components, each from −1 to 1
    sky_scale: float
    ground: Array  # (north, east, colour): albedo, repeating
    phase: Array  # the dust's albedo times its phase function in 1/sr, evenly from 0 to π
    dust: RealDust = ONE_KIND


def landscape(
    options: SimulationSection, sun: Array, random: np.random.Generator
) -> tuple[Array, Array]:
    """The sky's radiance and the ground's albedo for a flight."""
    east, north = np.meshgrid(*[np.linspace(-1, 1, TEXTURE_PX, dtype=np.float32)] * 2)
    up = np.sqrt(np.maximum(1 - east**2 - north**2, 0))
    haze = ((1 - up) ** 2)[..., None]
    aureole = np.exp(8 * (east * sun[0] + north * sun[1] + up * sun[2] - 1))[..., None]
    clear = ZENITH * (1 - haze) + HORIZON * haze + 0.35 * aureole
    layer = [
        (axis / (up + 0.2) * 300).astype(np.float32) for axis in (east, north)
    ]  # a flat layer, in perspective
    density = cv2.remap(
        fractal(random, 1.7), layer[0], layer[1], cv2.INTER_LINEAR, borderMode=cv2.BORDER_WRAP
    )
    edge = np.quantile(density[up > 0.3], 1 - options.cloud_cover)
    cloud = np.clip((density - edge) * 2 + 0.5, 0, 1)[..., None] * (options.cloud_cover > 0)
    sky = clear * (1 - cloud) + CLOUD * cloud
    ground = np.exp(0.18 * fractal(random, 1.2))[..., None] * GROUND_ALBEDO[options.ground]
    if options.clutter:
        hollows = gaussian_filter(fractal(random, 1.0), PUDDLE_TEXELS, mode="wrap")
        wet = np.clip((hollows - np.quantile(hollows, 1 - PUDDLE_COVER)) / SHORE + 0.5, 0, 1)[
            ..., None
        ]
        ground += wet * (PUDDLE_ALBEDO - ground)
    return sky.astype(np.float32), ground.astype(np.float32)


def light_at(sun: Array, sky: Array, ground: Array, sunshine: float = 1.0) -> Light:
    """The light for one photo. It fades through civil twilight to night.

    ``sunshine`` is the share of the direct light that passes the clouds.
    """
    daylight = float(np.interp(np.degrees(np.arcsin(sun[2])), [-6, 5], [NIGHT, 1]))
    sunlight = SUNLIGHT * sunshine * daylight * (sun[2] > 0)
    return Light(
        sun, sunlight, SKYLIGHT * daylight, sky, daylight, ground, PHASE.astype(np.float32)
    )


def fractal(random: np.random.Generator, smoothness: float) -> Array:
    """A square of noise that tiles, with unit variance and amplitudes falling as frequency^−smoothness."""
    frequency = np.hypot(np.fft.fftfreq(TEXTURE_PX)[:, None], np.fft.rfftfreq(TEXTURE_PX))
    noise = np.fft.irfft2(
        np.fft.rfft2(random.normal(size=(TEXTURE_PX,) * 2)) / (frequency + 0.004) ** smoothness
    )
    return np.asarray((noise - noise.mean()) / noise.std(), np.float32)
