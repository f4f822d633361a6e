"""What the layout tables of all collectors share: ids and places, in whichever coordinates they come."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from skymetrology.errors import InputError
from skymetrology.files.output import Columns
from skymetrology.files.sections.common import SiteSection
from skymetrology.files.tables import Column, read_table
from skymetrology.numeric import Array, length
from skymetrology.plant.mirror import Field

SITE_REACH = (-20_000.0, 20_000.0)  # beyond this a layout is in a map projection, or in millimetres
LARGEST_SPACING = 500.0  # neighbours further apart than this betray a wrong unit
LARGEST_HEIGHT = 500.0  # above or below [site] height_m

ID_ALIASES = ("name", "heliostat", "heliostat id", "module", "label")
_PLACES = (
    Column("id", "text", ID_ALIASES, required=False, unique=True),
    Column("east_m", required=False),
    Column("north_m", required=False),
    Column("easting_m", aliases=("x", "loc x", "pos x", "x east"), required=False),
    Column("northing_m", aliases=("y", "loc y", "pos y", "y north"), required=False),
    Column("latitude_deg", aliases=("lat",), required=False, limits=(-180, 180)),
    Column("longitude_deg", aliases=("lon", "long"), required=False, limits=(-180, 360)),
    Column("up_m", required=False),
    Column("height_m", aliases=("z", "loc z", "pos z", "z up"), required=False),
)
_PAIRS = (("east_m", "north_m"), ("easting_m", "northing_m"), ("longitude_deg", "latitude_deg"))


def read_layout(
    path: Path, angles: Sequence[Column], site: SiteSection, least_spacing: float
) -> tuple[tuple[str, ...], Array, dict[str, Array]]:
    """Ids, pivots (object, enu) and the table, whose azimuths are turned to the site's true north.

    Without an id column the rows are numbered from 1.
    """
    table = read_table(path, (*_PLACES, *angles))
    pair = next((pair for pair in _PAIRS if set(pair) <= table.keys()), None)
    vertical = next((name for name in ("up_m", "height_m") if name in table), None)
    if not pair or not vertical:
        raise InputError(
            f"{path}: no column east_m, north_m and up_m, nor latitude_deg, longitude_deg and height_m. Add "
            "or rename them."
        )
    given = np.column_stack([table[name] for name in (*pair, vertical)])
    ids = tuple(table.get("id", map(str, range(1, len(given) + 1))))
    if incomplete := [row for row, name in enumerate(ids, 1) if name is None or np.isnan(given[row - 1]).any()]:
        raise InputError(
            f"{path}: data row {incomplete[0]} lacks its id or a coordinate. Fill it in or remove the row."
        )
    pivots = given
    if to_geographic := _to_geographic(pair, site):
        pivots, turn = _projected(path, given, vertical, to_geographic, site, is_geographic=pair == _PAIRS[2])
        table |= {name: values + np.degrees(turn) for name, values in table.items() if name.endswith("azimuth_deg")}
    if not np.abs(pivots[:, :2]).max() < SITE_REACH[1] or np.abs(pivots[:, 2]).max() > LARGEST_HEIGHT:
        raise InputError(
            f"{path}: {ids[np.abs(pivots).max(1).argmax()]} lies far from [site]. Give metres from the site's "
            "origin, not millimetres; for a map projection, set [site] crs; heights are then above the ellipsoid."
        )
    _check_spacing(path, ids, pivots, least_spacing)
    return ids, pivots, table


def _to_geographic(pair: tuple[str, str], site: SiteSection) -> Callable[[Array, Array], tuple[Array, Array]] | None:
    if pair == _PAIRS[2]:
        return lambda longitude, latitude: (longitude, latitude)
    if pair == _PAIRS[1] and site.crs:
        from pyproj import Transformer

        return Transformer.from_crs(site.crs, "EPSG:4326", always_xy=True).transform
    return None


def _projected(
    path: Path,
    given: Array,
    vertical: str,
    to_geographic: Callable[[Array, Array], tuple[Array, Array]],
    site: SiteSection,
    is_geographic: bool,
) -> tuple[Array, Array]:
    """Site coordinates, and the bearing of the table's north at each of them."""

    def to_site(x: Array, y: Array) -> Array:
        longitude, latitude = to_geographic(x, y)
        with np.errstate(invalid="ignore"):
            height = given[:, 2] + site.height_m * (vertical == "up_m")
            return site.build().from_geodetic(np.column_stack([np.clip(latitude, -90, 90), longitude, height]))

    x, y = given[:, 0], given[:, 1]
    pivots = to_site(x, y)
    if not length(pivots).max() < SITE_REACH[1] and length(to_site(y, x)).max() < SITE_REACH[1]:
        raise InputError(
            f"{path}: its {'latitude and longitude' if is_geographic else 'two coordinates'} are swapped. "
            "Exchange the headings."
        )
    north = to_site(x, y + (1e-5 if is_geographic or np.abs(given[:, :2]).max() <= 360 else 1.0)) - pivots
    if vertical == "up_m":
        pivots[:, 2] = given[:, 2]
    return pivots, np.arctan2(north[:, 0], north[:, 1])


def _check_spacing(path: Path, ids: tuple[str, ...], pivots: Array, least: float) -> None:
    if len(ids) > 1:
        distance, neighbour = KDTree(pivots).query(pivots, 2)
        closest = int(distance[:, 1].argmin())
        if not least <= distance[closest, 1] <= LARGEST_SPACING:
            first, second = (ids[i] for i in sorted(neighbour[closest]))
            raise InputError(
                f"{path}: the closest pair, {first} and {second}, stands {distance[closest, 1]:.3g} m apart. "
                "Give metres, not millimetres or degrees, and each object once."
            )


def layout_columns(field: Field) -> Columns:
    east, north, up = field.pivots.T.round(5)
    return {"id": field.ids, "east_m": east, "north_m": north, "up_m": up}


def row_name(index: int) -> str:
    """A, B, … Z, AA, AB, …"""
    return (row_name(index // 26 - 1) if index >= 26 else "") + chr(ord("A") + index % 26)
