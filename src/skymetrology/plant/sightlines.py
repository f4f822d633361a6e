"""What a camera sees in the cells of a dusty mirror: the angles to sun and sky, and what is in the way."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from skymetrology.numeric import Array, dot, length, unit
from skymetrology.optics.reflection import reflect
from skymetrology.plant.drives import facing_sun
from skymetrology.plant.mirror import Field
from skymetrology.plant.trough import Trough

LEAST_COSINE = 0.25  # flatter than 75°, a dust layer is no longer thin
LOWEST_SKY = np.sin(np.radians(10.0))  # below, the mirror may show the plant, hills or haze
SLOPE_ALLOWANCE = 0.03  # metres by which slope errors move a reflected ray near the tube
NEIGHBOURS = 8
ENDLESS = 1e6  # metres, of a ray into the sky
RAY_SPREAD = 0.01  # radians, for a far obstacle: the sun's half shadow, and twice a mirror's slope error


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

    @property
    def rows(self) -> list[str]:
        """For each object, the id of the first in its row: a line along the troughs' axis, or from west to east."""
        field = self.parked
        across = np.cross(field.object_to_site[0, :, 1], (0, 0, 1)) if self.trough else np.array([0.0, 1, 0])
        order = np.argsort(field.pivots @ across, kind="stable")
        row = np.empty(len(field), int)
        row[order] = np.append(0, np.cumsum(np.diff((field.pivots @ across)[order]) > field.mirror.size[0] / 2))
        return [field.ids[first] for first in np.unique(row, return_index=True)[1][row]]

    def at(self, sun: Array) -> Field:
        field = self.parked
        if not self.tracking:
            return field
        if self.aim is not None:
            return field.facing(sun + unit(self.aim - field.pivots))
        return facing_sun(field, sun)

    def sightlines(self, field: Field, index: int, points: Array, facet: Array, lens: Array, sun: Array) -> Sightlines:
        """``points`` and ``lens`` are in the object's frame and broadcast; ``sun`` is in the site's."""
        to_site = field.object_to_site[index]
        normals, to_lens, own_sun = field.mirror.normals(points[..., :2], facet), unit(lens - points), sun @ to_site
        reflected = reflect(to_lens, normals)
        theta, back = (np.arccos(np.clip(way @ own_sun, -1, 1)) for way in (reflected, -to_lens))
        mu_sun, mu_camera = np.broadcast_arrays(normals @ own_sun, dot(normals, to_lens))
        return Sightlines(mu_sun, mu_camera, theta, back, reflected @ to_site.T)

    def clear(
        self, field: Field, index: int, points: Array, facet: Array, lens: Array, sun: Array, margin: float
    ) -> Array:
        """Whether points are sunlit glass that shows the open sky, with ``margin`` metres to spare."""
        lines, to_site = self.sightlines(field, index, points, facet, lens, sun), field.object_to_site[index]
        clear = (np.minimum(lines.mu_sun, lines.mu_camera) > LEAST_COSINE) & (lines.sky[..., 2] > LOWEST_SKY)
        to_lens = unit(lens - points)
        stretch = np.hypot(1, to_lens[..., :2] / np.maximum(lines.mu_camera, LEAST_COSINE)[..., None])
        inset = field.mirror.half_sizes[facet] - np.abs(points[..., :2] - field.mirror.centres[facet, :2])
        clear &= (inset > margin * stretch).all(-1)
        points = np.broadcast_to(points, to_lens.shape)
        to_sun = np.broadcast_to(sun @ to_site, points.shape)
        for rays, spare in ((to_lens, margin), (to_sun, margin), (lines.sky @ to_site, margin + SLOPE_ALLOWANCE)):
            clear[clear] = ~self._blocked(field, index, points[clear], rays[clear], spare)
        if self.obstacles:
            places = field.to_site(index, points)
            ways = (to_lens @ to_site.T, length(lens - points)), (sun, ENDLESS), (lines.sky, ENDLESS)
            for obstacle, (rays, reach) in product(self.obstacles, ways):
                clear &= ~_meets(obstacle, places, rays, margin, reach)
        return np.asarray(clear)

    def _blocked(self, field: Field, index: int, points: Array, rays: Array, margin: float) -> Array:
        blocked, (low, high) = np.zeros(len(points), bool), field.mirror.bounds
        if trough := self.trough:
            blocked = trough.obstructed(points, rays, margin) | trough.meets_itself(points, rays, 3 * margin)
        top = field.mirror.corners[:, 2].max()
        for other in np.argsort(length(field.pivots - field.pivots[index]))[1 : NEIGHBOURS + 1]:
            origin = field.to_object(other, field.to_site(index, np.zeros(3)))
            turn = field.object_to_site[index].T @ field.object_to_site[other]
            start, way = origin + points @ turn, rays @ turn
            if self.trough and abs(origin[0]) < high[0]:  # in the same row, whose mirror `meets_itself` covers
                blocked |= self.trough.obstructed(start, way, margin)
                continue
            with np.errstate(divide="ignore", invalid="ignore"):
                along = (top - start[:, 2]) / way[:, 2]
                xy = start[:, :2] + along[:, None] * way[:, :2]
            blocked |= (along > 0) & ((xy > low - 3 * margin) & (xy < high + 3 * margin)).all(1)
        return blocked


def _meets(obstacle: tuple[float, ...], starts: Array, rays: Array, margin: float, reach: Array | float) -> Array:
    """Whether unit rays come near a cylinder while they are below its top, and within their ``reach``."""
    *centre, radius, top = obstacle
    offsets, level = np.array(centre) - starts[..., :2], rays[..., :2]
    reach = np.minimum(reach, (top - starts[..., 2]) / np.maximum(rays[..., 2], 1e-9))
    along = np.clip(dot(offsets, level) / np.maximum(dot(level, level), 1e-12), 0, reach)
    return np.asarray((reach > 0) & (length(offsets - along[..., None] * level) < radius + margin + RAY_SPREAD * along))
