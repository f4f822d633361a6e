"""A plant as flat arrays that the compiled tracer can read."""

from typing import NamedTuple

import numpy as np

from skymetrology.numeric import Array
from skymetrology.plant.mirror import Field

POST_RADIUS = 0.1


class Scene(NamedTuple):
    origins: Array  # (object, 3)
    object_to_site: Array  # (object, 3, 3)
    box: Array  # (2, 3): lowest and highest corner of an object, in its frame
    facets: Array  # (facet, 7): centre xyz, half sizes, tilts
    curvature: Array  # (2,)
    errors: Array  # (object, facet, y, x, layer), see `surface`
    posts: Array  # (object, 3): the top of an upright post
    ground: float
    top: float
    # A grid on the ground lists the objects above each cell, so that a ray tests only those on its way.
    grid_corner: Array  # (2,)
    grid_step: float
    grid_spans: Array  # (column, row, 2): start and end in grid_objects
    grid_objects: Array


def build_scene(field: Field, errors: Array, ground: float) -> Scene:
    mirror = field.mirror
    points = mirror.facet_points(np.linspace(-1, 1, 3))[0].reshape(-1, 3)
    slack = np.array([0, 0, 0.01 + np.abs(errors[..., 2]).max()])
    box = np.array([points.min(0) - slack, points.max(0) + slack])
    corners = field.to_site(np.arange(len(field))[:, None], box_corners(box))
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
        box=box,
        facets=np.column_stack([mirror.centres, mirror.half_sizes, mirror.tilts]),
        curvature=mirror.curvature,
        errors=np.ascontiguousarray(errors, np.float32),
        posts=field.pivots - np.array([0, 0, 2 * POST_RADIUS]),
        ground=float(ground),
        top=float(corners[..., 2].max()),
        grid_corner=corner,
        grid_step=step,
        grid_spans=np.column_stack([starts[:-1], starts[1:]]).reshape(columns, rows, 2),
        grid_objects=objects[order],
    )


def box_corners(box: Array) -> Array:
    """The 8 corners of a box given by its lowest and highest."""
    return np.stack(np.meshgrid(*box.T), -1).reshape(-1, 3)
