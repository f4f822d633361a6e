"""The findings of the trough shape method.

It measures SDX, the mirror's slope deviation across the axis, from the edges of the absorber tube's
image in the mirror.

That image is called the band. In a sweep the camera crosses a row, so that the band moves over its
mirror, and a pass is a straight flight across one or more rows. The intercept is the share of the
reflected light that meets the tube.
"""

from skymetrology.files.sections.trough import TroughEvaluationSection
from skymetrology.findings.base import Findings, Number, Part
from skymetrology.findings.result import FlightResult

# Why a module has no figures although the camera swept over it.
BAND_NOT_FOUND = "the absorber's image was not found on it"


class TroughPrediction(Part):
    """What a plan is expected to measure, as means over its modules."""

    modules: int
    edge_spacing_m: float  # between the places on the mirror at which the image's edges are seen
    coverage: float  # the share of the mirror that will be measured
    sdx_uncertainty_mrad: float  # of one cell of a map
    uncertainty_budget_mrad: dict[str, float]  # the same, by cause
    combined_deviation: bool  # whether the tube is not located, so that SDX includes its offset


class LateStart(Findings):
    """What it costs to fly over tracking collectors so many minutes late."""

    minutes: int
    mirror_lost: float  # the share of what the plan would measure on time


class OperatingPlan(Findings):
    """What a plan over tracking collectors adds."""

    usable_times: list[str]  # on the first day, while no row hides or shades another
    elevations_deg: list[float]  # the least and the greatest during the sweeps
    late_starts: list[LateStart]


class TroughPlan(Findings):
    """The summary of a trough shape plan, from the air or from the ground."""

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
    """The summary of a trough shape measurement, over all measured modules."""

    modules: int
    # The ids of the modules whose tube was not located, so that their SDX includes its offset.
    combined_deviation: list[str]
    sdx_rms_mrad: Number
    sdx_uncertainty_mrad: Number
    uncertainty_budget_mrad: dict[str, Number]
    intercept: Number
    derived_with: TroughModel
    focal_length_px: float | None  # of the camera
    outline_residual_px: Number  # between the panels' edges in the photos and the fitted ones
