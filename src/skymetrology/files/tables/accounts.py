"""The account of how each table was read, for `inspect`, the summary and the report."""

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
    """What became of one column."""

    heading: str
    read_as: str
    unit: str | None = None
    zone: str | None = None
    datum: str | None = None
    blank_rows: int = 0


@dataclass
class Account:
    file: Path
    rows: int = 0
    columns: list[Use] = field(default_factory=list)
    unused: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def summary(self) -> dict[str, Any]:
        return asdict(self) | {"file": self.file.as_posix()}

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def warn(
        self, text: str, line: int | None = None, *, code: str, outcome: Outcome = "note"
    ) -> None:
        """Record a note or a doubt about this table, or about one of its lines."""
        self.record(Check(code, outcome, text), line)

    def record(self, check: Check, line: int | None = None) -> None:
        """Record a check of this table under the table's name, once, however often the table is read."""
        text = f"line {line}: {check.message}" if line else check.message
        if text in self.warnings:
            return
        if check.outcome != "passed":
            self.warnings.append(text)
        name = printable(self.file.name)
        record(
            replace(
                check,
                message=f"{name}{',' if line else ':'} {text}",
                subjects=(name, *check.subjects),
            )
        )


@dataclass(frozen=True)
class Ledger:
    """A campaign's [[tables]], the accounts of the tables that were read for it, and all readers' checks."""

    sections: dict[Path, TableSection] = field(default_factory=dict)
    accounts: dict[tuple[Path, Hashable], Account] = field(default_factory=dict)
    checks: list[Check] = field(default_factory=list)

    def within(self, folder: Path) -> list[Account]:
        """With paths as the campaign in ``folder`` gives them."""
        return [
            replace(one, file=Path(_within(one.file, folder))) for one in self.accounts.values()
        ]


_ledger: ContextVar[Ledger | None] = ContextVar("ledger", default=None)


@contextmanager
def accounting(sections: Iterable[TableSection]) -> Iterator[Ledger]:
    """Within it, tables are read as these sections say, and each leaves its account."""
    described = {section.file.resolve(): section for section in sections}
    accounts = (_ledger.get() or Ledger()).accounts
    with recording() as checks:
        ledger = Ledger(described, accounts, checks)
        outer = _ledger.set(ledger)
        try:
            yield ledger
        finally:
            _ledger.reset(outer)


def open_account(path: Path, purpose: Hashable) -> tuple[Account, TableSection]:
    """A table's account, which is the same each time it is read for one purpose, and what the campaign says of it."""
    ledger = _ledger.get() or Ledger()
    return ledger.accounts.setdefault((path, purpose), Account(path)), section_of(path)


def section_of(path: Path) -> TableSection:
    """Return what the campaign's [[tables]] say of a file, which is nothing for most."""
    ledger = _ledger.get() or Ledger()
    section = ledger.sections.get(path.resolve()) if ledger.sections else None
    return section or TableSection(file=path)


def account_of(path: Path) -> Account:
    """Of a table that has been read, to add what only a later step finds."""
    accounts = (_ledger.get() or Ledger()).accounts.values()
    return next((account for account in accounts if account.file == path), Account(path))


def _within(path: Path, folder: Path) -> str:
    return printable((path.relative_to(folder) if path.is_relative_to(folder) else path).as_posix())
