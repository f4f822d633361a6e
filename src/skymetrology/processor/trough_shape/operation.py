"""What is checked of a plant in operation: which collectors did not track, and what the drive log covers."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from skymetrology.checks import Check, quality_summary
from skymetrology.errors import counted, listing
from skymetrology.files.results import checks_of, with_summary
from skymetrology.numeric import by_label
from skymetrology.plant.collectors import Collectors
from skymetrology.plant.drives import DEAD_BAND_SIGMA, DEFOCUSED
from skymetrology.processor.pose.fixes import Search
from skymetrology.processor.pose.survey import Survey
from skymetrology.processor.trough_shape.observe import modules_in_view

STOWED = np.radians(15.0)  # no control room defocuses by more
LOOK_INTERVAL = 2.0  # seconds between the pictures at whose times the log is looked at
NOT_TRACKING = "collectors-not-tracking"
MANY_ASTRAY = (
    0.05  # of the collectors; fewer seldom make up enough of one picture to bend its outlines
)
MOSTLY_LOGGED = 0.5  # of the visits; a log that covers fewer is of another time or plant


def logged_off_sun(survey: Survey, searches: Sequence[Search]) -> dict[int, float]:
    """Return the collectors in these pictures that the log shows away from the sun, and by what angle."""
    drives = survey.drives
    if not drives or not any(drives.records):
        return {}
    by_sun = replace(survey, drives=replace(drives, records=(None,) * len(drives.records)))
    leads: dict[int, float] = {}
    last_look = -np.inf
    for search in searches:
        if abs(search.fix.time - last_look) < LOOK_INTERVAL:
            continue
        last_look = search.fix.time
        modules, time = modules_in_view(by_sun, search), np.array([last_look])
        commanded = drives.commanded(modules, time).elevations - drives.offset
        from_sun = (commanded - drives.sun_elevations(modules, time))[:, 0]
        is_off = np.abs(from_sun) > DEFOCUSED
        leads |= zip(
            drives.of_module[modules[is_off]].tolist(), from_sun[is_off].tolist(), strict=True
        )
    return leads


def state_text(from_sun: float) -> str:
    """Return 'stowed', or 'defocused' with the angle."""
    return "stowed" if abs(from_sun) > STOWED else f"defocused by {abs(np.degrees(from_sun)):.1f}°"


def off_sun_checks(
    result: xr.Dataset, collectors: Collectors, by_log: Mapping[int, float], lost: Sequence[int]
) -> list[Check]:
    """Name the collectors that did not follow the sun: by the log, by their pointing, or by their absence.

    ``by_log`` is from `logged_off_sun`, and ``lost`` holds the modules that were swept in vain.
    """
    checks = []
    if by_log:
        named = listing(
            f"{collectors.names[number]} ({state_text(angle)})"
            for number, angle in sorted(by_log.items())
        )
        message = (
            f"By the drive log, {counted(len(by_log), 'collector')} did not follow the sun while"
            f" the drone passed: {named}. Fly over them again once they track."
        )
        checks.append(
            Check("collectors-defocused", "note", message, _names(collectors, sorted(by_log)))
        )

    pointing = result["pointing_error"].values / 1e3
    is_lost = np.isin(np.arange(len(pointing)), lost)
    astray, absent = {}, []
    for modules in by_label(collectors.of_module):
        number, found = (
            int(collectors.of_module[modules[0]]),
            pointing[modules][np.isfinite(pointing[modules])],
        )
        if number in by_log:
            continue
        if len(found) and abs(np.median(found)) > DEFOCUSED:
            astray[number] = float(np.median(found))
        elif not len(found) and 2 * is_lost[modules].sum() > len(modules):
            absent.append(number)
    if astray and 2 * len(astray) <= len(np.unique(collectors.of_module[np.isfinite(pointing)])):
        named = listing(
            f"{collectors.names[number]} ({np.degrees(angle):+.1f}°)"
            for number, angle in astray.items()
        )
        message = (
            f"These collectors stood far from the sun: {named}. Ask the control room whether they"
            " were defocused. If not, their drives are stuck or their encoders have slipped."
        )
        checks.append(
            Check("collectors-off-sun", "defect", message, _names(collectors, list(astray)))
        )
    if absent and np.isfinite(pointing).any():
        names = _names(collectors, absent)
        message = (
            f"No module of {listing(names)} showed the tube's image where a tracking collector"
            " would. Ask the control room whether they were stowed or defocused, and fly over them"
            " again."
        )
        checks.append(Check(NOT_TRACKING, "note", message, names))
    return checks


def misleading_collectors(result: xr.Dataset, collectors: Collectors) -> tuple[int, ...]:
    """Return the collectors that were sought facing the sun and did not, if they are many.

    Outlines that are degrees off bend a picture's fit, and with it the maps of the next rows.
    """
    names = {
        name for check in checks_of(result) if check.code == NOT_TRACKING for name in check.subjects
    }
    measured = np.unique(collectors.of_module[np.isfinite(result["sdx_rms"].values)])
    if len(names) < MANY_ASTRAY * (len(names) + len(measured)):
        return ()
    return tuple(number for number, name in enumerate(collectors.names) if name in names)


def with_earlier_absences(result: xr.Dataset, first: xr.Dataset) -> xr.Dataset:
    """Carry over what an evaluation has found of the collectors that the next one did not look for.

    A row that is absent at the field's end may still mean that the layout is shifted by a row.
    """
    kept = [check for check in checks_of(first) if check.code == NOT_TRACKING]
    for check in checks_of(first):
        if check.code == "mirror-identity" and not check.passed:
            remedy = "If those collectors were only stowed, a [trough] drive_log settles this."
            kept.append(replace(check, message=f"{check.message} {remedy}"))
    replaced = {check.code for check in kept}
    others = [check for check in checks_of(result) if check.code not in replaced]
    return with_summary(result, quality_summary([*others, *kept]))


def log_coverage_check(
    result: xr.Dataset, collectors: Collectors, log_name: str | None
) -> list[Check]:
    """Say where the sun has stood in for the drive log."""
    shares = result["logged_share"].values
    if not np.isfinite(shares).any():
        return []
    consequence = (
        "tracking_deviation is then counted from the sun, and each pass holds the drive's dead"
        f" band of ±{1e3 * DEAD_BAND_SIGMA:.1f} mrad."
    )
    if not log_name:
        message = (
            f"There is no drive log. {consequence} With [trough] drive_log the corrections are"
            " surer."
        )
        return [Check("drive-log-coverage", "note", message, ("drive_log",))]
    covered = float(np.nanmean(shares))
    figures = 100 * covered, 100 * MOSTLY_LOGGED, "%"
    if covered == 1:
        return [
            Check(
                "drive-log-coverage",
                "passed",
                f"{log_name} covers every pass.",
                (log_name,),
                *figures,
            )
        ]
    names = _names(collectors, np.unique(collectors.of_module[shares < 1]).tolist())
    message = (
        f"{log_name} gives no usable angle for {listing(names)} at the time of a pass."
        f" {consequence} Check the collectors' names in it, and that it spans the whole flight by"
        " the camera's clock."
    )
    return [
        Check(
            "drive-log-coverage",
            "note" if covered >= MOSTLY_LOGGED else "doubt",
            message,
            names,
            *figures,
        )
    ]


def stepped_check(collectors: Collectors, modules: Sequence[int]) -> list[Check]:
    """Name the collectors of which a sweep was left out for a step of the drive."""
    if not modules:
        return []
    names = _names(collectors, np.unique(collectors.of_module[modules]).tolist())
    message = (
        f"The drives of {listing(names)} stepped during a sweep, at a moment that could not be"
        " told. Those sweeps were left out, and the other passes were used."
    )
    return [Check("drive-steps", "note", message, names)]


def _names(collectors: Collectors, numbers: Sequence[int]) -> tuple[str, ...]:
    return tuple(collectors.names[number] for number in numbers)
