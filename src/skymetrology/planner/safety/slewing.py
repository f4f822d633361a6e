"""The light of heliostats that slew to a command and back, while the crews wait at home."""

import numpy as np

from skymetrology.files.campaign import FlightCampaign
from skymetrology.numeric import Array, dot, length, unit
from skymetrology.optics.beams import DIRECTION_MARGIN, POSITION_MARGIN, Optics, beam_strength
from skymetrology.planner.safety.light import optics_of
from skymetrology.plant.mirror import Field


def strongest_sweep(campaign: FlightCampaign, group: Field, home: Array, suns: Array) -> float:
    """Return the strength of the strongest beam that may pass over home while a group slews.

    The strength is in multiples of direct sunlight. ``home`` is the take-off point, and ``suns``
    holds the directions to the sun (moment, 3). Before and after its command, a heliostat is idle:
    it is stowed, or tracks the receiver if the plant is in operation.

    A beam meets home when its mirror's normal bisects the directions to home and to the sun.
    Nothing tells which way round an azimuth drive turns, so any normal counts whose elevation lies
    between the idle and the commanded one. A beam counts even if a neighbour would block it.
    """
    sun = suns[:, None]
    to_home = home - group.origins
    distances = length(to_home)
    hitting_normals = unit(sun + unit(to_home))
    hitting_elevation = np.arcsin(hitting_normals[..., 2])

    commanded_elevation = np.arcsin(group.normals[:, 2])
    idle_elevation = np.radians(campaign.required_heliostat.stow_deg[1])
    if campaign.operation:
        tracking_normals = unit(sun + unit(campaign.operation.aim_m - group.origins))
        idle_elevation = np.arcsin(tracking_normals[..., 2])
    # In radians: a beam's error of direction, plus the angle under which home sees the mirror.
    margin = DIRECTION_MARGIN + (group.mirror.radius + POSITION_MARGIN) / distances
    lowest = np.minimum(idle_elevation, commanded_elevation) - margin
    highest = np.maximum(idle_elevation, commanded_elevation) + margin
    passes_home = (hitting_elevation > lowest) & (hitting_elevation < highest)

    # The cosine of each mirror's least angle of incidence in passing. At 0 it throws no light.
    cosines = np.where(passes_home, dot(sun, hitting_normals), 0.0).max(0, initial=0.0)
    beams = zip(distances, cosines, optics_of(group).table(len(group)), strict=True)
    return max(
        beam_strength(distance, cosine, POSITION_MARGIN, Optics(*optics))
        for distance, cosine, optics in beams
    )
