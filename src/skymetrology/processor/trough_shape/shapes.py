"""The maps stage: from each module's slope samples to its maps, its tube and its tracking."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from skymetrology.files.results.chunks import pack_map, rounded
from skymetrology.numeric import Array, finite_mean
from skymetrology.optics.trough import focus_distance
from skymetrology.plant.mirror import Grid
from skymetrology.plant.tolerances import OWN_TURN
from skymetrology.plant.trough import Trough
from skymetrology.processor.panel_surface import Spectrum
from skymetrology.processor.pose.placed import PlacedBlock
from skymetrology.processor.pose.shared import SharedEstimate
from skymetrology.processor.stages import Outcome
from skymetrology.processor.store import Part, packed
from skymetrology.processor.trough_shape.axes import AxisCorrection, axis_corrections
from skymetrology.processor.trough_shape.cell_maps import cell_map, shared_spectrum
from skymetrology.processor.trough_shape.cell_slopes import CellSlopes
from skymetrology.processor.trough_shape.edges import ModuleEdges
from skymetrology.processor.trough_shape.maps import slope_map
from skymetrology.processor.trough_shape.standing import standing_variables
from skymetrology.processor.trough_shape.turns import ModuleTurn, module_turn

END_REACH = 0.05  # metres past the end of the tube, beyond which the mirror shows nothing of it
VIEWS_APART = (
    1.0  # metres along the axis between two views, from which one shows what the other cannot
)
STEPS_PER_SIGMA = (
    6  # maps are rounded so finely against their uncertainty that it grows by a thousandth at most
)
CAUSES = ("edges and interpolation", "camera poses", "absorber position")


@dataclass(frozen=True)
class MapSettings:
    """The campaign's keys that this stage depends on."""

    trough: Trough
    cell: float
    largest_uncertainty: float
    from_the_air: bool
    collectors: Array  # (module,): the number of each one's collector
    blocks: int  # in which the flight was adjusted

    @cached_property
    def grid(self) -> Grid:
        return self.trough.mirror.grid(self.cell)


@dataclass(frozen=True)
class ModuleShape:
    """One module, apart from its two maps. Radians and metres; NaN where not measured."""

    variances: Array  # (cause,): the mean over its cells
    tube: Array  # (y, xz)
    tube_sigma: Array  # (y, xz)
    edge_difference: float
    reversed_panels: Sequence[int]
    standing: dict[str, xr.Variable]  # what its outlines show
    lit_share: float
    turn: ModuleTurn
    step_mrad: float  # to which its maps are rounded


@dataclass(frozen=True)
class Mapped:
    """The summary of one block's maps. The outcome has three parts for each module: its shape, SDX and uncertainty."""

    modules: list[int]
    too_uncertain: list[int]  # those that have slopes, but no cell within the largest uncertainty


@dataclass(frozen=True)
class _Surface:
    """One module's fitted slopes, before the band has corrected its axis. The maps are (y, x) in 32 bits."""

    edges: ModuleEdges
    deviation: Array  # NaN where not measured
    sigma: Array
    edge_difference: float
    reversed_panels: Sequence[int]


def maps_task(
    settings: MapSettings,
    block: Part[PlacedBlock],
    shared: SharedEstimate,
    edges: Part[list[ModuleEdges]],
) -> Outcome[Mapped]:
    """Fit the maps of one block's modules."""
    placed, modules = block.load().given(shared), edges.load()
    in_cells = [module.slopes for module in modules if isinstance(module.slopes, CellSlopes)]
    spectrum = shared_spectrum(in_cells, settings.trough)
    fitted = [surface for module in modules if (surface := _surface(settings, module, spectrum))]
    surfaces = [surface for surface in fitted if np.isfinite(surface.deviation).any()]
    too_uncertain = sorted(
        {one.edges.index for one in fitted} - {one.edges.index for one in surfaces}
    )

    corrections: dict[int, AxisCorrection] = {}
    for has_tube in (False, True):
        alike = [surface for surface in surfaces if bool(surface.edges.tube) == has_tube]
        corrections |= _corrections(
            settings, alike, placed, by_band=settings.from_the_air and not has_tube
        )

    moves = placed.poses.minus(placed.recorded)
    parts = []
    for surface in surfaces:
        parts += _packed_module(settings, surface, corrections[surface.edges.index], placed, moves)
    return Outcome(Mapped([surface.edges.index for surface in surfaces], too_uncertain), parts)


def _corrections(
    settings: MapSettings, surfaces: Sequence[_Surface], placed: PlacedBlock, by_band: bool
) -> dict[int, AxisCorrection]:
    """Return the turns of these modules: by the band too, or by their outlines alone."""
    if not surfaces:
        return {}
    modules = [surface.edges for surface in surfaces]
    indices = [module.index for module in modules]
    means = np.array([finite_mean(surface.deviation) for surface in surfaces]) if by_band else None
    found = axis_corrections(modules, means, placed, settings.collectors[indices], settings.blocks)
    return dict(zip(indices, found, strict=True))


def _surface(settings: MapSettings, edges: ModuleEdges, spectrum: Spectrum) -> _Surface | None:
    trough, grid = settings.trough, settings.grid
    if isinstance(edges.slopes, CellSlopes):
        fitted = cell_map(edges.slopes, trough, grid, spectrum)
    else:
        fitted = slope_map(edges.slopes, trough, grid, edges.photo_sigma)
    if not fitted:
        return None
    is_known = fitted.sigma < settings.largest_uncertainty
    if np.ptp(edges.lenses[:, 1]) <= VIEWS_APART:
        is_known &= _shows_tube(trough, grid, np.median(edges.lenses, axis=0))
    deviation = np.where(is_known, fitted.deviation, np.nan).astype(np.float32)
    return _Surface(
        edges,
        deviation,
        fitted.sigma.astype(np.float32),
        fitted.edge_difference,
        fitted.reversed_panels,
    )


def _shows_tube(trough: Trough, grid: Grid, lens: Array) -> Array:
    """Return which cells (y, x) mirror the tube to this lens, and not the sky beyond its ends."""
    y = trough.tube_crossing(grid.points, lens)
    return np.asarray((y > trough.supports[0] - END_REACH) & (y < trough.supports[-1] + END_REACH))


def _packed_module(
    settings: MapSettings,
    surface: _Surface,
    correction: AxisCorrection,
    placed: PlacedBlock,
    moves: Array,
) -> list[bytes]:
    trough, grid, edges = settings.trough, settings.grid, surface.edges
    deviation, of_poses = surface.deviation, edges.pose_variances
    move = moves[placed.poses.object_columns(edges.number)]
    to_site = placed.poses.objects.object_to_site[edges.number]
    if correction.variance is not None:
        deviation = deviation + np.float32(correction.deviation)
        of_poses = np.maximum(of_poses - of_poses.mean(), 0) + max(
            correction.variance, OWN_TURN**2 / 2
        )
    of_poses = of_poses + edges.shared_variance

    is_known = np.isfinite(deviation)
    of_seats = (placed.seat * grid.x / (2 * focus_distance(grid.x, trough.focal_length) ** 2)) ** 2
    of_edges = surface.sigma**2 + of_seats.astype(np.float32)
    by_panel = np.array([of_poses, edges.tube_variances])
    sigma_mrad = np.where(
        is_known, 1e3 * np.sqrt(of_edges + by_panel.sum(0).astype(np.float32)[grid.facet]), np.nan
    )
    cells_by_panel = np.bincount(grid.facet[is_known], minlength=len(trough.mirror))
    variances = np.array(
        [of_edges[is_known].mean(dtype=float), *(by_panel @ cells_by_panel / is_known.sum())]
    )
    step = 2 ** np.floor(np.log2(1e3 * np.sqrt(variances.sum()) / STEPS_PER_SIGMA))

    turn = module_turn(move[4], correction, edges.visits, placed.poses.camera.fx)
    tube, tube_sigma = _tube_along(edges, trough, grid)
    shape = ModuleShape(
        variances=variances,
        tube=tube,
        tube_sigma=tube_sigma,
        edge_difference=surface.edge_difference,
        reversed_panels=surface.reversed_panels,
        standing=standing_variables(
            move,
            to_site,
            placed.edge_support[edges.number],
            placed.facets[edges.number],
            deviation,
            grid,
        ),
        lit_share=edges.lit_share,
        turn=turn if settings.from_the_air else ModuleTurn(),
        step_mrad=float(step),
    )
    sdx_mrad = (-1e3 * np.sign(grid.x)).astype(np.float32) * deviation
    return [
        packed(shape),
        pack_map(rounded(sdx_mrad, step)),
        pack_map(rounded(sigma_mrad, step / 2)),
    ]


def _tube_along(edges: ModuleEdges, trough: Trough, grid: Grid) -> tuple[Array, Array]:
    """Return the tube's offsets (y, xz) at the grid's rows, and their uncertainties."""
    if not edges.tube:
        unknown = np.full((len(grid.y), 2), np.nan)
        return unknown, unknown
    along = trough.tube_basis(grid.y)
    variances = [
        (along @ edges.tube.covariance[axis::2, axis::2] * along).sum(1) for axis in (0, 1)
    ]
    return along @ edges.tube.terms, np.sqrt(np.column_stack(variances))
