"""Checks of what the user typed for a plan: the keys against each other and the named aircraft."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from skymetrology.checks import Check, with_outcome
from skymetrology.errors import JobError, Places
from skymetrology.files.campaign import BeamCampaign, Campaign, FlightCampaign
from skymetrology.planner.inputs.equipment import equipment_checks
from skymetrology.planner.inputs.obstacles import obstacle_checks
from skymetrology.planner.inputs.site import hemisphere_checks, start_checks


def input_checks(campaign: Campaign) -> list[Check]:
    """Return the checks that need no plan. Their subjects are keys of the campaign."""
    checks: list[Check] = []
    if isinstance(campaign, BeamCampaign) and campaign.beam.start:
        checks += hemisphere_checks(campaign.site)
        checks += start_checks(campaign.site, campaign.beam.start, "beam")
    if isinstance(campaign, FlightCampaign) and campaign.flight:
        checks += hemisphere_checks(campaign.site)
        checks += start_checks(campaign.site, campaign.flight.start, "flight")
        checks += equipment_checks(campaign, campaign.flight)
        checks += obstacle_checks(campaign, campaign.flight)
    return checks


@contextmanager
def naming_doubts(checks: Sequence[Check]) -> Iterator[None]:
    """Add the doubts among these checks to any `JobError` that is raised within the block.

    A doubt is a check that found an input contradicted, and a wrong input is the likeliest reason
    why a plan is refused.
    """
    try:
        yield
    except JobError as error:
        doubts = with_outcome(checks, "doubt")
        if not doubts:
            raise
        messages = " ".join(doubt.message for doubt in doubts)
        keys = Places(keys=tuple(key for doubt in doubts for key in doubt.subjects))
        raise JobError(
            f"{error} The cause may be this: {messages}", error.places.joined(keys)
        ) from None
