"""The ground variant. A collector that turns before a fixed camera is a fixed collector with a camera that circles
it."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import PureWindowsPath

import numpy as np

from skymetrology.errors import UnusablePhotoError
from skymetrology.files.campaign import FlightCampaign, required
from skymetrology.files.photos.metadata import Photo
from skymetrology.files.sections.trough import GroundSection
from skymetrology.files.tables import Column, read_table
from skymetrology.numeric import length
from skymetrology.plant.camera import View
from skymetrology.plant.frames import azimuth_elevation, camera_to_site, rotation
from skymetrology.plant.mirror import Field
from skymetrology.plant.trough import module_angles
from skymetrology.processor.frames import check_size
from skymetrology.processor.pose.fixes import Fix

_READINGS = (
    Column("file", "text", unique=True),
    Column("elevation_deg", aliases=("angle", "inclination"), limits=(-30, 210)),
)


def circling_camera(
    campaign: FlightCampaign, ground: GroundSection, field: Field
) -> Callable[[Photo], Fix]:
    """Places each photo as if the collector had stayed at the layout's elevation."""
    table = read_table(
        required(campaign, ground.inclinometer, "[trough.ground] inclinometer"), _READINGS
    )
    readings = {
        PureWindowsPath(file).name.lower(): value
        for file, value in zip(*table.values(), strict=True)
    }
    camera, centre, axis = (
        campaign.camera.build(),
        field.pivots.mean(0),
        field.object_to_site[0, :, 1],
    )
    offset = np.array(ground.camera_m) - centre
    tripod = View(camera, offset, camera_to_site(*azimuth_elevation(-offset)))
    sigma = np.full(3, float(length(offset)) * np.radians(ground.inclinometer_uncertainty_deg))

    def locate(photo: Photo) -> Fix:
        check_size(photo, camera)
        if photo.path.name.lower() not in readings:
            raise UnusablePhotoError("the inclinometer table has no reading for it")
        elevation = np.radians(readings[photo.path.name.lower()])
        turn = rotation(axis * (elevation - module_angles(field.object_to_site[0])[1]))
        return Fix(
            replace(
                tripod, position=centre + turn @ offset, camera_to_site=turn @ tripod.camera_to_site
            ),
            sigma,
        )

    return locate
