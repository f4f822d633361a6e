"""Check that a soiling plan measures what it was asked to, with a calibration that holds.

A photo measures dust only where the mirror reflects the sky near the sun, but not the sun itself
(a glint). The route is a meander, to and fro over all mirrors, or a sample, which crosses each loop
of a trough field a few times. Each day starts with a calibration flight about one mirror.
"""

from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta

import xarray as xr

from skymetrology.checks import Check, Outcome
from skymetrology.errors import counted
from skymetrology.findings.soiling import SoilingPlan
from skymetrology.optics.dust_layer import OLD_HOURS
from skymetrology.planner.coverage import coverage_check

# A calibration needs this many useful photos, as [soiling.route] calibration_photos does.
LEAST_CALIBRATION_PHOTOS = 6
# A calibration photo is useful if it can measure this share of the mirror, as in DLR's method.
LEAST_CALIBRATION_SHARE = 0.2
# A time of day is good enough if a meander then measures this share of what it does at best.
GOOD_ENOUGH = 0.7
# Below this share of the best, the start is the likeliest cause of a poor coverage.
BETTER_START = 0.9
# A photo of a long row of troughs is placed by its panel gaps, which fade where a pixel covers more
# metres than this. Rendered photos were placed at 0.05, and were not at 0.09.
LARGEST_PIXEL = 0.07


def soiling_checks(
    findings: SoilingPlan, prediction: xr.Dataset, start: datetime, calibration_age: timedelta
) -> Iterator[Check]:
    """Yield the checks of the plan's coverage, its time of day and its calibration flight.

    ``calibration_age`` is the longest time from a day's calibration to one of that day's photos.
    """
    half_hour = start.replace(minute=start.minute // 30 * 30)
    share_at_start = findings.share_by_start.get(f"{half_hour:%H:%M}", 0.0)
    remedy = _coverage_remedy(findings, share_at_start)
    yield coverage_check(prediction["module"].values, prediction["measured_share"].values, remedy)
    if findings.best_start:
        best_share = findings.share_by_start[findings.best_start]
        yield _start_check(findings.best_start, share_at_start, best_share)
    if findings.calibration_shares:
        yield _calibration_check(findings.calibration_shares)
        yield _age_check(calibration_age / timedelta(hours=1))


def resolution_check(distance: float, focal_px: float) -> Check:
    """Check that a camera with this focal length shows troughs sharply enough from ``distance``."""
    pixel_size = distance / focal_px
    message = f"A pixel covers {100 * pixel_size:.1f} cm of the mirrors."
    outcome: Outcome = "passed"
    if pixel_size > LARGEST_PIXEL:
        outcome = "doubt"
        message += (
            " That is too coarse to show the gaps between panels, by which the photos are placed."
            f" Lower [soiling.route] distance_m to {LARGEST_PIXEL * focal_px:.0f} or less."
        )
    subjects = ("soiling.route.distance_m",)
    return Check(
        "resolution", outcome, message, subjects, value=pixel_size, limit=LARGEST_PIXEL, unit="m"
    )


def _coverage_remedy(findings: SoilingPlan, share_at_start: float) -> str:
    """Return what the user could change so that more of the mirrors is measured."""
    causes = []
    best_share = max(findings.share_by_start.values(), default=0.0)
    if share_at_start < BETTER_START * best_share:
        causes.append(
            f"The sun suits the mirrors better with a [flight] start at {findings.best_start}."
        )
    if findings.sampled_loops:
        # With a smaller ratio, each crossing sees its modules from too few angles.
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
    if causes:
        return " ".join(causes)
    return "Try a smaller [soiling.route] step_m, or mirrors that face nearer to the sun."


def _start_check(best_start: str, share: float, best_share: float) -> Check:
    """Compare the share of a mirror that is measured at the start with the day's best."""
    limit = GOOD_ENOUGH * best_share
    if share >= limit:
        message = (
            f"The sun at the start suits the meander. The best start that day is {best_start}."
        )
        return Check("time-of-day", "passed", message, value=share, limit=limit)
    message = (
        f"A [flight] start at {best_start} would be much better: the meander then sees"
        f" {100 * best_share:.0f} % of a mirror well, not {100 * share:.0f} %."
    )
    return Check("time-of-day", "note", message, ("flight.start",), value=share, limit=limit)


def _calibration_check(shares: Sequence[float]) -> Check:
    """Check that the calibration photos are useful, given the share of the mirror in each."""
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
        outcome = "passed"
        message = "Every calibration photo sees at least 20 % of the mirror near the sun."
    limit = LEAST_CALIBRATION_PHOTOS
    return Check("calibration-views", outcome, message, value=useful, limit=limit, unit="photos")


def _age_check(hours: float) -> Check:
    """Check that no photo is taken so long after its calibration that the sky has changed."""
    message = f"Photos are taken up to {hours:.1f} hours after their day's calibration"
    outcome: Outcome = "passed" if hours <= OLD_HOURS else "note"
    if outcome == "passed":
        message += "."
    else:
        message += (
            f", and lose accuracy beyond {OLD_HOURS:g}. Shorter [flight] working_hours spread them"
            " over more days."
        )
    return Check("calibration-age", outcome, message, value=hours, limit=OLD_HOURS, unit="h")
