"""The report and the tables of a heliostat result."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from skymetrology.files.output import Columns, file_names
from skymetrology.findings.commands import offset_corrections
from skymetrology.findings.heliostat import HeliostatResult
from skymetrology.numeric import length
from skymetrology.plant.frames import azimuth_elevation
from skymetrology.progress import in_parallel
from skymetrology.reports.outlines import mirror_outlines
from skymetrology.reports.page import (
    Card,
    Cards,
    FieldMap,
    Report,
    Section,
    Table,
    number_text,
    plus_minus,
)
from skymetrology.reports.pictures import Scale, diverging, field_map, round_limit
from skymetrology.reports.results.heliostat_actions import VALUATION, flight_actions
from skymetrology.reports.results.photos import flown_on, photos_section, unflown
from skymetrology.reports.results.trust import trust_section

MOST_CARDS = 48
FOCAL_LENGTHS = (
    "The best-fit focal length is that of one paraboloid through the whole mirror. Facets that are"
    " flatter than the paraboloid to which they are canted make it longer than the design's"
    " focal_length_m, even on a faultless heliostat. Compare it with the faultless figure beside"
    " it, and focal_length_m with 'canted to'."
)


def tables(result: xr.Dataset) -> dict[str, Columns]:
    ids, reasons = result["heliostat"].values, HeliostatResult.of(result).not_measured
    azimuth, elevation = np.degrees(azimuth_elevation(result["normal"].values)).round(5)
    azimuth_correction, elevation_correction = offset_corrections(result).round(3)

    def rounded(name: str) -> Any:
        return result[name].values.astype(float).round(3)

    heliostats = {
        "id": ids,
        "status": [
            f"not measured: {reasons[name]}" if name in reasons else "measured" for name in ids
        ],
        "azimuth_correction_mrad": azimuth_correction,
        "elevation_correction_mrad": elevation_correction,
        "azimuth_uncertainty_mrad": rounded("azimuth_offset_uncertainty"),
        "elevation_uncertainty_mrad": rounded("elevation_offset_uncertainty"),
        "measured_azimuth_deg": azimuth,
        "measured_elevation_deg": elevation,
        "tracking_offset_mrad": rounded("tracking_offset"),
        "normal_uncertainty_mrad": rounded("normal_uncertainty"),
        "slope_rms_mrad": rounded("slope_rms"),
        "focal_length_m": rounded("focal_length"),
        "focal_length_uncertainty_m": rounded("focal_length_uncertainty"),
        "reflexes": result["reflexes"].values,
        "coverage": result["coverage_grade"].values,
    }
    heliostats |= {
        f"{name}_m": rounded(name) for name in ("design_focal_length", "canting_focal_length")
    }
    facets = {
        "id": np.repeat(ids, result.sizes["facet"]),
        "facet": np.tile(result["facet"].values, len(ids)),
    }
    for name in ("canting", "canting_uncertainty"):
        facets |= {
            f"{name}_{axis}_mrad": rounded(name)[..., n].ravel() for n, axis in enumerate("xy")
        }
    return {"corrections.csv": heliostats, "canting.csv": facets}


def exports(result: xr.Dataset, workers: int | None) -> Iterator[tuple[str, bytes]]:
    """Each measured heliostat as a PLY of its best-fit paraboloid, coloured by the size of its slope error."""
    measured, (x, y) = (
        np.flatnonzero(result["reflexes"].values),
        np.meshgrid(result["x"].values, result["y"].values),
    )

    def errors(heliostats: Any) -> Any:
        return np.hypot(
            *(result[name].variable[heliostats].values for name in ("slope_x", "slope_y"))
        )

    scale = Scale(
        0, round_limit(errors(measured[:: len(measured) // MOST_CARDS + 1]), 1.0), "", "YlOrRd"
    )
    names, focal_lengths = (
        file_names(result["heliostat"].values.tolist()),
        result["focal_length"].values,
    )

    def file(index: int) -> tuple[str, bytes]:
        points = np.dstack([x, y, np.nan_to_num((x**2 + y**2) / (4 * focal_lengths[index]))])
        return f"maps/{names[index]}.ply", scale.ply(points, errors(index))

    return in_parallel(file, measured.tolist(), "Writing maps", workers)


def report(result: xr.Dataset) -> Report:
    findings = HeliostatResult.of(result)
    worst_first = result.isel(
        heliostat=np.argsort(-result["tracking_offset"].fillna(np.inf).values, kind="stable")
    )
    azimuth_correction, elevation_correction = offset_corrections(worst_first)
    table = {
        "heliostat": worst_first["heliostat"].values,
        "tracking offset [mrad]": worst_first["tracking_offset"].values,
        "± [mrad]": worst_first["normal_uncertainty"].values,
        "correct azimuth by [mrad]": azimuth_correction,
        "correct elevation by [mrad]": elevation_correction,
        "slope error RMS [mrad]": worst_first["slope_rms"].values,
        "reflexes": worst_first["reflexes"].values,
        "coverage": worst_first["coverage_grade"].values,
    }
    signs = (
        "Add the corrections to the commanded angles: azimuth clockwise from north, elevation"
        " upward. They hold for the orientation that was measured. corrections.csv has the same"
        " figures."
    )
    return Report(
        "Heliostat orientation",
        flown_on(findings.photo_use),
        [
            (f"{findings.measured} of {findings.heliostats}", "heliostats measured"),
            (f"{number_text(findings.tracking_offset_rms_mrad)} mrad", "tracking offset, RMS"),
            (f"{number_text(findings.canting_rms_mrad)} mrad", "canting error, RMS per axis"),
            (
                f"± {number_text(findings.normal_uncertainty_rms_mrad)} mrad",
                "uncertainty of an orientation",
            ),
        ],
        [
            Section("Field map", [_map(result, findings)]),
            Section("Corrections", [signs, Table(table), VALUATION]),
            _details(worst_first),
            trust_section(findings.trust, result),
            photos_section(findings.photo_use, findings.outline_residual_px),
        ],
        actions=flight_actions(result) if findings.measured else None,
        files={"corrections.csv": "for the control room", "canting.csv": "for the mechanics"},
    )


def _map(result: xr.Dataset, findings: HeliostatResult) -> FieldMap:
    ids, offsets = result["heliostat"].values.tolist(), result["tracking_offset"].values
    texts = [
        findings.not_measured.get(name) or plus_minus(offset, uncertainty, "mrad")
        for name, offset, uncertainty in zip(
            ids, offsets, result["normal_uncertainty"].values, strict=True
        )
    ]
    scale = Scale(
        0,
        round_limit(offsets, findings.tracking_tolerance_mrad),
        "tracking offset [mrad]",
        "YlOrRd",
    )
    return field_map(ids, mirror_outlines(result), offsets, texts, scale, unflown(result))


def _details(result: xr.Dataset) -> Section:
    measured = np.flatnonzero(result["reflexes"].values)
    shown = result.isel(heliostat=measured[:MOST_CARDS]).load()
    scale = diverging(
        np.stack([shown["slope_x"], shown["slope_y"]]), "slope minus design [mrad]", 1.0
    )
    cards = []
    for index in range(shown.sizes["heliostat"]):
        one = {name: data.values for name, data in shown.isel(heliostat=index).variables.items()}
        canting = length(one["canting"])
        facts = [
            (
                "azimuth offset",
                plus_minus(one["azimuth_offset"], one["azimuth_offset_uncertainty"], "mrad"),
            ),
            (
                "elevation offset",
                plus_minus(one["elevation_offset"], one["elevation_offset_uncertainty"], "mrad"),
            ),
            ("worst canting", f"{np.nanmax(canting):.2f} mrad, facet {np.nanargmax(canting)}"),
            *_focal_lengths(one),
            ("coverage", f"{one['coverage_grade']}, {one['reflexes']} reflexes"),
        ]
        cards.append(
            Card(
                str(one["heliostat"]),
                [scale.map(one[f"slope_{a}"], f"slope in {a}") for a in "xy"],
                facts,
            )
        )
    note = (
        "Seen from the front; grey is not measured. Facets count from 0, row by row from the bottom"
        " left."
    )
    if len(measured) > MOST_CARDS:
        note += f" These are the {MOST_CARDS} with the largest offsets; result.nc holds all."
    return Section("Each heliostat", [FOCAL_LENGTHS, scale.legend(note), Cards(cards)])


def _focal_lengths(heliostat: dict[Any, Any]) -> Iterator[tuple[str, str]]:
    value, uncertainty = (
        float(heliostat["focal_length"]),
        float(heliostat["focal_length_uncertainty"]),
    )
    is_curved = uncertainty < abs(value) / 2
    yield (
        "best-fit focal length",
        plus_minus(value, uncertainty, "m", 1) if is_curved else "flat, within the uncertainty",
    )
    for name, label in (
        ("design_focal_length", "if faultless"),
        ("canting_focal_length", "canted to"),
    ):
        metres = float(heliostat.get(name, np.nan))  # results of earlier releases have neither
        if not np.isnan(metres):
            yield label, f"{metres:.1f} m" if np.isfinite(metres) else "flat"
