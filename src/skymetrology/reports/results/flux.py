"""Build the report and the tables of a flux result.

A *group* is a set of heliostats whose light comes from about one direction. Its *level* is its flux
as the radiometers find it by day, over that which a lamp's scan by night predicted. A *cell* is a
piece of the map, one tube wide. *Operation frames* are later pictures of the working receiver,
which are read with the same calibration. The *shield* is the white wall behind the tubes.
"Published" figures are those of the thesis that `processor.flux` cites.
"""

from datetime import datetime, timedelta

import numpy as np
import xarray as xr

from skymetrology.files.output import Columns
from skymetrology.findings.flux import FluxResult, PanelResult
from skymetrology.numeric import Array
from skymetrology.reports.page import Picture, Report, Section, Table, plus_minus
from skymetrology.reports.pictures import Scale, literal, new_figure, picture, round_limit

# Up to this many operation frames are listed. More are read better from a plot.
MOST_LISTED = 20
# The four maps stand in one row if the receiver is this many times as high as wide.
UPRIGHT = 1.2
# The plot of the groups' levels reaches at least this many per cent each way, so that corrections
# which do not matter do not look large.
LEAST_LEVEL_RANGE = 10.0


def tables(result: xr.Dataset) -> dict[str, Columns]:
    """Return the CSV tables by file name: one row for each cell, and one for each later frame."""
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
    """Return the report: the totals, the maps, any later frames, and each panel's calibration."""
    findings = FluxResult.of(result)
    sections = [Section("Maps", [_maps(result, findings.gaps_as_seen)])]
    if "operation_power" in result:
        sections.append(_operation_section(result))

    panels = {f" of {name}": panel for name, panel in findings.panels.items()}
    if not panels:
        panels = {"": PanelResult.of(result)}
    for title_ending, panel in panels.items():
        sections.append(_group_section(f"Heliostat groups{title_ending}", panel))
        sections.append(_calibration_section(f"Calibration{title_ending}", panel))

    skipped = findings.skipped_photos
    if skipped:
        reasons = Table({"left out": list(skipped), "why": list(skipped.values())})
        sections.append(Section("Frames", [reasons]))
    subtitle = f"At {findings.time:%Y-%m-%d %H:%M:%S %Z}"
    return Report("Receiver flux", subtitle, _headlines(findings), sections)


def _headlines(findings: FluxResult) -> list[tuple[str, str]]:
    """Return the figures at the top of the report, each with its label."""
    totals = findings.totals
    power = plus_minus(totals.power_w / 1e3, totals.power_uncertainty_w / 1e3, "kW")
    power_label = "incident power"
    if totals.measured_share < 1:
        power_label += " on the measured cells"
    on_backs = "–"
    if np.isfinite(totals.tube_back_power_w):
        on_backs = f"{totals.tube_back_power_w / 1e3:.2f} kW"
    centroid = totals.centroid_m
    return [
        (power, power_label),
        (on_backs, "of that on the tube backs"),
        (f"{totals.peak_flux_w_m2 / 1e3:.1f} kW/m²", "peak flux"),
        (f"{centroid.x:z.2f}, {centroid.z:z.2f} m", "centre of the light: x, z"),
    ]


def _maps(result: xr.Dataset, gaps_as_seen: bool) -> Picture:
    """Draw the flux, its uncertainty, the masked share of each cell and the gaps side by side.

    With ``gaps_as_seen``, the gaps between the tubes are as wide as they look from the camera,
    whose place is unknown.
    """
    x = result["x"].values
    z = result["z"].values
    flux = result["flux"].values / 1e3
    uncertainty = result["flux_uncertainty"].values / 1e3
    masked = 100 * result["artefact_share"].values
    gaps = result["gap_width"].values
    gap_label = "gap as seen [mm]" if gaps_as_seen else "gap width [mm]"
    maps = [
        (flux, float(np.nanmax(flux)), "flux [kW/m²]", "inferno"),
        (uncertainty, round_limit(uncertainty, 0.01), "uncertainty [kW/m²]", "viridis"),
        (masked, round_limit(masked, 0.01), "artefacts [% of the cell]", "Reds"),
        (gaps, round_limit(gaps, 0.01), gap_label, "Blues"),
    ]

    if np.ptp(z) > UPRIGHT * np.ptp(x):
        figure = new_figure(6.0)
        grid = figure.subplots(1, 4, sharey=True)
    else:
        figure = new_figure(7.5)
        grid = figure.subplots(2, 2, sharey=True)
    for axes, (values, highest, label, colours) in zip(np.ravel(grid), maps, strict=True):
        image = Scale(0, highest, label, colours).show(axes, values, x, z)
        figure.colorbar(image, location="top", label=label, shrink=0.85)
        axes.set(xlabel="x [m]")
    figure.axes[0].set_ylabel("z [m]")
    caption = (
        "The receiver as the field sees it, with one column for each tube. Artefacts are light"
        " through the gaps, bright spots and saturation; the flux is read from the rest of the"
        " cell. Each gap is drawn on the tube to its left. Grey is not measured, or no gap was"
        " seen."
    )
    return picture(figure, caption)


def _operation_section(result: xr.Dataset) -> Section:
    """List a few operation frames, or draw many against time."""
    power = result["operation_power"].values / 1e3
    peak = result["operation_peak_flux"].values / 1e3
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


def _group_section(title: str, panel: PanelResult) -> Section:
    """Show how the day corrected each group's level, and what its light does at the gaps."""
    names = list(panel.tube_back_share)

    def in_order(by_group: dict[str, float]) -> Array:
        return np.array([by_group.get(name, np.nan) for name in names], float)

    levels = in_order(panel.group_level)
    corrections = 100 * (levels - 1)
    errors = 100 * levels * in_order(panel.group_level_uncertainty)
    back_shares = 100 * in_order(panel.tube_back_share)
    columns = {
        "group": names,
        "correction by day [%]": corrections,
        "uncertainty [%]": errors,
        "saturated in its night scan [%]": 100 * in_order(panel.overexposed_share),
        "absorbed on the tubes' backs [%]": back_shares,
    }

    blocks: list[str | Picture | Table] = [
        "Each group's flux is first worked out from its scan by night, and so depends on how"
        " strong the lamp was. By day, the radiometers measure it again as the group goes off."
        " The maps include the corrections that this gives."
    ]
    if len(names) > 1 and np.isfinite(corrections).all():
        blocks.append(_level_plot(names, corrections, errors))
    blocks.append(Table(columns, decimals=1))
    if np.isnan(back_shares).any():
        blocks.append(
            "The tube backs need [receiver] shield_distance_m and each group's azimuth_deg."
        )
    else:
        blocks.append(
            "Light that passes the gaps returns from the shield to the tubes' backs. Its share is"
            " traced, and matches the published one for light that comes square on. For oblique"
            " light it is far below the published one, so take it as a lower bound."
        )
    return Section(title, blocks)


def _level_plot(names: list[str], corrections: Array, errors: Array) -> Picture:
    """Draw each group's correction with its uncertainty, both in per cent, one group in a row."""
    figure = new_figure(0.9 + 0.32 * len(names))
    axes = figure.subplots()
    rows = np.arange(len(names))
    axes.axvline(0, color="grey", linewidth=1)
    axes.errorbar(corrections, rows, xerr=errors, fmt="o", capsize=4)
    # The group whose focus was shifted across the radiometers is the reference. Its level is 1 by
    # definition, so it has no error but for rounding.
    exact_rows = np.flatnonzero(np.isclose(errors, 0, atol=1e-4))
    if len(exact_rows) == 1:
        place = (0, exact_rows[0])
        axes.annotate("reference", place, (10, 0), textcoords="offset points", va="center")

    reach = max(LEAST_LEVEL_RANGE, 1.15 * np.nanmax(np.abs(corrections) + errors))
    axes.set_xlim(-reach, reach)
    axes.set_ylim(len(names) - 0.5, -0.5)
    axes.set_yticks(rows, [literal(name) for name in names])
    axes.set_xlabel("correction of the group's flux by day [%]")
    axes.grid(axis="y", alpha=0.3)
    caption = (
        "A point to the right means that the group gives more flux than the night alone would say."
        " The bars are one standard deviation; a long one means that the radiometers saw little of"
        " that group. The reference is the group whose focus was shifted across the radiometers."
    )
    return picture(figure, caption)


def _calibration_section(title: str, panel: PanelResult) -> Section:
    """State the calibration factor K, and how far each radiometer's lies from it."""
    k = panel.k_w_m2_s_per_count
    text = (
        "The calibration factor K turns the camera's grey values into flux. It comes from the"
        f" radiometers: one count per second is {k:.4g} W/m², ± {100 * panel.k_uncertainty:.1f} %."
    )
    if panel.k_gradient_uncertainty:
        change = plus_minus(100 * panel.k_gradient, 100 * panel.k_gradient_uncertainty, "%", 1)
        text += f" From the panel's bottom to its top, K changes by {change}."
    by_radiometer = np.array(list(panel.k_by_radiometer.values()))
    columns = {
        "radiometer": list(panel.k_by_radiometer),
        "K from it [W/m² per count per second]": [f"{value:.4g}" for value in by_radiometer],
        "off the mean [%]": 100 * (by_radiometer / k - 1),
    }
    return Section(title, [text, Table(columns, decimals=1)])
