"""The files in the maps folder of an SDX result."""

import io
from collections.abc import Iterator
from itertools import chain

import numpy as np
import xarray as xr
from scipy.io import savemat

from skymetrology.files.output import file_names
from skymetrology.findings.trough_shape import TroughModel
from skymetrology.numeric import Array, compiled
from skymetrology.progress import in_parallel
from skymetrology.reports.pictures import diverging

HISTOGRAM_MRAD = np.arange(-12, 12.1, 0.5)
_ZERO, _POINT, _MINUS, _COMMA, _NEWLINE = b"0.-,\n"


def exports(result: xr.Dataset, workers: int | None) -> Iterator[tuple[str, bytes]]:
    """Each measured module's maps as CSV, its panels' histograms, a PLY and a MATLAB file."""
    x, y = np.meshgrid(result["x"].values, result["y"].values)
    points = np.dstack([x, y, x**2 / (4 * TroughModel.of(result).focal_length_m)])
    names = file_names(result["module"].values.tolist())

    def files(index: int) -> list[tuple[str, bytes]]:
        one = result.isel(module=index).load()
        stem, sdx = f"maps/{names[index]}", one["sdx"].values
        return [
            *(
                (f"{stem}-{name}.csv", map_csv(one[name]))
                for name in ("sdx", "sdy", "fdx")
                if name in one
            ),
            (f"{stem}-histograms.csv", _histograms(one)),
            (f"{stem}.ply", diverging(sdx, "", 2.0).ply(points, sdx)),
            (f"{stem}.mat", _matlab(one)),
        ]

    measured = np.flatnonzero(result["measured_share"].values).tolist()
    return chain.from_iterable(in_parallel(files, measured, "Writing maps", workers))


def map_csv(cells: xr.DataArray) -> bytes:
    """A row per y and a column per x, to three decimals. What was not measured is empty."""
    rows, columns = (cells[name].values for name in cells.dims)
    header = (
        "{}_m \\ {}_m".format(*cells.dims) + "".join(f",{place:.4f}" for place in columns) + "\n"
    )
    decimals = np.array([4] + [3] * len(columns))
    return header.encode() + _as_text(np.column_stack([rows, cells.values]), decimals).tobytes()


@compiled
def _as_text(table: Array, decimals: Array) -> Array:
    """Python's formatting takes ten times as long, and keeps the other workers waiting. Written from the end."""
    text = np.empty(22 * table.size, np.uint8)
    place = len(text)
    for row in table[::-1]:
        for column in range(len(row) - 1, -1, -1):
            place -= 1
            text[place] = _NEWLINE if column == len(row) - 1 else _COMMA
            scaled = np.rint(row[column] * 10.0 ** decimals[column])
            if not abs(scaled) < 1e18:
                continue
            rest, written = int(abs(scaled)), 0
            while rest or written <= decimals[column] + 1:
                place -= 1
                if written == decimals[column]:
                    text[place] = _POINT
                else:
                    rest, text[place] = rest // 10, _ZERO + rest % 10
                written += 1
            if scaled < 0:
                place -= 1
                text[place] = _MINUS
    return text[place:]


def _histograms(module: xr.Dataset) -> bytes:
    sdx, panels = (
        module["sdx"].values.clip(*HISTOGRAM_MRAD[[0, -1]]),
        module["panel_of_cell"].values,
    )
    bins = [f"{'from ' * int(low < 0)}{low:g} to {low + 0.5:g} mrad" for low in HISTOGRAM_MRAD[:-1]]
    rows = [["panel", *bins, "panel_name"]]
    for number, name in zip(module["panel"].values, module["panel_name"].values, strict=True):
        counts, _ = np.histogram(sdx[panels == number], HISTOGRAM_MRAD)
        rows.append([number, *counts, name])
    return "".join(",".join(map(str, row)) + "\n" for row in rows).encode()


def _matlab(module: xr.Dataset) -> bytes:
    names, file = (
        [
            "x",
            "y",
            *(name for name, data in module.data_vars.items() if "y" in data.dims),
        ],
        io.BytesIO(),
    )
    savemat(
        file,
        {f"{name}_{module[name].units}".removesuffix("_1"): module[name].values for name in names},
    )
    return file.getvalue()
