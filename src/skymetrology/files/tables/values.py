"""From a column's cells to numbers, times or texts. Whatever is wrong with a cell is added to a list of problems."""

import math
import re
import unicodedata
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from skymetrology.files.tables.columns import Column
from skymetrology.files.tables.headings import unit_key
from skymetrology.files.text import NUMBER
from skymetrology.numeric import Array

BLANKS = {"", "null", "nan", "na", "n/a", "#n/a", "none", "-", "--", "---", "–", "—", "missing"}
# What loggers write for a missing reading. It counts as one only where it cannot be a value.
MISSING_CODES = [
    sign * code
    for sign in (-1, 1)
    for code in (
        99,
        99.9,
        99.99,
        999,
        999.9,
        999.99,
        6999,
        7999,
        9900,
        9999,
        9999.9,
        9999.99,
        99999,
        999999,
    )
]
_DARKEST = -999  # W/m²; a cooled radiometer reads below zero, but not this far
_SEXAGESIMAL = re.compile(
    r"([-+NSEW]?) ?(\d+(?:\.\d+)?)(?:(?: ?(?:°|º|deg|d|:) ?| )(?:(\d+(?:\.\d+)?)(?:(?: ?['′’:] ?| )"
    r"(?:(\d+(?:\.\d+)?) ?(?:\"|″|”|'')?)?)?)?)? ?([NSEW]?)"
)
_HEMISPHERES = {
    "latitude_deg": "NS",
    "longitude_deg": "EW",
    "easting_m": "NSEW",
    "northing_m": "NSEW",
}
_FRACTION = re.compile(r"(\d+)/([1-9]\d*)")
_WITH_UNIT = re.compile(
    r"([-+]?[\d.]+) ?([^\d.].*?)(?: (Above|Below) Sea Level)?"
)  # as exiftool prints a height
_GROUPED = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")
_CONTROL = re.compile(r"[\0-\x1f\x7f-\x9f]")
_GUARD = re.compile(r"^'(?=[-=+@])")  # against spreadsheet formulas
_NOT_PLAIN = re.compile(r"[^-+.\deE]")


def doubtful_thousands(
    lines: list[int], numbers: dict[str, list[str]], separator: str
) -> list[str]:
    """1,012 below 987 may be a thousand and twelve, unless another number shows that the mark is a decimal one."""
    mark = (
        "." if separator == ";" else ","
    )  # how the spreadsheets that use this separator group their digits
    marked = {name: cells for name, cells in numbers.items() if mark in "".join(cells)}
    if not all(
        _GROUPED.fullmatch(text) for cells in marked.values() for text in cells if mark in text
    ):
        return []
    return [
        f"line {line}, column {name}: the '{mark}' in '{text}' could mark decimals or thousands."
        " Remove thousands separators, or give the whole column decimals"
        for name, cells in marked.items()
        if any(text.lstrip("-").isdigit() for text in cells)
        for line, text in zip(lines, cells, strict=True)
        if mark in text
    ]


def converted(
    column: Column,
    lines: list[int],
    cells: list[str],
    convert: Callable[[str], Any],
    problems: list[str],
) -> Array:
    """``convert`` gives a cell's value or None, or raises a ValueError that says what is wrong with it."""
    values: list[Any] = []
    first_line: dict[str, int] = {}
    for line, text in zip(lines, cells, strict=True):
        value: Any = None
        try:
            if text and (column.kind == "text" or text.lower() not in BLANKS):
                value = convert(text)
            if value is None and column.required:
                raise ValueError("is empty. Fill it in or remove the row")
            if column.unique and text and first_line.setdefault(value, line) != line:
                raise ValueError(f"is also on line {first_line[value]}. Each must be unique")
        except ValueError as error:
            problems.append(f"line {line}, column {column.name}: {text[:40]!r} {error}")
        values.append(value)
    return np.array(values, dtype=float if column.kind == "number" else object)


def plain_numbers(
    column: Column, cells: list[str], factor: float, table_has_points: bool
) -> Array | None:
    """The whole column at once, which is much faster; None if any cell needs a closer look."""
    plain = cells if table_has_points else [text.replace(",", ".") for text in cells]
    if not column.unique and not _NOT_PLAIN.search("".join(plain)):
        with suppress(ValueError), np.errstate(over="ignore"):
            values: Array = np.array(list(map(float, plain))) * factor
            is_possible = (
                np.isfinite(values) & (values >= column.limits[0]) & (values <= column.limits[1])
            )
            if is_possible.all() and not (column.ending == "_w_m2" and values.min() <= _DARKEST):
                return values
    return None


def to_text(column: Column, text: str) -> str:
    if _CONTROL.search(text):
        raise ValueError("holds a line break, a tab or another control character. Remove it")
    text = _GUARD.sub("", text)
    return (
        text if column.name == "file" else unicodedata.normalize("NFC", text)
    )  # ids that look the same are the same


def to_number(
    column: Column, factor: float, table_has_points: bool, forgiving: bool, text: str
) -> float | None:
    """None for a logger's code, and if ``forgiving`` for any impossible value."""
    if "," in text and table_has_points:
        raise ValueError(
            "has a comma in a table with points. Use one decimal mark and no thousands separators"
        )
    plain = text.replace("−", "-").replace(",", ".")
    written = float(plain) if NUMBER.fullmatch(plain) else _notation(column, factor, plain)
    if not math.isfinite(value := written * factor):
        raise ValueError(
            "is not a number. Write digits only, without thousands separators, and the unit in the"
            " heading"
        )
    low, high = column.limits
    is_dark_code = column.ending == "_w_m2" and written <= _DARKEST and written in MISSING_CODES
    if low <= value <= high and not is_dark_code:
        return value
    if forgiving or written in MISSING_CODES:
        return None
    raise ValueError(
        f"lies outside {low:g} to {high:g}. Check the unit and the order of the columns"
    )


def _notation(column: Column, factor: float, text: str) -> float:
    """Degrees with minutes and seconds, a fraction of a second, or a number with the column's unit; else NaN."""
    hemispheres = next(
        (letters for ending, letters in _HEMISPHERES.items() if column.name.endswith(ending)), ""
    )
    if hemispheres and factor == 1 and (angle := _SEXAGESIMAL.fullmatch(text)):
        degrees, minutes, seconds = (float(part or 0) for part in angle.group(2, 3, 4))
        if (sign := angle[1] + angle[5]) in ("", "+", "-", *hemispheres) and max(
            minutes, seconds
        ) <= 60:
            return (degrees + minutes / 60 + seconds / 3600) * (
                -1 if sign in ("-", "S", "W") else 1
            )
    if column.ending == "_s" and (fraction := _FRACTION.fullmatch(text)):
        return float(fraction[1]) / float(fraction[2])
    if (parts := _WITH_UNIT.fullmatch(text)) and NUMBER.fullmatch(parts[1]):
        is_same = column.units.get(unit_key(parts[2]), ("", None))[1] == factor
        return float(parts[1]) * (-1 if parts[3] == "Below" else 1) if is_same else math.nan
    return math.nan


def finest_step(cells: Sequence[str]) -> float:
    """What the last digit of the most exact cell stands for. Minutes and seconds count as parts of a degree."""
    numbers = (re.findall(r"\d+(?:[.,](\d+))?", text) for text in cells)
    return min(
        (10.0 ** -len(parts[-1]) / 60 ** (len(parts) - 1) for parts in numbers if parts),
        default=0.0,
    )
