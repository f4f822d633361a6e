"""The frames of a flux campaign: their table, and their pixels as light per second."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import reduce
from pathlib import Path

import cv2
import numpy as np

from skymetrology.errors import InputError, UnusablePhotoError
from skymetrology.files.output import rows_of
from skymetrology.files.photos.images import decode
from skymetrology.files.photos.linear import smooth_flat
from skymetrology.files.sections.flux import FluxCameraSection
from skymetrology.files.tables import Column, read_table
from skymetrology.numeric import Array

ROLES_OF_A_GROUP = ("scan", "shield", "shift", "defocus")
ROLES = (
    *ROLES_OF_A_GROUP,
    "scan_background",
    "dark",
    "shift_background",
    "defocus_background",
    "operation",
)
DAY_ROLES = ("shift", "shift_background", "defocus", "defocus_background")
NEARLY_WHITE = 4090 / 4095
SENSOR_LIMITS = (1023, 4095, 16383)  # of 10, 12 and 14 bits in a 16-bit file
CLIPPED_PIXELS = 20  # so many do not share a frame's highest value by chance
DARK_RANGE = 0.1  # of white; a capped sensor's pattern and noise span far less
_COLUMNS = (
    Column("file", "text"),
    Column("role", "text"),
    Column("group", "text", required=False),
    Column("time", "time"),
    Column("exposure_s", limits=(1e-8, 3600)),
    Column("shift_m", required=False, limits=(-100, 100)),
)
Window = tuple[slice, slice]
WHOLE: Window = (slice(None), slice(None))


class UnreadableFrameError(InputError):
    """A scan or a day of operation can do without one of its frames; no other role can."""


@dataclass(frozen=True)
class Frame:
    path: Path
    role: str
    group: str
    time: datetime
    exposure: float
    shift: float

    @property
    def name(self) -> str:
        return self.path.name


def read_frames(path: Path, timezone: str | None) -> list[Frame]:
    """In time order. Files are relative to the table."""
    table, frames = read_table(path, _COLUMNS, timezone), []
    for row in rows_of(table):
        file, role = row["file"], row["role"].lower().replace(" ", "_").replace("-", "_")
        group, shift = row.get("group") or "", row.get("shift_m", np.nan)
        if role not in ROLES:
            raise InputError(
                f"{path}: {file} has the unknown role '{role}'. Use one of {', '.join(ROLES)}."
            )
        if (role in ROLES_OF_A_GROUP and not group) or (role == "shift" and np.isnan(shift)):
            raise InputError(
                f"{path}: the {role} frame {file} has no {'shift_m' if group else 'group'}. Fill"
                " it in."
            )
        frames.append(
            Frame(
                path.parent / file.replace("\\", "/"),
                role,
                group,
                row["time"],
                row["exposure_s"],
                shift,
            )
        )
    return sorted(frames, key=lambda frame: frame.time)


def with_role(frames: Sequence[Frame], role: str, group: str | None = None) -> list[Frame]:
    return [frame for frame in frames if frame.role == role and group in (None, frame.group)]


def usual_exposure(frames: Sequence[Frame]) -> float | None:
    """Return the exposure that more than half of the frames have, or None if there is no such one."""
    exposure, count = Counter(frame.exposure for frame in frames).most_common(1)[0]
    return exposure if 2 * count > len(frames) else None


class FrameReader:
    """Frames in counts per second, after the dark frames or the black level, and the flat field. Saturated is +inf."""

    def __init__(self, camera: FluxCameraSection, dark_frames: Sequence[Frame] = ()) -> None:
        self.camera = camera
        self.black: Array | None = None
        if dark_frames:  # summed one at a time, however many there are
            total = reduce(
                np.add, (self._dark_counts(frame.path).astype(float) for frame in dark_frames)
            )
            self.black = (total / len(dark_frames)).astype(np.float32)
        self.flat = (
            smooth_flat(self._counts(camera.flat_field) - camera.black_level)
            if camera.flat_field
            else None
        )

    def read(self, frame: Frame, window: Window = WHOLE) -> Array:
        counts = self._counts(frame.path)[window]
        light = counts.astype(np.float32)
        light -= self.camera.black_level if self.black is None else self.black[window]
        light /= frame.exposure if self.flat is None else frame.exposure * self.flat[window]
        light[counts > NEARLY_WHITE * self._white(counts)] = np.inf
        return light

    def brightest(
        self, frames: Sequence[Frame], window: Window, skipped: dict[str, str]
    ) -> Array | None:
        """The maximum of each pixel, with one frame in memory at a time. Unreadable frames are noted in ``skipped``."""
        highest = None
        for frame in frames:
            try:
                light = self.read(frame, window)
                highest = light if highest is None else np.maximum(highest, light, out=highest)
            except UnreadableFrameError as error:
                skipped[frame.path.name] = str(error).removeprefix(f"{frame.path}: ")
        return highest

    def _dark_counts(self, path: Path) -> Array:
        counts = self._counts(path)
        darkest, brightest = np.quantile(counts[::4], [0.01, 0.99])
        if brightest - darkest > DARK_RANGE * self._white(counts):
            raise InputError(
                f"{path}: it is listed as a dark frame, but shows a picture, from {darkest:.0f} to"
                f" {brightest:.0f} counts. Check its role."
            )
        return counts

    def _white(self, counts: Array) -> float:
        return self.camera.white_level or (
            np.iinfo(counts.dtype).max if counts.dtype.kind == "u" else np.inf
        )

    def _counts(self, path: Path) -> Array:
        try:
            counts = decode(path, cv2.IMREAD_ANYDEPTH)
        except UnusablePhotoError as error:
            raise UnreadableFrameError(
                f"{path}: {error}. Restore it, or take it out of the campaign."
            ) from None
        if counts.shape != (self.camera.height_px, self.camera.width_px):
            raise InputError(
                f"{path}: it is {counts.shape[1]} × {counts.shape[0]} px. Check [camera] width_px"
                " and height_px."
            )
        white, highest = self.camera.white_level, counts.max()
        if counts.dtype == np.uint16 and highest in SENSOR_LIMITS:
            clipped = np.count_nonzero(counts == highest) >= CLIPPED_PIXELS
            if white is None or (clipped and highest <= NEARLY_WHITE * white):
                raise InputError(
                    f"{path}: its values stop at {highest}. Set [camera] white_level to that."
                )
        if (
            white
            and counts.dtype.kind == "u"
            and (white > np.iinfo(counts.dtype).max or highest > 2 * white)
        ):
            raise InputError(
                f"{path}: it has {8 * counts.itemsize} bits and values up to {highest}, but"
                f" [camera] white_level is {white:g}. Give the value at which these files saturate."
            )
        return counts
