"""The inversion, the shadows and the loops' means, on made-up light and dust."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx
from scipy.ndimage import gaussian_filter

from skymetrology.processor.soiling.adjustment import Sites, adjust
from skymetrology.processor.soiling.inversion import solve_cells, solve_map
from skymetrology.processor.soiling.loops import Modules, loop_variables
from skymetrology.processor.soiling.model import Model
from skymetrology.processor.soiling.shadows import ApparentDust, shaded
from skymetrology.processor.soiling.unknowns import Unknowns

SHAPE = (40, 30)
NOISE = 0.02


def seen(depth, cosines, forwards, seed=0, brightness=1.0, rescattered=0.0):
    """Return the model of a map in one view for each camera's cosine, with noisy signals."""
    cells = np.tile(np.arange(depth.size), len(cosines))
    ones = np.ones(len(cells))
    forward = np.repeat(forwards, depth.size)
    model = Model(
        cells=cells,
        log_signal=0 * ones,
        mu_sun=0.5 * ones,
        mu_camera=np.repeat(cosines, depth.size),
        clean=ones,
        kept=0.5 * ones,
        rescattered=rescattered * ones,
        forward=forward,
        backward=0.05 * forward,
        reflectance=0.94 * ones,
        is_outside=ones < 0,
    )
    exact = -model.scaled(1.0, brightness).residuals(depth.ravel()[cells])
    return replace(model, log_signal=np.random.default_rng(seed).normal(exact, NOISE))


def patchy(mean, seed=0):
    waves = gaussian_filter(np.random.default_rng(seed).normal(size=SHAPE), 5, mode="wrap")
    return mean * np.exp(0.4 * waves / waves.std())


def test_the_map_takes_the_thin_root_where_single_cells_cannot_tell():
    depth = patchy(0.06)
    model = seen(depth, [0.6, 0.6], [3.0, 3.0])
    assert solve_cells(model, NOISE).sigma.mean() > 0.05
    posterior = solve_map(model, NOISE, SHAPE)
    assert np.abs(posterior.mean - depth.ravel()).max() < 0.05
    assert (
        0.5 < np.std((posterior.mean - depth.ravel()) / posterior.sigma) < 1.3
    )  # this dust is very smooth


def test_thick_dust_is_found_where_the_views_show_it():
    depth = np.full(SHAPE, 0.45)
    posterior = solve_map(seen(depth, [0.35, 0.6, 0.95], [4.0, 1.0, 3.0]), NOISE, SHAPE)
    assert np.median(posterior.mean) == approx(0.45, abs=0.02)


def test_a_washed_panel_and_a_dropping_keep_their_edges():
    depth = np.full(SHAPE, 0.08)
    depth[10:20, 5:15] = 0.0
    depth[30, 20] = 0.02
    found = solve_map(seen(depth, [0.5, 0.7, 0.9], [4.0, 3.0, 2.0]), NOISE, SHAPE).mean.reshape(
        SHAPE
    )
    assert found == approx(depth, abs=0.02)


def test_readings_that_count_as_one_widen_the_uncertainty():
    model = seen(patchy(0.06), [0.5, 0.7, 0.9], [4.0, 3.0, 2.0])
    alone, shared = (
        solve_map(model, NOISE, SHAPE),
        solve_map(model, NOISE, SHAPE, readings_as_one=4.0),
    )
    assert shared.mean == approx(alone.mean, abs=0.02)
    assert shared.sigma.mean() > 1.2 * alone.sigma.mean()


@pytest.mark.parametrize(
    ("cosines", "forwards", "is_told"),
    [([0.35, 0.5, 0.7, 0.95], [6.0, 1.0, 4.0, 2.0], True), ([0.6] * 4, [3.0] * 4, False)],
)
def test_darker_dust_is_fitted_where_the_views_tell_it_and_else_stays_uncertain(
    cosines, forwards, is_told
):
    depth = patchy(0.07)
    model = seen(depth, cosines, forwards, brightness=np.exp(-0.25))
    unknown = np.full(depth.size, np.nan)
    sites = Sites(
        model.cells, np.arange(depth.size) // 5, np.full(depth.size, 0.05), unknown, unknown
    )
    brightness = Unknowns.of(np.ones((len(model), 1)), 0.2, "sun")
    adjusted = adjust(model, brightness, sites, patches=np.arange(len(model)) // 100)
    sigma = np.sqrt(adjusted.covariance[0, 0])
    assert adjusted.noise == approx(NOISE, rel=0.1)
    assert abs(adjusted.values[0] + 0.25) < 2.5 * sigma
    assert sigma < 0.05 if is_told else sigma > 0.15


def test_light_that_is_scattered_twice_is_told_from_brighter_dust():
    depth = patchy(0.12)
    twice = seen(depth, [0.35, 0.5, 0.7, 0.95], [6.0, 1.0, 4.0, 2.0], rescattered=0.3)
    once = replace(twice, rescattered=0 * twice.rescattered)
    unknown = np.full(depth.size, np.nan)
    blocks = np.arange(depth.size) // 5
    sites = Sites(once.cells, blocks, np.full(depth.size, 0.1), unknown, unknown)
    ones = np.ones((len(once), 1))
    unknowns = Unknowns.joined(
        [Unknowns.of(ones, 0.2, "sun"), Unknowns.of(ones, 0.3, "rescattered")]
    )
    adjusted = adjust(once, unknowns, sites, patches=np.arange(len(once)) // 100)
    assert adjusted.values == approx([0.0, 0.3], abs=0.08)


SUN = np.array([0.3, -0.8, 0.52])
EAST, NORTH = np.meshgrid(np.arange(0, 6, 0.1), np.arange(0, 12, 0.1))
ASIDE = ((EAST - 3) * 0.8 + (NORTH - 6) * 0.3) / np.hypot(0.8, 0.3)  # from a line toward the sun


def found_shadow(depth):
    noisy = np.random.default_rng(0).normal(depth, 0.003).ravel()
    places = np.column_stack([EAST.ravel(), NORTH.ravel(), np.zeros(EAST.size)])
    shine = ApparentDust(places, noisy, np.full(EAST.size, 0.003**-2), np.full(EAST.size, 0.003))
    return shaded(shine, SUN, 0.1).reshape(EAST.shape)


def dust():
    waves = gaussian_filter(np.random.default_rng(3).normal(size=EAST.shape), 6)
    return 0.06 * np.exp(0.4 * waves / waves.std())


@pytest.mark.parametrize(
    ("shadow", "left"),
    [(np.abs(ASIDE) < 0.25, 0.0), (np.abs(ASIDE) < 0.06, 0.3), (ASIDE > 0.5, -0.3)],
    ids=["mast", "pole", "tower"],
)
def test_a_shadow_is_found_and_little_else(shadow, left):
    found = found_shadow(np.where(shadow, left, 1) * dust())
    assert found[shadow].mean() > 0.9 and found[~shadow].mean() < 0.04


@pytest.mark.parametrize("washed", [EAST < 0, EAST >= 0, ASIDE > 0.5, np.abs(NORTH - 6) < 0.4])
def test_washed_glass_is_no_shadow(washed):
    assert found_shadow(np.where(washed, 0, dust())).mean() < 0.01


def loops_of(measured, seed):
    """Return the variables and the true means of 150 loops, whose dust varies along them."""
    random = np.random.default_rng(seed)
    along = np.tile(np.arange(24) * 12.3, 2)
    waves = gaussian_filter(random.normal(size=(150, 24)), (0, 3), mode="wrap")
    logarithms = 0.25 * np.tile(waves / waves.std(), 2) + random.normal(0, 0.1, (150, 48))
    truth = 1 - random.uniform(0.02, 0.2, (150, 1)) * np.exp(logarithms)
    is_measured = np.array([np.tile(measured(number), 2) for number in range(150)])
    across = 34.4 * np.arange(150)[:, None] + np.repeat([0, 17.2], 24)
    modules = Modules(
        loops=np.repeat([f"L{number:03}" for number in range(150)], 48),
        places=np.column_stack([across.ravel(), np.tile(along, 150)]),
        means=np.where(is_measured, truth, np.nan).ravel(),
        sigmas=np.full(truth.size, 0.004),
        seen_shares=np.ones(truth.size),
    )
    return loop_variables(modules), truth.mean(1)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("neighbours", [1, 3])
def test_the_sampling_error_is_that_of_the_loops_means(neighbours, seed):
    found, truth = loops_of(lambda loop: (np.arange(24) + loop) % 12 < neighbours, seed)
    error = found["loop_cleanliness"].values - truth
    assert np.sqrt(np.mean(error**2) / np.mean(found["loop_sampling_error"].values ** 2)) == approx(
        1, abs=0.3
    )


def test_a_loop_that_was_measured_whole_has_no_sampling_error_and_an_unflown_one_no_mean():
    found, truth = loops_of(lambda loop: np.full(24, loop > 0), 0)
    assert np.isnan(found["loop_cleanliness"].values[0])
    assert found["loop_cleanliness"].values[1:] == approx(truth[1:])
    assert found["loop_sampling_error"].values[1:] == approx(0, abs=1e-6)
    assert found["loop_cleanliness_uncertainty"].values[1:] == approx(0.004)
