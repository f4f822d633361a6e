"""What the commands do to keep flights: they record plans, keep them, and set earlier results
aside.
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

SAME_CORNER_DEG = 1e-6  # about 0.1 m


def write_record(
    folder: Claim,
    plan: Plan,
    campaign: FlightCampaign,
    headlines: list[tuple[str, str]],
    prefix: str = "sortie",
) -> PlanRecord:
    """Record a plan or a retake of this campaign beside its files, once those are written."""
    sorties = sortie_records(plan, prefix) if isinstance(plan, FlightPlan) else []
    keys = planning_text(campaign)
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
    site = plan.campaign.site.build()
    names = sortie_names(len(plan.sorties), prefix)
    return [
        _sortie_record(name, sortie, site) for name, sortie in zip(names, plan.sorties, strict=True)
    ]


def _sortie_record(name: str, sortie: Sortie, site: Site) -> SortieRecord:
    route = site.to_geodetic(sortie.route)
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
    again = sortie_records(plan)
    if [len(one.route) for one in again] != [len(one.route) for one in record.sorties]:
        return False
    now, then = (np.vstack([one.route for one in sorties]) for sorties in (again, record.sorties))
    return bool(np.abs(now - then)[:, :2].max() < SAME_CORNER_DEG)


def keep_replaced_plan(folder: Claim, new: PlanRecord, home: Path) -> None:
    """Give the plan that this run is about to replace a flight of its own, since it may have been
    flown.
    """
    earlier = read_record(folder.folder)
    if earlier and not _is_same_plan(earlier, new):
        keep_plan(folder.folder, home)


def _is_same_plan(earlier: PlanRecord, new: PlanRecord) -> bool:
    """An earlier release's plan has no keys to compare, so its files must be the same."""
    if earlier.campaign is None:
        return earlier.files.items() <= new.files.items()
    return earlier.id == new.id


def keep_replaced_result(folder: Claim) -> None:
    """Let the result that this run is about to replace move to `earlier`, unless the new one equals
    it.

    The files of single mirrors are not kept, since `result.nc` holds their maps.
    """
    earlier = read_stored_result(folder.folder)
    is_same = folder.holdings.digest("result.nc") == folder.digests["result.nc"]
    if earlier and earlier.measured != 0 and not is_same:
        day: datetime = earlier.first_photo or earlier.written
        folder.set_aside(free_folder(folder.folder / EARLIER, f"{day:%Y-%m-%d}"))
