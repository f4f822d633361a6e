"""The outlines of mirrors and of their groups on the ground, for the field map and for a GIS."""

from collections.abc import Sequence

import numpy as np
import shapely
import xarray as xr

from skymetrology.numeric import Array
from skymetrology.plant.frames import azimuth_elevation

_CORNERS = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)])


def mirror_outlines(result: xr.Dataset) -> Array:
    """Return each mirror's corners (mirror, corner, east and north), as if it were laid level.

    A heliostat result without footprints gets rectangles of its maps' size, turned to the commanded
    azimuth.
    """
    if "footprint" in result:
        return np.asarray(result["footprint"].values)

    half_size = np.array([np.abs(result[axis].values).max() for axis in "xy"])
    azimuth = np.zeros(result.sizes["heliostat"])
    if "commanded_normal" in result:
        azimuth, _ = azimuth_elevation(result["commanded_normal"].values)
    right = np.column_stack([np.cos(azimuth), -np.sin(azimuth)])
    ahead = np.column_stack([np.sin(azimuth), np.cos(azimuth)])
    corners = (half_size * _CORNERS) @ np.stack([right, ahead], axis=1)
    return np.asarray(result["position"].values[:, None, :2] + corners)


def members_of(groups: Sequence[str]) -> dict[str, list[int]]:
    """Return the indices at which each name occurs, with the names in order of first occurrence.

    For example, ["b", "a", "b"] gives {"b": [0, 2], "a": [1]}.
    """
    members: dict[str, list[int]] = {}
    for index, name in enumerate(groups):
        members.setdefault(str(name), []).append(index)
    return members


def joint_outline(outlines: Array) -> Array:
    """Return the corners (4, 2) of the smallest rectangle round these outlines, anticlockwise."""
    points = shapely.multipoints(outlines.reshape(-1, 2))
    ring = shapely.oriented_envelope(points).exterior
    corners = shapely.get_coordinates(ring)[:4]
    return np.asarray(corners if ring.is_ccw else corners[::-1])
