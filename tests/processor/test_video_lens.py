"""A Mavic 3E's video may be dewarped or not, and the nominal camera must serve for either."""

import numpy as np
import pytest

from sim.studies.video_lens import LENSES, cameras, evaluated, simulated
from skymetrology.files.sections.aircraft import MAVIC_3E_VIDEO

SHRINK = 3  # 720p from 40 m


@pytest.mark.parametrize("lens", LENSES.values(), ids=list(LENSES))
def test_either_lens_lies_within_two_sigma_of_the_nominal_one(lens):
    nominal = MAVIC_3E_VIDEO
    assert (
        abs(lens["fx_px"] / nominal["fx_px"] - 1) < 2 * nominal["focal_uncertainty_percent"] / 100
    )
    assert (
        np.abs(np.subtract(lens["distortion"], nominal["distortion"])).max()
        < 2 * nominal["distortion_uncertainty"]
    )


@pytest.mark.slow
@pytest.mark.parametrize("lens", LENSES)
def test_the_nominal_camera_measures_either_video_and_the_wrong_one_is_named(tmp_path, lens):
    truth = simulated(tmp_path, lens, SHRINK, seed=0)
    doubts, figures = evaluated(tmp_path, cameras(lens, SHRINK)["nominal"], truth)
    assert not doubts
    for name in ("sdx", "tracking_deviation"):
        assert figures[name]["rms"] < 2 * figures[name]["stated_uncertainty"]
    assert figures["sdx"]["rms"] < 1.5
    assert "radial-distortion" in evaluated(tmp_path, cameras(lens, SHRINK)["other"], truth)[0]
