import numpy as np
import xarray as xr

from skymetrology.reports.results.trough_exports import map_csv


def test_a_map_is_written_as_python_would_format_it():
    values = np.random.default_rng(0).normal(size=(40, 9)) * 10.0 ** np.arange(-4, 5)
    values[0, :6] = 0, np.nan, -0.0004, 0.9996, -9.9996, np.inf
    y = np.linspace(-6, 6, 40)
    header, *rows = (
        map_csv(xr.DataArray(values, {"y": y, "x": np.arange(9) / 8})).decode().splitlines()
    )
    assert header.startswith("y_m \\ x_m,0.0000,0.1250,")
    assert rows[0].startswith("-6.0000,0.000,,0.000,1.000,-10.000,,")
    for row, place, cells in zip(rows[1:], y[1:], values[1:], strict=True):
        assert row == f"{place:.4f}" + "".join(f",{cell:z.3f}" for cell in cells)
