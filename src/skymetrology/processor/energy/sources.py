"""Read the results that `energy` is given, and join them where each covers a part of the plant.

A *shape* result holds a trough's intercept, which is the share of the reflected light that hits the
tube. A *soiling* result holds the mirrors' cleanliness. A *heliostat* result holds slopes and
pointing from one flight, and a *tracking* result the heliostats' fitted mounts.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from skymetrology.checks import Check, record
from skymetrology.errors import InputError, counted, listing
from skymetrology.files.results import read_result, summary_of
from skymetrology.files.results.stack import is_map
from skymetrology.files.results.verdicts import inherited_checks
from skymetrology.findings.older_troughs import with_acceptance
from skymetrology.numeric import Array

Kind = Literal["shape", "soiling", "heliostat", "tracking"]
# For each method: the kind of its result, and the variable that is NaN for an unmeasured mirror.
KINDS: dict[str, tuple[Kind, str]] = {
    "trough-shape": ("shape", "intercept"),
    "point-cloud": ("shape", "intercept"),
    "soiling": ("soiling", "cleanliness_mean"),
    "heliostat": ("heliostat", "tracking_offset"),
    "tracking": ("tracking", "error_before"),
}
# A result without a time counts as older than all others.
UNDATED = datetime.min.replace(tzinfo=UTC)


@dataclass(frozen=True)
class Source:
    """One result that `energy` is given, without its maps. A mirror is a module or a heliostat."""

    name: str  # for messages
    kind: Kind
    result: xr.Dataset
    summary: dict[str, Any]
    is_measured: Array  # (mirror,)
    mirror_area: float  # m² of one mirror, without the gaps; NaN for a tracking model

    @property
    def ids(self) -> list[str]:
        """The ids of all its mirrors, measured or not."""
        dimension = "module" if "module" in self.result.dims else "heliostat"
        return [str(name) for name in self.result[dimension].values]

    @property
    def is_of_heliostats(self) -> bool:
        """Whether it is of heliostats, and not of troughs."""
        if self.kind != "soiling":
            return self.kind != "shape"
        if "panel_name" not in self.result:
            return False
        # A heliostat's facets have numbers, and a trough's panels have names.
        return str(self.result["panel_name"].values[0]).isdigit()

    @property
    def time(self) -> datetime:
        """When its photos were taken, as far as it tells."""
        text = self.summary.get("first_photo_time") or self.summary.get("time")
        time = datetime.fromisoformat(text) if text else UNDATED
        return time if time.tzinfo else time.replace(tzinfo=UTC)

    def values(self, name: str, otherwise: Any = np.nan) -> Array:
        """Return a variable of each mirror, or ``otherwise`` for all if the result lacks it."""
        if name in self.result:
            return self.result[name].values
        return np.full(len(self.is_measured), otherwise)


def read_sources(results: Sequence[xr.Dataset | Path]) -> list[Source]:
    """Read the results of one plant, and return them in the order in which they were measured."""
    if not results:
        raise InputError("Name at least one result.")
    sources = [_read_source(given, number) for number, given in enumerate(results, 1)]
    of_heliostats = [source.name for source in sources if source.is_of_heliostats]
    of_troughs = [source.name for source in sources if not source.is_of_heliostats]
    if of_heliostats and of_troughs:
        raise InputError(
            f"{of_heliostats[0]} is of heliostats, and {of_troughs[0]} of troughs. Name the results"
            " of one plant."
        )
    return sorted(sources, key=lambda source: source.time)


def newest_rows(
    sources: Sequence[Source], kind: Kind, figures: Callable[[Source], dict[str, Any]]
) -> pd.DataFrame:
    """Return a table, by id, of the mirrors that the sources of one kind measured.

    ``figures`` gives a source's columns. A mirror that was measured more than once keeps its newest
    row. Without such a source, the table is empty and has no columns.
    """
    of_kind = [source for source in sources if source.kind == kind]
    parts = [
        pd.DataFrame(figures(source), index=source.ids)[source.is_measured] for source in of_kind
    ]
    if not parts:
        return pd.DataFrame()
    rows = pd.concat(parts)
    is_outdated = rows.index.duplicated(keep="last")
    repeated = tuple(dict.fromkeys(rows.index[is_outdated]))
    if repeated:
        order = listing(source.name for source in of_kind)
        message = (
            f"Several results hold {counted(len(repeated), 'mirror')}, such as"
            f" {listing(repeated, 3)}. The newest counts, which is the last of {order} to have"
            " measured it."
        )
        record(Check("mirrors-measured-again", "note", message, repeated))
    return rows[~is_outdated]


def _read_source(given: xr.Dataset | Path, number: int) -> Source:
    """Read one result, refuse one that is of no use, and pass on any doubts that it carries."""
    name = given.as_posix() if isinstance(given, Path) else f"result {number}"
    result = read_result(given) if isinstance(given, Path) else given
    kind, main_variable = KINDS.get(str(result.attrs.get("method")), (None, ""))
    if kind is None or main_variable not in result:
        raise InputError(
            f"{name}: it tells nothing of a plant's yield. Name a result of {listing(KINDS)}."
        )
    is_measured = np.isfinite(result[main_variable].values)
    if not is_measured.any():
        raise InputError(f"{name}: no mirror was measured in it. Leave it out.")
    for check in inherited_checks(result, name):
        record(check)

    # The acceptance is the share of a mirror that sends a ray from each angle onto the tube. It
    # gives the intercept for any sun without the maps, which are dropped below.
    if kind == "shape":
        result = with_acceptance(result, name)
    summary = summary_of(result)
    maps = [key for key, data in result.data_vars.items() if is_map(data)]
    return Source(
        name=name,
        kind=kind,
        result=result.drop_vars(maps),
        summary=summary,
        is_measured=is_measured,
        mirror_area=summary.get("mirror_area_m2") or _area_of_cells(result),
    )


def _area_of_cells(result: xr.Dataset) -> float:
    """Return the m² of the map's cells on a module's panels, or NaN if the result has no map.

    That is the mirror's area to about a per cent, and serves results that do not state it.
    """
    if "panel_of_cell" in result:
        cells = float((result["panel_of_cell"].values >= 0).sum())
    elif "cleanliness" in result and "measured_share" in result:
        # The best measured module's cells, over their share of its mirror, are all its cells.
        shares = result["measured_share"].values
        best = int(np.nanargmax(shares))
        cells = np.isfinite(result["cleanliness"].variable[best].values).sum() / shares[best]
    else:
        return np.nan
    x, y = result["x"].values, result["y"].values
    cell_area = np.ptp(x) / (len(x) - 1) * np.ptp(y) / (len(y) - 1)
    return float(cells * cell_area)
