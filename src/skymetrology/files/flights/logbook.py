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
ON_TIME = timedelta(hours=3)  # from a planned sortie; an ordinary delay at the site is shorter
_ARRIVING = ".skymetrology-arriving-"


@dataclass(frozen=True)
class StoredResult:
    """A result on disk, as far as its summary tells."""

    folder: Path
    method: str
    plan_id: str | None
    first_photo: datetime | None
    measured: int
    checks: list[Check]
    written: datetime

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
    folder: Path | None = None  # its own under `flights`, once it has one
    results: tuple[StoredResult, ...] = ()  # the latest first

    @property
    def required_plan(self) -> PlanRecord:
        assert self.plan
        return self.plan

    @property
    def time(self) -> datetime | None:
        """The first take-off, or else the time of the first photo."""
        return self.plan.take_off if self.plan else self.results[0].first_photo

    def retake(self) -> PlanRecord | None:
        return read_record(self.folder / "retake") if self.folder else None

    def has_photos(self) -> bool:
        return self.folder is not None and holds_files(self.folder / "photos")


def holds_files(folder: Path) -> bool:
    return any(path.is_file() for path in folder.rglob("[!.]*"))


def home_of(campaign: FlightCampaign, output: Path) -> Path:
    """Return the folder whose `flights` belong with this output.

    That is the campaign's own only if the output lies within it, since it may be someone else's.
    """
    own = campaign.path.parent
    return own if output.resolve().is_relative_to(own.resolve()) else output


def keep_plan(plan_folder: Path, home: Path) -> Flight | None:
    """Give the plan in a folder a flight of its own, unless it has one.

    Returns None without sorties.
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

    They are looked for in the campaign's folder, and in and beside ``output``. Outside its own
    folder, only plans that name this campaign count.
    """
    own = campaign.path.parent
    found = list(_flights_in(own))
    if output and home_of(campaign, output) != own:
        found += _flights_in(output)
        others = [flight for home in _homes_beside(output) for flight in _flights_in(home)]
        found += [
            one for one in others if one.required_plan.campaign_name == campaign_name(campaign)
        ]

    by_id: dict[str, Flight] = {}
    for flight in sorted(found, key=lambda one: one.folder is None):
        if flight.required_plan.method == campaign.method:
            by_id.setdefault(flight.required_plan.id, flight)
    return sorted(by_id.values(), key=_order)


def _order(flight: Flight) -> tuple[datetime, bool, int, str]:
    """Of two plans for one take-off, the later one has the higher number, or has no folder yet."""
    return flight.required_plan.take_off, flight.folder is None, len(flight.name), flight.name


def _homes_beside(output: Path) -> list[Path]:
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
    for folder in _subfolders(home / FLIGHTS):
        plan = read_record(folder / "plan")
        if plan and plan.sorties:
            yield Flight(folder.name, plan, folder / "plan", folder)


def _subfolders(folder: Path) -> list[Path]:
    return sorted(path for path in folder.glob("[!.]*") if _is_folder(path))


def _is_folder(path: Path) -> bool:
    """Another user's folder, which cannot be entered, counts as none."""
    try:
        (path / PLAN_RECORD).exists()
        return path.is_dir()
    except OSError:
        return False


def flight_named(flights: Iterable[Flight], name: str) -> Flight:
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
    results = [
        one for one in map(read_stored_result, folders) if one and one.method == campaign.method
    ]
    results.sort(
        key=lambda result: (result.folder.parent.name != EARLIER, result.written), reverse=True
    )

    by_flight: dict[str, list[StoredResult]] = {flight.name: [] for flight in flights}
    unplanned: dict[str, list[StoredResult]] = {}
    for result in results:
        if flight := _flight_of(result, flights):
            by_flight[flight.name].append(result)
        else:
            day = f"{result.first_photo:%Y-%m-%d}" if result.first_photo else "undated"
            unplanned.setdefault(f"{day} without a plan", []).append(result)
    logbook = [replace(flight, results=tuple(by_flight[flight.name])) for flight in flights]
    logbook += [Flight(name, None, None, results=tuple(own)) for name, own in unplanned.items()]
    return sorted(logbook, key=lambda flight: flight.time.timestamp() if flight.time else 0.0)


def _flight_of(result: StoredResult, flights: list[Flight]) -> Flight | None:
    """A result names its plan.

    One of an earlier release goes with a plan of that release, by time.
    """
    for flight in reversed(flights):
        plan = flight.required_plan
        if result.plan_id == plan.id:
            return flight
        if result.plan_id is None and plan.campaign is None and result.first_photo:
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
    """Return the names of the plans of which nothing came, and whose hours a later plan has taken."""
    kept = [(flight, flight.plan) for flight in logbook if flight.plan and flight.folder]
    kept.sort(key=lambda pair: (len(pair[0].name), pair[0].name))
    names = set()
    for number, (flight, plan) in enumerate(kept):
        later_plans = [later for _, later in kept[number + 1 :]]
        is_taken = any(
            one.take_off <= plan.landing and plan.take_off <= one.landing for one in later_plans
        )
        if is_taken and not flight.results and not flight.has_photos():
            names.add(flight.name)
    return names
