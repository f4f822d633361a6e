"""Every figure of a trough module that follows from its slopes, its tube and its tracking."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from skymetrology.files.results import grid_coordinates, variable
from skymetrology.files.sections.trough import TroughEvaluationSection
from skymetrology.findings.trough_shape import TroughModel
from skymetrology.numeric import Array, finite_mean
from skymetrology.optics.intercept import intercept, miss_angles
from skymetrology.optics.trough import focus_deviation
from skymetrology.plant.mirror import Grid
from skymetrology.plant.trough import Trough

LEAST_PANEL_SHARE = 0.3  # of a panel's cells, for its statistics to mean anything


def panel_means(values: Array, grid: Grid, panels: int) -> Array:
    """Means (..., panel) of maps (..., y, x); NaN for a panel of which too little is known."""
    means = np.full((*values.shape[:-2], panels), np.nan)
    for panel in range(panels):
        if panel in grid.windows:
            cells = values[..., *grid.window(panel)].reshape(*values.shape[:-2], -1)
            is_known = np.isfinite(cells).mean(-1) >= LEAST_PANEL_SHARE
            means[..., panel] = np.where(is_known, finite_mean(cells, -1), np.nan)
    return means


def tube_offset(result: xr.Dataset) -> Array:
    """Return each module's largest distance between the tube and the focal line, in mm."""
    return np.asarray(np.fmax.reduce(np.hypot(result["absorber_dx"].values, result["absorber_dz"].values), axis=-1))


def repairs(result: xr.Dataset) -> dict[str, Array]:
    """Return each part whose repair would gain intercept, as columns, with the largest gain first."""
    parts = np.array([*(f"panel {name}" for name in result["panel_name"].values), "absorber", "tracking"])
    gains = np.column_stack([result[f"{name}_gain"].values for name in ("panel", "absorber", "tracking")])
    module, part = np.nonzero(gains > 1e-5)
    order = np.argsort(-gains[module, part], kind="stable")
    module, part = module[order], part[order]
    return {"id": result["module"].values[module], "part": parts[part], "gain": gains[module, part].round(5)}


@dataclass(frozen=True)
class ShapeFigures:
    """Derives every figure of a module from its SDX, its tube and its tracking. All sources of SDX share this."""

    trough: Trough
    grid: Grid
    options: TroughEvaluationSection

    @property
    def model(self) -> TroughModel:
        return TroughModel(focal_length_m=self.trough.focal_length, evaluation=self.options)

    def of_module(self, sdx: Array, tube: Array, tracking: float) -> dict[str, xr.Variable]:
        """``sdx`` (y, x) and ``tracking`` in radians, ``tube`` (y, xz) in metres. NaN tube and tracking count as
        given."""
        grid, panels = self.grid, len(self.trough.mirror)
        assumed = np.where(np.isfinite(tube), tube, self.options.absorber_offset_m)
        off = float(np.nan_to_num(tracking))
        if (assumed == assumed[0]).all():  # then one row of cells stands for all, wherever the slopes are equal too
            assumed = assumed[:1]
        cells, whole = self._intercept(sdx, assumed, off)
        mean, square = panel_means(np.stack([sdx, sdx**2]), grid, panels)
        repaired = self._intercept(np.zeros(len(grid.x)), assumed, off)[0]
        gain = panel_means(repaired - cells, grid, panels) * self.trough.mirror.areas / self.trough.mirror.areas.sum()
        fdx = focus_deviation(sdx, grid.x, self.trough.focal_length)
        tube_gain = self._intercept(sdx, assumed * 0, off)[1] - whole if np.isfinite(tube).any() else np.nan
        tracking_gain = self._intercept(sdx, assumed, 0.0)[1] - whole if np.isfinite(tracking) else np.nan
        return {
            "sdx": variable("y x", (1e3 * sdx).astype("f4"), "mrad", "slope deviation; positive is too flat"),
            "fdx": variable("y x", (1e3 * fdx).astype("f4"), "mm", "focus deviation; positive passes above"),
            "local_intercept": variable("y x", cells.astype("f4"), "1", "intercept factor of each cell"),
            "absorber_dx": variable("y", 1e3 * tube[:, 0], "mm", "the tube's offset from the focal line"),
            "absorber_dz": variable("y", 1e3 * tube[:, 1], "mm", "the tube's offset from the focal line"),
            "tracking_deviation": variable("", 1e3 * tracking, "mrad", "true minus listed elevation"),
            "intercept": variable("", whole, "1", "intercept factor of the measured, unshaded mirror"),
            "sdx_mean": variable("", 1e3 * finite_mean(sdx), "mrad", "mean SDX"),
            "sdx_rms": variable("", 1e3 * np.sqrt(finite_mean(sdx**2)), "mrad", "RMS SDX"),
            "fdx_rms": variable("", 1e3 * np.sqrt(finite_mean(fdx**2)), "mm", "RMS FDX"),
            "measured_share": variable("", np.isfinite(sdx[grid.facet >= 0]).mean(), "1", "of the mirror's area"),
            "panel_sdx_mean": variable("panel", 1e3 * mean, "mrad", "mean SDX"),
            "panel_sdx_rms": variable("panel", 1e3 * np.sqrt(square), "mrad", "RMS SDX"),
            "panel_intercept": variable("panel", panel_means(cells, grid, panels), "1", "intercept factor"),
            "panel_gain": variable("panel", gain, "1", "intercept that the module would gain from a perfect panel"),
            "absorber_gain": variable("", tube_gain, "1", "intercept to gain from a centred tube"),
            "tracking_gain": variable("", tracking_gain, "1", "intercept to gain from exact tracking"),
        }

    def coordinates(self, ids: tuple[str, ...]) -> dict[str, Any]:
        return {
            "module": list(ids),
            "panel": np.arange(len(self.trough.mirror)),
            "panel_name": ("panel", self.trough.panel_names),
            "panel_of_cell": (("y", "x"), self.grid.facet.astype("i2")),
            **grid_coordinates(self.grid),
        }

    def _intercept(self, sdx: Array, tube: Array, tracking: float) -> tuple[Array, float]:
        trough, options, x = self.trough, self.options, self.grid.x
        offsets = tube[:, :1], tube[:, 1:]
        angles = miss_angles(sdx, x, trough.focal_length, trough.tube_radius, offsets, np.array(tracking))
        sun = (np.radians(options.incidence_deg), options.sun_sigma_mrad / 1e3, options.circumsolar_ratio)
        cells = intercept(angles, options.sunshape, *sun)
        return cells, float(finite_mean(cells[:, np.abs(x) > trough.tube_radius]))
