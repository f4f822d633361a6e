"""The report and the table of a beam result."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.patches import Ellipse

from skymetrology.files.output import Columns
from skymetrology.findings.beam import BeamResult
from skymetrology.plant.frames import azimuth_elevation
from skymetrology.reports.page import Picture, Report, Section, Table, number_text
from skymetrology.reports.pictures import Scale, literal, new_figure, picture

MOST_SHOWN, IN_A_ROW = 24, 4


def tables(result: xr.Dataset) -> dict[str, Columns]:
    """Its columns from id on are a table of measured orientations, as `fit-tracking` reads them."""
    skipped, names = BeamResult.of(result).skipped_photos, result["frame"].values
    columns: dict[str, Any] = {
        "frame": names,
        "status": [skipped.get(name, "measured") for name in names],
    }
    columns |= {name: result[name].values for name in ("target", "time")}
    columns |= dict(
        zip(("east_m", "north_m", "up_m"), result["centroid"].values.round(4).T, strict=True)
    )
    columns |= {
        f"{name}_m": result[name].values.round(4) for name in ("centroid_uncertainty", "radius_90")
    }
    columns |= dict(
        zip(("long_width_m", "short_width_m"), result["beam_width"].values.round(3).T, strict=True)
    )
    columns |= {
        "direction_deg": result["beam_direction"].values.round(1),
        "id": result["heliostat"].values,
    }
    for prefix, name in (("normal", "commanded_normal"), ("measured", "normal")):
        azimuth, elevation = np.degrees(azimuth_elevation(result[name].values)).round(5)
        columns |= {f"{prefix}_azimuth_deg": azimuth, f"{prefix}_elevation_deg": elevation}
    return {
        "beams.csv": columns | {"uncertainty_mrad": result["normal_uncertainty"].values.round(3)}
    }


def report(result: xr.Dataset) -> Report:
    findings, (right, up) = BeamResult.of(result), result["centroid_on_target"].values.T
    table = {
        "frame": result["frame"].values,
        "target": result["target"].values,
        "right [m]": right,
        "up [m]": up,
    }
    table |= {
        "± [m]": result["centroid_uncertainty"].values,
        "90 % within [m]": result["radius_90"].values,
    }
    headlines = [(f"{findings.measured} of {findings.frames}", "beams measured")]
    if result["normal"].notnull().any():
        table |= {
            "heliostat": result["heliostat"].values,
            "tracking offset [mrad]": result["tracking_offset"].values,
        }
        table |= {"± [mrad]": result["normal_uncertainty"].values}
        headlines += [
            (f"{number_text(findings.tracking_offset_rms_mrad)} mrad", "tracking offset, RMS"),
            (
                f"± {number_text(findings.normal_uncertainty_rms_mrad)} mrad",
                "uncertainty of an orientation",
            ),
        ]
    places = (
        "Centroids from the target's middle, as the field sees it. beams.csv has them in the site"
        " frame too."
    )
    sections = [Section("Beams", [_beams(result)])] if findings.measured else []
    sections.append(Section("Centroids", [places, Table(table, 3)]))
    return Report("Beams on the target", "", headlines, sections)


def _beams(result: xr.Dataset) -> Picture:
    sigma = result["centroid_uncertainty"].values
    doubtful_first = np.argsort(-sigma, kind="stable")[: np.isfinite(sigma).sum()]
    shown = result.isel(frame=np.sort(doubtful_first[:MOST_SHOWN]))
    count, scale = (
        shown.sizes["frame"],
        Scale(0, 1, "light above the daylight, of the peak", "inferno"),
    )
    across = 3 if count in (5, 6, 9) else min(IN_A_ROW, count)
    figure = new_figure(0.9 + 10.3 / max(across, 3) * (rows := -(-count // across)))
    for number in range(count):
        one, axes = shown.isel(frame=number), figure.add_subplot(rows, across, number + 1)
        x, y = np.outer(
            one["target_size"].values, (np.arange(one.sizes["row"]) + 0.5) / one.sizes["row"] - 0.5
        )
        image = scale.show(axes, one["beam"].values, x, y)
        centroid, (long, short) = one["centroid_on_target"].values, 4 * one["beam_width"].values
        axes.add_patch(
            Ellipse(
                tuple(centroid),
                long,
                short,
                angle=one["beam_direction"].item(),
                fill=False,
                color="c",
            )
        )
        axes.plot(*centroid, "+", color="deepskyblue", ms=12, mew=2)
        axes.set(title=literal(f"{one['frame'].item()} {one['heliostat'].item()}"), aspect="equal")
        axes.set(
            xlabel="right [m]" * (number >= count - across),
            ylabel="up [m]" * (number % across == 0),
        )
    figure.colorbar(
        image, ax=figure.axes, label=scale.label, location="bottom", shrink=0.4, aspect=30
    )
    caption = "The beams on the target, each with its centroid and two standard deviations."
    return picture(
        figure, caption + f" These are the {count} least certain." * (len(doubtful_first) > count)
    )
