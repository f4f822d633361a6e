"""The pictures that all reports share. Figures are made without pyplot, so nothing global is touched."""

import base64
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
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
from skymetrology.numeric import Array, finite_mean, length
from skymetrology.reports.outlines import joint_outline, members_of
from skymetrology.reports.page import FieldMap, Label, Layer, Mark, Picture

MOST_LABELS = 1500  # the collectors of any plant, which a browser still draws at once
DENSE = 300  # objects on a field map; more are too small to see at their true size
LETTER_WIDTH = 0.62  # of the font's size
# The relative luminance on which black and white are equally readable (WCAG 2).
EVEN_CONTRAST = 0.18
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
        x, y = (
            c[[0, -1]] + np.array([-0.5, 0.5]) * np.ptp(c) / max(len(c) - 1, 1)
            for c in (across, up)
        )
        colours = colormaps[self.colours].with_extremes(bad=tuple(np.array(UNMEASURED) / 255))
        limits, box = Normalize(self.low, self.high), (x[0], x[1], y[0], y[1])
        return axes.imshow(
            values,
            colours,
            limits,
            aspect="auto",
            interpolation="nearest",
            origin="lower",
            extent=box,
        )

    def legend(self, caption: str) -> Picture:
        figure = Figure((5, 0.62), dpi=100)
        mapping = ScalarMappable(Normalize(self.low, self.high), self.colours)
        bar = figure.colorbar(
            mapping, figure.add_axes((0.04, 0.7, 0.92, 0.24)), orientation="horizontal"
        )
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
    return float(
        next(step * power for step in (1, 1.5, 2, 3, 4, 5, 6, 8, 10) if step * power >= wanted)
    )


def diverging(values: Array, label: str, least: float) -> Scale:
    limit = round_limit(values, least)
    return Scale(-limit, limit, label, "RdBu_r")


def cleanliness_scale(values: Array) -> Scale:
    return Scale(1 - round_limit(1 - values, 0.05), 1.0, "cleanliness", "YlOrBr_r")


@dataclass(frozen=True)
class Groups:
    """What the mirrors of a field map are gathered in, such as collectors or loops."""

    noun: str
    names: Sequence[str]  # of each mirror's group
    texts: Mapping[str, str] = field(default_factory=dict)  # by group; by default its value
    # Each group's value; by default it is the mean of its mirrors.
    values: Mapping[str, float] = field(default_factory=dict)


def field_map(
    ids: Sequence[str],
    outlines: Array,
    values: Array,
    texts: Sequence[str],
    scale: Scale,
    unflown: Collection[str] = (),
    groups: Groups | None = None,
) -> FieldMap:
    """Draw objects as rectangles (object, corner, east and north), coloured by their values.

    Those that are ``unflown`` are grey. With ``groups`` the map opens on those, and the reader can
    switch to the single objects.
    """
    is_flown = [name not in unflown for name in ids]
    layers = [_layer("module", ids, outlines, values, texts=texts, is_flown=is_flown, scale=scale)]
    if groups and 1 < len(set(groups.names)) < len(ids):
        layers.insert(0, _group_layer(groups, outlines, values, np.array(is_flown), scale))

    drawn = outlines * (1, -1)
    low = drawn.min((0, 1))
    size = np.ptp(drawn, axis=(0, 1))
    is_dense = layers[-1].is_dense
    margin = (0.02 if is_dense else 0.06) * max(size[1], size[0] / 2.5)
    left, top = (low - margin).round(2).tolist()
    room_for_scale_bar = 0.06 * max(size[1], size[0] / 2.5)
    width, height = (size + 2 * margin + (0, room_for_scale_bar)).round(2).tolist()

    caption = "North is up."
    if (np.isnan(values) & is_flown).any():
        caption += " White with a broken edge is not measured."
    if unflown:
        caption += " Grey was not covered."
    caption += " Hover for values, scroll to zoom, double-click to see all."
    bar = round_limit(np.array([width / 8]), 0.1)
    return FieldMap((left, top, width, height), layers, bar, scale.legend(caption))


def _group_layer(
    groups: Groups, outlines: Array, values: Array, is_flown: Array, scale: Scale
) -> Layer:
    members = members_of(groups.names)
    names = list(members)
    means = [groups.values.get(name, float(finite_mean(values[members[name]]))) for name in names]
    texts = [
        groups.texts.get(name)
        or (f"{scale.label} {mean:.3g}" if np.isfinite(mean) else "not measured")
        for name, mean in zip(names, means, strict=True)
    ]
    joint = np.array([joint_outline(outlines[mirrors]) for mirrors in members.values()])
    any_flown = [bool(is_flown[mirrors].any()) for mirrors in members.values()]
    return _layer(
        groups.noun, names, joint, np.array(means), texts=texts, is_flown=any_flown, scale=scale
    )


def _layer(
    noun: str,
    names: Sequence[str],
    outlines: Array,
    values: Array,
    texts: Sequence[str],
    is_flown: Sequence[bool],
    scale: Scale,
) -> Layer:
    drawn = outlines * (1, -1)  # a page's y runs downward
    colours = scale.rgba(values)
    marks = []
    for index, name in enumerate(names):
        corners, rgba = drawn[index], colours[index]
        mark = Mark(
            outline=" ".join(f"{x:.2f},{y:.2f}" for x, y in corners),
            colour="#{:02x}{:02x}{:02x}".format(*rgba) if np.isfinite(values[index]) else None,
            name=name,
            text=texts[index],
            label=_label(name, corners, rgba) if len(names) <= MOST_LABELS else None,
            is_flown=is_flown[index],
        )
        marks.append(mark)
    return Layer(noun, marks, is_dense=len(names) > DENSE)


def _label(name: str, corners: Array, rgba: Array) -> Label:
    """Write a name in its rectangle: level, or else along a long rectangle that is too narrow for
    that.
    """
    narrow, long = sorted(np.diff(corners[:3], axis=0), key=length)
    width = float(length(narrow))
    extent = float(length(long))
    along_deg = np.degrees(np.arctan2(long[1], long[0]))
    upright_deg = (along_deg + 91) % 180 - 91  # a name on a north-south row reads from below
    fitting = 0.9 * extent / (LETTER_WIDTH * max(len(name), 1))
    size = float(np.clip(fitting, 0.25 * width, 0.6 * width))
    fits_across = LETTER_WIDTH * size * len(name) < 0.9 * width
    is_level = fits_across or extent < 1.5 * width
    x, y = corners.mean(0).round(2).tolist()
    return Label(
        at=(x, y),
        size=round(size, 2),
        turn_deg=0.0 if is_level else round(float(upright_deg), 1),
        ink=ink_on(rgba),
    )


def ink_on(rgba: Array) -> str:
    """Return black or white, whichever is easier to read on this colour."""
    linear = (rgba[:3] / 255) ** 2.2
    luminance = linear @ (0.2126, 0.7152, 0.0722)
    return "#000" if luminance > EVEN_CONTRAST else "#fff"
