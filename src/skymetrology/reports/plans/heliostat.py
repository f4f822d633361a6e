"""The report of a heliostat plan."""

from decimal import Decimal

import numpy as np
from matplotlib.patches import Rectangle

from skymetrology.drone.plan import FlightPlan
from skymetrology.files.output import Columns
from skymetrology.findings.heliostat import HeliostatPlan
from skymetrology.reports.page import Picture, Report, Section, Table, number_text
from skymetrology.reports.pictures import literal, new_figure, picture
from skymetrology.reports.plans.flight import plan_report

MOST_EXAMPLES = 4
_OVER_DAYS = (
    "The sorties span days and, unless [flight] working_hours forbids it, nights. Each group's"
    " orientation is safe only at its time. After a pause, plan again. Keep the whole layout, and"
    " give the rows of orientations.csv that are left as [flight] measure_table."
)


def report(plan: FlightPlan[HeliostatPlan]) -> Report:
    findings, prediction, entries = plan.findings, plan.prediction, plan.findings.groups
    groups: Columns = {
        "group": [one.name for one in entries],
        "heliostats": [one.heliostats for one in entries],
        "photos": [one.photos for one in entries],
        "of those on tie legs": [one.tie_photos for one in entries],
        "distance [m]": [one.distance_m for one in entries],
        "meeting point: east, north, up [m]": [
            "{:.0f}, {:.0f}, {:.0f}".format(*one.meeting_point_m) for one in entries
        ],
        "sun's image off the camera": [
            "no sun on the mirrors" if one.glint_angle_deg == 180 else f"{one.glint_angle_deg}°"
            for one in entries
        ],
    }
    budget: Columns = {
        "group": groups["group"],
        "reflex width [px]": [one.reflex_width_px for one in entries],
        "reflex position error [mm]": [one.reflex_error_mm for one in entries],
        "mean camera position error [mm]": [one.camera_error_mm for one in entries],
        "allowed for the target [mm]": [one.allowed_camera_error_mm for one in entries],
        # A Decimal keeps its own places in a table.
        "one reflex, worst case per axis [mrad]": [
            Decimal(f"{one.one_reflex_worst_case_mrad:.2f}") for one in entries
        ],
    }
    each = {
        "heliostat": prediction["heliostat"].values,
        "group": prediction["group"].values,
        "distance [m]": prediction["distance"].values.round().astype(int),
        "reflexes": prediction["reflexes"].values,
        "coverage": prediction["coverage_grade"].values,
        "uncertainty [mrad]": prediction["normal_uncertainty"].values,
    }
    operator = (
        "Before each take-off, command that sortie's groups as in orientations.csv, and send the"
        " earlier ones back. Tell the pilot when all stand still, and move none until the pilot"
        " reports the landing. Stow the heliostats that have no angles there, unless [operation]"
        " has them at work."
    )
    meaning = (
        "One reflex gives a normal to (reflex error + camera error) / distance. Over a whole group"
        " the random parts average out, and the error of the cameras' mean position against the"
        " mirrors remains. It holds the drift of GNSS, the layout's errors, and what is left"
        " unknown of the lens and of the layout's shift."
    )
    return plan_report(
        plan,
        "Heliostat flight plan",
        [
            (
                f"{findings.coverage.get('good', 0)} of {findings.heliostats}",
                "heliostats well covered",
            ),
            (
                f"{number_text(findings.normal_uncertainty_mrad)} mrad",
                "expected uncertainty, median",
            ),
        ],
        groups=list(plan.tables["orientations.csv"]["group"]),
        camera="LEDs on, and an RTK fix. Expose so that clouds in the mirrors do not clip.",
        operator=operator,
        conditions=Section("Groups", [*[_OVER_DAYS] * (plan.flight.days > 1), Table(groups, 1)]),
        predictions=[
            Section("Error budget", [meaning, Table(budget, 1)]),
            Section("Predicted coverage", [_reflex_examples(plan), Table(each)]),
        ],
    )


def _reflex_examples(plan: FlightPlan[HeliostatPlan]) -> Picture:
    examples = sorted(
        (one.example for one in plan.findings.groups if one.example),
        key=lambda one: len(one.reflexes_m),
    )
    examples, mirror = examples[:MOST_EXAMPLES], plan.field.mirror
    figure = new_figure(3.0, max(4.0, 2.5 * len(examples)))
    for axes, example in zip(
        figure.subplots(1, len(examples), squeeze=False)[0], examples, strict=True
    ):
        for centre, half in zip(mirror.centres[:, :2], mirror.half_sizes, strict=True):
            axes.add_patch(
                Rectangle(tuple(centre - half), 2 * half[0], 2 * half[1], color="#dce8f4", lw=0)
            )
        axes.scatter(*np.reshape(example.reflexes_m, (-1, 2)).T, 5, "#c0392b", lw=0, zorder=2)
        axes.set(title=literal(example.id), aspect="equal", xlabel="x [m]")
    figure.axes[0].set_ylabel("y [m]")
    return picture(
        figure, "Where reflexes will lie on a group's worst-covered heliostat, if it has no faults."
    )
