"""What `locate-markers` reads, and the codes that its markers carry."""

import re
from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np

from skymetrology.errors import InputError
from skymetrology.files.tables import Column, read_table
from skymetrology.numeric import Array

FIRST_ROUND_ID = 10_001  # above the corners of the largest dictionary
NOMINAL_SIDE = 0.15  # metres; of a coded marker on the sheets, and the guess at the scale where no bar gives it
ROUND_RADIUS, STICKER_SIDE = 0.02, 0.06  # metres; a white disc on a black square, as on the sheets
UNSTATED_BAR_UNCERTAINTY = 0.001  # metres, as from a steel tape
# OpenCV's smaller dictionaries, such as 4X4_50, are the first markers of these.
DICTIONARIES = (
    *("4X4_1000", "5X5_1000", "6X6_1000", "7X7_1000", "ARUCO_ORIGINAL", "ARUCO_MIP_36H12"),
    *("APRILTAG_16H5", "APRILTAG_25H9", "APRILTAG_36H10", "APRILTAG_36H11"),
)


def dictionary_named(name: str) -> cv2.aruco.Dictionary:
    number = getattr(cv2.aruco, f"DICT_{name.upper().removeprefix('DICT_')}", None)
    if number is None:
        raise InputError(
            f"there is no dictionary '{name}'. Use one of {', '.join(DICTIONARIES)}, or such as"
            " 4X4_50."
        )
    return cv2.aruco.getPredefinedDictionary(number)


def cells_of(dictionary: cv2.aruco.Dictionary, marker: int) -> Array:
    """(row, column): 1 for white and 0 for black, with the black border and one white cell around it."""
    return np.pad(
        dictionary.generateImageMarker(marker, dictionary.markerSize + 2) / 255,
        1,
        constant_values=1,
    )


@dataclass(frozen=True)
class Bar:
    ends: tuple[int, int]  # points' ids
    length: float
    uncertainty: float

    def __str__(self) -> str:
        return f"{self.ends[0]}–{self.ends[1]}"


def read_bars(path: Path) -> list[Bar]:
    table = read_table(
        path,
        [
            Column("from_id", "text", ("from",)),
            Column("to_id", "text", ("to",)),
            Column("length_m", aliases=("distance",), limits=(0.001, 1000)),
            Column("uncertainty_m", aliases=("sigma",), required=False, limits=(0, 1)),
        ],
    )
    stated = table.get("uncertainty_m", np.full(len(table["length_m"]), np.nan))
    uncertainties = np.nan_to_num(stated, nan=UNSTATED_BAR_UNCERTAINTY).clip(1e-6)
    bars = []
    for *ends, size, sigma in zip(
        table["from_id"], table["to_id"], table["length_m"], uncertainties, strict=True
    ):
        ids = [
            int(number[1]) for end in ends if (number := re.fullmatch(r"(\d{1,9})(?:[.,]0+)?", end))
        ]
        if len(set(ids)) != 2:
            raise InputError(
                f"{path}: the bar from '{ends[0]}' to '{ends[1]}' does not join two points. Give"
                " two different ids; a corner's is 4 × its marker's + its number, from 0 at the"
                " top left and clockwise."
            )
        bars.append(Bar((ids[0], ids[1]), float(size), float(sigma)))
    return bars
