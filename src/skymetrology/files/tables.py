"""The one reader for every table: CSV in any common dialect, or .xlsx. What is ambiguous is an error."""

import csv
import io
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np

from skymetrology.errors import InputError, listing
from skymetrology.files.text import read_bytes, read_text
from skymetrology.files.times import day_comes_first, parse_time, with_zone
from skymetrology.numeric import Array

HEADER_WITHIN_ROWS = 50
ERRORS_SHOWN = 10
_BLANKS = {"", "null", "nan", "na", "n/a", "#n/a", "none", "-"}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_UNITS = {  # by the ending of a column's name: the units that a file may state, and their factors
    "_w_m2": {"w/m2": 1.0, "w/m²": 1.0, "w/m^2": 1.0, "kw/m2": 1e3, "kw/m²": 1e3},
    "_m": {"m": 1.0, "cm": 0.01, "mm": 0.001, "km": 1000.0, "ft": 0.3048},
    "_deg": {"deg": 1.0, "°": 1.0, "degrees": 1.0, "rad": 180 / math.pi, "mrad": 0.18 / math.pi},
    "_s": {"s": 1.0, "ms": 1e-3, "us": 1e-6, "µs": 1e-6},
}
_UNIT_WORDS = {word for units in _UNITS.values() for word in units}


@dataclass(frozen=True)
class Column:
    """A column to look for. An optional one may be absent, or blank in some rows."""

    name: str
    kind: Literal["number", "text", "time"] = "number"
    aliases: tuple[str, ...] = ()
    required: bool = True
    unique: bool = False
    limits: tuple[float, float] = (-math.inf, math.inf)

    @property
    def units(self) -> dict[str, float]:
        return next((units for ending, units in _UNITS.items() if self.name.endswith(ending)), {})

    @property
    def spellings(self) -> list[str]:
        """Simplified headings that mean this column, the best first."""
        bare = re.sub(f"({'|'.join(_UNITS)})$", "", self.name)
        return [_simplified(name) for name in (self.name, bare, *self.aliases)]


def read_table(path: Path, columns: Sequence[Column], timezone: str | None = None) -> dict[str, Array]:
    """The wanted columns by name. Blank numbers are NaN, blank texts and times None; absent columns are left out."""
    rows, start, places = _locate(path, columns)
    header = rows[start]
    body = [(line, row) for line, row in enumerate(rows[start + 1 :], start + 2) if _holds_data(row, header)]
    stated = {place: _heading(header[place])[1] for place in places.values()}
    if body and _is_units_row(body[0][1], [place for column, place in places.items() if column.kind != "text"]):
        stated |= {place: cell.strip("[]() ").lower() for place, cell in enumerate(body.pop(0)[1]) if cell}
    if not body:
        raise InputError(f"{path}: there are no rows below the header. Add the data.")
    problems = [
        f"line {line}: {len(row)} fields under {len(header)} headings. Quote any field that holds the separator"
        for line, row in body
        if any(row[len(header) :])
    ]
    table = {}
    for column, place in places.items():
        cells = [(line, row[place] if place < len(row) else "") for line, row in body]
        table[column.name] = _convert(column, cells, stated[place], timezone, problems)
    if problems:
        more = [f"and {len(problems) - ERRORS_SHOWN} more problems"] * (len(problems) > ERRORS_SHOWN)
        raise InputError("\n".join(f"{path}, {problem}." for problem in problems[:ERRORS_SHOWN] + more))
    return table


def _locate(path: Path, columns: Sequence[Column]) -> tuple[list[list[str]], int, dict[Column, int]]:
    """The rows in the dialect whose header fits best, the header's index, and each column's place in it."""
    readings = _sheets(path) if path.suffix.lower() == ".xlsx" else _dialects(path)
    candidates = [
        (rows, index, _places(row, columns)) for rows in readings for index, row in enumerate(rows[:HEADER_WITHIN_ROWS])
    ]
    required = [column for column in columns if column.required]
    if not any(places for _, _, places in candidates):
        raise InputError(
            f"{path}: no header found. Start the table with one, such as: "
            f"{', '.join(c.name for c in required or columns[:4])}"
        )
    rows, index, places = max(candidates, key=lambda candidate: len(candidate[2]))
    if missing := [column.name for column in required if column not in places]:
        raise InputError(
            f"{path}, line {index + 1}: no column {listing(missing)} among {listing(rows[index], 20)}. "
            "Add or rename it."
        )
    headings = [_heading(cell)[0] for cell in rows[index]]
    if twice := [column.name for column, place in places.items() if headings.count(headings[place]) > 1]:
        raise InputError(f"{path}, line {index + 1}: the column {listing(twice)} appears twice. Remove one.")
    return rows, index, places


def _dialects(path: Path) -> list[list[list[str]]]:
    text = read_text(path)
    readings = []
    for separator in (mark for mark in ",;\t| " if mark in text):
        try:
            reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
            readings.append([[cell.strip() for cell in row] for row in reader])
        except csv.Error as error:
            raise InputError(f"{path}, line {reader.line_num}: {error}. Check for an unclosed quote.") from None
    return readings


def _sheets(path: Path) -> list[list[list[str]]]:
    import openpyxl

    data = read_bytes(path)
    try:
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        return [[["" if cell is None else str(cell).strip() for cell in row] for row in page.values] for page in book]
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        raise InputError(f"{path}: not a readable workbook ({error}). Save it again, or as CSV.") from None


def _simplified(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())


def _heading(cell: str) -> tuple[str, str]:
    """A heading's simplified name and its unit, from 'East [mm]', 'east (mm)' or 'east_mm'."""
    if match := re.fullmatch(r"(.+?)\s*[\[(](.*)[\])]", cell):
        return _simplified(match[1]), match[2].strip().lower()
    if (match := re.fullmatch(r"(.+)[ _](\S+)", cell)) and match[2].lower() in _UNIT_WORDS:
        return _simplified(match[1]), match[2].lower()
    return _simplified(cell), ""


def _places(row: list[str], columns: Sequence[Column]) -> dict[Column, int]:
    headings = [_heading(cell)[0] for cell in row]
    found = {column: [headings.index(name) for name in column.spellings if name in headings] for column in columns}
    return {column: places[0] for column, places in found.items() if places}


def _holds_data(row: list[str], header: list[str]) -> bool:
    is_comment = bool(row) and (row[0] == "#" or row[0].startswith("# "))
    return any(row) and row != header and not is_comment


def _is_units_row(row: list[str], places: list[int]) -> bool:
    cells = [row[place].lower() for place in places if place < len(row) and row[place]]
    return any(cell.strip("[]() ") in _UNIT_WORDS for cell in cells) and not any(re.match(r"-?\d", c) for c in cells)


def _convert(
    column: Column, cells: list[tuple[int, str]], unit: str, timezone: str | None, problems: list[str]
) -> Array:
    texts = [text for _, text in cells]
    if unit and column.units and unit not in column.units:
        problems.append(f"column {column.name}: unknown unit '{unit}'. Use one of {', '.join(column.units)}")
    day_first = day_comes_first(texts) if column.kind == "time" else None
    has_points = any("." in text for text in texts)
    values: list[Any] = []
    first_line: dict[str, int] = {}
    for line, text in cells:
        value: Any = None
        try:
            if not text or (column.kind != "text" and text.lower() in _BLANKS):
                if column.required:
                    raise ValueError("is empty. Fill it in or remove the row")
            elif column.kind == "number":
                value = _number(text, has_points, column.units.get(unit, 1.0), column.limits)
            elif column.kind == "time":
                value = with_zone(parse_time(text, day_first), "UTC" if unit == "utc" else timezone)
            else:
                value = re.sub(r"^'(?=[-=+@])", "", text)  # undo the guard against spreadsheet formulas
            if column.unique and text and first_line.setdefault(text, line) != line:
                raise ValueError(f"is also on line {first_line[text]}. Each must be unique")
        except ValueError as error:
            problems.append(f"line {line}, column {column.name}: '{text[:40]}' {error}")
        values.append(value)
    return np.array(values, dtype=float if column.kind == "number" else object)


def _number(text: str, column_has_points: bool, factor: float, limits: tuple[float, float]) -> float:
    if "," in text and column_has_points:
        raise ValueError("has a comma in a column with points. Use one decimal mark and no thousands separators")
    plain = text.replace("−", "-").replace(",", ".")
    if not _NUMBER.fullmatch(plain) or not math.isfinite(value := float(plain) * factor):
        raise ValueError("is not a number. Write digits only, without a unit or thousands separators")
    if not limits[0] <= value <= limits[1]:
        raise ValueError(f"lies outside {limits[0]:g} to {limits[1]:g}. Check the unit and the order of the columns")
    return value
