"""The design shape of a faceted mirror, and a field of such mirrors.

Heliostats and trough modules share these classes, and an *object* is either. A *facet* is one pane
of glass (a trough's panel). In an object's frame, x and y lie across the aperture and z points
toward the focus. Lengths are in metres. A *power* is 1 / focal length, and *canting* is the tilt
with which each facet is mounted so that all share a focus.
"""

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

# Newton's method brings a ray onto the mirror in so many steps. The surface is nearly flat.
_NEWTON_STEPS = 6
# `Makes.typical` rounds its mean powers to so many decimals, so that similar selections of a field
# share one cached mirror.
_POWER_DECIMALS = 5
# Two axes whose level parts differ by less than this are equally level, but for rounding.
_LEVEL_TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False)
class Mirror:
    """Rectangular facets in the object's frame, each a paraboloid about its centre.

    At the offset d = (x, y) from a facet's centre, z = centre_z + tilt·d + curvature·d²/2.
    """

    centres: Array  # (facet, xyz)
    half_sizes: Array  # (facet, xy)
    tilts: Array  # (facet, xy): dz/dx and dz/dy at the centre
    curvature: Array  # (xy,): 1/2f, the same for all facets
    pivot_offset: float  # from the layout's point, the pivot, to the object's origin along z
    # Whether a heliostat's facet centres lie on the paraboloid to which they are canted.
    is_dished: bool = True

    def __len__(self) -> int:
        return len(self.centres)

    @cached_property
    def bounds(self) -> Array:
        """The corners ((x_min, y_min), (x_max, y_max)) of the rectangle about all facets."""
        centres = self.centres[:, :2]
        return np.array([(centres - self.half_sizes).min(0), (centres + self.half_sizes).max(0)])

    @property
    def size(self) -> Array:
        """The mirror's width and length (xy,), with the gaps between its facets."""
        return np.asarray(self.bounds[1] - self.bounds[0])

    @property
    def areas(self) -> Array:
        """The aperture area (facet,) of each facet."""
        return np.asarray(4 * self.half_sizes.prod(1))

    @cached_property
    def corners(self) -> Array:
        """The corners (corner, xyz) of all facets."""
        points, _ = self.facet_points(np.array([-1.0, 1.0]))
        return points.reshape(-1, 3)

    @cached_property
    def radius(self) -> float:
        """The radius of the smallest sphere about the pivot that holds the mirror."""
        return float(length(self.corners + np.array([0, 0, self.pivot_offset])).max())

    @cached_property
    def powers(self) -> Array:
        """A heliostat's two powers: that of its facets' canting, and that of each facet.

        A paraboloid's slope is power · offset / 2, and the canting's power is the least-squares fit
        of that to the tilts. A single facet has no canting, so its power stands for both.
        """
        facet_power = 2 * self.curvature[0]
        if len(self) <= 1:
            return np.array([facet_power, facet_power])
        offsets = self.centres[:, :2] - self.centres[:, :2].mean(0)
        canting_power = 2 * (self.tilts * offsets).sum() / (offsets**2).sum()
        return np.array([canting_power, facet_power])

    @property
    def facet_focal_length(self) -> float:
        """The focal length of each facet, which is infinite for flat ones."""
        return 1 / float(self.powers[1]) if self.powers[1] else np.inf

    def surface(self, xy: Array, facet: Array) -> Array:
        """Return the points (..., 3) of these facets (...) at ``xy``, even beyond their edges."""
        d = xy - self.centres[facet, :2]
        z = self.centres[facet, 2] + (d * (self.tilts[facet] + self.curvature * d / 2)).sum(-1)
        return np.concatenate([xy, z[..., None]], -1)

    def slopes(self, xy: Array, facet: Array) -> Array:
        """Return the slopes dz/dx and dz/dy (..., 2) of these facets (...) at ``xy``."""
        return np.asarray(self.tilts[facet] + self.curvature * (xy - self.centres[facet, :2]))

    def normals(self, xy: Array, facet: Array) -> Array:
        """Return the unit normals (..., 3) of these facets (...) at ``xy``."""
        return normal_from_slopes(self.slopes(xy, facet))

    def inset(self, xy: Array, facet: Array) -> Array:
        """Return how far ``xy`` (..., 2) lies inside the facet's edges; negative if outside."""
        return np.asarray((self.half_sizes[facet] - np.abs(xy - self.centres[facet, :2])).min(-1))

    def nearest_facet(self, xy: Array) -> Array:
        """Return the number of the facet that holds each place (..., 2), or lies nearest."""
        return np.asarray(self.inset(xy[..., None, :], np.arange(len(self))).argmax(-1))

    def facet_points(self, steps: Array) -> tuple[Array, Array]:
        """Return a square grid of points (facet, n², 3) on each facet, and the facet of each.

        ``steps`` (n,) places the grid's lines, from −1 at one edge to 1 at the other.
        """
        grid = np.stack(np.meshgrid(steps, steps), -1).reshape(-1, 2)
        xy = self.centres[:, None, :2] + grid * self.half_sizes[:, None]
        facet = np.broadcast_to(np.arange(len(self))[:, None], xy.shape[:2])
        return self.surface(xy, facet), facet

    def intersect(
        self, origins: Array, rays: Array, facet: Array | None = None
    ) -> tuple[Array, Array]:
        """Return the points (n, 3) at which rays meet the mirror, and their facets (n,).

        ``origins`` and ``rays`` (n, 3) are in the object's frame. Each ray meets the given
        ``facet``, or else the nearest, which is extended beyond its edges if need be.
        """
        # Newton's method along each ray, from where it crosses the plane z = 0.
        points = origins - (origins[..., 2] / rays[..., 2])[..., None] * rays
        for step in range(_NEWTON_STEPS):
            if step % 2 == 0:  # the search for the facet is the dearest part
                facets = self.nearest_facet(points[..., :2]) if facet is None else facet
            above = points[..., 2] - self.surface(points[..., :2], facets)[..., 2]
            descent = (self.slopes(points[..., :2], facets) * rays[..., :2]).sum(-1) - rays[..., 2]
            points = points + (above / descent)[..., None] * rays
        return points, facets

    def grid(self, cell: float | tuple[float, float], bounds: Array | None = None) -> "Grid":
        """Return cells of about this size (x, y) that tile the ``bounds``, or else the mirror."""
        low, high = self.bounds if bounds is None else bounds
        size = high - low
        columns, rows = np.maximum(1, np.round(size / np.asarray(cell))).astype(int)
        x = low[0] + (np.arange(columns) + 0.5) * size[0] / columns
        y = low[1] + (np.arange(rows) + 0.5) * size[1] / rows
        xy = np.stack(np.meshgrid(x, y), -1)

        # This is `nearest_facet`, row by row, which needs no array of all cells by all facets.
        x_insets = self.half_sizes[:, 0] - np.abs(x[:, None] - self.centres[:, 0])
        y_insets = self.half_sizes[:, 1] - np.abs(y[:, None] - self.centres[:, 1])
        nearest = np.array([np.minimum(x_insets, row).argmax(1) for row in y_insets])
        facet = np.where(self.inset(xy, nearest) >= 0, nearest, -1)
        return Grid(x, y, self.surface(xy, nearest), facet)


@dataclass(frozen=True)
class Grid:
    """The centres of a map's cells on a mirror's design surface, in the object's frame."""

    x: Array  # (x,): of each column
    y: Array  # (y,): of each row
    points: Array  # (y, x, 3)
    facet: Array  # (y, x): the number of each cell's facet, or −1 in the gaps

    def window(self, facet: int) -> tuple[slice, slice]:
        """Return the rows and the columns that hold one facet's cells."""
        return self.windows[facet]

    @cached_property
    def windows(self) -> dict[int, tuple[slice, slice]]:
        """The rows and columns of every facet that has cells, by the facet's number."""
        windows = {}
        for facet in np.unique(self.facet[self.facet >= 0]).tolist():
            on_facet = self.facet == facet
            rows = np.flatnonzero(on_facet.any(1))
            columns = np.flatnonzero(on_facet.any(0))
            windows[facet] = np.s_[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
        return windows


@lru_cache(maxsize=4096)
def focused(flat: Mirror, canting: float, facet: float) -> Mirror:
    """Return a ``flat`` heliostat, canted to the power ``canting`` and curved to ``facet``.

    Both are powers, 1 / focal length. The paraboloid z = power · |xy|² / 4 has the slope
    power · xy / 2, and so the curvature power / 2.
    """
    xy, z = flat.centres[:, :2], flat.centres[:, 2]
    if flat.is_dished:
        z = z + canting * (xy**2).sum(1) / 4
    return replace(
        flat,
        centres=np.column_stack([xy, z]),
        tilts=canting * xy / 2,
        curvature=np.full(2, facet / 2),
    )


@dataclass(frozen=True)
class Makes:
    """The design and the focal lengths of each heliostat, in a field that mixes several."""

    names: tuple[str, ...]  # of the designs
    flat: tuple[Mirror, ...]  # each design, neither canted nor curved
    designs: Array  # (object,): the number of its design
    powers: Array  # (object, 2): of its canting and of its facets, as `Mirror.powers`

    def select(self, index: Array) -> "Makes":
        """Return the makes of the objects with these indices."""
        return replace(self, designs=self.designs[index], powers=self.powers[index])

    @property
    def typical(self) -> Mirror:
        """One mirror that stands for all: the largest design in use, with its mean powers."""
        in_use = set(self.designs.tolist()) or {0}
        largest = max(in_use, key=lambda design: self.flat[design].radius)
        powers = self.powers[self.designs == largest]
        mean_powers = powers.sum(0) / max(len(powers), 1)
        return focused(self.flat[largest], *mean_powers.round(_POWER_DECIMALS).tolist())

    def each(self, figure: Callable[[Mirror], Any]) -> Array:
        """Return ``figure(design)`` for each object (object, ...), given its flat design."""
        return np.asarray(np.array([figure(mirror) for mirror in self.flat])[self.designs])


@dataclass(frozen=True)
class Field:
    """Heliostats or trough modules, each at its place and orientation in the site frame.

    If they are of several `makes`, then `mirror` is only the typical one. A selection of one design
    has the right facets, and `slopes` and `mirror_of` give each object's focal lengths.
    """

    ids: tuple[str, ...]  # as in the layout
    mirror: Mirror
    pivots: Array  # (object, enu): the points about which they turn
    object_to_site: Array  # (object, 3, 3)
    makes: Makes | None = None  # None if all objects are alike

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def normals(self) -> Array:
        """The objects' z axes (object, enu): a heliostat's normal, or a trough's optical axis."""
        return self.object_to_site[:, :, 2]

    @property
    def origins(self) -> Array:
        """The origins (object, enu) of the objects' frames, which lie before their pivots."""
        pivot_offsets = self.each(lambda mirror: [mirror.pivot_offset])
        return np.asarray(self.pivots + pivot_offsets * self.normals)

    @property
    def by_design(self) -> list[Array]:
        """The indices of the objects, in one array for each design that is in use."""
        return by_label(self.makes.designs) if self.makes else [np.arange(len(self))]

    def each(self, figure: Callable[[Mirror], Any]) -> Array:
        """Return ``figure(design)`` for each object, or just once if all objects are alike."""
        return self.makes.each(figure) if self.makes else np.asarray(figure(self.mirror))

    def mirror_of(self, index: int) -> Mirror:
        """Return the mirror of one object, with that object's design and focal lengths."""
        if not self.makes:
            return self.mirror
        flat = self.makes.flat[self.makes.designs[index]]
        return focused(flat, *self.makes.powers[index].tolist())

    def slopes(self, index: int | Array, xy: Array, facet: Array) -> Array:
        """Return the design slopes (..., 2) of the objects ``index``, at ``xy`` on these facets."""
        if not self.makes:
            return self.mirror.slopes(xy, facet)
        centres = self.mirror.centres[facet, :2]
        powers = self.makes.powers[index]
        canting_power, facet_power = powers[..., :1], powers[..., 1:]
        return np.asarray((canting_power * centres + facet_power * (xy - centres)) / 2)

    @property
    def footprints(self) -> Array:
        """Each mirror's corners (object, corner, east and north) for a map, as if laid level."""
        # A heliostat's x axis stays level, and a trough's y axis does. The level one sets the
        # heading.
        x_axis, y_axis = np.moveaxis(self.object_to_site[:, :2, :2], -1, 0)
        y_is_tilted = length(y_axis) < length(x_axis) - _LEVEL_TOLERANCE
        # Swapping east and north and negating one of them turns a vector by a quarter circle.
        level_y = np.where(y_is_tilted[:, None], x_axis[:, ::-1] * (-1, 1), y_axis)
        level_x = level_y[:, ::-1] * (1, -1)
        sizes = self.each(lambda mirror: [mirror.size])
        corners = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)]) * sizes / 2
        return np.asarray(self.pivots[:, None, :2] + corners @ np.stack([level_x, level_y], 1))

    def to_site(self, index: int | Array, points: Array) -> Array:
        """Return points (..., 3) of the objects ``index`` in the site frame."""
        about_pivot = points + np.array([0, 0, self.mirror.pivot_offset])
        return np.asarray(self.pivots[index] + rotated(self.object_to_site[index], about_pivot))

    def to_object(self, index: int | Array, points: Array) -> Array:
        """Return points (..., 3) of the site in the frames of the objects ``index``."""
        about_pivot = rotated_back(self.object_to_site[index], points - self.pivots[index])
        return np.asarray(about_pivot - np.array([0, 0, self.mirror.pivot_offset]))

    def facing(self, ways: Array) -> "Field":
        """Return the field turned as heliostats turn, with normals along ``ways`` (object, 3)."""
        return replace(self, object_to_site=heliostat_to_site(*azimuth_elevation(ways)))

    def select(self, index: Array) -> "Field":
        """Return the field of the objects with these indices, in that order."""
        makes = self.makes and self.makes.select(index)
        return Field(
            ids=tuple(self.ids[i] for i in index),
            mirror=makes.typical if makes else self.mirror,
            pivots=self.pivots[index],
            object_to_site=self.object_to_site[index],
            makes=makes,
        )

    @classmethod
    def joined(cls, parts: Sequence["Field"]) -> "Field":
        """Return one field of several that were selected from the same field."""
        makes = parts[0].makes
        if makes:
            parts_makes = [part.makes for part in parts if part.makes]
            designs = np.hstack([part.designs for part in parts_makes])
            powers = np.vstack([part.powers for part in parts_makes])
            makes = replace(makes, designs=designs, powers=powers)
        return cls(
            ids=tuple(name for part in parts for name in part.ids),
            mirror=makes.typical if makes else parts[0].mirror,
            pivots=np.vstack([part.pivots for part in parts]),
            object_to_site=np.vstack([part.object_to_site for part in parts]),
            makes=makes,
        )
