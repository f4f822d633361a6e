"""The telemetry that DJI's aircraft write as a video's subtitles."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from skymetrology.checks import Check
from skymetrology.errors import InputError, UnusablePhotoError
from skymetrology.files.photos.metadata import AIRCRAFT_ANGLES, GIMBAL_ANGLES
from skymetrology.files.text import read_text
from skymetrology.files.videos.telemetry import LEAST_SAMPLES, Telemetry
from skymetrology.numeric import Array

SLOWEST_RENEWAL = 0.2  # seconds; a position that stands for longer was renewed to the same value
USUAL_RENEWAL = 0.1
CLOCK_SLIP = 2.0  # seconds between clock and video; some clocks show whole seconds only
CLOCK_READINGS = 200  # enough to average the clock's jitter
STAMP_ROUNDING = 0.002  # seconds; subtitles are timed in whole milliseconds

Cue = tuple[float, str]  # its start in the video in seconds, and its text
_NUMBER = r"([-+]?\d+(?:\.\d+)?)"
_TIMING = re.compile(r"^ *(\d+):(\d\d):(\d\d)[,.](\d{3}) *-->.*\n", re.MULTILINE)
_CLOCK = re.compile(r"(\d{4})[-./](\d\d?)[-./](\d\d?)[ T](\d\d?):(\d\d):(\d\d)(?:[.,:](\d{3}))?")
_NAMED = re.compile(rf"latitude ?: ?{_NUMBER}[],] ?\[?longt?itude ?: ?{_NUMBER}[],]")
_PAIR = re.compile(rf"(?:GPS|RTK) ?\( ?{_NUMBER}, ?{_NUMBER}, ?[-\d.]+(M?) ?\)")
_HOME = re.compile(rf"HOME ?\( ?{_NUMBER}, ?{_NUMBER}")
_HEIGHTS = {
    "height_m": [rf"abs_alt ?: ?{_NUMBER}[] ,]", rf"\[altitude ?: ?{_NUMBER}]"],
    "relative_height_m": [rf"rel_alt ?: ?{_NUMBER}[] ,]", rf"BAROMETER ?[:(] ?{_NUMBER}[M)\s]", rf" H {_NUMBER}m"],
}
_SKIPPED = r"[^,)]*, ?"
_ANGLES = {
    key: [rf"{name}{axis} ?: ?{_NUMBER}[] ,]", rf"{letter}\.PRY ?\({_SKIPPED * place}{_NUMBER}[^\d.]"]
    for keys, name, letter in ((GIMBAL_ANGLES, "gb_", "G"), (AIRCRAFT_ANGLES, "drone_", "F"))
    for key, axis, place in zip(keys, ("yaw", "pitch", "roll"), (2, 0, 1), strict=True)
}
_SHUTTER = [rf"shutter ?: ?1/{_NUMBER}]", rf"SS {_NUMBER},"]
_ZOOM = [rf"dzoom_ratio ?: ?{_NUMBER}[],]", rf"DZOOM {_NUMBER},"]
_NO_ZOOM = (1, 10_000)  # some models count ten-thousandths
_STABILISER = re.compile(r"\b(?:eis|stabili[sz]ation|rocksteady) ?[:=] ?(?!off|close|0|no\b|none|false|disable)(\w+)")
_FLAT_COLOURS = re.compile(r"color_md ?: ?(\w*(?:log|hlg)\w*)")


@dataclass(frozen=True)
class Subtitles:
    telemetry: Telemetry | None  # None if they hold no position
    start: datetime | None  # of the video, on the aircraft's local clock
    checks: list[Check]


def read_cues(path: Path) -> list[Cue]:
    """Of a SubRip file."""
    try:
        _, *parts = _TIMING.split(read_text(path))
    except InputError as error:
        raise UnusablePhotoError(f"its subtitles cannot be read: {error}") from None
    return [
        (3600 * int(hours) + 60 * int(minutes) + int(seconds) + int(thousandths) / 1e3, text)
        for hours, minutes, seconds, thousandths, text in zip(*[iter(parts)] * 5, strict=True)
    ]


def check_unstabilised(text: str) -> None:
    if found := _STABILISER.search(text.lower()):
        raise UnusablePhotoError(
            f"electronic stabilisation was on ({found[0]}), which warps each frame differently. Switch it off and "
            "film again"
        )


def parse_subtitles(cues: Sequence[Cue]) -> Subtitles:
    starts, texts = np.array([start for start, _ in cues]), [text for _, text in cues]
    if len(back := np.flatnonzero(np.diff(starts) < 0)):
        raise UnusablePhotoError(f"the subtitles' times run backward at number {back[0] + 2}. Use the original file")
    some = _some(texts)
    check_unstabilised("\n".join(some))
    zooms = _numbers(some, _ZOOM)
    if (np.isfinite(zooms) & ~np.isin(zooms, _NO_ZOOM)).any():
        raise UnusablePhotoError("the digital zoom was on, so [camera] does not describe it. Film again at 1×")
    checks = []
    if flat := _FLAT_COLOURS.search("\n".join(some).lower()):
        message = (
            f"filmed in the colour mode {flat[1]}, which is read as if it were the normal one. Its flat tones move "
            "edges and weaken colours, so film in the normal mode"
        )
        checks.append(Check("video-colour-mode", "doubt", message))
    return Subtitles(_telemetry(starts, texts), _start(cues), checks)


def _some(texts: Sequence[str]) -> Sequence[str]:
    return texts[:: len(texts) // CLOCK_READINGS + 1]


def _numbers(texts: Sequence[str], patterns: Sequence[str]) -> Array:
    """Each text's value by the pattern that this model follows; NaN where it has none."""
    for pattern in map(re.compile, patterns):
        if any(map(pattern.search, _some(texts))):
            return np.array([found[1] if found else "nan" for found in map(pattern.search, texts)], float)
    return np.full(len(texts), np.nan)


def _place(text: str) -> tuple[str, str]:
    """Latitude and longitude. A pair starts with the longitude, unless a height in metres follows it."""
    if found := _NAMED.search(text):
        return found[1], found[2]
    if found := _PAIR.search(text):
        return (found[1], found[2]) if found[3] else (found[2], found[1])
    return "nan", "nan"


def _last_digit(values: Array) -> float:
    """The coarsest step that all are multiples of, since some models pad with zeros."""
    return next((10.0**-n for n in range(9) if np.allclose(values.round(n), values, 0, 1e-11)), 1e-9)


def _telemetry(starts: Array, texts: Sequence[str]) -> Telemetry | None:
    heights = {key: _numbers(texts, patterns) for key, patterns in _HEIGHTS.items()}
    heights = {key: values for key, values in heights.items() if np.isfinite(values).any()}
    if not heights:
        return None
    places = np.column_stack([np.array([_place(text) for text in texts], float), next(iter(heights.values()))])
    fixed = (np.abs(places[:, :2]) <= (90, 180)).all(1) & places[:, :2].any(1)  # zeros stand for no fix
    rows = np.flatnonzero(fixed & np.isfinite(list(heights.values())).all(0) & (np.diff(starts, prepend=-1) > 0))
    if len(rows) < LEAST_SAMPLES:
        return None
    renewed, times, timing = _renewals(starts[rows], places[rows])
    rows = rows[renewed]
    texts = [texts[row] for row in rows.tolist()]
    series = {key: (times, _numbers(texts, patterns)) for key, patterns in _ANGLES.items()}
    shutter = _numbers(texts, _SHUTTER)
    home = _HOME.search(texts[0])
    return Telemetry(
        times,
        places[rows],
        {key: float(np.median(values[rows] - places[rows, 2])) for key, values in heights.items()},
        np.array([*[_last_digit(places[rows, :2])] * 2, min(_last_digit(places[rows, 2]), 0.1)]),
        timing,
        series=series | {"exposure_s": (times, 1 / np.where(shutter > 0, shutter, np.nan))},
        constants={"home_deg": (float(home[2]), float(home[1]))} if home else {},
    )


def _renewals(starts: Array, places: Array) -> tuple[Array, Array, float]:
    """The subtitles in which the position is new, when it was renewed, and that time's standard deviation."""
    step = float(np.median(np.diff(starts)))
    changes = np.flatnonzero(np.diff(places, axis=0).any(1)) + 1  # the first subtitle's position is of unknown age
    if step > SLOWEST_RENEWAL / 2 or len(changes) < LEAST_SAMPLES:
        return np.arange(len(starts)), starts, min(step, USUAL_RENEWAL) / np.sqrt(12)
    period = min(float(np.median(np.diff(starts[changes]))), SLOWEST_RENEWAL)
    rows = np.arange(len(starts))
    since = rows - changes[np.maximum(np.searchsorted(changes, rows, "right") - 1, 0)]
    lasts = np.append(starts[changes], starts[-1])[np.searchsorted(changes, rows, "right")] - starts
    rows = np.flatnonzero((since == 0) | ((since % max(round(period / step), 1) == 0) & (lasts > SLOWEST_RENEWAL)))
    # A new position waits for the next frame. Where it comes on a steady beat, the waits can be told and removed.
    beat, times = 1 / round(1 / period), starts[rows]
    beats = beat * np.round(np.cumsum(np.round(np.diff(starts[changes], prepend=starts[changes[0]]) / beat)))
    waits = starts[changes] - beats
    if step / 2 < np.ptp(waits) < step + STAMP_ROUNDING:
        return rows, times - np.interp(times, starts[changes], waits - (waits.min() + waits.max()) / 2), STAMP_ROUNDING
    return rows, times, step / np.sqrt(12)


def _start(cues: Sequence[Cue]) -> datetime | None:
    """The clock jitters by milliseconds, while the frames come evenly. So one start serves them all."""
    starts = []
    for start, text in cues[:: len(cues) // CLOCK_READINGS + 1]:
        if found := _CLOCK.search(text):
            year, month, day, hour, minute, second = map(int, found.groups()[:6])
            try:
                clock = datetime(year, month, day, hour, minute, second)
                starts.append(clock + timedelta(seconds=int(found[7] or 500) / 1e3 - start))
            except (ValueError, OverflowError):
                raise UnusablePhotoError(f"the subtitles' '{found[0]}' is no date. Use the original file") from None
    if not starts:
        return None
    starts.sort()
    if (starts[len(starts) * 9 // 10] - starts[len(starts) // 10]).total_seconds() > CLOCK_SLIP:
        raise UnusablePhotoError(
            "it does not keep pace with its subtitles' clock. Film without slow motion or time-lapse"
        )
    return starts[len(starts) // 2]
