"""The report of a trough shape result."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from skymetrology.findings.trough_shape import TroughResult
from skymetrology.reports.page import FieldMap, Report, Section, Table, number_text
from skymetrology.reports.pictures import Scale, field_map, round_limit
from skymetrology.reports.results import trough_maps
from skymetrology.reports.results.photos import flown_on, photos_section, unflown
from skymetrology.reports.results.trough_tables import tables as tables
from skymetrology.reports.results.trust import trust_section


def report(result: xr.Dataset) -> Report:
    findings = TroughResult.of(result)
    sections = [
        Section("Field map", [_field_map(result, findings)]),
        *trough_maps.sections(result),
        Section("Uncertainty budget", [_BUDGET_NOTE, budget_table(findings.uncertainty_budget_mrad)]),
        trust_section(findings.trust, result),
        photos_section(findings.photo_use, findings.outline_residual_px),
    ]
    meaning = "combined deviation, RMS" if findings.combined_deviation else "slope deviation SDX, RMS"
    headlines = [
        (f"{findings.measured} of {findings.modules}", "modules measured"),
        (f"{number_text(findings.sdx_rms_mrad)} mrad", meaning),
        (f"{number_text(100 * findings.intercept, 1)} %", "intercept factor"),
        (f"± {number_text(findings.sdx_uncertainty_mrad)} mrad", "uncertainty of a cell"),
    ]
    return Report("Trough shape", flown_on(findings.photo_use), headlines, sections)


_BUDGET_NOTE = (
    "For one cell of the SDX maps. The camera poses include the lens and the other shared unknowns. "
    "SDY, the slope along the axis, cannot be seen this way; it matters about a tenth as much as SDX."
)


def budget_table(budget: Mapping[str, float | None]) -> Table:
    values = np.array(list(budget.values()), float)
    shares = [number_text(share, 0) + " %" for share in 100 * values**2 / (values**2).sum()]
    return Table({"cause": list(budget), "standard deviation [mrad]": values, "share of the variance": shares}, 3)


def _field_map(result: xr.Dataset, findings: TroughResult) -> FieldMap:
    ids, loss = result["module"].values.tolist(), 100 * (1 - result["intercept"].values)
    kinds = dict.fromkeys(ids, "SDX") | dict.fromkeys(findings.combined_deviation, "combined deviation")
    texts = [
        findings.not_measured.get(name) or f"intercept {100 - lost:.1f} %, {kinds[name]} {rms:.2f} mrad RMS"
        for name, lost, rms in zip(ids, loss, result["sdx_rms"].values, strict=True)
    ]
    scale = Scale(0, round_limit(loss, 2.0), "light that misses the tube [%]", "YlOrRd")
    return field_map(ids, result["footprint"].values, loss, texts, scale, unflown(result))
