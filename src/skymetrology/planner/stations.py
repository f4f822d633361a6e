"""Dividing rows of trough modules into stretches that one photo can hold."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from skymetrology.numeric import Array, by_label
from skymetrology.plant.frames import UP
from skymetrology.plant.mirror import Field
from skymetrology.plant.trough import module_angles

IN_LINE = 0.3  # metres by which the axes of one row may miss each other
LEVEL = (
    3.0  # metres by which the modules in one photo may differ in height, a tenth of a detail pass's
)
ALIKE_DEG = (0.5, 0.1)  # in azimuth and elevation; one pass serves modules that differ by less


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
    """Stretches at most ``span`` long, in the order of flight: along one row, and back along the next.

    A sortie then keeps few collectors from their work.
    """
    module_length, stations = float(field.mirror.size[1]), list[Station]()
    for number, row in enumerate(_rows(field)):
        _, along, up = (field.pivots[row] @ field.object_to_site[row[0]]).T
        stretches, first = [], 0
        while first < len(row):
            fits = along[first:] - along[first] <= max(span - module_length, 0)
            end = first + int(np.cumprod(fits & (np.abs(up[first:] - up[first]) < LEVEL)).sum())
            stretches.append((row[first:end], float(along[end - 1] - along[first]) + module_length))
            first = end
        for own, size in stretches[:: (-1) ** number]:
            ids, centre = tuple(field.ids[index] for index in own), field.pivots[own].mean(0)
            stations.append(
                Station(
                    f"P{len(stations) + 1:02}", own, ids, centre, field.object_to_site[own[0]], size
                )
            )
    return stations


def alike_angles(to_site: Array) -> Array:
    """A number for each module (module, 3, 3), the same for those that one pass can serve."""
    angles = np.round(np.degrees(module_angles(to_site)).T / ALIKE_DEG)
    return np.asarray(np.unique(angles, axis=0, return_inverse=True)[1].ravel())


def _rows(field: Field) -> Iterator[Array]:
    """Modules at one angle on one line: the lines from left to right, and each in the axis's direction."""
    for alike in by_label(alike_angles(field.object_to_site)):
        across, along, _ = (field.pivots[alike] @ field.object_to_site[alike[0]]).T
        order = np.argsort(across)
        for row in np.split(order, np.flatnonzero(np.diff(across[order]) > IN_LINE) + 1):
            yield alike[row[np.argsort(along[row])]]
