"""Where the drone may fly."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import cached_property

import numpy as np
import shapely
from scipy.spatial import KDTree

from skymetrology.drone.plan import START_TOLERANCE, Shot
from skymetrology.errors import Places
from skymetrology.files.layouts.airspace import Terrain
from skymetrology.files.layouts.fence import FENCE_MARGIN, Area
from skymetrology.files.sections.common import FlightSection, ObstacleSection
from skymetrology.numeric import Array, dot, length
from skymetrology.optics.beams import DIRECTION_MARGIN, POSITION_MARGIN, Beams
from skymetrology.planner.safety.light import Light
from skymetrology.planner.safety.patches import narrowest_first, of_legs, of_ways_home
from skymetrology.planner.safety.problems import ANOTHER_START, START_KEY, Problem, of_keys
from skymetrology.plant.site import EARTH_RADIUS, Site

STEP = 0.5  # legs are checked at points this far apart; half of it is added to every clearance
SUN_STEP = timedelta(minutes=5)  # the beams' margins cover the sun in between
BEAM_RANGE = 600.0  # beyond, the sun's size has spread any beam to less than about one sun
_RANGES = np.arange(0, BEAM_RANGE, 2.0)


@dataclass(frozen=True)
class Airspace:
    flight: FlightSection
    obstacles: tuple[ObstacleSection, ...]
    ids: tuple[str, ...]
    mirrors: KDTree  # of the pivots, which the mirrors stay within `mirror_radius` of
    mirror_radius: float
    light: Light
    fence: shapely.Polygon | None = None  # what it allows, already shrunk by its margin
    terrain: Terrain | None = None
    return_height: float | None = (
        None  # if given, a failsafe's ways home at this height must keep out of the light too
    )
    no_fly_zones: tuple[
        Area, ...
    ] = ()  # the fence leaves these out already; they give a problem its name

    def during(self, sun: Array) -> "Airspace":
        """For a new sortie under these suns (moment, 3)."""
        return replace(self, light=self.light.during(sun), return_height=None)

    def with_group(self, beams: Beams) -> "Airspace":
        return replace(self, light=replace(self.light, groups=(*self.light.groups, beams)))

    @cached_property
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

    def violation(self, route: Array) -> Problem | None:
        """The first limit that a route (corner, 3) breaks anywhere along its legs, or None."""
        problem = (
            self._beyond_bounds(route)
            or self._too_near(route)
            or self.light.problem(of_legs(route))
        )
        if problem or self.return_height is None:
            return problem
        return self.problem_on_return(route, self.return_height)

    def allows(self, route: Array) -> bool:
        """Return whether a route has no `violation`, for searches that try many and need no reason."""
        if (
            not self.light.spares(of_legs(route))
            or self._beyond_bounds(route)
            or self._too_near(route)
        ):
            return False
        return self.return_height is None or self.is_clear_on_return(route, self.return_height)

    def is_clear_on_return(self, route: Array, height: float) -> bool:
        """Return whether a route has no `problem_on_return` at this height."""
        return self.light.spares(narrowest_first(of_ways_home(route, self.home, height)))

    def _beyond_bounds(self, route: Array) -> Problem | None:
        """Hold a route against the ceiling and the fence."""
        # The autopilot's heights follow the Earth, which curves away under the site frame. A leg peaks at an end.
        heights = route[:, 2] + dot(route[:, :2], route[:, :2]) / (2 * EARTH_RADIUS)
        if heights.max() > self.ceiling - 0.05:
            text = (
                f"it rises above the ceiling of {self.flight.ceiling_m:g} m; raise [flight]"
                " ceiling_m if permitted"
            )
            return of_keys(text, "flight.ceiling_m")
        if self.fence is None:
            return None
        is_vertical = np.ptp(route[:, :2], axis=0).max() == 0
        track = shapely.Point(route[0, :2]) if is_vertical else shapely.LineString(route[:, :2])
        return None if self.fence.covers(track) else self._fence_problem(track)

    def _fence_problem(self, track: shapely.Geometry) -> Problem:
        """Say which part of the fence is in the way of a track that it does not allow."""
        outlines = [zone.outline for zone in self.no_fly_zones]
        entered = np.flatnonzero(shapely.dwithin(outlines, track, FENCE_MARGIN))
        if len(entered):
            zone = self.no_fly_zones[entered[0]].label
            text = (
                f"it enters or comes within {FENCE_MARGIN:g} m of a no-fly zone, {zone}; leave the"
                " mirrors there out with [flight] skip, move home_m, or correct the fence"
            )
            return of_keys(text, "flight.fence", "flight.home_m")
        ways_home = shapely.MultiPoint([self.home[:2], *shapely.get_coordinates(track)]).convex_hull
        crossed = np.flatnonzero(shapely.dwithin(outlines, ways_home, FENCE_MARGIN))
        if len(crossed) and "fence" not in self.flight.return_may_cross:
            text = (
                "a failsafe's straight way home would cross a no-fly zone,"
                f" {self.no_fly_zones[crossed[0]].label}; move [flight] home_m, or add a home"
                " beyond it to more_homes_m"
            )
            return of_keys(text, "flight.fence", "flight.home_m", "flight.more_homes_m")
        text = (
            f"it leaves the fence or comes within {FENCE_MARGIN:g} m of it, or a failsafe's"
            " straight way home would; widen [flight] fence, move home_m or add to more_homes_m"
        )
        return of_keys(text, "flight.fence", "flight.home_m")

    def _too_near(self, route: Array) -> Problem | None:
        """Hold a route against the ground, the obstacles and the mirrors."""
        clearance = self.flight.clearance_m + STEP / 2
        low_corner, high_corner = route.min(0).tolist(), route.max(0).tolist()
        lowest_free = self.terrain.top + clearance if self.terrain else self.floor - 1e-6
        above_mirrors = self.mirrors.maxes[2] + self.mirror_radius + clearance
        obstacles = [
            one for one in self.obstacles if _reaches_box(one, clearance, low_corner, high_corner)
        ]
        if low_corner[2] >= max(lowest_free, above_mirrors) and not obstacles:
            return None

        points = points_along(route)
        if low_corner[2] < lowest_free:
            low = points[points[:, 2] < lowest_free]
            low = low[length((low - self.home)[:, :2]) > 1e-6]  # take-off and landing pass through
            remedy = "fly further from the mirrors"
            if len(low) and not self.terrain:
                return Problem(
                    f"it runs less than {self.flight.clearance_m:g} m above home; {remedy}"
                )
            if len(low) and (low[:, 2] < self._ground(low) + clearance).any():
                return Problem(
                    f"it comes within {self.flight.clearance_m:g} m of the terrain; {remedy}"
                )
        remedy, keys = "move [flight] home_m or the pattern away", ("flight.home_m",)
        for obstacle in obstacles:
            if (nearest := obstacle_distance(obstacle, points).min()) < clearance:
                text = f"it comes within {nearest:.1f} m of {obstacle.name}; {remedy}"
                return Problem(text, Places(obstacles=(obstacle.name,), keys=keys))
        if mirror := self.nearest_mirror(points, clearance):
            name, gap = mirror
            return Problem(
                f"it comes within {gap:.1f} m of mirror {name}; {remedy}",
                Places(mirrors=(name,), keys=keys),
            )
        return None

    def problem_on_return(self, route: Array, height: float) -> Problem | None:
        """The light on a failsafe's way home at this height, from anywhere on the route."""
        problem = self.light.problem(of_ways_home(route, self.home, height))
        if not problem:
            return None
        text = f"on a failsafe's way home, {problem}, or move [flight] home_m"
        return problem.reworded(text, Places(keys=("flight.home_m",)))

    def nearest_mirror(self, points: Array, within: float) -> tuple[str, float] | None:
        """The id of the mirror that is nearest to any of the points, and the gap; None if it is not ``within``."""
        reach = within + self.mirror_radius
        low = points[points[:, 2] < self.mirrors.maxes[2] + reach]
        if not len(low):
            return None
        distance, index = self.mirrors.query(low, distance_upper_bound=reach)
        if not np.isfinite(distance).any():
            return None
        return self.ids[index[distance.argmin()]], max(
            0.0, float(distance.min()) - self.mirror_radius
        )

    def _ground(self, points: Array) -> Array:
        """The highest terrain below and around each point."""
        assert self.terrain
        return self.terrain.highest(points[:, :2], self.flight.clearance_m + STEP / 2)

    def hot_spot(self) -> Problem | None:
        """Where the commanded groups would put too much sunlight on an obstacle or the ground, or None."""
        theirs = replace(self.light, standing=())
        for beams in theirs.groups:
            origins, directions = beams.rays(theirs.sun)
            spots: list[tuple[str | None, Array]] = [(None, self._on_ground(origins, directions))]
            spots += [
                (obstacle.name, _on_obstacle(obstacle, origins, directions))
                for obstacle in self.obstacles
            ]
            for name, points in spots:
                if len(points) and (suns := theirs.suns(points, 0.0).max()) > theirs.limit:
                    text = (
                        f"the mirrors would throw up to {suns:.0f} suns on {name or 'the ground'};"
                        f" {ANOTHER_START}"
                    )
                    return Problem(
                        text, Places(obstacles=(name,) if name else (), keys=(START_KEY,))
                    )
        return None

    def _on_ground(self, origins: Array, directions: Array) -> Array:
        """Where rays first meet the ground."""
        if self.terrain:
            ray, step = np.nonzero(origins[:, 2:] + _RANGES * directions[:, 2:] < self.terrain.top)
            points = origins[ray] + _RANGES[step, None] * directions[ray]
            buried = points[:, 2] < self.terrain.height(points[:, :2])
            return np.asarray(points[buried][np.unique(ray[buried], return_index=True)[1]])
        falling = directions[:, 2] < -1e-3
        drop = np.maximum(origins[falling, 2:] - self.home[2], 1.0)
        return np.asarray(origins[falling] - directions[falling] * drop / directions[falling, 2:])


def sun_during_sortie(site: Site, flight: FlightSection, start: datetime) -> Array:
    """(moment, 3), for a whole battery and a take-off that is early or late."""
    span = timedelta(minutes=flight.battery_minutes) + 2 * START_TOLERANCE
    return site.sun(
        [start - START_TOLERANCE + n * SUN_STEP for n in range(math.ceil(span / SUN_STEP) + 1)]
    )


def gimbal_problem(shots: Sequence[Shot], flight: FlightSection) -> Problem | None:
    lowest, highest = map(math.radians, flight.gimbal_pitch_deg)
    if beyond := [shot.pitch for shot in shots if not lowest - 1e-6 <= shot.pitch <= highest]:
        text = (
            f"the gimbal cannot pitch to {math.degrees(beyond[0]):.0f}°; check [flight]"
            " gimbal_pitch_deg"
        )
        return of_keys(text, "flight.gimbal_pitch_deg")
    return None


def _on_obstacle(obstacle: ObstacleSection, origins: Array, directions: Array) -> Array:
    """The points of rays that lie on an obstacle, or within the beams' margins of it."""
    margins, offsets = (
        POSITION_MARGIN + _RANGES * DIRECTION_MARGIN,
        obstacle.centre_m - origins[:, :2],
    )
    # Most rays pass far by, as the map alone shows.
    closest = (dot(offsets, directions[:, :2]) / np.maximum(1 - directions[:, 2] ** 2, 1e-12)).clip(
        0, BEAM_RANGE
    )
    near = length(offsets - closest[:, None] * directions[:, :2]) < obstacle.radius_m + margins[-1]
    paths = origins[near, None] + _RANGES[:, None] * directions[near, None]
    return np.asarray(paths[obstacle_distance(obstacle, paths) < margins])


def _reaches_box(
    obstacle: ObstacleSection, clearance: float, low: list[float], high: list[float]
) -> bool:
    """Return whether an obstacle may come within the clearance of the box between these two corners."""
    (east, north), reach = obstacle.centre_m, obstacle.radius_m + clearance
    is_beside = (
        low[0] - reach <= east <= high[0] + reach and low[1] - reach <= north <= high[1] + reach
    )
    return is_beside and low[2] <= obstacle.height_m + clearance


def obstacle_distance(obstacle: ObstacleSection, points: Array) -> Array:
    """From points (..., 3) to an upright cylinder; 0 inside."""
    east, north = points[..., 0] - obstacle.centre_m[0], points[..., 1] - obstacle.centre_m[1]
    beside = np.maximum(np.sqrt(east**2 + north**2) - obstacle.radius_m, 0)
    return np.asarray(np.sqrt(beside**2 + np.maximum(points[..., 2] - obstacle.height_m, 0) ** 2))


def points_along(route: Array) -> Array:
    """A route's corners, and points at most `STEP` apart between them."""
    corners = np.zeros(len(route))
    corners[1:] = np.ceil(length(route[1:] - route[:-1]) / STEP).cumsum()
    numbers = np.arange(corners[-1] + 1)
    return np.array([np.interp(numbers, corners, axis) for axis in route.T]).T
