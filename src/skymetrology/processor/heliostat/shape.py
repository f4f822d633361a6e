"""Each heliostat's shape and orientation from its inliers, with uncertainties.

The slopes of each facet are a Gaussian process. Its posterior gives the facet's map and its mean
slope. Three errors are propagated to those means: the interpolation, the poses, and the sway.

A reflex is the image of one of the drone's LEDs in a mirror, and a sample is the slope that it
gives. The inliers are the samples that agree on their facet's shape. A facet's canting is its tilt
against the heliostat as a whole. Sway is a heliostat's turn in the wind from one photo to the next.
A block is the photos and heliostats that were adjusted together.
"""

from dataclasses import dataclass

import numpy as np

from skymetrology.numeric import Array, by_label, finite_mean, rms
from skymetrology.plant.mirror import Grid, Mirror
from skymetrology.processor.gaussian_process import Kernel
from skymetrology.processor.heliostat.samples import Facet
from skymetrology.processor.heliostat.surfaces import SlopeTerm, SwayReducedSystem
from skymetrology.processor.pose.adjustment import Solution

# A facet's mean is taken over 8 × 8 places, at these shares of its half size from its centre.
MEAN_STEPS = (np.arange(8) + 0.5) / 4 - 1
# A map would be a guess at more correlation lengths than this from the nearest sample.
MAP_REACH = 1.5
# The canting in radians that is assumed of a facet without reflexes, however good the others are.
LEAST_CANTING = 0.5e-3


@dataclass(frozen=True)
class Shape:
    """One heliostat's slope errors and their standard deviations, in radians.

    They are in the heliostat's adjusted frame, and NaN where a facet or a cell was not measured.
    """

    facet_slopes: Array  # (facet, xy): the mean over each facet
    slope_map: Array  # (y, x, xy)
    tilt_sigma: Array  # (xy,): of the mean normal
    canting_sigma: Array  # (facet, xy)
    map_sigma: Array  # (y, x), per axis
    power_sigma: float  # of 1/(2f), for the best-fit focal length f in metres
    sample_places: Array  # (sample, xy), in metres


def shapes_of(
    slope_term: SlopeTerm, solution: Solution, kernel: Kernel, grid: Grid, missing: Array
) -> dict[int, Shape]:
    """Return the shape of each heliostat that has inliers, by its number in the block.

    ``kernel`` is the prior on a facet's slopes, and ``grid`` holds the maps' cells. ``missing``
    (heliostat, facet) marks the facets that are not there.
    """
    usual_canting = _usual_canting(slope_term.facets, slope_term.slopes(solution.poses))
    fit = _ShapeFit(solution, kernel, grid, usual_canting)
    shapes = {}
    for system in slope_term.without_sway(solution.poses):
        heliostat = system.facets[0].heliostat
        shapes[heliostat] = fit.shape(system, facets_present=(~missing[heliostat]).sum())
    return shapes


def _usual_canting(facets: list[Facet], slopes: Array) -> float:
    """Return the RMS canting error of a block's facets, in radians per axis."""
    cantings = []
    for members in by_label(np.array([facet.heliostat for facet in facets])):
        if len(members) > 1:
            tilts = np.array([slopes[facets[member].samples].mean(0) for member in members])
            bessel_factor = np.sqrt(len(tilts) / (len(tilts) - 1))
            cantings.append((tilts - tilts.mean(0)) * bessel_factor)
    if not cantings:
        return 2 * LEAST_CANTING
    return max(rms(np.concatenate(cantings)), LEAST_CANTING)


@dataclass(frozen=True)
class _FacetMeans:
    """The mean slope of each facet of one heliostat. NaN for a facet without inliers."""

    slopes: Array  # (facet, xy)
    variances: Array  # (facet, 1): from interpolating between the samples
    by_pose: Array  # (facet, xy, column): the derivatives by the adjustment's unknowns
    by_sway: Array  # (facet, 1, photo): the derivatives by the sways


@dataclass(frozen=True)
class _ShapeFit:
    """Fits the heliostats of one adjusted block."""

    solution: Solution
    kernel: Kernel
    grid: Grid
    usual_canting: float  # radians

    @property
    def _mirror(self) -> Mirror:
        return self.solution.poses.objects.mirror

    def shape(self, system: SwayReducedSystem, facets_present: int) -> Shape:
        """Return the shape of one heliostat, which has this many facets, measured or not."""
        roughness = _roughness(system)
        means = self._facet_means(system, roughness)
        slope_map, map_sigma = self._maps(system, roughness)
        is_measured = np.isfinite(means.slopes[:, 0])
        count = len(system.facets)

        # The mean of n facets out of N misses that of all by their variance times 1/n − 1/N.
        canting = means.slopes - finite_mean(means.slopes, 0)
        canting_size = max(self.usual_canting, rms(canting))
        unseen_variance = canting_size**2 * (1 / count - 1 / facets_present)
        mean_variance = np.nansum(means.variances) / count**2 + unseen_variance
        mean_by_pose = means.by_pose[is_measured].mean(0)
        mean_by_sway = means.by_sway[is_measured].mean(0)

        # A canting is a facet's slope less the mean of n facets. With the slope's variance v, the
        # two have the covariance v/n. So the canting's variance is v − 2v/n plus that of the mean.
        pose_covariance = self.solution.covariance[np.ix_(system.columns, system.columns)]
        canting_variance = means.variances * (1 - 2 / count) + mean_variance
        canting_variance = canting_variance + _variance(
            means.by_pose - mean_by_pose, pose_covariance
        )
        canting_variance += _variance(means.by_sway - mean_by_sway, system.sway_covariance)

        tilt_variance = (
            _variance(self._normal_by_pose(system, mean_by_pose), pose_covariance)
            + _variance(mean_by_sway, system.sway_covariance)
            + mean_variance
        )
        measured_canting_variance = np.nanmean(canting_variance - unseen_variance)
        centres = self._mirror.centres[:, :2]
        places = [facet.points + centres[facet.number] for facet in system.facets]
        return Shape(
            facet_slopes=means.slopes,
            slope_map=slope_map,
            tilt_sigma=np.sqrt(tilt_variance),
            canting_sigma=np.sqrt(canting_variance),
            map_sigma=np.sqrt(map_sigma**2 + unseen_variance),
            power_sigma=self._power_sigma(is_measured, measured_canting_variance, rms(map_sigma)),
            sample_places=np.concatenate(places),
        )

    def _facet_means(self, system: SwayReducedSystem, roughness: float) -> _FacetMeans:
        """Return the posterior of each facet's mean slope, which is a weighted sum of samples.

        The same weights apply to the samples' derivatives. Those by the adjustment's unknowns are
        all but the last column of the system's ``rows``. Those by the sways are its ``indicators``
        (sample, photo), which mark the photo that each sample is from.
        """
        count = len(self._mirror)
        means = _FacetMeans(
            slopes=np.full((count, 2), np.nan),
            variances=np.full((count, 1), np.nan),
            by_pose=np.full((count, 2, len(system.columns)), np.nan),
            by_sway=np.full((count, 1, len(system.sway_covariance)), np.nan),
        )
        unit_square = np.stack(np.meshgrid(MEAN_STEPS, MEAN_STEPS), -1).reshape(-1, 2)
        for facet, slopes, rows, indicator in zip(
            system.facets, system.slopes, system.rows, system.indicators, strict=True
        ):
            places = unit_square * self._mirror.half_sizes[facet.number]
            prior_variance = self.kernel.between(places, places).mean()
            covariance_with_samples = self.kernel.between(places, facet.points).mean(0)
            weights = facet.precision @ covariance_with_samples
            posterior_variance = prior_variance - weights @ covariance_with_samples
            means.slopes[facet.number] = weights @ slopes
            means.variances[facet.number] = roughness * posterior_variance
            means.by_pose[facet.number] = weights @ rows[..., :-1]
            means.by_sway[facet.number] = weights @ indicator
        return means

    def _maps(self, system: SwayReducedSystem, roughness: float) -> tuple[Array, Array]:
        """Return the posterior's slopes (y, x, xy) and their standard deviation (y, x)."""
        slope_map = np.full((*self.grid.facet.shape, 2), np.nan)
        sigma_map = np.full(self.grid.facet.shape, np.nan)
        for facet, slopes in zip(system.facets, system.slopes, strict=True):
            on_facet = self.grid.facet == facet.number
            cells = self.grid.points[on_facet, :2] - self._mirror.centres[facet.number, :2]
            covariance_with_samples = self.kernel.between(cells, facet.points)
            weights = covariance_with_samples @ facet.precision
            variance = self.kernel.at(cells) - (weights * covariance_with_samples).sum(1)
            sigma = np.sqrt(roughness * np.maximum(variance, 0))

            squared_distances = ((cells[:, None] - facet.points) ** 2).sum(-1)
            is_near = squared_distances.min(1) < (MAP_REACH * self.kernel.length) ** 2
            slope_map[on_facet] = np.where(is_near[:, None], weights @ slopes, np.nan)
            sigma_map[on_facet] = np.where(is_near, sigma, np.nan)
        return slope_map, sigma_map

    def _normal_by_pose(self, system: SwayReducedSystem, slope_by_pose: Array) -> Array:
        """Turn the derivatives (xy, column) of the mean slope into those of the normal in the site.

        Turning the heliostat's frame changes the slopes in that frame, but not the normal in the
        site. So the frame's turn is taken out again.
        """
        heliostat = system.facets[0].heliostat
        _, _, _, about_x, about_y, _ = self.solution.poses.object_columns(heliostat)
        by_pose = slope_by_pose.copy()
        by_pose[0, system.columns == about_y] -= 1
        by_pose[1, system.columns == about_x] += 1
        return by_pose

    def _power_sigma(self, is_measured: Array, canting_variance: float, map_sigma: float) -> float:
        """Return the standard deviation of 1/(2f), the rate at which the slope grows outward.

        That rate is a weighted mean of two: one between the facets, from their cantings, and one
        within them, from their bend. Each weight is the sum of that part's squared lever arms.
        Within a facet with the half sizes a and b, their mean is (a² + b²)/3.
        """
        centres = self._mirror.centres[is_measured, :2]
        count = len(centres)
        between = ((centres - centres.mean(0)) ** 2).sum()
        within = (self._mirror.half_sizes[is_measured] ** 2).sum() / 3
        # A facet's bend is known to its map's error over the RMS lever arm, and never worse than
        # the prior says. The mean of n bends has 1/n of that variance. The rate between the facets
        # is a straight-line fit, whose variance is canting_variance / between.
        bend_sigma = min(self.kernel.bend, map_sigma / np.sqrt(within / count))
        variance = canting_variance * between + bend_sigma**2 * within**2 / count
        return float(np.sqrt(variance) / (between + within))


def _roughness(system: SwayReducedSystem) -> float:
    """Return by what factor a heliostat's slopes vary more than the block's kernel expects.

    It is their χ² for each value, and at least 1.
    """
    chi_square = 0.0
    for facet, slopes in zip(system.facets, system.slopes, strict=True):
        chi_square += (slopes * (facet.precision @ slopes)).sum()
    value_count = sum(slopes.size for slopes in system.slopes)
    return max(1.0, chi_square / value_count)


def _variance(derivatives: Array, covariance: Array) -> Array:
    """Propagate the unknowns' covariance to values with these derivatives (..., unknown)."""
    return np.asarray((derivatives @ covariance * derivatives).sum(-1))
