"""A plant as flat arrays that the compiled tracer can read.

An *object* is a heliostat or a trough module, as in `plant.mirror`. Lengths are in metres.

A *facet* is one pane of a mirror, and its *silver* is the part that reflects. A *sleeve* is the
bright shield round a trough's tube at each support.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from skymetrology.numeric import Array, length
from skymetrology.plant.frames import rotation
from skymetrology.plant.mirror import Field, Mirror
from skymetrology.plant.trough import SLEEVE_LENGTH
from skymetrology.simulator.world.as_built import AsBuilt, as_drawn, join_facets
from skymetrology.simulator.world.surface import HEIGHT

# The radius of the post that carries each object.
POST_RADIUS = 0.1
# Room about each object's bounds, within which the wind may turn it.
SWAY_ROOM = 0.05
# Seconds from one turn by the wind to an unrelated one. Mirrors swing at a few hertz, and gusts are
# slower.
SWAY_TIME = 0.5
# A missing facet's outline begins this far away, so that it holds no point.
NOWHERE = 1e6
# An object's box is cut into so many strips along y, each of which lists its facets.
STRIPS = 128
# The most cells along each side of the grid, should a few objects lie far from the rest.
MOST_CELLS = 1000
# Room above and below a mirror in its box, so that the box of a flat one has some thickness.
_BOX_ROOM = 0.01
# Room for rounding, by which a facet reaches into the next strip.
_STRIP_ROOM = 1e-6


class Absorber(NamedTuple):
    """The absorber tubes of all trough modules in a scene, each in its module's frame."""

    centres: Array  # (object, node, xz): the tube's axis, evenly from the first support to the last
    supports: Array  # (support,): their y; empty for mirrors without an absorber
    radius: float
    glass_radius: float
    support_half_width: float
    # No tube gets further than this from the line x = 0 at the height of its first node.
    stray: float = 0.0
    # (object, node, angle): the tube's radiance in concentrated light, over that of white paint in
    # the sun. The angle runs evenly from −π to π, from the vertex's side. Empty for a parked plant.
    glow: Array = np.zeros((0, 0, 0), np.float32)


NO_ABSORBER = Absorber(np.zeros((0, 0, 2), np.float32), np.zeros(0), 0.0, 0.0, 0.0)


class Scene(NamedTuple):
    """The mirrors, tubes, posts and masts of a plant, with an index that finds them along a ray."""

    origins: Array  # (object, 3): in the site frame
    object_to_site: Array  # (object, 3, 3)

    # These are in each object's frame.
    box: Array  # (2, 3): the lowest and the highest corner of a box that holds any object
    mirror_top: float  # the greatest z of any mirror; above it is only the absorber
    facets: Array  # (object, facet, 7): the centre xyz, the half sizes xy and the tilts xy
    # (object, facet, 4): the silver's lowest x and y and its highest, from the facet's centre.
    outlines: Array
    seats: Array  # (object, facet): how far each facet stands above its design
    droppings: Array  # (object, facet, 3): x and y from the facet's centre, and the radius
    facet_spans: Array  # (strip, 2): the first and the last facet that reach into each strip
    curvature: Array  # (object, xy): 1/2f of its facets
    errors: Array  # (object, facet, y, x, layer): of the surface; see `surface`
    dust: Array  # (object, facet, y, x): optical depth; empty for clean mirrors
    absorber: Absorber

    # These are in the site frame.
    posts: Array  # (object, 3): the top of an upright post
    foundation: float  # the half width of the slab at each post's foot
    masts: Array  # (mast, 4): each mast's top, and its radius
    bounds: Array  # (object, 2, 3): the lowest and the highest corner, with post and foundation
    extent: Array  # (2, 3): the same for all objects together; its lowest z is the ground

    # A grid over the extent lists each object in the cell that holds its middle.
    grid_step: float  # the side of a cell
    grid_reach: Array  # (2,): how far east and north any object reaches from its middle
    grid_starts: Array  # (column, row + 1): where each cell's list starts in grid_objects
    grid_objects: Array  # (object,): the objects' numbers, cell by cell


def build_scene(
    field: Field,
    errors: Array,
    ground: float,
    absorber: Absorber = NO_ABSORBER,
    dust: Array | None = None,
    built: AsBuilt | None = None,
) -> Scene:
    """Return the scene of a field whose mirrors are all of one design.

    ``field`` holds the true places and orientations, and ``ground`` is the height of the level
    ground in the site frame. ``errors`` and ``dust`` are as in `Scene`. Without ``built``, the
    facets' outlines are as drawn and nothing else stands in the field.
    """
    mirror = field.mirror
    built = built or as_drawn(field)
    outlines = built.outlines(field)
    overhang = float(np.maximum(np.abs(outlines) - mirror.half_sizes[:, None], 0).max())
    # `overhang` is the most by which any facet's silver reaches beyond its drawn edge.
    outlines[built.missing] = [[NOWHERE], [-NOWHERE]]

    # Heliostats may differ in their focal lengths. Otherwise one shape stands for all objects.
    shapes = [field.mirror_of(index) for index in range(len(field))] if field.makes else [mirror]
    objects_per_shape = len(field) // len(shapes)
    facets = [np.column_stack([shape.centres, shape.half_sizes, shape.tilts]) for shape in shapes]
    curvatures = [shape.curvature for shape in shapes]

    mirror_box = _mirror_box(shapes, errors, built, overhang)
    box = mirror_box
    if len(absorber.supports):
        box = _with_absorber(mirror_box, absorber)
        stray = length(absorber.centres - absorber.centres[:, :1] * (0, 1)).max()
        absorber = absorber._replace(
            centres=absorber.centres.astype(np.float32), stray=float(stray)
        )
    if dust is None:
        dust = np.zeros((0, 0, 0, 0), np.float32)
    bounds = _bounds(field, box, ground, max(POST_RADIUS, built.foundation))
    return Scene(
        origins=np.ascontiguousarray(field.origins),
        object_to_site=np.ascontiguousarray(field.object_to_site, np.float32),
        box=box,
        mirror_top=float(mirror_box[1, 2]),
        facets=np.array(facets, np.float32).repeat(objects_per_shape, 0),
        outlines=outlines.reshape(len(field), -1, 4).astype(np.float32),
        seats=built.seats[..., 2].astype(np.float32),
        droppings=built.droppings.astype(np.float32),
        facet_spans=_facet_spans(mirror, box[:, 1], overhang),
        curvature=np.array(curvatures, np.float32).repeat(objects_per_shape, 0),
        errors=np.ascontiguousarray(errors, np.float32),
        dust=np.ascontiguousarray(dust, np.float32),
        absorber=absorber,
        posts=field.pivots - np.array([0, 0, 2 * POST_RADIUS]),
        foundation=float(built.foundation),
        masts=np.ascontiguousarray(built.masts),
        **_indexed(bounds),
    )


def _mirror_box(shapes: Sequence[Mirror], errors: Array, built: AsBuilt, overhang: float) -> Array:
    """Return the corners (2, 3) of a box that holds any of these mirrors, with all its faults."""
    steps = np.linspace(-1, 1, 3)
    points = np.array([shape.facet_points(steps)[0] for shape in shapes]).reshape(-1, 3)
    heights = errors[..., HEIGHT]
    bulge = max(heights.max(), -heights.min())  # np.abs would copy them all
    room = np.array([0, 0, _BOX_ROOM + bulge + np.abs(built.seats[..., 2]).max()]) + 2 * overhang
    return np.array([points.min(0) - room, points.max(0) + room])


def _with_absorber(mirror_box: Array, absorber: Absorber) -> Array:
    """Return a mirror's box, widened to hold the tube and its sleeves."""
    box = mirror_box.copy()
    box[0, 1] = min(box[0, 1], absorber.supports[0] - SLEEVE_LENGTH)
    box[1, 1] = max(box[1, 1], absorber.supports[-1] + SLEEVE_LENGTH)
    box[1, 2] = max(box[1, 2], absorber.centres[..., 1].max() + absorber.glass_radius)
    return box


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
    """Return one scene of heliostats from the scenes of their several designs.

    Every object gets as many facets as the design with the most. The added ones are missing.
    """
    if len(scenes) == 1:
        return scenes[0]
    facet_count = max(scene.facets.shape[1] for scene in scenes)
    boxes = np.array([scene.box for scene in scenes])

    def by_object(name: str) -> Array:
        return np.concatenate([getattr(scene, name) for scene in scenes])

    def by_facet(name: str, blank: float = 0.0) -> Array:
        return join_facets([getattr(scene, name) for scene in scenes], facet_count, blank)

    return scenes[0]._replace(
        origins=by_object("origins"),
        object_to_site=by_object("object_to_site"),
        box=np.array([boxes[:, 0].min(0), boxes[:, 1].max(0)]),
        mirror_top=max(scene.mirror_top for scene in scenes),
        facets=by_facet("facets", blank=1.0),  # their half sizes are divisors
        outlines=by_facet("outlines", blank=NOWHERE),
        seats=by_facet("seats"),
        droppings=by_facet("droppings"),
        facet_spans=np.tile([0, facet_count - 1], (STRIPS, 1)),
        curvature=by_object("curvature"),
        errors=by_facet("errors"),
        dust=by_facet("dust") if len(scenes[0].dust) else scenes[0].dust,
        posts=by_object("posts"),
        masts=by_object("masts"),
        **_indexed(by_object("bounds")),
    )


def _indexed(bounds: Array) -> dict[str, Any]:
    """Return the fields of a `Scene` that follow from its objects' bounds: extent and grid."""
    extent = np.array([bounds[:, 0].min(0), bounds[:, 1].max(0)])
    size = (extent[1] - extent[0])[:2]
    reach = (bounds[:, 1] - bounds[:, 0]).max(0)[:2] / 2
    step = float(max(2 * reach.min(), size.max() / MOST_CELLS))
    columns, rows = (size // step).astype(int) + 1

    column, row = ((bounds.mean(1) - extent[0])[:, :2] // step).astype(int).T
    cell_of_object = column * rows + row
    order = np.argsort(cell_of_object, kind="stable")
    cell_numbers = np.arange(columns)[:, None] * rows + np.arange(rows + 1)
    return {
        "bounds": bounds,
        "extent": extent,
        "grid_step": step,
        "grid_reach": reach,
        "grid_starts": np.searchsorted(cell_of_object[order], cell_numbers),
        "grid_objects": order,
    }


def swayed(scene: Scene, sigma: float, random: np.random.Generator) -> Scene:
    """Return the scene with each mirror turned at random by the wind, by ``sigma`` radians."""
    return _turned(scene, random.normal(0, sigma, scene.origins.shape))


def swaying(scene: Scene, sigma: float, seconds: float, seed: Sequence[int]) -> Scene:
    """Return the scene at one moment of a smooth swaying, for the frames of a video.

    There is a new random turn every `SWAY_TIME`, which the ``seed`` and its number fix. Between two
    turns, a cosine and a sine weigh them. Their squares add up to 1, which keeps the standard
    deviation at ``sigma``.
    """
    number, share = divmod(seconds / SWAY_TIME, 1)

    def drawn(turn: int) -> Array:
        return np.random.default_rng([*seed, turn]).normal(0, sigma, scene.origins.shape)

    before = drawn(int(number))
    after = drawn(int(number) + 1)
    return _turned(scene, np.cos(np.pi / 2 * share) * before + np.sin(np.pi / 2 * share) * after)


def _turned(scene: Scene, angles: Array) -> Scene:
    """Turn the objects by ``angles`` (object, 3): troughs about y, heliostats about x and y."""
    axes = (0, 1, 0) if len(scene.absorber.supports) else (1, 1, 0)
    turns = rotation(angles * axes)
    return scene._replace(object_to_site=(scene.object_to_site @ turns).astype(np.float32))


def _bounds(field: Field, box: Array, ground: float, foot_half_width: float) -> Array:
    """Return the bounds (object, 2, 3) in the site of each object's box, post and foundation."""
    corners = field.to_site(np.arange(len(field))[:, None], box_corners(box))
    low = np.minimum(corners.min(1) - SWAY_ROOM, field.pivots - foot_half_width)
    high = np.maximum(corners.max(1) + SWAY_ROOM, field.pivots + foot_half_width)
    low[:, 2] = ground
    return np.stack([low, high], 1)


def _facet_spans(mirror: Mirror, ends: Array, overhang: float) -> Array:
    """Return the first and last facet (strip, 2) of each strip between the two y of ``ends``."""
    borders = np.linspace(ends[0], ends[1], STRIPS + 1)[:, None]
    half_lengths = mirror.half_sizes[:, 1] + overhang + _STRIP_ROOM
    ends_after_start = mirror.centres[:, 1] + half_lengths > borders[:-1]  # (strip, facet)
    starts_before_end = mirror.centres[:, 1] - half_lengths < borders[1:]
    first = ends_after_start.argmax(1)
    last = len(mirror) - 1 - starts_before_end[:, ::-1].argmax(1)
    return np.column_stack([first, last])


def box_corners(box: Array) -> Array:
    """Return the eight corners (8, 3) of a box that is given by its lowest and highest."""
    return np.stack(np.meshgrid(*box.T), -1).reshape(-1, 3)
