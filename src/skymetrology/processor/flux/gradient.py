"""Decide whether K, the flux per grey value, changes with height, or the radiometers disagree.

A scan that lit the panel's top less than its bottom makes the tubes there seem darker, and K
smaller. Radiometers at several heights then lie on a line, which their errors seldom do. The
daylight in the background frames is further evidence: it is about even, so the same gradient shows
in it. Both explanations are weighed by Bayes's rule, and the result carries what doubt remains.

A slope is the change of ln K over the panel's height. Heights are in panel heights.

A *scan* is the sweep of a lamp over the panel by night, which gives the tubes' reflectance.
*Background* frames show the panel by day without any heliostat's light. "Published" figures are
those of Schmidt's thesis, which the package's docstring cites.

The *panel* is the row of absorber tubes, on a solar tower's receiver, whose flux is measured.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from skymetrology.checks import Check, Outcome
from skymetrology.numeric import Array, finite_mean

# The slope's prior standard deviation without a gradient. A lamp drifts a little in any scan.
EVEN_SLOPE = 0.015
# The slope's prior standard deviation with a gradient. The published radiometers span 0.58.
GRADIENT_SLOPE = 0.3
# The radiometers' relative errors have a log-normal prior. Its median is what their certificates
# state, and real ones are often SCATTER_RANGE times better or worse.
USUAL_SCATTER = 0.03
SCATTER_RANGE = 3.0
# The standard deviation of the daylight's true slope on an open panel. It is assumed.
DAYLIGHT_SLOPE = 0.05
# A shadow or a reflection makes the daylight uneven this often, with this standard deviation.
SHADED_SHARE = 0.2
SHADED_SLOPE = 0.5
# From this probability on, the user is told that one explanation holds.
SURE = 0.9
# A steeper slope is doubted, since a scan that is this uneven is hardly even in other ways.
STEEP = 0.25

# The grid on which the posterior is evaluated.
_SLOPES = np.linspace(-1.5, 1.5, 1201)
_SCATTERS = np.geomspace(0.001, 1.0, 60)


@dataclass(frozen=True)
class Gradient:
    """The trend of K with the height z: K is proportional to exp(slope · (z − pivot))."""

    slope: float = 0.0  # the posterior mean
    uncertainty: float = 0.0  # the slope's posterior standard deviation
    pivot: float = 0.0  # the radiometers' mean height, where the slope does not matter
    probability: float = 0.0  # that there is a gradient
    scatter: float = 0.0  # relative, of the radiometers about the line, if there is a gradient

    def at(self, heights: Array) -> Array:
        """Return K at these heights over K at the pivot."""
        return np.asarray(np.exp(self.slope * (heights - self.pivot)))


def slope_with_height(values: Array) -> float:
    """Return the slope of the logarithm of a map (row, tube), or NaN if too few rows are positive.

    The end rows are left out, since they hold some of the shield's light.
    """
    row_means = finite_mean(values, 1)
    heights = (np.arange(len(row_means)) + 0.5) / len(row_means)
    usable = np.flatnonzero(row_means[1:-1] > 0) + 1
    if len(usable) < 2:
        return np.nan
    slope, _ = np.polyfit(heights[usable], np.log(row_means[usable]), 1)
    return float(slope)


def posterior_gradient(
    k_values: Array, heights: Array, daylight_slope: float, lamp_uncertainty: float
) -> Gradient:
    """Return the posterior of K's slope, from each radiometer's K and height (radiometer,).

    ``daylight_slope`` is the slope that would make the daylight even, or NaN if it is not known.
    The two explanations are equally likely beforehand, unless the lamp's relative uncertainty is
    below `EVEN_SLOPE`. So steady a lamp makes a gradient less likely in proportion.
    """
    pivot = float(heights.mean())
    # All logarithms of probabilities below are on the grid (slope, scatter).
    log_weights = _radiometer_log_likelihood(k_values, heights - pivot)
    log_weights += _gaussian_log_density(np.log(_SCATTERS / USUAL_SCATTER), np.log(SCATTER_RANGE))
    if np.isfinite(daylight_slope):
        log_weights += _daylight_log_likelihood(daylight_slope)[:, None]

    grid_step = _SLOPES[1] - _SLOPES[0]
    even_slope = float(np.clip(lamp_uncertainty, grid_step, EVEN_SLOPE))
    prior_log_odds = np.log(even_slope / EVEN_SLOPE)
    even_prior = _gaussian_log_density(_SLOPES, even_slope)[:, None]
    gradient_prior = _gaussian_log_density(_SLOPES, GRADIENT_SLOPE)[:, None]
    if_even = log_weights + even_prior
    if_gradient = log_weights + prior_log_odds + gradient_prior
    if_either = np.logaddexp(if_even, if_gradient)

    slope_posterior = _probabilities(if_either).sum(1)
    slope = float(slope_posterior @ _SLOPES)
    scatter_posterior = _probabilities(if_gradient).sum(0)
    return Gradient(
        slope=slope,
        uncertainty=float(np.sqrt(slope_posterior @ (_SLOPES - slope) ** 2)),
        pivot=pivot,
        probability=float(np.exp(logsumexp(if_gradient) - logsumexp(if_either))),
        scatter=float(np.sqrt(scatter_posterior @ _SCATTERS**2)),
    )


def _radiometer_log_likelihood(k_values: Array, centred_heights: Array) -> Array:
    """Return the log-likelihood (slope, scatter) of the radiometers' K, up to a constant.

    n values of ln K that scatter by σ about a line have the likelihood σ⁻ⁿ · exp(−Σr² / 2σ²).
    Integrating over the line's unknown level puts it through their mean, and leaves σ⁻⁽ⁿ⁻¹⁾.
    """
    logs = np.log(k_values)
    residuals = logs - logs.mean() - _SLOPES[:, None] * centred_heights
    squares = (residuals**2).sum(1)
    degrees_of_freedom = len(logs) - 1
    exponent = -0.5 * squares[:, None] / _SCATTERS**2
    return np.asarray(exponent - degrees_of_freedom * np.log(_SCATTERS))


def _daylight_log_likelihood(daylight_slope: float) -> Array:
    """Return the log-likelihood (slope,) of the daylight's slope, on an open or a shaded panel."""
    residuals = daylight_slope - _SLOPES
    if_open = np.log(1 - SHADED_SHARE) + _gaussian_log_density(residuals, DAYLIGHT_SLOPE)
    if_shaded = np.log(SHADED_SHARE) + _gaussian_log_density(residuals, SHADED_SLOPE)
    return np.asarray(np.logaddexp(if_open, if_shaded))


def _gaussian_log_density(values: Array, deviation: float) -> Array:
    """Return the logarithm of a normal density about zero, without its constant term."""
    return np.asarray(-0.5 * (values / deviation) ** 2 - np.log(deviation))


def _probabilities(log_weights: Array) -> Array:
    """Return the weights that have these logarithms, scaled to add up to 1."""
    return np.asarray(np.exp(log_weights - logsumexp(log_weights)))


def gradient_check(gradient: Gradient, radiometers_differ: bool) -> Check:
    """Return the check that tells the user of a gradient, or that one cannot be ruled out."""
    percent = 100 * gradient.slope
    trend = (
        f"{'rises' if percent > 0 else 'falls'} by {abs(percent):.0f} ±"
        f" {100 * gradient.uncertainty:.0f} % from the panel's bottom to its top"
    )
    outcome: Outcome
    if gradient.probability > SURE:
        outcome = "doubt" if abs(gradient.slope) > STEEP else "note"
        message = (
            f"The calibration factor K {trend}, which the radiometers' own errors do not explain. "
            "The flux is corrected for that. Check that the lamp stays steady through a scan, and "
            "the radiometers' z_m."
        )
    elif gradient.probability > 1 - SURE and radiometers_differ:
        outcome = "note"
        message = (
            "The radiometers may disagree, or K may change with height, which is "
            f"{100 * gradient.probability:.0f} % likely. The flux allows for both: its K {trend}. "
            "To decide, exchange the top and bottom radiometers and repeat the shifts."
        )
    else:
        outcome = "passed"
        message = "Nothing shows that K changes with height."
    return Check("k-gradient", outcome, message, value=percent, limit=100 * STEEP, unit="%")
