"""One mirror's cleanliness from the photos that show it."""

from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta

import numpy as np
import xarray as xr

from skymetrology.files.results import variable
from skymetrology.files.sections.soiling import SoilingSection
from skymetrology.findings.trough_figures import panel_means
from skymetrology.numeric import Array, finite_mean
from skymetrology.optics.dust_layer import cleanliness
from skymetrology.optics.mie import Dust
from skymetrology.optics.sky import PerezSky
from skymetrology.plant.mirror import Grid
from skymetrology.plant.sightlines import Mirrors
from skymetrology.plant.site import Site
from skymetrology.processor.soiling.model import Calibration, Model, counted_by, solve_depths
from skymetrology.processor.soiling.observe import Observation
from skymetrology.processor.soiling.readings import Flight

LAYERS = 4  # of what `Mapper` returns
LARGEST_UNCERTAINTY = 0.04  # of a cell; beyond it the photos say next to nothing
SKY_SIGMA = 0.01  # of the sky's brightness, where it is freshly calibrated
LARGEST_SKY_SIGMA = 0.2  # however old the calibration


@dataclass(frozen=True)
class Day:
    """What one day's photos are evaluated with."""

    calibration: Calibration
    sky_scale: float | None  # the sky's brightness over the calibration's, if a cleaned strip shows it
    sky_time: datetime  # when that brightness was last seen
    gain: float = 1.0  # the photos' brightness over what their exposures say, where that is wrong beyond doubt


@dataclass(frozen=True)
class Mapper:
    collectors: Mirrors
    grid: Grid
    dust: Dust
    site: Site
    days: dict[date, Day]
    options: SoilingSection

    def __call__(self, observations: list[Observation], skies: list[PerezSky], index: int) -> Array:
        """Return cleanliness, its uncertainty, 1 where a cell lies outside the calibration, and its misfit: (4, y, x).

        Dust changes overnight, so days are not averaged: a cell takes the day that is surest of it.
        """
        flight = Flight(observations, skies, self.collectors, self.grid, self.dust)
        maps = np.array([self._of_day(own, self.days[day], index) for day, own in flight.by_day(self.site).items()])
        sigma, outside = maps[:, 1], maps[:, 2]
        best = np.where(np.isfinite(sigma), sigma, 1.0 + np.isnan(outside)).argmin(0)
        return np.asarray(np.take_along_axis(maps, best[None, None], 0)[0])

    def _of_day(self, flight: Flight, day: Day, index: int) -> Array:
        grid, calibration, options = self.grid, day.calibration, self.options
        hours = abs(flight.time - day.sky_time) / timedelta(hours=1)
        sky_sigma = min(SKY_SIGMA + options.sky_drift_per_hour * hours, LARGEST_SKY_SIGMA)
        maps = np.full((LAYERS, grid.facet.size), np.nan, np.float32)
        if len(readings := counted_by(flight.readings([index]), calibration.model)):
            readings = replace(readings, dni=day.gain * readings.dni)  # the sky's scale holds the gain already
            model = Model(calibration, readings, day.sky_scale or 1.0)
            depths = solve_depths(model, grid.facet.shape, options.readings_as_one)
            angle = np.radians(options.reflectometer_incidence_deg), options.incidence_exponent
            value = cleanliness(depths.depth, *angle)
            per_depth = value * 2 / np.cos(angle[0]) ** angle[1]
            systematic = np.hypot(calibration.scale_uncertainty * depths.depth, sky_sigma * depths.by_sky)
            certain = per_depth * np.hypot(depths.sigma, SKY_SIGMA * depths.by_sky) < LARGEST_UNCERTAINTY
            known = certain & (value > 0.2) & (value < 1.1)
            cells, sigma = depths.cells % grid.facet.size, per_depth * np.hypot(depths.sigma, systematic)
            maps[:2, cells[known]] = value[known], sigma[known]
            maps[2:, cells] = depths.outside, depths.misfit
        return maps.reshape(LAYERS, *grid.facet.shape)

    def variables(self, maps: Array) -> dict[str, xr.Variable]:
        """The result's variables for one mirror."""
        value, sigma, outside = maps[:3, None]
        panels = len(self.collectors.parked.mirror)
        share = np.isfinite(value)[:, self.grid.facet >= 0].mean(1)
        return {
            "cleanliness": variable("module y x", value, "1", "specular reflectance over the clean mirror's"),
            "cleanliness_uncertainty": variable("module y x", sigma, "1", "of cleanliness"),
            "outside_calibration": variable(
                "module y x", (outside > 0).astype("i1"), "1", "1 where the calibration was extrapolated"
            ),
            "cleanliness_mean": variable("module", finite_mean(value, (1, 2)), "1", "mean over the measured cells"),
            "panel_cleanliness": variable("module panel", panel_means(value, self.grid, panels), "1", "mean"),
            "measured_share": variable("module", share, "1", "of the mirror's area"),
        }
