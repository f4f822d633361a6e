"""Cleanliness from the sunlight that dust scatters forward."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import date, datetime

import numpy as np
import xarray as xr

from skymetrology.checks import Check
from skymetrology.errors import InputError, JobError
from skymetrology.files.campaign import FlightCampaign, required
from skymetrology.files.output import to_json
from skymetrology.files.readings.soiling import Spot, read_collectors
from skymetrology.files.readings.weather import read_weather
from skymetrology.files.results import footprints, grid_coordinates, result_dataset, variable
from skymetrology.files.results.calibrations import calibration_content
from skymetrology.files.results.stack import Stack
from skymetrology.findings.soiling import DayEntry, SoilingResult, SpotCheck
from skymetrology.numeric import finite_mean, rms
from skymetrology.plant.mirror import Grid
from skymetrology.processor.placement_checks import of_coverage
from skymetrology.processor.soiling.calibrate import spot_cells
from skymetrology.processor.soiling.checks import Examination
from skymetrology.processor.soiling.checks.calibration import HOUR, age_check, spot_choice_checks
from skymetrology.processor.soiling.checks.cells import Cells, cleanliness_check, coverage_checks, model_checks
from skymetrology.processor.soiling.checks.exposure import (
    exposure_error,
    flat_field_check,
    flight_exposure_check,
    ground_corner_term,
)
from skymetrology.processor.soiling.checks.spots import agreement_check, map_check
from skymetrology.processor.soiling.days import StoredCalibration
from skymetrology.processor.soiling.flights import examined_flight
from skymetrology.processor.soiling.flown import Flown, finite_median
from skymetrology.processor.soiling.job import Job
from skymetrology.processor.soiling.maps import LAYERS, Day, Mapper
from skymetrology.processor.soiling.model import Calibration, Model
from skymetrology.processor.soiling.preparation import Preparation, prepare
from skymetrology.processor.soiling.readings import Flight, middle
from skymetrology.processor.stages import current_job
from skymetrology.processor.thresholds import thresholds_of

LEAST_STRIP_READINGS = 50  # to rescale the sky
UNSEEN = "no photo shows it sunlit, and at a usable angle to the sun"


def process(campaign: FlightCampaign, _workers: int | None) -> xr.Dataset:
    """After DLR's airborne soiling measurement. For photovoltaic modules it is in doi:10.3390/rs16142617."""
    options, collectors = campaign.required_soiling, read_collectors(campaign)
    field = collectors.parked
    weather = read_weather(required(campaign, campaign.weather, "[weather]").file, campaign.site.timezone)
    job = Job(campaign, collectors, field.mirror.grid(options.map_cell_m), weather)

    examination = Examination()
    try:
        prepared = prepare(job, examination)
        job, calibrations = prepared.job, prepared.calibrations
        flown = examined_flight(job, None, examination)
    except (InputError, JobError) as error:
        raise type(error)(examination.explaining(error)) from None

    times = {day: [flown.times[photo] for photo in photos] for day, photos in flown.days.items()}
    of_strips = job.by_day(flown, prepared.dust, flown.showing(job.strips))
    days = {day: _day(job, calibrations.for_time(middle(times[day])), of_strips.get(day)) for day in times}
    days = {day: _with_examined_exposure(job, flown, day, used, examination) for day, used in days.items()}
    mapper = Mapper(collectors, job.grid, prepared.dust, job.site, days, options)
    variables, cells, failed = _map_field(flown, mapper)
    means = variables["cleanliness_mean"].values
    spots = _spot_check(prepared.spots, calibrations.left_out, variables["cleanliness"], job.grid, field.ids)

    examination.add_basis(_flat_field_checks(job, [prepared.flown, flown]))
    examination.add(_calibration_checks(days, times))
    examination.add_step(coverage_checks(cells))
    if spots:
        examination.add_step([_map_check(prepared, spots)])
    examination.add_step(model_checks(cells))
    examination.add(cleanliness_check(field.ids, means, options.cleaning_threshold))

    entries = [_entry(day, days[day], times[day]) for day in days]
    left_out = prepared.flown.batch.skipped if prepared.flown else {}
    skipped = flown.batch.skipped | {f"calibration: {name}": why for name, why in left_out.items()}
    trust = flown.placement.trust()
    findings = SoilingResult(
        model=calibrations.days[-1].model,
        time=middle(flown.times) if flown.times else calibrations.days[-1].time,
        modules=len(field),
        measured=int(np.isfinite(means).sum()),
        not_measured={field.ids[n]: failed.get(n, UNSEEN) for n in np.flatnonzero(np.isnan(means)).tolist()},
        cleanliness=float(finite_mean(means)),
        cleanliness_uncertainty=np.sqrt(cells.variance / cells.kept) if cells.kept else np.nan,
        cleaning_threshold=options.cleaning_threshold,
        calibration_age_hours=max((entry.calibration_age_hours for entry in entries), default=0.0),
        sky_scale=entries[-1].sky_scale if entries else None,
        days=entries,
        spots=spots,
        photo_use=replace(flown.batch, skipped=skipped).use(),
        trust=trust,
        thresholds=thresholds_of(__name__),
    )
    lost = {field.ids[index]: failed.get(index, UNSEEN) for index in flown.photos_of if np.isnan(means[index])}
    coverage = of_coverage(findings.measured, lost, len(field), "mirror")
    checks = [*examination.checks, *flown.placement.checks(trust), *coverage]
    stored = to_json(calibration_content("soiling", StoredCalibration.of(calibrations.days)), compact=True)
    return flown.placement.attached_to(_dataset(job, variables, findings, checks)).assign_attrs(calibration=stored)


def _day(job: Job, calibration: Calibration, of_strips: Flight | None) -> Day:
    """Where the day's photos show a cleaned strip, that tells how the sky has changed since the calibration."""
    if of_strips:
        readings = of_strips.readings(list(job.strips))
        strip = readings[np.isin(readings.cells, job.cleaned)]
        if len(strip) > LEAST_STRIP_READINGS:
            sky_scale = float(np.median(strip.signal / Model(calibration, strip).clean))
            return Day(calibration, sky_scale, of_strips.time)
    return Day(calibration, None, calibration.time)


def _entry(day: date, used: Day, times: list[datetime]) -> DayEntry:
    return DayEntry(
        day=day.isoformat(),
        photos=len(times),
        calibration_time=used.calibration.time,
        calibration_age_hours=abs(middle(times) - used.calibration.time) / HOUR,
        sky_scale=used.sky_scale,
    )


def _map_field(flown: Flown, mapper: Mapper) -> tuple[dict[str, xr.Variable], Cells, dict[int, str]]:
    """Return the variables, their sums, and why the evaluation failed for any mirror."""
    nothing = mapper.variables(np.full((LAYERS, *mapper.grid.facet.shape), np.nan, np.float32))
    stack = Stack(nothing, len(mapper.collectors.parked), current_job().scratch)
    blocks = []
    for index in flown.photos_of:
        photos = flown.showing([index])
        blocks.append((photos, [flown.skies[photo] for photo in photos], index))
    solved = flown.batch.in_blocks(mapper, blocks, "Solving for the dust")
    cells, failed = Cells(), {}
    for maps, index in zip(solved, flown.photos_of, strict=True):
        if isinstance(maps, str):
            failed[index] = maps
            continue
        stack.put([index], mapper.variables(maps))
        cells.add(maps)
    return stack.variables(), cells, failed


def _spot_check(
    spots: Sequence[Spot], left_out: list[tuple[Spot, float]], maps: xr.Variable, grid: Grid, ids: Sequence[str]
) -> SpotCheck | None:
    if not spots:
        return None
    spots = [spot for spot, _ in left_out] or spots
    given = np.array([spot.cleanliness for spot in spots])
    around = [maps[spot.index].values.flat[spot_cells(spot, grid) % grid.facet.size] for spot in spots]
    mapped = np.array([finite_mean(cells) for cells in around])
    found = np.array([value for _, value in left_out]) if left_out else mapped
    known = np.isfinite(found)
    with np.errstate(divide="ignore", invalid="ignore"):
        explained = 1 - finite_mean((found - given) ** 2) / finite_mean((given[known] - finite_mean(given[known])) ** 2)
    return SpotCheck(
        left_out_one_at_a_time=bool(left_out),
        rmsd=rms(found - given),
        bias=float(finite_mean(found - given)),
        r2=float(explained),
        module=[ids[spot.index] for spot in spots],
        xy_m=[spot.xy.tolist() for spot in spots],
        reflectometer=given.tolist(),
        photos=found.tolist(),
        map=mapped.tolist(),
    )


def _with_examined_exposure(job: Job, flown: Flown, day: date, used: Day, examination: Examination) -> Day:
    """Hold a day's brightness against its calibration's, and allow for an exposure that is plainly wrong."""
    photos = flown.days[day]
    over_the_same_soil = sorted(set(photos) & set(flown.showing(job.strips))) or photos
    ground_ratio = finite_median(flown.ground_levels[over_the_same_soil]) / (used.calibration.ground_level or np.nan)
    check = flight_exposure_check(ground_ratio, used.sky_scale, flown.name_on(day), job.photo_source)
    gain = exposure_error(ground_ratio, used.sky_scale)
    if gain and examination.is_sound:
        examination.add([check])
        return replace(used, gain=gain)
    examination.add_step([check])
    return used


def _flat_field_checks(job: Job, flights: Sequence[Flown | None]) -> Iterator[Check]:
    camera = job.campaign.camera
    with_photos = [flight for flight in flights if flight and flight.times]
    if not with_photos:
        return
    by_ground = ground_corner_term(np.vstack([flight.grounds for flight in with_photos]), camera.build())
    by_mirrors = []
    for flight in with_photos:
        by_mirrors += [witness.fit(flight.suns).corner_term for witness in flight.witnesses.values() if witness]
    yield flat_field_check(by_ground, by_mirrors, camera.flat_field.name if camera.flat_field else None)


def _calibration_checks(days: dict[date, Day], times: dict[date, list[datetime]]) -> Iterator[Check]:
    for day, used in days.items():
        name = f"The calibration for {day}" if len(days) > 1 else "The calibration"
        yield age_check(used, times[day], name)
        yield from spot_choice_checks(used.calibration, name)


def _map_check(prepared: Preparation, spots: SpotCheck) -> Check:
    """Hold the map against the spots. With a calibration from a file, that is the first test of them."""
    job, left_out = prepared.job, prepared.calibrations.left_out
    ids = job.collectors.parked.ids
    if left_out:
        return map_check(left_out, spots.map, ids)
    table = required(job.campaign, job.options.spots, "[soiling] spots").name
    return agreement_check(list(zip(prepared.spots, spots.map, strict=True)), ids, table)


def _dataset(job: Job, maps: dict[str, xr.Variable], findings: SoilingResult, checks: list[Check]) -> xr.Dataset:
    field, trough = job.collectors.parked, job.collectors.trough
    rows = variable("module", job.collectors.rows, "", "the first mirror of its row")
    variables = maps | {"row": rows, "footprint": footprints(field)}
    names = trough.panel_names if trough else [str(number) for number in range(len(field.mirror))]
    coordinates = {"module": list(field.ids), "panel": np.arange(len(names)), "panel_name": ("panel", names)}
    return result_dataset("soiling", variables, coordinates | grid_coordinates(job.grid), findings.summary(), checks)
