"""The findings of a tracking fit, and of a series of flights that is planned for one."""

from typing import Literal

import numpy as np
import xarray as xr

from skymetrology.findings.base import Findings, Number
from skymetrology.findings.result import Result
from skymetrology.numeric import Array
from skymetrology.plant.mount import sensitivities, true_normals

Verdict = Literal["mechanic", "measure again", "new offsets", "good"]  # the most urgent first


class SeriesFlight(Findings):
    folder: str
    start: str
    flight_minutes: float
    azimuth_deg: float  # of the normals' mean
    elevation_deg: float
    normal_uncertainty_mrad: float
    model_uncertainty_mrad: float  # of the median heliostat's tracking model, after this flight


class SeriesPlan(Findings):
    flights: list[SeriesFlight]


class TrackingResult(Result):
    heliostats: int
    measurements: int
    is_yearly: (
        bool  # whether the errors are over a year of work, or only about the measured orientations
    )
    tolerance_mrad: float
    error_before_mrad: Number
    error_with_offsets_mrad: Number
    error_after_mrad: Number
    verdicts: dict[Verdict, int]
    outliers: list[str]


def faults_of(model: xr.Dataset, ids: Array) -> tuple[Array, Array]:
    """Each one's faults and their covariance, in radians. NaN for an id that the model lacks."""
    own = model[["mount", "mount_covariance"]].reindex(heliostat=ids)
    return own["mount"].values / 1e3, own["mount_covariance"].values / 1e6


def predicted(
    model: xr.Dataset, ids: Array, azimuth: Array, elevation: Array
) -> tuple[Array, Array]:
    """The normals at these commanded angles, and their uncertainties as the root sum of squares of both axes."""
    (faults, covariance), rows = faults_of(model, ids), sensitivities(azimuth, elevation)
    normals = true_normals(np.nan_to_num(faults), azimuth, elevation) + 0 * faults[:, :1]
    return normals, np.sqrt((rows @ covariance * rows).sum((1, 2)))
