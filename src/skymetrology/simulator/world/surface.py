"""The true surface of faulty mirrors, as errors against the design on a grid over each facet.

One mirror's errors are an array (facet, y, x, layer). Its layers are the errors of the slopes dz/dx
and dz/dy, and the error of the height in metres.

A *facet* is one pane of a mirror, and a *node* is one point of the grid on it.
"""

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

# The layers of an array of errors.
SLOPE_X, SLOPE_Y, HEIGHT = range(3)
# The memory that a whole plant may take, and about what one node or one cell of a map takes.
MOST_BYTES = 4_000_000_000
VALUE_BYTES = 20
# So many random waves look like a Gaussian field.
WAVES = 24
# The nodes along a facet's side: enough to show a bend, and few enough for a field's memory.
_FEWEST_NODES = 5
_MOST_NODES = 129


@dataclass(frozen=True)
class FacetNodes:
    """A square grid of nodes on every facet of a mirror, from edge to edge."""

    mirror: Mirror
    count: int  # along each side of a facet

    @property
    def offsets(self) -> Array:
        """The nodes' places (facet, y, x, xy), in metres from their facet's centre."""
        steps = np.linspace(-1, 1, self.count)
        return np.asarray(
            np.stack(np.meshgrid(steps, steps), -1) * self.mirror.half_sizes[:, None, None]
        )

    @property
    def xy(self) -> Array:
        """The nodes' places (facet, y, x, xy) in the mirror's frame."""
        return np.asarray(self.offsets + self.mirror.centres[:, None, None, :2])

    def bent(self, tilts: Array, curvatures: Array | float = 0.0) -> Array:
        """Return the errors of facets that are tilted and bent about their centres.

        ``tilts`` (facet, xy) are slopes, and ``curvatures`` (facet, xy) are slopes per metre.
        """
        offsets = self.offsets
        tilt = tilts[:, None, None]
        curvature = np.broadcast_to(curvatures, tilts.shape)[:, None, None]
        slopes = tilt + curvature * offsets
        heights = (offsets * (tilt + curvature * offsets / 2)).sum(-1, keepdims=True)
        return np.concatenate([slopes, heights], -1)

    def wavy(self, slope: float, length: float, random: np.random.Generator) -> Array:
        """Draw the errors of a smooth random height, over ripples of about ``length`` metres.

        The height is the real part of a sum of N waves A·exp(i (kx·x + ky·y + φ)), whose wave
        numbers k have the standard deviation 1 / length. A slope is then the same sum with the
        factor i·k, and its variance is N A² / (2 length²). So A = slope · length · √(2/N) gives it
        the standard deviation ``slope`` per axis. Each wave is a factor in x times a factor in y,
        which makes the sum a matrix product.
        """
        facets = len(self.mirror)
        wave_numbers = random.normal(0, 1 / length, (facets, 1, WAVES, 2))
        phases = random.uniform(0, 2 * np.pi, (facets, 1, WAVES))
        kx, ky = wave_numbers[..., 0], wave_numbers[..., 1]
        offsets = self.offsets
        x, y = offsets[:, 0, :, :1], offsets[:, :, 0, 1:]
        along_x = np.exp(1j * (x * kx + phases)).transpose(0, 2, 1)  # (facet, wave, x)
        along_y = np.exp(1j * y * ky) * slope * length * np.sqrt(2 / WAVES)  # (facet, y, wave)
        layers = [((along_y * factor) @ along_x).real for factor in (1j * kx, 1j * ky, 1)]
        return np.stack(layers, -1)

    def measured(self, x: Array, y: Array, slopes: Array) -> Array:
        """Return the errors that a map of ``slopes`` (y, x, xy), with cells at x and y, describes.

        A hole takes the nearest value on its facet, and a facet without any value is faultless. The
        height is the slope's integral along x, about its mean.
        """
        errors = np.zeros((*self.xy.shape[:3], 3))
        cells = np.stack(np.meshgrid(x, y), -1)
        for facet, nodes in enumerate(self.xy):
            known = np.isfinite(slopes).all(-1) & (self.mirror.inset(cells, np.array(facet)) >= 0)
            if not known.any():
                continue
            nearest_known = distance_transform_edt(
                ~known, return_distances=False, return_indices=True
            )
            filled = slopes[tuple(nearest_known)]
            interpolate = RegularGridInterpolator(
                (y, x), filled, bounds_error=False, fill_value=None
            )
            errors[facet][..., [SLOPE_X, SLOPE_Y]] = interpolate(nodes[..., ::-1])
            height = cumulative_trapezoid(
                errors[facet, ..., SLOPE_X], nodes[..., 0], axis=1, initial=0
            )
            errors[facet, ..., HEIGHT] = height - height.mean(1, keepdims=True)
        return errors

    def facet_means(self, values: Array) -> Array:
        """Return each facet's mean (..., facet, layer) of values (..., facet, y, x, layer).

        The mean is over the area, by the trapezoidal rule: nodes on an edge count half.
        """
        weights = np.convolve(np.ones(self.count - 1), [0.5, 0.5]) / (self.count - 1)
        return np.asarray(np.einsum("...yxl,y,x->...l", values, weights, weights))

    def on_grid(self, values: Array, grid: Grid) -> Array:
        """Return one layer (facet, y, x) at the cells of a result's grid, with NaN in the gaps."""
        from_centre = grid.points[..., :2] - self.mirror.centres[grid.facet, :2]
        shares = from_centre / self.mirror.half_sizes[grid.facet]  # from −1 to 1
        column, row = np.moveaxis((shares + 1) / 2 * (self.count - 1), -1, 0)
        sampled = map_coordinates(values, [grid.facet, row, column], order=1, mode="nearest")
        return np.where(grid.facet >= 0, sampled, np.nan)


def facet_nodes(mirror: Mirror, spacing: float) -> FacetNodes:
    """Return nodes that lie about ``spacing`` metres apart along the longest side of a facet."""
    count = np.ceil(2 * mirror.half_sizes.max() / spacing) + 1
    return FacetNodes(mirror, int(np.clip(count, _FEWEST_NODES, _MOST_NODES)))


def check_size(
    path: Path, nodes: FacetNodes, cell: float, count: int, scratch: Output | None = None
) -> None:
    """Refuse a rehearsal of ``count`` mirrors that would not fit into memory, or into ``scratch``.

    It holds each mirror's surface, and its true map with cells of ``cell`` metres. ``path`` is the
    campaign's, for the message.
    """
    room, place = MOST_BYTES, ""
    if scratch:
        # The folder may not exist yet, so its nearest existing parent tells the free space.
        folder = next(filter(Path.exists, (scratch.folder, *scratch.folder.absolute().parents)))
        room = shutil.disk_usage(folder).free
        place = f" by the free space in {folder}"
    values_per_mirror = len(nodes.mirror) * nodes.count**2 + nodes.mirror.size.prod() / cell**2
    most = int(room / VALUE_BYTES / values_per_mirror)
    if count > most:
        raise InputError(
            f"{path}: near the route, {count:,} mirrors are too many to simulate; with this design"
            f" and map_cell_m the limit is {most:,}{place}. Rehearse a part, by naming fewer in"
            " [flight] measure."
        )


def measured_maps(result: xr.Dataset, path: Path, name: str, ids: Sequence[str]) -> xr.Dataset:
    """Return an earlier result with one measured object for each of the ``ids``, in their order.

    An object is a heliostat or a trough module. Each id gets the result's object with the same id,
    if that object has a measured map ``name``. Otherwise the id at position n gets the measured
    object number n, counting round again after the last.
    """
    if name not in result or not result[name].notnull().any():
        raise InputError(
            f"{path}: holds no measured {name} map. Name a result.nc of the same kind of collector."
        )
    label = result[name].dims[0]
    result = result.dropna(label, how="all", subset=[name])
    index_of = {known: index for index, known in enumerate(result[label].values)}
    indices = [index_of.get(wanted, number % len(index_of)) for number, wanted in enumerate(ids)]
    return result.isel({label: indices})
