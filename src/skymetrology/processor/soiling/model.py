"""Hold a calibration, and predict from it the signal of a dusty cell.

A cell shows the camera two things: the image of the sky, which dust dims, and sunlight that the
dust scatters. Both depend on the dust's optical depth t. Θ, or `theta`, is the angle between the
sun and the part of the sky that the cell reflects. μs and μc are the cosines of the angles of
incidence of the sun and of the camera, and τ = exp(−t/μ) is the dust's transmittance for each.

A cell is a small part of a mirror, and a reading is its brightness, or signal, in one photo. The
calibration rests on a strip of a mirror that the crew has cleaned, and on dusty spots that the crew
has measured with a reflectometer. The Perez sky is a standard model of the sky's radiance.

There are two models of the scattering. The "published" one, as in DLR's method, is a sum of two
exponential lobes in Θ. The "refined" one is the dust's phase function times a fitted factor q(Θ).
"""

from dataclasses import dataclass, replace
from datetime import datetime
from typing import Literal, Self

import numpy as np
from numpy.polynomial.legendre import legvander
from pydantic import BaseModel
from scipy.spatial import KDTree

from skymetrology.numeric import Array, Rows
from skymetrology.optics.dust_layer import (
    GLINT_ANGLE,
    LEAST_MIE_RATIO,
    WIDEST_ANGLE,
    backward_scattering,
    forward_scattering,
    published_scattering,
)
from skymetrology.processor.soiling.readings import Readings

# A direction of the sky counts as calibrated within this angle of a patch that the strip showed.
SEEN_WITHIN = np.radians(8.0)
# An angle Θ counts as calibrated this many radians beyond those at which dust was seen.
THETA_MARGIN = 0.03
# A reading that is not calibrated in both ways is taken to have this many times the error.
OUTSIDE_PENALTY = 3.0
# Derivatives by the depth are differences over this step.
DEPTH_STEP = 1e-4
# Noise can ask for a negative depth. The signal then stays above this share of a clean mirror's.
LEAST_SIGNAL = 1e-3
# The published model averages the clean mirror over this many of the nearest patches.
NEAREST_PATCHES = 6
# The sky's brightness is a polynomial of these degrees in log Θ and in the sine of the elevation.
SKY_ANGLE_DEGREE = 4
SKY_HEIGHT_DEGREE = 3
# The sum of the two degrees in each term of `sky_basis`. Priors hold the higher ones nearer to 0.
SKY_ORDERS = np.add.outer(np.arange(SKY_ANGLE_DEGREE + 1), np.arange(SKY_HEIGHT_DEGREE + 1)).ravel()


class Calibration(BaseModel, frozen=True):
    """What one calibration flight found of the sky, the camera and the dust.

    It is stored as calibration.json. Signals are shares of the camera's white for each second of
    exposure.
    """

    model: Literal["refined", "published"]
    time: datetime
    reflectance: float  # of the clean mirror
    # The phase function that was assumed for the dust, to which `scattering` is a correction.
    phase: list[float]
    # The patches of sky that the cleaned strip showed: east, north and up of their direction, Θ,
    # and the signal over the radiance of the Perez sky.
    patches: list[tuple[float, float, float, float, float]]
    # The logarithm of that ratio in the terms of `sky_basis`. Only the refined model uses it.
    sky: list[float]
    # For the refined model: log q in the terms of `angle_basis`, and then `Model.kept`.
    # For the published one: log a, b, log c and d of a·exp(bΘ) + c·exp(dΘ).
    scattering: list[float]
    theta_range: tuple[float, float]  # of the readings that `scattering` rests on
    noise: float  # relative, of one reading
    scale_uncertainty: float  # relative, of the dust's depth
    spot_cleanliness: list[float]
    # The ground's signal over the daylight, by which a later flight's exposure is tested.
    ground_level: float | None = None
    camera: tuple[int, int, float] | None = None  # width, height and focal length in pixels
    rescattered: float = 0.0  # see `Model`


def angle_basis(theta: Array, degree: int) -> Array:
    """Return Legendre polynomials (reading, degree + 1) in log Θ, over the usable angles."""
    usable = theta.clip(GLINT_ANGLE, WIDEST_ANGLE)
    share = np.log(usable / GLINT_ANGLE) / np.log(WIDEST_ANGLE / GLINT_ANGLE)
    return legvander(2 * share - 1, degree)


def sky_basis(theta: Array, up: Array) -> Array:
    """Return functions (reading, term) that are smooth in Θ and in the sky's elevation.

    ``up`` is the sine of that elevation. A sky that is fitted in these terms moves with the sun.
    """
    of_angle = angle_basis(theta, SKY_ANGLE_DEGREE)
    of_height = legvander(2 * up - 1, SKY_HEIGHT_DEGREE)
    products = of_angle[:, :, None] * of_height[:, None, :]
    return products.reshape(len(theta), len(SKY_ORDERS))


@dataclass(frozen=True)
class Model(Rows):
    """The signal of each reading as a function of its cell's optical depth t.

        signal = clean · (τc² + kept · (1 − τc²))
               + forward · G · exp(rescattered · (t/μs + t/μc))
               + backward · Gb

    G and Gb are those of `optics.dust_layer`, which count light that is scattered once. Dust throws
    most of its light nearly straight on, so some of what it takes from a beam still arrives: the
    share `kept` of the sky's image, and the share `rescattered` of the scattered sunlight. The
    published model has a G of its own, and none of `kept`, `rescattered` and `backward`.

    Every field has one value for each reading.
    """

    cells: Array  # numbered through the whole field
    log_signal: Array  # as it was measured
    mu_sun: Array
    mu_camera: Array
    clean: Array  # the signal that a clean mirror would show
    kept: Array
    rescattered: Array
    forward: Array  # the signal per unit of G, from sunlight scattered by the angle Θ
    backward: Array  # the signal per unit of Gb, from sunlight thrown back to the camera
    reflectance: Array  # of the clean mirror; 0 marks the published model
    is_outside: Array  # whether its sky or its Θ lies outside what the calibration saw

    @classmethod
    def of(cls, calibration: Calibration, readings: Readings) -> Self:
        """Return the model that a calibration gives for these readings."""
        coefficients = np.array(calibration.scattering)
        if calibration.model == "published":
            log_heights = coefficients[::2]
            decays = coefficients[1::2]
            lobes = np.exp(log_heights + decays * readings.theta[:, None])
            forward = readings.dni * lobes.sum(1)
            backward = np.zeros(len(readings))
            kept = reflectance = 0.0
        else:
            *log_q, kept = coefficients
            reflectance = calibration.reflectance
            q = np.exp(angle_basis(readings.theta, len(log_q) - 1) @ log_q)
            forward = readings.dni * q * reflectance * readings.forward
            backward = readings.dni * q * readings.backward
        return cls(
            cells=readings.cells,
            log_signal=np.log(readings.signal, dtype=float),
            mu_sun=readings.mu_sun,
            mu_camera=readings.mu_camera,
            clean=clean_signal(calibration, readings),
            kept=np.full(len(readings), kept),
            rescattered=np.full(len(readings), calibration.rescattered),
            forward=forward,
            backward=backward,
            reflectance=np.full(len(readings), reflectance),
            is_outside=_is_outside(calibration, readings),
        )

    def skylight(self, depth: Array) -> Array:
        """Return the part of the signal that is the sky's image. ``depth`` is (..., reading)."""
        lost = (1 - self.kept) * self.scattered_share(depth)
        return np.asarray(self.clean * (1 - lost))

    def scattered_share(self, depth: Array) -> Array:
        """Return 1 − τc², the share of the sky's image that meets dust on its way in or out."""
        return np.asarray(-np.expm1(-2 * depth / self.mu_camera))

    def path(self, depth: Array) -> Array:
        """Return the optical path through the dust, from the sun to the mirror to the camera."""
        return np.asarray(depth * (1 / self.mu_sun + 1 / self.mu_camera))

    def sunlight(self, depth: Array) -> Array:
        """Return the part of the signal that the dust scatters out of the sun's beam."""
        is_published = not self.reflectance.any()
        if is_published:
            scattered = published_scattering(depth, self.mu_sun, self.mu_camera)
            return np.asarray(self.forward * scattered)
        forward = forward_scattering(depth, self.mu_sun, self.mu_camera)
        forward = forward * np.exp(self.rescattered * self.path(depth))
        backward = backward_scattering(depth, self.mu_sun, self.mu_camera, self.reflectance)
        return np.asarray(self.forward * forward + self.backward * backward)

    def residuals(self, depth: Array) -> Array:
        """Return the logarithm of the measured signal over the predicted one."""
        signal = self.skylight(depth) + self.sunlight(depth)
        signal = np.maximum(signal, LEAST_SIGNAL * self.clean)
        return np.asarray(self.log_signal - np.log(signal))

    def slopes(self, depth: Array) -> Array:
        """Return the derivative of the predicted signal's logarithm by the depth."""
        # A residual falls as the prediction rises, hence the order of this difference.
        rise = self.residuals(depth) - self.residuals(depth + DEPTH_STEP)
        return np.asarray(rise / DEPTH_STEP)

    def weights(self, noise: float) -> Array:
        """Return each residual's inverse variance, given the relative noise of one reading."""
        sigmas = noise * np.where(self.is_outside, OUTSIDE_PENALTY, 1.0)
        return np.asarray(sigmas**-2.0)

    def in_single_precision(self) -> Self:
        """Return the model in numbers that are twice as fast to evaluate."""
        columns = {
            name: values.astype(np.float32)
            for name, values in vars(self).items()
            if values.dtype == float
        }
        return replace(self, **columns)

    def scaled(self, sky: Array | float, sun: Array | float) -> Self:
        """Return the model with the sky's image and the scattered sunlight times these factors."""
        return replace(
            self, clean=sky * self.clean, forward=sun * self.forward, backward=sun * self.backward
        )


def clean_signal(calibration: Calibration, readings: Readings) -> Array:
    """Return what a clean mirror would show, if the sky has followed the Perez model."""
    if calibration.model == "refined":
        ratio = np.exp(sky_basis(readings.theta, readings.sky[:, 2]) @ calibration.sky)
    else:
        patches = np.array(calibration.patches)
        ranks = range(1, min(NEAREST_PATCHES, len(patches)) + 1)
        distances, nearest = KDTree(patches[:, :3]).query(readings.sky, ranks)
        weights = 1 / (distances**2 + 1e-4)  # finite for a patch that is met exactly
        patch_ratios = patches[:, 4]
        ratio = np.average(patch_ratios[nearest], axis=1, weights=weights)
    return np.asarray(ratio * readings.radiance)


def _is_outside(calibration: Calibration, readings: Readings) -> Array:
    """Return which readings have a sky or an angle Θ that the calibration did not see.

    The refined model's sky moves with the sun, so it compares Θ and elevation, not directions.
    """
    patches = np.array(calibration.patches)
    if calibration.model == "refined":
        _, _, up, theta, _ = patches.T
        seen = np.column_stack([theta, np.arcsin(up)])
        wanted = np.column_stack([readings.theta, np.arcsin(readings.sky[:, 2].clip(-1, 1))])
    else:
        seen = patches[:, :3]
        wanted = readings.sky
    distances, _ = KDTree(seen).query(wanted)
    narrowest, widest = calibration.theta_range
    is_narrower = readings.theta < narrowest - THETA_MARGIN
    is_wider = readings.theta > widest + THETA_MARGIN
    return np.asarray((distances > SEEN_WITHIN) | is_narrower | is_wider)


def counted_by(readings: Readings, model: str) -> Readings:
    """Return the readings in which forward scattering dominates enough for the named model."""
    return readings[readings.forward > LEAST_MIE_RATIO[model] * readings.backward]
