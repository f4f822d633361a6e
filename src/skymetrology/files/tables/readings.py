"""The ways to read a file as rows of text: with each separator, or as each sheet of a workbook."""

import csv
import io
import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice
from operator import itemgetter
from pathlib import Path
from typing import Any

from skymetrology.errors import InputError
from skymetrology.files.text import MOST_TEXT_BYTES, read_text, read_whole

# A spreadsheet holds this many rows. Both limits bound the memory that a wrong file can take.
MOST_ROWS = 1_048_576
MOST_COLUMNS = 1000
# Longer lines above a header are cut. A coordinate system in WKT takes a tenth of these characters.
LONGEST_PREAMBLE_LINE = 20_000
_LINE = re.compile(r".*\n|.+")

# A row is a tuple, since the garbage collector soon ignores those, but walks lists again and again.
Row = tuple[str, ...]


@dataclass(frozen=True)
class Reading:
    """One way to read a file: its text split at one separator, or one sheet of a workbook.

    Attributes:
        rows: The rows, read lazily, since only the best reading is followed to its end.
        separator: The character between fields. It is empty for a workbook.
        sheet: The sheet's title. It is empty for a text.
        text: The file's whole text. It is empty for a workbook.
    """

    rows: Iterator[Row]
    separator: str = ""
    sheet: str = ""
    text: str = field(default="", compare=False, repr=False)

    def first_lines(self, count: int) -> list[str]:
        """Return the first lines of a text, as they are written."""
        lines = islice(_LINE.finditer(self.text), count)
        return [line[0][:LONGEST_PREAMBLE_LINE].rstrip("\n") for line in lines]


def readings_of(path: Path) -> list[Reading]:
    """Return every way in which a file may hold a table."""
    return _workbook_readings(path) if path.suffix.lower() == ".xlsx" else _text_readings(path)


def check_rows(path: Path, count: int) -> None:
    """Refuse a file that has more than `MOST_ROWS` rows."""
    if count > MOST_ROWS:
        raise InputError(
            f"{path}: more than the limit of {MOST_ROWS:,} rows. "
            "Keep the part that the campaign needs."
        )


def _text_readings(path: Path) -> list[Reading]:
    """Return a reading for each common separator that occurs in a text file."""
    text = read_text(path)
    line_count = text.count("\n")
    if not text.endswith("\n"):
        line_count += 1
    check_rows(path, line_count)

    def rows(separator: str) -> Iterator[Row]:
        lazy_lines = map(itemgetter(0), _LINE.finditer(text))
        reader = csv.reader(lazy_lines, delimiter=separator, skipinitialspace=True)
        try:
            yield from (tuple(map(str.strip, row[:MOST_COLUMNS])) for row in reader)
        except csv.Error as error:
            raise InputError(
                f"{path}, line {reader.line_num}: {error}. Check for an unclosed quote."
            ) from None

    separators = [separator for separator in ",;\t|" if separator in text]
    if not separators:  # a single column has none
        separators.append(",")
    if " " in text:
        separators.append(" ")
    return [Reading(rows(separator), separator, text=text) for separator in separators]


def _workbook_readings(path: Path) -> list[Reading]:
    """Return a reading for each sheet of an .xlsx file.

    Any exception counts as a damaged file, since openpyxl passes on whatever its zip and XML
    readers raise.
    """
    import openpyxl

    def unreadable(error: Exception) -> InputError:
        return InputError(f"{path}: not a readable workbook ({error}). Save it again, or as CSV.")

    def rows(page: Any) -> Iterator[Row]:
        # Some programs state a wrong extent, which would cut the table short.
        page.reset_dimensions()
        try:
            yield from (tuple(map(_cell_text, row[:MOST_COLUMNS])) for row in page.rows)
        except Exception as error:
            raise unreadable(error) from None

    data = io.BytesIO(read_whole(path))
    try:
        if sum(part.file_size for part in zipfile.ZipFile(data).infolist()) > MOST_TEXT_BYTES:
            raise ValueError(f"it unpacks to more than the limit of {MOST_TEXT_BYTES / 1e6:g} MB")
        book = openpyxl.load_workbook(data, read_only=True, data_only=True)
    except Exception as error:
        raise unreadable(error) from None
    return [Reading(rows(page), sheet=page.title) for page in book]


def _cell_text(cell: Any) -> str:
    """Return a workbook's cell as text. An id such as 007 may be stored as 7, in the format 000."""
    if isinstance(cell.value, int) and re.fullmatch("0+", cell.number_format):
        return str(cell.value).zfill(len(cell.number_format))
    return "" if cell.value is None else str(cell.value).strip()
