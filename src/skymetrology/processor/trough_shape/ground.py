"""The ground variant, in which a collector turns in steps before a camera on a tripod.

That is the same as a fixed collector with a camera that circles its axis, so the photos can be
evaluated like those of a flight.
"""

from collections.abc import Callable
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
    """Return a function that places each photo as if the collector had kept its listed elevation.

    The camera is taken to aim at the collector's middle. It is turned about the collector's axis
    by the photo's inclinometer reading less the listed elevation.

    The listed elevation is the one in the user's table of the modules.
    """
    path = required(campaign, ground.inclinometer, "[trough.ground] inclinometer")
    files, elevations_deg = read_table(path, _READINGS).values()
    # A Windows path splits at both kinds of slash, so the table may come from any system.
    names = [PureWindowsPath(file).name.lower() for file in files]
    readings_deg = dict(zip(names, elevations_deg, strict=True))

    camera = campaign.camera.build()
    middle = field.pivots.mean(0)
    axis = field.object_to_site[0, :, 1]
    _, listed_elevation = module_angles(field.object_to_site[0])
    to_tripod = np.array(ground.camera_m) - middle
    tripod_attitude = camera_to_site(*azimuth_elevation(-to_tripod))
    position_sigma = float(length(to_tripod)) * np.radians(ground.inclinometer_uncertainty_deg)

    def locate(photo: Photo) -> Fix:
        check_size(photo, camera)
        name = photo.path.name.lower()
        if name not in readings_deg:
            raise UnusablePhotoError("the inclinometer table has no reading for it")
        turn = rotation(axis * (np.radians(readings_deg[name]) - listed_elevation))
        view = View(camera, middle + turn @ to_tripod, turn @ tripod_attitude)
        return Fix(view, np.full(3, position_sigma))

    return locate
