"""The beam method: a heliostat's spot of light on a white target, and its normal from that."""

from typing import TYPE_CHECKING

from skymetrology.methods.steps import Method, Steps, steps_of

if TYPE_CHECKING:
    from skymetrology.files.campaign import BeamCampaign


class Beam(Method):
    """Finds the centroid of a heliostat's beam in pictures of a target."""

    name = "beam"
    compared = ("centroid", "normal")

    def schema(self) -> type["BeamCampaign"]:
        """Return the class of beam campaigns."""
        from skymetrology.files.campaign import BeamCampaign

        return BeamCampaign

    def steps(self) -> Steps:
        """Import and return the beam method's functions."""
        from skymetrology.planner.beam import plan
        from skymetrology.processor.beam import process
        from skymetrology.reports.plans.beam import report as briefing
        from skymetrology.reports.results.beam import report, tables
        from skymetrology.simulator.beam import simulate

        return steps_of(
            self.schema(),
            plan=plan,
            briefing=briefing,
            simulate=simulate,
            process=process,
            report=report,
            tables=tables,
        )
