"""Hold what one flight shows of some mirrors, and set up the unknowns that are fitted to that.

A mirror is divided into cells, and a reading, or view, is the brightness of one cell in one photo.
"Depth" is the dust's optical depth, and Θ is the angle between the sun and the sky that a cell
reflects. A strip is glass that the crew has cleaned, and a spot is a dusty place that the crew has
measured with a reflectometer. A site is a set of cells that share one depth in the fit.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from skymetrology.numeric import Array
from skymetrology.processor.soiling.adjustment import CLEAN_SIGMA, Sites
from skymetrology.processor.soiling.inversion import thin_depths
from skymetrology.processor.soiling.model import SKY_ORDERS, Model, angle_basis, sky_basis
from skymetrology.processor.soiling.readings import ObservedPhotos, Readings
from skymetrology.processor.soiling.unknowns import Unknowns

# Cells within a block of this many metres have about the same depth.
BLOCK = 0.3
# Within a patch of this many metres, one photo's errors of the model are much the same.
PATCH = 1.5

# The priors below are standard deviations of logarithms, unless they say otherwise.
# One photo's brightness is this uncertain, from its shutter, the lens's glare and the flat field.
GAIN_SIGMA = 0.01
# Assumed: a photo is this uncertain under a sky or an angle that the calibration did not see.
EXTRAPOLATION_SIGMA = 0.06
# Dust of another kind scatters this much more or less brightly, from one mirror to the next. By
# Mie's theory, grains of twice the size are 0.4 darker for the same loss of reflectance.
KIND_SIGMA = 0.15
# The brightness may change as much over this many metres along one mirror.
KIND_LENGTH = 15.0
# Changes over fewer metres than this are not followed.
KIND_DETAIL = 2.0
# Grains of another shape scatter in another cone: these are its slope and its bend over log Θ.
CONE_SIGMAS = (0.08, 0.04)


class Anchor(NamedTuple):
    """Cells whose common depth is known: those about a reflectometer's spot, or cleaned glass."""

    cells: Array  # numbered through the whole field
    depth: float
    sigma: float

    @classmethod
    def cleaned(cls, cells: Array) -> Self:
        """Return the anchor of cells that bear no dust."""
        return cls(cells, 0.0, CLEAN_SIGMA)


class Strips(NamedTuple):
    """The cells that were cleaned for the calibration, numbered through the whole field."""

    clean: Array  # those well inside a strip
    touched: Array  # those too that the cloth may have reached


@dataclass(frozen=True)
class Views:
    """Readings of one flight, with the model of each. Indexing selects readings."""

    photos: ObservedPhotos
    readings: Readings
    model: Model

    def __len__(self) -> int:
        return len(self.readings)

    def __getitem__(self, keep: Array) -> Self:
        return replace(self, readings=self.readings[keep], model=self.model[keep])

    @cached_property
    def objects(self) -> Array:
        """The index of each reading's mirror."""
        return np.asarray(self.readings.cells // self.photos.grids.size)

    @cached_property
    def xy(self) -> Array:
        """Each reading's place (reading, 2) on its mirror, in metres."""
        grids = self.photos.grids
        points = grids.common.points.reshape(-1, 3)
        return np.asarray(points[self.readings.cells % grids.size, :2])

    @property
    def patches(self) -> Array:
        """Labels for the readings that one photo has of one small part of a mirror."""
        photo_count = len(self.photos.observations)
        return np.asarray(self._squares(PATCH) * photo_count + self.readings.photo)

    def _squares(self, size: float) -> Array:
        """Return labels for the readings in each square of this size, in metres, of each mirror."""
        low, high = self.photos.grids.bounds
        columns, rows = ((high - low) // size).astype(int) + 1
        column, row = ((self.xy - low) // size).astype(int).T
        return np.asarray((self.objects * rows + row) * columns + column)

    def is_fitted(self, anchors: Sequence[Anchor], most_blocks: int) -> Array:
        """Return which readings a fit takes: those of the anchors, and of some random blocks."""
        anchored = np.concatenate([np.zeros(0, int), *(anchor.cells for anchor in anchors)])
        blocks = self._squares(BLOCK)
        chosen = np.random.default_rng(0).permutation(np.unique(blocks))[:most_blocks]
        return np.asarray(np.isin(self.readings.cells, anchored) | np.isin(blocks, chosen))

    def sites(self, anchors: Sequence[Anchor], model: Model, noise: float) -> Sites:
        """Return the fit's sites: first one for each anchor, and then one for each remaining cell.

        A cell starts at the likeliest depth of its block under ``model``.
        """
        site_of_reading = np.full(len(self), -1)
        for number, anchor in enumerate(anchors):
            site_of_reading[np.isin(self.readings.cells, anchor.cells)] = number
        is_free = site_of_reading < 0
        _, first_readings, free_cell = np.unique(
            self.readings.cells[is_free], return_index=True, return_inverse=True
        )
        site_of_reading[is_free] = len(anchors) + free_cell

        _, block_of_reading = np.unique(self._squares(BLOCK)[is_free], return_inverse=True)
        block_of_cell = block_of_reading[first_readings]
        # The readings of a block are solved together, as if the block were one cell.
        block_depths = thin_depths(replace(model[is_free], cells=block_of_reading), noise)
        known_depths = [anchor.depth for anchor in anchors]
        not_known = np.full(len(block_of_cell), np.nan)
        return Sites(
            of_reading=site_of_reading,
            block=np.append(np.arange(len(anchors)), len(anchors) + block_of_cell),
            depth=np.append(known_depths, block_depths[block_of_cell]),
            known=np.append(known_depths, not_known),
            sigma=np.append([anchor.sigma for anchor in anchors], not_known),
        )

    def sky_unknowns(self, mean: Array, covariance: Array) -> Unknowns:
        """Return the change of the sky's brightness in the terms of `sky_basis`, with its prior."""
        basis = sky_basis(self.readings.theta, self.readings.sky[:, 2])
        return replace(Unknowns.of(basis, 1.0, "sky"), mean=mean, covariance=covariance)

    def layer_unknowns(self, kept_sigma: float, rescattered_sigma: float) -> Unknowns:
        """Return two unknowns: the changes of the model's `kept` and of its `rescattered`."""
        everywhere = np.ones((len(self), 1))
        kept = Unknowns.of(everywhere, kept_sigma, "kept")
        rescattered = Unknowns.of(everywhere, rescattered_sigma, "rescattered")
        return Unknowns.joined([kept, rescattered])

    def gain_unknowns(self) -> Unknowns:
        """Return an unknown for each photo's error of brightness.

        Its prior widens with the share of the photo's readings that lie outside the calibration.
        """
        is_of_photo = self.readings.photo[:, None] == np.unique(self.readings.photo)
        basis = is_of_photo.astype(float)
        outside_shares = self.model.is_outside @ basis / basis.sum(0)
        sigmas = np.hypot(GAIN_SIGMA, EXTRAPOLATION_SIGMA * outside_shares)
        return Unknowns.of(basis, sigmas, "sky", "sun")

    def kind_unknowns(self, level_sigmas: Mapping[int, float]) -> Unknowns:
        """Return how the dust of each of these mirrors scatters unlike the calibration's.

        That is by a factor, whose logarithm has the deviation given for the mirror's index. The
        factor may also change over the mirror, and with the angle from the sun.
        """
        low, high = self.photos.grids.bounds
        relative_places = (self.xy - low) / (high - low)
        waves = []
        wave_sigmas = []
        # A random walk along a line is a sum of cosines whose amplitudes fall with their order.
        # If the walk's variance grows by v over the line, order n has the deviation √(2v) / (πn).
        # Here v = KIND_SIGMA² · size / KIND_LENGTH.
        for place, size in zip(relative_places.T, high - low, strict=True):
            for order in range(1, int(size / KIND_DETAIL) + 1):
                waves.append(np.cos(np.pi * order * place))
                wave_sigmas.append(KIND_SIGMA * np.sqrt(2 * size / KIND_LENGTH) / (np.pi * order))
        # The constant polynomial is dropped, since the column of ones stands for the level.
        cone = angle_basis(self.readings.theta, len(CONE_SIGMAS))[:, 1:]
        basis = np.column_stack([np.ones(len(self)), *waves, cone])

        groups = []
        for index, level_sigma in level_sigmas.items():
            on_mirror = np.where((self.objects == index)[:, None], basis, 0.0)
            sigmas = np.array([level_sigma, *wave_sigmas, *CONE_SIGMAS])
            groups.append(Unknowns.of(on_mirror, sigmas, "sun"))
        return Unknowns.joined(groups)


def sky_covariance(sigma: float) -> Array:
    """Return the covariance of a sky whose level may have changed by ``sigma``.

    Its shape changes less: each term of `sky_basis` by ``sigma`` over the square of its order.
    """
    return np.diag((sigma / np.maximum(SKY_ORDERS, 1) ** 2) ** 2)
