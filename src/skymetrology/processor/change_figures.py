"""The figures by which each method tells whether a repair or a wash has helped.

An *assessor* takes a pair of results, before and after, and returns their figures with the
uncertainties. `changes` then decides which differences are significant.

A trough's *modules* form *collectors*, each turned by one drive, and those form *loops*. The
*intercept* is the share of the reflected light that hits the absorber tube. A collector's *offset*
is its mean tracking error, and its *twist* is how that error differs between its ends and its
drive. A module's *alignment* is its tracking error less its collector's mean. A heliostat facet's
*canting* is the error of its tilt.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from skymetrology.files.results import summary_of
from skymetrology.findings.changes import Overall
from skymetrology.findings.collectors import ErrorShares, Grouping, collector_variables
from skymetrology.findings.corrections import LARGEST_OFFSET_MRAD, offsets_in_effect
from skymetrology.findings.remedies import intercept_levels
from skymetrology.findings.trough_figures import tube_offset
from skymetrology.findings.trough_shape import TroughModel
from skymetrology.numeric import Array, finite_mean, length, rms

# The results before and after, of the same mirrors in the same order.
Pair = tuple[xr.Dataset, xr.Dataset]


@dataclass(frozen=True)
class Figure:
    """One quantity of some objects before and after, such as the offsets of collectors."""

    name: str
    subject: str  # what the objects are
    unit: str
    names: Array  # (object,)
    of_mirror: Array  # (mirror, any): the objects that each mirror is part of, or consists of
    values: Array  # (2, object): before and after, in `unit`
    independent_sigma: Array | float = 0.0  # (2, object): of the error that differs between objects
    common_sigma: Array | float = 0.0  # (2, object): of the error that all objects share
    ideal: float = 0.0  # zero, or infinity for a figure of which more is better


@dataclass(frozen=True)
class Assessment:
    """A method's figures for a pair of results."""

    mapped: Array  # (2, mirror): each mirror's value of the first overall figure
    overall: list[Overall]  # for the field as a whole
    figures: list[Figure]  # for single objects


def _both(pair: Pair, name: str) -> Array:
    """Return a variable of both results, as (2, ...)."""
    return np.array([result[name].values for result in pair], float)


def _both_have(pair: Pair, *names: str) -> bool:
    return all(name in result for result in pair for name in names)


def _whole_mirrors(result: xr.Dataset, label: str) -> tuple[Array, Array]:
    """Return `Figure.names` and `Figure.of_mirror` for a figure of whole mirrors."""
    return result[label].values, np.arange(result.sizes[label])[:, None]


def _parts(ids: Array, noun: str, parts: Array) -> tuple[Array, Array]:
    """Return `Figure.names` and `Figure.of_mirror` for a figure of panels or facets."""
    names = np.array([f"{mirror} {noun} {part}" for mirror in ids for part in parts])
    return names, np.arange(len(names)).reshape(len(ids), -1)


def of_troughs(pair: Pair) -> Assessment:
    """Assess the intercept, and what each remedy acts on.

    That is the collectors' offsets and twists, the modules' alignment, the tubes and the panels.
    """
    intercepts = 100 * _intercepts(pair)
    before, after = finite_mean(intercepts, 1)
    sigma = 100 * math.hypot(*map(_intercept_sigma, pair))
    overall = [Overall(figure="intercept", unit="%", before=before, after=after, uncertainty=sigma)]

    figures: list[Figure] = []
    if _both_have(pair, "tracking_deviation", "tracking_deviation_uncertainty"):
        figures += _of_tracking(pair)
        overall += _between_collectors(figures[0])
    return Assessment(intercepts, overall, [*figures, *_of_tubes(pair), *_of_panels(pair)])


def is_same_sun(pair: Pair) -> bool:
    """Return whether the intercepts of two trough results are for the same sun."""
    keys = {"sunshape", "circumsolar_ratio", "sun_sigma_mrad", "incidence_deg"}
    before, after = (TroughModel.of(result).evaluation.model_dump(include=keys) for result in pair)
    return before == after


def _intercepts(pair: Pair) -> Array:
    """Return both results' intercepts (2, module) for one and the same sun, or NaN.

    That sun is the later result's if the earlier can be recomputed for it, and else the earlier's.
    A result can be recomputed if it holds its mirrors' ``acceptance``, which is the share of each
    that hits the tube, by the angle of the incoming ray.
    """
    intercepts = _both(pair, "intercept")
    if is_same_sun(pair):
        return intercepts
    for changed, kept in ((0, 1), (1, 0)):
        if "acceptance" in pair[changed]:
            sun = TroughModel.of(pair[kept]).evaluation
            # The first level is the intercept as measured, before any remedy.
            intercepts[changed] = intercept_levels(pair[changed], sun)[:, 0]
            return intercepts
    return np.full_like(intercepts, np.nan)


def _intercept_sigma(result: xr.Dataset) -> float:
    """Return the uncertainty of the mean intercept that comes from the tracking's.

    It is how far the mean moves if all modules err alike by their uncertainty, or else if each
    collector errs independently, whichever is more.
    """
    if not {"acceptance", "tracking_deviation_uncertainty"} <= result.keys():
        return np.nan
    tracking = result["intercept_tracking"].values
    sigma = result["tracking_deviation_uncertainty"].values
    lower, middle, upper = (
        intercept_levels(result, tracking_mrad=tracking + step * sigma)[:, 0] for step in (-1, 0, 1)
    )
    grouping = Grouping.of(result)
    totals = np.array([grouping.total(lower - middle), grouping.total(upper - middle)])
    moves = totals / len(tracking)  # (2, collector): of the mean, as one collector errs each way
    alike = rms(moves.sum(1))
    independent = rms(length(moves))
    return max(alike, independent) if np.isfinite(sigma).any() else np.nan


def _of_tracking(pair: Pair) -> Iterator[Figure]:
    """Yield the collectors' offsets, and then their twists and the modules' alignment."""
    grouping = Grouping.of(pair[1])
    before, after = (xr.Dataset(collector_variables(result)) for result in pair)
    collectors = before, after
    offsets = Figure(
        name="offset",
        subject="collector",
        unit="mrad",
        names=grouping.names,
        of_mirror=grouping.of_module[:, None],
        values=np.array([offsets_in_effect(result) for result in collectors]),
        independent_sigma=_both(collectors, "collector_offset_relative_uncertainty"),
        common_sigma=np.nan_to_num(_both(collectors, "collector_offset_common_uncertainty")),
    )
    yield offsets
    yield replace(
        offsets,
        name="twist",
        values=_both(collectors, "collector_twist"),
        independent_sigma=_both(collectors, "collector_twist_uncertainty"),
        common_sigma=0.0,
    )

    has_neighbours = grouping.sizes[grouping.of_module] > 1
    deviations = _both(pair, "tracking_deviation")
    misalignments = np.array([grouping.centred(of_result) for of_result in deviations])
    yield Figure(
        "alignment",
        "module",
        "mrad",
        *_whole_mirrors(pair[1], "module"),
        values=np.where(has_neighbours, misalignments, np.nan),
        independent_sigma=np.sqrt([ErrorShares.of(result).module for result in pair]),
    )


def _between_collectors(offsets: Figure) -> list[Overall]:
    """Return the offsets' standard deviation, in which the error common to all drives has no part.

    A collector that was defocused or stuck in either result says nothing of the others' zeros.
    """
    is_working = (np.abs(offsets.values) <= LARGEST_OFFSET_MRAD).all(0)
    count = int(is_working.sum())
    if count < 2:
        return []
    before, after = offsets.values[:, is_working].std(1)
    sigmas = np.asarray(offsets.independent_sigma)[:, is_working]
    sigma = rms(np.hypot(*sigmas)) / np.sqrt(count)
    return [
        Overall(
            figure="offsets between collectors",
            unit="mrad",
            before=before,
            after=after,
            uncertainty=sigma,
        )
    ]


def _of_tubes(pair: Pair) -> Iterator[Figure]:
    """Yield the absorber tubes' distances from the focal line, if both results have them."""
    if not _both_have(pair, "absorber_dx_uncertainty", "absorber_dz_uncertainty"):
        return
    across = _both(pair, "absorber_dx_uncertainty")
    up = _both(pair, "absorber_dz_uncertainty")
    yield Figure(
        "tube offset",
        "module",
        "mm",
        *_whole_mirrors(pair[1], "module"),
        values=np.array([tube_offset(result) for result in pair]),
        independent_sigma=finite_mean(np.fmax(across, up), -1),
    )


def _of_panels(pair: Pair) -> Iterator[Figure]:
    """Yield the panels' RMS slope deviations, if both results have them for the same panels.

    An error changes an RMS by at most its own RMS, which is taken as two standard deviations. A
    module is left out if its slopes are ``combined`` with the tube's offset in only one result.
    """
    before, after = pair
    if not _both_have(pair, "panel_sdx_rms") or before.sizes["panel"] != after.sizes["panel"]:
        return
    is_alike = np.asarray(before.get("combined", 0)) == np.asarray(after.get("combined", 0))
    values = np.where(np.reshape(is_alike, (-1, 1)), _both(pair, "panel_sdx_rms"), np.nan)
    cell_sigmas = np.array([_cell_sigma(result) for result in pair])
    yield Figure(
        "slope deviation",
        "panel",
        "mrad",
        *_parts(after["module"].values, "panel", after["panel_name"].values),
        values=values.reshape(2, -1),
        independent_sigma=np.repeat(cell_sigmas / 2, after.sizes["panel"], axis=1),
    )


def _cell_sigma(result: xr.Dataset) -> Array:
    """Return the uncertainty (module,) in mrad of one cell of the slope deviation SDX.

    It comes from the result's error budget. Only a result without one has its large maps read.
    """
    if "sdx_variance" in result:
        return np.asarray(np.sqrt(result["sdx_variance"].values.sum(1)))
    if "sdx_uncertainty" in result:
        return np.array([rms(cells.values) for cells in result["sdx_uncertainty"]])
    return np.full(result.sizes["module"], np.nan)


def of_heliostats(pair: Pair) -> Assessment:
    """Assess each heliostat's tracking offset, and each facet's canting."""
    _, after = pair
    tracking = Figure(
        "tracking offset",
        "heliostat",
        "mrad",
        *_whole_mirrors(after, "heliostat"),
        values=_both(pair, "tracking_offset"),
        independent_sigma=_both(pair, "normal_uncertainty"),
    )
    figures = [tracking]
    overall = [_rms_of(tracking)]
    if _both_have(pair, "canting", "canting_uncertainty"):
        canting = Figure(
            "canting",
            "facet",
            "mrad",
            *_parts(after["heliostat"].values, "facet", after["facet"].values),
            values=length(_both(pair, "canting")).reshape(2, -1),
            independent_sigma=_both(pair, "canting_uncertainty").max(-1).reshape(2, -1),
        )
        figures.append(canting)
        overall.append(_rms_of(canting))
    return Assessment(tracking.values, overall, figures)


def _rms_of(figure: Figure) -> Overall:
    """Return a figure's RMS over the objects that both results measured.

    Their errors may be largely common, so they are not averaged down.
    """
    in_both = np.isfinite(figure.values).all(0)
    before, after = map(rms, figure.values[:, in_both])
    sigma = math.hypot(*map(rms, np.asarray(figure.independent_sigma)[:, in_both]))
    return Overall(
        figure=f"{figure.name}, RMS",
        unit=figure.unit,
        before=before,
        after=after,
        uncertainty=sigma,
    )


def of_soiling(pair: Pair) -> Assessment:
    """Assess the cleanliness of loops and of mirrors.

    Most of its error is the calibration's, which all share.
    """
    _, after = pair
    cleanliness = 100 * _both(pair, "cleanliness_mean")
    sigmas = 100 * np.array([_cleanliness_sigma(result) for result in pair])
    of_mirrors = Figure(
        "cleanliness",
        "mirror",
        "%",
        *_whole_mirrors(after, "module"),
        values=cleanliness,
        common_sigma=sigmas,
        ideal=np.inf,
    )
    figures = [of_mirrors]

    if "module_loop" in after and all(after["module_loop"].values):
        loops = Grouping.by(after["module_loop"].values)
        of_loops = Figure(
            "cleanliness",
            "loop",
            "%",
            loops.names,
            loops.of_module[:, None],
            values=np.array([loops.mean(of_result) for of_result in cleanliness]),
            common_sigma=np.array([loops.mean(of_result) for of_result in sigmas]),
            ideal=np.inf,
        )
        figures.insert(0, of_loops)
    earlier, later = finite_mean(cleanliness, 1)
    sigma = np.hypot(*finite_mean(sigmas, 1))
    overall = Overall(
        figure="cleanliness", unit="%", before=earlier, after=later, uncertainty=sigma
    )
    return Assessment(cleanliness, [overall], figures)


def _cleanliness_sigma(result: xr.Dataset) -> Array:
    """Return the uncertainty of each mirror's mean.

    Older results state only the uncertainty of one cell of the map, which is at least as large.
    """
    if "cleanliness_mean_uncertainty" in result:
        return np.asarray(result["cleanliness_mean_uncertainty"].values)
    return np.full(result.sizes["module"], summary_of(result).get("cleanliness_uncertainty"), float)


# Each method's assessor, by a variable that its results have for every mirror that was measured.
ASSESSORS: dict[str, Callable[[Pair], Assessment]] = {
    "intercept": of_troughs,
    "tracking_offset": of_heliostats,
    "cleanliness_mean": of_soiling,
}
