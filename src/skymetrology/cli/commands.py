"""One function for each command. Its docstring is the command's text in `--help`.

Each imports what it needs only when it runs, so that `--help` stays fast.
"""

import re
import sys
from collections.abc import Callable
from contextlib import redirect_stdout
from datetime import datetime
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import skymetrology
from skymetrology.cli import display
from skymetrology.methods import EXAMPLES

if TYPE_CHECKING:
    from skymetrology.reports.page import Report

app = typer.Typer(
    help="Plan, rehearse and evaluate drone measurements of concentrating solar power plants.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)


_Rows = list[dict[str, Any]]
# A board's inner corners each way, such as 18x23. It needs at least 3 each way.
_BOARD = re.compile(r"([3-9]|[1-9]\d+)[xX×]([3-9]|[1-9]\d+)")

# The arguments and options that several commands share.
Example = Annotated[str, typer.Argument(help=f"One of {', '.join(EXAMPLES)}.")]
CampaignFile = Annotated[Path, typer.Argument(help="A campaign.toml, or its folder.")]
OutputFolder = Annotated[Path, typer.Option("--output", "-o", help="The folder to write to.")]
FlightName = Annotated[
    str | None,
    typer.Option(
        "--flight", help="A folder's name under flights. By default the latest with photos."
    ),
]
Strict = Annotated[bool, typer.Option("--strict", help="Exit with 1 unless the verdict is good.")]


def _conclude(report: "Report", output: Path, strict: bool) -> None:
    """Show the report. With ``strict``, a verdict other than good ends the command with 1."""
    display.show_report(report, output / "report.html")
    if strict and report.verdict != "good":
        raise skymetrology.JobError(
            f"the verdict is '{report.verdict}', and --strict was given."
            f" {report.reasons[0].message}"
        )


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"skymetrology {version('skymetrology')}")
        raise typer.Exit


@app.callback()
def options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Take the options that stand before a command. `--version` acts through its callback."""


@app.command()
def demo(method: Example = "heliostat", output: OutputFolder = Path("demo")) -> None:
    """Plan, simulate, process and compare a small example."""
    from skymetrology.examples import run_demo

    comparison = run_demo(method, output)
    print("Errors against the simulated truth:")
    display.show_comparison(comparison)
    reports = {
        "Plan": "plan/report.html",
        "Result": "result/report.html",
        "Errors": "result/comparison.html",
    }
    for name, file in reports.items():
        if (output / file).exists():
            print(f"{name}: {output / file}")


@app.command()
def init(method: Example, folder: Annotated[Path, typer.Argument()] = Path()) -> None:
    """Write a commented campaign and sample tables to edit."""
    from skymetrology.examples import write_example

    for path in write_example(method, folder):
        print(f"Wrote {path}")


@app.command()
def plan(campaign: CampaignFile, output: OutputFolder, strict: Strict = False) -> None:
    """Write checked missions, a summary and a report."""
    from skymetrology.api import plan_with_report

    _, report = plan_with_report(skymetrology.load_campaign(campaign), output)
    _conclude(report, output, strict)


@app.command()
def serve(
    campaign: CampaignFile = Path(),
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="By default the campaign's folder.")
    ] = None,
    port: Annotated[
        int, typer.Option(min=0, max=65535, help="On 127.0.0.1. 0 takes a free one.")
    ] = 0,
    background: Annotated[
        Path | None, typer.Option(help="A GeoTIFF or an MBTiles file to lay under the map.")
    ] = None,
    browser: Annotated[bool, typer.Option(help="Open the page in the browser.")] = True,
) -> None:
    """Edit, plan and evaluate a campaign on a map, in the browser and offline."""
    if not all(map(find_spec, ("nicegui", "tomlkit"))):
        raise skymetrology.JobError(
            "The map needs more packages. Install them with: pip install 'skymetrology[app]'"
        )
    from skymetrology.app import serve

    serve(campaign, output, port, background, browser)


@app.command()
def upload(
    mission: Annotated[Path, typer.Argument(help="A sortie-NN.plan.")],
    connect: Annotated[
        str, typer.Option(help="Such as serial:///dev/ttyUSB0:57600.")
    ] = "udpin://127.0.0.1:14540",
    timeout: Annotated[float, typer.Option(min=0.1, help="Seconds to wait for a vehicle.")] = 5.0,
) -> None:
    """Send a mission, read it back and compare. Never arms or starts the vehicle."""
    count = skymetrology.upload(mission, connect, timeout_s=timeout)
    print(f"Uploaded {count} items, and read them back equal.")


@app.command()
def simulate(
    campaign: CampaignFile,
    output: OutputFolder,
    seed: Annotated[int, typer.Option(min=0, help="The same seed gives the same files.")] = 0,
) -> None:
    """Fly the plan over a plant with known faults."""
    skymetrology.simulate(skymetrology.load_campaign(campaign), output, seed=seed)
    print(f"Campaign: {output / 'campaign.toml'}\nTruth: {output / 'truth.nc'}")


@app.command()
def inspect(
    paths: Annotated[
        list[Path], typer.Argument(help="Photos, videos, folders of them, or one campaign.toml.")
    ],
    as_json: Annotated[bool, typer.Option("--json", help="Print a list of objects.")] = False,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", help="With a campaign: write a mission to take photos again."
        ),
    ] = None,
    start: Annotated[
        datetime | None,
        typer.Option(help="Of that mission, in the site's time zone. Now by default."),
    ] = None,
    flight: FlightName = None,
) -> None:
    """Say what each photo carries and what is wrong with it.

    With a campaign, say which planned photos to take again.
    """
    from skymetrology.files.output import to_json

    show: Callable[[_Rows], None] = display.show_photos
    if len(paths) == 1 and paths[0].suffix.lower() == ".toml":
        rows, show = _inspect_campaign(paths[0], as_json, output, start, flight)
    elif output or start or flight:
        raise skymetrology.InputError(
            "--output, --start and --flight need a campaign.toml as the only path."
        )
    else:
        rows = skymetrology.inspect(paths)
    if as_json:
        print(to_json(rows))
    elif rows:
        show(rows)


def _inspect_campaign(
    path: Path, as_json: bool, output: Path | None, start: datetime | None, flight: str | None
) -> tuple[_Rows, Callable[[_Rows], None]]:
    """Print how a campaign's tables were read. Return a row for each photo, and how to show those.

    If the campaign has both [flight] and [photos], or an option asks about a flight, there is a row
    for each planned photo. Otherwise there is one for each photo that was taken.
    """
    from skymetrology.api import find_flight, inspect_campaign, reading, review_flight

    campaign = skymetrology.load_campaign(path)
    show: Callable[[_Rows], None] = display.show_photos
    with reading(campaign) as ledger:
        has_flight_and_photos = all(getattr(campaign, name, None) for name in ("flight", "photos"))
        if has_flight_and_photos or output or start or flight:
            flown = find_flight(campaign, output, flight)
            rows, files = review_flight(campaign, output, start, flown)
            show = partial(display.show_review, files=files, folder=output)
        else:
            rows = inspect_campaign(campaign)
    accounts = ledger.within(campaign.path.parent)
    with redirect_stdout(sys.stderr if as_json else sys.stdout):  # stdout must hold only the JSON
        display.show_tables(accounts)
        if not (rows or accounts):
            print(
                "The campaign is valid, and has no photos or tables to inspect. `process` checks"
                " its data."
            )
    return rows, show


@app.command()
def process(
    campaign: CampaignFile,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="The folder to write to. By default the flight's own."),
    ] = None,
    flight: FlightName = None,
    workers: Annotated[int | None, typer.Option(min=1, help="All cores by default.")] = None,
    scheduler: Annotated[
        str | None, typer.Option(help="A Dask scheduler's address, to use a cluster.")
    ] = None,
    maps: Annotated[
        bool,
        typer.Option(help="Write each trough module's map files. result.nc has the maps anyway."),
    ] = True,
    strict: Strict = False,
) -> None:
    """Evaluate the photos. A run that was stopped continues where it was."""
    from skymetrology.api import (
        find_flight,
        process_with_report,
        require_measurement,
        result_folder,
    )

    loaded = skymetrology.load_campaign(campaign)
    flown = find_flight(loaded, output, flight)
    output = output or result_folder(loaded, flown)
    result, report = process_with_report(
        loaded, output, workers=workers, scheduler=scheduler, maps=maps, flown=flown
    )
    _conclude(report, output, strict)
    require_measurement(loaded, result)


@app.command()
def export_maps(
    result: Annotated[Path, typer.Argument(help="A result.nc, or its folder.")],
    output: OutputFolder,
    modules: Annotated[
        list[str] | None, typer.Argument(help="Their ids. All measured ones by default.")
    ] = None,
) -> None:
    """Write trough modules' maps as CSV, PLY and MATLAB files, from a result."""
    from skymetrology.api import export_maps

    names = export_maps(result, output, modules or ())
    print(f"Wrote {len(names)} files to {output / 'maps'}")


@app.command()
def compare(
    result: Annotated[Path, typer.Argument(help="A result.nc, or its folder.")],
    other: Annotated[Path, typer.Argument(help="Another one, or a truth.nc.")],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Also write a report here.")
    ] = None,
) -> None:
    """Differences between two results: the first minus the second."""
    display.show_comparison(skymetrology.compare(result, other, output))
    if output:
        print(f"Report: {output / 'comparison.html'}")


@app.command()
def energy(
    results: Annotated[
        list[Path],
        typer.Argument(help="Trough, soiling, heliostat or tracking results of one plant."),
    ],
    output: OutputFolder,
    weather: Annotated[
        Path | None, typer.Option(help="A typical year, as a TMY3, EPW or NSRDB file.")
    ] = None,
    sam_case: Annotated[Path | None, typer.Option(help="Your plant's SAM case, as JSON.")] = None,
    sam: Annotated[
        bool, typer.Option(help="Run SAM for the electricity, if it is installed.")
    ] = True,
    strict: Strict = False,
) -> None:
    """Say what the measured faults and dirt cost over a year, and what each remedy would bring."""
    from skymetrology.api import energy_with_report

    _, report = energy_with_report(results, output, weather=weather, sam_case=sam_case, sam=sam)
    _conclude(report, output, strict)


@app.command()
def fit_tracking(
    sources: Annotated[
        list[Path],
        typer.Argument(help="Heliostat or beam results, or tables of measured orientations."),
    ],
    output: OutputFolder,
    at: Annotated[
        Path | None, typer.Option(help="A table of orientations to write the corrections for.")
    ] = None,
    campaign: Annotated[
        Path | None, typer.Option(help="With the site and the aim point, for yearly errors.")
    ] = None,
    strict: Strict = False,
) -> None:
    """Fit each heliostat's tracking model: the six faults of its mount."""
    from skymetrology.api import tracking_with_report

    loaded = skymetrology.load_campaign(campaign) if campaign else None
    _, report = tracking_with_report(sources, output, at, loaded)
    _conclude(report, output, strict)


@app.command()
def locate_markers(
    folder: Annotated[Path, typer.Argument(help="Photos of coded markers and round targets.")],
    camera: Annotated[
        Path, typer.Option(help="A TOML file with their [camera], as calibrate-camera prints it.")
    ],
    output: OutputFolder,
    bars: Annotated[
        Path | None,
        typer.Option(help="A table of reference bars. Without it, the scale is unknown."),
    ] = None,
    dictionary: Annotated[
        str | None, typer.Option(help="Such as 4X4_50. By default it is found out.")
    ] = None,
    strict: Strict = False,
) -> None:
    """Find markers' coordinates from photos, for the point-cloud method."""
    from skymetrology.api import markers_with_report

    _, report = markers_with_report(folder, camera, output, bars, dictionary)
    _conclude(report, output, strict)


@app.command()
def marker_sheets(
    output: Annotated[Path, typer.Option("--output", "-o", help="The PDF file to write.")],
    coded: Annotated[int, typer.Option(min=0, help="Coded markers, one on each page.")] = 24,
    round_targets: Annotated[
        int, typer.Option("--round", min=0, max=10_000, help="Round targets.")
    ] = 480,
    dictionary: Annotated[str, typer.Option(help="Of the coded markers.")] = "4X4_1000",
) -> None:
    """Write markers to print at their true size."""
    from skymetrology.files.ownership import claimed_file
    from skymetrology.reports.marker_sheets import sheets

    with claimed_file(output, "marker-sheets") as folder:
        folder.write(output.name, sheets(dictionary, coded, round_targets))
    print(f"Wrote {output}. Print it at 100 %, on matt paper.")


@app.command()
def calibrate_camera(
    folder: Annotated[
        Path,
        typer.Argument(help="Photos of a board, an even surface or an edge; or a board's video."),
    ],
    board: Annotated[
        str | None, typer.Option(help="Inner corners, such as 18x23. Prints a [camera] table.")
    ] = None,
    k3: Annotated[
        bool, typer.Option("--k3", help="With --board: also fit k3, for wide lenses.")
    ] = False,
    flat_field: Annotated[
        Path | None, typer.Option(help="Write the flat field to this TIFF file.")
    ] = None,
    slanted_edge: Annotated[
        bool, typer.Option("--slanted-edge", help="Print each photo's MTF50.")
    ] = False,
) -> None:
    """Find a camera's distortion, flat field or sharpness."""
    if [board is not None, flat_field is not None, slanted_edge].count(True) != 1:
        raise skymetrology.InputError(
            "Give exactly one of --board, --flat-field and --slanted-edge."
        )
    from skymetrology.files.photos.listing import find_photos
    from skymetrology.processor import camera_calibration

    if board is not None:
        counts = _BOARD.fullmatch(board)
        if not counts:
            raise skymetrology.InputError(
                f"--board {board}: write the inner corners each way, such as 18x23."
            )
        corners = (int(counts[1]), int(counts[2]))
        calibration = camera_calibration.from_checkerboards(folder, corners, k3)
        print(calibration.toml())
        for check in calibration.checks:
            print(f"Warning: {check.message}", file=sys.stderr)
    elif flat_field:
        darkest = camera_calibration.write_flat_field(folder, flat_field)
        print(
            f"Wrote {flat_field}. Its darkest part gets {100 * darkest:.0f} % of the brightest"
            " part's light."
        )
    else:
        photos = {folder.name: folder} if folder.is_file() else find_photos(folder)
        for name, path in photos.items():
            print(f"{name}: MTF50 {camera_calibration.mtf50(path):.3f} cycles per pixel")
