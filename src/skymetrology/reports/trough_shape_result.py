"""The report, the tables and the exports of a trough shape result."""

import io
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from skymetrology.errors import counted, listing
from skymetrology.files.output import Columns, file_name
from skymetrology.files.results import summary_of
from skymetrology.numeric import Array
from skymetrology.reports import flight
from skymetrology.reports.page import Picture, Report, Section, Table, number_text
from skymetrology.reports.pictures import Scale, diverging, field_map, new_figure, picture, round_limit

MOST_DETAILS = 12
MOST_REPAIRS = 20
WORTH_REPAIR = 0.002  # of a module's intercept
UNHEALTHY_MRAD = 0.5  # between the band's edges; good measurements stay near 0.05, poor ones reach 2 to 3
THIN_SHARE = 0.8
HISTOGRAM_MRAD = np.arange(-12, 12.1, 0.5)


def tables(result: xr.Dataset) -> dict[str, Columns]:
    ids, reasons = result["module"].values, summary_of(result)["not_measured"]
    combined = summary_of(result)["combined_deviation"]
    status = [
        f"not measured: {reasons[n]}" if n in reasons else "combined deviation" if n in combined else "measured"
        for n in ids
    ]
    modules: dict[str, Any] = {"id": ids, "status": status, **_statistics(result, "")}
    modules |= {
        "fdx_rms_mm": result["fdx_rms"].values.round(2),
        "absorber_offset_largest_mm": _tube_offset(result).round(2),
    }
    modules |= {"tracking_deviation_mrad": result["tracking_deviation"].values.round(2)}
    modules |= {
        name: result[name].values.round(4) for name in ("intercept", "absorber_gain", "tracking_gain", "measured_share")
    }
    panels: dict[str, Any] = {"id": np.repeat(ids, result.sizes["panel"])}
    panels |= {name: np.tile(result[name].values, len(ids)) for name in ("panel", "panel_name")}
    panels |= _statistics(result, "panel_")
    panels |= {name: result[f"panel_{name}"].values.round(5).ravel() for name in ("intercept", "gain")}
    return {"module-results.csv": modules, "panel-results.csv": panels, "repairs.csv": _repairs(result)}


def exports(result: xr.Dataset) -> Iterator[tuple[str, bytes]]:
    """Each measured module's maps as CSV (a row per y, a column per x), its panels' histograms, and a MATLAB file."""
    from scipy.io import savemat

    for index in np.flatnonzero(result["measured_share"].values):
        one = result.isel(module=index)
        stem = f"maps/{file_name(str(one['module'].item()))}"
        names = [name for name, data in one.data_vars.items() if "y" in data.dims]
        for name in {"sdx", "sdy", "fdx"} & set(names):
            yield f"{stem}-{name}.csv", map_csv(one[name])
        sdx, panels = one["sdx"].values, one["panel_of_cell"].values
        counts = [
            np.histogram(sdx[panels == n].clip(*HISTOGRAM_MRAD[[0, -1]]), HISTOGRAM_MRAD)[0]
            for n in one["panel"].values
        ]
        header = ",".join(["panel", *(f"{low:g} to {low + 0.5:g} mrad" for low in HISTOGRAM_MRAD[:-1])]).replace(
            ",-", ",from -"
        )
        rows = [",".join(map(str, [n, *row])) for n, row in enumerate(counts)]
        yield f"{stem}-histograms.csv", "\n".join([header, *rows, ""]).encode()
        file = io.BytesIO()
        savemat(file, {f"{name}_{one[name].units}".removesuffix("_1"): one[name].values for name in ("x", "y", *names)})
        yield f"{stem}.mat", file.getvalue()


def map_csv(cells: xr.DataArray, decimals: int = 3) -> bytes:
    rows, columns = (cells[name].values for name in cells.dims)
    line = "%.4f" + f",%.{decimals}f" * len(columns) + "\n"
    header = "{}_m \\ {}_m".format(*cells.dims) + (",%.4f" * len(columns)) % tuple(columns) + "\n"
    body = (line * len(rows)) % tuple(np.column_stack([rows, cells.values]).ravel().tolist())
    return (header + body.replace("nan", "")).encode()


def report(result: xr.Dataset) -> Report:
    summary = summary_of(result)
    sections = [
        Section("Field map", [_field_map(result, summary)]),
        *shape_sections(result),
        Section("Uncertainty budget", [_BUDGET_NOTE, budget_table(summary["uncertainty_budget_mrad"])]),
        flight.photos_section(summary),
    ]
    headlines = [
        *shape_headlines(summary),
        (f"± {number_text(summary['sdx_uncertainty_mrad'])} mrad", "uncertainty of a cell"),
    ]
    attention = [*shape_attention(result), *flight.photos_attention(summary)]
    return Report("Trough shape", flight.flown_on(summary), headlines, attention, sections)


_BUDGET_NOTE = (
    "For one cell of the SDX maps. The lens calibration is taken as exact unless it was self-calibrated. "
    "SDY, the slope along "
    "the axis, cannot be seen this way; it matters about a tenth as much as SDX."
)


def budget_table(budget: Mapping[str, float | None]) -> Table:
    values = np.array(list(budget.values()), float)
    shares = [number_text(share, 0) + " %" for share in 100 * values**2 / (values**2).sum()]
    return Table({"cause": list(budget), "standard deviation [mrad]": values, "share of the variance": shares}, 3)


def shape_headlines(summary: Mapping[str, Any]) -> list[tuple[str, str]]:
    meaning = "combined deviation, RMS" if summary["combined_deviation"] else "slope deviation SDX, RMS"
    return [
        (f"{summary['measured']} of {summary['modules']}", "modules measured"),
        (f"{number_text(summary['sdx_rms_mrad'])} mrad", meaning),
        (f"{number_text(summary['intercept'] and 100 * summary['intercept'], 1)} %", "intercept factor"),
    ]


def shape_attention(result: xr.Dataset) -> Iterator[str]:
    summary, ids = summary_of(result), result["module"].values
    yield from flight.not_measured(summary["not_measured"], "module")
    if summary["combined_deviation"]:
        yield (
            f"The tube of {listing(summary['combined_deviation'])} was not located, which takes oblique "
            "photos from near by. "
            "Their maps show the combined deviation of mirror and absorber, not the mirror's shape alone."
        )
    if "panel_reversed" in result and len(places := np.argwhere(result["panel_reversed"].values)):
        panels = listing(f"{ids[module]} panel {result['panel_name'].values[panel]}" for module, panel in places)
        yield f"The shape of {panels} is that of a panel mounted the wrong way round."
    repairs = _repairs(result)
    if worth := [
        f"{m} {part} (+{100 * gain:.1f} %)"
        for m, part, gain in zip(*repairs.values(), strict=True)
        if gain > WORTH_REPAIR
    ]:
        yield f"The repairs that would gain the most intercept: {listing(worth, 4)}."
    offsets, limit = _tube_offset(result), 1e3 * summary["evaluation"]["absorber_tolerance_m"]
    if names := [f"{name} ({offset:.1f} mm)" for name, offset in zip(ids, offsets, strict=True) if offset > limit]:
        yield (
            f"The absorber is more than {limit:g} mm off the focal line in {counted(len(names), 'module')}: "
            f"{listing(names)}."
        )
    share = result["measured_share"].values
    if len(thin := ids[(share > 0) & (share < THIN_SHARE)]):
        yield (
            f"Less than {100 * THIN_SHARE:.0f} % of {listing(thin)} was measured; their figures hold for that "
            "part only."
        )
    if "edge_difference" in result and len(doubtful := ids[np.abs(result["edge_difference"].values) > UNHEALTHY_MRAD]):
        yield (
            f"The band's two edges disagree by more than {UNHEALTHY_MRAD} mrad on {listing(doubtful)}. "
            "Check absorber_diameter_m, and the photos for overexposure."
        )


def shape_sections(result: xr.Dataset) -> list[Section]:
    options, repairs = summary_of(result)["evaluation"], _repairs(result)
    top = {key: list(values)[:MOST_REPAIRS] for key, values in repairs.items()}
    ranking = Table({"module": top["id"], "part": top["part"], "intercept gained [%]": 100 * np.array(top["gain"])})
    how = (
        "What a module's intercept would gain if this part were perfect, for a "
        f"{options['sunshape'].capitalize()} sun at "
        f"{options['incidence_deg']:g}° of incidence. Panel '3 +x2' is in the third row from −y, and the "
        "second from the vertex toward +x."
    )
    order = np.argsort(result["intercept"].fillna(np.inf).values, kind="stable")
    worst = result[[name for name, data in result.data_vars.items() if "x" not in data.dims]].isel(module=order)
    modules = {
        "module": worst["module"].values,
        "intercept [%]": 100 * worst["intercept"].values,
        "SDX RMS [mrad]": worst["sdx_rms"].values,
        "SDX mean [mrad]": worst["sdx_mean"].values,
        "FDX RMS [mm]": worst["fdx_rms"].values,
        "largest tube offset [mm]": _tube_offset(worst),
        "tracking [mrad]": worst["tracking_deviation"].values,
        "measured [%]": (100 * worst["measured_share"].values).round().astype(int),
    }
    shown = result.isel(module=order[result["measured_share"].values[order] > 0][:MOST_DETAILS])
    scale = diverging(shown["sdx"].values, "SDX [mrad]", 2.0)
    details = [_module_picture(shown.isel(module=n), scale) for n in range(shown.sizes["module"])]
    note = (
        "The lowest intercept comes first. Positive SDX is too flat; grey is not measured. The maps folder holds "
        "every module."
    )
    return [Section("Repairs", [how, ranking]), Section("Modules", [Table(modules)]), Section("Maps", [note, *details])]


def _statistics(result: xr.Dataset, prefix: str) -> dict[str, Array]:
    mean, rms = (result[f"{prefix}sdx_{name}"].values.ravel() for name in ("mean", "rms"))
    spread = np.sqrt(np.maximum(rms**2 - mean**2, 0))
    return {"sdx_mean_mrad": mean.round(3), "sdx_std_mrad": spread.round(3), "sdx_rms_mrad": rms.round(3)}


def _tube_offset(result: xr.Dataset) -> Array:
    return np.asarray(np.fmax.reduce(np.hypot(result["absorber_dx"].values, result["absorber_dz"].values), axis=-1))


def _repairs(result: xr.Dataset) -> dict[str, Array]:
    parts = np.array([*(f"panel {name}" for name in result["panel_name"].values), "absorber", "tracking"])
    gains = np.column_stack([result[f"{name}_gain"].values for name in ("panel", "absorber", "tracking")])
    module, part = np.nonzero(gains > 1e-5)
    order = np.argsort(-gains[module, part], kind="stable")
    return {
        "id": result["module"].values[module[order]],
        "part": parts[part[order]],
        "gain": gains[module, part][order].round(5),
    }


def _field_map(result: xr.Dataset, summary: Mapping[str, Any]) -> Any:
    ids, loss = result["module"].values.tolist(), 100 * (1 - result["intercept"].values)
    texts = [
        summary["not_measured"].get(name) or f"intercept {100 - lost:.1f} %, SDX {rms:.2f} mrad RMS"
        for name, lost, rms in zip(ids, loss, result["sdx_rms"].values, strict=True)
    ]
    scale = Scale(0, round_limit(loss, 2.0), "light that misses the tube [%]", "YlOrRd")
    return field_map(ids, result["footprint"].values, loss, texts, scale)


def _module_picture(module: xr.Dataset, scale: Scale) -> Picture:
    figure = new_figure(4.8, fixed=True)
    x, y, sdx = module["x"].values, module["y"].values, module["sdx"].values
    axes = figure.add_axes((0.07, 0.34, 0.66, 0.64))
    image = scale.show(axes, sdx.T, y, x)
    axes.set(ylabel="x [m]")
    figure.colorbar(image, figure.add_axes((0.745, 0.36, 0.012, 0.6)))
    histogram = figure.add_axes((0.83, 0.36, 0.15, 0.6))
    counts, edges = np.histogram(sdx[np.isfinite(sdx)].clip(scale.low, scale.high), 40, (scale.low, scale.high))
    histogram.stairs(counts, edges, orientation="horizontal", fill=True, color="0.55")
    histogram.set(ylim=(scale.low, scale.high), xticks=[], yticks=[], ylabel=scale.label, xlabel="mirror area")
    tube = figure.add_axes((0.07, 0.1, 0.66, 0.17))
    tube.set(xlabel="y [m]", ylabel="tube [mm]", xlim=axes.get_xlim())
    if module["absorber_dx"].notnull().any():
        tube.axhline(0, color="0.7", lw=0.8)
        for name in ("dx", "dz"):
            tube.plot(y, module[f"absorber_{name}"].values, label=name)
        tube.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    else:
        tube.text(0.5, 0.5, "the absorber was not measured", ha="center", va="center", transform=tube.transAxes)
        tube.set(yticks=[])
    facts = f"SDX {float(module['sdx_rms']):.2f} mrad RMS, intercept {100 * float(module['intercept']):.1f} %"
    return picture(figure, f"{module['module'].item()}: {facts}.")
