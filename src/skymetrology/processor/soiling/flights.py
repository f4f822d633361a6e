"""Measuring a folder of photos, and examining what was typed about them: their clock, weather and exposures."""

from collections.abc import Mapping, Sequence
from datetime import date, timedelta
from functools import partial
from pathlib import Path

import numpy as np

from skymetrology.errors import InputError
from skymetrology.files.campaign import required
from skymetrology.files.photos.linear import Levels, LinearPhoto, read_flat, read_linear
from skymetrology.files.tables import Column, read_table
from skymetrology.numeric import Array
from skymetrology.processor.batch import observe_photos
from skymetrology.processor.forecast import Forecast
from skymetrology.processor.measuring import Measurer, Shot
from skymetrology.processor.placement import place
from skymetrology.processor.pose.shared import StatedUncertainties
from skymetrology.processor.pose.survey import Survey
from skymetrology.processor.soiling.checks import Examination
from skymetrology.processor.soiling.checks.exposure import photo_exposure_check
from skymetrology.processor.soiling.checks.sun import clock_replaced, sun_checks
from skymetrology.processor.soiling.checks.weather import (
    cloud_checks,
    irradiance_check,
    night_check,
)
from skymetrology.processor.soiling.flown import Flown
from skymetrology.processor.soiling.job import Job
from skymetrology.processor.soiling.observe import Observer

TURN_SIGMA = 0.01  # radians, of a mirror about its listed angles


def examined_flight(job: Job, folder: Path | None, examination: Examination) -> Flown:
    """Measure the calibration photos in ``folder``, or without one the measurement's, and add their checks."""
    flown = _observe(job, folder, {})
    if not flown.times:
        return flown
    source = job.photo_source
    checks, offsets = sun_checks(flown, source)
    if offsets and _has_weather(flown, offsets):
        replaced = [
            clock_replaced(flown.name_on(day), offset, source) for day, offset in offsets.items()
        ]
        examination.add(replaced)
        flown = _observe(job, folder, offsets)  # shadows and glints are masked by the sun's place
        checks, _ = sun_checks(flown, source)
    examination.add_basis(checks)
    if not flown.times:
        return flown

    examination.add_basis(night_check(job.weather, job.site, flown.times))
    for day, photos in flown.days.items():
        skies = [flown.skies[photo] for photo in photos]
        examination.add_step([irradiance_check(skies, job.weather.path.name, flown.name_on(day))])
    examination.add_step(
        cloud_checks(job.weather, flown.times, flown.daylight, flown.ground_levels)
    )
    for day in flown.days:
        examination.add_step(photo_exposure_check(flown, day, source))
    return flown


def _has_weather(flown: Flown, offsets: Mapping[date, timedelta]) -> bool:
    """Return whether the weather log covers the photos' corrected times. If not, it may share their clock."""
    times = [time + offsets.get(flown.site.solar_day(time), timedelta(0)) for time in flown.times]
    try:
        flown.weather.at("dni_w_m2", times)
    except InputError:
        return False
    return True


def _observe(job: Job, folder: Path | None, clock_offsets: Mapping[date, timedelta]) -> Flown:
    campaign, camera, mirrors = job.campaign, job.campaign.camera, job.mirrors
    levels = Levels(camera.black_level, camera.white_level, _response(job.options.response_curve))
    design = required(campaign, campaign.trough or campaign.heliostat, "[trough]")
    survey = Survey(
        mirrors.parked,
        StatedUncertainties.of(campaign, design.layout_uncertainty_m, (TURN_SIGMA,) * 3),
    )
    flat = read_flat(camera.flat_field, levels) if camera.flat_field else None

    observer = Observer(
        survey, mirrors, job.grids, job.site, campaign.site.timezone, flat, clock_offsets
    )
    measurer = Measurer(observer, decode=partial(_decode, levels))
    batch = observe_photos(campaign, measurer, survey, forecast=_forecast, folder=folder)
    placement = place(batch, survey, singly=True)
    kind = "calibration" if folder else "measurement"
    return Flown.of(kind, placement, job.site, mirrors, job.grids, job.weather)


def _response(path: Path | None) -> Array | None:
    """Return the linear light of each 8-bit level, if a response curve is given."""
    if not path:
        return None
    curve = read_table(path, (Column("level", limits=(0, 255)), Column("linear", limits=(0, 1))))
    return np.asarray(np.interp(np.arange(256), np.sort(curve["level"]), np.sort(curve["linear"])))


def _forecast(shots: Sequence[Shot]) -> Forecast:
    """Developing a raw photo and solving for the dust in it take about half a second."""
    return Forecast(cpu_seconds=0.5 * len(shots), bytes=0.1e6 * len(shots))


def _decode(levels: Levels, path: Path) -> tuple[Array, LinearPhoto]:
    photo = read_linear(path, levels)
    return photo.preview, photo
