"""Which of a flight's pictures are worth measuring, and how they are cut into tasks."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

from skymetrology.processor.fingerprints import Source
from skymetrology.processor.frames import Frame
from skymetrology.processor.measuring import Pace, Shot, ShotSequence
from skymetrology.processor.pose.fixes import Search

RUN_KEYFRAMES = 60  # so much work is the most that a stopped run loses for each worker
RUN_FRAMES = 1280  # the same; each run decodes up to a hundred frames of the next, so shorter ones would waste more
OVERRUN_FRAMES = 400  # more than any sweep has
UNBROKEN_S = 1.0  # between the last frame of one file and the first of the next, in a recording that was split


def chosen_shots(
    frames: Sequence[Frame], searches: Sequence[Search], pace_at: Callable[[Search], Pace]
) -> list[Shot]:
    """Return every photo, and the frames of videos that lie far enough from the one before."""
    shots = []
    pace = Pace(0.0)
    last_keyframe = last_used = (math.inf,) * 3
    for frame, search in zip(frames, searches, strict=True):
        position = search.fix.view.position.tolist()
        if not frame.fix.is_frame:
            shots.append(Shot(frame.photo, search))
            continue
        if not pace.is_held:
            pace = pace_at(search)
        if math.dist(position, last_keyframe) >= pace.keyframe:
            shots.append(Shot(frame.photo, search))
            pace = pace_at(search)
            last_keyframe = last_used = position
        elif math.dist(position, last_used) >= pace.followed:
            shots.append(Shot(frame.photo, search, is_keyframe=False))
            last_used = position
    return shots


def runs_of(shots: Sequence[Shot]) -> Iterator[ShotSequence]:
    """Yield a run for each photo, and runs of about equal length for each unbroken stretch of video."""
    for stretch in _stretches(shots):
        keyframes = [number for number, shot in enumerate(stretch) if shot.is_keyframe]
        count = math.ceil(max(len(keyframes) / RUN_KEYFRAMES, len(stretch) / RUN_FRAMES))
        starts = sorted({keyframes[part * len(keyframes) // count] for part in range(count)})
        for start, end in pairwise([*starts, len(stretch)]):
            is_followed = not all(shot.is_keyframe for shot in stretch[start:end])
            overrun = stretch[end : end + OVERRUN_FRAMES] if is_followed else []
            yield run_of(stretch[start:end], overrun, is_continued=start > 0)


def run_of(
    shots: Sequence[Shot], overrun: Sequence[Shot] = (), is_continued: bool = False
) -> ShotSequence:
    """Make a task that holds nothing which depends on other pictures, so that their coming or going keeps its key."""
    everything = [_on_its_own(shot) for shot in (*shots, *overrun)]
    paths = dict.fromkeys(shot.photo.path for shot in everything)
    return ShotSequence(
        everything[: len(shots)],
        [Source(path) for path in paths],
        everything[len(shots) :],
        is_continued,
    )


def _on_its_own(shot: Shot) -> Shot:
    photo = (
        shot.photo
        if shot.photo.path.is_absolute()
        else replace(shot.photo, path=shot.photo.path.absolute())
    )
    return replace(shot, photo=photo, search=replace(shot.search, fix=shot.search.fix.steadied()))


def _stretches(shots: Sequence[Shot]) -> Iterator[list[Shot]]:
    """Each stretch begins with a keyframe, since there is nothing to follow before one."""
    stretch: list[Shot] = []
    for shot in shots:
        if stretch and _continues(stretch[-1], shot):
            stretch.append(shot)
            continue
        if stretch:
            yield stretch
        stretch = [replace(shot, is_keyframe=True)]
    if stretch:
        yield stretch


def _continues(earlier: Shot, later: Shot) -> bool:
    if earlier.photo.frame is None or later.photo.frame is None:
        return False
    if earlier.photo.path == later.photo.path:
        return later.photo.frame > earlier.photo.frame
    return later.search.fix.time - earlier.search.fix.time < UNBROKEN_S
