"""The photos of a beam campaign, which are called frames: their table, and their pixels.

In the beam method, a fixed camera photographs the sunlight that one heliostat casts on a white
target.
"""

from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path

import cv2
import numpy as np

from skymetrology.errors import listing
from skymetrology.files.campaign import BeamCampaign, required
from skymetrology.files.layouts.heliostats import ANGLES
from skymetrology.files.output import rows_of
from skymetrology.files.photos.images import SRGB_TO_LINEAR, decode
from skymetrology.files.tables import Column, read_table
from skymetrology.numeric import Array

# A pixel above this share of white counts as saturated.
NEARLY_WHITE = 0.995
# A camera that writes 16-bit files has at least 10 bits, even if a dark frame uses fewer.
_LOWEST_16_BIT_WHITE = 1023
# A column with a `partner` is ignored if that partner is absent. Here the partners are removed, so
# that a table with only one of the two angles is refused.
_ANGLES = tuple(replace(column, partner="") for column in ANGLES)
_COLUMNS = (
    Column("file", "text", unique=True),
    Column("target", "text", required=False),
    Column("heliostat", "text", ("id", "heliostat id"), required=False),
    Column("time", "time", required=False),
    Column("background", "text", required=False),
    *_ANGLES,
)


@dataclass(frozen=True)
class BeamFrame:
    """One photo of a beam on a target.

    Attributes:
        name: What results call it: its file's stem, or its listed path if stems repeat.
        path: Its file.
        target: The name of the target that it shows.
        heliostat: The id of the heliostat whose beam it shows, if that is given.
        time: When it was taken, if that is given.
        background: A photo of the same view without the beam, if there is one.
        commanded: The azimuth and elevation (2,) of the commanded normal, in radians. They are NaN
            if the heliostat was aimed at the target's middle.
    """

    name: str
    path: Path
    target: str
    heliostat: str | None
    time: datetime | None
    background: Path | None
    commanded: Array


def read_beam_frames(campaign: BeamCampaign) -> list[BeamFrame]:
    """Return the frames in the order of their table, whose paths are relative to itself."""
    path = required(campaign, campaign.beam.frames, "[beam] frames")
    table = read_table(path, _COLUMNS, campaign.site.timezone)
    table.require_together(*(column.name for column in ANGLES))

    def beside_table(name: str) -> Path:
        return path.parent / name.replace("\\", "/")

    targets = [target.name for target in campaign.beam.targets]
    default_target = targets[0] if len(targets) == 1 else None
    files = [beside_table(name) for name in table["file"]]
    stems_are_distinct = len({file.stem for file in files}) == len(files)
    frames = []
    for file, row in zip(files, rows_of(table), strict=True):
        target = row.get("target") or default_target
        if target not in targets:
            raise table.error(
                f"{row['file']} has the target {target!r}. Give one of {listing(targets)}."
            )
        frame = BeamFrame(
            name=file.stem if stems_are_distinct else row["file"],
            path=file,
            target=str(target),
            heliostat=row.get("heliostat"),
            time=row.get("time"),
            background=beside_table(row["background"]) if row.get("background") else None,
            commanded=np.radians([row.get(column.name, np.nan) for column in ANGLES]),
        )
        frames.append(frame)
    return frames


def read_light(path: Path, response: str) -> tuple[Array, Array]:
    """Return a frame's linear light (row, column) with 1 for white, and which pixels saturate.

    ``response`` is the value of [beam] response. The channels of a colour frame are averaged.
    """
    counts = decode(path, cv2.IMREAD_ANYDEPTH | cv2.IMREAD_ANYCOLOR)
    levels = np.atleast_3d(counts).astype(np.float32) / _white_level(counts)
    is_saturated = levels.max(axis=2) > NEARLY_WHITE
    if response == "srgb" or (response == "auto" and counts.dtype == np.uint8):
        levels = np.interp(levels, np.linspace(0, 1, 256), SRGB_TO_LINEAR).astype(np.float32)
    return levels.mean(axis=2), is_saturated


def _white_level(counts: Array) -> float:
    """Return the value at which a frame's pixels saturate."""
    if counts.dtype == np.uint8:
        return 255
    if counts.dtype.kind == "u":
        # A camera of 10 to 14 bits fills only a part of its file's range.
        bits_used = int(counts.max()).bit_length()
        return max((1 << bits_used) - 1, _LOWEST_16_BIT_WHITE)
    # Floating-point frames have no limit, so white is put safely above their brightest pixel.
    return max(float(counts.max()), 1e-9) / NEARLY_WHITE**2
