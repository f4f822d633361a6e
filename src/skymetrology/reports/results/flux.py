"""The report and the tables of a flux result."""

from collections.abc import Iterator
from datetime import datetime, timedelta

import numpy as np
import xarray as xr

from skymetrology.files.output import Columns
from skymetrology.findings.flux import FluxResult, PanelResult
from skymetrology.reports.page import Picture, Report, Section, Table, plus_minus
from skymetrology.reports.pictures import Scale, new_figure, picture, round_limit

MOST_LISTED = 20  # operation frames; more are read better from a plot


def tables(result: xr.Dataset) -> dict[str, Columns]:
    x, z = np.meshgrid(result["x"].values, result["z"].values)
    cells = {"x_m": x.round(4).ravel(), "z_m": z.round(4).ravel()}
    for name in ("flux", "flux_uncertainty", "tube_back_flux"):
        cells[f"{name}_w_m2"] = result[name].values.round(1).ravel()
    cells["gap_width_mm"] = result["gap_width"].values.round(2).ravel()
    cells["artefact_share"] = result["artefact_share"].values.round(2).ravel()
    if "operation_power" not in result:
        return {"flux-cells.csv": cells}
    frames = {
        "file": result["frame"].values,
        "time": result["frame_time"].values,
        "power_w": result["operation_power"].values.round(1),
        "peak_flux_w_m2": result["operation_peak_flux"].values.round(1),
        "measured_share": result["operation_measured_share"].values.round(3),
    }
    return {"flux-cells.csv": cells, "operation.csv": frames}


def report(result: xr.Dataset) -> Report:
    findings = FluxResult.of(result)
    totals = findings.totals
    centroid, backs = totals.centroid_m, totals.tube_back_power_w
    power = plus_minus(totals.power_w / 1e3, totals.power_uncertainty_w / 1e3, "kW")
    headlines = [
        (power, "incident power" + " on the measured cells" * (totals.measured_share < 1)),
        (f"{totals.peak_flux_w_m2 / 1e3:.1f} kW/m²", "peak flux"),
        (f"{centroid.x:z.2f}, {centroid.z:z.2f} m", "centroid: x, z"),
        (f"{backs / 1e3:.2f} kW" if np.isfinite(backs) else "–", "of that on the tube backs"),
    ]
    sections = [Section("Maps", [_maps(result, findings.gaps_as_seen)])]
    if "operation_power" in result:
        sections.append(_operation_section(result))
    for name, one in (findings.panels or {"": PanelResult.of(result)}).items():
        sections += _panel_sections(one, name and f" of {name}")
    if skipped := findings.skipped_photos:
        sections.append(
            Section("Frames", [Table({"left out": list(skipped), "why": list(skipped.values())})])
        )
    return Report("Receiver flux", f"At {findings.time}", headlines, sections)


def _operation_section(result: xr.Dataset) -> Section:
    """List a few operation frames, or draw many against time."""
    power, peak = result["operation_power"].values / 1e3, result["operation_peak_flux"].values / 1e3
    if len(power) <= MOST_LISTED:
        frames = {
            "frame": result["frame"].values,
            "power [kW]": power,
            "peak [kW/m²]": peak,
            "cells measured [%]": 100 * result["operation_measured_share"].values,
        }
        return Section("Operation frames", [Table(frames)])

    times = [datetime.fromisoformat(text) for text in result["frame_time"].values]
    midnight = times[0].replace(hour=0, minute=0, second=0, microsecond=0)
    hours = [(time - midnight) / timedelta(hours=1) for time in times]
    figure = new_figure(4.0)
    upper, lower = figure.subplots(2, sharex=True)
    for axes, values, label in ((upper, power, "power [kW]"), (lower, peak, "peak [kW/m²]")):
        axes.plot(hours, values, ".", markersize=3)
        axes.set_ylabel(label)
        axes.set_ylim(bottom=0, top=1.1 * np.fmax.reduce(values, initial=1e-3))
    lower.set_xlabel(f"hour of {times[0]:%Y-%m-%d}, {times[0].tzname()}")
    caption = (
        f"{len(times):,} frames, which operation.csv lists. Those that were left out have no point."
    )
    return Section("Operation frames", [picture(figure, caption)])


def _panel_sections(findings: PanelResult, of: str) -> Iterator[Section]:
    backs = findings.tube_back_share
    groups = {
        "group": list(backs),
        "flux over the night's": [findings.group_level.get(name, np.nan) for name in backs],
        "its uncertainty [%]": [
            100 * findings.group_level_uncertainty.get(name, np.nan) for name in backs
        ],
        "overexposed in its scan [%]": [
            100 * findings.overexposed_share.get(name, np.nan) for name in backs
        ],
        "absorbed on the tube backs [%]": 100 * np.array(list(backs.values()), float),
    }
    notes = [
        "The radiometers correct each group's flux by day, where they can. The shifted group gives"
        " K, so it needs no correction."
    ]
    if np.isnan(list(backs.values())).any():
        notes.append(
            "The tube backs need [receiver] shield_distance_m and each group's azimuth_deg."
        )
    else:
        notes.append(
            "The trace to the tube backs reproduces the published share for light that comes square"
            " on. For oblique light it gives far less than was published, so take those shares as"
            " lower bounds."
        )
    yield Section(f"Groups{of}", [Table(groups), *notes])
    k, radiometers = findings.k_w_m2_s_per_count, findings.k_by_radiometer
    ratios = Table.of(
        ("radiometer", "its K over the mean"),
        [(name, own / k) for name, own in radiometers.items()],
        3,
    )
    factor = f"One count per second is K = {k:.4g} W/m², ± {100 * findings.k_uncertainty:.1f} %."
    if findings.k_gradient_uncertainty:
        gradient = plus_minus(
            100 * findings.k_gradient, 100 * findings.k_gradient_uncertainty, "%", 1
        )
        factor += f" From the panel's bottom to its top it changes by {gradient}."
    yield Section(f"Calibration{of}", [factor, ratios])


def _maps(result: xr.Dataset, gaps_as_seen: bool) -> Picture:
    flux, x, z = result["flux"].values / 1e3, result["x"].values, result["z"].values
    maps = [
        (flux, "flux [kW/m²]", "inferno"),
        (result["flux_uncertainty"].values / 1e3, "uncertainty [kW/m²]", "viridis"),
        (100 * result["artefact_share"].values, "artefacts [% of the cell]", "Reds"),
        (
            result["gap_width"].values,
            "gap as seen [mm]" if gaps_as_seen else "gap width [mm]",
            "Blues",
        ),
    ]
    upright = np.ptp(z) > 1.2 * np.ptp(x)
    figure = new_figure(6.0 if upright else 7.5)
    grid = figure.subplots(*((1, 4) if upright else (2, 2)), sharey=True)
    for axes, (values, label, colours) in zip(np.ravel(grid), maps, strict=True):
        highest = float(np.nanmax(values)) if values is flux else round_limit(values, 0.01)
        image = Scale(0, highest, label, colours).show(axes, values, x, z)
        figure.colorbar(image, location="top", label=label, shrink=0.85)
        axes.set(xlabel="x [m]")
    figure.axes[0].set_ylabel("z [m]")
    caption = (
        "As the field sees the receiver, with one column per tube. Grey is not measured, or no gap"
        " was seen."
    )
    return picture(figure, caption)
