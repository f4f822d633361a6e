"""The one check that every plan passes before anyone sees it or a mission is written.

It trusts no planner. The hazards come from the campaign, and the heliostats' commands from the table that the operator
gets.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np

from skymetrology.checks import Check
from skymetrology.drone.plan import FlightPlan, Sortie, sortie_names
from skymetrology.errors import JobError, listing
from skymetrology.files.sections.common import FlightSection
from skymetrology.findings.flight import Safety
from skymetrology.numeric import Array, by_label, length
from skymetrology.planner.safety import failsafe
from skymetrology.planner.safety.airspace import Airspace, gimbal_problem, sun_during_sortie
from skymetrology.planner.safety.hazards import read_hazards
from skymetrology.planner.safety.homes import airspaces_of_homes
from skymetrology.planner.safety.light import beams_of
from skymetrology.planner.safety.problems import Problem, of_keys
from skymetrology.planner.safety.slewing import strongest_sweep
from skymetrology.planner.safety.traffic import gaps, rounds
from skymetrology.planner.sorties.schedule import MANY
from skymetrology.plant.frames import heliostat_to_site
from skymetrology.plant.mirror import Field
from skymetrology.progress import track

CAUTIONS = {  # what no route can help, by its check's code. Each text has a place for the sorties' names.
    "return-above-ceiling": (
        "In {}, an automatic return must climb above the ceiling to clear what lies in its way."
        " Raise the aircraft's own height limit above the return height, or it may fly into the"
        " obstacle. If that height is not permitted, do not fly these: add a home beyond the"
        " obstacle to [flight] more_homes_m."
    ),
    "return-crosses-fence": (
        "In {}, an automatic return may cross the fence or a no-fly zone, as [flight]"
        " return_may_cross allows. An autopilot that enforces the fence may stop or land there"
        " instead."
    ),
    "beams-sweep-home": (
        "While the heliostats of {} slew, concentrated sunlight may sweep over home. Keep every"
        " crew and drone under cover until they stand, or move [flight] home_m."
    ),
}


def cleared(plan: FlightPlan, prefix: str = "sortie") -> FlightPlan:
    """The plan, with what the crew must know of its safety. Raises `JobError` if it is not safe."""
    if not plan.sorties:
        return plan
    hazards, site, sorties = read_hazards(plan.campaign), plan.campaign.site.build(), plan.sorties
    flight, names, groups = (
        hazards.airspace.flight,
        sortie_names(len(sorties), prefix),
        commanded_groups(plan),
    )
    homes, cautions = airspaces_of_homes(hazards.airspace), dict[str, list[str]]()
    _check_separation(sorties, names, flight)
    standing = _standing_groups(sorties, names, list(groups), flight)
    flights = zip(names, sorties, standing, strict=True)
    for name, sortie, theirs in track(flights, "Checking the sorties", len(names), MANY):
        airspace = replace(homes[sortie.home], fence=hazards.airspace.fence)
        airspace = airspace.during(sun_during_sortie(site, flight, sortie.take_off))
        for group in theirs:
            airspace = airspace.with_group(beams_of(groups[group], meet=True))
        if problem := _problem(airspace, sortie):
            raise _refusal(name, problem)
        manned = [home.home for home in homes.values()] if flight.drones > 1 else [airspace.home]
        for caution in _cautions(
            plan, airspace, sortie, [groups[group] for group in theirs], manned
        ):
            cautions.setdefault(caution, []).append(name)
    notes = [
        Check(code, "note", CAUTIONS[code].format(listing(own)), tuple(own))
        for code, own in cautions.items()
    ]
    passed = Check(
        "route-safe",
        "passed",
        "Every leg and every failsafe's way home has passed the safety gate.",
    )
    safety = Safety(
        safety_warnings=[note.message for note in notes], mirrors_assumed=list(hazards.assumptions)
    )
    return replace(plan, checks=[*notes, passed, *plan.checks], safety=safety)


def commanded_groups(plan: FlightPlan) -> dict[str, Field]:
    """By name, as orientations.csv has them."""
    if not (table := plan.tables.get("orientations.csv")):
        return {}
    angles = np.radians(np.array([table["normal_azimuth_deg"], table["normal_elevation_deg"]]))
    field = replace(plan.field, object_to_site=heliostat_to_site(*angles))
    names, numbers = np.unique([name or "" for name in table["group"]], return_inverse=True)
    return {
        str(name): field.select(own)
        for name, own in zip(names, by_label(numbers), strict=True)
        if name
    }


def _refusal(name: str, problem: Problem) -> JobError:
    return JobError(f"{name} is not safe, so nothing was written: {problem}.", problem.places)


def _check_separation(sorties: Sequence[Sortie], names: list[str], flight: FlightSection) -> None:
    landed: dict[int, datetime] = {}
    for index, (name, sortie) in enumerate(zip(names, sorties, strict=True)):
        if sortie.take_off < landed.get(sortie.drone, sortie.take_off):
            raise _refusal(name, Problem(f"drone {sortie.drone} has not landed by then"))
        landed[sortie.drone] = sortie.landing
        for other, gap in gaps(sortie, sorties[:index]):
            if gap < flight.separation_m:
                problem = (
                    f"it or its way home may come within {gap:.0f} m of {names[other]}, at the same"
                    " time"
                )
                raise _refusal(
                    name, of_keys(f"{problem}; check [flight] separation_m", "flight.separation_m")
                )


def _standing_groups(
    sorties: Sequence[Sortie], names: list[str], groups: list[str], flight: FlightSection
) -> list[list[str]]:
    """For each sortie, any drone's groups that stand as commanded: each does from its first sortie to its last.

    A beam sweeps the whole sky while its heliostat slews, so that may happen only with every drone on the ground.
    """
    together, known = rounds(sorties), set(groups)
    turns = [
        (group, turn)
        for turn, own in enumerate(together)
        for index in own
        for group in sorties[index].groups
    ]
    first, last = dict(reversed(turns)), dict(turns)
    in_turn: list[list[str]] = [[] for _ in together]
    for group in filter(known.__contains__, last):
        for turn in range(first[group], last[group] + 1):
            in_turn[turn].append(group)
    for turn, own in enumerate(together):
        take_off, slewing = (
            sorties[own[0]].take_off,
            sorted({*in_turn[turn]} ^ {*in_turn[max(turn - 1, 0)]}),
        )
        landing = max(sorties[index].landing for index in together[turn - 1])
        if slewing and take_off - landing < timedelta(minutes=flight.slew_minutes):
            problem = (
                f"it takes off while {listing(slewing)} may still slew. Raise [flight]"
                " turnaround_minutes"
            )
            raise _refusal(names[own[0]], of_keys(problem, "flight.turnaround_minutes"))
        for late in (sorties[index] for index in own if sorties[index].take_off > take_off):
            if slewing := [group for group in late.groups if group in known]:
                problem = f"it is in the air while {listing(slewing)} may slew for another drone"
                raise _refusal(names[own[0]], Problem(problem))
    standing = {index: in_turn[turn] for turn, own in enumerate(together) for index in own}
    return [standing[index] for index in range(len(sorties))]


def _problem(airspace: Airspace, sortie: Sortie) -> Problem | None:
    flight, route, home = airspace.flight, sortie.route, airspace.home
    if (
        length(route[[0, -1]] - home).max() > 1e-6
        or length(route[[1, -2], :2] - home[:2]).max() > 1e-6
    ):
        return Problem("it does not take off and land vertically at its home")
    if sortie.seconds > 60 * flight.battery_minutes * (1 - flight.battery_reserve) + 1e-3:
        return of_keys(
            "it lasts into the battery's reserve; check [flight] battery_minutes",
            "flight.battery_minutes",
        )
    shots = [shot for _, shot in sortie.photos]
    if problem := gimbal_problem(shots, flight) or airspace.violation(route) or airspace.hot_spot():
        return problem
    if sortie.return_height < (
        least := failsafe.least_height(airspace, route, int(sortie.return_height))
    ):
        return Problem(
            f"a failsafe's return at {sortie.return_height:g} m is too low, and needs {least} m"
        )
    if "fence" not in flight.return_may_cross and failsafe.leaves_fence(airspace, route):
        text = (
            "a failsafe's straight way home crosses the fence; move [flight] home_m or add to"
            " more_homes_m"
        )
        return of_keys(text, "flight.home_m", "flight.more_homes_m")
    height = sortie.return_height
    return failsafe.beyond_ceiling(airspace, height) or airspace.problem_on_return(route, height)


def _cautions(
    plan: FlightPlan, airspace: Airspace, sortie: Sortie, groups: list[Field], manned: list[Array]
) -> Iterator[str]:
    """Yield the codes of the `CAUTIONS` that hold for this sortie. Crews may wait at the ``manned`` homes."""
    flight = airspace.flight
    if sortie.return_height > flight.ceiling_m:
        yield "return-above-ceiling"
    if "fence" in flight.return_may_cross and failsafe.leaves_fence(airspace, sortie.route):
        yield "return-crosses-fence"
    sun = airspace.light.sun
    if any(
        strongest_sweep(plan.campaign, group, home, sun) > flight.max_suns
        for group in groups
        for home in manned
    ):
        yield "beams-sweep-home"
