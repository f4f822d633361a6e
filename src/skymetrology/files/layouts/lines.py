"""A trough plant as one line for each collector, whichever kind of file the lines came from.

A collector is the row of modules that one drive turns, and its line runs along its rotation axis. A
loop is the few collectors that the same fluid runs through.
"""

from dataclasses import dataclass

from skymetrology.files.tables.accounts import Account
from skymetrology.numeric import Array


@dataclass(frozen=True)
class CollectorLines:
    """Each collector's line as the user gave it, in either direction.

    Attributes:
        account: The record of how the file was read.
        names: Each collector's name.
        loops: Each collector's loop, or "" where it is not known.
        ends: The lines' ends (collector, end, enu), in metres in the site frame.
        is_above_ground: Whether (collector,) the ends' heights count from the ground below them,
            and not from the site's origin.
        has_heights: Whether (collector,) the file gives heights. If not, a line lies on the ground.
        elevations_deg: The elevation (collector,) at which each is parked, or NaN if none is given.
    """

    account: Account
    names: list[str]
    loops: list[str]
    ends: Array
    is_above_ground: Array
    has_heights: Array
    elevations_deg: Array
