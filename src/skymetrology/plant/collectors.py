"""How a plant's trough modules are grouped: collectors on one drive, and loops of collectors.

The modules of a *collector* stand end to end and turn together. Its drive usually stands in the
middle, with a *wing* of modules on either side. A *loop* is a chain of collectors through which the
same fluid runs. A *run* is a sequence of modules between two unusually wide gaps.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from skymetrology.numeric import Array, by_label, dot, length
from skymetrology.plant.mirror import Field
from skymetrology.plant.trough import module_angles

# The most modules on one drive. The longest collectors that were built have 12.
MOST_MODULES = 16
# The most modules on one side of a drive. A longer run without a gap is a whole collector.
LONGEST_WING = 7
# The most metres between the mirrors of one collector. A wider gap is a road.
WIDEST_GAP = 6.0
# A gap stands out if it is this many metres wider than usual: five times a good survey's error.
DISTINCT_GAP = 0.25
# Axes within this angle are parallel. Modules on one drive share theirs far better.
PARALLEL = np.radians(2.0)
# Elevations within this angle are the same. No collector is twisted by as much.
SAME_ELEVATION = np.radians(1.0)
# Modules stand end to end if they are offset sideways by less than this share of the aperture.
_SIDEWAYS_SHARE = 0.25


@dataclass(frozen=True)
class Collectors:
    """The collectors of a field of modules. Each module belongs to exactly one."""

    names: tuple[str, ...]
    loops: tuple[str, ...]  # each collector's loop; empty where it is not known
    of_module: Array  # (module,): the number of its collector
    from_drive: Array  # (module,): metres from the drive to the module's middle, along its +y

    def __len__(self) -> int:
        return len(self.names)

    @property
    def module_collectors(self) -> list[str]:
        """The name of each module's collector."""
        return [self.names[number] for number in self.of_module]

    @property
    def module_loops(self) -> list[str]:
        """The name of each module's loop, which is empty where it is not known."""
        return [self.loops[number] for number in self.of_module]

    @classmethod
    def named(
        cls, field: Field, module_collectors: Sequence[str], module_loops: Sequence[str]
    ) -> "Collectors":
        """Group the modules by their collectors' names, and find each collector's drive."""
        loop_of = dict(zip(module_collectors, module_loops, strict=True))
        number_of = {name: number for number, name in enumerate(loop_of)}
        of_module = np.array([number_of[name] for name in module_collectors], int)

        from_drive = np.zeros(len(field))
        module_length = float(field.mirror.size[1])
        for modules in by_label(of_module):
            along = along_axis(field, modules)
            from_drive[modules] = along - _drive_place(np.sort(along), module_length)
        return cls(tuple(loop_of), tuple(loop_of.values()), of_module, from_drive)


def along_axis(field: Field, modules: Array) -> Array:
    """Return how far each of these modules lies along the +y of the first, in metres from it."""
    first = modules[0]
    return dot(field.pivots[modules] - field.pivots[first], field.object_to_site[first, :, 1])


def _drive_place(along: Array, module_length: float) -> float:
    """Return where a collector's drive stands, given its modules' places in rising order.

    A drive needs more room than a bearing, so it stands in the one gap that is wider than all
    others. Where there is no such gap, it stands in the middle.
    """
    middle = float(along[0] + along[-1]) / 2
    gaps = np.diff(along) - module_length
    between_neighbours = np.flatnonzero(gaps < WIDEST_GAP)
    if len(between_neighbours) < 2:
        return middle
    widest, next_widest = between_neighbours[np.argsort(-gaps[between_neighbours])[:2]]
    if gaps[widest] - gaps[next_widest] < DISTINCT_GAP:
        return middle
    return float(along[widest] + along[widest + 1]) / 2


def places_about_middle(count: int, pitch: float, drive_gap: float) -> Array:
    """Return the middles of a collector's modules along its axis, in metres from its centre.

    The drive stands after the first half of the modules, and parts them by ``drive_gap`` more.
    """
    numbers = np.arange(count)
    is_beyond_drive = numbers >= count // 2
    places = numbers * pitch + is_beyond_drive * drive_gap
    return np.asarray(places - (places[0] + places[-1]) / 2)


def rows_of(field: Field) -> list[Array]:
    """Return the unbroken rows of modules that stand end to end, each in the order of its +y."""
    aperture, module_length = field.mirror.size
    places = field.pivots[:, :2]
    axes = field.object_to_site[:, :2, 1]
    first, second = KDTree(places).query_pairs(module_length + WIDEST_GAP, output_type="ndarray").T
    steps = places[second] - places[first]
    across = length(steps - dot(steps, axes[first])[:, None] * axes[first])
    is_parallel = dot(axes[first], axes[second]) > np.cos(PARALLEL)
    is_joined = is_parallel & (across < _SIDEWAYS_SHARE * aperture)

    links = np.ones(is_joined.sum()), (first[is_joined], second[is_joined])
    _, labels = connected_components(
        coo_array(links, shape=(len(field), len(field))), directed=False
    )
    return [modules[np.argsort(along_axis(field, modules))] for modules in by_label(labels)]


def collectors_in_row(field: Field, row: Array, size: int | None) -> list[Array] | None:
    """Return the modules of each collector of an unbroken row, or None if nothing shows them.

    ``size`` is the number of modules in a collector, if that is known. Otherwise the wider gaps
    decide: they part either whole collectors, or the two wings on either side of each drive.
    """
    if size:
        if len(row) <= size:
            return [row]
        return None if len(row) % size else np.split(row, len(row) // size)

    runs = _runs_between_wide_gaps(field, row)
    counts = [len(run) for run in runs]
    if max(counts) > MOST_MODULES:
        return None
    if len(runs) == 1 or min(counts) > LONGEST_WING:
        return runs
    if max(counts) <= LONGEST_WING and len(runs) % 2 == 0:
        return [np.concatenate(wings) for wings in zip(runs[::2], runs[1::2], strict=True)]
    return None


def _runs_between_wide_gaps(field: Field, row: Array) -> list[Array]:
    """Cut a row of modules at every gap that is distinctly wider than the usual one."""
    steps = np.diff(along_axis(field, row))
    if not len(steps):
        return [row]
    usual_step = np.quantile(steps, 0.5, method="lower")
    return np.split(row, np.flatnonzero(steps > usual_step + DISTINCT_GAP) + 1)


def parts_turned_alike(field: Field, row: Array) -> list[Array]:
    """Cut a row between neighbours at different elevations, which cannot share a drive."""
    _, elevations = module_angles(field.object_to_site[row])
    return np.split(row, np.flatnonzero(np.abs(np.diff(elevations)) > SAME_ELEVATION) + 1)
