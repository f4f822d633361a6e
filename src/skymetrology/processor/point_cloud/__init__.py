"""Evaluate a trough module's geometry from photogrammetry markers or a laser scan.

The procedure is that of SFERA-II deliverable 14.4 (Prahl, Happich and Fernández Reche, 2018). The
points are scaled and moved into the module frame, whose origin is the vertex half way along, with y
along the axis and z toward the focus. There, ``dz`` is a point's height above the design surface.
SDX and SDY are the slope deviations across and along the axis.

*Markers* are the targets that photogrammetry measures, and have ids. Reference *bars* of known
length give the scale. A *ring* is a set of markers around the tube, or a slice of its scan. The
*sag* is the module's droop between its supports, and the *twist* is how much further one end turns
than the other between two collector angles.
"""

import numpy as np
import xarray as xr
from numpy.polynomial import Polynomial

from skymetrology.checks import verdict_of
from skymetrology.errors import InputError
from skymetrology.files.campaign import PointCloudCampaign, required
from skymetrology.files.points.formats import Points, read_points
from skymetrology.files.results import result_dataset, stacked, variable
from skymetrology.files.sections.points import PointsSection
from skymetrology.findings.point_cloud import Figures, PointCloudResult
from skymetrology.findings.trough_figures import ShapeFigures
from skymetrology.numeric import Array, length, rms
from skymetrology.plant.trough import Trough
from skymetrology.processor.point_cloud.alignment import (
    align_by_axis,
    align_by_fit,
    height_errors,
    on_mirror,
    panel_angles,
    scale_by_bars,
)
from skymetrology.processor.point_cloud.deformation import deformation
from skymetrology.processor.point_cloud.examination import input_checks
from skymetrology.processor.point_cloud.judgement import against_tolerance, result_checks
from skymetrology.processor.point_cloud.maps import slope_maps
from skymetrology.processor.point_cloud.tube import tube_offsets
from skymetrology.processor.thresholds import thresholds_of

# A panel has this many mounting points. With fewer points, its angles cannot all be measured.
LEAST_PER_PANEL = 4
# If a smaller share of the points lies on the design's mirror, the scale or the alignment is wrong.
# A scan also holds structure and ground, so not all of them do.
LEAST_ON_MIRROR = 0.3
# The sag is fitted to a strip along the vertex. It starts at the innermost point, and is this share
# of a panel's half width wide. Further out, the panels' angles would add to the sag.
INNER_STRIP = 0.2


def process(campaign: PointCloudCampaign, workers: int | None) -> xr.Dataset:
    """Return one module's slopes, panel angles, tube offsets, sag and twist, judged by tolerances.

    The maps (module, y, x) are in mrad and mm on the module frame, and NaN where the points are too
    sparse. ``workers`` is not used, since one module takes seconds.
    """
    options = campaign.points
    trough = campaign.trough.build()
    evaluation = campaign.trough.evaluation
    figures = ShapeFigures(trough, trough.mirror.grid(evaluation.map_cell_m), evaluation)

    points = read_points(required(campaign, options.file, "[points] file"), options.unit)
    points, bar_residuals = scale_by_bars(points, options, trough)
    is_auxiliary = _auxiliary_markers(points, options)
    if options.alignment == "axis":
        points = align_by_axis(points, options, trough, is_auxiliary)
    elif options.alignment == "fit":
        points = align_by_fit(points, options, trough, is_auxiliary)

    is_on_mirror = on_mirror(points, trough, options.marker_height_m) & ~is_auxiliary
    xy = points.xyz[is_on_mirror, :2]
    dz = height_errors(points.xyz[is_on_mirror], trough, options.marker_height_m)
    panel_counts = np.bincount(trough.panel_at(xy), minlength=len(trough.mirror))
    _require_enough_points(points, is_on_mirror, is_auxiliary, panel_counts)

    sag = _fit_sag(xy, dz, trough)
    rings, tube = tube_offsets(points, options, trough, figures.grid.y)
    deformed, twist = deformation(points, is_on_mirror, options, trough)
    variables = stacked([_shape_variables(figures, xy, dz, tube)], "module")
    variables |= _marker_variables(points, is_on_mirror, dz, sag)
    variables |= deformed
    variables["ring_offset"] = variable("ring xyz", 1e3 * rings, "mm", "the tube's dx, y and dz")

    limits = options.tolerances
    # A single bar sets the scale exactly, so its residual would say nothing.
    bar_residual = _largest(bar_residuals) if len(bar_residuals) > 1 else np.nan
    largest_angle = _largest(variables["panel_angle"].values)
    largest_tube_offset = _largest(length(rings[:, ::2]))
    judged_figures = Figures(
        panel_angle_mrad=against_tolerance(largest_angle, limits.panel_angle_mrad),
        absorber_m=against_tolerance(largest_tube_offset, limits.absorber_m),
        sag_m=against_tolerance(_sag_depth(sag, trough), limits.sag_m),
        sdx_rms_mrad=against_tolerance(variables["sdx_rms"].values[0], limits.sdx_rms_mrad),
        twist_mrad=against_tolerance(twist, limits.twist_mrad),
        bar_m=against_tolerance(bar_residual, limits.bar_m),
    )
    panel_names = np.array(trough.panel_names)
    has_too_few = (panel_counts > 0) & (panel_counts < LEAST_PER_PANEL)
    findings = PointCloudResult(
        module=options.module,
        alignment=options.alignment,
        frame="module: origin at the vertex, half way along",
        points=len(points.xyz),
        points_on_mirror=int(is_on_mirror.sum()),
        markers_off_the_mirror=_stray_markers(points, is_on_mirror | is_auxiliary, options),
        panels_without_points=panel_names[panel_counts == 0].tolist(),
        panels_with_too_few_points=panel_names[has_too_few].tolist(),
        dz_rms_mm=1e3 * rms(dz),
        dz_rms_without_sag_mm=1e3 * rms(dz - sag(xy[:, 1])),
        intercept=variables["intercept"].values[0],
        derived_with=figures.model,
        checks=judged_figures,
        thresholds=thresholds_of(__name__),
    )

    checks = input_checks(
        points,
        options,
        trough,
        is_on_mirror=is_on_mirror,
        is_auxiliary=is_auxiliary,
        moves=variables["marker_deformation"].values / 1e3 if deformed else None,
    )
    has_maps = bool(variables["measured_share"].values[0])
    checks += result_checks(findings, has_maps, inputs_are_sound=verdict_of(checks) == "good")
    coordinates = figures.coordinates((options.module,))
    return result_dataset("point-cloud", variables, coordinates, findings.summary(), checks)


def _auxiliary_markers(points: Points, options: PointsSection) -> Array:
    """Return which points mark the axis, a reference bar or the tube, and so are no mirror."""
    ids = set(options.axis_ids or ())
    for part in options.bars + options.absorber:
        ids.update(part.ids)
    is_auxiliary = np.zeros(len(points.xyz), bool)
    is_auxiliary[[index for index, name in enumerate(points.ids) if name in ids]] = True
    return is_auxiliary


def _stray_markers(points: Points, is_used: Array, options: PointsSection) -> list[str]:
    """Return the ids of the unused markers, but for those that need not lie on the mirror."""
    expected_elsewhere = {*options.stable_ids, *points.coded}
    unused = [name for index, name in enumerate(points.ids) if not is_used[index]]
    return [name for name in unused if name not in expected_elsewhere]


def _require_enough_points(
    points: Points, is_on_mirror: Array, is_auxiliary: Array, panel_counts: Array
) -> None:
    """Refuse points that mostly miss the design's mirror, or are too few on every panel."""
    candidates = (~is_auxiliary).sum()
    if is_on_mirror.sum() < LEAST_ON_MIRROR * candidates:
        raise InputError(
            f"{points.path}: only {is_on_mirror.sum()} of {candidates} points lie on the design's"
            " mirror. Check [points] unit, bars, alignment and the axis markers, and [trough]"
            " focal_length_m and axis_to_vertex_m."
        )
    if panel_counts.max() < LEAST_PER_PANEL:
        raise InputError(
            f"{points.path}: no panel has more than {panel_counts.max()} points. Measure at least"
            f" its {LEAST_PER_PANEL} mounting points."
        )


def _fit_sag(xy: Array, dz: Array, trough: Trough) -> Polynomial:
    """Return the sag between the supports: a parabola in y through the innermost points' heights.

    That takes three places, a decimetre apart, that span half the module. Without them, the
    polynomial is only the mean height.
    """
    from_vertex = np.abs(xy[:, 0])
    strip_width = INNER_STRIP * trough.mirror.half_sizes[:, 0].max()
    is_inner = from_vertex < from_vertex.min() + strip_width
    y = xy[is_inner, 1]
    is_determined = len(np.unique(y.round(1))) > 2 and np.ptp(y) > trough.mirror.size[1] / 2
    degree = 2 if is_determined else 0
    return Polynomial(np.polynomial.polynomial.polyfit(y, dz[is_inner], degree))


def _sag_depth(sag: Polynomial, trough: Trough) -> float:
    """Return the metres by which the module's middle lies below its ends, or NaN if unknown."""
    if sag.degree() != 2:
        return np.nan
    half_length = trough.mirror.size[1] / 2
    return float((sag(-half_length) + sag(half_length)) / 2 - sag(0.0))


def _shape_variables(
    figures: ShapeFigures, xy: Array, dz: Array, tube: Array
) -> dict[str, xr.Variable]:
    """Return the slope maps, the panel angles, and all that follows from those and the tube."""
    trough = figures.trough
    grid = figures.grid
    largest_sigma = figures.options.largest_uncertainty_mrad / 1e3
    across, along, sigma = slope_maps(xy, dz, trough, grid, largest_sigma)
    # SDX is positive where the ray passes above the focus, so its sign flips at the vertex.
    sdx = -np.sign(grid.x) * across
    # A panel rests on a front and a rear cantilever, and has an angle at each, signed like SDX.
    angles = -np.sign(trough.mirror.centres[:, :1]) * panel_angles(xy, dz, trough)
    sigma_mrad = (1e3 * sigma).astype("f4")
    sdy_mrad = (1e3 * along).astype("f4")
    variables = {
        "sdx_uncertainty": variable("y x", sigma_mrad, "mrad", "from noise and interpolation"),
        "sdy": variable("y x", sdy_mrad, "mrad", "slope deviation along the axis"),
        "panel_angle": variable("panel cantilever", 1e3 * angles, "mrad", "as SDX"),
    }
    return figures.of_module(sdx, tube, tracking=np.nan) | variables


def _marker_variables(
    points: Points, is_on_mirror: Array, dz: Array, sag: Polynomial
) -> dict[str, xr.Variable]:
    """Return each marker's place and height error. A scan has no markers, and gives nothing."""
    if not len(points.ids):
        return {}
    heights = np.full(len(is_on_mirror), np.nan)
    heights[is_on_mirror] = dz
    without_sag = heights - sag(points.xyz[:, 1])
    return {
        "marker_id": variable("marker", list(points.ids), "", "id"),
        "marker_position": variable("marker xyz", points.xyz, "m", "in the module frame"),
        "marker_dz": variable("marker", 1e3 * heights, "mm", "above the design surface"),
        "marker_dz_without_sag": variable("marker", 1e3 * without_sag, "mm", "less the sag"),
    }


def _largest(values: Array) -> float:
    """Return the largest magnitude among the known values, or NaN if there are none."""
    return float(np.fmax.reduce(np.abs(values).ravel(), initial=np.nan))
