"""What the way of capturing costs: in sharpness, in the positions' precision, and in storage.

An error that is spread evenly over a width b, as from rounding or smear, has the variance b²/12.
That is where the twelves in this module come from.

The ways of capturing are a stop for each photo, photos on the move, and video. Telemetry is the
position and the angles that an aircraft records with a video; DJI writes it into the subtitles. A
sortie is one flight on one battery, and a run is a straight leg that is flown while capturing.
"""

import math
from collections.abc import Iterator, Sequence
from datetime import datetime

from skymetrology.checks import Check
from skymetrology.drone.plan import CORNER_HOLD, SLOWEST_DJI, Shot, Sortie
from skymetrology.drone.wpml import suits_dji
from skymetrology.files.campaign import FlightCampaign
from skymetrology.files.sections.aircraft import VIDEO_TELEMETRY
from skymetrology.numeric import rms
from skymetrology.plant.tolerances import GNSS_BY_AXIS, GNSS_DRIFT_SHARE

# The blur of a sharp photo, as one standard deviation in pixels.
LENS_BLUR_PX = 0.6
# An assumption: an edge or an LED's image is found so many times less surely in a video's frame
# than in a photo.
COMPRESSION = 1.5
# Metres between the positions that a video's telemetry can tell apart. Beyond, no frame can be
# placed over the right mirror, which is a few metres wide.
COARSEST_POSITIONS = 1.0
# Seconds over which a path is smooth enough for its positions to be averaged.
SMOOTH_FOR = 1.0
# The size of 4K video in pixels, and the width of its widest kind. Few drones film more.
USUAL_VIDEO = (3840, 2160)
WIDEST_VIDEO = 4096
# Bytes per pixel of a photo.
JPEG_BYTES = 0.5
RAW_BYTES = 2.0
# Bytes per pixel and frame, at the 130 Mbit/s of a Mavic 3E's 4K with 30 frames a second.
VIDEO_BYTES = 130e6 / 8 / (math.prod(USUAL_VIDEO) * 30)


def picture_softness(campaign: FlightCampaign) -> float:
    """Return how many times larger the errors in a picture are than in a photo taken at rest."""
    flight = campaign.required_flight
    smear_px = 0.0 if flight.capture == "stops" else flight.motion_blur_px
    softness = math.sqrt(1 + smear_px**2 / 12 / LENS_BLUR_PX**2)
    return softness * COMPRESSION if flight.is_video else softness


def level_gnss_error(campaign: FlightCampaign) -> float:
    """Return the GNSS error in metres along one level axis.

    The campaign states the root mean square over all three axes, of which the vertical is the
    worst.
    """
    return campaign.required_flight.position_uncertainty_m / rms(GNSS_BY_AXIS)


def position_scatter(campaign: FlightCampaign, on_the_move: bool) -> float:
    """Return the random error in metres of one picture's position, along one level axis.

    The GNSS's slow drift is left out. A video's positions are also rounded, which averages out only
    on the move.
    """
    flight = campaign.required_flight
    rounding = 0.0
    if flight.is_video:
        telemetry = VIDEO_TELEMETRY[flight.aircraft]
        fixes = max(SMOOTH_FOR / telemetry.interval_s, 1.0) if on_the_move else 1.0
        rounding = telemetry.position_step_m / math.sqrt(12 * fixes)
    return math.hypot(math.sqrt(1 - GNSS_DRIFT_SHARE) * level_gnss_error(campaign), rounding)


def frame_position_error(campaign: FlightCampaign, speed: float) -> float:
    """Return the error in metres of a frame's position along a run, at a speed in m/s.

    The position is that in DJI's subtitles. Within the second that a trough's sweep lasts, their
    rounding does not average out. And they tell a position's time only to a frame.
    """
    timing = 1 / campaign.camera.frame_rate_hz / math.sqrt(12)
    return math.hypot(position_scatter(campaign, on_the_move=False), speed * timing)


def mean_position_scatter(
    campaign: FlightCampaign, photos: Sequence[tuple[datetime, Shot]]
) -> float:
    """Return the random error in metres of the photos' mean position, along one level axis."""
    _, middle_shot = photos[len(photos) // 2]
    on_the_move = bool(middle_shot.velocity.any())
    independent = float(len(photos))
    if on_the_move and campaign.required_flight.is_video:
        # Frames that follow each other quickly share their positions' errors.
        seconds = (photos[-1][0] - photos[0][0]).total_seconds()
        independent = min(independent, 1 + seconds / SMOOTH_FOR)
    return position_scatter(campaign, on_the_move) / math.sqrt(independent)


def has_usable_telemetry(campaign: FlightCampaign) -> bool:
    """Return whether the aircraft is known to record enough of each picture's pose."""
    flight = campaign.required_flight
    telemetry = VIDEO_TELEMETRY[flight.aircraft]
    return not flight.is_video or (
        telemetry.has_gimbal_angles and telemetry.position_step_m <= COARSEST_POSITIONS
    )


def capture_checks(campaign: FlightCampaign, sorties: Sequence[Sortie]) -> Iterator[Check]:
    """Say what speaks against the campaign's way of capturing, if anything."""
    camera = campaign.camera
    if campaign.required_flight.is_video and camera.width_px > WIDEST_VIDEO:
        message = (
            f"[camera] has {camera.width_px} × {camera.height_px} px, more than most drones film."
            " It must describe the video, not the photos, or mirrors will fall outside the frames."
        )
        yield Check(
            "video-size",
            "doubt",
            message,
            ("camera.width_px",),
            value=camera.width_px,
            limit=WIDEST_VIDEO,
            unit="px",
        )
    if not has_usable_telemetry(campaign):
        yield _telemetry_check(campaign.required_flight.aircraft)
    if not suits_dji(sorties):
        message = (
            f"No .kmz is written, since DJI flies no slower than {SLOWEST_DJI:g} m/s and these"
            " pictures need that. For a DJI aircraft, name it in [flight] aircraft and plan again."
        )
        yield Check("too-slow-for-dji", "note", message, ("flight.aircraft",))


def _telemetry_check(aircraft: str) -> Check:
    """Return the failure of an aircraft whose video does not say where each frame was taken."""
    telemetry = VIDEO_TELEMETRY[aircraft]
    angles = "" if telemetry.has_gimbal_angles else ", and no gimbal angles"
    message = (
        f"As far as is known, the video of a {aircraft} has positions only in steps of"
        f" {telemetry.position_step_m:g} m{angles}, so its frames cannot be placed. Its photos"
        ' carry both: set [flight] capture = "moving" or "stops". If your camera may write more,'
        " film a short trial and give it to `skymetrology inspect`."
    )
    subjects = ("flight.capture", "flight.aircraft")
    return Check(
        "video-telemetry",
        "failure",
        message,
        subjects,
        value=telemetry.position_step_m,
        limit=COARSEST_POSITIONS,
        unit="m",
    )


def stored_bytes(campaign: FlightCampaign, sortie: Sortie) -> float:
    """Return the bytes that the camera writes in a sortie, also for pictures that go unused."""
    camera = campaign.camera
    pixels = camera.width_px * camera.height_px
    if campaign.required_flight.is_video:
        seconds = sum(run.seconds + CORNER_HOLD for run in sortie.runs)
        return seconds * camera.frame_rate_hz * pixels * VIDEO_BYTES
    at_stops = sum(bool(waypoint.shot) for waypoint in sortie.waypoints)
    on_runs = sum(math.ceil(run.length / run.spacing) for run in sortie.runs)
    bytes_per_pixel = RAW_BYTES if campaign.method == "soiling" else JPEG_BYTES
    return (at_stops + on_runs) * pixels * bytes_per_pixel
