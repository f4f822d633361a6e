"""The flights and results on disk, and which of them the page shows.

Nothing is remembered that cannot be read back from the folders.

A retake is a further flight for the photos that were poor or missing, and a rehearsal is a flight
whose photos were simulated. A plan is "safe" as long as the site, the obstacles and the limits are
those that its routes were checked against.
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
# Subfolders of a flight's folder.
COMPARISON = "comparison"
ENERGY = "energy"
PAGES = ("report.html", "comparison.html")
TABLE_SUFFIXES = (".csv", ".geojson")
# This many reports stay in memory. A whole plant's has tens of megabytes.
MOST_REPORTS = 4


class Archive:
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
        """Read the folders again. The selected flight stays selected, or else the latest is."""
        self._roots = [self.output, campaign.path.parent]
        self._latest_plan = read_record(self.output / "plan")
        flights = read_logbook(campaign, self.output, ignored=[self.output / REHEARSAL_RESULT])
        rehearsed = read_stored_result(self.output / REHEARSAL_RESULT)
        if rehearsed and rehearsed.method == campaign.method:
            flights.insert(0, Flight(REHEARSAL, None, None, results=(rehearsed,)))
        self.flights = flights
        self.find_current_plan(campaign)

        same = [flight for flight in flights if self.selected and _is_same(flight, self.selected)]
        replaced = superseded(flights)
        candidates = same or [flight for flight in flights if flight.name not in replaced]
        self.select(candidates[-1] if candidates else None)

    def find_current_plan(self, campaign: FlightCampaign) -> None:
        """Set `current` to the plan and folder that this campaign would give, if already made.

        If several plans fit, the one made last counts, and its copy under `flights` if it has one.
        """
        self._surroundings = surroundings_digest(campaign)
        keys = planning_text(campaign)
        plans = [(flight.plan, flight.plan_folder) for flight in self.flights]
        self.current: tuple[PlanRecord, Path] | None = None
        for plan, folder in [(self._latest_plan, self.output / "plan"), *plans]:
            if not (plan and folder and self.is_safe(plan) and plan.campaign == keys):
                continue
            is_latest = self._latest_plan and plan.id == self._latest_plan.id
            if is_latest or not self.current:
                self.current = plan, folder

    def is_safe(self, plan: PlanRecord) -> bool:
        """Return whether the site, obstacles and limits are as when this plan was checked."""
        return plan.surroundings == self._surroundings

    def select(self, flight: Flight | None, result: StoredResult | None = None) -> None:
        """Show a flight with this result of it, or else with its latest."""
        self.selected = flight
        self.result = result or (flight.results[0] if flight and flight.results else None)
        self.retake = flight.retake() if flight else None

    def select_plan(self, plan_id: str) -> None:
        """Show the flight whose plan has this id."""
        for flight in self.flights:
            if flight.plan and flight.plan.id == plan_id:
                self.select(flight)

    def select_result(self, folder: Path) -> None:
        """Show the result in this folder, and its flight."""
        for flight in self.flights:
            for result in flight.results:
                if result.folder.resolve() == folder.resolve():
                    self.select(flight, result)

    def folder_for(self, name: str) -> Path:
        """Return the selected flight's subfolder of this name.

        If that flight has no folder, the subfolder is the output folder's.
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
            # Drop the oldest reports, so that there is room for one more.
            self._reports = dict(list(self._reports.items())[1 - MOST_REPORTS :])
            self._reports[key] = self._reader.submit(steps.stored_report, self.result.folder)
        return self._reports[key]

    def finished_report(self) -> Report | None:
        """Return the shown result's report if it is ready, and otherwise None."""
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
            is_servable = path.name in PAGES or (_is_table(path) and is_beside_page)
            if path.is_file() and is_within and is_servable:
                return path
        return None


def _is_same(flight: Flight, other: Flight) -> bool:
    """Return whether two readings are of one flight, whose name changes when it gets a folder."""
    if flight.plan and other.plan:
        return flight.plan.id == other.plan.id
    return flight.name == other.name


def _is_table(path: Path) -> bool:
    """Return whether a file is a table that may be downloaded freely.

    Litchi's missions are CSV files too, but missions are handed out only while they are safe.
    """
    if path.name.endswith(".litchi.csv"):
        return False
    return path.suffix in TABLE_SUFFIXES or path.name == "sam-factors.json"


def tables_in(folder: Path) -> list[Path]:
    """Return the tables in a folder that the page offers for download."""
    return sorted(path for path in folder.glob("[!.]*") if _is_table(path))


def matching(names: Iterable[str], patterns: Iterable[str]) -> list[str]:
    """Return the names that match any of these shell patterns, sorted."""
    listed = list(names)
    return sorted({name for pattern in patterns for name in fnmatch.filter(listed, pattern)})


def zipped(folder: Path, names: Iterable[str]) -> bytes:
    """Return a ZIP file's content with these files of a folder."""
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as zip_file:
        for name in names:
            zip_file.write(folder / name, name)
    return content.getvalue()
