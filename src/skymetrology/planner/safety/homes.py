"""The take-off points: the airspace of each, and the part of the field that it serves.

A take-off point is called a home. A failsafe is the aircraft's automatic return, which flies
straight there. A place is "in sight" of a home if that straight way stays inside the fence.
"""

from dataclasses import replace

import numpy as np
import shapely

from skymetrology.numeric import Array, length, unit
from skymetrology.planner.safety.airspace import Airspace

# Metres added to the distance of a home that has the fence in the way, so that any other is better.
DETOUR = 1e6


def airspaces_of_homes(airspace: Airspace) -> dict[int, Airspace]:
    """Return the airspace of each home, by the home's number from 1.

    In each, `home_m` is that home, so the ceiling and the ways home are measured from it. Unless a
    failsafe may cross the fence, only the part of the fence that is in sight of the home remains.
    """
    flight = airspace.flight
    airspaces = {}
    for number, home in enumerate(flight.homes, 1):
        fence = airspace.fence
        if fence is not None and "fence" not in flight.return_may_cross:
            fence = _in_sight(fence, np.array(home[:2]))
        from_home = flight.model_copy(update={"home_m": home})
        airspaces[number] = replace(airspace, flight=from_home, fence=fence)
    return airspaces


def best_homes(airspaces: dict[int, Airspace], places: Array) -> Array:
    """Return for each place (place, 3) the number of the nearest home with no fence in the way."""
    distances = []
    for airspace in airspaces.values():
        distance = length((places - airspace.home)[:, :2])
        if airspace.fence is not None:
            is_in_sight = shapely.contains_xy(airspace.fence, *places[:, :2].T)
            distance = np.where(is_in_sight, distance, distance + DETOUR)
        distances.append(distance)
    numbers = np.array(list(airspaces))
    return np.asarray(numbers[np.argmin(distances, axis=0)])


def _in_sight(fence: shapely.Polygon, home: Array) -> shapely.Polygon:
    """Return the part of the fence from which the straight way to home (2,) stays inside.

    That is all but the shadows that the fence's sides would cast from a lamp at home.
    """
    if not shapely.contains_xy(fence, *home) or fence.equals(fence.convex_hull):
        return fence
    rings = [np.array(ring.coords) - home for ring in shapely.get_rings(shapely.get_parts(fence))]
    sides = np.vstack([np.stack([ring[:-1], ring[1:]], 1) for ring in rings])
    # A side's shadow is the hull of its ends, of two far points behind them, and of a third on
    # their bisector. With that, the hull's far edges stay at least cos 45° of the far distance from
    # home, and so beyond the whole fence.
    to_ends = unit(sides)
    bisectors = unit(to_ends.sum(1, keepdims=True))
    far_points = 2 * length(sides).max() * np.concatenate([to_ends, bisectors], 1)
    shadow_corners = home + np.concatenate([sides, far_points], 1)
    shadows = shapely.convex_hull(shapely.multipoints(shadow_corners))
    parts = shapely.get_parts(fence.difference(shapely.union_all(shadows)))
    seen: shapely.Polygon = parts[shapely.distance(parts, shapely.Point(home)).argmin()]
    shapely.prepare(seen)
    return seen
