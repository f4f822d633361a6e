"""Running the last three stages, edges, maps and figures, over the blocks of placed photos.

A module may drop out at any stage. The reason is kept for the summary.

A block is a part of the field whose photos were adjusted together. The edges stage turns the edges
of the band, the absorber tube's image, into samples of the slope. The maps stage fits maps to them,
and the figures stage derives figures such as the intercept factor. A module is swept if the band
passed over it. The store keeps each task's outcome on disk, as a small summary and large parts.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from skymetrology.files.campaign import FlightCampaign
from skymetrology.files.layouts.troughs import TroughLayout
from skymetrology.files.results import stacked
from skymetrology.files.results.stack import Stack
from skymetrology.findings.trough_figures import ShapeFigures
from skymetrology.findings.trough_shape import BAND_NOT_FOUND
from skymetrology.numeric import Array
from skymetrology.processor.placement import Placement
from skymetrology.processor.pose_tasks import BlockTask
from skymetrology.processor.stages import Failure, current_job, run_stage
from skymetrology.processor.store import Part
from skymetrology.processor.trough_shape.edges import EdgeSettings, FoundEdges, edges_task
from skymetrology.processor.trough_shape.figures import DERIVED_MAPS, blank_variables, figures_task
from skymetrology.processor.trough_shape.observe import Observation
from skymetrology.processor.trough_shape.shapes import MapSettings, maps_task

_NO_OUTLINE = (
    "its outline was not found where the layout puts it; check its place and its elevation"
)
_DAMAGED = "the video is damaged where the absorber's image passed over it"
_TOO_UNCERTAIN = (
    "every cell is more uncertain than largest_uncertainty_mrad; fly lower, or raise that key"
)


@dataclass(frozen=True)
class MeasuredModules:
    """What the three stages give for the whole field."""

    variables: dict[str, xr.Variable]  # their maps stay packed in the store until they are read
    reasons: dict[int, str]  # for each swept module, the reason to give if it has no map
    block_summaries: list[FoundEdges]  # of the blocks in which a module was swept


@dataclass(frozen=True)
class _BlockEdges:
    """One block with its outcome of the edges stage."""

    block: BlockTask[Observation]
    summary: FoundEdges
    modules: Part[Any]  # their slope samples, in the store


@dataclass(frozen=True)
class _ModuleMaps:
    """One module's outcome of the maps stage, in the store."""

    index: int  # in the whole field
    shape: Part[Any]
    sdx: Part[Any]
    uncertainty: Part[Any]


def measure_modules(
    campaign: FlightCampaign,
    layout: TroughLayout,
    placement: Placement[Observation],
    figures: ShapeFigures,
    suns: Mapping[str, Array],
) -> MeasuredModules:
    """Take the placed blocks through the edges, maps and figures stages.

    ``suns`` gives the direction (enu) to the sun by each picture's name.
    """
    design = campaign.required_trough
    options = design.evaluation
    edge_settings = EdgeSettings(
        trough=layout.trough,
        absorber_offset=options.absorber_offset_m,
        tube_bias_px=options.tube_bias_px,
        rim_drift_px=options.rim_drift_px,
        from_the_air=not design.ground,
        drives=placement.survey.drives,
    )
    map_settings = MapSettings(
        trough=layout.trough,
        cell=options.map_cell_m,
        largest_uncertainty=options.largest_uncertainty_mrad / 1e3,
        from_the_air=not design.ground,
        collectors=layout.collectors.of_module,
        blocks=len(placement.blocks),
    )
    stages = _Stages(placement)
    edges = stages.find_edges(edge_settings, suns)
    maps = stages.fit_maps(map_settings, edges)
    variables = stages.derive_figures(figures, maps)
    return MeasuredModules(variables, stages.reasons, [block.summary for block in edges])


class _Stages:
    """Runs one stage after the other. Each overwrites the reasons of the modules that it loses."""

    def __init__(self, placement: Placement[Observation]) -> None:
        self._placement = placement
        self.reasons = dict(placement.unplaced)

    def find_edges(self, settings: EdgeSettings, suns: Mapping[str, Array]) -> list[_BlockEdges]:
        """Run the edges stage, and return the blocks in which a module was swept."""
        batch, blocks = self._placement.batch, self._placement.blocks
        tasks = []
        for block in blocks:
            swept = [index for index in block.objects.tolist() if index in batch.sweeps]
            sweeps = {index: batch.sweeps[index] for index in swept}
            block_suns = np.array([suns[name] for name in block.photos.names])
            tasks.append((block, block_suns, sweeps))
        work = partial(edges_task, settings)
        outcomes = run_stage("edges", work, tasks, "Finding the band's edges")

        found = []
        for block, saved in zip(blocks, outcomes, strict=True):
            if isinstance(saved.summary, Failure):
                self.reasons |= dict.fromkeys(block.objects.tolist(), saved.summary.reason)
            elif saved.summary.swept:
                self.reasons |= dict.fromkeys(saved.summary.swept, BAND_NOT_FOUND)
                self.reasons |= dict.fromkeys(saved.summary.unplaced, _NO_OUTLINE)
                found.append(_BlockEdges(block, saved.summary, saved.parts[0]))
        self.reasons |= dict.fromkeys(batch.damaged_sweeps, _DAMAGED)
        return found

    def fit_maps(self, settings: MapSettings, blocks: list[_BlockEdges]) -> list[list[_ModuleMaps]]:
        """Run the maps stage, and return the maps block by block."""
        tasks = [(edges.block.placed, edges.block.shared, edges.modules) for edges in blocks]
        outcomes = run_stage("maps", partial(maps_task, settings), tasks, "Fitting the maps")
        fitted = []
        for edges, saved in zip(blocks, outcomes, strict=True):
            if isinstance(saved.summary, Failure):
                self.reasons |= dict.fromkeys(edges.summary.swept, saved.summary.reason)
                continue
            self.reasons |= dict.fromkeys(saved.summary.too_uncertain, _TOO_UNCERTAIN)
            if saved.summary.modules:
                fitted.append(list(_module_maps(saved.summary.modules, iter(saved.parts))))
        return fitted

    def derive_figures(
        self, figures: ShapeFigures, blocks: list[list[_ModuleMaps]]
    ) -> dict[str, xr.Variable]:
        """Run the figures stage, and return the whole field's variables."""
        survey = self._placement.survey
        is_tracking = survey.drives is not None
        blank = stacked([blank_variables(figures, is_tracking)], "module")
        stack = Stack(blank, len(survey.field), current_job().scratch)
        tasks = []
        for modules in blocks:
            shapes_and_maps = [(module.shape, module.sdx) for module in modules]
            tasks.append((shapes_and_maps,))
        work = partial(figures_task, figures, is_tracking)
        outcomes = run_stage("figures", work, tasks, "Deriving the figures")

        for modules, saved in zip(blocks, outcomes, strict=True):
            indices = [module.index for module in modules]
            if isinstance(saved.summary, Failure):
                self.reasons |= dict.fromkeys(indices, saved.summary.reason)
                continue
            stack.put(indices, saved.summary)
            derived_maps = iter(saved.parts)
            for module in modules:
                stack.put_packed("sdx", module.index, module.sdx.read)
                stack.put_packed("sdx_uncertainty", module.index, module.uncertainty.read)
                for name in DERIVED_MAPS:
                    stack.put_packed(name, module.index, next(derived_maps).read)
        return stack.variables()


def _module_maps(indices: list[int], parts: Iterator[Part[Any]]) -> Iterator[_ModuleMaps]:
    """Deal out the parts of a block's outcome, of which each module has three in a row."""
    for index in indices:
        yield _ModuleMaps(index, shape=next(parts), sdx=next(parts), uncertainty=next(parts))
