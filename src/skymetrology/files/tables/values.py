"""From a column's cells to numbers, times or texts. Whatever is wrong with a cell is added to a list of problems."""

import math
import re
import unicodedata
from contextlib import suppress
from datetime import datetime
from typing import Any

import numpy as np

from skymetrology.files.tables.columns import Column
from skymetrology.files.text import NUMBER
from skymetrology.files.times import day_comes_first, parse_time, with_zone
from skymetrology.numeric import Array

BLANKS = {"", "null", "nan", "na", "n/a", "#n/a", "none", "-"}
_GROUPED = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")
_ZONE = re.compile(r"(utc|gmt) ?[-+].+|[a-z]{2,3}t|mes?z")  # such as UTC+2 or CEST
_CONTROL = re.compile(r"[\0-\x1f\x7f-\x9f]")
_GUARD = re.compile(r"^'(?=[-=+@])")  # against spreadsheet formulas
_NOT_PLAIN = re.compile(r"[^-+.\deE]")


def doubtful_thousands(lines: list[int], numbers: dict[str, list[str]], separator: str) -> list[str]:
    """1,012 below 987 may be a thousand and twelve, unless another number shows that the mark is a decimal one."""
    mark = "." if separator == ";" else ","  # how the spreadsheets that use this separator group their digits
    marked = {name: cells for name, cells in numbers.items() if mark in "".join(cells)}
    if not all(_GROUPED.fullmatch(text) for cells in marked.values() for text in cells if mark in text):
        return []
    return [
        f"line {line}, column {name}: the '{mark}' in '{text}' could mark decimals or thousands. Remove thousands "
        "separators, or give the whole column decimals"
        for name, cells in marked.items()
        if any(text.lstrip("-").isdigit() for text in cells)
        for line, text in zip(lines, cells, strict=True)
        if mark in text
    ]


def converted(
    column: Column,
    lines: list[int],
    cells: list[str],
    unit: str,
    has_points: bool,
    timezone: str | None,
    problems: list[str],
) -> Array:
    day_first = day_comes_first(cells) if column.kind == "time" else None
    factor = column.units.get(unit, 1.0)
    if column.kind == "number" and (numbers := _plain_numbers(column, cells, factor, has_points)) is not None:
        return numbers
    values: list[Any] = []
    first_line: dict[str, int] = {}
    for line, text in zip(lines, cells, strict=True):
        value: Any = None
        try:
            if not text or (column.kind != "text" and text.lower() in BLANKS):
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


def _plain_numbers(column: Column, cells: list[str], factor: float, table_has_points: bool) -> Array | None:
    """The whole column at once, which is much faster; None if any cell needs a closer look."""
    plain = cells if table_has_points else [text.replace(",", ".") for text in cells]
    if not column.unique and not _NOT_PLAIN.search("".join(plain)):
        with suppress(ValueError), np.errstate(over="ignore"):
            values: Array = np.array(list(map(float, plain))) * factor
            if (np.isfinite(values) & (values >= column.limits[0]) & (values <= column.limits[1])).all():
                return values
    return None


def _text(text: str, is_path: bool) -> str:
    if _CONTROL.search(text):
        raise ValueError("holds a line break, a tab or another control character. Remove it")
    text = _GUARD.sub("", text)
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
    if not NUMBER.fullmatch(plain) or not math.isfinite(value := float(plain) * factor):
        raise ValueError("is not a number. Write digits only, without a unit or thousands separators")
    if not limits[0] <= value <= limits[1]:
        raise ValueError(f"lies outside {limits[0]:g} to {limits[1]:g}. Check the unit and the order of the columns")
    return value
