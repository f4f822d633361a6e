"""The point-cloud method: one trough module's shape, from markers' coordinates or a scan."""

from typing import TYPE_CHECKING

from skymetrology.methods.steps import Method, Steps, steps_of

if TYPE_CHECKING:
    from skymetrology.files.campaign import PointCloudCampaign


class PointCloud(Method):
    """Measures a trough module from points on its surface. It has no flight and no briefing."""

    name = "point-cloud"
    compared = (
        "sdx",  # the slope deviation across the trough
        "sdy",  # and along it
        "fdx",  # the focus deviation: how far a reflected ray misses the focal line
        "sdx_rms",
        "absorber_dx",  # the tube's offset from the focal line, sideways
        "absorber_dz",  # and along the optical axis
        "tracking_deviation",
        "intercept",  # the share of the reflected light that hits the tube
        "panel_angle",
    )

    def schema(self) -> type["PointCloudCampaign"]:
        """Return the class of point-cloud campaigns."""
        from skymetrology.files.campaign import PointCloudCampaign

        return PointCloudCampaign

    def steps(self) -> Steps:
        """Import and return the point-cloud method's functions."""
        from skymetrology.planner.point_cloud import plan
        from skymetrology.processor.point_cloud import process
        from skymetrology.reports.results.point_cloud import exports, report, tables
        from skymetrology.simulator.point_cloud import simulate

        return steps_of(
            self.schema(),
            plan=plan,
            briefing=None,
            simulate=simulate,
            process=process,
            report=report,
            tables=tables,
            exports=exports,
        )
