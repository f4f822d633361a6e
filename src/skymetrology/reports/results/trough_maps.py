"""What all reports of a trough's shape share, whether it comes from photos or from points.

SDX is the mirror's slope deviation across the axis, and FDX the distance by which a reflected ray
misses the focal line. The intercept is the share of the reflected light that meets the tube.
"""

from typing import Any

import numpy as np
import xarray as xr

from skymetrology.files.output import Columns
from skymetrology.findings.places import Whereabouts
from skymetrology.findings.repairs import LEAST_GAIN, Instructions, Repairs
from skymetrology.findings.trough_figures import tube_offset
from skymetrology.findings.trough_shape import TroughModel
from skymetrology.numeric import Array
from skymetrology.reports.page import Picture, Section, Table, percent
from skymetrology.reports.pictures import Scale, diverging, new_figure, picture

# A report draws the maps of so many modules, the worst. The result's file has all.
MOST_DETAILS = 12
# It lists so many repairs, those that gain most.
MOST_REPAIRS = 20
# A scale of SDX reaches at least this far, so that a good mirror is not drawn in full colour.
LEAST_SDX_SCALE_MRAD = 2.0
_HISTOGRAM_BINS = 40


def panel_table(result: xr.Dataset) -> Columns:
    """Return the columns of `panel-results.csv`, with a row for each panel of each module."""
    ids = result["module"].values
    return {
        "id": np.repeat(ids, result.sizes["panel"]),
        "panel": np.tile(result["panel"].values, len(ids)),
        "panel_name": np.tile(result["panel_name"].values, len(ids)),
        **statistics(result, "panel_"),
        "intercept": result["panel_intercept"].values.round(5).ravel(),
        "gain": result["panel_gain"].values.round(5).ravel(),
    }


def sections(result: xr.Dataset) -> list[Section]:
    """Return the sections with the repairs, the table of modules and the worst modules' maps."""
    return [_repairs_section(result), *_module_sections(result)]


def _repairs_section(result: xr.Dataset) -> Section:
    """Return the mechanics' list of the repairs that gain most."""
    title = "For the mechanics: repairs"
    least = f"{100 * LEAST_GAIN:g} %"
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
        f"What a module's intercept would gain, for a {options.sunshape.capitalize()} sun at"
        f" {options.incidence_deg:g}° of incidence. The gains add up: they are taken in the order"
        " offset, alignment, tube, panels, each on top of those before. Repairs that gain under"
        f" {least} are left out."
    )
    if len(shown) < len(repairs):
        how += f" These are the best {len(shown)} of {len(repairs)}."
    return Section(title, [how, Table(columns)])


def _module_sections(result: xr.Dataset) -> list[Section]:
    """Return the table of all modules and the maps of the worst, the lowest intercept first."""
    order = np.argsort(result["intercept"].fillna(np.inf).values, kind="stable")
    figures = {
        "module": result["module"].values,
        "deviation of": _deviation_of(result),
        "intercept [%]": 100 * result["intercept"].values,
        "SDX RMS [mrad]": result["sdx_rms"].values,
        "SDX mean [mrad]": result["sdx_mean"].values,
        "FDX RMS [mm]": result["fdx_rms"].values,
        "largest tube offset [mm]": tube_offset(result),
        "tracking [mrad]": result["tracking_deviation"].values,
    }
    # A column of which nothing was measured is left out.
    modules: dict[str, Any] = {
        heading: values[order]
        for heading, values in figures.items()
        if values.dtype.kind != "f" or np.isfinite(values).any()
    }
    shares = result["measured_share"].values[order]
    modules["measured [%]"] = percent(shares)

    shown = result.isel(module=order[shares > 0][:MOST_DETAILS]).load()
    scale = diverging(shown["sdx"].values, "SDX [mrad]", LEAST_SDX_SCALE_MRAD)
    where = Whereabouts.of(shown)
    details = []
    for index in range(shown.sizes["module"]):
        end = where.toward(index, "+y")
        side = where.toward(index, "+x")
        bearings = f"The {end} end is on the right, and the {side} side on top."
        details.append(_module_picture(shown.isel(module=index), scale, bearings))
    note = (
        "The lowest intercept comes first. Positive SDX is too flat; grey is not measured. "
        "Panel '3 +x2' is the third from the left, and the second from the middle upward. "
        "result.nc holds every module's maps."
    )
    return [Section("Modules", [Table(modules)]), Section("Maps", [note, *details])]


def _deviation_of(result: xr.Dataset) -> Array:
    """Return what each module's SDX describes. It includes the tube unless that was located."""
    kinds = np.where(result.get("combined", 0), "mirror and tube", "mirror")
    return np.where(result["measured_share"] > 0, kinds, "–")


def statistics(result: xr.Dataset, prefix: str) -> dict[str, Array]:
    """Return the columns of SDX's mean, standard deviation and RMS.

    They are those of the modules with the ``prefix`` "", and those of all panels with "panel_".
    """
    mean, rms = (result[f"{prefix}sdx_{name}"].values.ravel() for name in ("mean", "rms"))
    spread = np.sqrt(np.maximum(rms**2 - mean**2, 0))
    return {
        "sdx_mean_mrad": mean.round(3),
        "sdx_std_mrad": spread.round(3),
        "sdx_rms_mrad": rms.round(3),
    }


def _module_picture(module: xr.Dataset, scale: Scale, bearings: str) -> Picture:
    """Draw a module's map with its histogram and, if the tube was located, the tube below it."""
    has_tube = bool(module["absorber_dx"].notnull().any())
    figure = new_figure(4.8 if has_tube else 3.7, fixed=True)
    # The axes are placed as (left, bottom, width, height), in shares of the figure.
    bottom = 0.34 if has_tube else 0.14
    height = 0.98 - bottom
    x, y, sdx = module["x"].values, module["y"].values, module["sdx"].values

    axes = figure.add_axes((0.07, bottom, 0.66, height))
    image = scale.show(axes, sdx.T, y, x)
    axes.set(ylabel="x [m]")
    figure.colorbar(image, figure.add_axes((0.745, bottom, 0.012, height)))

    histogram = figure.add_axes((0.83, bottom, 0.15, height))
    limits = scale.low, scale.high
    counts, edges = np.histogram(sdx[np.isfinite(sdx)].clip(*limits), _HISTOGRAM_BINS, limits)
    histogram.stairs(counts, edges, orientation="horizontal", fill=True, color="0.55")
    histogram.set(ylim=limits, xticks=[], yticks=[], ylabel=scale.label, xlabel="mirror area")

    if has_tube:
        tube = figure.add_axes((0.07, 0.1, 0.66, 0.17))
        tube.set(xlabel="y [m]", ylabel="tube [mm]", xlim=axes.get_xlim())
        tube.axhline(0, color="0.7", lw=0.8)
        for name in ("dx", "dz"):
            tube.plot(y, module[f"absorber_{name}"].values, label=name)
        tube.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    else:
        axes.set(xlabel="y [m]")
    return picture(figure, _caption(module, bearings))


def _caption(module: xr.Dataset, bearings: str) -> str:
    """Return the caption of a module's map. ``bearings`` says which way the map lies."""
    rms = float(module["sdx_rms"])
    intercept = float(module["intercept"])
    return (
        f"{module['module'].item()}: SDX of the {_deviation_of(module)} {rms:.2f} mrad RMS, "
        f"intercept {100 * intercept:.1f} %. {bearings}"
    )
