"""A plant as flat arrays that the compiled tracer can read."""

from typing import NamedTuple

import numpy as np

from skymetrology.numeric import Array
from skymetrology.plant.mirror import Field, Mirror
from skymetrology.plant.trough import SLEEVE_LENGTH

POST_RADIUS = 0.1
STRIPS = 128


class Absorber(NamedTuple):
    centres: Array  # (object, node, xz), evenly from the first support to the last
    supports: Array  # their y; none for a mirror without an absorber
    radius: float
    glass_radius: float
    support_half_width: float


NO_ABSORBER = Absorber(np.zeros((0, 0, 2)), np.zeros(0), 0.0, 0.0, 0.0)


class Scene(NamedTuple):
    origins: Array  # (object, 3)
    object_to_site: Array  # (object, 3, 3)
    box: Array  # (2, 3): lowest and highest corner of an object, in its frame
    mirror_top: float
    facets: Array  # (facet, 7): centre xyz, half sizes, tilts
    facet_spans: Array  # (strip, 2): the first and last facet that reach into each strip of the box along y
    curvature: Array  # (2,)
    errors: Array  # (object, facet, y, x, layer), see `surface`
    dust: Array  # (object, facet, y, x): optical depth; empty for clean mirrors
    absorber: Absorber
    posts: Array  # (object, 3): the top of an upright post
    ground: float
    top: float
    # A grid on the ground lists the objects above each cell, so that a ray tests only those on its way.
    grid_corner: Array  # (2,)
    grid_step: float
    grid_spans: Array  # (column, row, 2): start and end in grid_objects
    grid_objects: Array


def build_scene(
    field: Field, errors: Array, ground: float, absorber: Absorber = NO_ABSORBER, dust: Array | None = None
) -> Scene:
    mirror = field.mirror
    points = mirror.facet_points(np.linspace(-1, 1, 3))[0].reshape(-1, 3)
    slack = np.array([0, 0, 0.01 + np.abs(errors[..., 2]).max()])
    box = np.array([points.min(0) - slack, points.max(0) + slack])
    whole = box.copy()
    if len(absorber.supports):
        whole[:, 1] = (
            min(box[0, 1], absorber.supports[0] - SLEEVE_LENGTH),
            max(box[1, 1], absorber.supports[-1] + SLEEVE_LENGTH),
        )
        whole[1, 2] = max(box[1, 2], absorber.centres[..., 1].max() + absorber.glass_radius)
    corners = field.to_site(np.arange(len(field))[:, None], box_corners(whole))
    low, high = corners.min(1)[:, :2] - POST_RADIUS, corners.max(1)[:, :2] + POST_RADIUS
    low, high = np.minimum(low, field.pivots[:, :2] - POST_RADIUS), np.maximum(high, field.pivots[:, :2] + POST_RADIUS)

    corner, step = low.min(0), float(mirror.size.min())
    first, last = ((low - corner) // step).astype(int), ((high - corner) // step).astype(int)
    columns, rows = last.max(0) + 1
    cells, objects = np.array(
        [
            (column * rows + row, index)
            for index in range(len(field))
            for column in range(first[index, 0], last[index, 0] + 1)
            for row in range(first[index, 1], last[index, 1] + 1)
        ]
    ).T
    order = np.argsort(cells, kind="stable")
    starts = np.searchsorted(cells[order], np.arange(columns * rows + 1))
    return Scene(
        origins=np.ascontiguousarray(field.origins),
        object_to_site=np.ascontiguousarray(field.object_to_site),
        box=whole,
        mirror_top=float(box[1, 2]),
        facets=np.column_stack([mirror.centres, mirror.half_sizes, mirror.tilts]),
        facet_spans=_facet_spans(mirror, whole[:, 1]),
        curvature=mirror.curvature,
        errors=np.ascontiguousarray(errors, np.float32),
        dust=np.zeros((0, 0, 0, 0), np.float32) if dust is None else np.ascontiguousarray(dust, np.float32),
        absorber=absorber,
        posts=field.pivots - np.array([0, 0, 2 * POST_RADIUS]),
        ground=float(ground),
        top=float(corners[..., 2].max()),
        grid_corner=corner,
        grid_step=step,
        grid_spans=np.column_stack([starts[:-1], starts[1:]]).reshape(columns, rows, 2),
        grid_objects=objects[order],
    )


def _facet_spans(mirror: Mirror, ends: Array) -> Array:
    borders = np.linspace(ends[0], ends[1], STRIPS + 1)[:, None]
    low, high = (mirror.centres[:, 1] + way * (mirror.half_sizes[:, 1] + 1e-6) for way in (-1, 1))
    first, last = (high > borders[:-1]).argmax(1), len(mirror) - 1 - (low < borders[1:])[:, ::-1].argmax(1)
    return np.column_stack([first, last])


def box_corners(box: Array) -> Array:
    """The 8 corners of a box given by its lowest and highest."""
    return np.stack(np.meshgrid(*box.T), -1).reshape(-1, 3)
