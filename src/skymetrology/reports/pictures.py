"""The pictures that all reports share: plots, colour scales and the map of the field.

Figures are made without pyplot, so that no global state is touched.
"""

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

# The most names on a field map. That covers the collectors of any plant, and a browser still draws
# them at once.
MOST_LABELS = 1500
# With more objects than this on a field map, they are too small to see at their true size.
DENSE = 300
# The width of a letter, as a share of the font's size.
LETTER_WIDTH = 0.62
# The relative luminance on which black and white are equally readable (WCAG 2).
EVEN_CONTRAST = 0.18
# The grey of what was not measured, as red, green, blue and opacity.
UNMEASURED = (205, 208, 212, 255)
# For plots, these settings give as small a file as the usual ones, four times as fast.
_QUICK_PNG = (cv2.IMWRITE_PNG_COMPRESSION, 3, cv2.IMWRITE_PNG_FILTER, cv2.IMWRITE_PNG_FILTER_NONE)

# A colour scale holds this share of the values, so that a few outliers do not wash out the rest.
_SHARE_ON_SCALE = 0.98
# Its limit is one of these times a power of ten.
_ROUND_NUMBERS = (1, 1.5, 2, 3, 4, 5, 6, 8, 10)
# A scale of cleanliness spans at least this loss, so that clean mirrors do not look dirty.
_LEAST_DIRT_SCALE = 0.05

# A field map is shown about this much wider than high. Its margins are shares of that height.
_MAP_ASPECT = 2.5
_MARGIN = 0.06
_DENSE_MARGIN = 0.02
_SCALE_BAR_ROOM = 0.06
# The scale bar is about this share of the map's width, and at least so many metres.
_SCALE_BAR_SHARE = 1 / 8
_SHORTEST_SCALE_BAR = 0.1
# A name may fill this share of its rectangle. The size of its font lies between these shares of the
# rectangle's narrow side.
_LABEL_FILL = 0.9
_FONT_SHARES = (0.25, 0.6)
# A rectangle that is less than this much longer than wide always has a level name.
_NEARLY_SQUARE = 1.5


def new_figure(height: float, width: float = 10.0, fixed: bool = False) -> Figure:
    """Return an empty figure of this size in inches, at 100 pixels to the inch.

    In a ``fixed`` one the caller places the axes, which halves the time to draw it.
    """
    return Figure((width, height), dpi=100, layout=None if fixed else "constrained")


def picture(figure: Figure, caption: str) -> Picture:
    """Draw a figure, and return it as a picture for a report."""
    canvas: Any = FigureCanvasAgg(figure)  # its methods carry no annotations
    canvas.draw()
    return _embedded(np.asarray(canvas.buffer_rgba()), caption)


def _embedded(rgba: Array, caption: str) -> Picture:
    """Return 8-bit pixels (row, column, rgba) as a picture for a report."""
    png = encoded(".png", cv2.cvtColor(rgba, cv2.COLOR_RGBA2BGR), *_QUICK_PNG)
    return Picture(base64.b64encode(png).decode(), caption)


def literal(text: str) -> str:
    """Return a user's text for a plot, escaped so that dollar signs start no formula."""
    return text.replace("$", r"\$")


@dataclass(frozen=True)
class Scale:
    """A colour scale from one value to another."""

    low: float
    high: float
    label: str  # the quantity, with its unit
    colours: str  # the name of a Matplotlib colour map

    def rgba(self, values: Array) -> Array:
        """Return the 8-bit colours (..., rgba) of these values. NaN is grey."""
        colours = colormaps[self.colours](Normalize(self.low, self.high)(values), bytes=True)
        return np.where(np.isfinite(values)[..., None], colours, np.array(UNMEASURED, np.uint8))

    def show(self, axes: Axes, values: Array, across: Array, up: Array) -> AxesImage:
        """Draw a map of values (up, across) into the axes, given its cells' centres."""
        colours = colormaps[self.colours].with_extremes(bad=tuple(np.array(UNMEASURED) / 255))
        left, right = _outer_edges(across)
        bottom, top = _outer_edges(up)
        return axes.imshow(
            values,
            cmap=colours,
            norm=Normalize(self.low, self.high),
            aspect="auto",
            interpolation="nearest",
            origin="lower",
            extent=(left, right, bottom, top),
        )

    def legend(self, caption: str) -> Picture:
        """Return a picture of the scale as a level colour bar."""
        figure = Figure((5, 0.62), dpi=100)
        mapping = ScalarMappable(Normalize(self.low, self.high), self.colours)
        bar = figure.colorbar(
            mapping, figure.add_axes((0.04, 0.7, 0.92, 0.24)), orientation="horizontal"
        )
        bar.set_label(self.label, fontsize=9, labelpad=1)
        bar.ax.tick_params(labelsize=9)
        return picture(figure, caption)

    def ply(self, points: Array, values: Array) -> bytes:
        """Return a PLY file of the points (..., 3) that have a value, coloured by it."""
        known = np.isfinite(values)
        return ply(points[known], self.rgba(values[known])[:, :3])

    def map(self, values: Array, caption: str) -> Picture:
        """Return a map (y, x) with one pixel for each cell and y up. The browser enlarges it."""
        return _embedded(self.rgba(values[::-1]), caption)


def _outer_edges(centres: Array) -> Array:
    """Return where evenly spaced cells begin and end, given their centres."""
    half_cells = np.array([-0.5, 0.5]) * np.ptp(centres) / max(len(centres) - 1, 1)
    return np.asarray(centres[[0, -1]] + half_cells)


def round_limit(values: Array, least: float) -> float:
    """Return a round number that is at least ``least``, and above nearly all values' sizes."""
    sizes = np.abs(values[np.isfinite(values)])
    wanted = max(float(np.quantile(sizes, _SHARE_ON_SCALE)) if sizes.size else 0.0, least)
    power = 10 ** np.floor(np.log10(wanted))
    return float(next(step * power for step in _ROUND_NUMBERS if step * power >= wanted))


def diverging(values: Array, label: str, least: float) -> Scale:
    """Return a scale from blue over white at zero to red, reaching at least ±``least``."""
    limit = round_limit(values, least)
    return Scale(-limit, limit, label, "RdBu_r")


def cleanliness_scale(values: Array) -> Scale:
    """Return a scale from brown to white, which is a cleanliness of 1."""
    return Scale(1 - round_limit(1 - values, _LEAST_DIRT_SCALE), 1.0, "cleanliness", "YlOrBr_r")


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
    """Return a map on which each object is a rectangle, coloured by its value.

    ``outlines`` are (object, corner, east and north) in metres, and ``texts`` are shown when the
    reader points at an object. The ids in ``unflown`` are those that the flight did not cover, and
    they are drawn grey. With ``groups`` the map opens on the groups, and the reader can switch to
    the single objects.
    """
    is_flown = [name not in unflown for name in ids]
    layers = [_layer("module", ids, outlines, values, texts=texts, is_flown=is_flown, scale=scale)]
    if groups and 1 < len(set(groups.names)) < len(ids):
        layers.insert(0, _group_layer(groups, outlines, values, np.array(is_flown), scale))

    drawn = outlines * (1, -1)  # a page's y runs downward
    size = np.ptp(drawn, axis=(0, 1))
    shown_height = max(size[1], size[0] / _MAP_ASPECT)
    margin = (_DENSE_MARGIN if layers[-1].is_dense else _MARGIN) * shown_height
    left, top = (drawn.min((0, 1)) - margin).round(2).tolist()
    width, height = (size + 2 * margin + (0, _SCALE_BAR_ROOM * shown_height)).round(2).tolist()

    caption = "North is up."
    if (np.isnan(values) & is_flown).any():
        caption += " White with a broken edge is not measured."
    if unflown:
        caption += " Grey was not covered."
    caption += " Hover for values, scroll to zoom, double-click to see all."
    bar = round_limit(np.array([_SCALE_BAR_SHARE * width]), _SHORTEST_SCALE_BAR)
    return FieldMap((left, top, width, height), layers, bar, scale.legend(caption))


def _group_layer(
    groups: Groups, outlines: Array, values: Array, is_flown: Array, scale: Scale
) -> Layer:
    """Return the layer of the groups, each drawn as one rectangle round its mirrors."""
    members = members_of(groups.names)
    names = list(members)
    means = [groups.values.get(name, float(finite_mean(values[members[name]]))) for name in names]
    texts = []
    for name, mean in zip(names, means, strict=True):
        by_default = f"{scale.label} {mean:.3g}" if np.isfinite(mean) else "not measured"
        texts.append(groups.texts.get(name) or by_default)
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
    """Return a layer with a mark for each name."""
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
    """Place a name in its rectangle: level, or along the rectangle if that is too narrow."""
    narrow_side, long_side = sorted(np.diff(corners[:3], axis=0), key=length)
    width = float(length(narrow_side))
    extent = float(length(long_side))
    size_that_fits = _LABEL_FILL * extent / (LETTER_WIDTH * max(len(name), 1))
    size = float(np.clip(size_that_fits, _FONT_SHARES[0] * width, _FONT_SHARES[1] * width))
    fits_across = LETTER_WIDTH * size * len(name) < _LABEL_FILL * width
    is_level = fits_across or extent < _NEARLY_SQUARE * width

    # No name stands on its head. With the range from −91° to 89°, all names on rows that run nearly
    # north and south read from below.
    along_deg = np.degrees(np.arctan2(long_side[1], long_side[0]))
    upright_deg = (along_deg + 91) % 180 - 91
    x, y = corners.mean(0).round(2).tolist()
    return Label(
        at=(x, y),
        size=round(size, 2),
        turn_deg=0.0 if is_level else round(float(upright_deg), 1),
        ink=ink_on(rgba),
    )


def ink_on(rgba: Array) -> str:
    """Return black or white, whichever is easier to read on this colour."""
    # These are sRGB's approximate gamma, and the shares of red, green and blue in its luminance.
    linear = (rgba[:3] / 255) ** 2.2
    luminance = linear @ (0.2126, 0.7152, 0.0722)
    return "#000" if luminance > EVEN_CONTRAST else "#fff"
