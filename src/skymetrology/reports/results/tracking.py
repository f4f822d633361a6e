"""The report and the tables of `fit-tracking`.

A *model* is that command's result: the six faults of each heliostat's mount (see `plant.mount`). It
also gives three pointing errors: the present one, that which new offsets would leave, and that
which a correction of all six faults would leave. The *offsets* are two constants that the
controller adds to every azimuth and elevation.
"""

from collections.abc import Iterator
from typing import Any, get_args

import numpy as np
import xarray as xr
from matplotlib.ticker import MaxNLocator

from skymetrology.errors import counted
from skymetrology.files.output import Columns
from skymetrology.findings.commands import Commands
from skymetrology.findings.tracking import TrackingResult, Verdict, predicted
from skymetrology.numeric import Array
from skymetrology.plant.frames import azimuth_elevation, wrap
from skymetrology.plant.mount import FAULTS
from skymetrology.reports.page import (
    FieldMap,
    Picture,
    Report,
    Section,
    Table,
    number_text,
    plus_minus,
)
from skymetrology.reports.pictures import (
    Scale,
    field_map,
    literal,
    new_figure,
    picture,
    round_limit,
)
from skymetrology.reports.results.heliostat_actions import VALUATION, model_actions

# The model's three pointing errors, each with what the report calls it.
_ERRORS = {
    "error_before": "now",
    "error_with_offsets": "with new offsets",
    "error_after": "with the model",
}
# So many heliostats' names fit along a plot's axis.
MOST_NAMED = 60
# From so many heliostats on, the plot's dots are drawn small.
_CROWDED = 200
# The map's scale reaches at least this far, so that a good field is not drawn in full colour.
_LEAST_SCALE_MRAD = 1.0
_VERDICTS = (
    "New offsets, added to every azimuth and elevation, mend only the encoders' zeros. A heliostat"
    " needs a mechanic if they leave more than {:g} mrad and its controller cannot take the whole"
    " model, or if it does not repeat itself."
)


def tables(model: xr.Dataset) -> dict[str, Columns]:
    """Return `mounts.csv`, the most urgent heliostat first, and `measurements.csv`."""
    model = _ranked(model)
    mounts: dict[str, Any] = {
        "id": model["heliostat"].values,
        "verdict": model["verdict"].values,
        "orientations": model["orientations"].values,
    }
    for name in _ERRORS:
        mounts[f"{name}_mrad"] = model[name].values.round(3)
    for name, values, sigmas in _faults(model):
        mounts[f"{name}_mrad"] = values.round(3)
        mounts[f"{name}_uncertainty_mrad"] = sigmas.round(3)
    mounts |= _angle_columns("{}_offset_mrad", model["best_offsets"].values.round(3).T)
    mounts |= _angle_columns("next_{}_deg", model["next_orientation"].values.round().T)

    clockwise, upward = model["residual"].values.round(3).T
    measurements = {
        "id": model["measured_id"].values,
        "source": model["source"].values,
        "used": model["is_used"].values,
        **_angle_columns("normal_{}_deg", model["commanded"].values.round(5).T),
        "clockwise_miss_mrad": clockwise,
        "upward_miss_mrad": upward,
    }
    return {"mounts.csv": mounts, "measurements.csv": measurements}


def predictions(model: xr.Dataset, commands: Commands) -> Columns:
    """Return where each row's command leads, and what to command instead.

    A heliostat that the model lacks is blank, and so is a correction that is withheld.
    """
    wanted = commands.wanted
    normals, sigma = predicted(model, commands.ids, *wanted)
    # Each reached azimuth is given within half a turn of the wanted one.
    reached = wanted + wrap(azimuth_elevation(normals) - wanted)
    return {
        "id": commands.ids,
        **_angle_columns("normal_{}_deg", np.degrees(wanted).round(10)),
        **_angle_columns("predicted_{}_deg", np.degrees(reached).round(6)),
        **_angle_columns("{}_correction_mrad", (1e3 * (commands.corrected - wanted)).round(3)),
        **_angle_columns("corrected_{}_deg", np.degrees(commands.corrected).round(6)),
        "uncertainty_mrad": (1e3 * sigma).round(3),
        "corrected_miss_mrad": (1e3 * commands.miss).round(3),
    }


def report(model: xr.Dataset) -> Report:
    """Return the report: the pointing errors, what each heliostat needs, and its faults."""
    findings = TrackingResult.of(model)
    ranked = _ranked(model)
    span = "over a year" if findings.is_yearly else "about the measured orientations"
    caption = (
        f"Errors are those of the normal, as root mean squares {span}. A beam's is about twice as"
        " large."
    )
    errors: list[FieldMap | Picture] = [_map(model)] if "footprint" in model else []
    errors.append(_before_and_after(ranked, findings.tolerance_mrad, caption))
    explanation = _VERDICTS.format(findings.tolerance_mrad)
    sections = [
        Section("Pointing error", errors),
        Section("What each heliostat needs", [explanation, _needs_table(ranked), VALUATION]),
        _faults_section(ranked),
    ]
    headlines = [
        (f"{number_text(findings.error_before_mrad)} mrad", "pointing error now"),
        (f"{number_text(findings.error_with_offsets_mrad)} mrad", "with new offsets"),
        (f"{number_text(findings.error_after_mrad)} mrad", "with the model"),
        (f"{findings.verdicts['mechanic']} of {findings.heliostats}", "need a mechanic"),
    ]
    subtitle = f"From {counted(findings.measurements, 'measured orientation')}; errors {span}"
    files = {
        "mounts.csv": "for the control room and the mechanics",
        "measurements.csv": "what the fit leaves",
    }
    return Report(
        "Tracking models", subtitle, headlines, sections, actions=model_actions(model), files=files
    )


def _needs_table(model: xr.Dataset) -> Table:
    """Return a table of each heliostat's verdict, errors, new offsets and next measurement."""
    verdicts = [verdict.replace(" ", "\N{NO-BREAK SPACE}") for verdict in model["verdict"].values]
    next_orientations = [
        f"{azimuth:.0f}°, {elevation:.0f}° up"
        for azimuth, elevation in model["next_orientation"].values
    ]
    columns = {
        "heliostat": model["heliostat"].values,
        "needs": verdicts,
        "orientations": model["orientations"].values,
        **{f"{meaning} [mrad]": model[name].values for name, meaning in _ERRORS.items()},
        **_angle_columns("{} offset [mrad]", model["best_offsets"].values.T),
        "measure next at": next_orientations,
    }
    return Table(columns)


def _faults_section(model: xr.Dataset) -> Section:
    """Return the section that explains the six faults, and lists them for each heliostat."""
    names = [name.replace("_", " ") for name in FAULTS]
    meanings = Table({"fault": names, "meaning": FAULTS.values()})
    columns: dict[str, Any] = {"heliostat": model["heliostat"].values}
    for name, values, sigmas in _faults(model):
        texts = [plus_minus(value, sigma, "") for value, sigma in zip(values, sigmas, strict=True)]
        columns[f"{name.replace('_', ' ')} [mrad]"] = texts
    return Section("Faults of the mounts", [meanings, Table(columns)])


def _angle_columns(heading: str, angles: Array) -> dict[str, Any]:
    """Return azimuths and elevations (2, row) as two columns, named by a format string."""
    azimuths, elevations = angles
    return {heading.format("azimuth"): azimuths, heading.format("elevation"): elevations}


def _faults(model: xr.Dataset) -> Iterator[tuple[str, Array, Array]]:
    """Return each fault's name, with its values and uncertainties (heliostat,) in mrad."""
    variances = np.diagonal(model["mount_covariance"].values, axis1=1, axis2=2)
    return zip(FAULTS, model["mount"].values.T, np.sqrt(variances).T, strict=True)


def _ranked(model: xr.Dataset) -> xr.Dataset:
    """Return the model sorted by the urgency of the verdicts, and then by the present error."""
    urgency = [get_args(Verdict).index(verdict) for verdict in model["verdict"].values]
    return model.isel(heliostat=np.lexsort((-model["error_before"].values, np.array(urgency))))


def _before_and_after(model: xr.Dataset, tolerance: float, caption: str) -> Picture:
    """Draw each heliostat's three pointing errors, with the worst heliostat on the left."""
    order = np.argsort(-model["error_before"].values)
    ranks = np.arange(1, len(order) + 1)
    dot_size = 5 if len(order) < _CROWDED else 1
    figure = new_figure(3.4)
    axes = figure.subplots()
    for name, meaning in _ERRORS.items():
        axes.plot(ranks, model[name].values[order], "o", ms=dot_size, label=meaning)
    axes.axhline(tolerance, color="0.5", ls="--", lw=1, label="tolerance")
    axes.set(xlabel="heliostats, the worst first", ylabel="pointing error [mrad]", ylim=(0, None))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    if len(order) <= MOST_NAMED:
        axes.set_xticks(ranks, map(literal, model["heliostat"].values[order]), rotation=90)
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return picture(figure, caption)


def _map(model: xr.Dataset) -> FieldMap:
    """Return the field map of the present pointing errors."""
    ids = model["heliostat"].values.tolist()
    errors = model["error_before"].values
    verdicts = model["verdict"].values
    texts = [
        f"{error:.1f} mrad; {verdict}" for error, verdict in zip(errors, verdicts, strict=True)
    ]
    scale = Scale(0, round_limit(errors, _LEAST_SCALE_MRAD), "pointing error now [mrad]", "YlOrRd")
    return field_map(ids, model["footprint"].values, errors, texts, scale)
