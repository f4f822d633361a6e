"""The adjusted pose of each photo and keyframe, as variables of the result.

A *block* is a part of the field, adjusted together with the photos that show it. The *shared
unknowns*, such as the lens, are common to all photos of a flight. Each block finds its own values
for them, and its poses are then corrected to the values of the whole flight.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr

from skymetrology.files.results import variable
from skymetrology.numeric import Array
from skymetrology.plant.frames import gimbal_degrees, rotation
from skymetrology.processor.pose.placed import BlockReport, PlacedBlock
from skymetrology.processor.pose.shared import COUNT, FRAME_SHIFT, SharedEstimate


@dataclass(frozen=True)
class CameraPoses:
    """The cameras of one block alone, which is little enough for the coordinating process."""

    photos: list[int]  # the numbers of the block's photos that its adjustment kept
    positions: Array  # (photo, 3): metres east, north and up, in the layout's frame
    camera_to_site: Array  # (photo, 3, 3)
    recorded: Array  # (photo, 3): the recorded positions, in the GNSS frame
    outlined: Array  # (photo,): how many mirrors each outlines
    residuals_px: Array  # (photo,): root mean square
    shared: Array  # (shared,): the shared unknowns as this block alone has them
    by_shared: Array  # (photo, 6, shared): the derivatives of each shift and turn by those

    @classmethod
    def of(cls, placed: PlacedBlock, report: BlockReport) -> "CameraPoses":
        """Take the cameras out of an adjusted block."""
        count = len(placed.photos)
        return cls(
            photos=placed.photos,
            positions=placed.poses.positions,
            camera_to_site=placed.poses.camera_to_site,
            recorded=placed.recorded.positions,
            outlined=placed.outlined.sum(axis=1),
            residuals_px=report.residuals_px,
            shared=placed.poses.shared,
            by_shared=placed.by_shared[: 6 * count].reshape(count, 6, COUNT).astype(np.float32),
        )


class _Pose(NamedTuple):
    """One photo's row of the table."""

    position: Array  # metres east, north and up, in the layout's frame
    angles_deg: Array  # yaw, pitch and roll
    correction: Array  # metres: the adjusted minus the recorded position, both in the GNSS frame
    residual_px: float  # the RMS residual of its outlines
    mirrors: int  # how many it outlines


def pose_variables(
    blocks: Sequence[tuple[Sequence[str], CameraPoses, SharedEstimate]],
) -> dict[str, xr.Variable]:
    """Return the result's ``camera_`` variables, with the photos in the order of their names.

    Each block is given as its photos' names, its cameras, and its flight's shared unknowns. A photo
    that is in several blocks takes its pose from the one that outlines most mirrors in it.
    """
    by_name: dict[str, _Pose] = {}
    for names, cameras, shared in blocks:
        for number, pose in zip(cameras.photos, _poses_given(cameras, shared), strict=True):
            name = names[number]
            if name not in by_name or pose.mirrors > by_name[name].mirrors:
                by_name[name] = pose
    ordered = sorted(by_name)
    poses = [by_name[name] for name in ordered]
    positions = np.reshape([pose.position for pose in poses], (-1, 3))
    angles = np.reshape([pose.angles_deg for pose in poses], (-1, 3))
    corrections = np.reshape([pose.correction for pose in poses], (-1, 3))
    residuals = np.array([pose.residual_px for pose in poses], float)
    mirrors = np.array([pose.mirrors for pose in poses], "i4")
    return {
        "photo": xr.Variable("photo", np.array(ordered, str)),
        "enu": xr.Variable("enu", ["east", "north", "up"]),
        "angle": xr.Variable("angle", ["yaw", "pitch", "roll"]),
        "camera_position": variable(
            "photo enu", positions, "m", "of the lens in the site, as adjusted"
        ),
        "camera_angles": variable("photo angle", angles, "deg", "yaw, pitch and roll, as adjusted"),
        "camera_correction": variable(
            "photo enu", corrections, "m", "adjusted less recorded, frame shift aside"
        ),
        "camera_residual": variable("photo", residuals, "px", "RMS miss of its outlines"),
        "camera_mirrors": variable("photo", mirrors, "1", "mirrors that it outlines in its block"),
    }


def _poses_given(cameras: CameraPoses, shared: SharedEstimate) -> Iterator[_Pose]:
    """Yield a block's poses, moved to the flight's shared unknowns as in `PlacedBlock.given`.

    Each photo's step is a shift in metres and then a rotation vector, both in the site's axes.
    """
    steps = cameras.by_shared @ (shared.mean - cameras.shared)
    positions = cameras.positions + steps[:, :3]
    camera_to_site = rotation(steps[:, 3:]) @ cameras.camera_to_site
    angles = gimbal_degrees(camera_to_site[:, :, 0], camera_to_site[:, :, 2])
    corrections = positions + shared.mean[FRAME_SHIFT] - cameras.recorded
    for number, position in enumerate(positions):
        yield _Pose(
            position=position,
            angles_deg=angles[number],
            correction=corrections[number],
            residual_px=cameras.residuals_px[number],
            mirrors=cameras.outlined[number],
        )
