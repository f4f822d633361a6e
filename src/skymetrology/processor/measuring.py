"""The work of the frames stage: decoding a run of pictures once, and reducing it to observations.

A photo, and a keyframe of a video, has its outlines fitted and is handed to the method's observer. The frames between
keyframes are only followed, and their luma is handed to the method's sweeper, if it has one.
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
from skymetrology.processor.pose.fixes import Search
from skymetrology.processor.pose.following import Follower
from skymetrology.processor.stages import NUMERICAL, Outcome
from skymetrology.processor.store import packed

Decoder = Callable[[Path], tuple[Array, Any]]  # an 8-bit picture, and whatever the observer takes


class Placed(Protocol):
    """A method's observations of one picture: a dataclass."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    @property
    def registration(self) -> Registration: ...


@dataclass(frozen=True)
class Pace:
    """By how many metres the camera must have moved on from a keyframe before a frame is used again."""

    keyframe: float  # as the next keyframe
    followed: float = math.inf  # as a frame that is only followed
    is_held: bool = (
        False  # whether it stands until the next keyframe, and need not be asked for at every frame
    )


@dataclass(frozen=True)
class Shot:
    """One picture to be measured."""

    photo: Photo
    search: Search
    is_keyframe: bool = True  # a photo always is


@dataclass(frozen=True)
class ShotSequence:
    """One task: a photo, or frames that follow one another and begin with a keyframe."""

    shots: list[Shot]
    sources: list[Source]  # the files that hold them, and those of the overrun
    overrun: list[Shot] = field(
        default_factory=list
    )  # the next run's first frames, to finish what is under way
    is_continued: bool = (
        False  # whether the run before finishes what is under way in its first frame
    )


@dataclass(frozen=True)
class Sighted:
    """What the coordinating process needs to know of a photo or keyframe whose mirrors were found."""

    objects: Array  # that were looked for
    outlined: Array  # whether each of those was found by its outline
    clarity: Array  # this and the next as in `Registration`
    weakest_direction_inlier_ratio: float
    shift: Array  # its recorded position less that by its outlines
    blur_px: float
    part: int  # which part of the outcome holds its observations


@dataclass(frozen=True)
class Swept:
    """The same of one object's sweep."""

    index: int
    is_damaged: bool  # whether frames of it did not decode
    part: int


@dataclass(frozen=True)
class Measured:
    """The summary of one run."""

    keyframes: dict[str, Sighted | str]  # by name; a text says why it cannot be used
    unusable_blurs: dict[str, float]  # of those that cannot
    missed: list[
        Array
    ]  # for each keyframe in which no outline was found, the objects that were looked for
    undecoded: dict[str, str]  # the frames that gave no picture, and why
    damaged: list[str]  # those of them that are damaged
    followed: int  # frames between keyframes that were used
    sweeps: list[Swept]


class Sweeper(Protocol):
    """Samples mirrors in every frame while something passes over them, and reduces each such sweep when it ends."""

    def advance(self, shot: Shot, may_begin: bool) -> None:
        """Begin and end sweeps as this frame's recorded position demands."""

    def sample(self, picture: Picture, view: View, objects: Array, placed: Field) -> None:
        """Add the current frame to the sweeps under way. ``placed`` holds the ``objects`` as this view sees them."""

    def note_damage(self) -> None:
        """The current frame did not decode."""

    def is_busy(self) -> bool: ...

    def finish(self) -> Iterator[tuple[int, bool, bytes]]:
        """Yield each sweep's object, whether it is damaged, and what it was reduced to."""


@dataclass(frozen=True)
class Measurer:
    """How one method measures pictures."""

    observe: Callable[[Any, Search, Photo], Placed]
    decode: Decoder | None = None  # for photos that are not read as 8-bit colour
    sweeper: Callable[[ShotSequence], Sweeper] | None = None

    def __call__(self, run: ShotSequence) -> Outcome[Measured]:
        return _Measuring(self, run).outcome()


class _Measuring:
    """The state of one run while its pictures pass."""

    def __init__(self, measurer: Measurer, run: ShotSequence) -> None:
        self._measurer = measurer
        self._run = run
        has_followed_frames = not all(shot.is_keyframe for shot in run.shots)
        self._sweeper = measurer.sweeper(run) if measurer.sweeper and has_followed_frames else None
        self._last: Registration | None = None  # of the keyframe before
        self._follower: Follower | None = None
        self._found = Measured(
            keyframes={},
            unusable_blurs={},
            missed=[],
            undecoded={},
            damaged=[],
            followed=0,
            sweeps=[],
        )
        self._followed = 0
        self._parts: list[bytes] = []

    def outcome(self) -> Outcome[Measured]:
        run, sweeper = self._run, self._sweeper
        shots = [*run.shots, *run.overrun] if sweeper else run.shots
        for number, (shot, picture) in enumerate(zip(shots, self._pictures(shots), strict=True)):
            if sweeper:
                is_first_of_continued = number == 0 and run.is_continued
                sweeper.advance(
                    shot, may_begin=number <= len(run.shots) and not is_first_of_continued
                )
                if number >= len(run.shots) and not sweeper.is_busy():
                    break
            self._take(shot, picture, is_own=number < len(run.shots))
        for index, is_damaged, content in sweeper.finish() if sweeper else ():
            self._found.sweeps.append(Swept(index, is_damaged, self._keep(content)))
        return Outcome(replace(self._found, followed=self._followed), self._parts)

    def _take(self, shot: Shot, picture: Picture | Path | UnusablePhotoError, is_own: bool) -> None:
        if isinstance(picture, UnusablePhotoError):
            self._lose(shot, picture, is_own)
            return
        # Once the outlines are lost, the frame at hand stands in for a keyframe, so that the loss stays short.
        is_placed = (
            not shot.is_keyframe and isinstance(picture, Picture) and self._follow(shot, picture)
        )
        if shot.is_keyframe or (not is_placed and self._last):
            follower, last = self._follower, self._last
            is_placed = self._fit(shot, picture, is_kept=is_own and shot.is_keyframe)
            if not is_placed and shot.is_keyframe and follower and isinstance(picture, Picture):
                # One keyframe without outlines need not cut the sweeps, while the one before still holds.
                is_placed = follower.follow(picture.luma, shot.search.fix)
                self._follower, self._last = (follower, last) if is_placed else (None, None)
        if is_placed and self._sweeper and self._follower and isinstance(picture, Picture):
            keyframe = self._follower.keyframe
            self._sweeper.sample(picture, self._follower.view, keyframe.objects, keyframe.field)
            self._followed += is_own and not shot.is_keyframe

    def _lose(self, shot: Shot, error: UnusablePhotoError, is_own: bool) -> None:
        is_damaged = isinstance(error, DamagedFrameError)
        self._follower = None
        if is_own:
            self._found.undecoded[shot.photo.name] = str(error)
        if is_own and is_damaged:
            self._found.damaged.append(shot.photo.name)
        if self._sweeper and is_damaged:
            self._sweeper.note_damage()

    def _follow(self, shot: Shot, picture: Picture) -> bool:
        return self._follower is not None and self._follower.follow(picture.luma, shot.search.fix)

    def _fit(self, shot: Shot, picture: Picture | Path, is_kept: bool) -> bool:
        """Fit the outlines, starting from where the frames before suggest. Return whether that worked."""
        name, fix, blur = shot.photo.name, shot.search.fix, float("nan")
        carried = self._last.carried_to(fix) if self._last else None
        start = self._follower.predict(fix) if self._follower else carried
        try:
            image, pixels = _pixels(picture, self._measurer.decode)
            blur = blur_width(image) if is_kept else blur
            observation = self._measurer.observe(
                pixels, replace(shot.search, start=start), shot.photo
            )
        except (UnusablePhotoError, *NUMERICAL) as error:
            self._last = self._follower = None
            if is_kept:
                is_expected = isinstance(error, UnusablePhotoError)
                self._found.keyframes[name] = (
                    str(error) if is_expected else f"its evaluation failed ({error})"
                )
                self._found.unusable_blurs[name] = blur
            if is_kept and isinstance(error, MirrorsNotFoundError):
                self._found.missed.append(error.objects)
            return False
        self._last = registration = observation.registration
        if self._sweeper and isinstance(picture, Picture):
            self._follower = Follower(registration, picture.luma, self._follower)
        if is_kept:
            self._found.keyframes[name] = Sighted(
                objects=registration.objects,
                outlined=registration.outlined,
                clarity=registration.clarity,
                weakest_direction_inlier_ratio=registration.weakest_direction_inlier_ratio,
                shift=np.asarray(fix.view.position - registration.view.position),
                blur_px=blur,
                part=self._keep(packed(observation)),
            )
        return True

    def _keep(self, content: bytes) -> int:
        self._parts.append(content)
        return len(self._parts) - 1

    def _pictures(self, shots: Sequence[Shot]) -> Iterator[Picture | Path | UnusablePhotoError]:
        for path, in_file in groupby(shots, lambda shot: shot.photo.path):
            yield from _file_pictures(path, [shot.photo.frame for shot in in_file])


def _file_pictures(
    path: Path, frames: Sequence[int | None]
) -> Iterator[Picture | Path | UnusablePhotoError]:
    """Yield a video's frames as they are decoded. A photo stays a path until its pixels are asked for."""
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
    if isinstance(picture, Path) and decode:
        return decode(picture)
    image = read_image(picture) if isinstance(picture, Path) else picture.colours()
    return image, image


def picture_of(photo: Photo, decode: Decoder | None) -> Array:
    """Decode one photo or frame to 8-bit colour."""
    (picture,) = _file_pictures(photo.path, [photo.frame])
    if isinstance(picture, UnusablePhotoError):
        raise picture
    return _pixels(picture, decode)[0]
