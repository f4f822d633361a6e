"""Checking that subtitles belong to their video, frame for frame.

A frame's position comes from the subtitle at its time. If either file was cut, or if they are of
two clips, every frame gets another's position, and its mirrors another's name. The video's name is
put before each message here, and a full stop after it.

A drone writes its position and angles into subtitles, or cues, often one for each frame. DJI's
videos may hold the same values in a metadata track named djmd. A rehearsal is a flight whose videos
this program has simulated.
"""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import datetime

import numpy as np

from skymetrology.checks import Check, Outcome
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

# An aircraft closes the two files one after the other, so either may be longer by this many
# subtitles plus this many seconds. `process` finds a lateness of that size by itself.
SPARE_CUES = 2
SPARE_TIME = 0.15
# A video with fewer frames for each subtitle than this is thinned: it holds only a selection of the
# frames, as a rehearsal's does.
THINNED = 0.9
# A video with fewer frames than this is thinned too, since no camera films so briefly.
FEWEST_FRAMES = 10
# The subtitles of a thinned video may go on for this many seconds after its last frame.
THINNED_TAIL = 1.5
# The first releases let every rehearsed video's subtitles outlast it by this many seconds.
OLD_REHEARSAL_TAIL = 1.0
# Two records of a video's start may differ by this many seconds. A file is named and dated in whole
# seconds, a moment before its first frame.
SAME_START = 4.0
# All time zones differ by multiples of this many seconds.
ZONE_STEP = 900.0
# The subtitles and the metadata track may take up a new position this many seconds apart.
SAME_RENEWAL = 0.15
# Beyond that and their rounding, their positions may differ by this many metres.
SAME_PLACE = 0.1
# Their gimbal angles may differ by this many degrees.
SAME_ANGLE = 2.0
# These match "FrameCnt: 12" or "SrtCnt : 12", and a name such as DJI_20240601123000_0001_D.MP4.
_FRAME_COUNTER = re.compile(r"(?:Frame|Srt)Cnt ?: ?(\d{1,9})")
_TIME_IN_NAME = re.compile(r"DJI_(\d{14})_")
_REMEDY = "Use the video and its .SRT file as the aircraft wrote them"


class ForeignSubtitlesError(UnusablePhotoError):
    """The subtitles contradict their video, so that none can be assigned to a frame."""

    def __init__(self, check: Check) -> None:
        super().__init__(check.message)
        self.check = check


def created_at(video: Video) -> datetime | None:
    """Return the creation time that the file states, or None.

    It should be UTC, but many cameras write their local time.
    """
    with suppress(ValueError):
        return parse_time(video.tags.get("creation_time", ""))
    return None


def _named_at(video: Video) -> datetime | None:
    """Return the local time in the name that a DJI aircraft gave the file, or None."""
    named = _TIME_IN_NAME.match(video.path.name)
    if named:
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
    """Check the subtitles' positions, heights and gimbal angles against the metadata track's."""
    rows = subtitles.usable_rows
    nearest = nearest_rows(track.times[track.usable_rows], subtitles.times[rows])
    track_rows = track.usable_rows[nearest]
    latitude = track.places[track_rows[0], 0]
    metres_per_degree = METRES_PER_DEGREE * np.array([1, math.cos(math.radians(latitude))])
    path = track.places[track_rows] * metres_per_degree
    span = subtitles.times[rows[-1]] - subtitles.times[rows[0]]
    speed = length(np.diff(path, axis=0)).sum() / span
    rounding = METRES_PER_DEGREE * subtitles.coordinate_step
    limit_m = SAME_PLACE + rounding + speed * SAME_RENEWAL

    # For each quantity: how far apart they are in each row, how far they may be, and the unit.
    distances = length(subtitles.places[rows] * metres_per_degree - path)
    differences: dict[str, tuple[Array, float, str]] = {"positions": (distances, limit_m, "m")}
    for key in sorted(subtitles.heights.keys() & track.heights.keys()):
        name = "heights" if key == "height_m" else "heights above home"
        rises = subtitles.heights[key][rows] - track.heights[key][track_rows]
        differences[name] = (rises, limit_m, "m")
    for key in GIMBAL_ANGLES:
        name = f"gimbal {key.removesuffix('_deg')}s"
        turns = (subtitles.series[key][rows] - track.series[key][track_rows] + 180) % 360 - 180
        differences[name] = (turns[np.isfinite(turns)], SAME_ANGLE, "°")

    for name, (apart, limit, unit) in differences.items():
        usual = float(np.median(np.abs(apart))) if len(apart) else 0.0
        if usual > limit:
            message = (
                f"the {name} in its subtitles differ from those in its own djmd track by"
                f" {usual:.2f} {unit}, so the subtitles may be another clip's. They are ignored,"
                f" and the track is used. {_REMEDY}"
            )
            return Check("subtitles-track", "doubt", message, value=usual, limit=limit, unit=unit)
    usual = float(np.median(distances))
    message = f"its subtitles agree with its djmd track to {usual:.2f} m, and the track is used"
    return Check("subtitles-track", "passed", message, value=usual, limit=limit_m, unit="m")


def timed_from_first_frame(cues: Sequence[Cue], video: Video) -> tuple[Sequence[Cue], Check]:
    """Return the subtitles timed from the video's first frame, and the check of their duration.

    Subtitles that last longer than the video raise `ForeignSubtitlesError`, since nothing tells at
    which end the video has lost frames. Shorter ones are placed by their times or frame counter.
    """
    starts = np.array([start for start, _ in cues])
    step = float(np.median(np.diff(starts))) if len(cues) > 1 else video.period
    first = starts[0]
    end = starts[-1] + step
    duration = _filmed_duration(video, end - first, step)
    excess = end - first - duration
    slack = SPARE_CUES * step + SPARE_TIME

    def check(outcome: Outcome, message: str) -> Check:
        return Check("subtitles-duration", outcome, message, value=excess, limit=slack, unit="s")

    def doubt(conclusion: str) -> Check:
        durations = f"it lasts {video.duration:.1f} s, but its subtitles {end - first:.1f} s"
        return check("doubt", f"{durations}{conclusion}. {_REMEDY}")

    if excess > slack:
        raise ForeignSubtitlesError(doubt(", so it was trimmed or they are another video's"))
    if excess >= -slack:
        # The later files of a split recording may be timed from the start of the first.
        is_continued = end > duration + slack
        agreed = check("passed", "its subtitles last as long as it does")
        return _shifted(cues, -first if is_continued else 0.0), agreed
    if abs(end - duration) <= slack:
        message = (
            f"its subtitles lack the first {first:.1f} s, so those frames are left out. {_REMEDY}"
        )
        return cues, check("note", message)
    counter = _FRAME_COUNTER.search(cues[0][1])
    # The counter begins at 1. It is believed if what it skips is just what the subtitles lack.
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


def _filmed_duration(video: Video, subtitled_seconds: float, cue_step: float) -> float:
    """Return how many seconds the filming lasted. For a real video, that is its duration."""
    frames = len(video.times) + video.lost
    if frames < max(THINNED * video.duration / cue_step, FEWEST_FRAMES):
        # A thinned video's last frame does not tell where the filming ended.
        shortest = video.duration - video.period
        return float(np.clip(subtitled_seconds, shortest, video.duration + THINNED_TAIL))
    has_old_tail = abs(subtitled_seconds - video.duration - OLD_REHEARSAL_TAIL) < 2 * cue_step
    if video.path.name.startswith(PHOTO_PREFIX) and has_old_tail:
        return subtitled_seconds
    return video.duration


def _shifted(cues: Sequence[Cue], seconds: float) -> Sequence[Cue]:
    """Return the subtitles with these seconds added to each one's start."""
    return [(start + seconds, text) for start, text in cues] if seconds else cues


def clock_checks(video: Video, start: datetime | None, timezone: str | None) -> Iterator[Check]:
    """Check the subtitles' ``start`` against the times in the video's tags and its name.

    Each may be in another time zone, so whole quarters of an hour do not count as a difference.
    """
    if start is None:
        return
    created = created_at(video)
    stated_times = [time for time in (created, _named_at(video)) if time]
    if not stated_times:
        return
    leads = [seconds_of(start) - seconds_of(time) for time in stated_times]
    apart = min(abs(math.remainder(lead, ZONE_STEP)) for lead in leads)
    if apart > SAME_START:
        message = (
            f"its subtitles start at {start:%Y-%m-%d %H:%M:%S}, but it is dated"
            f" {stated_times[-1]:%Y-%m-%d %H:%M:%S}, so they may be another clip's, and with them"
            f" all its positions. {_REMEDY}"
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
    is_zone_apart = (
        abs(leads[0]) > SAME_CLOCK and abs(math.remainder(leads[0], ZONE_STEP)) <= SAME_START
    )
    if created and timezone and is_zone_apart:
        yield from _zone_checks(start, created, timezone)


def _zone_checks(start: datetime, created: datetime, timezone: str) -> Iterator[Check]:
    """Check that the aircraft's clock was set to the site's time zone.

    The subtitles' ``start`` is local and the time ``created`` is UTC, so their difference is the
    aircraft's zone.
    """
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
