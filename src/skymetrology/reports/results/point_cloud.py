"""The report, the tables and the exports of a point-cloud result."""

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


def tables(result: xr.Dataset) -> dict[str, Columns]:
    front, rear = result["panel_angle"].values[0].round(3).T
    panels = {**trough_maps.panel_table(result), "front_angle_mrad": front, "rear_angle_mrad": rear}
    dx, y, dz = result["ring_offset"].values.round(2).T
    return {
        "panel-results.csv": panels,
        "absorber.csv": {"y_m": (y / 1e3).round(3), "dx_mm": dx, "dz_mm": dz},
    }


def exports(result: xr.Dataset, workers: int | None) -> Iterator[tuple[str, bytes]]:
    yield from trough_exports.exports(result, workers)
    if "marker_id" in result:
        ids, xyz, dz = (result[f"marker_{name}"].values for name in ("id", "position", "dz"))
        header = (
            "Module frame: origin at the vertex, half way along. DZ is above the design; 0 off the"
            " mirror."
        )
        heights = np.outer(np.nan_to_num(dz) / 1e3, (0, 0, 1))
        yield "aligned-points.txt", markers_text(header, ids.tolist(), xyz, heights).encode()
        if "marker_deformation" in result:
            moves = result["marker_deformation"].values / 1e3
            known = np.isfinite(moves[:, 0])
            header = "Module frame. The deviations are the second position minus the first."
            yield (
                "deformation.txt",
                markers_text(header, ids[known].tolist(), xyz[known], moves[known]).encode(),
            )


def report(result: xr.Dataset) -> Report:
    findings = PointCloudResult.of(result)
    checks = findings.checks
    judged = [
        (f"{name} [{unit}]", one.value, one.tolerance, one.verdict)
        for _, name, unit, one in checks.named()
    ]
    verdicts = [row[-1] for row in judged]
    front, rear = result["panel_angle"].values[0].T
    angles = Table(
        {"panel": result["panel_name"].values, "front [mrad]": front, "rear [mrad]": rear}
    )
    heights = (
        f"The points lie {findings.dz_rms_mm:.2f} mm RMS off the design, or "
        f"{findings.dz_rms_without_sag_mm:.2f} mm without the sag."
    )
    sections = [
        Section(
            "Tolerances", [Table.of(("figure", "value", "tolerance", "verdict"), judged), heights]
        ),
        Section("Panel angles", ["Positive is too flat, as for SDX.", angles]),
    ]
    if result["measured_share"].item():
        sections[1:1] = [
            *trough_maps.sections(result),
            Section("Slope along the axis", [_sdy_map(result)]),
        ]
    headlines = [
        (
            f"{verdicts.count('fail')} of {verdicts.count('fail') + verdicts.count('pass')}",
            "judged figures fail",
        ),
        (f"{number_text(checks.panel_angle_mrad.value)} mrad", "largest panel angle"),
        (f"{number_text(checks.sdx_rms_mrad.value)} mrad", "slope deviation SDX, RMS"),
        (f"{number_text(100 * findings.intercept, 1)} %", "intercept factor"),
    ]
    subtitle = (
        f"{findings.module}: {findings.points} points, in the module frame (origin at the vertex,"
        " mid-length)"
    )
    # A module may fail its tolerances and still lose no light, so an empty list is not shown as all
    # being well.
    return Report(
        "Collector geometry", subtitle, headlines, sections, actions=repair_actions(result) or None
    )


def _sdy_map(result: xr.Dataset) -> Picture:
    sdy, figure = result["sdy"].values[0], new_figure(3.8)
    axes, scale = figure.subplots(), diverging(sdy, "SDY [mrad]", 1.0)
    figure.colorbar(
        scale.show(axes, sdy.T, result["y"].values, result["x"].values), label=scale.label
    )
    axes.set(xlabel="y [m]", ylabel="x [m]")
    return picture(figure, "Positive SDY rises toward +y. Grey is not measured.")
