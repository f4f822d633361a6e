"""What the fitted mounts say of the measurements, and of the plant."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import stats

from skymetrology.checks import Check, Outcome
from skymetrology.errors import listing
from skymetrology.files.readings.orientations import Orientations
from skymetrology.findings.tracking import TrackingResult
from skymetrology.numeric import Array, length
from skymetrology.processor.tracking.mount import LEAST_POOLED, UNREPEATABLE, WRONG, Mount

CHANCE = 0.01  # with which right measurements may lose so many of their number as outliers
GROSS = 10.0  # stated uncertainties; no right measurement misses by as much


def model_checks(
    seen: Sequence[Orientations],
    mounts: Sequence[Mount],
    verdicts: Array,
    usual: float,
    findings: TrackingResult,
) -> Iterator[Check]:
    """Judge the fit. ``seen``, ``mounts`` and ``verdicts`` are by heliostat, and ``usual`` is the field's excess."""
    ids = np.array([own.ids[0] for own in seen])
    if (
        usual > 1 or sum(len(own) > 3 for own in seen) >= LEAST_POOLED
    ):  # three orientations leave no equation over
        yield _scatter_check(np.sqrt(usual))
    if findings.outliers:
        yield _outlier_check(seen, mounts, usual, findings)
    is_inconsistent = np.array([mount.is_inconsistent for mount in mounts])
    if names := tuple(ids[is_inconsistent].tolist()):
        message = (
            f"The measurements of {listing(names)} disagree, and no single one is to blame. Check"
            " their ids, commands and uncertainty_mrad, and that the controller's offsets stayed"
            " the same. If so, look for a loose drive."
        )
        yield Check("mounts-repeatable", "doubt", message, names)
    if names := tuple(ids[verdicts == "measure again"].tolist()):
        message = (
            f"The orientations of {listing(names)} are too few or too alike for a sure model."
            " mounts.csv says where to measure."
        )
        yield Check("orientations-spread", "note", message, names)
    if not findings.is_yearly:
        yield Check(
            "errors-yearly",
            "note",
            "For the errors over a year, name the site and aim point with --campaign.",
        )
    if names := tuple(ids[(verdicts == "mechanic") & ~is_inconsistent].tolist()):
        remedy = "Give the controller the whole model, or send a mechanic."
        message = f"New offsets will not do for {listing(names)}. {remedy}"
        yield Check("mount-faults", "defect", message, names, None, findings.tolerance_mrad, "mrad")
    if names := tuple(ids[verdicts == "new offsets"].tolist()):
        message = (
            f"Tracking is off on {listing(names)}. Give the controller the new offsets in"
            " mounts.csv."
        )
        yield Check(
            "tracking-offset", "defect", message, names, None, findings.tolerance_mrad, "mrad"
        )


def _scatter_check(ratio: float) -> Check:
    outcome: Outcome = "doubt" if ratio > UNREPEATABLE else "note" if ratio > 1 else "passed"
    scatter = (
        f"The measurements scatter {ratio:.1f} times as much as they state. The uncertainties allow"
        " for it."
    )
    messages = {
        "passed": "The field's measurements scatter no more than they state.",
        "note": f"{scatter} Backlash, wind or sag may do that.",
        "doubt": (
            f"{scatter} Check the unit of uncertainty_mrad, that ids and commands stand in the"
            " right rows, and that the controller's offsets stayed the same."
        ),
    }
    return Check("orientations-scatter", outcome, messages[outcome], (), ratio, UNREPEATABLE)


def _outlier_check(
    seen: Sequence[Orientations], mounts: Sequence[Mount], usual: float, findings: TrackingResult
) -> Check:
    """Among a large field's measurements, a few are left out by chance. That is a note, and more are a doubt."""
    spoilt = [(own, mount) for own, mount in zip(seen, mounts, strict=True) if not mount.used.all()]
    worst = max(
        (length(mount.misses) / own.sigma)[~mount.used].max() for own, mount in spoilt
    ) / np.sqrt(usual)
    expected = findings.measurements * stats.chi2.sf(WRONG, 2)
    are_many = stats.poisson.sf(len(findings.outliers) - 1, expected) < CHANCE
    message = (
        "Left out, since the other measurements contradict them:"
        f" {'; '.join(findings.outliers[:8])}. Check those rows' ids and angles."
    )
    outcome: Outcome = "doubt" if are_many or worst > GROSS else "note"
    return Check(
        "orientations-outliers",
        outcome,
        message,
        tuple(str(own.ids[0]) for own, _ in spoilt),
        worst,
        GROSS,
    )
