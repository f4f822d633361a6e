"""Light that passes between a receiver's tubes and returns from the shield to their backs."""

import numpy as np

from skymetrology.numeric import Array

BOUNCES = 6


def tube_back_share(
    centres: Array,
    radius: float,
    shield_distance: float,
    azimuth: float,
    tube_reflectance: float = 0.035,
    shield_reflectance: float = 0.88,
    rays: int = 400,
) -> float:
    """The share of the light on the panel that its tubes absorb after it has met the shield.

    A seeded ray trace in cross-sections: ``centres`` is (section, tube, xy), with y toward the light and the shield at
    y = −``shield_distance``. All surfaces are Lambertian; the tubes are taken as endless.
    """
    random, absorbed = np.random.default_rng(0), 0.0
    for tubes in centres:
        way = np.tile([-np.sin(azimuth), -np.cos(azimuth)], (rays, 1))
        across = (
            tubes[0, 0] + (tubes[-1, 0] - tubes[0, 0]) * (np.arange(rays) + random.random()) / rays
        )
        place = np.column_stack([across, np.zeros(rays)]) - 10 * radius * way
        power, returned = np.full(rays, 1 / rays), np.zeros(rays, bool)
        for _ in range(BOUNCES):
            offsets = tubes - place[:, None]
            closest = np.einsum("rtk,rk->rt", offsets, way)
            with np.errstate(invalid="ignore", divide="ignore"):
                to_tube = closest - np.sqrt(radius**2 - (offsets**2).sum(2) + closest**2)
                to_shield = np.where(
                    way[:, 1] < 0, (-shield_distance - place[:, 1]) / way[:, 1], np.inf
                )
            to_tube = np.where(to_tube > 1e-9, to_tube, np.inf)
            on_tube, distance = to_tube.min(1) < to_shield, np.minimum(to_tube.min(1), to_shield)
            absorbed += (power * (1 - tube_reflectance))[on_tube & returned].sum()
            alive = np.isfinite(distance)
            place, on_tube = place[alive] + distance[alive, None] * way[alive], on_tube[alive]
            normals = np.where(
                on_tube[:, None], (place - tubes[to_tube.argmin(1)[alive]]) / radius, (0.0, 1.0)
            )
            power = power[alive] * np.where(on_tube, tube_reflectance, shield_reflectance)
            returned = returned[alive] | ~on_tube
            sine = random.uniform(-1, 1, (len(place), 1))  # Lambert's law in a cross-section
            way = normals * np.sqrt(1 - sine**2) + normals[:, ::-1] * (1, -1) * sine
    return float(absorbed / len(centres))
