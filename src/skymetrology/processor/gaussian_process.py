"""The slope errors within one facet, as a Gaussian process.

Each of the two slopes is the sum of a tilt, a bend that grows linearly from the facet's centre,
smooth waviness, and the noise of a sample. Points are (sample, 2) in metres from that centre, and
slopes are in radians.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from skymetrology.numeric import Array

# The prior sigma of a facet's tilt. It is so wide that the tilt comes from the samples alone.
TILT_SIGMA = 5e-3
# A kernel is fitted to at most this many facets, and this many samples of each. The time grows with
# the cube of the samples.
MOST_FACETS = 24
MOST_SAMPLES = 120
# The ranges within which `Kernel.bend` and `Kernel.waviness` are fitted.
BEND_LIMITS = (2e-5, 2e-2)
WAVINESS_LIMITS = (2e-5, 5e-3)


@dataclass(frozen=True)
class Kernel:
    """The covariance function of one slope over a facet."""

    bend: float = 1e-3  # radians per metre: the sigma of the curvature's error
    waviness: float = 3e-4  # radians: the sigma of the waves
    length: float = 0.3  # metres: the waves' correlation length
    noise: float = 2e-4  # radians: the sigma of one sample

    def between(self, a: Array, b: Array) -> Array:
        """Return the covariance (a, b) of the true slopes at two sets of points.

        For points p and q it is tilt² + bend²·p·q + waviness²·exp(−|p − q|² / (2·length²)).
        """
        of_waves = self.waviness**2 * np.exp(cdist(a, b, "sqeuclidean") / (-2 * self.length**2))
        return np.asarray(TILT_SIGMA**2 + self.bend**2 * a @ b.T + of_waves)

    def at(self, points: Array) -> Array:
        """Return the prior variance of the true slope at each point."""
        of_bend = self.bend**2 * (points**2).sum(axis=1)
        return np.asarray(TILT_SIGMA**2 + of_bend + self.waviness**2)

    def factor(self, points: Array) -> tuple[Array, bool]:
        """Return the Cholesky factor of the noisy samples' covariance, as `cho_solve` takes it."""
        covariance = self.between(points, points) + self.noise**2 * np.eye(len(points))
        lower, _ = cho_factor(covariance.T, lower=True, overwrite_a=True, check_finite=False)
        return lower, True

    def precision(self, points: Array) -> Array:
        """Return the inverse of the noisy samples' covariance."""
        return np.asarray(cho_solve(self.factor(points), np.eye(len(points)), check_finite=False))


def likeliest_kernel(
    facets: Sequence[tuple[Array, Array]], start: Kernel, facet_size: float, most_noise: float
) -> Kernel:
    """Return the kernel of maximum likelihood, searching from ``start``.

    Each facet is given as its points and its slopes (sample, 2). ``facet_size`` in metres bounds
    the waves' length. ``most_noise`` in radians keeps outliers from passing for noise.
    """
    thinned = []
    for points, slopes in facets[:: len(facets) // MOST_FACETS + 1]:
        step = len(points) // MOST_SAMPLES + 1
        thinned.append((points[::step], slopes[::step]))

    def negative_log_likelihood(logarithms: Array) -> float:
        """Return Σ (sᵀK⁻¹s + log det K) / 2 over the facets and the two slopes s."""
        kernel = Kernel(*np.exp(logarithms))
        total = 0.0
        for points, slopes in thinned:
            factor = kernel.factor(points)
            chi_square = (slopes * cho_solve(factor, slopes, check_finite=False)).sum()
            half_log_determinant = np.log(np.diag(factor[0])).sum()
            total += chi_square / 2 + slopes.shape[1] * half_log_determinant
        return total

    length_limits = facet_size / 12, facet_size / 2
    noise_limits = most_noise / 10, most_noise
    bounds = np.log([BEND_LIMITS, WAVINESS_LIMITS, length_limits, noise_limits])
    first = np.log([start.bend, start.waviness, start.length, start.noise]).clip(*bounds.T)
    best = minimize(
        negative_log_likelihood,
        first,
        method="L-BFGS-B",
        bounds=bounds,
        options={"maxfun": 60, "eps": 1e-4, "ftol": 1e-5},
    )
    return Kernel(*np.exp(best.x))


def leave_one_out_residuals(precision: Array, slopes: Array) -> Array:
    """Return how many sigmas each sample lies from what the others predict, on its worse axis.

    With P from `Kernel.precision`, sample i's leave-one-out residual is (P·s)ᵢ / Pᵢᵢ, and has the
    variance 1 / Pᵢᵢ.
    """
    return np.asarray(np.abs(precision @ slopes).max(axis=1) / np.sqrt(np.diag(precision)))
