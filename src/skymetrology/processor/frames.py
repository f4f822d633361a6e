"""The pictures of a campaign, photos and videos' frames alike, with their recorded poses, flight by flight."""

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

NEW_FLIGHT = (
    3 * 3600.0
)  # seconds without a photo, after which the base may stand elsewhere and the lens be another
FASTEST = 30.0  # m/s; no multicopter flies faster
APART = 5.0  # metres between two recordings' positions at one time, which no error of GNSS explains


@dataclass(frozen=True)
class Frame:
    """One picture."""

    photo: Photo
    fix: Fix


@dataclass(frozen=True)
class Flight:
    """Pictures that share a lens and a GNSS frame, in the order in which they were taken."""

    frames: list[Frame]
    aircraft: int  # the same for all flights, unless several drones flew at once


def check_size(photo: Photo, camera: Camera) -> None:
    """Refuse a photo whose pixels the camera's intrinsics do not describe."""
    if photo.size:  # a raw file's is known once it is decoded
        check_pixels(*photo.size, camera)
    if photo.undistorted and any(camera.distortion):
        raise UnusablePhotoError(
            "the camera has already undistorted it; give [camera] for such photos, with no"
            " distortion"
        )


def recorded_fix(photo: Photo, campaign: FlightCampaign, camera: Camera) -> Fix:
    """Return a photo's pose in the site's axes, as its own metadata or the logs give it."""
    if problems := missing_metadata(photo):
        raise UnusablePhotoError(problems[0])
    check_size(photo, camera)
    position, sigma = recorded_position(photo, campaign)
    angles = np.radians(np.array([photo.yaw_deg, photo.pitch_deg, photo.roll_deg or 0.0], float))
    return Fix(View(camera, position, camera_to_site(*angles)), sigma)


def located(
    photos: Sequence[Photo], locate: Callable[[Photo], Fix], seconds_at: Callable[[Photo], float]
) -> tuple[list[Frame], dict[str, str]]:
    """Return the pictures that have a pose, and by name why the others have none."""
    frames, skipped = [], {}
    for photo in photos:
        try:
            fix = replace(locate(photo), time=seconds_at(photo), is_frame=photo.frame is not None)
        except (UnusablePhotoError, ValueError) as error:
            skipped[photo.name] = str(error)
            continue
        frames.append(Frame(photo, fix))
    return frames, skipped


def clock_seconds(photo: Photo) -> float:
    """Return a photo's time by its own clock, which serves for intervals; NaN if it has none."""
    return seconds_of(photo.time) if photo.time else float("nan")


def universal_seconds(photo: Photo, timezone: str | None) -> float:
    """Return a photo's time since the start of 1970 in UTC, which tracking mirrors need."""
    if not photo.time:
        raise UnusablePhotoError(
            "it has no time, which tracking collectors need; give it in a photo log"
        )
    try:
        return with_zone(photo.time, timezone).timestamp()
    except ValueError as error:
        raise UnusablePhotoError(f"its time {error}") from None


def flights_of(frames: Sequence[Frame]) -> list[Flight]:
    """Sort pictures into flights: by aircraft, and then wherever hours have passed."""
    flights = []
    for aircraft, taken in enumerate(_by_aircraft(frames)):
        times = np.array([frame.fix.time for frame in taken])
        order = np.argsort(times, kind="stable")
        pauses = np.flatnonzero(np.diff(times[order]) > NEW_FLIGHT) + 1
        for numbers in np.split(order, pauses):
            flights.append(Flight(_moving([taken[number] for number in numbers]), aircraft))
    return flights


def _moving(frames: Sequence[Frame]) -> list[Frame]:
    recorded = np.array([frame.photo.velocity_m_s or (np.nan,) * 3 for frame in frames], float)
    fixes = with_motion([frame.fix for frame in frames], recorded)
    return [Frame(frame.photo, fix) for frame, fix in zip(frames, fixes, strict=True)]


@dataclass(frozen=True)
class _Recording:
    """One video, or the photos in one folder. One aircraft took all of it."""

    frames: list[Frame]
    times: Array  # rising, of those frames that have one
    positions: Array

    @classmethod
    def of(cls, frames: list[Frame]) -> "_Recording":
        timed = sorted(
            (frame.fix for frame in frames if np.isfinite(frame.fix.time)), key=lambda fix: fix.time
        )
        positions = np.reshape([fix.view.position for fix in timed], (-1, 3))
        return cls(frames, np.array([fix.time for fix in timed]), positions)

    @property
    def start(self) -> float:
        return float(self.times[0]) if len(self.times) else np.inf

    @property
    def folder(self) -> Path:
        return self.frames[0].photo.path.parent

    def is_concurrent_with(self, other: "_Recording") -> bool:
        """Whether one aircraft would have had to be in two places at once, for most of the time that they share."""
        if not len(other.times):
            return False
        shared = (self.times > other.times[0]) & (self.times < other.times[-1])
        following = np.searchsorted(other.times, self.times[shared])
        reach = APART + FASTEST * (other.times[following] - self.times[shared])
        is_out_of_reach = length(other.positions[following] - self.positions[shared]) > reach
        return bool(shared.any() and is_out_of_reach.mean() > 0.5)

    def remoteness(self, earlier: "_Recording") -> tuple[bool, float]:
        """Rank how badly this would continue an earlier one: first by its folder, and then by where that ended."""
        has_places = len(self.times) and len(earlier.times)
        distance = float(length(self.positions[0] - earlier.positions[-1])) if has_places else 0.0
        return self.folder != earlier.folder, distance


def _by_aircraft(frames: Sequence[Frame]) -> list[list[Frame]]:
    """Give each recording to an aircraft that was not elsewhere at the time, and to a further one if all were."""
    by_source: dict[Path, list[Frame]] = {}
    for frame in frames:
        path = frame.photo.path
        by_source.setdefault(path if frame.fix.is_frame else path.parent, []).append(frame)
    fleet: list[list[_Recording]] = []
    for recording in sorted(
        map(_Recording.of, by_source.values()), key=lambda recording: recording.start
    ):
        free = [taken for taken in fleet if not any(map(recording.is_concurrent_with, taken))]
        if free:
            min(free, key=lambda taken: recording.remoteness(taken[-1])).append(recording)
        else:
            fleet.append([recording])
    return [[frame for recording in taken for frame in recording.frames] for taken in fleet]
