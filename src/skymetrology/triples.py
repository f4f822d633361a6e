"""Vectors as three numbers, for compiled loops that must allocate nothing."""

from skymetrology.numeric import Array, compiled_inner

Triple = tuple[float, float, float]


@compiled_inner
def at(values: Array, first: int) -> Triple:
    """Return three consecutive values of a flat array as a vector, from the index ``first``."""
    return values[first], values[first + 1], values[first + 2]


@compiled_inner
def plus(a: Triple, factor: float, b: Triple) -> Triple:
    """Return the vector a + factor · b."""
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]


@compiled_inner
def inner(a: Triple, b: Triple) -> float:
    """Return the scalar product a · b."""
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@compiled_inner
def cross(a: Triple, b: Triple) -> Triple:
    """Return the cross product a × b."""
    x = a[1] * b[2] - a[2] * b[1]
    y = a[2] * b[0] - a[0] * b[2]
    z = a[0] * b[1] - a[1] * b[0]
    return x, y, z
