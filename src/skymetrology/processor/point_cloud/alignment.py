"""Bring points from a measuring system's frame into the module's: scale, axis, and turn about it.

In the module frame, the origin is the vertex half way along, y runs along the axis, and the design
surface is z = x² / 4f. *Auxiliary* markers are those on the axis, the reference bars and the tube.

The *bars* have known lengths, and give the scale. A marker's or a scanned point's ``dz`` is its
height above the design surface.
"""

from dataclasses import replace
from itertools import product

import numpy as np
from scipy.optimize import least_squares

from skymetrology.errors import InputError, listing
from skymetrology.files.points.formats import Points
from skymetrology.files.sections.points import PointsSection
from skymetrology.numeric import Array, by_label, finite_mean, length, unit
from skymetrology.plant.frames import rotation
from skymetrology.plant.trough import Trough

# A point is on the mirror if it lies within ON_MIRROR metres of the design surface, and at most
# BEYOND_PANEL metres outside a panel's edge. Points further off are structure, ground or mistakes.
ON_MIRROR = 0.03
BEYOND_PANEL = 0.005
# A scanned point's normal must be within this angle of the design's. Edges, clamps and the
# structure behind the gaps face other ways.
NORMAL_TOLERANCE = np.radians(25)
# Points lie in a line if their spread across it is below this share of that along it.
IN_LINE = 0.01
# A scaled bar may be off by this share of its length, which is ten times what photogrammetry
# leaves.
BAR_MISFIT = 0.002
# The points may span from this share of the module's diagonal to this multiple. Beyond that, the
# unit or the bars are wrong.
PLAUSIBLE_SIZE = (0.05, 3.0)
# A panel's angle needs points that are this share of its width apart, or noise would rule it.
LEAST_ARM = 0.25
# The axis markers must be this share of the module's length apart, to give the axis's direction.
LEAST_AXIS_SPAN = 0.1
# The turn about the axis is first searched in steps of this many degrees, which brings the mirror's
# rim within ON_MIRROR. A point counts there as at most SEARCH_CAP metres off.
SEARCH_STEP_DEG = 0.25
SEARCH_CAP = 0.1
# A fit to the design treats points beyond these distances, in metres, as outliers. It starts wide,
# to converge from afar, and ends at the size of a mirror's errors.
FIT_SCALES = (0.1, 0.01, 0.002)
# These quantiles of y are the mirror's ends. They pass over a few stray points.
END_QUANTILES = (0.002, 0.998)

# At most about this many points enter the search and the fit, for speed.
_SEARCH_POINTS = 500
_FIT_POINTS = 4000
_TURN_REFINEMENTS = 4


def _transformed(
    points: Points, axes: Array, origin: Array | float = 0.0, shift: Array | float = 0.0
) -> Points:
    """Return the points in a frame with this origin and these axes as columns, plus ``shift``."""
    normals = None if points.normals is None else points.normals @ axes
    return replace(points, xyz=(points.xyz - origin) @ axes + shift, normals=normals)


def scale_by_bars(points: Points, options: PointsSection, trough: Trough) -> tuple[Points, Array]:
    """Return the points scaled by the reference bars, and each bar's residual in metres.

    Without bars, the file's unit must be right. Points of an implausible size are refused.
    """
    residuals = np.zeros(0)
    if options.bars:
        ends = points.xyz[[points.named(bar.ids, "bars") for bar in options.bars]]
        measured = length(ends[:, 0] - ends[:, 1])
        known = np.array([bar.length_m for bar in options.bars])
        # This is the inverse of the least-squares factor from the known lengths to the measured.
        scale = known @ known / max(measured @ known, 1e-12)
        points = replace(points, xyz=scale * points.xyz)
        residuals = scale * measured - known
        if (np.abs(residuals) > BAR_MISFIT * known).any():
            details = listing(
                f"{'–'.join(bar.ids)} {size:.4f} m"
                for bar, size in zip(options.bars, scale * measured, strict=True)
            )
            raise InputError(
                f"{points.path}: the bars disagree; scaled, they measure {details}. Check [points]"
                " bars."
            )
    _require_plausible_size(points, trough)
    return points, residuals


def _require_plausible_size(points: Points, trough: Trough) -> None:
    """Refuse points that span far more or less than the module, not counting the outer tenth."""
    from_middle = length(points.xyz - np.median(points.xyz, axis=0))
    size = 2 * float(np.quantile(from_middle, 0.9))
    diagonal = float(length(trough.mirror.size))
    least, most = PLAUSIBLE_SIZE
    if not least * diagonal < size < most * diagonal:
        raise InputError(
            f"{points.path}: the points span {size:.3g} m, but the module {diagonal:.1f} m. Check"
            " [points] unit and bars."
        )


def height_errors(xyz: Array, trough: Trough, marker_height: float = 0.0) -> Array:
    """Return the metres by which points (..., 3) in the module frame lie above the design surface.

    Markers stand ``marker_height`` off the surface along its normal, which is √(1 + slope²) times
    as much in z.
    """
    slope = xyz[..., 0] / (2 * trough.focal_length)
    design_z = slope**2 * trough.focal_length
    return np.asarray(xyz[..., 2] - design_z - marker_height * np.hypot(1, slope))


def on_mirror(points: Points, trough: Trough, marker_height: float) -> Array:
    """Return which points, given in the module frame, lie on one of the design's panels."""
    xy = points.xyz[:, :2]
    panel = trough.panel_at(xy)
    is_on = np.abs(height_errors(points.xyz, trough, marker_height)) < ON_MIRROR
    is_on &= trough.mirror.inset(xy, panel) > -BEYOND_PANEL
    if points.normals is not None:
        cosines = (points.normals * trough.mirror.normals(xy, panel)).sum(1)
        is_on &= np.abs(cosines) > np.cos(NORMAL_TOLERANCE)
    return np.asarray(is_on)


def panel_angles(xy: Array, dz: Array, trough: Trough) -> Array:
    """Return each panel's angle less the design's (panel, cantilever), in radians, or else NaN.

    A panel rests on a front and a rear cantilever, so each half of it gets an angle. It is positive
    where the height errors ``dz`` rise with x. A change d of the slope s turns it by d / (1 + s²).
    """
    mirror = trough.mirror
    panel_of_point = trough.panel_at(xy)
    is_rear = xy[:, 1] > mirror.centres[panel_of_point, 1]
    half_of_point = 2 * panel_of_point + is_rear
    angles = np.full((len(mirror), 2), np.nan)
    for members in by_label(half_of_point):
        panel, cantilever = divmod(half_of_point[members[0]], 2)
        x = xy[members, 0]
        if np.ptp(x) > LEAST_ARM * 2 * mirror.half_sizes[panel, 0]:
            arms = x - x.mean()
            slope_error = arms @ dz[members] / (arms**2).sum()
            design_slope = x.mean() / (2 * trough.focal_length)
            angles[panel, cantilever] = slope_error / (1 + design_slope**2)
    return angles


def align_by_axis(
    points: Points, options: PointsSection, trough: Trough, is_auxiliary: Array
) -> Points:
    """Return the points in the module frame, as two markers on the rotation axis define it.

    The turn about that axis is the one that makes the mean of the panels' angles zero. Unlike a fit
    to the design, this leaves an offset of the whole mirror to be seen.
    """
    points, span = _along_axis(points, options, trough)
    # This shift moves the origin from the front axis marker to the vertex half way along.
    to_vertex = -np.array([0, options.front_to_middle_m or span / 2, trough.axis_to_vertex])
    # A search finds the turn roughly, and the panels' mean angle then refines it.
    sample = points.xyz[~is_auxiliary][:: len(points.xyz) // _SEARCH_POINTS + 1]
    turn = _search_turn(sample, to_vertex, trough)
    for _ in range(_TURN_REFINEMENTS):
        aligned = _transformed(points, rotation(np.array([0, turn, 0])), shift=to_vertex)
        is_on_mirror = on_mirror(aligned, trough, options.marker_height_m) & ~is_auxiliary
        xyz = aligned.xyz[is_on_mirror]
        dz = height_errors(xyz, trough, options.marker_height_m)
        angles = panel_angles(xyz[:, :2], dz, trough)
        if np.isnan(angles).all():
            raise InputError(
                f"{points.path}: no panel has two markers across its width on the design's mirror;"
                " they are too few, lie in a line along the axis, or lie elsewhere. Check them,"
                " [points] axis_ids, bars and unit, and [trough] focal_length_m and"
                " axis_to_vertex_m."
            )
        turn -= float(finite_mean(angles))
    return aligned


def _along_axis(points: Points, options: PointsSection, trough: Trough) -> tuple[Points, float]:
    """Return the points with y from the front axis marker to the rear one, and their distance.

    The turn about y is arbitrary.
    """
    if not options.axis_ids:
        raise InputError(
            f"{points.path}: aligning by the axis needs [points] axis_ids. Give them, or set"
            ' alignment = "fit".'
        )
    front, rear = points.xyz[points.named(options.axis_ids, "axis_ids")]
    span = float(length(rear - front))
    if span < LEAST_AXIS_SPAN * trough.mirror.size[1]:
        raise InputError(
            f"{points.path}: the axis markers are only {span:.3g} m apart. Check [points] axis_ids."
        )
    y = (rear - front) / span
    least_parallel = np.eye(3)[np.abs(y).argmin()]
    x = unit(np.cross(y, least_parallel))
    axes = np.column_stack([x, y, np.cross(x, y)])
    return _transformed(points, axes, origin=front), span


def _search_turn(xyz: Array, to_vertex: Array, trough: Trough) -> float:
    """Return the turn about y, in radians, that lays points closest to the design surface."""
    turns = np.radians(np.arange(0, 360, SEARCH_STEP_DEG))
    turned = xyz @ rotation(np.outer(turns, (0, 1, 0))) + to_vertex
    distances = np.minimum(np.abs(height_errors(turned, trough)), SEARCH_CAP)
    return float(turns[distances.mean(1).argmin()])


def align_by_fit(
    points: Points, options: PointsSection, trough: Trough, is_auxiliary: Array
) -> Points:
    """Return the points in the module frame, by a robust fit to the design surface.

    The surface is the same all along y, so the points must cover the module's length to centre it.
    """
    sample = points.xyz[~is_auxiliary][:: len(points.xyz) // _FIT_POINTS + 1]
    centroid = sample.mean(0)
    _, spreads, principal_axes = np.linalg.svd(sample - centroid, full_matrices=False)
    if spreads[1] < IN_LINE * spreads[0]:
        raise InputError(
            f"{points.path}: the points lie in a line, so no surface can be fitted. Measure across"
            " the aperture too."
        )

    # The axis is one of the two longer principal axes, and z is the shortest one, with either sign.
    fits = []
    for y, sign in product(principal_axes[:2], (1, -1)):
        z = sign * principal_axes[2]
        start = np.column_stack([np.cross(y, z), y, z])
        fits.append(_fit_to_design(sample - centroid, start, trough, options.marker_height_m))
    _, axes, shift = min(fits, key=lambda fit: fit[0])

    # The surface does not tell its ends apart, so +y is taken to be toward the file's +y. Half a
    # turn about z reverses x and y.
    if axes[1, 1] < 0:
        half_turn = np.array([-1, -1, 1])
        axes = axes * half_turn
        shift = shift * half_turn
    aligned = _transformed(points, axes, origin=centroid, shift=shift)
    return _centred_along_axis(aligned, options, trough, is_auxiliary)


def _fit_to_design(
    xyz: Array, start_axes: Array, trough: Trough, marker_height: float
) -> tuple[float, Array, Array]:
    """Fit centred points to the design surface, and return the cost, the axes and the shift.

    The five unknowns are a rotation vector that follows ``start_axes``, and the shifts in x and z.
    """

    def distances(unknowns: Array) -> Array:
        shift_x, shift_z = unknowns[3:]
        moved = xyz @ start_axes @ rotation(unknowns[:3]) + (shift_x, 0, shift_z)
        slope = moved[:, 0] / (2 * trough.focal_length)
        return np.asarray(height_errors(moved, trough, marker_height) / np.hypot(1, slope))

    unknowns = np.array([0, 0, 0, 0, trough.mirror.centres[:, 2].mean()])
    for scale in FIT_SCALES:
        fit = least_squares(distances, unknowns, loss="cauchy", f_scale=scale, max_nfev=30)
        unknowns = fit.x
    shift_x, shift_z = unknowns[3:]
    return fit.cost, start_axes @ rotation(unknowns[:3]), np.array([shift_x, 0, shift_z])


def _centred_along_axis(
    points: Points, options: PointsSection, trough: Trough, is_auxiliary: Array
) -> Points:
    """Return the points shifted so that y = 0 lies half way between the mirror's ends."""
    dz = height_errors(points.xyz, trough, options.marker_height_m)
    is_on_surface = (np.abs(dz) < ON_MIRROR) & ~is_auxiliary
    if not is_on_surface.any():
        return points
    ends = np.quantile(points.xyz[is_on_surface, 1], END_QUANTILES)
    design_length = trough.mirror.size[1]
    if abs(np.ptp(ends) - design_length) > trough.panel_length / 2:
        raise InputError(
            f"{points.path}: the mirror's points span {np.ptp(ends):.1f} m along the axis, but the"
            f" module {design_length:.1f} m, so a fit cannot place them. Crop them to one whole"
            " module, or check [points] unit."
        )
    return replace(points, xyz=points.xyz - (0, ends.mean(), 0))
