"""The differences between two results, or between a result and a simulation's truth.

For a trough, the slope deviation SDX is either the mirror's alone, or *combined* with the effect of
the absorber tube's offset, where the two could not be told apart. Like is compared with like
wherever possible.

SDX is the error of the mirror's slope across the trough, in mrad. FDX is the distance in mm by
which that error makes a reflected ray miss the focal line. A *centroid* is the middle of a
heliostat's beam on a target.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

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

# Two soiling results must be more days apart than this for a rate to mean anything.
LEAST_DAYS = 0.25
# A difference gets a note from this many times the stated uncertainty.
SIGNIFICANT = 2.0
# This many mirrors are compared at a time, since the maps of a whole plant do not fit in memory.
AT_ONCE = 64
# The dimensions that list mirrors, and those that list the cells of a map.
LABELS = ("heliostat", "module")
PLACES = ("x", "y", "z")


class _Dated(Findings):
    """The part of any result's summary that tells when it was measured."""

    time: datetime | None = None


class _Sums(NamedTuple):
    """What the statistics need of one variable's finite differences, in some of the mirrors."""

    largest: float  # the largest absolute value
    number: int  # how many differences there are
    total: float  # their sum
    squares: float  # the sum of their squares
    # For each result that states an uncertainty: how many values it has, and their sum of squares.
    stated: list[tuple[int, float]]


def compare_results(
    result: xr.Dataset, other: xr.Dataset, names: Iterable[str], scratch: Output | None
) -> xr.Dataset:
    """Return ``result`` minus ``other``, for the objects that both hold.

    Between two measurements it also tells what got better or worse, with ``result`` as the later.

    Args:
        result: The first result. The differences are on its cells, and in its units. Those of unit
            vectors are angles in mrad, and those of centroids are distances in mm.
        other: The second result, or a truth.
        names: The variables to compare, as far as both have them.
        scratch: A folder for differences that are too large for the memory.
    """
    shared = [name for name in names if name in result and name in other]
    if not shared:
        raise InputError(
            f"A {result.attrs['method']} result and a {other.attrs['method']} result have nothing"
            " in common. Compare results of one method."
        )
    result, other = _aligned(result, other)
    variables, figures = _subtracted(result, other, shared, scratch)
    findings = Comparison(
        method_compared=result.attrs["method"], figures=figures, **_modules_by_kind(result, other)
    )
    checks = [
        *inherited_checks(result, "the first result"),
        *inherited_checks(other, "the second result"),
        *_tube_notes(findings),
    ]
    summary = findings.summary()
    found = find_changes(result, other)
    if found:
        variables |= found.variables
        summary |= WithChanges(changes=found.changes).summary()
        checks += found.checks
    else:
        checks += _large_differences(findings)
    return result_dataset("comparison", variables, result.coords, summary, checks)


def _subtracted(
    result: xr.Dataset, other: xr.Dataset, names: list[str], scratch: Output | None
) -> tuple[dict[str, xr.Variable], dict[str, Difference]]:
    """Return the differences of two aligned results and their statistics, by variable."""
    days = _days_between(result, other)
    sums = defaultdict(list)

    def differences(mirrors: dict[str, slice]) -> dict[str, xr.Variable]:
        first = result.isel(mirrors)
        second = _on_cells_of(result, other.isel(mirrors))
        first_alike = _combined_like(first, model=second)
        second_alike = _combined_like(second, model=first)
        found = _differences(first_alike, second_alike, names, days)
        for name, difference in found.items():
            sums[name].append(_sums(difference.values, name, first, second))
        return found

    label = next((label for label in LABELS if label in result.dims), None)
    if label:
        count = result.sizes[label]
        # The stack takes its shapes from the first mirror, and starts with copies of that.
        stack = Stack(differences({label: slice(0, 1)}), count, scratch)
        for start in range(1, count, AT_ONCE):
            end = min(start + AT_ONCE, count)
            stack.put(range(start, end), differences({label: slice(start, end)}))
        variables = stack.variables()
    else:
        variables = differences({})
    figures = {
        name: _statistics(difference.attrs.get("units", ""), sums[name])
        for name, difference in variables.items()
    }
    return variables, figures


def _large_differences(findings: Comparison) -> Iterator[Check]:
    """Note the variables that differ by more than their uncertainty explains.

    That is no doubt: between two dates, the difference is what was to be measured.
    """
    for name, figure in findings.figures.items():
        if figure.stated_uncertainty and figure.rms > SIGNIFICANT * figure.stated_uncertainty:
            ratio = figure.rms / figure.stated_uncertainty
            message = f"{name} differs by {ratio:.1f} times the stated uncertainty."
            yield Check(
                "difference-significant", "note", message, (name,), value=ratio, limit=SIGNIFICANT
            )


def _tube_notes(findings: Comparison) -> Iterator[Check]:
    """Name the modules whose difference is not that of the mirrors alone."""
    combined = tuple(findings.combined_deviation)
    if combined:
        message = (
            f"For {listing(combined)}, both sides are the combined deviation of mirror and"
            " absorber."
        )
        yield Check("compared-combined", "note", message, combined)
    unlike = tuple(findings.unlike)
    if unlike:
        message = (
            f"For {listing(unlike)}, only one side holds the absorber's offset, so the difference"
            " holds it too."
        )
        yield Check("compared-unlike", "note", message, unlike)


def as_predicted(model: xr.Dataset, result: xr.Dataset) -> xr.Dataset:
    """Return the normals that a tracking model predicts from a result's commanded ones.

    They come as a result that can be compared with that one, and carry the model's verdict.
    """
    if "commanded_normal" not in result:
        raise InputError(
            "A tracking model can be compared only with a result of the heliostat or the beam"
            " method."
        )
    commanded = result["commanded_normal"]
    azimuth, elevation = azimuth_elevation(commanded.values)
    normals, sigma = predicted(model, result["heliostat"].values, azimuth, elevation)
    variables = {
        "normal": commanded.copy(data=normals),
        "normal_uncertainty": (str(commanded.dims[0]), 1e3 * sigma),
    }
    return xr.Dataset(variables, attrs=result.attrs | {"summary": model.attrs["summary"]})


def _is_combined(data: xr.Dataset) -> Array:
    """Return, for each module, whether its SDX holds the tube's offset too."""
    if "combined" not in data:
        return np.zeros(data.sizes.get("module", 0), bool)
    return np.asarray(data["combined"].values == 1)


def _knows_tube(data: xr.Dataset) -> Array:
    """Return, for each module, whether the result gives the tube's offset by itself."""
    if "absorber_dx" not in data:
        return np.zeros_like(_is_combined(data))
    return np.asarray(data["absorber_dx"].notnull().any("y"))


def _modules_by_kind(result: xr.Dataset, other: xr.Dataset) -> dict[str, list[str]]:
    """Return the fields of `Comparison` that list modules with a combined deviation.

    A module that is combined in either result is listed under ``combined_deviation`` if both
    results can give it so. Otherwise it is listed under ``unlike``, provided that both measured it.
    """
    either_is_combined = _is_combined(result) | _is_combined(other)
    if not either_is_combined.any():
        return {}
    can_combine = [_is_combined(data) | _knows_tube(data) for data in (result, other)]
    both_can_combine = np.all(can_combine, axis=0)
    both_measured = np.all([data["sdx_rms"].notnull() for data in (result, other)], axis=0)
    ids = result["module"].values
    return {
        "combined_deviation": ids[either_is_combined & both_can_combine].tolist(),
        "unlike": ids[either_is_combined & ~both_can_combine & both_measured].tolist(),
    }


def _combined_like(data: xr.Dataset, model: xr.Dataset) -> xr.Dataset:
    """Return ``data`` with its tubes' offsets added to SDX, wherever ``model`` is combined."""
    is_wanted = _is_combined(model) & _knows_tube(data)
    if not is_wanted.any():
        return data
    trough = TroughModel.of(model)
    focal_length = trough.focal_length_m
    assumed_offset = np.array(trough.evaluation.absorber_offset_m)
    x = data["x"].values
    offsets_mm = np.stack([data["absorber_dx"].values, data["absorber_dz"].values], axis=-1)
    of_tubes = tube_deviation(x, focal_length, offsets_mm[:, :, None] / 1e3, assumed_offset)
    added_mrad = np.where(is_wanted[:, None, None], 1e3 * of_tubes, 0).astype("f4")
    sdx = data["sdx"].values + added_mrad
    sdx_rms = np.sqrt(finite_mean(sdx**2, (1, 2)))
    changed = {
        "sdx": sdx,
        "fdx": data["fdx"].values + focus_deviation(added_mrad, x, focal_length).astype("f4"),
        "sdx_rms": np.where(is_wanted, sdx_rms, data["sdx_rms"].values),
    }
    return data.assign({name: data[name].copy(data=values) for name, values in changed.items()})


def _days_between(result: xr.Dataset, other: xr.Dataset) -> float:
    """Return how many days later ``result`` was measured, or 0 if either has no time."""
    later = _Dated.of(result).time
    earlier = _Dated.of(other).time
    return (later - earlier) / timedelta(days=1) if later and earlier else 0.0


def _aligned(result: xr.Dataset, other: xr.Dataset) -> tuple[xr.Dataset, xr.Dataset]:
    """Return both with only the mirrors or frames that they share, in the order of ``result``."""
    labels = [label for label in LABELS if label in result.dims]
    if "centroid" in result:
        labels.append("frame")
    for label in labels:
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
        result = result.sel({label: shared})
        other = other.sel({label: shared})
    both_have_facets = "facet" in result.dims and "facet" in other.dims
    if both_have_facets and other.sizes["facet"] != result.sizes["facet"]:
        raise InputError(
            "The two results have different numbers of facets. Compare results of the same design."
        )
    return result, other


def _on_cells_of(result: xr.Dataset, other: xr.Dataset) -> xr.Dataset:
    """Return ``other`` on the cells of ``result``, by the nearest within one cell's size."""
    for axis in PLACES:
        if axis in result.dims and axis in other.dims:
            cell = max(np.diff(data[axis]).max(initial=1e-6) for data in (result, other))
            other = other.reindex({axis: result[axis]}, method="nearest", tolerance=cell)
    return other


def _differences(
    first: xr.Dataset, second: xr.Dataset, names: list[str], days: float
) -> dict[str, xr.Variable]:
    """Subtract the variables that have the same shape, and derive a soiling rate over ``days``."""
    found = {
        name: _difference(first[name], second[name])
        for name in names
        if first[name].shape == second[name].shape
    }
    if "cleanliness" in found and abs(days) > LEAST_DAYS:
        rate = -finite_mean(found["cleanliness"].values, (1, 2)) / days
        found["soiling_rate"] = variable("module", rate, "1/day", "cleanliness lost per day")
    return found


def _difference(first: xr.DataArray, second: xr.DataArray) -> xr.Variable:
    """Return first minus second, or the distance between points or the angle between normals."""
    if first.name == "centroid":
        distances = length(first.values - second.values)
        return variable("frame", 1e3 * distances, "mm", "distance between")
    if "enu" in first.dims:  # a unit vector, as east, north and up
        angles = angle_between(first.values, second.values)
        return variable(str(first.dims[0]), 1e3 * angles, "mrad", "angle between")
    with np.errstate(invalid="ignore"):
        values = first.values - second.values
    return xr.Variable(first.dims, values, first.attrs | {"long_name": "first minus second"})


def _sums(difference: Array, name: str, *results: xr.Dataset) -> _Sums:
    """Sum up one variable's differences, and the uncertainties that the results state for them."""
    is_known = np.isfinite(difference)
    values = difference[is_known].astype(float)
    key = "slope_uncertainty" if name.startswith("slope_") else f"{name}_uncertainty"
    # A centroid's uncertainty is in metres along each of two axes, and its difference in mm.
    to_difference_unit = 1e3 * np.sqrt(2) if name == "centroid" else 1.0
    stated = []
    for data in results:
        if key in data:
            sigmas = to_difference_unit * data[key].values[is_known]
            stated.append((int(np.isfinite(sigmas).sum()), np.nansum(sigmas**2, dtype=float)))
    return _Sums(np.abs(values).max(initial=0), len(values), values.sum(), values @ values, stated)


def _statistics(units: str, parts: Sequence[_Sums]) -> Difference:
    """Return one variable's statistics from its sums over all parts of the field."""
    count = sum(part.number for part in parts)
    total = np.sum([part.total for part in parts])
    squares = np.sum([part.squares for part in parts])
    with np.errstate(invalid="ignore"):
        stated_uncertainty = np.nan
        if parts[0].stated:
            stated_counts, stated_squares = np.sum([part.stated for part in parts], axis=0).T
            stated_uncertainty = np.sqrt((stated_squares / stated_counts).sum())
        return Difference(
            units=units,
            count=count,
            mean=total / count,
            rms=np.sqrt(squares / count),
            largest=max(part.largest for part in parts) if count else np.nan,
            stated_uncertainty=stated_uncertainty,
        )
