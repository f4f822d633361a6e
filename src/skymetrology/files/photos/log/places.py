"""Reading the columns of a photo log that give positions and their accuracies.

A position may be latitude and longitude (DEGREES), a map's coordinates or an unexplained x and y
(GRID), or metres from the site's origin (LOCAL). All become latitude, longitude and height above
the ellipsoid.
"""

import re

import numpy as np

from skymetrology.files.campaign import FlightCampaign
from skymetrology.files.layouts import coordinates
from skymetrology.files.layouts.coordinates import DEGREES, GRID, LOCAL, Places
from skymetrology.files.tables import Column, Table
from skymetrology.files.tables.headings import ELLIPSOID, GROUND, SEA_LEVEL
from skymetrology.files.tables.values import finest_step
from skymetrology.files.text import NUMBER
from skymetrology.numeric import Array
from skymetrology.plant.site import METRES_PER_DEGREE

# An unused heading that matches one of these may be a height, an accuracy or a coordinate. They
# allow for other languages and for misspellings, as in "höhe", "cota", "hieght" and "breite".
HEIGHT_HINT = (
    r"alt|h(e|ei|ie|o|ö|oe)(ght|he)|hgt|elev|ellip|cota|^[hz](m|ft|\d|ell|gps|ppk|rtk)?$|[hz]$"
)
ACCURACY_HINT = r"acc|std|sigma|rms|uncert|precision|^sd|genau"
COORDINATE_HINT = r"lat|lon|breite|nor(th|d|te)|east|^[xy]|[xy]$|pos|coord"
_GPS_HEIGHTS = ("gps altitude", "gps alt", "gps height")
_HEIGHTS = (
    "absolute altitude",
    "abs alt",
    *coordinates.HEIGHTS,
    *_GPS_HEIGHTS,
    "elevation",
    "elev",
    "z est",
)
# The RTK state for each way of writing it. RTKLIB writes 1 and 2, and DJI the numbers from 32.
_FIXES = dict.fromkeys(("1", "50", "fix", "fixed", "rtk fix", "rtk fixed"), "fixed")
_FIXES |= dict.fromkeys(("2", "float", "rtk float", "52", *map(str, range(32, 50))), "float")


def _accuracy_column(name: str, axes: str, *aliases: str) -> Column:
    """Return the column of an uncertainty, under headings such as "std x" and "x accuracy".

    ``axes`` holds the words for its axis, between spaces. ``aliases`` are further headings.
    """
    headings = list(aliases)
    for axis in axes.split():
        for word in ("accuracy", "acc", "std", "sd", "sigma", "rms", "uncertainty"):
            headings += [word + axis, axis + word]
    return Column(
        f"{name}_uncertainty_m", aliases=tuple(headings), required=False, limits=(0, 1000)
    )


_HEIGHT_LIMITS = (-600, 9000)  # metres; the Earth's land lies within them
COLUMNS = [
    Column("latitude_deg", aliases=coordinates.LATITUDES, required=False, limits=(-90, 90)),
    Column("longitude_deg", aliases=coordinates.LONGITUDES, required=False, limits=(-180, 360)),
    *coordinates.GRID_COLUMNS,
    *(Column(name, required=False) for name in (*LOCAL, "up_m")),
    Column(
        "height_m",
        aliases=_HEIGHTS,
        required=False,
        limits=_HEIGHT_LIMITS,
        datums=(ELLIPSOID, "", SEA_LEVEL),
    ),
    Column(
        "relative_height_m",
        aliases=("height", *_HEIGHTS),
        required=False,
        limits=_HEIGHT_LIMITS,
        datums=(GROUND,),
    ),
    Column("latitude_ref", "text", ("gps latitude ref",), required=False),
    Column("longitude_ref", "text", ("gps longitude ref",), required=False),
    Column("altitude_ref", "text", ("gps altitude ref",), required=False),
    _accuracy_column(
        "position",
        "xy x/y horizontal horiz horz hor h",
        "gps xy accuracy",
        "gps h positioning error",
        "lateral rms",
    ),
    _accuracy_column("east", "x e east easting lon longitude", "rtk std lon"),
    _accuracy_column("north", "y n north northing lat latitude", "rtk std lat"),
    _accuracy_column(
        "height",
        "z u up vertical vert ver v alt altitude height elevation",
        "rtk std hgt",
        "gps z accuracy",
    ),
    # This holds one number, or two or three between slashes.
    Column("accuracy_m", "text", ("accuracy x/y/z",), required=False),
    Column("rtk", "text", ("rtk flag", "solution status", "q"), required=False),
]


def read_places(table: Table, campaign: FlightCampaign | None) -> Places | None:
    """Return the log's latitudes and longitudes, or None if it has no positions.

    The table's column height_m is changed to heights above the ellipsoid.
    """
    pair = _coordinate_pair(table)
    _apply_hemispheres(table)
    if "height_m" in table:
        # "geodetic" is RTKLIB's word for heights above sea level.
        if any("WGS84/geodetic" in line for line in table.sheet.preamble):
            table.use("height_m").datum = SEA_LEVEL
        table["height_m"] = coordinates.ellipsoidal_heights(table)

    if pair == DEGREES:
        places = coordinates.in_degrees(*(table[name] for name in DEGREES))
    elif pair == GRID:
        places = _from_grid(table, campaign)
    elif pair == LOCAL:
        places = _from_site_frame(table, campaign)
    else:
        table.warn_of_unused("latitude_deg", COORDINATE_HINT)
        return None
    if not table.has("height_m") and not table.has("relative_height_m"):
        _report_missing_heights(table)
    return places


def _coordinate_pair(table: Table) -> tuple[str, ...]:
    """Return the names of the two columns to take positions from, or () if there are none.

    Other columns of coordinates are marked as unused. Half a pair raises `InputError`.
    """
    pairs = (DEGREES, GRID, LOCAL)
    chosen: tuple[str, ...] = next((pair for pair in pairs if table.has(*pair)), ())
    if not chosen:
        for pair in pairs:
            if any(map(table.has, pair)):
                raise table.lacks(*(name for name in pair if not table.has(name)))
    used = {*chosen, "up_m"} if chosen == LOCAL else set(chosen)
    table.leave_out(*{*DEGREES, *GRID, *LOCAL, "up_m"} - used)
    if chosen:
        half_rows = np.flatnonzero(np.isnan(table[chosen[0]]) != np.isnan(table[chosen[1]]))
        if half_rows.size:
            raise table.error(
                f"data row {half_rows[0] + 1} has only one of its two coordinates. Give both, or"
                " neither."
            )
    return chosen


def _from_site_frame(table: Table, campaign: FlightCampaign | None) -> Places:
    """Convert east_m, north_m and up_m to places, and give the table their height_m."""
    if not campaign or "up_m" not in table:
        raise table.lacks("up_m")
    positions = np.column_stack([table[name] for name in (*LOCAL, "up_m")])
    latitudes, longitudes, heights = campaign.site.build().to_geodetic(positions).T
    table["height_m"] = heights
    return Places(longitudes, latitudes, north=0 * latitudes, metres_per_unit=0.0)


def _report_missing_heights(table: Table) -> None:
    """Refuse a log whose heights seem to be under an unknown heading, and note one with none."""
    likely = table.unused_like(HEIGHT_HINT)
    if likely:
        raise table.error(
            f"it has positions but no height_m, and '{likely[0]}' is not known as that. If it is"
            f" the height above the ellipsoid, give {table.remedy('height_m', likely[0])}; if not,"
            " list it under ignore."
        )
    table.account.warn(
        "it has positions but no heights, so the photos' own are used. Give"
        f" {table.remedy('height_m')}.",
        code="photo-log-no-heights",
        outcome="note",
    )


def _apply_hemispheres(table: Table) -> None:
    """Give coordinates their signs, where those stand in separate columns as they do in EXIF."""
    # An altitude's reference is "1" or "Below Sea Level" if the altitude is negative.
    for name, reference, negative in (
        ("latitude_deg", "latitude_ref", ("S",)),
        ("longitude_deg", "longitude_ref", ("W",)),
        ("height_m", "altitude_ref", ("1", "B")),
    ):
        if name in table and reference in table:
            is_negative = [text.upper().startswith(negative) for text in table.cells[reference]]
            table[name] = np.where(is_negative, -np.abs(table[name]), table[name])


def _from_grid(table: Table, campaign: FlightCampaign | None) -> Places:
    """Convert two coordinates whose headings do not say what they are.

    Small numbers are taken as degrees, and others as a map's. Both orders are tried, and the first
    that puts them on the site is used.
    """
    site = campaign.site if campaign else None
    x, y = (table[name] for name in GRID)
    readings = []
    if coordinates.stated_system(table) is None and np.nanmax(np.abs([x, y])) <= 360:
        readings = [coordinates.in_degrees(x, y), coordinates.in_degrees(y, x)]
        for name in GRID:
            table.use(name).unit = "deg"
    else:
        system = coordinates.map_system(table, site)
        if system:
            readings = [coordinates.from_map(table, system, swapped) for swapped in (False, True)]
    on_site = [reading for reading in readings if not site or coordinates.is_near(reading, site)]
    if not on_site:
        example = f", such as {coordinates.utm_code(site)}" if site else ""
        raise table.error(
            f"its coordinates {x[0]:.10g}, {y[0]:.10g} do not lie on the site, or are in no known"
            f" system. Give [[tables]] crs{example}; for metres from the site's origin, head them"
            " east_m, north_m and up_m."
        )

    # The table's account tells the user what each column was taken for.
    places = on_site[0]
    columns = [table.use(name) for name in GRID]
    if places is not readings[0]:  # the two coordinates were swapped
        columns.reverse()
    meanings = DEGREES if places.metres_per_unit == METRES_PER_DEGREE else GRID
    for column, meaning in zip(columns, meanings, strict=True):
        column.read_as = meaning
    return places


def read_accuracies(table: Table, unknown: Array) -> tuple[Array, Array]:
    """Return each row's uncertainty in metres along one horizontal axis, and in height.

    ``unknown`` is a column of NaN. In the result, both 0 and NaN mean that none is stated.
    """
    horizontal = table.get("position_uncertainty_m", unknown)
    vertical = table.get("height_uncertainty_m", unknown)
    if table.has("east_uncertainty_m") or table.has("north_uncertainty_m"):
        # These are preferred, since a single horizontal figure may be the RMS of both together.
        table.leave_out("position_uncertainty_m")
        east = table.get("east_uncertainty_m", unknown)
        north = table.get("north_uncertainty_m", unknown)
        horizontal = np.fmax(east, north)
    if "accuracy_m" in table:
        joint_horizontal, joint_vertical = _joint_accuracies(table)
        horizontal = np.where(horizontal > 0, horizontal, joint_horizontal)
        vertical = np.where(vertical > 0, vertical, joint_vertical)
    if not (horizontal > 0).any():
        table.warn_of_unused("position_uncertainty_m", ACCURACY_HINT)
    return horizontal, vertical


def _joint_accuracies(table: Table) -> tuple[list[float], list[float]]:
    """Return the horizontal and vertical metres of cells such as "0.02/0.02/0.05".

    The last number is the vertical one. A single number serves for both.
    """
    rows = [re.split(r" */ *", text.replace(",", ".") or "0") for text in table.cells["accuracy_m"]]
    for parts in rows:
        if not all(map(NUMBER.fullmatch, parts)):
            raise table.error(
                f"'{'/'.join(parts)}' is not an accuracy. Write one such as 0.02, or 0.02/0.05"
                " with the height's."
            )
    unit, metres_per_unit = table.unit_of("accuracy_m")
    table.use("accuracy_m").unit = unit
    horizontal = [metres_per_unit * max(map(float, parts[:-1] or parts)) for parts in rows]
    vertical = [metres_per_unit * float(parts[-1]) for parts in rows]
    return horizontal, vertical


def read_rtk_states(table: Table, row_count: int) -> list[str | None]:
    """Return each row's RTK state: "fixed", "float" or "none", or None if it gives none."""
    cells = table.get("rtk", [None] * row_count)
    return [text and _FIXES.get(text.lower(), "none") for text in cells]


def rounding_steps(table: Table, places: Places | None) -> tuple[float, float]:
    """Return the metres that the last digit stands for, in the log's positions and its heights."""
    steps = [finest_step(table.cells[name]) for name in (*DEGREES, *GRID) if name in table]
    horizontal = min(steps, default=0.0) * (places.metres_per_unit if places else 0.0)
    vertical = finest_step(table.cells.get("height_m", ())) * table.factors.get("height_m", 1.0)
    return horizontal, vertical
