"""Build one mirror's variables in a result: its maps, and the means that stand for it."""

import numpy as np
import xarray as xr

from skymetrology.files.results import variable
from skymetrology.findings.trough_figures import panel_means
from skymetrology.numeric import Array, finite_mean
from skymetrology.plant.mirror import Grid
from skymetrology.processor.soiling.maps import Maps

# Dust lies in patches, so this many square metres of mirror count as one sample of it.
DUST_PATCH = 2.0


def mirror_variables(
    maps: Maps, grid: Grid, panels: int, is_washed: Array, cell_area: float
) -> dict[str, xr.Variable]:
    """Return the variables of one mirror, with a first dimension of length 1.

    ``is_washed`` (y, x) marks a strip that was cleaned for the calibration. It is on the maps, but
    is left out of the mirror's mean.

    A cell's cleanliness is "given" if it is certain enough. Otherwise the maps show only an upper
    bound. Such cells count in the means with their best estimate, since they are the dirtiest.
    """
    is_glass = grid.facet >= 0
    stands_for_it = is_glass & ~is_washed
    if not stands_for_it.any():
        stands_for_it = is_glass
    mean, mean_sigma = _mean(maps, stands_for_it, cell_area)
    given = np.where(maps.is_given, maps.cleanliness, np.nan)
    given_sigma = np.where(maps.is_given, maps.sigma, np.nan)

    def on_map(values: Array, meaning: str) -> xr.Variable:
        return variable("module y x", values[None], "1", meaning)

    def of_mirror(value: Array | float, meaning: str) -> xr.Variable:
        return variable("module", np.array([value], float), "1", meaning)

    by_panel = panel_means(maps.cleanliness[None], grid, panels)
    return {
        "cleanliness": on_map(given, "specular reflectance over the clean mirror's"),
        "cleanliness_uncertainty": on_map(given_sigma, "of cleanliness"),
        "cleanliness_at_most": on_map(
            maps.at_most, "a 95 % bound, where the photos give no more than that"
        ),
        "outside_calibration": on_map(
            (maps.outside > 0).astype("i1"), "1 where the calibration was extrapolated"
        ),
        "shaded": on_map(
            (maps.shaded > 0).astype("i1"), "1 where the photos show a shadow that was not listed"
        ),
        "cleanliness_mean": of_mirror(
            mean, "over the measured and the bounded cells, without a cleaned strip"
        ),
        "cleanliness_mean_uncertainty": of_mirror(mean_sigma, "of cleanliness_mean"),
        "panel_cleanliness": variable("module panel", by_panel, "1", "mean"),
        "measured_share": of_mirror(maps.is_given[is_glass].mean(), "of the mirror's area"),
        "bounded_share": of_mirror(
            np.isfinite(maps.at_most)[is_glass].mean(), "of its area that has only a bound"
        ),
        "dust_brightness": of_mirror(
            finite_mean(maps.scattering), "of its dust, over that of the calibration's"
        ),
    }


def _mean(maps: Maps, wanted: Array, cell_area: float) -> tuple[float, float]:
    """Return the mean cleanliness of the wanted cells, and its uncertainty.

    That holds the error which the cells share, that of the bounded ones, and the chance that the
    unseen part of the mirror is unlike the rest. The last is the error of a sample from a finite
    population: the spread times √(unseen share / number of independent patches seen).
    """
    is_known = wanted & np.isfinite(maps.cleanliness)
    if not is_known.any():
        return np.nan, np.nan
    values = maps.cleanliness[is_known]
    shared = maps.common_sigma[is_known].mean()
    of_bounded = np.where(maps.is_given, 0, maps.sigma)[is_known].mean()
    unseen_share = 1 - is_known.sum() / wanted.sum()
    patches = max(is_known.sum() * cell_area / DUST_PATCH, 1)
    of_unseen = values.std() * np.sqrt(unseen_share / patches)
    sigma = np.sqrt(shared**2 + of_bounded**2 + of_unseen**2)
    return float(values.mean(dtype=float)), float(sigma)
