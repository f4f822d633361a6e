"""Measuring the LEDs' places against each other, from their reflexes alone.

An LED at the offset o from the lens turns the normal that its reflex stands for by o/2d, at the distance d. Two
reflexes of different LEDs on nearly the same spot of glass stand for the same normal. So the difference between their
directions to the camera gives the difference between the two offsets, whatever the mirror's shape and orientation.
What the facets' bend adds between two such spots is known from reflexes of one LED that lie far apart.
A shift of all LEDs together cannot be told from a turn of all mirrors.
"""

from dataclasses import dataclass, replace
from itertools import combinations
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from skymetrology.numeric import Array, Rows, by_label, length, robust_spread, unit
from skymetrology.processor.heliostat.samples import Samples
from skymetrology.processor.pose.poses import Poses

SAME_SPOT = (
    0.3  # metres between two reflexes; about the length over which a facet's waviness changes
)
MOST_PAIRS = 2000  # of one block; more share their photos' errors, and add nothing
LEAST_PAIRS = 20  # of an LED, for a fit that tolerates stray spots
BOOM_SIGMA = 1.0  # metres; so wide a prior that it only fixes what the reflexes leave open
BEND_SIGMA = 0.02  # radians per metre; the same for a curvature that the design does not have
HELD_SIGMA = 1e-3  # metres; holds the sum of the forward offsets at zero
REWEIGHTINGS = 10
CAUCHY_WIDTH = (
    2.4  # standard deviations; the usual width, which costs 5 % of the efficiency on clean data
)
FOLDS = 8  # of the photos, each of which the jackknife leaves out in turn
_APART = 1e3  # metres; keeps the reflexes of different facets from being neighbours


@dataclass(frozen=True)
class Pairs(Rows):
    """Pairs of reflexes on one facet: of two LEDs on nearly the same spot, or of one LED far apart."""

    photos: Array  # (pair,): of the first reflex
    leds: Array  # (pair, 2)
    gains: Array  # (pair, 2, xy, 3): each reflex's slope per metre of its LED's offset
    steps: Array  # (pair, xy): the first reflex's place less the second's
    differences: Array  # (pair, xy): the same of their slopes, if both LEDs sat at the lens


NO_PAIRS = Pairs(
    np.zeros(0, int),
    np.zeros((0, 2), int),
    np.zeros((0, 2, 2, 3)),
    np.zeros((0, 2)),
    np.zeros((0, 2)),
)


@dataclass(frozen=True)
class LedPattern:
    """The offsets of those LEDs that the reflexes show, less their mean, in metres along the camera's axes."""

    leds: Array  # (shown,): their numbers
    offsets: Array  # (shown, 3)
    sigmas: Array  # (shown, 3)

    @classmethod
    def fitted(cls, pairs: Pairs) -> Self | None:
        """Return the robust least-squares pattern, or None if too few pairs show two LEDs."""
        of_two_leds = pairs.leds[pairs.leds[:, 0] != pairs.leds[:, 1]]
        leds = np.flatnonzero(np.bincount(of_two_leds.ravel()) >= LEAST_PAIRS)
        pairs = pairs[np.flatnonzero(np.isin(pairs.leds, leds).all(1))]
        if len(leds) < 2:
            return None
        design = _design(pairs, leds)
        weights = np.full(len(pairs), 1 / np.mean(pairs.differences**2))
        for _ in range(REWEIGHTINGS):
            residuals = pairs.differences - design @ _solved(design, pairs.differences, weights)
            spread = robust_spread(residuals)
            weights = 1 / (spread**2 + (length(residuals) / CAUCHY_WIDTH) ** 2)

        def centred(used: Array | float) -> Array:
            offsets = _solved(design, pairs.differences, weights * used)[:-1].reshape(-1, 3)
            return np.asarray(offsets - offsets.mean(0))

        # The pairs of one photo share its errors, so their uncertainty comes from leaving whole photos out.
        partial_fits = [centred(pairs.photos % FOLDS != fold) for fold in range(FOLDS)]
        return cls(leds, centred(1.0), np.sqrt(FOLDS - 1) * np.std(partial_fits, axis=0))


def reflex_pairs(samples: Samples, poses: Poses) -> Pairs:
    """Pair each reflex on the glass with the nearest one of each later LED, and with a far one of its own LED."""
    if not len(samples):
        return NO_PAIRS
    mirror = poses.objects.mirror
    at_lens = replace(samples, led_offsets=np.zeros_like(samples.led_offsets))
    xy, facets, slopes = at_lens.on_mirror(poses)
    on_glass = mirror.inset(xy, facets) > 0
    facet_labels = samples.objects * len(mirror) + facets
    places = np.column_stack([xy, _APART * facet_labels])
    by_led = [
        np.flatnonzero(on_glass & (samples.leds == led))
        for led in np.unique(samples.leds[on_glass])
    ]

    found = [np.zeros((0, 2), int)]
    for firsts, seconds in combinations(by_led, 2):
        apart, nearest = KDTree(places[seconds]).query(places[firsts])
        found.append(np.column_stack([firsts, seconds[nearest]])[apart < SAME_SPOT])
    for of_led in by_led:
        for on_facet in by_label(facet_labels[of_led]):
            half = len(on_facet) // 2  # the photos are in order, so these lie half a crossing apart
            found.append(of_led[on_facet[: 2 * half]].reshape(2, half).T)
    both = np.concatenate(found)
    both = both[:: len(both) // MOST_PAIRS + 1]
    first, second = both.T
    return Pairs(
        photos=samples.photos[first],
        leds=samples.leds[both],
        gains=_gains(samples, poses)[both],
        steps=xy[first] - xy[second],
        differences=slopes[first] - slopes[second],
    )


def _gains(samples: Samples, poses: Poses) -> Array:
    """Return (sample, xy, 3): only the part of an offset that lies across the line of sight turns the normal."""
    sights = unit(samples.rays(poses)[1])
    across = np.eye(3) - sights[:, :, None] * sights[:, None]
    camera_to_object = (
        poses.objects.object_to_site[samples.objects].mT @ poses.camera_to_site[samples.photos]
    )
    return np.asarray(
        (across @ camera_to_object)[:, :2] / (2 * samples.distances(poses)[:, None, None])
    )


def _design(pairs: Pairs, leds: Array) -> Array:
    """Return the differences' derivatives (pair, xy, unknown) by each LED's offset, and last by the facets' bend."""
    by_offsets = np.zeros((len(pairs), 2, len(leds), 3))
    rows = np.arange(len(pairs))
    columns = np.searchsorted(leds, pairs.leds)
    by_offsets[rows, :, columns[:, 0]] = pairs.gains[:, 0]
    by_offsets[rows, :, columns[:, 1]] -= pairs.gains[:, 1]
    return np.concatenate([by_offsets.reshape(len(pairs), 2, -1), pairs.steps[..., None]], -1)


def _solved(design: Array, differences: Array, weights: Array) -> Array:
    unknowns = design.shape[-1]
    weighted = (design * weights[:, None, None]).reshape(-1, unknowns)
    priors = np.append(np.full(unknowns - 1, BOOM_SIGMA), BEND_SIGMA)
    matrix = weighted.T @ design.reshape(-1, unknowns) + np.diag(priors**-2.0)
    # Moving all LEDs forward only scales the differences, noise and all, so a free fit would drift that way.
    forward = np.arange(2, unknowns, 3)
    matrix[np.ix_(forward, forward)] += HELD_SIGMA**-2
    return np.asarray(np.linalg.solve(matrix, weighted.T @ differences.ravel()))
