"""The telemetry that comes with a video: its subtitles and DJI's metadata track, `djmd`.

Where it has both, each is checked against the other.
"""

from dataclasses import dataclass, field, replace
from datetime import datetime

import numpy as np

from skymetrology.checks import Check
from skymetrology.errors import UnusablePhotoError
from skymetrology.files.sections.common import SiteSection
from skymetrology.files.videos.container import Video
from skymetrology.files.videos.cues import find_cues
from skymetrology.files.videos.djmd import read_djmd
from skymetrology.files.videos.pairing import (
    ForeignSubtitlesError,
    clock_checks,
    comparison_with_track,
    timed_from_first_frame,
)
from skymetrology.files.videos.records import Records
from skymetrology.files.videos.subtitles import parse_subtitles
from skymetrology.files.videos.telemetry import nearest_rows

NO_TELEMETRY = (
    "no telemetry. Copy its .SRT file beside it (a DJI aircraft writes one if Video Subtitles is"
    " switched on), or name the autopilot's log in [photos] flight_logs"
)


@dataclass(frozen=True)
class EmbeddedTelemetry:
    """What one source, or both together, say of a video."""

    records: Records | None = None  # None unless they give a path
    lack: str | None = None  # why they give none, if the source is there at all
    start: datetime | None = None  # of the first frame, on the aircraft's local clock
    states_rtk: bool = False
    flat_colours: str | None = None  # the name of a log or HLG colour mode
    checks: list[Check] = field(default_factory=list)


def embedded_telemetry(video: Video, site: SiteSection | None) -> EmbeddedTelemetry:
    """Read the `djmd` track and the subtitles, whichever are there.

    The track's positions come first, since they are not rounded and cannot be another clip's.
    Subtitles that agree with it add their clock and whatever else it lacks.
    """
    track = _from_track(video)
    try:
        subtitles = _from_subtitles(video, site)
    except ForeignSubtitlesError as error:
        if not track.records:
            raise
        message = f"{error}. They are ignored, and the video's own djmd track is used"
        return replace(track, checks=[replace(error.check, message=message)])
    if not track.records:
        return replace(subtitles, lack=subtitles.lack or track.lack or NO_TELEMETRY)
    if not subtitles.records:
        checks = []
        if subtitles.lack:
            message = (
                f"its subtitles are ignored, and its own djmd track is used, since {subtitles.lack}"
            )
            checks.append(Check("subtitles-track", "note", message))
        return replace(track, checks=checks)

    comparison = comparison_with_track(subtitles.records, track.records)
    if not comparison.passed:
        return replace(track, checks=[comparison])
    # The subtitles' duration no longer matters: they agree with the track, whose times are used.
    return replace(
        subtitles,
        records=_completed(track.records, subtitles.records),
        states_rtk=track.states_rtk,
        checks=[
            comparison,
            *(check for check in subtitles.checks if check.code != "subtitles-duration"),
        ],
    )


def _from_track(video: Video) -> EmbeddedTelemetry:
    """Return what the `djmd` track says, which is nothing if the video has none."""
    track = read_djmd(video)
    if track is None:
        return EmbeddedTelemetry()
    if track.records is None:
        lack = (
            f"no telemetry: its djmd track is of an unknown kind ({track.protocol}). Copy its .SRT"
            " file beside it, which the aircraft writes if Video Subtitles is switched on"
        )
        return EmbeddedTelemetry(lack=lack)
    reason = track.records.lack("its djmd track")
    if reason:
        return EmbeddedTelemetry(lack=reason)
    return EmbeddedTelemetry(track.records, states_rtk=track.states_rtk)


def _from_subtitles(video: Video, site: SiteSection | None) -> EmbeddedTelemetry:
    """Return what the subtitles say, with the checks that they belong to this video."""
    try:
        found = find_cues(video)
    except UnusablePhotoError as error:
        return EmbeddedTelemetry(lack=str(error))
    if found is None:
        return EmbeddedTelemetry()
    if not found.cues:
        return EmbeddedTelemetry(
            lack=f"{found.source} holds no subtitles. Copy it from the card again"
        )
    cues, duration_check = timed_from_first_frame(found.cues, video)
    subtitles = parse_subtitles(cues, site.build() if site else None)
    without_records = EmbeddedTelemetry(start=subtitles.start, flat_colours=subtitles.flat_colours)
    if subtitles.records is None:
        lack = (
            f"these subtitles are of an unknown kind: {found.source} holds no position as DJI or"
            " Autel write it. Use the aircraft's own file, or name the autopilot's log in [photos]"
            " flight_logs"
        )
        return replace(without_records, lack=lack)
    reason = subtitles.records.lack(found.source)
    if reason:
        return replace(without_records, lack=reason)
    clocks = clock_checks(video, subtitles.start, site.timezone if site else None)
    return replace(
        without_records,
        records=subtitles.records,
        checks=[*subtitles.checks, duration_check, *clocks],
    )


def _completed(track: Records, subtitles: Records) -> Records:
    """Return the track with those of the subtitles' series and constants that it lacks."""
    rows = nearest_rows(subtitles.times, track.times)
    series = {key: values[rows] for key, values in subtitles.series.items()}
    series |= {key: values for key, values in track.series.items() if np.isfinite(values).any()}
    return replace(track, series=series, constants={**subtitles.constants, **track.constants})
