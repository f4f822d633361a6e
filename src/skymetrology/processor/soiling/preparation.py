"""The calibration that a campaign is evaluated with: from a file, or from the photos of the prepared mirror."""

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
from skymetrology.processor.soiling.checks.spots import (
    agreement_check,
    better_reading,
    clean_reflectance_check,
    other_readings,
    spots_replaced,
    unseen_check,
)
from skymetrology.processor.soiling.checks.strips import strip_witness
from skymetrology.processor.soiling.days import Calibrations, StoredCalibration, calibrate_days
from skymetrology.processor.soiling.flights import examined_flight
from skymetrology.processor.soiling.flown import Flown, finite_median
from skymetrology.processor.soiling.job import Job
from skymetrology.processor.soiling.model import Calibration

CANDIDATE_MIRRORS = (
    5  # that the calibration photos show best; on them a misplaced strip or spots are looked for
)


@dataclass(frozen=True)
class Preparation:
    job: Job  # with the strips that were used
    calibrations: Calibrations
    dust: Dust
    spots: list[Spot]  # as they were used
    flown: Flown | None  # the calibration flights, unless a file replaces them


def prepare(job: Job, examination: Examination) -> Preparation:
    """Return the calibration and what it rests on, and add the checks of those inputs."""
    campaign, options, field = job.campaign, job.options, job.mirrors.parked
    spots, dust = read_spots(campaign, field), read_dust(options.dust)
    has_strips = bool(
        job.strips
    )  # a strip on an unknown mirror is refused before any photo is read
    if bool(options.calibration) == bool(options.calibration_folder):
        raise InputError(
            f"{campaign.path}: give [soiling] either calibration_folder or calibration, not both or"
            " neither."
        )
    if options.calibration:
        return _from_file(job, options.calibration, dust, spots, examination)
    required(campaign, has_strips or None, "[soiling] cleaned")
    required(campaign, spots, "[soiling] spots")

    flown = examined_flight(job, options.calibration_folder, examination)
    if not flown.times:
        raise JobError(f"{options.calibration_folder}: {no_usable_photo(flown.batch.skipped)}")
    spots = read_spots(campaign, field, several_days=len(flown.days) > 1)
    job = _with_examined_strips(job, flown, spots, examination)
    calibrations, spots = _from_examined_spots(job, flown, dust, spots, examination)
    calibrations.days = [
        _with_witnesses(calibration, job, flown) for calibration in calibrations.days
    ]
    examination.add(calibrations.checks)
    return Preparation(job, calibrations, dust, spots, flown)


def _from_file(
    job: Job, path: Path, dust: Dust, spots: list[Spot], examination: Examination
) -> Preparation:
    days = read_calibration(path, "soiling", StoredCalibration).days
    examination.add_step(
        stored_checks(days[-1], job.campaign.camera.build(), job.options, path.name)
    )
    return Preparation(
        job,
        Calibrations(job.site, days),
        replace(dust, phase=np.array(days[-1].phase)),
        spots,
        None,
    )


def _with_examined_strips(
    job: Job, flown: Flown, spots: Sequence[Spot], examination: Examination
) -> Job:
    """Check each strip in each day's photos. Return the job with the strips that the photos show beyond doubt."""
    for day, photos in flown.days.items():
        brightness = flown.witnesses[day]
        if brightness is None or not examination.is_sound:
            continue
        mirrors = sorted({*flown.most_seen(photos, CANDIDATE_MIRRORS), *job.strips})
        cells, terms = brightness.fit(flown.suns).cell_terms(
            flown.samples(mirrors, day), flown.suns
        )
        witness = strip_witness(cells, terms, job.grids.common, job.mirrors.parked.ids, spots)
        strips = []
        for strip in job.options.cleaned:
            if len(job.options.cleaned) > 1 and strip.module not in witness.brightness:
                strips.append(strip)  # it is there for the measurement, or for another day
                continue
            check, meant = witness.examine(strip, flown.name_on(day))
            strips.append(meant or strip)
            if meant:
                examination.add([check])
            else:
                examination.add_step([check])
        job = job.with_strips(strips)
    return job


def _from_examined_spots(
    job: Job, flown: Flown, dust: Dust, spots: list[Spot], examination: Examination
) -> tuple[Calibrations, list[Spot]]:
    """Calibrate with the spots as given, or as the photos show them beyond doubt. Return those that were used."""
    options, ids = job.options, job.mirrors.parked.ids
    table, everyone = (
        required(job.campaign, options.spots, "[soiling] spots").name,
        range(len(flown.times)),
    )
    flights = job.by_day(flown, dust, everyone)

    def calibrate(tried: Sequence[Spot]) -> Calibrations:
        return calibrate_days(job.site, flights, job.cleaned, tried, options)

    calibrations, failure = None, None
    try:
        calibrations = calibrate(spots)
    except JobError as error:
        failure = error

    better, is_sure = None, False
    if examination.is_sound:
        mirrors = {index: ids[index] for index in flown.most_seen(everyone, CANDIDATE_MIRRORS)}
        others = other_readings(spots, mirrors, options.clean_reflectance)
        better, is_sure = better_reading(calibrations, spots, others, calibrate)
    if better and is_sure:
        examination.add([spots_replaced(better, table)])
        calibrations, spots, better = better.calibrations, better.spots, None
    if calibrations is None:
        hint = f" The spots in {table} would match the photos if {better.slip}." if better else ""
        raise JobError(f"{failure}{hint}")

    found = calibrations.left_out
    examination.add_step([agreement_check(found, ids, table, better)])
    examination.add_step([clean_reflectance_check(found, options, table)])
    examination.add(unseen_check(found, ids, table))
    return calibrations, spots


def _with_witnesses(calibration: Calibration, job: Job, flown: Flown) -> Calibration:
    """Add what lets a later flight be held against this calibration: its camera, and the ground's brightness."""
    camera = job.campaign.camera.build()
    ground_level = finite_median(
        flown.ground_levels[flown.days[job.site.solar_day(calibration.time)]]
    )
    return calibration.model_copy(
        update={
            "camera": (camera.width, camera.height, float(camera.fx)),
            "ground_level": ground_level if np.isfinite(ground_level) else None,
        }
    )
