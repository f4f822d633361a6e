"""The estimate of `beams.Beams`, found quickly for a field that is stowed face up.

All beams of such a field are parallel. So the mirrors that may light a point lie in one strip of
the map, which a grid finds, and two coordinates across the beams tell whether two overlap. The
terms and units are those of `beams`.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from skymetrology.numeric import Array, compiled_inner
from skymetrology.optics.beams import (
    ALONG,
    CONVERGENCE,
    DIRECTION,
    OFFSET,
    POSITION_MARGIN,
    RECORD_LENGTH,
    SAGITTAL_AXIS,
    STRENGTH,
    SUN_MARGIN,
    Beams,
    Optics,
    blur,
    cross_section,
    optics_row,
    reaches,
)
from skymetrology.triples import Triple, at, cross, inner

# The most cells along the grid's longer side, which bounds the rows that one search visits.
MOST_CELLS = 200
# Metres. A beam with its margins is wider than this, so smaller cells would gain nothing.
SMALLEST_CELL = 5.0
# A sun whose level part is smaller than this stands at the zenith, and has no azimuth.
_AT_ZENITH = 1e-9
# A strip whose direction has a smaller northward part than this runs along the grid's rows.
_ALONG_ROWS = 1e-3
# Metres of rounding, within which two beams are abreast and each counts as ahead of the other.
_ABREAST = 1e-9

# The rows of the table (figure, beam) that describes the beams near a point. Offsets lead from a
# beam's axis to the point, and widths are half widths.
_STRENGTH = 0
_ALONG = 1
_TANGENTIAL_OFFSET = 2
_SAGITTAL_OFFSET = 3
_TANGENTIAL_WIDTH = 4
_SAGITTAL_WIDTH = 5
_FIGURES = 6


class LevelField(NamedTuple):
    """Mirrors that face up, sorted by the cells of a grid, row by row from the south-west."""

    mirrors: Array  # (mirror, 2, 3): origins and normals
    optics: Array  # (mirror, field): an `Optics.table`
    widest: Optics
    # (row, column + 1): the index of each cell's first mirror, and the index after the row's last.
    cell_starts: Array
    low: Triple  # the lowest corner of the box that holds the origins
    high: Triple  # its highest corner
    cell: float  # the side of a cell, in metres

    @classmethod
    def of(cls, beams: Beams) -> Self:
        """Sort the mirrors of these beams into a grid. They must all face up."""
        low = beams.origins.min(0).astype(float)
        high = beams.origins.max(0).astype(float)
        cell = max(float((high - low)[:2].max()) / MOST_CELLS, SMALLEST_CELL)
        columns, rows = ((beams.origins - low)[:, :2] // cell).astype(int).T
        width = columns.max() + 1
        cell_of_mirror = rows * width + columns
        order = np.argsort(cell_of_mirror, kind="stable")
        cell_numbers = np.arange(rows.max() + 1)[:, None] * width + np.arange(width + 1)
        return cls(
            mirrors=np.stack([beams.origins, beams.normals], 1).astype(float)[order],
            optics=beams.optics.table(len(order))[order],
            widest=beams.optics.widest,
            cell_starts=np.searchsorted(cell_of_mirror[order], cell_numbers),
            low=tuple(low.tolist()),
            high=tuple(high.tolist()),
            cell=cell,
        )

    def scratch(self) -> tuple[Array, Array]:
        """Return working memory for `level_suns`: one beam record, and a table of all beams."""
        return np.empty(RECORD_LENGTH), np.empty((_FIGURES, len(self.mirrors)))


@compiled_inner
def level_suns(
    point: Triple,
    sun: Triple,
    spread: float,
    reach: float,
    enough: float,
    field: LevelField,
    scratch: tuple[Array, Array],
) -> float:
    """Return an upper bound on `Beams.suns` anywhere within ``reach`` metres of the point.

    ``sun`` is the unit vector toward the sun, and ``scratch`` is from `LevelField.scratch`. The
    bound is only as sharp as it takes to tell whether it exceeds ``enough``. With a reach of zero,
    it lies on the same side of ``enough`` as `Beams.suns` with this ``spread``.
    """
    if sun[2] <= 0:
        return 0.0
    _, beams = scratch
    margin = POSITION_MARGIN + spread + reach
    count = _tabulate_beams(point, sun, margin, reach, field=field, scratch=scratch)
    total = 0.0
    for beam in range(count):
        total += beams[_STRENGTH, beam]
    if total <= enough:
        return total
    return _strongest_overlap(beams, count, enough)


@compiled_inner
def _tabulate_beams(
    point: Triple,
    sun: Triple,
    margin: float,
    reach: float,
    field: LevelField,
    scratch: tuple[Array, Array],
) -> int:
    """Tabulate the beams that may come within the margin of the point, and return their number.

    They are written into the table in ``scratch``. Only the mirrors in those cells of the grid that
    the `_strip` touches are tested.
    """
    record, beams = scratch
    nearest, furthest, half_width = _strip(point, sun, margin, field)

    # The strip runs from the point toward the sun, along the level unit vector (east, north).
    east, north = 1.0, 0.0
    level = math.sqrt(sun[0] ** 2 + sun[1] ** 2)
    if level > _AT_ZENITH:
        east, north = sun[0] / level, sun[1] / level

    # The box about the strip, measured from the grid's corner.
    x, y = point[0] - field.low[0], point[1] - field.low[1]
    west_end = x + min(nearest * east, furthest * east) - half_width * abs(north)
    east_end = x + max(nearest * east, furthest * east) + half_width * abs(north)
    south_end = y + min(nearest * north, furthest * north) - half_width * abs(east)
    north_end = y + max(nearest * north, furthest * north) + half_width * abs(east)

    rows = field.cell_starts.shape[0]
    columns = field.cell_starts.shape[1] - 1
    first_row = _cell_of(south_end, field.cell, rows)
    end_row = _cell_of(north_end + field.cell, field.cell, rows)
    count = 0
    for row in range(first_row, end_row):
        row_west, row_east = west_end, east_end
        if abs(north) > _ALONG_ROWS:
            # A strip that runs askew crosses only a part of the row.
            middle = x + ((row + 0.5) * field.cell - y) * east / north
            half_cut = (half_width + field.cell / 2 * abs(east)) / abs(north)
            row_west = max(row_west, middle - half_cut)
            row_east = min(row_east, middle + half_cut)
        first_mirror = field.cell_starts[row, _cell_of(row_west, field.cell, columns)]
        end_mirror = field.cell_starts[row, _cell_of(row_east + field.cell, field.cell, columns)]
        for mirror in range(first_mirror, end_mirror):
            optics = optics_row(field.optics, mirror)
            if reaches(point, sun, margin, field.mirrors[mirror], optics, record):
                _add_beam(record, sun[2], reach, optics, beams=beams, number=count)
                count += 1
    return count


@compiled_inner
def _cell_of(metres: float, cell: float, count: int) -> int:
    """Return the number of the cell at this distance from the grid's edge, from 0 to ``count``."""
    return int(min(max(metres / cell, 0.0), count))


@compiled_inner
def _strip(
    point: Triple, sun: Triple, margin: float, field: LevelField
) -> tuple[float, float, float]:
    """Return the strip of the map from which light may reach the point, in metres from it.

    The strip is given by its nearest and its furthest distance toward the sun, and its half width.

    After a way s, a beam and its margins reach at most w = w₀ + w₁·s from its axis. With the sun at
    the elevation e, a point that lies t off the axis in the plane of incidence is s·sin e + t·cos e
    above the mirror, and s·cos e − t·sin e from it on the map. With |t| ≤ w, the point's height
    bounds s, and s bounds the rest.
    """
    sine = sun[2]
    cosine = math.sqrt(sun[0] ** 2 + sun[1] ** 2)
    growth = field.widest.radius * field.widest.power + blur(1.0, field.widest)  # w₁
    at_mirror = field.widest.radius + margin * (1 + growth)  # w₀

    # No way is longer than that to the field's furthest corner. Under a low sun, only this bounds
    # it.
    longest = 0.0
    for axis in range(3):
        longest += max(abs(point[axis] - field.low[axis]), abs(point[axis] - field.high[axis]))
    if sine > growth * cosine:
        greatest_rise = max(point[2] - field.low[2] + at_mirror * cosine, 0.0)
        longest = min(longest, greatest_rise / (sine - growth * cosine))
    shortest = (point[2] - field.high[2] - at_mirror * cosine) / (sine + growth * cosine)
    if shortest <= 0:
        shortest = -margin

    half_width = at_mirror + growth * longest
    nearest = shortest * cosine - half_width * sine
    furthest = longest * cosine + half_width * sine
    return nearest, furthest, half_width


@compiled_inner
def _add_beam(
    record: Array, cosine: float, reach: float, optics: Optics, beams: Array, number: int
) -> None:
    """Enter a recorded beam into the table, with the greatest widths that it has within reach."""
    along = record[ALONG]
    offset = at(record, OFFSET)
    sagittal_axis = at(record, SAGITTAL_AXIS)
    tangential_axis = cross(sagittal_axis, at(record, DIRECTION))
    _, (tangential, sagittal) = cross_section(along, cosine, -POSITION_MARGIN - reach, optics, 1.0)

    # The slack in `_strongest_overlap` depends on the distance along the beams, which changes
    # within the reach. Each beam of a pair carries its share of that change.
    more_slack = reach * (CONVERGENCE / 2 + (SUN_MARGIN if along < reach else 0.0))
    beams[_STRENGTH, number] = record[STRENGTH]
    beams[_ALONG, number] = along
    beams[_TANGENTIAL_OFFSET, number] = inner(offset, tangential_axis)
    beams[_SAGITTAL_OFFSET, number] = inner(offset, sagittal_axis)
    beams[_TANGENTIAL_WIDTH, number] = tangential + more_slack
    beams[_SAGITTAL_WIDTH, number] = sagittal + more_slack


@compiled_inner
def _strongest_overlap(beams: Array, count: int, enough: float) -> float:
    """Return the most suns that the tabulated beams give at a spot, or a sum above ``enough``.

    Each beam is summed with those that overlap it on one side, as in the function of this name in
    `beams`.
    """
    most = 0.0
    for beam in range(count):
        total = 0.0
        for other in range(count):
            along, other_along = beams[_ALONG, beam], beams[_ALONG, other]
            slack = max(along, other_along) * CONVERGENCE + SUN_MARGIN * abs(along - other_along)
            ahead = beams[_TANGENTIAL_OFFSET, other] - beams[_TANGENTIAL_OFFSET, beam]
            aside = abs(beams[_SAGITTAL_OFFSET, other] - beams[_SAGITTAL_OFFSET, beam])
            tangential = beams[_TANGENTIAL_WIDTH, beam] + beams[_TANGENTIAL_WIDTH, other] + slack
            sagittal = beams[_SAGITTAL_WIDTH, beam] + beams[_SAGITTAL_WIDTH, other] + slack
            overlaps = (ahead >= -_ABREAST) & (ahead < tangential) & (aside < sagittal)
            # Without a branch, the compiler can test several beams at once.
            total += beams[_STRENGTH, other] * overlaps
        if total > enough:
            return total
        most = max(most, total)
    return most
