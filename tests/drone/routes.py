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
    places = [
        [*home[:2], 0],
        *(item["params"][4:] for item in mission["items"] if item["frame"] == 3),
    ]
    corners = in_site(places, home[2], site)
    return np.vstack(
        [np.linspace(a, b, 2 + int(10 * np.linalg.norm(b - a))) for a, b in pairwise(corners)]
    )


def cylinder_distance(points, centre, radius, height):
    beside = np.linalg.norm(points[:, :2] - centre, axis=1) - radius
    return np.hypot(beside.clip(0), (points[:, 2] - height).clip(0))


def traced_suns(points, field, normals, sun, random):
    """Return the heliostats' traced light over the DNI, on a ball of 1 m radius at each point."""
    mirror, count = field.mirror, 600
    facet = random.integers(len(mirror), size=count)
    xy = mirror.centres[facet, :2] + random.uniform(-1, 1, (count, 2)) * mirror.half_sizes[facet]
    total = np.zeros(len(points))
    for pivot, normal in zip(field.pivots, normals, strict=True):
        right = np.cross((0, 0, 1), normal) / np.hypot(*normal[:2])
        frame = np.array([right, np.cross(normal, right), normal])
        starts, local = pivot + mirror.surface(xy, facet) @ frame, mirror.normals(xy, facet) @ frame
        incoming = sun + random.normal(0, 2.3e-3, (count, 3))
        cosine = (incoming * local).sum(1)
        rays = 2 * cosine[:, None] * local - incoming
        rays /= np.linalg.norm(rays, axis=1, keepdims=True)
        along = points @ rays.T - (starts * rays).sum(1)
        squared = (
            (points**2).sum(1)[:, None] - 2 * points @ starts.T + (starts**2).sum(1) - along**2
        )
        total += ((squared < 1) & (along > 0)) @ cosine.clip(0) * mirror.areas.sum() / count / np.pi
    return total
