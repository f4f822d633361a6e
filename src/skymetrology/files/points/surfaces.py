"""A heliostat's surface as deflectometry gives it: points and normals in its own frame, in HDF5."""

from pathlib import Path

import h5py
import numpy as np

from skymetrology.errors import InputError
from skymetrology.numeric import Array
from skymetrology.plant.mirror import Mirror

CELL = 0.02  # metres; the points of a cell are averaged
SAME_SIZE = 0.1  # metres by which the points' extent may differ from the design's


def read_surface(path: Path, mirror: Mirror) -> tuple[Array, Array, Array]:
    """Cell centres x and y, and the slopes (y, x, xy) there; NaN where no point lies."""
    try:
        with h5py.File(path) as file:
            points, normals = (
                np.asarray(file[name], float).reshape(-1, 3) for name in ("Points", "Normals")
            )
        slopes = -normals[:, :2] / normals[:, 2:] + 0 * points[:, :2]
    except (OSError, KeyError, ValueError, TypeError):
        raise InputError(
            f"{path}: not an HDF5 file with as many Points as Normals. Name one, or a result.nc."
        ) from None
    if not np.abs((size := np.ptp(points[:, :2], axis=0)) - mirror.size).max() < SAME_SIZE:
        raise InputError(
            f"{path}: its points span {size[0]:.2f} × {size[1]:.2f} m, but the heliostat"
            f" {mirror.size[0]:.2f} × {mirror.size[1]:.2f} m. Give [heliostat] the design that was"
            " measured."
        )
    grid = mirror.grid(CELL)
    count, *sums = (
        np.histogram2d(
            points[:, 1], points[:, 0], grid.facet.shape, mirror.bounds.T[::-1], weights=weights
        )[0]
        for weights in (None, *slopes.T)
    )
    return grid.x, grid.y, np.stack(sums, -1) / np.where(count > 0, count, np.nan)[..., None]
