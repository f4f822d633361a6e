"""How the campaign's tables were read, for every report and for `inspect`."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from skymetrology.errors import counted, listing
from skymetrology.files.output import Columns
from skymetrology.files.tables.accounts import Account
from skymetrology.reports.page import Report, Section, Table


def account_blocks(accounts: Sequence[Account]) -> Iterator[str | Table]:
    """For each table a few sentences, and what each column was read as."""
    for account in accounts:
        unused = f"Not used: {listing(account.unused, 40)}." if account.unused else "Every column was used."
        yield " ".join([f"{account.file}: {counted(account.rows, 'row')}.", *account.notes, unused])
        uses = account.columns
        columns: Columns = {
            "column": [use.heading for use in uses],
            "read as": [use.read_as for use in uses],
            "unit, zone or datum": [
                " above ".join(filter(None, (use.unit or use.zone, use.datum))) or "–" for use in uses
            ],
            "blank rows": [use.blank_rows for use in uses],
        }
        yield Table(columns, scrolls=False)


def with_tables(report: Report, accounts: Sequence[Account]) -> Report:
    if not accounts:
        return report
    section = Section("How the tables were read", list(account_blocks(accounts)))
    return replace(report, sections=[*report.sections, section])
