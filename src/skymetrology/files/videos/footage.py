"""A video's frames as photos, each with its time and pose."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from skymetrology.checks import Check
from skymetrology.errors import InputError, UnusablePhotoError, counted
from skymetrology.files.campaign import FlightCampaign
from skymetrology.files.output import rows_of
from skymetrology.files.photos.metadata import Lens, Photo
from skymetrology.files.times import with_zone
from skymetrology.files.videos.container import Video, flat_transfer, read_video
from skymetrology.files.videos.heights import (
    LONE_ALTITUDE,
    UNKNOWN_DATUM,
    with_altitude_as,
    with_datum,
)
from skymetrology.files.videos.pairing import created_at, dated_at
from skymetrology.files.videos.sources import NO_TELEMETRY, embedded_telemetry
from skymetrology.files.videos.subtitles import check_unstabilised
from skymetrology.files.videos.telemetry import Telemetry, at_times
from skymetrology.numeric import Array
from skymetrology.plant.site import METRES_PER_DEGREE

# A position that is rounded to more metres than this gets a note. Six decimals of a degree stay
# well below it, and five do not.
COARSE_STEP = 0.5
NO_ANGLES = "no gimbal angles; give [photos] yaw_deg and pitch_deg, or each video's in a photo log"
RTK_ASSUMED = (
    "its telemetry does not say that the aircraft had an RTK fix, and it is taken to have had one."
    " Give [photos] position_uncertainty_m: 0.015 with RTK, about 1.5 without"
)


@dataclass(frozen=True)
class Footage:
    """A video, and what is known of its flight."""

    name: str
    video: Video
    start: datetime | None  # of the first frame
    telemetry: Telemetry | None  # timed from the first frame
    checks: list[Check]  # the video's name is put before their messages
    lack: str = NO_TELEMETRY  # why there is no telemetry
    # Fields of `Photo` from the photo log, which override the telemetry's.
    given: Mapping[str, Any] = field(default_factory=dict)
    states_rtk: bool = False  # whether the telemetry says when the aircraft had RTK


def frame_name(video: str, index: int) -> str:
    """Return the name by which a frame goes as a photo, such as "clip.mp4#000012"."""
    return f"{video}#{index:06}"


def frame_range(video: str, first: int, last: int) -> str:
    """Return the name of a stretch of frames, such as "clip.mp4#000012 to 000040"."""
    return f"{frame_name(video, first)} to {last:06}"


def read_footage(path: Path, name: str, campaign: FlightCampaign | None = None) -> Footage:
    """Read a video's index and the telemetry that came with it.

    A video that cannot serve the campaign raises `UnusablePhotoError`. Without a campaign, an
    altitude of unknown datum counts as absolute.
    """
    if campaign and campaign.method == "soiling":
        raise UnusablePhotoError("a video; soiling needs raw photos")
    video = read_video(path)
    if campaign:
        width, height = campaign.camera.width_px, campaign.camera.height_px
        if video.size != (width, height):
            raise UnusablePhotoError(
                f"a video of {video.size[0]} × {video.size[1]} px, but [camera] describes {width} ×"
                f" {height}. A video needs its own [camera]"
            )
    check_unstabilised("\n".join(f"{key}: {value}" for key, value in video.tags.items()))
    embedded = embedded_telemetry(video, campaign.site if campaign else None)
    checks = list(embedded.checks)
    colour_mode = embedded.flat_colours or flat_transfer(video)
    if colour_mode:
        message = (
            f"filmed in the colour mode {colour_mode}, which is read as if it were the normal one."
            " Its flat tones move edges and weaken colours, so film in the normal mode"
        )
        checks.append(Check("video-colour-mode", "doubt", message))
    if not embedded.records:
        start = embedded.start or created_at(video)
        return Footage(
            name, video, start, telemetry=None, checks=checks, lack=embedded.lack or NO_TELEMETRY
        )

    telemetry = embedded.records.telemetry()
    step = METRES_PER_DEGREE * embedded.records.coordinate_step
    if step > COARSE_STEP and len(np.unique(telemetry.places[:, :2], axis=0)) > 1:
        message = (
            f"its subtitles give the position in steps of {step:.0f} m only, so the result is less"
            " certain"
        )
        checks.append(
            Check("video-position-steps", "note", message, value=step, limit=COARSE_STEP, unit="m")
        )
    if not campaign and LONE_ALTITUDE in telemetry.height_keys:
        telemetry = with_altitude_as("height_m", telemetry)
        message = f"{UNKNOWN_DATUM}. In a campaign, the site's height tells"
        checks.append(Check("video-altitude", "note", message))
    start = embedded.start or dated_at(video)
    return Footage(name, video, start, telemetry, checks, states_rtk=embedded.states_rtk)


def frames_of(footage: Footage, timezone: str | None) -> tuple[list[Photo], dict[str, str]]:
    """Return a `Photo` for each frame that has a position, and why the others are left out.

    Those reasons are given by the name of each stretch of frames. ``timezone`` serves for a start
    that states none.
    """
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
        raise UnusablePhotoError(
            "its telemetry is of another time than its frames. Check that they belong together"
        )

    # A column for each field of `Photo` that varies, with a value for each placed frame.
    columns = {
        key: np.where(np.isnan(values), None, values)[placed].tolist()  # type: ignore[call-overload]
        for key, values in fields.items()
    }
    columns["velocity_m_s"] = list(map(tuple, columns["velocity_m_s"]))
    unknown = [None] * int(placed.sum())
    focal_mm = columns.pop("focal_mm", unknown)
    focal_35_mm = columns.pop("focal_35_mm", unknown)
    columns["lens"] = list(map(cache(Lens), focal_mm, focal_35_mm))  # equal lenses share one object
    if start:
        columns["time"] = [start + timedelta(seconds=time) for time in video.times[placed].tolist()]
    constants = {**telemetry.constants, **footage.given}
    constants.pop("time", None)  # a given time is the start, and not every frame's
    columns = {key: column for key, column in columns.items() if key not in constants}

    frames = []
    for index, row in zip(np.flatnonzero(placed).tolist(), rows_of(columns), strict=True):
        name = frame_name(footage.name, index)
        frames.append(Photo(video.path, name, video.size, frame=index, **row, **constants))
    return frames, _missing_frames(footage, placed)


def _missing_frames(footage: Footage, placed: Array) -> dict[str, str]:
    """Return the reason for each stretch of frames that is not ``placed``, or not in the file."""
    # The changes of the mask alternate between a gap's first frame and the frame after its last.
    changes = np.flatnonzero(np.diff(~placed, prepend=False, append=False))
    gaps = [
        (first, end, "the telemetry has no position for them")
        for first, end in changes.reshape(-1, 2).tolist()
    ]
    if footage.video.lost:
        end = len(placed) + footage.video.lost
        gaps.append((len(placed), end, "the file is cut off; copy it from the card again"))
    reasons = {}
    for first, end, reason in gaps:
        name = frame_range(footage.name, first, end - 1)
        reasons[name] = f"{counted(end - first, 'frame')} left out: {reason}"
    return reasons


def in_campaign(footage: Footage, campaign: FlightCampaign) -> Footage:
    """Return a video with what the campaign adds: its heights' datum, angles and accuracy.

    A video that still has no yaw or no pitch raises `UnusablePhotoError`.
    """
    section = campaign.photos
    if not footage.telemetry or not section:
        return footage
    telemetry, datum_checks = with_datum(footage.telemetry, campaign)
    constants = dict(telemetry.constants)
    constants |= {
        key: angle for key, angle in section.fixed_angles.items() if not telemetry.has(key)
    }
    for key in ("yaw_deg", "pitch_deg"):
        if not (telemetry.has(key) or key in constants or key in footage.given):
            raise UnusablePhotoError(NO_ANGLES)

    checks = [*footage.checks, *datum_checks]
    if "time" in footage.given:  # the photo log's time replaces the aircraft's clock and its zone
        checks = [check for check in checks if check.code != "video-time-zone"]
    # The drift is the receiver's slow error. If nobody states it, a video's own telemetry is taken
    # to have RTK, which has none. An autopilot's log gets the campaign's default.
    drift = section.position_uncertainty_m
    is_accuracy_stated = "position_uncertainty_m" in {*section.model_fields_set, *footage.given}
    if "position_from_log" not in constants and not is_accuracy_stated:
        drift = 0.0
        if not footage.states_rtk:
            checks.append(Check("rtk-assumed", "note", RTK_ASSUMED))
    telemetry = replace(telemetry, constants=constants, drift=drift)
    return replace(footage, telemetry=telemetry, checks=checks)
