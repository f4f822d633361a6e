"""The report of a flux plan.

A fixed camera reads a tower receiver's flux from the light that its tubes reflect. A panel is the
part of the receiver that one camera sees, and a group is a set of heliostats whose light comes from
about one direction. Each step of the run sheet takes one picture (a frame), whose role says what it
is for; `planner.flux` explains the roles.
"""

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
# What the field does for a frame of each role.
_DOING = {
    "shift_background": "all groups off",
    "shift": "only {group} on, its focus moved by {shift_m:+.2f} m in x",
    "defocus_background": "all groups off",
    "defocus": "after this frame, take {group} off",
}


def report(plan: Plan[FluxPlan]) -> Report:
    """Return the briefing: the camera's places, and each panel's steps by night and by day."""
    ranking, sheet = plan.findings.candidates, plan.tables["run-sheet.csv"]
    steps = rows_of(sheet)
    headlines = [(str(len(steps)), "steps")]
    sections = []
    if ranking:
        rows = [(place.name, place.source, 100 * place.overexposed_share) for place in ranking]
        table = Table.of(("place", "from", "overexposed [%]"), rows)
        note = (
            "Gap reflections are worst where camera, lamp and gap line up. Predictions rank the"
            " places; they do not foretell the share, so do not set them against trial frames."
        )
        sections.append(Section("Camera places", [note, table]))
        if "panel" not in sheet:  # several panels have no one best place
            headlines.insert(0, (ranking[0].name, "has the fewest gap reflections"))
    for panel in dict.fromkeys(step.get("panel") for step in steps):
        of_panel = [step for step in steps if step.get("panel") == panel]
        suffix = f": {panel}" if panel else ""
        sections += [_night(of_panel, suffix), _day(of_panel, suffix)]
    return Report("Flux measurement plan", plan.campaign.path.name, headlines, sections)


def _night(steps: list[dict[str, Any]], suffix: str) -> Section:
    """Return the night's section. All groups have the same aims, so it lists the first one's."""
    groups = list(dict.fromkeys(step["group"] for step in steps if step["role"] == "scan"))
    of_first_group = [
        step for step in steps if step["when"] == "night" and step["group"] == groups[0]
    ]
    aims = {"frame": "role", "aim at x [m]": "aim_x_m", "aim at z [m]": "aim_z_m"}
    table = Table(
        {heading: [step[key] for step in of_first_group] for heading, key in aims.items()}
    )
    return Section(f"Night{suffix}", [_NIGHT, f"The same for each of: {', '.join(groups)}.", table])


def _day(steps: list[dict[str, Any]], suffix: str) -> Section:
    """Return the day's section, which says for each frame what the field must do."""
    day = [step for step in steps if step["when"] == "day"]
    roles = [step["role"] for step in day]
    doing = [_DOING[step["role"]].format(**step) for step in day]
    first_defocus = roles.index("defocus")
    doing[first_defocus] = "all groups on; " + doing[first_defocus]
    table = Table({"step": [step["step"] for step in day], "frame": roles, "field": doing})
    return Section(f"Day{suffix}", [_DAY, table])
