"""Whether subtitles belong to their video, frame for frame.

A frame's position comes from the subtitle at its time. If either file was cut, or if they are of two clips, every
frame gets another's position, and its mirrors another's name. The messages here follow the video's name, and end
without a full stop.
"""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import datetime

import numpy as np

from skymetrology.checks import Check
from skymetrology.errors import UnusablePhotoError
from skymetrology.files.clocks import SAME_CLOCK
from skymetrology.files.photos.metadata import GIMBAL_ANGLES, PHOTO_PREFIX
from skymetrology.files.times import parse_time, seconds_of, with_zone
from skymetrology.files.videos.container import Video
from skymetrology.files.videos.cues import Cue
from skymetrology.files.videos.records import Records
from skymetrology.files.videos.telemetry import nearest_rows
from skymetrology.numeric import Array, length
from skymetrology.plant.site import METRES_PER_DEGREE

SPARE_CUES = (
    2  # an aircraft closes the two files one after the other, so either may have a little more
)
SPARE_TIME = 0.15  # seconds, likewise; `process` finds a lateness of that size by itself
THINNED = (
    0.9  # frames for each subtitle, below which a video is a selection of them, as a rehearsal's is
)
FEWEST_FRAMES = 10  # a video with fewer is such a selection too, since no camera films so briefly
THINNED_TAIL = 1.5  # seconds that the subtitles of such a video may go on after its last frame
OLD_REHEARSAL_TAIL = (
    1.0  # seconds by which the first releases let every rehearsed video's subtitles outlast it
)
SAME_START = (
    4.0  # seconds; a file is named and dated in whole seconds, a moment before its first frame
)
ZONE_STEP = 900.0  # seconds; all zones differ by whole quarters of an hour
SAME_RENEWAL = 0.15  # seconds; the subtitles and the track may take up a new position a frame apart
SAME_PLACE = 0.1  # metres by which their positions may differ, beyond the rounding and that time
SAME_ANGLE = 2.0  # degrees, likewise
_FRAME_COUNTER = re.compile(r"(?:Frame|Srt)Cnt ?: ?(\d{1,9})")
_TIME_IN_NAME = re.compile(r"DJI_(\d{14})_")
_REMEDY = "Use the video and its .SRT file as the aircraft wrote them"


class ForeignSubtitlesError(UnusablePhotoError):
    """The subtitles contradict their video, and nothing tells which of them goes with which frame."""

    def __init__(self, check: Check) -> None:
        super().__init__(check.message)
        self.check = check


def created_at(video: Video) -> datetime | None:
    """Return the creation time that the file states. It should be UTC, but many cameras write their local time."""
    with suppress(ValueError):
        return parse_time(video.tags.get("creation_time", ""))
    return None


def _named_at(video: Video) -> datetime | None:
    """Return the time in the name that a DJI aircraft gave the file, which is on its local clock."""
    if named := _TIME_IN_NAME.match(video.path.name):
        with suppress(ValueError):
            return parse_time(named[1])
    return None


def dated_at(video: Video) -> datetime | None:
    """Return the video's start to about a second, by its creation time or its name.

    A creation time that equals the name's is local too, though it claims to be UTC.
    """
    created = created_at(video)
    named = _named_at(video)
    if created and named and abs(seconds_of(created) - seconds_of(named)) <= SAME_START:
        return named
    return created or named


def comparison_with_track(subtitles: Records, track: Records) -> Check:
    """Hold the subtitles' positions, heights and gimbal angles against the `djmd` track's."""
    rows = subtitles.usable_rows
    in_track = track.usable_rows[
        nearest_rows(track.times[track.usable_rows], subtitles.times[rows])
    ]
    metres_per_degree = METRES_PER_DEGREE * np.array(
        [1, math.cos(math.radians(track.places[in_track[0], 0]))]
    )
    path = track.places[in_track] * metres_per_degree
    span = subtitles.times[rows[-1]] - subtitles.times[rows[0]]
    speed = length(np.diff(path, axis=0)).sum() / span
    rounding = METRES_PER_DEGREE * subtitles.level_step
    level_limit = SAME_PLACE + rounding + speed * SAME_RENEWAL

    # For each quantity: how far apart they are in each row, how far they may be, and the unit.
    differences: dict[str, tuple[Array, float, str]] = {
        "positions": (length(subtitles.places[rows] * metres_per_degree - path), level_limit, "m")
    }
    for key in sorted(subtitles.heights.keys() & track.heights.keys()):
        name = "heights" if key == "height_m" else "heights above home"
        differences[name] = (
            subtitles.heights[key][rows] - track.heights[key][in_track],
            level_limit,
            "m",
        )
    for key in GIMBAL_ANGLES:
        turns = (subtitles.series[key][rows] - track.series[key][in_track] + 180) % 360 - 180
        differences[f"gimbal {key.removesuffix('_deg')}s"] = (
            turns[np.isfinite(turns)],
            SAME_ANGLE,
            "°",
        )

    for name, (apart, limit, unit) in differences.items():
        usual = float(np.median(np.abs(apart))) if len(apart) else 0.0
        if usual > limit:
            message = (
                f"the {name} in its subtitles differ from those in its own djmd track by"
                f" {usual:.2f} {unit}, so the subtitles may be another clip's. They are ignored,"
                f" and the track is used. {_REMEDY}"
            )
            return Check("subtitles-track", "doubt", message, value=usual, limit=limit, unit=unit)
    usual = float(np.median(differences["positions"][0]))
    message = f"its subtitles agree with its djmd track to {usual:.2f} m, and the track is used"
    return Check("subtitles-track", "passed", message, value=usual, limit=level_limit, unit="m")


def timed_from_first_frame(cues: Sequence[Cue], video: Video) -> tuple[Sequence[Cue], Check]:
    """Return the subtitles on the video's own time, and the check of their duration against the video's.

    Raises `ForeignSubtitlesError` if they last longer, since the video may have lost frames at either end.
    """
    starts = np.array([start for start, _ in cues])
    step = float(np.median(np.diff(starts))) if len(cues) > 1 else video.period
    first, end = starts[0], starts[-1] + step
    duration = video.duration
    frames = len(video.times) + video.lost
    if frames < max(
        THINNED * duration / step, FEWEST_FRAMES
    ):  # its last frame does not tell where it ended
        duration = float(np.clip(end - first, duration - video.period, duration + THINNED_TAIL))
    elif (
        video.path.name.startswith(PHOTO_PREFIX)
        and abs(end - first - duration - OLD_REHEARSAL_TAIL) < 2 * step
    ):
        duration = end - first
    excess, slack = end - first - duration, SPARE_CUES * step + SPARE_TIME
    durations = f"it lasts {video.duration:.1f} s, but its subtitles {end - first:.1f} s"

    def doubt(text: str) -> Check:
        return Check(
            "subtitles-duration",
            "doubt",
            f"{durations}{text}. {_REMEDY}",
            value=excess,
            limit=slack,
            unit="s",
        )

    if excess > slack:
        raise ForeignSubtitlesError(doubt(", so it was trimmed or they are another video's"))
    if excess >= -slack:
        is_continued = end > duration + slack  # timed from the start of a split recording
        agreed = Check(
            "subtitles-duration",
            "passed",
            "its subtitles last as long as it does",
            value=excess,
            limit=slack,
            unit="s",
        )
        return _shifted(cues, -first if is_continued else 0.0), agreed
    if abs(end - duration) <= slack:
        message = (
            f"its subtitles lack the first {first:.1f} s, so those frames are left out. {_REMEDY}"
        )
        return cues, Check(
            "subtitles-duration", "note", message, value=excess, limit=slack, unit="s"
        )
    counter = _FRAME_COUNTER.search(cues[0][1])
    lost_at_start = (int(counter[1]) - 1) * step if counter else math.nan
    if abs(lost_at_start + excess) <= slack:
        retimed = doubt(
            f". By their frame counter they lost the first {lost_at_start:.1f} s, and were timed"
            " anew"
        )
        return _shifted(cues, lost_at_start - first), retimed
    return cues, doubt(
        ", so they were cut or are another video's. They are taken to start with its first frame"
    )


def _shifted(cues: Sequence[Cue], seconds: float) -> Sequence[Cue]:
    return [(start + seconds, text) for start, text in cues] if seconds else cues


def clock_checks(video: Video, start: datetime | None, timezone: str | None) -> Iterator[Check]:
    """Hold the subtitles' ``start``, on the aircraft's clock, against the times in the video's name and its tags."""
    if start is None:
        return
    created = created_at(video)
    witnesses = [time for time in (created, _named_at(video)) if time]
    if not witnesses:
        return
    leads = [seconds_of(start) - seconds_of(witness) for witness in witnesses]
    apart = min(abs(math.remainder(lead, ZONE_STEP)) for lead in leads)
    if apart > SAME_START:
        message = (
            f"its subtitles start at {start:%Y-%m-%d %H:%M:%S}, but it is dated"
            f" {witnesses[-1]:%Y-%m-%d %H:%M:%S}, so they may be another clip's, and with them all"
            f" its positions. {_REMEDY}"
        )
        yield Check("subtitles-clock", "doubt", message, value=apart, limit=SAME_START, unit="s")
        return
    yield Check(
        "subtitles-clock",
        "passed",
        "its subtitles start when it was created",
        value=apart,
        limit=SAME_START,
        unit="s",
    )
    if (
        created
        and timezone
        and abs(leads[0]) > SAME_CLOCK
        and abs(math.remainder(leads[0], ZONE_STEP)) <= SAME_START
    ):
        yield from _zone_checks(start, created, timezone)


def _zone_checks(start: datetime, created: datetime, timezone: str) -> Iterator[Check]:
    """Where the creation time is UTC and the subtitles' is local, they tell the zone that the aircraft was set to."""
    try:
        lead = with_zone(start, timezone).timestamp() - seconds_of(created)
    except ValueError:  # the start is refused when the frames are timed
        return
    if abs(lead) <= SAME_CLOCK:
        yield Check(
            "video-time-zone",
            "passed",
            "its clock is in [site] timezone",
            value=lead,
            limit=SAME_CLOCK,
            unit="s",
        )
        return
    hours_ahead = (seconds_of(start) - seconds_of(created)) / 3600
    message = (
        f"by its creation time the aircraft's clock ran on UTC{hours_ahead:+.2f} h, but it is read"
        f" in {timezone}, which moves its times by {lead / 3600:+.2f} h. Correct [site] timezone,"
        " or give its start in a photo log"
    )
    yield Check("video-time-zone", "doubt", message, value=lead, limit=SAME_CLOCK, unit="s")
