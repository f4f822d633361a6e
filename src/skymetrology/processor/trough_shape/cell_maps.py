"""Fitting maps to a video's cell slopes, one panel at a time.

Each panel's height error is a sum of smooth waves; see `panel_surface`. Every panel of one kind has
the same cells, so their design matrices are made once. Mirrors that stand together come from one
factory, so the spectrum of their waviness is estimated once for a block.

A cell is a small patch of the mirror. Its slope comes from its dip, the time during which the
absorber tube's image covers it. A panel's kind is its place in the module. A reversed panel is one
that was mounted the wrong way round. A block is a part of the field whose photos were adjusted
together.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from skymetrology.numeric import Array, compiled, robust_spread
from skymetrology.optics.trough import focus_distance
from skymetrology.plant.mirror import Grid
from skymetrology.plant.trough import Trough
from skymetrology.processor.panel_surface import (
    Basis,
    NormalEquations,
    Spectrum,
    basis_for,
    likeliest_spectrum,
    normal_equations_of,
)
from skymetrology.processor.trough_shape.cell_slopes import CellSlopes
from skymetrology.processor.trough_shape.dips import cells_of
from skymetrology.processor.trough_shape.maps import (
    FINEST_WAVE,
    LEAST_NOISE,
    SMOOTH_WAVE,
    SlopeMap,
    panel_map,
)

# This share of a panel's cells must agree with their neighbours, or the panel is no mirror.
LEAST_SHARE = 0.25
# A cell is judged by at least so many predictions from its neighbours.
LEAST_NEIGHBOURS = 2
# With so many predictions from opposite sides, the noisier ones from one side are not needed.
ENOUGH_NEIGHBOURS = 3
# A cell that lies more standard deviations than this from its prediction is dropped.
OUTLIER = 4.0
# The others get Cauchy weights that are so many standard deviations wide.
CAUCHY_WIDTH = 2.5
# So many cells share their error, since they share pixels and the video's blocks.
SHARED_ERROR = 2.0
# A panel is called reversed if taking a reversal off its slopes leaves less than this share.
REVERSED_MISFIT = 0.6
# The spectrum is estimated from so many modules, each of which gives one panel.
SPECTRUM_MODULES = 9


@dataclass(frozen=True)
class _PanelKind:
    """The cells of one panel, and how each one's slope follows the coefficients of its surface."""

    cells: tuple[slice, slice]  # its rows and columns among a module's cells
    basis: Basis
    design: Array  # (cell, coefficient), for a view across the axis
    oblique_design: Array  # what a view along the axis adds, for a tangent of 1
    if_reversed: Array  # (cell,): the deviations of a panel that is mounted the wrong way round


@dataclass(frozen=True)
class _Inliers:
    """A module's cells (y, x) without its outliers, in radians."""

    deviations: Array  # less `turn`
    weights: Array  # one over each cell's variance; 0 where it is not used
    obliquity: Array  # the tangent of the view along the axis
    turn: float  # the deviation that the whole module shares, which is mostly an error of its pose
    noise: float  # the standard deviation of a well-formed dip's slope


def shared_spectrum(modules: Sequence[CellSlopes], trough: Trough) -> Spectrum:
    """Estimate the spectrum of the waviness, from panels spread over these modules and kinds."""
    if not modules:
        return Spectrum()
    kinds = _panel_kinds(trough)
    panels = []
    for number in range(SPECTRUM_MODULES):
        module = modules[number * len(modules) // SPECTRUM_MODULES]
        kind = kinds[number * len(kinds) // SPECTRUM_MODULES]
        equations = _panel_equations(kind, _inliers(module, cells_of(trough)))
        if equations:
            evidence, _ = equations
            panels.append(evidence)
    return likeliest_spectrum(panels) if panels else Spectrum()


def cell_map(slopes: CellSlopes, trough: Trough, grid: Grid, spectrum: Spectrum) -> SlopeMap | None:
    """Fit each panel's surface to its cells, and return its slopes on the result's ``grid``.

    ``spectrum`` is the prior on the surfaces. Return None if no panel has enough cells.
    """
    inliers = _inliers(slopes, cells_of(trough))
    deviation, sigma = np.full((2, *grid.facet.shape), np.nan)
    reversed_panels = []
    kinds = _panel_kinds(trough)
    for number, kind in enumerate(kinds):
        equations = _panel_equations(kind, inliers)
        if not equations:
            continue
        evidence, is_reversed = equations
        surface = evidence.solve(spectrum)
        cells = grid.window(number)
        deviation[cells], sigma[cells] = panel_map(
            kind.basis, surface, trough, grid, number=number, is_reversed=is_reversed
        )
        if is_reversed:
            reversed_panels.append(number)
    if np.isnan(deviation).all():
        return None
    finest_basis = basis_for(kinds[0].basis.half_size, FINEST_WAVE)
    unfitted_ripple = finest_basis.slope_beyond(SMOOTH_WAVE, spectrum)
    return SlopeMap(
        deviation=deviation + inliers.turn,
        sigma=np.sqrt(sigma**2 + unfitted_ripple**2),
        edge_difference=slopes.width_error,
        reversed_panels=reversed_panels,
    )


@lru_cache(maxsize=4)
def _panel_kinds(trough: Trough) -> list[_PanelKind]:
    """Return the design matrices of a module's panels.

    A cell's deviation follows the height error h in three ways, with r as its distance to the
    focus. A raised cell sees the tube at another angle, by −x/(2r²) times h. The slope ∂h/∂x turns
    it by f/r times as much. In a view along the axis, ∂h/∂y adds x/(2r) times that view's tangent.
    """
    grid = cells_of(trough)
    kinds = []
    for number, centre in enumerate(trough.mirror.centres):
        cells = grid.window(number)
        points = grid.points[cells].reshape(-1, 3)
        x = points[:, 0]
        from_centre = points[:, :2] - centre[:2]
        to_focus = focus_distance(x, trough.focal_length)
        by_height = -x / (2 * to_focus**2)
        by_slope_across = trough.focal_length / to_focus
        basis = basis_for(tuple(trough.mirror.half_sizes[number].round(6)), SMOOTH_WAVE)
        reversed_height = trough.reversed_height(number)
        if_reversed = by_height * reversed_height(x) + by_slope_across * reversed_height.deriv()(x)
        kind = _PanelKind(
            cells=cells,
            basis=basis,
            design=basis.design(from_centre, by_height, by_slope_across, 0.0),
            oblique_design=basis.design(from_centre, 0.0, 0.0, x / (2 * to_focus)),
            if_reversed=if_reversed,
        )
        kinds.append(kind)
    return kinds


def _panel_equations(kind: _PanelKind, inliers: _Inliers) -> tuple[NormalEquations, bool] | None:
    """Return a panel's normal equations, and whether it is reversed; None with too few cells."""
    weights = inliers.weights[kind.cells].ravel()
    used = np.flatnonzero(weights)
    if len(used) < LEAST_SHARE * len(weights):
        return None
    values = inliers.deviations[kind.cells].ravel()[used]
    if_reversed = kind.if_reversed[used]
    # A reversal must explain most of the slopes, and most of it must show in them. Large errors of
    # another kind then do not pass for one.
    to_explain = min(np.std(values), np.std(if_reversed))
    is_reversed = bool(np.std(values - if_reversed) < REVERSED_MISFIT * to_explain)
    if is_reversed:
        values = values - if_reversed
    obliquity = inliers.obliquity[kind.cells].ravel()[used]
    design = kind.design[used] + obliquity[:, None] * kind.oblique_design[used]
    return normal_equations_of(kind.basis, design, values, weights[used]), is_reversed


def _inliers(slopes: CellSlopes, grid: Grid) -> _Inliers:
    """Judge and weigh each cell by its neighbours, with which a false dip does not agree."""
    deviations = slopes.deviations_mrad.astype(float) / 1e3
    weights = slopes.weights.astype(float)
    # The weights scale each miss to that of a well-formed dip, so that one noise fits all.
    misses = _neighbour_misses(deviations, grid.facet) * np.sqrt(weights)
    noise = max(robust_spread(misses[np.isfinite(misses)]), LEAST_NOISE)
    is_inlier = np.abs(misses) < OUTLIER * noise
    turn = float(np.median(deviations[is_inlier])) if is_inlier.any() else 0.0
    precisions = weights / (SHARED_ERROR * (noise**2 + (misses / CAUCHY_WIDTH) ** 2))
    return _Inliers(
        deviations=np.where(is_inlier, deviations - turn, 0.0),
        weights=np.where(is_inlier, precisions, 0.0),
        obliquity=np.where(is_inlier, slopes.obliquity, 0.0).astype(float),
        turn=turn,
        noise=noise,
    )


@compiled
def _neighbour_misses(values: Array, panels: Array) -> Array:
    """Return each cell's value less the median of what its neighbours on the same panel predict.

    Two cells on opposite sides predict their mean, and two in a row predict their continuation.
    Neither is misled by a gradient. The result is NaN where there are too few predictions.
    """
    rows, columns = values.shape
    misses = np.full(values.shape, np.nan)
    # This is more room than the predictions of one cell can take.
    predictions = np.empty(16)
    for row in range(rows):
        for column in range(columns):
            if np.isnan(values[row, column]):
                continue
            panel = panels[row, column]
            count = 0
            for down, right in ((0, 1), (1, 0), (1, 1), (1, -1), (0, 2)):
                ahead = _value_on_panel(values, panels, row + down, column + right, panel)
                behind = _value_on_panel(values, panels, row - down, column - right, panel)
                if not np.isnan(ahead + behind):
                    predictions[count] = (ahead + behind) / 2
                    count += 1
            for down, right in ((0, 1), (0, -1), (1, 0), (-1, 0)):
                if count >= ENOUGH_NEIGHBOURS:
                    break
                near = _value_on_panel(values, panels, row + down, column + right, panel)
                far = _value_on_panel(values, panels, row + 2 * down, column + 2 * right, panel)
                if not np.isnan(near + far):
                    predictions[count] = 2 * near - far
                    count += 1
            if count >= LEAST_NEIGHBOURS:
                misses[row, column] = values[row, column] - _median(predictions, count)
    return misses


@compiled
def _value_on_panel(values: Array, panels: Array, row: int, column: int, panel: int) -> float:
    """Return a cell's value, or NaN if it lies outside the module or on another panel."""
    is_inside = 0 <= row < values.shape[0] and 0 <= column < values.shape[1]
    return values[row, column] if is_inside and panels[row, column] == panel else np.nan


@compiled
def _median(values: Array, count: int) -> float:
    """Return the median of the first ``count`` values, which are sorted in place.

    For so few, an insertion sort is many times as fast as `np.median`.
    """
    for unsorted in range(1, count):
        value = values[unsorted]
        place = unsorted
        while place > 0 and values[place - 1] > value:
            values[place] = values[place - 1]
            place -= 1
        values[place] = value
    return (values[(count - 1) // 2] + values[count // 2]) / 2  # type: ignore[no-any-return]
