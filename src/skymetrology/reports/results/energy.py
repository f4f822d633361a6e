"""The report and the tables of `energy`."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from skymetrology.errors import counted, listing
from skymetrology.files.output import Columns
from skymetrology.files.results import checks_of
from skymetrology.findings.energy import (
    AS_MEASURED,
    HELIOSTAT_REMEDIES,
    SAM_COLLECTOR_TYPES,
    TROUGH_REMEDIES,
    Electricity,
    EnergyResult,
    HeliostatEnergy,
    TroughEnergy,
    TroughRemedy,
)
from skymetrology.numeric import Array
from skymetrology.reports.page import Action, FieldMap, Picture, Report, Section, Table, number_text
from skymetrology.reports.pictures import Groups, Scale, field_map, new_figure, picture, round_limit

LEAST_GAIN = 5e-4  # of the plant's light; the yearly intercept is no surer than that
LEAST_ERROR_GAIN_MRAD = 0.01
FILES = {
    "remedies.csv": "the remedies, ranked",
    "losses.csv": "the figures of each collector or heliostat",
    "sam-factors.csv": "SAM's factors after each remedy",
    "sam-factors.json": "those as measured, for PySAM",
}
_COUNTING = (
    "Light is a share of the year's direct sunlight on the mirrors. Each remedy counts on top of"
    " those before it, in the order offsets, alignment, tubes, panels and washing, so that the"
    " gains add up. A gain is what the whole fault costs, and so the most that its remedy can"
    " bring."
)
_TROUGH_FACTORS = (
    "Type these on SAM's Collectors page as Tracking error, Geometry effects and Dirt on mirror, in"
    " place of the values there. A dash was not measured: keep your own value, as you do for Mirror"
    " reflectance and the incidence angle modifier."
)
_HELIOSTAT_FACTORS = (
    "SAM's tower model takes one error of the mirror's normal for each axis,"
    " helio_optical_error_mrad, for tracking and shape together. These figures are root mean"
    " squares over the field. Ripples that the maps do not resolve, wind and backlash are not in"
    " them."
)


def report(result: xr.Dataset) -> Report:
    if EnergyResult.of(result).plant == "heliostat":
        return _heliostat_report(result)
    return _trough_report(result)


def tables(result: xr.Dataset) -> dict[str, Columns]:
    findings = EnergyResult.of(result)
    of_plant = (
        _heliostat_tables(result) if findings.plant == "heliostat" else _trough_tables(result)
    )
    factors = {name: values.round(5) for name, values in _factor_columns(findings).items()}
    return of_plant | {"sam-factors.csv": {"stage": list(findings.sam_factors), **factors}}


def sam_inputs(result: xr.Dataset) -> dict[str, Any]:
    """Return the measured factors in the form in which PySAM takes them."""
    findings = EnergyResult.of(result)
    as_measured = findings.sam_factors[AS_MEASURED]
    known = {name: round(value, 5) for name, value in as_measured.items() if math.isfinite(value)}
    if findings.plant == "heliostat":
        return known
    return {name: [value] * SAM_COLLECTOR_TYPES for name, value in known.items()}


def _sources_section(findings: EnergyResult) -> Section:
    return Section(
        "Results that were used", [Table({"result, the oldest first": findings.sources})]
    )


def _factor_columns(findings: EnergyResult) -> dict[str, Array]:
    stages = findings.sam_factors.values()
    return {
        name: np.array([stage[name] for stage in stages])
        for name in findings.sam_factors[AS_MEASURED]
    }


def _trough_tables(result: xr.Dataset) -> dict[str, Columns]:
    ranked = TroughEnergy.of(result).remedies
    remedies = {
        "rank": range(1, len(ranked) + 1),
        "remedy": [one.remedy for one in ranked],
        "action": [TROUGH_REMEDIES[one.remedy].action for one in ranked],
        "who": [TROUGH_REMEDIES[one.remedy].who for one in ranked],
        "light_share": [round(one.light_share, 5) for one in ranked],
        "light_share_uncertainty": [round(one.light_share_uncertainty, 5) for one in ranked],
        "light_mwh": [round(one.light_mwh, 3) for one in ranked],
        "electricity_mwh": [round(one.electricity_mwh, 3) for one in ranked],
    }
    worst_first = _worst_first(result)
    sunlight = worst_first["collector_sunlight"].values
    gains = dict(zip(TROUGH_REMEDIES, worst_first["collector_gain"].values.T, strict=True))
    losses = {
        "collector": worst_first["collector"].values,
        "loop": worst_first["collector_loop"].values,
        "sunlight_mwh": sunlight.round(3),
        "yearly_intercept": worst_first["collector_yearly_intercept"].values.round(5),
        "yearly_cleanliness": worst_first["collector_yearly_cleanliness"].values.round(5),
        **{f"{remedy}_share": gain.round(5) for remedy, gain in gains.items()},
        **{f"{remedy}_mwh": (gain * sunlight).round(3) for remedy, gain in gains.items()},
        "total_mwh": (_collector_losses(worst_first) * sunlight).round(3),
    }
    return {"remedies.csv": remedies, "losses.csv": losses}


def _collector_losses(result: xr.Dataset) -> Array:
    """Return the share of each collector's light that its measured faults cost; NaN without any."""
    return result["collector_gain"].sum("remedy", min_count=1).values


def _worst_first(result: xr.Dataset) -> xr.Dataset:
    lost = _collector_losses(result) * result["collector_sunlight"].values
    return result.isel(collector=np.argsort(-lost, kind="stable"))


def _trough_report(result: xr.Dataset) -> Report:
    findings = TroughEnergy.of(result)
    lost_share = sum(remedy.light_share for remedy in findings.remedies)
    headlines = [(f"{100 * lost_share:.1f} %", "of the year's light is lost to what was measured")]
    if math.isfinite(findings.yearly_intercept):
        headlines.append((f"{100 * findings.yearly_intercept:.1f} %", "yearly intercept factor"))
    if math.isfinite(findings.yearly_cleanliness):
        headlines.append((f"{100 * findings.yearly_cleanliness:.1f} %", "yearly cleanliness"))
    if output := findings.electricity:
        headlines.append((_mwh(output.as_measured_mwh), "of electricity a year, as measured"))
        headlines.append((_mwh(output.after_remedies_mwh), "after all remedies"))

    sections = [
        *_map_section(result),
        Section(
            "What each remedy brings",
            [_gains_picture(findings), _remedy_table(findings), _COUNTING],
        ),
        *_electricity_section(result, findings),
        Section("Factors for SAM", [_TROUGH_FACTORS, _factor_table(findings)]),
        Section("Each collector", [_collector_table(_worst_first(result))]),
        _sources_section(findings),
    ]
    subtitle = (
        f"{findings.measured} of {counted(findings.modules, 'module')} measured;"
        f" {findings.aperture_m2:,.0f} m² of mirrors under {findings.weather.dni_kwh_m2:,.0f}"
        f" kWh/m² of DNI a year ({findings.weather.file})"
    )
    worthwhile = [remedy for remedy in findings.remedies if remedy.light_share >= LEAST_GAIN]
    actions = [_trough_action(result, remedy) for remedy in worthwhile]
    return Report("What it is worth", subtitle, headlines, sections, actions=actions, files=FILES)


def _mwh(value: float, sign: str = "") -> str:
    decimals = 0 if abs(value) >= 100 else 1 if abs(value) >= 1 else 2
    return f"{value:{sign},.{decimals}f} MWh"


def _trough_action(result: xr.Dataset, remedy: TroughRemedy) -> Action:
    text = TROUGH_REMEDIES[remedy.remedy]
    light = f"+{100 * remedy.light_share:.2f} % light"
    if math.isfinite(remedy.electricity_mwh):
        worth = _mwh(remedy.electricity_mwh, "+")
        detail = f"That is a year's electricity, from {light}."
    else:
        worth = light
        detail = f"That is {_mwh(remedy.light_mwh)} of sunlight a year."
    detail += (
        f" {_where_to_begin(result, remedy.remedy)} The result's {text.table} says what to do."
    )
    return Action(what=text.action, worth=worth, who=f"the {text.who}", detail=detail)


def _where_to_begin(result: xr.Dataset, remedy: str) -> str:
    """Name the collectors that hold half of a remedy's measured gain; for washing, the loops."""
    gains = (
        (result["collector_gain"].sel(remedy=remedy) * result["collector_sunlight"])
        .to_series()
        .dropna()
    )
    loops = result["collector_loop"].to_series()[gains.index]
    noun = "collector"
    if remedy == "washing" and (loops != "").all():
        gains = gains.groupby(loops).sum()
        noun = "loop"
    gains = gains.sort_values(ascending=False, kind="stable")
    count = int((gains.cumsum() < gains.sum() / 2).sum()) + 1
    return (
        f"Half of it lies in {count} of {counted(len(gains), f'measured {noun}')}:"
        f" {listing(gains.index[:count], 4)}."
    )


def _map_section(result: xr.Dataset) -> Iterator[Section]:
    placed = result.isel(module=np.isfinite(result["footprint"].values).all((1, 2)))
    if placed.sizes["module"]:
        yield Section("Where the light is lost", [_field_map(placed)])


def _field_map(result: xr.Dataset) -> FieldMap:
    names = result["collector"].values.tolist()
    by_collector = dict(zip(names, 100 * _collector_losses(result), strict=True))
    collector_texts = {
        name: _loss_text(gains)
        for name, gains in zip(names, result["collector_gain"].values, strict=True)
    }
    module_gains = result["module_gain"]
    losses = 100 * module_gains.sum("remedy", min_count=1).values
    ids = result["module"].values.tolist()
    scale = Scale(0, round_limit(losses, 1.0), "light lost over the year [%]", "YlOrRd")
    unmeasured = {name for name, loss in zip(ids, losses, strict=True) if np.isnan(loss)}
    collectors = Groups(
        "collector", result["module_collector"].values.tolist(), collector_texts, by_collector
    )
    return field_map(
        ids,
        result["footprint"].values,
        losses,
        [_loss_text(gains) for gains in module_gains.values],
        scale,
        unflown=unmeasured,
        groups=collectors,
    )


def _loss_text(gains: Array) -> str:
    faults = (text.fault for text in TROUGH_REMEDIES.values())
    parts = [
        f"{fault} {100 * gain:z.1f} %"
        for fault, gain in zip(faults, gains, strict=True)
        if np.isfinite(gain)
    ]
    return ", ".join(parts) or "not measured"


def _gains_picture(findings: TroughEnergy) -> Picture:
    ranked = findings.remedies
    figure = new_figure(0.9 + 0.42 * len(ranked))
    axes = figure.subplots()
    faults = [TROUGH_REMEDIES[remedy.remedy].fault for remedy in ranked]
    percent = [100 * remedy.light_share for remedy in ranked]
    bars = axes.barh(faults, percent, height=0.6, color="#c8651b")
    axes.bar_label(bars, [f"{value:z.2f} %" for value in percent], padding=4)
    axes.invert_yaxis()
    axes.margins(x=0.1)
    axes.set_xlabel("light lost over the year [%]")
    axes.spines[["top", "right"]].set_visible(False)
    caption = f"The mirrors get {_mwh(findings.sunlight_mwh)} of direct sunlight a year."
    if math.isfinite(perfect := findings.yearly_intercept_if_perfect):
        caption += (
            f" A faultless collector would still spill {100 * (1 - perfect):.1f} % of it, from the"
            " sun's halo."
        )
    return picture(figure, caption)


def _remedy_table(findings: TroughEnergy) -> Table:
    ranked = findings.remedies
    columns: dict[str, Any] = {
        "remedy": [TROUGH_REMEDIES[one.remedy].action for one in ranked],
        "who": [TROUGH_REMEDIES[one.remedy].who for one in ranked],
        "light [%]": [100 * one.light_share for one in ranked],
        "± [%]": [100 * one.light_share_uncertainty for one in ranked],
        "sunlight [MWh a year]": [one.light_mwh for one in ranked],
    }
    if findings.electricity:
        columns["electricity [MWh a year]"] = [one.electricity_mwh for one in ranked]
    decimals = 0 if findings.sunlight_mwh > 1e5 else 2
    return Table(
        columns, decimals_of={heading: decimals for heading in columns if "MWh" in heading}
    )


def _electricity_section(result: xr.Dataset, findings: TroughEnergy) -> Iterator[Section]:
    output = findings.electricity
    if not output:
        reasons = [check.message for check in checks_of(result) if check.code == "sam-not-run"]
        if reasons:
            yield Section("Electricity", reasons)
        return
    stages = {AS_MEASURED: output.as_measured_mwh}
    if math.isfinite(findings.yearly_intercept):
        stages["after the repairs"] = output.after_repairs_mwh
    if math.isfinite(findings.yearly_cleanliness):
        stages["and always clean"] = output.after_remedies_mwh
    megawatt_hours = np.array(list(stages.values()))
    columns = {
        "plant": list(stages),
        "net electricity [MWh a year]": megawatt_hours,
        "gain [%]": 100 * (megawatt_hours / output.as_measured_mwh - 1),
    }
    table = Table(
        columns,
        decimals_of={"net electricity [MWh a year]": 0 if output.as_measured_mwh > 1e3 else 2},
    )
    yield Section("Electricity", [_case_text(output), table])


def _case_text(output: Electricity) -> str:
    factors = ", ".join(f"{name} {value:g}" for name, value in output.case_factors.items())
    return (
        f"The physical trough model of PySAM {output.sam_version} ran {output.case}, for"
        f" {output.aperture_m2:,.0f} m² of mirrors. Before the measured factors replaced its own,"
        f" it had {factors}."
    )


def _factor_table(findings: EnergyResult) -> Table:
    return Table({"stage": list(findings.sam_factors), **_factor_columns(findings)}, decimals=4)


def _collector_table(result: xr.Dataset) -> Table:
    measured = result.isel(collector=np.isfinite(_collector_losses(result)))
    columns: dict[str, Any] = {"collector": measured["collector"].values}
    if (measured["collector_loop"].values != "").any():
        columns["loop"] = measured["collector_loop"].values
    columns["light lost [%]"] = 100 * _collector_losses(measured)
    for text, gains in zip(
        TROUGH_REMEDIES.values(), measured["collector_gain"].values.T, strict=True
    ):
        if np.isfinite(gains).any():
            columns[f"{text.fault} [%]"] = 100 * gains
    return Table(columns)


def _error_gains(findings: HeliostatEnergy) -> dict[str, float]:
    """Return by how many mrad each remedy lowers the optical error, with the largest first."""
    errors = _factor_columns(findings)["helio_optical_error_mrad"]
    gains = zip(HELIOSTAT_REMEDIES, (errors[:-1] - errors[1:]).tolist(), strict=True)
    worthwhile = [(remedy, gain) for remedy, gain in gains if gain >= LEAST_ERROR_GAIN_MRAD]
    return dict(sorted(worthwhile, key=lambda pair: -pair[1]))


def _heliostat_tables(result: xr.Dataset) -> dict[str, Columns]:
    gains = _error_gains(HeliostatEnergy.of(result))
    remedies = {
        "rank": range(1, len(gains) + 1),
        "remedy": list(gains),
        "action": [HELIOSTAT_REMEDIES[remedy].action for remedy in gains],
        "who": [HELIOSTAT_REMEDIES[remedy].who for remedy in gains],
        "optical_error_drop_mrad": np.round(list(gains.values()), 3),
    }
    losses = {
        "id": result["heliostat"].values,
        "pointing_error_mrad": result["pointing_error"].values[:, 0].round(3),
        "slope_error_mrad": result["slope_error"].values[:, 0].round(3),
        "optical_error_before_mrad": result["optical_error"].values[:, 0].round(3),
        "optical_error_after_mrad": result["optical_error"].values[:, -1].round(3),
        "cleanliness": result["cleanliness"].values.round(4),
    }
    return {"remedies.csv": remedies, "losses.csv": losses}


def _heliostat_report(result: xr.Dataset) -> Report:
    findings = HeliostatEnergy.of(result)
    figures = [
        (findings.optical_error_before_mrad, "SAM's optical error, as measured"),
        (findings.optical_error_after_mrad, "after the corrections"),
        (findings.pointing_error_mrad, "from tracking, per axis"),
        (findings.slope_error_mrad, "from shape and canting, per axis"),
    ]
    headlines = [
        (f"{number_text(value)} mrad", meaning)
        for value, meaning in figures
        if math.isfinite(value)
    ]
    stages = {
        "stage": result["stage"].values,
        "tracking [mrad]": result["field_pointing_error"].values,
        "shape [mrad]": result["field_slope_error"].values,
        **_factor_columns(findings),
    }
    blocks: list[str | Table] = [_HELIOSTAT_FACTORS, Table(stages)]
    if math.isfinite(findings.cleanliness):
        headlines.append((f"{100 * findings.cleanliness:.1f} %", "cleanliness"))
        blocks.append(
            "SAM has no factor for a heliostat's dirt. Multiply the clean reflectance by"
            f" {findings.cleanliness:.3f}, and give that as helio_reflectance."
        )
    actions = [
        Action(
            what=HELIOSTAT_REMEDIES[remedy].action,
            worth=f"−{gain:.2f} mrad",
            who=f"the {HELIOSTAT_REMEDIES[remedy].who}",
            detail=f"The result's {HELIOSTAT_REMEDIES[remedy].table} says what to do.",
        )
        for remedy, gain in _error_gains(findings).items()
    ]
    subtitle = f"{findings.measured} of {counted(findings.heliostats, 'heliostat')} were measured"
    sections = [Section("Optical error for SAM", blocks), _sources_section(findings)]
    return Report("What it is worth", subtitle, headlines, sections, actions=actions, files=FILES)
