"""Rehearsing a trough shape measurement, from the air or from the ground."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np
import xarray as xr

from skymetrology.drone.plan import FlightPlan, Shot
from skymetrology.files.campaign import needed
from skymetrology.files.output import Output
from skymetrology.files.results import result_dataset, stacked
from skymetrology.files.sections.trough import GroundSection
from skymetrology.files.troughs import trough_columns
from skymetrology.plant.frames import azimuth_elevation
from skymetrology.plant.trough import module_angles
from skymetrology.simulator.campaigns import PHOTO_PREFIX, write_campaign
from skymetrology.simulator.flight import photograph
from skymetrology.simulator.navigation import fly
from skymetrology.simulator.trough_plant import TroughPlant, faulty_troughs

GROUND_DAY = datetime(2027, 3, 15, 10, tzinfo=UTC)  # with [flight] start missing: local solar time on any fine day


def simulate(plan: FlightPlan, output: Output, seed: int) -> xr.Dataset:
    campaign = plan.campaign
    design = needed(campaign, campaign.trough, "[trough]")
    plant = faulty_troughs(design, campaign.path, plan.field, np.random.default_rng([seed, 0]))
    changes = {"trough.layout": "modules.csv", "photos": {"folder": "photos"}}
    if design.ground:
        _from_the_ground(plan, plant, design.ground, output, seed)
        changes["trough.ground.inclinometer"] = "inclinometer.csv"
    else:
        scene = plant.scene()
        exposures = fly(campaign, plan.photos, np.random.default_rng([seed, 1]))
        photograph(campaign, exposures, plant.field, lambda _: scene, output, seed)
    output.write_csv("modules.csv", trough_columns(plan.field))
    write_campaign(campaign, output, changes, hidden=("trough.field", "trough.faults"))

    figures, modules = plant.truth(design.evaluation, plant.tracking)
    return result_dataset(
        "trough-shape", stacked(modules, "module"), figures.coordinates(plan.field.ids), {"seed": seed}
    )


def _from_the_ground(plan: FlightPlan, plant: TroughPlant, ground: GroundSection, output: Output, seed: int) -> None:
    campaign, random = plan.campaign, np.random.default_rng([seed, 1])
    elevations = np.radians(np.array(plan.tables["run-sheet.csv"]["elevation_deg"]))
    place = np.array(ground.camera_m)
    yaw, pitch = azimuth_elevation(plan.field.pivots.mean(0) - place)
    start = GROUND_DAY - timedelta(hours=campaign.site.longitude_deg / 15)
    (first,) = fly(campaign, [(start, Shot(place, float(yaw), float(pitch), ""))], random)
    tripod = replace(first.view, position=random.normal(place, ground.camera_uncertainty_m))
    exposures = [
        replace(first, number=n + 1, time=start + timedelta(seconds=10 * n), view=tripod)
        for n in range(len(elevations))
    ]
    turns = elevations - module_angles(plan.field.object_to_site[0])[1]
    photograph(campaign, exposures, None, lambda exposure: plant.scene(turns[exposure.number - 1]), output, seed)
    readings = random.normal(np.degrees(elevations + plant.tracking.mean()), ground.inclinometer_uncertainty_deg)
    files = [f"{PHOTO_PREFIX}{exposure.number:04}.JPG" for exposure in exposures]
    output.write_csv("inclinometer.csv", {"file": files, "elevation_deg": readings.round(4)})
