"""Check that a calibration is good enough, and belongs to the measurement that it is used for.

A calibration says how bright the sky is, and how brightly the dust scatters. The sky comes from a
strip of one mirror that the crew has cleaned, and the dust from spots, which are places that the
crew has measured with a reflectometer. "Published" errors are those reported for DLR's method,
which this one follows.
"""

from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from functools import partial

from skymetrology.checks import Check
from skymetrology.errors import counted
from skymetrology.files.sections.soiling import SoilingSection
from skymetrology.optics.dust_layer import OLD_HOURS
from skymetrology.plant.camera import Camera
from skymetrology.processor.soiling.checks.spots import LEAST_SPOTS
from skymetrology.processor.soiling.fitting import DayModel
from skymetrology.processor.soiling.model import Calibration

# At least one spot must be less clean than this. Spots near 0.98 tripled the published error.
TOO_CLEAN = 0.93
# Two calibrations of one lens differ in focal length by far less than this share.
SAME_LENS = 0.05
# Two clean reflectances within this are the same to a reflectometer's last digit.
SAME_REFLECTANCE = 0.005
# A calibration that is older than this many hours is of another day, and so of other dust.
SAME_DAY_HOURS = 12
HOUR = timedelta(hours=1)


def age_check(day: DayModel, times: Sequence[datetime], name: str) -> Check:
    """Check a calibration's age at the photos' times.

    A cleaned strip in the measurement renews the calibration's sky, but not its dust.
    """
    hours = max(abs(time - day.calibration.time) for time in times) / HOUR
    check = partial(Check, "calibration-age", value=hours, limit=OLD_HOURS, unit="h")
    age = f"{name} is up to {hours:.1f} hours from the measurement."
    if hours <= OLD_HOURS:
        return check("passed", age)
    hours_since_strip = max(abs(time - day.sky_time) for time in times) / HOUR
    if hours_since_strip <= OLD_HOURS and hours < SAME_DAY_HOURS:
        return check("note", f"{age} The cleaned strip in view has renewed its sky.")
    remedy = (
        "After two hours, errors of 0.04 to 0.08 have been published. Fly a calibration nearer"
        " to it."
    )
    return check("doubt", f"{age} {remedy}")


def spot_choice_checks(calibration: Calibration, name: str) -> Iterator[Check]:
    """Check that a calibration rests on enough spots, and on dirty enough ones."""
    count = len(calibration.spot_cleanliness)
    count_check = partial(Check, "spot-count", value=count, limit=LEAST_SPOTS)
    message = f"{name} rests on {counted(count, 'spot')}."
    if count < LEAST_SPOTS:
        yield count_check("doubt", f"{message} Measure at least {LEAST_SPOTS}.")
    else:
        yield count_check("passed", message)

    dirtiest = min(calibration.spot_cleanliness)
    dirt_check = partial(Check, "spots-dirty", value=dirtiest, limit=TOO_CLEAN)
    if dirtiest > TOO_CLEAN:
        message = (
            f"{name} has only spots cleaner than {TOO_CLEAN}, which can triple the error. Measure"
            " dirtier spots."
        )
        yield dirt_check("doubt", message)
    else:
        yield dirt_check("passed", f"{name} has spots down to {dirtiest:.2f}.")


def stored_checks(
    calibration: Calibration, camera: Camera, options: SoilingSection, file: str
) -> Iterator[Check]:
    """Hold a calibration from a file against the campaign that names it."""
    subjects = ("[soiling] calibration",)
    if calibration.camera:
        width, height, focal_px = calibration.camera
        is_same_size = (width, height) == (camera.width, camera.height)
        if is_same_size and abs(focal_px / camera.fx - 1) < SAME_LENS:
            message = f"{file} was made with a camera like this one."
            yield Check("calibration-camera", "passed", message, subjects)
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
