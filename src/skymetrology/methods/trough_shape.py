"""The trough-shape method: slope, tracking and tube position, from the tube's mirror image."""

from skymetrology.methods.steps import FlownMethod, Steps, steps_of


class TroughShape(FlownMethod):
    """Measures parabolic troughs from a drone that flies across them."""

    name = "trough-shape"
    compared = (
        "sdx",  # the slope deviation across the trough
        "sdy",  # and along it
        "fdx",  # the focus deviation: how far a reflected ray misses the focal line
        "sdx_rms",
        "absorber_dx",  # the tube's offset from the focal line, sideways
        "absorber_dz",  # and along the optical axis
        "tracking_deviation",
        "intercept",  # the share of the reflected light that hits the tube
    )
    further_examples = ("trough-survey", "trough-operating", "trough-plant")

    def steps(self) -> Steps:
        """Import and return the trough-shape method's functions."""
        from skymetrology.planner.trough_shape import plan
        from skymetrology.processor.trough_shape import process
        from skymetrology.reports.plans.trough_shape import report as briefing
        from skymetrology.reports.results.trough_exports import exports
        from skymetrology.reports.results.trough_shape import report
        from skymetrology.reports.results.trough_tables import tables
        from skymetrology.simulator.trough_shape import simulate

        return steps_of(
            self.schema(),
            plan=plan,
            briefing=briefing,
            simulate=simulate,
            process=process,
            report=report,
            tables=tables,
            exports=exports,
        )
