"""Heliostat normals from the reflexes of LEDs beside the camera."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from skymetrology.files.campaign import FlightCampaign, needed
from skymetrology.files.heliostats import read_heliostats, shape_variables
from skymetrology.files.results import result_dataset, variable
from skymetrology.files.sections.heliostat import HeliostatEvaluationSection
from skymetrology.numeric import Array, finite_mean, length, rms
from skymetrology.optics.reflection import angle_between
from skymetrology.plant.heliostat import coverage
from skymetrology.plant.mirror import Field, Grid
from skymetrology.processor.batch import observe_photos
from skymetrology.processor.heliostat.block import Outcome, evaluate_block
from skymetrology.processor.heliostat.observe import Observer
from skymetrology.processor.heliostat.shape import Shape
from skymetrology.processor.pose.priors import Survey
from skymetrology.processor.pose.registration import linked_photos
from skymetrology.progress import in_parallel

TURN_SIGMA = (0.05, 0.05, 0.01)  # radians; wide in tilt, so that a stuck heliostat's outline can say so


def process(campaign: FlightCampaign, workers: int | None) -> xr.Dataset:
    design = needed(campaign, campaign.heliostat, "[heliostat]")
    field = read_heliostats(campaign, oriented=True)
    survey = Survey(
        field,
        campaign.site.origin_uncertainty_m,
        design.layout_uncertainty_m,
        TURN_SIGMA,
        campaign.camera.self_calibrate,
    )
    observer = Observer(survey, design, needed(campaign, campaign.leds, "[[leds]]"))
    grid = field.mirror.grid(design.evaluation.map_cell_m)

    batch = observe_photos(campaign, observer, workers)
    blocks = linked_photos([one.registration.objects for one in batch.observations])
    groups = [[batch.observations[photo] for photo in block] for block in blocks]
    outcomes = list(
        in_parallel(lambda group: evaluate_block(group, observer, grid), groups, "Adjusting groups", workers)
    )

    variables, coordinates, reasons = _assemble(field, outcomes, grid, design.evaluation)
    offsets = variables["tracking_offset"].values
    summary = {
        "heliostats": len(field),
        "measured": len(field) - len(reasons),
        "not_measured": reasons,
        "tracking_offset_rms_mrad": rms(offsets),
        "normal_uncertainty_rms_mrad": rms(variables["normal_uncertainty"].values),
        "canting_rms_mrad": rms(variables["canting"].values),
        "tracking_tolerance_mrad": design.evaluation.tracking_tolerance_mrad,
        "canting_tolerance_mrad": design.evaluation.canting_tolerance_mrad,
        "origin_uncertainty_m": campaign.site.origin_uncertainty_m,
        "outline_residual_px": rms(np.array([outcome.outline_residual_px for outcome in outcomes])),
        "night_photos": sum(outcome.dark_photos for outcome in outcomes),
        **batch.summary(),
    }
    return result_dataset("heliostat", variables, coordinates, summary)


def _assemble(
    commanded: Field, outcomes: Sequence[Outcome], grid: Grid, options: HeliostatEvaluationSection
) -> tuple[dict[str, xr.Variable], dict[str, object], dict[str, str]]:
    """The result's variables and coordinates, and why each unmeasured heliostat is so."""
    facets, cells = np.full((len(commanded.mirror), 2), np.nan), np.full((*grid.facet.shape, 2), np.nan)
    unmeasured = Shape(facets, cells, facets[0], facets, cells[..., 0], np.nan, np.zeros((0, 2)))
    shapes = [unmeasured] * len(commanded)
    actual = replace(commanded, object_to_site=commanded.object_to_site.copy())
    reasons = dict.fromkeys(commanded.ids, "no usable photo was taken near its commanded axis")
    hints = np.full(len(commanded), np.nan)
    for outcome in outcomes:
        actual.object_to_site[outcome.objects] = outcome.field.object_to_site
        for own, index in enumerate(outcome.objects):
            name, sigma = commanded.ids[index], 1e3 * outcome.outline_tilt_sigma[own]
            if own in outcome.shapes:
                shapes[index] = outcome.shapes[own]
                del reasons[name]
            elif np.isfinite(sigma):
                hints[index] = 1e3 * angle_between(actual.normals[index], commanded.normals[index])
                reasons[name] = (
                    f"no reflex; its outline suggests a tilt of roughly {hints[index]:.0f} mrad off the command"
                )
            else:
                reasons[name] = "no reflex and no outline; it may be hidden, stowed or stuck"

    def stacked(name: str) -> Array:
        return np.array([getattr(shape, name) for shape in shapes])

    variables, coordinates = shape_variables(commanded, actual, stacked("facet_slopes"), stacked("slope_map"), grid)
    tilt_sigma, level = 1e3 * stacked("tilt_sigma"), length(commanded.normals[:, :2])
    shares, grades = zip(
        *(coverage(actual.mirror, s.sample_places, options.samples_per_cell) for s in shapes), strict=True
    )
    slope_rms = np.sqrt(finite_mean(variables["slope_x"].values ** 2 + variables["slope_y"].values ** 2, (1, 2)) / 2)
    per_heliostat = {
        "normal_uncertainty": (length(tilt_sigma), "mrad", "root sum of squares of both axes"),
        "tracking_offset": (
            1e3 * angle_between(variables["normal"].values, commanded.normals),
            "mrad",
            "off the command",
        ),
        "azimuth_offset_uncertainty": (tilt_sigma[:, 0] / level, "mrad", "of azimuth_offset"),
        "elevation_offset_uncertainty": (tilt_sigma[:, 1], "mrad", "of elevation_offset"),
        "focal_length_uncertainty": (
            2 * variables["focal_length"].values ** 2 * stacked("power_sigma"),
            "m",
            "of focal_length",
        ),
        "slope_rms": (slope_rms, "mrad", "RMS slope error per axis, canting included"),
        "outline_tilt": (hints, "mrad", "rough angle off the command, for heliostats without a reflex"),
        "reflexes": (np.array([len(shape.sample_places) for shape in shapes]), "1", "samples used"),
        "coverage": (np.array(shares), "1", "share of the 5 x 5 cells that are full"),
        "coverage_grade": (np.array(grades), "", "good, acceptable or insufficient"),
    }
    variables |= {name: variable("heliostat", *entry) for name, entry in per_heliostat.items()}
    variables |= {
        "canting_uncertainty": variable("heliostat facet xy", 1e3 * stacked("canting_sigma"), "mrad", "of canting"),
        "slope_uncertainty": variable("heliostat y x", 1e3 * stacked("map_sigma").astype("f4"), "mrad", "per axis"),
        "commanded_normal": variable("heliostat enu", commanded.normals, "1", "the layout's normal"),
        "position": variable("heliostat enu", commanded.pivots, "m", "the layout's pivot"),
    }
    return variables, coordinates, reasons
