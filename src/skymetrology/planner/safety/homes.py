"""The take-off points: the airspace of each, and the part of the field that it serves."""

from dataclasses import replace

import numpy as np
import shapely

from skymetrology.numeric import Array, length, unit
from skymetrology.planner.safety.airspace import Airspace

DETOUR = 1e6  # metres added for a home that has the fence in the way, so that any other is better


def airspaces_of_homes(airspace: Airspace) -> dict[int, Airspace]:
    """By the home's number. In each, `home_m` is that home, so the ceiling and the ways home are its own."""
    flight, fence, airspaces = airspace.flight, airspace.fence, {}
    for number, home in enumerate(flight.homes, 1):
        if airspace.fence is not None and "fence" not in flight.return_may_cross:
            fence = _in_sight(airspace.fence, np.array(home[:2]))
        airspaces[number] = replace(
            airspace, flight=flight.model_copy(update={"home_m": home}), fence=fence
        )
    return airspaces


def best_homes(airspaces: dict[int, Airspace], places: Array) -> Array:
    """For each place (place, 3), the number of the nearest home that a straight way within the fence leads to."""
    distances = [
        length((places - one.home)[:, :2])
        + (0 if one.fence is None else DETOUR * ~shapely.contains_xy(one.fence, *places[:, :2].T))
        for one in airspaces.values()
    ]
    return np.asarray(np.array(list(airspaces))[np.argmin(distances, axis=0)])


def _in_sight(fence: shapely.Polygon, home: Array) -> shapely.Polygon:
    """The part from which the straight way home stays inside: all but the shadows that its sides cast from home."""
    if not shapely.contains_xy(fence, *home) or fence.equals(fence.convex_hull):
        return fence
    rings = [np.array(ring.coords) - home for ring in shapely.get_rings(shapely.get_parts(fence))]
    sides = np.vstack([np.stack([ring[:-1], ring[1:]], 1) for ring in rings])
    far = (
        2
        * length(sides).max()
        * np.concatenate([unit(sides), unit(unit(sides).sum(1, keepdims=True))], 1)
    )
    shadows = shapely.convex_hull(shapely.multipoints(home + np.concatenate([sides, far], 1)))
    parts = shapely.get_parts(fence.difference(shapely.union_all(shadows)))
    seen: shapely.Polygon = parts[shapely.distance(parts, shapely.Point(home)).argmin()]
    shapely.prepare(seen)
    return seen
