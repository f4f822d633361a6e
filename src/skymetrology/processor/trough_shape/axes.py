"""Correcting each module's turn about its axis by the band, the absorber's image in the mirror.

Where the tube is not located, the band shows that turn better than the outlines do. A wrong turn
adds the same deviation to the whole mirror, whose true mean deviation is small. So each module's
mean is one more observation of the poses. The turn is then that of the optical axis, which is what
tracking must aim.

Two sweeps of one module must give the same slopes, so their offset is an observation too. It ties
passes in opposite directions together. Outlines from above cannot, since to them a wrong principal
point looks like a time lag. A tracking module may also have stood otherwise at each visit, which is
one more unknown for each.

A deviation is an error of the mirror's slope across the trough. A sweep is one passage of the band
over a module, and a module's main sweep is the one that measured most of it. A visit is one pass of
the drone over a module that tracks the sun. A parked module stands still and has no visits. A
collector is the modules that one drive turns. A block is a part of the field whose photos were
adjusted together.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from skymetrology.numeric import Array, by_label, dot, robust_spread
from skymetrology.plant.tolerances import SHAPE_TURN
from skymetrology.processor.pose.placed import PlacedBlock
from skymetrology.processor.trough_shape.edges import ABOUT_Y, ModuleEdges
from skymetrology.processor.trough_shape.visits import visit_labels

# An outline that misses its module's turn by more standard deviations than this counts for less.
SLIPPED = 2.0
# Two sweeps of a module that stands still differ by so many radians, from sway and from the wobble
# of the drone's path.
SWEEP_SIGMA = 0.15e-3
# If they differ by more standard deviations than this, it may have been turned in the meantime.
MOVED = 3.0
# The prior on the radians by which an unbalance turns a module. It is wide, so the passes decide.
UNBALANCE_SIGMA = 4e-3


@dataclass(frozen=True)
class AxisCorrection:
    """What the band changes of one module's result, and how well its turn is known, in radians."""

    deviation: float  # to add to all its slopes
    variance: float | None  # that the poses still give its mean slope; None if the band is not used
    turns: Array  # (visit,): to add to the adjusted turn about its y; one for a parked module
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
    """Update a block's poses with its modules' mean deviations, and return each module's turn.

    ``means`` (module,) are in radians. Without them, only the turns' uncertainties are worked out.
    ``collectors`` (module,) numbers the modules' collectors, and ``blocks`` is how many blocks the
    flight has. The unknowns are the block's, and then a turn for each visit of each module.
    """
    assert block.covariance is not None
    poses = block.poses
    count = len(modules)
    numbers = np.array([module.number for module in modules])
    turn_columns = poses.object_columns(numbers)[:, ABOUT_Y]
    visit_counts = np.array([max(len(module.visits), 1) for module in modules])
    module_of_visit = np.repeat(np.arange(count), visit_counts)
    visits = np.arange(len(module_of_visit))
    visit_columns = poses.size + visits

    of_visits = _visit_covariance(modules, collectors[module_of_visit])
    covariance = block_diag(block.covariance, of_visits)
    turn_sigmas = np.array([module.turn_sigma for module in modules])
    design = None
    if means is None:
        covariance[turn_columns, turn_columns] = turn_sigmas**2
        step = np.zeros(len(covariance))
    else:
        columns_by_module = np.split(visit_columns, np.cumsum(visit_counts)[:-1])
        observed, design = _observations(modules, means, turn_columns, columns_by_module)
        # The first rows of the design are the modules' means. Dividing by the derivative by the
        # turn gives the turn that would explain how far each mean lies from the others.
        missed_turns = (means - np.median(means)) / design[np.arange(count), turn_columns]
        widened_sigmas = np.maximum(turn_sigmas, np.abs(missed_turns) / SLIPPED)
        covariance[turn_columns, turn_columns] = widened_sigmas**2
        step, covariance = _kalman_update(covariance, observed, design, mean_count=count)

    # A visit's turn is the sum of two unknowns: the module's usual turn, and the visit's.
    to_visit_turns = np.zeros((len(visits), len(covariance)))
    to_visit_turns[visits, turn_columns[module_of_visit]] = 1.0
    to_visit_turns[visits, visit_columns] = 1.0
    turns = to_visit_turns @ step
    turn_variances = dot(to_visit_turns @ covariance, to_visit_turns)

    # Mean turns are counted about one direction, since modules may be listed either way round.
    axes = poses.objects.object_to_site[numbers, :, 1]
    signed_weights = np.sign(axes @ axes[0]) / visit_counts
    averaging = np.zeros((count, len(visits)))
    averaging[module_of_visit, visits] = signed_weights[module_of_visit]
    to_mean_turns = averaging @ to_visit_turns
    turn_covariance = to_mean_turns @ covariance @ to_mean_turns.T
    flight_variance = _explained_variance(to_mean_turns.mean(0), covariance, poses.shared_columns)
    common_variance, collector_variances = _shared_variances(
        turn_covariance, collectors, flight_variance, blocks
    )

    corrections = []
    for number in range(count):
        deviation, variance = 0.0, None
        if design is not None:
            deviation = float(design[number] @ step)
            variance = float(design[number] @ covariance @ design[number])
        correction = AxisCorrection(
            deviation=deviation,
            variance=variance,
            turns=turns[module_of_visit == number],
            turn_variances=turn_variances[module_of_visit == number],
            mean_turn_variance=float(turn_covariance[number, number]),
            common_variance=common_variance,
            collector_variance=float(collector_variances[number]),
        )
        corrections.append(correction)
    return corrections


def _visit_covariance(modules: Sequence[ModuleEdges], collectors: Array) -> Array:
    """Return the prior (visit, visit) on how each module stood off its usual turn; 0 if parked.

    A collector's modules share what the log leaves open of their drive. Each module also has a
    twist, which is the same whenever it stands at the same elevation.
    """
    visits = [visit for module in modules for visit in module.visits]
    if not visits:
        return np.zeros((len(modules), len(modules)))
    labels = visit_labels(collectors, np.array([visit.time for visit in visits]))
    drive_sigmas = np.array([visit.commanded_sigma for visit in visits])
    of_drives = np.where(labels[:, None] == labels, np.outer(drive_sigmas, drive_sigmas), 0.0)
    of_twists = block_diag(*(_twist_covariance(module) for module in modules))
    return np.asarray(of_drives + of_twists)


def _twist_covariance(module: ModuleEdges) -> Array:
    """Return the prior (visit, visit) on one module's twist at its visits, less its mean.

    The torque of an unbalance is a sum of the elevation's cosine and sine.
    """
    elevations = np.array([visit.commanded for visit in module.visits])
    torques = np.column_stack([np.cos(elevations), np.sin(elevations)])
    torques -= torques.mean(0)
    return np.asarray(UNBALANCE_SIGMA**2 * torques @ torques.T)


def _observations(
    modules: Sequence[ModuleEdges],
    means: Array,
    turn_columns: Array,
    visit_columns: Sequence[Array],
) -> tuple[Array, Array]:
    """Return the observations, and their derivatives (observation, unknown).

    They are each module's mean deviation, and then the offsets of all further sweeps. A visit's
    turn changes its slopes as the module's usual turn does.
    """
    size = visit_columns[-1][-1] + 1
    mean_rows, offset_rows, offsets = [], [], []
    for module, turn_column, columns in zip(modules, turn_columns, visit_columns, strict=True):
        by_turn = module.mean_by_pose[turn_column]
        main_visit = columns[0]
        row = np.pad(module.mean_by_pose, (0, size - len(module.mean_by_pose)))
        row[main_visit] = by_turn
        mean_rows.append(row)
        for sweep, offset in enumerate(module.sweep_offsets, 1):
            row = np.pad(offset.by_pose, (0, size - len(offset.by_pose)))
            if module.visits:
                row[main_visit] = -by_turn
                row[columns[sweep]] = by_turn
            offset_rows.append(row)
            offsets.append(offset.radians)
    return np.append(means, offsets), np.array([*mean_rows, *offset_rows])


def _kalman_update(
    covariance: Array, observed: Array, design: Array, mean_count: int
) -> tuple[Array, Array]:
    """Return the step of the unknowns that brings the observations to zero, and its covariance.

    With the covariance P, and observations m that have the derivatives H and the covariance R, the
    gain is K = P·Hᵀ·(H·P·Hᵀ + R)⁻¹. The unknowns move by −K·m, and K·H·P is taken off P. The first
    ``mean_count`` observations are mean deviations, and the others are sweeps' offsets.
    """
    variances = np.full(len(observed), SWEEP_SIGMA**2)
    variances[:mean_count] = SHAPE_TURN**2
    cross_covariance = covariance @ design.T
    predicted_covariance = design @ cross_covariance
    if len(observed) > mean_count:
        # A trial update leaves the residuals R·(H·P·Hᵀ + R)⁻¹·m. They show the offsets' scatter,
        # and which modules were moved between their sweeps.
        residuals = variances * np.linalg.solve(predicted_covariance + np.diag(variances), observed)
        offset_residuals = residuals[mean_count:]
        scatter = max(robust_spread(offset_residuals), SWEEP_SIGMA)
        # An offset beyond `MOVED` standard deviations loses its weight quickly.
        inflation = np.maximum(1, (offset_residuals / (MOVED * scatter)) ** 4)
        variances[mean_count:] = scatter**2 * inflation
    gain = np.linalg.solve(predicted_covariance + np.diag(variances), cross_covariance.T).T
    return -gain @ observed, covariance - gain @ cross_covariance.T


def _explained_variance(weights: Array, covariance: Array, columns: Array) -> float:
    """Return how much of the variance of a weighted sum of unknowns is due to those in ``columns``.

    That is cᵀC⁻¹c, for their covariance C and their covariance c with the sum. They are scaled to
    unit variance first, since their units differ widely.
    """
    sigmas = np.sqrt(np.diag(covariance)[columns])
    with_sum = weights @ covariance[:, columns] / sigmas
    correlations = covariance[np.ix_(columns, columns)] / np.outer(sigmas, sigmas)
    return float(with_sum @ np.linalg.pinv(correlations, hermitian=True) @ with_sum)


def _shared_variances(
    turn_covariance: Array, collectors: Array, flight_variance: float, blocks: int
) -> tuple[float, Array]:
    """Return the turns' variance that all drives share, and (module,) what its collector adds.

    ``flight_variance`` is the part that rests on the lens and the GNSS frame. What else a block's
    collectors share differs from block to block, so most of it counts for each collector.
    """
    is_same_collector = collectors[:, None] == collectors
    block_variance = flight_variance
    if not is_same_collector.all():
        block_variance = max(float(turn_covariance[~is_same_collector].mean()), 0.0)
    flight_variance = min(flight_variance, block_variance)
    common = flight_variance + (block_variance - flight_variance) / blocks
    common = min(common, float(np.diag(turn_covariance).min()))

    collector_variances = np.zeros(len(collectors))
    for members in by_label(collectors):
        within = turn_covariance[np.ix_(members, members)]
        between_members = within[~np.eye(len(members), dtype=bool)]
        shared = between_members.mean() if len(between_members) else block_variance
        shared = min(shared, np.diag(within).min())
        collector_variances[members] = max(shared - common, 0.0)
    return common, collector_variances
