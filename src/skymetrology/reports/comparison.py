"""The report of `compare`: the differences between two results, or a result and its truth."""

import math

import numpy as np
import xarray as xr

from skymetrology.files.output import Columns
from skymetrology.files.results import checks_of
from skymetrology.findings.changes import WithChanges
from skymetrology.findings.result import Comparison, Difference
from skymetrology.reports import changes as changes_report
from skymetrology.reports.page import Picture, Report, Section, Table
from skymetrology.reports.pictures import new_figure, picture

# A histogram samples a variable that has more values than this, so that it fits into memory.
MOST_VALUES = 20_000_000
# So many headlines, and so many histograms, fit side by side.
_IN_A_ROW = 4
# A histogram starts with the fewest bins, and gains one for every so many values, up to the most.
_FEWEST_BINS = 5
_VALUES_PER_BIN = 4
_MOST_BINS = 40


def figures_table(comparison: xr.Dataset) -> Table:
    """Return a table with the statistics of the differences in each compared variable."""
    headings = ("difference in", "unit", "values", "mean", "RMS", "largest", "stated uncertainty")
    rows = [
        (
            name,
            figure.units,
            figure.count,
            figure.mean,
            figure.rms,
            figure.largest,
            figure.stated_uncertainty,
        )
        for name, figure in Comparison.of(comparison).figures.items()
    ]
    return Table.of(headings, rows, decimals=3)


def tables(comparison: xr.Dataset) -> dict[str, Columns]:
    """Return the comparison's CSV tables by file name: the list of changes, if it has one."""
    if "change_id" not in comparison:
        return {}
    return {changes_report.CHANGES_FILE: changes_report.change_table(comparison)}


def report(comparison: xr.Dataset) -> Report:
    """Return the report of a comparison.

    If the comparison judged what got better or worse, the report opens with that, and the plain
    differences follow.
    """
    findings = Comparison.of(comparison)
    figures = {
        name: difference for name, difference in findings.figures.items() if difference.count
    }
    differences: list[Table | Picture] = [figures_table(comparison)]
    if figures:
        differences.append(_histograms(comparison, figures))

    changes = WithChanges.of(comparison).changes
    if changes:
        detail = Section("All differences, after minus before", differences)
        return Report(
            title=f"Before and after: {findings.method_compared.replace('-', ' ')}",
            subtitle=changes_report.dates(changes),
            headlines=changes_report.headlines(changes),
            sections=[*changes_report.sections(comparison, changes), detail],
            checks=checks_of(comparison),
            files=dict.fromkeys(tables(comparison), "all that changed"),
        )
    # A pure number has the unit "1", which is left out.
    headlines = [
        (f"{difference.rms:.3g} {difference.units}".removesuffix(" 1"), f"{name}, RMS")
        for name, difference in figures.items()
    ]
    subtitle = f"Two {findings.method_compared} results: the first minus the second"
    section = Section("Differences", differences)
    return Report(
        "Comparison", subtitle, headlines[:_IN_A_ROW], [section], checks=checks_of(comparison)
    )


def _histograms(comparison: xr.Dataset, figures: dict[str, Difference]) -> Picture:
    """Draw a histogram of the differences in each of these variables."""
    rows = math.ceil(len(figures) / _IN_A_ROW)
    columns = min(_IN_A_ROW, len(figures))
    figure = new_figure(2.4 * rows)
    for number, (name, difference) in enumerate(figures.items(), 1):
        data = comparison[name]
        values = data[:: data.size // MOST_VALUES + 1].values
        bins = min(_MOST_BINS, _FEWEST_BINS + difference.count // _VALUES_PER_BIN)
        axes = figure.add_subplot(rows, columns, number)
        axes.hist(values[np.isfinite(values)], bins, color="#3b76af")
        axes.set(
            xlabel=name if difference.units == "1" else f"{name} [{difference.units}]", yticks=[]
        )
    return picture(figure, "How they are distributed.")
