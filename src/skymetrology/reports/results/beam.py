"""The report and the table of a beam result: heliostats' spots of light on a white target.

A *frame* is one photo of one heliostat's spot, and the *centroid* is the centre of the spot's
light. A *tracking offset* is the angle between the mirror's measured and commanded normal.
"""

import math

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.image import AxesImage
from matplotlib.patches import Ellipse

from skymetrology.files.output import Columns
from skymetrology.findings.beam import BeamResult
from skymetrology.plant.frames import azimuth_elevation
from skymetrology.reports.page import Picture, Report, Section, Table, number_text
from skymetrology.reports.pictures import Scale, literal, new_figure, picture

# The report draws at most so many beams, the least certain, with so many in a row.
MOST_SHOWN = 24
IN_A_ROW = 4
# These numbers of beams fill rows of three better.
_IN_ROWS_OF_THREE = (5, 6, 9)
_BEAM_SCALE = Scale(0, 1, "light above the daylight, of the peak", "inferno")


def tables(result: xr.Dataset) -> dict[str, Columns]:
    """Return `beams.csv`, with a row for each frame.

    Its columns from id on are a table of measured orientations, as `fit-tracking` reads them.
    """
    skipped = BeamResult.of(result).skipped_photos
    names = result["frame"].values
    east, north, up = result["centroid"].values.round(4).T
    long_width, short_width = result["beam_width"].values.round(3).T
    commanded = np.degrees(azimuth_elevation(result["commanded_normal"].values)).round(5)
    measured = np.degrees(azimuth_elevation(result["normal"].values)).round(5)
    columns = {
        "frame": names,
        "status": [skipped.get(name, "measured") for name in names],
        "target": result["target"].values,
        "time": result["time"].values,
        "east_m": east,
        "north_m": north,
        "up_m": up,
        "centroid_uncertainty_m": result["centroid_uncertainty"].values.round(4),
        "radius_90_m": result["radius_90"].values.round(4),
        "long_width_m": long_width,
        "short_width_m": short_width,
        "direction_deg": result["beam_direction"].values.round(1),
        "id": result["heliostat"].values,
        "normal_azimuth_deg": commanded[0],
        "normal_elevation_deg": commanded[1],
        "measured_azimuth_deg": measured[0],
        "measured_elevation_deg": measured[1],
        "uncertainty_mrad": result["normal_uncertainty"].values.round(3),
    }
    return {"beams.csv": columns}


def report(result: xr.Dataset) -> Report:
    """Return the report: the beams' pictures, their centroids and any tracking offsets."""
    findings = BeamResult.of(result)
    right, up = result["centroid_on_target"].values.T
    table = {
        "frame": result["frame"].values,
        "target": result["target"].values,
        "right [m]": right,
        "up [m]": up,
        "± [m]": result["centroid_uncertainty"].values,
        "90 % within [m]": result["radius_90"].values,
    }
    headlines = [(f"{findings.measured} of {findings.frames}", "beams measured")]
    if result["normal"].notnull().any():
        table["heliostat"] = result["heliostat"].values
        table["tracking offset [mrad]"] = result["tracking_offset"].values
        table["± [mrad]"] = result["normal_uncertainty"].values
        offset = number_text(findings.tracking_offset_rms_mrad)
        uncertainty = number_text(findings.normal_uncertainty_rms_mrad)
        headlines.append((f"{offset} mrad", "tracking offset, RMS"))
        headlines.append((f"± {uncertainty} mrad", "uncertainty of an orientation"))
    explanation = (
        "Centroids from the target's middle, as the field sees it. beams.csv has them in the site"
        " frame too."
    )
    sections = [Section("Beams", [_beams(result)])] if findings.measured else []
    sections.append(Section("Centroids", [explanation, Table(table, decimals=3)]))
    return Report("Beams on the target", "", headlines, sections)


def _beams(result: xr.Dataset) -> Picture:
    """Draw the measured beams side by side. Of too many, it draws the least certain."""
    sigmas = result["centroid_uncertainty"].values
    measured = np.isfinite(sigmas).sum()
    least_certain_first = np.argsort(-sigmas, kind="stable")[:measured]
    shown = result.isel(frame=np.sort(least_certain_first[:MOST_SHOWN]))
    count = shown.sizes["frame"]
    columns = 3 if count in _IN_ROWS_OF_THREE else min(IN_A_ROW, count)
    rows = math.ceil(count / columns)

    row_height = 10.3 / max(columns, 3)  # in inches, so that the plots are about square
    figure = new_figure(0.9 + row_height * rows)
    for number in range(count):
        axes = figure.add_subplot(rows, columns, number + 1)
        image = _draw_beam(axes, shown.isel(frame=number))
        if number >= count - columns:
            axes.set_xlabel("right [m]")
        if number % columns == 0:
            axes.set_ylabel("up [m]")
    figure.colorbar(
        image, ax=figure.axes, label=_BEAM_SCALE.label, location="bottom", shrink=0.4, aspect=30
    )
    caption = "The beams on the target, each with its centroid and two standard deviations."
    if measured > count:
        caption += f" These are the {count} least certain."
    return picture(figure, caption)


def _draw_beam(axes: Axes, frame: xr.Dataset) -> AxesImage:
    """Draw one frame's beam on its target, with its centroid and its ellipse of ±2σ."""
    cells = frame.sizes["row"]
    x, y = np.outer(frame["target_size"].values, (np.arange(cells) + 0.5) / cells - 0.5)
    image = _BEAM_SCALE.show(axes, frame["beam"].values, x, y)

    centroid = frame["centroid_on_target"].values
    long_axis, short_axis = 4 * frame["beam_width"].values  # each width is one σ
    angle = frame["beam_direction"].item()
    axes.add_patch(
        Ellipse(tuple(centroid), long_axis, short_axis, angle=angle, fill=False, color="c")
    )
    axes.plot(*centroid, "+", color="deepskyblue", ms=12, mew=2)
    axes.set(title=literal(f"{frame['frame'].item()} {frame['heliostat'].item()}"), aspect="equal")
    return image
