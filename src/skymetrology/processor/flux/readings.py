"""The radiometers' log against the shift frames: its clock, the frames' times, and each radiometer's place."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from skymetrology.checks import Check
from skymetrology.errors import InputError, listing
from skymetrology.files.readings.flux_frames import Frame
from skymetrology.files.readings.weather import Log
from skymetrology.files.sections.flux import RadiometerSection
from skymetrology.numeric import Array, finite_mean
from skymetrology.processor.flux.limits import LEAST_MISFIT, explains
from skymetrology.processor.flux.radiometers import WEAKEST_PAIR, Pairs, paired_greys, pairs_of
from skymetrology.processor.flux.run import LOG_WINDOW, Run
from skymetrology.processor.flux.sweep import Sweep

LEAST_ANSWER = 100.0  # W/m² over a radiometer's idle reading; a single heliostat gives more
LEAST_READINGS = 3  # of one radiometer; a changed place or time can make any two agree
LONGEST_LAG = 26 * 3600.0  # seconds; two time zones are no further apart
LAG_STEP = LOG_WINDOW / 5
PLACE_TOLERANCE = 0.1  # of the panel's width; the focus itself is placed no better


@dataclass(frozen=True)
class Readings:
    """The radiometers' log, to be read at the shift frames and at the frames without concentrated light."""

    log: Log
    radiometers: tuple[RadiometerSection, ...]
    sweep: Sweep
    idle: list[Frame]
    lag: float = 0.0  # seconds by which the log's clock is ahead

    def rises(self, name: str, lags: Array) -> Array:
        """Return a radiometer's readings (lag, shift frame) over its idle ones. They are NaN outside the log."""
        idle = self._means(name, self.idle, lags).mean(1, keepdims=True)
        return np.asarray(self._means(name, self.sweep.frames, lags) - idle)

    def rise(self, name: str) -> Array:
        return np.asarray(self.rises(name, np.array([self.lag]))[0])

    def _means(self, name: str, frames: list[Frame], lags: Array) -> Array:
        values = self.log.columns[f"{name}_w_m2"]
        seconds, sums = (
            self.log.seconds[np.isfinite(values)],
            np.append(0, np.cumsum(values[np.isfinite(values)])),
        )
        moments = np.array([frame.time.timestamp() for frame in frames]) + lags[:, None]
        first = np.searchsorted(seconds, moments - LOG_WINDOW)
        last = np.searchsorted(seconds, moments + LOG_WINDOW, "right")
        return np.asarray((sums[last] - sums[first]) / np.where(last > first, last - first, np.nan))

    def pairs(self, radiometer: RadiometerSection) -> Pairs:
        sweep = self.sweep
        fluxes = self.rise(radiometer.name) / sweep.dni
        return pairs_of(radiometer, fluxes, sweep.shifts, list(sweep.greys), sweep.x, sweep.z)

    def ratios(self, radiometer: RadiometerSection, lags: Array) -> Array:
        """Return K (lag, shift frame) from each reading, and NaN where no frame shows the flux that it had."""
        sweep = self.sweep
        greys = paired_greys(radiometer, sweep.shifts, list(sweep.greys), sweep.x, sweep.z)
        strong = np.where(greys > WEAKEST_PAIR * np.nanmax(sweep.greys), greys, np.nan)
        return np.asarray(self.rises(radiometer.name, lags) / sweep.dni / finite_mean(strong, 0))

    def scatters(self, radiometer: RadiometerSection, lags: Array) -> Array:
        """Return the relative scatter of a radiometer's K at each lag. It is infinite where it cannot be told."""
        ratios = self.ratios(radiometer, lags)
        mean = finite_mean(ratios, 1)
        deviation = np.sqrt(finite_mean((ratios - mean[:, None]) ** 2, 1))
        rises = self.rises(radiometer.name, lags)
        answers = rises.max(1) >= LEAST_ANSWER
        told = answers & (np.isfinite(ratios).sum(1) >= LEAST_READINGS) & (mean > 0)
        return np.asarray(np.divide(deviation, mean, np.full(len(lags), np.inf), where=told))

    def scatter(self, radiometer: RadiometerSection) -> float:
        return float(self.scatters(radiometer, np.array([self.lag]))[0])

    def misfits(self, lags: Array) -> Array:
        """Return the scatter that at least half of the radiometers stay within, at each lag."""
        scatters = [self.scatters(radiometer, lags) for radiometer in self.radiometers]
        return np.asarray(np.quantile(scatters, 0.5, axis=0, method="lower"))

    def misfit(self) -> float:
        return float(self.misfits(np.array([self.lag]))[0])


def require_coverage(log: Log, name: str, frames: list[Frame]) -> None:
    """Refuse a log with a gap at a frame. The focus moves, so it cannot be interpolated as the weather can."""
    column = f"{name}_w_m2"
    log.at(
        column, [frame.time for frame in frames], LOG_WINDOW
    )  # refuses frames that lie outside the log
    known = log.seconds[np.isfinite(log.columns[column])]
    missed = [
        frame.name for frame in frames if np.abs(known - frame.time.timestamp()).min() > LOG_WINDOW
    ]
    if missed:
        raise InputError(
            f"{log.path}: no {column} within {LOG_WINDOW:g} s of {listing(missed)}. Check the log's"
            " clock and those frames' time. Log every few seconds, or take those frames out."
        )


def examine_times(run: Run, readings: Readings) -> tuple[Readings, list[Check]]:
    """Check that the log rises and falls with the frames. Return it with its clock set, or without a mistimed frame.

    A wrong place shifts the readings much as a wrong clock does, so the time is blamed only if it explains more.
    """
    code, log, misfit = "radiometer-clock", readings.log.path.name, readings.misfit()
    passed = Check(
        code,
        "passed",
        "No other clock makes the radiometers follow the frames better.",
        value=misfit,
    )
    if misfit <= LEAST_MISFIT:
        return readings, [passed]
    at_best_places = [_best_x(readings, radiometer)[1] for radiometer in readings.radiometers]
    if_moved = float(np.quantile(at_best_places, 0.5, method="lower"))

    def is_the_cause(changed: Readings) -> bool:
        return explains(misfit, changed.misfit()) and not explains(changed.misfit(), if_moved)

    earliest, latest = _fitting_lags(readings)
    set_right = replace(readings, lag=(earliest + latest) / 2)
    if is_the_cause(set_right):
        message = (
            f"{log}: the radiometers follow the shift frames only if the log's clock is about"
            f" {abs(set_right.lag):.0f} s {'ahead of' if set_right.lag > 0 else 'behind'} the"
            f" camera's, give or take {(latest - earliest + LAG_STEP) / 2:.0f} s. It was read so."
            f" Correct the clock or the time zone of the log or of {run.table.name}."
        )
        return set_right, [Check(code, "doubt", message, (log,), set_right.lag, LOG_WINDOW, "s")]

    frames = readings.sweep.frames
    without = {
        frame: replace(readings, sweep=readings.sweep.without((number,)))
        for number, frame in enumerate(frames)
    }
    mistimed = (
        min(without, key=lambda frame: without[frame].misfit())
        if len(frames) > LEAST_READINGS
        else None
    )
    if mistimed and is_the_cause(without[mistimed]):
        run.skipped[mistimed.name] = "the radiometers' readings at its time do not fit it"
        message = (
            f"{run.table.name}: the radiometers follow all shift frames but {mistimed.name}, which"
            f" was left out. Check its time against the clock of {log}."
        )
        return without[mistimed], [
            Check(code, "doubt", message, (mistimed.name,), misfit, LEAST_MISFIT)
        ]
    if np.isfinite(misfit):
        return readings, [passed]
    message = (
        "Too few readings pair with the shift frames to check the radiometers' clock. Take more"
        " shifts."
    )
    return readings, [Check(code, "note", message, (log,))]


def _fitting_lags(readings: Readings) -> tuple[float, float]:
    """Return the range of lags that fit about as well as the best one. The focus rests a while at each shift."""
    start = readings.sweep.frames[0].time.timestamp()
    first, last = np.clip(readings.log.seconds[[0, -1]] - start, -LONGEST_LAG, LONGEST_LAG)
    lags = np.arange(first, last + LAG_STEP, LAG_STEP)
    misfits = readings.misfits(lags)
    best = int(misfits.argmin())
    worse = np.flatnonzero(misfits > 2 * misfits[best] + LEAST_MISFIT / 10)
    earliest = worse[worse < best].max(initial=-1) + 1
    latest = worse[worse > best].min(initial=len(lags)) - 1
    return float(lags[earliest]), float(lags[latest])


def _best_x(readings: Readings, radiometer: RadiometerSection) -> tuple[float, float]:
    """Return the x at which a radiometer follows the frames best, and its scatter there."""
    sweep = readings.sweep
    reach = np.ptp(sweep.shifts) + sweep.x[-1]
    scatters = {
        x: readings.scatter(radiometer.model_copy(update={"x_m": x}))
        for x in np.linspace(-reach, reach, 101)
    }
    best = min(scatters, key=scatters.__getitem__)
    return float(best), scatters[best]


def examine_places(run: Run, readings: Readings) -> tuple[Readings, list[Check]]:
    """Check the radiometers' places. Return the readings with the places exchanged, if that makes them agree."""
    code, file, checks = "radiometer-places", run.campaign.path.name, []
    spread = _spread(readings, readings.radiometers)
    trials = {trial: _spread(readings, trial) for trial in _rearrangements(readings.radiometers)}
    best = min(trials, key=trials.__getitem__, default=None)
    if best and np.isfinite(spread) and explains(spread, trials[best]):
        moved = [one for one in best if one not in readings.radiometers]
        places = listing(f"{one.name} at x = {one.x_m:g}, z = {one.z_m:g} m" for one in moved)
        message = (
            f"{file}: the radiometers disagree by {100 * spread:.0f} %, but by only"
            f" {100 * trials[best]:.1f} % with {places}. Those places were used. Correct the names"
            " or places in [flux] radiometers, or the columns' headings in"
            f" {readings.log.path.name}."
        )
        checks.append(
            Check(code, "doubt", message, tuple(one.name for one in moved), spread, LEAST_MISFIT)
        )
        readings = replace(readings, radiometers=best)

    for radiometer in readings.radiometers:
        scatter = readings.scatter(radiometer)
        if scatter <= LEAST_MISFIT:
            continue
        x, scatter_there = _best_x(readings, radiometer)
        if (
            explains(scatter, scatter_there)
            and abs(x - radiometer.x_m) > PLACE_TOLERANCE * run.receiver.width
        ):
            message = (
                f"{file}: radiometer {radiometer.name} follows the shift frames as if it were at x"
                f" = {x:.2f} m, not {radiometer.x_m:g} m. Check its x_m, which counts from the"
                " panel's centre, and the log's clock."
            )
            checks.append(Check(code, "doubt", message, (radiometer.name,), x, radiometer.x_m, "m"))
    return readings, checks or [
        Check(code, "passed", "No other places fit the radiometers clearly better.")
    ]


def _spread(readings: Readings, radiometers: Sequence[RadiometerSection]) -> float:
    """Return the relative scatter of all readings' K, or infinity if a radiometer has none."""
    ratios = np.concatenate([readings.ratios(one, np.array([readings.lag])) for one in radiometers])
    if not np.isfinite(ratios).any(1).all() or np.nanmean(ratios) <= 0:
        return np.inf
    return float(np.nanstd(ratios) / np.nanmean(ratios))


def _rearrangements(
    radiometers: tuple[RadiometerSection, ...],
) -> list[tuple[RadiometerSection, ...]]:
    """Return the radiometers with two places exchanged, in the reverse order, and with z counted downward."""
    if len(radiometers) < 2:
        return []
    listed = [(one.x_m, one.z_m) for one in radiometers]
    arrangements = [listed[::-1], [(x, -z) for x, z in listed]]
    for first, second in combinations(range(len(listed)), 2):
        exchanged = list(listed)
        exchanged[first], exchanged[second] = listed[second], listed[first]
        arrangements.append(exchanged)
    return [
        tuple(
            one.model_copy(update={"x_m": x, "z_m": z})
            for one, (x, z) in zip(radiometers, places, strict=True)
        )
        for places in arrangements
    ]
