"""The account of how each table was read, for `inspect`, the summary and the report.

A command opens a `Ledger` with `accounting`. The functions that read files, however deep in the
call stack, then find the campaign's [[tables]] sections in that ledger and add their accounts to
it. So it need not be passed from call to call.
"""

from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from skymetrology.checks import Check, Outcome, record, recording
from skymetrology.files.sections.tables import TableSection
from skymetrology.files.text import printable


@dataclass
class Use:
    """How one column of a file was read.

    Attributes:
        heading: The heading as the file has it.
        read_as: The name of the `Column` that it served as.
        unit: The unit that its numbers were taken to be in.
        zone: The time zones that its times were taken to be in.
        datum: What its heights were taken to count from, such as the ellipsoid.
        blank_rows: How many rows hold no number in it.
    """

    heading: str
    read_as: str
    unit: str | None = None
    zone: str | None = None
    datum: str | None = None
    blank_rows: int = 0


@dataclass
class Account:
    """How one file was read, so that the user can check every assumption.

    Attributes:
        file: The file's path.
        rows: The number of data rows, or of features in a drawing.
        columns: The columns that were read.
        unused: The headings of the other columns.
        notes: Plain facts about the reading, such as its coordinate system.
        warnings: The messages of the checks that did not pass.
    """

    file: Path
    rows: int = 0
    columns: list[Use] = field(default_factory=list)
    unused: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def summary(self) -> dict[str, Any]:
        """Return the account as plain values, for a JSON summary."""
        return asdict(self) | {"file": self.file.as_posix()}

    def note(self, text: str) -> None:
        """Add a fact about how the file was read, unless it is there already."""
        if text not in self.notes:
            self.notes.append(text)

    def warn(
        self, text: str, line: int | None = None, *, code: str, outcome: Outcome = "note"
    ) -> None:
        """Record a note or a doubt about this table, or about one of its lines."""
        self.record(Check(code, outcome, text), line)

    def record(self, check: Check, line: int | None = None) -> None:
        """Record a check under the table's name, only once however often the table is read."""
        text = f"line {line}: {check.message}" if line else check.message
        if text in self.warnings:
            return
        if check.outcome != "passed":
            self.warnings.append(text)
        name = printable(self.file.name)
        message = f"{name}, {text}" if line else f"{name}: {text}"
        record(replace(check, message=message, subjects=(name, *check.subjects)))


@dataclass(frozen=True)
class Ledger:
    """What the readers of one campaign share.

    Attributes:
        sections: The campaign's [[tables]] sections, by the resolved path of their file.
        accounts: The account of each file that was read, by its path and the reading's purpose.
        checks: The checks that all readers recorded.
    """

    sections: dict[Path, TableSection] = field(default_factory=dict)
    accounts: dict[tuple[Path, Hashable], Account] = field(default_factory=dict)
    checks: list[Check] = field(default_factory=list)

    def within(self, folder: Path) -> list[Account]:
        """Return the accounts, with paths relative to the campaign's ``folder`` where possible."""
        return [
            replace(account, file=Path(_relative_path(account.file, folder)))
            for account in self.accounts.values()
        ]


_ledger: ContextVar[Ledger | None] = ContextVar("ledger", default=None)


@contextmanager
def accounting(sections: Iterable[TableSection]) -> Iterator[Ledger]:
    """Open a ledger, within which tables are read as ``sections`` say and leave their accounts.

    A ledger that is opened inside another shares its accounts.
    """
    sections_by_file = {section.file.resolve(): section for section in sections}
    accounts = _current_ledger().accounts
    with recording() as checks:
        ledger = Ledger(sections_by_file, accounts, checks)
        token = _ledger.set(ledger)
        try:
            yield ledger
        finally:
            _ledger.reset(token)


def open_account(path: Path, purpose: Hashable) -> tuple[Account, TableSection]:
    """Return the account to fill in while reading a file, and the file's [[tables]] section.

    Reading a file again for the same ``purpose`` gives the same account, so that it is listed once.
    """
    account = _current_ledger().accounts.setdefault((path, purpose), Account(path))
    return account, section_of(path)


def section_of(path: Path) -> TableSection:
    """Return the campaign's [[tables]] section for a file, or the defaults if it has none."""
    ledger = _current_ledger()
    section = ledger.sections.get(path.resolve()) if ledger.sections else None
    return section or TableSection(file=path)


def account_of(path: Path) -> Account:
    """Return the account of a file that has been read, so that a later step can add to it."""
    accounts = _current_ledger().accounts.values()
    return next((account for account in accounts if account.file == path), Account(path))


def _current_ledger() -> Ledger:
    """Return the open ledger. Outside `accounting`, return an empty one that nobody keeps."""
    return _ledger.get() or Ledger()


def _relative_path(path: Path, folder: Path) -> str:
    """Return a path as printable text, relative to ``folder`` if it lies within it."""
    if path.is_relative_to(folder):
        path = path.relative_to(folder)
    return printable(path.as_posix())
