"""What GNSS, the gimbal and the layout say of the poses, as a term of the adjustment.

The error of a recorded position has two parts: noise, which is new in each photo, and a slow drift.
The variances of both, and those of the layout, can be estimated from the residuals.

The *layout* is the user's table of the *objects*, which are heliostats or trough modules, and gives
each one's *pivot* and angles. The *shared* unknowns, such as the lens, are the last `COUNT` of the
adjustment. A drone's video has its positions in *subtitles*, where they are rounded.
"""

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

# The sigma of a recorded attitude about each axis. Gimbal and compass are off by degrees.
GIMBAL_SIGMA = np.radians(3.0)
# Beyond this many sigmas a position or a pivot loses weight, since false fixes and typos happen.
OUTLIER = 5.0
# The sigma, in metres or radians, of what is stated to be exact. Its weight must stay finite.
LEAST_SIGMA = 1e-4
# A video's frames take their positions from a smooth path through its telemetry. Over this many
# seconds they share that path's error.
PATH_TIME = 1.0
# Their correlation is at most this, which keeps their covariance invertible.
PATH_CORRELATION = 0.99
# From this speed in m/s, a subtitle's rounded position changes by a step in each `PATH_TIME`.
MOVING = 0.1
# In estimating a variance, the stated one counts as much as this many residuals.
CLAIM_WEIGHT = 1.0

_TURN_ABOUT_Y = 4  # among an object's six unknowns


class Scatter(NamedTuple):
    """The sigma of one kind of observation, as expected and as its residuals show it."""

    kind: str
    unit: str
    expected: float
    found: float


class Variances(NamedTuple):
    """The variance components of the priors, as multiples of the stated variances."""

    noise: float = 1.0  # of the positions, from photo to photo
    drift: float = 1.0  # of the positions' slow drift
    level: float = 1.0  # of the pivots, east and north
    height: float = 1.0  # of the pivots, up


@dataclass(frozen=True)
class Priors:
    """The priors of all unknowns of one adjustment."""

    poses: Poses  # the means: the cameras as recorded, and the objects as listed
    sigma: Array  # (photo, then object; 6): three in metres and three in radians, as stated
    times: Array  # (photo,): seconds; NaN if unknown
    is_frame: Array  # (photo,): whether it is a frame of a video
    shared: SharedEstimate
    variances: Variances = Variances()  # noqa: RUF009 (it is a tuple)
    common_turn: float = 0.0  # radians: the sigma of a turn about y that all objects share

    @classmethod
    def of(
        cls,
        fixes: Sequence[Fix],
        objects: Field,
        stated: StatedUncertainties,
        shared: SharedEstimate,
    ) -> "Priors":
        """Return the priors for photos with these recorded poses, and for these listed objects."""
        photo_sigmas = [[*fix.sigma, GIMBAL_SIGMA, GIMBAL_SIGMA, GIMBAL_SIGMA] for fix in fixes]
        object_sigma = [stated.pivot, stated.pivot, stated.pivot, *stated.turn]
        sigma = photo_sigmas + [object_sigma] * len(objects)
        # A single photo can hardly tell a common turn from an error of its position. Allowing for
        # one would only make it lose outlines.
        common_turn = stated.common_turn if len(fixes) > 1 else 0.0
        return cls(
            poses=Poses.of([fix.view for fix in fixes], objects, shared.mean),
            sigma=np.maximum(sigma, LEAST_SIGMA),
            times=np.array([fix.time for fix in fixes]),
            is_frame=np.array([fix.is_frame for fix in fixes]),
            shared=shared,
            common_turn=common_turn,
        )

    def position_residuals(self, poses: Poses) -> Array:
        """Return the positions that GNSS should have recorded less those that it did (photo, 3)."""
        predicted = poses.positions + self._position_effects @ poses.shared
        return np.asarray(predicted - self.poses.positions)

    @cached_property
    def position_sigma(self) -> Array:
        """The sigmas (photo, 3) of the recorded positions, with the estimated variances."""
        stated = np.diagonal(self._stated_covariances, axis1=2, axis2=3)  # (axis, 2, photo)
        noise_and_drift = self.variances[:2]
        return np.asarray(np.sqrt(noise_and_drift @ stated).T)

    def add(self, poses: Poses, matrix: Array, gradient: Array) -> None:
        """Add all priors, linearised at ``poses``, to the normal equations in place."""
        residuals = poses.minus(self.poses)
        self._add_attitudes_and_objects(poses, residuals, matrix, gradient)
        if self.common_turn:
            self._free_common_turn(residuals, matrix, gradient)
        self._add_positions(poses, matrix, gradient)
        matrix[-COUNT:, -COUNT:] += self._shared_precision
        gradient[-COUNT:] += self._shared_precision @ residuals[-COUNT:]

    def _add_attitudes_and_objects(
        self, poses: Poses, residuals: Array, matrix: Array, gradient: Array
    ) -> None:
        """Add the priors that are independent of one another, and so lie on the diagonal."""
        photo_count = len(poses.positions)
        weights = 1 / self.sigma**2
        weights[:photo_count, :3] = 0  # the positions are correlated; see `_add_positions`
        weights[photo_count:, :3] = 1 / self._pivot_variances(poses)
        columns = np.arange(poses.size - COUNT)
        matrix[columns, columns] += weights.ravel()
        gradient[columns] += weights.ravel() * residuals[columns]

    def _add_positions(self, poses: Poses, matrix: Array, gradient: Array) -> None:
        """Add the recorded positions, whose errors are correlated in time along each axis.

        An axis's residuals have the Jacobian [I E] by the positions and the shared unknowns. With
        their precision W, the normal matrix gains the blocks W, WE, (WE)ᵀ and EᵀWE.
        """
        residuals, precision, _ = self._position_errors(poses)
        effects = self._position_effects.swapaxes(0, 1)  # (axis, photo, shared)
        weighted_effects = precision @ effects
        weighted_residuals = precision @ residuals[..., None]
        for axis in range(3):
            columns = slice(axis, 6 * len(poses.positions), 6)
            matrix[columns, columns] += precision[axis]
            matrix[columns, -COUNT:] += weighted_effects[axis]
            matrix[-COUNT:, columns] += weighted_effects[axis].T
            gradient[columns] += weighted_residuals[axis, :, 0]
        all_effects = effects.reshape(-1, COUNT)
        matrix[-COUNT:, -COUNT:] += all_effects.T @ weighted_effects.reshape(-1, COUNT)
        gradient[-COUNT:] += all_effects.T @ weighted_residuals.ravel()

    def _free_common_turn(self, residuals: Array, matrix: Array, gradient: Array) -> None:
        """Let all objects turn together about the first one's y axis, under a single prior.

        Independent priors would hold the mean of n turns √n times as tightly as one, and an error
        that all listed angles share would go into the lens. Let W be the turns' weights, s each
        object's share of the common turn, and c that turn's variance. By the Sherman-Morrison
        formula, the weights become W − Ws·(Ws)ᵀ / (sᵀWs + 1/c).
        """
        y_axes = self.poses.objects.object_to_site[:, :, 1]
        shares = y_axes @ y_axes[0]  # −1 for an object that is listed the other way round
        columns = self.poses.object_columns(np.arange(len(y_axes)))[:, _TURN_ABOUT_Y]
        weighted_shares = shares / self.sigma[len(self.times) :, _TURN_ABOUT_Y] ** 2
        common_weight = shares @ weighted_shares + self.common_turn**-2
        lost_weights = np.outer(weighted_shares, weighted_shares) / common_weight
        matrix[np.ix_(columns, columns)] -= lost_weights
        gradient[columns] -= lost_weights @ residuals[columns]

    def with_estimated_variances(self, poses: Poses, covariance: Array) -> "Priors":
        """Return the priors after one round of variance component estimation.

        ``poses`` and ``covariance`` are the adjustment's solution. Let the residuals r have the
        covariance C = ΣCₖ and the weights W = C⁻¹, and let V be the covariance of their adjusted
        values. Then the sum of squares rᵀWCₖWr has the expectation tr((W − WVW)·Cₖ), which is
        component k's redundancy. The ratio of the two corrects Cₖ.
        """
        position_squares, position_redundancy = self._position_components(poses, covariance)
        layout_squares, layout_redundancy = self._layout_components(poses, covariance)
        squares = np.concatenate([position_squares, layout_squares])
        redundancy = np.concatenate([position_redundancy, layout_redundancy]).clip(0)

        # A receiver states the sum of noise and drift, so more of one suggests less of the other.
        # But if the noise alone is well over its share, both are likely to be larger.
        # So the drift's expected factor falls as 2 − noise, and from 1.5 on rises as noise − 1.
        noise = self.variances.noise
        expected = np.array(Variances(drift=max(2 - noise, noise - 1)))
        total = np.array(self.variances) * squares + CLAIM_WEIGHT * expected
        estimated = total / (redundancy + CLAIM_WEIGHT)
        return replace(self, variances=Variances(*estimated))

    def _position_components(self, poses: Poses, covariance: Array) -> tuple[Array, Array]:
        """Return the sums of squares and the redundancies of the positions' noise and drift."""
        residuals, precision, components = self._position_errors(poses)
        photos = np.arange(len(poses.positions))
        squares = np.zeros(2)
        redundancy = np.zeros(2)
        for axis in range(3):
            columns = np.append(6 * photos + axis, poses.shared_columns)
            jacobian = np.hstack([np.eye(len(photos)), self._position_effects[:, axis]])
            weighted_jacobian = precision[axis] @ jacobian
            weighted_residuals = precision[axis] @ residuals[axis]
            of_unknowns = covariance[np.ix_(columns, columns)]
            unabsorbed = precision[axis] - weighted_jacobian @ of_unknowns @ weighted_jacobian.T
            for number, component in enumerate(components[axis]):
                squares[number] += weighted_residuals @ component @ weighted_residuals
                redundancy[number] += (unabsorbed * component).sum()
        return squares, redundancy

    def _layout_components(self, poses: Poses, covariance: Array) -> tuple[Array, Array]:
        """Return the sums of squares and the redundancies of the pivots, level and in height."""
        columns = poses.object_columns(np.arange(len(poses.objects)))[:, :3]
        prior_variances = self._pivot_variances(poses)
        residuals = poses.objects.pivots - self.poses.objects.pivots
        squares = (residuals**2 / prior_variances).sum(axis=0)
        redundancy = (1 - covariance[columns, columns] / prior_variances).clip(0).sum(axis=0)
        return _level_and_height(squares), _level_and_height(redundancy)

    def scatters(self) -> list[Scatter]:
        """Return each variance component's sigma in millimetres, as stated and as estimated."""
        photo_count = len(self.poses.positions)
        position_sigma = float(np.median(self.sigma[:photo_count, 0]))
        noise_sigma = position_sigma * np.sqrt(1 - GNSS_DRIFT_SHARE)
        drift_sigma = position_sigma * np.sqrt(GNSS_DRIFT_SHARE)
        pivot_sigma = rms(self.sigma[photo_count:, 0])
        components = [
            ("the positions from photo to photo", noise_sigma, self.variances.noise),
            ("the positions' slow drift", drift_sigma, self.variances.drift),
            ("the layout, east and north", pivot_sigma, self.variances.level),
            ("the layout's heights", pivot_sigma, self.variances.height),
        ]
        return [
            Scatter(kind, "mm", expected=1e3 * sigma, found=1e3 * sigma * np.sqrt(factor))
            for kind, sigma, factor in components
        ]

    def _position_errors(self, poses: Poses) -> tuple[Array, Array, Array]:
        """Return the positions' residuals, their precision, and their covariance's two components.

        The shapes are (axis, photo), (axis, photo, photo) and (axis, 2, photo, photo). A position
        beyond `OUTLIER` sigmas gets as much more variance as brings it back to that limit.
        """
        residuals = self.position_residuals(poses)
        sigma = self.position_sigma
        components = self._stated_covariances * np.reshape(self.variances[:2], (2, 1, 1))
        excess = np.maximum((length(residuals / sigma) / OUTLIER) ** 2 - 1, 0)
        of_outliers = (sigma.T**2)[..., None] * np.diag(excess)
        precision = np.linalg.inv(components.sum(axis=1) + of_outliers)
        return residuals.T, precision, components

    @cached_property
    def _stated_covariances(self) -> Array:
        """The stated covariances (axis, 2, photo, photo) of the positions' noise and drift."""
        sigma = self.sigma[: len(self.times), :3].T
        # What a photo states beyond the usual sigma, as with RTK float, counts as its noise.
        usual_sigma = np.median(sigma, axis=1, keepdims=True)
        drift = np.sqrt(GNSS_DRIFT_SHARE) * np.minimum(sigma, usual_sigma)
        # A subtitle's rounding adds to the level errors. It is no drift while the drone moves along
        # that axis, so the level drift is then at most what the vertical drift suggests.
        is_moving = np.abs(self.poses.velocities.T[:2]) > MOVING
        without_rounding = np.minimum(drift[:2], drift[2] / GNSS_BY_AXIS[2])
        drift[:2] = np.where(self.is_frame & is_moving, without_rounding, drift[:2])
        noise = np.sqrt(sigma**2 - drift**2)

        seconds_apart = np.abs(self.times[:, None] - self.times)
        both_are_frames = np.outer(self.is_frame, self.is_frame)
        along_path = PATH_CORRELATION * np.exp(-seconds_apart / PATH_TIME)
        of_noise = _covariances(noise, np.where(both_are_frames, along_path, 0.0))
        of_drift = _covariances(drift, np.exp(-seconds_apart / GNSS_DRIFT_TIME))
        return np.stack([of_noise, of_drift], axis=1)

    def _pivot_variances(self, poses: Poses) -> Array:
        """Return the pivots' prior variances (object, 3), enlarged for those beyond `OUTLIER`."""
        factors = self.variances.level, self.variances.level, self.variances.height
        variances = self.sigma[len(self.times) :, :3] ** 2 * factors
        residuals = poses.objects.pivots - self.poses.objects.pivots
        chi_square = (residuals**2 / variances).sum(axis=1, keepdims=True)
        return np.asarray(variances * np.maximum(1, chi_square / OUTLIER**2))

    @cached_property
    def _position_effects(self) -> Array:
        return position_effects(self.poses.velocities)

    @cached_property
    def _shared_precision(self) -> Array:
        """The inverse covariance of the shared unknowns' prior; zero for the held ones."""
        free = np.ix_(~self.shared.held, ~self.shared.held)
        precision = np.zeros((COUNT, COUNT))
        precision[free] = np.linalg.inv(self.shared.covariance[free])
        return precision


def _level_and_height(by_axis: Array) -> Array:
    """Return the sum of east and north, and then up."""
    east, north, up = by_axis
    return np.array([east + north, up])


def _covariances(sigmas: Array, correlation: Array) -> Array:
    """Return covariances (axis, photo, photo) from sigmas (axis, photo) and their correlation.

    The correlation is NaN for a photo whose time is unknown, which then counts as independent.
    """
    correlation = np.fmax(correlation, 0)
    np.fill_diagonal(correlation, 1)
    return np.asarray(sigmas[:, :, None] * sigmas[:, None] * correlation)
