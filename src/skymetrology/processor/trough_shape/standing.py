"""What a module's outlines show besides its turn: its axis's bearing, and missing panels.

A module's outlines are its panels' borders as the photos show them. Its turn is its rotation about
its long axis, and its bearing is the azimuth of that axis. SDX is the mirror's slope deviation
across the trough.
"""

import numpy as np
import xarray as xr

from skymetrology.files.results import variable
from skymetrology.numeric import Array
from skymetrology.plant.mirror import Grid
from skymetrology.processor.pose.blocks import LEAST_TRIED

# A panel may be missing if less than this much of the usual share of its outline was found. Around
# a hole, the neighbours' edges give up to half.
FAINT_OUTLINE = 0.7


def standing_variables(
    move: Array, to_site: Array, edge_support: float, samples: Array, sdx: Array, grid: Grid
) -> dict[str, xr.Variable]:
    """Return the result's variables that one module's outlines give.

    ``move`` (6,) leads from the listed pose to the adjusted one: a shift in the site, and a turn in
    radians about the module's axes, which are the columns of ``to_site`` (3, 3). ``edge_support``
    compares its faintest lengthwise edge with its clearest. The rest is as for `absent_panels`.
    """
    # The last row of `to_site` holds the upward component of each of the module's axes.
    turn_about_vertical = to_site[2] @ move[3:]
    bearing_error = -turn_about_vertical  # a bearing counts clockwise
    return _variables(bearing_error, edge_support, absent_panels(samples, sdx, grid))


def absent_panels(samples: Array, sdx: Array, grid: Grid) -> Array:
    """Return whether each panel is missing, rather than merely not seen.

    ``samples`` (panel, 2) counts the points of each outline that were in view, and those that were
    found. Glare can hide an outline, and a sweep can fall short. So a missing panel must lack both
    its outline and its ``sdx`` (y, x), where other panels show that the absorber's image passed:
    one in its row, and one in its column.
    """
    tried, found = samples.T
    is_in_view = tried >= LEAST_TRIED
    shares = found / np.maximum(tried, 1)
    usual_share = np.median(shares[is_in_view]) if is_in_view.any() else 0.0
    lacks_outline = is_in_view & (shares < FAINT_OUTLINE * usual_share)

    has_slope = np.isfinite(sdx)
    is_absent = np.zeros(len(samples), bool)
    for panel in np.flatnonzero(lacks_outline):
        on_panel = grid.facet == panel
        rows_were_swept = has_slope[on_panel.any(1)].any()
        columns_were_swept = has_slope[:, on_panel.any(0)].any()
        is_absent[panel] = rows_were_swept and columns_were_swept and not has_slope[on_panel].any()
    return is_absent


def unknown_standing(panels: int) -> dict[str, xr.Variable]:
    """Return the variables of `standing_variables` for a module that was not measured."""
    return _variables(np.nan, np.nan, np.zeros(panels, bool))


def _variables(bearing_error: float, edge_support: float, missing: Array) -> dict[str, xr.Variable]:
    """Return the result's variables. ``bearing_error`` is in radians, ``missing`` is (panel,)."""
    return {
        "axis_deviation": variable(
            "", 1e3 * bearing_error, "mrad", "true minus listed axis azimuth"
        ),
        "edge_support": variable(
            "", edge_support, "1", "points on its faintest lengthwise edge, over its clearest"
        ),
        "panel_missing": variable(
            "panel", missing.astype("i1"), "1", "1 where a panel is missing or covered"
        ),
    }
