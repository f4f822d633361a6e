"""The true surface of faulty mirrors: errors against the design, on a small grid over each facet."""

import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import RegularGridInterpolator
from scipy.ndimage import distance_transform_edt, map_coordinates

from skymetrology.errors import InputError
from skymetrology.files.output import Output
from skymetrology.numeric import Array
from skymetrology.plant.mirror import Grid, Mirror

SLOPE_X, SLOPE_Y, HEIGHT = range(3)
MOST_BYTES, VALUE_BYTES = (
    4_000_000_000,
    20,
)  # of memory for a whole plant, and about what a node or a map cell takes
WAVES = 24  # enough random waves to look like a Gaussian field


@dataclass(frozen=True)
class FacetNodes:
    """The same number of nodes on every facet, from edge to edge."""

    mirror: Mirror
    count: int

    @property
    def offsets(self) -> Array:
        """From each facet's centre: (facet, y, x, xy)."""
        steps = np.linspace(-1, 1, self.count)
        return np.asarray(
            np.stack(np.meshgrid(steps, steps), -1) * self.mirror.half_sizes[:, None, None]
        )

    @property
    def xy(self) -> Array:
        return np.asarray(self.offsets + self.mirror.centres[:, None, None, :2])

    def bent(self, tilts: Array, curvatures: Array | float = 0.0) -> Array:
        """Errors (facet, y, x, layer) of facets tilted and bent about their centres, by (facet, xy) each."""
        d = self.offsets
        tilt, bend = tilts[:, None, None], np.broadcast_to(curvatures, tilts.shape)[:, None, None]
        return np.concatenate(
            [tilt + bend * d, (d * (tilt + bend * d / 2)).sum(-1, keepdims=True)], -1
        )

    def wavy(self, slope: float, length: float, random: np.random.Generator) -> Array:
        """Errors of a smooth random height whose slopes have the standard deviation ``slope`` per axis."""
        facets = len(self.mirror)
        numbers = random.normal(0, 1 / length, (facets, 1, WAVES, 2))
        d = self.offsets
        along_x = np.exp(
            1j
            * (d[:, 0, :, :1] * numbers[..., 0] + random.uniform(0, 2 * np.pi, (facets, 1, WAVES)))
        )
        along_y = (
            np.exp(1j * d[:, :, 0, 1:] * numbers[..., 1]) * slope * length * np.sqrt(2 / WAVES)
        )
        factors = (1j * numbers[..., 0], 1j * numbers[..., 1], 1)
        return np.stack(
            [((along_y * factor) @ along_x.transpose(0, 2, 1)).real for factor in factors], -1
        )

    def measured(self, x: Array, y: Array, slopes: Array) -> Array:
        """Errors from a map (y, x, xy) of slope errors in radians. Holes take the nearest value on their facet."""
        errors = np.zeros((*self.xy.shape[:3], 3))
        cells = np.stack(np.meshgrid(x, y), -1)
        for facet, nodes in enumerate(self.xy):
            known = np.isfinite(slopes).all(-1) & (self.mirror.inset(cells, np.array(facet)) >= 0)
            if known.any():
                filled = slopes[
                    tuple(
                        distance_transform_edt(~known, return_distances=False, return_indices=True)
                    )
                ]
                lookup = RegularGridInterpolator(
                    (y, x), filled, bounds_error=False, fill_value=None
                )
                errors[facet, ..., :2] = lookup(nodes[..., ::-1])
                height = cumulative_trapezoid(
                    errors[facet, ..., SLOPE_X], nodes[..., 0], axis=1, initial=0
                )
                errors[facet, ..., HEIGHT] = height - height.mean(1, keepdims=True)
        return errors

    def facet_means(self, values: Array) -> Array:
        """Area means (..., facet, layer) of values (..., facet, y, x, layer)."""
        weights = np.convolve(np.ones(self.count - 1), [0.5, 0.5]) / (self.count - 1)
        return np.asarray(np.einsum("...yxl,y,x->...l", values, weights, weights))

    def on_grid(self, values: Array, grid: Grid) -> Array:
        """One layer (facet, y, x) at the cells of a result's grid; NaN in the gaps."""
        share = (
            grid.points[..., :2] - self.mirror.centres[grid.facet, :2]
        ) / self.mirror.half_sizes[grid.facet]
        column, row = np.moveaxis((share + 1) / 2 * (self.count - 1), -1, 0)
        sampled = map_coordinates(values, [grid.facet, row, column], order=1, mode="nearest")
        return np.where(grid.facet >= 0, sampled, np.nan)


def facet_nodes(mirror: Mirror, spacing: float) -> FacetNodes:
    return FacetNodes(
        mirror, int(np.clip(np.ceil(2 * mirror.half_sizes.max() / spacing) + 1, 5, 129))
    )


def check_size(
    path: Path, nodes: FacetNodes, cell: float, count: int, scratch: Output | None = None
) -> None:
    """A rehearsal holds the surface and the true map of each of its ``count`` mirrors in memory, or in ``scratch``."""
    room, place = MOST_BYTES, ""
    if scratch:
        folder = next(filter(Path.exists, (scratch.folder, *scratch.folder.absolute().parents)))
        room, place = shutil.disk_usage(folder).free, f" by the free space in {folder}"
    most = int(
        room
        / VALUE_BYTES
        / (len(nodes.mirror) * nodes.count**2 + nodes.mirror.size.prod() / cell**2)
    )
    if count > most:
        raise InputError(
            f"{path}: near the route, {count:,} mirrors are too many to simulate; with this design"
            f" and map_cell_m the limit is {most:,}{place}. Rehearse a part, by naming fewer in"
            " [flight] measure."
        )


def measured_maps(result: xr.Dataset, path: Path, name: str, ids: Sequence[str]) -> xr.Dataset:
    """A measured object for each id: its own if the result has it, or else those at hand in turn."""
    if name not in result or not result[name].notnull().any():
        raise InputError(
            f"{path}: holds no measured {name} map. Name a result.nc of the same kind of collector."
        )
    label = result[name].dims[0]
    result = result.dropna(label, how="all", subset=[name])
    own = {known: index for index, known in enumerate(result[label].values)}
    return result.isel(
        {label: [own.get(wanted, number % len(own)) for number, wanted in enumerate(ids)]}
    )
