"""Reading what a campaign names without evaluating it, for `inspect`."""

from skymetrology.files.campaign import (
    BeamCampaign,
    Campaign,
    FlightCampaign,
    FluxCampaign,
    SiteCampaign,
)
from skymetrology.files.layouts.fence import fence_of
from skymetrology.files.layouts.heliostats import read_heliostats
from skymetrology.files.layouts.terrain import read_terrain
from skymetrology.files.layouts.troughs import read_troughs
from skymetrology.files.readings.beam_frames import read_beam_frames
from skymetrology.files.readings.drives import read_drives
from skymetrology.files.readings.flux_frames import read_frames
from skymetrology.files.readings.soiling import SPOT_COLUMNS
from skymetrology.files.readings.weather import read_radiometers, read_weather
from skymetrology.files.tables import read_table


def read_tables(campaign: Campaign) -> None:
    """Read a campaign's layouts, fence and logs, only so that each leaves its account.

    An account is the record of how a file was read, which `inspect` shows to the user. The photo
    log is not read here, but together with the photos.
    """
    if isinstance(campaign, SiteCampaign) and campaign.heliostat:
        read_heliostats(campaign, oriented=False)
    if isinstance(campaign, FlightCampaign):
        if campaign.trough:
            read_drives(campaign, read_troughs(campaign))
        fence_of(campaign)
        if campaign.flight and campaign.flight.terrain:
            read_terrain(campaign.flight.terrain)
        if campaign.weather:
            read_weather(campaign.weather.file, campaign.site.timezone)
        if campaign.soiling and campaign.soiling.spots:
            read_table(campaign.soiling.spots, SPOT_COLUMNS)
    elif isinstance(campaign, BeamCampaign):
        read_beam_frames(campaign)
    elif isinstance(campaign, FluxCampaign):
        if campaign.weather:
            read_weather(campaign.weather.file, campaign.site.timezone, ["dni_w_m2"])
        if campaign.flux.frames:
            read_frames(campaign.flux.frames, campaign.site.timezone)
        if campaign.flux.radiometer_log:
            names = [radiometer.name for radiometer in campaign.flux.radiometers]
            read_radiometers(campaign.flux.radiometer_log, names, campaign.site.timezone)
