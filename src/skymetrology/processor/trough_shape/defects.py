"""What a trough shape result shows to be wrong with the plant."""

import numpy as np
import xarray as xr

from skymetrology.checks import Check
from skymetrology.errors import counted, listing
from skymetrology.findings.trough_figures import repairs, tube_offset

WORTH_REPAIR = 0.002  # of a module's intercept


def missing_panels(result: xr.Dataset) -> list[Check]:
    modules, panels = _flagged_panels(result, "panel_missing")
    if not panels:
        return []
    message = (
        f"Missing, broken or covered: {listing(panels)}. The photos show that place, but neither a panel's edges nor "
        "the absorber's image in it."
    )
    return [Check("panel-missing", "defect", message, modules, len(panels), 0, "panels")]


def shape_defects(result: xr.Dataset, absorber_tolerance: float) -> list[Check]:
    """Return the defects that rest on the collector's typed dimensions. The tolerance is in metres."""
    return [*_reversed_panels(result), *_repairs(result), *_displaced_absorbers(result, 1e3 * absorber_tolerance)]


def _flagged_panels(result: xr.Dataset, flag: str) -> tuple[tuple[str, ...], list[str]]:
    """Return the modules that have such panels, and the panels' full names."""
    modules, panels = np.nonzero(result[flag].values)
    ids, names = result["module"].values[modules], result["panel_name"].values[panels]
    return tuple(dict.fromkeys(ids)), [f"{module} panel {name}" for module, name in zip(ids, names, strict=True)]


def _reversed_panels(result: xr.Dataset) -> list[Check]:
    modules, panels = _flagged_panels(result, "panel_reversed")
    if not panels:
        return []
    message = f"The shape of {listing(panels)} is that of a panel mounted the wrong way round."
    return [Check("panel-reversed", "defect", message, modules, len(panels), 0, "panels")]


def _repairs(result: xr.Dataset) -> list[Check]:
    ranked = repairs(result)
    is_worth = ranked["gain"] > WORTH_REPAIR
    if not is_worth.any():
        return []
    ids, parts, percents = ranked["id"][is_worth], ranked["part"][is_worth], 100 * ranked["gain"][is_worth]
    names = (f"{name} {part} (+{gain:.1f} %)" for name, part, gain in zip(ids, parts, percents, strict=True))
    message = f"The repairs that would gain the most intercept: {listing(names, 4)}."
    return [Check("repairs", "defect", message, tuple(dict.fromkeys(ids)), percents[0], 100 * WORTH_REPAIR, "%")]


def _displaced_absorbers(result: xr.Dataset, tolerance_mm: float) -> list[Check]:
    ids, offsets = result["module"].values, tube_offset(result)
    displaced = [index for index in np.argsort(-offsets, kind="stable") if offsets[index] > tolerance_mm]
    if not displaced:
        return []
    names = listing(f"{ids[index]} ({offsets[index]:.1f} mm)" for index in displaced)
    modules = counted(len(displaced), "module")
    message = f"The absorber is more than {tolerance_mm:g} mm off the focal line in {modules}: {names}."
    subjects, largest = tuple(ids[displaced]), offsets[displaced[0]]
    return [Check("absorber-off-focus", "defect", message, subjects, largest, tolerance_mm, "mm")]
