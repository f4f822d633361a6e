"""Cross-examining a table of measured orientations for swapped columns, and for angles that count another way."""

from collections.abc import Callable

import numpy as np

from skymetrology.checks import Check, Outcome
from skymetrology.files.tables import Table
from skymetrology.numeric import Array, length
from skymetrology.plant.frames import direction

FAR_OFF = 0.1  # radians; the median heliostat of a field misses its command by much less
EXPLAINED = 4.0  # another reading is blamed if it makes the miss this many times smaller
LEAST_ROWS = 4  # fewer may be round or alike by chance
_READINGS: dict[str, Callable[[Array, Array], tuple[Array, Array]]] = {
    "azimuth and elevation swapped": lambda azimuth, elevation: (elevation, azimuth),
    "the azimuth from south": lambda azimuth, elevation: (azimuth + np.pi, elevation),
    "the azimuth anticlockwise": lambda azimuth, elevation: (-azimuth, elevation),
    "the azimuth anticlockwise from south": lambda azimuth, elevation: (np.pi - azimuth, elevation),
    "the azimuth anticlockwise from east": lambda azimuth, elevation: (
        np.pi / 2 - azimuth,
        elevation,
    ),
    "the elevation from the zenith": lambda azimuth, elevation: (azimuth, np.pi / 2 - elevation),
    "the elevation with the other sign": lambda azimuth, elevation: (azimuth, -elevation),
    "radians for degrees": lambda azimuth, elevation: (np.degrees(azimuth), np.degrees(elevation)),
}


def examine_angles(table: Table, commanded: Array, measured: Array, sigma: Array) -> None:
    """Record the checks of a table's angles (azimuth and elevation, row) and uncertainties, all in radians.

    A table that clearly counts its angles in two ways is refused, since nothing tells which pair is the right one.
    """
    miss = _median_miss(commanded, measured)
    if miss > FAR_OFF:
        _refuse_other_readings(table, commanded, measured, miss)
    message = "its measured angles lie near the commanded ones."
    if miss > FAR_OFF:
        message = (
            f"its measured angles typically lie {np.degrees(miss):.0f}° from the commanded ones."
            " Check that the columns are what their headings say, and that each measurement stands"
            " in its command's row."
        )
    outcome: Outcome = "doubt" if miss > FAR_OFF else "passed"
    table.account.record(
        Check("orientations-near-commands", outcome, message, (), 1e3 * miss, 1e3 * FAR_OFF, "mrad")
    )
    if len(sigma) >= LEAST_ROWS and (sign := _why_not_measured(commanded, measured, sigma)):
        message = (
            f"its measured angles {sign}, so they look like commands. Check that the measured and"
            " the commanded columns are not swapped or copied, and give every digit."
        )
        table.account.record(Check("orientations-are-measured", "doubt", message))


def _median_miss(first: Array, second: Array) -> float:
    """Return the median chord between two sets of directions, which for small misses is their angle."""
    return float(np.median(length(direction(*first) - direction(*second))))


def _refuse_other_readings(table: Table, commanded: Array, measured: Array, miss: float) -> None:
    misses = {
        name: min(
            _median_miss(commanded, np.array(reading(*measured))),
            _median_miss(np.array(reading(*commanded)), measured),
        )
        for name, reading in _READINGS.items()
    }
    likeliest = min(misses, key=misses.__getitem__)
    if EXPLAINED * misses[likeliest] < miss:
        raise table.error(
            f"its measured and its commanded angles agree only if one pair has {likeliest}. Give"
            " both in degrees: the azimuth clockwise from north, and the elevation up from the"
            " horizon."
        )


def _why_not_measured(commanded: Array, measured: Array, sigma: Array) -> str | None:
    """Return what shows that these are commands. Swapping the two would turn every correction round."""
    if np.array_equal(commanded, measured):
        return "are exactly the commanded ones"
    distinct_measured, distinct_commanded = (
        np.unique(angles, axis=1).shape[1] for angles in (measured, commanded)
    )
    if 2 * distinct_measured <= distinct_commanded:
        return "are the same for different rows"
    degrees = np.degrees(measured)
    for step in (1.0, 0.1, 0.01):
        is_round = np.allclose(degrees, step * np.round(degrees / step), rtol=0, atol=1e-9)
        if is_round and np.radians(step) / np.sqrt(12) > np.median(sigma):
            return f"are rounded to {step:g}°, which is coarser than uncertainty_mrad"
    return None
