"""The cells of a field's maps, whose mirrors may be of several designs.

An *object* is one heliostat or trough module, and a *cell* is one pixel of its map. A cell's *flat
index* counts row by row.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from skymetrology.numeric import Array
from skymetrology.plant.mirror import Field, Grid


@dataclass(frozen=True)
class Grids:
    """One grid for each design. They share their x and y, so all maps have one shape."""

    designs: tuple[Grid, ...]
    design_of: Array  # (object,): the number of its grid among those
    bounds: Array  # ((x_min, y_min), (x_max, y_max)), in metres

    @classmethod
    def covering(cls, field: Field, cell: float) -> Self:
        """Return cells of about this size, in metres, that cover every design of the field."""
        members = field.by_design
        mirrors = [field.select(objects).mirror for objects in members]
        bounds = np.array([mirror.bounds for mirror in mirrors])
        common_bounds = np.array([bounds[:, 0].min(0), bounds[:, 1].max(0)])
        design_of = np.zeros(len(field), int)
        for design, objects in enumerate(members):
            design_of[objects] = design
        return cls(
            tuple(mirror.grid(cell, common_bounds) for mirror in mirrors), design_of, common_bounds
        )

    def select(self, objects: Array) -> Self:
        """Return the same grids for a part of the field."""
        return replace(self, design_of=self.design_of[objects])

    def of(self, index: int) -> Grid:
        """Return the grid of one object."""
        return self.designs[int(self.design_of[index])]

    def cells(self, index: int, cells: Array) -> tuple[Array, Array]:
        """Return the points (cell, 3) and facets of one object's cells, given by flat indices."""
        grid = self.of(index)
        return grid.points.reshape(-1, 3)[cells], grid.facet.ravel()[cells]

    def cell_of(self, xy: Array) -> Array:
        """Return the flat index of the cell that holds each of the places (place, 2)."""
        rows, columns = self.common.facet.shape
        column, row = ((xy - self.bounds[0]) // self.cell_size).astype(int).T
        return np.asarray(row.clip(0, rows - 1) * columns + column.clip(0, columns - 1))

    @property
    def cell_size(self) -> Array:
        """A cell's width and length in metres."""
        return np.asarray((self.bounds[1] - self.bounds[0]) / self.common.facet.shape[::-1])

    @property
    def common(self) -> Grid:
        """A grid to take x and y from. Its facets are those of one design only."""
        return self.designs[0]

    @property
    def size(self) -> int:
        """The number of cells in a map."""
        return int(self.common.facet.size)
