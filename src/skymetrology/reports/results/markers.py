"""The report and the tables of `locate-markers`.

A *ray* is one sighting of a point in one photo, and its *miss* is its residual in pixels.

The points are the corners of coded markers, and round targets. A *bar* is a known distance between
two points, which gives the scale. The *network* is all points and photos together, and the *plan*
is its view from above.
"""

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

# A plot shows a sample of at most so many rays.
MOST_RAYS = 6000
# With more coded markers than this, the plan shows no ids.
MOST_LABELS = 60
# As shares of the network's size: the least distance between two ids, the length of a photo's
# arrow, and the least side of the 3D box.
_LABEL_SPACING = 1 / 25
_ARROW_LENGTH = 1 / 15
_LEAST_BOX_SIDE = 0.1
# The plots of residuals reach so many times their RMS.
_RESIDUAL_REACH = 4
# The markers usually lie on a trough module, which is long in y. So that it fills a wide picture,
# the plots take the axes in the order y, x, z.
_YXZ = [1, 0, 2]
_BARS = (
    "A misfit is the points' distance less the bar's length. The one left out comes from an"
    " adjustment without that bar, so it is the fair check."
)


def tables(result: xr.Dataset) -> dict[str, Columns]:
    """Return `points.csv`: each point's position and uncertainty in metres, its rays and kind."""
    points: dict[str, Any] = {"id": result["point"].values}
    for name, suffix in (("position", "m"), ("position_uncertainty", "uncertainty_m")):
        points |= {f"{axis}_{suffix}": result[name].sel(xyz=axis).values.round(6) for axis in "xyz"}
    return {"points.csv": points | {"rays": result["rays"].values, "kind": result["kind"].values}}


def report(result: xr.Dataset) -> Report:
    """Return the report on the network of points and photos, the bars, residuals and lens."""
    findings = MarkerResult.of(result)
    proviso = "" if findings.is_scaled else ", if the scale is right"
    photo_count = findings.photos_used + len(findings.skipped_photos)
    headlines = [
        (f"{findings.corners} + {findings.round_targets}", "corners + round targets"),
        (f"{findings.photos_used} of {photo_count}", "photos placed"),
        (f"{findings.residual_px:.2f} px", "residual, RMS per axis"),
        (f"± {findings.point_uncertainty_mm:.2f} mm", f"uncertainty of a point{proviso}"),
    ]
    lens = {
        "lens": PARAMETERS[:-1],  # all but the shutter's readout time
        "given": findings.given_lens,
        "held" if findings.lens_is_held else "found": findings.lens,
    }
    sections = [
        Section("Network", [_network(result, findings)]),
        _bars_section(findings),
        Section("Residuals", [_residuals(result, findings), _photo_table(result)]),
        Section("Lens", [Table(lens, decimals=4)]),
    ]
    left_out = list(findings.skipped_photos.items())
    left_out += [(f"point {point}", why) for point, why in findings.points_left_out.items()]
    if left_out:
        sections.append(Section("Left out", [Table.of(("what", "why"), left_out)]))
    return Report("Markers from photos", f"Dictionary {findings.dictionary}", headlines, sections)


def _bars_section(findings: MarkerResult) -> Section:
    """Return the section on how well the points fit the reference bars' lengths."""
    if not findings.bars:
        return Section("Bars", ["None was given, so the scale is unknown."])
    headings = ("bar", "length [m]", "misfit [mm]", "left out [mm]", "problem")
    rows = [
        (
            f"{bar.from_id}–{bar.to_id}",
            f"{bar.length_m:.4f}",
            bar.misfit_mm,
            bar.misfit_left_out_mm,
            bar.problem or "",
        )
        for bar in findings.bars
    ]
    return Section("Bars", [_BARS, Table.of(headings, rows)])


def _photo_table(result: xr.Dataset) -> Table:
    """Return a table of each photo's number of rays, and their RMS residual per axis."""
    photo_of_ray = result["ray_photo"].values
    squares_per_axis = length(result["ray_miss"].values) ** 2 / 2
    rays = np.bincount(photo_of_ray)
    residuals = np.sqrt(np.bincount(photo_of_ray, squares_per_axis) / rays)
    return Table({"photo": result["photo"].values, "rays": rays, "residual [px]": residuals})


def _network(result: xr.Dataset, findings: MarkerResult) -> Picture:
    """Draw the points, the photos and the bars in space, and below that the points from above."""
    points = result["position"].values[:, _YXZ]
    cameras = result["camera_position"].values[:, _YXZ]
    camera_axes = result["camera_axis"].values[:, _YXZ]
    sigmas_mm = 1e3 * length(result["position_uncertainty"].values)
    size = np.ptp(points)

    figure = new_figure(9.0)
    space: Any = figure.add_subplot(5, 1, (1, 3), projection="3d")
    plan = figure.add_subplot(5, 1, (4, 5))
    dots = plan.scatter(points[:, 0], points[:, 1], s=10, c=sigmas_mm, cmap="viridis", vmin=0, lw=0)
    space.scatter(*points.T, s=5, c=dots.to_rgba(sigmas_mm), lw=0, depthshade=False)
    space.quiver(*cameras.T, *camera_axes.T, length=_ARROW_LENGTH * size, color="0.4")
    for bar in findings.bars:
        if np.isfinite(bar.misfit_mm):
            ends = result["position"].sel(point=[bar.from_id, bar.to_id]).values[:, _YXZ]
            space.plot(*ends.T, color="firebrick", lw=1)
            plan.plot(*ends[:, :2].T, color="firebrick", lw=1)
    for index in _labelled_corners(result, _LABEL_SPACING * size):
        name = str(result["point"].values[index])
        plan.annotate(name, tuple(points[index, :2]), (3, 3), textcoords="offset points", size=7)

    space.set(xlabel="y [m]", ylabel="x [m]", zlabel="z [m]")
    box_sides = np.ptp(np.vstack([points, cameras]), axis=0)
    space.set_box_aspect(box_sides.clip(_LEAST_BOX_SIDE * size), zoom=1.1)
    for axes in (space, plan):
        axes.invert_yaxis()  # swapping x and y has mirrored the picture, which this undoes
        axes.yaxis.set_major_locator(MaxNLocator(5))
    space.zaxis.set_major_locator(MaxNLocator(4))
    plan.set(xlabel="y [m]", ylabel="x [m]", aspect="equal")
    figure.colorbar(dots, ax=plan, label="uncertainty [mm]")
    caption = (
        "Arrows are photos, and red lines bars. Below, from +z, with the ids of markers' first"
        " corners."
    )
    return picture(figure, caption)


def _labelled_corners(result: xr.Dataset, spacing: float) -> list[int]:
    """Return the indices of the markers' first corners that have room for their id on the plan."""
    # A corner's id is 4 times its marker's number, plus 0 to 3.
    is_first_corner = (result["kind"].values == "corner") & (result["point"].values % 4 == 0)
    corners = np.flatnonzero(is_first_corner)
    if len(corners) > MOST_LABELS:
        return []
    xy = result["position"].values[corners, :2]
    is_close = length(xy[:, None] - xy) < spacing
    is_close_to_earlier = np.tril(is_close, -1).any(1)
    return list(corners[~is_close_to_earlier])


def _residuals(result: xr.Dataset, findings: MarkerResult) -> Picture:
    """Draw where in the picture the residuals lie, and their histogram."""
    sample = result.isel(ray=slice(None, None, result.sizes["ray"] // MOST_RAYS + 1))
    columns, rows = sample["ray_pixel"].values.T
    misses = sample["ray_miss"].values
    reach = _RESIDUAL_REACH * findings.residual_px

    figure = new_figure(3.4)
    in_picture, histogram = figure.subplots(1, 2, width_ratios=(3, 2))
    dots = in_picture.scatter(
        columns, rows, s=4, c=length(misses), cmap="YlOrRd", vmin=0, vmax=reach, lw=0
    )
    in_picture.set(xlabel="column", ylabel="row", aspect="equal")
    in_picture.invert_yaxis()
    figure.colorbar(dots, label="residual [px]", shrink=0.8)
    histogram.xaxis.set_major_locator(MaxNLocator(4, prune="both"))
    histogram.hist(misses.ravel(), bins=41, range=(-reach, reach), color="#3b76af")
    histogram.set(xlabel="residual per axis [px]", yticks=[])
    caption = (
        "A pattern over the picture would betray the lens. Rays rejected as false:"
        f" {findings.rejected_rays}."
    )
    return picture(figure, caption)
