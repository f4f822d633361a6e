import tracemalloc

import h5py
import numpy as np
import pytest
import xarray as xr

import skymetrology
from skymetrology.files import results
from skymetrology.files.output import Output
from skymetrology.files.results import (
    read_result,
    result_dataset,
    summary_of,
    variable,
    write_result,
)
from skymetrology.files.results.stack import Stack


def module(cells, grade):
    return {
        "sdx": variable("module y x", cells[None], "mrad", "SDX"),
        "grade": variable("module", [grade], "", "grade"),
    }


def field(count, shape, scratch, offset=0.0):
    """Every module but the second holds its own number plus a ramp."""
    stack = Stack(module(np.full(shape, np.nan, "f4"), "no"), count, scratch)
    ramp = np.arange(np.prod(shape), dtype="f4").reshape(shape) % 7
    for index in [*range(2, count), 0]:
        stack.put([index], module(ramp + index + offset, "measured"))
    coordinates = {
        "module": [f"M{n}" for n in range(count)],
        "y": np.arange(shape[0]),
        "x": np.arange(shape[1]),
    }
    return result_dataset("trough-shape", stack.variables(), coordinates, {})


@pytest.mark.parametrize("on_disk", [False, True])
def test_any_part_of_a_stack_reads_as_it_was_put(on_disk, tmp_path):
    result = field(4, (2, 3), Output(tmp_path) if on_disk else None)
    expected = np.array([0, np.nan, 2, 3])[:, None, None] + np.arange(6).reshape(2, 3)
    for key in (np.s_[:], np.s_[3], np.s_[[3, 1, 0], 1], np.s_[::-2, :, [2, 0]], np.s_[0, 1, 2]):
        np.testing.assert_array_equal(result["sdx"][key], expected[key])
    assert result["grade"].values.tolist() == ["measured", "no", "measured", "measured"]
    assert not list(tmp_path.iterdir())


def test_a_large_field_is_written_and_compared_in_little_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(results, "LARGE_BYTES", 1e6)
    monkeypatch.setattr("skymetrology.processor.comparison.AT_ONCE", 4)
    monkeypatch.setattr("skymetrology.reports.comparison.MOST_VALUES", 100_000)
    skymetrology.compare(*[field(3, (2, 3), None).load()] * 2, tmp_path / "imports")
    tracemalloc.start()
    for name, offset in (("before", 0.0), ("after", 0.5)):
        write_result(
            folder := Output(tmp_path / name),
            "result.nc",
            result := field(100, (300, 200), folder, offset),
        )
    errors = skymetrology.compare(tmp_path / "after", tmp_path / "before", tmp_path / "errors")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < result.nbytes / 2
    figures = summary_of(errors)["figures"]["sdx"]
    assert (figures["count"], figures["mean"], figures["rms"], figures["largest"]) == (
        99 * 60_000,
        0.5,
        0.5,
        0.5,
    )
    assert errors["sdx"][[0, 1, 99], 5, 5].values == pytest.approx([0.5, np.nan, 0.5], nan_ok=True)
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "after/result.nc"), result)


def test_a_small_file_that_unpacks_beyond_the_limit_is_refused(tmp_path):
    write_result(Output(tmp_path), "result.nc", field(3, (2, 3), None))
    with h5py.File(tmp_path / "result.nc", "a") as file:
        file.create_dataset("far", (10**10,), "f8", chunks=(1000,)).make_scale("far")
    with pytest.raises(skymetrology.InputError, match="unpacks to more than the limit"):
        read_result(tmp_path)
