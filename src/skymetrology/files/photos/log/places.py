"""A log's positions and their accuracies."""

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from skymetrology.errors import counted
from skymetrology.files.campaign import FlightCampaign
from skymetrology.files.layouts import coordinates
from skymetrology.files.layouts.coordinates import DEGREES, GRID, LOCAL, Places
from skymetrology.files.photos.log.examination import SAME_GNSS
from skymetrology.files.photos.metadata import Photo, own_values
from skymetrology.files.photos.positions import UNSTATED_SIGMA
from skymetrology.files.tables import Column, Table
from skymetrology.files.tables.headings import ELLIPSOID, GROUND, SEA_LEVEL
from skymetrology.files.tables.values import finest_step
from skymetrology.files.text import NUMBER
from skymetrology.numeric import Array
from skymetrology.plant.site import METRES_PER_DEGREE

SAME_DIGITS = 0.002  # metres that a conversion between systems may change
ENOUGH_VALUES = 5  # so many different ones do not all end in zeros by chance
HEIGHT_HINT = (
    r"alt|h(e|ei|ie|o|ö|oe)(ght|he)|hgt|elev|ellip|cota|^[hz](m|ft|\d|ell|gps|ppk|rtk)?$|[hz]$"
)
ACCURACY_HINT = r"acc|std|sigma|rms|uncert|precision|^sd|genau"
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
_FIXES = dict.fromkeys(("1", "50", "fix", "fixed", "rtk fix", "rtk fixed"), "fixed")
_FIXES |= dict.fromkeys(("2", "float", "rtk float", "52", *map(str, range(32, 50))), "float")


def _accuracy(name: str, axes: str, *aliases: str) -> Column:
    words = "accuracy", "acc", "std", "sd", "sigma", "rms", "uncertainty"
    pairs = [text for axis in axes.split() for word in words for text in (word + axis, axis + word)]
    return Column(
        f"{name}_uncertainty_m", aliases=(*aliases, *pairs), required=False, limits=(0, 1000)
    )


COLUMNS = (
    Column("latitude_deg", aliases=coordinates.LATITUDES, required=False, limits=(-90, 90)),
    Column("longitude_deg", aliases=coordinates.LONGITUDES, required=False, limits=(-180, 360)),
    *coordinates.GRID_COLUMNS,
    *(Column(name, required=False) for name in (*LOCAL, "up_m")),
    Column(
        "height_m",
        aliases=_HEIGHTS,
        required=False,
        limits=(-600, 9000),
        datums=(ELLIPSOID, "", SEA_LEVEL),
    ),
    Column(
        "relative_height_m",
        aliases=("height", *_HEIGHTS),
        required=False,
        limits=(-600, 9000),
        datums=(GROUND,),
    ),
    *(
        Column(f"{n}_ref", "text", (f"gps {n} ref",), required=False)
        for n in ("latitude", "longitude", "altitude")
    ),
    _accuracy(
        "position",
        "xy x/y horizontal horiz horz hor h",
        "gps xy accuracy",
        "gps h positioning error",
        "lateral rms",
    ),
    _accuracy("east", "x e east easting lon longitude", "rtk std lon"),
    _accuracy("north", "y n north northing lat latitude", "rtk std lat"),
    _accuracy(
        "height",
        "z u up vertical vert ver v alt altitude height elevation",
        "rtk std hgt",
        "gps z accuracy",
    ),
    Column(
        "accuracy_m", "text", ("accuracy x/y/z",), required=False
    ),  # one number, or two or three between slashes
    Column("rtk", "text", ("rtk flag", "solution status", "q"), required=False),
)


def read_places(table: Table, campaign: FlightCampaign | None) -> Places | None:
    """Its latitudes and longitudes, if it has any. Its height_m becomes ellipsoidal."""
    site, places = campaign.site if campaign else None, None
    pair = next((pair for pair in (DEGREES, GRID, LOCAL) if table.has(*pair)), ())
    if not pair and (
        half := [pair for pair in (DEGREES, GRID, LOCAL) if any(map(table.has, pair))]
    ):
        raise table.lacks(*(name for name in half[0] if not table.has(name)))
    table.leave_out(*{*DEGREES, *GRID, *LOCAL, "up_m"} - {*pair, "up_m" if pair == LOCAL else ""})
    if (
        pair
        and (halved := np.flatnonzero(np.isnan(table[pair[0]]) != np.isnan(table[pair[1]]))).size
    ):
        raise table.error(
            f"data row {halved[0] + 1} has only one of its two coordinates. Give both, or neither."
        )
    _apply_hemispheres(table)
    if "height_m" in table:
        if any("WGS84/geodetic" in line for line in table.sheet.preamble):  # RTKLIB's word for it
            table.use("height_m").datum = SEA_LEVEL
        table["height_m"] = coordinates.ellipsoidal_heights(table)
    if pair == DEGREES:
        places = coordinates.in_degrees(*(table[name] for name in DEGREES))
    elif pair == GRID:
        places = _from_grid(table, campaign)
    elif pair == LOCAL:
        if not site or "up_m" not in table:
            raise table.lacks("up_m")
        local = np.column_stack([table[name] for name in (*LOCAL, "up_m")])
        latitude, longitude, table["height_m"] = site.build().to_geodetic(local).T
        places = Places(longitude, latitude, 0 * latitude, 0.0)
    if places and not table.has("height_m") and not table.has("relative_height_m"):
        if likely := table.unused_like(HEIGHT_HINT):
            raise table.error(
                f"it has positions but no height_m, and '{likely[0]}' is not known as that. If it"
                f" is the height above the ellipsoid, give {table.remedy('height_m', likely[0])};"
                " if not, list it under ignore."
            )
        table.account.warn(
            "it has positions but no heights, so the photos' own are used. Give"
            f" {table.remedy('height_m')}.",
            code="photo-log-no-heights",
            outcome="note",
        )
    if not places:
        table.warn_of_unused(
            "latitude_deg", r"lat|lon|breite|nor(th|d|te)|east|^[xy]|[xy]$|pos|coord"
        )
    return places


def _apply_hemispheres(table: Table) -> None:
    """EXIF keeps the signs in tags of their own."""
    for name, reference, negative in (
        ("latitude_deg", "latitude_ref", ("S",)),
        ("longitude_deg", "longitude_ref", ("W",)),
        ("height_m", "altitude_ref", ("1", "B")),
    ):
        if name in table and reference in table:
            is_negative = [text.upper().startswith(negative) for text in table.cells[reference]]
            table[name] = np.where(is_negative, -np.abs(table[name]), table[name])


def _from_grid(table: Table, campaign: FlightCampaign | None) -> Places:
    """Two coordinates that do not say what they are: degrees or a map's, in the order that puts them on the site."""
    site, (x, y) = campaign.site if campaign else None, (table[name] for name in GRID)
    is_stated = coordinates.stated_system(table) is not None
    if not is_stated and np.nanmax(np.abs([x, y])) <= 360:
        readings = [coordinates.in_degrees(x, y), coordinates.in_degrees(y, x)]
        for name in GRID:
            table.use(name).unit = "deg"
    else:
        system = coordinates.map_system(table, site)
        readings = (
            [coordinates.from_map(table, system, swapped) for swapped in (False, True)]
            if system
            else []
        )
    near = [one for one in readings if not site or coordinates.is_near(one, site)]
    if not near:
        example = f", such as {coordinates.utm_code(site)}" if site else ""
        raise table.error(
            f"its coordinates {x[0]:.10g}, {y[0]:.10g} do not lie on the site, or are in no known"
            f" system. Give [[tables]] crs{example}; for metres from the site's origin, head them"
            " east_m, north_m and up_m."
        )
    uses = [table.use(name) for name in GRID]
    names = DEGREES if near[0].metres_per_unit == METRES_PER_DEGREE else GRID
    for use, name in zip(uses if near[0] is readings[0] else uses[::-1], names, strict=True):
        use.read_as = name
    return near[0]


def position_entries(
    table: Table,
    places: Places | None,
    photos: Sequence[Photo | None],
    campaign: FlightCampaign | None,
) -> list[dict[str, Any]]:
    """For each row, the fields of `Photo` that it replaces. ``photos`` are those of the rows."""
    blank = np.full(len(photos), np.nan)
    latitude, longitude = (places.latitude_deg, places.longitude_deg) if places else (blank, blank)
    height, above_home = table.get("height_m", blank), table.get("relative_height_m", blank)
    level, vertical = _accuracies(table, blank)
    fixes = [
        text and _FIXES.get(text.lower(), "none") for text in table.get("rtk", [None] * len(photos))
    ]
    steps = _steps(table, places)
    own = own_values(photos, "latitude_deg", "longitude_deg", "height_m")
    east = ((longitude - own[:, 1] + 180) % 360 - 180) * np.cos(np.radians(latitude))
    apart, higher = METRES_PER_DEGREE * np.hypot(latitude - own[:, 0], east), height - own[:, 2]
    is_copy = (apart <= steps[0] + SAME_DIGITS) & ~(np.abs(higher) > steps[1] + SAME_DIGITS)
    is_placed = np.isfinite(latitude) & ~is_copy & [photo is not None for photo in photos]
    rounding = [
        step / math.sqrt(12) * (len(set(values[is_placed])) >= ENOUGH_VALUES)
        for step, values in zip(steps, (latitude, height), strict=True)
    ]
    is_vouched = "height_m" in table.cells and (
        table.use("height_m").heading == "height_m"
        or "assumed" not in str(table.use("height_m").datum)
    )
    entries: list[dict[str, Any]] = []
    for row, fix in enumerate(fixes):
        entry: dict[str, Any] = {}
        if np.isfinite(latitude[row]):
            entry["position_from_log"] = True
            if not is_copy[row]:  # what the photo says of its own fix no longer applies
                entry["antenna_offset_m"] = (0.0, 0.0, 0.0)
                entry |= {
                    "latitude_deg": latitude[row],
                    "longitude_deg": longitude[row],
                    "rtk": fix,
                }
                entry |= {"position_uncertainty_m": None, "height_uncertainty_m": None}
        is_exact = is_vouched or (level[row] > 0 and fix != "none")
        if np.isfinite(height[row]) and (is_exact or not is_copy[row]):
            entry |= {"relative_height_m": None, "ellipsoidal": True}
            entry |= {} if is_copy[row] else {"height_m": height[row]}
        if (
            np.isfinite(above_home[row])
            and not is_copy[row]
            and not (is_exact and np.isfinite(height[row]))
        ):
            entry |= {"relative_height_m": above_home[row], "ellipsoidal": False}
            entry |= (
                {} if np.isfinite(height[row]) else {"rtk": None}
            )  # with a fix, the photo's height would count
        if (
            sigma := level[row] if level[row] > 0 else UNSTATED_SIGMA.get(entry.get("rtk") or "")
        ) is not None:
            sigmas = np.array([sigma, vertical[row] if vertical[row] > 0 else 2 * sigma])
            if not is_copy[row] and (rounding > sigmas).any():
                sigmas = np.hypot(sigmas, rounding)
                table.account.warn(
                    f"it is rounded to {steps[0]:.2g} m, and {steps[1]:.2g} m in height, which is"
                    " coarser than its accuracy and now limits it. Export more digits; exiftool"
                    " does with -n.",
                    code="photo-log-rounding",
                    outcome="note",
                )
            entry |= {"position_uncertainty_m": sigmas[0], "height_uncertainty_m": sigmas[1]}
        elif vertical[row] > 0:
            entry["height_uncertainty_m"] = vertical[row]
        entries.append(
            {
                key: float(value) if isinstance(value, np.floating) else value
                for key, value in entry.items()
            }
        )
    if np.isfinite(apart).any():
        farthest = np.nanmax(np.where(is_copy, 0, apart))
        table.account.note(f"Its positions lie up to {farthest:.2f} m beside the photos' own.")
    if campaign:
        told = np.where(is_copy & ~(level > 0), np.nan, height)
        _compare_take_off(table, told - own_values(photos, "relative_height_m")[:, 0], campaign)
        unstated = sum(
            entries[row]["position_uncertainty_m"] is None for row in np.flatnonzero(is_placed)
        )
        if (
            unstated
            and campaign.photos
            and "position_uncertainty_m" not in campaign.photos.model_fields_set
        ):
            table.account.warn(
                f"it states no accuracy for {counted(unstated, 'position')}, so they count as good"
                f" to {campaign.photos.position_uncertainty_m:g} m. Give theirs as [photos]"
                " position_uncertainty_m.",
                code="photo-log-accuracy",
                outcome="note",
            )
    return entries


def _accuracies(table: Table, blank: Array) -> tuple[Array, Array]:
    """Per horizontal axis, and in height. 0 and NaN are unknown."""
    level, vertical = (
        table.get(name, blank) for name in ("position_uncertainty_m", "height_uncertainty_m")
    )
    if table.has("east_uncertainty_m") or table.has(
        "north_uncertainty_m"
    ):  # a lateral RMS would hold both
        table.leave_out("position_uncertainty_m")
        level = np.fmax(
            table.get("east_uncertainty_m", blank), table.get("north_uncertainty_m", blank)
        )
    if "accuracy_m" in table:
        parts = [
            re.split(r" */ *", text.replace(",", ".") or "0") for text in table.cells["accuracy_m"]
        ]
        if wrong := [row for row in parts if not all(map(NUMBER.fullmatch, row))]:
            raise table.error(
                f"'{'/'.join(wrong[0])}' is not an accuracy. Write one such as 0.02, or 0.02/0.05"
                " with the height's."
            )
        table.use("accuracy_m").unit, factor = table.unit_of("accuracy_m")
        level = np.where(
            level > 0, level, [factor * max(map(float, row[:-1] or row)) for row in parts]
        )
        vertical = np.where(vertical > 0, vertical, [factor * float(row[-1]) for row in parts])
    if not (level > 0).any():
        table.warn_of_unused("position_uncertainty_m", ACCURACY_HINT)
    return level, vertical


def _steps(table: Table, places: Places | None) -> tuple[float, float]:
    """Metres that the last digit of a position and of a height stands for."""
    level = min(
        (finest_step(table.cells[name]) for name in (*DEGREES, *GRID) if name in table), default=0.0
    )
    height = finest_step(table.cells.get("height_m", ())) * table.factors.get("height_m", 1.0)
    return level * (places.metres_per_unit if places else 0.0), height


def _compare_take_off(table: Table, heights: Array, campaign: FlightCampaign) -> None:
    """``heights`` are those of the take-off point, by the log and each photo's barometer."""
    home = campaign.site.height_m + (campaign.flight.home_m[2] if campaign.flight else 0.0)
    if np.isfinite(heights).any() and abs(off := np.nanmedian(heights) - home) > SAME_GNSS:
        table.account.warn(
            f"its heights put the take-off point {abs(off):.0f} m {'above' if off > 0 else 'below'}"
            " the campaign's. They and [site] height_m must be above the ellipsoid; if they are"
            " above sea level, give [[tables]] geoid_height_m.",
            code="photo-log-take-off",
            outcome="doubt",
        )
