"""Get a campaign's calibration, from a file or from the photos of its calibration flight.

The calibration flight photographs a strip of a mirror that the crew has cleaned, and some dusty
spots that the crew has measured with a reflectometer. The user types in where both lie, and may
make a slip, such as a wrong sign or a wrong mirror. Where the photos plainly show such a slip, the
corrected places are used, and a check says so.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from skymetrology.errors import InputError, JobError, no_usable_photo
from skymetrology.files.campaign import required
from skymetrology.files.readings.soiling import Spot, read_dust, read_spots
from skymetrology.files.results.calibrations import read_calibration
from skymetrology.optics.mie import Dust
from skymetrology.processor.soiling.checks import Examination
from skymetrology.processor.soiling.checks.calibration import stored_checks
from skymetrology.processor.soiling.checks.spot_slips import (
    better_interpretation,
    other_interpretations,
    spots_replaced,
)
from skymetrology.processor.soiling.checks.spots import (
    agreement_check,
    clean_reflectance_check,
    unseen_check,
)
from skymetrology.processor.soiling.checks.strips import BrightnessMaps
from skymetrology.processor.soiling.days import Calibrations, StoredCalibration, calibrate_days
from skymetrology.processor.soiling.flights import examined_flight
from skymetrology.processor.soiling.inputs import Inputs
from skymetrology.processor.soiling.model import Calibration
from skymetrology.processor.soiling.placed import PlacedFlight, finite_median

# A misplaced strip or spots are sought on this many mirrors: those in the most calibration photos.
CANDIDATE_MIRRORS = 5


@dataclass(frozen=True)
class Preparation:
    """The calibrations that the measurement is evaluated with, and what they rest on."""

    inputs: Inputs  # with the strips as they were used
    calibrations: Calibrations
    dust: Dust
    spots: list[Spot]  # as they were used
    flight: PlacedFlight | None  # the calibration flights, unless a file replaces them


def prepare(inputs: Inputs, examination: Examination) -> Preparation:
    """Return the calibration and what it rests on, and add the checks of those inputs."""
    campaign = inputs.campaign
    options = inputs.options
    field = inputs.mirrors.parked
    spots = read_spots(campaign, field)
    dust = read_dust(options.dust)
    # This also refuses a strip on an unknown mirror, before any photo is read.
    has_strips = bool(inputs.strips)
    if bool(options.calibration) == bool(options.calibration_folder):
        raise InputError(
            f"{campaign.path}: give [soiling] either calibration_folder or calibration, not both or"
            " neither."
        )
    if options.calibration:
        return _from_file(inputs, options.calibration, dust, spots, examination)
    # These raise an `InputError` that names the missing key.
    required(campaign, has_strips or None, "[soiling] cleaned")
    required(campaign, spots, "[soiling] spots")

    flight = examined_flight(inputs, options.calibration_folder, examination)
    if not flight.times:
        raise JobError(f"{options.calibration_folder}: {no_usable_photo(flight.batch.skipped)}")
    spots = read_spots(campaign, field, several_days=len(flight.days) > 1)
    inputs = _with_examined_strips(inputs, flight, spots, examination)
    calibrations, spots = _from_examined_spots(inputs, flight, dust, spots, examination)
    calibrations.days = [
        _with_camera_and_ground(calibration, inputs, flight) for calibration in calibrations.days
    ]
    examination.add(calibrations.checks)
    return Preparation(inputs, calibrations, dust, spots, flight)


def _from_file(
    inputs: Inputs, path: Path, dust: Dust, spots: list[Spot], examination: Examination
) -> Preparation:
    """Read a stored calibration, and check that it belongs to this campaign."""
    days = read_calibration(path, "soiling", StoredCalibration).days
    camera = inputs.campaign.camera.build()
    examination.add_step(stored_checks(days[-1], camera, inputs.options, path.name))
    calibrated_dust = replace(dust, phase=np.array(days[-1].phase))
    return Preparation(inputs, Calibrations(inputs.site, days), calibrated_dust, spots, flight=None)


def _with_examined_strips(
    inputs: Inputs, flight: PlacedFlight, spots: Sequence[Spot], examination: Examination
) -> Inputs:
    """Check each strip in each day's photos, and move one that they plainly show elsewhere."""
    for day, photos in flight.days.items():
        brightness = flight.brightness[day]
        if brightness is None or not examination.is_sound:
            continue
        mirrors = sorted({*flight.most_seen(photos, CANDIDATE_MIRRORS), *inputs.strips})
        fit = brightness.fit(flight.suns)
        cells, terms = fit.cell_terms(flight.samples(mirrors, day), flight.suns)
        ids = inputs.mirrors.parked.ids
        maps = BrightnessMaps.of(cells, terms, inputs.grids.common, ids, spots)
        strips = []
        for strip in inputs.options.cleaned:
            if len(inputs.options.cleaned) > 1 and strip.module not in maps.brightness:
                strips.append(strip)  # it is there for the measurement, or for another day
                continue
            check, meant = maps.examine(strip, flight.name_on(day))
            strips.append(meant or strip)
            if meant:  # the strip was put right, so later checks can still build on it
                examination.add([check])
            else:
                examination.add_step([check])
        inputs = inputs.with_strips(strips)
    return inputs


def _from_examined_spots(
    inputs: Inputs, flight: PlacedFlight, dust: Dust, spots: list[Spot], examination: Examination
) -> tuple[Calibrations, list[Spot]]:
    """Calibrate with the spots as they are given, or as the photos show them beyond doubt.

    Returns the calibrations, and the spots as they were used.
    """
    options = inputs.options
    ids = inputs.mirrors.parked.ids
    table = required(inputs.campaign, options.spots, "[soiling] spots").name
    all_photos = range(len(flight.times))
    flights = inputs.by_day(flight, dust, all_photos)

    def calibrate(tried: Sequence[Spot]) -> Calibrations:
        return calibrate_days(inputs.site, flights, inputs.cleaned, tried, options)

    calibrations, failure = None, None
    try:
        calibrations = calibrate(spots)
    except JobError as error:
        failure = error

    better, is_sure = None, False
    if examination.is_sound:
        mirrors = {index: ids[index] for index in flight.most_seen(all_photos, CANDIDATE_MIRRORS)}
        others = other_interpretations(spots, mirrors, options.clean_reflectance)
        better, is_sure = better_interpretation(calibrations, spots, others, calibrate)
    if better and is_sure:
        examination.add([spots_replaced(better, table)])
        calibrations = better.calibrations
        spots = better.spots
        better = None
    if calibrations is None:
        hint = f" The spots in {table} would match the photos if {better.slip}." if better else ""
        raise JobError(f"{failure}{hint}")

    found = calibrations.left_out
    hint_of_slip = (better.slip, better.rmsd) if better else None
    examination.add_step([agreement_check(found, ids, table, hint_of_slip)])
    examination.add_step([clean_reflectance_check(found, options, table)])
    examination.add(unseen_check(found, ids, table))
    return calibrations, spots


def _with_camera_and_ground(
    calibration: Calibration, inputs: Inputs, flight: PlacedFlight
) -> Calibration:
    """Add the camera and the ground's brightness, against which later flights are checked."""
    camera = inputs.campaign.camera.build()
    photos = flight.days[inputs.site.solar_day(calibration.time)]
    ground_level = finite_median(flight.ground_levels[photos])
    return calibration.model_copy(
        update={
            "camera": (camera.width, camera.height, float(camera.fx)),
            "ground_level": ground_level if np.isfinite(ground_level) else None,
        }
    )
