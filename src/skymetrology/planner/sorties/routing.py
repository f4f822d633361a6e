"""Finding a short, safe way from one place to another, in metres in the site frame.

A way is a chain of straight legs between corners. Besides solid things it must avoid concentrated
sunlight, above all where the beams of a group of measured heliostats meet. Home is the take-off
point.
"""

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

# Metres that could be flown in the time that a stop at a corner takes.
CORNER_COST = 5.0
# Metres from a leg's ends at which corners are tried: to pass a tower or the spot where a group's
# beams meet, and to pass their whole fan.
END_RADII = (50.0, 150.0)
# Metres that those corners lie above the lower end: over any mirror, yet no long climb.
END_RISE = 20.0
# Metres. On a longer leg, the rings of corners round its two ends lie apart.
LONG_LEG = 2 * max(END_RADII)
# If an earlier corner makes a way more than so many times as long as the straight leg, a better one
# is worth the search.
LONGEST_REUSE = 1.1
# Corners lie so many metres inside the fence and below the ceiling, so that they are allowed.
INSET = 1.0
# Metres by which the fence's outline is simplified. It is less than the inset, so it stays inside.
FENCE_SIMPLIFICATION = 0.4
# To bound the search, only so many of the fence's corners are tried, and so many heights besides
# those of the leg's ends.
MOST_FENCE_CORNERS = 24
HEIGHTS = 3
# The corners of a regular octagon on the unit circle. Its sides come within cos(π/8) of the centre.
_RING = np.column_stack([np.cos(np.arange(8) * np.pi / 4), np.sin(np.arange(8) * np.pi / 4)])
# The numbers of a leg's two ends among the nodes of a search.
_START, _END = 0, 1


def safe_way(
    airspace: Airspace, start: Array, end: Array, earlier: Sequence[Waypoint] = ()
) -> list[Array]:
    """Return the corners (3,) of a short way from ``start`` to ``end`` that breaks no limit.

    The list is empty if the straight leg is safe. ``earlier`` waypoints only suggest corners; every
    leg is checked anew. Raises `UnsafeError` if no way is found.
    """
    straight = np.array([start, end])
    if airspace.allows(straight):
        return []
    for place in (start, end):
        problem = airspace.violation(place[None])
        if problem:
            text = f"the waypoint at {place_name(place)} is not safe: {problem}"
            raise UnsafeError(problem.reworded(text, at_points(place)))
    # The search starts from the end that is further from home. That lies among the beams, so most
    # corners are ruled out by their first leg.
    is_reversed = length(end - airspace.home) > length(start - airspace.home)
    first, last = (end, start) if is_reversed else (start, end)
    for corners in _choices(airspace, first, last, earlier):
        way = _shortest(airspace, first, last, corners)
        if way:
            return way[::-1] if is_reversed else way
    problem = airspace.violation(straight)
    assert problem, "the straight leg was not allowed"
    text = f"no safe way leads from {place_name(start)} to {place_name(end)}: {problem}"
    raise UnsafeError(problem.reworded(text, at_points(start, end)))


def _choices(
    airspace: Airspace, start: Array, end: Array, earlier: Sequence[Waypoint]
) -> Iterator[Array]:
    """Yield sets of corners (corner, 3) to search in turn, until one gives a safe way.

    Long legs are many and slow to check, so they begin with the likeliest corners: those of earlier
    detours.
    """
    distance = length(end - start)
    if distance > LONG_LEG:
        # A waypoint without an aim takes no picture: it lies on a detour, or at or above home.
        used = np.reshape([waypoint.position for waypoint in earlier if not waypoint.aim], (-1, 3))
        away_from_home = used[length(used[:, :2] - airspace.home[:2]) > 0]
        detour = length(away_from_home - start) + length(end - away_from_home)
        yield away_from_home[detour < LONGEST_REUSE * distance]
        yield _near_ends(start, end)
    yield _all_round(airspace, start, end)


def _near_ends(start: Array, end: Array) -> Array:
    """Return rings of corners round both ends of a leg.

    A long leg is low only near home, and among beams only near the group.
    """
    top = max(start[2], end[2])
    corners = []
    for place, radius in product((start, end), END_RADII):
        height = min(place[2] + END_RISE, top)
        corners += [(east, north, height) for east, north in place[:2] + radius * _RING]
    return np.array(corners)


def _all_round(airspace: Airspace, start: Array, end: Array) -> Array:
    """Return corners at several heights, at all the places that may help a leg.

    Those are its ends, a ring round the whole leg, a ring round each obstacle near by, and the
    fence's nearest corners.
    """
    clearance = airspace.flight.clearance_m
    middle = (start + end)[:2] / 2
    reach = float(length(end - start)) / 2 + 2 * clearance
    places = [start[:2], end[:2], *(middle + reach * _RING)]
    for obstacle in airspace.obstacles:
        # The ring's sides must keep the clearance, not only its corners.
        radius = (obstacle.radius_m + clearance + 2 * STEP) / np.cos(np.pi / 8)
        if length(middle - obstacle.centre_m) < 2 * reach + radius:
            places += list(obstacle.centre_m + radius * _RING)
    if airspace.fence is not None:
        inside = airspace.fence.buffer(-INSET, join_style="mitre").simplify(FENCE_SIMPLIFICATION)
        corners = shapely.get_coordinates(inside)
        nearest = np.argsort(length(corners - middle))[:MOST_FENCE_CORNERS]
        places += list(corners[nearest])
    above_floor = np.linspace(airspace.floor, airspace.ceiling - INSET, HEIGHTS + 1)[1:]
    heights = sorted({start[2], end[2], *above_floor})
    return np.array([(*place, height) for place, height in product(places, heights)])


def _shortest(airspace: Airspace, start: Array, end: Array, corners: Array) -> list[Array] | None:
    """Return those of the corners that make the shortest safe way, in order, or None.

    This is an A* search, in which the straight leg is known to be unsafe. Checking a leg is slow,
    so that is put off until the leg comes first in the queue.
    """
    nodes = np.vstack([start, end, corners])
    to_end = length(nodes - end).tolist()
    is_unsafe = cache(lambda node: not airspace.allows(nodes[[node]]))
    parents: dict[int, int] = {}  # for each node that has been reached, the one before it
    missed: set[int] = set()  # the nodes to which some leg has proved unsafe
    # Each entry holds the least cost of the whole way, the cost so far, a node and its parent.
    queue = [(0.0, 0.0, _START, _START)]
    while queue and _END not in parents:
        _, cost, node, parent = heapq.heappop(queue)
        if node in parents or (parent, node) == (_START, _END):
            continue
        # A corner that one leg did not reach may be unsafe itself, which spares the other legs
        # their check.
        if node in missed and is_unsafe(node):
            continue
        if node != _START and not airspace.allows(nodes[[parent, node]]):
            missed.add(node)
            continue
        parents[node] = parent
        onward = (cost + length(nodes - nodes[node]) + CORNER_COST).tolist()
        for other in set(range(len(nodes))) - parents.keys():
            heapq.heappush(queue, (onward[other] + to_end[other], onward[other], other, node))
    if _END not in parents:
        return None
    path = [parents[_END]]
    while parents[path[-1]] != _START:
        path.append(parents[path[-1]])
    return [nodes[node] for node in reversed(path)]
