"""Checks that a table of heliostats' orientations means what its headings say.

Each row has a commanded and a measured normal, which lie close together. If they do not, one pair
of angles may count in another convention. If the measured ones are too tidy, they may be commands.
"""

from collections.abc import Callable

import numpy as np

from skymetrology.checks import Check, Outcome
from skymetrology.files.tables import Table
from skymetrology.numeric import Array, length
from skymetrology.plant.frames import direction

# The median heliostat of a field misses its command by far less than this many radians.
FAR_OFF = 0.1
# Another convention is blamed if it makes the miss this many times smaller.
EXPLAINED = 4.0
# Fewer rows than this may be round or alike by chance.
LEAST_ROWS = 4
# Commands are often rounded to one of these steps, in degrees.
ROUNDING_STEPS_DEG = (1.0, 0.1, 0.01)

# Each convention, and how to convert its azimuth and elevation into ours.
_OTHER_CONVENTIONS: dict[str, Callable[[Array, Array], tuple[Array, Array]]] = {
    "azimuth and elevation swapped": lambda az, el: (el, az),
    "the azimuth from south": lambda az, el: (az + np.pi, el),
    "the azimuth anticlockwise": lambda az, el: (-az, el),
    "the azimuth anticlockwise from south": lambda az, el: (np.pi - az, el),
    "the azimuth anticlockwise from east": lambda az, el: (np.pi / 2 - az, el),
    "the elevation from the zenith": lambda az, el: (az, np.pi / 2 - el),
    "the elevation with the other sign": lambda az, el: (az, -el),
    "radians for degrees": lambda az, el: (np.degrees(az), np.degrees(el)),
}


def examine_angles(table: Table, commanded: Array, measured: Array, sigma: Array) -> None:
    """Check a table's angles, and record the outcome in its account.

    ``commanded`` and ``measured`` are (azimuth and elevation, row), and the uncertainties ``sigma``
    are (row,), all in radians. A table that clearly counts its two pairs of angles in different
    ways is refused, since nothing tells which pair is the right one.
    """
    miss = _median_miss(commanded, measured)
    outcome: Outcome = "passed"
    message = "its measured angles lie near the commanded ones."
    if miss > FAR_OFF:
        _refuse_other_conventions(table, commanded, measured, miss)
        outcome = "doubt"
        message = (
            f"its measured angles typically lie {np.degrees(miss):.0f}° from the commanded ones."
            " Check that the columns are what their headings say, and that each measurement stands"
            " in its command's row."
        )
    check = Check(
        code="orientations-near-commands",
        outcome=outcome,
        message=message,
        value=1e3 * miss,
        limit=1e3 * FAR_OFF,
        unit="mrad",
    )
    table.account.record(check)

    evidence = _why_not_measured(commanded, measured, sigma) if len(sigma) >= LEAST_ROWS else None
    if evidence:
        message = (
            f"its measured angles {evidence}, so they look like commands. Check that the measured "
            "and the commanded columns are not swapped or copied, and give every digit."
        )
        table.account.record(Check("orientations-are-measured", "doubt", message))


def _median_miss(first: Array, second: Array) -> float:
    """Return the median distance between two sets of unit vectors, given by their angles.

    For small misses, that distance is the angle between them in radians.
    """
    return float(np.median(length(direction(*first) - direction(*second))))


def _refuse_other_conventions(table: Table, commanded: Array, measured: Array, miss: float) -> None:
    """Refuse the table if converting either pair of angles removes most of the ``miss``."""
    misses = {}
    for name, convert in _OTHER_CONVENTIONS.items():
        with_measured_converted = _median_miss(commanded, np.array(convert(*measured)))
        with_commanded_converted = _median_miss(np.array(convert(*commanded)), measured)
        misses[name] = min(with_measured_converted, with_commanded_converted)
    likeliest = min(misses, key=misses.__getitem__)
    if EXPLAINED * misses[likeliest] < miss:
        raise table.error(
            f"its measured and its commanded angles agree only if one pair has {likeliest}. Give"
            " both in degrees: the azimuth clockwise from north, and the elevation up from the"
            " horizon."
        )


def _why_not_measured(commanded: Array, measured: Array, sigma: Array) -> str | None:
    """Return words on why the measured angles look like commands, or None if they do not.

    This matters, because swapping the two would reverse every correction.
    """
    if np.array_equal(commanded, measured):
        return "are exactly the commanded ones"
    distinct_measured = np.unique(measured, axis=1).shape[1]
    distinct_commanded = np.unique(commanded, axis=1).shape[1]
    # Commands may repeat from row to row, but measurements with their noise hardly ever do.
    if 2 * distinct_measured <= distinct_commanded:
        return "are the same for different rows"
    degrees = np.degrees(measured)
    for step in ROUNDING_STEPS_DEG:
        is_round = np.allclose(degrees, step * np.round(degrees / step), rtol=0, atol=1e-9)
        rounding_sigma = np.radians(step) / np.sqrt(12)  # of an error spread evenly over a step
        if is_round and rounding_sigma > np.median(sigma):
            return f"are rounded to {step:g}°, which is coarser than uncertainty_mrad"
    return None
