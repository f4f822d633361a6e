"""Turn observations into readings: one cell in one photo, with all that the dust model needs.

A cell is one element of a mirror's grid. An observation holds the brightness of the cells that one
photo shows. DNI is the sun's direct irradiance, and DHI is the sky's irradiance on level ground.
The Perez sky is a standard model that gives the sky's radiance from those two.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime
from typing import Self

import numpy as np

from skymetrology.errors import InputError
from skymetrology.files.readings.weather import Log
from skymetrology.numeric import Array, Rows
from skymetrology.optics.dust_layer import GLINT_ANGLE, WIDEST_ANGLE
from skymetrology.optics.mie import Dust
from skymetrology.optics.sky import PerezSky
from skymetrology.plant.grids import Grids
from skymetrology.plant.sightlines import Mirrors
from skymetrology.plant.site import Site
from skymetrology.processor.soiling.observe import Observation

# With less direct sunlight than this, in W/m², the dust hardly shines.
LEAST_DNI = 200.0


@dataclass(frozen=True)
class Readings(Rows):
    """One row for each cell in each photo that shows it."""

    cells: Array  # the mirror's index · cells per mirror + the cell's flat index
    photo: Array  # its number among the `ObservedPhotos`
    signal: Array  # red, per second of exposure
    mu_sun: Array  # the cosine of the sun's angle of incidence
    mu_camera: Array  # the cosine of the camera's
    theta: Array  # Θ: radians from the sun to the sky that the cell reflects to the camera
    sky: Array  # (reading, enu): the direction of that sky
    radiance: Array  # of the Perez sky in that direction, in W/(m² sr)
    dni: Array  # W/m²
    forward: Array  # the dust's phase function at Θ, in 1/sr
    backward: Array  # the same for sunlight that it throws straight back to the camera


_NONE = np.zeros(0)
NO_READINGS = Readings(
    cells=_NONE.astype(int),
    photo=_NONE.astype(int),
    signal=_NONE,
    mu_sun=_NONE,
    mu_camera=_NONE,
    theta=_NONE,
    sky=np.zeros((0, 3)),
    radiance=_NONE,
    dni=_NONE,
    forward=_NONE,
    backward=_NONE,
)


@dataclass(frozen=True)
class ObservedPhotos:
    """The observations of some photos of one flight, held in memory, with the sky of each."""

    observations: Sequence[Observation]
    skies: Sequence[PerezSky]
    mirrors: Mirrors
    grids: Grids
    dust: Dust

    @property
    def time(self) -> datetime:
        """The time of the middle photo."""
        return middle([observation.time for observation in self.observations])

    def by_day(self, site: Site) -> dict[date, Self]:
        """Divide the photos by their day in solar time."""
        times = [observation.time for observation in self.observations]
        days = {}
        for day, photos in photos_by_day(site, times).items():
            observations = [self.observations[photo] for photo in photos]
            skies = [self.skies[photo] for photo in photos]
            days[day] = replace(self, observations=observations, skies=skies)
        return days

    def readings(self, objects: Sequence[int]) -> Readings:
        """Return the usable readings of the mirrors with these indices.

        A cell must reflect sky that is clear of the sun's glint, yet near enough to the sun for
        the dust to shine.
        """
        parts = [NO_READINGS]
        for photo, observation in enumerate(self.observations):
            shown = sorted(observation.sightings.keys() & objects)
            parts += [self._readings_in(photo, index) for index in shown]
        found = Readings.joined(*parts)
        is_lit = (found.mu_sun > 0) & (found.mu_camera > 0)
        return found[is_lit & (found.theta > GLINT_ANGLE) & (found.theta < WIDEST_ANGLE)]

    def _readings_in(self, photo: int, index: int) -> Readings:
        """Return all readings that one photo has of mirror ``index``."""
        observation = self.observations[photo]
        sky = self.skies[photo]
        seen = observation.sightings[index]
        points, facets = self.grids.cells(index, seen.cells)
        lines = observation.standing(self.mirrors, index).sightlines(points, facets, seen.lens)
        return Readings(
            cells=index * self.grids.size + seen.cells.astype(int),
            photo=np.full(len(points), photo),
            signal=seen.signal,
            mu_sun=lines.mu_sun,
            mu_camera=lines.mu_camera,
            theta=lines.theta,
            sky=lines.sky,
            radiance=sky.radiance(lines.sky),
            dni=np.full(len(points), sky.dni),
            forward=self.dust.at(lines.theta),
            backward=self.dust.at(lines.theta_back),
        )


def photos_by_day(site: Site, times: Sequence[datetime]) -> dict[date, list[int]]:
    """Return the numbers of each day's photos, in the order of the days."""
    days = defaultdict(list)
    for photo, time in enumerate(times):
        days[site.solar_day(time)].append(photo)
    return dict(sorted(days.items()))


def middle(times: Sequence[datetime]) -> datetime:
    """Return the median of some times."""
    return sorted(times)[len(times) // 2]


def skies_of(times: Sequence[datetime], suns: Sequence[Array], weather: Log) -> list[PerezSky]:
    """Return the sky at each of the times. Raises `InputError` if the log shows no sunshine."""
    direct = weather.at("dni_w_m2", times)
    diffuse = weather.at("dhi_w_m2", times)
    if direct.max() < LEAST_DNI or diffuse.min() <= 0:
        raise InputError(
            f"{weather.path}: DNI reaches {direct.max():.0f} W/m² and DHI falls to"
            f" {diffuse.min():.0f} W/m² during the flight. The method needs a clear sky. Check the"
            " log's units, its clock and the photos', and that dni_w_m2 and dhi_w_m2 are not"
            " swapped."
        )
    return [
        PerezSky(sun, max(dni, 0.0), dhi)
        for sun, dni, dhi in zip(suns, direct, diffuse, strict=True)
    ]
