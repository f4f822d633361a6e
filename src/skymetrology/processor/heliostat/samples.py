"""Reflexes as samples of a mirror's slope, and sorting the true ones from stray spots.

A reflex is the image in a mirror of one of the LEDs beside the camera. A wide reflex may be cut
into cells, each of which is then a sample. A facet's inliers are the samples that agree on its
shape. A block is the photos and heliostats that are adjusted together.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import cdist

from skymetrology.numeric import Array, by_label, length, robust_spread
from skymetrology.optics.reflection import bisector
from skymetrology.plant.frames import rotated, rotated_back
from skymetrology.processor.gaussian_process import Kernel, leave_one_out_residuals
from skymetrology.processor.pose.poses import Poses, Sights

# A sample that lies more standard deviations than this from the rest of its facet is dropped.
OUTLIER = 4.0
# One sample alone on a facet cannot be checked.
LEAST_PER_FACET = 2
# A heliostat counts as measured only with so many inliers, from so many photos, which make up this
# share of its candidates. With fewer, stray spots may have agreed by chance.
LEAST_PER_HELIOSTAT = 6
LEAST_PHOTOS = 3
LEAST_ACCEPTED_SHARE = 0.3
# About how far the slopes within one facet differ, in radians.
CONSENSUS = 1e-3
# A facet that is tilted by more radians than this against the others needs support from several
# photos and LEDs. Two frames of one stray spot on the glass can suggest such a tilt.
FAR_OFF = 3e-3
# A facet's samples are thinned to this number, since the cost of their fit grows with its cube.
MOST_PER_FACET = 300
# A facet with more samples than this is judged by its own scatter, and not only by the block's.
ENOUGH_FOR_SCATTER = 10
# That scatter counts up to this many times the block's. Beyond that it comes from stray spots.
WIDEST_SCATTER = 3
# Each pass drops only the outliers beyond this share of the worst misfit, since a gross outlier
# makes its neighbours look bad too.
DROPPED_BEYOND = 0.7


@dataclass(frozen=True)
class Samples(Sights):
    """A table of reflexes, each of which gives the slope at one place of one heliostat."""

    leds: Array  # (sample,): the number of the LED that it shows
    led_offsets: Array  # (sample, 3): of that LED from the lens, in metres in the camera's frame
    is_cell: Array  # (sample,): whether it is one cell of a large reflex, and not a centre

    def on_mirror(self, poses: Poses, facets: Array | None = None) -> tuple[Array, Array, Array]:
        """Return each sample's place (sample, xy), its facet, and its slope error (sample, xy).

        Places are in metres in the heliostat's frame. A slope error is dz/dx and dz/dy less the
        design's. Without ``facets``, each sample lies on the facet that its ray meets.
        """
        return self.along(poses, facets, *self.rays(poses))

    def along(
        self, poses: Poses, facets: Array | None, lenses: Array, rays: Array
    ) -> tuple[Array, Array, Array]:
        """Return the places, facets and slope errors as `on_mirror` does, but for given rays.

        The rays start at ``lenses`` (sample, 3), in the heliostats' frames. The LEDs move with the
        lens. Nudging the rays gives the slopes' derivatives.
        """
        field = poses.objects
        offsets_in_site = rotated(poses.camera_to_site[self.photos], self.led_offsets)
        leds = lenses + rotated_back(field.object_to_site[self.objects], offsets_in_site)
        points, facets = field.mirror.intersect(lenses, rays, facets)
        normals = bisector(points, lenses, leds)
        xy = points[:, :2]
        slopes = -normals[:, :2] / normals[:, 2:]
        return xy, facets, slopes - field.slopes(self.objects, xy, facets)

    def distances(self, poses: Poses) -> Array:
        """Return the distance in metres between each sample's camera and its heliostat."""
        return length(poses.positions[self.photos] - poses.objects.origins[self.objects])


@dataclass(frozen=True)
class Facet:
    """One facet with its inliers: the samples that agree on its shape."""

    heliostat: int  # in the block
    number: int  # on the heliostat
    samples: Array  # (sample,): indices into the block's samples
    points: Array  # (sample, xy): metres from the facet's centre
    precision: Array  # (sample, sample): the inverse covariance of their slopes along one axis


def inlier_facets(
    samples: Samples, poses: Poses, kernel: Kernel, sway: float, edge_margin: Array, missing: Array
) -> list[Facet]:
    """Return each facet with the samples that lie clear of its edge and agree with each other.

    ``kernel`` is the prior on a facet's slopes, and ``sway`` is the standard deviation in radians
    of a heliostat's turn from photo to photo. A sample must lie ``edge_margin`` (sample,) metres
    inside its facet. ``missing`` (heliostat, facet) marks the facets that are not there.
    """
    mirror = poses.objects.mirror
    xy, numbers, slopes = samples.on_mirror(poses)
    is_whole = (mirror.inset(xy, numbers) > edge_margin) & ~missing[samples.objects, numbers]
    # The second argument gives each facet of each heliostat a label of its own.
    groups = _by_facet(np.flatnonzero(is_whole), samples.objects * len(mirror) + numbers)
    if not groups:
        return []

    kernel_with_sway = replace(kernel, noise=float(np.hypot(kernel.noise, sway)))
    deviations = [_less_consensus(slopes[group]) for group in groups]
    pooled = np.concatenate(deviations)
    # Only the samples near their facet's consensus count, so that stray spots do not widen it.
    pooled_spread = robust_spread(pooled[length(pooled) < 2 * CONSENSUS])
    usual_scatter = max(pooled_spread, kernel_with_sway.noise)

    facets = []
    for group, deviation in zip(groups, deviations, strict=True):
        heliostat = int(samples.objects[group[0]])
        number = int(numbers[group[0]])
        candidates = group[_is_near_consensus(deviation, usual_scatter)]
        points = xy[candidates] - mirror.centres[number, :2]
        kept = _smooth_subset(points, slopes[candidates], kernel_with_sway)
        if len(kept) >= LEAST_PER_FACET:
            precision = kernel.precision(points[kept])
            facets.append(Facet(heliostat, number, candidates[kept], points[kept], precision))
    return _well_supported(facets, samples, slopes, candidates=np.concatenate(groups))


def _by_facet(indices: Array, facet_labels: Array) -> list[Array]:
    """Group these samples by facet. Thin the large groups, and leave out the very small ones."""
    groups = []
    for members in by_label(facet_labels[indices]):
        if len(members) >= LEAST_PER_FACET:
            stride = len(members) // MOST_PER_FACET + 1
            groups.append(indices[members[::stride]])
    return groups


def _less_consensus(slopes: Array) -> Array:
    """Return one facet's slopes (sample, xy) less the slope on which most of them agree.

    A stray spot on the glass gives another slope in every photo, so true reflexes form the densest
    cluster. The consensus is the median within twice `CONSENSUS` of that cluster's middle.
    """
    nearness = np.exp(-cdist(slopes, slopes, "sqeuclidean") / CONSENSUS**2)
    densest = nearness.sum(1).argmax()
    # This is the nearness of a slope that lies twice `CONSENSUS` away.
    is_in_cluster = nearness[densest] > np.exp(-(2**2))
    return np.asarray(slopes - np.median(slopes[is_in_cluster], axis=0))


def _is_near_consensus(deviations: Array, usual_scatter: float) -> Array:
    """Return which of one facet's deviations (sample, xy) its scatter can explain."""
    scatter = usual_scatter
    if len(deviations) > ENOUGH_FOR_SCATTER:
        facet_scatter = min(robust_spread(deviations), WIDEST_SCATTER * usual_scatter)
        scatter = max(usual_scatter, facet_scatter)
    return np.asarray(np.abs(deviations).max(1) < OUTLIER * scatter)


def _smooth_subset(points: Array, slopes: Array, kernel: Kernel) -> Array:
    """Return the indices of one facet's samples of which each is predicted well by the others."""
    kept = np.arange(len(points))
    while len(kept) >= LEAST_PER_FACET:
        misfit = leave_one_out_residuals(kernel.precision(points[kept]), slopes[kept])
        limit = OUTLIER
        if len(kept) > ENOUGH_FOR_SCATTER:
            # A facet that is wavier than the rest must not lose its samples for it.
            limit *= max(1.0, float(np.median(misfit)))
        if misfit.max() <= limit:
            break
        kept = kept[misfit <= max(limit, DROPPED_BEYOND * misfit.max())]
    return kept


def _well_supported(
    facets: list[Facet], samples: Samples, slopes: Array, candidates: Array
) -> list[Facet]:
    """Keep the facets and heliostats that enough photos, LEDs and samples support.

    Stray spots that agree by chance must not make a stuck heliostat look measured, nor a facet look
    far off. ``candidates`` are the indices of all samples that were tried.
    """
    candidate_counts = np.bincount(samples.objects[candidates])
    least_leds = min(2, len(np.unique(samples.leds)))

    def has_several_sources(indices: Array) -> bool:
        photo_count = len(set(samples.photos[indices]))
        led_count = len(set(samples.leds[indices]))
        return photo_count >= LEAST_PHOTOS and led_count >= least_leds

    kept = []
    for members in by_label(np.array([facet.heliostat for facet in facets])):
        of_heliostat = [facets[member] for member in members]
        tilts = np.array([slopes[facet.samples].mean(0) for facet in of_heliostat])
        tilt_deviations = length(tilts - np.median(tilts, 0))
        credible = [
            facet
            for facet, deviation in zip(of_heliostat, tilt_deviations, strict=True)
            if deviation < FAR_OFF or has_several_sources(facet.samples)
        ]
        if not credible:
            continue
        inliers = np.concatenate([facet.samples for facet in credible])
        tried = candidate_counts[credible[0].heliostat]
        needed = max(LEAST_PER_HELIOSTAT, LEAST_ACCEPTED_SHARE * tried)
        if has_several_sources(inliers) and len(inliers) >= needed:
            kept += credible
    return kept
