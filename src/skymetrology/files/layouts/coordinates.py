"""The coordinates of a table's places: degrees, a map projection, or metres in the site frame.

The site frame has metres east, north and up from the origin that [site] gives. A system is a
coordinate reference system (CRS). A table's preamble is the lines above its header.
"""

import math
import re
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from skymetrology.files.sections.common import SiteSection
from skymetrology.files.tables import Column, Table
from skymetrology.files.tables.headings import ELLIPSOID, SEA_LEVEL, bare_name
from skymetrology.numeric import Array
from skymetrology.plant.site import METRES_PER_DEGREE

if TYPE_CHECKING:
    from pyproj import CRS

# These pairs of columns may give a place, each with its eastward coordinate first.
LOCAL = ("east_m", "north_m")
GRID = ("easting_m", "northing_m")
DEGREES = ("longitude_deg", "latitude_deg")

# Site coordinates beyond these metres are really those of a map projection, or millimetres.
SITE_REACH = (-20_000.0, 20_000.0)
# Places that lie more degrees than this from the site's origin do not belong to the site.
NEAR_DEG = 0.3
# A step of about a metre in latitude, which is taken to find the direction of north.
NORTH_STEP_DEG = 1e-5
# Two units of length within this share of each other are the same, as the two kinds of feet are.
_SAME_UNIT = 1e-5

# These headings may stand for each coordinate.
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
# The ways in which a line above the header may name a coordinate system.
_SYSTEM = re.compile(
    r"(?P<wkt>\b(?:GEOGCS|PROJCS|COMPD_CS|GEOCCS|LOCAL_CS|[A-Z]+CRS)\[.*\])|(?P<proj>\+proj=.*)"
    r"|(?P<code>EPSG::? ?\d+(?:\+\d+)?)|WGS ?84 UTM (?P<zone>\d+) ?(?P<half>[NS])",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Places:
    """A table's places on the earth, in WGS 84.

    Attributes:
        longitude_deg: Each row's longitude (row,).
        latitude_deg: Each row's latitude (row,).
        north: The true bearing (row,) of the table's north at each place, in radians. A map
            projection's north differs from true north.
        metres_per_unit: The length of one unit of the coordinates as they are written.
    """

    longitude_deg: Array
    latitude_deg: Array
    north: Array
    metres_per_unit: float


def stated_system(table: Table) -> "CRS | None":
    """Return the coordinate system that [[tables]] gives, or else that the table's preamble names.

    Return None if neither states one.
    """
    named = next(filter(None, map(_SYSTEM.search, table.sheet.preamble)), None)
    if not (table.section.crs or named):
        return None
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    if table.section.crs or not named:
        return CRS(table.section.crs)
    text = named[0]
    if named["zone"]:
        text = _utm_code(int(named["zone"]), is_northern=named["half"] in "Nn")
    try:
        return CRS(text.replace("::", ":") if named["code"] else text)
    except CRSError:
        if re.match(r'GEOGCS\["WGS ?84"', text):
            return CRS("EPSG:4326")
        raise table.error(
            f"its coordinate system '{text[:60]}' is not known. Give it as [[tables]] crs."
        ) from None


def map_system(table: Table, site: SiteSection | None) -> "CRS | None":
    """Return the system of a table's easting and northing: the stated one, or else [site] crs.

    Return None if there is none, or if it is a local one that places nothing on the earth.
    """
    system = stated_system(table)
    if system is None and site and site.crs:
        from pyproj import CRS

        return CRS(site.crs)
    return system if system and (system.is_projected or system.is_geographic) else None


def in_degrees(x: Array, y: Array) -> Places:
    """Return the places at longitudes ``x`` and latitudes ``y``. Longitudes may run up to 360°."""
    longitude = (x + 180) % 360 - 180 if np.nanmax(np.abs(x)) > 180 else x
    return Places(longitude, y, north=np.zeros(len(x)), metres_per_unit=METRES_PER_DEGREE)


def from_map(table: Table, system: "CRS", swapped: bool = False) -> Places:
    """Return the places that a table's easting and northing give in ``system``.

    ``swapped`` exchanges the two columns, to find out whether the user did.
    """
    from pyproj import Geod, Transformer

    x, y = (_in_unit_of_system(table, name, system) for name in GRID)
    if swapped:
        x, y = y, x
    table.account.note(f"Coordinates are in {system.name}.")
    to_degrees = Transformer.from_crs(system.to_2d(), "EPSG:4326", always_xy=True).transform
    longitude, latitude = to_degrees(x, y)

    # The bearing of a small step along the map's y axis is that of the map's north.
    step = 1 if system.is_projected else NORTH_STEP_DEG
    bearing_deg, _, _ = Geod(ellps="WGS84").inv(longitude, latitude, *to_degrees(x, y + step))
    metres_per_unit = _unit_of(system) if system.is_projected else METRES_PER_DEGREE
    return Places(longitude, latitude, np.radians(bearing_deg), metres_per_unit)


def _unit_of(system: "CRS") -> float:
    """Return the metres in one unit of a map projection, or 1 for a system in degrees."""
    return system.axis_info[0].unit_conversion_factor if system.is_projected else 1.0


def _in_unit_of_system(table: Table, name: str, system: "CRS") -> Array:
    """Return a column of coordinates in the unit of ``system``.

    Its cells are in that unit already, unless its heading states another. But the table's reader
    has converted any stated unit to metres, by the factor in ``table.factors``.
    """
    system_unit = _unit_of(system)
    applied_factor = table.factors.get(name, 1.0)
    # A heading's "ft" means the system's kind of foot. The two kinds differ by a metre in 500 km.
    states_other_unit = name in table.factors and not math.isclose(
        applied_factor, system_unit, rel_tol=_SAME_UNIT
    )
    if states_other_unit:
        return table[name] / system_unit
    table.use(name).unit = system.axis_info[0].unit_name
    return table[name] / applied_factor


def is_near(places: Places, site: SiteSection) -> bool:
    """Return whether most of the places that are not blank lie within `NEAR_DEG` of the site."""
    with np.errstate(invalid="ignore"):
        longitude_offsets = (places.longitude_deg - site.longitude_deg + 180) % 360 - 180
    east_deg = longitude_offsets * math.cos(math.radians(site.latitude_deg))
    north_deg = places.latitude_deg - site.latitude_deg
    near_count = np.sum(np.hypot(east_deg, north_deg) < NEAR_DEG)
    given_count = np.sum(~np.isnan(places.latitude_deg))
    return bool(2 * near_count > given_count)


def ellipsoidal_heights(table: Table) -> Array:
    """Return a table's height_m (row,) in metres above the WGS 84 ellipsoid.

    Heights above sea level need [[tables]] geoid_height_m, which is added to them. Heights with
    neither that key nor a stated datum are taken to be above the ellipsoid already.
    """
    use = table.use("height_m")
    geoid_height = table.section.geoid_height_m
    system = stated_system(table)
    heights = table["height_m"]
    if system and system.is_compound and use.datum != ELLIPSOID:
        # A compound system joins a map to heights above sea level, in a unit that it names.
        use.datum = SEA_LEVEL
        if "height_m" not in table.factors:
            vertical_axis = system.axis_info[-1]
            use.unit = vertical_axis.unit_name
            heights = heights * vertical_axis.unit_conversion_factor

    if geoid_height is None and use.datum == SEA_LEVEL:
        raise table.error(
            f"'{use.heading}' is above sea level, but heights must be above the WGS 84 ellipsoid."
            " Export those, or give [[tables]] geoid_height_m: the height of sea level above the"
            " ellipsoid at the site."
        )
    if geoid_height is not None and use.datum == ELLIPSOID:
        raise table.error(
            f"'{use.heading}' is above the ellipsoid already. Remove [[tables]] geoid_height_m."
        )
    if geoid_height is None:
        use.datum = use.datum or f"{ELLIPSOID} (assumed)"
    else:
        use.datum = f"{SEA_LEVEL} ({geoid_height:+g} m)"
    return np.asarray(heights + (geoid_height or 0.0))


def require_known_axes(table: Table, east: str, north: str) -> None:
    """Refuse a Y column before an X column, since surveyors in many countries mean east by Y.

    ``east`` and ``north`` are the names of the two columns. [[tables]] columns settles the matter.
    """
    if {east, north} & table.section.columns.keys():
        return
    x_heading = table.use(east).heading
    y_heading = table.use(north).heading
    letters = [
        bare_name(heading, is_time=False, is_height=False).removesuffix("m")
        for heading in (x_heading, y_heading)
    ]
    headings = table.sheet.headings
    if letters == ["x", "y"] and headings.index(y_heading) < headings.index(x_heading):
        raise table.error(
            f"is '{y_heading}' east or north? It stands before '{x_heading}', and with the columns "
            "in this order surveyors mean Y as east and X as north. Head them east_m and north_m, "
            f'or give [[tables]] file = "{table.account.file.name}", '
            f'columns = {{ east_m = "{y_heading}", north_m = "{x_heading}" }}.'
        )


def utm_code(site: SiteSection) -> str:
    """Return the EPSG code of the UTM zone in which the site lies, as an example for a message."""
    # The zones are 6° wide, and count from 1 at 180° west.
    zone = int((site.longitude_deg + 180) % 360 // 6) + 1
    return _utm_code(zone, is_northern=site.latitude_deg >= 0)


def _utm_code(zone: int, is_northern: bool) -> str:
    """Return the EPSG code of a UTM zone on WGS 84, such as "EPSG:32630" for zone 30 north."""
    first_code = 32600 if is_northern else 32700
    return f"EPSG:{first_code + zone}"
