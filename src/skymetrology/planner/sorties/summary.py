"""What every flight plan's summary and tables say about its sorties."""

import math
from collections.abc import Sequence
from datetime import datetime
from functools import partial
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
    """Times, lengths and the closest approaches, for the summary and the report."""
    sorties, flight, to_fence = schedule.sorties, schedule.airspace.flight, None
    if fence := fence_of(campaign):
        edge = fence.allowed.boundary
        to_fence = round(
            min(edge.distance(shapely.LineString(sortie.route[:, :2])) for sortie in sorties), 1
        )
    apart = [
        gap for index, sortie in enumerate(sorties) for _, gap in gaps(sortie, sorties[:index])
    ]
    shifts = _shifts(schedule)
    return Flying(
        capture=flight.capture,
        photos=sum(len(sortie.photos) for sortie in sorties),
        storage_gb=round(sum(stored_bytes(campaign, sortie) for sortie in sorties) / 1e9, 2),
        flight_minutes=_minutes(sorties),
        days=len({shift.day for shift in shifts}),
        drones=len({sortie.drone for sortie in sorties}),
        shifts=shifts,
        highest_above_home_m=round(
            max(float(one.route[:, 2].max() - one.route[0, 2]) for one in sorties), 1
        ),
        closest_approach_m=_closest_approaches(schedule),
        closest_to_fence_m=to_fence,
        closest_between_drones_m=round(min(apart), 1) if apart else None,
        start_tolerance_minutes=START_TOLERANCE.total_seconds() / 60,
        sorties=list(map(partial(_entry, campaign), sortie_names(len(sorties)), sorties)),
    )


def _minutes(sorties: Sequence[Sortie]) -> float:
    return round(sum(sortie.seconds for sortie in sorties) / 60, 1)


def _entry(campaign: FlightCampaign, name: str, sortie: Sortie) -> SortieEntry:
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
    def stay(named: tuple[str, Sortie]) -> tuple[str, int, int]:
        return schedule.shifts.day_of(named[1].take_off).isoformat(), named[1].drone, named[1].home

    def on_clock(moment: datetime) -> str:
        return moment.astimezone(schedule.shifts.zone).isoformat(timespec="minutes")

    shifts, named = [], zip(sortie_names(len(schedule.sorties)), schedule.sorties, strict=True)
    for (day, drone, home), own in groupby(named, stay):
        names, sorties = map(list, zip(*own, strict=True))
        start, end, minutes = (
            on_clock(sorties[0].take_off),
            on_clock(sorties[-1].landing),
            _minutes(sorties),
        )
        shifts.append(
            Shift(
                day=day,
                drone=drone,
                home=home,
                start=start,
                end=end,
                sorties=names,
                flight_minutes=minutes,
            )
        )
    return sorted(shifts, key=lambda shift: (shift.day, shift.drone))


def turn_columns(schedule: Schedule, ids: Sequence[str], groups: xr.DataArray) -> Columns:
    """For the operator: each mirror's group, the take-off from which it must stand still, and its drone if several fly.

    ``groups`` holds the measured mirrors', by id. The other mirrors of the layout get None.
    """
    firsts = {name: sortie for sortie in reversed(schedule.sorties) for name in sortie.groups}
    names = list(map(groups.to_series().to_dict().get, ids))
    columns: Columns = {
        "group": names,
        "time": [firsts[name].take_off if name else None for name in names],
    }
    if schedule.airspace.flight.drones > 1:
        return {**columns, "drone": [firsts[name].drone if name else None for name in names]}
    return columns


def _closest_approaches(schedule: Schedule) -> dict[str, float]:
    airspace, to_mirrors = schedule.airspace, math.inf
    to_obstacles = {obstacle.name: math.inf for obstacle in airspace.obstacles}
    for sortie in schedule.sorties:
        points = points_along(sortie.route)
        if nearer := airspace.nearest_mirror(points, to_mirrors):
            to_mirrors = nearer[1]
        for obstacle in airspace.obstacles:
            to_obstacles[obstacle.name] = min(
                to_obstacles[obstacle.name], obstacle_distance(obstacle, points).min()
            )
    return {
        name: round(float(distance), 1)
        for name, distance in ({"mirrors": to_mirrors} | to_obstacles).items()
    }
