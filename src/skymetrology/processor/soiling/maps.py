"""One mirror's cleanliness from the photos that show it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import date, datetime, timedelta
from typing import NamedTuple

import numpy as np

from skymetrology.files.sections.soiling import SoilingSection
from skymetrology.numeric import Array
from skymetrology.optics.dust_layer import cleanliness
from skymetrology.optics.mie import Dust
from skymetrology.optics.sky import PerezSky
from skymetrology.plant.grids import Grids
from skymetrology.plant.sightlines import Mirrors
from skymetrology.plant.site import Site
from skymetrology.processor.soiling.adjustment import DAMPING, Adjusted, Unknowns, adjust, summed_by
from skymetrology.processor.soiling.inversion import FREEDOM, Posterior, solve_map
from skymetrology.processor.soiling.model import SKY_ORDERS, Calibration, Model, counted_by
from skymetrology.processor.soiling.observe import Observation
from skymetrology.processor.soiling.readings import Flight, Readings
from skymetrology.processor.soiling.views import (
    FOREIGN,
    KIND_SIGMA,
    Anchor,
    Strips,
    Views,
    sky_covariance,
)

LARGEST_UNCERTAINTY = 0.05  # of a cell; beyond it the photos give only a bound
BOUND_CHANCE, BOUND_SIGMAS = 0.05, 1.645  # that a cell is cleaner than its bound
SKY_SIGMA = 0.01  # of the sky's brightness, where it is freshly calibrated
LARGEST_SKY_SIGMA = 0.2  # however old the calibration
FITTED_BLOCKS = (200, 900)  # in the first fit and in the second; a trough module has 800
LAYER_SIGMA = 0.03  # assumed: the share by which a thin layer's model misses the light of real dust
TRIED_STEPS = (0.01, 0.03, 0.06, 0.1, 0.15)  # of depth
LEAST_COMPARED = 3  # readings of a cell, for their misfit to mean something


@dataclass(frozen=True)
class Day:
    """What one day's photos are evaluated with."""

    calibration: Calibration
    sky_scale: (
        float | None
    )  # the sky's brightness over the calibration's, if a cleaned strip shows it
    sky_time: datetime  # when that brightness was last seen
    gain: float = 1.0  # the photos' brightness over what their exposures say, where that is wrong beyond doubt
    spots: Sequence[
        Anchor
    ] = ()  # that were read on this day, and that its calibration has borne out
    # How the sky's shape had changed by then, in the terms of `sky_basis`:
    sky_change: Array = field(default_factory=lambda: np.zeros(len(SKY_ORDERS)))
    sky_change_covariance: Array = field(default_factory=lambda: sky_covariance(SKY_SIGMA))


class Maps(NamedTuple):
    """What one mirror's photos say of its cells. Each is (y, x), and NaN where they say nothing."""

    cleanliness: Array  # the best estimate, also where it is too uncertain to be given
    sigma: Array
    common_sigma: Array  # the part of it that does not average out over the mirror
    at_most: Array  # the bound; NaN where the estimate is certain enough
    outside: Array  # 1 where most of what it rests on lies outside the calibration
    misfit: Array  # the RMS of its signals about the model, as a share of them
    shaded: Array  # 1 where a shadow took all of its readings, and else 0
    scattering: Array  # how brightly its dust scatters, over the calibration's

    @classmethod
    def blank(cls, shape: tuple[int, ...]) -> "Maps":
        return cls(*np.full((len(cls._fields), *shape), np.nan, np.float32))

    @property
    def is_given(self) -> Array:
        return np.asarray(np.isfinite(self.cleanliness) & np.isnan(self.at_most))


@dataclass(frozen=True)
class Fitted:
    """The sunlit views of some mirrors, with the light and the dust's kind adjusted to them."""

    views: Views
    unknowns: Unknowns  # the sky's come first
    adjusted: Adjusted
    shaded: Array  # the cells that are seen only in a shadow
    foreign: Array  # those that no dust explains

    @property
    def model(self) -> Model:
        return self.unknowns.applied(self.views.model, self.adjusted.values)


def fit_views(
    flight: Flight, objects: Sequence[int], day: Day, strips: Strips, sky_prior: Array
) -> Fitted | None:
    """Adjust a day's model to the views of these mirrors; None if they have none that count.

    ``sky_prior`` is the covariance of the sky about the day's. The published model is too rough to tell
    anything from cells of unknown depth, so under it only the strip and the spots adjust it.
    """
    calibration = day.calibration
    readings = flight.readings(objects)
    is_clean = np.isin(readings.cells, strips.clean)
    readings = Readings.joined(
        readings[is_clean], counted_by(readings[~is_clean], calibration.model)
    )
    if not len(readings):
        return None
    model = Model.of(calibration, readings).scaled(sky=day.sky_scale or 1.0, sun=day.gain)
    views = Views(flight, readings, model)
    anchors = [*day.spots, Anchor.cleaned(strips.clean)]
    level_sigma = float(np.hypot(KIND_SIGMA, calibration.scale_uncertainty))
    unknowns = Unknowns.joined(
        [
            views.sky_unknowns(day.sky_change, sky_prior),
            views.kind_unknowns(dict.fromkeys(objects, level_sigma)),
            views.gain_unknowns(),
        ]
    )

    def adjusted_to(is_used: Array, start: Array, noise: float, blocks: int) -> Adjusted:
        chosen = np.flatnonzero(is_used)[views[is_used].is_fitted(anchors, blocks)]
        some, own = views[chosen], unknowns[chosen]
        sites = some.sites(anchors, own.applied(some.model, start), noise)
        free = 1.0 if calibration.model == "refined" else 1e-6
        return adjust(some.model, own, sites, some.patches, start, free)

    # Shadows spoil the fit, and a poor fit hides shadows. So each is done twice.
    no_sites = np.zeros(0)
    adjusted = Adjusted(
        unknowns.mean, unknowns.covariance, no_sites, no_sites, calibration.noise, 0.0
    )
    for blocks in FITTED_BLOCKS:
        corrected = unknowns.applied(model, adjusted.values)
        sky_sigma = float(np.sqrt(SKY_SIGMA**2 + adjusted.covariance[0, 0]))
        is_sunlit = ~views.is_shaded(corrected, adjusted.noise, sky_sigma, strips)
        is_used = is_sunlit.copy()
        if blocks == FITTED_BLOCKS[-1]:
            is_used &= ~views.is_foreign(corrected, adjusted.noise)
        if not is_used.any():
            break
        adjusted = adjusted_to(is_used, adjusted.values, adjusted.noise, blocks)
    shaded = np.setdiff1d(readings.cells, readings.cells[is_sunlit])
    foreign = np.setdiff1d(readings.cells[is_sunlit], readings.cells[is_used])
    return Fitted(views[is_used], unknowns[is_used], adjusted, shaded, foreign)


def with_sky_of_strips(day: Day, flight: Flight, objects: Sequence[int], strips: Strips) -> Day:
    """Return the day with the sky that its photos show in the mirrors that have a cleaned strip."""
    fitted = fit_views(flight, objects, day, strips, sky_covariance(LARGEST_SKY_SIGMA))
    if fitted is None:
        return day
    sky = slice(len(SKY_ORDERS))
    return replace(
        day,
        sky_change=fitted.adjusted.values[sky],
        sky_change_covariance=fitted.adjusted.covariance[sky, sky],
    )


@dataclass(frozen=True)
class Mapper:
    mirrors: Mirrors
    grids: Grids
    dust: Dust
    site: Site
    days: dict[date, Day]
    strips: Strips
    options: SoilingSection

    def __call__(self, observations: list[Observation], skies: list[PerezSky], index: int) -> Maps:
        """Dust changes overnight, so days are not averaged: a cell takes the day with most views of it.

        The day that is surest would not do. Too thin a layer always seems surer than the true one.
        """
        flight = Flight(observations, skies, self.mirrors, self.grids, self.dust)
        by_day = [
            self._of_day(own, self.days[day], index)
            for day, own in flight.by_day(self.site).items()
        ]
        merits = [views + np.isfinite(maps.shaded) / 2 for maps, views in by_day]
        best = np.argmax(merits, axis=0)
        return Maps(
            *np.take_along_axis(np.array([maps for maps, _ in by_day]), best[None, None], 0)[0]
        )

    def _of_day(self, flight: Flight, day: Day, index: int) -> tuple[Maps, Array]:
        """Return one day's maps, and how many readings (y, x) each cell has."""
        options, shape = self.options, self.grids.common.facet.shape
        hours = abs(flight.time - day.sky_time) / timedelta(hours=1)
        drift = min(options.sky_drift_per_hour * hours, LARGEST_SKY_SIGMA)
        fitted = fit_views(
            flight, [index], day, self.strips, day.sky_change_covariance + sky_covariance(drift)
        )
        maps, views = Maps.blank(shape), np.zeros(shape)
        if fitted is None:
            return maps, views
        maps.shaded.flat[fitted.shaded % self.grids.size] = 1
        maps.misfit.flat[fitted.foreign % self.grids.size] = FOREIGN
        if not len(fitted.views):
            return maps, views
        np.add.at(views.reshape(-1), fitted.views.readings.cells % self.grids.size, 1)
        posterior = solve_map(fitted.model, fitted.adjusted.noise, shape, options.readings_as_one)
        for layer, values in zip(maps, _judged(fitted, posterior, options), strict=True):
            layer.flat[posterior.cells % self.grids.size] = values
        return maps, views


def _of_flatness(model: Model, cell: Array, depth: Array, weights: Array, sense: int) -> Array:
    """Return how much thicker (``sense`` 1) or thinner (−1) each cell's dust could be, within the model's error.

    That error is alike in neighbouring cells, so they cannot help. Near the signal's maximum the
    slope would mislead, so other depths are tried until the views tell them apart.
    """
    residuals = model.residuals(depth[cell])
    sunlight = model.sunlight(depth[cell])
    errors = LAYER_SIGMA * sunlight / (sunlight + model.skylight(depth[cell]))
    allowed = np.sqrt(np.bincount(cell, weights * errors**2))
    room, change_before = np.zeros((2, len(depth)))
    step_before = 0.0
    for step in TRIED_STEPS:
        changes = model.residuals(depth[cell] + sense * step) - residuals
        change = np.maximum(np.sqrt(np.bincount(cell, weights * changes**2)), change_before + 1e-9)
        room += (step - step_before) * ((allowed - change_before) / (change - change_before)).clip(
            0, 1
        )
        step_before, change_before = step, change
    return np.asarray(room)


def _judged(fitted: Fitted, posterior: Posterior, options: SoilingSection) -> Maps:
    """Return the values of the posterior's cells, with all their errors."""
    model, adjusted = fitted.model, fitted.adjusted
    cell = np.searchsorted(posterior.cells, model.cells)
    depth = posterior.mean
    residuals, slopes = model.residuals(depth[cell]), model.slopes(depth[cell])
    weights = model.weights(adjusted.noise)
    weights *= (FREEDOM + 1) / (FREEDOM + weights * residuals**2)
    information = np.bincount(cell, weights * slopes**2)

    # How far each depth follows an error in the logarithm of each of its signals:
    following = weights * slopes / (information + DAMPING)[cell]
    jacobian = fitted.unknowns.jacobian(model, depth[cell])
    by_unknowns = summed_by(cell, following[:, None] * jacobian, len(depth))
    common = np.sqrt(((by_unknowns @ adjusted.covariance) * by_unknowns).sum(1))
    # What the views still disagree on in whole patches, they may also share.
    of_patches = adjusted.patch_sigma * np.sqrt(np.bincount(cell, following**2))
    of_flatness = _of_flatness(model, cell, depth, weights, sense=1)
    local = np.sqrt(posterior.sigma**2 + of_patches**2 + of_flatness**2)

    value = cleanliness(depth, *options.incidence)
    angle, exponent = options.incidence
    per_depth = value * 2 / np.cos(angle) ** exponent
    is_certain = per_depth * local < LARGEST_UNCERTAINTY
    thinner = _of_flatness(model, cell, depth, weights, sense=-1)
    least_depth = posterior.quantile(BOUND_CHANCE) - BOUND_SIGMAS * np.sqrt(
        common**2 + of_patches**2 + thinner**2
    )

    views = np.bincount(cell)
    # The weights keep a mast's image in one photo from speaking against the model.
    mean_square = np.bincount(cell, weights * residuals**2) / np.bincount(cell, weights)
    misfit = np.sqrt(mean_square * views / np.maximum(views - 1, 1))
    kind = fitted.unknowns.sun @ adjusted.values
    return Maps(
        cleanliness=value,
        sigma=per_depth * np.hypot(local, common),
        common_sigma=per_depth * common,
        at_most=np.where(
            is_certain, np.nan, cleanliness(least_depth, *options.incidence).clip(max=1)
        ),
        outside=np.bincount(cell, weights * slopes**2 * model.is_outside) > information / 2,
        misfit=np.where(views >= LEAST_COMPARED, misfit, np.nan),
        shaded=np.zeros(len(depth)),
        scattering=np.exp(np.bincount(cell, kind) / views),
    )
