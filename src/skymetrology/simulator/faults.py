"""The faults that stay the same for a whole flight.

They are those of the lens, the GNSS frame, the clock, the wind and the camera's JPEG processing.
``[simulation] fault_factor`` scales them, and with 0 the flight is as the campaign describes it.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from skymetrology.files.campaign import FlightCampaign
from skymetrology.files.sections.common import CameraSection
from skymetrology.numeric import Array, length
from skymetrology.plant import tolerances
from skymetrology.plant.camera import PARAMETERS, Camera, distorted

# Days and cameras differ, so these are drawn from ranges, in multiples of the usual size.
SWAY_RANGE = (0.5, 2.5)  # 0.1 to 0.5 mrad
READOUT_RANGE = (0.6, 1.4)  # 15 to 35 ms
# Together these move a mirror's edge by 0.1 to 0.3 px. See `sensor.developed` for their meaning.
CONTRAST_RANGE = (0.3, 0.6)
SHARPENING_RANGE = (0.4, 1.0)
# With more contrast than this, the tone curve would turn back on itself.
_MOST_CONTRAST = 1.0
# The standard deviation of the height above take-off, in metres: the barometer's drift, and the
# error of the listed home point.
HOME_HEIGHT_ERROR = 0.3


@dataclass(frozen=True)
class FlightFaults:
    """The faults that were drawn for one flight."""

    factor: float  # by which they were scaled
    camera: Camera  # the true intrinsics
    frame_shift: Array  # (enu,): the recorded minus the true positions, in metres
    home_height_error: float  # the recorded minus the true height above take-off, in metres
    time_lag: float  # a photo records the position of so many seconds before
    sway: float  # radians: the standard deviation of each mirror's turn from photo to photo
    contrast: float  # see `sensor.developed`
    sharpening: float

    def summary(self) -> dict[str, Any]:
        """Return these faults for the truth's summary."""
        *lens, readout = self.camera.parameters.tolist()
        return {
            "fault_factor": self.factor,
            "lens": dict(zip(PARAMETERS[:-1], lens, strict=True)),
            "readout_s": readout,
            "frame_shift_m": self.frame_shift.tolist(),
            "home_height_error_m": self.home_height_error,
            "time_lag_s": self.time_lag,
            "sway_mrad": 1e3 * self.sway,
            "contrast": self.contrast,
            "sharpening": self.sharpening,
        }


def flight_faults(campaign: FlightCampaign, random: np.random.Generator) -> FlightFaults:
    """Draw one flight's faults, from the campaign's uncertainties and the usual tolerances."""
    factor = campaign.simulation.fault_factor
    shift = factor * random.normal(0, campaign.site.origin_uncertainty_m, 3)
    return FlightFaults(
        factor=factor,
        frame_shift=shift + np.array([0, 0, campaign.simulation.height_error_m]),
        home_height_error=factor * random.normal(0, HOME_HEIGHT_ERROR),
        time_lag=factor * random.normal(0, tolerances.TIME_LAG),
        sway=factor * tolerances.SWAY * float(np.exp(random.uniform(*np.log(SWAY_RANGE)))),
        contrast=min(factor * random.uniform(*CONTRAST_RANGE), _MOST_CONTRAST),
        sharpening=factor * random.uniform(*SHARPENING_RANGE),
        camera=_drifted(campaign.camera, factor, random),
    )


def _drifted(given: CameraSection, factor: float, random: np.random.Generator) -> Camera:
    """Draw the true camera, which has drifted from the ``given`` calibration.

    A real lens fills its picture. But a drawn distortion may fold back before it reaches the
    picture's corners (see `Camera.fold_radius`). If it falls further short of them than the given
    one does, the camera is drawn again.
    """
    listed = given.build()
    if "readout_s" in given.model_fields_set:
        readout = listed.readout * np.exp(factor * random.normal(0, tolerances.READOUT_SHARE))
    else:
        readout = factor * tolerances.UNSTATED_READOUT * random.uniform(*READOUT_RANGE)
    sigmas = np.repeat(
        [given.centre_uncertainty_px, given.distortion_uncertainty, tolerances.DECENTRING], 2
    )
    while True:
        parameters = listed.parameters
        focal_error = factor * random.normal(0, given.focal_uncertainty_percent / 100)
        parameters[:2] *= np.exp(focal_error)  # fx and fy
        parameters[2:8] += factor * random.normal(0, sigmas)  # cx, cy, k1, k2, p1 and p2
        parameters[-1] = readout
        camera = listed.with_parameters(parameters)
        if _filled(camera) >= _filled(listed):
            return camera


def _filled(camera: Camera) -> float:
    """Return the share of the way to the picture's furthest corner that the lens reaches."""
    centre = np.array([camera.cx, camera.cy])
    size = np.array([camera.width, camera.height])
    corner_radius = length(np.maximum(centre, size - centre) / (camera.fx, camera.fy))
    widest_radius, _ = distorted(camera.fold_radius, 0.0, camera.distortion)
    return float(min(widest_radius / corner_radius, 1.0))
