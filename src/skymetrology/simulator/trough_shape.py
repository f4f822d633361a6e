"""Rehearsing a trough shape measurement, from the air or from the ground."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np
import xarray as xr

from skymetrology.drone.plan import FlightPlan, Shot
from skymetrology.errors import InputError
from skymetrology.files.layouts.troughs import trough_columns
from skymetrology.files.output import Output
from skymetrology.files.photos.metadata import PHOTO_PREFIX
from skymetrology.files.results import stacked
from skymetrology.files.results.stack import Stack
from skymetrology.files.sections.trough import GroundSection
from skymetrology.findings.trough_shape import TroughPlan
from skymetrology.plant.frames import azimuth_elevation
from skymetrology.plant.trough import module_angles
from skymetrology.simulator.campaigns import write_simulated
from skymetrology.simulator.flight import exposures_of, photograph
from skymetrology.simulator.navigation import Exposure, fly
from skymetrology.simulator.truth import flight_truth
from skymetrology.simulator.world.as_built import as_built
from skymetrology.simulator.world.part import near_route
from skymetrology.simulator.world.trough_plant import TroughPlant, faulty_troughs

GROUND_DAY = datetime(2027, 3, 15, 10, tzinfo=UTC)  # with [flight] start missing: local solar time on any fine day


def simulate(plan: FlightPlan[TroughPlan], output: Output, seed: int) -> xr.Dataset:
    campaign, layout, (plan, measured) = plan.campaign, plan.field, near_route(plan)
    design = campaign.required_trough
    factor, random = campaign.simulation.fault_factor, np.random.default_rng([seed, 1])
    plant = faulty_troughs(design, campaign.path, plan.field, np.random.default_rng([seed, 0]), factor, output)
    exposures = _on_a_tripod(plan, design.ground, random) if design.ground else exposures_of(plan, random)
    plant = replace(plant, built=as_built(campaign, plant.field, measured, exposures, np.random.default_rng([seed, 4])))
    if design.ground:
        changes = _turn_in_steps(plan, plant, exposures, design.ground, output, seed)
    else:
        scene = plant.scene()
        changes = photograph(campaign, exposures, plant.field, lambda _: scene, output, seed)
    output.write_csv("modules.csv", trough_columns(layout))
    changes["trough.layout"] = "modules.csv"
    write_simulated(campaign, output, changes, hidden=("trough.field", "trough.faults"))

    figures, modules = plant.truth(design.evaluation, plant.tracking)
    stack = Stack(stacked([next(modules)], "module"), len(plan.field), output)  # each is like the first until it is put
    for index, module in enumerate(modules, 1):
        stack.put([index], stacked([module], "module"))
    variables, coordinates = stack.variables(), figures.coordinates(plan.field.ids)
    return flight_truth(plan, plant.field, plant.built, exposures, variables, coordinates, {"seed": seed})


def _on_a_tripod(plan: FlightPlan, ground: GroundSection, random: np.random.Generator) -> list[Exposure]:
    campaign, place = plan.campaign, np.array(ground.camera_m)
    if campaign.simulation.capture_speed_m_s:
        raise InputError(f"{campaign.path}: with [trough.ground] the camera stands still. Remove capture_speed_m_s.")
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
    plan: FlightPlan, plant: TroughPlant, exposures: list[Exposure], ground: GroundSection, output: Output, seed: int
) -> dict[str, Any]:
    campaign, random = plan.campaign, np.random.default_rng([seed, 5])
    elevations = np.radians(np.array(plan.tables["run-sheet.csv"]["elevation_deg"]))
    turns = elevations - module_angles(plan.field.object_to_site[0])[1]
    keys = photograph(campaign, exposures, None, lambda exposure: plant.scene(turns[exposure.number - 1]), output, seed)
    readings = random.normal(np.degrees(elevations + plant.tracking.mean()), ground.inclinometer_uncertainty_deg)
    files = [f"{PHOTO_PREFIX}{exposure.number:04}.JPG" for exposure in exposures]
    output.write_csv("inclinometer.csv", {"file": files, "elevation_deg": readings.round(4)})
    return keys | {"trough.ground.inclinometer": "inclinometer.csv"}
