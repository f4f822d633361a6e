"""What a module's outlines show besides its turn: how its axis runs, and which edges and panels it lacks."""

import numpy as np
import xarray as xr

from skymetrology.files.results import variable
from skymetrology.numeric import Array
from skymetrology.plant.mirror import Grid
from skymetrology.processor.pose.blocks import LEAST_TRIED

FAINT_OUTLINE = 0.7  # of the usual share of a panel's outline; around a hole, the neighbours' edges give up to half


def standing_variables(
    move: Array, to_site: Array, edge_support: float, samples: Array, sdx: Array, grid: Grid
) -> dict[str, xr.Variable]:
    """Return one module's variables.

    ``move`` (6) leads from the listed pose to the adjusted one: a shift in the site, and a turn in the module's axes,
    which ``to_site`` (3, 3) gives. The last three arguments are those of `absent_panels`.
    """
    turn_about_vertical = to_site[2] @ move[3:]
    return _variables(-turn_about_vertical, edge_support, absent_panels(samples, sdx, grid))


def absent_panels(samples: Array, sdx: Array, grid: Grid) -> Array:
    """Return whether each panel is missing, rather than merely not seen.

    ``samples`` (panel, 2) counts the points of each outline that were in view, and those that were found. Glare can
    hide an outline, and a sweep can fall short. So a missing panel must lack both its outline and its ``sdx`` (y, x),
    where other panels show that the absorber's image passed: one in its row, and one in its column.
    """
    tried, confirmed = samples.T
    in_view = tried >= LEAST_TRIED
    shares = confirmed / np.maximum(tried, 1)
    usual = np.median(shares[in_view]) if in_view.any() else 0.0
    absent = in_view & (shares < FAINT_OUTLINE * usual)
    for panel in np.flatnonzero(absent):
        cells = grid.facet == panel
        has_slope = np.isfinite(sdx)
        swept = has_slope[cells.any(1)].any() and has_slope[:, cells.any(0)].any()
        absent[panel] = swept and not has_slope[cells].any()
    return np.asarray(absent)


def unknown_standing(panels: int) -> dict[str, xr.Variable]:
    """Return the variables of a module that was not measured."""
    return _variables(np.nan, np.nan, np.zeros(panels, bool))


def _variables(bearing: float, edge_support: float, missing: Array) -> dict[str, xr.Variable]:
    return {
        "axis_deviation": variable("", 1e3 * bearing, "mrad", "true minus listed axis azimuth"),
        "edge_support": variable(
            "", edge_support, "1", "points on its faintest lengthwise edge, over its clearest"
        ),
        "panel_missing": variable(
            "panel", missing.astype("i1"), "1", "1 where a panel is missing or covered"
        ),
    }
