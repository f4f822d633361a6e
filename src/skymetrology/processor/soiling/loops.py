"""Estimate each loop's mean cleanliness from those of its modules that were measured.

A loop is a chain of trough collectors that the fluid passes in turn, and a module is one mirror
unit of a collector. Cleanliness is the reflectance over a clean mirror's, and the loss is 1 minus
the cleanliness.

The sampling error is the extension variance of geostatistics. With γ(d) half the mean squared
difference of two modules a distance d apart, S the measured modules and L all of the loop,

    variance = 2 · mean γ(S, L) − mean γ(S, S) − mean γ(L, L).

So neighbours count for less than modules far apart, and a loop that was measured whole has no such
error. One γ is fitted to all loops together, relative to each loop's loss.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import xarray as xr
from scipy.optimize import nnls
from scipy.spatial.distance import cdist, pdist

from skymetrology.files.results import variable
from skymetrology.numeric import Array, by_label

# The variogram γ is a sum of exponentials with these ranges in metres. They stand for what differs
# from module to module, for a patch of the field, and for a collector.
RANGES = np.array([1e-3, 25.0, 100.0])
# This is added to a loop's loss, since even the modules of a washed loop differ.
LEAST_LOSS = 0.02
# γ is fitted if there are this many pairs of modules in the same loop. With fewer, modules are
# assumed to differ by this share of the loss.
LEAST_PAIRS = 10
ASSUMED_SPREAD = 0.3
# A module of which less than this share was seen counts only in a loop that has no better.
GOOD_SHARE = 0.5


@dataclass(frozen=True)
class Modules:
    """What is known of each module of the field."""

    loops: Array  # the name of its loop; empty if the module is not to count in any
    places: Array  # (module, 2): east and north in metres
    means: Array  # its mean cleanliness; NaN where it was not measured
    sigmas: Array  # the uncertainty of that
    seen_shares: Array  # the share of its area that has a cleanliness, or an upper bound on it


@dataclass(frozen=True)
class Variogram:
    """Half the mean squared difference of two modules, as a function of their distance."""

    sills: Array  # one for each of `RANGES`, in squared shares of a loop's loss

    @classmethod
    def fitted(cls, modules: Modules, samples: list[Array]) -> Self:
        """Fit a variogram to the pairs within each sample, which holds one loop's modules."""
        distances = [np.zeros(0)]
        halves = [np.zeros(0)]
        for sample in filter(len, samples):
            relative = modules.means[sample] / _scale(modules.means[sample])
            distances.append(pdist(modules.places[sample]))
            halves.append(pdist(relative[:, None], "sqeuclidean") / 2)
        if sum(map(len, distances)) < LEAST_PAIRS:
            return cls(np.full(len(RANGES), ASSUMED_SPREAD**2 / len(RANGES)))
        sills, _ = nnls(_shapes(np.concatenate(distances)), np.concatenate(halves))
        return cls(sills)

    def mean(self, places: Array, others: Array) -> float:
        """Return the mean γ between two sets of places."""
        return float((_shapes(cdist(places, others)) @ self.sills).mean())


def loop_variables(modules: Modules) -> dict[str, xr.Variable]:
    """Return the variables on the dimension `loop`, in the layout's order, if loops are named."""
    loops = [members for members in by_label(modules.loops) if modules.loops[members[0]]]
    if not loops:
        return {}
    loops.sort(key=lambda members: members[0])
    samples = [_sample(modules, members) for members in loops]
    variogram = Variogram.fitted(modules, samples)

    means, sampling, measuring = np.full((3, len(loops)), np.nan)
    for number, (members, sample) in enumerate(zip(loops, samples, strict=True)):
        if not len(sample):
            continue
        measured = modules.places[sample]
        whole = modules.places[members]
        variance = 2 * variogram.mean(measured, whole) - variogram.mean(measured, measured)
        variance -= variogram.mean(whole, whole)
        means[number] = modules.means[sample].mean()
        sampling[number] = _scale(modules.means[sample]) * np.sqrt(max(variance, 0))
        measuring[number] = modules.sigmas[sample].mean()  # they share a calibration and a sky

    names = np.array([modules.loops[members[0]] for members in loops], str)
    return {
        "loop": variable("loop", names, "", "its name"),
        "loop_cleanliness": variable("loop", means, "1", "mean of its measured modules"),
        "loop_cleanliness_uncertainty": variable(
            "loop", np.hypot(sampling, measuring), "1", "sampling included"
        ),
        "loop_sampling_error": variable(
            "loop", sampling, "1", "from the modules that were not measured"
        ),
        "loop_modules_measured": variable(
            "loop", [len(sample) for sample in samples], "1", "that count in its mean"
        ),
    }


def _sample(modules: Modules, members: Array) -> Array:
    """Return those of a loop's ``members`` that count in its mean."""
    measured = members[np.isfinite(modules.means[members])]
    well_seen = measured[modules.seen_shares[measured] >= GOOD_SHARE]
    return np.asarray(well_seen if len(well_seen) else measured)


def _scale(means: Array) -> float:
    """Return a loop's mean loss, against which its modules' differences are taken."""
    return max(1 - float(means.mean()), 0.0) + LEAST_LOSS


def _shapes(distances: Array) -> Array:
    """Return 1 − exp(−distance / range) for each of the `RANGES`, along a new last axis."""
    return np.asarray(-np.expm1(-distances[..., None] / RANGES))
