"""Whether K changes with height, or the radiometers merely disagree.

A scan that lit the panel's top less than its bottom makes the tubes there seem darker, and K
smaller. Radiometers at several heights then lie on a line, which their own errors seldom do. The
daylight in the background frames is a second witness: it is about even, so the same gradient shows
in it. Both explanations are weighed by Bayes's rule, and the result carries what doubt remains.

A slope is the change of ln K over the panel's height. Heights are in panel heights.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from skymetrology.checks import Check
from skymetrology.numeric import Array, finite_mean

EVEN_SLOPE = 0.015  # standard deviation without a gradient; a lamp drifts a little in any scan
GRADIENT_SLOPE = 0.3  # the same with one; the published radiometers span 0.58
USUAL_SCATTER = 0.03  # of radiometers' own errors, as their certificates state it
SCATTER_RANGE = 3.0  # times; real ones are often this much better or worse
DAYLIGHT_SLOPE = 0.05  # standard deviation of the daylight's own slope on an open panel; assumed
SHADED_SHARE, SHADED_SLOPE = (
    0.2,
    0.5,
)  # how often a shadow or a reflection spoils that, and by how much
SURE = 0.9  # probability from which one explanation is named
STEEP = 0.25  # a scan that is this uneven is hardly even in other ways
_SLOPES = np.linspace(-1.5, 1.5, 1201)
_SCATTERS = np.geomspace(0.001, 1.0, 60)


@dataclass(frozen=True)
class Gradient:
    """K at the height z is proportional to exp(slope · (z − pivot))."""

    slope: float = 0.0
    uncertainty: float = 0.0
    pivot: float = 0.0  # the radiometers' mean height, where the slope does not matter
    probability: float = 0.0  # that there is a gradient
    scatter: float = 0.0  # relative, of the radiometers about the line, if there is one

    def at(self, heights: Array) -> Array:
        """Return K at these heights over K at the pivot."""
        return np.asarray(np.exp(self.slope * (heights - self.pivot)))


def slope_with_height(values: Array) -> float:
    """Return the slope of the logarithm of a map (row, tube), or NaN if too few rows are positive.

    The end rows are left out, since they hold some of the shield's light.
    """
    rows = finite_mean(values, 1)
    heights = (np.arange(len(rows)) + 0.5) / len(rows)
    usable = np.flatnonzero(rows[1:-1] > 0) + 1
    if len(usable) < 2:
        return np.nan
    return float(np.polyfit(heights[usable], np.log(rows[usable]), 1)[0])


def weighed_gradient(
    factors: Array, heights: Array, daylight_slope: float, lamp_uncertainty: float
) -> Gradient:
    """Return the posterior of K's slope, from each radiometer's K and height.

    ``daylight_slope`` is the slope that would make the daylight even, or NaN if it is not known.
    A lamp that is known to be steadier than `EVEN_SLOPE` makes any slope that much less likely.
    """
    logs = np.log(factors)
    pivot = float(heights.mean())
    residuals = logs - logs.mean() - _SLOPES[:, None] * (heights - pivot)
    squares = (residuals**2).sum(1)
    # The log-probabilities are on (slope, scatter). K's own level is integrated out.
    evidence = -0.5 * squares[:, None] / _SCATTERS**2 - (len(logs) - 1) * np.log(_SCATTERS)
    evidence += _log_normal(np.log(_SCATTERS / USUAL_SCATTER), np.log(SCATTER_RANGE))
    if np.isfinite(daylight_slope):
        in_the_open = np.log(1 - SHADED_SHARE) + _log_normal(
            daylight_slope - _SLOPES, DAYLIGHT_SLOPE
        )
        in_shade = np.log(SHADED_SHARE) + _log_normal(daylight_slope - _SLOPES, SHADED_SLOPE)
        evidence += np.logaddexp(in_the_open, in_shade)[:, None]

    even_slope = float(np.clip(lamp_uncertainty, _SLOPES[1] - _SLOPES[0], EVEN_SLOPE))
    log_odds = np.log(even_slope / EVEN_SLOPE)
    if_even = evidence + _log_normal(_SLOPES, even_slope)[:, None]
    if_gradient = evidence + log_odds + _log_normal(_SLOPES, GRADIENT_SLOPE)[:, None]
    either = np.logaddexp(if_even, if_gradient)
    slope_weights = _normalised(either).sum(1)
    slope = float(slope_weights @ _SLOPES)
    return Gradient(
        slope=slope,
        uncertainty=float(np.sqrt(slope_weights @ (_SLOPES - slope) ** 2)),
        pivot=pivot,
        probability=float(np.exp(logsumexp(if_gradient) - logsumexp(either))),
        scatter=float(np.sqrt(_normalised(if_gradient).sum(0) @ _SCATTERS**2)),
    )


def _log_normal(values: Array, deviation: float) -> Array:
    return np.asarray(-0.5 * (values / deviation) ** 2 - np.log(deviation))


def _normalised(log_weights: Array) -> Array:
    return np.asarray(np.exp(log_weights - logsumexp(log_weights)))


def gradient_check(gradient: Gradient, radiometers_differ: bool) -> Check:
    """Say which explanation holds, if the radiometers differ or a gradient was found."""
    code, percent = "k-gradient", 100 * gradient.slope
    trend = (
        f"{'rises' if percent > 0 else 'falls'} by {abs(percent):.0f} ±"
        f" {100 * gradient.uncertainty:.0f} % from the panel's bottom to its top"
    )
    if gradient.probability > SURE:
        message = (
            f"K {trend}, which the radiometers' own errors do not explain. The flux is corrected "
            "for that. Check that the lamp stays steady through a scan, and the radiometers' z_m."
        )
        is_steep = abs(gradient.slope) > STEEP
        return Check(
            code,
            "doubt" if is_steep else "note",
            message,
            value=percent,
            limit=100 * STEEP,
            unit="%",
        )
    if gradient.probability > 1 - SURE and radiometers_differ:
        message = (
            "The radiometers may disagree, or K may change with height, which is "
            f"{100 * gradient.probability:.0f} % likely. The flux allows for both: its K {trend}. "
            "To decide, exchange the top and bottom radiometers and repeat the shifts."
        )
        return Check(code, "note", message, value=percent, limit=100 * STEEP, unit="%")
    return Check(
        code,
        "passed",
        "Nothing shows that K changes with height.",
        value=percent,
        limit=100 * STEEP,
        unit="%",
    )
