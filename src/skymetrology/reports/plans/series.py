"""The report of a series of heliostat flights."""

from skymetrology.drone.plan import Plan
from skymetrology.findings.tracking import SeriesPlan
from skymetrology.reports.page import Report, Section, Table
from skymetrology.reports.plans.captures import duration_text

_STEPS = (
    "Each folder holds one flight's campaign.toml, and its missions and briefing under plan. Read"
    " each briefing, and command the heliostats as its orientations.csv says. Put the photos beside"
    " that campaign, and process it. Then give all the results to fit-tracking."
)
_HEADINGS = (
    "folder",
    "take-off",
    "minutes",
    "azimuth [°]",
    "elevation [°]",
    "a normal [mrad]",
    "the model [mrad]",
)


def report(plan: Plan[SeriesPlan]) -> Report:
    flights = plan.findings.flights
    rows = []
    for one in flights:
        when = one.folder, one.start[:16].replace("T", " "), round(one.flight_minutes)
        angles = round(one.azimuth_deg), round(one.elevation_deg)
        rows.append((*when, *angles, one.normal_uncertainty_mrad, one.model_uncertainty_mrad))
    headlines = [
        (
            f"{len(flights)} flights",
            f"{duration_text(sum(one.flight_minutes for one in flights))} in the air",
        ),
        (
            f"{flights[-1].model_uncertainty_mrad:.2f} mrad",
            "expected uncertainty of the tracking model, median",
        ),
    ]
    meaning = (
        "The last two columns are uncertainties: of that flight's normals, and of the model from"
        " all flights so far."
    )
    sections = [Section("Flights", [_STEPS, Table.of(_HEADINGS, rows), meaning])]
    return Report("Flights for a tracking model", plan.campaign.path.name, headlines, sections)
