"""What a group's photos will show, and how accurate the result will be."""

from datetime import timedelta
from itertools import pairwise

import numpy as np

from skymetrology.numeric import Array, compiled
from skymetrology.planner.covariance import OUTLINE_ERROR_PX, Block, Photos
from skymetrology.planner.heliostat.groups import Group
from skymetrology.plant.frames import camera_to_site, rotated
from skymetrology.plant.tolerances import SWAY

REFLEX_ERROR_PX = 0.2  # of a reflex's centre, one standard deviation
NIGHT_ERROR_PX = 0.5  # of a facet's edge in dark photos, which show only where the reflexes end
TIE_STATION = 3  # neighbouring photos of a tie leg that count as one viewing direction
NEW_STATION = timedelta(seconds=4)  # a longer pause between frames leads to another direction
GUST = 1.0  # seconds within which pictures see a mirror sway alike
WAVINESS = 0.3e-3  # radians per axis, typical of glass facets


def predicted_reflexes(group: Group, led_offsets: Array, edge_margin: float) -> list[Array]:
    """For each heliostat, the places (reflex, xy) where whole reflexes will lie if it has no faults."""
    positions = np.array([shot.position for shot in group.shots])
    attitudes = camera_to_site(
        [shot.yaw for shot in group.shots], [shot.pitch for shot in group.shots]
    )
    between = (positions[:, None] + rotated(attitudes[:, None], led_offsets) / 2).reshape(-1, 3)
    field, mirrors = group.field, map(group.field.own_mirror, range(len(group.field)))
    return [
        _reflexes(
            (between - origin) @ to_site,
            one.centres,
            one.tilts,
            one.half_sizes - edge_margin,
            one.curvature,
        )
        for origin, to_site, one in zip(field.origins, field.object_to_site, mirrors, strict=True)
    ]


@compiled
def _reflexes(
    between: Array, centres: Array, tilts: Array, half_sizes: Array, curvature: Array
) -> Array:
    """Those of `plant.heliostat.reflex_points`, for all points and facets, that lie within their facet."""
    places, count = np.empty((len(between) * len(centres), 2)), 0
    for point in range(len(between)):
        x, y, z = between[point, 0], between[point, 1], between[point, 2]
        for facet in range(len(centres)):
            distance = z - centres[facet, 2]
            miss, scale = (
                x - centres[facet, 0] + distance * tilts[facet, 0],
                1 - distance * curvature[0],
            )
            if abs(miss) >= half_sizes[facet, 0] * abs(scale):
                continue
            dy = (y - centres[facet, 1] + distance * tilts[facet, 1]) / (
                1 - distance * curvature[1]
            )
            if abs(dy) < half_sizes[facet, 1]:
                places[count, 0], places[count, 1] = (
                    centres[facet, 0] + miss / scale,
                    centres[facet, 1] + dy,
                )
                count += 1
    return places[:count].copy()


def block_of(group: Group, photos: Photos, is_dark: bool) -> Block:
    """The group with its ``photos``: the pattern as one station, and the tie legs as a few each."""
    ties = [photo for photo in photos if photo[1].is_tie]
    firsts = list(range(0, len(ties), TIE_STATION))
    if any(shot.velocity.any() for _, shot in ties):
        firsts = [
            n for n, (time, _) in enumerate(ties) if not n or time - ties[n - 1][0] > NEW_STATION
        ]
    stations = [ties[first:end] for first, end in pairwise([*firsts, len(ties)])]
    pattern = [photo for photo in photos if not photo[1].is_tie]
    return Block(group.field, [pattern, *stations], NIGHT_ERROR_PX if is_dark else OUTLINE_ERROR_PX)


def normal_uncertainty(group: Group, camera: float, reflexes: Array, focal_px: float) -> Array:
    """Radians, both axes together; NaN without reflexes. Waviness averages out only between distinct places.

    ``camera`` is the error of the pattern's place against a mirror, in metres per axis.
    """
    count, facets = np.where(reflexes > 0, reflexes, np.nan), len(group.field.mirror)
    sampling = (REFLEX_ERROR_PX / focal_px) ** 2 / count + WAVINESS**2 / count * np.minimum(
        1, 9 * facets / count
    )
    gusts = (
        min(len(group.shots), sum(run.seconds for run in group.runs) / GUST)
        if group.runs
        else len(group.shots)
    )
    sway = SWAY**2 / np.minimum(count, gusts)
    return np.asarray(np.sqrt(2 * ((camera / group.distances) ** 2 + sampling + sway)))
