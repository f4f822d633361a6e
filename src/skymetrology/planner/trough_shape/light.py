"""Whether the sun suits a trough flight, and when it would."""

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

STEP = timedelta(minutes=5)  # of the clock times that are offered
MOST_GLINTING = 0.25  # of the passes; the holes of a few can be filled by flying those again
LEAST_WINDOW = timedelta(
    hours=1
)  # without glints, for a date to be offered: a sortie, with room for a late start
SEARCH_DAYS, SEARCH_STRIDE = (
    366,
    7,
)  # the sun's path changes slowly, so a good date is first sought week by week


class Window(NamedTuple):
    """A part of a day that suits a flight."""

    first: datetime
    last: datetime

    def __str__(self) -> str:
        return f"{self.first:%H:%M}–{self.last:%H:%M}"


class PassLight(NamedTuple):
    """The sun during each sweep, as arrays over the sweeps."""

    elevation: Array  # the lowest, in radians
    glints: Array
    near_focus: Array


def light_of_passes(sweeps: Sequence[Sweep], schedule: Schedule) -> PassLight:
    """Judge the sun at the first and at the last picture of each sweep."""
    photos = [schedule.photos_by_group[sweep.station.name] for sweep in sweeps]
    times = [photo[0] for own in photos for photo in (own[0], own[-1])]
    suns = schedule.site.sun(times).reshape(len(sweeps), 2, 3)
    return PassLight(
        elevation=np.arcsin(suns[..., 2].min(1)),
        glints=np.array(
            [glints(sweep, own).any() for sweep, own in zip(sweeps, suns, strict=True)]
        ),
        near_focus=np.array(
            [near_focus(sweep, own).any() for sweep, own in zip(sweeps, suns, strict=True)]
        ),
    )


def glint_free_windows(site: Site, sweeps: Sequence[Sweep], day: datetime) -> list[Window]:
    """Return the parts of that day in which the sun is high enough, and glints in none of the sweeps."""
    return _windows(
        site, sweeps, day, lambda sweep, suns: is_usable(sweep, suns) & ~glints(sweep, suns)
    )


def usable_windows(site: Site, sweeps: Sequence[Sweep], day: datetime) -> list[Window]:
    """Return the parts of that day in which no tracking row hides or shades one of the sweeps."""
    return _windows(site, sweeps, day, is_usable)


def usable_times(site: Site, sweep: Sweep, day: datetime) -> str:
    """Return advice on when a tracking stretch can be measured, without a full stop."""
    if windows := usable_windows(site, [sweep], day):
        return (
            f"On {day:%Y-%m-%d} they are clear at {_listed(windows)}. Choose a [flight] start"
            " within that"
        )
    for days in range(SEARCH_STRIDE, SEARCH_DAYS, SEARCH_STRIDE):
        later = day + timedelta(days=days)
        if _is_good_day(windows := usable_windows(site, [sweep], later)):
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
    changes = np.flatnonzero(np.diff(np.pad(is_good, 1).astype(int))).reshape(-1, 2)
    return [Window(times[start], times[end - 1]) for start, end in changes]


def light_checks(sweeps: Sequence[Sweep], schedule: Schedule, light: PassLight) -> Iterator[Check]:
    """Ask whether the passes have daylight, and a sun that neither glints nor stands in the focus."""
    names = np.array([sweep.station.name for sweep in sweeps])
    is_unsuitable = light.glints | (light.elevation < LOWEST_SUN)
    remedy = ""
    if is_unsuitable.any():
        first_unsuitable = min(
            schedule.photos_by_group[name][0][0] for name in names[is_unsuitable]
        )
        day = first_unsuitable.astimezone(schedule.shifts.zone)
        remedy = _better_times(schedule.site, _unlike(sweeps), day)
    yield _daylight_check(names, light.elevation, remedy)
    is_tracking = sweeps[0].usable is not None
    yield _glint_check(names, light.glints, remedy, is_tracking)
    if not is_tracking:
        yield _focus_check(names, light.near_focus)


def _daylight_check(names: Array, elevations: Array, remedy: str) -> Check:
    dim = tuple(names[elevations < LOWEST_SUN].tolist())
    lowest, limit = float(np.degrees(elevations.min())), float(np.degrees(LOWEST_SUN))
    outcome: Outcome
    if not dim:
        outcome, message = (
            "passed",
            f"The sun stands at least {lowest:.0f}° high during every pass.",
        )
    elif lowest < 0:
        outcome = "failure" if elevations.max() < 0 else "doubt"
        message = f"It is dark during {listing(dim)}, so the band cannot be seen. {remedy}"
    else:
        outcome = "doubt"
        message = (
            f"The sun is less than {limit:g}° high during {listing(dim)}, so the sky is too dim for"
            f" short exposures. {remedy}"
        )
    return Check("daylight", outcome, message, dim, lowest, limit, "°")


def _glint_check(names: Array, has_glint: Array, remedy: str, is_tracking: bool) -> Check:
    glinting, share = tuple(names[has_glint].tolist()), float(has_glint.mean())
    if not glinting:
        return Check(
            "sun-glint",
            "passed",
            "The sun glints into the camera in no pass.",
            (),
            share,
            MOST_GLINTING,
        )
    shadow = ", and the drone's shadow fall on the mirrors," if is_tracking else ""
    message = (
        f"The sun may glint into the camera{shadow} in {100 * share:.0f} % of the passes "
        f"({listing(glinting)}), which leaves holes in their maps. {remedy}"
    )
    return Check(
        "sun-glint",
        "doubt" if share > MOST_GLINTING else "note",
        message,
        glinting,
        share,
        MOST_GLINTING,
    )


def _focus_check(names: Array, is_near_focus: Array) -> Check:
    hot = tuple(names[is_near_focus].tolist())
    if not hot:
        return Check(
            "sun-in-focus",
            "passed",
            "The sun stays out of the collectors' focus during every pass.",
        )
    message = (
        f"The sun is in or near the focus during {listing(hot)}. Never park a dry collector there. "
        "Choose another [flight] start, or another elevation."
    )
    return Check("sun-in-focus", "doubt", message, hot)


def _unlike(sweeps: Sequence[Sweep]) -> list[Sweep]:
    """Return one sweep of each kind. Those that face the same way and see as far along the axis glint together."""
    kinds = {}
    for sweep in sweeps:
        reach = round(sweep.station.length / sweep.distance, 3)
        axes = sweep.station.to_site[:, 1] if sweep.usable else sweep.station.to_site
        kinds[reach, sweep.usable, *axes.round(3).ravel().tolist()] = sweep
    return list(kinds.values())


def _better_times(site: Site, sweeps: Sequence[Sweep], day: datetime) -> str:
    """Return advice on when to fly instead: that day's glint-free times, and other dates if those are short."""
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
    """Return the nearest day after this one, or before it, that has a long enough time without glints."""

    def first_good(distances: Iterable[int]) -> int | None:
        for distance in distances:
            if _is_good_day(
                glint_free_windows(site, sweeps, day + timedelta(days=direction * distance))
            ):
                return distance
        return None

    roughly = first_good(range(SEARCH_STRIDE, SEARCH_DAYS, SEARCH_STRIDE))
    if roughly is None:
        return None
    distance = first_good(range(roughly - SEARCH_STRIDE + 1, roughly)) or roughly
    return day + timedelta(days=direction * distance)


def _is_good_day(windows: Sequence[Window]) -> bool:
    return any(window.last - window.first >= LEAST_WINDOW for window in windows)


def _days_between(first: date, last: date) -> int:
    return last.toordinal() - first.toordinal()


def _dated(site: Site, sweeps: Sequence[Sweep], day: datetime) -> str:
    return f"{day:%Y-%m-%d}, at {_listed(glint_free_windows(site, sweeps, day))}"


def _listed(windows: Sequence[Window]) -> str:
    return ", ".join(map(str, windows))
