"""Tell from where a frame's light came, by the shading across the round tubes.

Light from the right brightens each tube's right side, whatever its strength. So the shading
identifies a group of heliostats, even where a frame's exposure is listed wrongly.

A *group* is a set of heliostats whose light comes from about one direction. A *cell* is one tube
wide and one row high, and is read at a small grid of *samples*.
"""

from collections.abc import Mapping
from itertools import combinations

import numpy as np

from skymetrology.checks import Check
from skymetrology.files.campaign import FluxCampaign
from skymetrology.numeric import Array, finite_mean
from skymetrology.processor.flux.limits import explains

# The heliostats of one group may span this many degrees, so closer groups have no order.
AZIMUTH_SPREAD = 15.0
# Two groups clearly shade the tubes differently if their light is centred this share of a tube's
# width apart. Light from 10° further aside moves it by about that much.
CLEAR_LEAN = 0.01


def profiles(samples: Array, mask: Array) -> Array:
    """Return the light across each cell (row, tube, sample across), and NaN where it is masked.

    ``samples`` and ``mask`` are (row, sample up, tube, sample across).
    """
    return finite_mean(np.where(mask, samples, np.nan), 1)


def shading_misfit(light: Array, pattern: Array) -> float:
    """Return the relative RMS by which two sets of `profiles` differ in shape.

    The pattern is scaled to the light in each cell. What remains is summed along the tubes, which
    averages out noise. The misfit is infinite if the two share no cell.
    """
    in_both = np.isfinite(light) & np.isfinite(pattern)
    light = np.where(in_both, light, 0.0)
    pattern = np.where(in_both, pattern, 0.0)
    light_sums = light.sum(2, keepdims=True)
    pattern_sums = pattern.sum(2, keepdims=True)
    scale = np.divide(light_sums, pattern_sums, np.zeros(light_sums.shape), where=pattern_sums > 0)
    residual = (light - scale * pattern).sum(0)
    level = np.linalg.norm(light.sum(0))
    return float(np.linalg.norm(residual) / level) if level > 0 else np.inf


def likeliest_group(listed: str, misfits: Mapping[str, float]) -> str:
    """Return the listed group, unless the shading of another one fits clearly better."""
    best = min(misfits, key=lambda name: misfits[name])
    return best if explains(misfits[listed], misfits[best]) else listed


def _centroid_offset(cell_profiles: Array) -> float:
    """Return how far right of a tube's middle its light is centred, as a share of its width."""
    normalised = cell_profiles / finite_mean(cell_profiles, 2)[..., None]
    mean_profile = finite_mean(normalised, (0, 1))
    from_middle = (np.arange(len(mean_profile)) + 0.5) / len(mean_profile) - 0.5
    return float(np.nansum(mean_profile * from_middle) / np.nansum(mean_profile))


def azimuth_checks(campaign: FluxCampaign, group_profiles: Mapping[str, Array]) -> list[Check]:
    """Check that a group which is listed further right also lights the tubes from further right."""
    code = "group-azimuths"
    azimuths = {
        group.name: group.azimuth_deg
        for group in campaign.flux.groups
        if group.azimuth_deg is not None and group.name in group_profiles
    }
    offsets = {name: _centroid_offset(group_profiles[name]) for name in azimuths}
    from_the_left = sorted(azimuths, key=lambda name: azimuths[name])
    # A pair's reversal is how much further right the light of its left group is centred than that
    # of its right group. It is negative if the listed order is true.
    reversals = {}
    for left, right in combinations(from_the_left, 2):
        if azimuths[right] - azimuths[left] > AZIMUTH_SPREAD:
            reversals[left, right] = offsets[left] - offsets[right]
    if not reversals:
        return []

    left, right = max(reversals, key=lambda pair: reversals[pair])
    reversal = reversals[left, right]
    if not reversal > CLEAR_LEAN:
        message = "The tubes' shading puts the groups in the order of their azimuths."
        return [Check(code, "passed", message)]
    message = (
        f"{campaign.path.name}: group {left} lights the tubes from further right than group"
        f" {right}, but its azimuth_deg is {azimuths[left]:g} against {azimuths[right]:g}. The"
        " light on the tube backs rests on that. Count azimuth_deg toward the right as the field"
        " sees the panel, and check the groups' names."
    )
    pair = (left, right)
    return [Check(code, "doubt", message, pair, value=reversal, limit=CLEAR_LEAN, unit="tubes")]
