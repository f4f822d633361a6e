"""The question that every method's plan answers: will it measure what it was asked to?"""

import numpy as np

from skymetrology.checks import Check, Outcome
from skymetrology.errors import listing
from skymetrology.numeric import Array

# A plan that measures less than this share of what was asked is doubted. Rims, shadows and a tube's
# ends cost a sound plan up to about 15 %.
LEAST_SHARE = 0.75
# A plan that measures less than this share is not worth flying.
HARDLY_ANY = 0.1
# A mirror of which less than this share is measured is named, since its mean no longer stands for
# it.
POOR_SHARE = 0.5


def coverage_check(ids: Array, shares: Array, remedy: str) -> Check:
    """Judge a plan by the share that it will measure of each mirror with these ids.

    The ``remedy`` is added to the message where some fall short.
    """
    share = float(np.mean(shares))
    poor = tuple(ids[shares < POOR_SHARE].tolist())
    message = f"The plan will measure {100 * share:.0f} % of the mirror that it was asked to."
    if poor and share >= HARDLY_ANY:
        message += f" Less than half of {listing(poor)} will be measured."
    outcome = outcome_of_share(share, some_are_poor=bool(poor))
    if outcome != "passed":
        message += f" {remedy}"
    return Check("planned-coverage", outcome, message, poor, value=share, limit=LEAST_SHARE)


def outcome_of_share(share: float, *, some_are_poor: bool) -> Outcome:
    """Return a check's outcome for a plan that measures this share of what it was asked to."""
    if share < HARDLY_ANY:
        return "failure"
    if share < LEAST_SHARE:
        return "doubt"
    return "note" if some_are_poor else "passed"
