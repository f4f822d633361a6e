"""A table that has been read: its values, and helpers for messages about its columns and rows."""

import re
from dataclasses import dataclass, field

import numpy as np

from skymetrology.errors import InputError, listing
from skymetrology.files.sections.tables import TableSection
from skymetrology.files.tables.accounts import Account, Use
from skymetrology.files.tables.header import Sheet, by_hand_remedy
from skymetrology.files.tables.headings import UNITS, simplified
from skymetrology.numeric import Array


@dataclass(eq=False, repr=False)
class Table(dict[str, Array]):
    """A dictionary of each column's values (row,), in the unit that the column's name ends in.

    Attributes:
        account: The record of how the file was read, to which readers add notes and doubts.
        section: What the campaign's [[tables]] says of the file.
        sheet: The file's headings, rows and preamble.
        cells: Each column's cells as they are written.
        factors: The conversion factor that was applied, for each column that states its unit.
        full_names: For a table made by `part`, each column's name in the whole table.
    """

    account: Account
    section: TableSection
    sheet: Sheet
    cells: dict[str, list[str]]
    factors: dict[str, float] = field(default_factory=dict)
    full_names: dict[str, str] = field(default_factory=dict)

    def use(self, name: str) -> Use:
        """Return the account's entry for a column that was read."""
        full_name = self.full_names.get(name, name)
        return next(use for use in self.account.columns if use.read_as == full_name)

    def part(self, prefix: str) -> "Table":
        """Return a table in which columns such as start_east_m are also found as east_m.

        ``prefix`` is the part to take off, here "start_". So code for one point's columns can read
        either end of a line. Both tables share one account.
        """
        shortened = {name.removeprefix(prefix): name for name in self if name.startswith(prefix)}
        full_names = {name: name for name in self} | shortened
        cells = {name: self.cells[full] for name, full in full_names.items() if full in self.cells}
        factors = {
            name: self.factors[full] for name, full in full_names.items() if full in self.factors
        }
        part = Table(
            self.account, self.section, self.sheet, cells, factors=factors, full_names=full_names
        )
        part.update({name: self[full] for name, full in full_names.items()})
        return part

    def unit_of(self, name: str) -> tuple[str, float]:
        """Return the unit of length that a text column's heading ends in, and its metres per unit.

        Columns of numbers are converted when they are read, but columns of text are not.
        """
        heading = simplified(self.use(name).heading)
        # The longest ending decides, since "mm" ends in "m" too, and "usft" in "ft".
        endings = [key for key in UNITS["_m"] if heading.endswith(key)]
        return UNITS["_m"][max(endings, key=len, default="m")]

    def has(self, *names: str) -> bool:
        """Return whether each of these columns of numbers is there, and not wholly blank."""
        return all(name in self and not np.isnan(self[name]).all() for name in names)

    def leave_out(self, *names: str) -> None:
        """Remove these columns, and list them in the account as unused."""
        full_names = [self.full_names.get(name, name) for name in names]
        left_out = [use for use in self.account.columns if use.read_as in full_names]
        for use in left_out:
            self.pop(use.read_as, None)
            self.account.columns.remove(use)
            self.account.unused.append(use.heading)

    def unused_like(self, pattern: str) -> list[str]:
        """Return the unused headings that match a pattern once they are simplified.

        Headings that the campaign lists under [[tables]] ignore are left out.
        """
        ignored = set(map(simplified, self.section.ignore))
        names = {heading: simplified(heading) for heading in self.account.unused}
        return [
            heading
            for heading, name in names.items()
            if name not in ignored and re.search(pattern, name)
        ]

    def remedy(self, name: str, heading: str = "its heading") -> str:
        """Return the campaign text that reads ``heading`` as the column ``name``, for a message."""
        return by_hand_remedy(self.account.file, name, heading)

    def warn_of_unused(self, name: str, pattern: str) -> None:
        """Warn that unused headings which match ``pattern`` may be the absent column ``name``."""
        likely = self.unused_like(pattern)
        if likely:
            self.account.warn(
                f"it has no {name}, and {listing(map(repr, likely), 4)} went unused. If that is it,"
                f" give {self.remedy(name, likely[0])}; if not, list it under ignore.",
                code="table-column-unused",
                outcome="note",
            )

    def require_together(self, *names: str) -> None:
        """Refuse a row that gives some of these numbers but not all of them."""
        blank = np.full(self.account.rows, np.nan)
        is_given = np.isfinite([self.get(name, blank) for name in names])
        is_incomplete = is_given.any(axis=0) & ~is_given.all(axis=0)
        if is_incomplete.any():
            row = is_incomplete.argmax()
            given = names[is_given[:, row].argmax()]
            lacking = names[is_given[:, row].argmin()]
            raise self.error(
                f"data row {row + 1} has {given} but no {lacking}. Give both, or neither."
            )

    def error(self, text: str) -> InputError:
        """Return an error about this table, whose message starts with the file's path."""
        return InputError(f"{self.account.file}: {text}")

    def lacks(self, *names: str, alternative: str = "") -> InputError:
        """Return the error for missing columns. The text ``alternative`` follows their names."""
        return self.error(
            f"no column {listing(names)}{alternative} among {listing(self.sheet.headings, 20)}. "
            f"Add or rename it, or give {self.remedy(names[0])}."
        )
