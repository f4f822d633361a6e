"""Each group's level: the factor by which its flux is wrong if the night alone is believed.

By night the level rests on the lamp's strength, which is read from a shield that is not quite
Lambertian. By day the radiometers measure it: when a group goes off, they lose its flux at their
places, and the panel shows the same group's spot up to its edge. K is measured with the shifted
group, so that group's level is 1 by definition, and its lamp's error passes into all others.
"""

from dataclasses import dataclass

import numpy as np

from skymetrology.checks import Check
from skymetrology.errors import listing
from skymetrology.files.readings.flux_frames import Frame
from skymetrology.files.sections.flux import RadiometerSection
from skymetrology.numeric import Array
from skymetrology.processor.flux.lamps import LEVEL_LIMIT
from skymetrology.processor.flux.limits import fold
from skymetrology.processor.flux.radiometers import WEAKEST_PAIR, Factor
from skymetrology.processor.flux.readings import LEAST_ANSWER, Readings
from skymetrology.processor.flux.run import LOG_WINDOW, Run

FIT_REACH = 6.0  # times a radiometer's distance from the tubes; so much of the panel is fitted
FIT_TUBES = 6  # at least; fewer cannot show whether a cubic term matters
FIT_HEIGHT = 0.08  # of the panel, above and below the radiometer, and at least two rows
FURTHEST = 0.5  # of the panel's width; a spot cannot be continued further beyond its edge
DAY_FLOOR = 0.01  # relative; a radiometer does not answer to all directions quite alike. Assumed
FAR = 3.5  # standard deviations; one night of 20 groups in a hundred exceeds that by chance
CLOSURE_LIMIT = (
    0.15  # relative; a spot's shape cannot mislead by more where the fit finds it smooth
)
PLAUSIBLE_REFLECTANCE = 1.5  # times the groups' median; two of the published standard deviations
# With one of these doubts, a step of the series is not known to be one group's light.
UNSOUND_SERIES = ("defocus-order", "scan-groups", "shift-group", "groups-defocused")


@dataclass(frozen=True)
class DayLevels:
    """The logarithm of each group's level as the radiometers give it, and NaN where they cannot."""

    logs: Array
    errors: Array


@dataclass(frozen=True)
class Levels:
    """In the order of the defocus frames."""

    factors: Array  # (group,): true flux over that which the night gives
    covariance: Array  # (group, group): of their logarithms


def day_levels(run: Run, readings: Readings, factor: Factor, corrected: Array) -> DayLevels:
    """Compare what the radiometers lose with each group with what the panel loses.

    ``corrected`` (group, row, tube) is each group's grey value over its reflectance.
    """
    frames = run.with_role("defocus")
    if run.doubts(*UNSOUND_SERIES):
        return DayLevels(*np.full((2, len(frames)), np.nan))
    logs, variances = np.full((2, len(readings.radiometers), len(frames)), np.nan)
    for number, radiometer in enumerate(readings.radiometers):
        if radiometer.name not in factor.by_radiometer:
            continue
        losses, loss_errors = _losses(run, readings, radiometer.name, frames)
        for group in np.flatnonzero(losses >= LEAST_ANSWER):
            log_grey, fit_error = _continued(run, corrected[group], radiometer)
            logs[number, group] = (
                np.log(losses[group] / factor.by_radiometer[radiometer.name]) - log_grey
            )
            variances[number, group] = fit_error**2 + (loss_errors[group] / losses[group]) ** 2

    weights = np.nan_to_num(1 / (variances + DAY_FLOOR**2))
    totals = np.where(weights.any(0), weights.sum(0), np.nan)
    means = np.nansum(weights * logs, 0) / totals
    # Radiometers beside one spot share most of the fit's error, so they do not average it away.
    stated_variances = np.count_nonzero(weights, 0) / totals
    scatter_variances = np.nansum(weights * (logs - means) ** 2, 0) / totals
    return DayLevels(means, np.sqrt(np.maximum(stated_variances, scatter_variances)))


def _losses(run: Run, readings: Readings, name: str, frames: list[Frame]) -> tuple[Array, Array]:
    """Return what a radiometer loses with each group at the first frame's DNI, and its error."""
    backgrounds = [
        _reading(readings, name, frame)[0] for frame in run.with_role("defocus_background")
    ]
    known = [value for value in backgrounds if np.isfinite(value)]
    idle = np.mean(known) if known else np.nan
    values, errors = np.array([_reading(readings, name, frame) for frame in frames]).T
    dni = run.dni(frames)
    rises = np.append((values - idle) * dni[0] / dni, 0.0)
    errors = np.append(errors, 0.0)
    return rises[:-1] - rises[1:], np.hypot(errors[:-1], errors[1:])


def _reading(readings: Readings, name: str, frame: Frame) -> tuple[float, float]:
    """Return a radiometer's mean about a frame, and its error. Both are NaN if it was not logged.

    A group that moves within the window shows as a difference between the window's halves.
    """
    values = readings.log.columns[f"{name}_w_m2"]
    since = readings.log.seconds - readings.lag - frame.time.timestamp()
    near = values[(np.abs(since) <= LOG_WINDOW) & np.isfinite(values)]
    if len(near) < 2:
        return np.nan, np.nan
    earlier, later = np.array_split(near, 2)
    noise = near.std(ddof=1) / np.sqrt(len(near))
    return float(near.mean()), float(np.hypot(noise, (later.mean() - earlier.mean()) / 2))


def _continued(run: Run, spot: Array, radiometer: RadiometerSection) -> tuple[float, float]:
    """Return the logarithm of a group's spot at a radiometer's place, and its error, or NaN twice.

    The logarithm of a focus is nearly a quadratic. What a cubic term across the tubes would change
    counts as error.
    """
    receiver = run.receiver
    rows = len(spot)
    across, up = np.meshgrid(receiver.x - radiometer.x_m, receiver.z(rows) - radiometer.z_m)
    distances = np.sort(np.abs(across[0]))
    if distances[0] > FURTHEST * receiver.width or len(distances) < FIT_TUBES:
        return np.nan, np.nan

    reach = max((1 + FIT_REACH) * distances[0], distances[FIT_TUBES - 1])
    height = max(FIT_HEIGHT, 2.5 / rows) * receiver.height
    is_near = (np.abs(across) <= reach) & (np.abs(up) <= height)
    is_near[[0, -1]] = False
    is_fitted = is_near & (spot > WEAKEST_PAIR * np.nanmax(spot)) & (spot > 0)
    is_between_rows = (up[is_fitted] > 0).any() and (up[is_fitted] < 0).any()
    if (
        not is_between_rows
        or is_fitted.any(0).sum() < FIT_TUBES
        or is_fitted.sum() < is_near.sum() / 2
    ):
        return np.nan, np.nan

    x = across[is_fitted] / reach
    z = up[is_fitted] / height
    logs = np.log(spot[is_fitted])
    terms = np.column_stack([np.ones(len(x)), x, z, x * z, z**2, x**2, x**3])
    quadratic, *_ = np.linalg.lstsq(terms[:, :-1], logs)
    cubic, *_ = np.linalg.lstsq(terms, logs)
    roughness = np.std(logs - terms[:, :-1] @ quadratic)
    gain = np.linalg.norm(np.linalg.pinv(terms[:, :-1])[0])
    return float(quadratic[0]), float(max(abs(cubic[0] - quadratic[0]), roughness * gain))


def weighed_levels(
    run: Run,
    names: list[str],
    shifted: str,
    night_errors: Array,
    reflectances: Array,
    day: DayLevels,
) -> Levels:
    """Join the night's and the day's knowledge of the levels, and add the checks to the run.

    ``night_errors`` (group,) are the relative errors of the lamp's strengths, and ``reflectances``
    the groups' means.
    """
    anchor = names.index(shifted)
    if not _is_closed(run, shifted, day.logs[anchor], day.errors[anchor]):
        day = DayLevels(*np.full((2, len(names)), np.nan))
    logs = day.logs.copy()
    errors = day.errors.copy()
    logs[anchor], errors[anchor] = 0.0, 0.0
    is_known = np.isfinite(logs)

    # No paint makes a group that much brighter than the others, so its lamp's strength is in doubt.
    brightness = np.log(reflectances / np.median(reflectances))
    priors = np.where(np.abs(brightness) > np.log(LEVEL_LIMIT), np.abs(brightness), night_errors)
    departures = logs - np.nanmedian(logs)
    is_far = np.abs(departures) > FAR * np.hypot(night_errors, np.nanmax(errors))
    priors = np.where(is_far, np.maximum(priors, np.abs(departures)), priors)
    least_plausible = np.maximum(np.abs(brightness), np.log(PLAUSIBLE_REFLECTANCE))
    is_contested = is_far & (np.abs(brightness - departures) > least_plausible)

    is_used = is_known & ~is_contested & (np.arange(len(names)) != anchor)
    over_anchor = np.eye(len(names)) - np.eye(len(names))[anchor]
    prior = over_anchor @ np.diag(priors**2) @ over_anchor.T
    innovation = prior[np.ix_(is_used, is_used)] + np.diag(errors[is_used] ** 2)
    gain = prior[:, is_used] @ np.linalg.inv(innovation)
    levels = Levels(np.exp(gain @ logs[is_used]), prior - gain @ prior[is_used])

    groups = np.array(names)
    run.checks += _far_checks(groups, np.exp(departures), is_far & ~is_contested, is_contested)
    run.checks += _source_checks(
        groups[~is_known], np.sqrt(np.diag(levels.covariance))[~is_known], len(names)
    )
    return levels


def _is_closed(run: Run, shifted: str, log_level: float, error: float) -> bool:
    """Check that the shifted group gives the same K when it goes off as when it is shifted."""
    if np.isnan(log_level):
        return True
    code = "defocus-radiometers"
    ratio = float(np.exp(log_level))
    limit = 1 + max(CLOSURE_LIMIT, FAR * error)
    if fold(ratio) <= limit:
        message = "The radiometers give the same K in the defocus series as in the shifts."
        run.checks.append(
            Check(code, "passed", message, value=fold(ratio), limit=limit, unit="times")
        )
        return True
    message = (
        f"{run.table.name}: when group {shifted} goes off, the radiometers lose {ratio:.2f} times"
        " what the panel shows with the shifts' K. Check the exposure_s and time of the defocus"
        " and shift frames, and that the camera's gain was the same in both."
    )
    run.checks.append(
        Check(code, "doubt", message, (shifted,), value=fold(ratio), limit=limit, unit="times")
    )
    return False


def _far_checks(
    groups: Array, ratios: Array, is_corrected: Array, is_contested: Array
) -> list[Check]:
    """Name the groups whose level by day lies far from the others'."""

    def finding(chosen: Array) -> str:
        each = listing(
            f"{ratio:.2f} times for group {name}"
            for name, ratio in zip(groups[chosen], ratios[chosen], strict=True)
        )
        return f"Against the other groups, the radiometers find the night's flux {each}."

    checks = []
    if is_corrected.any():
        message = (
            f"{finding(is_corrected)} The radiometers' level was used. The lamp changed there, or"
            " the shield is glossy or shaded from that direction."
        )
        checks.append(Check("group-far", "note", message, tuple(groups[is_corrected].tolist())))
    if is_contested.any():
        message = (
            f"{finding(is_contested)} The tubes would then reflect that light unlike all other, so"
            " the night's level was kept, with that much uncertainty. Check that nothing shades"
            " the radiometers from there, and the times of the defocus frames."
        )
        checks.append(Check("group-far", "doubt", message, tuple(groups[is_contested].tolist())))
    return checks


def _source_checks(by_night: Array, errors: Array, count: int) -> list[Check]:
    """Say which groups' levels rest on the night alone, if that costs accuracy."""
    if count < 2:
        return []
    if not len(by_night):
        return [
            Check("day-levels", "passed", "The radiometers measured every group's level by day.")
        ]
    if errors.max() <= DAY_FLOOR:
        return [
            Check("day-levels", "passed", "The night gives the levels better than the day could.")
        ]
    message = (
        f"The level of group {listing(by_night)} rests on the night alone, and is uncertain by up"
        f" to {100 * errors.max():.0f} %. The radiometers measure it if they stand close beside the"
        " panel and are logged through the defocus series."
    )
    return [Check("day-levels", "note", message, tuple(by_night.tolist()))]
