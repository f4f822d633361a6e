"""Outline samples as a term of the adjustment, with the errors that they share.

The errors are nested, and each size is estimated from the residuals. A sample has its noise. A *sighting*, one side of
one facet in one photo, is off as a whole by JPEG's blocks and by what lies behind it. So is an *aspect*, that side from
about one direction, in every photo alike: the same shadow lies beside it. The *side* itself lies across
and up from the design as its facet was seated, and a whole *line* of sides may be off the design. Without these, a bias
of 0.03 px in the mirrors' shapes would pass for centimetres of range.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from skymetrology.numeric import MAD_TO_SIGMA, Array, compiled, robust_spread
from skymetrology.plant.tolerances import FACET_SEAT
from skymetrology.processor.pose.elimination import add_by_object
from skymetrology.processor.pose.lines import Lines
from skymetrology.processor.pose.poses import Poses
from skymetrology.processor.pose.priors import Scatter
from skymetrology.processor.pose.row_bias import RowBias

CAUCHY = 2.5  # standard deviations at which a residual has half its weight
LEAST_SCALE = (
    0.5  # however well they fit, no samples count as better than this share of their stated error
)
# The same for the errors that they share, of gaps and of edges. A gap's two sides cancel their biases. An edge's bias
# is alike on every mirror, so the scatter does not show it.
LEAST_SHARED = (0.1, 1.0)
# A trough's turn shows best between its rims and its vertex, which lie at different heights. Left to the gaps, it would
# follow the clouds that they mirror. So a deep mirror's edges count for more where their scatter proves them good.
LEAST_SHARED_IF_DEEP = (0.1, 0.5)
DEEP = 0.1  # of a mirror's width; a trough's depth is 0.2, and a heliostat's under 0.03
SIGHTING_PX, ASPECT_PX = (
    0.04,
    0.05,
)  # expected: about what 8-bit levels and a JPEG's colour leave of an edge's place
DRIFT_PX = 0.025  # by which a gap shifts within one aspect, as what it mirrors changes
LASTING = (
    0.5  # of the sightings' error; so much does not average out, least of all over a video's frames
)
ASPECT_STEP = 0.35  # radians between directions that count as different
SIDES_PER_SEAT = (
    3.0  # a facet's height shows on about so many sides, which are taken as independent
)
TELLING = 0.25  # of an offset must be left by its parent's mean, for it to show their size
EXPECTED_WEIGHT = 2.0  # an expected size counts as much as so many residuals


class _Groups(NamedTuple):
    """One level of the nest."""

    of_member: Array  # the group of each sample, or of each group of the level below
    is_edge: Array  # for each group; else it is a gap


class _Level(NamedTuple):
    """Groups of residuals that share an offset."""

    weight: Array  # of each group's mean
    mean: Array
    sigmas: Array  # of the offsets of gaps and of edges
    variance: Array  # of each offset; more for one that stands out
    kept: Array  # the share of its weight that a group has left once its offset is unknown
    evident: Array  # as `sigmas`, but only as much as the residuals show beyond their noise


_TOP = np.zeros(0, int)  # above the last level


@compiled
def _level(
    own: _Groups,
    weights: Array,
    values: Array,
    parents: Array,
    expected: float,
    spent: int,
    least: tuple[float, float],
) -> tuple[Array, Array, Array, Array, Array, Array]:
    """A `_Level`. The offsets scatter about the mean of those with the same parent, or else about zero. The adjustment
    has absorbed ``spent`` of them. One that is smaller than its mean's noise cannot be told from it, so none is taken
    as less; nor as less than the ``least`` share of the expected size, for gaps and for edges."""
    weight, mean = _means(own.of_member, weights, values)
    off, free = mean.copy(), np.ones(len(mean))
    if len(parents):
        trust = 1 / (1 / weight + expected**2)
        total, middle = _means(parents, trust, mean)
        for n, parent in enumerate(parents):
            off[n], free[n] = mean[n] - middle[parent], 1 - trust[n] / total[parent]
    sizes, noises, counts = (
        np.empty((2, len(mean))),
        np.empty((2, len(mean))),
        np.zeros(2, np.int64),
    )
    for n in range(len(mean)):
        if free[n] > TELLING:
            kind = 1 if own.is_edge[n] else 0
            sizes[kind, counts[kind]], noises[kind, counts[kind]] = (
                abs(off[n]) / np.sqrt(free[n]),
                1 / weight[n],
            )
            counts[kind] += 1
    left, sigmas = 1 - spent / max(counts[0] + counts[1], 1), np.full(2, expected)
    evident = sigmas.copy()
    for kind in range(2):
        count = counts[kind]
        redundancy = left * count
        if redundancy > 0:
            scatter = (MAD_TO_SIGMA * np.median(sizes[kind, :count])) ** 2 / left
            noise = np.median(noises[kind, :count])
            ratio = max(scatter - noise, noise, (least[kind] * expected) ** 2) / expected**2
            sigmas[kind] *= np.sqrt(ratio) ** (redundancy / (redundancy + EXPECTED_WEIGHT))
            evident[kind] = min(sigmas[kind], np.sqrt(max(scatter - noise, expected**2)))
    # Edges that disagree far more than expected betray wrong matches, which the few gaps may share unseen.
    sigmas[0] = max(sigmas[0], sigmas[1] - 2 * expected)
    evident[0] = max(evident[0], evident[1] - 2 * expected)
    variance, kept = np.empty(len(mean)), np.empty(len(mean))
    for n in range(len(mean)):
        variance[n] = sigmas[1 if own.is_edge[n] else 0] ** 2 + (off[n] / CAUCHY) ** 2
        kept[n] = 1 / (1 + weight[n] * variance[n])
    return weight, mean, sigmas, variance, kept, evident


@compiled
def _means(groups: Array, weights: Array, values: Array) -> tuple[Array, Array]:
    """Each group's total weight and weighted mean."""
    total, sums = np.zeros(groups.max() + 1), np.zeros(groups.max() + 1)
    for n, group in enumerate(groups):
        total[group] += weights[n]
        sums[group] += weights[n] * values[n]
    return total, sums / total


class _Estimate(NamedTuple):
    sigmas: Array  # of each sample
    weights: Array  # less what its sighting's and its aspect's errors take
    within_rows: Array  # those weights before a row's bias takes its share
    sightings: _Level
    aspects: _Level
    sides: _Level  # this and the next in metres
    lines: _Level

    @property
    def seat(self) -> float:
        """A gap lies between two facets, and so shows their mean."""
        return float(np.sqrt(2) * self.sides.sigmas[0])


@dataclass(frozen=True)
class LineErrors:
    lines: Lines
    start: Poses  # tells from which direction each photo sees each object
    row_bias_px: float = 0.0  # as in `StatedUncertainties`

    def add(self, poses: Poses, matrix: Array, gradient: Array) -> None:
        """The offsets of sides and lines are eliminated on the spot. One with the variance s², which its residuals hold
        with the factors g, takes c·cᵀ / (Σ w·g² + 1/s²) from the equations, where c = Σ w·g·row."""
        if not len(self.lines):
            return
        rows, lines, side, line = (
            self.lines.linearised(poses),
            self.lines,
            self._side,
            self._groups[-1].of_member,
        )
        found = self._estimated(rows[:, -1].copy())
        both, upward = (
            np.bincount(side, found.weights * lines.rise * gain)
            for gain in (lines.gain, lines.rise)
        )
        left_up = 1 / (
            upward + 1 / (SIDES_PER_SEAT * found.seat**2)
        )  # each offset's variance given all else
        following = both * left_up
        weight = found.sides.weight - following * both
        variance = found.sides.variance * np.where(
            self._groups[2].is_edge, 1, 2
        )  # each facet is in two gaps
        left_across = 1 / (weight + 1 / variance)
        kept = left_across / variance
        left_line = 1 / (np.bincount(line, weight * kept) + 1 / found.lines.variance)
        factors = np.sqrt(left_up), following, np.sqrt(left_across), kept * np.sqrt(left_line)[line]
        samples = rows, found.weights, lines.gain.copy(), lines.rise.copy(), side
        add_by_object(
            samples, self._spans, line, factors, 6 * len(poses.positions), matrix, gradient
        )
        if self._row_bias:
            self._row_bias.add_differences(rows, found.within_rows, matrix, gradient)

    def seat(self, poses: Poses) -> float:
        """How far the facets sit off the design. Coarse pixels alone do not make that more than usual."""
        seat = float(np.sqrt(2) * self._estimated(self.lines.residuals(poses)).sides.evident[0])
        return min(seat, max(FACET_SEAT, seat - 2 * ASPECT_PX / float(np.median(self.lines.gain))))

    def sigmas(self, poses: Poses) -> Array:
        """Each sample's standard deviation as the adjustment takes it."""
        return self._estimated(self.lines.residuals(poses)).sigmas

    def scatters(self, poses: Poses) -> list[Scatter]:
        if not len(self.lines):
            return []
        found, scatters = self._estimated(self.lines.residuals(poses)), []
        for number, kind in enumerate(("gaps", "edges")):
            if (own := self.lines.is_edge == number).any():
                stated, shown = (
                    float(np.median(sigmas[own])) for sigmas in (self.lines.sigmas, found.sigmas)
                )
                scatters += [
                    Scatter(f"points on {kind}", "px", stated, shown),
                    Scatter(
                        f"whole {kind} from photo to photo",
                        "px",
                        SIGHTING_PX,
                        found.sightings.evident[number],
                    ),
                    Scatter(
                        f"whole {kind} from other directions",
                        "px",
                        ASPECT_PX,
                        found.aspects.evident[number],
                    ),
                    Scatter(
                        f"{kind} from facet to facet",
                        "mm",
                        1e3 * FACET_SEAT,
                        1e3 * found.sides.evident[number],
                    ),
                ]
        return scatters

    def _estimated(self, residuals: Array) -> _Estimate:
        (sighting, aspect, side, line), sigmas, gain = (
            self._groups,
            self.lines.sigmas.copy(),
            self.lines.gain,
        )
        for own in self._kinds:
            sigmas[own] *= max(robust_spread(residuals[own] / sigmas[own]), LEAST_SCALE)
        weights = 1 / (sigmas**2 + (residuals / CAUCHY) ** 2)
        photos, objects = len(self.start.positions), len(self.start.objects)
        level = partial(_level, least=self._least_shared)
        sightings = _Level(
            *level(sighting, weights, residuals, aspect.of_member, SIGHTING_PX, 6 * (photos - 1))
        )
        of_sightings = sightings.weight * sightings.kept, sightings.mean
        aspects = _Level(*level(aspect, *of_sightings, side.of_member, ASPECT_PX, 4 * objects))
        # A gap's main aspect counts as part of its seat, but for what drifts within it. An edge drifts by much more.
        order = np.lexsort((aspects.weight, side.of_member))
        main, variance = (
            order[np.diff(side.of_member[order], append=-1) != 0][~side.is_edge],
            aspects.variance.copy(),
        )
        variance[main] = np.minimum(variance[main], DRIFT_PX**2)
        lasting = (LASTING * np.take(sightings.sigmas, aspect.is_edge)) ** 2
        kept = 1 / (1 + aspects.weight * np.maximum(variance, lasting))
        weights *= (sightings.kept * kept[aspect.of_member])[sighting.of_member]
        within_rows = weights
        if self._row_bias:
            weights = weights * self._row_bias.kept_shares(weights)
        in_metres = _Groups(self._side, side.is_edge), weights * gain**2, residuals / gain
        sides = _Level(*level(*in_metres, line.of_member, FACET_SEAT, objects))
        lines = _Level(
            *level(line, sides.weight * sides.kept, sides.mean, _TOP, FACET_SEAT, 2 * objects)
        )
        return _Estimate(sigmas, weights, within_rows, sightings, aspects, sides, lines)

    @cached_property
    def _row_bias(self) -> RowBias | None:
        return RowBias(self.lines, self.start, self.row_bias_px) if self.row_bias_px else None

    @cached_property
    def _least_shared(self) -> tuple[float, float]:
        depth, width = np.ptp(self.lines.points[:, 2]), self.start.objects.mirror.size[0]
        return LEAST_SHARED_IF_DEEP if depth > DEEP * width else LEAST_SHARED

    @cached_property
    def _kinds(self) -> list[Array]:
        """The better and the worse half of the gaps and of the edges. On real photos each has its own factor."""
        order = np.argsort(self.lines.sigmas)
        kinds = (order[self.lines.is_edge[order] == is_edge] for is_edge in (False, True))
        return [half for own in kinds for half in np.array_split(own, 2) if len(half)]

    @cached_property
    def _groups(self) -> list[_Groups]:
        """Sightings, aspects, sides and lines."""
        lines, poses = self.lines, self.start
        lens = poses.lenses(np.arange(len(poses.positions))[:, None], np.arange(len(poses.objects)))
        steps = np.round(np.arctan2(lens[..., :2], lens[..., 2:]) / ASPECT_STEP).astype(int) + 16
        line = 2 * (lines.objects * (lines.line.max() + 1) + lines.line) + lines.is_edge
        side = line * len(poses.objects.mirror) + lines.facet
        aspect = 1024 * side + (steps @ (1, 32))[lines.photos, lines.objects]
        groups, members = [], np.arange(len(lines))  # one sample of each member
        for label in (side * len(poses.positions) + lines.photos, aspect, side, line):
            _, first, of_member = np.unique(label[members], True, True)
            groups.append(_Groups(of_member, lines.is_edge[members := members[first]]))
        return groups

    @cached_property
    def _side(self) -> Array:
        """Of each sample."""
        sighting, aspect, side, _ = (groups.of_member for groups in self._groups)
        return np.asarray(side[aspect[sighting]])

    @cached_property
    def _spans(self) -> Array:
        """Object, photo, start and end of each run of samples that share the first two, sorted by them."""
        objects, photos = self.lines.objects, self.lines.photos
        ends = np.append(
            np.flatnonzero((objects[1:] != objects[:-1]) | (photos[1:] != photos[:-1])) + 1,
            len(photos),
        )
        spans = np.array([objects[ends - 1], photos[ends - 1], np.append(0, ends[:-1]), ends])
        return np.ascontiguousarray(spans.T[np.lexsort(spans[1::-1])])
