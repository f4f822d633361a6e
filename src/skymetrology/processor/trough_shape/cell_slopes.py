"""From a sweep's dips to the slope of each cell, once the poses are adjusted."""

from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from skymetrology.numeric import Array
from skymetrology.plant.mirror import Field
from skymetrology.plant.trough import Trough
from skymetrology.processor.pose.poses import Poses
from skymetrology.processor.trough_shape.dips import cells_of
from skymetrology.processor.trough_shape.glow import (
    UNEVEN_BLOOM,
    from_vertex,
    glow_angles,
    has_odd_width,
    lit_sides,
)
from skymetrology.processor.trough_shape.slopes import Geometry
from skymetrology.processor.trough_shape.sweeps import Sweep

CELL_MARGIN_PX = 1.0  # between a cell and whatever is masked
USUAL_MISFIT = 0.1  # of a dip's width; a dip that is off by this much counts half
ONE_EDGE_WEIGHT = 0.5  # of a slope from one edge, against the mean of two
DISAGREEING = (
    4e-3  # radians between two sweeps' slopes of one cell; their noise is under a quarter of that
)
LEAST_SHARED_CELLS = 500  # for two sweeps to be compared


@dataclass(frozen=True)
class SweptEdges:
    """The band's two ends on one module's cells (y, x), in one sweep. Radians; NaN without a clear dip.

    With the middle m and the excess e, the end at the lesser x of the lens gives the slope
    deviation m + e/2, and the other end m − e/2.
    """

    middles: Array  # atan(dz/dx) less the design's, if the dip's middle were the tube's
    excesses: Array  # by which each dip is wider than the tube
    widths: Array  # that the tube gives a dip
    times: Array  # (y, x, 2): of the two ends, in seconds
    is_lit: Array
    sides: Array  # ±1 where only that end is an edge and the other is where the glow fades; else 0
    lens: Array  # in the module's frame, as it crossed the optical axis
    photo: int  # the block's keyframe that is nearest to that

    @property
    def has_two_edges(self) -> Array:
        return np.asarray(np.isfinite(self.middles) & (self.sides == 0))

    def turned(self, rises: Array) -> "SweptEdges":
        """Return these edges for a module whose elevation was higher by ``rises`` (y, x, 2) at the two ends.

        The lens then stood that much further toward +x, and a normal takes half of that.
        """
        first, second = rises[..., 0], rises[..., 1]
        return replace(
            self,
            middles=self.middles - (first + second) / 4,
            excesses=self.excesses + (second - first) / 2,
        )


@dataclass(frozen=True)
class SweptCells:
    """One sweep's slopes on the cells of `cells_of`."""

    deviations: Array  # (y, x): atan(dz/dx) less the design's; NaN where there is no clear dip
    weights: Array  # (y, x): 1 for a well-formed dip with two edges
    width_error: float  # radians by which the dips with two edges are too wide
    lit_share: float  # of its cells
    bloom_variance: float  # of the slopes that rest on one edge, as a mean over all
    lens: Array
    photo: int


@dataclass(frozen=True)
class CellSlopes:
    """All sweeps of one module, joined cell by cell. The arrays are (y, x), and are kept in 16 bits."""

    deviations_mrad: Array  # NaN where no sweep has one
    weights: Array  # 1 for one sweep's well-formed dip
    obliquity: Array  # the tangent of the view along the axis, by which a slope along it leaks in
    width_error: float  # radians by which the dips are too wide in the middle of them all


def swept_edges(
    sweep: Sweep,
    trough: Trough,
    poses: Poses,
    module: Field,
    photos: Mapping[str, int],
    suns: Array,
    tube: Array,
) -> SweptEdges | None:
    """Place a sweep by the block's keyframes, which ``photos`` numbers by name. None if the block has none of them.

    ``module`` is a field of that one module, as it stood during the sweep. ``suns`` (photo, enu)
    may be NaN, and ``tube`` holds the terms of `Trough.tube_basis`.
    """
    known = [number for number, name in enumerate(sweep.keyframes) if name in photos]
    dips = _well_placed_dips(sweep, photos)
    has_dip = np.isfinite(dips[..., 0])
    if not known or not has_dip.any():
        return None
    keyframes = np.array([photos[sweep.keyframes[number]] for number in known])
    corrections = poses.positions[keyframes] - sweep.keyframes_positions[known]
    positions = sweep.positions + _interpolated(
        sweep.travelled, sweep.keyframes_travelled[known], corrections
    )
    lenses = module.to_object(0, positions + poses.camera.readout * sweep.skews)
    crossing = np.abs(lenses[:, 0]).argmin()
    photo = int(
        keyframes[np.abs(sweep.keyframes_travelled[known] - sweep.travelled[crossing]).argmin()]
    )

    cells = cells_of(trough).points
    points, frames = cells[has_dip], np.arange(len(lenses))
    entering, leaving = (_interpolated(dips[has_dip][:, end], frames, lenses) for end in (0, 1))
    geometry = Geometry(trough, (entering + leaving) / 2, points)
    middles, grazing = geometry.deviations(tube)
    # The band's width is the angle that the lens travels, as the cell sees it. The normal takes half of that.
    sight = geometry.lenses - points
    travel = leaving - entering
    seen_width = (
        (travel[:, 0] * sight[:, 2] - travel[:, 2] * sight[:, 0])
        / (sight[:, 0] ** 2 + sight[:, 2] ** 2)
        / 2
    )
    sun = suns[photo] @ module.object_to_site[0]
    is_clear = geometry.unmasked(
        np.broadcast_to(sun, points.shape), poses.camera.fx, CELL_MARGIN_PX
    )
    if not is_clear.any():
        return None

    maps = np.full((3, *has_dip.shape), np.nan)
    maps[:, has_dip] = np.where(is_clear, [middles, seen_width - 2 * grazing, 2 * grazing], np.nan)
    is_lit = np.isfinite(maps[0]) & sweep.is_lit
    sides = np.zeros(is_lit.shape)
    if is_lit.any():
        angles = from_vertex(cells[0, :, 0], trough.focal_length)
        misfits = np.where(is_lit, maps[1] / maps[2], np.nan)
        sides = is_lit * lit_sides(angles - glow_angles(misfits, angles))
    return SweptEdges(
        middles=maps[0],
        excesses=maps[1],
        widths=maps[2],
        times=np.interp(dips, frames, sweep.times),
        is_lit=is_lit,
        sides=sides,
        lens=lenses[crossing],
        photo=photo,
    )


def _well_placed_dips(sweep: Sweep, keyframes: Container[str]) -> Array:
    """Return the dips without those that end in frames whose keyframe the adjustment has left out.

    Such a keyframe's outlines have slipped, so its frames were sampled beside their cells.
    """
    is_misplaced = np.array([bool(name) and name not in keyframes for name in sweep.placed_by])
    dips = sweep.dips
    touches = np.interp(dips, np.arange(len(is_misplaced)), is_misplaced) > 0
    dips[touches.any(-1)] = np.nan
    return dips


def _interpolated(places: Array, known_places: Array, vectors: Array) -> Array:
    return np.column_stack([np.interp(places, known_places, component) for component in vectors.T])


def swept_cells(edges: SweptEdges, bloom: float) -> SweptCells:
    """Take each cell's slope from the middle of its two edges, or else from its one lit edge.

    ``bloom`` is the excess of a lit band, half of which lies at each edge.
    """
    is_used = np.isfinite(edges.middles)
    has_one_edge = edges.sides != 0
    excesses = edges.excesses - bloom * edges.is_lit
    deviations = edges.middles + edges.sides * excesses / 2

    weights = 1 / (1 + (excesses / edges.widths / USUAL_MISFIT) ** 2)
    weights = np.where(has_one_edge, ONE_EDGE_WEIGHT, weights)
    if edges.is_lit.any():
        is_false = edges.is_lit & has_odd_width(
            np.where(edges.is_lit, edges.excesses / edges.widths, np.nan)
        )
        deviations[is_false] = weights[is_false] = np.nan

    of_bloom = (UNEVEN_BLOOM * bloom / 2) ** 2 * has_one_edge.sum() / is_used.sum()
    measured_excesses = edges.excesses[edges.has_two_edges]
    return SweptCells(
        deviations=deviations,
        weights=np.nan_to_num(weights),
        width_error=float(np.median(measured_excesses)) if len(measured_excesses) else np.nan,
        lit_share=float(edges.is_lit.sum() / is_used.sum()),
        bloom_variance=of_bloom,
        lens=edges.lens,
        photo=edges.photo,
    )


def offset_between(sweep: SweptCells, main: SweptCells) -> float:
    """Return by how much one sweep's slopes exceed another's on the same cells; NaN if they share too few.

    The mirror is the same, so that is an error of the poses, or a turn of the module.
    """
    differences = sweep.deviations - main.deviations
    differences = differences[np.isfinite(differences)]
    return float(np.median(differences)) if len(differences) >= LEAST_SHARED_CELLS else np.nan


def joined(sweeps: Sequence[SweptCells], offsets: Sequence[float], trough: Trough) -> CellSlopes:
    """Average the sweeps in each cell, less each one's offset from the first."""
    points = cells_of(trough).points
    weights = np.array([sweep.weights for sweep in sweeps])
    deviations = np.array(
        [sweep.deviations - offset for sweep, offset in zip(sweeps, offsets, strict=True)]
    )
    obliquities = np.array([(sweep.lens[1] - points[..., 1]) / sweep.lens[2] for sweep in sweeps])
    total = weights.sum(0)
    with np.errstate(invalid="ignore"):
        deviation = np.nansum(weights * deviations, 0) / total
        obliquity = (weights * obliquities).sum(0) / total
    # Where the sweeps disagree, one of them has taken a cloud's edge, and nothing tells which.
    disagree = np.fmax.reduce(deviations) - np.fmin.reduce(deviations) > DISAGREEING
    deviation[disagree], total[disagree] = np.nan, 0.0
    return CellSlopes(
        deviations_mrad=(1e3 * deviation).astype("f2"),
        weights=total.astype("f2"),
        obliquity=obliquity.astype("f2"),
        width_error=sweeps[0].width_error,
    )
