"""Hold what is needed of a flight's placed photos, without their observations in memory.

A photo is placed once the camera's pose is known. Its observation, which holds the brightness of
each cell of the mirrors that it shows, stays on disk until it is asked for.
"""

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

# In the checks, this many of each day's mirrors stand for the field: those that most photos show.
CHECKED_MIRRORS = 3


@dataclass(frozen=True)
class PlacedFlight:
    """The usable photos of one folder, which may span several days. They are known by number."""

    kind: str  # "calibration" or "measurement"
    placement: Placement[Observation]
    site: Site
    mirrors: Mirrors
    grids: Grids
    weather: Log
    times: list[datetime]
    suns: Array  # (photo, enu): the direction to the sun
    grounds: Array  # (photo, tile): the ground's red, per second of exposure, in a coarse grid
    turns: Array  # (photo, enu): how far the mirrors seem turned; see `_turn`
    mirrors_in: list[list[int]]  # for each photo, the indices of the mirrors that it shows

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
        """Read every observation once, and keep these few facts of each."""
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
        """The photos and their stored observations."""
        return self.placement.batch

    @cached_property
    def skies(self) -> list[PerezSky]:
        """Each photo's sky, from the weather log."""
        return skies_of(self.times, list(self.suns), self.weather) if self.times else []

    @cached_property
    def photos_of(self) -> dict[int, set[int]]:
        """The photos that show each mirror."""
        return photos_by_object(self.mirrors_in)

    @cached_property
    def days(self) -> dict[date, list[int]]:
        """Each day's photos."""
        return photos_by_day(self.site, self.times)

    def times_on(self, day: date) -> list[datetime]:
        """Return the times of one day's photos."""
        return [self.times[photo] for photo in self.days[day]]

    def name_on(self, day: date) -> str:
        """Return what messages call one day's photos."""
        return f"the {self.kind} flight of {day}"

    def showing(self, mirrors: Iterable[int]) -> list[int]:
        """Return the photos that show any of these mirrors."""
        return sorted({photo for index in mirrors for photo in self.photos_of.get(index, ())})

    def most_seen(self, photos: Sequence[int], count: int) -> list[int]:
        """Return the mirrors that the most of these photos show."""
        shown = np.array([index for photo in photos for index in self.mirrors_in[photo]], int)
        mirrors, views = np.unique(shown, return_counts=True)
        return [int(index) for index in mirrors[np.argsort(-views, kind="stable")[:count]]]

    def samples(self, objects: Sequence[int], day: date) -> Samples:
        """Load all that one day's photos show of these mirrors."""
        photos = sorted(set(self.showing(objects)) & set(self.days[day]))
        observations = dict(zip(photos, self.batch.observations(photos), strict=True))
        return samples_of(observations, objects, self.mirrors, self.grids)

    @cached_property
    def brightness(self) -> dict[date, Brightness | None]:
        """Each day's model of its best seen mirrors; None where few cells have several views."""
        models = {}
        for day, photos in self.days.items():
            mirrors = self.most_seen(photos, CHECKED_MIRRORS)
            models[day] = Brightness.of(self.samples(mirrors, day))
        return models

    @cached_property
    def daylight(self) -> Array:
        """The irradiance on level ground at each photo's time, from the weather log."""
        return np.array([sky.dni * sky.sun[2] + sky.dhi for sky in self.skies])

    @cached_property
    def ground_levels(self) -> Array:
        """The ground's brightness in each photo, divided by the daylight.

        If the exposure and the weather log are right, this depends on camera and soil alone.
        """
        levels = [finite_median(tiles) for tiles in self.grounds]
        return np.asarray(np.array(levels) / self.daylight)


def finite_median(values: Array) -> float:
    """Return the median of the finite values; NaN if there are none."""
    known = values[np.isfinite(values)]
    return float(np.median(known)) if len(known) else np.nan


def _turn(observation: Observation) -> Array:
    """Return how far the mirrors stand from their listed angles, if the gimbal's angles are right.

    This is a rotation vector in the site frame, as the median over the photo's mirrors. The fit may
    have turned the camera or the mirrors, so both of its turns count.
    """
    registration = observation.registration
    recorded_camera = registration.fix.view.camera_to_site
    fitted_to_recorded = recorded_camera @ registration.view.camera_to_site.T
    fitted_mirrors = registration.field.object_to_site[registration.outlined]
    listed_mirrors = registration.listed.object_to_site[registration.outlined]
    listed_to_fitted = fitted_mirrors @ listed_mirrors.mT
    turns = rotation_vector(fitted_to_recorded @ listed_to_fitted)
    return np.asarray(np.median(turns, axis=0))
