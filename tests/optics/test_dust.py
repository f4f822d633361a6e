import numpy as np
from pytest import approx

from skymetrology.optics.dust_layer import cleanliness, forward_scattering, optical_depth
from skymetrology.optics.mie import dust_of, lognormal
from skymetrology.optics.sky import PerezSky
from skymetrology.plant.frames import direction


def test_the_phase_function_of_the_default_dust():
    dust = dust_of(lognormal(6.4, 4.0))
    expected = [0.461, 0.1725, 0.0733, 0.0303, 0.00743, 0.00299]
    assert dust.at(np.radians([10, 20, 40, 60, 90, 120])) == approx(expected, rel=0.02)
    assert (dust.asymmetry, dust.albedo) == approx((0.862, 0.739), abs=0.003)


def test_the_perez_sky_has_the_published_parameters_and_gives_the_diffuse_irradiance():
    sky = PerezSky(direction(np.pi, np.pi / 4), 800, 100, 1415)
    assert (sky.clearness, sky.brightness) == approx((6.318, 0.0998), rel=1e-3)
    assert sky.parameters == approx([-0.95665, -0.15636, 19.4124, -5.53204, 1.22473], rel=1e-3)
    step = np.radians(0.5)
    azimuth, elevation = np.meshgrid((np.arange(720) + 0.5) * step, (np.arange(180) + 0.5) * step)
    on_level = sky.radiance(direction(azimuth, elevation)) * np.sin(elevation) * np.cos(elevation)
    assert on_level.sum() * step**2 == approx(100, rel=0.005)


def test_the_layer_where_both_angles_meet_and_its_cleanliness():
    depth, mu = np.array(0.1), np.array(0.8)
    assert forward_scattering(depth, mu, mu) == approx(2 * np.exp(-0.25) * 0.125)
    assert cleanliness(depth, np.radians(60)) == approx(np.exp(-0.4))
    assert optical_depth(cleanliness(depth, 0.3, 0.7), 0.3, 0.7) == approx(0.1)
