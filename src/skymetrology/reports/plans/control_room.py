"""A plan's collectors in few words, for the control room."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import groupby

from skymetrology.drone.plan import FlightPlan
from skymetrology.errors import counted

MOST_RANGES = 4  # that fit a table's row


def collectors_by_sortie(plan: FlightPlan) -> dict[str, str]:
    """Return the collectors that each sortie measures: by name, or by their loops, or as a count."""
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
    for sortie, own in collectors.items():
        count = counted(len(own), "collector")
        by_name = _ranges(own, all_collectors)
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
    ranges: list[str] = []
    for is_named, neighbours in groupby(order, set(names).__contains__):
        row = list(neighbours)
        if is_named:
            ranges += [f"{row[0]} to {row[-1]}"] if len(row) > 2 else row
    return ranges
