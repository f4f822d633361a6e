"""Map a module's slopes from the heights of dense points.

Differences of heights would mostly show their noise. So each panel gets a smooth surface, fitted
with a prior on how wavy panels are, which is called their *spectrum*; see `panel_surface`.
"""

from dataclasses import dataclass

import numpy as np

from skymetrology.numeric import Array, by_label, robust_spread
from skymetrology.plant.mirror import Grid
from skymetrology.plant.trough import Trough
from skymetrology.processor.panel_surface import (
    Basis,
    Spectrum,
    Surface,
    basis_for,
    likeliest_spectrum,
    normal_equations_of,
)
from skymetrology.progress import track

# A panel's slopes are mapped from this many points per m².
MAP_DENSITY = 5.0
# From this many per m², the points tell the spectrum and their noise. Below, both are assumed.
RIPPLE_DENSITY = 35.0
# The assumed noise of a height, in metres. A measured noise is taken as at least LEAST_NOISE, since
# exact points would get infinite weights.
ASSUMED_NOISE = 2e-4
LEAST_NOISE = 1e-5
# Points are averaged in squares of this many metres, so that a scan's millions cost no more time.
POOLED_CELL = 0.025
# The shortest half wave of a fitted surface, in metres. It spans about three of those squares.
FINEST_WAVE = 0.08
# A point loses half its weight at this many times the noise from the surface.
OUTLIER_SCALE = 4.0
# A point's leverage is the share by which the fitted surface follows that point. It counts as at
# most this, since a residual is divided by √(1 − leverage).
MOST_LEVERAGE = 0.95

_SPECTRUM_PANELS = 4  # at most this many are used to estimate the spectrum
_ROUNDS = 2  # of estimating the spectrum and the noise, and of reweighting


@dataclass(frozen=True)
class _PanelHeights:
    """One panel's pooled points."""

    number: int
    basis: Basis
    xy: Array  # (point, 2) metres from the panel's centre
    heights: Array  # (point,) metres above the design, less their mean

    def design_matrix(self) -> Array:
        """Return the height (point, coefficient) of each basis function at each point."""
        return self.basis.design(self.xy, height=1.0, slope_x=0.0, slope_y=0.0)


def slope_maps(xy: Array, dz: Array, trough: Trough, grid: Grid, largest_sigma: float) -> Array:
    """Return the angle errors across and along the axis, and the first one's uncertainty.

    The result is (3, y, x) in radians, positive where the height errors ``dz`` at ``xy`` rise with
    x or y. It is NaN on panels with few points, and where the uncertainty exceeds
    ``largest_sigma``.
    """
    maps = np.full((3, *grid.facet.shape), np.nan)
    panels = _pool_points(xy, dz, trough)
    if not panels:
        return maps
    densities = [len(panel.xy) / trough.mirror.areas[panel.number] for panel in panels]
    spectrum = Spectrum()
    noise = ASSUMED_NOISE
    if np.median(densities) >= RIPPLE_DENSITY:
        sample = panels[:: len(panels) // _SPECTRUM_PANELS + 1]
        for _ in range(_ROUNDS):
            spectrum, noise = _reestimate(sample, spectrum, noise)

    for panel in track(panels, "Fitting panels", len(panels)):
        surface = _robust_surface(panel, spectrum, noise)
        rows, columns = grid.window(panel.number)
        centre_x, centre_y, _ = trough.mirror.centres[panel.number]
        x = grid.x[columns] - centre_x
        y = grid.y[rows] - centre_y
        # On a surface of slope s across the axis, a further slope d turns the normal by
        # d / (1 + s²) across the axis, and by d / √(1 + s²) along it.
        steepness = 1 + (grid.x[columns] / (2 * trough.focal_length)) ** 2
        across = panel.basis.on_grid(surface.coefficients, x, y, axis=0) / steepness
        along = panel.basis.on_grid(surface.coefficients, x, y, axis=1) / steepness**0.5
        sigma = panel.basis.slope_sigma(surface, x, y) / steepness
        maps[:, rows, columns] = np.where(sigma < largest_sigma, (across, along, sigma), np.nan)
    return maps


def _pool_points(xy: Array, dz: Array, trough: Trough) -> list[_PanelHeights]:
    """Return the panels that have enough points for a map, with those averaged in small squares."""
    mirror = trough.mirror
    panel_of_point = trough.panel_at(xy)
    panels = []
    for members in by_label(panel_of_point):
        number = int(panel_of_point[members[0]])
        if len(members) < MAP_DENSITY * mirror.areas[number]:
            continue
        # A square's column and row are packed into one number.
        square_keys = (xy[members] // POOLED_CELL) @ (1, 1e5)
        _, square, counts = np.unique(square_keys, return_inverse=True, return_counts=True)
        from_centre = xy[members] - mirror.centres[number, :2]
        x = np.bincount(square, from_centre[:, 0]) / counts
        y = np.bincount(square, from_centre[:, 1]) / counts
        heights = np.bincount(square, dz[members]) / counts
        basis = basis_for(tuple(mirror.half_sizes[number].round(6)), FINEST_WAVE)
        pooled_xy = np.column_stack([x, y])
        panels.append(_PanelHeights(number, basis, pooled_xy, heights - heights.mean()))
    return panels


def _reestimate(
    panels: list[_PanelHeights], spectrum: Spectrum, noise: float
) -> tuple[Spectrum, float]:
    """Fit these panels with a spectrum and a noise in metres, and return better estimates of both.

    A fit follows each point by that point's leverage h, so its residual shows √(1 − h) of the
    noise.
    """
    evidence = []
    residuals = []
    for panel in panels:
        design = panel.design_matrix()
        weights = np.full(len(panel.heights), noise**-2)
        panel_evidence = normal_equations_of(panel.basis, design, panel.heights, weights)
        surface = panel_evidence.solve(spectrum)
        leverage = np.minimum((surface.sigma(design) / noise) ** 2, MOST_LEVERAGE)
        evidence.append(panel_evidence)
        residuals.append((panel.heights - design @ surface.coefficients) / np.sqrt(1 - leverage))
    measured_noise = robust_spread(np.concatenate(residuals))
    return likeliest_spectrum(evidence), max(measured_noise, LEAST_NOISE)


def _robust_surface(panel: _PanelHeights, spectrum: Spectrum, noise: float) -> Surface:
    """Return a panel's surface, fitted again with less weight on the points that lie far off."""
    design = panel.design_matrix()
    weights = np.full(len(panel.heights), noise**-2)
    for _ in range(_ROUNDS):
        surface = normal_equations_of(panel.basis, design, panel.heights, weights).solve(spectrum)
        residuals = panel.heights - design @ surface.coefficients
        weights = 1 / (noise**2 + (residuals / OUTLIER_SCALE) ** 2)
    return surface
