"""The height for an automatic return: straight up, level to above home, and down. It may begin anywhere on a route."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import shapely

from skymetrology.numeric import Array, length
from skymetrology.planner.safety.airspace import Airspace
from skymetrology.planner.safety.patches import of_each_way_home
from skymetrology.planner.safety.problems import Problem, UnsafeError, of_keys

LEAST_SETTING = 20  # metres; DJI's apps take no lower return height
HEIGHT_STEP = (
    10  # metres between the heights that are tried; the beams' margins hide anything finer
)
MOST_ABOVE_CEILING = 3  # heights to try where only one above the ceiling clears an obstacle


def return_height(airspace: Airspace, route: Array, likely: int, known: int) -> int:
    """The ``likely`` one if it is clear, as it is for the first ``known`` legs; or else the best that is.

    Raises `UnsafeError` if there is none.
    """
    heights = _candidates(airspace, route)
    if problem := beyond_ceiling(airspace, min(heights)):
        raise UnsafeError(problem)
    if likely >= min(heights) and airspace.is_clear_on_return(route[known:], likely):
        return likely
    for height in heights:
        if airspace.is_clear_on_return(route, height):
            return height
    problem = airspace.problem_on_return(route, heights[-1])
    assert problem, "that height was not clear"
    raise UnsafeError(problem.reworded(f"at any return height, {problem}"))


def beyond_ceiling(airspace: Airspace, height: float) -> Problem | None:
    if height <= airspace.flight.ceiling_m or "ceiling" in airspace.flight.return_may_cross:
        return None
    text = (
        f"a failsafe's return needs {height:g} m to clear what lies in its way, which is above the"
        " ceiling; add a home beyond that to [flight] more_homes_m"
    )
    return of_keys(text, "flight.more_homes_m", "flight.ceiling_m")


def _candidates(airspace: Airspace, route: Array) -> list[int]:
    """Metres above home that clear all that is solid on the ways home, best first.

    Low ones spare the battery. But one above all obstacles also serves where the pilot has left the route.
    """
    ceiling = math.floor(airspace.flight.ceiling_m)
    least = least_height(airspace, route, at_least=min(LEAST_SETTING, ceiling))
    if least > ceiling:
        return [least + HEIGHT_STEP * number for number in range(MOST_ABOVE_CEILING)]
    top = (
        max((obstacle.height_m for obstacle in airspace.obstacles), default=-1e9)
        - airspace.flight.home_m[2]
    )
    over_all = max(least, math.ceil(top + airspace.flight.clearance_m))
    heights = {
        least,
        *range(least + -least % HEIGHT_STEP, ceiling, HEIGHT_STEP),
        min(over_all, ceiling),
        ceiling,
    }
    return sorted(heights, key=lambda height: (height < over_all, height))


def least_height(airspace: Airspace, route: Array, at_least: int) -> int:
    """Return the lowest return height from ``at_least`` on that clears all that is solid on the route's ways home."""
    clearance, home = airspace.flight.clearance_m, airspace.home
    cleared = home[2] + at_least - clearance  # nothing lower than this needs a closer look
    tops = [cleared, airspace.floor - clearance]
    if airspace.mirrors.maxes[2] + airspace.mirror_radius > cleared:
        reach = clearance + airspace.mirror_radius + 0.5
        pivots = _beside_ways_home(airspace.mirrors.data, route, home, reach)
        near = shapely.contains_xy(_ground_under(route, home).buffer(reach), *pivots[:, :2].T)
        tops.append(pivots[near, 2].max(initial=-np.inf) + airspace.mirror_radius)
    if airspace.terrain:
        tops.append(
            airspace.terrain.highest_within(_ground_under(route, home).buffer(clearance + 0.5))
        )

    lowest = np.minimum(route[:-1, 2], route[1:, 2])
    for obstacle in airspace.obstacles:
        low_legs = np.flatnonzero(lowest < obstacle.height_m + clearance)
        if obstacle.height_m <= cleared or not len(low_legs):
            continue
        centre, within = shapely.Point(obstacle.centre_m), obstacle.radius_m + clearance
        if not shapely.dwithin(_ground_under(route, home), centre, within):
            continue
        if shapely.dwithin(
            _sectors(airspace, route[low_legs], route[low_legs + 1]), centre, within
        ).any():
            tops.append(obstacle.height_m)
    return math.ceil(float(max(tops) + clearance - home[2]) - 1e-9)


def _ground_under(route: Array, home: Array) -> shapely.Geometry:
    """Return an area that holds the route and all its ways home."""
    return shapely.convex_hull(shapely.linestrings(np.vstack([route, home])[:, :2]))


def _beside_ways_home(pivots: Array, route: Array, home: Array, reach: float) -> Array:
    """Return the pivots within reach of the narrow strip that holds the route and home. A plant has few of those."""
    corners = np.vstack([route, home])[:, :2]
    east, north = corners[length(corners - home[:2]).argmax()] - home[:2]
    bearing = math.atan2(east, north)
    across = np.array([math.cos(bearing), -math.sin(bearing), 0.0])
    of_corners, of_pivots = corners @ across[:2], pivots @ across
    return np.asarray(
        pivots[(of_pivots >= of_corners.min() - reach) & (of_pivots <= of_corners.max() + reach)]
    )


def safe_places(airspace: Airspace, places: Array) -> Array:
    """Which break no limit, and have a clear way home at the height that suits the most of them."""
    safe = np.flatnonzero([airspace.allows(place[None]) for place in places])
    best = safe[:0]
    for height in _candidates(airspace, places[safe]) if len(safe) else ():
        ways = of_each_way_home(places[safe], airspace.home, height)
        hot = airspace.light.hot_places(np.concatenate(ways), np.repeat(safe, ways.shape[1]))
        best = max(best, np.setdiff1d(safe, list(hot)), key=len)
        if not hot:
            break
    return np.isin(np.arange(len(places)), best)


def why_unsafe(airspace: Airspace, places: Array) -> Problem:
    """The first problem among places that `safe_places` has turned down."""
    lowest = replace(airspace, return_height=_candidates(airspace, places)[0])
    problems = (lowest.violation(place[None]) for place in places)
    return next(
        filter(None, problems), Problem("its failsafe needs another return height than the others")
    )


def clear_heights(airspace: Airspace, points: Array) -> Iterator[int]:
    """Those at which the ways home from all these points keep out of the light."""
    for height in _candidates(airspace, points):
        if airspace.light.spares(np.concatenate(of_each_way_home(points, airspace.home, height))):
            yield height


def leaves_fence(airspace: Airspace, route: Array) -> bool:
    """No height helps against that."""
    return (
        airspace.fence is not None
        and not shapely.covers(airspace.fence, _sectors(airspace, route[:-1], route[1:])).all()
    )


def _sectors(airspace: Airspace, starts: Array, ends: Array) -> Array:
    """For each leg between these, the ground under its ways home."""
    corners = np.stack(np.broadcast_arrays(starts, ends, airspace.home), 1)
    return np.asarray(shapely.convex_hull(shapely.multipoints(corners[..., :2])))
