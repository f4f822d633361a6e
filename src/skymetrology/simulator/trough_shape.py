"""Rehearsing a trough shape measurement, from the air or from the ground."""

from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np
import xarray as xr

from skymetrology.drone.plan import FlightPlan, Shot
from skymetrology.errors import InputError
from skymetrology.files.layouts.troughs import SETTING_OUT_KEYS, TroughLayout, read_troughs
from skymetrology.files.output import Output
from skymetrology.files.photos.metadata import PHOTO_PREFIX
from skymetrology.files.results import stacked
from skymetrology.files.results.stack import Stack
from skymetrology.files.sections.trough import GroundSection
from skymetrology.findings.collectors import collector_coordinates
from skymetrology.findings.remedies import with_collectors
from skymetrology.findings.trough_shape import TroughPlan
from skymetrology.numeric import Array
from skymetrology.plant.drives import facing_sun
from skymetrology.plant.frames import azimuth_elevation
from skymetrology.plant.trough import module_angles
from skymetrology.simulator.campaigns import write_simulated
from skymetrology.simulator.flight import exposures_of, photograph
from skymetrology.simulator.navigation import Exposure, fly
from skymetrology.simulator.operating import (
    drive_log,
    layout_numbers,
    operation_of,
    sunshine,
    tracking_truth,
    truth_variables,
)
from skymetrology.simulator.truth import flight_truth
from skymetrology.simulator.world.as_built import as_built
from skymetrology.simulator.world.part import near_route
from skymetrology.simulator.world.trough_plant import TroughPlant, faulty_troughs

DRIVE_LOG = "drives.csv"
GROUND_DAY = datetime(
    2027, 3, 15, 10, tzinfo=UTC
)  # with [flight] start missing: local solar time on any fine day


@dataclass(frozen=True)
class _Rehearsal:
    """What was built and photographed."""

    plant: TroughPlant
    exposures: list[Exposure]
    keys: dict[str, Any]  # of the campaign, which lead to the files
    deviations: Array  # (module,): true minus listed or logged elevation
    further: xr.Dataset  # for the truth, besides each module's shape


def simulate(plan: FlightPlan[TroughPlan], output: Output, seed: int) -> xr.Dataset:
    campaign, design = plan.campaign, plan.campaign.required_trough
    layout = replace(read_troughs(campaign), field=plan.field)
    plan, measured = near_route(plan)
    if campaign.is_tracking and not design.ground:
        rehearsal = _in_operation(plan, layout, measured, output, seed)
    else:
        rehearsal = _parked(plan, measured, output, seed)

    output.write_csv("modules.csv", layout.columns())
    changes = rehearsal.keys | {"trough.layout": "modules.csv"}
    hidden = [f"trough.{key}" for key in ("field", "faults", "simulation", *SETTING_OUT_KEYS)]
    write_simulated(campaign, output, changes, hidden)

    plant = rehearsal.plant
    figures, modules = plant.truth(design.evaluation, rehearsal.deviations)
    stack = Stack(
        stacked([next(modules)], "module"), len(plan.field), output
    )  # each is like the first until it is put
    for index, module in enumerate(modules, 1):
        stack.put([index], stacked([module], "module"))
    built = layout_numbers(layout, plan.field)
    grouping = {
        name: values[built] for name, values in collector_coordinates(layout.collectors).items()
    }
    coordinates = figures.coordinates(plan.field.ids) | grouping
    truth = flight_truth(
        plan,
        plant.field,
        plant.built,
        rehearsal.exposures,
        stack.variables(),
        coordinates,
        {"seed": seed},
    )
    # `with_collectors` reads the pointing errors, but replaces all that lies on the collectors.
    truth = with_collectors(truth.assign(rehearsal.further.data_vars), design.evaluation)
    return truth.assign(rehearsal.further.data_vars)


def _parked(plan: FlightPlan, measured: Array, output: Output, seed: int) -> _Rehearsal:
    """Photograph troughs that stand still, or that are turned before a camera on the ground."""
    campaign, design = plan.campaign, plan.campaign.required_trough
    factor, random = campaign.simulation.fault_factor, np.random.default_rng([seed, 1])
    plant = faulty_troughs(
        design, campaign.path, plan.field, np.random.default_rng([seed, 0]), factor, output
    )
    exposures = (
        _on_a_tripod(plan, design.ground, random) if design.ground else exposures_of(plan, random)
    )
    plant = replace(
        plant,
        built=as_built(
            campaign, plant.field, measured, exposures, np.random.default_rng([seed, 4])
        ),
    )
    if design.ground:
        keys = _turn_in_steps(plan, plant, exposures, design.ground, output, seed)
    else:
        scene = plant.scene()
        keys = photograph(campaign, exposures, lambda _: plant.field, lambda _: scene, output, seed)
    return _Rehearsal(plant, exposures, keys, deviations=plant.tracking, further=xr.Dataset())


def _in_operation(
    plan: FlightPlan, layout: TroughLayout, measured: Array, output: Output, seed: int
) -> _Rehearsal:
    """Photograph troughs that follow the sun, and write their drive log."""
    campaign, design = plan.campaign, plan.campaign.required_trough
    plant_seed = seed if design.simulation.plant_seed is None else design.simulation.plant_seed
    exposures = exposures_of(plan, np.random.default_rng([seed, 1]))
    direct_light = sunshine(campaign, exposures)

    # Another hour's route brings other modules into view, so each module draws for itself.
    numbers = layout_numbers(layout, plan.field)
    randoms = [np.random.default_rng([plant_seed, 0, number]) for number in numbers]
    (midway_sun,) = campaign.site.build().sun([exposures[len(exposures) // 2].time])
    listed = facing_sun(plan.field, midway_sun)
    plant = faulty_troughs(
        design, campaign.path, listed, randoms, campaign.simulation.fault_factor, output
    )
    built = as_built(
        campaign, plant.field, measured, exposures, np.random.default_rng([plant_seed, 4])
    )
    plant = replace(plant, built=built)
    operation = operation_of(
        campaign,
        layout,
        plant,
        start=exposures[0].time,
        plant_random=np.random.default_rng([plant_seed, 7]),
        flight_random=np.random.default_rng([seed, 8]),
    )

    keys = photograph(
        campaign,
        exposures,
        truth_of=lambda exposure: operation.field_at(exposure.time),
        scene_of=operation.scenes(),
        output=output,
        seed=seed,
        sunshine=direct_light,
        bloom=design.simulation.bloom,
    )
    output.write_csv(DRIVE_LOG, drive_log(operation, exposures))
    tracking = tracking_truth(operation, exposures)
    keys["trough.drive_log"] = DRIVE_LOG
    return _Rehearsal(
        plant, exposures, keys, tracking.deviations, truth_variables(operation, tracking)
    )


def _on_a_tripod(
    plan: FlightPlan, ground: GroundSection, random: np.random.Generator
) -> list[Exposure]:
    campaign, place = plan.campaign, np.array(ground.camera_m)
    if campaign.simulation.capture_speed_m_s:
        raise InputError(
            f"{campaign.path}: with [trough.ground] the camera stands still. Remove"
            " capture_speed_m_s."
        )
    yaw, pitch = azimuth_elevation(plan.field.pivots.mean(0) - place)
    start = GROUND_DAY - timedelta(hours=campaign.site.longitude_deg / 15)
    (first,) = fly(campaign, [(start, Shot(place, float(yaw), float(pitch), ""))], random)
    position = random.normal(place, first.faults.factor * ground.camera_uncertainty_m)
    tripod = replace(first.view, position=position, velocity=np.zeros(3))
    return [
        replace(first, number=n + 1, time=start + timedelta(seconds=10 * n), view=tripod)
        for n, _ in enumerate(plan.tables["run-sheet.csv"]["elevation_deg"])
    ]


def _turn_in_steps(
    plan: FlightPlan,
    plant: TroughPlant,
    exposures: list[Exposure],
    ground: GroundSection,
    output: Output,
    seed: int,
) -> dict[str, Any]:
    campaign, random = plan.campaign, np.random.default_rng([seed, 5])
    elevations = np.radians(np.array(plan.tables["run-sheet.csv"]["elevation_deg"]))
    turns = elevations - module_angles(plan.field.object_to_site[0])[1]
    keys = photograph(
        campaign,
        exposures,
        None,
        lambda exposure: plant.scene(turns[exposure.number - 1]),
        output,
        seed,
    )
    readings = random.normal(
        np.degrees(elevations + plant.tracking.mean()), ground.inclinometer_uncertainty_deg
    )
    files = [f"{PHOTO_PREFIX}{exposure.number:04}.JPG" for exposure in exposures]
    output.write_csv("inclinometer.csv", {"file": files, "elevation_deg": readings.round(4)})
    return keys | {"trough.ground.inclinometer": "inclinometer.csv"}
