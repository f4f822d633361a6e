"""Planning a trough shape measurement, from the air or from the ground.

From afar, a trough shows a magnified image of its absorber tube, the "band". As the camera crosses
the trough's optical axis, the band sweeps over the mirror, and its edges give the slopes. A
"stretch" (a `Station`) is the part of a row that one picture covers, a "sweep" is the crossing of
one stretch, and a "pass" is a flight across one or more stretches side by side.

The result is SDX, the mirror's slope deviation across the axis, in each cell of a map. A "budget"
holds one cell's standard deviations of SDX by their cause. A "sortie" is one flight on one battery.
"""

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
from skymetrology.planner.trough_shape.rows import turned_to
from skymetrology.planner.trough_shape.scheduling import flown_over
from skymetrology.planner.trough_shape.sweeps import Sweep, half_range
from skymetrology.plant.mirror import Field
from skymetrology.plant.trough import Trough

# Metres from the axis: the least at which the method works with a camera on the ground.
LEAST_GROUND_DISTANCE = 17.0

# The remedies that the checks offer.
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
    """Return the sorties, tables and expected accuracy for measuring a campaign's troughs.

    With [trough.ground] there are no sorties, but a run sheet. Raises `InputError` for inputs that
    do not fit together, and `JobError` if a pass cannot be flown safely.
    """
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
    measured = field.select(chosen)

    flown = flown_over(campaign, trough, field, chosen)
    sweeps, schedule = flown.sweeps, flown.schedule
    if campaign.is_tracking:
        measured = as_swept(measured, sweeps)
    light = light_of_passes(sweeps, schedule)
    budgets = flown_budgets(campaign, trough, measured, sweeps, schedule.photos_by_group)
    noise_mrad = 1e3 * np.array([cell_noise(budget) for budget in budgets])
    limit_mrad = design.evaluation.largest_uncertainty_mrad
    is_video = campaign.required_flight.is_video
    # The share of each sweep's cells that will be kept: none in the dark, or without known poses.
    is_seen = (light.elevation >= 0) & has_usable_telemetry(campaign)
    kept = np.where(is_seen, kept_shares(noise_mrad / limit_mrad, is_video), 0.0)
    prediction = predicted(trough, measured, sweeps, budgets, kept)

    findings = TroughPlan(
        expected=_expected(prediction, budgets),
        glint_free_times=_glint_free_times(schedule, sweeps),
        passes=flown.passes,
        operation=_operation(trough, sweeps, schedule) if campaign.is_tracking else None,
    )
    tables = _tables(campaign, layout, schedule, prediction["group"])
    coverage_remedy = _LOST_PASSES if kept.min() < 1 else _WHOLE_TUBE
    checks = [
        *capture_checks(campaign, schedule.sorties),
        *light_checks(sweeps, schedule, light),
        noise_check(sweeps, noise_mrad, limit_mrad, is_video, _FINER_FLIGHT),
        _coverage_check(prediction, coverage_remedy),
        accuracy_check(prediction, _FINER_FLIGHT),
        *pass_checks(campaign, sweeps),
    ]
    return FlightPlan(
        campaign,
        tables,
        prediction,
        findings,
        field=field,
        sorties=schedule.sorties,
        flying=flying(campaign, schedule),
        checks=checks,
    )


def _glint_free_times(schedule: Schedule, sweeps: Sequence[Sweep]) -> list[str]:
    """Return the clock times on the first day of flying at which the sun glints in no sweep."""
    first_day = schedule.sorties[0].take_off
    return [str(window) for window in glint_free_windows(schedule.site, sweeps, first_day)]


def _operation(trough: Trough, sweeps: Sequence[Sweep], schedule: Schedule) -> OperatingPlan:
    """Return what a flight over tracking collectors adds: its hours, elevations and late starts."""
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
    """Return the tables for the operator by file name. ``groups`` names each module's sweep."""
    turns = turn_columns(schedule, layout.field.ids, groups)
    control_room = control_room_table(
        layout, list(turns["group"]), schedule.sorties, campaign.is_tracking
    )
    return {"modules.csv": {**layout.columns(), **turns}, "control-room.csv": control_room}


def _coverage_check(prediction: xr.Dataset, remedy: str) -> Check:
    return coverage_check(prediction["module"].values, prediction["coverage"].values, remedy)


def _expected(prediction: xr.Dataset, budgets: list[dict[str, float]]) -> TroughPrediction:
    """Return the means of the modules' predictions, and the sweeps' root mean square budget."""
    budget = {}
    for cause in budgets[0]:
        budget[cause] = rms(np.array([of_sweep[cause] for of_sweep in budgets]))
    return TroughPrediction(
        modules=prediction.sizes["module"],
        edge_spacing_m=round(float(prediction["edge_spacing"].mean()), 3),
        coverage=round(float(prediction["coverage"].mean()), 3),
        sdx_uncertainty_mrad=round(float(prediction["sdx_uncertainty"].mean()), 2),
        uncertainty_budget_mrad={name: round(1e3 * value, 3) for name, value in budget.items()},
        # That term is 0 if no tube is located, and then SDX includes the tubes' offsets.
        combined_deviation=not budget["absorber position"],
    )


def _ground_plan(
    campaign: FlightCampaign,
    trough: Trough,
    field: Field,
    ground: GroundSection,
    options: PassesSection,
) -> FlightPlan[TroughPlan]:
    """Return a plan for a fixed camera, before which the collector is turned in steps.

    It has no sorties, but a run sheet with the elevation for each photo.
    """
    station, *others = stations_of(field, np.inf)
    to_camera = np.array(ground.camera_m) - station.centre
    right_and_up = np.array([to_camera @ station.right, to_camera[2]])
    distance = float(length(right_and_up))
    if others or distance < LEAST_GROUND_DISTANCE:
        raise InputError(
            f"{campaign.path}: [trough.ground] needs a layout of one row, and camera_m more than "
            f"{LEAST_GROUND_DISTANCE:g} m from its axis. Shorten the layout or move the camera."
        )
    camera_elevation = np.pi / 2 - np.arctan2(*unit(right_and_up))
    step = np.radians(ground.step_deg)
    steps_each_way = np.ceil(half_range(trough, distance, options) / step)
    elevations = camera_elevation + step * np.arange(-steps_each_way, steps_each_way + 1)

    station = turned_to(station, camera_elevation)
    rotations = np.broadcast_to(station.to_site, field.object_to_site.shape)
    facing_camera = replace(field, object_to_site=rotations)
    sweep = Sweep(station, distance, spacing=step * distance, shots=[])
    budget = ground_budget(trough, sweep, campaign.camera.fx_px, ground)
    noise_mrad = 1e3 * np.array([cell_noise(budget)])
    limit_mrad = campaign.required_trough.evaluation.largest_uncertainty_mrad
    kept = kept_shares(noise_mrad / limit_mrad, is_video=False)
    prediction = predicted(trough, facing_camera, [sweep], [budget], kept)

    findings = TroughPlan(expected=_expected(prediction, [budget]), photos=len(elevations))
    run_sheet: Columns = {
        "photo": np.arange(1, len(elevations) + 1),
        "elevation_deg": np.degrees(elevations).round(3),
    }
    tables = {"run-sheet.csv": run_sheet}
    coverage_remedy = "Put [trough.ground] camera_m further away, opposite the collector's middle."
    checks = [
        Check("dry-collector", "note", "Never turn a dry collector into the sun."),
        noise_check([sweep], noise_mrad, limit_mrad, is_video=False, remedy=_FINER_GROUND),
        _coverage_check(prediction, coverage_remedy),
        accuracy_check(prediction, _FINER_GROUND),
    ]
    return FlightPlan(
        campaign, tables, prediction, findings, field=facing_camera, sorties=(), checks=checks
    )
