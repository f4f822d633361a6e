"""Rehearsing a trough shape measurement, from the air or from the ground.

A camera on the ground stands still while the module is turned in steps. The plan's *run sheet*
lists the elevation of each step.
"""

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
from skymetrology.simulator import streams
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
# A camera on the ground has no flight to give it a time. It starts at this local solar time.
GROUND_DAY = datetime(2027, 3, 15, 10, tzinfo=UTC)
# The time between two of its photos, in which the module is turned by one step.
GROUND_INTERVAL = timedelta(seconds=10)


@dataclass(frozen=True)
class _Rehearsal:
    """What was built and photographed."""

    plant: TroughPlant
    exposures: list[Exposure]
    keys: dict[str, Any]  # the campaign's keys that lead to the written files
    deviations: Array  # (module,): the true minus the listed or logged elevation, in radians
    drive_truth: xr.Dataset  # what the truth holds of tracking drives; empty for parked troughs


def simulate(plan: FlightPlan[TroughPlan], output: Output, seed: int) -> xr.Dataset:
    """Write the photos and the campaign of a rehearsal into ``output``, and return its truth.

    The truth has the variables of a trough shape result, for every module near the route.
    """
    campaign, design = plan.campaign, plan.campaign.required_trough
    layout = replace(read_troughs(campaign), field=plan.field)
    plan, measured = near_route(plan)
    if campaign.is_tracking and not design.ground:
        rehearsal = _in_operation(plan, layout, measured, output, seed)
    else:
        rehearsal = _parked(plan, measured, output, seed)

    output.write_csv("modules.csv", layout.columns())
    changes = rehearsal.keys | {"trough.layout": "modules.csv"}
    # The written campaign drops the keys that tell the faults, and those that modules.csv replaces.
    hidden = [f"trough.{key}" for key in ("field", "faults", "simulation", *SETTING_OUT_KEYS)]
    write_simulated(campaign, output, changes, hidden)

    plant = rehearsal.plant
    figures, modules = plant.truth(design.evaluation, rehearsal.deviations)
    # The stack starts with the first module's variables in every place. Each further module then
    # overwrites its own place.
    stack = Stack(stacked([next(modules)], "module"), len(plan.field), output)
    for index, module in enumerate(modules, 1):
        stack.put([index], stacked([module], "module"))
    built = layout_numbers(layout, plan.field)
    of_layout = collector_coordinates(layout.collectors)
    grouping = {name: values[built] for name, values in of_layout.items()}
    truth = flight_truth(
        plan,
        plant.field,
        built=plant.built,
        exposures=rehearsal.exposures,
        variables=stack.variables(),
        coordinates=figures.coordinates(plan.field.ids) | grouping,
        summary={"seed": seed},
    )
    # `with_collectors` reads the pointing errors, but it replaces every variable of the collectors.
    # So the drives' truth is assigned before and after.
    truth = with_collectors(truth.assign(rehearsal.drive_truth.data_vars), design.evaluation)
    return truth.assign(rehearsal.drive_truth.data_vars)


def _parked(plan: FlightPlan, measured: Array, output: Output, seed: int) -> _Rehearsal:
    """Photograph troughs that stand still, or that are turned before a camera on the ground."""
    campaign, design = plan.campaign, plan.campaign.required_trough
    plant = faulty_troughs(
        design,
        campaign.path,
        listed=plan.field,
        random=np.random.default_rng([seed, streams.PLANT]),
        factor=campaign.simulation.fault_factor,
        scratch=output,
    )
    flight_random = np.random.default_rng([seed, streams.FLIGHT])
    exposures = _exposures(plan, flight_random)
    built_random = np.random.default_rng([seed, streams.AS_BUILT])
    plant = replace(plant, built=as_built(campaign, plant.field, measured, exposures, built_random))

    if design.ground:
        keys = _turn_in_steps(plan, plant, exposures, design.ground, output=output, seed=seed)
    else:
        scene = plant.scene()
        keys = photograph(
            campaign,
            exposures,
            truth_of=lambda _: plant.field,
            scene_of=lambda _: scene,
            output=output,
            seed=seed,
        )
    return _Rehearsal(plant, exposures, keys, deviations=plant.tracking, drive_truth=xr.Dataset())


def _in_operation(
    plan: FlightPlan, layout: TroughLayout, measured: Array, output: Output, seed: int
) -> _Rehearsal:
    """Photograph troughs that follow the sun, and write their drive log."""
    campaign, design = plan.campaign, plan.campaign.required_trough
    plant_seed = seed if design.simulation.plant_seed is None else design.simulation.plant_seed
    exposures = exposures_of(plan, np.random.default_rng([seed, streams.FLIGHT]))
    direct_light = sunshine(campaign, exposures)

    # With the same plant seed, flights at other hours must find the same faults, though they see
    # other modules. So each module has a random generator, seeded by its number in the layout.
    numbers = layout_numbers(layout, plan.field)
    randoms = [np.random.default_rng([plant_seed, streams.PLANT, number]) for number in numbers]
    (midway_sun,) = campaign.site.build().sun([exposures[len(exposures) // 2].time])
    listed = facing_sun(plan.field, midway_sun)
    factor = campaign.simulation.fault_factor
    plant = faulty_troughs(design, campaign.path, listed, randoms, factor=factor, scratch=output)
    built_random = np.random.default_rng([plant_seed, streams.AS_BUILT])
    built = as_built(campaign, plant.field, measured, exposures, built_random)
    plant = replace(plant, built=built)
    operation = operation_of(
        campaign,
        layout,
        plant,
        start=exposures[0].time,
        plant_random=np.random.default_rng([plant_seed, streams.COLLECTORS]),
        flight_random=np.random.default_rng([seed, streams.DRIVE_STEPS]),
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


def _exposures(plan: FlightPlan, random: np.random.Generator) -> list[Exposure]:
    """Draw the exposures of the camera on the ground if there is one, or else of the flight."""
    ground = plan.campaign.required_trough.ground
    return _on_a_tripod(plan, ground, random) if ground else exposures_of(plan, random)


def _on_a_tripod(
    plan: FlightPlan, ground: GroundSection, random: np.random.Generator
) -> list[Exposure]:
    """Return an exposure for each step of the run sheet, from one camera that stands still."""
    campaign = plan.campaign
    place = np.array(ground.camera_m)
    if campaign.simulation.capture_speed_m_s:
        raise InputError(
            f"{campaign.path}: with [trough.ground] the camera stands still. Remove"
            " capture_speed_m_s."
        )
    yaw, pitch = azimuth_elevation(plan.field.pivots.mean(0) - place)
    # Solar time runs an hour ahead of UTC for every 15° to the east.
    start = GROUND_DAY - timedelta(hours=campaign.site.longitude_deg / 15)
    # A flight of one photo draws the lens's faults and the error of the camera's aim.
    (first,) = fly(campaign, [(start, Shot(place, float(yaw), float(pitch), ""))], random)
    position = random.normal(place, first.faults.factor * ground.camera_uncertainty_m)
    tripod = replace(first.view, position=position, velocity=np.zeros(3))
    steps = range(len(list(plan.tables["run-sheet.csv"]["elevation_deg"])))
    return [
        replace(first, number=step + 1, time=start + step * GROUND_INTERVAL, view=tripod)
        for step in steps
    ]


def _turn_in_steps(
    plan: FlightPlan,
    plant: TroughPlant,
    exposures: list[Exposure],
    ground: GroundSection,
    output: Output,
    seed: int,
) -> dict[str, Any]:
    """Photograph the troughs at each elevation of the run sheet, and write the inclinometer's log.

    It returns the campaign's keys that lead to those files.
    """
    elevations = np.radians(np.array(plan.tables["run-sheet.csv"]["elevation_deg"]))
    _, listed_elevation = module_angles(plan.field.object_to_site[0])
    turns = elevations - listed_elevation
    keys = photograph(
        plan.campaign,
        exposures,
        truth_of=None,
        scene_of=lambda exposure: plant.scene(turns[exposure.number - 1]),
        output=output,
        seed=seed,
    )
    random = np.random.default_rng([seed, streams.INCLINOMETER])
    true_deg = np.degrees(elevations + plant.tracking.mean())
    readings = random.normal(true_deg, ground.inclinometer_uncertainty_deg)
    files = [f"{PHOTO_PREFIX}{exposure.number:04}.JPG" for exposure in exposures]
    output.write_csv("inclinometer.csv", {"file": files, "elevation_deg": readings.round(4)})
    return keys | {"trough.ground.inclinometer": "inclinometer.csv"}
