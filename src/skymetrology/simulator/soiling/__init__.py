"""Rehearsing a soiling measurement: raw photos of a known dust pattern, with their weather and reflectometer tables."""

from collections.abc import Sequence
from datetime import datetime, timedelta

import numpy as np
import xarray as xr

from skymetrology.drone.plan import FlightPlan
from skymetrology.files.campaign import FlightCampaign
from skymetrology.files.layouts.heliostats import heliostat_columns
from skymetrology.files.layouts.troughs import SETTING_OUT_KEYS, read_troughs
from skymetrology.files.output import Columns, Output
from skymetrology.files.photos.metadata import PHOTO_PREFIX
from skymetrology.files.readings.soiling import cleaned_cells, read_dust, read_mirrors
from skymetrology.files.results import grid_coordinates, variable
from skymetrology.files.sections.soiling import SoilingSection
from skymetrology.findings.collectors import collector_coordinates
from skymetrology.findings.soiling import SoilingPlan
from skymetrology.numeric import Array, finite_mean, length
from skymetrology.plant.grids import Grids
from skymetrology.plant.mirror import Grid, Mirror
from skymetrology.plant.sightlines import Mirrors
from skymetrology.progress import in_parallel
from skymetrology.simulator.camera.raw import dng
from skymetrology.simulator.camera.sensor import exposed, radiance_image
from skymetrology.simulator.campaigns import write_simulated
from skymetrology.simulator.flight import NO_LEDS, exposures_of
from skymetrology.simulator.navigation import Exposure
from skymetrology.simulator.soiling.daylight import clear_sky, daylight, hazes
from skymetrology.simulator.soiling.field import dusty_field
from skymetrology.simulator.truth import flight_truth
from skymetrology.simulator.world.dust import real_dust
from skymetrology.simulator.world.light import landscape
from skymetrology.simulator.world.part import near_route
from skymetrology.simulator.world.scene import swayed

EXPOSURES = {"calibration": 1e-3, "measurement": 0.8e-3}
WHITE_RADIANCE = 0.13  # W/(m² sr) that fill the sensor in one second
GLARE = 0.01  # of a picture's mean, which the lens spreads over all of it
BEND = 0.02  # by which the sensor falls short at white
SPOT_INSET = 0.2  # metres from a panel's edge, of a spot that the plan did not suggest


def simulate(plan: FlightPlan[SoilingPlan], output: Output, seed: int) -> xr.Dataset:
    campaign = plan.campaign
    options, simulation, site = (
        campaign.required_soiling,
        campaign.simulation,
        campaign.site.build(),
    )
    faults, factor = options.faults, simulation.fault_factor
    mirrors = read_mirrors(campaign)
    plan, measured = near_route(plan)
    near = np.flatnonzero(np.isin(mirrors.parked.ids, plan.field.ids))
    exposures = exposures_of(plan, np.random.default_rng([seed, 1]))
    times = [exposure.time for exposure in exposures]
    suns = site.sun(times)

    field = dusty_field(campaign, plan.field, mirrors.loops[near], measured, exposures, seed)
    grids = Grids.covering(mirrors.parked, options.map_cell_m).select(near)
    cleaned = cleaned_cells(campaign, plan.field, grids.common.points[..., :2], 0.0)
    prepared = plan.field.ids.index(plan.findings.calibration_module)
    random = np.random.default_rng([seed, 5])
    is_dusty = np.isfinite(field.cleanliness(grids, options.incidence)[prepared]) & ~cleaned.get(
        prepared, np.False_
    )
    spots = _spot_cells(plan, plan.field.own_mirror(prepared), grids.of(prepared), is_dusty, random)
    if faults.spot_cleanliness:
        places, _ = grids.cells(prepared, spots)
        field.set_spots(prepared, places[:, :2], faults.spot_cleanliness, options.incidence)

    _, ground = landscape(simulation, suns[0], np.random.default_rng([seed, 2]))
    haze = hazes(site, times, factor, np.random.default_rng([seed, 7]))
    phase, dust = real_dust(
        read_dust(faults.dust), read_dust(faults.sand), faults.sand_cover, factor, random
    )

    def take(exposure: Exposure) -> str:
        photo, group = exposure.number - 1, exposure.shot.group
        own = np.random.default_rng([seed, 3, exposure.number])
        scene = swayed(field.scene(mirrors.at(suns[photo], near)), exposure.faults.sway, own)
        light = daylight(suns[photo], haze[photo], ground, phase, dust)
        radiance = radiance_image(scene, light, exposure.view, NO_LEDS)
        radiance *= EXPOSURES[group] / WHITE_RADIANCE
        signal = exposed(
            radiance, simulation, own, smeared=exposure.number in simulation.blurred_photos
        )
        name = f"{group}/{PHOTO_PREFIX}{exposure.number:04}.dng"
        output.write(name, dng(_with_glare_and_bend(signal, factor)))
        return name

    names = list(in_parallel(take, exposures, "Rendering photos"))
    even = np.full((campaign.camera.height_px, campaign.camera.width_px, 3), 0.7, np.float32)
    output.write("flat.dng", dng(exposed(even, simulation, random, smeared=False)))
    _write_logs(campaign, output, exposures, names)
    _write_campaign(campaign, output, mirrors)

    truth = field.cleanliness(grids, options.incidence)
    days = list({site.solar_day(time): time for time in times}.values())
    readings = _readings(truth[prepared], grids.of(prepared), spots, days, options, random)
    output.write_csv(
        "spots.csv",
        {"module": [plan.findings.calibration_module] * len(spots) * len(days), **readings},
    )
    variables = {
        "cleanliness": variable(
            "module y x", truth, "1", "specular reflectance over the clean mirror's"
        ),
        "cleanliness_mean": variable(
            "module", _means(truth, cleaned), "1", "without a cleaned strip"
        ),
    }
    of_troughs = collector_coordinates(mirrors.collectors) if mirrors.collectors else {}
    coordinates = {"module": list(plan.field.ids), **grid_coordinates(grids.common)}
    coordinates |= {name: values[near] for name, values in of_troughs.items()}
    return flight_truth(
        plan, field.actual, field.built, exposures, variables, coordinates, {"seed": seed}
    )


def _with_glare_and_bend(signal: Array, fault_factor: float) -> Array:
    glare = fault_factor * GLARE * np.minimum(signal[::8, ::8], 1).mean((0, 1))
    signal = signal + glare.astype(np.float32)
    return np.asarray(signal * (1 - np.float32(fault_factor * BEND) * np.minimum(signal, 1) ** 2))


def _means(truth: Array, cleaned: dict[int, Array]) -> Array:
    """Return each mirror's mean beside its cleaned strip; for one that was cleaned whole, that of all of it."""
    means = finite_mean(truth, (1, 2))
    for index, is_cleaned in cleaned.items():
        beside = truth[index][~is_cleaned]
        if np.isfinite(beside).any():
            means[index] = finite_mean(beside)
    return means


def _write_campaign(campaign: FlightCampaign, output: Output, mirrors: Mirrors) -> None:
    """Write the layout, and the campaign that evaluates the rehearsal."""
    if mirrors.trough:
        kind, layout = "trough", read_troughs(campaign).columns()
        hidden = [f"trough.{key}" for key in (*SETTING_OUT_KEYS, "drive_log")]
    else:
        kind, layout, hidden = "heliostat", heliostat_columns(mirrors.parked), []
    output.write_csv("layout.csv", layout)
    changes = {
        f"{kind}.layout": "layout.csv",
        "photos": {"folder": "measurement", "log": "photos.csv"},
        "weather": {"file": "weather.csv"},
        "camera.flat_field": "flat.dng",
        "soiling.spots": "spots.csv",
    }
    if not campaign.required_soiling.calibration:
        changes["soiling.calibration_folder"] = "calibration"
    write_simulated(
        campaign,
        output,
        changes,
        hidden=(f"{kind}.field", f"{kind}.faults", "soiling.faults", *hidden),
    )


def _write_logs(
    campaign: FlightCampaign, output: Output, exposures: list[Exposure], names: list[str]
) -> None:
    site = campaign.site.build()
    latitude, longitude, height = site.to_geodetic(
        np.array([exposure.recorded_position for exposure in exposures])
    ).T
    log: Columns = {"file": names, "time": [exposure.time for exposure in exposures]}
    places = {
        "latitude_deg": latitude.round(9),
        "longitude_deg": longitude.round(9),
        "height_m": height.round(3),
    }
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


def _spot_cells(
    plan: FlightPlan[SoilingPlan],
    mirror: Mirror,
    grid: Grid,
    is_dusty: Array,
    random: np.random.Generator,
) -> Array:
    """Return the cells that the reflectometer reads: the plan's, and then any well inside a facet."""
    xy = grid.points[..., :2]
    suggested = [
        int(length(xy - (spot.x_m, spot.y_m)).argmin()) for spot in plan.findings.suggested_spots
    ]
    others = random.permutation(
        np.flatnonzero(is_dusty & (mirror.inset(xy, grid.facet) > SPOT_INSET))
    )
    cells = [cell for cell in dict.fromkeys([*suggested, *others.tolist()]) if is_dusty.flat[cell]]
    return np.array(cells[: plan.campaign.required_soiling.faults.spots], int)


def _readings(
    truth: Array,
    grid: Grid,
    spots: Array,
    days: Sequence[datetime],
    options: SoilingSection,
    random: np.random.Generator,
) -> Columns:
    """Return the reflectometer's readings of each spot on each day."""
    rows, columns = np.unravel_index(np.tile(spots, len(days)), truth.shape)
    read = random.normal(
        truth[rows, columns] * options.clean_reflectance, options.reflectometer_uncertainty
    )
    return {
        "x_m": grid.x[columns].round(3),
        "y_m": grid.y[rows].round(3),
        "reflectance": read.round(3),
        "time": [time for time in days for _ in spots],
    }
