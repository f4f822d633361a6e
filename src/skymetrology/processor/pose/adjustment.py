"""The least-squares adjustment of the poses of cameras and objects, by Gauss-Newton steps.

Each kind of observation adds to the normal equations as a `Term`, so a method can bring further
kinds. With the residuals r, their Jacobian J and their weights W, the normal matrix is JᵀWJ and the
gradient is JᵀWr.

An *object* is one heliostat or trough module, and the *layout* lists their places. The *shared*
unknowns are those that all photos have in common, such as the lens.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotri, dpotrs

from skymetrology.numeric import Array
from skymetrology.processor.pose.poses import Poses
from skymetrology.processor.pose.priors import Priors

# The iteration ends once a step moves the unknowns by less than this many standard deviations, as
# a root mean square.
CONVERGED = 0.05
# The most rounds of variance component estimation. Each goes at least half the remaining way.
LEARNING_ROUNDS = 6
# The estimation ends once no variance changes by more than this share. The variance of the GNSS
# drift creeps on for several rounds, so a looser limit would stop it short.
LEARNT = 0.02

# A function (poses, matrix, gradient) that adds its observations to the last two, in place.
Term = Callable[[Poses, Array, Array], None]


@dataclass(frozen=True)
class Equations:
    """Normal equations in which some unknowns may be held fixed.

    A held unknown does not move, but its known error is carried into the covariance of the others.
    """

    matrix: Array  # (unknown, unknown): the normal matrix
    held: Array  # (held,): the indices of the held unknowns
    held_covariance: Array  # (held, held)

    @cached_property
    def _factor(self) -> Array:
        """The upper Cholesky factor, with the identity's rows and columns for the held unknowns."""
        matrix = self.matrix.copy()
        matrix[self.held] = 0
        matrix[:, self.held] = 0
        matrix[self.held, self.held] = 1
        # The transpose of a symmetric matrix is the same, but in the order that LAPACK overwrites.
        upper, failed = dpotrf(matrix.T, overwrite_a=True)
        if failed:
            raise np.linalg.LinAlgError("the adjustment's equations have no solution")
        return np.asarray(upper)

    def step(self, gradient: Array) -> Array:
        """Return the Gauss-Newton step −matrix⁻¹·gradient, which is zero for the held unknowns."""
        free_gradient = gradient.copy()
        free_gradient[self.held] = 0
        solved, _ = dpotrs(self._factor, free_gradient)
        return np.asarray(-solved)

    @cached_property
    def covariance(self) -> Array:
        """The covariance (unknown, unknown) of the solution, with the held unknowns' errors.

        Let A be the matrix of the free unknowns, and B their coupling to the held ones. An error e
        of the held unknowns moves the free ones by G·e, where G = −A⁻¹B. So their covariance is
        A⁻¹ + G·cov(e)·Gᵀ.
        """
        upper_triangle, _ = dpotri(self._factor)
        covariance = upper_triangle + upper_triangle.T
        np.fill_diagonal(covariance, upper_triangle.diagonal())
        covariance[self.held, self.held] = 0

        by_held = -covariance @ self.matrix[:, self.held]
        by_held[self.held] = np.eye(len(self.held))
        covariance += by_held @ self.held_covariance @ by_held.T
        return np.asarray(covariance)


@dataclass(frozen=True)
class Solution:
    """The adjusted poses, with the priors and the normal equations of the last step."""

    poses: Poses
    priors: Priors
    equations: Equations

    @property
    def covariance(self) -> Array:
        """The posterior covariance (unknown, unknown), in the order that `Poses` describes."""
        return self.equations.covariance


def adjust(
    poses: Poses, priors: Priors, terms: Sequence[Term], iterations: int = 10, learn: bool = False
) -> Solution:
    """Return the poses that best fit the priors and the observations in ``terms``.

    It starts from ``poses`` and takes at most ``iterations`` steps. With ``learn``, the variances
    of the recorded positions and of the layout are then estimated from their residuals, and the
    last step is repeated with those.
    """
    for _ in range(iterations):
        linearised_at = poses
        matrix = np.zeros((poses.size, poses.size))
        gradient = np.zeros(poses.size)
        for term in terms:
            term(linearised_at, matrix, gradient)
        solution, squared_step = _take_step(linearised_at, priors, matrix, gradient)
        poses = solution.poses
        if squared_step < CONVERGED**2 * poses.size:
            break
    if not learn:
        return solution

    for _ in range(LEARNING_ROUNDS):
        reweighted = solution.priors.with_estimated_variances(solution.poses, solution.covariance)
        if np.allclose(reweighted.variances, solution.priors.variances, rtol=LEARNT, atol=0):
            break
        solution, _ = _take_step(linearised_at, reweighted, matrix, gradient)
    return solution


def _take_step(
    poses: Poses, priors: Priors, observed_matrix: Array, observed_gradient: Array
) -> tuple[Solution, float]:
    """Add the priors to the observations' normal equations, and take one step.

    Return the solution, and the step's squared length in standard deviations. That is
    stepᵀ·matrix·step, which equals −step·gradient.
    """
    matrix = observed_matrix.copy()
    gradient = observed_gradient.copy()
    priors.add(poses, matrix, gradient)

    is_held = priors.shared.held
    held_covariance = priors.shared.covariance[np.ix_(is_held, is_held)]
    equations = Equations(matrix, poses.shared_columns[is_held], held_covariance)
    step = equations.step(gradient)
    return Solution(poses.moved(step), priors, equations), float(-step @ gradient)
