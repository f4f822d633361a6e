"""Which mirrors of a layout a flight measures. The drone must still keep clear of the others."""

from collections.abc import Sequence
from fnmatch import fnmatchcase

import numpy as np

from skymetrology.errors import InputError, listing
from skymetrology.files.campaign import FlightCampaign
from skymetrology.files.layouts.table import ID_ALIASES
from skymetrology.files.tables import Column, read_table
from skymetrology.numeric import Array


def selected(campaign: FlightCampaign, ids: Sequence[str]) -> Array:
    """Return the indices into the layout's ``ids`` of the mirrors to measure, in rising order.

    These are the mirrors under [flight] measure and measure_table, or all if neither is given,
    without those under [flight] skip.
    """
    flight = campaign.flight
    if not flight:
        return np.arange(len(ids))
    wanted = matching(flight.measure, ids, f"{campaign.path}: [flight] measure")
    if flight.measure_table:
        listed = read_table(flight.measure_table, [Column("id", "text", ID_ALIASES)])["id"]
        wanted |= matching(listed.tolist(), ids, f"{flight.measure_table}: the id column")
    elif not flight.measure:
        wanted = set(ids)
    wanted -= matching(flight.skip, ids, f"{campaign.path}: [flight] skip")
    if not wanted:
        raise InputError(
            f"{campaign.path}: no mirror is left to measure. Shorten [flight] skip, or measure"
            " more."
        )
    return np.flatnonzero([name in wanted for name in ids])


def matching(entries: Sequence[str], ids: Sequence[str], place: str) -> set[str]:
    """Return the ids that ``entries`` name, and refuse an entry that names none.

    An entry is an id or, failing that, a pattern such as "A-*". ``place`` names the file and the
    key that the entries come from, and starts the error's message.
    """
    known = set(ids)
    found = {entry: [entry] if entry in known else _ids_like(entry, ids) for entry in entries}
    unknown = [entry for entry, names in found.items() if not names]
    if unknown:
        raise InputError(
            f"{place} names {listing(unknown)}, which the layout lacks. "
            f"Use its ids: {listing(ids)}."
        )
    return {name for names in found.values() for name in names}


def _ids_like(pattern: str, ids: Sequence[str]) -> list[str]:
    """Return the ids that fit a pattern in which * stands for any text and ? for one character."""
    if "*" not in pattern and "?" not in pattern:
        return []  # without a search, so that a long list of wrong ids is refused at once
    with_literal_brackets = pattern.replace("[", "[[]")
    return [name for name in ids if fnmatchcase(name, with_literal_brackets)]
