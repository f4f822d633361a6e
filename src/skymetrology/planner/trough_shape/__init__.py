"""Planning a trough shape measurement: passes that sweep the absorber's image over the aperture."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from skymetrology.checks import Check
from skymetrology.drone.plan import FlightPlan
from skymetrology.errors import InputError
from skymetrology.files.campaign import FlightCampaign
from skymetrology.files.layouts.selection import selected
from skymetrology.files.layouts.troughs import TroughLayout, read_troughs
from skymetrology.files.output import Columns
from skymetrology.files.sections.trough import GroundSection, PassesSection
from skymetrology.findings.trough_shape import OperatingPlan, TroughPlan, TroughPrediction
from skymetrology.numeric import length, rms, unit
from skymetrology.planner.coverage import coverage_check
from skymetrology.planner.sorties.recording import capture_checks, has_usable_telemetry
from skymetrology.planner.sorties.schedule import Schedule
from skymetrology.planner.sorties.summary import flying, turn_columns
from skymetrology.planner.stations import stations_of
from skymetrology.planner.trough_shape.checks import accuracy_check, noise_check, pass_checks
from skymetrology.planner.trough_shape.control_room import control_room_table
from skymetrology.planner.trough_shape.late import late_starts
from skymetrology.planner.trough_shape.light import (
    glint_free_windows,
    light_checks,
    light_of_passes,
    usable_windows,
)
from skymetrology.planner.trough_shape.prediction import (
    as_swept,
    cell_noise,
    flown_budgets,
    ground_budget,
    kept_shares,
    predicted,
)
from skymetrology.planner.trough_shape.scheduling import flown_over
from skymetrology.planner.trough_shape.sweeps import Sweep, half_range
from skymetrology.plant.mirror import Field
from skymetrology.plant.trough import Trough, module_angles, module_to_site

LEAST_GROUND_DISTANCE = 17.0
_FINER_FLIGHT = (
    "Use finer pixels, a lower [flight] speed_m_s, or stops with more [trough.passes] photos."
)
_FINER_GROUND = (
    "Survey the camera's place better, or use a finer inclinometer or a smaller [trough.ground]"
    " step_deg."
)
_WHOLE_TUBE = (
    "Mirror that looks past the tube's end shows no band. Check [trough] supports_y_m, or fly"
    " higher."
)
_LOST_PASSES = "Darkness, noise or missing poses cost the rest."


def plan(campaign: FlightCampaign) -> FlightPlan[TroughPlan]:
    design = campaign.required_trough
    layout = read_troughs(campaign)
    trough, field = layout.trough, layout.field
    if design.ground:
        if campaign.is_tracking:
            raise InputError(
                f"{campaign.path}: with [trough.ground] the collector is turned in steps, so it"
                " cannot follow the sun. Remove [trough] tracking."
            )
        return _ground_plan(campaign, trough, field, design.ground, design.passes)
    chosen = selected(campaign, field.ids)
    part = field.select(chosen)

    flown = flown_over(campaign, trough, field, chosen)
    sweeps, schedule = flown.sweeps, flown.schedule
    if campaign.is_tracking:
        part = as_swept(part, sweeps)
    light = light_of_passes(sweeps, schedule)
    budgets = flown_budgets(campaign, trough, part, sweeps, schedule.photos_by_group)
    noise_mrad = 1e3 * np.array([cell_noise(budget) for budget in budgets])
    limit_mrad = design.evaluation.largest_uncertainty_mrad
    is_video = campaign.required_flight.is_video
    is_seen = (light.elevation >= 0) & has_usable_telemetry(campaign)
    kept = is_seen * kept_shares(noise_mrad / limit_mrad, is_video)
    prediction = predicted(trough, part, sweeps, budgets, kept)

    findings = TroughPlan(
        expected=_expected(prediction, budgets),
        glint_free_times=_glint_free_times(schedule, sweeps),
        passes=flown.passes,
        operation=_operation(trough, sweeps, schedule) if campaign.is_tracking else None,
    )
    tables = _tables(campaign, layout, schedule, prediction["group"])
    checks = [
        *capture_checks(campaign, schedule.sorties),
        *light_checks(sweeps, schedule, light),
        noise_check(sweeps, noise_mrad, limit_mrad, is_video, _FINER_FLIGHT),
        _coverage_check(prediction, _LOST_PASSES if kept.min() < 1 else _WHOLE_TUBE),
        accuracy_check(prediction, _FINER_FLIGHT),
        *pass_checks(campaign, sweeps),
    ]
    flight = flying(campaign, schedule)
    return FlightPlan(
        campaign, tables, prediction, findings, field, schedule.sorties, flight, checks=checks
    )


def _glint_free_times(schedule: Schedule, sweeps: Sequence[Sweep]) -> list[str]:
    first_day = schedule.sorties[0].take_off
    return [str(window) for window in glint_free_windows(schedule.site, sweeps, first_day)]


def _operation(trough: Trough, sweeps: Sequence[Sweep], schedule: Schedule) -> OperatingPlan:
    elevations = np.degrees([sweep.station.elevation for sweep in sweeps]).round(1)
    windows = usable_windows(schedule.site, sweeps, schedule.sorties[0].take_off)
    return OperatingPlan(
        usable_times=[str(window) for window in windows],
        elevations_deg=[elevations.min(), elevations.max()],
        late_starts=late_starts(trough, sweeps, schedule),
    )


def _tables(
    campaign: FlightCampaign, layout: TroughLayout, schedule: Schedule, groups: xr.DataArray
) -> dict[str, Columns]:
    turns = turn_columns(schedule, layout.field.ids, groups)
    control_room = control_room_table(
        layout, list(turns["group"]), schedule.sorties, campaign.is_tracking
    )
    return {"modules.csv": {**layout.columns(), **turns}, "control-room.csv": control_room}


def _coverage_check(prediction: xr.Dataset, remedy: str) -> Check:
    return coverage_check(prediction["module"].values, prediction["coverage"].values, remedy)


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
    campaign: FlightCampaign,
    trough: Trough,
    field: Field,
    ground: GroundSection,
    options: PassesSection,
) -> FlightPlan[TroughPlan]:
    """A run sheet of elevations instead of a flight."""
    station, *others = stations_of(field, np.inf)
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
    elevations = np.degrees(
        facing + step * np.arange(-np.ceil(half / step), np.ceil(half / step) + 1)
    ).round(3)
    station = replace(station, to_site=module_to_site(module_angles(station.to_site)[0], facing))
    sweep = Sweep(station, distance, step * distance, [])
    facing_camera = replace(
        field, object_to_site=np.broadcast_to(station.to_site, field.object_to_site.shape)
    )
    budgets = [ground_budget(trough, sweep, campaign.camera.fx_px, ground)]
    noise_mrad = 1e3 * np.array([cell_noise(budgets[0])])
    limit_mrad = campaign.required_trough.evaluation.largest_uncertainty_mrad
    prediction = predicted(
        trough,
        facing_camera,
        [sweep],
        budgets,
        kept_shares(noise_mrad / limit_mrad, is_video=False),
    )
    findings = TroughPlan(expected=_expected(prediction, budgets), photos=len(elevations))
    tables = {
        "run-sheet.csv": {"photo": np.arange(1, len(elevations) + 1), "elevation_deg": elevations}
    }
    checks = [
        Check("dry-collector", "note", "Never turn a dry collector into the sun."),
        noise_check([sweep], noise_mrad, limit_mrad, is_video=False, remedy=_FINER_GROUND),
        _coverage_check(
            prediction,
            "Put [trough.ground] camera_m further away, opposite the collector's middle.",
        ),
        accuracy_check(prediction, _FINER_GROUND),
    ]
    return FlightPlan(campaign, tables, prediction, findings, facing_camera, (), checks=checks)
