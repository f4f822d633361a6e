"""The findings of the flux method."""

from datetime import datetime

from pydantic import Field

from skymetrology.findings.base import Findings, Number, Part
from skymetrology.findings.result import Result


class Candidate(Findings):
    name: str
    overexposed_share: float
    source: str = Field(serialization_alias="from")


class FluxPlan(Findings):
    groups: list[str] = []
    candidates: list[Candidate]  # the best first


class Centroid(Findings):
    x: float
    z: float


class Totals(Part):
    """Of the measured cells only."""

    measured_share: float
    power_w: float
    power_uncertainty_w: Number
    mean_flux_w_m2: float
    peak_flux_w_m2: float
    centroid_m: Centroid
    tube_back_power_w: Number


class FluxResult(Result):
    totals: Totals
    time: datetime
    evaluation: str
    gaps_as_seen: bool
    skipped_photos: dict[str, str]
    panels: dict[str, "PanelResult"] = {}  # of a large receiver


class PanelResult(FluxResult):
    """Of one camera's view."""

    k_w_m2_s_per_count: float
    k_uncertainty: float
    k_gradient: float = 0.0  # the change of ln K from the panel's bottom to its top
    k_gradient_uncertainty: float = 0.0
    group_level: dict[str, float] = {}  # each group's flux over that which the night alone gave
    group_level_uncertainty: dict[str, float] = {}  # relative
    k_by_radiometer: dict[str, float]
    tube_back_share: dict[str, Number]  # by group
    depth_scatter_given: bool
    overexposed_share: dict[str, Number]
