"""Sampling each module's cells while the absorber's image sweeps over it, in a video from high up.

A sweep is reduced to its dips as soon as the band has left the module, so no frame's cells are ever saved.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from skymetrology.files.videos.container import Picture
from skymetrology.numeric import Array, length
from skymetrology.plant.camera import View, row_phase
from skymetrology.plant.mirror import Field
from skymetrology.plant.projection import pixel_of, projection
from skymetrology.plant.trough import Trough
from skymetrology.processor.measuring import Shot, ShotSequence
from skymetrology.processor.pose.survey import Survey
from skymetrology.processor.store import packed
from skymetrology.processor.trough_shape.dips import cells_of, find_dips, luma_levels, sample_cells
from skymetrology.processor.trough_shape.observe import (
    LARGEST_SLOPE_ERROR,
    band_reach,
    lenses_over,
    modules_in_view,
)

LEAST_FRAMES = 10  # fewer are a fly-by, not a sweep
MOST_FRAMES = 1000  # of one sweep; a drone that lingers longer adds nothing but memory
TICKS = 64  # to a frame, in which a dip's ends are saved


@dataclass(frozen=True)
class Sweep:
    """One passage of the band over one module. Its frames are ordered by the lens's x in that module."""

    ticks: (
        Array  # (y, x, 2): when the band reaches each cell and leaves it; 0 where it was not found
    )
    is_lit: Array  # (y, x): whether the band was brighter than the sky there
    times: Array  # (frame,): seconds
    placed_by: list[
        str
    ]  # for each frame, the keyframe whose outlines placed its cells; empty if it was its own
    positions: Array  # (frame, enu) as recorded, in the GNSS frame
    skews: Array  # (frame, enu): the velocity times the module's row's phase, which the readout time makes a distance
    travelled: Array  # (frame,): metres along the recorded path
    keyframes: list[str]  # those about it, whose adjusted poses correct that path
    keyframes_travelled: Array
    keyframes_positions: Array  # as recorded

    @property
    def dips(self) -> Array:
        """The dips' ends (y, x, 2) in frames; NaN where there are none."""
        return np.asarray(np.where(self.ticks > 0, self.ticks / TICKS, np.nan))


@dataclass
class _Series:
    """A sweep that is under way."""

    shots: list[int] = field(default_factory=list)  # numbered within the run
    brightness: list[Array] = field(default_factory=list)
    rows: list[float] = field(default_factory=list)  # of the picture, in which the module lies
    placed_by: list[str] = field(default_factory=list)
    is_damaged: bool = False


class TroughSweeper:
    """Follows all modules through one run of frames. See `measuring.Sweeper`.

    Sweeps begin and end by the recorded path and the layout alone, so two runs agree on whose sweep it is.
    """

    def __init__(self, survey: Survey, trough: Trough, run: ShotSequence) -> None:
        self._survey = survey
        self._trough = trough
        self._shots = [*run.shots, *run.overrun]
        self._positions = np.array([shot.search.fix.view.position for shot in self._shots])
        self._travelled = np.append(0.0, np.cumsum(length(np.diff(self._positions, axis=0))))
        self._keyframes = np.flatnonzero([shot.is_keyframe for shot in self._shots])
        self._number = -1
        self._candidates = np.zeros(0, int)
        self._listed = survey.field.select(self._candidates)
        self._placed: Field | None = None
        self._placed_by = ""
        self._in_band: set[int] = set()
        self._under_way: dict[int, _Series] = {}
        self._finished: list[tuple[int, bool, bytes]] = []

    def advance(self, shot: Shot, may_begin: bool) -> None:
        self._number += 1
        if shot.is_keyframe:
            self._candidates = modules_in_view(self._survey, shot.search)
            self._listed = self._survey.listed(self._candidates, shot.search.fix.time)
        lenses = lenses_over(self._listed, shot.search)
        reach = self._trough.mirror.bounds[1, 0] + band_reach(self._trough, lenses[:, 2])
        in_band = set(self._candidates[np.abs(lenses[:, 0]) < reach].tolist())
        for index in sorted(self._under_way.keys() - in_band):
            self._end(index)
        if may_begin:
            self._under_way |= {index: _Series() for index in sorted(in_band - self._in_band)}
        self._in_band = in_band

    def sample(self, picture: Picture, view: View, objects: Array, placed: Field) -> None:
        if placed is not self._placed:
            shot = self._shots[self._number]
            self._placed, self._placed_by = placed, shot.photo.name if shot.is_keyframe else ""
        points = cells_of(self._trough).points
        luma, levels = picture.luma, luma_levels(picture.is_full_range)
        numbers = {index: number for number, index in enumerate(objects.tolist())}
        for index, series in self._under_way.items():
            if index not in numbers or len(series.shots) >= MOST_FRAMES:
                continue
            into_photo = projection(view, placed, numbers[index])
            brightness = np.empty(points.shape[1::-1], np.uint16)
            sample_cells(luma, picture.size, levels, into_photo, points, brightness)
            series.shots.append(self._number)
            series.placed_by.append(self._placed_by)
            series.brightness.append(brightness)
            series.rows.append(pixel_of(into_photo, 0.0, 0.0, 0.0)[1])

    def note_damage(self) -> None:
        for series in self._under_way.values():
            series.is_damaged = True

    def is_busy(self) -> bool:
        return bool(self._under_way)

    def finish(self) -> Iterator[tuple[int, bool, bytes]]:
        for index in sorted(self._under_way):
            self._end(index)
        return iter(self._finished)

    def _end(self, index: int) -> None:
        series = self._under_way.pop(index)
        if len(series.shots) < LEAST_FRAMES:
            return
        search = self._shots[0].search
        times = np.array([self._shots[number].search.fix.time for number in series.shots])
        module = self._survey.listed(np.array([index]), float(times.mean()))
        lenses = module.to_object(0, self._positions[series.shots] - search.shift)
        order = _one_way(lenses[:, 0] / lenses[:, 2])
        has_crossed = lenses[order[0], 0] < self._trough.mirror.bounds[1, 0] and (
            lenses[order[-1], 0] > self._trough.mirror.bounds[0, 0]
        )
        if len(order) < LEAST_FRAMES or not has_crossed:
            return
        brightness = np.stack([series.brightness[number] for number in order])
        dips, is_lit = find_dips(brightness, lenses[order], self._trough, LARGEST_SLOPE_ERROR)
        shots = np.array(series.shots)[order]
        velocities = np.array([self._shots[number].search.fix.view.velocity for number in shots])
        phases = row_phase(np.array(series.rows)[order], search.fix.view.camera.height)
        about = self._keyframes_about(series.shots[0], series.shots[-1])
        sweep = Sweep(
            ticks=np.nan_to_num(dips * TICKS).round().astype(np.uint16),
            is_lit=is_lit,
            times=times[order],
            placed_by=[series.placed_by[number] for number in order],
            positions=self._positions[shots],
            skews=velocities * phases[:, None],
            travelled=self._travelled[shots],
            keyframes=[self._shots[number].photo.name for number in about],
            keyframes_travelled=self._travelled[about],
            keyframes_positions=self._positions[about],
        )
        self._finished.append((index, series.is_damaged, packed(sweep)))

    def _keyframes_about(self, first: int, last: int) -> Array:
        """Return the keyframes during these frames, and two on either side in case the nearest is left out."""
        start, end = np.searchsorted(self._keyframes, [first, last])
        return self._keyframes[max(start - 2, 0) : end + 2]


def _one_way(tangents: Array) -> Array:
    """Return the frames of the longest way across, in rising order, without those in which the drone went back."""
    lowest, highest = int(tangents.argmin()), int(tangents.argmax())
    way = 1 if highest >= lowest else -1
    frames = np.arange(lowest, highest + way, way)
    furthest = np.maximum.accumulate(tangents[frames])
    return np.asarray(frames[np.append(True, np.diff(furthest) > 0)])
