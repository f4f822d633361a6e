"""Checks of the layout's elevations against the tracking deviations that were found.

Each drive has a sensor to itself, so the faults of separate drives are independent. What most of
them share is the layout's fault: angles from another day, or counted from another zero or the other
way round. For tracking collectors it is the fault of the camera's clock.

The layout is the user's table of the modules, and a listed elevation is the one in that table. A
collector is the modules that one drive turns. It is either parked at its listed elevation, or
tracks the sun. Its deviation is its true elevation less the listed or commanded one.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr

from skymetrology.checks import Check
from skymetrology.errors import counted, listing
from skymetrology.numeric import Array, by_label
from skymetrology.plant.collectors import Collectors
from skymetrology.plant.frames import rotation
from skymetrology.plant.mirror import Field
from skymetrology.plant.trough import module_angles

# The error of a drive in working order. With more, most of the light would miss the tube.
DRIVE_SIGMA = np.radians(0.25)
# What all drives may truly share: one step of their common control.
SHARED_SIGMA = np.radians(0.1)
# Chance does not explain more standard deviations than this.
BEYOND_CHANCE = 3.0

_DEVIATIONS = ("tracking_deviation", "visit_tracking_deviation")
_UNCERTAINTIES = (
    "tracking_deviation_uncertainty",
    "visit_tracking_deviation_uncertainty",
    "tracking_common_uncertainty",
    "pointing_error_uncertainty",
)
_CONVENTION = "90 is the zenith, and less leans to the right of axis_azimuth_deg"


@dataclass(frozen=True)
class DriveDeviations:
    """How far each measured collector stands from its listed elevation, in radians."""

    names: list[str]  # of the collectors
    modules: list[Array]  # each one's measured modules, as indices into the field
    deviations: Array  # (collector,): the true elevation less the listed
    sigma: float  # of the measurement, which all of them share through the lens

    @classmethod
    def of(cls, result: xr.Dataset, collectors: Collectors) -> "DriveDeviations":
        """Take each collector's deviation as the median over its measured modules."""
        by_module = result["tracking_deviation"].values / 1e3
        measured = np.flatnonzero(np.isfinite(by_module))
        if not len(measured):
            return cls([], [], np.zeros(0), np.nan)
        modules = [measured[members] for members in by_label(collectors.of_module[measured])]
        names = [collectors.names[collectors.of_module[members[0]]] for members in modules]
        deviations = np.array([np.median(by_module[members]) for members in modules])
        sigma = np.median(result["tracking_deviation_uncertainty"].values[measured]) / 1e3
        return cls(names, modules, deviations, float(sigma))

    @property
    def offset(self) -> float:
        """The deviation that the collectors share, as a median that a stuck drive does not move.

        If the two middle values lie far apart, as with one stuck drive and one sound one, their
        mean would be nobody's. Then only what both reach counts.
        """
        ranked = np.sort(self.deviations)
        lower = ranked[(len(ranked) - 1) // 2]
        upper = ranked[len(ranked) // 2]
        if upper - lower <= 2 * self.single_limit:
            return float((lower + upper) / 2)
        if lower < 0 < upper:
            return 0.0
        return float(min(lower, upper, key=abs))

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
        """Whether the collectors stand off their elevations together, beyond what chance gives."""
        return bool(self.modules) and abs(self.offset) > self.offset_limit


def raised(field: Field, angle: float) -> Field:
    """Return the field with this angle in radians added to every elevation."""
    turn = rotation(np.array([0.0, -angle, 0.0]))
    return replace(field, object_to_site=field.object_to_site @ turn)


def against_listed(
    result: xr.Dataset, first: DriveDeviations, collectors: Collectors
) -> xr.Dataset:
    """Refer a result that was evaluated at `raised` elevations to the listed ones again.

    ``first`` is what the evaluation at the listed elevations gave. Outlines are sought where they
    are expected, so that evaluation was biased toward the layout. The second one removes this bias,
    but as much as the change between the two may remain. So that change enters the uncertainty as
    the half width of a rectangular distribution, whose standard deviation is 1/√3 of it.
    """
    second = DriveDeviations.of(result, collectors)
    change_mrad = 1e3 * second.offset if second.modules else 0.0
    remaining_pull = change_mrad / np.sqrt(3)
    referred = {}
    for name in _DEVIATIONS:
        if name in result:
            referred[name] = result[name].copy(data=result[name].values + 1e3 * first.offset)
    for name in _UNCERTAINTIES:
        if name in result:
            referred[name] = result[name].copy(data=np.hypot(result[name].values, remaining_pull))
    return result.assign(referred)


def clock_check(drives: DriveDeviations, sun_rate: float, replaced: bool) -> Check:
    """Check the camera's clock by the angle that all tracking collectors share.

    Together they follow the sun, so such an angle comes from the pictures' times. ``sun_rate`` is
    in radians of elevation per second. ``replaced`` says that the photos were evaluated with the
    shared angle added to the elevations.
    """
    offset, limit = np.degrees([drives.offset, drives.offset_limit])
    answer = partial(Check, "tracking-clock", value=offset, limit=limit, unit="deg")
    collectors = counted(len(drives.modules), "collector")
    found = f"{collectors} stood {offset:+.2f}° from the commanded elevation"
    if not replaced:
        return answer("passed", f"{found}, which their drives' own errors explain.")
    slow_s = drives.offset / sun_rate
    message = (
        f"{found}, where drives explain {limit:.2f}°. Unless all were defocused, the camera's clock"
        f" is {abs(slow_s):.0f} s {'slow' if slow_s > 0 else 'fast'}, or [site] is wrong. The"
        " elevations that were found have been used: tracking_deviation and pointing_error hold"
        " this angle, but the intercept leaves it out. Differences between collectors still hold."
    )
    return answer("doubt", message)


def elevation_checks(
    drives: DriveDeviations, field: Field, layout: str, replaced: bool
) -> list[Check]:
    """Check the elevations of parked collectors: what they share, and then each one.

    ``layout`` names where the elevations were typed. ``replaced`` says that the photos were
    evaluated with the shared offset added to them.
    """
    if not drives.modules:
        return []
    return [
        _common_offset_check(drives, field, layout, replaced),
        _single_collectors_check(drives, field, layout, replaced),
    ]


def _common_offset_check(
    drives: DriveDeviations, field: Field, layout: str, replaced: bool
) -> Check:
    """Doubt the layout if its elevations had to be replaced, and name the likeliest mistake."""
    offset, limit = np.degrees([drives.offset, drives.offset_limit])
    answer = partial(
        Check, "layout-elevations", subjects=(layout,), value=offset, limit=limit, unit="deg"
    )
    collectors = counted(len(drives.modules), "collector")
    found = f"The modules of {collectors} stand {offset:+.2f}° from their listed elevations"
    if not replaced:
        return answer("passed", f"{found}, which their drives' own errors explain.")

    _, listed = module_angles(field.object_to_site[np.concatenate(drives.modules)])
    # Counted in the wrong sense, a listed elevation e stands for the true one π − e.
    offset_if_mirrored = np.pi - 2 * np.median(listed)
    if abs(drives.offset - offset_if_mirrored) < drives.offset_limit:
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
    return answer("doubt", message)


def _single_collectors_check(
    drives: DriveDeviations, field: Field, layout: str, replaced: bool
) -> Check:
    """Name the collectors that stand far off: a defect if they are few, and a doubt if many."""
    deviations = drives.deviations - drives.offset if replaced else drives.deviations
    far_off = np.flatnonzero(np.abs(deviations) > drives.single_limit)
    largest, limit = np.degrees([np.abs(deviations).max(), drives.single_limit])
    answer = partial(Check, "row-elevations", value=largest, limit=limit, unit="deg")
    if not len(far_off):
        message = (
            "No collector stands further from its elevation than a drive in working order may."
        )
        return answer("passed", message)

    named = listing(
        f"{drives.names[number]} ({np.degrees(deviations[number]):+.1f}°)" for number in far_off
    )
    indices = np.concatenate([drives.modules[number] for number in far_off])
    modules = tuple(field.ids[index] for index in indices)
    if 2 * len(far_off) >= len(deviations):
        message = (
            f"{layout}: {len(far_off)} of {counted(len(deviations), 'collector')} stood far from"
            f" the listed elevations: {named}. So many drives seldom fail at once. List the angles"
            f" that were commanded during the flight ({_CONVENTION})."
        )
        return answer("doubt", message, modules)
    message = (
        f"The collectors {named} stood far from their elevations. If {layout} lists what they were"
        " commanded to, their drives are stuck or their sensors are off."
    )
    return answer("defect", message, modules)
