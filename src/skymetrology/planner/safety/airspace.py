"""Where the drone may fly: the limits on a route, and the first of them that a route breaks.

A route is an array (corner, 3) of metres in the site frame, flown in straight legs. It must stay
below the ceiling and inside the fence, keep its clearance from the ground, the obstacles and the
mirrors, and stay out of concentrated sunlight. A failsafe is the aircraft's automatic return when
its link or its battery fails.

Home is the take-off point, and a sortie is one flight from there. A group is a set of heliostats
that are commanded to face one point in the air. The mirrors that are not commanded are idle. Light
is measured in suns, that is in multiples of direct sunlight.
"""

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
from skymetrology.files.layouts.fence import FENCE_MARGIN, Area
from skymetrology.files.layouts.terrain import Terrain
from skymetrology.files.sections.common import FlightSection, ObstacleSection
from skymetrology.numeric import Array, dot, length
from skymetrology.optics.beams import DIRECTION_MARGIN, POSITION_MARGIN, Beams
from skymetrology.planner.safety.light import Light
from skymetrology.planner.safety.patches import narrowest_first, of_legs, of_ways_home
from skymetrology.planner.safety.problems import (
    ANOTHER_START,
    START_KEY,
    Problem,
    problem_with_keys,
)
from skymetrology.plant.site import EARTH_RADIUS, Site

# Metres between the points at which a leg is checked. Half of it is added to every clearance, to
# cover what lies between them.
STEP = 0.5
# The sun is tried at moments this far apart. The beams' margins cover its path in between.
SUN_STEP = timedelta(minutes=5)
# Metres. Beyond, the sun's size has spread any beam to less than about one sun.
BEAM_RANGE = 600.0
# The distances in metres along a beam at which it is tried against the ground and the obstacles.
_RANGES = np.arange(0, BEAM_RANGE, 2.0)
# Metres that a route keeps below the ceiling, so that no rounding takes it above.
CEILING_MARGIN = 0.05
# Metres or radians. Values that differ by less are the same but for rounding.
ROUNDING = 1e-6
# The sine of the least dip at which a ray is followed to level ground. A level ray never meets it.
LEAST_DIP = 1e-3
# Metres that a mirror is taken to stand above level ground at least, also if it lies below home.
LEAST_MIRROR_HEIGHT = 1.0


@dataclass(frozen=True)
class Airspace:
    """All the limits on a route from one home, with the sunlight of one sortie."""

    flight: FlightSection
    obstacles: tuple[ObstacleSection, ...]
    ids: tuple[str, ...]  # of the mirrors, in the order of their pivots
    mirrors: KDTree  # of the pivots (mirror, 3), in metres in the site frame
    mirror_radius: float  # metres from its pivot that a mirror stays within, however it turns
    light: Light
    # The ground that may be flown over, already shrunk by the fence's margin. While routes are
    # planned, it also lacks the places from which a failsafe's straight way home would leave it.
    fence: shapely.Polygon | None = None
    terrain: Terrain | None = None
    # Metres above home. If given, a failsafe's ways home at this height must avoid the light too.
    return_height: float | None = None
    # The fence leaves these out already. They are kept to name the one that is in the way.
    no_fly_zones: tuple[Area, ...] = ()

    def during(self, sun: Array) -> "Airspace":
        """Return the airspace of a new sortie under these directions to the sun (moment, 3)."""
        return replace(self, light=self.light.during(sun), return_height=None)

    def with_group(self, beams: Beams) -> "Airspace":
        """Return the airspace with the beams of one more group of commanded heliostats."""
        return replace(self, light=replace(self.light, groups=(*self.light.groups, beams)))

    def only_near(self, beams: Beams) -> "Airspace":
        """Return the airspace with its search for sunlight limited to where these beams reach.

        That is quicker, and is enough for a route that was clear before the beams were added.
        """
        return replace(self, light=replace(self.light, only_near=beams))

    @cached_property
    def home(self) -> Array:
        """The take-off point (3,), in metres in the site frame."""
        return np.array(self.flight.home_m)

    @cached_property
    def floor(self) -> float:
        """The height in the site frame, in metres, at which the vertical take-off ends."""
        # Routes must clear a terrain by half a step more than the clearance. A whole step does so.
        ground = self._ground(self.home[None])[0] + STEP if self.terrain else self.home[2]
        return float(max(ground, self.home[2]) + self.flight.clearance_m)

    @property
    def ceiling(self) -> float:
        """The greatest permitted height in the site frame, in metres."""
        return self.flight.home_m[2] + self.flight.ceiling_m

    def violation(self, route: Array) -> Problem | None:
        """Return the first limit that a route (corner, 3) breaks along its legs, or None."""
        problem = (
            self._beyond_bounds(route)
            or self._too_near(route)
            or self.light.problem(of_legs(route))
        )
        if problem or self.return_height is None:
            return problem
        return self.problem_on_return(route, self.return_height)

    def allows(self, route: Array) -> bool:
        """Return whether a route (corner, 3) breaks no limit.

        This is quicker than `violation`, for searches that try many routes and need no reason.
        """
        if (
            not self.light.spares(of_legs(route))
            or self._beyond_bounds(route)
            or self._too_near(route)
        ):
            return False
        return self.return_height is None or self.is_clear_on_return(route, self.return_height)

    def is_clear_on_return(self, route: Array, height: float) -> bool:
        """Return whether all ways home from a route, at this return height, avoid the light."""
        ways_home = of_ways_home(route, self.home, height)
        return self.light.spares(narrowest_first(ways_home))

    def _beyond_bounds(self, route: Array) -> Problem | None:
        """Return the problem of a route that breaks the ceiling or the fence, or None."""
        # The autopilot's heights follow the Earth, which curves away under the site frame by
        # d² / 2R at a distance d. That is convex, so a leg is highest at one of its ends.
        heights = route[:, 2] + dot(route[:, :2], route[:, :2]) / (2 * EARTH_RADIUS)
        if heights.max() > self.ceiling - CEILING_MARGIN:
            text = (
                f"it rises above the ceiling of {self.flight.ceiling_m:g} m; raise [flight]"
                " ceiling_m if permitted"
            )
            return problem_with_keys(text, "flight.ceiling_m")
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
            return problem_with_keys(text, "flight.fence", "flight.home_m")
        ways_home = shapely.MultiPoint([self.home[:2], *shapely.get_coordinates(track)]).convex_hull
        crossed = np.flatnonzero(shapely.dwithin(outlines, ways_home, FENCE_MARGIN))
        if len(crossed) and "fence" not in self.flight.return_may_cross:
            text = (
                "a failsafe's straight way home would cross a no-fly zone,"
                f" {self.no_fly_zones[crossed[0]].label}; move [flight] home_m, or add a home"
                " beyond it to more_homes_m"
            )
            return problem_with_keys(text, "flight.fence", "flight.home_m", "flight.more_homes_m")
        text = (
            f"it leaves the fence or comes within {FENCE_MARGIN:g} m of it, or a failsafe's"
            " straight way home would; widen [flight] fence, move home_m or add to more_homes_m"
        )
        return problem_with_keys(text, "flight.fence", "flight.home_m")

    def _too_near(self, route: Array) -> Problem | None:
        """Return the problem of a route too near the ground, an obstacle or a mirror, or None."""
        clearance = self.flight.clearance_m + STEP / 2
        above_ground = self.terrain.top + clearance if self.terrain else self.floor - ROUNDING
        above_mirrors = self.mirrors.maxes[2] + self.mirror_radius + clearance

        # The route's bounding box clears most routes, without sampling their legs.
        low_corner = route.min(0).tolist()
        high_corner = route.max(0).tolist()
        obstacles = [
            obstacle
            for obstacle in self.obstacles
            if _reaches_box(obstacle, clearance, low_corner, high_corner)
        ]
        if low_corner[2] >= max(above_ground, above_mirrors) and not obstacles:
            return None

        points = points_along(route)
        if low_corner[2] < above_ground:
            problem = self._ground_problem(points[points[:, 2] < above_ground], clearance)
            if problem:
                return problem
        remedy = "move [flight] home_m or the pattern away"
        keys = ("flight.home_m",)
        for obstacle in obstacles:
            gap = obstacle_distance(obstacle, points).min()
            if gap < clearance:
                text = f"it comes within {gap:.1f} m of {obstacle.name}; {remedy}"
                return Problem(text, Places(obstacles=(obstacle.name,), keys=keys))
        mirror = self.nearest_mirror(points, clearance)
        if mirror:
            name, gap = mirror
            text = f"it comes within {gap:.1f} m of mirror {name}; {remedy}"
            return Problem(text, Places(mirrors=(name,), keys=keys))
        return None

    def _ground_problem(self, low_points: Array, clearance: float) -> Problem | None:
        """Return the problem of a route's low points (point, 3) with the ground, or None."""
        # Take-off and landing must pass through the clearance, straight above home.
        points = low_points[length((low_points - self.home)[:, :2]) > ROUNDING]
        if not len(points):
            return None
        remedy = "fly further from the mirrors"
        if not self.terrain:
            return Problem(f"it runs less than {self.flight.clearance_m:g} m above home; {remedy}")
        if (points[:, 2] < self._ground(points) + clearance).any():
            return Problem(
                f"it comes within {self.flight.clearance_m:g} m of the terrain; {remedy}"
            )
        return None

    def problem_on_return(self, route: Array, height: float) -> Problem | None:
        """Return the sunlight that a failsafe may meet from anywhere on a route, or None.

        ``height`` is the return height, in metres above home.
        """
        problem = self.light.problem(of_ways_home(route, self.home, height))
        if not problem:
            return None
        text = f"on a failsafe's way home, {problem}, or move [flight] home_m"
        return problem.reworded(text, Places(keys=("flight.home_m",)))

    def nearest_mirror(self, points: Array, within: float) -> tuple[str, float] | None:
        """Return the id of the mirror nearest to any point (point, 3), and the gap in metres.

        The result is None if no mirror comes ``within`` so many metres.
        """
        reach = within + self.mirror_radius
        low_points = points[points[:, 2] < self.mirrors.maxes[2] + reach]
        if not len(low_points):
            return None
        distances, mirrors = self.mirrors.query(low_points, distance_upper_bound=reach)
        if not np.isfinite(distances).any():
            return None
        gap = max(0.0, float(distances.min()) - self.mirror_radius)
        return self.ids[mirrors[distances.argmin()]], gap

    def _ground(self, points: Array) -> Array:
        """Return the height of the highest terrain within the clearance around each point."""
        assert self.terrain
        return self.terrain.highest(points[:, :2], self.flight.clearance_m + STEP / 2)

    def hot_spot(self) -> Problem | None:
        """Return where the commanded groups overheat an obstacle or the ground, or None.

        The idle mirrors' light does not count, since it is there without the flight too.
        """
        light = replace(self.light, standing=())
        for beams in light.groups:
            origins, directions = beams.rays(light.sun)
            spots: list[tuple[str | None, Array]] = [(None, self._on_ground(origins, directions))]
            for obstacle in self.obstacles:
                spots.append((obstacle.name, _on_obstacle(obstacle, origins, directions)))
            for name, points in spots:
                if not len(points):
                    continue
                suns = light.suns(points, spread=0.0).max()
                if suns > light.limit:
                    text = (
                        f"the mirrors would throw up to {suns:.0f} suns on"
                        f" {name or 'the ground'}; {ANOTHER_START}"
                    )
                    obstacles = (name,) if name else ()
                    return Problem(text, Places(obstacles=obstacles, keys=(START_KEY,)))
        return None

    def _on_ground(self, origins: Array, directions: Array) -> Array:
        """Return the points (point, 3) at which rays first meet the ground, for those that do.

        Without a terrain, the ground is level with home.
        """
        if self.terrain:
            heights = origins[:, 2:] + _RANGES * directions[:, 2:]
            ray, step = np.nonzero(heights < self.terrain.top)
            points = origins[ray] + _RANGES[step, None] * directions[ray]
            is_buried = points[:, 2] < self.terrain.height(points[:, :2])
            _, first_of_each_ray = np.unique(ray[is_buried], return_index=True)
            return np.asarray(points[is_buried][first_of_each_ray])
        is_falling = directions[:, 2] < -LEAST_DIP
        origins, directions = origins[is_falling], directions[is_falling]
        drop = np.maximum(origins[:, 2:] - self.home[2], LEAST_MIRROR_HEIGHT)
        return np.asarray(origins - directions * drop / directions[:, 2:])


def sun_during_sortie(site: Site, flight: FlightSection, start: datetime) -> Array:
    """Return the directions to the sun (moment, 3) under which a sortie must be safe.

    They cover a whole battery, and a take-off that is early or late by the tolerance.
    """
    span = timedelta(minutes=flight.battery_minutes) + 2 * START_TOLERANCE
    moments = math.ceil(span / SUN_STEP) + 1
    return site.sun([start - START_TOLERANCE + step * SUN_STEP for step in range(moments)])


def gimbal_problem(shots: Sequence[Shot], flight: FlightSection) -> Problem | None:
    """Return the problem of the first shot whose pitch the gimbal cannot reach, or None."""
    lowest, highest = map(math.radians, flight.gimbal_pitch_deg)
    for shot in shots:
        if not lowest - ROUNDING <= shot.pitch <= highest:
            pitch_deg = math.degrees(shot.pitch)
            text = f"the gimbal cannot pitch to {pitch_deg:.0f}°; check [flight] gimbal_pitch_deg"
            return problem_with_keys(text, "flight.gimbal_pitch_deg")
    return None


def _on_obstacle(obstacle: ObstacleSection, origins: Array, directions: Array) -> Array:
    """Return the points (point, 3) of rays that lie on an obstacle, within the beams' margins."""
    margins = POSITION_MARGIN + _RANGES * DIRECTION_MARGIN
    # Most rays pass far by, as the map alone shows. There a ray o + t·d is nearest to the centre c
    # at t = (c − o)·d / |d|², where d is the level part of its direction: |d|² = 1 − d_up².
    to_centre = obstacle.centre_m - origins[:, :2]
    level_squared = np.maximum(1 - directions[:, 2] ** 2, 1e-12)
    closest_range = (dot(to_centre, directions[:, :2]) / level_squared).clip(0, BEAM_RANGE)
    miss = length(to_centre - closest_range[:, None] * directions[:, :2])
    is_near = miss < obstacle.radius_m + margins[-1]
    paths = origins[is_near, None] + _RANGES[:, None] * directions[is_near, None]
    return np.asarray(paths[obstacle_distance(obstacle, paths) < margins])


def _reaches_box(
    obstacle: ObstacleSection, clearance: float, low: list[float], high: list[float]
) -> bool:
    """Return whether an obstacle may come within the clearance of a box, given by two corners."""
    east, north = obstacle.centre_m
    reach = obstacle.radius_m + clearance
    is_near_east = low[0] - reach <= east <= high[0] + reach
    is_near_north = low[1] - reach <= north <= high[1] + reach
    return is_near_east and is_near_north and low[2] <= obstacle.height_m + clearance


def obstacle_distance(obstacle: ObstacleSection, points: Array) -> Array:
    """Return the metres from points (..., 3) to an obstacle's upright cylinder, or 0 inside it."""
    east = points[..., 0] - obstacle.centre_m[0]
    north = points[..., 1] - obstacle.centre_m[1]
    beside = np.maximum(np.sqrt(east**2 + north**2) - obstacle.radius_m, 0)
    above = np.maximum(points[..., 2] - obstacle.height_m, 0)
    return np.asarray(np.sqrt(beside**2 + above**2))


def points_along(route: Array) -> Array:
    """Return a route's corners and points at most `STEP` apart between them, as (point, 3)."""
    steps_per_leg = np.ceil(length(route[1:] - route[:-1]) / STEP)
    corner_numbers = np.zeros(len(route))
    corner_numbers[1:] = steps_per_leg.cumsum()
    numbers = np.arange(corner_numbers[-1] + 1)
    return np.array([np.interp(numbers, corner_numbers, axis) for axis in route.T]).T
