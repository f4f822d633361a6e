"""Adjusting the light and the dust's kind to the views of many cells, whose depths are unknown too.

A cell that is seen at several angles says more than its depth. Together, such cells tell how the sky
has changed, and how brightly this dust scatters for the light that it takes. Cleaned glass and the
reflectometer's spots anchor the depths. This is a robust Gauss-Newton fit, in which the depths are
eliminated by their Schur complement. What the views cannot tell stays in the covariance.

Each cell's model is linearised at the depth of its block of neighbours. Its own depth would carry
the noise of its readings, and that would bias the fit wherever the signal is flat.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import block_diag
from scipy.sparse import csc_array

from skymetrology.numeric import Array, rms, robust_spread
from skymetrology.processor.soiling.inversion import DEPTHS, FREEDOM
from skymetrology.processor.soiling.model import Model

LEAST_NOISE = 0.005  # relative; no reading is taken to be better
UNTESTED_NOISE = 0.03  # where no cell is seen twice
# Errors of the model are alike in neighbouring cells, so more cells stop helping. However many there
# are, they tell no more than so many patches would, each with the error that patches are seen to have.
INDEPENDENT_PATCHES = 100.0
LEAST_PATCH_SIGMA = (
    0.004  # relative; a smooth error of the model hides in the unknowns, and leaves no residual
)
CELLS_OF_A_SPOT = 4.0
LEAST_REDUNDANCY = 0.3  # of a reading that is to show the noise; its cell's depth takes up the rest
CLEAN_SIGMA = 0.001  # of the depth that a cloth leaves
DAMPING = 0.05**-2  # holds a depth near its last value where the signal is flat
LEAST_STIFFNESS = 1.0  # keeps a depth without readings finite; more would pass for information
MOST_STEPS = 12
LARGEST_STEP = 0.1  # of any signal, as a logarithm; the model is not linear over more
SETTLED = 0.1  # of their standard deviations; a step that moves the unknowns by less is the last


@dataclass(frozen=True)
class Unknowns:
    """Corrections to a model that are linear in some unknowns, and the prior of those.

    The matrices are (reading, unknown). `sky` and `sun` give the logarithms of factors on the two parts
    of the signal, and `kept` is added to the share of that name.
    """

    sky: Array
    sun: Array
    kept: Array
    mean: Array
    covariance: Array

    @classmethod
    def of(
        cls,
        basis: Array,
        sigmas: Array | float,
        *,
        sky: bool = False,
        sun: bool = False,
        kept: bool = False,
    ) -> Self:
        """Return independent unknowns about zero, whose ``basis`` acts on the named parts."""
        count = basis.shape[1]
        return cls(
            sky * basis,
            sun * basis,
            kept * basis,
            np.zeros(count),
            np.eye(count) * np.square(sigmas),
        )

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return cls(
            sky=np.hstack([part.sky for part in parts]),
            sun=np.hstack([part.sun for part in parts]),
            kept=np.hstack([part.kept for part in parts]),
            mean=np.hstack([part.mean for part in parts]),
            covariance=block_diag(*(part.covariance for part in parts)),
        )

    def __getitem__(self, readings: Array) -> Self:
        return replace(
            self, sky=self.sky[readings], sun=self.sun[readings], kept=self.kept[readings]
        )

    def applied(self, model: Model, values: Array) -> Model:
        scaled = model.scaled(np.exp(self.sky @ values), np.exp(self.sun @ values))
        return replace(scaled, kept=(model.kept + self.kept @ values).clip(0, 1))

    def jacobian(self, model: Model, depth: Array) -> Array:
        """Return the derivatives (reading, unknown) of the logarithm of the model's signal."""
        skylight, sunlight = model.skylight(depth), model.sunlight(depth)
        by_kept = model.clean * model.scattered_share(depth)
        by_unknown = (
            self.sky * skylight[:, None]
            + self.sun * sunlight[:, None]
            + self.kept * by_kept[:, None]
        )
        return np.asarray(by_unknown / np.maximum(skylight + sunlight, 1e-3 * model.clean)[:, None])


class Sites(NamedTuple):
    """The places that have one depth each: single cells, the cells about a spot, or a mirror's cleaned glass."""

    of_reading: Array
    block: Array  # the number of each site's small block of neighbours
    depth: Array  # to start from; the same throughout a block
    known: Array  # the depth that was measured or cleaned; NaN for a free cell
    sigma: Array  # of that

    @property
    def is_free(self) -> Array:
        return np.asarray(np.isnan(self.known))

    def total(self, values: Array) -> Array:
        """Return the sums of the readings' values (reading, ...) by site."""
        return summed_by(self.of_reading, values, len(self.depth))


def summed_by(labels: Array, values: Array, count: int) -> Array:
    """Return the sums (label, ...) of the values (row, ...) that bear each label from 0 to ``count`` − 1."""
    rows = len(labels)
    membership = csc_array((np.ones(rows), labels, np.arange(rows + 1)), shape=(count, rows))
    return np.asarray(membership @ values)


@dataclass(frozen=True)
class Adjusted:
    values: Array
    covariance: Array
    depth: Array  # of each site
    depth_sigma: Array  # with that of the unknowns
    noise: float  # relative, of one reading
    patch_sigma: float  # the part of it that one photo has in common over a patch


def adjust(
    model: Model,
    unknowns: Unknowns,
    sites: Sites,
    patches: Array,
    start: Array | None = None,
    free: float = 1.0,
) -> Adjusted:
    """Fit the unknowns and the sites' depths to the readings of ``model``.

    ``patches`` labels the readings that one photo has of one small part of a mirror. ``free`` scales
    the weight of the free cells.
    """
    values = unknowns.mean if start is None else start
    depth, site = sites.depth, sites.of_reading
    prior_precision = np.linalg.inv(unknowns.covariance)
    views = np.bincount(site, minlength=len(depth))
    _, cell = np.unique(model.cells, return_inverse=True)
    _, patch = np.unique(patches, return_inverse=True)

    for _ in range(MOST_STEPS):
        corrected = unknowns.applied(model, values)
        residuals = corrected.residuals(depth[site])
        slopes = corrected.slopes(depth[site])
        noise, patch_sigma = _scatter(residuals, slopes, cell, patch)
        shares = _shares(sites, views, noise, patch_sigma, free)
        weights = shares[site] * _robust_weights(sites, residuals, slopes, corrected.weights(noise))

        misses = np.nan_to_num(sites.known - depth)
        anchors = np.nan_to_num((FREEDOM + 1) / (FREEDOM * sites.sigma**2 + misses**2))
        jacobian = unknowns.jacobian(corrected, depth[site])
        stiffness = sites.total(weights * slopes**2) + anchors + LEAST_STIFFNESS * shares
        pull = sites.total(weights * slopes * residuals) + anchors * misses
        coupling = sites.total((weights * slopes)[:, None] * jacobian)
        following = coupling / stiffness[:, None]  # how far each depth gives way to each unknown

        normal = (jacobian.T * weights) @ jacobian - coupling.T @ following + prior_precision
        gradient = jacobian.T @ (weights * residuals) - following.T @ pull
        gradient += prior_precision @ (unknowns.mean - values)
        covariance = np.linalg.inv(normal)
        step = covariance @ gradient
        step *= min(1, LARGEST_STEP / np.abs(jacobian @ step).max(initial=1e-9))
        values = values + step
        block_pull = np.bincount(sites.block, pull - coupling @ step)
        depth_step = (block_pull / np.bincount(sites.block, stiffness + DAMPING * shares))[
            sites.block
        ]
        depth = (depth + depth_step.clip(-0.05, 0.05)).clip(DEPTHS[0], DEPTHS[-1])
        if (np.abs(step) < SETTLED * np.sqrt(np.diag(covariance))).all():
            break

    depth_variance = shares / stiffness + ((following @ covariance) * following).sum(1)
    return Adjusted(values, covariance, depth, np.sqrt(depth_variance), noise, patch_sigma)


def _robust_weights(sites: Sites, residuals: Array, slopes: Array, plain_weights: Array) -> Array:
    """Return the weights under Student's t, once each free cell has taken its own depth."""
    weights = plain_weights
    for _ in range(3):
        own_depth = sites.total(weights * slopes * residuals) / (
            sites.total(weights * slopes**2) + LEAST_STIFFNESS
        )
        unexplained = residuals - slopes * (sites.is_free * own_depth)[sites.of_reading]
        weights = plain_weights * (FREEDOM + 1) / (FREEDOM + plain_weights * unexplained**2)
    return weights


def _scatter(residuals: Array, slopes: Array, cell: Array, patch: Array) -> tuple[float, float]:
    """Return the noise of one reading, and the part of it that is common to a patch.

    Both come from how a cell's views disagree. So what the cell's own depth can explain is taken off.
    """
    information = np.bincount(cell, slopes**2)[cell] + 1e-9
    unexplained = residuals - slopes * np.bincount(cell, slopes * residuals)[cell] / information
    redundancy = 1 - slopes**2 / information
    is_telling = redundancy > LEAST_REDUNDANCY
    if not is_telling.any():
        return UNTESTED_NOISE, 0.0
    standardised = unexplained[is_telling] / np.sqrt(redundancy[is_telling])
    limit = 3.5 * robust_spread(standardised)
    standardised = standardised.clip(-limit, limit)
    noise = max(rms(standardised), LEAST_NOISE)

    patch = patch[is_telling]
    counts = np.bincount(patch)
    sums = np.bincount(patch, standardised)
    squares = np.bincount(patch, standardised**2)
    pairs = max(int(counts @ (counts - 1)), 1)
    return noise, float(np.sqrt(max((sums**2 - squares).sum() / pairs, 0.0)))


def _shares(sites: Sites, views: Array, noise: float, patch_sigma: float, free: float) -> Array:
    """Return how much of its weight each site's readings keep."""
    is_clean = sites.known == 0
    free_readings, clean_readings = views[sites.is_free].sum(), views[is_clean].sum()
    shared = (np.hypot(patch_sigma, LEAST_PATCH_SIGMA) / noise) ** 2
    of_free = free / (1 + shared * free_readings / INDEPENDENT_PATCHES)
    of_clean = 1 / (1 + shared * clean_readings / INDEPENDENT_PATCHES)
    of_spots = 1 / (1 + shared * CELLS_OF_A_SPOT)
    return np.asarray(np.select([sites.is_free, is_clean], [of_free, of_clean], of_spots))
