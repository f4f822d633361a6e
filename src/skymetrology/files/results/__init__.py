"""Building, writing and reading `result.nc` and `truth.nc`, which plain xarray can open.

A result is a dataset with a format version and a JSON summary among its attributes. A truth has the
same form, and holds what a simulation built in. An object is a trough module or a heliostat, and a
map is a variable with a grid of cells for each object.
"""

import json
from collections.abc import Hashable, Iterable, Mapping, Sequence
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
# A result with more bytes stays on disk, and its maps are read as they are used.
LARGE_BYTES = 500e6
# At most this many bytes may have to be in memory at once. 100,000 heliostats take a tenth of it.
MOST_BYTES = 4e9


def variable(dimensions: str, values: Any, units: str, meaning: str) -> xr.Variable:
    """Return a variable with its description. ``dimensions`` are names separated by spaces."""
    attributes = {"long_name": meaning}
    if units:
        attributes["units"] = units
    return xr.Variable(dimensions.split(), values, attributes)


def stacked(objects: Sequence[Mapping[str, xr.Variable]], dimension: str) -> dict[str, xr.Variable]:
    """Join the variables of several objects along a new first ``dimension``."""
    joined = {}
    for name, first in objects[0].items():
        values = np.stack([variables[name].values for variables in objects])
        joined[name] = xr.Variable((dimension, *first.dims), values, first.attrs)
    return joined


def concatenated(parts: Sequence[Mapping[str, xr.Variable]]) -> dict[str, xr.Variable]:
    """Join the variables of several parts of a field along their first dimension."""
    joined = {}
    for name, first in parts[0].items():
        values = np.concatenate([variables[name].values for variables in parts])
        joined[name] = xr.Variable(first.dims, values, first.attrs)
    return joined


def grid_coordinates(grid: Grid) -> dict[str, xr.Variable]:
    """Return the coordinates x and y of the maps on this grid."""
    meaning = "cell centre in the object's frame"
    return {"x": variable("x", grid.x, "m", meaning), "y": variable("y", grid.y, "m", meaning)}


def footprints(field: Field) -> xr.Variable:
    """Return the variable that holds each mirror's outline as seen from above."""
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
    """Build a result, which carries its format version, and its summary as JSON.

    The ``checks`` and their verdict are added to the summary. A truth is not a measurement, and has
    none.
    """
    if checks is not None:
        summary = {**summary, **quality_summary(checks)}
    provenance = {
        "format": RESULT_FORMAT,
        "method": method,
        "software": f"skymetrology {version('skymetrology')}",
    }
    attributes = provenance | {"summary": to_json(provenance | dict(summary))}
    return xr.Dataset(variables, coordinates, attributes)


def summary_of(result: xr.Dataset) -> dict[str, Any]:
    """Return the summary that a result carries."""
    return dict(json.loads(result.attrs["summary"]))


def with_summary(result: xr.Dataset, more: Mapping[str, Any]) -> xr.Dataset:
    """Return the result with these entries added to its summary, or replaced in it."""
    return result.assign_attrs(summary=to_json(summary_of(result) | dict(more)))


def checks_of(result: xr.Dataset) -> list[Check]:
    """Return a result's checks of the measurement, and the defects that it found in the plant."""
    return checks_in(summary_of(result))


def with_checks(result: xr.Dataset, more: Iterable[Check]) -> xr.Dataset:
    """Return the result with further checks, and with the verdict of them all."""
    return with_summary(result, quality_summary([*checks_of(result), *more]))


def write_result(output: Output, name: str, result: xr.Dataset, workers: int | None = None) -> None:
    """Write a result as a NetCDF-4 file, compressing its maps on ``workers`` threads.

    Each object's map is one chunk of the file. So it is written alone, and can be read alone.
    """
    maps = {key: data.variable for key, data in result.data_vars.items() if is_map(data)}
    keys_and_objects = [(key, index) for key, data in maps.items() for index in range(len(data))]

    def pack(key_and_object: tuple[Hashable, int]) -> bytes:
        key, index = key_and_object
        return packed_map(maps[key], index)

    with output.file(name) as path, ForgivingFile(path) as stream:
        _write_all_but_maps(stream, result.drop_vars(maps), maps)
        chunks = in_parallel(pack, keys_and_objects, f"Writing {name}", workers)
        with h5py.File(stream, "r+") as file:
            datasets = {key: file[key].id for key in maps}
            for (key, index), chunk in zip(keys_and_objects, chunks, strict=True):
                if stream.failure:
                    return  # closing the stream raises that failure
                if chunk:  # a map that is all NaN has no bytes, and reads back as the fill value
                    datasets[key].write_direct_chunk((index, 0, 0), chunk)


def _write_all_but_maps(
    stream: ForgivingFile, rest: xr.Dataset, maps: Mapping[Hashable, xr.Variable]
) -> None:
    """Write the ``rest`` of a result, and create an empty variable for each of its ``maps``."""
    encoding = {
        key: {"zlib": True, "complevel": 1} for key, data in rest.data_vars.items() if data.ndim > 2
    }
    with h5netcdf.File(stream, "w") as file:
        rest.dump_to_store(xr.backends.H5NetCDFStore(file, lock=False), encoding=encoding)
        for key, data in maps.items():
            created = file.create_variable(
                key,
                data.dims,
                data.dtype,
                fillvalue=np.nan if data.dtype.kind == "f" else None,
                chunks=(1, *data.shape[1:]),
                compression="gzip",
                shuffle=True,
            )
            created.attrs.update(data.attrs)


def loaded(result: xr.Dataset, written: Path) -> xr.Dataset:
    """Return the result in a form that no longer depends on scratch files.

    A small one is loaded into memory. A large one is opened from the file where it was ``written``.
    """
    return read_result(written) if result.nbytes > LARGE_BYTES else result.load()


def read_result(path: Path) -> xr.Dataset:
    """Read a result or a truth from its file or its folder.

    A large file stays open, and its maps are read as they are used.
    """
    if path.is_dir():
        has_only_truth = (path / "truth.nc").exists() and not (path / "result.nc").exists()
        path = path / ("truth.nc" if has_only_truth else "result.nc")
    if not path.exists():
        raise InputError(
            f"{path}: no such file. Name a result.nc, a truth.nc or the folder that holds one."
        )
    try:
        with ExitStack() as to_close:
            # Building indexes would load the coordinates before their size has been checked.
            result = xr.open_dataset(path, engine="h5netcdf", create_default_indexes=False)
            to_close.enter_context(result)
            _check_result(path, result)
            is_large = result.nbytes > LARGE_BYTES
            for data in result.variables.values():
                if not (is_large and is_map(data)):
                    data.load()
            if is_large:
                to_close.pop_all()  # this leaves the file open
            indexes = {name: result[name].variable for name in result.dims if name in result.coords}
            return result.assign_coords(indexes)
    except (OSError, ValueError, KeyError, RuntimeError):
        raise InputError(
            f"{path}: damaged, or not a NetCDF-4 file. Name a result.nc or a truth.nc."
        ) from None


def _check_result(path: Path, result: xr.Dataset) -> None:
    """Refuse a file that is not ours, is of a newer format, or would exhaust the memory."""
    has_format = isinstance(result.attrs.get("format"), int | np.integer)
    if not (has_format and {"method", "summary"} <= result.attrs.keys()):
        raise InputError(f"{path}: not written by skymetrology. Name a result.nc or a truth.nc.")
    if result.attrs["format"] > RESULT_FORMAT:
        raise InputError(
            f"{path}: result format {result.attrs['format']} is newer than this release. Upgrade."
        )
    summary_of(result)  # raises if its JSON is damaged
    if sum(map(_bytes_at_once, result.variables.values())) > MOST_BYTES:
        raise InputError(
            f"{path}: unpacks to more than the limit of {MOST_BYTES / 1e9:g} GB, counting one"
            " mirror's maps. Process the field in parts, or with larger cells."
        )


def _bytes_at_once(data: xr.Variable) -> float:
    """Return the memory that a variable needs. Of a map, one object at a time is enough."""
    return data.nbytes / max(len(data), 1) if is_map(data) else data.nbytes
