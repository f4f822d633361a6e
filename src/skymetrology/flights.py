"""Keeping the history of a campaign's flights when `plan` and `process` write over a folder.

Each plan gets a record of its keys and routes, by which photos are later matched to it. A plan or a
result that is about to be replaced is kept. `files.flights` reads and stores these.

A plan's keys are the campaign's settings that it was made from. A sortie is one battery's flight,
and a retake is a further flight for the photos that were poor or missing. A `Claim` is an output
folder that the running command holds, with the digests of the files that it has written.
"""

from datetime import datetime
from pathlib import Path

import numpy as np

from skymetrology.checks import checks_in, quality_summary
from skymetrology.drone.plan import FlightPlan, Plan, Sortie, sortie_names
from skymetrology.files.campaign import FlightCampaign
from skymetrology.files.flights.logbook import EARLIER, free_folder, keep_plan, read_stored_result
from skymetrology.files.flights.records import (
    PlanRecord,
    SortieRecord,
    campaign_name,
    plan_id,
    planning_text,
    read_record,
    surroundings_digest,
)
from skymetrology.files.ownership import Claim
from skymetrology.files.ownership.released import PLAN_RECORD
from skymetrology.plant.site import Site

# Two routes are the same if their corners agree within this many degrees, which is about 0.1 m.
SAME_CORNER_DEG = 1e-6


def write_record(
    folder: Claim,
    plan: Plan,
    campaign: FlightCampaign,
    headlines: list[tuple[str, str]],
    prefix: str = "sortie",
) -> PlanRecord:
    """Write the record of a plan or a retake beside its mission files, and return it.

    Call this last, since the record holds the digests of the files written so far. ``headlines``
    are the briefing's key figures, and ``prefix`` begins the sorties' names.
    """
    sorties = sortie_records(plan, prefix) if isinstance(plan, FlightPlan) else []
    keys = planning_text(campaign)
    # This covers the site, mirrors, obstacles and limits, against which the routes were checked.
    surroundings = surroundings_digest(campaign)
    record = PlanRecord(
        id=plan_id(f"{keys}\n{surroundings}", sorties),
        method=plan.campaign.method,
        campaign_name=campaign_name(campaign),
        campaign=keys,
        surroundings=surroundings,
        headlines=headlines,
        checks=checks_in(quality_summary(plan.checks)),
        files=folder.digests,
        sorties=sorties,
    )
    folder.write(PLAN_RECORD, record.text())
    return record


def sortie_records(plan: FlightPlan, prefix: str = "sortie") -> list[SortieRecord]:
    """Return the record of each of a plan's sorties."""
    site = plan.campaign.site.build()
    names = sortie_names(len(plan.sorties), prefix)
    return [
        _sortie_record(name, sortie, site) for name, sortie in zip(names, plan.sorties, strict=True)
    ]


def _sortie_record(name: str, sortie: Sortie, site: Site) -> SortieRecord:
    """Return a sortie's times, and its route as latitude, longitude and height."""
    route = site.to_geodetic(sortie.route)
    # Seven decimals of a degree are about a centimetre.
    route = np.column_stack([route[:, :2].round(7), route[:, 2].round(3)])
    seconds = [(waypoint.time - sortie.take_off).total_seconds() for waypoint in sortie.waypoints]
    return SortieRecord(
        name=name,
        take_off=sortie.take_off,
        return_height_m=sortie.return_height,
        groups=sortie.groups,
        seconds=np.round(seconds, 1).tolist(),
        route=route.tolist(),
    )


def has_same_routes(plan: FlightPlan, record: PlanRecord) -> bool:
    """Return whether a plan that was made again has the sorties of the one that was recorded."""
    new_routes = [sortie.route for sortie in sortie_records(plan)]
    recorded_routes = [sortie.route for sortie in record.sorties]
    if list(map(len, new_routes)) != list(map(len, recorded_routes)):
        return False
    differences = np.vstack(new_routes) - np.vstack(recorded_routes)
    largest_deg = np.abs(differences[:, :2]).max()
    return bool(largest_deg < SAME_CORNER_DEG)


def keep_replaced_plan(folder: Claim, new: PlanRecord, home: Path) -> None:
    """Keep the plan that ``new`` replaces, since it may have been flown.

    It goes into the folder `flights` of ``home``.
    """
    earlier = read_record(folder.folder)
    if earlier and not _is_same_plan(earlier, new):
        keep_plan(folder.folder, home)


def _is_same_plan(earlier: PlanRecord, new: PlanRecord) -> bool:
    """Return whether two records are of the same plan.

    The record of an earlier release has no keys to compare, so its files must be the same.
    """
    if earlier.campaign is None:
        return earlier.files.items() <= new.files.items()
    return earlier.id == new.id


def keep_replaced_result(folder: Claim) -> None:
    """Move the result that is about to be replaced into the subfolder `earlier`.

    A result that equals the new one, or that measured nothing, is not kept. Nor are the files of
    single mirrors, since `result.nc` holds their maps.
    """
    earlier = read_stored_result(folder.folder)
    is_same = folder.holdings.digest("result.nc") == folder.digests["result.nc"]
    if earlier and earlier.measured != 0 and not is_same:
        day: datetime = earlier.first_photo or earlier.written
        folder.set_aside(free_folder(folder.folder / EARLIER, f"{day:%Y-%m-%d}"))
