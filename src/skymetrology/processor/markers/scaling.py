"""Scaling a network by the reference bars, and checking each bar against the others.

A *network* is the photos' poses and the points' coordinates, to which the photos alone give no
scale. A *bar* is a measured distance between two of the points.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from skymetrology.errors import JobError, listing
from skymetrology.files.points.markers import Bar
from skymetrology.findings.markers import BarEntry
from skymetrology.numeric import Array, rms
from skymetrology.processor.markers.adjustment import Lens, adjust, bar_residuals
from skymetrology.processor.markers.network import Network, Rays

# Two bars contradict each other if their scales differ by this share, plus this many sigmas of the
# bars themselves. No network bends that much, so a length or an id is wrong.
WRONG_SHARE = 0.003
WRONG_SIGMAS = 4.0
# If the bars' RMS residual exceeds this many of their stated sigmas, they would bend the network.
# That residual is then added to their uncertainty.
STRAINED = 2.0


def scaled(
    network: Network, rays: Rays, lens: Lens, bars: Sequence[Bar]
) -> tuple[Network, list[Bar], list[BarEntry]]:
    """Scale the network to metres by the bars that agree, and adjust it with them.

    Return the network, those bars with the uncertainties that the adjustment used, and the report's
    entry for every bar. Raise `JobError` if no bar is located, or no majority of them agree.
    """
    if not bars:
        return network, [], []
    located_ids = set(rays.ids.tolist())
    located = [bar for bar in bars if located_ids.issuperset(bar.ends)]
    if not located:
        raise JobError(
            f"no bar has both its ends located ({listing(bars)}). A corner's id is 4 × its marker's"
            " + its number. Correct the ids, or omit --bars to see which points are located."
        )
    network, inliers = _scaled_by_majority(network, located)
    weighted = _with_realistic_uncertainties(inliers, bar_residuals(network, inliers))
    network = adjust(network, rays, lens, weighted)

    def entry_of(bar: Bar) -> BarEntry:
        if bar not in located:
            problem = f"point {listing(set(bar.ends) - located_ids)} was not located"
            return _entry(bar, np.nan, np.nan, problem)
        (residual,) = bar_residuals(network, [bar])
        if bar not in inliers:
            problem = "it contradicts the others; check its length and its ids"
            return _entry(bar, residual, residual, problem)
        others = [used for used, given in zip(weighted, inliers, strict=True) if given is not bar]
        if not others:
            return _entry(bar, residual, np.nan, problem=None)
        (left_out,) = bar_residuals(adjust(network, rays, lens, others), [bar])
        return _entry(bar, residual, left_out, problem=None)

    return network, weighted, [entry_of(bar) for bar in bars]


def _with_realistic_uncertainties(bars: Sequence[Bar], residuals: Array) -> list[Bar]:
    """Return copies of the bars, less certain if their residuals show that they are `STRAINED`."""
    strain = rms(residuals / [bar.uncertainty for bar in bars])
    added = rms(residuals) if strain > STRAINED else 0.0
    return [replace(bar, uncertainty=float(np.hypot(bar.uncertainty, added))) for bar in bars]


def _entry(bar: Bar, residual: float, left_out: float, problem: str | None) -> BarEntry:
    """Return a bar's entry from its residuals in metres: as adjusted, and with it left out."""
    return BarEntry(
        from_id=bar.ends[0],
        to_id=bar.ends[1],
        length_m=bar.length,
        misfit_mm=1e3 * residual,
        misfit_left_out_mm=1e3 * left_out,
        problem=problem,
    )


def _scaled_by_majority(network: Network, bars: Sequence[Bar]) -> tuple[Network, list[Bar]]:
    """Return the network scaled by the largest group of bars that agree, and those bars."""
    lengths = np.array([bar.length for bar in bars])
    relative_sigmas = np.array([bar.uncertainty for bar in bars]) / lengths
    # Each bar asks for a scale, which is its given length over its length in the network.
    log_scales: Array = np.log(lengths / (lengths + bar_residuals(network, bars)))
    tolerances = WRONG_SHARE + WRONG_SIGMAS * np.hypot(relative_sigmas, relative_sigmas[:, None])
    agrees = np.abs(log_scales - log_scales[:, None]) < tolerances
    # The group forms about the bar that most agree with; of several, the one nearest the median.
    from_median = np.abs(log_scales - np.median(log_scales))
    leader = np.lexsort([from_median, -agrees.sum(axis=1)])[0]
    is_inlier = agrees[leader]
    if is_inlier.sum() <= len(bars) / 2:
        sizes = lengths * np.exp(log_scales[0] - log_scales)
        measured = listing(f"{size:.4f} m ({bar})" for size, bar in zip(sizes, bars, strict=True))
        raise JobError(
            f"the bars contradict one another. With {bars[0]} as given, they measure {measured}."
            " Check their lengths and ids."
        )
    log_scale = np.average(log_scales[is_inlier], weights=relative_sigmas[is_inlier] ** -2)
    inliers = [bars[number] for number in np.flatnonzero(is_inlier).tolist()]
    return network.moved(scale=np.exp(log_scale)), inliers
