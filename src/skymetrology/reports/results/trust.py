"""The part of a report that says how far the photos bear the campaign out."""

import json
import math
from collections.abc import Sequence

import xarray as xr

from skymetrology.findings.result import Exhibit, Residual, SharedUnknown, Trust
from skymetrology.reports.page import Folded, Picture, Section, Table, plus_minus

TOLD = 0.8  # of the given uncertainty; photos that leave more of it have said next to nothing

_UNKNOWNS = (
    "All photos of a flight share these. Each starts from the campaign's value, or from what is"
    " usual, and is solved for. What stays uncertain is part of every uncertainty in this report."
)
_RESIDUALS = (
    "How much each kind of observation scatters about the solution, as a standard deviation. The"
    " uncertainties rest on what was found."
)


def trust_section(trust: Trust, result: xr.Dataset) -> Section:
    if not trust.residuals:
        return Section(
            "How well the photos fit",
            ["No photo showed the mirrors' outlines, so nothing could be checked."],
        )
    photos = [
        Picture(
            one.jpeg,
            f"The {one.fit} fit, {one.photo}: {one.residual_px:.2f} px. The magenta lines should"
            " follow the mirrors' edges. On the right is the white box, enlarged.",
            "jpeg",
        )
        for one in map(Exhibit.model_validate, json.loads(result.attrs["outlined_photos"]))
    ]
    unknowns, residuals = _unknowns(trust.shared_unknowns), _residuals(trust.residuals)
    detail = [
        Folded(
            "The lens, the GNSS frame and the other unknowns that all photos share",
            [_UNKNOWNS, unknowns],
        ),
        Folded("How much the observations scatter", [_RESIDUALS, residuals]),
    ]
    return Section("How well the photos fit", [*photos, *detail])


def _unknowns(rows: Sequence[SharedUnknown]) -> Table:
    flights = [row.flight for row in rows]
    columns = {
        "shared unknown": [row.name for row in rows],
        "given": [_figure(row.given, row.given_sigma, row.unit) for row in rows],
        "found": [_figure(row.found, row.found_sigma, row.unit) for row in rows],
        "verdict": [_verdict(row) for row in rows],
    }
    return Table(({"flight": flights} if len(set(flights)) > 1 else {}) | columns)


def _figure(value: float, sigma: float, unit: str) -> str:
    """To two digits of its uncertainty."""
    return plus_minus(value, sigma, unit, min(max(1 - math.floor(math.log10(sigma)), 0), 5))


def _verdict(row: SharedUnknown) -> str:
    if row.contradicted:
        return "held, but contradicted" if row.held else "contradicted, and solved anew"
    if row.held:
        return "held"
    return "agrees" if row.found_sigma < TOLD * row.given_sigma else "this flight cannot tell"


def _residuals(residuals: Sequence[Residual]) -> Table:
    rows = [
        (f"{one.kind} [{one.unit}]", one.expected, one.found, one.found / one.expected)
        for one in residuals
    ]
    return Table.of(("scatter of", "expected", "found", "ratio"), rows)
