import json

import numpy as np
import pytest
from rehearsal import rehearse
from scipy.io import loadmat
from trough_scenes import MISTAKES, SCENES

import skymetrology


def test_the_reference_flight_passes_its_score(reference, score, tmp_path):
    flight = reference / "flights/trough-shape"
    result = skymetrology.process(skymetrology.load_campaign(flight), tmp_path)
    score(flight, tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text())
    reasons = {name[-8:-4]: why for name, why in summary["skipped_photos"].items()}
    assert "no position" in reasons["0001"] and "cut off" in reasons["0013"] and "blurred" in reasons["0031"]
    assert summary["not_measured"] and result["sdx"].sel(module=list(summary["not_measured"])).isnull().all()
    np.testing.assert_array_equal(loadmat(tmp_path / "maps/A-1.mat")["sdx_mrad"], result["sdx"].sel(module="A-1"))
    features = json.loads((tmp_path / "field.geojson").read_text())["features"]
    assert [one["properties"]["intercept"] is None for one in features] == result["intercept"].isnull().values.tolist()
    assert features[0]["geometry"]["coordinates"] == pytest.approx([-2.3566, 37.0946], abs=1e-3)


@pytest.mark.parametrize("scene", [name for name in SCENES if name != "example"])
def test_other_scenes(scene, tmp_path):
    _, truth, figures = rehearse("trough-shape", tmp_path, SCENES[scene], evaluation=MISTAKES.get(scene))
    sdx = figures["sdx"]
    assert sdx["rms"] < 0.35 and sdx["count"] > 0.8 * truth["sdx"].count()
    assert 0.4 < sdx["rms"] / sdx["stated_uncertainty"] < 1.6
