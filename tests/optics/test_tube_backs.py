import numpy as np
from pytest import approx

from skymetrology.optics.tube_backs import tube_back_share

RADIUS, PITCH, SHIELD = 0.0184, 0.03775, 0.06
PUBLISHED = {5: 0.036, 30: 0.020, 44: 0.014, 62: 0.0045}  # by azimuth


def sections(sideways, depth, count=60):
    centres = np.random.default_rng(1).normal(0, (sideways, depth), (count, 16, 2))
    centres[..., 0] += PITCH * np.arange(16)
    return centres


def shares(centres):
    return [tube_back_share(centres, RADIUS, SHIELD, np.radians(azimuth)) for azimuth in PUBLISHED]


def test_black_tubes_take_all_that_the_shield_returns_through_narrow_gaps():
    straight = np.column_stack([PITCH * np.arange(100), np.zeros(100)])[None]
    share = tube_back_share(straight, RADIUS, 0.02, 0.0, tube_reflectance=0.0, rays=9973)
    assert share == approx(0.88 * (1 - 2 * RADIUS / PITCH), rel=0.05)


def test_touching_tubes_and_a_black_shield_give_nothing():
    assert tube_back_share(sections(0, 0, 1), PITCH / 2, SHIELD, 0.3) == 0
    assert tube_back_share(sections(0.002, 0, 1), RADIUS, SHIELD, 0.0, shield_reflectance=0.0) == 0


def test_the_share_falls_with_azimuth_as_the_published_one_does():
    # The tubes' scatter in depth is not published. One value, 8 mm, has to serve all four azimuths.
    traced = shares(sections(0.0015, 0.008))
    assert np.all(np.diff(traced) < 0)
    assert traced == approx(list(PUBLISHED.values()), rel=0.3)


def test_tubes_in_one_plane_close_their_gaps_to_oblique_light():
    square, *oblique = shares(sections(0.0015, 0.0, 20))
    assert square > 0.02 and max(oblique) < 0.003
