"""What a camera sees in the cells of a dusty mirror: the angles, and what is in the way.

Dust is measured by the sunlight that it scatters, against the image of the sky. So a cell needs
three free paths: to the lens, to the sun, and along the camera's reflected ray into the sky.

A *cell* is a small piece of a mirror, one pixel of its map. An *object* is a heliostat or a trough
module, and a *facet* is one of its panes.
"""

from dataclasses import dataclass
from datetime import datetime
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from skymetrology.numeric import Array, dot, length, unit
from skymetrology.optics.reflection import reflect
from skymetrology.plant.collectors import Collectors
from skymetrology.plant.drives import Drives, facing_sun
from skymetrology.plant.mirror import Field, Mirror
from skymetrology.plant.trough import Trough

# The least cosine of incidence. Flatter than 75°, a dust layer is no longer thin.
LEAST_COSINE = 0.25
# The sine of the lowest sky that may be mirrored. Below it may lie the plant, hills or haze.
LOWEST_SKY = np.sin(np.radians(10.0))
# Metres by which slope errors move a reflected ray near the tube.
SLOPE_ALLOWANCE = 0.03
# So many of the nearest mirrors are tried as obstacles: those all round one in a regular field.
NEIGHBOURS = 8
# The length of a ray into the sky, in metres.
ENDLESS = 1e6
# Radians by which a ray widens toward a far obstacle: the sun's half shadow, and twice a mirror's
# slope error.
RAY_SPREAD = 0.01
# A ray keeps so many times the margin from the rim of a mirror that might block it.
_RIM_MARGINS = 3
# These keep divisors from zero, for a level ray and for a vertical one.
_LEAST_RISE = 1e-9
_LEAST_LEVEL_SQUARED = 1e-12


@dataclass(frozen=True)
class Sightlines:
    """The angles under which a camera sees cells (...) of a mirror. Angles are in radians."""

    mu_sun: Array  # the cosine of the sun's angle from the normal
    mu_camera: Array  # the cosine of the camera's angle from the normal
    theta: Array  # between the sun and the sky that the cell reflects
    theta_back: Array  # between the sunlight's way and the way to the camera
    sky: Array  # (..., 3): the unit vector toward that sky, in the site frame


@dataclass(frozen=True)
class Mirrors:
    """A field of troughs or heliostats, parked as in the layout or following the sun."""

    parked: Field  # as in the layout
    trough: Trough | None  # None for heliostats
    tracking: bool = False
    aim: Array | None = None  # (enu,): the aim point of tracking heliostats
    obstacles: tuple[tuple[float, ...], ...] = ()  # upright cylinders: east, north, radius and top
    collectors: Collectors | None = None  # of troughs
    drives: Drives | None = None  # the elevations of tracking troughs, known only after the flight

    @property
    def rows(self) -> list[str]:
        """The name of each object's row, which is the id of that row's first object.

        A row runs along the troughs' axis, or for heliostats from west to east. A new one begins
        wherever the objects leave a gap of half a mirror's width across that direction.
        """
        field = self.parked
        across = np.array([0.0, 1, 0])
        if self.trough:
            across = np.cross(field.object_to_site[0, :, 1], (0, 0, 1))
        places = field.pivots @ across
        order = np.argsort(places, kind="stable")
        begins_row = np.diff(places[order]) > field.mirror.size[0] / 2
        row_of_object = np.empty(len(field), int)
        row_of_object[order] = np.append(0, np.cumsum(begins_row))
        _, first_of_row = np.unique(row_of_object, return_index=True)
        return [field.ids[first] for first in first_of_row[row_of_object]]

    @cached_property
    def loops(self) -> Array:
        """The name of each object's loop; empty where it is not known."""
        if not self.collectors:
            return np.full(len(self.parked), "")
        return np.array(self.collectors.module_loops)

    @cached_property
    def panel_names(self) -> list[str]:
        """What the facets are called, in the design that has the most."""
        if self.trough:
            return list(self.trough.panel_names)
        return [str(number) for number in range(self.parked.each(len).max())]

    def at(self, sun: Array, objects: Array, time: datetime | None = None) -> Field:
        """Return these objects as they stand under this sun, or by their drives at that time."""
        if self.drives and time:
            return self.drives.field_at(objects, time.timestamp())
        field = self.parked.select(objects)
        if not self.tracking:
            return field
        if self.aim is not None:
            return field.facing(sun + unit(self.aim - field.pivots))
        return facing_sun(field, sun)

    def standing(self, index: int, sun: Array, time: datetime | None = None) -> "Standing":
        """Return one mirror under this sun. The cost does not depend on the field's size."""
        return Standing(self, index, sun, time)

    def neighbours(self, index: int) -> Array:
        """Return the nearest other objects, which may shade this one, hide it or show in it."""
        ranks = list(range(2, NEIGHBOURS + 2))  # the nearest of all is the object itself
        _, nearest = self._pivot_tree.query(self.parked.pivots[index], ranks)
        # In a field with too few objects, the tree fills up with an index past the last.
        return np.asarray(nearest[nearest < len(self.parked)])

    @cached_property
    def _pivot_tree(self) -> KDTree:
        return KDTree(self.parked.pivots)


@dataclass(frozen=True)
class Standing:
    """One mirror among its neighbours, under one sun.

    Points and lenses are in the mirror's frame, and broadcast against each other.
    """

    mirrors: Mirrors
    index: int  # of this mirror among them
    sun: Array  # (enu,): the unit vector toward it
    time: datetime | None  # at which the drives' log is read, if there is one

    @cached_property
    def _alone(self) -> Field:
        """A field of this one mirror, as it stands."""
        return self.mirrors.at(self.sun, np.array([self.index]), self.time)

    @cached_property
    def _neighbours(self) -> Field:
        return self.mirrors.at(self.sun, self.mirrors.neighbours(self.index), self.time)

    @property
    def mirror(self) -> Mirror:
        """The design of this mirror."""
        return self._alone.mirror

    @property
    def object_to_site(self) -> Array:
        """The mirror's axes in the site frame, as the columns of a matrix (3, 3)."""
        return np.asarray(self._alone.object_to_site[0])

    def to_site(self, points: Array) -> Array:
        """Return points (..., 3) of the mirror's frame in the site frame."""
        return self._alone.to_site(0, points)

    def to_object(self, places: Array) -> Array:
        """Return places (..., 3) of the site in the mirror's frame."""
        return self._alone.to_object(0, places)

    def sightlines(self, points: Array, facet: Array, lens: Array) -> Sightlines:
        """Return the angles under which a ``lens`` sees ``points`` (..., 3) on these facets."""
        normals = self.mirror.normals(points[..., :2], facet)
        to_lens = unit(lens - points)
        to_sun = self.sun @ self.object_to_site
        reflected = reflect(to_lens, normals)
        mu_sun, mu_camera = np.broadcast_arrays(normals @ to_sun, dot(normals, to_lens))
        return Sightlines(
            mu_sun=mu_sun,
            mu_camera=mu_camera,
            theta=np.arccos(np.clip(reflected @ to_sun, -1, 1)),
            theta_back=np.arccos(np.clip(-to_lens @ to_sun, -1, 1)),
            sky=reflected @ self.object_to_site.T,
        )

    def clear(self, points: Array, facet: Array, lens: Array, margin: float) -> Array:
        """Return whether the lens sees sunlit glass that mirrors the open sky at these points.

        Every ray has to pass edges and obstacles with ``margin`` metres to spare.
        """
        lines = self.sightlines(points, facet, lens)
        to_site = self.object_to_site
        clear = np.minimum(lines.mu_sun, lines.mu_camera) > LEAST_COSINE
        clear &= lines.sky[..., 2] > LOWEST_SKY

        # In an oblique view, the margin covers a longer stretch of the facet.
        to_lens = unit(lens - points)
        cosine = np.maximum(lines.mu_camera, LEAST_COSINE)
        stretch = np.hypot(1, to_lens[..., :2] / cosine[..., None])
        from_centre = np.abs(points[..., :2] - self.mirror.centres[facet, :2])
        inset = self.mirror.half_sizes[facet] - from_centre
        clear &= (inset > margin * stretch).all(-1)

        points = np.broadcast_to(points, to_lens.shape)
        to_sun = np.broadcast_to(self.sun @ to_site, points.shape)
        to_sky = lines.sky @ to_site
        for rays, spare in (
            (to_lens, margin),
            (to_sun, margin),
            (to_sky, margin + SLOPE_ALLOWANCE),
        ):
            clear[clear] = ~self._blocked(points[clear], rays[clear], spare)

        for obstacle in self.mirrors.obstacles:
            places = self.to_site(points)
            clear &= ~_meets(obstacle, places, to_lens @ to_site.T, margin, length(lens - points))
            clear &= ~_meets(obstacle, places, self.sun, margin, ENDLESS)
            clear &= ~_meets(obstacle, places, lines.sky, margin, ENDLESS)
        return np.asarray(clear)

    def _blocked(self, points: Array, rays: Array, margin: float) -> Array:
        """Return whether rays meet this mirror's tube or supports, itself, or a neighbour."""
        trough = self.mirrors.trough
        rim_margin = _RIM_MARGINS * margin
        blocked = np.zeros(len(points), bool)
        if trough:
            blocked |= trough.obstructed(points, rays, margin)
            blocked |= trough.meets_itself(points, rays, rim_margin)

        neighbours = self._neighbours
        for neighbour, offset in enumerate(self._alone.origins - neighbours.origins):
            mirror = neighbours.mirror_of(neighbour)
            low, high = mirror.bounds

            # This mirror's origin and the rays, in the neighbour's frame.
            origin = offset @ neighbours.object_to_site[neighbour]
            neighbour_to_object = self.object_to_site.T @ neighbours.object_to_site[neighbour]
            starts = origin + points @ neighbour_to_object
            directions = rays @ neighbour_to_object
            if trough and abs(origin[0]) < high[0]:
                # It stands in the same row, whose mirrors `meets_itself` has covered.
                blocked |= trough.obstructed(starts, directions, margin)
                continue

            # The neighbour counts as a rectangle at the height of its rim.
            with np.errstate(divide="ignore", invalid="ignore"):
                along = (mirror.corners[:, 2].max() - starts[:, 2]) / directions[:, 2]
                xy = starts[:, :2] + along[:, None] * directions[:, :2]
            is_within = (xy > low - rim_margin) & (xy < high + rim_margin)
            blocked |= (along > 0) & is_within.all(1)
        return blocked


def _meets(
    obstacle: tuple[float, ...], starts: Array, rays: Array, margin: float, reach: Array | float
) -> Array:
    """Return whether unit rays come near an upright cylinder, below its top and in ``reach``."""
    *centre, radius, top = obstacle
    to_axis = np.array(centre) - starts[..., :2]
    level = rays[..., :2]
    to_top = (top - starts[..., 2]) / np.maximum(rays[..., 2], _LEAST_RISE)
    reach = np.minimum(reach, to_top)
    to_closest = dot(to_axis, level) / np.maximum(dot(level, level), _LEAST_LEVEL_SQUARED)
    along = np.clip(to_closest, 0, reach)
    miss = length(to_axis - along[..., None] * level)
    return np.asarray((reach > 0) & (miss < radius + margin + RAY_SPREAD * along))
