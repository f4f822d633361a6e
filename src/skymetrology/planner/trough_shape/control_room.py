"""What the control room needs to know of a trough flight: which collector is measured when."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from skymetrology.drone.plan import Sortie, sortie_names
from skymetrology.files.layouts.troughs import TroughLayout
from skymetrology.files.output import Columns
from skymetrology.numeric import by_label
from skymetrology.plant.trough import module_angles


def control_room_table(
    layout: TroughLayout, groups: Sequence[str | None], sorties: Sequence[Sortie], is_tracking: bool
) -> Columns:
    """Return a row for each collector in each sortie that measures it.

    A sortie is one flight on one battery. ``groups`` names for each module the stretch of its row
    with which it is measured, or is None where it is not. A parked collector also gets the
    elevation to stand at, which is the mean of its modules'.
    """
    collectors = layout.collectors
    collectors_of = defaultdict(set)
    for group, collector in zip(groups, collectors.of_module.tolist(), strict=True):
        collectors_of[group].add(collector)

    names, flights, numbers = [], [], []
    for name, sortie in zip(sortie_names(len(sorties)), sorties, strict=True):
        measured = sorted({number for group in sortie.groups for number in collectors_of[group]})
        names += [name] * len(measured)
        flights += [sortie] * len(measured)
        numbers += measured

    table: Columns = {
        "collector": [collectors.names[number] for number in numbers],
        "loop": [collectors.loops[number] for number in numbers],
        "sortie": names,
        "take_off": [sortie.take_off for sortie in flights],
        "landing": [sortie.landing.replace(microsecond=0) for sortie in flights],
    }
    if is_tracking:
        return table
    elevations = np.degrees(module_angles(layout.field.object_to_site)[1])
    members = by_label(collectors.of_module)
    means = [round(float(elevations[modules].mean()), 2) for modules in members]
    return {**table, "elevation_deg": [means[number] for number in numbers]}
