"""Reading a drive log, which is a control system's export of each collector's angle over time.

A collector is the row of trough modules that one drive turns. The control system names each signal
by a tag, such as "SF/A-01/Angle", of which the collector's name in the layout is only a part.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from skymetrology.errors import counted, listing
from skymetrology.files.tables import Column, Table, read_table
from skymetrology.files.tables.headings import BRACKETS
from skymetrology.numeric import Array, by_label

# Logs differ in the angle that they read when a collector faces up, so these limits are wide.
_ANGLE_LIMITS = (-360.0, 450.0)
# Two angles of one collector at the same time may differ by this many degrees.
_SAME_ANGLE_DEG = 1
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
# The first words mark a tag as an angle. The second mark it as a set point, which is the angle that
# the drive is told to take, and not the one that it has.
_ANGLE_WORDS = {"angle", "ang", "elevation", "elev", "position", "pos", "tilt", "winkel", "angulo"}
_SET_POINT_WORDS = {"set", "setpoint", "sp", "target", "sun", "calc", "calculated", "soll"}
Words = tuple[str, ...]


@dataclass(frozen=True)
class LoggedAngles:
    """One collector's rows, as the log counts them.

    Attributes:
        times: The rising times (row,) by the log's clock, in seconds since 1970.
        degrees: The angles (row,), in the log's convention.
    """

    times: Array
    degrees: Array


def read_drive_log(
    path: Path, collectors: Sequence[str], timezone: str | None
) -> tuple[dict[int, LoggedAngles], Table]:
    """Return the rows of each collector in the log, by its index in ``collectors``, and the table.

    A long table has a column of collectors and one of angles. A wide table has a column for each
    collector. A collector with fewer than two rows is left out.
    """
    finder = _TagFinder(collectors)
    wide_names = [f"{collector} elevation_deg" for collector in collectors]

    def wide_columns(headings: Sequence[str]) -> dict[int, Column]:
        return {
            headings.index(tag): Column(wide_names[number], required=False, limits=_ANGLE_LIMITS)
            for number, tag in finder.tags_of_angles(headings).items()
        }

    table = read_table(path, (_TIME, _COLLECTOR, _ANGLE), timezone, further=wide_columns)
    seconds = np.array([time.timestamp() for time in table["time"]])
    if _ANGLE.name in table:
        series = _split_long_table(table, seconds, finder)
    else:
        series = {
            number: (seconds, table[name])
            for number, name in enumerate(wide_names)
            if name in table
        }

    logged = {}
    for number, (times, degrees) in series.items():
        rows = _in_order(table, collectors[number], times, degrees)
        if len(rows.times) > 1:
            logged[number] = rows
    if not logged:
        raise table.error(
            "it gives no angles over time for any collector of the layout"
            f" ({listing(collectors, 4)}). Give the columns time, collector and elevation_deg, or"
            " time and a column for each collector, with the names that the layout has in its"
            " column collector."
        )
    return logged, table


def _split_long_table(
    table: Table, seconds: Array, finder: "_TagFinder"
) -> dict[int, tuple[Array, Array]]:
    """Return each collector's times and angles by its index, and warn of tags that fit none."""
    row_tags = [str(tag or "") for tag in table["collector"]]
    tags, tag_of_row = np.unique(row_tags, return_inverse=True)
    rows_by_tag = dict(zip(tags.tolist(), by_label(tag_of_row), strict=True))
    chosen = finder.tags_of_angles(list(rows_by_tag))
    others = sorted(rows_by_tag.keys() - chosen.values())
    if others:
        table.account.warn(
            f"the rows of {counted(len(others), 'name')} were not used, since they are not the"
            f" angles of the layout's collectors: {listing(map(repr, others), 4)}.",
            code="drive-log-names",
        )
    angles = table[_ANGLE.name]
    return {
        number: (seconds[rows_by_tag[tag]], angles[rows_by_tag[tag]])
        for number, tag in chosen.items()
    }


def _in_order(table: Table, collector: str, seconds: Array, degrees: Array) -> LoggedAngles:
    """Sort one collector's rows by time, and drop the blank and the repeated ones."""
    is_given = np.isfinite(degrees)
    seconds, degrees = seconds[is_given], degrees[is_given]
    times, first_rows, time_of_row = np.unique(seconds, return_index=True, return_inverse=True)
    angles = degrees[first_rows]
    if (np.abs(degrees - angles[time_of_row]) > _SAME_ANGLE_DEG).any():
        raise table.error(
            f"{collector} has angles that differ by over {_SAME_ANGLE_DEG}° at one time. Export "
            "one angle for each collector, and its times with their seconds and their offset from "
            "UTC."
        )
    return LoggedAngles(times, angles)


class _TagFinder:
    """A search for the layout's collectors among the tags of a control system."""

    def __init__(self, collectors: Sequence[str]) -> None:
        self._exact = {name: number for number, name in enumerate(collectors)}
        self._by_words: dict[Words, list[int]] = {}
        for number, name in enumerate(collectors):
            self._by_words.setdefault(_words(name), []).append(number)

    def tags_of_angles(self, tags: Sequence[str]) -> dict[int, str]:
        """Return, by each collector's index, the one tag that is likeliest to be its angle.

        A collector is left out if two tags are equally likely.
        """
        ranked: dict[int, list[tuple[tuple[bool, bool], str]]] = {}
        for tag in tags:
            number = self._collector_in(tag)
            if number is not None:
                ranked.setdefault(number, []).append((_rank(tag), tag))
        chosen = {}
        for number, candidates in ranked.items():
            best_rank = min(rank for rank, _ in candidates)
            best = [tag for rank, tag in candidates if rank == best_rank]
            if len(best) == 1:
                chosen[number] = best[0]
        return chosen

    def _collector_in(self, tag: str) -> int | None:
        """Return the index of the collector whose name is the longest run of words in a tag.

        Return None if the tag holds no collector's name, or several that are equally long.
        """
        if tag in self._exact:
            return self._exact[tag]
        words = _words(BRACKETS.sub("", tag))
        for count in range(len(words), 0, -1):
            parts = {words[start : start + count] for start in range(len(words) - count + 1)}
            found = [number for part in parts for number in self._by_words.get(part, ())]
            if found:
                return found[0] if len(found) == 1 else None
        return None


def _rank(tag: str) -> tuple[bool, bool]:
    """Return a key that sorts the tags of angles first, and among those the actual angles."""
    words = set(_words(tag))
    is_angle = bool(words & _ANGLE_WORDS)
    is_set_point = bool(words & _SET_POINT_WORDS)
    return not is_angle, is_set_point


def _words(text: str) -> Words:
    """Split a name into runs of letters and of digits, so that "SCA_01" equals "sca 1"."""
    runs = re.findall(r"\d+|[^\W\d_]+", text.casefold())
    return tuple(run.lstrip("0") or "0" for run in runs)
