"""The way from one safe place to another."""

import heapq
from collections.abc import Iterator, Sequence
from functools import cache
from itertools import product

import numpy as np
import shapely

from skymetrology.drone.plan import Waypoint
from skymetrology.numeric import Array, length
from skymetrology.planner.safety.airspace import STEP, Airspace
from skymetrology.planner.safety.problems import UnsafeError, at_points, place_name

CORNER_COST = 5.0  # metres that could be flown in the time that a stop takes
END_RADII = (
    50.0,
    150.0,
)  # metres; to pass a tower or the spot where a group's beams meet, and their whole fan
END_RISE = 20.0  # metres above the lower end: over any mirror, yet no long climb
LONG_LEG = 2 * max(END_RADII)
LONGEST_REUSE = 1.1  # of the straight leg; if an earlier corner makes it longer, a better one is worth the search
_RING = np.column_stack([np.cos(np.arange(8) * np.pi / 4), np.sin(np.arange(8) * np.pi / 4)])


def safe_way(
    airspace: Airspace, start: Array, end: Array, earlier: Sequence[Waypoint] = ()
) -> list[Array]:
    """The corners between ``start`` and ``end`` of a short way that breaks no limit. Raises `UnsafeError`.

    ``earlier`` waypoints only suggest corners; every leg is checked anew.
    """
    straight = np.array([start, end])
    if airspace.allows(straight):
        return []
    for place in (start, end):
        if there := airspace.violation(place[None]):
            text = f"the waypoint at {place_name(place)} is not safe: {there}"
            raise UnsafeError(there.reworded(text, at_points(place)))
    # From the end among the beams, most corners are ruled out by their first leg.
    order = -1 if length(end - airspace.home) > length(start - airspace.home) else 1
    first, last = (start, end)[::order]
    for corners in _choices(airspace, first, last, earlier):
        if way := _shortest(airspace, first, last, corners):
            return way[::order]
    problem = airspace.violation(straight)
    assert problem, "the straight leg was not allowed"
    text = f"no safe way leads from {place_name(start)} to {place_name(end)}: {problem}"
    raise UnsafeError(problem.reworded(text, at_points(start, end)))


def _choices(
    airspace: Airspace, start: Array, end: Array, earlier: Sequence[Waypoint]
) -> Iterator[Array]:
    """Ever more corners to choose from. Long legs are many and slow to check, so they begin with the likeliest."""
    if (straight := length(end - start)) > LONG_LEG:
        known = np.reshape([waypoint.position for waypoint in earlier if not waypoint.aim], (-1, 3))
        known = known[length(known[:, :2] - airspace.home[:2]) > 0]
        yield known[length(known - start) + length(end - known) < LONGEST_REUSE * straight]
        yield _near_ends(start, end)
    yield _all_round(airspace, start, end)


def _near_ends(start: Array, end: Array) -> Array:
    """Rings round both ends, since a long leg is low only near home, and among beams only near the group."""
    top = max(start[2], end[2])
    rings = [
        (place, radius, min(place[2] + END_RISE, top))
        for place in (start, end)
        for radius in END_RADII
    ]
    return np.array(
        [
            (*corner, height)
            for place, radius, height in rings
            for corner in place[:2] + radius * _RING
        ]
    )


def _all_round(airspace: Airspace, start: Array, end: Array) -> Array:
    """Corners at several heights: over both ends, round the leg and the obstacles, and inside the fence's own."""
    clearance = airspace.flight.clearance_m
    middle, reach = (start + end)[:2] / 2, float(length(end - start)) / 2 + 2 * clearance
    places = [start[:2], end[:2], *(middle + reach * _RING)]
    for obstacle in airspace.obstacles:
        radius = (obstacle.radius_m + clearance + 2 * STEP) / np.cos(np.pi / 8)
        if length(middle - obstacle.centre_m) < 2 * reach + radius:
            places += list(obstacle.centre_m + radius * _RING)
    if airspace.fence is not None:
        corners = shapely.get_coordinates(
            airspace.fence.buffer(-1.0, join_style="mitre").simplify(0.4)
        )
        places += list(corners[np.argsort(length(corners - middle))[:24]])
    heights = {start[2], end[2], *np.linspace(airspace.floor, airspace.ceiling - 1, 4)[1:]}
    return np.array([(*place, height) for place, height in product(places, sorted(heights))])


def _shortest(airspace: Airspace, start: Array, end: Array, corners: Array) -> list[Array] | None:
    """A* over the corners, with the straight leg known to be unsafe. A leg is checked only when its turn comes."""
    nodes = np.vstack([start, end, corners])
    to_end = length(nodes - end).tolist()
    is_unsafe = cache(lambda node: not airspace.allows(nodes[[node]]))
    parents: dict[int, int] = {}
    missed: set[int] = set()
    queue = [(0.0, 0.0, 0, 0)]
    while queue and 1 not in parents:
        _, flown, node, parent = heapq.heappop(queue)
        if node in parents or (parent, node) == (0, 1):
            continue
        # A corner that one leg did not reach may be unsafe itself, which spares the others their check.
        if node in missed and is_unsafe(node):
            continue
        if node and not airspace.allows(nodes[[parent, node]]):
            missed.add(node)
            continue
        parents[node] = parent
        onward = (flown + length(nodes - nodes[node]) + CORNER_COST).tolist()
        for other in set(range(len(nodes))) - parents.keys():
            heapq.heappush(queue, (onward[other] + to_end[other], onward[other], other, node))
    if 1 not in parents:
        return None
    path = [parents[1]]
    while parents[path[-1]]:
        path.append(parents[path[-1]])
    return [nodes[node] for node in reversed(path)]
