"""What one flight shows of some mirrors, and the unknowns that may be fitted to that."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from skymetrology.numeric import Array, by_label, unit
from skymetrology.processor.soiling.adjustment import CLEAN_SIGMA, Sites, Unknowns
from skymetrology.processor.soiling.inversion import thin_depths
from skymetrology.processor.soiling.model import SKY_ORDERS, Model, angle_basis, sky_basis
from skymetrology.processor.soiling.readings import Flight, Readings
from skymetrology.processor.soiling.shadows import Shine, shaded

BLOCK = 0.3  # metres; cells so near have about the same depth
PATCH = 1.5  # metres; within it, a photo's errors of the model are much the same
SAME_SHADOW = timedelta(minutes=2)  # in which the shadow of a thing 20 m away moves by under 0.2 m
FOREIGN = (
    0.2  # of a signal, as a logarithm; no kind of dust misses half of a cell's views by as much
)
GAIN_SIGMA = 0.01  # of one photo's brightness: its shutter, the lens's glare and the flat field
# Mie's theory makes dust of twice the size 0.4 darker, as a logarithm, for the same loss of reflectance.
KIND_SIGMA = 0.15  # of that logarithm, from one mirror to another
KIND_LENGTH = 15.0  # metres along a mirror, over which it may change by as much
KIND_DETAIL = 2.0  # metres; finer changes are not followed
CONE_SIGMAS = (0.04, 0.02)  # of its slope and its bend over the angles from the sun


class Anchor(NamedTuple):
    """Cells whose common depth is known: those about a reflectometer's spot, or cleaned glass."""

    cells: Array  # numbered through the whole field
    depth: float
    sigma: float

    @classmethod
    def cleaned(cls, cells: Array) -> Self:
        return cls(cells, 0.0, CLEAN_SIGMA)


class Strips(NamedTuple):
    """The cells of the parts that were cleaned for the calibration, numbered through the whole field."""

    clean: Array  # well inside them
    touched: Array  # those too that the cloth may have reached


@dataclass(frozen=True)
class Views:
    """Readings of one flight, with the model of each."""

    flight: Flight
    readings: Readings
    model: Model

    def __len__(self) -> int:
        return len(self.readings)

    def __getitem__(self, keep: Array) -> Self:
        return replace(self, readings=self.readings[keep], model=self.model[keep])

    @cached_property
    def objects(self) -> Array:
        """Each reading's mirror."""
        return np.asarray(self.readings.cells // self.flight.grids.size)

    @cached_property
    def xy(self) -> Array:
        """Each reading's place on its mirror."""
        grids = self.flight.grids
        return np.asarray(grids.common.points.reshape(-1, 3)[self.readings.cells % grids.size, :2])

    @property
    def patches(self) -> Array:
        """Labels for the readings that one photo has of one small part of a mirror."""
        return np.asarray(
            self._squares(PATCH) * len(self.flight.observations) + self.readings.photo
        )

    def _squares(self, size: float) -> Array:
        """Return labels for the readings in each square of this size, in metres, of each mirror."""
        low, high = self.flight.grids.bounds
        columns, rows = ((high - low) // size).astype(int) + 1
        column, row = ((self.xy - low) // size).astype(int).T
        return np.asarray((self.objects * rows + row) * columns + column)

    def is_fitted(self, anchors: Sequence[Anchor], most_blocks: int) -> Array:
        """Return which readings a fit takes: those of the anchors, and of a random choice of blocks."""
        anchored = np.concatenate([np.zeros(0, int), *(anchor.cells for anchor in anchors)])
        blocks = self._squares(BLOCK)
        chosen = np.random.default_rng(0).permutation(np.unique(blocks))[:most_blocks]
        return np.asarray(np.isin(self.readings.cells, anchored) | np.isin(blocks, chosen))

    def sites(self, anchors: Sequence[Anchor], model: Model, noise: float) -> Sites:
        """Return the anchors as the first sites, and then each cell at its block's likeliest depth under ``model``."""
        of_reading = np.full(len(self), -1)
        for number, anchor in enumerate(anchors):
            of_reading[np.isin(self.readings.cells, anchor.cells)] = number
        is_free = of_reading < 0
        _, first_readings, cell = np.unique(
            self.readings.cells[is_free], return_index=True, return_inverse=True
        )
        of_reading[is_free] = len(anchors) + cell
        _, block_of_reading = np.unique(self._squares(BLOCK)[is_free], return_inverse=True)
        block = block_of_reading[first_readings]
        start = thin_depths(replace(model[is_free], cells=block_of_reading), noise)
        known, unknown = [anchor.depth for anchor in anchors], np.full(len(block), np.nan)
        return Sites(
            of_reading=of_reading,
            block=np.append(np.arange(len(anchors)), len(anchors) + block),
            depth=np.append(known, start[block]),
            known=np.append(known, unknown),
            sigma=np.append([anchor.sigma for anchor in anchors], unknown),
        )

    def sky_unknowns(self, mean: Array, covariance: Array) -> Unknowns:
        """Return the change of the sky's brightness, in the terms of `sky_basis`."""
        basis = sky_basis(self.readings.theta, self.readings.sky[:, 2])
        return replace(Unknowns.of(basis, 1.0, sky=True), mean=mean, covariance=covariance)

    def gain_unknowns(self) -> Unknowns:
        """Return each photo's error of brightness."""
        is_of_photo = self.readings.photo[:, None] == np.unique(self.readings.photo)
        return Unknowns.of(is_of_photo.astype(float), GAIN_SIGMA, sky=True, sun=True)

    def kind_unknowns(self, level_sigmas: Mapping[int, float]) -> Unknowns:
        """Return how each of these mirrors' dust scatters unlike the calibration's.

        That is by a factor, whose logarithm has the given deviation. It may also change over the
        mirror, and with the angle from the sun.
        """
        low, high = self.flight.grids.bounds
        columns, sigmas = [np.ones(len(self))], []
        for place, size in zip(((self.xy - low) / (high - low)).T, high - low, strict=True):
            # A random walk along a line is a sum of cosines whose amplitudes fall with their order.
            for order in range(1, int(size / KIND_DETAIL) + 1):
                columns.append(np.cos(np.pi * order * place))
                sigmas.append(KIND_SIGMA * np.sqrt(2 * size / KIND_LENGTH) / (np.pi * order))
        basis = np.column_stack([*columns, angle_basis(self.readings.theta, 2)[:, 1:]])
        parts = []
        for index, level_sigma in level_sigmas.items():
            own_sigmas = np.array([level_sigma, *sigmas, *CONE_SIGMAS])
            parts.append(
                Unknowns.of(basis * (self.objects == index)[:, None], own_sigmas, sun=True)
            )
        return Unknowns.joined(parts)

    def is_foreign(self, model: Model, noise: float) -> Array:
        """Return the readings of the cells that no dust explains, as where a panel is missing."""
        _, cell = np.unique(self.readings.cells, return_inverse=True)
        misses = np.abs(model.residuals(thin_depths(model, noise)[cell])) > FOREIGN
        return np.asarray((np.bincount(cell, misses) >= np.bincount(cell) / 2)[cell])

    def is_shaded(self, model: Model, noise: float, sky_sigma: float, strips: Strips) -> Array:
        """Return which readings lie in a shadow, given a better ``model`` of them.

        Shadows move, so the photos are taken a few minutes at a time. A shadow does no harm on
        the cleaned ``strips``, and cannot be seen there.
        """
        flight, grids = self.flight, self.flight.grids
        no_dust = np.zeros(len(self))
        excess = np.expm1(model.residuals(no_dust))
        slopes = model.slopes(no_dust)
        weights = model.weights(noise)
        times = [observation.time for observation in flight.observations]
        spells = np.array([(time - min(times)) // SAME_SHADOW for time in times])[
            self.readings.photo
        ]

        is_shaded = np.zeros(len(self), bool)
        dusty = np.flatnonzero(~np.isin(self.readings.cells, strips.touched))
        for run in by_label(self.objects[dusty] * (spells.max(initial=0) + 1) + spells[dusty]):
            own = dusty[run]
            index = int(self.objects[own[0]])
            cells, cell = np.unique(self.readings.cells[own], return_inverse=True)
            information = np.bincount(cell, (weights * slopes**2)[own]) + 1e-9
            depth = np.bincount(cell, (weights * slopes * excess)[own]) / information
            photos = [flight.observations[photo] for photo in np.unique(self.readings.photo[own])]
            sun = unit(np.sum([photo.sun for photo in photos], axis=0))
            points, _ = grids.cells(index, cells % grids.size)
            places = photos[len(photos) // 2].standing(flight.mirrors, index).to_site(points)
            by_sky = np.bincount(cell, np.abs(weights * slopes)[own]) / information
            shadow = shaded(
                Shine(places, depth, information, sky_sigma * by_sky), sun, grids.cell_size.max()
            )
            is_shaded[own] = shadow[cell]
        return is_shaded


def sky_covariance(sigma: float) -> Array:
    """Return the covariance of a sky whose level may have changed by this share, and its shape less."""
    return np.diag((sigma / np.maximum(SKY_ORDERS, 1) ** 2) ** 2)
