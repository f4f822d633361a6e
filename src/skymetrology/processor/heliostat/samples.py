"""Reflexes as samples of the surface's slope, and as a term of the adjustment.

All facets in a photo share that photo's position error, so the reflexes pin the cameras against each other far
better than GNSS does. The facets' unknown shapes enter as the covariance of their samples.
"""

from dataclasses import dataclass, fields

import numpy as np
from scipy.spatial.distance import cdist

from skymetrology.numeric import Array, length, robust_spread, runs
from skymetrology.optics.reflection import bisector
from skymetrology.plant.frames import turned, turned_back
from skymetrology.processor.gaussian_process import Kernel, left_out_misfit
from skymetrology.processor.pose.adjustment import Poses

OUTLIER = 4.0  # standard deviations
LEAST_PER_FACET = 2  # one sample alone cannot be checked
LEAST_PER_HELIOSTAT, LEAST_PHOTOS = 6, 3
LEAST_ACCEPTED_SHARE = 0.3  # of a heliostat's candidates
CONSENSUS = 1e-3  # radians; about how far the slopes of one facet differ
MOST_PER_FACET = 300


@dataclass(frozen=True)
class Samples:
    photos: Array
    heliostats: Array
    leds: Array
    led_offsets: Array  # (sample, 3)
    rays: Array  # (sample, 3) in the camera frame
    is_cell: Array

    def __len__(self) -> int:
        return len(self.photos)

    def where(self, keep: Array) -> "Samples":
        return Samples(*(getattr(self, column.name)[keep] for column in fields(self)))

    def on_mirror(self, poses: Poses, facets: Array | None = None) -> tuple[Array, Array, Array]:
        """Each sample's place (xy), its facet, and its slope error (xy) against the design."""
        field, attitudes, positions = poses.objects, poses.camera_to_site[self.photos], poses.positions[self.photos]
        lens = field.to_object(self.heliostats, positions)
        led = field.to_object(self.heliostats, positions + turned(attitudes, self.led_offsets))
        rays = turned_back(field.object_to_site[self.heliostats], turned(attitudes, self.rays))
        points, facets = field.mirror.intersect(lens, rays, facets)
        normals, xy = bisector(points, lens, led), points[:, :2]
        return xy, facets, -normals[:, :2] / normals[:, 2:] - field.mirror.slopes(xy, facets)

    def distances(self, poses: Poses) -> Array:
        return length(poses.positions[self.photos] - poses.objects.origins[self.heliostats])


@dataclass(frozen=True)
class Facet:
    """One facet's accepted samples."""

    heliostat: int
    number: int
    samples: Array  # indices
    points: Array  # (sample, xy) from the facet's centre
    precision: Array


@dataclass(frozen=True)
class Surfaces:
    samples: Samples
    facet_numbers: Array  # of each sample
    facets: list[Facet]

    def slopes(self, poses: Poses) -> Array:
        return self.samples.on_mirror(poses, self.facet_numbers)[2]

    def jacobian(self, poses: Poses, sensitivities: Array, facet: Facet) -> tuple[Array, Array]:
        """The unknowns that a facet's slopes depend on, and their derivatives (xy, sample, unknown)."""
        photos, place = np.unique(self.samples.photos[facet.samples], return_inverse=True)
        own = sensitivities[facet.samples].transpose(1, 0, 2)
        derivatives = np.zeros((2, len(place), len(photos) + 1, 6))
        derivatives[:, np.arange(len(place)), place] = own[..., :6]
        derivatives[:, :, -1] = own[..., 6:]
        columns = np.append(poses.photo_columns(photos), poses.object_columns(np.array(facet.heliostat)))
        return columns, derivatives.reshape(2, len(place), -1)

    def add(self, poses: Poses, matrix: Array, gradient: Array) -> None:
        slopes, sensitivities = self.slopes(poses), poses.sensitivities(self.slopes)
        for facet in self.facets:
            columns, derivatives = self.jacobian(poses, sensitivities, facet)
            weighted = (facet.precision @ derivatives).reshape(-1, len(columns)).T
            matrix[np.ix_(columns, columns)] += weighted @ derivatives.reshape(-1, len(columns))
            gradient[columns] += weighted @ slopes[facet.samples].T.ravel()


def accepted(samples: Samples, poses: Poses, kernel: Kernel, edge_margin: Array) -> Surfaces:
    """The samples that lie clear of their facet's edge, and that agree with the others on it."""
    mirror = poses.objects.mirror
    xy, numbers, slopes = samples.on_mirror(poses)
    whole = np.flatnonzero(mirror.inset(xy, numbers) > edge_margin)
    groups = [whole[run] for run in runs(samples.heliostats[whole] * len(mirror) + numbers[whole])]
    groups = [group[:: len(group) // MOST_PER_FACET + 1] for group in groups if len(group) >= LEAST_PER_FACET]
    if not groups:
        return Surfaces(samples, numbers, [])
    deviations = [_from_consensus(slopes[group]) for group in groups]
    pooled = np.concatenate(deviations)
    usual = max(robust_spread(pooled[length(pooled) < 2 * CONSENSUS]), kernel.noise)

    facets = []
    for group, deviation in zip(groups, deviations, strict=True):
        scatter = min(robust_spread(deviation), 3 * usual) if len(group) > 10 else usual
        group = group[np.abs(deviation).max(1) < OUTLIER * max(usual, scatter)]
        while len(group) >= LEAST_PER_FACET:
            points = xy[group] - mirror.centres[numbers[group[0]], :2]
            precision = kernel.precision(points)
            misfit = left_out_misfit(precision, slopes[group])
            # A facet that is wavier than the rest must not lose its samples for it.
            limit = OUTLIER * max(1.0, float(np.median(misfit)) if len(group) > 10 else 1.0)
            if misfit.max() <= limit:
                facets.append(Facet(samples.heliostats[group[0]], numbers[group[0]], group, points, precision))
                break
            group = group[misfit <= max(limit, 0.7 * misfit.max())]
    return Surfaces(samples, numbers, _well_supported(facets, samples, np.concatenate(groups)))


def _from_consensus(slopes: Array) -> Array:
    """Slopes less those on which most of them agree. A spot on the glass gives another slope in every photo."""
    nearness = np.exp(-cdist(slopes, slopes, "sqeuclidean") / CONSENSUS**2)
    agreeing = nearness[nearness.sum(1).argmax()] > np.exp(-4)
    return np.asarray(slopes - np.median(slopes[agreeing], axis=0))


def _well_supported(facets: list[Facet], samples: Samples, candidates: Array) -> list[Facet]:
    """Stray spots that agree by chance must not make a stuck heliostat look measured."""
    kept, tried = [], np.bincount(samples.heliostats[candidates])
    colours = min(2, len(np.unique(samples.leds)))
    for run in runs(np.array([facet.heliostat for facet in facets])):
        own = np.concatenate([facets[n].samples for n in run])
        enough = len(own) >= max(LEAST_PER_HELIOSTAT, LEAST_ACCEPTED_SHARE * tried[facets[run[0]].heliostat])
        if enough and len(set(samples.photos[own])) >= LEAST_PHOTOS and len(set(samples.leds[own])) >= colours:
            kept += [facets[n] for n in run]
    return kept
