"""A plan's mission files, in every format."""

from string import ascii_lowercase

import numpy as np

from skymetrology.drone.litchi import litchi_parts
from skymetrology.drone.maps import map_files
from skymetrology.drone.mavlink import for_ardupilot, mission_of
from skymetrology.drone.plan import START_TOLERANCE, FlightPlan, Sortie, sortie_names
from skymetrology.drone.qgc import plan_text
from skymetrology.drone.stops import stops_of
from skymetrology.drone.waypoints import waypoints_text
from skymetrology.drone.wpml import kmz, suits_dji
from skymetrology.errors import counted
from skymetrology.files.layouts.fence import fence_of
from skymetrology.progress import in_parallel


def mission_files(plan: FlightPlan, prefix: str = "sortie") -> dict[str, str | bytes]:
    """Contents by file name."""
    if not plan.sorties:
        return {}
    site, flight = plan.campaign.site.build(), plan.campaign.required_flight
    fence = fence_of(plan.campaign)
    names = sortie_names(len(plan.sorties), prefix)
    for_dji = suits_dji(plan.sorties)

    def of_sortie(index: int) -> dict[str, str | bytes]:
        name, sortie = names[index], plan.sorties[index]
        stops = stops_of(sortie, site, flight.is_video)
        mission = mission_of(sortie, site, flight, fence)
        files: dict[str, str | bytes] = {
            f"{name}.plan": plan_text(
                for_ardupilot(mission) if flight.aircraft == "ardupilot" else mission
            ),
            f"{name}.waypoints": waypoints_text(mission),
        }
        if for_dji:
            files[f"{name}.kmz"] = kmz(sortie, stops, flight)
        if prefix != "sortie":  # no report goes with these
            files[f"{name}.txt"] = _instructions(plan, sortie)
        parts = litchi_parts(stops, flight)
        for number, part in enumerate(parts):
            letter = "z" * (number // 25) + ascii_lowercase[number % 25] if len(parts) > 1 else ""
            files[f"{name}{letter}.litchi.csv"] = part
        return files

    every: dict[str, str | bytes] = {}
    if prefix == "sortie":
        every |= {**map_files(plan, names), "sorties.csv": _sorties_table(plan, names)}
    for files in in_parallel(of_sortie, range(len(names)), "Writing missions"):
        every |= files
    return every


def _sorties_table(plan: FlightPlan, names: list[str]) -> str:
    """Return what the pilot needs of every sortie, for a campaign that has too many for the briefing's pages."""
    homes = plan.campaign.site.build().to_geodetic(np.array(plan.campaign.required_flight.homes))
    rows = [
        "sortie,take_off,minutes,return_height_m,drone,home,home_latitude_deg,home_longitude_deg"
    ]
    for name, sortie in zip(names, plan.sorties, strict=True):
        latitude, longitude, _ = homes[sortie.home - 1]
        rows.append(
            f"{name},{sortie.take_off.isoformat(timespec='seconds')},{sortie.seconds / 60:.1f},"
            f"{sortie.return_height:g},{sortie.drone},{sortie.home},{latitude:.7f},{longitude:.7f}"
        )
    return "\n".join(rows) + "\n"


def _instructions(plan: FlightPlan, sortie: Sortie) -> str:
    notes = (*plan.cleared.mirrors_assumed, *plan.cleared.safety_warnings)
    groups, flight = ", ".join(sortie.groups), plan.campaign.required_flight
    if plan.campaign.is_tracking:
        mirrors = "The mirrors go on tracking the sun"
    else:
        mirrors = f"The mirrors of {groups} must stand as planned from take-off to landing"
    return (
        f"Take off from home{f' {sortie.home}' * bool(flight.more_homes_m)} at"
        f" {sortie.take_off:%Y-%m-%d %H:%M %z}, give or take"
        f" {START_TOLERANCE.total_seconds() / 60:g} minutes; at any other time, write this mission"
        f" again.\nIt takes {counted(len(sortie.photos), 'photo')} in {sortie.seconds / 60:.1f}"
        f" minutes.\nSet the failsafe's return height to {sortie.return_height:g} m above home, as"
        f" the plan's briefing explains.\n{mirrors}, and only the plan's drones may fly.\n"
        + "".join(f"{note}\n" for note in notes)
    )
