"""The summaries of a soiling plan and of a soiling result. Their field names are stored keys.

Cleanliness is a mirror's reflectance over that of a clean one. For the calibration, the crew cleans
a strip of one mirror, which shows how bright the sky is, and reads a hand-held reflectometer at
some dusty places on it, the spots.
"""

from datetime import datetime

from skymetrology.findings.base import Findings, Number
from skymetrology.findings.result import FlightResult


class SuggestedSpot(Findings):
    """A place on the calibration mirror at which the reflectometer should be read."""

    module: str
    x_m: float  # in the mirror's frame
    y_m: float
    panel: str
    views: int  # the calibration photos that can measure it


class SoilingPlan(Findings):
    """What a soiling plan is expected to measure. Shares are of a mirror's area."""

    modules: int  # the mirrors that are to be measured
    calibration_module: str
    calibration_shares: list[float]  # of that mirror, in each calibration photo
    measured_share: float  # the mean over the mirrors
    measured_share_if_late: dict[str, float]  # by the minutes of delay
    unsafe_points: int  # the photos that were left out, since their place is not safe
    best_start: str | None  # as "13:30"; None if the sun stays too low
    share_by_start: dict[str, float]  # by the time of day
    sun: list[float]  # east, north and up of the direction to it at the start
    suggested_spots: list[SuggestedSpot] = []
    sampled_loops: int | None = None  # if only a sample of each loop's modules is measured


class DayEntry(Findings):
    """One day's photos, and the calibration that they were evaluated with."""

    day: str
    photos: int
    calibration_time: datetime
    calibration_age_hours: float  # at the middle photo
    sky_scale: float | None  # the sky's brightness over the calibration's, if a strip shows it


class SpotCheck(Findings):
    """The cleanliness by the photos against that by the reflectometer. Lists are by spot."""

    left_out_one_at_a_time: bool  # if not, `photos` repeats `map`
    rmsd: Number  # the root mean square difference
    bias: Number  # photos minus reflectometer
    r2: Number  # the share of the readings' variance that the photos explain
    module: list[str]
    xy_m: list[list[float]]
    reflectometer: list[float]
    photos: list[Number]  # by a calibration without that spot
    map: list[Number]  # by the finished map


class SoilingResult(FlightResult):
    """The summary of an evaluated soiling flight."""

    model: str  # of the scattering: "published" is that of DLR's method, and "refined" uses Mie's
    time: datetime  # of the middle photo
    modules: int  # in the layout
    cleanliness: Number  # the mean of the measured mirrors
    cleanliness_uncertainty: Number  # of a typical cell
    cleaning_threshold: float
    calibration_age_hours: float  # the largest of the days'
    sky_scale: float | None  # the last day's
    days: list[DayEntry]
    spots: SpotCheck | None
    # What it takes to carry the cleanliness to other angles of incidence; None in older results.
    reflectometer_incidence_deg: float | None = None
    incidence_exponent: float | None = None
    focal_length_m: float | None = None  # of troughs
