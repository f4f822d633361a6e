"""A campaign's flights: where each is kept, and finding all of them again with their results.

Each flight has a folder `flights/DATE`, with its `plan` and, in time, its `photos`, `retake` and
`result`. Nothing there is ever removed, since nobody can tell that a plan was not flown.
"""

import json
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from itertools import count
from pathlib import Path

from skymetrology.checks import Check, checks_in
from skymetrology.errors import InputError, listing
from skymetrology.files.campaign import FlightCampaign
from skymetrology.files.flights.records import PlanRecord, campaign_name, read_record
from skymetrology.files.output import explained
from skymetrology.files.ownership.released import PLAN_RECORD
from skymetrology.files.photos.metadata import PHOTO_PREFIX

FLIGHTS = "flights"
EARLIER = "earlier"  # within a result's folder, it holds the results that later runs replaced
PLAN_KEY = "plan_id"  # of a result's summary
# Photos within this time of a planned sortie are on time. An ordinary delay at the site is shorter.
ON_TIME = timedelta(hours=3)
# A flight's folder is built under this hidden name, and renamed only when it is whole.
_ARRIVING = ".skymetrology-arriving-"


@dataclass(frozen=True)
class StoredResult:
    """A result on disk, as far as its summary tells."""

    folder: Path
    method: str
    plan_id: str | None  # of the plan that its photos were flown by
    first_photo: datetime | None
    measured: int  # how many mirrors; 1 if the summary does not say
    checks: list[Check]
    written: datetime  # when `result.nc` was

    @property
    def is_rendered(self) -> bool:
        """Whether its photos came from the simulator."""
        poses = self.folder / "poses.csv"
        if not poses.is_file():
            return False
        with poses.open(encoding="utf-8", errors="replace") as table:
            table.readline()
            return PHOTO_PREFIX in table.readline()


@dataclass(frozen=True)
class Flight:
    """A plan, and what has come of it. A result whose plan is unknown is a flight without one."""

    name: str
    plan: PlanRecord | None
    plan_folder: Path | None
    folder: Path | None = None  # its folder under `flights`, once it has one
    results: tuple[StoredResult, ...] = ()  # the latest first

    @property
    def required_plan(self) -> PlanRecord:
        """The plan, for callers that know that this flight has one."""
        assert self.plan
        return self.plan

    @property
    def time(self) -> datetime | None:
        """The first take-off, or else the time of the first photo."""
        return self.plan.take_off if self.plan else self.results[0].first_photo

    def retake(self) -> PlanRecord | None:
        """Return the record of the missions that take this flight's poor photos again, if any."""
        return read_record(self.folder / "retake") if self.folder else None

    def has_photos(self) -> bool:
        """Return whether any files have been copied into this flight's folder `photos`."""
        return self.folder is not None and holds_files(self.folder / "photos")


def holds_files(folder: Path) -> bool:
    """Return whether a folder or its subfolders hold any file that is not hidden."""
    return any(path.is_file() for path in folder.rglob("[!.]*"))


def home_of(campaign: FlightCampaign, output: Path) -> Path:
    """Return the folder whose `flights` belong with this output.

    That is the campaign's folder only if the output lies within it, since the campaign may be
    someone else's. Otherwise it is the output folder itself.
    """
    campaign_folder = campaign.path.parent
    return campaign_folder if output.resolve().is_relative_to(campaign_folder.resolve()) else output


def keep_plan(plan_folder: Path, home: Path) -> Flight | None:
    """Copy the plan in a folder to a new flight under ``home``, and return that flight.

    The plan's subfolders are not copied. If the plan is kept there already, that flight is
    returned. If it has no sorties, None is.
    """
    plan = read_record(plan_folder)
    if not plan or not plan.sorties:
        return None
    flights = home / FLIGHTS
    for known in _kept_flights(home):
        if known.required_plan.id == plan.id:
            return known

    with explained(flights):
        flights.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=_ARRIVING, dir=flights) as scratch:
            arriving = Path(scratch) / "flight"
            (arriving / "photos").mkdir(parents=True)
            (arriving / "plan").mkdir()
            for name in plan.files:
                if "/" not in name and (plan_folder / name).is_file():
                    shutil.copyfile(plan_folder / name, arriving / "plan" / name)
            (arriving / "plan" / PLAN_RECORD).write_text(plan.text(), "utf-8")
            folder = free_folder(flights, f"{plan.take_off:%Y-%m-%d}")
            arriving.rename(folder)
    return Flight(folder.name, plan, folder / "plan", folder)


def free_folder(parent: Path, name: str) -> Path:
    """Return a path that nothing has taken: the name itself, or the name with -2, -3 and so on."""
    paths = (parent / (name if number == 1 else f"{name}-{number}") for number in count(1))
    return next(path for path in paths if not path.exists())


def planned_flights(campaign: FlightCampaign, output: Path | None = None) -> list[Flight]:
    """Return the flights that were planned for a campaign, in the order of their take-offs.

    They are looked for in the campaign's folder, and in and beside ``output``. Beside it, only
    plans that name this campaign count.
    """
    campaign_folder = campaign.path.parent
    found = list(_flights_in(campaign_folder))
    if output and home_of(campaign, output) != campaign_folder:
        found += _flights_in(output)
        others = [flight for home in _homes_beside(output) for flight in _flights_in(home)]
        name = campaign_name(campaign)
        found += [flight for flight in others if flight.required_plan.campaign_name == name]

    # A plan may be found twice. The copy that is kept under `flights` then comes first, and counts.
    by_id: dict[str, Flight] = {}
    for flight in sorted(found, key=lambda flight: flight.folder is None):
        if flight.required_plan.method == campaign.method:
            by_id.setdefault(flight.required_plan.id, flight)
    return sorted(by_id.values(), key=_order)


def _order(flight: Flight) -> tuple[datetime, bool, int, str]:
    """Return the key that sorts flights by take-off, and then by when they were planned.

    Of two plans for one take-off, the later has the higher number in its name, or has no folder
    yet.
    """
    return flight.required_plan.take_off, flight.folder is None, len(flight.name), flight.name


def _homes_beside(output: Path) -> list[Path]:
    """Return the folders around ``output`` that may hold its campaign's plans or flights."""
    parent = output.resolve().parent
    if parent.parent.name == FLIGHTS:
        return [parent.parent.parent]
    return [parent, *(folder for folder in _subfolders(parent) if _is_folder(folder / FLIGHTS))]


def _flights_in(home: Path) -> Iterator[Flight]:
    """Yield the flights that are kept there, and the plans that lie there or in a subfolder."""
    yield from _kept_flights(home)
    for folder in (home, *_subfolders(home)):
        plan = read_record(folder) if _is_folder(folder) else None
        if plan and plan.sorties and "summary.json" in plan.files:  # a retake has none
            yield Flight(folder.resolve().name, plan, folder)


def _kept_flights(home: Path) -> Iterator[Flight]:
    """Yield the flights in the folder `flights` of ``home``."""
    for folder in _subfolders(home / FLIGHTS):
        plan = read_record(folder / "plan")
        if plan and plan.sorties:
            yield Flight(folder.name, plan, folder / "plan", folder)


def _subfolders(folder: Path) -> list[Path]:
    return sorted(path for path in folder.glob("[!.]*") if _is_folder(path))


def _is_folder(path: Path) -> bool:
    """Return whether a path is a folder that can be entered, unlike another user's."""
    try:
        (path / PLAN_RECORD).exists()  # raises if the folder cannot be entered
        return path.is_dir()
    except OSError:
        return False


def flight_named(flights: Iterable[Flight], name: str) -> Flight:
    """Return the flight of this name, or raise `InputError` with the names that there are."""
    by_name = {flight.name: flight for flight in flights}
    if name not in by_name:
        known = f"Choose one of {listing(by_name)}." if by_name else "None has been planned here."
        raise InputError(f"There is no flight '{name}'. {known}")
    return by_name[name]


def read_logbook(
    campaign: FlightCampaign, home: Path, ignored: Iterable[Path] = ()
) -> list[Flight]:
    """Return the campaign's flights with their results, except those in the ``ignored`` folders."""
    flights = planned_flights(campaign, home)
    folders = [home, *_subfolders(home), *(path / "result" for path in _subfolders(home / FLIGHTS))]
    folders = [folder for folder in folders if folder not in set(ignored)]
    folders += [earlier for folder in folders for earlier in _subfolders(folder / EARLIER)]
    stored = map(read_stored_result, folders)
    results = [result for result in stored if result and result.method == campaign.method]
    # Current results come before those that were set aside, and within each kind the latest first.
    results.sort(
        key=lambda result: (result.folder.parent.name != EARLIER, result.written), reverse=True
    )

    by_flight: dict[str, list[StoredResult]] = {flight.name: [] for flight in flights}
    unplanned: dict[str, list[StoredResult]] = {}
    for result in results:
        flight = _flight_of(result, flights)
        if flight:
            by_flight[flight.name].append(result)
        else:
            day = f"{result.first_photo:%Y-%m-%d}" if result.first_photo else "undated"
            unplanned.setdefault(f"{day} without a plan", []).append(result)
    logbook = [replace(flight, results=tuple(by_flight[flight.name])) for flight in flights]
    for name, days_results in unplanned.items():
        logbook.append(Flight(name, plan=None, plan_folder=None, results=tuple(days_results)))
    return sorted(logbook, key=lambda flight: flight.time.timestamp() if flight.time else 0.0)


def _flight_of(result: StoredResult, flights: list[Flight]) -> Flight | None:
    """Return the flight that a result belongs to, or None.

    A result names its plan. One of an earlier release does not, and is matched by time to a plan of
    such a release.
    """
    for flight in reversed(flights):
        plan = flight.required_plan
        if result.plan_id == plan.id:
            return flight
        plan_is_old = plan.campaign is None  # earlier releases did not keep the campaign's keys
        if result.plan_id is None and plan_is_old and result.first_photo:
            first_photo = result.first_photo.replace(
                tzinfo=result.first_photo.tzinfo or plan.take_off.tzinfo
            )
            if plan.take_off - ON_TIME < first_photo < plan.landing + ON_TIME:
                return flight
    return None


def read_stored_result(folder: Path) -> StoredResult | None:
    """Return what the summary says of the result in a folder, or None if there is none."""
    try:
        written = (folder / "result.nc").stat().st_mtime
        summary = json.loads((folder / "summary.json").read_bytes())
        first_photo = summary.get("first_photo_time")
        return StoredResult(
            folder=folder,
            method=summary["method"],
            plan_id=summary.get(PLAN_KEY),
            first_photo=datetime.fromisoformat(first_photo) if first_photo else None,
            measured=summary.get("measured", 1),
            checks=checks_in(summary),
            written=datetime.fromtimestamp(written).astimezone(),
        )
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return None


def superseded(logbook: list[Flight]) -> set[str]:
    """Return the names of the flights that were replaced before they were flown.

    Such a flight has no photos or results, and overlaps in time with a plan that was made later.
    """
    kept = [(flight, flight.plan) for flight in logbook if flight.plan and flight.folder]
    # One day's plans are named DATE, DATE-2, … DATE-10, so this is the order of their making.
    kept.sort(key=lambda pair: (len(pair[0].name), pair[0].name))
    names = set()
    for number, (flight, plan) in enumerate(kept):
        later_plans = [later for _, later in kept[number + 1 :]]
        is_taken = any(
            later.take_off <= plan.landing and plan.take_off <= later.landing
            for later in later_plans
        )
        if is_taken and not flight.results and not flight.has_photos():
            names.add(flight.name)
    return names
