"""What got better or worse between two measurements, beyond their uncertainty."""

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

SIGNIFICANT = 2.0  # standard uncertainties, for a single object or an error that all share
# The chance that an unchanged field has any object named in a figure, however large it is.
FALSE_ALARM = 0.2
# An hour of tracking; further apart, twist and a mount's faults show differently.
LIKE_ORIENTATION_DEG = 15.0

MIRRORS = ("module", "heliostat")  # a beam result has frames instead, which no second run repeats
_GROUPING = ("module_collector", "module_loop", "from_drive")


@dataclass(frozen=True)
class Found:
    """What a comparison gains from being one of two measurements."""

    changes: Changes
    variables: dict[str, xr.Variable]
    checks: list[Check]


def find_changes(after: xr.Dataset, before: xr.Dataset) -> Found | None:
    """Judge two results that hold the same mirrors in the same order.

    There is nothing to judge against a truth, for a method without a better and a worse, or if no
    mirror was measured both times.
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
        tallies=[one.tally for one in judged if one.is_known.any()],
    )

    def for_all_mirrors(values: Array) -> Array:
        widened = np.full(len(in_both), np.nan)
        widened[in_both] = values
        return widened

    mapped, (earlier, later) = assessment.overall[0], assessment.mapped
    has_changed = np.any(
        [np.zeros(changes.mirrors, bool), *(one.of_mirrors for one in judged)], axis=0
    )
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
        **(concatenated([one.rows() for one in judged]) if judged else {}),
        **{
            name: after[name].variable
            for name in ("footprint", "position", "commanded_normal")
            if name in after
        },
    }
    return Found(changes, variables, list(_caveats(pair, changes)))


def _is_truth(result: xr.Dataset) -> bool:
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
    figure: Figure
    improvement: Array  # (object,): by how much it came nearer to the ideal
    limit: Array  # what two measurements of an unchanged object may differ by

    @classmethod
    def of(cls, figure: Figure) -> "_Judged":
        """Set the limits so that chance names no more objects in a plant than in a single loop.

        Among n independent errors, one exceeds z standard deviations with a chance of about
        2 n Φ(−z). An error that all objects share is a single draw.
        """
        before, after = figure.values
        improvement = after - before if np.isinf(figure.ideal) else np.abs(before) - np.abs(after)
        count = max(np.isfinite(improvement).sum(), 1)
        factor = max(SIGNIFICANT, -ndtri(FALSE_ALARM / (2 * count)))
        own = np.hypot(*np.broadcast_to(figure.own_sigma, figure.values.shape))
        common = np.hypot(*np.broadcast_to(figure.common_sigma, figure.values.shape))
        return cls(figure, improvement, np.hypot(factor * own, SIGNIFICANT * common))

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
        return Tally(
            figure=self.figure.name,
            subject=self.figure.subject,
            better=int((self.improvement > self.limit).sum()),
            worse=int((self.improvement < -self.limit).sum()),
            unchanged=int((self.is_known & ~self.has_changed).sum()),
        )

    def rows(self) -> dict[str, xr.Variable]:
        """Return the objects that changed, with the largest change first."""
        figure = self.figure
        changed = np.flatnonzero(self.has_changed)
        changed = changed[np.argsort(-np.abs(self.improvement[changed]), kind="stable")]
        before, after = figure.values[:, changed]
        outcomes = np.where(self.improvement[changed] > 0, "better", "worse")

        def for_each(text: str) -> Array:
            return np.full(len(changed), text)

        return {
            "change_id": variable(
                "change", figure.names[changed].astype(str), "", "the object that changed"
            ),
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
    if changes.after_time and changes.before_time and changes.after_time < changes.before_time:
        message = (
            "The first result is the older one, so 'better' means that it was better then. "
            "To see whether a repair helped, name the later result first."
        )
        yield Check("compared-backward", "note", message)

    if "intercept" in pair[0] and not is_same_sun(pair):
        remedy = "So they are not compared. Process both with the same [trough.evaluation]."
        is_referred = np.isfinite(changes.overall[0].after)
        outcome = "The change in intercept is given for one of them." if is_referred else remedy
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
    """Return the mean angle between the mirrors' two orientations, or NaN if the results do not
    hold them.
    """
    if all("commanded_normal" in result for result in pair):
        before, after = (result["commanded_normal"].values for result in pair)
        return float(np.degrees(finite_mean(angle_between(before, after))))
    if all("visit_elevation" in result for result in pair):
        before, after = (finite_mean(result["visit_elevation"].values, 1) for result in pair)
        return float(finite_mean(np.abs(after - before)))
    return np.nan
