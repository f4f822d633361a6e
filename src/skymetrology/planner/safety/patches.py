"""Where an aircraft may be, as bilinear patches (patch, 2, 2, 3). In a leg or a point, corners coincide."""

import math

import numpy as np

from skymetrology.numeric import Array, compiled

COARSE_SIZES, FINEST = (
    (
        16.0,
        4.0,
    ),
    1.0,
)  # metres; patches are cut ever finer, but only where they may be too bright


def of_points(points: Array) -> Array:
    return np.tile(points[:, None, None], (1, 2, 2, 1))


def of_legs(route: Array) -> Array:
    return _between(route, route)


def of_ways_home(route: Array, home: Array, height: float) -> Array:
    """From every point of the route, a failsafe climbs to ``height`` above home unless it is higher already, flies
    level to above home, and descends."""
    over = route[:, 2] - home[2] - height
    crossing = np.flatnonzero(over[:-1] * over[1:] < 0)
    shares = crossing + over[crossing] / (over[crossing] - over[crossing + 1])
    steps = np.sort(np.append(np.arange(len(route)), shares))
    route = np.column_stack([np.interp(steps, np.arange(len(route)), axis) for axis in route.T])
    raised, above_home = _corners_home(route, home, height)
    descent = np.array([home, above_home[raised[:, 2].argmax()]])
    return np.concatenate([_between(route, raised), _between(raised, above_home), of_legs(descent)])


def of_each_way_home(points: Array, home: Array, height: float) -> Array:
    """The same from single points: (point, leg, 2, 2, 3)."""
    ways = np.stack(np.broadcast_arrays(points, *_corners_home(points, home, height), home), 1)
    return np.stack([np.stack([ways[:, :-1], ways[:, 1:]], 2)] * 2, 3)


def narrowest_first(patches: Array) -> Array:
    """Return the patches in the order of their work: a short leg's ways home have few pieces, a long one's many."""
    first_sides = np.abs(patches[:, 1] - patches[:, 0]).max((1, 2))
    second_sides = np.abs(patches[:, :, 1] - patches[:, :, 0]).max((1, 2))
    pieces = (first_sides + COARSE_SIZES[0]) * (second_sides + COARSE_SIZES[0])
    return np.asarray(patches[np.argsort(pieces, kind="stable")])


def centres_of(patches: Array) -> Array:
    return np.asarray(np.einsum("pabi->pi", patches) / 4)


def _corners_home(points: Array, home: Array, height: float) -> tuple[Array, Array]:
    raised = np.column_stack([points[:, :2], np.maximum(points[:, 2], home[2] + height)])
    return raised, raised * (0, 0, 1) + home * (1, 1, 0)


def _between(one: Array, other: Array) -> Array:
    """The strip between two routes of equally many corners."""
    starts, ends = (slice(None, -1), slice(1, None)) if len(one) > 1 else (slice(None), slice(None))
    patches = np.empty((max(len(one) - 1, 1), 2, 2, 3))
    patches[:, 0, 0], patches[:, 0, 1] = one[starts], other[starts]
    patches[:, 1, 0], patches[:, 1, 1] = one[ends], other[ends]
    return patches


@compiled
def split(patches: Array, size: float) -> tuple[Array, Array]:
    """Pieces with no side longer than ``size``, and the patch that each is of. None reaches further from its centre."""
    counts = np.ones((len(patches), 2), np.int64)
    for index, patch in enumerate(patches):
        for side in range(2):
            counts[index, 0] = max(counts[index, 0], _pieces(patch[0, side], patch[1, side], size))
            counts[index, 1] = max(counts[index, 1], _pieces(patch[side, 0], patch[side, 1], size))
    parents = np.repeat(np.arange(len(patches)), counts[:, 0] * counts[:, 1])
    pieces, done = np.empty((len(parents), 2, 2, 3)), 0
    for index, patch in enumerate(patches):
        rows, columns = counts[index]
        for row, column, a, b in np.ndindex(rows, columns, 2, 2):
            u, v = (row + a) / rows, (column + b) / columns
            for axis in range(3):
                first = patch[0, 0, axis] + v * (patch[0, 1, axis] - patch[0, 0, axis])
                second = patch[1, 0, axis] + v * (patch[1, 1, axis] - patch[1, 0, axis])
                pieces[done + row * columns + column, a, b, axis] = first + u * (second - first)
        done += rows * columns
    return pieces, parents


@compiled
def _pieces(start: Array, end: Array, size: float) -> int:
    return math.ceil(
        math.sqrt((end[0] - start[0]) ** 2 + (end[1] - start[1]) ** 2 + (end[2] - start[2]) ** 2)
        / size
    )
