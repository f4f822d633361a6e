"""Markers to print at their true size, as a PDF."""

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

PAGE = np.array([210.0, 279.0])  # millimetres; it fits A4 and Letter
MARGIN, RULER = 10.0, 100.0
_SQUARE = np.array([(0, 0), (1, 0), (1, 1), (0, 1), (0, 0)])


def sheets(dictionary: str, coded: int, round_targets: int) -> bytes:
    """One coded marker on each page, and then the round targets."""
    with PdfPages(file := io.BytesIO(), metadata={"CreationDate": None}) as pages:
        for figure in pages_of(dictionary, coded, round_targets):
            pages.savefig(figure)
    return file.getvalue()


def pages_of(dictionary: str, coded: int, round_targets: int) -> Iterator[Figure]:
    codes, side, sticker = dictionary_named(dictionary), 1e3 * NOMINAL_SIDE, 1e3 * STICKER_SIDE
    if coded > len(codes.bytesList) or not coded + round_targets:
        raise InputError(
            f"Ask for at least one marker, and at most the {len(codes.bytesList)} coded ones of"
            f" {dictionary}."
        )
    for marker in range(coded):
        figure, axes = _page(f"{dictionary}, marker {marker}. The numbers are its corners' ids.")
        cells, corner = cells_of(codes, marker)[1:-1, 1:-1], (PAGE - side) / 2
        black = np.argwhere(cells.T == 0)[:, None] + _SQUARE
        axes.add_patch(
            PathPatch(
                Path.make_compound_path_from_polys(corner + black * side / len(cells)),
                color="k",
                lw=0,
            )
        )
        for number, place in enumerate(_SQUARE[:4]):
            beside = corner + side * place + (0, 22) * (2 * place - 1)
            axes.text(
                beside[0],
                beside[1],
                str(4 * marker + number),
                ha="center",
                va="center",
                color="0.45",
            )
        yield figure
    columns, rows = ((PAGE - (2 * MARGIN, 4 * MARGIN)) // (sticker + 2)).astype(int)
    for first in range(0, round_targets, columns * rows):
        figure, axes = _page("Round targets. Cut them apart.")
        for number in range(min(columns * rows, round_targets - first)):
            corner = MARGIN + (sticker + 2) * np.array(divmod(number, columns)[::-1])
            axes.add_patch(Rectangle(tuple(corner), sticker, sticker, color="k", lw=0))
            axes.add_patch(Circle(tuple(corner + sticker / 2), 1e3 * ROUND_RADIUS, color="w", lw=0))
        yield figure


def _page(title: str) -> tuple[Figure, Axes]:
    """With axes in millimetres from the top left."""
    figure = Figure(tuple(PAGE / 25.4))
    axes, low = (
        figure.add_axes((0, 0, 1, 1), xlim=(0, PAGE[0]), ylim=(PAGE[1], 0)),
        PAGE[1] - 1.5 * MARGIN,
    )
    axes.axis("off")
    axes.plot([MARGIN, MARGIN + RULER], [low, low], "k|-", lw=0.8)
    axes.text(MARGIN, low - 4, f"{title} Print at 100 %: this line is {RULER:g} mm long.", size=8)
    return figure, axes
