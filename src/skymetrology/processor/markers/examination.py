"""Cross-examining the bars and the camera file of `locate-markers` against the network."""

from collections.abc import Iterator, Sequence

import numpy as np

from skymetrology.checks import Check, Outcome
from skymetrology.errors import counted, listing
from skymetrology.files.points.markers import NOMINAL_SIDE, Bar
from skymetrology.files.sections.common import CameraSection
from skymetrology.findings.markers import MarkerResult

POOR_RESIDUAL_PX = 1.0  # printed markers are found to a tenth of that
NOTABLE_LENS_ERROR = 0.5  # of the points' uncertainty
SURE = 4.0  # standard deviations, beyond which a bar or a focal length is contradicted
MARKER_WIDTHS = 0.01, 1.0  # metres; nobody prints a coded marker smaller or larger
MANY_LEFT_OUT = 0.25  # of the photos; more are not lost by accident


def network_checks(
    findings: MarkerResult, camera: CameraSection, bars: Sequence[Bar], marker_width: float
) -> Iterator[Check]:
    """Judge the inputs by the adjusted network, in which the coded markers are ``marker_width`` metres wide."""
    if bars:
        scale_check = _scale_check(marker_width)
        yield scale_check
        if not scale_check.passed:
            return  # every length is then wrong, so the other checks would blame the bars' ends or the lens
        yield from _bar_checks(findings, bars)
    else:
        message = (
            "The scale is unknown, since no bar was given. The markers are taken as"
            f" {1e3 * NOMINAL_SIDE:g} mm wide, which is a guess. Give --bars, or [points] bars in"
            " the point-cloud campaign."
        )
        yield Check("marker-scale", "note", message)
    yield (
        _held_lens_check(findings)
        if findings.lens_is_held
        else _focal_length_check(findings, camera)
    )
    yield _residual_check(findings.residual_px)
    if skipped := tuple(findings.skipped_photos):
        share = len(skipped) / (len(skipped) + findings.photos_used)
        message = (
            f"{counted(len(skipped), 'photo')} not placed: {listing(skipped)}. The report says why."
        )
        outcome: Outcome = "doubt" if share > MANY_LEFT_OUT else "note"
        yield Check("photos-placed", outcome, message, skipped, share, MANY_LEFT_OUT)
    if lost := tuple(findings.points_left_out):
        message = (
            f"{counted(len(lost), 'point')} with too few rays: {listing(lost)}. The report says"
            " why."
        )
        yield Check("points-located", "note", message, lost)


def _bar_checks(findings: MarkerResult, bars: Sequence[Bar]) -> Iterator[Check]:
    """Each bar is held against the length that the network has from the other bars alone."""
    strains = {}
    for bar, entry in zip(bars, findings.bars, strict=True):
        if entry.problem:
            is_contradicted = np.isfinite(entry.misfit_mm)  # or else one of its ends was not seen
            message = f"The bar {bar} was not used: {entry.problem}."
            yield Check("bar-used", "doubt" if is_contradicted else "note", message, (str(bar),))
        else:
            sigma_mm = np.hypot(1e3 * bar.uncertainty, findings.point_uncertainty_mm)
            strains[bar] = abs(entry.misfit_left_out_mm) / sigma_mm
    worst = max(strains, key=strains.__getitem__)
    if len(strains) == 1:
        message = (
            f"The scale rests on one bar, {worst}, which nothing checks. Add a second one"
            " across it."
        )
        yield Check("bars-agree", "note", message, (str(worst),))
    elif strains[worst] > SURE:
        message = (
            f"The bar {worst} misses the length that the others give it by {strains[worst]:.0f}"
            " times the uncertainty. Check the bars' length_m and uncertainty_m."
        )
        yield Check("bars-agree", "doubt", message, (str(worst),), strains[worst], SURE)
    else:
        yield Check(
            "bars-agree",
            "passed",
            "Each bar has the length that the others give it.",
            (),
            strains[worst],
            SURE,
        )


def _scale_check(marker_width: float) -> Check:
    """Bars that are all in the wrong unit agree with one another, but give the markers an impossible size."""
    message = f"By the bars, the coded markers are {1e3 * marker_width:.1f} mm wide."
    if MARKER_WIDTHS[0] <= marker_width <= MARKER_WIDTHS[1]:
        return Check("marker-scale", "passed", message, (), marker_width, MARKER_WIDTHS[1], "m")
    limit = float(np.clip(marker_width, *MARKER_WIDTHS))
    message += (
        " So the bars' lengths are not in metres, and no coordinate is. Convert length_m, or put"
        " the unit into its heading, such as length_cm."
    )
    return Check("marker-scale", "doubt", message, (), marker_width, limit, "m")


def _held_lens_check(findings: MarkerResult) -> Check:
    moved, limit = findings.held_lens_error_mm, NOTABLE_LENS_ERROR * findings.point_uncertainty_mm
    if moved <= limit:
        return Check(
            "held-lens", "passed", "The photos bear the held lens out.", (), moved, limit, "mm"
        )
    message = (
        f"The photos disagree with the held lens: refining it would move the points by {moved:.1f}"
        " mm RMS. The uncertainties allow for it. Set self_calibrate = true."
    )
    return Check("held-lens", "doubt", message, ("camera.self_calibrate",), moved, limit, "mm")


def _focal_length_check(findings: MarkerResult, camera: CameraSection) -> Check:
    given, found = findings.given_lens[0], findings.lens[0]
    change, limit = 100 * abs(found / given - 1), SURE * camera.focal_uncertainty_percent
    message = (
        f"The photos give a focal length of {found:.1f} px, and the camera file {given:.1f} px."
    )
    if change <= limit:
        return Check("focal-length", "passed", message, (), change, limit, "%")
    message += (
        " The photos' was used. Check that the file is of this lens, zoom and focus, and correct"
        " its fx_px."
    )
    return Check("focal-length", "doubt", message, ("camera.fx_px",), change, limit, "%")


def _residual_check(residual_px: float) -> Check:
    message = f"The rays miss by {residual_px:.2f} px."
    outcome: Outcome = "doubt" if residual_px > POOR_RESIDUAL_PX else "passed"
    if outcome == "doubt":
        message += " Check the camera file, and that no marker moved and the focus stayed the same."
    return Check("ray-residuals", outcome, message, (), residual_px, POOR_RESIDUAL_PX, "px")
