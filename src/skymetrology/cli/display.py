"""Progress on stderr, and results on stdout as plain text."""

import codecs
import io
import sys
import textwrap
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import groupby
from operator import itemgetter
from pathlib import Path
from typing import TYPE_CHECKING, Any

from skymetrology.progress import duration_text, with_steps_done

if TYPE_CHECKING:
    import xarray as xr

    from skymetrology.checks import Check
    from skymetrology.files.tables.accounts import Account
    from skymetrology.reports.page import Report, Table

# Where stderr is not a terminal, a long step writes a line of progress after this many seconds.
LOG_EVERY_S = 120
# The time left is given only once a step has done one part in this many. Earlier, it is a guess.
ESTIMATE_FROM_PART = 50
# The time left comes from the mean pace over this many seconds. That must span several steps of the
# count, which for a video's frames rises only a thousand at a time.
SPEED_PERIOD_S = 900
# Messages are wrapped at this many characters.
TEXT_WIDTH = 110
# A time in ISO format is cut to this length, which drops its fraction of a second and its zone.
_TIME_WIDTH = len("2000-01-01T00:00:00")
_IN_ASCII = {"±": "+-", "×": "x", "–": "-", "−": "-", "°": " deg", "²": "2", "µ": "u", "…": "..."}


def prepare_streams(as_json: bool) -> None:
    """Have stdout and stderr spell out signs that their encoding lacks. JSON is always UTF-8."""
    codecs.register_error("spell-out", _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(
                encoding="utf-8" if as_json and stream is sys.stdout else None, errors="spell-out"
            )


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    """Replace one sign that cannot be encoded with ASCII. This is a codec's error handler."""
    if not isinstance(error, UnicodeEncodeError):
        raise error
    sign = error.object[error.start]
    return _IN_ASCII.get(sign, ascii(sign)[1:-1]), error.start + 1


def show_announcement(text: str) -> None:
    """Print a line about the job's progress to stderr, at once."""
    print(text, file=sys.stderr, flush=True)


def show_progress(items: Iterable[Any], description: str, total: int) -> Iterator[Any]:
    """Pass the items on, and show how many are done and how long the rest will take."""
    if not sys.stderr.isatty():
        yield from _logged(items, description, total)
        return
    from rich.console import Console
    from rich.progress import (
        BarColumn,
        MofNCompleteColumn,
        Progress,
        TextColumn,
        TimeRemainingColumn,
    )

    columns = (
        TextColumn("{task.description}"),
        BarColumn(),
        MofNCompleteColumn(),
        TimeRemainingColumn(),
    )
    console = Console(stderr=True)
    with Progress(
        *columns, console=console, transient=True, speed_estimate_period=SPEED_PERIOD_S
    ) as bar:
        task = bar.add_task(description, total=total)
        for done, item in with_steps_done(items):
            bar.update(task, completed=done)
            yield item


def _logged(items: Iterable[Any], description: str, total: int) -> Iterator[Any]:
    """Pass the items on, with a line at the start and now and then another, as suits a log file."""
    show_announcement(f"{description} ({total})")
    start = time.monotonic()
    last_line = start
    for done, item in with_steps_done(items):
        now = time.monotonic()
        if now - last_line > LOG_EVERY_S and done > total / ESTIMATE_FROM_PART:
            left = (now - start) * (total - done) / done
            show_announcement(f"{description}: {done} of {total}, about {duration_text(left)} left")
            last_line = now
        yield item


def show_table(table: "Table") -> None:
    """Print a table in aligned columns, with numbers to the right and text to the left."""
    # Each cell is its text, and whether that is a number. A heading is aligned like its first cell.
    rows = table.rows
    headings = []
    for index, heading in enumerate(table.columns):
        is_number = rows[0][index][1] if rows else False
        headings.append((heading, is_number))
    widths = [max(len(text) for text, _ in column) for column in zip(headings, *rows, strict=True)]
    for row in (headings, *rows):
        cells = [
            text.rjust(width) if is_number else text.ljust(width)
            for (text, is_number), width in zip(row, widths, strict=True)
        ]
        print("  ".join(cells).rstrip())


def show_tables(accounts: Sequence["Account"]) -> None:
    """Print how each input table was understood."""
    from skymetrology.reports.tables import account_blocks

    for block in account_blocks(accounts):
        if isinstance(block, str):
            print(textwrap.fill(block, TEXT_WIDTH))
        else:
            show_table(block)
            print()


def show_report(report: "Report", path: Path) -> None:
    """Print the verdict with its reasons, the headline figures, the actions and the defects."""
    print(report.verdict_text)
    _show_checks(report.reasons, "! ")
    _show_checks(report.notes, "- ")
    print()
    for figure, meaning in report.headlines:
        print(f"{figure:>14}  {meaning}")
    if report.best_actions:
        print("\nWhat is worth doing:")
    for action in report.best_actions:
        listed = f", in {action.table}" if action.table else ""
        print(f"{action.worth:>14}  {action.what} (for {action.who}{listed})")
    if report.defects:
        print("\nWhat is wrong with the plant:")
        _show_checks(report.defects, "* ")
    print(f"Report: {path}")


def _show_checks(checks: Iterable["Check"], bullet: str) -> None:
    for check in checks:
        print(
            textwrap.fill(
                check.message,
                TEXT_WIDTH,
                initial_indent=bullet,
                subsequent_indent="  ",
                break_on_hyphens=False,
            )
        )


def show_comparison(comparison: "xr.Dataset") -> None:
    """Print a comparison's doubts, what got better or worse, and the table of differences."""
    from skymetrology.checks import with_outcome
    from skymetrology.files.results import checks_of
    from skymetrology.findings.changes import WithChanges
    from skymetrology.reports.changes import conclusions, dates, tally_table
    from skymetrology.reports.comparison import figures_table

    checks = checks_of(comparison)
    _show_checks(with_outcome(checks, "doubt"), "! ")
    changes = WithChanges.of(comparison).changes
    if changes:
        print(dates(changes), *conclusions(changes), "", sep="\n")
        show_table(tally_table(changes))
        print("\nAll differences, after minus before:")
    show_table(figures_table(comparison))
    _show_checks(with_outcome(checks, "note"), "- ")


def show_photos(photos: Sequence[Mapping[str, Any]]) -> None:
    """Print the entries that `inspect` gives: a table, each video's length, and the problems."""
    from skymetrology.reports.page import Table, number_text

    decimals = {"latitude_deg": 7, "longitude_deg": 7, "height_m": 2, "yaw_deg": 1, "pitch_deg": 1}
    columns = {
        "file": [photo["file"] for photo in photos],
        "time": [(photo["time"] or "–")[:_TIME_WIDTH] for photo in photos],
    }
    columns |= {
        key: [number_text(photo[key], places) for photo in photos]
        for key, places in decimals.items()
    }
    show_table(Table(columns | {"rtk": [photo["rtk"] or "–" for photo in photos]}))
    videos = [photo for photo in photos if photo["frames"]]
    for video in videos:
        size = f"{video['width_px']} × {video['height_px']} px"
        print(
            f"{video['file']}: {video['frames']} frames of {size} in"
            f" {video['duration_s']:.1f} s, at {video['frame_rate_hz']:.4g} a second"
        )
    for photo in photos:
        for problem in photo["problems"]:
            print(f"! {photo['file']}: {problem}")
    counts = f"Photos: {len(photos) - len(videos)}"
    if videos:
        counts += f"; videos: {len(videos)}"
    print(f"{counts}; with problems: {sum(bool(photo['problems']) for photo in photos)}")


def show_review(
    findings: Sequence[Mapping[str, Any]], files: Sequence[str], folder: Path | None
) -> None:
    """Print which planned photos must be taken again, and where the missions for that are.

    ``findings`` has a row for each planned photo. ``files`` are the missions in ``folder``, if any
    were written.
    """
    from skymetrology.findings.flight import needs_retake

    to_retake = [row for row in findings if needs_retake(row["problem"])]
    # Consecutive photos with the same problem share a line.
    stretches = groupby(findings, itemgetter("sortie", "problem", "file"))
    for (sortie, problem, file), group in stretches:
        if needs_retake(problem):
            first, *rest = (row["photo"] for row in group)
            photos = f"photos {first} to {rest[-1]}" if rest else f"photo {first}"
            print(f"! {sortie} {photos}: {problem}" + (f" ({file})" if file else ""))
    waiting = dict.fromkeys(row["sortie"] for row in findings if row["problem"] == "not flown")
    if waiting:
        print(f"Not flown yet: {', '.join(waiting)}")
    good = sum(not row["problem"] for row in findings)
    print(f"Planned photos: {len(findings)}; good: {good}; to take again: {len(to_retake)}")
    if to_retake and folder:
        print(f"Missions in {folder}: {', '.join(files)}")
    elif to_retake:
        print("Add -o DIR for a mission that takes them again.")
