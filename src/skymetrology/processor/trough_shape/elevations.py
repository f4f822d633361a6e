"""The layout's elevations against the tracking deviations that were found.

Each drive has its own sensor, so the faults of separate drives are independent. What most of them share is the
layout's fault: angles from another day, or counted from another zero or the other way round.
"""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from skymetrology.checks import Check
from skymetrology.errors import counted, listing
from skymetrology.numeric import Array, by_label, dot
from skymetrology.plant.frames import rotation
from skymetrology.plant.mirror import Field
from skymetrology.plant.trough import module_angles

DRIVE_SIGMA = np.radians(0.25)  # of a drive in working order; by more, most of the light would miss the tube
SHARED_SIGMA = np.radians(0.1)  # what all drives may truly share: one step of their common control
BEYOND_CHANCE = 3.0  # standard deviations
NEIGHBOURING = 1.5  # module lengths between two modules of one row, with room for a pylon
_CONVENTION = "90 is the zenith, and less leans to the right of axis_azimuth_deg"


@dataclass(frozen=True)
class Drives:
    """The measured rows of modules, in radians. A row may have two drives, but a drive never turns two rows."""

    modules: list[Array]  # of each row, as indices into the field
    deviations: Array  # of each row: true minus listed elevation
    sigma: float  # of the measurement, which all rows share through the lens

    @classmethod
    def of(cls, result: xr.Dataset, field: Field) -> "Drives":
        tracking = result["tracking_deviation"].values / 1e3
        measured = np.flatnonzero(np.isfinite(tracking))
        if not len(measured):
            return cls([], np.zeros(0), np.nan)
        modules = [measured[row] for row in by_label(_rows(field)[measured])]
        deviations = np.array([np.median(tracking[row]) for row in modules])
        sigma = np.median(result["tracking_deviation_uncertainty"].values[measured]) / 1e3
        return cls(modules, deviations, float(sigma))

    @property
    def offset(self) -> float:
        """The deviation that most rows reach. A stuck drive does not move it, even beside one sound drive."""
        ranked = np.sort(self.deviations)
        lower, upper = ranked[(len(ranked) - 1) // 2], ranked[len(ranked) // 2]
        if upper - lower > 2 * self.row_limit:
            return 0.0 if lower * upper < 0 else float(min(lower, upper, key=abs))
        return float((lower + upper) / 2)

    @property
    def offset_limit(self) -> float:
        """The largest `offset` that chance explains."""
        variance = DRIVE_SIGMA**2 / len(self.modules) + SHARED_SIGMA**2 + self.sigma**2
        return float(BEYOND_CHANCE * np.sqrt(variance))

    @property
    def row_limit(self) -> float:
        """The largest deviation of a single row whose drive is in working order."""
        return float(BEYOND_CHANCE * np.hypot(DRIVE_SIGMA, self.sigma))

    @property
    def share_an_offset(self) -> bool:
        return bool(self.modules) and abs(self.offset) > self.offset_limit


def _rows(field: Field) -> Array:
    """Return a label for each module, which those that stand end to end share."""
    aperture, module_length = field.mirror.size
    places, axes = field.pivots[:, :2], field.object_to_site[:, :2, 1]
    first, second = KDTree(places).query_pairs(NEIGHBOURING * module_length, output_type="ndarray").T
    across = axes[first, ::-1] * (1, -1)
    in_line = np.abs(dot(places[second] - places[first], across)) < aperture / 2
    links = coo_array((np.ones(in_line.sum()), (first[in_line], second[in_line])), shape=(len(field), len(field)))
    return np.asarray(connected_components(links, directed=False)[1])


def raised(field: Field, angle: float) -> Field:
    """Return the field with this angle added to every elevation."""
    return replace(field, object_to_site=field.object_to_site @ rotation(np.array([0.0, -angle, 0.0])))


def against_listed(result: xr.Dataset, first: Drives, listed: Field) -> xr.Dataset:
    """Refer the tracking of a result that was evaluated at the `raised` elevations to the listed ones again.

    ``first`` is what the evaluation at the listed ones gave. The second one took out a pull toward the layout, of
    which any part may remain. So the change between the two enters the uncertainty, as a rectangular distribution.
    """
    second = Drives.of(result, listed)
    change = 1e3 * second.offset if second.modules else 0.0
    deviation, sigma = result["tracking_deviation"], result["tracking_deviation_uncertainty"]
    return result.assign(
        tracking_deviation=deviation.copy(data=deviation.values + 1e3 * first.offset),
        tracking_deviation_uncertainty=sigma.copy(data=np.hypot(sigma.values, change / np.sqrt(3))),
    )


def elevation_checks(drives: Drives, field: Field, layout: str, replaced: bool) -> list[Check]:
    """Check what the rows share, and then each row.

    ``layout`` names where the elevations were typed. ``replaced`` says that the photos were evaluated with the common
    offset added to them.
    """
    if not drives.modules:
        return []
    return [_common_offset(drives, field, layout, replaced), _single_rows(drives, field, layout, replaced)]


def _common_offset(drives: Drives, field: Field, layout: str, replaced: bool) -> Check:
    offset, limit = np.degrees([drives.offset, drives.offset_limit])
    rows = counted(len(drives.modules), "row")
    found = f"The modules of {rows} stand {offset:+.2f}° from their listed elevations"
    if not replaced:
        message = f"{found}, which their drives' own errors explain."
        return Check("layout-elevations", "passed", message, (layout,), offset, limit, "deg")

    listed = np.median(module_angles(field.object_to_site[np.concatenate(drives.modules)])[1])
    mirrored_offset = np.pi - 2 * listed
    if abs(drives.offset - mirrored_offset) < drives.offset_limit:
        cause = "They lean the other way, so elevation_deg counts in the wrong sense or axis_azimuth_deg is 180° off."
    elif len(drives.modules) == 1:
        cause = "Unless that row's drive has failed, elevation_deg is from another day or counts from another zero."
    else:
        cause = "Separate drives do not fail alike, so elevation_deg is from another day or counts from another zero."
    message = (
        f"{layout}: {found}, where drives explain {limit:.2f}°. {cause} The elevations that were found have been used: "
        "tracking_deviation holds this offset, but the intercept and the repairs leave it out. "
        f"List the angles that were commanded during the flight ({_CONVENTION})."
    )
    return Check("layout-elevations", "doubt", message, (layout,), offset, limit, "deg")


def _single_rows(drives: Drives, field: Field, layout: str, replaced: bool) -> Check:
    """A few rows that stand apart are the plant's fault, and most rows the layout's."""
    apart = drives.deviations - (drives.offset if replaced else 0.0)
    astray = np.flatnonzero(np.abs(apart) > drives.row_limit)
    largest, limit = np.degrees([np.abs(apart).max(), drives.row_limit])
    if not len(astray):
        message = "No row stands further from its elevation than a drive in working order may."
        return Check("row-elevations", "passed", message, (), largest, limit, "deg")

    rows = listing(f"{field.ids[drives.modules[row][0]]} ({np.degrees(apart[row]):+.1f}°)" for row in astray)
    modules = tuple(field.ids[index] for row in astray for index in drives.modules[row])
    if 2 * len(astray) >= len(apart):
        message = (
            f"{layout}: {len(astray)} of {counted(len(apart), 'row')} stood far from the listed elevations: those of "
            f"{rows}. So many drives seldom fail at once. List the angles that were commanded during the flight "
            f"({_CONVENTION})."
        )
        return Check("row-elevations", "doubt", message, modules, largest, limit, "deg")
    message = (
        f"The rows of {rows} stood far from their elevations. If {layout} lists what they were commanded to, "
        "their drives are stuck or their sensors are off."
    )
    return Check("row-elevations", "defect", message, modules, largest, limit, "deg")
