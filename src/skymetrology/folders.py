"""What goes into the output folder of a plan, a series of flights and a result.

A `Claim` is an output folder that a command holds. When the command ends, files that it wrote there
earlier and has not written again are removed, unless it has called `spare` on them.

A series is several heliostat flights that are planned from one campaign, each in a subfolder.
"""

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
    """Write files, given their contents by name."""
    for name, content in files.items():
        folder.write(name, content)


def write_findings(
    folder: Claim, tables: Mapping[str, Columns], summary: Mapping[str, Any], report: "Report"
) -> None:
    """Write the CSV tables, `summary.json` and `report.html`."""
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
    """Write `result.nc` with its tables, summary and report.

    If the result carries a calibration, as one of soiling does, `calibration.json` is written too,
    unless that would replace the one that was read as input.
    """
    from skymetrology.files.results import summary_of, write_result

    write_result(folder, "result.nc", result, workers)
    if "calibration" in result.attrs and not folder.holdings.is_input("calibration.json"):
        folder.write("calibration.json", result.attrs["calibration"] + "\n")
    # The report lists every table, also those for which it has no description.
    descriptions = dict(report.files)
    for name in tables:
        descriptions.setdefault(name, "")
    write_findings(folder, tables, summary_of(result), replace(report, files=descriptions))


def write_flight(
    folder: Claim, series: FlightCampaign, flight: str, changes: Mapping[str, Any]
) -> Claim:
    """Write the campaign of one flight of a series, and return the folder for its plan.

    ``flight`` names the subfolder, and ``changes`` holds the dotted keys in which that flight's
    campaign differs from the series'.
    """
    from skymetrology.files.derived import write_campaign

    if _was_flown(folder, flight):
        raise InputError(
            f"{folder.folder / flight} holds the photos of an earlier series. Choose another"
            " folder."
        )
    flight_changes = {**changes, "photos.folder": "photos"}
    write_campaign(series, folder, flight_changes, SERIES_HEADING, f"{flight}/")
    return folder.part(f"{flight}/plan", input_files(series))


def retire_flights(folder: Claim, current: list[str], inputs: list[Path]) -> None:
    """Remove the flights of an earlier series that are not among the ``current`` ones.

    A flight with photos or with an edited campaign loses only its mission files, since it cannot be
    processed without the rest.
    """
    earlier = {
        name.partition("/")[0]
        for name in folder.holdings.written
        if name.endswith("/campaign.toml")
    }
    for flight in sorted(earlier - set(current)):
        # Claiming the plan's folder and writing nothing to it removes what is not spared.
        plan = folder.part(f"{flight}/plan", inputs)
        campaign = f"{flight}/campaign.toml"
        is_edited = folder.holdings.is_present(
            campaign
        ) and not folder.holdings.is_unchanged_output(campaign)
        if is_edited or _was_flown(folder, flight):
            folder.spare(name for name in folder.holdings.written if name.startswith(f"{flight}/"))
            plan.spare(name for name in plan.holdings.written if not name.startswith("sortie-"))


def _was_flown(folder: Claim, flight: str) -> bool:
    """Return whether a flight's folder `photos` holds anything but hidden files."""
    return any((folder.folder / flight).glob("photos/[!.]*"))
