"""Points as plain text: finding out how a file lists them, and reading a list of coordinates.

A laser scan has millions of rows and often no header, so the common reader for tables does not suit
it. A marker is a target on the mirror whose place was measured, and its row starts with its id.
"""

import codecs
import re
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import multimode

from skymetrology.errors import InputError
from skymetrology.files.text import NUMBER, read_bytes
from skymetrology.numeric import Array

# A file's form is judged by this many of its first bytes.
HEAD_BYTES = 65_536
# The numbers of fields in a marker's line. It has ID X Y Z, then perhaps the three coordinates'
# standard deviations, and then perhaps their three deviations from where the marker should be.
MARKER_WIDTHS = (4, 7, 10)
# In a table of more than FEW_ROWS, ids repeat so seldom that at least LEAST_DISTINCT_SHARE of them
# are distinct.
FEW_ROWS = 10
LEAST_DISTINCT_SHARE = 0.9
# A number with this many decimals is a coordinate. Ids such as 2.1 or 2.14 have fewer.
COORDINATE_DECIMALS = 3

# The headings of X, Y and Z, and what may stand before and after them.
_AXES = ("x|east|easting", "y|north|northing", "z|up|height|elev|elevation|altitude")
_HEADING = r"(?:cartesian|coord_?)?(?:{})(?:_?[mc]?m)?"
# A first column with one of these headings holds no ids.
_NO_ID = re.compile(r"i|intensity|reflectance|amplitude|(gps_?)?time", re.IGNORECASE)
# Two fields that only white space separates, as in "1,5 2,5" but not in "1.5, 2.5".
_SPACED = re.compile(r"[^\s,]\s+\"?[-+.\d]")
_COMMENT_MARKS = ("#", "//")


@dataclass(frozen=True)
class Listing:
    """How a text file holds its points.

    Attributes:
        encoding: The text's encoding.
        header_lines: The number of lines above the first point.
        separator: The character between fields, or None for spaces or tabs.
        decimal: The decimal mark.
        width: The number of fields in a row.
        columns: The indices of the fields that hold x, y and z.
        has_ids: Whether the first field is a marker's id.
    """

    encoding: str
    header_lines: int
    separator: str | None
    decimal: str
    width: int
    columns: tuple[int, ...]
    has_ids: bool


def listing_of(path: Path) -> Listing | None:
    """Judge a file's form by its first lines. Return None if they hold no row of three numbers."""
    head = read_bytes(path, HEAD_BYTES)
    is_utf_16 = head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    encoding = "utf-16" if is_utf_16 else "utf-8-sig"
    lines = re.split(r"\r\n?|\n", head.decode(encoding, "replace"))
    if len(head) == HEAD_BYTES:
        lines.pop()  # the last one may be cut off
    rows = {index: cells for index, cells in enumerate(map(split, lines)) if _holds_point(cells)}
    if not rows:
        return None

    # A header may hold a few numbers too, so the commonest form of row is the table's.
    forms = {index: (_separator(lines[index]), len(cells)) for index, cells in rows.items()}
    separator, width = max(multimode(forms.values()), key=lambda form: form[1])
    table_lines = [index for index, form in forms.items() if form == (separator, width)]
    table = [rows[index] for index in table_lines]
    has_commas = any("," in "".join(cells[:3]) for cells in table)
    # Faulty rows just above the first good one belong to the table, and must not pass as a header.
    start = table_lines[0]
    while start and _is_faulty_row(lines[start - 1].strip().split(separator), width):
        start -= 1

    has_ids = _starts_with_ids(table)
    guess = Listing(
        encoding=encoding,
        header_lines=start,
        separator=separator,
        decimal="," if has_commas else ".",
        width=width,
        columns=(1, 2, 3) if has_ids else (0, 1, 2),
        has_ids=has_ids,
    )
    return _with_header(path, guess, lines[:start])


def _with_header(path: Path, listing: Listing, header: list[str]) -> Listing:
    """Return the listing with the columns that its header names, and refuse rows that belie it."""
    width = listing.width
    for number, line in enumerate(header, 1):
        names, axis_columns = _headings(line)
        ends_after_two_axes = len(names) == width and axis_columns == (width - 2, width - 1)
        lacks_a_field = width == 3 and len(names) == 4 and axis_columns == (1, 2, 3)
        if ends_after_two_axes or lacks_a_field:
            raise InputError(
                f"{path}, line {number}: the rows below hold only two of X, Y and Z. "
                "Export all three."
            )
        if len(axis_columns) != 3:
            continue
        if len(names) == width:
            has_ids = 0 not in axis_columns and bool(names[0]) and not _NO_ID.fullmatch(names[0])
            listing = replace(listing, columns=axis_columns, has_ids=has_ids)
        elif listing.separator == "," and len(names) < width and width not in MARKER_WIDTHS:
            # Commas within the numbers have split them into further fields.
            raise InputError(
                f"{path}, line {len(header) + 1}: {width} fields under {len(names)} headings. "
                "Use a dot as decimal mark, and no thousands separator."
            )
    return listing


def split(line: str) -> list[str]:
    """Return a line's fields, without quotes and without a separator at its end."""
    fields = line.strip().rstrip(",;|").split(_separator(line))
    return [field.strip().strip('",') for field in fields]


def _separator(line: str) -> str | None:
    """Return a line's separator, or None for white space.

    Where white space alone separates numbers, their commas are decimal marks.
    """
    for separator in ";|":
        if separator in line:
            return separator
    return "," if "," in line and not _SPACED.search(line) else None


def _is_number(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell.replace(",", ".")))


def _holds_point(cells: list[str]) -> bool:
    """Return whether a line is no comment, and has three numbers among its first five fields."""
    if not cells or cells[0].startswith(_COMMENT_MARKS):
        return False
    return sum(map(_is_number, cells[:5])) >= 3


def _is_faulty_row(cells: list[str], width: int) -> bool:
    """Return whether the line above the points is a point with a bad field, and no header."""
    fields = [cell.strip() for cell in cells]
    with_decimals = sum(_is_number(field) and not field.isdigit() for field in fields)
    is_about_as_wide = width - 1 <= len(cells) <= width
    return with_decimals >= 2 and is_about_as_wide and not cells[0].startswith(_COMMENT_MARKS)


def _headings(line: str) -> tuple[list[str], tuple[int, ...]]:
    """Return a line's headings without units, and the indices of any X, Y and Z among them."""
    without_units = re.sub(r"[(\[].*?[)\]]|\"", "", line)
    bare = without_units.lstrip("#/ ").rstrip(",;| \t")
    fields = re.split(r"[,;|]", bare) if re.search(r"[,;|]", bare) else bare.split()
    names = [field.strip() for field in fields]
    axis_columns = []
    for axis in _AXES:
        pattern = re.compile(_HEADING.format(axis), re.IGNORECASE)
        matching = [index for index, name in enumerate(names) if pattern.fullmatch(name)]
        axis_columns += matching[:1]
    return names, tuple(axis_columns)


def _starts_with_ids(table: list[list[str]]) -> bool:
    """Return whether the first column of these rows holds ids, and not a coordinate.

    Ids that are numbers are not negative, rarely repeat, and have fewer decimals than the
    coordinate beside them.
    """
    if len(table[0]) == 3:
        return False
    first = [cells[0].replace(",", ".") for cells in table]
    second = [cells[1].replace(",", ".") for cells in table]
    if not all(map(_is_number, first)):
        return True

    decimals_beside = _most_decimals(second)
    # A coordinate has decimals: as many as its neighbour, or at any rate COORDINATE_DECIMALS.
    is_as_exact = _most_decimals(first) >= min(max(decimals_beside, 1), COORDINATE_DECIMALS)
    has_negatives = any(cell.startswith("-") for cell in first)
    has_repeats = len(first) > FEW_ROWS and len(set(first)) < LEAST_DISTINCT_SHARE * len(first)
    # Where coordinates are whole numbers, only the repeats can tell them from ids.
    return not (is_as_exact or has_negatives or (has_repeats and not decimals_beside))


def _most_decimals(cells: list[str]) -> int:
    return max(len(cell.partition(".")[2]) for cell in cells)


def read_list(path: Path, listing: Listing, most: int) -> Array:
    """Read up to ``most`` points (point, 3) in the file's unit, with NaN for what a row lacks."""
    import pandas as pd

    try:
        table = pd.read_csv(
            path,
            sep=listing.separator or r"\s+",
            decimal=listing.decimal,
            header=None,
            skiprows=listing.header_lines,
            usecols=listing.columns,
            dtype=float,
            comment="#",
            skipinitialspace=True,
            encoding=listing.encoding,
            encoding_errors="replace",
            nrows=most,
        )
    except ValueError as error:
        raise InputError(
            f"{path}: not every row is X Y Z ({error}). Remove the others, or export it again."
        ) from None
    xyz: Array = table[list(listing.columns)].to_numpy()
    return xyz
