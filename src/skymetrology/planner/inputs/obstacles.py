"""Checks that the obstacles fit the rest of the campaign. A route avoids only what is listed."""

from collections.abc import Iterator

import numpy as np

from skymetrology.checks import Check
from skymetrology.errors import listing
from skymetrology.files.campaign import FlightCampaign
from skymetrology.files.layouts.terrain import read_terrain
from skymetrology.files.sections.common import FlightSection
from skymetrology.planner.safety.airspace import obstacle_distance
from skymetrology.planner.safety.problems import place_name

# Metres by which a receiver's middle may lie outside the cylinder that stands for its tower.
RECEIVER_REACH = 5.0


def obstacle_checks(campaign: FlightCampaign, flight: FlightSection) -> Iterator[Check]:
    """Ask whether each obstacle stands above the ground, and a heliostat field has its tower."""
    if campaign.obstacles:
        yield _height_check(campaign, flight)
    if campaign.heliostat:
        yield _tower_check(campaign, campaign.heliostat.aim_m)


def _height_check(campaign: FlightCampaign, flight: FlightSection) -> Check:
    """Ask whether each obstacle's top lies above the terrain, or else above the lowest home."""
    centres = np.array([obstacle.centre_m for obstacle in campaign.obstacles])
    lowest_home = min(home[2] for home in flight.homes)
    ground = read_terrain(flight.terrain).height(centres) if flight.terrain else lowest_home
    heights = np.array([obstacle.height_m for obstacle in campaign.obstacles]) - ground
    buried = [
        obstacle.name
        for obstacle, height in zip(campaign.obstacles, heights, strict=True)
        if height <= 0
    ]
    lowest = float(heights.min())
    if not buried:
        message = "Every obstacle stands above the ground."
        return Check("obstacle-heights", "passed", message, value=lowest, limit=0.0, unit="m")
    message = (
        f"The top of {listing(buried)} lies below the ground, so the route does not avoid it."
        " [[obstacles]] height_m is the top's height in the site frame: add that of the ground."
    )
    subjects = ("obstacles.height_m",)
    return Check("obstacle-heights", "doubt", message, subjects, value=lowest, limit=0.0, unit="m")


def _tower_check(campaign: FlightCampaign, receiver: tuple[float, float, float] | None) -> Check:
    """Ask whether an obstacle holds the receiver. Without its place, ask whether there is any."""
    if receiver is None:
        if campaign.obstacles:
            message = "The heliostat field has an obstacle that may be its tower."
            return Check("tower-listed", "passed", message)
        message = (
            "The campaign lists no [[obstacles]], so the route avoids no tower. Add it, if the"
            " field has one."
        )
        return Check("tower-listed", "note", message, ("obstacles",))
    distances = [
        float(obstacle_distance(obstacle, np.array(receiver))) for obstacle in campaign.obstacles
    ]
    distance = min(distances, default=np.inf)
    if distance <= RECEIVER_REACH:
        message = "An obstacle holds the receiver at [heliostat] aim_m."
        return Check(
            "tower-listed", "passed", message, value=distance, limit=RECEIVER_REACH, unit="m"
        )
    message = (
        f"[heliostat] aim_m puts a receiver at {place_name(np.array(receiver))}, but no obstacle"
        " reaches there, so the route may cross its tower. Add the tower to [[obstacles]], or"
        " correct its centre_m, radius_m and height_m."
    )
    return Check(
        "tower-listed",
        "doubt",
        message,
        ("obstacles", "heliostat.aim_m"),
        value=distance,
        limit=RECEIVER_REACH,
        unit="m",
    )
