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

LOG_EVERY_S = 120
SPEED_PERIOD_S = 900  # a video's frames are counted a thousand at a time, so their pace is taken over a long while
_IN_ASCII = {"±": "+-", "×": "x", "–": "-", "−": "-", "°": " deg", "²": "2", "µ": "u", "…": "..."}


def prepare_streams(as_json: bool) -> None:
    """Spell out what the terminal's encoding lacks. JSON is UTF-8 everywhere."""
    codecs.register_error("spell-out", _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(
                encoding="utf-8" if as_json and stream is sys.stdout else None, errors="spell-out"
            )


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    sign = error.object[error.start]
    return _IN_ASCII.get(sign, ascii(sign)[1:-1]), error.start + 1


def show_announcement(text: str) -> None:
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
    """A log gets a line at each step's start, and one now and then while a long step lasts."""
    show_announcement(f"{description} ({total})")
    start = last_line = time.monotonic()
    for done, item in with_steps_done(items):
        now = time.monotonic()
        if now - last_line > LOG_EVERY_S and done > total / 50:
            left = (now - start) * (total - done) / done
            show_announcement(f"{description}: {done} of {total}, about {duration_text(left)} left")
            last_line = now
        yield item


def show_table(table: "Table") -> None:
    rows = table.rows
    headings = [(heading, bool(rows) and rows[0][n][1]) for n, heading in enumerate(table.columns)]
    widths = [max(len(text) for text, _ in column) for column in zip(headings, *rows, strict=True)]
    for row in (headings, *rows):
        cells = [
            text.rjust(w) if number else text.ljust(w)
            for (text, number), w in zip(row, widths, strict=True)
        ]
        print("  ".join(cells).rstrip())


def show_tables(accounts: Sequence["Account"]) -> None:
    from skymetrology.reports.tables import account_blocks

    for block in account_blocks(accounts):
        if isinstance(block, str):
            print(textwrap.fill(block, 110))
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
                110,
                initial_indent=bullet,
                subsequent_indent="  ",
                break_on_hyphens=False,
            )
        )


def show_comparison(comparison: "xr.Dataset") -> None:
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
    from skymetrology.reports.page import Table, number_text

    decimals = {"latitude_deg": 7, "longitude_deg": 7, "height_m": 2, "yaw_deg": 1, "pitch_deg": 1}
    columns = {
        "file": [photo["file"] for photo in photos],
        "time": [(photo["time"] or "–")[:19] for photo in photos],
    }
    columns |= {
        key: [number_text(photo[key], places) for photo in photos]
        for key, places in decimals.items()
    }
    show_table(Table(columns | {"rtk": [photo["rtk"] or "–" for photo in photos]}))
    videos = [photo for photo in photos if photo["frames"]]
    for one in videos:
        print(
            f"{one['file']}: {one['frames']} frames of {one['width_px']} × {one['height_px']} px in"
            f" {one['duration_s']:.1f} s, at {one['frame_rate_hz']:.4g} a second"
        )
    for photo in photos:
        for problem in photo["problems"]:
            print(f"! {photo['file']}: {problem}")
    counts = f"Photos: {len(photos) - len(videos)}" + f"; videos: {len(videos)}" * bool(videos)
    print(f"{counts}; with problems: {sum(bool(photo['problems']) for photo in photos)}")


def show_review(
    findings: Sequence[Mapping[str, Any]], files: Sequence[str], folder: Path | None
) -> None:
    from skymetrology.findings.flight import needs_retake

    again = [one for one in findings if needs_retake(one["problem"])]
    for (sortie, problem, file), group in groupby(
        findings, itemgetter("sortie", "problem", "file")
    ):
        if needs_retake(problem):
            first, *rest = (one["photo"] for one in group)
            photos = f"photos {first} to {rest[-1]}" if rest else f"photo {first}"
            print(f"! {sortie} {photos}: {problem}" + (f" ({file})" if file else ""))
    if waiting := dict.fromkeys(one["sortie"] for one in findings if one["problem"] == "not flown"):
        print(f"Not flown yet: {', '.join(waiting)}")
    good = sum(not one["problem"] for one in findings)
    print(f"Planned photos: {len(findings)}; good: {good}; to take again: {len(again)}")
    if again and folder:
        print(f"Missions in {folder}: {', '.join(files)}")
    elif again:
        print("Add -o DIR for a mission that takes them again.")
