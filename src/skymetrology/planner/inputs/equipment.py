"""Whether the campaign describes a camera, LEDs and an aircraft that can exist, and that belong together."""

import math
from collections.abc import Iterator, Sequence

from skymetrology.checks import Check
from skymetrology.files.campaign import FlightCampaign
from skymetrology.files.sections.aircraft import AIRCRAFT, MAVIC_3E_CAMERA, nominal_camera
from skymetrology.files.sections.common import CameraSection, FlightSection
from skymetrology.files.sections.heliostat import LedSection

WIDEST_VIEW = 130.0  # degrees across the picture; a wider lens is a fisheye, which the camera model does not describe
UNEQUAL_FOCAL_LENGTHS = (
    0.03  # pixels are square, and a calibration finds fx and fy equal to a few tenths of a per cent
)
OFF_CENTRE = (
    0.1  # of the picture's size; a principal point lies within a few per cent of the middle
)
LEAST_VIDEO_PIXELS = 1920 * 1080  # full HD, the least that a survey drone films
LEAST_DJI_PHOTO_PIXELS = 4000 * 2250  # the smallest of these aircraft's cameras, cropped to 16:9
LEAST_PHOTO_PIXELS = (
    3_000_000  # of any other aircraft's camera; the examples' toy cameras have fewer
)
OTHER_LENS = 0.1  # of the focal length; one camera differs from the next by about 1 %, and dewarping adds a few
FARTHEST_LED, LARGEST_LED = 2.0, 0.25  # metres from the lens, and in radius, that a drone can carry
LONGEST_FLIGHT_MINUTES = {  # about the longest flight that DJI states, with a new battery, no payload and no wind
    "dji-mavic-3e": 45,
    "dji-mavic-3t": 45,
    "dji-matrice-3d": 50,
    "dji-matrice-4e": 49,
    "dji-matrice-30": 41,
    "dji-matrice-300": 55,
    "dji-matrice-350": 55,
}


def equipment_checks(campaign: FlightCampaign, flight: FlightSection) -> Iterator[Check]:
    """Only an aircraft that the campaign names is held against the rest."""
    yield _lens_check(campaign.camera)
    if campaign.leds and campaign.method == "heliostat":
        yield _led_check(campaign.leds)
    if "aircraft" in flight.model_fields_set:
        yield _camera_check(campaign.camera, flight)
    if flight.is_dji:
        yield _battery_check(flight)
        yield _model_check(flight)


def _lens_check(camera: CameraSection) -> Check:
    """Ask whether the keys of [camera] describe one picture through one lens."""
    view = math.degrees(2 * math.atan(camera.width_px / 2 / camera.fx_px))
    inequality = abs(camera.fy_px / camera.fx_px - 1)
    off_centre = max(
        abs(camera.cx_px / camera.width_px - 0.5), abs(camera.cy_px / camera.height_px - 0.5)
    )
    if view > WIDEST_VIEW:
        message = (
            f"[camera] fx_px = {camera.fx_px:g} makes the picture {view:.0f}° wide. Give the focal"
            " length in pixels, not millimetres: multiply it by width_px, and divide by the"
            " sensor's width."
        )
        return Check("camera-keys", "doubt", message, ("camera.fx_px",), view, WIDEST_VIEW, "°")
    if inequality > UNEQUAL_FOCAL_LENGTHS:
        message = (
            f"[camera] fx_px and fy_px differ by {100 * inequality:.0f} %, but pixels are square."
            " Check both."
        )
        subjects = ("camera.fx_px", "camera.fy_px")
        return Check("camera-keys", "doubt", message, subjects, inequality, UNEQUAL_FOCAL_LENGTHS)
    if off_centre > OFF_CENTRE:
        message = (
            f"[camera] cx_px and cy_px lie {100 * off_centre:.0f} % of the picture from its middle."
            " Check that width_px and height_px are not swapped, and that all keys are of one"
            " picture size."
        )
        return Check(
            "camera-keys",
            "doubt",
            message,
            ("camera.cx_px", "camera.cy_px"),
            off_centre,
            OFF_CENTRE,
        )
    message = f"The keys of [camera] fit each other. The picture is {view:.0f}° wide."
    return Check("camera-keys", "passed", message, (), view, WIDEST_VIEW, "°")


def _camera_check(camera: CameraSection, flight: FlightSection) -> Check:
    """Ask whether [camera] can be the named aircraft's."""
    pixels, aircraft = (
        camera.width_px * camera.height_px,
        f'[flight] aircraft = "{flight.aircraft}"',
    )
    least_photo = LEAST_DJI_PHOTO_PIXELS if flight.is_dji else LEAST_PHOTO_PIXELS
    least = LEAST_VIDEO_PIXELS if flight.is_video else least_photo
    subjects, remedy = (
        (
            "camera",
            "flight.aircraft",
        ),
        "Describe your own camera: `skymetrology inspect` shows its keys.",
    )
    if nominal_camera(flight.aircraft, flight.capture):
        remedy = "Remove [camera] to plan with the aircraft's nominal one, or describe your own."
    if pixels < least:
        message = (
            f"[camera] has only {camera.width_px} × {camera.height_px} px, too few for {aircraft}."
            " If it is still the example's, the route and the predictions are for the wrong"
            f" camera. {remedy}"
        )
        return Check("aircraft-camera", "doubt", message, subjects, pixels, least, "px")
    is_wide_camera = (
        flight.aircraft == "dji-mavic-3e" and camera.width_px == MAVIC_3E_CAMERA["width_px"]
    )
    difference = abs(camera.fx_px / MAVIC_3E_CAMERA["fx_px"] - 1)
    if is_wide_camera and difference > OTHER_LENS:
        message = (
            f"[camera] fx_px is {camera.fx_px:g}, but photos of that size from {aircraft} have"
            f" about {MAVIC_3E_CAMERA['fx_px']:.0f}. {remedy}"
        )
        return Check("aircraft-camera", "doubt", message, subjects, difference, OTHER_LENS)
    return Check(
        "aircraft-camera",
        "passed",
        f"[camera] can be that of {aircraft}.",
        subjects,
        pixels,
        least,
        "px",
    )


def _battery_check(flight: FlightSection) -> Check:
    minutes, most, subjects = (
        flight.battery_minutes,
        LONGEST_FLIGHT_MINUTES[flight.aircraft],
        ("flight.battery_minutes",),
    )
    if minutes <= most:
        message = f"[flight] battery_minutes is within what a {flight.aircraft} can fly."
        return Check("battery-time", "passed", message, subjects, minutes, most, "min")
    message = (
        f"[flight] battery_minutes is {minutes:g}, but a {flight.aircraft} flies for about {most}"
        " at best, so a sortie may not get home. Give one battery's time with your payload, or"
        " remove the key."
    )
    return Check("battery-time", "doubt", message, subjects, minutes, most, "min")


def _model_check(flight: FlightSection) -> Check:
    own_model = AIRCRAFT[flight.aircraft].get(
        "dji_model", FlightSection.model_fields["dji_model"].default
    )
    subjects = ("flight.dji_model", "flight.aircraft")
    if flight.dji_model == own_model:
        return Check(
            "dji-model",
            "passed",
            f"The .kmz files name the {own_model}, as [flight] aircraft does.",
            subjects,
        )
    message = (
        f"[flight] dji_model is {flight.dji_model}, but aircraft is {flight.aircraft}, so the .kmz"
        " files name another aircraft than the one that was planned for. Remove dji_model."
    )
    return Check("dji-model", "doubt", message, subjects)


def _led_check(leds: Sequence[LedSection]) -> Check:
    farthest, largest = (
        max(math.hypot(*led.offset_m) for led in leds),
        max(led.radius_m for led in leds),
    )
    if farthest > FARTHEST_LED:
        message = (
            f"[[leds]] offset_m puts an LED {farthest:g} m from the lens, which no drone carries."
            " Give metres."
        )
        return Check("led-sizes", "doubt", message, ("leds.offset_m",), farthest, FARTHEST_LED, "m")
    if largest > LARGEST_LED:
        message = (
            f"[[leds]] radius_m makes an LED {2 * largest:g} m wide, which no drone carries. Give"
            " metres."
        )
        return Check("led-sizes", "doubt", message, ("leds.radius_m",), largest, LARGEST_LED, "m")
    return Check(
        "led-sizes",
        "passed",
        "A drone can carry the LEDs as they are described.",
        (),
        farthest,
        FARTHEST_LED,
        "m",
    )
