"""Reading the measured points of a trough module from any kind of file, and writing points.

Markers are targets on the module. They have ids, and come as text with a line of ID X Y Z for each.
That is the format of the SFERA-II protocol, a European guideline for such measurements. Laser scans
have no ids, and come as plain lists of X Y Z or in a scanner's format.
"""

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

# The metres in each value of [points] unit.
UNITS = {"m": 1.0, "cm": 0.01, "mm": 0.001}
# The header of the points.csv that `locate-markers` writes.
_LOCATED_HEADER = re.compile(r"""\W*id\W+x_m\W+y_m\W+z_m\b""", re.IGNORECASE)
_LOCATED_COLUMNS = (
    Column("id", "text", unique=True),
    Column("x_m"),
    Column("y_m"),
    Column("z_m"),
    Column("kind", "text", required=False),
)
# These formats are refused by name, instead of being misread as text.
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
    """The points of one file, in that file's frame.

    Attributes:
        path: The file.
        xyz: The points (point, 3), in metres.
        ids: Each marker's id. A scan has none.
        normals: For a scan, the surface's unit normals (point, 3), with either sign.
        coded: The ids that are corners of coded markers. Those need not lie on the mirror.
    """

    path: Path
    xyz: Array
    ids: Sequence[str] = ()
    normals: Array | None = None
    coded: Sequence[str] = ()

    def named(self, ids: Sequence[str], role: str) -> Array:
        """Return the indices of the markers with these ids, and refuse an id that none has.

        ``role`` is the key of [points] that gives the ids, such as "axis_ids", for the message.
        """
        index_of = {name: index for index, name in enumerate(self.ids)}
        missing = [name for name in ids if name not in index_of]
        if missing:
            raise InputError(
                f"{self.path}: there is no marker {listing(missing)}, which [points] {role} names."
                " Correct the ids."
            )
        return np.array([index_of[name] for name in ids], int)


def read_points(path: Path, unit: str) -> Points:
    """Read markers or a scan. ``unit`` is that of the coordinates, unless the file states one.

    A scan is thinned and cleared of outliers, and gets normals.
    """
    scale = UNITS[unit]
    suffix = path.suffix.lower()
    if suffix in OTHER_FORMATS:
        raise InputError(
            f"{path}: this format is not read. "
            f"Export it as {', '.join(scans.SCAN_READERS)} or text."
        )
    if suffix in scans.SCAN_READERS:
        xyz = scans.SCAN_READERS[suffix](path, scale)
        if not np.isfinite(xyz).all():  # a large scan is copied only if need be
            xyz = xyz[np.isfinite(xyz).all(axis=1)]
        return _thinned_scan(path, xyz)
    if _LOCATED_HEADER.match(_start_of(path)):
        return _read_located(path)
    form = listing_of(path)
    if not form or (form.has_ids and suffix != ".xyz"):
        return _read_markers(path, scale, form)
    xyz = scale * _read_coordinates(path, form)
    return Points(path, xyz) if len(xyz) < scans.LEAST_SCAN_POINTS else _thinned_scan(path, xyz)


def _read_located(path: Path) -> Points:
    """Read a table of markers in metres, as `locate-markers` writes it."""
    table = read_table(path, _LOCATED_COLUMNS)
    xyz = np.column_stack([table["x_m"], table["y_m"], table["z_m"]])
    corners = table["id"][table["kind"] == "corner"].tolist() if "kind" in table else []
    return Points(path, xyz, table["id"].tolist(), coded=corners)


def _thinned_scan(path: Path, xyz: Array) -> Points:
    points, normals = scans.thinned(path, xyz)
    return Points(path, points, normals=normals)


def _start_of(path: Path) -> str:
    """Return the first characters of a file in UTF-8 or UTF-16, or "" if it cannot be read."""
    # The readers that follow will explain what is wrong with the file.
    with suppress(OSError), path.open("rb") as file:
        return file.read(200).replace(b"\0", b"").decode("ascii", "ignore")
    return ""


def _read_coordinates(path: Path, form: Listing) -> Array:
    """Read a list of X Y Z (point, 3) in the file's unit, and leave out incomplete rows."""
    xyz = read_list(path, form, scans.MOST_SCAN_POINTS + 1)
    scans.check_count(path, len(xyz))
    is_complete = np.isfinite(xyz).all(axis=1)
    if not is_complete.all():
        incomplete = counted(int((~is_complete).sum()), "row")
        message = f"{path}: {incomplete} without X, Y and Z left out. Export all three."
        record(Check("points-incomplete", "note", message, (path.name,)))
    return np.asarray(xyz[is_complete])


def _read_markers(path: Path, scale: float, form: Listing | None) -> Points:
    """Read lines of ID X Y Z, which further numbers may follow, and multiply them by ``scale``.

    Whatever precedes the first such line is the header. Any other line below it is refused.
    """
    widths = (*MARKER_WIDTHS, form.width) if form else MARKER_WIDTHS
    columns = form.columns if form else (1, 2, 3)
    lines = unicodedata.normalize("NFC", read_text(path)).splitlines()
    markers: dict[str, list[str]] = {}
    for number, line in enumerate(lines, 1):
        cells = split(line)
        if not cells or cells[0].startswith("#"):
            continue
        name = cells[0]
        xyz = [cells[column] for column in columns if column < len(cells)]
        is_marker = len(cells) in widths and len(xyz) == 3 and all(map(NUMBER.fullmatch, xyz))
        is_below_header = markers or (form and number > form.header_lines)
        if is_marker and name in markers:
            raise InputError(
                f"{path}, line {number}: marker {name} appears twice. Each id must be unique."
            )
        if is_marker:
            markers[name] = xyz
        elif is_below_header and any(cells):
            raise InputError(
                f"{path}, line {number}: '{line[:50]}' is not ID X Y Z. Use a dot as decimal mark."
            )
    if not markers:
        raise InputError(
            f"{path}: no line of ID X Y Z or of X Y Z found. "
            "Export in the protocol's format, or a scan."
        )
    return Points(path, scale * np.array(list(markers.values()), float), list(markers))


def markers_text(
    header: str, ids: Sequence[str], xyz: Array, deviations: Array | None = None
) -> str:
    """Return markers (marker, 3), given in metres, as the protocol's text in millimetres.

    ``deviations`` (marker, 3) are the markers' offsets in metres, such as those from the design.
    The protocol puts the coordinates' standard deviations before them. Those are written as 0,
    which means unknown.
    """
    headings = "ID X Y Z"
    values = xyz
    if deviations is not None:
        headings += " SX SY SZ DX DY DZ"
        values = np.hstack([xyz, 0 * xyz, deviations])
    lines = [f"# {header}", f"# {headings} in mm"]
    for name, row in zip(ids, (1e3 * values).tolist(), strict=True):
        lines.append(name + "".join(f" {value:.4f}" for value in row))
    return "\n".join(lines) + "\n"


def ply(xyz: Array, colours: Array | None = None) -> bytes:
    """Return a binary PLY file of points (point, 3), with 8-bit colours (point, rgb) if given."""
    header = ["ply", "format binary_little_endian 1.0", f"element vertex {len(xyz)}"]
    header += [f"property float {axis}" for axis in "xyz"]
    columns = list(xyz.T.astype("<f4"))
    if colours is not None:
        header += [f"property uchar {channel}" for channel in ("red", "green", "blue")]
        columns += list(colours.T.astype("u1"))
    header.append("end_header\n")
    return "\n".join(header).encode() + np.rec.fromarrays(columns).tobytes()
