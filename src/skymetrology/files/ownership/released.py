"""Recognising a command's files in a folder that has no manifest.

A manifest is the hidden list of the files that each command wrote into a folder. The first releases
wrote none. In their folders, a file that only this program writes, such as its `summary.json`,
vouches for the exact names that went with it. The tables below record those names. They describe
past releases, so a new file's name need not be added.

A rehearsal is what `simulate` writes, and its truth is the file of the faults that were built in. A
series is a plan of several flights, each in a subfolder. A sortie is a part of a flight on one
battery, and its mission is the route that is loaded into the aircraft.
"""

import json
import re
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from skymetrology.files.output import file_names
from skymetrology.files.ownership.manifest import stays_inside

PLAN_RECORD = "as-planned.json"
SUMMARY_AND_REPORT = ("summary.json", "report.html")
COMPARISON_FILES = ("comparison.nc", "comparison.html")
SIMULATED_HEADING = "A simulated campaign. Its truth is in truth.nc."
SERIES_HEADING = "One flight of a series."

_RESULT_FILES = {
    "heliostat": ("corrections.csv", "canting.csv", "field.geojson"),
    "trough-shape": ("module-results.csv", "panel-results.csv", "repairs.csv", "field.geojson"),
    "soiling": ("cleaning-order.csv", "panel-results.csv", "row-results.csv", "field.geojson"),
    "flux": ("flux-cells.csv",),
    "beam": ("beams.csv",),
    "point-cloud": ("panel-results.csv", "absorber.csv"),
    "tracking": ("mounts.csv", "measurements.csv"),
    "markers": ("points.csv",),
}
# The results of all other methods come from `process`.
_COMMAND_OF_RESULT = {"tracking": "fit-tracking", "markers": "locate-markers"}
_SIMULATED_FILES = {
    "heliostat": ("orientations.csv",),
    "trough-shape": ("modules.csv",),
    "soiling": ("layout.csv", "photos.csv", "spots.csv", "weather.csv", "flat.dng"),
    "flux": ("frames.csv", "radiometers.csv", "weather.csv"),
    "beam": ("frames.csv",),
}
_SIMULATED_DATA = re.compile(
    r"photos/SIM_\d{4,}\.(JPG|MP4|SRT)|(calibration|measurement)/SIM_\d{4,}\.dng"
    r"|frames/SIM_\d{4,}\.png|ortho/SIM_\d{4,}-.+\.png|points/SIM_(scan\.ply|markers\.txt)"
)
_PLAN_TABLES = {
    "heliostat": ("orientations.csv",),
    "trough-shape": ("modules.csv",),
    "soiling": (),
    "flux": ("run-sheet.csv",),
    "beam": ("run-sheet.csv",),
}
# The predicted.csv of `fit-tracking`, and a retake's note from `inspect`, start with these texts.
_PREDICTED_HEADER = "id,normal_azimuth_deg,normal_elevation_deg,predicted_azimuth_deg,"
_RETAKE_OPENING = "Take off from home"


def result_names(method: str) -> tuple[str, ...]:
    """Return the names of the files that every result of this method has."""
    return ("result.nc", *SUMMARY_AND_REPORT, *_RESULT_FILES.get(method, ()))


def rehearsal_names(method: str) -> tuple[str, ...]:
    """Return the names of the files that every simulation of this method has, besides pictures."""
    return ("campaign.toml", "truth.nc", *_SIMULATED_FILES.get(method, ()))


def vouched_for(folder: Path, command: str) -> list[str]:
    """Return the names that a command took in a folder without a manifest. Some may not exist."""
    try:
        match command:
            case "plan":
                names = list(_of_plan(folder))
            case "inspect":
                names = list(_of_retakes(folder))
            case "simulate":
                names = list(_of_rehearsal(folder))
            case "compare":
                names = list(_of_comparison(folder))
            case _:
                names = list(_of_result(folder, command))
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return []  # the file that would vouch is missing, or is not ours
    return [name for name in names if stays_inside(name)]


def _read_summary(folder: Path) -> dict[str, Any]:
    return dict(json.loads((folder / "summary.json").read_bytes()))


def _is_ours(attributes: Mapping[str, Any]) -> bool:
    """Return whether a summary, or a NetCDF file's attributes, name this program as the writer."""
    return str(attributes.get("software")).startswith("skymetrology ")


def _opens_with(path: Path, text: str) -> bool:
    """Return whether a file exists and starts with this ASCII text."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(text)) == text.encode()


def _netcdf_attributes(path: Path) -> dict[str, Any]:
    import h5netcdf

    with h5netcdf.File(path, "r") as file:
        return dict(file.attrs)


def _of_plan(folder: Path) -> Iterator[str]:
    """Yield the names of a plan's files, if the folder's summary is a plan's."""
    summary = _read_summary(folder)
    # Unlike a result's summary, a plan's does not name the software.
    is_plan = (
        summary["method"] in _PLAN_TABLES and "warnings" in summary and "software" not in summary
    )
    if not is_plan:
        return
    yield from SUMMARY_AND_REPORT
    yield from _plan_record(folder)
    for path in folder.glob("flight-*/campaign.toml"):  # those of an earlier, longer series too
        if _opens_with(path, f"# {SERIES_HEADING}"):
            yield from (f"{path.parent.name}/{name}" for name in _derived_campaign(path))
    if "flights" in summary:
        return  # a series keeps its missions in the folders of its flights
    sorties = summary.get("sorties", [])
    is_from_the_ground = summary["method"] == "trough-shape" and not sorties
    yield from ("run-sheet.csv",) if is_from_the_ground else _PLAN_TABLES[summary["method"]]
    if sorties:
        yield from ("routes.geojson", "routes.kml")
        yield from _missions(folder, {sortie["file"].removesuffix(".plan") for sortie in sorties})


def _of_retakes(folder: Path) -> Iterator[str]:
    """Yield the names of the files with which `inspect` planned to take bad photos again."""
    notes = [
        path for path in folder.glob("retake-[0-9]*.txt") if _opens_with(path, _RETAKE_OPENING)
    ]
    stems = {path.stem for path in notes if re.fullmatch(r"retake-\d+", path.stem)}
    yield from (f"{stem}.txt" for stem in stems)
    yield from _missions(folder, stems)
    if stems:
        yield from _plan_record(folder)


def _plan_record(folder: Path) -> Iterator[str]:
    """Yield the name of a plan's record, for a folder that was copied without its hidden files."""
    if _opens_with(folder / PLAN_RECORD, '{"format":'):
        yield PLAN_RECORD


def _missions(folder: Path, stems: set[str]) -> Iterator[str]:
    """Yield the names of the mission files with these stems, in every format.

    A mission for the Litchi app that would be too long comes in parts, which are lettered.
    """
    for stem in stems:
        yield from (f"{stem}.plan", f"{stem}.waypoints", f"{stem}.kmz")
    for path in folder.glob("*.litchi.csv"):
        # A part's letters follow the stem. They run from a to y, then from za to zy, and so on.
        if re.sub(r"z*[a-y]?\.litchi\.csv$", "", path.name) in stems:
            yield path.name


def _of_rehearsal(folder: Path) -> Iterator[str]:
    """Yield the names of a simulation's files, if the folder's truth and campaign are ours."""
    attributes = _netcdf_attributes(folder / "truth.nc")
    campaign = folder / "campaign.toml"
    if not _is_ours(attributes) or not _opens_with(campaign, f"# {SIMULATED_HEADING}"):
        return
    method = attributes["method"]
    yield from rehearsal_names(method)
    yield from _derived_campaign(campaign)
    found = (path.relative_to(folder).as_posix() for path in folder.glob("*/SIM_*"))
    data = [name for name in found if _SIMULATED_DATA.fullmatch(name)]
    yield from data
    if method == "point-cloud" and "photos/SIM_0001.JPG" in data:
        yield from ("camera.toml", "bars.csv")
    if method == "trough-shape" and "[trough.ground]" in campaign.read_text("utf-8"):
        yield "inclinometer.csv"


def _derived_campaign(path: Path) -> Iterator[str]:
    """Yield the name of a campaign that a command wrote, and those of its files' copies.

    A copy is named after the key that gives it, such as "trough-layout.csv".
    """

    def copies(table: dict[str, Any], prefix: str) -> Iterator[str]:
        for key, value in table.items():
            if isinstance(value, dict):
                yield from copies(value, f"{prefix}{key}-")
            elif isinstance(value, str) and value == f"{prefix}{key}{Path(value).suffix}":
                yield value

    yield path.name
    yield from copies(tomllib.loads(path.read_text("utf-8")), "")


def _of_comparison(folder: Path) -> Iterator[str]:
    """Yield the names of a comparison's files, if the folder's comparison is ours."""
    attributes = _netcdf_attributes(folder / "comparison.nc")
    if _is_ours(attributes) and attributes["method"] == "comparison":
        yield from COMPARISON_FILES


def _of_result(folder: Path, command: str) -> Iterator[str]:
    """Yield the names of a result's files, if ``command`` wrote the folder's summary."""
    summary = _read_summary(folder)
    method = summary["method"]
    if not _is_ours(summary) or command != _COMMAND_OF_RESULT.get(method, "process"):
        return
    yield from result_names(method)
    if method in ("soiling", "flux"):
        yield "calibration.json"
    if method == "tracking" and _opens_with(folder / "predicted.csv", _PREDICTED_HEADER):
        yield "predicted.csv"
    if method in ("heliostat", "trough-shape", "point-cloud") and (folder / "result.nc").is_file():
        yield from _exports(folder / "result.nc", method)


def _exports(path: Path, method: str) -> Iterator[str]:
    """Yield the names of each measured mirror's files, and of a point cloud's marker lists."""
    import xarray as xr

    with xr.open_dataset(path, engine="h5netcdf") as result:
        if method == "heliostat":
            # "reflexes" counts the images of LEDs that were seen in each mirror.
            ids, measured = result["heliostat"].values, result["reflexes"].values
            endings = [".ply"]
        else:
            ids, measured = result["module"].values, result["measured_share"].values
            # SDX and SDY are the slope errors across and along a trough. FDX is the distance by
            # which a reflected ray misses the focal line.
            endings = [f"-{name}.csv" for name in ("sdx", "sdy", "fdx") if name in result]
            endings += ["-histograms.csv", ".ply", ".mat"]
        for stem, is_measured in zip(file_names(ids.tolist()), measured, strict=True):
            if is_measured:
                yield from (f"maps/{stem}{ending}" for ending in endings)
        if "marker_id" in result:
            yield "aligned-points.txt"
        if "marker_deformation" in result:
            yield "deformation.txt"
