"""The findings of the flux method, which reads a receiver's flux from the light that it reflects.

A group is a set of heliostats whose light comes from about one direction. K is the factor from the
camera's grey values to flux, found against radiometers.
"""

from datetime import datetime

from pydantic import Field

from skymetrology.findings.base import Findings, Number, Part
from skymetrology.findings.result import Result


class Candidate(Findings):
    """A place for the camera, with the share of the panel that is overexposed from there."""

    name: str
    overexposed_share: float
    source: str = Field(serialization_alias="from")


class FluxPlan(Findings):
    """The summary of a flux plan: the groups' names, and the places for the camera."""

    groups: list[str] = []
    candidates: list[Candidate]  # the best first


class Centroid(Findings):
    """The flux's centre of gravity, in metres in the receiver's frame."""

    x: float
    z: float


class Totals(Part):
    """The power and the flux on the receiver, over its measured cells only."""

    measured_share: float
    power_w: float
    power_uncertainty_w: Number
    mean_flux_w_m2: float
    peak_flux_w_m2: float
    centroid_m: Centroid
    tube_back_power_w: Number


class FluxResult(Result):
    """The summary of a flux measurement on a whole receiver."""

    totals: Totals
    time: datetime
    evaluation: str  # "exact", or "local" if each group was scaled by its mean reflectance
    gaps_as_seen: bool  # whether gap widths are as seen, since the camera's place is unknown
    skipped_photos: dict[str, str]
    panels: dict[str, "PanelResult"] = {}  # of a large receiver


class PanelResult(FluxResult):
    """The summary of the panel that one camera sees, with its calibration."""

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
