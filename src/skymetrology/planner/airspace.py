"""Where the drone may fly, and the way from one such place to another."""

import heapq
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import product

import numpy as np
import shapely
from scipy.spatial import KDTree

from skymetrology.files.airspace import FENCE_MARGIN, Terrain
from skymetrology.files.sections.common import FlightSection, ObstacleSection
from skymetrology.numeric import Array, length
from skymetrology.optics.beams import DIRECTION_MARGIN, POSITION_MARGIN, Beams, OperatingField

STEP = 0.5  # legs are checked at points this far apart; half of it is added to every clearance
EARTH_RADIUS = 6.371e6
_RING = np.column_stack([np.cos(np.arange(8) * np.pi / 4), np.sin(np.arange(8) * np.pi / 4)])
BEAM_RANGE = 600.0  # beyond, the sun's size has spread any beam to less than about one sun


class UnsafeError(Exception):
    """A route would break a limit. The message says which, and what the user can change."""


@dataclass(frozen=True)
class Airspace:
    flight: FlightSection
    obstacles: tuple[ObstacleSection, ...]
    ids: tuple[str, ...]
    mirrors: KDTree  # of points that the mirrors stay within `mirror_radius` of; as many for each id
    mirror_radius: float
    fence: shapely.Polygon | None = None  # already shrunk by its margin
    terrain: Terrain | None = None
    operating: OperatingField | None = None
    beams: tuple[Beams, ...] = ()

    @property
    def home(self) -> Array:
        return np.array(self.flight.home_m)

    @cached_property
    def floor(self) -> float:
        """The top of the take-off."""
        ground = self._ground(self.home[None])[0] + STEP if self.terrain else self.home[2]
        return float(max(ground, self.home[2]) + self.flight.clearance_m)

    @property
    def ceiling(self) -> float:
        return self.flight.home_m[2] + self.flight.ceiling_m

    def violation(self, route: Array) -> str | None:
        """The first limit that a route (corner, 3) breaks anywhere along its legs, or None."""
        points = points_along(route)
        clearance = self.flight.clearance_m + STEP / 2
        # The autopilot's heights follow the Earth, which curves away under the site frame.
        if (points[:, 2] + length(points[:, :2]) ** 2 / (2 * EARTH_RADIUS)).max() > self.ceiling - 0.05:
            return f"it rises above the ceiling of {self.flight.ceiling_m:g} m; raise [flight] ceiling_m if permitted"
        if self.fence is not None and not self.fence.covers(
            shapely.MultiPoint(points[:, :2])
            if np.ptp(route[:, :2], axis=0).max() == 0
            else shapely.LineString(route[:, :2])
        ):
            return f"it leaves the fence, or comes within {FENCE_MARGIN:g} m of it; widen [flight] fence or move home_m"
        away = points[length((points - self.home)[:, :2]) > 1e-6]
        low = away[away[:, 2] < self.terrain.top + clearance] if self.terrain else away[:0]
        if len(low) and (low[:, 2] < self._ground(low) + clearance).any():
            return f"it comes within {self.flight.clearance_m:g} m of the terrain; fly further from the mirrors"
        if not self.terrain and (away[:, 2] < self.floor - 1e-6).any():
            return f"it runs less than {self.flight.clearance_m:g} m above home; fly further from the mirrors"
        for obstacle in self.obstacles:
            if (nearest := obstacle_distance(obstacle, points).min()) < clearance:
                return f"it comes within {nearest:.1f} m of {obstacle.name}; move [flight] home_m or the pattern away"
        distance, index = self.mirrors.query(points, distance_upper_bound=clearance + self.mirror_radius)
        if np.isfinite(distance.min()):
            name = self.ids[index[distance.argmin()] * len(self.ids) // self.mirrors.n]
            gap = max(0.0, distance.min() - self.mirror_radius)
            return f"it comes within {gap:.1f} m of mirror {name}; move [flight] home_m or the pattern away"
        if (suns := self.suns(points).max()) > self.flight.max_suns:
            return f"it crosses reflected sunlight of up to {suns:.0f} suns; choose another [flight] start"
        suns = float(self.operating.suns(points).max()) if self.operating else 0.0
        if suns > self.flight.max_suns:
            return f"it crosses the operating field's beams, of up to {suns:.0f} suns; fly when the field is stowed"
        return None

    def _ground(self, points: Array) -> Array:
        """The highest terrain below and around each point."""
        assert self.terrain
        return self.terrain.highest(points[:, :2], self.flight.clearance_m + STEP / 2)

    def suns(self, points: Array) -> Array:
        """The most reflected sunlight that each point gets at any moment, in multiples of DNI."""
        moments = sum((beams.suns(points) for beams in self.beams), np.zeros((1, len(points))))
        return np.asarray(moments.max(0))

    def hot_spot(self) -> str | None:
        """Where the beams would put too much sunlight on an obstacle or the ground, or None."""
        ranges = np.arange(0, BEAM_RANGE, 2.0)[:, None]
        for beams in self.beams:
            lit = beams.cosines > 0
            origins, directions = np.broadcast_to(beams.origins, beams.directions.shape)[lit], beams.directions[lit]
            falling = directions[:, 2] < -1e-3
            drop = np.maximum(origins[falling, 2:] - self.home[2], 1.0)
            spots = {"the ground": origins[falling] - directions[falling] * drop / directions[falling, 2:]}
            paths = origins[:, None] + ranges * directions[:, None]
            if self.terrain:
                buried = paths[..., 2] < self.terrain.height(paths[..., :2])
                spots["the ground"] = paths[np.arange(len(paths)), buried.argmax(1)][buried.any(1)]
            for obstacle in self.obstacles:
                near = obstacle_distance(obstacle, paths) < POSITION_MARGIN + ranges[:, 0] * DIRECTION_MARGIN
                spots[obstacle.name] = paths[near]
            for name, points in spots.items():
                if len(points) and (suns := self.suns(points).max()) > self.flight.max_suns:
                    return f"the mirrors would throw up to {suns:.0f} suns on {name}; choose another [flight] start"
        return None

    def route(self, start: Array, end: Array) -> list[Array]:
        """The corners after ``start`` of the shortest safe way found, by A* over a few detour points."""
        problem = self.violation(np.array([start, end]))
        if not problem:
            return [end]
        for place in (start, end):
            if there := self.violation(place[None]):
                raise UnsafeError(f"the waypoint at {place_name(place)} is not safe: {there}")
        nodes = np.vstack([start, end, self._detours(start, end)])
        to_end = length(nodes - end)
        parents: dict[int, int] = {}
        queue = [(0.0, 0.0, 0, 0)]
        is_unsafe = cache(
            lambda node: bool(self.violation(nodes[[node]]))
        )  # checked only when they matter, as are legs
        while queue and 1 not in parents:
            _, flown, node, parent = heapq.heappop(queue)
            if node in parents or is_unsafe(node) or self.violation(nodes[[parent, node]]):
                continue
            parents[node] = parent
            onward = flown + length(nodes - nodes[node]) + 5.0  # a corner costs about as much as 5 m
            for other in set(range(len(nodes))) - parents.keys():
                heapq.heappush(queue, (onward[other] + to_end[other], onward[other], other, node))
        if 1 not in parents:
            raise UnsafeError(f"no safe way leads from {place_name(start)} to {place_name(end)}: {problem}")
        path = [1]
        while parents[path[-1]]:
            path.append(parents[path[-1]])
        return [nodes[node] for node in reversed(path)]

    def _detours(self, start: Array, end: Array) -> Array:
        middle, reach = (start + end)[:2] / 2, float(length(end - start)) / 2 + 2 * self.flight.clearance_m
        places = [start[:2], end[:2], *(middle + reach * _RING)]
        for obstacle in self.obstacles:
            radius = (obstacle.radius_m + self.flight.clearance_m + 2 * STEP) / np.cos(np.pi / 8)
            if length(middle - obstacle.centre_m) < 2 * reach + radius:
                places += list(obstacle.centre_m + radius * _RING)
        if self.fence is not None:
            corners = shapely.get_coordinates(self.fence.buffer(-1.0, join_style="mitre").simplify(0.4))
            places += list(corners[np.argsort(length(corners - middle))[:24]])
        heights = {start[2], end[2], *np.linspace(self.floor, self.ceiling - 1, 4)[1:]}
        return np.array([(*place, height) for place, height in product(places, sorted(heights))])


def obstacle_distance(obstacle: ObstacleSection, points: Array) -> Array:
    """From points (..., 3) to an upright cylinder; 0 inside."""
    beside = np.maximum(length(points[..., :2] - obstacle.centre_m) - obstacle.radius_m, 0)
    return np.asarray(np.hypot(beside, np.maximum(points[..., 2] - obstacle.height_m, 0)))


def points_along(route: Array) -> Array:
    """A route's corners, and points at most `STEP` apart between them."""
    flown = np.append(0, np.cumsum(length(np.diff(route, axis=0))))
    stations = np.union1d(flown, np.arange(0, flown[-1], STEP))
    return np.column_stack([np.interp(stations, flown, axis) for axis in route.T])


def place_name(point: Array) -> str:
    return "({:.0f} m east, {:.0f} m north, {:.0f} m up)".format(*point)
