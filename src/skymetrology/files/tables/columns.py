"""The columns that a reader asks for, and finding them among a table's headings.

A heading is either recognised by its spelling, or chosen by hand under [[tables]] columns in the
campaign file. A remark is what a heading adds in brackets, or what a row below it adds, such as a
unit.
"""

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

# A column of times may be headed by its zone alone, such as MST.
_ZONE_AS_HEADING = re.compile(r"[A-Z]ST|UTC|GMT|GPST")
# A heading's first letter or digit is a letter.
_STARTS_WITH_WORD = re.compile(r"[\W_]*[^\W\d_]")
# A cell with this many characters or more is prose, and is not tried as a heading.
_LONGEST_HEADING = 200
# A heading that the campaign names outranks every heading that is merely recognised.
_RANK_BY_HAND = (-1,)


@dataclass(frozen=True)
class Column:
    """A column that a reader looks for.

    Attributes:
        name: The usual heading. Its ending, such as "_m", is the unit that values are converted to.
        kind: What its cells hold. A "time part" is a date, an hour or the like, which is joined
            with the other parts into one time.
        aliases: Other headings that mean this column, the best first. One that ends in * stands
            for any heading that starts so and states a known unit.
        required: If false, the column may be absent, or blank in some rows.
        unique: If true, no value may stand in two rows.
        limits: The lowest and highest possible value, in the column's unit.
        hint: A regular expression. If the column is absent, the user is warned of each unused
            heading that matches it.
        datums: For a height, what it may count from, the best first. "" means not stated.
        partner: The name of a column without which this one means nothing, and is not read.
    """

    name: str
    kind: Literal["number", "text", "time", "time part"] = "number"
    aliases: tuple[str, ...] = ()
    required: bool = True
    unique: bool = False
    limits: tuple[float, float] = (-math.inf, math.inf)
    hint: str = ""
    datums: tuple[str, ...] = ()
    partner: str = ""

    @cached_property
    def ending(self) -> str:
        """The end of the name that gives the unit, such as "_m". It is empty if there is none."""
        return next((ending for ending in UNITS if self.name.endswith(ending)), "")

    @cached_property
    def units(self) -> Mapping[str, tuple[str, float]]:
        """The units that a file may use, by `unit_key`: each one's name and conversion factor."""
        return UNITS.get(self.ending, SHARES if self.kind == "number" else {})

    @cached_property
    def spellings(self) -> list[str]:
        """The simplified headings that mean this column, the best first."""
        names = self.name, self.name.removesuffix(self.ending), *self.aliases
        return [simplified(name) + ("*" if name.endswith("*") else "") for name in names]


@dataclass(frozen=True)
class Match:
    """A heading that fits a column.

    Attributes:
        index: The heading's position in the header, from 0.
        unit: The `unit_key` of the unit that it states, whether that is known or not.
        rank: How well it fits, lower being better. For a recognised heading, the last number is
            the index of the spelling that fitted.
        stated: A unit or zone that the campaign gives in place of what the heading says.
        rivals: The positions of later headings that fit just as well.
    """

    index: int
    unit: str = ""
    rank: tuple[int, ...] = ()
    stated: str = ""
    rivals: tuple[int, ...] = ()


def stated_unit(notes: Sequence[str], column: Column) -> str:
    """Return the `unit_key` of the first remark on a column that is one of its units.

    If none is, and the column needs a unit, return the first remark's key, for an error to show.
    """
    keys = [key for key in map(unit_key, notes) if key]
    for key in keys:
        if key in column.units:
            return key
    return keys[0] if keys and column.ending else ""


@lru_cache(maxsize=4096)
def _recognise(heading: str, column: Column) -> Match | None:
    """Return how a heading fits a column, or None if it does not. The caller sets the index."""
    datum = datum_in(heading) if column.datums else ""
    if column.datums and datum not in column.datums:
        return None
    names = (
        simplified(BRACKETS.sub("", heading)),
        bare_name(heading, is_time="time" in column.kind, is_height=bool(column.datums)),
    )
    unit_in_brackets = stated_unit(BRACKETS.findall(heading), column)
    is_zone_alone = column.kind == "time" and _ZONE_AS_HEADING.fullmatch(heading)

    for order, spelling in enumerate(column.spellings):
        for name in names:
            if spelling.endswith("*"):
                suffix = ""
                fits = name.startswith(spelling[:-1]) and unit_in_brackets in column.units
            else:
                suffix = name.removeprefix(spelling)
                fits = name.startswith(spelling) and (not suffix or suffix in column.units)
            if not (fits or is_zone_alone):
                continue
            # The first spelling is the column's full name, which ends in its unit.
            unit_in_spelling = unit_key(column.ending) if order == 0 else ""
            unit = unit_in_brackets or suffix or unit_in_spelling
            has_unknown_unit = bool(unit) and unit not in column.units
            datum_order = (*column.datums, "").index(datum)
            lacks_zone = column.kind == "time" and not zone_in(heading)
            # A known unit counts most, then the better datum, a stated zone, and the spelling.
            return Match(0, unit, rank=(has_unknown_unit, datum_order, lacks_zone, order))
    return None


def by_hand(row: Sequence[str], column: Column, wanted: str | int) -> Match | None:
    """Find the heading that the user chose for a column, or return None if the row lacks it.

    ``wanted`` is a heading, or a column's number from 1. Either may be followed by a unit or a
    zone in brackets, as in "Height [ft]".
    """
    headings = [simplified(cell) for cell in row]
    text = str(wanted)
    # The brackets may be part of the heading, so the whole text is tried first.
    name_and_brackets = re.findall(r"^(.+?)\s*\[([^\[]*)\]$", text)
    for name, stated in [(text, ""), *name_and_brackets]:
        if isinstance(wanted, str) and simplified(name) in headings:
            index = headings.index(simplified(name))
        elif name.isdecimal() and 0 < int(name) <= len(row):
            index = int(name) - 1
        else:
            continue
        unit = stated_unit([stated], column) or _unit_in_heading(row[index], column)
        return Match(index, unit, _RANK_BY_HAND, stated)
    return None


def _unit_in_heading(heading: str, column: Column) -> str:
    """Return the `unit_key` of a unit in a heading's brackets or at its end, as in "foo_mm".

    The rest of the heading need not be a spelling of the column.
    """
    # Each space, _ or / starts a tail, so "dni_w/m2" has the tails "w/m2" and "m2".
    tails = re.findall(r"(?=[ _/](.+))", heading)
    units_at_end = [key for key in map(unit_key, tails) if key in column.units]
    return stated_unit([*BRACKETS.findall(heading), *units_at_end], column)


def matches_in(
    row: Sequence[str],
    columns: Sequence[Column],
    given: Mapping[str, str | int],
    last_resort: Collection[int] = (),
) -> dict[Column, Match]:
    """Return the best heading in ``row`` for each column that has one. No heading serves two.

    ``given`` holds the headings that the user chose, by column name. The headings at the indices
    ``last_resort`` are taken only where no other fits.
    """
    candidates = _candidates(row, columns, given, last_resort)
    found: dict[Column, Match] = {}
    for column, match in candidates:
        is_taken = any(match.index == other.index for other in found.values())
        if column in found or is_taken:
            continue
        rivals = tuple(
            other.index
            for other_column, other in candidates
            if other_column is column and other.rank == match.rank and other.index > match.index
        )
        found[column] = replace(match, rivals=rivals)

    # A column whose partner is absent gives up its heading, which may then serve another.
    valid_partners = {"", *(column.name for column in found)}
    if any(column.partner not in valid_partners for column in found):
        remaining = [column for column in columns if column.partner in valid_partners]
        return matches_in(row, remaining, given, last_resort)
    return {column: found[column] for column in columns if column in found}


def _candidates(
    row: Sequence[str],
    columns: Sequence[Column],
    given: Mapping[str, str | int],
    last_resort: Collection[int],
) -> list[tuple[Column, Match]]:
    """Return every pair of a column and a heading that fits it, the best first."""
    candidates = []
    for column in columns:
        match = by_hand(row, column, given[column.name]) if column.name in given else None
        if match:
            candidates.append((column, match))

    for index, cell in enumerate(row):
        if not _STARTS_WITH_WORD.match(cell) or len(cell) >= _LONGEST_HEADING:
            continue
        for column in columns:
            match = None if column.name in given else _recognise(cell, column)
            if match:
                rank = (index in last_resort, *match.rank)
                candidates.append((column, replace(match, index=index, rank=rank)))
    return sorted(candidates, key=lambda candidate: candidate[1].rank)
