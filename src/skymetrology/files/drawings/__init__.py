"""The one reader for drawings, of collectors and of fences: KML, KMZ, GeoJSON and shapefiles."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import shapely

from skymetrology.errors import InputError
from skymetrology.files.drawings.features import Drawn, Feature
from skymetrology.files.sections.tables import TableSection
from skymetrology.files.tables.accounts import Account, open_account
from skymetrology.numeric import Array
from skymetrology.plant.site import Site

if TYPE_CHECKING:
    from pyproj import CRS

__all__ = ["Drawing", "Feature", "is_drawing", "middle_of_drawing", "read_drawing"]

SUFFIXES = (".kml", ".kmz", ".geojson", ".json", ".shp")
# These belong to drawings too. They get advice on converting them, and are not tried as tables.
UNREAD_SUFFIXES = (".dbf", ".shx", ".prj", ".zip", ".dxf", ".dwg", ".gpkg")
# A feature more than this many metres from the site is in another coordinate system.
FURTHEST = 100_000.0


@dataclass(frozen=True)
class Drawing:
    """A drawing that has been read.

    Attributes:
        features: Its features in WGS 84: longitude and latitude in degrees, any height in metres.
        system: The coordinate system in which the file gave them.
        account: The record of how the file was read.
        section: What the campaign's [[tables]] says of the file.
    """

    features: list[Feature]
    system: "CRS"
    account: Account
    section: TableSection

    def error(self, text: str) -> InputError:
        """Return an error about this drawing, whose message starts with the file's path."""
        return InputError(f"{self.account.file}: {text}")

    def on_map(self, feature: Feature, part: shapely.Geometry, site: Site) -> shapely.Geometry:
        """Return a part of a feature in metres east and north of the site, without its heights."""

        def east_and_north(corners: Array) -> Array:
            longitude, latitude = corners.T
            geodetic = np.column_stack([latitude, longitude, np.full(len(corners), site.height)])
            places = site.from_geodetic(geodetic)
            if np.abs(places).max() > FURTHEST:
                order = (
                    f"in {self.system.name}, east first"
                    if self.system.is_projected
                    else "longitude first"
                )
                raise self.error(
                    f"{feature.label} lies far from [site], at latitude {latitude[0]:.4f} and "
                    f"longitude {longitude[0]:.4f}. Check [site]. The coordinates must be {order}."
                )
            return places[:, :2]

        return shapely.transform(part, east_and_north)


def is_drawing(path: Path) -> bool:
    """Return whether a file's name is that of a drawing, and not of a table."""
    return path.suffix.lower() in SUFFIXES + UNREAD_SUFFIXES


def read_drawing(path: Path, crs: str | None = None) -> Drawing:
    """Read every feature of a drawing, and convert it to WGS 84.

    The coordinates are in the system that [[tables]] gives for the file, or else in the one that
    the file states. Without either they are degrees if they can be, and otherwise in ``crs``.
    """
    account, section = open_account(path, "drawing")
    drawn = _read_by_format(path)
    geometries = np.array([feature.geometry for feature in drawn.features], object)
    corners = shapely.get_coordinates(geometries)
    if not np.isfinite(corners).all():
        raise InputError(f"{path}: some of its coordinates are not numbers. Export it again.")
    stated = section.crs or drawn.system or _assumed_system(account, corners, crs)
    system = _known_system(path, stated)
    account.rows = len(drawn.features)
    account.note(f"Coordinates are in {system.name}.")
    in_degrees = _in_degrees(path, geometries, system)
    features = [
        replace(feature, geometry=geometry)
        for feature, geometry in zip(drawn.features, in_degrees, strict=True)
    ]
    return Drawing(features, system, account, section)


def middle_of_drawing(path: Path, crs: str | None = None) -> tuple[float, float]:
    """Return the latitude and longitude of a drawing's middle, as the origin of a new site."""
    drawing = read_drawing(path, crs)
    corners = shapely.get_coordinates([feature.geometry for feature in drawing.features])
    if not len(corners):
        raise drawing.error("nothing is drawn in it. Save it again with its lines.")
    longitude, latitude = corners.T
    # Counted from the first corner, a site on the date line stays in one piece.
    eastward = (longitude - longitude[0] + 180) % 360 - 180
    middle_longitude = (longitude[0] + np.median(eastward) + 180) % 360 - 180
    middle_latitude = np.median(latitude)
    return round(float(middle_latitude), 6), round(float(middle_longitude), 6)


def _read_by_format(path: Path) -> Drawn:
    """Read a drawing with its format's library, which is imported only when it is needed."""
    match path.suffix.lower():
        case ".kml" | ".kmz":
            from skymetrology.files.drawings.kml import read_kml

            return read_kml(path)
        case ".shp":
            from skymetrology.files.drawings.shapefiles import read_shapefile

            return read_shapefile(path)
        case suffix if suffix in UNREAD_SUFFIXES:
            raise InputError(
                f"{path}: a {path.suffix} file is not read. Name a KML, KMZ or GeoJSON file, or "
                "the .shp of an unpacked shapefile. QGIS converts other formats to these."
            )
    from skymetrology.files.drawings.geojson import read_geojson

    return read_geojson(path)


def _assumed_system(account: Account, corners: Array, crs: str | None) -> str:
    """Return the system to assume for a file that states none, from the size of its coordinates."""
    path = account.file
    is_shapefile = path.suffix.lower() == ".shp"
    missing = (
        f"{path.with_suffix('.prj').name} is missing" if is_shapefile else "it names no system"
    )
    is_projected = np.abs(corners).max(initial=0) > 360
    if is_projected and not crs:
        raise InputError(
            f"{path}: its coordinates are not degrees, and {missing}. Export it in WGS 84, or set"
            " [site] crs."
        )
    system = crs if crs and is_projected else "EPSG:4326"
    if is_shapefile:
        taken_as = f"[site] crs, {system}" if is_projected else "degrees of WGS 84"
        account.warn(
            f"{missing}, so its coordinates were read as {taken_as}.", code="drawing-system"
        )
    return system


def _known_system(path: Path, name: str) -> "CRS":
    """Return the named coordinate system. Refuse one that does not place points on the earth."""
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    try:
        system = CRS(name)
        if system.is_projected or system.is_geographic:
            return system
    except CRSError:
        pass
    raise InputError(f"{path}: unknown coordinate system '{name[:60]}'. Export it in WGS 84.")


def _in_degrees(path: Path, geometries: Array, system: "CRS") -> Array:
    """Convert geometries from ``system`` to WGS 84 degrees, and their heights to metres."""
    from pyproj import Transformer
    from pyproj.exceptions import ProjError

    # Heights are in the unit of the system's own heights, or else of its eastings.
    has_lengths = system.is_projected or len(system.axis_info) == 3
    metres_per_unit = system.axis_info[-1].unit_conversion_factor if has_lengths else 1.0

    def converted(corners: Array) -> Array:
        longitude, latitude = to_degrees.transform(corners[:, 0], corners[:, 1])
        if not (np.all(np.abs(latitude) <= 90) and np.all(np.abs(longitude) <= 360)):
            raise InputError(
                f"{path}: its coordinates cannot be in {system.name}, or they lie far from [site]. "
                "They must be east or longitude first. Export it again in WGS 84."
            )
        return np.column_stack([longitude, latitude, corners[:, 2] * metres_per_unit])

    try:
        to_degrees = Transformer.from_crs(system.to_2d(), "EPSG:4326", always_xy=True)
    except ProjError:
        raise InputError(
            f"{path}: {system.name} cannot be converted to WGS 84. Export it in WGS 84."
        ) from None
    return np.asarray(shapely.transform(geometries, converted, include_z=True))
