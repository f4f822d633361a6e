"""Plan a soiling measurement: a calibration route on a sphere, then lines with a fixed gimbal.

Dust is measured by the sunlight that it scatters forward. A cell of a mirror counts as measured in
a photo if its Mie ratio, that light over the light scattered backward, is high enough. For the
calibration, the crew cleans a strip of one mirror and reads a reflectometer at some dusty spots.
"""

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
from skymetrology.planner.soiling.checks import resolution_check, soiling_checks
from skymetrology.planner.soiling.coverage import CALIBRATION, Coverage, measured_shares, sphere
from skymetrology.planner.soiling.days import DailyRoutes, calibration_age, shares_by_start
from skymetrology.planner.sorties.schedule import Schedule, empty_schedule
from skymetrology.planner.sorties.summary import flying
from skymetrology.plant.sightlines import Mirrors

# The briefing says what a start that is late by each of these would cost.
DELAYS_MINUTES = (0, 15, 30, 60, 120)
# That cost is worked out on about this many mirrors, so that a large field takes no longer.
SAMPLED_MIRRORS = 12
# The briefing's picture of the sky about the calibration mirror has this many points.
SPHERE_POINTS = 1500


def plan(campaign: FlightCampaign) -> FlightPlan[SoilingPlan]:
    """Plan each day's calibration flight and measurement, and predict what they will measure.

    The calibration flight circles the first mirror that has a cleaned strip. The plan's prediction
    holds the share of each mirror that will be measured, and its table the suggested places for
    the reflectometer. Raises `InputError` if no safe route sees the mirrors near the sun.
    """
    options = campaign.required_soiling
    mirrors = read_mirrors(campaign)
    field = mirrors.parked
    schedule = empty_schedule(campaign)
    start = schedule.start
    (sun,) = schedule.site.sun([start])

    # Only the keys are needed, which are the mirrors with a strip. So any place will do.
    with_strips = cleaned_cells(campaign, field, xy=np.zeros((1, 2)), margin=0.0)
    calibration_mirror = next(iter(with_strips), 0)
    coverage = Coverage(mirrors, read_dust(options.dust))
    routes = DailyRoutes(
        coverage, calibration_mirror, options.route, calibrates=not options.calibration
    )
    measured, lines = _targets(campaign, mirrors, field.pivots[calibration_mirror])

    share_by_start = shares_by_start(coverage, schedule, calibration_mirror, options.route)
    best_start = max(share_by_start, key=share_by_start.__getitem__, default=None)
    try:
        schedule, unsafe_points = routes.day_by_day(schedule, lines)
    except UnsafeError as error:
        advice = "The sun stays too low all day; choose another date."
        if best_start:
            advice = f"The best start that day is {best_start}."
        raise error.refusal(f"The soiling flight cannot be planned: {error}. {advice}") from None

    camera = campaign.camera.build()
    least_ratio = LEAST_MIE_RATIO[options.model]
    shares = measured_shares(coverage, schedule, camera, least_ratio, measured)
    examples = measured[:: len(measured) // SAMPLED_MIRRORS + 1]
    share_if_late = {}
    for minutes in DELAYS_MINUTES:
        late_shares = measured_shares(
            coverage, schedule, camera, least_ratio, objects=examples, minutes_late=minutes
        )
        share_if_late[str(minutes)] = round(float(late_shares.mean()), 3)

    is_sample = options.route.kind == "sample"
    findings = SoilingPlan(
        modules=len(measured),
        calibration_module=field.ids[calibration_mirror],
        calibration_shares=_calibration_shares(routes, schedule),
        measured_share=round(float(shares.mean()), 3),
        measured_share_if_late=share_if_late,
        unsafe_points=unsafe_points,
        best_start=best_start,
        share_by_start=share_by_start,
        sun=sun.round(4).tolist(),
        suggested_spots=suggested_spots(coverage, schedule, calibration_mirror, options.cleaned),
        sampled_loops=len(set(mirrors.loops[measured])) if is_sample else None,
    )
    prediction = _prediction(routes, measured, shares, sun)
    checks = list(soiling_checks(findings, prediction, start, calibration_age(schedule)))
    if mirrors.trough:
        checks.append(resolution_check(options.route.distance_m, camera.fx))
    return FlightPlan(
        campaign=campaign,
        tables=_spots_table(findings.suggested_spots),
        prediction=prediction,
        findings=findings,
        field=mirrors.at(sun, np.arange(len(field))),
        sorties=schedule.sorties,
        flying=flying(campaign, schedule),
        checks=checks,
    )


def _targets(campaign: FlightCampaign, mirrors: Mirrors, start: Array) -> targets.Targets:
    """Return the mirrors to measure and the lines over them.

    A meander covers all selected mirrors. A sample takes a few modules of each loop of a trough
    field, and begins near ``start``.
    """
    route = campaign.required_soiling.route
    field = mirrors.parked
    wanted = selected(campaign, field.ids)
    if route.kind == "meander":
        return targets.meander(field, wanted, route)
    loops = mirrors.loops[wanted]
    without_loop = [field.ids[index] for index in wanted[loops == ""]]
    if without_loop:
        raise InputError(
            f'{campaign.path}: [soiling.route] kind = "sample" flies a part of every loop of a'
            f" trough field, but no loop is known for {listing(without_loop)}. Name the loops in"
            ' the layout, or set kind = "meander".'
        )
    return targets.sample(field, wanted, loops, route, start)


def _calibration_shares(routes: DailyRoutes, schedule: Schedule) -> list[float]:
    """Return the share of the calibration mirror that each calibration photo can measure."""
    shares = []
    for time, shot in schedule.photos_by_group.get(CALIBRATION, ()):
        (sun,) = schedule.site.sun([time])
        (share,) = routes.coverage.shares(routes.calibration_mirror, shot.position[None], sun)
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


def _prediction(routes: DailyRoutes, measured: Array, shares: Array, sun: Array) -> xr.Dataset:
    """Return each mirror's measured share, and the share that each point of the sphere sees."""
    mirrors = routes.coverage.mirrors
    directions = sphere(SPHERE_POINTS)
    centre = mirrors.parked.pivots[routes.calibration_mirror]
    positions = centre + routes.route.radius_m * directions
    on_sphere = routes.coverage.shares(routes.calibration_mirror, positions, sun)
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
    ids = list(mirrors.parked.select(measured).ids)
    return xr.Dataset(variables, {"module": ids, **coordinates})
