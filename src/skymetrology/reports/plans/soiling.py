"""Build the briefing of a soiling plan.

The drone measures dust by the sunlight that it scatters forward. For the calibration, the crew
cleans a strip of one mirror and reads a reflectometer at some dusty spots, and the drone
photographs that mirror from points on a sphere round it. A view can measure if its Mie ratio, the
light scattered forward over that scattered backward, is high enough.
"""

from datetime import time
from typing import TYPE_CHECKING

import numpy as np

from skymetrology.drone.plan import FlightPlan
from skymetrology.errors import counted
from skymetrology.findings.soiling import SoilingPlan
from skymetrology.numeric import Array
from skymetrology.plant.frames import azimuth_elevation
from skymetrology.reports.page import Picture, Report, Section, Table, percent
from skymetrology.reports.pictures import new_figure, picture
from skymetrology.reports.plans.flight import plan_report

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_IF_LATE = (
    "How the coverage of these routes depends on the time. They are safe only at their own: if"
    " late, plan again."
)


def report(plan: FlightPlan[SoilingPlan]) -> Report:
    """Return the briefing: that of any flight, with the spots to read and the coverage expected."""
    findings = plan.findings
    measured_ids = plan.prediction["module"].values
    late = findings.measured_share_if_late
    if_late = Table(
        {"minutes late": list(map(int, late)), "mirror measured [%]": percent(late.values())}
    )
    shares = percent(plan.prediction["measured_share"].values)
    by_mirror = Table({"mirror": measured_ids, "measured [%]": shares})
    prepare = (
        f"Clean the strip on {findings.calibration_module} that the campaign names. After the"
        " calibration flight, read at least 4 dirty spots beside it with the reflectometer. Log"
        " DNI and DHI."
    )
    if plan.flight.days > 1:
        prepare += " Do that anew on each day, and note each reading's time."
    left_out = (
        f"Points of the meander that are not safe, and so left out: {findings.unsafe_points}."
    )
    coverage = Section(
        "Predicted coverage", [left_out, by_mirror] if findings.unsafe_points else [by_mirror]
    )
    measured = set(measured_ids)
    return plan_report(
        plan,
        "Soiling flight plan",
        _headlines(findings),
        groups=["measurement" if name in measured else None for name in plan.field.ids],
        camera="Raw files, under a clear sky.",
        operator=prepare,
        conditions=Section(
            "Where and when the dust shows", [_sphere_and_day(plan), _IF_LATE, if_late]
        ),
        predictions=[*_spots_section(findings), coverage],
    )


def _headlines(findings: SoilingPlan) -> list[tuple[str, str]]:
    """Return the figures that open the briefing, each with its caption."""
    share = f"{100 * findings.measured_share:.0f} %"
    best_start = (findings.best_start or "–", "best start that day")
    if not findings.sampled_loops:
        return [(share, "of the mirror measured"), best_start]
    loops = (counted(findings.sampled_loops, "loop"), f"sampled at {findings.modules} modules")
    return [loops, (share, "of each sampled module measured"), best_start]


def _spots_section(findings: SoilingPlan) -> list[Section]:
    """Return the section on where to read the reflectometer, if the plan has a calibration."""
    if not findings.suggested_spots:
        return []
    advice = (
        "The calibration photos see these places best. Read the first four at least, each on the"
        " dirtiest glass nearby, and enter where you did and what you read in suggested-spots.csv."
        " Copy that beside the campaign, and name it as [soiling] spots. Mark the places only after"
        " the flights, since tape disturbs the photos."
    )
    headings = ("mirror", "panel", "x [m]", "y [m]", "photos that can measure it")
    rows = [
        (spot.module, spot.panel, spot.x_m, spot.y_m, spot.views)
        for spot in findings.suggested_spots
    ]
    return [Section("Where to read the reflectometer", [advice, Table.of(headings, rows)])]


def _sphere_and_day(plan: FlightPlan[SoilingPlan]) -> Picture:
    """Return one picture of from where, and at which hours, the dust can be measured."""
    figure = new_figure(4.6)
    _draw_sphere(figure, plan)
    share_by_start = plan.findings.share_by_start
    starts = map(time.fromisoformat, share_by_start)
    hours = [start.hour + start.minute / 60 for start in starts]
    day = figure.add_subplot(1, 2, 2)
    day.plot(hours, 100 * np.array(list(share_by_start.values())), "o-")
    day.set(
        xlabel="start [hour of the day]",
        ylabel="mirror that the meander sees well [%]",
        ylim=(0, 100),
    )
    caption = (
        "Left: the sky as seen from the calibration mirror. Positions with a glint count as 0."
    )
    return picture(figure, caption)


def _draw_sphere(figure: "Figure", plan: FlightPlan[SoilingPlan]) -> None:
    """Draw the sky about the calibration mirror, coloured by how much each position measures."""
    axes = figure.add_subplot(
        1, 2, 1, projection="polar", theta_offset=np.pi / 2, theta_direction=-1
    )
    places = _polar(plan.prediction["sphere_direction"].values)
    shares = 100 * plan.prediction["sphere_share"].values
    dots = axes.scatter(*places, s=45, c=shares, cmap="YlGn", vmin=0, vmax=100, lw=0)
    centre = plan.field.pivots[plan.field.ids.index(plan.findings.calibration_module)]
    offsets = [shot.position - centre for _, shot in plan.photos if shot.group == "calibration"]
    if offsets:
        axes.plot(*_polar(np.array(offsets)), "k.", label="calibration photos")
    axes.plot(*_polar(np.array(plan.findings.sun)), "*", ms=15, color="orange", label="sun")
    axes.set_xticks(np.radians([0, 90, 180, 270]), ["N", "E", "S", "W"])
    axes.set_yticks([30, 60], ["60°", "30°"])
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.07), ncols=2, frameon=False)
    figure.colorbar(dots, label="mirror above a Mie ratio of 8 [%]", shrink=0.8)


def _polar(vectors: Array) -> tuple[Array, Array]:
    """Return the azimuth of directions in radians, and their angle from the zenith in degrees."""
    azimuth, elevation = azimuth_elevation(vectors)
    return azimuth, 90 - np.degrees(elevation)
