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
    """Return the contents of a plan's mission files, by file name.

    Each sortie is written for QGroundControl, Mission Planner and Litchi, and for DJI if its speeds
    allow. A plan also gets maps and a table of its sorties. With another ``prefix``, as for a
    retake, there is no briefing, so each sortie gets a text with instructions instead.
    """
    if not plan.sorties:
        return {}
    site = plan.campaign.site.build()
    flight = plan.campaign.required_flight
    has_briefing = prefix == "sortie"
    fence = fence_of(plan.campaign)
    names = sortie_names(len(plan.sorties), prefix)
    for_dji = suits_dji(plan.sorties)

    def files_of_sortie(index: int) -> dict[str, str | bytes]:
        name, sortie = names[index], plan.sorties[index]
        stops = stops_of(sortie, site, flight.is_video)
        mission = mission_of(sortie, site, flight, fence)
        in_dialect = for_ardupilot(mission) if flight.aircraft == "ardupilot" else mission
        files: dict[str, str | bytes] = {
            f"{name}.plan": plan_text(in_dialect),
            f"{name}.waypoints": waypoints_text(mission),
        }
        if for_dji:
            files[f"{name}.kmz"] = kmz(sortie, stops, flight)
        if not has_briefing:
            files[f"{name}.txt"] = _instructions(plan, sortie)
        parts = litchi_parts(stops, flight)
        for number, part in enumerate(parts):
            letters = _part_letters(number) if len(parts) > 1 else ""
            files[f"{name}{letters}.litchi.csv"] = part
        return files

    all_files: dict[str, str | bytes] = {}
    if has_briefing:
        all_files.update(map_files(plan, names))
        all_files["sorties.csv"] = _sorties_table(plan, names)
    for files in in_parallel(files_of_sortie, range(len(names)), "Writing missions"):
        all_files.update(files)
    return all_files


def _part_letters(number: int) -> str:
    """Return a, b, … y, za, zb, … for part 0, 1, … of a sortie, so that the parts sort in order."""
    leading_zs, letter = divmod(number, 25)
    return "z" * leading_zs + ascii_lowercase[letter]


def _sorties_table(plan: FlightPlan, names: list[str]) -> str:
    """Return a CSV table of what the pilot needs to know of each sortie.

    A large campaign has more sorties than the briefing has pages for.
    """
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
    """Return the pilot's instructions for a sortie that has no briefing."""
    notes = (*plan.cleared.mirrors_assumed, *plan.cleared.safety_warnings)
    home = f"home {sortie.home}" if plan.campaign.required_flight.more_homes_m else "home"
    tolerance_minutes = START_TOLERANCE.total_seconds() / 60
    if plan.campaign.is_tracking:
        mirrors = "The mirrors go on tracking the sun"
    else:
        groups = ", ".join(sortie.groups)
        mirrors = f"The mirrors of {groups} must stand as planned from take-off to landing"

    when = (
        f"Take off from {home} at {sortie.take_off:%Y-%m-%d %H:%M %z}, give or take"
        f" {tolerance_minutes:g} minutes; at any other time, write this mission again."
    )
    what = f"It takes {counted(len(sortie.photos), 'photo')} in {sortie.seconds / 60:.1f} minutes."
    failsafe = (
        f"Set the failsafe's return height to {sortie.return_height:g} m above home, as the plan's"
        " briefing explains."
    )
    lines = [when, what, failsafe, f"{mirrors}, and only the plan's drones may fly.", *notes]
    return "".join(f"{line}\n" for line in lines)
