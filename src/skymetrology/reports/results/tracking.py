"""The report and the tables of a tracking fit."""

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
from skymetrology.reports.page import Picture, Report, Section, Table, number_text, plus_minus
from skymetrology.reports.pictures import (
    Scale,
    field_map,
    literal,
    new_figure,
    picture,
    round_limit,
)
from skymetrology.reports.results.heliostat_actions import VALUATION, model_actions

_ERRORS = {
    "error_before": "now",
    "error_with_offsets": "with new offsets",
    "error_after": "with the model",
}
MOST_NAMED = 60  # along an axis
_VERDICTS = (
    "New offsets, added to every azimuth and elevation, mend only the encoders' zeros. A heliostat"
    " needs a mechanic if they leave more than {:g} mrad and its controller cannot take the whole"
    " model, or if it does not repeat itself."
)


def tables(model: xr.Dataset) -> dict[str, Columns]:
    model = _ranked(model)
    mounts: dict[str, Any] = {"id": model["heliostat"].values}
    mounts |= {name: model[name].values for name in ("verdict", "orientations")}
    mounts |= {f"{name}_mrad": model[name].values.round(3) for name in _ERRORS}
    for name, values, sigma in zip(
        FAULTS, model["mount"].values.round(3).T, _sigma(model).round(3).T, strict=True
    ):
        mounts |= {f"{name}_mrad": values, f"{name}_uncertainty_mrad": sigma}
    mounts |= _pair("{}_offset_mrad", model["best_offsets"].values.round(3).T)
    mounts |= _pair("next_{}_deg", model["next_orientation"].values.round().T)
    measurements = {
        "id": model["measured_id"].values,
        "source": model["source"].values,
        "used": model["is_used"].values,
    }
    measurements |= _pair("normal_{}_deg", model["commanded"].values.round(5).T)
    measurements |= dict(
        zip(
            ("clockwise_miss_mrad", "upward_miss_mrad"),
            model["residual"].values.round(3).T,
            strict=True,
        )
    )
    return {"mounts.csv": mounts, "measurements.csv": measurements}


def predictions(model: xr.Dataset, commands: Commands) -> Columns:
    """Return where each row's command leads, and what to command instead.

    A heliostat that the model lacks is blank, and so is a correction that is withheld.
    """
    wanted = commands.wanted
    normals, sigma = predicted(model, commands.ids, *wanted)
    reached = wanted + wrap(azimuth_elevation(normals) - wanted)
    return {
        "id": commands.ids,
        **_pair("normal_{}_deg", np.degrees(wanted).round(10)),
        **_pair("predicted_{}_deg", np.degrees(reached).round(6)),
        **_pair("{}_correction_mrad", (1e3 * (commands.corrected - wanted)).round(3)),
        **_pair("corrected_{}_deg", np.degrees(commands.corrected).round(6)),
        "uncertainty_mrad": (1e3 * sigma).round(3),
        "corrected_miss_mrad": (1e3 * commands.miss).round(3),
    }


def report(model: xr.Dataset) -> Report:
    findings, ranked = TrackingResult.of(model), _ranked(model)
    ids, over = (
        ranked["heliostat"].values,
        ("over a year" if findings.is_yearly else "about the measured orientations"),
    )
    ranking: dict[str, Any] = {
        "heliostat": ids,
        "needs": [
            verdict.replace(" ", "\N{NO-BREAK SPACE}") for verdict in ranked["verdict"].values
        ],
        "orientations": ranked["orientations"].values,
    }
    ranking |= {f"{meaning} [mrad]": ranked[name].values for name, meaning in _ERRORS.items()}
    ranking |= _pair("{} offset [mrad]", ranked["best_offsets"].values.T)
    ranking["measure next at"] = [
        f"{a:.0f}°, {e:.0f}° up" for a, e in ranked["next_orientation"].values
    ]
    faults = {
        f"{name.replace('_', ' ')} [mrad]": [
            plus_minus(*one, "") for one in zip(values, sigma, strict=True)
        ]
        for name, values, sigma in zip(
            FAULTS, ranked["mount"].values.T, _sigma(ranked).T, strict=True
        )
    }
    meanings = Table(
        {"fault": [name.replace("_", " ") for name in FAULTS], "meaning": FAULTS.values()}
    )
    errors = (
        f"Errors are those of the normal, as root mean squares {over}. A beam's is about twice as"
        " large."
    )
    sections = [
        Section(
            "Pointing error",
            [*_map(model), _before_and_after(ranked, findings.tolerance_mrad, errors)],
        ),
        Section(
            "What each heliostat needs",
            [_VERDICTS.format(findings.tolerance_mrad), Table(ranking), VALUATION],
        ),
        Section("Faults of the mounts", [meanings, Table({"heliostat": ids, **faults})]),
    ]
    headlines = [
        (f"{number_text(findings.error_before_mrad)} mrad", "pointing error now"),
        (f"{number_text(findings.error_with_offsets_mrad)} mrad", "with new offsets"),
        (f"{number_text(findings.error_after_mrad)} mrad", "with the model"),
        (f"{findings.verdicts['mechanic']} of {findings.heliostats}", "need a mechanic"),
    ]
    subtitle = f"From {counted(findings.measurements, 'measured orientation')}; errors {over}"
    files = {
        "mounts.csv": "for the control room and the mechanics",
        "measurements.csv": "what the fit leaves",
    }
    return Report(
        "Tracking models", subtitle, headlines, sections, actions=model_actions(model), files=files
    )


def _pair(heading: str, values: Array) -> dict[str, Any]:
    return {
        heading.format(angle): own
        for angle, own in zip(("azimuth", "elevation"), values, strict=True)
    }


def _sigma(model: xr.Dataset) -> Array:
    return np.asarray(np.sqrt(np.diagonal(model["mount_covariance"].values, 0, 1, 2)))


def _ranked(model: xr.Dataset) -> xr.Dataset:
    urgency = [get_args(Verdict).index(verdict) for verdict in model["verdict"].values]
    return model.isel(heliostat=np.lexsort((-model["error_before"].values, np.array(urgency))))


def _before_and_after(model: xr.Dataset, tolerance: float, caption: str) -> Picture:
    figure, order = new_figure(3.4), np.argsort(-model["error_before"].values)
    axes = figure.subplots()
    for name, meaning in _ERRORS.items():
        axes.plot(
            np.arange(1, len(order) + 1),
            model[name].values[order],
            "o",
            ms=5 if len(order) < 200 else 1,
            label=meaning,
        )
    axes.axhline(tolerance, color="0.5", ls="--", lw=1, label="tolerance")
    axes.set(xlabel="heliostats, the worst first", ylabel="pointing error [mrad]", ylim=(0, None))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    if len(order) <= MOST_NAMED:
        axes.set_xticks(
            np.arange(1, len(order) + 1),
            map(literal, model["heliostat"].values[order]),
            rotation=90,
        )
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return picture(figure, caption)


def _map(model: xr.Dataset) -> list[Any]:
    if "footprint" not in model:
        return []
    errors = model["error_before"].values
    texts = [
        f"{error:.1f} mrad; {verdict}"
        for error, verdict in zip(errors, model["verdict"].values, strict=True)
    ]
    scale = Scale(0, round_limit(errors, 1.0), "pointing error now [mrad]", "YlOrRd")
    return [
        field_map(
            model["heliostat"].values.tolist(), model["footprint"].values, errors, texts, scale
        )
    ]
