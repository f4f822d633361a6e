"""The findings of the beam method, which finds a heliostat's normal from its spot on a target.

The target is a white wall on the tower, and a frame is one picture of it from a fixed camera. A run
sheet lists which heliostat goes onto the target when.
"""

from collections.abc import Sequence
from datetime import datetime
from typing import Any

import xarray as xr

from skymetrology.files.results import variable
from skymetrology.findings.base import Findings, Number
from skymetrology.findings.result import Result
from skymetrology.numeric import Array
from skymetrology.optics.reflection import angle_between


class BeamPlan(Findings):
    """The summary of a run sheet that brings heliostats onto a target one by one."""

    heliostats: int
    start: str  # the ISO 8601 times of the first and the last frame
    end: str
    normal_uncertainty_mrad: float  # expected, for the median heliostat


class BeamResult(Result):
    """The summary of the frames. A tracking offset is a normal's angle off its command."""

    frames: int
    measured: int  # of those frames, the ones that gave a result
    photos_used: int
    skipped_photos: dict[str, str]
    tracking_offset_rms_mrad: Number
    normal_uncertainty_rms_mrad: Number


def frame_coordinates(
    frames: Sequence[tuple[str, str, str | None, datetime | None]],
) -> dict[str, Any]:
    """Return a result's coordinates, given each frame's name, target, heliostat and time."""
    names, targets, heliostats, times = zip(*frames, strict=True)
    return {
        "frame": list(names),
        "target": ("frame", list(targets)),
        "heliostat": ("frame", [name or "" for name in heliostats]),
        "time": ("frame", [time.isoformat() if time else "" for time in times]),
        "enu": ["east", "north", "up"],
    }


def normal_variables(normals: Array, commanded: Array) -> dict[str, xr.Variable]:
    """Return the variables of measured and commanded unit normals (frame, 3) in the site frame."""
    offsets_mrad = 1e3 * angle_between(normals, commanded)
    return {
        "normal": variable("frame enu", normals, "1", "mean normal of the heliostat"),
        "commanded_normal": variable(
            "frame enu", commanded, "1", "as listed, or else aimed at the target's middle"
        ),
        "tracking_offset": variable("frame", offsets_mrad, "mrad", "off the command"),
    }
