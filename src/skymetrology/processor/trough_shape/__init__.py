"""Trough shape from the edges of the absorber's reflection."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr

from skymetrology.files.campaign import FlightCampaign
from skymetrology.files.layouts.troughs import read_troughs
from skymetrology.files.results import footprints, result_dataset, stacked, variable, with_checks
from skymetrology.files.results.stack import Stack
from skymetrology.findings.trough_figures import ShapeFigures
from skymetrology.findings.trough_shape import BAND_NOT_FOUND, TroughResult
from skymetrology.numeric import Array, finite_mean, rms
from skymetrology.plant.mirror import Field
from skymetrology.plant.trough import Trough
from skymetrology.processor.batch import observe_photos
from skymetrology.processor.placement import Placement, place
from skymetrology.processor.pose.blocks import block_of, partition
from skymetrology.processor.pose.shared import Belief, Claims
from skymetrology.processor.pose.survey import Survey
from skymetrology.processor.thresholds import thresholds_of
from skymetrology.processor.trough_shape.axes import aligned
from skymetrology.processor.trough_shape.elevations import Drives, against_listed, raised
from skymetrology.processor.trough_shape.examination import examine
from skymetrology.processor.trough_shape.ground import circling_camera
from skymetrology.processor.trough_shape.module import CAUSES, ModuleFit, ModuleShape
from skymetrology.processor.trough_shape.observe import Observation, Observer
from skymetrology.processor.trough_shape.standing import standing_variables, unknown_standing
from skymetrology.processor.workers import current_run

TURN_SIGMA = (0.005, 0.02, 0.005)  # radians; a module is built level and in line, but may be turned about its axis
COMMON_TURN_SIGMA = 0.05  # radians; a stale layout is wrong for all modules alike, and by degrees
LEAST_PHOTOS = 10  # in which the band can lie on a module; fewer are a fly-by, not a sweep


@dataclass(frozen=True)
class Outcome:
    variables: dict[int, dict[str, xr.Variable]]  # by module
    residual_px: float
    focal_px: float


def process(campaign: FlightCampaign, workers: int | None) -> xr.Dataset:
    """After S. Meiser's diploma thesis (TU Clausthal and DLR, 2008), and Prahl and others, SolarPACES 2011."""
    trough, listed = read_troughs(campaign)
    result = _measure(campaign, trough, listed, workers)
    drives = Drives.of(result, listed)
    if drives.share_an_offset:
        # Edges are sought where the layout puts them, and keep a part of its error. So start again from what was found.
        result = against_listed(_measure(campaign, trough, raised(listed, drives.offset), workers), drives, listed)
    return with_checks(result, examine(result, campaign, listed, drives.share_an_offset))


def _measure(campaign: FlightCampaign, trough: Trough, field: Field, workers: int | None) -> xr.Dataset:
    design = campaign.required_trough
    ground, claims = design.ground, Claims.of(campaign, design.layout_uncertainty_m, TURN_SIGMA)
    claims = replace(claims, common_turn=COMMON_TURN_SIGMA)
    survey = Survey(field, replace(claims, origin=ground.camera_uncertainty_m) if ground else claims)
    figures = ShapeFigures(trough, trough.mirror.grid(design.evaluation.map_cell_m), design.evaluation)

    observer, locate = Observer(survey, trough), circling_camera(campaign, ground, field) if ground else None
    batch = observe_photos(campaign, observer, survey, workers, locate=locate, spacing=observer.spacing)
    placement = place(batch, survey, workers)
    blocks = _passes(placement, placement.batch.suns(campaign) * (np.nan if ground else 1))
    evaluate = partial(_evaluate, survey.claims, figures, bool(ground))
    outcomes = placement.batch.in_blocks(evaluate, blocks, "Evaluating passes", workers)
    variables, reasons, fits = _gathered(field, figures, zip(outcomes, (block[-1] for block in blocks), strict=True))

    budget = finite_mean(variables["sdx_variance"].values, 0)
    findings = TroughResult(
        modules=len(field),
        measured=len(field) - len(reasons),
        not_measured=reasons,
        combined_deviation=[field.ids[n] for n in np.flatnonzero(variables["combined"].values)],
        sdx_rms_mrad=rms(variables["sdx_rms"].values),
        sdx_uncertainty_mrad=float(np.sqrt(budget.sum())),
        uncertainty_budget_mrad=dict(zip(CAUSES, np.sqrt(budget), strict=True)),
        intercept=float(finite_mean(variables["intercept"].values)),
        derived_with=figures.model,
        focal_length_px=rms(fits[:, 1]) if campaign.camera.self_calibrate else None,
        outline_residual_px=rms(fits[:, 0]),
        photo_use=placement.batch.use(),
        trust=(trust := placement.trust()),
        warnings=list(placement.warnings(trust)),
        thresholds=thresholds_of(__name__),
    )
    variables["footprint"], coordinates = footprints(field), figures.coordinates(field.ids) | {"cause": list(CAUSES)}
    return result_dataset("trough-shape", variables, coordinates, findings.summary()).assign_attrs(placement.attributes)


def _passes(placement: Placement[Observation], suns: Array) -> list[tuple[list[int], Belief, Array, list[int]]]:
    """Blocks of photos, each with the modules that the absorber's image swept in it."""
    seen = [{index: one.in_band for index, one in each.sightings.items()} for each in placement.batch.observations()]
    in_band = Counter(index for modules in seen for index, may in modules.items() if may)
    swept = {index for index, count in in_band.items() if count >= LEAST_PHOTOS}
    return [(photos, placement.belief(photos), suns[photos], modules) for photos, modules in partition(seen, swept)]


def _gathered(
    field: Field, figures: ShapeFigures, outcomes: Iterable[tuple[Outcome | str, list[int]]]
) -> tuple[dict[str, xr.Variable], dict[str, str], Array]:
    """The field's variables, why any module has none, and each pass's residual and focal length in pixels."""
    nothing = stacked([_variables(figures, None, np.nan, np.nan) | unknown_standing(len(field.mirror))], "module")
    stack, fits = Stack(nothing, len(field), current_run.get().store), []
    reasons = dict.fromkeys(field.ids, "no pass swept the absorber's image over it")
    for outcome, modules in outcomes:
        why = outcome if isinstance(outcome, str) else BAND_NOT_FOUND
        reasons |= {field.ids[index]: why for index in modules}
        if isinstance(outcome, str):
            continue
        fits.append((outcome.residual_px, outcome.focal_px))
        for index, one in outcome.variables.items():
            stack.put([index], stacked([one], "module"))
            del reasons[field.ids[index]]
    return stack.variables(), reasons, np.reshape(fits, (-1, 2))


def _evaluate(
    claims: Claims,
    figures: ShapeFigures,
    ground: bool,
    observations: list[Observation],
    shared: Belief,
    suns: Array,
    modules: list[int],
) -> Outcome:
    block, solution = block_of([one.registration for one in observations], claims, shared.holding_all()).adjusted()
    poses, turns, shapes, variables = solution.poses, solution.poses.minus(block.priors.poses), {}, {}
    fit_of = partial(ModuleFit, figures.trough, figures.grid, figures.options, solution, block.outlines.seat(poses))
    for own in np.searchsorted(block.objects, modules).tolist():
        photos = np.flatnonzero(block.outlined[:, own]).tolist()
        sightings = {n: observations[n].sightings[block.objects[own]] for n in photos}
        if sightings and (shape := fit_of(own, suns, sightings, not ground).shape()):
            shapes[own] = shape
    for own, shape in (shapes if ground else aligned(shapes, solution, figures.grid)).items():
        tracking = (np.nan, np.nan) if ground else (-turns[poses.object_columns(own)[4]] - shape.turn, shape.turn_sigma)
        move, to_site = turns[poses.object_columns(own)], poses.objects.object_to_site[own]
        standing = standing_variables(move, to_site, block.facets[own], shape.sdx, figures.grid)
        variables[int(block.objects[own])] = _variables(figures, shape, *tracking) | standing
    return Outcome(variables, block.residual_px(poses), poses.camera.fx)


def _variables(
    figures: ShapeFigures, shape: ModuleShape | None, tracking: float, tracking_sigma: float
) -> dict[str, xr.Variable]:
    if shape is None:
        cells, along = np.full(figures.grid.facet.shape, np.nan), np.full((len(figures.grid.y), 2), np.nan)
        shape = ModuleShape(cells, np.stack([cells] * len(CAUSES)), along, along, np.nan)
    sigma = 1e3 * np.sqrt(shape.variances.sum(0))
    combined = bool(np.isnan(shape.tube).all() and np.isfinite(shape.sdx).any())
    panels = np.isin(np.arange(len(figures.trough.mirror)), shape.reversed_panels).astype("i1")
    return figures.of_module(shape.sdx, shape.tube, tracking) | {
        "sdx_uncertainty": variable("y x", sigma.astype("f4"), "mrad", "of sdx"),
        "sdx_variance": variable("cause", 1e6 * finite_mean(shape.variances, (1, 2)), "mrad2", "mean, by cause"),
        "absorber_dx_uncertainty": variable("y", 1e3 * shape.tube_sigma[:, 0], "mm", "of absorber_dx"),
        "absorber_dz_uncertainty": variable("y", 1e3 * shape.tube_sigma[:, 1], "mm", "of absorber_dz"),
        "tracking_deviation_uncertainty": variable("", 1e3 * tracking_sigma, "mrad", "of tracking_deviation"),
        "edge_difference": variable(
            "", 1e3 * shape.edge_difference, "mrad", "between the band's edges; a health check"
        ),
        "panel_reversed": variable("panel", panels, "1", "1 where a panel seems mounted the wrong way round"),
        "combined": variable("", np.int8(combined), "1", "1 where sdx holds the absorber's unknown offset too"),
    }
