"""One value for each shared unknown from all the blocks of a flight, and the test of the campaign's claims."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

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

CLASH = 1e-3  # the chance of the photos under a claim, below which the claim is given up
TELLING = 1e-6  # of a prior's variance; photos that take less off it say nothing of that direction
UNMOVED_ODDS = 0.1  # before any photo, that a lens has not moved since its calibration; most have


@dataclass(frozen=True)
class Evidence:
    """What one block's photos alone say: the log-likelihood of the shared unknowns x is vector·x − x·matrix·x / 2."""

    matrix: Array
    vector: Array

    @classmethod
    def between(cls, prior: SharedEstimate, mean: Array, covariance: Array) -> "Evidence":
        """What turned this prior into this posterior."""
        before, after = np.linalg.inv(prior.covariance), np.linalg.inv(covariance)
        return cls(after - before, after @ mean - before @ prior.mean)

    def __mul__(self, weight: float) -> "Evidence":
        return Evidence(weight * self.matrix, weight * self.vector)

    def __add__(self, other: "Evidence") -> "Evidence":
        return Evidence(self.matrix + other.matrix, self.vector + other.vector)


NO_EVIDENCE = Evidence(np.zeros((COUNT, COUNT)), np.zeros(COUNT))


@dataclass(frozen=True)
class Consensus:
    claimed: SharedEstimate
    found: SharedEstimate
    free: SharedEstimate  # as found if nothing is held
    clashes: tuple[Unknown, ...]  # whose claims were given up
    disagreement: float  # between the blocks, as a multiple of what their uncertainties explain

    @property
    def findings(self) -> list[str]:
        return [unknown.finding(self.free.mean[PLACE[unknown.name]]) for unknown in self.clashes]


def consensus(blocks: Sequence[Evidence], stated_uncertainties: StatedUncertainties) -> Consensus:
    """Loosen the claim that the photos contradict most, and solve again, until none is left."""
    claimed, loose, total = (
        SharedEstimate.claimed(stated_uncertainties),
        loose_sigmas(stated_uncertainties),
        sum(blocks, NO_EVIDENCE),
    )
    roughly = _posterior(total, np.maximum(loose, claimed.sigma)).mean
    disagreement = _disagreement(blocks, roughly, loose)
    total, sigma, held = total * disagreement**-2, claimed.sigma, claimed.held.copy()
    clashes: list[Unknown] = []
    while True:
        free = _posterior(total, sigma)
        chances = {one.name: _chance(free, sigma, one) for one in SHARED if one not in clashes}
        worst = min(
            (one for one in SHARED if one not in clashes),
            key=lambda one: chances[one.name],
            default=None,
        )
        if worst is None or chances[worst.name][0] > CLASH:
            found = _posterior(total, sigma, held)
            if stated_uncertainties.prefers_calibration:
                found = _with_unmoved_lens(found, sigma)
            return Consensus(claimed, found, free, tuple(clashes), disagreement)
        place = PLACE[worst.name]
        size = np.abs(roughly[place]).max()
        held[place] = stays = worst.is_lens and stated_uncertainties.holds_lens
        sigma[place] = size if stays else np.maximum(loose[place], size)
        clashes.append(worst)


def _posterior(evidence: Evidence, sigma: Array, held: Array | None = None) -> SharedEstimate:
    held = np.zeros(COUNT, bool) if held is None else held
    equations = Equations(
        evidence.matrix + np.diag(sigma**-2), np.flatnonzero(held), np.diag(sigma[held] ** 2)
    )
    return SharedEstimate(equations.step(-evidence.vector), equations.covariance, held)


def _with_unmoved_lens(posterior: SharedEstimate, sigma: Array) -> SharedEstimate:
    """Return to the calibrated lens as far as the photos bear it out. The uncertainty stays that of a free lens.

    Solving for a lens that has not moved only fits the outlines' biases: a pixel of focal length shifts a trough's tube
    by 0.7 mm. The Bayes factor for such a lens is the posterior's density at no change over the prior's (Savage and
    Dickey). It is large only if the photos determine the lens well, and find every part of it where it was.
    """
    if posterior.held[IS_LENS].any():
        return posterior
    change, covariance = posterior.mean[IS_LENS], posterior.covariance[np.ix_(IS_LENS, IS_LENS)]
    weighted_change = np.linalg.solve(covariance, change)
    log_narrowing = np.log(sigma[IS_LENS]).sum() - np.linalg.slogdet(covariance)[1] / 2
    log_bayes_factor = log_narrowing - change @ weighted_change / 2
    chance_unmoved = expit(np.log(UNMOVED_ODDS) + log_bayes_factor)
    step_back = posterior.covariance[:, IS_LENS] @ weighted_change
    return replace(posterior, mean=posterior.mean - chance_unmoved * step_back)


def _chance(posterior: SharedEstimate, sigma: Array, unknown: Unknown) -> tuple[float, float]:
    """That a true prior would be moved this far, and for chances too small to tell apart, minus the χ².

    Under a prior with the covariance S, the posterior's mean scatters with S less the posterior's covariance.
    """
    place = PLACE[unknown.name]
    scale = sigma[place]
    variances, axes = np.linalg.eigh(
        np.eye(len(scale)) - posterior.covariance[place, place] / np.outer(scale, scale)
    )
    told = variances > TELLING
    is_gross = (
        unknown.name == "radial_distortion" and abs(posterior.mean[place][0]) > OTHER_DISTORTION
    )
    caution = (
        1.0 if is_gross else unknown.caution
    )  # no bias of the outlines passes for another lens
    misfit = (
        float(((posterior.mean[place] / scale @ axes)[told] ** 2 / variances[told]).sum())
        / caution**2
    )
    return float(chdtrc(max(told.sum(), 1), misfit)), -misfit


def _disagreement(blocks: Sequence[Evidence], common: Array, sigma: Array) -> float:
    """Birge's ratio. A block pulls at the common value with vector − matrix·x, whose covariance is its matrix."""
    squares = count = 0.0
    for block in blocks:
        pull, gain = (
            block.vector - block.matrix @ common,
            np.linalg.inv(block.matrix + np.diag(sigma**-2)),
        )
        squares, count = squares + pull @ gain @ pull, count + np.trace(gain @ block.matrix)
    redundancy = count * (1 - 1 / max(len(blocks), 1))
    return float(np.sqrt(max(1.0, (squares + COUNT) / (redundancy + COUNT))))
