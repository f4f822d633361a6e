"""Give the flux method's checks their two ways to judge an input.

One holds a value against a limit. The other tries a changed input, and blames the listed one if
the change makes the frames agree far better. A *misfit* is a relative RMS disagreement.
"""

from collections.abc import Iterable

import numpy as np

from skymetrology.checks import Check

# A changed input must divide the misfit by this. Errors of another origin do not gain that much
# from a change of one input.
CLEARLY_BETTER = 3.0
# A smaller misfit is no larger than a radiometer's error, and needs no explanation.
LEAST_MISFIT = 0.04
# The misfit with the changed input must be below this. It is the largest scatter of a radiometer's
# flux over the grey value in Schmidt's thesis, which the package's docstring cites.
LOOSEST_FIT = 0.12


def explains(misfit: float, misfit_if_changed: float, least: float = LEAST_MISFIT) -> bool:
    """Return whether a change of one input removes a misfit that is larger than ``least``.

    The misfit that remains stands for the campaign's noise, so a noisy campaign needs stronger
    evidence.
    """
    return misfit > least and misfit_if_changed < min(misfit / CLEARLY_BETTER, LOOSEST_FIT)


def fold_change(ratio: float) -> float:
    """Return the factor by which a ratio lies above or below 1: both 2 and 0.5 give 2.

    It is infinite unless the ratio is positive.
    """
    return max(ratio, 1 / ratio) if ratio > 0 else np.inf


def limit_check(
    code: str,
    value: float,
    limit: float,
    unit: str,
    *,
    passed: str,
    doubt: str,
    subjects: Iterable[str] = (),
) -> Check:
    """Return a doubt about the subjects if the value exceeds the limit, or else a passed check.

    ``passed`` and ``doubt`` are the messages of the two outcomes.
    """
    if value > limit:
        return Check(code, "doubt", doubt, tuple(subjects), value=value, limit=limit, unit=unit)
    return Check(code, "passed", passed, value=value, limit=limit, unit=unit)
