"""The point-cloud method's plan. It has no flight, so there is nothing to work out."""

import xarray as xr

from skymetrology.drone.plan import Plan
from skymetrology.files.campaign import PointCloudCampaign
from skymetrology.findings.base import Findings


def plan(campaign: PointCloudCampaign) -> Plan[Findings]:
    """Return an empty plan, which only carries the campaign to the simulator."""
    return Plan(campaign, {}, xr.Dataset(), Findings())
