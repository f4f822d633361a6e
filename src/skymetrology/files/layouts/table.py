"""What the layouts of troughs and heliostats share: ids, places, and checks that they make sense.

Each row places one mirror by its pivot, which is the point about which the mirror turns. The site
frame has metres east, north and up (enu) from the origin that [site] gives. A height's datum is the
surface that it counts from.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from skymetrology.errors import InputError, counted
from skymetrology.files.campaign import FlightCampaign, SiteCampaign
from skymetrology.files.layouts import coordinates
from skymetrology.files.layouts.coordinates import DEGREES, GRID, LOCAL, SITE_REACH, Places, is_near
from skymetrology.files.layouts.terrain import Terrain
from skymetrology.files.output import Columns
from skymetrology.files.sections.common import SiteSection
from skymetrology.files.tables import Column, Table, read_table
from skymetrology.files.tables.accounts import account_of
from skymetrology.files.tables.headings import ELLIPSOID, GROUND, SEA_LEVEL
from skymetrology.numeric import Array, length
from skymetrology.plant.mirror import Field

# If even the closest two mirrors are more metres apart than this, the unit is wrong.
LARGEST_SPACING = 500.0
# A mirror more metres than this above or below [site] height_m has a wrong unit or datum.
LARGEST_HEIGHT = 500.0
# If a row's easting and northing lie more metres than this from its latitude and longitude, the
# two are in different datums.
SAME_PLACE = 0.5
# A pivot stands at most this many metres above the ground. The largest heliostats have 8.
HIGHEST_PIVOT = 12.0
# A terrain table, or the ground beside the take-off point, may be off by this many metres.
ROUGH_GROUND = 3.0
# The ground between the take-off point and the nearest mirror usually slopes by less than the
# first of these, and never by more than the second.
USUAL_SLOPE = 0.05
STEEPEST_SLOPE = 0.2
# A mirror this many metres below that steepest slope is refused. A take-off from a roof explains
# less than that.
BURIED = 15.0

ID_ALIASES = (
    "name",
    "heliostat",
    "heliostat id",
    "module",
    "module id",
    "label",
    "point name",
    "point id",
    "point",
)
# Of several columns of heights, the one whose datum comes first here is read. "" means not stated.
_DATUMS = (ELLIPSOID, "", SEA_LEVEL, GROUND)
_ID = Column(
    "id",
    "text",
    ID_ALIASES,
    required=False,
    unique=True,
    hint="id$|name|^n[or]$|number|tag|helio|module",
)
VERTICAL = ("up_m", "height_m")
# A layout may give its places in any of these columns. `places_in_site` chooses among them.
PLACES = (
    Column("east_m", required=False),
    Column("north_m", required=False),
    *coordinates.GRID_COLUMNS,
    Column(
        "latitude_deg",
        aliases=coordinates.LATITUDES,
        required=False,
        limits=(-180, 180),
        partner="longitude_deg",
    ),
    Column(
        "longitude_deg",
        aliases=coordinates.LONGITUDES,
        required=False,
        limits=(-180, 360),
        partner="latitude_deg",
    ),
    Column("up_m", required=False),
    Column(
        "height_m",
        aliases=(*coordinates.HEIGHTS, "elevation", "elev"),
        required=False,
        datums=_DATUMS,
    ),
)


def read_layout(
    path: Path, angles: Sequence[Column], site: SiteSection, least_spacing: float
) -> tuple[tuple[str, ...], Array, Table]:
    """Read a table of mirrors, and return their ids, their pivots (mirror, enu) and the table.

    ``angles`` are the columns to read besides ids and places. Azimuths among them are converted
    from the table's north to the site frame's. Without an id column, the rows are numbered from 1.
    Pivots that are closer together than ``least_spacing`` metres are refused.
    """
    table = read_table(path, (_ID, *PLACES, *angles))
    pivots, north = places_in_site(table, site)
    if not has_height_column(table):
        raise table.lacks("up_m", alternative=", nor height_m,")
    row_numbers = map(str, range(1, len(pivots) + 1))
    ids = tuple(table.get("id", row_numbers))
    if None in ids:
        raise table.error(
            f"data row {ids.index(None) + 1} lacks its id. Fill it in or remove the row."
        )
    for name in table:
        if name.endswith("azimuth_deg"):
            table[name] = table[name] + np.degrees(north)
    require_near_site(table, ids, pivots)
    check_spacing(path, ids, pivots, least_spacing)
    return ids, pivots, table


def has_height_column(table: Table) -> bool:
    """Return whether a table has up_m or height_m."""
    return any(name in table for name in VERTICAL)


def places_in_site(table: Table, site: SiteSection) -> tuple[Array, Array]:
    """Return a table's points (row, enu) in the site frame, and the bearing of its north (row,).

    The table must have been read with the columns `PLACES`. The bearing is in radians, clockwise
    from the site frame's north. Points without heights lie level with the site's origin.
    """
    (east, north), places = _horizontal_coordinates(table, site)
    vertical = next((name for name in VERTICAL if name in table), None)
    unused = [column.name for column in PLACES if column.name not in (east, north, vertical)]
    table.leave_out(*unused)
    up = table[vertical] if vertical else np.zeros(table.account.rows)
    points = np.column_stack([table[east], table[north], up])
    is_incomplete = np.isnan(points).any(axis=1)
    if is_incomplete.any():
        raise table.error(
            f"data row {is_incomplete.argmax() + 1} lacks a coordinate. "
            "Fill it in or remove the row."
        )

    # Heights count from the ellipsoid or the sea if they say so, or stand beside map coordinates.
    is_absolute = False
    if vertical:
        use = table.use(vertical)
        has_datum = use.datum or table.section.geoid_height_m is not None
        is_absolute = vertical == "height_m" and use.datum != GROUND and bool(places or has_datum)
        if is_absolute:
            points[:, 2] = coordinates.ellipsoidal_heights(table) - site.height_m
        else:
            use.datum = "the site's origin"
    if not places:
        return points, np.zeros(len(points))
    in_site, north_bearings = _to_site_frame(places, points[:, 2], site)
    if not is_absolute:
        in_site[:, 2] = points[:, 2]
    return in_site, north_bearings


def require_near_site(table: Table, names: Sequence[str], points: Array) -> None:
    """Refuse points (row, enu) that lie too far from the site, as a wrong unit or system makes."""
    limits = (SITE_REACH[1], SITE_REACH[1], LARGEST_HEIGHT)
    is_far = ~(np.abs(points) <= limits)  # NaN counts as far
    if not is_far.any():
        return
    row, axis = np.argwhere(is_far)[0]
    column_names = VERTICAL if axis == 2 else (LOCAL[axis], GRID[axis], DEGREES[axis])
    headings = [use.heading for use in table.account.columns if use.read_as.endswith(column_names)]
    raise table.error(
        f"by its {' or '.join(headings) or 'place'}, {names[row]} lies far from [site]. Give metres"
        " from the site's origin, or say in the headings that they are millimetres or feet; for a"
        " map projection, set [site] crs; heights are then above the ellipsoid."
    )


def _horizontal_coordinates(
    table: Table, site: SiteSection
) -> tuple[tuple[str, str], Places | None]:
    """Choose the pair of columns that places the rows. Return its names and its places on earth.

    The places are None if the columns are metres in the site frame already. Those are preferred,
    then a map projection, then latitude and longitude.
    """
    degrees = None
    if table.has(*DEGREES):
        degrees = coordinates.in_degrees(table["longitude_deg"], table["latitude_deg"])
    if table.has(*LOCAL):
        return LOCAL, None

    if table.has(*GRID):
        system = coordinates.map_system(table, site)
        if system:
            places = coordinates.from_map(table, system)
            if not is_near(places, site):
                if is_near(coordinates.from_map(table, system, swapped=True), site):
                    raise table.error("its two coordinates are swapped. Exchange the headings.")
            elif degrees:
                _check_same_places(table, site, places, degrees, system.name)
            return GRID, places
        # Without a system, x and y are the site's metres. If they are too large for that, they are
        # of an unknown map, and any degrees serve instead.
        is_unknown_map = np.nanmax(np.abs([table[name] for name in GRID])) > SITE_REACH[1]
        if not (degrees and is_unknown_map):
            coordinates.require_known_axes(table, *GRID)
            return GRID, None

    if not degrees:
        raise _lacking_coordinates(table)
    swapped = coordinates.in_degrees(degrees.latitude_deg, degrees.longitude_deg)
    if not is_near(degrees, site) and is_near(swapped, site):
        raise table.error("its latitude and longitude are swapped. Exchange the headings.")
    return DEGREES, degrees


def _lacking_coordinates(table: Table) -> InputError:
    """Return the error for a table without a whole pair of coordinates.

    If it has half of a pair, the other half is asked for. For one end of a line, such as
    start_east_m, that has the same prefix.
    """
    for pair in (LOCAL, GRID, DEGREES):
        for present, absent in (pair, pair[::-1]):
            if table.has(present):
                prefix = table.full_names.get(present, present).removesuffix(present)
                return table.lacks(prefix + absent)
    return table.lacks(*LOCAL, alternative=", nor latitude_deg, longitude_deg,")


def _check_same_places(
    table: Table, site: SiteSection, from_map: Places, from_degrees: Places, system_name: str
) -> None:
    """Doubt the coordinate system of a table whose map coordinates and degrees disagree."""
    level = np.zeros(len(from_map.north))
    map_points, _ = _to_site_frame(from_map, level, site)
    degree_points, _ = _to_site_frame(from_degrees, level, site)
    distances = length(map_points - degree_points)
    if (distances > SAME_PLACE).any():
        table.account.warn(
            f"its easting and northing, which were used, lie up to {np.nanmax(distances):.1f} m"
            f" from its latitude and longitude. Check that {system_name} is their system.",
            code="layout-coordinate-system",
            outcome="doubt",
        )


def _to_site_frame(places: Places, up: Array, site: SiteSection) -> tuple[Array, Array]:
    """Return places (row, enu) in the site frame, and the bearing there of the table's north.

    ``up`` is each one's ellipsoidal height less the origin's. Away from the origin, true north is
    not the site frame's north, since the meridians converge.
    """

    def to_site(latitude: Array) -> Array:
        with np.errstate(invalid="ignore"):
            geodetic = np.column_stack(
                [np.clip(latitude, -90, 90), places.longitude_deg, up + site.height_m]
            )
            return site.build().from_geodetic(geodetic)

    points = to_site(places.latitude_deg)
    meridian = to_site(places.latitude_deg + coordinates.NORTH_STEP_DEG) - points
    true_north = np.arctan2(meridian[:, 0], meridian[:, 1])
    return points, true_north + places.north


def check_ground(
    campaign: SiteCampaign, layout: Path | None, field: Field, terrain: Terrain | None = None
) -> None:
    """Refuse mirrors that lie under the ground, and warn of those that may, or that hover.

    This catches heights in the wrong datum or unit. With a ``terrain``, every mirror is checked.
    Without one, the ground is known only at the take-off point, or else at the site's origin, so
    only the nearest mirror is. ``layout`` is None for a field on a regular grid.
    """
    flight = campaign.flight if isinstance(campaign, FlightCampaign) else None
    if not layout and (terrain or not flight):
        return  # a grid is checked against the take-off point alone
    if flight and flight.terrain and not terrain:
        return  # the planner calls again once it has read the terrain

    if terrain:
        ground = "the terrain"
        heights = field.pivots[:, 2] - terrain.height(field.pivots[:, :2])
        tolerance = ROUGH_GROUND
        is_buried = np.median(heights) < -ROUGH_GROUND
    else:
        ground = "[flight] home_m" if flight else "[site] height_m"
        home = np.array(flight.home_m if flight else (0.0, 0.0, 0.0))
        distances = length(field.pivots[:, :2] - home[:2])
        nearest = distances.min()
        # Every other mirror gets a height of 0, which passes.
        heights = np.where(distances == nearest, field.pivots[:, 2] - home[2], 0.0)
        tolerance = ROUGH_GROUND + USUAL_SLOPE * nearest
        is_buried = bool(flight) and heights.min() < -BURIED - STEEPEST_SLOPE * nearest

    # A pivot belongs between the ground and HIGHEST_PIVOT above it. The excess is how far it lies
    # outside that range, beyond the tolerance.
    excess = np.maximum(-heights, heights - HIGHEST_PIVOT) - tolerance
    off_count = int((excess > 0).sum())
    if not off_count:
        return
    worst = excess.argmax()
    side = "above" if heights[worst] > 0 else "below"
    others = ""
    if terrain and off_count > 1:
        others = f", and {counted(off_count - 1, 'other')} off it too"
    finding = f"{field.ids[worst]} lies {abs(heights[worst]):.0f} m {side} {ground}{others}."
    advice = _height_advice(has_layout=bool(layout), is_against_home=bool(flight and not terrain))
    message = " ".join([finding, *advice])

    file = layout or campaign.path
    if is_buried:
        raise InputError(f"{file}: {message}")
    # The take-off point and the terrain are on the ground, but the site's origin need not be.
    account_of(file).warn(message, code="layout-heights", outcome="doubt" if flight else "note")


def _height_advice(has_layout: bool, is_against_home: bool) -> list[str]:
    """Return sentences on the likely reasons why mirrors seem to be off the ground."""
    sentences = []
    if is_against_home:
        sentences.append(
            "The third number of home_m counts from [site] height_m, and is usually near 0."
        )
    if has_layout:
        sentences.append(
            "Are the layout's heights above sea level, or in feet? They and [site] height_m must "
            "be in metres above the WGS 84 ellipsoid; [[tables]] geoid_height_m converts a table's."
        )
    if is_against_home:
        sentences.append("If the ground slopes that much, give [flight] terrain.")
    return sentences


def check_spacing(path: Path, ids: tuple[str, ...], pivots: Array, least: float) -> None:
    """Refuse a layout whose closest two pivots are under ``least`` metres or absurdly far apart."""
    if len(ids) <= 1:
        return
    # The two nearest points to each pivot are itself and its nearest neighbour.
    distances, neighbours = KDTree(pivots).query(pivots, k=2)
    closest = int(distances[:, 1].argmin())
    spacing = distances[closest, 1]
    if not least <= spacing <= LARGEST_SPACING:
        first, second = (ids[index] for index in sorted(neighbours[closest]))
        raise InputError(
            f"{path}: the closest pair, {first} and {second}, stands {spacing:.3g} m apart. "
            "Give metres, not millimetres or degrees, and each object once."
        )


def layout_columns(field: Field) -> Columns:
    """Return the columns id, east_m, north_m and up_m of a field's layout table."""
    east, north, up = field.pivots.T.round(5) + 0.0  # adding zero turns −0 into 0
    return {"id": field.ids, "east_m": east, "north_m": north, "up_m": up}


def row_name(index: int) -> str:
    """Return the letters of the row with this index from 0: A to Z, then AA, AB and so on."""
    full_alphabets, letter_index = divmod(index, 26)
    letter = chr(ord("A") + letter_index)
    return row_name(full_alphabets - 1) + letter if full_alphabets > 0 else letter
