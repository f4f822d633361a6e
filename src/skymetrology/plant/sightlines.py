"""What a camera sees in the cells of a dusty mirror: the angles to sun and sky, and what is in the way."""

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

LEAST_COSINE = 0.25  # flatter than 75°, a dust layer is no longer thin
LOWEST_SKY = np.sin(np.radians(10.0))  # below, the mirror may show the plant, hills or haze
SLOPE_ALLOWANCE = 0.03  # metres by which slope errors move a reflected ray near the tube
NEIGHBOURS = 8
ENDLESS = 1e6  # metres, of a ray into the sky
RAY_SPREAD = (
    0.01  # radians, for a far obstacle: the sun's half shadow, and twice a mirror's slope error
)


@dataclass(frozen=True)
class Sightlines:
    mu_sun: Array
    mu_camera: Array
    theta: Array  # between the sun and the sky that the cell reflects
    theta_back: Array  # between the sunlight's way and the way to the camera
    sky: Array  # (..., 3) in the site frame


@dataclass(frozen=True)
class Mirrors:
    """Troughs or heliostats, parked as in the layout or following the sun."""

    parked: Field
    trough: Trough | None
    tracking: bool = False
    aim: Array | None = None  # of tracking heliostats
    obstacles: tuple[tuple[float, ...], ...] = ()  # upright cylinders: east, north, radius and top
    collectors: Collectors | None = None  # of troughs
    drives: Drives | None = None  # of tracking troughs, once they have been flown

    @property
    def rows(self) -> list[str]:
        """For each object, the id of the first in its row: a line along the troughs' axis, or from west to east."""
        field = self.parked
        across = (
            np.cross(field.object_to_site[0, :, 1], (0, 0, 1))
            if self.trough
            else np.array([0.0, 1, 0])
        )
        order = np.argsort(field.pivots @ across, kind="stable")
        row = np.empty(len(field), int)
        row[order] = np.append(
            0, np.cumsum(np.diff((field.pivots @ across)[order]) > field.mirror.size[0] / 2)
        )
        return [field.ids[first] for first in np.unique(row, return_index=True)[1][row]]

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
        """Return some of the objects as they stand under this sun, or as their drives had them at that time."""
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
        ranks = list(range(2, NEIGHBOURS + 2))
        _, nearest = self._pivot_tree.query(self.parked.pivots[index], ranks)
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
    index: int
    sun: Array  # in the site frame
    time: datetime | None

    @cached_property
    def _alone(self) -> Field:
        return self.mirrors.at(self.sun, np.array([self.index]), self.time)

    @cached_property
    def _neighbours(self) -> Field:
        return self.mirrors.at(self.sun, self.mirrors.neighbours(self.index), self.time)

    @property
    def mirror(self) -> Mirror:
        return self._alone.mirror

    @property
    def object_to_site(self) -> Array:
        return np.asarray(self._alone.object_to_site[0])

    def to_site(self, points: Array) -> Array:
        return self._alone.to_site(0, points)

    def to_object(self, places: Array) -> Array:
        return self._alone.to_object(0, places)

    def sightlines(self, points: Array, facet: Array, lens: Array) -> Sightlines:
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
        """Whether points are sunlit glass that shows the open sky, with ``margin`` metres to spare."""
        lines = self.sightlines(points, facet, lens)
        to_site = self.object_to_site
        clear = np.minimum(lines.mu_sun, lines.mu_camera) > LEAST_COSINE
        clear &= lines.sky[..., 2] > LOWEST_SKY

        to_lens = unit(lens - points)
        stretch = np.hypot(
            1, to_lens[..., :2] / np.maximum(lines.mu_camera, LEAST_COSINE)[..., None]
        )
        inset = self.mirror.half_sizes[facet] - np.abs(
            points[..., :2] - self.mirror.centres[facet, :2]
        )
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
        """Whether rays meet the mirror's own tube and supports, the mirror itself, or a neighbour."""
        trough = self.mirrors.trough
        blocked = np.zeros(len(points), bool)
        if trough:
            blocked = trough.obstructed(points, rays, margin) | trough.meets_itself(
                points, rays, 3 * margin
            )
        others = self._neighbours
        for other, offset in enumerate(self._alone.origins - others.origins):
            mirror = others.own_mirror(other)
            low, high = mirror.bounds
            origin = offset @ others.object_to_site[other]
            turn = self.object_to_site.T @ others.object_to_site[other]
            start = origin + points @ turn
            way = rays @ turn
            if (
                trough and abs(origin[0]) < high[0]
            ):  # in the same row, whose mirror `meets_itself` covers
                blocked |= trough.obstructed(start, way, margin)
                continue
            with np.errstate(divide="ignore", invalid="ignore"):
                along = (mirror.corners[:, 2].max() - start[:, 2]) / way[:, 2]
                xy = start[:, :2] + along[:, None] * way[:, :2]
            is_within = (xy > low - 3 * margin) & (xy < high + 3 * margin)
            blocked |= (along > 0) & is_within.all(1)
        return blocked


def _meets(
    obstacle: tuple[float, ...], starts: Array, rays: Array, margin: float, reach: Array | float
) -> Array:
    """Whether unit rays come near a cylinder while they are below its top, and within their ``reach``."""
    *centre, radius, top = obstacle
    offsets, level = np.array(centre) - starts[..., :2], rays[..., :2]
    reach = np.minimum(reach, (top - starts[..., 2]) / np.maximum(rays[..., 2], 1e-9))
    along = np.clip(dot(offsets, level) / np.maximum(dot(level, level), 1e-12), 0, reach)
    return np.asarray(
        (reach > 0)
        & (length(offsets - along[..., None] * level) < radius + margin + RAY_SPREAD * along)
    )
