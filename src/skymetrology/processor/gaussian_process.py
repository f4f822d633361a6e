"""Slope errors within one facet as a Gaussian process: a tilt, a bend, waviness and noise."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from skymetrology.numeric import Array

TILT_SIGMA = 5e-3  # so wide that a facet's tilt comes from its samples alone


@dataclass(frozen=True)
class Kernel:
    """Standard deviations in radians, and lengths in metres from the facet's centre."""

    bend: float = 1e-3  # per metre
    waviness: float = 3e-4
    length: float = 0.3
    noise: float = 2e-4

    def between(self, a: Array, b: Array) -> Array:
        wavy = self.waviness**2 * np.exp(cdist(a, b, "sqeuclidean") / (-2 * self.length**2))
        return np.asarray(TILT_SIGMA**2 + self.bend**2 * a @ b.T + wavy)

    def at(self, points: Array) -> Array:
        return np.asarray(TILT_SIGMA**2 + self.bend**2 * (points**2).sum(1) + self.waviness**2)

    def factor(self, points: Array) -> tuple[Array, bool]:
        matrix = self.between(points, points) + self.noise**2 * np.eye(len(points))
        lower, _ = cho_factor(matrix.T, lower=True, overwrite_a=True, check_finite=False)
        return lower, True

    def precision(self, points: Array) -> Array:
        """The inverse of the samples' covariance."""
        return np.asarray(cho_solve(self.factor(points), np.eye(len(points)), check_finite=False))


def likeliest_kernel(
    facets: Sequence[tuple[Array, Array]], start: Kernel, facet_size: float, most_noise: float
) -> Kernel:
    """The kernel under which some of the facets' (points, slopes) are most likely.

    ``most_noise`` keeps outliers from passing themselves off as noise.
    """
    most_facets, most_samples = 24, 120
    chosen = [
        (p[:: len(p) // most_samples + 1], s[:: len(p) // most_samples + 1]) for p, s in facets
    ]
    chosen = chosen[:: len(chosen) // most_facets + 1]

    def cost(logarithms: Array) -> float:
        kernel, total = Kernel(*np.exp(logarithms)), 0.0
        for points, slopes in chosen:
            factor = kernel.factor(points)
            misfit = (slopes * cho_solve(factor, slopes, check_finite=False)).sum() / 2
            total += misfit + slopes.shape[1] * np.log(np.diag(factor[0])).sum()
        return total

    limits = np.log(
        [
            (2e-5, 2e-2),
            (2e-5, 5e-3),
            (facet_size / 12, facet_size / 2),
            (most_noise / 10, most_noise),
        ]
    )
    first = np.log([start.bend, start.waviness, start.length, start.noise]).clip(*limits.T)
    best = minimize(
        cost,
        first,
        method="L-BFGS-B",
        bounds=limits,
        options={"maxfun": 60, "eps": 1e-4, "ftol": 1e-5},
    )
    return Kernel(*np.exp(best.x))


def left_out_misfit(precision: Array, slopes: Array) -> Array:
    """For each sample, how many standard deviations it lies from what the others predict, on its worse axis."""
    return np.asarray(np.abs(precision @ slopes).max(1) / np.sqrt(np.diag(precision)))
