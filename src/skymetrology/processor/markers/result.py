"""Turning an adjusted network into the result of `locate-markers`.

The *network* is the photos' poses and the points' coordinates. A point is a corner of a coded
marker or a round target, and a *ray* is one point as one photo shows it.
"""

from collections.abc import Iterable, Sequence

import numpy as np
import xarray as xr

from skymetrology.checks import Check
from skymetrology.files.points.markers import FIRST_ROUND_ID
from skymetrology.files.results import result_dataset, variable
from skymetrology.findings.markers import MarkerResult
from skymetrology.numeric import Array
from skymetrology.processor.markers.network import Network, Rays


def dataset(
    network: Network,
    rays: Rays,
    sigmas: Array,
    names: Sequence[str],
    *,
    findings: MarkerResult,
    checks: Iterable[Check],
) -> xr.Dataset:
    """Return the points, photos and rays of a network as a result.

    ``rays`` are the inliers, and only their points and photos are listed. ``sigmas`` (point, 3) are
    in metres, by rising id. ``names`` are those of all photos, placed or not.
    """
    ids, ray_counts = np.unique(rays.ids, return_counts=True)
    placed, photo_of_ray = np.unique(rays.photos, return_inverse=True)
    kinds = np.where(ids < FIRST_ROUND_ID, "corner", "round")
    optical_axes = network.camera_to_frame[placed, :, 2]
    variables = {
        "position": variable("point xyz", network.points[ids], "m", "in the network's own frame"),
        "position_uncertainty": variable(
            "point xyz", sigmas, "m", "of position, less a rigid motion of all"
        ),
        "rays": variable("point", ray_counts, "1", "photos in which it was used"),
        "kind": variable("point", kinds, "", "of a coded marker, or round"),
        "camera_position": variable("photo xyz", network.positions[placed], "m", "of the lens"),
        "camera_axis": variable("photo xyz", optical_axes, "1", "the way that it looks"),
        "ray_photo": variable("ray", photo_of_ray, "1", "index along photo"),
        "ray_pixel": variable("ray uv", rays.pixels, "px", "as seen"),
        "ray_miss": variable("ray uv", network.residuals(rays), "px", "as computed less as seen"),
    }
    coordinates = {
        "point": ids,
        "photo": [names[number] for number in placed],
        "xyz": ["x", "y", "z"],
    }
    return result_dataset("markers", variables, coordinates, findings.summary(), checks)
