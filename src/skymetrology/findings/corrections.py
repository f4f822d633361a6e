"""Which collectors' offsets the control room should correct, and why not the others.

A collector is the row of trough modules on one drive. Its offset is the mean of its modules' true
elevations less those that the drive's sensor logs. Angles are in mrad.

A module's deviation is its true elevation less the logged one, and its pointing error is its true
elevation less the one that would face the sun. A twist is how much the deviations grow from a
collector's drive to its ends. A doubt is a check of the result that found an input contradicted.
"""

from dataclasses import dataclass
from enum import Enum
from typing import Self

import numpy as np
import xarray as xr

from skymetrology.checks import with_outcome
from skymetrology.files.results import checks_of
from skymetrology.findings.collectors import Grouping, twist_by_chance
from skymetrology.numeric import Array
from skymetrology.plant.drives import DEFOCUSED

# An offset counts from so many standard uncertainties. Chance gets that far in one case of twenty.
SIGNIFICANT = 2.0
# A collector that is further off sends most of its light past the tube. A wrong zero of its sensor
# would not stay unnoticed at that size, so such an offset has another cause.
LARGEST_OFFSET_MRAD = 1e3 * DEFOCUSED
# A drive moves in steps, which leave its commanded angle up to this far off the sun's.
DEAD_BAND_MRAD = 2.0
# A twist counts from so many standard deviations. With a limit of two, chance alone would
# mark about thirty sound collectors of a plant as twisted.
TWIST_SIGNIFICANT = 3.0
# With less twist, the ends lose under 0.2 % of their light.
LEAST_TWIST_MRAD = 2.0
# A doubt about more than this share of the measured collectors has a cause that all may share.
LOCAL_SHARE = 0.5


class Advice(Enum):
    """What to do about a collector's offset. The value says it to the control room."""

    APPLY = "Add the correction to the commanded elevation."
    BY_THE_SUN = (
        "Add pointing_correction_deg instead, since its logged angle was off the sun's already."
    )
    NOT_MEASURED = "It was not measured."
    DOUBTFUL = "Do not apply it until the doubts in the report are settled."
    INSPECT = (
        "Too large for a sensor's zero. Find out whether it was defocused, or its drive is stuck."
    )
    POINTS_RIGHT = (
        "Leave it. It points at the sun, since its logged angle holds a correction already."
    )
    WITHIN_UNCERTAINTY = "Leave it. The correction is within what the measurement may err by."
    MAYBE_COMMON = (
        "Leave it. The error that the measurement has in common for all drives may explain it."
    )


@dataclass(frozen=True)
class Corrections:
    """The corrections (collector,) of a result that has been through `remedies.with_collectors`."""

    correction: Array  # to add to the commanded elevation
    # The correction less the field's median: it brings a collector in line with the others.
    relative: Array
    advice: list[Advice]

    @classmethod
    def of(cls, result: xr.Dataset) -> Self:
        """Work out each collector's correction, and whether to apply it."""
        offsets = result["collector_offset"].values
        sigma = result["collector_offset_uncertainty"].values
        relative_sigma = result["collector_offset_relative_uncertainty"].values
        # The relative uncertainty leaves out the error that all drives have in common.
        from_others = offsets - _median_of_working(offsets)
        is_real = _is_beyond_error(offsets, from_others, sigma, relative_sigma)

        in_effect = offsets_in_effect(result)
        # The two differ only where the logged angle itself was off the sun's.
        is_commanded_off_sun = np.abs(in_effect - offsets) > 0
        # An error is not worth mending if the measurement or half a dead band may explain it.
        points_right = np.abs(in_effect) <= np.maximum(SIGNIFICANT * sigma, DEAD_BAND_MRAD / 2)
        stands_out = np.abs(offsets) > SIGNIFICANT * relative_sigma

        # Each collector gets the first advice whose condition it meets.
        conditions = {
            Advice.NOT_MEASURED: np.isnan(offsets),
            Advice.DOUBTFUL: _is_in_doubt(result),
            Advice.INSPECT: np.abs(in_effect) > LARGEST_OFFSET_MRAD,
            Advice.POINTS_RIGHT: is_commanded_off_sun & points_right,
            Advice.BY_THE_SUN: is_commanded_off_sun,
            Advice.APPLY: is_real,
            Advice.MAYBE_COMMON: stands_out,
            Advice.WITHIN_UNCERTAINTY: np.ones(len(offsets), bool),
        }
        kinds = list(conditions)
        first_met = np.argmax(list(conditions.values()), axis=0)
        return cls(-offsets, -from_others, [kinds[number] for number in first_met])

    @property
    def recommended(self) -> Array:
        """Whether each collector's correction should be applied as it is."""
        return self.advised(Advice.APPLY)

    def advised(self, advice: Advice) -> Array:
        """Return whether each collector has this advice."""
        return np.array([given is advice for given in self.advice])


def error_in_effect(deviation: Array | float, pointing_error: Array | float) -> Array:
    """Return the tracking error that costs light: the deviation from the log, or else from the sun.

    A correction that goes into the sensor's zero shows in the deviation. One that is added to the
    set point moves the logged angle along, and shows only against the sun. A log that lies much
    further off the sun is that of a collector that was defocused, which is no fault.
    """
    commanded_off_sun = np.abs(pointing_error - deviation)
    is_off_sun = commanded_off_sun > DEAD_BAND_MRAD
    is_at_work = commanded_off_sun <= LARGEST_OFFSET_MRAD
    return np.where(is_off_sun & is_at_work, pointing_error, deviation)


def offsets_in_effect(collectors: xr.Dataset) -> Array:
    """Return the `error_in_effect` of each collector."""
    offsets = collectors["collector_offset"]
    pointing_errors = collectors.get("collector_pointing_error", offsets)
    return error_in_effect(offsets.values, pointing_errors.values)


def _is_in_doubt(result: xr.Dataset) -> Array:
    """Return whether a doubt of the result bears on each collector.

    One that names only a few measured modules or collectors bears on those, so that glare on one
    module does not hold up a plant. Any other, such as a doubt of the lens, bears on all.
    """
    grouping = Grouping.of(result)
    is_measured = np.isfinite(result["tracking_deviation"].values)
    collectors = grouping.of_module[is_measured]
    # A doubt's subjects may be collectors or modules, so both names lead to the collector's number.
    names = [*grouping.names[collectors].tolist(), *result["module"].values[is_measured].tolist()]
    collector_of = dict(zip(names, np.tile(collectors, 2), strict=True))

    in_doubt = np.zeros(len(grouping.names), bool)
    for doubt in with_outcome(checks_of(result), "failure", "doubt"):
        concerned = {collector_of.get(subject) for subject in doubt.subjects}
        names_only_collectors = bool(concerned) and None not in concerned
        if not names_only_collectors or len(concerned) > LOCAL_SHARE * len(set(collectors)):
            return np.ones_like(in_doubt)
        in_doubt[np.array(list(concerned))] = True
    return in_doubt


def _median_of_working(offsets: Array) -> float:
    """Return the median offset of the drives in working order.

    It is NaN if there is only one, since that has no others to be compared with.
    """
    working = offsets[np.abs(offsets) <= LARGEST_OFFSET_MRAD]
    return float(np.median(working)) if len(working) > 1 else np.nan


def _is_beyond_error(
    offsets: Array, from_others: Array, sigma: Array, relative_sigma: Array
) -> Array:
    """Return whether each offset is the drive's, and not the measurement's.

    A corrected collector is left with the measurement's error, so its offset must exceed that.
    An offset of two standard uncertainties is enough by itself. One is enough if the collector also
    stands clearly apart from the others, to the same side, since an error common to all drives
    cannot cause that. Asking two of every collector would leave large differences uncorrected
    wherever the common error dominates.
    """
    size = np.abs(offsets)
    apart = from_others * np.sign(offsets)
    is_apart = apart > np.maximum(sigma, SIGNIFICANT * relative_sigma)
    return np.asarray((size > SIGNIFICANT * sigma) | ((size > sigma) & is_apart))


def is_twisted(result: xr.Dataset) -> Array:
    """Return whether each collector has a twist that matters, and that chance cannot explain.

    Both the measurement's error and the misalignment of single modules can feign one.
    """
    sigma = np.fmax(result["collector_twist_uncertainty"].values, twist_by_chance(result))
    least = np.maximum(TWIST_SIGNIFICANT * sigma, LEAST_TWIST_MRAD)
    return np.asarray(np.abs(result["collector_twist"].values) > least)
