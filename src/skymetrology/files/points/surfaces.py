"""Reading a heliostat's surface as deflectometry measures it: points and normals in HDF5.

Deflectometry finds a mirror's normals from the reflection of a known pattern.
"""

from pathlib import Path

import h5py
import numpy as np

from skymetrology.errors import InputError
from skymetrology.numeric import Array
from skymetrology.plant.mirror import Mirror

# The points within a cell of this many metres are averaged.
CELL = 0.02
# If the points' extent differs from the design's by more metres, they are of another heliostat.
SAME_SIZE = 0.1


def read_surface(path: Path, mirror: Mirror) -> tuple[Array, Array, Array]:
    """Return a measured surface's slopes on a grid over ``mirror``, in the heliostat's frame.

    The results are the cells' centres x (column,) and y (row,) in metres, and the mean slopes
    (row, column, dz/dx and dz/dy). They are NaN in a cell without a point.
    """
    try:
        with h5py.File(path) as file:
            points = np.asarray(file["Points"], float).reshape(-1, 3)
            normals = np.asarray(file["Normals"], float).reshape(-1, 3)
        # A surface with the normal n has the slopes −nx/nz and −ny/nz.
        slopes = np.broadcast_to(-normals[:, :2] / normals[:, 2:], (len(points), 2))
    except (OSError, KeyError, ValueError, TypeError):
        raise InputError(
            f"{path}: not an HDF5 file with as many Points as Normals. Name one, or a result.nc."
        ) from None
    size = np.ptp(points[:, :2], axis=0)
    if not np.abs(size - mirror.size).max() < SAME_SIZE:
        raise InputError(
            f"{path}: its points span {size[0]:.2f} × {size[1]:.2f} m, but the heliostat"
            f" {mirror.size[0]:.2f} × {mirror.size[1]:.2f} m. Give [heliostat] the design that was"
            " measured."
        )

    grid = mirror.grid(CELL)
    x_range, y_range = mirror.bounds.T

    def sum_in_cells(weights: Array | None) -> Array:
        x, y = points[:, 0], points[:, 1]
        sums, _, _ = np.histogram2d(y, x, grid.facet.shape, [y_range, x_range], weights=weights)
        return sums

    counts = sum_in_cells(None)
    slope_sums = np.stack([sum_in_cells(slopes[:, 0]), sum_in_cells(slopes[:, 1])], axis=-1)
    return grid.x, grid.y, slope_sums / np.where(counts > 0, counts, np.nan)[..., None]
