"""Finding a table in a file: the separator or sheet, the header, and the rows below it.

A reading is one way to split the file into rows: at one separator, or as one sheet of a workbook.
A late header is one that stands below the first `HEADER_WITHIN_ROWS` rows, after a long preamble.
"""

import re
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from skymetrology.errors import InputError, listing
from skymetrology.files.sections.tables import TableSection
from skymetrology.files.tables.columns import Column, by_hand, matches_in
from skymetrology.files.tables.headings import simplified
from skymetrology.files.tables.readings import MOST_ROWS, Reading, Row, check_rows, readings_of

# Each of a file's first rows is tried as the header. Further down, only likely rows are.
HEADER_WITHIN_ROWS = 50
# The first row of numbers lies within this many rows below a header. Loggers put units between.
ROWS_TO_DATA = 4
# So many likely rows are tried further down. A text with more of them is no table.
MOST_LATE_HEADERS = 2000
# A row that names fewer columns may be a line of metadata that happens to hold a known word.
FEWEST_CONVINCING_HEADINGS = 3

# The heading, or the number from 1, that is given for each column name.
Given = Mapping[str, str | int]
# A function that takes the first row of a table without a header, and numbers its columns.
Numbering = Callable[[Row], Given]
_NUMERIC = re.compile(r"[-+−]?[.,]?\d")


@dataclass(frozen=True)
class Sheet:
    """A table as it was found in a file, with its cells still as text.

    Attributes:
        header: The headings to match columns against. One that the campaign ignores is empty.
        headings: The headings as written, or "column 1" and so on if the file has none.
        given: The columns that the campaign or the file's format places.
        rows: The rows below the header.
        first_line: The line number of the first of those rows, from 1.
        separator: The character between fields. It is empty for a workbook.
        preamble: The lines above the header.
        has_header: Whether the file has a row of headings.
    """

    header: Row
    headings: Row
    given: Given
    rows: list[Row]
    first_line: int
    separator: str
    preamble: list[str]
    has_header: bool


class _Candidate(NamedTuple):
    """A row that may be the header: a way to read the file, and the row's number from 0."""

    reading: Reading
    row: int


class _Score(NamedTuple):
    """How well a row serves as the header. A greater score is better.

    Attributes:
        matched_columns: How many of the wanted columns the row names.
        splits_rows_below: Whether the same reading splits a row below it into several cells. This
            breaks ties between separators.
    """

    matched_columns: int
    splits_rows_below: bool


def is_numeric(cell: str) -> bool:
    """Return whether a cell starts like a number, as dates and times also do."""
    return bool(_NUMERIC.match(cell))


def by_hand_remedy(path: Path, name: str, heading: str = "its heading") -> str:
    """Return the campaign text that reads ``heading`` as the column ``name``, for a message."""
    return f'[[tables]] file = "{path.name}", columns = {{ {name} = "{heading}" }}'


def locate(
    path: Path, columns: Sequence[Column], section: TableSection, numbering: Numbering | None
) -> Sheet:
    """Find the table in a file, by trying each separator or sheet and each row as the header.

    The row that names the most ``columns`` wins. If none is convincing, the table is read without
    a header, provided that the campaign's ``section`` or ``numbering`` places its columns.
    """
    search = _HeaderSearch(path, columns, section)
    best = search.best_candidate()
    matched = search.scores[best].matched_columns if best else 0

    # A row with more numbers than known headings is probably data.
    is_convincing = best and matched and sum(map(is_numeric, search.headings(best))) <= matched
    if not is_convincing:
        headerless = _first_row_of_data(search.first_rows, columns, section.columns, numbering)
        if headerless:
            return search.sheet_without_header(*headerless)
    if not best or not matched:
        required = [column.name for column in columns if column.required]
        names = required or [column.name for column in columns[:4]]
        raise InputError(
            f"{path}: no header found. Start the table with one, such as: {', '.join(names)}. Or"
            f" give headings or column numbers in the campaign: {by_hand_remedy(path, names[0])}."
        )

    sheets = {
        candidate.reading.sheet
        for candidate, score in search.scores.items()
        if score.matched_columns == matched
    }
    if len(sheets) > 1:
        raise InputError(
            f"{path}: the sheets {listing(sorted(sheets))} each hold such a table. Keep only one."
        )
    return search.sheet_below(best)


class _HeaderSearch:
    """The search for a file's header. It keeps the rows read so far, and each candidate's score."""

    def __init__(self, path: Path, columns: Sequence[Column], section: TableSection) -> None:
        self.path = path
        self.columns = columns
        self.section = section
        self.ignored = set(map(simplified, section.ignore))
        # Columns that are given by number fit any row, so they cannot tell a header from data.
        self.given_by_heading = {
            name: wanted
            for name, wanted in section.columns.items()
            if not str(wanted)[:1].isdecimal()
        }
        self.first_rows = {
            reading: list(islice(reading.rows, HEADER_WITHIN_ROWS + 1))
            for reading in readings_of(path)
        }
        self.scores: dict[_Candidate, _Score] = {}

    def best_candidate(self) -> _Candidate | None:
        """Score the file's first rows, and later ones if need be. Return the best, if any."""
        for reading, rows in self.first_rows.items():
            for row in range(min(len(rows), HEADER_WITHIN_ROWS)):
                self._add_score(_Candidate(reading, row))
        best = max(self.scores, key=self.scores.__getitem__, default=None)
        is_long = any(len(rows) > HEADER_WITHIN_ROWS for rows in self.first_rows.values())
        if not is_long or (best and self._is_clearly_header(best)):
            return best

        # A reading's rows can be taken only once. So the search runs on a fresh copy of it, and the
        # original can still yield those rows, or raise their errors, if it is the one chosen.
        for reading, fresh in zip(self.first_rows, readings_of(self.path), strict=True):
            late_row = _late_header(fresh, self.columns, self.given_by_heading)
            if late_row:
                self.first_rows[reading] += islice(reading.rows, late_row + ROWS_TO_DATA)
                self._add_score(_Candidate(reading, late_row))

        def score_preferring_late(candidate: _Candidate) -> tuple[_Score, bool]:
            return self.scores[candidate], candidate.row >= HEADER_WITHIN_ROWS

        return max(self.scores, key=score_preferring_late, default=None)

    def headings(self, candidate: _Candidate) -> Row:
        """Return a candidate's cells as headings."""
        reading, row = candidate
        return _as_headings(self.first_rows[reading][row], reading.separator)

    def sheet_below(self, candidate: _Candidate) -> Sheet:
        """Read the rest of the file, and return the table that has this candidate as its header."""
        reading, row = candidate
        preamble, rows = self._split_at(candidate)
        return Sheet(
            header=self._headings_not_ignored(candidate),
            headings=self.headings(candidate),
            given=self.section.columns,
            rows=rows[1:],
            first_line=row + 2,
            separator=reading.separator,
            preamble=preamble,
            has_header=True,
        )

    def sheet_without_header(self, first_row: _Candidate, given: Given) -> Sheet:
        """Read the rest of the file, and return the table whose data start at ``first_row``."""
        preamble, rows = self._split_at(first_row)
        width = len(rows[0])
        return Sheet(
            header=("",) * width,
            headings=tuple(f"column {index + 1}" for index in range(width)),
            given=given,
            rows=rows,
            first_line=first_row.row + 1,
            separator=first_row.reading.separator,
            preamble=preamble,
            has_header=False,
        )

    def _split_at(self, candidate: _Candidate) -> tuple[list[str], list[Row]]:
        """Return the lines above a candidate, and all rows from it to the file's end."""
        reading, start = candidate
        rows = self.first_rows[reading] + list(islice(reading.rows, MOST_ROWS))
        check_rows(self.path, len(rows))
        preamble = reading.first_lines(start) or ["\t".join(row) for row in rows[:start]]
        return preamble, rows[start:]

    def _headings_not_ignored(self, candidate: _Candidate) -> Row:
        """Return a candidate's headings, with those that the campaign ignores left empty."""
        headings = self.headings(candidate)
        if not self.ignored:
            return headings
        return tuple("" if simplified(cell) in self.ignored else cell for cell in headings)

    def _add_score(self, candidate: _Candidate) -> None:
        reading, row = candidate
        rows = self.first_rows[reading]
        splits_rows_below = any(len(below) > 1 for below in rows[row + 1 :])
        if reading.separator == " " and len(rows[row]) <= 1:
            splits_rows_below = False  # the cells of a single column may hold spaces
        header = self._headings_not_ignored(candidate)
        matches = matches_in(header, self.columns, self.given_by_heading)
        self.scores[candidate] = _Score(len(matches), splits_rows_below)

    def _is_clearly_header(self, candidate: _Candidate) -> bool:
        """Return whether a row names all columns, or names several and stands above numbers."""
        matched = self.scores[candidate].matched_columns
        if matched == len(self.columns):
            return True
        reading, row = candidate
        rows = self.first_rows[reading]
        rows_below = rows[row + 1 : row + 1 + ROWS_TO_DATA]
        is_above_data = any(len(below) >= matched and _holds_numbers(below) for below in rows_below)
        return (
            is_above_data
            and matched >= FEWEST_CONVINCING_HEADINGS
            and not _holds_numbers(rows[row])
        )


def _holds_numbers(row: Row) -> bool:
    return any(map(is_numeric, row))


def _late_header(reading: Reading, columns: Sequence[Column], given: Given) -> int | None:
    """Return the number of the row that fits best as a header, of those below the first rows."""
    best_row, most_matched = None, 0
    with suppress(InputError):  # this may not be the file's separator
        for index, row in islice(_rows_above_numbers(reading), MOST_LATE_HEADERS):
            matched = len(matches_in(_as_headings(row, reading.separator), columns, given))
            if matched > most_matched:
                best_row, most_matched = index, matched
    return best_row


def _rows_above_numbers(reading: Reading) -> Iterator[tuple[int, Row]]:
    """Yield the number and the cells of each late row of words that has numbers closely below."""
    rows_of_words: deque[tuple[int, Row]] = deque(maxlen=ROWS_TO_DATA)
    for index, row in islice(enumerate(reading.rows), HEADER_WITHIN_ROWS, MOST_ROWS):
        if _holds_numbers(row):
            yield from rows_of_words
            rows_of_words.clear()
        elif any(row):
            rows_of_words.append((index, row))


def _as_headings(row: Row, separator: str) -> Row:
    """Return a row's headings, one for each column of the data below it."""
    is_comment = bool(row) and row[0].startswith(("#", "%"))
    if is_comment and len(row) == 1 and separator == "\t":
        # A header in a comment may have commas, though tabs separate the data.
        return tuple(cell.strip() for cell in row[0].split(","))
    if separator != " " or not any(row):
        return row

    # Spaces also split single headings. Mark each border with \0, and remove the false ones.
    text = "\0".join(filter(None, row))
    # A unit in brackets belongs to the heading before it, so there is no border before an opening
    # bracket, nor within brackets, as in "height (m asl)".
    text = re.sub(r"\0(?=[\[(])|\0(?=[^\[(]*[\])])", " ", text)
    # The GNSS program RTKLIB heads its two columns of date and time with a single "% GPST".
    text = re.sub(r"^%\0(?=GPST|UTC)", "date\0", text)
    # A comment's mark is no heading.
    text = re.sub(r"^[#%]\0", "#", text)
    return tuple(text.split("\0"))


def _first_row_of_data(
    first_rows: Mapping[Reading, list[Row]],
    columns: Sequence[Column],
    given: Given,
    numbering: Numbering | None,
) -> tuple[_Candidate, Given] | None:
    """Return where a table without a header starts, and the numbers of its columns.

    The campaign's ``given`` numbers serve, or else those from ``numbering``. Of several readings,
    the one that places the most columns wins.
    """
    found = []
    for reading, rows in first_rows.items():
        for index, row in enumerate(rows[:HEADER_WITHIN_ROWS]):
            numbers = given
            if not given:
                numbers = numbering(row) if numbering else {}
            if not _fits_numbering(row, columns, numbers):
                continue
            # Below a header that was not understood, the usual order would be a mere guess.
            has_unknown_header = any(_could_head(above, row) for above in rows[:index])
            if given or not has_unknown_header:
                found.append((_Candidate(reading, index), numbers))
            break
    return max(found, key=lambda start: len(start[1]), default=None)


def _fits_numbering(row: Row, columns: Sequence[Column], numbers: Given) -> bool:
    """Return whether a row has all the numbered columns, with digits in those that are not text."""
    numbered = [column for column in columns if column.name in numbers]
    no_headings = ("",) * len(row)
    for column in numbered:
        match = by_hand(no_headings, column, numbers[column.name])
        if not match or (column.kind != "text" and not is_numeric(row[match.index])):
            return False
    return bool(numbered)


def _could_head(above: Row, row: Row) -> bool:
    """Return whether ``above`` is as wide as ``row``, and holds words after its first cell."""
    return len(above) == len(row) and all(cell[:1].isalpha() for cell in above[1:])
