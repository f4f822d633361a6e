"""Sampling each module's cells while the band sweeps over it, in a video from high up.

The band is the absorber's image, and a sweep is one passage of it over one module. A sweep is
reduced to its dips as soon as the band has left the module, so no frame's cells are ever saved.

A dip is the time during which the band covers one cell of the mirror. The mirrors' outlines are
fitted only in the video's keyframes, and the frames between are followed from those. A stand-in is
such a frame whose outlines were fitted after all. A sequence is the frames that one task decodes.
It runs on into the next one's frames, its overrun, to finish its open sweeps.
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

# Fewer frames than this are a fly-by, not a sweep.
LEAST_FRAMES = 10
# A drone that lingers for more frames of one sweep adds nothing but memory.
MOST_FRAMES = 1000
# A dip's ends are saved as whole numbers, with so many ticks to a frame.
TICKS = 64
# A sweep keeps so many keyframes on either side, in case the adjustment leaves out the nearest.
SPARE_KEYFRAMES = 2


@dataclass(frozen=True)
class Sweep:
    """One passage of the band over one module, with its frames ordered by the lens's x there.

    Positions are as recorded, in metres in the GNSS frame. The adjusted poses of the keyframes
    about the sweep will correct them.
    """

    ticks: Array  # (y, x, 2): when the band reaches each cell and leaves it; 0 if not found
    is_lit: Array  # (y, x): whether the band was brighter than the sky there
    times: Array  # (frame,): seconds since 1970
    placed_by: list[str]  # for each frame, the keyframe that placed its cells; "" for a stand-in
    positions: Array  # (frame, enu)
    # (frame, enu) in m/s. A rolling shutter reads the module's row of pixels before or after the
    # middle row. Times the sensor's readout time, this is how far the lens moves in between.
    skews: Array
    travelled: Array  # (frame,): metres along the recorded path
    keyframes: list[str]  # by name
    keyframes_travelled: Array  # (keyframe,)
    keyframes_positions: Array  # (keyframe, enu)

    @property
    def dips(self) -> Array:
        """The dips' ends (y, x, 2) in frames, and NaN where there are none."""
        return np.asarray(np.where(self.ticks > 0, self.ticks / TICKS, np.nan))


@dataclass
class _OpenSweep:
    """A sweep that is under way. Each list has one entry for each frame so far."""

    shots: list[int] = field(default_factory=list)  # numbered within the sequence
    brightness: list[Array] = field(default_factory=list)  # (x, y) of the cells
    picture_rows: list[float] = field(default_factory=list)  # in which the module's middle lies
    placed_by: list[str] = field(default_factory=list)
    is_damaged: bool = False


class TroughSweeper:
    """Follows all modules through one sequence of frames, as a `measuring.Sweeper`.

    Sweeps begin and end by the recorded path and the layout alone. So two sequences that overlap
    agree on which of them a sweep belongs to.
    """

    def __init__(self, survey: Survey, trough: Trough, run: ShotSequence) -> None:
        self._survey = survey
        self._trough = trough
        self._shots = [*run.shots, *run.overrun]
        self._positions = np.array([shot.search.fix.view.position for shot in self._shots])
        self._travelled = np.append(0.0, np.cumsum(length(np.diff(self._positions, axis=0))))
        self._keyframes = np.flatnonzero([shot.is_keyframe for shot in self._shots])
        self._shot_number = -1
        # The modules in view of the last keyframe: their indices, and how they should stand.
        self._in_view = np.zeros(0, int)
        self._listed = survey.field.select(self._in_view)
        # The modules as their outlines were last fitted, and the keyframe in which that was.
        self._placed: Field | None = None
        self._placed_by = ""
        # The modules on which the band may lie in the current frame.
        self._in_band: set[int] = set()
        self._open: dict[int, _OpenSweep] = {}
        # For each sweep: its module's index, whether it is damaged, and the packed `Sweep`.
        self._finished: list[tuple[int, bool, bytes]] = []

    def advance(self, shot: Shot, may_begin: bool) -> None:
        """Move on to the next frame, and begin and end sweeps as its recorded position demands."""
        self._shot_number += 1
        if shot.is_keyframe:
            self._in_view = modules_in_view(self._survey, shot.search)
            self._listed = self._survey.listed(self._in_view, shot.search.fix.time)
        lenses = lenses_over(self._listed, shot.search)
        half_aperture = self._trough.mirror.bounds[1, 0]
        reach = half_aperture + band_reach(self._trough, lenses[:, 2])
        in_band = set(self._in_view[np.abs(lenses[:, 0]) < reach].tolist())
        for index in sorted(self._open.keys() - in_band):
            self._end(index)
        if may_begin:
            self._open |= {index: _OpenSweep() for index in sorted(in_band - self._in_band)}
        self._in_band = in_band

    def sample(self, picture: Picture, view: View, objects: Array, placed: Field) -> None:
        """Add the current frame to the open sweeps. ``placed`` holds the ``objects`` as fitted."""
        # `placed` is a new instance whenever the outlines were fitted anew in this frame.
        if placed is not self._placed:
            shot = self._shots[self._shot_number]
            self._placed = placed
            self._placed_by = shot.photo.name if shot.is_keyframe else ""
        points = cells_of(self._trough).points
        luma = picture.luma
        levels = luma_levels(picture.is_full_range)
        numbers = {index: number for number, index in enumerate(objects.tolist())}
        for index, sweep in self._open.items():
            if index not in numbers or len(sweep.shots) >= MOST_FRAMES:
                continue
            into_photo = projection(view, placed, numbers[index])
            brightness = np.empty(points.shape[1::-1], np.uint16)
            sample_cells(luma, picture.size, levels, into_photo, points, brightness=brightness)
            _, picture_row = pixel_of(into_photo, 0.0, 0.0, 0.0)
            sweep.shots.append(self._shot_number)
            sweep.placed_by.append(self._placed_by)
            sweep.brightness.append(brightness)
            sweep.picture_rows.append(picture_row)

    def note_damage(self) -> None:
        """Mark the open sweeps as damaged, since the current frame did not decode."""
        for sweep in self._open.values():
            sweep.is_damaged = True

    def is_busy(self) -> bool:
        """Return whether any sweep is still open."""
        return bool(self._open)

    def finish(self) -> Iterator[tuple[int, bool, bytes]]:
        """End all sweeps, and yield each one's module, whether it is damaged, and its `Sweep`."""
        for index in sorted(self._open):
            self._end(index)
        return iter(self._finished)

    def _end(self, index: int) -> None:
        """Reduce one module's open sweep to its dips, unless the drone did not cross the module."""
        sampled = self._open.pop(index)
        if len(sampled.shots) < LEAST_FRAMES:
            return
        first_search = self._shots[0].search
        times = np.array([self._shots[number].search.fix.time for number in sampled.shots])
        module = self._survey.listed(np.array([index]), float(times.mean()))
        # Taking off the GNSS frame's rough shift brings the positions into the layout's frame.
        lenses = module.to_object(0, self._positions[sampled.shots] - first_search.shift)
        order = _frames_one_way(lenses[:, 0] / lenses[:, 2])
        least_x, greatest_x = self._trough.mirror.bounds[:, 0]
        was_over_mirror = lenses[order[0], 0] < greatest_x and lenses[order[-1], 0] > least_x
        if len(order) < LEAST_FRAMES or not was_over_mirror:
            return

        brightness = np.stack([sampled.brightness[frame] for frame in order])
        dips, is_lit = find_dips(brightness, lenses[order], self._trough, LARGEST_SLOPE_ERROR)
        shots = np.array(sampled.shots)[order]
        velocities = np.array([self._shots[number].search.fix.view.velocity for number in shots])
        picture_height = first_search.fix.view.camera.height
        phases = row_phase(np.array(sampled.picture_rows)[order], picture_height)
        keyframes = self._keyframes_about(sampled.shots[0], sampled.shots[-1])
        sweep = Sweep(
            ticks=np.nan_to_num(dips * TICKS).round().astype(np.uint16),
            is_lit=is_lit,
            times=times[order],
            placed_by=[sampled.placed_by[frame] for frame in order],
            positions=self._positions[shots],
            skews=velocities * phases[:, None],
            travelled=self._travelled[shots],
            keyframes=[self._shots[number].photo.name for number in keyframes],
            keyframes_travelled=self._travelled[keyframes],
            keyframes_positions=self._positions[keyframes],
        )
        self._finished.append((index, sampled.is_damaged, packed(sweep)))

    def _keyframes_about(self, first: int, last: int) -> Array:
        """Return the keyframes between these two frames, and the spare ones on either side."""
        start, end = np.searchsorted(self._keyframes, [first, last])
        return self._keyframes[max(start - SPARE_KEYFRAMES, 0) : end + SPARE_KEYFRAMES]


def _frames_one_way(tangents: Array) -> Array:
    """Return the frames from the lowest tangent to the highest, in which the tangent rises.

    ``tangents`` (frame,) are those of the view angle across the trough. The frames in which the
    drone went back are left out.
    """
    lowest = int(tangents.argmin())
    highest = int(tangents.argmax())
    way = 1 if highest >= lowest else -1
    frames = np.arange(lowest, highest + way, way)
    furthest = np.maximum.accumulate(tangents[frames])
    return np.asarray(frames[np.append(True, np.diff(furthest) > 0)])
