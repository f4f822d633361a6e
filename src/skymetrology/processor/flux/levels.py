"""Find each group's *level*: the factor by which its flux is wrong if the night alone is believed.

By night the level rests on the lamp's strength, which is read from a shield that is not quite
Lambertian. By day the radiometers measure it: when a group goes off, they lose its flux at their
places, and the panel shows the same group's spot up to its edge. The night is the prior, and the
day the measurement. K is measured with the shifted group, so that group's level is 1 by definition,
and its lamp's error passes into all others.

A *group* is a set of heliostats whose light comes from about one direction. In the *defocus*
series, the groups go off one by one. K, the flux per grey value, comes from moving one group's
focus across the radiometers. That is the *shifted* group, or the *anchor*. DNI is the sun's direct
normal irradiance. "Published" figures are those of Schmidt's thesis, which the package's docstring
cites.

The *panel* is the row of absorber tubes, on a solar tower's receiver, whose flux is measured.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from skymetrology.checks import Check
from skymetrology.errors import listing
from skymetrology.files.readings.flux_frames import Frame
from skymetrology.files.sections.flux import RadiometerSection
from skymetrology.numeric import Array
from skymetrology.plant.receiver import Receiver
from skymetrology.processor.flux.lamps import LEVEL_LIMIT
from skymetrology.processor.flux.limits import fold_change, limit_check
from skymetrology.processor.flux.radiometers import WEAKEST_PAIR, CalibrationFactor
from skymetrology.processor.flux.readings import LEAST_ANSWER, Readings
from skymetrology.processor.flux.run import LOG_WINDOW, PanelContext

# A spot is extrapolated to a radiometer from a strip of the panel. The strip is FIT_REACH times as
# wide as the radiometer is far from the tubes, and has at least FIT_TUBES tubes. Fewer cannot show
# whether a cubic term matters.
FIT_REACH = 6.0
FIT_TUBES = 6
# The strip reaches this share of the panel's height above and below the radiometer. It reaches at
# least FIT_ROWS rows, so that two whole rows lie on either side.
FIT_HEIGHT = 0.08
FIT_ROWS = 2.5
# A spot cannot be extrapolated further beyond the panel's edge than this share of its width.
FURTHEST = 0.5
# The least relative error of a level by day, since a radiometer does not answer to all directions
# quite alike. It is assumed.
DAY_FLOOR = 0.01
# A group lies far from the others beyond this many standard deviations. One night of 20 groups in
# a hundred exceeds that by chance.
FAR = 3.5
# The shifted group's level by day may differ from 1 by this much. Extrapolating a smooth spot to
# the radiometers does not err by more.
CLOSURE_LIMIT = 0.15
# A group's mean reflectance is plausible within this factor of the groups' median, which is two of
# the published standard deviations.
PLAUSIBLE_REFLECTANCE = 1.5
# With a doubt of one of these codes, a step of the series is not known to be one group's light.
UNSOUND_SERIES = ("defocus-order", "scan-groups", "shift-group", "groups-defocused")


@dataclass(frozen=True)
class DayLevels:
    """The groups' levels as the radiometers measure them, and NaN where they cannot."""

    logs: Array  # (group,): the natural logarithm of the level
    errors: Array  # (group,): the standard deviation of that logarithm

    @classmethod
    def unknown(cls, groups: int) -> Self:
        """Return levels that say nothing of any of this many groups."""
        return cls(np.full(groups, np.nan), np.full(groups, np.nan))


@dataclass(frozen=True)
class Levels:
    """The posterior of the groups' levels, in the order of the defocus frames."""

    factors: Array  # (group,): the true flux over that which the night gives
    covariance: Array  # (group, group): of the factors' logarithms


def day_levels(
    context: PanelContext, readings: Readings, k: CalibrationFactor, spots: Array
) -> DayLevels:
    """Return the levels by day: what the radiometers lose with a group over what the panel loses.

    ``spots`` (group, row, tube) is each group's grey value over its reflectance, in counts per
    second. Each radiometer is read with the K that it gave itself, so its sensitivity cancels.
    """
    frames = context.required_frames("defocus")
    if context.has_doubt(*UNSOUND_SERIES):
        return DayLevels.unknown(len(frames))

    shape = (len(readings.radiometers), len(frames))
    logs = np.full(shape, np.nan)
    variances = np.full(shape, np.nan)
    for number, radiometer in enumerate(readings.radiometers):
        if radiometer.name not in k.by_radiometer:
            continue
        losses, loss_errors = _losses(context, readings, radiometer.name, frames)
        for group in np.flatnonzero(losses >= LEAST_ANSWER):
            log_grey, fit_error = _extrapolated_spot(context.receiver, spots[group], radiometer)
            loss_as_grey = losses[group] / k.by_radiometer[radiometer.name]
            logs[number, group] = np.log(loss_as_grey) - log_grey
            variances[number, group] = fit_error**2 + (loss_errors[group] / losses[group]) ** 2

    weights = np.nan_to_num(1 / (variances + DAY_FLOOR**2))
    weight_sums = np.where(weights.any(0), weights.sum(0), np.nan)
    means = np.nansum(weights * logs, 0) / weight_sums
    # Radiometers beside one spot share most of the fit's error, so they do not average it away.
    stated_variances = np.count_nonzero(weights, 0) / weight_sums
    scatter_variances = np.nansum(weights * (logs - means) ** 2, 0) / weight_sums
    return DayLevels(means, np.sqrt(np.maximum(stated_variances, scatter_variances)))


def _losses(
    context: PanelContext, readings: Readings, name: str, frames: list[Frame]
) -> tuple[Array, Array]:
    """Return the flux (group,) that a radiometer loses as each group goes off, and its error.

    Both are in W/m². The flux is scaled to the first frame's DNI.
    """
    backgrounds = context.required_frames("defocus_background")
    idle_readings = [_reading(readings, name, frame)[0] for frame in backgrounds]
    logged = [value for value in idle_readings if np.isfinite(value)]
    idle = np.mean(logged) if logged else np.nan
    values, errors = np.array([_reading(readings, name, frame) for frame in frames]).T
    dni = context.dni(frames)
    # After the last group has gone off, no concentrated light is left.
    fluxes = np.append((values - idle) * dni[0] / dni, 0.0)
    errors = np.append(errors, 0.0)
    return fluxes[:-1] - fluxes[1:], np.hypot(errors[:-1], errors[1:])


def _reading(readings: Readings, name: str, frame: Frame) -> tuple[float, float]:
    """Return a radiometer's mean about a frame, and its error. Both are NaN if it was not logged.

    A group that moves within the window shows as a difference between the window's halves.
    """
    values = readings.log.columns[f"{name}_w_m2"]
    since_frame = readings.log.seconds - readings.lag - frame.time.timestamp()
    in_window = values[(np.abs(since_frame) <= LOG_WINDOW) & np.isfinite(values)]
    if len(in_window) < 2:
        return np.nan, np.nan
    noise = in_window.std(ddof=1) / np.sqrt(len(in_window))
    earlier, later = np.array_split(in_window, 2)
    trend = (later.mean() - earlier.mean()) / 2
    return float(in_window.mean()), float(np.hypot(noise, trend))


def _extrapolated_spot(
    receiver: Receiver, spot: Array, radiometer: RadiometerSection
) -> tuple[float, float]:
    """Return the logarithm of a spot (row, tube) at a radiometer's place, and its error.

    Both are NaN if the radiometer is too far off, or too little of the panel near it is lit.
    """
    rows = len(spot)
    across, up = np.meshgrid(receiver.x - radiometer.x_m, receiver.z(rows) - radiometer.z_m)
    tube_distances = np.sort(np.abs(across[0]))
    if tube_distances[0] > FURTHEST * receiver.width or len(tube_distances) < FIT_TUBES:
        return np.nan, np.nan

    reach = max((1 + FIT_REACH) * tube_distances[0], tube_distances[FIT_TUBES - 1])
    half_height = max(FIT_HEIGHT, FIT_ROWS / rows) * receiver.height
    in_strip = (np.abs(across) <= reach) & (np.abs(up) <= half_height)
    in_strip[[0, -1]] = False  # the end rows hold some of the shield's light
    is_fitted = in_strip & (spot > WEAKEST_PAIR * np.nanmax(spot)) & (spot > 0)

    is_between_rows = (up[is_fitted] > 0).any() and (up[is_fitted] < 0).any()
    has_enough_tubes = is_fitted.any(0).sum() >= FIT_TUBES
    is_mostly_lit = is_fitted.sum() >= in_strip.sum() / 2
    if not (is_between_rows and has_enough_tubes and is_mostly_lit):
        return np.nan, np.nan
    x = across[is_fitted] / reach
    z = up[is_fitted] / half_height
    return _fit_at_origin(x, z, np.log(spot[is_fitted]))


def _fit_at_origin(x: Array, z: Array, logs: Array) -> tuple[float, float]:
    """Return the value at x = z = 0 of a quadratic through a spot's logarithms, and its error.

    A focus is nearly Gaussian, so its logarithm is nearly a quadratic. The error is what a cubic
    term across the tubes would change, or what the residuals' scatter causes if that is more.
    """
    cubic_terms = np.column_stack([np.ones(len(x)), x, z, x * z, z**2, x**2, x**3])
    quadratic_terms = cubic_terms[:, :-1]
    quadratic, *_ = np.linalg.lstsq(quadratic_terms, logs)
    cubic, *_ = np.linalg.lstsq(cubic_terms, logs)
    model_error = abs(cubic[0] - quadratic[0])

    # The constant term is the first row of the pseudo-inverse times the data.
    noise_gain = np.linalg.norm(np.linalg.pinv(quadratic_terms)[0])
    noise_error = np.std(logs - quadratic_terms @ quadratic) * noise_gain
    return float(quadratic[0]), float(max(model_error, noise_error))


def posterior_levels(
    context: PanelContext,
    names: list[str],
    shifted: str,
    night_errors: Array,
    reflectances: Array,
    day: DayLevels,
) -> Levels:
    """Combine the levels by night and by day, and add their checks to the context.

    ``names`` are the groups, of which ``shifted`` gave K. ``night_errors`` (group,) are the
    relative errors of the lamp's strengths, and ``reflectances`` (group,) the mean reflectances.
    """
    anchor = names.index(shifted)
    if not np.isnan(day.logs[anchor]):
        closure = _closure_check(context, shifted, day.logs[anchor], day.errors[anchor])
        context.checks.append(closure)
        if not closure.passed:
            day = DayLevels.unknown(len(names))
    logs = day.logs.copy()
    errors = day.errors.copy()
    logs[anchor] = 0.0
    errors[anchor] = 0.0
    is_known = np.isfinite(logs)

    # No paint makes a group far brighter than the others, so such a group's prior is widened.
    log_brightness = np.log(reflectances / np.median(reflectances))
    is_implausible = np.abs(log_brightness) > np.log(LEVEL_LIMIT)
    prior_errors = np.where(is_implausible, np.abs(log_brightness), night_errors)

    # The prior is also widened for a group that the day puts far from the others.
    departures = logs - np.nanmedian(logs)
    is_far = np.abs(departures) > FAR * np.hypot(night_errors, np.nanmax(errors))
    prior_errors = np.where(is_far, np.maximum(prior_errors, np.abs(departures)), prior_errors)

    # The day is not believed where it would make a group's reflectance less plausible.
    log_brightness_by_day = log_brightness - departures
    brightness_limit = np.maximum(np.abs(log_brightness), np.log(PLAUSIBLE_REFLECTANCE))
    is_rejected = is_far & (np.abs(log_brightness_by_day) > brightness_limit)

    is_used = is_known & ~is_rejected
    is_used[anchor] = False
    levels = _kalman_update(prior_errors, anchor, DayLevels(logs, errors), is_used)

    groups = np.array(names)
    posterior_errors = np.sqrt(np.diag(levels.covariance))
    context.checks += _far_checks(groups, np.exp(departures), is_far & ~is_rejected, is_rejected)
    if len(names) > 1:
        context.checks.append(_night_only_check(groups[~is_known], posterior_errors[~is_known]))
    return levels


def _kalman_update(prior_errors: Array, anchor: int, day: DayLevels, is_used: Array) -> Levels:
    """Return the posterior of the levels, given the day's measurements of the groups in use.

    The logarithm of a level is its lamp's error less the anchor's. That is a matrix D times the
    independent lamp errors, so the prior has mean 0 and covariance P = D · diag(σ²) · Dᵀ. With H
    selecting the measurements y, of covariance R, the gain is G = P Hᵀ (H P Hᵀ + R)⁻¹. The
    posterior has mean G y and covariance P − G H P.
    """
    identity = np.eye(len(prior_errors))
    less_anchor = identity - identity[anchor]
    prior = less_anchor @ np.diag(prior_errors**2) @ less_anchor.T
    innovation_covariance = prior[np.ix_(is_used, is_used)] + np.diag(day.errors[is_used] ** 2)
    gain = prior[:, is_used] @ np.linalg.inv(innovation_covariance)
    return Levels(np.exp(gain @ day.logs[is_used]), prior - gain @ prior[is_used])


def _closure_check(context: PanelContext, shifted: str, log_level: float, error: float) -> Check:
    """Check that the shifted group gives the same K when it goes off as when it is shifted."""
    ratio = float(np.exp(log_level))
    return limit_check(
        "defocus-radiometers",
        fold_change(ratio),
        1 + max(CLOSURE_LIMIT, FAR * error),
        "times",
        passed="The radiometers give the same K in the defocus series as in the shifts.",
        doubt=(
            f"{context.table.name}: when group {shifted} goes off, the radiometers lose"
            f" {ratio:.2f} times what the panel shows with the shifts' K. Check the exposure_s and"
            " time of the defocus and shift frames, and that the camera's gain was the same in"
            " both."
        ),
        subjects=[shifted],
    )


def _far_checks(
    groups: Array, ratios: Array, is_corrected: Array, is_rejected: Array
) -> list[Check]:
    """Name the groups whose level by day lies far from the others', and say which was used."""

    def finding(chosen: Array) -> str:
        details = listing(
            f"{ratio:.2f} times for group {name}"
            for name, ratio in zip(groups[chosen], ratios[chosen], strict=True)
        )
        return f"Against the other groups, the radiometers find the night's flux {details}."

    checks = []
    if is_corrected.any():
        message = (
            f"{finding(is_corrected)} The radiometers' level was used. The lamp changed there, or"
            " the shield is glossy or shaded from that direction."
        )
        checks.append(Check("group-far", "note", message, tuple(groups[is_corrected].tolist())))
    if is_rejected.any():
        message = (
            f"{finding(is_rejected)} The tubes would then reflect that light unlike all other, so"
            " the night's level was kept, with that much uncertainty. Check that nothing shades"
            " the radiometers from there, and the times of the defocus frames."
        )
        checks.append(Check("group-far", "doubt", message, tuple(groups[is_rejected].tolist())))
    return checks


def _night_only_check(night_only: Array, errors: Array) -> Check:
    """Name the groups whose levels rest on the night alone, if that costs accuracy."""
    code = "day-levels"
    if not len(night_only):
        return Check(code, "passed", "The radiometers measured every group's level by day.")
    if errors.max() <= DAY_FLOOR:
        return Check(code, "passed", "The night gives the levels better than the day could.")
    message = (
        f"The level of group {listing(night_only)} rests on the night alone, and is uncertain by up"
        f" to {100 * errors.max():.0f} %. The radiometers measure it if they stand close beside the"
        " panel and are logged through the defocus series."
    )
    return Check(code, "note", message, tuple(night_only.tolist()))
