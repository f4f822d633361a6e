"""The defects of the plant that a trough result shows: of panels, tubes and collectors.

A collector is the modules that one drive turns. A module's intercept factor is the share of its
reflected light that meets the absorber tube.
"""

from functools import partial

import numpy as np
import xarray as xr

from skymetrology.checks import Check
from skymetrology.errors import counted, listing
from skymetrology.findings.corrections import LEAST_TWIST_MRAD, is_twisted
from skymetrology.findings.places import Whereabouts
from skymetrology.findings.repairs import Repairs
from skymetrology.findings.trough_figures import tube_offset

# A repair is named if it would raise a module's intercept factor by more than this.
WORTH_REPAIR = 0.002
# A message names so many panels or repairs, and counts the rest.
MOST_PANELS = 4

_defect = partial(Check, outcome="defect")


def missing_panels(result: xr.Dataset) -> list[Check]:
    """Return a defect that names the panels which are missing, if there are any."""
    modules, panels = _flagged_panels(result, "panel_missing")
    if not panels:
        return []
    message = (
        f"Missing, broken or covered: {listing(panels, MOST_PANELS)}. The photos show that place,"
        " but neither a panel's edges nor the absorber's image in it."
    )
    return [_panel_defect("panel-missing", message, modules, len(panels))]


def shape_defects(result: xr.Dataset, absorber_tolerance: float) -> list[Check]:
    """Return the defects that hold only if the campaign gives the collector's true dimensions.

    A tube may lie ``absorber_tolerance`` metres off the focal line.
    """
    return [
        *_twisted_collectors(result),
        *_reversed_panels(result),
        *_repairs(result),
        *_displaced_absorbers(result, 1e3 * absorber_tolerance),
    ]


def _flagged_panels(result: xr.Dataset, flag: str) -> tuple[tuple[str, ...], list[str]]:
    """Return the ids of the modules with panels that have this flag, and those panels' names."""
    modules, panels = np.nonzero(result[flag].values)
    ids = result["module"].values
    names = result["panel_name"].values
    whereabouts = Whereabouts.of(result)
    full_names = [
        f"{ids[module]} panel {names[panel]} ({whereabouts.panel(module, panel)})"
        for module, panel in zip(modules.tolist(), panels.tolist(), strict=True)
    ]
    return tuple(dict.fromkeys(ids[modules])), full_names


def _panel_defect(code: str, message: str, modules: tuple[str, ...], count: int) -> Check:
    """Return a defect of ``count`` panels, which lie in the ``modules`` with these ids."""
    return Check(code, "defect", message, modules, value=count, limit=0, unit="panels")


def _reversed_panels(result: xr.Dataset) -> list[Check]:
    """Name the panels that seem to be mounted the wrong way round, if there are any."""
    modules, panels = _flagged_panels(result, "panel_reversed")
    if not panels:
        return []
    message = (
        f"The shape of {listing(panels, MOST_PANELS)} is that of a panel mounted the wrong way"
        " round."
    )
    return [_panel_defect("panel-reversed", message, modules, len(panels))]


def _twisted_collectors(result: xr.Dataset) -> list[Check]:
    """Name the collectors whose ends are turned against their drive, the worst first."""
    twisted = np.flatnonzero(is_twisted(result))
    if not len(twisted):
        return []
    twists = result["collector_twist"].values
    names = result["collector"].values
    worst_first = twisted[np.argsort(-np.abs(twists[twisted]), kind="stable")]
    named = listing(f"{names[number]} ({twists[number]:+.1f} mrad)" for number in worst_first)
    message = (
        f"The ends of {counted(len(twisted), 'collector')} are twisted against the drive: {named}. "
        "See to the balance and the bearings."
    )
    check = _defect(
        code="collector-twist",
        message=message,
        subjects=tuple(names[worst_first]),
        value=abs(twists[worst_first[0]]),
        limit=LEAST_TWIST_MRAD,
        unit="mrad",
    )
    return [check]


def _repairs(result: xr.Dataset) -> list[Check]:
    """Name the repairs that would gain the most intercept, the best first."""
    ranked = Repairs.of(result)
    worthwhile = ranked[ranked.gain > WORTH_REPAIR]
    if not len(worthwhile):
        return []
    ids = result["module"].values[worthwhile.module]
    gains_percent = 100 * worthwhile.gain
    names = [
        f"{module} {part} (+{gain:.1f} %)"
        for module, part, gain in zip(ids, worthwhile.parts(result), gains_percent, strict=True)
    ]
    check = _defect(
        code="repairs",
        message=f"The repairs that would gain the most intercept: {listing(names, MOST_PANELS)}.",
        subjects=tuple(dict.fromkeys(ids)),
        value=gains_percent[0],
        limit=100 * WORTH_REPAIR,
        unit="%",
    )
    return [check]


def _displaced_absorbers(result: xr.Dataset, tolerance_mm: float) -> list[Check]:
    """Name the modules whose tube lies too far off the focal line, the worst first."""
    ids = result["module"].values
    offsets_mm = tube_offset(result)
    worst_first = np.argsort(-offsets_mm, kind="stable")
    displaced = worst_first[offsets_mm[worst_first] > tolerance_mm]
    if not len(displaced):
        return []
    names = listing(f"{ids[index]} ({offsets_mm[index]:.1f} mm)" for index in displaced)
    modules = counted(len(displaced), "module")
    message = (
        f"The absorber is more than {tolerance_mm:g} mm off the focal line in {modules}: {names}."
    )
    check = _defect(
        code="absorber-off-focus",
        message=message,
        subjects=tuple(ids[displaced]),
        value=offsets_mm[displaced[0]],
        limit=tolerance_mm,
        unit="mm",
    )
    return [check]
