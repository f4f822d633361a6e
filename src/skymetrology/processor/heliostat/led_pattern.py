"""Measuring the LEDs' places against each other, from their reflexes alone.

An LED at the offset o from the lens turns the normal that its reflex stands for by o/(2d), at the
distance d. Two reflexes of different LEDs on nearly the same spot of glass stand for the same
normal. So the difference between their directions to the camera gives the difference between the
two offsets, whatever the mirror's shape and orientation.

What the facets' bend adds between two such spots is known from reflexes of one LED that lie far
apart. A shift of all LEDs together cannot be told from a turn of all mirrors.

A reflex is the image in a mirror of one of the LEDs, which sit on a boom beside the camera. The
camera's frame has the axes right, down and forward. The facets' bend is a curvature that their
design does not have.
"""

from dataclasses import dataclass, replace
from itertools import combinations
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from skymetrology.numeric import Array, Rows, by_label, length, robust_spread, unit
from skymetrology.processor.heliostat.samples import Samples
from skymetrology.processor.pose.poses import Poses

# Two reflexes within so many metres lie on the same spot. That is about the length over which a
# facet's waviness changes.
SAME_SPOT = 0.3
# One block's pairs are thinned to this number. More share their photos' errors, and add nothing.
MOST_PAIRS = 2000
# An LED must be in so many pairs, for a fit that tolerates stray spots.
LEAST_PAIRS = 20
# The priors are so wide that they only fix what the reflexes leave open: on an LED's offset in
# metres, and on a curvature that the design does not have in radians per metre.
BOOM_SIGMA = 1.0
BEND_SIGMA = 0.02
# The sum of the forward offsets is held at zero, to so many metres.
HELD_SIGMA = 1e-3
# The robust fit makes so many passes with Cauchy weights. Their width in standard deviations is
# the usual one, which costs 5 % of the efficiency on clean data.
REWEIGHTINGS = 10
CAUCHY_WIDTH = 2.4
# The photos are dealt into so many folds, each of which the jackknife leaves out in turn.
FOLDS = 8

_APART = 1e3  # metres; keeps the reflexes of different facets from being neighbours


@dataclass(frozen=True)
class Pairs(Rows):
    """Pairs of reflexes on one facet: of two LEDs on nearly one spot, or of one LED far apart.

    The axes xy are those of the heliostat.
    """

    photos: Array  # (pair,): the photo of the first reflex
    leds: Array  # (pair, 2)
    gains: Array  # (pair, 2, xy, 3): each reflex's slope per metre of its LED's offset
    steps: Array  # (pair, xy): the first reflex's place less the second's, in metres
    differences: Array  # (pair, xy): the same of their slopes, if both LEDs sat at the lens


NO_PAIRS = Pairs(
    photos=np.zeros(0, int),
    leds=np.zeros((0, 2), int),
    gains=np.zeros((0, 2, 2, 3)),
    steps=np.zeros((0, 2)),
    differences=np.zeros((0, 2)),
)


@dataclass(frozen=True)
class LedPattern:
    """The offsets of those LEDs that the reflexes show, less their mean."""

    leds: Array  # (shown,): their numbers in [[leds]]
    offsets: Array  # (shown, 3): metres in the camera's frame
    sigmas: Array  # (shown, 3): the offsets' standard deviations

    @classmethod
    def fitted(cls, pairs: Pairs) -> Self | None:
        """Return the robust least-squares pattern, or None if too few pairs show two LEDs."""
        of_two_leds = pairs.leds[pairs.leds[:, 0] != pairs.leds[:, 1]]
        leds = np.flatnonzero(np.bincount(of_two_leds.ravel()) >= LEAST_PAIRS)
        if len(leds) < 2:
            return None
        pairs = pairs[np.flatnonzero(np.isin(pairs.leds, leds).all(1))]
        design = _design_matrix(pairs, leds)
        weights = np.full(len(pairs), 1 / np.mean(pairs.differences**2))
        for _ in range(REWEIGHTINGS):
            residuals = pairs.differences - design @ _solve(design, pairs.differences, weights)
            spread = robust_spread(residuals)
            weights = 1 / (spread**2 + (length(residuals) / CAUCHY_WIDTH) ** 2)

        def centred_offsets(pair_weights: Array) -> Array:
            unknowns = _solve(design, pairs.differences, pair_weights)
            # The last unknown is the bend.
            offsets = unknowns[:-1].reshape(-1, 3)
            return np.asarray(offsets - offsets.mean(0))

        # The pairs of one photo share its errors, so the jackknife leaves out whole photos.
        folds = pairs.photos % FOLDS
        without_fold = [
            centred_offsets(np.where(folds == fold, 0.0, weights)) for fold in range(FOLDS)
        ]
        sigmas = np.sqrt(FOLDS - 1) * np.std(without_fold, axis=0)
        return cls(leds, centred_offsets(weights), sigmas)


def reflex_pairs(samples: Samples, poses: Poses) -> Pairs:
    """Return the pairs of reflexes from which the LEDs' pattern can be fitted.

    Each reflex on the glass is paired with the nearest one of each later LED, and with a far one
    of the same LED on the same facet.
    """
    if not len(samples):
        return NO_PAIRS
    mirror = poses.objects.mirror
    leds_at_lens = replace(samples, led_offsets=np.zeros_like(samples.led_offsets))
    xy, facets, slopes = leds_at_lens.on_mirror(poses)
    on_glass = mirror.inset(xy, facets) > 0
    facet_labels = samples.objects * len(mirror) + facets
    places = np.column_stack([xy, _APART * facet_labels])
    shown_leds = np.unique(samples.leds[on_glass])
    by_led = [np.flatnonzero(on_glass & (samples.leds == led)) for led in shown_leds]

    found = [np.zeros((0, 2), int)]
    for firsts, seconds in combinations(by_led, 2):
        distances, nearest = KDTree(places[seconds]).query(places[firsts])
        found.append(np.column_stack([firsts, seconds[nearest]])[distances < SAME_SPOT])
    for of_led in by_led:
        for members in by_label(facet_labels[of_led]):
            # The photos are in order, so the two halves lie half a crossing of the facet apart.
            on_facet = of_led[members]
            half = len(on_facet) // 2
            found.append(np.column_stack([on_facet[:half], on_facet[half : 2 * half]]))
    indices = np.concatenate(found)
    indices = indices[:: len(indices) // MOST_PAIRS + 1]
    first, second = indices.T
    return Pairs(
        photos=samples.photos[first],
        leds=samples.leds[indices],
        gains=_slope_by_offset(samples, poses)[indices],
        steps=xy[first] - xy[second],
        differences=slopes[first] - slopes[second],
    )


def _slope_by_offset(samples: Samples, poses: Poses) -> Array:
    """Return the derivatives (sample, xy, 3) of each slope by its LED's offset from the lens.

    Only the part of an offset that lies across the line of sight turns the normal.
    """
    _, rays = samples.rays(poses)
    sights = unit(rays)
    across_sight = np.eye(3) - sights[:, :, None] * sights[:, None]
    site_to_object = poses.objects.object_to_site[samples.objects].mT
    camera_to_object = site_to_object @ poses.camera_to_site[samples.photos]
    distances = samples.distances(poses)[:, None, None]
    return np.asarray((across_sight @ camera_to_object)[:, :2] / (2 * distances))


def _design_matrix(pairs: Pairs, leds: Array) -> Array:
    """Return the differences' derivatives (pair, xy, unknown): by each offset, last by the bend."""
    by_offsets = np.zeros((len(pairs), 2, len(leds), 3))
    rows = np.arange(len(pairs))
    columns = np.searchsorted(leds, pairs.leds)
    by_offsets[rows, :, columns[:, 0]] = pairs.gains[:, 0]
    by_offsets[rows, :, columns[:, 1]] -= pairs.gains[:, 1]
    return np.concatenate([by_offsets.reshape(len(pairs), 2, -1), pairs.steps[..., None]], -1)


def _solve(design: Array, differences: Array, weights: Array) -> Array:
    """Return the LEDs' offsets and last the facets' bend, by weighted least squares with priors."""
    unknowns = design.shape[-1]
    weighted = (design * weights[:, None, None]).reshape(-1, unknowns)
    prior_sigmas = np.append(np.full(unknowns - 1, BOOM_SIGMA), BEND_SIGMA)
    matrix = weighted.T @ design.reshape(-1, unknowns) + np.diag(prior_sigmas**-2.0)
    # Moving all LEDs forward only scales the differences, noise and all, so a free fit would drift
    # that way. So a tight prior holds the sum of the forward offsets, which are every third
    # unknown, at zero.
    forward = np.arange(2, unknowns, 3)
    matrix[np.ix_(forward, forward)] += HELD_SIGMA**-2
    return np.asarray(np.linalg.solve(matrix, weighted.T @ differences.ravel()))
