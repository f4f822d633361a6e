"""Dividing rows of trough modules into stretches that one photo can hold."""

from dataclasses import dataclass

import numpy as np

from skymetrology.numeric import Array, runs
from skymetrology.plant.frames import UP
from skymetrology.plant.mirror import Field
from skymetrology.plant.trough import module_angles

IN_LINE = 0.3  # metres by which the axes of one row may miss each other


@dataclass(frozen=True)
class Station:
    """Modules end to end, at one angle."""

    name: str
    members: Array
    ids: tuple[str, ...]
    centre: Array
    to_site: Array
    length: float

    @property
    def elevation(self) -> float:
        return float(module_angles(self.to_site)[1])

    @property
    def right(self) -> Array:
        """Level, and to the right of the axis."""
        return np.cross(self.to_site[:, 1], UP)


def stations_of(field: Field, span: float) -> list[Station]:
    """Stretches at most ``span`` long, in the order of flight: across all rows, then one stretch on, and back."""
    module_length = float(field.mirror.size[1])
    angles = np.round(np.degrees(module_angles(field.object_to_site)).T * (2, 10))
    found = []
    for kind, alike in enumerate(runs(np.unique(angles, axis=0, return_inverse=True)[1].ravel())):
        across, along, up = (field.pivots[alike] @ field.object_to_site[alike[0]]).T
        order = np.argsort(across)
        row = np.empty(len(alike), int)
        row[order] = np.cumsum(np.diff(across[order], prepend=across.min()) > IN_LINE)
        for members in runs(row):
            members = members[np.argsort(along[members])]
            while len(members):
                fits = along[members] - along[members[0]] <= max(span - module_length, 0)
                count = int(np.cumprod(fits & (np.abs(up[members] - up[members[0]]) < 10 * IN_LINE)).sum())
                lane = (
                    int((along[members[0]] - along.min() + 1) // (max(1, span // module_length) * module_length))
                    if np.isfinite(span)
                    else 0
                )
                place = (kind, lane, across[members[0]] * (-1) ** lane)
                found.append((place, alike[members[:count]], float(np.ptp(along[members[:count]])) + module_length))
                members = members[count:]
    return [
        Station(
            f"P{n:02}",
            own,
            tuple(field.ids[i] for i in own),
            field.pivots[own].mean(0),
            field.object_to_site[own[0]],
            size,
        )
        for n, (_, own, size) in enumerate(sorted(found, key=lambda entry: entry[0]), 1)
    ]
