"""How the campaign's tables were read, for every report and for `inspect`."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from skymetrology.errors import counted, listing
from skymetrology.files.drawings import is_drawing
from skymetrology.files.output import Columns
from skymetrology.files.tables.accounts import Account
from skymetrology.reports.page import Report, Section, Table


def account_blocks(accounts: Sequence[Account]) -> Iterator[str | Table]:
    """For each table a few sentences, and what each column was read as."""
    for account in accounts:
        entry, part = ("feature", "attribute") if is_drawing(account.file) else ("row", "column")
        sentences = [f"{account.file}: {counted(account.rows, entry)}.", *account.notes]
        uses = account.columns
        if account.unused:
            sentences.append(f"Not used: {listing(account.unused, 40)}.")
        elif uses:
            sentences.append(f"Every {part} was used.")
        yield " ".join(sentences)
        if not uses:
            continue
        columns: Columns = {
            "column": [use.heading for use in uses],
            "read as": [use.read_as for use in uses],
            "unit, zone or datum": [
                " above ".join(filter(None, (use.unit or use.zone, use.datum))) or "–"
                for use in uses
            ],
            "blank rows": [use.blank_rows for use in uses],
        }
        yield Table(columns, scrolls=False)


def with_tables(report: Report, accounts: Sequence[Account]) -> Report:
    if not accounts:
        return report
    section = Section("How the tables were read", list(account_blocks(accounts)))
    return replace(report, sections=[*report.sections, section])
