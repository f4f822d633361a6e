"""The coded markers and the reference bars that `locate-markers` works with.

A coded marker is a square ArUco or AprilTag pattern, each of whose four corners is a point. A
dictionary is a family of such patterns. A round marker is a plain disc. A reference bar is a known
distance between two points, which gives all points their scale.
"""

import re
from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np

from skymetrology.errors import InputError
from skymetrology.files.tables import Column, read_table
from skymetrology.numeric import Array

# The ids of round markers start here, above those of the largest dictionary's corners.
FIRST_ROUND_ID = 10_001
# The side of a coded marker on the printed sheets, in metres. It is also the guess at the scale
# where no bar gives it.
NOMINAL_SIDE = 0.15
# A round marker on the sheets is a white disc of this radius on a black square of this side, both
# in metres.
ROUND_RADIUS = 0.02
STICKER_SIDE = 0.06
# A bar without a stated uncertainty has this many metres, as from a steel tape.
UNSTATED_BAR_UNCERTAINTY = 0.001
# A smaller uncertainty is raised to this many metres, so that no bar gets an infinite weight.
LEAST_BAR_UNCERTAINTY = 1e-6
# A point's id. A spreadsheet may have added decimals to it.
_POINT_ID = re.compile(r"(\d{1,9})(?:[.,]0+)?")
_BAR_COLUMNS = (
    Column("from_id", "text", ("from",)),
    Column("to_id", "text", ("to",)),
    Column("length_m", aliases=("distance",), limits=(0.001, 1000)),
    Column("uncertainty_m", aliases=("sigma",), required=False, limits=(0, 1)),
)
# OpenCV's smaller dictionaries, such as 4X4_50, are the first markers of these.
DICTIONARIES = (
    *("4X4_1000", "5X5_1000", "6X6_1000", "7X7_1000", "ARUCO_ORIGINAL", "ARUCO_MIP_36H12"),
    *("APRILTAG_16H5", "APRILTAG_25H9", "APRILTAG_36H10", "APRILTAG_36H11"),
)


def dictionary_named(name: str) -> cv2.aruco.Dictionary:
    """Return OpenCV's dictionary of markers with a name such as "4X4_50", in any case."""
    number = getattr(cv2.aruco, f"DICT_{name.upper().removeprefix('DICT_')}", None)
    if number is None:
        raise InputError(
            f"there is no dictionary '{name}'. Use one of {', '.join(DICTIONARIES)}, or such as"
            " 4X4_50."
        )
    return cv2.aruco.getPredefinedDictionary(number)


def cells_of(dictionary: cv2.aruco.Dictionary, marker: int) -> Array:
    """Return a coded marker's cells (row, column), with 1 for white and 0 for black.

    They include its black border, and a margin of one white cell around that.
    """
    with_border = dictionary.generateImageMarker(marker, dictionary.markerSize + 2) / 255
    return np.pad(with_border, 1, constant_values=1)


@dataclass(frozen=True)
class Bar:
    """A reference bar: the ids of two points, and their distance and its uncertainty in metres."""

    ends: tuple[int, int]
    length: float
    uncertainty: float

    def __str__(self) -> str:
        return f"{self.ends[0]}–{self.ends[1]}"


def read_bars(path: Path) -> list[Bar]:
    """Read a table of reference bars, and refuse one that does not join two different points."""
    table = read_table(path, _BAR_COLUMNS)
    stated = table.get("uncertainty_m", np.full(len(table["length_m"]), np.nan))
    uncertainties = np.nan_to_num(stated, nan=UNSTATED_BAR_UNCERTAINTY).clip(LEAST_BAR_UNCERTAINTY)
    bars = []
    rows = zip(table["from_id"], table["to_id"], table["length_m"], uncertainties, strict=True)
    for from_id, to_id, length, uncertainty in rows:
        matches = map(_POINT_ID.fullmatch, (from_id, to_id))
        ids = [int(match[1]) for match in matches if match]
        if len(set(ids)) != 2:
            raise InputError(
                f"{path}: the bar from '{from_id}' to '{to_id}' does not join two points. Give"
                " two different ids; a corner's is 4 × its marker's + its number, from 0 at the"
                " top left and clockwise."
            )
        bars.append(Bar((ids[0], ids[1]), float(length), float(uncertainty)))
    return bars
