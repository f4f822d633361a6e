"""Keeping several drones apart, and out of the light of each other's heliostats.

Heights separate nothing, since a failsafe climbs and descends wherever it begins. So the ground
that two sorties may fly over must lie apart, or else their times.

A sortie is one flight on one battery. A failsafe is the aircraft's automatic return, straight to
its take-off point. A group is a set of heliostats that are turned to be measured together.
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
    """Yield the index of each other drone's sortie that may fly with this one, and their gap.

    The gap is the least level distance in metres between their routes and ways home.
    """
    first, last = sortie.take_off - TIME_APART, sortie.landing + TIME_APART
    for index, other in enumerate(others):
        if other.drone != sortie.drone and other.take_off < last and first < other.landing:
            yield index, float(sortie.area.distance(other.area))


def rounds(sorties: Sequence[Sortie]) -> list[list[int]]:
    """Return the sorties' indices in the order of time, divided wherever all drones have landed."""
    found: list[list[int]] = []
    landed = None
    for index, sortie in sorted(enumerate(sorties), key=lambda numbered: numbered[1].take_off):
        if landed is None or sortie.take_off >= landed:
            found.append([])
        found[-1].append(index)
        landed = max(landed or sortie.landing, sortie.landing)
    return found


def check_company(sorties: Sequence[Sortie], airspaces: Sequence[Airspace]) -> None:
    """Raise `CrowdedError` if the last sortie comes too near another, or their light conflicts.

    Each airspace holds the groups of its sortie alone. All was well before the last sortie got its
    last group, so the others are checked only against that group.
    """
    *others, sortie = sorties
    airspace = airspaces[-1]
    too_near = [index for index, gap in gaps(sortie, others) if gap < airspace.flight.separation_m]
    if too_near:
        raise CrowdedError(max(others[index].landing for index in too_near) + TIME_APART)

    # Over heliostats the drones take off together, so these are the sorties of the same round.
    together = [index for index, other in enumerate(others) if other.take_off == sortie.take_off]
    other_groups = tuple(beams for index in together for beams in airspaces[index].light.groups)
    all_groups = other_groups + airspace.light.groups
    newest_group = airspace.light.groups[-1:]
    if _is_endangered(sortie, airspace, all_groups, added=other_groups):
        raise CrowdedError(sortie.landing)
    for index in together:
        if _is_endangered(others[index], airspaces[index], all_groups, added=newest_group):
            raise CrowdedError(sortie.landing)


def _is_endangered(
    sortie: Sortie, airspace: Airspace, groups: tuple[Beams, ...], added: tuple[Beams, ...]
) -> bool:
    """Return whether the light of all the groups makes a sortie unsafe, or overheats the site.

    The sortie is known to be safe without those that were ``added``.
    """
    if not added:
        return False
    airspace = replace(airspace, light=replace(airspace.light, groups=groups))
    for beams in added:
        near_beams = airspace.only_near(beams)
        if not near_beams.light.spares(of_legs(sortie.route)):
            return True
        if not near_beams.is_clear_on_return(sortie.route, sortie.return_height):
            return True
    return airspace.hot_spot() is not None
