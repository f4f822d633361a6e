"""The posterior of a flight's shared unknowns from all its blocks, and the test of their priors.

The priors are what the campaign states. One that the photos contradict is widened and reported, so
that a slip in the campaign does not bend the result unnoticed.

The *shared unknowns* are those that all photos of a flight have in common, such as the lens. Each
is a change from the campaign's value, and a *held* one stays at zero. A *block* is a part of the
field, adjusted with the photos that show it. It is adjusted with *loose* priors, which are so wide
that no wrong value in the campaign bends it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, expit

from skymetrology.numeric import Array
from skymetrology.plant.tolerances import OTHER_DISTORTION
from skymetrology.processor.pose.adjustment import Equations
from skymetrology.processor.pose.shared import (
    COUNT,
    IS_LENS,
    PLACE,
    SHARED,
    SharedEstimate,
    StatedUncertainties,
    Unknown,
    loose_sigmas,
)

# The p-value at or below which a prior is rejected. A flight tests about a dozen priors, and
# should seldom reject a true one.
CLASH = 1e-3
# Where the photos take less than this share off a prior's variance, they say nothing of that
# direction. It is left out of the test, which would divide by that share.
LEAST_VARIANCE_REDUCTION = 1e-6
# The prior odds that a lens has not changed since its calibration. Most lenses have.
UNMOVED_ODDS = 0.1


@dataclass(frozen=True)
class Evidence:
    """What photos alone say of the shared unknowns x, as a likelihood in information form.

    The log-likelihood is vector·x − x·matrix·x / 2. So the evidence of independent blocks adds up,
    and a factor weighs it.
    """

    matrix: Array  # (shared, shared)
    vector: Array  # (shared,)

    @classmethod
    def between(cls, prior: SharedEstimate, mean: Array, covariance: Array) -> "Evidence":
        """Return the evidence that turns ``prior`` into a posterior of this mean and covariance."""
        prior_precision = np.linalg.inv(prior.covariance)
        posterior_precision = np.linalg.inv(covariance)
        return cls(
            matrix=posterior_precision - prior_precision,
            vector=posterior_precision @ mean - prior_precision @ prior.mean,
        )

    def __mul__(self, weight: float) -> "Evidence":
        return Evidence(weight * self.matrix, weight * self.vector)

    def __add__(self, other: "Evidence") -> "Evidence":
        return Evidence(self.matrix + other.matrix, self.vector + other.vector)


NO_EVIDENCE = Evidence(np.zeros((COUNT, COUNT)), np.zeros(COUNT))


@dataclass(frozen=True)
class Consensus:
    """One flight's shared unknowns, before and after its photos."""

    prior: SharedEstimate  # as the campaign states it
    posterior: SharedEstimate  # what the later stages use
    free_posterior: SharedEstimate  # what the photos give if no unknown is held
    contradicted: tuple[Unknown, ...]  # the unknowns whose priors were rejected
    disagreement: float  # the blocks' scatter over what their uncertainties explain; at least 1


class _PriorTest(NamedTuple):
    """How well a prior agrees with the photos."""

    p_value: float
    chi_square: float

    def agreement(self) -> tuple[float, float]:
        """Return a key that sorts the worst first. χ² decides where p-values round to zero."""
        return self.p_value, -self.chi_square


def consensus(blocks: Sequence[Evidence], stated: StatedUncertainties) -> Consensus:
    """Combine the evidence of one flight's blocks with the priors that its campaign states.

    The prior that the photos contradict most is widened, and all are solved again, until no
    contradiction is left. They go one by one, since one wrong prior also drags the others away.
    """
    prior = SharedEstimate.prior(stated)
    loose = loose_sigmas(stated)
    evidence = sum(blocks, NO_EVIDENCE)
    loose_mean = _posterior(evidence, np.maximum(loose, prior.sigma)).mean
    disagreement = _birge_ratio(blocks, loose_mean, loose)
    # Blocks that scatter more than they should count for that much less.
    evidence = evidence * disagreement**-2

    sigma = prior.sigma
    held = prior.held.copy()
    contradicted: list[Unknown] = []
    while True:
        free_posterior = _posterior(evidence, sigma)
        remaining = [unknown for unknown in SHARED if unknown not in contradicted]
        worst = _most_contradicted(remaining, free_posterior, sigma)
        if worst is None:
            break
        contradicted.append(worst)
        place = PLACE[worst.name]
        change = np.abs(loose_mean[place]).max()
        # A lens that the user holds stays held, but counts as uncertain by what the photos show.
        stays_held = worst.is_lens and stated.holds_lens
        held[place] = stays_held
        sigma[place] = change if stays_held else np.maximum(loose[place], change)

    posterior = _posterior(evidence, sigma, held)
    if stated.prefers_calibration:
        posterior = _with_unmoved_lens(posterior, sigma)
    return Consensus(prior, posterior, free_posterior, tuple(contradicted), disagreement)


def _posterior(evidence: Evidence, prior_sigma: Array, held: Array | None = None) -> SharedEstimate:
    """Combine the evidence with independent priors about zero. ``held`` unknowns stay at zero."""
    if held is None:
        held = np.zeros(COUNT, bool)
    equations = Equations(
        matrix=evidence.matrix + np.diag(prior_sigma**-2),
        held=np.flatnonzero(held),
        held_covariance=np.diag(prior_sigma[held] ** 2),
    )
    return SharedEstimate(equations.step(-evidence.vector), equations.covariance, held)


def _with_unmoved_lens(posterior: SharedEstimate, prior_sigma: Array) -> SharedEstimate:
    """Move the posterior's mean back to the calibrated lens, as far as the photos bear that out.

    Solving for a lens that has not changed only fits the outlines' biases, and a pixel of focal
    length shifts a trough's tube by 0.7 mm. The covariance stays that of a free lens.

    The Bayes factor for an unchanged lens is the posterior's density at no change over the prior's
    (the Savage-Dickey ratio). It is large only if the photos determine the lens well, and find
    every part of it where it was.
    """
    if posterior.held[IS_LENS].any():
        return posterior
    change = posterior.mean[IS_LENS]
    covariance = posterior.covariance[np.ix_(IS_LENS, IS_LENS)]
    weighted_change = np.linalg.solve(covariance, change)
    _, log_determinant = np.linalg.slogdet(covariance)
    log_narrowing = np.log(prior_sigma[IS_LENS]).sum() - log_determinant / 2
    log_bayes_factor = log_narrowing - change @ weighted_change / 2
    probability_unmoved = expit(np.log(UNMOVED_ODDS) + log_bayes_factor)
    # Given an unchanged lens, all the unknowns that are correlated with it would move back too.
    step_back = posterior.covariance[:, IS_LENS] @ weighted_change
    return replace(posterior, mean=posterior.mean - probability_unmoved * step_back)


def _most_contradicted(
    unknowns: Sequence[Unknown], posterior: SharedEstimate, prior_sigma: Array
) -> Unknown | None:
    """Return the unknown whose prior fails its test worst, or None if they all pass."""
    if not unknowns:
        return None
    tests = {unknown.name: _test_prior(unknown, posterior, prior_sigma) for unknown in unknowns}
    worst = min(unknowns, key=lambda unknown: tests[unknown.name].agreement())
    return None if tests[worst.name].p_value > CLASH else worst


def _test_prior(unknown: Unknown, posterior: SharedEstimate, prior_sigma: Array) -> _PriorTest:
    """Return the p-value of the shift from this unknown's prior to its posterior, and its χ².

    If a prior with the covariance S is true, the posterior's mean scatters about zero with S less
    the posterior's covariance P. In units of the prior's sigmas that is I − P, whose eigenvectors
    give independent shifts.
    """
    place = PLACE[unknown.name]
    sigma = prior_sigma[place]
    mean = posterior.mean[place]
    scaled_covariance = posterior.covariance[place, place] / np.outer(sigma, sigma)
    variances, axes = np.linalg.eigh(np.eye(len(sigma)) - scaled_covariance)
    shifts = mean / sigma @ axes
    is_observed = variances > LEAST_VARIANCE_REDUCTION
    squares = shifts[is_observed] ** 2 / variances[is_observed]

    # An unknown's caution makes its test more lenient, to allow for biases of the outlines. No such
    # bias is large enough to pass for another lens, so that case needs no caution.
    is_other_lens = unknown.name == "radial_distortion" and abs(mean[0]) > OTHER_DISTORTION
    caution = 1.0 if is_other_lens else unknown.caution
    chi_square = float(squares.sum()) / caution**2
    degrees_of_freedom = max(is_observed.sum(), 1)
    return _PriorTest(float(chdtrc(degrees_of_freedom, chi_square)), chi_square)


def _birge_ratio(blocks: Sequence[Evidence], common_mean: Array, prior_sigma: Array) -> float:
    """Return how many times more the blocks scatter than their uncertainties explain; at least 1.

    At the true value x, a block's score (the gradient of its log-likelihood) is vector − matrix·x,
    and the score's covariance is the matrix. So for any weights C, score·C·score has the
    expectation tr(C·matrix). C is the block's posterior covariance, which exists even where the
    matrix is singular. Fitting the common mean uses up one block's worth of that expectation.
    """
    chi_square = 0.0
    expectation = 0.0
    for block in blocks:
        score = block.vector - block.matrix @ common_mean
        covariance = np.linalg.inv(block.matrix + np.diag(prior_sigma**-2))
        chi_square += score @ covariance @ score
        expectation += np.trace(covariance @ block.matrix)
    redundancy = expectation * (1 - 1 / max(len(blocks), 1))
    # `COUNT` on both sides draws the ratio toward 1 where there is little redundancy.
    variance_ratio = (chi_square + COUNT) / (redundancy + COUNT)
    return float(np.sqrt(max(1.0, variance_ratio)))
