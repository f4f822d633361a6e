"""Find the share of each group's light that the backs of the tubes absorb.

That light passes the gaps between the tubes and returns from the white shield behind them. The
camera cannot see it, so it is traced through the gaps that were measured.

A *group* is a set of heliostats whose light comes from about one direction. The camera cannot see
how far the tubes bend toward the field either. Unless the campaign gives that *depth scatter*, they
are taken to bend as much that way as they do sideways.
"""

import numpy as np

from skymetrology.files.campaign import FluxCampaign, required
from skymetrology.numeric import Array
from skymetrology.optics.tube_backs import tube_back_share
from skymetrology.plant.receiver import Receiver
from skymetrology.processor.flux.calibration import Calibration


def tube_back_shares(
    campaign: FluxCampaign, receiver: Receiver, calibration: Calibration, sections: int
) -> Array:
    """Return the share (group,) of each group's incident light that the tube backs absorb.

    A share that the campaign gives is used as it is. The others are traced in ``sections``
    cross-sections of the panel. They are NaN without the group's azimuth or the shield's distance.
    """
    design = required(campaign, campaign.receiver, "[receiver]")
    depth_scatter = design.depth_scatter_m
    if depth_scatter is None:
        depth_scatter = _sideways_bending(calibration)
    x = _tube_positions(receiver, np.array(calibration.gaps_m, float), sections)
    depths = np.random.default_rng(0).normal(0, depth_scatter, x.shape)
    centres = np.stack([x, depths], -1)

    listed_groups = {group.name: group for group in campaign.flux.groups}
    shares = np.full(len(calibration.flux), np.nan)
    for number, name in enumerate(calibration.flux):
        group = listed_groups.get(name)
        if group is None:
            continue
        if group.tube_back_share is not None:
            shares[number] = group.tube_back_share
        elif group.azimuth_deg is not None and receiver.shield_distance:
            reflectances = (design.tube_reflectance, design.shield_reflectance)
            azimuth = np.radians(group.azimuth_deg)
            shares[number] = tube_back_share(
                centres, receiver.radius, receiver.shield_distance, azimuth, *reflectances
            )
    return shares


def _tube_positions(receiver: Receiver, gaps: Array, sections: int) -> Array:
    """Return the x (section, tube) of each tube's axis from the first tube's, in metres.

    ``gaps`` (row, gap) are NaN where the camera saw none. Such a gap is narrow, so the unseen ones
    share what the panel's width leaves, and are at most as wide as designed.
    """
    diameter = 2 * receiver.radius
    design_gap = receiver.pitch - diameter
    section_rows = np.linspace(0, len(gaps) - 1, sections).astype(int)
    measured = gaps[section_rows]
    is_unseen = np.isnan(measured)

    width_left = design_gap * gaps.shape[1] - np.nansum(measured, 1, keepdims=True)
    unseen_count = np.maximum(is_unseen.sum(1, keepdims=True), 1)
    unseen_gap = np.clip(width_left / unseen_count, 0, design_gap)
    spacings = np.where(is_unseen, unseen_gap, measured) + diameter
    return np.pad(np.cumsum(spacings, 1), ((0, 0), (1, 0)))


def _sideways_bending(calibration: Calibration) -> float:
    """Return the standard deviation, in metres, by which the tubes bend sideways.

    A border lies half way between two tubes, so it scatters by 1/√2 of what each tube does.
    """
    borders = np.array(calibration.borders_m)
    return float(np.sqrt(2) * np.std(borders - borders.mean(0)))
