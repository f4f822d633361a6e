"""The coordinate system of a GeoTIFF, which its keys give as one code or by its parts."""

from typing import Any

from pyproj import CRS
from pyproj.crs import CoordinateOperation, Datum, GeographicCRS, ProjectedCRS  # type: ignore[attr-defined]
from pyproj.crs.coordinate_operation import TransverseMercatorConversion

USER_DEFINED = 32767  # in place of a code, it says that other keys give the parts
# GeoTIFF's codes for a kind of system, a projection and a unit.
PROJECTED = 1
TRANSVERSE_MERCATOR = 1
METRE = 9001
# The other two units are the international foot and the US survey foot.
METRES_PER_UNIT = {METRE: 1.0, 9002: 0.3048, 9003: 1200 / 3937}


def system_of(keys: dict[str, Any]) -> tuple[CRS, float]:
    """Return a GeoTIFF's system, and the factor from the file's coordinates to its unit."""
    code = _code(keys, "ProjectedCSTypeGeoKey")
    if code:
        return CRS.from_epsg(code), 1.0
    geographic = _geographic(keys)
    if keys.get("GTModelTypeGeoKey") != PROJECTED and "ProjectedCSTypeGeoKey" not in keys:
        return geographic, 1.0
    unit = _code(keys, "ProjLinearUnitsGeoKey") or METRE
    if unit not in METRES_PER_UNIT:
        raise ValueError("its coordinates are neither metres nor feet")
    conversion = _projection(keys, METRES_PER_UNIT[unit])
    return ProjectedCRS(conversion, geodetic_crs=geographic), METRES_PER_UNIT[unit]


def _code(keys: dict[str, Any], name: str) -> int | None:
    """Return a key's EPSG code, or None if the key is absent or says that it has none."""
    code = int(keys.get(name, USER_DEFINED))
    return None if code in (0, USER_DEFINED) else code


def _geographic(keys: dict[str, Any]) -> CRS:
    """Return the system of latitude and longitude that the file's coordinates rest on."""
    system_code = _code(keys, "GeographicTypeGeoKey")
    if system_code:
        return CRS.from_epsg(system_code)
    datum_code = _code(keys, "GeogGeodeticDatumGeoKey")
    if datum_code:
        return GeographicCRS(datum=Datum.from_epsg(datum_code))
    raise ValueError("it names no datum")


def _projection(keys: dict[str, Any], metres_per_unit: float) -> CoordinateOperation:
    """Return the file's map projection, by its code or from a transverse Mercator's parts."""
    code = _code(keys, "ProjectionGeoKey")
    if code:
        return CoordinateOperation.from_epsg(code)
    if keys.get("ProjCoordTransGeoKey") != TRANSVERSE_MERCATOR:
        raise ValueError("its projection has no code")
    return TransverseMercatorConversion(
        latitude_natural_origin=keys.get("ProjNatOriginLatGeoKey", 0.0),
        longitude_natural_origin=keys["ProjNatOriginLongGeoKey"],
        false_easting=keys.get("ProjFalseEastingGeoKey", 0.0) * metres_per_unit,
        false_northing=keys.get("ProjFalseNorthingGeoKey", 0.0) * metres_per_unit,
        scale_factor_natural_origin=keys.get("ProjScaleAtNatOriginGeoKey", 1.0),
    )
