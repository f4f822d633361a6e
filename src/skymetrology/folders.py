"""What goes into the output folder of a plan, a series and a result."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from skymetrology.errors import InputError
from skymetrology.files.campaign import FlightCampaign, input_files
from skymetrology.files.output import Columns
from skymetrology.files.ownership import Claim
from skymetrology.files.ownership.released import SERIES_HEADING

if TYPE_CHECKING:
    import xarray as xr

    from skymetrology.reports.page import Report


def write_files(folder: Claim, files: Mapping[str, str | bytes]) -> None:
    for name, content in files.items():
        folder.write(name, content)


def write_findings(
    folder: Claim, tables: Mapping[str, Columns], summary: Mapping[str, Any], report: "Report"
) -> None:
    for name, columns in tables.items():
        folder.write_csv(name, columns)
    folder.write_json("summary.json", summary)
    folder.write("report.html", report.html())


def write_measurement(
    folder: Claim,
    result: "xr.Dataset",
    tables: Mapping[str, Columns],
    report: "Report",
    workers: int | None = None,
) -> None:
    """Write a result with its tables, summary and report, and its calibration unless that was the input."""
    from skymetrology.files.results import summary_of, write_result

    write_result(folder, "result.nc", result, workers)
    if "calibration" in result.attrs and not folder.holdings.is_input("calibration.json"):
        folder.write("calibration.json", result.attrs["calibration"] + "\n")
    every_table = {**report.files, **{name: report.files.get(name, "") for name in tables}}
    write_findings(folder, tables, summary_of(result), replace(report, files=every_table))


def write_flight(
    folder: Claim, series: FlightCampaign, flight: str, changes: Mapping[str, Any]
) -> Claim:
    """Write the campaign of one flight of a series into the subfolder ``flight``. Returns the folder for its plan."""
    from skymetrology.files.derived import write_campaign

    if _was_flown(folder, flight):
        raise InputError(
            f"{folder.folder / flight} holds the photos of an earlier series. Choose another"
            " folder."
        )
    write_campaign(
        series, folder, {**changes, "photos.folder": "photos"}, SERIES_HEADING, f"{flight}/"
    )
    return folder.part(f"{flight}/plan", input_files(series))


def retire_flights(folder: Claim, current: list[str], inputs: list[Path]) -> None:
    """Let the flights of an earlier series go that are not among the ``current`` ones.

    One with photos or an edited campaign loses only its missions, since it cannot be processed without the rest.
    """
    earlier = {
        name.partition("/")[0]
        for name in folder.holdings.written
        if name.endswith("/campaign.toml")
    }
    for flight in sorted(earlier - set(current)):
        plan = folder.part(f"{flight}/plan", inputs)
        campaign = f"{flight}/campaign.toml"
        is_edited = folder.holdings.is_present(campaign) and not folder.holdings.is_own(campaign)
        if is_edited or _was_flown(folder, flight):
            folder.spare(name for name in folder.holdings.written if name.startswith(f"{flight}/"))
            plan.spare(name for name in plan.holdings.written if not name.startswith("sortie-"))


def _was_flown(folder: Claim, flight: str) -> bool:
    return any((folder.folder / flight).glob("photos/[!.]*"))
