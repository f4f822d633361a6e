import numpy as np
import pytest
from pytest import approx

from skymetrology.optics.intercept import intercept, miss_angles, sun_share_below
from skymetrology.optics.trough import (
    focus_deviation,
    normal_angle,
    slope_deviation,
    tube_deviation,
    turn_sigma,
)


def variance_shares(model, inputs, sigmas):
    """Return each independent input's part (input, ...) in a model's variance, to first order."""
    nudges = np.diag(sigmas) * 1e-3
    return np.array(
        [((model(inputs + nudge) - model(inputs - nudge)) / 2e-3) ** 2 for nudge in nudges]
    )


@pytest.mark.parametrize(
    ("point", "tube", "distance", "angle", "collector_sigma", "expanded"),
    [
        ((0, 0), (-647.2, 1575.1), 130341, 205.6, 3.95e-3, 4.2),
        ((2361.3, 2060.1), (-525.2, 1621.1), 160159, 874.6, 2.95e-3, 3.0),
    ],
)
def test_the_published_worked_angles_and_their_uncertainty(
    point, tube, distance, angle, collector_sigma, expanded
):
    point, tube = np.array(point, float), np.array(tube)
    up = np.array([-647.2, 1575.1] if distance < 15e4 else tube) / np.hypot(*tube)

    def model(errors):
        lateral, axial, height, offset, radius, far, turn = errors
        turned = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
        centre = tube + height * up + offset * np.array([up[1], -up[0]])
        mirror = point + np.array([lateral, axial])
        return 1e3 * normal_angle(
            turned @ mirror, np.array([0, distance + far]), turned @ centre, 36.5 + radius, -1
        )

    shares = variance_shares(model, np.zeros(7), np.array([2, 2, 1, 0.5, 1, 950, collector_sigma]))
    assert model(np.zeros(7)) == approx(angle, abs=0.1)
    assert 2 * np.sqrt(shares.sum()) == approx(expanded, abs=0.15)
    assert shares[-1] / shares.sum() > 0.85


def test_a_mirror_that_is_too_flat_is_positive_on_both_sides():
    x = np.array([-2.0, 2.0, np.nan])
    sdx = slope_deviation(np.tan(np.arctan(x / 3.42) - np.sign(x) * 1e-3), x, 1.71)
    assert sdx == approx([1e-3, 1e-3, np.nan], nan_ok=True)
    assert focus_deviation(sdx, x, 1.71) == approx(
        [4.5896e-3, 4.5896e-3, np.nan], abs=1e-7, nan_ok=True
    )


@pytest.mark.parametrize(
    ("tracking", "shadow", "expected"),
    [(0, 0, 1), (np.radians(2.5), 0, 0), (17.333e-3, 0, 0.7105), (17.333e-3, 0.035, 0.7064)],
)
def test_the_analytic_intercept_of_a_point_sun(tracking, shadow, expected):
    x = np.linspace(-2.5, 2.5, 200001)
    x = x[np.abs(x) >= shadow]
    angles = miss_angles(0 * x, x, 1.49, 0.035, (0, 0), tracking)
    assert intercept(angles, "point").mean() == approx(expected, abs=2e-4)


def test_sunshapes():
    # A chord at half the radius cuts 19.55 % off a disc.
    assert sun_share_below(np.array([-4.65e-3, -2.325e-3, 0]), "pillbox") == approx(
        [0, 0.1955, 0.5], abs=1e-4
    )
    assert sun_share_below(np.array(2.73e-3), "gaussian") == approx(0.8413, abs=1e-4)
    within = np.diff(sun_share_below(np.array([-4.65e-3, 4.65e-3]), "buie", circumsolar_ratio=0.2))[
        0
    ]
    assert 0.8 < within < 0.92  # the whole disc, and part of the aureole


def test_a_modules_turn_is_as_uncertain_as_its_rims_drift():
    """Two rims 5 m apart, each 0.1 px of 1 cm off, over a parallax of 0.2."""
    assert turn_sigma(0.01, np.array([-0.2, 0.2]), 5.0, 0.1) == approx(np.sqrt(2) * 1e-3)


def test_a_tube_that_is_off_reads_as_the_slope_that_would_miss_it_alike():
    x, tube, assumed = (
        np.array([-2.5, -0.4, 1.0, 2.8]),
        np.array([0.004, -0.003]),
        np.array([0.0, 0.001]),
    )
    points, camera = np.column_stack([x, x**2 / (4 * 1.71)]), np.array([3.0, 120.0])
    true, found = (
        np.tan(normal_angle(points, camera, np.add(one, (0, 1.71)), 0.0, 0.0))
        for one in (tube, assumed)
    )
    added = slope_deviation(found, x, 1.71) - slope_deviation(true, x, 1.71)
    assert tube_deviation(x, 1.71, tube, assumed) == pytest.approx(added, abs=1e-9)
    assert (
        tube_deviation(x, 1.71, np.array([0, -0.003]), np.zeros(2)) > 0
    ).all()  # rays pass above a sagging tube
