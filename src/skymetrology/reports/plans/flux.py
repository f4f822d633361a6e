"""The report of a flux plan."""

from typing import Any

from skymetrology.drone.plan import Plan
from skymetrology.files.output import rows_of
from skymetrology.findings.flux import FluxPlan
from skymetrology.reports.page import Report, Section, Table

_NIGHT = (
    "At night, put the spotlight at each group in turn. Sweep it through the aim points while the"
    " camera records the scan frames. Then aim it at the shield patch, and take a shield frame with"
    " a shorter exposure."
)
_DAY = (
    "By day, keep the camera where it is. Wait 20 s after each change and 10 s after each frame,"
    " for the radiometers. Log them until the last frame, since they measure each group's level as"
    " it goes off. run-sheet.csv lists every step of the night and the day."
)
_DOING = {
    "shift_background": "all groups off",
    "shift": "only {group} on, its focus moved by {shift_m:+.2f} m in x",
    "defocus_background": "all groups off",
    "defocus": "after this frame, take {group} off",
}


def report(plan: Plan[FluxPlan]) -> Report:
    ranking, sheet = plan.findings.candidates, plan.tables["run-sheet.csv"]
    steps = rows_of(sheet)
    headlines, sections = [(str(len(steps)), "steps")], []
    if ranking:
        places = [(one.name, one.source, 100 * one.overexposed_share) for one in ranking]
        note = (
            "Gap reflections are worst where camera, lamp and gap line up. Predictions rank the"
            " places; they do not foretell the share, so do not set them against trial frames."
        )
        sections.append(
            Section("Camera places", [note, Table.of(("place", "from", "overexposed [%]"), places)])
        )
        headlines[:0] = [(ranking[0].name, "has the fewest gap reflections")] * (
            "panel" not in sheet
        )
    for panel in dict.fromkeys(step.get("panel") for step in steps):
        own, of = (
            [step for step in steps if step.get("panel") == panel],
            (f": {panel}" if panel else ""),
        )
        sections += [_night(own, of), _day(own, of)]
    return Report("Flux measurement plan", plan.campaign.path.name, headlines, sections)


def _night(steps: list[dict[str, Any]], of: str) -> Section:
    groups = list(dict.fromkeys(step["group"] for step in steps if step["role"] == "scan"))
    one = [step for step in steps if step["when"] == "night" and step["group"] == groups[0]]
    aims = {"frame": "role", "aim at x [m]": "aim_x_m", "aim at z [m]": "aim_z_m"}
    table = Table({heading: [step[key] for step in one] for heading, key in aims.items()})
    return Section(f"Night{of}", [_NIGHT, f"The same for each of: {', '.join(groups)}.", table])


def _day(steps: list[dict[str, Any]], of: str) -> Section:
    day = [step for step in steps if step["when"] == "day"]
    doing, roles = (
        [_DOING[step["role"]].format(**step) for step in day],
        [step["role"] for step in day],
    )
    doing[roles.index("defocus")] = "all groups on; " + doing[roles.index("defocus")]
    return Section(
        f"Day{of}",
        [_DAY, Table({"step": [step["step"] for step in day], "frame": roles, "field": doing})],
    )
