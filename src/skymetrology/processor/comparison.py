"""Differences between two results, or between a result and a truth."""

from datetime import datetime, timedelta
from typing import Any

import numpy as np
import xarray as xr

from skymetrology.errors import InputError
from skymetrology.files.results import result_dataset, summary_of, variable
from skymetrology.numeric import finite_mean, rms
from skymetrology.optics.reflection import angle_between

COMPARED = (
    *("normal", "azimuth_offset", "elevation_offset", "canting", "slope_x", "slope_y", "focal_length"),
    *("sdx", "sdy", "fdx", "sdx_rms", "absorber_dx", "absorber_dz", "tracking_deviation", "intercept", "panel_angle"),
    *("cleanliness", "flux", "gap_width"),
)
LEAST_DAYS = 0.25  # between two soiling results, for a rate to mean anything
LABELS, PLACES = ("heliostat", "module"), ("x", "y", "z")


def compare_results(result: xr.Dataset, other: xr.Dataset) -> xr.Dataset:
    """``result`` minus ``other`` for the objects that both hold, on the cells of ``result``."""
    names = [name for name in COMPARED if name in result and name in other]
    if not names:
        raise InputError(
            f"A {result.attrs['method']} result and a {other.attrs['method']} result have nothing in common. "
            "Compare results of one method."
        )
    result, other = _aligned(result, other)
    names = [name for name in names if result[name].shape == other[name].shape]
    differences = {name: _difference(result[name], other[name]) for name in names}
    times = [summary_of(one).get("time", "") for one in (result, other)]
    days = (
        (datetime.fromisoformat(times[0]) - datetime.fromisoformat(times[1])) / timedelta(days=1) if all(times) else 0.0
    )
    if "cleanliness" in differences and abs(days) > LEAST_DAYS:
        rate = -finite_mean(differences["cleanliness"].values, (1, 2)) / days
        differences["soiling_rate"] = variable("module", rate, "1/day", "cleanliness lost per day")
    figures = {name: _figures(difference, result, other, name) for name, difference in differences.items()}
    return result_dataset("comparison", differences, result.coords, {"of": result.attrs["method"], "figures": figures})


def _aligned(result: xr.Dataset, other: xr.Dataset) -> tuple[xr.Dataset, xr.Dataset]:
    for label in set(LABELS) & set(result.dims):
        shared = result[label].values[np.isin(result[label], other[label])]
        if not len(shared):
            raise InputError(f"The two results share no {label} id. Compare results of the same layout.")
        result, other = result.sel({label: shared}), other.sel({label: shared})
    if result.sizes.get("facet") != other.sizes.get("facet"):
        raise InputError("The two results have different numbers of facets. Compare results of the same design.")
    for axis in set(PLACES) & set(result.dims) & set(other.dims):
        cell = max(np.diff(data[axis]).max(initial=1e-6) for data in (result, other))
        other = other.reindex({axis: result[axis]}, method="nearest", tolerance=cell)
    return result, other


def _difference(ours: xr.DataArray, theirs: xr.DataArray) -> xr.Variable:
    if "enu" in ours.dims:
        return variable(str(ours.dims[0]), 1e3 * angle_between(ours.values, theirs.values), "mrad", "angle between")
    with np.errstate(invalid="ignore"):
        values = ours.values - theirs.values
    return xr.Variable(ours.dims, values, ours.attrs | {"long_name": "first minus second"})


def _figures(difference: xr.Variable, result: xr.Dataset, other: xr.Dataset, name: str) -> dict[str, Any]:
    known = np.isfinite(difference.values)
    key = ("slope" if name.startswith("slope_") else name) + "_uncertainty"
    stated = [rms(data[key].values[known]) for data in (result, other) if key in data]
    return {
        "units": difference.attrs.get("units", ""),
        "count": int(known.sum()),
        "mean": float(finite_mean(difference.values)),
        "rms": rms(difference.values),
        "largest": float(np.abs(difference.values[known]).max()) if known.any() else None,
        "stated_uncertainty": float(np.linalg.norm(stated)) if stated else None,
    }
