"""Mirrors' cleanliness, from the sunlight that their dust scatters."""

from skymetrology.methods.steps import Flown, Steps, steps_of


class Soiling(Flown):
    name = "soiling"
    further_examples = ("soiling-plant",)
    compared = ("cleanliness",)

    def steps(self) -> Steps:
        from skymetrology.planner.soiling import plan
        from skymetrology.processor.soiling import process
        from skymetrology.reports.plans.soiling import report as briefing
        from skymetrology.reports.results.soiling import report, tables
        from skymetrology.simulator.soiling import simulate

        return steps_of(self.schema(), plan, briefing, simulate, process, report, tables)
