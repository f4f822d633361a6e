"""Check the shift frames against each other.

They show one group's focus at several places, and together they are called the *sweep*. Moved back
by their listed shifts, they must agree where they overlap. If they do not, the input whose change
makes them agree is the one that is wrong.

A *group* is a set of heliostats whose light comes from about one direction. The *defocus series*
shows the same group again, as the groups go off one by one. A *misfit* is a relative RMS
disagreement, and `limits.explains` says whether a changed input removes it. DNI is the sun's direct
normal irradiance.

The *panel* is the row of absorber tubes, on a solar tower's receiver, whose flux is measured.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import timedelta
from itertools import combinations
from typing import Self

import numpy as np

from skymetrology.checks import Check, Outcome
from skymetrology.errors import InputError, listing
from skymetrology.files.readings.flux_frames import Frame
from skymetrology.numeric import Array, rms
from skymetrology.processor.flux.limits import (
    LEAST_MISFIT,
    LOOSEST_FIT,
    explains,
    fold_change,
    limit_check,
)
from skymetrology.processor.flux.run import LEAST_DNI, LOG_WINDOW, PanelContext

# Cells below this share of a frame's brightest are not compared. They show mostly the background's
# error.
WEAKEST_CELL = 0.1
# Frames that differ by more than this relative RMS are doubted, even if no cause is found.
SWEEP_LIMIT = 2 * LOOSEST_FIT
# These factors undo shifts that were listed in the other direction, in centimetres or millimetres.
UNIT_SLIPS = (-1.0, 0.01, -0.01, 0.001, -0.001)
# The focus may move this many times further or less far than listed, since the heliostats place it
# only to about a twentieth of its travel.
STRETCH_LIMIT = 1.1
# The weather is examined from this misfit on. A pyrheliometer follows changes more closely.
DNI_MISFIT = 0.01
# The seconds by which the weather log may be off: through a drifting clock, or a wrong time zone.
CLOCK_LAGS = range(-600, 601, 10)
ZONE_LAGS = range(-14 * 3600, 14 * 3600 + 1, 1800)
# A focus's peak is this quantile of its cells, which a few bright ones do not move.
PEAK_QUANTILE = 0.98
# A group's peaks in the shifts and in the defocus series may differ by this factor. With its middle
# off the panel by 0.8 standard deviations, a focus peaks that much lower.
PEAK_LIMIT = 1.4

_TRIED_STRETCHES = np.geomspace(1 / 3, 3, 89)  # in steps of 2.5 %


@dataclass(frozen=True)
class Sweep:
    """One group's focus at several shifts."""

    frames: list[Frame]
    shifts: Array  # (frame,) metres to the right
    dni: Array  # (frame,) W/m²
    greys: Array  # (frame, row, tube): counts per second, over the reflectance and the DNI
    x: Array  # (tube,) metres from the panel's centre
    z: Array  # (row,) metres from the panel's centre

    def without(self, numbers: tuple[int, ...]) -> Self:
        """Return the sweep without the frames of these numbers."""
        kept = [number for number in range(len(self.frames)) if number not in numbers]
        return replace(
            self,
            frames=[self.frames[number] for number in kept],
            shifts=self.shifts[kept],
            dni=self.dni[kept],
            greys=self.greys[kept],
        )

    def stretched(self, factor: float) -> Self:
        """Return the sweep with all its shifts multiplied by a factor."""
        return replace(self, shifts=factor * self.shifts)

    def with_dni(self, dni: Array) -> Self:
        """Return the sweep as it would be if its frames had been taken under this DNI."""
        return replace(self, dni=dni, greys=self.greys * (self.dni / dni)[:, None, None])

    def pair_misfits(self) -> Array:
        """Return the RMS of the log ratio (frame, later frame) of each pair where they overlap.

        It is NaN where they do not overlap, and on and below the diagonal.
        """
        peaks = np.nan_to_num(self.greys).max((1, 2), keepdims=True)
        logs = np.log(np.where(self.greys > WEAKEST_CELL * peaks, self.greys, np.nan))
        tubes = np.arange(len(self.x))
        misfits = np.full((len(logs), len(logs)), np.nan)
        for first, second in combinations(range(len(logs)), 2):
            x_in_second = self.x - self.shifts[first] + self.shifts[second]
            tube_in_second = np.interp(x_in_second, self.x, tubes, left=np.nan, right=np.nan)
            overlaps = np.isfinite(tube_in_second)
            second_moved_back = _between_tubes(logs[second], tube_in_second[overlaps])
            misfits[first, second] = rms(logs[first][:, overlaps] - second_moved_back)
        return misfits

    def misfit(self) -> float:
        """Return the relative RMS by which the frames differ, or infinity if too few overlap."""
        return _pooled(self.pair_misfits())


def _between_tubes(values: Array, tubes: Array) -> Array:
    """Return a map (row, tube) interpolated linearly at these fractional tube numbers."""
    left = np.minimum(tubes.astype(int), values.shape[1] - 2)
    weight = tubes - left
    return np.asarray((1 - weight) * values[:, left] + weight * values[:, left + 1])


def _pooled(pair_misfits: Array) -> float:
    """Return the RMS over the pairs, or infinity if too few overlap to test most frames."""
    least_pairs = max(len(pair_misfits) - 2, 1)
    return rms(pair_misfits) if np.isfinite(pair_misfits).sum() >= least_pairs else np.inf


def examine_sweep(context: PanelContext, sweep: Sweep) -> tuple[Sweep, Check]:
    """Check the frames' shifts, exposures and DNI, and return the sweep to use and the check.

    A wrong unit or sign of the shifts is corrected, and frames that the others contradict are left
    out. Other faults are only named.
    """
    code = "shift-frames"
    table = context.table.name
    pair_misfits = sweep.pair_misfits()
    misfit = _pooled(pair_misfits)

    def doubt(message: str, *subjects: str) -> Check:
        return Check(code, "doubt", message, subjects, value=misfit, limit=LEAST_MISFIT)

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
        return sweep, Check(code, "note", message)

    weather_fault = _weather_fault(context, sweep, misfit)
    if weather_fault:
        weather = context.weather.path.name
        message = (
            f"{weather}: {weather_fault}. Check the weather's clock and time zone against the"
            " camera's."
        )
        return sweep, doubt(message, weather)

    stretch = _best_stretch(sweep) if misfit > LEAST_MISFIT else 1.0
    if fold_change(stretch) > STRETCH_LIMIT and explains(misfit, sweep.stretched(stretch).misfit()):
        message = (
            f"{table}: on a panel {context.receiver.width:g} m wide, the focus moves {stretch:.2f}"
            " times as far as shift_m says. Check shift_m, and [receiver] width_m."
        )
        return sweep, doubt(message, "shift_m", "receiver.width_m")

    # With another group's reflectance, sound frames differ too, so none is blamed then.
    outliers = _outlying_frames(pair_misfits)
    if outliers and not context.has_doubt("shift-group"):
        names = [sweep.frames[number].name for number in outliers]
        for name in names:
            context.skipped[name] = "it does not show the focus that the other shift frames show"
        message = (
            f"{table}: the shift frame {listing(names)} does not show the focus that the others"
            " show, and was left out. Check its shift_m, exposure_s and role, and the DNI at its"
            " time."
        )
        return sweep.without(outliers), doubt(message, *names)

    check = limit_check(
        code,
        misfit,
        SWEEP_LIMIT,
        unit="",
        passed="The shift frames show the same focus where they overlap.",
        doubt=(
            f"{table}: the shift frames differ by {100 * misfit:.0f} % where they should show the"
            " same part of the focus. Check their shift_m and exposure_s, the shift_background,"
            " and the weather's clock."
        ),
        subjects=[frame.name for frame in sweep.frames],
    )
    return sweep, check


def _weather_fault(context: PanelContext, sweep: Sweep, misfit: float) -> str | None:
    """Return what speaks against the logged DNI, or None if nothing does.

    The DNI is in doubt if the frames agree far better with that of another time, or a steady one.
    """
    if misfit <= DNI_MISFIT:
        return None
    misfit_by_lag = {}
    for lag in [*CLOCK_LAGS, *ZONE_LAGS]:
        times = [frame.time + timedelta(seconds=lag) for frame in sweep.frames]
        with suppress(InputError):  # the log does not reach that far
            dni = context.weather.at("dni_w_m2", times, LOG_WINDOW)
            if dni.min() >= LEAST_DNI:
                misfit_by_lag[lag] = sweep.with_dni(dni).misfit()
    best_lag = min(misfit_by_lag, key=lambda lag: misfit_by_lag[lag])
    if explains(misfit, misfit_by_lag[best_lag], DNI_MISFIT):
        direction = "later" if best_lag > 0 else "earlier"
        return f"the shift frames brighten and dim as its DNI does {abs(best_lag)} s {direction}"

    under_steady_sun = sweep.with_dni(np.ones(len(sweep.dni)))
    if explains(misfit, under_steady_sun.misfit(), DNI_MISFIT):
        return (
            f"the DNI ranges from {sweep.dni.min():.0f} to {sweep.dni.max():.0f} W/m² over the"
            " shift frames, but they show steady light"
        )
    return None


def _best_stretch(sweep: Sweep) -> float:
    """Return the factor on all shifts with which the frames agree best."""
    return float(min(_TRIED_STRETCHES, key=lambda factor: sweep.stretched(factor).misfit()))


def _outlying_frames(pair_misfits: Array) -> tuple[int, ...]:
    """Return the one or two frames without which at least three others agree, if there are such."""
    misfit = _pooled(pair_misfits)
    frames = range(len(pair_misfits))
    most_outliers = min(2, len(frames) - 3)
    for count in range(1, most_outliers + 1):
        misfit_without = {}
        for left_out in combinations(frames, count):
            kept = np.delete(frames, left_out)
            misfit_without[left_out] = _pooled(pair_misfits[np.ix_(kept, kept)])
        best, least_misfit = min(misfit_without.items(), key=lambda trial: trial[1])
        if explains(misfit, least_misfit):
            return best
    return ()


def peak_checks(context: PanelContext, sweep: Sweep, spot_in_defocus: Array) -> list[Check]:
    """Compare the shifted group's peak in the shift frames with that in the defocus series.

    ``spot_in_defocus`` (row, tube) has the unit of the sweep's grey values. More or fewer of the
    group's heliostats may have been shifted. So a difference is doubted only if it vanishes when
    one of the two series is given the exposure of its background frames.
    """
    peak_in_shifts = np.quantile(np.nan_to_num(sweep.greys), PEAK_QUANTILE, axis=(1, 2)).max()
    peak_in_defocus = np.quantile(np.nan_to_num(spot_in_defocus), PEAK_QUANTILE)
    if peak_in_defocus <= 0:
        return []
    ratio = float(peak_in_shifts / peak_in_defocus)
    group = sweep.frames[0].group

    def check(outcome: Outcome, message: str, *subjects: str) -> Check:
        value = fold_change(ratio)
        return Check(
            "shift-level", outcome, message, subjects, value=value, limit=PEAK_LIMIT, unit="times"
        )

    if fold_change(ratio) <= PEAK_LIMIT:
        message = f"Group {group} is as bright in the shift frames as in the defocus series."
        return [check("passed", message)]

    unconfirmed = []
    for role, excess in (("shift", ratio), ("defocus", 1 / ratio)):
        exposure = float(np.median([frame.exposure for frame in context.required_frames(role)]))
        background_exposure = context.required_frames(f"{role}_background")[0].exposure
        # This is how much too bright the series would still be with its background's exposure. It
        # must come within half of PEAK_LIMIT, on a logarithmic scale.
        remaining_excess = excess * exposure / background_exposure
        if fold_change(remaining_excess) < np.sqrt(PEAK_LIMIT):
            message = (
                f"{context.table.name}: group {group} is {ratio:.3g} times as bright in the shift"
                f" frames as in the defocus series. They would agree if the {role} frames had their"
                f" background's exposure_s, {background_exposure:g}, and not {exposure:g}. Check"
                " it."
            )
            return [check("doubt", message, group)]
        if exposure != background_exposure:
            unconfirmed.append(role)
    if not unconfirmed:
        return []
    message = (
        f"Group {group} is {ratio:.3g} times as bright in the shift frames as in the defocus"
        " series. If the same heliostats were on, check the exposure_s of the"
        f" {' and '.join(unconfirmed)} frames in {context.table.name}."
    )
    return [check("note", message, group)]
