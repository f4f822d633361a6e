"""Markers for the point-cloud method, as a PDF to print at their true size.

Lengths are in millimetres, and places count from a page's top left corner.

A *coded* marker is an ArUco square, whose pattern gives its number. Each of its corners has an id:
4 times that number, plus 0 to 3 clockwise from the top left. A *round target* is a plain white disc
that sticks on the mirror.
"""

import io
from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure
from matplotlib.patches import Circle, PathPatch, Rectangle
from matplotlib.path import Path

from skymetrology.errors import InputError
from skymetrology.files.points.markers import (
    NOMINAL_SIDE,
    ROUND_RADIUS,
    STICKER_SIDE,
    cells_of,
    dictionary_named,
)
from skymetrology.numeric import Array

# The page's width and height, which fit on both A4 and Letter.
PAGE = np.array([210.0, 279.0])
MARGIN = 10.0
# The length of the line by which the user checks the print's scale.
RULER = 100.0
# A corner's id stands this far above or below it, clear of the white border that detection needs.
_ID_DISTANCE = 22
# The gap between two round targets, for the scissors.
_CUTTING_GAP = 2
_MM_PER_INCH = 25.4
# The closed outline of a square of side 1, clockwise from the top left as in OpenCV.
_SQUARE = np.array([(0, 0), (1, 0), (1, 1), (0, 1), (0, 0)])


def sheets(dictionary: str, coded: int, round_targets: int) -> bytes:
    """Return a PDF with so many ``coded`` markers, one on each page, and then round targets."""
    file = io.BytesIO()
    with PdfPages(file, metadata={"CreationDate": None}) as pages:
        for figure in pages_of(dictionary, coded, round_targets):
            pages.savefig(figure)
    return file.getvalue()


def pages_of(dictionary: str, coded: int, round_targets: int) -> Iterator[Figure]:
    """Yield the pages of `sheets`. ``dictionary`` names the ArUco codes."""
    codes = dictionary_named(dictionary)
    if coded > len(codes.bytesList) or not coded + round_targets:
        raise InputError(
            f"Ask for at least one marker, and at most the {len(codes.bytesList)} coded ones of"
            f" {dictionary}."
        )
    for marker in range(coded):
        without_white_border = cells_of(codes, marker)[1:-1, 1:-1]
        yield _coded_page(dictionary, marker, without_white_border)
    yield from _round_target_pages(round_targets)


def _coded_page(dictionary: str, marker: int, cells: Array) -> Figure:
    """Return the page of one coded marker, whose ``cells`` (row, column) are 0 where black."""
    figure, axes = _page(f"{dictionary}, marker {marker}. The numbers are its corners' ids.")
    side = 1e3 * NOMINAL_SIDE
    top_left = (PAGE - side) / 2

    # One path for all black cells leaves no hairlines between them.
    black_squares = np.argwhere(cells.T == 0)[:, None] + _SQUARE
    path = Path.make_compound_path_from_polys(top_left + black_squares * side / len(cells))
    axes.add_patch(PathPatch(path, color="k", lw=0))
    for number, corner in enumerate(_SQUARE[:4]):
        x, y = top_left + side * corner + (0, _ID_DISTANCE) * (2 * corner - 1)
        axes.text(x, y, str(4 * marker + number), ha="center", va="center", color="0.45")
    return figure


def _round_target_pages(count: int) -> Iterator[Figure]:
    """Yield pages with so many round targets in all: white discs on black squares."""
    side = 1e3 * STICKER_SIDE
    pitch = side + _CUTTING_GAP
    columns, rows = ((PAGE - (2 * MARGIN, 4 * MARGIN)) // pitch).astype(int)
    per_page = columns * rows
    for first in range(0, count, per_page):
        figure, axes = _page("Round targets. Cut them apart.")
        for number in range(min(per_page, count - first)):
            row, column = divmod(number, columns)
            top_left = MARGIN + pitch * np.array([column, row])
            axes.add_patch(Rectangle(tuple(top_left), side, side, color="k", lw=0))
            axes.add_patch(Circle(tuple(top_left + side / 2), 1e3 * ROUND_RADIUS, color="w", lw=0))
        yield figure


def _page(title: str) -> tuple[Figure, Axes]:
    """Return a page with the title and the ruler at its foot, and its axes in millimetres."""
    figure = Figure(tuple(PAGE / _MM_PER_INCH))
    axes = figure.add_axes((0, 0, 1, 1), xlim=(0, PAGE[0]), ylim=(PAGE[1], 0))
    axes.axis("off")
    foot = PAGE[1] - 1.5 * MARGIN
    axes.plot([MARGIN, MARGIN + RULER], [foot, foot], "k|-", lw=0.8)
    axes.text(MARGIN, foot - 4, f"{title} Print at 100 %: this line is {RULER:g} mm long.", size=8)
    return figure, axes
