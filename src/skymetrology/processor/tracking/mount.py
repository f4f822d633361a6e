"""One mount's six faults from its measured normals."""

from dataclasses import dataclass, replace

import numpy as np

from skymetrology.files.readings.orientations import Orientations
from skymetrology.numeric import Array, rms
from skymetrology.plant.mount import PRIOR, ZEROS, sensitivities, true_normals, turns

STEPS = 4
WRONG = 22.0  # the χ² that one measurement must add; right ones exceed it once in 60,000
CLEAR_LEAD = 9.0  # in χ², over the next suspect
LEAST_TO_JUDGE = 3  # measurements; of two that disagree, either may be wrong
SUSPECTS = 6  # that are tried by fitting without them; the linear estimate ranks them nearly right
LEAST_TO_SIFT = 20  # measurements; with so many, their median tells the scatter of the right ones
MOST_SIFTED = 0.25  # of the measurements; if more disagree, the mount does not repeat itself
SIFTING_ROUNDS = 10  # outliers that range from 5 to 300 mrad take four
MEDIAN_CHI2 = 2 * np.log(2)  # for two degrees of freedom
LEAST_POOLED = 5  # heliostats, to tell the scatter that is usual in a field
UNREPEATABLE = 2.5  # times the stated scatter


@dataclass(frozen=True)
class Mount:
    faults: Array
    covariance: Array
    misses: Array  # (measurement, 2), in radians
    used: Array
    cost: float  # χ² of the used measurements and the prior
    excess: float  # their variance over the stated one; at least 1
    is_inconsistent: bool = False  # they disagree, and no single one is to blame


def fit_mount(seen: Orientations, usual_excess: float = 1.0) -> Mount:
    """Fit the faults, without the measurements that the others clearly contradict.

    ``usual_excess`` is that of the whole field.
    """
    best = _fitted(seen, np.ones(len(seen), bool))
    if len(seen) >= LEAST_TO_SIFT:
        best = _sifted(seen, best, usual_excess)
    while better := _without_worst(seen, best, usual_excess):
        best = better

    excess = max(best.excess, usual_excess)
    widened = (
        _fitted(replace(seen, sigma=seen.sigma * np.sqrt(excess)), best.used)
        if excess > 1
        else best
    )
    return replace(
        widened, excess=best.excess, is_inconsistent=best.excess > UNREPEATABLE**2 * usual_excess
    )


def _sifted(seen: Orientations, whole: Mount, usual_excess: float) -> Mount:
    """Leave out, all at once, the measurements that lie far beyond the scatter of the rest.

    Taken one at a time, many like outliers would hide each other. Return ``whole`` if no clear
    majority emerges.
    """
    mount = whole
    for _ in range(SIFTING_ROUNDS):
        added = _added_chi2(seen, mount)
        scale = max(usual_excess, float(np.median(added)) / MEDIAN_CHI2)
        inliers = added < WRONG * scale
        if np.array_equal(inliers, mount.used):
            return mount if inliers.mean() >= 1 - MOST_SIFTED else whole
        mount = _fitted(seen, inliers)
    return whole


def _without_worst(seen: Orientations, mount: Mount, usual_excess: float) -> Mount | None:
    """Return the fit without one more measurement, if one is clearly to blame for a misfit."""
    if mount.used.sum() < LEAST_TO_JUDGE or mount.cost <= WRONG * usual_excess:
        return None
    used_rows = np.flatnonzero(mount.used)
    worst_first = used_rows[np.argsort(-_added_chi2(seen, mount)[used_rows])]
    rows = np.arange(len(seen))
    trials = [_fitted(seen, mount.used & (rows != suspect)) for suspect in worst_first[:SUSPECTS]]
    first, second = sorted(trials, key=lambda trial: trial.cost)[:2]

    scale = max(usual_excess, first.excess)
    is_wrong = mount.cost - first.cost >= WRONG * scale
    is_alone_to_blame = second.cost - first.cost >= CLEAR_LEAD * scale
    return first if is_wrong and is_alone_to_blame else None


def _added_chi2(seen: Orientations, mount: Mount) -> Array:
    """Return the χ² that each measurement adds to a fit of the other used ones, to first order.

    With r its weighted miss and H = A C Aᵀ its leverage, that is rᵀ (I − H)⁻¹ r for a used
    measurement, and rᵀ (I + H)⁻¹ r for one that was left out.
    """
    weights = np.sqrt(2) / seen.sigma
    design = sensitivities(*seen.commanded.T) * weights[:, None, None]
    leverage = design @ mount.covariance @ design.mT
    signs = np.where(mount.used, -1, 1)[:, None, None]
    misses = (mount.misses * weights[:, None])[..., None]
    inverse = np.linalg.pinv(np.eye(2) + signs * leverage, hermitian=True)
    return np.asarray((misses.mT @ inverse @ misses).ravel())


def _fitted(seen: Orientations, used: Array) -> Mount:
    """Gauss-Newton with a prior. A mount that points far off is not taken to be well built in other ways."""
    angles, weights = seen.commanded.T, (used * np.sqrt(2) / seen.sigma)[:, None]
    measured = turns(seen.normals, *angles)
    rows = sensitivities(*angles)
    prior = np.maximum(PRIOR, np.median(np.abs(measured[used]).max(1)) / 2)
    prior[ZEROS] = np.maximum(PRIOR[ZEROS], 2 * prior[ZEROS])
    design = (rows * weights[..., None]).reshape(-1, len(PRIOR))
    covariance, faults = (
        np.linalg.inv(design.T @ design + np.diag(prior**-2.0)),
        np.zeros(len(PRIOR)),
    )
    for _ in range(STEPS):
        misses = measured - turns(true_normals(faults, *angles), *angles)
        faults = faults + covariance @ (design.T @ (misses * weights).ravel() - faults / prior**2)
    # What the fit does not use up of the equations is their redundancy. The stated variance counts as two more.
    squares = float(((misses * weights) ** 2).sum())
    redundancy = 2 * used.sum() - np.trace(covariance @ design.T @ design)
    cost = squares + len(PRIOR) * rms(faults / prior) ** 2
    is_beyond_chance = squares > redundancy + 3 * np.sqrt(2 * max(redundancy, 1))
    return Mount(
        faults,
        covariance,
        misses,
        used,
        cost,
        (squares + 2) / (redundancy + 2) if is_beyond_chance else 1.0,
    )
