"""Differences between two results, or between a result and a truth."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from datetime import datetime, timedelta

import numpy as np
import xarray as xr

from skymetrology.checks import Check
from skymetrology.errors import InputError, listing
from skymetrology.files.output import Output
from skymetrology.files.results import result_dataset, variable
from skymetrology.files.results.stack import Stack
from skymetrology.files.results.verdicts import inherited_checks
from skymetrology.findings.base import Findings
from skymetrology.findings.changes import WithChanges
from skymetrology.findings.result import Comparison, Difference
from skymetrology.findings.tracking import predicted
from skymetrology.findings.trough_shape import TroughModel
from skymetrology.numeric import Array, finite_mean, length
from skymetrology.optics.reflection import angle_between
from skymetrology.optics.trough import focus_deviation, tube_deviation
from skymetrology.plant.frames import azimuth_elevation
from skymetrology.processor.changes import find_changes

LEAST_DAYS = 0.25  # between two soiling results, for a rate to mean anything
SIGNIFICANT = 2.0  # stated uncertainties
AT_ONCE = 64  # objects; the maps of a whole plant do not fit in memory
LABELS, PLACES = ("heliostat", "module"), ("x", "y", "z")


class _Dated(Findings):
    time: datetime | None = None


def compare_results(
    result: xr.Dataset, other: xr.Dataset, names: Iterable[str], scratch: Output | None
) -> xr.Dataset:
    """``result`` minus ``other`` in these variables, for the objects that both hold and on the
    cells of ``result``.

    Between two measurements it also tells what got better or worse, with ``result`` as the later
    one.
    """
    if not (shared := [name for name in names if name in result and name in other]):
        raise InputError(
            f"A {result.attrs['method']} result and a {other.attrs['method']} result have nothing"
            " in common. Compare results of one method."
        )
    result, other = _aligned(result, other)
    days, sums = _days_between(result, other), defaultdict(list)

    def differences(part: dict[str, slice]) -> dict[str, xr.Variable]:
        ours, theirs = result.isel(part), _on_cells_of(result, other.isel(part))
        found = _differences(_like(theirs, ours), _like(ours, theirs), shared, days)
        for name, difference in found.items():
            sums[name].append(_sums(difference.values, name, ours, theirs))
        return found

    if label := next((label for label in LABELS if label in result.dims), None):
        count = result.sizes[label]
        stack = Stack(
            differences({label: slice(0, 1)}), count, scratch
        )  # each is like the first until it is put
        for start in range(1, count, AT_ONCE):
            stack.put(
                range(count)[part := slice(start, start + AT_ONCE)], differences({label: part})
            )
        variables = stack.variables()
    else:
        variables = differences({})
    figures = {
        name: _figures(one.attrs.get("units", ""), np.array(sums[name]))
        for name, one in variables.items()
    }
    findings = Comparison(
        method_compared=result.attrs["method"], figures=figures, **_kinds(result, other)
    )
    checks = [
        *inherited_checks(result, "the first result"),
        *inherited_checks(other, "the second result"),
    ]
    checks += _tube_notes(findings)
    summary = findings.summary()
    if found := find_changes(result, other):
        variables |= found.variables
        summary |= WithChanges(changes=found.changes).summary()
        checks += found.checks
    else:
        checks += _large_differences(findings)
    return result_dataset("comparison", variables, result.coords, summary, checks)


def _large_differences(findings: Comparison) -> Iterator[Check]:
    """A difference is no doubt by itself: between two dates, it is what was to be measured."""
    for name, figure in findings.figures.items():
        if figure.stated_uncertainty and figure.rms > SIGNIFICANT * figure.stated_uncertainty:
            ratio = figure.rms / figure.stated_uncertainty
            message = f"{name} differs by {ratio:.1f} times the stated uncertainty."
            yield Check("difference-significant", "note", message, (name,), ratio, SIGNIFICANT)


def _tube_notes(findings: Comparison) -> Iterator[Check]:
    if both := tuple(findings.combined_deviation):
        message = (
            f"For {listing(both)}, both sides are the combined deviation of mirror and absorber."
        )
        yield Check("compared-combined", "note", message, both)
    if unlike := tuple(findings.unlike):
        message = (
            f"For {listing(unlike)}, only one side holds the absorber's offset, so the difference"
            " holds it too."
        )
        yield Check("compared-unlike", "note", message, unlike)


def as_predicted(model: xr.Dataset, result: xr.Dataset) -> xr.Dataset:
    """The result's normals as a tracking model predicts them from its commands."""
    if "commanded_normal" not in result:
        raise InputError(
            "A tracking model can be compared only with a result of the heliostat or the beam"
            " method."
        )
    commanded, rows = result["commanded_normal"], str(result["commanded_normal"].dims[0])
    normals, sigma = predicted(
        model, result["heliostat"].values, *azimuth_elevation(commanded.values)
    )
    variables = {"normal": commanded.copy(data=normals), "normal_uncertainty": (rows, 1e3 * sigma)}
    return xr.Dataset(
        variables, attrs=result.attrs | {"summary": model.attrs["summary"]}
    )  # with its verdict


def _is_combined(data: xr.Dataset) -> Array:
    """For each module, whether its SDX holds the tube's offset too."""
    return (
        data["combined"].values == 1
        if "combined" in data
        else np.zeros(data.sizes.get("module", 0), bool)
    )


def _knows_tube(data: xr.Dataset) -> Array:
    if "absorber_dx" not in data:
        return np.zeros_like(_is_combined(data))
    return np.asarray(data["absorber_dx"].notnull().any("y"))


def _kinds(result: xr.Dataset, other: xr.Dataset) -> dict[str, list[str]]:
    """The modules that are compared by their combined deviation, and those where only one side holds the tube."""
    if not (either := _is_combined(result) | _is_combined(other)).any():
        return {}
    both = np.all([_is_combined(one) | _knows_tube(one) for one in (result, other)], 0)
    measured, ids = (
        np.all([one["sdx_rms"].notnull() for one in (result, other)], 0),
        result["module"].values,
    )
    return {
        "combined_deviation": ids[both & either].tolist(),
        "unlike": ids[measured & either & ~both].tolist(),
    }


def _like(model: xr.Dataset, data: xr.Dataset) -> xr.Dataset:
    """``data`` with its tubes' offsets added to the mirrors' shapes, wherever ``model`` has the combined deviation."""
    if not (wanted := _is_combined(model) & _knows_tube(data)).any():
        return data
    about, x = TroughModel.of(model), data["x"].values
    focal_length, assumed = about.focal_length_m, np.array(about.evaluation.absorber_offset_m)
    tubes = np.stack([data["absorber_dx"].values, data["absorber_dz"].values], -1)[:, :, None] / 1e3
    added = np.where(
        wanted[:, None, None], 1e3 * tube_deviation(x, focal_length, tubes, assumed), 0
    ).astype("f4")
    sdx = data["sdx"].values + added
    changed = {
        "sdx": sdx,
        "fdx": data["fdx"].values + focus_deviation(added, x, focal_length).astype("f4"),
        "sdx_rms": np.where(wanted, np.sqrt(finite_mean(sdx**2, (1, 2))), data["sdx_rms"].values),
    }
    return data.assign({name: data[name].copy(data=values) for name, values in changed.items()})


def _days_between(result: xr.Dataset, other: xr.Dataset) -> float:
    first, second = _Dated.of(result).time, _Dated.of(other).time
    return (first - second) / timedelta(days=1) if first and second else 0.0


def _aligned(result: xr.Dataset, other: xr.Dataset) -> tuple[xr.Dataset, xr.Dataset]:
    for label in set(LABELS) & set(result.dims) | ({"frame"} if "centroid" in result else set()):
        if label not in other.indexes:
            raise InputError(
                "Drone and beam measure at other orientations. Compare each with fit-tracking's"
                " result."
            )
        shared = result[label].values[result.indexes[label].isin(other.indexes[label])]
        if not len(shared):
            raise InputError(
                f"The two results share no {label} id. Compare results of the same layout."
            )
        result, other = result.sel({label: shared}), other.sel({label: shared})
    if (
        "facet" in result.dims
        and other.sizes.get("facet", result.sizes["facet"]) != result.sizes["facet"]
    ):
        raise InputError(
            "The two results have different numbers of facets. Compare results of the same design."
        )
    return result, other


def _on_cells_of(result: xr.Dataset, other: xr.Dataset) -> xr.Dataset:
    for axis in set(PLACES) & set(result.dims) & set(other.dims):
        cell = max(np.diff(data[axis]).max(initial=1e-6) for data in (result, other))
        other = other.reindex({axis: result[axis]}, method="nearest", tolerance=cell)
    return other


def _differences(
    ours: xr.Dataset, theirs: xr.Dataset, names: list[str], days: float
) -> dict[str, xr.Variable]:
    found = {
        name: _difference(ours[name], theirs[name])
        for name in names
        if ours[name].shape == theirs[name].shape
    }
    if "cleanliness" in found and abs(days) > LEAST_DAYS:
        rate = -finite_mean(found["cleanliness"].values, (1, 2)) / days
        found["soiling_rate"] = variable("module", rate, "1/day", "cleanliness lost per day")
    return found


def _difference(ours: xr.DataArray, theirs: xr.DataArray) -> xr.Variable:
    if ours.name == "centroid":
        return variable(
            "frame", 1e3 * length(ours.values - theirs.values), "mm", "distance between"
        )
    if "enu" in ours.dims:
        return variable(
            str(ours.dims[0]),
            1e3 * angle_between(ours.values, theirs.values),
            "mrad",
            "angle between",
        )
    with np.errstate(invalid="ignore"):
        values = ours.values - theirs.values
    return xr.Variable(ours.dims, values, ours.attrs | {"long_name": "first minus second"})


def _sums(difference: Array, name: str, *results: xr.Dataset) -> list[float]:
    """The largest difference, and the count, sum and sum of squares. For each result that states an uncertainty,
    the count and the sum of squares of that."""
    known = np.isfinite(difference)
    values = difference[known].astype(float)
    sums = [np.abs(values).max(initial=0), len(values), values.sum(), values @ values]
    key = ("slope" if name.startswith("slope_") else name) + "_uncertainty"
    to_distance = 1e3 * np.sqrt(2) if name == "centroid" else 1.0  # from metres per axis
    for stated in (to_distance * data[key].values[known] for data in results if key in data):
        sums += [np.isfinite(stated).sum(), np.nansum(stated**2, dtype=float)]
    return sums


def _figures(units: str, sums: Array) -> Difference:
    _, count, total, squares, *stated = sums.sum(0)
    with np.errstate(invalid="ignore"):
        return Difference(
            units=units,
            count=int(count),
            mean=total / count,
            rms=np.sqrt(squares / count),
            largest=sums[:, 0].max() if count else np.nan,
            stated_uncertainty=(
                np.sqrt(np.divide(stated[1::2], stated[::2]).sum()) if stated else np.nan
            ),
        )
