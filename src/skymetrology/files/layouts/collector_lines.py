"""Reading a trough layout that has one line for each collector.

A collector is the row of modules that one drive turns. Its line comes from a drawing, from a table
with both ends in each row, or from a table with two rows for each collector. A loop is the few
collectors that the same fluid runs through.
"""

import re
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np

from skymetrology.errors import InputError, listing
from skymetrology.files.drawings import is_drawing, read_drawing
from skymetrology.files.layouts.collector_names import (
    counts_anew_in_each_loop,
    note_names_within_loops,
)
from skymetrology.files.layouts.drawn_lines import lines_in_drawing
from skymetrology.files.layouts.lines import CollectorLines
from skymetrology.files.layouts.table import (
    PLACES,
    VERTICAL,
    has_height_column,
    places_in_site,
    require_near_site,
)
from skymetrology.files.layouts.trough_columns import AZIMUTH, COLLECTOR, ELEVATION, LOOP
from skymetrology.files.sections.common import SiteSection
from skymetrology.files.tables import Column, Table, columns_in, read_table
from skymetrology.numeric import Array

# The heading of an end's coordinate joins a word for the end and a word for the coordinate.
_END_WORDS = {"start_": ("start", "from", "begin", "1"), "end_": ("end", "to", "2")}
_PLACE_WORDS = {
    "east_m": ("east",),
    "north_m": ("north",),
    "easting_m": ("easting", "x", "e"),
    "northing_m": ("northing", "y", "n"),
    "latitude_deg": ("latitude", "lat"),
    "longitude_deg": ("longitude", "lon", "long", "lng"),
    "up_m": ("up",),
    "height_m": ("height", "z", "altitude", "alt"),
}
_NAME = replace(COLLECTOR, aliases=(*COLLECTOR.aliases, "name", "id", "label"))
_PARKED_ELEVATION = replace(ELEVATION, required=False)
# A collector's name that starts with its loop's, such as "L01-3" or the Spanish "Lazo 7_B".
_LOOP_IN_NAME = re.compile(r"((?:L|loop|lazo)[ _-]?\d+)[\W_]+\w+", re.IGNORECASE)


def _end_columns(prefix: str) -> list[Column]:
    """Return the columns of one end's place, headed such as start_east_m, x_from or lat1."""
    columns = []
    for column in PLACES:
        pairs = [(end, place) for place in _PLACE_WORDS[column.name] for end in _END_WORDS[prefix]]
        aliases = [f"{place} {end}" for end, place in pairs]
        aliases += [f"{end} {place}" for end, place in pairs]
        partner = prefix + column.partner if column.partner else ""
        columns.append(
            replace(column, name=prefix + column.name, aliases=tuple(aliases), partner=partner)
        )
    return columns


END_COLUMNS = [column for prefix in _END_WORDS for column in _end_columns(prefix)]
_HEIGHTS = [column for column in PLACES if column.name in VERTICAL]


def holds_lines(path: Path) -> bool:
    """Return whether a layout gives a line for each collector, and not a row for each module."""
    if is_drawing(path):
        return True
    found = columns_in(path, [*END_COLUMNS, *PLACES, AZIMUTH, COLLECTOR])
    if _has_both_ends(found):
        return True
    # A table of modules needs their azimuths. Without them, the rows are collectors' end points.
    return COLLECTOR.name in found and AZIMUTH.name not in found


def _has_both_ends(columns: set[str]) -> bool:
    """Return whether these column names hold a coordinate of a start, and one of an end."""
    has_start = any(name.startswith("start_") for name in columns)
    has_end = any(name.startswith("end_") for name in columns)
    return has_start and has_end


def read_collector_lines(path: Path, site: SiteSection) -> CollectorLines:
    """Read a layout for which `holds_lines` is true. Each line gets a unique name."""
    if is_drawing(path):
        lines = lines_in_drawing(read_drawing(path, site.crs), site.build())
    elif _has_both_ends(columns_in(path, END_COLUMNS)):
        lines = _from_rows_with_both_ends(path, site)
    else:
        lines = _from_pairs_of_rows(path, site)
    return _with_loops(_with_distinct_names(lines))


def _from_rows_with_both_ends(path: Path, site: SiteSection) -> CollectorLines:
    """Read a table in which each row gives the start and the end of one collector."""
    table = read_table(path, [_NAME, LOOP, *END_COLUMNS, *_HEIGHTS, _PARKED_ELEVATION])
    _leave_out_zero_heights(table)
    end_tables = [table.part(prefix) for prefix in _END_WORDS]
    have_heights = [has_height_column(end_table) for end_table in end_tables]
    if any(have_heights) and not all(have_heights):
        raise table.error("only one end of each line has a height. Give both, or neither.")
    ends = np.stack([places_in_site(end_table, site)[0] for end_table in end_tables], axis=1)
    return _lines_of(table, np.arange(len(ends)), ends, has_heights=all(have_heights))


def _from_pairs_of_rows(path: Path, site: SiteSection) -> CollectorLines:
    """Read a surveyor's list of points, in which each collector's name stands twice."""
    table = read_table(path, [replace(COLLECTOR, required=True), LOOP, *PLACES, _PARKED_ELEVATION])
    _leave_out_zero_heights(table)
    rows_by_collector: dict[tuple[str, str], list[int]] = {}
    for row, name in enumerate(table[COLLECTOR.name]):
        loop = table[LOOP.name][row] if LOOP.name in table else ""
        rows_by_collector.setdefault((loop, name), []).append(row)
    for (_, name), rows in rows_by_collector.items():
        if len(rows) != 2:
            raise table.error(
                f"it has no column {AZIMUTH.name}, as a table of modules needs. Nor is it a table "
                f"of end points, since the collector {name} has not two rows but {len(rows)}. Add "
                f"the azimuth of each module, or give {table.remedy(AZIMUTH.name)}, or give both "
                "ends of each collector."
            )
    pairs = np.array(list(rows_by_collector.values()))
    points, _ = places_in_site(table, site)
    return _lines_of(table, pairs[:, 0], points[pairs], has_heights=has_height_column(table))


def _leave_out_zero_heights(table: Table) -> None:
    """Drop heights that are all blank or 0, as programs export those of a flat drawing."""
    heights = [name for name in table if name.endswith(VERTICAL)]
    if not any(np.nan_to_num(table[name]).any() for name in heights):
        table.leave_out(*heights)


def _lines_of(table: Table, rows: Array, ends: Array, has_heights: bool) -> CollectorLines:
    """Return the lines with these ``ends`` (collector, end, enu).

    ``rows`` (collector,) gives the table's row that holds each line's name, loop and elevation.
    """
    blank = np.full(table.account.rows, None)
    names = [name or "" for name in table.get(COLLECTOR.name, blank)[rows]]
    loops = [loop or "" for loop in table.get(LOOP.name, blank)[rows]]
    labels = [name or f"data row {row + 1}" for name, row in zip(names, rows, strict=True)]
    require_near_site(table, labels, np.abs(ends).max(axis=1))
    return CollectorLines(
        account=table.account,
        names=names,
        loops=loops,
        ends=ends,
        is_above_ground=np.full(len(rows), not has_heights),
        has_heights=np.full(len(rows), has_heights),
        elevations_deg=table.get(ELEVATION.name, blank)[rows].astype(float),
    )


def _with_distinct_names(lines: CollectorLines) -> CollectorLines:
    """Return the lines with unique names, which are the user's wherever that is possible.

    Lines without names are numbered. Names that recur in each loop are joined to the loop's name.
    """
    count = len(lines.names)
    path = lines.account.file
    have_one_name = count > 1 and len(set(lines.names)) == 1
    if not any(lines.names) or have_one_name:
        digits = len(str(count))
        names = [f"C{number + 1:0{digits}}" for number in range(count)]
        lines.account.warn(
            f"its lines have no names of their own, so they are called {listing(names, 2)}, in the "
            "file's order. Name them as the control room does.",
            code="collector-names",
        )
        return replace(lines, names=names)
    if not all(lines.names):
        nameless = [number + 1 for number, name in enumerate(lines.names) if not name]
        raise InputError(
            f"{path}: of its {count} lines, number {listing(nameless)} has no name. Name each "
            "collector, and remove the lines that are none."
        )

    if len(set(lines.names)) < count and all(lines.loops):
        within_loops = [
            f"{loop}-{name}" for loop, name in zip(lines.loops, lines.names, strict=True)
        ]
        if counts_anew_in_each_loop(lines.names, lines.loops):
            note_names_within_loops(lines.account, within_loops[0])
            lines = replace(lines, names=within_loops)
    repeated = [name for name, uses in Counter(lines.names).items() if uses > 1]
    if repeated:
        raise InputError(
            f"{path}: more than one line is called {listing(repeated)}. Give each collector one "
            "line, and a name of its own."
        )
    return lines


def _with_loops(lines: CollectorLines) -> CollectorLines:
    """Return the lines with loops taken from names such as L01-3, if the layout gives none."""
    matches = [_LOOP_IN_NAME.fullmatch(name) for name in lines.names]
    if any(lines.loops) or not all(matches):
        return lines
    loops = [match[1] for match in matches if match]
    lines.account.note(
        f"Each collector's loop is taken from its name: {lines.names[0]} is in {loops[0]}."
    )
    return replace(lines, loops=loops)
