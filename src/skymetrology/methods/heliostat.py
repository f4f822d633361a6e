"""The heliostat method: normals, canting and slope, from reflections of LEDs on the drone."""

from skymetrology.methods.steps import FlownMethod, Steps, steps_of


class Heliostat(FlownMethod):
    """Measures where heliostats and their facets point, from a drone that carries LEDs."""

    name = "heliostat"
    compared = (
        "normal",
        "azimuth_offset",
        "elevation_offset",
        "canting",
        "slope_x",
        "slope_y",
        "focal_length",
    )

    def steps(self) -> Steps:
        """Import and return the heliostat method's functions."""
        from skymetrology.planner.heliostat import plan
        from skymetrology.processor.heliostat import process
        from skymetrology.reports.plans.heliostat import report as briefing
        from skymetrology.reports.results.heliostat import exports, report, tables
        from skymetrology.simulator.heliostat import simulate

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
