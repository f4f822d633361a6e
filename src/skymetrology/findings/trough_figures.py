"""Every figure of a trough module that follows from its slopes, its tube and its tracking.

- SDX is the mirror's slope deviation across the axis, and FDX the distance by which a reflected ray
  therefore misses the focal line.
- A cell's miss angles are the two angles from the sun's central ray between which light meets the
  tube.
- The acceptance is the share of the mirror that sends a ray from each angle onto the tube.
- The intercept is the share of the reflected sunlight that meets the tube.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from skymetrology.files.results import grid_coordinates, variable
from skymetrology.files.sections.trough import TroughEvaluationSection
from skymetrology.findings.trough_shape import TroughModel
from skymetrology.numeric import Array, finite_mean
from skymetrology.optics.intercept import acceptance, accepted_share, intercept, miss_angles
from skymetrology.optics.trough import focus_deviation
from skymetrology.plant.mirror import Grid
from skymetrology.plant.trough import Trough

# The share of a panel's cells that must be known for its statistics to mean anything.
LEAST_PANEL_SHARE = 0.3
# The states for which the acceptance is stored, each on top of the one before.
STATES = ("as measured", "tube centred", "panels perfect")
# On a EuroTrough these are 0.5 mrad wide, which gives an intercept to about 0.02 %.
ACCEPTANCE_BINS = 240
# The bins reach this many half widths of the tube, as seen from the vertex. No mirror errs by more.
ACCEPTANCE_REACH = 3.0
# Rounded to this step, the acceptance's values compress well.
ACCEPTANCE_STEP = 2.0**-16

MissAngles = tuple[Array, Array]


def panel_means(values: Array, grid: Grid, panels: int) -> Array:
    """Return the means (..., panel) of maps (..., y, x), or NaN where too little is known."""
    means = np.full((*values.shape[:-2], panels), np.nan)
    for panel in range(panels):
        if panel in grid.windows:
            cells = values[..., *grid.window(panel)].reshape(*values.shape[:-2], -1)
            is_known = np.isfinite(cells).mean(-1) >= LEAST_PANEL_SHARE
            means[..., panel] = np.where(is_known, finite_mean(cells, -1), np.nan)
    return means


def tube_offset(result: xr.Dataset) -> Array:
    """Return each module's largest distance between the tube and the focal line, in mm."""
    distances = np.hypot(result["absorber_dx"].values, result["absorber_dz"].values)
    return np.asarray(np.fmax.reduce(distances, axis=-1))


def intercept_for(
    sun: TroughEvaluationSection, accepted: Array, ray_angles: Array, tracking: Array | float
) -> Array:
    """Return the intercept (...) of an acceptance (..., ray angle) at a tracking error (...).

    ``ray_angles`` are the middles of the acceptance's bins. All angles are in radians.
    """
    half_bin = (ray_angles[1] - ray_angles[0]) / 2
    edges = np.append(ray_angles - half_bin, ray_angles[-1] + half_bin)
    return accepted_share(accepted, edges, tracking, sun.sunshape, *_sun_angles(sun))


def _sun_angles(sun: TroughEvaluationSection) -> tuple[float, float, float]:
    """Return the incidence, the Gaussian sun's width and the circumsolar ratio, for `optics`."""
    return np.radians(sun.incidence_deg), sun.sun_sigma_mrad / 1e3, sun.circumsolar_ratio


@dataclass(frozen=True)
class CrossSection:
    """As much of a trough as decides where its rays go.

    Lengths are in metres, and angles in radians.
    """

    x: Array  # the cells' centres
    focal_length: float
    tube_radius: float

    @cached_property
    def is_sunlit(self) -> Array:
        """Whether each column of cells lies outside the tube's shadow."""
        return np.asarray(np.abs(self.x) > self.tube_radius)

    @cached_property
    def ray_angles(self) -> Array:
        """The middles of the acceptance's bins."""
        return np.asarray((self._bin_edges[:-1] + self._bin_edges[1:]) / 2)

    def states(
        self, sdx: Array, tube: Array, assumed_tube: tuple[float, float]
    ) -> list[MissAngles]:
        """Return a module's miss angles in each of the `STATES`.

        ``sdx`` is (y, x), and ``tube`` (y, xz) is its offset from the focal line. Where that is
        NaN, the tube lies at ``assumed_tube``. One that is NaN throughout stays there in all
        states.
        """
        is_tube_known = np.isfinite(tube).any()
        present_tube = np.where(np.isfinite(tube), tube, assumed_tube)
        mended_tube = np.zeros_like(tube) if is_tube_known else present_tube

        as_measured = self._miss_angles(sdx, present_tube)
        tube_centred = self._miss_angles(sdx, mended_tube) if is_tube_known else as_measured
        perfect_where_measured = 0 * sdx  # NaN stays NaN
        return [as_measured, tube_centred, self._miss_angles(perfect_where_measured, mended_tube)]

    def acceptance(self, states: list[MissAngles]) -> Array:
        """Return the acceptance (state, ray angle) of the sunlit cells, as a result stores it."""
        sunlit = [(np.where(self.is_sunlit, low, np.nan), high) for low, high in states]
        accepted = np.array([acceptance(angles, self._bin_edges) for angles in sunlit])
        steps = np.round(accepted / ACCEPTANCE_STEP)
        return np.asarray(steps * ACCEPTANCE_STEP, "f4")

    @cached_property
    def _bin_edges(self) -> Array:
        reach = ACCEPTANCE_REACH * self.tube_radius / self.focal_length
        return np.linspace(-reach, reach, ACCEPTANCE_BINS + 1)

    def _miss_angles(self, sdx: Array, tube: Array) -> MissAngles:
        """Return the miss angles of each cell (y, x), with exact tracking."""
        if (tube == tube[0]).all():
            tube = tube[:1]  # the way to a straight tube is worked out for one row of cells only
        offsets = tube[:, :1], tube[:, 1:]
        return miss_angles(
            sdx,
            self.x,
            self.focal_length,
            self.tube_radius,
            tube_offset=offsets,
            tracking=np.array(0.0),
        )


@dataclass(frozen=True)
class ShapeFigures:
    """Derives a module's figures from its SDX, its tube and its tracking, from any source."""

    trough: Trough
    grid: Grid
    options: TroughEvaluationSection

    @property
    def model(self) -> TroughModel:
        """What the figures are derived with, for the summary."""
        return TroughModel(
            focal_length_m=self.trough.focal_length,
            evaluation=self.options,
            mirror_area_m2=float(self.trough.mirror.areas.sum()),
        )

    def of_module(
        self, sdx: Array, tube: Array, tracking: float, aim: float | None = None
    ) -> dict[str, xr.Variable]:
        """Return a module's variables.

        ``sdx`` (y, x) and ``tracking``, the true elevation less the listed one, are in radians.
        ``tube`` (y, xz) is the tube's offset from the focal line in metres. A tube that is NaN lies
        where the campaign assumes it, and a tracking that is NaN is exact. If ``aim`` is given, the
        intercept is worked out for that tracking error in radians instead. That is for a module
        whose listed elevation was itself off the sun's.
        """
        grid = self.grid
        panels = len(self.trough.mirror)
        panel_mean, panel_mean_square = panel_means(np.stack([sdx, sdx**2]), grid, panels)
        fdx = focus_deviation(sdx, grid.x, self.trough.focal_length)
        return {
            "sdx": variable(
                "y x", (1e3 * sdx).astype("f4"), "mrad", "slope deviation; positive is too flat"
            ),
            "fdx": variable(
                "y x", (1e3 * fdx).astype("f4"), "mm", "focus deviation; positive passes above"
            ),
            "absorber_dx": variable(
                "y", 1e3 * tube[:, 0], "mm", "the tube's offset from the focal line"
            ),
            "absorber_dz": variable(
                "y", 1e3 * tube[:, 1], "mm", "the tube's offset from the focal line"
            ),
            "tracking_deviation": variable(
                "", 1e3 * tracking, "mrad", "true minus listed elevation"
            ),
            "sdx_mean": variable("", 1e3 * finite_mean(sdx), "mrad", "mean SDX"),
            "sdx_rms": variable("", 1e3 * np.sqrt(finite_mean(sdx**2)), "mrad", "RMS SDX"),
            "fdx_rms": variable("", 1e3 * np.sqrt(finite_mean(fdx**2)), "mm", "RMS FDX"),
            "measured_share": variable(
                "", np.isfinite(sdx[grid.facet >= 0]).mean(), "1", "of the mirror's area"
            ),
            "panel_sdx_mean": variable("panel", 1e3 * panel_mean, "mrad", "mean SDX"),
            "panel_sdx_rms": variable("panel", 1e3 * np.sqrt(panel_mean_square), "mrad", "RMS SDX"),
            **self._light(sdx, tube, tracking if aim is None else aim),
        }

    def coordinates(self, ids: tuple[str, ...]) -> dict[str, Any]:
        """Return the coordinates that go with the variables of the modules with these ids."""
        return {
            "module": list(ids),
            "panel": np.arange(len(self.trough.mirror)),
            "panel_name": ("panel", self.trough.panel_names),
            "panel_of_cell": (("y", "x"), self.grid.facet.astype("i2")),
            "state": list(STATES),
            "ray_angle": variable(
                "ray_angle", 1e3 * self._section.ray_angles, "mrad", "across the axis"
            ),
            **grid_coordinates(self.grid),
        }

    def _light(self, sdx: Array, tube: Array, tracking: float) -> dict[str, xr.Variable]:
        """Return the intercept, and the gains from mending tracking, tube and panels in turn."""
        section, options = self._section, self.options
        states = section.states(sdx, tube, options.absorber_offset_m)
        as_measured, tube_centred, perfect = states
        accepted = section.acceptance(states)

        # Each cell's intercept as it is, then with exact tracking, then with a centred tube too.
        cells = self._cell_intercepts(as_measured, float(np.nan_to_num(tracking)))
        tracked_cells = self._cell_intercepts(as_measured)
        is_tube_known = np.isfinite(tube).any()
        centred_cells = self._cell_intercepts(tube_centred) if is_tube_known else tracked_cells
        whole, tracked, centred = map(self._sunlit_mean, (cells, tracked_cells, centred_cells))
        tracking_gain = tracked - whole if np.isfinite(tracking) else np.nan
        tube_gain = centred - tracked if is_tube_known else np.nan

        by_panel = panel_means(cells, self.grid, len(self.trough.mirror))
        cell_gains = self._cell_intercepts(perfect) - centred_cells
        panel_gains = np.where(np.isfinite(by_panel), self._panel_shares(cell_gains), np.nan)
        return {
            "local_intercept": variable(
                "y x", cells.astype("f4"), "1", "intercept factor of each cell"
            ),
            "intercept": variable(
                "", whole, "1", "intercept factor of the measured, unshaded mirror"
            ),
            "intercept_tracking": variable(
                "", 1e3 * tracking, "mrad", "the tracking error in the intercept"
            ),
            "acceptance": variable(
                "state ray_angle", accepted, "1", "share of the mirror that hits the tube"
            ),
            "panel_intercept": variable("panel", by_panel, "1", "intercept factor"),
            "tracking_gain": variable(
                "", tracking_gain, "1", "intercept to gain from exact tracking"
            ),
            "absorber_gain": variable(
                "", tube_gain, "1", "intercept to gain after that from a centred tube"
            ),
            "panel_gain": variable(
                "panel", panel_gains, "1", "intercept to gain after both from a perfect panel"
            ),
        }

    @cached_property
    def _section(self) -> CrossSection:
        return CrossSection(self.grid.x, self.trough.focal_length, self.trough.tube_radius)

    def _cell_intercepts(self, angles: MissAngles, tracking: float = 0.0) -> Array:
        """Return the intercept of each cell (y, x), at a tracking error in radians."""
        low, high = angles
        return intercept(
            (low + tracking, high + tracking), self.options.sunshape, *_sun_angles(self.options)
        )

    def _sunlit_mean(self, values: Array) -> float:
        """Return the mean of a map over the measured cells outside the tube's shadow."""
        return float(finite_mean(values[:, self._section.is_sunlit]))

    def _panel_shares(self, values: Array) -> Array:
        """Return each panel's part in the mean of a map over the measured, sunlit cells."""
        is_counted = np.isfinite(values) & self._section.is_sunlit
        on_panels = is_counted & (self.grid.facet >= 0)
        sums = np.bincount(self.grid.facet[on_panels], values[on_panels], len(self.trough.mirror))
        return np.asarray(sums / max(is_counted.sum(), 1))
