"""Judge a module's figures against their tolerances, and say what the points could not tell.

The points are photogrammetry markers or a laser scan of one trough module. The *bars* are reference
bars of known length, which give the points their scale.
"""

from collections.abc import Iterator

import numpy as np

from skymetrology.checks import Check, Outcome
from skymetrology.errors import listing
from skymetrology.findings.point_cloud import Figure, PointCloudResult, Verdict
from skymetrology.processor.point_cloud.maps import MAP_DENSITY

# The code of the check that each key of [points.tolerances] gives when it fails.
_CODES = {
    "panel_angle_mrad": "panel-angle",
    "absorber_m": "absorber-offset",
    "sag_m": "module-sag",
    "sdx_rms_mrad": "slope-deviation",
    "twist_mrad": "module-twist",
    "bar_m": "bars-tolerance",
}


def against_tolerance(value: float, tolerance: float | None) -> Figure:
    """Return a figure with its verdict. A value of NaN was not measured."""
    verdict: Verdict
    if np.isnan(value):
        verdict = "not measured"
    elif tolerance is None:
        verdict = "no tolerance"
    elif abs(value) <= tolerance:
        verdict = "pass"
    else:
        verdict = "fail"
    return Figure(value=value, tolerance=tolerance, verdict=verdict)


def result_checks(
    findings: PointCloudResult, has_maps: bool, inputs_are_sound: bool
) -> Iterator[Check]:
    """Yield a check for each figure that fails, and a note on all that is assumed or unmeasured.

    ``has_maps`` says whether the points were dense enough for slope maps, and ``inputs_are_sound``
    that no check has doubted the campaign's inputs.
    """
    yield from _tolerance_checks(findings, inputs_are_sound)
    if findings.alignment == "fit":
        message = (
            "The points were aligned by a fit to the design, which hides an offset or a turn of the"
            " whole mirror. The absorber's offset is from the fitted mirror's focal line. The end"
            " toward the file's +y is taken as the module's +y."
        )
        yield Check("aligned-by-fit", "note", message, ("points.alignment",))

    empty = tuple(findings.panels_without_points)
    if empty:
        message = f"No points lie on panel {listing(empty)}."
        yield Check("panels-without-points", "note", message, empty)
    sparse = tuple(findings.panels_with_too_few_points)
    if sparse:
        message = f"Too few points lie on panel {listing(sparse)}."
        yield Check("panels-few-points", "note", message, sparse)
    strays = tuple(findings.markers_off_the_mirror)
    if strays:
        message = f"These markers lie off the mirror, and were not used: {listing(strays)}."
        yield Check("markers-off-mirror", "note", message, strays)
    if not has_maps:
        message = (
            "There are too few points for slope maps and an intercept factor; those need"
            f" {MAP_DENSITY:g} per m², and ripples 40."
        )
        yield Check("point-density", "note", message)


def _tolerance_checks(findings: PointCloudResult, inputs_are_sound: bool) -> Iterator[Check]:
    """Name the figures that are out of tolerance, and those with a tolerance but no value.

    The bars' residual judges the measurement, so it gives a doubt. The others judge the module.
    """
    for key, name, unit, figure in findings.checks.named():
        if figure.verdict == "not measured" and figure.tolerance:
            message = f"A tolerance is set, but this was not measured: {name}."
            yield Check("tolerance-not-measured", "note", message, (f"points.tolerances.{key}",))
        if figure.verdict != "fail":
            continue
        outcome: Outcome = "defect"
        message = (
            f"Out of tolerance: {name} is {figure.value:.2f} {unit}, against {figure.tolerance:g}."
        )
        if key == "bar_m":
            outcome = "doubt"
            message += " Check the lengths in [points] bars."
        elif not inputs_are_sound:
            message += " Mend the doubted input before the module, since it may be the cause."
        yield Check(
            _CODES[key],
            outcome,
            message,
            (findings.module,),
            value=figure.value,
            limit=figure.tolerance,
            unit=unit,
        )
