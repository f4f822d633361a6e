"""The question that every method's plan answers: will it measure what it was asked to?"""

import numpy as np

from skymetrology.checks import Check, Outcome
from skymetrology.errors import listing
from skymetrology.numeric import Array

LEAST_SHARE = 0.75  # of what was asked for. Rims, shadows and a tube's ends cost a sound plan up to about 15 %
HARDLY_ANY = 0.1  # a plan that measures less than this share is not worth flying
POOR_SHARE = (
    0.5  # a mirror of which less is measured is named, since its mean no longer stands for it
)


def coverage_check(ids: Array, shares: Array, remedy: str) -> Check:
    """Judge a plan by the share of each mirror that it will measure. The ``remedy`` is told where some fall short."""
    share = float(np.mean(shares))
    poor = tuple(ids[shares < POOR_SHARE].tolist())
    message = f"The plan will measure {100 * share:.0f} % of the mirror that it was asked to."
    if poor and share >= HARDLY_ANY:
        message += f" Less than half of {listing(poor)} will be measured."
    outcome = outcome_of_share(share, some_are_poor=bool(poor))
    if outcome != "passed":
        message += f" {remedy}"
    return Check("planned-coverage", outcome, message, poor, share, LEAST_SHARE)


def outcome_of_share(share: float, *, some_are_poor: bool) -> Outcome:
    """Return what it means that a plan measures this share of what it was asked to."""
    if share < HARDLY_ANY:
        return "failure"
    if share < LEAST_SHARE:
        return "doubt"
    return "note" if some_are_poor else "passed"
