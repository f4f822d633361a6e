"""A picture of one mirror's maps, from a stored result.

SDX is a trough's slope deviation across its axis. Cleanliness is a mirror's reflectance over a
clean one's.
"""

from pathlib import Path

from skymetrology.files.results import read_result
from skymetrology.numeric import Array
from skymetrology.reports.page import Picture
from skymetrology.reports.pictures import Scale, cleanliness_scale, diverging, new_figure, picture

# The labels of the slope maps, by their variables' names.
SLOPES = {
    "slope_x": "slope in x minus design [mrad]",
    "slope_y": "slope in y minus design [mrad]",
    "sdx": "SDX [mrad]",
}
# A scale of slopes reaches at least this far, so that a good mirror's noise is not in full colour.
_LEAST_SCALE_MRAD = 1.0
# A mirror that is this much longer than wide is drawn lying on its side.
_LONG_ASPECT = 1.5


def mirror_maps(folder: Path, name: str) -> Picture:
    """Draw the slope or cleanliness maps of the mirror ``name``, from the result in ``folder``."""
    with read_result(folder) as result:
        label = "heliostat" if "heliostat" in result.dims else "module"
        keys = [key for key in (*SLOPES, "cleanliness") if key in result]
        maps = result[keys].sel({label: name}).load()
    is_long = maps["y"].max() > _LONG_ASPECT * maps["x"].max()
    across, up = ("y", "x") if is_long else ("x", "y")

    figure = new_figure(4.2, 8.0)
    (all_axes,) = figure.subplots(1, len(keys), squeeze=False)
    for axes, key in zip(all_axes, keys, strict=True):
        values = maps[key].transpose(up, across).values
        scale = _scale(key, values)
        image = scale.show(axes, values, maps[across].values, maps[up].values)
        axes.set(xlabel=f"{across} [m]", ylabel=f"{up} [m]", aspect="equal")
        figure.colorbar(image, ax=axes, label=scale.label, location="bottom", shrink=0.8)
    return picture(figure, "Grey is not measured.")


def _scale(key: str, values: Array) -> Scale:
    """Return the colour scale for the map of the variable ``key``."""
    if key in SLOPES:
        return diverging(values, SLOPES[key], _LEAST_SCALE_MRAD)
    return cleanliness_scale(values)
