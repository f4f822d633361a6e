"""The one reader for every table: CSV in any common dialect, or .xlsx. What is ambiguous is an error."""

import csv
import io
import math
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from itertools import islice
from pathlib import Path
from typing import Any, Literal

import numpy as np

from skymetrology.errors import InputError, listing
from skymetrology.files.text import MOST_TEXT_BYTES, read_bytes, read_text
from skymetrology.files.times import day_comes_first, parse_time, with_zone
from skymetrology.numeric import Array

HEADER_WITHIN_ROWS = 50
MOST_ROWS = 1_048_576  # as in a spreadsheet
MOST_COLUMNS = 1000
ERRORS_SHOWN = 10
_BLANKS = {"", "null", "nan", "na", "n/a", "#n/a", "none", "-"}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_GROUPED = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")
_SUMMARY = re.compile(r"((grand |sub)?totals?|sum|summe|suma|somme|gesamt|mean|average|mittelwert):?", re.IGNORECASE)
_ZONE = re.compile(r"(utc|gmt) ?[-+].+|[a-z]{2,3}t|mes?z")  # such as UTC+2 or CEST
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


@dataclass(frozen=True)
class _Reading:
    """A file's rows with one separator, or one sheet of a workbook. Only the best reading is read to its end."""

    rows: Iterator[list[str]]
    separator: str = ""
    sheet: str = ""


def read_table(path: Path, columns: Sequence[Column], timezone: str | None = None) -> dict[str, Array]:
    """The wanted columns by name. Blank numbers are NaN, blank texts and times None; absent columns are left out."""
    rows, start, places, separator = _locate(path, columns)
    header = rows[start]
    width = max(place for place, cell in enumerate(header, 1) if cell or separator != " ")
    body = [
        (line, row) for line, row in enumerate(rows[start + 1 :], start + 2) if _holds_data(path, line, row, header)
    ]
    has_units = body and _is_units_row(body[0][1], [place for column, place in places.items() if column.kind != "text"])
    units_row = body.pop(0)[1] if has_units else []
    if not body:
        raise InputError(f"{path}: there are no rows below the header. Add the data.")
    problems = [f"line {line}: {fault}" for line, row in body if (fault := _row_fault(row, width, separator))]
    cells = {column: [(line, _cell(row, place)) for line, row in body] for column, place in places.items()}
    numbers = {column.name: cells[column] for column in cells if column.kind == "number"}
    problems += _doubtful_thousands(numbers, separator)
    has_points = any("." in text for column in numbers.values() for _, text in column)
    table = {}
    for column, place in places.items():
        unit = _unit(column, _heading(header[place])[1], _cell(units_row, place), problems)
        table[column.name] = _convert(column, cells[column], unit, has_points, timezone, problems)
    if problems:
        more = [f"and {len(problems) - ERRORS_SHOWN} more problems"] * (len(problems) > ERRORS_SHOWN)
        raise InputError("\n".join(f"{path}, {problem}." for problem in problems[:ERRORS_SHOWN] + more))
    return table


def _locate(path: Path, columns: Sequence[Column]) -> tuple[list[list[str]], int, dict[Column, int], str]:
    """Of the reading whose header fits best: the rows, the header's index, each column's place and the separator."""
    readings = _sheets(path) if path.suffix.lower() == ".xlsx" else _dialects(path)
    heads = {reading: list(islice(reading.rows, HEADER_WITHIN_ROWS)) for reading in readings}
    candidates = [(one, index, _places(row, columns)) for one in readings for index, row in enumerate(heads[one])]
    required = [column for column in columns if column.required]
    if not any(places for _, _, places in candidates):
        raise InputError(
            f"{path}: no header found. Start the table with one, such as: "
            f"{', '.join(c.name for c in required or columns[:4])}"
        )
    reading, index, places = max(candidates, key=lambda candidate: len(candidate[2]))
    header = heads[reading][index]
    if missing := [column.name for column in required if column not in places]:
        raise InputError(
            f"{path}, line {index + 1}: no column {listing(missing)} among {listing(header, 20)}. Add or rename it."
        )
    headings = [_heading(cell)[0] for cell in header]
    if twice := [column.name for column, place in places.items() if headings.count(headings[place]) > 1]:
        raise InputError(f"{path}, line {index + 1}: the column {listing(twice)} appears twice. Remove one.")
    if len(sheets := {one.sheet for one, _, found in candidates if len(found) == len(places)}) > 1:
        raise InputError(f"{path}: the sheets {listing(sorted(sheets))} each hold such a table. Keep only one.")
    rows = heads[reading] + list(islice(reading.rows, MOST_ROWS))
    _check_rows(path, len(rows))
    return rows, index, places, reading.separator


def _check_rows(path: Path, count: int) -> None:
    if count > MOST_ROWS:
        raise InputError(f"{path}: more than the limit of {MOST_ROWS:,} rows. Keep the part that the campaign needs.")


def _dialects(path: Path) -> list[_Reading]:
    text = read_text(path)
    _check_rows(path, text.count("\n"))

    def rows(separator: str) -> Iterator[list[str]]:
        reader = csv.reader(
            (line[0] for line in re.finditer(r".*\n|.+", text)), delimiter=separator, skipinitialspace=True
        )
        try:
            yield from ([cell.strip() for cell in row[:MOST_COLUMNS]] for row in reader)
        except csv.Error as error:
            raise InputError(f"{path}, line {reader.line_num}: {error}. Check for an unclosed quote.") from None

    return [_Reading(rows(separator), separator) for separator in ",;\t| " if separator in text]


def _sheets(path: Path) -> list[_Reading]:
    import openpyxl

    def unreadable(error: Exception) -> InputError:  # openpyxl passes on whatever its zip and XML readers raise
        return InputError(f"{path}: not a readable workbook ({error}). Save it again, or as CSV.")

    def rows(page: Any) -> Iterator[list[str]]:
        page.reset_dimensions()  # some programs state a wrong extent, which would cut the table short
        try:
            yield from ([_shown(cell) for cell in row[:MOST_COLUMNS]] for row in page.rows)
        except Exception as error:
            raise unreadable(error) from None

    data = io.BytesIO(read_bytes(path, MOST_TEXT_BYTES))
    try:
        if sum(part.file_size for part in zipfile.ZipFile(data).infolist()) > MOST_TEXT_BYTES:
            raise ValueError(f"it unpacks to more than the limit of {MOST_TEXT_BYTES / 1e6:g} MB")
        book = openpyxl.load_workbook(data, read_only=True, data_only=True)
    except Exception as error:
        raise unreadable(error) from None
    return [_Reading(rows(page), sheet=page.title) for page in book]


def _shown(cell: Any) -> str:
    """A workbook's cell as text. An id such as 007 may be stored as 7 with the format 000."""
    if isinstance(cell.value, int) and re.fullmatch("0+", cell.number_format):
        return str(cell.value).zfill(len(cell.number_format))
    return "" if cell.value is None else str(cell.value).strip()


def _cell(row: list[str], place: int) -> str:
    return row[place] if place < len(row) else ""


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


def _holds_data(path: Path, line: int, row: list[str], header: list[str]) -> bool:
    first = next(filter(None, row), "")
    if _SUMMARY.fullmatch(first):
        warnings.warn(f"{path}, line {line}: the row '{first}' was left out as a summary of the others.", stacklevel=2)
        return False
    return bool(first) and row != header and not (row[0] == "#" or row[0].startswith("# "))


def _row_fault(row: list[str], headings: int, separator: str) -> str | None:
    if any(row[headings:]):
        return f"{len(row)} fields under {headings} headings. Quote any field that holds the separator"
    if separator == " " and sum(map(bool, row)) < headings:
        return "a field is missing, and spaces do not show which. Separate the fields with commas"
    if separator and any(cell.partition("\n")[2].count(separator) >= max(headings - 1, 1) for cell in row):
        return "a quoted field runs on over the next rows. Close its quote"
    return None


def _is_units_row(row: list[str], places: list[int]) -> bool:
    cells = [row[place].lower() for place in places if place < len(row) and row[place]]
    return any(cell.strip("[]() ") in _UNIT_WORDS for cell in cells) and not any(re.match(r"-?\d", c) for c in cells)


def _unit(column: Column, in_heading: str, in_row: str, problems: list[str]) -> str:
    """The unit that the heading or the units row states, or an empty text."""
    stated = [unit for unit in (in_heading, in_row.strip("[]() ").lower()) if unit not in {*_BLANKS, "–"}]
    if column.units and (unknown := [unit for unit in stated if unit not in column.units]):
        problems.append(f"column {column.name}: unknown unit '{unknown[0]}'. Use one of {', '.join(column.units)}")
    elif len({column.units.get(unit) for unit in stated}) > 1:
        problems.append(f"column {column.name}: its heading says {stated[0]}, the row below {stated[1]}. Correct one")
    return stated[-1] if stated else ""


def _doubtful_thousands(numbers: dict[str, list[tuple[int, str]]], separator: str) -> list[str]:
    """1,012 below 987 may be a thousand and twelve, unless another number shows that the mark is a decimal one."""
    mark = "." if separator == ";" else ","  # how the spreadsheets that use this separator group their digits
    if not all(_GROUPED.fullmatch(text) for cells in numbers.values() for _, text in cells if mark in text):
        return []
    return [
        f"line {line}, column {name}: the '{mark}' in '{text}' could mark decimals or thousands. Remove thousands "
        "separators, or give the whole column decimals"
        for name, cells in numbers.items()
        if any(text.lstrip("-").isdigit() for _, text in cells)
        for line, text in cells
        if mark in text
    ]


def _convert(
    column: Column, cells: list[tuple[int, str]], unit: str, has_points: bool, timezone: str | None, problems: list[str]
) -> Array:
    day_first = day_comes_first(text for _, text in cells) if column.kind == "time" else None
    factor = column.units.get(unit, 1.0)
    values: list[Any] = []
    first_line: dict[str, int] = {}
    for line, text in cells:
        value: Any = None
        try:
            if not text or (column.kind != "text" and text.lower() in _BLANKS):
                if column.required:
                    raise ValueError("is empty. Fill it in or remove the row")
            elif column.kind == "number":
                value = _number(text, has_points, factor, column.limits)
            elif column.kind == "time":
                value = _zoned(parse_time(text, day_first), unit, timezone)
            else:
                value = _text(text, is_path=column.name == "file")
            if column.unique and text and first_line.setdefault(value, line) != line:
                raise ValueError(f"is also on line {first_line[value]}. Each must be unique")
        except ValueError as error:
            problems.append(f"line {line}, column {column.name}: {text[:40]!r} {error}")
        values.append(value)
    return np.array(values, dtype=float if column.kind == "number" else object)


def _text(text: str, is_path: bool) -> str:
    if re.search(r"[\0-\x1f\x7f-\x9f]", text):
        raise ValueError("holds a line break, a tab or another control character. Remove it")
    text = re.sub(r"^'(?=[-=+@])", "", text)  # undo the guard against spreadsheet formulas
    return text if is_path else unicodedata.normalize("NFC", text)  # ids that look the same are the same


def _zoned(time: datetime, unit: str, timezone: str | None) -> datetime:
    if unit in ("utc", "gmt"):
        return with_zone(time, "UTC")
    if not time.tzinfo and _ZONE.fullmatch(unit):
        raise ValueError(f"is headed {unit.upper()}, which is not read. Add each time's offset, such as +02:00")
    return with_zone(time, timezone)


def _number(text: str, table_has_points: bool, factor: float, limits: tuple[float, float]) -> float:
    if "," in text and table_has_points:
        raise ValueError("has a comma in a table with points. Use one decimal mark and no thousands separators")
    plain = text.replace("−", "-").replace(",", ".")
    if not _NUMBER.fullmatch(plain) or not math.isfinite(value := float(plain) * factor):
        raise ValueError("is not a number. Write digits only, without a unit or thousands separators")
    if not limits[0] <= value <= limits[1]:
        raise ValueError(f"lies outside {limits[0]:g} to {limits[1]:g}. Check the unit and the order of the columns")
    return value
