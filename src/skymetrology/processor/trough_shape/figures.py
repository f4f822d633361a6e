"""The figures stage: everything that follows from a module's maps, such as its intercept and its panels' statistics."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from skymetrology.files.results import stacked, variable
from skymetrology.files.results.chunks import pack_map, rounded, unpack_map
from skymetrology.findings.corrections import error_in_effect
from skymetrology.findings.trough_figures import ShapeFigures
from skymetrology.numeric import Array
from skymetrology.processor.stages import Outcome
from skymetrology.processor.store import Part
from skymetrology.processor.trough_shape.shapes import CAUSES, ModuleShape
from skymetrology.processor.trough_shape.standing import unknown_standing
from skymetrology.processor.trough_shape.turns import ModuleTurn

DERIVED_MAPS = ("fdx", "local_intercept")  # the outcome's two parts for each module
FDX_STEP = 4.0  # mm for each mrad of the step of SDX, which is about what a mirror's distance from the focus makes of it
INTERCEPT_STEP = 2.0**-10


def figures_task(
    figures: ShapeFigures,
    is_tracking: bool,
    modules: Sequence[tuple[Part[ModuleShape], Part[bytes]]],
) -> Outcome[dict[str, xr.Variable]]:
    """Derive the figures of some modules from each one's shape and its packed map of SDX."""
    small, parts = [], []
    for shape_part, sdx_part in modules:
        shape = shape_part.load()
        sdx_mrad = unpack_map(sdx_part.read(), figures.grid.facet.shape, np.dtype(np.float32))
        variables = _variables(figures, shape, sdx_mrad / 1e3) | shape.turn.variables(is_tracking)
        parts.append(pack_map(rounded(variables.pop("fdx").values, FDX_STEP * shape.step_mrad)))
        parts.append(pack_map(rounded(variables.pop("local_intercept").values, INTERCEPT_STEP)))
        del variables["sdx"]
        small.append(variables)
    return Outcome(stacked(small, "module"), parts)


def blank_variables(figures: ShapeFigures, is_tracking: bool) -> dict[str, xr.Variable]:
    """Return all variables of a module that was not measured."""
    cells = np.full(figures.grid.facet.shape, np.nan, np.float32)
    along = np.full((len(figures.grid.y), 2), np.nan)
    shape = ModuleShape(
        variances=np.full(len(CAUSES), np.nan),
        tube=along,
        tube_sigma=along,
        edge_difference=np.nan,
        reversed_panels=(),
        standing=unknown_standing(len(figures.trough.mirror)),
        lit_share=np.nan,
        turn=ModuleTurn(),
        step_mrad=np.nan,
    )
    variables = _variables(figures, shape, cells) | shape.turn.variables(is_tracking)
    return variables | {"sdx_uncertainty": variable("y x", cells, "mrad", "of sdx")}


def _variables(figures: ShapeFigures, shape: ModuleShape, sdx: Array) -> dict[str, xr.Variable]:
    is_combined = np.isnan(shape.tube).all() and np.isfinite(shape.variances).all()
    is_reversed = np.isin(np.arange(len(figures.trough.mirror)), shape.reversed_panels).astype("i1")
    difference = 1e3 * shape.edge_difference
    aim_mrad = error_in_effect(1e3 * shape.turn.deviation, 1e3 * shape.turn.pointing)
    return figures.of_module(sdx, shape.tube, shape.turn.deviation, float(aim_mrad) / 1e3) | {
        **shape.standing,
        "sdx_variance": variable("cause", 1e6 * shape.variances, "mrad2", "mean, by cause"),
        "absorber_dx_uncertainty": variable(
            "y", 1e3 * shape.tube_sigma[:, 0], "mm", "of absorber_dx"
        ),
        "absorber_dz_uncertainty": variable(
            "y", 1e3 * shape.tube_sigma[:, 1], "mm", "of absorber_dz"
        ),
        "band_lit_share": variable(
            "", shape.lit_share, "1", "of the band's edges, at which the tube glowed"
        ),
        "edge_difference": variable(
            "", difference, "mrad", "between the band's edges; a health check"
        ),
        "panel_reversed": variable(
            "panel", is_reversed, "1", "1 where a panel seems mounted the wrong way round"
        ),
        "combined": variable(
            "", np.int8(is_combined), "1", "1 where sdx holds the absorber's unknown offset too"
        ),
    }
