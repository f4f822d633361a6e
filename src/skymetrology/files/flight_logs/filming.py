"""Finding each video's time in the autopilot's logs."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from skymetrology.checks import Check
from skymetrology.files.flight_logs import read_track
from skymetrology.files.flight_logs.matching import match_times
from skymetrology.files.videos.footage import Footage
from skymetrology.numeric import Array

# Standard deviations in seconds of a video's start, by what tells it.
STATED, COMMANDED, OWN_CLOCK = 0.02, 0.5, 1.0
SPLIT_GAP = 1.5  # seconds; the next file of one recording is created as the last ends, on a clock of whole seconds
_REMEDY = "Give the time of its first frame in a photo log"


def with_tracks(videos: Sequence[Footage], paths: Sequence[Path]) -> list[Footage]:
    """Those without telemetry of their own get the logs'."""
    if all(video.telemetry for video in videos):
        return list(videos)
    tracks = [read_track(path) for path in paths if path.suffix.lower() != ".mrk"]
    if not tracks:
        return list(videos)
    silent = [video for video in videos if not video.telemetry]
    starts = _starts(silent, np.unique(np.concatenate([track.video_starts for track in tracks])))

    def logged(video: Footage) -> Footage:
        if video.name not in starts:
            return replace(
                video,
                lack=f"no telemetry: nothing tells where in the flight log it starts. {_REMEDY}",
            )
        start, timing = starts[video.name]
        time, parts = (
            datetime.fromtimestamp(start, UTC),
            (one.part(start, video.video.duration, timing) for one in tracks),
        )
        message = (
            f"its start is known to about {timing:g} s only, and its positions are as uncertain."
            f" {_REMEDY}"
        )
        notes = (
            [Check("video-start", "note", message, (), timing, STATED, "s")]
            if timing > STATED
            else []
        )
        return replace(
            video,
            start=time,
            telemetry=max(filter(None, parts), key=lambda part: len(part.times), default=None),
            checks=video.checks + notes,
            lack=(
                f"no telemetry: the flight log does not cover its start, {time:%Y-%m-%d %H:%M:%S}"
                f" UTC. {_REMEDY}"
            ),
        )

    return [video if video.telemetry else logged(video) for video in videos]


def _starts(videos: Sequence[Footage], commands: Array) -> dict[str, tuple[float, float]]:
    """By name: the first frame's UTC in seconds, and how well it is known."""
    if not any(video.start for video in videos) and len(videos) == len(commands):
        return {
            video.name: (command, COMMANDED)
            for video, command in zip(videos, commands.tolist(), strict=True)
        }
    clocks = {video.name: video.start.timestamp() for video in videos if video.start}
    starts = {video.name: (clocks[video.name], STATED) for video in videos if "time" in video.given}
    rest = sorted(
        (one for one in videos if one.start and one.name not in starts),
        key=lambda one: clocks[one.name],
    )
    partners = (
        match_times(np.array([clocks[one.name] for one in rest]), commands)
        if len(commands)
        else None
    )
    if partners is not None:
        starts |= {
            one.name: (float(commands[n]), COMMANDED)
            for one, n in zip(rest, partners, strict=True)
            if n >= 0
        }
    before = None
    for video in rest:
        if (
            before
            and abs(clocks[video.name] - clocks[before.name] - before.video.duration) < SPLIT_GAP
        ):
            start, timing = starts[before.name]
            starts.setdefault(video.name, (start + before.video.duration, timing))
        if not len(commands):
            starts.setdefault(video.name, (clocks[video.name], OWN_CLOCK))
        before = video if video.name in starts else None
    return starts
