"""A field of troughs with known faults, for every method that photographs them.

A module's frame has x across the aperture, y along the axis and z toward the focus. "Listed" is
what the layout says. SDX and SDY are the mirror's slope deviations across the axis and along it.
"""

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

# The tracer interpolates a module's bent tube between so many places.
TUBE_NODES = 97
# Metres between the ground and the rim of the lowest module, if that faces the horizon.
_GROUND_CLEARANCE = 0.4
# The standard deviation of a span's sag, as a share of the mean sag.
_SAG_SPREAD = 0.25
# A panel has so many nodes to the length of its ripples, and at most this spacing in metres.
_NODES_PER_RIPPLE = 8
_WIDEST_NODE_SPACING = 0.04


@dataclass(frozen=True)
class TroughPlant:
    """Trough modules as they really stand, with all their faults."""

    trough: Trough  # the design
    field: Field  # the true places and elevations
    tracking: Array  # (module,): the true minus the listed elevation, in radians
    nodes: FacetNodes
    errors: Array  # (module, panel, y, x, layer): of the surface; see `surface`
    tube: Array  # (module, term, xz): metres from the focal line; see `Trough.tube_basis`
    dust: Array  # (module, panel, y, x): optical depth
    built: AsBuilt

    def scene(self, extra_elevation: float = 0.0) -> Scene:
        """Return the plant for the tracer, with every module raised by so many radians more."""
        trough = self.trough
        turn = rotation(np.array([0, -extra_elevation, 0]))
        field = replace(self.field, object_to_site=self.field.object_to_site @ turn)
        basis = trough.tube_basis(np.linspace(trough.supports[0], trough.supports[-1], TUBE_NODES))
        absorber = Absorber(
            centres=basis @ self.tube + (0, trough.focal_length),
            supports=np.array(trough.supports),
            radius=trough.tube_radius,
            glass_radius=trough.glass_radius,
            support_half_width=trough.support_width / 2,
        )
        ground = field.pivots[:, 2].min() - trough.mirror.size[0] / 2 - _GROUND_CLEARANCE
        return build_scene(field, self.errors, ground, absorber, dust=self.dust, built=self.built)

    def truth(
        self, options: TroughEvaluationSection, tracking: Array
    ) -> tuple[ShapeFigures, Iterator[dict[str, xr.Variable]]]:
        """Return the evaluation's `ShapeFigures`, and each module's true variables as in a result.

        ``tracking`` (module,) is the deviation in radians that the truth is to state. The variables
        are made module by module as they are read, since a plant's do not fit into memory.
        """
        trough = self.trough
        grid = trough.mirror.grid(options.map_cell_m)
        figures = ShapeFigures(trough, grid, options)

        def variables(
            errors: Array, tube: Array, deviation: float, missing: Array
        ) -> dict[str, xr.Variable]:
            design_slope = grid.x / (2 * trough.focal_length)
            slope = design_slope + self.nodes.on_grid(errors[..., SLOPE_X], grid)
            slope[missing[grid.facet]] = np.nan
            sdx = slope_deviation(slope, grid.x, trough.focal_length)
            return figures.of_module(sdx, trough.tube_basis(grid.y) @ tube, deviation)

        return figures, map(variables, self.errors, self.tube, tracking, self.built.missing)


def faulty_troughs(
    design: TroughSection,
    path: Path,
    listed: Field,
    random: np.random.Generator | Sequence[np.random.Generator],
    factor: float = 1.0,
    scratch: Output | None = None,
) -> TroughPlant:
    """Draw the faults that ``design`` describes, for the modules that stand as ``listed``.

    The panels' outlines are still as drawn; `as_built.as_built` adds those faults. ``factor``
    scales the errors of the pivots. With ``scratch``, the surfaces wait on disk there. ``path`` is
    the campaign's, for messages.

    With one generator for each module, a module's faults do not depend on which others are built.
    """
    trough = design.build()
    faults = design.faults
    count = len(listed)
    supports = len(trough.supports)
    randoms = [random] * count if isinstance(random, np.random.Generator) else random

    def drawn(mean: float, deviation: float, *shape: int) -> Array:
        """Draw normal values (module, *shape), each module's from its generator."""
        return np.array([generator.normal(mean, deviation, shape) for generator in randoms])

    tracking = drawn(0, faults.tracking_mrad / 1e3)
    field = replace(
        listed,
        pivots=listed.pivots + drawn(0, factor * design.layout_uncertainty_m, 3),
        object_to_site=listed.object_to_site @ rotation(np.outer(-tracking, (0, 1, 0))),
    )

    # The tube sits off at each support, and sags between them: downward, whatever the elevation.
    # Its terms are those of `Trough.tube_basis`: one for each support, and then one for each span.
    tube = np.zeros((count, 2 * supports - 1, 2))
    tube[:, :supports] = drawn(0, faults.absorber_offset_m, supports, 2)
    sag = faults.absorber_sag_m * drawn(1, _SAG_SPREAD, supports - 1, 1)
    up_in_module = field.object_to_site[:, None, 2, ::2]  # the x and z of the site's vertical
    tube[:, supports:] = -sag * up_in_module

    spacing = min(faults.waviness_length_m / _NODES_PER_RIPPLE, _WIDEST_NODE_SPACING)
    nodes = facet_nodes(trough.mirror, spacing)
    check_size(path, nodes, design.evaluation.map_cell_m, count, scratch)
    if faults.slope_map:
        surfaces = _measured_surfaces(trough, field, nodes, faults.slope_map)
    else:
        surfaces = _random_surfaces(nodes, faults, randoms)
    errors = spooled((surface.astype(np.float32) for surface in surfaces), scratch)
    for reversal in faults.reversed_panels:
        if reversal.module not in field.ids or reversal.panel >= len(trough.mirror):
            raise InputError(
                f"{path}: [trough.faults] reversed_panels names panel {reversal.panel} of"
                f" {reversal.module}. There are panels 0 to {len(trough.mirror) - 1} of"
                f" {listing(field.ids)}."
            )
        x = nodes.xy[reversal.panel, 0, :, 0]
        height = trough.reversed_height(reversal.panel)
        layers = np.stack([height.deriv()(x), np.zeros_like(x), height(x)], -1)
        errors[field.ids.index(reversal.module), reversal.panel] += layers

    depths = (dust_depth(nodes, faults.dust, generator) for generator in randoms)
    return TroughPlant(
        trough=trough,
        field=field,
        tracking=tracking,
        nodes=nodes,
        errors=errors,
        tube=tube,
        dust=spooled((depth.astype(np.float32) for depth in depths), scratch),
        built=as_drawn(field),
    )


def _random_surfaces(
    nodes: FacetNodes, faults: TroughFaultsSection, randoms: Sequence[np.random.Generator]
) -> Iterator[Array]:
    """Yield each module's errors: every panel tilted, bent and rippled at random."""
    for random in randoms:
        tilts, bends = random.normal(size=(2, len(nodes.mirror), 2)) / 1e3
        smooth = nodes.bent(faults.panel_tilt_mrad * tilts, faults.panel_curvature_mrad_m * bends)
        yield smooth + nodes.wavy(faults.waviness_mrad / 1e3, faults.waviness_length_m, random)


def _measured_surfaces(
    trough: Trough, field: Field, nodes: FacetNodes, path: Path
) -> Iterator[Array]:
    """Yield each module's errors from the SDX and SDY of the earlier result at ``path``."""
    result = measured_maps(read_result(path), path, "sdx", field.ids)
    x, y = result["x"].values, result["y"].values
    design_slope = x / (2 * trough.focal_length)
    for module in range(len(field)):
        # SDX and SDY are angles of the normal in mrad, whereas the errors are those of slopes.
        angle = np.arctan(design_slope) - np.sign(x) * result["sdx"][module].values / 1e3
        across = np.tan(angle) - design_slope
        along = np.zeros_like(across)
        if "sdy" in result:
            along = np.nan_to_num(result["sdy"][module].values) / 1e3 * np.hypot(1, design_slope)
        yield nodes.measured(x, y, np.stack([across, along], -1))
