"""Vectors as tuples, so that they live in registers. A component is `Lanes`, or one number for all lanes."""

import math

import numpy as np

from skymetrology.numeric import Array
from skymetrology.simulator.tracer.lanes import Lanes, Mask, gather_four, inlined, spread

Vector = tuple[Lanes, Lanes, Lanes]


@inlined
def vector(row: Array) -> Vector:
    return spread(row[0]), spread(row[1]), spread(row[2])


@inlined
def zero() -> Vector:
    return spread(0.0), spread(0.0), spread(0.0)


@inlined
def offset(point: Array, eye: Array) -> Vector:
    """From the eye to a point. Single precision suffices for that, however far the site's origin is."""
    return spread(point[0] - eye[0]), spread(point[1] - eye[1]), spread(point[2] - eye[2])


@inlined
def dot(a: Vector, b: Vector) -> Lanes:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inlined
def cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inlined
def minus(a: Vector, b: Vector) -> Vector:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@inlined
def along(start: Vector, step: Vector, times: Lanes) -> Vector:
    return start[0] + times * step[0], start[1] + times * step[1], start[2] + times * step[2]


@inlined
def scaled(a: Vector, factor: Lanes) -> Vector:
    return a[0] * factor, a[1] * factor, a[2] * factor


@inlined
def unit(a: Vector) -> Vector:
    return scaled(a, 1.0 / np.sqrt(dot(a, a)))


@inlined
def chosen(mask: Mask, a: Vector, b: Vector) -> Vector:
    return np.where(mask, a[0], b[0]), np.where(mask, a[1], b[1]), np.where(mask, a[2], b[2])


@inlined
def rotated(rotation: Array, a: Vector) -> Vector:
    return dot(vector(rotation[0]), a), dot(vector(rotation[1]), a), dot(vector(rotation[2]), a)


@inlined
def rotated_back(rotation: Array, a: Vector) -> Vector:
    return along(
        along(scaled(vector(rotation[0]), a[0]), vector(rotation[1]), a[1]),
        vector(rotation[2]),
        a[2],
    )


@inlined
def clipped(values: Lanes, low: float, high: float) -> Lanes:
    return np.minimum(np.maximum(values, low), high)


@inlined
def arccos(cosine: Lanes) -> Lanes:
    """Within 7e-5, by Hastings's polynomial."""
    x = clipped(abs(cosine), 0.0, 1.0)
    angle = np.sqrt(1.0 - x) * (1.5707288 + x * (-0.2121144 + x * (0.0742610 - x * 0.0187293)))
    return np.where(cosine < 0.0, math.pi - angle, angle)


@inlined
def between(low: Vector, high: Vector, share: Lanes) -> Vector:
    return along(low, minus(high, low), share)


@inlined
def _cell(table: Array, column: Lanes, row: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """The number of the node below and left of a place in a table, and the place's shares of that cell."""
    i, j = (
        clipped(np.floor(column), 0.0, table.shape[1] - 2.0),
        clipped(np.floor(row), 0.0, table.shape[0] - 2.0),
    )
    return j * table.shape[1] + i, column - i, row - j


@inlined
def value_at(table: Array, column: Lanes, row: Lanes) -> Lanes:
    """A table (row, column), interpolated."""
    node, u, v = _cell(table, column, row)
    a, b, _, _ = gather_four(table, node)
    _, _, c, d = gather_four(table, node + (table.shape[1] - 2))
    low, high = a + (b - a) * u, c + (d - c) * u
    return low + (high - low) * v


@inlined
def vector_at(table: Array, column: Lanes, row: Lanes) -> Vector:
    """A table (row, column, 3), interpolated."""
    node, u, v = _cell(table, column, row)
    return between(_toward_next(table, node, u), _toward_next(table, node + table.shape[1], u), v)


@inlined
def _toward_next(table: Array, node: Lanes, share: Lanes) -> Vector:
    return between(
        gather_four(table, 3.0 * node)[:3], gather_four(table, 3.0 * node + 2.0)[1:], share
    )
