"""Each heliostat's shape and orientation from its accepted samples, with uncertainties."""

from dataclasses import dataclass

import numpy as np

from skymetrology.numeric import Array, finite_mean, rms
from skymetrology.plant.mirror import Grid
from skymetrology.processor.gaussian_process import Kernel
from skymetrology.processor.heliostat.samples import Facet, Surfaces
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


def shapes_of(surfaces: Surfaces, solution: Solution, kernel: Kernel, grid: Grid) -> dict[int, Shape]:
    poses = solution.poses
    fit = _Fit(surfaces, solution, kernel, grid, surfaces.slopes(poses), poses.sensitivities(surfaces.slopes))
    by_heliostat: dict[int, list[Facet]] = {}
    for facet in surfaces.facets:
        by_heliostat.setdefault(int(facet.heliostat), []).append(facet)
    means = [np.array([fit.slopes[facet.samples].mean(0) for facet in own]) for own in by_heliostat.values()]
    cantings = [(mean - mean.mean(0)) * np.sqrt(len(mean) / (len(mean) - 1)) for mean in means if len(mean) > 1]
    usual = max(rms(np.concatenate(cantings)), LEAST_CANTING) if cantings else 2 * LEAST_CANTING
    return {heliostat: fit.shape(heliostat, facets, usual) for heliostat, facets in by_heliostat.items()}


@dataclass(frozen=True)
class _Fit:
    surfaces: Surfaces
    solution: Solution
    kernel: Kernel
    grid: Grid
    slopes: Array
    sensitivities: Array

    def shape(self, heliostat: int, facets: list[Facet], usual_canting: float) -> Shape:
        poses, kernel = self.solution.poses, self.kernel
        mirror = poses.objects.mirror
        means, variances = np.full((len(mirror), 2), np.nan), np.full((len(mirror), 1), np.nan)
        by_pose = np.full((len(mirror), 2, poses.size), np.nan)  # how each facet's mean follows the unknowns
        slope_map, map_sigma = np.full((*self.grid.facet.shape, 2), np.nan), np.full(self.grid.facet.shape, np.nan)
        misfit = sum((self.slopes[f.samples] * (f.precision @ self.slopes[f.samples])).sum() for f in facets)
        roughness = max(1.0, misfit / (2 * sum(len(f.samples) for f in facets)))  # against the field's kernel

        for facet in facets:
            area = np.stack(np.meshgrid(MEAN_STEPS, MEAN_STEPS), -1).reshape(-1, 2) * mirror.half_sizes[facet.number]
            with_mean = kernel.between(area, facet.points).mean(0)
            weights = facet.precision @ with_mean
            means[facet.number] = weights @ self.slopes[facet.samples]
            variances[facet.number] = roughness * (kernel.between(area, area).mean() - weights @ with_mean)
            columns, derivatives = self.surfaces.jacobian(poses, self.sensitivities, facet)
            by_pose[facet.number] = 0.0
            by_pose[facet.number][:, columns] = weights @ derivatives
            cells = self.grid.facet == facet.number
            slope_map[cells], map_sigma[cells] = self._map(facet, self.grid.points[cells, :2], roughness)

        measured, count = np.isfinite(means[:, 0]), len(facets)
        canting = means - finite_mean(means, 0)
        unseen = max(usual_canting, rms(canting)) ** 2 * (1 / count - 1 / len(mirror))
        of_mean = np.nansum(variances) / count**2 + unseen
        mean_by_pose = by_pose[measured].mean(0)
        canting_variance = self._variance(by_pose - mean_by_pose) + variances * (1 - 2 / count) + of_mean
        # Turning the heliostat's frame changes the slopes in it, but not the normal in the site.
        _, _, _, about_x, about_y, _ = poses.object_columns(np.array(heliostat))
        mean_by_pose[0, about_y] -= 1
        mean_by_pose[1, about_x] += 1
        places = np.concatenate([facet.points + mirror.centres[facet.number, :2] for facet in facets])
        lever = ((mirror.centres[measured, :2] - mirror.centres[measured, :2].mean(0)) ** 2).sum()
        within = (mirror.half_sizes[measured] ** 2).sum() / 3
        of_bend = min(kernel.bend, rms(map_sigma) / np.sqrt(within / count)) ** 2 * within**2 / count
        return Shape(
            facet_slopes=means,
            slope_map=slope_map,
            tilt_sigma=np.sqrt(self._variance(mean_by_pose) + of_mean),
            canting_sigma=np.sqrt(canting_variance),
            map_sigma=np.sqrt(map_sigma**2 + unseen),
            power_sigma=float(np.sqrt(np.nanmean(canting_variance - unseen) * lever + of_bend) / (lever + within)),
            sample_places=places,
        )

    def _variance(self, by_pose: Array) -> Array:
        used = np.flatnonzero(np.nan_to_num(by_pose).reshape(-1, by_pose.shape[-1]).any(0))
        rows = by_pose[..., used]
        return np.asarray((rows @ self.solution.covariance[np.ix_(used, used)] * rows).sum(-1))

    def _map(self, facet: Facet, xy: Array, roughness: float) -> tuple[Array, Array]:
        cells = xy - self.solution.poses.objects.mirror.centres[facet.number, :2]
        cross = self.kernel.between(cells, facet.points)
        weights = cross @ facet.precision
        sigma = np.sqrt(roughness * np.maximum(self.kernel.at(cells) - (weights * cross).sum(1), 0))
        near = ((cells[:, None] - facet.points) ** 2).sum(-1).min(1) < (MAP_REACH * self.kernel.length) ** 2
        return np.where(near[:, None], weights @ self.slopes[facet.samples], np.nan), np.where(near, sigma, np.nan)
