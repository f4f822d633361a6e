"""A video's frames as photos, each with its time and pose."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from skymetrology.checks import Check
from skymetrology.errors import InputError, UnusablePhotoError, counted
from skymetrology.files.campaign import FlightCampaign
from skymetrology.files.output import rows_of
from skymetrology.files.photos.metadata import Photo
from skymetrology.files.photos.positions import is_ellipsoidal
from skymetrology.files.times import with_zone
from skymetrology.files.videos.container import Video, read_video, subtitle_track
from skymetrology.files.videos.pairing import clock_checks, created_at, timed_from_first_frame
from skymetrology.files.videos.subtitles import Cue, check_unstabilised, parse_subtitles, read_cues
from skymetrology.files.videos.telemetry import Telemetry, at_times

NO_TELEMETRY = (
    "no telemetry. Copy its .SRT file beside it (a DJI aircraft writes one if Video Subtitles is switched on), or "
    "name the autopilot's log in [photos] flight_logs"
)

NO_ANGLES = "no gimbal angles; give [photos] yaw_deg and pitch_deg, or each video's in a photo log"
RTK_ASSUMED = (
    "its subtitles do not say whether the aircraft had an RTK fix, and it is taken to have had one. Give [photos] "
    "position_uncertainty_m: 0.015 with RTK, about 1.5 without"
)


@dataclass(frozen=True)
class Footage:
    """A video, and what is known of its flight."""

    name: str
    video: Video
    start: datetime | None  # of the first frame
    telemetry: Telemetry | None  # timed from the first frame
    checks: list[Check]  # their messages follow its name
    lack: str = NO_TELEMETRY  # why there is no telemetry
    given: Mapping[str, Any] = field(default_factory=dict)  # `Photo`'s fields that override the telemetry's


def frame_name(video: str, index: int) -> str:
    return f"{video}#{index:06}"


def read_footage(path: Path, name: str, campaign: FlightCampaign | None = None) -> Footage:
    """From the video's index and subtitles. No frame is decoded. One that cannot serve the campaign is refused."""
    if campaign and campaign.method == "soiling":
        raise UnusablePhotoError("a video; soiling needs raw photos")
    video = read_video(path)
    if campaign and video.size != (size := (campaign.camera.width_px, campaign.camera.height_px)):
        raise UnusablePhotoError(
            f"a video of {video.size[0]} × {video.size[1]} px, but [camera] describes {size[0]} × {size[1]}. A video "
            "needs its own [camera]"
        )
    check_unstabilised("\n".join(f"{key}: {value}" for key, value in video.tags.items()))
    created, cues = created_at(video), _cues(video)
    if not cues:
        return Footage(name, video, created, None, [])
    cues, duration_check = timed_from_first_frame(cues, video)
    subtitles = parse_subtitles(cues)
    checks = list(subtitles.checks)
    if subtitles.telemetry:
        timezone = campaign.site.timezone if campaign else None
        checks += [duration_check, *clock_checks(video, subtitles.start, timezone)]
    lack = "no telemetry: its subtitles hold no position with a height. Wait for a GNSS fix before filming"
    return Footage(name, video, subtitles.start or created, subtitles.telemetry, checks, lack)


def frames_of(footage: Footage, timezone: str | None) -> tuple[list[Photo], dict[str, str]]:
    """The frames that have a position, and why others are left out."""
    video, telemetry, start = footage.video, footage.telemetry, footage.start
    if not telemetry:
        raise UnusablePhotoError(footage.lack)
    try:
        start = with_zone(start, timezone) if start and timezone else start
    except ValueError as error:
        raise InputError(f"{video.path}: its start, {start}, {error} in a photo log.") from None
    fields = at_times(telemetry, video.times)
    placed = np.isfinite(fields["latitude_deg"])
    if not placed.any():
        raise UnusablePhotoError("its telemetry is of another time than its frames. Check that they belong together")
    columns = {key: np.where(np.isnan(values), None, values)[placed].tolist() for key, values in fields.items()}  # type: ignore[call-overload]
    columns["velocity_m_s"] = list(map(tuple, columns["velocity_m_s"]))
    if start:
        columns["time"] = [start + timedelta(seconds=time) for time in video.times[placed].tolist()]
    constants = {key: value for key, value in {**telemetry.constants, **footage.given}.items() if key != "time"}
    columns = {key: column for key, column in columns.items() if key not in constants}
    frames = [
        Photo(video.path, frame_name(footage.name, n), video.size, frame=n, **own, **constants)
        for n, own in zip(np.flatnonzero(placed).tolist(), rows_of(columns), strict=True)
    ]
    edges = np.flatnonzero(np.diff(~placed, prepend=False, append=False)).reshape(-1, 2).tolist()
    gaps = [(first, end, "the telemetry has no position for them") for first, end in edges]
    if video.lost:
        gaps.append((len(placed), len(placed) + video.lost, "the file is cut off; copy it from the card again"))
    return frames, {
        f"{frame_name(footage.name, first)} to {end - 1:06}": f"{counted(end - first, 'frame')} left out: {why}"
        for first, end, why in gaps
    }


def in_campaign(footage: Footage, campaign: FlightCampaign) -> Footage:
    """With what the campaign says of its positions and angles."""
    if not (telemetry := footage.telemetry) or not (source := campaign.photos):
        return footage
    constants, heights = dict(telemetry.constants), telemetry.height_keys
    if len(heights) == 2 and "ellipsoidal" not in constants:
        constants["ellipsoidal"] = is_ellipsoidal(heights["height_m"] - heights["relative_height_m"], campaign)
    constants |= {key: angle for key, angle in source.fixed_angles.items() if not telemetry.has(key)}
    if not all(telemetry.has(key) or key in {**constants, **footage.given} for key in ("yaw_deg", "pitch_deg")):
        raise UnusablePhotoError(NO_ANGLES)
    drift, stated = source.position_uncertainty_m, {*source.model_fields_set, *footage.given}
    checks = list(footage.checks)
    if "time" in footage.given:  # the photo log's time replaces the aircraft's clock and its zone
        checks = [check for check in checks if check.code != "video-time-zone"]
    if "position_from_log" not in constants and "position_uncertainty_m" not in stated:
        drift = 0.0
        checks.append(Check("rtk-assumed", "note", RTK_ASSUMED))
    return replace(footage, telemetry=replace(telemetry, constants=constants, drift=drift), checks=checks)


def _cues(video: Video) -> Sequence[Cue]:
    """From the file of the same name, or else from the video's own track."""
    path = video.path
    beside = [path.with_suffix(suffix) for suffix in (".SRT", ".srt", ".Srt")]
    file = next(filter(Path.is_file, beside), None)
    cues = (read_cues(file) if file else []) or subtitle_track(path)
    if file and not cues:
        raise UnusablePhotoError(f"no telemetry: {file.name} holds no subtitles. Copy it from the card again")
    return cues
