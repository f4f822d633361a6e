"""`result.nc` and `truth.nc`: versioned NetCDF that plain xarray opens."""

import json
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from importlib.metadata import version
from pathlib import Path
from typing import Any

import h5netcdf
import h5py
import numpy as np
import xarray as xr

from skymetrology.checks import Check, checks_in, quality_summary
from skymetrology.errors import InputError
from skymetrology.files.output import Output, to_json
from skymetrology.files.results.forgiving import ForgivingFile
from skymetrology.files.results.stack import is_map, packed_map
from skymetrology.plant.mirror import Field, Grid
from skymetrology.progress import in_parallel

RESULT_FORMAT = 1
LARGE_BYTES = 500e6  # a larger result stays on disk, and is read as it is used
MOST_BYTES = 4e9  # of what must be in memory at once; 100,000 heliostats have a tenth


def variable(dimensions: str, values: Any, units: str, meaning: str) -> xr.Variable:
    """A described variable; ``dimensions`` are separated by spaces."""
    return xr.Variable(
        dimensions.split(), values, {"long_name": meaning} | ({"units": units} if units else {})
    )


def stacked(objects: Sequence[Mapping[str, xr.Variable]], dimension: str) -> dict[str, xr.Variable]:
    """Each object's variables, joined along a new first dimension."""
    return {
        name: xr.Variable(
            (dimension, *first.dims), np.stack([one[name].values for one in objects]), first.attrs
        )
        for name, first in objects[0].items()
    }


def concatenated(parts: Sequence[Mapping[str, xr.Variable]]) -> dict[str, xr.Variable]:
    """Each part's variables, joined along their first dimension."""
    return {
        name: xr.Variable(
            first.dims, np.concatenate([one[name].values for one in parts]), first.attrs
        )
        for name, first in parts[0].items()
    }


def grid_coordinates(grid: Grid) -> dict[str, xr.Variable]:
    return {
        name: variable(name, getattr(grid, name), "m", "cell centre in the object's frame")
        for name in "xy"
    }


def footprints(field: Field) -> xr.Variable:
    return variable(
        "module corner en", field.footprints, "m", "outline in the site, east and north"
    )


def result_dataset(
    method: str,
    variables: Mapping[str, Any],
    coordinates: Mapping[Any, Any],
    summary: Mapping[str, Any],
    checks: Iterable[Check] | None = None,
) -> xr.Dataset:
    """Build a result with its format version. The summary travels inside it as JSON, with the checks' verdict.

    A truth is not a measurement, and has no ``checks``.
    """
    if checks is not None:
        summary = {**summary, **quality_summary(checks)}
    about = {
        "format": RESULT_FORMAT,
        "method": method,
        "software": f"skymetrology {version('skymetrology')}",
    }
    return xr.Dataset(variables, coordinates, about | {"summary": to_json(about | dict(summary))})


def summary_of(result: xr.Dataset) -> dict[str, Any]:
    return dict(json.loads(result.attrs["summary"]))


def with_summary(result: xr.Dataset, more: Mapping[str, Any]) -> xr.Dataset:
    return result.assign_attrs(summary=to_json(summary_of(result) | dict(more)))


def checks_of(result: xr.Dataset) -> list[Check]:
    """Return a result's checks of the measurement, and the defects that it found in the plant."""
    return checks_in(summary_of(result))


def with_checks(result: xr.Dataset, more: Iterable[Check]) -> xr.Dataset:
    """Return the result with further checks, and with the verdict of them all."""
    return with_summary(result, quality_summary([*checks_of(result), *more]))


def write_result(output: Output, name: str, result: xr.Dataset, workers: int | None = None) -> None:
    """The maps are written one object at a time, each as a chunk of its own, so that they also can be read so."""
    maps = {key: data.variable for key, data in result.data_vars.items() if is_map(data)}
    rest = result.drop_vars(maps)
    packed = {
        key: {"zlib": True, "complevel": 1} for key, data in rest.data_vars.items() if data.ndim > 2
    }
    with output.file(name) as path, ForgivingFile(path) as stream:
        with h5netcdf.File(stream, "w") as file:
            rest.dump_to_store(xr.backends.H5NetCDFStore(file, lock=False), encoding=packed)
            for key, data in maps.items():
                fill = np.nan if data.dtype.kind == "f" else None
                options = {"chunks": (1, *data.shape[1:]), "compression": "gzip", "shuffle": True}
                file.create_variable(
                    key, data.dims, data.dtype, fillvalue=fill, **options
                ).attrs.update(data.attrs)
        places = [(key, index) for key, data in maps.items() for index in range(len(data))]
        chunks = in_parallel(
            lambda place: packed_map(maps[place[0]], place[1]), places, f"Writing {name}", workers
        )
        with h5py.File(stream, "r+") as file:
            stored = {key: file[key].id for key in maps}
            for (key, index), chunk in zip(places, chunks, strict=True):
                if stream.failure:
                    return
                if chunk:
                    stored[key].write_direct_chunk((index, 0, 0), chunk)


def loaded(result: xr.Dataset, written: Path) -> xr.Dataset:
    """The result, free of scratch files: in memory or, if it is large, read from where it was ``written``."""
    return read_result(written) if result.nbytes > LARGE_BYTES else result.load()


def read_result(path: Path) -> xr.Dataset:
    """A result or truth file, or the one in a folder. The maps of a large one are read as they are used."""
    if path.is_dir():
        path = next(
            (path / name for name in ("result.nc", "truth.nc") if (path / name).exists()),
            path / "result.nc",
        )
    if not path.exists():
        raise InputError(
            f"{path}: no such file. Name a result.nc, a truth.nc or the folder that holds one."
        )
    try:
        with ExitStack() as opened:
            result = opened.enter_context(
                xr.open_dataset(path, engine="h5netcdf", create_default_indexes=False)
            )
            _check(path, result)
            large = result.nbytes > LARGE_BYTES
            for data in result.variables.values():
                if not (large and is_map(data)):
                    data.load()
            if large:
                opened.pop_all()
            return result.assign_coords(
                {name: result[name].variable for name in result.dims if name in result.coords}
            )
    except (OSError, ValueError, KeyError, RuntimeError):
        raise InputError(
            f"{path}: damaged, or not a NetCDF-4 file. Name a result.nc or a truth.nc."
        ) from None


def _check(path: Path, result: xr.Dataset) -> None:
    if not {"method", "summary"} <= result.attrs.keys() or not isinstance(
        result.attrs.get("format"), int | np.integer
    ):
        raise InputError(f"{path}: not written by skymetrology. Name a result.nc or a truth.nc.")
    if result.attrs["format"] > RESULT_FORMAT:
        raise InputError(
            f"{path}: result format {result.attrs['format']} is newer than this release. Upgrade."
        )
    summary_of(result)  # raises if its JSON is damaged
    if (
        sum(
            one.nbytes / (max(len(one), 1) if is_map(one) else 1)
            for one in result.variables.values()
        )
        > MOST_BYTES
    ):
        raise InputError(
            f"{path}: unpacks to more than the limit of {MOST_BYTES / 1e9:g} GB, counting one"
            " mirror's maps. Process the field in parts, or with larger cells."
        )
