"""The part of a plant that a flight can see.

Only that part is built, so that a large plant can be rehearsed piece by piece.
"""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from skymetrology.drone.plan import F, FlightPlan
from skymetrology.files.campaign import FlightCampaign
from skymetrology.files.layouts.selection import selected
from skymetrology.numeric import Array, length
from skymetrology.plant.frames import direction

# Mirrors within so many metres of a measured one may shade it, or show in it.
NEIGHBOURHOOD = 100.0
# A picture shows mirrors out to this multiple of the distance of what it measures.
BACKGROUND = 2.5
# Pictures whose places (in metres) and angles differ by less than these steps count as one.
PLACE_STEP = 5.0
ANGLE_STEP = np.radians(3.0)
# Room about a picture for the errors of compass, gimbal and lens.
POINTING = np.radians(5.0)


def near_route(plan: FlightPlan[F]) -> tuple[FlightPlan[F], Array]:
    """Return the plan with only the mirrors that matter, and the indices of the measured ones.

    Those that matter are near a measured mirror, in a picture, or named by the campaign for a fault
    or a wash. The indices count within the smaller field.
    """
    field = plan.field
    measured = selected(plan.campaign, field.ids)
    targets = KDTree(field.pivots[measured])
    to_target, _ = targets.query(field.pivots)
    is_kept = (to_target < NEIGHBOURHOOD) | np.isin(field.ids, _named_ids(plan.campaign))
    if not is_kept.all() and plan.photos:
        is_kept |= _in_view(plan, targets)
    new_indices = np.cumsum(is_kept) - 1
    return replace(plan, field=field.select(np.flatnonzero(is_kept))), new_indices[measured]


def _named_ids(campaign: FlightCampaign) -> list[str]:
    """Return the ids of the mirrors that are stuck, have a reversed panel, or were cleaned."""
    ids = []
    if campaign.heliostat:
        ids += list(campaign.heliostat.faults.stuck)
    if campaign.trough:
        ids += [panel.module for panel in campaign.trough.faults.reversed_panels]
    if campaign.soiling:
        ids += [patch.module for patch in campaign.soiling.cleaned]
    return ids


def _in_view(plan: FlightPlan, targets: KDTree) -> Array:
    """Return which mirrors (object,) may show in any picture. ``targets`` are the measured ones."""
    field = plan.field
    shots = np.array(
        [(*shot.position, shot.yaw, shot.pitch, shot.distance) for _, shot in plan.photos]
    )
    # Keep one of all the shots that are nearly alike in their place, yaw and pitch.
    steps = (PLACE_STEP, PLACE_STEP, PLACE_STEP, ANGLE_STEP, ANGLE_STEP)
    _, distinct = np.unique(shots[:, :5] // steps, return_index=True, axis=0)
    places = shots[distinct, :3]
    yaws, pitches, distances = shots[distinct, 3:].T
    to_target, _ = targets.query(places)
    reaches = BACKGROUND * np.maximum(distances, to_target)

    # A picture counts as the cone about its corners.
    camera = plan.campaign.camera.build()
    corners = np.array([(0, 0), (1, 0), (0, 1), (1, 1)]) * (camera.width, camera.height)
    half_angle = np.arccos(camera.rays(corners)[:, 2].min()) + ANGLE_STEP + POINTING
    room = field.mirror.radius + 2 * PLACE_STEP

    mirrors = KDTree(field.pivots)
    is_seen = np.zeros(len(field), bool)
    for place, axis, reach in zip(places, direction(yaws, pitches), reaches, strict=True):
        in_reach = np.array(mirrors.query_ball_point(place, reach), int)
        offsets = field.pivots[in_reach] - place
        ahead = offsets @ axis
        aside = length(offsets - ahead[:, None] * axis)
        # This is each mirror's distance from the cone's side, which is negative within the cone.
        outside_cone = aside * np.cos(half_angle) - ahead * np.sin(half_angle)
        is_seen[in_reach[outside_cone < room]] = True
    return is_seen
