from datetime import datetime, timedelta, timezone

import numpy as np
import pandas as pd
import pytest
from pvlib.solarposition import get_solarposition
from pytest import approx

from skymetrology.optics.reflection import (
    allowed_camera_error,
    angle_between,
    bisector,
    reflect,
    reflex_magnification,
    reflex_radius,
    worst_case_normal_error,
)
from skymetrology.optics.sun import sun_direction
from skymetrology.plant.frames import azimuth_elevation, direction


def test_the_bisector_reflects_the_light_into_the_camera():
    point, camera, light = np.array([[1.0, 2, 0], [0, 0, 50], [0.3, 0, 50]])
    leaving = reflect(
        (light - point) / np.linalg.norm(light - point), bisector(point, camera, light)
    )
    assert angle_between(leaving, camera - point) < 1e-12


def test_reflex_size_about_twice_the_focal_length():
    near, nearer, beyond = reflex_radius(np.array([290, 295, 310]), 150, 0.025)
    assert near == approx(beyond) == approx(0.375)
    assert nearer == approx(2 * near)
    assert reflex_magnification(np.array([310, 300]), 150).tolist() == [approx(-30), np.inf]
    assert reflex_magnification(100, np.inf) == 1


def test_error_budget_and_its_inverse():
    assert worst_case_normal_error(0.005, 0.020, 200) == approx(0.125e-3)
    assert allowed_camera_error(0.1e-3, 0.005, 200) == approx(0.00914, abs=1e-5)
    assert allowed_camera_error(0.1e-3, 0.005, 50) == 0


def test_sun_matches_the_example_in_nrels_report():
    time = datetime(2003, 10, 17, 12, 30, 30, tzinfo=timezone(timedelta(hours=-7)))
    azimuth, elevation = np.degrees(
        azimuth_elevation(sun_direction([time], 39.742476, -105.1786, 1830.14)[0])
    )
    assert (azimuth, 90 - elevation) == approx((194.34024, 50.11162), abs=2e-3)


@pytest.mark.parametrize(
    ("latitude", "longitude", "height"), [(37.1, -2.4, 500), (-22.8, -69.5, 4000), (70, 179, -400)]
)
def test_sun_is_that_of_pvlibs_public_function(latitude, longitude, height):
    times = pd.date_range("2027-01-01", periods=500, freq="1037min", tz="Asia/Kolkata")
    sun = get_solarposition(times, latitude, longitude, height)
    expected = direction(*np.radians(sun[["azimuth", "apparent_elevation"]].to_numpy().T))
    assert sun_direction(times.to_pydatetime(), latitude, longitude, height) == approx(
        expected, abs=1e-6
    )
