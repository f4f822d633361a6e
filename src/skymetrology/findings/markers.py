"""The findings of `locate-markers`, which finds the coordinates of markers from photos.

A coded marker is a printed ArUco square, whose four corners are located. A round target is a plain
dot. A ray is one such point as one photo shows it, and the adjustment is the least-squares fit of
all points and cameras to the rays.
"""

from skymetrology.findings.base import Findings, Number
from skymetrology.findings.result import Result


class BarEntry(Findings):
    """A reference bar between two markers. Its misfit is their distance less its length."""

    from_id: int
    to_id: int
    length_m: float
    misfit_mm: Number
    misfit_left_out_mm: Number  # from an adjustment with the other bars alone
    problem: str | None


class MarkerResult(Result):
    """The summary of the markers' adjustment: what was found, how well, and with which lens."""

    dictionary: str  # the name of the ArUco codes
    is_scaled: bool  # whether reference bars gave the scale
    corners: int  # the number of the coded markers' corners that were located
    round_targets: int
    photos_used: int
    residual_px: float
    rejected_rays: int
    point_uncertainty_mm: float  # in space
    lens_is_held: bool  # whether the lens was kept as given, and not refined by the adjustment
    held_lens_error_mm: Number  # by which refining a held lens would move the points; else NaN
    given_lens: list[float]  # fx, fy, cx, cy, k1, k2, p1, p2, k3
    lens: list[float]  # the same, after the adjustment
    bars: list[BarEntry]
    skipped_photos: dict[str, str]
    points_left_out: dict[str, str]
