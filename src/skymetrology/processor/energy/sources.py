"""The results that `energy` is given, and joining them where each covers a part of the plant."""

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
KINDS: dict[
    str, tuple[Kind, str]
] = {  # by method: its kind, and the variable that is NaN where it measured nothing
    "trough-shape": ("shape", "intercept"),
    "point-cloud": ("shape", "intercept"),
    "soiling": ("soiling", "cleanliness_mean"),
    "heliostat": ("heliostat", "tracking_offset"),
    "tracking": ("tracking", "error_before"),
}
UNDATED = datetime.min.replace(tzinfo=UTC)


@dataclass(frozen=True)
class Source:
    """One result, without its maps."""

    name: str
    kind: Kind
    result: xr.Dataset
    summary: dict[str, Any]
    is_measured: Array  # (mirror,)
    mirror_area: float  # m² of one mirror, without the gaps; NaN for a tracking model

    @property
    def ids(self) -> list[str]:
        dimension = "module" if "module" in self.result.dims else "heliostat"
        return [str(name) for name in self.result[dimension].values]

    @property
    def is_of_heliostats(self) -> bool:
        if self.kind == "soiling":  # a heliostat's facets have numbers, and a trough's panels names
            return (
                "panel_name" in self.result and str(self.result["panel_name"].values[0]).isdigit()
            )
        return self.kind != "shape"

    @property
    def time(self) -> datetime:
        """When its photos were taken, as far as it tells."""
        text = self.summary.get("first_photo_time") or self.summary.get("time")
        time = datetime.fromisoformat(text) if text else UNDATED
        return time if time.tzinfo else time.replace(tzinfo=UTC)

    def values(self, name: str, otherwise: Any = np.nan) -> Array:
        """Return a variable of each mirror, or ``otherwise`` for all if the result lacks it."""
        return (
            self.result[name].values
            if name in self.result
            else np.full(len(self.is_measured), otherwise)
        )


def read_sources(results: Sequence[xr.Dataset | Path]) -> list[Source]:
    """Read the results of one plant, and return them in the order in which they were measured."""
    if not results:
        raise InputError("Name at least one result.")
    sources = [_read(given, number) for number, given in enumerate(results, 1)]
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
    if repeated := tuple(dict.fromkeys(rows.index[is_outdated])):
        order = listing(source.name for source in of_kind)
        message = (
            f"Several results hold {counted(len(repeated), 'mirror')}, such as"
            f" {listing(repeated, 3)}. The newest counts, which is the last of {order} to have"
            " measured it."
        )
        record(Check("mirrors-measured-again", "note", message, repeated))
    return rows[~is_outdated]


def _read(given: xr.Dataset | Path, number: int) -> Source:
    name = given.as_posix() if isinstance(given, Path) else f"result {number}"
    result = read_result(given) if isinstance(given, Path) else given
    kind, telling = KINDS.get(str(result.attrs.get("method")), (None, ""))
    if kind is None or telling not in result:
        raise InputError(
            f"{name}: it tells nothing of a plant's yield. Name a result of {listing(KINDS)}."
        )
    is_measured = np.isfinite(result[telling].values)
    if not is_measured.any():
        raise InputError(f"{name}: no mirror was measured in it. Leave it out.")
    for check in inherited_checks(result, name):
        record(check)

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
    """Return the area of the cells on a module's panels, which is its mirror's to about a per cent."""
    if "panel_of_cell" in result:
        cells = float((result["panel_of_cell"].values >= 0).sum())
    elif "cleanliness" in result and "measured_share" in result:
        shares = result["measured_share"].values
        best = int(np.nanargmax(shares))
        cells = np.isfinite(result["cleanliness"].variable[best].values).sum() / shares[best]
    else:
        return np.nan
    x, y = result["x"].values, result["y"].values
    cell_area = np.ptp(x) / (len(x) - 1) * np.ptp(y) / (len(y) - 1)
    return float(cells * cell_area)
