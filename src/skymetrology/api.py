"""The public functions, and the variants of them that the command line and the map call.

Each function looks up its method's steps in `methods.METHODS`, calls them and writes the output
folder. It holds that folder through `files.ownership.claimed`, which replaces only files that the
same command wrote earlier.

A campaign is the TOML file that describes one measurement. A sortie is one battery's flight, and a
retake is a further flight for the photos that were poor or missing. An account says how one input
table was understood, and a ledger gathers the accounts of a job.

Most imports stand inside the functions, so that no command waits for libraries that it does not
use.

Two frames recur below. The site frame is east, north and up in metres about the campaign's [site].
An object's frame belongs to one trough module, heliostat or receiver. `docs/frames.md` defines
both. Every uncertainty is one standard deviation.
"""

import os
from collections.abc import Iterable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeGuard

from skymetrology import folders
from skymetrology.checks import Check, checks_in, record, with_outcome
from skymetrology.errors import InputError, JobError, listing
from skymetrology.files.campaign import (
    Campaign,
    FlightCampaign,
    SiteCampaign,
    input_files,
    read_camera,
    read_campaign,
    reading_checks,
    table_sections,
)
from skymetrology.files.output import Columns, Output
from skymetrology.files.ownership import Claim, claimed
from skymetrology.files.ownership.released import (
    COMPARISON_FILES,
    SUMMARY_AND_REPORT,
    rehearsal_names,
    result_names,
)
from skymetrology.findings.result import MeasuredCount
from skymetrology.methods import METHODS, schemas

if TYPE_CHECKING:
    import xarray as xr
    from numpy.typing import ArrayLike

    from skymetrology.drone.plan import FlightPlan, Plan
    from skymetrology.files.flights.flown import FlownCampaign
    from skymetrology.files.tables.accounts import Account, Ledger
    from skymetrology.planner.heliostat.series import Series
    from skymetrology.processor.stages import Job
    from skymetrology.reports.page import Report

# The code of the check that fails a result in which nothing was measured.
NOTHING_MEASURED = "nothing-measured"
PathLike = str | os.PathLike[str]


def load_campaign(path: PathLike, changes: Mapping[str, Any] | None = None) -> Campaign:
    """Read a campaign file and check all its keys.

    Args:
        path: The campaign file, or a folder that holds a `campaign.toml`.
        changes: New values by dotted key, such as ``{"trough.passes.height_m": 25}``, in the unit
            that the key names. None removes a key or a section. The campaign is checked as if its
            file had been edited, but the file stays as it is.

    Returns:
        The campaign, with its sections and keys as read-only attributes.

    Raises:
        InputError: The file cannot be read, or keys are wrong. The message lists all of them.
    """
    return read_campaign(path, schemas(), changes=changes)


def _as_campaign(given: Campaign | PathLike) -> Campaign:
    """Return a campaign as it is, or load it from its path."""
    if isinstance(given, Campaign):
        return given
    if not isinstance(given, str | os.PathLike):
        kind = type(given).__name__
        raise InputError(
            f"A {kind} is no campaign. Give a campaign's file or folder, or what load_campaign"
            " returns."
        )
    return load_campaign(given)


def plan(campaign: Campaign | PathLike, output: PathLike | None = None) -> "Plan":
    """Plan a measurement, and check its routes for safety if it is flown.

    Args:
        campaign: A campaign, its file or its folder.
        output: The folder for the mission files, the tables, `summary.json` and `report.html`.
            Without it, nothing is written.

    Returns:
        The plan. Its ``summary`` is the content of `summary.json`, whose keys name their units. Its
        ``prediction`` is a dataset of the expected coverage and accuracy.

    Raises:
        InputError: A key or an input table is wrong.
        JobError: The input is valid, but no safe plan was found for it.
    """
    campaign = _as_campaign(campaign)
    if output is not None:
        return plan_with_report(campaign, output)[0]
    from skymetrology.drone.plan import FlightPlan
    from skymetrology.planner.inputs import input_checks, naming_doubts
    from skymetrology.planner.safety.gate import cleared

    planner = METHODS[campaign.method].steps().plan
    with reading(campaign) as ledger:
        if _is_series(campaign):
            from skymetrology.planner.heliostat.series import plan_series

            planner = partial(plan_series, planner=planner)
        checks_of_inputs = [*reading_checks(campaign), *input_checks(campaign)]
        with naming_doubts(checks_of_inputs):
            planned: Plan = planner(campaign)
            if isinstance(planned, FlightPlan):
                planned = cleared(planned)  # the safety checks, which refuse an unsafe route
    checks = [*planned.checks, *checks_of_inputs, *ledger.checks]
    return replace(planned, checks=checks, accounts=ledger.within(campaign.path.parent))


def _is_series(campaign: Campaign) -> TypeGuard[FlightCampaign]:
    """Return whether the campaign asks for a series of heliostat flights instead of one."""
    return isinstance(campaign, FlightCampaign) and campaign.is_series


def reading(campaign: Campaign) -> AbstractContextManager["Ledger"]:
    """Return a context in which tables are read as the campaign's [[tables]] say.

    The context gives a ledger. It gathers an account of how each table was understood, and the
    checks that arose while reading.
    """
    from skymetrology.files.tables.accounts import accounting

    return accounting(table_sections(campaign))


def plan_with_report(
    campaign: Campaign, output: PathLike, home: Path | None = None
) -> tuple["Plan", "Report"]:
    """Plan into the folder ``output``, and return the plan and its briefing.

    Photos can only be evaluated against the plan that they were flown by, so copies of plans are
    kept in a folder `flights`. ``home`` is the folder that holds `flights`. By default, that is the
    campaign's folder if ``output`` lies in it, and otherwise ``output`` itself.

    A plan that is overwritten is always copied first. The new plan is copied at once only if
    ``home`` is given, or if ``output`` lies in the campaign's folder.
    """
    from skymetrology import flights
    from skymetrology.files.flights.logbook import home_of, keep_plan

    with claimed(Path(output), "plan", input_files(campaign), SUMMARY_AND_REPORT) as folder:
        planned, report = _write_plan(campaign, folder)
        if not isinstance(campaign, FlightCampaign):
            return planned, report
        plan_record = flights.write_record(folder, planned, campaign, list(report.headlines))
        flights.keep_replaced_plan(folder, plan_record, home or home_of(campaign, Path(output)))
    if home or home_of(campaign, Path(output)) == campaign.path.parent:
        keep_plan(Path(output), home or campaign.path.parent)
    return planned, report


def _write_plan(campaign: Campaign, folder: Claim) -> tuple["Plan", "Report"]:
    """Write the plan's missions, tables and briefing, and return the plan and the briefing."""
    from skymetrology.drone.export import mission_files
    from skymetrology.drone.plan import FlightPlan
    from skymetrology.planner.heliostat.series import Series
    from skymetrology.planner.sorties.captures import with_captures
    from skymetrology.reports.plans.series import report as series_briefing
    from skymetrology.reports.tables import with_tables

    steps = METHODS[campaign.method].steps()
    if not steps.briefing:
        raise InputError(
            f"{campaign.path}: this method has no flight to plan. Use simulate or process."
        )
    with reading(campaign):
        planned = plan(campaign)
        folder.holdings.require_free(planned.tables)
        if isinstance(planned, FlightPlan):
            flight_plan = with_captures(planned, steps.plan)
            folders.write_files(folder, mission_files(flight_plan))
            planned = flight_plan
        if isinstance(planned, Series):
            planned = _write_series(planned, folder)
            briefing = series_briefing(planned)
            flight_folders = [flight.folder for flight in planned.findings.flights]
        else:
            briefing = steps.briefing(planned)
            flight_folders = []
        briefing = with_tables(briefing, planned.accounts)
        report = replace(briefing, checks=checks_in(planned.summary), judges="plan")
    folders.retire_flights(folder, flight_folders, input_files(campaign))
    folders.write_findings(folder, planned.tables, planned.summary, report)
    return planned, report


def _write_series(series: "Series", folder: Claim) -> "Series":
    """Write a campaign and a plan for each flight of a series, each into a subfolder.

    Return the series with the checks that only the single flights' plans brought up.
    """
    from skymetrology.files.derived import derived_campaign

    checks = list(series.checks)
    already_reported = {(check.code, check.outcome) for check in series.checks}
    for flight, changes in zip(series.findings.flights, series.changes, strict=True):
        plan_folder = folders.write_flight(folder, series.campaign, flight.folder, changes)
        planned, _ = _write_plan(derived_campaign(series.campaign, changes), plan_folder)
        new_checks = [
            check for check in planned.checks if (check.code, check.outcome) not in already_reported
        ]
        checks += [check.within(flight.folder) for check in new_checks]
    return replace(series, checks=checks)


def upload(
    mission: PathLike, connect: str = "udpin://127.0.0.1:14540", *, timeout_s: float = 5.0
) -> int:
    """Send a mission to a vehicle, read it back and compare the two.

    The vehicle is never armed or started, and none of its parameters is changed. If its return
    height is not the plan's, a Python warning says so.

    Args:
        mission: A `.plan` file, as `plan` writes one for each sortie.
        connect: The MAVSDK address of the link, such as ``serial:///dev/ttyUSB0:57600``.
        timeout_s: How many seconds to wait for a vehicle to answer.

    Returns:
        The number of mission items that the vehicle now holds.

    Raises:
        InputError: The file is no plan, or the address is malformed.
        JobError: No vehicle answered, it is armed or away from the plan's home, or what it stored
            differs from the file.
    """
    from skymetrology.drone.link import upload_mission
    from skymetrology.drone.qgc import read_plan

    return upload_mission(read_plan(Path(mission)), connect, timeout_s)


def simulate(campaign: Campaign | PathLike, output: PathLike, *, seed: int = 0) -> "xr.Dataset":
    """Rehearse a campaign on a simulated plant with known faults, and return the truth.

    Args:
        campaign: A campaign, its file or its folder.
        output: The folder for the simulated data, their `campaign.toml` and `truth.nc`. `process`
            takes it like a real campaign.
        seed: The seed of the random faults and the noise.

    Returns:
        The truth. It names its variables as the result of `process` does, with the same units and
        frames, so that `compare` can subtract the two.

    Raises:
        InputError: The campaign is wrong or is a series of flights, or ``output`` holds other
            pictures.
    """
    from skymetrology.files.results import loaded, write_result
    from skymetrology.simulator.campaigns import require_no_other_pictures

    campaign = _as_campaign(campaign)
    if _is_series(campaign):
        raise InputError(
            f"{campaign.path}: it is a series of flights. Plan it, and simulate each flight's"
            " campaign."
        )
    names = rehearsal_names(campaign.method)
    with claimed(Path(output), "simulate", input_files(campaign), names) as folder:
        require_no_other_pictures(folder.holdings)
        with reading(campaign):
            steps = METHODS[campaign.method].steps()
            truth = steps.simulate(plan(campaign), folder, seed)
        write_result(folder, "truth.nc", truth)
    return loaded(truth, folder.folder / "truth.nc")


def inspect(paths: PathLike | Iterable[PathLike]) -> list[dict[str, Any]]:
    """Return the metadata of photos and videos, and what is wrong with each file.

    Args:
        paths: A file or a folder, or several. Folders are searched for photos and videos.

    Returns:
        A dictionary for each file, with a list of its ``problems`` and the photo log's keys. A
        value that is not known is None.

        - ``file``, ``time`` and ``exposure_s``.
        - ``latitude_deg``, ``longitude_deg``, ``height_m`` and ``position_uncertainty_m``.
        - ``yaw_deg``, clockwise from north; ``pitch_deg``, up from the horizon, so that −90 looks
          straight down; and ``roll_deg``.
    """
    from skymetrology.files.photos.inspection import inspect_photos

    if isinstance(paths, str | os.PathLike):
        paths = [paths]
    return inspect_photos(map(Path, paths))


def inspect_campaign(campaign: Campaign) -> list[dict[str, Any]]:
    """Read a campaign's tables, and describe its photos as `inspect` does.

    This serves a campaign that has no planned flight to check the photos against.
    """
    from skymetrology.files.inputs import read_tables
    from skymetrology.files.photos.inspection import inspect_campaign_photos

    read_tables(campaign)
    if isinstance(campaign, FlightCampaign) and campaign.photos:
        return inspect_campaign_photos(campaign)
    return []


def find_flight(
    campaign: Campaign, output: PathLike | None, name: str | None = None
) -> "FlownCampaign | None":
    """Find the kept plan that the photos were flown by, and the campaign as it was then.

    ``name`` chooses the flight, and otherwise the photos do. Return None if the method does not
    fly.
    """
    if not isinstance(campaign, FlightCampaign):
        if name:
            raise InputError(
                f"{campaign.path}: the {campaign.method} method has no flights. Omit --flight."
            )
        return None
    from skymetrology.files.flights.flown import as_flown

    return as_flown(campaign, None if output is None else Path(output), name)


def result_folder(campaign: Campaign, flown: "FlownCampaign | None") -> Path:
    """Return the folder `result` of the flight that `find_flight` found.

    If its plan is not yet kept under `flights`, it is put there first.
    """
    from skymetrology.files.flights.logbook import keep_plan

    flight = flown.flight if flown else None
    if flight and flight.plan_folder and not flight.folder:
        flight = keep_plan(flight.plan_folder, campaign.path.parent)
    if not flight or not flight.folder:
        raise InputError(
            f"{campaign.path}: no planned flight was found to keep the result with. Give --output."
        )
    return flight.folder / "result"


def review_flight(
    campaign: Campaign,
    output: PathLike | None,
    start: datetime | None,
    flown: "FlownCampaign | None" = None,
) -> tuple[list[dict[str, Any]], list[str]]:
    """Compare the photos with the plan, and plan a retake of the poor and missing ones.

    Return a row for each planned photo, with its file and its problem, and the names of the
    retake's mission files. The retake is planned only if there is an ``output`` folder. It takes
    off at ``start``, or else now. ``flown`` is from `find_flight`, if the caller has chosen the
    flight.
    """
    from skymetrology import flights
    from skymetrology.drone.export import mission_files
    from skymetrology.planner.safety.gate import cleared
    from skymetrology.planner.sorties.retake import retake_plan, review

    flown = flown or find_flight(campaign, output)
    planned = _planned_again(campaign, flown, for_missions=output is not None)
    photo_rows = review(planned)
    if output is None:
        return photo_rows, []
    assert isinstance(campaign, FlightCampaign)
    with reading(campaign):
        retake = cleared(retake_plan(planned, photo_rows, start or datetime.now(UTC)), "retake")
        files = mission_files(retake, "retake")
    with claimed(Path(output), "inspect", input_files(campaign)) as folder:
        folders.write_files(folder, files)
        if files:
            flights.write_record(folder, retake, campaign, [], "retake")
    return photo_rows, list(files)


def _planned_again(
    campaign: Campaign, flown: "FlownCampaign | None", for_missions: bool
) -> "FlightPlan":
    """Repeat the planning of the flight that the photos were taken on.

    The plan is returned with today's campaign, so that a retake is checked against today's hazards.
    ``for_missions`` says that mission files will be written from it. For heliostats, that is
    refused if the routes come out differently: the plan also commands the mirrors' angles, and so
    decides where their beams go.
    """
    from skymetrology import flights
    from skymetrology.drone.plan import FlightPlan
    from skymetrology.files.flights.flown import for_retake

    flight = flown.flight if flown else None
    campaign_then = None
    if flown and flight:
        campaign_then = flight.required_plan.planned_campaign(flown.campaign)
    planned = plan(campaign_then or campaign)
    if not isinstance(planned, FlightPlan) or not planned.sorties:
        raise InputError(
            f"{campaign.path}: this campaign has no flight to check. Name the photos instead."
        )
    if not flown or not flight:
        return planned

    assert isinstance(campaign, FlightCampaign)
    for check in flown.checks:
        record(check)
    if not flights.has_same_routes(planned, flight.required_plan):
        cause = (
            f"The plan of flight {flight.name} comes out otherwise today, since an input or the"
            " release has changed"
        )
        if for_missions and campaign.method == "heliostat":
            raise JobError(
                f"{cause}, so a retake would be checked against the wrong angles. Process the"
                " photos, and plan a new flight for the heliostats that are not measured."
            )
        message = f"{cause}, so good photos may be listed as missing."
        record(Check("plan-changed", "doubt", message, (flight.name,)))
    return replace(planned, campaign=for_retake(campaign, flown.campaign, planned.campaign))


def process(
    campaign: Campaign | PathLike,
    output: PathLike | None = None,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    maps: bool = True,
) -> "xr.Dataset":
    """Evaluate a campaign's photos or other data, and return what was measured.

    Args:
        campaign: A campaign, its file or its folder.
        output: The folder for `result.nc`, the tables, `summary.json` and `report.html`. A second
            call with the same folder measures only new or changed photos, and a large result reads
            its maps from there as they are used. Without it, nothing is written and everything is
            held in memory.
        workers: How many cores to use. The default is all of them.
        scheduler: The address of a Dask scheduler, to evaluate a flight on a cluster.
        maps: Whether to write the files for each mirror. `result.nc` holds every map anyway.

    Returns:
        The result. What was not measured is NaN, and ``json.loads(result.attrs["summary"])`` gives
        the reasons and the verdict. Each variable states its ``units``. The main ones are these,
        with their dimensions:

        - trough-shape and point-cloud: ``sdx`` (module, y, x), the slope deviation across the
          trough in mrad, and ``fdx`` (module, y, x), by how many mm the reflected ray misses the
          focal line.
        - heliostat: ``normal`` (heliostat, enu), a unit vector in the site frame, and ``canting``
          (heliostat, facet, xy) in mrad.
        - soiling: ``cleanliness`` (module, y, x), which is 1 for a clean mirror.
        - flux: ``flux`` (z, x) in W/m² on the receiver plane.
        - beam: ``centroid`` (frame, enu) in metres in the site frame.

        ``module`` and ``heliostat`` are the layout's ids. ``x``, ``y`` and ``z`` are cell centres
        in metres in the object's frame.

    Raises:
        InputError: A key or an input file is wrong.
        JobError: The job cannot be done. If that is because no photo can be used, the files are
            written first, since they say why.
    """
    from skymetrology.files.results import loaded
    from skymetrology.processor.stages import Job

    campaign = _as_campaign(campaign)
    if output is None:
        job = Job(workers=workers, scheduler=scheduler)
        result, _ = _evaluate(campaign, job, find_flight(campaign, None))
        result = result.load()
    else:
        result, _ = process_with_report(campaign, output, workers, scheduler, maps)
        result = loaded(result, Path(output) / "result.nc")
    if MeasuredCount.of(result).photos_used == 0:
        require_measurement(campaign, result)
    return result


def require_measurement(campaign: Campaign, result: "xr.Dataset") -> None:
    """Raise `JobError` if nothing was measured, with the doubts that may explain why."""
    from skymetrology.files.results import checks_of

    reasons = with_outcome(checks_of(result), "failure", "doubt")
    if any(check.code == NOTHING_MEASURED for check in reasons):
        first, *others = (check.message for check in reasons)
        raise JobError("\n".join([f"{campaign.path}: {first[0].lower()}{first[1:]}", *others]))


def _evaluate(
    campaign: Campaign, job: "Job", flown: "FlownCampaign | None"
) -> tuple["xr.Dataset", list["Account"]]:
    """Run the method's processor. Return the result and the accounts of the tables read.

    The result also gets the id of its plan, its site and the checks that arose from the inputs.
    """
    from skymetrology.files.flights.logbook import PLAN_KEY
    from skymetrology.files.results import with_summary
    from skymetrology.processor.stages import running

    if job.scheduler and not isinstance(campaign, FlightCampaign):
        raise InputError(
            f"{campaign.path}: the {campaign.method} method runs on one machine. Omit --scheduler."
        )
    steps = METHODS[campaign.method].steps()
    with running(job), reading(campaign) as ledger:
        result = steps.process(flown.campaign if flown else campaign, job.workers)
    if flown and flown.flight:
        result = with_summary(result, {PLAN_KEY: flown.flight.required_plan.id})
    if isinstance(campaign, FlightCampaign):
        # With this, `energy` can notice that a weather file belongs to another site.
        site = {
            "latitude_deg": campaign.site.latitude_deg,
            "longitude_deg": campaign.site.longitude_deg,
        }
        result = with_summary(result, {"site": site})
    accounts = ledger.within(campaign.path.parent)
    checks = [
        *_nothing_measured_checks(result),
        *(flown.checks if flown else ()),
        *reading_checks(campaign),
        *ledger.checks,
    ]
    return _with_accounts(result, accounts, checks), accounts


def _nothing_measured_checks(result: "xr.Dataset") -> list[Check]:
    """Return a failed check if nothing was measured, and otherwise no check."""
    from skymetrology.reports.results.photos import why_nothing

    cause = why_nothing(MeasuredCount.of(result))
    if not cause:
        return []
    return [Check(NOTHING_MEASURED, "failure", cause[0].upper() + cause[1:])]


def process_with_report(
    campaign: Campaign,
    output: PathLike,
    workers: int | None,
    scheduler: str | None = None,
    maps: bool = True,
    flown: "FlownCampaign | None" = None,
) -> tuple["xr.Dataset", "Report"]:
    """Do what `process` does with an ``output``, and return the result and its report.

    ``flown`` is from `find_flight`, if the caller has chosen the flight.
    """
    from skymetrology import flights
    from skymetrology.files.results import checks_of
    from skymetrology.processor.stages import Job
    from skymetrology.processor.store import Store
    from skymetrology.reports.results.gis import gis_files
    from skymetrology.reports.results.poses import pose_table
    from skymetrology.reports.tables import with_tables

    steps = METHODS[campaign.method].steps()
    flown = flown or find_flight(campaign, output)
    names = result_names(campaign.method)
    with claimed(Path(output), "process", input_files(campaign), names) as folder:
        folder.remove_abandoned()
        job = Job(
            store=Store(Output(folder.folder / "observations")),
            workers=workers,
            scheduler=scheduler,
            writes_map_files=maps and bool(steps.exports),
        )
        result, accounts = _evaluate(campaign, job, flown)
        report = replace(with_tables(steps.report(result), accounts), checks=checks_of(result))
        folders.write_measurement(folder, result, steps.tables(result), report, workers)
        if isinstance(campaign, FlightCampaign):
            folders.write_files(folder, gis_files(result, campaign.site.build()))
            folder.write_csv("poses.csv", pose_table(result))
            folder.write_json("stages.json", job.summary())
        if maps and steps.exports:
            for name, content in steps.exports(result, workers):
                folder.write(name, content)
        flights.keep_replaced_result(folder)
        # A slip in the input that spoils everything must not cost the work saved before it.
        if report.verdict != "failed":
            job.store.evict_unused()
    return result, report


def export_maps(result: PathLike, output: PathLike, modules: Iterable[str] = ()) -> list[str]:
    """Write the map files of some trough modules from a stored result.

    If no ``modules`` are named, those of all are written. Return the files' names within
    ``output``.
    """
    from skymetrology.files.results import read_result

    dataset = read_result(Path(result))
    wanted = list(dict.fromkeys(modules))
    method = METHODS.get(dataset.attrs["method"])
    # "measured_share" is the part of each module that was measured. It tells which have a map.
    exports = method.steps().exports if method and "measured_share" in dataset else None
    if not exports:
        raise InputError(
            f"{result}: it has no map files. They are for trough-shape and point-cloud results."
        )
    is_measured = dataset["measured_share"].values > 0
    measured = dataset["module"].values[is_measured].tolist()
    absent = [name for name in wanted if name not in measured]
    if absent:
        raise InputError(
            f"{result}: it has no map of {listing(absent)}. Its measured modules are"
            f" {listing(measured)}."
        )
    names = []
    with claimed(Path(output), "export-maps") as folder:
        # The maps of other modules, which were exported earlier, stay.
        folder.spare(folder.holdings.written)
        chosen = dataset.sel(module=wanted) if wanted else dataset
        for name, content in exports(chosen, None):
            folder.write(name, content)
            names.append(name)
    return names


def compare(
    result: "xr.Dataset | PathLike", other: "xr.Dataset | PathLike", output: PathLike | None = None
) -> "xr.Dataset":
    """Subtract one result from another: a truth from a measurement, or before from after.

    Args:
        result: A result as a dataset, its file or its folder. Of two measurements, this is the
            later one.
        other: The result or truth to subtract, in any of the same forms. On either side, a tracking
            model stands for its predictions at the other side's orientations.
        output: The folder for `comparison.nc`, the tables and `comparison.html`. Without it,
            nothing is written.

    Returns:
        ``result`` minus ``other``, for the objects that both hold and on the cells of ``result``.
        Variables keep their names, dimensions, units and frames, with two exceptions: normals give
        the angle between them in mrad, and beam centroids their distance in mm. For two
        measurements, the summary's ``changes`` tell what got better or worse.

    Raises:
        InputError: The two have nothing in common.
    """
    from skymetrology.files.results import loaded, write_result

    if output is None:
        return _differences(result, other, None).load()
    from skymetrology.reports.comparison import report, tables

    inputs = _files_among([result, other])
    with claimed(Path(output), "compare", inputs, COMPARISON_FILES) as folder:
        comparison = _differences(result, other, folder)
        write_result(folder, "comparison.nc", comparison)
        for name, columns in tables(comparison).items():
            folder.write_csv(name, columns)
        folder.write("comparison.html", report(comparison).html())
    return loaded(comparison, folder.folder / "comparison.nc")


def _differences(
    result: "xr.Dataset | PathLike", other: "xr.Dataset | PathLike", scratch: Output | None
) -> "xr.Dataset":
    """Return ``result`` minus ``other``. Large maps are held in ``scratch``, if it is given."""
    import xarray as xr

    from skymetrology.files.results import read_result
    from skymetrology.processor.comparison import as_predicted, compare_results

    first, second = (
        source if isinstance(source, xr.Dataset) else read_result(Path(source))
        for source in (result, other)
    )
    # Only a tracking model has the variable "mount".
    if "mount" in first:
        first = as_predicted(first, second)
    elif "mount" in second:
        second = as_predicted(second, first)
    method = METHODS.get(first.attrs["method"])
    return compare_results(first, second, method.compared if method else (), scratch)


def _files_among(sources: "Iterable[xr.Dataset | PathLike | None]") -> list[Path]:
    """Return the files that these sources are read from. A folder stands for its result."""
    paths = [Path(source) for source in sources if isinstance(source, str | os.PathLike)]
    return [path / "result.nc" if path.is_dir() else path for path in paths]


def energy(
    results: "xr.Dataset | PathLike | Iterable[xr.Dataset | PathLike]",
    output: PathLike | None = None,
    *,
    weather: PathLike | None = None,
    sam_case: PathLike | None = None,
    sam: bool = True,
) -> "xr.Dataset":
    """Estimate what measured faults and dirt cost over a year, and what each remedy gains.

    Args:
        results: One result or several of the same plant, each a dataset, a file or its folder.
        output: The folder for the result, the tables, `summary.json`, `report.html` and the factors
            for SAM. Without it, nothing is written.
        weather: A weather file of a typical year at the site. Troughs need it.
        sam_case: The plant's case, exported as JSON from NREL's System Advisor Model (SAM). Without
            it, a default plant is taken.
        sam: Whether to have SAM compute the electricity, if it is installed.

    Returns:
        For troughs, ``yearly_intercept`` and ``yearly_cleanliness`` (module), and what each remedy
        gains: ``gain`` (remedy), ``collector_gain`` (collector, remedy) and ``module_gain``
        (module, remedy). All of these are fractions. For heliostats, ``pointing_error``,
        ``slope_error`` and ``optical_error`` (heliostat, stage) in mrad, where the stages follow
        the remedies. The totals are in the summary.
    """
    return energy_with_report(results, output, weather=weather, sam_case=sam_case, sam=sam)[0]


def energy_with_report(
    results: "xr.Dataset | PathLike | Iterable[xr.Dataset | PathLike]",
    output: PathLike | None,
    *,
    weather: PathLike | None,
    sam_case: PathLike | None,
    sam: bool,
) -> tuple["xr.Dataset", "Report"]:
    """Do what `energy` does, and return the result and its report."""
    from skymetrology.files.tables.accounts import accounting
    from skymetrology.processor.energy import evaluate
    from skymetrology.reports.results import energy as pages

    given = _datasets_and_paths(results)
    year_file = None if weather is None else Path(weather)
    case_file = None if sam_case is None else Path(sam_case)
    inputs = _files_among([*given, weather, sam_case])
    names = [*result_names("energy"), *pages.FILES]
    with _claimed_if_given(output, "energy", inputs, names) as folder:
        with accounting(()) as ledger:
            result = evaluate(given, year_file, case_file, runs_sam=sam)
        if folder:
            folder.write_json("sam-factors.json", pages.sam_inputs(result))
        return _publish(folder, result, pages.report(result), pages.tables(result), ledger)


def _datasets_and_paths(
    sources: "xr.Dataset | PathLike | Iterable[xr.Dataset | PathLike]",
) -> "list[xr.Dataset | Path]":
    """Return one source or several as a list."""
    import xarray as xr

    several = [sources] if isinstance(sources, str | os.PathLike | xr.Dataset) else sources
    return [source if isinstance(source, xr.Dataset) else Path(source) for source in several]


def intercept(
    result: "xr.Dataset | PathLike",
    *,
    incidence_deg: float | None = None,
    sunshape: str | None = None,
    circumsolar_ratio: float | None = None,
    sun_sigma_mrad: float | None = None,
    tracking_mrad: "ArrayLike | None" = None,
) -> "xr.DataArray":
    """Recompute each trough module's intercept factor for another sun or tracking error.

    The intercept factor is the share of the reflected light that hits the absorber tube. It follows
    from the result alone, without the photos. Whatever is not given stays as it was for the
    result's variable ``intercept``.

    Args:
        result: A trough-shape or point-cloud result as a dataset, its file or its folder.
        incidence_deg: The sun's angle of incidence on the aperture, in degrees.
        sunshape: The model of the sun's brightness profile, as in [trough.evaluation].
        circumsolar_ratio: The share of the direct light that comes from around the sun's disc.
        sun_sigma_mrad: The standard deviation of a Gaussian sun, in mrad.
        tracking_mrad: The tracking error in mrad, as one number or one for each module.

    Returns:
        The intercept factor (module), from 0 to 1, and NaN for a module that was not measured.

    Raises:
        InputError: The result holds no trough's shape, or an argument is out of range or has no
            bearing on the sunshape.
    """
    from skymetrology.files.results import read_result
    from skymetrology.processor.energy.other_sun import intercept_under

    keys = {
        "incidence_deg": incidence_deg,
        "sunshape": sunshape,
        "circumsolar_ratio": circumsolar_ratio,
        "sun_sigma_mrad": sun_sigma_mrad,
    }
    given = {key: value for key, value in keys.items() if value is not None}
    if isinstance(result, str | os.PathLike):
        return intercept_under(read_result(Path(result)), os.fspath(result), given, tracking_mrad)
    return intercept_under(result, "the result", given, tracking_mrad)


def fit_tracking(
    sources: "Iterable[xr.Dataset | PathLike]",
    output: PathLike | None = None,
    *,
    at: PathLike | None = None,
    campaign: Campaign | PathLike | None = None,
) -> "xr.Dataset":
    """Fit each heliostat's tracking model to its commanded and measured orientations.

    Args:
        sources: Heliostat or beam results, and tables of measured orientations.
        output: The folder for the result, the tables, `summary.json` and `report.html`. Without it,
            nothing is written.
        at: A table of orientations, with ``id``, ``normal_azimuth_deg`` (clockwise from north) and
            ``normal_elevation_deg``. The predictions and corrections for them go to
            `predicted.csv`, so this needs ``output``.
        campaign: A heliostat or beam campaign. It gives the site and the aim point, for the errors
            over a year.

    Returns:
        The models: ``mount`` (heliostat, fault), the faults of each mount in mrad, and their
            ``mount_covariance``. ``error_before`` and ``error_after`` (heliostat) are the pointing
            errors in mrad without and with the model's corrections.
    """
    loaded_campaign = None if campaign is None else _as_campaign(campaign)
    return tracking_with_report(sources, output, at, loaded_campaign)[0]


def tracking_with_report(
    sources: "Iterable[xr.Dataset | PathLike]",
    output: PathLike | None,
    at: PathLike | None,
    campaign: Campaign | None,
) -> tuple["xr.Dataset", "Report"]:
    """Do what `fit_tracking` does, and return the result and its report."""
    import numpy as np

    from skymetrology.files.readings.orientations import read_commands_to_predict, read_orientations
    from skymetrology.files.tables.accounts import accounting
    from skymetrology.findings.commands import Commands
    from skymetrology.processor.tracking import fit
    from skymetrology.reports.results import tracking

    given = _datasets_and_paths(sources)
    if not given or (at and output is None):
        raise InputError(
            "Name at least one source and, for the corrections at other orientations, an output"
            " folder."
        )
    if not isinstance(campaign, SiteCampaign | None):
        raise InputError(
            f"{campaign.path}: it has no heliostats. Name a heliostat or a beam campaign."
        )
    inputs = _files_among([*given, at])
    if campaign:
        inputs += input_files(campaign)
    names = list(result_names("tracking"))
    if at:
        names.append("predicted.csv")
    with _claimed_if_given(output, "fit-tracking", inputs, names) as folder:
        with accounting(table_sections(campaign) if campaign else ()) as ledger:
            orientations = read_orientations(given)
            wanted = read_commands_to_predict(Path(at)) if at else None
            wanted_ids = set(wanted[0].tolist()) if wanted else set()
            unmeasured = tuple(sorted(wanted_ids - set(orientations.ids)))
            if unmeasured:
                message = (
                    f"{at}: nothing was measured of {listing(unmeasured)}, so predicted.csv leaves"
                    " them blank."
                )
                ledger.checks.append(Check("predictions-blank", "note", message, unmeasured))
            model = fit(orientations, campaign)
        tables = tracking.tables(model)
        if wanted:
            ids, degrees = wanted
            commands = Commands.of(model, ids, np.radians(degrees.T))
            ledger.checks.extend(commands.checks())
            tables["predicted.csv"] = tracking.predictions(model, commands)
        return _publish(folder, model, tracking.report(model), tables, ledger)


def locate_markers(
    photos: PathLike,
    camera: PathLike,
    output: PathLike | None = None,
    *,
    bars: PathLike | None = None,
    dictionary: str | None = None,
) -> "xr.Dataset":
    """Compute the coordinates of markers from photos of them, by bundle adjustment.

    Args:
        photos: The folder of photos.
        camera: A TOML file with their [camera].
        output: The folder for `points.csv`, the result, `summary.json` and `report.html`. Without
            it, nothing is written.
        bars: A table of reference bars, with ``from_id``, ``to_id``, ``length_m`` and
            ``uncertainty_m``. Nothing else gives the coordinates their scale.
        dictionary: The name of the markers' ArUco dictionary. Without it, the photos decide.

    Returns:
        ``position`` and ``position_uncertainty`` (point, xyz) of the markers, and
        ``camera_position`` (photo, xyz). They are in metres, in a frame that belongs to this
        network of photos and is not tied to the site.
    """
    return markers_with_report(photos, camera, output, bars, dictionary)[0]


def markers_with_report(
    photos: PathLike,
    camera: PathLike,
    output: PathLike | None,
    bars: PathLike | None,
    dictionary: str | None,
) -> tuple["xr.Dataset", "Report"]:
    """Do what `locate_markers` does, and return the result and its report."""
    from skymetrology.files.photos.listing import find_photos
    from skymetrology.files.points.markers import dictionary_named, read_bars
    from skymetrology.files.tables.accounts import accounting
    from skymetrology.processor.markers import locate
    from skymetrology.reports.results import markers

    if dictionary:
        dictionary_named(dictionary)  # refuses an unknown name before the folder is touched
    inputs = _files_among([camera, bars])
    with _claimed_if_given(output, "locate-markers", inputs, result_names("markers")) as folder:
        with accounting(()) as ledger:
            lens = read_camera(Path(camera))
            reference_bars = read_bars(Path(bars)) if bars else []
            result = locate(find_photos(Path(photos)), lens, reference_bars, dictionary)
        return _publish(folder, result, markers.report(result), markers.tables(result), ledger)


def _claimed_if_given(
    output: PathLike | None, command: str, inputs: Iterable[Path], names: Iterable[str]
) -> AbstractContextManager[Claim | None]:
    """Return a context that holds the output folder, or that gives None if there is none."""
    return nullcontext() if output is None else claimed(Path(output), command, inputs, names)


def _publish(
    folder: Claim | None,
    result: "xr.Dataset",
    page: "Report",
    tables: Mapping[str, Columns],
    ledger: "Ledger",
) -> tuple["xr.Dataset", "Report"]:
    """Add the ledger's accounts and checks to a result and its report, and return both.

    If there is a folder, they are also written to it.
    """
    from skymetrology.files.results import checks_of
    from skymetrology.reports.tables import with_tables

    accounts = ledger.within(Path())
    result = _with_accounts(result, accounts, ledger.checks)
    report = replace(with_tables(page, accounts), checks=checks_of(result))
    if folder:
        folders.write_measurement(folder, result, tables, report)
    return result, report


def _with_accounts(
    result: "xr.Dataset", accounts: list["Account"], checks: list[Check]
) -> "xr.Dataset":
    """Return the result with these checks, and these accounts of tables in its summary."""
    from skymetrology.files.results import with_checks, with_summary

    tables = [account.summary() for account in accounts]
    return with_summary(with_checks(result, checks), {"tables": tables})
