"""Point files: the SFERA-II protocol's text, plain lists and scans, and PLY for viewing."""

import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from skymetrology.checks import Check, record
from skymetrology.errors import InputError, counted, listing
from skymetrology.files.points import scans
from skymetrology.files.points.lists import MARKER_WIDTHS, Listing, listing_of, read_list, split
from skymetrology.files.tables import Column, read_table
from skymetrology.files.text import NUMBER, read_text
from skymetrology.numeric import Array

UNITS = {"m": 1.0, "cm": 0.01, "mm": 0.001}
_LOCATED = re.compile(r"""\W*id\W+x_m\W+y_m\W+z_m\b""", re.IGNORECASE)
_KIND = Column("kind", "text", required=False)
OTHER_FORMATS = {
    ".ptx",
    ".ptg",
    ".fls",
    ".zfs",
    ".rcp",
    ".rcs",
    ".rxp",
    ".bin",
    ".obj",
    ".stl",
    ".xlsx",
}


@dataclass(frozen=True)
class Points:
    path: Path
    xyz: Array  # metres
    ids: Sequence[str] = ()  # none in a scan
    normals: Array | None = None  # of a scan, with either sign
    coded: Sequence[str] = ()  # the corners of coded markers, which need not lie on the mirror

    def named(self, ids: Sequence[str], role: str) -> Array:
        """The indices of these markers."""
        places = {name: index for index, name in enumerate(self.ids)}
        if missing := [name for name in ids if name not in places]:
            raise InputError(
                f"{self.path}: there is no marker {listing(missing)}, which [points] {role} names."
                " Correct the ids."
            )
        return np.array([places[name] for name in ids], int)


def read_points(path: Path, unit: str) -> Points:
    scale, suffix = UNITS[unit], path.suffix.lower()
    if suffix in OTHER_FORMATS:
        raise InputError(
            f"{path}: this format is not read. Export it as {', '.join(scans.SCAN_READERS)} or"
            " text."
        )
    if suffix in scans.SCAN_READERS:
        xyz = scans.SCAN_READERS[suffix](path, scale)
        return _scan(path, xyz if np.isfinite(xyz).all() else xyz[np.isfinite(xyz).all(1)])
    if _LOCATED.match(_start_of(path)):
        return _located(path)
    form = listing_of(path)
    if not form or (form.has_ids and suffix != ".xyz"):
        return _read_markers(path, scale, form)
    xyz = scale * _listed(path, form)
    return Points(path, xyz) if len(xyz) < scans.LEAST_SCAN_POINTS else _scan(path, xyz)


def _located(path: Path) -> Points:
    """A table whose headings name the unit, as `locate-markers` writes it."""
    table = read_table(
        path, [Column("id", "text", unique=True), *map(Column, ("x_m", "y_m", "z_m")), _KIND]
    )
    corners = table["id"][table["kind"] == "corner"].tolist() if "kind" in table else []
    return Points(
        path,
        np.column_stack([table[f"{axis}_m"] for axis in "xyz"]),
        table["id"].tolist(),
        coded=corners,
    )


def _scan(path: Path, xyz: Array) -> Points:
    points, normals = scans.thinned(path, xyz)
    return Points(path, points, normals=normals)


def _start_of(path: Path) -> str:
    with (
        suppress(OSError),
        path.open("rb") as file,
    ):  # the readers explain what is wrong with a file
        return file.read(200).replace(b"\0", b"").decode("ascii", "ignore")
    return ""


def _listed(path: Path, form: Listing) -> Array:
    xyz = read_list(path, form, scans.MOST_SCAN_POINTS + 1)
    scans.check_count(path, len(xyz))
    whole = np.isfinite(xyz).all(1)
    if not whole.all():
        message = (
            f"{path}: {counted(int((~whole).sum()), 'row')} without X, Y and Z left out. Export all"
            " three."
        )
        record(Check("points-incomplete", "note", message, (path.name,)))
    return np.asarray(xyz[whole])


def _read_markers(path: Path, scale: float, form: Listing | None) -> Points:
    """`ID X Y Z`, then optionally further numbers. Whatever precedes the first such line is the header."""
    rows: dict[str, list[str]] = {}
    widths, columns = (
        ((*MARKER_WIDTHS, form.width), form.columns) if form else (MARKER_WIDTHS, (1, 2, 3))
    )
    for number, line in enumerate(unicodedata.normalize("NFC", read_text(path)).splitlines(), 1):
        cells = split(line) or ["#"]
        if (name := cells[0]).startswith("#"):
            continue
        xyz = [cells[column] for column in columns if column < len(cells)]
        if len(cells) in widths and len(xyz) == 3 and all(map(NUMBER.fullmatch, xyz)):
            if name in rows:
                raise InputError(
                    f"{path}, line {number}: marker {name} appears twice. Each id must be unique."
                )
            rows[name] = xyz
        elif any(cells) and (rows or (form and number > form.header_lines)):
            raise InputError(
                f"{path}, line {number}: '{line[:50]}' is not ID X Y Z. Use a dot as decimal mark."
            )
    if not rows:
        raise InputError(
            f"{path}: no line of ID X Y Z or of X Y Z found. Export in the protocol's format, or a"
            " scan."
        )
    return Points(path, scale * np.array(list(rows.values()), float), list(rows))


def markers_text(
    header: str, ids: Sequence[str], xyz: Array, deviations: Array | None = None
) -> str:
    """The protocol's format, in millimetres. Deviations follow standard deviations of 0, which stand for unknown."""
    values = 1e3 * (xyz if deviations is None else np.hstack([xyz, 0 * xyz, deviations]))
    columns = "ID X Y Z" + " SX SY SZ DX DY DZ" * (deviations is not None)
    lines = [
        name + "".join(f" {value:.4f}" for value in row)
        for name, row in zip(ids, values.tolist(), strict=True)
    ]
    return "\n".join([f"# {header}", f"# {columns} in mm", *lines, ""])


def ply(xyz: Array, colours: Array | None = None) -> bytes:
    """Binary PLY of points (n, 3), with 8-bit colours (n, 3) if given."""
    columns = dict(zip("xyz", xyz.T.astype("<f4"), strict=True))
    columns |= (
        {}
        if colours is None
        else dict(zip(("red", "green", "blue"), colours.T.astype("u1"), strict=True))
    )
    properties = "".join(
        f"property {'float' if name in 'xyz' else 'uchar'} {name}\n" for name in columns
    )
    header = (
        f"ply\nformat binary_little_endian 1.0\nelement vertex {len(xyz)}\n{properties}end_header\n"
    )
    return header.encode() + np.rec.fromarrays(list(columns.values())).tobytes()
