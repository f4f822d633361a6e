"""`result.nc` and `truth.nc`: versioned NetCDF that plain xarray opens."""

import json
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from skymetrology.errors import InputError
from skymetrology.files.output import Output, to_json
from skymetrology.plant.mirror import Grid

RESULT_FORMAT = 1


def variable(dimensions: str, values: Any, units: str, meaning: str) -> xr.Variable:
    """A described variable; ``dimensions`` are separated by spaces."""
    return xr.Variable(dimensions.split(), values, {"long_name": meaning} | ({"units": units} if units else {}))


def stacked(objects: Sequence[Mapping[str, xr.Variable]], dimension: str) -> dict[str, xr.Variable]:
    """Each object's variables, joined along a new first dimension."""
    return {
        name: xr.Variable((dimension, *first.dims), np.stack([one[name].values for one in objects]), first.attrs)
        for name, first in objects[0].items()
    }


def grid_coordinates(grid: Grid) -> dict[str, xr.Variable]:
    return {name: variable(name, getattr(grid, name), "m", "cell centre in the object's frame") for name in "xy"}


def result_dataset(
    method: str, variables: Mapping[str, Any], coordinates: Mapping[Any, Any], summary: Mapping[str, Any]
) -> xr.Dataset:
    """A result with its format version. The summary travels inside it, as JSON."""
    about = {"format": RESULT_FORMAT, "method": method, "software": f"skymetrology {version('skymetrology')}"}
    return xr.Dataset(variables, coordinates, about | {"summary": to_json(about | dict(summary))})


def summary_of(result: xr.Dataset) -> dict[str, Any]:
    return dict(json.loads(result.attrs["summary"]))


def write_result(output: Output, name: str, result: xr.Dataset) -> None:
    packed = {key: {"zlib": True, "complevel": 1} for key, data in result.data_vars.items() if data.ndim > 2}
    with output.file(name) as path:
        result.to_netcdf(path, engine="h5netcdf", encoding=packed)


def read_result(path: Path) -> xr.Dataset:
    """A result or truth file, or the one in a folder."""
    if path.is_dir():
        path = next((path / name for name in ("result.nc", "truth.nc") if (path / name).exists()), path / "result.nc")
    if not path.exists():
        raise InputError(f"{path}: no such file. Name a result.nc, a truth.nc or the folder that holds one.")
    try:
        result = xr.load_dataset(path, engine="h5netcdf")
    except (OSError, ValueError):
        raise InputError(f"{path}: not a NetCDF-4 file. Name a result.nc or a truth.nc.") from None
    if not {"method", "summary"} <= result.attrs.keys() or not isinstance(result.attrs.get("format"), int | np.integer):
        raise InputError(f"{path}: not written by skymetrology. Name a result.nc or a truth.nc.")
    if result.attrs["format"] > RESULT_FORMAT:
        raise InputError(f"{path}: result format {result.attrs['format']} is newer than this release. Upgrade.")
    return result
