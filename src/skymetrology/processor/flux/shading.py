"""The shading across the round tubes, which tells from where the light of a frame came, whatever its strength."""

from collections.abc import Mapping
from itertools import combinations

import numpy as np

from skymetrology.checks import Check
from skymetrology.files.campaign import FluxCampaign
from skymetrology.numeric import Array, finite_mean
from skymetrology.processor.flux.limits import explains

AZIMUTH_SPREAD = (
    15.0  # degrees; the heliostats of one group may span this, so closer groups have no order
)
CLEAR_LEAN = (
    0.01  # of a tube's width; light from 10° further aside moves its bright side by about this
)


def profiles(samples: Array, mask: Array) -> Array:
    """Average resampled light along each cell, to (row, tube, sample across). Masked places are NaN."""
    return finite_mean(np.where(mask, samples, np.nan), 1)


def shading_misfit(light: Array, pattern: Array) -> float:
    """Return the relative RMS by which two sets of profiles differ in shape. It is infinite if they share no cell.

    The pattern is scaled to the light in each cell. What remains is summed along the tubes, which averages out noise.
    """
    both = np.isfinite(light) & np.isfinite(pattern)
    light, pattern = np.where(both, light, 0.0), np.where(both, pattern, 0.0)
    pattern_sums = pattern.sum(2, keepdims=True)
    scale = np.divide(
        light.sum(2, keepdims=True),
        pattern_sums,
        np.zeros(pattern_sums.shape),
        where=pattern_sums > 0,
    )
    residual = (light - scale * pattern).sum(0)
    level = np.linalg.norm(light.sum(0))
    return float(np.linalg.norm(residual) / level) if level > 0 else np.inf


def likeliest_group(listed: str, misfits: Mapping[str, float]) -> str:
    """Return the listed group, unless the shading of another one fits clearly better."""
    best = min(misfits, key=misfits.__getitem__)
    return best if explains(misfits[listed], misfits[best]) else listed


def lean(light: Array) -> float:
    """Return how far right of a tube's middle its light is centred, as a share of its width."""
    profile = finite_mean(light / finite_mean(light, 2)[..., None], (0, 1))
    from_middle = (np.arange(len(profile)) + 0.5) / len(profile) - 0.5
    return float(np.nansum(profile * from_middle) / np.nansum(profile))


def azimuth_checks(campaign: FluxCampaign, by_group: Mapping[str, Array]) -> list[Check]:
    """Check that groups which are listed further to the right light the tubes further to the right."""
    azimuths = {
        group.name: group.azimuth_deg
        for group in campaign.flux.groups
        if group.azimuth_deg is not None and group.name in by_group
    }
    leans = {name: lean(by_group[name]) for name in azimuths}
    from_the_left = sorted(azimuths, key=azimuths.__getitem__)
    reversals = {
        (left, right): leans[left] - leans[right]
        for left, right in combinations(from_the_left, 2)
        if azimuths[right] - azimuths[left] > AZIMUTH_SPREAD
    }
    if not reversals:
        return []
    left, right = max(reversals, key=reversals.__getitem__)
    if not reversals[left, right] > CLEAR_LEAN:
        return [
            Check(
                "group-azimuths",
                "passed",
                "The tubes' shading puts the groups in the order of their azimuths.",
            )
        ]
    message = (
        f"{campaign.path.name}: group {left} lights the tubes from further right than group"
        f" {right}, but its azimuth_deg is {azimuths[left]:g} against {azimuths[right]:g}. The"
        " light on the tube backs rests on that. Count azimuth_deg toward the right as the field"
        " sees the panel, and check the groups' names."
    )
    return [
        Check(
            "group-azimuths",
            "doubt",
            message,
            (left, right),
            reversals[left, right],
            CLEAR_LEAN,
            "tubes",
        )
    ]
