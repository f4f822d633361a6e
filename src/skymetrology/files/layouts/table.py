"""What the layout tables of all collectors share: ids and places, and that those stand on the ground."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from scipy.spatial import KDTree

from skymetrology.errors import InputError, counted
from skymetrology.files.campaign import FlightCampaign, SiteCampaign
from skymetrology.files.layouts import coordinates
from skymetrology.files.layouts.coordinates import DEGREES, GRID, LOCAL, Places, is_near
from skymetrology.files.output import Columns
from skymetrology.files.sections.common import SiteSection
from skymetrology.files.tables import Column, Table, read_table
from skymetrology.files.tables.accounts import account_of
from skymetrology.files.tables.headings import ELLIPSOID, GROUND, SEA_LEVEL, bare_name
from skymetrology.numeric import Array, length
from skymetrology.plant.mirror import Field

if TYPE_CHECKING:
    from skymetrology.files.layouts.airspace import Terrain

SITE_REACH = (-20_000.0, 20_000.0)  # beyond this a layout is in a map projection, or in millimetres
LARGEST_SPACING = 500.0  # neighbours further apart than this betray a wrong unit
LARGEST_HEIGHT = 500.0  # above or below [site] height_m
SAME_PLACE = (
    0.5  # metres between a row's two kinds of coordinates; more, and they are in different datums
)
HIGHEST_PIVOT = 12.0  # metres above the ground; the largest heliostats have 8
ROUGH_GROUND = 3.0  # metres that a terrain table, or the ground beside home, may be off
USUAL_SLOPE, STEEPEST_SLOPE = 0.05, 0.2  # of the ground between home and the nearest mirror
BURIED = 15.0  # metres below that steepest slope; a take-off from a roof explains less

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
    """Ids, pivots (object, enu) and the table, whose azimuths are turned to the site's true north.

    Without an id column the rows are numbered from 1.
    """
    table = read_table(path, (_ID, *PLACES, *angles))
    pivots, north = places_in_site(table, site)
    if not any(name in table for name in VERTICAL):
        raise table.lacks("up_m", alternative=", nor height_m,")
    ids = tuple(table.get("id", map(str, range(1, len(pivots) + 1))))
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


def places_in_site(table: Table, site: SiteSection) -> tuple[Array, Array]:
    """Return a table's points (row, enu), and the true bearing of its north at each, in radians.

    The table was read with the columns `PLACES`. Without heights, its points lie at the origin's.
    """
    pair, places = _horizontal(table, site)
    vertical = next((name for name in VERTICAL if name in table), None)
    table.leave_out(*(column.name for column in PLACES if column.name not in (*pair, vertical)))
    up = table[vertical] if vertical else np.zeros(table.account.rows)
    points = np.column_stack([table[pair[0]], table[pair[1]], up])
    if (is_incomplete := np.isnan(points).any(1)).any():
        raise table.error(
            f"data row {is_incomplete.argmax() + 1} lacks a coordinate. Fill it in or remove the"
            " row."
        )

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
    in_site, north = _in_site(places, points[:, 2], site)
    if not is_absolute:
        in_site[:, 2] = points[:, 2]
    return in_site, north


def require_near_site(table: Table, names: Sequence[str], points: Array) -> None:
    """Refuse points (row, enu) that cannot be of the site, as a wrong unit or system makes them."""
    is_far = ~(np.abs(points) <= (SITE_REACH[1], SITE_REACH[1], LARGEST_HEIGHT))
    if not is_far.any():
        return
    row, axis = np.argwhere(is_far)[0]
    columns_of_axis = (*zip(LOCAL, GRID, DEGREES, strict=True), VERTICAL)[axis]
    headings = [
        use.heading for use in table.account.columns if use.read_as.endswith(columns_of_axis)
    ]
    raise table.error(
        f"by its {' or '.join(headings) or 'place'}, {names[row]} lies far from [site]. Give metres"
        " from the site's origin, or say in the headings that they are millimetres or feet; for a"
        " map projection, set [site] crs; heights are then above the ellipsoid."
    )


def require_known_axes(table: Table, east: str, north: str) -> None:
    """Refuse a Y column before an X column, since surveyors in many countries mean east by Y."""
    if {east, north} & table.section.columns.keys():
        return
    headings = table.use(north).heading, table.use(east).heading
    letters = [
        bare_name(heading, is_time=False, is_height=False).removesuffix("m") for heading in headings
    ]
    first, second = map(table.sheet.headings.index, headings)
    if letters == ["y", "x"] and first < second:
        raise table.error(
            f"is '{headings[0]}' east or north? It stands before '{headings[1]}', and with the"
            " columns in this "
            "order surveyors mean Y as east and X as north. Head them east_m and north_m, or give "
            f'[[tables]] file = "{table.account.file.name}", columns = {{ east_m ='
            f' "{headings[0]}", '
            f'north_m = "{headings[1]}" }}.'
        )


def _horizontal(table: Table, site: SiteSection) -> tuple[tuple[str, str], Places | None]:
    """The pair of columns that serves, and its places unless it is in the site's own metres."""
    degrees = (
        coordinates.in_degrees(*(table[name] for name in DEGREES)) if table.has(*DEGREES) else None
    )
    if table.has(*LOCAL):
        return LOCAL, None
    if table.has(*GRID) and (system := coordinates.map_system(table, site)):
        places = coordinates.from_map(table, system)
        if not is_near(places, site) and is_near(
            coordinates.from_map(table, system, swapped=True), site
        ):
            raise table.error("its two coordinates are swapped. Exchange the headings.")
        if degrees and is_near(places, site):
            level = np.zeros(len(places.north))
            apart = length(_in_site(places, level, site)[0] - _in_site(degrees, level, site)[0])
            if (apart > SAME_PLACE).any():
                table.account.warn(
                    f"its easting and northing, which were used, lie up to {np.nanmax(apart):.1f} m"
                    f" from its latitude and longitude. Check that {system.name} is their system.",
                    code="layout-coordinate-system",
                    outcome="doubt",
                )
        return GRID, places
    if table.has(*GRID) and not (
        degrees and np.nanmax(np.abs([table[name] for name in GRID])) > SITE_REACH[1]
    ):
        require_known_axes(table, *GRID)
        return GRID, None
    if not degrees:
        raise table.lacks(*LOCAL, alternative=", nor latitude_deg, longitude_deg,")
    swapped = coordinates.in_degrees(degrees.latitude_deg, degrees.longitude_deg)
    if not is_near(degrees, site) and is_near(swapped, site):
        raise table.error("its latitude and longitude are swapped. Exchange the headings.")
    return DEGREES, degrees


def _in_site(places: Places, up: Array, site: SiteSection) -> tuple[Array, Array]:
    """Site coordinates, and the bearing there of the table's north."""

    def to_site(latitude: Array) -> Array:
        with np.errstate(invalid="ignore"):
            geodetic = np.column_stack(
                [np.clip(latitude, -90, 90), places.longitude_deg, up + site.height_m]
            )
            return site.build().from_geodetic(geodetic)

    points = to_site(places.latitude_deg)
    meridian = to_site(places.latitude_deg + 1e-5) - points
    return points, np.arctan2(meridian[:, 0], meridian[:, 1]) + places.north


def check_ground(
    campaign: SiteCampaign, layout: Path | None, field: Field, terrain: "Terrain | None" = None
) -> None:
    """Refuses mirrors that lie under the ground, and warns of those that may, or that hover.

    Without a ``terrain``, only home tells where the ground is, or else the site's origin, and only nearby.
    """
    flight = campaign.flight if isinstance(campaign, FlightCampaign) else None
    if (not layout and (terrain or not flight)) or (flight and flight.terrain and not terrain):
        return
    home = np.array(flight.home_m if flight else (0.0, 0.0, 0.0))
    if terrain:
        above, ground = field.pivots[:, 2] - terrain.height(field.pivots[:, :2]), "the terrain"
        slack, is_buried = ROUGH_GROUND, np.median(above) < -ROUGH_GROUND
    else:
        distances = length(field.pivots[:, :2] - home[:2])
        above = np.where(distances == distances.min(), field.pivots[:, 2] - home[2], 0.0)
        ground, slack = (
            ("[flight] home_m" if flight else "[site] height_m"),
            ROUGH_GROUND + USUAL_SLOPE * distances.min(),
        )
        is_buried = bool(flight) and above.min() < -BURIED - STEEPEST_SLOPE * distances.min()
    excess = np.maximum(-above, above - HIGHEST_PIVOT) - slack
    if excess.max() > 0:
        worst, others = excess.argmax(), int((excess > 0).sum()) - 1
        more = f", and {counted(others, 'other')} off it too" if terrain and others else ""
        side = "above" if above[worst] > 0 else "below"
        sentences = [f"{field.ids[worst]} lies {abs(above[worst]):.0f} m {side} {ground}{more}."]
        if flight and not terrain:
            sentences.append(
                "The third number of home_m counts from [site] height_m, and is usually near 0."
            )
        if layout:
            sentences.append(
                "Are the layout's heights above sea level, or in feet? They and [site] height_m"
                " must be in metres above the WGS 84 ellipsoid; [[tables]] geoid_height_m converts"
                " a table's."
            )
        if flight and not terrain:
            sentences.append("If the ground slopes that much, give [flight] terrain.")
        file, text = layout or campaign.path, " ".join(sentences)
        if is_buried:
            raise InputError(f"{file}: {text}")
        # Home and the terrain are on the ground, but the site's origin need not be.
        account_of(file).warn(text, code="layout-heights", outcome="doubt" if flight else "note")


def check_spacing(path: Path, ids: tuple[str, ...], pivots: Array, least: float) -> None:
    """Refuse a layout whose closest pair stands nearer than ``least`` metres, or absurdly far apart."""
    if len(ids) > 1:
        distance, neighbour = KDTree(pivots).query(pivots, 2)
        closest = int(distance[:, 1].argmin())
        if not least <= distance[closest, 1] <= LARGEST_SPACING:
            first, second = (ids[i] for i in sorted(neighbour[closest]))
            raise InputError(
                f"{path}: the closest pair, {first} and {second}, stands {distance[closest, 1]:.3g}"
                " m apart. Give metres, not millimetres or degrees, and each object once."
            )


def layout_columns(field: Field) -> Columns:
    east, north, up = field.pivots.T.round(5) + 0.0  # which turns −0 into 0
    return {"id": field.ids, "east_m": east, "north_m": north, "up_m": up}


def row_name(index: int) -> str:
    """A, B, … Z, AA, AB, …"""
    return (row_name(index // 26 - 1) if index >= 26 else "") + chr(ord("A") + index % 26)
