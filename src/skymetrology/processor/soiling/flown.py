"""The photos of one folder, once they are placed: what is needed of them without loading their observations."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import date, datetime
from functools import cached_property
from typing import Self

import numpy as np

from skymetrology.files.readings.weather import Log
from skymetrology.numeric import Array
from skymetrology.optics.sky import PerezSky
from skymetrology.plant.frames import rotation_vector
from skymetrology.plant.grids import Grids
from skymetrology.plant.sightlines import Mirrors
from skymetrology.plant.site import Site
from skymetrology.processor.batch import Batch
from skymetrology.processor.placement import Placement
from skymetrology.processor.pose.partition import photos_by_object
from skymetrology.processor.soiling.brightness import Brightness, Samples, samples_of
from skymetrology.processor.soiling.observe import Observation
from skymetrology.processor.soiling.readings import photos_by_day, skies_of

WITNESS_MIRRORS = (
    3  # of each day, those that most photos show; they stand for the field in the checks
)


@dataclass(frozen=True)
class Flown:
    kind: str  # "calibration" or "measurement"
    placement: Placement[Observation]
    site: Site
    mirrors: Mirrors
    grids: Grids
    weather: Log
    times: list[datetime]
    suns: Array  # (photo, 3)
    grounds: Array  # (photo, tile): red per unit of exposure
    turns: Array  # (photo, 3): see `_turn`
    mirrors_in: list[list[int]]  # by photo

    @classmethod
    def of(
        cls,
        kind: str,
        placement: Placement[Observation],
        site: Site,
        mirrors: Mirrors,
        grids: Grids,
        weather: Log,
    ) -> Self:
        times, suns, grounds, turns, mirrors_in = [], [], [], [], []
        for observation in placement.batch.observations():
            times.append(observation.time)
            suns.append(observation.sun)
            grounds.append(observation.ground)
            turns.append(_turn(observation))
            mirrors_in.append(list(observation.sightings))
        return cls(
            kind=kind,
            placement=placement,
            site=site,
            mirrors=mirrors,
            grids=grids,
            weather=weather,
            times=times,
            suns=np.array(suns),
            grounds=np.array(grounds),
            turns=np.array(turns),
            mirrors_in=mirrors_in,
        )

    @property
    def batch(self) -> Batch[Observation]:
        return self.placement.batch

    @cached_property
    def skies(self) -> list[PerezSky]:
        return skies_of(self.times, list(self.suns), self.weather) if self.times else []

    @cached_property
    def photos_of(self) -> dict[int, set[int]]:
        """The photos that show each mirror."""
        return photos_by_object(self.mirrors_in)

    @cached_property
    def days(self) -> dict[date, list[int]]:
        """Each day's photos."""
        return photos_by_day(self.site, self.times)

    def name_on(self, day: date) -> str:
        """Return what messages call one day's photos."""
        return f"the {self.kind} flight of {day}"

    def showing(self, mirrors: Iterable[int]) -> list[int]:
        return sorted({photo for index in mirrors for photo in self.photos_of.get(index, ())})

    def most_seen(self, photos: Sequence[int], count: int) -> list[int]:
        """Return the mirrors that the most of these photos show."""
        shown = np.array([index for photo in photos for index in self.mirrors_in[photo]], int)
        mirrors, views = np.unique(shown, return_counts=True)
        return [int(index) for index in mirrors[np.argsort(-views, kind="stable")[:count]]]

    def samples(self, objects: Sequence[int], day: date) -> Samples:
        photos = sorted(set(self.showing(objects)) & set(self.days[day]))
        observations = dict(zip(photos, self.batch.observations(photos), strict=True))
        return samples_of(observations, objects, self.mirrors, self.grids)

    @cached_property
    def witnesses(self) -> dict[date, Brightness | None]:
        """For each day, the brightness of its best seen mirrors; None where no cell is seen often enough."""
        mirrors = {
            day: self.most_seen(photos, WITNESS_MIRRORS) for day, photos in self.days.items()
        }
        return {day: Brightness.of(self.samples(mirrors[day], day)) for day in self.days}

    @cached_property
    def daylight(self) -> Array:
        """The irradiance on level ground at each photo's time, from the weather log."""
        return np.array([sky.dni * sky.sun[2] + sky.dhi for sky in self.skies])

    @cached_property
    def ground_levels(self) -> Array:
        """Each photo's ground per unit of exposure and of daylight. It depends on the camera and the soil alone."""
        levels = [finite_median(tiles) for tiles in self.grounds]
        return np.asarray(np.array(levels) / self.daylight)


def finite_median(values: Array) -> float:
    """Return the median of the finite values; NaN if there are none."""
    known = values[np.isfinite(values)]
    return float(np.median(known)) if len(known) else np.nan


def _turn(observation: Observation) -> Array:
    """Return the rotation vector, in the site frame, from the mirrors' listed attitude to the one recorded."""
    registration = observation.registration
    fitted_to_recorded = registration.fix.view.camera_to_site @ registration.view.camera_to_site.T
    found = registration.outlined
    listed_to_fitted = (
        registration.field.object_to_site[found] @ registration.listed.object_to_site[found].mT
    )
    return np.asarray(np.median(rotation_vector(fitted_to_recorded @ listed_to_fitted), axis=0))
