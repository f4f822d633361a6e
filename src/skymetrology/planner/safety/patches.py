"""All the places where an aircraft may be, as bilinear patches that can be searched for sunlight.

A patch is the surface between four corners, and an array of them is (patch, 2, 2, 3), in metres in
the site frame. The ways home from all points of one leg sweep such surfaces. A leg itself, or a
point, is a patch whose corners coincide.

A failsafe is the aircraft's automatic return, and a point's "way home" is the path that it would
take from there. A place is "hot" if more reflected sunlight may reach it than the aircraft may get.
"""

import math

import numpy as np

from skymetrology.numeric import Array, compiled

# Metres. Patches are cut into pieces of these sizes in turn, but only where they may be too bright.
COARSE_SIZES = (16.0, 4.0)
# Metres. The estimate at the centres of pieces of this size decides.
FINEST = 1.0


def of_points(points: Array) -> Array:
    """Return one patch for each point (point, 3)."""
    return np.tile(points[:, None, None], (1, 2, 2, 1))


def of_legs(route: Array) -> Array:
    """Return one patch of no width for each leg of a route (corner, 3), or for its only point."""
    return _between(route, route)


def of_ways_home(route: Array, home: Array, height: float) -> Array:
    """Return the patches that a failsafe may cross, from any point of a route (corner, 3).

    It climbs to ``height`` above home unless it is higher already, flies level to above home, and
    descends.
    """
    route = _with_corners_at(route, home, height)
    raised, above_home = _corners_home(route, home, height)
    climbs = _between(route, raised)
    level_flights = _between(raised, above_home)
    highest = above_home[raised[:, 2].argmax()]
    descent = of_legs(np.array([home, highest]))
    return np.concatenate([climbs, level_flights, descent])


def _with_corners_at(route: Array, home: Array, height: float) -> Array:
    """Return the route with a corner added wherever a leg passes this height above home.

    Then each leg lies wholly below or wholly above it, and its ways home are bilinear.
    """
    excess = route[:, 2] - home[2] - height
    crossing = np.flatnonzero(excess[:-1] * excess[1:] < 0)
    share_of_leg = excess[crossing] / (excess[crossing] - excess[crossing + 1])
    # A crossing gets a fractional number between those of its leg's two corners.
    corner_numbers = np.arange(len(route))
    numbers = np.sort(np.append(corner_numbers, crossing + share_of_leg))
    return np.column_stack([np.interp(numbers, corner_numbers, axis) for axis in route.T])


def of_each_way_home(points: Array, home: Array, height: float) -> Array:
    """Return the three legs of each point's way home, as patches (point, leg, 2, 2, 3)."""
    raised, above_home = _corners_home(points, home, height)
    ways = np.stack(np.broadcast_arrays(points, raised, above_home, home), axis=1)
    legs = np.stack([ways[:, :-1], ways[:, 1:]], axis=2)
    return np.stack([legs, legs], axis=3)


def narrowest_first(patches: Array) -> Array:
    """Return the patches sorted by about how many coarse pieces they have, the fewest first.

    A search stops at the first hot place, so it should try the cheap patches before the dear ones.
    """
    first_sides = np.abs(patches[:, 1] - patches[:, 0]).max((1, 2))
    second_sides = np.abs(patches[:, :, 1] - patches[:, :, 0]).max((1, 2))
    pieces = (first_sides + COARSE_SIZES[0]) * (second_sides + COARSE_SIZES[0])
    return np.asarray(patches[np.argsort(pieces, kind="stable")])


def centres_of(patches: Array) -> Array:
    """Return the mean of each patch's four corners, as (patch, 3)."""
    return np.asarray(np.einsum("pabi->pi", patches) / 4)


def _corners_home(points: Array, home: Array, height: float) -> tuple[Array, Array]:
    """Return the two corners of each point's way home: after the climb, and above home."""
    raised = np.column_stack([points[:, :2], np.maximum(points[:, 2], home[2] + height)])
    # The second corner has the height of the first, and home's east and north.
    return raised, raised * (0, 0, 1) + home * (1, 1, 0)


def _between(route: Array, other: Array) -> Array:
    """Return the patches that join two routes of equally many corners, one for each leg."""
    starts = slice(None, -1) if len(route) > 1 else slice(None)
    ends = slice(1, None) if len(route) > 1 else slice(None)
    patches = np.empty((max(len(route) - 1, 1), 2, 2, 3))
    patches[:, 0, 0], patches[:, 0, 1] = route[starts], other[starts]
    patches[:, 1, 0], patches[:, 1, 1] = route[ends], other[ends]
    return patches


@compiled
def split(patches: Array, size: float) -> tuple[Array, Array]:
    """Cut patches into pieces, and return them with the index of the patch that each came from.

    No side of a piece is longer than ``size``, so none reaches further than that from its centre.
    """
    counts = np.ones((len(patches), 2), np.int64)
    for index, patch in enumerate(patches):
        for side in range(2):
            counts[index, 0] = max(counts[index, 0], _pieces(patch[0, side], patch[1, side], size))
            counts[index, 1] = max(counts[index, 1], _pieces(patch[side, 0], patch[side, 1], size))
    parents = np.repeat(np.arange(len(patches)), counts[:, 0] * counts[:, 1])
    pieces = np.empty((len(parents), 2, 2, 3))
    done = 0
    for index, patch in enumerate(patches):
        rows, columns = counts[index]
        for row, column, row_end, column_end in np.ndindex(rows, columns, 2, 2):
            piece = done + row * columns + column
            # This corner of the piece lies at (u, v) on the patch, where both run from 0 to 1.
            u = (row + row_end) / rows
            v = (column + column_end) / columns
            for axis in range(3):
                first = patch[0, 0, axis] + v * (patch[0, 1, axis] - patch[0, 0, axis])
                second = patch[1, 0, axis] + v * (patch[1, 1, axis] - patch[1, 0, axis])
                pieces[piece, row_end, column_end, axis] = first + u * (second - first)
        done += rows * columns
    return pieces, parents


@compiled
def _pieces(start: Array, end: Array, size: float) -> int:
    """Return into how many pieces a side must be cut, so that none is longer than ``size``."""
    east, north, up = end[0] - start[0], end[1] - start[1], end[2] - start[2]
    return math.ceil(math.sqrt(east**2 + north**2 + up**2) / size)
