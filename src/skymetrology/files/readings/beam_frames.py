"""The frames of a beam campaign: their table, and their pixels as linear light."""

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

NEARLY_WHITE = 0.995  # of the largest value
_COLUMNS = (
    Column("file", "text", unique=True),
    Column("target", "text", required=False),
    Column("heliostat", "text", ("id", "heliostat id"), required=False),
    Column("time", "time", required=False),
    Column("background", "text", required=False),
    *(
        replace(column, partner="") for column in ANGLES
    ),  # so that one angle alone is refused, and not passed over
)


@dataclass(frozen=True)
class BeamFrame:
    name: str
    path: Path
    target: str
    heliostat: str | None
    time: datetime | None
    background: Path | None  # the same view without the beam
    commanded: Array  # azimuth and elevation; NaN if it was aimed at the target's middle


def read_beam_frames(campaign: BeamCampaign) -> list[BeamFrame]:
    """In the table's order. Files are relative to it."""
    path, targets = (
        required(campaign, campaign.beam.frames, "[beam] frames"),
        [t.name for t in campaign.beam.targets],
    )
    table, frames = read_table(path, _COLUMNS, campaign.site.timezone), []
    table.require_together(*(column.name for column in ANGLES))
    files = [path.parent / file.replace("\\", "/") for file in table["file"]]
    are_distinct = len({file.stem for file in files}) == len(files)
    for file, row in zip(files, rows_of(table), strict=True):
        if (
            target := row.get("target") or (targets[0] if len(targets) == 1 else None)
        ) not in targets:
            raise table.error(
                f"{row['file']} has the target {target!r}. Give one of {listing(targets)}."
            )
        background = row.get("background") and path.parent / row["background"].replace("\\", "/")
        angles = np.radians([row.get(column.name, np.nan) for column in ANGLES])
        name = file.stem if are_distinct else row["file"]
        frames.append(
            BeamFrame(
                name, file, str(target), row.get("heliostat"), row.get("time"), background, angles
            )
        )
    return frames


def read_light(path: Path, response: str) -> tuple[Array, Array]:
    """Linear light with 1 for white, and where it is saturated."""
    counts = decode(path, cv2.IMREAD_ANYDEPTH | cv2.IMREAD_ANYCOLOR)
    if counts.dtype.kind == "u":  # a camera of 10 to 14 bits fills only a part of its file's range
        white = (
            255 if counts.dtype == np.uint8 else max(2 ** int(counts.max()).bit_length() - 1, 1023)
        )
    else:
        white = max(float(counts.max()), 1e-9) / NEARLY_WHITE**2
    levels = np.atleast_3d(counts).astype(np.float32) / white
    saturated = levels.max(2) > NEARLY_WHITE
    if response == "srgb" or (response == "auto" and counts.dtype == np.uint8):
        levels = np.interp(levels, np.linspace(0, 1, 256), SRGB_TO_LINEAR).astype(np.float32)
    return levels.mean(2), saturated
