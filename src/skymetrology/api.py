"""The verbs of the public API. Each takes its steps from the table of methods, and imports only what it needs."""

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
    from skymetrology.files.flights.flown import Flown
    from skymetrology.files.tables.accounts import Account, Ledger
    from skymetrology.planner.heliostat.series import Series
    from skymetrology.processor.stages import Job
    from skymetrology.reports.page import Report

NOTHING_MEASURED = "nothing-measured"
PathLike = str | os.PathLike[str]


def load_campaign(path: PathLike, changes: Mapping[str, Any] | None = None) -> Campaign:
    """Read and check a campaign file, or the `campaign.toml` in a folder. All its errors are raised at once.

    ``changes`` varies the campaign and leaves its file alone. It maps dotted keys, such as
    "trough.passes.height_m", to their new values. The value None removes a key or a section.
    """
    return read_campaign(path, schemas(), changes=changes)


def _as_campaign(given: Campaign | PathLike) -> Campaign:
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
    """Plan and check the flight. With ``output``, write the mission files, the summary and the report there."""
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
        of_inputs = [*reading_checks(campaign), *input_checks(campaign)]
        with naming_doubts(of_inputs):
            made = planner(campaign)
            made = cleared(made) if isinstance(made, FlightPlan) else made
    checks = [*made.checks, *of_inputs, *ledger.checks]
    return replace(made, checks=checks, accounts=ledger.within(campaign.path.parent))


def _is_series(campaign: Campaign) -> TypeGuard[FlightCampaign]:
    return isinstance(campaign, FlightCampaign) and campaign.is_series


def reading(campaign: Campaign) -> AbstractContextManager["Ledger"]:
    """Within it, tables are read as the campaign's [[tables]] say, and each leaves its account in the ledger."""
    from skymetrology.files.tables.accounts import accounting

    return accounting(table_sections(campaign))


def plan_with_report(
    campaign: Campaign, output: PathLike, home: Path | None = None
) -> tuple["Plan", "Report"]:
    """Plan into ``output``, and keep the plan as a flight if that lies in the campaign's folder.

    The plan that it replaces is always kept. Both go to the `flights` of ``home``, if that is given.
    """
    from skymetrology import flights
    from skymetrology.files.flights.logbook import home_of, keep_plan

    with claimed(Path(output), "plan", input_files(campaign), SUMMARY_AND_REPORT) as folder:
        made, report = _write_plan(campaign, folder)
        if not isinstance(campaign, FlightCampaign):
            return made, report
        recorded = flights.write_record(folder, made, campaign, list(report.headlines))
        flights.keep_replaced_plan(folder, recorded, home or home_of(campaign, Path(output)))
    if home or home_of(campaign, Path(output)) == campaign.path.parent:
        keep_plan(Path(output), home or campaign.path.parent)
    return made, report


def _write_plan(campaign: Campaign, folder: Claim) -> tuple["Plan", "Report"]:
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
        made = plan(campaign)
        folder.holdings.require_free(made.tables)
        if isinstance(made, FlightPlan):
            flight_plan = with_captures(made, steps.plan)
            folders.write_files(folder, mission_files(flight_plan))
            made = flight_plan
        if isinstance(made, Series):
            made = _write_series(made, folder)
        briefing = series_briefing(made) if isinstance(made, Series) else steps.briefing(made)
        report = replace(
            with_tables(briefing, made.accounts), checks=checks_in(made.summary), judges="plan"
        )
    flights = (
        [flight.folder for flight in made.findings.flights] if isinstance(made, Series) else []
    )
    folders.retire_flights(folder, flights, input_files(campaign))
    folders.write_findings(folder, made.tables, made.summary, report)
    return made, report


def _write_series(series: "Series", folder: Claim) -> "Series":
    """Make each flight a campaign of its own, and plan it as any other. Return the series with what the gate adds."""
    from skymetrology.files.derived import derived_campaign

    checks = list(series.checks)
    answered = {(check.code, check.outcome) for check in series.checks}
    for flight, changes in zip(series.findings.flights, series.changes, strict=True):
        plan_folder = folders.write_flight(folder, series.campaign, flight.folder, changes)
        planned, _ = _write_plan(derived_campaign(series.campaign, changes), plan_folder)
        news = [check for check in planned.checks if (check.code, check.outcome) not in answered]
        checks += [check.within(flight.folder) for check in news]
    return replace(series, checks=checks)


def upload(
    mission: PathLike, connect: str = "udpin://127.0.0.1:14540", *, timeout_s: float = 5.0
) -> int:
    """Send a ``.plan`` to a vehicle, read it back and compare. Returns the number of items; never arms or starts."""
    from skymetrology.drone.link import upload_mission
    from skymetrology.drone.qgc import read_plan

    return upload_mission(read_plan(Path(mission)), connect, timeout_s)


def simulate(campaign: Campaign | PathLike, output: PathLike, *, seed: int = 0) -> "xr.Dataset":
    """Fly the plan over a plant with known faults. ``output`` becomes a campaign; the truth is also returned."""
    from skymetrology.files.results import loaded, write_result
    from skymetrology.simulator.campaigns import require_no_other_pictures

    campaign = _as_campaign(campaign)
    if _is_series(campaign):
        raise InputError(
            f"{campaign.path}: it is a series of flights. Plan it, and simulate each flight's"
            " campaign."
        )
    with claimed(
        Path(output), "simulate", input_files(campaign), rehearsal_names(campaign.method)
    ) as folder:
        require_no_other_pictures(folder.holdings)
        with reading(campaign):
            truth = METHODS[campaign.method].steps().simulate(plan(campaign), folder, seed)
        write_result(folder, "truth.nc", truth)
    return loaded(truth, folder.folder / "truth.nc")


def inspect(paths: PathLike | Iterable[PathLike]) -> list[dict[str, Any]]:
    """What each photo carries, under the photo log's keys, and its ``problems``. Folders are searched."""
    from skymetrology.files.photos.listing import inspect_photos

    return inspect_photos(map(Path, [paths] if isinstance(paths, str | os.PathLike) else paths))


def inspect_campaign(campaign: Campaign) -> list[dict[str, Any]]:
    """For a campaign without a flight to check against: reads its tables, and gives its photos as `inspect` does."""
    from skymetrology.files.inputs import read_tables
    from skymetrology.files.photos.listing import inspect_campaign_photos

    read_tables(campaign)
    return (
        inspect_campaign_photos(campaign)
        if isinstance(campaign, FlightCampaign) and campaign.photos
        else []
    )


def find_flight(
    campaign: Campaign, output: PathLike | None, name: str | None = None
) -> "Flown | None":
    """Return the campaign as its photos were flown, or None if its method has no flights."""
    if not isinstance(campaign, FlightCampaign):
        if name:
            raise InputError(
                f"{campaign.path}: the {campaign.method} method has no flights. Omit --flight."
            )
        return None
    from skymetrology.files.flights.flown import as_flown

    return as_flown(campaign, None if output is None else Path(output), name)


def result_folder(campaign: Campaign, flown: "Flown | None") -> Path:
    """Return the folder for the result of the flight that was found, which gets its own if need be."""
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
    flown: "Flown | None" = None,
) -> tuple[list[dict[str, Any]], list[str]]:
    """Each planned photo's fate and, with ``output``, the names of the mission files that take the poor ones again."""
    from skymetrology import flights
    from skymetrology.drone.export import mission_files
    from skymetrology.planner.safety.gate import cleared
    from skymetrology.planner.sorties.retake import retake_plan, review

    made = _planned_again(
        campaign, flown or find_flight(campaign, output), for_missions=output is not None
    )
    findings = review(made)
    if output is None:
        return findings, []
    assert isinstance(campaign, FlightCampaign)
    with reading(campaign):
        retake = cleared(retake_plan(made, findings, start or datetime.now(UTC)), "retake")
        files = mission_files(retake, "retake")
    with claimed(Path(output), "inspect", input_files(campaign)) as folder:
        folders.write_files(folder, files)
        if files:
            flights.write_record(folder, retake, campaign, [], "retake")
    return findings, list(files)


def _planned_again(campaign: Campaign, flown: "Flown | None", for_missions: bool) -> "FlightPlan":
    """Make the plan that the photos were taken by, and return it with the campaign that holds today."""
    from skymetrology import flights
    from skymetrology.drone.plan import FlightPlan
    from skymetrology.files.flights.flown import for_retake

    flight = flown.flight if flown else None
    planned = flight.required_plan.planned_campaign(flown.campaign) if flown and flight else None
    made = plan(planned or campaign)
    if not isinstance(made, FlightPlan) or not made.sorties:
        raise InputError(
            f"{campaign.path}: this campaign has no flight to check. Name the photos instead."
        )
    if not flown or not flight:
        return made

    assert isinstance(campaign, FlightCampaign)
    for check in flown.checks:
        record(check)
    if not flights.has_same_routes(made, flight.required_plan):
        cause = (
            f"The plan of flight {flight.name} comes out otherwise today, since an input or the"
            " release has changed"
        )
        if for_missions and campaign.method == "heliostat":
            raise JobError(
                f"{cause}, so a retake would be checked against the wrong angles. Process the"
                " photos, and plan a new flight for the heliostats that are not measured."
            )
        record(
            Check(
                "plan-changed",
                "doubt",
                f"{cause}, so good photos may be listed as missing.",
                (flight.name,),
            )
        )
    return replace(made, campaign=for_retake(campaign, flown.campaign, made.campaign))


def process(
    campaign: Campaign | PathLike,
    output: PathLike | None = None,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    maps: bool = True,
) -> "xr.Dataset":
    """Evaluate the photos. With ``output``, write the result, the tables, the summary and the report there.

    A second run into the same ``output`` measures only new or changed photos, and the maps of a large result are read
    from there as they are used. ``scheduler`` is a Dask address. If no photo can be used, the files are written and
    JobError is raised. Without ``maps``, the files for each mirror are left out; `result.nc` still holds every map.
    """
    from skymetrology.files.results import loaded
    from skymetrology.processor.stages import Job

    campaign = _as_campaign(campaign)
    if output is None:
        job = Job(workers=workers, scheduler=scheduler)
        result = _evaluate(campaign, job, find_flight(campaign, None))[0].load()
    else:
        result, _ = process_with_report(campaign, output, workers, scheduler, maps)
        result = loaded(result, Path(output) / "result.nc")
    if MeasuredCount.of(result).photos_used == 0:
        require_measurement(campaign, result)
    return result


def require_measurement(campaign: Campaign, result: "xr.Dataset") -> None:
    """Raise `JobError` if nothing was measured, with the cause and with the doubts that may explain it."""
    from skymetrology.files.results import checks_of

    reasons = with_outcome(checks_of(result), "failure", "doubt")
    if any(check.code == NOTHING_MEASURED for check in reasons):
        first, *others = (check.message for check in reasons)
        raise JobError("\n".join([f"{campaign.path}: {first[0].lower()}{first[1:]}", *others]))


def _evaluate(
    campaign: Campaign, job: "Job", flown: "Flown | None"
) -> tuple["xr.Dataset", list["Account"]]:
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
    if isinstance(campaign, FlightCampaign):  # so that `energy` can tell another site's weather
        site = {
            "latitude_deg": campaign.site.latitude_deg,
            "longitude_deg": campaign.site.longitude_deg,
        }
        result = with_summary(result, {"site": site})
    accounts = ledger.within(campaign.path.parent)
    checks = [
        *_harvest_checks(result),
        *(flown.checks if flown else ()),
        *reading_checks(campaign),
        *ledger.checks,
    ]
    return _accounted(result, accounts, checks), accounts


def _harvest_checks(result: "xr.Dataset") -> list[Check]:
    """A result in which nothing was measured has failed, whatever its method."""
    from skymetrology.reports.results.photos import why_nothing

    cause = why_nothing(MeasuredCount.of(result))
    return [Check(NOTHING_MEASURED, "failure", cause[0].upper() + cause[1:])] if cause else []


def process_with_report(
    campaign: Campaign,
    output: PathLike,
    workers: int | None,
    scheduler: str | None = None,
    maps: bool = True,
    flown: "Flown | None" = None,
) -> tuple["xr.Dataset", "Report"]:
    """Evaluate into ``output``. ``flown`` is from `find_flight`, if the caller has chosen the flight."""
    from skymetrology import flights
    from skymetrology.files.results import checks_of
    from skymetrology.processor.stages import Job
    from skymetrology.processor.store import Store
    from skymetrology.reports.results.gis import gis_files
    from skymetrology.reports.results.poses import pose_table
    from skymetrology.reports.tables import with_tables

    steps = METHODS[campaign.method].steps()
    flown = flown or find_flight(campaign, output)
    with claimed(
        Path(output), "process", input_files(campaign), result_names(campaign.method)
    ) as folder:
        folder.remove_abandoned()
        job = Job(
            Store(Output(folder.folder / "observations")),
            workers,
            scheduler,
            maps and bool(steps.exports),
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
        if (
            report.verdict != "failed"
        ):  # a slip that spoils a whole run must not cost the work before it
            job.store.evict_unused()
    return result, report


def export_maps(result: PathLike, output: PathLike, modules: Iterable[str] = ()) -> list[str]:
    """Write the map files of these modules, or of all, from a result. Returns the files' names within ``output``."""
    from skymetrology.files.results import read_result

    found, wanted = read_result(Path(result)), list(dict.fromkeys(modules))
    method = METHODS.get(found.attrs["method"])
    exports = method.steps().exports if method and "measured_share" in found else None
    if not exports:
        raise InputError(
            f"{result}: it has no map files. They are for trough-shape and point-cloud results."
        )
    measured = found["module"].values[found["measured_share"].values > 0].tolist()
    if absent := [name for name in wanted if name not in measured]:
        raise InputError(
            f"{result}: it has no map of {listing(absent)}. Its measured modules are"
            f" {listing(measured)}."
        )
    names = []
    with claimed(Path(output), "export-maps") as folder:
        folder.spare(folder.holdings.written)  # those of other modules, which were exported before
        for name, content in exports(found.sel(module=wanted) if wanted else found, None):
            folder.write(name, content)
            names.append(name)
    return names


def compare(
    result: "xr.Dataset | PathLike", other: "xr.Dataset | PathLike", output: PathLike | None = None
) -> "xr.Dataset":
    """``result`` minus ``other``; each is a dataset, a file or its folder. With ``output``, write a report there.

    Of two measurements, ``result`` is the later, and the summary's ``changes`` tell what changed.
    A tracking model stands for its predictions at the other's orientations.
    """
    from skymetrology.files.results import loaded, write_result

    if output is None:
        return _differences(result, other, None).load()
    from skymetrology.reports.comparison import report, tables

    with claimed(
        Path(output), "compare", _files_among([result, other]), COMPARISON_FILES
    ) as folder:
        comparison = _differences(result, other, folder)
        write_result(folder, "comparison.nc", comparison)
        for name, columns in tables(comparison).items():
            folder.write_csv(name, columns)
        folder.write("comparison.html", report(comparison).html())
    return loaded(comparison, folder.folder / "comparison.nc")


def _differences(
    result: "xr.Dataset | PathLike", other: "xr.Dataset | PathLike", scratch: Output | None
) -> "xr.Dataset":
    import xarray as xr

    from skymetrology.files.results import read_result
    from skymetrology.processor.comparison import as_predicted, compare_results

    first, second = (
        one if isinstance(one, xr.Dataset) else read_result(Path(one)) for one in (result, other)
    )
    if "mount" in first:
        first = as_predicted(first, second)
    elif "mount" in second:
        second = as_predicted(second, first)
    method = METHODS.get(first.attrs["method"])
    return compare_results(first, second, method.compared if method else (), scratch)


def _files_among(sources: "Iterable[xr.Dataset | PathLike | None]") -> list[Path]:
    """Return the files that these sources are read from. A folder stands for its result."""
    paths = [Path(one) for one in sources if isinstance(one, str | os.PathLike)]
    return [path / "result.nc" if path.is_dir() else path for path in paths]


def energy(
    results: "xr.Dataset | PathLike | Iterable[xr.Dataset | PathLike]",
    output: PathLike | None = None,
    *,
    weather: PathLike | None = None,
    sam_case: PathLike | None = None,
    sam: bool = True,
) -> "xr.Dataset":
    """What the faults and the dirt in these results of one plant cost over a year, and what each remedy brings.

    Troughs need the ``weather`` of a typical year. With ``sam``, and if it is installed, SAM gives the
    electricity of the exported ``sam_case``, or else of a default plant. With ``output``, write the
    result, the tables, the summary and the report there.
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
    from skymetrology.files.tables.accounts import accounting
    from skymetrology.processor.energy import evaluate
    from skymetrology.reports.results import energy as pages

    given = _datasets_and_paths(results)
    year_file, case_file = (None if path is None else Path(path) for path in (weather, sam_case))
    inputs = _files_among([*given, weather, sam_case])
    with _claimed_if_given(
        output, "energy", inputs, [*result_names("energy"), *pages.FILES]
    ) as folder:
        with accounting(()) as ledger:
            result = evaluate(given, year_file, case_file, runs_sam=sam)
        if folder:
            folder.write_json("sam-factors.json", pages.sam_inputs(result))
        return _published(folder, result, pages.report(result), pages.tables(result), ledger)


def _datasets_and_paths(
    sources: "xr.Dataset | PathLike | Iterable[xr.Dataset | PathLike]",
) -> "list[xr.Dataset | Path]":
    """Return one source or several as a list."""
    import xarray as xr

    several = [sources] if isinstance(sources, str | os.PathLike | xr.Dataset) else sources
    return [one if isinstance(one, xr.Dataset) else Path(one) for one in several]


def intercept(
    result: "xr.Dataset | PathLike",
    *,
    incidence_deg: float | None = None,
    sunshape: str | None = None,
    circumsolar_ratio: float | None = None,
    sun_sigma_mrad: float | None = None,
    tracking_mrad: "ArrayLike | None" = None,
) -> "xr.DataArray":
    """Each trough module's intercept factor for another sun, angle or tracking error, from the result alone.

    The sun's keys are those of [trough.evaluation]. ``tracking_mrad`` is one error for all modules, or
    one for each. What is not given stays as in the result's own `intercept`.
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
    """Each heliostat's tracking model, from heliostat or beam results and tables of measured orientations.

    With ``output``, write it there, with the corrections for the orientations in the table ``at``. A ``campaign``
    gives the site and the aim point, for the errors over a year.
    """
    read = None if campaign is None else _as_campaign(campaign)
    return tracking_with_report(sources, output, at, read)[0]


def tracking_with_report(
    sources: "Iterable[xr.Dataset | PathLike]",
    output: PathLike | None,
    at: PathLike | None,
    campaign: Campaign | None,
) -> tuple["xr.Dataset", "Report"]:
    import numpy as np

    from skymetrology.files.readings.orientations import read_orientations, read_wanted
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
    inputs = [*_files_among([*given, at]), *(input_files(campaign) if campaign else [])]
    names = [*result_names("tracking"), *(["predicted.csv"] if at else [])]
    with _claimed_if_given(output, "fit-tracking", inputs, names) as folder:
        with accounting(table_sections(campaign) if campaign else ()) as ledger:
            seen, wanted = read_orientations(given), read_wanted(Path(at)) if at else None
            if wanted and (unknown := tuple(sorted(set(wanted[0].tolist()) - set(seen.ids)))):
                message = (
                    f"{at}: nothing was measured of {listing(unknown)}, so predicted.csv leaves"
                    " them blank."
                )
                ledger.checks.append(Check("predictions-blank", "note", message, unknown))
            model = fit(seen, campaign)
        tables = tracking.tables(model)
        if wanted:
            ids, degrees = wanted
            commands = Commands.of(model, ids, np.radians(degrees.T))
            ledger.checks.extend(commands.checks())
            tables["predicted.csv"] = tracking.predictions(model, commands)
        return _published(folder, model, tracking.report(model), tables, ledger)


def locate_markers(
    photos: PathLike,
    camera: PathLike,
    output: PathLike | None = None,
    *,
    bars: PathLike | None = None,
    dictionary: str | None = None,
) -> "xr.Dataset":
    """Markers' coordinates from a folder of photos and a file with their [camera]. Only ``bars`` give the scale.

    With ``output``, write `points.csv`, the result, the summary and the report there.
    """
    return markers_with_report(photos, camera, output, bars, dictionary)[0]


def markers_with_report(
    photos: PathLike,
    camera: PathLike,
    output: PathLike | None,
    bars: PathLike | None,
    dictionary: str | None,
) -> tuple["xr.Dataset", "Report"]:
    from skymetrology.files.photos.listing import find_photos
    from skymetrology.files.points.markers import dictionary_named, read_bars
    from skymetrology.files.tables.accounts import accounting
    from skymetrology.processor.markers import locate
    from skymetrology.reports.results import markers

    if dictionary:
        dictionary_named(dictionary)
    with _claimed_if_given(
        output, "locate-markers", _files_among([camera, bars]), result_names("markers")
    ) as folder:
        with accounting(()) as ledger:
            lens, given = read_camera(Path(camera)), read_bars(Path(bars)) if bars else []
            result = locate(find_photos(Path(photos)), lens, given, dictionary)
        return _published(folder, result, markers.report(result), markers.tables(result), ledger)


def _claimed_if_given(
    output: PathLike | None, command: str, inputs: Iterable[Path], names: Iterable[str]
) -> AbstractContextManager[Claim | None]:
    return nullcontext() if output is None else claimed(Path(output), command, inputs, names)


def _published(
    folder: Claim | None,
    result: "xr.Dataset",
    page: "Report",
    tables: Mapping[str, Columns],
    ledger: "Ledger",
) -> tuple["xr.Dataset", "Report"]:
    """The result and its report with the tables' accounts; written to the folder, if there is one."""
    from skymetrology.files.results import checks_of
    from skymetrology.reports.tables import with_tables

    accounts = ledger.within(Path())
    result = _accounted(result, accounts, ledger.checks)
    report = replace(with_tables(page, accounts), checks=checks_of(result))
    if folder:
        folders.write_measurement(folder, result, tables, report)
    return result, report


def _accounted(
    result: "xr.Dataset", accounts: list["Account"], checks: list[Check]
) -> "xr.Dataset":
    from skymetrology.files.results import with_checks, with_summary

    return with_summary(
        with_checks(result, checks), {"tables": [account.summary() for account in accounts]}
    )
