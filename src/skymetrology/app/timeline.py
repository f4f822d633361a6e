"""A sortie from moment to moment, for the time slider: the drone, the sun and the beams.

A sortie is one battery's flight, and a beam is sunlight that a mirror reflects. The beams only
illustrate, and safety is checked by another model. Positions are east, north and up in metres from
the site's origin. The sun is given as a unit vector that points toward it.
"""

from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from skymetrology.errors import InputError
from skymetrology.files.campaign import FlightCampaign
from skymetrology.files.flights.records import SortieRecord, silently
from skymetrology.files.layouts.heliostats import read_orientations
from skymetrology.numeric import Array, dot, unit
from skymetrology.optics.reflection import reflect
from skymetrology.plant.drives import facing_sun
from skymetrology.plant.mirror import Field
from skymetrology.plant.site import Site

# About this many beams are drawn of the measured mirrors, and as many of the others. More would
# hide the field.
MOST_BEAMS = 150
# A heliostat's beam is drawn for at most this many metres.
LONGEST_BEAM = 300.0
# A trough's is drawn for this many, since its light spreads out beyond the focal line.
FAN_LENGTH = 20.0
# A beam that points down is taken to meet the ground this many metres below its mirror.
MIRROR_HEIGHT = 3.0


@dataclass(frozen=True)
class Reflectors:
    """Points on mirrors from which beams of reflected sunlight are drawn."""

    origins: Array  # (place, 3)
    normals: Array  # (place, 3)
    reach: float = LONGEST_BEAM  # the longest beam to draw
    aim: Array | None = None  # (3,) where they all send the light, if they are at work

    def beams(self, sun: Array, ceiling: float) -> Array:
        """Return lines (beam, end, 3) up to the ceiling, or down to the ground."""
        lit = ((dot(sun, self.normals) > 0) | (self.aim is not None)) & (sun[2] > 0)
        origins = self.origins[lit]
        directions = (
            reflect(sun, self.normals[lit]) if self.aim is None else unit(self.aim - origins)
        )
        # This is the height that each beam can rise or fall.
        room = np.where(directions[:, 2] > 0, ceiling - origins[:, 2], MIRROR_HEIGHT)
        lengths = np.minimum(room / np.abs(directions[:, 2]).clip(1e-6), self.reach)
        return np.stack([origins, origins + lengths[:, None] * directions], 1)


@dataclass(frozen=True)
class Timeline:
    """A recorded sortie over the field as the map has it."""

    sortie: SortieRecord
    campaign: FlightCampaign
    field: Field
    route: Array  # (corner, 3)
    commanded: dict[str, Array]  # the normals of the sortie's heliostats, by id

    @classmethod
    def of(
        cls, sortie: SortieRecord, campaign: FlightCampaign, field: Field, plan_folder: Path
    ) -> "Timeline":
        """Return a sortie's timeline, with the heliostats' angles from its plan's folder."""
        commanded = silently(lambda: _commanded(sortie, plan_folder / "orientations.csv"))
        return cls(sortie, campaign, field, route_of(sortie, campaign.site.build()), commanded)

    def time(self, seconds: float) -> datetime:
        """Return the time at these seconds after the take-off."""
        return self.sortie.take_off + timedelta(seconds=seconds)

    def drone(self, seconds: float) -> Array:
        """Return the drone's position (3,) at these seconds after the take-off."""
        return np.array([np.interp(seconds, self.sortie.seconds, axis) for axis in self.route.T])

    def sun(self, seconds: float) -> Array:
        """Return the direction (3,) of the sun at these seconds after the take-off."""
        return np.asarray(self.campaign.site.build().sun([self.time(seconds)])[0])

    def measured(self, sun: Array) -> Reflectors:
        """Return the sortie's heliostats, or the troughs under its route."""
        if self.campaign.trough:
            return self._rims(self.campaign.trough.focal_length_m, sun)
        ids = self.field.ids
        indices = [index for index, name in enumerate(ids) if name in self.commanded]
        normals = np.array([self.commanded[ids[index]] for index in indices]).reshape(-1, 3)
        return _some_of(self.field.pivots[indices], normals)

    def others(self) -> Reflectors | None:
        """Return the heliostats that are parked or at work."""
        if self.campaign.trough:
            return None
        idle = [index for index, name in enumerate(self.field.ids) if name not in self.commanded]
        aim = np.array(self.campaign.operation.aim_m) if self.campaign.operation else None
        return _some_of(self.field.pivots[idle], self.field.normals[idle], aim)

    def _rims(self, focal_length: float, sun: Array) -> Reflectors:
        """Return both rims of some troughs near the route, whose beams bound the fan of light."""
        low = self.route[:, :2].min(0) - FAN_LENGTH
        high = self.route[:, :2].max(0) + FAN_LENGTH
        places = self.field.pivots[:, :2]
        near = np.flatnonzero(((low < places) & (places < high)).all(1))
        step = 2 * len(near) // MOST_BEAMS + 1  # each trough gives two beams
        troughs = self.field.select(near[::step])
        if self.campaign.is_tracking:
            troughs = facing_sun(troughs, sun)

        origins, normals = [], []
        for x in troughs.mirror.size[0] * np.array([-0.5, 0.5]):
            # The parabola z = x²/4f has the slope x/2f, so its normal lies along (−x, 0, 2f).
            rim = np.array([x, 0, x**2 / (4 * focal_length)])
            normal = unit(np.array([-x, 0, 2 * focal_length]))
            origins.append(troughs.pivots + troughs.object_to_site @ rim)
            normals.append(troughs.object_to_site @ normal)
        return Reflectors(np.vstack(origins), np.vstack(normals), FAN_LENGTH)


def route_of(sortie: SortieRecord, site: Site) -> Array:
    """Return a recorded sortie's corners (corner, 3) in the site frame."""
    return site.from_geodetic(np.array(sortie.route))


def _commanded(sortie: SortieRecord, path: Path) -> dict[str, Array]:
    """Return by id the commanded normals of a sortie's heliostats, from the plan's table.

    A plan of troughs has no such table, and gives none.
    """
    with suppress(InputError, KeyError):
        normals, table = read_orientations(path)
        rows = zip(table["id"], table["group"], strict=True)
        return {name: normals[name] for name, group in rows if group in sortie.groups}
    return {}


def _some_of(origins: Array, normals: Array, aim: Array | None = None) -> Reflectors:
    """Return an evenly spread selection of these mirrors, few enough to draw."""
    step = len(origins) // MOST_BEAMS + 1
    return Reflectors(origins[::step], normals[::step], aim=aim)
