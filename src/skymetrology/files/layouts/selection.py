"""Which mirrors of a layout a flight measures. It keeps clear of the others all the same."""

from collections.abc import Sequence
from fnmatch import fnmatchcase

import numpy as np

from skymetrology.errors import InputError, listing
from skymetrology.files.campaign import FlightCampaign
from skymetrology.files.layouts.table import ID_ALIASES
from skymetrology.files.tables import Column, read_table
from skymetrology.numeric import Array


def selected(campaign: FlightCampaign, ids: Sequence[str]) -> Array:
    """Indices into the layout's ``ids``, in rising order."""
    if not (flight := campaign.flight):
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
    """An entry is an id or, failing that, a pattern."""
    known = set(ids)
    found = {entry: [entry] if entry in known else _like(entry, ids) for entry in entries}
    if unknown := [entry for entry, names in found.items() if not names]:
        raise InputError(
            f"{place} names {listing(unknown)}, which the layout lacks. Use its ids:"
            f" {listing(ids)}."
        )
    return {name for names in found.values() for name in names}


def _like(pattern: str, ids: Sequence[str]) -> list[str]:
    """Only * and ? are special. Without them nothing is searched, so a long list of wrong ids is refused at once."""
    return (
        [name for name in ids if fnmatchcase(name, pattern.replace("[", "[[]"))]
        if {"*", "?"} & set(pattern)
        else []
    )
