"""Outline samples as a term of the adjustment, with the errors that groups of them share.

Treated as independent, thousands of samples would seem to fix the poses far better than they do: a
bias of 0.03 px in the mirrors' shapes would pass for centimetres of range. So the errors are nested
in five levels, and the size of each is estimated from the residuals:

- A *sample* has its noise.
- A *sighting* is one side of one facet in one photo. It is off as a whole, through JPEG's blocks
  and through what lies behind it.
- An *aspect* is that side seen from about one direction. It is off alike in all those photos, since
  the same shadow lies beside it.
- A *side* lies across and upward from the design, as its facet was seated.
- A *line* is the sides of an object that the design puts in a straight row. It may be off as a
  whole.

The errors of sightings and aspects lower the samples' weights. The offsets of sides and lines are
unknowns, which `elimination` takes out of the equations. All sizes are estimated separately for the
two *kinds* of sample, gaps and edges, and arrays by kind have them in that order.

A *facet* is one piece of an object's mirror, and an *object* is a heliostat or a trough module. A
*sample* is one point of a facet's border, measured in one photo. It lies on a *gap* if the picture
shows one thin line between two facets, and otherwise on an *edge*. A facet's *seat* is how far it
is mounted off its designed place. A sample's *gain* and *rise* are the pixels that it moves for
each metre of offset across its side and upward.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skymetrology.numeric import MAD_TO_SIGMA, Array, compiled, robust_spread
from skymetrology.plant.tolerances import FACET_SEAT
from skymetrology.processor.pose.elimination import OffsetFactors, WeightedSamples, add_by_object
from skymetrology.processor.pose.lines import Lines
from skymetrology.processor.pose.poses import Poses
from skymetrology.processor.pose.priors import Scatter
from skymetrology.processor.pose.row_bias import RowBias

# The scale of the Cauchy weights: a residual of this many sigmas has half its weight.
CAUCHY = 2.5
# However well they fit, samples count as having at least this share of their stated sigma.
LEAST_SCALE = 0.5
# A shared error counts as at least this share of its expected size, for gaps and for edges. A gap's
# two sides cancel their biases. An edge's bias is alike on every mirror, so no scatter shows it.
LEAST_SHARED = (0.1, 1.0)
# The same shares for a deep mirror. A trough's turn shows best between its rims and its vertex,
# which lie at different heights. Left to the gaps, it would follow the clouds that they mirror. So
# its edges count for more where their scatter proves them good.
LEAST_SHARED_IF_DEEP = (0.1, 0.5)
# The expected errors of a sighting and of an aspect, in pixels. That is about what 8-bit levels and
# a JPEG's colour leave of an edge's place. In a blurred picture they are larger, as is the drift.
SIGHTING_PX = 0.04
ASPECT_PX = 0.05
# The pixels by which a gap shifts within one aspect, as what it mirrors changes.
DRIFT_PX = 0.025
# This share of the sightings' error does not average out, least of all over a video's frames.
LASTING = 0.5
# The radians between two directions of view that count as different aspects.
ASPECT_STEP = 0.35
# A facet's height shows on about this many sides. They are taken as independent, so each gets this
# many times the variance.
SIDES_PER_SEAT = 3.0
# A group's redundancy is 1 minus its share of the weight in its parent, the group one level up. It
# helps to estimate the offsets' size only if that exceeds this. With less, the parent's mean has
# absorbed most of its offset.
LEAST_REDUNDANCY = 0.25
# In estimating an error's size, the expected size counts as much as this many residuals.
EXPECTED_WEIGHT = 2.0

_GAPS = 0
_EDGES = 1
_DIRECTION_STEPS = 32  # more than a full turn has of `ASPECT_STEP`
_NO_PARENTS = np.zeros(0, int)


class _Groups(NamedTuple):
    """The groups of one level. Their members are samples, or the groups of the level below."""

    of_member: Array  # (member,): the group that it belongs to
    is_edge: Array  # (group,): true for an edge, and false for a gap


class _Expectation(NamedTuple):
    """What is known of one level's offsets before the residuals are looked at."""

    sigma: float  # their expected size
    least_shares: tuple[float, float]  # by kind: their size is at least this share of `sigma`
    absorbed_count: int  # about how many of them the adjustment's unknowns absorb


class _Level(NamedTuple):
    """The offsets of one level's groups, as the residuals show them, in pixels or in metres."""

    weight: Array  # (group,): of the mean of its members' residuals
    mean: Array  # (group,)
    sigmas: Array  # (kind,): the offsets' size, as the adjustment takes it
    evident_sigmas: Array  # (kind,): their size as far as it shows beyond noise, for the report
    variance: Array  # (group,): of its offset; larger for a group that stands out
    kept_share: Array  # (group,): the share of its weight that is left, given an unknown offset


@compiled
def _estimate_level(
    groups: _Groups, weights: Array, residuals: Array, parents: Array, expected: _Expectation
) -> _Level:
    """Estimate the offsets of one level from its members' ``weights`` and ``residuals``.

    ``parents`` gives each group's group on the next level, and is empty for the top level. The
    offsets scatter about their parent's mean, or about zero at the top.
    """
    weight, mean = _weighted_means(groups.of_member, weights, residuals)
    offsets = mean.copy()
    redundancy = np.ones(len(mean))
    if len(parents):
        weight_in_parent = 1 / (1 / weight + expected.sigma**2)
        parent_weight, parent_mean = _weighted_means(parents, weight_in_parent, mean)
        for group, parent in enumerate(parents):
            offsets[group] = mean[group] - parent_mean[parent]
            redundancy[group] = 1 - weight_in_parent[group] / parent_weight[parent]
    sigmas, evident_sigmas = _offset_sigmas(groups.is_edge, offsets, redundancy, weight, expected)

    variance = np.empty(len(mean))
    kept_share = np.empty(len(mean))
    for group in range(len(mean)):
        kind = _EDGES if groups.is_edge[group] else _GAPS
        variance[group] = sigmas[kind] ** 2 + (offsets[group] / CAUCHY) ** 2
        # The offset raises the variance of the group's mean from 1/weight to 1/weight + variance.
        kept_share[group] = 1 / (1 + weight[group] * variance[group])
    return _Level(
        weight=weight,
        mean=mean,
        sigmas=sigmas,
        evident_sigmas=evident_sigmas,
        variance=variance,
        kept_share=kept_share,
    )


@compiled
def _offset_sigmas(
    is_edge: Array, offsets: Array, redundancy: Array, weight: Array, expected: _Expectation
) -> tuple[Array, Array]:
    """Return `_Level.sigmas` and `_Level.evident_sigmas` from the groups' apparent offsets.

    An apparent offset scatters with the true offsets' variance plus the noise, which is 1/weight.
    A size below the noise cannot be told from it, so none is taken as less.
    """
    sizes = np.empty((2, len(offsets)))
    noise_variances = np.empty((2, len(offsets)))
    counts = np.zeros(2, np.int64)
    for group in range(len(offsets)):
        if redundancy[group] > LEAST_REDUNDANCY:
            kind = _EDGES if is_edge[group] else _GAPS
            sizes[kind, counts[kind]] = abs(offsets[group]) / np.sqrt(redundancy[group])
            noise_variances[kind, counts[kind]] = 1 / weight[group]
            counts[kind] += 1
    unabsorbed_share = 1 - expected.absorbed_count / max(counts[_GAPS] + counts[_EDGES], 1)

    sigmas = np.full(2, expected.sigma)
    evident_sigmas = sigmas.copy()
    for kind in (_GAPS, _EDGES):
        count = counts[kind]
        degrees_of_freedom = unabsorbed_share * count
        if degrees_of_freedom <= 0:
            continue
        scatter = (MAD_TO_SIGMA * np.median(sizes[kind, :count])) ** 2 / unabsorbed_share
        noise = np.median(noise_variances[kind, :count])
        least = (expected.least_shares[kind] * expected.sigma) ** 2
        variance_ratio = max(scatter - noise, noise, least) / expected.sigma**2
        # This is a weighted geometric mean of the expected size and the one that was found.
        weight_of_found = degrees_of_freedom / (degrees_of_freedom + EXPECTED_WEIGHT)
        sigmas[kind] *= np.sqrt(variance_ratio) ** weight_of_found
        beyond_noise = np.sqrt(max(scatter - noise, expected.sigma**2))
        evident_sigmas[kind] = min(sigmas[kind], beyond_noise)

    # Edges that disagree far more than expected betray wrong matches. The gaps are few, and may
    # share those unseen.
    for by_kind in (sigmas, evident_sigmas):
        by_kind[_GAPS] = max(by_kind[_GAPS], by_kind[_EDGES] - 2 * expected.sigma)
    return sigmas, evident_sigmas


@compiled
def _weighted_means(groups: Array, weights: Array, values: Array) -> tuple[Array, Array]:
    """Return each group's total weight and weighted mean. ``groups`` has each value's group."""
    total_weights = np.zeros(groups.max() + 1)
    sums = np.zeros(len(total_weights))
    for member, group in enumerate(groups):
        total_weights[group] += weights[member]
        sums[group] += weights[member] * values[member]
    return total_weights, sums / total_weights


class _Nest(NamedTuple):
    """The groups of all four levels above the samples, from the lowest up."""

    sightings: _Groups
    aspects: _Groups
    sides: _Groups
    lines: _Groups


class _ErrorSizes(NamedTuple):
    """The errors of all levels, as one set of residuals shows them."""

    sigmas: Array  # (sample,): its noise in pixels
    # (sample,): lowered for the errors of its sighting and aspect, and for its trough row's bias.
    weights: Array
    weights_within_rows: Array  # (sample,): the same, but not lowered for its row's bias
    sightings: _Level  # pixels
    aspects: _Level  # pixels
    sides: _Level  # metres
    lines: _Level  # metres

    @property
    def seat(self) -> float:
        """The sigma of one facet's seat in metres. A gap shows the mean of two facets."""
        return float(np.sqrt(2) * self.sides.sigmas[_GAPS])


@dataclass(frozen=True)
class LineErrors:
    """Outline samples with the model of their errors. `add` is a `Term` of the adjustment."""

    lines: Lines
    start: Poses  # rough poses, which tell from which direction each photo sees each object
    # The sigma of the bias that a row of troughs shares in one photo; zero leaves that bias out.
    row_bias_px: float = 0.0

    def add(self, poses: Poses, matrix: Array, gradient: Array) -> None:
        """Add the samples, linearised at ``poses``, to the normal equations in place."""
        if not len(self.lines):
            return
        rows = self.lines.linearised(poses)
        residuals = rows[:, -1].copy()
        errors = self._error_sizes(residuals)
        samples = WeightedSamples(
            rows=rows,
            weights=errors.weights,
            gain=self.lines.gain.copy(),
            rise=self.lines.rise.copy(),
            side=self._side_of_sample,
        )
        add_by_object(
            samples,
            self._spans,
            self._offset_factors(errors),
            first_object_column=6 * len(poses.positions),
            matrix=matrix,
            gradient=gradient,
        )
        if self._row_bias:
            self._row_bias.add_differences(rows, errors.weights_within_rows, matrix, gradient)

    def _offset_factors(self, errors: _ErrorSizes) -> OffsetFactors:
        """Return the factors with which the offsets of sides and lines are eliminated.

        Let an offset have the prior variance s², and move each sample by g per metre. Given all
        else, its variance is v = 1 / (Σ w·g² + 1/s²). Eliminating it takes v·c·cᵀ from the
        equations, where c = Σ w·g·row is its coupling (the Schur complement). That is done in turn
        for a side's upward offset, for its offset across, and for its line's. Each step leaves less
        of the sums for the next.
        """
        side = self._side_of_sample
        line_of_side = self._nest.lines.of_member
        weighted_rise = errors.weights * self.lines.rise
        upward_weight = np.bincount(side, weighted_rise * self.lines.rise)
        mixed_weight = np.bincount(side, weighted_rise * self.lines.gain)
        upward_variance = 1 / (upward_weight + 1 / (SIDES_PER_SEAT * errors.seat**2))
        upward_per_across = mixed_weight * upward_variance

        across_weight = errors.sides.weight - upward_per_across * mixed_weight
        # Each facet borders two gaps, which are taken as independent with twice the variance.
        across_prior = errors.sides.variance * np.where(self._nest.sides.is_edge, 1, 2)
        across_variance = 1 / (across_weight + 1 / across_prior)
        share_left_to_line = across_variance / across_prior

        line_weight = np.bincount(line_of_side, across_weight * share_left_to_line)
        line_variance = 1 / (line_weight + 1 / errors.lines.variance)
        return OffsetFactors(
            line=line_of_side,
            upward_sigma=np.sqrt(upward_variance),
            upward_per_across=upward_per_across,
            across_sigma=np.sqrt(across_variance),
            line_factor=share_left_to_line * np.sqrt(line_variance)[line_of_side],
        )

    def seat(self, poses: Poses) -> float:
        """Return the sigma in metres by which the facets sit off the design.

        Coarse pixels alone do not raise it above the usual `FACET_SEAT`: what the aspects' errors
        could explain is taken off.
        """
        errors = self._error_sizes(self.lines.residuals(poses))
        seat = float(np.sqrt(2) * errors.sides.evident_sigmas[_GAPS])
        explained_by_pixels = 2 * self._bias_factor * ASPECT_PX / float(np.median(self.lines.gain))
        return min(seat, max(FACET_SEAT, seat - explained_by_pixels))

    def sigmas(self, poses: Poses) -> Array:
        """Return each sample's sigma in pixels, as the adjustment takes it."""
        return self._error_sizes(self.lines.residuals(poses)).sigmas

    def scatters(self, poses: Poses) -> list[Scatter]:
        """Return the expected and the found size of each level's errors, for the report."""
        if not len(self.lines):
            return []
        errors = self._error_sizes(self.lines.residuals(poses))
        scatters = []
        for kind, name in ((_GAPS, "gaps"), (_EDGES, "edges")):
            is_of_kind = self.lines.is_edge == kind
            if not is_of_kind.any():
                continue
            stated_px = float(np.median(self.lines.sigmas[is_of_kind]))
            sample_px = float(np.median(errors.sigmas[is_of_kind]))
            sighting_px = errors.sightings.evident_sigmas[kind]
            aspect_px = errors.aspects.evident_sigmas[kind]
            side_mm = 1e3 * errors.sides.evident_sigmas[kind]
            scatters += [
                Scatter(f"points on {name}", "px", stated_px, sample_px),
                Scatter(f"whole {name} from photo to photo", "px", SIGHTING_PX, sighting_px),
                Scatter(f"whole {name} from other directions", "px", ASPECT_PX, aspect_px),
                Scatter(f"{name} from facet to facet", "mm", 1e3 * FACET_SEAT, side_mm),
            ]
        return scatters

    def _error_sizes(self, residuals: Array) -> _ErrorSizes:
        """Estimate the errors from the samples' residuals in pixels, level by level upward."""
        sigmas = self.lines.sigmas.copy()
        for members in self._sample_classes:
            sigmas[members] *= max(robust_spread(residuals[members] / sigmas[members]), LEAST_SCALE)
        weights = 1 / (sigmas**2 + (residuals / CAUCHY) ** 2)

        sightings, aspects = self._levels_in_pixels(weights, residuals)
        aspect_shares = self._aspect_kept_shares(sightings, aspects)
        sighting_shares = sightings.kept_share * aspect_shares[self._nest.aspects.of_member]
        weights_within_rows = weights * sighting_shares[self._nest.sightings.of_member]
        weights = weights_within_rows
        if self._row_bias:
            weights = weights * self._row_bias.kept_shares(weights)

        sides, lines = self._levels_in_metres(weights, residuals)
        return _ErrorSizes(
            sigmas=sigmas,
            weights=weights,
            weights_within_rows=weights_within_rows,
            sightings=sightings,
            aspects=aspects,
            sides=sides,
            lines=lines,
        )

    def _levels_in_pixels(self, weights: Array, residuals: Array) -> tuple[_Level, _Level]:
        """Estimate the offsets of the sightings and of the aspects."""
        nest = self._nest
        # Each photo after the first brings six unknowns, which absorb as many sightings' offsets.
        absorbed_by_photos = 6 * (len(self.start.positions) - 1)
        sightings = _estimate_level(
            nest.sightings,
            weights=weights,
            residuals=residuals,
            parents=nest.aspects.of_member,
            expected=_Expectation(
                self._bias_factor * SIGHTING_PX, self._least_shares, absorbed_by_photos
            ),
        )
        # Each object's pose is taken to absorb four of the aspects' offsets.
        aspects = _estimate_level(
            nest.aspects,
            weights=sightings.weight * sightings.kept_share,
            residuals=sightings.mean,
            parents=nest.sides.of_member,
            expected=_Expectation(
                self._bias_factor * ASPECT_PX, self._least_shares, 4 * len(self.start.objects)
            ),
        )
        return sightings, aspects

    def _levels_in_metres(self, weights: Array, residuals: Array) -> tuple[_Level, _Level]:
        """Estimate by how much the sides, and the lines, are offset across themselves.

        Each object's pose is taken to absorb the offset of one side, and those of two lines.
        """
        nest = self._nest
        pixels_per_metre = self.lines.gain
        object_count = len(self.start.objects)
        sides = _estimate_level(
            _Groups(self._side_of_sample, nest.sides.is_edge),
            weights=weights * pixels_per_metre**2,
            residuals=residuals / pixels_per_metre,
            parents=nest.lines.of_member,
            expected=_Expectation(FACET_SEAT, self._least_shares, object_count),
        )
        lines = _estimate_level(
            nest.lines,
            weights=sides.weight * sides.kept_share,
            residuals=sides.mean,
            parents=_NO_PARENTS,
            expected=_Expectation(FACET_SEAT, self._least_shares, 2 * object_count),
        )
        return sides, lines

    def _aspect_kept_shares(self, sightings: _Level, aspects: _Level) -> Array:
        """Return the share of its weight that each aspect keeps.

        The error of a gap's main aspect, the one with most weight, counts as part of its seat. Only
        what drifts within that aspect is left. An edge drifts by much more, and keeps its error.
        """
        side_of_aspect = self._nest.sides.of_member
        by_side_and_weight = np.lexsort((aspects.weight, side_of_aspect))
        is_last_of_side = np.diff(side_of_aspect[by_side_and_weight], append=-1) != 0
        main_of_side = by_side_and_weight[is_last_of_side]
        main_of_gaps = main_of_side[~self._nest.sides.is_edge]
        variance = aspects.variance.copy()
        drift = self._bias_factor * DRIFT_PX
        variance[main_of_gaps] = np.minimum(variance[main_of_gaps], drift**2)

        sighting_sigmas = np.take(sightings.sigmas, self._nest.aspects.is_edge)
        variance = np.maximum(variance, (LASTING * sighting_sigmas) ** 2)
        return np.asarray(1 / (1 + aspects.weight * variance))

    @cached_property
    def _row_bias(self) -> RowBias | None:
        return RowBias(self.lines, self.start, self.row_bias_px) if self.row_bias_px else None

    @cached_property
    def _bias_factor(self) -> float:
        """How many times the errors that samples share exceed those of sharp pictures."""
        return float(np.median(self.lines.bias_factors))

    @cached_property
    def _least_shares(self) -> tuple[float, float]:
        """The floor of a shared error by kind, which depends on how deeply the mirror is curved."""
        is_deep = self.lines.lie_on_deep(self.start.objects.mirror)
        return LEAST_SHARED_IF_DEEP if is_deep else LEAST_SHARED

    @cached_property
    def _sample_classes(self) -> list[Array]:
        """The samples' indices in up to four classes: sharper and less sharp gaps, and such edges.

        On real photos, the stated sigmas of each class are off by a different factor.
        """
        by_sigma = np.argsort(self.lines.sigmas)
        is_edge = self.lines.is_edge[by_sigma]
        halves = np.array_split(by_sigma[~is_edge], 2) + np.array_split(by_sigma[is_edge], 2)
        return [half for half in halves if len(half)]

    @cached_property
    def _nest(self) -> _Nest:
        """The samples, grouped into sightings, aspects, sides and lines."""
        samples = self.lines
        # Each label extends its parent's by one more digit, so that the groups sort by object.
        line_in_field = samples.objects * (samples.line.max() + 1) + samples.line
        line_labels = 2 * line_in_field + samples.is_edge
        side_labels = line_labels * len(self.start.objects.mirror) + samples.facet
        directions = _direction_labels(self.start)[samples.photos, samples.objects]
        aspect_labels = side_labels * _DIRECTION_STEPS**2 + directions
        sighting_labels = side_labels * len(self.start.positions) + samples.photos

        levels = []
        representatives = np.arange(len(samples))  # one sample of each member of the level
        for labels in (sighting_labels, aspect_labels, side_labels, line_labels):
            _, first_members, of_member = np.unique(
                labels[representatives], return_index=True, return_inverse=True
            )
            representatives = representatives[first_members]
            levels.append(_Groups(of_member, samples.is_edge[representatives]))
        return _Nest(*levels)

    @cached_property
    def _side_of_sample(self) -> Array:
        aspect_of_sample = self._nest.aspects.of_member[self._nest.sightings.of_member]
        return np.asarray(self._nest.sides.of_member[aspect_of_sample])

    @cached_property
    def _spans(self) -> Array:
        """The stretches of consecutive samples of one object in one photo, for `add_by_object`.

        Each row (span, 4) holds the object, the photo, the first sample and one past the last.
        """
        objects, photos = self.lines.objects, self.lines.photos
        is_new_span = (objects[1:] != objects[:-1]) | (photos[1:] != photos[:-1])
        starts = np.append(0, np.flatnonzero(is_new_span) + 1)
        ends = np.append(starts[1:], len(photos))
        spans = np.column_stack([objects[starts], photos[starts], starts, ends])
        by_object_and_photo = np.lexsort((photos[starts], objects[starts]))
        return np.ascontiguousarray(spans[by_object_and_photo])


def _direction_labels(poses: Poses) -> Array:
    """Return a label (photo, object) that is the same for views from about the same direction."""
    photos = np.arange(len(poses.positions))
    lenses = poses.lenses(photos[:, None], np.arange(len(poses.objects)))
    angles_from_normal = np.arctan2(lenses[..., :2], lenses[..., 2:])
    steps = np.round(angles_from_normal / ASPECT_STEP).astype(int) + _DIRECTION_STEPS // 2
    return np.asarray(steps[..., 0] + _DIRECTION_STEPS * steps[..., 1])
