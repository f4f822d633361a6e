"""The telemetry that DJI's and Autel's aircraft write as a video's subtitles."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np

from skymetrology.checks import Check
from skymetrology.errors import UnusablePhotoError
from skymetrology.files.photos.positions import FARTHEST
from skymetrology.files.videos.cues import Cue
from skymetrology.files.videos.heights import LONE_ALTITUDE
from skymetrology.files.videos.records import Records, check_unzoomed
from skymetrology.numeric import Array, length
from skymetrology.plant.site import Site

# The subtitles' clock may drift from the video's time by this many seconds, since some clocks show
# whole seconds only. More means slow motion or time-lapse.
CLOCK_SLIP = 2.0
# At most this many subtitles are sampled, which is enough to average the clock's jitter.
CLOCK_READINGS = 200
# Some models count the digital zoom in ten-thousandths.
ZOOM_UNITS = 10_000

_NUMBER = r"([-+]?\d+(?:\.\d+)?)"
_CLOCK = re.compile(r"(\d{4})[-./](\d\d?)[-./](\d\d?)[ T](\d\d?):(\d\d):(\d\d)(?:[.,:](\d{3}))?")
# A place is written as "[latitude: 37.0946] [longitude: -2.3566]", or as a pair such as
# "GPS(-2.3566,37.0946,17)" or "GPS(W: 2.3566, N: 37.0946, 606.00m)". A pair's groups 1 to 5 are a
# hemisphere and a number, another hemisphere and number, and whatever follows those.
_NAMED_PLACE = re.compile(rf"latitude ?: ?{_NUMBER}[],] ?\[?longt?itude ?: ?{_NUMBER}[],]")
_COORDINATE = rf"(?:([NSEW]): ?)?{_NUMBER}"  # Autel puts the hemisphere before it
_PAIR = re.compile(rf"(?:GPS|RTK) ?\( ?{_COORDINATE}, ?{_COORDINATE}(?:, ?([-\d.]+ ?[Mm]?))? ?\)")
_HOME = re.compile(rf"HOME ?\( ?{_COORDINATE}, ?{_COORDINATE}")
# Each value has a pattern for each way in which some model writes it.
_HEIGHTS = {
    "height_m": [rf"abs_alt ?: ?{_NUMBER}[] ,]"],
    "relative_height_m": [
        rf"rel_alt ?: ?{_NUMBER}[] ,]",
        rf"BAROMETER ?[:(] ?{_NUMBER}(?:[Mm)\s]|$)",
        rf" H {_NUMBER}m",
        rf"\bHb ?: ?{_NUMBER}(?:[Mm\s]|$)",
    ],
}
# A whole number after a pair counts satellites, and one with decimals is an altitude.
_ALTITUDE = [rf"\[altitude ?: ?{_NUMBER} ?]", r"GPS ?\([^,)]*,[^,)]*, ?([-+]?\d+\.\d+) ?[Mm]? ?\)"]
_SKIPPED = r"[^,)]*, ?"
_ANGLES = {  # by name, or as the place in a triple of pitch, roll and yaw
    "yaw_deg": [rf"gb_yaw ?: ?{_NUMBER}[] ,]", rf"G\.PRY ?\({_SKIPPED * 2}{_NUMBER}[^\d.]"],
    "pitch_deg": [rf"gb_pitch ?: ?{_NUMBER}[] ,]", rf"G\.PRY ?\({_NUMBER}[^\d.]"],
    "roll_deg": [rf"gb_roll ?: ?{_NUMBER}[] ,]", rf"G\.PRY ?\({_SKIPPED}{_NUMBER}[^\d.]"],
    "aircraft_yaw_deg": [
        rf"drone_yaw ?: ?{_NUMBER}[] ,]",
        rf"F\.PRY ?\({_SKIPPED * 2}{_NUMBER}[^\d.]",
    ],
    "aircraft_pitch_deg": [rf"drone_pitch ?: ?{_NUMBER}[] ,]", rf"F\.PRY ?\({_NUMBER}[^\d.]"],
    "aircraft_roll_deg": [
        rf"drone_roll ?: ?{_NUMBER}[] ,]",
        rf"F\.PRY ?\({_SKIPPED}{_NUMBER}[^\d.]",
    ],
}
_SHUTTER = [
    rf"shutter ?: ?1/{_NUMBER}]",
    rf"SS {_NUMBER},",
    rf"(?:SHUTTER|Shutter|TV): ?(?:1/)?{_NUMBER}\s",
]
_FOCAL_MILLIMETRES = [r"focal_len ?: ?(\d+\.\d+|\d\d?) ?]"]
_FOCAL_TENTHS = [r"focal_len ?: ?(\d{3,}) ?]"]
_ZOOM = [rf"dzoom(?:_ratio)? ?: ?{_NUMBER}[],]", rf"DZOOM {_NUMBER},"]
_STABILISER = re.compile(
    r"\b(?:eis|stabili[sz]ation|rocksteady) ?[:=] ?(?!off|close|0|no\b|none|false|disable)(\w+)"
)
_FLAT_COLOURS = re.compile(r"color_md ?: ?(\w*(?:log|hlg)\w*)")
_NO_PLACE = (np.nan, np.nan)


@dataclass(frozen=True)
class Subtitles:
    """What a video's subtitles say."""

    records: Records | None  # None if they are of an unknown kind
    start: datetime | None  # of the video, on the aircraft's local clock
    flat_colours: str | None  # the name of a log or HLG colour mode, if one was on
    checks: list[Check]


def check_unstabilised(text: str) -> None:
    """Refuse a video whose subtitles or tags say that it was stabilised electronically."""
    found = _STABILISER.search(text.lower())
    if found:
        raise UnusablePhotoError(
            f"electronic stabilisation was on ({found[0]}), which warps each frame differently."
            " Switch it off and film again"
        )


def parse_subtitles(cues: Sequence[Cue], site: Site | None = None) -> Subtitles:
    """Read the position, angles and camera settings in each subtitle.

    The ``site`` settles which of two bare numbers is the latitude. A video that was stabilised or
    zoomed digitally raises `UnusablePhotoError`.
    """
    starts = np.array([start for start, _ in cues])
    texts = [text for _, text in cues]
    backward = np.flatnonzero(np.diff(starts) < 0)
    if len(backward):
        raise UnusablePhotoError(
            f"the subtitles' times run backward at number {backward[0] + 2}. Use the original file"
        )
    sample = "\n".join(_sample(texts))
    check_unstabilised(sample)
    zooms = _numbers(_sample(texts), _ZOOM)
    check_unzoomed(np.where(zooms >= ZOOM_UNITS, zooms / ZOOM_UNITS, zooms))
    flat = _FLAT_COLOURS.search(sample.lower())
    flat_colours = flat[1] if flat else None
    if not re.search(r"latitude ?:|(?:GPS|RTK) ?\(", sample):
        return Subtitles(None, _video_start(cues), flat_colours, [])

    places, home, checks = _places(texts, site)
    shutter = _numbers(texts, _SHUTTER)
    series = {key: _numbers(texts, patterns) for key, patterns in _ANGLES.items()}
    series["exposure_s"] = 1 / np.where(shutter > 0, shutter, np.nan)
    series["focal_35_mm"] = _focal_lengths(texts)
    records = Records(starts, places, _heights(texts), series, {"home_deg": home} if home else {})
    return Subtitles(records, _video_start(cues), flat_colours, checks)


def _sample(texts: Sequence[str]) -> Sequence[str]:
    """Return an evenly spread selection of the texts, for what need not be read from all."""
    return texts[:: len(texts) // CLOCK_READINGS + 1]


def _numbers(texts: Sequence[str], patterns: Sequence[str]) -> Array:
    """Return each text's value by the pattern that this model follows, or NaN where it has none."""
    for pattern in map(re.compile, patterns):
        if any(map(pattern.search, _sample(texts))):
            matches = map(pattern.search, texts)
            return np.array([match[1] if match else "nan" for match in matches], float)
    return np.full(len(texts), np.nan)


def _heights(texts: Sequence[str]) -> dict[str, Array]:
    """Return the heights whose datum is stated, or else an altitude whose datum is not."""
    found = {key: _numbers(texts, patterns) for key, patterns in _HEIGHTS.items()}
    stated = {key: values for key, values in found.items() if np.isfinite(values).any()}
    if stated:
        return stated
    altitudes = _numbers(texts, _ALTITUDE)
    return {LONE_ALTITUDE: altitudes} if np.isfinite(altitudes).any() else {}


def _focal_lengths(texts: Sequence[str]) -> Array:
    """Return the 35 mm equivalents in millimetres. Older models write 24 mm as 240."""
    millimetres = np.fmax(_numbers(texts, _FOCAL_MILLIMETRES), _numbers(texts, _FOCAL_TENTHS) / 10)
    return np.where(millimetres > 0, millimetres, np.nan)


def _places(
    texts: Sequence[str], site: Site | None
) -> tuple[Array, tuple[float, float] | None, list[Check]]:
    """Return the latitudes and longitudes (text, 2), those of home, and what was assumed."""
    first_pair = next(filter(None, map(_PAIR.search, texts)), None)
    if first_pair is None:
        named = [
            found.groups() if found else _NO_PLACE for found in map(_NAMED_PLACE.search, texts)
        ]
        return np.array(named, float), None, []
    pairs = np.array([_signed(_PAIR.search(text)) for text in texts])
    is_latitude_first, checks = _is_latitude_first(first_pair, pairs, site)
    order = [0, 1] if is_latitude_first else [1, 0]
    home = np.array(_signed(_HOME.search(texts[-1])))[order]
    has_home = np.isfinite(home).all() and home.any()
    return pairs[:, order], (float(home[0]), float(home[1])) if has_home else None, checks


def _signed(pair: re.Match[str] | None) -> tuple[float, float]:
    """Return the two numbers of a pair in their written order, with south and west negative."""
    if pair is None:
        return _NO_PLACE
    first = -abs(float(pair[2])) if pair[1] in ("S", "W") else float(pair[2])
    second = -abs(float(pair[4])) if pair[3] in ("S", "W") else float(pair[4])
    return first, second


def _is_latitude_first(
    example: re.Match[str], pairs: Array, site: Site | None
) -> tuple[bool, list[Check]]:
    """Tell whether the ``pairs`` (text, 2) begin with the latitude, and say if that is a guess.

    Models differ. Those that count satellites after a pair begin with the longitude, and the
    Matrice 300, which puts a height with an M there, with the latitude. Others may do either.
    """
    hemisphere, third = example[1], example[5] or ""
    if hemisphere:
        return hemisphere in ("N", "S"), []
    fixed = pairs[np.isfinite(pairs).all(1) & pairs.any(1)]
    if not len(fixed):
        return True, []
    first, second = np.median(fixed, 0)
    if max(abs(first), abs(second)) > 90:
        return abs(second) > 90, []
    if site:
        readings = np.array([[first, second, 0.0], [second, first, 0.0]])
        as_written, swapped = length(site.from_geodetic(readings)) < FARTHEST
        if as_written != swapped:
            return bool(as_written), []
    if third.isdecimal() or third.endswith("M"):
        return third.endswith("M"), []
    message = (
        f"its subtitles do not say which number is the latitude, and the first ({first:.4f}) is"
        " taken for it. In a campaign, a [site] near either place settles that"
    )
    return True, [Check("subtitles-latitude", "doubt", message)]


def _video_start(cues: Sequence[Cue]) -> datetime | None:
    """Return the video's start by the clock in its subtitles, or None if they show none.

    That clock jitters by milliseconds, while the frames come evenly. So the median of the starts
    that the subtitles imply serves for all frames.
    """
    starts = []
    for start, text in cues[:: len(cues) // CLOCK_READINGS + 1]:
        found = _CLOCK.search(text)
        if not found:
            continue
        year, month, day, hour, minute, second = map(int, found.groups()[:6])
        milliseconds = int(found[7] or 500)  # without them, take the middle of the second
        try:
            clock = datetime(year, month, day, hour=hour, minute=minute, second=second)
            starts.append(clock + timedelta(seconds=milliseconds / 1e3 - start))
        except (ValueError, OverflowError):
            raise UnusablePhotoError(
                f"the subtitles' '{found[0]}' is no date. Use the original file"
            ) from None
    if not starts:
        return None
    starts.sort()
    spread = starts[len(starts) * 9 // 10] - starts[len(starts) // 10]  # without the outer tenths
    if spread.total_seconds() > CLOCK_SLIP:
        raise UnusablePhotoError(
            "it does not keep pace with its subtitles' clock. Film without slow motion or"
            " time-lapse"
        )
    return starts[len(starts) // 2]
