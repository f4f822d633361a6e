"""A thin layer of dust on a mirror. ``depth`` is its optical depth t; μ are cosines of angles of incidence."""

import numpy as np

from skymetrology.numeric import Array

# Where dust can be measured by the sunlight that it scatters:
LEAST_MIE_RATIO = {"refined": 5.0, "published": 8.0}
WIDEST_ANGLE = np.radians(60.0)  # further from the sun, dust dims the sky about as much as it adds
GLINT_ANGLE = np.radians(12.0)  # nearer to the sun, slope errors and the aureole outweigh the dust
LOWEST_SUN = np.sin(np.radians(10.0))
OLD_HOURS = 2.0  # of a calibration; the published errors had doubled by then


def cleanliness(depth: Array, incidence: float, exponent: float = 1.0) -> Array:
    """ξ = exp(−2t / cos(θ)^d): the specular reflectance over the clean mirror's, at ``incidence`` radians."""
    return np.asarray(np.exp(-2 * depth / np.cos(incidence) ** exponent))


def optical_depth(cleanliness: Array, incidence: float, exponent: float = 1.0) -> Array:
    """The inverse of `cleanliness`."""
    return np.asarray(-np.log(cleanliness) * np.cos(incidence) ** exponent / 2)


def published_scattering(depth: Array, mu_sun: Array, mu_camera: Array) -> Array:
    """G = (1 − τs)(τs + τc), with τ = exp(−t/μ)."""
    sun, camera = np.exp(-depth / mu_sun), np.exp(-depth / mu_camera)
    return np.asarray((1 - sun) * (sun + camera))


def forward_scattering(depth: Array, mu_sun: Array, mu_camera: Array) -> Array:
    """G = (τs + τc) μs (τs − τc)/(μs − μc): light scattered once, before or after the mirror.

    It tends to 2τ²t/μ where the two cosines meet.
    """
    sun, camera = np.exp(-depth / mu_sun), np.exp(-depth / mu_camera)
    excess = depth * (1 / mu_camera - 1 / mu_sun)
    excess = np.where(np.abs(excess) < 1e-9, 1e-9, excess)
    return np.asarray((sun + camera) * camera * depth / mu_camera * np.expm1(excess) / excess)


def backward_scattering(
    depth: Array, mu_sun: Array, mu_camera: Array, reflectance: Array | float
) -> Array:
    """Gb = (1 + ρ² τs τc)(1 − τs τc) μs/(μs + μc): light scattered once, with no reflection or with two."""
    both = np.exp(-depth / mu_sun - depth / mu_camera)
    return np.asarray((1 + reflectance**2 * both) * (1 - both) * mu_sun / (mu_sun + mu_camera))
