"""List a trough plant's modules, and average their intercept and cleanliness over a year.

The *intercept* is the share of the reflected light that hits the tube. It falls as the sun stands
more obliquely along the axis, and so does the cleanliness. Both are therefore weighted by the light
that a typical year brings at each angle of incidence.

A *collector* is a line of modules that one drive turns, and a *loop* is a series of collectors that
one stream of fluid passes. The *cleanliness* is a mirror's reflectance over a clean one's.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from skymetrology.checks import Check, record
from skymetrology.errors import counted, listing
from skymetrology.files.readings.typical_year import TypicalYear
from skymetrology.files.sections.trough import TroughEvaluationSection
from skymetrology.findings.collectors import ErrorShares
from skymetrology.findings.remedies import REMEDIES, intercept_levels
from skymetrology.numeric import Array, length
from skymetrology.optics.dust_layer import optical_depth
from skymetrology.optics.yearly import INCIDENCES, cleanliness_by_incidence, light_by_incidence
from skymetrology.processor.energy.sources import Source, newest_rows
from skymetrology.progress import track

# The columns of yearly intercepts: as measured, and after each remedy on top of those before it.
LEVELS = ["as_measured", *(f"after_{remedy}" for remedy in REMEDIES)]
# The rim angle of nearly all power troughs. It serves results that state no focal length.
USUAL_RIM_ANGLE = np.radians(80.0)
# The reflectometer's angle of incidence, for results that do not state it.
USUAL_REFLECTOMETER_DEG = 15.0
# The intercept's derivative by the tracking error is taken over this step each way.
TRACKING_STEP_MRAD = 0.5
# Two results may put one module this far apart. It is under half a module's length, and more than
# any layout's error.
SAME_PLACE_M = 5.0

# The columns that hold the east and north of a module's four corners.
_CORNER_COLUMNS = [f"corner_{number}" for number in range(8)]


@dataclass(frozen=True)
class YearlyLight:
    """The year's direct light on a trough's aperture, for any direction of its axis."""

    by_azimuth: Array  # (whole degree from 0 to 179, incidence) in kWh/m²

    @classmethod
    def of(cls, year: TypicalYear, azimuths_deg: Array) -> Self:
        """Sum a year's light for these bearings of the axis. Other bearings stay NaN."""
        suns, dni = year.sunlight
        by_azimuth = np.full((180, len(INCIDENCES)), np.nan)
        for azimuth in np.unique(azimuths_deg):
            by_azimuth[azimuth] = light_by_incidence(suns, dni, np.radians(azimuth))
        return cls(by_azimuth)

    def sums(self, azimuths_deg: Array) -> Array:
        """Return the year's light (module,) in kWh/m², for modules with these bearings."""
        return np.asarray(self.by_azimuth[azimuths_deg].sum(1))

    def weights(self, azimuths_deg: Array) -> Array:
        """Return the share (module, incidence) of the light that arrives at each angle."""
        return np.asarray(self.by_azimuth[azimuths_deg] / self.sums(azimuths_deg)[:, None])


def axis_azimuths(source: Source) -> Array:
    """Return the bearing of each module's axis in whole degrees from 0 to 179, or 0 if unknown."""
    if "footprint" not in source.result:
        return np.zeros(len(source.ids), int)
    corners = source.result["footprint"].values
    # The side from a footprint's first corner to its last runs along the axis.
    east, north = (corners[:, 3] - corners[:, 0]).T
    return np.asarray(np.round(np.degrees(np.arctan2(east, north))).astype(int) % 180)


def plant_modules(sources: Sequence[Source]) -> pd.DataFrame:
    """Return a table, by id, of every module that the sources list, measured or not.

    Its columns are the collector, loop, area, bearing and corners. Where the sources differ, shape
    results go before soiling results, and newer before older ones. A soiling result that has no id
    in common with the shape results adds no modules.
    """
    shapes = [source for source in reversed(sources) if source.kind == "shape"]
    soilings = [source for source in reversed(sources) if source.kind == "soiling"]
    shape_ids = {name for source in shapes for name in source.ids}
    parts = [_module_table(source) for source in shapes]
    for source in soilings:
        if shapes and shape_ids.isdisjoint(source.ids):
            message = (
                f"{source.name} has no id in common with the shape results, so only its mean"
                " cleanliness counts. Give both campaigns the same layout to see the dirt of each"
                " collector."
            )
            record(Check("soiling-ids-unmatched", "note", message, (source.name,)))
        else:
            parts.append(_module_table(source))

    listed = pd.concat(parts)
    modules = listed.groupby(level=0, sort=False).first()  # each column's first value that is known
    _check_places(listed, modules)
    # A module without a collector is taken to have a drive to itself.
    modules["collector"] = modules["collector"].fillna(modules.index.to_series())
    return modules.fillna({"loop": "", "azimuth_deg": 0}).astype({"azimuth_deg": int})


def footprints_of(modules: pd.DataFrame) -> Array:
    """Return the outlines (module, corner, east and north) in a table of `plant_modules`."""
    return np.asarray(modules[_CORNER_COLUMNS].to_numpy(float).reshape(-1, 4, 2))


def _module_table(source: Source) -> pd.DataFrame:
    """Return the rows of `plant_modules` that one source gives, with NaN for what it lacks."""
    if "footprint" in source.result:
        corners = source.result["footprint"].values
        azimuths = axis_azimuths(source)
    else:
        corners = np.full((len(source.ids), 4, 2), np.nan)
        azimuths = np.full(len(source.ids), np.nan)
        message = (
            f"{source.name} does not say where its modules stand. Unless another result does, they"
            " run north."
        )
        record(Check("axis-assumed", "note", message, (source.name,)))
    columns = {
        "collector": source.values("module_collector", None),
        "loop": [loop or None for loop in source.values("module_loop", "")],
        "area_m2": source.mirror_area,
        "azimuth_deg": azimuths,
    }
    columns |= dict(zip(_CORNER_COLUMNS, corners.reshape(-1, 8).T, strict=True))
    return pd.DataFrame(columns, index=source.ids)


def _check_places(listed: pd.DataFrame, modules: pd.DataFrame) -> None:
    """Record a doubt if any of the ``listed`` rows puts a module elsewhere than the kept one."""
    middles = footprints_of(listed).mean(1)
    kept_middles = footprints_of(modules.loc[listed.index]).mean(1)
    is_elsewhere = length(middles - kept_middles) > SAME_PLACE_M
    moved = tuple(dict.fromkeys(listed.index[is_elsewhere]))
    if moved:
        message = (
            f"The results put {counted(len(moved), 'module')} at different places, such as"
            f" {listing(moved, 3)}. Each id was taken for one module. Give all campaigns of a plant"
            " one [site] and one layout."
        )
        record(Check("modules-one-place", "doubt", message, moved))


def yearly_shapes(
    sources: Sequence[Source], plant: pd.DataFrame, light: YearlyLight
) -> pd.DataFrame:
    """Return a table, by id, of the modules whose shape was measured.

    Its columns are the yearly intercepts `LEVELS`; ``perfect_head_on``, a faultless module's under
    a sun that is square to the axis; ``has_tracking`` and ``has_tube``, which say whether those
    were measured; and what each part of the tracking's uncertainty does to the intercept.
    """
    return newest_rows(sources, "shape", partial(_shape_figures, plant=plant, light=light))


def _shape_figures(source: Source, plant: pd.DataFrame, light: YearlyLight) -> dict[str, Any]:
    """Return the columns of `yearly_shapes` from one shape result."""
    result = source.result
    weights = light.weights(plant.loc[source.ids, "azimuth_deg"].to_numpy())
    sun = TroughEvaluationSection(**source.summary.get("evaluation", {}))

    def levels_at(incidence: float, tracking_mrad: Array | None = None) -> Array:
        """Return the intercepts (module, level) at an angle of incidence in radians."""
        oblique = sun.model_copy(update={"incidence_deg": float(np.degrees(incidence))})
        return intercept_levels(result, oblique, tracking_mrad)

    reached = np.flatnonzero(weights.any(0))
    yearly = np.zeros((len(weights), len(LEVELS)))
    for number in track(reached, "Weighing the intercept over the year", len(reached)):
        yearly += weights[:, number, None] * levels_at(INCIDENCES[number])

    # The tracking's uncertainty is carried into the intercept by a central difference.
    tracking = result["intercept_tracking"].values
    usual_incidence = float(weights.mean(0) @ INCIDENCES)
    raised = levels_at(usual_incidence, tracking + TRACKING_STEP_MRAD)[:, 0]
    lowered = levels_at(usual_incidence, tracking - TRACKING_STEP_MRAD)[:, 0]
    intercept_per_mrad = (raised - lowered) / (2 * TRACKING_STEP_MRAD)
    common, of_collector, of_module = _tracking_sigmas(source)

    has_tube = np.zeros(len(weights), bool)
    if "absorber_dx" in result:
        has_tube = np.isfinite(result["absorber_dx"].values).any(1)
    return {
        **dict(zip(LEVELS, yearly.T, strict=True)),
        "perfect_head_on": levels_at(0.0)[:, -1],
        "has_tracking": np.isfinite(tracking),
        "has_tube": has_tube,
        "by_common_error": intercept_per_mrad * common,
        "by_collector_error": intercept_per_mrad * of_collector,
        "by_module_error": intercept_per_mrad * of_module,
    }


def _tracking_sigmas(source: Source) -> tuple[Array, Array, Array]:
    """Return the tracking's uncertainty in mrad: of all drives, of a collector, and of a module.

    Where a result does not split it, all of it counts as common to all drives. The three are NaN
    if the tracking was not measured.
    """
    if "tracking_deviation" not in source.result:
        unknown = np.full(len(source.ids), np.nan)
        return unknown, unknown, unknown
    shares = ErrorShares.of(source.result)
    common = np.where(np.isfinite(shares.common), shares.common, shares.whole)
    return np.sqrt(common), np.sqrt(shares.collector), np.sqrt(shares.module)


def yearly_dirt(sources: Sequence[Source], plant: pd.DataFrame, light: YearlyLight) -> pd.DataFrame:
    """Return a table, by id, of the modules' yearly cleanliness and its uncertainty, where known.

    Where a survey sampled a loop, the loop's figure stands for its modules that were not measured.
    """
    sampled = [_with_loops(source) if source.kind == "soiling" else source for source in sources]
    return newest_rows(sampled, "soiling", partial(_dirt_figures, plant=plant, light=light))


def _with_loops(source: Source) -> Source:
    """Return a soiling result whose unmeasured modules have the cleanliness of their loop."""
    result = source.result
    if "loop_cleanliness" not in result:
        return source
    by_loop = result[["loop_cleanliness", "loop_cleanliness_uncertainty"]].to_dataframe()
    of_loop = by_loop.reindex(result["module_loop"].values)
    cleanliness = np.where(
        source.is_measured, source.values("cleanliness_mean"), of_loop["loop_cleanliness"]
    )
    module_sigma = source.values("cleanliness_mean_uncertainty")
    sigma = np.where(source.is_measured, module_sigma, of_loop["loop_cleanliness_uncertainty"])
    filled = result.assign(
        cleanliness_mean=("module", cleanliness), cleanliness_mean_uncertainty=("module", sigma)
    )
    return replace(source, result=filled, is_measured=np.isfinite(cleanliness))


def _dirt_figures(source: Source, plant: pd.DataFrame, light: YearlyLight) -> dict[str, Any]:
    """Return the columns of `yearly_dirt` from one soiling result.

    The cleanliness holds at the reflectometer's angle. It gives the dust's optical depth, and that
    gives the cleanliness at the angles at which the year's light meets the curved mirror.
    """
    usual_azimuth = plant["azimuth_deg"].mode()[0]
    azimuths = plant["azimuth_deg"].reindex(source.ids, fill_value=usual_azimuth).to_numpy()
    weights = light.weights(azimuths)
    stated_angle = source.summary.get("reflectometer_incidence_deg")
    reflectometer = np.radians(USUAL_REFLECTOMETER_DEG if stated_angle is None else stated_angle)
    stated_exponent = source.summary.get("incidence_exponent")
    # The exponent says how fast the dust's loss grows for oblique light; see `optical_depth`.
    exponent = 1.0 if stated_exponent is None else stated_exponent
    rim_angle = USUAL_RIM_ANGLE
    focal_length = source.summary.get("focal_length_m")
    if focal_length:
        half_aperture = float(source.result["x"].max())
        rim_angle = 2 * np.arctan(half_aperture / (2 * focal_length))

    def over_the_year(cleanliness: Array) -> Array:
        depth = optical_depth(cleanliness, reflectometer, exponent)
        return np.asarray((weights * cleanliness_by_incidence(depth, rim_angle, exponent)).sum(1))

    measured = source.values("cleanliness_mean").astype(float)
    overall_sigma = source.summary.get("cleanliness_uncertainty") or np.nan
    sigma = source.values("cleanliness_mean_uncertainty", overall_sigma)
    yearly = over_the_year(measured)
    return {
        "cleanliness": yearly,
        "cleanliness_uncertainty": over_the_year(measured + sigma) - yearly,
    }
