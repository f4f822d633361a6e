"""What is worth doing about a trough field, with what each kind of work would bring.

The *intercept* is the share of the reflected light that meets the tube, and a *gain* is the share
of a module's light that a remedy would bring back. A *collector* is a row of modules on one drive.
Its *offset* is its true elevation minus the one that its drive reads, and its *set point* is the
elevation that it is told to take.
"""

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
from skymetrology.reports.results.ranking import MOST_NAMED, ValuedAction, by_gain
from skymetrology.reports.results.trough_tables import in_degrees

# So many repairs of one kind are not made in a day, so the action says which few matter most.
LONG_LIST = 20
# A gain below the first share is written with two decimals of a percent, and one below the second
# would then show as zero.
_SMALL_GAIN = 0.01
_LEAST_SHOWN_GAIN = 1e-4
# For each remedy, the verb and the noun of its action.
_WORK = {"alignment": ("Align", "module"), "tube": ("Centre", "tube"), "panels": ("Mend", "panel")}


def actions(result: xr.Dataset) -> list[Action]:
    """Return one action for each kind of work, with the one that gains most first."""
    if not result["intercept"].count():
        return []
    return by_gain(
        [*_of_drives(result), *_of_repairs(result, "repairs.csv"), *_of_missing_panels(result)]
    )


def repair_actions(result: xr.Dataset) -> list[Action]:
    """Return the actions for a single module that has no drive and no list of repairs."""
    return by_gain(_of_repairs(result, table=""))


def _valued(
    result: xr.Dataset, gains: Array, *, what: str, who: str, detail: str, table: str = ""
) -> ValuedAction:
    """Return an action with its worth: its ``gains`` as a mean over all measured modules.

    Each gain is a share of one module's light.
    """
    gain = float(np.nansum(gains)) / int(result["intercept"].count())
    decimals = 1 if gain >= _SMALL_GAIN else 2
    worth = f"+{100 * gain:.{decimals}f} % light" if gain >= _LEAST_SHOWN_GAIN else "under 0.01 %"
    return ValuedAction(gain, Action(what=what, worth=worth, who=who, detail=detail, table=table))


def _of_drives(result: xr.Dataset) -> Iterator[ValuedAction]:
    """Yield the control room's actions: offsets to correct, set points, and drives to inspect."""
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
        degrees = in_degrees(correction)
        yield _valued(
            result,
            gains[recommended],
            what=f"Correct the offset of {counted(int(recommended.sum()), 'collector')}",
            who="the control room",
            detail=(
                f"Begin with {grouping.names[best]}: turn it {abs(degrees):.2f}° {sense}, by adding"
                f" {degrees:+.2f}° to its elevation."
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
                f"The log has {listing(grouping.names[by_the_sun], MOST_NAMED)} off the sun. Add"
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
                f" {listing(grouping.names[astray], MOST_NAMED)}."
            ),
            table="collectors.csv",
        )


def _of_repairs(result: xr.Dataset, table: str) -> Iterator[ValuedAction]:
    """Yield the mechanics' action for each kind of repair. The file ``table`` lists them."""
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
    """Say how many of a long list's first rows, the most valuable, bring half of its gain."""
    if len(gains) < LONG_LIST:
        return ""
    count = np.searchsorted(np.cumsum(gains), gains.sum() / 2) + 1
    return f"The best {count} bring half of that. "


def _of_missing_panels(result: xr.Dataset) -> Iterator[ValuedAction]:
    """Yield the action for missing panels, if there are any.

    Each is valued by its area, since the intercept counts only the mirror that is there.
    """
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
