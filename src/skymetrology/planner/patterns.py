"""Flight patterns, as offsets (photo, 3) across, across and along an axis, and aiming the gimbal from them."""

from itertools import combinations, repeat

import numpy as np

from skymetrology.drone.plan import Shot
from skymetrology.numeric import Array, length
from skymetrology.plant.frames import azimuth_elevation


def meander(size: Array, step: float, least: int = 2) -> Array:
    """Rows to and fro, with a photo in the middle of each cell of a rectangle. Cells are at most ``step`` wide."""
    counts = np.maximum(least, np.ceil(size / step - 1e-9))
    across, up = (
        (np.arange(count) + 0.5 - count / 2) * side / count
        for side, count in zip(size, counts, strict=True)
    )
    x, y = np.meshgrid(across, up)
    x[1::2] = x[1::2, ::-1]
    return np.column_stack([x.ravel(), y.ravel(), np.zeros(x.size)])


def zigzag(size: Array, step: float, least: int = 2) -> Array:
    """The corners of legs from side to side of a rectangle, which cross its middle at most ``step`` apart."""
    legs = max(least, int(np.ceil(size[1] / step - 1e-9)))
    sides, heights = (-1.0) ** np.arange(1, legs + 2), np.linspace(-1, 1, legs + 1)
    return np.column_stack([sides * size[0] / 2, heights * size[1] / 2, np.zeros(legs + 1)])


def through_zigzag(size: Array, step: float, least: int) -> Array:
    """The same with legs from bottom to top, about ``step`` apart. The first and the last go straight up, so that the
    way in and the way on can be these."""
    legs = max(least, 2 * int(size[0] / step / 2) + 1)
    half_width, half_height = size * (1 - 1 / legs) / 2
    across = np.pad(np.linspace(-half_width, half_width, legs - 1), 1, "edge")
    return np.column_stack(
        [across, (-1.0) ** np.arange(1, legs + 2) * half_height, np.zeros(legs + 1)]
    )


def spiral(radius: tuple[float, float], angle: tuple[float, float], count: int) -> Array:
    """Radius and angle both run evenly from start to end, so the photos lie denser in the middle."""
    radii, angles = np.linspace(*radius, count), np.linspace(*angle, count)
    return np.column_stack([radii * np.cos(angles), radii * np.sin(angles), np.zeros(count)])


def line(size: float, count: int) -> Array:
    """Along the axis, outward."""
    return np.column_stack([np.zeros((count, 2)), np.linspace(-size / 2, size / 2, count)])


def aimed_shots(positions: Array, target: Array, group: str) -> list[Shot]:
    """A photo from each position, with the gimbal on ``target``."""
    yaws, pitches = azimuth_elevation(target - positions)
    distances = length(target - positions)
    return list(
        map(Shot, positions, yaws.tolist(), pitches.tolist(), repeat(group), distances.tolist())
    )


def short_tour(points: Array, start: Array) -> Array:
    """The points in an order that is short to fly from ``start``: nearest first, then crossings undone."""
    tour, left = [start], list(points)
    while left:
        tour.append(left.pop(int(length(np.array(left) - tour[-1]).argmin())))
    path, improved = np.array([*tour, start]), True
    while improved:
        improved = False
        for i, j in combinations(range(1, len(path) - 1), 2):
            now, swapped = (
                length(path[[i - 1, j + 1]] - path[ends]).sum() for ends in ([i, j], [j, i])
            )
            if swapped < now - 1e-6:
                path[i : j + 1], improved = path[i : j + 1][::-1].copy(), True
    return path[1:-1]
