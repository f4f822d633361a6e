"""A plan's mission files."""

from skymetrology.drone.mavlink import mission_of
from skymetrology.drone.plan import FlightPlan, sortie_name
from skymetrology.drone.qgc import plan_text
from skymetrology.files.campaign import needed


def mission_files(plan: FlightPlan) -> dict[str, str | bytes]:
    """Contents by file name."""
    site, flight = plan.campaign.site.build(), needed(plan.campaign, plan.campaign.flight, "[flight]")
    return {
        f"{sortie_name(index)}.plan": plan_text(mission_of(sortie, site, flight))
        for index, sortie in enumerate(plan.sorties)
    }
