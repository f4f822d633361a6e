"""Check how much of the finished maps can be believed, and which mirrors need washing.

A map gives the cleanliness in each cell of a mirror's grid. Where that is too uncertain, as under
thick dust, the cell has no value but only an upper bound. A cell's signal is its brightness in one
photo. A part of a mirror is "foreign" if no dust explains its signals, as where a panel is missing.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from skymetrology.checks import Check, Outcome
from skymetrology.errors import counted, listing
from skymetrology.numeric import Array
from skymetrology.processor.soiling.maps import Maps

# What is true of more than this share of the cells is worth a note.
NOTABLE_SHARE = 0.03
# What is true of more than this share is true of the map, and puts it in doubt.
MOST_SHARE = 0.5
# A cell misfits if its signals scatter by more than this about the model. That is worth about 0.04
# of cleanliness, near the most that a cell with a value may be uncertain by.
LARGEST_MISFIT = 0.05
# An overlooked shadow makes a few cells read cleaner than clean. A larger share raises a doubt.
TOO_CLEAN_SHARE = 0.15
# A mirror is named if a shadow lies on this share of its cells in view.
NOTABLE_SHADOW = 0.01
# A mirror is named if this share of those cells is foreign. One panel of a trough module is 0.036.
NOTABLE_FOREIGN = 0.02


@dataclass
class CellCounts:
    """Counts and sums over the cells of all mirrors."""

    seen: int = 0  # with a value or a bound
    kept: int = 0  # with a value
    outside: int = 0  # resting on views that the calibration did not see
    too_clean: int = 0  # over 1 by three deviations
    compared: int = 0  # seen often enough to have a misfit
    misfitting: int = 0
    variance: float = 0.0  # the sum over those that have a value
    shaded: int = 0  # seen only in a shadow; these are not counted in `seen`
    shaded_mirrors: list[str] = field(default_factory=list)
    foreign_mirrors: list[str] = field(default_factory=list)

    @property
    def typical_uncertainty(self) -> float:
        """The RMS uncertainty of the cells that have a value."""
        return float(np.sqrt(self.variance / self.kept)) if self.kept else np.nan

    def add(self, name: str, maps: Maps) -> None:
        """Count the cells of the mirror with this id."""
        cleanliness, sigma = np.where(maps.is_given, [maps.cleanliness, maps.sigma], np.nan)
        # The layer `outside` is 0 or 1 in each cell with a value or a bound, and NaN elsewhere.
        self.seen += int(np.isfinite(maps.outside).sum())
        self.kept += int(maps.is_given.sum())
        self.outside += int((maps.outside > 0).sum())
        self.too_clean += int((cleanliness > 1 + 3 * sigma).sum())
        self.compared += int(np.isfinite(maps.misfit).sum())
        self.misfitting += int((maps.misfit > LARGEST_MISFIT).sum())
        self.variance += float(np.nansum(sigma**2, dtype=float))

        in_view = np.isfinite(maps.shaded).sum()
        shaded = int((maps.shaded > 0).sum())
        self.shaded += shaded
        if shaded > NOTABLE_SHADOW * in_view:
            self.shaded_mirrors.append(name)
        if maps.is_foreign.sum() > NOTABLE_FOREIGN * in_view:
            self.foreign_mirrors.append(name)


def model_checks(counts: CellCounts) -> Iterator[Check]:
    """Check that the model explains the photos. This is what is left when no input is to blame."""
    if counts.compared:
        share = counts.misfitting / counts.compared
        finding = (
            f"In {100 * share:.0f} % of the cells, the views miss the model by over"
            f" {100 * LARGEST_MISFIT:.0f} %."
        )
        cause = (
            "The dust may be unlike that of the calibration mirror, the sky uneven, or the"
            " camera's signal not proportional to the light. Confirm the map by reflectometer."
        )
        yield _doubt_beyond("views-agree", share, MOST_SHARE, finding, cause)
    if counts.kept:
        share = counts.too_clean / counts.kept
        finding = f"{100 * share:.0f} % of the cells read cleaner than a clean mirror."
        cause = (
            "Check the exposures, that the strip under [soiling] cleaned was clean, and that no"
            " shadow fell."
        )
        yield _doubt_beyond("cleaner-than-clean", share, TOO_CLEAN_SHARE, finding, cause)


def _doubt_beyond(code: str, share: float, limit: float, finding: str, cause: str) -> Check:
    """Return a check that passes up to the limit, and beyond it doubts and gives the cause."""
    if share > limit:
        return Check(code, "doubt", f"{finding} {cause}", value=share, limit=limit)
    return Check(code, "passed", finding, value=share, limit=limit)


def coverage_checks(counts: CellCounts) -> Iterator[Check]:
    """Check how many cells have only a bound, and how many lie outside the calibration."""
    if not counts.seen:
        return
    yield _share_check(
        "cells-kept",
        1 - counts.kept / counts.seen,
        "of the cells in view have only a bound",
        "Under thick dust the signal flattens. See cleanliness_at_most; the means count those cells"
        " too.",
    )
    yield _share_check(
        "within-calibration",
        counts.outside / counts.seen,
        "of the cells were seen under a sky or an angle that the calibration did not see",
        "See outside_calibration, and fly the calibration route that the plan gives.",
    )


def _share_check(code: str, share: float, finding: str, advice: str) -> Check:
    """Return a check that passes for a few cells, is a note for more, and a doubt for most."""
    message = f"{100 * share:.0f} % {finding}."
    if share <= NOTABLE_SHARE:
        return Check(code, "passed", message, value=share, limit=MOST_SHARE)
    outcome: Outcome = "doubt" if share > MOST_SHARE else "note"
    return Check(code, outcome, f"{message} {advice}", value=share, limit=MOST_SHARE)


def shadow_check(counts: CellCounts) -> Iterator[Check]:
    """Name the mirrors that lie in the shadow of something that the campaign does not list."""
    in_view = counts.seen + counts.shaded
    if not in_view:
        return
    share = counts.shaded / in_view
    mirrors = tuple(counts.shaded_mirrors)
    if not mirrors:
        message = "The photos show no shadow that was not expected."
        yield Check("shadows", "passed", message, value=share, limit=MOST_SHARE)
        return
    message = (
        f"A shadow lies on {listing(mirrors)}, or glass that reads cleaner than a washed mirror."
        f" Those cells, {100 * share:.0f} % of all in view, were left out. List what casts it under"
        " [[obstacles]]."
    )
    outcome: Outcome = "doubt" if share > MOST_SHARE else "note"
    yield Check("shadows", outcome, message, mirrors, value=share, limit=MOST_SHARE)


def foreign_check(counts: CellCounts) -> Iterator[Check]:
    """Name the mirrors of which a part was left out, since it looks like no dusty mirror."""
    mirrors = tuple(counts.foreign_mirrors)
    if mirrors:
        message = (
            f"On {listing(mirrors)}, a part looks like no dusty mirror, and was left out. A panel"
            " may be missing or covered there, or a mast may stand in the way."
        )
        yield Check("not-mirror", "note", message, mirrors)


def cleanliness_check(ids: Sequence[str], means: Array, threshold: float) -> Iterator[Check]:
    """Name the mirrors that need washing, the dirtiest first."""
    dirty = [index for index in np.argsort(means, kind="stable") if means[index] < threshold]
    if dirty:
        named = listing(f"{ids[index]} ({means[index]:.3f})" for index in dirty)
        message = f"Cleanliness is below {threshold:g} on {counted(len(dirty), 'mirror')}: {named}."
        subjects = tuple(ids[index] for index in dirty)
        worst = float(means[dirty[0]])
        yield Check("mirrors-dirty", "defect", message, subjects, value=worst, limit=threshold)
