"""A trough module's geometry from photogrammetry markers or a laser scan."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from skymetrology.errors import InputError, listing
from skymetrology.files.campaign import PointCloudCampaign, needed
from skymetrology.files.points import Points, read_points
from skymetrology.files.results import result_dataset, stacked, variable
from skymetrology.files.sections.points import PointsSection
from skymetrology.files.troughs import ShapeFigures
from skymetrology.numeric import Array, finite_mean, length, rms, robust_spread, runs
from skymetrology.plant.mirror import Grid
from skymetrology.plant.trough import Trough
from skymetrology.processor.panel_surface import Spectrum, basis_for, evidence_of, likeliest_spectrum
from skymetrology.processor.point_cloud import alignment
from skymetrology.processor.point_cloud.alignment import circle_centre, height_errors, on_mirror, panel_turns
from skymetrology.progress import track

LEAST_PER_PANEL = 4
MAP_DENSITY = 35.0  # markers per m² from which slopes can be mapped
POOLED_CELL = 0.025
FINEST_WAVE = 0.08
LEAST_NOISE = 1e-5
RING_REACH = 0.5  # metres beyond the outer rings, over which the tube is taken as they are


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
    across, along, sigma = _slope_maps(xy, dz, trough, figures.grid, evaluation.largest_uncertainty_mrad / 1e3)
    rings = np.array(list(_tube_centres(points, options, trough))).reshape(-1, 3)
    rings = rings[np.argsort(rings[:, 1])]
    tube = np.column_stack(
        [np.interp(figures.grid.y, rings[:, 1], rings[:, n]) if len(rings) else np.nan * figures.grid.y for n in (0, 2)]
    )
    if len(rings):
        tube[(figures.grid.y < rings[0, 1] - RING_REACH) | (figures.grid.y > rings[-1, 1] + RING_REACH)] = np.nan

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
    twist = _add_deformation(variables, points, on, options, trough)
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
    verdict = (
        "not measured"
        if np.isnan(value)
        else "no tolerance"
        if tolerance is None
        else "pass"
        if abs(value) <= tolerance
        else "fail"
    )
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


def _slope_maps(xy: Array, dz: Array, trough: Trough, grid: Grid, largest_sigma: float) -> Array:
    """The deviations across and along, and the first one's uncertainty: (3, y, x). NaN on panels with few points."""
    mirror, panel, maps = trough.mirror, trough.panel_at(xy), np.full((3, *grid.facet.shape), np.nan)
    panels = []
    for run in runs(panel):
        number = int(panel[run[0]])
        if len(run) >= MAP_DENSITY * mirror.areas[number]:
            _, cell, count = np.unique((xy[run] // POOLED_CELL) @ (1, 1e5), return_inverse=True, return_counts=True)
            x, y, heights = (
                np.bincount(cell, values) / count for values in (*(xy[run] - mirror.centres[number, :2]).T, dz[run])
            )
            basis = basis_for(tuple(mirror.half_sizes[number].round(6)), FINEST_WAVE)
            panels.append((number, basis, np.column_stack([x, y]), heights - heights.mean()))
    if not panels:
        return maps
    spectrum, noise = Spectrum(), 2e-4
    for _ in range(2):
        evidence, residuals = [], []
        for _, basis, places, heights in panels[:: len(panels) // 4 + 1]:
            design = basis.design(places, 1.0, 0.0, 0.0)
            evidence.append(evidence_of(basis, design, heights, np.full(len(heights), noise**-2)))
            surface = evidence[-1].solve(spectrum)
            leverage = np.minimum((surface.sigma(design) / noise) ** 2, 0.95)
            residuals.append((heights - design @ surface.coefficients) / np.sqrt(1 - leverage))
        spectrum, noise = likeliest_spectrum(evidence), max(robust_spread(np.concatenate(residuals)), LEAST_NOISE)
    for number, basis, places, heights in track(panels, "Fitting panels", len(panels)):
        design, weights = basis.design(places, 1.0, 0.0, 0.0), np.full(len(heights), noise**-2)
        for _ in range(2):
            surface = evidence_of(basis, design, heights, weights).solve(spectrum)
            weights = 1 / (noise**2 + ((heights - design @ surface.coefficients) / 4) ** 2)
        rows, columns = grid.window(number)
        x, y = grid.x[columns] - mirror.centres[number, 0], grid.y[rows] - mirror.centres[number, 1]
        stretch = 1 + (grid.x[columns] / (2 * trough.focal_length)) ** 2
        across, along = (basis.on_grid(surface.coefficients, x, y, axis) for axis in (0, 1))
        sigma = basis.slope_sigma(surface, x, y) / stretch
        maps[:, rows, columns] = np.where(
            sigma < largest_sigma, [across / stretch, along / stretch**0.5, sigma], np.nan
        )
    return maps


def _tube_centres(points: Points, options: PointsSection, trough: Trough) -> Iterator[tuple[float, float, float]]:
    """dx, y and dz: of each ring of markers, or of each half metre of a scanned tube."""
    for ring in options.absorber:
        xyz = points.xyz[points.named(ring.ids, "absorber")]
        if (centre := circle_centre(xyz[:, ::2])) is None:
            raise InputError(
                f"{points.path}: the absorber markers {listing(ring.ids)} lie in a line. Spread them around the tube."
            )
        dx, dz = centre + ring.eccentricity_m - (0, trough.focal_length)
        yield dx, xyz[:, 1].mean(), dz
    if points.normals is not None:
        near = points.xyz[length(points.xyz[:, ::2] - (0, trough.focal_length)) < trough.glass_radius + 0.03]
        near = near[trough.from_support(near[:, 1]) > 0.15]
        for run in runs((near[:, 1] // 0.5).astype(int)):
            if len(run) > 30 and (centre := circle_centre(near[run][:, ::2])) is not None:
                yield centre[0], near[run, 1].mean(), centre[1] - trough.focal_length


def _add_deformation(
    variables: dict[str, xr.Variable], points: Points, on: Array, options: PointsSection, trough: Trough
) -> float:
    """Returns the twist from end to end, in mrad."""
    if not options.second_file:
        return np.nan
    second, _ = alignment.scaled(read_points(options.second_file, options.unit), options, trough)
    change, moves = alignment.deformation(points, second, options.stable_ids), np.full(points.xyz.shape, np.nan)
    moves[change.shared] = change.differences
    known = on & np.isfinite(moves[:, 0])
    (x, y, z), (dx, _, dz) = points.xyz[known].T, moves[known].T
    row, twist = (
        trough.panel_at(points.xyz[known, :2]) // (2 * len(trough.spans)),
        np.full((trough.panels_along, 2), np.nan),
    )
    for run in runs(row):  # the turn about y that best explains each row of panels
        across, up = x[run] - x[run].mean(), z[run] - z[run].mean()
        twist[row[run[0]]] = (
            finite_mean(y[run]),
            1e3 * (up @ dx[run] - across @ dz[run]) / max(across @ across + up @ up, 1e-9),
        )
    variables["marker_deformation"] = variable("marker xyz", 1e3 * moves, "mm", "second position minus first")
    variables["twist"] = variable("panel_row", twist[:, 1], "mrad", "turn about +y between the two positions")
    rows = twist[np.isfinite(twist[:, 1])]
    return float(np.polyfit(rows[:, 0], rows[:, 1], 1)[0] * trough.mirror.size[1]) if len(rows) > 1 else np.nan
