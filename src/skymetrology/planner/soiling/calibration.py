"""Planning the calibration: where to fly about the prepared mirror, and where to read the reflectometer."""

from collections.abc import Sequence
from datetime import timedelta

import numpy as np

from skymetrology.drone.plan import Shot
from skymetrology.errors import Places
from skymetrology.files.readings.soiling import within_strip
from skymetrology.files.sections.soiling import CleanedSection, RouteSection
from skymetrology.findings.soiling import SuggestedSpot
from skymetrology.numeric import length
from skymetrology.optics.dust_layer import LEAST_MIE_RATIO
from skymetrology.planner import patterns
from skymetrology.planner.safety.failsafe import safe_places, why_unsafe
from skymetrology.planner.safety.problems import ANOTHER_START, START_KEY, Problem, UnsafeError
from skymetrology.planner.soiling.checks import LEAST_CALIBRATION_PHOTOS, LEAST_CALIBRATION_SHARE
from skymetrology.planner.soiling.coverage import CALIBRATION, LOWEST_ELEVATION, Coverage, sphere
from skymetrology.planner.sorties.schedule import Schedule
from skymetrology.plant.frames import direction

SKY_BIN = np.radians(6.0)
SPOTS = 8  # the published trials gained little beyond four; the rest let a bad one be found
SPOT_STEP = 0.1  # metres between the places that are tried
SPOT_INSET = (
    0.25  # metres from a panel's edge, so that a spot that is placed by eye keeps clear of it
)
STRIP_ROOM = 0.4  # metres from the cleaned strip, where the cloth may have reached
WELL_SEEN = 0.5  # of the views that the best place has
LEAST_SPOT_VIEWS = 2


def calibration_shots(
    coverage: Coverage, schedule: Schedule, index: int, route: RouteSection
) -> list[Shot]:
    centre, count = coverage.mirrors.parked.pivots[index], route.calibration_photos
    if route.calibration == "spiral":
        steps = np.linspace(0, 1, count)
        elevations = np.radians(85) + (LOWEST_ELEVATION - np.radians(85)) * steps
        around = direction(2 * np.pi * np.sqrt(count / 2) * steps, elevations)
        return patterns.aimed_shots(centre + route.radius_m * around, centre, CALIBRATION)
    positions = centre + route.radius_m * sphere()
    suns = schedule.site.sun(
        [schedule.now + half * timedelta(seconds=120 + 10 * count) for half in range(3)]
    )
    good = (
        np.min([coverage.shares(index, positions, sun) for sun in suns], axis=0)
        >= 1.1 * LEAST_CALIBRATION_SHARE
    )
    if good.sum() < LEAST_CALIBRATION_PHOTOS:
        text = (
            f"too few positions see enough of the calibration mirror near the sun; {ANOTHER_START}"
        )
        raise UnsafeError(
            Problem(text, Places(mirrors=(coverage.mirrors.parked.ids[index],), keys=(START_KEY,)))
        )
    airspace, positions = schedule.airspace, positions[good]
    if (safe := safe_places(airspace, positions)).sum() < LEAST_CALIBRATION_PHOTOS:
        problem = why_unsafe(airspace, positions[~safe])
        text = (
            "too few calibration positions are safe, which another [soiling.route] radius_m may"
            f" help. At one of them, {problem}"
        )
        raise UnsafeError(problem.reworded(text, Places(keys=("soiling.route.radius_m",))))
    positions = positions[safe]
    # Choose greedily for new skies (Θ and elevation); the measurement's lie among those that these positions offer.
    usable, lines = coverage.usable(
        coverage.mirrors.standing(index, suns[1]), positions, LEAST_MIE_RATIO["refined"]
    )
    bins = (
        lines.theta // SKY_BIN * 100 + np.arcsin(lines.sky[..., 2].clip(0, 1)) // SKY_BIN
    ).astype(int)
    kinds = bins.max() + 1
    offers = np.array(
        [np.bincount(one[ok], minlength=kinds) > 0 for one, ok in zip(bins, usable, strict=True)]
    )
    chosen: list[int] = []
    for _ in range(min(count, len(positions))):
        gain = offers @ 0.3 ** offers[chosen].sum(0)
        gain[chosen] = -1
        chosen.append(int(gain.argmax()))
    return patterns.aimed_shots(
        patterns.short_tour(positions[chosen], schedule.airspace.home), centre, CALIBRATION
    )


def suggested_spots(
    coverage: Coverage, schedule: Schedule, index: int, strips: Sequence[CleanedSection]
) -> list[SuggestedSpot]:
    """Return places for the reflectometer that many calibration photos can measure.

    Each lies as far as it can from those before it, so the first four are a good choice too.
    """
    photos = schedule.photos_by_group.get(CALIBRATION)
    if not photos:
        return []
    first_day = schedule.site.solar_day(photos[0][0])
    photos = [(time, shot) for time, shot in photos if schedule.site.solar_day(time) == first_day]
    middle_time, _ = photos[len(photos) // 2]
    standing = coverage.mirrors.standing(index, schedule.site.sun([middle_time])[0])
    mirror, name = standing.mirror, coverage.mirrors.parked.ids[index]

    grid = mirror.grid(SPOT_STEP)
    xy = grid.points[..., :2]
    inset = mirror.inset(xy, grid.facet)
    is_free = (grid.facet >= 0) & (inset >= min(SPOT_INSET, mirror.half_sizes.min() / 2))
    for strip in strips:
        if strip.module == name:
            is_free &= ~within_strip(strip, xy, -STRIP_ROOM)
    if not is_free.any():
        return []
    points, facets = grid.points[is_free], grid.facet[is_free]
    positions = np.array([shot.position for _, shot in photos])
    usable, _ = coverage.usable(standing, positions, LEAST_MIE_RATIO["refined"], (points, facets))
    views = usable.sum(0)

    candidates = np.flatnonzero(views >= max(LEAST_SPOT_VIEWS, WELL_SEEN * views.max()))
    places = points[candidates, :2] / mirror.size
    spots: list[SuggestedSpot] = []
    room = np.ones(len(candidates))
    for _ in range(min(SPOTS, len(candidates))):
        chosen = int((room * views[candidates]).argmax())
        room = np.minimum(room, length(places - places[chosen]))
        best = candidates[chosen]
        x, y = points[best, :2].round(2).tolist()
        panel = coverage.mirrors.panel_names[facets[best]]
        spots.append(SuggestedSpot(module=name, x_m=x, y_m=y, panel=panel, views=int(views[best])))
    return spots
