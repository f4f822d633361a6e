"""Arithmetic on 16 vectors at once, and interpolation in tables, for the compiled tracer.

A `Vector` is a tuple of three `Lanes`, so that it stays in the processor's registers. Colours are
held in the same way. Only compiled code can call these functions.
"""

import math

import numpy as np

from skymetrology.numeric import Array
from skymetrology.simulator.tracer.lanes import Lanes, Mask, gather_four, inlined, spread

Vector = tuple[Lanes, Lanes, Lanes]


@inlined
def vector(row: Array) -> Vector:
    """Return the first three values of an array as the same vector in every lane."""
    return spread(row[0]), spread(row[1]), spread(row[2])


@inlined
def zero() -> Vector:
    """Return the zero vector in every lane."""
    return spread(0.0), spread(0.0), spread(0.0)


@inlined
def offset(point: Array, eye: Array) -> Vector:
    """Return the vector from the eye to a point, in every lane.

    The difference is taken in double precision. Single precision then suffices for it, however far
    away the site's origin is.
    """
    return spread(point[0] - eye[0]), spread(point[1] - eye[1]), spread(point[2] - eye[2])


@inlined
def dot(a: Vector, b: Vector) -> Lanes:
    """Return the scalar product a · b."""
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inlined
def cross(a: Vector, b: Vector) -> Vector:
    """Return the vector product a × b."""
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inlined
def minus(a: Vector, b: Vector) -> Vector:
    """Return the difference a − b."""
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@inlined
def along(start: Vector, step: Vector, times: Lanes) -> Vector:
    """Return start + times · step."""
    return start[0] + times * step[0], start[1] + times * step[1], start[2] + times * step[2]


@inlined
def scaled(a: Vector, factor: Lanes) -> Vector:
    """Return the vector multiplied by a factor."""
    return a[0] * factor, a[1] * factor, a[2] * factor


@inlined
def unit(a: Vector) -> Vector:
    """Return the vector scaled to the length 1."""
    return scaled(a, 1.0 / np.sqrt(dot(a, a)))


@inlined
def chosen(mask: Mask, a: Vector, b: Vector) -> Vector:
    """Return a in the lanes in which the mask is true, and b in the others."""
    return np.where(mask, a[0], b[0]), np.where(mask, a[1], b[1]), np.where(mask, a[2], b[2])


@inlined
def rotated(rotation: Array, a: Vector) -> Vector:
    """Return the vector multiplied by a rotation matrix (3, 3)."""
    return dot(vector(rotation[0]), a), dot(vector(rotation[1]), a), dot(vector(rotation[2]), a)


@inlined
def rotated_back(rotation: Array, a: Vector) -> Vector:
    """Return the vector multiplied by the transpose of a rotation matrix, which undoes it."""
    total = scaled(vector(rotation[0]), a[0])
    total = along(total, vector(rotation[1]), a[1])
    return along(total, vector(rotation[2]), a[2])


@inlined
def clipped(values: Lanes, low: float, high: float) -> Lanes:
    """Return the values limited to the range from low to high."""
    return np.minimum(np.maximum(values, low), high)


@inlined
def arccos(cosine: Lanes) -> Lanes:
    """Return the arccosine in radians, to within 7e-5, by Hastings's polynomial."""
    x = clipped(abs(cosine), 0.0, 1.0)
    angle = np.sqrt(1.0 - x) * (1.5707288 + x * (-0.2121144 + x * (0.0742610 - x * 0.0187293)))
    return np.where(cosine < 0.0, math.pi - angle, angle)


@inlined
def between(low: Vector, high: Vector, share: Lanes) -> Vector:
    """Return the linear interpolation that is ``low`` at the share 0 and ``high`` at 1."""
    return along(low, minus(high, low), share)


@inlined
def _cell(table: Array, column: Lanes, row: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Return the flat number of the node before a place in a table, and the place's offsets.

    The offsets are shares of the cell, along the row and down the column. Outside the table they
    leave the range from 0 to 1, so that interpolation extrapolates.
    """
    i = clipped(np.floor(column), 0.0, table.shape[1] - 2.0)
    j = clipped(np.floor(row), 0.0, table.shape[0] - 2.0)
    return j * table.shape[1] + i, column - i, row - j


@inlined
def value_at(table: Array, column: Lanes, row: Lanes) -> Lanes:
    """Return the value of a table (row, column) at fractional indices, interpolated bilinearly."""
    node, u, v = _cell(table, column, row)
    low_left, low_right, _, _ = gather_four(table, node)
    # The next row's pair is read as the last two of four values, so that no read passes the table's
    # end.
    _, _, high_left, high_right = gather_four(table, node + (table.shape[1] - 2))
    low = low_left + (low_right - low_left) * u
    high = high_left + (high_right - high_left) * u
    return low + (high - low) * v


@inlined
def vector_at(table: Array, column: Lanes, row: Lanes) -> Vector:
    """Return the vector of a table (row, column, 3) at fractional indices, as in `value_at`."""
    node, u, v = _cell(table, column, row)
    low = _toward_next(table, node, u)
    high = _toward_next(table, node + table.shape[1], u)
    return between(low, high, v)


@inlined
def _toward_next(table: Array, node: Lanes, share: Lanes) -> Vector:
    """Interpolate between a node's vector and the next node's, which are six values in a row."""
    # Values 0 to 3 and values 2 to 5 are read, so that no read goes beyond the six.
    here = gather_four(table, 3.0 * node)[:3]
    following = gather_four(table, 3.0 * node + 2.0)[1:]
    return between(here, following, share)
