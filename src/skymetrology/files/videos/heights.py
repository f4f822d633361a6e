"""What a video's heights count from (their datum): the ellipsoid, sea level or take-off.

The telemetry is what a video's subtitles or metadata say of the flight. `Photo` has two heights:
`height_m`, above the ellipsoid or the sea, and `relative_height_m`, above home, the take-off point.
Some subtitles give a lone "altitude", which may be either.
"""

from dataclasses import replace

import numpy as np

from skymetrology.checks import Check
from skymetrology.files.campaign import FlightCampaign
from skymetrology.files.photos.positions import GUESSED_HOME_SIGMA, LARGEST_GEOID, is_ellipsoidal
from skymetrology.files.videos.telemetry import Telemetry

# The key of a height whose datum is not stated. Models differ in what they mean by it.
LONE_ALTITUDE = "altitude"
# The legal limit of a drone's height in most countries, in metres above home.
USUAL_CEILING = 120.0
# A flight may exceed its ceiling by this factor, if it is flown by hand or the ground slopes.
OVERSHOOT = 1.25
UNKNOWN_DATUM = (
    "its subtitles do not say whether their altitude counts from the take-off point or from sea"
    " level"
)
_SEA_LEVEL = (
    "its only height is taken as above the ellipsoid, though without RTK most aircraft count it"
    " from sea level. If so, give [site] height_m above sea level too"
)


def with_datum(telemetry: Telemetry, campaign: FlightCampaign) -> tuple[Telemetry, list[Check]]:
    """Return the telemetry with its heights named as `Photo` names them, and what was assumed."""
    checks: list[Check] = []
    if LONE_ALTITUDE in telemetry.height_keys:
        usual_altitude = float(np.median(telemetry.places[:, 2]))
        is_above_home, checks = _counts_from_home(usual_altitude, campaign)
        key = "relative_height_m" if is_above_home else "height_m"
        telemetry = with_altitude_as(key, telemetry)
    heights = telemetry.height_keys
    if "ellipsoidal" in telemetry.constants or "height_m" not in heights:
        return telemetry, checks
    if "relative_height_m" not in heights:
        return telemetry, [*checks, Check("photo-height-datum", "note", _SEA_LEVEL)]
    # `height_keys` holds each height's offset from one common series. The offsets differ by the
    # height of home, which tells by the site's height whether they count from the ellipsoid.
    home_height = heights["height_m"] - heights["relative_height_m"]
    constants = {**telemetry.constants, "ellipsoidal": is_ellipsoidal(home_height, campaign)}
    return replace(telemetry, constants=constants), checks


def with_altitude_as(key: str, telemetry: Telemetry) -> Telemetry:
    """Return the telemetry with its lone altitude taken for this height of `Photo`."""
    return replace(telemetry, height_keys={key: 0.0})


def _counts_from_home(altitude: float, campaign: FlightCampaign) -> tuple[bool, list[Check]]:
    """Return whether a video's usual altitude is above home, and a check if that is a guess.

    The other choice is sea level. The one that puts the camera where drones fly is taken.
    """
    if campaign.photos and campaign.photos.altitude_above:
        return campaign.photos.altitude_above == "home", []
    flight = campaign.flight
    highest = OVERSHOOT * max(flight.ceiling_m if flight else 0.0, USUAL_CEILING)
    home_height = campaign.site.height_m + (flight.home_m[2] if flight else 0.0)
    flown_if_from_sea = altitude - home_height
    fits_home = -GUESSED_HOME_SIGMA < altitude < highest
    fits_sea = -LARGEST_GEOID < flown_if_from_sea < highest + LARGEST_GEOID
    # At a site near sea level, the choice makes no difference.
    is_clear = fits_home != fits_sea or abs(home_height) < GUESSED_HOME_SIGMA
    is_above_home = fits_home if fits_home != fits_sea else flown_if_from_sea < GUESSED_HOME_SIGMA

    datum = "the take-off point" if is_above_home else "sea level"
    found = f"{UNKNOWN_DATUM}. Its {altitude:.0f} m are taken as above {datum}"
    if is_clear:
        message = f"{found}, which fits a site at {home_height:.0f} m"
        return is_above_home, [Check("video-altitude", "note", message)]
    message = (
        f"{found}, but at a site at {home_height:.0f} m the other is as likely. Give [photos]"
        ' altitude_above = "home" or "sea"; a video filmed on the ground shows 0 for the first'
    )
    return is_above_home, [Check("video-altitude", "doubt", message)]
