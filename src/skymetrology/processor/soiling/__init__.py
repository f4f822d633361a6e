"""Cleanliness from the sunlight that dust scatters forward."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from skymetrology.errors import InputError, counted
from skymetrology.files.calibrations import calibration_content, read_calibration
from skymetrology.files.campaign import FlightCampaign, needed
from skymetrology.files.linear import Levels, LinearPhoto, read_flat, read_linear
from skymetrology.files.output import to_json
from skymetrology.files.results import grid_coordinates, result_dataset, variable
from skymetrology.files.sections.soiling import SoilingSection
from skymetrology.files.soiling import Spot, cleaned_cells, read_collectors, read_dust, read_spots
from skymetrology.files.tables import Column, read_table
from skymetrology.files.troughs import footprints, panel_means
from skymetrology.files.weather import Log, read_weather
from skymetrology.numeric import Array, finite_mean, rms
from skymetrology.optics.dust_layer import cleanliness
from skymetrology.plant.mirror import Grid
from skymetrology.plant.sightlines import Collectors
from skymetrology.processor.batch import Batch, observe_photos
from skymetrology.processor.pose.priors import Survey
from skymetrology.processor.soiling.calibrate import calibrate, spot_cells
from skymetrology.processor.soiling.model import Calibration, Model, counted_by, solve_depths
from skymetrology.processor.soiling.observe import Observation, Observer
from skymetrology.processor.soiling.readings import Flight, skies_of
from skymetrology.progress import in_parallel

TURN_SIGMA = 0.01
LARGEST_UNCERTAINTY = 0.04  # of a cell; beyond it the photos say next to nothing
# How well the Perez sky carries a calibration over time.
SKY_SIGMA, SKY_DRIFT_PER_HOUR, LARGEST_SKY_SIGMA = 0.01, 0.03, 0.2
OLD_HOURS = 2.0
CLOUD_SWING = 0.05
NOTABLE_SHARE = 0.03  # of the cells
LEAST_SPOTS, TOO_CLEAN = 4, 0.93
CLEANED_MARGIN = 0.1  # metres inside a cleaned strip's border


def process(campaign: FlightCampaign, workers: int | None) -> xr.Dataset:
    options, collectors = needed(campaign, campaign.soiling, "[soiling]"), read_collectors(campaign)
    field = collectors.parked
    grid, spots = field.mirror.grid(options.map_cell_m), read_spots(options, field)
    weather = read_weather(needed(campaign, campaign.weather, "[weather]").file, campaign.site.timezone)
    strips = cleaned_cells(campaign, field, grid.points[..., :2], CLEANED_MARGIN)
    cleaned = np.concatenate(
        [np.zeros(0, int), *(index * grid.facet.size + np.flatnonzero(c) for index, c in strips.items())]
    )
    if bool(options.calibration) == bool(options.calibration_folder):
        raise InputError(
            f"{campaign.path}: give [soiling] either calibration_folder or calibration, not both or neither."
        )
    observe, dust = partial(_observe, campaign, collectors, grid, workers), read_dust(options.dust)

    def flight_of(batch: Batch[Observation]) -> Flight:
        return Flight(batch.observations, skies_of(batch.observations, weather), collectors, grid, dust)

    batches, left_out = [], None
    if options.calibration:
        calibration = read_calibration(options.calibration, "soiling", Calibration)
        dust = replace(dust, phase=np.array(calibration.phase))
    else:
        needed(campaign, options.cleaned, "[soiling] cleaned")
        needed(campaign, spots, "[soiling] spots")
        batches.append(observe(options.calibration_folder))
        calibration, left_out = calibrate(flight_of(batches[0]), cleaned, spots, options)
    batch = observe(None)
    flight = flight_of(batch)

    time = batch.observations[len(batch.observations) // 2].time
    hours = abs((time - calibration.time).total_seconds()) / 3600
    strip = flight.readings(list(strips))
    strip = strip.where(np.isin(strip.cells, cleaned))
    sky_scale = float(np.median(strip.signal / Model(calibration, strip).clean)) if len(strip) > 50 else None
    sky_sigma = SKY_SIGMA if sky_scale else min(SKY_SIGMA + SKY_DRIFT_PER_HOUR * hours, LARGEST_SKY_SIGMA)
    maps = np.full((3, len(field), *grid.facet.shape), np.nan, np.float32)
    evaluate = partial(_maps, flight, calibration, sky_scale or 1.0, sky_sigma, options)
    for index, one in zip(
        flight.objects, in_parallel(evaluate, flight.objects, "Solving for the dust", workers), strict=True
    ):
        maps[:, index] = one

    means = finite_mean(maps[0], (1, 2))
    summary: dict[str, Any] = batch.summary() | {
        "model": calibration.model,
        "time": time,
        "modules": len(field),
        "measured": int(np.isfinite(means).sum()),
        "not_measured": {
            name: "no photo shows it at a usable angle to the sun"
            for name, m in zip(field.ids, means, strict=True)
            if np.isnan(m)
        },
        "cleanliness": float(finite_mean(means)),
        "cleanliness_uncertainty": rms(maps[1]),
        "cleaning_threshold": options.cleaning_threshold,
        "calibration_age_hours": hours,
        "sky_scale": sky_scale,
        "spots": _spot_check(spots, left_out, maps[0], grid, field.ids),
        "warnings": list(_warnings(campaign, calibration, hours, maps, weather, [*batches, batch])),
    }
    for earlier in batches:
        summary["skipped_photos"] |= {f"calibration: {name}": why for name, why in earlier.skipped.items()}
    result = _dataset(collectors, grid, maps, summary)
    return result.assign_attrs(calibration=to_json(calibration_content("soiling", calibration), compact=True))


def _observe(
    campaign: FlightCampaign, collectors: Collectors, grid: Grid, workers: int | None, folder: Path | None
) -> Batch[Observation]:
    camera, options = campaign.camera, needed(campaign, campaign.soiling, "[soiling]")
    response = None
    if options.response_curve:
        curve = read_table(options.response_curve, (Column("level", limits=(0, 255)), Column("linear", limits=(0, 1))))
        response = np.interp(np.arange(256), np.sort(curve["level"]), np.sort(curve["linear"]))
    levels = Levels(camera.black_level, camera.white_level, response)
    design = needed(campaign, campaign.trough or campaign.heliostat, "[trough]")
    survey = Survey(
        collectors.parked, campaign.site.origin_uncertainty_m, design.layout_uncertainty_m, (TURN_SIGMA,) * 3
    )
    flat = read_flat(camera.flat_field, levels) if camera.flat_field else None

    observer = Observer(survey, collectors, grid, campaign.site.build(), campaign.site.timezone, flat)
    return observe_photos(campaign, observer, workers, folder=folder, decode=partial(_decode, levels))


def _decode(levels: Levels, path: Path) -> tuple[Array, LinearPhoto]:
    photo = read_linear(path, levels)
    return photo.preview, photo


def _maps(
    flight: Flight, calibration: Calibration, sky_scale: float, sky_sigma: float, options: SoilingSection, index: int
) -> Array:
    """Cleanliness, its uncertainty, and 1 where a cell lies outside the calibration: (3, y, x)."""
    size = flight.grid.facet.size
    maps, readings = np.full((3, size), np.nan), counted_by(flight.readings([index]), calibration.model)
    if len(readings):
        depths = solve_depths(Model(calibration, readings, sky_scale), flight.grid.facet.shape)
        angle = np.radians(options.reflectometer_incidence_deg), options.incidence_exponent
        value = cleanliness(depths.depth, *angle)
        per_depth = value * 2 / np.cos(angle[0]) ** angle[1]
        systematic = np.hypot(calibration.scale_uncertainty * depths.depth, sky_sigma * depths.by_sky)
        known = (
            (per_depth * np.hypot(depths.sigma, SKY_SIGMA * depths.by_sky) < LARGEST_UNCERTAINTY)
            & (value > 0.2)
            & (value < 1.1)
        )
        cells, sigma = depths.cells % size, per_depth * np.hypot(depths.sigma, systematic)
        maps[:2, cells[known]], maps[2, cells] = (value[known], sigma[known]), depths.outside
    return maps.reshape(3, *flight.grid.facet.shape)


def _spot_check(
    spots: Sequence[Spot], left_out: list[float] | None, maps: Array, grid: Grid, ids: Sequence[str]
) -> dict[str, Any] | None:
    if not spots:
        return None
    given = np.array([spot.cleanliness for spot in spots])
    mapped = np.array([finite_mean(maps.ravel()[spot_cells(spot, grid)]) for spot in spots])
    found = mapped if left_out is None else np.array(left_out)
    known = np.isfinite(found)
    with np.errstate(divide="ignore", invalid="ignore"):
        explained = 1 - finite_mean((found - given) ** 2) / finite_mean((given[known] - finite_mean(given[known])) ** 2)
    return {
        "left_out_one_at_a_time": left_out is not None,
        "rmsd": rms(found - given),
        "bias": float(finite_mean(found - given)),
        "r2": float(explained),
        "module": [ids[spot.index] for spot in spots],
        "xy_m": [spot.xy for spot in spots],
        "reflectometer": given,
        "photos": found,
        "map": mapped,
    }


def _warnings(
    campaign: FlightCampaign,
    calibration: Calibration,
    hours: float,
    maps: Array,
    weather: Log,
    batches: Sequence[Batch[Observation]],
) -> Iterator[str]:
    for batch in batches:
        start, end = min(one.time for one in batch.observations), max(one.time for one in batch.observations)
        if (swing := weather.swing("dni_w_m2", start, end)) > CLOUD_SWING:
            yield (
                f"Clouds passed between {start:%H:%M} and {end:%H:%M}: DNI swung by {100 * swing:.0f} %. Fly "
                "again under a clear sky."
            )
    if hours > OLD_HOURS:
        yield (
            f"The calibration is {hours:.1f} hours from the measurement. After two hours, errors of 0.04 to 0.08 "
            "have been published."
        )
    if len(calibration.spot_cleanliness) < LEAST_SPOTS:
        yield (
            f"The calibration rests on {counted(len(calibration.spot_cleanliness), 'spot')}. Measure at least "
            f"{LEAST_SPOTS}."
        )
    if min(calibration.spot_cleanliness) > TOO_CLEAN:
        yield f"All calibration spots are cleaner than {TOO_CLEAN}, which can triple the error. Measure dirtier spots."
    if (share := float(finite_mean(np.isnan(maps[0]) + 0 * maps[2]))) > NOTABLE_SHARE:
        yield (
            f"{100 * share:.0f} % of the cells in view were too uncertain to keep. That happens most under thick dust, "
            "so the means may be too clean."
        )
    if (share := float(finite_mean(maps[2]))) > NOTABLE_SHARE:
        yield (
            f"{100 * share:.0f} % of the cells were seen under a sky or an angle that the calibration did not "
            "see; see outside_calibration."
        )
    if not campaign.camera.flat_field:
        yield (
            "There is no [camera] flat_field, so the lens's vignetting is read as cleaner mirror toward the "
            "photos' corners."
        )


def _dataset(collectors: Collectors, grid: Grid, maps: Array, summary: dict[str, Any]) -> xr.Dataset:
    field, trough = collectors.parked, collectors.trough
    share = np.isfinite(maps[0])[:, grid.facet >= 0].mean(1)
    variables = {
        "cleanliness": variable("module y x", maps[0], "1", "specular reflectance over the clean mirror's"),
        "cleanliness_uncertainty": variable("module y x", maps[1], "1", "of cleanliness"),
        "outside_calibration": variable(
            "module y x", (maps[2] > 0).astype("i1"), "1", "1 where the calibration was extrapolated"
        ),
        "cleanliness_mean": variable("module", finite_mean(maps[0], (1, 2)), "1", "mean over the measured cells"),
        "panel_cleanliness": variable("module panel", panel_means(maps[0], grid, len(field.mirror)), "1", "mean"),
        "measured_share": variable("module", share, "1", "of the mirror's area"),
        "row": variable("module", collectors.rows, "", "the first mirror of its row"),
        "footprint": footprints(
            field if trough else replace(field, object_to_site=np.tile(np.eye(3), (len(field), 1, 1)))
        ),
    }
    names = trough.panel_names if trough else [str(number) for number in range(len(field.mirror))]
    coordinates = {"module": list(field.ids), "panel": np.arange(len(names)), "panel_name": ("panel", names)}
    return result_dataset("soiling", variables, coordinates | grid_coordinates(grid), summary)
