"""A photo's recorded place in the site frame."""

import numpy as np

from skymetrology.errors import UnusablePhotoError
from skymetrology.files.campaign import FlightCampaign
from skymetrology.files.metadata import Photo
from skymetrology.numeric import Array
from skymetrology.plant.frames import camera_to_site

UNSTATED_SIGMA = {"fixed": 0.02, "float": 0.4}  # where a photo states its fix but no uncertainty
FARTHEST = 30_000.0


def recorded_position(photo: Photo, campaign: FlightCampaign) -> tuple[Array, Array]:
    """Of the lens, and its standard deviations."""
    place = np.array([photo.latitude_deg, photo.longitude_deg, photo.height_m], float)
    if np.isnan(place).any():
        raise UnusablePhotoError("no position; give one in a photo log")
    site = campaign.site.build()
    position = site.from_geodetic(place)
    if (distance := np.linalg.norm(position)) > FARTHEST:
        swapped = abs(place[1]) <= 90 and np.linalg.norm(site.from_geodetic(place[[1, 0, 2]])) < FARTHEST
        raise UnusablePhotoError(
            "its latitude and longitude are swapped"
            if swapped
            else f"it is from another site, {distance / 1e3:.0f} km away"
        )
    if photo.rtk not in UNSTATED_SIGMA and photo.relative_height_m is not None:
        position[2] = (campaign.flight.home_m[2] if campaign.flight else 0.0) + photo.relative_height_m
    if photo.position_from_log:
        forward, right, down = campaign.camera.lever_arm_m
        position += camera_to_site(np.radians(photo.yaw_deg or 0.0), 0.0) @ (right, down, forward)
    unstated = campaign.photos.position_uncertainty_m if campaign.photos else 1.5
    level = photo.position_uncertainty_m or UNSTATED_SIGMA.get(photo.rtk or "", unstated)
    return position, np.array([level, level, photo.height_uncertainty_m or 2 * level])
