"""The rows of a drive log, as a plant's control system exports them: long or wide."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from skymetrology.errors import counted, listing
from skymetrology.files.tables import Column, Table, read_table
from skymetrology.files.tables.headings import BRACKETS
from skymetrology.numeric import Array, by_label

_ANGLE_LIMITS = (-360.0, 450.0)  # leave room for any zero
_TIME = Column("time", "time", ("timestamp", "datetime", "date"))
_COLLECTOR = Column(
    "collector", "text", ("sca", "drive", "tag", "tagname", "name", "id"), required=False
)
_ANGLE = Column(
    "elevation_deg",
    aliases=("angle", "position", "tracking angle", "drive angle", "actual angle", "tilt", "value"),
    required=False,
    limits=_ANGLE_LIMITS,
    partner="collector",
)
_ANGLE_WORDS = {"angle", "ang", "elevation", "elev", "position", "pos", "tilt", "winkel", "angulo"}
_SET_POINT_WORDS = {"set", "setpoint", "sp", "target", "sun", "calc", "calculated", "soll"}
Words = tuple[str, ...]


@dataclass(frozen=True)
class LoggedAngles:
    """One collector's rows, in the log's own clock, zero and sense."""

    times: Array  # seconds since 1970, rising
    degrees: Array


def read_drive_log(
    path: Path, collectors: Sequence[str], timezone: str | None
) -> tuple[dict[int, LoggedAngles], Table]:
    """Return the rows of each collector that the log names, by its number, and the table.

    A long table has a column of collectors and one of angles. A wide table has a column for each
    collector. In both, a name may be part of a longer tag, such as 'SF/A-01/Angle'.
    """
    names = _Names(collectors)

    def wide_columns(headings: Sequence[str]) -> dict[int, Column]:
        return {
            headings.index(tag): Column(
                _wide_name(collectors[number]), required=False, limits=_ANGLE_LIMITS
            )
            for number, tag in names.tags_of_angles(headings).items()
        }

    table = read_table(path, (_TIME, _COLLECTOR, _ANGLE), timezone, further=wide_columns)
    seconds = np.array([time.timestamp() for time in table["time"]])
    if _ANGLE.name in table:
        columns = _long(table, seconds, names)
    else:
        present = (number for number, name in enumerate(collectors) if _wide_name(name) in table)
        columns = {number: (seconds, table[_wide_name(collectors[number])]) for number in present}
    logged = {
        number: _in_order(table, collectors[number], *rows) for number, rows in columns.items()
    }
    logged = {number: rows for number, rows in logged.items() if len(rows.times) > 1}
    if not logged:
        raise table.error(
            "it gives no angles over time for any collector of the layout"
            f" ({listing(collectors, 4)}). Give the columns time, collector and elevation_deg, or"
            " time and a column for each collector, with the names that the layout has in its"
            " column collector."
        )
    return logged, table


def _wide_name(collector: str) -> str:
    return f"{collector} elevation_deg"


def _long(table: Table, seconds: Array, names: "_Names") -> dict[int, tuple[Array, Array]]:
    tags, of_row = np.unique([str(tag or "") for tag in table["collector"]], return_inverse=True)
    rows_of = dict(zip(tags.tolist(), by_label(of_row), strict=True))
    chosen = names.tags_of_angles(list(rows_of))
    if others := sorted(rows_of.keys() - chosen.values()):
        table.account.warn(
            f"the rows of {counted(len(others), 'name')} were not used, since they are not the"
            f" angles of the layout's collectors: {listing(map(repr, others), 4)}.",
            code="drive-log-names",
        )
    angles = table[_ANGLE.name]
    return {number: (seconds[rows_of[tag]], angles[rows_of[tag]]) for number, tag in chosen.items()}


def _in_order(table: Table, collector: str, seconds: Array, degrees: Array) -> LoggedAngles:
    """Sort one collector's rows by time, without blank and repeated ones."""
    is_given = np.isfinite(degrees)
    seconds, degrees = seconds[is_given], degrees[is_given]
    times, first, of_row = np.unique(seconds, return_index=True, return_inverse=True)
    if (np.abs(degrees - degrees[first][of_row]) > 1).any():
        raise table.error(
            f"{collector} has angles that differ by over 1° at one time. Export one angle for each "
            "collector, and its times with their seconds and their offset from UTC."
        )
    return LoggedAngles(times, degrees[first])


class _Names:
    """Finds the layout's collectors in the tags of a control system."""

    def __init__(self, collectors: Sequence[str]) -> None:
        self._exact = {name: number for number, name in enumerate(collectors)}
        self._by_words: dict[Words, list[int]] = {}
        for number, name in enumerate(collectors):
            self._by_words.setdefault(_words(name), []).append(number)

    def tags_of_angles(self, tags: Sequence[str]) -> dict[int, str]:
        """Return for each collector the one tag that is likeliest to be its angle.

        A collector is left out if two tags are equally likely.
        """
        ranked: dict[int, list[tuple[int, str]]] = {}
        for tag in tags:
            number = self._collector_in(tag)
            if number is not None:
                words = set(_words(tag))
                rank = bool(words & _SET_POINT_WORDS) - 2 * bool(words & _ANGLE_WORDS)
                ranked.setdefault(number, []).append((rank, tag))
        chosen = {}
        for number, candidates in ranked.items():
            best_rank = min(candidates)[0]
            best = [tag for rank, tag in candidates if rank == best_rank]
            if len(best) == 1:
                chosen[number] = best[0]
        return chosen

    def _collector_in(self, tag: str) -> int | None:
        """Return the collector with the longest name that stands in a tag, if there is only one."""
        if tag in self._exact:
            return self._exact[tag]
        words = _words(BRACKETS.sub("", tag))
        for count in range(len(words), 0, -1):
            parts = {words[start : start + count] for start in range(len(words) - count + 1)}
            found = [number for part in parts for number in self._by_words.get(part, ())]
            if found:
                return found[0] if len(found) == 1 else None
        return None


def _words(text: str) -> Words:
    """Split a name into runs of letters and numbers, so that 'SCA_01' and 'sca 1' are the same."""
    runs = re.findall(r"\d+|[^\W\d_]+", text.casefold())
    return tuple(run.lstrip("0") or "0" for run in runs)
