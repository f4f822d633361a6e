"""Turn the fitted mounts into checks: doubts about the measurements, and defects of the plant.

A *mount* is a heliostat's pedestal with its two drives, and its model has six faults. Its *verdict*
is "good", "new offsets" if two constants in the controller would mend it, "mechanic" if they would
not, or "measure again" if the model is too uncertain to say.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import stats

from skymetrology.checks import Check, Outcome
from skymetrology.errors import listing
from skymetrology.files.readings.orientations import Orientations
from skymetrology.findings.tracking import TrackingResult
from skymetrology.numeric import Array, length
from skymetrology.processor.tracking.mount import LEAST_POOLED, UNREPEATABLE, WRONG, MountFit

# Outliers are doubted if sound measurements would give so many with less than this probability.
CHANCE = 0.01
# No sound measurement is off by this many of its stated uncertainties.
GROSS = 10.0

# This many orientations give six equations for the six faults, and leave none to show a scatter.
_JUST_DETERMINED = 3
_MOST_NAMED = 8  # outliers in one message


def model_checks(
    by_heliostat: Sequence[Orientations],
    mounts: Sequence[MountFit],
    verdicts: Array,
    field_variance_factor: float,
    findings: TrackingResult,
) -> Iterator[Check]:
    """Yield the checks of a field's tracking models.

    The first three arguments have one entry for each heliostat. ``field_variance_factor`` is the
    field's usual ratio of the measurements' true variance to their stated one.
    """
    overdetermined = sum(len(orientations) > _JUST_DETERMINED for orientations in by_heliostat)
    if field_variance_factor > 1 or overdetermined >= LEAST_POOLED:
        yield _scatter_check(np.sqrt(field_variance_factor))
    if findings.outliers:
        yield _outlier_check(by_heliostat, mounts, field_variance_factor, findings)

    ids = np.array([orientations.ids[0] for orientations in by_heliostat])
    is_inconsistent = np.array([mount.is_inconsistent for mount in mounts])
    inconsistent = tuple(ids[is_inconsistent].tolist())
    if inconsistent:
        message = (
            f"The measurements of {listing(inconsistent)} disagree, and no single one is to blame."
            " Check their ids, commands and uncertainty_mrad, and that the controller's offsets"
            " stayed the same. If so, look for a loose drive."
        )
        yield Check("mounts-repeatable", "doubt", message, inconsistent)

    uncertain = tuple(ids[verdicts == "measure again"].tolist())
    if uncertain:
        message = (
            f"The orientations of {listing(uncertain)} are too few or too alike for a sure model."
            " mounts.csv says where to measure."
        )
        yield Check("orientations-spread", "note", message, uncertain)
    if not findings.is_yearly:
        message = "For the errors over a year, name the site and aim point with --campaign."
        yield Check("errors-yearly", "note", message)

    tolerance = findings.tolerance_mrad
    faulty = tuple(ids[(verdicts == "mechanic") & ~is_inconsistent].tolist())
    if faulty:
        message = (
            f"New offsets will not do for {listing(faulty)}. Give the controller the whole model,"
            " or send a mechanic."
        )
        yield Check("mount-faults", "defect", message, faulty, limit=tolerance, unit="mrad")

    offset = tuple(ids[verdicts == "new offsets"].tolist())
    if offset:
        message = (
            f"Tracking is off on {listing(offset)}. Give the controller the new offsets in"
            " mounts.csv."
        )
        yield Check("tracking-offset", "defect", message, offset, limit=tolerance, unit="mrad")


def _scatter_check(ratio: float) -> Check:
    """Judge the ratio of the field's true scatter to the stated one."""
    finding = (
        f"The measurements scatter {ratio:.1f} times as much as they state. The uncertainties allow"
        " for it."
    )
    outcome: Outcome
    if ratio > UNREPEATABLE:
        outcome = "doubt"
        message = (
            f"{finding} Check the unit of uncertainty_mrad, that ids and commands stand in the"
            " right rows, and that the controller's offsets stayed the same."
        )
    elif ratio > 1:
        outcome = "note"
        message = f"{finding} Backlash, wind or sag may do that."
    else:
        outcome = "passed"
        message = "The field's measurements scatter no more than they state."
    return Check("orientations-scatter", outcome, message, value=ratio, limit=UNREPEATABLE)


def _outlier_check(
    by_heliostat: Sequence[Orientations],
    mounts: Sequence[MountFit],
    field_variance_factor: float,
    findings: TrackingResult,
) -> Check:
    """Name the measurements that were left out.

    A large field loses a few by chance, which is a note. More, or a gross one, are a doubt.
    """
    largest_by_id = {}
    for orientations, mount in zip(by_heliostat, mounts, strict=True):
        if not mount.is_used.all():
            in_sigmas = length(mount.residuals) / orientations.sigma
            largest_by_id[str(orientations.ids[0])] = in_sigmas[~mount.is_used].max()
    worst = max(largest_by_id.values()) / np.sqrt(field_variance_factor)

    # A sound measurement is rejected if its χ², of two degrees of freedom, exceeds WRONG by chance.
    expected_count = findings.measurements * stats.chi2.sf(WRONG, 2)
    chance_of_as_many = stats.poisson.sf(len(findings.outliers) - 1, expected_count)
    outcome: Outcome = "doubt" if chance_of_as_many < CHANCE or worst > GROSS else "note"
    message = (
        "Left out, since the other measurements contradict them:"
        f" {'; '.join(findings.outliers[:_MOST_NAMED])}. Check those rows' ids and angles."
    )
    ids = tuple(largest_by_id)
    return Check("orientations-outliers", outcome, message, ids, value=worst, limit=GROSS)
