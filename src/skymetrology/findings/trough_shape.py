"""The findings of the trough shape method."""

from skymetrology.files.sections.trough import TroughEvaluationSection
from skymetrology.findings.base import Findings, Number, Part
from skymetrology.findings.result import FlightResult

BAND_NOT_FOUND = "the absorber's image was not found on it"  # why a module that was swept has no figures


class TroughPrediction(Part):
    modules: int
    edge_spacing_m: float
    coverage: float
    sdx_uncertainty_mrad: float
    uncertainty_budget_mrad: dict[str, float]
    combined_deviation: bool


class TroughPlan(Findings):
    expected: TroughPrediction
    glint_free_times: list[str] = []
    passes: int = 0
    photos: int = 0  # from the ground


class TroughModel(Part):
    """What a module's figures were derived with."""

    focal_length_m: float
    evaluation: TroughEvaluationSection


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
