"""What the reports of all SDX results share, whether they come from photos or from points."""

from typing import Any

import numpy as np
import xarray as xr

from skymetrology.files.output import Columns
from skymetrology.findings.repairs import LEAST_GAIN, Instructions, Repairs
from skymetrology.findings.trough_figures import tube_offset
from skymetrology.findings.trough_shape import TroughModel
from skymetrology.numeric import Array
from skymetrology.reports.page import Picture, Section, Table, percent
from skymetrology.reports.pictures import Scale, diverging, new_figure, picture

MOST_DETAILS = 12
MOST_REPAIRS = 20


def panel_table(result: xr.Dataset) -> Columns:
    ids = result["module"].values
    panels: dict[str, Any] = {"id": np.repeat(ids, result.sizes["panel"])}
    panels |= {name: np.tile(result[name].values, len(ids)) for name in ("panel", "panel_name")}
    panels |= statistics(result, "panel_")
    panels |= {name: result[f"panel_{name}"].values.round(5).ravel() for name in ("intercept", "gain")}
    return panels


def sections(result: xr.Dataset) -> list[Section]:
    return [_repairs_section(result), *_module_sections(result)]


def _repairs_section(result: xr.Dataset) -> Section:
    title, least = "For the mechanics: repairs", f"{100 * LEAST_GAIN:g} %"
    repairs = Repairs.of(result)
    if not len(repairs):
        return Section(title, [f"No single repair would gain {least} of a module's light."])

    shown = repairs[:MOST_REPAIRS]
    instructions = Instructions(result)
    columns: Columns = {
        "module": result["module"].values[shown.module],
        "part": shown.parts(result),
        "intercept gained [%]": 100 * shown.gain,
        "where": instructions.places(shown),
        "what to do": instructions.tasks(shown),
    }
    options = TroughModel.of(result).evaluation
    how = (
        f"What a module's intercept would gain, for a {options.sunshape.capitalize()} sun at "
        f"{options.incidence_deg:g}° of incidence. The gains add up: they are taken in the order offset, "
        f"alignment, tube, panels, each on top of those before. Repairs that gain under {least} are left out."
    )
    if len(shown) < len(repairs):
        how += f" These are the best {len(shown)} of {len(repairs)}."
    return Section(title, [how, Table(columns)])


def _module_sections(result: xr.Dataset) -> list[Section]:
    order = np.argsort(result["intercept"].fillna(np.inf).values, kind="stable")
    worst = result[[name for name, data in result.data_vars.items() if "x" not in data.dims]].isel(module=order)
    modules = {
        "module": worst["module"].values,
        "deviation of": _deviation_of(worst),
        "intercept [%]": 100 * worst["intercept"].values,
        "SDX RMS [mrad]": worst["sdx_rms"].values,
        "SDX mean [mrad]": worst["sdx_mean"].values,
        "FDX RMS [mm]": worst["fdx_rms"].values,
        "largest tube offset [mm]": tube_offset(worst),
        "tracking [mrad]": worst["tracking_deviation"].values,
        "measured [%]": percent(worst["measured_share"].values),
    }
    shown = result.isel(module=order[result["measured_share"].values[order] > 0][:MOST_DETAILS]).load()
    scale = diverging(shown["sdx"].values, "SDX [mrad]", 2.0)
    details = [_module_picture(shown.isel(module=n), scale) for n in range(shown.sizes["module"])]
    note = "The lowest intercept comes first. Positive SDX is too flat; grey is not measured."
    note += " The maps folder holds every module."
    return [Section("Modules", [Table(modules)]), Section("Maps", [note, *details])]


def _deviation_of(result: xr.Dataset) -> Array:
    kinds = np.where(result.get("combined", 0), "mirror and tube", "mirror")
    return np.where(result["measured_share"] > 0, kinds, "–")


def statistics(result: xr.Dataset, prefix: str) -> dict[str, Array]:
    mean, rms = (result[f"{prefix}sdx_{name}"].values.ravel() for name in ("mean", "rms"))
    spread = np.sqrt(np.maximum(rms**2 - mean**2, 0))
    return {"sdx_mean_mrad": mean.round(3), "sdx_std_mrad": spread.round(3), "sdx_rms_mrad": rms.round(3)}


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
    facts = f"SDX of the {_deviation_of(module)} {float(module['sdx_rms']):.2f} mrad RMS"
    return picture(figure, f"{module['module'].item()}: {facts}, intercept {100 * float(module['intercept']):.1f} %.")
