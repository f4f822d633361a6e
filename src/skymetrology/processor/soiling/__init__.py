"""Measure the mirrors' cleanliness by the sunlight that their dust scatters forward.

Two flights are evaluated. The calibration flight shows a strip of a mirror that the crew has
cleaned, and dusty spots that the crew has measured with a reflectometer. The strip tells how bright
the sky is, and the spots how brightly the dust scatters. With that, the measurement flight's photos
give a map of each mirror. A stored calibration can replace the first flight.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import date, datetime

import numpy as np
import xarray as xr

from skymetrology.checks import Check
from skymetrology.errors import InputError, JobError
from skymetrology.files.campaign import FlightCampaign, required
from skymetrology.files.output import to_json
from skymetrology.files.readings.soiling import read_mirrors
from skymetrology.files.readings.weather import read_weather
from skymetrology.files.results import footprints, grid_coordinates, result_dataset, variable
from skymetrology.files.results.calibrations import calibration_content
from skymetrology.findings.collectors import collector_coordinates
from skymetrology.findings.soiling import DayEntry, SoilingResult, SpotCheck
from skymetrology.numeric import finite_mean
from skymetrology.plant.grids import Grids
from skymetrology.processor.placement_checks import of_coverage
from skymetrology.processor.soiling.checks import Examination
from skymetrology.processor.soiling.checks.calibration import HOUR, age_check, spot_choice_checks
from skymetrology.processor.soiling.checks.cells import (
    cleanliness_check,
    coverage_checks,
    foreign_check,
    model_checks,
    shadow_check,
)
from skymetrology.processor.soiling.checks.exposure import flat_field_check, ground_corner_term
from skymetrology.processor.soiling.checks.spots import agreement_check, map_check
from skymetrology.processor.soiling.days import StoredCalibration
from skymetrology.processor.soiling.field import map_field, spot_comparison
from skymetrology.processor.soiling.fitting import DayModel
from skymetrology.processor.soiling.flights import examined_flight
from skymetrology.processor.soiling.inputs import Inputs
from skymetrology.processor.soiling.maps import Mapper
from skymetrology.processor.soiling.measurement_days import day_models
from skymetrology.processor.soiling.placed import PlacedFlight
from skymetrology.processor.soiling.preparation import Preparation, prepare
from skymetrology.processor.soiling.readings import middle
from skymetrology.processor.thresholds import thresholds_of


def process(campaign: FlightCampaign, _workers: int | None) -> xr.Dataset:
    """Evaluate a soiling campaign, from its calibration flight to each mirror's map.

    The result holds `cleanliness` and its uncertainty as (module, y, x), in each mirror's frame,
    with the means of mirrors and loops. Cleanliness is the specular reflectance over the clean
    mirror's, at the reflectometer's angle. The number of workers is that of the current job.

    The method follows DLR's airborne soiling measurement, whose form for photovoltaic modules is
    in doi:10.3390/rs16142617.
    """
    options = campaign.required_soiling
    mirrors = read_mirrors(campaign, as_flown=True)
    field = mirrors.parked
    weather_file = required(campaign, campaign.weather, "[weather]").file
    weather = read_weather(weather_file, campaign.site.timezone)
    inputs = Inputs(campaign, mirrors, Grids.covering(field, options.map_cell_m), weather)

    examination = Examination()
    try:
        prepared = prepare(inputs, examination)
        inputs = prepared.inputs
        flight = examined_flight(inputs, None, examination)  # None selects the measurement flight
    except (InputError, JobError) as error:
        raise type(error)(examination.explaining(error)) from None
    calibrations = prepared.calibrations

    days = day_models(prepared, flight, examination)
    mapper = Mapper(
        mirrors=mirrors,
        grids=inputs.grids,
        dust=prepared.dust,
        site=inputs.site,
        days=days,
        strips=inputs.cleaned,
        options=options,
    )
    mapped = map_field(inputs, flight, mapper)
    means = mapped.variables["cleanliness_mean"].values
    spots = spot_comparison(prepared, mapped.variables["cleanliness"])

    # A doubt from `add_basis` or `add_step` leaves out all later steps, which rest on it. Checks
    # from `add` are always given, and stop nothing.
    examination.add_basis(_flat_field_checks(inputs, [prepared.flight, flight]))
    examination.add(_calibration_checks(days, flight))
    examination.add_step(coverage_checks(mapped.counts))
    examination.add_step(shadow_check(mapped.counts))
    examination.add_step(foreign_check(mapped.counts))
    if spots:
        examination.add_step([_map_check(prepared, spots)])
    examination.add_step(model_checks(mapped.counts))
    examination.add(cleanliness_check(field.ids, means, options.cleaning_threshold))

    skipped = dict(flight.batch.skipped)
    if prepared.flight:
        for name, reason in prepared.flight.batch.skipped.items():
            skipped[f"calibration: {name}"] = reason
    entries = [_day_entry(day, days[day], flight.times_on(day)) for day in days]
    last_calibration = calibrations.days[-1]
    trust = flight.placement.trust()
    findings = SoilingResult(
        model=last_calibration.model,
        time=middle(flight.times) if flight.times else last_calibration.time,
        modules=len(field),
        measured=int(np.isfinite(means).sum()),
        not_measured=mapped.not_measured,
        cleanliness=float(finite_mean(means[mapped.is_typical])),
        cleanliness_uncertainty=mapped.counts.typical_uncertainty,
        cleaning_threshold=options.cleaning_threshold,
        calibration_age_hours=max((entry.calibration_age_hours for entry in entries), default=0.0),
        sky_scale=entries[-1].sky_scale if entries else None,
        days=entries,
        spots=spots,
        reflectometer_incidence_deg=options.reflectometer_incidence_deg,
        incidence_exponent=options.incidence_exponent,
        focal_length_m=mirrors.trough.focal_length if mirrors.trough else None,
        photo_use=replace(flight.batch, skipped=skipped).use(),
        trust=trust,
        thresholds=thresholds_of(__name__),
    )

    in_view = [field.ids[index] for index in flight.photos_of]
    lost = {name: mapped.not_measured[name] for name in in_view if name in mapped.not_measured}
    coverage = of_coverage(findings.measured, lost, len(field), "mirror")
    checks = [*examination.checks, *flight.placement.checks(trust), *coverage]
    result = flight.placement.attached_to(_dataset(inputs, mapped.variables, findings, checks))
    stored = calibration_content("soiling", StoredCalibration.of(calibrations.days))
    return result.assign_attrs(calibration=to_json(stored, compact=True))


def _day_entry(day: date, model: DayModel, times: list[datetime]) -> DayEntry:
    """Return the summary's line on one day's photos, which were taken at these times."""
    return DayEntry(
        day=day.isoformat(),
        photos=len(times),
        calibration_time=model.calibration.time,
        calibration_age_hours=abs(middle(times) - model.calibration.time) / HOUR,
        sky_scale=model.sky_scale,
    )


def _flat_field_checks(inputs: Inputs, flights: Sequence[PlacedFlight | None]) -> Iterator[Check]:
    """Look for vignetting that the flat field has left, in the photos of all the flights."""
    camera = inputs.campaign.camera
    with_photos = [flight for flight in flights if flight and flight.times]
    if not with_photos:
        return
    grounds = np.vstack([flight.grounds for flight in with_photos])
    by_ground = ground_corner_term(grounds, camera.build())
    by_mirrors = []
    for flight in with_photos:
        for brightness in filter(None, flight.brightness.values()):
            by_mirrors.append(brightness.fit(flight.suns).corner_term)
    name = camera.flat_field.name if camera.flat_field else None
    yield flat_field_check(by_ground, by_mirrors, name)


def _calibration_checks(days: dict[date, DayModel], flight: PlacedFlight) -> Iterator[Check]:
    """Check the age and the spots of each day's calibration."""
    for day, model in days.items():
        name = f"The calibration for {day}" if len(days) > 1 else "The calibration"
        yield age_check(model, flight.times_on(day), name)
        yield from spot_choice_checks(model.calibration, name)


def _map_check(prepared: Preparation, spots: SpotCheck) -> Check:
    """Hold the map against the reflectometer's spots.

    If the calibration was fitted in this job, the spots have been checked against its photos, and
    a miss is blamed on the map. With a stored calibration, the spots may be at fault themselves.
    """
    inputs = prepared.inputs
    ids = inputs.mirrors.parked.ids
    if prepared.calibrations.left_out:
        return map_check(prepared.calibrations.left_out, spots.map, ids)
    table = required(inputs.campaign, inputs.options.spots, "[soiling] spots").name
    return agreement_check(list(zip(prepared.spots, spots.map, strict=True)), ids, table)


def _dataset(
    inputs: Inputs, maps: dict[str, xr.Variable], findings: SoilingResult, checks: list[Check]
) -> xr.Dataset:
    """Return the result: the maps, with where each mirror stands and what it is called."""
    mirrors = inputs.mirrors
    variables = maps | {
        "row": variable("module", mirrors.rows, "", "the first mirror of its row"),
        "footprint": footprints(mirrors.parked),
    }
    coordinates = {
        "module": list(mirrors.parked.ids),
        "panel": np.arange(len(mirrors.panel_names)),
        "panel_name": ("panel", mirrors.panel_names),
    }
    if mirrors.collectors:
        coordinates |= collector_coordinates(mirrors.collectors)
    coordinates |= grid_coordinates(inputs.grids.common)
    return result_dataset("soiling", variables, coordinates, findings.summary(), checks)
