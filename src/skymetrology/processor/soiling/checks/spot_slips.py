"""Try the ordinary slips in the reflectometer's table, to see whether the photos prefer one.

The table lists spots, which are places on mirrors whose reflectance the crew has measured. A slip
is a mistake in it, such as a wrong sign. Each slip is undone in turn, and the calibration is fitted
again. It is judged by its RMSD, the root mean square difference in cleanliness between the photos
and the spots.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import fdtrc

from skymetrology.checks import Check
from skymetrology.errors import JobError
from skymetrology.files.readings.soiling import FOOT, Spot
from skymetrology.processor.soiling.checks.spots import (
    CHANCE,
    LEAST_SPOTS,
    PUBLISHED_RMSD,
    SEEN_SHARE,
    spots_rmsd,
)
from skymetrology.processor.soiling.days import Calibrations

# Photos that match the table to this share of the spots' spread seldom do so by chance. No slip is
# tried then, since each costs a calibration.
GOOD_MATCH = 0.5
# An interpretation is preferred if the RMSD of the next is this many times as large.
CLEAR_LEAD = 2.0
# No mirror in use is less clean than this all over, so a table whose spots are all below it may
# hold the losses, 1 − cleanliness, in place of reflectances.
LIKE_LOSSES = 0.5
# Each slip of the coordinates, with the matrix that undoes it.
COORDINATE_SLIPS = {
    "x_m has the wrong sign": [[-1, 0], [0, 1]],
    "y_m has the wrong sign": [[1, 0], [0, -1]],
    "x_m and y_m have the wrong sign": [[-1, 0], [0, -1]],
    "x_m and y_m are swapped": [[0, 1], [1, 0]],
    "x_m and y_m are in feet": [[FOOT, 0], [0, FOOT]],
}


@dataclass(frozen=True)
class Interpretation:
    """One way to understand the spots' table, and the calibration that it gives."""

    slip: str  # what must be true of the table for this to be right
    spots: list[Spot]
    calibrations: Calibrations

    @property
    def rmsd(self) -> float:
        """How far the photos are from the spots, when each is left out of the calibration."""
        return spots_rmsd(self.calibrations.left_out)

    @property
    def seen(self) -> int:
        """How many of the spots the photos show."""
        return sum(bool(np.isfinite(value)) for _, value in self.calibrations.left_out)


def other_interpretations(
    spots: Sequence[Spot], mirrors: dict[int, str], clean_reflectance: float
) -> Iterator[tuple[str, list[Spot]]]:
    """Yield each ordinary slip in the table, with the spots as they would be without it.

    ``mirrors`` are the ids, by index, of those that the calibration photos show.
    """
    for slip, matrix in COORDINATE_SLIPS.items():
        yield slip, [replace(spot, xy=np.array(matrix) @ spot.xy) for spot in spots]
    for index, name in mirrors.items():
        if any(spot.index != index for spot in spots):
            yield f"they were all read on {name}", [replace(spot, index=index) for spot in spots]
    if max(spot.cleanliness for spot in spots) < LIKE_LOSSES:
        restored = []
        for spot in spots:
            as_typed = spot.cleanliness * clean_reflectance
            restored.append(replace(spot, cleanliness=1 - as_typed))
        yield "the reflectance column holds the losses", restored


def better_interpretation(
    given: Calibrations | None,
    spots: Sequence[Spot],
    others: Iterator[tuple[str, list[Spot]]],
    calibrate: Callable[[Sequence[Spot]], Calibrations],
) -> tuple[Interpretation | None, bool]:
    """Return the interpretation that the photos prefer, if any, and whether that is beyond doubt.

    ``given`` is the calibration from the table as it stands, or None if that gave none.
    """
    least_seen = max(LEAST_SPOTS, SEEN_SHARE * len(spots))
    # A mere guess of the spots would miss by their spread.
    spread = float(np.std([spot.cleanliness for spot in spots]))
    rmsd_to_beat = spread
    as_given = Interpretation("", list(spots), given) if given else None
    if as_given and as_given.seen >= least_seen:
        if as_given.rmsd < GOOD_MATCH * spread:
            return None, False
        rmsd_to_beat = as_given.rmsd

    candidates = []
    for slip, moved in others:
        try:
            candidate = Interpretation(slip, moved, calibrate(moved))
        except JobError:
            continue
        if candidate.seen >= least_seen:
            candidates.append(candidate)
    if not candidates:
        return None, False
    best, *rivals = sorted(candidates, key=lambda candidate: candidate.rmsd)
    if best.rmsd > min(PUBLISHED_RMSD, rmsd_to_beat / CLEAR_LEAD):
        return None, False

    # Fisher's test tells whether two such variances could differ so much by chance.
    freedom = best.seen - 1
    variance_ratio = (rmsd_to_beat / max(best.rmsd, 1e-6)) ** 2
    is_significant = fdtrc(freedom, freedom, variance_ratio) < CHANCE
    is_unrivalled = all(rival.rmsd > CLEAR_LEAD * best.rmsd for rival in rivals)
    return best, bool(is_significant and is_unrivalled)


def spots_replaced(used: Interpretation, table: str) -> Check:
    """Say that the spots were not used as they stand in the table."""
    message = (
        f"The spots in {table} match the photos only if {used.slip}; then they do so to"
        f" {used.rmsd:.3f}. They were used that way. Correct the table."
    )
    return Check(
        "spots-replaced", "doubt", message, (table,), value=used.rmsd, limit=PUBLISHED_RMSD
    )
