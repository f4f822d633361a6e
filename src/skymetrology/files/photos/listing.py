"""A flight's photos: finding them, completing them from the logs, and what is wrong with them."""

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
from skymetrology.files.photos.geotags import PRECISE
from skymetrology.files.photos.images import RAW_SUFFIXES, blur_verdicts, blur_width, read_image
from skymetrology.files.photos.linear import Levels, read_linear
from skymetrology.files.photos.log import LOG_KEYS, SUFFIXES, read_photo_log
from skymetrology.files.photos.metadata import Photo, read_metadata
from skymetrology.files.photos.plausibility import (
    alteration,
    checks_of_doubts,
    numbering_gaps,
    other_optics,
    settled,
    shutter_checks,
    unknown_datum,
    without_dead_gimbals,
)
from skymetrology.files.photos.positions import has_position, position_checks
from skymetrology.files.sections.common import PhotosSection
from skymetrology.files.text import printable
from skymetrology.files.times import with_zone
from skymetrology.files.videos.container import VIDEO_SUFFIXES, is_video
from skymetrology.files.videos.footage import (
    NO_ANGLES,
    frame_range,
    frames_of,
    in_campaign,
    read_footage,
)
from skymetrology.files.videos.pairing import ForeignSubtitlesError
from skymetrology.progress import in_parallel

LITTER = {
    "__MACOSX",
    "@eaDir",
    "$RECYCLE.BIN",
    "System Volume Information",
    "lost+found",
}  # previews and waste
MOST_FILES = 1_000_000
MOST_DEPTH = 20
THERMAL = "a thermal picture; only those of the visual camera are used"
OVEREXPOSED = 0.03  # of a photo; sky in the mirrors must not clip
SAMPLE_BYTES = 1 << 16  # of two files of one size are compared, before all of them is


def find_photos(folder: Path, prefer_raw: bool = False, videos: bool = False) -> dict[str, Path]:
    """Every picture in a folder and below, by its path within it. Hidden files are not photos, and of a raw and
    JPEG pair one is enough."""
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
    second_best = {
        path
        for path in files
        if (path.suffix.lower() in RAW_SUFFIXES) != prefer_raw and not is_video(path)
    }
    stems = {
        path.with_suffix("") for path in files if path not in second_best and not is_video(path)
    }
    kept = (path for path in files if path not in second_best or path.with_suffix("") not in stems)
    if not (
        photos := dict(
            sorted((printable(path.relative_to(folder).as_posix()), path) for path in kept)
        )
    ):
        raise InputError(
            f"{folder}: holds no photos ({', '.join(sorted(suffixes))}). Check the path."
        )
    return photos


def _files(folder: Path, depth: int) -> Iterator[Path]:
    if depth < 0:
        raise InputError(
            f"{folder}: folders are nested more than {MOST_DEPTH} deep. Name the flight's own"
            " folder."
        )
    try:
        with os.scandir(folder) as entries:
            for entry in entries:
                if not entry.name.startswith(".") and entry.name not in LITTER:
                    path = folder / entry.name
                    yield from _files(path, depth - 1) if entry.is_dir() else [path]
    except OSError as error:
        raise InputError(
            f"{folder}: cannot be read ({error.strerror}). Move it away, or allow access."
        ) from None


def _copies(paths: Mapping[str, Path]) -> dict[str, str]:
    """For each file that repeats another byte for byte, the original: the one with the shortest name."""
    alike: dict[tuple[int, int], list[str]] = defaultdict(list)
    copies = {}
    for name in sorted(paths, key=len):
        with (
            suppress(OSError),
            paths[name].open("rb") as file,
        ):  # an unreadable file is reported when it is decoded
            size = paths[name].stat().st_size
            file.seek(size // 2)
            middle = file.read(SAMPLE_BYTES)
            file.seek(max(size - SAMPLE_BYTES, 0))  # a video's index and its date lie at its end
            others = alike[size, zlib.crc32(middle + file.read())]
            if original := next(
                (one for one in others if filecmp.cmp(paths[one], paths[name], shallow=False)), None
            ):
                copies[name] = original
            elif size:
                others.append(name)
    return copies


def read_photos(
    folder: Path,
    log: Path | None,
    timezone: str | None,
    prefer_raw: bool = False,
    flight_logs: Sequence[Path] = (),
    campaign: FlightCampaign | None = None,
) -> tuple[list[Photo], dict[str, str]]:
    """The readable photos and videos' frames with the log applied, and the reason for each that is missing or left out.

    Given a ``campaign``, videos are checked against it, and it gives the angles that are still missing.
    """
    paths = find_photos(folder, prefer_raw, videos=True)
    copies = _copies(paths)
    skipped = dict.fromkeys(numbering_gaps(paths), "missing: the numbering skips it")
    skipped |= {name: f"a duplicate of {original}" for name, original in copies.items()}
    photos, videos = [], []
    video_checks: list[tuple[str, Check]] = []  # each with its video's name
    for name, path in paths.items():
        try:
            if name not in copies and is_video(path):
                videos.append(read_footage(path, name, campaign))
            elif name not in copies:
                photos.append(read_metadata(path, name))
        except UnusablePhotoError as error:
            skipped[name] = str(error)
            if isinstance(error, ForeignSubtitlesError):
                video_checks.append((name, error.check))
    skipped |= {photo.name: THERMAL for photo in photos if photo.thermal}
    photos = recorded = without_dead_gimbals([photo for photo in photos if not photo.thermal])
    if flight_logs and (photos or not videos):
        photos, unmatched = with_flight_logs(photos, flight_logs)
        skipped |= unmatched
    entries = read_photo_log(log, folder, paths, copies, photos, timezone, campaign) if log else {}
    skipped |= dict.fromkeys(
        entries.keys() - paths, "missing: the photo log lists it, but there is no such file"
    )
    photos = [replace(photo, **entries.get(photo.name, {})) for photo in photos]
    rows = [entries.get(one.name, {}) for one in videos]
    videos = [
        replace(one, start=row.get("time", one.start), given=row)
        for one, row in zip(videos, rows, strict=True)
    ]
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
    for key, angle in campaign.photos.fixed_angles.items() if campaign and campaign.photos else ():
        photos = [
            replace(photo, **{key: angle}) if getattr(photo, key) is None else photo
            for photo in photos
        ]
    photos = settled(recorded, photos)
    for check in (*_joined(video_checks), *checks_of_doubts(photos)):
        record(check)
    return photos, skipped


def _joined(video_checks: Iterable[tuple[str, Check]]) -> Iterator[Check]:
    """Yield one check for all the videos that have the same answer to a question, in the words of the first."""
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
    """As `read_photos`, less those that [camera] does not describe. ``folder`` replaces that of [photos]."""
    source = required(campaign, campaign.photos, "[photos]")
    raw, zone = campaign.method == "soiling", campaign.site.timezone
    photos, skipped = read_photos(
        folder or source.folder, source.log, zone, raw, source.flight_logs, campaign
    )
    if source.skip and folder in (None, source.folder):
        left_out = _left_out(campaign, source)
        photos = [photo for photo in photos if file_of(photo.name) not in left_out]
        skipped = {name: why for name, why in skipped.items() if file_of(name) not in left_out}
    unlike, _ = other_optics(photos, campaign.camera)
    skipped |= _in_stretches(photos, unlike)
    photos = [photo for photo in photos if photo.name not in unlike]
    for check in _campaign_checks(photos, campaign):
        record(check)
    return photos, skipped


def file_of(name: str) -> str:
    """Return the file's name for that of a photo, a video's frame or a stretch of frames."""
    video = name.rpartition("#")[0]
    return video if is_video(Path(video)) else name


def _left_out(campaign: FlightCampaign, source: PhotosSection) -> set[str]:
    if absent := sorted(
        set(source.skip) - find_photos(source.folder, campaign.method == "soiling", True).keys()
    ):
        raise InputError(
            f"{campaign.path}: [photos] skip names {listing(absent)}, which {source.folder} lacks. "
            "Give each file's path within that folder."
        )
    return set(source.skip)


def _in_stretches(photos: Sequence[Photo], reasons: Mapping[str, str]) -> dict[str, str]:
    """Return the ``reasons`` by name, with one entry for a whole video or a stretch of its frames."""
    joined: dict[str, str] = {}
    for _, in_file in groupby(photos if reasons else (), lambda photo: photo.path):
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
    """Return the notes and doubts about what these photos carry, for the summary's key of this name.

    `campaign_photos` has recorded them as checks already, so they are not to be made into checks again.
    """
    checks = (*checks_of_doubts(photos), *_campaign_checks(photos, campaign))
    return [check.message for check in checks if check.outcome != "passed"]


def _campaign_checks(photos: Sequence[Photo], campaign: FlightCampaign) -> Iterator[Check]:
    yield from other_optics(photos, campaign.camera)[1]
    yield from shutter_checks(photos, campaign.camera)
    yield from unknown_datum(photos)
    yield from position_checks(photos, campaign)
    leads = []
    for photo in photos:
        if photo.time and photo.gnss_time:
            with suppress(
                ValueError
            ):  # a time that cannot be given a zone is refused where it is needed
                leads.append(
                    (
                        with_zone(photo.time, campaign.site.timezone) - photo.gnss_time
                    ).total_seconds()
                )
    yield from gnss_clock_checks(leads, needs_sun=campaign.method == "soiling")


def missing_metadata(photo: Photo) -> list[str]:
    """What a photo lacks to be placed in the site."""
    problems = []
    if not has_position(photo):
        problems.append("no position; give one in a photo log")
    if photo.yaw_deg is None or photo.pitch_deg is None:
        problems.append(
            "no gimbal angles; give them in a photo log" if photo.frame is None else NO_ANGLES
        )
    return problems


def inspect_photos(paths: Iterable[Path]) -> list[dict[str, Any]]:
    """What each photo and video carries, under the photo log's keys, and its problems."""
    files: list[Path] = []
    for path in paths:
        found = {path.name: path} if path.is_file() else find_photos(path, videos=True)
        files += found.values()
        if gaps := numbering_gaps(found):
            message = f"{path}: the numbering skips {listing(gaps)}. Look for them on the card."
            record(Check("photo-numbering", "note", message, tuple(gaps)))
    copies = _copies({str(file): file for file in files})
    stills = iter(_photo_entries([file for file in files if not is_video(file)]))
    entries = [_video_entry(file) if is_video(file) else next(stills) for file in files]
    for file, entry in zip(files, entries, strict=True):
        if original := copies.get(str(file)):
            entry["problems"].append(f"a duplicate of {printable(original)}")
    return entries


def inspect_campaign_photos(campaign: FlightCampaign) -> list[dict[str, Any]]:
    """As `inspect_photos`, but with the campaign's logs applied. A video is its first frame."""
    photos, skipped = campaign_photos(campaign)
    firsts = list({photo.path: photo for photo in reversed(photos)}.values())[::-1]
    faults = [[fault] if fault else [] for fault in picture_faults(firsts)]
    entries = [
        _entry(one, fault + missing_metadata(one))
        for one, fault in zip(firsts, faults, strict=True)
    ]
    folder = required(campaign, campaign.photos, "[photos]").folder
    return entries + [
        _entry(Photo(folder / name, name), [reason]) for name, reason in skipped.items()
    ]


def _video_entry(file: Path) -> dict[str, Any]:
    """With the values of its first frame."""
    first, problems, about = Photo(file, printable(file.name)), [], {}
    try:
        footage = read_footage(file, first.name)
        video = footage.video
        problems = [check.message for check in footage.checks if check.outcome != "passed"]
        first = replace(first, size=video.size, time=footage.start)
        count = len(video.times)
        about = {
            "frames": count,
            "frame_rate_hz": 1 / video.period,
            "duration_s": count * video.period,
        }
        frames, gaps = frames_of(footage, None)
        first = replace(frames[0], name=first.name)
        problems += missing_metadata(first) + list(gaps.values())
    except UnusablePhotoError as error:
        problems.append(str(error))
    return _entry(first, problems) | about


def _photo_entries(files: Sequence[Path]) -> list[dict[str, Any]]:
    photos, errors = [], {}
    for file in files:
        try:
            photos.append(read_metadata(file, printable(file.name)))
        except UnusablePhotoError as error:
            photos.append(Photo(file, printable(file.name)))
            errors[file] = str(error)
    entries = []
    for photo, fault in zip(without_dead_gimbals(photos), picture_faults(photos), strict=True):
        if error_text := errors.get(photo.path):
            problems = [f"its header cannot be read: {error_text}"] * (error_text != fault)
        else:
            problems = missing_metadata(photo) + _doubts(photo)
        entries.append(_entry(photo, ([fault] if fault else []) + problems))
    return entries


def picture_faults(photos: Sequence[Photo]) -> list[str | None]:
    """For each photo of a flight, what is wrong with its pixels, or None. A video's frames are too many to look at."""

    def look(photo: Photo) -> tuple[float, str | None]:
        if photo.frame is not None:
            return np.nan, None
        try:
            raw = (
                read_linear(photo.path, Levels())
                if photo.path.suffix.lower() in RAW_SUFFIXES
                else None
            )
            image = raw.preview if raw else read_image(photo.path)
        except UnusablePhotoError as error:
            return np.nan, str(error)
        clipped = (
            np.isnan(raw.planes[::4, ::4, 0]).mean()
            if raw
            else (image[::8, ::8].min(2) >= 253).mean()
        )
        fault = (
            f"overexposed: {100 * clipped:.0f} % of it is white" if clipped > OVEREXPOSED else None
        )
        return (np.nan, None) if photo.thermal else (blur_width(image), fault)

    seen = list(in_parallel(look, photos, "Inspecting photos"))
    blurs = blur_verdicts([blur for blur, _ in seen])
    return [fault or blurred for (_, fault), blurred in zip(seen, blurs, strict=True)]


def _entry(photo: Photo, problems: list[str]) -> dict[str, Any]:
    width, height = photo.size or (None, None)
    entry = {"file": photo.name} | {key: getattr(photo, key) for key in LOG_KEYS}
    entry |= {
        "path": printable(str(photo.path)),
        "width_px": width,
        "height_px": height,
        "rtk": photo.rtk,
    }
    entry["shutter"] = photo.shutter
    entry |= {"frames": None, "frame_rate_hz": None, "duration_s": None, "problems": problems}
    return entry | {"time": photo.time and photo.time.isoformat(), "camera": _factory_camera(photo)}


def _doubts(photo: Photo) -> list[str]:
    doubts = [THERMAL] * photo.thermal + [doubt.text for doubt in photo.doubts]
    if photo.rtk == "float":
        doubts.append("RTK float: the position is good to decimetres only")
    elif (
        photo.rtk != "fixed"
        and photo.latitude_deg is not None
        and (photo.position_uncertainty_m or np.inf) > PRECISE
    ):
        doubts.append(
            "no RTK fix: the position is good to metres, and the height is not ellipsoidal"
        )
    if altered := alteration(photo):
        doubts.append(f"{altered}, so the camera's intrinsics no longer apply")
    if (zoom := photo.lens.digital_zoom) > 1:
        doubts.append(f"a digital zoom of {zoom:.3g}×, so the camera's intrinsics no longer apply")
    if photo.undistorted:
        doubts.append("already undistorted by the camera, so its lens distortion no longer applies")
    return doubts


def _factory_camera(photo: Photo) -> dict[str, Any] | None:
    """The maker's calibration as a [camera] table, if it still applies to these pixels."""
    if (
        not photo.factory_intrinsics
        or not photo.size
        or photo.undistorted
        or photo.size != photo.original_size
    ):
        return None
    if photo.cropped or photo.lens.digital_zoom > 1:
        return None
    fx, fy, cx, cy, *distortion = photo.factory_intrinsics
    width, height = photo.size
    centre = {"cx_px": width / 2 + cx, "cy_px": height / 2 + cy}
    return {
        "width_px": width,
        "height_px": height,
        "fx_px": fx,
        "fy_px": fy,
        **centre,
        "distortion": distortion,
    }
