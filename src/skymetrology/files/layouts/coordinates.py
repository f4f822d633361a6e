"""A table's places in whichever coordinates they come: degrees, a map projection, or the site's own metres."""

import math
import re
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from skymetrology.files.sections.common import SiteSection
from skymetrology.files.tables import Column, Table
from skymetrology.files.tables.headings import ELLIPSOID, SEA_LEVEL
from skymetrology.numeric import Array
from skymetrology.plant.site import METRES_PER_DEGREE

if TYPE_CHECKING:
    from pyproj import CRS

LOCAL, GRID, DEGREES = (
    ("east_m", "north_m"),
    ("easting_m", "northing_m"),
    ("longitude_deg", "latitude_deg"),
)
NEAR_DEG = 0.3  # places further from the site than this are not of it
LATITUDES = ("lat", "gps latitude", "gps lat", "y/latitude*")
LONGITUDES = ("lon", "long", "lng", "gps longitude", "gps longtitude", "gps lon", "x/longitude*")
HEIGHTS = ("z", "z/altitude", "loc z", "pos z", "z up", "altitude", "alt", "hgt", "h")
_EASTINGS = (
    "x",
    "x/easting",
    "x/longitude",
    "loc x",
    "pos x",
    "x east",
    "utm x",
    "utm e",
    "e",
    "coordinate1",
    "x est",
)
_NORTHINGS = (
    "y",
    "y/northing",
    "y/latitude",
    "loc y",
    "pos y",
    "y north",
    "utm y",
    "utm n",
    "n",
    "coordinate2",
    "y est",
)
GRID_COLUMNS = (
    Column("easting_m", aliases=_EASTINGS, required=False, partner="northing_m"),
    Column("northing_m", aliases=_NORTHINGS, required=False, partner="easting_m"),
)
_SYSTEM = re.compile(
    r"(?P<wkt>\b(?:GEOGCS|PROJCS|COMPD_CS|GEOCCS|LOCAL_CS|[A-Z]+CRS)\[.*\])|(?P<proj>\+proj=.*)"
    r"|(?P<code>EPSG::? ?\d+(?:\+\d+)?)|WGS ?84 UTM (?P<zone>\d+) ?(?P<half>[NS])",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Places:
    longitude_deg: Array
    latitude_deg: Array
    north: Array  # the true bearing of the table's north at each, in radians
    metres_per_unit: float  # of the coordinates as they are written


def stated_system(table: Table) -> "CRS | None":
    """The one that the campaign gives for this table, or that the table names above its header."""
    found = next(filter(None, map(_SYSTEM.search, table.sheet.preamble)), None)
    if not (table.section.crs or found):
        return None
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    if table.section.crs or not found:
        return CRS(table.section.crs)
    text = (
        f"EPSG:{(32600 if found['half'] in 'Nn' else 32700) + int(found['zone'])}"
        if found["zone"]
        else found[0]
    )
    try:
        return CRS(text.replace("::", ":") if found["code"] else text)
    except CRSError:
        if re.match(r'GEOGCS\["WGS ?84"', text):
            return CRS("EPSG:4326")
        raise table.error(
            f"its coordinate system '{text[:60]}' is not known. Give it as [[tables]] crs."
        ) from None


def map_system(table: Table, site: SiteSection | None) -> "CRS | None":
    """That of its easting and northing, if any places them on the earth."""
    if (system := stated_system(table)) is None and site and site.crs:
        from pyproj import CRS

        return CRS(site.crs)
    return system if system and (system.is_projected or system.is_geographic) else None


def in_degrees(x: Array, y: Array) -> Places:
    return Places(
        (x + 180) % 360 - 180 if np.nanmax(np.abs(x)) > 180 else x,
        y,
        np.zeros(len(x)),
        METRES_PER_DEGREE,
    )


def from_map(table: Table, system: "CRS", swapped: bool = False) -> Places:
    """Its easting and northing. They are in the system's own unit, unless their headings state another."""
    from pyproj import Geod, Transformer

    unit = system.axis_info[0].unit_conversion_factor if system.is_projected else 1.0
    axes = []
    for name in GRID:
        factor = table.factors.get(name, 1.0)
        # A heading's 'ft' is the system's own foot: the two feet differ by a metre in 500 km.
        is_own = name not in table.factors or math.isclose(factor, unit, rel_tol=1e-5)
        axes.append(table[name] / (factor if is_own else unit))
        if is_own:
            table.use(name).unit = system.axis_info[0].unit_name
    x, y = axes[::-1] if swapped else axes
    table.account.note(f"Coordinates are in {system.name}.")
    to_degrees = Transformer.from_crs(system.to_2d(), "EPSG:4326", always_xy=True).transform
    longitude, latitude = to_degrees(x, y)
    bearing = Geod(ellps="WGS84").inv(
        longitude, latitude, *to_degrees(x, y + (1 if system.is_projected else 1e-5))
    )[0]
    return Places(
        longitude, latitude, np.radians(bearing), unit if system.is_projected else METRES_PER_DEGREE
    )


def is_near(places: Places, site: SiteSection) -> bool:
    """Whether most of them are."""
    with np.errstate(invalid="ignore"):
        east = (places.longitude_deg - site.longitude_deg + 180) % 360 - 180
    off = np.hypot(
        east * math.cos(math.radians(site.latitude_deg)), places.latitude_deg - site.latitude_deg
    )
    return bool(2 * np.sum(off < NEAR_DEG) > np.sum(~np.isnan(places.latitude_deg)))


def ellipsoidal_heights(table: Table) -> Array:
    """Its height_m. Heights that are said to be above sea level need the geoid's."""
    use, geoid, system = table.use("height_m"), table.section.geoid_height_m, stated_system(table)
    heights = table["height_m"]
    if system and system.is_compound and use.datum != ELLIPSOID:
        use.datum, axis = SEA_LEVEL, system.axis_info[-1]
        if "height_m" not in table.factors:
            use.unit, heights = axis.unit_name, heights * axis.unit_conversion_factor
    if geoid is None and use.datum == SEA_LEVEL:
        raise table.error(
            f"'{use.heading}' is above sea level, but heights must be above the WGS 84 ellipsoid."
            " Export those, or give [[tables]] geoid_height_m: the height of sea level above the"
            " ellipsoid at the site."
        )
    if geoid is not None and use.datum == ELLIPSOID:
        raise table.error(
            f"'{use.heading}' is above the ellipsoid already. Remove [[tables]] geoid_height_m."
        )
    use.datum = (
        (use.datum or f"{ELLIPSOID} (assumed)") if geoid is None else f"{SEA_LEVEL} ({geoid:+g} m)"
    )
    return np.asarray(heights + (geoid or 0.0))


def utm_code(site: SiteSection) -> str:
    """Of the site's own zone, as an example for a message."""
    return f"EPSG:{(32601 if site.latitude_deg >= 0 else 32701) + int((site.longitude_deg + 180) % 360 // 6)}"
