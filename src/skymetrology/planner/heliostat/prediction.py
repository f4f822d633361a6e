"""What the photos of a group of heliostats will show, and how accurate the result will be.

A reflex is an LED's image in a mirror. Tie legs are flights that picture a group from far apart.

A group's axes meet at one point in the air, and its pattern is the set of photos round that point.
A block is a set of mirrors with the photos that join them, as `planner.covariance` takes it.
"""

from datetime import timedelta
from itertools import pairwise

import numpy as np

from skymetrology.numeric import Array, compiled
from skymetrology.planner.covariance import OUTLINE_ERROR_PX, Block, Photos
from skymetrology.planner.heliostat.groups import Group
from skymetrology.plant.frames import camera_to_site, rotated
from skymetrology.plant.tolerances import SWAY

# The standard deviation of a reflex's centre.
REFLEX_ERROR_PX = 0.2
# That of a facet's edge in dark photos, which show only where the reflexes end.
NIGHT_ERROR_PX = 0.5
# So many neighbouring photos of a tie leg count as one viewpoint.
TIES_PER_VIEWPOINT = 3
# On the move, a longer pause between two frames of a tie leg leads to another viewpoint.
NEW_VIEWPOINT = timedelta(seconds=4)
# Seconds within which pictures see a mirror sway alike.
GUST = 1.0
# The slope error in radians per axis that is typical of glass facets.
WAVINESS = 0.3e-3
# With more reflexes than this on each facet, they sample its waves so evenly that the error of
# their mean falls as 1/n, not as 1/√n.
EVEN_SAMPLING = 9


def predicted_reflexes(group: Group, led_offsets: Array, edge_margin: float) -> list[Array]:
    """Return for each heliostat where its reflexes (reflex, 2) will lie if it has no faults.

    They are in metres in its frame, and at least ``edge_margin`` inside their facet.
    ``led_offsets`` (LED, 3) are in metres in the camera's frame.
    """
    positions = np.array([shot.position for shot in group.shots])
    yaws = [shot.yaw for shot in group.shots]
    pitches = [shot.pitch for shot in group.shots]
    to_leds = rotated(camera_to_site(yaws, pitches)[:, None], led_offsets)
    # A reflex lies where the mirror's normal points half way between the lens and the LED.
    midpoints = (positions[:, None] + to_leds / 2).reshape(-1, 3)
    field = group.field
    reflexes = []
    for index, origin in enumerate(field.origins):
        mirror = field.mirror_of(index)
        in_mirror = (midpoints - origin) @ field.object_to_site[index]
        half_sizes = mirror.half_sizes - edge_margin
        reflexes.append(
            _reflexes(in_mirror, mirror.centres, mirror.tilts, half_sizes, mirror.curvature)
        )
    return reflexes


@compiled
def _reflexes(
    midpoints: Array, centres: Array, tilts: Array, half_sizes: Array, curvature: Array
) -> Array:
    """Return the places (reflex, 2) on all facets whose normals pass through these points.

    This is `plant.heliostat.reflex_points`, compiled, for those that lie within their facet. At u
    from a facet's centre c its slope is tilt + curvature·u, so after a distance d its normal has
    come to c + u − d·(tilt + curvature·u). That is x for u = (x − c + d·tilt) / (1 − d·curvature).
    """
    places = np.empty((len(midpoints) * len(centres), 2))
    count = 0
    for point in range(len(midpoints)):
        x, y, z = midpoints[point, 0], midpoints[point, 1], midpoints[point, 2]
        for facet in range(len(centres)):
            distance = z - centres[facet, 2]
            miss_x = x - centres[facet, 0] + distance * tilts[facet, 0]
            scale_x = 1 - distance * curvature[0]
            if abs(miss_x) >= half_sizes[facet, 0] * abs(scale_x):
                continue  # most facets end here, without a division
            miss_y = y - centres[facet, 1] + distance * tilts[facet, 1]
            offset_y = miss_y / (1 - distance * curvature[1])
            if abs(offset_y) < half_sizes[facet, 1]:
                places[count, 0] = centres[facet, 0] + miss_x / scale_x
                places[count, 1] = centres[facet, 1] + offset_y
                count += 1
    return places[:count].copy()


def block_of(group: Group, photos: Photos, is_dark: bool) -> Block:
    """Return a group as a block: its pattern is one viewpoint, and each tie leg a few more."""
    pattern = [(time, shot) for time, shot in photos if not shot.is_tie]
    ties = [(time, shot) for time, shot in photos if shot.is_tie]
    if any(shot.velocity.any() for _, shot in ties):
        pauses = [later - earlier for (earlier, _), (later, _) in pairwise(ties)]
        after_pauses = [index for index, pause in enumerate(pauses, 1) if pause > NEW_VIEWPOINT]
        firsts = [0, *after_pauses]
    else:
        firsts = list(range(0, len(ties), TIES_PER_VIEWPOINT))
    tie_viewpoints = [ties[first:end] for first, end in pairwise([*firsts, len(ties)])]
    outline_px = NIGHT_ERROR_PX if is_dark else OUTLINE_ERROR_PX
    return Block(group.field, [pattern, *tie_viewpoints], outline_px)


def normal_uncertainty(
    group: Group, camera_error: float, reflexes: Array, focal_px: float
) -> Array:
    """Return the uncertainty of each heliostat's mean normal, in radians, both axes together.

    ``camera_error`` is that of the pattern's place against a mirror, in metres per axis.
    ``reflexes`` counts each heliostat's; without any, the result is NaN.
    """
    count = np.where(reflexes > 0, reflexes, np.nan)
    facets = len(group.field.mirror)
    # The number of independent looks at a swaying mirror: one for each stop, or each gust of a run.
    gusts = float(len(group.shots))
    if group.runs:
        gusts = min(gusts, sum(run.seconds for run in group.runs) / GUST)

    # These are variances along one axis.
    by_camera = (camera_error / group.distances) ** 2
    by_reflex = (REFLEX_ERROR_PX / focal_px) ** 2 / count
    by_waviness = WAVINESS**2 / count * np.minimum(1, EVEN_SAMPLING * facets / count)
    by_sway = SWAY**2 / np.minimum(count, gusts)
    return np.asarray(np.sqrt(2 * (by_camera + (by_reflex + by_waviness) + by_sway)))
