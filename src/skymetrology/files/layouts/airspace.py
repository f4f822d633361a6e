"""The terrain, in the site frame."""

from pathlib import Path

import numpy as np
import shapely
from scipy.spatial import KDTree, QhullError

from skymetrology.errors import InputError
from skymetrology.files.layouts.table import SITE_REACH, require_known_axes
from skymetrology.files.tables import Column, read_table
from skymetrology.numeric import Array
from skymetrology.threads import single_threaded

_BEARINGS = np.linspace(0, 2 * np.pi, 48, endpoint=False)
_CIRCLE = np.column_stack([np.sin(_BEARINGS), np.cos(_BEARINGS)])


class Terrain:
    """The ground: linear between a table's points (point, 3), and as high as the nearest one beyond them."""

    def __init__(self, points: Array) -> None:
        from scipy.interpolate import LinearNDInterpolator

        self._between = LinearNDInterpolator(points[:, :2], points[:, 2])
        with (
            single_threaded()
        ):  # its first use solves a tiny system per triangle, which threads make very slow
            self._between(points[0, :2])
        self._points, self._tree = points, KDTree(points[:, :2])
        self.top = float(points[:, 2].max())

    def height(self, places: Array) -> Array:
        """At places (..., east and north)."""
        heights: Array = self._between(places)
        beyond = np.isnan(heights)
        heights[beyond] = self._points[self._tree.query(places[beyond])[1], 2]
        return heights

    def highest(self, places: Array, radius: float) -> Array:
        """Within ``radius`` of each place (place, 2). Plane pieces peak at the table's points or on the circle."""
        heights: Array = self.height(places[:, None] + radius * _CIRCLE).max(1, initial=-np.inf)
        within = KDTree(places).sparse_distance_matrix(self._tree, radius, output_type="ndarray")
        np.maximum.at(heights, within["i"], self._points[within["j"], 2])
        return heights

    def highest_within(self, area: shapely.Polygon) -> float:
        inside = self._points[shapely.contains_xy(area, *self._points[:, :2].T), 2]
        return float(
            np.append(inside, self.height(shapely.get_coordinates(area.segmentize(0.5)))).max()
        )


def read_terrain(path: Path) -> Terrain:
    columns = [
        Column("east_m", aliases=("x",), limits=SITE_REACH),
        Column("north_m", aliases=("y",), limits=SITE_REACH),
        Column("up_m", aliases=("z",), limits=(-1000, 1000)),
    ]
    table = read_table(path, columns)
    require_known_axes(table, "east_m", "north_m")
    try:
        return Terrain(np.column_stack([table[column.name] for column in columns]))
    except QhullError:
        raise InputError(
            f"{path}: the terrain's points lie in a line. Give at least three that span the site."
        ) from None
