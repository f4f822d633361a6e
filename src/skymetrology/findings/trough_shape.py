"""The findings of the trough shape method."""

from skymetrology.files.sections.trough import TroughEvaluationSection
from skymetrology.findings.base import Findings, Number, Part
from skymetrology.findings.result import FlightResult

BAND_NOT_FOUND = (  # why a module that was swept has no figures
    "the absorber's image was not found on it"
)


class TroughPrediction(Part):
    modules: int
    edge_spacing_m: float
    coverage: float
    sdx_uncertainty_mrad: float
    uncertainty_budget_mrad: dict[str, float]
    combined_deviation: bool


class LateStart(Findings):
    minutes: int
    mirror_lost: float  # the share of what the plan would measure on time


class OperatingPlan(Findings):
    """What a plan over tracking collectors adds."""

    usable_times: list[str]  # on the first day, while no row hides or shades another
    elevations_deg: list[float]  # the least and the greatest during the sweeps
    late_starts: list[LateStart]


class TroughPlan(Findings):
    expected: TroughPrediction
    glint_free_times: list[str] = []
    passes: int = 0
    photos: int = 0  # from the ground
    operation: OperatingPlan | None = None  # if the collectors track the sun


class TroughModel(Part):
    """What a module's figures were derived with."""

    focal_length_m: float
    evaluation: TroughEvaluationSection
    mirror_area_m2: float | None = None  # of one module's panels; older results do not state it


class TroughResult(FlightResult):
    modules: int
    combined_deviation: list[str]  # those whose tube was not located
    sdx_rms_mrad: Number
    sdx_uncertainty_mrad: Number
    uncertainty_budget_mrad: dict[str, Number]
    intercept: Number
    derived_with: TroughModel
    focal_length_px: float | None
    outline_residual_px: Number
