"""A video's cell slopes to maps, one panel at a time.

Every panel of one kind has the same cells, so their design matrices are made once. Mirrors that stand together come
from one factory, so the spectrum of their waviness is learnt once for a block.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from skymetrology.numeric import Array, compiled, robust_spread
from skymetrology.optics.trough import focus_distance
from skymetrology.plant.mirror import Grid
from skymetrology.plant.trough import Trough
from skymetrology.processor.panel_surface import (
    Basis,
    Evidence,
    Spectrum,
    basis_for,
    evidence_of,
    likeliest_spectrum,
)
from skymetrology.processor.trough_shape.cell_slopes import CellSlopes
from skymetrology.processor.trough_shape.dips import cells_of
from skymetrology.processor.trough_shape.maps import FINEST_WAVE, LEAST_NOISE, SMOOTH_WAVE, SlopeMap

LEAST_SHARE = 0.25  # of a panel's cells must have a slope that agrees with its neighbours', or it is no mirror
LEAST_NEIGHBOURS = 2  # pairs on opposite sides of a cell, to judge it by
OUTLIER = 4.0  # standard deviations from what its neighbours suggest
SHARED_ERROR = 2.0  # cells that share their error, since they share pixels and the video's blocks
REVERSED_MISFIT = 0.6  # of a panel's slopes may be left once a reversal is taken off, for it to be called reversed
SPECTRUM_MODULES = 9  # each gives one panel


@dataclass(frozen=True)
class _PanelKind:
    """The cells of one panel, and how each one's slope follows the coefficients of its surface."""

    cells: tuple[slice, slice]
    basis: Basis
    design: Array  # (cell, coefficient), for a view across the axis
    oblique_design: Array  # what a view along it adds, for a tangent of 1
    if_reversed: Array  # (cell,): the deviations of a panel that is mounted the wrong way round


@lru_cache(maxsize=4)
def _panel_kinds(trough: Trough) -> list[_PanelKind]:
    """The couplings are those of `Geometry.couplings`."""
    grid, kinds = cells_of(trough), []
    for number, centre in enumerate(trough.mirror.centres):
        cells = grid.window(number)
        points = grid.points[cells].reshape(-1, 3)
        xy, x = points[:, :2] - centre[:2], points[:, 0]
        arm = focus_distance(x, trough.focal_length)
        by_height, by_slope = -x / (2 * arm**2), trough.focal_length / arm
        basis = basis_for(tuple(trough.mirror.half_sizes[number].round(6)), SMOOTH_WAVE)
        height = trough.reversed_height(number)
        kind = _PanelKind(
            cells=cells,
            basis=basis,
            design=basis.design(xy, by_height, by_slope, 0.0),
            oblique_design=basis.design(xy, 0.0, 0.0, x / (2 * arm)),
            if_reversed=by_height * height(x) + by_slope * height.deriv()(x),
        )
        kinds.append(kind)
    return kinds


@dataclass(frozen=True)
class _Cleaned:
    """A module's cells without its outliers."""

    deviations: Array  # (y, x), less `turn`
    weights: Array  # one over each cell's variance; 0 where it is not used
    obliquity: Array
    turn: float  # the deviation that the whole module shares, which is mostly an error of its pose
    noise: float  # of a cell with the weight 1


def _cleaned(slopes: CellSlopes, grid: Grid) -> _Cleaned:
    """Judge each cell by its neighbours, which a false dip does not agree with."""
    deviations = slopes.deviations_mrad.astype(float) / 1e3
    weights = slopes.weights.astype(float)
    misses = _neighbour_misses(deviations, grid.facet) * np.sqrt(weights)
    noise = max(robust_spread(misses[np.isfinite(misses)]), LEAST_NOISE)
    is_inlier = np.abs(misses) < OUTLIER * noise
    turn = float(np.median(deviations[is_inlier])) if is_inlier.any() else 0.0
    precision = weights / (SHARED_ERROR * (noise**2 + (misses / 2.5) ** 2))
    return _Cleaned(
        deviations=np.where(is_inlier, deviations - turn, 0.0),
        weights=np.where(is_inlier, precision, 0.0),
        obliquity=np.where(is_inlier, slopes.obliquity, 0.0).astype(float),
        turn=turn,
        noise=noise,
    )


@compiled
def _neighbour_misses(values: Array, panels: Array) -> Array:
    """Return each cell's value less the median of what its neighbours on the same panel suggest; NaN if too few do.

    Two cells on opposite sides suggest their mean, and two in a row suggest their continuation. Neither is misled by a
    gradient.
    """
    rows, columns = values.shape
    misses = np.full(values.shape, np.nan)
    suggested = np.empty(16)
    for row in range(rows):
        for column in range(columns):
            if np.isnan(values[row, column]):
                continue
            count = 0
            for down, right in ((0, 1), (1, 0), (1, 1), (1, -1), (0, 2)):
                ahead = _on_panel(values, panels, row + down, column + right, panels[row, column])
                behind = _on_panel(values, panels, row - down, column - right, panels[row, column])
                if not np.isnan(ahead + behind):
                    suggested[count] = (ahead + behind) / 2
                    count += 1
            for down, right in ((0, 1), (0, -1), (1, 0), (-1, 0)):
                if count >= 3:
                    break
                near = _on_panel(values, panels, row + down, column + right, panels[row, column])
                far = _on_panel(
                    values, panels, row + 2 * down, column + 2 * right, panels[row, column]
                )
                if not np.isnan(near + far):
                    suggested[count] = 2 * near - far
                    count += 1
            if count >= LEAST_NEIGHBOURS:
                misses[row, column] = values[row, column] - _median(suggested, count)
    return misses


@compiled
def _on_panel(values: Array, panels: Array, row: int, column: int, panel: int) -> float:
    is_there = (
        0 <= row < values.shape[0]
        and 0 <= column < values.shape[1]
        and panels[row, column] == panel
    )
    return values[row, column] if is_there else np.nan


@compiled
def _median(values: Array, count: int) -> float:
    """Sort the first few values in place. For so few, that is many times as fast as `np.median`."""
    for placed in range(1, count):
        value, place = values[placed], placed
        while place > 0 and values[place - 1] > value:
            values[place] = values[place - 1]
            place -= 1
        values[place] = value
    return (values[(count - 1) // 2] + values[count // 2]) / 2  # type: ignore[no-any-return]


def _panel_evidence(kind: _PanelKind, cleaned: _Cleaned) -> tuple[Evidence, bool] | None:
    """Return a panel's normal equations, and whether it is reversed. None if too few of its cells have a slope."""
    weights = cleaned.weights[kind.cells].ravel()
    used = np.flatnonzero(weights)
    if len(used) < LEAST_SHARE * len(weights):
        return None
    values = cleaned.deviations[kind.cells].ravel()[used]
    if_reversed = kind.if_reversed[used]
    is_reversed = bool(
        np.std(values - if_reversed) < REVERSED_MISFIT * min(np.std(values), np.std(if_reversed))
    )
    design = (
        kind.design[used]
        + cleaned.obliquity[kind.cells].ravel()[used, None] * kind.oblique_design[used]
    )
    return (
        evidence_of(kind.basis, design, values - is_reversed * if_reversed, weights[used]),
        is_reversed,
    )


def shared_spectrum(modules: Sequence[CellSlopes], trough: Trough) -> Spectrum:
    """Learn the waviness from panels of several of these modules."""
    panels = list(_some_panels(modules, trough))
    return likeliest_spectrum(panels) if panels else Spectrum()


def _some_panels(modules: Sequence[CellSlopes], trough: Trough) -> Iterator[Evidence]:
    kinds = _panel_kinds(trough)
    for number in range(SPECTRUM_MODULES if modules else 0):
        cleaned = _cleaned(modules[number * len(modules) // SPECTRUM_MODULES], cells_of(trough))
        kind = kinds[number * len(kinds) // SPECTRUM_MODULES]
        if fitted := _panel_evidence(kind, cleaned):
            yield fitted[0]


def cell_map(slopes: CellSlopes, trough: Trough, grid: Grid, spectrum: Spectrum) -> SlopeMap | None:
    """Fit each panel's surface to its cells, and give its slopes on the result's ``grid``."""
    cleaned = _cleaned(slopes, cells_of(trough))
    deviation, sigma = np.full((2, *grid.facet.shape), np.nan)
    reversed_panels = []
    kinds = _panel_kinds(trough)
    for number, kind in enumerate(kinds):
        fitted = _panel_evidence(kind, cleaned)
        if not fitted:
            continue
        evidence, is_reversed = fitted
        surface = evidence.solve(spectrum)
        rows, columns = grid.window(number)
        x, y, centre = grid.x[columns], grid.y[rows], trough.mirror.centres[number]
        slope = kind.basis.on_grid(surface.coefficients, x - centre[0], y - centre[1], 0)
        if is_reversed:
            slope += trough.reversed_height(number).deriv()(x)
            reversed_panels.append(number)
        stretch = 1 + (x / (2 * trough.focal_length)) ** 2
        deviation[rows, columns] = slope / stretch
        sigma[rows, columns] = (
            kind.basis.slope_sigma(surface, x - centre[0], y - centre[1]) / stretch
        )
    if np.isnan(deviation).all():
        return None
    ripple = basis_for(kinds[0].basis.half_size, FINEST_WAVE).slope_beyond(SMOOTH_WAVE, spectrum)
    return SlopeMap(
        deviation=deviation + cleaned.turn,
        sigma=np.sqrt(sigma**2 + ripple**2),
        edge_difference=slopes.width_error,
        noise=cleaned.noise,
        used=np.zeros(0, int),
        reversed_panels=reversed_panels,
    )
