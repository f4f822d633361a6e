"""The report of a trough shape plan."""

from skymetrology.drone.plan import FlightPlan
from skymetrology.findings.trough_shape import TroughPlan
from skymetrology.reports.page import Report, Section, Table, percent
from skymetrology.reports.plans.flight import plan_report
from skymetrology.reports.results.trough_shape import budget_table

_GROUND = "Fix the camera, aimed at the collector's middle. At each elevation take a photo and read the inclinometer."


def report(plan: FlightPlan[TroughPlan]) -> Report:
    expected, prediction = plan.findings.expected, plan.prediction
    headlines = [
        (f"{100 * expected.coverage:.0f} %", f"of {expected.modules} modules' mirror covered"),
        (f"{expected.sdx_uncertainty_mrad:.2f} mrad" if expected.coverage else "–", "expected uncertainty of SDX"),
    ]
    each = {
        "module": prediction["module"].values,
        "pass": prediction["group"].values,
        "edge spacing [mm]": (1e3 * prediction["edge_spacing"].values).round().astype(int),
        "coverage [%]": percent(prediction["coverage"].values),
        "SDX uncertainty [mrad]": prediction["sdx_uncertainty"].values,
    }
    notes = "Mirror that looks past the tube's end cannot be measured."
    if expected.combined_deviation:
        notes += " There are no oblique photos, so the result is the combined deviation of mirror and absorber."
    predicted = Section("Prediction", [notes, budget_table(expected.uncertainty_budget_mrad), Table(each)])
    if not plan.sorties:
        sheet, title = plan.tables["run-sheet.csv"], "Trough shape from the ground"
        steps = Section(
            "Run sheet", [_GROUND, Table({"photo": sheet["photo"], "elevation [°]": sheet["elevation_deg"]})]
        )
        headlines.append((str(plan.findings.photos), "photos"))
        return Report(title, plan.campaign.path.name, headlines, [predicted, steps])
    times = f"Glint-free times on the first day: {', '.join(plan.findings.glint_free_times) or 'none'}."
    if len(plan.sorties) > 1:
        times += (
            " After the first, each sortie waits for daylight and, if a day brings that, a sun without focus or glint."
        )
    operator = (
        "Park each sortie's collectors as in modules.csv, from its take-off to its landing. Never turn a dry collector "
        "into the sun."
    )
    return plan_report(
        plan,
        "Trough shape flight plan",
        headlines,
        groups=list(plan.tables["modules.csv"]["group"]),
        camera="An RTK fix. Expose so that clouds in the mirrors do not clip.",
        operator=operator,
        conditions=Section("When to fly", [times]),
        predictions=[predicted],
    )
