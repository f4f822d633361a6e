"""Read the radiometers' log at the shift frames, and check its clock and the radiometers' places.

If times and places are right, each radiometer gives the same K, the flux per grey value, at every
shift. So the scatter of K is the misfit by which other times and places are tried. A *lag* is the
number of seconds by which the log's clock is ahead of the camera's.

In the *shift frames*, one focus is moved step by step across the panel and the radiometers beside
it. `limits.explains` says whether a changed time or place removes a misfit. DNI is the sun's direct
normal irradiance.

The *panel* is the row of absorber tubes, on a solar tower's receiver, whose flux is measured.
"""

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
from skymetrology.processor.flux.run import LOG_WINDOW, PanelContext
from skymetrology.processor.flux.sweep import Sweep

# A working radiometer rises by this many W/m² over its idle reading. One heliostat gives more.
LEAST_ANSWER = 100.0
# A radiometer's scatter needs this many readings. A changed place or time can make any two agree.
LEAST_READINGS = 3
# Lags are tried up to this many seconds, since two time zones are no further apart, in steps that
# are well within the window over which the log is averaged.
LONGEST_LAG = 26 * 3600.0
LAG_STEP = LOG_WINDOW / 5
# A radiometer's x may be off by this share of the panel's width. The focus is placed no better.
PLACE_TOLERANCE = 0.1
# This many values of x are tried for a radiometer, over all that the shifts bring onto the panel.
TRIED_PLACES = 101

Radiometers = tuple[RadiometerSection, ...]


@dataclass(frozen=True)
class Readings:
    """The radiometers' log, together with the frames at whose times it is read."""

    log: Log
    radiometers: Radiometers
    sweep: Sweep  # the shift frames
    idle_frames: list[Frame]  # without concentrated light; they give each radiometer's offset
    lag: float = 0.0  # seconds

    def rises(self, name: str) -> Array:
        """Return a radiometer's W/m² over its idle reading at each shift frame, or else NaN."""
        return np.asarray(self._rises_by_lag(name, np.array([self.lag]))[0])

    def pairs(self, radiometer: RadiometerSection) -> Pairs:
        """Return a radiometer's pairs of flux and grey value, both divided by the DNI."""
        sweep = self.sweep
        fluxes = self.rises(radiometer.name) / sweep.dni
        greys = list(sweep.greys)
        return pairs_of(radiometer, fluxes, shifts=sweep.shifts, greys=greys, x=sweep.x, z=sweep.z)

    def k_by_lag(self, radiometer: RadiometerSection, lags: Array) -> Array:
        """Return K (lag, shift frame) from each reading, or NaN if no frame shows its flux."""
        sweep = self.sweep
        greys = paired_greys(radiometer, sweep.shifts, list(sweep.greys), sweep.x, sweep.z)
        strong_greys = np.where(greys > WEAKEST_PAIR * np.nanmax(sweep.greys), greys, np.nan)
        fluxes = self._rises_by_lag(radiometer.name, lags) / sweep.dni
        return np.asarray(fluxes / finite_mean(strong_greys, 0))

    def scatter(self, radiometer: RadiometerSection) -> float:
        """Return the relative scatter of a radiometer's K, or infinity if it cannot be told."""
        return float(self._scatter_by_lag(radiometer, np.array([self.lag]))[0])

    def misfit(self) -> float:
        """Return the scatter of K that at least half of the radiometers stay within."""
        return float(self.misfit_by_lag(np.array([self.lag]))[0])

    def misfit_by_lag(self, lags: Array) -> Array:
        """Return what `misfit` would be at each of these lags."""
        scatters = [self._scatter_by_lag(radiometer, lags) for radiometer in self.radiometers]
        return np.asarray(np.quantile(scatters, 0.5, axis=0, method="lower"))

    def _scatter_by_lag(self, radiometer: RadiometerSection, lags: Array) -> Array:
        """Return what `scatter` would be at each of these lags."""
        k = self.k_by_lag(radiometer, lags)
        mean = finite_mean(k, 1)
        deviation = np.sqrt(finite_mean((k - mean[:, None]) ** 2, 1))
        responds = self._rises_by_lag(radiometer.name, lags).max(1) >= LEAST_ANSWER
        has_enough = np.isfinite(k).sum(1) >= LEAST_READINGS
        is_known = responds & has_enough & (mean > 0)
        return np.asarray(np.divide(deviation, mean, np.full(len(lags), np.inf), where=is_known))

    def _rises_by_lag(self, name: str, lags: Array) -> Array:
        """Return what `rises` would be at each of these lags, as (lag, shift frame)."""
        idle = self._window_means(name, self.idle_frames, lags).mean(1, keepdims=True)
        return np.asarray(self._window_means(name, self.sweep.frames, lags) - idle)

    def _window_means(self, name: str, frames: list[Frame], lags: Array) -> Array:
        """Return a radiometer's mean (lag, frame) about each frame, or NaN where none is logged.

        Differences of a running sum give the means, since there may be thousands of lags.
        """
        values = self.log.columns[f"{name}_w_m2"]
        is_logged = np.isfinite(values)
        seconds = self.log.seconds[is_logged]
        running_sum = np.append(0, np.cumsum(values[is_logged]))
        times = np.array([frame.time.timestamp() for frame in frames]) + lags[:, None]
        start = np.searchsorted(seconds, times - LOG_WINDOW)
        stop = np.searchsorted(seconds, times + LOG_WINDOW, "right")
        counts = np.where(stop > start, stop - start, np.nan)
        return np.asarray((running_sum[stop] - running_sum[start]) / counts)


def require_coverage(log: Log, name: str, frames: list[Frame]) -> None:
    """Refuse a log in which a radiometer has a gap at one of these frames.

    The focus moves between frames, so a gap cannot be interpolated as one in the weather can.
    """
    column = f"{name}_w_m2"
    # Reading the log refuses frames that lie before its start or after its end.
    log.at(column, [frame.time for frame in frames], LOG_WINDOW)
    logged_seconds = log.seconds[np.isfinite(log.columns[column])]
    missed = [
        frame.name
        for frame in frames
        if np.abs(logged_seconds - frame.time.timestamp()).min() > LOG_WINDOW
    ]
    if missed:
        raise InputError(
            f"{log.path}: no {column} within {LOG_WINDOW:g} s of {listing(missed)}. Check the log's"
            " clock and those frames' time. Log every few seconds, or take those frames out."
        )


def examine_times(context: PanelContext, readings: Readings) -> tuple[Readings, Check]:
    """Check that the log rises and falls with the frames, and return the readings and the check.

    The readings come back with their clock corrected, or without a mistimed frame, if that removes
    the misfit. A wrong place shifts the readings much as a wrong clock does, so the time is blamed
    only if other places do not fit far better still.
    """
    code = "radiometer-clock"
    log_name = readings.log.path.name
    misfit = readings.misfit()
    message = "No other clock makes the radiometers follow the frames better."
    passed = Check(code, "passed", message, value=misfit)
    if misfit <= LEAST_MISFIT:
        return readings, passed
    best_scatters = [_best_x(readings, radiometer)[1] for radiometer in readings.radiometers]
    misfit_if_moved = float(np.quantile(best_scatters, 0.5, method="lower"))

    def is_the_cause(changed: Readings) -> bool:
        changed_misfit = changed.misfit()
        return explains(misfit, changed_misfit) and not explains(changed_misfit, misfit_if_moved)

    earliest, latest = _fitting_lags(readings)
    lag = (earliest + latest) / 2
    with_lag = replace(readings, lag=lag)
    if is_the_cause(with_lag):
        message = (
            f"{log_name}: the radiometers follow the shift frames only if the log's clock is about"
            f" {abs(lag):.0f} s {'ahead of' if lag > 0 else 'behind'} the camera's, give or take"
            f" {(latest - earliest + LAG_STEP) / 2:.0f} s. It was read so. Correct the clock or the"
            f" time zone of the log or of {context.table.name}."
        )
        check = Check(code, "doubt", message, (log_name,), value=lag, limit=LOG_WINDOW, unit="s")
        return with_lag, check

    if len(readings.sweep.frames) > LEAST_READINGS:
        frame, without_frame = _without_worst_frame(readings)
        if is_the_cause(without_frame):
            context.skipped[frame.name] = "the radiometers' readings at its time do not fit it"
            message = (
                f"{context.table.name}: the radiometers follow all shift frames but {frame.name},"
                f" which was left out. Check its time against the clock of {log_name}."
            )
            check = Check(code, "doubt", message, (frame.name,), value=misfit, limit=LEAST_MISFIT)
            return without_frame, check

    if np.isfinite(misfit):
        return readings, passed
    message = (
        "Too few readings pair with the shift frames to check the radiometers' clock. Take more"
        " shifts."
    )
    return readings, Check(code, "note", message, (log_name,))


def _without_worst_frame(readings: Readings) -> tuple[Frame, Readings]:
    """Return the shift frame without which the misfit is least, and the readings without it."""
    trials = {
        frame: replace(readings, sweep=readings.sweep.without((number,)))
        for number, frame in enumerate(readings.sweep.frames)
    }
    worst = min(trials, key=lambda frame: trials[frame].misfit())
    return worst, trials[worst]


def _fitting_lags(readings: Readings) -> tuple[float, float]:
    """Return the first and the last of the lags about the best one that fit nearly as well.

    The focus rests a while at each shift, so a whole range of lags fits.
    """
    start = readings.sweep.frames[0].time.timestamp()
    first, last = np.clip(readings.log.seconds[[0, -1]] - start, -LONGEST_LAG, LONGEST_LAG)
    lags = np.arange(first, last + LAG_STEP, LAG_STEP)
    misfits = readings.misfit_by_lag(lags)
    best = int(misfits.argmin())
    # The added term keeps the range from shrinking to one lag where the best fit is almost exact.
    tolerated_misfit = 2 * misfits[best] + LEAST_MISFIT / 10
    worse = np.flatnonzero(misfits > tolerated_misfit)
    earliest = worse[worse < best].max(initial=-1) + 1
    latest = worse[worse > best].min(initial=len(lags)) - 1
    return float(lags[earliest]), float(lags[latest])


def _best_x(readings: Readings, radiometer: RadiometerSection) -> tuple[float, float]:
    """Return the x at which a radiometer follows the frames best, and its scatter there."""
    reach = np.ptp(readings.sweep.shifts) + readings.sweep.x[-1]
    scatters = {
        x: readings.scatter(radiometer.model_copy(update={"x_m": x}))
        for x in np.linspace(-reach, reach, TRIED_PLACES)
    }
    best = min(scatters, key=lambda x: scatters[x])
    return float(best), scatters[best]


def examine_places(context: PanelContext, readings: Readings) -> tuple[Readings, list[Check]]:
    """Check the radiometers' places, and return the readings and the checks.

    The readings come back with the places rearranged, if that makes the radiometers agree.
    """
    code = "radiometer-places"
    file = context.campaign.path.name
    checks = []

    listed = readings.radiometers
    spread = _overall_spread(readings, listed)
    spreads = {trial: _overall_spread(readings, trial) for trial in _rearrangements(listed)}
    best = min(spreads, key=lambda trial: spreads[trial], default=None)
    if best and np.isfinite(spread) and explains(spread, spreads[best]):
        moved = [radiometer for radiometer in best if radiometer not in listed]
        places = listing(
            f"{radiometer.name} at x = {radiometer.x_m:g}, z = {radiometer.z_m:g} m"
            for radiometer in moved
        )
        message = (
            f"{file}: the radiometers disagree by {100 * spread:.0f} %, but by only"
            f" {100 * spreads[best]:.1f} % with {places}. Those places were used. Correct the names"
            " or places in [flux] radiometers, or the columns' headings in"
            f" {readings.log.path.name}."
        )
        names = tuple(radiometer.name for radiometer in moved)
        checks.append(Check(code, "doubt", message, names, value=spread, limit=LEAST_MISFIT))
        readings = replace(readings, radiometers=best)

    for radiometer in readings.radiometers:
        scatter = readings.scatter(radiometer)
        if scatter <= LEAST_MISFIT:
            continue
        x, scatter_there = _best_x(readings, radiometer)
        is_elsewhere = abs(x - radiometer.x_m) > PLACE_TOLERANCE * context.receiver.width
        if is_elsewhere and explains(scatter, scatter_there):
            message = (
                f"{file}: radiometer {radiometer.name} follows the shift frames as if it were at x"
                f" = {x:.2f} m, not {radiometer.x_m:g} m. Check its x_m, which counts from the"
                " panel's centre, and the log's clock."
            )
            names = (radiometer.name,)
            checks.append(
                Check(code, "doubt", message, names, value=x, limit=radiometer.x_m, unit="m")
            )
    if not checks:
        checks.append(Check(code, "passed", "No other places fit the radiometers clearly better."))
    return readings, checks


def _overall_spread(readings: Readings, radiometers: Sequence[RadiometerSection]) -> float:
    """Return the relative scatter of K over all readings, or infinity if a radiometer has none."""
    lags = np.array([readings.lag])
    k = np.concatenate([readings.k_by_lag(radiometer, lags) for radiometer in radiometers])
    if not np.isfinite(k).any(1).all() or np.nanmean(k) <= 0:
        return np.inf
    return float(np.nanstd(k) / np.nanmean(k))


def _rearrangements(radiometers: Radiometers) -> list[Radiometers]:
    """Return the radiometers at their true places, for each usual mistake in listing them.

    The mistakes are the reverse order, z counted downward, and any two places exchanged.
    """
    if len(radiometers) < 2:
        return []
    listed = [(radiometer.x_m, radiometer.z_m) for radiometer in radiometers]
    arrangements = [listed[::-1], [(x, -z) for x, z in listed]]
    for first, second in combinations(range(len(listed)), 2):
        exchanged = list(listed)
        exchanged[first] = listed[second]
        exchanged[second] = listed[first]
        arrangements.append(exchanged)
    return [_placed_at(radiometers, places) for places in arrangements]


def _placed_at(radiometers: Radiometers, places: list[tuple[float, float]]) -> Radiometers:
    """Return copies of the radiometers at these places (x, z), in metres."""
    return tuple(
        radiometer.model_copy(update={"x_m": x, "z_m": z})
        for radiometer, (x, z) in zip(radiometers, places, strict=True)
    )
