"""The energy report of a trough plant: the light and electricity that each remedy brings back.

A remedy's *gain* is the share of the year's sunlight on a mirror that its fault costs. SAM is
NREL's System Advisor Model, which turns that light into electricity.

The *intercept* is the share of the reflected light that meets the tube, and the *cleanliness* is a
mirror's reflectance over a clean one's. A *collector* is a row of modules on one drive, and a
*loop* is a chain of collectors.
"""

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
    TROUGH_REMEDIES,
    Electricity,
    EnergyResult,
    TroughEnergy,
    TroughRemedy,
)
from skymetrology.numeric import Array
from skymetrology.reports.page import Action, FieldMap, Picture, Report, Section, Table
from skymetrology.reports.pictures import Groups, Scale, field_map, new_figure, picture, round_limit
from skymetrology.reports.results.energy.shared import FILES, factor_columns, sources_section
from skymetrology.reports.results.ranking import MOST_NAMED

# A remedy is an action if it gains this share of the plant's light. The yearly intercept is no
# surer than that.
LEAST_GAIN = 5e-4
# The map's scale reaches at least this loss in percent, so that a trifle is not in full colour.
_LEAST_LOSS_SCALE = 1.0
# For a plant with more sunlight or electricity than this in a year, the tables give whole MWh.
_MUCH_SUNLIGHT_MWH = 1e5
_MUCH_ELECTRICITY_MWH = 1e3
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


def report(result: xr.Dataset) -> Report:
    """Return the report on what the faults of a trough plant cost, and what each remedy brings."""
    findings = TroughEnergy.of(result)
    lost_share = sum(remedy.light_share for remedy in findings.remedies)
    headlines = [(f"{100 * lost_share:.1f} %", "of the year's light is lost to what was measured")]
    if math.isfinite(findings.yearly_intercept):
        headlines.append((f"{100 * findings.yearly_intercept:.1f} %", "yearly intercept factor"))
    if math.isfinite(findings.yearly_cleanliness):
        headlines.append((f"{100 * findings.yearly_cleanliness:.1f} %", "yearly cleanliness"))
    output = findings.electricity
    if output:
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
        sources_section(findings),
    ]
    subtitle = (
        f"{findings.measured} of {counted(findings.modules, 'module')} measured;"
        f" {findings.aperture_m2:,.0f} m² of mirrors under {findings.weather.dni_kwh_m2:,.0f}"
        f" kWh/m² of DNI a year ({findings.weather.file})"
    )
    worthwhile = [remedy for remedy in findings.remedies if remedy.light_share >= LEAST_GAIN]
    actions = [_action(result, remedy) for remedy in worthwhile]
    return Report("What it is worth", subtitle, headlines, sections, actions=actions, files=FILES)


def tables(result: xr.Dataset) -> dict[str, Columns]:
    """Return `remedies.csv`, ranked, and `losses.csv` with the worst collector first."""
    ranked = TroughEnergy.of(result).remedies
    remedies = {
        "rank": range(1, len(ranked) + 1),
        "remedy": [entry.remedy for entry in ranked],
        "action": [TROUGH_REMEDIES[entry.remedy].action for entry in ranked],
        "who": [TROUGH_REMEDIES[entry.remedy].who for entry in ranked],
        "light_share": [round(entry.light_share, 5) for entry in ranked],
        "light_share_uncertainty": [round(entry.light_share_uncertainty, 5) for entry in ranked],
        "light_mwh": [round(entry.light_mwh, 3) for entry in ranked],
        "electricity_mwh": [round(entry.electricity_mwh, 3) for entry in ranked],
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
    """Return the result with the collector that loses the most energy first."""
    lost = _collector_losses(result) * result["collector_sunlight"].values
    return result.isel(collector=np.argsort(-lost, kind="stable"))


def _mwh(value: float, sign: str = "") -> str:
    """Return an energy as text, with fewer decimals the larger it is. ``sign`` may be "+"."""
    if abs(value) >= 100:
        decimals = 0
    elif abs(value) >= 1:
        decimals = 1
    else:
        decimals = 2
    return f"{value:{sign},.{decimals}f} MWh"


def _action(result: xr.Dataset, remedy: TroughRemedy) -> Action:
    """Return a remedy as an action, worth its electricity if SAM ran, and else its light."""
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
    megawatt_hours = result["collector_gain"].sel(remedy=remedy) * result["collector_sunlight"]
    gains = megawatt_hours.to_series().dropna()
    loops = result["collector_loop"].to_series()[gains.index]
    noun = "collector"
    if remedy == "washing" and (loops != "").all():
        gains = gains.groupby(loops).sum()
        noun = "loop"
    gains = gains.sort_values(ascending=False, kind="stable")
    count = int((gains.cumsum() < gains.sum() / 2).sum()) + 1
    return (
        f"Half of it lies in {count} of {counted(len(gains), f'measured {noun}')}:"
        f" {listing(gains.index[:count], MOST_NAMED)}."
    )


def _map_section(result: xr.Dataset) -> Iterator[Section]:
    """Yield the section with the field map, unless no module's place is known."""
    placed = result.isel(module=np.isfinite(result["footprint"].values).all((1, 2)))
    if placed.sizes["module"]:
        yield Section("Where the light is lost", [_field_map(placed)])


def _field_map(result: xr.Dataset) -> FieldMap:
    """Return the map of the share of each module's and collector's yearly light that is lost."""
    names = result["collector"].values.tolist()
    by_collector = dict(zip(names, 100 * _collector_losses(result), strict=True))
    collector_texts = {
        name: _loss_text(gains)
        for name, gains in zip(names, result["collector_gain"].values, strict=True)
    }
    module_gains = result["module_gain"]
    losses = 100 * module_gains.sum("remedy", min_count=1).values
    ids = result["module"].values.tolist()
    scale = Scale(
        0, round_limit(losses, _LEAST_LOSS_SCALE), "light lost over the year [%]", "YlOrRd"
    )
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
    """Return what the map says of an object, given the share that each fault costs it."""
    faults = (text.fault for text in TROUGH_REMEDIES.values())
    parts = [
        f"{fault} {100 * gain:z.1f} %"
        for fault, gain in zip(faults, gains, strict=True)
        if np.isfinite(gain)
    ]
    return ", ".join(parts) or "not measured"


def _gains_picture(findings: TroughEnergy) -> Picture:
    """Draw a bar for the light that each fault costs."""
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
    perfect = findings.yearly_intercept_if_perfect
    if math.isfinite(perfect):
        caption += (
            f" A faultless collector would still spill {100 * (1 - perfect):.1f} % of it, from the"
            " sun's halo."
        )
    return picture(figure, caption)


def _remedy_table(findings: TroughEnergy) -> Table:
    """Return a table of what each remedy brings in a year."""
    ranked = findings.remedies
    columns: dict[str, Any] = {
        "remedy": [TROUGH_REMEDIES[entry.remedy].action for entry in ranked],
        "who": [TROUGH_REMEDIES[entry.remedy].who for entry in ranked],
        "light [%]": [100 * entry.light_share for entry in ranked],
        "± [%]": [100 * entry.light_share_uncertainty for entry in ranked],
        "sunlight [MWh a year]": [entry.light_mwh for entry in ranked],
    }
    if findings.electricity:
        columns["electricity [MWh a year]"] = [entry.electricity_mwh for entry in ranked]
    decimals = 0 if findings.sunlight_mwh > _MUCH_SUNLIGHT_MWH else 2
    return Table(
        columns, decimals_of={heading: decimals for heading in columns if "MWh" in heading}
    )


def _electricity_section(result: xr.Dataset, findings: TroughEnergy) -> Iterator[Section]:
    """Yield the section on the yearly electricity, or on why SAM did not work that out."""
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
    decimals = 0 if output.as_measured_mwh > _MUCH_ELECTRICITY_MWH else 2
    table = Table(columns, decimals_of={"net electricity [MWh a year]": decimals})
    yield Section("Electricity", [_case_text(output), table])


def _case_text(output: Electricity) -> str:
    """Return a paragraph on the plant that SAM simulated."""
    factors = ", ".join(f"{name} {value:g}" for name, value in output.case_factors.items())
    return (
        f"The physical trough model of PySAM {output.sam_version} ran {output.case}, for"
        f" {output.aperture_m2:,.0f} m² of mirrors. Before the measured factors replaced its own,"
        f" it had {factors}."
    )


def _factor_table(findings: EnergyResult) -> Table:
    """Return a table of SAM's factors, as measured and after each remedy."""
    return Table({"stage": list(findings.sam_factors), **factor_columns(findings)}, decimals=4)


def _collector_table(result: xr.Dataset) -> Table:
    """Return a table of the light that each measured collector loses, in all and by fault."""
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
