"""The soiling method: mirrors' cleanliness, from the sunlight that their dust scatters."""

from skymetrology.methods.steps import FlownMethod, Steps, steps_of


class Soiling(FlownMethod):
    """Maps the cleanliness of mirrors from a drone's photos."""

    name = "soiling"
    further_examples = ("soiling-plant",)
    compared = ("cleanliness",)

    def steps(self) -> Steps:
        """Import and return the soiling method's functions."""
        from skymetrology.planner.soiling import plan
        from skymetrology.processor.soiling import process
        from skymetrology.reports.plans.soiling import report as briefing
        from skymetrology.reports.results.soiling import report, tables
        from skymetrology.simulator.soiling import simulate

        return steps_of(
            self.schema(),
            plan=plan,
            briefing=briefing,
            simulate=simulate,
            process=process,
            report=report,
            tables=tables,
        )
