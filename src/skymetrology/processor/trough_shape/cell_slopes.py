"""From a sweep's dips to the slope of each cell, once the poses are adjusted.

A dip is the time during which the band, the absorber's image, covers one cell; see `dips`. The
lens's places at its two ends give two slopes, whose mean is free of the tube's diameter. A
deviation is atan(dz/dx) less the design's.

A sweep is one passage of the band over a module, in a video. The video's keyframes are the frames
whose poses were adjusted, and a block is the keyframes that were adjusted together. A cell is lit
if the tube glows in it. Bloom is the spreading of bright light in the camera, which widens a
glowing tube's image.
"""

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

# A cell must lie this far from whatever is masked.
CELL_MARGIN_PX = 1.0
# A dip whose width is off by this share counts half.
USUAL_MISFIT = 0.1
# The weight of a slope from one edge, against that of the mean of two.
ONE_EDGE_WEIGHT = 0.5
# Two sweeps disagree on a cell by more radians than this. Their noise is under a quarter of that.
DISAGREEING = 4e-3
# Two sweeps must share so many cells, for the median of their differences to be trusted.
LEAST_SHARED_CELLS = 500


@dataclass(frozen=True)
class SweptEdges:
    """The band's two edges on one module's cells in one sweep, as slopes in radians.

    The arrays are (y, x), and NaN without a clear dip. With the middle m and the excess e, the end
    at the lesser x of the lens gives the deviation m + e/2, and the other end m − e/2.
    """

    middles: Array  # the deviation, if the dip's middle were the tube's
    excesses: Array  # by which each dip is wider than the tube
    widths: Array  # that the tube's diameter gives a dip
    times: Array  # (y, x, 2): of the two ends, in seconds since 1970
    is_lit: Array  # whether the tube glowed
    sides: Array  # ±1 where only that end is an edge and the other is where the glow fades; else 0
    lens: Array  # (3,): metres in the module's frame, as it crossed the optical axis
    photo: int  # the block's keyframe that is nearest to that

    @property
    def has_two_edges(self) -> Array:
        """Whether both ends of each cell's dip are edges of the tube."""
        return np.asarray(np.isfinite(self.middles) & (self.sides == 0))

    def turned(self, rises: Array) -> "SweptEdges":
        """Return these edges for a module whose elevation was higher by ``rises`` (y, x, 2).

        The rises are at each dip's two ends. The lens then stood that much further toward +x, and
        a normal takes half of that.
        """
        first, second = rises[..., 0], rises[..., 1]
        return replace(
            self,
            middles=self.middles - (first + second) / 4,
            excesses=self.excesses + (second - first) / 2,
        )


@dataclass(frozen=True)
class SweptCells:
    """One sweep's slopes on the cells of `dips.cells_of`, in radians."""

    deviations: Array  # (y, x): NaN where there is no clear dip
    weights: Array  # (y, x): 1 for a well-formed dip with two edges
    width_error: float  # by which the dips with two edges are too wide, as a median
    lit_share: float  # of its cells, in which the tube glowed
    bloom_variance: float  # of the slopes that rest on one edge, as a mean over all
    lens: Array  # (3,): metres in the module's frame, as it crossed the optical axis
    photo: int  # the block's keyframe that is nearest to that


@dataclass(frozen=True)
class CellSlopes:
    """All sweeps of one module, joined cell by cell. The arrays are (y, x), in 16 bits."""

    deviations_mrad: Array  # NaN where no sweep has one
    weights: Array  # 1 for one sweep's well-formed dip
    obliquity: Array  # the tangent of the view along the axis, by which a slope along it leaks in
    width_error: float  # radians by which the main sweep's dips are too wide


def swept_edges(
    sweep: Sweep,
    trough: Trough,
    poses: Poses,
    module: Field,
    photos: Mapping[str, int],
    suns: Array,
    tube: Array,
) -> SweptEdges | None:
    """Place a sweep by the block's keyframes, and turn its dips into slopes.

    ``module`` is a field of that one module, as it stood during the sweep. ``photos`` numbers the
    block's keyframes by name. ``suns`` (photo, enu) may be NaN, and ``tube`` (term, xz) holds the
    weights of `Trough.tube_basis`. Return None if the block has none of the sweep's keyframes, or
    if no cell has a usable dip.
    """
    in_block = [number for number, name in enumerate(sweep.keyframes) if name in photos]
    dips = _well_placed_dips(sweep, photos)
    has_dip = np.isfinite(dips[..., 0])
    if not in_block or not has_dip.any():
        return None

    # What the adjustment did to the keyframes' positions is interpolated along the path.
    keyframes = np.array([photos[sweep.keyframes[number]] for number in in_block])
    keyframes_travelled = sweep.keyframes_travelled[in_block]
    corrections = poses.positions[keyframes] - sweep.keyframes_positions[in_block]
    positions = sweep.positions + _interpolated(sweep.travelled, keyframes_travelled, corrections)
    # The rolling shutter reads the module's row of the picture at another time than the middle row,
    # and the lens moves meanwhile.
    lenses = module.to_object(0, positions + poses.camera.readout * sweep.skews)
    # This is the frame in which the lens crosses the module's optical axis, at x = 0.
    crossing = np.abs(lenses[:, 0]).argmin()
    photo = int(keyframes[np.abs(keyframes_travelled - sweep.travelled[crossing]).argmin()])

    cells = cells_of(trough).points
    points = cells[has_dip]
    frames = np.arange(len(lenses))
    first_lenses = _interpolated(dips[has_dip, 0], frames, lenses)
    second_lenses = _interpolated(dips[has_dip, 1], frames, lenses)
    geometry = Geometry(trough, (first_lenses + second_lenses) / 2, points)
    sun = np.broadcast_to(suns[photo] @ module.object_to_site[0], points.shape)
    is_clear = geometry.unmasked(sun, poses.camera.fx, CELL_MARGIN_PX)
    if not is_clear.any():
        return None

    def as_map(values: Array) -> Array:
        on_cells = np.full(has_dip.shape, np.nan)
        on_cells[has_dip] = np.where(is_clear, values, np.nan)
        return on_cells

    centred, grazing = geometry.deviations(tube)
    seen_widths = _seen_widths(geometry.lenses - points, travels=second_lenses - first_lenses)
    middles = as_map(centred)
    widths = as_map(2 * grazing)
    excesses = as_map(seen_widths) - widths
    is_lit = np.isfinite(middles) & sweep.is_lit
    sides = np.zeros(is_lit.shape)
    if is_lit.any():
        angles = from_vertex(cells[0, :, 0], trough.focal_length)
        glow_middles = glow_angles(np.where(is_lit, excesses / widths, np.nan), angles)
        sides = np.where(is_lit, lit_sides(angles - glow_middles), 0.0)
    return SweptEdges(
        middles=middles,
        excesses=excesses,
        widths=widths,
        times=np.interp(dips, frames, sweep.times),
        is_lit=is_lit,
        sides=sides,
        lens=lenses[crossing],
        photo=photo,
    )


def _seen_widths(sights: Array, travels: Array) -> Array:
    """Return the dips' widths as slopes: half the angle that the lens travels, seen from the cell.

    ``sights`` (cell, 3) lead to the lens. Across the trough, the angle is travel × sight/|sight|².
    """
    cross_products = travels[:, 0] * sights[:, 2] - travels[:, 2] * sights[:, 0]
    return np.asarray(cross_products / (sights[:, 0] ** 2 + sights[:, 2] ** 2) / 2)


def _well_placed_dips(sweep: Sweep, keyframes: Container[str]) -> Array:
    """Return the dips without those that end in frames whose keyframe the adjustment left out.

    Such a keyframe's outlines have slipped, so its frames were sampled beside their cells.
    """
    # An empty name stands for a frame that is no keyframe, and so was never in the adjustment.
    is_misplaced = np.array([bool(name) and name not in keyframes for name in sweep.placed_by])
    dips = sweep.dips
    ends_there = np.interp(dips, np.arange(len(is_misplaced)), is_misplaced) > 0
    dips[ends_there.any(-1)] = np.nan
    return dips


def _interpolated(places: Array, known_places: Array, vectors: Array) -> Array:
    """Interpolate linearly between ``vectors`` (known place, 3), which lie at ``known_places``."""
    return np.column_stack([np.interp(places, known_places, component) for component in vectors.T])


def swept_cells(edges: SweptEdges, bloom: float) -> SweptCells:
    """Take each cell's slope from the middle of its two edges, or else from its one lit edge.

    ``bloom`` is the excess of a lit band in radians, half of which lies at each edge.
    """
    dip_count = np.isfinite(edges.middles).sum()
    has_one_edge = edges.sides != 0
    excesses = np.where(edges.is_lit, edges.excesses - bloom, edges.excesses)
    deviations = edges.middles + edges.sides * excesses / 2

    weights = 1 / (1 + (excesses / edges.widths / USUAL_MISFIT) ** 2)
    weights[has_one_edge] = ONE_EDGE_WEIGHT
    if edges.is_lit.any():
        misfits = np.where(edges.is_lit, edges.excesses / edges.widths, np.nan)
        is_false = edges.is_lit & has_odd_width(misfits)
        deviations[is_false] = np.nan
        weights[is_false] = 0.0

    bloom_variance = (UNEVEN_BLOOM * bloom / 2) ** 2 * has_one_edge.sum() / dip_count
    measured_excesses = edges.excesses[edges.has_two_edges]
    return SweptCells(
        deviations=deviations,
        weights=np.nan_to_num(weights),
        width_error=float(np.median(measured_excesses)) if len(measured_excesses) else np.nan,
        lit_share=float(edges.is_lit.sum() / dip_count),
        bloom_variance=bloom_variance,
        lens=edges.lens,
        photo=edges.photo,
    )


def offset_between(sweep: SweptCells, main: SweptCells) -> float:
    """Return by how many radians one sweep's slopes exceed another's; NaN if they share few cells.

    The mirror is the same, so that is an error of the poses, or a turn of the module.
    """
    differences = sweep.deviations - main.deviations
    differences = differences[np.isfinite(differences)]
    return float(np.median(differences)) if len(differences) >= LEAST_SHARED_CELLS else np.nan


def join_sweeps(
    sweeps: Sequence[SweptCells], offsets: Sequence[float], trough: Trough
) -> CellSlopes:
    """Return the sweeps' weighted mean in each cell, less each one's offset from the first."""
    cells_y = cells_of(trough).points[..., 1]
    weights = np.array([sweep.weights for sweep in sweeps])
    deviations = np.array([sweep.deviations for sweep in sweeps])
    deviations -= np.array(offsets)[:, None, None]
    obliquities = np.array([(sweep.lens[1] - cells_y) / sweep.lens[2] for sweep in sweeps])
    total_weights = weights.sum(0)
    with np.errstate(invalid="ignore"):
        mean_deviations = np.nansum(weights * deviations, 0) / total_weights
        mean_obliquities = (weights * obliquities).sum(0) / total_weights
    # Where the sweeps disagree, one of them has taken a cloud's edge, and nothing tells which.
    disagree = np.fmax.reduce(deviations) - np.fmin.reduce(deviations) > DISAGREEING
    mean_deviations[disagree] = np.nan
    total_weights[disagree] = 0.0
    return CellSlopes(
        deviations_mrad=(1e3 * mean_deviations).astype("f2"),
        weights=total_weights.astype("f2"),
        obliquity=mean_obliquities.astype("f2"),
        width_error=sweeps[0].width_error,
    )
