"""Build the washing crew's list, and the actions that open a soiling report.

*Cleanliness* is a mirror's reflectance over a clean one's. A *loop* is a chain of trough collectors
through which the same fluid runs. What is less clean than the ``threshold`` needs washing.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import xarray as xr

from skymetrology.errors import counted, listing
from skymetrology.files.output import Columns
from skymetrology.numeric import Array
from skymetrology.reports.page import MOST_ACTIONS, Action

LOOPS_TABLE = "washing.csv"
MIRRORS_TABLE = "cleaning-order.csv"
# An action names this many loops or mirrors, and leaves the rest to the table.
NAMED = 6


@dataclass(frozen=True)
class WashingOrder:
    """The units that are washed as one, the dirtiest first: loops if known, or else mirrors."""

    noun: str  # what a unit is called
    table: str  # the file that lists them
    order: Array  # indices of the result's loops or modules; those not measured come last
    names: Array
    cleanliness: Array
    mirrors: Array  # how many each unit has

    @classmethod
    def of(cls, result: xr.Dataset) -> Self:
        """Return the order in which a soiling result's units should be washed."""
        has_loops = "loop" in result.dims
        if has_loops:
            names = result["loop"].values
            means = result["loop_cleanliness"].values
            mirrors = (result["module_loop"].values == names[:, None]).sum(1)
        else:
            names = result["module"].values
            means = result["cleanliness_mean"].values
            mirrors = np.ones(len(means), int)
        order = np.argsort(means, kind="stable")
        return cls(
            noun="loop" if has_loops else "mirror",
            table=LOOPS_TABLE if has_loops else MIRRORS_TABLE,
            order=order,
            names=names[order],
            cleanliness=means[order],
            mirrors=mirrors[order],
        )

    @property
    def gains(self) -> Array:
        """The light that washing each unit would add, as a share of what all measured ones give."""
        reflected = max(float(np.nansum(self.mirrors * self.cleanliness)), 1e-9)
        return np.asarray(self.mirrors * np.maximum(1 - self.cleanliness, 0) / reflected)


def loops_table(result: xr.Dataset, threshold: float) -> Columns:
    """Return the crew's list of a result that has loops."""
    washing = WashingOrder.of(result)
    loops = result.isel(loop=washing.order)
    is_measured = np.isfinite(washing.cleanliness)
    verdicts = np.where(washing.cleanliness < threshold, "yes", "no")
    return {
        "order": [rank if measured else None for rank, measured in enumerate(is_measured, 1)],
        "loop": washing.names,
        "wash": np.where(is_measured, verdicts, "not measured"),
        "cleanliness": washing.cleanliness.round(4),
        "cleanliness_uncertainty": loops["loop_cleanliness_uncertainty"].values.round(4),
        "sampling_error": loops["loop_sampling_error"].values.round(4),
        "modules": washing.mirrors,
        "modules_measured": loops["loop_modules_measured"].values,
        "gain": washing.gains.round(5),
    }


def washing_actions(result: xr.Dataset, threshold: float) -> list[Action]:
    """Divide what is below the threshold into a few rounds of washing, the most valuable first."""
    washing = WashingOrder.of(result)
    dirty = np.flatnonzero(washing.cleanliness < threshold)
    rounds = [members for members in np.array_split(dirty, MOST_ACTIONS) if len(members)]
    gains = washing.gains
    rounds.sort(key=lambda members: -gains[members].sum())
    return [_action(washing, members, float(gains[members].sum())) for members in rounds]


def _action(washing: WashingOrder, members: Array, gain: float) -> Action:
    """Return one round of washing. ``members`` are its places in the order, from 0."""
    names = washing.names[members].tolist()
    values = washing.cleanliness[members]
    if len(members) == 1:
        what = f"Wash {washing.noun} {names[0]}"
        detail = f"Its cleanliness is {values[0]:.3f}."
    else:
        what = (
            f"Wash {counted(len(members), washing.noun)}, numbers {members[0] + 1} to"
            f" {members[-1] + 1} of the list"
        )
        detail = (
            f"Their cleanliness is {values[0]:.3f} to {values[-1]:.3f}: {listing(names, NAMED)}."
        )
    return Action(what, f"+{100 * gain:.1f} % light", "the washing crew", detail, washing.table)
