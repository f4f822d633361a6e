"""How the flux method's checks judge: against a limit, or by whether another reading of an input fits far better."""

from collections.abc import Iterable

import numpy as np

from skymetrology.checks import Check

CLEARLY_BETTER = (
    3.0  # times less misfit; changing one input does not gain that much on errors of other origin
)
LEAST_MISFIT = 0.04  # relative; a smaller one is no larger than a radiometer's own error, and needs no explanation
LOOSEST_FIT = 0.12  # relative; the published pairs of flux and grey value scatter by up to this


def explains(misfit: float, misfit_if_changed: float, least: float = LEAST_MISFIT) -> bool:
    """Return whether a change of one input removes a misfit that is larger than ``least``.

    The misfit that remains stands for the campaign's own noise, so a noisy campaign needs stronger evidence.
    """
    return misfit > least and misfit_if_changed < min(misfit / CLEARLY_BETTER, LOOSEST_FIT)


def fold(ratio: float) -> float:
    """Return the factor by which a ratio lies above or below 1. It is infinite unless the ratio is positive."""
    return max(ratio, 1 / ratio) if ratio > 0 else np.inf


def judged(
    code: str,
    value: float,
    limit: float,
    unit: str,
    *,
    passed: str,
    doubt: str,
    subjects: Iterable[str] = (),
) -> Check:
    """Return a doubt about the subjects if the value exceeds the limit, and otherwise a passed check."""
    if value > limit:
        return Check(code, "doubt", doubt, tuple(subjects), value, limit, unit)
    return Check(code, "passed", passed, (), value, limit, unit)
