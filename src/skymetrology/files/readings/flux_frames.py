"""The pictures of a flux campaign, which are called frames: their table, and their pixels.

A fixed camera takes them of a receiver's panel of tubes. Each frame has a role, and may belong to a
group of heliostats whose light comes from about one direction. docs/flux.md has the details.

- scan: By night, a spotlight at a group's place sweeps over the panel.
- shield: That spotlight lights the white shield behind the tubes, which shows its strength.
- shift: By day, one group's focus is moved across the panel in steps.
- defocus: All groups light the panel at first, and are turned away one after another.
- A background is the same view without those lights, and a dark frame has the lens capped.
- operation: Any later frame that is to become a map of the flux.
"""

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

# A frame with one of these roles belongs to one group of heliostats.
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
# A pixel above this share of the white level counts as saturated.
NEARLY_WHITE = 4090 / 4095
# Sensors of 10, 12 and 14 bits saturate at these values in a 16-bit file.
SENSOR_LIMITS = (1023, 4095, 16383)
# So many pixels do not share a frame's highest value by chance, but by saturating.
CLIPPED_PIXELS = 20
# A capped sensor's pattern and noise span far less than this share of the white level.
DARK_RANGE = 0.1
_COLUMNS = (
    Column("file", "text"),
    Column("role", "text"),
    Column("group", "text", required=False),
    Column("time", "time"),
    Column("exposure_s", limits=(1e-8, 3600)),
    Column("shift_m", required=False, limits=(-100, 100)),
)
# A part of a frame, as its rows and its columns.
Window = tuple[slice, slice]
WHOLE: Window = (slice(None), slice(None))


class UnreadableFrameError(InputError):
    """A frame's file cannot be decoded.

    A scan or a day of operation can do without one of its frames, but no other role can.
    """


@dataclass(frozen=True)
class Frame:
    """One row of the table of frames.

    Attributes:
        path: The picture's file.
        role: One of `ROLES`.
        group: The name of its group of heliostats, or "" if it has none.
        time: When it was taken.
        exposure: The exposure time, in seconds.
        shift: How far the group's focus was moved along +x, in metres, or NaN.
    """

    path: Path
    role: str
    group: str
    time: datetime
    exposure: float
    shift: float

    @property
    def name(self) -> str:
        """The file's name, for messages."""
        return self.path.name


def read_frames(path: Path, timezone: str | None) -> list[Frame]:
    """Return a table's frames in the order of their times. Its paths are relative to itself."""
    frames = []
    for row in rows_of(read_table(path, _COLUMNS, timezone)):
        file = row["file"]
        frame = Frame(
            path=path.parent / file.replace("\\", "/"),
            role=row["role"].lower().replace(" ", "_").replace("-", "_"),
            group=row.get("group") or "",
            time=row["time"],
            exposure=row["exposure_s"],
            shift=row.get("shift_m", np.nan),
        )
        if frame.role not in ROLES:
            raise InputError(
                f"{path}: {file} has the unknown role '{frame.role}'. "
                f"Use one of {', '.join(ROLES)}."
            )
        if frame.role in ROLES_OF_A_GROUP and not frame.group:
            raise InputError(f"{path}: the {frame.role} frame {file} has no group. Fill it in.")
        if frame.role == "shift" and np.isnan(frame.shift):
            raise InputError(f"{path}: the shift frame {file} has no shift_m. Fill it in.")
        frames.append(frame)
    return sorted(frames, key=lambda frame: frame.time)


def with_role(frames: Sequence[Frame], role: str, group: str | None = None) -> list[Frame]:
    """Return the frames that have a role, and only those of one ``group`` if that is given."""
    return [frame for frame in frames if frame.role == role and group in (None, frame.group)]


def usual_exposure(frames: Sequence[Frame]) -> float | None:
    """Return the exposure that more than half of the frames have, or None if there is none."""
    exposure, count = Counter(frame.exposure for frame in frames).most_common(1)[0]
    return exposure if 2 * count > len(frames) else None


class FrameReader:
    """A reader that converts one camera's frames to light, in grey values (counts) per second.

    It subtracts the mean of the dark frames, or else the black level, and divides by the flat field
    if the camera has one.
    """

    def __init__(self, camera: FluxCameraSection, dark_frames: Sequence[Frame] = ()) -> None:
        self.camera = camera
        self.black: Array | None = None
        if dark_frames:
            # They are summed one at a time, so that any number fits into memory.
            darks = (self._dark_counts(frame.path).astype(float) for frame in dark_frames)
            self.black = (reduce(np.add, darks) / len(dark_frames)).astype(np.float32)
        self.flat: Array | None = None
        if camera.flat_field:
            self.flat = smooth_flat(self._counts(camera.flat_field) - camera.black_level)

    def read(self, frame: Frame, window: Window = WHOLE) -> Array:
        """Return the light (row, column) in a window of a frame. Saturated pixels are +inf."""
        counts = self._counts(frame.path)[window]
        light = counts.astype(np.float32)
        light -= self.camera.black_level if self.black is None else self.black[window]
        light /= frame.exposure if self.flat is None else frame.exposure * self.flat[window]
        light[counts > NEARLY_WHITE * self._white_level(counts)] = np.inf
        return light

    def brightest(
        self, frames: Sequence[Frame], window: Window, skipped: dict[str, str]
    ) -> Array | None:
        """Return each pixel's greatest light over the frames, or None if none can be read.

        Only one frame is in memory at a time. For each unreadable one, the reason is added to
        ``skipped`` under its name.
        """
        highest = None
        for frame in frames:
            try:
                light = self.read(frame, window)
                highest = light if highest is None else np.maximum(highest, light, out=highest)
            except UnreadableFrameError as error:
                skipped[frame.path.name] = str(error).removeprefix(f"{frame.path}: ")
        return highest

    def _dark_counts(self, path: Path) -> Array:
        """Return a dark frame's counts, and refuse one that shows a picture."""
        counts = self._counts(path)
        # The quantiles pass over hot and dead pixels. Every fourth row is enough for them.
        darkest, brightest = np.quantile(counts[::4], [0.01, 0.99])
        if brightest - darkest > DARK_RANGE * self._white_level(counts):
            raise InputError(
                f"{path}: it is listed as a dark frame, but shows a picture, from {darkest:.0f} to"
                f" {brightest:.0f} counts. Check its role."
            )
        return counts

    def _white_level(self, counts: Array) -> float:
        """Return the campaign's white level, or else the largest value that the file can hold."""
        if self.camera.white_level:
            return self.camera.white_level
        return np.iinfo(counts.dtype).max if counts.dtype.kind == "u" else np.inf

    def _counts(self, path: Path) -> Array:
        """Decode a frame to its counts (row, column), and refuse one that [camera] contradicts."""
        try:
            counts = decode(path, cv2.IMREAD_ANYDEPTH)
        except UnusablePhotoError as error:
            raise UnreadableFrameError(
                f"{path}: {error}. Restore it, or take it out of the campaign."
            ) from None
        if counts.shape != (self.camera.height_px, self.camera.width_px):
            raise InputError(
                f"{path}: it is {counts.shape[1]} × {counts.shape[0]} px. "
                "Check [camera] width_px and height_px."
            )
        self._check_white_level(path, counts)
        return counts

    def _check_white_level(self, path: Path, counts: Array) -> None:
        """Refuse a white level that does not fit the frame, since saturation would go unnoticed.

        The white level is the count at which the campaign says that a pixel saturates.
        """
        white = self.camera.white_level
        highest = counts.max()
        if counts.dtype == np.uint16 and highest in SENSOR_LIMITS:
            is_clipped = np.count_nonzero(counts == highest) >= CLIPPED_PIXELS
            if white is None or (is_clipped and highest <= NEARLY_WHITE * white):
                raise InputError(
                    f"{path}: its values stop at {highest}. Set [camera] white_level to that."
                )
        if not white or counts.dtype.kind != "u":
            return
        if white > np.iinfo(counts.dtype).max or highest > 2 * white:
            raise InputError(
                f"{path}: it has {8 * counts.itemsize} bits and values up to {highest}, but"
                f" [camera] white_level is {white:g}. Give the value at which these files saturate."
            )
