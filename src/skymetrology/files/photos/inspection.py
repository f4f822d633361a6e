"""What the `inspect` command says of each photo and video: its metadata and its problems.

An entry is a dictionary that can be written as JSON. It has the photo log's keys, with None for
what is not known, and a list of ``problems`` in words. (The photo log is a table in which the user
can give each photo's time, position, angles and exposure.)
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from skymetrology.checks import Check, record
from skymetrology.errors import UnusablePhotoError, listing
from skymetrology.files.campaign import FlightCampaign, required
from skymetrology.files.photos.geotags import PRECISE
from skymetrology.files.photos.listing import (
    THERMAL,
    campaign_photos,
    find_duplicates,
    find_photos,
    missing_metadata,
    picture_faults,
)
from skymetrology.files.photos.log import LOG_KEYS
from skymetrology.files.photos.metadata import Photo, read_metadata
from skymetrology.files.photos.plausibility import alteration, numbering_gaps, without_dead_gimbals
from skymetrology.files.text import printable
from skymetrology.files.videos.container import is_video
from skymetrology.files.videos.footage import frames_of, read_footage


def inspect_photos(paths: Iterable[Path]) -> list[dict[str, Any]]:
    """Return an entry for each of these files, and for each photo and video in these folders."""
    files: list[Path] = []
    for path in paths:
        found = {path.name: path} if path.is_file() else find_photos(path, videos=True)
        files += found.values()
        gaps = numbering_gaps(found)
        if gaps:
            message = f"{path}: the numbering skips {listing(gaps)}. Look for them on the card."
            record(Check("photo-numbering", "note", message, tuple(gaps)))
    originals = find_duplicates({str(file): file for file in files})
    # The photos are inspected together, since each one's blur is judged against the others'.
    photo_entries = iter(_photo_entries([file for file in files if not is_video(file)]))
    entries = []
    for file in files:
        entry = _video_entry(file) if is_video(file) else next(photo_entries)
        if str(file) in originals:
            entry["problems"].append(f"a duplicate of {printable(originals[str(file)])}")
        entries.append(entry)
    return entries


def inspect_campaign_photos(campaign: FlightCampaign) -> list[dict[str, Any]]:
    """Return an entry for each of a campaign's files, with the campaign's logs applied.

    A video is represented by its first frame. Files that are skipped come last, with the reason.
    """
    photos, skipped = campaign_photos(campaign)
    # Going backward lets a video's first frame overwrite its later ones.
    first_by_file = {photo.path: photo for photo in reversed(photos)}
    firsts = list(reversed(first_by_file.values()))
    entries = []
    for photo, fault in zip(firsts, picture_faults(firsts), strict=True):
        problems = [fault] if fault else []
        entries.append(_entry(photo, problems + missing_metadata(photo)))
    folder = required(campaign, campaign.photos, "[photos]").folder
    for name, reason in skipped.items():
        entries.append(_entry(Photo(folder / name, name), [reason]))
    return entries


def _video_entry(file: Path) -> dict[str, Any]:
    """Return a video's entry: its length, and the values of its first frame."""
    first_frame = Photo(file, printable(file.name))
    problems = []
    extent = {}
    # Whatever was learnt before an error is still reported.
    try:
        footage = read_footage(file, first_frame.name)
        video = footage.video
        problems = [check.message for check in footage.checks if check.outcome != "passed"]
        first_frame = replace(first_frame, size=video.size, time=footage.start)
        count = len(video.times)
        extent = {
            "frames": count,
            "frame_rate_hz": 1 / video.period,
            "duration_s": count * video.period,
        }
        frames, gaps = frames_of(footage, None)
        first_frame = replace(frames[0], name=first_frame.name)
        problems += missing_metadata(first_frame) + list(gaps.values())
    except UnusablePhotoError as error:
        problems.append(str(error))
    return _entry(first_frame, problems) | extent


def _photo_entries(files: Sequence[Path]) -> list[dict[str, Any]]:
    """Return an entry for each of these still photos."""
    photos = []
    header_errors = {}
    for file in files:
        try:
            photos.append(read_metadata(file, printable(file.name)))
        except UnusablePhotoError as error:
            photos.append(Photo(file, printable(file.name)))
            header_errors[file] = str(error)

    entries = []
    for photo, fault in zip(without_dead_gimbals(photos), picture_faults(photos), strict=True):
        problems = [fault] if fault else []
        header_error = header_errors.get(photo.path)
        if not header_error:
            problems += missing_metadata(photo) + _caveats(photo)
        elif header_error != fault:
            problems.append(f"its header cannot be read: {header_error}")
        entries.append(_entry(photo, problems))
    return entries


def _entry(photo: Photo, problems: list[str]) -> dict[str, Any]:
    """Return a photo's entry, with the keys that only videos fill left as None."""
    width, height = photo.size or (None, None)
    logged_values = {key: getattr(photo, key) for key in LOG_KEYS}
    logged_values["time"] = photo.time.isoformat() if photo.time else None
    return {
        "file": photo.name,
        **logged_values,
        "path": printable(str(photo.path)),
        "width_px": width,
        "height_px": height,
        "rtk": photo.rtk,
        "shutter": photo.shutter,
        "frames": None,
        "frame_rate_hz": None,
        "duration_s": None,
        "problems": problems,
        "camera": _factory_camera(photo),
    }


def _caveats(photo: Photo) -> list[str]:
    """Return what the photo's metadata show to limit its use for measuring."""
    caveats = [THERMAL] if photo.thermal else []
    caveats += [doubt.text for doubt in photo.doubts]
    is_imprecise = (photo.position_uncertainty_m or math.inf) > PRECISE
    if photo.rtk == "float":
        caveats.append("RTK float: the position is good to decimetres only")
    elif photo.rtk != "fixed" and photo.latitude_deg is not None and is_imprecise:
        caveats.append(
            "no RTK fix: the position is good to metres, and the height is not ellipsoidal"
        )
    edit = alteration(photo)
    if edit:
        caveats.append(f"{edit}, so the camera's intrinsics no longer apply")
    zoom = photo.lens.digital_zoom
    if zoom > 1:
        caveats.append(f"a digital zoom of {zoom:.3g}×, so the camera's intrinsics no longer apply")
    if photo.undistorted:
        caveats.append(
            "already undistorted by the camera, so its lens distortion no longer applies"
        )
    return caveats


def _factory_camera(photo: Photo) -> dict[str, Any] | None:
    """Return the maker's calibration as a [camera] table, if it still applies to these pixels."""
    if not photo.factory_intrinsics or not photo.size:
        return None
    is_resized = photo.size != photo.original_size
    if is_resized or photo.undistorted or photo.cropped or photo.lens.digital_zoom > 1:
        return None
    fx, fy, x_from_centre, y_from_centre, *distortion = photo.factory_intrinsics
    width, height = photo.size
    return {
        "width_px": width,
        "height_px": height,
        "fx_px": fx,
        "fy_px": fy,
        "cx_px": width / 2 + x_from_centre,
        "cy_px": height / 2 + y_from_centre,
        "distortion": distortion,
    }
