"""The least-squares adjustment of cameras and objects, by Gauss-Newton.

Each kind of observation adds to the normal equations as a `Term`, so a method can bring its own.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotri, dpotrs

from skymetrology.numeric import Array
from skymetrology.processor.pose.poses import Poses
from skymetrology.processor.pose.priors import Priors

CONVERGED = 0.05  # a step's length in standard deviations
LEARNING_ROUNDS = 6  # each brings the variances at least half the way
LEARNT = (
    0.02  # of a variance; a drift's creeps on for several rounds, so a looser limit stops it short
)

Term = Callable[[Poses, Array, Array], None]  # adds JᵀWJ to the matrix and JᵀWr to the gradient


@dataclass(frozen=True)
class Equations:
    """Normal equations in which some unknowns are held at values whose errors have a known covariance."""

    matrix: Array
    held: Array  # indices
    held_covariance: Array

    @cached_property
    def _factor(self) -> Array:
        """A held unknown's row and column are the identity's, so that it stays out of the others' solution."""
        matrix = self.matrix.copy()
        matrix[self.held], matrix[:, self.held] = 0, 0
        matrix[self.held, self.held] = 1
        upper, failed = dpotrf(matrix.T, overwrite_a=True)
        if failed:
            raise np.linalg.LinAlgError("the adjustment's equations have no solution")
        return np.asarray(upper)

    def step(self, gradient: Array) -> Array:
        free = gradient.copy()
        free[self.held] = 0
        return np.asarray(-dpotrs(self._factor, free)[0])

    @cached_property
    def covariance(self) -> Array:
        """With A the free unknowns' matrix and B their coupling to the held ones, an error e of those moves these by
        G·e, where G = −A⁻¹B. So the covariance is A⁻¹ + G·cov(e)·Gᵀ."""
        upper = dpotri(self._factor)[0]
        inverse = upper + upper.T
        np.fill_diagonal(inverse, upper.diagonal())
        inverse[self.held, self.held] = 0
        following = -inverse @ self.matrix[:, self.held]
        following[self.held] = np.eye(len(self.held))
        inverse += following @ self.held_covariance @ following.T
        return np.asarray(inverse)


@dataclass(frozen=True)
class Solution:
    poses: Poses
    priors: Priors
    equations: Equations

    @property
    def covariance(self) -> Array:
        return self.equations.covariance


def adjust(
    poses: Poses, priors: Priors, terms: Sequence[Term], iterations: int = 10, learn: bool = False
) -> Solution:
    """With ``learn``, the variances of the positions and of the layout are then estimated from their residuals."""
    for _ in range(iterations):
        start, observed = poses, (np.zeros((poses.size, poses.size)), np.zeros(poses.size))
        for term in terms:
            term(start, *observed)
        solution, gain = _stepped(start, priors, *observed)
        poses = solution.poses
        if gain < CONVERGED**2 * poses.size:
            break
    for _ in range(LEARNING_ROUNDS * learn):
        learnt = solution.priors.learnt(solution.poses, solution.covariance)
        if np.allclose(learnt.variances, solution.priors.variances, LEARNT, 0):
            break
        solution = _stepped(start, learnt, *observed)[0]
    return solution


def _stepped(
    poses: Poses, priors: Priors, matrix: Array, gradient: Array
) -> tuple[Solution, float]:
    """One step, and its squared length in standard deviations."""
    matrix, gradient, held = matrix.copy(), gradient.copy(), priors.shared.held
    priors.add(poses, matrix, gradient)
    equations = Equations(
        matrix, poses.shared_columns[held], priors.shared.covariance[np.ix_(held, held)]
    )
    step = equations.step(gradient)
    return Solution(poses.moved(step), priors, equations), float(-step @ gradient)
