"""The layout's elevations against the tracking deviations that were found.

Each drive has its own sensor, so the faults of separate drives are independent. What most of them share is the
layout's fault: angles from another day, or counted from another zero or the other way round.
"""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from skymetrology.checks import Check
from skymetrology.errors import counted, listing
from skymetrology.numeric import Array, by_label
from skymetrology.plant.collectors import Collectors
from skymetrology.plant.frames import rotation
from skymetrology.plant.mirror import Field
from skymetrology.plant.trough import module_angles

DRIVE_SIGMA = np.radians(
    0.25
)  # of a drive in working order; by more, most of the light would miss the tube
SHARED_SIGMA = np.radians(0.1)  # what all drives may truly share: one step of their common control
BEYOND_CHANCE = 3.0  # standard deviations
_DEVIATIONS = {"tracking_deviation", "visit_tracking_deviation"}
_UNCERTAINTIES = {"tracking_common_uncertainty", "pointing_error_uncertainty"} | {
    f"{name}_uncertainty" for name in _DEVIATIONS
}
_CONVENTION = "90 is the zenith, and less leans to the right of axis_azimuth_deg"


@dataclass(frozen=True)
class DriveDeviations:
    """How far each measured collector stands from its listed elevation, in radians."""

    names: list[str]
    modules: list[Array]  # of each collector, as indices into the field
    deviations: Array  # of each collector: true minus listed elevation
    sigma: float  # of the measurement, which all of them share through the lens

    @classmethod
    def of(cls, result: xr.Dataset, collectors: Collectors) -> "DriveDeviations":
        tracking = result["tracking_deviation"].values / 1e3
        measured = np.flatnonzero(np.isfinite(tracking))
        if not len(measured):
            return cls([], [], np.zeros(0), np.nan)
        modules = [measured[members] for members in by_label(collectors.of_module[measured])]
        names = [collectors.names[collectors.of_module[members[0]]] for members in modules]
        deviations = np.array([np.median(tracking[members]) for members in modules])
        sigma = np.median(result["tracking_deviation_uncertainty"].values[measured]) / 1e3
        return cls(names, modules, deviations, float(sigma))

    @property
    def offset(self) -> float:
        """The deviation that most collectors reach. A stuck drive does not move it, even beside one sound drive."""
        ranked = np.sort(self.deviations)
        lower, upper = ranked[(len(ranked) - 1) // 2], ranked[len(ranked) // 2]
        if upper - lower > 2 * self.single_limit:
            return 0.0 if lower * upper < 0 else float(min(lower, upper, key=abs))
        return float((lower + upper) / 2)

    @property
    def offset_limit(self) -> float:
        """The largest `offset` that chance explains."""
        variance = DRIVE_SIGMA**2 / len(self.modules) + SHARED_SIGMA**2 + self.sigma**2
        return float(BEYOND_CHANCE * np.sqrt(variance))

    @property
    def single_limit(self) -> float:
        """The largest deviation of a single collector whose drive is in working order."""
        return float(BEYOND_CHANCE * np.hypot(DRIVE_SIGMA, self.sigma))

    @property
    def share_an_offset(self) -> bool:
        return bool(self.modules) and abs(self.offset) > self.offset_limit


def raised(field: Field, angle: float) -> Field:
    """Return the field with this angle added to every elevation."""
    return replace(
        field, object_to_site=field.object_to_site @ rotation(np.array([0.0, -angle, 0.0]))
    )


def against_listed(
    result: xr.Dataset, first: DriveDeviations, collectors: Collectors
) -> xr.Dataset:
    """Refer the tracking of a result that was evaluated at the `raised` elevations to the listed ones again.

    ``first`` is what the evaluation at the listed ones gave. The second one took out a pull toward the layout, of
    which any part may remain. So the change between the two enters the uncertainty, as a rectangular distribution.
    """
    second = DriveDeviations.of(result, collectors)
    change = 1e3 * second.offset if second.modules else 0.0
    remaining = change / np.sqrt(3)
    referred = {}
    for name in _DEVIATIONS & set(result.data_vars):
        referred[name] = result[name].copy(data=result[name].values + 1e3 * first.offset)
    for name in _UNCERTAINTIES & set(result.data_vars):
        referred[name] = result[name].copy(data=np.hypot(result[name].values, remaining))
    return result.assign(referred)


def clock_check(drives: DriveDeviations, sun_rate: float, replaced: bool) -> Check:
    """Check what tracking collectors share. ``sun_rate`` is in radians of elevation per second.

    Together they follow the sun, so an angle that all of them share comes from the pictures' times.
    """
    offset, limit = np.degrees([drives.offset, drives.offset_limit])
    found = (
        f"{counted(len(drives.modules), 'collector')} stood {offset:+.2f}° from the commanded"
        " elevation"
    )
    if not replaced:
        message = f"{found}, which their drives' own errors explain."
        return Check("tracking-clock", "passed", message, (), offset, limit, "deg")
    slow_s = drives.offset / sun_rate
    message = (
        f"{found}, where drives explain {limit:.2f}°. Unless all were defocused, the camera's clock"
        f" is {abs(slow_s):.0f} s {'slow' if slow_s > 0 else 'fast'}, or [site] is wrong. The"
        " elevations that were found have been used: tracking_deviation and pointing_error hold"
        " this angle, but the intercept leaves it out. Differences between collectors still hold."
    )
    return Check("tracking-clock", "doubt", message, (), offset, limit, "deg")


def elevation_checks(
    drives: DriveDeviations, field: Field, layout: str, replaced: bool
) -> list[Check]:
    """Check what parked collectors share, and then each one.

    ``layout`` names where the elevations were typed. ``replaced`` says that the photos were evaluated with the common
    offset added to them.
    """
    if not drives.modules:
        return []
    return [
        _common_offset(drives, field, layout, replaced),
        _single_collectors(drives, field, layout, replaced),
    ]


def _common_offset(drives: DriveDeviations, field: Field, layout: str, replaced: bool) -> Check:
    offset, limit = np.degrees([drives.offset, drives.offset_limit])
    collectors = counted(len(drives.modules), "collector")
    found = f"The modules of {collectors} stand {offset:+.2f}° from their listed elevations"
    if not replaced:
        message = f"{found}, which their drives' own errors explain."
        return Check("layout-elevations", "passed", message, (layout,), offset, limit, "deg")

    listed = np.median(module_angles(field.object_to_site[np.concatenate(drives.modules)])[1])
    mirrored_offset = np.pi - 2 * listed
    if abs(drives.offset - mirrored_offset) < drives.offset_limit:
        cause = (
            "They lean the other way, so elevation_deg counts in the wrong sense or"
            " axis_azimuth_deg is 180° off."
        )
    elif len(drives.modules) == 1:
        cause = (
            "Unless its drive has failed, elevation_deg is from another day or counts from another"
            " zero."
        )
    else:
        cause = (
            "Separate drives do not fail alike, so elevation_deg is from another day or counts from"
            " another zero."
        )
    message = (
        f"{layout}: {found}, where drives explain {limit:.2f}°. {cause} The elevations that were"
        " found have been used: tracking_deviation holds this offset, but the intercept and the"
        " repairs leave it out. List the angles that were commanded during the flight"
        f" ({_CONVENTION})."
    )
    return Check("layout-elevations", "doubt", message, (layout,), offset, limit, "deg")


def _single_collectors(drives: DriveDeviations, field: Field, layout: str, replaced: bool) -> Check:
    """A few collectors that stand apart are the plant's fault, and most collectors the layout's."""
    apart = drives.deviations - (drives.offset if replaced else 0.0)
    astray = np.flatnonzero(np.abs(apart) > drives.single_limit)
    largest, limit = np.degrees([np.abs(apart).max(), drives.single_limit])
    if not len(astray):
        message = (
            "No collector stands further from its elevation than a drive in working order may."
        )
        return Check("row-elevations", "passed", message, (), largest, limit, "deg")

    named = listing(
        f"{drives.names[number]} ({np.degrees(apart[number]):+.1f}°)" for number in astray
    )
    modules = tuple(field.ids[index] for number in astray for index in drives.modules[number])
    if 2 * len(astray) >= len(apart):
        message = (
            f"{layout}: {len(astray)} of {counted(len(apart), 'collector')} stood far from the"
            f" listed elevations: {named}. So many drives seldom fail at once. List the angles that"
            f" were commanded during the flight ({_CONVENTION})."
        )
        return Check("row-elevations", "doubt", message, modules, largest, limit, "deg")
    message = (
        f"The collectors {named} stood far from their elevations. If {layout} lists what they were"
        " commanded to, their drives are stuck or their sensors are off."
    )
    return Check("row-elevations", "defect", message, modules, largest, limit, "deg")
