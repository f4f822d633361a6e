"""The height for a failsafe, the aircraft's automatic return when its link or battery fails.

The aircraft climbs straight up to the return height, flies level to above home, and descends. That
may begin anywhere on a route, so every point of a route has its "way home", and all of them must be
safe. Return heights are whole metres above home. Routes are (corner, 3), in metres in the site
frame.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import shapely

from skymetrology.files.sections.common import ObstacleSection
from skymetrology.numeric import Array, length
from skymetrology.planner.safety.airspace import Airspace
from skymetrology.planner.safety.patches import of_each_way_home
from skymetrology.planner.safety.problems import Problem, UnsafeError, problem_with_keys

# Metres. DJI's apps take no lower return height.
LEAST_SETTING = 20
# Metres between the heights that are tried. The beams' margins hide anything finer.
HEIGHT_STEP = 10
# The number of heights to try where only one above the ceiling clears an obstacle.
MOST_ABOVE_CEILING = 3
# Metres added to the clearance round the ways home, since a buffer's polygon cuts its arcs short.
BUFFER_MARGIN = 0.5


def return_height(airspace: Airspace, route: Array, preferred: int, checked_legs: int) -> int:
    """Return a safe return height for a route: the ``preferred`` one, or else the best.

    The route's first ``checked_legs`` are known to be clear at the preferred height, and are not
    checked at it again. Raises `UnsafeError` if no height is safe.
    """
    heights = _candidates(airspace, route)
    problem = beyond_ceiling(airspace, min(heights))
    if problem:
        raise UnsafeError(problem)
    if preferred >= min(heights) and airspace.is_clear_on_return(route[checked_legs:], preferred):
        return preferred
    for height in heights:
        if airspace.is_clear_on_return(route, height):
            return height
    problem = airspace.problem_on_return(route, heights[-1])
    assert problem, "that height was not clear"
    raise UnsafeError(problem.reworded(f"at any return height, {problem}"))


def beyond_ceiling(airspace: Airspace, height: float) -> Problem | None:
    """Return the problem of a return height above the ceiling, unless the campaign allows that."""
    if height <= airspace.flight.ceiling_m or "ceiling" in airspace.flight.return_may_cross:
        return None
    text = (
        f"a failsafe's return needs {height:g} m to clear what lies in its way, which is above the"
        " ceiling; add a home beyond that to [flight] more_homes_m"
    )
    return problem_with_keys(text, "flight.more_homes_m", "flight.ceiling_m")


def _candidates(airspace: Airspace, route: Array) -> list[int]:
    """Return return heights that clear all that is solid on the route's ways home, best first.

    The heights above all obstacles come first, since they also serve where the pilot has left the
    route. Otherwise a lower one comes before a higher one, since it spares the battery.
    """
    flight = airspace.flight
    ceiling = math.floor(flight.ceiling_m)
    least = least_height(airspace, route, at_least=min(LEAST_SETTING, ceiling))
    if least > ceiling:
        return [least + HEIGHT_STEP * number for number in range(MOST_ABOVE_CEILING)]
    above_obstacles = least
    if airspace.obstacles:
        tallest = max(obstacle.height_m for obstacle in airspace.obstacles) - flight.home_m[2]
        above_obstacles = max(least, math.ceil(tallest + flight.clearance_m))
    first_round_height = HEIGHT_STEP * math.ceil(least / HEIGHT_STEP)
    round_heights = range(first_round_height, ceiling, HEIGHT_STEP)
    heights = {least, *round_heights, min(above_obstacles, ceiling), ceiling}
    return sorted(heights, key=lambda height: (height < above_obstacles, height))


def least_height(airspace: Airspace, route: Array, at_least: int) -> int:
    """Return the lowest return height, from ``at_least`` on, that clears all that is solid.

    That is the mirrors, the terrain and the obstacles under the route's ways home.
    """
    clearance, home = airspace.flight.clearance_m, airspace.home
    cleared = home[2] + at_least - clearance  # nothing lower than this needs a closer look
    tops = [cleared, airspace.floor - clearance]
    if airspace.mirrors.maxes[2] + airspace.mirror_radius > cleared:
        tops.append(_top_of_mirrors(airspace, route))
    if airspace.terrain:
        ground = _ground_under(route, home).buffer(clearance + BUFFER_MARGIN)
        tops.append(airspace.terrain.highest_within(ground))
    for obstacle in airspace.obstacles:
        if obstacle.height_m > cleared and _is_in_the_way(obstacle, airspace, route):
            tops.append(obstacle.height_m)
    height = float(max(tops) + clearance - home[2])
    return math.ceil(height - 1e-9)  # a rounding error must not add a whole metre


def _top_of_mirrors(airspace: Airspace, route: Array) -> float:
    """Return the greatest height that a mirror under the route's ways home can reach, or −inf."""
    reach = airspace.flight.clearance_m + airspace.mirror_radius + BUFFER_MARGIN
    pivots = _beside_ways_home(airspace.mirrors.data, route, airspace.home, reach)
    ground = _ground_under(route, airspace.home).buffer(reach)
    is_under = shapely.contains_xy(ground, *pivots[:, :2].T)
    return float(pivots[is_under, 2].max(initial=-np.inf) + airspace.mirror_radius)


def _is_in_the_way(obstacle: ObstacleSection, airspace: Airspace, route: Array) -> bool:
    """Return whether an obstacle stands in a way home from a leg that is too low to clear it.

    A failsafe never descends before it is above home, so the higher legs do not matter.
    """
    clearance = airspace.flight.clearance_m
    lower_ends = np.minimum(route[:-1, 2], route[1:, 2])
    low_legs = np.flatnonzero(lower_ends < obstacle.height_m + clearance)
    if not len(low_legs):
        return False
    centre = shapely.Point(obstacle.centre_m)
    reach = obstacle.radius_m + clearance
    if not shapely.dwithin(_ground_under(route, airspace.home), centre, reach):
        return False
    sectors = _sectors(airspace, route[low_legs], route[low_legs + 1])
    return bool(shapely.dwithin(sectors, centre, reach).any())


def _ground_under(route: Array, home: Array) -> shapely.Geometry:
    """Return an area that holds the route and all its ways home."""
    return shapely.convex_hull(shapely.linestrings(np.vstack([route, home])[:, :2]))


def _beside_ways_home(pivots: Array, route: Array, home: Array, reach: float) -> Array:
    """Return the pivots within reach of the strip of ground that holds the route and home.

    The strip runs from home toward the farthest corner. This quick test leaves few of a plant's
    mirrors for the exact one.
    """
    corners = np.vstack([route, home])[:, :2]
    farthest = corners[length(corners - home[:2]).argmax()]
    east, north = farthest - home[:2]
    bearing = math.atan2(east, north)
    across = np.array([math.cos(bearing), -math.sin(bearing), 0.0])
    corners_across = corners @ across[:2]
    pivots_across = pivots @ across
    left = corners_across.min() - reach
    right = corners_across.max() + reach
    return np.asarray(pivots[(pivots_across >= left) & (pivots_across <= right)])


def safe_places(airspace: Airspace, places: Array) -> Array:
    """Return whether each place (place, 3) breaks no limit and has a clear way home.

    A sortie has only one return height, so all are judged at the height that suits the most.
    """
    allowed = np.flatnonzero([airspace.allows(place[None]) for place in places])
    if not len(allowed):
        return np.zeros(len(places), bool)
    best = allowed[:0]
    for height in _candidates(airspace, places[allowed]):
        ways = of_each_way_home(places[allowed], airspace.home, height)
        place_of_leg = np.repeat(allowed, ways.shape[1])
        hot = airspace.light.hot_places(np.concatenate(ways), place_of_leg)
        clear = np.setdiff1d(allowed, list(hot))
        if len(clear) > len(best):
            best = clear
        if not hot:
            break
    return np.isin(np.arange(len(places)), best)


def why_unsafe(airspace: Airspace, places: Array) -> Problem:
    """Return the first problem among places (place, 3) that `safe_places` has turned down."""
    at_best_height = replace(airspace, return_height=_candidates(airspace, places)[0])
    for place in places:
        problem = at_best_height.violation(place[None])
        if problem:
            return problem
    return Problem("its failsafe needs another return height than the others")


def clear_heights(airspace: Airspace, points: Array) -> Iterator[int]:
    """Yield the return heights at which the ways home from all these points avoid the light."""
    for height in _candidates(airspace, points):
        if airspace.light.spares(np.concatenate(of_each_way_home(points, airspace.home, height))):
            yield height


def leaves_fence(airspace: Airspace, route: Array) -> bool:
    """Return whether a straight way home from the route crosses the fence, at whatever height."""
    if airspace.fence is None:
        return False
    sectors = _sectors(airspace, route[:-1], route[1:])
    return not shapely.covers(airspace.fence, sectors).all()


def _sectors(airspace: Airspace, starts: Array, ends: Array) -> Array:
    """Return the ground under each leg's ways home: the triangle of its two ends and home."""
    corners = np.stack(np.broadcast_arrays(starts, ends, airspace.home), 1)
    return np.asarray(shapely.convex_hull(shapely.multipoints(corners[..., :2])))
