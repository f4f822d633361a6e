"""Work out the light that a trough plant loses in a year, by remedy and by collector.

The remedies are taken in the order of `TROUGH_REMEDIES`: new drive offsets, aligning the modules,
centring the tube, mending the panels, and washing. Each counts on top of those before it, so their
*gains* add up to the whole loss. A gain is a share of the direct sunlight on the mirrors.

A *collector* is a line of modules that one drive turns. The *intercept* is the share of the
reflected light that hits the tube. A module's *levels* are its yearly intercepts as measured and
after each of the four *repairs*, which are all remedies but washing. SAM is NREL's System Advisor
Model, which predicts a plant's electricity.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr
from pymap3d.haversine import anglesep

from skymetrology.checks import Check, Outcome
from skymetrology.files.readings.typical_year import TypicalYear
from skymetrology.files.results import result_dataset, variable
from skymetrology.files.sam_case import SamCase
from skymetrology.findings.collectors import Grouping
from skymetrology.findings.energy import (
    AS_MEASURED,
    TROUGH_REMEDIES,
    Electricity,
    TroughEnergy,
    TroughRemedy,
    Weather,
    stage_after,
)
from skymetrology.numeric import Array
from skymetrology.processor.energy import sam
from skymetrology.processor.energy.modules import (
    LEVELS,
    YearlyLight,
    footprints_of,
    plant_modules,
    yearly_dirt,
    yearly_shapes,
)
from skymetrology.processor.energy.sources import Source
from skymetrology.processor.thresholds import thresholds_of

# A typical year from further away is doubted. It is made for a station or a few square kilometres.
FARTHEST_WEATHER_KM = 150.0
# The length of one degree of a great circle on the earth.
KM_PER_DEGREE = 111.2
# The columns of `modules.yearly_shapes`. These three are the changes of the intercept by the
# tracking's uncertainty: that common to all drives, that of a collector, and that of a module.
TRACKING_ERRORS = ["by_common_error", "by_collector_error", "by_module_error"]
SHAPE_COLUMNS = [*LEVELS, "perfect_head_on", "has_tracking", "has_tube", *TRACKING_ERRORS]


@dataclass(frozen=True)
class _Plant:
    """Every module of a plant, with what was measured of it. All tables have the same rows."""

    modules: pd.DataFrame  # from `plant_modules`
    shapes: pd.DataFrame  # from `yearly_shapes`; NaN where the shape was not measured
    dirt: pd.DataFrame  # from `yearly_dirt`; NaN where the dirt is not known
    sunlight: Array  # (module,): MWh a year on its mirror

    @cached_property
    def grouping(self) -> Grouping:
        """The collectors, and which one each module belongs to."""
        of_module, names = pd.factorize(self.modules["collector"])
        return Grouping(np.array(names, str), of_module)

    def mean(self, values: Array) -> float:
        """Return the mean of the modules' finite values, weighted by their light, or else NaN."""
        is_known = np.isfinite(values)
        if not is_known.any():
            return np.nan
        return float(np.average(values[is_known], weights=self.sunlight[is_known]))

    def filled(self, column: "pd.Series[float]") -> Array:
        """Return a column with its gaps filled by the collector's mean, or else by the plant's."""
        measured = column.to_numpy(float)
        of_collector = self.grouping.mean(measured)[self.grouping.of_module]
        known = np.where(np.isfinite(measured), measured, of_collector)
        return np.where(np.isfinite(known), known, self.mean(known))

    @cached_property
    def levels(self) -> Array:
        """The yearly intercepts (module, level): as measured, and after each repair."""
        return np.column_stack([self.filled(self.shapes[name]) for name in LEVELS])

    @cached_property
    def cleanliness(self) -> Array:
        """The yearly cleanliness (module,) of all modules; NaN if no dirt was measured."""
        return self.filled(self.dirt["cleanliness"])

    @cached_property
    def gains(self) -> Array:
        """The share (module, remedy) of its light that each remedy brings to each module.

        The repairs act on mirrors that stay as dirty as they are. Washing comes last.
        """
        cleanliness = np.nan_to_num(self.cleanliness, nan=1.0)
        repaired = np.nan_to_num(self.levels[:, -1], nan=1.0)
        repairs = np.diff(self.levels) * cleanliness[:, None]
        return np.column_stack([repairs, repaired * (1 - self.cleanliness)])

    @cached_property
    def is_measured(self) -> Array:
        """Whether the fault that each remedy mends was measured (module, remedy)."""
        tracking = self.shapes["has_tracking"].to_numpy(float) > 0
        tube = self.shapes["has_tube"].to_numpy(float) > 0
        panels = self.shapes["as_measured"].notna()
        dirt = self.dirt["cleanliness"].notna()
        # The tracking gives both the offset and the alignment.
        return np.column_stack([tracking, tracking, tube, panels, dirt])

    @cached_property
    def collector_gains(self) -> Array:
        """The `gains` (collector, remedy); NaN for a fault measured on none of its modules."""
        means = np.column_stack([self.grouping.mean(gains) for gains in self.gains.T])
        counts = np.column_stack([self.grouping.total(measured) for measured in self.is_measured.T])
        return np.where(counts > 0, means, np.nan)

    @cached_property
    def whole_gains(self) -> Array:
        """The `gains` (remedy,) of the plant; NaN for a fault that was measured nowhere."""
        means = [self.mean(gains) for gains in self.gains.T]
        return np.where(self.is_measured.any(0), means, np.nan)


def trough_energy(
    sources: Sequence[Source], year: TypicalYear, case: SamCase | None, runs_sam: bool
) -> xr.Dataset:
    """Return the yearly gains of a trough plant's remedies, from its shape and soiling results.

    With ``runs_sam``, NREL's System Advisor Model (SAM) also turns them into electricity.
    """
    plant = _plant_of(sources, year)
    aperture = float(plant.modules["area_m2"].sum())
    factors = _sam_factors(plant)
    electricity = None
    if runs_sam:
        electricity = sam.electricity(
            factors,
            year,
            case,
            aperture=aperture,
            axis_azimuth_deg=float(plant.modules["azimuth_deg"].mode()[0]),
        )

    remedies = _remedies(plant, electricity)
    findings = TroughEnergy(
        plant="trough",
        sources=[source.name for source in sources],
        modules=len(plant.modules),
        measured=int(plant.is_measured.any(1).sum()),
        weather=Weather(
            file=year.name,
            kind=year.kind,
            latitude_deg=year.latitude_deg,
            longitude_deg=year.longitude_deg,
            dni_kwh_m2=year.dni_kwh_m2,
        ),
        aperture_m2=aperture,
        sunlight_mwh=float(plant.sunlight.sum()),
        yearly_intercept=plant.mean(plant.levels[:, 0]),
        yearly_intercept_if_perfect=plant.mean(plant.levels[:, -1]),
        yearly_cleanliness=plant.mean(plant.cleanliness),
        remedies=sorted(remedies, key=lambda remedy: -remedy.light_share),
        sam_factors=factors,
        electricity=electricity,
        thresholds=thresholds_of(__name__),
    )
    coordinates = {
        "module": plant.modules.index.to_numpy(str),
        "collector": plant.grouping.names,
        "remedy": list(TROUGH_REMEDIES),
        "module_collector": variable(
            "module", plant.modules["collector"].to_numpy(str), "", "its collector"
        ),
    }
    checks = [*_site_checks(sources, year), *_coverage_notes(plant)]
    return result_dataset("energy", _variables(plant), coordinates, findings.summary(), checks)


def _plant_of(sources: Sequence[Source], year: TypicalYear) -> _Plant:
    """Gather every module's yearly intercepts, cleanliness and sunlight from the results."""
    modules = plant_modules(sources)
    azimuths = modules["azimuth_deg"].to_numpy()
    light = YearlyLight.of(year, azimuths)
    shapes = yearly_shapes(sources, modules, light)
    shapes = shapes.reindex(index=modules.index, columns=SHAPE_COLUMNS)

    all_dirt = yearly_dirt(sources, modules, light)
    all_dirt = all_dirt.reindex(columns=["cleanliness", "cleanliness_uncertainty"])
    dirt = all_dirt.reindex(modules.index)
    # If the dirt was measured only under other ids, its mean stands for every module.
    if len(all_dirt) and dirt["cleanliness"].isna().all():
        dirt = dirt.fillna(all_dirt.mean())
    sunlight = modules["area_m2"].to_numpy() * light.sums(azimuths) / 1e3
    return _Plant(modules, shapes, dirt, sunlight)


def _sam_factors(plant: _Plant) -> dict[str, dict[str, float]]:
    """Return SAM's factors as measured and after each remedy. One that was not measured is NaN.

    SAM multiplies the light by three factors, for tracking, geometry and dirt, and by its incidence
    angle modifier. That modifier already holds what a sound collector loses to the wider image of
    an oblique sun. So the first two factors must multiply to the yearly intercept over a perfect
    collector's, times the perfect one's under a head-on sun.
    """
    as_measured, after_offset, aligned, after_tube, perfect = map(plant.mean, plant.levels.T)
    head_on = plant.mean(plant.filled(plant.shapes["perfect_head_on"]))
    has_tracking = plant.is_measured[:, 0].any()
    has_dirt = plant.is_measured[:, -1].any()
    cleanliness = plant.mean(plant.cleanliness)

    def factors(tracked: float, shaped: float, clean: float) -> dict[str, float]:
        """Return the factors from the intercepts that a stage's tracking and shape would give."""
        return {
            "TrackingError": tracked / aligned if has_tracking else np.nan,
            "GeomEffects": shaped / perfect * head_on,
            "Dirt_mirror": clean if has_dirt else np.nan,
        }

    return {
        AS_MEASURED: factors(as_measured, aligned, cleanliness),
        stage_after("offset"): factors(after_offset, aligned, cleanliness),
        stage_after("alignment"): factors(aligned, aligned, cleanliness),
        stage_after("tube"): factors(aligned, after_tube, cleanliness),
        stage_after("panels"): factors(aligned, perfect, cleanliness),
        stage_after("washing"): factors(aligned, perfect, 1.0),
    }


def _remedies(plant: _Plant, electricity: Electricity | None) -> Iterator[TroughRemedy]:
    """Yield each remedy whose fault was measured, with the light and electricity that it brings.

    SAM is run for all repairs together, so they share their electricity as they do their light.
    """
    shares = dict(zip(TROUGH_REMEDIES, plant.whole_gains.tolist(), strict=True))
    megawatt_hours = dict.fromkeys(shares, np.nan)
    if electricity:
        repairs_share = np.nansum(plant.whole_gains[:-1])
        repairs_mwh = electricity.after_repairs_mwh - electricity.as_measured_mwh
        mwh_per_share = repairs_mwh / repairs_share if repairs_share else 0.0
        megawatt_hours = {name: share * mwh_per_share for name, share in shares.items()}
        megawatt_hours["washing"] = electricity.after_remedies_mwh - electricity.after_repairs_mwh

    uncertainties = {
        "offset": _offset_uncertainty(plant),
        "washing": plant.mean(plant.filled(plant.dirt["cleanliness_uncertainty"])),
    }
    for name, share in shares.items():
        if np.isfinite(share):
            yield TroughRemedy(
                remedy=name,
                light_share=share,
                light_share_uncertainty=uncertainties.get(name, np.nan),
                light_mwh=share * float(plant.sunlight.sum()),
                electricity_mwh=megawatt_hours[name],
            )


def _offset_uncertainty(plant: _Plant) -> float:
    """Return what the tracking's uncertainty makes of the light that is lost to the offsets.

    Errors add linearly among the modules that share them, and in quadrature otherwise.
    """
    common, of_collector, of_module = plant.shapes[TRACKING_ERRORS].to_numpy(float).T
    is_known = np.isfinite(of_module)
    if not is_known.any():
        return np.nan
    weights = plant.sunlight / plant.sunlight[is_known].sum()
    common_variance = np.nansum(weights * common) ** 2
    collector_variance = (plant.grouping.total(weights * of_collector) ** 2).sum()
    module_variance = np.nansum((weights * of_module) ** 2)
    return float(np.sqrt(common_variance + collector_variance + module_variance))


def _variables(plant: _Plant) -> dict[str, xr.Variable]:
    """Return the result's variables. A module's figures stay NaN if it was not measured."""
    grouping = plant.grouping
    intercept = plant.shapes["as_measured"].to_numpy(float)
    cleanliness = plant.dirt["cleanliness"].to_numpy(float)
    loops = grouping.first(plant.modules["loop"].to_numpy(str))
    gain = "share of the year's sunlight that the remedy brings to the tube"
    return {
        "yearly_intercept": variable(
            "module", intercept, "1", "weighted by DNI and the cosine of incidence"
        ),
        "yearly_cleanliness": variable(
            "module", cleanliness, "1", "at the year's angles of incidence"
        ),
        "footprint": variable(
            "module corner en", footprints_of(plant.modules), "m", "outline in the site"
        ),
        "collector_loop": variable("collector", loops, "", "its loop; empty if that is not known"),
        "collector_sunlight": variable(
            "collector", grouping.total(plant.sunlight), "MWh", "on its mirrors in a year"
        ),
        "collector_yearly_intercept": variable("collector", grouping.mean(intercept), "1", "mean"),
        "collector_yearly_cleanliness": variable(
            "collector", grouping.mean(cleanliness), "1", "mean"
        ),
        "module_gain": variable(
            "module remedy", np.where(plant.is_measured, plant.gains, np.nan), "1", gain
        ),
        "collector_gain": variable("collector remedy", plant.collector_gains, "1", gain),
        "gain": variable("remedy", plant.whole_gains, "1", gain),
    }


def _site_checks(sources: Sequence[Source], year: TypicalYear) -> Iterator[Check]:
    """Check that the typical year is of a place near the plant."""
    sites = [source.summary["site"] for source in sources if "site" in source.summary]
    if not sites:
        message = (
            f"{year.name} is of latitude {year.latitude_deg:.2f}° and longitude"
            f" {year.longitude_deg:.2f}°. The results do not state their site, so check that this"
            " is the plant's."
        )
        yield Check("weather-year-site", "note", message, (year.name,))
        return
    place = year.longitude_deg, year.latitude_deg
    distance = max(
        KM_PER_DEGREE * anglesep(site["longitude_deg"], site["latitude_deg"], *place)
        for site in sites
    )
    message = f"{year.name} is of a place {distance:,.0f} km from the plant."
    outcome: Outcome = "passed"
    if distance > FARTHEST_WEATHER_KM:
        outcome = "doubt"
        message += (
            " The figures are those of the plant if it stood there. Name a typical year of its own"
            " site."
        )
    yield Check(
        "weather-year-site",
        outcome,
        message,
        (year.name,),
        value=distance,
        limit=FARTHEST_WEATHER_KM,
        unit="km",
    )


def _coverage_notes(plant: _Plant) -> Iterator[Check]:
    """Say what the plant's figures assume about the faults and modules that were not measured."""
    with_tracking, _, with_tube, with_shape, with_dirt = plant.is_measured.sum(0).tolist()
    modules = len(plant.modules)
    if 0 < with_shape < modules:
        panels = list(TROUGH_REMEDIES).index("panels")
        is_sampled = np.isfinite(plant.collector_gains[:, panels])
        repair_gains = plant.gains[:, :-1].sum(1)
        yield _extrapolation_note(plant, "shape", with_shape, repair_gains, is_sampled)
    if 0 < with_dirt < modules:
        is_sampled = np.isfinite(plant.collector_gains[:, -1])
        yield _extrapolation_note(plant, "dirt", with_dirt, plant.gains[:, -1], is_sampled)
    if not with_shape:
        message = "No shape result was given, so all reflected light counts as intercepted."
        yield Check("shape-unknown", "note", message)
    elif not with_tracking:
        message = "No result measured the tracking, so it is taken to be exact."
        yield Check("tracking-unknown", "note", message)
    if with_tube < with_shape:
        message = (
            f"The tube was not located in {with_shape - with_tube:,} of the {with_shape:,} measured"
            " modules. What its offset costs there counts as mirror shape."
        )
        yield Check("tube-unknown", "note", message)
    if with_dirt:
        message = (
            "Dirt counts as if the whole year were like the day of the survey. Washing brings its"
            " full gain only to mirrors that are kept clean."
        )
        yield Check("dirt-of-one-day", "note", message)
    else:
        message = "No soiling result was given, so the mirrors count as clean."
        yield Check("dirt-unknown", "note", message)
    if with_tracking and len(plant.grouping.names) == modules > 1:
        message = (
            "The results name no collectors, so each module counts as one, and its whole tracking"
            " as offset."
        )
        yield Check("collectors-unknown", "note", message)


def _extrapolation_note(
    plant: _Plant, what: str, count: int, losses: Array, is_sampled: Array
) -> Check:
    """Say that ``count`` modules' shape or dirt stands for all, and what error that may add.

    ``losses`` (module,) are shares of the light, and ``is_sampled`` (collector,) marks the measured
    collectors. The error is that of a mean of n out of N drawn at random: s · √((1 − n/N) / n).
    """
    modules = len(plant.modules)
    message = (
        f"The {what} of {count:,} of the {modules:,} modules is known. The others are taken to be"
        " like those of their collector, or else of the plant."
    )
    if is_sampled.sum() > 1 and not is_sampled.all():
        sample = plant.grouping.mean(losses)[is_sampled]
        error = sample.std(ddof=1) * np.sqrt((1 - is_sampled.mean()) / len(sample))
        message += (
            f" If they are a fair sample, that adds ± {100 * error:.2f} % of the light to the"
            " uncertainty."
        )
    return Check(f"{what}-extrapolated", "note", message, value=count / modules)
