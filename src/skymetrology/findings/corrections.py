"""Which collectors' offsets the control room should correct, and why not the others. Angles are in mrad."""

from dataclasses import dataclass
from enum import Enum
from typing import Self

import numpy as np
import xarray as xr

from skymetrology.checks import verdict_of
from skymetrology.files.results import checks_of
from skymetrology.findings.collectors import twist_by_chance
from skymetrology.numeric import Array

SIGNIFICANT = 2.0  # standard uncertainties; chance gets that far in one case of twenty
LARGEST_OFFSET_MRAD = 1e3 * np.radians(0.75)  # no sensor's zero is this far off while the loop still heats
DEAD_BAND_MRAD = 2.0  # by which a drive's steps leave its commanded angle off the sun's
TWIST_SIGNIFICANT = 3.0  # standard deviations; twice would name thirty sound collectors in a plant
LEAST_TWIST_MRAD = 2.0  # with less, the ends lose under 0.2 % of their light


class Advice(Enum):
    """What to do about a collector's offset. The value says it to the control room."""

    APPLY = "Add the correction to the commanded elevation."
    REPLACE = "Its logged angle was off the sun's already. Enter this correction instead of the present one."
    NOT_MEASURED = "It was not measured."
    DOUBTFUL = "Do not apply it until the doubts in the report are settled."
    INSPECT = "Too large for a sensor's zero. Find out whether it was defocused, or its drive is stuck."
    POINTS_RIGHT = "Leave it. It points at the sun, since its logged angle holds a correction already."
    WITHIN_UNCERTAINTY = "Leave it. The correction is within what the measurement may err by."
    MAYBE_COMMON = "Leave it. The error that the measurement has in common for all drives may explain it."

    @property
    def is_recommended(self) -> bool:
        return self in (Advice.APPLY, Advice.REPLACE)


@dataclass(frozen=True)
class Corrections:
    """The corrections (collector,) of a result that has been through `remedies.with_collectors`."""

    correction: Array  # to add to the commanded elevation
    relative: Array  # the same, less the field's median: it brings a collector in line with the others
    advice: list[Advice]

    @classmethod
    def of(cls, result: xr.Dataset) -> Self:
        offsets = result["collector_offset"].values
        sigma = result["collector_offset_uncertainty"].values
        relative_sigma = result["collector_offset_relative_uncertainty"].values
        from_others = offsets - _median_of_working(offsets)
        is_real = _is_beyond_error(offsets, from_others, sigma, relative_sigma)

        pointing = result.get("collector_pointing_error", result["collector_offset"]).values
        is_commanded_off_sun = np.abs(pointing - offsets) > DEAD_BAND_MRAD
        points_right = np.abs(pointing) <= np.maximum(SIGNIFICANT * sigma, DEAD_BAND_MRAD / 2)
        stands_out = np.abs(offsets) > SIGNIFICANT * relative_sigma

        # Each collector gets the first advice whose condition it meets.
        conditions = {
            Advice.NOT_MEASURED: np.isnan(offsets),
            Advice.DOUBTFUL: np.full(len(offsets), verdict_of(checks_of(result)) != "good"),
            Advice.INSPECT: np.fmax(np.abs(offsets), np.abs(pointing)) > LARGEST_OFFSET_MRAD,
            Advice.POINTS_RIGHT: is_commanded_off_sun & points_right,
            Advice.REPLACE: is_commanded_off_sun & is_real,
            Advice.APPLY: is_real,
            Advice.MAYBE_COMMON: stands_out,
            Advice.WITHIN_UNCERTAINTY: np.ones(len(offsets), bool),
        }
        kinds = list(conditions)
        first_met = np.argmax(list(conditions.values()), axis=0)
        return cls(-offsets, -from_others, [kinds[number] for number in first_met])

    @property
    def recommended(self) -> Array:
        return np.array([advice.is_recommended for advice in self.advice])

    def advised(self, advice: Advice) -> Array:
        """Return whether each collector has this advice."""
        return np.array([one is advice for one in self.advice])


def _median_of_working(offsets: Array) -> float:
    """Return the median offset of the drives in working order. A single one has none to compare with."""
    working = offsets[np.abs(offsets) <= LARGEST_OFFSET_MRAD]
    return float(np.median(working)) if len(working) > 1 else np.nan


def _is_beyond_error(offsets: Array, from_others: Array, sigma: Array, relative_sigma: Array) -> Array:
    """Return whether each offset is the drive's, and not the measurement's.

    A corrected collector is left with the measurement's error, so its offset must exceed that. Twice
    the uncertainty is enough by itself. Once is enough for a collector that stands that far from
    the other collectors too, to the same side: an error common to all drives cannot cause that.
    Asking twice of all would leave large differences standing wherever the common share dominates.
    """
    size = np.abs(offsets)
    apart = from_others * np.sign(offsets)
    is_apart = apart > np.maximum(sigma, SIGNIFICANT * relative_sigma)
    return np.asarray((size > SIGNIFICANT * sigma) | ((size > sigma) & is_apart))


def is_twisted(result: xr.Dataset) -> Array:
    """Return whether each collector's twist is more than its error and its modules' scatter would make."""
    sigma = np.fmax(result["collector_twist_uncertainty"].values, twist_by_chance(result))
    return np.asarray(
        np.abs(result["collector_twist"].values) > np.maximum(TWIST_SIGNIFICANT * sigma, LEAST_TWIST_MRAD)
    )
