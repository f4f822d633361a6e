"""One trough module's shape, from markers' coordinates or a scan."""

from typing import TYPE_CHECKING

from skymetrology.methods.steps import Method, Steps, steps_of

if TYPE_CHECKING:
    from skymetrology.files.campaign import PointCloudCampaign


class PointCloud(Method):
    name = "point-cloud"
    compared = (
        *("sdx", "sdy", "fdx", "sdx_rms", "absorber_dx", "absorber_dz"),
        *("tracking_deviation", "intercept", "panel_angle"),
    )

    def schema(self) -> type["PointCloudCampaign"]:
        from skymetrology.files.campaign import PointCloudCampaign

        return PointCloudCampaign

    def steps(self) -> Steps:
        from skymetrology.planner.point_cloud import plan
        from skymetrology.processor.point_cloud import process
        from skymetrology.reports.results.point_cloud import exports, report, tables
        from skymetrology.simulator.point_cloud import simulate

        return steps_of(self.schema(), plan, None, simulate, process, report, tables, exports)
