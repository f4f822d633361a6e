"""Light that passes between a receiver's tubes and returns from the shield to their backs.

The shield is the white wall behind the tubes. Rays are traced in level cross-sections, with x along
the row of tubes and y toward the light. Lengths are in metres.
"""

import numpy as np

from skymetrology.numeric import Array

# A ray is followed over so many reflections. Each one on a tube leaves only a few percent of it.
BOUNCES = 6
# Rays start so many tube radii before the plane of the tubes, clear of any bent tube.
_START_RADII = 10
# A hit that is nearer than this is the surface that the ray has just left.
_LEAST_DISTANCE = 1e-9


def tube_back_share(
    centres: Array,
    radius: float,
    shield_distance: float,
    azimuth: float,
    tube_reflectance: float = 0.035,
    shield_reflectance: float = 0.88,
    rays: int = 400,
) -> float:
    """Return the share of the light on the panel that its tubes absorb after it met the shield.

    ``centres`` (section, tube, xy) are the tubes' axes in each cross-section, and the shield lies
    at y = −``shield_distance``. The light comes from ``azimuth`` radians off the panel's normal,
    toward +x. All surfaces are Lambertian, and the tubes are taken as endless. Each section gets so
    many ``rays``; they are seeded, so the result repeats.
    """
    random = np.random.default_rng(0)
    absorbed = 0.0
    for tubes in centres:
        directions = np.tile([-np.sin(azimuth), -np.cos(azimuth)], (rays, 1))
        width = tubes[-1, 0] - tubes[0, 0]
        x = tubes[0, 0] + width * (np.arange(rays) + random.random()) / rays
        places = np.column_stack([x, np.zeros(rays)]) - _START_RADII * radius * directions
        powers = np.full(rays, 1 / rays)
        has_met_shield = np.zeros(rays, bool)
        for _ in range(BOUNCES):
            to_tube, tube_met = _nearest_tube(places, directions, tubes, radius)
            to_shield = _distance_to_shield(places, directions, shield_distance)
            on_tube = to_tube < to_shield
            absorbed += (powers * (1 - tube_reflectance))[on_tube & has_met_shield].sum()

            # Rays that meet nothing have left the panel. The others are reflected.
            distances = np.minimum(to_tube, to_shield)
            stays = np.isfinite(distances)
            places = places[stays] + distances[stays, None] * directions[stays]
            on_tube = on_tube[stays]
            tube_normals = (places - tubes[tube_met[stays]]) / radius
            normals = np.where(on_tube[:, None], tube_normals, (0.0, 1.0))
            powers = powers[stays] * np.where(on_tube, tube_reflectance, shield_reflectance)
            has_met_shield = has_met_shield[stays] | ~on_tube
            directions = _diffuse_directions(normals, random)
    return float(absorbed / len(centres))


def _nearest_tube(
    places: Array, directions: Array, tubes: Array, radius: float
) -> tuple[Array, Array]:
    """Return each ray's distance to the first tube that it meets (inf for none), and that tube."""
    offsets = tubes - places[:, None]
    to_closest_approach = np.einsum("rtk,rk->rt", offsets, directions)
    with np.errstate(invalid="ignore"):  # NaN where the ray passes a tube by
        half_chord = np.sqrt(radius**2 - (offsets**2).sum(2) + to_closest_approach**2)
    distances = to_closest_approach - half_chord
    distances = np.where(distances > _LEAST_DISTANCE, distances, np.inf)
    return distances.min(1), distances.argmin(1)


def _distance_to_shield(places: Array, directions: Array, shield_distance: float) -> Array:
    """Return each ray's distance to the shield, which is infinite if it heads away."""
    with np.errstate(invalid="ignore", divide="ignore"):
        distances = (-shield_distance - places[:, 1]) / directions[:, 1]
    return np.where(directions[:, 1] < 0, distances, np.inf)


def _diffuse_directions(normals: Array, random: np.random.Generator) -> Array:
    """Draw a direction about each normal by Lambert's law, whose sine is uniform in a section."""
    sines = random.uniform(-1, 1, (len(normals), 1))
    tangents = normals[:, ::-1] * (1, -1)
    return np.asarray(normals * np.sqrt(1 - sines**2) + tangents * sines)
