"""The flights on disk, and which of them the page shows.

All of it is read back from the folders.
"""

import fnmatch
import io
import zipfile
from collections.abc import Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from urllib.parse import quote

from skymetrology.app import steps
from skymetrology.files.campaign import FlightCampaign
from skymetrology.files.flights.logbook import (
    Flight,
    StoredResult,
    read_logbook,
    read_stored_result,
    superseded,
)
from skymetrology.files.flights.records import (
    PlanRecord,
    planning_text,
    read_record,
    surroundings_digest,
)
from skymetrology.files.ownership.manifest import stays_inside
from skymetrology.reports.page import Report

REHEARSAL = "rehearsal"  # its name among the flights, and its folder
REHEARSAL_RESULT = "rehearsal-result"
COMPARISON, ENERGY = "comparison", "energy"  # folders within a flight's
PAGES = ("report.html", "comparison.html")
TABLE_SUFFIXES = (".csv", ".geojson")
MOST_REPORTS = 4  # that stay in memory; a whole plant's has tens of megabytes


class Shelf:
    """What the output folder holds of one campaign."""

    def __init__(self, output: Path, campaign: FlightCampaign) -> None:
        self.output = output
        self.flights: list[Flight] = []
        self.selected: Flight | None = None
        self.result: StoredResult | None = None
        self.retake: PlanRecord | None = None
        self._reports: dict[tuple[Path, float], Future[Report]] = {}
        self._reader = ThreadPoolExecutor(1)
        self.read(campaign)

    def read(self, campaign: FlightCampaign) -> None:
        """Read the folders again.

        The selected flight stays selected, and otherwise the latest is.
        """
        self._roots = [self.output, campaign.path.parent]
        self._latest_plan = read_record(self.output / "plan")
        flights = read_logbook(campaign, self.output, ignored=[self.output / REHEARSAL_RESULT])
        rehearsed = read_stored_result(self.output / REHEARSAL_RESULT)
        if rehearsed and rehearsed.method == campaign.method:
            flights.insert(0, Flight(REHEARSAL, None, None, results=(rehearsed,)))
        self.flights = flights
        self.hold_against(campaign)

        same = [one for one in flights if self.selected and _is_same(one, self.selected)]
        replaced = superseded(flights)
        candidates = same or [one for one in flights if one.name not in replaced]
        self.select(candidates[-1] if candidates else None)

    def hold_against(self, campaign: FlightCampaign) -> None:
        """Find the plan that the campaign would give now, if it has been made already."""
        self._surroundings, keys = surroundings_digest(campaign), planning_text(campaign)
        plans = [(flight.plan, flight.plan_folder) for flight in self.flights]
        self.current: tuple[PlanRecord, Path] | None = None
        for plan, folder in [(self._latest_plan, self.output / "plan"), *plans]:
            is_latest = plan and self._latest_plan and plan.id == self._latest_plan.id
            if (
                plan
                and folder
                and self.is_safe(plan)
                and plan.campaign == keys
                and (is_latest or not self.current)
            ):
                self.current = plan, folder

    def is_safe(self, plan: PlanRecord) -> bool:
        """Return whether the site, the obstacles and the limits are still those that it was checked
        with.
        """
        return plan.surroundings == self._surroundings

    def select(self, flight: Flight | None, result: StoredResult | None = None) -> None:
        self.selected = flight
        self.result = result or (flight.results[0] if flight and flight.results else None)
        self.retake = flight.retake() if flight else None

    def select_plan(self, plan_id: str) -> None:
        for flight in self.flights:
            if flight.plan and flight.plan.id == plan_id:
                self.select(flight)

    def select_result(self, folder: Path) -> None:
        for flight in self.flights:
            for result in flight.results:
                if result.folder.resolve() == folder.resolve():
                    self.select(flight, result)

    def folder_for(self, name: str) -> Path:
        """Return the selected flight's subfolder of this name.

        Flights without a folder share the output's.
        """
        folder = self.selected.folder if self.selected else None
        return (folder or self.output) / name

    def report(self) -> Future[Report] | None:
        """Return the shown result's report.

        A thread makes it, since a plant's takes many seconds.
        """
        if not self.result:
            return None
        key = self.result.folder, self.result.written.timestamp()
        if key not in self._reports:
            self._reports = dict(list(self._reports.items())[1 - MOST_REPORTS :])
            self._reports[key] = self._reader.submit(steps.stored_report, self.result.folder)
        return self._reports[key]

    def finished_report(self) -> Report | None:
        future = self.report()
        return future.result() if future and future.done() and not future.exception() else None

    def address(self, page: Path) -> str:
        """Return the address at which `published` finds this page."""
        for root in self._roots:
            if page.resolve().is_relative_to(root.resolve()):
                return "/report/" + quote(page.resolve().relative_to(root.resolve()).as_posix())
        return page.resolve().as_uri()

    def published(self, name: str) -> Path | None:
        """Return the report of this name, or a table that lies beside one.

        No other file is served.
        """
        if not stays_inside(name):
            return None
        for root in self._roots:
            path = root / name / PAGES[0] if (root / name).is_dir() else root / name
            is_beside_page = any(path.with_name(page).is_file() for page in PAGES)
            is_within = path.resolve().is_relative_to(root.resolve())
            if (
                path.is_file()
                and is_within
                and (path.name in PAGES or (_is_table(path) and is_beside_page))
            ):
                return path
        return None


def _is_same(flight: Flight, other: Flight) -> bool:
    """A plan keeps its id when it gets a folder of its own, and with it another name."""
    if flight.plan and other.plan:
        return flight.plan.id == other.plan.id
    return flight.name == other.name


def _is_table(path: Path) -> bool:
    """Litchi's missions are tables too, but missions are handed out only while they are safe."""
    if path.name.endswith(".litchi.csv"):
        return False
    return path.suffix in TABLE_SUFFIXES or path.name == "sam-factors.json"


def tables_in(folder: Path) -> list[Path]:
    return sorted(path for path in folder.glob("[!.]*") if _is_table(path))


def matching(names: Iterable[str], patterns: Iterable[str]) -> list[str]:
    listed = list(names)
    return sorted({name for pattern in patterns for name in fnmatch.filter(listed, pattern)})


def zipped(folder: Path, names: Iterable[str]) -> bytes:
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name in names:
            archive.write(folder / name, name)
    return content.getvalue()
