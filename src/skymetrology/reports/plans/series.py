"""The report of a series of heliostat flights.

Each flight measures the same heliostats at another orientation. Together they give each one's
tracking model, the faults of its mount.
"""

from skymetrology.drone.plan import Plan
from skymetrology.findings.tracking import SeriesPlan
from skymetrology.reports.page import Report, Section, Table
from skymetrology.reports.plans.captures import duration_text
from skymetrology.reports.plans.times import minute_text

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
    """Return the overview of a series: each flight, and how well the model is known after it."""
    flights = plan.findings.flights
    rows = [
        (
            flight.folder,
            minute_text(flight.start),
            round(flight.flight_minutes),
            round(flight.azimuth_deg),
            round(flight.elevation_deg),
            flight.normal_uncertainty_mrad,
            flight.model_uncertainty_mrad,
        )
        for flight in flights
    ]
    in_the_air = duration_text(sum(flight.flight_minutes for flight in flights))
    final_mrad = flights[-1].model_uncertainty_mrad
    headlines = [
        (f"{len(flights)} flights", f"{in_the_air} in the air"),
        (f"{final_mrad:.2f} mrad", "expected uncertainty of the tracking model, median"),
    ]
    meaning = (
        "The last two columns are uncertainties: of that flight's normals, and of the model from"
        " all flights so far."
    )
    sections = [Section("Flights", [_STEPS, Table.of(_HEADINGS, rows), meaning])]
    return Report("Flights for a tracking model", plan.campaign.path.name, headlines, sections)
