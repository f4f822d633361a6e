"""Finding a table in a file: the separator or sheet, the header, and the rows below it."""

import re
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from skymetrology.errors import InputError, listing
from skymetrology.files.sections.tables import TableSection
from skymetrology.files.tables.columns import Column, by_hand, matches_in
from skymetrology.files.tables.headings import simplified
from skymetrology.files.tables.readings import MOST_ROWS, Reading, Row, check_rows, readings_of

HEADER_WITHIN_ROWS = 50  # these are all tried as the header; further down, only likely rows are
ROWS_TO_DATA = (
    4  # from a header to the first row of numbers; a logger puts units and the like between
)
MOST_LATE_HEADERS = 2000  # likely rows that are tried; a text with more is no table
Given = Mapping[str, str | int]
Numbering = Callable[[Row], Given]  # the columns of a table without a header, from its first row
_NUMERIC = re.compile(r"[-+−]?[.,]?\d")


@dataclass(frozen=True)
class Sheet:
    header: Row  # an ignored heading is empty
    headings: Row  # as written, or 'column 1' and so on
    given: Given
    rows: list[Row]  # below the header
    first_line: int  # of those
    separator: str
    preamble: list[str]  # the lines above the header
    has_header: bool


def is_numeric(cell: str) -> bool:
    return bool(_NUMERIC.match(cell))


def by_hand_remedy(path: Path, name: str, heading: str = "its heading") -> str:
    return f'[[tables]] file = "{path.name}", columns = {{ {name} = "{heading}" }}'


def locate(
    path: Path, columns: Sequence[Column], section: TableSection, numbering: Numbering | None
) -> Sheet:
    """Of all ways to read the file, the one whose header fits best."""
    heads = {
        reading: list(islice(reading.rows, HEADER_WITHIN_ROWS + 1)) for reading in readings_of(path)
    }
    ignored = set(map(simplified, section.ignore))
    named = {
        name: wanted for name, wanted in section.columns.items() if not str(wanted)[:1].isdecimal()
    }

    def header_of(reading: Reading, index: int) -> Row:
        return tuple(
            "" if ignored and simplified(cell) in ignored else cell
            for cell in headings_of(reading, index)
        )

    def headings_of(reading: Reading, index: int) -> Row:
        return _headings(heads[reading][index], reading.separator)

    def fit(reading: Reading, index: int) -> tuple[int, bool]:
        is_split = any(len(row) > 1 for row in heads[reading][index + 1 :])
        is_split &= (
            reading.separator != " " or len(heads[reading][index]) > 1
        )  # a lone column's cells may hold spaces
        return len(matches_in(header_of(reading, index), columns, named)), is_split

    def sheet(
        reading: Reading, start: int, header: Row, headings: Row, given: Given, has_header: bool
    ) -> Sheet:
        rows = heads[reading] + list(islice(reading.rows, MOST_ROWS))
        check_rows(path, len(rows))
        above = start - has_header
        preamble = reading.first_lines(above) or ["\t".join(row) for row in rows[:above]]
        return Sheet(
            header,
            headings,
            given,
            rows[start:],
            start + 1,
            reading.separator,
            preamble,
            has_header,
        )

    fits = {
        (one, n): fit(one, n)
        for one, rows in heads.items()
        for n in range(min(len(rows), HEADER_WITHIN_ROWS))
    }
    best = max(fits, key=fits.__getitem__, default=None)
    is_long = any(len(rows) > HEADER_WITHIN_ROWS for rows in heads.values())
    if is_long and not (
        best and _is_plain_header(heads[best[0]], best[1], fits[best][0], len(columns))
    ):
        # A second reading searches, so that the first keeps its rows and its errors.
        for reading, searched in zip(heads, readings_of(path), strict=True):
            if late := _late_header(searched, columns, named):
                heads[reading] += islice(reading.rows, late + ROWS_TO_DATA)
                fits[reading, late] = fit(reading, late)
        best = max(
            fits, key=lambda place: (*fits[place], place[1] >= HEADER_WITHIN_ROWS), default=None
        )
    is_found = best and fits[best][0] and sum(map(is_numeric, headings_of(*best))) <= fits[best][0]
    if not is_found and (unheaded := _unheaded(heads, columns, section.columns, numbering)):
        reading, index, given = unheaded
        headings = tuple(f"column {number + 1}" for number in range(len(heads[reading][index])))
        return sheet(reading, index, ("",) * len(headings), headings, given, False)
    if not best or not fits[best][0]:
        names = [column.name for column in columns if column.required] or [
            column.name for column in columns[:4]
        ]
        raise InputError(
            f"{path}: no header found. Start the table with one, such as: {', '.join(names)}. Or"
            f" give headings or column numbers in the campaign: {by_hand_remedy(path, names[0])}."
        )
    if (
        len(sheets := {one.sheet for (one, _), found in fits.items() if found[0] == fits[best][0]})
        > 1
    ):
        raise InputError(
            f"{path}: the sheets {listing(sorted(sheets))} each hold such a table. Keep only one."
        )
    return sheet(best[0], best[1] + 1, header_of(*best), headings_of(*best), section.columns, True)


def _is_plain_header(rows: list[Row], index: int, matched: int, sought: int) -> bool:
    """Return whether a row names mostly known columns or several, and stands above rows of numbers."""
    header, below = rows[index], rows[index + 1 : index + 1 + ROWS_TO_DATA]
    is_above_data = any(len(row) >= matched and _holds_numbers(row) for row in below)
    return matched == sought or (is_above_data and matched >= 3 and not _holds_numbers(header))


def _holds_numbers(row: Row) -> bool:
    return any(map(is_numeric, row))


def _late_header(reading: Reading, columns: Sequence[Column], given: Given) -> int | None:
    """Return the number of the row that fits best as a header, of those below the first rows."""
    best, most = None, 0
    with suppress(InputError):  # this may not be the file's separator
        for index, row in islice(_rows_above_numbers(reading), MOST_LATE_HEADERS):
            matched = len(matches_in(_headings(row, reading.separator), columns, given))
            if matched > most:
                best, most = index, matched
    return best


def _rows_above_numbers(reading: Reading) -> Iterator[tuple[int, Row]]:
    """Yield each late row of words that has numbers closely below it, with its own number."""
    wordy: deque[tuple[int, Row]] = deque(maxlen=ROWS_TO_DATA)
    for index, row in islice(enumerate(reading.rows), HEADER_WITHIN_ROWS, MOST_ROWS):
        if _holds_numbers(row):
            yield from wordy
            wordy.clear()
        elif any(row):
            wordy.append((index, row))


def _headings(row: Row, separator: str) -> Row:
    """A header in a comment may have commas, whatever separates the data. Between spaces, a unit is no heading."""
    is_comment = bool(row) and row[0].startswith(("#", "%"))
    if is_comment and len(row) == 1 and separator == "\t":
        return tuple(cell.strip() for cell in row[0].split(","))
    if separator == " " and any(row):
        joined = re.sub(r"\0(?=[\[(])|\0(?=[^\[(]*[\])])", " ", "\0".join(filter(None, row)))
        joined = re.sub(
            r"^%\0(?=GPST|UTC)", "date\0", joined
        )  # RTKLIB has one heading for date and time
        return tuple(re.sub(r"^[#%]\0", "#", joined).split("\0"))
    return row


def _unheaded(
    heads: Mapping[Reading, list[Row]],
    columns: Sequence[Column],
    given: Given,
    numbering: Numbering | None,
) -> tuple[Reading, int, Given] | None:
    """The first row that has numbers wherever the campaign, or else ``numbering``, puts a column of numbers."""
    found = []
    for reading, rows in heads.items():
        for index, row in enumerate(rows[:HEADER_WITHIN_ROWS]):
            numbers = given or (numbering(row) if numbering else {})
            matches = {
                one: by_hand(("",) * len(row), one, numbers[one.name])
                for one in columns
                if one.name in numbers
            }
            fitting = [
                match and (one.kind == "text" or is_numeric(row[match.place]))
                for one, match in matches.items()
            ]
            if fitting and all(fitting):
                names = (above for above in rows[:index] if len(above) == len(row))
                has_other_header = any(
                    all(cell[:1].isalpha() for cell in above[1:]) for above in names
                )
                found += [(reading, index, numbers)] * bool(given or not has_other_header)
                break
    return max(found, key=lambda one: len(one[2]), default=None)
