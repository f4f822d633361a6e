"""The columns that a reader asks for, and finding them among a table's headings."""

import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

_UNITS = {  # by the ending of a column's name: the units that a file may state, and their factors
    "_w_m2": {"w/m2": 1.0, "w/m²": 1.0, "w/m^2": 1.0, "kw/m2": 1e3, "kw/m²": 1e3},
    "_m": {"m": 1.0, "cm": 0.01, "mm": 0.001, "km": 1000.0, "ft": 0.3048},
    "_deg": {"deg": 1.0, "°": 1.0, "degrees": 1.0, "rad": 180 / math.pi, "mrad": 0.18 / math.pi},
    "_s": {"s": 1.0, "ms": 1e-3, "us": 1e-6, "µs": 1e-6},
}
UNIT_WORDS = {word for units in _UNITS.values() for word in units}


@dataclass(frozen=True)
class Column:
    """A column to look for. An optional one may be absent, or blank in some rows."""

    name: str
    kind: Literal["number", "text", "time"] = "number"
    aliases: tuple[str, ...] = ()
    required: bool = True
    unique: bool = False
    limits: tuple[float, float] = (-math.inf, math.inf)

    @property
    def units(self) -> dict[str, float]:
        return next((units for ending, units in _UNITS.items() if self.name.endswith(ending)), {})

    @property
    def spellings(self) -> list[str]:
        """Simplified headings that mean this column, the best first."""
        bare = re.sub(f"({'|'.join(_UNITS)})$", "", self.name)
        return [_simplified(name) for name in (self.name, bare, *self.aliases)]


def _simplified(name: str) -> str:
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFC", name).lower())


def name_and_unit(cell: str) -> tuple[str, str]:
    """A heading's simplified name and its unit, from 'East [mm]', 'east (mm)' or 'east_mm'."""
    if match := re.fullmatch(r"(.+?)\s*[\[(](.*)[\])]", cell):
        return _simplified(match[1]), match[2].strip().lower()
    if (match := re.fullmatch(r"(.+)[ _](\S+)", cell)) and match[2].lower() in UNIT_WORDS:
        return _simplified(match[1]), match[2].lower()
    return _simplified(cell), ""


def places_in(row: Sequence[str], columns: Sequence[Column]) -> dict[Column, int]:
    headings = [name_and_unit(cell)[0] for cell in row]
    found = {column: [headings.index(name) for name in column.spellings if name in headings] for column in columns}
    return {column: places[0] for column, places in found.items() if places}
