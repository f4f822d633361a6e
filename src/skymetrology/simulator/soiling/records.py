"""Write what a crew brings back beside the photos: their log, the weather and the campaign."""

from collections.abc import Sequence
from datetime import datetime, timedelta

import numpy as np

from skymetrology.files.campaign import FlightCampaign
from skymetrology.files.layouts.heliostats import heliostat_columns
from skymetrology.files.layouts.troughs import SETTING_OUT_KEYS, read_troughs
from skymetrology.files.output import Columns, Output
from skymetrology.plant.sightlines import Mirrors
from skymetrology.plant.site import Site
from skymetrology.simulator.campaigns import write_simulated
from skymetrology.simulator.navigation import Exposure
from skymetrology.simulator.soiling.daylight import clear_sky

# The two flights are exposed for these seconds. They differ, so that the processor must read them.
EXPOSURE_TIMES = {"calibration": 1e-3, "measurement": 0.8e-3}
# The weather is logged at these minutes about each photo.
LOGGED_MINUTES = range(-2, 4)


def write_campaign(campaign: FlightCampaign, output: Output, mirrors: Mirrors) -> None:
    """Write the layout, and the campaign with which the simulated photos are processed.

    The keys that describe the simulated field and its faults are removed from that campaign, so
    that the processor knows no more than it would after a real flight.
    """
    kind = "trough" if mirrors.trough else "heliostat"
    hidden = [f"{kind}.field", f"{kind}.faults", "soiling.faults"]
    if mirrors.trough:
        layout = read_troughs(campaign).columns()
        hidden += [f"trough.{key}" for key in (*SETTING_OUT_KEYS, "drive_log")]
    else:
        layout = heliostat_columns(mirrors.parked)
    output.write_csv("layout.csv", layout)
    changes = {
        f"{kind}.layout": "layout.csv",
        "photos": {"folder": "measurement", "log": "photos.csv"},
        "weather": {"file": "weather.csv"},
        "camera.flat_field": "flat.dng",
        "soiling.spots": "spots.csv",
    }
    if not campaign.required_soiling.calibration:
        changes["soiling.calibration_folder"] = "calibration"
    write_simulated(campaign, output, changes, hidden=tuple(hidden))


def write_photo_log(
    site: Site, output: Output, exposures: Sequence[Exposure], names: list[str]
) -> None:
    """Write each photo's time, position, gimbal angles and exposure as the drone recorded them."""
    positions = np.array([exposure.recorded_position for exposure in exposures])
    latitude, longitude, height = site.to_geodetic(positions).T
    log: Columns = {
        "file": names,
        "time": [exposure.time for exposure in exposures],
        "latitude_deg": latitude.round(9),
        "longitude_deg": longitude.round(9),
        "height_m": height.round(3),
        "position_uncertainty_m": [exposure.stated_error[0] for exposure in exposures],
        "yaw_deg": np.degrees([exposure.shot.yaw for exposure in exposures]).round(1),
        "pitch_deg": np.degrees([exposure.shot.pitch for exposure in exposures]).round(1),
        "exposure_s": [EXPOSURE_TIMES[exposure.shot.group] for exposure in exposures],
    }
    output.write_csv("photos.csv", log)


def write_weather(site: Site, output: Output, photo_times: Sequence[datetime]) -> None:
    """Write a clear sky's DNI and DHI for every minute about the photos."""
    minutes = {time.replace(second=0, microsecond=0) for time in photo_times}
    shifts = [timedelta(minutes=minute) for minute in LOGGED_MINUTES]
    times = sorted({minute + shift for minute in minutes for shift in shifts})
    skies = [clear_sky(sun) for sun in site.sun(times)]
    dni, dhi = np.round([(sky.dni, sky.dhi) for sky in skies], 1).T
    output.write_csv("weather.csv", {"time": times, "dni_w_m2": dni, "dhi_w_m2": dhi})
