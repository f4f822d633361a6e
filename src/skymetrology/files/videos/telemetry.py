"""What an aircraft recorded while it filmed, and a smooth path through that.

Positions are recorded less often than frames, and rounded. So each frame's position comes from a
smoothing spline through them, with an uncertainty.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from skymetrology.files.photos.metadata import AIRCRAFT_ANGLES, GIMBAL_ANGLES
from skymetrology.numeric import Array
from skymetrology.plant.site import Site

# Samples more seconds apart than this are not joined. The slowest models write once a second, and
# may miss one.
LONGEST_GAP = 2.5
# The seconds between the spline's knots. A multicopter's path has no finer detail.
KNOT_STEP = 0.1
# How unsteadily a multicopter flies, as the spectral density of its jerk in m²/s⁵. Its acceleration
# changes by about 1 m/s² within a second.
JERK_DENSITY = 1.0
# The acceleration in m/s² that the path may miss between and beyond the samples.
USUAL_ACCELERATION = 1.0
# No sample is taken as better than this many metres, which is the noise of an RTK fix.
LEAST_NOISE = 0.02
# A scatter of more metres than this is a jump, which a stiffer path would only spread.
MOST_NOISE = 10.0
# A path needs this many samples to show an acceleration.
LEAST_SAMPLES = 3
# No multicopter flies faster than this, in m/s.
FASTEST = 30.0
# The samples' scatter about the path is taken over this many seconds either way.
SCATTER_WINDOW = 1.0
# A larger step of an angle is another way to write the same attitude, and not a turn.
FLIP_DEG = 90.0
# The slow error in metres of a receiver without RTK.
PLAIN_DRIFT = 1.5
# The key of a series that is 1 while the aircraft says that it has no RTK.
RTK_LOST = "rtk_lost"
# The four cubic B-splines that overlap between two knots. Each row holds one's factors of 1, u, u²
# and u³, where u runs from 0 to 1 between the knots.
_CUBICS = np.array([[1, -3, 3, -1], [4, 0, -6, 3], [1, 3, 3, -3], [0, 0, 0, 1]]) / 6

Series = tuple[Array, Array]  # rising seconds, and the values


@dataclass(frozen=True)
class Telemetry:
    """The samples of one video's flight. Values are named and counted as in `Photo`."""

    times: Array  # (time,) rising, in seconds from the first frame
    places: Array  # (time, 3): latitude and longitude in degrees, and a height in metres
    # The heights of `Photo` that are known, each with what to add to the places' height to get it.
    height_keys: Mapping[str, float]
    rounding: Array  # (3,) the step of the places' last digits
    timing: float  # the standard deviation of the times in seconds, apart from a steady lateness
    # The receiver's slow horizontal error in metres, which no path reveals. In height it is double.
    drift: float = 0.0
    series: Mapping[str, Series] = field(default_factory=dict)  # angles and the camera's settings
    constants: Mapping[str, Any] = field(default_factory=dict)  # the same for every frame

    def has(self, key: str) -> bool:
        """Return whether the series of this name has any value."""
        if key not in self.series:
            return False
        _, values = self.series[key]
        return bool(np.isfinite(values).any())


def at_times(telemetry: Telemetry, times: Array) -> dict[str, Array]:
    """Return the fields of `Photo` at these rising times, with NaN where nothing was recorded.

    ``times`` are seconds from the first frame. Each field is (time,), and the velocity (time, 3).
    """
    path = np.full((len(times), 8), np.nan)
    gaps = np.flatnonzero(np.diff(telemetry.times) > LONGEST_GAP) + 1
    for stretch in np.split(np.arange(len(telemetry.times)), gaps):
        if len(stretch) < LEAST_SAMPLES:
            continue
        sampled = telemetry.times[stretch]
        # The path is continued for two samples' time beyond either end.
        reach = 2 * float(np.median(np.diff(sampled)))
        near = (times >= sampled[0] - reach) & (times <= sampled[-1] + reach)
        if near.any():
            places = telemetry.places[stretch]
            path[near] = _path(sampled, places, telemetry.rounding, telemetry.timing, times[near])

    latitudes, longitudes, heights = path[:, :3].T
    horizontal_sigmas, vertical_sigmas = path[:, 6:].T
    fields = {"latitude_deg": latitudes, "longitude_deg": longitudes, "velocity_m_s": path[:, 3:6]}
    fields |= {key: heights + offset for key, offset in telemetry.height_keys.items()}
    for key, (series_times, values) in telemetry.series.items():
        known = np.isfinite(values)
        if known.any():
            fields[key] = _interpolated(series_times[known], values[known], times, key)
    is_rtk_lost = fields.pop(RTK_LOST, np.zeros(len(times))) == 1
    drift = np.maximum(telemetry.drift, np.where(is_rtk_lost, PLAIN_DRIFT, 0.0))
    fields["position_uncertainty_m"] = np.hypot(horizontal_sigmas, drift)
    fields["height_uncertainty_m"] = np.hypot(vertical_sigmas, 2 * drift)
    return fields


def _path(sampled: Array, places: Array, rounding: Array, timing: float, times: Array) -> Array:
    """Smooth the ``places`` that were recorded at the times ``sampled``, and evaluate at ``times``.

    The result is (time, 8): latitude, longitude and height; the velocity east, north and up in m/s;
    and the horizontal and the vertical uncertainty in metres.
    """
    middle = np.sort(places, 0)[len(places) // 2]  # each coordinate's median, safe from a glitch
    origin = Site(*middle)
    points = origin.from_geodetic(places)
    # One step of rounding, in metres. It is taken toward the equator, so as not to pass a pole.
    toward_equator = -math.copysign(1, middle[0])
    steps = np.abs(origin.from_geodetic(middle + rounding * (toward_equator, 1, 1)))
    is_reachable = _is_reachable(sampled, points, steps)
    if is_reachable.sum() >= LEAST_SAMPLES:
        sampled, points = sampled[is_reachable], points[is_reachable]
    # Rounding scatters by a step / √12. Along a steady course, neighbouring samples are rounded
    # alike, so smoothing does not reduce that error.
    least_noises = np.hypot(steps / math.sqrt(12), LEAST_NOISE)

    axes = [
        _smooth_axis(sampled, coordinates, least_noise, timing, times)
        for coordinates, least_noise in zip(points.T, least_noises, strict=True)
    ]
    position, velocity, sigma = np.transpose(axes, (1, 2, 0))
    return np.column_stack(
        [origin.to_geodetic(position), velocity, sigma[:, :2].max(1), sigma[:, 2]]
    )


def _smooth_axis(
    sampled: Array, coordinates: Array, least_noise: float, timing: float, times: Array
) -> tuple[Array, Array, Array]:
    """Return one coordinate at ``times`` in metres, its rate in m/s, and its standard deviation."""
    start = min(sampled[0], times[0])
    span = start, max(sampled[-1], times[-1])

    def residuals(weights: Array) -> Array:
        fitted, _ = _spline(weights, sampled - start)
        return np.asarray(coordinates - fitted)

    # A first fit shows how noisy the samples are, and a second is as stiff as that calls for.
    scatter = float(residuals(_fit(sampled, coordinates, least_noise, span)).std())
    weights = _fit(sampled, coordinates, max(least_noise, min(scatter, MOST_NOISE)), span)
    position, speed = _spline(weights, times - start)

    first, last = np.searchsorted(sampled, [sampled - SCATTER_WINDOW, sampled + SCATTER_WINDOW])
    summed_squares = np.append(0.0, np.cumsum(residuals(weights) ** 2))
    mean_squares = (summed_squares[last] - summed_squares[first]) / (last - first)
    noise_variance = np.maximum(np.interp(times, sampled, mean_squares), least_noise**2)
    timing_variance = (speed * timing) ** 2
    from_sample = np.abs(times - sampled[nearest_rows(sampled, times)])
    gap_variance = (USUAL_ACCELERATION * from_sample**2 / 2) ** 2
    return position, speed, np.sqrt(noise_variance + timing_variance + gap_variance)


def _is_reachable(times: Array, points: Array, steps: Array) -> Array:
    """Return for each point whether it can be flown to from the median of the five around it.

    One that cannot is a glitch. ``points`` (time, 3) and their rounding ``steps`` are in metres.
    """
    padded_rows = np.pad(np.arange(len(times)), 2, "reflect")
    windows = padded_rows[np.arange(len(times))[:, None] + np.arange(5)]
    longest_time = np.abs(times[windows] - times[:, None]).max(1, keepdims=True)
    from_median = np.abs(points - np.median(points[windows], 1))
    return np.asarray((from_median <= FASTEST * longest_time + steps).all(1))


def _fit(times: Array, values: Array, noise: float, span: tuple[float, float]) -> Array:
    """Return the weights of the cubic B-splines whose sum best fits these values over ``span``.

    If the jerk is white noise, the likeliest path minimises

        Σ residual² / noise² + ∫ jerk² dt / density.

    Between two knots the jerk is Δ³w / step³, where Δ³w is the third difference of four weights.
    Multiplied by noise², the integral thus becomes |Dw|². With B for the splines' values at the
    samples, the normal equations are

        (BᵀB + DᵀD) w = Bᵀ values,    where D = Δ³ · noise / √(density · step⁵).

    Only four splines overlap, so the matrix is banded: ``bands[k]`` is its k-th diagonal below the
    main one.
    """
    from scipy.linalg import solveh_banded

    count = int((span[1] - span[0]) / KNOT_STEP) + 4
    knots, basis, _ = _basis(times - span[0])
    bands = np.zeros((4, count))
    right_side = np.zeros(count)
    jerk_row = np.array([-1, 3, -3, 1]) * noise / math.sqrt(JERK_DENSITY * KNOT_STEP**5)
    for i in range(4):
        right_side += np.bincount(knots + i, basis[i] * values, count)
        for j in range(i, 4):
            bands[j - i] += np.bincount(knots + i, basis[i] * basis[j], count)
            bands[j - i, i : count - 3 + i] += jerk_row[i] * jerk_row[j]
    return np.asarray(solveh_banded(bands, right_side, lower=True))


def _basis(times: Array) -> tuple[Array, Array, Array]:
    """Return the B-splines that reach each time, in seconds from the first knot.

    The results are the index of the first of the four (time,), their values (4, time) and their
    derivatives by time (4, time).
    """
    knots = (times / KNOT_STEP).astype(int)
    u = times / KNOT_STEP - knots
    powers = u ** np.arange(4)[:, None]
    derivative_factors = _CUBICS[:, 1:] * (1, 2, 3)
    return knots, _CUBICS @ powers, derivative_factors @ powers[:3] / KNOT_STEP


def _spline(weights: Array, times: Array) -> tuple[Array, Array]:
    """Return the value and the rate of a spline at these seconds from its first knot."""
    knots, basis, rates = _basis(times)
    local_weights = weights[knots + np.arange(4)[:, None]]
    return (local_weights * basis).sum(0), (local_weights * rates).sum(0)


def nearest_rows(sampled: Array, times: Array) -> Array:
    """Return for each of the ``times`` the index of the nearest in the rising ``sampled``."""
    return np.searchsorted((sampled[1:] + sampled[:-1]) / 2, times)


def _interpolated(sampled: Array, values: Array, times: Array, key: str) -> Array:
    """Return the series ``key`` at these times, with NaN far from any sample.

    An angle turns evenly from sample to sample. A camera's setting takes the nearest sample's
    value.
    """
    nearest = nearest_rows(sampled, times)
    held = np.where(np.abs(sampled[nearest] - times) > LONGEST_GAP, np.nan, values[nearest])
    if key not in GIMBAL_ANGLES + AIRCRAFT_ANGLES:
        return held
    # Add up the turns, each the shorter way round and without the flips. To the nearest sample's
    # angle, add how far that sum has moved between the sample and the time.
    turns = (np.diff(values, prepend=values[0]) + 180) % 360 - 180
    unwrapped = np.cumsum(np.where(np.abs(turns) < FLIP_DEG, turns, 0.0))
    return np.asarray(held + np.interp(times, sampled, unwrapped) - unwrapped[nearest])
