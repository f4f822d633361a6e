"""The bias that all long lines of a row of troughs share in one photo.

The modules of a row are seen from one angle across their axis. So the glow, the horizon and the
next row lie beside the same edges and gaps of every one of them, and no number of modules averages
that out. The long lines then say little of where the row lies, but still much of where each module
lies within its row. So their samples lose most of their weight, and the differences between the
modules are added to the adjustment as observations.

A *module* is one section of a trough, and an object of the adjustment. Its *long lines* are its
mirrors' outer edges and the gaps between them, as far as they run along its axis. A *sample* is one
point of such a line, measured in one photo.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from skymetrology.numeric import Array, dot
from skymetrology.plant.frames import UP
from skymetrology.plant.mirror import Mirror
from skymetrology.processor.pose.lines import Lines
from skymetrology.processor.pose.poses import Poses

# This many sightings have about the same bias: a row's eight modules, over four keyframes.
SHARING_SIGHTINGS = 32
# Where a row of `Lines.linearised` holds the derivatives by the object's shift.
OBJECT_SHIFT = slice(6, 9)
# The pixels by which one module's long lines are off against its neighbours' in one photo.
WITHIN_ROW_PX = 0.2
# Where blur doubles the systematic errors of edges, a row's bias is assumed to be this many pixels.
# That is as much as a glowing tube gives it.
BLUR_BIAS_PX = 0.15


def bias_of_blur(lines: Lines, mirror: Mirror) -> float:
    """Return the sigma in pixels of the bias that a video's blur gives each row of troughs.

    Blur lets what lies beside a line shift it. Photos see a row from several sides, which shows
    that up, but a video sees it from one height only. Sharp frames and other mirrors get 0.
    """
    if not len(lines) or not lines.lie_on_deep(mirror):
        return 0.0
    return BLUR_BIAS_PX * (float(np.median(lines.bias_factors)) - 1)


@dataclass(frozen=True)
class RowBias:
    """The bias's effect on the samples of one block. Here a sighting is one module in one photo."""

    lines: Lines
    start: Poses  # rough poses, which tell the rows apart
    sigma_px: float  # of the bias

    def kept_shares(self, weights: Array) -> Array:
        """Return the share of its weight that each sample keeps.

        A bias that n sightings share is no worse than an independent error of √n times its size.
        That error raises the variance of a sighting's mean from 1/w to 1/w + n·σ², where w is the
        sighting's weight. So the share 1 / (1 + w·n·σ²) of the weight is left.
        """
        sighting_weights = np.bincount(self._sighting, weights[self._lengthwise])
        variance_ratios = sighting_weights * SHARING_SIGHTINGS * self.sigma_px**2
        shares = np.ones(len(weights))
        shares[self._lengthwise] = 1 / (1 + variance_ratios[self._sighting])
        return shares

    def add_differences(
        self, linearised: Array, weights: Array, matrix: Array, gradient: Array
    ) -> None:
        """Add each sighting's sideways residual, less its row's mean in that photo, in place.

        ``linearised`` is from `Lines.linearised`, and ``weights`` are those before `kept_shares`.
        For sightings with the Jacobian rows d and the weights p, taking out their weighted mean
        leaves the normal matrix Σ p·d·dᵀ − (Σ p·d)(Σ p·d)ᵀ / Σ p.
        """
        if not len(self._lengthwise):
            return
        poses = self.start
        _, first_of_sighting = np.unique(self._sighting, return_index=True)
        first_samples = self._lengthwise[first_of_sighting]
        photos, objects = self.lines.photos[first_samples], self.lines.objects[first_samples]
        means, precisions = self._sideways_means(linearised, weights, photos, objects)

        # The residual goes into one more column, so that one product gives the gradient too.
        residual_column = np.full(len(photos), poses.size)
        columns = np.column_stack([poses.columns(photos, objects), residual_column])
        starts = np.arange(len(photos) + 1) * columns.shape[1]
        design = sparse.csr_array(
            (means.ravel(), columns.ravel(), starts), shape=(len(photos), poses.size + 1)
        )

        labels = photos * len(poses.objects) + self._row_of_object[objects]
        _, row_in_photo = np.unique(labels, return_inverse=True)
        row_precisions = np.bincount(row_in_photo, precisions)[row_in_photo]
        of_rows = _summing_matrix(row_in_photo, precisions / np.sqrt(row_precisions)) @ design
        equations = ((design.T * precisions) @ design - of_rows.T @ of_rows).toarray()
        matrix += equations[:-1, :-1]
        gradient += equations[:-1, -1]

    def _sideways_means(
        self, linearised: Array, weights: Array, photos: Array, objects: Array
    ) -> tuple[Array, Array]:
        """Return each sighting's mean of ``linearised``, counted to one side, and its weight.

        ``photos`` and ``objects`` are those of the sightings. Each sample gets the sign with which
        its residual grows as its module moves to one side, which is the same for all modules.
        """
        sighting = self._sighting
        linearised, weights = linearised[self._lengthwise], weights[self._lengthwise]
        sideways = self.start.object_axes(photos, objects)[:, :, 0]
        # Some modules are listed the other way round, and opposite edges have opposite normals.
        sideways *= np.sign(sideways @ sideways[0])[:, None]
        signs = np.sign(dot(linearised[:, OBJECT_SHIFT], sideways[sighting]))
        total_weights = np.bincount(sighting, weights)
        means = _summing_matrix(sighting, signs * weights / total_weights[sighting]) @ linearised
        return means, 1 / (1 / total_weights + WITHIN_ROW_PX**2)

    @cached_property
    def _lengthwise(self) -> Array:
        """The indices of the samples on lines that run along the trough's axis."""
        return np.flatnonzero(self.lines.direction == 0)

    @cached_property
    def _sighting(self) -> Array:
        """The number of each lengthwise sample's sighting."""
        labels = self.lines.photos * len(self.start.objects) + self.lines.objects
        return np.unique(labels[self._lengthwise], return_inverse=True)[1]

    @cached_property
    def _row_of_object(self) -> Array:
        """Each module's row. A new row begins after a sideways step of half a module's width."""
        field = self.start.objects
        across_rows = np.cross(field.object_to_site[0, :, 1], UP)
        places = field.pivots @ across_rows
        order = np.argsort(places)
        begins_row = np.diff(places[order]) > field.mirror.size[0] / 2
        rows = np.zeros(len(field), int)
        rows[order[1:]] = np.cumsum(begins_row)
        return rows


def _summing_matrix(groups: Array, factors: Array) -> sparse.csr_array:
    """Return the matrix (group, member) that sums each group's members, each times its factor."""
    return sparse.csr_array((factors, (groups, np.arange(len(groups)))))
