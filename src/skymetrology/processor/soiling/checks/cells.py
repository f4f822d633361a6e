"""The finished maps: how much of them can be believed, and which mirrors need washing."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from skymetrology.checks import Check, Outcome
from skymetrology.errors import counted, listing
from skymetrology.numeric import Array
from skymetrology.processor.soiling.maps import Maps

NOTABLE_SHARE = 0.03  # of the cells
MOST_SHARE = 0.5  # beyond it, what is said of some cells is true of the map
LARGEST_MISFIT = 0.05  # of a cell's signals about the model; worth about 0.04 of cleanliness, the most that is kept
TOO_CLEAN_SHARE = 0.15  # of the cells; shadows are left out before
NOTABLE_SHADOW = 0.01  # of a mirror's cells in view


@dataclass
class Cells:
    """Counts and sums over all the cells in view."""

    seen: int = 0
    kept: int = 0
    outside: int = 0  # the calibration
    too_clean: int = 0  # over 1 by three deviations
    compared: int = 0  # seen often enough to have a misfit
    misfitting: int = 0
    variance: float = 0.0
    shaded: int = 0  # these do not count as seen
    shaded_mirrors: list[str] = field(default_factory=list)

    def add(self, name: str, maps: Maps) -> None:
        """Count one mirror's cells."""
        cleanliness, sigma = np.where(maps.is_given, [maps.cleanliness, maps.sigma], np.nan)
        outside, misfit = maps.outside, maps.misfit
        self.seen += int(np.isfinite(outside).sum())
        self.kept += int(maps.is_given.sum())
        shaded = int((maps.shaded > 0).sum())
        self.shaded += shaded
        if shaded > NOTABLE_SHADOW * np.isfinite(maps.shaded).sum():
            self.shaded_mirrors.append(name)
        self.outside += int((outside > 0).sum())
        self.too_clean += int((cleanliness > 1 + 3 * sigma).sum())
        self.compared += int(np.isfinite(misfit).sum())
        self.misfitting += int((misfit > LARGEST_MISFIT).sum())
        self.variance += float(np.nansum(sigma**2, dtype=float))


def model_checks(cells: Cells) -> Iterator[Check]:
    """Yield what remains to be said when no input is to blame: whether the model explains the photos."""
    if cells.compared:
        share = cells.misfitting / cells.compared
        found = (
            f"In {100 * share:.0f} % of the cells, the views miss the model by over"
            f" {100 * LARGEST_MISFIT:.0f} %."
        )
        if share > MOST_SHARE:
            cause = (
                "The dust may be unlike that of the calibration mirror, the sky uneven, or the"
                " camera's signal not proportional to the light. Confirm the map by reflectometer."
            )
            yield Check("views-agree", "doubt", f"{found} {cause}", (), share, MOST_SHARE)
        else:
            yield Check("views-agree", "passed", found, (), share, MOST_SHARE)
    if cells.kept:
        share = cells.too_clean / cells.kept
        found = f"{100 * share:.0f} % of the cells read cleaner than a clean mirror."
        if share > TOO_CLEAN_SHARE:
            cause = (
                "Check the exposures, that the strip under [soiling] cleaned was clean, and that no"
                " shadow fell."
            )
            yield Check(
                "cleaner-than-clean", "doubt", f"{found} {cause}", (), share, TOO_CLEAN_SHARE
            )
        else:
            yield Check("cleaner-than-clean", "passed", found, (), share, TOO_CLEAN_SHARE)


def coverage_checks(cells: Cells) -> Iterator[Check]:
    if not cells.seen:
        return
    yield _share_check(
        "cells-kept",
        1 - cells.kept / cells.seen,
        "of the cells in view have only a bound",
        "Under thick dust the signal flattens. See cleanliness_at_most; the means count those cells"
        " too.",
    )
    yield _share_check(
        "within-calibration",
        cells.outside / cells.seen,
        "of the cells were seen under a sky or an angle that the calibration did not see",
        "See outside_calibration, and fly the calibration route that the plan gives.",
    )


def shadow_check(cells: Cells) -> Iterator[Check]:
    """Name the mirrors on which the photos show a shadow of something that the campaign does not list."""
    if not cells.seen + cells.shaded:
        return
    share = cells.shaded / (cells.seen + cells.shaded)
    if not cells.shaded_mirrors:
        yield Check(
            "shadows",
            "passed",
            "The photos show no shadow that was not expected.",
            (),
            share,
            MOST_SHARE,
        )
        return
    message = (
        f"A shadow lies on {listing(cells.shaded_mirrors)}, or glass that reads cleaner than a"
        f" washed mirror. Those cells, {100 * share:.0f} % of all in view, were left out. List what"
        " casts it under [[obstacles]]."
    )
    outcome: Outcome = "doubt" if share > MOST_SHARE else "note"
    yield Check("shadows", outcome, message, tuple(cells.shaded_mirrors), share, MOST_SHARE)


def _share_check(code: str, share: float, finding: str, advice: str) -> Check:
    found = f"{100 * share:.0f} % {finding}."
    if share <= NOTABLE_SHARE:
        return Check(code, "passed", found, (), share, MOST_SHARE)
    return Check(
        code, "doubt" if share > MOST_SHARE else "note", f"{found} {advice}", (), share, MOST_SHARE
    )


def cleanliness_check(ids: Sequence[str], means: Array, threshold: float) -> Iterator[Check]:
    """Name the mirrors that need washing, the dirtiest first."""
    dirty = [index for index in np.argsort(means, kind="stable") if means[index] < threshold]
    if dirty:
        named = listing(f"{ids[index]} ({means[index]:.3f})" for index in dirty)
        message = f"Cleanliness is below {threshold:g} on {counted(len(dirty), 'mirror')}: {named}."
        subjects = tuple(ids[index] for index in dirty)
        yield Check("mirrors-dirty", "defect", message, subjects, float(means[dirty[0]]), threshold)
