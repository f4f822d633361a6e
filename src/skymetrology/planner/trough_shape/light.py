"""Whether the sun suits a trough flight, and when it would.

A sweep is the camera's crossing of one stretch of a row. It needs daylight, and a sun that does not
glint into the camera or stand in a parked collector's focus.

The band is the tube's image in the mirror. The messages call a sweep a pass.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import date, datetime, timedelta
from typing import NamedTuple

import numpy as np

from skymetrology.checks import Check, Outcome
from skymetrology.errors import listing
from skymetrology.numeric import Array
from skymetrology.planner.sorties.schedule import Schedule
from skymetrology.planner.trough_shape.sweeps import (
    LOWEST_SUN,
    Sweep,
    glints,
    is_usable,
    near_focus,
)
from skymetrology.plant.site import Site

# The step of the clock times that are offered.
STEP = timedelta(minutes=5)
# The share of the passes that may glint without a doubt. The holes that a few leave can be filled
# by flying those again.
MOST_GLINTING = 0.25
# A date is offered if it has so long without glints: a sortie, with room for a late start.
LEAST_WINDOW = timedelta(hours=1)
# A good date is sought for a whole year. The sun's path changes slowly, so first week by week.
SEARCH_DAYS = 366
SEARCH_STRIDE = 7


class Window(NamedTuple):
    """A part of a day that suits a flight."""

    first: datetime
    last: datetime

    def __str__(self) -> str:
        return f"{self.first:%H:%M}–{self.last:%H:%M}"


class PassLight(NamedTuple):
    """The sun during each sweep, as arrays (sweep,)."""

    elevation: Array  # the lowest, in radians
    glints: Array  # whether it may glint into the camera
    near_focus: Array  # whether it would heat the tube of a parked collector


def light_of_passes(sweeps: Sequence[Sweep], schedule: Schedule) -> PassLight:
    """Judge the sun at the first and at the last picture of each sweep."""
    times = []
    for sweep in sweeps:
        photo_times = [time for time, _ in schedule.photos_by_group[sweep.station.name]]
        times += [photo_times[0], photo_times[-1]]
    all_suns = schedule.site.sun(times).reshape(len(sweeps), 2, 3)
    pairs = list(zip(sweeps, all_suns, strict=True))
    return PassLight(
        elevation=np.arcsin(all_suns[..., 2].min(1)),
        glints=np.array([glints(sweep, suns).any() for sweep, suns in pairs]),
        near_focus=np.array([near_focus(sweep, suns).any() for sweep, suns in pairs]),
    )


def glint_free_windows(site: Site, sweeps: Sequence[Sweep], day: datetime) -> list[Window]:
    """Return the parts of a day in which the sun is high enough, and glints in no sweep."""

    def is_glint_free(sweep: Sweep, suns: Array) -> Array:
        return np.asarray(is_usable(sweep, suns) & ~glints(sweep, suns))

    return _windows(site, sweeps, day, is_glint_free)


def usable_windows(site: Site, sweeps: Sequence[Sweep], day: datetime) -> list[Window]:
    """Return the parts of that day in which no tracking row hides or shades one of the sweeps."""
    return _windows(site, sweeps, day, is_usable)


def usable_times(site: Site, sweep: Sweep, day: datetime) -> str:
    """Return advice on when a tracking stretch can be measured, without a full stop."""
    windows = usable_windows(site, [sweep], day)
    if windows:
        return (
            f"On {day:%Y-%m-%d} they are clear at {_listed(windows)}. Choose a [flight] start"
            " within that"
        )
    for days in range(SEARCH_STRIDE, SEARCH_DAYS, SEARCH_STRIDE):
        later = day + timedelta(days=days)
        windows = usable_windows(site, [sweep], later)
        if _is_good_day(windows):
            return (
                f"That holds all day. Choose another [flight] start, such as {later:%Y-%m-%d} at"
                f" {_listed(windows)}"
            )
    return "That holds all year, so check the rows' places and heights in the layout"


def _windows(
    site: Site, sweeps: Sequence[Sweep], day: datetime, suits: Callable[[Sweep, Array], Array]
) -> list[Window]:
    """Return the parts of that day whose suns suit every sweep."""
    midnight = day.replace(hour=0, minute=0, second=0, microsecond=0)
    times = [midnight + number * STEP for number in range(timedelta(days=1) // STEP)]
    suns = site.sun(times)
    is_good = np.all([suits(sweep, suns) for sweep in sweeps], axis=0)
    # Padded with bad times, the changes come in pairs: a window's start, and the time after its
    # end.
    changes = np.flatnonzero(np.diff(np.pad(is_good, 1).astype(int))).reshape(-1, 2)
    return [Window(times[start], times[end - 1]) for start, end in changes]


def light_checks(sweeps: Sequence[Sweep], schedule: Schedule, light: PassLight) -> Iterator[Check]:
    """Ask whether the passes have daylight, and a sun that neither glints nor is in focus."""
    names = np.array([sweep.station.name for sweep in sweeps])
    is_unsuitable = light.glints | (light.elevation < LOWEST_SUN)
    remedy = ""
    if is_unsuitable.any():
        first_unsuitable = min(
            schedule.photos_by_group[name][0][0] for name in names[is_unsuitable]
        )
        day = first_unsuitable.astimezone(schedule.shifts.zone)
        remedy = _better_times(schedule.site, _distinct(sweeps), day)
    yield _daylight_check(names, light.elevation, remedy)
    is_tracking = sweeps[0].usable is not None  # only a tracking stretch has a range of elevations
    yield _glint_check(names, light.glints, remedy, is_tracking)
    if not is_tracking:
        yield _focus_check(names, light.near_focus)


def _daylight_check(names: Array, elevations: Array, remedy: str) -> Check:
    """Ask whether the sun is high enough in each named sweep. ``elevations`` are in radians."""
    dim = tuple(names[elevations < LOWEST_SUN].tolist())
    lowest = float(np.degrees(elevations.min()))
    limit = float(np.degrees(LOWEST_SUN))
    outcome: Outcome
    if not dim:
        outcome = "passed"
        message = f"The sun stands at least {lowest:.0f}° high during every pass."
    elif lowest < 0:
        outcome = "failure" if elevations.max() < 0 else "doubt"
        message = f"It is dark during {listing(dim)}, so the band cannot be seen. {remedy}"
    else:
        outcome = "doubt"
        message = (
            f"The sun is less than {limit:g}° high during {listing(dim)}, so the sky is too dim for"
            f" short exposures. {remedy}"
        )
    return Check("daylight", outcome, message, dim, value=lowest, limit=limit, unit="°")


def _glint_check(names: Array, has_glint: Array, remedy: str, is_tracking: bool) -> Check:
    """Ask whether the sun may glint into the camera in any of the named sweeps."""
    glinting = tuple(names[has_glint].tolist())
    share = float(has_glint.mean())
    if not glinting:
        message = "The sun glints into the camera in no pass."
        return Check("sun-glint", "passed", message, value=share, limit=MOST_GLINTING)
    shadow = ", and the drone's shadow fall on the mirrors," if is_tracking else ""
    message = (
        f"The sun may glint into the camera{shadow} in {100 * share:.0f} % of the passes "
        f"({listing(glinting)}), which leaves holes in their maps. {remedy}"
    )
    outcome: Outcome = "doubt" if share > MOST_GLINTING else "note"
    return Check("sun-glint", outcome, message, glinting, value=share, limit=MOST_GLINTING)


def _focus_check(names: Array, is_near_focus: Array) -> Check:
    """Ask whether the sun would heat the tube of a parked collector in any of the named sweeps."""
    hot = tuple(names[is_near_focus].tolist())
    if not hot:
        message = "The sun stays out of the collectors' focus during every pass."
        return Check("sun-in-focus", "passed", message)
    message = (
        f"The sun is in or near the focus during {listing(hot)}. Never park a dry collector there. "
        "Choose another [flight] start, or another elevation."
    )
    return Check("sun-in-focus", "doubt", message, hot)


def _distinct(sweeps: Sequence[Sweep]) -> list[Sweep]:
    """Return one sweep of each kind, to shorten the search for better times.

    Those that face the same way and see equally far along the axis glint together.
    """
    kinds = {}
    for sweep in sweeps:
        reach = round(sweep.station.length / sweep.distance, 3)
        # A tracking stretch has no fixed elevation, so only its axis counts.
        axes = sweep.station.to_site[:, 1] if sweep.usable else sweep.station.to_site
        kind = (reach, sweep.usable, *axes.round(3).ravel().tolist())
        kinds[kind] = sweep
    return list(kinds.values())


def _better_times(site: Site, sweeps: Sequence[Sweep], day: datetime) -> str:
    """Return advice on when to fly: the day's glint-free times, or other dates if it has few."""
    windows = glint_free_windows(site, sweeps, day)
    if _is_good_day(windows):
        return (
            f"Choose a [flight] start within the glint-free daylight of {day:%Y-%m-%d}:"
            f" {_listed(windows)}."
        )
    advice = (
        f"That day is glint-free only at {_listed(windows)}."
        if windows
        else "That day has no glint-free time."
    )
    later = _first_good_day(site, sweeps, day, direction=1)
    if later is None:
        return (
            f"{advice} No day of the year has a glint-free hour for all of these rows. Measure"
            " fewer at a time."
        )
    advice += f" The next good date for [flight] start is {_dated(site, sweeps, later)}."
    earlier = _first_good_day(site, sweeps, day, direction=-1)
    if earlier is not None and _days_between(earlier, day) < _days_between(day, later):
        advice += f" The last one before is nearer: {_dated(site, sweeps, earlier)}."
    return advice


def _first_good_day(
    site: Site, sweeps: Sequence[Sweep], day: datetime, direction: int
) -> datetime | None:
    """Return the nearest day with a long enough time without glints, or None if there is none.

    ``direction`` is 1 for a later day, and −1 for an earlier one.
    """

    def first_good(distances: Iterable[int]) -> int | None:
        for distance in distances:
            other_day = day + timedelta(days=direction * distance)
            if _is_good_day(glint_free_windows(site, sweeps, other_day)):
                return distance
        return None

    roughly = first_good(range(SEARCH_STRIDE, SEARCH_DAYS, SEARCH_STRIDE))
    if roughly is None:
        return None
    distance = first_good(range(roughly - SEARCH_STRIDE + 1, roughly)) or roughly
    return day + timedelta(days=direction * distance)


def _is_good_day(windows: Sequence[Window]) -> bool:
    """Return whether one of a day's windows is long enough for a sortie."""
    return any(window.last - window.first >= LEAST_WINDOW for window in windows)


def _days_between(first: date, last: date) -> int:
    return last.toordinal() - first.toordinal()


def _dated(site: Site, sweeps: Sequence[Sweep], day: datetime) -> str:
    """Return a day's date with its glint-free times, for a message."""
    return f"{day:%Y-%m-%d}, at {_listed(glint_free_windows(site, sweeps, day))}"


def _listed(windows: Sequence[Window]) -> str:
    return ", ".join(map(str, windows))
