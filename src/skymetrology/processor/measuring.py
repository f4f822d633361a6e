"""One task of the frames stage: decoding a sequence of pictures, and reducing it to observations.

A photo, or a *keyframe* of a video, has its outlines fitted and is handed to the method's observer.
The frames between keyframes are only *followed*, which is much cheaper (see `pose.following`). They
are handed to the method's `Sweeper`, if it has one.

An *object* is one heliostat or trough module. A picture's *fix* is its pose as the drone recorded
it, and the picture is *placed* once the mirrors' outlines in it have given a better one.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby
from pathlib import Path
from typing import Any, ClassVar, Protocol

import numpy as np

from skymetrology.errors import UnusablePhotoError
from skymetrology.files.photos.images import blur_width, read_image
from skymetrology.files.photos.metadata import Photo
from skymetrology.files.videos.container import DamagedFrameError, Picture, decode_frames
from skymetrology.numeric import Array
from skymetrology.plant.camera import View
from skymetrology.plant.mirror import Field
from skymetrology.processor.fingerprints import Source
from skymetrology.processor.pose.fitting import MirrorsNotFoundError, Registration
from skymetrology.processor.pose.fixes import Fix, Search
from skymetrology.processor.pose.following import Follower
from skymetrology.processor.stages import NUMERICAL, Outcome
from skymetrology.processor.store import packed

# A function from a photo's file to an 8-bit picture, and to whatever the observer takes.
Decoder = Callable[[Path], tuple[Array, Any]]
# A video's decoded frame, the file of a photo that is not read yet, or why there is no picture.
_Input = Picture | Path | UnusablePhotoError


class Placed(Protocol):
    """A method's observations of one picture. It must be a dataclass, so that it can be stored."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    @property
    def registration(self) -> Registration:
        """The picture's pose, and the outlines that it rests on."""


@dataclass(frozen=True)
class Pace:
    """How far the camera must move before another frame of a video is worth using."""

    keyframe: float  # metres from the last keyframe to the next
    followed: float = math.inf  # metres from the last used frame to one that is only followed
    # Whether this pace stands until the next keyframe, and need not be asked for at every frame.
    is_held: bool = False


@dataclass(frozen=True)
class Shot:
    """One picture that is to be measured."""

    photo: Photo
    search: Search
    is_keyframe: bool = True  # a photo always is


@dataclass(frozen=True)
class ShotSequence:
    """The pictures of one task: a photo, or consecutive frames that begin with a keyframe.

    A sweep may be under way where a video is cut into sequences. The sequence in which it began
    finishes it, by reading on into the next one's frames.
    """

    shots: list[Shot]
    sources: list[Source]  # the files that hold the shots and the overrun
    overrun: list[Shot] = field(default_factory=list)  # the next sequence's first frames
    # Whether the sequence before finishes the sweeps that are under way in this one's first frame.
    is_continued: bool = False


@dataclass(frozen=True)
class Sighted:
    """What the coordinating process needs to know of a keyframe whose mirrors were found."""

    objects: Array  # (object,): those that were looked for, as indices into the layout
    outlined: Array  # (object,): whether each was found by its outline
    clarity: Array  # (object,): how much of each outline shows as a sharp edge, from 0 to 1
    # The share of the outlines' points that fit, in the worse of the lines' two directions.
    weakest_direction_inlier_ratio: float
    shift: Array  # (3,): its recorded position less that by its outlines, in metres in the site
    blur_px: float
    part: int  # which part of the task's outcome holds its observations


@dataclass(frozen=True)
class Swept:
    """What the coordinating process needs to know of one object's sweep."""

    index: int  # of the object in the layout
    is_damaged: bool  # whether some of its frames did not decode
    part: int  # which part of the task's outcome holds the sweep


@dataclass(frozen=True)
class Measured:
    """The summary of one shot sequence. Pictures are given by their names."""

    keyframes: dict[str, Sighted | str]  # a text says why that keyframe cannot be used
    unusable_blurs: dict[str, float]  # the blur in pixels of the keyframes that cannot be used
    missed: list[Array]  # for each keyframe without any outline, the objects that were looked for
    undecoded: dict[str, str]  # the frames that gave no picture, and why
    damaged: list[str]  # those among them that are damaged
    followed: int  # how many frames between keyframes were used
    sweeps: list[Swept]


class Sweeper(Protocol):
    """Samples mirrors in every frame of a *sweep*, and reduces each sweep when it ends.

    A sweep is the time in which something passes over a mirror, such as the image of a trough's
    absorber as the drone crosses its axis.
    """

    def advance(self, shot: Shot, may_begin: bool) -> None:
        """End sweeps, and if ``may_begin`` begin others, as this frame's recorded position asks."""

    def sample(self, picture: Picture, view: View, objects: Array, placed: Field) -> None:
        """Add a frame to the sweeps under way. ``placed`` holds the ``objects`` as it sees them."""

    def note_damage(self) -> None:
        """Note that the current frame did not decode."""

    def is_busy(self) -> bool:
        """Return whether any sweep is under way."""

    def finish(self) -> Iterator[tuple[int, bool, bytes]]:
        """Yield each sweep's object, whether it is damaged, and what it was reduced to."""


@dataclass(frozen=True)
class Measurer:
    """How one method measures pictures. Calling it does one task of the frames stage."""

    # From a keyframe's pixels, where to search and its metadata, the method's observations.
    observe: Callable[[Any, Search, Photo], Placed]
    decode: Decoder | None = None  # for photos that are not to be read as 8-bit colour
    sweeper: Callable[[ShotSequence], Sweeper] | None = None  # makes one for each sequence

    def __call__(self, sequence: ShotSequence) -> Outcome[Measured]:
        """Return the sequence's summary, with its observations and sweeps as the parts."""
        return _Measuring(self, sequence).outcome()


class _Measuring:
    """The state of one shot sequence while its pictures pass."""

    def __init__(self, measurer: Measurer, sequence: ShotSequence) -> None:
        self._measurer = measurer
        self._sequence = sequence
        self._sweeper: Sweeper | None = None
        has_followed_frames = not all(shot.is_keyframe for shot in sequence.shots)
        if measurer.sweeper and has_followed_frames:
            self._sweeper = measurer.sweeper(sequence)
        self._last_fit: Registration | None = None
        self._follower: Follower | None = None
        self._summary = Measured(
            keyframes={},
            unusable_blurs={},
            missed=[],
            undecoded={},
            damaged=[],
            followed=0,
            sweeps=[],
        )
        self._followed_count = 0
        self._parts: list[bytes] = []

    def outcome(self) -> Outcome[Measured]:
        """Go through the pictures, and into the overrun for as long as a sweep is under way."""
        sequence, sweeper = self._sequence, self._sweeper
        shots = [*sequence.shots, *sequence.overrun] if sweeper else sequence.shots
        for number, (shot, picture) in enumerate(zip(shots, _inputs(shots), strict=True)):
            is_overrun = number >= len(sequence.shots)
            if sweeper:
                # Two sequences both see the frame at their cut. Its sweeps are the earlier one's.
                is_left_to_earlier = number == 0 and sequence.is_continued
                is_left_to_later = number > len(sequence.shots)
                sweeper.advance(shot, may_begin=not (is_left_to_earlier or is_left_to_later))
                if is_overrun and not sweeper.is_busy():
                    break
            self._take(shot, picture, is_overrun)
        if sweeper:
            for index, is_damaged, content in sweeper.finish():
                self._summary.sweeps.append(Swept(index, is_damaged, self._keep(content)))
        return Outcome(replace(self._summary, followed=self._followed_count), self._parts)

    def _take(self, shot: Shot, picture: _Input, is_overrun: bool) -> None:
        """Place one picture, and hand it to the sweeper. The overrun stays out of the summary."""
        if isinstance(picture, UnusablePhotoError):
            self._lose(shot, picture, is_overrun)
            return
        if shot.is_keyframe:
            is_placed = self._place_keyframe(shot, picture, is_overrun)
        else:
            is_placed = self._place_between_keyframes(shot, picture)
        if is_placed and self._sweeper and self._follower and isinstance(picture, Picture):
            keyframe = self._follower.keyframe
            self._sweeper.sample(picture, self._follower.view, keyframe.objects, keyframe.field)
            if not is_overrun and not shot.is_keyframe:
                self._followed_count += 1

    def _place_keyframe(self, shot: Shot, picture: Picture | Path, is_overrun: bool) -> bool:
        """Fit a keyframe's outlines, or else follow it. Return whether it is placed."""
        earlier_follower, earlier_fit = self._follower, self._last_fit
        if self._fit(shot, picture, is_reported=not is_overrun):
            return True
        # One keyframe without outlines need not cut the sweeps, while the one before still holds.
        if not _follows(earlier_follower, picture, shot.search.fix):
            return False
        self._follower, self._last_fit = earlier_follower, earlier_fit
        return True

    def _place_between_keyframes(self, shot: Shot, picture: Picture | Path) -> bool:
        """Follow a frame, or else fit its outlines. Return whether it is placed."""
        if _follows(self._follower, picture, shot.search.fix):
            return True
        # The outlines are lost. This frame stands in for a keyframe, so that the loss stays short.
        return self._last_fit is not None and self._fit(shot, picture, is_reported=False)

    def _lose(self, shot: Shot, error: UnusablePhotoError, is_overrun: bool) -> None:
        """Account for a frame that gave no picture."""
        is_damaged = isinstance(error, DamagedFrameError)
        self._follower = None
        if not is_overrun:
            self._summary.undecoded[shot.photo.name] = str(error)
            if is_damaged:
                self._summary.damaged.append(shot.photo.name)
        if self._sweeper and is_damaged:
            self._sweeper.note_damage()

    def _fit(self, shot: Shot, picture: Picture | Path, is_reported: bool) -> bool:
        """Hand a picture to the method's observer, which fits its outlines; return if that worked.

        Only with ``is_reported`` do its observations, or its failure, go into the outcome.
        """
        fix = shot.search.fix
        start = self._predicted_view(fix)
        blur_px = float("nan")
        try:
            image, pixels = _pixels(picture, self._measurer.decode)
            blur_px = blur_width(image)
            search = replace(shot.search, start=start, blur_px=blur_px)
            observation = self._measurer.observe(pixels, search, shot.photo)
        except (UnusablePhotoError, *NUMERICAL) as error:
            self._last_fit = None
            self._follower = None
            if is_reported:
                self._report_failure(shot.photo.name, error, blur_px)
            return False

        registration = observation.registration
        self._last_fit = registration
        if self._sweeper and isinstance(picture, Picture):
            self._follower = Follower(registration, picture.luma, self._follower)
        if is_reported:
            self._summary.keyframes[shot.photo.name] = Sighted(
                objects=registration.objects,
                outlined=registration.outlined,
                clarity=registration.clarity,
                weakest_direction_inlier_ratio=registration.weakest_direction_inlier_ratio,
                shift=np.asarray(fix.view.position - registration.view.position),
                blur_px=blur_px,
                part=self._keep(packed(observation)),
            )
        return True

    def _predicted_view(self, fix: Fix) -> View | None:
        """Return the view that the frames before suggest for this fix, if any of them is placed."""
        if self._follower:
            return self._follower.predict(fix)
        return self._last_fit.carried_to(fix) if self._last_fit else None

    def _report_failure(self, name: str, error: Exception, blur_px: float) -> None:
        """Note in the summary why a keyframe cannot be used, and what it was searched for."""
        is_expected = isinstance(error, UnusablePhotoError)
        reason = str(error) if is_expected else f"its evaluation failed ({error})"
        self._summary.keyframes[name] = reason
        self._summary.unusable_blurs[name] = blur_px
        if isinstance(error, MirrorsNotFoundError):
            self._summary.missed.append(error.objects)

    def _keep(self, content: bytes) -> int:
        """Add a part to the outcome, and return its number."""
        self._parts.append(content)
        return len(self._parts) - 1


def _follows(follower: Follower | None, picture: Picture | Path, fix: Fix) -> bool:
    """Move the follower on to this frame, and return whether it found its outlines there."""
    if follower is None or not isinstance(picture, Picture):
        return False
    return follower.follow(picture.luma, fix)


def _inputs(shots: Sequence[Shot]) -> Iterator[_Input]:
    """Yield each shot's picture in turn, opening each video once."""
    for path, in_file in groupby(shots, lambda shot: shot.photo.path):
        yield from _inputs_of_file(path, [shot.photo.frame for shot in in_file])


def _inputs_of_file(path: Path, frames: Sequence[int | None]) -> Iterator[_Input]:
    """Yield these frames of a video as they are decoded, or the path of a photo (frame None)."""
    if frames[0] is None:
        yield path
        return
    done = 0
    try:
        for _, picture in decode_frames(path, [frame or 0 for frame in frames]):
            done += 1
            yield picture
    except UnusablePhotoError as error:
        yield from [error] * (len(frames) - done)


def _pixels(picture: Picture | Path, decode: Decoder | None) -> tuple[Array, Any]:
    """Return the picture in 8-bit colour, and in the form that the method's observer takes."""
    if isinstance(picture, Path) and decode:
        return decode(picture)
    image = read_image(picture) if isinstance(picture, Path) else picture.colours()
    return image, image


def picture_of(photo: Photo, decode: Decoder | None) -> Array:
    """Decode one photo or frame to 8-bit colour, or raise `UnusablePhotoError`."""
    (picture,) = _inputs_of_file(photo.path, [photo.frame])
    if isinstance(picture, UnusablePhotoError):
        raise picture
    image, _ = _pixels(picture, decode)
    return image
