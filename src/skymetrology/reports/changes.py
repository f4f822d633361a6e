"""The report of what got better or worse between two measurements."""

from datetime import datetime

import numpy as np
import xarray as xr

from skymetrology.errors import counted
from skymetrology.files.output import Columns
from skymetrology.findings.changes import Changes, Overall
from skymetrology.numeric import finite_mean
from skymetrology.reports.outlines import members_of, mirror_outlines
from skymetrology.reports.page import FieldMap, Section, Table, number_text
from skymetrology.reports.pictures import Groups, Scale, field_map, round_limit

CHANGES_FILE = "changes.csv"
MOST_ROWS = 2000  # of each outcome in the report; the file has all
LEAST_SCALE = 0.5  # of the map, in % or mrad, so that a trifle is never drawn in full colour
SIGNIFICANT = 2.0  # standard uncertainties

_LIMITS = (
    "A change counts if it exceeds the limit: at least twice the uncertainty of the two results"
    " together, and more in a large field, where chance would otherwise name many. Where nothing"
    " counts, the map is white."
)


def dates(changes: Changes) -> str:
    """Return when the two results were measured, or which is which if they do not tell."""
    if not (changes.before_time and changes.after_time):
        return "Before: the second result. After: the first."
    return f"Before: {_minute(changes.before_time)}. After: {_minute(changes.after_time)}."


def _minute(time: datetime) -> str:
    return time.isoformat(" ", "minutes")


def conclusions(changes: Changes) -> list[str]:
    """Return a sentence for each figure of the whole field."""
    return [_conclusion(one) for one in changes.overall if np.isfinite(one.after - one.before)]


def _conclusion(overall: Overall) -> str:
    change = overall.after - overall.before
    name = overall.figure[0].upper() + overall.figure[1:]
    course = f"{name}: from {overall.before:.2f} to {overall.after:.2f} {overall.unit}"
    if np.isnan(overall.uncertainty):
        return f"{course}, a change of {change:+z.2f}."
    amount = f"{change:+z.2f} ± {overall.uncertainty:.2f}"
    if abs(change) <= SIGNIFICANT * overall.uncertainty:
        return f"{course}. The change of {amount} may be the measurements' error."
    is_better = (change > 0) == _is_more_better(overall)
    return f"{course}. That is {'better' if is_better else 'worse'}, by {amount.lstrip('+-')}."


def _is_more_better(overall: Overall) -> bool:
    """Shares of the light are given in percent, and all other figures are errors."""
    return overall.unit == "%"


def headlines(changes: Changes) -> list[tuple[str, str]]:
    figures = [
        (f"{number_text(one.before)} → {number_text(one.after)} {one.unit}", one.figure)
        for one in changes.overall
    ]
    for tally in changes.tallies[:1]:
        figures.append(
            (
                f"{tally.better} better, {tally.worse} worse",
                f"{tally.subject}s, in their {tally.figure}",
            )
        )
    return figures


def tally_table(changes: Changes) -> Table:
    rows = [
        (one.figure, f"{one.subject}s", one.better, one.worse, one.unchanged)
        for one in changes.tallies
    ]
    return Table.of(("figure", "of", "better", "worse", "neither"), rows)


def change_table(comparison: xr.Dataset) -> Columns:
    """Return a row for each figure of each object that changed beyond its limit."""
    texts = {
        name: comparison[f"change_{name}"].values for name in ("id", "subject", "figure", "outcome")
    }
    numbers = {
        name: comparison[f"change_{name}"].values.round(3) for name in ("before", "after", "limit")
    }
    return {**texts, **numbers, "unit": comparison["change_unit"].values}


def sections(comparison: xr.Dataset, changes: Changes) -> list[Section]:
    extent = (
        f"The figures are those of the {counted(changes.mirrors, 'mirror')} that were measured both"
        " times."
    )
    opening: list[str | FieldMap | Table] = [" ".join([*conclusions(changes), extent])]
    if "footprint" in comparison or "position" in comparison:
        opening.append(_map(comparison, changes.overall[0]))
    if not changes.tallies:
        return [Section("Did it help?", opening)]
    return [
        Section("Did it help?", [*opening, tally_table(changes), _LIMITS]),
        *(_listed(comparison, outcome) for outcome in ("worse", "better")),
    ]


def _listed(comparison: xr.Dataset, outcome: str) -> Section:
    title = f"What got {outcome}"
    table = {name: np.asarray(values) for name, values in change_table(comparison).items()}
    rows = np.flatnonzero(table.pop("outcome") == outcome)
    if not len(rows):
        return Section(title, ["Nothing, beyond the uncertainty."])
    shown = Table({name: values[rows[:MOST_ROWS]] for name, values in table.items()})
    rest = (
        [f"These are {MOST_ROWS} of {len(rows)}; {CHANGES_FILE} has all."]
        if len(rows) > MOST_ROWS
        else []
    )
    return Section(title, [shown, *rest])


def _map(comparison: xr.Dataset, mapped: Overall) -> FieldMap:
    """Colour each mirror by its change.

    One of which no figure changed beyond its limit stays white.
    """
    (label,) = comparison["after"].dims
    before, after, changed = (comparison[name].values for name in ("before", "after", "changed"))
    shown = (after - before) * changed
    texts = [_course(*mirror, mapped.unit) for mirror in zip(before, after, changed, strict=True)]

    limit = round_limit(shown[changed == 1], LEAST_SCALE)
    figure = mapped.figure.removesuffix(", RMS")
    colours = "RdBu" if _is_more_better(mapped) else "RdBu_r"
    scale = Scale(-limit, limit, f"change in {figure} [{mapped.unit}]; blue is better", colours)
    ids = comparison[label].values.tolist()
    not_in_both = set(comparison[label].values[np.isnan(shown)].tolist())
    groups = _groups(comparison, mapped.unit)
    return field_map(
        ids, mirror_outlines(comparison), shown, texts, scale, unflown=not_in_both, groups=groups
    )


def _groups(comparison: xr.Dataset, unit: str) -> Groups | None:
    if "module_collector" not in comparison:
        return None
    names = comparison["module_collector"].values.tolist()
    figures = np.array([comparison[name].values for name in ("before", "after", "changed")])
    texts = {}
    for name, modules in members_of(names).items():
        before, after, changed = finite_mean(figures[:, modules], 1)
        texts[name] = _course(before, after, changed, unit)
    return Groups("collector", names, texts)


def _course(before: float, after: float, changed: float, unit: str) -> str:
    if np.isnan(after - before):
        return "not measured both times"
    return f"from {before:.1f} to {after:.1f} {unit}" + (
        "" if changed else ", within the uncertainty"
    )
