"""Slope maps from the heights of dense points."""

import numpy as np

from skymetrology.numeric import Array, by_label, robust_spread
from skymetrology.plant.mirror import Grid
from skymetrology.plant.trough import Trough
from skymetrology.processor.panel_surface import (
    Spectrum,
    basis_for,
    evidence_of,
    likeliest_spectrum,
)
from skymetrology.progress import track

MAP_DENSITY = 5.0  # markers per m² from which slopes can be mapped
RIPPLE_DENSITY = 35.0  # the same, from which the points tell how rippled the panels are
POOLED_CELL = 0.025
FINEST_WAVE = 0.08
LEAST_NOISE = 1e-5


def slope_maps(xy: Array, dz: Array, trough: Trough, grid: Grid, largest_sigma: float) -> Array:
    """The deviations across and along, and the first one's uncertainty: (3, y, x). NaN on panels with few points."""
    mirror, panel, maps = (
        trough.mirror,
        trough.panel_at(xy),
        np.full((3, *grid.facet.shape), np.nan),
    )
    panels = []
    for run in by_label(panel):
        number = int(panel[run[0]])
        if len(run) >= MAP_DENSITY * mirror.areas[number]:
            _, cell, count = np.unique(
                (xy[run] // POOLED_CELL) @ (1, 1e5), return_inverse=True, return_counts=True
            )
            own = xy[run] - mirror.centres[number, :2]
            x, y, heights = (np.bincount(cell, values) / count for values in (*own.T, dz[run]))
            basis = basis_for(tuple(mirror.half_sizes[number].round(6)), FINEST_WAVE)
            panels.append((number, basis, np.column_stack([x, y]), heights - heights.mean()))
    if not panels:
        return maps
    spectrum, noise = Spectrum(), 2e-4
    is_dense = (
        np.median([len(places) / mirror.areas[number] for number, _, places, _ in panels])
        >= RIPPLE_DENSITY
    )
    for _ in range(2 * bool(is_dense)):
        evidence, residuals = [], []
        for _, basis, places, heights in panels[:: len(panels) // 4 + 1]:
            design = basis.design(places, 1.0, 0.0, 0.0)
            evidence.append(evidence_of(basis, design, heights, np.full(len(heights), noise**-2)))
            surface = evidence[-1].solve(spectrum)
            leverage = np.minimum((surface.sigma(design) / noise) ** 2, 0.95)
            residuals.append((heights - design @ surface.coefficients) / np.sqrt(1 - leverage))
        spectrum, noise = (
            likeliest_spectrum(evidence),
            max(robust_spread(np.concatenate(residuals)), LEAST_NOISE),
        )
    for number, basis, places, heights in track(panels, "Fitting panels", len(panels)):
        design, weights = basis.design(places, 1.0, 0.0, 0.0), np.full(len(heights), noise**-2)
        for _ in range(2):
            surface = evidence_of(basis, design, heights, weights).solve(spectrum)
            weights = 1 / (noise**2 + ((heights - design @ surface.coefficients) / 4) ** 2)
        rows, columns = grid.window(number)
        x, y = grid.x[columns] - mirror.centres[number, 0], grid.y[rows] - mirror.centres[number, 1]
        stretch = 1 + (grid.x[columns] / (2 * trough.focal_length)) ** 2
        across, along = (basis.on_grid(surface.coefficients, x, y, axis) for axis in (0, 1))
        sigma = basis.slope_sigma(surface, x, y) / stretch
        found = across / stretch, along / stretch**0.5, sigma
        maps[:, rows, columns] = np.where(sigma < largest_sigma, found, np.nan)
    return maps
