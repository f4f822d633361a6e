"""From a measuring system's own frame into the module's: scale, axis, and the turn about it."""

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

ON_MIRROR = 0.03  # metres from the design surface
IN_LINE = 0.01  # of their extent, across which markers count as lying in a line
BAR_MISFIT = 0.002  # of a bar's length; ten times what photogrammetry leaves
LEAST_ARM = 0.25  # of a panel's width, between the points that give its angle


def moved(points: Points, turn: Array, shift: Array | float = 0.0) -> Points:
    """With the axes in the columns of ``turn``, and ``shift`` added afterwards."""
    normals = None if points.normals is None else points.normals @ turn
    return replace(points, xyz=points.xyz @ turn + shift, normals=normals)


def scaled(points: Points, options: PointsSection, trough: Trough) -> tuple[Points, Array]:
    """Scaled by the bars, and what then remains on each. Without bars the file's unit must be right."""
    remains = np.zeros(0)
    if options.bars:
        ends = points.xyz[[points.named(bar.ids, "bars") for bar in options.bars]]
        found, known = (
            length(ends[:, 0] - ends[:, 1]),
            np.array([bar.length_m for bar in options.bars]),
        )
        factor = known @ known / max(found @ known, 1e-12)
        points = replace(points, xyz=factor * points.xyz)
        remains = factor * found - known
        if (np.abs(remains) > BAR_MISFIT * known).any():
            each = listing(
                f"{'–'.join(bar.ids)} {size:.4f} m"
                for bar, size in zip(options.bars, factor * found, strict=True)
            )
            raise InputError(
                f"{points.path}: the bars disagree; scaled, they measure {each}. Check [points]"
                " bars."
            )
    middle = np.median(points.xyz, axis=0)
    size, design = (
        2 * float(np.quantile(length(points.xyz - middle), 0.9)),
        float(length(trough.mirror.size)),
    )
    if not design / 20 < size < 3 * design:
        raise InputError(
            f"{points.path}: the points span {size:.3g} m, but the module {design:.1f} m. Check"
            " [points] unit and bars."
        )
    return points, remains


def height_errors(xyz: Array, trough: Trough, marker_height: float = 0.0) -> Array:
    """z less the design's, allowing for markers that stand off the reflecting surface."""
    slope = xyz[..., 0] / (2 * trough.focal_length)
    return np.asarray(
        xyz[..., 2] - slope**2 * trough.focal_length - marker_height * np.hypot(1, slope)
    )


def on_mirror(points: Points, trough: Trough, marker_height: float) -> Array:
    xy = points.xyz[:, :2]
    panel = trough.panel_at(xy)
    on = np.abs(height_errors(points.xyz, trough, marker_height)) < ON_MIRROR
    on &= trough.mirror.inset(xy, panel) > -0.005
    if (
        points.normals is not None
    ):  # edges, clamps and the structure behind the gaps face other ways
        on &= np.abs((points.normals * trough.mirror.normals(xy, panel)).sum(1)) > np.cos(
            np.radians(25)
        )
    return np.asarray(on)


def panel_turns(xy: Array, dz: Array, trough: Trough) -> Array:
    """Each panel's angle less the design's at the measured x, on its front and its rear cantilever: (panel, 2)."""
    mirror, turns = trough.mirror, np.full((len(trough.mirror), 2), np.nan)
    panel = trough.panel_at(xy)
    half = 2 * panel + (xy[:, 1] > mirror.centres[panel, 1])
    for run in by_label(half):
        x = xy[run, 0]
        if np.ptp(x) > LEAST_ARM * 2 * mirror.half_sizes[panel[run[0]], 0]:
            slope = (x - x.mean()) @ dz[run] / ((x - x.mean()) ** 2).sum()
            turns.flat[half[run[0]]] = slope / (1 + (x.mean() / (2 * trough.focal_length)) ** 2)
    return turns


def by_axis(points: Points, options: PointsSection, trough: Trough, special: Array) -> Points:
    """The front marker and the rear one fix y; the turn about it zeroes the panels' mean angle."""
    if not options.axis_ids:
        raise InputError(
            f"{points.path}: aligning by the axis needs [points] axis_ids. Give them, or set"
            ' alignment = "fit".'
        )
    front, rear = points.xyz[points.named(options.axis_ids, "axis_ids")]
    if (span := float(length(rear - front))) < 0.1 * trough.mirror.size[1]:
        raise InputError(
            f"{points.path}: the axis markers are only {span:.3g} m apart. Check [points] axis_ids."
        )
    y = (rear - front) / span
    x = unit(np.cross(y, np.eye(3)[np.abs(y).argmin()]))
    points = moved(replace(points, xyz=points.xyz - front), np.column_stack([x, y, np.cross(x, y)]))
    shift = -np.array([0, options.front_to_middle_m or span / 2, trough.axis_to_vertex])
    some, angles = (
        points.xyz[~special][:: len(points.xyz) // 500 + 1],
        np.radians(np.arange(0, 360, 0.25)),
    )
    misfits = np.minimum(
        np.abs(height_errors(some @ rotation(np.outer(angles, (0, 1, 0))) + shift, trough)), 0.1
    )
    angle = float(angles[misfits.mean(1).argmin()])
    for _ in range(4):
        aligned = moved(points, rotation(np.array([0, angle, 0])), shift)
        xyz = aligned.xyz[on_mirror(aligned, trough, options.marker_height_m) & ~special]
        turns = panel_turns(xyz[:, :2], height_errors(xyz, trough, options.marker_height_m), trough)
        if np.isnan(turns).all():
            raise InputError(
                f"{points.path}: no panel has two markers across its width on the design's mirror;"
                " they are too few, lie in a line along the axis, or lie elsewhere. Check them,"
                " [points] axis_ids, bars and unit, and [trough] focal_length_m and"
                " axis_to_vertex_m."
            )
        angle -= float(finite_mean(turns))
    return aligned


def by_fit(points: Points, options: PointsSection, trough: Trough, special: Array) -> Points:
    """A robust fit to the design surface. The points must cover the module's length, which centres them."""
    some = points.xyz[~special][:: len(points.xyz) // 4000 + 1]
    middle = some.mean(0)
    _, spread, axes = np.linalg.svd(some - middle, full_matrices=False)
    if spread[1] < IN_LINE * spread[0]:
        raise InputError(
            f"{points.path}: the points lie in a line, so no surface can be fitted. Measure across"
            " the aperture too."
        )

    def misfits(change: Array, start: Array) -> Array:
        xyz = (some - middle) @ start @ rotation(change[:3]) + (change[3], 0, change[4])
        stretch = np.hypot(1, xyz[:, 0] / (2 * trough.focal_length))
        return np.asarray(height_errors(xyz, trough, options.marker_height_m) / stretch)

    fits = []
    for along, up in product((0, 1), (1, -1)):
        y, z = axes[along], up * axes[2]
        start = np.column_stack([np.cross(y, z), y, z])
        change = np.array([0, 0, 0, 0, trough.mirror.centres[:, 2].mean()])
        for scale in (0.1, 0.01, 0.002):
            fit = least_squares(
                misfits, change, loss="cauchy", f_scale=scale, args=(start,), max_nfev=30
            )
            change = fit.x
        fits.append((fit.cost, start @ rotation(change[:3]), np.array([change[3], 0, change[4]])))
    _, turn, shift = min(fits, key=lambda one: one[0])
    ends_swapped = (
        np.array([-1, -1, 1]) if turn[1, 1] < 0 else 1
    )  # the surface cannot tell; +y is that of the file
    points = moved(
        replace(points, xyz=points.xyz - middle), turn * ends_swapped, shift * ends_swapped
    )
    near = np.abs(height_errors(points.xyz, trough, options.marker_height_m)) < ON_MIRROR
    if not (near := near & ~special).any():
        return points
    ends, design = np.quantile(points.xyz[near, 1], [0.002, 0.998]), trough.mirror.size[1]
    if abs(np.ptp(ends) - design) > 0.5 * trough.panel_length:
        raise InputError(
            f"{points.path}: the mirror's points span {np.ptp(ends):.1f} m along the axis, but the"
            f" module {design:.1f} m, so a fit cannot place them. Crop them to one whole module, or"
            " check [points] unit."
        )
    return moved(points, np.eye(3), -np.array([0, ends.mean(), 0]))
