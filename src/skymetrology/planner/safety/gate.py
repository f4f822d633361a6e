"""The one check that every plan passes before anyone sees it or a mission is written.

It trusts no planner. The hazards come from the campaign, and the heliostats' commands from the
table that the operator gets.

A sortie is one flight on one battery, from a take-off point that is called its home. A failsafe is
the aircraft's automatic return to that home. A group is a set of heliostats that are turned to face
one point in the air, so their beams are a hazard too. To slew is to turn to that command or back.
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
from skymetrology.planner.safety.airspace import (
    ROUNDING,
    Airspace,
    gimbal_problem,
    sun_during_sortie,
)
from skymetrology.planner.safety.hazards import read_hazards
from skymetrology.planner.safety.homes import airspaces_of_homes
from skymetrology.planner.safety.light import beams_of
from skymetrology.planner.safety.problems import Problem, problem_with_keys
from skymetrology.planner.safety.slewing import strongest_sweep
from skymetrology.planner.safety.traffic import gaps, rounds
from skymetrology.planner.sorties.schedule import LEAST_FOR_PROGRESS
from skymetrology.plant.frames import heliostat_to_site
from skymetrology.plant.mirror import Field
from skymetrology.progress import track

# Seconds by which a sortie's duration may exceed the battery's through rounding alone.
TIME_ROUNDING = 1e-3

# Risks that no route can avoid, by their check's code. Each text has a place for the sorties'
# names.
CAUTIONS = {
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
    """Check every sortie of a plan, and return the plan with what the crew must know of safety.

    The sorties are named ``prefix``-01 and so on in messages. Raises `JobError` at the first one
    that is not safe.
    """
    sorties = plan.sorties
    if not sorties:
        return plan
    hazards = read_hazards(plan.campaign)
    site = plan.campaign.site.build()
    flight = hazards.airspace.flight
    names = sortie_names(len(sorties), prefix)
    groups = commanded_groups(plan)
    homes = airspaces_of_homes(hazards.airspace)

    _check_separation(sorties, names, flight)
    standing = _standing_groups(sorties, names, list(groups), flight)
    cautioned: dict[str, list[str]] = {}
    to_check = zip(names, sorties, standing, strict=True)
    for name, sortie, group_names in track(
        to_check, "Checking the sorties", len(names), LEAST_FOR_PROGRESS
    ):
        # A home's airspace has only the part of the fence that is in sight of it. The gate takes
        # the whole fence, and checks the ways home by itself.
        airspace = replace(homes[sortie.home], fence=hazards.airspace.fence)
        airspace = airspace.during(sun_during_sortie(site, flight, sortie.take_off))
        commanded = [groups[group_name] for group_name in group_names]
        for group in commanded:
            airspace = airspace.with_group(beams_of(group, meet=True))
        problem = _problem(airspace, sortie)
        if problem:
            raise _refusal(name, problem)
        manned = [home.home for home in homes.values()] if flight.drones > 1 else [airspace.home]
        for code in _cautions(plan, airspace, sortie, commanded, manned):
            cautioned.setdefault(code, []).append(name)

    notes = [
        Check(code, "note", CAUTIONS[code].format(listing(subjects)), tuple(subjects))
        for code, subjects in cautioned.items()
    ]
    message = "Every leg and every failsafe's way home has passed the safety gate."
    passed = Check("route-safe", "passed", message)
    safety = Safety(
        safety_warnings=[note.message for note in notes], mirrors_assumed=list(hazards.assumptions)
    )
    return replace(plan, checks=[*notes, passed, *plan.checks], safety=safety)


def commanded_groups(plan: FlightPlan) -> dict[str, Field]:
    """Return each group's heliostats by its name, turned as orientations.csv commands them."""
    table = plan.tables.get("orientations.csv")
    if not table:
        return {}
    angles = np.radians(np.array([table["normal_azimuth_deg"], table["normal_elevation_deg"]]))
    field = replace(plan.field, object_to_site=heliostat_to_site(*angles))
    names, numbers = np.unique([name or "" for name in table["group"]], return_inverse=True)
    return {
        str(name): field.select(members)
        for name, members in zip(names, by_label(numbers), strict=True)
        if name
    }


def _refusal(name: str, problem: Problem) -> JobError:
    """Return the error that refuses a plan for the problem of the sortie with this name."""
    return JobError(f"{name} is not safe, so nothing was written: {problem}.", problem.places)


def _check_separation(sorties: Sequence[Sortie], names: list[str], flight: FlightSection) -> None:
    """Refuse a drone that takes off before it has landed, or that may come near another."""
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
                    name,
                    problem_with_keys(
                        f"{problem}; check [flight] separation_m", "flight.separation_m"
                    ),
                )


def _standing_groups(
    sorties: Sequence[Sortie], names: list[str], groups: list[str], flight: FlightSection
) -> list[list[str]]:
    """Return for each sortie the names of all drones' groups that stand as commanded during it.

    A round is a set of sorties between two moments at which all drones are on the ground. A group
    stands from the first round that photographs it to the last. A beam sweeps the whole sky while
    its heliostat slews, so this raises `JobError` unless all slewing fits between the rounds.
    """
    all_rounds = rounds(sorties)
    commanded = set(groups)
    by_round = _groups_by_round(sorties, all_rounds, commanded)
    standing: dict[int, list[str]] = {}
    for number, indices in enumerate(all_rounds):
        first_name = names[indices[0]]
        take_off = sorties[indices[0]].take_off
        if number > 0:
            # The groups that stand in only one of two rounds slew between them.
            slewing = sorted(set(by_round[number]) ^ set(by_round[number - 1]))
            landing = max(sorties[index].landing for index in all_rounds[number - 1])
            if slewing and take_off - landing < timedelta(minutes=flight.slew_minutes):
                text = (
                    f"it takes off while {listing(slewing)} may still slew. Raise [flight]"
                    " turnaround_minutes"
                )
                raise _refusal(first_name, problem_with_keys(text, "flight.turnaround_minutes"))
        for index in indices:
            # The groups of a sortie that takes off later may slew until it does.
            slewing = [group for group in sorties[index].groups if group in commanded]
            if slewing and sorties[index].take_off > take_off:
                text = f"it is in the air while {listing(slewing)} may slew for another drone"
                raise _refusal(first_name, Problem(text))
            standing[index] = by_round[number]
    return [standing[index] for index in range(len(sorties))]


def _groups_by_round(
    sorties: Sequence[Sortie], all_rounds: list[list[int]], commanded: set[str]
) -> list[list[str]]:
    """Return for each round the names of the ``commanded`` groups that stand during it."""
    first_round: dict[str, int] = {}
    last_round: dict[str, int] = {}
    for number, indices in enumerate(all_rounds):
        for index in indices:
            for group in sorties[index].groups:
                first_round.setdefault(group, number)
                last_round[group] = number
    by_round: list[list[str]] = [[] for _ in all_rounds]
    for group, first in first_round.items():
        if group in commanded:
            for number in range(first, last_round[group] + 1):
                by_round[number].append(group)
    return by_round


def _problem(airspace: Airspace, sortie: Sortie) -> Problem | None:
    """Return the first limit that a sortie or one of its ways home breaks, or None."""
    flight, route, home = airspace.flight, sortie.route, airspace.home
    # The route must begin and end at home, and its second and last but one corner lie above home.
    if (
        length(route[[0, -1]] - home).max() > ROUNDING
        or length(route[[1, -2], :2] - home[:2]).max() > ROUNDING
    ):
        return Problem("it does not take off and land vertically at its home")
    usable_seconds = 60 * flight.battery_minutes * (1 - flight.battery_reserve)
    if sortie.seconds > usable_seconds + TIME_ROUNDING:
        text = "it lasts into the battery's reserve; check [flight] battery_minutes"
        return problem_with_keys(text, "flight.battery_minutes")
    shots = [shot for _, shot in sortie.photos]
    problem = gimbal_problem(shots, flight) or airspace.violation(route) or airspace.hot_spot()
    if problem:
        return problem

    height = sortie.return_height
    least = failsafe.least_height(airspace, route, at_least=int(height))
    if height < least:
        return Problem(f"a failsafe's return at {height:g} m is too low, and needs {least} m")
    if "fence" not in flight.return_may_cross and failsafe.leaves_fence(airspace, route):
        text = (
            "a failsafe's straight way home crosses the fence; move [flight] home_m or add to"
            " more_homes_m"
        )
        return problem_with_keys(text, "flight.home_m", "flight.more_homes_m")
    return failsafe.beyond_ceiling(airspace, height) or airspace.problem_on_return(route, height)


def _cautions(
    plan: FlightPlan, airspace: Airspace, sortie: Sortie, groups: list[Field], manned: list[Array]
) -> Iterator[str]:
    """Yield the codes of the `CAUTIONS` that hold for a sortie.

    ``groups`` stand as commanded during it, and ``manned`` are the homes at which crews may wait.
    """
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
