"""The one reader for every table: CSV in any common dialect, or .xlsx. What is ambiguous is an error.

Each table leaves an account of which column was read as what, and of those that were not used.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from skymetrology.errors import InputError, listing
from skymetrology.files.tables import moments
from skymetrology.files.tables.accounts import Account, Use, open_account, section_of
from skymetrology.files.tables.columns import Column, Match, by_hand, matches_in, stated_unit
from skymetrology.files.tables.header import Numbering, Sheet, by_hand_remedy, is_numeric, locate
from skymetrology.files.tables.headings import (
    datum_in,
    day_first_in,
    is_remark,
    simplified,
    unit_key,
    zone_in,
)
from skymetrology.files.tables.readings import Row
from skymetrology.files.tables.table import Table
from skymetrology.files.tables.values import (
    BLANKS,
    converted,
    doubtful_thousands,
    plain_numbers,
    to_number,
    to_text,
)
from skymetrology.files.times import day_comes_first

__all__ = ["Column", "Table", "columns_in", "read_table"]

ERRORS_SHOWN = 10
_SUMMARY = re.compile(
    r"((grand |sub)?totals?|sum|summe|suma|somme|gesamt|mean|average|mittelwert):?", re.IGNORECASE
)
Body = list[tuple[int, Row]]  # with each row's line


def read_table(
    path: Path,
    columns: Sequence[Column],
    timezone: str | None = None,
    *,
    numbering: Numbering | None = None,
    forgiving: bool = False,
    further: Callable[[Sequence[str]], Mapping[int, Column]] | None = None,
) -> Table:
    """The wanted columns by name. Blank numbers are NaN, blank texts and times None; absent columns are left out.

    ``numbering`` lets a table do without a header. ``forgiving`` is for a weather station's raw file, which has
    fields without a heading and impossible readings. ``further`` is for a table with a column for each
    of many things: it is given the headings, and returns more columns to read, by their places.
    """
    account, section = open_account(path, tuple(column.name for column in columns))
    time = next((column for column in columns if column.kind == "time"), None)
    sought = [
        replace(one, aliases=one.aliases + moments.ALIASES) if one is time else one
        for one in columns
    ]
    sought += moments.PARTS if time else ()
    sheet = locate(path, sought, section, numbering)
    body = _body(sheet, account)
    matches = _matches(path, sheet, sought, body, account)
    taken = {match.place for match in matches.values()}
    for place, column in further(sheet.header).items() if further else ():
        if place not in taken and (match := by_hand(sheet.header, column, place + 1)):
            matches[column] = match
    remarks = _take_remarks(
        body, [match.place for column, match in matches.items() if column.kind != "text"]
    )
    if not body:
        raise InputError(f"{path}: there are no rows below the header. Add the data.")
    lines = [line for line, _ in body]
    cells = {column.name: _cells(body, match.place) for column, match in matches.items()}
    numbers = {column.name: cells[column.name] for column in matches if column.kind == "number"}
    problems = _row_faults(sheet, body, forgiving) + doubtful_thousands(
        lines, numbers, sheet.separator
    )
    has_points = any("." in text for column in numbers.values() for text in column)
    account.rows, account.columns = len(body), []
    table, about_time = Table(account, section, sheet, cells), {}
    for column, match in matches.items():
        use = Use(sheet.headings[match.place], column.name)
        below = [cell for cell in _cells(remarks, match.place) if cell.lower() not in BLANKS]
        about = match.stated or " ".join([use.heading, *below])
        if column.kind == "text":
            table[column.name] = converted(
                column, lines, cells[column.name], partial(to_text, column), problems
            )
        elif column.kind == "number":
            use.unit, factor = _unit(column, match, below, table, problems)
            use.datum = datum_in(about) or None if column.datums else None
            if (values := plain_numbers(column, cells[column.name], factor, has_points)) is None:
                convert = partial(to_number, column, factor, has_points, forgiving)
                values = converted(column, lines, cells[column.name], convert, problems)
            table[column.name], use.blank_rows = values, int(np.isnan(values).sum())
        else:
            about_time[column.name] = about
        account.columns.append(use)
    account.unused = _unused(sheet, matches, body)
    if time:
        is_own = forgiving and zone_in(about_time.get("time", ""))
        _add_times(table, time, lines, about_time, None if is_own else timezone, problems)
    if missing := [
        column.name for column in columns if column.required and column.name not in table
    ]:
        raise table.lacks(*missing)
    if problems:
        more = [f"and {len(problems) - ERRORS_SHOWN} more problems"] * (
            len(problems) > ERRORS_SHOWN
        )
        raise InputError(
            "\n".join(f"{path}, {problem}." for problem in problems[:ERRORS_SHOWN] + more)
        )
    for column in columns:
        if column.hint and column.name not in table:
            table.warn_of_unused(column.name, column.hint)
    return table


def columns_in(path: Path, columns: Sequence[Column]) -> set[str]:
    """Return the names of those columns that a file's header has, to tell which kind of table it is."""
    section = section_of(path)
    try:
        sheet = locate(path, columns, section, numbering=None)
    except InputError:
        return set()  # reading the table will say why
    return {column.name for column in matches_in(sheet.header, columns, sheet.given)}


def _cells(body: Body, place: int) -> list[str]:
    return [row[place] if place < len(row) else "" for _, row in body]


def _body(sheet: Sheet, account: Account) -> Body:
    """The rows that hold data. Below a header in a comment, # starts comments, unless it starts every id."""
    is_commented = sheet.headings[0].startswith("#") or not sheet.has_header
    marks = (
        ("#",)
        if is_commented and any(row and row[0][:1] not in "#" for row in sheet.rows)
        else ("# ",)
    )
    body: Body = []
    for line, row in enumerate(sheet.rows, sheet.first_line):
        first = next(
            (cell for cell in row if cell.strip("-–")), ""
        )  # dashes alone are a rule, or no units
        if _SUMMARY.fullmatch(first) and (body or any(map(is_numeric, row))):
            account.warn(
                f"the row '{first}' was left out as a summary of the others.",
                line,
                code="table-summary-row",
                outcome="note",
            )
        elif first and row != sheet.headings and row[0] != "#" and not row[0].startswith(marks):
            body.append((line, row))
    return body


def _matches(
    path: Path, sheet: Sheet, columns: Sequence[Column], body: Body, account: Account
) -> dict[Column, Match]:
    """Of two headings that fit a column, an empty one gives way."""
    empty = [
        place
        for place in range(len(sheet.header))
        if not any(any(row[place : place + 1]) for _, row in body)
    ]
    matches, names = (
        matches_in(sheet.header, columns, sheet.given, empty),
        [column.name for column in columns],
    )
    for name in sheet.given.keys() - {column.name for column in matches}:
        if name in names:
            raise InputError(
                f"{path}: [[tables]] columns takes {name} from '{sheet.given[name]}', which is not"
                f" a free column among {listing(sheet.headings, 20)}. Correct it."
            )
        account.warn(
            f"[[tables]] columns gives {name}, which is not read here. Use {listing(names, 40)}.",
            code="table-column-unknown",
            outcome="note",
        )
    for column, match in matches.items():
        for rival in match.rivals:
            first, second = sheet.headings[match.place], sheet.headings[rival]
            remedy = by_hand_remedy(path, column.name, second)
            if column.spellings[match.rank[-1]].endswith("*"):
                account.warn(
                    f"'{first}' was read as {column.name}, and not '{second}'. To change that, give"
                    f" {remedy}.",
                    code="table-column-choice",
                    outcome="note",
                )
            elif column.kind != "time part" and _cells(body, match.place) != _cells(body, rival):
                raise InputError(
                    f"{path}, line {sheet.first_line - 1}: the column {column.name} appears twice,"
                    f" as '{first}' and '{second}'. Remove one, or choose with {remedy}."
                )
    return matches


def _take_remarks(body: Body, places: list[int]) -> Body:
    """Removes the rows below the header that describe the columns at these places, as a row of units does."""
    remarks = []
    while body:
        cells = [
            cell
            for place in places
            for cell in body[0][1][place : place + 1]
            if cell.lower() not in BLANKS
        ]
        if not any(map(is_remark, cells)) or any(map(is_numeric, cells)):
            break
        remarks.append(body.pop(0))
    return remarks


def _row_faults(sheet: Sheet, body: Body, forgiving: bool) -> list[str]:
    separator, width = sheet.separator, len(sheet.headings)
    is_loose = forgiving or (
        separator == " " and not sheet.has_header
    )  # there, trailing fields are optional

    def fault(row: Row) -> str | None:
        if not is_loose and any(row[width:]):
            return (
                f"{len(row)} fields under {width} headings. Quote any field that holds the"
                " separator"
            )
        if not is_loose and separator == " " and sum(map(bool, row)) < width:
            return (
                "a field is missing, and spaces do not show which. Separate the fields with commas"
            )
        runs_on = separator and "\n" in "".join(row)
        if runs_on and any(
            cell.partition("\n")[2].count(separator) >= max(width - 1, 1) for cell in row
        ):
            return "a quoted field runs on over the next rows. Close its quote"
        return None

    return [f"line {line}: {found}" for line, row in body if (found := fault(row))]


def _unit(
    column: Column, match: Match, below: list[str], table: Table, problems: list[str]
) -> tuple[str | None, float]:
    """The unit that the campaign, the heading or a row below states, or else the column's own; and its factor."""
    stated = [
        key for key in (match.unit, "" if match.stated else stated_unit(below, column)) if key
    ]
    known = [column.units[key] for key in stated if key in column.units]
    if unknown := [key for key in stated if key not in column.units]:
        names = dict.fromkeys(name for name, _ in column.units.values())
        problems.append(
            f"column {column.name}: unknown unit '{unknown[0]}'. Use one of {', '.join(names)}"
        )
    elif len(set(known)) > 1:
        problems.append(
            f"column {column.name}: its heading says {known[0][0]}, the row below {known[1][0]}."
            " Correct one"
        )
    if not known:
        return column.units.get(unit_key(column.ending), (None, 1.0))
    table.factors[column.name] = known[0][1]
    return known[0]


def _unused(sheet: Sheet, matches: dict[Column, Match], body: Body) -> list[str]:
    """A column without a heading counts if it holds anything."""
    used, width = {match.place for match in matches.values()}, max(len(row) for _, row in body)
    headings = [*sheet.headings, *[""] * (width - len(sheet.headings))]
    return [
        heading or f"column {place + 1}"
        for place, heading in enumerate(headings)
        if place not in used and (simplified(heading) or any(_cells(body, place)))
    ]


def _add_times(
    table: Table,
    column: Column,
    lines: list[int],
    about: dict[str, str],
    timezone: str | None,
    problems: list[str],
) -> None:
    """``about`` holds what the headings and the rows below say of each part of the time."""
    texts, used = moments.joined({name: table.cells[name] for name in about})
    if used and "zone" in about:
        zones = (f"+{zone}" if zone[:1].isdecimal() else zone for zone in table.cells["zone"])
        texts = [text and f"{text} {zone}".strip() for text, zone in zip(texts, zones, strict=True)]
        used = [*used, "zone"]
    table.leave_out(*(name for name in about if name not in used))
    if not used:
        return
    remarks = " ".join(about[name] for name in reversed(used) if name != "zone")
    zone = (
        ""
        if table.section.timezone
        else zone_in(remarks) or moments.preamble_zone(table.sheet.preamble)
    )
    day_first = day_comes_first(texts) if (stated := day_first_in(remarks)) is None else stated
    clock = moments.Clock(day_first, zone, table.section.timezone or timezone)
    table[column.name] = converted(column, lines, texts, clock, problems)
    zones_read = dict.fromkeys(str(time.tzinfo) for time in table[column.name] if time)
    for name in used:
        table.use(name).zone = listing(zones_read) or None
    is_assumed = (
        not (zone or table.section.timezone) and timezone in zones_read and timezone != "UTC"
    )
    said = [
        line for line in table.sheet.preamble if re.search(r"\b(UTC|GMT|(?i:time.?zone))\b", line)
    ]
    if is_assumed and said:
        table.account.warn(
            f"its times were read in {timezone}, though it starts with '{said[0][:60]}'. "
            "Give [[tables]] timezone to be sure.",
            code="table-time-zone",
            outcome="doubt",
        )
