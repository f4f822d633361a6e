"""The findings of the beam method."""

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
    heliostats: int
    start: str
    end: str
    normal_uncertainty_mrad: float


class BeamResult(Result):
    frames: int
    measured: int
    photos_used: int
    skipped_photos: dict[str, str]
    tracking_offset_rms_mrad: Number
    normal_uncertainty_rms_mrad: Number


def frame_coordinates(
    frames: Sequence[tuple[str, str, str | None, datetime | None]],
) -> dict[str, Any]:
    """From each frame's name, target, heliostat and time."""
    names, targets, heliostats, times = zip(*frames, strict=True)
    return {
        "frame": list(names),
        "target": ("frame", list(targets)),
        "heliostat": ("frame", [name or "" for name in heliostats]),
        "time": ("frame", [time.isoformat() if time else "" for time in times]),
        "enu": ["east", "north", "up"],
    }


def normal_variables(normals: Array, commanded: Array) -> dict[str, xr.Variable]:
    return {
        "normal": variable("frame enu", normals, "1", "mean normal of the heliostat"),
        "commanded_normal": variable(
            "frame enu", commanded, "1", "as listed, or else aimed at the target's middle"
        ),
        "tracking_offset": variable(
            "frame", 1e3 * angle_between(normals, commanded), "mrad", "off the command"
        ),
    }
