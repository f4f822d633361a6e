"""Observations as readings: one cell in one photo, with everything that the dust model needs."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime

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

LEAST_DNI = 200.0  # with less sun the dust hardly shines


@dataclass(frozen=True)
class Readings(Rows):
    cells: Array  # object · cells per object + the cell's flat index
    photo: Array  # its number in the `Flight`
    signal: Array
    mu_sun: Array
    mu_camera: Array
    theta: Array
    sky: Array  # (reading, 3)
    radiance: Array  # of the Perez sky in that direction
    dni: Array
    forward: Array  # P(Θ)
    backward: Array  # P(Θb)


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
class Flight:
    """Photos of one flight, with the sky of each."""

    observations: Sequence[Observation]
    skies: Sequence[PerezSky]
    mirrors: Mirrors
    grids: Grids
    dust: Dust

    @property
    def time(self) -> datetime:
        return middle([observation.time for observation in self.observations])

    def by_day(self, site: Site) -> dict[date, "Flight"]:
        return {
            day: replace(
                self,
                observations=[self.observations[n] for n in own],
                skies=[self.skies[n] for n in own],
            )
            for day, own in photos_by_day(
                site, [observation.time for observation in self.observations]
            ).items()
        }

    def readings(self, objects: Sequence[int]) -> Readings:
        """Those clear of the glint, and near enough to the sun."""
        parts = [NO_READINGS]
        for photo, observation in enumerate(self.observations):
            shown = sorted(observation.sightings.keys() & objects)
            parts += [self._readings_in(photo, index) for index in shown]
        found = Readings.joined(*parts)
        is_lit = (found.mu_sun > 0) & (found.mu_camera > 0)
        return found[is_lit & (found.theta > GLINT_ANGLE) & (found.theta < WIDEST_ANGLE)]

    def _readings_in(self, photo: int, index: int) -> Readings:
        observation, sky = self.observations[photo], self.skies[photo]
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
    days = defaultdict(list)
    for photo, time in enumerate(times):
        days[site.solar_day(time)].append(photo)
    return dict(sorted(days.items()))


def middle(times: Sequence[datetime]) -> datetime:
    return sorted(times)[len(times) // 2]


def skies_of(times: Sequence[datetime], suns: Sequence[Array], weather: Log) -> list[PerezSky]:
    direct, diffuse = weather.at("dni_w_m2", times), weather.at("dhi_w_m2", times)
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
