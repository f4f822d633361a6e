"""How a thin layer of dust on a mirror dims and scatters light.

``depth`` is the layer's optical depth t. ``mu_sun`` and ``mu_camera`` (μs, μc) are the cosines of
the angles that sun and camera make with the normal. Light that crosses the layer once keeps the
share τ = exp(−t/μ). Angles are in radians, arrays broadcast, and NaN stays NaN.

The *published* model is that of DLR's airborne soiling measurement, which `processor.soiling`
cites. The *refined* model adds backward scattering to it, and the skylight that the dust passes on.
"""

import numpy as np

from skymetrology.numeric import Array

# These limits say where dust can be measured by the sunlight that it scatters.

# For each model, the least Mie ratio: the dust's phase function toward the camera for reflected
# sunlight, over that for direct sunlight. The published model neglects the second, backward path.
LEAST_MIE_RATIO = {"refined": 5.0, "published": 8.0}
# Further from the sun than this, dust dims the sky's image about as much as it adds to it.
WIDEST_ANGLE = np.radians(60.0)
# Nearer to the sun than this, slope errors and the bright sky about the sun outweigh the dust.
GLINT_ANGLE = np.radians(12.0)
# The sine of the lowest elevation of the sun.
LOWEST_SUN = np.sin(np.radians(10.0))
# The age at which a calibration is old. The published errors had doubled by then.
OLD_HOURS = 2.0

# Two optical paths that differ by less are equal, and (eˣ − 1)/x must not become 0/0.
_LEAST_PATH_DIFFERENCE = 1e-9


def cleanliness(depth: Array, incidence: float, exponent: float = 1.0) -> Array:
    """Return the cleanliness ξ = exp(−2t / cos(θ)^d) at the angle of ``incidence`` θ.

    That is the specular reflectance over the clean mirror's. Light crosses the dust twice, and the
    ``exponent`` d is 1 for a flat layer.
    """
    return np.asarray(np.exp(-2 * depth / np.cos(incidence) ** exponent))


def optical_depth(cleanliness: Array, incidence: float, exponent: float = 1.0) -> Array:
    """Return the optical depth t = −ln(ξ) · cos(θ)^d / 2, which inverts `cleanliness`."""
    return np.asarray(-np.log(cleanliness) * np.cos(incidence) ** exponent / 2)


def published_scattering(depth: Array, mu_sun: Array, mu_camera: Array) -> Array:
    """Return the published method's factor for scattered sunlight, G = (1 − τs)(τs + τc)."""
    tau_sun = np.exp(-depth / mu_sun)
    tau_camera = np.exp(-depth / mu_camera)
    return np.asarray((1 - tau_sun) * (tau_sun + tau_camera))


def forward_scattering(depth: Array, mu_sun: Array, mu_camera: Array) -> Array:
    """Return the factor for sunlight that is scattered once, before or after its reflection.

    It is G = (τs + τc) · μs (τs − τc) / (μs − μc), which tends to 2τ²t/μ where the two cosines
    meet. With x = t/μc − t/μs, τs − τc = τc (eˣ − 1) and μs / (μs − μc) = t / (μc x). So
    G = (τs + τc) · τc · t/μc · (eˣ − 1)/x, which stays accurate where the cosines are nearly equal.
    """
    tau_sun = np.exp(-depth / mu_sun)
    tau_camera = np.exp(-depth / mu_camera)
    x = depth * (1 / mu_camera - 1 / mu_sun)
    x = np.where(np.abs(x) < _LEAST_PATH_DIFFERENCE, _LEAST_PATH_DIFFERENCE, x)
    return np.asarray((tau_sun + tau_camera) * tau_camera * depth / mu_camera * np.expm1(x) / x)


def backward_scattering(
    depth: Array, mu_sun: Array, mu_camera: Array, reflectance: Array | float
) -> Array:
    """Return the factor for sunlight that is scattered once, with no reflection or with two.

    It is Gb = (1 + ρ² τs τc)(1 − τs τc) · μs / (μs + μc), for the mirror's ``reflectance`` ρ.
    """
    tau_both = np.exp(-depth / mu_sun - depth / mu_camera)
    return np.asarray(
        (1 + reflectance**2 * tau_both) * (1 - tau_both) * mu_sun / (mu_sun + mu_camera)
    )
