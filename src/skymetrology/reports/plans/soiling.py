"""The report of a soiling plan."""

import numpy as np

from skymetrology.drone.plan import FlightPlan
from skymetrology.errors import counted
from skymetrology.findings.soiling import SoilingPlan
from skymetrology.numeric import Array
from skymetrology.plant.frames import azimuth_elevation
from skymetrology.reports.page import Picture, Report, Section, Table, percent
from skymetrology.reports.pictures import new_figure, picture
from skymetrology.reports.plans.flight import plan_report

_IF_LATE = (
    "How the coverage of these routes depends on the time. They are safe only at their own: if"
    " late, plan again."
)


def report(plan: FlightPlan[SoilingPlan]) -> Report:
    findings, prediction = plan.findings, plan.prediction
    late, measured = findings.measured_share_if_late, set(prediction["module"].values)
    if_late = Table(
        {"minutes late": list(map(int, late)), "mirror measured [%]": percent(late.values())}
    )
    each = Table(
        {
            "mirror": prediction["module"].values,
            "measured [%]": percent(prediction["measured_share"].values),
        }
    )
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
    headlines = [
        (f"{100 * findings.measured_share:.0f} %", "of the mirror measured"),
        (findings.best_start or "–", "best start that day"),
    ]
    if findings.sampled_loops:
        headlines[0] = (f"{100 * findings.measured_share:.0f} %", "of each sampled module measured")
        headlines.insert(
            0, (counted(findings.sampled_loops, "loop"), f"sampled at {findings.modules} modules")
        )
    coverage = Section("Predicted coverage", [left_out, each] if findings.unsafe_points else [each])
    return plan_report(
        plan,
        "Soiling flight plan",
        headlines,
        groups=["measurement" if name in measured else None for name in plan.field.ids],
        camera="Raw files, under a clear sky.",
        operator=prepare,
        conditions=Section(
            "Where and when the dust shows", [_sphere_and_day(plan), _IF_LATE, if_late]
        ),
        predictions=[*_spots_section(findings), coverage],
    )


def _spots_section(findings: SoilingPlan) -> list[Section]:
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
    def polar(vectors: Array) -> tuple[Array, Array]:
        azimuth, elevation = azimuth_elevation(vectors)
        return azimuth, 90 - np.degrees(elevation)

    findings, figure = plan.findings, new_figure(4.6)
    sphere = figure.add_subplot(
        1, 2, 1, projection="polar", theta_offset=np.pi / 2, theta_direction=-1
    )
    places, shares = (
        polar(plan.prediction["sphere_direction"].values),
        100 * plan.prediction["sphere_share"].values,
    )
    dots = sphere.scatter(*places, 45, shares, cmap="YlGn", vmin=0, vmax=100, lw=0)
    centre = plan.field.pivots[plan.field.ids.index(findings.calibration_module)]
    if flown := [shot.position - centre for _, shot in plan.photos if shot.group == "calibration"]:
        sphere.plot(*polar(np.array(flown)), "k.", label="calibration photos")
    sphere.plot(*polar(np.array(findings.sun)), "*", ms=15, color="orange", label="sun")
    sphere.set_xticks(np.radians([0, 90, 180, 270]), ["N", "E", "S", "W"])
    sphere.set_yticks([30, 60], ["60°", "30°"])
    sphere.legend(loc="upper center", bbox_to_anchor=(0.5, -0.07), ncols=2, frameon=False)
    figure.colorbar(dots, label="mirror above a Mie ratio of 8 [%]", shrink=0.8)
    day = figure.add_subplot(1, 2, 2)
    hours = [int(time[:2]) + int(time[3:]) / 60 for time in findings.share_by_start]
    day.plot(hours, 100 * np.array(list(findings.share_by_start.values())), "o-")
    day.set(
        xlabel="start [hour of the day]",
        ylabel="mirror that the meander sees well [%]",
        ylim=(0, 100),
    )
    return picture(
        figure,
        "Left: the sky as seen from the calibration mirror. Positions with a glint count as 0.",
    )
