"""The report of a flux plan."""

from skymetrology.drone.plan import Plan
from skymetrology.reports.page import Report, Section, Table

_HOW = (
    "Scan: put the spotlight at the group, and sweep it through the aim points while the camera records. "
    "Shield: the same lamp "
    "on the shield patch, exposed shorter. Shift: only that group on, with its focus moved in +x; wait 20 s "
    "before each frame. "
    "Defocus: start with all groups on, and take the named group off after each frame. Backgrounds: no group on."
)


def report(plan: Plan) -> Report:
    ranking, sheet = plan.summary["candidates"], plan.tables["run-sheet.csv"]
    sections = [
        Section(
            "Run sheet",
            [_HOW, Table({key.replace("_m", " [m]").replace("_", " "): values for key, values in sheet.items()})],
        )
    ]
    headlines = [(str(len(list(sheet["step"]))), "steps")]
    if ranking:
        places = {
            "place": [one["name"] for one in ranking],
            "overexposed [%]": [100 * one["overexposed_share"] for one in ranking],
        }
        note = (
            "Gap reflections are worst where camera, lamp and gap line up. Predictions rank the places; they do "
            "not foretell the share."
        )
        sections.insert(0, Section("Camera places", [note, Table(places | {"from": [one["from"] for one in ranking]})]))
        headlines.insert(
            0, (min(ranking, key=lambda one: one["overexposed_share"])["name"], "best place for the camera")
        )
    return Report("Flux measurement plan", plan.campaign.path.name, headlines, plan.summary["warnings"], sections)
