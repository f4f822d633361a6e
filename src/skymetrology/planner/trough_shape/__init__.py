"""Planning a trough shape measurement: passes that sweep the absorber's image over the aperture."""

from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from skymetrology.checks import Check
from skymetrology.drone.plan import FlightPlan
from skymetrology.errors import InputError, JobError, listing
from skymetrology.files.campaign import FlightCampaign
from skymetrology.files.layouts.selection import selected
from skymetrology.files.layouts.troughs import read_troughs, trough_columns
from skymetrology.files.sections.trough import GroundSection, PassesSection
from skymetrology.findings.trough_shape import TroughPlan, TroughPrediction
from skymetrology.numeric import length, rms, unit
from skymetrology.planner.coverage import coverage_check
from skymetrology.planner.safety.problems import UnsafeError, of_keys
from skymetrology.planner.sorties.recording import capture_checks
from skymetrology.planner.sorties.schedule import MANY, Schedule, Task, empty_schedule
from skymetrology.planner.sorties.summary import flying, turn_columns
from skymetrology.planner.stations import Station, stations_of
from skymetrology.planner.trough_shape.checks import accuracy_check, noise_check, pass_checks
from skymetrology.planner.trough_shape.light import glint_free_windows, light_checks, light_of_passes
from skymetrology.planner.trough_shape.passes import is_sideways, is_too_long, pass_over, strips_of
from skymetrology.planner.trough_shape.prediction import cell_noise, flown_budgets, ground_budget, predicted
from skymetrology.planner.trough_shape.sweeps import (
    Sweep,
    half_range,
    rating,
    sweep_over,
    turned_round,
)
from skymetrology.plant.mirror import Field
from skymetrology.plant.trough import Trough, module_angles, module_to_site
from skymetrology.progress import track

# An error in the tube's place counts for more in a smaller collector, so that is flown lower.
HEIGHT_IN_FOCAL_LENGTHS, DETAIL_HEIGHTS, SURVEY_HEIGHT = 17.6, (20.0, 30.0), 120.0
WIDEST_ALONG = np.radians(24.0)  # further along the axis, too much mirror looks past the tube's end
USED_VIEW = 0.85  # of a picture's width; the rest is for errors of the heading and the place
# The direction of flight alternates too. A camera that always turned with it could not tell its lens's centre from the
# positions' delay, so it keeps its heading once in four passes: first on the third, so that small fields gain too.
FACES_BACKWARD = (False, True, True, False, True, False, False, True)
LEAST_GROUND_DISTANCE = 17.0
_FINER_FLIGHT = "Use finer pixels, a lower [flight] speed_m_s, or stops with more [trough.passes] photos."
_FINER_GROUND = "Survey the camera's place better, or use a finer inclinometer or a smaller [trough.ground] step_deg."
_WHOLE_TUBE = "Mirror that looks past the tube's end shows no band. Check [trough] supports_y_m, or fly higher."
_LOST_PASSES = "Passes in the dark, or with too much noise, measure nothing."


def plan(campaign: FlightCampaign) -> FlightPlan[TroughPlan]:
    design = campaign.required_trough
    layout = read_troughs(campaign)
    trough, field = layout.trough, layout.field
    if design.ground:
        return _ground_plan(campaign, trough, field, design.ground, design.passes)
    part = field.select(selected(campaign, field.ids))

    sweeps, schedule, passes = _passes(campaign, trough, part, design.passes)
    light = light_of_passes(sweeps, schedule)
    windows = [str(window) for window in glint_free_windows(schedule.site, sweeps, schedule.sorties[0].take_off)]
    budgets = flown_budgets(campaign, trough, part, sweeps, schedule.photos_by_group)
    noise_mrad = 1e3 * np.array([cell_noise(budget) for budget in budgets])
    limit_mrad = design.evaluation.largest_uncertainty_mrad
    is_lost = (light.elevation < 0) | (noise_mrad > limit_mrad)
    prediction = predicted(trough, part, sweeps, budgets, is_lost)

    findings = TroughPlan(expected=_expected(prediction, budgets), glint_free_times=windows, passes=passes)
    tables = {"modules.csv": {**trough_columns(field), **turn_columns(schedule, field.ids, prediction["group"])}}
    checks = [
        *capture_checks(campaign, schedule.sorties),
        *light_checks(sweeps, schedule, light),
        noise_check(sweeps, noise_mrad, limit_mrad, _FINER_FLIGHT),
        _coverage_check(prediction, _LOST_PASSES if is_lost.any() else _WHOLE_TUBE),
        accuracy_check(prediction, _FINER_FLIGHT),
        *pass_checks(sweeps, design.passes),
    ]
    flight = flying(campaign, schedule)
    return FlightPlan(campaign, tables, prediction, findings, field, schedule.sorties, flight, checks=checks)


def _passes(
    campaign: FlightCampaign, trough: Trough, part: Field, options: PassesSection
) -> tuple[list[Sweep], Schedule, int]:
    """Home by home. Also counts the passes."""
    schedule = empty_schedule(campaign)
    height, span, sideways = _view(campaign, trough, part, options, schedule)
    stations, sweeps, passes = stations_of(part, span), list[Sweep](), 0
    for home, own in schedule.shares(np.array([station.centre for station in stations])).items():
        schedule, share = schedule.moved_to(home), [stations[index] for index in own]
        if schedule.airspace.flight.capture == "stops":
            more, schedule = _with_stops(schedule, trough, share, height, options)
            count = len(more)
        else:
            strips = list(strips_of(share, span))
            more, schedule, count = _without_stops(campaign, schedule, trough, strips, height, sideways)
        sweeps, passes = sweeps + more, passes + count
    return sweeps, schedule, passes


def _view(
    campaign: FlightCampaign, trough: Trough, part: Field, options: PassesSection, schedule: Schedule
) -> tuple[float, float, bool]:
    """The passes' height, the length of row that each measures, and whether the picture lies across the rows."""
    camera, stops = campaign.camera.build(), schedule.airspace.flight.capture == "stops"
    detail = float(np.clip(HEIGHT_IN_FOCAL_LENGTHS * trough.focal_length, *DETAIL_HEIGHTS))
    survey = min(SURVEY_HEIGHT, schedule.ceiling - part.pivots[:, 2].max() - 1)
    height = options.height_m or (detail if options.kind == "detail" else survey)
    sideways = not stops and is_sideways(campaign, trough, part, height)
    view = height * (camera.height / camera.fy if sideways else camera.width / camera.fx)
    overlap = 0.0 if stops else trough.mirror.size[1]  # of neighbouring passes
    return height, min(2 * height * np.tan(WIDEST_ALONG), USED_VIEW * view, view - overlap), sideways


def _with_stops(
    schedule: Schedule, trough: Trough, stations: list[Station], height: float, options: PassesSection
) -> tuple[list[Sweep], Schedule]:
    sweeps: list[Sweep] = []
    for station in track(stations, "Planning passes", len(stations), MANY):
        sweep = sweep_over(trough, station, height, options)
        if len(sweeps) % 2:
            sweep = turned_round(sweep)
        if length(sweep.shots[-1].position - schedule.here) < length(sweep.shots[0].position - schedule.here):
            sweep = replace(sweep, shots=sweep.shots[::-1])
        try:
            schedule = schedule.extended(Task(sweep.shots, rating=partial(rating, sweep)))
        except UnsafeError as error:
            raise _refusal(error, station) from None
        sweeps.append(sweep)
    return sweeps, schedule


def _without_stops(
    campaign: FlightCampaign,
    schedule: Schedule,
    trough: Trough,
    strips: list[list[Station]],
    height: float,
    sideways: bool,
) -> tuple[list[Sweep], Schedule, int]:
    """Also counts the passes. A strip that cannot be flown in one go is halved.

    One pass alone cannot tell the lens's centre or the positions' delay from a turn of all modules, so a lone
    strip is flown twice.
    """
    sweeps, passes = dict[str, Sweep](), 0
    for number, strip in enumerate(strips * 2 if len(strips) == 1 else strips):
        waiting, backward = [strip], FACES_BACKWARD[number % len(FACES_BACKWARD)]
        while waiting:
            own = waiting.pop()
            flown = pass_over(campaign, trough, own, height, schedule.here, backward, sideways)
            try:
                if len(own) > 1 and is_too_long(campaign, flown):
                    raise UnsafeError(of_keys("it takes too much of a battery", "flight.battery_minutes"))
                schedule = schedule.extended(Task(flown.runs, rating=partial(rating, flown.sweeps[0])))
            except UnsafeError as error:
                if len(own) == 1:
                    raise _refusal(error, own[0]) from None
                halves = own[: len(own) // 2], own[len(own) // 2 :]
                waiting += sorted(halves, key=lambda half: -length(half[len(half) // 2].centre - schedule.here))
            else:
                sweeps |= {sweep.station.name: sweep for sweep in flown.sweeps}
                passes += 1
    return list(sweeps.values()), schedule, passes


def _coverage_check(prediction: xr.Dataset, remedy: str) -> Check:
    return coverage_check(prediction["module"].values, prediction["coverage"].values, remedy)


def _refusal(error: UnsafeError, station: Station) -> JobError:
    return error.refusal(f"The pass over {listing(station.ids)} cannot be flown: {error}.", station.ids)


def _expected(prediction: xr.Dataset, budgets: list[dict[str, float]]) -> TroughPrediction:
    budget = {cause: rms(np.array([one[cause] for one in budgets])) for cause in budgets[0]}
    return TroughPrediction(
        modules=prediction.sizes["module"],
        edge_spacing_m=round(float(prediction["edge_spacing"].mean()), 3),
        coverage=round(float(prediction["coverage"].mean()), 3),
        sdx_uncertainty_mrad=round(float(prediction["sdx_uncertainty"].mean()), 2),
        uncertainty_budget_mrad={name: round(1e3 * value, 3) for name, value in budget.items()},
        combined_deviation=not budget["absorber position"],
    )


def _ground_plan(
    campaign: FlightCampaign, trough: Trough, field: Field, ground: GroundSection, options: PassesSection
) -> FlightPlan[TroughPlan]:
    """A run sheet of elevations instead of a flight."""
    (station, *others) = stations_of(field, np.inf)
    offset = np.array(ground.camera_m) - station.centre
    across = np.array([offset @ station.right, offset[2]])
    distance = float(length(across))
    if others or distance < LEAST_GROUND_DISTANCE:
        raise InputError(
            f"{campaign.path}: [trough.ground] needs a layout of one row, and camera_m more than "
            f"{LEAST_GROUND_DISTANCE:g} m from its axis. Shorten the layout or move the camera."
        )
    facing = np.pi / 2 - np.arctan2(*unit(across))
    half, step = half_range(trough, distance, options), np.radians(ground.step_deg)
    elevations = np.degrees(facing + step * np.arange(-np.ceil(half / step), np.ceil(half / step) + 1)).round(3)
    station = replace(station, to_site=module_to_site(module_angles(station.to_site)[0], facing))
    sweep = Sweep(station, distance, step * distance, [])
    facing_camera = replace(field, object_to_site=np.broadcast_to(station.to_site, field.object_to_site.shape))
    budgets = [ground_budget(trough, sweep, campaign.camera.fx_px, ground)]
    noise_mrad = 1e3 * np.array([cell_noise(budgets[0])])
    limit_mrad = campaign.required_trough.evaluation.largest_uncertainty_mrad
    prediction = predicted(trough, facing_camera, [sweep], budgets, is_lost=noise_mrad > limit_mrad)
    findings = TroughPlan(expected=_expected(prediction, budgets), photos=len(elevations))
    tables = {"run-sheet.csv": {"photo": np.arange(1, len(elevations) + 1), "elevation_deg": elevations}}
    checks = [
        Check("dry-collector", "note", "Never turn a dry collector into the sun."),
        noise_check([sweep], noise_mrad, limit_mrad, _FINER_GROUND),
        _coverage_check(prediction, "Put [trough.ground] camera_m further away, opposite the collector's middle."),
        accuracy_check(prediction, _FINER_GROUND),
    ]
    return FlightPlan(campaign, tables, prediction, findings, facing_camera, (), checks=checks)
