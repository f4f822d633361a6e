"""Whether a calibration is good enough, and belongs to the measurement that it is used for."""

from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta

from skymetrology.checks import Check
from skymetrology.errors import counted
from skymetrology.files.sections.soiling import SoilingSection
from skymetrology.optics.dust_layer import OLD_HOURS
from skymetrology.plant.camera import Camera
from skymetrology.processor.soiling.checks.spots import LEAST_SPOTS
from skymetrology.processor.soiling.maps import Day
from skymetrology.processor.soiling.model import Calibration

TOO_CLEAN = 0.93  # spots near 0.98 tripled the published error
SAME_LENS = 0.05  # of the focal length; calibrations of one lens differ by far less
SAME_REFLECTANCE = 0.005  # a reflectometer's last digit
HOUR = timedelta(hours=1)


def age_check(day: Day, times: Sequence[datetime], name: str) -> Check:
    """Judge a calibration's age. A cleaned strip in the measurement renews its sky, but not its dust."""
    hours = max(abs(time - day.calibration.time) for time in times) / HOUR
    figures = (), hours, OLD_HOURS, "h"
    age = f"{name} is up to {hours:.1f} hours from the measurement."
    if hours <= OLD_HOURS:
        return Check("calibration-age", "passed", age, *figures)
    hours_since_strip = max(abs(time - day.sky_time) for time in times) / HOUR
    if hours_since_strip <= OLD_HOURS and hours < 12:
        return Check(
            "calibration-age",
            "note",
            f"{age} The cleaned strip in view has renewed its sky.",
            *figures,
        )
    remedy = (
        "After two hours, errors of 0.04 to 0.08 have been published. Fly a calibration nearer"
        " to it."
    )
    return Check("calibration-age", "doubt", f"{age} {remedy}", *figures)


def spot_choice_checks(calibration: Calibration, name: str) -> Iterator[Check]:
    count, dirtiest = len(calibration.spot_cleanliness), min(calibration.spot_cleanliness)
    rests = f"{name} rests on {counted(count, 'spot')}."
    if count < LEAST_SPOTS:
        yield Check(
            "spot-count",
            "doubt",
            f"{rests} Measure at least {LEAST_SPOTS}.",
            (),
            count,
            LEAST_SPOTS,
        )
    else:
        yield Check("spot-count", "passed", rests, (), count, LEAST_SPOTS)
    if dirtiest > TOO_CLEAN:
        message = (
            f"{name} has only spots cleaner than {TOO_CLEAN}, which can triple the error. Measure"
            " dirtier spots."
        )
        yield Check("spots-dirty", "doubt", message, (), dirtiest, TOO_CLEAN)
    else:
        yield Check(
            "spots-dirty",
            "passed",
            f"{name} has spots down to {dirtiest:.2f}.",
            (),
            dirtiest,
            TOO_CLEAN,
        )


def stored_checks(
    calibration: Calibration, camera: Camera, options: SoilingSection, file: str
) -> Iterator[Check]:
    """Hold a calibration from a file against the campaign that names it."""
    subjects = ("[soiling] calibration",)
    if calibration.camera:
        width, height, focal_px = calibration.camera
        if (width, height) == (camera.width, camera.height) and abs(
            focal_px / camera.fx - 1
        ) < SAME_LENS:
            yield Check(
                "calibration-camera",
                "passed",
                f"{file} was made with a camera like this one.",
                subjects,
            )
        else:
            message = (
                f"{file} was made with another camera, of {width} × {height} px and a focal length"
                f" of {focal_px:.0f} px. Name this camera's file as [soiling] calibration, or fly a"
                " calibration with it."
            )
            yield Check("calibration-camera", "doubt", message, subjects)
    if "model" in options.model_fields_set and calibration.model != options.model:
        message = (
            f"{file} is of the {calibration.model} model, which was used in place of [soiling]"
            " model."
        )
        yield Check("calibration-model", "note", message, subjects)
    if abs(calibration.reflectance - options.clean_reflectance) > SAME_REFLECTANCE:
        message = (
            f"{file} was made for a clean reflectance of {calibration.reflectance:g}, and [soiling]"
            f" clean_reflectance is {options.clean_reflectance:g}. Correct that key, or name the"
            " calibration of these mirrors."
        )
        yield Check("calibration-reflectance", "doubt", message, subjects)
