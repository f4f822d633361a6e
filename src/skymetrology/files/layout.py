"""What the layout tables of all collectors share: ids and places."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from skymetrology.errors import InputError
from skymetrology.files.output import Columns
from skymetrology.files.tables import Column, read_table
from skymetrology.numeric import Array
from skymetrology.plant.mirror import Field

SITE_REACH = (-20_000.0, 20_000.0)  # beyond this a layout is in a map projection, or in millimetres
LARGEST_SPACING = 500.0  # neighbours further apart than this betray a wrong unit

_PLACES = (
    Column("id", "text", ("name", "heliostat", "heliostat id", "module", "label"), required=False, unique=True),
    Column("east_m", aliases=("easting", "x", "loc x", "pos x", "x east"), limits=SITE_REACH),
    Column("north_m", aliases=("northing", "y", "loc y", "pos y", "y north"), limits=SITE_REACH),
    Column("up_m", aliases=("z", "loc z", "pos z", "z up", "height"), limits=(-1000, 1000)),
)


def read_layout(
    path: Path, angles: Sequence[Column], least_spacing: float
) -> tuple[tuple[str, ...], Array, dict[str, Array]]:
    """Ids, pivots (object, enu) and the whole table. Without an id column the rows are numbered from 1."""
    table = read_table(path, (*_PLACES, *angles))
    pivots = np.column_stack([table["east_m"], table["north_m"], table["up_m"]])
    ids = tuple(table.get("id", map(str, range(1, len(pivots) + 1))))
    if None in ids:
        raise InputError(f"{path}: data row {ids.index(None) + 1} has no id. Give every row one.")
    if len(ids) > 1:
        distance, neighbour = KDTree(pivots).query(pivots, 2)
        closest = int(distance[:, 1].argmin())
        if not least_spacing <= distance[closest, 1] <= LARGEST_SPACING:
            first, second = (ids[i] for i in sorted(neighbour[closest]))
            raise InputError(
                f"{path}: the closest pair, {first} and {second}, stands {distance[closest, 1]:.3g} m apart. "
                "Give east, north and up in metres, and each object once."
            )
    return ids, pivots, table


def layout_columns(field: Field) -> Columns:
    east, north, up = field.pivots.T.round(5)
    return {"id": field.ids, "east_m": east, "north_m": north, "up_m": up}


def row_name(index: int) -> str:
    """A, B, … Z, AA, AB, …"""
    return (row_name(index // 26 - 1) if index >= 26 else "") + chr(ord("A") + index % 26)
