"""The table of the cameras' adjusted poses."""

import xarray as xr

from skymetrology.files.output import Columns


def pose_table(result: xr.Dataset) -> Columns:
    """Return the columns of `poses.csv`: a row for each photo, and for each keyframe of a video."""
    positions, angles, corrections = (
        result[f"camera_{name}"].values.T for name in ("position", "angles", "correction")
    )
    axes = ("east", "north", "up")
    return {
        "file": result["photo"].values,
        **{f"{axis}_m": values.round(4) for axis, values in zip(axes, positions, strict=True)},
        **{
            f"{name}_deg": values.round(5)
            for name, values in zip(("yaw", "pitch", "roll"), angles, strict=True)
        },
        **{
            f"correction_{axis}_m": values.round(4)
            for axis, values in zip(axes, corrections, strict=True)
        },
        "residual_px": result["camera_residual"].values.round(3),
        "mirrors": result["camera_mirrors"].values,
    }
