"""A trough module's geometry from photogrammetry markers or a laser scan."""

import numpy as np
import xarray as xr

from skymetrology.checks import verdict_of
from skymetrology.errors import InputError
from skymetrology.files.campaign import PointCloudCampaign, required
from skymetrology.files.points.formats import Points, read_points
from skymetrology.files.results import result_dataset, stacked, variable
from skymetrology.findings.point_cloud import Figure, Figures, PointCloudResult, Verdict
from skymetrology.findings.trough_figures import ShapeFigures
from skymetrology.numeric import Array, length, rms
from skymetrology.plant.trough import Trough
from skymetrology.processor.point_cloud import alignment
from skymetrology.processor.point_cloud.alignment import height_errors, on_mirror, panel_turns
from skymetrology.processor.point_cloud.deformation import deformation
from skymetrology.processor.point_cloud.examination import input_checks
from skymetrology.processor.point_cloud.judgement import result_checks
from skymetrology.processor.point_cloud.maps import slope_maps
from skymetrology.processor.point_cloud.tube import tube_offsets
from skymetrology.processor.thresholds import thresholds_of

LEAST_PER_PANEL = 4


def process(campaign: PointCloudCampaign, workers: int | None) -> xr.Dataset:
    """After SFERA-II deliverable 14.4 (Prahl, Happich and Fernández Reche, 2018)."""
    options, trough, evaluation = (
        campaign.points,
        campaign.trough.build(),
        campaign.trough.evaluation,
    )
    figures = ShapeFigures(trough, trough.mirror.grid(evaluation.map_cell_m), evaluation)
    points, special, bar_remains = _in_module_frame(campaign, trough)

    on = on_mirror(points, trough, options.marker_height_m) & ~special
    xy, dz = points.xyz[on, :2], height_errors(points.xyz[on], trough, options.marker_height_m)
    counts = np.bincount(trough.panel_at(xy), minlength=len(trough.mirror))
    _check_counts(points, on, special, counts)

    sag, (rings, tube) = _sag(xy, dz, trough), tube_offsets(points, options, trough, figures.grid.y)
    deformed, twist = deformation(points, on, options, trough)
    variables = (
        stacked([_shape(figures, xy, dz, tube)], "module")
        | _markers(points, on, dz, sag)
        | deformed
    )
    variables["ring_offset"] = variable("ring xyz", 1e3 * rings, "mm", "the tube's dx, y and dz")

    limits, half, panels = (
        options.tolerances,
        trough.mirror.size[1] / 2,
        np.array(trough.panel_names),
    )
    unused = (name for name, used in zip(points.ids, on | special, strict=False) if not used)
    findings = PointCloudResult(
        module=options.module,
        alignment=options.alignment,
        frame="module: origin at the vertex, half way along",
        points=len(points.xyz),
        points_on_mirror=int(on.sum()),
        markers_off_the_mirror=[
            name for name in unused if name not in {*options.stable_ids, *points.coded}
        ],
        panels_without_points=panels[counts == 0].tolist(),
        panels_with_too_few_points=panels[(counts > 0) & (counts < LEAST_PER_PANEL)].tolist(),
        dz_rms_mm=1e3 * rms(dz),
        dz_rms_without_sag_mm=1e3 * rms(dz - sag(xy[:, 1])),
        intercept=variables["intercept"].values[0],
        derived_with=figures.model,
        checks=Figures(
            panel_angle_mrad=_judged(
                _largest(variables["panel_angle"].values), limits.panel_angle_mrad
            ),
            absorber_m=_judged(_largest(length(rings[:, ::2])), limits.absorber_m),
            sag_m=_judged(
                (sag(-half) + sag(half)) / 2 - sag(0.0) if sag.degree() == 2 else np.nan,
                limits.sag_m,
            ),
            sdx_rms_mrad=_judged(variables["sdx_rms"].values[0], limits.sdx_rms_mrad),
            twist_mrad=_judged(twist, limits.twist_mrad),
            bar_m=_judged(_largest(bar_remains) if len(bar_remains) > 1 else np.nan, limits.bar_m),
        ),
        thresholds=thresholds_of(__name__),
    )
    moves = variables["marker_deformation"].values / 1e3 if deformed else None
    checks = list(input_checks(points, on, special, moves, options, trough))
    checks += result_checks(
        findings, bool(variables["measured_share"].values[0]), verdict_of(checks) == "good"
    )
    return result_dataset(
        "point-cloud", variables, figures.coordinates((options.module,)), findings.summary(), checks
    )


def _in_module_frame(campaign: PointCloudCampaign, trough: Trough) -> tuple[Points, Array, Array]:
    """The points; which of them mark the axis, a bar or the tube; and what the scale leaves on each bar."""
    options = campaign.points
    points = read_points(required(campaign, options.file, "[points] file"), options.unit)
    points, bar_remains = alignment.scaled(points, options, trough)
    named = set(options.axis_ids or ()).union(*(one.ids for one in options.bars + options.absorber))
    special = np.isin(
        np.arange(len(points.xyz)),
        [index for index, name in enumerate(points.ids) if name in named],
    )
    if align := {"axis": alignment.by_axis, "fit": alignment.by_fit}.get(options.alignment):
        points = align(points, options, trough, special)
    return points, special, bar_remains


def _shape(figures: ShapeFigures, xy: Array, dz: Array, tube: Array) -> dict[str, xr.Variable]:
    trough, grid = figures.trough, figures.grid
    across, along, sigma = slope_maps(
        xy, dz, trough, grid, figures.options.largest_uncertainty_mrad / 1e3
    )
    angles = -np.sign(trough.mirror.centres[:, :1]) * panel_turns(xy, dz, trough)
    return figures.of_module(-np.sign(grid.x) * across, tube, np.nan) | {
        "sdx_uncertainty": variable(
            "y x", (1e3 * sigma).astype("f4"), "mrad", "from noise and interpolation"
        ),
        "sdy": variable(
            "y x", (1e3 * along).astype("f4"), "mrad", "slope deviation along the axis"
        ),
        "panel_angle": variable("panel cantilever", 1e3 * angles, "mrad", "as SDX"),
    }


def _markers(
    points: Points, on: Array, dz: Array, sag: np.polynomial.Polynomial
) -> dict[str, xr.Variable]:
    if not len(points.ids):
        return {}
    deviations = np.full(len(on), np.nan)
    deviations[on] = dz
    return {
        "marker_id": variable("marker", list(points.ids), "", "id"),
        "marker_position": variable("marker xyz", points.xyz, "m", "in the module frame"),
        "marker_dz": variable("marker", 1e3 * deviations, "mm", "above the design surface"),
        "marker_dz_without_sag": variable(
            "marker", 1e3 * (deviations - sag(points.xyz[:, 1])), "mm", "less the sag"
        ),
    }


def _largest(values: Array) -> float:
    return float(np.fmax.reduce(np.abs(values).ravel(), initial=np.nan))


def _judged(value: float, tolerance: float | None) -> Figure:
    verdict: Verdict = (
        "no tolerance" if tolerance is None else "pass" if abs(value) <= tolerance else "fail"
    )
    return Figure(
        value=value, tolerance=tolerance, verdict="not measured" if np.isnan(value) else verdict
    )


def _check_counts(points: Points, on: Array, special: Array, counts: Array) -> None:
    if on.sum() < 0.3 * (~special).sum():
        raise InputError(
            f"{points.path}: only {on.sum()} of {(~special).sum()} points lie on the design's"
            " mirror. Check [points] unit, bars, alignment and the axis markers, and [trough]"
            " focal_length_m and axis_to_vertex_m."
        )
    if counts.max() < LEAST_PER_PANEL:
        raise InputError(
            f"{points.path}: no panel has more than {counts.max()} points. Measure at least its "
            f"{LEAST_PER_PANEL} mounting points."
        )


def _sag(xy: Array, dz: Array, trough: Trough) -> np.polynomial.Polynomial:
    """A parabola in y through the innermost points; only their mean where they do not determine one."""
    inner = np.abs(xy[:, 0]) < np.abs(xy[:, 0]).min() + 0.2 * trough.mirror.half_sizes[:, 0].max()
    along = xy[inner, 1]
    determined = len(np.unique(along.round(1))) > 2 and np.ptp(along) > trough.mirror.size[1] / 2
    degree = 2 if determined else 0
    return np.polynomial.Polynomial(
        np.polynomial.polynomial.polyfit(xy[inner, 1], dz[inner], degree)
    )
