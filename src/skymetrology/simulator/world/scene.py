"""A plant as flat arrays that the compiled tracer can read."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from skymetrology.numeric import Array, length
from skymetrology.plant.frames import rotation
from skymetrology.plant.mirror import Field, Mirror
from skymetrology.plant.trough import SLEEVE_LENGTH
from skymetrology.simulator.world.as_built import AsBuilt, as_drawn

POST_RADIUS = 0.1
SWAY_ROOM = 0.05  # metres about each object's bounds, in which the wind may turn it
SWAY_TIME = 0.5  # seconds from one turn to an unrelated one; mirrors swing at a few hertz, and gusts are slower
NOWHERE = 1e6  # a missing facet reaches from here down to minus this, and so holds no point
STRIPS = 128
MOST_CELLS = 1000  # along each side of the grid, should a few objects lie far from the rest


class Absorber(NamedTuple):
    centres: Array  # (object, node, xz), evenly from the first support to the last
    supports: Array  # their y; none for a mirror without an absorber
    radius: float
    glass_radius: float
    support_half_width: float
    stray: float = (
        0.0  # at least how far the tube gets from the straight line at the height of its first node
    )
    # Its radiance in concentrated light over that of white paint in the sun: (object, node, angle),
    # with the angle evenly from −π to π, round from the vertex's side. Empty for a parked plant.
    glow: Array = np.zeros((0, 0, 0), np.float32)


NO_ABSORBER = Absorber(np.zeros((0, 0, 2), np.float32), np.zeros(0), 0.0, 0.0, 0.0)


class Scene(NamedTuple):
    origins: Array  # (object, 3)
    object_to_site: Array  # (object, 3, 3)
    box: Array  # (2, 3): lowest and highest corner of an object, in its frame
    mirror_top: float
    facets: Array  # (object, facet, 7): centre xyz, half sizes, tilts
    outlines: Array  # (object, facet, 4): the silver's lowest and highest x and y, from the facet's centre
    seats: Array  # (object, facet): how far each stands above its design
    droppings: Array  # (object, facet, 3): x and y from the facet's centre, and the radius
    facet_spans: (
        Array  # (strip, 2): the first and last facet that reach into each strip of the box along y
    )
    curvature: Array  # (object, 2)
    errors: Array  # (object, facet, y, x, layer), see `surface`
    dust: Array  # (object, facet, y, x): optical depth; empty for clean mirrors
    absorber: Absorber
    posts: Array  # (object, 3): the top of an upright post
    foundation: float  # half width of the slab at each post's foot
    masts: Array  # (mast, 4): each one's top, and its radius
    bounds: Array  # (object, 2, 3): lowest and highest corner in the site, with post and foundation
    extent: Array  # (2, 3): the same for all objects together; it stands on the ground
    # A grid over the extent lists each object in the cell of its middle, so that a ray tests only those on its way.
    grid_step: float
    grid_reach: Array  # (2,): how far east and north an object gets from its middle
    grid_starts: Array  # (column, row + 1): where each cell starts in grid_objects
    grid_objects: Array


def build_scene(
    field: Field,
    errors: Array,
    ground: float,
    absorber: Absorber = NO_ABSORBER,
    dust: Array | None = None,
    built: AsBuilt | None = None,
) -> Scene:
    mirror, built = field.mirror, built or as_drawn(field)
    outlines = built.outlines(field)
    overhang = float(np.maximum(np.abs(outlines) - mirror.half_sizes[:, None], 0).max())
    outlines[built.missing] = [[NOWHERE], [-NOWHERE]]
    own = [field.own_mirror(index) for index in range(len(field))] if field.makes else [mirror]
    facets = np.array(
        [np.column_stack([one.centres, one.half_sizes, one.tilts]) for one in own], np.float32
    )
    points = np.array([one.facet_points(np.linspace(-1, 1, 3))[0] for one in own]).reshape(-1, 3)
    bulge = max(errors[..., 2].max(), -errors[..., 2].min())  # without a copy of them all
    slack = np.array([0, 0, 0.01 + bulge + np.abs(built.seats[..., 2]).max()]) + 2 * overhang
    box = np.array([points.min(0) - slack, points.max(0) + slack])
    whole = box.copy()
    if len(absorber.supports):
        whole[0, 1] = min(box[0, 1], absorber.supports[0] - SLEEVE_LENGTH)
        whole[1, 1] = max(box[1, 1], absorber.supports[-1] + SLEEVE_LENGTH)
        whole[1, 2] = max(box[1, 2], absorber.centres[..., 1].max() + absorber.glass_radius)
        stray = length(absorber.centres - absorber.centres[:, :1] * (0, 1)).max()
        absorber = absorber._replace(
            centres=absorber.centres.astype(np.float32), stray=float(stray)
        )
    bounds = _bounds(field, whole, ground, max(POST_RADIUS, built.foundation))
    return Scene(
        origins=np.ascontiguousarray(field.origins),
        object_to_site=np.ascontiguousarray(field.object_to_site, np.float32),
        box=whole,
        mirror_top=float(box[1, 2]),
        facets=facets.repeat(len(field) // len(own), 0),
        outlines=outlines.reshape(len(field), -1, 4).astype(np.float32),
        seats=built.seats[..., 2].astype(np.float32),
        droppings=built.droppings.astype(np.float32),
        facet_spans=_facet_spans(mirror, whole[:, 1], overhang),
        curvature=np.array([one.curvature for one in own], np.float32).repeat(
            len(field) // len(own), 0
        ),
        errors=np.ascontiguousarray(errors, np.float32),
        dust=(
            np.zeros((0, 0, 0, 0), np.float32)
            if dust is None
            else np.ascontiguousarray(dust, np.float32)
        ),
        absorber=absorber,
        posts=field.pivots - np.array([0, 0, 2 * POST_RADIUS]),
        foundation=float(built.foundation),
        masts=np.ascontiguousarray(built.masts),
        **_indexed(bounds),
    )


def posed(scene: Scene, field: Field) -> Scene:
    """Return the scene with its objects turned about their pivots as in ``field``."""
    ground = float(scene.extent[0, 2])
    bounds = _bounds(field, scene.box, ground, max(POST_RADIUS, scene.foundation))
    return scene._replace(
        origins=np.ascontiguousarray(field.origins),
        object_to_site=np.ascontiguousarray(field.object_to_site, np.float32),
        **_indexed(bounds),
    )


def joined(scenes: Sequence[Scene]) -> Scene:
    """Of heliostats of several designs. A design with fewer facets than another lacks the rest."""
    most, box = max(one.facets.shape[1] for one in scenes), np.array([one.box for one in scenes])

    def together(name: str, blank: float | None = None) -> Array:
        parts = [getattr(one, name) for one in scenes]
        if blank is not None:
            widths = [
                [(0, (most - part.shape[1]) * (axis == 1)) for axis in range(part.ndim)]
                for part in parts
            ]
            parts = [
                np.pad(part, own, constant_values=blank)
                for part, own in zip(parts, widths, strict=True)
            ]
        return np.concatenate(parts)

    if len(scenes) == 1:
        return scenes[0]
    parts: dict[str, Any] = {name: together(name, 0.0) for name in ("seats", "droppings", "errors")}
    parts |= {
        name: together(name)
        for name in ("origins", "object_to_site", "curvature", "posts", "masts")
    }
    if len(scenes[0].dust):
        parts["dust"] = together("dust", 0.0)
    return scenes[0]._replace(
        box=np.array([box[:, 0].min(0), box[:, 1].max(0)]),
        mirror_top=max(one.mirror_top for one in scenes),
        facet_spans=np.tile([0, most - 1], (STRIPS, 1)),
        facets=together("facets", 1.0),
        outlines=together("outlines", NOWHERE),
        **parts | _indexed(together("bounds")),
    )


def _indexed(bounds: Array) -> dict[str, Any]:
    """The scene's fields that follow from its objects' bounds."""
    extent = np.array([bounds[:, 0].min(0), bounds[:, 1].max(0)])
    size, reach = (extent[1] - extent[0])[:2], (bounds[:, 1] - bounds[:, 0]).max(0)[:2] / 2
    step = float(max(2 * reach.min(), size.max() / MOST_CELLS))
    columns, rows = (size // step).astype(int) + 1
    column, row = ((bounds.mean(1) - extent[0])[:, :2] // step).astype(int).T
    cells = column * rows + row
    order = np.argsort(cells, kind="stable")
    starts = np.searchsorted(cells[order], np.arange(columns)[:, None] * rows + np.arange(rows + 1))
    grid = {"grid_step": step, "grid_reach": reach, "grid_starts": starts, "grid_objects": order}
    return {"bounds": bounds, "extent": extent, **grid}


def swayed(scene: Scene, sigma: float, random: np.random.Generator) -> Scene:
    """With each mirror turned at random."""
    return _turned(scene, random.normal(0, sigma, scene.origins.shape))


def swaying(scene: Scene, sigma: float, seconds: float, seed: Sequence[int]) -> Scene:
    """As `swayed`, at a moment of a motion that passes smoothly from one random turn to the next."""
    count, share = divmod(seconds / SWAY_TIME, 1)
    draws = (np.random.default_rng([*seed, int(count) + n]) for n in (0, 1))
    before, after = (random.normal(0, sigma, scene.origins.shape) for random in draws)
    return _turned(scene, np.cos(np.pi / 2 * share) * before + np.sin(np.pi / 2 * share) * after)


def _turned(scene: Scene, angles: Array) -> Scene:
    """A trough turns about its axis only, and a heliostat about both of its own."""
    axes = (0, 1, 0) if len(scene.absorber.supports) else (1, 1, 0)
    turns = rotation(angles * axes)
    return scene._replace(object_to_site=(scene.object_to_site @ turns).astype(np.float32))


def _bounds(field: Field, box: Array, ground: float, foot: float) -> Array:
    corners = field.to_site(np.arange(len(field))[:, None], box_corners(box))
    low = np.minimum(corners.min(1) - SWAY_ROOM, field.pivots - foot)
    high = np.maximum(corners.max(1) + SWAY_ROOM, field.pivots + foot)
    low[:, 2] = ground
    return np.stack([low, high], 1)


def _facet_spans(mirror: Mirror, ends: Array, overhang: float) -> Array:
    borders = np.linspace(ends[0], ends[1], STRIPS + 1)[:, None]
    low, high = (
        mirror.centres[:, 1] + way * (mirror.half_sizes[:, 1] + overhang + 1e-6) for way in (-1, 1)
    )
    first, last = (
        (high > borders[:-1]).argmax(1),
        len(mirror) - 1 - (low < borders[1:])[:, ::-1].argmax(1),
    )
    return np.column_stack([first, last])


def box_corners(box: Array) -> Array:
    """The 8 corners of a box given by its lowest and highest."""
    return np.stack(np.meshgrid(*box.T), -1).reshape(-1, 3)
