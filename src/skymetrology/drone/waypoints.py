"""Mission Planner's `QGC WPL 110` file, in ArduPilot's dialect.

An item is one MAVLink command of the mission. Each row holds, between tabs: the item's number, 1 if
it is the current item, the code of its coordinate frame, its command, its seven parameters, and 1
to continue to the next item by itself. The last three parameters are its place.
"""

from functools import lru_cache

from skymetrology.drone.mavlink import Item, Mission, for_ardupilot, stored_items

_FIELDS = "%d\t%d" + 7 * "\t%.8f"


def waypoints_text(mission: Mission) -> str:
    """Return the text of a mission's `.waypoints` file."""
    items = stored_items(for_ardupilot(mission))
    rows = [f"{number}\t{number == 0:d}\t{_fields(item)}\t1\n" for number, item in enumerate(items)]
    return "QGC WPL 110\n" + "".join(rows)


@lru_cache  # most items recur with every photo
def _fields(item: Item) -> str:
    """Return an item's frame, command and seven parameters, between tabs."""
    return _FIELDS % (item.frame, item.command, *item.parameters, *item.place)
