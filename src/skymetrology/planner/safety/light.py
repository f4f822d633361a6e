"""All the reflected sunlight during a sortie, and where it is too strong."""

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

BATCH = 200  # places from all over the patches that are tried at once; the first hot one ends the search
LOWEST_SUN = -0.01  # sine of the elevation; from the air the horizon lies a little lower


class Mirrors(Protocol):
    def suns(self, points: Array, sun: Array, spread: float, enough: float = ...) -> Array:
        """An upper estimate (moment, point) within ``spread`` of each point. Above ``enough``, it may be inf."""

    def roughly(self, points: Array, sun: Array, spread: float) -> Array:
        """Another that is quicker, and may be far too high."""


class Source(NamedTuple):
    mirrors: Mirrors
    name: str
    remedy: str
    keys: tuple[str, ...] = ()  # of the campaign, that the remedy names


@dataclass(frozen=True)
class Light:
    limit: float  # in multiples of DNI
    standing: tuple[Source, ...]  # whatever the flight does
    groups: tuple[Beams, ...] = ()  # the heliostats that are commanded for this sortie
    sun: Array = field(default_factory=lambda: np.empty((0, 3)))  # (moment, 3), while it is up
    only_near: Beams | None = (
        None  # for places that were clear before these beams came, so that only they can matter
    )

    def during(self, sun: Array) -> "Light":
        """For a new sortie, with no group yet."""
        return replace(self, groups=(), sun=sun[sun[:, 2] > LOWEST_SUN])

    @property
    def sources(self) -> list[Source]:
        return [
            *self.standing,
            *(
                Source(beams, "the measured heliostats", ANOTHER_START, (START_KEY,))
                for beams in self.groups
            ),
        ]

    def suns(self, points: Array, spread: float = FINEST) -> Array:
        """The most that each point, or any within ``spread`` of it, gets at any moment."""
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
            return ~are_hot(
                np.ascontiguousarray(points, float), self.sun, self.limit, self._groups, self._idle
            )
        return self.suns(points) <= self.limit

    def has_layer_at(self, height: float) -> bool:
        """Whether a field that is stowed face up may make this height too bright, all over the site."""
        parked = [
            source.mirrors
            for source in self.standing
            if isinstance(source.mirrors, Beams) and len(self.sun)
        ]
        estimates = (
            beams.roughly(np.array([[0.0, 0.0, height]]), self.sun, FINEST).max()
            for beams in parked
        )
        return any(self.limit < suns < np.inf for suns in estimates)

    def _of_standing(self, mirrors: Mirrors, points: Array, spread: float, others: Array) -> Array:
        """The rough estimate, and the slow one only where that may decide. In a coarse cut it seldom does for a point
        that other light reaches, which a finer cut gets past more cheaply."""
        is_final, own = (
            spread <= FINEST,
            mirrors.roughly(points, self.sun, spread) + np.zeros(others.shape),
        )
        if not own.any():
            return np.asarray(own)
        unsure = ((others if is_final else 0) + own * len(self.standing) > self.limit) & (
            others.max(0) <= self.limit
        )
        unsure |= np.isinf(own) & is_final
        if (
            not is_final and unsure.any()
        ):  # a finer cut may well be clear by the rough estimate alone
            unsure &= mirrors.roughly(points, self.sun, FINEST) * len(self.standing) > self.limit
        moments, places = unsure.any(1), unsure.any(0)
        if places.any():
            # In the coarsest cut, a finite rough estimate is bettered only by there being no light at all.
            enough = (
                np.inf
                if is_final
                else self.limit * (spread < COARSE_SIZES[0] or np.isinf(own).any())
            )
            better = mirrors.suns(points[places], self.sun[moments], spread, float(enough))
            own[np.ix_(moments, places)] = np.minimum(own[np.ix_(moments, places)], better)
        return np.asarray(own)

    def hot_places(self, patches: Array, owners: Array) -> dict[int, Array]:
        """For each of the patches' owners that gets too much somewhere, one such place."""
        if not (len(self.sun) and len(patches)):
            return {}
        if not self._idle:
            return self.plainly_hot_places(patches, owners)
        patches, near = np.ascontiguousarray(patches, float), self._near_groups
        places = hot_pieces(patches, owners, self.sun, self.limit, self._groups, self._idle, near)
        return {
            owner: places[owner]
            for owner, east in enumerate(places[:, 0].tolist())
            if not math.isnan(east)
        }

    @cached_property
    def _groups(self) -> Groups:
        return Groups.of(self.groups)

    @cached_property
    def _near_groups(self) -> Groups:
        return Groups.of([self.only_near] if self.only_near else [])

    @cached_property
    def _idle(self) -> Idle | None:
        """The standing mirrors as the compiled search takes them. None unless they are dark, or one field faces up."""
        heliostats = [
            source.mirrors for source in self.standing if isinstance(source.mirrors, Beams)
        ]
        if len(heliostats) < len(self.standing) or len(self.sun) > MOST_MOMENTS:
            return None
        lit = [beams for beams in heliostats if beams.may_be_lit(self.sun)]
        if len(lit) > 1 or (lit and not lit[0].faces_up):
            return None
        shared = _idle_light(lit[0], self.sun.tobytes()) if lit else no_idle_light()
        return shared._replace(
            scratch=shared.field.scratch()
        )  # another thread may be planning with the same

    def plainly_hot_places(self, patches: Array, owners: Array) -> dict[int, Array]:
        """As `hot_places`, for any mirrors: all patches are cut finer together."""
        found: dict[int, Array] = {}

        def are_open(owners: Array) -> Array:
            return ~np.isin(owners, list(found)) if found else np.ones(len(owners), bool)

        def try_at(places: Array, owners: Array, spread: float) -> None:
            places, owners = places[are_open(owners)], owners[are_open(owners)]
            suns = self.suns(places, spread)
            hot = np.argsort(suns)[np.sort(suns) > self.limit]
            found.update(zip(owners[hot].tolist(), places[hot], strict=True))

        for size in COARSE_SIZES:
            patches, parents = split(patches, size)
            centres, owners = centres_of(patches), owners[parents]
            if not len(doubtful := np.flatnonzero(self._may_be_hot(centres, size))):
                return found
            some = doubtful[:: len(doubtful) // BATCH + 1]
            try_at(centres[some], owners[some], 0.0)
            if not len(doubtful := doubtful[are_open(owners[doubtful])]):
                return found
            patches, owners = patches[doubtful], owners[doubtful]
        patches, parents = split(patches, FINEST)
        for first in range(batches := len(patches) // BATCH + 1):
            try_at(centres_of(patches[first::batches]), owners[parents[first::batches]], FINEST)
        return found

    def _may_be_hot(self, centres: Array, size: float) -> Array:
        """Many patches lie on top of each other, so each cell of a grid of half their size is tried only once."""
        cells = np.rint(centres * 2 / size)
        _, first, which = np.unique(
            cells @ (1, 2**17, 2**34), return_index=True, return_inverse=True
        )
        spread = size * (1 + np.sqrt(3) / 4) + FINEST
        places, hot = cells[first] * size / 2, np.ones(len(first), bool)
        if self.only_near:
            hot &= self.only_near.suns(places, self.sun, spread, 0.0).any(0)
        hot[hot] = self.suns(places[hot], spread) > self.limit
        return np.asarray(hot[which])

    def spares(self, patches: Array) -> bool:
        """Return whether the patches keep the limit everywhere. That is far quicker than to say why they do not."""
        return not self.hot_places(patches, np.zeros(len(patches), int))

    def problem(self, patches: Array) -> Problem | None:
        """What the patches cross that is too strong, and the remedy; or None."""
        if not (hot := self.hot_places(patches, np.zeros(len(patches), int))):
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
    return LevelField.of(beams)


@lru_cache(maxsize=8)
def _idle_light(beams: Beams, sun: bytes) -> Idle:
    """Every route that is tried for one sortie shares this, with the estimates that it has gathered under that sun."""
    return Idle.of(beams, _level_field(beams), len(np.frombuffer(sun)) // 3)


def optics_of(heliostats: Field) -> Optics:
    """A heliostat's focal length is that of the facets' canting, or the facet's own if it has only one."""

    def sizes(mirror: Mirror) -> list[float]:
        whole, facet = np.sqrt([mirror.areas.sum(), mirror.areas.max()]) / 2
        return [whole, length(mirror.corners).max(), facet, len(mirror)]

    half_size, radius, facet_half_size, facets = heliostats.each(sizes).T
    canting, own = (heliostats.makes or heliostats.mirror).powers.T
    return Optics(half_size, radius, np.where(facets > 1, canting, own)[()], facet_half_size, own)


def beams_of(heliostats: Field, *, meet: bool) -> Beams:
    return Beams(heliostats.origins, heliostats.normals, optics_of(heliostats), meet)
