"""A trough module's geometry from photogrammetry markers or a laser scan."""

from typing import Any

import numpy as np
import xarray as xr

from skymetrology.errors import InputError
from skymetrology.files.campaign import PointCloudCampaign, needed
from skymetrology.files.points import Points, read_points
from skymetrology.files.results import result_dataset, stacked, variable
from skymetrology.files.troughs import ShapeFigures
from skymetrology.numeric import Array, length, rms
from skymetrology.plant.trough import Trough
from skymetrology.processor.point_cloud import alignment
from skymetrology.processor.point_cloud.alignment import height_errors, on_mirror, panel_turns
from skymetrology.processor.point_cloud.deformation import deformation
from skymetrology.processor.point_cloud.maps import slope_maps
from skymetrology.processor.point_cloud.tube import tube_offsets

LEAST_PER_PANEL = 4


def process(campaign: PointCloudCampaign, workers: int | None) -> xr.Dataset:
    options, trough, evaluation = campaign.points, campaign.trough.build(), campaign.trough.evaluation
    points, bar_remains = alignment.scaled(
        read_points(needed(campaign, options.file, "[points] file"), options.unit), options, trough
    )
    named = [
        *(options.axis_ids or ()),
        *(name for bar in options.bars for name in bar.ids),
        *(name for ring in options.absorber for name in ring.ids),
    ]
    special = np.isin(np.arange(len(points.xyz)), [index for index, name in enumerate(points.ids) if name in named])
    if options.alignment != "none":
        points = {"axis": alignment.by_axis, "fit": alignment.by_fit}[options.alignment](
            points, options, trough, special
        )

    on = on_mirror(points, trough, options.marker_height_m) & ~special
    xy, dz = points.xyz[on, :2], height_errors(points.xyz[on], trough, options.marker_height_m)
    counts = np.bincount(trough.panel_at(xy), minlength=len(trough.mirror))
    _check_counts(points, on, special, counts)
    turns, sag = panel_turns(xy, dz, trough), _sag(xy, dz, trough)
    figures = ShapeFigures(trough, trough.mirror.grid(evaluation.map_cell_m), evaluation)
    across, along, sigma = slope_maps(xy, dz, trough, figures.grid, evaluation.largest_uncertainty_mrad / 1e3)
    rings, tube = tube_offsets(points, options, trough, figures.grid.y)

    module = figures.of_module(-np.sign(figures.grid.x) * across, tube, np.nan) | {
        "sdx_uncertainty": variable("y x", (1e3 * sigma).astype("f4"), "mrad", "from noise and interpolation"),
        "sdy": variable("y x", (1e3 * along).astype("f4"), "mrad", "slope deviation along the axis"),
        "panel_angle": variable(
            "panel cantilever", -1e3 * np.sign(trough.mirror.centres[:, :1]) * turns, "mrad", "as SDX"
        ),
    }
    variables = stacked([module], "module") | {
        "ring_offset": variable("ring xyz", 1e3 * rings, "mm", "the tube's dx, y and dz")
    }
    if len(points.ids):
        deviations = np.where(on, height_errors(points.xyz, trough, options.marker_height_m), np.nan)
        variables["marker_id"] = variable("marker", list(points.ids), "", "id")
        variables["marker_position"] = variable("marker xyz", points.xyz, "m", "in the module frame")
        variables["marker_dz"] = variable("marker", 1e3 * deviations, "mm", "above the design surface")
        variables["marker_dz_without_sag"] = variable(
            "marker", 1e3 * (deviations - sag(points.xyz[:, 1])), "mm", "less the sag"
        )
    deformed, twist = deformation(points, on, options, trough)
    variables |= deformed
    half = trough.mirror.size[1] / 2
    measured = {
        "panel_angle_mrad": 1e3 * np.fmax.reduce(np.abs(turns).ravel()),
        "absorber_m": float(length(rings[:, ::2]).max()) if len(rings) else np.nan,
        "sag_m": float((sag(-half) + sag(half)) / 2 - sag(0.0)) if sag.degree() == 2 else np.nan,
        "sdx_rms_mrad": float(module["sdx_rms"].values),
        "twist_mrad": twist,
        "bar_m": float(np.abs(bar_remains).max()) if len(bar_remains) > 1 else np.nan,
    }
    thin = [name for name, count in zip(trough.panel_names, counts, strict=True) if 0 < count < LEAST_PER_PANEL]
    summary = {
        "module": options.module,
        "alignment": options.alignment,
        "frame": "module: origin at the vertex, half way along",
        "focal_length_m": trough.focal_length,
        "points": len(points.xyz),
        "points_on_mirror": int(on.sum()),
        "markers_off_the_mirror": [
            name
            for name, used in zip(points.ids, on | special, strict=False)
            if not used and name not in options.stable_ids
        ],
        "panels_without_points": [name for name, count in zip(trough.panel_names, counts, strict=True) if not count],
        "panels_with_too_few_points": thin,
        "dz_rms_mm": 1e3 * rms(dz),
        "dz_rms_without_sag_mm": 1e3 * rms(dz - sag(xy[:, 1])),
        "intercept": float(module["intercept"].values),
        "evaluation": evaluation.model_dump(),
        "checks": {name: _judged(value, getattr(options.tolerances, name)) for name, value in measured.items()},
    }
    return result_dataset("point-cloud", variables, figures.coordinates((options.module,)), summary)


def _judged(value: float, tolerance: float | None) -> dict[str, Any]:
    if np.isnan(value):
        verdict = "not measured"
    elif tolerance is None:
        verdict = "no tolerance"
    else:
        verdict = "pass" if abs(value) <= tolerance else "fail"
    return {"value": value, "tolerance": tolerance, "verdict": verdict}


def _check_counts(points: Points, on: Array, special: Array, counts: Array) -> None:
    if on.sum() < 0.3 * (~special).sum():
        raise InputError(
            f"{points.path}: only {on.sum()} of {(~special).sum()} points lie on the design's mirror. "
            "Check [points] unit and alignment, the axis markers, and [trough] focal_length_m and axis_to_vertex_m."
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
    return np.polynomial.Polynomial(np.polynomial.polynomial.polyfit(xy[inner, 1], dz[inner], degree))
