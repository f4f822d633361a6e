"""The findings of `energy`: what a plant's faults and dirt cost over a year.

SAM is NREL's System Advisor Model, which turns optical factors into a year's electricity. An
intercept is the share of the reflected light that meets the absorber tube.
"""

from dataclasses import dataclass
from typing import Literal

from skymetrology.findings.base import Findings, Number
from skymetrology.findings.result import Result

AS_MEASURED = "as measured"
SAM_CASE_DEFAULT = "SAM's default plant"
# SAM takes each factor as a list, with one value for each of so many types of collector.
SAM_COLLECTOR_TYPES = 4


@dataclass(frozen=True)
class RemedyText:
    """What the user is told of one remedy."""

    fault: str
    action: str
    who: str
    table: str  # the file, written with the measurement's result, that lists what to do


# The remedies stand in the order in which they are counted, each on top of those before it.
TROUGH_REMEDIES = {
    "offset": RemedyText(
        "drive offsets", "Correct the drives' offsets", "control room", "collectors.csv"
    ),
    "alignment": RemedyText("alignment and twist", "Align the modules", "mechanics", "repairs.csv"),
    "tube": RemedyText("tubes off the focus", "Centre the tubes", "mechanics", "repairs.csv"),
    "panels": RemedyText("mirror shape", "Adjust or replace panels", "mechanics", "repairs.csv"),
    "washing": RemedyText(
        "dirt", "Wash the mirrors", "washing crew", "washing.csv or cleaning-order.csv"
    ),
}
HELIOSTAT_REMEDIES = {
    "offset": RemedyText(
        "tracking offsets", "Correct the offsets", "control room", "corrections.csv or mounts.csv"
    ),
    "model": RemedyText(
        "the mounts' other faults", "Apply the tracking models", "control room", "mounts.csv"
    ),
    "canting": RemedyText("canting", "Cant the facets", "mechanics", "canting.csv"),
}


def stage_after(remedy: str) -> str:
    """Return the name of the plant's state after this remedy and all before it."""
    return f"after {remedy}"


class Weather(Findings):
    """The weather file, its place, and its year's sum of direct normal irradiance (DNI)."""

    file: str
    kind: str
    latitude_deg: float
    longitude_deg: float
    dni_kwh_m2: float


class TroughRemedy(Findings):
    """What one remedy would bring the plant in a year."""

    remedy: str
    light_share: Number  # the light that it wins, as a share of the sunlight on the mirrors
    light_share_uncertainty: Number
    light_mwh: Number
    electricity_mwh: Number


class Electricity(Findings):
    """What SAM's physical trough model gives, as net MWh a year."""

    case: str  # the name of the plant's description in SAM
    sam_version: str
    aperture_m2: float  # of the plant that these figures are for
    case_factors: dict[str, float]  # that the case had before the measured ones replaced them
    as_measured_mwh: float
    after_repairs_mwh: float
    after_remedies_mwh: float  # the repairs and washing


class EnergyResult(Result):
    """What the energy summaries of troughs and of heliostats have in common."""

    plant: Literal["trough", "heliostat"]
    sources: list[str]  # the results that it was worked out from
    measured: int
    # By the stage of the remedies, and then by SAM's name. NaN stands for what was not measured.
    sam_factors: dict[str, dict[str, Number]]


class TroughEnergy(EnergyResult):
    """A trough plant's year as it was measured, and what each remedy would bring."""

    weather: Weather
    modules: int
    aperture_m2: float
    sunlight_mwh: float  # on the mirrors, in a year
    yearly_intercept: Number
    yearly_intercept_if_perfect: Number
    yearly_cleanliness: Number
    remedies: list[TroughRemedy]  # those that were measured, the one worth most first
    electricity: Electricity | None


class HeliostatEnergy(EnergyResult):
    """A heliostat field's optical errors before and after the remedies, as SAM takes them."""

    heliostats: int
    # All four errors are per axis. An optical error is the root sum of squares of those of pointing
    # and of slope, which are given here as they were measured.
    optical_error_before_mrad: Number
    optical_error_after_mrad: Number
    pointing_error_mrad: Number
    slope_error_mrad: Number
    cleanliness: Number
