"""The findings of the flux method, which reads a receiver's flux from the light that it reflects.

A group is a set of heliostats whose light comes from about one direction. K is the factor from the
camera's grey values to flux, found against radiometers.

A panel is the part of the receiver that one camera sees. It is a row of tubes before a white
shield, and its map is divided into cells. By night, a lamp at each group's place shows how the
tubes reflect light from there.
"""

from datetime import datetime

from pydantic import Field

from skymetrology.findings.base import Findings, Number, Part
from skymetrology.findings.result import Result


class Candidate(Findings):
    """A place for the camera, with the share of the panel that is overexposed from there."""

    name: str
    overexposed_share: float
    source: str = Field(serialization_alias="from")  # "trial frames" or "prediction"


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
    tube_back_power_w: Number  # which passes the gaps, and returns from the shield to the tubes


class FluxResult(Result):
    """The summary of a flux measurement on a whole receiver."""

    totals: Totals
    time: datetime
    evaluation: str  # "exact", or "local" if each group was scaled by its mean reflectance
    # Whether the gaps between the tubes are as wide as they look, since the camera's place is not
    # known and its slant cannot be corrected for.
    gaps_as_seen: bool
    skipped_photos: dict[str, str]
    panels: dict[str, "PanelResult"] = {}  # of a large receiver


class PanelResult(FluxResult):
    """The summary of the panel that one camera sees, with its calibration."""

    k_w_m2_s_per_count: float
    k_uncertainty: float  # relative
    k_gradient: float = 0.0  # the change of ln K from the panel's bottom to its top
    k_gradient_uncertainty: float = 0.0
    # Each group's flux, as a multiple of what follows from the night's lamp alone.
    group_level: dict[str, float] = {}
    group_level_uncertainty: dict[str, float] = {}  # relative
    k_by_radiometer: dict[str, float]
    tube_back_share: dict[str, Number]  # of each group's light, which the tubes' backs absorb
    # Whether the campaign says how far the tubes stray in depth. If not, their sideways bending
    # stands for that.
    depth_scatter_given: bool
    overexposed_share: dict[str, Number]
