"""Plan the calibration: where to fly about its mirror, and where to read the reflectometer.

The crew cleans a strip of that mirror, in which the photos show the sky's brightness, and measures
some dusty spots. A photo measures the dust only where the mirror reflects the sky near the sun.
`theta` is the angle between the sun and that part of the sky.
"""

from collections.abc import Sequence
from datetime import timedelta

import numpy as np

from skymetrology.drone.plan import Shot
from skymetrology.errors import Places
from skymetrology.files.readings.soiling import within_strip
from skymetrology.files.sections.soiling import CleanedSection, RouteSection
from skymetrology.findings.soiling import SuggestedSpot
from skymetrology.numeric import Array, length
from skymetrology.optics.dust_layer import LEAST_MIE_RATIO
from skymetrology.planner import patterns
from skymetrology.planner.safety.failsafe import safe_places, why_unsafe
from skymetrology.planner.safety.problems import ANOTHER_START, START_KEY, Problem, UnsafeError
from skymetrology.planner.soiling.checks import LEAST_CALIBRATION_PHOTOS, LEAST_CALIBRATION_SHARE
from skymetrology.planner.soiling.coverage import (
    CALIBRATION,
    LOWEST_ELEVATION,
    Coverage,
    MirrorPoints,
    sphere,
)
from skymetrology.planner.sorties.schedule import Schedule
from skymetrology.plant.frames import direction
from skymetrology.plant.mirror import Mirror
from skymetrology.plant.sightlines import Standing

# A spiral starts at this elevation, since a gimbal's heading is undefined straight above.
SPIRAL_TOP = np.radians(85)
# Half of a calibration flight is taken to last this many seconds, and so many more for each photo.
HALF_FLIGHT_S = 120
HALF_FLIGHT_S_PER_PHOTO = 10
# A position must exceed the least share by this factor, since its photo's time is not known yet.
SHARE_MARGIN = 1.1
# Parts of the sky count as alike within this angle, in elevation and in the angle from the sun.
SKY_BIN = np.radians(6.0)
ELEVATION_BINS = 100  # more than there can be, so that every pair of bins has a label of its own
# Seeing a part of the sky once more is worth this share of the time before.
REPEAT_WORTH = 0.3

# DLR's trials gained little beyond four spots. The rest let a bad one be found.
SPOTS = 8
# Places for a spot are tried this many metres apart.
SPOT_STEP = 0.1
# A spot keeps this many metres from a panel's edge, so that one placed by eye is clear of it.
SPOT_INSET = 0.25
# It keeps this many metres from the cleaned strip, where the cloth may have reached.
STRIP_ROOM = 0.4
# It needs this share of the views that the best place has, and at least so many.
WELL_SEEN = 0.5
LEAST_SPOT_VIEWS = 2


def calibration_shots(
    coverage: Coverage, schedule: Schedule, index: int, route: RouteSection
) -> list[Shot]:
    """Return the photos of a calibration flight about mirror ``index``, which starts now.

    They lie on a sphere about the mirror, at safe positions that see enough of it near the sun
    throughout the flight. Raises `UnsafeError` if there are too few of those.
    """
    centre = coverage.mirrors.parked.pivots[index]
    count = route.calibration_photos
    if route.calibration == "spiral":
        return patterns.aimed_shots(centre + route.radius_m * _spiral(count), centre, CALIBRATION)

    half_flight = timedelta(seconds=HALF_FLIGHT_S + HALF_FLIGHT_S_PER_PHOTO * count)
    start_middle_end = [schedule.now + halves * half_flight for halves in range(3)]
    suns = schedule.site.sun(start_middle_end)
    positions = _useful_positions(coverage, index, centre + route.radius_m * sphere(), suns)
    positions = _safe_positions(schedule, positions)

    standing = coverage.mirrors.standing(index, suns[1])
    chosen = _most_varied(_skies_seen(coverage, standing, positions), count)
    tour = patterns.short_tour(positions[chosen], schedule.airspace.home)
    return patterns.aimed_shots(tour, centre, CALIBRATION)


def _spiral(count: int) -> Array:
    """Return directions (photo, enu) that wind down from the top of the sphere."""
    progress = np.linspace(0, 1, count)
    elevations = SPIRAL_TOP + (LOWEST_ELEVATION - SPIRAL_TOP) * progress
    turns = np.sqrt(count / 2)  # so each turn has twice as many photos as there are turns
    return direction(2 * np.pi * turns * progress, elevations)


def _useful_positions(coverage: Coverage, index: int, positions: Array, suns: Array) -> Array:
    """Return the positions that can measure enough of the mirror under each of the suns."""
    worst_shares = np.min([coverage.shares(index, positions, sun) for sun in suns], axis=0)
    is_useful = worst_shares >= SHARE_MARGIN * LEAST_CALIBRATION_SHARE
    if is_useful.sum() < LEAST_CALIBRATION_PHOTOS:
        text = (
            f"too few positions see enough of the calibration mirror near the sun; {ANOTHER_START}"
        )
        name = coverage.mirrors.parked.ids[index]
        raise UnsafeError(Problem(text, Places(mirrors=(name,), keys=(START_KEY,))))
    return np.asarray(positions[is_useful])


def _safe_positions(schedule: Schedule, positions: Array) -> Array:
    """Return the positions at which the drone may hover."""
    is_safe = safe_places(schedule.airspace, positions)
    if is_safe.sum() < LEAST_CALIBRATION_PHOTOS:
        problem = why_unsafe(schedule.airspace, positions[~is_safe])
        text = (
            "too few calibration positions are safe, which another [soiling.route] radius_m may"
            f" help. At one of them, {problem}"
        )
        raise UnsafeError(problem.reworded(text, Places(keys=("soiling.route.radius_m",))))
    return np.asarray(positions[is_safe])


def _skies_seen(coverage: Coverage, standing: Standing, positions: Array) -> Array:
    """Return which parts of the sky the mirror shows to each position, as (position, part)."""
    is_usable, lines = coverage.usable(standing, positions, LEAST_MIE_RATIO["refined"])
    angle_bin = lines.theta // SKY_BIN
    elevation_bin = np.arcsin(lines.sky[..., 2].clip(0, 1)) // SKY_BIN
    parts = (angle_bin * ELEVATION_BINS + elevation_bin).astype(int)
    is_seen = np.zeros((len(positions), parts.max() + 1), bool)
    for position in range(len(positions)):
        is_seen[position, parts[position][is_usable[position]]] = True
    return is_seen


def _most_varied(skies_seen: Array, count: int) -> list[int]:
    """Choose positions one by one, each for the most parts of the sky that are still new.

    The measurement's skies lie among those that the positions offer, so this calibrates them too.
    """
    chosen: list[int] = []
    for _ in range(min(count, len(skies_seen))):
        times_seen = skies_seen[chosen].sum(0)
        gain = skies_seen @ REPEAT_WORTH**times_seen
        gain[chosen] = -1
        chosen.append(int(gain.argmax()))
    return chosen


def suggested_spots(
    coverage: Coverage, schedule: Schedule, index: int, strips: Sequence[CleanedSection]
) -> list[SuggestedSpot]:
    """Return places for the reflectometer that many of the first day's calibration photos measure.

    Each lies as far as it can from those before it, so the first four are a good choice too.
    """
    photos = schedule.photos_by_group.get(CALIBRATION)
    if not photos:
        return []
    first_time, _ = photos[0]
    first_day = schedule.site.solar_day(first_time)
    photos = [(time, shot) for time, shot in photos if schedule.site.solar_day(time) == first_day]
    middle_time, _ = photos[len(photos) // 2]
    (sun,) = schedule.site.sun([middle_time])
    standing = coverage.mirrors.standing(index, sun)
    name = coverage.mirrors.parked.ids[index]

    mirror_strips = [strip for strip in strips if strip.module == name]
    points, facets = _dusty_points(standing.mirror, mirror_strips)
    if not len(points):
        return []
    positions = np.array([shot.position for _, shot in photos])
    is_usable, _ = coverage.usable(
        standing, positions, LEAST_MIE_RATIO["refined"], (points, facets)
    )
    views = is_usable.sum(0)

    candidates = np.flatnonzero(views >= max(LEAST_SPOT_VIEWS, WELL_SEEN * views.max()))
    relative_places = points[candidates, :2] / standing.mirror.size
    spots = []
    for point in candidates[_spread_out(relative_places, views[candidates])]:
        x, y = points[point, :2].round(2).tolist()
        panel = coverage.mirrors.panel_names[facets[point]]
        spots.append(SuggestedSpot(module=name, x_m=x, y_m=y, panel=panel, views=int(views[point])))
    return spots


def _dusty_points(mirror: Mirror, strips: Sequence[CleanedSection]) -> MirrorPoints:
    """Return the points of a mirror that are well inside a panel, and clear of its strips."""
    grid = mirror.grid(SPOT_STEP)
    xy = grid.points[..., :2]
    least_inset = min(SPOT_INSET, mirror.half_sizes.min() / 2)
    is_free = (grid.facet >= 0) & (mirror.inset(xy, grid.facet) >= least_inset)
    for strip in strips:
        is_free &= ~within_strip(strip, xy, -STRIP_ROOM)
    return grid.points[is_free], grid.facet[is_free]


def _spread_out(places: Array, views: Array) -> list[int]:
    """Choose `SPOTS` places one by one, each for its views times its distance from the others."""
    chosen = []
    distance_to_chosen = np.ones(len(places))
    for _ in range(min(SPOTS, len(places))):
        best = int((distance_to_chosen * views).argmax())
        distance_to_chosen = np.minimum(distance_to_chosen, length(places - places[best]))
        chosen.append(best)
    return chosen
