"""Outlines without light: at night, a facet's edge is where its reflexes stop appearing.

Reflexes alone cannot tell a turn of all cameras from a tracking error of all heliostats. But each
facet's fitted slope predicts where each LED should show in each photo, and the LED shows only if
that place is on the glass. Those yes-or-no trials near the edges enter the adjustment as a probit
regression.

A reflex is the image in a mirror of one of the LEDs beside the camera. The inliers are the reflexes
that agree on their facet's shape. A place's depth is how many metres it lies inside its facet's
edge, and is negative outside. Φ is the cumulative normal distribution, and d₀ is the depth at which
a reflex shows half of the time.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree
from scipy.special import ndtr

from skymetrology.numeric import Array, robust_spread
from skymetrology.plant.frames import rotated
from skymetrology.plant.heliostat import reflex_points
from skymetrology.processor.gaussian_process import Kernel
from skymetrology.processor.heliostat.samples import Samples
from skymetrology.processor.heliostat.surfaces import SlopeTerm
from skymetrology.processor.pose.poses import Poses

# The chance of a missed reflex well inside a facet, or of a false one outside.
LAPSE = 0.03
# Each trial counts for this much, since neighbouring ones share the waviness at their edge.
INDEPENDENT_SHARE = 0.5
# So many inliers fix a photo's attitude. In other photos, an absent reflex proves nothing.
TIED_SAMPLES = 8
# The least standard deviation of a predicted reflex's place, in metres.
LEAST_SCATTER = 0.005
# A reflex that was found within so many standard deviations of a prediction is that one.
MATCHING = 5
# Predictions within so many standard deviations of an edge are trials. The others are certain.
NEAR_EDGE = 4
# A reflex that lies nearer than this to the picture's border may not have been looked for.
BORDER_PX = 6

# `robust_spread` of distances in a plane, over the standard deviation σ along one axis. The median
# distance is σ·√(2·ln 2), and `robust_spread` multiplies a median by 1.48.
_SPREAD_PER_AXIS_SIGMA = 1.75
_SCORING_STEPS = 4
_APART = 1e3  # metres; keeps the reflexes of different photos, heliostats and LEDs from matching


@dataclass(frozen=True)
class _Trials:
    """The reflexes that are predicted near a facet's edge, and whether each was seen."""

    samples: Samples  # with the predicted pixels
    facets: Array  # (trial,)
    is_seen: Array  # (trial,)
    scatter: float  # the standard deviation of a predicted place, in metres


@dataclass(frozen=True)
class FacetEdgeTerm:
    """The term of the adjustment that asks for reflexes to show on the glass, and only there."""

    slope_term: SlopeTerm
    kernel: Kernel
    is_dark: Array  # (photo,): whether it shows no outlines
    softening: float  # metres by which the edges are blurred while the poses are still rough

    def add(self, poses: Poses, matrix: Array, gradient: Array) -> None:
        """Add this term to the adjustment's normal ``matrix`` and ``gradient``, in place.

        A reflex that is predicted at the depth d inside its facet shows with the chance
        p = LAPSE + (1 − 2·LAPSE)·Φ((d − d₀) / scatter). With p′ = dp/dd, a trial with the outcome
        y adds (p − y)·p′ / p(1 − p) to the gradient by d, and p′² / p(1 − p) to the information.
        """
        trials = self._trials(poses)
        if not len(trials.samples):
            return
        mirror, scatter = poses.objects.mirror, trials.scatter

        def depth_inside(lenses: Array, rays: Array) -> Array:
            points, _ = mirror.intersect(lenses, rays, trials.facets)
            return mirror.inset(points[:, :2], trials.facets)

        # A reflex that the edge cuts may show or not, so d₀ is fitted too, by Fisher scoring.
        depths = depth_inside(*trials.samples.rays(poses))
        cutoff_depth = 0.0
        for _ in range(_SCORING_STEPS):
            z = (depths - cutoff_depth) / scatter
            chance = LAPSE + (1 - 2 * LAPSE) * ndtr(z)
            chance_by_depth = (1 - 2 * LAPSE) * np.exp(-(z**2) / 2) / (np.sqrt(2 * np.pi) * scatter)
            weight = INDEPENDENT_SHARE * chance_by_depth / (chance * (1 - chance))
            scores = weight * (chance - trials.is_seen)
            information = weight * chance_by_depth
            # The term 1/scatter² damps the step, and keeps it finite without any information.
            cutoff_depth += scores.sum() / (information.sum() + scatter**-2)

        derivatives = trials.samples.jacobian(poses, depth_inside)
        columns = poses.columns(trials.samples.photos, trials.samples.objects)
        blocks = information[:, None, None] * derivatives[:, :, None] * derivatives[:, None]
        np.add.at(matrix, (columns[:, :, None], columns[:, None]), blocks)
        np.add.at(gradient, columns, scores[:, None] * derivatives)

    def _trials(self, poses: Poses) -> _Trials:
        """Predict the reflexes on every facet, match them, and keep those near an edge."""
        field, found = poses.objects, self.slope_term.samples

        # A source is one LED on one heliostat in one photo. Only if it shows on some facet does its
        # absence from another facet mean anything.
        keys = np.column_stack([found.photos, found.objects, found.leds])
        _, examples, found_sources = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        sources, facets = np.indices((len(examples), len(field.mirror))).reshape(2, -1)
        predicted = found[examples[sources]]
        xy = self._predicted_places(poses, predicted, facets)
        depths = np.nan_to_num(field.mirror.inset(xy, facets), nan=-np.inf)

        # Each prediction is matched to the nearest reflex that was found. A third coordinate keeps
        # the sources apart, and predictions without a place are put far away.
        finite_xy = np.nan_to_num(xy, nan=_APART, posinf=_APART, neginf=_APART)
        places = np.column_stack([finite_xy, _APART * sources])
        found_xy, _, _ = found.on_mirror(poses)
        found_places = np.column_stack([found_xy, _APART * found_sources.ravel()])
        misses, nearest = KDTree(found_places).query(places)

        inliers = np.concatenate([facet.samples for facet in self.slope_term.facets])
        inlier_counts = np.bincount(found.photos[inliers], minlength=len(poses.positions))
        is_tied = inlier_counts[predicted.photos] >= TIED_SAMPLES
        # The inliers have shaped the predictions, so only the others show how good those are.
        is_held_out = is_tied & np.isin(nearest, inliers, invert=True)
        spread = robust_spread(misses[(depths > 0) & is_held_out])
        axis_sigma = np.fmax(spread / _SPREAD_PER_AXIS_SIGMA, LEAST_SCATTER)
        scatter = float(np.hypot(axis_sigma, self.softening))
        tolerance = MATCHING * axis_sigma

        # On a smooth mirror a reflex passes from one facet to the next, which shows nothing about
        # their common edge. The nearest prediction to each is itself, so the second one is asked.
        may_show = depths > -NEAR_EDGE * scatter
        to_neighbour, _ = KDTree(places[may_show]).query(places, [2])
        is_alone = to_neighbour[:, 0] > 2 * tolerance

        in_site = field.to_site(predicted.objects, field.mirror.surface(xy, facets))
        pixels = poses.view(predicted.photos).project(in_site)
        is_trial = may_show & (depths < NEAR_EDGE * scatter) & is_alone & is_tied
        is_trial &= self.is_dark[predicted.photos] & poses.camera.contains(pixels, BORDER_PX)
        return _Trials(
            samples=replace(predicted, pixels=pixels)[is_trial],
            facets=facets[is_trial],
            is_seen=misses[is_trial] < tolerance,
            scatter=scatter,
        )

    def _predicted_places(self, poses: Poses, sources: Samples, facets: Array) -> Array:
        """Return where (source, xy) each source's LED shows on its facet, or would beyond the edge.

        The places are in metres in the heliostat's frame, and NaN on facets without inliers.
        """
        field, mirror = poses.objects, poses.objects.mirror
        slopes = self.slope_term.slopes(poses)
        mean_slopes = np.full((len(field), len(mirror), 2), np.nan)
        for facet in self.slope_term.facets:
            mean_slopes[facet.heliostat, facet.number] = slopes[facet.samples].mean(0)

        # The normal at a reflex points half way between the lens and the LED.
        led_offsets = rotated(poses.camera_to_site[sources.photos], sources.led_offsets)
        midpoints_in_site = poses.positions[sources.photos] + led_offsets / 2
        midpoints = field.to_object(sources.objects, midpoints_in_site)
        xy = reflex_points(mirror, midpoints, facets, mean_slopes[sources.objects, facets])

        # The second pass uses the facet's waviness at the place that the first one found.
        for facet in self.slope_term.facets:
            on_facet = (sources.objects == facet.heliostat) & (facets == facet.number)
            half_size = mirror.half_sizes[facet.number]
            from_centre = xy[on_facet] - mirror.centres[facet.number, :2]
            covariance = self.kernel.between(from_centre.clip(-half_size, half_size), facet.points)
            local_slopes = covariance @ facet.precision @ slopes[facet.samples]
            xy[on_facet] = reflex_points(
                mirror, midpoints[on_facet], facets[on_facet], local_slopes
            )
        return xy
