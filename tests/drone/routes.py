"""Routes as the mission files give them, worked out without the planner's code."""

import json
from itertools import pairwise

import numpy as np
import pymap3d


def in_site(places, home_height, site):
    """East, north and up of latitudes, longitudes and heights above home."""
    latitude, longitude, height = np.array(places, float).T
    origin = (site.latitude_deg, site.longitude_deg, site.height_m)
    return np.column_stack(pymap3d.geodetic2enu(latitude, longitude, height + home_height, *origin))


def flown_points(path, site):
    """Points at most 0.1 m apart along a .plan's route, from the ground to the ground."""
    mission = json.loads(path.read_text())["mission"]
    home = mission["plannedHomePosition"]
    places = [[*home[:2], 0], *(item["params"][4:] for item in mission["items"] if item["frame"] == 3)]
    corners = in_site(places, home[2], site)
    return np.vstack([np.linspace(a, b, 2 + int(10 * np.linalg.norm(b - a))) for a, b in pairwise(corners)])


def cylinder_distance(points, centre, radius, height):
    beside = np.linalg.norm(points[:, :2] - centre, axis=1) - radius
    return np.hypot(beside.clip(0), (points[:, 2] - height).clip(0))
