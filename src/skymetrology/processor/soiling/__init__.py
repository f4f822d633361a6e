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
from skymetrology.files.readings.soiling import Spot, read_mirrors
from skymetrology.files.readings.weather import read_weather
from skymetrology.files.results import footprints, grid_coordinates, result_dataset, variable
from skymetrology.files.results.calibrations import calibration_content
from skymetrology.files.results.stack import Stack
from skymetrology.findings.collectors import collector_coordinates
from skymetrology.findings.soiling import DayEntry, SoilingResult, SpotCheck
from skymetrology.numeric import Array, finite_mean, rms
from skymetrology.plant.grids import Grids
from skymetrology.processor.placement_checks import of_coverage
from skymetrology.processor.soiling.calibrate import spot_anchor, spot_cells
from skymetrology.processor.soiling.checks import Examination
from skymetrology.processor.soiling.checks.calibration import HOUR, age_check, spot_choice_checks
from skymetrology.processor.soiling.checks.cells import (
    Cells,
    cleanliness_check,
    coverage_checks,
    model_checks,
    shadow_check,
)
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
from skymetrology.processor.soiling.loops import Modules, loop_variables
from skymetrology.processor.soiling.maps import Day, Mapper, Maps, with_sky_of_strips
from skymetrology.processor.soiling.means import mirror_variables
from skymetrology.processor.soiling.model import Calibration, clean_signal
from skymetrology.processor.soiling.preparation import Preparation, prepare
from skymetrology.processor.soiling.readings import Flight, middle
from skymetrology.processor.stages import current_job
from skymetrology.processor.thresholds import thresholds_of

LEAST_STRIP_READINGS = 50  # to rescale the sky
UNSEEN = "no photo shows it sunlit, and at a usable angle to the sun"


def process(campaign: FlightCampaign, _workers: int | None) -> xr.Dataset:
    """After DLR's airborne soiling measurement. For photovoltaic modules it is in doi:10.3390/rs16142617."""
    options, mirrors = campaign.required_soiling, read_mirrors(campaign, as_flown=True)
    field = mirrors.parked
    weather = read_weather(
        required(campaign, campaign.weather, "[weather]").file, campaign.site.timezone
    )
    job = Job(campaign, mirrors, Grids.covering(field, options.map_cell_m), weather)

    examination = Examination()
    try:
        prepared = prepare(job, examination)
        job, calibrations = prepared.job, prepared.calibrations
        flown = examined_flight(job, None, examination)
    except (InputError, JobError) as error:
        raise type(error)(examination.explaining(error)) from None

    times = {day: [flown.times[photo] for photo in photos] for day, photos in flown.days.items()}
    days = _days(prepared, flown, examination)
    mapper = Mapper(mirrors, job.grids, prepared.dust, job.site, days, job.cleaned, options)
    variables, cells, failed = _map_field(flown, mapper)
    means = variables["cleanliness_mean"].values
    is_typical = ~_is_cleaned_whole(job)
    variables |= _loop_variables(job, variables, is_typical)
    spots = _spot_check(
        prepared.spots, calibrations.left_out, variables["cleanliness"], job.grids, field.ids
    )

    examination.add_basis(_flat_field_checks(job, [prepared.flown, flown]))
    examination.add(_calibration_checks(days, times))
    examination.add_step(coverage_checks(cells))
    examination.add_step(shadow_check(cells))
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
        not_measured={
            field.ids[n]: failed.get(n, UNSEEN) for n in np.flatnonzero(np.isnan(means)).tolist()
        },
        cleanliness=float(finite_mean(means[is_typical])),
        cleanliness_uncertainty=np.sqrt(cells.variance / cells.kept) if cells.kept else np.nan,
        cleaning_threshold=options.cleaning_threshold,
        calibration_age_hours=max((entry.calibration_age_hours for entry in entries), default=0.0),
        sky_scale=entries[-1].sky_scale if entries else None,
        days=entries,
        spots=spots,
        reflectometer_incidence_deg=options.reflectometer_incidence_deg,
        incidence_exponent=options.incidence_exponent,
        focal_length_m=mirrors.trough.focal_length if mirrors.trough else None,
        photo_use=replace(flown.batch, skipped=skipped).use(),
        trust=trust,
        thresholds=thresholds_of(__name__),
    )
    lost = {
        field.ids[index]: failed.get(index, UNSEEN)
        for index in flown.photos_of
        if np.isnan(means[index])
    }
    coverage = of_coverage(findings.measured, lost, len(field), "mirror")
    checks = [*examination.checks, *flown.placement.checks(trust), *coverage]
    stored = to_json(
        calibration_content("soiling", StoredCalibration.of(calibrations.days)), compact=True
    )
    return flown.placement.attached_to(_dataset(job, variables, findings, checks)).assign_attrs(
        calibration=stored
    )


def _days(prepared: Preparation, flown: Flown, examination: Examination) -> dict[date, Day]:
    """Return what each day's photos are evaluated with."""
    job, calibrations = prepared.job, prepared.calibrations
    of_strips = job.by_day(flown, prepared.dust, flown.showing(job.strips))
    days = {}
    for day, photos in flown.days.items():
        calibration = calibrations.for_time(middle([flown.times[photo] for photo in photos]))
        used = _day(job, calibration, of_strips.get(day))
        used = _with_examined_exposure(job, flown, day, used, examination)
        spots = calibrations.spots_of.get(day, [])
        used = replace(used, spots=[spot_anchor(spot, job.grids, job.options) for spot in spots])
        if used.sky_scale:
            used = with_sky_of_strips(used, of_strips[day], list(job.strips), job.cleaned)
        days[day] = used
    return days


def _day(job: Job, calibration: Calibration, of_strips: Flight | None) -> Day:
    """Where the day's photos show a cleaned strip, that tells how the sky has changed since the calibration."""
    if of_strips:
        readings = of_strips.readings(list(job.strips))
        strip = readings[np.isin(readings.cells, job.cleaned.clean)]
        if len(strip) > LEAST_STRIP_READINGS:
            sky_scale = float(np.median(strip.signal / clean_signal(calibration, strip)))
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


def _map_field(
    flown: Flown, mapper: Mapper
) -> tuple[dict[str, xr.Variable], Cells, dict[int, str]]:
    """Return the variables, their sums, and why the evaluation failed for any mirror."""
    field, grids = mapper.mirrors.parked, mapper.grids
    panels, shape = len(mapper.mirrors.panel_names), grids.common.facet.shape

    def variables_of(maps: Maps, index: int) -> dict[str, xr.Variable]:
        is_washed = np.isin(
            index * grids.size + np.arange(grids.size), mapper.strips.touched
        ).reshape(shape)
        return mirror_variables(
            maps, grids.of(index), panels, is_washed, float(grids.cell_size.prod())
        )

    stack = Stack(variables_of(Maps.blank(shape), 0), len(field), current_job().scratch)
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
        stack.put([index], variables_of(maps, index))
        cells.add(field.ids[index], maps)
    return stack.variables(), cells, failed


def _is_cleaned_whole(job: Job) -> Array:
    """Return which mirrors were cleaned all over for the calibration, and so say nothing of the field."""
    is_cleaned = np.zeros(len(job.mirrors.parked), bool)
    for index in job.strips:
        glass = index * job.grids.size + np.flatnonzero(job.grids.of(index).facet >= 0)
        is_cleaned[index] = np.isin(glass, job.cleaned.touched).all()
    return is_cleaned


def _loop_variables(
    job: Job, variables: dict[str, xr.Variable], is_typical: Array
) -> dict[str, xr.Variable]:
    modules = Modules(
        loops=np.where(is_typical, job.mirrors.loops, ""),
        places=job.mirrors.parked.pivots[:, :2],
        means=variables["cleanliness_mean"].values,
        sigmas=variables["cleanliness_mean_uncertainty"].values,
        seen_shares=variables["measured_share"].values + variables["bounded_share"].values,
    )
    return loop_variables(modules)


def _spot_check(
    spots: Sequence[Spot],
    left_out: list[tuple[Spot, float]],
    maps: xr.Variable,
    grids: Grids,
    ids: Sequence[str],
) -> SpotCheck | None:
    if not spots:
        return None
    spots = [spot for spot, _ in left_out] or spots
    given = np.array([spot.cleanliness for spot in spots])
    around = [maps[spot.index].values.flat[spot_cells(spot, grids) % grids.size] for spot in spots]
    mapped = np.array([finite_mean(cells) for cells in around])
    found = np.array([value for _, value in left_out]) if left_out else mapped
    known = np.isfinite(found)
    with np.errstate(divide="ignore", invalid="ignore"):
        explained = 1 - finite_mean((found - given) ** 2) / finite_mean(
            (given[known] - finite_mean(given[known])) ** 2
        )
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


def _with_examined_exposure(
    job: Job, flown: Flown, day: date, used: Day, examination: Examination
) -> Day:
    """Hold a day's brightness against its calibration's, and allow for an exposure that is plainly wrong."""
    photos = flown.days[day]
    over_the_same_soil = sorted(set(photos) & set(flown.showing(job.strips))) or photos
    ground_ratio = finite_median(flown.ground_levels[over_the_same_soil]) / (
        used.calibration.ground_level or np.nan
    )
    check = flight_exposure_check(
        ground_ratio, used.sky_scale, flown.name_on(day), job.photo_source
    )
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
    by_ground = ground_corner_term(
        np.vstack([flight.grounds for flight in with_photos]), camera.build()
    )
    by_mirrors = []
    for flight in with_photos:
        by_mirrors += [
            witness.fit(flight.suns).corner_term for witness in flight.witnesses.values() if witness
        ]
    yield flat_field_check(
        by_ground, by_mirrors, camera.flat_field.name if camera.flat_field else None
    )


def _calibration_checks(
    days: dict[date, Day], times: dict[date, list[datetime]]
) -> Iterator[Check]:
    for day, used in days.items():
        name = f"The calibration for {day}" if len(days) > 1 else "The calibration"
        yield age_check(used, times[day], name)
        yield from spot_choice_checks(used.calibration, name)


def _map_check(prepared: Preparation, spots: SpotCheck) -> Check:
    """Hold the map against the spots. With a calibration from a file, that is the first test of them."""
    job, left_out = prepared.job, prepared.calibrations.left_out
    ids = job.mirrors.parked.ids
    if left_out:
        return map_check(left_out, spots.map, ids)
    table = required(job.campaign, job.options.spots, "[soiling] spots").name
    return agreement_check(list(zip(prepared.spots, spots.map, strict=True)), ids, table)


def _dataset(
    job: Job, maps: dict[str, xr.Variable], findings: SoilingResult, checks: list[Check]
) -> xr.Dataset:
    field, collectors, names = job.mirrors.parked, job.mirrors.collectors, job.mirrors.panel_names
    rows = variable("module", job.mirrors.rows, "", "the first mirror of its row")
    variables = maps | {"row": rows, "footprint": footprints(field)}
    coordinates = {
        "module": list(field.ids),
        "panel": np.arange(len(names)),
        "panel_name": ("panel", names),
    }
    coordinates |= collector_coordinates(collectors) if collectors else {}
    return result_dataset(
        "soiling",
        variables,
        coordinates | grid_coordinates(job.grids.common),
        findings.summary(),
        checks,
    )
