"""The tables of a trough shape result: a list for each kind of worker, and the full figures.

A *gain* is the share of a module's light that a remedy would bring back. Adding 0.0 to a rounded
value turns −0.0 into 0.0, which a table would otherwise show with its sign.

A *collector* is a row of modules on one drive. Its *offset* is its true elevation minus the one
that the drive reads. Its *twist* is how much further its ends are turned than its drive, and its
*unbalance* is the part of that twist which goes with the cosine of the elevation. A correction's
*sense* says in words which way it turns the collector, such as "toward the west".
"""

from typing import Any

import numpy as np
import xarray as xr

from skymetrology.files.output import Columns
from skymetrology.findings.collectors import Grouping
from skymetrology.findings.corrections import Corrections
from skymetrology.findings.places import Whereabouts
from skymetrology.findings.repairs import Instructions, Repairs
from skymetrology.findings.trough_figures import tube_offset
from skymetrology.findings.trough_shape import TroughResult
from skymetrology.numeric import Array
from skymetrology.reports.results import trough_maps

# Gains are rounded down to a multiple of this, so that rounding cannot add to their sum.
GAIN_STEP = 1e-5


def tables(result: xr.Dataset) -> dict[str, Columns]:
    """Return the result's CSV tables by file name."""
    files = {
        "collectors.csv": collector_table(result),
        "repairs.csv": repair_table(result),
        "module-results.csv": _module_table(result),
        "panel-results.csv": trough_maps.panel_table(result),
    }
    if result["panel_missing"].any():
        files["missing-panels.csv"] = _missing_panel_table(result)
    if has_twist_against_elevation(result):
        files["twist.csv"] = twist_table(result)
    return files


def in_degrees(mrad: Array) -> Array:
    """Return mrad as degrees, with a decimal more than any drive resolves. Zero has no sign."""
    return np.asarray(np.degrees(mrad / 1e3).round(4) + 0.0)


def collector_table(result: xr.Dataset) -> Columns:
    """Return the control room's list, with a row for each collector in the order of the layout."""
    corrections = Corrections.of(result)
    where = Whereabouts.of(result)
    first_modules = Grouping.of(result).first(np.arange(result.sizes["module"]))
    senses = map(where.sense, first_modules, corrections.correction)

    def figure(name: str) -> Array:
        """Return one variable of the collectors, or NaN if this result lacks it."""
        unknown = np.full(result.sizes["collector"], np.nan)
        return result[f"collector_{name}"].values if f"collector_{name}" in result else unknown

    return {
        "collector": result["collector"].values,
        "correction_deg": in_degrees(corrections.correction),
        "correction_uncertainty_deg": in_degrees(figure("offset_uncertainty")),
        "recommended": corrections.recommended,
        "twist_mrad": figure("twist").round(2),
        "loop": figure("loop"),
        "sense": list(senses),
        "advice": [advice.value for advice in corrections.advice],
        "gain": figure("offset_gain").round(5) + 0.0,
        "intercept": figure("intercept").round(4),
        "common_uncertainty_deg": in_degrees(figure("offset_common_uncertainty")),
        "relative_correction_deg": in_degrees(corrections.relative),
        "relative_uncertainty_deg": in_degrees(figure("offset_relative_uncertainty")),
        "pointing_correction_deg": in_degrees(-figure("pointing_error")),
        "offset_mrad": figure("offset").round(2),
        "pointing_error_mrad": figure("pointing_error").round(2),
        "twist_uncertainty_mrad": figure("twist_uncertainty").round(2),
        "unbalance_mrad": figure("unbalance").round(2),
        "unbalance_uncertainty_mrad": figure("unbalance_uncertainty").round(2),
        "modules": figure("modules"),
        "modules_measured": figure("modules_measured"),
    }


def repair_table(result: xr.Dataset) -> Columns:
    """Return the mechanics' list, with the largest gain first."""
    repairs = Repairs.of(result)
    instructions = Instructions(result)
    grouping = Grouping.of(result)
    collectors = grouping.of_module[repairs.module]
    return {
        "id": result["module"].values[repairs.module],
        "part": repairs.parts(result),
        "gain": np.floor(repairs.gain / GAIN_STEP) * GAIN_STEP,
        "loop": result["collector_loop"].values[collectors],
        "collector": grouping.names[collectors],
        "place": instructions.places(repairs),
        "task": instructions.tasks(repairs),
    }


def _missing_panel_table(result: xr.Dataset) -> Columns:
    """Return the panels to replace.

    They have no row among the repairs, since no intercept counts them.
    """
    modules, panels = np.nonzero(result["panel_missing"].values)
    where = Whereabouts.of(result)
    return {
        "id": result["module"].values[modules],
        "panel_name": result["panel_name"].values[panels],
        "place": list(map(where.part, modules.tolist(), panels.tolist())),
    }


def has_twist_against_elevation(result: xr.Dataset) -> bool:
    """Return whether any collector's twist was found at more than one elevation."""
    return "band_twist" in result and bool((result["band_twist"].count("elevation_band") > 1).any())


def twist_table(result: xr.Dataset) -> Columns:
    """Return a row for each collector and each band of elevations in which its twist was found."""
    known = np.nonzero(np.isfinite(result["band_twist"].values))
    collectors, _ = known
    return {
        "collector": result["collector"].values[collectors],
        "elevation_deg": result["band_elevation"].values[known].round(1),
        "twist_mrad": result["band_twist"].values[known].round(2),
        "twist_uncertainty_mrad": result["band_twist_uncertainty"].values[known].round(2),
    }


def _module_table(result: xr.Dataset) -> Columns:
    """Return the full figures, with a row for each module in the order of the layout."""
    findings = TroughResult.of(result)
    ids = result["module"].values
    status = dict.fromkeys(findings.combined_deviation, "combined deviation")
    status |= {name: f"not measured: {why}" for name, why in findings.not_measured.items()}
    modules: dict[str, Any] = {"id": ids, "status": [status.get(name, "measured") for name in ids]}
    modules |= trough_maps.statistics(result, "")
    modules["fdx_rms_mm"] = result["fdx_rms"].values.round(2)
    modules["absorber_offset_largest_mm"] = tube_offset(result).round(2)
    modules["tracking_deviation_mrad"] = result["tracking_deviation"].values.round(2)
    for name in (
        "intercept",
        "absorber_gain",
        "tracking_gain",
        "measured_share",
        "offset_gain",
        "alignment_gain",
    ):
        modules[name] = result[name].values.round(4) + 0.0
    for name in ("tracking_deviation_uncertainty", "pointing_error", "pointing_error_uncertainty"):
        if name in result:
            modules[f"{name}_mrad"] = result[name].values.round(2)

    where = Whereabouts.of(result)
    modules["loop"] = result["module_loop"].values
    modules["collector"] = result["module_collector"].values
    modules["place"] = [where.module(module) for module in range(len(ids))]
    return modules
