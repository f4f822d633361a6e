"""The checks of `locate-markers`: whether the network bears out the bars and the camera file.

The *network* is the photos' poses and the points' coordinates, as adjusted together. A *ray* is one
point as one photo shows it, and a *bar* is a measured distance between two points. A *held* lens is
taken from the camera file as it is, instead of being refined with the network.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from skymetrology.checks import Check
from skymetrology.errors import counted, listing
from skymetrology.files.points.markers import NOMINAL_SIDE, Bar
from skymetrology.files.sections.common import CameraSection
from skymetrology.findings.markers import MarkerResult

# An RMS residual beyond this many pixels is a doubt. Printed markers are found to a tenth of that.
POOR_RESIDUAL_PX = 1.0
# A held lens is doubted if refining it would move the points by this share of their uncertainty.
NOTABLE_LENS_ERROR = 0.5
# A bar or a focal length is contradicted beyond this many sigmas.
SURE = 4.0
# Nobody prints a coded marker that is smaller or larger than this, in metres.
MARKER_WIDTHS = 0.01, 1.0
# If more than this share of the photos cannot be placed, that is no accident, and is a doubt.
MANY_LEFT_OUT = 0.25


def network_checks(
    findings: MarkerResult, camera: CameraSection, bars: Sequence[Bar], marker_width: float
) -> Iterator[Check]:
    """Yield the checks of the scale, the bars, the lens and the residuals, and what was left out.

    ``marker_width`` is the coded markers' side in the adjusted network, in metres.
    """
    if bars:
        scale_check = _scale_check(marker_width)
        yield scale_check
        if not scale_check.passed:
            # Every length is wrong, so the other checks would blame the bars' ends or the lens.
            return
        yield from _bar_checks(findings, bars)
    else:
        message = (
            "The scale is unknown, since no bar was given. The markers are taken as"
            f" {1e3 * NOMINAL_SIDE:g} mm wide, which is a guess. Give --bars, or [points] bars in"
            " the point-cloud campaign."
        )
        yield Check("marker-scale", "note", message)
    if findings.lens_is_held:
        yield _held_lens_check(findings)
    else:
        yield _focal_length_check(findings, camera)
    yield _residual_check(findings.residual_px)
    yield from _left_out_checks(findings)


def _left_out_checks(findings: MarkerResult) -> Iterator[Check]:
    """Name the photos that were not placed, and the points that were not located."""
    photos = tuple(findings.skipped_photos)
    if photos:
        share = len(photos) / (len(photos) + findings.photos_used)
        message = (
            f"{counted(len(photos), 'photo')} not placed: {listing(photos)}. The report says why."
        )
        yield Check(
            code="photos-placed",
            outcome="doubt" if share > MANY_LEFT_OUT else "note",
            message=message,
            subjects=photos,
            value=share,
            limit=MANY_LEFT_OUT,
        )
    points = tuple(findings.points_left_out)
    if points:
        message = (
            f"{counted(len(points), 'point')} with too few rays: {listing(points)}. The report says"
            " why."
        )
        yield Check("points-located", "note", message, points)


def _bar_checks(findings: MarkerResult, bars: Sequence[Bar]) -> Iterator[Check]:
    """Name the unused bars, and test each other one against the length that the rest give it."""
    sigmas_off = {}
    for bar, entry in zip(bars, findings.bars, strict=True):
        if entry.problem:
            is_contradicted = np.isfinite(entry.misfit_mm)  # or else one of its ends was not seen
            message = f"The bar {bar} was not used: {entry.problem}."
            yield Check("bar-used", "doubt" if is_contradicted else "note", message, (str(bar),))
        else:
            sigma_mm = np.hypot(1e3 * bar.uncertainty, findings.point_uncertainty_mm)
            sigmas_off[bar] = abs(entry.misfit_left_out_mm) / sigma_mm
    worst = max(sigmas_off, key=lambda bar: sigmas_off[bar])
    if len(sigmas_off) == 1:
        message = (
            f"The scale rests on one bar, {worst}, which nothing checks. Add a second one"
            " across it."
        )
        yield Check("bars-agree", "note", message, (str(worst),))
    elif sigmas_off[worst] > SURE:
        message = (
            f"The bar {worst} misses the length that the others give it by {sigmas_off[worst]:.0f}"
            " times the uncertainty. Check the bars' length_m and uncertainty_m."
        )
        subjects = (str(worst),)
        yield Check("bars-agree", "doubt", message, subjects, value=sigmas_off[worst], limit=SURE)
    else:
        message = "Each bar has the length that the others give it."
        yield Check("bars-agree", "passed", message, value=sigmas_off[worst], limit=SURE)


def _scale_check(marker_width: float) -> Check:
    """Test whether the bars give the markers a plausible size.

    Bars that are all in the wrong unit agree with one another, so only this test exposes them.
    """
    least, most = MARKER_WIDTHS
    message = f"By the bars, the coded markers are {1e3 * marker_width:.1f} mm wide."
    if least <= marker_width <= most:
        return Check("marker-scale", "passed", message, value=marker_width, limit=most, unit="m")
    limit = float(np.clip(marker_width, least, most))
    message += (
        " So the bars' lengths are not in metres, and no coordinate is. Convert length_m, or put"
        " the unit into its heading, such as length_cm."
    )
    return Check("marker-scale", "doubt", message, value=marker_width, limit=limit, unit="m")


def _held_lens_check(findings: MarkerResult) -> Check:
    """Test whether refining the held lens would move the points notably."""
    moved_mm = findings.held_lens_error_mm
    limit = NOTABLE_LENS_ERROR * findings.point_uncertainty_mm
    if moved_mm <= limit:
        message = "The photos bear the held lens out."
        return Check("held-lens", "passed", message, value=moved_mm, limit=limit, unit="mm")
    message = (
        "The photos disagree with the held lens: refining it would move the points by"
        f" {moved_mm:.1f} mm RMS. The uncertainties allow for it. Set self_calibrate = true."
    )
    subjects = ("camera.self_calibrate",)
    return Check("held-lens", "doubt", message, subjects, value=moved_mm, limit=limit, unit="mm")


def _focal_length_check(findings: MarkerResult, camera: CameraSection) -> Check:
    """Test the refined focal length against the camera file's and its stated uncertainty."""
    given, found = findings.given_lens[0], findings.lens[0]  # fx is a lens's first parameter
    percent = 100 * abs(found / given - 1)
    limit = SURE * camera.focal_uncertainty_percent
    message = (
        f"The photos give a focal length of {found:.1f} px, and the camera file {given:.1f} px."
    )
    if percent <= limit:
        return Check("focal-length", "passed", message, value=percent, limit=limit, unit="%")
    message += (
        " The photos' was used. Check that the file is of this lens, zoom and focus, and correct"
        " its fx_px."
    )
    subjects = ("camera.fx_px",)
    return Check("focal-length", "doubt", message, subjects, value=percent, limit=limit, unit="%")


def _residual_check(residual_px: float) -> Check:
    is_poor = residual_px > POOR_RESIDUAL_PX
    message = f"The rays miss by {residual_px:.2f} px."
    if is_poor:
        message += " Check the camera file, and that no marker moved and the focus stayed the same."
    return Check(
        code="ray-residuals",
        outcome="doubt" if is_poor else "passed",
        message=message,
        value=residual_px,
        limit=POOR_RESIDUAL_PX,
        unit="px",
    )
