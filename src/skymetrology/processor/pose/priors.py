"""What GNSS, gimbal and layout say of the poses, as a term of the adjustment, and how far they prove right."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skymetrology.numeric import Array, length, rms
from skymetrology.plant.mirror import Field
from skymetrology.plant.tolerances import GNSS_BY_AXIS, GNSS_DRIFT_SHARE, GNSS_DRIFT_TIME
from skymetrology.processor.pose.fixes import Fix
from skymetrology.processor.pose.poses import Poses
from skymetrology.processor.pose.shared import (
    COUNT,
    SharedEstimate,
    StatedUncertainties,
    position_effects,
)

GIMBAL_SIGMA = np.radians(3.0)
OUTLIER = 5.0  # standard deviations beyond which a position or a pivot loses weight: false fixes and typos happen
LEAST_SIGMA = 1e-4  # metres or radians, of what is claimed to be exact
PATH_TIME = (
    1.0  # seconds over which a video's frames share the error of the path through its telemetry
)
MOVING = 0.1  # m/s; a step of the rounding in each `PATH_TIME`
CLAIM_WEIGHT = 1.0  # a stated variance counts as much as so many residuals


class Scatter(NamedTuple):
    """The standard deviation of one kind of observation, as expected and as its residuals show it."""

    kind: str
    unit: str
    expected: float
    found: float


class Variances(NamedTuple):
    """As multiples of the stated ones."""

    noise: float = 1.0  # of the positions, from photo to photo
    drift: float = 1.0
    level: float = 1.0  # of the pivots
    height: float = 1.0


@dataclass(frozen=True)
class Priors:
    poses: Poses  # as recorded and listed
    sigma: Array  # (photo or object, 6)
    times: Array  # of the photos
    filmed: Array  # which of them are frames of a video
    shared: SharedEstimate
    variances: Variances = Variances()  # noqa: RUF009 (it is a tuple)
    common_turn: float = 0.0  # as in `StatedUncertainties`

    @classmethod
    def of(
        cls,
        fixes: Sequence[Fix],
        objects: Field,
        stated_uncertainties: StatedUncertainties,
        shared: SharedEstimate,
    ) -> "Priors":
        poses = Poses.of([fix.view for fix in fixes], objects, shared.mean)
        sigma = [[*fix.sigma, *[GIMBAL_SIGMA] * 3] for fix in fixes]
        sigma += [[*[stated_uncertainties.pivot] * 3, *stated_uncertainties.turn]] * len(objects)
        filmed = np.array([fix.is_frame for fix in fixes])
        times = np.array([fix.time for fix in fixes])
        # A single photo can hardly tell a common turn from its own position, and would lose outlines with it.
        common_turn = stated_uncertainties.common_turn if len(fixes) > 1 else 0.0
        return cls(
            poses, np.maximum(sigma, LEAST_SIGMA), times, filmed, shared, common_turn=common_turn
        )

    def position_misses(self, poses: Poses) -> Array:
        """Where these poses would have been recorded, less where they were: (photo, 3)."""
        return np.asarray(poses.positions + self._effects @ poses.shared - self.poses.positions)

    @cached_property
    def position_sigma(self) -> Array:
        """(photo, 3), as learnt."""
        return np.asarray(
            np.sqrt(self.variances[:2] @ np.diagonal(self._position_parts, 0, 2, 3)).T
        )

    def add(self, poses: Poses, matrix: Array, gradient: Array) -> None:
        photos, residual = len(poses.positions), poses.minus(self.poses)
        weight = 1 / self.sigma**2
        weight[:photos, :3], weight[photos:, :3] = 0, 1 / self._pivot_variances(poses)
        own = np.arange(poses.size - COUNT)
        matrix[own, own] += weight.ravel()
        gradient[own] += weight.ravel() * residual[own]
        if self.common_turn:
            self._free_common_turn(residual, matrix, gradient)

        misses, precision, _ = self._positions(poses)
        weighted, pull = precision @ self._effects.swapaxes(0, 1), precision @ misses[..., None]
        for axis in range(3):
            along = slice(axis, 6 * photos, 6)
            matrix[along, along] += precision[axis]
            matrix[along, -COUNT:] += weighted[axis]
            matrix[-COUNT:, along] += weighted[axis].T
            gradient[along] += pull[axis, :, 0]
        by_shared = self._effects.swapaxes(0, 1).reshape(-1, COUNT).T
        matrix[-COUNT:, -COUNT:] += by_shared @ weighted.reshape(-1, COUNT)
        gradient[-COUNT:] += by_shared @ pull.ravel()
        matrix[-COUNT:, -COUNT:] += self._shared_precision
        gradient[-COUNT:] += self._shared_precision @ residual[-COUNT:]

    def _free_common_turn(self, residual: Array, matrix: Array, gradient: Array) -> None:
        """Let all objects turn together about the axis of the first, at the cost of one unknown's prior.

        Independent priors would hold the mean of n turns √n times as tightly as one, and an error that all listed
        angles share would go into the lens. With the weights W, each object's share s of the common turn and its
        variance c, the weights become W − Ws·(Ws)ᵀ / (sᵀWs + 1/c), by Sherman and Morrison's formula.
        """
        axes = self.poses.objects.object_to_site[:, :, 1]
        shares = axes @ axes[0]  # −1 for an object that is listed the other way round
        columns = self.poses.object_columns(np.arange(len(axes)))[:, 4]
        weighted = shares / self.sigma[len(self.times) :, 4] ** 2
        relief = np.outer(weighted, weighted) / (shares @ weighted + self.common_turn**-2)
        matrix[np.ix_(columns, columns)] -= relief
        gradient[columns] -= relief @ residual[columns]

    def learnt(self, poses: Poses, covariance: Array) -> "Priors":
        """One round of variance component estimation.

        Let residuals r have the covariance C = ΣCₖ and the weights W = C⁻¹, and let V be that of their adjusted values.
        Then rᵀWCₖWr has the expectation tr((W − WVW)·Cₖ), which is part k's redundancy; their ratio corrects Cₖ.
        """
        squares, redundancy = np.zeros((2, 4))
        photos = np.arange(len(poses.positions))
        for axis, (misses, precision, parts) in enumerate(
            zip(*self._positions(poses), strict=True)
        ):
            columns = np.append(6 * photos + axis, poses.shared_columns)
            design = np.hstack([np.eye(len(photos)), self._effects[:, axis]])
            weighted, pull = precision @ design, precision @ misses
            rest = precision - weighted @ covariance[np.ix_(columns, columns)] @ weighted.T
            squares[:2] += [pull @ part @ pull for part in parts]
            redundancy[:2] += [(rest * part).sum() for part in parts]
        columns, variance = (
            poses.object_columns(np.arange(len(poses.objects)))[:, :3],
            self._pivot_variances(poses),
        )
        moves = poses.objects.pivots - self.poses.objects.pivots
        squares[2:] = np.add.reduceat((moves**2 / variance).sum(0), [0, 2])
        redundancy[2:] = np.add.reduceat(
            (1 - covariance[columns, columns] / variance).clip(0).sum(0), [0, 2]
        )
        # A receiver states the sum of noise and drift. If the noise alone exceeds that, both are likely to be larger.
        expected = np.array([1, max(2 - self.variances.noise, self.variances.noise - 1), 1, 1])
        found = (np.array(self.variances) * squares + CLAIM_WEIGHT * expected) / (
            redundancy.clip(0) + CLAIM_WEIGHT
        )
        return replace(self, variances=Variances(*found))

    def scatters(self) -> list[Scatter]:
        photos, variances = len(self.poses.positions), self.variances
        stated, pivot = float(np.median(self.sigma[:photos, 0])), rms(self.sigma[photos:, 0])
        noise, drift = stated * np.sqrt([1 - GNSS_DRIFT_SHARE, GNSS_DRIFT_SHARE])
        kinds = {
            "the positions from photo to photo": (noise, variances.noise),
            "the positions' slow drift": (drift, variances.drift),
            "the layout, east and north": (pivot, variances.level),
            "the layout's heights": (pivot, variances.height),
        }
        return [
            Scatter(kind, "mm", 1e3 * sigma, 1e3 * sigma * np.sqrt(by))
            for kind, (sigma, by) in kinds.items()
        ]

    def _positions(self, poses: Poses) -> tuple[Array, Array, Array]:
        """For each axis: the misses, their weights, and the two parts of their covariance."""
        misses, sigma = self.position_misses(poses), self.position_sigma
        parts = self._position_parts * np.reshape(self.variances[:2], (2, 1, 1))
        excess = np.maximum((length(misses / sigma) / OUTLIER) ** 2 - 1, 0)
        return (
            misses.T,
            np.linalg.inv(parts.sum(1) + (sigma.T**2)[..., None] * np.diag(excess)),
            parts,
        )

    @cached_property
    def _position_parts(self) -> Array:
        """The stated covariances (axis, 2, photo, photo) of the noise and of the drift. What a photo states beyond the
        usual, as with RTK float, is its own."""
        sigma, apart = self.sigma[: len(self.times), :3].T, np.abs(self.times[:, None] - self.times)
        drift = np.sqrt(GNSS_DRIFT_SHARE) * np.minimum(sigma, np.median(sigma, 1, keepdims=True))
        # What a subtitle's rounding adds to the level errors is no drift, as long as the drone moves along that axis.
        averages_out = self.filmed & (np.abs(self.poses.velocities.T[:2]) > MOVING)
        drift[:2] = np.where(
            averages_out, np.minimum(drift[:2], drift[2] / GNSS_BY_AXIS[2]), drift[:2]
        )
        of_path = 0.99 * np.outer(self.filmed, self.filmed) * np.exp(-apart / PATH_TIME)
        parts = []
        for own, correlation in (
            (np.sqrt(sigma**2 - drift**2), of_path),
            (drift, np.exp(-apart / GNSS_DRIFT_TIME)),
        ):
            np.fill_diagonal(correlation := np.fmax(correlation, 0), 1)  # an unknown time is NaN
            parts.append(own[:, :, None] * own[:, None] * correlation)
        return np.stack(parts, 1)

    def _pivot_variances(self, poses: Poses) -> Array:
        level, height = self.variances[2:]
        variance = self.sigma[len(self.times) :, :3] ** 2 * (level, level, height)
        misfit = ((poses.objects.pivots - self.poses.objects.pivots) ** 2 / variance).sum(
            1, keepdims=True
        )
        return np.asarray(variance * np.maximum(1, misfit / OUTLIER**2))

    @cached_property
    def _effects(self) -> Array:
        return position_effects(self.poses.velocities)

    @cached_property
    def _shared_precision(self) -> Array:
        free, precision = np.ix_(~self.shared.held, ~self.shared.held), np.zeros((COUNT, COUNT))
        precision[free] = np.linalg.inv(self.shared.covariance[free])
        return precision
