"""Each heliostat's shape and orientation from its accepted samples, with uncertainties."""

from dataclasses import dataclass

import numpy as np

from skymetrology.numeric import Array, by_label, finite_mean, rms
from skymetrology.plant.mirror import Grid
from skymetrology.processor.gaussian_process import Kernel
from skymetrology.processor.heliostat.samples import Facet
from skymetrology.processor.heliostat.surfaces import Calmed, Surfaces
from skymetrology.processor.pose.adjustment import Solution

MEAN_STEPS = (np.arange(8) + 0.5) / 4 - 1  # a facet's mean is taken over 8 × 8 places
MAP_REACH = 1.5  # correlation lengths from the nearest sample, beyond which a map would be a guess
LEAST_CANTING = 0.5e-3  # assumed of facets that show no reflex, however well the others are canted


@dataclass(frozen=True)
class Shape:
    """One heliostat, in its adjusted frame and in radians. NaN where a facet or a cell was not measured."""

    facet_slopes: Array  # (facet, xy)
    slope_map: Array  # (y, x, xy)
    tilt_sigma: Array  # (xy,) of the mean normal
    canting_sigma: Array  # (facet, xy)
    map_sigma: Array  # (y, x), per axis
    power_sigma: float  # of 1/2f
    sample_places: Array  # (sample, xy)


def shapes_of(
    surfaces: Surfaces, solution: Solution, kernel: Kernel, grid: Grid, missing: Array
) -> dict[int, Shape]:
    slopes, fit = surfaces.slopes(solution.poses), _Fit(solution, kernel, grid)
    by_heliostat = by_label(np.array([facet.heliostat for facet in surfaces.facets]))
    means = [
        np.array([slopes[surfaces.facets[n].samples].mean(0) for n in own]) for own in by_heliostat
    ]
    cantings = [
        (mean - mean.mean(0)) * np.sqrt(len(mean) / (len(mean) - 1))
        for mean in means
        if len(mean) > 1
    ]
    usual = max(rms(np.concatenate(cantings)), LEAST_CANTING) if cantings else 2 * LEAST_CANTING
    calmed = ((one.facets[0].heliostat, one) for one in surfaces.calmed(solution.poses))
    return {heliostat: fit.shape(one, ~missing[heliostat], usual) for heliostat, one in calmed}


@dataclass(frozen=True)
class _Fit:
    solution: Solution
    kernel: Kernel
    grid: Grid

    def shape(self, calmed: Calmed, present: Array, usual_canting: float) -> Shape:
        kernel, mirror, facets = self.kernel, self.solution.poses.objects.mirror, calmed.facets
        means, variances = np.full((len(mirror), 2), np.nan), np.full((len(mirror), 1), np.nan)
        # How each facet's mean follows the adjustment's unknowns, and the errors of the sways.
        by_pose = np.full((len(mirror), 2, len(calmed.columns)), np.nan)
        by_sway = np.full((len(mirror), 1, len(calmed.covariance)), np.nan)
        slope_map, map_sigma = (
            np.full((*self.grid.facet.shape, 2), np.nan),
            np.full(self.grid.facet.shape, np.nan),
        )
        slopes = [rows[..., -1].T for rows in calmed.rows]
        misfit = sum(
            (own * (facet.precision @ own)).sum() for facet, own in zip(facets, slopes, strict=True)
        )
        roughness = max(1.0, misfit / sum(own.size for own in slopes))  # against the field's kernel

        for facet, own, rows, photos in zip(
            facets, slopes, calmed.rows, calmed.photos, strict=True
        ):
            area = (
                np.stack(np.meshgrid(MEAN_STEPS, MEAN_STEPS), -1).reshape(-1, 2)
                * mirror.half_sizes[facet.number]
            )
            with_mean = kernel.between(area, facet.points).mean(0)
            weights = facet.precision @ with_mean
            means[facet.number] = weights @ own
            variances[facet.number] = roughness * (
                kernel.between(area, area).mean() - weights @ with_mean
            )
            by_pose[facet.number], by_sway[facet.number] = (
                weights @ rows[..., :-1],
                weights @ photos,
            )
            cells = self.grid.facet == facet.number
            slope_map[cells], map_sigma[cells] = self._map(
                facet, own, self.grid.points[cells, :2], roughness
            )

        measured, count = np.isfinite(means[:, 0]), len(facets)
        canting = means - finite_mean(means, 0)
        unseen = max(usual_canting, rms(canting)) ** 2 * (1 / count - 1 / present.sum())
        of_mean = np.nansum(variances) / count**2 + unseen
        covariance = self.solution.covariance[np.ix_(calmed.columns, calmed.columns)]
        mean_by_pose, mean_by_sway = by_pose[measured].mean(0), by_sway[measured].mean(0)
        canting_variance = (
            variances * (1 - 2 / count) + of_mean + _variance(by_pose - mean_by_pose, covariance)
        )
        canting_variance += _variance(by_sway - mean_by_sway, calmed.covariance)
        # Turning the heliostat's frame changes the slopes in it, but not the normal in the site.
        _, _, _, about_x, about_y, _ = self.solution.poses.object_columns(facets[0].heliostat)
        mean_by_pose[0, calmed.columns == about_y] -= 1
        mean_by_pose[1, calmed.columns == about_x] += 1
        tilt_variance = (
            _variance(mean_by_pose, covariance)
            + _variance(mean_by_sway, calmed.covariance)
            + of_mean
        )
        places = np.concatenate(
            [facet.points + mirror.centres[facet.number, :2] for facet in facets]
        )
        lever = ((mirror.centres[measured, :2] - mirror.centres[measured, :2].mean(0)) ** 2).sum()
        within = (mirror.half_sizes[measured] ** 2).sum() / 3
        of_bend = (
            min(kernel.bend, rms(map_sigma) / np.sqrt(within / count)) ** 2 * within**2 / count
        )
        return Shape(
            facet_slopes=means,
            slope_map=slope_map,
            tilt_sigma=np.sqrt(tilt_variance),
            canting_sigma=np.sqrt(canting_variance),
            map_sigma=np.sqrt(map_sigma**2 + unseen),
            power_sigma=float(
                np.sqrt(np.nanmean(canting_variance - unseen) * lever + of_bend) / (lever + within)
            ),
            sample_places=places,
        )

    def _map(self, facet: Facet, slopes: Array, xy: Array, roughness: float) -> tuple[Array, Array]:
        cells = xy - self.solution.poses.objects.mirror.centres[facet.number, :2]
        cross = self.kernel.between(cells, facet.points)
        weights = cross @ facet.precision
        sigma = np.sqrt(roughness * np.maximum(self.kernel.at(cells) - (weights * cross).sum(1), 0))
        near = ((cells[:, None] - facet.points) ** 2).sum(-1).min(1) < (
            MAP_REACH * self.kernel.length
        ) ** 2
        return np.where(near[:, None], weights @ slopes, np.nan), np.where(near, sigma, np.nan)


def _variance(derivatives: Array, covariance: Array) -> Array:
    return np.asarray((derivatives @ covariance * derivatives).sum(-1))
