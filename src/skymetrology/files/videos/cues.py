"""Finding a video's subtitles (cues), in a file beside it or in a track within it."""

import re
from dataclasses import dataclass
from pathlib import Path

from skymetrology.errors import InputError, UnusablePhotoError
from skymetrology.files.text import printable, read_text
from skymetrology.files.videos.container import Video, subtitle_track

Cue = tuple[float, str]  # its start in the video in seconds, and its text
SUFFIXES = (".SRT", ".srt", ".Srt", ".ASS", ".ass")
_TIME = r"(\d{1,4}):(\d\d):(\d\d)[,.](\d{2,3})"
# What stands before a subtitle's text: in SubRip, and in SubStation Alpha, which Autel writes.
# The first is a line such as "00:00:01,000 --> 00:00:01,033". The second is "Dialogue: 0," with a
# start such as "0:00:01.00," and seven more fields.
_SUBRIP_HEAD = re.compile(rf"^ *{_TIME} *-->.*\n", re.MULTILINE)
_SUBSTATION_HEAD = re.compile(rf"^Dialogue:[^,\n]*, *{_TIME},(?:[^,\n]*,){{7}}", re.MULTILINE)


@dataclass(frozen=True)
class FoundCues:
    """A video's subtitles, and where they were found."""

    cues: list[Cue]
    source: str  # for messages: the file's name, or "its subtitle track"


def find_cues(video: Video) -> FoundCues | None:
    """Return the subtitles in the file of the same name, or else those in the video's track.

    A file that holds none is returned with no cues. Without file and track, the result is None.
    """
    candidates = (video.path.with_suffix(suffix) for suffix in SUFFIXES)
    file = next(filter(Path.is_file, candidates), None)
    beside = FoundCues(read_cues(file), printable(file.name)) if file else None
    if beside and beside.cues:
        return beside
    in_track = subtitle_track(video)
    return FoundCues(in_track, "its subtitle track") if in_track else beside


def read_cues(path: Path) -> list[Cue]:
    """Read a SubRip (.srt) or SubStation Alpha (.ass) file."""
    try:
        content = read_text(path)
    except InputError as error:
        raise UnusablePhotoError(f"its subtitles cannot be read: {error}") from None
    head = _SUBSTATION_HEAD if path.suffix.lower() == ".ass" else _SUBRIP_HEAD
    # Splitting at the heads gives five parts for each cue: the four of its time, and its text.
    parts = head.split(content)[1:]
    cues = []
    for first in range(0, len(parts), 5):
        hours, minutes, seconds, fraction, text = parts[first : first + 5]
        start = 3600 * int(hours) + 60 * int(minutes) + float(f"{seconds}.{fraction}")
        cues.append((start, text.replace("\\N", "\n")))
    return cues
