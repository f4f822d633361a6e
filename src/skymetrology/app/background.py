"""A picture under the map, from a local file."""

import sqlite3
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import tifffile
from pyproj import Transformer
from pyproj.exceptions import ProjError

from skymetrology.app.geotiff import system_of
from skymetrology.errors import InputError
from skymetrology.files.photos.images import encoded
from skymetrology.numeric import Array

ONLINE_HOST = "https://tile.openstreetmap.org"  # asked only once the user has turned it on
# An orthophoto is shrunk to this many pixels, since a browser pans a larger picture in jerks.
LONGEST_SIDE = 4096
# The level of a GeoTIFF that is read must fit into memory, so one with more pixels is refused.
MOST_PIXELS = 400_000_000
_DEEPEST_TILE_ZOOM = 30
_PIXEL_IS_POINT = 2  # GeoTIFF's code for a georeference that is tied to the pixels' centres
_WGS84 = 4326
_TO_BGRA = {1: cv2.COLOR_GRAY2BGRA, 3: cv2.COLOR_RGB2BGRA, 4: cv2.COLOR_RGBA2BGRA}  # by channels


@dataclass(frozen=True)
class Tiles:
    """An MBTiles file: an SQLite database of map tiles."""

    path: Path

    def ask(self, query: str, *values: int) -> Any:
        """Return the first row of an SQL query's answer, or None."""
        with closing(
            sqlite3.connect(f"{self.path.resolve().as_uri()}?mode=ro", uri=True)
        ) as database:
            return database.execute(query, values).fetchone()

    @property
    def zooms(self) -> tuple[int, int]:
        """The lowest and the highest zoom level that the file has."""
        return tuple(self.ask("select min(zoom_level), max(zoom_level) from tiles"))

    def tile(self, zoom: int, column: int, row: int) -> bytes | None:
        """Return a tile's picture, or None. ``row`` counts from the north, unlike the file's."""
        if not (0 <= zoom <= _DEEPEST_TILE_ZOOM and 0 <= column < 2**zoom and 0 <= row < 2**zoom):
            return None
        query = (
            "select tile_data from tiles where zoom_level = ? and tile_column = ? and tile_row = ?"
        )
        found = self.ask(query, zoom, column, 2**zoom - 1 - row)
        return bytes(found[0]) if found else None


@dataclass(frozen=True)
class Orthophoto:
    """One picture of the ground, with its edges along parallels and meridians."""

    png: bytes  # north up
    bounds: list[list[float]]  # latitude and longitude of the south-west and the north-east corner


def read_background(path: Path) -> Tiles | Orthophoto:
    """Read an MBTiles file or a GeoTIFF, or raise `InputError` with what is needed."""
    try:
        if path.suffix.lower() != ".mbtiles":
            return _orthophoto(path)
        first = Tiles(path).ask("select tile_data from tiles")
        if not first or cv2.imdecode(np.frombuffer(first[0], np.uint8), cv2.IMREAD_COLOR) is None:
            raise ValueError("it holds no pictures")
        return Tiles(path)
    except (OSError, ValueError, KeyError, ImportError, sqlite3.Error, ProjError) as error:
        raise InputError(
            f"{path}: it cannot be the background ({error}). Give an 8-bit GeoTIFF with an EPSG"
            " code, compressed with Deflate, or an MBTiles file of PNG or JPEG tiles."
        ) from None


def _orthophoto(path: Path) -> Orthophoto:
    """Read a GeoTIFF, shrink it, and warp it so that north is up."""
    with tifffile.TiffFile(path) as file:
        tags, levels = file.geotiff_metadata, file.series[0].levels
        if not tags:
            raise ValueError("it has no georeference")
        # Take the smallest of the overviews that is still large enough, or else the full picture.
        large_levels = [level for level in levels if max(level.shape) >= LONGEST_SIDE]
        level = large_levels[-1] if large_levels else levels[0]
        height, width = (levels[0].sizes[side] for side in ("height", "width"))
        if level.dtype != np.uint8 or level.sizes["height"] * level.sizes["width"] > MOST_PIXELS:
            raise ValueError("it is not of 8 bits, or is very large and has no overviews")
        # tifffile calls the axis of the colour channels "S". OpenCV needs it last.
        pixels = np.moveaxis(level.asarray(), 0, -1) if level.axes[0] == "S" else level.asarray()
    # These are the picture's four corners, as shares of its width and height.
    square = np.array([(0, 0), (1, 0), (1, 1), (0, 1)], float)
    corners = _in_degrees(tags, square * (width, height))
    shrink = min(1.0, LONGEST_SIDE / max(pixels.shape[:2]))
    pixels = cv2.resize(pixels, None, fx=shrink, fy=shrink, interpolation=cv2.INTER_AREA)
    code = _TO_BGRA[np.atleast_3d(pixels).shape[2]]

    # Over a plant, degrees are as good as linear in any projection, so four corners fix the warp.
    size = np.array(pixels.shape[1::-1])
    low = corners.min(0)
    high = corners.max(0)
    north_west = (low[0], high[1])
    # This is where the corners come to lie in the north-up picture, in pixels.
    upright = (corners - north_west) / (high - low) * (1, -1) * size
    # OpenCV counts from the first pixel's centre, and not from its outer corner.
    warp = cv2.getPerspectiveTransform(
        (square * size - 0.5).astype("f4"), (upright - 0.5).astype("f4")
    )
    pixels = cv2.warpPerspective(cv2.cvtColor(pixels, code), warp, size.tolist())
    return Orthophoto(encoded(".png", pixels), [low[::-1].tolist(), high[::-1].tolist()])


def _in_degrees(tags: dict[str, Any], pixels: Array) -> Array:
    """Return the longitude and latitude (place, 2) of places in a GeoTIFF's picture.

    ``pixels`` (place, 2) are columns and rows, counted from the picture's outer corner.
    """
    if tags.get("GTRasterTypeGeoKey") == _PIXEL_IS_POINT:
        pixels = pixels - 0.5
    if "ModelTransformation" in tags:
        matrix = np.reshape(tags["ModelTransformation"], (4, 4))
        places = pixels @ matrix[:2, :2].T + matrix[:2, 3]
    else:
        # A tie point is a pixel's column, row and 0, and then the x, y and z of that place.
        tie = np.ravel(tags["ModelTiepoint"])
        places = tie[3:5] + (pixels - tie[:2]) * tags["ModelPixelScale"][:2] * (1, -1)
    system, to_its_unit = system_of(tags)
    to_degrees = Transformer.from_crs(system, _WGS84, always_xy=True)
    return np.column_stack(to_degrees.transform(*(to_its_unit * places).T))
