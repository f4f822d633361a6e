"""A calibration, the signal that it predicts for a dusty cell, and the dust that explains a cell's signals."""

from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.polynomial.legendre import legvander
from pydantic import BaseModel
from scipy.spatial import KDTree

from skymetrology.numeric import Array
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
DEPTH_SPREAD = 0.12  # about a mirror's median
LOCAL_SPREAD = 0.04  # about the median of the cells around
LEAST_COMPARED = 3  # readings of a cell, for their misfit to mean something
DEPTHS = np.linspace(0, 0.8, 33) ** 1.5 - 0.004  # tried in each cell: from clean to a cleanliness of a quarter


class Calibration(BaseModel, frozen=True):
    """Signals are shares of the camera's white per second of exposure."""

    model: Literal["refined", "published"]
    time: datetime
    reflectance: float
    phase: list[float]  # the dust's, for which `scattering` was fitted
    patches: list[tuple[float, float, float, float, float]]  # clean mirror: sky east, north, up; Θ; signal / radiance
    sky: list[float]  # refined: the logarithm of that ratio, in `sky_basis`
    scattering: list[float]  # refined: log q in `angle_basis`, then k. Published: log a, b, log c, d
    theta_range: tuple[float, float]  # of the readings that `scattering` rests on
    noise: float  # relative, of one reading
    scale_uncertainty: float  # relative, of the dust's depth
    spot_cleanliness: list[float]
    ground_level: float | None = None  # the ground's signal over the daylight, to test a later flight's exposure by
    camera: tuple[int, int, float] | None = None  # width, height and focal length in pixels


def angle_basis(theta: Array, degree: int) -> Array:
    share = np.log(theta.clip(GLINT_ANGLE, WIDEST_ANGLE) / GLINT_ANGLE) / np.log(WIDEST_ANGLE / GLINT_ANGLE)
    return legvander(2 * share - 1, degree)


def sky_basis(theta: Array, up: Array) -> Array:
    """Smooth in Θ and in elevation, so that the fit moves with the sun."""
    return (angle_basis(theta, 4)[:, :, None] * legvander(2 * up - 1, 3)[:, None]).reshape(len(theta), 20)


@dataclass(frozen=True)
class Model:
    calibration: Calibration
    readings: Readings
    sky_scale: float = 1.0

    @cached_property
    def clean(self) -> Array:
        """What a clean mirror would show."""
        readings, calibration = self.readings, self.calibration
        if calibration.model == "refined":
            ratio = np.exp(sky_basis(readings.theta, readings.sky[:, 2]) @ calibration.sky)
        else:
            patches = np.array(calibration.patches)
            distance, nearest = KDTree(patches[:, :3]).query(readings.sky, range(1, min(6, len(patches)) + 1))
            ratio = np.average(patches[nearest, 4], 1, 1 / (distance**2 + 1e-4))
        return np.asarray(self.sky_scale * ratio * readings.radiance)

    @cached_property
    def outside(self) -> Array:
        """Whether each reading's sky or Θ lies outside what the calibration saw."""
        readings, patches, (low, high) = self.readings, np.array(self.calibration.patches), self.calibration.theta_range
        seen, wanted = patches[:, :3], readings.sky
        if self.calibration.model == "refined":
            seen = np.column_stack([patches[:, 3], np.arcsin(seen[:, 2])])
            wanted = np.column_stack([readings.theta, np.arcsin(wanted[:, 2].clip(-1, 1))])
        is_beyond = (readings.theta < low - 0.03) | (readings.theta > high + 0.03)
        return np.asarray((KDTree(seen).query(wanted)[0] > SEEN_WITHIN) | is_beyond)

    def signal(self, depth: Array, scattering: Array | None = None) -> Array:
        r, reflectance = self.readings, self.calibration.reflectance
        values = np.array(self.calibration.scattering) if scattering is None else scattering
        through = np.exp(-2 * depth / r.mu_camera)
        if self.calibration.model == "published":
            factor = np.exp(values[0] + values[1] * r.theta) + np.exp(values[2] + values[3] * r.theta)
            scattered = published_scattering(depth, r.mu_sun, r.mu_camera)
            return np.asarray(self.clean * through + factor * r.dni * scattered)
        forward = reflectance * r.forward * forward_scattering(depth, r.mu_sun, r.mu_camera)
        backward = r.backward * backward_scattering(depth, r.mu_sun, r.mu_camera, reflectance)
        factor = np.exp(self._angles @ values[:-1])
        return np.asarray(self.clean * (through + values[-1] * (1 - through)) + factor * r.dni * (forward + backward))

    @cached_property
    def _angles(self) -> Array:
        return angle_basis(self.readings.theta, len(self.calibration.scattering) - 2)

    @cached_property
    def weights(self) -> Array:
        sigma = self.calibration.noise * self.readings.signal * np.where(self.outside, OUTSIDE_PENALTY, 1.0)
        return np.asarray(sigma**-2.0)


def counted_by(readings: Readings, model: str) -> Readings:
    """The readings in which forward scattering dominates enough for this model."""
    return readings[readings.forward > LEAST_MIE_RATIO[model] * readings.backward]


@dataclass(frozen=True)
class Depths:
    cells: Array
    depth: Array
    sigma: Array  # from the readings' scatter; large where two depths explain them alike
    by_sky: Array  # change of depth per relative change of the sky's brightness
    outside: Array  # whether most of what it rests on lies outside the calibration
    misfit: Array  # the RMS of its signals about the model, as a share of them; NaN with too few readings


def solve_depths(model: Model, shape: tuple[int, ...] | None = None, readings_as_one: float = 1.0) -> Depths:
    """Robust least squares per cell, so each photo counts by its sensitivity.

    A scan comes first, since there may be two roots. With the ``shape`` of the one mirror's grid that all cells lie on,
    a cell's neighbours help to choose between them; they do not smooth the map. ``readings_as_one`` widens the
    uncertainty where the roots compete, and leaves the depths as they are.
    """
    signal = model.readings.signal
    cells, cell = np.unique(model.readings.cells, return_inverse=True)

    def total(values: Array) -> Array:
        return np.bincount(cell, values, len(cells))

    misfits = np.array([(model.signal(np.array(trial)) - signal) ** 2 * model.weights for trial in DEPTHS])
    costs = np.array([total(6 * np.log1p(misfit / 6)) for misfit in misfits])
    # Dust so thick that it dims its own light explains a signal too. Such a root must be well supported to win.
    prior = (np.maximum(DEPTHS - np.median(DEPTHS[costs.argmin(0)]), 0)[:, None] / DEPTH_SPREAD) ** 2
    if shape:
        around = np.full(shape, np.nan)
        around.flat[cells % around.size] = DEPTHS[(costs + prior).argmin(0)]
        windows = sliding_window_view(np.pad(around, 3, constant_values=np.nan), (7, 7))
        local = np.nanmedian(windows[np.isfinite(around)], (1, 2))
        prior = prior + ((DEPTHS[:, None] - local) / LOCAL_SPREAD) ** 2
    costs += prior
    depth = DEPTHS[costs.argmin(0)]
    for _ in range(4):
        predicted = model.signal(depth[cell])
        slope = (model.signal(depth[cell] + 1e-4) - predicted) / 1e-4
        weight = model.weights / (1 + (signal - predicted) ** 2 * model.weights / 6)
        information = total(weight * slope**2) + 1e-9
        depth = depth + (total(weight * slope * (signal - predicted)) / information).clip(-0.03, 0.03)
    # Near the signal's maximum the slope misleads, so the whole scan says how far the depth may be off.
    chance = np.exp((costs.min(0) - costs) / (2 * readings_as_one))
    rival = np.sqrt((chance * (DEPTHS[:, None] - depth) ** 2).sum(0) / chance.sum(0))
    is_resolved = rival > np.interp(depth, DEPTHS, np.gradient(DEPTHS)) * 0.7
    sigma = np.maximum(information**-0.5, np.where(is_resolved, rival, 0))
    outside = total(weight * slope**2 * model.outside) > information / 2
    count = np.bincount(cell, minlength=len(cells))
    misfit = np.sqrt(total((predicted / signal - 1) ** 2) / np.maximum(count - 1, 1))
    return Depths(
        cells=cells,
        depth=depth,
        sigma=sigma,
        by_sky=-total(weight * slope * model.clean) / information,
        outside=outside,
        misfit=np.where(count >= LEAST_COMPARED, misfit, np.nan),
    )
