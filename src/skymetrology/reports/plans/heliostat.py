"""The report of a heliostat plan.

A group is a set of heliostats that all face one meeting point in the air. From there the camera
sees reflexes, the images of the drone's LEDs, and each gives a mirror's normal. Tie legs picture a
group from far apart. The glint angle is that by which the reflected sun misses the camera.
"""

from decimal import Decimal

import numpy as np
from matplotlib.patches import Rectangle

from skymetrology.drone.plan import FlightPlan
from skymetrology.files.output import Columns
from skymetrology.findings.heliostat import GroupEntry, HeliostatPlan
from skymetrology.reports.page import Picture, Report, Section, Table, number_text
from skymetrology.reports.pictures import literal, new_figure, picture
from skymetrology.reports.plans.flight import plan_report

# So many heliostats' pictures fit side by side.
MOST_EXAMPLES = 4
# The glint angle that a group has if no sun is on its mirrors.
NO_GLINT_DEG = 180
_OVER_DAYS = (
    "The sorties span days and, unless [flight] working_hours forbids it, nights. Each group's"
    " orientation is safe only at its time. After a pause, plan again. Keep the whole layout, and"
    " give the rows of orientations.csv that are left as [flight] measure_table."
)


def report(plan: FlightPlan[HeliostatPlan]) -> Report:
    """Return the briefing for a heliostat flight, with its groups, error budget and coverage."""
    findings = plan.findings
    well_covered = f"{findings.coverage.get('good', 0)} of {findings.heliostats}"
    headlines = [
        (well_covered, "heliostats well covered"),
        (f"{number_text(findings.normal_uncertainty_mrad)} mrad", "expected uncertainty, median"),
    ]
    over_days = [_OVER_DAYS] if plan.flight.days > 1 else []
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
        headlines,
        groups=list(plan.tables["orientations.csv"]["group"]),
        camera="LEDs on, and an RTK fix. Expose so that clouds in the mirrors do not clip.",
        operator=operator,
        conditions=Section("Groups", [*over_days, _group_table(findings.groups)]),
        predictions=[
            Section("Error budget", [meaning, _budget_table(findings.groups)]),
            Section("Predicted coverage", [_reflex_examples(plan), _heliostat_table(plan)]),
        ],
    )


def _group_table(groups: list[GroupEntry]) -> Table:
    """Return each group's size, photos and meeting point."""
    points = ["{:.0f}, {:.0f}, {:.0f}".format(*group.meeting_point_m) for group in groups]
    columns: Columns = {
        "group": [group.name for group in groups],
        "heliostats": [group.heliostats for group in groups],
        "photos": [group.photos for group in groups],
        "of those on tie legs": [group.tie_photos for group in groups],
        "distance [m]": [group.distance_m for group in groups],
        "meeting point: east, north, up [m]": points,
        "sun's image off the camera": [_glint_text(group.glint_angle_deg) for group in groups],
    }
    return Table(columns, decimals=1)


def _glint_text(angle_deg: int) -> str:
    return "no sun on the mirrors" if angle_deg == NO_GLINT_DEG else f"{angle_deg}°"


def _budget_table(groups: list[GroupEntry]) -> Table:
    """Return each group's errors of the reflexes and of the camera's position."""
    # A Decimal keeps its number of places in a table.
    worst_cases = [Decimal(f"{group.one_reflex_worst_case_mrad:.2f}") for group in groups]
    columns: Columns = {
        "group": [group.name for group in groups],
        "reflex width [px]": [group.reflex_width_px for group in groups],
        "reflex position error [mm]": [group.reflex_error_mm for group in groups],
        "mean camera position error [mm]": [group.camera_error_mm for group in groups],
        "allowed for the target [mm]": [group.allowed_camera_error_mm for group in groups],
        "one reflex, worst case per axis [mrad]": worst_cases,
    }
    return Table(columns, decimals=1)


def _heliostat_table(plan: FlightPlan[HeliostatPlan]) -> Table:
    """Return each heliostat's predicted coverage and uncertainty."""
    prediction = plan.prediction
    columns = {
        "heliostat": prediction["heliostat"].values,
        "group": prediction["group"].values,
        "distance [m]": prediction["distance"].values.round().astype(int),
        "reflexes": prediction["reflexes"].values,
        "coverage": prediction["coverage_grade"].values,
        "uncertainty [mrad]": prediction["normal_uncertainty"].values,
    }
    return Table(columns)


def _reflex_examples(plan: FlightPlan[HeliostatPlan]) -> Picture:
    """Draw where the LEDs' reflexes will lie on the facets of the worst-covered heliostats."""
    examples = [group.example for group in plan.findings.groups if group.example]
    examples = sorted(examples, key=lambda example: len(example.reflexes_m))[:MOST_EXAMPLES]
    mirror = plan.field.mirror
    figure = new_figure(3.0, max(4.0, 2.5 * len(examples)))
    (row,) = figure.subplots(1, len(examples), squeeze=False)
    for axes, example in zip(row, examples, strict=True):
        for centre, half_size in zip(mirror.centres[:, :2], mirror.half_sizes, strict=True):
            width, height = 2 * half_size
            facet = Rectangle(tuple(centre - half_size), width, height, color="#dce8f4", lw=0)
            axes.add_patch(facet)
        x, y = np.reshape(example.reflexes_m, (-1, 2)).T
        axes.scatter(x, y, s=5, c="#c0392b", lw=0, zorder=2)
        axes.set(title=literal(example.id), aspect="equal", xlabel="x [m]")
    figure.axes[0].set_ylabel("y [m]")
    caption = "Where reflexes will lie on a group's worst-covered heliostat, if it has no faults."
    return picture(figure, caption)
