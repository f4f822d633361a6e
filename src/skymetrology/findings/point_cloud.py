"""The findings of the point-cloud method, which finds a trough module's shape from 3-D points."""

from typing import Literal

from skymetrology.findings.base import Findings, Number
from skymetrology.findings.result import Result
from skymetrology.findings.trough_shape import TroughModel

Verdict = Literal["pass", "fail", "no tolerance", "not measured"]


class Figure(Findings):
    """A measured figure, and how it compares with its tolerance if the campaign gives one."""

    value: Number
    tolerance: float | None
    verdict: Verdict


class Figures(Findings):
    """The figures by which a module is accepted. SDX is its slope deviation across the axis."""

    panel_angle_mrad: Figure  # the largest tilt of a panel against the design
    absorber_m: Figure  # the tube's largest distance from the focal line
    sag_m: Figure  # by how much the module hangs down in its middle
    sdx_rms_mrad: Figure
    twist_mrad: Figure
    bar_m: Figure  # the misfit of the reference bars, whose known lengths give the scale

    def named(self) -> list[tuple[str, str, str, Figure]]:
        """Return each figure's key, its name and unit for the user, and the figure in that unit."""
        names = {
            "panel_angle_mrad": "largest panel angle",
            "absorber_m": "largest absorber offset",
            "sag_m": "sag",
            "sdx_rms_mrad": "SDX, RMS",
            "twist_mrad": "twist",
            "bar_m": "misfit of the reference bars",
        }
        rows = []
        for key, name in names.items():
            figure: Figure = getattr(self, key)
            unit, factor = ("mm", 1e3) if key.endswith("_m") else ("mrad", 1.0)
            tolerance = figure.tolerance and factor * figure.tolerance
            scaled = Figure(
                value=factor * figure.value, tolerance=tolerance, verdict=figure.verdict
            )
            rows.append((key, name, unit, scaled))
        return rows


class PointCloudResult(Result):
    """The summary of one module's points. dz is their height over the design's surface."""

    module: str
    alignment: str  # [points] alignment: how the points were brought into the module's frame
    frame: str  # that frame of coordinates, in words
    points: int
    points_on_mirror: int
    markers_off_the_mirror: list[str]
    panels_without_points: list[str]
    panels_with_too_few_points: list[str]
    dz_rms_mm: Number
    dz_rms_without_sag_mm: Number
    intercept: Number  # the share of the reflected light that meets the tube
    derived_with: TroughModel
    checks: Figures  # against their tolerances; the checks of the measurement are under `quality`
