"""Giving a video its telemetry from an autopilot's log, by finding when in the flight it began.

Telemetry is the position and the angles over a video's time, and a track is the same for a whole
flight, as the autopilot logged it. The photo log is a table in which the user can state a video's
start.
"""

from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from skymetrology.checks import Check
from skymetrology.files.flight_logs import read_track
from skymetrology.files.flight_logs.matching import match_times
from skymetrology.files.flight_logs.tracks import Track
from skymetrology.files.videos.footage import Footage
from skymetrology.numeric import Array

# The standard deviation in seconds of a video's start, if the photo log states it, if it is taken
# from the autopilot's command to record, and if it is taken from the camera's clock.
STATED = 0.02
COMMANDED = 0.5
CAMERA_CLOCK = 1.0
# A file that begins within this many seconds of another's end continues the same recording. Cameras
# split long recordings, and date the files in whole seconds.
SPLIT_GAP = 1.5
_REMEDY = "Give the time of its first frame in a photo log"


def with_tracks(videos: Sequence[Footage], paths: Sequence[Path]) -> list[Footage]:
    """Return the videos, with telemetry from the logs at ``paths`` for those that have none."""
    if all(video.telemetry for video in videos):
        return list(videos)
    # DJI's .MRK files list only single photos, and so hold no track.
    tracks = [read_track(path) for path in paths if path.suffix.lower() != ".mrk"]
    if not tracks:
        return list(videos)
    lacking = [video for video in videos if not video.telemetry]
    commands = np.unique(np.concatenate([track.video_starts for track in tracks]))
    starts = _starts(lacking, commands)
    return [video if video.telemetry else _with_track(video, starts, tracks) for video in videos]


def _with_track(
    footage: Footage, starts: dict[str, tuple[float, float]], tracks: Sequence[Track]
) -> Footage:
    """Return a video with its part of the track that covers it best, or with why it has none."""
    if footage.name not in starts:
        lack = f"no telemetry: nothing tells where in the flight log it starts. {_REMEDY}"
        return replace(footage, lack=lack)
    start, timing = starts[footage.name]
    time = datetime.fromtimestamp(start, UTC)
    parts = [track.part(start, footage.video.duration, timing) for track in tracks]
    checks = list(footage.checks)
    if timing > STATED:
        message = (
            f"its start is known to about {timing:g} s only, and its positions are as uncertain."
            f" {_REMEDY}"
        )
        checks.append(Check("video-start", "note", message, value=timing, limit=STATED, unit="s"))
    return replace(
        footage,
        start=time,
        telemetry=max(filter(None, parts), key=lambda part: len(part.times), default=None),
        checks=checks,
        # This is shown only if the telemetry is None.
        lack=(
            f"no telemetry: the flight log does not cover its start, {time:%Y-%m-%d %H:%M:%S}"
            f" UTC. {_REMEDY}"
        ),
    )


def _starts(videos: Sequence[Footage], commands: Array) -> dict[str, tuple[float, float]]:
    """Return by name each video's start in UTC seconds, and the uncertainty of that.

    ``commands`` are the times at which the autopilot told the camera to record. The sources, from
    the best: the photo log; a command; the end of the file that a video continues; and the camera's
    clock, if there are no commands. A video whose start stays unknown is left out.
    """
    # Undated videos can only be paired with the commands in order.
    if not any(video.start for video in videos) and len(videos) == len(commands):
        return {
            video.name: (command, COMMANDED)
            for video, command in zip(videos, commands.tolist(), strict=True)
        }
    clocks = {video.name: video.start.timestamp() for video in videos if video.start}
    starts = {video.name: (clocks[video.name], STATED) for video in videos if "time" in video.given}
    unstated = [video for video in videos if video.start and video.name not in starts]
    unstated.sort(key=lambda video: clocks[video.name])
    if len(commands):
        partners = match_times(np.array([clocks[video.name] for video in unstated]), commands)
        if partners is not None:
            for video, partner in zip(unstated, partners, strict=True):
                if partner >= 0:
                    starts[video.name] = (float(commands[partner]), COMMANDED)

    previous = None  # the video before this one, if its start is known
    for video in unstated:
        if previous:
            gap = clocks[video.name] - clocks[previous.name] - previous.video.duration
            if abs(gap) < SPLIT_GAP:
                start, timing = starts[previous.name]
                starts.setdefault(video.name, (start + previous.video.duration, timing))
        if not len(commands):
            starts.setdefault(video.name, (clocks[video.name], CAMERA_CLOCK))
        previous = video if video.name in starts else None
    return starts
