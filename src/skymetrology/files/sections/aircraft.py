"""What `[flight] aircraft` stands for: the defaults of other keys, and DJI's model codes."""

from typing import Any, Literal, NamedTuple

Aircraft = Literal[
    "px4",
    "ardupilot",
    "dji-mavic-3e",
    "dji-mavic-3t",
    "dji-matrice-3d",
    "dji-matrice-4e",
    "dji-matrice-30",
    "dji-matrice-300",
    "dji-matrice-350",
]
DjiModel = Literal["M3E", "M3T", "M3D", "M4E", "M30", "M300", "M350"]


class DjiCodes(NamedTuple):
    """The codes by which a DJI mission file names an aircraft and its camera.

    Attributes:
        drone: The number of the aircraft's family.
        variant: The number of the model within that family.
        payload: The number of the camera.
        lens: The name of the camera's lens that takes the photos.
    """

    drone: int
    variant: int
    payload: int
    lens: str = "wide"


# These are from DJI's reference for its mission format, WPML. Only the Matrice 4E's are from other
# programs' missions. "visable" is DJI's spelling.
DJI_CODES: dict[DjiModel, DjiCodes] = {
    "M3E": DjiCodes(77, 0, 66),
    "M3T": DjiCodes(77, 1, 67),
    "M3D": DjiCodes(91, 0, 80),
    "M4E": DjiCodes(99, 0, 88, "visable"),
    "M30": DjiCodes(67, 0, 52),
    "M300": DjiCodes(60, 0, 42),  # with a Zenmuse H20
    "M350": DjiCodes(89, 0, 42),
}

# The longest mission for each kind of aircraft. For PX4 and ArduPilot it is the number of items
# that fit on a board with little memory. Some of DJI's controllers struggle with more waypoints.
USUAL_ROOM = {"PX4": 500, "ArduPilot": 650, "DJI": 100}

# The speeds are gentle ones, and the flight times are what one can count on with a payload in wind.
_DJI = {
    "speed_m_s": 8.0,
    "climb_m_s": 3.0,
    "acceleration_m_s2": 1.5,  # DJI publishes neither this nor the jerk
    "jerk_m_s3": 4.0,
    "max_mission_items": USUAL_ROOM["DJI"],
}
_SMALL_DJI = _DJI | {
    "battery_minutes": 32.0,
    "photo_interval_s": 0.7,
    "gimbal_pitch_deg": [-90.0, 35.0],
}
# Each aircraft's defaults for the keys of [flight]. The keys' plain defaults are those for PX4.
AIRCRAFT: dict[str, dict[str, Any]] = {
    "px4": {},
    "ardupilot": {
        "climb_m_s": 1.9,  # it climbs at 2.5 and sinks at 1.5
        "jerk_m_s3": 1.0,
        "max_mission_items": USUAL_ROOM["ArduPilot"],
    },
    "dji-mavic-3e": _SMALL_DJI,
    "dji-mavic-3t": _SMALL_DJI | {"dji_model": "M3T", "photo_interval_s": 2.0},
    "dji-matrice-3d": _SMALL_DJI | {"dji_model": "M3D"},
    "dji-matrice-4e": _SMALL_DJI | {"dji_model": "M4E"},
    "dji-matrice-30": _DJI | {"dji_model": "M30"},
    "dji-matrice-300": _DJI | {"dji_model": "M300"},
    "dji-matrice-350": _DJI | {"dji_model": "M350"},
}


class VideoTelemetry(NamedTuple):
    """The least that an aircraft is known to record while it films.

    Attributes:
        position_step_m: What the last digit of its latitude and longitude stands for.
        interval_s: The time from one new position to the next.
        has_gimbal_angles: Whether it records where the camera points.
    """

    position_step_m: float
    interval_s: float
    has_gimbal_angles: bool


# An autopilot's log counts in 1e-7°, and holds the gimbal's angles or what was demanded of it.
_AUTOPILOT_LOG = VideoTelemetry(position_step_m=0.011, interval_s=0.2, has_gimbal_angles=True)
# DJI's subtitles give six decimals of a degree. The video's `djmd` data track has no such steps,
# but no real one has been read yet, so no plan relies on it.
_DJI_SUBTITLES = VideoTelemetry(position_step_m=0.11, interval_s=0.1, has_gimbal_angles=True)
# These values are those of the one public sample of a Matrice 300's subtitles. The Matrice 350
# carries the same cameras. Another camera or firmware may write more, which `inspect` shows for a
# short trial video.
_OLD_DJI_SUBTITLES = VideoTelemetry(position_step_m=11.0, interval_s=1.0, has_gimbal_angles=False)
VIDEO_TELEMETRY: dict[str, VideoTelemetry] = {
    "px4": _AUTOPILOT_LOG,
    "ardupilot": _AUTOPILOT_LOG,
    "dji-mavic-3e": _DJI_SUBTITLES,
    "dji-mavic-3t": _DJI_SUBTITLES,
    "dji-matrice-3d": _DJI_SUBTITLES,
    "dji-matrice-4e": _DJI_SUBTITLES,
    "dji-matrice-30": _DJI_SUBTITLES,
    "dji-matrice-300": _OLD_DJI_SUBTITLES,
    "dji-matrice-350": _OLD_DJI_SUBTITLES,
}

# The shortest exposure of the mechanical shutter, in seconds. For a shorter one, the camera uses
# its electronic shutter, which exposes row after row. A video always uses that one.
SHORTEST_MECHANICAL_EXPOSURE: dict[str, float] = {"dji-mavic-3e": 1 / 2000}

# This is the factory calibration of one camera. Each differs: `inspect --json` gives a photo's.
MAVIC_3E_CAMERA = {
    "width_px": 5280,
    "height_px": 3956,
    "fx_px": 3713.29,
    "fy_px": 3713.29,
    "cx_px": 2647.0,
    "cy_px": 1969.3,
}
MAVIC_3E_LENS = {
    "distortion": [-0.1126, 0.0149, -0.0001, 0.0, -0.0271],
    "focal_uncertainty_percent": 1.0,
    "centre_uncertainty_px": 20.0,
    "distortion_uncertainty": 0.01,
    "readout_s": 0.0,  # it has a mechanical shutter
}
# The Mavic 3E's 4K video has a rolling shutter. DJI does not say whether its distortion is removed.
# The Mavic 3 and 3 Pro do remove it: their users find a first radial coefficient k1 from +0.013 to
# +0.024, and focal lengths from 2,699 to 2,862 px. If the 3E does not, its video has the photos'
# distortion, and a focal length of 2,701 px. The values below lie halfway between the two cases,
# and are uncertain enough to cover both.
MAVIC_3E_VIDEO = {
    "width_px": 3840,
    "height_px": 2160,
    "fx_px": 2750.0,
    "fy_px": 2750.0,
    "cx_px": 1919.5,
    "cy_px": 1079.5,
    "distortion": [-0.046, 0.007, 0.0, 0.0, -0.0135],
    "focal_uncertainty_percent": 3.0,
    "centre_uncertainty_px": 20.0,
    "distortion_uncertainty": 0.04,
}


def nominal_camera(aircraft: object, capture: object) -> dict[str, Any] | None:
    """Return the keys of `[camera]` for an aircraft's built-in camera, or None if it is unknown."""
    if aircraft != "dji-mavic-3e":
        return None
    return MAVIC_3E_VIDEO if capture == "video" else {**MAVIC_3E_CAMERA, **MAVIC_3E_LENS}
