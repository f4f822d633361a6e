"""Rehearsing a soiling measurement: raw photos of a known dust pattern, with their weather and reflectometer tables."""

from collections.abc import Callable
from dataclasses import replace
from datetime import timedelta

import numpy as np
import xarray as xr

from skymetrology.drone.plan import FlightPlan
from skymetrology.files.campaign import FlightCampaign
from skymetrology.files.layouts.heliostats import heliostat_columns
from skymetrology.files.layouts.troughs import trough_columns
from skymetrology.files.output import Columns, Output
from skymetrology.files.photos.metadata import PHOTO_PREFIX
from skymetrology.files.readings.soiling import cleaned_cells, read_collectors, read_dust
from skymetrology.files.results import grid_coordinates, variable
from skymetrology.files.sections.soiling import SoilingSection
from skymetrology.findings.soiling import SoilingPlan
from skymetrology.numeric import Array, finite_mean
from skymetrology.optics.dust_layer import cleanliness
from skymetrology.optics.mie import Dust
from skymetrology.optics.sky import PerezSky, relative_airmass
from skymetrology.plant.mirror import Field, Grid
from skymetrology.progress import in_parallel
from skymetrology.simulator.camera.raw import dng
from skymetrology.simulator.camera.sensor import exposed, radiance_image
from skymetrology.simulator.campaigns import write_simulated
from skymetrology.simulator.flight import NO_LEDS, exposures_of
from skymetrology.simulator.heliostat import faulty_heliostats
from skymetrology.simulator.navigation import Exposure
from skymetrology.simulator.truth import flight_truth
from skymetrology.simulator.world.as_built import AsBuilt, as_built
from skymetrology.simulator.world.dust import dust_depth
from skymetrology.simulator.world.light import Light, landscape
from skymetrology.simulator.world.part import near_route
from skymetrology.simulator.world.scene import Scene, build_scene, swayed
from skymetrology.simulator.world.surface import FacetNodes, check_size
from skymetrology.simulator.world.trough_plant import faulty_troughs

EXPOSURES = {"calibration": 1e-3, "measurement": 0.8e-3}
WHITE_RADIANCE = 0.13  # W/(m² sr) that fill the sensor in one second
DAILY_HAZE = 0.1  # how much the sky near the sun differs from the first day's, beyond what DNI and DHI tell
SKY_TEXELS = 384
SKY_FAR_FROM_SUN = np.array([0.65, 1.0, 1.6])  # red, green and blue against the luminance


def simulate(plan: FlightPlan[SoilingPlan], output: Output, seed: int) -> xr.Dataset:
    campaign, random, (plan, measured) = plan.campaign, np.random.default_rng([seed, 0]), near_route(plan)
    options, collectors, site = (campaign.required_soiling, read_collectors(campaign), campaign.site.build())
    layout = collectors.parked
    near = np.flatnonzero(np.isin(layout.ids, plan.field.ids))
    field, dust = layout.select(near), read_dust(options.faults.dust)
    actual, nodes, scene_with = _plant(campaign, plan.field, random)
    check_size(campaign.path, nodes, options.map_cell_m, len(field))
    loss = options.faults.mean_loss
    depth = np.array([dust_depth(nodes, loss * random.uniform(0.7, 1.3), random) for _ in field.ids])
    cleaned = cleaned_cells(campaign, field, nodes.xy, 0.0)
    for index, cells in cleaned.items():
        depth[index][cells] = 0.0

    exposures = exposures_of(plan, np.random.default_rng([seed, 1]))
    built = as_built(campaign, actual, measured, exposures, np.random.default_rng([seed, 4]), tended=cleaned)
    suns = site.sun([exposure.time for exposure in exposures])
    ground = landscape(campaign.simulation, suns[0], np.random.default_rng([seed, 2]))[1]
    days = {site.solar_day(exposure.time): exposure.time for exposure in exposures}
    changed = np.random.default_rng([seed, 7]).normal(0, DAILY_HAZE * campaign.simulation.fault_factor, len(days) - 1)
    haze = dict(zip(days, np.exp([0, *changed]).tolist(), strict=True))

    def take(exposure: Exposure) -> str:
        sun, name = suns[exposure.number - 1], f"{exposure.shot.group}/{PHOTO_PREFIX}{exposure.number:04}.dng"
        own = np.random.default_rng([seed, 3, exposure.number])
        scene = swayed(scene_with(collectors.at(sun).select(near), depth, built), exposure.faults.sway, own)
        light = _light(sun, dust, ground, haze[site.solar_day(exposure.time)])
        radiance = radiance_image(scene, light, exposure.view, NO_LEDS)
        radiance *= EXPOSURES[exposure.shot.group] / WHITE_RADIANCE
        smeared = exposure.number in campaign.simulation.blurred_photos
        output.write(name, dng(exposed(radiance, campaign.simulation, own, smeared)))
        return name

    names = list(in_parallel(take, exposures, "Rendering photos"))
    even = np.full((campaign.camera.height_px, campaign.camera.width_px, 3), 0.7, np.float32)
    output.write("flat.dng", dng(exposed(even, campaign.simulation, random, smeared=False)))
    _write_logs(campaign, output, exposures, names)

    grid = field.mirror.grid(options.map_cell_m)
    angle = np.radians(options.reflectometer_incidence_deg), options.incidence_exponent
    truth = np.array([cleanliness(nodes.on_grid(one, grid), *angle) for one in depth])
    truth *= [built.uncovered(index, field, grid) for index in range(len(field))]
    truth[built.missing[:, grid.facet]] = np.nan
    prepared = field.ids.index(plan.findings.calibration_module)
    daily = [_spots(prepared, field, grid, truth, options, random) for _ in days]
    spots = {name: np.concatenate([one[name] for one in daily]) for name in daily[0]}
    times = [time for time, own in zip(days.values(), daily, strict=True) for _ in own["module"]]
    output.write_csv("spots.csv", {**spots, "time": times})
    kind, columns = ("trough", trough_columns) if collectors.trough else ("heliostat", heliostat_columns)
    output.write_csv("layout.csv", columns(layout))
    changes = {f"{kind}.layout": "layout.csv", "photos": {"folder": "measurement", "log": "photos.csv"}}
    changes |= {"weather": {"file": "weather.csv"}, "camera.flat_field": "flat.dng", "soiling.spots": "spots.csv"}
    changes |= {} if options.calibration else {"soiling.calibration_folder": "calibration"}
    write_simulated(campaign, output, changes, hidden=(f"{kind}.field", f"{kind}.faults", "soiling.faults"))
    variables = {
        "cleanliness": variable("module y x", truth, "1", "specular reflectance over the clean mirror's"),
        "cleanliness_mean": variable("module", finite_mean(truth, (1, 2)), "1", "mean"),
    }
    coordinates = {"module": list(field.ids), **grid_coordinates(grid)}
    return flight_truth(plan, actual, built, exposures, variables, coordinates, {"seed": seed})


def _plant(
    campaign: FlightCampaign, listed: Field, random: np.random.Generator
) -> tuple[Field, FacetNodes, Callable[[Field, Array, AsBuilt], Scene]]:
    """The faulty plant: its true poses, its nodes, and its scene for any commanded angles and dust."""

    def turned(faulty: Field, commanded: Field) -> Field:
        turn = commanded.object_to_site @ listed.object_to_site.mT
        return replace(faulty, object_to_site=turn @ faulty.object_to_site)

    if campaign.trough:
        plant = faulty_troughs(campaign.trough, campaign.path, listed, random, campaign.simulation.fault_factor)

        def troughs(now: Field, depth: Array, built: AsBuilt) -> Scene:
            return replace(plant, field=turned(plant.field, now), dust=depth, built=built).scene()

        return plant.field, plant.nodes, troughs
    (part,) = faulty_heliostats(campaign, listed, random, campaign.simulation.fault_factor)

    def heliostats(now: Field, depth: Array, built: AsBuilt) -> Scene:
        return build_scene(turned(part.field, now), part.errors, part.ground, dust=depth, built=built)

    return part.field, part.nodes, heliostats


def clear_sky(sun: Array) -> PerezSky:
    """Meinel's clear-day DNI, and a tenth of it or less as DHI."""
    dni = 1353 * 0.75 ** (relative_airmass(float(np.arccos(max(sun[2], 0.01)))) ** 0.678)
    return PerezSky(sun, dni, 0.1 * dni * np.sqrt(max(sun[2], 0.01)))


def _light(sun: Array, dust: Dust, ground: Array, haze: float) -> Light:
    """In W/(m² sr). The sky is whiter near the sun, so its red is not simply its luminance."""
    sky = clear_sky(sun)
    east, north = np.meshgrid(*[np.linspace(-1, 1, SKY_TEXELS)] * 2)
    directions = np.dstack([east, north, np.sqrt(np.maximum(1 - east**2 - north**2, 0))])
    whiteness = np.exp(6 * (np.minimum(directions @ sun, 1) - 1))[..., None]
    table = haze * sky.radiance(directions)[..., None] * (whiteness + (1 - whiteness) * SKY_FAR_FROM_SUN)
    sunlight, skylight = np.array([1.05, 1.0, 0.9]) * sky.dni / np.pi, SKY_FAR_FROM_SUN * sky.dhi / np.pi
    phase = (dust.albedo * dust.phase).astype(np.float32)
    return Light(sun, sunlight, skylight, table.astype(np.float32), 1.0, ground, phase)


def _write_logs(campaign: FlightCampaign, output: Output, exposures: list[Exposure], names: list[str]) -> None:
    site = campaign.site.build()
    latitude, longitude, height = site.to_geodetic(np.array([exposure.recorded_position for exposure in exposures])).T
    log: Columns = {"file": names, "time": [exposure.time for exposure in exposures]}
    places = {"latitude_deg": latitude.round(9), "longitude_deg": longitude.round(9), "height_m": height.round(3)}
    rest: Columns = {
        "position_uncertainty_m": [exposure.stated_error[0] for exposure in exposures],
        "yaw_deg": np.degrees([exposure.shot.yaw for exposure in exposures]).round(1),
        "pitch_deg": np.degrees([exposure.shot.pitch for exposure in exposures]).round(1),
        "exposure_s": [EXPOSURES[exposure.shot.group] for exposure in exposures],
    }
    output.write_csv("photos.csv", {**log, **places, **rest})
    minutes = {exposure.time.replace(second=0, microsecond=0) for exposure in exposures}
    times = sorted({minute + timedelta(minutes=n) for minute in minutes for n in range(-2, 4)})
    dni, dhi = np.round([(sky.dni, sky.dhi) for sky in map(clear_sky, site.sun(times))], 1).T
    output.write_csv("weather.csv", {"time": times, "dni_w_m2": dni, "dhi_w_m2": dhi})


def _spots(
    index: int, field: Field, grid: Grid, truth: Array, options: SoilingSection, random: np.random.Generator
) -> dict[str, Array]:
    """Readings well inside facets, on dusty parts, as an operator would choose them."""
    xy = grid.points[..., :2]
    suitable = np.argwhere((field.mirror.inset(xy, grid.facet) > 0.2) & (truth[index] < 0.999))
    rows, columns = suitable[random.permutation(len(suitable))[: options.faults.spots]].T
    read = random.normal(truth[index, rows, columns] * options.clean_reflectance, options.reflectometer_uncertainty)
    places = {"x_m": grid.x[columns].round(3), "y_m": grid.y[rows].round(3)}
    return {"module": np.full(len(rows), field.ids[index]), **places, "reflectance": read.round(3)}
