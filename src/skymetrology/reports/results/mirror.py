"""One mirror's maps, from a stored result."""

from pathlib import Path

from skymetrology.files.results import read_result
from skymetrology.reports.page import Picture
from skymetrology.reports.pictures import cleanliness_scale, diverging, new_figure, picture

SLOPES = {
    "slope_x": "slope in x minus design [mrad]",
    "slope_y": "slope in y minus design [mrad]",
    "sdx": "SDX [mrad]",
}


def mirror_maps(folder: Path, name: str) -> Picture:
    with read_result(folder) as result:
        label = "heliostat" if "heliostat" in result.dims else "module"
        maps = (
            result[[key for key in (*SLOPES, "cleanliness") if key in result]]
            .sel({label: name})
            .load()
        )
    is_long = maps["y"].max() > 1.5 * maps["x"].max()
    across, up = "yx" if is_long else "xy"
    figure = new_figure(4.2, 8.0)
    for axes, (key, data) in zip(
        figure.subplots(1, len(maps), squeeze=False)[0], maps.items(), strict=True
    ):
        values = data.transpose(up, across).values
        scale = (
            diverging(values, SLOPES[str(key)], 1.0) if key in SLOPES else cleanliness_scale(values)
        )
        image = scale.show(axes, values, maps[across].values, maps[up].values)
        axes.set(xlabel=f"{across} [m]", ylabel=f"{up} [m]", aspect="equal")
        figure.colorbar(image, ax=axes, label=scale.label, location="bottom", shrink=0.8)
    return picture(figure, "Grey is not measured.")
