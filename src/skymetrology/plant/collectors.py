"""How a plant's trough modules are grouped: collectors on one drive, and loops of collectors."""

from dataclasses import dataclass

import numpy as np

from skymetrology.numeric import Array, dot
from skymetrology.plant.mirror import Field


@dataclass(frozen=True)
class Collectors:
    """The collectors of a field of modules. Each module belongs to exactly one."""

    names: tuple[str, ...]
    loops: tuple[str, ...]  # each collector's loop; empty where it is not known
    of_module: Array  # (module,): the number of its collector
    from_drive: Array  # (module,): metres from the drive to the module's middle, along its +y

    def __len__(self) -> int:
        return len(self.names)

    @classmethod
    def named(cls, field: Field, module_collectors: list[str], module_loops: list[str]) -> "Collectors":
        """Group the modules by their collectors' names. Each drive stands in its collector's middle."""
        loop_of = dict(zip(module_collectors, module_loops, strict=True))
        number_of = {name: number for number, name in enumerate(loop_of)}
        of_module = np.array([number_of[name] for name in module_collectors], int)

        sums = np.zeros((len(loop_of), 3))
        np.add.at(sums, of_module, field.pivots)
        drives = sums / np.bincount(of_module)[:, None]
        axes = field.object_to_site[:, :, 1]
        from_drive = dot(field.pivots - drives[of_module], axes)
        return cls(tuple(loop_of), tuple(loop_of.values()), of_module, from_drive)
