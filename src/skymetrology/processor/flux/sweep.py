"""The shift frames against each other: they show one focus at several places, so they must agree where they overlap."""

from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import timedelta
from itertools import combinations
from typing import Self

import numpy as np

from skymetrology.checks import Check
from skymetrology.errors import InputError, listing
from skymetrology.files.readings.flux_frames import Frame
from skymetrology.numeric import Array, rms
from skymetrology.processor.flux.limits import LEAST_MISFIT, LOOSEST_FIT, explains, fold, judged
from skymetrology.processor.flux.run import LEAST_DNI, LOG_WINDOW, Run

WEAKEST_CELL = 0.1  # of a frame's brightest; weaker cells show mostly the background's error
SWEEP_LIMIT = 2 * LOOSEST_FIT  # relative RMS
UNIT_SLIPS = (-1.0, 0.01, -0.01, 0.001, -0.001)  # the other direction, centimetres and millimetres
STRETCH_LIMIT = 1.1  # times; a focus is placed to about a twentieth of its travel
DNI_MISFIT = 0.01  # relative; a pyrheliometer follows changes more closely than this
CLOCK_LAGS = range(-600, 601, 10)  # seconds by which a logger's clock may have drifted
ZONE_LAGS = range(-14 * 3600, 14 * 3600 + 1, 1800)
PEAK_LIMIT = 1.4  # times; with its middle off the panel by 0.8 standard deviations, a focus peaks that much lower


@dataclass(frozen=True)
class Sweep:
    """One group's focus at several shifts."""

    frames: list[Frame]
    shifts: Array
    dni: Array
    greys: Array  # (frame, row, tube), over the reflectance and the DNI
    x: Array
    z: Array

    def without(self, numbers: tuple[int, ...]) -> Self:
        kept = [number for number in range(len(self.frames)) if number not in numbers]
        frames = [self.frames[number] for number in kept]
        return replace(
            self,
            frames=frames,
            shifts=self.shifts[kept],
            dni=self.dni[kept],
            greys=self.greys[kept],
        )

    def stretched(self, factor: float) -> Self:
        return replace(self, shifts=factor * self.shifts)

    def under(self, dni: Array) -> Self:
        """Return the sweep as it is if the frames were taken under this DNI."""
        return replace(self, dni=dni, greys=self.greys * (self.dni / dni)[:, None, None])

    def disagreements(self) -> Array:
        """Return the RMS log ratio (frame, frame) of each pair where they overlap, and NaN where they do not."""
        peaks = np.nan_to_num(self.greys).max((1, 2), keepdims=True)
        logs = np.log(np.where(self.greys > WEAKEST_CELL * peaks, self.greys, np.nan))
        pairs = np.full((len(logs), len(logs)), np.nan)
        for first, second in combinations(range(len(logs)), 2):
            in_second = self.x - self.shifts[first] + self.shifts[second]
            columns = np.interp(
                in_second, self.x, np.arange(len(self.x)), left=np.nan, right=np.nan
            )
            shared = np.isfinite(columns)
            left = np.minimum(columns[shared].astype(int), len(self.x) - 2)
            weight = columns[shared] - left
            moved = (1 - weight) * logs[second][:, left] + weight * logs[second][:, left + 1]
            pairs[first, second] = rms(logs[first][:, shared] - moved)
        return pairs

    def misfit(self) -> float:
        return _pooled(self.disagreements())


def _pooled(pairs: Array) -> float:
    """Return the RMS over the pairs, or infinity if too few overlap to test most frames."""
    return rms(pairs) if np.isfinite(pairs).sum() >= max(len(pairs) - 2, 1) else np.inf


def examine_sweep(run: Run, sweep: Sweep) -> tuple[Sweep, Check]:
    """Check the frames' shifts, exposures and DNI. Return the sweep without what the other frames contradict."""
    table, pairs = run.table.name, sweep.disagreements()
    misfit = _pooled(pairs)

    def doubt(message: str, *subjects: str) -> Check:
        return Check("shift-frames", "doubt", message, subjects, misfit, LEAST_MISFIT)

    for factor in UNIT_SLIPS:
        if explains(misfit, sweep.stretched(factor).misfit()):
            message = (
                f"{table}: the shift frames agree only with shift_m times {factor:g}, which was"
                " used. Give it in metres, positive to the right as the field sees the panel. If"
                " it is, check [receiver] corners_px."
            )
            return sweep.stretched(factor), doubt(message, "shift_m")
    if not np.isfinite(misfit):
        message = (
            "The shift frames overlap too little to check each other. Shift by less than half the"
            " panel's width."
        )
        return sweep, Check("shift-frames", "note", message)

    weather_fault = _weather_fault(run, sweep, misfit)
    if weather_fault:
        weather = run.weather.path.name
        message = (
            f"{weather}: {weather_fault}. Check the weather's clock and time zone against the"
            " camera's."
        )
        return sweep, doubt(message, weather)

    factor = _best_stretch(sweep) if misfit > LEAST_MISFIT else 1.0
    if fold(factor) > STRETCH_LIMIT and explains(misfit, sweep.stretched(factor).misfit()):
        message = (
            f"{table}: on a panel {run.receiver.width:g} m wide, the focus moves {factor:.2f} times"
            " as far as shift_m says. Check shift_m, and [receiver] width_m."
        )
        return sweep, doubt(message, "shift_m", "receiver.width_m")

    outliers = _outliers(pairs)
    if outliers and not run.doubts(
        "shift-group"
    ):  # with another group's reflectance, sound frames differ too
        names = [sweep.frames[number].name for number in outliers]
        run.skipped |= dict.fromkeys(
            names, "it does not show the focus that the other shift frames show"
        )
        message = (
            f"{table}: the shift frame {listing(names)} does not show the focus that the others"
            " show, and was left out. Check its shift_m, exposure_s and role, and the DNI at its"
            " time."
        )
        return sweep.without(outliers), doubt(message, *names)
    return sweep, judged(
        "shift-frames",
        misfit,
        SWEEP_LIMIT,
        "",
        passed="The shift frames show the same focus where they overlap.",
        doubt=(
            f"{table}: the shift frames differ by {100 * misfit:.0f} % where they should show the"
            " same part of the focus. Check their shift_m and exposure_s, the shift_background,"
            " and the weather's clock."
        ),
        subjects=[frame.name for frame in sweep.frames],
    )


def _weather_fault(run: Run, sweep: Sweep, misfit: float) -> str | None:
    """Say what speaks against the logged DNI, if the frames agree far better with that of another time or with none."""
    if misfit <= DNI_MISFIT:
        return None
    by_lag = {}
    for lag in [*CLOCK_LAGS, *ZONE_LAGS]:
        times = [frame.time + timedelta(seconds=lag) for frame in sweep.frames]
        with suppress(InputError):  # the log does not reach that far
            dni = run.weather.at("dni_w_m2", times, LOG_WINDOW)
            if dni.min() >= LEAST_DNI:
                by_lag[lag] = sweep.under(dni).misfit()
    lag = min(by_lag, key=by_lag.__getitem__)
    if explains(misfit, by_lag[lag], DNI_MISFIT):
        return (
            f"the shift frames brighten and dim as its DNI does {abs(lag)} s"
            f" {'later' if lag > 0 else 'earlier'}"
        )
    if explains(misfit, sweep.under(np.ones(len(sweep.dni))).misfit(), DNI_MISFIT):
        return (
            f"the DNI ranges from {sweep.dni.min():.0f} to {sweep.dni.max():.0f} W/m² over the"
            " shift frames, but they show steady light"
        )
    return None


def _best_stretch(sweep: Sweep) -> float:
    return float(
        min(np.geomspace(1 / 3, 3, 89), key=lambda factor: sweep.stretched(factor).misfit())
    )


def _outliers(pairs: Array) -> tuple[int, ...]:
    """Return the one or two frames without which at least three others agree, if there are such."""
    misfit, frames = _pooled(pairs), range(len(pairs))
    for count in range(1, min(2, len(pairs) - 3) + 1):
        remaining = {}
        for left_out in combinations(frames, count):
            kept = np.delete(frames, left_out)
            remaining[left_out] = _pooled(pairs[np.ix_(kept, kept)])
        best = min(remaining, key=remaining.__getitem__)
        if explains(misfit, remaining[best]):
            return best
    return ()


def peak_checks(run: Run, sweep: Sweep, defocused: Array) -> list[Check]:
    """Compare the group's peak in the shift frames with that in the defocus series, given in the same unit.

    More or fewer of its heliostats may have been shifted. So a difference is doubted only if it vanishes when one of
    the two series is given its own background's exposure.
    """
    in_shifts = np.quantile(np.nan_to_num(sweep.greys), 0.98, axis=(1, 2)).max()
    in_defocus = np.quantile(np.nan_to_num(defocused), 0.98)
    if in_defocus <= 0:
        return []
    ratio, group = float(in_shifts / in_defocus), sweep.frames[0].group
    if fold(ratio) <= PEAK_LIMIT:
        message = f"Group {group} is as bright in the shift frames as in the defocus series."
        return [Check("shift-level", "passed", message, (), fold(ratio), PEAK_LIMIT, "times")]
    unconfirmed = []
    for role, excess in (("shift", ratio), ("defocus", 1 / ratio)):
        listed = float(np.median([frame.exposure for frame in run.with_role(role)]))
        of_background = run.with_role(f"{role}_background")[0].exposure
        if fold(excess * listed / of_background) < np.sqrt(PEAK_LIMIT):
            message = (
                f"{run.table.name}: group {group} is {ratio:.3g} times as bright in the shift"
                f" frames as in the defocus series. They would agree if the {role} frames had their"
                f" background's exposure_s, {of_background:g}, and not {listed:g}. Check it."
            )
            return [
                Check("shift-level", "doubt", message, (group,), fold(ratio), PEAK_LIMIT, "times")
            ]
        if listed != of_background:
            unconfirmed.append(role)
    if not unconfirmed:
        return []
    message = (
        f"Group {group} is {ratio:.3g} times as bright in the shift frames as in the defocus"
        " series. If the same heliostats were on, check the exposure_s of the"
        f" {' and '.join(unconfirmed)} frames in {run.table.name}."
    )
    return [Check("shift-level", "note", message, (group,), fold(ratio), PEAK_LIMIT, "times")]
