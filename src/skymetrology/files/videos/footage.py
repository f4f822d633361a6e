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
from skymetrology.files.videos.sources import NO_TELEMETRY, own_telemetry
from skymetrology.files.videos.subtitles import check_unstabilised
from skymetrology.files.videos.telemetry import Telemetry, at_times
from skymetrology.plant.site import METRES_PER_DEGREE

COARSE_STEP = 0.5  # metres; six decimals of a degree stay well below it, and five do not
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
    checks: list[Check]  # their messages follow its name
    lack: str = NO_TELEMETRY  # why there is no telemetry
    given: Mapping[str, Any] = field(
        default_factory=dict
    )  # `Photo`'s fields that override the telemetry's
    states_rtk: bool = False  # whether the telemetry says when the aircraft had RTK


def frame_name(video: str, index: int) -> str:
    return f"{video}#{index:06}"


def frame_range(video: str, first: int, last: int) -> str:
    return f"{frame_name(video, first)} to {last:06}"


def read_footage(path: Path, name: str, campaign: FlightCampaign | None = None) -> Footage:
    """Read a video's index and its own telemetry.

    A video that cannot serve the campaign is refused. Without a campaign, an altitude of unknown
    datum counts as absolute.
    """
    if campaign and campaign.method == "soiling":
        raise UnusablePhotoError("a video; soiling needs raw photos")
    video = read_video(path)
    if campaign and video.size != (size := (campaign.camera.width_px, campaign.camera.height_px)):
        raise UnusablePhotoError(
            f"a video of {video.size[0]} × {video.size[1]} px, but [camera] describes {size[0]} ×"
            f" {size[1]}. A video needs its own [camera]"
        )
    check_unstabilised("\n".join(f"{key}: {value}" for key, value in video.tags.items()))
    own = own_telemetry(video, campaign.site if campaign else None)
    checks = list(own.checks)
    if colour_mode := own.flat_colours or flat_transfer(video):
        message = (
            f"filmed in the colour mode {colour_mode}, which is read as if it were the normal one."
            " Its flat tones move edges and weaken colours, so film in the normal mode"
        )
        checks.append(Check("video-colour-mode", "doubt", message))
    if not own.records:
        start = own.start or created_at(video)
        return Footage(
            name, video, start, telemetry=None, checks=checks, lack=own.lack or NO_TELEMETRY
        )

    telemetry = own.records.telemetry()
    step = METRES_PER_DEGREE * own.records.level_step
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
        checks.append(
            Check(
                "video-altitude", "note", f"{UNKNOWN_DATUM}. In a campaign, the site's height tells"
            )
        )
    return Footage(
        name, video, own.start or dated_at(video), telemetry, checks, states_rtk=own.states_rtk
    )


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
        raise UnusablePhotoError(
            "its telemetry is of another time than its frames. Check that they belong together"
        )
    columns = {
        key: np.where(np.isnan(values), None, values)[placed].tolist()  # type: ignore[call-overload]
        for key, values in fields.items()
    }
    columns["velocity_m_s"] = list(map(tuple, columns["velocity_m_s"]))
    unknown = [None] * int(placed.sum())
    focal_lengths = columns.pop("focal_mm", unknown), columns.pop("focal_35_mm", unknown)
    columns["lens"] = list(map(cache(Lens), *focal_lengths))
    if start:
        columns["time"] = [start + timedelta(seconds=time) for time in video.times[placed].tolist()]
    constants = {
        key: value
        for key, value in {**telemetry.constants, **footage.given}.items()
        if key != "time"
    }
    columns = {key: column for key, column in columns.items() if key not in constants}
    frames = [
        Photo(video.path, frame_name(footage.name, n), video.size, frame=n, **own, **constants)
        for n, own in zip(np.flatnonzero(placed).tolist(), rows_of(columns), strict=True)
    ]
    edges = np.flatnonzero(np.diff(~placed, prepend=False, append=False)).reshape(-1, 2).tolist()
    gaps = [(first, end, "the telemetry has no position for them") for first, end in edges]
    if video.lost:
        gaps.append(
            (
                len(placed),
                len(placed) + video.lost,
                "the file is cut off; copy it from the card again",
            )
        )
    return frames, {
        frame_range(
            footage.name, first, end - 1
        ): f"{counted(end - first, 'frame')} left out: {why}"
        for first, end, why in gaps
    }


def in_campaign(footage: Footage, campaign: FlightCampaign) -> Footage:
    """With what the campaign says of its positions and angles."""
    if not (telemetry := footage.telemetry) or not (source := campaign.photos):
        return footage
    telemetry, datum_checks = with_datum(telemetry, campaign)
    constants = dict(telemetry.constants)
    constants |= {
        key: angle for key, angle in source.fixed_angles.items() if not telemetry.has(key)
    }
    if not all(
        telemetry.has(key) or key in {**constants, **footage.given}
        for key in ("yaw_deg", "pitch_deg")
    ):
        raise UnusablePhotoError(NO_ANGLES)
    drift, stated = source.position_uncertainty_m, {*source.model_fields_set, *footage.given}
    checks = [*footage.checks, *datum_checks]
    if "time" in footage.given:  # the photo log's time replaces the aircraft's clock and its zone
        checks = [check for check in checks if check.code != "video-time-zone"]
    if "position_from_log" not in constants and "position_uncertainty_m" not in stated:
        drift = 0.0
        if not footage.states_rtk:
            checks.append(Check("rtk-assumed", "note", RTK_ASSUMED))
    return replace(
        footage, telemetry=replace(telemetry, constants=constants, drift=drift), checks=checks
    )
