"""Heliostats: their facets, where reflexes appear on them, and how well those cover them.

A *reflex* is the spot of the mirror in which the camera sees one of the drone's LEDs. Lengths are
in metres in the heliostat's frame, slopes are dz/dx and dz/dy, and a *power* is 1 / focal length.

A *facet* is one pane of the mirror. The facets are *canted*, that is tilted, so that they share one
focus. A *sample* is one place of the mirror at which a reflex was seen.
"""

import numpy as np

from skymetrology.numeric import Array, finite_mean
from skymetrology.plant.mirror import Grid, Mirror, focused

# Coverage is judged on a grid of so many cells along each side of the mirror.
COVERAGE_CELLS = 5
# With samples in more than this share of the cells, the coverage is good.
GOOD_SHARE = 0.9
# With samples in less than this share, it is insufficient however they are spread.
INSUFFICIENT_SHARE = 0.5


def facet_grid(columns: int, rows: int, pitch: tuple[float, float]) -> Array:
    """Return the centres (facet, xy) of a regular grid, row by row from the bottom left."""
    x, y = np.meshgrid((np.arange(columns) - (columns - 1) / 2), (np.arange(rows) - (rows - 1) / 2))
    return np.asarray(np.stack([x.ravel(), y.ravel()], -1) * pitch)


def heliostat_mirror(
    centres: Array,
    facet_size: tuple[float, float],
    focal_length: float,
    facet_focal_length: float,
    pivot_offset: float,
) -> Mirror:
    """Return a mirror of equal facets that are canted to the paraboloid of ``focal_length``.

    ``centres`` are (facet, xyz), or (facet, xy) if they also lie on that paraboloid.
    """
    count, given_axes = centres.shape
    flat = Mirror(
        centres=np.pad(centres, ((0, 0), (0, 3 - given_axes))),
        half_sizes=np.tile(np.array(facet_size) / 2, (count, 1)),
        tilts=np.zeros((count, 2)),
        curvature=np.zeros(2),
        pivot_offset=pivot_offset,
        is_dished=given_axes == 2,
    )
    return focused(flat, 1 / focal_length, 1 / facet_focal_length)


def regular_field(
    rows: int, columns: int, row_spacing: float, column_spacing: float, staggered: bool
) -> Array:
    """Return positions (heliostat, east and north) about (0, 0), row by row from the south-west.

    In a ``staggered`` field, neighbouring rows are offset by half a column.
    """
    positions = facet_grid(columns, rows, (column_spacing, row_spacing))
    if staggered and rows > 1:
        row_parity = np.arange(len(positions)) // columns % 2
        positions[:, 0] += (row_parity - 0.5) * column_spacing / 2
    return positions


def reflex_points(
    mirror: Mirror, between: Array, facet: Array, slope_error: Array | float = 0.0
) -> Array:
    """Return the places (..., xy) of the reflexes on these facets, even beyond their edges.

    A reflex lies where the normal points at ``between`` (..., 3), the middle of camera and LED.
    ``slope_error`` (..., 2) is added to the design's slopes.

    At the offset d from the facet's centre, the slope is tilt + curvature·d. Over the distance D,
    the normal from there arrives at d − D·(tilt + curvature·d). Setting that equal to the offset b
    of ``between`` gives d = (b + D·tilt) / (1 − D·curvature).
    """
    centres = mirror.centres[facet]
    distance = between[..., 2:] - centres[..., 2:]
    miss = between[..., :2] - centres[..., :2] + distance * (mirror.tilts[facet] + slope_error)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray(centres[..., :2] + miss / (1 - distance * mirror.curvature))


def best_focal_length(mirror: Mirror, grid: Grid, slope_errors: Array) -> float:
    """Return the focal length of the paraboloid that fits a measured mirror's slopes best.

    Those are the design's slopes plus ``slope_errors`` (y, x, xy), and the model of the slopes is
    (x, y) / 2f + tilt. The design is fitted on the whole mirror, so that holes in the map do not
    bias it. The result is negative for a convex mirror, and NaN without slopes.
    """
    xy = grid.points[..., :2]

    def curvature(slopes: Array) -> Array:
        known = np.isfinite(slopes).all(-1) & (grid.facet >= 0)
        offsets = xy[known] - finite_mean(xy[known], 0)
        return np.asarray((offsets * slopes[known]).sum() / (offsets**2).sum())

    with np.errstate(divide="ignore", invalid="ignore"):
        return float(0.5 / (curvature(mirror.slopes(xy, grid.facet)) + curvature(slope_errors)))


def canting_power(mirror: Mirror, facet_slopes: Array) -> float:
    """Return the power to which the facets are canted, given their slope errors (facet, xy).

    It is the design's power plus the least-squares fit of power · offset / 2 to those errors. It is
    NaN unless two facets were measured.
    """
    known = np.isfinite(facet_slopes).all(1)
    if known.sum() < 2:
        return np.nan
    offsets = mirror.centres[known, :2] - mirror.centres[known, :2].mean(0)
    return float(mirror.powers[0] + 2 * (offsets * facet_slopes[known]).sum() / (offsets**2).sum())


def facet_power(mirror: Mirror, grid: Grid, slope_errors: Array) -> float:
    """Return the mean power of the facets' curvature, given the slope errors (y, x, xy).

    It is fitted as in `canting_power`, with each cell's offset from the middle of the measured
    cells of its facet. It is NaN without slopes.
    """
    known = np.isfinite(slope_errors).all(-1) & (grid.facet >= 0)
    xy, facets = grid.points[known, :2], grid.facet[known]
    counts = np.maximum(np.bincount(facets), 1)
    middles = np.column_stack([np.bincount(facets, along) / counts for along in xy.T])
    offsets = xy - middles[facets]
    if not offsets.any():
        return np.nan
    return float(mirror.powers[1] + 2 * (offsets * slope_errors[known]).sum() / (offsets**2).sum())


def coverage(mirror: Mirror, xy: Array, samples_per_cell: int = 1) -> tuple[float, str]:
    """Return the share of the mirror's 5 × 5 cells that hold enough samples, and its grade.

    ``xy`` (sample, 2) are the samples' places. The grade is "good", "acceptable" or "insufficient".
    In an acceptable coverage, every empty cell touches a full one.
    """
    shares = (xy - mirror.bounds[0]) / mirror.size
    is_on_mirror = ((shares >= 0) & (shares < 1)).all(1)
    column, row = (COVERAGE_CELLS * shares[is_on_mirror]).astype(int).T
    counts = np.bincount(column * COVERAGE_CELLS + row, minlength=COVERAGE_CELLS**2)
    is_full = (counts >= samples_per_cell).reshape(COVERAGE_CELLS, -1)
    share = float(is_full.mean())
    if share > GOOD_SHARE:
        return share, "good"
    neighbourhoods = np.lib.stride_tricks.sliding_window_view(np.pad(is_full, 1), (3, 3))
    if share >= INSUFFICIENT_SHARE and neighbourhoods.any((2, 3)).all():
        return share, "acceptable"
    return share, "insufficient"
