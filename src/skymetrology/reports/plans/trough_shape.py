"""The report of a trough shape plan.

The method measures SDX, the mirror's slope deviation across the axis, from the edges of the tube's
image in the mirror. The edge spacing is the distance on the mirror between the places at which
those edges are seen. A sortie is one flight on one battery.
"""

from skymetrology.drone.plan import START_TOLERANCE, FlightPlan
from skymetrology.errors import counted
from skymetrology.files.output import Columns
from skymetrology.findings.trough_shape import OperatingPlan, TroughPlan
from skymetrology.reports.page import Report, Section, Table, percent
from skymetrology.reports.plans.control_room import collectors_by_sortie
from skymetrology.reports.plans.flight import plan_report
from skymetrology.reports.plans.times import offset_text
from skymetrology.reports.results.trough_shape import budget_table

_GROUND = (
    "Fix the camera, aimed at the collector's middle. At each elevation take a photo and read the"
    " inclinometer."
)


def report(plan: FlightPlan[TroughPlan]) -> Report:
    """Return the briefing for parked or tracking troughs, or the run sheet from the ground."""
    expected, operation = plan.findings.expected, plan.findings.operation
    uncertainty = f"{expected.sdx_uncertainty_mrad:.2f} mrad" if expected.coverage else "–"
    headlines = [
        (f"{100 * expected.coverage:.0f} %", f"of {expected.modules} modules' mirror covered"),
        (uncertainty, "expected uncertainty of SDX"),
    ]
    if not plan.sorties:
        sheet = plan.tables["run-sheet.csv"]
        steps = Table({"photo": sheet["photo"], "elevation [°]": sheet["elevation_deg"]})
        sections = [_prediction(plan), Section("Run sheet", [_GROUND, steps])]
        headlines.append((str(plan.findings.photos), "photos"))
        return Report("Trough shape from the ground", plan.campaign.path.name, headlines, sections)

    if operation:
        camera = "An RTK fix."
        operator = _drive_log_request(plan)
        conditions = _hours(plan, operation)
    else:
        camera = "An RTK fix. Expose so that clouds in the mirrors do not clip."
        operator = _parking_request(plan)
        conditions = _glint_free_hours(plan)
    return plan_report(
        plan,
        "Trough shape flight plan",
        headlines,
        groups=list(plan.tables["modules.csv"]["group"]),
        camera=camera,
        operator=operator,
        conditions=conditions,
        predictions=[_prediction(plan)],
        if_late=_if_late(operation) if operation else "",
        measures=collectors_by_sortie(plan),
    )


def _prediction(plan: FlightPlan[TroughPlan]) -> Section:
    """Return the error budget and each collector's figures, or from the ground each module's."""
    expected = plan.findings.expected
    figures = plan.prediction.to_dataframe()
    noun = "collector" if plan.sorties else "module"
    if plan.sorties:
        modules = plan.tables["modules.csv"]
        collector_of_module = dict(zip(modules["id"], modules["collector"], strict=True))
        figures["collector"] = figures.index.map(collector_of_module)
    means = figures.groupby(noun, sort=False).mean(numeric_only=True)
    columns: Columns = {
        noun: list(means.index),
        "elevation [°]": means["elevation"].round().astype(int).tolist(),
        "edge spacing [mm]": (1e3 * means["edge_spacing"]).round().astype(int).tolist(),
        "coverage [%]": percent(means["coverage"]),
        "SDX uncertainty [mrad]": means["sdx_uncertainty"].tolist(),
    }
    notes = "Mirror that looks past the tube's end cannot be measured."
    if expected.combined_deviation:
        notes += (
            " There are no oblique photos, so the result is the combined deviation of mirror and"
            " absorber."
        )
    return Section(
        "Prediction", [notes, budget_table(expected.uncertainty_budget_mrad), Table(columns)]
    )


def _parking_request(plan: FlightPlan[TroughPlan]) -> str:
    """Ask the control room to park the collectors for their sorties."""
    elevations = set(plan.tables["control-room.csv"]["elevation_deg"])
    angle = (
        f"at an elevation of {min(elevations):g}° (90° is the zenith)"
        if len(elevations) == 1
        else "at their angles"
    )
    return (
        f"Park each sortie's collectors {angle}, from its take-off to its landing. control-room.csv"
        " lists them with their times and angles. Never turn a dry collector into the sun."
    )


def _drive_log_request(plan: FlightPlan[TroughPlan]) -> str:
    """Ask the control room for the log of the tracking collectors' angles during the flight."""
    collectors = counted(len(set(plan.tables["control-room.csv"]["collector"])), "collector")
    first = min(sortie.take_off for sortie in plan.sorties) - START_TOLERANCE
    last = max(sortie.landing for sortie in plan.sorties) + START_TOLERANCE
    until = f"{last:%H:%M}" if last.date() == first.date() else f"{last:%Y-%m-%d %H:%M}"
    offset = offset_text(first)
    return (
        f"The plant stays at work. Afterwards, please export the drive log of the {collectors} in"
        f" control-room.csv, from {first:%Y-%m-%d %H:%M} to {until} (UTC{offset}): the time, the"
        " collector and its angle, at every step of the drive or every few seconds."
    )


def _if_late(operation: OperatingPlan) -> str:
    """Say how long a sortie over tracking collectors may be late, and what more delay costs."""
    costs = {late.minutes: round(100 * late.mirror_lost) for late in operation.late_starts}
    free = [f"nothing up to {minutes} minutes" for minutes, lost in costs.items() if not lost]
    losses = [f"{lost} % at {minutes} minutes" for minutes, lost in costs.items() if lost]
    listed = ", ".join(free[-1:] + losses)
    return f"The collectors turn away from the route. Of the mirror, a late start loses {listed}."


def _hours(plan: FlightPlan[TroughPlan], operation: OperatingPlan) -> Section:
    """Return the section on the hours at which tracking collectors can be measured."""
    lowest, highest = operation.elevations_deg
    text = (
        f"On the first day, no row hides or shades another at {', '.join(operation.usable_times)}."
        f" Of that, {', '.join(plan.findings.glint_free_times) or 'no time'} is free of glints and"
        f" of the drone's shadow. The collectors are swept at elevations from {lowest:.0f}° to"
        f" {highest:.0f}°, where 90° is the zenith. Each sortie is laid out for its own time, and"
        " fits no other."
    )
    return Section("When to fly", [text])


def _glint_free_hours(plan: FlightPlan[TroughPlan]) -> Section:
    """Return the section on the hours at which parked collectors do not glint."""
    times = (
        f"Glint-free times on the first day: {', '.join(plan.findings.glint_free_times) or 'none'}."
    )
    if len(plan.sorties) > 1:
        times += (
            " After the first, each sortie waits for daylight and, if a day brings that, a sun"
            " without focus or glint."
        )
    return Section("When to fly", [times])
