"""What is worth doing about a trough field, with what each kind of work would bring."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from skymetrology.errors import counted, listing
from skymetrology.findings.collectors import Grouping
from skymetrology.findings.corrections import Advice, Corrections
from skymetrology.findings.places import Whereabouts
from skymetrology.findings.repairs import LEAST_GAIN, Instructions, Repairs
from skymetrology.numeric import Array
from skymetrology.reports.page import Action
from skymetrology.reports.results.trough_tables import in_degrees

LONG_LIST = 20  # repairs of one kind; more are not made in a day

_WORK = {"alignment": ("Align", "module"), "tube": ("Centre", "tube"), "panels": ("Mend", "panel")}

Valued = tuple[float, Action]  # the gain in the field's mean intercept, and the action


def actions(result: xr.Dataset) -> list[Action]:
    """Return one action for each kind of work, with the one that gains most first."""
    if not result["intercept"].count():
        return []
    return _ranked(
        [*_of_drives(result), *_of_repairs(result, "repairs.csv"), *_of_missing_panels(result)]
    )


def repair_actions(result: xr.Dataset) -> list[Action]:
    """Return the actions for a single module that has no drive and no list of repairs."""
    return _ranked(list(_of_repairs(result, table="")))


def _ranked(valued: list[Valued]) -> list[Action]:
    largest_first = sorted(valued, key=lambda pair: -pair[0])
    return [action for _, action in largest_first]


def _valued(
    result: xr.Dataset, gains: Array, *, what: str, who: str, detail: str, table: str = ""
) -> Valued:
    """Value an action that gains these shares of single modules' light, over all that were
    measured.
    """
    gain = float(np.nansum(gains)) / int(result["intercept"].count())
    decimals = 1 if gain >= 0.01 else 2
    worth = f"+{100 * gain:.{decimals}f} % light" if gain >= 1e-4 else "under 0.01 %"
    return gain, Action(what=what, worth=worth, who=who, detail=detail, table=table)


def _of_drives(result: xr.Dataset) -> Iterator[Valued]:
    corrections = Corrections.of(result)
    grouping = Grouping.of(result)
    gains = grouping.total(result["offset_gain"].values)
    is_worth = result["collector_offset_gain"].values >= LEAST_GAIN

    recommended = corrections.recommended
    if (recommended & is_worth).any():
        best = int(np.argmax(np.where(recommended, gains, -np.inf)))
        correction = corrections.correction[best]
        module = int(np.argmax(grouping.of_module == best))
        sense = Whereabouts.of(result).sense(module, correction)
        yield _valued(
            result,
            gains[recommended],
            what=f"Correct the offset of {counted(int(recommended.sum()), 'collector')}",
            who="the control room",
            detail=(
                f"Begin with {grouping.names[best]}: add {in_degrees(correction):+.2f}°, {sense}."
            ),
            table="collectors.csv",
        )

    by_the_sun = corrections.advised(Advice.BY_THE_SUN)
    if by_the_sun.any():
        yield _valued(
            result,
            gains[by_the_sun],
            what=f"Revise the set point of {counted(int(by_the_sun.sum()), 'collector')}",
            who="the control room",
            detail=(
                f"The log has {listing(grouping.names[by_the_sun], 4)} off the sun. Add"
                " pointing_correction_deg."
            ),
            table="collectors.csv",
        )

    astray = corrections.advised(Advice.INSPECT)
    if astray.any():
        yield _valued(
            result,
            gains[astray],
            what=f"Look into {counted(int(astray.sum()), 'collector')} far off target",
            who="the control room",
            detail=(
                "Unless defocused on purpose, the drive is at fault:"
                f" {listing(grouping.names[astray], 4)}."
            ),
            table="collectors.csv",
        )


def _of_repairs(result: xr.Dataset, table: str) -> Iterator[Valued]:
    repairs = Repairs.of(result)
    instructions = Instructions(result)
    for remedy, (verb, noun) in _WORK.items():
        of_kind = repairs[repairs.remedy == remedy]
        if not len(of_kind):
            continue
        best = of_kind[:1]
        name = result["module"].values[best.module[0]]
        if remedy == "panels":
            name = f"{name} {best.parts(result)[0]}"
        (place,) = instructions.places(best)
        (task,) = instructions.tasks(best)
        located = f"{name} ({place})" if place else name
        yield _valued(
            result,
            of_kind.gain,
            what=f"{verb} {counted(len(of_kind), noun)}",
            who="the mechanics",
            detail=f"{_few_that_matter(of_kind.gain)}Begin with {located}. {task}",
            table=table,
        )


def _few_that_matter(gains: Array) -> str:
    """Say how many of a long list's first rows bring half of its gain."""
    if len(gains) < LONG_LIST:
        return ""
    count = np.searchsorted(np.cumsum(gains), gains.sum() / 2) + 1
    return f"The best {count} bring half of that. "


def _of_missing_panels(result: xr.Dataset) -> Iterator[Valued]:
    """Value a missing panel by its area, since the intercept counts only the mirror that is there."""
    modules, panels = np.nonzero(result["panel_missing"].values)
    if not len(modules):
        return
    panel_of_cell = result["panel_of_cell"].values
    cells = np.bincount(panel_of_cell[panel_of_cell >= 0], minlength=result.sizes["panel"])
    gains = cells[panels] / cells.sum() * result["intercept"].values[modules]

    module = int(modules[0])
    panel = int(panels[0])
    where = Whereabouts.of(result)
    name = f"{result['module'].values[module]} panel {result['panel_name'].values[panel]}"
    yield _valued(
        result,
        gains,
        what=f"Replace or uncover {counted(len(modules), 'missing panel')}",
        who="the mechanics",
        detail=f"Begin with {name} ({where.part(module, panel)}).",
        table="missing-panels.csv",
    )
