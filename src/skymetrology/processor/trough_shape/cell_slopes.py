"""From a sweep's dips to the slope of each cell, once the poses are adjusted."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from skymetrology.numeric import Array
from skymetrology.plant.trough import Trough
from skymetrology.processor.pose.poses import Poses
from skymetrology.processor.trough_shape.dips import cells_of
from skymetrology.processor.trough_shape.slopes import Geometry
from skymetrology.processor.trough_shape.sweeps import Sweep

CELL_MARGIN_PX = 1.0  # between a cell and whatever is masked
USUAL_MISFIT = 0.1  # of a dip's width; a dip that is off by this much counts half
LEAST_SHARED_CELLS = 500  # for two sweeps to be compared


@dataclass(frozen=True)
class SweptCells:
    """One sweep's slopes on the cells of `cells_of`."""

    deviations: Array  # (y, x): atan(dz/dx) less the design's; NaN where there is no clear dip
    misfits: Array  # (y, x): the share by which each dip is too wide
    lens: Array  # in the module's frame, as it crossed the optical axis
    photo: int  # the block's keyframe that is nearest to that

    @property
    def weights(self) -> Array:
        return np.asarray(np.nan_to_num(1 / (1 + (self.misfits / USUAL_MISFIT) ** 2)))


@dataclass(frozen=True)
class CellSlopes:
    """All sweeps of one module, joined cell by cell. The arrays are (y, x), and are kept in 16 bits."""

    deviations_mrad: Array  # NaN where no sweep has one
    weights: Array  # 1 for one sweep's well-formed dip
    obliquity: Array  # the tangent of the view along the axis, by which a slope along it leaks in
    width_error: float  # radians by which the dips are too wide in the middle of them all


def swept_cells(
    sweep: Sweep, trough: Trough, poses: Poses, module: int, photos: Mapping[str, int], suns: Array, tube: Array
) -> SweptCells | None:
    """Place a sweep by the block's keyframes, which ``photos`` numbers by name. None if the block has none of them.

    ``suns`` (photo, 3) are in the module's frame, and ``tube`` holds the terms of `Trough.tube_basis`.
    """
    known = [number for number, name in enumerate(sweep.keyframes) if name in photos]
    dips = sweep.dips
    has_dip = np.isfinite(dips[..., 0])
    if not known or not has_dip.any():
        return None
    keyframes = np.array([photos[sweep.keyframes[number]] for number in known])
    corrections = poses.positions[keyframes] - sweep.keyframes_positions[known]
    positions = sweep.positions + _interpolated(sweep.travelled, sweep.keyframes_travelled[known], corrections)
    lenses = poses.objects.to_object(module, positions + poses.camera.readout * sweep.skews)
    crossing = np.abs(lenses[:, 0]).argmin()
    photo = int(keyframes[np.abs(sweep.keyframes_travelled[known] - sweep.travelled[crossing]).argmin()])

    points, frames = cells_of(trough).points[has_dip], np.arange(len(lenses))
    entering, leaving = (_interpolated(dips[has_dip][:, end], frames, lenses) for end in (0, 1))
    geometry = Geometry(trough, (entering + leaving) / 2, points)
    deviations, grazing = geometry.deviations(tube)
    # The band's width is the angle that the lens travels, as the cell sees it. The normal takes half of that.
    sight = geometry.lenses - points
    travel = leaving - entering
    seen_width = (travel[:, 0] * sight[:, 2] - travel[:, 2] * sight[:, 0]) / (sight[:, 0] ** 2 + sight[:, 2] ** 2) / 2
    is_clear = geometry.unmasked(np.broadcast_to(suns[photo], points.shape), poses.camera.fx, CELL_MARGIN_PX)

    maps = np.full((2, *has_dip.shape), np.nan)
    maps[:, has_dip] = np.where(is_clear, [deviations, seen_width / (2 * grazing) - 1], np.nan)
    return SweptCells(maps[0], maps[1], lenses[crossing], photo) if is_clear.any() else None


def _interpolated(places: Array, known_places: Array, vectors: Array) -> Array:
    return np.column_stack([np.interp(places, known_places, component) for component in vectors.T])


def offset_between(sweep: SweptCells, main: SweptCells) -> float:
    """Return by how much one sweep's slopes exceed another's on the same cells; NaN if they share too few.

    The mirror is the same, so that is an error of the poses.
    """
    differences = sweep.deviations - main.deviations
    differences = differences[np.isfinite(differences)]
    return float(np.median(differences)) if len(differences) >= LEAST_SHARED_CELLS else np.nan


def joined(sweeps: Sequence[SweptCells], offsets: Sequence[float], trough: Trough) -> CellSlopes:
    """Average the sweeps in each cell, less each one's offset from the first."""
    points = cells_of(trough).points
    weights = np.array([sweep.weights for sweep in sweeps])
    deviations = np.array([sweep.deviations - offset for sweep, offset in zip(sweeps, offsets, strict=True)])
    obliquities = np.array([(sweep.lens[1] - points[..., 1]) / sweep.lens[2] for sweep in sweeps])
    total = weights.sum(0)
    with np.errstate(invalid="ignore"):
        deviation = np.nansum(weights * deviations, 0) / total
        obliquity = (weights * obliquities).sum(0) / total
    widths = trough.tube_radius / np.hypot(points[..., 0], trough.focal_length - points[..., 2])
    width_error = float(np.nanmedian(sweeps[0].misfits * widths))
    return CellSlopes((1e3 * deviation).astype("f2"), total.astype("f2"), obliquity.astype("f2"), width_error)
