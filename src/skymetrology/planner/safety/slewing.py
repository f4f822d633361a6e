"""The light of heliostats on their way to a command and back, while the drones and their crews wait at home."""

import numpy as np

from skymetrology.files.campaign import FlightCampaign
from skymetrology.numeric import Array, dot, length, unit
from skymetrology.optics.beams import DIRECTION_MARGIN, POSITION_MARGIN, Optics, beam_strength
from skymetrology.planner.safety.light import optics_of
from skymetrology.plant.mirror import Field


def strongest_sweep(campaign: FlightCampaign, group: Field, home: Array, suns: Array) -> float:
    """Of the beams that may pass over home, in suns. Neighbours that would block them are left out.

    A beam meets home when its normal bisects the ways to there and to the sun. Nothing tells which way round an
    azimuth drive turns, so any normal counts whose elevation lies between those at both ends.
    """
    sun, ways = suns[:, None], home - group.origins
    normals, idle = unit(sun + unit(ways)), np.radians(campaign.required_heliostat.stow_deg[1])
    if campaign.operation:
        idle = np.arcsin(unit(sun + unit(campaign.operation.aim_m - group.origins))[..., 2])
    commanded, elevation = np.arcsin(group.normals[:, 2]), np.arcsin(normals[..., 2])
    margin = DIRECTION_MARGIN + (group.mirror.radius + POSITION_MARGIN) / length(ways)
    passes = (elevation > np.minimum(idle, commanded) - margin) & (
        elevation < np.maximum(idle, commanded) + margin
    )
    cosines = np.where(passes, dot(sun, normals), 0.0).max(0, initial=0.0)
    beams = zip(length(ways), cosines, optics_of(group).table(len(group)), strict=True)
    return max(
        beam_strength(way, cosine, POSITION_MARGIN, Optics(*optics))
        for way, cosine, optics in beams
    )
