"""A mirror panel's height error as a Gaussian process, in a basis of polynomials and cosines.

The height h(x, y) is a sum of basis functions, each a function of x times one of y. The
coefficients have independent normal priors. So thousands of samples reduce to one small system of
equations. The samples may be slopes, heights or any mix of both, since all are linear in the same
coefficients. x and y are in metres from the panel's centre, and the coefficients are in metres.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import astuple, dataclass
from functools import cache, cached_property, lru_cache

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs, dtrtri
from scipy.optimize import minimize

from skymetrology.numeric import Array, compiled, length

# The cosines span this many times the panel's size. Each is flat at the ends of its span, which
# must not force the slope at the panel's edges.
PADDING = 1.35
# At most this many half waves fit into that span each way, which bounds the size of the equations.
MOST_WAVES = 22
# A slope's uncertainty is computed at this many nodes along x and y, and interpolated between.
LATTICE = (24, 11)
# The range of each field of `Spectrum`.
SPECTRUM_LIMITS = ((1e-4, 2e-2), (0.08, 2.0), (0.08, 2.0), (1.5, 20.0))
# How far the logarithm of each field may move in one round of `likeliest_spectrum`.
SPECTRUM_REACH = (0.7, 0.4, 0.4, 1.4)
# That search ends after this many rounds, or once a round gains less than this in log-likelihood.
SPECTRUM_ROUNDS = 4
SPECTRUM_SETTLED = 5.0
# About this many panels determine the spectrum's four numbers well enough.
SPECTRUM_PANELS = 9
# The powers of x and of y in the polynomial terms: offset, tilts, bends and twist, and the shape of
# a panel that is mounted the wrong way round.
POWERS = np.array([(0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2), (3, 0), (4, 0)])
# The prior sigma of each of those terms, in metres at the panel's edge.
POWER_SIGMAS = np.array([1e-3, 5e-3, 1.5e-3, 2e-3, 1e-3, 1e-3, 1e-3, 1.5e-4])

_POWER_COUNT = 5  # along one axis, the functions are the powers 0 to 4 and then the cosines


@dataclass(frozen=True)
class Spectrum:
    """The prior of a panel's waviness, as the parameters of a Matérn spectrum."""

    slope: float = 1.5e-3  # radians: the sigma of the waves' slope along x
    length_x: float = 0.4  # metres: the correlation length along x
    length_y: float = 0.4  # metres: the correlation length along y
    smoothness: float = 5.0  # the larger, the faster short waves fade


@dataclass(frozen=True)
class Basis:
    """The basis functions for one size of panel: those of `POWERS`, and then the cosine waves."""

    half_size: tuple[float, float]  # metres along x and y
    finest: float  # metres: the shortest half wave that is wanted

    @cached_property
    def _orders(self) -> Array:
        """The half waves (wave, 2) of each cosine along x and y. They fill a quarter ellipse."""
        span = 2 * PADDING * np.array(self.half_size)
        counts = np.minimum(np.ceil(span / self.finest), MOST_WAVES).astype(int) + 1
        orders = np.indices(counts).reshape(2, -1).T[1:]  # the constant is among the powers
        return np.asarray(orders[((orders / counts) ** 2).sum(axis=1) < 1])

    def design(
        self, xy: Array, height: Array | float, slope_x: Array | float, slope_y: Array | float
    ) -> Array:
        """Return the design matrix (sample, coefficient) of samples at ``xy`` (sample, 2).

        Each sample measures height·h + slope_x·∂h/∂x + slope_y·∂h/∂y. Each of the three factors is
        one number, or one for each sample.
        """
        of_x, by_x = self._functions(xy[:, 0], axis=0)
        of_y, by_y = self._functions(xy[:, 1], axis=1)
        height = np.reshape(height, (-1, 1))
        slope_x = np.reshape(slope_x, (-1, 1))
        slope_y = np.reshape(slope_y, (-1, 1))
        # For a function X(x)·Y(y), the sample is (height·X + slope_x·X′)·Y + (slope_y·X)·Y′.
        with_y = height * of_x + slope_x * by_x
        return _sums_of_products(with_y, of_y, slope_y * of_x, by_y, self._indices)

    def on_grid(self, coefficients: Array, x: Array, y: Array, axis: int) -> Array:
        """Return ∂h/∂x for ``axis`` 0, or ∂h/∂y for 1, as a map (y, x).

        Since each basis function is a product, this takes only two small matrix products.
        """
        of_x, by_x = self._functions(x, axis=0)
        of_y, by_y = self._functions(y, axis=1)
        table = np.zeros((of_y.shape[1], of_x.shape[1]))
        table[self._indices[1], self._indices[0]] = coefficients
        return np.asarray(of_y @ table @ by_x.T if axis == 0 else by_y @ table @ of_x.T)

    def slope_sigma(self, surface: "Surface", x: Array, y: Array) -> Array:
        """Return the posterior sigma of ∂h/∂x as a map (y, x).

        It is smooth and costly to compute, so it is interpolated from the nodes of `LATTICE`.
        """
        design, weights_x, weights_y = self._lattice(tuple(x.tolist()), tuple(y.tolist()))
        at_nodes = surface.sigma(design).reshape(len(weights_y), len(weights_x))
        return np.asarray(weights_y.T @ at_nodes @ weights_x)

    @lru_cache(maxsize=128)  # noqa: B019 (`basis_for` keeps each basis anyway)
    def _lattice(self, x: tuple[float, ...], y: tuple[float, ...]) -> tuple[Array, Array, Array]:
        """Return the design matrix of ∂h/∂x at the nodes, and their weights along x and y."""
        nodes_x, weights_x = _interpolation(np.array(x), LATTICE[0])
        nodes_y, weights_y = _interpolation(np.array(y), LATTICE[1])
        nodes = np.stack(np.meshgrid(nodes_x, nodes_y), axis=-1).reshape(-1, 2)
        return self.design(nodes, height=0.0, slope_x=1.0, slope_y=0.0), weights_x, weights_y

    @cached_property
    def _indices(self) -> Array:
        """For each coefficient, which of the `_functions` of x and of y it multiplies: (2, n)."""
        return np.vstack([POWERS, self._orders + _POWER_COUNT]).T.astype(np.uint32, order="C")

    def _functions(self, places: Array, axis: int) -> tuple[Array, Array]:
        """Return the functions (place, function) along one axis, and their derivatives."""
        wave_count = self._orders[:, axis].max() + 1
        return _powers_and_waves(places.astype(float), float(self.half_size[axis]), wave_count)

    @cached_property
    def _wave_numbers(self) -> Array:
        """The radians per metre (wave, 2) of each cosine along x and y."""
        return np.asarray(self._orders * np.pi / (2 * PADDING * np.array(self.half_size)))

    def slope_beyond(self, half_wave: float, spectrum: Spectrum) -> float:
        """Return the prior sigma of ∂h/∂x from the waves whose half is under ``half_wave`` m."""
        is_shorter = length(self._wave_numbers) > np.pi / half_wave
        slope_amplitudes = self.sigmas(spectrum)[len(POWERS) :] * self._wave_numbers[:, 0]
        # The product of two waves has a mean square of a quarter.
        return float(length(slope_amplitudes[is_shorter]) / 2)

    @lru_cache(maxsize=16)  # noqa: B019 (`basis_for` keeps each basis anyway)
    def sigmas(self, spectrum: Spectrum) -> Array:
        """Return the coefficients' prior sigmas.

        In two dimensions, Matérn's power at the wave number k is (1 + |k·length|² / 2ν)^−(ν + 1),
        for the smoothness ν. It is scaled so that all waves together have the spectrum's slope.
        """
        numbers = self._wave_numbers
        scaled_squares = numbers**2 @ (spectrum.length_x**2, spectrum.length_y**2)
        power = (1 + scaled_squares / (2 * spectrum.smoothness)) ** -(spectrum.smoothness + 1)
        # A wave's slope along x is its amplitude times its wave number along x, times a product of
        # a sine and a cosine, whose mean square is a quarter.
        slope_variance = power @ numbers[:, 0] ** 2 / 4
        of_waves = spectrum.slope * np.sqrt(power / slope_variance)
        return np.concatenate([POWER_SIGMAS, of_waves])


# `Basis`, but all panels of one size get the same one, and so share what it has computed.
basis_for = cache(Basis)


def _interpolation(cells: Array, node_count: int) -> tuple[Array, Array]:
    """Return evenly spaced nodes over the cells, and their linear weights (node, cell)."""
    nodes = np.linspace(cells[0], cells[-1] + 1e-9, node_count)  # apart even for a single cell
    distances = np.abs(cells - nodes[:, None]) / (nodes[1] - nodes[0])
    return nodes, np.maximum(1 - distances, 0)


@compiled
def _powers_and_waves(places: Array, half_size: float, wave_count: int) -> tuple[Array, Array]:
    """Return the powers of place / half_size and then the cosines, and the derivatives of all."""
    values = np.zeros((len(places), _POWER_COUNT + wave_count))
    derivatives = np.zeros_like(values)
    wave_number = np.pi / (2 * PADDING * half_size)
    for n, place in enumerate(places):
        values[n, 0] = 1.0
        for power in range(1, _POWER_COUNT):
            values[n, power] = values[n, power - 1] * place / half_size
            derivatives[n, power] = power * values[n, power - 1] / half_size
        # cos ka + i·sin ka is the k-th power of cos a + i·sin a, so one exponential serves all.
        first_wave = np.exp(1j * wave_number * (place + PADDING * half_size))
        wave = 1 + 0j
        for order in range(wave_count):
            values[n, _POWER_COUNT + order] = wave.real
            derivatives[n, _POWER_COUNT + order] = -order * wave_number * wave.imag
            wave *= first_wave
    return values, derivatives


@compiled
def _sums_of_products(x1: Array, y1: Array, x2: Array, y2: Array, indices: Array) -> Array:
    """Return x1[:, i]·y1[:, j] + x2[:, i]·y2[:, j] for each column (i, j) of ``indices``.

    Each of the four factors is (sample, function), and the result is (sample, coefficient).
    """
    rows = np.empty((len(x1), indices.shape[1]))
    for n in range(len(x1)):
        for column in range(indices.shape[1]):
            i, j = indices[0, column], indices[1, column]
            rows[n, column] = x1[n, i] * y1[n, j] + x2[n, i] * y2[n, j]
    return rows


@dataclass(frozen=True)
class NormalEquations:
    """One panel's samples s with the design matrix A and the weights W, as normal equations."""

    basis: Basis
    matrix: Array  # (coefficient, coefficient): AᵀWA
    vector: Array  # (coefficient,): AᵀWs

    def solve(self, spectrum: Spectrum) -> "Surface":
        """Return the posterior of the coefficients, with this spectrum as the prior."""
        sigmas = self.basis.sigmas(spectrum)
        precision = self.matrix.copy()
        precision.flat[:: len(sigmas) + 1] += sigmas**-2.0  # the diagonal
        # LAPACK is called directly, since scipy's checks would take as long again.
        lower, failed = dpotrf(precision.T, lower=True, overwrite_a=True)
        if failed:
            raise np.linalg.LinAlgError("a panel's equations have no solution")
        coefficients, _ = dpotrs(lower, self.vector, lower=True)
        return Surface(coefficients, lower, sigmas)


@dataclass(frozen=True)
class Surface:
    """The posterior of one panel's coefficients."""

    coefficients: Array  # (coefficient,): the mean, in metres
    lower: Array  # (coefficient, coefficient): the Cholesky factor L of the precision L·Lᵀ
    sigmas: Array  # (coefficient,): of the prior

    def response(self, vectors: Array) -> Array:
        """Return how the coefficients follow changes (coefficient, n) of the right-hand side."""
        return np.asarray(self._inverse_factor.T @ (self._inverse_factor @ vectors))

    def of_each_coefficient(self) -> Array:
        """Return what the samples say of each coefficient, with the others under their priors.

        The first row of the result (2, coefficient) is the likelihood's precision, and the second
        is that precision times the likelihood's mean. Each is the value of the coefficient's
        marginal posterior minus that of its prior, whose mean is zero.
        """
        variance = (self._inverse_factor**2).sum(axis=0)
        precision = np.maximum(1 / variance - self.sigmas**-2.0, 0)
        return np.array([precision, self.coefficients / variance])

    def sigma(self, design: Array) -> Array:
        """Return the posterior sigma of what each row of a design matrix measures."""
        return length(design @ self._inverse_factor.T)

    @cached_property
    def _inverse_factor(self) -> Array:
        """L⁻¹, with which the covariance is L⁻ᵀ·L⁻¹."""
        return np.asarray(dtrtri(self.lower, lower=True)[0])


def normal_equations_of(
    basis: Basis, design: Array, values: Array, weights: Array
) -> NormalEquations:
    """Reduce samples to normal equations. ``design`` is from `Basis.design`; weights are 1/σ²."""
    whitened = design * np.sqrt(weights)[:, None]
    return NormalEquations(basis, whitened.T @ whitened, (weights * values) @ design)


def likeliest_spectrum(panels: Sequence[NormalEquations]) -> Spectrum:
    """Return the spectrum under which the panels' samples are most likely.

    Solving all panels is costly. So each round does that once, and then searches nearby as if the
    coefficients were independent. That approximation has the true gradient but can overshoot, so a
    step that made things worse is halved.
    """
    panels = panels[:: max(len(panels) // SPECTRUM_PANELS, 1)]
    # The search is over the logarithms of the spectrum's fields.
    trial = np.log(astuple(Spectrum()))
    best, lowest_cost = trial, np.inf
    for number in range(1, SPECTRUM_ROUNDS + 1):
        surfaces = [panel.solve(Spectrum(*np.exp(trial))) for panel in panels]
        cost = sum(map(_negative_log_likelihood, panels, surfaces))
        if cost >= lowest_cost:
            trial = (best + trial) / 2
            continue
        gain = lowest_cost - cost
        best, lowest_cost = trial, cost
        if gain < SPECTRUM_SETTLED or number == SPECTRUM_ROUNDS:
            break
        trial = _next_trial(best, panels, surfaces)
    return Spectrum(*np.exp(best))


def _negative_log_likelihood(panel: NormalEquations, surface: Surface) -> float:
    """Return −log of the samples' marginal likelihood, less what does not depend on the prior.

    With the prior's covariance S and the posterior's precision P, that is
    (log det(P·S) − coefficients·vector) / 2.
    """
    half_log_determinant = np.log(np.diag(surface.lower) * surface.sigmas).sum()
    return float(half_log_determinant - surface.coefficients @ panel.vector / 2)


def _next_trial(
    start: Array, panels: Sequence[NormalEquations], surfaces: Sequence[Surface]
) -> Array:
    """Return the logarithms near ``start`` that would be best for independent coefficients."""
    by_basis: dict[Basis, list[Array]] = defaultdict(list)
    for panel, surface in zip(panels, surfaces, strict=True):
        by_basis[panel.basis].append(surface.of_each_coefficient())
    likelihoods = {basis: np.stack(each, axis=1) for basis, each in by_basis.items()}
    lowest, highest = np.log(SPECTRUM_LIMITS).T
    within_reach = start[:, None] + np.outer(SPECTRUM_REACH, (-1, 1))
    bounds = np.clip(within_reach, lowest[:, None], highest[:, None])
    found = minimize(
        _cost_if_independent, start, args=(likelihoods,), method="L-BFGS-B", bounds=bounds, tol=1e-4
    )
    return np.asarray(found.x)


def _cost_if_independent(logarithms: Array, likelihoods: dict[Basis, Array]) -> float:
    """Return the sum of `_negative_log_likelihood` over single coefficients.

    ``likelihoods`` holds `Surface.of_each_coefficient` as (2, panel, coefficient).
    """
    spectrum = Spectrum(*np.exp(logarithms))
    total = 0.0
    for basis, (precision, vector) in likelihoods.items():
        prior_variance = basis.sigmas(spectrum) ** 2
        log_determinant = np.log1p(prior_variance * precision)
        explained = vector**2 * prior_variance / (1 + prior_variance * precision)
        total += (log_determinant - explained).sum() / 2
    return total
