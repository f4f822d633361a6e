"""The design shape of a faceted mirror, and a field of such mirrors. Heliostats and troughs share both."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from skymetrology.numeric import Array, by_label, length
from skymetrology.plant.frames import (
    azimuth_elevation,
    heliostat_to_site,
    normal_from_slopes,
    rotated,
    rotated_back,
)


@dataclass(frozen=True, eq=False)
class Mirror:
    """Rectangular facets in the object's frame, each a paraboloid about its own centre.

    With d the distance (x, y) from a facet's centre, z = centre_z + tilt·d + curvature·d²/2.
    """

    centres: Array  # (facet, xyz)
    half_sizes: Array  # (facet, xy)
    tilts: Array  # (facet, xy): dz/dx and dz/dy at the centre
    curvature: Array  # (xy,): 1/2f, the same for all facets
    pivot_offset: float  # from the layout's point to the object's origin, along z
    is_dished: bool = (
        True  # whether a heliostat's facet centres lie on the paraboloid that they are canted to
    )

    def __len__(self) -> int:
        return len(self.centres)

    @cached_property
    def bounds(self) -> Array:
        """((x_min, y_min), (x_max, y_max))."""
        centres = self.centres[:, :2]
        return np.array([(centres - self.half_sizes).min(0), (centres + self.half_sizes).max(0)])

    @property
    def size(self) -> Array:
        return np.asarray(self.bounds[1] - self.bounds[0])

    @property
    def areas(self) -> Array:
        """Each facet's aperture area."""
        return np.asarray(4 * self.half_sizes.prod(1))

    @cached_property
    def corners(self) -> Array:
        """Of all facets: (corner, xyz)."""
        return self.facet_points(np.array([-1.0, 1.0]))[0].reshape(-1, 3)

    @cached_property
    def radius(self) -> float:
        """Of a sphere about the pivot that holds the mirror."""
        return float(length(self.corners + np.array([0, 0, self.pivot_offset])).max())

    @cached_property
    def powers(self) -> Array:
        """A heliostat's 1/f: that of its facets' canting, and that of each facet."""
        offsets, own = self.centres[:, :2] - self.centres[:, :2].mean(0), 2 * self.curvature[0]
        return np.array(
            [2 * (self.tilts * offsets).sum() / (offsets**2).sum() if len(self) > 1 else own, own]
        )

    @property
    def facet_focal_length(self) -> float:
        return 1 / float(self.powers[1]) if self.powers[1] else np.inf

    def surface(self, xy: Array, facet: Array) -> Array:
        """Points (..., 3) on the given facets, which are extended where ``xy`` lies outside them."""
        d = xy - self.centres[facet, :2]
        z = self.centres[facet, 2] + (d * (self.tilts[facet] + self.curvature * d / 2)).sum(-1)
        return np.concatenate([xy, z[..., None]], -1)

    def slopes(self, xy: Array, facet: Array) -> Array:
        """The design's dz/dx and dz/dy (..., 2)."""
        return np.asarray(self.tilts[facet] + self.curvature * (xy - self.centres[facet, :2]))

    def normals(self, xy: Array, facet: Array) -> Array:
        return normal_from_slopes(self.slopes(xy, facet))

    def inset(self, xy: Array, facet: Array) -> Array:
        """Distance from the facet's nearest edge; negative outside."""
        return np.asarray((self.half_sizes[facet] - np.abs(xy - self.centres[facet, :2])).min(-1))

    def nearest_facet(self, xy: Array) -> Array:
        return np.asarray(self.inset(xy[..., None, :], np.arange(len(self))).argmax(-1))

    def facet_points(self, steps: Array) -> tuple[Array, Array]:
        """A square grid on each facet, with ``steps`` from −1 to 1: points (facet, n², 3) and their facets."""
        grid = np.stack(np.meshgrid(steps, steps), -1).reshape(-1, 2)
        xy = self.centres[:, None, :2] + grid * self.half_sizes[:, None]
        facet = np.broadcast_to(np.arange(len(self))[:, None], xy.shape[:2])
        return self.surface(xy, facet), facet

    def intersect(
        self, origins: Array, rays: Array, facet: Array | None = None
    ) -> tuple[Array, Array]:
        """Where rays (n, 3) in the object's frame meet the given or else the nearest facet: points and facets."""
        points = origins - (origins[..., 2] / rays[..., 2])[..., None] * rays
        for step in range(6):  # Newton's method along the ray
            if step % 2 == 0:
                on = self.nearest_facet(points[..., :2]) if facet is None else facet
            above = points[..., 2] - self.surface(points[..., :2], on)[..., 2]
            descent = (self.slopes(points[..., :2], on) * rays[..., :2]).sum(-1) - rays[..., 2]
            points = points + (above / descent)[..., None] * rays
        return points, on

    def grid(self, cell: float | tuple[float, float], bounds: Array | None = None) -> "Grid":
        """Cells of about this size (x, y) that tile these bounds, or else the mirror's own."""
        corner, far = self.bounds if bounds is None else bounds
        counts = np.maximum(1, np.round((far - corner) / np.asarray(cell))).astype(int)
        x, y = (
            corner[n] + (np.arange(counts[n]) + 0.5) * (far - corner)[n] / counts[n] for n in (0, 1)
        )
        xy = np.stack(np.meshgrid(x, y), -1)
        inside = [
            self.half_sizes[:, n] - np.abs(along[:, None] - self.centres[:, n])
            for n, along in enumerate((x, y))
        ]
        facet = np.array([np.minimum(inside[0], row).argmax(1) for row in inside[1]])
        return Grid(x, y, self.surface(xy, facet), np.where(self.inset(xy, facet) >= 0, facet, -1))


@dataclass(frozen=True)
class Grid:
    """Cell centres on a mirror's design surface."""

    x: Array
    y: Array
    points: Array  # (y, x, 3)
    facet: Array  # (y, x); −1 in the gaps

    def window(self, facet: int) -> tuple[slice, slice]:
        """The rows and columns of one facet's cells."""
        return self.windows[facet]

    @cached_property
    def windows(self) -> dict[int, tuple[slice, slice]]:
        """Those of every facet that has cells."""
        windows = {}
        for facet in np.unique(self.facet[self.facet >= 0]).tolist():
            rows, columns = (np.flatnonzero((self.facet == facet).any(axis)) for axis in (1, 0))
            windows[facet] = np.s_[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
        return windows


@lru_cache(maxsize=4096)
def focused(flat: Mirror, canting: float, facet: float) -> Mirror:
    """A heliostat's design with these powers, 1/f."""
    xy, z = flat.centres[:, :2], flat.centres[:, 2]
    centres = np.column_stack([xy, z + flat.is_dished * canting * (xy**2).sum(1) / 4])
    return replace(flat, centres=centres, tilts=canting * xy / 2, curvature=np.full(2, facet / 2))


@dataclass(frozen=True)
class Makes:
    """How the heliostats of a mixed field differ."""

    names: tuple[str, ...]  # of the designs
    flat: tuple[Mirror, ...]  # each design, neither canted nor curved
    designs: Array  # (object,): which of those
    powers: Array  # (object, 2), as `Mirror.powers`

    def select(self, index: Array) -> "Makes":
        return replace(self, designs=self.designs[index], powers=self.powers[index])

    @property
    def typical(self) -> Mirror:
        """The largest of their designs, with the mean of its powers. Rounded, so that like groups share one mirror."""
        largest = max(
            set(self.designs.tolist()) or {0}, key=lambda number: self.flat[number].radius
        )
        powers = self.powers[self.designs == largest]
        return focused(self.flat[largest], *(powers.sum(0) / max(len(powers), 1)).round(5).tolist())

    def each(self, figure: Callable[[Mirror], Any]) -> Array:
        """A figure of each object's design."""
        return np.asarray(np.array([figure(mirror) for mirror in self.flat])[self.designs])


@dataclass(frozen=True)
class Field:
    """Objects, each at its place and angle.

    If they are of several `makes`, `mirror` is only the typical one. A part of one design then has the right facets,
    and `slopes` gives each object's own focal lengths.
    """

    ids: tuple[str, ...]
    mirror: Mirror
    pivots: Array  # (object, enu)
    object_to_site: Array  # (object, 3, 3)
    makes: Makes | None = None

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def normals(self) -> Array:
        return self.object_to_site[:, :, 2]

    @property
    def origins(self) -> Array:
        return np.asarray(
            self.pivots + self.each(lambda mirror: [mirror.pivot_offset]) * self.normals
        )

    @property
    def by_design(self) -> list[Array]:
        """The objects of each design."""
        return by_label(self.makes.designs) if self.makes else [np.arange(len(self))]

    def each(self, figure: Callable[[Mirror], Any]) -> Array:
        """A figure of each object's design, or the one that all share."""
        return self.makes.each(figure) if self.makes else np.asarray(figure(self.mirror))

    def own_mirror(self, index: int) -> Mirror:
        makes = self.makes
        return (
            focused(makes.flat[makes.designs[index]], *makes.powers[index].tolist())
            if makes
            else self.mirror
        )

    def slopes(self, index: int | Array, xy: Array, facet: Array) -> Array:
        """As `Mirror.slopes`, on the objects ``index``."""
        if not self.makes:
            return self.mirror.slopes(xy, facet)
        centres, powers = self.mirror.centres[facet, :2], self.makes.powers[index]
        return np.asarray((powers[..., :1] * centres + powers[..., 1:] * (xy - centres)) / 2)

    @property
    def footprints(self) -> Array:
        """Each mirror's corners (object, corner, east and north), as if it were laid level; for maps."""
        x_axis, y_axis = np.moveaxis(self.object_to_site[:, :2, :2], -1, 0)
        is_steep = (
            length(y_axis) < length(x_axis) - 1e-6
        )  # a heliostat's x stays level, and a trough's y
        y_axis = np.where(is_steep[:, None], x_axis[:, ::-1] * (-1, 1), y_axis)
        corners = (
            np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)])
            * self.each(lambda mirror: [mirror.size])
            / 2
        )
        return np.asarray(
            self.pivots[:, None, :2] + corners @ np.stack([y_axis[:, ::-1] * (1, -1), y_axis], 1)
        )

    def to_site(self, index: int | Array, points: Array) -> Array:
        """Points (..., 3) of the objects ``index`` in the site frame."""
        lifted = points + np.array([0, 0, self.mirror.pivot_offset])
        return np.asarray(self.pivots[index] + rotated(self.object_to_site[index], lifted))

    def to_object(self, index: int | Array, points: Array) -> Array:
        """The inverse of `to_site`."""
        about_pivot = rotated_back(self.object_to_site[index], points - self.pivots[index])
        return np.asarray(about_pivot - np.array([0, 0, self.mirror.pivot_offset]))

    def facing(self, ways: Array) -> "Field":
        """As heliostats, with their normals along these ways (object, 3)."""
        return replace(self, object_to_site=heliostat_to_site(*azimuth_elevation(ways)))

    def select(self, index: Array) -> "Field":
        makes = self.makes and self.makes.select(index)
        mirror = makes.typical if makes else self.mirror
        return Field(
            tuple(self.ids[i] for i in index),
            mirror,
            self.pivots[index],
            self.object_to_site[index],
            makes,
        )

    @classmethod
    def joined(cls, parts: Sequence["Field"]) -> "Field":
        """Of parts of one field."""
        makes, own = parts[0].makes, [part.makes for part in parts if part.makes]
        if makes:
            makes = replace(
                makes,
                designs=np.hstack([m.designs for m in own]),
                powers=np.vstack([m.powers for m in own]),
            )
        ids = tuple(name for part in parts for name in part.ids)
        pivots, axes = (
            np.vstack([part.pivots for part in parts]),
            np.vstack([part.object_to_site for part in parts]),
        )
        return cls(ids, makes.typical if makes else parts[0].mirror, pivots, axes, makes)
