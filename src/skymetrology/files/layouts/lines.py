"""A plant as one line for each collector, whichever file that came from."""

from dataclasses import dataclass

from skymetrology.files.tables.accounts import Account
from skymetrology.numeric import Array


@dataclass(frozen=True)
class CollectorLines:
    """Each collector's line as the user gave it, in either direction."""

    account: Account
    names: list[str]
    loops: list[str]  # empty where it is not known
    ends: Array  # (collector, end, enu)
    is_above_ground: Array  # (collector,): its ends' heights count from the ground, not the origin
    has_heights: Array  # (collector,): otherwise it lies on the ground
    elevations_deg: Array  # (collector,): as parked; NaN where none is given
