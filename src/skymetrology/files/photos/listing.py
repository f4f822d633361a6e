"""Listing a flight's photos: finding the files, and completing their metadata from the logs.

A video counts as one photo for each frame. Later sources override earlier ones: first what a photo
carries, then the flight logs, then the photo log. Fixed angles in [photos] only fill what is still
missing.

A flight log is the aircraft's record of its positions. The photo log is a table in which the user
gives values for single photos. A video's frame is named after its file, with "#" and its number.

A file that cannot be used never stops the job. It is returned among the skipped, with its reason.
"""

import filecmp
import os
import zlib
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import groupby, islice
from pathlib import Path
from typing import Any

import numpy as np

from skymetrology.checks import Check, record
from skymetrology.errors import InputError, UnusablePhotoError, counted, listing
from skymetrology.files.campaign import FlightCampaign, required
from skymetrology.files.clocks import gnss_clock_checks
from skymetrology.files.flight_logs import with_flight_logs
from skymetrology.files.flight_logs.filming import with_tracks
from skymetrology.files.photos.images import RAW_SUFFIXES, blur_verdicts, blur_width, read_image
from skymetrology.files.photos.linear import Levels, read_linear
from skymetrology.files.photos.log import SUFFIXES, read_photo_log
from skymetrology.files.photos.metadata import Photo, read_metadata
from skymetrology.files.photos.plausibility import (
    checks_of_doubts,
    numbering_gaps,
    other_optics,
    shutter_checks,
    unknown_datum,
    without_dead_gimbals,
    without_settled_doubts,
)
from skymetrology.files.photos.positions import has_position, position_checks
from skymetrology.files.sections.common import PhotosSection
from skymetrology.files.text import printable
from skymetrology.files.times import with_zone
from skymetrology.files.videos.container import VIDEO_SUFFIXES, is_video
from skymetrology.files.videos.footage import (
    NO_ANGLES,
    Footage,
    frame_range,
    frames_of,
    in_campaign,
    read_footage,
)
from skymetrology.files.videos.pairing import ForeignSubtitlesError
from skymetrology.progress import in_parallel

# Folders in which operating systems and file servers keep previews and waste.
LITTER = {"__MACOSX", "@eaDir", "$RECYCLE.BIN", "System Volume Information", "lost+found"}
# A folder with more files or more levels than this is no flight's, and would take long to search.
MOST_FILES = 1_000_000
MOST_DEPTH = 20
THERMAL = "a thermal picture; only those of the visual camera are used"
# A photo is overexposed if more than this share of it is white. The sky in mirrors must not clip.
OVEREXPOSED = 0.03
# A pixel is white if all three of its 8-bit colours reach this level.
WHITE_LEVEL = 253
# Two files of one size are compared whole only if samples of this many bytes agree.
SAMPLE_BYTES = 1 << 16


def find_photos(folder: Path, prefer_raw: bool = False, videos: bool = False) -> dict[str, Path]:
    """Return the photos in a folder and below it, by their path within it and in that order.

    Hidden files are left out. Of a raw and a developed file with the same stem, only the developed
    one is listed, or the raw one with ``prefer_raw``. With ``videos``, those are listed too.
    """
    if not folder.is_dir():
        raise InputError(f"{folder}: no such file or folder. Check the path to the photos.")
    files = list(islice(_files(folder, MOST_DEPTH), MOST_FILES + 1))
    if len(files) > MOST_FILES:
        raise InputError(
            f"{folder}: holds more than the limit of {MOST_FILES:,} files. Name the flight's own"
            " folder."
        )
    suffixes = SUFFIXES | VIDEO_SUFFIXES if videos else SUFFIXES
    files = [path for path in files if path.suffix.lower() in suffixes]
    kept = _one_of_each_pair(files, prefer_raw)
    if not kept:
        raise InputError(
            f"{folder}: holds no photos ({', '.join(sorted(suffixes))}). Check the path."
        )
    named = [(printable(path.relative_to(folder).as_posix()), path) for path in kept]
    return dict(sorted(named))


def _one_of_each_pair(files: list[Path], prefer_raw: bool) -> list[Path]:
    """Return the files without those photos that also exist in the preferred form."""
    photos = {path for path in files if not is_video(path)}
    preferred = {path for path in photos if (path.suffix.lower() in RAW_SUFFIXES) == prefer_raw}
    preferred_stems = {path.with_suffix("") for path in preferred}
    redundant = {path for path in photos - preferred if path.with_suffix("") in preferred_stems}
    return [path for path in files if path not in redundant]


def _files(folder: Path, depth: int) -> Iterator[Path]:
    """Yield the files in a folder and up to ``depth`` levels below, without the hidden ones."""
    if depth < 0:
        raise InputError(
            f"{folder}: folders are nested more than {MOST_DEPTH} deep. Name the flight's own"
            " folder."
        )
    try:
        with os.scandir(folder) as entries:
            for entry in entries:
                if entry.name.startswith(".") or entry.name in LITTER:
                    continue
                if entry.is_dir():
                    yield from _files(folder / entry.name, depth - 1)
                else:
                    yield folder / entry.name
    except OSError as error:
        raise InputError(
            f"{folder}: cannot be read ({error.strerror}). Move it away, or allow access."
        ) from None


def find_duplicates(paths: Mapping[str, Path]) -> dict[str, str]:
    """Return the original's name for each file that repeats another byte for byte.

    Among equal files, the one with the shortest name is the original.
    """
    originals_by_sample: dict[tuple[int, int], list[str]] = defaultdict(list)
    duplicates = {}
    for name in sorted(paths, key=len):
        with suppress(OSError):  # an unreadable file is reported when it is decoded
            size, checksum = _size_and_sample_checksum(paths[name])
            candidates = originals_by_sample[size, checksum]
            for candidate in candidates:
                if filecmp.cmp(paths[candidate], paths[name], shallow=False):
                    duplicates[name] = candidate
                    break
            if size and name not in duplicates:
                candidates.append(name)
    return duplicates


def _size_and_sample_checksum(path: Path) -> tuple[int, int]:
    """Return a file's size and a checksum of samples from its middle and its end.

    The end is sampled because a video keeps its date there.
    """
    with path.open("rb") as file:
        size = path.stat().st_size
        file.seek(size // 2)
        middle = file.read(SAMPLE_BYTES)
        file.seek(max(size - SAMPLE_BYTES, 0))
        return size, zlib.crc32(middle + file.read())


def read_photos(
    folder: Path,
    log: Path | None,
    timezone: str | None,
    prefer_raw: bool = False,
    flight_logs: Sequence[Path] = (),
    campaign: FlightCampaign | None = None,
) -> tuple[list[Photo], dict[str, str]]:
    """Return a folder's photos and video frames with the logs applied, and those skipped.

    The skipped are given by name, each with the reason why it is missing or left out. ``log`` is
    the photo log, and ``timezone`` serves for times that state none. Given a ``campaign``, videos
    are checked against it, and it gives the angles that are still missing.
    """
    paths = find_photos(folder, prefer_raw, videos=True)
    duplicates = find_duplicates(paths)
    skipped = dict.fromkeys(numbering_gaps(paths), "missing: the numbering skips it")
    skipped |= {name: f"a duplicate of {original}" for name, original in duplicates.items()}

    photos, videos = [], []
    video_checks: list[tuple[str, Check]] = []  # each with its video's name
    for name, path in paths.items():
        if name in duplicates:
            continue
        try:
            if is_video(path):
                videos.append(read_footage(path, name, campaign))
            else:
                photos.append(read_metadata(path, name))
        except UnusablePhotoError as error:
            skipped[name] = str(error)
            if isinstance(error, ForeignSubtitlesError):
                video_checks.append((name, error.check))
    skipped |= {photo.name: THERMAL for photo in photos if photo.thermal}
    as_recorded = without_dead_gimbals([photo for photo in photos if not photo.thermal])

    photos = as_recorded
    if flight_logs and (photos or not videos):
        photos, unmatched = with_flight_logs(photos, flight_logs)
        skipped |= unmatched
    logged = {}
    if log:
        logged = read_photo_log(
            log=log,
            folder=folder,
            paths=paths,
            duplicates=duplicates,
            photos=photos,
            timezone=timezone,
            campaign=campaign,
        )
    skipped |= dict.fromkeys(
        logged.keys() - paths, "missing: the photo log lists it, but there is no such file"
    )
    photos = [replace(photo, **logged.get(photo.name, {})) for photo in photos]
    videos = [_with_log_row(footage, logged.get(footage.name, {})) for footage in videos]

    for footage in with_tracks(videos, flight_logs):
        if footage.given.keys() & {"latitude_deg", "longitude_deg", "height_m"}:
            raise InputError(
                f"{log}: {footage.name} is a video, which has no one position. Leave those cells"
                " empty."
            )
        try:
            completed = in_campaign(footage, campaign) if campaign else footage
            frames, gaps = frames_of(completed, timezone)
        except UnusablePhotoError as error:
            skipped[footage.name] = str(error)
            continue
        video_checks += [(footage.name, check) for check in completed.checks]
        photos += frames
        skipped |= gaps

    if campaign and campaign.photos:
        photos = _with_default_angles(photos, campaign.photos.fixed_angles)
    photos = without_settled_doubts(as_recorded, photos)
    for check in (*_merged_video_checks(video_checks), *checks_of_doubts(photos)):
        record(check)
    return photos, skipped


def _with_log_row(footage: Footage, row: dict[str, Any]) -> Footage:
    """Return a video with the values of its row in the photo log. A time there is its start."""
    return replace(footage, start=row.get("time", footage.start), given=row)


def _with_default_angles(photos: list[Photo], angles: Mapping[str, Any]) -> list[Photo]:
    """Return the photos with these angles, by field name, wherever theirs are unknown."""
    for key, angle in angles.items():
        photos = [
            replace(photo, **{key: angle}) if getattr(photo, key) is None else photo
            for photo in photos
        ]
    return photos


def _merged_video_checks(video_checks: Iterable[tuple[str, Check]]) -> Iterator[Check]:
    """Yield one check for all videos with the same code and outcome, in the words of the first."""
    kinds: dict[tuple[str, str], dict[str, Check]] = defaultdict(dict)
    for name, check in video_checks:
        kinds[check.code, check.outcome][name] = check
    for checks in kinds.values():
        first, *others = checks
        also = f" The same goes for {listing(others, 3)}." if others else ""
        yield replace(
            checks[first],
            message=f"{first}: {checks[first].message}.{also}",
            subjects=tuple(checks),
        )


def campaign_photos(
    campaign: FlightCampaign, folder: Path | None = None
) -> tuple[list[Photo], dict[str, str]]:
    """Return a campaign's usable photos and video frames, and the reason for each skipped one.

    The logs are applied, and pictures that [camera] does not describe are skipped. Files that
    [photos] skip names are in neither list. What is doubtful about the rest is recorded as checks.
    ``folder`` replaces the one in [photos].
    """
    source = required(campaign, campaign.photos, "[photos]")
    photos, skipped = read_photos(
        folder=folder or source.folder,
        log=source.log,
        timezone=campaign.site.timezone,
        prefer_raw=campaign.method == "soiling",
        flight_logs=source.flight_logs,
        campaign=campaign,
    )
    if source.skip and folder in (None, source.folder):
        left_out = _left_out(campaign, source)
        photos = [photo for photo in photos if file_of(photo.name) not in left_out]
        skipped = {
            name: reason for name, reason in skipped.items() if file_of(name) not in left_out
        }
    other_lens_reasons, _ = other_optics(photos, campaign.camera)
    skipped |= _in_stretches(photos, other_lens_reasons)
    photos = [photo for photo in photos if photo.name not in other_lens_reasons]
    for check in _campaign_checks(photos, campaign):
        record(check)
    return photos, skipped


def file_of(name: str) -> str:
    """Return the name of the file that holds a photo, a video's frame or a stretch of frames."""
    video = name.rpartition("#")[0]
    return video if is_video(Path(video)) else name


def _left_out(campaign: FlightCampaign, source: PhotosSection) -> set[str]:
    """Return the files that [photos] skip names, after checking that each exists."""
    present = find_photos(source.folder, prefer_raw=campaign.method == "soiling", videos=True)
    absent = sorted(set(source.skip) - present.keys())
    if absent:
        raise InputError(
            f"{campaign.path}: [photos] skip names {listing(absent)}, which {source.folder} lacks. "
            "Give each file's path within that folder."
        )
    return set(source.skip)


def _in_stretches(photos: Sequence[Photo], reasons: Mapping[str, str]) -> dict[str, str]:
    """Return the ``reasons`` by name, with one entry for consecutive frames that share theirs.

    Otherwise a single video would add thousands of lines to the report.
    """
    if not reasons:
        return {}
    joined: dict[str, str] = {}
    for _, in_file in groupby(photos, lambda photo: photo.path):
        pictures = list(in_file)
        for reason, alike in groupby(pictures, lambda photo: reasons.get(photo.name)):
            if reason is None:
                continue
            stretch = list(alike)
            first, last = stretch[0].frame, stretch[-1].frame
            video = stretch[0].name.rpartition("#")[0]
            if first is None or last is None:
                joined |= {photo.name: reason for photo in stretch}
            elif len(stretch) == len(pictures):
                joined[video] = reason
            else:
                joined[frame_range(video, first, last)] = (
                    f"{counted(len(stretch), 'frame')} left out: {reason}"
                )
    return joined


def photo_warnings(photos: Sequence[Photo], campaign: FlightCampaign) -> list[str]:
    """Return the messages of the notes and doubts about these photos, for the summary.

    `campaign_photos` has already recorded them as checks, so do not make checks of them again.
    """
    checks = (*checks_of_doubts(photos), *_campaign_checks(photos, campaign))
    return [check.message for check in checks if check.outcome != "passed"]


def _campaign_checks(photos: Sequence[Photo], campaign: FlightCampaign) -> Iterator[Check]:
    """Yield the checks of the photos' lens, shutter, positions and clock against the campaign."""
    _, lens_checks = other_optics(photos, campaign.camera)
    yield from lens_checks
    yield from shutter_checks(photos, campaign.camera)
    yield from unknown_datum(photos)
    yield from position_checks(photos, campaign)
    seconds_ahead_of_gnss = []
    for photo in photos:
        if photo.time and photo.gnss_time:
            # A time that cannot be given a zone is refused later, where it is needed.
            with suppress(ValueError):
                time = with_zone(photo.time, campaign.site.timezone)
                seconds_ahead_of_gnss.append((time - photo.gnss_time).total_seconds())
    yield from gnss_clock_checks(seconds_ahead_of_gnss, needs_sun=campaign.method == "soiling")


def missing_metadata(photo: Photo) -> list[str]:
    """Return a message for each thing that a photo lacks to be placed in the site."""
    problems = []
    if not has_position(photo):
        problems.append("no position; give one in a photo log")
    if photo.yaw_deg is None or photo.pitch_deg is None:
        problems.append(
            "no gimbal angles; give them in a photo log" if photo.frame is None else NO_ANGLES
        )
    return problems


def picture_faults(photos: Sequence[Photo]) -> list[str | None]:
    """Return for each photo of a flight why it is damaged, overexposed or blurred, or else None.

    A video's frames are too many to decode for this, and always get None.
    """
    findings = list(in_parallel(_blur_and_fault, photos, "Inspecting photos"))
    blur_faults = blur_verdicts([blur for blur, _ in findings])
    return [fault or blurred for (_, fault), blurred in zip(findings, blur_faults, strict=True)]


def _blur_and_fault(photo: Photo) -> tuple[float, str | None]:
    """Decode a photo. Return its blur in pixels or NaN, and any other fault of its pixels."""
    if photo.frame is not None:
        return np.nan, None
    try:
        if photo.path.suffix.lower() in RAW_SUFFIXES:
            raw = read_linear(photo.path, Levels())
            image = raw.preview
            # A raw photo's saturated pixels are NaN.
            white_share = np.isnan(raw.planes[::4, ::4, 0]).mean()
        else:
            image = read_image(photo.path)
            white_share = (image[::8, ::8].min(2) >= WHITE_LEVEL).mean()
    except UnusablePhotoError as error:
        return np.nan, str(error)
    if photo.thermal:
        return np.nan, None
    fault = None
    if white_share > OVEREXPOSED:
        fault = f"overexposed: {100 * white_share:.0f} % of it is white"
    return blur_width(image), fault
