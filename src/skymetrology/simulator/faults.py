"""What is a little wrong for a whole flight: the lens, the GNSS frame, the clock, the wind and the JPEG's look."""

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
CONTRAST_RANGE, SHARPENING_RANGE = (0.3, 0.6), (0.4, 1.0)
HOME_HEIGHT_ERROR = (
    0.3  # metres, of the height above take-off: the barometer's drift, and the listed home's error
)


@dataclass(frozen=True)
class FlightFaults:
    factor: float
    camera: Camera  # the true one
    frame_shift: Array  # recorded minus true positions
    home_height_error: float
    time_lag: float  # a photo records the position of this long before
    sway: float  # standard deviation of each mirror's turn from photo to photo
    contrast: float
    sharpening: float

    def summary(self) -> dict[str, Any]:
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
    options, factor = campaign.simulation, campaign.simulation.fault_factor
    shift = factor * random.normal(0, campaign.site.origin_uncertainty_m, 3)
    return FlightFaults(
        factor=factor,
        frame_shift=shift + np.array([0, 0, options.height_error_m]),
        home_height_error=factor * random.normal(0, HOME_HEIGHT_ERROR),
        time_lag=factor * random.normal(0, tolerances.TIME_LAG),
        sway=factor * tolerances.SWAY * float(np.exp(random.uniform(*np.log(SWAY_RANGE)))),
        contrast=min(
            factor * random.uniform(*CONTRAST_RANGE), 1.0
        ),  # a steeper curve would turn back on itself
        sharpening=factor * random.uniform(*SHARPENING_RANGE),
        camera=_drifted(campaign.camera, factor, random),
    )


def _drifted(given: CameraSection, factor: float, random: np.random.Generator) -> Camera:
    """A real lens fills its picture, so one whose distortion folds back short of the corners is drawn again."""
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
        parameters[:2] *= np.exp(factor * random.normal(0, given.focal_uncertainty_percent / 100))
        parameters[2:8] += factor * random.normal(0, sigmas)
        parameters[-1] = readout
        if _filled(camera := listed.with_parameters(parameters)) >= _filled(listed):
            return camera


def _filled(camera: Camera) -> float:
    """The share of the way to the picture's furthest corner that the lens reaches."""
    centre, size = np.array([camera.cx, camera.cy]), np.array([camera.width, camera.height])
    corner = length(np.maximum(centre, size - centre) / (camera.fx, camera.fy))
    return float(min(distorted(camera.fold_radius, 0.0, camera.distortion)[0] / corner, 1.0))
