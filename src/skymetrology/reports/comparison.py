"""The report of a comparison."""

import numpy as np
import xarray as xr

from skymetrology.files.output import Columns
from skymetrology.files.results import checks_of
from skymetrology.findings.changes import WithChanges
from skymetrology.findings.result import Comparison, Difference
from skymetrology.reports import changes as changes_report
from skymetrology.reports.page import Picture, Report, Section, Table
from skymetrology.reports.pictures import new_figure, picture

MOST_VALUES = 20_000_000  # in a histogram


def figures_table(comparison: xr.Dataset) -> Table:
    figures = Comparison.of(comparison).figures.items()
    rows = [
        (name, one.units, one.count, one.mean, one.rms, one.largest, one.stated_uncertainty)
        for name, one in figures
    ]
    return Table.of(
        ("difference in", "unit", "values", "mean", "RMS", "largest", "stated uncertainty"), rows, 3
    )


def tables(comparison: xr.Dataset) -> dict[str, Columns]:
    if "change_id" not in comparison:
        return {}
    return {changes_report.CHANGES_FILE: changes_report.change_table(comparison)}


def report(comparison: xr.Dataset) -> Report:
    findings = Comparison.of(comparison)
    figures = {name: one for name, one in findings.figures.items() if one.count}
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
    headlines = [
        (f"{one.rms:.3g} {one.units}".removesuffix(" 1"), f"{name}, RMS")
        for name, one in figures.items()
    ]
    subtitle = f"Two {findings.method_compared} results: the first minus the second"
    section = Section("Differences", differences)
    return Report("Comparison", subtitle, headlines[:4], [section], checks=checks_of(comparison))


def _histograms(comparison: xr.Dataset, figures: dict[str, Difference]) -> Picture:
    rows = -(-len(figures) // 4)
    figure = new_figure(2.4 * rows)
    for number, (name, one) in enumerate(figures.items(), 1):
        axes, data = figure.add_subplot(rows, min(4, len(figures)), number), comparison[name]
        values = data[:: data.size // MOST_VALUES + 1].values
        axes.hist(values[np.isfinite(values)], min(40, 5 + one.count // 4), color="#3b76af")
        axes.set(xlabel=name if one.units == "1" else f"{name} [{one.units}]", yticks=[])
    return picture(figure, "How they are distributed.")
