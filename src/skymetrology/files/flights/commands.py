"""Comparing the mirror angles that a plan commanded with the campaign's, and with other plans'.

A plan's `orientations.csv` or `modules.csv` tells the control room how to set the mirrors. Photos
must be evaluated with the angles that held when they were taken, and the campaign's layout may have
been changed since.
"""

from collections.abc import Sequence
from datetime import timedelta, tzinfo
from pathlib import Path

import numpy as np

from skymetrology.errors import InputError
from skymetrology.files.campaign import FlightCampaign
from skymetrology.files.flights.logbook import Flight
from skymetrology.files.flights.matching import USUAL_DELAY, Match, photo_time
from skymetrology.files.layouts.heliostats import (
    read_command_times,
    read_listed_normals,
    read_orientations,
)
from skymetrology.files.layouts.troughs import read_troughs
from skymetrology.files.tables import Column, read_table
from skymetrology.numeric import Array, length
from skymetrology.plant.trough import module_angles

# Two plans whose commands differ by fewer radians than this give the same corrections.
SAME_ANGLES = 1e-4
# A table within this many radians of the plan's is taken for a log of what the plant really did.
LOGGED_ANGLES = 0.02
# Two elevations of a trough within this many degrees are the same, allowing for a table's rounding.
SAME_ELEVATION_DEG = 0.01
# Two tables have the same times if their distances in time from the photos differ by at most this.
SAME_DELAY = timedelta(seconds=1)
_ID = Column("id", "text")
_GROUP = Column("group", "text", required=False)
_ELEVATION = Column("elevation_deg", required=False)


def measured_ids(flight: Flight) -> set[str]:
    """Return the ids of the mirrors that a plan measures, or none if it has no table of them.

    Those are the mirrors for which the table names a group, the set that is photographed together.
    In a table without that column, they are all.
    """
    for name in ("orientations.csv", "modules.csv"):
        path = _table(flight, name)
        if path:
            table = read_table(path, (_ID, _GROUP))
            groups = table.get(_GROUP.name, table[_ID.name])
            return {mirror for mirror, group in zip(table[_ID.name], groups, strict=True) if group}
    return set()


def angles_differ(flight: Flight, other: Flight) -> bool:
    """Return whether two plans command different angles, or different heliostats."""
    first = _planned_normals(flight)
    second = _planned_normals(other)
    return first.keys() != second.keys() or _largest_turn(first, second) > SAME_ANGLES


def campaign_angles_apply(
    campaign: FlightCampaign, flight: Flight, matches: Sequence[Match], zone: tzinfo
) -> bool:
    """Return whether the campaign's table, and not the plan's, holds the commanded angles.

    A layout's angles may be those of parked heliostats or of an earlier flight, and then give way
    to the plan's. The first of these rules that fits decides:

    1. Angles that the campaign names as [heliostat] orientations apply.
    2. A layout that cannot be read, or has none of the plan's heliostats, does not.
    3. It applies if any photos were not taken on time.
    4. If its times differ from the plan's, it applies if they fit the photos clearly better.
    5. If its times are the plan's, it does not apply if it is a copy of another plan's table.
    6. It applies if its angles are nearly the plan's, since it then looks like the plant's log.
    """
    if campaign.required_heliostat.orientations:
        return True
    planned = _planned_normals(flight)
    try:
        listed = read_listed_normals(campaign)
        listed_times = read_command_times(campaign)
    except InputError:
        return False  # as for a layout that names an earlier plan's table, which has gone
    if not planned.keys() & listed.keys():
        return False
    if not all(match.is_on_time for match in matches):
        return True

    times = [listed_times[name] for name in planned if name in listed_times]
    if times:
        first_photo = photo_time(matches[0].photos[0], zone)
        assert first_photo, "it is on time"
        listed_delay = min(abs(first_photo - time) for time in times)
        plan_delay = min(
            abs(first_photo - sortie.take_off) for sortie in flight.required_plan.sorties
        )
        if abs(listed_delay - plan_delay) > SAME_DELAY:
            return listed_delay < plan_delay - USUAL_DELAY
        if _layout_is_of_another_plan(campaign, flight):
            return False
    return planned.keys() <= listed.keys() and _largest_turn(planned, listed) < LOGGED_ANGLES


def _layout_is_of_another_plan(campaign: FlightCampaign, flight: Flight) -> bool:
    """Return whether the layout is the table of a plan that was kept beside this one, unchanged."""
    layout = campaign.required_heliostat.layout
    if not layout or not flight.folder:
        return False
    tables = flight.folder.parent.glob("*/plan/orientations.csv")
    others = [table for table in tables if table.parent != flight.plan_folder]
    return any(table.read_bytes() == layout.read_bytes() for table in others)


def parked_otherwise(campaign: FlightCampaign, flight: Flight) -> Path | None:
    """Return the plan's table of modules, if the layout has given them other elevations since."""
    path = _table(flight, "modules.csv")
    if not path:
        return None
    table = read_table(path, (_ID, _ELEVATION))
    if _ELEVATION.name not in table:
        return None
    field = read_troughs(campaign).field
    listed = dict(zip(field.ids, np.degrees(module_angles(field.object_to_site)[1]), strict=True))
    planned = zip(table[_ID.name], table[_ELEVATION.name], strict=True)
    turns = [abs(listed[name] - elevation) for name, elevation in planned if name in listed]
    return path if max(turns, default=0.0) > SAME_ELEVATION_DEG else None


def _table(flight: Flight, name: str) -> Path | None:
    """Return the path of one of a flight's planned tables, or None if it is not there."""
    path = flight.plan_folder and flight.plan_folder / name
    return path if path and path.is_file() else None


def _planned_normals(flight: Flight) -> dict[str, Array]:
    """Return the commanded normal (3,) in the site frame of each heliostat that a plan measures."""
    path = _table(flight, "orientations.csv")
    if not path:
        raise InputError(
            f"{flight.plan_folder}: orientations.csv has gone, so the angles of flight "
            f"{flight.name} are unknown. Put it back, or name the control room's copy as "
            "[heliostat] orientations."
        )
    measured = measured_ids(flight)
    return {name: normal for name, normal in read_orientations(path)[0].items() if name in measured}


def _largest_turn(first: dict[str, Array], second: dict[str, Array]) -> float:
    """Return the largest angle in radians between the normals of the heliostats that both have."""
    # Between unit vectors that nearly agree, the distance is the angle.
    turns = [float(length(first[name] - second[name])) for name in first.keys() & second.keys()]
    return max(turns, default=0.0)
