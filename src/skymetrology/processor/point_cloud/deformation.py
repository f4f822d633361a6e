"""Measure how a module deforms between two collector angles, from the same markers at both.

The two measurements have separate frames. They are joined by the *stable* markers, which the user
names as keeping their places among themselves.
"""

import numpy as np
import xarray as xr
from scipy.spatial.transform import Rotation

from skymetrology.errors import InputError
from skymetrology.files.points.formats import Points, read_points
from skymetrology.files.results import variable
from skymetrology.files.sections.points import PointsSection
from skymetrology.numeric import Array, by_label, finite_mean
from skymetrology.plant.trough import Trough
from skymetrology.processor.point_cloud.alignment import IN_LINE, scale_by_bars


def deformation(
    points: Points, is_on_mirror: Array, options: PointsSection, trough: Trough
) -> tuple[dict[str, xr.Variable], float]:
    """Return the markers' moves and each panel row's turn as variables, and the twist in mrad.

    ``points`` are the first position, in the module frame. The twist is the change of the turn from
    one end of the module to the other. Without a second file, there are no variables and it is NaN.
    """
    if not options.second_file:
        return {}, np.nan
    second, _ = scale_by_bars(read_points(options.second_file, options.unit), options, trough)
    moves = _marker_moves(points, second, options.stable_ids)
    is_used = is_on_mirror & np.isfinite(moves[:, 0])
    row_y, row_turns = _row_turns(points.xyz[is_used], moves[is_used], trough)
    variables = {
        "marker_deformation": variable(
            "marker xyz", 1e3 * moves, "mm", "second position minus first"
        ),
        "twist": variable(
            "panel_row", row_turns, "mrad", "turn about +y between the two positions"
        ),
    }
    is_known = np.isfinite(row_turns)
    if is_known.sum() < 2:
        return variables, np.nan
    mrad_per_metre, _ = np.polyfit(row_y[is_known], row_turns[is_known], 1)
    return variables, float(mrad_per_metre * trough.mirror.size[1])


def _row_turns(xyz: Array, moves: Array, trough: Trough) -> tuple[Array, Array]:
    """Return the mean y of each row of panels, and its turn about +y in mrad, or else NaN.

    A small turn θ moves a point (x, z) by θ · (z, −x). About the row's centroid, least squares give
    θ = Σ(z · dx − x · dz) / Σ(x² + z²).
    """
    x, y, z = xyz.T
    dx, _, dz = moves.T
    # `spans` has an entry for each panel from the vertex to one rim, which is half of a row. Panels
    # are numbered row by row.
    panels_across = 2 * len(trough.spans)
    row_of_point = trough.panel_at(xyz[:, :2]) // panels_across
    row_y = np.full(trough.panels_along, np.nan)
    turns = np.full(trough.panels_along, np.nan)
    for members in by_label(row_of_point):
        row = row_of_point[members[0]]
        across = x[members] - x[members].mean()
        up = z[members] - z[members].mean()
        moment = up @ dx[members] - across @ dz[members]
        turns[row] = 1e3 * moment / max(across @ across + up @ up, 1e-9)
        row_y[row] = finite_mean(y[members])
    return row_y, turns


def _marker_moves(first: Points, second: Points, stable_ids: tuple[str, ...]) -> Array:
    """Return each marker's second position less its first (marker, 3), and NaN if it has none.

    The second measurement is first laid onto the other by a rigid fit of the stable markers.
    """
    stable_first = first.xyz[first.named(stable_ids, "stable_ids")]
    stable_second = second.xyz[second.named(stable_ids, "stable_ids")]
    if len(stable_ids) < 3 or _is_in_line(stable_first):
        raise InputError(
            f"{first.path}: [points] stable_ids lie in a line or are fewer than three. Add one off"
            " that line."
        )
    first_centroid = stable_first.mean(0)
    second_centroid = stable_second.mean(0)
    second_to_first, *_ = Rotation.align_vectors(
        stable_first - first_centroid, stable_second - second_centroid
    )

    shared_ids = sorted(set(first.ids) & set(second.ids))
    in_first = first.named(shared_ids, "file")
    in_second = second.named(shared_ids, "second_file")
    moved = second_to_first.apply(second.xyz[in_second] - second_centroid) + first_centroid
    moves = np.full(first.xyz.shape, np.nan)
    moves[in_first] = moved - first.xyz[in_first]
    return moves


def _is_in_line(xyz: Array) -> bool:
    """Return whether points (n, 3) lie so nearly in a line that a turn about it is not fixed."""
    spreads = np.linalg.svd(xyz - xyz.mean(0), compute_uv=False)
    return bool(spreads[1] < IN_LINE * spreads[0])
