"""Checks of a plant in operation: which collectors did not track, and what the drive log covers.

A collector is the modules that one drive turns. The drive log is the plant's record of their
commanded elevations. A defocused collector is turned a little off the sun on purpose, and a stowed
one far off. An absent one was looked for facing the sun, and not found. A sweep is one passage of
the absorber tube's image over a module.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from skymetrology.checks import Check, quality_summary
from skymetrology.errors import counted, listing
from skymetrology.files.results import checks_of, with_summary
from skymetrology.numeric import Array, by_label
from skymetrology.plant.collectors import Collectors
from skymetrology.plant.drives import DEAD_BAND_SIGMA, DEFOCUSED
from skymetrology.processor.pose.fixes import Search
from skymetrology.processor.pose.survey import Survey
from skymetrology.processor.trough_shape.observe import modules_in_view

# A collector that stands further than this from the sun is stowed, since no control room defocuses
# by more.
STOWED = np.radians(15.0)
# The seconds between the pictures at whose times the log is looked at.
LOOK_INTERVAL = 2.0
# If a smaller share of the collectors is absent, they seldom make up enough of one picture to bend
# its outlines.
MANY_ASTRAY = 0.05
# A log that covers a smaller share of the visits is of another time or plant.
MOSTLY_LOGGED = 0.5
# The code of the check that names the absent collectors.
NOT_TRACKING = "collectors-not-tracking"


def logged_off_sun(survey: Survey, searches: Sequence[Search]) -> dict[int, float]:
    """Return the collectors in these pictures that the log shows away from the sun.

    Each collector's number comes with its commanded elevation less the sun's, in radians.
    """
    drives = survey.drives
    if not drives or not any(drives.records):
        return {}
    # The collectors to ask about are those that the pictures would show if they faced the sun.
    without_log = replace(drives, records=(None,) * len(drives.records))
    facing_sun = replace(survey, drives=without_log)
    angles: dict[int, float] = {}
    last_look = -np.inf
    for search in searches:
        if abs(search.fix.time - last_look) < LOOK_INTERVAL:
            continue
        last_look = search.fix.time
        times = np.array([last_look])
        modules = modules_in_view(facing_sun, search)
        commanded = drives.commanded(modules, times).elevations - drives.offset
        from_sun = (commanded - drives.sun_elevations(modules, times))[:, 0]
        is_off = np.abs(from_sun) > DEFOCUSED
        collectors = drives.of_module[modules[is_off]]
        angles.update(zip(collectors.tolist(), from_sun[is_off].tolist(), strict=True))
    return angles


def state_text(from_sun: float) -> str:
    """Describe a collector that stands so many radians from the sun, as stowed or defocused."""
    return "stowed" if abs(from_sun) > STOWED else f"defocused by {abs(np.degrees(from_sun)):.1f}°"


def off_sun_checks(
    result: xr.Dataset, collectors: Collectors, by_log: Mapping[int, float], lost: Sequence[int]
) -> list[Check]:
    """Name the collectors that did not follow the sun: by the log, by pointing, or by absence.

    ``by_log`` is from `logged_off_sun`, and ``lost`` holds the swept modules that got no map.
    """
    checks = []
    if by_log:
        numbers = sorted(by_log)
        named = listing(
            f"{collectors.names[number]} ({state_text(by_log[number])})" for number in numbers
        )
        message = (
            f"By the drive log, {counted(len(by_log), 'collector')} did not follow the sun while"
            f" the drone passed: {named}. Fly over them again once they track."
        )
        checks.append(Check("collectors-defocused", "note", message, _names(collectors, numbers)))

    pointing = result["pointing_error"].values / 1e3
    off_sun, absent = _off_sun_and_absent(pointing, collectors, by_log, lost)
    measured_count = len(np.unique(collectors.of_module[np.isfinite(pointing)]))
    # If most collectors are off the sun, the clock is the likelier cause, and has its own check.
    if off_sun and 2 * len(off_sun) <= measured_count:
        named = listing(
            f"{collectors.names[number]} ({np.degrees(angle):+.1f}°)"
            for number, angle in off_sun.items()
        )
        message = (
            f"These collectors stood far from the sun: {named}. Ask the control room whether they"
            " were defocused. If not, their drives are stuck or their encoders have slipped."
        )
        names = _names(collectors, list(off_sun))
        checks.append(Check("collectors-off-sun", "defect", message, names))
    if absent and measured_count:
        names = _names(collectors, absent)
        message = (
            f"No module of {listing(names)} showed the tube's image where a tracking collector"
            " would. Ask the control room whether they were stowed or defocused, and fly over them"
            " again."
        )
        checks.append(Check(NOT_TRACKING, "note", message, names))
    return checks


def _off_sun_and_absent(
    pointing: Array, collectors: Collectors, by_log: Mapping[int, float], lost: Sequence[int]
) -> tuple[dict[int, float], list[int]]:
    """Return the collectors that were measured far from the sun, and those that were not found.

    The first come with their angle. ``pointing`` (module,) is each module's angle from the sun in
    radians, or NaN. Collectors that the log already explains are left out.
    """
    is_lost = np.isin(np.arange(len(pointing)), lost)
    off_sun, absent = {}, []
    for modules in by_label(collectors.of_module):
        number = int(collectors.of_module[modules[0]])
        if number in by_log:
            continue
        angles = pointing[modules]
        if np.isfinite(angles).any():
            angle = float(np.nanmedian(angles))
            if abs(angle) > DEFOCUSED:
                off_sun[number] = angle
        elif 2 * is_lost[modules].sum() > len(modules):
            absent.append(number)
    return off_sun, absent


def misleading_collectors(result: xr.Dataset, collectors: Collectors) -> tuple[int, ...]:
    """Return the collectors that were sought facing the sun and not found, if they are many.

    Outlines that are degrees off bend a picture's fit, and with it the maps of the next rows.
    """
    absent: set[str] = set()
    for check in checks_of(result):
        if check.code == NOT_TRACKING:
            absent.update(check.subjects)
    measured = np.unique(collectors.of_module[np.isfinite(result["sdx_rms"].values)])
    if len(absent) < MANY_ASTRAY * (len(absent) + len(measured)):
        return ()
    return tuple(number for number, name in enumerate(collectors.names) if name in absent)


def with_earlier_absences(result: xr.Dataset, first: xr.Dataset) -> xr.Dataset:
    """Add to a result what the ``first`` evaluation found of the collectors that it left out.

    A row that is absent at the field's end may still mean that the layout is shifted by a row, so a
    doubt of the mirrors' identity is carried over too.
    """
    carried = [check for check in checks_of(first) if check.code == NOT_TRACKING]
    for check in checks_of(first):
        if check.code == "mirror-identity" and not check.passed:
            remedy = "If those collectors were only stowed, a [trough] drive_log settles this."
            carried.append(replace(check, message=f"{check.message} {remedy}"))
    carried_codes = {check.code for check in carried}
    others = [check for check in checks_of(result) if check.code not in carried_codes]
    return with_summary(result, quality_summary([*others, *carried]))


def log_coverage_check(
    result: xr.Dataset, collectors: Collectors, log_name: str | None
) -> list[Check]:
    """Say for which collectors the sun's position had to stand in for the drive log."""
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
    answer = partial(
        Check, "drive-log-coverage", value=100 * covered, limit=100 * MOSTLY_LOGGED, unit="%"
    )
    if covered == 1:
        return [answer("passed", f"{log_name} covers every pass.", (log_name,))]
    names = _names(collectors, np.unique(collectors.of_module[shares < 1]).tolist())
    message = (
        f"{log_name} gives no usable angle for {listing(names)} at the time of a pass."
        f" {consequence} Check the collectors' names in it, and that it spans the whole flight by"
        " the camera's clock."
    )
    return [answer("note" if covered >= MOSTLY_LOGGED else "doubt", message, names)]


def stepped_check(collectors: Collectors, modules: Sequence[int]) -> list[Check]:
    """Name the collectors of these modules, of which a sweep was left out for a drive's step."""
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
