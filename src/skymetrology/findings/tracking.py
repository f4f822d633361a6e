"""The findings of a tracking fit, and of a series of flights that is planned for one.

A heliostat's tracking model is the set of its mount's faults, such as a leaning pedestal or an
encoder's zero. It says where the mirror really faces for any command. "New offsets" are a simpler
remedy than the whole model: one constant in the controller for each of the two axes.
"""

from typing import Literal

import numpy as np
import xarray as xr

from skymetrology.findings.base import Findings, Number
from skymetrology.findings.result import Result
from skymetrology.numeric import Array
from skymetrology.plant.mount import sensitivities, true_normals

Verdict = Literal["mechanic", "measure again", "new offsets", "good"]  # the most urgent first


class SeriesFlight(Findings):
    """One flight of a series, which measures all heliostats at one more orientation."""

    folder: str
    start: str
    flight_minutes: float
    azimuth_deg: float  # of the normals' mean
    elevation_deg: float
    normal_uncertainty_mrad: float
    model_uncertainty_mrad: float  # of the median heliostat's tracking model, after this flight


class SeriesPlan(Findings):
    """The summary of a planned series, with its flights in the order of time."""

    flights: list[SeriesFlight]


class TrackingResult(Result):
    """The summary of a fit: the tracking error as it is, with new offsets, and with the models."""

    heliostats: int
    measurements: int
    # Whether the errors are over a year of work, or only about the measured orientations.
    is_yearly: bool
    tolerance_mrad: float
    error_before_mrad: Number
    error_with_offsets_mrad: Number
    error_after_mrad: Number
    verdicts: dict[Verdict, int]
    outliers: list[str]  # a line of text for each measurement that the fit left out


def faults_of(model: xr.Dataset, ids: Array) -> tuple[Array, Array]:
    """Return the heliostats' faults (id, fault) in radians, and their covariance matrices.

    ``model`` is the result of a tracking fit, which stores them in mrad and mrad². Both are NaN for
    an id that it lacks.
    """
    mounts = model[["mount", "mount_covariance"]].reindex(heliostat=ids)
    return mounts["mount"].values / 1e3, mounts["mount_covariance"].values / 1e6


def predicted(
    model: xr.Dataset, ids: Array, azimuth: Array, elevation: Array
) -> tuple[Array, Array]:
    """Return the normals (id, 3) that heliostats take at these commands, and their uncertainties.

    Angles are in radians, and an uncertainty is the root sum of squares of both axes. Both are NaN
    for an id that the model lacks.
    """
    faults, covariance = faults_of(model, ids)
    normals = true_normals(np.nan_to_num(faults), azimuth, elevation)
    is_known = np.isfinite(faults[:, :1])
    jacobians = sensitivities(azimuth, elevation)
    variances = (jacobians @ covariance * jacobians).sum((1, 2))  # the trace of J·C·Jᵀ
    return np.where(is_known, normals, np.nan), np.sqrt(variances)
