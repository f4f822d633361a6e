"""The table of the cameras' adjusted poses."""

import xarray as xr

from skymetrology.files.output import Columns


def pose_table(result: xr.Dataset) -> Columns:
    """Return the columns of `poses.csv`, with a row for each photo and each video's keyframe.

    A row has the adjusted position in the site frame and the gimbal's angles, how far the
    adjustment moved that position, and how well the mirrors' outlines then fit.
    """
    east, north, up = result["camera_position"].values.round(4).T
    yaw, pitch, roll = result["camera_angles"].values.round(5).T
    moved_east, moved_north, moved_up = result["camera_correction"].values.round(4).T
    return {
        "file": result["photo"].values,
        "east_m": east,
        "north_m": north,
        "up_m": up,
        "yaw_deg": yaw,
        "pitch_deg": pitch,
        "roll_deg": roll,
        "correction_east_m": moved_east,
        "correction_north_m": moved_north,
        "correction_up_m": moved_up,
        "residual_px": result["camera_residual"].values.round(3),
        "mirrors": result["camera_mirrors"].values,
    }
