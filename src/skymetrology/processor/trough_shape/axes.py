"""Where the tube is not located, the band shows a module's turn better than the outlines do.

A wrong turn adds the same deviation to the whole mirror, whose own mean deviation is small. So each module's mean is
one more observation of the poses. The turn is then that of the optical axis, which is what tracking must aim.

Two sweeps of one module must give the same slopes, so their offset is an observation too. It ties passes in opposite
directions together, which outlines from above cannot: to them a wrong principal point looks like a time lag.
A tracking module may also have stood otherwise at each visit, which is one more unknown for each.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from skymetrology.numeric import Array, by_label, dot, robust_spread
from skymetrology.plant.tolerances import OWN_TURN
from skymetrology.processor.pose.placed import PlacedBlock
from skymetrology.processor.trough_shape.edges import ModuleEdges
from skymetrology.processor.trough_shape.visits import visit_labels

SLIPPED = (
    2.0  # standard deviations; an outline that misses its module's turn by more counts for less
)
SWEEP_SIGMA = 0.15e-3  # radians between two sweeps of a module that stands still, from sway and the path's wobble
MOVED = 3.0  # standard deviations between them, from which the module may have been turned in the meantime
UNBALANCE_SIGMA = (
    4e-3  # radians by which an unbalance may turn a module; so wide that the passes decide
)
ABOUT_Y = 4  # of an object's six unknowns


@dataclass(frozen=True)
class AxisCorrection:
    """What the band changes of one module's result, and how well its turn is known. Radians."""

    deviation: float  # to add to all its slopes
    variance: (
        float | None
    )  # of their mean, that the poses still cause; None if the band was not used
    turns: Array  # (visit,): to add to the adjusted module's, about its y; one for a parked module
    turn_variances: Array  # (visit,)
    mean_turn_variance: float  # of the mean over its visits
    common_variance: float  # the part of that which all drives share
    collector_variance: float  # and the part that only its collector's modules share


def axis_corrections(
    modules: Sequence[ModuleEdges],
    means: Array | None,
    block: PlacedBlock,
    collectors: Array,
    blocks: int,
) -> list[AxisCorrection]:
    """Update the poses with these modules' mean deviations, if given, and return each one's turn.

    ``collectors`` (module,) numbers their collectors, and ``blocks`` is how many the flight has.
    The unknowns are the block's, and then a turn for each visit of each module.
    """
    assert block.covariance is not None
    poses, count = block.poses, len(modules)
    axes = poses.object_columns(np.array([module.number for module in modules]))[:, ABOUT_Y]
    visits = np.array([max(len(module.visits), 1) for module in modules])
    of_visit = np.repeat(np.arange(count), visits)
    visit_columns = poses.size + np.arange(len(of_visit))

    covariance = block_diag(block.covariance, _visit_covariance(modules, collectors[of_visit]))
    turn_sigmas = np.array([module.turn_sigma for module in modules])
    if means is None:
        covariance[axes, axes] = turn_sigmas**2
        step, design = np.zeros(len(covariance)), None
    else:
        observed, design = _observations(
            modules, means, axes, np.split(visit_columns, np.cumsum(visits)[:-1])
        )
        slips = (means - np.median(means)) / design[np.arange(count), axes]
        covariance[axes, axes] = np.maximum(turn_sigmas, np.abs(slips) / SLIPPED) ** 2
        step, covariance = _updated(covariance, observed, design, count)

    visit_turns = np.zeros((len(of_visit), len(covariance)))
    visit_turns[np.arange(len(of_visit)), axes[of_visit]] = 1.0
    visit_turns[np.arange(len(of_visit)), visit_columns] = 1.0
    turns, turn_variances = visit_turns @ step, dot(visit_turns @ covariance, visit_turns)

    # Turns are counted about one direction here, so that modules listed either way round can be compared.
    directions = poses.objects.object_to_site[[module.number for module in modules], :, 1]
    averaging = (of_visit == np.arange(count)[:, None]) * (
        np.sign(directions @ directions[0]) / visits
    )[:, None]
    mean_turns = averaging @ visit_turns
    between_turns = mean_turns @ covariance @ mean_turns.T
    of_flight = _explained(mean_turns.mean(0), covariance, poses.shared_columns)
    common, of_collectors = _shares(between_turns, collectors, of_flight, blocks)
    return [
        AxisCorrection(
            deviation=0.0 if design is None else float(design[number] @ step),
            variance=(
                None if design is None else float(design[number] @ covariance @ design[number])
            ),
            turns=turns[of_visit == number],
            turn_variances=turn_variances[of_visit == number],
            mean_turn_variance=float(between_turns[number, number]),
            common_variance=common,
            collector_variance=float(of_collectors[number]),
        )
        for number in range(count)
    ]


def _visit_covariance(modules: Sequence[ModuleEdges], collectors: Array) -> Array:
    """Return the prior (visit, visit) of how each module stood off its usual turn; zero for parked ones.

    A collector's modules share what the log leaves open of their drive. Each has its own twist,
    which is the same whenever it stands at the same elevation.
    """
    visits = [visit for module in modules for visit in module.visits]
    if not visits:
        return np.zeros((len(modules), len(modules)))
    labels = visit_labels(collectors, np.array([visit.time for visit in visits]))
    drive_sigmas = np.array([visit.commanded_sigma for visit in visits])
    elevations = [np.array([visit.commanded for visit in module.visits]) for module in modules]
    of_twists = block_diag(*map(_twist_covariance, elevations))
    return np.asarray(
        (labels[:, None] == labels) * np.outer(drive_sigmas, drive_sigmas) + of_twists
    )


def _twist_covariance(elevations: Array) -> Array:
    """Return the prior (visit, visit) of one module's twist at these elevations, less its mean.

    The torque of an unbalance is a sum of the elevation's cosine and sine.
    """
    torques = np.column_stack([np.cos(elevations), np.sin(elevations)])
    torques -= torques.mean(0)
    return np.asarray(UNBALANCE_SIGMA**2 * torques @ torques.T)


def _observations(
    modules: Sequence[ModuleEdges], means: Array, axes: Array, visit_columns: Sequence[Array]
) -> tuple[Array, Array]:
    """Return each module's mean deviation and then the further sweeps' offsets, with their derivatives."""
    size = visit_columns[-1][-1] + 1
    mean_rows, offset_rows, offsets = [], [], []
    for module, axis, columns in zip(modules, axes, visit_columns, strict=True):
        by_turn = module.mean_by_pose[axis]
        row = np.pad(module.mean_by_pose, (0, size - len(module.mean_by_pose)))
        row[columns[0]] = by_turn
        mean_rows.append(row)
        for number, (offset, by_pose) in enumerate(module.sweep_offsets, 1):
            row = np.pad(by_pose, (0, size - len(by_pose)))
            if module.visits:
                row[columns[[0, number]]] = -by_turn, by_turn
            offset_rows.append(row)
            offsets.append(offset)
    return np.append(means, offsets), np.array([*mean_rows, *offset_rows])


def _updated(covariance: Array, observed: Array, design: Array, means: int) -> tuple[Array, Array]:
    """Return the unknowns' step and their new covariance, as a Kalman filter would.

    With the covariance P, and observations m that have the derivatives H and the covariance R, the
    unknowns move by −K·m, where K = P·Hᵀ·(H·P·Hᵀ + R)⁻¹, and K·H·P is taken off P. The first
    ``means`` observations are mean deviations, and the others are offsets.
    """
    variances = np.where(np.arange(len(observed)) < means, OWN_TURN**2, SWEEP_SIGMA**2)
    with_observed = covariance @ design.T
    predicted = design @ with_observed
    if len(observed) > means:
        left = (variances * np.linalg.solve(predicted + np.diag(variances), observed))[means:]
        usual = max(robust_spread(left), SWEEP_SIGMA)
        variances[means:] = usual**2 * np.maximum(1, (left / (MOVED * usual)) ** 4)
    gain = np.linalg.solve(predicted + np.diag(variances), with_observed.T).T
    return -gain @ observed, covariance - gain @ with_observed.T


def _explained(row: Array, covariance: Array, columns: Array) -> float:
    """Return how much of the variance of a sum of unknowns goes back to those in ``columns``."""
    scale = np.sqrt(np.diag(covariance)[columns])
    with_columns = row @ covariance[:, columns] / scale
    correlations = covariance[np.ix_(columns, columns)] / np.outer(scale, scale)
    return float(with_columns @ np.linalg.pinv(correlations, hermitian=True) @ with_columns)


def _shares(
    between_turns: Array, collectors: Array, of_flight: float, blocks: int
) -> tuple[float, Array]:
    """Split the turns' covariance into what all drives share, and what each collector's modules share besides.

    ``of_flight`` is the part that rests on the lens and the GNSS frame. What else a block's
    collectors share differs from block to block, so most of it counts for each collector.
    """
    is_same = collectors[:, None] == collectors
    of_block = of_flight if is_same.all() else max(float(between_turns[~is_same].mean()), 0.0)
    of_flight = min(of_flight, of_block)
    least = float(np.diag(between_turns).min())
    common = min(of_flight + (of_block - of_flight) / blocks, least)

    of_collectors = np.zeros(len(collectors))
    for members in by_label(collectors):
        within = between_turns[np.ix_(members, members)]
        pairs = within[~np.eye(len(members), dtype=bool)]
        shared = min(pairs.mean() if len(pairs) else of_block, np.diag(within).min())
        of_collectors[members] = max(shared - common, 0.0)
    return common, of_collectors
