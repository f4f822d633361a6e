"""The adjusted pose of each photo and keyframe, as variables of the result."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from skymetrology.files.results import variable
from skymetrology.numeric import Array
from skymetrology.plant.frames import gimbal_degrees, rotation
from skymetrology.processor.pose.placed import BlockReport, PlacedBlock
from skymetrology.processor.pose.shared import COUNT, FRAME_SHIFT, SharedEstimate


@dataclass(frozen=True)
class CameraPoses:
    """The cameras of one block, small enough for the coordinating process."""

    photos: list[int]  # as the block's photos are numbered
    positions: Array  # (photo, enu)
    camera_to_site: Array  # (photo, 3, 3)
    recorded: Array  # (photo, enu), in the GNSS frame
    outlined: Array  # (photo,): how many mirrors
    residuals_px: Array
    shared: Array  # the block's own values
    by_shared: Array  # (photo, 6, shared), as in `PlacedBlock`

    @classmethod
    def of(cls, placed: PlacedBlock, report: BlockReport) -> "CameraPoses":
        count = len(placed.photos)
        return cls(
            photos=placed.photos,
            positions=placed.poses.positions,
            camera_to_site=placed.poses.camera_to_site,
            recorded=placed.recorded.positions,
            outlined=placed.outlined.sum(1),
            residuals_px=report.residuals_px,
            shared=placed.poses.shared,
            by_shared=placed.by_shared[: 6 * count].reshape(count, 6, COUNT).astype(np.float32),
        )


def pose_variables(
    blocks: Sequence[tuple[Sequence[str], CameraPoses, SharedEstimate]],
) -> dict[str, xr.Variable]:
    """Take each photo's pose from the block that outlines most mirrors in it, given its flight's shared unknowns."""
    rows: dict[str, Array] = {}
    for names, cameras, shared in blocks:
        steps = cameras.by_shared @ (shared.mean - cameras.shared)
        positions = cameras.positions + steps[:, :3]
        attitudes = rotation(steps[:, 3:]) @ cameras.camera_to_site
        angles = gimbal_degrees(attitudes[:, :, 0], attitudes[:, :, 2])
        corrections = positions + shared.mean[FRAME_SHIFT] - cameras.recorded
        table = np.column_stack(
            [positions, angles, corrections, cameras.residuals_px, cameras.outlined]
        )
        for number, row in zip(cameras.photos, table, strict=True):
            if names[number] not in rows or row[-1] > rows[names[number]][-1]:
                rows[names[number]] = row
    ordered = sorted(rows)
    table = np.reshape([rows[name] for name in ordered], (-1, 11))
    return {
        "photo": xr.Variable("photo", np.array(ordered, str)),
        "enu": xr.Variable("enu", ["east", "north", "up"]),
        "angle": xr.Variable("angle", ["yaw", "pitch", "roll"]),
        "camera_position": variable(
            "photo enu", table[:, 0:3], "m", "of the lens in the site, as adjusted"
        ),
        "camera_angles": variable(
            "photo angle", table[:, 3:6], "deg", "yaw, pitch and roll, as adjusted"
        ),
        "camera_correction": variable(
            "photo enu", table[:, 6:9], "m", "adjusted less recorded, frame shift aside"
        ),
        "camera_residual": variable("photo", table[:, 9], "px", "RMS miss of its outlines"),
        "camera_mirrors": variable(
            "photo", table[:, 10].astype("i4"), "1", "mirrors that it outlines in its block"
        ),
    }
