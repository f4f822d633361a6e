"""Adjusting a network while learning how well its rays meet, and rejecting those that do not."""

from dataclasses import replace

import numpy as np

from skymetrology.errors import JobError
from skymetrology.files.points.markers import FIRST_ROUND_ID
from skymetrology.numeric import by_label, length, robust_spread
from skymetrology.processor.markers.adjustment import Lens, adjust
from skymetrology.processor.markers.network import Network, Rays
from skymetrology.processor.markers.orientation import well_seen

REJECTED = 5.0  # standard deviations; real misses have longer tails than a normal distribution
LEAST_SIGMA_PX = 0.02  # no real target is that well defined
WORST_PHOTO = 5.0  # times the usual misses; beyond that it is shaken, or of another lens setting
ROUNDS = 3  # in which the weights settle


def screened(network: Network, rays: Rays, lens: Lens) -> tuple[Network, Rays]:
    """The adjusted network, and the rays that it rests on, with their standard deviations."""
    for _ in range(ROUNDS):
        rays = rays[np.isfinite(network.misses(rays)[:, 0]) & network.holds(rays)]
        weighed = _weighed(network, rays)
        kept = well_seen(network, weighed[length(network.misses(rays)) < REJECTED * weighed.sigmas])
        if not len(kept):
            raise JobError(
                "the photos do not agree on any marker. Check the camera file, and that nothing"
                " moved."
            )
        network = adjust(network.only(kept), kept, lens)
    return network, kept


def _weighed(network: Network, rays: Rays) -> Rays:
    """Corners and round targets each have their own scatter, and a poor photo has more. NaN for a photo beyond use."""
    counts = np.bincount(rays.ids)[rays.ids].clip(2), np.bincount(rays.photos)[rays.photos].clip(6)
    # A point takes up three of its rays' coordinates, and a photo six, which makes the misses look smaller.
    misses = network.misses(rays) / np.sqrt((1 - 1.5 / counts[0]) * (1 - 3 / counts[1]))[:, None]
    sigmas = np.empty(len(rays))
    for run in by_label(rays.ids >= FIRST_ROUND_ID):
        sigmas[run] = max(robust_spread(misses[run]), LEAST_SIGMA_PX)
    for run in by_label(rays.photos):
        ratio = robust_spread(misses[run] / sigmas[run, None])
        sigmas[run] *= max(ratio, 1.0) if ratio < WORST_PHOTO else np.nan
    return replace(rays, sigmas=sigmas)
