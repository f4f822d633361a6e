"""A step of the drive while the band sweeps over a collector, which shifts a part of its maps.

A log seldom tells the moment to better than a sweep's length. But a cell whose dip begins before
the step and ends after it shows a band that is too wide or too narrow by half the step. So each
moment gets a prior probability from the log or the sun, and a posterior from those widths.

A collector's drive follows the sun in steps, and the log is the plant's record of its angles. The
band is the absorber tube's image in the mirror, and a sweep is one passage of it over a module. A
dip is the time during which the band covers one cell of the mirror. A dip's excess is by how much
it is wider than the tube, as a slope in radians.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skymetrology.numeric import Array, robust_spread
from skymetrology.plant.drives import DRIVE_STEP, Drives
from skymetrology.processor.trough_shape.cell_slopes import SweptEdges

# The seconds by which a log's clock and a camera's may differ.
CLOCK_SLACK = 1.0
# Even where the log shows no step, steps are expected at this share of the rate that following the
# sun takes.
UNLOGGED = 0.2
# The prior leaves at least this chance that there was no step, so that the widths can still say so.
LEAST_CHANCE_OF_NONE = 1e-3
# A sweep is cut into so many moments.
MOMENTS = 48
# Its cells are put into so many groups by the time at which the band reaches them. With fewer cells
# in a group than the second figure, the widths are not used.
GROUPS = 16
LEAST_GROUP = 30
# The error in radians that a group's widths share, from the frames' positions and timing.
GROUP_SIGMA = 0.2e-3
# The band's excess differs from one collector to the next by at least so many radians.
LEAST_EXCESS_SIGMA = 0.15e-3
# The prior on the excess of a band that too few other sweeps show, in radians.
UNKNOWN_EXCESS_SIGMA = 2e-3
# It takes so many sweeps to tell the usual excess, which one step then cannot move.
LEAST_SWEEPS = 3


@dataclass(frozen=True)
class BandExcess:
    """By how much the band is usually wider than the tube, in radians of slope."""

    mean: float = 0.0
    sigma: float = UNKNOWN_EXCESS_SIGMA  # from one collector to the next

    @classmethod
    def of(cls, excesses: Sequence[float]) -> "BandExcess":
        """Estimate the usual excess from the median excess of each collector's sweeps."""
        if not excesses:
            return cls()
        median = float(np.median(excesses))
        if len(excesses) < LEAST_SWEEPS:
            return cls(median)
        return cls(median, max(robust_spread(np.array(excesses) - median), LEAST_EXCESS_SIGMA))


@dataclass(frozen=True)
class DriveStep:
    """The probability distribution of the moment of a drive's step during one sweep."""

    moments: Array  # (moment,): seconds since 1970, rising
    probabilities: Array  # (moment,): what their sum lacks of 1 is the chance of no step
    rise: float  # of the elevation, in radians

    @classmethod
    def expected(cls, drives: Drives, module: int, start: float, end: float) -> "DriveStep":
        """Return the prior: what the log or the sun says of a step between these times."""
        interval = (end - start) / MOMENTS
        moments = start + interval * (np.arange(MOMENTS) + 0.5)
        modules = np.array([module])
        before = drives.commanded(modules, moments - CLOCK_SLACK).elevations[0]
        after = drives.commanded(modules, moments + CLOCK_SLACK).elevations[0]
        commanded_rates = np.abs(after - before) / (2 * CLOCK_SLACK)
        sun_rate = drives.sun_rate(module, start)
        expected_steps = (
            np.maximum(commanded_rates, UNLOGGED * abs(sun_rate)) * interval / DRIVE_STEP
        )
        probabilities = expected_steps / max(expected_steps.sum(), 1.0)
        return cls(moments, probabilities, rise=float(np.copysign(DRIVE_STEP, sun_rate)))

    def given(self, sweeps: Sequence[SweptEdges], usual: BandExcess) -> "DriveStep":
        """Return the posterior, given the widths of the dips on one collector's modules."""
        times = np.concatenate([sweep.times[sweep.has_two_edges] for sweep in sweeps])
        excesses = np.concatenate([sweep.excesses[sweep.has_two_edges] for sweep in sweeps])
        if len(excesses) < GROUPS * LEAST_GROUP:
            return self
        groups = np.array_split(np.argsort(times.mean(1)), GROUPS)
        observed = np.array([np.median(excesses[group]) for group in groups]) - usual.mean

        # The first hypothesis is that there was no step, and the others are the moments. Each
        # changes the widths of the share of a group's dips that straddle it.
        straddling = np.zeros((GROUPS, 1 + len(self.moments)))
        for number, group in enumerate(groups):
            first_ends, second_ends = times[group].T
            straddling[number, 1:] = self._share_after(second_ends) - self._share_after(first_ends)
        residuals = observed[:, None] + straddling * self.rise / 2

        # The widths may fit no hypothesis at all, as with a wrong diameter of the tube.
        group_sigma = max(GROUP_SIGMA, residuals.std(0).min())
        # Each group has an error of its own, and all share that of the usual excess.
        covariance = group_sigma**2 * np.eye(GROUPS) + usual.sigma**2
        chi_squares = (residuals * np.linalg.solve(covariance, residuals)).sum(0)
        chance_of_none = max(1 - self.probabilities.sum(), LEAST_CHANCE_OF_NONE)
        priors = np.append(chance_of_none, self.probabilities)
        posteriors = priors * np.exp((chi_squares.min() - chi_squares) / 2)
        return DriveStep(self.moments, posteriors[1:] / posteriors.sum(), self.rise)

    def rises(self, times: Array) -> Array:
        """Return the expected elevation in radians at these times, less its mean over the sweep."""
        has_happened = np.cumsum(self.probabilities)
        at_times = np.interp(times, self.moments, has_happened)
        return np.asarray(self.rise * (at_times - has_happened.mean()))

    def slope_variance(self) -> float:
        """Return the variance across a map, in radians², that remains after correcting by `rises`.

        A step shifts the later slopes by half its rise. If it falls at the share s of the sweep,
        their variance is s·(1 − s) times that shift's square. The correction is the expected shift,
        so it takes its own variance out of that.
        """
        shares = (np.arange(MOMENTS) + 0.5) / MOMENTS
        uncorrected = self.probabilities @ (shares * (1 - shares))
        of_correction = np.cumsum(self.probabilities).var()
        return float((self.rise / 2) ** 2 * max(uncorrected - of_correction, 0.0))

    def _share_after(self, times: Array) -> Array:
        """Return for each moment the share of these times that lie after it."""
        return np.asarray(1 - np.searchsorted(np.sort(times), self.moments) / len(times))
