"""Where the tube is not located, the band shows a module's turn better than the outlines do.

A wrong turn adds the same deviation to the whole mirror, whose own mean deviation is small. So each module's mean is
one more observation of the poses. The turn is then that of the optical axis, which is what tracking must aim.

Two sweeps of one module must give the same slopes, so their offset is an observation too. It ties passes in opposite
directions together, which outlines from above cannot: to them a wrong principal point looks like a time lag.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skymetrology.numeric import Array, robust_spread
from skymetrology.plant.tolerances import OWN_TURN
from skymetrology.processor.pose.poses import Poses
from skymetrology.processor.trough_shape.edges import ModuleEdges

SLIPPED = 2.0  # standard deviations; an outline that misses its module's turn by more counts for less
SWEEP_SIGMA = 0.15e-3  # radians between two sweeps of a module that stands still, from sway and the path's wobble
MOVED = 3.0  # standard deviations between them, from which the module may have been turned in the meantime


@dataclass(frozen=True)
class AxisCorrection:
    """What the band changes of one module's result, in radians."""

    deviation: float  # to add to all its slopes
    variance: float  # of their mean, that the poses still cause
    turn: float  # to add to the adjusted module's, about its y
    turn_sigma: float


def axis_corrections(
    modules: Sequence[ModuleEdges], means: Array, poses: Poses, covariance: Array
) -> list[AxisCorrection]:
    """Update the poses with these modules' mean deviations, as a Kalman filter would.

    With the poses' covariance P, and observations m that have the derivatives H and the covariance R, the poses move
    by −K·m, where K = P·Hᵀ·(H·P·Hᵀ + R)⁻¹, and K·H·P is taken off P.
    """
    if not modules:
        return []
    count = len(modules)
    axes = poses.object_columns(np.array([module.number for module in modules]))[:, 4]
    offsets = [pair for module in modules for pair in module.sweep_offsets]
    observed = np.array([*means, *(offset for offset, _ in offsets)])
    by_pose = np.array([*(module.mean_by_pose for module in modules), *(row for _, row in offsets)])
    variances = np.array([OWN_TURN**2] * count + [SWEEP_SIGMA**2] * len(offsets))

    slips = (means - np.median(means)) / by_pose[np.arange(count), axes]
    covariance = covariance.copy()
    covariance[axes, axes] = np.maximum([module.turn_sigma for module in modules], np.abs(slips) / SLIPPED) ** 2
    with_observed = covariance @ by_pose.T
    predicted = by_pose @ with_observed
    if offsets:
        left = (variances * np.linalg.solve(predicted + np.diag(variances), observed))[count:]
        usual = max(robust_spread(left), SWEEP_SIGMA)
        variances[count:] = usual**2 * np.maximum(1, (left / (MOVED * usual)) ** 4)
    gain = np.linalg.solve(predicted + np.diag(variances), with_observed.T).T
    step = -gain @ observed
    return [
        AxisCorrection(
            deviation=float(by_pose[number] @ step),
            variance=float(predicted[number, number] - by_pose[number] @ gain @ predicted[:, number]),
            turn=float(step[axis]),
            turn_sigma=float(np.sqrt(covariance[axis, axis] - gain[axis] @ with_observed[axis])),
        )
        for number, axis in enumerate(axes)
    ]
