"""What got better or worse between two measurements, beyond their uncertainty.

`change_figures` says which figures each method is judged by. This module tests them.

A *figure* is one quantity, such as a tracking offset, of some *objects*: panels, facets, whole
mirrors, collectors or loops. A *mirror* is a trough module or a heliostat.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime

import numpy as np
import xarray as xr
from scipy.special import ndtri

from skymetrology.checks import Check
from skymetrology.files.results import concatenated, summary_of, variable
from skymetrology.findings.changes import Changes, Tally
from skymetrology.numeric import Array, finite_mean
from skymetrology.optics.reflection import angle_between
from skymetrology.processor.change_figures import ASSESSORS, Figure, Pair, is_same_sun

# A change counts from this many standard uncertainties, for a single object or a common error.
SIGNIFICANT = 2.0
# The probability that a figure names any object of an unchanged field, however large that field is.
FALSE_ALARM = 0.2
# Mirrors that stood further apart than this, which is an hour of tracking, show twist and the
# faults of their mounts differently.
LIKE_ORIENTATION_DEG = 15.0

# The dimensions that list mirrors. A beam result has frames instead, which no second run repeats.
MIRRORS = ("module", "heliostat")
# The coordinates that put modules into collectors and loops.
_GROUPING = ("module_collector", "module_loop", "from_drive")


@dataclass(frozen=True)
class Found:
    """The changes between two measurements, in the forms that go into their comparison."""

    changes: Changes  # for the summary
    variables: dict[str, xr.Variable]  # for each mirror, and for each object that changed
    checks: list[Check]  # notes on why the two may not be comparable


def find_changes(after: xr.Dataset, before: xr.Dataset) -> Found | None:
    """Return what got better or worse between two results of the same mirrors in the same order.

    Return None if there is nothing to judge: one of them is a simulation's truth, the method knows
    no better and worse, or no mirror was measured both times.
    """
    key = next((name for name in ASSESSORS if name in after and name in before), None)
    if key is None or _is_truth(after) or _is_truth(before):
        return None
    (label,) = map(str, after[key].dims)
    if label not in MIRRORS:
        return None
    in_both = np.isfinite(after[key].values) & np.isfinite(before[key].values)
    if not in_both.any():
        return None

    pair = _grouped_alike(before.isel({label: in_both}), after.isel({label: in_both}))
    assessment = ASSESSORS[key](pair)
    judged = [_Judged.of(figure) for figure in assessment.figures]
    changes = Changes(
        before_time=_time(before),
        after_time=_time(after),
        mirrors=int(in_both.sum()),
        overall=assessment.overall,
        tallies=[figure.tally for figure in judged if figure.is_known.any()],
    )

    def for_all_mirrors(values: Array) -> Array:
        widened = np.full(len(in_both), np.nan)
        widened[in_both] = values
        return widened

    # The map of the field shows the first overall figure.
    mapped = assessment.overall[0]
    earlier, later = assessment.mapped
    has_changed = np.zeros(changes.mirrors, bool)
    for figure in judged:
        has_changed |= figure.of_mirrors
    variables = {
        "before": variable(
            label, for_all_mirrors(earlier), mapped.unit, f"{mapped.figure} in the second result"
        ),
        "after": variable(
            label, for_all_mirrors(later), mapped.unit, f"{mapped.figure} in the first result"
        ),
        "changed": variable(
            label, for_all_mirrors(has_changed), "1", "1 where a figure changed beyond its limit"
        ),
    }
    if judged:
        variables |= concatenated([figure.rows() for figure in judged])
    for name in ("footprint", "position", "commanded_normal"):  # for drawing the field
        if name in after:
            variables[name] = after[name].variable
    return Found(changes, variables, list(_caveats(pair, changes)))


def _is_truth(result: xr.Dataset) -> bool:
    """Return whether this is a simulation's truth, which alone has a random seed."""
    return "seed" in summary_of(result)


def _time(result: xr.Dataset) -> datetime | None:
    summary = summary_of(result)
    text = summary.get("time") or summary.get("first_photo_time")
    return datetime.fromisoformat(text) if text else None


def _grouped_alike(before: xr.Dataset, after: xr.Dataset) -> Pair:
    """Give both results the collectors of the later one, or of the only one that names any."""
    source = after if "module_collector" in after else before
    grouping = {name: source[name].variable for name in _GROUPING if name in source}
    return before.assign_coords(grouping), after.assign_coords(grouping)


@dataclass(frozen=True)
class _Judged:
    """One figure's change for each object, and the limit from which that counts."""

    figure: Figure
    improvement: Array  # (object,): by how much it came nearer to the ideal, in the figure's unit
    limit: Array  # (object,): by how much two measurements of an unchanged object may differ

    @classmethod
    def of(cls, figure: Figure) -> "_Judged":
        """Set the limits so that chance names no more objects in a plant than in a single loop.

        Among n independent errors, one exceeds z standard deviations with a chance of about
        2·n·Φ(−z), where Φ is the normal distribution function. The z at which that equals
        `FALSE_ALARM` multiplies the independent errors. An error that all objects share is a
        single draw, so `SIGNIFICANT` is enough for it.
        """
        before, after = figure.values
        improvement = after - before if np.isinf(figure.ideal) else np.abs(before) - np.abs(after)
        count = max(np.isfinite(improvement).sum(), 1)
        factor = max(SIGNIFICANT, -ndtri(FALSE_ALARM / (2 * count)))
        independent = np.hypot(*np.broadcast_to(figure.independent_sigma, figure.values.shape))
        common = np.hypot(*np.broadcast_to(figure.common_sigma, figure.values.shape))
        return cls(figure, improvement, np.hypot(factor * independent, SIGNIFICANT * common))

    @property
    def is_known(self) -> Array:
        return np.asarray(np.isfinite(self.improvement) & np.isfinite(self.limit))

    @property
    def has_changed(self) -> Array:
        return np.asarray(np.abs(self.improvement) > self.limit)

    @property
    def of_mirrors(self) -> Array:
        """Whether each mirror has, or is part of, an object that changed."""
        return np.asarray(self.has_changed[self.figure.of_mirror].any(1))

    @property
    def tally(self) -> Tally:
        """How many objects got better, got worse, and stayed within their limit."""
        return Tally(
            figure=self.figure.name,
            subject=self.figure.subject,
            better=int((self.improvement > self.limit).sum()),
            worse=int((self.improvement < -self.limit).sum()),
            unchanged=int((self.is_known & ~self.has_changed).sum()),
        )

    def rows(self) -> dict[str, xr.Variable]:
        """Return a table of the objects that changed, with the largest change first."""
        figure = self.figure
        changed = np.flatnonzero(self.has_changed)
        changed = changed[np.argsort(-np.abs(self.improvement[changed]), kind="stable")]
        before, after = figure.values[:, changed]
        outcomes = np.where(self.improvement[changed] > 0, "better", "worse")

        def for_each(text: str) -> Array:
            return np.full(len(changed), text)

        ids = figure.names[changed].astype(str)
        return {
            "change_id": variable("change", ids, "", "the object that changed"),
            "change_subject": variable("change", for_each(figure.subject), "", "what it is"),
            "change_figure": variable("change", for_each(figure.name), "", "in what it changed"),
            "change_outcome": variable("change", outcomes, "", "better or worse"),
            "change_before": variable("change", before, "", "in change_unit"),
            "change_after": variable("change", after, "", "in change_unit"),
            "change_limit": variable(
                "change", self.limit[changed], "", "the largest change that chance explains"
            ),
            "change_unit": variable("change", for_each(figure.unit), "", "of the figure"),
        }


def _caveats(pair: Pair, changes: Changes) -> Iterator[Check]:
    """Yield a note for each way in which the two results are not quite comparable."""
    if changes.after_time and changes.before_time and changes.after_time < changes.before_time:
        message = (
            "The first result is the older one, so 'better' means that it was better then. "
            "To see whether a repair helped, name the later result first."
        )
        yield Check("compared-backward", "note", message)

    if "intercept" in pair[0] and not is_same_sun(pair):
        remedy = "So they are not compared. Process both with the same [trough.evaluation]."
        # The intercept is NaN unless one result could be recomputed for the other's sun.
        has_one_sun = np.isfinite(changes.overall[0].after)
        outcome = "The change in intercept is given for one of them." if has_one_sun else remedy
        yield Check(
            "compared-suns",
            "note",
            f"The two intercepts were derived for different suns. {outcome}",
        )

    apart_deg = _orientations_apart_deg(pair)
    if apart_deg > LIKE_ORIENTATION_DEG:
        message = (
            f"The mirrors stood {apart_deg:.0f}° apart in the two flights. Tracking errors change"
            " with the orientation, so a part of the changes may be no repair's."
        )
        yield Check(
            "compared-orientations",
            "note",
            message,
            value=apart_deg,
            limit=LIKE_ORIENTATION_DEG,
            unit="deg",
        )


def _orientations_apart_deg(pair: Pair) -> float:
    """Return the mean angle between the mirrors' two orientations, or NaN if it is unknown."""
    if all("commanded_normal" in result for result in pair):
        before, after = (result["commanded_normal"].values for result in pair)
        return float(np.degrees(finite_mean(angle_between(before, after))))
    if all("visit_elevation" in result for result in pair):
        before, after = (finite_mean(result["visit_elevation"].values, 1) for result in pair)
        return float(finite_mean(np.abs(after - before)))
    return np.nan
