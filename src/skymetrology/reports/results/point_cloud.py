"""The report, the tables and the exports of a point-cloud result.

SDX and SDY are the mirror's slope deviations across the axis and along it. Each panel has two
angles, one for its front half and one for its rear half. A *ring* is a circle of measured points
round the tube, which gives the tube's offset at one y.
"""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from skymetrology.files.output import Columns
from skymetrology.files.points.formats import markers_text
from skymetrology.findings.point_cloud import PointCloudResult
from skymetrology.reports.page import Picture, Report, Section, Table, number_text
from skymetrology.reports.pictures import diverging, new_figure, picture
from skymetrology.reports.results import trough_exports, trough_maps
from skymetrology.reports.results.trough_actions import repair_actions

# The scale of SDY reaches at least this far, so that a good mirror's noise is not in full colour.
_LEAST_SDY_SCALE_MRAD = 1.0


def tables(result: xr.Dataset) -> dict[str, Columns]:
    """Return the CSV tables by file name: the panels' figures, and the tube's offsets."""
    front, rear = result["panel_angle"].values[0].round(3).T
    panels = {**trough_maps.panel_table(result), "front_angle_mrad": front, "rear_angle_mrad": rear}
    dx, y, dz = result["ring_offset"].values.round(2).T  # all in mm
    return {
        "panel-results.csv": panels,
        "absorber.csv": {"y_m": (y / 1e3).round(3), "dx_mm": dx, "dz_mm": dz},
    }


def exports(result: xr.Dataset, workers: int | None) -> Iterator[tuple[str, bytes]]:
    """Yield the names and bytes of the module's maps and, for markers, of their coordinates."""
    yield from trough_exports.exports(result, workers)
    if "marker_id" not in result:
        return
    ids = result["marker_id"].values
    positions = result["marker_position"].values
    deviations = np.outer(np.nan_to_num(result["marker_dz"].values) / 1e3, (0, 0, 1))
    header = (
        "Module frame: origin at the vertex, half way along. DZ is above the design; 0 off the"
        " mirror."
    )
    yield "aligned-points.txt", markers_text(header, ids.tolist(), positions, deviations).encode()

    if "marker_deformation" in result:
        moves = result["marker_deformation"].values / 1e3
        known = np.isfinite(moves[:, 0])
        header = "Module frame. The deviations are the second position minus the first."
        text = markers_text(header, ids[known].tolist(), positions[known], moves[known])
        yield "deformation.txt", text.encode()


def report(result: xr.Dataset) -> Report:
    """Return the report: the module against its tolerances, its maps and its panels' angles."""
    findings = PointCloudResult.of(result)
    checks = findings.checks
    judged = [
        (f"{name} [{unit}]", check.value, check.tolerance, check.verdict)
        for _, name, unit, check in checks.named()
    ]
    tolerances = Table.of(("figure", "value", "tolerance", "verdict"), judged)
    heights = (
        f"The points lie {findings.dz_rms_mm:.2f} mm RMS off the design, or "
        f"{findings.dz_rms_without_sag_mm:.2f} mm without the sag."
    )
    sections = [Section("Tolerances", [tolerances, heights])]
    if result["measured_share"].item():
        sections += trough_maps.sections(result)
        sections.append(Section("Slope along the axis", [_sdy_map(result)]))
    front, rear = result["panel_angle"].values[0].T
    angles = Table(
        {"panel": result["panel_name"].values, "front [mrad]": front, "rear [mrad]": rear}
    )
    sections.append(Section("Panel angles", ["Positive is too flat, as for SDX.", angles]))

    verdicts = [verdict for *_, verdict in judged]
    failed = verdicts.count("fail")
    headlines = [
        (f"{failed} of {failed + verdicts.count('pass')}", "judged figures fail"),
        (f"{number_text(checks.panel_angle_mrad.value)} mrad", "largest panel angle"),
        (f"{number_text(checks.sdx_rms_mrad.value)} mrad", "slope deviation SDX, RMS"),
        (f"{number_text(100 * findings.intercept, 1)} %", "intercept factor"),
    ]
    subtitle = (
        f"{findings.module}: {findings.points} points, in the module frame (origin at the vertex,"
        " mid-length)"
    )
    # A module may fail its tolerances and still lose no light. An empty list of actions would tell
    # the reader that all is well, so it is left out.
    actions = repair_actions(result) or None
    return Report("Collector geometry", subtitle, headlines, sections, actions=actions)


def _sdy_map(result: xr.Dataset) -> Picture:
    """Draw SDY, the slope deviation along the axis, with the axis running across the page."""
    sdy = result["sdy"].values[0]
    scale = diverging(sdy, "SDY [mrad]", _LEAST_SDY_SCALE_MRAD)
    figure = new_figure(3.8)
    axes = figure.subplots()
    image = scale.show(axes, sdy.T, across=result["y"].values, up=result["x"].values)
    figure.colorbar(image, label=scale.label)
    axes.set(xlabel="y [m]", ylabel="x [m]")
    return picture(figure, "Positive SDY rises toward +y. Grey is not measured.")
