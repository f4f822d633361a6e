"""A plan's collectors in few words, for the control room.

A collector is the trough modules on one drive, and a loop is the collectors that the oil passes in
turn. A sortie is one flight on one battery.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import groupby

from skymetrology.drone.plan import FlightPlan
from skymetrology.errors import counted

# So many names or ranges of names fit a table's row.
MOST_RANGES = 4


def collectors_by_sortie(plan: FlightPlan) -> dict[str, str]:
    """Return by each sortie's name which collectors it measures, in as few words as will do.

    They are named if that is short. Else their loops are, or they are only counted.
    """
    table, modules = plan.tables["control-room.csv"], plan.tables["modules.csv"]
    all_collectors = list(dict.fromkeys(modules["collector"]))
    all_loops = list(dict.fromkeys(modules.get("loop", ())))
    collectors = defaultdict(list)
    loops = defaultdict(list)
    for sortie, collector, loop in zip(
        table["sortie"], table["collector"], table["loop"], strict=True
    ):
        collectors[sortie].append(collector)
        loops[sortie].append(loop)

    texts = {}
    for sortie, measured in collectors.items():
        count = counted(len(measured), "collector")
        by_name = _ranges(measured, all_collectors)
        by_loop = _ranges(loops[sortie], all_loops) if all(loops[sortie]) else []
        if len(by_name) <= MOST_RANGES:
            texts[sortie] = f"{count}: {', '.join(by_name)}"
        elif 0 < len(by_loop) <= MOST_RANGES:
            texts[sortie] = f"{count} in loops {', '.join(by_loop)}"
        else:
            texts[sortie] = f"{count}, listed in control-room.csv"
    return texts


def _ranges(names: Iterable[str], order: Sequence[str]) -> list[str]:
    """Return the names in the layout's order, with three or more in a row as "first to last"."""
    named = set(names)
    ranges: list[str] = []
    for is_named, neighbours in groupby(order, lambda name: name in named):
        row = list(neighbours)
        if is_named:
            ranges += [f"{row[0]} to {row[-1]}"] if len(row) > 2 else row
    return ranges
