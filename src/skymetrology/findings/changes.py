"""What got better or worse between two measurements of the same mirrors."""

from datetime import datetime

from skymetrology.findings.base import Findings, Number


class Overall(Findings):
    """A figure of all mirrors that were measured both times."""

    figure: str
    unit: str
    before: Number
    after: Number
    uncertainty: Number  # of the change; NaN if the results do not tell


class Tally(Findings):
    """How many objects changed in one figure by more than the two measurements may differ."""

    figure: str
    subject: str  # "collector", "module", "panel" and so on
    better: int
    worse: int
    unchanged: int


class Changes(Findings):
    """The comparison of two measurements: for the whole field, and object by object."""

    before_time: datetime | None
    after_time: datetime | None
    mirrors: int  # that were measured both times
    overall: list[Overall]  # the first is the one that the map shows
    tallies: list[Tally]


class WithChanges(Findings):
    """The changes in a comparison's summary.

    There are none if a measurement is compared with a truth, the known faults of a simulated plant.
    """

    changes: Changes | None = None
