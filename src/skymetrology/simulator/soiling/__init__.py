"""Rehearse a soiling measurement: raw photos of known dust, with the tables of a real flight.

The calibration mirror has a cleaned strip, and dusty spots at which a reflectometer is read. The
`fault_factor` scales all ordinary faults of the camera, the sky and the dust; 0 turns them off.
"""

import numpy as np
import xarray as xr

from skymetrology.drone.plan import FlightPlan
from skymetrology.files.output import Output
from skymetrology.files.photos.metadata import PHOTO_PREFIX
from skymetrology.files.readings.soiling import cleaned_cells, read_dust, read_mirrors
from skymetrology.files.results import grid_coordinates, variable
from skymetrology.findings.collectors import collector_coordinates
from skymetrology.findings.soiling import SoilingPlan
from skymetrology.numeric import Array, finite_mean
from skymetrology.plant.grids import Grids
from skymetrology.progress import in_parallel
from skymetrology.simulator import streams
from skymetrology.simulator.camera.raw import dng
from skymetrology.simulator.camera.sensor import exposed, radiance_image
from skymetrology.simulator.flight import NO_LEDS, exposures_of
from skymetrology.simulator.navigation import Exposure
from skymetrology.simulator.soiling.daylight import daylight, hazes
from skymetrology.simulator.soiling.field import dusty_field
from skymetrology.simulator.soiling.records import (
    EXPOSURE_TIMES,
    write_campaign,
    write_photo_log,
    write_weather,
)
from skymetrology.simulator.soiling.spots import spot_cells, spot_readings
from skymetrology.simulator.truth import flight_truth
from skymetrology.simulator.world.dust import real_dust
from skymetrology.simulator.world.light import landscape
from skymetrology.simulator.world.part import near_route
from skymetrology.simulator.world.scene import swayed

# This radiance, in W/(m² sr), fills the sensor in one second.
WHITE_RADIANCE = 0.13
# The lens spreads this share of a picture's mean over all of it.
GLARE = 0.01
# The sensor is not quite linear: at white, its signal is too low by this share.
NONLINEARITY = 0.02
# The even surface of the flat field is exposed to this share of white, well clear of saturation.
FLAT_LEVEL = 0.7


def simulate(plan: FlightPlan[SoilingPlan], output: Output, seed: int) -> xr.Dataset:
    """Render the plan's photos, write them as a campaign into ``output``, and return the truth.

    The truth holds `cleanliness` (module, y, x) and its mean, for the mirrors near the route. Each
    kind of chance has a stream of random numbers of its own, so that changing one leaves the rest.
    """
    campaign = plan.campaign
    options = campaign.required_soiling
    simulation = campaign.simulation
    faults = options.faults
    site = campaign.site.build()
    mirrors = read_mirrors(campaign)
    # From here on, the plan's field has only the mirrors near the route. `measured` holds indices
    # into that field, and `near` holds its mirrors' indices in the whole one.
    plan, measured = near_route(plan)
    near = np.flatnonzero(np.isin(mirrors.parked.ids, plan.field.ids))
    exposures = exposures_of(plan, np.random.default_rng([seed, streams.FLIGHT]))
    times = [exposure.time for exposure in exposures]
    suns = site.sun(times)

    field = dusty_field(
        campaign, plan.field, mirrors.loops[near], measured, exposures=exposures, seed=seed
    )
    grids = Grids.covering(mirrors.parked, options.map_cell_m).select(near)
    cleaned = cleaned_cells(campaign, plan.field, grids.common.points[..., :2], margin=0.0)
    calibration_mirror = plan.field.ids.index(plan.findings.calibration_module)
    spots_grid = grids.of(calibration_mirror)
    is_glass = np.isfinite(field.cleanliness(grids, options.incidence)[calibration_mirror])
    is_dusty = is_glass & ~cleaned.get(calibration_mirror, np.False_)
    random = np.random.default_rng([seed, streams.SOILING_CALIBRATION])
    spots = spot_cells(plan, plan.field.mirror_of(calibration_mirror), spots_grid, is_dusty, random)
    if faults.spot_cleanliness:
        places, _ = grids.cells(calibration_mirror, spots)
        field.set_spots(
            calibration_mirror, places[:, :2], faults.spot_cleanliness, options.incidence
        )

    fault_factor = simulation.fault_factor
    _, ground = landscape(simulation, suns[0], np.random.default_rng([seed, streams.LANDSCAPE]))
    haze = hazes(site, times, fault_factor, np.random.default_rng([seed, streams.SOILING_HAZE]))
    fine_dust = read_dust(faults.dust)
    sand = read_dust(faults.sand)
    phase, dust = real_dust(fine_dust, sand, faults.sand_cover, fault_factor, random)

    def take_photo(exposure: Exposure) -> str:
        photo = exposure.number - 1
        group = exposure.shot.group
        photo_random = np.random.default_rng([seed, streams.PICTURE, exposure.number])
        scene = field.scene(mirrors.at(suns[photo], near))
        scene = swayed(scene, exposure.faults.sway, photo_random)
        light = daylight(suns[photo], haze[photo], ground, phase, dust)
        radiance = radiance_image(scene, light, exposure.view, NO_LEDS)
        radiance *= EXPOSURE_TIMES[group] / WHITE_RADIANCE
        is_blurred = exposure.number in simulation.blurred_photos
        signal = exposed(radiance, simulation, photo_random, smeared=is_blurred)
        name = f"{group}/{PHOTO_PREFIX}{exposure.number:04}.dng"
        output.write(name, dng(_with_glare_and_nonlinearity(signal, fault_factor)))
        return name

    names = list(in_parallel(take_photo, exposures, "Rendering photos"))
    shape = (campaign.camera.height_px, campaign.camera.width_px, 3)
    even_surface = np.full(shape, FLAT_LEVEL, np.float32)
    output.write("flat.dng", dng(exposed(even_surface, simulation, random, smeared=False)))
    write_photo_log(site, output, exposures, names)
    write_weather(site, output, times)
    write_campaign(campaign, output, mirrors)

    truth = field.cleanliness(grids, options.incidence)
    last_time_by_day = {site.solar_day(time): time for time in times}
    readings = spot_readings(
        truth[calibration_mirror],
        spots_grid,
        spots,
        times=list(last_time_by_day.values()),
        options=options,
        random=random,
    )
    modules = [plan.findings.calibration_module] * (len(spots) * len(last_time_by_day))
    output.write_csv("spots.csv", {"module": modules, **readings})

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
        plan,
        field.actual,
        field.built,
        exposures,
        variables=variables,
        coordinates=coordinates,
        summary={"seed": seed},
    )


def _with_glare_and_nonlinearity(signal: Array, fault_factor: float) -> Array:
    """Add the lens's glare to a picture (y, x, colour), and then the sensor's nonlinearity."""
    sparse_pixels = signal[::8, ::8]  # enough for a mean
    mean_colour = np.minimum(sparse_pixels, 1).mean((0, 1))
    glare = fault_factor * GLARE * mean_colour
    signal = signal + glare.astype(np.float32)
    shortfall = np.float32(fault_factor * NONLINEARITY) * np.minimum(signal, 1) ** 2
    return np.asarray(signal * (1 - shortfall))


def _means(truth: Array, cleaned: dict[int, Array]) -> Array:
    """Return each mirror's mean without its cleaned strip, unless that is the whole mirror."""
    means = finite_mean(truth, (1, 2))
    for index, is_cleaned in cleaned.items():
        beside = truth[index][~is_cleaned]
        if np.isfinite(beside).any():
            means[index] = finite_mean(beside)
    return means
