"""A field of troughs with known faults, for every method that photographs them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import xarray as xr

from skymetrology.errors import InputError, listing
from skymetrology.files.output import Output
from skymetrology.files.results import read_result
from skymetrology.files.results.stack import spooled
from skymetrology.files.sections.trough import (
    TroughEvaluationSection,
    TroughFaultsSection,
    TroughSection,
)
from skymetrology.findings.trough_figures import ShapeFigures
from skymetrology.numeric import Array
from skymetrology.optics.trough import slope_deviation
from skymetrology.plant.frames import rotation
from skymetrology.plant.mirror import Field
from skymetrology.plant.trough import Trough
from skymetrology.simulator.world.as_built import AsBuilt, as_drawn
from skymetrology.simulator.world.dust import dust_depth
from skymetrology.simulator.world.scene import Absorber, Scene, build_scene
from skymetrology.simulator.world.surface import (
    SLOPE_X,
    FacetNodes,
    check_size,
    facet_nodes,
    measured_maps,
)

TUBE_NODES = 97


@dataclass(frozen=True)
class TroughPlant:
    trough: Trough
    field: Field
    tracking: Array  # (module,): true minus listed elevation
    nodes: FacetNodes
    errors: Array  # (module, panel, y, x, layer)
    tube: Array  # (module, term, xz), see Trough.tube_basis
    dust: Array  # (module, panel, y, x)
    built: AsBuilt

    def scene(self, extra_elevation: float = 0.0) -> Scene:
        trough, turn = self.trough, rotation(np.array([0, -extra_elevation, 0]))
        field = replace(self.field, object_to_site=self.field.object_to_site @ turn)
        along = trough.tube_basis(np.linspace(trough.supports[0], trough.supports[-1], TUBE_NODES))
        sizes = (trough.tube_radius, trough.glass_radius, trough.support_width / 2)
        absorber = Absorber(
            along @ self.tube + (0, trough.focal_length), np.array(trough.supports), *sizes
        )
        ground = field.pivots[:, 2].min() - trough.mirror.size[0] / 2 - 0.4
        return build_scene(field, self.errors, ground, absorber, self.dust, self.built)

    def truth(
        self, options: TroughEvaluationSection, tracking: Array
    ) -> tuple[ShapeFigures, Iterator[dict[str, xr.Variable]]]:
        """Each module's variables, as a result has them."""
        trough = self.trough
        figures = ShapeFigures(trough, grid := trough.mirror.grid(options.map_cell_m), options)

        def module(
            errors: Array, tube: Array, off: float, missing: Array
        ) -> dict[str, xr.Variable]:
            slope = grid.x / (2 * trough.focal_length) + self.nodes.on_grid(
                errors[..., SLOPE_X], grid
            )
            slope[missing[grid.facet]] = np.nan
            sdx = slope_deviation(slope, grid.x, trough.focal_length)
            return figures.of_module(sdx, trough.tube_basis(grid.y) @ tube, off)

        return figures, map(module, self.errors, self.tube, tracking, self.built.missing)


def faulty_troughs(
    design: TroughSection,
    path: Path,
    listed: Field,
    random: np.random.Generator | Sequence[np.random.Generator],
    factor: float = 1.0,
    scratch: Output | None = None,
) -> TroughPlant:
    """Its panels' outlines are still as drawn. ``factor`` scales the pivots' errors. With ``scratch``, the
    surfaces wait on disk.

    With a generator for each module, a module's faults do not depend on which others are built.
    """
    trough = design.build()
    faults, count, supports = design.faults, len(listed), len(trough.supports)
    randoms = [random] * count if isinstance(random, np.random.Generator) else random

    def drawn(mean: float, deviation: float, *shape: int) -> Array:
        return np.array([own.normal(mean, deviation, shape) for own in randoms])

    tracking = drawn(0, faults.tracking_mrad / 1e3)
    field = replace(
        listed,
        pivots=listed.pivots + drawn(0, factor * design.layout_uncertainty_m, 3),
        object_to_site=listed.object_to_site @ rotation(np.outer(-tracking, (0, 1, 0))),
    )
    tube = np.zeros((count, 2 * supports - 1, 2))
    tube[:, :supports] = drawn(0, faults.absorber_offset_m, supports, 2)
    sag = faults.absorber_sag_m * drawn(1, 0.25, supports - 1, 1)
    tube[:, supports:] = (
        -sag * field.object_to_site[:, None, 2, ::2]
    )  # downward, however the module is tilted
    nodes = facet_nodes(trough.mirror, min(faults.waviness_length_m / 8, 0.04))
    check_size(path, nodes, design.evaluation.map_cell_m, count, scratch)
    shapes = (
        _measured(trough, field, nodes, faults)
        if faults.slope_map
        else _random(nodes, faults, randoms)
    )
    errors = spooled((shape.astype(np.float32) for shape in shapes), scratch)
    for wrong in faults.reversed_panels:
        if wrong.module not in field.ids or wrong.panel >= len(trough.mirror):
            raise InputError(
                f"{path}: [trough.faults] reversed_panels names panel {wrong.panel} of"
                f" {wrong.module}. There are panels 0 to {len(trough.mirror) - 1} of"
                f" {listing(field.ids)}."
            )
        x, height = nodes.xy[wrong.panel, 0, :, 0], trough.reversed_height(wrong.panel)
        errors[field.ids.index(wrong.module), wrong.panel] += np.stack(
            [height.deriv()(x), 0 * x, height(x)], -1
        )
    dust = spooled(
        (dust_depth(nodes, faults.dust, own).astype(np.float32) for own in randoms), scratch
    )
    return TroughPlant(trough, field, tracking, nodes, errors, tube, dust, as_drawn(field))


def _random(
    nodes: FacetNodes, faults: TroughFaultsSection, randoms: Sequence[np.random.Generator]
) -> Iterator[Array]:
    for random in randoms:
        tilts, bends = random.normal(size=(2, len(nodes.mirror), 2)) / 1e3
        smooth = nodes.bent(faults.panel_tilt_mrad * tilts, faults.panel_curvature_mrad_m * bends)
        yield smooth + nodes.wavy(faults.waviness_mrad / 1e3, faults.waviness_length_m, random)


def _measured(
    trough: Trough, field: Field, nodes: FacetNodes, faults: TroughFaultsSection
) -> Iterator[Array]:
    assert faults.slope_map
    result = measured_maps(read_result(faults.slope_map), faults.slope_map, "sdx", field.ids)
    x, y = result["x"].values, result["y"].values
    design = x / (2 * trough.focal_length)
    for n in range(len(field)):
        across = np.tan(np.arctan(design) - np.sign(x) * result["sdx"][n].values / 1e3) - design
        along = (
            np.nan_to_num(result["sdy"][n].values) / 1e3 * np.hypot(1, design)
            if "sdy" in result
            else 0 * across
        )
        yield nodes.measured(x, y, np.stack([across, along], -1))
