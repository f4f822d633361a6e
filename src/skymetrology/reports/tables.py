"""The part of every report, and of `inspect`, that says how the input tables were read.

An `Account` is the record of how one file was read: its rows, and what each column was taken for.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from skymetrology.errors import counted, listing
from skymetrology.files.drawings import is_drawing
from skymetrology.files.output import Columns
from skymetrology.files.tables.accounts import Account
from skymetrology.reports.page import Report, Section, Table

# At most so many unused columns are named.
_MOST_NAMED = 40


def account_blocks(accounts: Sequence[Account]) -> Iterator[str | Table]:
    """Yield a few sentences about each input table, and a table of how its columns were read."""
    for account in accounts:
        entry, part = ("feature", "attribute") if is_drawing(account.file) else ("row", "column")
        sentences = [f"{account.file}: {counted(account.rows, entry)}.", *account.notes]
        uses = account.columns
        if account.unused:
            sentences.append(f"Not used: {listing(account.unused, _MOST_NAMED)}.")
        elif uses:
            sentences.append(f"Every {part} was used.")
        yield " ".join(sentences)
        if not uses:
            continue
        # A height's unit comes with its datum, as in "m above sea level".
        units = [" above ".join(filter(None, (use.unit or use.zone, use.datum))) for use in uses]
        columns: Columns = {
            "column": [use.heading for use in uses],
            "read as": [use.read_as for use in uses],
            "unit, zone or datum": [unit or "–" for unit in units],
            "blank rows": [use.blank_rows for use in uses],
        }
        yield Table(columns, scrolls=False)


def with_tables(report: Report, accounts: Sequence[Account]) -> Report:
    """Return the report with a last section on how the tables were read, if any were."""
    if not accounts:
        return report
    section = Section("How the tables were read", list(account_blocks(accounts)))
    return replace(report, sections=[*report.sections, section])
