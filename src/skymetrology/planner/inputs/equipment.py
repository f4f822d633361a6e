"""Checks that the campaign's camera, LEDs and aircraft can exist, and belong together."""

import math
from collections.abc import Iterator, Sequence

from skymetrology.checks import Check
from skymetrology.files.campaign import FlightCampaign
from skymetrology.files.sections.aircraft import AIRCRAFT, MAVIC_3E_CAMERA, nominal_camera
from skymetrology.files.sections.common import CameraSection, FlightSection
from skymetrology.files.sections.heliostat import LedSection

# Degrees across the picture. A wider lens is a fisheye, which the camera model does not describe.
WIDEST_VIEW = 130.0
# The share by which fx and fy may differ. Pixels are square, and a calibration finds the two equal
# to a few tenths of a per cent.
UNEQUAL_FOCAL_LENGTHS = 0.03
# The share of the picture's size by which the principal point may lie off its middle. A real one
# lies within a few per cent.
OFF_CENTRE = 0.1
# Full HD, the least that a survey drone films.
LEAST_VIDEO_PIXELS = 1920 * 1080
# The smallest camera of the DJI aircraft below, cropped to 16:9.
LEAST_DJI_PHOTO_PIXELS = 4000 * 2250
# The least for any other aircraft's camera. The examples' toy cameras have fewer.
LEAST_PHOTO_PIXELS = 3_000_000
# A focal length that is off by this share is that of another lens. One camera differs from the next
# by about 1 %, and dewarping adds a few.
OTHER_LENS = 0.1
# The most that a drone can carry, in metres: an LED's distance from the lens, and its radius.
FARTHEST_LED = 2.0
LARGEST_LED = 0.25
# About the longest flight that DJI states, with a new battery, no payload and no wind.
LONGEST_FLIGHT_MINUTES = {
    "dji-mavic-3e": 45,
    "dji-mavic-3t": 45,
    "dji-matrice-3d": 50,
    "dji-matrice-4e": 49,
    "dji-matrice-30": 41,
    "dji-matrice-300": 55,
    "dji-matrice-350": 55,
}


def equipment_checks(campaign: FlightCampaign, flight: FlightSection) -> Iterator[Check]:
    """Yield the checks of the lens, the LEDs and the aircraft.

    The camera is compared with the aircraft only if the campaign names one.
    """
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
        return Check(
            "camera-keys",
            "doubt",
            message,
            ("camera.fx_px",),
            value=view,
            limit=WIDEST_VIEW,
            unit="°",
        )
    if inequality > UNEQUAL_FOCAL_LENGTHS:
        message = (
            f"[camera] fx_px and fy_px differ by {100 * inequality:.0f} %, but pixels are square."
            " Check both."
        )
        subjects = ("camera.fx_px", "camera.fy_px")
        return Check(
            "camera-keys", "doubt", message, subjects, value=inequality, limit=UNEQUAL_FOCAL_LENGTHS
        )
    if off_centre > OFF_CENTRE:
        message = (
            f"[camera] cx_px and cy_px lie {100 * off_centre:.0f} % of the picture from its middle."
            " Check that width_px and height_px are not swapped, and that all keys are of one"
            " picture size."
        )
        subjects = ("camera.cx_px", "camera.cy_px")
        return Check("camera-keys", "doubt", message, subjects, value=off_centre, limit=OFF_CENTRE)
    message = f"The keys of [camera] fit each other. The picture is {view:.0f}° wide."
    return Check("camera-keys", "passed", message, value=view, limit=WIDEST_VIEW, unit="°")


def _camera_check(camera: CameraSection, flight: FlightSection) -> Check:
    """Ask whether [camera] can be the named aircraft's."""
    pixels = camera.width_px * camera.height_px
    least_photo = LEAST_DJI_PHOTO_PIXELS if flight.is_dji else LEAST_PHOTO_PIXELS
    least = LEAST_VIDEO_PIXELS if flight.is_video else least_photo
    aircraft = f'[flight] aircraft = "{flight.aircraft}"'
    subjects = ("camera", "flight.aircraft")
    remedy = "Describe your own camera: `skymetrology inspect` shows its keys."
    if nominal_camera(flight.aircraft, flight.capture):
        remedy = "Remove [camera] to plan with the aircraft's nominal one, or describe your own."
    if pixels < least:
        message = (
            f"[camera] has only {camera.width_px} × {camera.height_px} px, too few for {aircraft}."
            " If it is still the example's, the route and the predictions are for the wrong"
            f" camera. {remedy}"
        )
        return Check(
            "aircraft-camera", "doubt", message, subjects, value=pixels, limit=least, unit="px"
        )
    is_wide_camera = (
        flight.aircraft == "dji-mavic-3e" and camera.width_px == MAVIC_3E_CAMERA["width_px"]
    )
    difference = abs(camera.fx_px / MAVIC_3E_CAMERA["fx_px"] - 1)
    if is_wide_camera and difference > OTHER_LENS:
        message = (
            f"[camera] fx_px is {camera.fx_px:g}, but photos of that size from {aircraft} have"
            f" about {MAVIC_3E_CAMERA['fx_px']:.0f}. {remedy}"
        )
        return Check(
            "aircraft-camera", "doubt", message, subjects, value=difference, limit=OTHER_LENS
        )
    message = f"[camera] can be that of {aircraft}."
    return Check(
        "aircraft-camera", "passed", message, subjects, value=pixels, limit=least, unit="px"
    )


def _battery_check(flight: FlightSection) -> Check:
    """Ask whether the DJI aircraft can fly for as long as [flight] battery_minutes says."""
    minutes = flight.battery_minutes
    most = LONGEST_FLIGHT_MINUTES[flight.aircraft]
    subjects = ("flight.battery_minutes",)
    if minutes <= most:
        message = f"[flight] battery_minutes is within what a {flight.aircraft} can fly."
        return Check(
            "battery-time", "passed", message, subjects, value=minutes, limit=most, unit="min"
        )
    message = (
        f"[flight] battery_minutes is {minutes:g}, but a {flight.aircraft} flies for about {most}"
        " at best, so a sortie may not get home. Give one battery's time with your payload, or"
        " remove the key."
    )
    return Check("battery-time", "doubt", message, subjects, value=minutes, limit=most, unit="min")


def _model_check(flight: FlightSection) -> Check:
    """Ask whether the .kmz files will name the DJI aircraft that was planned for."""
    default_model = FlightSection.model_fields["dji_model"].default
    model = AIRCRAFT[flight.aircraft].get("dji_model", default_model)
    subjects = ("flight.dji_model", "flight.aircraft")
    if flight.dji_model == model:
        message = f"The .kmz files name the {model}, as [flight] aircraft does."
        return Check("dji-model", "passed", message, subjects)
    message = (
        f"[flight] dji_model is {flight.dji_model}, but aircraft is {flight.aircraft}, so the .kmz"
        " files name another aircraft than the one that was planned for. Remove dji_model."
    )
    return Check("dji-model", "doubt", message, subjects)


def _led_check(leds: Sequence[LedSection]) -> Check:
    """Ask whether a drone can carry the LEDs. If not, their sizes are hardly in metres."""
    farthest = max(math.hypot(*led.offset_m) for led in leds)
    largest = max(led.radius_m for led in leds)
    if farthest > FARTHEST_LED:
        message = (
            f"[[leds]] offset_m puts an LED {farthest:g} m from the lens, which no drone carries."
            " Give metres."
        )
        return Check(
            "led-sizes",
            "doubt",
            message,
            ("leds.offset_m",),
            value=farthest,
            limit=FARTHEST_LED,
            unit="m",
        )
    if largest > LARGEST_LED:
        message = (
            f"[[leds]] radius_m makes an LED {2 * largest:g} m wide, which no drone carries. Give"
            " metres."
        )
        return Check(
            "led-sizes",
            "doubt",
            message,
            ("leds.radius_m",),
            value=largest,
            limit=LARGEST_LED,
            unit="m",
        )
    message = "A drone can carry the LEDs as they are described."
    return Check("led-sizes", "passed", message, value=farthest, limit=FARTHEST_LED, unit="m")
