"""Passing a result's verdict on to what is made from it.

The verdict sums up a result's checks, and says whether the measurement can be trusted. A truth is
the file of the faults that a simulation built in. It has the form of a result, but no checks.
"""

from collections.abc import Iterator

import xarray as xr

from skymetrology.checks import Check, verdict_of, with_outcome
from skymetrology.files.results import checks_of, summary_of

# This many of a source's doubts are repeated. Its report has them all.
MOST_REASONS = 2


def inherited_checks(result: xr.Dataset, name: str) -> Iterator[Check]:
    """Yield the verdict of a result, which messages call ``name``, as one check.

    Yield nothing for a truth or for a result of the first releases, which have no verdict.
    """
    if "quality" not in summary_of(result):
        return
    checks = checks_of(result)
    reasons = with_outcome(checks, "failure", "doubt")
    if not reasons:
        yield Check("source-verdict", "passed", f"The verdict of {name} is good.", (name,))
        return
    causes = " ".join(reason.message for reason in reasons[:MOST_REASONS])
    message = (
        f"The verdict of {name} is {verdict_of(checks)}, so mend that result first or leave it "
        f"out. {causes}"
    )
    yield Check("source-verdict", "doubt", message, (name,))
