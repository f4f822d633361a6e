"""The report, the tables and the exports of a heliostat result.

A *tracking offset* is the angle between a mirror's measured and commanded normal. *Canting* is the
error of each facet's tilt. A *reflex* is one sighting of the drone's LED in the mirror.

A heliostat's *coverage* grades how well its reflexes are spread over the mirror. PLY is a file
format for 3D viewers.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from skymetrology.files.output import Columns, file_names
from skymetrology.findings.commands import offset_corrections
from skymetrology.findings.heliostat import HeliostatResult
from skymetrology.numeric import Array, length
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

# So many heliostats get a card with their maps in the report. The result's file has all.
MOST_CARDS = 48
# The exports' colour scale is chosen from a sample of at most so many heliostats.
_MOST_SAMPLED = 48
# A scale of slopes reaches at least this far, so that a good mirror's noise is not in full colour.
_LEAST_SCALE_MRAD = 1.0
FOCAL_LENGTHS = (
    "The best-fit focal length is that of one paraboloid through the whole mirror. Facets that are"
    " flatter than the paraboloid to which they are canted make it longer than the design's"
    " focal_length_m, even on a faultless heliostat. Compare it with the faultless figure beside"
    " it, and focal_length_m with 'canted to'."
)


def tables(result: xr.Dataset) -> dict[str, Columns]:
    """Return `corrections.csv`, by heliostat, and `canting.csv`, by facet."""
    ids = result["heliostat"].values
    reasons = HeliostatResult.of(result).not_measured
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
        "design_focal_length_m": rounded("design_focal_length"),
        "canting_focal_length_m": rounded("canting_focal_length"),
    }
    facets = {
        "id": np.repeat(ids, result.sizes["facet"]),
        "facet": np.tile(result["facet"].values, len(ids)),
    }
    for name in ("canting", "canting_uncertainty"):
        facets[f"{name}_x_mrad"] = rounded(name)[..., 0].ravel()
        facets[f"{name}_y_mrad"] = rounded(name)[..., 1].ravel()
    return {"corrections.csv": heliostats, "canting.csv": facets}


def exports(result: xr.Dataset, workers: int | None) -> Iterator[tuple[str, bytes]]:
    """Yield the name and bytes of a PLY file for each measured heliostat.

    It shows the best-fit paraboloid, coloured by the size of the slope error.
    """
    measured = np.flatnonzero(result["reflexes"].values)
    x, y = np.meshgrid(result["x"].values, result["y"].values)
    names = file_names(result["heliostat"].values.tolist())
    focal_lengths = result["focal_length"].values

    def slope_errors(heliostats: int | Array) -> Array:
        in_x = result["slope_x"].variable[heliostats].values
        in_y = result["slope_y"].variable[heliostats].values
        return np.asarray(np.hypot(in_x, in_y))

    sample = measured[:: len(measured) // _MOST_SAMPLED + 1]
    scale = Scale(0, round_limit(slope_errors(sample), _LEAST_SCALE_MRAD), "", "YlOrRd")

    def file(index: int) -> tuple[str, bytes]:
        z = np.nan_to_num((x**2 + y**2) / (4 * focal_lengths[index]))
        return f"maps/{names[index]}.ply", scale.ply(np.dstack([x, y, z]), slope_errors(index))

    return in_parallel(file, measured.tolist(), "Writing maps", workers)


def report(result: xr.Dataset) -> Report:
    """Return the report, from the field map and the corrections down to how the photos fit."""
    findings = HeliostatResult.of(result)
    offsets = result["tracking_offset"].fillna(np.inf).values  # so the unmeasured come first
    worst_first = result.isel(heliostat=np.argsort(-offsets, kind="stable"))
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
    uncertainty = number_text(findings.normal_uncertainty_rms_mrad)
    headlines = [
        (f"{findings.measured} of {findings.heliostats}", "heliostats measured"),
        (f"{number_text(findings.tracking_offset_rms_mrad)} mrad", "tracking offset, RMS"),
        (f"{number_text(findings.canting_rms_mrad)} mrad", "canting error, RMS per axis"),
        (f"± {uncertainty} mrad", "uncertainty of an orientation"),
    ]
    sections = [
        Section("Field map", [_map(result, findings)]),
        Section("Corrections", [signs, Table(table), VALUATION]),
        _details(worst_first),
        trust_section(findings.trust, result),
        photos_section(findings.photo_use, findings.outline_residual_px),
    ]
    return Report(
        title="Heliostat orientation",
        subtitle=flown_on(findings.photo_use),
        headlines=headlines,
        sections=sections,
        actions=flight_actions(result) if findings.measured else None,
        files={"corrections.csv": "for the control room", "canting.csv": "for the mechanics"},
    )


def _map(result: xr.Dataset, findings: HeliostatResult) -> FieldMap:
    """Return the field map of the tracking offsets."""
    ids = result["heliostat"].values.tolist()
    offsets = result["tracking_offset"].values
    uncertainties = result["normal_uncertainty"].values
    texts = [
        findings.not_measured.get(name) or plus_minus(offset, uncertainty, "mrad")
        for name, offset, uncertainty in zip(ids, offsets, uncertainties, strict=True)
    ]
    limit = round_limit(offsets, findings.tracking_tolerance_mrad)
    scale = Scale(0, limit, "tracking offset [mrad]", "YlOrRd")
    return field_map(ids, mirror_outlines(result), offsets, texts, scale, unflown=unflown(result))


def _details(result: xr.Dataset) -> Section:
    """Return the section with a card for each of the first measured heliostats of the result."""
    measured = np.flatnonzero(result["reflexes"].values)
    shown = result.isel(heliostat=measured[:MOST_CARDS]).load()
    slopes = np.stack([shown["slope_x"], shown["slope_y"]])
    scale = diverging(slopes, "slope minus design [mrad]", _LEAST_SCALE_MRAD)
    cards = [_card(shown.isel(heliostat=index), scale) for index in range(shown.sizes["heliostat"])]
    note = (
        "Seen from the front; grey is not measured. Facets count from 0, row by row from the bottom"
        " left."
    )
    if len(measured) > MOST_CARDS:
        note += f" These are the {MOST_CARDS} with the largest offsets; result.nc holds all."
    return Section("Each heliostat", [FOCAL_LENGTHS, scale.legend(note), Cards(cards)])


def _card(heliostat: xr.Dataset, scale: Scale) -> Card:
    """Return the card of one heliostat, with its two slope maps and its main figures."""
    values = {str(name): data.values for name, data in heliostat.variables.items()}

    def offset(name: str) -> str:
        return plus_minus(values[name], values[f"{name}_uncertainty"], "mrad")

    canting = length(values["canting"])
    facts = [
        ("azimuth offset", offset("azimuth_offset")),
        ("elevation offset", offset("elevation_offset")),
        ("worst canting", f"{np.nanmax(canting):.2f} mrad, facet {np.nanargmax(canting)}"),
        *_focal_lengths(values),
        ("coverage", f"{values['coverage_grade']}, {values['reflexes']} reflexes"),
    ]
    maps = [scale.map(values[f"slope_{axis}"], f"slope in {axis}") for axis in "xy"]
    return Card(str(values["heliostat"]), maps, facts)


def _focal_lengths(values: dict[str, Array]) -> Iterator[tuple[str, str]]:
    """Yield a card's facts on the focal lengths, given one heliostat's variables."""
    best_fit = float(values["focal_length"])
    uncertainty = float(values["focal_length_uncertainty"])
    is_curved = abs(best_fit) > 2 * uncertainty
    text = (
        plus_minus(best_fit, uncertainty, "m", 1) if is_curved else "flat, within the uncertainty"
    )
    yield "best-fit focal length", text

    labels = {"design_focal_length": "if faultless", "canting_focal_length": "canted to"}
    for name, label in labels.items():
        metres = float(values.get(name, np.nan))  # results of earlier releases have neither
        if not np.isnan(metres):
            yield label, f"{metres:.1f} m" if np.isfinite(metres) else "flat"
