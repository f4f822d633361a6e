"""The columns that a reader asks for, and finding them among a table's headings."""

import math
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Literal

from skymetrology.files.tables.headings import (
    BRACKETS,
    SHARES,
    UNITS,
    bare_name,
    datum_in,
    simplified,
    unit_key,
    zone_in,
)

_CLOCK_HEADING = re.compile(r"[A-Z]ST|UTC|GMT|GPST")  # a time may be headed by its zone alone


@dataclass(frozen=True)
class Column:
    """A column to look for. An optional one may be absent, or blank in some rows."""

    name: str
    kind: Literal["number", "text", "time", "time part"] = "number"
    aliases: tuple[
        str, ...
    ] = ()  # one that ends in * stands for any heading that starts so and states its unit
    required: bool = True
    unique: bool = False
    limits: tuple[float, float] = (-math.inf, math.inf)
    hint: str = (
        ""  # if the column is absent, an unused heading that holds this pattern is warned of
    )
    datums: tuple[
        str, ...
    ] = ()  # of a height: what it may be measured from, the best first; "" is unstated
    partner: str = ""  # a column without which this one means nothing

    @cached_property
    def ending(self) -> str:
        return next((ending for ending in UNITS if self.name.endswith(ending)), "")

    @cached_property
    def units(self) -> Mapping[str, tuple[str, float]]:
        """By `unit_key`: each unit's usual name, and its factor to the column's own."""
        return UNITS.get(self.ending, SHARES if self.kind == "number" else {})

    @cached_property
    def spellings(self) -> list[str]:
        """Simplified headings that mean this column, the best first."""
        names = self.name, self.name.removesuffix(self.ending), *self.aliases
        return [simplified(name) + "*" * name.endswith("*") for name in names]


@dataclass(frozen=True)
class Match:
    """Where a column is, and what its heading states."""

    place: int
    unit: str = ""  # a `unit_key`, known or not
    rank: tuple[int, ...] = ()  # the lowest fits best
    stated: str = ""  # by hand, in place of what the heading says
    rivals: tuple[int, ...] = ()  # other places that fit as well


def stated_unit(notes: Sequence[str], column: Column) -> str:
    """Of several remarks on a column, the one that is a unit. Failing that the first, for the error to show."""
    keys = [key for note in notes if (key := unit_key(note))]
    return next(
        (key for key in keys if key in column.units), keys[0] if keys and column.ending else ""
    )


@lru_cache(maxsize=4096)
def _match(heading: str, column: Column) -> Match | None:
    datum = datum_in(heading) if column.datums else ""
    names = (
        simplified(BRACKETS.sub("", heading)),
        bare_name(heading, "time" in column.kind, bool(column.datums)),
    )
    in_brackets = stated_unit(BRACKETS.findall(heading), column)
    for order, spelling in enumerate(column.spellings):
        for name in names if datum in (column.datums or ("",)) else ():
            rest = name.removeprefix(spelling)
            if spelling.endswith("*"):
                fits, rest = name.startswith(spelling[:-1]) and in_brackets in column.units, ""
            else:
                fits = name.startswith(spelling) and (not rest or rest in column.units)
            if fits or (column.kind == "time" and _CLOCK_HEADING.fullmatch(heading)):
                unit = in_brackets or rest or unit_key(column.ending) * (order == 0)
                is_unknown = bool(unit) and unit not in column.units
                is_unzoned = column.kind == "time" and not zone_in(heading)
                return Match(
                    0, unit, (is_unknown, (*column.datums, "").index(datum), is_unzoned, order)
                )
    return None


def by_hand(row: Sequence[str], column: Column, wanted: str | int) -> Match | None:
    """``wanted`` is a heading or a number from 1, either perhaps followed by a unit or zone in brackets."""
    headings, text = [simplified(cell) for cell in row], str(wanted)
    for name, stated in ((text, ""), *re.findall(r"^(.+?)\s*\[([^\[]*)\]$", text)):
        if isinstance(wanted, str) and simplified(name) in headings:
            place = headings.index(simplified(name))
        elif name.isdecimal() and 0 < int(name) <= len(row):
            place = int(name) - 1
        else:
            continue
        endings = [
            key
            for key in map(unit_key, re.findall(r"(?=[ _/](.+))", row[place]))
            if key in column.units
        ]
        unit = stated_unit([stated], column) or stated_unit(
            [*BRACKETS.findall(row[place]), *endings], column
        )
        return Match(place, unit, (-1,), stated)
    return None


def matches_in(
    row: Sequence[str],
    columns: Sequence[Column],
    given: Mapping[str, str | int],
    shunned: Collection[int] = (),
) -> dict[Column, Match]:
    """Each column's best heading; no heading serves two. ``shunned`` places are taken only for want of others."""
    offers = [(one, by_hand(row, one, given[one.name])) for one in columns if one.name in given]
    for place, cell in enumerate(row):
        if re.match(r"[\W_]*[^\W\d_]", cell) and len(cell) < 200:
            for column in columns:
                if column.name not in given and (match := _match(cell, column)):
                    offers.append(
                        (column, replace(match, place=place, rank=(place in shunned, *match.rank)))
                    )
    ranked = sorted(
        ((one, match) for one, match in offers if match), key=lambda offer: offer[1].rank
    )
    found: dict[Column, Match] = {}
    for column, match in ranked:
        if column not in found and all(match.place != other.place for other in found.values()):
            alike = [
                other.place for one, other in ranked if one is column and other.rank == match.rank
            ]
            found[column] = replace(
                match, rivals=tuple(place for place in alike if place > match.place)
            )
    names = {"", *(column.name for column in found)}
    if any(column.partner not in names for column in found):
        return matches_in(
            row, [column for column in columns if column.partner in names], given, shunned
        )
    return {column: found[column] for column in columns if column in found}
