"""The figures stage: all that follows from a module's maps, such as its intercept factor.

The intercept factor is the share of the reflected light that meets the absorber tube. SDX is the
mirror's slope deviation across the trough. FDX is the distance by which it makes a ray miss the
focal line. A block is a part of the field whose photos were adjusted together. A task's outcome has
a small summary and large parts, which are saved as bytes.
"""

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

# The maps that this stage derives, in the order of each module's parts in its outcome.
DERIVED_MAPS = ("fdx", "local_intercept")
# FDX is rounded to so many mm for each mrad to which SDX is rounded. That is about twice a mirror's
# distance from the focus, which is the factor between them.
FDX_STEP = 4.0
# A cell's intercept is rounded to about a thousandth. A power of two compresses well.
INTERCEPT_STEP = 2.0**-10


def figures_task(
    figures: ShapeFigures,
    is_tracking: bool,
    modules: Sequence[tuple[Part[ModuleShape], Part[bytes]]],
) -> Outcome[dict[str, xr.Variable]]:
    """Derive the figures of one block's modules.

    ``modules`` holds each one's shape, and its packed map (y, x) of the slope deviation SDX in
    mrad. The outcome's summary has the result's small variables, with `module` as their first
    dimension. Its parts are each module's two packed maps (y, x) in the module's frame: FDX, by
    which a ray misses the focus in mm, and the share of the light that meets the tube.
    """
    small_variables, parts = [], []
    for shape_part, sdx_part in modules:
        shape = shape_part.load()
        sdx_mrad = unpack_map(sdx_part.read(), figures.grid.facet.shape, np.dtype(np.float32))
        variables = _variables(figures, shape, sdx_mrad / 1e3, is_tracking)
        fdx = variables.pop("fdx").values
        local_intercept = variables.pop("local_intercept").values
        del variables["sdx"]  # the maps stage has saved it
        parts.append(pack_map(rounded(fdx, FDX_STEP * shape.step_mrad)))
        parts.append(pack_map(rounded(local_intercept, INTERCEPT_STEP)))
        small_variables.append(variables)
    return Outcome(stacked(small_variables, "module"), parts)


def blank_variables(figures: ShapeFigures, is_tracking: bool) -> dict[str, xr.Variable]:
    """Return all variables of a module that was not measured."""
    empty_map = np.full(figures.grid.facet.shape, np.nan, np.float32)
    unknown_tube = np.full((len(figures.grid.y), 2), np.nan)
    shape = ModuleShape(
        variances=np.full(len(CAUSES), np.nan),
        tube=unknown_tube,
        tube_sigma=unknown_tube,
        edge_difference=np.nan,
        reversed_panels=(),
        standing=unknown_standing(len(figures.trough.mirror)),
        lit_share=np.nan,
        turn=ModuleTurn(),
        step_mrad=np.nan,
    )
    variables = _variables(figures, shape, empty_map, is_tracking)
    return variables | {"sdx_uncertainty": variable("y x", empty_map, "mrad", "of sdx")}


def _variables(
    figures: ShapeFigures, shape: ModuleShape, sdx: Array, is_tracking: bool
) -> dict[str, xr.Variable]:
    """Return one module's variables, from its shape and its ``sdx`` (y, x) in radians."""
    aim_error_mrad = error_in_effect(1e3 * shape.turn.deviation, 1e3 * shape.turn.pointing)
    derived = figures.of_module(sdx, shape.tube, shape.turn.deviation, float(aim_error_mrad) / 1e3)

    is_measured = np.isfinite(shape.variances).all()
    # Where the tube was not located, its offset cannot be told from the mirror's errors.
    is_combined = is_measured and np.isnan(shape.tube).all()
    is_reversed = np.isin(np.arange(len(figures.trough.mirror)), shape.reversed_panels).astype("i1")
    dx_sigma_mm, dz_sigma_mm = 1e3 * shape.tube_sigma.T
    measured = {
        "sdx_variance": variable("cause", 1e6 * shape.variances, "mrad2", "mean, by cause"),
        "absorber_dx_uncertainty": variable("y", dx_sigma_mm, "mm", "of absorber_dx"),
        "absorber_dz_uncertainty": variable("y", dz_sigma_mm, "mm", "of absorber_dz"),
        "band_lit_share": variable(
            "", shape.lit_share, "1", "of the band's edges, at which the tube glowed"
        ),
        "edge_difference": variable(
            "", 1e3 * shape.edge_difference, "mrad", "between the band's edges; a health check"
        ),
        "panel_reversed": variable(
            "panel", is_reversed, "1", "1 where a panel seems mounted the wrong way round"
        ),
        "combined": variable(
            "", np.int8(is_combined), "1", "1 where sdx holds the absorber's unknown offset too"
        ),
    }
    return derived | shape.standing | measured | shape.turn.variables(is_tracking)
