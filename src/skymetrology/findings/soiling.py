"""The findings of the soiling method."""

from datetime import datetime

from skymetrology.findings.base import Findings, Number
from skymetrology.findings.result import FlightResult


class SuggestedSpot(Findings):
    module: str
    x_m: float
    y_m: float
    panel: str
    views: int  # calibration photos that can measure it


class SoilingPlan(Findings):
    modules: int
    calibration_module: str
    calibration_shares: list[float]
    measured_share: float
    measured_share_if_late: dict[str, float]  # by minutes
    unsafe_points: int
    best_start: str | None
    share_by_start: dict[str, float]
    sun: list[float]
    suggested_spots: list[SuggestedSpot] = []
    sampled_loops: int | None = None  # of a survey by sampling


class DayEntry(Findings):
    day: str
    photos: int
    calibration_time: datetime
    calibration_age_hours: float
    sky_scale: float | None


class SpotCheck(Findings):
    left_out_one_at_a_time: bool
    rmsd: Number
    bias: Number
    r2: Number
    module: list[str]
    xy_m: list[list[float]]
    reflectometer: list[float]
    photos: list[Number]
    map: list[Number]


class SoilingResult(FlightResult):
    model: str
    time: datetime
    modules: int
    cleanliness: Number
    cleanliness_uncertainty: Number
    cleaning_threshold: float
    calibration_age_hours: float
    sky_scale: float | None
    days: list[DayEntry]
    spots: SpotCheck | None
    # What it takes to carry the cleanliness to other angles of incidence; None in older results.
    reflectometer_incidence_deg: float | None = None
    incidence_exponent: float | None = None
    focal_length_m: float | None = None  # of troughs
