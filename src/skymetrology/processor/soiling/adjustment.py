"""Adjust the light and the kind of dust to the views of many cells, whose depths are unknown too.

A cell that is seen at several angles says more than its depth. Together, such cells tell how the
sky has changed, and how brightly this dust scatters for the light that it takes. Cleaned glass and
the reflectometer's spots anchor the depths. What the views cannot tell stays in the covariance.

"Depth" is the dust's optical depth, and a reading is the brightness of one cell in one photo.

This is a robust Gauss-Newton fit. With the residuals r, their weights W, and their derivatives J by
the unknowns x and S by the depths t, the normal equations are

    | JᵀWJ + prior   Cᵀ | |Δx|   | JᵀWr + prior's pull |        C = SᵀWJ
    | C              D  | |Δt| = | g                   |        D = SᵀWS,  g = SᵀWr

Each reading has one depth, so D is diagonal. The depths are therefore eliminated, which leaves the
Schur complement JᵀWJ + prior − CᵀD⁻¹C for the unknowns.

Each cell's model is linearised at the depth of its block of neighbours. Its own depth would carry
the noise of its readings, and that would bias the fit wherever the signal is flat.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array

from skymetrology.numeric import Array, rms, robust_spread
from skymetrology.processor.soiling.inversion import DEPTHS, FREEDOM
from skymetrology.processor.soiling.model import Model
from skymetrology.processor.soiling.unknowns import Unknowns

# No reading is taken to have less relative noise than this.
LEAST_NOISE = 0.005
# This relative noise is assumed where no cell is seen twice, so that none can be measured.
UNTESTED_NOISE = 0.03
# A reading shows the noise only if this share of its error stays in its residual. Its cell's depth
# takes up the rest.
LEAST_REDUNDANCY = 0.3
# Residuals are cut off at this many robust deviations, so that a mast's image is not noise.
NOISE_CUTOFF = 3.5
# Errors of the model are alike in neighbouring cells, so more cells stop helping. However many
# there are, they tell no more than this many patches would, each with the error that patches show.
INDEPENDENT_PATCHES = 100.0
# A patch has at least this relative error, since a smooth one hides in the unknowns.
LEAST_PATCH_SIGMA = 0.004
# About this many cells lie under a reflectometer's spot, and share their patch's error.
CELLS_OF_A_SPOT = 4.0
# A cloth leaves about this optical depth on cleaned glass.
CLEAN_SIGMA = 0.001
# A step changes no depth by more than this. The damping holds it back where the signal is flat.
LARGEST_DEPTH_STEP = 0.05
DAMPING = LARGEST_DEPTH_STEP**-2
# This keeps a depth without readings finite. More would pass for information.
LEAST_STIFFNESS = 1.0
# A step changes no signal's logarithm by more than this, since the model is not linear over more.
LARGEST_STEP = 0.1
# The fit ends with a step under this share of the unknowns' deviations, or after so many steps.
SETTLED = 0.1
MOST_STEPS = 12


class Sites(NamedTuple):
    """The places that have one depth each: single cells, a spot's cells, or the cleaned glass."""

    of_reading: Array  # (reading,): the number of its site
    block: Array  # (site,): the number of its small block of neighbours
    depth: Array  # (site,) to start from; the same throughout a block
    known: Array  # (site,): the depth that was measured or cleaned; NaN for a free cell
    sigma: Array  # (site,): the uncertainty of the known depth

    @property
    def is_free(self) -> Array:
        """Which sites have no depth but what the photos give them."""
        return np.asarray(np.isnan(self.known))

    def total(self, values: Array) -> Array:
        """Return the sums (site, ...) of the readings' values (reading, ...)."""
        return summed_by(self.of_reading, values, len(self.depth))


def summed_by(labels: Array, values: Array, count: int) -> Array:
    """Return the sums (label, ...) of the rows of ``values`` with each label below ``count``."""
    rows = len(labels)
    membership = csc_array((np.ones(rows), labels, np.arange(rows + 1)), shape=(count, rows))
    return np.asarray(membership @ values)


@dataclass(frozen=True)
class Adjusted:
    """The posterior of the unknowns and of the sites' depths."""

    values: Array  # (unknown,)
    covariance: Array  # (unknown, unknown)
    depth: Array  # (site,)
    depth_sigma: Array  # (site,), with what the unknowns' errors add
    noise: float  # relative, of one reading
    patch_sigma: float  # the part of that noise which one photo has in common over a patch


def adjust(
    model: Model,
    unknowns: Unknowns,
    sites: Sites,
    patches: Array,
    start: Array | None = None,
    free_weight: float = 1.0,
) -> Adjusted:
    """Fit the unknowns and the sites' depths to the readings of ``model``.

    ``patches`` labels the readings that one photo has of one small part of a mirror. The unknowns
    begin at ``start``, or else at their prior. ``free_weight`` scales the weight of the free cells.
    """
    values = unknowns.mean if start is None else start
    depth = sites.depth
    site = sites.of_reading
    prior_precision = np.linalg.inv(unknowns.covariance)
    _, cell = np.unique(model.cells, return_inverse=True)
    _, patch = np.unique(patches, return_inverse=True)

    for _ in range(MOST_STEPS):
        corrected = unknowns.applied(model, values)
        residuals = corrected.residuals(depth[site])
        slopes = corrected.slopes(depth[site])
        jacobian = unknowns.jacobian(corrected, depth[site])
        noise, patch_sigma = _scatter(residuals, slopes, cell, patch)
        shares = _weight_shares(sites, noise, patch_sigma, free_weight)
        weights = shares[site] * _robust_weights(sites, residuals, slopes, corrected.weights(noise))

        # A known depth is an observation too, under Student's t, since a spot may be mistyped.
        anchor_misses = np.nan_to_num(sites.known - depth)
        anchor_weights = (FREEDOM + 1) / (FREEDOM * sites.sigma**2 + anchor_misses**2)
        anchor_weights = np.nan_to_num(anchor_weights)

        # These are D, g and C of the normal equations.
        depth_precision = sites.total(weights * slopes**2) + anchor_weights
        depth_precision += LEAST_STIFFNESS * shares
        depth_gradient = sites.total(weights * slopes * residuals) + anchor_weights * anchor_misses
        coupling = sites.total((weights * slopes)[:, None] * jacobian)
        depth_by_unknown = coupling / depth_precision[:, None]

        normal = (jacobian.T * weights) @ jacobian - coupling.T @ depth_by_unknown + prior_precision
        gradient = jacobian.T @ (weights * residuals) - depth_by_unknown.T @ depth_gradient
        gradient += prior_precision @ (unknowns.mean - values)
        covariance = np.linalg.inv(normal)
        step = covariance @ gradient
        largest_change = np.abs(jacobian @ step).max(initial=1e-9)
        step *= min(1, LARGEST_STEP / largest_change)
        values = values + step

        block_gradient = np.bincount(sites.block, depth_gradient - coupling @ step)
        block_precision = np.bincount(sites.block, depth_precision + DAMPING * shares)
        block_step = block_gradient / block_precision
        block_step = block_step.clip(-LARGEST_DEPTH_STEP, LARGEST_DEPTH_STEP)
        depth = (depth + block_step[sites.block]).clip(DEPTHS[0], DEPTHS[-1])
        if (np.abs(step) < SETTLED * np.sqrt(np.diag(covariance))).all():
            break

    from_unknowns = ((depth_by_unknown @ covariance) * depth_by_unknown).sum(1)
    return Adjusted(
        values=values,
        covariance=covariance,
        depth=depth,
        depth_sigma=np.sqrt(shares / depth_precision + from_unknowns),
        noise=noise,
        patch_sigma=patch_sigma,
    )


def _robust_weights(sites: Sites, residuals: Array, slopes: Array, plain_weights: Array) -> Array:
    """Return the readings' weights under Student's t with `FREEDOM` degrees of freedom.

    The residuals are those at each block's depth. A free cell may have another, so what a change of
    its depth would explain is taken off first. A few rounds let the two settle.
    """
    weights = plain_weights
    for _ in range(3):
        precision = sites.total(weights * slopes**2) + LEAST_STIFFNESS
        from_block = sites.total(weights * slopes * residuals) / precision
        from_block = np.where(sites.is_free, from_block, 0.0)
        unexplained = residuals - slopes * from_block[sites.of_reading]
        weights = plain_weights * (FREEDOM + 1) / (FREEDOM + plain_weights * unexplained**2)
    return weights


def _scatter(residuals: Array, slopes: Array, cell: Array, patch: Array) -> tuple[float, float]:
    """Return the noise of one reading, and the part of it that is common to a patch.

    Both come from how a cell's views disagree, so what its depth can explain is taken off first.
    """
    information = np.bincount(cell, slopes**2)[cell] + 1e-9
    explained = slopes * np.bincount(cell, slopes * residuals)[cell] / information
    redundancy = 1 - slopes**2 / information
    shows_noise = redundancy > LEAST_REDUNDANCY
    if not shows_noise.any():
        return UNTESTED_NOISE, 0.0
    standardised = (residuals - explained)[shows_noise] / np.sqrt(redundancy[shows_noise])
    limit = NOISE_CUTOFF * robust_spread(standardised)
    standardised = standardised.clip(-limit, limit)
    noise = max(rms(standardised), LEAST_NOISE)

    # The common variance is the mean product of two different readings of one patch. The sum of
    # those products is the square of the patch's sum, less its sum of squares.
    patch = patch[shows_noise]
    counts = np.bincount(patch)
    products = np.bincount(patch, standardised) ** 2 - np.bincount(patch, standardised**2)
    pairs = max(int(counts @ (counts - 1)), 1)
    return noise, float(np.sqrt(max(products.sum() / pairs, 0.0)))


def _weight_shares(sites: Sites, noise: float, patch_sigma: float, free_weight: float) -> Array:
    """Return how much of its weight each site's readings keep, given that they share errors.

    The mean of n readings with the noise σ and a common error s has the variance σ²/n + s². That is
    as if each had only 1 / (1 + n·s²/σ²) of its weight.
    """
    readings = np.bincount(sites.of_reading, minlength=len(sites.depth))
    is_clean = sites.known == 0
    variance_ratio = (np.hypot(patch_sigma, LEAST_PATCH_SIGMA) / noise) ** 2
    free_in_patch = readings[sites.is_free].sum() / INDEPENDENT_PATCHES
    clean_in_patch = readings[is_clean].sum() / INDEPENDENT_PATCHES
    of_free = free_weight / (1 + variance_ratio * free_in_patch)
    of_clean = 1 / (1 + variance_ratio * clean_in_patch)
    of_spots = 1 / (1 + variance_ratio * CELLS_OF_A_SPOT)
    return np.asarray(np.select([sites.is_free, is_clean], [of_free, of_clean], of_spots))
