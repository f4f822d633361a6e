"""Each collector's offset and twist, from the tracking deviations of its modules.

A collector is the trough modules on one drive, and a module's tracking deviation is its true
elevation less the listed one. The offset is the mean of these, which the control room can correct.
The twist is how much they grow from the drive to the collector's ends. A visit is one pass of the
camera over a module. Angles are in mrad.

The unbalance is the part of a twist that comes from weight off the collector's axis, and so changes
with the elevation. A truth holds the known faults of a simulated plant, in the form of a result.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import xarray as xr

from skymetrology.files.results import variable
from skymetrology.numeric import Array, finite_mean
from skymetrology.plant.collectors import Collectors

# The scatter of modules about their collector's mean, where too few were measured to tell.
USUAL_SCATTER_MRAD = 1.5
# With so many degrees of freedom, a measured scatter is worth more than the usual one.
LEAST_FREEDOM = 4
# The least spread of the modules' places, in half collectors. With less, a twist is a guess.
LEAST_LEVER = 0.1
# Visits are sorted by their elevation into bands of this width. That is an hour of tracking, within
# which the twist hardly changes.
ELEVATION_BAND_DEG = 15.0
# The least spread of cos(elevation) for fitting an unbalance. Two passes 15° apart near the zenith
# exceed it.
LEAST_TORQUE_SPREAD = 0.1


def collector_coordinates(collectors: Collectors) -> dict[str, xr.Variable]:
    """Return the coordinates that say of each module in a result where it belongs."""
    names = np.array(collectors.names, str)[collectors.of_module]
    loops = np.array(collectors.loops, str)[collectors.of_module]
    return {
        "module_collector": variable("module", names, "", "the collector that it is part of"),
        "module_loop": variable("module", loops, "", "its loop; empty if that is not known"),
        "from_drive": variable("module", collectors.from_drive, "m", "of its middle, along +y"),
    }


@dataclass(frozen=True)
class Grouping:
    """Which modules of a result make up each collector, in the order of the layout."""

    names: Array  # (collector,)
    of_module: Array  # (module,): the number of its collector

    @classmethod
    def of(cls, result: xr.Dataset) -> Self:
        """Read the grouping. In a result that names no collectors, each module stands alone."""
        return cls.by(result.get("module_collector", result["module"]).values)

    @classmethod
    def by(cls, module_labels: Array) -> Self:
        """Gather the modules that have the same label, such as their loop's name."""
        labels = module_labels.tolist()
        numbers = {name: number for number, name in enumerate(dict.fromkeys(labels))}
        of_module = np.array([numbers[name] for name in labels], int)
        return cls(np.array(list(numbers), str), of_module)

    @property
    def sizes(self) -> Array:
        """The number of modules in each collector."""
        return np.bincount(self.of_module, minlength=len(self.names))

    def total(self, values: Array) -> Array:
        """Return each collector's sum of the finite ``values`` (module,)."""
        known = np.where(np.isfinite(values), values, 0.0)
        return np.bincount(self.of_module, known, minlength=len(self.names))

    def count(self, values: Array) -> Array:
        """Return how many of each collector's ``values`` (module,) are finite."""
        return self.total(np.isfinite(values)).astype(int)

    def mean(self, values: Array) -> Array:
        """Return each collector's mean of the finite ``values`` (module,), or NaN without any."""
        return _ratio(self.total(values), self.count(values))

    def largest(self, values: Array) -> Array:
        """Return each collector's largest finite value, or NaN without any."""
        largest = np.full(len(self.names), np.nan)
        np.fmax.at(largest, self.of_module, values)
        return largest

    def first(self, values: Array) -> Array:
        """Return the value of each collector's first module."""
        _, modules = np.unique(self.of_module, return_index=True)
        return np.asarray(values[modules])

    def centred(self, values: Array) -> Array:
        """Return the modules' values less their collector's mean."""
        return np.asarray(values - self.mean(values)[self.of_module])


@dataclass(frozen=True)
class ErrorShares:
    """The variances (module,) of the tracking deviations, by what shares the error."""

    whole: Array  # the sum of the three below
    common: Array  # shared by all drives; NaN if the result does not say
    collector: Array  # shared by the modules of one collector
    module: Array  # of each module alone

    @classmethod
    def of(cls, result: xr.Dataset) -> Self:
        """Read the shares. They are NaN for a module that was not measured, and for a truth.

        Where a result does not split its uncertainty, the whole counts both as the collector's
        and as the module's, so that neither an offset nor a twist claims too much.
        """
        is_measured = np.isfinite(result["tracking_deviation"].values)

        def variance(name: str) -> Array:
            sigma = result[name].values if name in result else np.nan
            return np.where(is_measured, sigma, np.nan) ** 2

        whole = variance("tracking_deviation_uncertainty")
        common = variance("tracking_common_uncertainty")
        collector = variance("tracking_collector_uncertainty")
        rest = whole - common - collector
        is_split = np.isfinite(rest)
        return cls(
            whole=whole,
            common=np.where(is_split, common, np.nan),
            collector=np.where(is_split, collector, whole),
            module=np.where(is_split, np.maximum(rest, 0), whole),
        )


def collector_variables(result: xr.Dataset) -> dict[str, xr.Variable]:
    """Return the offsets and twists on the dimension `collector`, with the loops and the counts."""
    grouping = Grouping.of(result)
    shares = ErrorShares.of(result)
    deviations = result["tracking_deviation"].values
    places = _places(result, grouping)
    twist, twist_sigma = _twist(grouping, places, deviations, shares.module)

    loops = (
        result["module_loop"].values if "module_loop" in result else np.full(len(deviations), "")
    )
    variables = {
        "collector_loop": _figure(
            grouping.first(loops), "", "its loop; empty if that is not known"
        ),
        "collector_modules": _figure(grouping.sizes, "1", "modules on its drive"),
        "collector_modules_measured": _figure(
            grouping.count(deviations), "1", "of those, measured"
        ),
        **_offsets(grouping, deviations, shares),
        "collector_twist": _figure(
            twist, "mrad", "fitted deviation at the ends less that at the drive"
        ),
        "collector_twist_uncertainty": _figure(twist_sigma, "mrad", "of collector_twist"),
    }
    if "pointing_error" in result:
        pointing = grouping.mean(result["pointing_error"].values)
        variables["collector_pointing_error"] = _figure(pointing, "mrad", "mean pointing_error")
    if "visit_elevation" in result:
        variables |= _twist_against_elevation(result, grouping, places, shares)
    return variables


def twist_by_chance(result: xr.Dataset) -> Array:
    """Return the standard deviation (collector,) of the twist that misaligned modules feign.

    It follows from the modules' scatter about the fitted lines, over the whole field.
    """
    grouping = Grouping.of(result)
    deviations = result["tracking_deviation"].values
    places = np.where(np.isfinite(deviations), _places(result, grouping), np.nan)
    twists = result["collector_twist"].values
    residuals = grouping.centred(deviations - twists[grouping.of_module] * places)
    scatter = _scatter(grouping, residuals, fitted=2)
    _, sigma = _twist(grouping, places, deviations, np.full(len(deviations), scatter**2))
    return sigma


def _figure(values: Array, units: str, meaning: str) -> xr.Variable:
    """Return a variable with one value for each collector."""
    return variable("collector", values, units, meaning)


def _ratio(numerator: Array, denominator: Array) -> Array:
    """Divide, with NaN and no warning where the denominator is not positive."""
    return np.asarray(numerator / np.where(denominator > 0, denominator, np.nan))


def _offsets(grouping: Grouping, deviations: Array, shares: ErrorShares) -> dict[str, xr.Variable]:
    """Return each collector's mean deviation, and its uncertainty: whole, common and relative.

    Only the errors of single modules average out. If n of N modules were measured, and modules
    scatter by s about their collector, the mean of all N is uncertain by a further s² (1/n − 1/N).
    """
    measured = grouping.count(deviations)
    common = grouping.mean(np.sqrt(shares.common))
    shared = grouping.mean(np.sqrt(shares.collector)) ** 2
    averaged = _ratio(grouping.mean(shares.module), measured)
    without_averaging = grouping.mean(shares.whole)
    of_measured = np.minimum(shared + averaged, without_averaging)

    unseen_share = 1 - measured / grouping.sizes
    scatter = _scatter(grouping, grouping.centred(deviations), fitted=1)
    of_unseen = _ratio(scatter**2 * unseen_share, measured)
    relative = np.sqrt(of_measured + of_unseen)
    whole = np.hypot(relative, np.nan_to_num(common))
    return {
        "collector_offset": _figure(grouping.mean(deviations), "mrad", "mean tracking_deviation"),
        "collector_offset_uncertainty": _figure(whole, "mrad", "of collector_offset, all told"),
        "collector_offset_common_uncertainty": _figure(
            common, "mrad", "the share common to all drives"
        ),
        "collector_offset_relative_uncertainty": _figure(
            relative, "mrad", "the share of this drive alone"
        ),
    }


def _scatter(grouping: Grouping, residuals: Array, fitted: int) -> float:
    """Return the standard deviation of the field's modules about a fit to each collector.

    ``fitted`` is the number of that fit's terms, which each collector loses as degrees of freedom.
    """
    freedom = np.maximum(grouping.count(residuals) - fitted, 0).sum()
    if freedom < LEAST_FREEDOM:
        return USUAL_SCATTER_MRAD
    return float(np.sqrt(np.nansum(residuals**2) / freedom))


def _places(result: xr.Dataset, grouping: Grouping) -> Array:
    """Return each module's distance from its drive, as a share of the way to the end."""
    if "from_drive" not in result:
        return np.zeros(result.sizes["module"])
    distances = np.abs(result["from_drive"].values)
    cells = result["y"].values
    half_cell = np.diff(cells).max(initial=0) / 2
    half_module = cells.max() + half_cell
    ends = grouping.largest(distances) + half_module
    return np.asarray(distances / ends[grouping.of_module])


def _twist(
    grouping: Grouping, places: Array, deviations: Array, variances: Array
) -> tuple[Array, Array]:
    """Return each collector's slope of the deviations over the places, and its uncertainty.

    The line is fitted without weights, so that a truth gives what a flawless measurement would.
    With the deviations d and the levers l, the places less their mean, the slope is Σ l·d / Σ l²,
    and its variance Σ l²·σ² / (Σ l²)². An error that a collector's modules share drops out, so the
    ``variances`` σ² are those of single modules.
    """
    levers = grouping.centred(np.where(np.isfinite(deviations), places, np.nan))
    has_lever = grouping.mean(levers**2) >= LEAST_LEVER**2
    leverage = np.where(has_lever, grouping.total(levers**2), np.nan)
    twist = grouping.total(levers * deviations) / leverage
    # This sum goes through the mean, so that it is NaN and not 0 where no variance is known.
    variance = grouping.mean(levers**2 * variances) * grouping.count(levers) / leverage**2
    return twist, np.sqrt(variance)


def _twist_against_elevation(
    result: xr.Dataset, grouping: Grouping, places: Array, shares: ErrorShares
) -> dict[str, xr.Variable]:
    """Return the twist in each band of elevations, and the part that an unbalance explains."""
    elevations = result["visit_elevation"].values
    deviations = result["visit_tracking_deviation"].values
    variances = _unshared_variances_of_visits(result, shares)
    bands = np.where(np.isfinite(deviations), np.round(elevations / ELEVATION_BAND_DEG), np.nan)
    visited_bands = np.unique(bands[np.isfinite(bands)])
    if not len(visited_bands):
        return {}

    by_band = []
    for band in visited_bands:
        is_in_band = bands == band
        mean_variances = _mean_of_visits(variances, is_in_band)
        twist, sigma = _twist(
            grouping,
            places,
            deviations=_mean_of_visits(deviations, is_in_band),
            variances=_ratio(mean_variances, is_in_band.sum(1)),
        )
        elevation = grouping.mean(_mean_of_visits(elevations, is_in_band))
        by_band.append((twist, sigma, np.where(np.isfinite(twist), elevation, np.nan)))
    twists, sigmas, seen_at = np.stack(by_band, -1)

    unbalance, unbalance_sigma = _unbalance(twists, sigmas, seen_at)
    dimensions = "collector elevation_band"
    middles = ELEVATION_BAND_DEG * visited_bands
    return {
        "elevation_band": variable(
            "elevation_band", middles, "deg", "middle of a band of elevations"
        ),
        "band_elevation": variable(
            dimensions, seen_at, "deg", "mean elevation of the passes in it"
        ),
        "band_twist": variable(
            dimensions, twists, "mrad", "collector_twist from those passes alone"
        ),
        "band_twist_uncertainty": variable(dimensions, sigmas, "mrad", "of band_twist"),
        "collector_unbalance": _figure(unbalance, "mrad", "the twist's factor of cos(elevation)"),
        "collector_unbalance_uncertainty": _figure(
            unbalance_sigma, "mrad", "of collector_unbalance"
        ),
    }


def _mean_of_visits(values: Array, is_chosen: Array) -> Array:
    """Return each module's mean of values (module, visit) over the chosen visits, or NaN."""
    return finite_mean(np.where(is_chosen, values, np.nan), axis=1)


def _unshared_variances_of_visits(result: xr.Dataset, shares: ErrorShares) -> Array:
    """Return what is left of each visit's variance (module, visit) without the shared errors.

    A single visit is never better than all visits of its module together.
    """
    if "visit_tracking_deviation_uncertainty" not in result:
        return np.full(result["visit_elevation"].shape, np.nan)
    shared = shares.whole - shares.module
    rest = result["visit_tracking_deviation_uncertainty"].values ** 2 - shared[:, None]
    return np.asarray(np.maximum(rest, shares.module[:, None]))


def _unbalance(twists: Array, sigmas: Array, elevations_deg: Array) -> tuple[Array, Array]:
    """Return each collector's unbalance and its uncertainty, from its twists (collector, band).

    The fit is twist = constant + unbalance · cos(elevation). A centre of gravity off the axis,
    along the optical axis, pulls with a torque of that form. Modules that were mounted askew add
    the same at every elevation, and go into the constant.
    """
    torques = np.cos(np.radians(elevations_deg))
    levers = torques - finite_mean(torques, 1)[:, None]
    has_lever = finite_mean(levers**2, 1) >= LEAST_TORQUE_SPREAD**2
    leverage = np.where(has_lever, np.nansum(levers**2, 1), np.nan)
    bands = np.isfinite(levers).sum(1)
    variance = finite_mean((levers * sigmas) ** 2, 1) * bands / leverage**2
    return np.nansum(levers * twists, 1) / leverage, np.sqrt(variance)
