"""Whether a soiling plan will measure what it was asked to, with a calibration that holds."""

from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta

import xarray as xr

from skymetrology.checks import Check, Outcome
from skymetrology.errors import counted
from skymetrology.findings.soiling import SoilingPlan
from skymetrology.optics.dust_layer import OLD_HOURS
from skymetrology.planner.coverage import coverage_check

LEAST_CALIBRATION_PHOTOS = 6  # as for [soiling.route] calibration_photos
LEAST_CALIBRATION_SHARE = 0.2  # of the mirror, from each calibration position
GOOD_ENOUGH = 0.7  # of the share of a mirror that the day's best sun lets a meander measure
BETTER_START = 0.9  # the same; below it, the start is the likeliest cause of a poor coverage


def soiling_checks(
    findings: SoilingPlan, prediction: xr.Dataset, start: datetime, calibration_age: timedelta
) -> Iterator[Check]:
    """``calibration_age`` is the longest time from a day's calibration to one of that day's photos."""
    share_at_start = findings.share_by_start.get(f"{start:%H}:{start.minute // 30 * 30:02}", 0.0)
    remedy = _coverage_remedy(findings, share_at_start)
    yield coverage_check(prediction["module"].values, prediction["measured_share"].values, remedy)
    if findings.best_start:
        yield _start_check(
            findings.best_start, share_at_start, findings.share_by_start[findings.best_start]
        )
    if findings.calibration_shares:
        yield _calibration_check(findings.calibration_shares)
        yield _age_check(calibration_age / timedelta(hours=1))


def _coverage_remedy(findings: SoilingPlan, share_at_start: float) -> str:
    causes = []
    if (
        findings.best_start
        and share_at_start < BETTER_START * findings.share_by_start[findings.best_start]
    ):
        causes.append(
            f"The sun suits the mirrors better with a [flight] start at {findings.best_start}."
        )
    if findings.sampled_loops:
        causes.append(
            "A crossing needs many views of a module: make [soiling.route] distance_m nine times"
            " step_m."
        )
    if findings.unsafe_points:
        lacking = counted(findings.unsafe_points, "unsafe point")
        causes.append(
            f"The meander lacks {lacking}. Try another [soiling.route] distance_m, or another"
            " start."
        )
    return (
        " ".join(causes)
        or "Try a smaller [soiling.route] step_m, or mirrors that face nearer to the sun."
    )


def _start_check(best_start: str, share: float, best_share: float) -> Check:
    limit = GOOD_ENOUGH * best_share
    if share >= limit:
        message = (
            f"The sun at the start suits the meander. The best start that day is {best_start}."
        )
        return Check("time-of-day", "passed", message, (), share, limit)
    message = (
        f"A [flight] start at {best_start} would be much better: the meander then sees"
        f" {100 * best_share:.0f} % of a mirror well, not {100 * share:.0f} %."
    )
    return Check("time-of-day", "note", message, ("flight.start",), share, limit)


def _calibration_check(shares: Sequence[float]) -> Check:
    useful = sum(share >= LEAST_CALIBRATION_SHARE for share in shares)
    weak = len(shares) - useful
    outcome: Outcome
    if weak:
        outcome = "doubt" if useful < LEAST_CALIBRATION_PHOTOS else "note"
        message = (
            f"{weak} of {len(shares)} calibration photos see less than 20 % of the mirror near the"
            ' sun, or a glint. Use [soiling.route] calibration = "sphere", or another [flight]'
            " start."
        )
    else:
        outcome, message = (
            "passed",
            "Every calibration photo sees at least 20 % of the mirror near the sun.",
        )
    return Check(
        "calibration-views", outcome, message, (), useful, LEAST_CALIBRATION_PHOTOS, "photos"
    )


def _age_check(hours: float) -> Check:
    message = f"Photos are taken up to {hours:.1f} hours after their day's calibration"
    if hours <= OLD_HOURS:
        return Check("calibration-age", "passed", f"{message}.", (), hours, OLD_HOURS, "h")
    message += (
        f", and lose accuracy beyond {OLD_HOURS:g}. Shorter [flight] working_hours spread them over"
        " more days."
    )
    return Check("calibration-age", "note", message, (), hours, OLD_HOURS, "h")
