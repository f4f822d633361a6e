"""What a trough shape result shows to be wrong with the plant."""

import numpy as np
import xarray as xr

from skymetrology.checks import Check
from skymetrology.errors import counted, listing
from skymetrology.findings.corrections import LEAST_TWIST_MRAD, is_twisted
from skymetrology.findings.places import Whereabouts
from skymetrology.findings.repairs import Repairs
from skymetrology.findings.trough_figures import tube_offset

WORTH_REPAIR = 0.002  # of a module's intercept
MOST_PANELS = 4  # that a message names with their places


def missing_panels(result: xr.Dataset) -> list[Check]:
    modules, panels = _flagged_panels(result, "panel_missing")
    if not panels:
        return []
    message = (
        f"Missing, broken or covered: {listing(panels, MOST_PANELS)}. The photos show that place,"
        " but neither a panel's edges nor the absorber's image in it."
    )
    return [
        Check(
            "panel-missing", "defect", message, modules, value=len(panels), limit=0, unit="panels"
        )
    ]


def shape_defects(result: xr.Dataset, absorber_tolerance: float) -> list[Check]:
    """Return the defects that rest on the collector's typed dimensions. The tolerance is in metres."""
    return [
        *_twisted_collectors(result),
        *_reversed_panels(result),
        *_repairs(result),
        *_displaced_absorbers(result, 1e3 * absorber_tolerance),
    ]


def _flagged_panels(result: xr.Dataset, flag: str) -> tuple[tuple[str, ...], list[str]]:
    """Return the modules that have such panels, and the panels' full names."""
    modules, panels = np.nonzero(result[flag].values)
    ids, names = result["module"].values, result["panel_name"].values
    where = Whereabouts.of(result)
    full_names = [
        f"{ids[module]} panel {names[panel]} ({where.panel(module, panel)})"
        for module, panel in zip(modules.tolist(), panels.tolist(), strict=True)
    ]
    return tuple(dict.fromkeys(ids[modules])), full_names


def _twisted_collectors(result: xr.Dataset) -> list[Check]:
    twisted = is_twisted(result)
    if not twisted.any():
        return []
    twists = result["collector_twist"].values[twisted]
    order = np.argsort(-np.abs(twists), kind="stable")
    names, twists = result["collector"].values[twisted][order], twists[order]
    named = listing(
        f"{name} ({twist:+.1f} mrad)" for name, twist in zip(names, twists, strict=True)
    )
    message = (
        f"The ends of {counted(len(names), 'collector')} are twisted against the drive: {named}. "
        "See to the balance and the bearings."
    )
    largest = abs(twists[0])
    return [
        Check(
            "collector-twist",
            "defect",
            message,
            tuple(names),
            value=largest,
            limit=LEAST_TWIST_MRAD,
            unit="mrad",
        )
    ]


def _reversed_panels(result: xr.Dataset) -> list[Check]:
    modules, panels = _flagged_panels(result, "panel_reversed")
    if not panels:
        return []
    message = (
        f"The shape of {listing(panels, MOST_PANELS)} is that of a panel mounted the wrong way"
        " round."
    )
    return [
        Check(
            "panel-reversed", "defect", message, modules, value=len(panels), limit=0, unit="panels"
        )
    ]


def _repairs(result: xr.Dataset) -> list[Check]:
    ranked = Repairs.of(result)
    worth = ranked[ranked.gain > WORTH_REPAIR]
    if not len(worth):
        return []
    ids = result["module"].values[worth.module]
    parts = worth.parts(result)
    percents = 100 * worth.gain
    names = (
        f"{name} {part} (+{gain:.1f} %)"
        for name, part, gain in zip(ids, parts, percents, strict=True)
    )
    message = f"The repairs that would gain the most intercept: {listing(names, 4)}."
    modules = tuple(dict.fromkeys(ids))
    return [
        Check(
            "repairs",
            "defect",
            message,
            modules,
            value=percents[0],
            limit=100 * WORTH_REPAIR,
            unit="%",
        )
    ]


def _displaced_absorbers(result: xr.Dataset, tolerance_mm: float) -> list[Check]:
    ids = result["module"].values
    offsets = tube_offset(result)
    displaced = [
        index for index in np.argsort(-offsets, kind="stable") if offsets[index] > tolerance_mm
    ]
    if not displaced:
        return []
    names = listing(f"{ids[index]} ({offsets[index]:.1f} mm)" for index in displaced)
    modules = counted(len(displaced), "module")
    message = (
        f"The absorber is more than {tolerance_mm:g} mm off the focal line in {modules}: {names}."
    )
    subjects = tuple(ids[displaced])
    largest = offsets[displaced[0]]
    return [
        Check(
            "absorber-off-focus",
            "defect",
            message,
            subjects,
            value=largest,
            limit=tolerance_mm,
            unit="mm",
        )
    ]
