"""Trough shape from the edges of the absorber's reflection."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from skymetrology.files.campaign import FlightCampaign
from skymetrology.files.layouts.troughs import TroughLayout, read_troughs
from skymetrology.files.readings.drives import read_drives
from skymetrology.files.results import footprints, result_dataset, stacked, with_checks
from skymetrology.files.results.stack import Stack
from skymetrology.findings.collectors import collector_coordinates
from skymetrology.findings.remedies import with_collectors
from skymetrology.findings.trough_figures import ShapeFigures
from skymetrology.findings.trough_shape import BAND_NOT_FOUND, TroughResult
from skymetrology.numeric import Array, finite_mean, rms
from skymetrology.plant.drives import Drives
from skymetrology.processor.batch import observe_photos
from skymetrology.processor.forecast import Forecast
from skymetrology.processor.measuring import Measurer, Shot
from skymetrology.processor.placement import Placement, place
from skymetrology.processor.placement_checks import of_coverage
from skymetrology.processor.pose.shared import StatedUncertainties
from skymetrology.processor.pose.survey import Survey
from skymetrology.processor.pose_tasks import BlockTask
from skymetrology.processor.stages import Failure, current_job, run_stage
from skymetrology.processor.store import Part
from skymetrology.processor.thresholds import thresholds_of
from skymetrology.processor.trough_shape.edges import EdgeSettings, FoundEdges, edges_task
from skymetrology.processor.trough_shape.elevations import (
    DriveDeviations,
    against_listed,
    clock_check,
    elevation_checks,
    raised,
)
from skymetrology.processor.trough_shape.examination import examine, layout_name
from skymetrology.processor.trough_shape.figures import DERIVED_MAPS, blank_variables, figures_task
from skymetrology.processor.trough_shape.ground import circling_camera
from skymetrology.processor.trough_shape.observe import Observation, Observer, modules_in_view
from skymetrology.processor.trough_shape.operation import (
    log_coverage_check,
    logged_off_sun,
    misleading_collectors,
    off_sun_checks,
    state_text,
    stepped_check,
    with_earlier_absences,
)
from skymetrology.processor.trough_shape.shapes import CAUSES, MapSettings, maps_task
from skymetrology.processor.trough_shape.sweeps import TroughSweeper
from skymetrology.progress import announce

TURN_SIGMA = (
    0.005,
    0.02,
    0.005,
)  # radians; a module is built level and in line, but may be turned about its axis
COMMON_TURN_SIGMA = 0.05  # radians; a stale layout is wrong for all modules alike, and by degrees
# In operation, the glow and the images of the horizon and the next row run along the mirrors' long edges and gaps.
OPERATING_ROW_BIAS_PX = 0.15

_NOT_FLOWN = "no pass swept the absorber's image over it"
_NO_OUTLINE = (
    "its outline was not found where the layout puts it; check its place and its elevation"
)
_DAMAGED = "the video is damaged where the absorber's image passed over it"
_TOO_UNCERTAIN = (
    "every cell is more uncertain than largest_uncertainty_mrad; fly lower, or raise that key"
)


def process(campaign: FlightCampaign, _workers: int | None) -> xr.Dataset:
    """Evaluate a trough flight in five stages: frames, poses, edges, maps and figures.

    After S. Meiser's diploma thesis (TU Clausthal and DLR, 2008), and Prahl and others, SolarPACES 2011.
    """
    layout = read_troughs(campaign)
    drives = read_drives(campaign, layout)
    result, sun_rate = _measure(campaign, layout, drives)
    with_all = result
    misleading = misleading_collectors(result, layout.collectors)
    if drives and misleading:
        announce("Some collectors did not track. Measuring again, without looking for them.")
        drives = replace(drives, face_down=misleading)
        result, _ = _measure(campaign, layout, drives)
    first = DriveDeviations.of(result, layout.collectors)
    if first.share_an_offset:
        # Edges are sought where the layout puts them, and keep a part of its error. So start again from what was found.
        announce(
            "All modules stand off their listed elevation alike. Measuring again, from the one that"
            " was found."
        )
        found_layout = replace(layout, field=raised(layout.field, first.offset))
        result, _ = _measure(
            campaign, found_layout, drives and replace(drives, offset=first.offset)
        )
        result = against_listed(result, first, layout.collectors)
    if misleading:
        result = with_earlier_absences(result, with_all)

    deviations = DriveDeviations.of(result, layout.collectors)
    if not deviations.modules:
        of_elevations = []
    elif drives:
        of_elevations = [clock_check(deviations, sun_rate, first.share_an_offset)]
    else:
        of_elevations = elevation_checks(
            deviations, layout.field, layout_name(campaign), first.share_an_offset
        )
    result = with_collectors(result.assign_coords(collector_coordinates(layout.collectors)))
    return with_checks(result, examine(result, campaign, of_elevations))


def _measure(
    campaign: FlightCampaign, layout: TroughLayout, drives: Drives | None
) -> tuple[xr.Dataset, float]:
    """Run the five stages. Also return by how many radians a second the sun turned tracking collectors."""
    trough, listed = layout.trough, layout.field
    design = campaign.required_trough
    options, ground = design.evaluation, design.ground
    stated_uncertainties = replace(
        StatedUncertainties.of(campaign, design.layout_uncertainty_m, TURN_SIGMA),
        common_turn=COMMON_TURN_SIGMA,
        prefers_calibration=True,
    )
    survey = Survey(
        listed,
        replace(stated_uncertainties, origin=ground.camera_uncertainty_m)
        if ground
        else stated_uncertainties,
        drives,
    )
    figures = ShapeFigures(trough, trough.mirror.grid(options.map_cell_m), options)

    observer = Observer(survey, trough)
    batch = observe_photos(
        campaign,
        Measurer(observer, sweeper=partial(TroughSweeper, survey, trough)),
        survey,
        forecast=partial(_forecast, survey, figures.grid.facet.size),
        locate=circling_camera(campaign, ground, listed) if ground else None,
        pace=observer.pace,
    )
    placement = place(
        batch, survey, with_covariance=True, row_bias_px=OPERATING_ROW_BIAS_PX if drives else 0.0
    )

    suns = batch.suns(campaign) * (np.nan if ground else 1)
    modules = _Modules(placement)
    edge_settings = EdgeSettings(
        trough=trough,
        absorber_offset=options.absorber_offset_m,
        tube_bias_px=options.tube_bias_px,
        rim_drift_px=options.rim_drift_px,
        from_the_air=not ground,
        drives=drives,
    )
    map_settings = MapSettings(
        trough=trough,
        cell=options.map_cell_m,
        largest_uncertainty=options.largest_uncertainty_mrad / 1e3,
        from_the_air=not ground,
        collectors=layout.collectors.of_module,
        blocks=len(placement.blocks),
    )
    modules.find_edges(
        edge_settings, {photo.name: sun for photo, sun in zip(batch.photos, suns, strict=True)}
    )
    modules.fit_maps(map_settings)
    variables = modules.derive_figures(figures) | {"footprint": footprints(listed)}

    measured = np.isfinite(variables["sdx_rms"].values)
    off_sun = logged_off_sun(survey, batch.searches())
    not_measured, swept_in_vain = _reasons(layout, measured, modules.lost, _states(off_sun, drives))
    lost = {listed.ids[index]: modules.lost[index] for index in swept_in_vain}
    budget = finite_mean(variables["sdx_variance"].values, 0)
    trust = placement.trust()
    findings = TroughResult(
        modules=len(listed),
        measured=int(measured.sum()),
        not_measured=not_measured,
        combined_deviation=[
            listed.ids[index] for index in np.flatnonzero(variables["combined"].values)
        ],
        sdx_rms_mrad=rms(variables["sdx_rms"].values),
        sdx_uncertainty_mrad=float(np.sqrt(budget.sum())),
        uncertainty_budget_mrad=dict(zip(CAUSES, np.sqrt(budget), strict=True)),
        intercept=float(finite_mean(variables["intercept"].values)),
        derived_with=figures.model,
        focal_length_px=(
            rms(np.array([fit.focal_px for fit in modules.fits]))
            if campaign.camera.self_calibrate
            else None
        ),
        outline_residual_px=rms(np.array([fit.residual_px for fit in modules.fits])),
        photo_use=placement.batch.use(),
        trust=trust,
        thresholds=thresholds_of(__name__),
    )
    checks = [
        *placement.checks(trust),
        *of_coverage(findings.measured, lost, len(listed), "module"),
    ]
    coordinates = figures.coordinates(listed.ids) | {"cause": list(CAUSES)}
    result = placement.attached_to(
        result_dataset("trough-shape", variables, coordinates, findings.summary(), checks)
    )
    if not drives:
        return result, 0.0
    of_operation = [
        *log_coverage_check(
            result, layout.collectors, design.drive_log.name if design.drive_log else None
        ),
        *off_sun_checks(result, layout.collectors, off_sun, swept_in_vain),
        *stepped_check(layout.collectors, [index for fit in modules.fits for index in fit.stepped]),
    ]
    visits = max(int(result["visit_elevation"].count("visit").max()), 1)
    result = with_checks(result.isel(visit=slice(visits)), of_operation)
    return result, drives.sun_rate(0, batch.fixes[0].time) if batch.fixes else 0.0


def _states(off_sun: Mapping[int, float], drives: Drives | None) -> dict[int, str]:
    unlogged = dict.fromkeys(drives.face_down if drives else (), "not found facing the sun")
    return unlogged | {number: state_text(angle) for number, angle in off_sun.items()}


def _reasons(
    layout: TroughLayout, measured: Array, lost: Mapping[int, str], states: Mapping[int, str]
) -> tuple[dict[str, str], list[int]]:
    """Return why each module has no map, and those modules that should have had one.

    ``states`` describes the collectors that did not track.
    """
    reasons, swept_in_vain = {}, []
    for index in np.flatnonzero(~measured).tolist():
        name, collector = layout.field.ids[index], int(layout.collectors.of_module[index])
        if collector in states:
            reasons[name] = f"its collector was {states[collector]}"
        elif index in lost:
            reasons[name] = lost[index]
            swept_in_vain.append(index)
        else:
            reasons[name] = _NOT_FLOWN
    return reasons, swept_in_vain


def _forecast(survey: Survey, cells: int, shots: Sequence[Shot]) -> Forecast:
    """Count the modules that the keyframes show. A cell takes 2 bytes in the store and the result each, 40 as files."""
    keyframes = [shot for shot in shots if shot.is_keyframe]
    modules = len(
        {index for shot in keyframes for index in modules_in_view(survey, shot.search).tolist()}
    )
    is_swept_in_time = len(keyframes) < len(shots)
    cpu_seconds = modules * (0.2 if is_swept_in_time else 1.0)
    return Forecast(cpu_seconds, modules * (4.0 * cells + 0.3e6), modules * 40.0 * cells)


@dataclass
class _Modules:
    """Takes the placed blocks through the last three stages, and keeps account of the modules that drop out."""

    placement: Placement[Observation]
    lost: dict[int, str] = field(
        default_factory=dict
    )  # why, for any module that was swept, should it have no map
    fits: list[FoundEdges] = field(default_factory=list)
    _edges: list[tuple[BlockTask[Observation], FoundEdges, Part[Any]]] = field(default_factory=list)
    _maps: list[dict[int, list[Part[Any]]]] = field(
        default_factory=list
    )  # for each block, each module's three parts

    def find_edges(self, settings: EdgeSettings, suns: dict[str, Array]) -> None:
        batch, blocks = self.placement.batch, self.placement.blocks
        self.lost |= self.placement.unplaced
        tasks = []
        for block in blocks:
            sweeps = {
                index: batch.sweeps[index]
                for index in block.objects.tolist()
                if index in batch.sweeps
            }
            tasks.append((block, np.array([suns[name] for name in block.photos.names]), sweeps))
        outcomes = run_stage(
            "edges", partial(edges_task, settings), tasks, "Finding the band's edges"
        )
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
                self._maps.append(
                    {index: saved.parts[3 * n : 3 * n + 3] for n, index in enumerate(modules)}
                )

    def derive_figures(self, figures: ShapeFigures) -> dict[str, xr.Variable]:
        """Return the whole field's variables. Their maps stay packed in the store until they are read or written."""
        is_tracking = self.placement.survey.drives is not None
        blank = stacked([blank_variables(figures, is_tracking)], "module")
        stack = Stack(blank, len(self.placement.survey.field), current_job().scratch)
        tasks = [([(shape, sdx) for shape, sdx, _ in block.values()],) for block in self._maps]
        outcomes = run_stage(
            "figures", partial(figures_task, figures, is_tracking), tasks, "Deriving the figures"
        )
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
