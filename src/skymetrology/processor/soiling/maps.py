"""Map one mirror's cleanliness and its uncertainty, from the photos that show it.

A mirror is divided into cells, and a reading, or view, is the brightness ("signal") of one cell in
one photo. The readings give the dust's optical depth ("depth"), and the depth gives the
cleanliness. A cell whose cleanliness is too uncertain gets only an upper bound.
"""

from dataclasses import dataclass
from datetime import date, timedelta
from typing import NamedTuple, Self

import numpy as np

from skymetrology.files.sections.soiling import SoilingSection
from skymetrology.numeric import Array
from skymetrology.optics.dust_layer import cleanliness
from skymetrology.optics.mie import Dust
from skymetrology.optics.sky import PerezSky
from skymetrology.plant.grids import Grids
from skymetrology.plant.sightlines import Mirrors
from skymetrology.plant.site import Site
from skymetrology.processor.soiling.adjustment import DAMPING, summed_by
from skymetrology.processor.soiling.fitting import (
    LARGEST_SKY_SIGMA,
    DayModel,
    FittedViews,
    fit_views,
)
from skymetrology.processor.soiling.inversion import FREEDOM, Posterior, solve_map
from skymetrology.processor.soiling.model import Model
from skymetrology.processor.soiling.observe import Observation
from skymetrology.processor.soiling.readings import ObservedPhotos
from skymetrology.processor.soiling.screening import FOREIGN
from skymetrology.processor.soiling.views import Strips, sky_covariance

# A cell whose cleanliness is less certain than this gets only a bound.
LARGEST_UNCERTAINTY = 0.05
# A cell is cleaner than its bound with this chance. A normal variable exceeds its mean by
# `BOUND_SIGMAS` standard deviations with the same chance.
BOUND_CHANCE = 0.05
BOUND_SIGMAS = 1.645
# Assumed: the model of a thin layer misses the sunlight of real dust by this share.
LAYER_SIGMA = 0.03
# These changes of a depth are tried, to see which one that error could hide.
TRIED_STEPS = (0.01, 0.03, 0.06, 0.1, 0.15)
# A cell needs this many readings for their misfit to mean something.
LEAST_COMPARED = 3


class Maps(NamedTuple):
    """What one mirror's photos say of its cells. Each is (y, x), and NaN where they say nothing."""

    cleanliness: Array  # the best estimate, also where it is too uncertain to be given
    sigma: Array  # its uncertainty
    common_sigma: Array  # the part of that which does not average out over the mirror
    at_most: Array  # the bound; NaN where the estimate is certain enough
    outside: Array  # 1 where most of what the estimate rests on lies outside the calibration
    misfit: Array  # the RMS of the cell's signals about the model, as a share of them
    shaded: Array  # 1 where a shadow took all of the cell's readings, and else 0
    scattering: Array  # how brightly the cell's dust scatters, over the calibration's

    @classmethod
    def blank(cls, shape: tuple[int, ...]) -> Self:
        """Return the maps of a mirror that no photo shows."""
        return cls(*np.full((len(cls._fields), *shape), np.nan, np.float32))

    @property
    def is_given(self) -> Array:
        """Which cells have a value in the result, and not merely a bound."""
        return np.asarray(np.isfinite(self.cleanliness) & np.isnan(self.at_most))

    @property
    def is_foreign(self) -> Array:
        """Which cells were seen, but look like no dusty mirror."""
        return np.asarray(np.isnan(self.cleanliness) & np.isfinite(self.misfit))


@dataclass(frozen=True)
class Mapper:
    """The task of the maps stage, which is called once for each mirror."""

    mirrors: Mirrors
    grids: Grids
    dust: Dust
    site: Site
    days: dict[date, DayModel]
    strips: Strips
    options: SoilingSection

    def __call__(self, observations: list[Observation], skies: list[PerezSky], index: int) -> Maps:
        """Return the maps of mirror ``index``, from the photos that show it and the sky of each.

        Dust changes overnight, so days are not averaged: a cell takes the day with most views of
        it. The day that is surest would not do, since too thin a layer always seems surer.
        """
        photos = ObservedPhotos(observations, skies, self.mirrors, self.grids, self.dust)
        daily_maps = []
        merits = []
        for day, of_day in photos.by_day(self.site).items():
            maps, view_counts = self._of_day(of_day, self.days[day], index)
            daily_maps.append(maps)
            # A day that saw the cell in a shadow says more than one that did not see it.
            merits.append(view_counts + np.isfinite(maps.shaded) / 2)
        best_day = np.argmax(merits, axis=0)
        (layers,) = np.take_along_axis(np.array(daily_maps), best_day[None, None], axis=0)
        return Maps(*layers)

    def _of_day(self, photos: ObservedPhotos, day: DayModel, index: int) -> tuple[Maps, Array]:
        """Return one day's maps, and how many readings (y, x) each cell has."""
        options = self.options
        shape = self.grids.common.facet.shape
        hours = abs(photos.time - day.sky_time) / timedelta(hours=1)
        drift = min(options.sky_drift_per_hour * hours, LARGEST_SKY_SIGMA)
        sky_prior = day.sky_change_covariance + sky_covariance(drift)
        fitted = fit_views(photos, [index], day, self.strips, sky_prior)

        maps = Maps.blank(shape)
        view_counts = np.zeros(shape)
        if fitted is None:
            return maps, view_counts
        maps.shaded.flat[fitted.shaded % self.grids.size] = 1
        # A misfit without a cleanliness is what `Maps.is_foreign` looks for.
        maps.misfit.flat[fitted.foreign % self.grids.size] = FOREIGN
        if not len(fitted.views):
            return maps, view_counts
        np.add.at(view_counts.reshape(-1), fitted.views.readings.cells % self.grids.size, 1)
        posterior = solve_map(fitted.model, fitted.adjusted.noise, shape, options.readings_as_one)
        for layer, values in zip(maps, _cell_values(fitted, posterior, options), strict=True):
            layer.flat[posterior.cells % self.grids.size] = values
        return maps, view_counts


def _cell_values(fitted: FittedViews, posterior: Posterior, options: SoilingSection) -> Maps:
    """Return the values of the posterior's cells with all their errors, each layer as (cell,)."""
    model = fitted.model
    adjusted = fitted.adjusted
    cell = np.searchsorted(posterior.cells, model.cells)
    depth = posterior.mean
    residuals = model.residuals(depth[cell])
    slopes = model.slopes(depth[cell])
    # Student's weights keep a mast's image in one photo from speaking against the model.
    weights = model.weights(adjusted.noise)
    weights *= (FREEDOM + 1) / (FREEDOM + weights * residuals**2)
    information = np.bincount(cell, weights * slopes**2)

    # An error in the logarithm of one signal moves its cell's depth by this factor.
    depth_by_signal = weights * slopes / (information + DAMPING)[cell]
    jacobian = fitted.unknowns.jacobian(model, depth[cell])
    depth_by_unknown = summed_by(cell, depth_by_signal[:, None] * jacobian, len(depth))
    # The uncertainty of the fitted light and kind of dust carries over to each cell's depth.
    common_sigma = np.sqrt(((depth_by_unknown @ adjusted.covariance) * depth_by_unknown).sum(1))
    # A photo's readings of a small patch of the mirror share an error, which neighbouring cells
    # cannot average out.
    patch_sigma = adjusted.patch_sigma * np.sqrt(np.bincount(cell, depth_by_signal**2))
    may_be_thicker = _hidden_depth(model, cell, depth, weights, sense=1)
    may_be_thinner = _hidden_depth(model, cell, depth, weights, sense=-1)
    local_sigma = np.sqrt(posterior.sigma**2 + patch_sigma**2 + may_be_thicker**2)

    value = cleanliness(depth, *options.incidence)
    angle, exponent = options.incidence
    # The cleanliness is exp(−2 · depth / cos(angle)^exponent), and this is minus its derivative.
    loss_per_depth = value * 2 / np.cos(angle) ** exponent
    is_certain = loss_per_depth * local_sigma < LARGEST_UNCERTAINTY
    systematic_sigma = np.sqrt(common_sigma**2 + patch_sigma**2 + may_be_thinner**2)
    least_depth = posterior.quantile(BOUND_CHANCE) - BOUND_SIGMAS * systematic_sigma
    bound = cleanliness(least_depth, *options.incidence).clip(max=1)

    view_counts = np.bincount(cell)
    mean_square = np.bincount(cell, weights * residuals**2) / np.bincount(cell, weights)
    # The cell's own depth has used up one degree of freedom.
    misfit = np.sqrt(mean_square * view_counts / np.maximum(view_counts - 1, 1))
    outside_information = np.bincount(cell, weights * slopes**2 * model.is_outside)
    log_brightness = fitted.unknowns.corrections(adjusted.values)["sun"]
    return Maps(
        cleanliness=value,
        sigma=loss_per_depth * np.hypot(local_sigma, common_sigma),
        common_sigma=loss_per_depth * common_sigma,
        at_most=np.where(is_certain, np.nan, bound),
        outside=outside_information > information / 2,
        misfit=np.where(view_counts >= LEAST_COMPARED, misfit, np.nan),
        shaded=np.zeros(len(depth)),
        scattering=np.exp(np.bincount(cell, log_brightness) / view_counts),
    )


def _hidden_depth(model: Model, cell: Array, depth: Array, weights: Array, sense: int) -> Array:
    """Return how much thicker (``sense`` 1) or thinner (−1) each cell's dust could be unnoticed.

    That is the change of depth which moves its signals as far as the model's error does. This
    error is alike in neighbouring cells, so they cannot help. Near the signal's maximum the slope
    would mislead, so other depths are tried, and the answer is interpolated between them.
    """
    residuals = model.residuals(depth[cell])
    sunlight = model.sunlight(depth[cell])
    model_errors = LAYER_SIGMA * sunlight / (sunlight + model.skylight(depth[cell]))
    allowed_change = np.sqrt(np.bincount(cell, weights * model_errors**2))

    hidden = np.zeros(len(depth))
    last_change = np.zeros(len(depth))
    last_step = 0.0
    for step in TRIED_STEPS:
        differences = model.residuals(depth[cell] + sense * step) - residuals
        change = np.sqrt(np.bincount(cell, weights * differences**2))
        change = np.maximum(change, last_change + 1e-9)  # it must rise, to be interpolated
        allowed_share = (allowed_change - last_change) / (change - last_change)
        hidden += (step - last_step) * allowed_share.clip(0, 1)
        last_step = step
        last_change = change
    return hidden
