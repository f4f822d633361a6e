"""How a module deforms between two collector angles."""

import numpy as np
import xarray as xr
from scipy.spatial.transform import Rotation

from skymetrology.errors import InputError
from skymetrology.files.points.formats import Points, read_points
from skymetrology.files.results import variable
from skymetrology.files.sections.points import PointsSection
from skymetrology.numeric import Array, by_label, finite_mean
from skymetrology.plant.trough import Trough
from skymetrology.processor.point_cloud.alignment import IN_LINE, scaled


def deformation(
    points: Points, on: Array, options: PointsSection, trough: Trough
) -> tuple[dict[str, xr.Variable], float]:
    """The result's variables, and the twist from end to end in mrad."""
    if not options.second_file:
        return {}, np.nan
    second, _ = scaled(read_points(options.second_file, options.unit), options, trough)
    moves = _moves(points, second, options.stable_ids)
    known = on & np.isfinite(moves[:, 0])
    (x, y, z), (dx, _, dz) = points.xyz[known].T, moves[known].T
    row = trough.panel_at(points.xyz[known, :2]) // (2 * len(trough.spans))
    twist = np.full((trough.panels_along, 2), np.nan)
    for run in by_label(row):  # the turn about y that best explains each row of panels
        across, up = x[run] - x[run].mean(), z[run] - z[run].mean()
        turn_mrad = 1e3 * (up @ dx[run] - across @ dz[run]) / max(across @ across + up @ up, 1e-9)
        twist[row[run[0]]] = finite_mean(y[run]), turn_mrad
    variables = {
        "marker_deformation": variable(
            "marker xyz", 1e3 * moves, "mm", "second position minus first"
        ),
        "twist": variable(
            "panel_row", twist[:, 1], "mrad", "turn about +y between the two positions"
        ),
    }
    rows = twist[np.isfinite(twist[:, 1])]
    slope = np.polyfit(rows[:, 0], rows[:, 1], 1)[0] if len(rows) > 1 else np.nan
    return variables, float(slope * trough.mirror.size[1])


def _moves(first: Points, second: Points, stable: tuple[str, ...]) -> Array:
    """The second position less the first, after a rigid fit on the stable markers; NaN for those it lacks."""
    ours, theirs = (points.xyz[points.named(stable, "stable_ids")] for points in (first, second))
    spread = (
        np.linalg.svd(ours - ours.mean(0), compute_uv=False)
        if len(stable) >= 3
        else np.array([1.0, 0.0])
    )
    if spread[1] < IN_LINE * spread[0]:
        raise InputError(
            f"{first.path}: [points] stable_ids lie in a line or are fewer than three. Add one off"
            " that line."
        )
    turn = Rotation.align_vectors(ours - ours.mean(0), theirs - theirs.mean(0))[0]
    ids = sorted(set(first.ids) & set(second.ids))
    shared, moves = first.named(ids, "file"), np.full(first.xyz.shape, np.nan)
    later = turn.apply(second.xyz[second.named(ids, "second_file")] - theirs.mean(0)) + ours.mean(0)
    moves[shared] = later - first.xyz[shared]
    return moves
