"""The report and the tables of `locate-markers`."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.ticker import MaxNLocator

from skymetrology.files.output import Columns
from skymetrology.findings.markers import MarkerResult
from skymetrology.numeric import length
from skymetrology.plant.camera import PARAMETERS
from skymetrology.reports.page import Picture, Report, Section, Table
from skymetrology.reports.pictures import new_figure, picture

MOST_RAYS = 6000  # in a picture
MOST_LABELS = 60
_BARS = (
    "A misfit is the points' distance less the bar's length. The one left out comes from an"
    " adjustment without that bar, so it is the fair check."
)


def tables(result: xr.Dataset) -> dict[str, Columns]:
    points: dict[str, Any] = {"id": result["point"].values}
    for name, suffix in (("position", "m"), ("position_uncertainty", "uncertainty_m")):
        points |= {f"{axis}_{suffix}": result[name].sel(xyz=axis).values.round(6) for axis in "xyz"}
    return {"points.csv": points | {"rays": result["rays"].values, "kind": result["kind"].values}}


def report(result: xr.Dataset) -> Report:
    findings, photo, misses = (
        MarkerResult.of(result),
        result["ray_photo"].values,
        length(result["ray_miss"].values),
    )
    proviso = "" if findings.is_scaled else ", if the scale is right"
    headlines = [
        (f"{findings.corners} + {findings.round_targets}", "corners + round targets"),
        (
            f"{findings.photos_used} of {findings.photos_used + len(findings.skipped_photos)}",
            "photos placed",
        ),
        (f"{findings.residual_px:.2f} px", "residual, RMS per axis"),
        (f"± {findings.point_uncertainty_mm:.2f} mm", f"uncertainty of a point{proviso}"),
    ]
    photos = {"photo": result["photo"].values, "rays": np.bincount(photo)}
    photos["residual [px]"] = np.sqrt(np.bincount(photo, misses**2 / 2) / photos["rays"])
    lens = {
        "lens": PARAMETERS[:-1],
        "given": findings.given_lens,
        "held" if findings.lens_is_held else "found": findings.lens,
    }
    bars = [
        (
            f"{bar.from_id}–{bar.to_id}",
            f"{bar.length_m:.4f}",
            bar.misfit_mm,
            bar.misfit_left_out_mm,
            bar.problem or "",
        )
        for bar in findings.bars
    ]
    left_out = [
        *findings.skipped_photos.items(),
        *((f"point {n}", why) for n, why in findings.points_left_out.items()),
    ]
    headings = ("bar", "length [m]", "misfit [mm]", "left out [mm]", "problem")
    sections = [
        Section("Network", [_network(result, findings)]),
        Section(
            "Bars",
            (
                [_BARS, Table.of(headings, bars)]
                if bars
                else ["None was given, so the scale is unknown."]
            ),
        ),
        Section("Residuals", [_residuals(result, findings), Table(photos)]),
        Section("Lens", [Table(lens, 4)]),
        *[Section("Left out", [Table.of(("what", "why"), left_out)])] * bool(left_out),
    ]
    return Report("Markers from photos", f"Dictionary {findings.dictionary}", headlines, sections)


def _network(result: xr.Dataset, findings: MarkerResult) -> Picture:
    figure, xyz, lenses = (
        new_figure(9.0),
        result["position"].values,
        result["camera_position"].values,
    )
    space: Any = figure.add_subplot(5, 1, (1, 3), projection="3d")
    plan, sigma = (
        figure.add_subplot(5, 1, (4, 5)),
        1e3 * length(result["position_uncertainty"].values),
    )
    dots = plan.scatter(xyz[:, 1], xyz[:, 0], 10, sigma, cmap="viridis", vmin=0, lw=0)
    space.scatter(*xyz[:, [1, 0, 2]].T, s=5, c=dots.to_rgba(sigma), lw=0, depthshade=False)
    space.quiver(
        *lenses[:, [1, 0, 2]].T,
        *result["camera_axis"].values[:, [1, 0, 2]].T,
        length=np.ptp(xyz) / 15,
        color="0.4",
    )
    for bar in (bar for bar in findings.bars if np.isfinite(bar.misfit_mm)):
        ends = result["position"].sel(point=[bar.from_id, bar.to_id]).values[:, [1, 0, 2]]
        space.plot(*ends.T, color="firebrick", lw=1)
        plan.plot(*ends[:, :2].T, color="firebrick", lw=1)
    firsts = np.flatnonzero((result["kind"].values == "corner") & (result["point"].values % 4 == 0))
    is_crowded = np.tril(
        length(xyz[firsts, None, :2] - xyz[firsts, :2]) < np.ptp(xyz) / 25, -1
    ).any(1)
    for index in firsts[~is_crowded] if len(firsts) <= MOST_LABELS else ():
        place = xyz[index, 1], xyz[index, 0]
        plan.annotate(
            str(result["point"].values[index]), place, (3, 3), textcoords="offset points", size=7
        )
    space.set(xlabel="y [m]", ylabel="x [m]", zlabel="z [m]")
    space.set_box_aspect(
        np.ptp(np.vstack([xyz, lenses]), axis=0)[[1, 0, 2]].clip(0.1 * np.ptp(xyz)), zoom=1.1
    )
    for axes in (space, plan):
        axes.invert_yaxis()
        axes.yaxis.set_major_locator(MaxNLocator(5))
    space.zaxis.set_major_locator(MaxNLocator(4))
    plan.set(xlabel="y [m]", ylabel="x [m]", aspect="equal")
    figure.colorbar(dots, ax=plan, label="uncertainty [mm]")
    return picture(
        figure,
        "Arrows are photos, and red lines bars. Below, from +z, with the ids of markers' first"
        " corners.",
    )


def _residuals(result: xr.Dataset, findings: MarkerResult) -> Picture:
    figure, some = (
        new_figure(3.4),
        result.isel(ray=slice(None, None, result.sizes["ray"] // MOST_RAYS + 1)),
    )
    pixels, misses, reach = (
        some["ray_pixel"].values,
        some["ray_miss"].values,
        4 * findings.residual_px,
    )
    where, spread = figure.subplots(1, 2, width_ratios=(3, 2))
    dots = where.scatter(*pixels.T, 4, length(misses), cmap="YlOrRd", vmin=0, vmax=reach, lw=0)
    where.set(xlabel="column", ylabel="row", aspect="equal")
    where.invert_yaxis()
    figure.colorbar(dots, label="residual [px]", shrink=0.8)
    spread.xaxis.set_major_locator(MaxNLocator(4, prune="both"))
    spread.hist(misses.ravel(), 41, range=(-reach, reach), color="#3b76af")
    spread.set(xlabel="residual per axis [px]", yticks=[])
    text = (
        "A pattern over the picture would betray the lens. Rays rejected as false:"
        f" {findings.rejected_rays}."
    )
    return picture(figure, text)
