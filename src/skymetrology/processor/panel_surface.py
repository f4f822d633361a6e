"""A panel's height error as a Gaussian process in a basis of cosines, so that thousands of samples cost little.

The samples may be slopes, heights or any mix of both, since all are linear in the same coefficients.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import astuple, dataclass
from functools import cache, cached_property, lru_cache

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs, dtrtri
from scipy.optimize import minimize

from skymetrology.numeric import Array, compiled, length

PADDING = 1.35  # the waves' domain over the panel's size, so that they force nothing at its edges
MOST_WAVES = 22  # each way
LATTICE = (24, 11)  # nodes along x and y at which a slope's uncertainty is computed
SPECTRUM_LIMITS = ((1e-4, 2e-2), (0.08, 2.0), (0.08, 2.0), (1.5, 20.0))
SPECTRUM_REACH = (0.7, 0.4, 0.4, 1.4)  # of one step, in logarithms
SPECTRUM_ROUNDS, SPECTRUM_SETTLED = (
    4,
    5.0,
)  # the second is a gain in the logarithm of the likelihood
SPECTRUM_PANELS = 9  # so many tell its four numbers well enough
POWERS = np.array([(0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2), (3, 0), (4, 0)])
# Tilt, bend and twist, and the shape of a panel mounted the wrong way round, in metres at the panel's edge.
POWER_SIGMAS = np.array([1e-3, 5e-3, 1.5e-3, 2e-3, 1e-3, 1e-3, 1e-3, 1.5e-4])


@dataclass(frozen=True)
class Spectrum:
    """The waviness: its slopes' standard deviation, its lengths along x and y, and how fast finer waves fade."""

    slope: float = 1.5e-3
    length_x: float = 0.4
    length_y: float = 0.4
    smoothness: float = 5.0


@dataclass(frozen=True)
class Basis:
    half_size: tuple[float, float]
    finest: float  # the shortest half wave, in metres

    @cached_property
    def _orders(self) -> Array:
        counts = (
            np.minimum(
                np.ceil(2 * PADDING * np.array(self.half_size) / self.finest), MOST_WAVES
            ).astype(int)
            + 1
        )
        orders = np.indices(counts).reshape(2, -1).T[1:]
        return np.asarray(orders[((orders / counts) ** 2).sum(1) < 1])

    def design(
        self, xy: Array, height: Array | float, slope_x: Array | float, slope_y: Array | float
    ) -> Array:
        """Rows (sample, coefficient) of height · h + slope_x · ∂h/∂x + slope_y · ∂h/∂y, at ``xy`` from the centre."""
        x, dx, y, dy = (table for axis in (0, 1) for table in self._tables(xy[:, axis], axis))
        height, slope_x, slope_y = (
            np.reshape(factor, (-1, 1)) for factor in (height, slope_x, slope_y)
        )
        return _products(height * x + slope_x * dx, y, slope_y * x, dy, self._indices)

    def on_grid(self, coefficients: Array, x: Array, y: Array, axis: int) -> Array:
        """∂h/∂x or ∂h/∂y as a map (y, x). The basis is a product, so this is two small matrix products."""
        across, along = self._tables(x, 0)[axis == 0], self._tables(y, 1)[axis == 1]
        table = np.zeros((along.shape[1], across.shape[1]))
        table[self._indices[1], self._indices[0]] = coefficients
        return np.asarray(along @ table @ across.T)

    def slope_sigma(self, surface: "Surface", x: Array, y: Array) -> Array:
        """Of ∂h/∂x as a map (y, x), interpolated from a lattice, since it is smooth and dear to compute."""
        design, across, along = self._lattice(tuple(x.tolist()), tuple(y.tolist()))
        return np.asarray(along.T @ surface.sigma(design).reshape(len(along), len(across)) @ across)

    @lru_cache(maxsize=128)  # noqa: B019 (`basis_for` keeps each basis anyway)
    def _lattice(self, x: tuple[float, ...], y: tuple[float, ...]) -> tuple[Array, Array, Array]:
        """Return the design of the slopes at the nodes, and the weights (node, cell) that interpolate each way."""
        nodes = [
            np.linspace(cells[0], cells[-1] + 1e-9, count)
            for cells, count in zip((x, y), LATTICE, strict=True)
        ]
        across, along = (
            np.maximum(1 - np.abs(np.array(cells) - places[:, None]) / (places[1] - places[0]), 0)
            for cells, places in zip((x, y), nodes, strict=True)
        )
        return (
            self.design(np.stack(np.meshgrid(*nodes), -1).reshape(-1, 2), 0.0, 1.0, 0.0),
            across,
            along,
        )

    @cached_property
    def _indices(self) -> Array:
        return np.vstack([POWERS, self._orders + 5]).T.astype(np.uint32, order="C")

    def _tables(self, place: Array, axis: int) -> tuple[Array, Array]:
        """Five powers and then the cosines, and their derivatives."""
        return _powers_and_waves(
            place.astype(float), float(self.half_size[axis]), self._orders[:, axis].max() + 1
        )

    @cached_property
    def _wave_numbers(self) -> Array:
        return np.asarray(self._orders * np.pi / (2 * PADDING * np.array(self.half_size)))

    def slope_beyond(self, half_wave: float, spectrum: Spectrum) -> float:
        """The standard deviation of the slopes of its waves that are shorter than this."""
        finer = length(self._wave_numbers) > np.pi / half_wave
        return float(
            length((self.sigmas(spectrum)[len(POWERS) :] * self._wave_numbers[:, 0])[finer]) / 2
        )

    @lru_cache(maxsize=16)  # noqa: B019 (`basis_for` keeps each basis anyway)
    def sigmas(self, spectrum: Spectrum) -> Array:
        """The coefficients' prior standard deviations: a Matérn spectrum."""
        numbers = self._wave_numbers
        scaled = numbers**2 @ (spectrum.length_x**2, spectrum.length_y**2)
        power = (1 + scaled / (2 * spectrum.smoothness)) ** -(spectrum.smoothness + 1)
        waves = spectrum.slope * np.sqrt(power / (power @ numbers[:, 0] ** 2 / 4))
        return np.concatenate([POWER_SIGMAS, waves])


basis_for = cache(Basis)


@compiled
def _powers_and_waves(place: Array, half: float, waves: int) -> tuple[Array, Array]:
    values, slopes = np.zeros((len(place), 5 + waves)), np.zeros((len(place), 5 + waves))
    number = np.pi / (2 * PADDING * half)
    for n in range(len(place)):
        values[n, 0] = 1.0
        for k in range(1, 5):
            values[n, k], slopes[n, k] = (
                values[n, k - 1] * place[n] / half,
                k * values[n, k - 1] / half,
            )
        wave, turn = 1 + 0j, np.exp(1j * number * (place[n] + PADDING * half))
        for k in range(waves):
            values[n, 5 + k], slopes[n, 5 + k] = wave.real, -k * number * wave.imag
            wave *= turn
    return values, slopes


@compiled
def _products(a: Array, b: Array, c: Array, d: Array, indices: Array) -> Array:
    rows = np.empty((len(a), indices.shape[1]))
    for n in range(len(a)):
        for k in range(indices.shape[1]):
            i, j = indices[0, k], indices[1, k]
            rows[n, k] = a[n, i] * b[n, j] + c[n, i] * d[n, j]
    return rows


@dataclass(frozen=True)
class Evidence:
    """Weighted samples of one panel, reduced to normal equations."""

    basis: Basis
    matrix: Array
    vector: Array

    def solve(self, spectrum: Spectrum) -> "Surface":
        sigmas = self.basis.sigmas(spectrum)
        precision = self.matrix.copy()
        precision.flat[:: len(sigmas) + 1] += sigmas**-2.0
        lower, failed = dpotrf(
            precision.T, lower=True, overwrite_a=True
        )  # scipy's checks would take as long again
        if failed:
            raise np.linalg.LinAlgError("a panel's equations have no solution")
        return Surface(dpotrs(lower, self.vector, lower=True)[0], lower, sigmas)


@dataclass(frozen=True)
class Surface:
    coefficients: Array
    lower: Array  # Cholesky factor of the precision
    sigmas: Array  # of the prior

    def response(self, vectors: Array) -> Array:
        """How the coefficients follow a change (coefficient, n) of the evidence's vector."""
        return np.asarray(self._whitener.T @ (self._whitener @ vectors))

    def of_each_coefficient(self) -> Array:
        """What the samples alone say of each, given the others' priors: its precision, and that times its value."""
        variance = (self._whitener**2).sum(0)
        return np.array(
            [np.maximum(1 / variance - self.sigmas**-2.0, 0), self.coefficients / variance]
        )

    def sigma(self, design: Array) -> Array:
        return length(design @ self._whitener.T)

    @cached_property
    def _whitener(self) -> Array:
        return np.asarray(dtrtri(self.lower, lower=True)[0])


def evidence_of(basis: Basis, design: Array, values: Array, weights: Array) -> Evidence:
    rooted = design * np.sqrt(weights)[:, None]
    return Evidence(basis, rooted.T @ rooted, (weights * values) @ design)


def likeliest_spectrum(panels: Sequence[Evidence]) -> Spectrum:
    """The spectrum under which the panels' samples are most likely.

    Solving all panels is dear. So each round does it once, and then searches near by as if their coefficients were
    independent. That stand-in has the true gradient but can overshoot, and a step that made things worse is halved.
    """
    panels = panels[:: len(panels) // SPECTRUM_PANELS or 1]
    best = trial = np.log(astuple(Spectrum()))
    lowest = np.inf
    for remaining in reversed(range(SPECTRUM_ROUNDS)):
        surfaces = [panel.solve(Spectrum(*np.exp(trial))) for panel in panels]
        cost = sum(
            np.log(np.diag(one.lower) * one.sigmas).sum() - one.coefficients @ panel.vector / 2
            for one, panel in zip(surfaces, panels, strict=True)
        )
        if cost >= lowest:
            trial = (best + trial) / 2
            continue
        best, gain, lowest = trial, lowest - cost, cost
        if gain < SPECTRUM_SETTLED or not remaining:
            break
        told: dict[Basis, list[Array]] = defaultdict(list)
        for one, panel in zip(surfaces, panels, strict=True):
            told[panel.basis].append(one.of_each_coefficient())
        arrays = {basis: np.stack(each, 1) for basis, each in told.items()}
        bounds = np.clip(
            best[:, None] + np.outer(SPECTRUM_REACH, (-1, 1)), *np.log(SPECTRUM_LIMITS).T[..., None]
        )
        trial = minimize(_unlikeliness, best, (arrays,), "L-BFGS-B", bounds=bounds, tol=1e-4).x
    return Spectrum(*np.exp(best))


def _unlikeliness(logarithms: Array, told: dict[Basis, Array]) -> float:
    total = 0.0
    for basis, (precision, pull) in told.items():
        variance = basis.sigmas(Spectrum(*np.exp(logarithms))) ** 2
        total += (
            np.log1p(variance * precision) - pull**2 * variance / (1 + variance * precision)
        ).sum() / 2
    return total
