"""What every flight plan's summary and tables say about its sorties.

A sortie is one flight on one battery, from a take-off point that is called its home. A group is a
set of mirrors that are measured together.
"""

import math
from collections.abc import Sequence
from datetime import datetime
from itertools import groupby

import shapely
import xarray as xr

from skymetrology.drone.plan import START_TOLERANCE, Sortie, sortie_names
from skymetrology.files.campaign import FlightCampaign
from skymetrology.files.layouts.fence import fence_of
from skymetrology.files.output import Columns
from skymetrology.findings.flight import Flying, Shift, SortieEntry
from skymetrology.planner.safety.airspace import obstacle_distance, points_along
from skymetrology.planner.safety.traffic import gaps
from skymetrology.planner.sorties.recording import stored_bytes
from skymetrology.planner.sorties.schedule import Schedule


def flying(campaign: FlightCampaign, schedule: Schedule) -> Flying:
    """Return a schedule's times, lengths and closest approaches, for the summary and the report."""
    sorties, flight = schedule.sorties, schedule.airspace.flight
    names = sortie_names(len(sorties))
    between_drones = [
        gap for index, sortie in enumerate(sorties) for _, gap in gaps(sortie, sorties[:index])
    ]
    highest = max(float(sortie.route[:, 2].max() - sortie.route[0, 2]) for sortie in sorties)
    shifts = _shifts(schedule)
    return Flying(
        capture=flight.capture,
        photos=sum(len(sortie.photos) for sortie in sorties),
        storage_gb=round(sum(stored_bytes(campaign, sortie) for sortie in sorties) / 1e9, 2),
        flight_minutes=_minutes(sorties),
        days=len({shift.day for shift in shifts}),
        drones=len({sortie.drone for sortie in sorties}),
        shifts=shifts,
        highest_above_home_m=round(highest, 1),
        closest_approach_m=_closest_approaches(schedule),
        closest_to_fence_m=_closest_to_fence(campaign, sorties),
        closest_between_drones_m=round(min(between_drones), 1) if between_drones else None,
        start_tolerance_minutes=START_TOLERANCE.total_seconds() / 60,
        sorties=[
            _entry(campaign, name, sortie) for name, sortie in zip(names, sorties, strict=True)
        ],
    )


def _closest_to_fence(campaign: FlightCampaign, sorties: Sequence[Sortie]) -> float | None:
    """Return the least distance in metres from any route to the fence, or None without one."""
    fence = fence_of(campaign)
    if not fence:
        return None
    edge = fence.allowed.boundary
    distances = [edge.distance(shapely.LineString(sortie.route[:, :2])) for sortie in sorties]
    return round(float(min(distances)), 1)


def _minutes(sorties: Sequence[Sortie]) -> float:
    return round(sum(sortie.seconds for sortie in sorties) / 60, 1)


def _entry(campaign: FlightCampaign, name: str, sortie: Sortie) -> SortieEntry:
    """Return the summary's entry for the sortie with this name."""
    return SortieEntry(
        file=f"{name}.plan",
        start=sortie.take_off.isoformat(timespec="seconds"),
        drone=sortie.drone,
        home=sortie.home,
        minutes=_minutes([sortie]),
        length_m=round(sortie.length),
        photos=len(sortie.photos),
        storage_gb=round(stored_bytes(campaign, sortie) / 1e9, 2),
        return_height_m=sortie.return_height,
        groups=sortie.groups,
    )


def _shifts(schedule: Schedule) -> list[Shift]:
    """Return each drone's stays at one home on one day, sorted by day and drone."""

    def stay(named: tuple[str, Sortie]) -> tuple[str, int, int]:
        _, sortie = named
        return schedule.shifts.day_of(sortie.take_off).isoformat(), sortie.drone, sortie.home

    def on_clock(moment: datetime) -> str:
        return moment.astimezone(schedule.shifts.zone).isoformat(timespec="minutes")

    shifts = []
    named_sorties = zip(sortie_names(len(schedule.sorties)), schedule.sorties, strict=True)
    for (day, drone, home), of_stay in groupby(named_sorties, stay):
        names, sorties = zip(*of_stay, strict=True)
        shift = Shift(
            day=day,
            drone=drone,
            home=home,
            start=on_clock(sorties[0].take_off),
            end=on_clock(sorties[-1].landing),
            sorties=list(names),
            flight_minutes=_minutes(sorties),
        )
        shifts.append(shift)
    return sorted(shifts, key=lambda shift: (shift.day, shift.drone))


def turn_columns(schedule: Schedule, ids: Sequence[str], groups: xr.DataArray) -> Columns:
    """Return the operator's columns that say when each of the layout's mirrors has its turn.

    They are the mirror's group, the take-off from which it must stand still, and its drone if
    several fly. ``groups`` holds the measured mirrors' groups, by id. The other mirrors get None.
    """
    first_sorties = {
        name: sortie for sortie in reversed(schedule.sorties) for name in sortie.groups
    }
    group_of_mirror = groups.to_series().to_dict()
    names = [group_of_mirror.get(mirror) for mirror in ids]
    columns: Columns = {
        "group": names,
        "time": [first_sorties[name].take_off if name else None for name in names],
    }
    if schedule.airspace.flight.drones > 1:
        return {**columns, "drone": [first_sorties[name].drone if name else None for name in names]}
    return columns


def _closest_approaches(schedule: Schedule) -> dict[str, float]:
    """Return the least distance in metres to any of the "mirrors", and to each obstacle by name."""
    airspace = schedule.airspace
    to_mirrors = math.inf
    to_obstacles = {obstacle.name: math.inf for obstacle in airspace.obstacles}
    for sortie in schedule.sorties:
        points = points_along(sortie.route)
        nearer = airspace.nearest_mirror(points, within=to_mirrors)
        if nearer:
            _, to_mirrors = nearer
        for obstacle in airspace.obstacles:
            distance = obstacle_distance(obstacle, points).min()
            to_obstacles[obstacle.name] = min(to_obstacles[obstacle.name], distance)
    distances = {"mirrors": to_mirrors} | to_obstacles
    return {name: round(float(distance), 1) for name, distance in distances.items()}
