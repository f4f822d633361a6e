"""Heliostats' normals, canting and slope, from the reflexes of LEDs on the drone."""

from skymetrology.methods.steps import Flown, Steps, steps_of


class Heliostat(Flown):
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
        from skymetrology.planner.heliostat import plan
        from skymetrology.processor.heliostat import process
        from skymetrology.reports.plans.heliostat import report as briefing
        from skymetrology.reports.results.heliostat import exports, report, tables
        from skymetrology.simulator.heliostat import simulate

        return steps_of(self.schema(), plan, briefing, simulate, process, report, tables, exports)
