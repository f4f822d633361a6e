"""Solve for the map of optical depth that explains one mirror's readings.

A mirror is divided into cells, and a reading is the brightness, or signal, of one cell in one
photo. "Depth" is the dust's optical depth.

Thick dust dims its own light, so a cell's signal rises with the depth, flattens and falls again.
One cell's readings may thus allow two depths, or a wide range. The map is therefore solved as a
Markov random field. Each cell has a likelihood over a ladder of depths, and neighbours are likely
to be alike, though a jump is possible. Belief propagation then gives each cell's whole posterior.
It is exact on a comb, whose teeth are the map's columns and whose back is the cell's row, and the
two ways to lay that comb are combined. (Bleyer and Gelautz, 2008, do the same for stereo depth.)
"""

from dataclasses import dataclass

import numpy as np

from skymetrology.numeric import Array
from skymetrology.processor.soiling.model import Model

# The ladder's rungs are even in log(depth + FLOOR), since thick dust varies more than thin dust
# does. They run from below clean, which noise can ask for, to a cleanliness of a quarter.
FLOOR = 0.04
RUNGS = np.linspace(np.log(0.015), np.log(0.75), 88)
DEPTHS = np.exp(RUNGS) - FLOOR
# A map's roughness is the usual difference of that logarithm from one cell to the next. Of these,
# the one that makes the readings likeliest is taken.
ROUGHNESSES = (0.03, 0.06, 0.12, 0.25, 0.5)
# With this chance the depth jumps to any other, as at the edge of a replaced panel.
JUMP_CHANCE = 1e-3
# With this chance a single cell is unlike the map about it, and is called a speck. The ladder's
# logarithm then differs by about `SPECK_RUNGS`.
SPECK_CHANCE = 2e-3
SPECK_RUNGS = 0.4
# Errors follow Student's t with these degrees of freedom, since a mast's image spoils single ones.
FREEDOM = 5.0
# Of two depths that give the same signal, the thicker is rarely the true one. So a depth beyond the
# signal's maximum costs each cell up to `THICK_COST` of log likelihood. The full cost is reached
# where the ladder's logarithm is `THICK_RUNGS` above that maximum.
THICK_COST = 0.4
THICK_RUNGS = 0.5
# Where a rough depth will do, only every so many rungs are tried.
COARSE_STEP = 4
# This many readings are tried at once, since their trials then fit into the processor's cache.
AT_ONCE = 2000


@dataclass(frozen=True)
class Posterior:
    """What is known of the depth in some cells, given the model."""

    cells: Array  # rising
    chances: Array  # (cell, rung), which sum to 1

    @property
    def mean(self) -> Array:
        """Each cell's expected depth."""
        return np.asarray(self.chances @ DEPTHS)

    @property
    def sigma(self) -> Array:
        """The standard deviation, with the rounding to the ladder's rungs."""
        # An error that is spread evenly over a step has the variance step² / 12.
        rounding_variances = np.gradient(DEPTHS) ** 2 / 12
        variance = self.chances @ (DEPTHS**2 + rounding_variances) - self.mean**2
        return np.asarray(np.sqrt(variance))

    def quantile(self, share: float) -> Array:
        """Return the depth that each cell stays under with the chance ``share``."""
        is_reached = self.chances.cumsum(1) >= share
        return np.asarray(DEPTHS[is_reached.argmax(1)])


def solve_map(
    model: Model, noise: float, shape: tuple[int, ...], readings_as_one: float = 1.0
) -> Posterior:
    """Return the posterior of every cell that has readings, on a grid of this ``shape`` (y, x).

    ``noise`` is the relative error of one reading, and ``readings_as_one`` of a cell's readings
    count as one, since they share errors.
    """
    cells, likelihood = _likelihoods(model, noise, readings_as_one)
    places = cells % np.prod(shape)

    # The random field is smooth, and a cell's depth is the field's unless the cell is a speck.
    rung_distances = RUNGS[:, None] - RUNGS
    of_speck = _normalised(np.exp(-((rung_distances / SPECK_RUNGS) ** 2) / 2))
    cell_given_field = (1 - SPECK_CHANCE) * np.eye(len(RUNGS)) + SPECK_CHANCE * of_speck
    evidence = np.full((np.prod(shape), len(DEPTHS)), 1 / len(DEPTHS))
    evidence[places] = likelihood @ cell_given_field.T + 1e-12
    evidence = evidence.reshape(*shape, len(DEPTHS))

    def log_likelihood_of(transition: Array) -> float:
        return _messages(evidence, transition)[1]

    transition = max(map(_transition, ROUGHNESSES), key=log_likelihood_of)
    columns_first = _along_rows(_along_columns(evidence, transition), transition)
    rows_first = _along_columns(_along_rows(evidence, transition), transition)
    # The two combs are combined by their geometric mean.
    # Without a cell's evidence, its marginal is what the neighbours say of the field there.
    by_neighbours = np.sqrt(columns_first * rows_first) / evidence
    prior = by_neighbours.reshape(-1, len(DEPTHS))[places] @ cell_given_field
    return Posterior(cells, _normalised(prior * likelihood))


def solve_cells(model: Model, noise: float) -> Posterior:
    """Return the posterior of each cell from its own readings alone."""
    return Posterior(*_likelihoods(model, noise, 1.0))


def thin_depths(model: Model, noise: float) -> Array:
    """Return a rough depth for each cell, in their rising order, to start a fit from.

    A cell counts as if it had one reading, so that the prior against thick dust has its say.
    """
    if not len(model):
        return np.zeros(0)
    _, readings = np.unique(model.cells, return_counts=True)
    _, costs = _costs(model, noise, RUNGS[::COARSE_STEP], readings[:, None])
    return np.asarray(DEPTHS[::COARSE_STEP][costs.argmin(1)])


def _likelihoods(model: Model, noise: float, readings_as_one: float) -> tuple[Array, Array]:
    """Return the cells, and the chance (cell, rung) of each depth by their readings alone."""
    cells, costs = _costs(model, noise, RUNGS, readings_as_one)
    return cells, _normalised(np.exp(costs.min(1, keepdims=True) - costs))


def _costs(
    model: Model, noise: float, rungs: Array, readings_as_one: Array | float
) -> tuple[Array, Array]:
    """Return the cells, and minus the log likelihood (cell, rung) with the cost of thick dust."""
    model = model[np.argsort(model.cells, kind="stable")].in_single_precision()
    cells, starts = np.unique(model.cells, return_index=True)
    trials = (np.exp(rungs[:, None]) - FLOOR).astype(np.float32)
    parts = [model[first : first + AT_ONCE] for first in range(0, len(model), AT_ONCE)]
    residuals = np.hstack([part.residuals(trials) for part in parts])
    weights = model.weights(noise).astype(np.float32)
    # This is minus the logarithm of Student's t density, but for a constant.
    of_readings = (FREEDOM + 1) / 2 * np.log1p(weights * residuals**2 / FREEDOM)
    costs = np.add.reduceat(of_readings, starts, axis=1).T / readings_as_one

    # The signal has its maximum at the rung that leaves the lowest residuals.
    brightest = np.add.reduceat(weights * residuals, starts, axis=1).argmin(0)
    beyond = (rungs - rungs[brightest, None]) / THICK_RUNGS
    return cells, costs + THICK_COST * beyond.clip(0, 1) ** 2


def _transition(roughness: float) -> Array:
    """Return the symmetric chance (rung, rung) of a cell's depth, given its neighbour's.

    The steps follow Student's t, with ``roughness`` as their scale. All rows are divided by one
    sum, since a sum for each would break the symmetry.
    """
    steps = (RUNGS[:, None] - RUNGS) / roughness
    chances = (1 + steps**2 / FREEDOM) ** (-(FREEDOM + 1) / 2)
    return np.asarray(chances / chances.sum(1).max() + JUMP_CHANCE / len(RUNGS))


def _messages(evidence: Array, transition: Array) -> tuple[Array, float]:
    """Return what the rows before each cell say of it, and the log likelihood of the columns.

    This is the forward pass of a hidden Markov chain along each column. All are (y, x, rung).
    """
    messages = np.empty_like(evidence)
    messages[0] = 1 / len(RUNGS)
    log_likelihood = 0.0
    for row in range(1, len(evidence)):
        joint = messages[row - 1] * evidence[row - 1]
        total = joint.sum(1, keepdims=True)
        messages[row] = joint / total @ transition
        log_likelihood += float(np.log(total).sum())
    return messages, log_likelihood


def _along_columns(evidence: Array, transition: Array) -> Array:
    """Return each cell's marginal, given all the evidence (y, x, rung) in its column."""
    from_below, _ = _messages(evidence, transition)
    from_above, _ = _messages(evidence[::-1], transition)
    return _normalised(evidence * from_below * from_above[::-1])


def _along_rows(evidence: Array, transition: Array) -> Array:
    """Return each cell's marginal, given all the evidence (y, x, rung) in its row."""
    return _along_columns(evidence.swapaxes(0, 1), transition).swapaxes(0, 1)


def _normalised(chances: Array) -> Array:
    """Return the chances scaled so that they sum to 1 along the last axis."""
    return np.asarray(chances / chances.sum(-1, keepdims=True))
