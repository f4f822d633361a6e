"""Dividing rows of trough modules into stretches that one photo can hold.

Such a stretch is a `Station`. A pass is one straight flight across the rows. A row's right is the
side to the right of one who looks along its modules' y axis.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from skymetrology.numeric import Array, by_label
from skymetrology.plant.frames import UP
from skymetrology.plant.mirror import Field
from skymetrology.plant.trough import module_angles

# Metres by which the axes of one row may miss each other.
IN_LINE = 0.3
# Metres by which the modules in one photo may differ in height. That is a tenth of the 30 m from
# which a detailed measurement is flown.
LEVEL = 3.0
# Degrees of azimuth and of elevation. One pass serves modules that differ by less.
ALIKE_DEG = (0.5, 0.1)


@dataclass(frozen=True)
class Station:
    """A stretch of a row: modules end to end, at one angle."""

    name: str
    members: Array  # the modules' indices in the field
    ids: tuple[str, ...]
    centre: Array  # (3,): the mean of their pivots, in metres in the site frame
    to_site: Array  # (3, 3): the rotation from a module's frame
    length: float  # metres along the axis

    @property
    def elevation(self) -> float:
        """The optical axis's angle in radians from the horizon on the right. The zenith is π/2."""
        return float(module_angles(self.to_site)[1])

    @property
    def right(self) -> Array:
        """The level direction (3,) to the right of the axis, in the site frame."""
        return np.cross(self.to_site[:, 1], UP)


def stations_of(field: Field, span: float) -> list[Station]:
    """Return the field's rows in stretches at most ``span`` metres long, but of a module at least.

    They come in the order of flight: along one row, and back along the next. A sortie then keeps
    few collectors from their work.
    """
    stations: list[Station] = []
    for number, row in enumerate(_rows(field)):
        stretches = list(_stretches(field, row, span))
        if number % 2:
            stretches.reverse()
        for members, length in stretches:
            station = Station(
                name=f"P{len(stations) + 1:02}",
                members=members,
                ids=tuple(field.ids[index] for index in members),
                centre=field.pivots[members].mean(0),
                to_site=field.object_to_site[members[0]],
                length=length,
            )
            stations.append(station)
    return stations


def _stretches(field: Field, row: Array, span: float) -> Iterator[tuple[Array, float]]:
    """Yield the modules' indices and the length of each of a row's stretches, along its axis."""
    module_length = float(field.mirror.size[1])
    _, along, up = (field.pivots[row] @ field.object_to_site[row[0]]).T
    first = 0
    while first < len(row):
        is_near = along[first:] - along[first] <= max(span - module_length, 0)
        is_level = np.abs(up[first:] - up[first]) < LEVEL
        until_first_misfit = np.logical_and.accumulate(is_near & is_level)
        end = first + int(until_first_misfit.sum())
        yield row[first:end], float(along[end - 1] - along[first]) + module_length
        first = end


def alike_angles(to_site: Array) -> Array:
    """Return a label for each rotation (module, 3, 3), the same for those that one pass serves."""
    rounded = np.round(np.degrees(module_angles(to_site)).T / ALIKE_DEG)
    _, labels = np.unique(rounded, axis=0, return_inverse=True)
    return np.asarray(labels.ravel())


def _rows(field: Field) -> Iterator[Array]:
    """Yield the indices of the modules that stand at one angle on one line.

    The lines come from left to right, and each is sorted along its axis.
    """
    for alike in by_label(alike_angles(field.object_to_site)):
        across, along, _ = (field.pivots[alike] @ field.object_to_site[alike[0]]).T
        order = np.argsort(across)
        new_lines = np.flatnonzero(np.diff(across[order]) > IN_LINE) + 1
        for row in np.split(order, new_lines):
            yield alike[row[np.argsort(along[row])]]
