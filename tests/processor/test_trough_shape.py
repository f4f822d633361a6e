import json
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat

import skymetrology
from sim.rehearsal import IDEAL, rehearse
from sim.studies.trough_scenes import LOW_SUN, MISTAKES, SCENES
from skymetrology.files.layouts.troughs import read_troughs
from skymetrology.processor.panel_surface import (
    Spectrum,
    basis_for,
    likeliest_spectrum,
    normal_equations_of,
)
from skymetrology.processor.trough_shape.dips import WHITE, cells_of, find_dips
from skymetrology.processor.trough_shape.maps import SlopeSamples, slope_map
from skymetrology.processor.trough_shape.slopes import Edges, Geometry, between_band_and_sky


def test_the_reference_flight_passes_its_score(reference, score, tmp_path):
    flight = reference / "flights/trough-shape"
    result = skymetrology.process(skymetrology.load_campaign(flight), tmp_path)
    score(flight, tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text())
    reasons = {name[-8:-4]: why for name, why in summary["skipped_photos"].items()}
    assert (
        "no position" in reasons["0001"]
        and "cut off" in reasons["0013"]
        and "blurred" in reasons["0031"]
    )
    assert summary["quality"]["verdict"] == "good" and not result["panel_missing"].any()
    assert summary["focal_length_px"] == pytest.approx(2400, abs=0.1)  # this lens is as calibrated
    assert (
        summary["not_measured"]
        and result["sdx"].sel(module=list(summary["not_measured"])).isnull().all()
    )
    np.testing.assert_array_equal(
        loadmat(tmp_path / "maps/A-1.mat")["sdx_mrad"], result["sdx"].sel(module="A-1")
    )
    features = json.loads((tmp_path / "field.geojson").read_text())["features"]
    assert [one["properties"]["intercept"] is None for one in features] == result[
        "intercept"
    ].isnull().values.tolist()
    assert features[0]["geometry"]["coordinates"] == pytest.approx([-2.3566, 37.0946], abs=1e-3)


def test_a_dips_ends_give_the_slope_between_frames():
    trough = read_troughs(
        skymetrology.load_campaign(Path(__file__).parents[2] / "missions/trough-shape")
    ).trough
    lenses = np.column_stack([np.arange(-8, 8, 0.23), np.zeros(70), np.full(70, 60.0)])
    points, error = cells_of(trough).points[0], 1.3e-3
    shown, half = np.array(
        [
            Geometry(trough, lens + 0 * points, points).deviations(np.zeros((7, 2)))
            for lens in lenses
        ]
    ).transpose(1, 0, 2)
    covered = np.clip(
        (half - np.abs(shown - error)) / np.abs(np.gradient(shown, axis=0)) + 0.5, 0, 1
    )
    series = (WHITE * (0.4 - 0.38 * covered)).astype(np.uint16)
    dips, _ = find_dips(np.repeat(series[..., None], 2, 2), lenses, trough, 0.03)
    slopes = [
        np.interp(dips[:, column], np.arange(70), shown[:, column]).mean(1)
        for column in range(len(points))
    ]
    assert np.array(slopes) == pytest.approx(np.full((len(points), 2), error), abs=2e-5)


@pytest.mark.parametrize(
    "scene", [name for name in SCENES if name not in ("example", "survey", LOW_SUN)]
)
@pytest.mark.slow
def test_other_scenes(scene, tmp_path):
    _, truth, figures = rehearse(
        "trough-shape", tmp_path, SCENES[scene] | IDEAL, evaluation=MISTAKES.get(scene)
    )
    sdx = figures["sdx"]
    assert sdx["rms"] < 0.35 and sdx["count"] > 0.8 * truth["sdx"].count()
    assert 0.4 < sdx["rms"] / sdx["stated_uncertainty"] < 1.6


@pytest.mark.slow
def test_clouds_under_a_low_sun_bias_neither_half_of_a_module(tmp_path):
    """In this flight the gaps alone turn a module by 0.2 mrad, and bias its halves by as much."""
    result, truth, _ = rehearse("trough-shape", tmp_path, SCENES[LOW_SUN] | IDEAL, seed=1)
    error = result["sdx"] - truth["sdx"]
    for half in (error.sel(x=slice(None, 0)), error.sel(x=slice(0, None))):
        assert half.mean(("y", "x")).values == pytest.approx([0, 0], abs=0.18)
    assert result["tracking_deviation"].values == pytest.approx(
        truth["tracking_deviation"].values, abs=0.15
    )


def test_clouds_that_outnumber_the_band_are_not_taken_for_it():
    random, band, clouds = np.random.default_rng(0), 4000, 3000
    xy = np.vstack(
        [random.uniform((-3, -6), (3, 6), (band, 2)), random.uniform((-1, 1), (3, 6), (clouds, 2))]
    )
    levels = np.repeat([(0.03, 0.14), (0.14, 0.6)], (band, clouds), axis=0) * random.normal(
        1, 0.03, (len(xy), 2)
    )
    edges = Edges(
        *np.zeros((2, len(xy))), xy, random.random(len(xy)) < 0.5, *levels.T, np.ones(len(xy))
    )
    kept = between_band_and_sky(edges, xy, np.ones(len(xy), bool), 1.7)
    assert not kept[band:].any() and kept[:band][xy[:band, 1] < -2].all()


def test_the_waviness_of_panels_is_recovered_from_their_slopes():
    random, basis, true = (
        np.random.default_rng(0),
        basis_for((0.8, 0.85), 0.15),
        Spectrum(0.9e-3, 0.3, 0.5, 8.0),
    )
    panels = []
    for _ in range(28):
        design = basis.design(random.uniform(-0.8, 0.8, (500, 2)), 0.0, 1.0, 0.0)
        slopes = design @ random.normal(0, basis.sigmas(true)) + random.normal(0, 2e-4, len(design))
        panels.append(normal_equations_of(basis, design, slopes, np.full(len(design), 2e-4**-2)))
    found = likeliest_spectrum(panels)
    assert (found.slope, found.length_x, found.length_y) == pytest.approx(
        (0.9e-3, 0.3, 0.5), rel=0.2
    )


@pytest.mark.filterwarnings("ignore:.*RTK fix")
@pytest.mark.slow
def test_a_survey_is_measured_through_a_lens_that_is_known_only_by_its_data_sheet(tmp_path):
    result, truth, figures = rehearse(
        "trough-survey", tmp_path, {"camera.focal_uncertainty_percent": 3.0}
    )
    lens = json.loads(truth.attrs["summary"])["faults"]["lens"]
    assert abs(lens["fx"] / skymetrology.load_campaign(tmp_path).camera.fx_px - 1) > 0.05
    assert result["combined"].all() and result["measured_share"].min() > 0.8
    for name, bound in (("sdx", 1.2), ("tracking_deviation", 2.5)):
        assert figures[name]["rms"] < min(bound, 2 * figures[name]["stated_uncertainty"])


@pytest.mark.parametrize("turn", [0.0, 0.016])
def test_a_turn_that_the_outlines_missed_stays_in_the_map(turn):
    trough = read_troughs(
        skymetrology.load_campaign(Path(__file__).parents[2] / "missions/trough-shape")
    ).trough
    points = cells_of(trough).points[:34].reshape(-1, 3).repeat(2, 0)
    geometry = Geometry(trough, np.array([0.0, 0, 60]) + 0 * points, points)
    grazing, photos = geometry.deviations(np.zeros((7, 2)))[1], ((points[:, 0] + 3) * 5).astype(int)
    centred = (
        turn
        + grazing * (-1) ** np.arange(len(points))
        + np.random.default_rng(0).normal(0, 3e-4, len(points))
    )
    sides = np.zeros(len(points))
    samples = SlopeSamples(
        photos, points, centred, grazing, sides, geometry.couplings(), np.ones(len(points)), 0.1
    )
    fitted = slope_map(samples, trough, trough.mirror.grid(0.1), np.full(photos.max() + 1, 1e-4))
    assert (
        np.nanmedian(fitted.deviation) == pytest.approx(turn, abs=1e-4)
        and np.nanmedian(fitted.sigma) < 3e-4
    )
