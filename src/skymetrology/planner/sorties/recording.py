"""What the way of capturing costs: in sharpness, in the positions' precision, and in storage."""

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

LENS_BLUR_PX = 0.6  # one standard deviation, of a sharp photo
COMPRESSION = (
    1.5  # assumed: how much less surely a video's frame shows an edge or a reflex than a photo does
)
# Metres between the positions that a video's telemetry can tell apart. Beyond, no frame can be
# placed on its own mirror, which is a few metres wide.
COARSEST_POSITIONS = 1.0
SMOOTH_FOR = 1.0  # seconds over which a path is smooth enough for its positions to be averaged
USUAL_VIDEO, WIDEST_VIDEO = (3840, 2160), 4096  # pixels; few drones film more than 4K
JPEG_BYTES, RAW_BYTES = 0.5, 2.0  # per pixel
VIDEO_BYTES = (
    130e6 / 8 / (math.prod(USUAL_VIDEO) * 30)
)  # per pixel and frame, at the 130 Mbit/s of a Mavic 3E's 4K


def picture_softness(campaign: FlightCampaign) -> float:
    """The errors in a picture, over those in a photo taken at rest. A smear of length b has a variance of b²/12."""
    flight = campaign.required_flight
    smear = 0.0 if flight.capture == "stops" else flight.motion_blur_px
    return math.sqrt(1 + smear**2 / 12 / LENS_BLUR_PX**2) * (
        COMPRESSION if flight.is_video else 1.0
    )


def level_gnss_error(campaign: FlightCampaign) -> float:
    """The campaign's is the root mean square over all three axes."""
    return campaign.required_flight.position_uncertainty_m / rms(GNSS_BY_AXIS)


def position_scatter(campaign: FlightCampaign, on_the_move: bool) -> float:
    """Of one picture's position, per level axis and without the drift. Rounding averages out only on the move."""
    flight = campaign.required_flight
    rounding = 0.0
    if flight.is_video:
        telemetry = VIDEO_TELEMETRY[flight.aircraft]
        fixes = max(SMOOTH_FOR / telemetry.interval_s, 1.0) if on_the_move else 1.0
        rounding = telemetry.position_step_m / math.sqrt(12 * fixes)
    return math.hypot(math.sqrt(1 - GNSS_DRIFT_SHARE) * level_gnss_error(campaign), rounding)


def frame_position_error(campaign: FlightCampaign, speed: float) -> float:
    """Return the error in metres, along a run at this speed, of the position that DJI's subtitles give one frame.

    Within the second that a trough's sweep lasts, their rounding does not average out. And they tell a position's
    time only to a frame.
    """
    timing = 1 / campaign.camera.frame_rate_hz / math.sqrt(12)
    return math.hypot(position_scatter(campaign, on_the_move=False), speed * timing)


def mean_position_scatter(
    campaign: FlightCampaign, photos: Sequence[tuple[datetime, Shot]]
) -> float:
    """The same of their mean. Frames that follow each other quickly share their positions' errors."""
    count, on_the_move = float(len(photos)), bool(photos[len(photos) // 2][1].velocity.any())
    if on_the_move and campaign.required_flight.is_video:
        count = min(count, 1 + (photos[-1][0] - photos[0][0]).total_seconds() / SMOOTH_FOR)
    return position_scatter(campaign, on_the_move) / math.sqrt(count)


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
            camera.width_px,
            WIDEST_VIDEO,
            "px",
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
        telemetry.position_step_m,
        COARSEST_POSITIONS,
        "m",
    )


def stored_bytes(campaign: FlightCampaign, sortie: Sortie) -> float:
    """All that the camera writes, not only the pictures that the method needs."""
    flight, camera = campaign.required_flight, campaign.camera
    pixels, stops = (
        camera.width_px * camera.height_px,
        sum(bool(one.shot) for one in sortie.waypoints),
    )
    if flight.is_video:
        return (
            sum(run.seconds + CORNER_HOLD for run in sortie.runs)
            * camera.frame_rate_hz
            * pixels
            * VIDEO_BYTES
        )
    photos = stops + sum(math.ceil(run.length / run.spacing) for run in sortie.runs)
    return photos * pixels * (RAW_BYTES if campaign.method == "soiling" else JPEG_BYTES)
