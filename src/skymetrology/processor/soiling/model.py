"""A calibration, and the signal that it predicts for a dusty cell."""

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

SEEN_WITHIN = np.radians(8.0)  # of a clean patch, for a sky direction to count as calibrated
OUTSIDE_PENALTY = 3.0  # on the error of readings beyond that
DEPTH_STEP = 1e-4  # for derivatives


class Calibration(BaseModel, frozen=True):
    """Signals are shares of the camera's white per second of exposure."""

    model: Literal["refined", "published"]
    time: datetime
    reflectance: float
    phase: list[float]  # the dust's, for which `scattering` was fitted
    patches: list[
        tuple[float, float, float, float, float]
    ]  # clean mirror: sky east, north, up; Θ; signal / radiance
    sky: list[float]  # refined: the logarithm of that ratio, in `sky_basis`
    scattering: list[
        float
    ]  # refined: log q in `angle_basis`, then k. Published: log a, b, log c, d
    theta_range: tuple[float, float]  # of the readings that `scattering` rests on
    noise: float  # relative, of one reading
    scale_uncertainty: float  # relative, of the dust's depth
    spot_cleanliness: list[float]
    ground_level: float | None = (
        None  # the ground's signal over the daylight, to test a later flight's exposure by
    )
    camera: tuple[int, int, float] | None = None  # width, height and focal length in pixels


def angle_basis(theta: Array, degree: int) -> Array:
    share = np.log(theta.clip(GLINT_ANGLE, WIDEST_ANGLE) / GLINT_ANGLE) / np.log(
        WIDEST_ANGLE / GLINT_ANGLE
    )
    return legvander(2 * share - 1, degree)


def sky_basis(theta: Array, up: Array) -> Array:
    """Smooth in Θ and in elevation, so that the fit moves with the sun."""
    return (angle_basis(theta, 4)[:, :, None] * legvander(2 * up - 1, 3)[:, None]).reshape(
        len(theta), 20
    )


SKY_ORDERS = np.add.outer(np.arange(5), np.arange(4)).ravel()  # of each term of `sky_basis`


@dataclass(frozen=True)
class Model(Rows):
    """The signal of each reading as a function of its cell's optical depth t.

    signal = clean · (τc² + kept · (1 − τc²)) + forward · G + backward · Gb, with the G and Gb of
    `optics.dust_layer`. The published model has its own G, and neither `kept` nor `backward`.
    """

    cells: Array
    log_signal: Array  # as it was measured
    mu_sun: Array
    mu_camera: Array
    clean: Array  # what a clean mirror would show
    kept: Array  # the share of the skylight that the dust scatters and that still arrives
    forward: Array
    backward: Array
    reflectance: Array  # 0 for the published model
    is_outside: Array  # whether its sky or Θ lies outside what the calibration saw

    @classmethod
    def of(cls, calibration: Calibration, readings: Readings, sky_scale: float = 1.0) -> Self:
        values, nothing = np.array(calibration.scattering), np.zeros(len(readings))
        if calibration.model == "published":
            lobes = np.exp(values[::2] + values[1::2] * readings.theta[:, None])
            forward, backward = readings.dni * lobes.sum(1), nothing
            kept, reflectance = 0.0, 0.0
        else:
            kept, reflectance = values[-1], calibration.reflectance
            shine = readings.dni * np.exp(
                angle_basis(readings.theta, len(values) - 2) @ values[:-1]
            )
            forward, backward = shine * reflectance * readings.forward, shine * readings.backward
        return cls(
            cells=readings.cells,
            log_signal=np.log(readings.signal, dtype=float),
            mu_sun=readings.mu_sun,
            mu_camera=readings.mu_camera,
            clean=sky_scale * clean_signal(calibration, readings),
            kept=nothing + kept,
            forward=forward,
            backward=backward,
            reflectance=nothing + reflectance,
            is_outside=_is_outside(calibration, readings),
        )

    def skylight(self, depth: Array) -> Array:
        """Return the part of the signal that is the sky's image. ``depth`` is (..., reading)."""
        return np.asarray(self.clean * (1 - (1 - self.kept) * self.scattered_share(depth)))

    def scattered_share(self, depth: Array) -> Array:
        """Return the share of the sky's image that meets dust on its way in or out."""
        return np.asarray(-np.expm1(-2 * depth / self.mu_camera))

    def sunlight(self, depth: Array) -> Array:
        """Return the part of the signal that the dust scatters out of the sun's beam."""
        if not self.reflectance.any():
            return np.asarray(
                self.forward * published_scattering(depth, self.mu_sun, self.mu_camera)
            )
        forward = forward_scattering(depth, self.mu_sun, self.mu_camera)
        backward = backward_scattering(depth, self.mu_sun, self.mu_camera, self.reflectance)
        return np.asarray(self.forward * forward + self.backward * backward)

    def residuals(self, depth: Array) -> Array:
        """Return the logarithm of the measured signal over the predicted one."""
        signal = self.skylight(depth) + self.sunlight(depth)
        # A negative depth, which noise can ask for, must not take the signal below zero.
        return np.asarray(self.log_signal - np.log(np.maximum(signal, 1e-3 * self.clean)))

    def slopes(self, depth: Array) -> Array:
        """Return the derivative of the predicted signal's logarithm by the depth."""
        return np.asarray((self.residuals(depth) - self.residuals(depth + DEPTH_STEP)) / DEPTH_STEP)

    def weights(self, noise: float) -> Array:
        """Return each residual's inverse variance, given the relative noise of one reading."""
        return np.asarray((noise * np.where(self.is_outside, OUTSIDE_PENALTY, 1.0)) ** -2.0)

    def in_single_precision(self) -> Self:
        """Return the model in numbers that are twice as fast to evaluate."""
        columns = {
            name: values.astype(np.float32)
            for name, values in vars(self).items()
            if values.dtype == float
        }
        return replace(self, **columns)

    def scaled(self, sky: Array | float, sun: Array | float) -> Self:
        """Return the model with the sky's image and the scattered sunlight brighter by these factors."""
        return replace(
            self, clean=sky * self.clean, forward=sun * self.forward, backward=sun * self.backward
        )


def clean_signal(calibration: Calibration, readings: Readings) -> Array:
    """Return what a clean mirror would show, if the sky has followed the Perez model."""
    if calibration.model == "refined":
        ratio = np.exp(sky_basis(readings.theta, readings.sky[:, 2]) @ calibration.sky)
    else:
        patches = np.array(calibration.patches)
        ranks = range(1, min(6, len(patches)) + 1)
        distance, nearest = KDTree(patches[:, :3]).query(readings.sky, ranks)
        ratio = np.average(patches[nearest, 4], 1, 1 / (distance**2 + 1e-4))
    return np.asarray(ratio * readings.radiance)


def _is_outside(calibration: Calibration, readings: Readings) -> Array:
    patches, (low, high) = np.array(calibration.patches), calibration.theta_range
    seen, wanted = patches[:, :3], readings.sky
    if calibration.model == "refined":
        seen = np.column_stack([patches[:, 3], np.arcsin(seen[:, 2])])
        wanted = np.column_stack([readings.theta, np.arcsin(wanted[:, 2].clip(-1, 1))])
    is_beyond = (readings.theta < low - 0.03) | (readings.theta > high + 0.03)
    distance, _ = KDTree(seen).query(wanted)
    return np.asarray((distance > SEEN_WITHIN) | is_beyond)


def counted_by(readings: Readings, model: str) -> Readings:
    """The readings in which forward scattering dominates enough for this model."""
    return readings[readings.forward > LEAST_MIE_RATIO[model] * readings.backward]
