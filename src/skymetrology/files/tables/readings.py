"""The ways to read a file as rows of text: with each separator that it holds, or as each sheet of a workbook."""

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

MOST_ROWS = 1_048_576  # as in a spreadsheet
MOST_COLUMNS = 1000
LONGEST_PREAMBLE_LINE = 20_000  # characters; a coordinate system in WKT takes a tenth of that
Row = tuple[
    str, ...
]  # the garbage collector soon ignores tuples of text, but walks lists again and again


@dataclass(frozen=True)
class Reading:
    """A file's rows with one separator, or one sheet of a workbook. Only the best reading is read to its end."""

    rows: Iterator[Row]
    separator: str = ""
    sheet: str = ""
    text: str = field(default="", compare=False, repr=False)  # empty for a workbook

    def first_lines(self, count: int) -> list[str]:
        """Return the first lines of a text, as they are written."""
        lines = islice(re.finditer(r".*\n|.+", self.text), count)
        return [line[0][:LONGEST_PREAMBLE_LINE].rstrip("\n") for line in lines]


def readings_of(path: Path) -> list[Reading]:
    return _sheets(path) if path.suffix.lower() == ".xlsx" else _dialects(path)


def check_rows(path: Path, count: int) -> None:
    if count > MOST_ROWS:
        raise InputError(
            f"{path}: more than the limit of {MOST_ROWS:,} rows. Keep the part that the campaign"
            " needs."
        )


def _dialects(path: Path) -> list[Reading]:
    text = read_text(path)
    check_rows(path, text.count("\n") + (not text.endswith("\n")))

    def rows(separator: str) -> Iterator[Row]:
        lazy_lines = map(itemgetter(0), re.finditer(r".*\n|.+", text))
        reader = csv.reader(lazy_lines, delimiter=separator, skipinitialspace=True)
        try:
            yield from (tuple(map(str.strip, row[:MOST_COLUMNS])) for row in reader)
        except csv.Error as error:
            raise InputError(
                f"{path}, line {reader.line_num}: {error}. Check for an unclosed quote."
            ) from None

    separators = [one for one in ",;\t|" if one in text] or [","]  # a single column has none
    return [
        Reading(rows(separator), separator, text=text)
        for separator in separators + [" "] * (" " in text)
    ]


def _sheets(path: Path) -> list[Reading]:
    import openpyxl

    def unreadable(
        error: Exception,
    ) -> InputError:  # openpyxl passes on whatever its zip and XML readers raise
        return InputError(f"{path}: not a readable workbook ({error}). Save it again, or as CSV.")

    def rows(page: Any) -> Iterator[Row]:
        page.reset_dimensions()  # some programs state a wrong extent, which would cut the table short
        try:
            yield from (tuple(map(_shown, row[:MOST_COLUMNS])) for row in page.rows)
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


def _shown(cell: Any) -> str:
    """A workbook's cell as text. An id such as 007 may be stored as 7 with the format 000."""
    if isinstance(cell.value, int) and re.fullmatch("0+", cell.number_format):
        return str(cell.value).zfill(len(cell.number_format))
    return "" if cell.value is None else str(cell.value).strip()
