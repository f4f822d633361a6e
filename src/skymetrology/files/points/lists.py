"""Points as plain text: telling a list of coordinates from markers with ids, and reading the former."""

import codecs
import re
from dataclasses import dataclass
from pathlib import Path
from statistics import multimode

from skymetrology.errors import InputError
from skymetrology.files.text import NUMBER, read_bytes
from skymetrology.numeric import Array

HEAD_BYTES = 65_536
MARKER_WIDTHS = (
    4,
    7,
    10,
)  # the protocol's ID X Y Z, with standard deviations, and with deviations too
_AXES = ("x|east|easting", "y|north|northing", "z|up|height|elev|elevation|altitude")
_HEADING = r"(?:cartesian|coord_?)?(?:{})(?:_?[mc]?m)?"
_NO_ID = re.compile(r"i|intensity|reflectance|amplitude|(gps_?)?time", re.IGNORECASE)
_SPACED = re.compile(r"[^\s,]\s+\"?[-+.\d]")


@dataclass(frozen=True)
class Listing:
    """How a text file holds its points."""

    encoding: str
    header_lines: int
    separator: str | None  # None for spaces or tabs
    decimal: str
    width: int
    columns: tuple[int, ...]  # of x, y and z
    has_ids: bool


def listing_of(path: Path) -> Listing | None:
    """Judged by its first lines; None if they hold no row of three numbers."""
    head = read_bytes(path, HEAD_BYTES)
    wide = head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    encoding = "utf-16" if wide else "utf-8-sig"
    lines = re.split(r"\r\n?|\n", head.decode(encoding, "replace"))[
        : -1 if len(head) == HEAD_BYTES else None
    ]
    rows = [
        (number, cells) for number, line in enumerate(lines) if _holds_point(cells := split(line))
    ]
    if not rows:
        return None
    # A header may hold a few numbers too, so the commonest form of row is the table's.
    forms = {number: (_separator(lines[number]), len(cells)) for number, cells in rows}
    separator, width = max(multimode(forms.values()), key=lambda form: form[1])
    start = next(number for number, form in forms.items() if form == (separator, width))
    table = [cells for number, cells in rows if forms[number] == (separator, width)]
    decimal = "," if any("," in cell for cells in table for cell in cells[:3]) else "."
    while start and _is_faulty_row(lines[start - 1].strip().split(separator), width):
        start -= 1
    columns, has_ids = ((1, 2, 3), True) if _starts_with_ids(table) else ((0, 1, 2), False)
    for number in range(start):
        names, places = _headings(lines[number])
        if (len(names), places) == (width, (width - 2, width - 1)) or (
            width,
            len(names),
            places,
        ) == (3, 4, (1, 2, 3)):
            raise InputError(
                f"{path}, line {number + 1}: the rows below hold only two of X, Y and Z. Export all"
                " three."
            )
        if len(places) == 3 and len(names) == width:
            columns, has_ids = (
                places,
                0 not in places and bool(names[0]) and not _NO_ID.fullmatch(names[0]),
            )
        elif (
            len(places) == 3
            and separator == ","
            and len(names) < width
            and width not in MARKER_WIDTHS
        ):
            raise InputError(
                f"{path}, line {start + 1}: {width} fields under {len(names)} headings. Use a dot"
                " as decimal mark, and no thousands separator."
            )
    return Listing(encoding, start, separator, decimal, width, columns, has_ids)


def split(line: str) -> list[str]:
    return [cell.strip().strip('",') for cell in line.strip().rstrip(",;|").split(_separator(line))]


def _separator(line: str) -> str | None:
    """Between spaced numbers, a comma is a decimal mark."""
    if stated := next((one for one in ";|" if one in line), None):
        return stated
    return "," if "," in line and not _SPACED.search(line) else None


def _is_number(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell.replace(",", ".")))


def _holds_point(cells: list[str]) -> bool:
    return (
        bool(cells)
        and not cells[0].startswith(("#", "//"))
        and sum(map(_is_number, cells[:5])) >= 3
    )


def _is_faulty_row(cells: list[str], width: int) -> bool:
    """Rather than the header's last line."""
    decimals = sum(_is_number(cell.strip()) and not cell.strip().isdigit() for cell in cells)
    return (
        decimals >= 2 and width - 1 <= len(cells) <= width and not cells[0].startswith(("#", "//"))
    )


def _headings(line: str) -> tuple[list[str], tuple[int, ...]]:
    """Without their units, and the places of those among X, Y and Z that are there."""
    bare = re.sub(r"[(\[].*?[)\]]|\"", "", line).lstrip("#/ ").rstrip(",;| \t")
    names = [
        name.strip()
        for name in (re.split(r"[,;|]", bare) if re.search(r"[,;|]", bare) else bare.split())
    ]
    found = [
        [n for n, name in enumerate(names) if re.fullmatch(_HEADING.format(axis), name, re.I)]
        for axis in _AXES
    ]
    return names, tuple(places[0] for places in found if places)


def _starts_with_ids(table: list[list[str]]) -> bool:
    """Ids rarely repeat, and those such as 2.1 have fewer decimals than the coordinate beside them."""
    first, second = ([cells[column].replace(",", ".") for cells in table] for column in (0, 1))
    if len(table[0]) == 3 or not all(map(_is_number, first)):
        return len(table[0]) > 3
    decimals, beside = (
        max(len(cell.partition(".")[2]) for cell in column) for column in (first, second)
    )
    negative = any(cell.startswith("-") for cell in first)
    repeated = not beside and len(first) > 10 and len(set(first)) < 0.9 * len(first)
    return not (negative or repeated or decimals >= min(max(beside, 1), 3))


def read_list(path: Path, listing: Listing, most: int) -> Array:
    """At most so many rows (point, 3), with NaN for what a row lacks."""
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
