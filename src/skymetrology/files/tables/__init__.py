"""The reader for every table: CSV in any common dialect, or an .xlsx workbook.

A caller describes the columns that it wants, and `read_table` finds them by their headings.
Whatever is ambiguous is refused, never guessed. Each table leaves an `Account`, which tells the
user which column was read as what, and which columns were not used.

A remark is a cell in a row directly below the header that describes its column, as a unit does.
[[tables]] is the section of the campaign file in which the user says how to read a certain file.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from skymetrology.errors import InputError, listing
from skymetrology.files.tables import moments
from skymetrology.files.tables.accounts import Account, Use, open_account, section_of
from skymetrology.files.tables.body import Body, cells_at, data_rows, row_problems, take_remarks
from skymetrology.files.tables.columns import Column, Match, by_hand, matches_in, stated_unit
from skymetrology.files.tables.header import Numbering, Sheet, by_hand_remedy, locate
from skymetrology.files.tables.headings import datum_in, simplified, unit_key, zone_in
from skymetrology.files.tables.table import Table
from skymetrology.files.tables.values import (
    BLANKS,
    converted,
    doubtful_thousands,
    plain_numbers,
    to_number,
    to_text,
)

__all__ = ["Column", "Table", "columns_in", "read_table"]

# An error lists this many problems and counts the rest, so that it fits on a screen.
ERRORS_SHOWN = 10


def read_table(
    path: Path,
    columns: Sequence[Column],
    timezone: str | None = None,
    *,
    numbering: Numbering | None = None,
    forgiving: bool = False,
    further: Callable[[Sequence[str]], Mapping[int, Column]] | None = None,
) -> Table:
    """Read the wanted columns of a table, or raise an `InputError` that lists its problems.

    Args:
        path: A text file or an .xlsx workbook.
        columns: The columns to look for.
        timezone: The zone of times for which neither the table nor [[tables]] states one.
        numbering: For a format that may lack a header. Given a row, it returns the number of each
            column, counted from 1.
        forgiving: Accept fields without a heading, and read impossible values as blank. A weather
            station's raw file needs that.
        further: For a table with a column for each of many things, such as sensors. Given the
            headings, it returns more columns to read, by their index from 0.

    Returns:
        An array (row,) for each column that was found, in the unit that its name ends in. Blank
        numbers are NaN, and blank texts and times are None.
    """
    account, section = open_account(path, tuple(column.name for column in columns))
    time_column = next((column for column in columns if column.kind == "time"), None)
    sought = moments.with_time_parts(columns, time_column)
    sheet = locate(path, sought, section, numbering)
    body = data_rows(sheet, account)
    matches = _match_columns(path, sheet, sought, body, account)
    if further:
        matches |= _further_matches(sheet, further(sheet.header), matches)

    non_text_indices = [match.index for column, match in matches.items() if column.kind != "text"]
    remark_rows = take_remarks(body, non_text_indices)
    if not body:
        raise InputError(f"{path}: there are no rows below the header. Add the data.")

    lines = [line for line, _ in body]
    cells = {column.name: cells_at(body, match.index) for column, match in matches.items()}
    numbers = {column.name: cells[column.name] for column in matches if column.kind == "number"}
    has_points = any("." in text for texts in numbers.values() for text in texts)
    problems = row_problems(sheet, body, forgiving)
    problems += doubtful_thousands(lines, numbers, sheet.separator)

    account.rows = len(body)
    account.columns = []
    table = Table(account, section, sheet, cells)
    time_descriptions = {}
    for column, match in matches.items():
        texts = cells[column.name]
        use = Use(sheet.headings[match.index], column.name)
        remarks = [
            cell for cell in cells_at(remark_rows, match.index) if cell.lower() not in BLANKS
        ]
        description = match.stated or " ".join([use.heading, *remarks])
        if column.kind == "text":
            table[column.name] = converted(column, lines, texts, partial(to_text, column), problems)
        elif column.kind == "number":
            use.unit, factor = _resolve_unit(column, match, remarks, table, problems)
            if column.datums:
                use.datum = datum_in(description) or None
            values = plain_numbers(column, texts, factor, has_points)
            if values is None:
                convert = partial(to_number, column, factor, has_points, forgiving)
                values = converted(column, lines, texts, convert, problems)
            table[column.name] = values
            use.blank_rows = int(np.isnan(values).sum())
        else:
            time_descriptions[column.name] = description
        account.columns.append(use)
    account.unused = _unused_headings(sheet, matches, body)

    if time_column:
        # Only weather stations' files are read forgivingly. Their heading names the zone of the
        # station's clock, such as MST, which must then not be interpreted by the site's zone.
        is_station_zone = forgiving and zone_in(time_descriptions.get("time", ""))
        moments.add_times(
            table,
            time_column,
            lines=lines,
            descriptions=time_descriptions,
            timezone=None if is_station_zone else timezone,
            problems=problems,
        )
    _check_complete(table, columns, problems)
    return table


def columns_in(path: Path, columns: Sequence[Column]) -> set[str]:
    """Return the names of those ``columns`` that a file's header has, without converting its rows.

    A caller uses this to tell which of several kinds of table the file is.
    """
    section = section_of(path)
    try:
        sheet = locate(path, columns, section, numbering=None)
    except InputError:
        return set()  # reading the table will say why
    return {column.name for column in matches_in(sheet.header, columns, sheet.given)}


def _match_columns(
    path: Path, sheet: Sheet, columns: Sequence[Column], body: Body, account: Account
) -> dict[Column, Match]:
    """Find each column in the header. Of two headings that fit, one with empty cells gives way.

    Two headings that fit equally well are rivals. They are refused if their cells differ, unless
    they hold a part of a time or merely fit a wildcard.
    """
    empty = [index for index in range(len(sheet.header)) if _is_empty(body, index)]
    matches = matches_in(sheet.header, columns, sheet.given, last_resort=empty)

    names = [column.name for column in columns]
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
            chosen, other = sheet.headings[match.index], sheet.headings[rival]
            remedy = by_hand_remedy(path, column.name, other)
            # A rank's last number is the index of the spelling that the heading fitted.
            matched_spelling = column.spellings[match.rank[-1]]
            if matched_spelling.endswith("*"):  # several headings may rightly fit a wildcard
                account.warn(
                    f"'{chosen}' was read as {column.name}, and not '{other}'. To change that, give"
                    f" {remedy}.",
                    code="table-column-choice",
                    outcome="note",
                )
            elif column.kind != "time part" and (
                cells_at(body, match.index) != cells_at(body, rival)
            ):
                raise InputError(
                    f"{path}, line {sheet.first_line - 1}: the column {column.name} appears twice,"
                    f" as '{chosen}' and '{other}'. Remove one, or choose with {remedy}."
                )
    return matches


def _is_empty(body: Body, index: int) -> bool:
    """Return whether no row holds anything in the column at this index."""
    return not any(index < len(row) and row[index] for _, row in body)


def _further_matches(
    sheet: Sheet, further: Mapping[int, Column], matches: Mapping[Column, Match]
) -> dict[Column, Match]:
    """Match columns that are wanted by their index, unless another column has that heading."""
    taken = {match.index for match in matches.values()}
    found = {}
    for index, column in further.items():
        if index in taken:
            continue
        match = by_hand(sheet.header, column, index + 1)
        if match:
            found[column] = match
    return found


def _resolve_unit(
    column: Column, match: Match, remarks: list[str], table: Table, problems: list[str]
) -> tuple[str | None, float]:
    """Return the unit of a column's cells, and the factor that converts them to the column's unit.

    The campaign, the heading or a row of ``remarks`` below it may state the unit. If none does,
    it is the one that the column's name ends in. A stated unit's factor is kept in the table.
    """
    unit_in_remarks = "" if match.stated else stated_unit(remarks, column)
    stated = [key for key in (match.unit, unit_in_remarks) if key]
    known = [column.units[key] for key in stated if key in column.units]
    unknown = [key for key in stated if key not in column.units]
    if unknown:
        names = dict.fromkeys(name for name, _ in column.units.values())
        problems.append(
            f"column {column.name}: unknown unit '{unknown[0]}'. Use one of {', '.join(names)}"
        )
    elif len(set(known)) > 1:
        (in_heading, _), (in_row_below, _) = known
        problems.append(
            f"column {column.name}: its heading says {in_heading}, the row below {in_row_below}."
            " Correct one"
        )
    if not known:
        return column.units.get(unit_key(column.ending), (None, 1.0))
    unit, factor = known[0]
    table.factors[column.name] = factor
    return unit, factor


def _unused_headings(sheet: Sheet, matches: dict[Column, Match], body: Body) -> list[str]:
    """Return the headings that were not read. A column without one counts if it holds anything."""
    used = {match.index for match in matches.values()}
    width = max(len(row) for _, row in body)
    missing_headings = [""] * (width - len(sheet.headings))
    return [
        heading or f"column {index + 1}"
        for index, heading in enumerate([*sheet.headings, *missing_headings])
        if index not in used and (simplified(heading) or any(cells_at(body, index)))
    ]


def _check_complete(table: Table, columns: Sequence[Column], problems: list[str]) -> None:
    """Refuse a table with missing columns or bad cells, and warn of columns that may be misread."""
    missing = [column.name for column in columns if column.required and column.name not in table]
    if missing:
        raise table.lacks(*missing)
    if problems:
        shown = problems[:ERRORS_SHOWN]
        if len(problems) > ERRORS_SHOWN:
            shown.append(f"and {len(problems) - ERRORS_SHOWN} more problems")
        raise InputError("\n".join(f"{table.account.file}, {problem}." for problem in shown))
    for column in columns:
        if column.hint and column.name not in table:
            table.warn_of_unused(column.name, column.hint)
