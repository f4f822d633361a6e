"""The map of optical depth that explains one mirror's readings.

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

# The ladder is even in log(depth + FLOOR), since thick dust varies more than thin dust does. It runs
# from below clean, which noise can ask for, to a cleanliness of a quarter.
FLOOR = 0.04
RUNGS = np.linspace(np.log(0.015), np.log(0.75), 88)
DEPTHS = np.exp(RUNGS) - FLOOR
ROUGHNESSES = (
    0.03,
    0.06,
    0.12,
    0.25,
    0.5,
)  # of the rungs from cell to cell; the likeliest is taken
JUMP_CHANCE = 1e-3  # from cell to cell, as at the edge of a replaced panel
SPECK_CHANCE, SPECK_RUNGS = (
    2e-3,
    0.4,
)  # that a single cell is unlike the map about it, and by how much
FREEDOM = 5.0  # of Student's t for a reading; a mast's image spoils single ones
THICK_COST = 0.4  # for each cell, in log likelihood, of a depth well beyond the signal's maximum
THICK_RUNGS = 0.5  # beyond that maximum, at which the whole cost is due
COARSE_STEP = 4  # rungs, where a rough depth will do
AT_ONCE = 2000  # readings, whose trials then fit into the processor's cache


@dataclass(frozen=True)
class Posterior:
    """What is known of the depth in some cells, given the model."""

    cells: Array  # rising
    chances: Array  # (cell, rung), which sum to 1

    @property
    def mean(self) -> Array:
        return np.asarray(self.chances @ DEPTHS)

    @property
    def sigma(self) -> Array:
        """The standard deviation, with the rounding to the ladder's rungs."""
        variance = self.chances @ (DEPTHS**2 + np.gradient(DEPTHS) ** 2 / 12) - self.mean**2
        return np.asarray(np.sqrt(variance))

    def quantile(self, share: float) -> Array:
        return np.asarray(DEPTHS[(self.chances.cumsum(1) >= share).argmax(1)])


def solve_map(
    model: Model, noise: float, shape: tuple[int, ...], readings_as_one: float = 1.0
) -> Posterior:
    """Return the posterior of every cell that has readings. They all lie on one grid of this ``shape``.

    ``noise`` is the relative error of one reading, and ``readings_as_one`` of a cell's readings
    count as one, since they share errors.
    """
    cells, likelihood = _likelihoods(model, noise, readings_as_one)
    places = cells % np.prod(shape)
    evidence = np.full((np.prod(shape), len(DEPTHS)), 1 / len(DEPTHS))
    specks = _normalised(np.exp(-(((RUNGS[:, None] - RUNGS) / SPECK_RUNGS) ** 2) / 2))
    own_depth = (1 - SPECK_CHANCE) * np.eye(len(RUNGS)) + SPECK_CHANCE * specks  # given the map's
    evidence[places] = likelihood @ own_depth.T + 1e-12
    evidence = evidence.reshape(*shape, len(DEPTHS))

    transition = max(map(_transition, ROUGHNESSES), key=lambda one: _messages(evidence, one)[1])
    columns_first = _along_rows(_along_columns(evidence, transition), transition)
    rows_first = _along_columns(_along_rows(evidence, transition), transition)
    by_neighbours = (np.sqrt(columns_first * rows_first) / evidence).reshape(-1, len(DEPTHS))[
        places
    ]
    return Posterior(cells, _normalised(by_neighbours @ own_depth * likelihood))


def solve_cells(model: Model, noise: float) -> Posterior:
    """Return the posterior of each cell from its own readings alone."""
    return Posterior(*_likelihoods(model, noise, 1.0))


def thin_depths(model: Model, noise: float) -> Array:
    """Return a rough depth for each cell, to start a fit from. Each counts as if it had one reading."""
    if not len(model):
        return np.zeros(0)
    _, readings = np.unique(model.cells, return_counts=True)
    _, costs = _costs(model, noise, RUNGS[::COARSE_STEP], readings[:, None])
    return np.asarray(DEPTHS[::COARSE_STEP][costs.argmin(1)])


def _likelihoods(model: Model, noise: float, readings_as_one: float) -> tuple[Array, Array]:
    cells, costs = _costs(model, noise, RUNGS, readings_as_one)
    return cells, _normalised(np.exp(costs.min(1, keepdims=True) - costs))


def _costs(
    model: Model, noise: float, rungs: Array, readings_as_one: Array | float
) -> tuple[Array, Array]:
    """Return the cells, and minus the log likelihood (cell, rung) with the prior against thick dust."""
    model = model[np.argsort(model.cells, kind="stable")].in_single_precision()
    cells, starts = np.unique(model.cells, return_index=True)
    trials = (np.exp(rungs[:, None]) - FLOOR).astype(np.float32)
    parts = [model[first : first + AT_ONCE] for first in range(0, len(model), AT_ONCE)]
    residuals = np.hstack([part.residuals(trials) for part in parts])
    weights = model.weights(noise).astype(np.float32)
    of_readings = (FREEDOM + 1) / 2 * np.log1p(weights * residuals**2 / FREEDOM)
    costs = np.add.reduceat(of_readings, starts, axis=1).T / readings_as_one

    brightest = np.add.reduceat(weights * residuals, starts, axis=1).argmin(0)
    beyond = (rungs - rungs[brightest, None]) / THICK_RUNGS
    return cells, costs + THICK_COST * beyond.clip(0, 1) ** 2


def _transition(roughness: float) -> Array:
    """Return the chance (rung, rung) of a cell's depth, given its neighbour's. It is symmetric."""
    steps = (RUNGS[:, None] - RUNGS) / roughness
    chances = (1 + steps**2 / FREEDOM) ** (-(FREEDOM + 1) / 2)
    return np.asarray(chances / chances.sum(1).max() + JUMP_CHANCE / len(RUNGS))


def _messages(evidence: Array, transition: Array) -> tuple[Array, float]:
    """Return what the rows before each cell say of it (y, x, rung), and the columns' log likelihood."""
    messages = np.empty_like(evidence)
    messages[0] = 1 / len(RUNGS)
    log_likelihood = 0.0
    for row in range(1, len(evidence)):
        belief = messages[row - 1] * evidence[row - 1]
        total = belief.sum(1, keepdims=True)
        messages[row] = belief / total @ transition
        log_likelihood += float(np.log(total).sum())
    return messages, log_likelihood


def _along_columns(evidence: Array, transition: Array) -> Array:
    """Return each cell's belief, given all the evidence (y, x, rung) in its column."""
    from_below, _ = _messages(evidence, transition)
    from_above, _ = _messages(evidence[::-1], transition)
    return _normalised(evidence * from_below * from_above[::-1])


def _along_rows(evidence: Array, transition: Array) -> Array:
    return _along_columns(evidence.swapaxes(0, 1), transition).swapaxes(0, 1)


def _normalised(chances: Array) -> Array:
    return np.asarray(chances / chances.sum(-1, keepdims=True))
