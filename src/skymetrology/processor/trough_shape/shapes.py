"""The maps stage: from each module's slope samples to its maps, its tube and its tracking.

The band is the absorber tube's image in the mirror. Its edges give the samples, either in single
photos or in a video's sweeps, which are its passages over a module. A module's turn is its rotation
about its long axis, and its tracking error follows from that. A block is a part of the field whose
photos were adjusted together.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from skymetrology.files.results.chunks import pack_map, rounded
from skymetrology.numeric import Array, finite_mean
from skymetrology.optics.trough import focus_distance
from skymetrology.plant.mirror import Grid
from skymetrology.plant.tolerances import SHAPE_TURN
from skymetrology.plant.trough import Trough
from skymetrology.processor.panel_surface import Spectrum
from skymetrology.processor.pose.placed import PlacedBlock
from skymetrology.processor.pose.shared import SharedEstimate
from skymetrology.processor.stages import Outcome
from skymetrology.processor.store import Part, packed
from skymetrology.processor.trough_shape.axes import AxisCorrection, axis_corrections
from skymetrology.processor.trough_shape.cell_maps import cell_map, shared_spectrum
from skymetrology.processor.trough_shape.cell_slopes import CellSlopes
from skymetrology.processor.trough_shape.edges import ABOUT_Y, ModuleEdges
from skymetrology.processor.trough_shape.maps import slope_map
from skymetrology.processor.trough_shape.standing import standing_variables
from skymetrology.processor.trough_shape.turns import ModuleTurn, module_turn

# A cell whose ray passes more metres than this beyond the tube's end shows nothing of the tube.
END_REACH = 0.05
# If views lie more metres than this apart along the axis, one shows the ends that another cannot.
VIEWS_APART = 1.0
# A map is rounded to at least so many steps for each standard deviation. That raises its
# uncertainty by about a thousandth at most.
STEPS_PER_SIGMA = 6
# The parts of the uncertainty budget.
CAUSES = ("edges and interpolation", "camera poses", "absorber position")


@dataclass(frozen=True)
class MapSettings:
    """The campaign's keys that this stage depends on."""

    trough: Trough
    cell: float  # the side of a map's cell, in metres
    largest_uncertainty: float  # radians; a cell that is less sure is left empty
    from_the_air: bool  # false for the ground variant
    collectors: Array  # (module,): the number of each one's collector, for the whole field
    blocks: int  # the number of blocks in which the flight was adjusted

    @cached_property
    def grid(self) -> Grid:
        """The cells of a module's maps."""
        return self.trough.mirror.grid(self.cell)


@dataclass(frozen=True)
class ModuleShape:
    """One module's result apart from its two maps, in radians and metres; NaN if not measured."""

    variances: Array  # (cause,): of a slope, as a mean over the cells
    tube: Array  # (y, xz): its offset from the focal line
    tube_sigma: Array  # (y, xz)
    edge_difference: float  # between the slopes from the band's two edges
    reversed_panels: Sequence[int]
    standing: dict[str, xr.Variable]  # the result's variables that come from its outlines
    lit_share: float  # of the band's edges, at which the tube glowed
    turn: ModuleTurn
    step_mrad: float  # to which its maps are rounded


@dataclass(frozen=True)
class Mapped:
    """The summary of one block's maps. Modules are given by index into the whole field."""

    modules: list[int]  # those that have a map
    too_uncertain: list[int]  # those that have slopes, but no cell within the largest uncertainty


@dataclass(frozen=True)
class _FittedModule:
    """One module's fitted slopes in radians, before the band has corrected its turn."""

    edges: ModuleEdges
    deviation: Array  # (y, x) in 32 bits: atan(dz/dx) less the design's; NaN where not measured
    sigma: Array  # (y, x) in 32 bits
    edge_difference: float
    reversed_panels: Sequence[int]


def maps_task(
    settings: MapSettings,
    block: Part[PlacedBlock],
    shared: SharedEstimate,
    edges: Part[list[ModuleEdges]],
) -> Outcome[Mapped]:
    """Fit the maps of one block's modules.

    ``block`` holds the adjusted poses, ``shared`` the whole flight's lens and GNSS frame, and
    ``edges`` the outcome of the edges stage. The outcome has three parts for each module: its
    `ModuleShape`, its SDX (y, x) and the uncertainty of that. Both maps are in mrad, in the
    module's frame. SDX is the slope deviation across the trough, positive where it is too flat.
    """
    placed = block.load().given(shared)
    modules = edges.load()
    from_sweeps = [module.slopes for module in modules if isinstance(module.slopes, CellSlopes)]
    spectrum = shared_spectrum(from_sweeps, settings.trough)
    mapped, too_uncertain = [], []
    for module in modules:
        fitted = _fit_module(settings, module, spectrum)
        if fitted and np.isfinite(fitted.deviation).any():
            mapped.append(fitted)
        elif fitted:
            too_uncertain.append(module.index)

    with_tube = [fitted for fitted in mapped if fitted.edges.tube]
    without_tube = [fitted for fitted in mapped if not fitted.edges.tube]
    corrections = _corrections(settings, without_tube, placed, by_band=settings.from_the_air)
    corrections |= _corrections(settings, with_tube, placed, by_band=False)

    moves = placed.poses.minus(placed.recorded)
    parts = []
    for fitted in mapped:
        move = moves[placed.poses.object_columns(fitted.edges.number)]
        parts += _packed_module(settings, fitted, corrections[fitted.edges.index], placed, move)
    return Outcome(Mapped([fitted.edges.index for fitted in mapped], too_uncertain), parts)


def _fit_module(
    settings: MapSettings, edges: ModuleEdges, spectrum: Spectrum
) -> _FittedModule | None:
    """Fit one module's map, and blank the cells that were not really measured."""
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
    return _FittedModule(
        edges=edges,
        deviation=np.where(is_known, fitted.deviation, np.nan).astype(np.float32),
        sigma=fitted.sigma.astype(np.float32),
        edge_difference=fitted.edge_difference,
        reversed_panels=fitted.reversed_panels,
    )


def _shows_tube(trough: Trough, grid: Grid, lens: Array) -> Array:
    """Return which cells (y, x) mirror the tube to this lens, and not the sky beyond its ends."""
    y = trough.tube_crossing(grid.points, lens)
    return np.asarray((y > trough.supports[0] - END_REACH) & (y < trough.supports[-1] + END_REACH))


def _corrections(
    settings: MapSettings, mapped: Sequence[_FittedModule], placed: PlacedBlock, by_band: bool
) -> dict[int, AxisCorrection]:
    """Return these modules' turns by index: from the outlines, and if ``by_band`` the maps."""
    if not mapped:
        return {}
    modules = [fitted.edges for fitted in mapped]
    indices = [module.index for module in modules]
    means = np.array([finite_mean(fitted.deviation) for fitted in mapped]) if by_band else None
    found = axis_corrections(modules, means, placed, settings.collectors[indices], settings.blocks)
    return dict(zip(indices, found, strict=True))


def _packed_module(
    settings: MapSettings,
    fitted: _FittedModule,
    correction: AxisCorrection,
    placed: PlacedBlock,
    move: Array,
) -> list[bytes]:
    """Return one module's three parts. ``move`` (6,) leads from its listed pose to the adjusted."""
    grid, edges = settings.grid, fitted.edges
    deviation = fitted.deviation
    if correction.variance is not None:
        deviation = deviation + np.float32(correction.deviation)
    sigma_mrad, variances = _uncertainties(settings, fitted, correction, placed.seat)
    # A power of two, so that the rounded maps end in zero bits and compress well.
    step_mrad = 2 ** np.floor(np.log2(1e3 * np.sqrt(variances.sum()) / STEPS_PER_SIGMA))

    turn = ModuleTurn()
    if settings.from_the_air:
        turn = module_turn(move[ABOUT_Y], correction, edges.visits, placed.poses.camera.fx)
    tube, tube_sigma = _tube_along(edges, settings.trough, grid)
    standing = standing_variables(
        move,
        to_site=placed.poses.objects.object_to_site[edges.number],
        edge_support=placed.edge_support[edges.number],
        samples=placed.facets[edges.number],
        sdx=deviation,
        grid=grid,
    )
    shape = ModuleShape(
        variances=variances,
        tube=tube,
        tube_sigma=tube_sigma,
        edge_difference=fitted.edge_difference,
        reversed_panels=fitted.reversed_panels,
        standing=standing,
        lit_share=edges.lit_share,
        turn=turn,
        step_mrad=float(step_mrad),
    )
    # SDX is positive where the mirror is too flat, so its sign differs between the two halves.
    sdx_mrad = (-1e3 * np.sign(grid.x)).astype(np.float32) * deviation
    return [
        packed(shape),
        pack_map(rounded(sdx_mrad, step_mrad)),
        pack_map(rounded(sigma_mrad, step_mrad / 2)),
    ]


def _uncertainties(
    settings: MapSettings, fitted: _FittedModule, correction: AxisCorrection, seat_sigma: float
) -> tuple[Array, Array]:
    """Return a map's uncertainty (y, x) in mrad, and its mean variance (cause,) in radians².

    ``seat_sigma`` is how far in metres a whole panel may sit above or below the design.
    """
    trough, grid, edges = settings.trough, settings.grid, fitted.edges
    pose_variances = edges.pose_variances
    if correction.variance is not None:
        # The band has replaced the part that all panels share.
        between_panels = np.maximum(pose_variances - pose_variances.mean(), 0)
        pose_variances = between_panels + max(correction.variance, SHAPE_TURN**2 / 2)
    by_panel = np.array([pose_variances + edges.shared_variance, edges.tube_variances])

    # Slopes cannot show a panel's height, but the height changes the angle to the tube. A height h
    # at the distance r from the focus changes the deviation by −h·x/(2r²).
    to_focus = focus_distance(grid.x, trough.focal_length)
    seat_variances = (seat_sigma * grid.x / (2 * to_focus**2)) ** 2
    edge_variances = fitted.sigma**2 + seat_variances.astype(np.float32)

    is_known = np.isfinite(fitted.deviation)
    total = edge_variances + by_panel.sum(0).astype(np.float32)[grid.facet]
    sigma_mrad = np.where(is_known, 1e3 * np.sqrt(total), np.nan)
    cell_counts = np.bincount(grid.facet[is_known], minlength=len(trough.mirror))
    of_poses, of_tube = by_panel @ cell_counts / is_known.sum()
    return sigma_mrad, np.array([edge_variances[is_known].mean(dtype=float), of_poses, of_tube])


def _tube_along(edges: ModuleEdges, trough: Trough, grid: Grid) -> tuple[Array, Array]:
    """Return the tube's offsets (y, xz) in metres at the grid's rows, and their uncertainties."""
    if not edges.tube:
        unknown = np.full((len(grid.y), 2), np.nan)
        return unknown, unknown
    basis = trough.tube_basis(grid.y)
    covariance = edges.tube.covariance
    # The covariance's rows and columns alternate between x and z.
    x_variances = (basis @ covariance[0::2, 0::2] * basis).sum(1)
    z_variances = (basis @ covariance[1::2, 1::2] * basis).sum(1)
    return basis @ edges.tube.terms, np.sqrt(np.column_stack([x_variances, z_variances]))
