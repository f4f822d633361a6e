"""A campaign's photos and video frames with their recorded poses, sorted into flights.

All pictures of a flight are taken to share one lens and one GNSS frame.

The *GNSS frame* is the one in which the drone records its positions, and shifts with its base
station. A *fix* is a picture's pose as recorded in that frame.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from skymetrology.errors import UnusablePhotoError
from skymetrology.files.campaign import FlightCampaign
from skymetrology.files.photos.listing import missing_metadata
from skymetrology.files.photos.metadata import Photo
from skymetrology.files.photos.positions import recorded_position
from skymetrology.files.times import seconds_of, with_zone
from skymetrology.numeric import Array, length
from skymetrology.plant.camera import Camera, View
from skymetrology.plant.frames import camera_to_site
from skymetrology.processor.pose.fixes import Fix, check_pixels, with_motion

# After this many seconds without a photo a new flight begins, since the GNSS base may then stand
# elsewhere and the lens may have changed.
NEW_FLIGHT = 3 * 3600.0
# No multicopter flies faster than this, in m/s.
FASTEST = 30.0
# No error of GNSS explains this many metres between two positions of one drone at one time.
APART = 5.0


@dataclass(frozen=True)
class Frame:
    """One picture, be it a photo or a video's frame, with its recorded pose."""

    photo: Photo
    fix: Fix


@dataclass(frozen=True)
class Flight:
    """Pictures that share a lens and a GNSS frame, in the order in which they were taken."""

    frames: list[Frame]
    aircraft: int  # the drone's number; the same for all flights, unless several flew at once


def check_size(photo: Photo, camera: Camera) -> None:
    """Raise `UnusablePhotoError` if the camera's intrinsics do not describe the photo's pixels."""
    if photo.size:  # the size of a raw file is known only once it is decoded
        check_pixels(*photo.size, camera)
    if photo.undistorted and any(camera.distortion):
        raise UnusablePhotoError(
            "the camera has already undistorted it; give [camera] for such photos, with no"
            " distortion"
        )


def recorded_fix(photo: Photo, campaign: FlightCampaign, camera: Camera) -> Fix:
    """Return a photo's pose in the site's axes, as its metadata or the logs give it.

    Raise `UnusablePhotoError` if the pose is incomplete, or the photo does not suit the camera.
    """
    problems = missing_metadata(photo)
    if problems:
        raise UnusablePhotoError(problems[0])
    check_size(photo, camera)
    position, sigma = recorded_position(photo, campaign)
    angles_deg = np.array([photo.yaw_deg, photo.pitch_deg, photo.roll_deg or 0.0], float)
    return Fix(View(camera, position, camera_to_site(*np.radians(angles_deg))), sigma)


def located(
    photos: Sequence[Photo], locate: Callable[[Photo], Fix], seconds_at: Callable[[Photo], float]
) -> tuple[list[Frame], dict[str, str]]:
    """Return the pictures that have a pose, and by name why each other one has none.

    ``locate`` gives a picture's pose, and ``seconds_at`` its time.
    """
    frames = []
    skipped = {}
    for photo in photos:
        try:
            fix = replace(locate(photo), time=seconds_at(photo), is_frame=photo.frame is not None)
        except (UnusablePhotoError, ValueError) as error:
            skipped[photo.name] = str(error)
            continue
        frames.append(Frame(photo, fix))
    return frames, skipped


def clock_seconds(photo: Photo) -> float:
    """Return a photo's time by the camera's clock, which serves for intervals, or else NaN."""
    return seconds_of(photo.time) if photo.time else float("nan")


def universal_seconds(photo: Photo, timezone: str | None) -> float:
    """Return a photo's seconds since the start of 1970 in UTC, which tracking mirrors need.

    ``timezone`` stands in where the photo names none. Without a time or a zone, this raises
    `UnusablePhotoError`.
    """
    if not photo.time:
        raise UnusablePhotoError(
            "it has no time, which tracking collectors need; give it in a photo log"
        )
    try:
        return with_zone(photo.time, timezone).timestamp()
    except ValueError as error:
        raise UnusablePhotoError(f"its time {error}") from None


def flights_of(frames: Sequence[Frame]) -> list[Flight]:
    """Sort pictures into flights, by aircraft and by long pauses, and give them their motion."""
    flights = []
    for aircraft, of_aircraft in enumerate(_by_aircraft(frames)):
        times = np.array([frame.fix.time for frame in of_aircraft])
        order = np.argsort(times, kind="stable")
        after_pauses = np.flatnonzero(np.diff(times[order]) > NEW_FLIGHT) + 1
        for numbers in np.split(order, after_pauses):
            of_flight = [of_aircraft[number] for number in numbers]
            flights.append(Flight(_with_velocities_and_spins(of_flight), aircraft))
    return flights


def _with_velocities_and_spins(frames: Sequence[Frame]) -> list[Frame]:
    """Give each of a flight's pictures the camera's velocity and its rate of turning."""
    unknown = np.nan, np.nan, np.nan
    recorded = np.array([frame.photo.velocity_m_s or unknown for frame in frames], float)
    fixes = with_motion([frame.fix for frame in frames], recorded)
    return [Frame(frame.photo, fix) for frame, fix in zip(frames, fixes, strict=True)]


@dataclass(frozen=True)
class _Recording:
    """One video, or the photos in one folder. One aircraft took all of it."""

    frames: list[Frame]
    times: Array  # (timed,): seconds in rising order, of the frames that have a time
    positions: Array  # (timed, 3): metres in the site

    @classmethod
    def of(cls, frames: list[Frame]) -> "_Recording":
        timed = [frame.fix for frame in frames if np.isfinite(frame.fix.time)]
        timed.sort(key=lambda fix: fix.time)
        positions = np.reshape([fix.view.position for fix in timed], (-1, 3))
        return cls(frames, np.array([fix.time for fix in timed]), positions)

    @property
    def start(self) -> float:
        return float(self.times[0]) if len(self.times) else np.inf

    @property
    def folder(self) -> Path:
        return self.frames[0].photo.path.parent

    def is_concurrent_with(self, other: "_Recording") -> bool:
        """Return whether one aircraft cannot have taken both recordings.

        That is so if, from most of this one's pictures during the other, it could not have reached
        the other's next picture in time.
        """
        if not len(other.times):
            return False
        is_during = (self.times > other.times[0]) & (self.times < other.times[-1])
        if not is_during.any():
            return False
        following = np.searchsorted(other.times, self.times[is_during])
        reach = APART + FASTEST * (other.times[following] - self.times[is_during])
        distances = length(other.positions[following] - self.positions[is_during])
        return bool(2 * (distances > reach).sum() > len(distances))

    def remoteness(self, earlier: "_Recording") -> tuple[bool, float]:
        """Return a sort key that is the smaller, the likelier this recording continues ``earlier``.

        Being in the same folder counts first, and then the distance from its end to this start.
        """
        have_positions = len(self.times) and len(earlier.times)
        distance = length(self.positions[0] - earlier.positions[-1]) if have_positions else 0.0
        return self.folder != earlier.folder, float(distance)


def _by_aircraft(frames: Sequence[Frame]) -> list[list[Frame]]:
    """Give each recording to an aircraft that was not elsewhere at the time, or to a new one."""
    by_source: dict[Path, list[Frame]] = {}
    for frame in frames:
        source = frame.photo.path if frame.fix.is_frame else frame.photo.path.parent
        by_source.setdefault(source, []).append(frame)
    recordings = [_Recording.of(of_source) for of_source in by_source.values()]
    recordings.sort(key=lambda recording: recording.start)

    fleet: list[list[_Recording]] = []  # for each aircraft, the recordings that it has taken
    for recording in recordings:
        available = [taken for taken in fleet if not any(map(recording.is_concurrent_with, taken))]
        if available:
            nearest = min(available, key=lambda taken: recording.remoteness(taken[-1]))
            nearest.append(recording)
        else:
            fleet.append([recording])
    return [_frames_of(taken) for taken in fleet]


def _frames_of(recordings: Sequence[_Recording]) -> list[Frame]:
    return [frame for recording in recordings for frame in recording.frames]
