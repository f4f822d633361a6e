"""Flight patterns, and aiming the gimbal from them.

A pattern is an array (point, 3) of offsets in metres from its middle: x and y lie across an axis,
and z along it. A ``size`` is a rectangle's width and height.
"""

from itertools import combinations

import numpy as np

from skymetrology.drone.plan import Shot
from skymetrology.numeric import Array, length
from skymetrology.plant.frames import azimuth_elevation

# A count that exceeds a whole number by less than this does so through rounding alone.
_ROUNDING = 1e-9
# Metres that a change must shorten a tour by, so that rounding cannot keep the search going.
_LEAST_GAIN = 1e-6


def meander(size: Array, step: float, least: int = 2) -> Array:
    """Return rows to and fro, with a photo in the middle of each cell of a rectangle.

    The cells are at most ``step`` wide, and there are at ``least`` so many each way.
    """
    counts = np.maximum(least, np.ceil(size / step - _ROUNDING))
    x, y = np.meshgrid(_cell_centres(size[0], counts[0]), _cell_centres(size[1], counts[1]))
    x[1::2] = x[1::2, ::-1]  # every other row is flown backward
    return np.column_stack([x.ravel(), y.ravel(), np.zeros(x.size)])


def _cell_centres(side: float, count: float) -> Array:
    """Return the middles of so many equal cells along a side, counted from the side's middle."""
    return np.asarray((np.arange(count) + 0.5 - count / 2) * side / count)


def zigzag(size: Array, step: float, least: int = 2) -> Array:
    """Return the corners of at ``least`` so many legs from side to side of a rectangle.

    They rise from its bottom to its top, and cross its middle at most ``step`` apart.
    """
    legs = max(least, int(np.ceil(size[1] / step - _ROUNDING)))
    x = _alternating(legs + 1) * size[0] / 2
    y = np.linspace(-1, 1, legs + 1) * size[1] / 2
    return np.column_stack([x, y, np.zeros(legs + 1)])


def through_zigzag(size: Array, step: float, least: int) -> Array:
    """Return the corners of legs between a rectangle's bottom and top, about ``step`` apart.

    There are at ``least`` so many legs, and an odd number if ``least`` is odd. The first and the
    last then go straight up, along +y. So the drone's way from the previous pattern can serve as
    the first, and its way to the next as the last.
    """
    legs = max(least, 2 * int(size[0] / step / 2) + 1)
    # The corners keep half a leg's share of the size away from each edge of the rectangle.
    half_width, half_height = size * (1 - 1 / legs) / 2
    x = np.pad(np.linspace(-half_width, half_width, legs - 1), 1, "edge")
    y = _alternating(legs + 1) * half_height
    return np.column_stack([x, y, np.zeros(legs + 1)])


def _alternating(count: int) -> Array:
    """Return −1, 1, −1 and so on."""
    return np.asarray((-1.0) ** np.arange(1, count + 1))


def spiral(radius: tuple[float, float], angle: tuple[float, float], count: int) -> Array:
    """Return a spiral whose radius and angle, in radians, both run evenly from start to end.

    So the photos lie denser in the middle.
    """
    radii = np.linspace(*radius, count)
    angles = np.linspace(*angle, count)
    return np.column_stack([radii * np.cos(angles), radii * np.sin(angles), np.zeros(count)])


def line(size: float, count: int) -> Array:
    """Return so many points on a line of this length, outward along the axis."""
    return np.column_stack([np.zeros((count, 2)), np.linspace(-size / 2, size / 2, count)])


def aimed_shots(positions: Array, target: Array, group: str) -> list[Shot]:
    """Return a photo of the named group from each position (photo, 3), aimed at ``target``."""
    yaws, pitches = azimuth_elevation(target - positions)
    distances = length(target - positions)
    aims = zip(positions, yaws.tolist(), pitches.tolist(), distances.tolist(), strict=True)
    return [Shot(position, yaw, pitch, group, distance) for position, yaw, pitch, distance in aims]


def short_tour(points: Array, start: Array) -> Array:
    """Return the points (point, 3) in an order that is short to fly from ``start`` and back.

    The tour first goes to the nearest point each time. Then any part of it is reversed if that
    makes it shorter (2-opt), which undoes its crossings.
    """
    tour = [start]
    remaining = list(points)
    while remaining:
        nearest = int(length(np.array(remaining) - tour[-1]).argmin())
        tour.append(remaining.pop(nearest))
    path = np.array([*tour, start])
    improved = True
    while improved:
        improved = False
        for first, last in combinations(range(1, len(path) - 1), 2):
            neighbours = path[[first - 1, last + 1]]
            as_it_is = length(neighbours - path[[first, last]]).sum()
            if_reversed = length(neighbours - path[[last, first]]).sum()
            if if_reversed < as_it_is - _LEAST_GAIN:
                path[first : last + 1] = path[first : last + 1][::-1].copy()
                improved = True
    return path[1:-1]
