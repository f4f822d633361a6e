"""The estimate of `Beams`, found quickly for a field that is stowed face up.

All its beams are parallel. So the mirrors that may light a point lie in one strip of the map, which a grid finds, and
whether two beams overlap is a matter of two coordinates across them.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from skymetrology.numeric import Array, compiled_inner
from skymetrology.optics.beams import (
    ALONG,
    CONVERGENCE,
    DIRECTION,
    NOTED,
    OFFSET,
    POSITION_MARGIN,
    SIDE,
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

MOST_CELLS = 200  # along the longer side of the grid
SMALLEST_CELL = 5.0  # metres; a beam and its margins are wider
# What is noted of each beam that reaches a point: its axis's offset and its half width, in the plane of incidence
# (tangential) and across it (sagittal).
_STRENGTH, _ALONG, _TANGENTIAL_OFFSET, _SAGITTAL_OFFSET, _TANGENTIAL_WIDTH, _SAGITTAL_WIDTH = range(
    6
)


class LevelField(NamedTuple):
    """Mirrors that face up, sorted by the cells of a grid on the map, row by row from the south-west."""

    mirrors: Array  # (mirror, 2, 3): origins and normals
    optics: Array  # (mirror, figure)
    widest: Optics
    firsts: Array  # (row, column + 1): the index of each cell's first mirror, and of the one after the row's last
    low: Triple  # the corners of the box that holds the origins
    high: Triple
    cell: float  # metres

    @classmethod
    def of(cls, beams: Beams) -> Self:
        low, high = beams.origins.min(0).astype(float), beams.origins.max(0).astype(float)
        cell = max(float((high - low)[:2].max()) / MOST_CELLS, SMALLEST_CELL)
        columns, rows = ((beams.origins - low)[:, :2] // cell).astype(int).T
        width = columns.max() + 1
        cells = rows * width + columns
        order = np.argsort(cells, kind="stable")
        corners = np.arange(rows.max() + 1)[:, None] * width + np.arange(width + 1)
        return cls(
            mirrors=np.stack([beams.origins, beams.normals], 1).astype(float)[order],
            optics=beams.optics.table(len(order))[order],
            widest=beams.optics.widest,
            firsts=np.searchsorted(cells[order], corners),
            low=tuple(low.tolist()),
            high=tuple(high.tolist()),
            cell=cell,
        )

    def scratch(self) -> tuple[Array, Array]:
        """Return room for `level_suns` to note one beam in full, and a few figures of every beam."""
        return np.empty(NOTED), np.empty((6, len(self.mirrors)))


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
    """Return an upper bound on what `Beams.suns` gives with this ``spread`` anywhere within ``reach`` of the point.

    The bound is only as sharp as it takes to tell whether it is more than ``enough``. Without a reach, it is on the
    same side of that as `Beams.suns`.
    """
    if sun[2] <= 0:
        return 0.0
    noted, beams = scratch
    count = _gather(point, sun, POSITION_MARGIN + spread + reach, reach, field, noted, beams)
    total = 0.0
    for beam in range(count):
        total += beams[_STRENGTH, beam]
    return total if total <= enough else _overlapping(beams, count, enough)


@compiled_inner
def _gather(
    point: Triple,
    sun: Triple,
    margin: float,
    reach: float,
    field: LevelField,
    noted: Array,
    beams: Array,
) -> int:
    """Note the beams that may come within the margin of the point, and return their number."""
    nearest, furthest, half_width = _strip(point, sun, margin, field)
    level = math.sqrt(sun[0] ** 2 + sun[1] ** 2)
    east, north = (
        (sun[0] / level, sun[1] / level) if level > 1e-9 else (1.0, 0.0)
    )  # from the point toward the strip
    x, y = point[0] - field.low[0], point[1] - field.low[1]
    west_end = x + min(nearest * east, furthest * east) - half_width * abs(north)
    east_end = x + max(nearest * east, furthest * east) + half_width * abs(north)
    south_end = y + min(nearest * north, furthest * north) - half_width * abs(east)
    north_end = y + max(nearest * north, furthest * north) + half_width * abs(east)
    rows, columns, count = field.firsts.shape[0], field.firsts.shape[1] - 1, 0
    for row in range(
        _cell_of(south_end, field.cell, rows), _cell_of(north_end + field.cell, field.cell, rows)
    ):
        west, to_east = west_end, east_end
        if abs(north) > 1e-3:  # only a part of the row lies in a strip that runs askew
            middle = x + ((row + 0.5) * field.cell - y) * east / north
            half_cut = (half_width + field.cell / 2 * abs(east)) / abs(north)
            west, to_east = max(west, middle - half_cut), min(to_east, middle + half_cut)
        first = field.firsts[row, _cell_of(west, field.cell, columns)]
        for mirror in range(
            first, field.firsts[row, _cell_of(to_east + field.cell, field.cell, columns)]
        ):
            optics = optics_row(field.optics, mirror)
            if reaches(point, sun, margin, field.mirrors[mirror], optics, noted):
                _note(noted, sun[2], reach, optics, beams, count)
                count += 1
    return count


@compiled_inner
def _cell_of(metres: float, cell: float, count: int) -> int:
    return int(min(max(metres / cell, 0.0), count))


@compiled_inner
def _strip(
    point: Triple, sun: Triple, margin: float, field: LevelField
) -> tuple[float, float, float]:
    """Return where the point's light may come from: between two distances toward the sun, and how far aside.

    After a way s, a beam and its margins reach at most w = w₀ + w₁·s from its axis. With the sun at the elevation e, a
    point that lies t off the axis in the plane of incidence is s·sin e + t·cos e above the mirror, and
    s·cos e − t·sin e from it on the map. With |t| ≤ w, the point's height bounds s, and s bounds the rest.
    """
    sine, cosine = sun[2], math.sqrt(sun[0] ** 2 + sun[1] ** 2)
    growth = field.widest.radius * field.widest.power + blur(1.0, field.widest)
    at_mirror = field.widest.radius + margin * (1 + growth)
    longest = 0.0
    for axis in range(3):
        longest += max(abs(point[axis] - field.low[axis]), abs(point[axis] - field.high[axis]))
    if sine > growth * cosine:
        longest = min(
            longest,
            max(point[2] - field.low[2] + at_mirror * cosine, 0.0) / (sine - growth * cosine),
        )
    shortest = (point[2] - field.high[2] - at_mirror * cosine) / (sine + growth * cosine)
    half_width = at_mirror + growth * longest
    nearest = (shortest if shortest > 0 else -margin) * cosine - half_width * sine
    return nearest, longest * cosine + half_width * sine, half_width


@compiled_inner
def _note(
    noted: Array, cosine: float, reach: float, optics: Optics, beams: Array, number: int
) -> None:
    """Copy what decides a beam's overlaps. Its widths are the widest that it has within the reach."""
    along, side, offset = noted[ALONG], at(noted, SIDE), at(noted, OFFSET)
    tangential, sagittal = cross_section(along, cosine, -POSITION_MARGIN - reach, optics, 1.0)[1]
    more_slack = reach * (CONVERGENCE / 2 + (SUN_MARGIN if along < reach else 0.0))
    beams[_STRENGTH, number], beams[_ALONG, number] = noted[STRENGTH], along
    beams[_TANGENTIAL_OFFSET, number] = inner(offset, cross(side, at(noted, DIRECTION)))
    beams[_SAGITTAL_OFFSET, number] = inner(offset, side)
    beams[_TANGENTIAL_WIDTH, number] = tangential + more_slack
    beams[_SAGITTAL_WIDTH, number] = sagittal + more_slack


@compiled_inner
def _overlapping(beams: Array, count: int, enough: float) -> float:
    """Return the most that a beam and those that overlap it on one side give, or the first sum that is too much."""
    most = 0.0
    for one in range(count):
        total = 0.0
        for other in range(count):
            along, other_along = beams[_ALONG, one], beams[_ALONG, other]
            slack = max(along, other_along) * CONVERGENCE + SUN_MARGIN * abs(along - other_along)
            ahead = beams[_TANGENTIAL_OFFSET, other] - beams[_TANGENTIAL_OFFSET, one]
            aside = abs(beams[_SAGITTAL_OFFSET, other] - beams[_SAGITTAL_OFFSET, one])
            overlaps_ahead = (
                ahead < beams[_TANGENTIAL_WIDTH, one] + beams[_TANGENTIAL_WIDTH, other] + slack
            )
            overlaps_aside = (
                aside < beams[_SAGITTAL_WIDTH, one] + beams[_SAGITTAL_WIDTH, other] + slack
            )
            total += beams[_STRENGTH, other] * ((ahead >= -1e-9) & overlaps_ahead & overlaps_aside)
        if total > enough:
            return total
        most = max(most, total)
    return most
