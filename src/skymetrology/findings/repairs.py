"""The mechanics' work on troughs: which modules to turn, and which tubes and panels to mend.

The intercept is the share of a module's reflected light that meets the tube, and a repair's gain is
how much it raises that share. SDX is the mirror's slope deviation across the axis, and is positive
where it is too flat.

A collector is the modules on one drive. Its offset is their mean tracking error, which the control
room corrects, and a module's alignment mends what is left of its own. A twist is a tracking error
that grows from the drive to the collector's ends.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import xarray as xr

from skymetrology.findings.collectors import ErrorShares, Grouping
from skymetrology.findings.corrections import is_twisted
from skymetrology.findings.places import Whereabouts
from skymetrology.numeric import Array, Rows

# A smaller gain of a module's intercept is not worth the walk, and stays in the full tables.
LEAST_GAIN = 0.001
# If a panel's tilt makes up more than this of its mean square SDX, shimming mends most of it.
TILT_SHARE = 0.5
NO_PANEL = -1

_PARTS = {"alignment": "tracking", "tube": "absorber"}  # as `repairs.csv` names them


@dataclass(frozen=True)
class Repairs(Rows):
    """The repairs that are worth making, with the largest gain first."""

    module: Array  # index into the result
    remedy: Array  # "alignment", "tube" or "panels"
    panel: Array  # index, or NO_PANEL
    gain: Array  # of the module's intercept, once the remedies before this one have been made

    @classmethod
    def of(cls, result: xr.Dataset) -> Self:
        """List the repairs of a result that gain at least `LEAST_GAIN`."""
        panels = result.sizes["panel"]
        remedies = np.array(["alignment", "tube", *["panels"] * panels])
        panel_numbers = np.array([NO_PANEL, NO_PANEL, *range(panels)])

        gains = credited_gains(result)
        modules, columns = np.nonzero(gains >= LEAST_GAIN)
        listed = cls(modules, remedies[columns], panel_numbers[columns], gains[modules, columns])
        return listed[np.argsort(-listed.gain, kind="stable")]

    def parts(self, result: xr.Dataset) -> list[str]:
        """Return the part that each repair concerns: 'tracking', 'absorber' or 'panel 3 +x2'."""
        panel_names = result["panel_name"].values
        pairs = zip(self.remedy, self.panel, strict=True)
        return [_PARTS.get(remedy) or f"panel {panel_names[panel]}" for remedy, panel in pairs]


def credited_gains(result: xr.Dataset) -> Array:
    """Return what each module gains (module, 2 + panel) by its alignment, its tube and each panel.

    One fault can hide another, and then mending the first loses light that mending the second wins
    back. A remedy is credited only with what it adds to the best state before it. So no gain is
    negative, and together they never exceed what the module loses now.
    """
    count = result.sizes["module"]

    def gain(name: str) -> Array:
        return np.nan_to_num(result[name].values) if name in result else np.zeros(count)

    of_panels = gain("panel_gain").clip(min=0)
    of_all_panels = of_panels.sum(1)
    steps = [
        np.zeros(count),
        gain("offset_gain"),
        gain("alignment_gain"),
        gain("absorber_gain"),
        of_all_panels,
    ]
    loss = 1 - np.nan_to_num(result["intercept"].values, nan=1.0)
    reached = np.minimum(np.cumsum(steps, axis=0), loss)
    best_so_far = np.maximum.accumulate(reached)
    _, alignment, tube, panels = np.diff(best_so_far, axis=0)  # the offset is no mechanic's work

    panel_shares = of_panels / np.where(of_all_panels > 0, of_all_panels, 1.0)[:, None]
    return np.column_stack([alignment, tube, panels[:, None] * panel_shares])


class Instructions:
    """Says where each repair is, and what to do there."""

    def __init__(self, result: xr.Dataset) -> None:
        self._where = Whereabouts.of(result)
        # The maps are left out, since they are large and not needed.
        self._values = {
            str(name): data.values for name, data in result.variables.items() if data.ndim <= 2
        }
        self._grouping = Grouping.of(result)
        # The turn in mrad that brings each module in line with the rest of its collector.
        self._turns = -self._grouping.centred(result["tracking_deviation"].values)
        self._turn_sigmas = np.sqrt(ErrorShares.of(result).module)
        self._is_twisted = (
            is_twisted(result) if "collector" in result.dims else np.zeros(len(self._turns), bool)
        )

    def places(self, repairs: Repairs) -> list[str]:
        """Return where each repair is, in the words by which a mechanic finds it."""
        return [
            self._where.module(module) if panel == NO_PANEL else self._where.part(module, panel)
            for module, panel in zip(repairs.module, repairs.panel, strict=True)
        ]

    def tasks(self, repairs: Repairs) -> list[str]:
        """Return what to do for each repair, in whole sentences."""
        tasks = []
        for module, remedy, panel in zip(
            repairs.module, repairs.remedy, repairs.panel, strict=True
        ):
            if remedy == "alignment":
                tasks.append(self._alignment(module))
            elif remedy == "tube":
                tasks.append(self._tube(module) + self._hidden_misalignment(module))
            else:
                tasks.append(self._panel(module, panel) + self._unknown_tube(module))
        return tasks

    def _alignment(self, module: int) -> str:
        """Say how to turn a module, and to mend its collector's twist first if it has one."""
        turn = self._turns[module]
        rim_mm = abs(turn) * self._values["x"].max()  # mrad times metres
        rising_side = self._where.toward(module, "+x" if turn > 0 else "-x")
        task = (
            f"Turn the module {self._turn(module)}, which lifts its {rising_side} rim by"
            f" {rim_mm:.0f} mm."
        )
        collector = self._grouping.of_module[module]
        if not self._is_twisted[collector]:
            return task
        twist = abs(self._values["collector_twist"][collector])
        return (
            f"{task} First see to the balance and the bearings: its collector is twisted by"
            f" {twist:.1f} mrad."
        )

    def _turn(self, module: int) -> str:
        """Return the size and the sense of a module's turn, as a part of a sentence."""
        turn, sigma = self._turns[module], self._turn_sigmas[module]
        return f"by {abs(turn):.1f} ± {sigma:.1f} mrad {self._where.sense(module, turn)}"

    def _hidden_misalignment(self, module: int) -> str:
        """Return a warning where the module's misalignment makes up for its tube's offset."""
        gains = self._values.get("alignment_gain")
        if gains is not None and gains[module] < -LEAST_GAIN:
            return f" The gain needs the module turned too, {self._turn(module)}."
        return ""

    def _tube(self, module: int) -> str:
        """Say how to move a module's tube at the place where it is furthest off the focal line."""
        across, up = self._values["absorber_dx"][module], self._values["absorber_dz"][module]
        worst = np.nanargmax(np.hypot(across, up))
        along = self._values["y"][worst]
        end = self._where.toward(module, "+y" if along > 0 else "-y")
        side = self._where.toward(module, "-x" if across[worst] > 0 else "+x")
        height = "toward the mirror" if up[worst] > 0 else "away from the mirror"
        return (
            f"Centre the tube. Where it is furthest off, {abs(along):.1f} m from the module's"
            f" middle toward the {end} end, move it {abs(across[worst]):.0f} mm toward the {side}"
            f" side and {abs(up[worst]):.0f} mm {height}."
        )

    def _panel(self, module: int, panel: int) -> str:
        """Say whether to turn a panel round, to shim it, or to replace it."""
        if "panel_reversed" in self._values and self._values["panel_reversed"][module, panel]:
            return "Turn the panel round: it seems to be mounted with its inner edge outward."
        mean = self._values["panel_sdx_mean"][module, panel]
        rms = self._values["panel_sdx_rms"][module, panel]
        if mean**2 < TILT_SHARE * rms**2:
            return (
                f"Check the panel's mounts for strain, or replace it: its shape is off by {rms:.1f}"
                " mrad RMS."
            )
        fault, edge = ("flat", "outer") if mean > 0 else ("steep", "inner")
        return f"Shim the panel's {edge} edge up: it lies {abs(mean):.1f} mrad too {fault}."

    def _unknown_tube(self, module: int) -> str:
        """Return a warning where a panel's fault may be that of a tube that was not located."""
        if "combined" in self._values and self._values["combined"][module]:
            return " Check the tube first, since it was not located."
        return ""
