"""Converting a column's cells to numbers or texts, and listing what is wrong with them."""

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
# Loggers write these for a missing reading. They count as blank only where they cannot be a value.
_NINES = (99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999)
MISSING_CODES = [sign * code for sign in (-1, 1) for code in (*_NINES, 6999, 7999, 9900)]
# A cooled radiometer reads below zero, but not as far as this many W/m².
_LOWEST_IRRADIANCE = -999
# An angle in degrees, minutes and seconds, such as 37°05'30"N or -2 21 15.
_SEXAGESIMAL = re.compile(
    r"(?P<before>[-+NSEW]?) ?"
    r"(?P<degrees>\d+(?:\.\d+)?)(?:(?: ?(?:°|º|deg|d|:) ?| )"
    r"(?:(?P<minutes>\d+(?:\.\d+)?)(?:(?: ?['′’:] ?| )"
    r"(?:(?P<seconds>\d+(?:\.\d+)?) ?(?:\"|″|”|'')?)?)?)?)?"
    r" ?(?P<after>[NSEW]?)"
)
# The columns that may hold such angles, and the letters that each may have as its sign. Easting and
# northing are among them, since columns headed x and y may hold degrees too.
_HEMISPHERES = {
    "latitude_deg": "NS",
    "longitude_deg": "EW",
    "easting_m": "NSEW",
    "northing_m": "NSEW",
}
_FRACTION = re.compile(r"(\d+)/([1-9]\d*)")
# A number and its unit. exiftool prints a height as "12.5 m Above Sea Level".
_WITH_UNIT = re.compile(
    r"(?P<number>[-+]?[\d.]+) ?(?P<unit>[^\d.].*?)(?: (?P<side>Above|Below) Sea Level)?"
)
# A number whose comma or point may be a thousands separator, such as 1,012.
_GROUPED = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")
_CONTROL = re.compile(r"[\0-\x1f\x7f-\x9f]")
# The apostrophe that keeps a spreadsheet from taking a text for a formula.
_FORMULA_GUARD = re.compile(r"^'(?=[-=+@])")
_NOT_PLAIN = re.compile(r"[^-+.\deE]")


def doubtful_thousands(
    lines: list[int], numbers: dict[str, list[str]], separator: str
) -> list[str]:
    """Return a problem for each cell whose comma or point could mark decimals or thousands.

    In a column that also holds 987, the cell 1,012 may be a thousand and twelve. A single cell
    such as 0,5 anywhere in the table's ``numbers`` shows that the mark is a decimal one.
    """
    # Spreadsheets that separate fields with semicolons group digits with points.
    mark = "." if separator == ";" else ","
    marked_columns = {name: cells for name, cells in numbers.items() if mark in "".join(cells)}
    for cells in marked_columns.values():
        if any(mark in text and not _GROUPED.fullmatch(text) for text in cells):
            return []

    problems = []
    for name, cells in marked_columns.items():
        has_whole_numbers = any(text.lstrip("-").isdigit() for text in cells)
        if has_whole_numbers:
            problems += [
                f"line {line}, column {name}: the '{mark}' in '{text}' could mark decimals or "
                "thousands. Remove thousands separators, or give the whole column decimals"
                for line, text in zip(lines, cells, strict=True)
                if mark in text
            ]
    return problems


def converted(
    column: Column,
    lines: list[int],
    cells: list[str],
    convert: Callable[[str], Any],
    problems: list[str],
) -> Array:
    """Convert a column cell by cell, and add each bad cell to ``problems`` with its line number.

    ``convert`` returns a cell's value, or None for a missing one. For a bad cell it raises a
    ValueError whose message continues a sentence about that cell, such as "is not a number".
    """
    values: list[Any] = []
    first_line_of: dict[str, int] = {}
    for line, text in zip(lines, cells, strict=True):
        value: Any = None
        try:
            if text and (column.kind == "text" or text.lower() not in BLANKS):
                value = convert(text)
            if value is None and column.required:
                raise ValueError("is empty. Fill it in or remove the row")
            if column.unique and text:
                first_line = first_line_of.setdefault(value, line)
                if first_line != line:
                    raise ValueError(f"is also on line {first_line}. Each must be unique")
        except ValueError as error:
            problems.append(f"line {line}, column {column.name}: {text[:40]!r} {error}")
        values.append(value)
    return np.array(values, dtype=float if column.kind == "number" else object)


def plain_numbers(
    column: Column, cells: list[str], factor: float, table_has_points: bool
) -> Array | None:
    """Convert a whole column of ordinary numbers at once, which is much faster than `converted`.

    Return None if any cell is blank, unusual or out of limits, and so needs a closer look.
    """
    texts = cells if table_has_points else [text.replace(",", ".") for text in cells]
    if column.unique or _NOT_PLAIN.search("".join(texts)):
        return None
    low, high = column.limits
    with suppress(ValueError), np.errstate(over="ignore"):
        values: Array = np.array(list(map(float, texts))) * factor
        is_possible = np.isfinite(values) & (values >= low) & (values <= high)
        may_hold_codes = column.ending == "_w_m2" and values.min() <= _LOWEST_IRRADIANCE
        if is_possible.all() and not may_hold_codes:
            return values
    return None


def to_text(column: Column, text: str) -> str:
    """Return a cell's text, normalised so that ids which look the same are the same."""
    if _CONTROL.search(text):
        raise ValueError("holds a line break, a tab or another control character. Remove it")
    text = _FORMULA_GUARD.sub("", text)
    if column.name == "file":
        return text  # it must stay spelt as on the disk
    return unicodedata.normalize("NFC", text)


def to_number(
    column: Column, factor: float, table_has_points: bool, forgiving: bool, text: str
) -> float | None:
    """Return a cell's number times ``factor``, or raise a ValueError that says what is wrong.

    A comma is a decimal mark, unless the table has decimal points. The result is None for a
    logger's code for a missing reading and, if ``forgiving``, for any value out of limits.
    """
    if "," in text and table_has_points:
        raise ValueError(
            "has a comma in a table with points. Use one decimal mark and no thousands separators"
        )
    plain = text.replace("−", "-").replace(",", ".")
    written = float(plain) if NUMBER.fullmatch(plain) else _other_notation(column, factor, plain)
    value = written * factor
    if not math.isfinite(value):
        raise ValueError(
            "is not a number. Write digits only, without thousands separators, "
            "and the unit in the heading"
        )
    low, high = column.limits
    is_irradiance_code = (
        column.ending == "_w_m2" and written <= _LOWEST_IRRADIANCE and written in MISSING_CODES
    )
    if low <= value <= high and not is_irradiance_code:
        return value
    if forgiving or written in MISSING_CODES:
        return None
    raise ValueError(
        f"lies outside {low:g} to {high:g}. Check the unit and the order of the columns"
    )


def _other_notation(column: Column, factor: float, text: str) -> float:
    """Read an angle such as 37°05'N, an exposure such as 1/500, or a number with its unit.

    Return NaN for anything else, and for a unit other than the one that ``factor`` converts.
    """
    angle = _sexagesimal_angle(column, text) if factor == 1 else None
    if angle is not None:
        return angle

    fraction = _FRACTION.fullmatch(text)
    if fraction and column.ending == "_s":
        return float(fraction[1]) / float(fraction[2])

    parts = _WITH_UNIT.fullmatch(text)
    if not parts or not NUMBER.fullmatch(parts["number"]):
        return math.nan
    _, factor_in_cell = column.units.get(unit_key(parts["unit"]), ("", None))
    if factor_in_cell != factor:
        return math.nan
    number = float(parts["number"])
    return -number if parts["side"] == "Below" else number


def _sexagesimal_angle(column: Column, text: str) -> float | None:
    """Return a coordinate in degrees, minutes and seconds as degrees, or None if it is not one."""
    hemispheres = next(
        (letters for ending, letters in _HEMISPHERES.items() if column.name.endswith(ending)), ""
    )
    angle = _SEXAGESIMAL.fullmatch(text) if hemispheres else None
    if not angle:
        return None
    minutes = float(angle["minutes"] or 0)
    seconds = float(angle["seconds"] or 0)
    sign = angle["before"] + angle["after"]
    if sign not in ("", "+", "-", *hemispheres) or max(minutes, seconds) > 60:
        return None
    degrees = float(angle["degrees"]) + minutes / 60 + seconds / 3600
    return -degrees if sign in ("-", "S", "W") else degrees


def finest_step(cells: Sequence[str]) -> float:
    """Return what the last digit of the most exact cell stands for, such as 0.01 for "3.25".

    A cell's second and third number are minutes and seconds, so "37 05 30" gives 1/3600.
    """
    steps = []
    for text in cells:
        decimals_of_numbers = re.findall(r"\d+(?:[.,](\d+))?", text)
        if decimals_of_numbers:
            last_digit = 10.0 ** -len(decimals_of_numbers[-1])
            steps.append(last_digit / 60 ** (len(decimals_of_numbers) - 1))
    return min(steps, default=0.0)
