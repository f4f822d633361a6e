"""A plain ray trace of a campaign's mirrors. It shares no code with the product, so that it can judge the beam model.

Mirrors are perfect, and nothing shades or blocks them. The sun is a uniform disc.
"""

import numba
import numpy as np
import pandas as pd
from pvlib.solarposition import spa_python

SUN_RADIUS = 4.65e-3
TRACKING_ERROR = 1.5e-3  # of each heliostat's normal, per axis
AIRCRAFT_RADIUS = 0.5  # metres


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def toward(azimuth_deg, elevation_deg):
    azimuth, elevation = np.radians(azimuth_deg), np.radians(elevation_deg)
    return np.stack(
        [
            np.sin(azimuth) * np.cos(elevation),
            np.cos(azimuth) * np.cos(elevation),
            np.sin(elevation),
        ],
        -1,
    )


def sun_at(times, site):
    angles = spa_python(
        pd.DatetimeIndex(times), site.latitude_deg, site.longitude_deg, site.height_m
    )
    return toward(angles["azimuth"].to_numpy(), angles["apparent_elevation"].to_numpy())


def _evenly(count, random):
    """Points (count, 2) that fill the square from −0.5 to 0.5 without clumps."""
    steps = np.arange(count)[:, None] * (1 / count, (5**0.5 - 1) / 2)
    return (steps + random.random(2)) % 1 - 0.5


def heliostat_surface(design, count, random):
    """Points and normals in the mirror's frame, and the area that each stands for."""
    grid, size = (
        np.array([design.facet_columns, design.facet_rows]),
        [
            design.facet_width_m,
            design.facet_height_m,
        ],
    )
    facet, within = np.divmod((_evenly(count, random) + 0.5) * grid, 1)
    centre, offset = (
        (facet - (grid - 1) / 2) * np.add(size, design.facet_gap_m),
        (within - 0.5) * size,
    )
    cant = centre / (2 * design.focal_length_m)
    slope = cant + offset / (2 * design.facet_focal_length_m)
    height = design.pivot_to_mirror_m + (centre * cant / 2 + offset * (cant + slope) / 2).sum(1)
    normals = unit(np.column_stack([-slope, np.ones(count)]))
    return (
        np.column_stack([centre + offset, height]),
        normals,
        np.prod(grid * size) / count / normals[:, 2],
    )


def trough_surface(design, count, random):
    size = (
        2 * design.panel_spans_m[-1][1],
        design.panels_along * (design.panel_length_m + design.panel_gap_m),
    )
    x, y = (_evenly(count, random) * size).T
    normals = unit(np.column_stack([-x / (2 * design.focal_length_m), 0 * x, np.ones(count)]))
    points = np.column_stack([x, y, design.axis_to_vertex_m + x**2 / (4 * design.focal_length_m)])
    return points, normals, np.prod(size) / count / normals[:, 2]


def heliostat_frames(azimuth_deg, elevation_deg, random):
    """Each mirror's axes as rows, with a tracking error."""
    z = unit(
        toward(azimuth_deg, elevation_deg) + random.normal(0, TRACKING_ERROR, (len(azimuth_deg), 3))
    )
    y = unit(np.cross(z, toward(azimuth_deg - 90, 0 * azimuth_deg)))
    return np.stack([np.cross(y, z), y, z], 1)


def trough_frames(azimuth_deg, elevation_deg):
    y, elevation = toward(azimuth_deg, 0 * azimuth_deg), np.radians(elevation_deg)[:, None]
    z = np.cos(elevation) * np.cross(y, (0, 0, 1)) + np.sin(elevation) * (0, 0, 1)
    return np.stack([np.cross(y, z), y, z], 1)


def traced_suns(points, pivots, frames, surface, sun, random):
    """Reflected sunlight over DNI on a ball of the aircraft's size at each point."""
    if sun[2] <= 0:
        return np.zeros(len(points))
    places, normals, areas = surface
    starts, normals = (
        (pivots[:, None] + places @ frames).reshape(-1, 3),
        (normals @ frames).reshape(-1, 3),
    )
    side = unit(np.cross(sun, (1.0, 0.1, 0)))
    radius, turn = (
        SUN_RADIUS * np.sqrt(random.random((len(starts), 1))),
        random.uniform(0, 2 * np.pi, (len(starts), 1)),
    )
    incoming = unit(sun + radius * (np.cos(turn) * side + np.sin(turn) * np.cross(sun, side)))
    cosines = (incoming * normals).sum(1)
    rays, powers = (
        2 * cosines[:, None] * normals - incoming,
        np.tile(areas, len(pivots)) * cosines.clip(0),
    )
    return _caught(points, starts.T.copy(), rays.T.copy(), powers, AIRCRAFT_RADIUS) / (
        np.pi * AIRCRAFT_RADIUS**2
    )


@numba.njit(fastmath=True, cache=True)
def _caught(points, starts, rays, powers, radius):
    caught = np.zeros(len(points))
    for index, (east, north, up) in enumerate(points):
        total = 0.0
        for ray in range(len(powers)):
            x, y, z = east - starts[0, ray], north - starts[1, ray], up - starts[2, ray]
            along = x * rays[0, ray] + y * rays[1, ray] + z * rays[2, ray]
            total += powers[ray] * (
                (along > 0) & (x * x + y * y + z * z - along * along < radius**2)
            )
        caught[index] = total
    return caught
