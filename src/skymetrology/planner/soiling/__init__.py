"""Planning a soiling measurement: a calibration route on a sphere, then lines with a fixed gimbal."""

from functools import partial

import numpy as np
import xarray as xr

from skymetrology.drone.plan import FlightPlan
from skymetrology.errors import InputError, listing
from skymetrology.files.campaign import FlightCampaign
from skymetrology.files.layouts.selection import selected
from skymetrology.files.output import Columns
from skymetrology.files.readings.soiling import cleaned_cells, read_dust, read_mirrors
from skymetrology.files.results import variable
from skymetrology.findings.collectors import collector_coordinates
from skymetrology.findings.soiling import SoilingPlan, SuggestedSpot
from skymetrology.numeric import Array
from skymetrology.optics.dust_layer import LEAST_MIE_RATIO
from skymetrology.planner.safety.problems import UnsafeError
from skymetrology.planner.soiling import targets
from skymetrology.planner.soiling.calibration import suggested_spots
from skymetrology.planner.soiling.checks import soiling_checks
from skymetrology.planner.soiling.coverage import CALIBRATION, Coverage, measured_shares, sphere
from skymetrology.planner.soiling.days import Work, calibration_age, shares_by_start
from skymetrology.planner.sorties.schedule import Schedule, empty_schedule
from skymetrology.planner.sorties.summary import flying
from skymetrology.plant.sightlines import Mirrors

DELAYS_MINUTES = (0, 15, 30, 60, 120)
SAMPLED_MIRRORS = 12  # for the late starts of a large field


def plan(campaign: FlightCampaign) -> FlightPlan[SoilingPlan]:
    options = campaign.required_soiling
    mirrors = read_mirrors(campaign)
    field = mirrors.parked
    schedule = empty_schedule(campaign)
    start = schedule.start
    (sun,) = schedule.site.sun([start])
    prepared = next(iter(cleaned_cells(campaign, field, np.zeros((1, 2)), 0.0)), 0)
    coverage = Coverage(mirrors, read_dust(options.dust))
    work = Work(coverage, prepared, options.route, calibrates=not options.calibration)
    measured, lines = _targets(campaign, mirrors, field.pivots[prepared])

    share_by_start = shares_by_start(coverage, schedule, prepared, options.route)
    best_start = max(share_by_start, key=share_by_start.__getitem__, default=None)
    try:
        schedule, unsafe_points = work.day_by_day(schedule, lines)
    except UnsafeError as error:
        advice = "The sun stays too low all day; choose another date."
        if best_start:
            advice = f"The best start that day is {best_start}."
        raise error.refusal(f"The soiling flight cannot be planned: {error}. {advice}") from None

    seen = partial(
        measured_shares, coverage, schedule, campaign.camera.build(), LEAST_MIE_RATIO[options.model]
    )
    shares = seen(measured, 0)
    some = measured[:: len(measured) // SAMPLED_MIRRORS + 1]
    findings = SoilingPlan(
        modules=len(measured),
        calibration_module=field.ids[prepared],
        calibration_shares=_calibration_shares(work, schedule),
        measured_share=round(float(shares.mean()), 3),
        measured_share_if_late={
            str(late): round(float(seen(some, late).mean()), 3) for late in DELAYS_MINUTES
        },
        unsafe_points=unsafe_points,
        best_start=best_start,
        share_by_start=share_by_start,
        sun=sun.round(4).tolist(),
        suggested_spots=suggested_spots(coverage, schedule, prepared, options.cleaned),
        sampled_loops=len(set(mirrors.loops[measured])) if options.route.kind == "sample" else None,
    )
    prediction = _prediction(work, measured, shares, sun)
    checks = list(soiling_checks(findings, prediction, start, calibration_age(schedule)))
    tables = _spots_table(findings.suggested_spots)
    at_start = mirrors.at(sun, np.arange(len(field)))
    flight = flying(campaign, schedule)
    return FlightPlan(
        campaign, tables, prediction, findings, at_start, schedule.sorties, flight, checks=checks
    )


def _targets(campaign: FlightCampaign, mirrors: Mirrors, start: Array) -> targets.Targets:
    route, field = campaign.required_soiling.route, mirrors.parked
    wanted = selected(campaign, field.ids)
    if route.kind == "meander":
        return targets.meander(field, wanted, route)
    loops = mirrors.loops[wanted]
    if without_loop := [field.ids[index] for index in wanted[loops == ""]]:
        raise InputError(
            f'{campaign.path}: [soiling.route] kind = "sample" flies a part of every loop of a'
            f" trough field, but no loop is known for {listing(without_loop)}. Name the loops in"
            ' the layout, or set kind = "meander".'
        )
    return targets.sample(field, wanted, loops, route, start)


def _calibration_shares(work: Work, schedule: Schedule) -> list[float]:
    """Return the share of the prepared mirror that each calibration photo can measure."""
    shares = []
    for time, shot in schedule.photos_by_group.get(CALIBRATION, ()):
        (sun,) = schedule.site.sun([time])
        (share,) = work.coverage.shares(work.prepared, shot.position[None], sun)
        shares.append(round(float(share), 3))
    return shares


def _spots_table(spots: list[SuggestedSpot]) -> dict[str, Columns]:
    """Return the table that the crew fills in, to be named as [soiling] spots."""
    if not spots:
        return {}
    columns: Columns = {
        "module": [spot.module for spot in spots],
        "x_m": [spot.x_m for spot in spots],
        "y_m": [spot.y_m for spot in spots],
        "reflectance": [None] * len(spots),
    }
    return {"suggested-spots.csv": columns}


def _prediction(work: Work, measured: Array, shares: Array, sun: Array) -> xr.Dataset:
    mirrors, directions = work.coverage.mirrors, sphere(1500)
    positions = mirrors.parked.pivots[work.prepared] + work.route.radius_m * directions
    on_sphere = work.coverage.shares(work.prepared, positions, sun)
    variables = {
        "measured_share": variable(
            "module", shares, "1", "share of the mirror that will be measured"
        ),
        "sphere_direction": variable("point enu", directions, "1", "from the calibration mirror"),
        "sphere_share": variable(
            "point", on_sphere, "1", "share above a Mie ratio of 8; 0 at the glint"
        ),
    }
    of_troughs = collector_coordinates(mirrors.collectors) if mirrors.collectors else {}
    coordinates = {name: values[measured] for name, values in of_troughs.items()}
    return xr.Dataset(
        variables, {"module": list(mirrors.parked.select(measured).ids), **coordinates}
    )
