"""The report of what got better or worse between two measurements.

A *figure* is one measured quantity, such as the cleanliness. An object's change counts only if it
exceeds its *limit*, which follows from the two results' uncertainties. A *tally* counts the objects
that got better, worse or neither in one figure.
"""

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
# The report lists at most so many changes of each outcome. The file has all.
MOST_ROWS = 2000
# The map's scale reaches at least this far, in % or mrad, so that no trifle is in full colour.
LEAST_SCALE = 0.5
# A change of the whole field counts if it exceeds so many standard uncertainties.
SIGNIFICANT = 2.0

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
    return [
        _conclusion(overall)
        for overall in changes.overall
        if np.isfinite(overall.after - overall.before)
    ]


def _conclusion(overall: Overall) -> str:
    """Return a sentence on how one figure of the whole field changed, and whether that counts."""
    change = overall.after - overall.before
    name = overall.figure[0].upper() + overall.figure[1:]
    from_to = f"{name}: from {overall.before:.2f} to {overall.after:.2f} {overall.unit}"
    if np.isnan(overall.uncertainty):
        return f"{from_to}, a change of {change:+z.2f}."
    amount = f"{change:+z.2f} ± {overall.uncertainty:.2f}"
    if abs(change) <= SIGNIFICANT * overall.uncertainty:
        return f"{from_to}. The change of {amount} may be the measurements' error."
    is_better = (change > 0) == _is_more_better(overall)
    return f"{from_to}. That is {'better' if is_better else 'worse'}, by {amount.lstrip('+-')}."


def _is_more_better(overall: Overall) -> bool:
    """Return whether a rise of this figure is good.

    The figures in percent are shares of the light, and all others are errors.
    """
    return overall.unit == "%"


def headlines(changes: Changes) -> list[tuple[str, str]]:
    """Return each figure of the field before and after, and how many got better and worse."""
    figures = [
        (
            f"{number_text(overall.before)} → {number_text(overall.after)} {overall.unit}",
            overall.figure,
        )
        for overall in changes.overall
    ]
    if changes.tallies:
        tally = changes.tallies[0]
        counts = f"{tally.better} better, {tally.worse} worse"
        figures.append((counts, f"{tally.subject}s, in their {tally.figure}"))
    return figures


def tally_table(changes: Changes) -> Table:
    """Return a table of how many objects got better, worse or neither, in each figure."""
    rows = [
        (tally.figure, f"{tally.subject}s", tally.better, tally.worse, tally.unchanged)
        for tally in changes.tallies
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
    """Return the sections that say whether the work helped, and list what changed."""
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
    """Return the section that lists the changes of one ``outcome``, "worse" or "better"."""
    title = f"What got {outcome}"
    table = {name: np.asarray(values) for name, values in change_table(comparison).items()}
    rows = np.flatnonzero(table.pop("outcome") == outcome)
    if not len(rows):
        return Section(title, ["Nothing, beyond the uncertainty."])
    shown = Table({name: values[rows[:MOST_ROWS]] for name, values in table.items()})
    if len(rows) <= MOST_ROWS:
        return Section(title, [shown])
    return Section(title, [shown, f"These are {MOST_ROWS} of {len(rows)}; {CHANGES_FILE} has all."])


def _map(comparison: xr.Dataset, mapped: Overall) -> FieldMap:
    """Return a field map of each mirror's change in the ``mapped`` figure.

    A mirror stays white if none of its figures changed beyond its limit.
    """
    (label,) = comparison["after"].dims
    before, after, changed = (comparison[name].values for name in ("before", "after", "changed"))
    shown = (after - before) * changed  # `changed` is 1 or 0, and the product keeps NaN
    texts = [
        _change_text(*mirror, mapped.unit) for mirror in zip(before, after, changed, strict=True)
    ]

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
    """Return the map's collectors with their mean changes, or None if there are none."""
    if "module_collector" not in comparison:
        return None
    names = comparison["module_collector"].values.tolist()
    figures = np.array([comparison[name].values for name in ("before", "after", "changed")])
    texts = {}
    for name, modules in members_of(names).items():
        before, after, changed = finite_mean(figures[:, modules], 1)
        texts[name] = _change_text(before, after, changed, unit)
    return Groups("collector", names, texts)


def _change_text(before: float, after: float, changed: float, unit: str) -> str:
    """Return what the map says of one mirror or collector."""
    if np.isnan(after - before):
        return "not measured both times"
    text = f"from {before:.1f} to {after:.1f} {unit}"
    return text if changed else f"{text}, within the uncertainty"
