"""Which of a flight's pictures are worth measuring, and how they are cut into shot sequences.

Each `ShotSequence` is one task of the frames stage, and is saved when it is done.

A *shot* is one picture that is to be measured. In a *keyframe* the mirrors' outlines are fitted
afresh, and in the frames between keyframes they are only *followed*. A *sweep* is a series of
frames in which something, such as an absorber's image, passes over one mirror. To finish its
sweeps, a sequence may read the next one's first frames, which are its *overrun*.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

from skymetrology.processor.fingerprints import Source
from skymetrology.processor.frames import Frame
from skymetrology.processor.measuring import Pace, Shot, ShotSequence
from skymetrology.processor.pose.fixes import Search

# A sequence has up to about this many keyframes, and this many frames. That is the most work that
# each worker loses when the processor is stopped. Shorter sequences would waste more, since each
# decodes up to a hundred frames of the next.
RUN_KEYFRAMES = 60
RUN_FRAMES = 1280
# A sequence may read this many frames into the next one. That is more than any sweep has.
OVERRUN_FRAMES = 400
# Cameras split a long recording into files. If fewer seconds than this lie between the last frame
# of one and the first of the next, the two are one stretch of video.
UNBROKEN_S = 1.0


def chosen_shots(
    frames: Sequence[Frame], searches: Sequence[Search], pace_at: Callable[[Search], Pace]
) -> list[Shot]:
    """Return every photo, and the frames of videos that lie far enough from the one used before.

    ``searches`` belong to the ``frames``, one each. ``pace_at`` says how far is far enough.
    """
    shots = []
    pace = Pace(0.0)
    nowhere = [math.inf] * 3
    last_keyframe, last_used = nowhere, nowhere
    for frame, search in zip(frames, searches, strict=True):
        if not frame.fix.is_frame:
            shots.append(Shot(frame.photo, search))
            continue
        position = search.fix.view.position.tolist()
        if not pace.is_held:
            pace = pace_at(search)
        if math.dist(position, last_keyframe) >= pace.keyframe:
            shots.append(Shot(frame.photo, search))
            pace = pace_at(search)
            last_keyframe = position
            last_used = position
        elif math.dist(position, last_used) >= pace.followed:
            shots.append(Shot(frame.photo, search, is_keyframe=False))
            last_used = position
    return shots


def sequences_of(shots: Sequence[Shot]) -> Iterator[ShotSequence]:
    """Yield a sequence for each photo, and sequences of about equal length for a video."""
    for stretch in _stretches(shots):
        keyframes = [number for number, shot in enumerate(stretch) if shot.is_keyframe]
        count = math.ceil(max(len(keyframes) / RUN_KEYFRAMES, len(stretch) / RUN_FRAMES))
        starts = sorted({keyframes[part * len(keyframes) // count] for part in range(count)})
        for start, end in pairwise([*starts, len(stretch)]):
            has_followed_frames = not all(shot.is_keyframe for shot in stretch[start:end])
            overrun = stretch[end : end + OVERRUN_FRAMES] if has_followed_frames else []
            yield sequence_of(stretch[start:end], overrun, is_continued=start > 0)


def sequence_of(
    shots: Sequence[Shot], overrun: Sequence[Shot] = (), is_continued: bool = False
) -> ShotSequence:
    """Make one task of these shots, without what needlessly depends on other pictures.

    Its key in the store then stays the same when other pictures come or go. ``is_continued`` says
    that the sequence before this one reads on into it.
    """
    shots = [_self_contained(shot) for shot in shots]
    overrun = [_self_contained(shot) for shot in overrun]
    paths = dict.fromkeys(shot.photo.path for shot in (*shots, *overrun))
    sources = [Source(path) for path in paths]
    return ShotSequence(shots, sources, overrun, is_continued)


def _self_contained(shot: Shot) -> Shot:
    """Return the shot with a path that any worker can open, and without a negligible motion."""
    photo = shot.photo
    if not photo.path.is_absolute():
        photo = replace(photo, path=photo.path.absolute())
    search = replace(shot.search, fix=shot.search.fix.steadied())
    return replace(shot, photo=photo, search=search)


def _stretches(shots: Sequence[Shot]) -> Iterator[list[Shot]]:
    """Yield each photo singly, and the frames of each unbroken stretch of video together.

    The first frame of a stretch becomes a keyframe, since there is nothing to follow before one.
    """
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
    """Return whether two shots are frames of one unbroken recording, in this order."""
    if earlier.photo.frame is None or later.photo.frame is None:
        return False
    if earlier.photo.path == later.photo.path:
        return later.photo.frame > earlier.photo.frame
    return later.search.fix.time - earlier.search.fix.time < UNBROKEN_S
