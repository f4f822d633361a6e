"""The files in the maps folder of a trough's result, for use in other programs.

SDX is the mirror's slope deviation across the axis, SDY that along it, and FDX the distance by
which a reflected ray misses the focal line.
"""

import io
from collections.abc import Iterator
from itertools import chain, pairwise

import numpy as np
import xarray as xr
from scipy.io import savemat

from skymetrology.files.output import file_names
from skymetrology.findings.trough_shape import TroughModel
from skymetrology.numeric import Array, compiled
from skymetrology.progress import in_parallel
from skymetrology.reports.pictures import diverging
from skymetrology.reports.results.trough_maps import LEAST_SDX_SCALE_MRAD

# The edges of the bins of a panel's SDX. Values beyond them count for the outer bins.
HISTOGRAM_MRAD = np.arange(-12, 12.1, 0.5)
# A number is written only if its digits, as a whole number, stay below this and so fit 64 bits.
_LARGEST_DIGITS = 1e18
# With its sign, its point and the separator, it then takes at most so many bytes.
_LONGEST_CELL = 22
_ZERO, _POINT, _MINUS, _COMMA, _NEWLINE = b"0.-,\n"


def exports(result: xr.Dataset, workers: int | None) -> Iterator[tuple[str, bytes]]:
    """Yield the names and bytes of each measured module's files.

    They are its maps as CSV, its panels' histograms, a PLY for 3D viewers and a MATLAB file.
    """
    x, y = np.meshgrid(result["x"].values, result["y"].values)
    points = np.dstack([x, y, x**2 / (4 * TroughModel.of(result).focal_length_m)])
    names = file_names(result["module"].values.tolist())

    def files(index: int) -> list[tuple[str, bytes]]:
        module = result.isel(module=index).load()
        stem = f"maps/{names[index]}"
        sdx = module["sdx"].values
        maps = [name for name in ("sdx", "sdy", "fdx") if name in module]
        return [
            *((f"{stem}-{name}.csv", map_csv(module[name])) for name in maps),
            (f"{stem}-histograms.csv", _histograms(module)),
            (f"{stem}.ply", diverging(sdx, "", LEAST_SDX_SCALE_MRAD).ply(points, sdx)),
            (f"{stem}.mat", _matlab(module)),
        ]

    measured = np.flatnonzero(result["measured_share"].values).tolist()
    return chain.from_iterable(in_parallel(files, measured, "Writing maps", workers))


def map_csv(cells: xr.DataArray) -> bytes:
    """Return a map as CSV, with a row for each y and a column for each x.

    The first row and column hold the cells' places in metres. The values have three decimals, and
    what was not measured is empty.
    """
    row_name, column_name = cells.dims
    row_places, column_places = cells[row_name].values, cells[column_name].values
    headings = [f"{row_name}_m \\ {column_name}_m", *(f"{place:.4f}" for place in column_places)]
    table = np.column_stack([row_places, cells.values])
    decimals = np.array([4] + [3] * len(column_places))
    return (",".join(headings) + "\n").encode() + _as_text(table, decimals).tobytes()


@compiled
def _as_text(table: Array, decimals: Array) -> Array:
    """Return the bytes of a table of numbers as CSV, with these ``decimals`` in each column.

    Python's formatting takes ten times as long, and keeps the other threads waiting. Division gives
    a number's last digit first, so the whole text is written backward from its end.
    """
    text = np.empty(_LONGEST_CELL * table.size, np.uint8)
    place = len(text)
    for row in table[::-1]:
        for column in range(len(row) - 1, -1, -1):
            place -= 1
            text[place] = _NEWLINE if column == len(row) - 1 else _COMMA
            scaled = np.rint(row[column] * 10.0 ** decimals[column])
            if not abs(scaled) < _LARGEST_DIGITS:  # NaN too leaves the cell empty
                continue

            # Write at least the decimals, the point and one digit before it.
            digits = int(abs(scaled))
            written = 0
            while digits or written <= decimals[column] + 1:
                place -= 1
                if written == decimals[column]:
                    text[place] = _POINT
                else:
                    text[place] = _ZERO + digits % 10
                    digits //= 10
                written += 1
            if scaled < 0:
                place -= 1
                text[place] = _MINUS
    return text[place:]


def _histograms(module: xr.Dataset) -> bytes:
    """Return a CSV table of how many of each panel's cells fall into each bin of SDX."""
    sdx = module["sdx"].values.clip(HISTOGRAM_MRAD[0], HISTOGRAM_MRAD[-1])
    panel_of_cell = module["panel_of_cell"].values
    bins = []
    for low, high in pairwise(HISTOGRAM_MRAD):
        # A spreadsheet would take a heading that starts with a minus for a formula.
        prefix = "from " if low < 0 else ""
        bins.append(f"{prefix}{low:g} to {high:g} mrad")
    rows = [["panel", *bins, "panel_name"]]
    for number, name in zip(module["panel"].values, module["panel_name"].values, strict=True):
        counts, _ = np.histogram(sdx[panel_of_cell == number], HISTOGRAM_MRAD)
        rows.append([number, *counts, name])
    return "".join(",".join(map(str, row)) + "\n" for row in rows).encode()


def _matlab(module: xr.Dataset) -> bytes:
    """Return a MATLAB file of all that varies along the module, with units in the names.

    A name reads like "sdx_mrad". A pure number has the unit "1", which is left out.
    """
    along_module = [name for name, data in module.data_vars.items() if "y" in data.dims]
    arrays = {
        f"{name}_{module[name].units}".removesuffix("_1"): module[name].values
        for name in ("x", "y", *along_module)
    }
    file = io.BytesIO()
    savemat(file, arrays)
    return file.getvalue()
