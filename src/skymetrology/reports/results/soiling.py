"""The report and the tables of a soiling result."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from skymetrology.files.output import Columns
from skymetrology.findings.soiling import DayEntry, SoilingResult, SpotCheck
from skymetrology.numeric import by_label, finite_mean
from skymetrology.reports.page import Card, Cards, Report, Section, Table, number_text, percent
from skymetrology.reports.pictures import cleanliness_scale, field_map, new_figure, picture
from skymetrology.reports.results.photos import flown_on, photos_section, unflown
from skymetrology.reports.results.trust import trust_section

MOST_CARDS = 48


def tables(result: xr.Dataset) -> dict[str, Columns]:
    ids, means = result["module"].values, result["cleanliness_mean"].values
    order = np.argsort(means, kind="stable")  # NaN comes last
    modules: Columns = {
        "order": [rank if np.isfinite(mean) else None for rank, mean in enumerate(means[order], 1)],
        "id": ids[order],
        "row": result["row"].values[order],
        "cleanliness": means[order].round(4),
        "measured_share": result["measured_share"].values[order].round(3),
    }
    panels = {"id": np.repeat(ids, result.sizes["panel"]), "panel_name": np.tile(result["panel_name"].values, len(ids))}
    panels["cleanliness"] = result["panel_cleanliness"].values.round(4).ravel()
    return {"cleaning-order.csv": modules, "panel-results.csv": panels, "row-results.csv": _rows(result)}


def _rows(result: xr.Dataset) -> Columns:
    names, row = np.unique(result["row"].values, return_inverse=True)
    means = np.array([finite_mean(result["cleanliness_mean"].values[run]) for run in by_label(row)])
    order = np.argsort(means, kind="stable")
    return {"row": names[order], "mirrors": np.bincount(row)[order], "cleanliness": means[order].round(4)}


def report(result: xr.Dataset) -> Report:
    findings, ids, means = SoilingResult.of(result), result["module"].values.tolist(), result["cleanliness_mean"].values
    order = tables(result)["cleaning-order.csv"]
    shown = result.isel(module=np.argsort(means, kind="stable")[: min(MOST_CARDS, findings.measured)])
    scale = cleanliness_scale(shown["cleanliness"].values)
    texts = [
        findings.not_measured.get(name) or f"cleanliness {mean:.3f}" for name, mean in zip(ids, means, strict=True)
    ]
    headings = {"order": "order", "mirror": "id", "row of": "row", "cleanliness": "cleanliness"}
    ranking = {heading: order[key] for heading, key in headings.items()}
    ranking["measured [%]"] = percent(order["measured_share"])
    maps, view = shown["cleanliness"].values, "from the front"
    if result.sizes["y"] > 1.5 * result.sizes["x"]:
        maps, view = maps.mT, "y to the right, x up"
    cards = [
        Card(str(name), [scale.map(cells, view)], [("mean", f"{mean:.3f}")])
        for name, cells, mean in zip(shown["module"].values, maps, shown["cleanliness_mean"].values, strict=True)
    ]
    headlines = [
        (f"{findings.measured} of {findings.modules}", "mirrors measured"),
        (number_text(findings.cleanliness, 3), "mean cleanliness"),
        (f"± {number_text(findings.cleanliness_uncertainty, 3)}", "uncertainty of a cell"),
    ]
    sections = [
        Section("Field map", [field_map(ids, result["footprint"].values, means, texts, scale, unflown(result))]),
        Section("Cleaning order", [Table(ranking, 3), Table(_rows(result), 3)]),
        Section("Maps", [scale.legend("The dirtiest come first; grey is not measured."), Cards(cards)]),
        *([_spots_section(findings.spots)] if findings.spots else []),
        *([_days_section(findings.days)] if len(findings.days) > 1 else []),
        trust_section(findings.trust, result),
        photos_section(findings.photo_use),
    ]
    subtitle = f"{flown_on(findings.photo_use)}, evaluated with the {findings.model} model"
    return Report("Mirror cleanliness", subtitle, headlines, sections)


def _days_section(days: Sequence[DayEntry]) -> Section:
    columns: Columns = {
        "day": [day.day for day in days],
        "photos": [day.photos for day in days],
        "calibration of": [f"{day.calibration_time:%Y-%m-%d %H:%M}" for day in days],
        "its age [h]": [day.calibration_age_hours for day in days],
    }
    return Section("Days", [Table(columns, 1), "A cell that was seen on several days has the value of the surest."])


def _spots_section(spots: SpotCheck) -> Section:
    given, found = np.array(spots.reflectometer, float), np.array(spots.photos, float)
    figure = new_figure(3.6, 4.2)
    axes = figure.subplots()
    axes.axline((1, 1), slope=1, color="0.7", lw=1)
    axes.plot(given, found, "o")
    axes.set(xlabel="cleanliness by reflectometer", ylabel="cleanliness from the photos")
    fair = "Each spot was left out of the calibration that predicts it."
    how = fair if spots.left_out_one_at_a_time else "From the map."
    figures = f"RMSD {number_text(spots.rmsd, 3)}, bias {number_text(spots.bias, 3)}, R² {number_text(spots.r2)}."
    return Section("Check against the reflectometer", [picture(figure, f"{figures} {how}")])
