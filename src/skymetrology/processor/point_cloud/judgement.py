"""A module's figures against their tolerances, and what the points could not tell."""

from collections.abc import Iterator

from skymetrology.checks import Check, Outcome
from skymetrology.errors import listing
from skymetrology.findings.point_cloud import PointCloudResult
from skymetrology.processor.point_cloud.maps import MAP_DENSITY

_CODES = {
    "panel_angle_mrad": "panel-angle",
    "absorber_m": "absorber-offset",
    "sag_m": "module-sag",
    "sdx_rms_mrad": "slope-deviation",
    "twist_mrad": "module-twist",
    "bar_m": "bars-tolerance",
}


def result_checks(
    findings: PointCloudResult, has_maps: bool, are_inputs_sound: bool
) -> Iterator[Check]:
    """Yield the figures that fail as defects, and a note for each thing that was assumed or not measured."""
    for key, name, unit, figure in findings.checks.named():
        if figure.verdict == "fail":
            message = (
                f"Out of tolerance: {name} is {figure.value:.2f} {unit}, against"
                f" {figure.tolerance:g}."
            )
            is_of_measurement = key == "bar_m"
            if is_of_measurement:
                message += " Check the lengths in [points] bars."
            elif not are_inputs_sound:
                message += " Mend the doubted input before the module, since it may be the cause."
            outcome: Outcome = "doubt" if is_of_measurement else "defect"
            yield Check(
                _CODES[key],
                outcome,
                message,
                (findings.module,),
                figure.value,
                figure.tolerance,
                unit,
            )
        elif figure.verdict == "not measured" and figure.tolerance:
            message = f"A tolerance is set, but this was not measured: {name}."
            yield Check("tolerance-not-measured", "note", message, (f"points.tolerances.{key}",))
    if findings.alignment == "fit":
        message = (
            "The points were aligned by a fit to the design, which hides an offset or a turn of the"
            " whole mirror. The absorber's offset is from the fitted mirror's focal line. The end"
            " toward the file's +y is taken as the module's +y."
        )
        yield Check("aligned-by-fit", "note", message, ("points.alignment",))
    for code, names, text in (
        ("panels-without-points", findings.panels_without_points, "No points lie on panel"),
        ("panels-few-points", findings.panels_with_too_few_points, "Too few points lie on panel"),
        (
            "markers-off-mirror",
            findings.markers_off_the_mirror,
            "These markers lie off the mirror, and were not used:",
        ),
    ):
        if names:
            yield Check(code, "note", f"{text} {listing(names)}.", tuple(names))
    if not has_maps:
        message = (
            "There are too few points for slope maps and an intercept factor; those need"
            f" {MAP_DENSITY:g} per m², and ripples 40."
        )
        yield Check("point-density", "note", message)
