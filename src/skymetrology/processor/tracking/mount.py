"""Fit one mount's six faults to its measured normals, and leave out the outliers among those.

Each measurement gives two equations, so a few of them do not determine the faults, and a prior
carries the rest. The *variance factor* is the measurements' true variance over their stated one.

A *mount* is a heliostat's pedestal with its two drives; `plant.mount` lists its faults. A
measurement is the mirror's normal at one commanded azimuth and elevation.
"""

from dataclasses import dataclass, replace

import numpy as np

from skymetrology.files.readings.orientations import Orientations
from skymetrology.numeric import Array, rms
from skymetrology.plant.mount import PRIOR, ZEROS, sensitivities, true_normals, turns

# The number of Gauss-Newton steps. The model is nearly linear, so a few are enough.
STEPS = 4
# A measurement is wrong if it adds more than this to χ². Sound ones do so once in 60,000.
WRONG = 22.0
# Leaving it out must also lower χ² by this much more than leaving out the next suspect does.
CLEAR_LEAD = 9.0
# It takes this many measurements to blame one. Of two that disagree, either may be wrong.
LEAST_TO_JUDGE = 3
# This many suspects are tried by a fit without them. The linear estimate ranks them nearly right.
SUSPECTS = 6
# From this many measurements on, their median tells the scatter of the sound ones, and all outliers
# are rejected at once.
LEAST_TO_SIFT = 20
# At most this share is rejected at once. If more disagree, the mount does not repeat itself.
MOST_SIFTED = 0.25
# The most rounds of that rejection. Outliers that range from 5 to 300 mrad take four.
SIFTING_ROUNDS = 10
# The median of χ² for two degrees of freedom.
MEDIAN_CHI2 = 2 * np.log(2)
# It takes this many heliostats to tell the scatter that is usual in a field.
LEAST_POOLED = 5
# Measurements that scatter this many times more than is stated or usual are inconsistent.
UNREPEATABLE = 2.5
# The variance factor stays 1 until χ² exceeds its mean by this many of its standard deviations.
BEYOND_CHANCE = 3.0
# In estimating the variance factor, the stated variance has the weight of this many equations.
STATED_WEIGHT = 2.0


@dataclass(frozen=True)
class MountFit:
    """The posterior of one mount's faults, in the order of `plant.mount.FAULTS`."""

    faults: Array  # (fault,) radians
    covariance: Array  # (fault, fault)
    residuals: Array  # (measurement, 2) radians, measured less fitted: clockwise and up
    is_used: Array  # (measurement,): False for an outlier
    cost: float  # χ² of the used measurements and the prior
    variance_factor: float  # at least 1
    is_inconsistent: bool = False  # the measurements disagree, and no single one is to blame


def fit_mount(measurements: Orientations, field_variance_factor: float = 1.0) -> MountFit:
    """Return the fit of one heliostat's measurements, without those that the others contradict.

    The covariance allows for the larger of this mount's variance factor and the whole field's.
    """
    fit = _fit(measurements, np.ones(len(measurements), bool))
    if len(measurements) >= LEAST_TO_SIFT:
        fit = _without_all_outliers(measurements, fit, field_variance_factor)
    while True:
        improved = _without_worst(measurements, fit, field_variance_factor)
        if improved is None:
            break
        fit = improved

    mount_factor = fit.variance_factor
    applied_factor = max(mount_factor, field_variance_factor)
    if applied_factor > 1:
        widened = replace(measurements, sigma=measurements.sigma * np.sqrt(applied_factor))
        fit = _fit(widened, fit.is_used)
    is_inconsistent = mount_factor > UNREPEATABLE**2 * field_variance_factor
    return replace(fit, variance_factor=mount_factor, is_inconsistent=is_inconsistent)


def _without_all_outliers(
    measurements: Orientations, fit_of_all: MountFit, field_variance_factor: float
) -> MountFit:
    """Return the fit without any measurement that lies far beyond the scatter of the rest.

    Taken one at a time, many like outliers would hide each other. If no clear majority of inliers
    emerges, ``fit_of_all`` is returned.
    """
    fit = fit_of_all
    for _ in range(SIFTING_ROUNDS):
        added = _added_chi2(measurements, fit)
        variance_factor = max(field_variance_factor, float(np.median(added)) / MEDIAN_CHI2)
        is_inlier = added < WRONG * variance_factor
        if np.array_equal(is_inlier, fit.is_used):
            return fit if is_inlier.mean() >= 1 - MOST_SIFTED else fit_of_all
        fit = _fit(measurements, is_inlier)
    return fit_of_all


def _without_worst(
    measurements: Orientations, fit: MountFit, field_variance_factor: float
) -> MountFit | None:
    """Return the fit without one more measurement, or None unless one is clearly to blame."""
    if fit.is_used.sum() < LEAST_TO_JUDGE or fit.cost <= WRONG * field_variance_factor:
        return None
    used_rows = np.flatnonzero(fit.is_used)
    worst_first = used_rows[np.argsort(-_added_chi2(measurements, fit)[used_rows])]
    rows = np.arange(len(measurements))
    trials = [
        _fit(measurements, fit.is_used & (rows != suspect)) for suspect in worst_first[:SUSPECTS]
    ]
    best, runner_up = sorted(trials, key=lambda trial: trial.cost)[:2]

    variance_factor = max(field_variance_factor, best.variance_factor)
    is_wrong = fit.cost - best.cost >= WRONG * variance_factor
    is_alone_to_blame = runner_up.cost - best.cost >= CLEAR_LEAD * variance_factor
    return best if is_wrong and is_alone_to_blame else None


def _added_chi2(measurements: Orientations, fit: MountFit) -> Array:
    """Return the χ² that each measurement adds to a fit of the other used ones, to first order.

    Let r be its weighted residual, J its weighted Jacobian and C the faults' covariance, so that H
    = J C Jᵀ is its leverage. Then it adds rᵀ (I − H)⁻¹ r if it was used, and rᵀ (I + H)⁻¹ r if it
    was left out.
    """
    weights = _weights(measurements)
    jacobians = sensitivities(*measurements.commanded.T) * weights[:, None, None]
    leverage = jacobians @ fit.covariance @ jacobians.mT
    signs = np.where(fit.is_used, -1, 1)[:, None, None]
    residuals = (fit.residuals * weights[:, None])[..., None]
    inverse = np.linalg.pinv(np.eye(2) + signs * leverage, hermitian=True)
    return np.asarray((residuals.mT @ inverse @ residuals).ravel())


def _weights(measurements: Orientations) -> Array:
    """Return each measurement's 1 / σ per axis. Its stated σ is of both axes, so √2 larger."""
    return np.asarray(np.sqrt(2) / measurements.sigma)


def _fit(measurements: Orientations, is_used: Array) -> MountFit:
    """Return the faults that best fit the used measurements and the prior, by Gauss-Newton.

    With the weighted Jacobian J and residuals r, and the prior's variances P, the covariance is
    C = (JᵀJ + P⁻¹)⁻¹, and a step is C · (Jᵀr − P⁻¹ · faults). J is that of a faultless mount.
    """
    angles = measurements.commanded.T
    weights = np.where(is_used, _weights(measurements), 0.0)[:, None]
    measured = turns(measurements.normals, *angles)
    prior = _prior_sigmas(measured[is_used])
    jacobian = (sensitivities(*angles) * weights[..., None]).reshape(-1, len(PRIOR))
    covariance = np.linalg.inv(jacobian.T @ jacobian + np.diag(prior**-2.0))

    faults = np.zeros(len(PRIOR))
    for _ in range(STEPS):
        residuals = measured - turns(true_normals(faults, *angles), *angles)
        weighted_residuals = (residuals * weights).ravel()
        faults = faults + covariance @ (jacobian.T @ weighted_residuals - faults / prior**2)

    chi2 = float((weighted_residuals**2).sum())
    prior_chi2 = len(PRIOR) * rms(faults / prior) ** 2
    # The redundancy is the number of equations less those that the fit uses up.
    redundancy = 2 * is_used.sum() - np.trace(covariance @ jacobian.T @ jacobian)
    return MountFit(
        faults=faults,
        covariance=covariance,
        residuals=residuals,
        is_used=is_used,
        cost=chi2 + prior_chi2,
        variance_factor=_variance_factor(chi2, redundancy),
    )


def _prior_sigmas(pointing_errors: Array) -> Array:
    """Return the faults' prior standard deviations, given the measured errors (measurement, 2).

    A mount that points far off is not taken to be well built in other ways. Each fault may then
    explain half of its usual error, and the encoders' zeros all of it.
    """
    usual_error = np.median(np.abs(pointing_errors).max(1))
    sigmas = np.maximum(PRIOR, usual_error / 2)
    sigmas[ZEROS] *= 2
    return np.asarray(sigmas)


def _variance_factor(chi2: float, redundancy: float) -> float:
    """Return the estimated variance factor, or 1 if chance explains this χ².

    χ² has the redundancy as its mean, and twice that as its variance.
    """
    chi2_sigma = np.sqrt(2 * max(redundancy, 1))
    if chi2 > redundancy + BEYOND_CHANCE * chi2_sigma:
        return (chi2 + STATED_WEIGHT) / (redundancy + STATED_WEIGHT)
    return 1.0
