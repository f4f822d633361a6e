"""Build the report and the tables of a soiling result.

*Cleanliness* is a mirror's reflectance over a clean one's, and a *cell* is one pixel of its map. A
*loop* is a chain of trough collectors through which the same fluid runs. A *spot* is a place on the
calibration mirror at which a hand-held reflectometer was read. The result calls every mirror a
module, even a heliostat.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from skymetrology.files.output import Columns
from skymetrology.findings.soiling import DayEntry, SoilingResult, SpotCheck
from skymetrology.numeric import Array, by_label, finite_mean
from skymetrology.reports.page import (
    Card,
    Cards,
    FieldMap,
    Report,
    Section,
    Table,
    number_text,
    percent,
    plus_minus,
)
from skymetrology.reports.pictures import (
    Groups,
    Scale,
    cleanliness_scale,
    field_map,
    new_figure,
    picture,
)
from skymetrology.reports.results.photos import flown_on, photos_section, unflown
from skymetrology.reports.results.trust import trust_section
from skymetrology.reports.results.washing import (
    LOOPS_TABLE,
    MIRRORS_TABLE,
    loops_table,
    washing_actions,
)

# The report shows the maps of this many of the dirtiest mirrors, so that it stays small.
MOST_CARDS = 48
# A map that is this many times as long as it is wide is shown lying on its side.
LYING_ASPECT = 1.5
_FILES = {
    LOOPS_TABLE: "for the washing crew: every loop, the dirtiest first",
    MIRRORS_TABLE: "every mirror, the dirtiest first",
    "row-results.csv": "every row",
    "panel-results.csv": "every panel",
}
_MAPS_NOTE = (
    "The dirtiest come first. Grey is not measured, and under thick dust a cell shows its upper"
    " bound."
)
_LOOPS_NOTE = (
    "The uncertainty includes the sampling error, which comes from the modules that were not"
    " measured. The gain is the light that washing would add to all the measured loops together."
)


def tables(result: xr.Dataset) -> dict[str, Columns]:
    """Return the result's tables by their file names: of mirrors, panels, rows and any loops."""
    ids = result["module"].values
    panels: Columns = {
        "id": np.repeat(ids, result.sizes["panel"]),
        "panel_name": np.tile(result["panel_name"].values, len(ids)),
        "cleanliness": result["panel_cleanliness"].values.round(4).ravel(),
    }
    found = {
        MIRRORS_TABLE: _mirrors(result),
        "panel-results.csv": panels,
        "row-results.csv": _rows(result),
    }
    if "loop" in result.dims:
        found[LOOPS_TABLE] = loops_table(result, SoilingResult.of(result).cleaning_threshold)
    return found


def _mirrors(result: xr.Dataset) -> Columns:
    """Return the table of mirrors, the dirtiest first. Older results lack some of its columns."""
    means = result["cleanliness_mean"].values
    order = np.argsort(means, kind="stable")  # NaN comes last
    ranks = np.arange(1, len(means) + 1, dtype=object)
    ranks[np.isnan(means[order])] = None
    columns = {
        "order": ranks,
        "id": result["module"].values[order],
        "row": result["row"].values[order],
        "cleanliness": means[order].round(4),
        "measured_share": result["measured_share"].values[order].round(3),
    }
    if "cleanliness_mean_uncertainty" in result:
        columns["cleanliness_uncertainty"] = (
            result["cleanliness_mean_uncertainty"].values[order].round(4)
        )
    if "module_collector" in result:
        columns["collector"] = result["module_collector"].values[order]
        columns["loop"] = result["module_loop"].values[order]
    return columns


def _rows(result: xr.Dataset) -> Columns:
    """Return the table of rows, the dirtiest first."""
    names, row = np.unique(result["row"].values, return_inverse=True)
    mirror_means = result["cleanliness_mean"].values
    means = np.array([finite_mean(mirror_means[members]) for members in by_label(row)])
    order = np.argsort(means, kind="stable")
    return {
        "row": names[order],
        "mirrors": np.bincount(row)[order],
        "cleanliness": means[order].round(4),
    }


def report(result: xr.Dataset) -> Report:
    """Return the report: what to wash, the field's map, the lists, and the dirtiest mirrors."""
    findings = SoilingResult.of(result)
    dirtiest_first = np.argsort(result["cleanliness_mean"].values, kind="stable")
    shown = result.isel(module=dirtiest_first[: min(MOST_CARDS, findings.measured)])
    maps = shown["cleanliness"].values
    if "cleanliness_at_most" in shown:
        maps = np.where(np.isfinite(maps), maps, shown["cleanliness_at_most"].values)
    scale = cleanliness_scale(maps)

    sections = [Section("Field map", [_field_map(result, findings)])]
    if "loop" in result.dims:
        sections.append(_loops_section(result, findings))
    sections.append(_mirrors_section(result, findings))
    sections.append(Section("Maps", [scale.legend(_MAPS_NOTE), _cards(shown, maps, scale)]))
    if findings.spots:
        sections.append(_spots_section(findings.spots))
    if len(findings.days) > 1:
        sections.append(_days_section(findings.days))
    sections += [trust_section(findings.trust, result), photos_section(findings.photo_use)]

    headlines = [
        (f"{findings.measured} of {findings.modules}", "mirrors measured"),
        (number_text(findings.cleanliness, 3), "mean cleanliness"),
        (f"± {number_text(findings.cleanliness_uncertainty, 3)}", "uncertainty of a cell"),
    ]
    if "loop" in result.dims:
        measured_loops = int(result["loop_cleanliness"].count())
        headlines.insert(0, (f"{measured_loops} of {result.sizes['loop']}", "loops measured"))
    written = tables(result)
    return Report(
        title="Mirror cleanliness",
        subtitle=f"{flown_on(findings.photo_use)}, evaluated with the {findings.model} model",
        headlines=headlines,
        sections=sections,
        actions=washing_actions(result, findings.cleaning_threshold),
        files={name: purpose for name, purpose in _FILES.items() if name in written},
    )


def _field_map(result: xr.Dataset, findings: SoilingResult) -> FieldMap:
    """Return the map of the field, coloured by each mirror's mean or by each loop's."""
    ids = result["module"].values.tolist()
    means = result["cleanliness_mean"].values
    texts = [
        findings.not_measured.get(name) or f"cleanliness {mean:.3f}"
        for name, mean in zip(ids, means, strict=True)
    ]
    return field_map(
        ids,
        result["footprint"].values,
        means,
        texts,
        scale=cleanliness_scale(means),
        unflown=unflown(result),
        groups=_loop_groups(result) if "loop" in result.dims else None,
    )


def _loop_groups(result: xr.Dataset) -> Groups:
    """Return each loop's value and caption for the field's map."""
    names = result["loop"].values.tolist()
    means = result["loop_cleanliness"].values.tolist()
    sigmas = result["loop_cleanliness_uncertainty"].values.tolist()
    texts = {
        name: f"cleanliness {plus_minus(mean, sigma, '', 3)}"
        for name, mean, sigma in zip(names, means, sigmas, strict=True)
        if np.isfinite(mean)
    }
    values = dict(zip(names, means, strict=True))
    return Groups("loop", result["module_loop"].values.tolist(), texts, values)


def _loops_section(result: xr.Dataset, findings: SoilingResult) -> Section:
    """Return the washing crew's list, without the loops that were not measured."""
    measured = int(result["loop_cleanliness"].count())
    table = loops_table(result, findings.cleaning_threshold)
    listed = {name: np.array(values)[:measured] for name, values in table.items()}
    columns = {
        "order": listed["order"],
        "loop": listed["loop"],
        "wash": listed["wash"],
        "cleanliness": listed["cleanliness"],
        "±": listed["cleanliness_uncertainty"],
        "sampling error": listed["sampling_error"],
        "modules measured": listed["modules_measured"],
        "gain [%]": 100 * listed["gain"],
    }
    return Section("Loops to wash", [Table(columns, 3, decimals_of={"gain [%]": 2}), _LOOPS_NOTE])


def _mirrors_section(result: xr.Dataset, findings: SoilingResult) -> Section:
    """Return the list of the measured mirrors, and that of the rows where no loops are known."""
    listed = {
        name: np.array(values)[: findings.measured] for name, values in _mirrors(result).items()
    }
    columns: dict[str, Any] = {"order": listed["order"], "mirror": listed["id"]}
    columns |= {"loop": listed["loop"]} if "loop" in result.dims else {"row of": listed["row"]}
    columns["cleanliness"] = listed["cleanliness"]
    if "cleanliness_uncertainty" in listed:
        columns["±"] = listed["cleanliness_uncertainty"]
    columns["measured [%]"] = percent(listed["measured_share"])
    note = (
        "A strip that was cleaned for the calibration is on its mirror's map, but not in any mean."
    )
    rows = [] if "loop" in result.dims else [Table(_rows(result), 3)]
    return Section("Cleaning order", [Table(columns, 3), note, *rows])


def _cards(shown: xr.Dataset, maps: Array, scale: Scale) -> Cards:
    """Return a card for each of these mirrors, with its map (y, x) and its mean."""
    view = "from the front"
    if shown.sizes["y"] > LYING_ASPECT * shown.sizes["x"]:
        maps = maps.mT
        view = "y to the right, x up"
    names = shown["module"].values
    means = shown["cleanliness_mean"].values
    cards = []
    for name, cells, mean in zip(names, maps, means, strict=True):
        cards.append(Card(str(name), [scale.map(cells, view)], [("mean", f"{mean:.3f}")]))
    return Cards(cards)


def _days_section(days: Sequence[DayEntry]) -> Section:
    """Return the table of a measurement's days, each with its calibration."""
    columns: Columns = {
        "day": [day.day for day in days],
        "photos": [day.photos for day in days],
        "calibration of": [f"{day.calibration_time:%Y-%m-%d %H:%M}" for day in days],
        "its age [h]": [day.calibration_age_hours for day in days],
    }
    note = "A cell that was seen on several days has the value of the day with most views of it."
    return Section("Days", [Table(columns, 1), note])


def _spots_section(spots: SpotCheck) -> Section:
    """Return the plot of the cleanliness by the photos against that by the reflectometer."""
    given = np.array(spots.reflectometer, float)
    found = np.array(spots.photos, float)
    figure = new_figure(3.6, 4.2)
    axes = figure.subplots()
    axes.axline((1, 1), slope=1, color="0.7", lw=1)
    axes.plot(given, found, "o")
    axes.set(xlabel="cleanliness by reflectometer", ylabel="cleanliness from the photos")
    fair = "Each spot was left out of the calibration that predicts it."
    how = fair if spots.left_out_one_at_a_time else "From the map."
    figures = (
        f"RMSD {number_text(spots.rmsd, 3)}, bias {number_text(spots.bias, 3)}, R²"
        f" {number_text(spots.r2)}."
    )
    return Section("Check against the reflectometer", [picture(figure, f"{figures} {how}")])
