"""The scale from the reference bars, and each bar as a check of the others."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from skymetrology.errors import JobError, listing
from skymetrology.files.points.markers import Bar
from skymetrology.findings.markers import BarEntry
from skymetrology.numeric import Array, rms
from skymetrology.processor.markers.adjustment import Lens, adjust, bar_misfits
from skymetrology.processor.markers.network import Network, Rays

WRONG_SHARE = (
    0.003  # of its length; no network bends that much, so a bar's length or an id is wrong
)
WRONG_SIGMAS = 4.0  # of a bar's own uncertainty, on top of that
STRAINED = 2.0  # RMS misfit in stated uncertainties, above which the bars would bend the network


def scaled(
    network: Network, rays: Rays, lens: Lens, bars: Sequence[Bar]
) -> tuple[Network, list[Bar], list[BarEntry]]:
    """The network adjusted with the bars, those that it rests on as they were weighted, and the check of each."""
    if not bars:
        return network, [], []
    located = set(rays.ids.tolist())
    found = [bar for bar in bars if located.issuperset(bar.ends)]
    if not found:
        raise JobError(
            f"no bar has both its ends located ({listing(bars)}). A corner's id is 4 × its marker's"
            " + its number. Correct the ids, or omit --bars to see which points are located."
        )
    network, sound = _by_majority(network, found)
    misfits = bar_misfits(network, sound)
    slack = rms(misfits) if rms(misfits / [bar.uncertainty for bar in sound]) > STRAINED else 0.0
    weighted = [replace(bar, uncertainty=float(np.hypot(bar.uncertainty, slack))) for bar in sound]
    network = adjust(network, rays, lens, weighted)

    def check(bar: Bar) -> BarEntry:
        if bar not in found:
            return _entry(
                bar, np.nan, np.nan, f"point {listing(set(bar.ends) - located)} was not located"
            )
        (misfit,) = bar_misfits(network, [bar])
        if bar not in sound:
            return _entry(
                bar, misfit, misfit, "it contradicts the others; check its length and its ids"
            )
        others = [one for one, given in zip(weighted, sound, strict=True) if given is not bar]
        left_out = bar_misfits(adjust(network, rays, lens, others), [bar])[0] if others else np.nan
        return _entry(bar, misfit, left_out, None)

    return network, weighted, [check(bar) for bar in bars]


def _entry(bar: Bar, misfit: float, left_out: float, problem: str | None) -> BarEntry:
    misfits = {"misfit_mm": 1e3 * misfit, "misfit_left_out_mm": 1e3 * left_out}
    return BarEntry(
        from_id=bar.ends[0], to_id=bar.ends[1], length_m=bar.length, problem=problem, **misfits
    )


def _by_majority(network: Network, bars: Sequence[Bar]) -> tuple[Network, list[Bar]]:
    """Scaled by the bars that agree with one another, and those."""
    given, sigmas = np.array([(bar.length, bar.uncertainty) for bar in bars]).T
    scales: Array = np.log(given / (given + bar_misfits(network, bars)))
    doubts = sigmas / given
    agree = np.abs(scales - scales[:, None]) < WRONG_SHARE + WRONG_SIGMAS * np.hypot(
        doubts, doubts[:, None]
    )
    sound = agree[np.lexsort([np.abs(scales - np.median(scales)), -agree.sum(1)])[0]]
    if sound.sum() <= len(bars) / 2:
        sizes = given * np.exp(scales[0] - scales)
        raise JobError(
            f"the bars contradict one another. With {bars[0]} as given, they measure"
            f" {listing(f'{size:.4f} m ({bar})' for size, bar in zip(sizes, bars, strict=True))}."
            " Check their lengths and ids."
        )
    scale = np.exp(np.average(scales[sound], weights=doubts[sound] ** -2))
    return network.moved(scale=scale), [
        bar for bar, is_sound in zip(bars, sound, strict=True) if is_sound
    ]
