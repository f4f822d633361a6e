import numpy as np
from pytest import approx

from sim.studies.tube_backs import DEPTH_SCATTER, published_sections, traced
from skymetrology.optics.tube_backs import tube_back_share

RADIUS, PITCH, SHIELD = 0.0184, 0.03775, 0.06
AZIMUTHS = (5, 30, 44, 62)


def sections(sideways, depth, count=60):
    centres = np.random.default_rng(1).normal(0, (sideways, depth), (count, 16, 2))
    centres[..., 0] += PITCH * np.arange(16)
    return centres


def shares(centres):
    return [tube_back_share(centres, RADIUS, SHIELD, np.radians(azimuth)) for azimuth in AZIMUTHS]


def test_black_tubes_take_all_that_the_shield_returns_through_narrow_gaps():
    straight = np.column_stack([PITCH * np.arange(100), np.zeros(100)])[None]
    share = tube_back_share(straight, RADIUS, 0.02, 0.0, tube_reflectance=0.0, rays=9973)
    assert share == approx(0.88 * (1 - 2 * RADIUS / PITCH), rel=0.05)


def test_touching_tubes_and_a_black_shield_give_nothing():
    assert tube_back_share(sections(0, 0, 1), PITCH / 2, SHIELD, 0.3) == 0
    assert tube_back_share(sections(0.002, 0, 1), RADIUS, SHIELD, 0.0, shield_reflectance=0.0) == 0


def test_the_published_gaps_give_the_published_share_of_frontal_light():
    share = traced(published_sections(depth_scatter=0.0), azimuth_deg=0.0)
    assert 0.034 <= share <= 0.038


def test_the_published_oblique_shares_are_not_reproduced_as_the_manual_says():
    centres = published_sections(depth_scatter=DEPTH_SCATTER)
    assert 0 < traced(centres, azimuth_deg=30.0) < 0.02 / 4


def test_tubes_in_one_plane_close_their_gaps_to_oblique_light():
    square, *oblique = shares(sections(0.0015, 0.0, 20))
    assert square > 0.02 and max(oblique) < 0.003
