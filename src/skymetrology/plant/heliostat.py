"""Heliostats: their facets, where reflexes appear on them, and how well those cover them."""

import numpy as np

from skymetrology.numeric import Array, finite_mean
from skymetrology.plant.mirror import Grid, Mirror, focused

COVERAGE_CELLS = 5
GOOD_SHARE, INSUFFICIENT_SHARE = 0.9, 0.5


def facet_grid(columns: int, rows: int, pitch: tuple[float, float]) -> Array:
    """Facet centres (facet, xy), row by row from the bottom left."""
    x, y = np.meshgrid((np.arange(columns) - (columns - 1) / 2), (np.arange(rows) - (rows - 1) / 2))
    return np.asarray(np.stack([x.ravel(), y.ravel()], -1) * pitch)


def heliostat_mirror(
    centres: Array,
    facet_size: tuple[float, float],
    focal_length: float,
    facet_focal_length: float,
    pivot_offset: float,
) -> Mirror:
    """Facets canted to the paraboloid of ``focal_length``. Centres given as (x, y) only are also placed on it."""
    level, half_sizes = (
        np.zeros((len(centres), 2)),
        np.tile(np.array(facet_size) / 2, (len(centres), 1)),
    )
    in_space = np.pad(centres, ((0, 0), (0, 3 - centres.shape[1])))
    flat = Mirror(
        in_space, half_sizes, level, np.zeros(2), pivot_offset, is_dished=centres.shape[1] == 2
    )
    return focused(flat, 1 / focal_length, 1 / facet_focal_length)


def regular_field(
    rows: int, columns: int, row_spacing: float, column_spacing: float, staggered: bool
) -> Array:
    """Positions (heliostat, east and north) about (0, 0), row by row from the south-west."""
    positions = facet_grid(columns, rows, (column_spacing, row_spacing))
    if staggered and rows > 1:
        positions[:, 0] += (np.arange(len(positions)) // columns % 2 - 0.5) * column_spacing / 2
    return positions


def reflex_points(
    mirror: Mirror, between: Array, facet: Array, slope_error: Array | float = 0.0
) -> Array:
    """Where on each (extended) facet the normal points at ``between``, the middle of camera and LED: (..., xy).

    ``between`` (..., 3) is in the heliostat's frame. ``slope_error`` (..., 2) is added to the design's slopes.
    """
    centres = mirror.centres[facet]
    distance = between[..., 2:] - centres[..., 2:]
    miss = between[..., :2] - centres[..., :2] + distance * (mirror.tilts[facet] + slope_error)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray(centres[..., :2] + miss / (1 - distance * mirror.curvature))


def best_focal_length(mirror: Mirror, grid: Grid, slope_errors: Array) -> float:
    """Of the paraboloid whose slopes, xy/2f + tilt, fit the design's plus ``slope_errors`` (y, x, xy) best.

    The design is fitted on the whole mirror, so that holes in the map do not bias it. Negative if convex, and NaN
    without slopes.
    """

    def power(slopes: Array) -> Array:
        known = np.isfinite(slopes).all(-1) & (grid.facet >= 0)
        spread = xy[known] - finite_mean(xy[known], 0)
        return np.asarray((spread * slopes[known]).sum() / (spread**2).sum())

    xy = grid.points[..., :2]
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(0.5 / (power(mirror.slopes(xy, grid.facet)) + power(slope_errors)))


def canting_power(mirror: Mirror, facet_slopes: Array) -> float:
    """Return the 1/f of the paraboloid to which the facets are canted, given their slope errors (facet, xy).

    It is NaN unless two facets were measured.
    """
    known = np.isfinite(facet_slopes).all(1)
    if known.sum() < 2:
        return np.nan
    offsets = mirror.centres[known, :2] - mirror.centres[known, :2].mean(0)
    return float(mirror.powers[0] + 2 * (offsets * facet_slopes[known]).sum() / (offsets**2).sum())


def facet_power(mirror: Mirror, grid: Grid, slope_errors: Array) -> float:
    """Return the 1/f of the facets' own mean curvature, given the slope errors (y, x, xy). NaN without slopes."""
    known = np.isfinite(slope_errors).all(-1) & (grid.facet >= 0)
    xy, facets = grid.points[known, :2], grid.facet[known]
    counts = np.maximum(np.bincount(facets), 1)
    middles = np.column_stack([np.bincount(facets, along) / counts for along in xy.T])
    offsets = xy - middles[facets]
    if not offsets.any():
        return np.nan
    return float(mirror.powers[1] + 2 * (offsets * slope_errors[known]).sum() / (offsets**2).sum())


def coverage(mirror: Mirror, xy: Array, samples_per_cell: int = 1) -> tuple[float, str]:
    """The share of the mirror's 5 × 5 cells that hold enough of the samples ``xy``, and its grade."""
    shares = (xy - mirror.bounds[0]) / mirror.size
    x, y = (COVERAGE_CELLS * shares[((shares >= 0) & (shares < 1)).all(1)]).astype(int).T
    full = np.bincount(x * COVERAGE_CELLS + y, minlength=COVERAGE_CELLS**2) >= samples_per_cell
    if (share := float(full.mean())) > GOOD_SHARE:
        return share, "good"
    beside_full = np.lib.stride_tricks.sliding_window_view(
        np.pad(full.reshape(COVERAGE_CELLS, -1), 1), (3, 3)
    )
    return share, (
        "acceptable"
        if share >= INSUFFICIENT_SHARE and beside_full.any((2, 3)).all()
        else "insufficient"
    )
