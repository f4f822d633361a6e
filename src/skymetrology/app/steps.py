"""The work that the page's buttons start, each in a job's process.

Each function calls the API as its command does, and returns where the outcome is.
"""

from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

from skymetrology import api
from skymetrology.errors import InputError
from skymetrology.files.campaign import FlightCampaign, read_campaign
from skymetrology.files.flights.flown import FlownCampaign, as_flown
from skymetrology.files.flights.logbook import Flight, keep_plan
from skymetrology.files.flights.records import read_record
from skymetrology.files.results import read_result
from skymetrology.methods import METHODS, schemas
from skymetrology.reports import comparison
from skymetrology.reports.page import Report


class Work(NamedTuple):
    """The campaign as it was when a button was pressed, so that later edits cannot reach a job."""

    path: Path  # of the campaign's file
    text: str  # its content
    output: Path  # the folder for plans and results

    def campaign(self) -> FlightCampaign:
        """Return the campaign that the text describes."""
        campaign = read_campaign(self.path, schemas(), self.text)
        assert isinstance(campaign, FlightCampaign)
        return campaign

    def flown(self, flight: str | None) -> tuple[FlownCampaign, Path]:
        """Find the photos' flight, preferably the one of this name. Also return its folder.

        A plan that has no folder under `flights` yet gets one. If the photos fit no plan, the
        output folder is returned.
        """
        flown = as_flown(self.campaign(), self.output, flight, or_another=True)
        if not flown.flight or not flown.flight.plan_folder:
            return flown, self.output
        kept: Flight | None = flown.flight
        if not flown.flight.folder:
            kept = keep_plan(flown.flight.plan_folder, self.output)
        assert kept and kept.folder
        return flown, kept.folder


@dataclass(frozen=True)
class Planned:
    """The outcome of planning: which plan was made."""

    plan_id: str


@dataclass(frozen=True)
class Reviewed:
    """The outcome of checking a flight's photos: a row for each photo of this plan."""

    plan_id: str
    photos: list[dict[str, Any]]


@dataclass(frozen=True)
class Processed:
    """The outcome of processing or rehearsing: where the result is."""

    folder: Path


@dataclass(frozen=True)
class Derived:
    """A comparison, or a year's energy, of the result in ``source``."""

    source: Path
    title: str
    report: Report
    page: Path


def plan(work: Work) -> Planned:
    """Plan the campaign into the output's folder `plan`, and keep that as a flight."""
    api.plan_with_report(work.campaign(), work.output / "plan", home=work.output)
    record = read_record(work.output / "plan")
    assert record
    return Planned(record.id)


def rehearse(work: Work, flight: Path, folder: Path) -> Processed:
    """Simulate the campaign into the folder ``flight``, and process that into ``folder``."""
    api.simulate(work.campaign(), flight)
    api.process_with_report(api.load_campaign(flight), folder, None)
    return Processed(folder)


def review(work: Work, flight: str | None, start: datetime | None) -> Reviewed:
    """Check the photos. With a ``start``, also write the missions that take the poor ones again."""
    flown, folder = work.flown(flight)
    if not flown.flight:
        raise InputError(
            "No photos were found that lie on a planned route. Copy them to the flight's folder"
            " first."
        )
    photos, _ = api.review_flight(
        work.campaign(), folder / "retake" if start else None, start, flown
    )
    return Reviewed(flown.flight.required_plan.id, photos)


def process(work: Work, flight: str | None) -> Processed:
    """Process the photos of the named flight, or else of the latest, into its folder `result`."""
    flown, folder = work.flown(flight)
    if not flown.campaign.photos or not flown.campaign.photos.folder.exists():
        raise InputError("No photos were found. Copy them to the flight's folder first.")
    api.process_with_report(work.campaign(), folder / "result", None, flown=flown)
    return Processed(folder / "result")


def compare(source: Path, later: Path, earlier: Path, title: str, folder: Path) -> Derived:
    """Write the ``later`` result minus the ``earlier`` to ``folder``.

    ``source`` is the one of the two that the page shows.
    """
    differences = api.compare(later, earlier, folder)
    return Derived(source, title, comparison.report(differences), folder / "comparison.html")


def energy(source: Path, weather: Path | None, sam_case: Path | None, folder: Path) -> Derived:
    """Write to ``folder`` what the faults in the result at ``source`` cost over a year."""
    _, report = api.energy_with_report(source, folder, weather=weather, sam_case=sam_case, sam=True)
    return Derived(source, "Energy over a year", report, folder / "report.html")


def stored_report(folder: Path) -> Report:
    """Make the report of the result in a folder anew, for the page to show its figures."""
    with read_result(folder) as result:
        return METHODS[result.attrs["method"]].steps().report(result)
