"""Where the drone really was for each planned photo, and what it recorded."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from skymetrology.drone.plan import Shot
from skymetrology.files.campaign import FlightCampaign
from skymetrology.numeric import Array
from skymetrology.plant.camera import View
from skymetrology.plant.frames import camera_to_site

RTK_FIXED_LIMIT = 0.05
RTK_FLOAT_ERROR = 0.25
WORSE_IN_HEIGHT = np.array([1.0, 1.0, 2.0])


@dataclass(frozen=True)
class Exposure:
    number: int  # from 1
    time: datetime
    shot: Shot  # as planned; the gimbal records these angles
    view: View  # the truth
    recorded_position: Array
    stated_error: Array  # east, north, up
    rtk: str


def fly(
    campaign: FlightCampaign, photos: Sequence[tuple[datetime, Shot]], random: np.random.Generator
) -> list[Exposure]:
    options, camera = campaign.simulation, campaign.camera.build()
    frame_shift = random.normal(0, campaign.site.origin_uncertainty_m, 3)
    exposures = []
    for number, (time, shot) in enumerate(photos, 1):
        error, rtk = options.gnss_error_m, "fixed" if options.gnss_error_m <= RTK_FIXED_LIMIT else "none"
        if number in options.float_photos:
            error, rtk = RTK_FLOAT_ERROR, "float"
        position = shot.position + random.normal(0, options.hover_error_m, 3)
        angles = np.radians(random.normal((options.compass_error_deg, 0, 0), options.gimbal_error_deg))
        view = View(camera, position, camera_to_site(shot.yaw + angles[0], shot.pitch + angles[1], angles[2]))
        recorded = position + frame_shift + random.normal(0, error * WORSE_IN_HEIGHT)
        exposures.append(Exposure(number, time, shot, view, recorded, max(error, 1e-3) * WORSE_IN_HEIGHT, rtk))
    return exposures
