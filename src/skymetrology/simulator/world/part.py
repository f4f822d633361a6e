"""The part of a plant that a flight can see. Only that is built, so that a large plant can be rehearsed in parts."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from skymetrology.drone.plan import F, FlightPlan
from skymetrology.files.layouts.selection import selected
from skymetrology.numeric import Array, length
from skymetrology.plant.frames import direction

NEIGHBOURHOOD = (
    100.0  # metres about a measured mirror, from which others may shade it or show in it
)
BACKGROUND = 2.5  # times the distance of what is measured; mirrors that lie further off are left out of a picture
PLACE_STEP, ANGLE_STEP = 5.0, np.radians(3.0)  # pictures that differ by less count as one
POINTING = np.radians(5.0)  # room for the errors of compass, gimbal and lens


def near_route(plan: FlightPlan[F]) -> tuple[FlightPlan[F], Array]:
    """The plan with only those mirrors in its field, and which of them it measures."""
    campaign, field = plan.campaign, plan.field
    measured = selected(campaign, field.ids)
    targets = KDTree(field.pivots[measured])
    named = [*campaign.heliostat.faults.stuck] if campaign.heliostat else []
    named += (
        [one.module for one in campaign.trough.faults.reversed_panels] if campaign.trough else []
    )
    named += [one.module for one in campaign.soiling.cleaned] if campaign.soiling else []
    near = (targets.query(field.pivots)[0] < NEIGHBOURHOOD) | np.isin(field.ids, named)
    if not near.all() and plan.photos:
        near |= _in_view(plan, targets)
    return replace(plan, field=field.select(np.flatnonzero(near))), np.cumsum(near)[measured] - 1


def _in_view(plan: FlightPlan, targets: KDTree) -> Array:
    field, camera = plan.field, plan.campaign.camera.build()
    poses = np.array(
        [(*shot.position, shot.yaw, shot.pitch, shot.distance) for _, shot in plan.photos]
    )
    poses = poses[
        np.unique(
            poses[:, :5] // (*[PLACE_STEP] * 3, ANGLE_STEP, ANGLE_STEP), return_index=True, axis=0
        )[1]
    ]
    corners = camera.rays(
        np.array([(0, 0), (1, 0), (0, 1), (1, 1)]) * (camera.width, camera.height)
    )
    cone, room = (
        np.arccos(corners[:, 2].min()) + ANGLE_STEP + POINTING,
        field.mirror.radius + 2 * PLACE_STEP,
    )
    ranges = BACKGROUND * np.maximum(poses[:, 5], targets.query(poses[:, :3])[0])
    mirrors, seen = KDTree(field.pivots), np.zeros(len(field), bool)
    for place, axis, reach in zip(
        poses[:, :3], direction(poses[:, 3], poses[:, 4]), ranges, strict=True
    ):
        close = np.array(mirrors.query_ball_point(place, reach), int)
        ahead = (offsets := field.pivots[close] - place) @ axis
        seen[
            close[
                length(offsets - ahead[:, None] * axis) * np.cos(cone) - ahead * np.sin(cone) < room
            ]
        ] = True
    return seen
