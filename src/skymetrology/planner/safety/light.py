"""All the reflected sunlight during a sortie, and where it is too strong.

Strengths are in suns, that is in multiples of the direct normal irradiance (DNI), and are upper
estimates. A place is "hot" if its estimate is over the limit at any moment. Places are in metres in
the site frame, and patches are those of `planner.safety.patches`.

A sortie is one flight, and its moments are the times at which the sun is tried. A group is a set of
heliostats that are commanded for it. All other mirrors are "idle" or "standing". A spread is the
radius round a point within which an estimate holds.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import NamedTuple, Protocol

import numpy as np

from skymetrology.errors import Places
from skymetrology.numeric import Array, length
from skymetrology.optics.beams import Beams, Optics
from skymetrology.optics.level_beams import LevelField
from skymetrology.planner.safety.patches import COARSE_SIZES, FINEST, centres_of, split
from skymetrology.planner.safety.problems import ANOTHER_START, START_KEY, Problem, at_points
from skymetrology.planner.safety.search import (
    MOST_MOMENTS,
    Groups,
    Idle,
    are_hot,
    hot_pieces,
    no_idle_light,
)
from skymetrology.plant.mirror import Field, Mirror

# The number of places from all over the patches that are tried at once. The first hot one ends the
# search for its owner, so a small batch spares work, and a large one spares calls.
BATCH = 200
# The sine of the elevation below which the sun has set. From the air the horizon lies a little
# lower than from the ground.
LOWEST_SUN = -0.01
# A grid cell's three indices times these add up to one number that identifies the cell.
_CELL_STRIDES = (1, 2**17, 2**34)


class Mirrors(Protocol):
    """Mirrors of any kind whose light can be estimated, for directions to the sun (moment, 3)."""

    def suns(self, points: Array, sun: Array, spread: float, enough: float = ...) -> Array:
        """Return an upper estimate (moment, point) for all within ``spread`` metres of each point.

        An estimate above ``enough`` may be given as infinite.
        """

    def roughly(self, points: Array, sun: Array, spread: float) -> Array:
        """Return an upper estimate that is quicker than `suns`, and may be far too high."""


class Source(NamedTuple):
    """Mirrors that throw light, with what a message says when their light is in the way."""

    mirrors: Mirrors
    name: str
    remedy: str
    keys: tuple[str, ...] = ()  # the campaign's keys that the remedy names


@dataclass(frozen=True)
class Light:
    """The reflected sunlight during one sortie, and the most that the aircraft may get."""

    limit: float  # suns
    standing: tuple[Source, ...]  # the idle mirrors, which are there whatever the flight does
    groups: tuple[Beams, ...] = ()  # the heliostats that are commanded for this sortie
    # The directions to the sun (moment, 3), at those of the sortie's moments when it is up.
    sun: Array = field(default_factory=lambda: np.empty((0, 3)))
    # If given, searches look only where these beams reach: the rest was clear before they came.
    only_near: Beams | None = None

    def during(self, sun: Array) -> "Light":
        """Return the light of a new sortie under these suns (moment, 3), with no group yet."""
        return replace(self, groups=(), sun=sun[sun[:, 2] > LOWEST_SUN])

    @property
    def sources(self) -> list[Source]:
        """The idle mirrors and the commanded groups."""
        commanded = [
            Source(beams, "the measured heliostats", ANOTHER_START, (START_KEY,))
            for beams in self.groups
        ]
        return [*self.standing, *commanded]

    def suns(self, points: Array, spread: float = FINEST) -> Array:
        """Return the most suns that any place within ``spread`` metres of each point ever gets."""
        total = np.zeros((len(self.sun), len(points)))
        if not total.size:
            return np.zeros(len(points))
        for beams in self.groups:
            total += beams.suns(points, self.sun, spread)
        for source in self.standing:
            total += self._of_standing(source.mirrors, points, spread, total)
        return np.asarray(total.max(0))

    def are_clear(self, points: Array) -> Array:
        """Return whether each point (point, 3) keeps the limit at every moment."""
        if len(self.sun) and self._idle:
            points = np.ascontiguousarray(points, float)
            return ~are_hot(points, self.sun, self.limit, self._groups, self._idle)
        return self.suns(points) <= self.limit

    def has_layer_at(self, height: float) -> bool:
        """Return whether a field that is stowed face up may make this height hot everywhere.

        Such mirrors all focus at about one height, so no detour on the map avoids their light.
        """
        if not len(self.sun):
            return False
        point = np.array([[0.0, 0.0, height]])
        for source in self.standing:
            if isinstance(source.mirrors, Beams):
                # The rough estimate goes by height alone, and is infinite unless they face up.
                suns = source.mirrors.roughly(point, self.sun, FINEST).max()
                if self.limit < suns < np.inf:
                    return True
        return False

    def _of_standing(self, mirrors: Mirrors, points: Array, spread: float, others: Array) -> Array:
        """Return the suns (moment, point) from one idle source, given those from the ``others``.

        This is the rough estimate, sharpened by the slow one only where that may decide. With a
        spread above `FINEST` the answer is not final: a point that stays hot is only cut finer,
        which is often cheaper than the slow estimate.
        """
        is_final = spread <= FINEST
        suns = mirrors.roughly(points, self.sun, spread) + np.zeros(others.shape)
        if not suns.any():
            return np.asarray(suns)

        # The other idle sources may add as much again, so each is held to its share of the limit.
        source_count = len(self.standing)
        is_undecided = others.max(0) <= self.limit
        if is_final:
            may_exceed = others + suns * source_count > self.limit
            unsure = (may_exceed & is_undecided) | np.isinf(suns)
        else:
            # Here the slow estimate is tried only where this source alone exceeds its share.
            unsure = (suns * source_count > self.limit) & is_undecided
            if unsure.any():
                # A finer cut may well be clear by the rough estimate alone.
                unsure &= mirrors.roughly(points, self.sun, FINEST) * source_count > self.limit
        moments = unsure.any(1)
        places = unsure.any(0)
        if not places.any():
            return np.asarray(suns)

        # The slow estimate may give up as soon as it exceeds ``enough``.
        if is_final:
            enough = np.inf
        elif spread < COARSE_SIZES[0] or np.isinf(suns).any():
            enough = float(self.limit)
        else:
            # In the coarsest cut, a finite rough estimate is bettered only by no light at all.
            enough = 0.0
        sharper = mirrors.suns(points[places], self.sun[moments], spread, enough)
        block = np.ix_(moments, places)
        suns[block] = np.minimum(suns[block], sharper)
        return np.asarray(suns)

    def hot_places(self, patches: Array, owners: Array) -> dict[int, Array]:
        """Return one hot place (3,) for each owner whose patches have any.

        ``owners`` (patch,) numbers what each patch belongs to, such as a route or a photo.
        """
        if not (len(self.sun) and len(patches)):
            return {}
        if not self._idle:
            return self.plainly_hot_places(patches, owners)
        places = hot_pieces(
            np.ascontiguousarray(patches, float),
            owners,
            sun=self.sun,
            limit=self.limit,
            groups=self._groups,
            idle=self._idle,
            only_near=self._near_groups,
        )
        return {
            owner: places[owner]
            for owner, east in enumerate(places[:, 0].tolist())
            if not math.isnan(east)
        }

    @cached_property
    def _groups(self) -> Groups:
        """The commanded groups, as the compiled search takes them."""
        return Groups.of(self.groups)

    @cached_property
    def _near_groups(self) -> Groups:
        """The beams of `only_near`, as the compiled search takes them."""
        return Groups.of([self.only_near] if self.only_near else [])

    @cached_property
    def _idle(self) -> Idle | None:
        """The idle mirrors as the compiled search takes them, or None if it cannot.

        It takes heliostats that get no sun, and at most one sunlit field, which must face up.
        """
        heliostats = [
            source.mirrors for source in self.standing if isinstance(source.mirrors, Beams)
        ]
        if len(heliostats) < len(self.standing) or len(self.sun) > MOST_MOMENTS:
            return None
        lit = [beams for beams in heliostats if beams.may_be_lit(self.sun)]
        if len(lit) > 1 or (lit and not lit[0].faces_up):
            return None
        shared = _idle_light(lit[0], self.sun.tobytes()) if lit else no_idle_light()
        # Another thread may be planning with the same field, so the scratch arrays are not shared.
        return shared._replace(scratch=shared.field.scratch())

    def plainly_hot_places(self, patches: Array, owners: Array) -> dict[int, Array]:
        """Return one hot place for each owner that has any, for mirrors of any kind.

        This is the slow counterpart of the compiled search. All patches are cut finer together.
        After each cut, the pieces that are surely clear are dropped, and so are those of owners for
        which a hot place has been found.
        """
        found: dict[int, Array] = {}

        def are_undecided(owners: Array) -> Array:
            return ~np.isin(owners, list(found)) if found else np.ones(len(owners), bool)

        def note_hot(places: Array, owners: Array, spread: float) -> None:
            """Add a hot one of these places to those found, for each owner that has none yet."""
            is_undecided = are_undecided(owners)
            places, owners = places[is_undecided], owners[is_undecided]
            suns = self.suns(places, spread)
            # In rising order, so that each owner keeps its hottest place.
            order = np.argsort(suns)
            hot = order[suns[order] > self.limit]
            found.update(zip(owners[hot].tolist(), places[hot], strict=True))

        for size in COARSE_SIZES:
            patches, parents = split(patches, size)
            owners = owners[parents]
            centres = centres_of(patches)
            doubtful = np.flatnonzero(self._may_be_hot(centres, size))
            if not len(doubtful):
                return found
            sample = doubtful[:: len(doubtful) // BATCH + 1]
            note_hot(centres[sample], owners[sample], spread=0.0)
            doubtful = doubtful[are_undecided(owners[doubtful])]
            if not len(doubtful):
                return found
            patches, owners = patches[doubtful], owners[doubtful]
        patches, parents = split(patches, FINEST)
        batch_count = len(patches) // BATCH + 1
        for first in range(batch_count):
            batch = slice(first, None, batch_count)
            note_hot(centres_of(patches[batch]), owners[parents[batch]], spread=FINEST)
        return found

    def _may_be_hot(self, centres: Array, size: float) -> Array:
        """Return whether each piece of this size, given by its centre, may hold a hot place.

        Many pieces lie on top of each other, so their centres are rounded to a grid of half their
        size, and each of its cells is tried only once.
        """
        cells = np.rint(centres * 2 / size)
        _, first_piece, cell_of_piece = np.unique(
            cells @ _CELL_STRIDES, return_index=True, return_inverse=True
        )
        places = cells[first_piece] * size / 2
        # A piece reaches ``size`` from its centre, rounding moves that by at most half a cell's
        # diagonal, √3/4 of the size, and the final estimate has a spread of `FINEST`.
        spread = size * (1 + np.sqrt(3) / 4) + FINEST
        may_be_hot = np.ones(len(places), bool)
        if self.only_near:
            may_be_hot &= self.only_near.suns(places, self.sun, spread, 0.0).any(0)
        may_be_hot[may_be_hot] = self.suns(places[may_be_hot], spread) > self.limit
        return np.asarray(may_be_hot[cell_of_piece])

    def spares(self, patches: Array) -> bool:
        """Return whether no place on the patches is hot. That is far quicker than `problem`."""
        return not self.hot_places(patches, np.zeros(len(patches), int))

    def problem(self, patches: Array) -> Problem | None:
        """Return a hot place on the patches as a problem, with its source and remedy, or None."""
        hot = self.hot_places(patches, np.zeros(len(patches), int))
        if not hot:
            return None
        place = hot[0][None]
        worst = max(
            self.sources, key=lambda source: source.mirrors.suns(place, self.sun, FINEST).max()
        )
        suns = np.ceil(self.suns(place)[0])
        return Problem(
            f"it crosses sunlight of up to {suns:.0f} suns from {worst.name}; {worst.remedy}",
            at_points(place[0]).joined(Places(keys=worst.keys)),
            by_idle_mirrors=any(worst is source for source in self.standing),
        )


@lru_cache(maxsize=2)
def _level_field(beams: Beams) -> LevelField:
    """Return a field that faces up, indexed for the compiled search. It holds for any sun."""
    return LevelField.of(beams)


@lru_cache(maxsize=8)
def _idle_light(beams: Beams, sun: bytes) -> Idle:
    """Return the light of a field that faces up, for the bytes of a sortie's suns (moment, 3).

    All routes that are tried for one sortie share it, with the estimates that it has gathered. The
    suns come as bytes because an array cannot be a key of the cache.
    """
    return Idle.of(beams, _level_field(beams), len(np.frombuffer(sun)) // 3)


def optics_of(heliostats: Field) -> Optics:
    """Return the sizes and optical powers (1/f) that shape the heliostats' beams.

    A heliostat's power is that of its facets' canting, or the facet's if it has only one.
    """

    def sizes(mirror: Mirror) -> list[float]:
        half_size, facet_half_size = np.sqrt([mirror.areas.sum(), mirror.areas.max()]) / 2
        return [half_size, length(mirror.corners).max(), facet_half_size, len(mirror)]

    half_size, radius, facet_half_size, facet_count = heliostats.each(sizes).T
    canting_power, facet_power = (heliostats.makes or heliostats.mirror).powers.T
    # For a field of one design, the empty index turns a 0-d array into a number.
    power = np.where(facet_count > 1, canting_power, facet_power)[()]
    return Optics(half_size, radius, power, facet_half_size, facet_power)


def beams_of(heliostats: Field, *, meet: bool) -> Beams:
    """Return the beams of heliostats as they stand.

    ``meet`` says that the heliostats all face one point, so that all their beams may add up.
    Otherwise only beams that overlap each other are added.
    """
    return Beams(heliostats.origins, heliostats.normals, optics_of(heliostats), meet)
