"""The report of a beam plan.

In a beam check, one heliostat after another throws its sunlight onto a target on the tower, and a
fixed camera takes a picture (a frame) of the spot.
"""

from skymetrology.drone.plan import Plan
from skymetrology.findings.beam import BeamPlan
from skymetrology.reports.page import Report, Section, Table
from skymetrology.reports.plans.times import minute_text

_STEPS = (
    "Bring one heliostat at a time onto its target, and take a frame once it stands. Keep all other"
    " beams off, expose so that the beam does not clip, and note each frame's time to the second."
    " The angles hold only at the listed times; if the controller aims by itself, delete them. With"
    " the real files and times, run-sheet.csv serves as [beam] frames."
)
_SAFETY = (
    "The beams' ways onto the target are not checked. Keep people, drones and cables out of them."
)


def report(plan: Plan[BeamPlan]) -> Report:
    """Return the briefing for a beam check, with a row for each heliostat's turn."""
    findings, sheet, prediction = plan.findings, plan.tables["run-sheet.csv"], plan.prediction
    table = {
        "time": [f"{time:%Y-%m-%d %H:%M:%S}" for time in sheet["time"]],
        "heliostat": sheet["heliostat"],
        "target": sheet["target"],
        "distance [m]": prediction["distance"].values.round().astype(int),
        "beam's radius [m]": prediction["beam_radius"].values,
        "uncertainty [mrad]": prediction["normal_uncertainty"].values,
    }
    headlines = [
        (str(findings.heliostats), "heliostats"),
        (minute_text(findings.end), "the last frame"),
        (f"{findings.normal_uncertainty_mrad:.2f} mrad", "expected uncertainty, median"),
    ]
    sections = [Section("Run sheet", [_STEPS, _SAFETY, Table(table)])]
    return Report("Beam check plan", plan.campaign.path.name, headlines, sections)
