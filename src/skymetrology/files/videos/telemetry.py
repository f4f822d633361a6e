"""What an aircraft recorded while it filmed, and a smooth path through that."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from skymetrology.files.photos.metadata import AIRCRAFT_ANGLES, GIMBAL_ANGLES
from skymetrology.numeric import Array
from skymetrology.plant.site import Site

LONGEST_GAP = 2.5  # seconds; the slowest models write once a second, and may miss one
KNOT_STEP = 0.1  # seconds; a multicopter's path has no finer detail
JERK_DENSITY = 1.0  # m²/s⁵; its acceleration changes by about 1 m/s² within a second
USUAL_ACCELERATION = 1.0  # m/s²; what the path may miss between and beyond the samples
LEAST_NOISE = 0.02  # metres; as of an RTK fix
MOST_NOISE = 10.0  # metres; a larger scatter is a jump, which a stiffer path would only spread
LEAST_SAMPLES = 3  # to show an acceleration
FASTEST = 30.0  # m/s; no multicopter flies faster
SCATTER_WINDOW = 1.0  # seconds either way, over which the samples' scatter about the path is taken
FLIP_DEG = 90.0  # a larger step of an angle is another way to write the attitude, and not a turn
PLAIN_DRIFT = 1.5  # metres; the slow error of a receiver without RTK
RTK_LOST = "rtk_lost"  # the key of a series that is 1 while the aircraft says that it has no RTK

Series = tuple[Array, Array]  # rising seconds, and the values


@dataclass(frozen=True)
class Telemetry:
    """Values are named and counted as in `Photo`."""

    times: Array  # rising, in seconds
    places: Array  # (time, 3): latitude, longitude and height
    height_keys: Mapping[
        str, float
    ]  # `Photo`'s heights that are known, and what to add to the places' for each
    rounding: Array  # the step of the places' last digits
    timing: float  # seconds; standard deviation of the places' times, apart from a steady lateness
    drift: float = 0.0  # metres; the receiver's slow error in plan, which no path reveals; twice that in height
    series: Mapping[str, Series] = field(default_factory=dict)
    constants: Mapping[str, Any] = field(default_factory=dict)

    def has(self, key: str) -> bool:
        return key in self.series and bool(np.isfinite(self.series[key][1]).any())


def at_times(telemetry: Telemetry, times: Array) -> dict[str, Array]:
    """`Photo`'s fields at rising times; NaN where nothing was recorded."""
    values = np.full((len(times), 8), np.nan)
    for part in np.split(
        np.arange(len(telemetry.times)), np.flatnonzero(np.diff(telemetry.times) > LONGEST_GAP) + 1
    ):
        if len(part) < LEAST_SAMPLES:
            continue
        sampled = telemetry.times[part]
        reach = 2 * float(np.median(np.diff(sampled)))
        near = (times >= sampled[0] - reach) & (times <= sampled[-1] + reach)
        if near.any():
            values[near] = _path(
                sampled, telemetry.places[part], telemetry.rounding, telemetry.timing, times[near]
            )
    fields = {
        "latitude_deg": values[:, 0],
        "longitude_deg": values[:, 1],
        "velocity_m_s": values[:, 3:6],
    }
    fields |= {key: values[:, 2] + offset for key, offset in telemetry.height_keys.items()}
    for key, series in telemetry.series.items():
        if (known := np.isfinite(series[1])).any():
            fields[key] = _interpolated(series[0][known], series[1][known], times, key)
    is_rtk_lost = fields.pop(RTK_LOST, np.zeros(len(times))) == 1
    drift = np.maximum(telemetry.drift, PLAIN_DRIFT * is_rtk_lost)
    fields["position_uncertainty_m"] = np.hypot(values[:, 6], drift)
    fields["height_uncertainty_m"] = np.hypot(values[:, 7], 2 * drift)
    return fields


def _path(sampled: Array, places: Array, rounding: Array, timing: float, times: Array) -> Array:
    """(time, 8): the place, the velocity, and the uncertainties in plan and in height."""
    middle = np.sort(places, 0)[len(places) // 2]
    origin = Site(*middle)
    points = origin.from_geodetic(places)
    steps = np.abs(origin.from_geodetic(middle + rounding * (-math.copysign(1, middle[0]), 1, 1)))
    if (possible := _possible(sampled, points, steps)).sum() >= LEAST_SAMPLES:
        sampled, points = sampled[possible], points[possible]
    least = np.hypot(
        steps / math.sqrt(12), LEAST_NOISE
    )  # along a steady course, rounding does not average out
    span = min(sampled[0], times[0]), max(sampled[-1], times[-1])
    away = np.abs(times - sampled[nearest_rows(sampled, times)])
    first, last = np.searchsorted(sampled, [sampled - SCATTER_WINDOW, sampled + SCATTER_WINDOW])
    axes = []
    for along, noise in zip(points.T, least, strict=True):
        misses = along - _spline(_fit(sampled, along, noise, span), sampled - span[0])[0]
        weights = _fit(sampled, along, max(noise, min(float(misses.std()), MOST_NOISE)), span)
        squares = np.append(0.0, np.cumsum((along - _spline(weights, sampled - span[0])[0]) ** 2))
        scatter = np.interp(times, sampled, (squares[last] - squares[first]) / (last - first))
        position, speed = _spline(weights, times - span[0])
        variance = (
            np.maximum(scatter, noise**2)
            + (speed * timing) ** 2
            + (USUAL_ACCELERATION * away**2 / 2) ** 2
        )
        axes.append((position, speed, np.sqrt(variance)))
    position, velocity, sigma = np.transpose(axes, (1, 2, 0))
    return np.column_stack(
        [origin.to_geodetic(position), velocity, sigma[:, :2].max(1), sigma[:, 2]]
    )


def _possible(times: Array, points: Array, steps: Array) -> Array:
    """False for a glitch: a point that could not be reached from the median of the five about it."""
    about = np.pad(np.arange(len(times)), 2, "reflect")[
        np.arange(len(times))[:, None] + np.arange(5)
    ]
    reach = FASTEST * np.abs(times[about] - times[:, None]).max(1, keepdims=True) + steps
    return np.asarray((np.abs(points - np.median(points[about], 1)) <= reach).all(1))


def _fit(times: Array, values: Array, noise: float, span: tuple[float, float]) -> Array:
    """The weights of the cubic B-splines whose sum is likeliest if the jerk is white noise.

    That sum minimises Σ miss²/noise² + ∫ jerk² dt/density, where jerk = Δ³weights/step³.
    """
    from scipy.linalg import solveh_banded

    count = int((span[1] - span[0]) / KNOT_STEP) + 4
    knots, basis, _ = _basis(times - span[0])
    bands, right = np.zeros((4, count)), np.zeros(count)
    third = np.array([-1, 3, -3, 1]) * noise / math.sqrt(JERK_DENSITY * KNOT_STEP**5)
    for i in range(4):
        right += np.bincount(knots + i, basis[i] * values, count)
        for j in range(i, 4):
            bands[j - i] += np.bincount(knots + i, basis[i] * basis[j], count)
            bands[j - i, i : count - 3 + i] += third[i] * third[j]
    return np.asarray(solveh_banded(bands, right, lower=True))


def _basis(times: Array) -> tuple[Array, Array, Array]:
    """At each time the first of the four splines that reach it, and their values and rates (4, time)."""
    knots = (times / KNOT_STEP).astype(int)
    powers = (times / KNOT_STEP - knots) ** np.arange(4)[:, None]
    cubics = np.array([[1, -3, 3, -1], [4, 0, -6, 3], [1, 3, 3, -3], [0, 0, 0, 1]]) / 6
    return knots, cubics @ powers, cubics[:, 1:] * (1, 2, 3) @ powers[:3] / KNOT_STEP


def _spline(weights: Array, times: Array) -> tuple[Array, Array]:
    knots, basis, rates = _basis(times)
    own = weights[knots + np.arange(4)[:, None]]
    return (own * basis).sum(0), (own * rates).sum(0)


def nearest_rows(sampled: Array, times: Array) -> Array:
    """Return for each of the ``times`` the nearest of the rising ``sampled`` ones, by its number."""
    return np.searchsorted((sampled[1:] + sampled[:-1]) / 2, times)


def _interpolated(sampled: Array, values: Array, times: Array, key: str) -> Array:
    """Angles turn evenly from sample to sample; the camera's settings step."""
    nearest = nearest_rows(sampled, times)
    held = np.where(np.abs(sampled[nearest] - times) > LONGEST_GAP, np.nan, values[nearest])
    if key not in GIMBAL_ANGLES + AIRCRAFT_ANGLES:
        return held
    turns = (np.diff(values, prepend=values[0]) + 180) % 360 - 180
    unwrapped = np.cumsum(np.where(np.abs(turns) < FLIP_DEG, turns, 0.0))
    return np.asarray(held + np.interp(times, sampled, unwrapped) - unwrapped[nearest])
