"""Passing a result's verdict on to what is made from it."""

from collections.abc import Iterator

import xarray as xr

from skymetrology.checks import Check, verdict_of, with_outcome
from skymetrology.files.results import checks_of, summary_of

MOST_REASONS = 2  # that are repeated; the result's own report has them all


def inherited_checks(result: xr.Dataset, name: str) -> Iterator[Check]:
    """Yield the verdict of a source as one check. A truth has none, and neither have the first releases' results."""
    if "quality" not in summary_of(result):
        return
    checks = checks_of(result)
    reasons = with_outcome(checks, "failure", "doubt")
    if not reasons:
        yield Check("source-verdict", "passed", f"The verdict of {name} is good.", (name,))
        return
    why = " ".join(reason.message for reason in reasons[:MOST_REASONS])
    message = (
        f"The verdict of {name} is {verdict_of(checks)}, so mend that result first or leave it out."
        f" {why}"
    )
    yield Check("source-verdict", "doubt", message, (name,))
