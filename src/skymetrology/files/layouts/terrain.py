"""The height of the ground anywhere on the site, from a table of points in the site frame."""

from pathlib import Path

import numpy as np
import shapely
from scipy.spatial import KDTree, QhullError

from skymetrology.errors import InputError
from skymetrology.files.layouts.coordinates import SITE_REACH, require_known_axes
from skymetrology.files.tables import Column, read_table
from skymetrology.numeric import Array
from skymetrology.threads import single_threaded

# A circle is sampled in these directions (direction, east and north).
_BEARINGS = np.linspace(0, 2 * np.pi, 48, endpoint=False)
_CIRCLE = np.column_stack([np.sin(_BEARINGS), np.cos(_BEARINGS)])
# An area's outline is sampled at steps of this many metres, far finer than a terrain table.
_OUTLINE_STEP = 0.5


class Terrain:
    """The ground, as plane triangles between given points (point, enu), in metres.

    Beyond the outermost points, the ground is as high as the nearest one. ``top`` is the height of
    the highest point.
    """

    def __init__(self, points: Array) -> None:
        from scipy.interpolate import LinearNDInterpolator

        self._interpolate = LinearNDInterpolator(points[:, :2], points[:, 2])
        # The first call solves a tiny system for each triangle, which threads make very slow.
        with single_threaded():
            self._interpolate(points[0, :2])
        self._points = points
        self._tree = KDTree(points[:, :2])
        self.top = float(points[:, 2].max())

    def height(self, places: Array) -> Array:
        """Return the ground's height (...) at places (..., east and north)."""
        heights: Array = self._interpolate(places)
        is_beyond = np.isnan(heights)
        _, nearest = self._tree.query(places[is_beyond])
        heights[is_beyond] = self._points[nearest, 2]
        return heights

    def highest(self, places: Array, radius: float) -> Array:
        """Return the highest ground within ``radius`` of each place (place, east and north).

        Plane triangles are highest at a corner or where the circle cuts them, so it is enough to
        look at the given points within the circle, and at the circle itself.
        """
        on_circles = self.height(places[:, None] + radius * _CIRCLE)
        heights: Array = on_circles.max(axis=1, initial=-np.inf)
        pairs = KDTree(places).sparse_distance_matrix(self._tree, radius, output_type="ndarray")
        place_indices, point_indices = pairs["i"], pairs["j"]
        np.maximum.at(heights, place_indices, self._points[point_indices, 2])
        return heights

    def highest_within(self, area: shapely.Polygon) -> float:
        """Return the height of the highest ground within an area or on its outline."""
        east, north, up = self._points.T
        inside = up[shapely.contains_xy(area, east, north)]
        outline = shapely.get_coordinates(area.segmentize(_OUTLINE_STEP))
        return float(np.append(inside, self.height(outline)).max())


def read_terrain(path: Path) -> Terrain:
    """Read the terrain from a table of east_m, north_m and up_m in the site frame."""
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
