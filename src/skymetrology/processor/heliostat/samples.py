"""Reflexes as samples of the surface's slope, and which of them can be true."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import cdist

from skymetrology.numeric import Array, by_label, length, robust_spread
from skymetrology.optics.reflection import bisector
from skymetrology.plant.frames import rotated, rotated_back
from skymetrology.processor.gaussian_process import Kernel, left_out_misfit
from skymetrology.processor.pose.poses import Poses, Sights

OUTLIER = 4.0  # standard deviations
LEAST_PER_FACET = 2  # one sample alone cannot be checked
LEAST_PER_HELIOSTAT, LEAST_PHOTOS = 6, 3
LEAST_ACCEPTED_SHARE = 0.3  # of a heliostat's candidates
CONSENSUS = 1e-3  # radians; about how far the slopes of one facet differ
FAR_OFF = (
    3e-3  # radians from the other facets; two frames of one spot on the glass can claim that much
)
MOST_PER_FACET = 300


@dataclass(frozen=True)
class Samples(Sights):
    leds: Array
    led_offsets: Array  # (sample, 3)
    is_cell: Array

    def on_mirror(self, poses: Poses, facets: Array | None = None) -> tuple[Array, Array, Array]:
        """Each sample's place (xy), its facet, and its slope error (xy) against the design."""
        return self.along(poses, facets, *self.rays(poses))

    def along(
        self, poses: Poses, facets: Array | None, lenses: Array, rays: Array
    ) -> tuple[Array, Array, Array]:
        """The same for any rays. The LEDs move with the lens."""
        field, in_site = poses.objects, rotated(poses.camera_to_site[self.photos], self.led_offsets)
        points, facets = field.mirror.intersect(lenses, rays, facets)
        normals = bisector(
            points, lenses, lenses + rotated_back(field.object_to_site[self.objects], in_site)
        )
        xy = points[:, :2]
        return xy, facets, -normals[:, :2] / normals[:, 2:] - field.slopes(self.objects, xy, facets)

    def distances(self, poses: Poses) -> Array:
        return length(poses.positions[self.photos] - poses.objects.origins[self.objects])


@dataclass(frozen=True)
class Facet:
    """One facet's accepted samples."""

    heliostat: int
    number: int
    samples: Array  # indices
    points: Array  # (sample, xy) from the facet's centre
    precision: Array


def accepted(
    samples: Samples, poses: Poses, kernel: Kernel, sway: float, edge_margin: Array, missing: Array
) -> list[Facet]:
    """The samples that lie clear of the edge of a facet that is there, and that agree with the others on it."""
    mirror, swaying = (
        poses.objects.mirror,
        replace(kernel, noise=float(np.hypot(kernel.noise, sway))),
    )
    xy, numbers, slopes = samples.on_mirror(poses)
    whole = np.flatnonzero(
        (mirror.inset(xy, numbers) > edge_margin) & ~missing[samples.objects, numbers]
    )
    groups = [whole[run] for run in by_label(samples.objects[whole] * len(mirror) + numbers[whole])]
    groups = [
        group[:: len(group) // MOST_PER_FACET + 1]
        for group in groups
        if len(group) >= LEAST_PER_FACET
    ]
    if not groups:
        return []
    deviations = [_from_consensus(slopes[group]) for group in groups]
    pooled = np.concatenate(deviations)
    usual = max(robust_spread(pooled[length(pooled) < 2 * CONSENSUS]), swaying.noise)

    facets = []
    for group, deviation in zip(groups, deviations, strict=True):
        scatter = min(robust_spread(deviation), 3 * usual) if len(group) > 10 else usual
        group = group[np.abs(deviation).max(1) < OUTLIER * max(usual, scatter)]
        while len(group) >= LEAST_PER_FACET:
            points = xy[group] - mirror.centres[numbers[group[0]], :2]
            misfit = left_out_misfit(swaying.precision(points), slopes[group])
            # A facet that is wavier than the rest must not lose its samples for it.
            limit = OUTLIER * max(1.0, float(np.median(misfit)) if len(group) > 10 else 1.0)
            if misfit.max() <= limit:
                heliostat, number = int(samples.objects[group[0]]), int(numbers[group[0]])
                facets.append(Facet(heliostat, number, group, points, kernel.precision(points)))
                break
            group = group[misfit <= max(limit, 0.7 * misfit.max())]
    return _well_supported(facets, samples, slopes, np.concatenate(groups))


def _from_consensus(slopes: Array) -> Array:
    """Slopes less those on which most of them agree. A spot on the glass gives another slope in every photo."""
    nearness = np.exp(-cdist(slopes, slopes, "sqeuclidean") / CONSENSUS**2)
    agreeing = nearness[nearness.sum(1).argmax()] > np.exp(-4)
    return np.asarray(slopes - np.median(slopes[agreeing], axis=0))


def _well_supported(
    facets: list[Facet], samples: Samples, slopes: Array, candidates: Array
) -> list[Facet]:
    """Stray spots that agree by chance must not make a stuck heliostat look measured, nor a facet far off."""
    kept, tried = [], np.bincount(samples.objects[candidates])
    colours = min(2, len(np.unique(samples.leds)))

    def convince(own: Array) -> bool:
        return (
            len(set(samples.photos[own])) >= LEAST_PHOTOS and len(set(samples.leds[own])) >= colours
        )

    for run in by_label(np.array([facet.heliostat for facet in facets])):
        means = np.array([slopes[facets[n].samples].mean(0) for n in run])
        is_usual = length(means - np.median(means, 0)) < FAR_OFF
        own = [
            facets[n]
            for n, usual in zip(run, is_usual, strict=True)
            if usual or convince(facets[n].samples)
        ]
        used = np.concatenate([np.zeros(0, int), *(facet.samples for facet in own)])
        if convince(used) and len(used) >= max(
            LEAST_PER_HELIOSTAT, LEAST_ACCEPTED_SHARE * tried[own[0].heliostat]
        ):
            kept += own
    return kept
