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
    """Leaves out a measurement that the others clearly contradict. ``usual_excess`` is that of the whole field."""
    best = _fitted(seen, np.ones(len(seen.ids), bool))
    while best.used.sum() >= LEAST_TO_JUDGE and best.cost > WRONG * usual_excess:
        trials = (_fitted(seen, best.used & (np.arange(len(best.used)) != n)) for n in np.flatnonzero(best.used))
        first, second = sorted(trials, key=lambda trial: trial.cost)[:2]
        scale = max(usual_excess, first.excess)
        if best.cost - first.cost < WRONG * scale or second.cost - first.cost < CLEAR_LEAD * scale:
            break
        best = first
    excess = max(best.excess, usual_excess)
    widened = _fitted(replace(seen, sigma=seen.sigma * np.sqrt(excess)), best.used) if excess > 1 else best
    return replace(widened, excess=best.excess, is_inconsistent=best.excess > UNREPEATABLE**2 * usual_excess)


def _fitted(seen: Orientations, used: Array) -> Mount:
    """Gauss-Newton with a prior. A mount that points far off is not taken to be well built in other ways."""
    angles, weights = seen.commanded.T, (used * np.sqrt(2) / seen.sigma)[:, None]
    measured = turns(seen.normals, *angles)
    rows = sensitivities(*angles)
    prior = np.maximum(PRIOR, np.median(np.abs(measured[used]).max(1)) / 2)
    prior[ZEROS] = np.maximum(PRIOR[ZEROS], 2 * prior[ZEROS])
    design = (rows * weights[..., None]).reshape(-1, len(PRIOR))
    covariance, faults = np.linalg.inv(design.T @ design + np.diag(prior**-2.0)), np.zeros(len(PRIOR))
    for _ in range(STEPS):
        misses = measured - turns(true_normals(faults, *angles), *angles)
        faults = faults + covariance @ (design.T @ (misses * weights).ravel() - faults / prior**2)
    # What the fit does not use up of the equations is their redundancy. The stated variance counts as two more.
    squares = float(((misses * weights) ** 2).sum())
    redundancy = 2 * used.sum() - np.trace(covariance @ design.T @ design)
    cost = squares + len(PRIOR) * rms(faults / prior) ** 2
    is_beyond_chance = squares > redundancy + 3 * np.sqrt(2 * max(redundancy, 1))
    return Mount(faults, covariance, misses, used, cost, (squares + 2) / (redundancy + 2) if is_beyond_chance else 1.0)
