"""Trough shape from the edges of the absorber's reflection."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from skymetrology.files.campaign import FlightCampaign
from skymetrology.files.layouts.troughs import read_troughs
from skymetrology.files.results import footprints, result_dataset, stacked, with_checks
from skymetrology.files.results.stack import Stack
from skymetrology.findings.collectors import collector_coordinates
from skymetrology.findings.remedies import with_collectors
from skymetrology.findings.trough_figures import ShapeFigures
from skymetrology.findings.trough_shape import BAND_NOT_FOUND, TroughResult
from skymetrology.numeric import Array, finite_mean, rms
from skymetrology.plant.mirror import Field
from skymetrology.plant.trough import Trough
from skymetrology.processor.batch import observe_photos
from skymetrology.processor.forecast import Forecast
from skymetrology.processor.measuring import Measurer, Shot
from skymetrology.processor.placement import Placement, place
from skymetrology.processor.placement_checks import of_coverage
from skymetrology.processor.pose.shared import Claims
from skymetrology.processor.pose.survey import Survey
from skymetrology.processor.pose_tasks import BlockTask
from skymetrology.processor.stages import Failure, current_job, run_stage
from skymetrology.processor.store import Part
from skymetrology.processor.thresholds import thresholds_of
from skymetrology.processor.trough_shape.edges import EdgeSettings, FoundEdges, edges_task
from skymetrology.processor.trough_shape.elevations import Drives, against_listed, raised
from skymetrology.processor.trough_shape.examination import examine
from skymetrology.processor.trough_shape.figures import DERIVED_MAPS, blank_variables, figures_task
from skymetrology.processor.trough_shape.ground import circling_camera
from skymetrology.processor.trough_shape.observe import Observation, Observer, modules_in_view
from skymetrology.processor.trough_shape.shapes import CAUSES, MapSettings, maps_task
from skymetrology.processor.trough_shape.sweeps import TroughSweeper
from skymetrology.progress import announce

TURN_SIGMA = (0.005, 0.02, 0.005)  # radians; a module is built level and in line, but may be turned about its axis
COMMON_TURN_SIGMA = 0.05  # radians; a stale layout is wrong for all modules alike, and by degrees

_NOT_FLOWN = "no pass swept the absorber's image over it"
_NO_OUTLINE = "its outline was not found where the layout puts it; check its place and its elevation"
_DAMAGED = "the video is damaged where the absorber's image passed over it"
_TOO_UNCERTAIN = "every cell is more uncertain than largest_uncertainty_mrad; fly lower, or raise that key"


def process(campaign: FlightCampaign, _workers: int | None) -> xr.Dataset:
    """Evaluate a trough flight in five stages: frames, poses, edges, maps and figures.

    After S. Meiser's diploma thesis (TU Clausthal and DLR, 2008), and Prahl and others, SolarPACES 2011.
    """
    layout = read_troughs(campaign)
    trough, listed = layout.trough, layout.field
    result = _measure(campaign, trough, listed)
    drives = Drives.of(result, listed)
    if drives.share_an_offset:
        # Edges are sought where the layout puts them, and keep a part of its error. So start again from what was found.
        announce("All modules stand off their listed elevation alike. Measuring again, from the one that was found.")
        result = against_listed(_measure(campaign, trough, raised(listed, drives.offset)), drives, listed)
    result = with_collectors(result.assign_coords(collector_coordinates(layout.collectors)))
    return with_checks(result, examine(result, campaign, listed, drives.share_an_offset))


def _measure(campaign: FlightCampaign, trough: Trough, layout: Field) -> xr.Dataset:
    design = campaign.required_trough
    options, ground = design.evaluation, design.ground
    claims = replace(
        Claims.of(campaign, design.layout_uncertainty_m, TURN_SIGMA),
        common_turn=COMMON_TURN_SIGMA,
        prefers_calibration=True,
    )
    survey = Survey(layout, replace(claims, origin=ground.camera_uncertainty_m) if ground else claims)
    figures = ShapeFigures(trough, trough.mirror.grid(options.map_cell_m), options)

    observer = Observer(survey, trough)
    batch = observe_photos(
        campaign,
        Measurer(observer, sweeper=partial(TroughSweeper, survey, trough)),
        survey,
        forecast=partial(_forecast, survey, figures.grid.facet.size),
        locate=circling_camera(campaign, ground, layout) if ground else None,
        pace=observer.pace,
    )
    placement = place(batch, survey, with_covariance=True)

    suns = batch.suns(campaign) * (np.nan if ground else 1)
    modules = _Modules(placement)
    edge_settings = EdgeSettings(
        trough, options.absorber_offset_m, options.tube_bias_px, options.rim_drift_px, not ground
    )
    modules.find_edges(edge_settings, {photo.name: sun for photo, sun in zip(batch.photos, suns, strict=True)})
    modules.fit_maps(MapSettings(trough, options.map_cell_m, options.largest_uncertainty_mrad / 1e3, not ground))
    variables = modules.derive_figures(figures) | {"footprint": footprints(layout)}

    measured = np.isfinite(variables["sdx_rms"].values)
    lost = {layout.ids[index]: why for index, why in sorted(modules.lost.items()) if not measured[index]}
    not_measured = {layout.ids[index]: _NOT_FLOWN for index in np.flatnonzero(~measured)} | lost
    budget = finite_mean(variables["sdx_variance"].values, 0)
    trust = placement.trust()
    findings = TroughResult(
        modules=len(layout),
        measured=int(measured.sum()),
        not_measured=not_measured,
        combined_deviation=[layout.ids[index] for index in np.flatnonzero(variables["combined"].values)],
        sdx_rms_mrad=rms(variables["sdx_rms"].values),
        sdx_uncertainty_mrad=float(np.sqrt(budget.sum())),
        uncertainty_budget_mrad=dict(zip(CAUSES, np.sqrt(budget), strict=True)),
        intercept=float(finite_mean(variables["intercept"].values)),
        derived_with=figures.model,
        focal_length_px=rms(np.array([fit.focal_px for fit in modules.fits]))
        if campaign.camera.self_calibrate
        else None,
        outline_residual_px=rms(np.array([fit.residual_px for fit in modules.fits])),
        photo_use=placement.batch.use(),
        trust=trust,
        thresholds=thresholds_of(__name__),
    )
    checks = [*placement.checks(trust), *of_coverage(findings.measured, lost, len(layout), "module")]
    coordinates = figures.coordinates(layout.ids) | {"cause": list(CAUSES)}
    return placement.attached_to(result_dataset("trough-shape", variables, coordinates, findings.summary(), checks))


def _forecast(survey: Survey, cells: int, shots: Sequence[Shot]) -> Forecast:
    """Count the modules that the keyframes show. A cell takes 2 bytes in the store and the result each, 40 as files."""
    keyframes = [shot for shot in shots if shot.is_keyframe]
    modules = len({index for shot in keyframes for index in modules_in_view(survey, shot.search).tolist()})
    is_swept_in_time = len(keyframes) < len(shots)
    cpu_seconds = modules * (0.2 if is_swept_in_time else 1.0)
    return Forecast(cpu_seconds, modules * (4.0 * cells + 0.3e6), modules * 40.0 * cells)


@dataclass
class _Modules:
    """Takes the placed blocks through the last three stages, and keeps account of the modules that drop out."""

    placement: Placement[Observation]
    lost: dict[int, str] = field(default_factory=dict)  # why, for any module that was swept, should it have no map
    fits: list[FoundEdges] = field(default_factory=list)
    _edges: list[tuple[BlockTask[Observation], FoundEdges, Part[Any]]] = field(default_factory=list)
    _maps: list[dict[int, list[Part[Any]]]] = field(default_factory=list)  # for each block, each module's three parts

    def find_edges(self, settings: EdgeSettings, suns: dict[str, Array]) -> None:
        batch, blocks = self.placement.batch, self.placement.blocks
        self.lost |= self.placement.unplaced
        tasks = []
        for block in blocks:
            sweeps = {index: batch.sweeps[index] for index in block.objects.tolist() if index in batch.sweeps}
            tasks.append((block, np.array([suns[name] for name in block.photos.names]), sweeps))
        outcomes = run_stage("edges", partial(edges_task, settings), tasks, "Finding the band's edges")
        for block, saved in zip(blocks, outcomes, strict=True):
            if isinstance(saved.summary, Failure):
                self.lost |= dict.fromkeys(block.objects.tolist(), saved.summary.reason)
            elif saved.summary.swept:
                self.lost |= dict.fromkeys(saved.summary.swept, BAND_NOT_FOUND)
                self.lost |= dict.fromkeys(saved.summary.unplaced, _NO_OUTLINE)
                self.fits.append(saved.summary)
                self._edges.append((block, saved.summary, saved.parts[0]))
        self.lost |= dict.fromkeys(batch.damaged_sweeps, _DAMAGED)

    def fit_maps(self, settings: MapSettings) -> None:
        tasks = [(block.placed, block.shared, edges) for block, _, edges in self._edges]
        outcomes = run_stage("maps", partial(maps_task, settings), tasks, "Fitting the maps")
        for (_, found, _), saved in zip(self._edges, outcomes, strict=True):
            if isinstance(saved.summary, Failure):
                self.lost |= dict.fromkeys(found.swept, saved.summary.reason)
                continue
            self.lost |= dict.fromkeys(saved.summary.too_uncertain, _TOO_UNCERTAIN)
            if modules := saved.summary.modules:
                self._maps.append({index: saved.parts[3 * n : 3 * n + 3] for n, index in enumerate(modules)})

    def derive_figures(self, figures: ShapeFigures) -> dict[str, xr.Variable]:
        """Return the whole field's variables. Their maps stay packed in the store until they are read or written."""
        blank = stacked([blank_variables(figures)], "module")
        stack = Stack(blank, len(self.placement.survey.field), current_job().scratch)
        tasks = [([(shape, sdx) for shape, sdx, _ in block.values()],) for block in self._maps]
        outcomes = run_stage("figures", partial(figures_task, figures), tasks, "Deriving the figures")
        for block, saved in zip(self._maps, outcomes, strict=True):
            if isinstance(saved.summary, Failure):
                self.lost |= dict.fromkeys(block, saved.summary.reason)
                continue
            stack.put(list(block), saved.summary)
            derived = iter(saved.parts)
            for index, (_, sdx, uncertainty) in block.items():
                stack.put_packed("sdx", index, sdx.read)
                stack.put_packed("sdx_uncertainty", index, uncertainty.read)
                for name in DERIVED_MAPS:
                    stack.put_packed(name, index, next(derived).read)
        return stack.variables()
