"""What a row of troughs mirrors shifts all its long lines in a photo alike.

The modules of a row are seen from one angle across their axis. So the glow, the horizon and the next
row lie beside the same edges and gaps of every one of them, and no number of modules averages that
out. The long lines then say little of where the row lies, but still much of where each module lies
within its row.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from skymetrology.numeric import Array, dot
from skymetrology.plant.frames import UP
from skymetrology.processor.pose.lines import Lines
from skymetrology.processor.pose.poses import Poses

SHARING_SIGHTINGS = (
    32  # have about the same bias: a row's eight modules in a frame, over four keyframes
)
OBJECT_SHIFT = slice(6, 9)  # of a row of `Lines.linearised`
WITHIN_ROW_PX = 0.2  # by which one module's long lines are off against its neighbours' in one photo


@dataclass(frozen=True)
class RowBias:
    """The bias's effect on the samples of one block. A sighting is one module in one photo."""

    lines: Lines
    start: Poses
    sigma_px: float

    def kept_shares(self, weights: Array) -> Array:
        """Return the share of its weight that each sample keeps.

        A bias that n sightings share is no worse than an independent error of √n times its size.
        """
        totals = np.bincount(self._sighting, weights[self._lengthwise])[self._sighting]
        shares = np.ones(len(weights))
        shares[self._lengthwise] = 1 / (1 + totals * SHARING_SIGHTINGS * self.sigma_px**2)
        return shares

    def add_differences(self, rows: Array, weights: Array, matrix: Array, gradient: Array) -> None:
        """Add each sighting's sideways residual, less the mean of its row in that photo, to the equations.

        ``rows`` are from `Lines.linearised`, and ``weights`` are the samples' own.
        """
        if not len(self._lengthwise):
            return
        poses, sighting = self.start, self._sighting
        rows, weights = rows[self._lengthwise], weights[self._lengthwise]
        first = self._lengthwise[np.unique(sighting, return_index=True)[1]]
        photos, objects = self.lines.photos[first], self.lines.objects[first]

        sideways = poses.object_axes(photos, objects)[:, :, 0]
        sideways *= np.sign(sideways @ sideways[0])[
            :, None
        ]  # of modules that are listed the other way round
        signs = np.sign(
            dot(rows[:, OBJECT_SHIFT], sideways[sighting])
        )  # opposite edges have opposite normals
        totals = np.bincount(sighting, weights)
        means = _sums(sighting, signs * weights / totals[sighting]) @ rows
        precisions = 1 / (1 / totals + WITHIN_ROW_PX**2)

        # The residual goes into one more column, so that one product gives the gradient too.
        columns = np.column_stack([poses.columns(photos, objects), np.full(len(first), poses.size)])
        starts = np.arange(len(first) + 1) * columns.shape[1]
        design = sparse.csr_array(
            (means.ravel(), columns.ravel(), starts), (len(first), poses.size + 1)
        )
        row_in_photo = photos * len(poses.objects) + self._row_of_object[objects]
        group = np.unique(row_in_photo, return_inverse=True)[1]
        of_groups = (
            _sums(group, precisions / np.sqrt(np.bincount(group, precisions))[group]) @ design
        )
        equations = (design.T * precisions) @ design - of_groups.T @ of_groups
        dense = equations.toarray()
        matrix += dense[:-1, :-1]
        gradient += dense[:-1, -1]

    @cached_property
    def _lengthwise(self) -> Array:
        return np.flatnonzero(self.lines.line % 2 == 0)

    @cached_property
    def _sighting(self) -> Array:
        """The number of each lengthwise sample's sighting."""
        labels = self.lines.photos * len(self.start.objects) + self.lines.objects
        return np.unique(labels[self._lengthwise], return_inverse=True)[1]

    @cached_property
    def _row_of_object(self) -> Array:
        field = self.start.objects
        across = field.pivots @ np.cross(field.object_to_site[0, :, 1], UP)
        order = np.argsort(across)
        rows = np.zeros(len(field), int)
        rows[order[1:]] = np.cumsum(np.diff(across[order]) > field.mirror.size[0] / 2)
        return rows


def _sums(groups: Array, factors: Array) -> sparse.csr_array:
    """Return the matrix (group, member) that sums each group's members, each times its factor."""
    return sparse.csr_array((factors, (groups, np.arange(len(groups)))))
