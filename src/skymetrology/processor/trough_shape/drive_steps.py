"""A step of the drive while the band sweeps over a collector, which shifts a part of its maps.

A log seldom tells the moment to better than a sweep's length. But a cell whose dip begins before
the step and ends after it shows a band that is too wide or too narrow by half the step. So each
moment is given a probability, from the log or the sun first and from those widths second.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skymetrology.numeric import Array, robust_spread
from skymetrology.plant.drives import DRIVE_STEP, Drives
from skymetrology.processor.trough_shape.cell_slopes import SweptEdges

CLOCK_SLACK = 1.0  # seconds by which a log's clock and a camera's may differ
UNLOGGED = 0.2  # of the sun's own rate of steps remains likely where the log shows none
MOMENTS = 48  # into which a sweep is cut
GROUPS = 16  # of cells that the band reaches at about one time
LEAST_GROUP = 30  # cells
GROUP_SIGMA = 0.2e-3  # radians that a group's widths share, from the frames' positions and timing
LEAST_EXCESS_SIGMA = 0.15e-3  # by which the band's excess differs from one collector to the next
UNKNOWN_EXCESS_SIGMA = 2e-3  # of a band that no other sweep shows
LEAST_SWEEPS = 3  # to tell the usual excess, which one step then cannot move


@dataclass(frozen=True)
class Excess:
    """By how much the band is usually wider than the tube, in radians of slope."""

    mean: float = 0.0
    sigma: float = UNKNOWN_EXCESS_SIGMA

    @classmethod
    def of(cls, excesses: Sequence[float]) -> "Excess":
        """Learn it from the median excess of each of several collectors' sweeps."""
        if not excesses:
            return cls()
        middle = float(np.median(excesses))
        if len(excesses) < LEAST_SWEEPS:
            return cls(middle)
        return cls(middle, max(robust_spread(np.array(excesses) - middle), LEAST_EXCESS_SIGMA))


@dataclass(frozen=True)
class Step:
    """What is known of a drive's step during one sweep."""

    moments: Array  # seconds, rising
    probabilities: Array  # that it fell at each of those; the rest is that there was none
    rise: float  # of the elevation, in radians

    @classmethod
    def expected(cls, drives: Drives, module: int, start: float, end: float) -> "Step":
        """Return what the log or the sun says of a step between these times."""
        interval = (end - start) / MOMENTS
        moments = start + interval * (np.arange(MOMENTS) + 0.5)
        modules = np.array([module])
        before = drives.commanded(modules, moments - CLOCK_SLACK).elevations[0]
        after = drives.commanded(modules, moments + CLOCK_SLACK).elevations[0]
        rates = np.abs(after - before) / (2 * CLOCK_SLACK)
        sun_rate = drives.sun_rate(module, start)
        probabilities = np.maximum(rates, UNLOGGED * abs(sun_rate)) * interval / DRIVE_STEP
        return cls(
            moments,
            probabilities / max(probabilities.sum(), 1.0),
            float(np.copysign(DRIVE_STEP, sun_rate)),
        )

    def given(self, sweeps: Sequence[SweptEdges], usual: Excess) -> "Step":
        """Return the step as it follows from the widths of the dips on a collector's modules too."""
        times = np.concatenate([sweep.times[sweep.has_two_edges] for sweep in sweeps])
        excesses = np.concatenate([sweep.excesses[sweep.has_two_edges] for sweep in sweeps])
        if len(excesses) < GROUPS * LEAST_GROUP:
            return self
        groups = np.array_split(np.argsort(times.mean(1)), GROUPS)
        found = np.array([np.median(excesses[group]) for group in groups]) - usual.mean
        # For each group and moment: the share of second ends after it, less the share of first ends.
        straddling = np.array(
            [self._after(times[group, 1]) - self._after(times[group, 0]) for group in groups]
        )
        misses = found[:, None] + np.column_stack([np.zeros(GROUPS), straddling]) * self.rise / 2

        unexplained = misses.std(
            0
        ).min()  # the widths may follow no step at all, as with a wrong tube
        covariance = max(GROUP_SIGMA, unexplained) ** 2 * np.eye(GROUPS) + usual.sigma**2
        chi_squares = (misses * np.linalg.solve(covariance, misses)).sum(0)
        priors = np.append(max(1 - self.probabilities.sum(), 1e-3), self.probabilities)
        posteriors = priors * np.exp((chi_squares.min() - chi_squares) / 2)
        return Step(self.moments, posteriors[1:] / posteriors.sum(), self.rise)

    def rises(self, times: Array) -> Array:
        """Return the expected elevation at these times, less its mean over the sweep."""
        has_happened = np.cumsum(self.probabilities)
        return np.asarray(
            self.rise * (np.interp(times, self.moments, has_happened) - has_happened.mean())
        )

    def slope_variance(self) -> float:
        """Return the variance across a map that remains once `rises` is corrected for.

        A step at the share s of a sweep leaves s·(1 − s) of its square. What the correction takes
        out of that is its own variance.
        """
        shares = (np.arange(MOMENTS) + 0.5) / MOMENTS
        uncorrected = self.probabilities @ (shares * (1 - shares))
        corrected = np.cumsum(self.probabilities).var()
        return float((self.rise / 2) ** 2 * max(uncorrected - corrected, 0.0))

    def _after(self, times: Array) -> Array:
        """Return for each moment the share of these times that lie after it."""
        return np.asarray(1 - np.searchsorted(np.sort(times), self.moments) / len(times))
