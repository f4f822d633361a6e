"""The report of a trough shape result.

SDX is the mirror's slope deviation across the axis. Where the tube could not be located, its offset
is part of the figure, which is then called the *combined deviation*.

The *intercept* is the share of the reflected light that meets the tube. A *collector* is a row of
modules on one drive. Its *offset* is its true elevation minus the one that the drive reads, and its
*twist* is how much further its ends are turned than its drive. A *band* is a range of elevations.
"""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from skymetrology.files.output import Columns
from skymetrology.findings.corrections import Advice, Corrections
from skymetrology.findings.trough_shape import TroughResult
from skymetrology.numeric import finite_mean
from skymetrology.reports.page import (
    FieldMap,
    Picture,
    Report,
    Section,
    Table,
    number_text,
    plus_minus,
)
from skymetrology.reports.pictures import (
    Groups,
    Scale,
    field_map,
    literal,
    new_figure,
    picture,
    round_limit,
)
from skymetrology.reports.results import trough_maps
from skymetrology.reports.results.photos import flown_on, photos_section, unflown
from skymetrology.reports.results.trough_actions import actions
from skymetrology.reports.results.trough_tables import collector_table, has_twist_against_elevation
from skymetrology.reports.results.trust import trust_section

# The plot of twists shows so many collectors, which its colours can tell apart.
MOST_TWISTS = 8
# The map's scale reaches at least this loss in percent. A faultless module loses about 1 %, and
# should not look alarming.
LEAST_LOSS_SCALE = 5.0

_FILES = {
    "collectors.csv": "for the control room",
    "repairs.csv": "for the mechanics",
    "module-results.csv": "every module",
    "panel-results.csv": "every panel",
}
_BUDGET_NOTE = (
    "For one cell of the SDX maps. The camera poses include the lens and the other shared unknowns."
    " SDY, the slope along the axis, cannot be seen this way; it matters about a tenth as much as"
    " SDX."
)


def report(result: xr.Dataset) -> Report:
    """Return the report, from the field map and the corrections down to how the photos fit."""
    findings = TroughResult.of(result)
    sections = [Section("Field map", [_field_map(result, findings)])]
    if result["collector_offset"].count():
        sections.append(_collectors_section(result))
    if has_twist_against_elevation(result):
        sections.append(Section("Twist against elevation", [_twist_picture(result)]))
    if findings.measured:
        budget = budget_table(findings.uncertainty_budget_mrad)
        sections += [
            *trough_maps.sections(result),
            Section("Uncertainty budget", [_BUDGET_NOTE, budget]),
        ]
    sections.append(trust_section(findings.trust, result))
    sections.append(photos_section(findings.photo_use, findings.outline_residual_px))

    meaning = (
        "combined deviation, RMS" if findings.combined_deviation else "slope deviation SDX, RMS"
    )
    headlines = [
        (f"{findings.measured} of {findings.modules}", "modules measured"),
        (f"{number_text(findings.sdx_rms_mrad)} mrad", meaning),
        (f"{number_text(100 * findings.intercept, 1)} %", "intercept factor"),
        (f"± {number_text(findings.sdx_uncertainty_mrad)} mrad", "uncertainty of a cell"),
    ]
    return Report(
        title="Trough shape",
        subtitle=flown_on(findings.photo_use),
        headlines=headlines,
        sections=sections,
        actions=actions(result),
        files=_FILES,
    )


def budget_table(budget: Mapping[str, float | None]) -> Table:
    """Return a table of the causes of uncertainty, each in mrad and as a share of the variance."""
    sigmas = np.array(list(budget.values()), float)
    shares = [number_text(share, 0) + " %" for share in 100 * sigmas**2 / (sigmas**2).sum()]
    columns: Columns = {
        "cause": list(budget),
        "standard deviation [mrad]": sigmas,
        "share of the variance": shares,
    }
    return Table(columns, decimals=3)


def _field_map(result: xr.Dataset, findings: TroughResult) -> FieldMap:
    """Return the map of the light that misses each module's tube."""
    ids = result["module"].values.tolist()
    losses = 100 * (1 - result["intercept"].values)
    combined = set(findings.combined_deviation)
    texts = []
    for name, loss, rms in zip(ids, losses, result["sdx_rms"].values, strict=True):
        kind = "combined deviation" if name in combined else "SDX"
        figures = f"intercept {100 - loss:.1f} %, {kind} {rms:.2f} mrad RMS"
        texts.append(findings.not_measured.get(name) or figures)
    return field_map(
        ids,
        outlines=result["footprint"].values,
        values=losses,
        texts=texts,
        scale=Scale(
            0, round_limit(losses, LEAST_LOSS_SCALE), "light that misses the tube [%]", "YlOrRd"
        ),
        unflown=unflown(result),
        groups=Groups(
            "collector", result["module_collector"].values.tolist(), _collector_texts(result)
        ),
    )


def _collector_texts(result: xr.Dataset) -> dict[str, str]:
    """Return what the map says of each measured collector, by its name."""
    collectors = zip(
        result["collector"].values,
        result["collector_intercept"].values,
        result["collector_offset"].values,
        result["collector_offset_uncertainty"].values,
        strict=True,
    )
    return {
        name: f"intercept {100 * intercept:.1f} %, offset {plus_minus(offset, sigma, 'mrad', 1)}"
        for name, intercept, offset, sigma in collectors
        if np.isfinite(intercept)
    }


def _collectors_section(result: xr.Dataset) -> Section:
    """Return the control room's corrections: the recommended ones first, the largest gain first."""
    listed = {name: np.array(values) for name, values in collector_table(result).items()}
    reasons = np.where(listed["advice"] == Advice.APPLY.value, "Yes.", listed["advice"])
    columns = {
        "collector": listed["collector"],
        "correction [°]": listed["correction_deg"],
        "± [°]": listed["correction_uncertainty_deg"],
        "sense": listed["sense"],
        "intercept gained [%]": 100 * listed["gain"],
        "twist [mrad]": listed["twist_mrad"],
        "± [mrad]": listed["twist_uncertainty_mrad"],
        "recommended?": reasons,
    }
    if np.isnan(listed["twist_mrad"]).all():
        del columns["twist [mrad]"], columns["± [mrad]"]
    order = np.lexsort([-listed["gain"], ~listed["recommended"]])
    ranked = {heading: values[order] for heading, values in columns.items()}
    how = (
        "Add the correction to the collector's commanded elevation. The one that gains most comes"
        " first."
    )
    table = Table(ranked, decimals_of={"correction [°]": 3, "± [°]": 3})
    return Section("For the control room: offsets", [how, *_limits_of_offsets(result), table])


def _limits_of_offsets(result: xr.Dataset) -> list[str]:
    """Return what the reader must know of the offsets' uncertainty."""
    common, relative = (
        np.degrees(finite_mean(result[f"collector_offset_{share}_uncertainty"].values) / 1e3)
        for share in ("common", "relative")
    )
    sentences = []
    if common > relative:
        sentences.append(
            f"All corrections share an error of ± {common:.3f}°, while each is known to ±"
            f" {relative:.3f}° against the others."
        )
    if Advice.MAYBE_COMMON in Corrections.of(result).advice:
        sentences.append(
            "To bring all collectors in line nonetheless, use relative_correction_deg in"
            " collectors.csv, and find the offset that they then share from the loops' outlet"
            " temperatures."
        )
    return [" ".join(sentences)] if sentences else []


def _twist_picture(result: xr.Dataset) -> Picture:
    """Draw the twist against the elevation, for the most twisted collectors."""
    twists, elevations = result["band_twist"].values, result["band_elevation"].values
    sigmas = result["band_twist_uncertainty"].values
    is_known = np.isfinite(twists)
    candidates = np.flatnonzero(is_known.sum(1) > 1)
    largest = np.nanmax(np.abs(twists[candidates]), axis=1)
    shown = candidates[np.argsort(-largest, kind="stable")[:MOST_TWISTS]]

    figure = new_figure(3.4, 8.0)
    axes = figure.subplots()
    axes.axhline(0, color="0.7", lw=0.8)
    lines = []
    for collector in shown:
        known = collector, is_known[collector]
        lines.append(
            axes.errorbar(elevations[known], twists[known], sigmas[known], marker="o", capsize=2)
        )
    names = [literal(name) for name in result["collector"].values[shown]]
    axes.legend(lines, names, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    axes.set(xlabel="elevation [°]", ylabel="twist [mrad]")
    caption = (
        "The most twisted collectors. A twist that changes with the elevation comes from an"
        " unbalance or from friction; one that stays was built in. twist.csv has all."
    )
    return picture(figure, caption)
