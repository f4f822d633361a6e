"""The flux method: the concentrated sunlight on a tube receiver, from what it reflects."""

from typing import TYPE_CHECKING

from skymetrology.methods.steps import Method, Steps, steps_of

if TYPE_CHECKING:
    from skymetrology.files.campaign import FluxCampaign


class Flux(Method):
    """Maps the flux on a tower's receiver from pictures of it."""

    name = "flux"
    compared = ("flux", "gap_width")

    def schema(self) -> type["FluxCampaign"]:
        """Return the class of flux campaigns."""
        from skymetrology.files.campaign import FluxCampaign

        return FluxCampaign

    def steps(self) -> Steps:
        """Import and return the flux method's functions."""
        from skymetrology.planner.flux import plan
        from skymetrology.processor.flux import process
        from skymetrology.reports.plans.flux import report as briefing
        from skymetrology.reports.results.flux import report, tables
        from skymetrology.simulator.flux import simulate

        return steps_of(
            self.schema(),
            plan=plan,
            briefing=briefing,
            simulate=simulate,
            process=process,
            report=report,
            tables=tables,
        )
