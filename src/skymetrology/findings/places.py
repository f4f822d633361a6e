"""Modules and panels of a trough result, in the words by which a mechanic finds them on foot.

In a module's frame, y runs along the axis and x across the aperture.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import xarray as xr

from skymetrology.findings.collectors import Grouping
from skymetrology.numeric import Array, by_label

# A module whose middle is nearer to the drive than this lies on neither side of it.
AT_THE_DRIVE_M = 0.5

_COMPASS = (
    "north",
    "north-east",
    "east",
    "south-east",
    "south",
    "south-west",
    "west",
    "north-west",
)
_ORDINALS = (
    "first",
    "second",
    "third",
    "fourth",
    "fifth",
    "sixth",
    "seventh",
    "eighth",
    "ninth",
    "tenth",
)
_BEARINGS_FROM_Y_DEG = {"+y": 0, "+x": 90, "-y": 180, "-x": 270}


def ordinal(number: int) -> str:
    """Return 'first' for 1 and so on, and figures such as '12th' after the tenth."""
    if number <= len(_ORDINALS):
        return _ORDINALS[number - 1]
    is_teen = number % 100 in (11, 12, 13)
    ending = "th" if is_teen else {1: "st", 2: "nd", 3: "rd"}.get(number % 10, "th")
    return f"{number}{ending}"


@dataclass(frozen=True)
class Whereabouts:
    """Where each module stands. The sides are those of a module that faces the zenith."""

    collectors: Array  # (module,): the name of its collector; empty for a module that stands alone
    loops: Array  # (module,): the name of its loop; empty if that is not known
    # (module,): 1 for the first from the drive toward +y, −1 toward −y, and 0 at the drive.
    steps: Array
    bearings_deg: Array  # (module,): of +y; NaN for a module that has no place on a site
    panel_names: Array  # (panel,), such as '3 -x2'

    @classmethod
    def of(cls, result: xr.Dataset) -> Self:
        """Read the modules' places from a result, as far as it states them."""
        grouping = Grouping.of(result)
        count = result.sizes["module"]
        has_neighbours = grouping.sizes[grouping.of_module] > 1
        from_drive = result["from_drive"].values if "from_drive" in result else np.zeros(count)
        return cls(
            collectors=np.where(has_neighbours, grouping.names[grouping.of_module], ""),
            loops=result["module_loop"].values if "module_loop" in result else np.full(count, ""),
            steps=_steps_from_drive(grouping, from_drive),
            bearings_deg=_bearings_deg(result),
            panel_names=result["panel_name"].values,
        )

    def toward(self, module: int, axis: str) -> str:
        """Return the point of the compass toward which a module's '+x', '-x', '+y' or '-y' lies.

        For a module with no place on a site, that is the name of the axis itself.
        """
        bearing = self.bearings_deg[module] + _BEARINGS_FROM_Y_DEG[axis]
        if np.isnan(bearing):
            return axis.replace("-", "−")
        return _COMPASS[round(bearing / 45) % len(_COMPASS)]

    def sense(self, module: int, turn: float) -> str:
        """Return which way adding ``turn`` to its elevation turns a module: 'toward the west'."""
        if np.isnan(turn) or turn == 0:
            return ""
        return f"toward the {self.toward(module, '-x' if turn > 0 else '+x')}"

    def module(self, module: int) -> str:
        """Return a place such as 'loop 7, collector 7C, third module north of the drive'."""
        parts = [f"loop {self.loops[module]}"] if self.loops[module] else []
        if self.collectors[module]:
            parts += [f"collector {self.collectors[module]}", self._in_collector(module)]
        return ", ".join(parts)

    def panel(self, module: int, panel: int) -> str:
        """Return a panel's place in its module.

        An example is 'east side, outer row, second panel from the south end'.
        """
        along, side, row = _parts_of_name(self.panel_names[panel])
        *_, rows = _parts_of_name(self.panel_names[-1])
        parts = [
            f"{self.toward(module, side)} side",
            _row_name(row, rows),
            f"{ordinal(along)} panel from the {self.toward(module, '-y')} end",
        ]
        return ", ".join(filter(None, parts))

    def part(self, module: int, panel: int) -> str:
        """Return the whole way to a panel, from its loop on."""
        return "; ".join(filter(None, [self.module(module), self.panel(module, panel)]))

    def _in_collector(self, module: int) -> str:
        """Return a module's place in its collector, counted from the drive."""
        step = int(self.steps[module])
        if step == 0:
            return "the module at the drive"
        side = self.toward(module, "+y" if step > 0 else "-y")
        return f"{ordinal(abs(step))} module {side} of the drive"


def _parts_of_name(panel_name: str) -> tuple[int, str, int]:
    """Split a name of `Trough.panel_names`, such as '3 -x2', into 3, '-x' and 2."""
    along, across = panel_name.split()
    return int(along), across[:2], int(across[2:])


def _row_name(row: int, rows: int) -> str:
    """Return the name of one of so many rows of panels on a side, counted from 1 at the vertex."""
    if rows == 1:
        return ""
    return {1: "inner row", rows: "outer row"}.get(row, f"{ordinal(row)} row from the middle")


def _steps_from_drive(grouping: Grouping, from_drive: Array) -> Array:
    """Number each collector's modules outward from its drive: from 1 toward +y, −1 toward −y."""
    steps = np.zeros(len(from_drive), int)
    for modules in by_label(grouping.of_module):
        for side in (-1, 1):
            on_side = modules[side * from_drive[modules] > AT_THE_DRIVE_M]
            outward = on_side[np.argsort(side * from_drive[on_side])]
            steps[outward] = side * np.arange(1, len(outward) + 1)
    return steps


def _bearings_deg(result: xr.Dataset) -> Array:
    """Return the compass bearing of each module's +y.

    A footprint is a module's four corners on the map, and +y leads from the first to the last.
    """
    if "footprint" not in result:
        return np.full(result.sizes["module"], np.nan)
    corners = result["footprint"].values
    east, north = (corners[:, 3] - corners[:, 0]).T
    return np.asarray(np.degrees(np.arctan2(east, north)))
