"""The pictures that all reports share. Figures are made without pyplot, so nothing global is touched."""

import base64
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import cv2
import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from skymetrology.files.photos.images import encoded
from skymetrology.files.points.formats import ply
from skymetrology.numeric import Array
from skymetrology.reports.page import FieldMap, Mark, Picture

MOST_LABELS = 300
UNMEASURED = (205, 208, 212, 255)
# For plots, as small as the usual settings and four times as fast.
_QUICK_PNG = (cv2.IMWRITE_PNG_COMPRESSION, 3, cv2.IMWRITE_PNG_FILTER, cv2.IMWRITE_PNG_FILTER_NONE)


def new_figure(height: float, width: float = 10.0, fixed: bool = False) -> Figure:
    """Placing the axes by hand, with ``fixed``, halves the time to draw."""
    return Figure((width, height), dpi=100, layout=None if fixed else "constrained")


def picture(figure: Figure, caption: str) -> Picture:
    canvas: Any = FigureCanvasAgg(figure)  # its methods carry no annotations
    canvas.draw()
    return _embedded(np.asarray(canvas.buffer_rgba()), caption)


def _embedded(rgba: Array, caption: str) -> Picture:
    png = encoded(".png", cv2.cvtColor(rgba, cv2.COLOR_RGBA2BGR), *_QUICK_PNG)
    return Picture(base64.b64encode(png).decode(), caption)


def literal(text: str) -> str:
    """A user's text for a plot, in which dollar signs would start a formula."""
    return text.replace("$", r"\$")


@dataclass(frozen=True)
class Scale:
    """A colour scale."""

    low: float
    high: float
    label: str
    colours: str

    def rgba(self, values: Array) -> Array:
        colours = colormaps[self.colours](Normalize(self.low, self.high)(values), bytes=True)
        return np.where(np.isfinite(values)[..., None], colours, np.array(UNMEASURED, np.uint8))

    def show(self, axes: Axes, values: Array, across: Array, up: Array) -> AxesImage:
        """Draw a map (up, across) with these cell centres."""
        x, y = (c[[0, -1]] + np.array([-0.5, 0.5]) * np.ptp(c) / max(len(c) - 1, 1) for c in (across, up))
        colours = colormaps[self.colours].with_extremes(bad=tuple(np.array(UNMEASURED) / 255))
        limits, box = Normalize(self.low, self.high), (x[0], x[1], y[0], y[1])
        return axes.imshow(values, colours, limits, aspect="auto", interpolation="nearest", origin="lower", extent=box)

    def legend(self, caption: str) -> Picture:
        figure = Figure((5, 0.62), dpi=100)
        mapping = ScalarMappable(Normalize(self.low, self.high), self.colours)
        bar = figure.colorbar(mapping, figure.add_axes((0.04, 0.7, 0.92, 0.24)), orientation="horizontal")
        bar.set_label(self.label, fontsize=9, labelpad=1)
        bar.ax.tick_params(labelsize=9)
        return picture(figure, caption)

    def ply(self, points: Array, values: Array) -> bytes:
        """The measured ones of a map's points (..., 3), coloured by their values, for a 3D viewer."""
        known = np.isfinite(values)
        return ply(points[known], self.rgba(values[known])[:, :3])

    def map(self, values: Array, caption: str) -> Picture:
        """One pixel per cell of a map (y, x), with y upward; the browser enlarges it."""
        return _embedded(self.rgba(values[::-1]), caption)


def round_limit(values: Array, least: float) -> float:
    """A round number that holds nearly all magnitudes."""
    known = np.abs(values[np.isfinite(values)])
    wanted = max(float(np.quantile(known, 0.98)) if known.size else 0.0, least)
    power = 10 ** np.floor(np.log10(wanted))
    return float(next(step * power for step in (1, 1.5, 2, 3, 4, 5, 6, 8, 10) if step * power >= wanted))


def diverging(values: Array, label: str, least: float) -> Scale:
    limit = round_limit(values, least)
    return Scale(-limit, limit, label, "RdBu_r")


def cleanliness_scale(values: Array) -> Scale:
    return Scale(1 - round_limit(1 - values, 0.05), 1.0, "cleanliness", "YlOrBr_r")


def field_map(
    ids: Sequence[str],
    outlines: Array,
    values: Array,
    texts: Sequence[str],
    scale: Scale,
    unflown: Collection[str] = (),
) -> FieldMap:
    """Draw objects as polygons (object, corner, east and north), coloured by their values, or grey if ``unflown``."""
    drawn = outlines * (1, -1)
    low, size = drawn.min((0, 1)), np.ptp(drawn, axis=(0, 1))
    margin = (0.1 if len(ids) <= MOST_LABELS else 0.03) * max(size[1], size[0] / 2.5)
    label = float(np.ptp(drawn, axis=1).min(1).mean()) / 2.8 if len(ids) <= MOST_LABELS else 0.0
    # A long mirror has room for its name, and a neighbour right below it.
    is_long = np.ptp(drawn[..., 1], axis=1) > 4.5 * label
    baselines = np.where(is_long, drawn[..., 1].mean(1) + 0.35 * label, drawn[..., 1].max(1) + 1.1 * label).round(2)
    marks = []
    for n, (corners, rgba) in enumerate(zip(drawn, scale.rgba(values), strict=True)):
        points = " ".join(f"{x:.2f},{y:.2f}" for x, y in corners)
        colour = "#{:02x}{:02x}{:02x}".format(*rgba) if np.isfinite(values[n]) else None
        label_at = round(corners[:, 0].mean(), 2), baselines[n]
        marks.append(Mark(points, colour, ids[n], texts[n], label_at, is_flown=ids[n] not in unflown))
    left, top, width, height = np.concatenate([low - margin, size + margin * np.array([2, 3])]).round(2).tolist()
    missing = "dashed red" if label else "blue"  # in a dense field, outlines take the mirror's colour
    grey = ", and grey not flown over" if unflown else ""
    caption = (
        f"North is up; {missing} is not measured{grey}. Hover for values, scroll to zoom, double-click to see all."
    )
    bar = round_limit(np.array([width / 8]), 0.1)
    return FieldMap((left, top, width, height), marks, label, bar, scale.legend(caption))
