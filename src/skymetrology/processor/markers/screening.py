"""Adjusting a network while estimating its rays' noise, and rejecting the outliers among them.

The *network* is the photos' poses and the points' coordinates. A point is a corner of a coded
marker or a round target, and a *ray* is one point as one photo shows it.
"""

from dataclasses import replace

import numpy as np

from skymetrology.errors import JobError
from skymetrology.files.points.markers import FIRST_ROUND_ID
from skymetrology.numeric import Array, by_label, length, robust_spread
from skymetrology.processor.markers.adjustment import Lens, adjust
from skymetrology.processor.markers.network import Network, Rays
from skymetrology.processor.markers.orientation import well_seen

# A ray is an outlier from this many sigmas. Real residuals have longer tails than normal ones.
REJECTED = 5.0
# No ray counts as better than this many pixels, since no real target is that well defined.
LEAST_SIGMA_PX = 0.02
# A photo with this many times the usual residuals is shaken or of another lens setting, and is
# rejected as a whole.
WORST_PHOTO = 5.0
# The rounds of weighting, rejecting and adjusting, in which the weights settle.
ROUNDS = 3


def screened(network: Network, rays: Rays, lens: Lens) -> tuple[Network, Rays]:
    """Return the adjusted network, and the inliers that it rests on, with their sigmas.

    Photos and points that are left with too few inliers drop out of the network.
    """
    for _ in range(ROUNDS):
        is_in_front = np.isfinite(network.residuals(rays)[:, 0])
        rays = rays[is_in_front & network.holds(rays)]
        residuals = network.residuals(rays)
        sigmas = _estimated_sigmas(rays, residuals)
        is_inlier = length(residuals) < REJECTED * sigmas
        inliers = well_seen(network, replace(rays, sigmas=sigmas)[is_inlier])
        if not len(inliers):
            raise JobError(
                "the photos do not agree on any marker. Check the camera file, and that nothing"
                " moved."
            )
        network = adjust(network.only(inliers), inliers, lens)
    return network, inliers


def _estimated_sigmas(rays: Rays, residuals: Array) -> Array:
    """Return each ray's sigma in pixels from the residuals (ray, 2), or NaN in a rejected photo.

    Corners have one scatter and round targets another, and a poor photo has more of both.
    """
    # A ray has two coordinates. The adjustment absorbs three of each point's and six of each
    # photo's, which makes the residuals look smaller than the errors.
    # The counts are clipped so that both factors of the redundancy stay positive.
    rays_of_point = np.bincount(rays.ids)[rays.ids].clip(2)
    rays_of_photo = np.bincount(rays.photos)[rays.photos].clip(6)
    redundancy = (1 - 3 / (2 * rays_of_point)) * (1 - 6 / (2 * rays_of_photo))
    errors = residuals / np.sqrt(redundancy)[:, None]

    sigmas = np.empty(len(rays))
    for of_kind in by_label(rays.ids >= FIRST_ROUND_ID):
        sigmas[of_kind] = max(robust_spread(errors[of_kind]), LEAST_SIGMA_PX)
    for of_photo in by_label(rays.photos):
        ratio = robust_spread(errors[of_photo] / sigmas[of_photo, None])
        sigmas[of_photo] *= max(ratio, 1.0) if ratio < WORST_PHOTO else np.nan
    return sigmas
