"""The part of a report that says how well the photos agree with the campaign's inputs.

The processor fits the mirrors' outlines in the photos. A *shared unknown* is a figure of that fit
which all photos of a flight have in common, such as the lens's focal length. Its *prior* is the
value and the uncertainty that were given, and its *posterior* is what the fit found.
"""

import json
import math
from collections.abc import Sequence

import xarray as xr

from skymetrology.findings.result import Exhibit, Residual, SharedUnknown, Trust
from skymetrology.reports.page import Folded, Picture, Section, Table, plus_minus

# If an unknown keeps more than this share of its prior uncertainty, the photos have said next to
# nothing about it.
UNINFORMATIVE_SHARE = 0.8
# No figure is written with more decimals than these.
_MOST_DECIMALS = 5

_UNKNOWNS = (
    "All photos of a flight share these. Each starts from the campaign's value, or from what is"
    " usual, and is solved for. What stays uncertain is part of every uncertainty in this report."
)
_RESIDUALS = (
    "How much each kind of observation scatters about the solution, as a standard deviation. The"
    " uncertainties rest on what was found."
)


def trust_section(trust: Trust, result: xr.Dataset) -> Section:
    """Return the section with outlines drawn on photos, the shared unknowns and the residuals."""
    if not trust.residuals:
        return Section(
            "How well the photos fit",
            ["No photo showed the mirrors' outlines, so nothing could be checked."],
        )
    exhibits = map(Exhibit.model_validate, json.loads(result.attrs["outlined_photos"]))
    photos = [_outlined_photo(exhibit) for exhibit in exhibits]
    unknowns = _unknowns(trust.shared_unknowns)
    residuals = _residuals(trust.residuals)
    detail = [
        Folded(
            "The lens, the GNSS frame and the other unknowns that all photos share",
            [_UNKNOWNS, unknowns],
        ),
        Folded("How much the observations scatter", [_RESIDUALS, residuals]),
    ]
    return Section("How well the photos fit", [*photos, *detail])


def _outlined_photo(exhibit: Exhibit) -> Picture:
    """Return a photo on which the processor has drawn the mirrors' fitted outlines."""
    caption = (
        f"The {exhibit.fit} fit, {exhibit.photo}: {exhibit.residual_px:.2f} px. The magenta lines"
        " should follow the mirrors' edges. On the right is the white box, enlarged."
    )
    return Picture(exhibit.jpeg, caption, format="jpeg")


def _unknowns(rows: Sequence[SharedUnknown]) -> Table:
    """Return a table of each shared unknown's prior and posterior, and whether they agree."""
    flights = [row.flight for row in rows]
    columns = {
        "shared unknown": [row.name for row in rows],
        "given": [_figure(row.given, row.given_sigma, row.unit) for row in rows],
        "found": [_figure(row.found, row.found_sigma, row.unit) for row in rows],
        "verdict": [_verdict(row) for row in rows],
    }
    if len(set(flights)) > 1:
        return Table({"flight": flights, **columns})
    return Table(columns)


def _figure(value: float, sigma: float, unit: str) -> str:
    """Return a value with its uncertainty, both rounded to two digits of the uncertainty."""
    decimals = 1 - math.floor(math.log10(sigma))
    return plus_minus(value, sigma, unit, min(max(decimals, 0), _MOST_DECIMALS))


def _verdict(row: SharedUnknown) -> str:
    """Return what the photos say of an unknown's given value. A held one was not solved for."""
    if row.contradicted:
        return "held, but contradicted" if row.held else "contradicted, and solved anew"
    if row.held:
        return "held"
    is_informed = row.found_sigma < UNINFORMATIVE_SHARE * row.given_sigma
    return "agrees" if is_informed else "this flight cannot tell"


def _residuals(residuals: Sequence[Residual]) -> Table:
    """Return a table of the expected and the found scatter of each kind of observation."""
    rows = [
        (f"{row.kind} [{row.unit}]", row.expected, row.found, row.found / row.expected)
        for row in residuals
    ]
    return Table.of(("scatter of", "expected", "found", "ratio"), rows)
