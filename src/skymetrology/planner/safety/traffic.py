"""Keeping several drones apart, and out of the light of each other's heliostats.

Heights separate nothing, since a failsafe climbs and descends wherever it begins. So the ground that two sorties may
fly over must lie apart, or else their times.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import datetime

from skymetrology.drone.plan import START_TOLERANCE, Sortie
from skymetrology.optics.beams import Beams
from skymetrology.planner.safety.airspace import Airspace
from skymetrology.planner.safety.patches import of_legs
from skymetrology.planner.safety.problems import Problem, UnsafeError

TIME_APART = 2 * START_TOLERANCE  # one drone may be late, and the other early


class CrowdedError(UnsafeError):
    """Another drone or its heliostats are in the way, which waiting helps."""

    def __init__(self, until: datetime) -> None:
        super().__init__(Problem("another drone is in the way"))
        self.until = until


def gaps(sortie: Sortie, others: Sequence[Sortie]) -> Iterator[tuple[int, float]]:
    """The other drones' sorties that may be in the air with this one: each one's index and least level distance."""
    first, last = sortie.take_off - TIME_APART, sortie.landing + TIME_APART
    for index, other in enumerate(others):
        if other.drone != sortie.drone and other.take_off < last and first < other.landing:
            yield index, float(sortie.area.distance(other.area))


def rounds(sorties: Sequence[Sortie]) -> list[list[int]]:
    """The sorties' indices in the order of time, divided wherever all drones are on the ground."""
    found: list[list[int]] = []
    landed = None
    for index, sortie in sorted(enumerate(sorties), key=lambda one: one[1].take_off):
        if landed is None or sortie.take_off >= landed:
            found.append([])
        found[-1].append(index)
        landed = max(landed or sortie.landing, sortie.landing)
    return found


def check_company(sorties: Sequence[Sortie], airspaces: Sequence[Airspace]) -> None:
    """Raise `CrowdedError` unless the last sortie suits the others. Each airspace has its own sortie's groups.

    All was well before the last sortie got its last group.
    """
    *others, sortie = sorties
    if near := [
        index for index, gap in gaps(sortie, others) if gap < airspaces[-1].flight.separation_m
    ]:
        raise CrowdedError(max(others[index].landing for index in near) + TIME_APART)
    together = [index for index, other in enumerate(others) if other.take_off == sortie.take_off]
    own = airspaces[-1].light.groups
    theirs = tuple(beams for index in together for beams in airspaces[index].light.groups)
    for index, added in ((-1, theirs), *((index, own[-1:]) for index in together)):
        lit = replace(airspaces[index], light=replace(airspaces[index].light, groups=theirs + own))
        if added and (
            any(_is_lit(lit, sorties[index], beams) for beams in added) or lit.hot_spot()
        ):
            raise CrowdedError(sortie.landing)


def _is_lit(airspace: Airspace, sortie: Sortie, added: Beams) -> bool:
    near = replace(airspace, light=replace(airspace.light, only_near=added))
    route = sortie.route
    return not (
        near.light.spares(of_legs(route)) and near.is_clear_on_return(route, sortie.return_height)
    )
