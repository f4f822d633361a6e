"""Trace the sunlight that a campaign's mirrors reflect onto an aircraft.

This shares no code with the product, so that it can judge the planner's model of the beams. Mirrors
are perfect, and nothing shades or blocks them. The sun is a uniform disc. The tests and
`sim.studies.safety_sites` import it.
"""

import numba
import numpy as np
import pandas as pd
from pvlib.solarposition import spa_python

SUN_RADIUS = 4.65e-3  # radians
TRACKING_ERROR = 1.5e-3  # radians of each heliostat's normal, per axis
AIRCRAFT_RADIUS = 0.5  # metres
GOLDEN_RATIO = (5**0.5 - 1) / 2


def unit(vectors):
    """Return vectors (..., 3) scaled to length 1."""
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def toward(azimuth_deg, elevation_deg):
    """Return the unit vectors (..., enu) of compass bearings and elevations, which broadcast."""
    azimuth, elevation = np.broadcast_arrays(np.radians(azimuth_deg), np.radians(elevation_deg))
    east = np.sin(azimuth) * np.cos(elevation)
    north = np.cos(azimuth) * np.cos(elevation)
    return np.stack([east, north, np.sin(elevation)], -1)


def sun_at(times, site):
    """Return the direction (time, enu) to the refracted sun, from a campaign's [site]."""
    angles = spa_python(
        pd.DatetimeIndex(times), site.latitude_deg, site.longitude_deg, site.height_m
    )
    return toward(angles["azimuth"].to_numpy(), angles["apparent_elevation"].to_numpy())


def _even_points(count, random):
    """Return points (count, 2) that fill the square from −0.5 to 0.5 without clumps."""
    lattice = np.arange(count)[:, None] * (1 / count, GOLDEN_RATIO)
    return (lattice + random.random(2)) % 1 - 0.5


def heliostat_surface(design, count, random):
    """Return points and normals (count, 3) about the pivot, and the area that each stands for.

    The facets' centres lie on a paraboloid, and each facet adds its curvature to that tangent.
    """
    facet_counts = np.array([design.facet_columns, design.facet_rows])
    facet_size = np.array([design.facet_width_m, design.facet_height_m])
    facet, within_facet = np.divmod((_even_points(count, random) + 0.5) * facet_counts, 1)
    centre = (facet - (facet_counts - 1) / 2) * (facet_size + design.facet_gap_m)
    offset = (within_facet - 0.5) * facet_size

    # On a parabola, the rise over a stretch is its length times the mean of the slopes at its ends.
    canting = centre / (2 * design.focal_length_m)
    slope = canting + offset / (2 * design.facet_focal_length_m)
    rise = centre * canting / 2 + offset * (canting + slope) / 2
    points = np.column_stack([centre + offset, design.pivot_to_mirror_m + rise.sum(1)])
    normals = unit(np.column_stack([-slope, np.ones(count)]))
    return points, normals, np.prod(facet_counts * facet_size) / count / normals[:, 2]


def trough_surface(design, count, random):
    """Return points and normals (count, 3) about the axis, and the area that each stands for."""
    width = 2 * design.panel_spans_m[-1][1]
    length = design.panels_along * (design.panel_length_m + design.panel_gap_m)
    x, y = (_even_points(count, random) * (width, length)).T
    z = design.axis_to_vertex_m + x**2 / (4 * design.focal_length_m)
    slope = x / (2 * design.focal_length_m)
    normals = unit(np.column_stack([-slope, np.zeros(count), np.ones(count)]))
    return np.column_stack([x, y, z]), normals, width * length / count / normals[:, 2]


def heliostat_frames(azimuth_deg, elevation_deg, random):
    """Return each heliostat's axes (mirror, xyz, enu), with a random tracking error."""
    errors = random.normal(0, TRACKING_ERROR, (len(azimuth_deg), 3))
    z = unit(toward(azimuth_deg, elevation_deg) + errors)
    y = unit(np.cross(z, toward(azimuth_deg - 90, 0)))
    return np.stack([np.cross(y, z), y, z], 1)


def trough_frames(azimuth_deg, elevation_deg):
    """Return each trough module's axes (mirror, xyz, enu), from its bearing and its elevation."""
    up = (0, 0, 1)
    y = toward(azimuth_deg, 0)
    elevation = np.radians(elevation_deg)[:, None]
    z = np.cos(elevation) * np.cross(y, up) + np.sin(elevation) * up
    return np.stack([np.cross(y, z), y, z], 1)


def traced_suns(points, pivots, frames, surface, sun, random):
    """Return the reflected irradiance over the DNI, on a ball of the aircraft's size at each point.

    Every mirror has the same ``surface``, and stands at its pivot with its axes in ``frames``.
    """
    if sun[2] <= 0:
        return np.zeros(len(points))
    surface_points, surface_normals, areas = surface
    starts = (pivots[:, None] + surface_points @ frames).reshape(-1, 3)
    normals = (surface_normals @ frames).reshape(-1, 3)
    to_sun = _points_of_sun(sun, len(starts), random)
    cosines = (to_sun * normals).sum(1)
    rays = 2 * cosines[:, None] * normals - to_sun
    powers = np.tile(areas, len(pivots)) * cosines.clip(0)
    caught = _caught_power(points, starts.T.copy(), rays.T.copy(), powers, AIRCRAFT_RADIUS)
    return caught / (np.pi * AIRCRAFT_RADIUS**2)


def _points_of_sun(sun, count, random):
    """Return directions (count, 3) to random points of the sun's disc."""
    sideways = unit(np.cross(sun, (1.0, 0.1, 0)))
    radius = SUN_RADIUS * np.sqrt(random.random((count, 1)))
    angle = random.uniform(0, 2 * np.pi, (count, 1))
    outward = np.cos(angle) * sideways + np.sin(angle) * np.cross(sun, sideways)
    return unit(sun + radius * outward)


@numba.njit(fastmath=True, cache=True)
def _caught_power(points, starts, rays, powers, radius):
    """Return the power of the rays (3, ray) that pass within ``radius`` of each point."""
    caught = np.zeros(len(points))
    for index, (east, north, up) in enumerate(points):
        total = 0.0
        for ray in range(len(powers)):
            x, y, z = east - starts[0, ray], north - starts[1, ray], up - starts[2, ray]
            along = x * rays[0, ray] + y * rays[1, ray] + z * rays[2, ray]
            squared_miss = x * x + y * y + z * z - along * along
            # A product in place of a branch lets the compiler take several rays at once.
            total += powers[ray] * ((along > 0) & (squared_miss < radius**2))
        caught[index] = total
    return caught
