"""A table that has been read: its values, and what its readers need to explain them."""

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
    """Each column's values by its name, in the unit that the name ends in."""

    account: Account
    section: TableSection
    sheet: Sheet
    cells: dict[str, list[str]]  # as written
    factors: dict[str, float] = field(
        default_factory=dict
    )  # applied to the columns that state their unit
    full_names: dict[str, str] = field(
        default_factory=dict
    )  # in the whole table, if this is a `part`

    def use(self, name: str) -> Use:
        full_name = self.full_names.get(name, name)
        return next(use for use in self.account.columns if use.read_as == full_name)

    def part(self, prefix: str) -> "Table":
        """Return the table with this prefix taken off the names that have it, such as 'start_'."""
        full_names = {name.removeprefix(prefix): name for name in self if name.startswith(prefix)}
        full_names = {name: name for name in self} | full_names
        cells = {name: self.cells[full] for name, full in full_names.items() if full in self.cells}
        factors = {
            name: self.factors[full] for name, full in full_names.items() if full in self.factors
        }
        part = Table(self.account, self.section, self.sheet, cells, factors, full_names)
        part.update({name: self[full] for name, full in full_names.items()})
        return part

    def unit_of(self, name: str) -> tuple[str, float]:
        """The unit that the heading of a length's column of text states, and its factor."""
        heading = simplified(self.use(name).heading)
        return next(
            (unit for key, unit in UNITS["_m"].items() if key != "m" and heading.endswith(key)),
            ("m", 1.0),
        )

    def has(self, *names: str) -> bool:
        """Whether each of these columns of numbers is there, and not wholly blank."""
        return all(name in self and not np.isnan(self[name]).all() for name in names)

    def leave_out(self, *names: str) -> None:
        """Counts these columns as unused after all."""
        full_names = [self.full_names.get(name, name) for name in names]
        for use in [use for use in self.account.columns if use.read_as in full_names]:
            self.pop(use.read_as, None)
            self.account.columns.remove(use)
            self.account.unused.append(use.heading)

    def unused_like(self, pattern: str) -> list[str]:
        """The unused headings that hold a pattern once simplified, but for those that the campaign ignores."""
        ignored = set(map(simplified, self.section.ignore))
        names = {heading: simplified(heading) for heading in self.account.unused}
        return [
            heading
            for heading, name in names.items()
            if name not in ignored and re.search(pattern, name)
        ]

    def remedy(self, name: str, heading: str = "its heading") -> str:
        return by_hand_remedy(self.account.file, name, heading)

    def warn_of_unused(self, name: str, pattern: str) -> None:
        if likely := self.unused_like(pattern):
            self.account.warn(
                f"it has no {name}, and {listing(map(repr, likely), 4)} went unused. If that is it,"
                f" give {self.remedy(name, likely[0])}; if not, list it under ignore.",
                code="table-column-unused",
                outcome="note",
            )

    def require_together(self, *names: str) -> None:
        """Refuse a row that gives only some of these numbers, which mean something only together."""
        blank = np.full(self.account.rows, np.nan)
        is_given = np.isfinite([self.get(name, blank) for name in names])
        for row in np.flatnonzero(is_given.any(0) & ~is_given.all(0))[:1]:
            given, lacking = names[is_given[:, row].argmax()], names[is_given[:, row].argmin()]
            raise self.error(
                f"data row {row + 1} has {given} but no {lacking}. Give both, or neither."
            )

    def error(self, text: str) -> InputError:
        return InputError(f"{self.account.file}: {text}")

    def lacks(self, *names: str, alternative: str = "") -> InputError:
        return self.error(
            f"no column {listing(names)}{alternative} among {listing(self.sheet.headings, 20)}. Add"
            f" or rename it, or give {self.remedy(names[0])}."
        )
