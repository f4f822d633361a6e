"""The one reader for every table: CSV in any common dialect, or .xlsx. What is ambiguous is an error."""

import re
import warnings
from collections.abc import Sequence
from itertools import islice
from pathlib import Path

from skymetrology.errors import InputError, listing
from skymetrology.files.tables.columns import UNIT_WORDS, Column, name_and_unit, places_in
from skymetrology.files.tables.readings import MOST_ROWS, Row, check_rows, readings_of
from skymetrology.files.tables.values import BLANKS, converted, doubtful_thousands
from skymetrology.numeric import Array

__all__ = ["Column", "read_table"]


HEADER_WITHIN_ROWS = 50
ERRORS_SHOWN = 10
_SUMMARY = re.compile(r"((grand |sub)?totals?|sum|summe|suma|somme|gesamt|mean|average|mittelwert):?", re.IGNORECASE)


def read_table(path: Path, columns: Sequence[Column], timezone: str | None = None) -> dict[str, Array]:
    """The wanted columns by name. Blank numbers are NaN, blank texts and times None; absent columns are left out."""
    rows, start, places, separator = _locate(path, columns)
    header = rows[start]
    width = max(place for place, cell in enumerate(header, 1) if cell or separator != " ")
    body = [
        (line, row) for line, row in enumerate(rows[start + 1 :], start + 2) if _holds_data(path, line, row, header)
    ]
    has_units = body and _is_units_row(body[0][1], [place for column, place in places.items() if column.kind != "text"])
    units_row = body.pop(0)[1] if has_units else ()
    if not body:
        raise InputError(f"{path}: there are no rows below the header. Add the data.")
    problems = [f"line {line}: {fault}" for line, row in body if (fault := _row_fault(row, width, separator))]
    lines = [line for line, _ in body]
    cells = {column: [row[place] if place < len(row) else "" for _, row in body] for column, place in places.items()}
    numbers = {column.name: cells[column] for column in cells if column.kind == "number"}
    problems += doubtful_thousands(lines, numbers, separator)
    has_points = any("." in text for column in numbers.values() for text in column)
    table = {}
    for column, place in places.items():
        unit = _unit(column, name_and_unit(header[place])[1], "".join(units_row[place : place + 1]), problems)
        table[column.name] = converted(column, lines, cells[column], unit, has_points, timezone, problems)
    if problems:
        more = [f"and {len(problems) - ERRORS_SHOWN} more problems"] * (len(problems) > ERRORS_SHOWN)
        raise InputError("\n".join(f"{path}, {problem}." for problem in problems[:ERRORS_SHOWN] + more))
    return table


def _locate(path: Path, columns: Sequence[Column]) -> tuple[list[Row], int, dict[Column, int], str]:
    """Of the reading whose header fits best: the rows, the header's index, each column's place and the separator."""
    readings = readings_of(path)
    heads = {reading: list(islice(reading.rows, HEADER_WITHIN_ROWS)) for reading in readings}
    candidates = [(one, index, places_in(row, columns)) for one in readings for index, row in enumerate(heads[one])]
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
    headings = [name_and_unit(cell)[0] for cell in header]
    if twice := [column.name for column, place in places.items() if headings.count(headings[place]) > 1]:
        raise InputError(f"{path}, line {index + 1}: the column {listing(twice)} appears twice. Remove one.")
    if len(sheets := {one.sheet for one, _, found in candidates if len(found) == len(places)}) > 1:
        raise InputError(f"{path}: the sheets {listing(sorted(sheets))} each hold such a table. Keep only one.")
    rows = heads[reading] + list(islice(reading.rows, MOST_ROWS))
    check_rows(path, len(rows))
    return rows, index, places, reading.separator


def _holds_data(path: Path, line: int, row: Row, header: Row) -> bool:
    first = next(filter(None, row), "")
    if _SUMMARY.fullmatch(first):
        warnings.warn(f"{path}, line {line}: the row '{first}' was left out as a summary of the others.", stacklevel=2)
        return False
    return bool(first) and row != header and not (row[0] == "#" or row[0].startswith("# "))


def _row_fault(row: Row, headings: int, separator: str) -> str | None:
    if any(row[headings:]):
        return f"{len(row)} fields under {headings} headings. Quote any field that holds the separator"
    if separator == " " and sum(map(bool, row)) < headings:
        return "a field is missing, and spaces do not show which. Separate the fields with commas"
    runs_on = separator and "\n" in "".join(row)
    if runs_on and any(cell.partition("\n")[2].count(separator) >= max(headings - 1, 1) for cell in row):
        return "a quoted field runs on over the next rows. Close its quote"
    return None


def _is_units_row(row: Row, places: list[int]) -> bool:
    cells = [row[place].lower() for place in places if place < len(row) and row[place]]
    return any(cell.strip("[]() ") in UNIT_WORDS for cell in cells) and not any(re.match(r"-?\d", c) for c in cells)


def _unit(column: Column, in_heading: str, in_row: str, problems: list[str]) -> str:
    """The unit that the heading or the units row states, or an empty text."""
    stated = [unit for unit in (in_heading, in_row.strip("[]() ").lower()) if unit not in {*BLANKS, "–"}]
    if column.units and (unknown := [unit for unit in stated if unit not in column.units]):
        problems.append(f"column {column.name}: unknown unit '{unknown[0]}'. Use one of {', '.join(column.units)}")
    elif len({column.units.get(unit) for unit in stated}) > 1:
        problems.append(f"column {column.name}: its heading says {stated[0]}, the row below {stated[1]}. Correct one")
    return stated[-1] if stated else ""
